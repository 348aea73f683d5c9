"""How our loops meet autodiff, and loops that run in Python when nothing is traced."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .compilation import is_tracing, own_promotion

T = TypeVar("T")
Output = TypeVar("Output")


def select(condition: Bool[ArrayLike, ""], if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_from(function: Callable[..., T], *args: Any) -> T:
    """Zeros in the shape of `function(*args)`, which is not run."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def branch(
    condition: Bool[ArrayLike, ""], if_true: Callable[[], T], if_false: Callable[[], T]
) -> T:
    """`lax.cond`; on concrete values, the branch not taken is never compiled."""
    if is_tracing() and not isinstance(condition, bool):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def repeat(step: Callable[[T], tuple[Output, T, Any]], state: T, most: int) -> Output:
    """Call `step`, which gives (output, next state, whether to go on), from 1 to `most` times.

    Under a trace it is one loop, so that the step is compiled once.
    """
    if most == 1:
        return step(state)[0]
    if not is_tracing():
        for _ in range(most):
            output, state, again = step(state)
            if not again:
                break
        return output
    blank = zeros_from(step, state)[0]
    return lax.while_loop(
        lambda carry: carry[3] & (carry[0] < most),
        lambda carry: (carry[0] + 1, *step(carry[2])),
        (jnp.int32(0), blank, state, jnp.array(True)),
    )[1]


def value_and_wirtinger_grad(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.value_and_grad(has_aux=True)`, but giving 2·∂f/∂z̄, the ascent direction.

    JAX returns its conjugate. This is the one place that undoes that.
    """

    def conjugated(*args: Any) -> Any:
        value_and_aux, grad = jax.value_and_grad(function, has_aux=True)(*args)
        return value_and_aux, jax.tree.map(jnp.conj, grad)

    return conjugated


def with_derivative_of(
    readout: Callable[..., T], values: T, ok: Bool[Array, ""], inputs: Any, found: Any
) -> T:
    """Return `values`, with the derivative of `readout(*inputs, found)` with respect to inputs.

    Where `ok` is false every derivative is zero. Inputs and tangents are gated on the way in, and
    tangents on the way out, so that no NaN crosses a failed trial in any mode or order.
    """

    @jax.custom_jvp
    def attach(values: T, ok: Array, inputs: Any, found: Any) -> T:
        return values

    @attach.defjvp
    @own_promotion
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        _, ok, inputs, found = primals

        def gate(tangent: Array) -> Array:
            return tangent if tangent.dtype == jax.dtypes.float0 else jnp.where(ok, tangent, 0)

        gated = functools.partial(jax.tree.map, gate)
        inputs = select(ok, inputs, lax.stop_gradient(inputs))
        _, tangent = jax.jvp(lambda x: readout(*x, found), (inputs,), (gated(tangents[2]),))
        return attach(*primals), gated(tangent)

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
    @own_promotion
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        root, data = attach(*primals), primals[1]
        _, change = jax.jvp(lambda data: stationarity(root, data), (data,), (tangents[1],))
        return root, solve(root, data, jax.tree.map(jnp.negative, change))

    return attach(root, data)
