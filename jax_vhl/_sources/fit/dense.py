"""Variable projection: least squares for the coefficients, Newton steps for the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Float

from ..._core.linalg import abs2, cholesky, is_double, matmul
from ..models.base import Sources
from ..task import Task
from .curvature import Curvature, background_pulls, curvature, factorise
from .information import Information, distances, energy_of, information_from
from .refinement import Effort, Fit, Fitter, Step, free_parameters, within_bounds


class Local(NamedTuple):
    curvature: Curvature
    descent: Float[Array, "r p"]  # −½∇cost


class Dense(Fitter):
    many = False

    def final_effort(self, task: Task) -> Effort:
        if task.model.compact:  # With no second derivatives, the last digits come slowly.
            return Effort(0.0, 1e-8, 40)
        return Effort(0.0, 1e-20 if is_double(task.samples.y) else 1e-9, 100)

    def evaluate(self, task: Task, sources: Sources, tables: Any, ridge: ArrayLike) -> Fit:
        """It solves for the correction to the coefficients that it is given.

        So the normal equations lose accuracy only in that correction, and the cost does not cancel
        against ‖y‖².
        """
        theta, guess, active = sources
        guess, c = jnp.where(active[:, None], guess, 0), len(guess)
        products, gram = factorise(
            task.atoms.products(tables), background_pulls(task, tables), active, ridge
        )
        residual = task.residual(sources, tables)
        pulls, bends = task.atoms.pulls(tables, residual)
        pulls = jnp.where(active[:, None], pulls, 0)
        rhs = (pulls[:, 0] - ridge * guess).reshape(c, -1)
        correction = gram.solve(rhs)
        coefficients = guess + correction.reshape(guess.shape)
        saved = (correction.conj() * rhs).real - ridge * abs2(guess).reshape(c, -1)
        cost = abs2(residual).sum() - saved.sum()
        with_atoms = products[1:, :, :, 0].reshape(-1, correction.shape[1])
        pulls = pulls[:, 1:] - matmul(correction, with_atoms.T).reshape(c, -1, *guess.shape[1:])
        local = Local(
            curvature(products, gram, coefficients, None if bends is None else (pulls, bends)),
            (pulls * coefficients.conj()[:, None]).real.sum((0, 3)).T,
        )
        cost = jnp.where(jnp.isnan(cost), jnp.inf, jnp.abs(cost))
        return Fit(
            Sources(theta, coefficients, active), cost, task.atoms.width(theta, tables), local
        )

    def propose(self, task: Task, fit: Fit, ridge: ArrayLike, damping: Array) -> tuple[Step, Array]:
        local, descent = fit.local
        free = free_parameters(task, fit.sources, descent)
        descent = jnp.where(free, descent, 0).T.reshape(-1)
        rhs = jnp.broadcast_to(descent[:, None], (len(local.reduced), len(descent), 1))
        steps = cho_solve((cholesky(local.regularised(free, damping)), True), rhs)[..., 0]
        gains = (steps * descent).sum(1)
        # Gauss–Newton is safer far out; where the residual stays large it converges only linearly.
        newton = (gains[0] < 0.05 * fit.cost) & (gains[-1] < 4 * gains[0])
        step = jnp.where(newton, steps[-1], steps[0]).reshape(free.shape[::-1]).T
        step = within_bounds(task, fit.sources.theta, jnp.clip(step, -fit.width / 2, fit.width / 2))
        follow = matmul((local.cross[0] * step.T.reshape(-1)).sum(-1), local.gram.whitener.conj())
        return Step(step, -follow.reshape(fit.sources.coefficients.shape)), gains[0]

    def information(self, task: Task, fit: Fit) -> Information:
        nearest = distances(task, fit.sources, fit.width).argmin(1)
        return information_from(fit.local.curvature, *fit.sources[1:], nearest)

    def energies(self, task: Task, fit: Fit) -> Float[Array, " r"]:
        return energy_of(fit.local.curvature.gram.own, fit.sources.coefficients)

    def precondition(self, task: Task, fit: Fit, free: Array) -> Callable[[Step], Step]:
        local = fit.local.curvature
        roots, whitener = cholesky(local.regularised(free)), local.gram.whitener
        is_definite = jnp.isfinite(roots[-1]).all()
        root = jnp.where(is_definite, roots[-1], roots[0])
        cross = jnp.where(is_definite, local.cross[-1], local.cross[0]) * free.T.reshape(-1)

        def solve(rhs: Step) -> Step:
            whitened = matmul(rhs.coefficients.reshape(len(cross), -1), whitener.T)
            pull = rhs.theta.T.reshape(-1) - (cross.conj() * whitened[..., None]).real.sum((0, 1))
            step = cho_solve((root, True), pull)
            follow = matmul(whitened - (cross * step).sum(-1), whitener.conj())
            return Step(step.reshape(free.shape[::-1]).T, follow.reshape(rhs.coefficients.shape))

        return solve
