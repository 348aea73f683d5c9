"""How iterative solvers behave under `vmap`, and when the batch is spread over a mesh of devices.

A trial is one problem in a batch. By default `vmap` turns a `while_loop` into one loop over the
whole batch, which runs until its slowest trial is done. `trial_by_trial` replaces that rule.
"""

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
from jaxtyping import Array, Bool

from .compilation import F, is_traced, is_tracing, own_promotion
from .platforms import by_platform
from .tracers import unwrapped
from .varying import unchecked

T = TypeVar("T")
Batched = Callable[[Any, Any], Any]
"""Solves a batch, given the arguments that have a leading axis of trials and those that don't."""


def entry_point(function: F) -> F:
    """Decorate a public function, so that it works under strict promotion and explicit sharding.

    JAX cannot follow an explicitly sharded batch through our reshapes. So inside the function the
    mesh's explicit axes are made automatic. The outputs are sharded as the batch was. An argument
    that wraps an array, as a Flax variable does, is unwrapped.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        args = tuple(map(unwrapped, args))
        kwargs = {name: unwrapped(value) for name, value in kwargs.items()}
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
    function: Callable[..., T],
    *args: Any,
    kernel: Callable[..., T] | None = None,
    is_needed: Bool[Array, ""] | None = None,
) -> T:
    """Return `function(*args)`, with no derivative and with a rule of its own for `vmap`.

    Under `vmap`, each device solves the trials that it holds. A CPU solves them one after another,
    since a vectorised loop gains little there and makes every trial wait for the slowest. Other
    devices solve them side by side.

    Args:
        function: an iterative solver for one trial.
        args: its arguments. Whatever is not an array is static.
        kernel: a compiled equivalent of the function. It is used on a CPU, and gets a whole batch.
        is_needed: if false, the function is skipped and its outputs are zeros. Not for a kernel.
    """
    arrays, static = eqx.partition((args, is_needed), eqx.is_array)

    def of_arrays(solver: Callable[..., T]) -> Callable[[Any], T]:
        return lambda arrays: solver(*eqx.combine(arrays, static)[0])

    @jax.jit  # The rules below call this several times, and it should be traced only once.
    def call(arrays: Any) -> T:
        if kernel is None:
            return of_arrays(function)(arrays)
        return by_platform(of_arrays(kernel), of_arrays(function), arrays, exports=False)

    def side_by_side(mapped: Any, shared: Any) -> T:
        return jax.vmap(lambda trial: call(eqx.combine(trial, shared)))(mapped)

    def in_turn(mapped: Any, shared: Any) -> T:
        # Each trial keeps the rule, in case this batch is inside another `vmap`.
        return lax.map(lambda trial: with_vmap_rule()(eqx.combine(trial, shared)), mapped)

    solve_trial: Callable[[Any], T]
    solve_batch: Batched
    if kernel is None:
        solve_trial = functools.partial(_call_in_isolation, call)
        solve_batch = functools.partial(by_platform, in_turn, side_by_side)
    else:
        solve_trial = call
        solve_batch = side_by_side

    def with_vmap_rule() -> Callable[[Any], T]:
        solve = jax.custom_batching.custom_vmap(solve_trial)

        @solve.def_vmap
        @own_promotion
        def _(size: int, is_batched: Any, arrays: Any) -> tuple[T, Any]:
            mapped, shared = eqx.partition(arrays, is_batched[0])
            output = _on_each_device(solve_batch, size, mapped, shared)
            output_is_batched = jax.tree.map(lambda _: True, output)
            return output, output_is_batched

        return solve

    return unchecked(lambda arrays: with_vmap_rule()(arrays), lax.stop_gradient(arrays))


def _call_in_isolation(function: Any, arrays: Any) -> Any:
    """Call a jitted function in a way that compiles to the same code whatever surrounds it.

    `arrays` is its one argument, whose second part is `is_needed` or None. The call is put in a
    conditional's branch even if that is always taken, since XLA moves nothing out of a branch.
    Otherwise a loop over trials would hoist shared work out and change the rounding. A
    line search amplifies that, so a trial's answer would depend on whether it was in a batch.
    """
    shapes = function.eval_shape(arrays)
    _, is_needed = arrays
    if is_needed is None:
        # No magnitude is negative, but the compiler does not know that.
        numbers = filter(eqx.is_inexact_array, jax.tree.leaves(arrays))
        is_skipped = jnp.concatenate([jnp.abs(array.ravel()[:1]) < 0 for array in numbers]).any()
    else:
        is_skipped = ~is_needed

    def zeros(_: Any) -> Any:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

    return lax.cond(is_skipped, zeros, function, arrays)


def _on_each_device(solve: Batched, size: int, mapped: Any, shared: Any) -> Any:
    """Solve a batch of `size` trials, each device taking only its own share of them.

    `mapped` holds the arguments with a leading axis of trials, and `shared` the others. Without a
    mesh, or if the batch cannot be split evenly, this is `solve(mapped, shared)`.
    """
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(mapped)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None:
        return solve(mapped, shared)
    axes: tuple[str, ...] = ()
    # An automatic axis does not say which dimension it splits. So the trials are split over each
    # such axis, as long as the number of devices still divides the batch.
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
    with _explicit_axes_released():
        return split(mapped, shared)


def _explicit_axes_released() -> contextlib.AbstractContextManager[Any]:
    """A context in which `shard_map` may use the explicit mesh axes that a `vmap` is mapping over.

    `vmap` hides those axes, even from a batching rule that holds the whole batch. JAX has no public
    way to get them back, so this uses a private one if it exists.
    """
    from jax._src import core

    if not hasattr(core, "remove_explicit_mesh_axis_names"):
        return contextlib.nullcontext()
    return core.remove_explicit_mesh_axis_names(tuple(core.get_axis_env().explicit_mesh_axis_names))
