"""Helpers for `shard_map`, which records in each value's type the mesh axes that it varies over.

A value varies over an axis if the devices along that axis may hold different copies. JAX requires
a loop's state to have the same type before and after a step. So a state that starts as a constant,
and is then updated from one device's data, is refused unless it is marked as varying at the start.
Outside `shard_map` nothing varies, and these functions do nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

T = TypeVar("T")

# The identity, with an output that is typed as not varying. JAX has only the opposite cast.
_unmarked = Primitive("jax_vhl_unmarked")
_unmarked.def_abstract_eval(lambda a: a.update(manual_axis_type=jax.sharding.ManualAxisType()))
mlir.register_lowering(_unmarked, lambda _, array: [array])
batching.defvectorized(_unmarked)


def _varying_axes(array: Any) -> frozenset[str]:
    """The names of the mesh axes that the array varies over."""
    return jax.typeof(array).manual_axis_type.varying


def is_varying(array: Any) -> bool:
    """Whether the array may differ between the devices of a `shard_map`."""
    return bool(_varying_axes(array))


def varying_like(tree: T, inputs: Any) -> T:
    """Mark each leaf of `tree` as varying over every mesh axis that a leaf of `inputs` does."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(inputs)))
    if not axes:
        return tree

    def mark(leaf: Any) -> Any:
        return lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying")

    return jax.tree.map(mark, tree)


def unchecked(function: Callable[[Any], T], arrays: Any) -> T:
    """Return `function(arrays)`, with `shard_map`'s checks of varying axes turned off inside it.

    The marks are removed from the inputs and put on the outputs, so the loops inside need none. The
    function must not communicate between devices, and the call cannot be differentiated.
    """
    if not any(map(_varying_axes, jax.tree.leaves(arrays))):
        return function(arrays)

    @jax.jit  # An eager `shard_map` would keep one device's copy of each unmarked value.
    def call(arrays: Any) -> T:
        return varying_like(function(jax.tree.map(_unmarked.bind, arrays)), arrays)

    return call(arrays)
