"""Control flow that works with or without a trace, and the derivatives of iterative solvers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .compilation import is_tracing, own_promotion

T = TypeVar("T")
Output = TypeVar("Output")


def select(condition: Bool[ArrayLike, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` on each leaf of two pytrees that have the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_from(function: Callable[..., T], *args: Any) -> T:
    """Zeros with the structure, shapes and types of `function(*args)`, which is not run."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def branch(
    condition: Bool[ArrayLike, ""], if_true: Callable[[], T], if_false: Callable[[], T]
) -> T:
    """`lax.cond` under a trace. Otherwise a Python `if`, which compiles only one branch."""
    if is_tracing() and not isinstance(condition, bool):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


class _RepeatState(NamedTuple):
    calls: Int[Array, ""]
    output: Any
    state: Any
    goes_on: Bool[Array, ""]


def repeat(step: Callable[[T], tuple[Output, T, Any]], state: T, most: int) -> Output:
    """Call `step` until it asks to stop, and return its last output.

    Under a trace this is one `while_loop`, so the step is compiled once. Otherwise it is a Python
    loop, so the step can skip the compilation of whatever it does not need.

    Args:
        step: takes a state, and returns an output, the next state, and whether to go on.
        state: the first state.
        most: the most calls to make. There is always at least one.
    """
    if most == 1:
        return step(state)[0]
    if not is_tracing():
        for _ in range(most):
            output, state, goes_on = step(state)
            if not goes_on:
                break
        return output

    def is_unfinished(loop: _RepeatState) -> Array:
        return loop.goes_on & (loop.calls < most)

    def advance(loop: _RepeatState) -> _RepeatState:
        return _RepeatState(loop.calls + 1, *step(loop.state))

    blank_output, _, _ = zeros_from(step, state)
    start = _RepeatState(jnp.int32(0), blank_output, state, goes_on=jnp.array(True))
    return lax.while_loop(is_unfinished, advance, start).output


def value_and_wirtinger_grad(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.value_and_grad(function, has_aux=True)`, but the gradient is 2·∂f/∂z̄.

    For a real f of complex z, that is the direction of steepest ascent. JAX returns its conjugate.
    """

    def conjugated(*args: Any) -> Any:
        value_and_aux, grad = jax.value_and_grad(function, has_aux=True)(*args)
        return value_and_aux, jax.tree.map(jnp.conj, grad)

    return conjugated


def with_derivative_of(
    readout: Callable[..., T], values: T, ok: Bool[Array, ""], inputs: Any, found: Any
) -> T:
    """Return `values`, with the derivative of `readout(*inputs, found)` with respect to `inputs`.

    This gives a derivative to the output of a solver whose loop is never differentiated.

    Args:
        readout: a differentiable function that gives the values from the solver's answer. It is
            traced only if a derivative is taken.
        values: what the solver computed.
        ok: whether the solver succeeded. If not, every derivative is zero. Both the inputs' and the
            outputs' tangents are masked, so that no NaN leaves a failed trial in forward mode, in
            reverse mode or in a higher derivative.
        inputs: a tuple of the arguments that derivatives are taken with respect to.
        found: the solver's answer, which is held constant.
    """

    @jax.custom_jvp
    def attach(values: T, ok: Array, inputs: Any, found: Any) -> T:
        return values

    @attach.defjvp
    @own_promotion
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        _, ok, inputs, found = primals
        _, _, inputs_tangent, _ = tangents

        def mask_leaf(tangent: Array) -> Array:
            is_of_integer = tangent.dtype == jax.dtypes.float0
            return tangent if is_of_integer else jnp.where(ok, tangent, 0)

        masked = functools.partial(jax.tree.map, mask_leaf)
        inputs = select(ok, inputs, lax.stop_gradient(inputs))
        _, tangent = jax.jvp(lambda x: readout(*x, found), (inputs,), (masked(inputs_tangent),))
        return attach(*primals), masked(tangent)

    return attach(values, ok, inputs, found)


def implicit_root(
    stationarity: Callable[[T, Any], T], solve: Callable[[T, Any, T], T], root: T, data: Any
) -> T:
    """Return `root`, with the derivative that the implicit function theorem gives it.

    If F(root, data) = 0, then d(root) = −(∂F/∂root)⁻¹·(∂F/∂data)·d(data). For a minimiser, F is the
    gradient of the objective, and ∂F/∂root is its Hessian.

    Args:
        stationarity: F.
        solve: `solve(root, data, b)` computes (∂F/∂root)⁻¹·b.
        root: a solution, found by any means.
        data: a pytree of the arrays that the solution depends on.
    """

    @jax.custom_jvp
    def attach(root: T, data: Any) -> T:
        return root

    @attach.defjvp
    @own_promotion
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        _, data = primals
        _, data_tangent = tangents
        root = attach(*primals)  # Through `attach`, so that higher derivatives use this rule too.
        _, change = jax.jvp(lambda data: stationarity(root, data), (data,), (data_tangent,))
        return root, solve(root, data, jax.tree.map(jnp.negative, change))

    return attach(root, data)
