"""The maximum-likelihood fit of all the spots of a frame and its background together.

The method is Fisher scoring: Gauss–Newton, with each pixel weighted by the inverse of its variance
at the current fit. Under Poisson noise its fixed point maximises the likelihood, times the prior on
the spots' shapes. The normal equations are never formed. They are solved roughly by conjugate
gradients, preconditioned by each spot's own block.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.linalg import conjugate_gradients
from ..._core.transforms import zeros_from
from .model import (
    MAX_PIXELS_OUTSIDE,
    PHOTONS,
    SHAPE,
    Linearisation,
    SpotFit,
    SpotProblem,
    add_jacobian_product,
    jacobian_transpose_product,
    linearise,
)
from .slots import map_slots

# Conjugate gradients stop at this relative residual. Tuned; judged by benchmarks/microscopy.py
# (crowded, stacks).
CG_TOLERANCE = 0.4
# The most iterations that they take. Tuned; judged by benchmarks/microscopy.py (crowded, stacks).
CG_MAX_ITERATIONS = 5
# Marquardt's damping of the spots' unknowns, as a share of the information's diagonal. Tuned;
# judged by benchmarks/microscopy.py (crowded).
DAMPING = 0.003
# The damping of the background's coefficients, as a share of their mean information. It steadies
# those that have no usable pixels. Chosen by judgement.
BACKGROUND_DAMPING = 1e-3
# The most that a step moves a spot along each axis, in pixels. Tuned; judged by
# benchmarks/microscopy.py (crowded).
MAX_POSITION_STEP = 0.5
# The most that a step changes a shape parameter, as a share of its range. Tuned; judged by
# benchmarks/microscopy.py (crowded, depth).
MAX_SHAPE_STEP = 0.12
# A step leaves a spot at least this share of its photons, which keeps them positive. Tuned; judged
# by benchmarks/microscopy.py (crowded).
MIN_PHOTONS_KEPT = 0.4
# The least pivot in the inverse of a matrix with a unit diagonal. Chosen by judgement, as a few
# roundings in single precision.
MIN_PIVOT = 1e-6


class SpotStoppingRule(NamedTuple):
    """A fit ends when no spot lowers χ² by over `tolerance` in a step, or after `max_steps`."""

    tolerance: ArrayLike
    max_steps: ArrayLike


class _Direction(NamedTuple):
    """A vector in the space of all the unknowns, such as a gradient or a step."""

    spots: Float[Array, "slots m"]
    background: Float[Array, "u v"]


class _FitState(NamedTuple):
    steps: Int[Array, ""]
    fit: SpotFit
    linearisation: Linearisation
    decrease: Float[Array, ""]  # of χ² in the last step, from `_gauss_newton_step`
    is_running: Bool[Array, ""]


def small_inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Invert a small positive definite matrix by the sweep operator, which vectorises over spots.

    The matrix is first scaled to a unit diagonal. Sweeping all pivots gives minus its inverse.
    """
    scale = lax.rsqrt(jnp.diagonal(matrix))

    def sweep(k: Array, matrix: Array) -> Array:
        is_pivot = jnp.arange(len(matrix)) == k
        row = matrix[k]
        pivot = jnp.maximum(row[k], MIN_PIVOT)
        row = jnp.where(is_pivot, -1, row)
        return jnp.where(is_pivot | is_pivot[:, None], 0, matrix) - row[:, None] * (row / pivot)

    swept = lax.fori_loop(0, len(matrix), sweep, matrix * scale * scale[:, None])
    return -swept * scale * scale[:, None]


def refine(
    problem: SpotProblem, start: SpotFit, stopping: SpotStoppingRule
) -> tuple[SpotFit, Linearisation]:
    """Take Gauss–Newton steps from `start`. Return the last fit, and the linearisation there."""

    # The last pass only linearises. That way the program holds one copy of `linearise`.
    def iterate(state: _FitState) -> _FitState:
        linearisation = linearise(problem, state.fit)
        is_running = (state.decrease > stopping.tolerance) & (state.steps < stopping.max_steps)
        fit, decrease = lax.cond(
            is_running,
            lambda: _gauss_newton_step(problem, state.fit, linearisation),
            lambda: (state.fit, state.decrease),
        )
        return _FitState(state.steps + 1, fit, linearisation, decrease, is_running)

    first = _FitState(
        steps=jnp.int32(0),
        fit=start,
        linearisation=zeros_from(linearise, problem, start),
        decrease=jnp.float32(jnp.inf),
        is_running=jnp.array(True),
    )
    last = lax.while_loop(lambda state: state.is_running, iterate, first)
    return last.fit, last.linearisation


def _gauss_newton_step(
    problem: SpotProblem, fit: SpotFit, linearisation: Linearisation
) -> tuple[SpotFit, Float[Array, ""]]:
    """Take one damped step within the bounds. Return the new fit, and a predicted decrease of χ².

    The decrease is step·gradient for the spot where that is largest, plus the same for the
    background. It is not summed over the spots, so that one tolerance serves any number of them.
    """
    psf = problem.psf
    shapes = fit.spots[:, SHAPE]

    # The gradient of the log posterior: JᵀW·residual, plus that of the prior on the shapes.
    weighted_residual = linearisation.residual * linearisation.weights
    score = _transpose_product(problem, fit, linearisation, weighted_residual)
    towards_prior = problem.prior_precision()[SHAPE] * (problem.prior_mean - shapes)
    spot_gradient = score.spots.at[:, SHAPE].add(towards_prior)

    # A shape parameter is held at its bound while the gradient points out of its range.
    is_held = (shapes <= psf.low) & (spot_gradient[:, SHAPE] < 0)
    is_held |= (shapes >= psf.high) & (spot_gradient[:, SHAPE] > 0)
    is_free = fit.active[:, None] & ~jnp.pad(is_held, ((0, 0), (SHAPE.start, 0)))
    gradient = _Direction(jnp.where(is_free, spot_gradient, 0), score.background)

    step = _solve_normal_equations(problem, fit, linearisation, gradient, is_free)
    spot_step = _limit_step(problem, step.spots)
    stepped = SpotFit(
        spots=_move_within_bounds(problem, fit.spots, spot_step),
        n_spots=fit.n_spots,
        background=fit.background + jnp.nan_to_num(step.background),
    )
    spot_decrease = (spot_step * gradient.spots).sum(1).max()
    background_decrease = (step.background * gradient.background).max()
    return stepped, spot_decrease + background_decrease


def _transpose_product(
    problem: SpotProblem, fit: SpotFit, linearisation: Linearisation, image: Float[Array, "a b"]
) -> _Direction:
    """Return Jᵀ·image, for the spots and for the background."""
    return _Direction(
        jacobian_transpose_product(problem, fit, linearisation.tables, image),
        problem.spline_coefficients(image),
    )


def _solve_normal_equations(
    problem: SpotProblem,
    fit: SpotFit,
    linearisation: Linearisation,
    gradient: _Direction,
    is_free: Bool[Array, "slots m"],
) -> _Direction:
    """Solve (JᵀWJ + priors + damping)·step = gradient roughly, over the free unknowns.

    The preconditioner is block Jacobi. It is zero for an unknown that is not free, which keeps that
    unknown's step at zero.
    """
    prior_precision = problem.prior_precision()
    damping = DAMPING * jnp.diagonal(linearisation.information, axis1=1, axis2=2)
    background_information = problem.spline_information(linearisation.weights)
    background_damping = BACKGROUND_DAMPING * background_information.mean()

    def invert_block(block: Array, damping: Array, is_free: Array) -> Float[Array, "m m"]:
        both_free = is_free[:, None] & is_free
        block = jnp.where(both_free, block, 0) + jnp.diag(jnp.where(is_free, damping, 1))
        return jnp.where(both_free, small_inverse(block), 0)

    inverses = map_slots(fit.n_spots, invert_block, linearisation.information, damping, is_free)

    def multiply(v: _Direction) -> _Direction:
        background = problem.spline_image(v.background)
        image = add_jacobian_product(problem, fit, linearisation.tables, v.spots, background)
        product = _transpose_product(problem, fit, linearisation, linearisation.weights * image)
        return _Direction(
            product.spots + (damping + prior_precision) * v.spots,
            product.background + background_damping * v.background,
        )

    def precondition(v: _Direction) -> _Direction:
        return _Direction(
            map_slots(fit.n_spots, lambda inverse, x: (inverse * x).sum(1), inverses, v.spots),
            v.background / (background_information + background_damping),
        )

    step, _ = conjugate_gradients(multiply, gradient, precondition, CG_TOLERANCE, CG_MAX_ITERATIONS)
    return step


def _limit_step(problem: SpotProblem, step: Float[Array, "slots m"]) -> Float[Array, "slots m"]:
    """Clip each entry of the step to the range in which the linearisation is trusted."""
    limit = jnp.concatenate(
        [
            np.array([np.inf, MAX_POSITION_STEP, MAX_POSITION_STEP], np.float32),
            MAX_SHAPE_STEP * (problem.psf.high - problem.psf.low),
        ]
    )
    return jnp.nan_to_num(jnp.clip(step, -limit, limit))


def _move_within_bounds(
    problem: SpotProblem, spots: Float[Array, "slots m"], step: Float[Array, "slots m"]
) -> Float[Array, "slots m"]:
    """Add the step. Keep the photons positive, the spots near the frame and the shapes in range."""
    first_pixel = problem.padding - MAX_PIXELS_OUTSIDE
    last_pixels = np.array(problem.values.shape) - 1 - first_pixel
    low = jnp.concatenate([np.array([0, first_pixel, first_pixel], np.float32), problem.psf.low])
    high = jnp.concatenate([np.array([np.inf, *last_pixels], np.float32), problem.psf.high])
    low = jnp.where(np.arange(len(low)) == PHOTONS, MIN_PHOTONS_KEPT * spots, low)
    return jnp.clip(spots + step, low, high)
