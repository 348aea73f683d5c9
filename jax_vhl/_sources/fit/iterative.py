"""Gauss–Newton steps by conjugate gradients, for many sources in one channel.

A step costs a few renderings of the sources. Each source's own block preconditions it, and error
bars come from the block of a source and its nearest neighbours.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._core.linalg import abs2, conjugate_gradients, epsilon, inner, inverse, is_double, tiny
from ..models.base import Atoms, Sources
from ..problem import Problem
from .curvature import background_pulls, curvature, factorise
from .information import Information, distances, information_from
from .refinement import Effort, Fit, Fitter, Step, free_parameters, within_bounds

# Each Gauss–Newton step is solved to this relative residual, in so many iterations at most.
STEP_TOLERANCE, MOST_ITERATIONS = 0.05, 25


class Iterative(Fitter):
    least_steps = 1

    def adapted(self, atoms: Atoms) -> Atoms:
        return atoms.for_many()

    def final_effort(self, problem: Problem, slots: int) -> Effort:
        return Effort(0.0, 1e-10 if is_double(problem.samples.y) else 1e-7, 40)

    def evaluate(self, problem: Problem, sources: Sources, tables: Any, ridge: ArrayLike) -> Fit:
        theta, coefficients, active, _ = sources
        coefficients = jnp.where(active[:, None], coefficients, 0)
        cost = abs2(problem.residual(sources, tables)).sum()
        cost = jnp.where(jnp.isnan(cost), jnp.inf, cost)
        return Fit(
            Sources(theta, coefficients, active), cost, problem.atoms.width(theta, tables), None
        )

    def _blocks(self, problem: Problem, fit: Fit) -> Array:
        """Half the Gauss–Newton Hessian of each source: parameters, real parts, imaginary parts."""
        products = problem.atoms.own_products(fit.sources.theta)
        coefficients = fit.sources.coefficients
        moving = (products[:, :, :, 1:] * coefficients[0, :, None, None, None]).sum(-1)
        direct = (moving[:, 1:] * coefficients[0, :, None, :, None].conj()).real.sum(2)
        cross, gram = moving[:, 0], products[:, 0, :, 0]
        return jnp.block(
            [
                [direct, cross.real.mT, cross.imag.mT],
                [cross.real, gram.real, -gram.imag],
                [cross.imag, gram.imag, gram.real],
            ]
        )

    def _inverse(self, blocks: Array, shift: Array, free: Array) -> Callable[[Step], Step]:
        p, size = free.shape[1], blocks.shape[1]
        free = jnp.pad(free, ((0, 0), (0, size - p)), constant_values=True)
        diagonal = jnp.diagonal(blocks, axis1=1, axis2=2)
        free &= diagonal > tiny(blocks) ** 0.5
        shift = jnp.where(free, shift + epsilon(blocks) ** 0.5 * diagonal, 1)
        pairs = free[:, :, None] & free[:, None]
        blocks = jnp.where(pairs, blocks, 0) + shift[:, None] * np.eye(size, dtype=blocks.dtype)
        inverses = jnp.where(pairs, jax.vmap(inverse)(blocks), 0)
        return lambda rhs: _unpack((inverses * _pack(rhs)[:, None]).sum(-1), p)

    def precondition(self, problem: Problem, fit: Fit, free: Array) -> Callable[[Step], Step]:
        return self._inverse(self._blocks(problem, fit), jnp.zeros_like(fit.cost), free)

    def propose(
        self, problem: Problem, fit: Fit, ridge: ArrayLike, damping: Array
    ) -> tuple[Step, Array]:
        (theta, coefficients, active, _), p = fit.sources, problem.model.p

        def residual_after(step: Step) -> Array:
            moved = problem.moved(theta, step.theta)
            return problem.residual(Sources(moved, coefficients + step.coefficients, active))

        zero = Step(jnp.zeros_like(fit.width), jnp.zeros_like(coefficients))
        residual, push = jax.linearize(residual_after, zero)
        transposed = jax.linear_transpose(push, zero)

        def pull(signal: Array) -> Step:
            return jax.tree.map(jnp.conj, transposed(signal.conj())[0])

        descent, blocks = pull(-residual), self._blocks(problem, fit)
        shift = damping * jnp.diagonal(blocks, axis1=1, axis2=2)
        # A source that the data hardly hold would spoil the step for its neighbours.
        shift = shift.at[:, :p].add(fit.cost / problem.observed / fit.width**2)
        step, _ = conjugate_gradients(
            lambda v: _unpack(_pack(pull(push(v))) + shift * _pack(v), p),
            descent,
            self._inverse(blocks, shift, free_parameters(problem, fit.sources, descent.theta)),
            STEP_TOLERANCE,
            MOST_ITERATIONS,
        )
        shrink = 1 / jnp.maximum((2 * jnp.abs(step.theta) / fit.width).max(1, keepdims=True), 1)
        moved = within_bounds(problem, theta, step.theta * shrink)
        return Step(moved, step.coefficients * shrink), inner(step, descent)

    def information(self, problem: Problem, fit: Fit) -> Information:
        theta, coefficients, active, _ = fit.sources
        members, present = _clusters(
            distances(problem, fit.sources, fit.width), 1 + problem.model.dims
        )
        r, size = members.shape
        first, second = np.triu_indices(size)
        pairs = (theta[members[:, side]].reshape(-1, theta.shape[1]) for side in (first, second))
        upper = problem.atoms.pair_products(*pairs)
        place = np.zeros((size, size), int)
        place[first, second] = place[second, first] = np.arange(len(first))
        products = upper.reshape(r, -1, *upper.shape[1:])[:, place]
        is_upper = np.tri(size, dtype=bool).T.reshape(size, size, 1, 1, 1, 1)
        products = jnp.where(is_upper, products, products.transpose(0, 1, 2, 5, 6, 3, 4).conj())
        background = background_pulls(problem, problem.atoms.at(theta))

        def of_cluster(products: Array, members: Array, present: Array) -> Information:
            pulls = None if background is None else background[:, :, members]
            products, gram = factorise(products.transpose(2, 0, 3, 4, 1, 5), pulls, present, 0.0)
            own = coefficients[:, members]
            whole = information_from(
                curvature(products, gram, own), own, present, members * 0 + 1, problem.model.p
            )
            return jax.tree.map(lambda rows: rows[0], whole)

        found = jax.vmap(of_cluster)(products, members, present & active[:, None])
        # Under a random basis every source, however far, takes its share of what the data tell.
        load = problem.observed / jnp.maximum(problem.freedom(fit.sources), 1)
        crowding = 1 + problem.atoms.traits().scatter * (load - 1)
        crowding = lax.stop_gradient(crowding)
        return found._replace(
            variance=found.variance * crowding,
            covariance=found.covariance * crowding,
            worth=found.worth / crowding,
            net_worth=found.net_worth / crowding,
            nearest=members[:, 1],
        )


def _pack(step: Step) -> Array:
    return jnp.concatenate([step.theta, step.coefficients[0].real, step.coefficients[0].imag], 1)


def _unpack(rows: Array, p: int) -> Step:
    return Step(rows[:, :p], lax.complex(*jnp.split(rows[None, :, p:], 2, -1)))


def _clusters(distance: Array, neighbours: int) -> tuple[Int[Array, "r m"], Bool[Array, "r m"]]:
    """Each source followed by its nearest neighbours, and whether each of those exists."""
    closeness, index = lax.top_k(-lax.stop_gradient(distance).astype(jnp.float32), neighbours)
    itself = jnp.arange(len(distance), dtype=index.dtype)[:, None]
    present = jnp.pad(jnp.isfinite(closeness), ((0, 0), (1, 0)), constant_values=True)
    return jnp.concatenate([itself, index], 1), present
