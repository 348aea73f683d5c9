"""The dense fit, by variable projection (Golub and Pereyra, 1973).

At each theta the coefficients are solved by linear least squares. Gauss–Newton or Newton steps then
move theta on the reduced problem. The work grows as (r·s)³, so this fit suits few sources.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._core.lapack import cho_solve, cholesky
from ..._core.linalg import abs2, is_double, matmul, norm
from ..models.base import Sources
from ..problem import FitProblem
from .curvature import Curvature, background_correlations, curvature, factorise
from .information import Information, distances, information_from
from .refinement import FitSettings, Fitter, SourceFit, Step, free_parameters, within_bounds
from .shared import with_shared

# Up to this number of slots, a final fit is polished until only rounding is left. It is 32 sources
# and a spare slot. Chosen by judgement.
MOST_POLISHED = 33
# A polished fit ends when a step promises under this share of the cost, in double precision. Chosen
# by judgement.
POLISHED_DOUBLE = 1e-20
# The same in single precision. Chosen by judgement.
POLISHED_SINGLE = 1e-9
# The most steps of a polished fit. Chosen by judgement.
POLISHED_STEPS = 100
# A larger final fit ends when a step promises under this number of noise variances. A step of k
# standard errors gains k²/2 of them, so this is a seventh of a standard error. Chosen by judgement.
UNPOLISHED_GAIN = 0.01
# The most steps of such a fit. Chosen by judgement.
UNPOLISHED_STEPS = 60
# Newton's step is taken only once the Gauss–Newton step promises under this share of the cost.
# Chosen by judgement.
NEWTON_NEAR = 0.05
# Newton's step is refused if it promises this multiple of the Gauss–Newton step's gain, as it does
# where the Hessian is nearly singular. Chosen by judgement.
NEWTON_MOST_GAIN = 4


class QuadraticModel(NamedTuple):
    """The cost around a fit, to second order."""

    curvature: Curvature
    descent: Step  # −½∇cost. Its part along the coefficients is zero, since they are optimal.


class Dense(Fitter):
    """Variable projection, with Cholesky factors of the whole normal equations."""

    def final_settings(self, problem: FitProblem, slots: int) -> FitSettings:
        if slots > MOST_POLISHED:
            tolerance = UNPOLISHED_GAIN / problem.observed
            return FitSettings(ridge=0.0, tolerance=tolerance, steps=UNPOLISHED_STEPS)
        polished = POLISHED_DOUBLE if is_double(problem.samples.y) else POLISHED_SINGLE
        return FitSettings(ridge=0.0, tolerance=polished, steps=POLISHED_STEPS)

    def evaluate(
        self, problem: FitProblem, sources: Sources, tables: Any, ridge: ArrayLike
    ) -> SourceFit:
        """Solve for the best coefficients at this theta, and model the cost around them.

        The solve is for a correction to the coefficients that `sources` holds. So the normal
        equations lose accuracy only in that correction, and the cost does not cancel against ‖y‖².
        """
        problem = problem.given(sources)
        active = sources.active
        guess = jnp.where(active[:, None], sources.coefficients, 0)
        c, r, s = guess.shape
        background = background_correlations(problem, tables)
        products, gram = factorise(problem.atoms.gram_matrix(tables), background, active, ridge)
        residual = problem.residual(sources, tables)
        first, second = problem.atoms.correlations(tables, residual)
        first = jnp.where(active[:, None], first, 0)

        rhs = (first[:, 0] - ridge * guess).reshape(c, -1)
        correction = gram.solve(rhs)
        coefficients = guess + correction.reshape(guess.shape)
        decrease = (correction.conj() * rhs).real - ridge * abs2(guess).reshape(c, -1)
        cost = jnp.abs(abs2(residual).sum() - decrease.sum())

        # The derivatives' correlations are updated to the corrected residual, without forming it.
        with_atoms = products[1:, :, :, 0].reshape(-1, r * s)
        first = first[:, 1:] - matmul(correction, with_atoms.T).reshape(c, -1, r, s)
        correlations = None if second is None else (first, second)
        hessian = curvature(products, gram, coefficients, correlations)
        along_theta = (first * coefficients.conj()[:, None]).real.sum((0, 3)).T
        descent = Step(along_theta, coefficients=0 * guess)

        sources = sources._replace(coefficients=coefficients)
        if sources.shared is not None:
            hessian, along_shared = with_shared(
                problem, sources, tables, hessian, residual, correction, cost
            )
            descent = descent._replace(shared=along_shared)
        return SourceFit(
            sources,
            cost=jnp.where(jnp.isnan(cost), jnp.inf, cost),
            width=problem.atoms.width(sources.theta, tables),
            local=QuadraticModel(hessian, descent),
        )

    def propose(
        self, problem: FitProblem, fit: SourceFit, ridge: ArrayLike, damping: Array
    ) -> tuple[Step, Array]:
        hessian, descent = fit.local
        free = free_parameters(problem, fit.sources, descent.theta)
        rhs = jnp.where(hessian.flat(free), _flat(descent), 0)
        matrices = hessian.regularised(free, damping)
        each_rhs = jnp.broadcast_to(rhs[:, None], (len(matrices), len(rhs), 1))
        steps = cho_solve(cholesky(matrices), each_rhs)[..., 0]
        gains = (steps * rhs).sum(1)
        gauss_newton_gain, newton_gain = gains[0], gains[-1]

        # Gauss–Newton is safer far from the minimum, but it converges only linearly where the
        # residual stays large. If the exact Hessian is indefinite, Newton's gain is NaN and fails.
        is_near = gauss_newton_gain < NEWTON_NEAR * fit.cost
        use_newton = is_near & (newton_gain < NEWTON_MOST_GAIN * gauss_newton_gain)
        step = jnp.where(use_newton, steps[-1], steps[0])

        if problem.model.has_shape_parameters:
            # Shapes trade against each other, so cutting one part of the step spoils the others.
            # Hold the parts that were cut, and solve again for the rest.
            matrix = jnp.where(use_newton, matrices[-1], matrices[0])
            cut = _limited(problem, fit, step)
            is_held = cut != step
            rhs = jnp.where(is_held, cut, rhs - matmul(matrix, jnp.where(is_held, cut, 0)))
            identity = jnp.eye(len(step), dtype=step.dtype)
            step = cho_solve(cholesky(jnp.where(is_held[:, None] | is_held, identity, matrix)), rhs)
        step = _limited(problem, fit, step)

        # The coefficients follow by −G⁻¹·C·step, which is the next evaluation's first guess.
        change = matmul((hessian.cross[0] * step).sum(-1), hessian.gram.whitener.conj())
        coefficients = -change.reshape(descent.coefficients.shape)
        return _unflat(step, descent)._replace(coefficients=coefficients), gauss_newton_gain

    def information(self, problem: FitProblem, fit: SourceFit) -> Information:
        sources = fit.sources
        nearest = distances(problem, sources, fit.width).argmin(1)
        return information_from(
            fit.local.curvature, sources.coefficients, sources.active, nearest, problem.model.p
        )

    def precondition(
        self, problem: FitProblem, fit: SourceFit, free: Array
    ) -> Callable[[Step], Step]:
        """Solve by block elimination: with the exact Hessian if definite, else Gauss–Newton's."""
        hessian = fit.local.curvature
        whitener = hessian.gram.whitener
        roots = cholesky(hessian.regularised(free))
        is_definite = jnp.isfinite(roots[-1]).all()
        root = jnp.where(is_definite, roots[-1], roots[0])
        cross = jnp.where(is_definite, hessian.cross[-1], hessian.cross[0]) * hessian.flat(free)

        def solve(rhs: Step) -> Step:
            whitened = matmul(rhs.coefficients.reshape(len(cross), -1), whitener.T)
            reduced_rhs = _flat(rhs) - (cross.conj() * whitened[..., None]).real.sum((0, 1))
            step = cho_solve(root, reduced_rhs)
            change = matmul(whitened - (cross * step).sum(-1), whitener.conj())
            return _unflat(step, rhs)._replace(coefficients=change.reshape(rhs.coefficients.shape))

        return solve


def _limited(problem: FitProblem, fit: SourceFit, flat: Float[Array, " pr"]) -> Float[Array, " pr"]:
    """Cut a step to the trust region and to the bounds.

    Each parameter may move by half its width, and the shared unknowns by a norm of a half.
    """
    step = _unflat(flat, fit.local.descent)
    theta = jnp.clip(step.theta, -fit.width / 2, fit.width / 2)
    step = step._replace(theta=within_bounds(problem, fit.sources.theta, theta))
    if step.shared is not None:
        step = step._replace(shared=step.shared / jnp.maximum(2 * norm(step.shared), 1))
    return _flat(step)


def _flat(step: Step) -> Float[Array, " pr"]:
    """A step's parameters and shared unknowns as one vector, in the order of `Curvature`."""
    return jnp.concatenate([step.theta.T.reshape(-1), *jax.tree.leaves(step.shared)])


def _unflat(values: Float[Array, " pr"], like: Step) -> Step:
    """The inverse of `_flat`. The coefficients are those of `like`."""
    theta, shared = jnp.split(values, [like.theta.size])
    return like._replace(
        theta=theta.reshape(like.theta.shape[::-1]).T,
        shared=None if like.shared is None else shared,
    )
