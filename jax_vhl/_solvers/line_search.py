"""Step sizes: projected backtracking, and the exact minimum of f along a direction."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import add_scaled, epsilon, inner, sum_over
from .._lifted.objective import LiftedProblem, Point
from .._operators.lift import Factors
from .._operators.measurement import measure

MAX_BACKTRACKS = 40
SUFFICIENT_DECREASE = 1e-4


class Step(NamedTuple):
    point: Point
    clipped: Bool[Array, ""]
    size: Float[Array, ""]
    squared_gradient: Float[Array, ""]  # at the new point
    next_size: Float[Array, ""]


def backtrack(
    try_step: Callable[[Array], tuple[Point, Bool[Array, ""]]],
    point: Point,
    squared_gradient: Float[Array, ""],
    first: Float[Array, ""],
) -> Step:
    """Shrink the step until f falls enough.

    The next search starts from Barzilai and Borwein's short step, which mostly passes at once.
    """
    noise = 1e3 * epsilon(first) * len(point.factors.L)

    def attempt(size: Array) -> tuple[Bool[Array, ""], Step]:
        trial, clipped = try_step(size)
        squared, overlap = inner(trial.grad, trial.grad), inner(trial.grad, point.grad)

        def measured_slopes() -> tuple[Array, Array]:
            move = add_scaled(trial.factors, -1.0, point.factors)
            return inner(point.grad, move), inner(trial.grad, move)

        # Unless it was clipped, the move is −size·∇f, and its products are known already.
        predicted, final = lax.cond(
            clipped, measured_slopes, lambda: (-size * squared_gradient, -size * overlap)
        )
        curvature, turn = final - predicted, squared - 2 * overlap + squared_gradient
        # Once a difference of two values of f is rounding, integrate the gradient instead.
        change = trial.value - point.value
        change = jnp.where(jnp.abs(change) <= noise, predicted + curvature / 2, change)
        accepted = change <= SUFFICIENT_DECREASE * predicted
        short_step = jnp.where((curvature > 0) & (turn > 0), curvature / turn, 2 * size)
        shrunk = size * jnp.clip(jnp.nan_to_num(predicted / (2 * (predicted - change))), 0.1, 0.5)
        following = jnp.where(accepted, jnp.minimum(short_step, 1 / epsilon(size)), shrunk)
        return accepted, Step(trial, clipped, size, squared, following)

    no = jnp.array(False)
    placeholder = Step(jax.tree.map(jnp.zeros_like, point), no, first, first, first)
    return lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] < MAX_BACKTRACKS),
        lambda carry: (carry[0] + 1, *attempt(carry[2].next_size)),
        (0, no, placeholder),
    )[2]


def quartic_along(
    problem: LiftedProblem,
    point: Point,
    direction: Factors,
    X_terms: tuple[Array, Array],
    gram_terms: tuple[Array, Array],
) -> Float[Array, " 4"]:
    """The coefficients of t, t², t³ and t⁴ in f(M + t·direction), without the balance term.

    X moves as X + t·X₁ + t²·X₂, and each Gram matrix as a quadratic with the stacked terms given.
    Each coefficient is as small as the direction is, so none suffers f's cancellation.
    """
    X = (point.X, *X_terms)
    misfit = (point.misfit, *(measure(term, problem.basis) for term in X_terms))

    def product(i: int, j: int) -> Array:
        data = problem.weights * (misfit[i].conj() * misfit[j]).real
        return jnp.sum(data - problem.counts * sum_over((X[i].conj() * X[j]).real))

    traces = jnp.sum((gram_terms[0][:, None].conj() * gram_terms[1][None]).real, (2, 3))
    return jnp.stack(
        [
            inner(point.grad, direction),
            product(0, 2) + (product(1, 1) + traces[0, 2] + traces[1, 1] + traces[2, 0]) / 2,
            product(1, 2) + (traces[1, 2] + traces[2, 1]) / 2,
            (product(2, 2) + traces[2, 2]) / 2,
        ]
    )


def minimise_quartic(coefficients: Float[Array, " 4"]) -> Float[Array, ""]:
    """The t that minimises a·t + b·t² + c·t³ + d·t⁴, on the downhill side of zero."""
    a, b, c, d = coefficients

    def value(t: Array) -> Array:
        return t * (a + t * (b + t * (c + t * d)))

    grid = -jnp.sign(a) * jnp.asarray(np.geomspace(1e-6, 1e4, 128), a.dtype)
    t = grid[jnp.argmin(value(grid))]

    def newton(_: int, t: Array) -> Array:
        curvature = 2 * b + t * (6 * c + 12 * d * t)
        step = (a + t * (2 * b + t * (3 * c + 4 * d * t))) / curvature
        return jnp.where((curvature > 0) & (jnp.abs(step) < jnp.abs(t) / 2), t - step, t)

    return lax.fori_loop(0, 4, newton, t)
