"""Variable projection: least squares for the coefficients, Newton steps for the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._core.lapack import cho_solve, cholesky
from ..._core.linalg import abs2, is_double, matmul, norm
from ..models.base import Sources
from ..problem import Problem
from .curvature import Curvature, background_pulls, curvature, factorise
from .information import Information, distances, information_from
from .refinement import Effort, Fit, Fitter, Step, free_parameters, within_bounds
from .shared import with_shared

# Up to this many slots a fit is polished to rounding; beyond, to a seventh of a standard error.
MOST_POLISHED = 33


class Local(NamedTuple):
    curvature: Curvature
    descent: Step  # −½∇cost, with no part along the coefficients


class Dense(Fitter):
    def final_effort(self, problem: Problem, slots: int) -> Effort:
        if slots > MOST_POLISHED:
            return Effort(0.0, 0.01 / problem.observed, 60)
        return Effort(0.0, 1e-20 if is_double(problem.samples.y) else 1e-9, 100)

    def evaluate(self, problem: Problem, sources: Sources, tables: Any, ridge: ArrayLike) -> Fit:
        """It solves for the correction to the coefficients that it is given.

        So the normal equations lose accuracy only in that correction, and the cost does not cancel
        against ‖y‖².
        """
        (theta, guess, active, shared), problem = sources, problem.given(sources)
        guess, c = jnp.where(active[:, None], guess, 0), len(guess)
        products, gram = factorise(
            problem.atoms.products(tables), background_pulls(problem, tables), active, ridge
        )
        residual = problem.residual(sources, tables)
        pulls, bends = problem.atoms.pulls(tables, residual)
        pulls = jnp.where(active[:, None], pulls, 0)
        rhs = (pulls[:, 0] - ridge * guess).reshape(c, -1)
        correction = gram.solve(rhs)
        coefficients = guess + correction.reshape(guess.shape)
        saved = (correction.conj() * rhs).real - ridge * abs2(guess).reshape(c, -1)
        cost = jnp.abs(abs2(residual).sum() - saved.sum())
        with_atoms = products[1:, :, :, 0].reshape(-1, correction.shape[1])
        pulls = pulls[:, 1:] - matmul(correction, with_atoms.T).reshape(c, -1, *guess.shape[1:])
        local = curvature(products, gram, coefficients, None if bends is None else (pulls, bends))
        descent = Step((pulls * coefficients.conj()[:, None]).real.sum((0, 3)).T, 0 * guess)
        sources = sources._replace(coefficients=coefficients)
        if shared is not None:
            local, pull = with_shared(problem, sources, tables, local, residual, correction, cost)
            descent = descent._replace(shared=pull)
        cost = jnp.where(jnp.isnan(cost), jnp.inf, cost)
        return Fit(sources, cost, problem.atoms.width(theta, tables), Local(local, descent))

    def propose(
        self, problem: Problem, fit: Fit, ridge: ArrayLike, damping: Array
    ) -> tuple[Step, Array]:
        local, pull = fit.local
        free = free_parameters(problem, fit.sources, pull.theta)
        descent, normal = (
            jnp.where(local.flat(free), _flat(pull), 0),
            local.regularised(free, damping),
        )
        rhs = jnp.broadcast_to(descent[:, None], (len(normal), len(descent), 1))
        steps = cho_solve(cholesky(normal), rhs)[..., 0]
        gains = (steps * descent).sum(1)
        # Gauss–Newton is safer far out; where the residual stays large it converges only linearly.
        newton = (gains[0] < 0.05 * fit.cost) & (gains[-1] < 4 * gains[0])
        step = jnp.where(newton, steps[-1], steps[0])

        def limited(step: Array) -> Array:
            move = _unflat(step, pull)
            theta = jnp.clip(move.theta, -fit.width / 2, fit.width / 2)
            shared = jax.tree.map(lambda x: x / jnp.maximum(2 * norm(x), 1), move.shared)
            return _flat(
                move._replace(theta=within_bounds(problem, fit.sources.theta, theta), shared=shared)
            )

        if problem.model.p > problem.model.dims:
            # Shapes trade against each other, so the rest must allow for the steps that are cut.
            cut, normal = limited(step), jnp.where(newton, normal[-1], normal[0])
            is_held, identity = cut != step, jnp.eye(len(step), dtype=step.dtype)
            rest = jnp.where(is_held, cut, descent - matmul(normal, jnp.where(is_held, cut, 0)))
            normal = jnp.where(is_held[:, None] | is_held, identity, normal)
            step = cho_solve(cholesky(normal), rest)
        step = limited(step)
        follow = matmul((local.cross[0] * step).sum(-1), local.gram.whitener.conj())
        return _unflat(step, pull)._replace(
            coefficients=-follow.reshape(pull.coefficients.shape)
        ), gains[0]

    def information(self, problem: Problem, fit: Fit) -> Information:
        nearest = distances(problem, fit.sources, fit.width).argmin(1)
        return information_from(fit.local.curvature, *fit.sources[1:3], nearest, problem.model.p)

    def precondition(self, problem: Problem, fit: Fit, free: Array) -> Callable[[Step], Step]:
        local = fit.local.curvature
        roots, whitener = cholesky(local.regularised(free)), local.gram.whitener
        is_definite = jnp.isfinite(roots[-1]).all()
        root = jnp.where(is_definite, roots[-1], roots[0])
        cross = jnp.where(is_definite, local.cross[-1], local.cross[0]) * local.flat(free)

        def solve(rhs: Step) -> Step:
            whitened = matmul(rhs.coefficients.reshape(len(cross), -1), whitener.T)
            pull = _flat(rhs) - (cross.conj() * whitened[..., None]).real.sum((0, 1))
            step = cho_solve(root, pull)
            follow = matmul(whitened - (cross * step).sum(-1), whitener.conj())
            return _unflat(step, rhs)._replace(coefficients=follow.reshape(rhs.coefficients.shape))

        return solve


def _flat(step: Step) -> Float[Array, " pr"]:
    return jnp.concatenate([step.theta.T.reshape(-1), *jax.tree.leaves(step.shared)])


def _unflat(values: Float[Array, " pr"], like: Step) -> Step:
    theta, shared = jnp.split(values, [like.theta.size])
    return like._replace(
        theta=theta.reshape(like.theta.shape[::-1]).T,
        shared=None if like.shared is None else shared,
    )
