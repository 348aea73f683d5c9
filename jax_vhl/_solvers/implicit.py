"""Derivatives of a lifted solution with respect to y and B, from its stationarity.

In working units y and B enter f only through X. So dX = −K·d(∇_X of the data term), where the
compliance K = J·H⁻¹·Jᵀ says how X gives way to a force on it. All else goes sample by sample.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.batching import trial_by_trial
from .._core.deferred import deferred, symmetric_map
from .._core.linalg import (
    conjugate_gradients,
    epsilon,
    inverse,
    is_double,
    matmul,
    norm,
    scale,
    to_complex,
    to_real,
    with_jitter,
)
from .._core.results import Result
from .._core.transforms import implicit_root, with_derivative_of
from .._core.varying import unchecked
from .._lifted.objective import LiftedProblem, closed_form_point
from .._operators.lift import Factors, to_factors, unlift
from .._operators.measurement import Whitened, measure, measure_adjoint, peak, whiten
from . import fused
from .setup import Weighting, lifted_problem, start, user_matrix
from .solution import Solution

MAX_CG_STEPS = 2000
# K is solved to the forward tolerance, within these limits for single and for double precision.
FINEST, COARSEST = (1e-5, 1e-10), 1e-3
# A column of an exact solution is spare if its singular value, over the largest, is under this
# multiple of the relative residual. Chosen by judgement.
SPARE_MARGIN = 200


class Settings(NamedTuple):
    weighting: Weighting
    whiten: bool
    is_fused: bool


class Rest(NamedTuple):
    """Where a solve came to rest. Only the data vary; all else follows from them."""

    data: Whitened
    M: Complex[Array, "rows r"]  # in the user's units
    tolerance: Float[Array, ""]


def _gradient(factors: Factors, problem: LiftedProblem) -> Factors:
    # The balance term only picks a gauge; X does not depend on it.
    return closed_form_point(factors, problem, balance=0.0).grad


def _solve_hessian(
    factors: Factors, problem: LiftedProblem, rhs: Factors, tolerance: Any
) -> Factors:
    """Apply the inverse of the true Hessian, in the gauge LᴴdL = 0, by conjugate gradients.

    (L·P, R·P⁻ᴴ) has the same product for any P, so the Hessian is singular along those
    directions. Adding that of ½‖P_L·dL·Rᴴ‖², with P_L the projector onto L's columns, makes it
    definite and leaves dX alone.
    """
    r = len(factors.L)
    gram_L, gram_R = factors.grams()
    inverse_L, inverse_R = (inverse(with_jitter(G, 4 * epsilon(G))) for G in (gram_L, gram_R))
    _, hessian = jax.linearize(lambda at: _gradient(at, problem), factors)

    def definite_hessian(direction: Factors) -> Factors:
        overlap = matmul(factors.L.reshape(r, -1).conj(), direction.L.reshape(r, -1).T)
        gauge = matmul(inverse_L, matmul(overlap, gram_R))
        curvature = hessian(direction)
        return Factors(curvature.L + factors.times(gauge, gauge).L, curvature.V)

    def solve(matvec: Callable[[Factors], Factors], b: Factors) -> Factors:
        return conjugate_gradients(
            matvec,
            b,
            lambda v: to_real(to_complex(v).times(inverse_R, inverse_L)),
            tolerance,
            MAX_CG_STEPS,
        )[0]

    # The Hessian is linear over the reals only, so the solver gets real and imaginary parts.
    return to_complex(
        lax.custom_linear_solve(
            lambda v: to_real(definite_hessian(to_complex(v))), to_real(rhs), solve, symmetric=True
        )
    )


def _factors(weighting: Weighting, rest: Rest) -> tuple[Factors, LiftedProblem, Array]:
    """The factors in working units, as a function of the data; their problem; and their unit."""

    def working(rest: Rest) -> tuple[Factors, Array]:
        return start(rest.data, rest.M.shape[1], rest.M)[::2]

    factors, unit = unchecked(working, lax.stop_gradient(rest))
    problem = lifted_problem(rest.data, weighting, unit)
    solve = functools.partial(_solve_hessian, tolerance=FINEST[is_double(unit)])
    return implicit_root(_gradient, solve, factors, problem), problem, unit


def _comply(weighting: Weighting, force: Array, rest: Rest) -> Complex[Array, "s *grid"]:
    factors, problem, _ = _factors(weighting, rest)
    # JAX's transposes work on conjugates.
    pulled = jax.tree.map(jnp.conj, jax.vjp(unlift, factors)[1](force.conj())[0])
    move = _solve_hessian(factors, problem, pulled, lax.stop_gradient(rest.tolerance))
    return jax.jvp(unlift, (factors,), (move,))[1]


def _comply_in_kernel(weighting: Weighting, force: Array, rest: Rest) -> Complex[Array, "s *grid"]:
    data = rest.data
    problem = lifted_problem(data, weighting, jnp.ones_like(data.y_norm))
    return fused.comply(
        force,
        problem.y,
        jnp.moveaxis(problem.basis, 0, -1),
        scale(data.from_user, 1 / data.y_norm),
        rest.M,
        rest.tolerance,
        hankel=weighting.kind == "hankel",
        data_weight=weighting.factor,
        max_steps=MAX_CG_STEPS,
    )


def _read_X(settings: Settings, y: Array, B: Array, found: tuple[Any, ...]) -> tuple[Array, Array]:
    """X and the residual, as differentiable functions of (y, B)."""
    X, mask, *constants = found
    data = whiten(y, B, mask, settings.whiten)

    def force(X: Array, rest: Rest) -> Array:
        data = rest.data
        weights = data.y.size * settings.weighting.weights(data.y.shape, data.y_norm.dtype)
        return measure_adjoint(scale(measure(X, data.basis) - data.y, weights), data.basis)

    in_jax = functools.partial(_comply, settings.weighting)
    kernel = functools.partial(_comply_in_kernel, settings.weighting) if settings.is_fused else None
    fast = functools.partial(trial_by_trial, in_jax, kernel=kernel)
    X = implicit_root(
        force,
        lambda _, rest, change: symmetric_map(fast, in_jax, change, rest),
        lax.stop_gradient(data.working_units(X)),
        Rest(data, *constants),
    )
    return data.user_units(X), norm(measure(X, data.basis) - data.y)


def _read_M(settings: Settings, y: Array, B: Array, found: tuple[Any, ...]) -> Array:
    """M as a differentiable function of (y, B), in the gauge of the one that was found."""
    _, mask, M, tolerance = found
    data = whiten(y, B, mask, settings.whiten)
    factors, _, unit = _factors(settings.weighting, Rest(data, M, tolerance))
    own, size = user_matrix(factors, data, unit), peak(M)
    # Two balanced factorings of one matrix differ by a unitary turn of their columns.
    ours, theirs = (lax.stop_gradient(scale(each, 1 / size)) for each in (own, M))
    turn = matmul(inverse(matmul(ours.conj().T, ours)), matmul(ours.conj().T, theirs))
    return matmul(own, turn)


def _without_spare_columns(
    settings: Settings, solution: Solution, y: Array, B: Array, mask: Array | None
) -> Array:
    """M with zeros in the columns that an exact solution does not need, if its rank is too high.

    Such a column holds only what the solver has not yet removed, and makes the Hessian indefinite.
    Without it, the derivative is that of the solution at the right rank.
    """
    data = whiten(y, B, mask, settings.whiten)
    factors = to_factors(solution.M, y.shape, B.shape[-1])
    L = jax.vmap(data.working_units)(scale(factors.L, 1 / peak(solution.M)))
    sizes = jax.vmap(lambda left, right: norm(scale(left, 1 / peak(L))) * norm(right))(L, factors.V)
    is_exact = solution.result != Result.stationary
    least = jnp.maximum(SPARE_MARGIN * solution.residual, 100 * epsilon(y))
    is_spare = is_exact & (sizes < jnp.minimum(least, COARSEST) * sizes.max())
    return jnp.where(is_spare, 0, solution.M)


def differentiable(
    solution: Solution,
    settings: Settings,
    tolerance: ArrayLike,
    y: Complex[Array, "*grid"],
    B: Complex[Array, "*grid s"],
    mask: Array | None,
) -> Solution:
    """The solution, with its derivatives. `tolerance` is the one to which it was solved."""

    def read(y: Array, B: Array, constants: tuple[Any, ...]) -> tuple[Array, Array, Array]:
        solution, mask, tolerance = constants
        needed = _without_spare_columns(settings, solution, *lax.stop_gradient((y, B)), mask)
        found = solution.X, mask, needed, tolerance
        M = deferred(functools.partial(_read_M, settings), needed, y, B, found)
        return *_read_X(settings, y, B, found), M

    def fields(solution: Solution) -> tuple[Array, Array, Array]:
        return solution.X, solution.residual, solution.M

    tolerance = jnp.clip(lax.stop_gradient(tolerance), FINEST[is_double(y)], COARSEST)
    constants = solution, mask, tolerance.astype(y.real.dtype)
    values = with_derivative_of(read, fields(solution), solution.ok, (y, B), constants)
    return eqx.tree_at(fields, solution, values)
