"""Derivatives of a lifted solution with respect to y and B, from its stationarity."""

from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import Array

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
from .._core.transforms import implicit_root
from .._core.varying import unchecked
from .._lifted.objective import LiftedProblem, closed_form_point
from .._operators.lift import Factors, unlift
from .._operators.measurement import measure, peak, whiten
from .setup import Weighting, lifted_problem, start, user_matrix

MAX_CG_STEPS = 2000


def _gradient(factors: Factors, problem: LiftedProblem) -> Factors:
    # The balance term only picks a gauge; X does not depend on it.
    return closed_form_point(factors, problem, balance=0.0).grad


def _solve_hessian(factors: Factors, problem: LiftedProblem, rhs: Factors) -> Factors:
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
            1e-10 if is_double(problem.y) else 1e-5,
            MAX_CG_STEPS,
        )

    # The Hessian is linear over the reals only, so the solver gets real and imaginary parts.
    return to_complex(
        lax.custom_linear_solve(
            lambda v: to_real(definite_hessian(to_complex(v))), to_real(rhs), solve, symmetric=True
        )
    )


def readout(
    weighting: Weighting,
    orthogonalise: bool,
    y: Array,
    B: Array,
    found: tuple[Factors, Array, Array | None],
) -> tuple[Array, Array, Array]:
    """X, M and the residual as differentiable functions of (y, B), near the factors found."""
    factors, unit, mask = found
    data = whiten(y, B, mask, orthogonalise)
    problem = lifted_problem(data, weighting, unit)
    factors = implicit_root(_gradient, _solve_hessian, factors, problem)
    X = scale(unlift(factors), unit)
    residual = norm(measure(X, data.basis) - data.y)
    return data.user_units(X), user_matrix(factors, data, unit), residual


def readout_from_matrix(
    weighting: Weighting, orthogonalise: bool, y: Array, B: Array, found: tuple[Array, Array | None]
) -> tuple[Array, Array, Array]:
    """As `readout`, near an M in the user's units, and in that M's gauge."""
    M, mask = found

    def working(arrays: tuple[Array, Array, Array, Array | None]) -> tuple[Factors, Array]:
        return start(whiten(*arrays[1:], orthogonalise), M.shape[1], arrays[0])[::2]

    factors, unit = unchecked(working, lax.stop_gradient((M, y, B, mask)))
    X, own, residual = readout(weighting, orthogonalise, y, B, (factors, unit, mask))
    # Two balanced factorings of one matrix differ by a unitary turn of their columns.
    size = peak(M)
    ours, theirs = (lax.stop_gradient(scale(each, 1 / size)) for each in (own, M))
    turn = matmul(inverse(matmul(ours.conj().T, ours)), matmul(ours.conj().T, theirs))
    return X, matmul(own, turn), residual
