"""How our loops meet jit, vmap and autodiff."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def value_and_wirtinger_grad(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.value_and_grad(has_aux=True)`, but giving 2·∂f/∂z̄, the ascent direction.

    JAX returns its conjugate. This is the one place that undoes that.
    """

    def conjugated(*args: Any) -> Any:
        value_and_aux, grad = jax.value_and_grad(function, has_aux=True)(*args)
        return value_and_aux, jax.tree.map(jnp.conj, grad)

    return conjugated


def trial_by_trial(function: Callable[..., T], *args: Any) -> T:
    """Call a search loop, undifferentiated, so that on a CPU `vmap` runs one trial at a time.

    A vectorised loop gains nothing there, and makes every trial wait for the slowest.
    """
    arrays, static = eqx.partition(args, eqx.is_array)

    def call(arrays: Any) -> T:
        return function(*eqx.combine(arrays, static))

    arrays = lax.stop_gradient(arrays)
    if jax.default_backend() == "cpu":
        return jax.custom_batching.sequential_vmap(functools.partial(_sealed, call))(arrays)
    return call(arrays)


def _sealed(function: Callable[[Any], T], arrays: Any) -> T:
    """Call it in a branch that is always taken, which compiles alike whatever surrounds it.

    Else a loop over trials hoists parts out, rounding changes, and a line search amplifies that.
    """
    function = jax.jit(function)  # so that it is traced once
    shapes = function.eval_shape(arrays)
    numbers = filter(eqx.is_inexact_array, jax.tree.leaves(arrays))
    never = jnp.concatenate([jnp.abs(array.ravel()[:1]) < 0 for array in numbers]).any()
    return lax.cond(never, lambda _: jax.tree.map(jnp.zeros_like, shapes), function, arrays)


def with_derivative_of(
    readout: Callable[..., T], values: T, ok: Bool[Array, ""], inputs: Any, found: Any
) -> T:
    """Return `values`, with the derivative of `readout(*inputs, found)` with respect to inputs.

    Where `ok` is false the derivative is zero. Tangents are gated on the way in and on the way
    out, so that no NaN crosses a failed trial in either mode of differentiation.
    """

    @jax.custom_jvp
    def attach(values: T, ok: Array, inputs: Any, found: Any) -> T:
        return values

    @attach.defjvp
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        _, ok, inputs, found = primals
        gate = functools.partial(jax.tree.map, lambda t: jnp.where(ok, t, 0))
        _, tangent = jax.jvp(lambda x: readout(*x, found), (inputs,), (gate(tangents[2]),))
        return attach(*primals), gate(tangent)

    return attach(values, ok, inputs, found)


def implicit_root(
    stationarity: Callable[[T, Any], T], solve: Callable[[T, Any, T], T], root: T, data: Any
) -> T:
    """Return `root`, as the function of `data` that `stationarity(root, data) = 0` defines.

    `solve(root, data, b)` applies the inverse Hessian to b.
    """

    @jax.custom_jvp
    def attach(root: T, data: Any) -> T:
        return root

    @attach.defjvp
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        root, data = attach(*primals), primals[1]
        _, change = jax.jvp(lambda data: stationarity(root, data), (data,), (tangents[1],))
        return root, solve(root, data, jax.tree.map(jnp.negative, change))

    return attach(root, data)
