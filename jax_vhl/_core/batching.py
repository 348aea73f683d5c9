"""How our loops meet `vmap` and meshes."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from .compilation import own_promotion

T = TypeVar("T")
Batched = Callable[[Any, Any], Any]
"""Solves a batch, given the arguments that have a leading axis of trials and those that don't."""


def takes_turns() -> bool:
    """On a CPU a vectorised loop gains little, and makes every trial wait for the slowest."""
    return jax.default_backend() == "cpu"


def trial_by_trial(function: Callable[..., T], *args: Any, together: Batched | None = None) -> T:
    """Call a search loop, undifferentiated. Under `vmap` each device solves its own trials.

    On a CPU they run one at a time, unless `together` knows better.
    """
    arrays, static = eqx.partition(args, eqx.is_array)

    @jax.jit  # so that it is traced once
    def call(arrays: Any) -> T:
        return function(*eqx.combine(arrays, static))

    def each(mapped: Any, shared: Any) -> T:
        if not takes_turns():
            return jax.vmap(lambda one: call(eqx.combine(one, shared)))(mapped)
        if together is not None:
            return together(mapped, eqx.combine(shared, static))
        return lax.map(lambda one: batchable()(eqx.combine(one, shared)), mapped)

    def batchable() -> Callable[[Any], T]:
        single = jax.custom_batching.custom_vmap(functools.partial(_sealed, call))

        @single.def_vmap
        @own_promotion
        def _(size: int, is_batched: Any, arrays: Any) -> tuple[T, Any]:
            output = _on_each_device(each, size, *eqx.partition(arrays, is_batched[0]))
            return output, jax.tree.map(lambda _: True, output)

        return single

    return unchecked(lambda arrays: batchable()(arrays), lax.stop_gradient(arrays))


def _sealed(function: Any, arrays: Any) -> Any:
    """Call it in a branch that is always taken, which compiles alike whatever surrounds it.

    Else a loop over trials hoists parts out, rounding changes, and a line search amplifies that.
    """
    shapes = function.eval_shape(arrays)
    numbers = filter(eqx.is_inexact_array, jax.tree.leaves(arrays))
    never = jnp.concatenate([jnp.abs(array.ravel()[:1]) < 0 for array in numbers]).any()

    def zeros(_: Any) -> Any:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

    return lax.cond(never, zeros, function, arrays)


def _varying(array: Any) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def unchecked(function: Callable[[Any], T], arrays: Any) -> T:
    """Call a function of one device's data, whose outputs vary over a mesh as its inputs do.

    `shard_map` would refuse every loop whose carry starts as a constant. Not differentiable.
    """
    axes = frozenset().union(*map(_varying, jax.tree.leaves(arrays)))
    if not axes:
        return function(arrays)
    whole = PartitionSpec()
    output = jax.shard_map(
        function, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
    )(arrays)
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _varying(a)), to="varying"), output)


def _on_each_device(solve: Batched, size: int, mapped: Any, shared: Any) -> Any:
    """Split a batch that lives on a mesh, so that a loop over trials stays within each share."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(mapped)]
    meshes = [each.mesh for each in shardings] + [jax.sharding.get_abstract_mesh()]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None:
        return solve(mapped, shared)
    stated = next((each.spec[0] for each in shardings if each.spec and each.spec[0]), ())
    axes = (stated,) if isinstance(stated, str) else tuple(stated)
    # An automatic axis does not say what it splits, so it takes trials wherever they divide.
    for axis in mesh.auto_axes:
        if size % math.prod(mesh.shape[name] for name in (*axes, axis)) == 0:
            axes += (axis,)
    if not axes:
        return solve(mapped, shared)
    if stated:
        stated = jax.sharding.NamedSharding(mesh, PartitionSpec(stated))
        mapped = jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, stated), mapped)
    return jax.shard_map(
        solve,
        mesh=mesh,
        in_specs=(PartitionSpec(axes), PartitionSpec()),
        out_specs=PartitionSpec(axes),
        axis_names=frozenset(mesh.axis_names) - frozenset(mesh.manual_axes),
        check_vma=False,
    )(mapped, shared)
