"""How our loops meet `vmap` and meshes."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from .compilation import F, is_traced, is_tracing, own_promotion
from .platforms import by_platform
from .varying import unchecked

T = TypeVar("T")
Batched = Callable[[Any, Any], Any]
"""Solves a batch, given the arguments that have a leading axis of trials and those that don't."""


def entry_point(function: F) -> F:
    """Shield a public function from the caller's strict promotion and explicit mesh axes.

    JAX cannot follow an explicitly sharded batch through our reshapes, so inside, those axes are
    automatic. Outputs are sharded as the batch was.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not is_tracing():
            return function(*args, **kwargs)
        arrays, rest = eqx.partition((args, kwargs), is_traced)
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)

        def inside(arrays: Any) -> Any:
            args, kwargs = eqx.combine(arrays, rest)
            return function(*args, **kwargs)

        automatic = jax.sharding.auto_axes(
            inside, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        with jax.sharding.use_abstract_mesh(mesh):
            return automatic(arrays)

    return cast(F, own_promotion(call))


def trial_by_trial(
    function: Callable[..., T], *args: Any, kernel: Callable[..., T] | None = None
) -> T:
    """Call a search loop, undifferentiated. Under `vmap` each device solves its own trials.

    On a CPU they take turns, since a vectorised loop gains little there and makes every trial wait
    for the slowest. A `kernel` does the function's work on a CPU, and gets the whole batch.
    """
    arrays, static = eqx.partition(args, eqx.is_array)

    def given_static(function: Callable[..., T]) -> Callable[[Any], T]:
        return lambda arrays: function(*eqx.combine(arrays, static))

    @jax.jit  # so that it is traced once
    def call(arrays: Any) -> T:
        if kernel is None:
            return given_static(function)(arrays)
        return by_platform(given_static(kernel), given_static(function), arrays, exports=False)

    def together(mapped: Any, shared: Any) -> T:
        return jax.vmap(lambda one: call(eqx.combine(one, shared)))(mapped)

    def in_turn(mapped: Any, shared: Any) -> T:
        return lax.map(lambda one: batchable()(eqx.combine(one, shared)), mapped)

    each = together if kernel else functools.partial(by_platform, in_turn, together)

    def batchable() -> Callable[[Any], T]:
        single = jax.custom_batching.custom_vmap(
            call if kernel else functools.partial(_sealed, call)
        )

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


def _on_each_device(solve: Batched, size: int, mapped: Any, shared: Any) -> Any:
    """Split a batch that lives on a mesh, so that a loop over trials stays within each share."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(mapped)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None:
        return solve(mapped, shared)
    axes: tuple[str, ...] = ()
    # An automatic axis does not say what it splits, so it takes trials wherever they divide.
    for axis in mesh.auto_axes:
        if size % math.prod(mesh.shape[name] for name in (*axes, axis)) == 0:
            axes += (axis,)
    if not axes:
        return solve(mapped, shared)
    split = jax.shard_map(
        solve,
        mesh=mesh,
        in_specs=(PartitionSpec(axes), PartitionSpec()),
        out_specs=PartitionSpec(axes),
        axis_names=frozenset(mesh.axis_names) - frozenset(mesh.manual_axes),
        check_vma=False,
    )
    with _released_by_vmap():
        return split(mapped, shared)


def _released_by_vmap() -> contextlib.AbstractContextManager[Any]:
    """`vmap` keeps an explicit axis from `shard_map`, even in a rule that holds the whole batch.

    JAX has no public way to take it back.
    """
    from jax._src import core

    if not hasattr(core, "remove_explicit_mesh_axis_names"):
        return contextlib.nullcontext()
    return core.remove_explicit_mesh_axis_names(tuple(core.get_axis_env().explicit_mesh_axis_names))
