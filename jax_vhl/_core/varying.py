"""How our loops meet `shard_map`'s record of which values differ between devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

T = TypeVar("T")

# An identity that drops the record. JAX has a cast in the other direction only.
_unmarked = Primitive("jax_vhl_unmarked")
_unmarked.def_abstract_eval(lambda a: a.update(manual_axis_type=jax.sharding.ManualAxisType()))
mlir.register_lowering(_unmarked, lambda _, array: [array])
batching.defvectorized(_unmarked)


def _varying(array: Any) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def is_varying(array: Any) -> bool:
    return bool(_varying(array))


def varying_like(tree: T, inputs: Any) -> T:
    """Mark values as differing between the devices of a `shard_map` wherever the inputs do."""
    axes = frozenset().union(*map(_varying, jax.tree.leaves(inputs)))
    if not axes:
        return tree
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _varying(a)), to="varying"), tree)


def unchecked(function: Callable[[Any], T], arrays: Any) -> T:
    """Call a function of one device's data, whose outputs vary over a mesh as its inputs do.

    `shard_map` would refuse every loop whose carry starts as a constant. Not differentiable.
    """
    if not any(map(_varying, jax.tree.leaves(arrays))):
        return function(arrays)

    @jax.jit  # An eager `shard_map` would keep one device's copy of each unmarked value.
    def call(arrays: Any) -> T:
        return varying_like(function(jax.tree.map(_unmarked.bind, arrays)), arrays)

    return call(arrays)
