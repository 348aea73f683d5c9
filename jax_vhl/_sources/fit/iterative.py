"""The iterative fit: Gauss–Newton steps by conjugate gradients, for many sources in one channel.

The normal equations are never formed, so an iteration costs about two renderings of the sources.
The preconditioner is block Jacobi, with a block for each source. Error bars come from the Fisher
information of each source together with its nearest neighbours.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..._core.linalg import abs2, conjugate_gradients, epsilon, inner, inverse, is_double, tiny
from ..models.base import Atoms, Sources, Theta
from ..problem import FitProblem
from .curvature import background_correlations, curvature, factorise
from .information import Information, distances, information_from
from .refinement import FitSettings, Fitter, SourceFit, Step, free_parameters, within_bounds

# The relative residual to which each Gauss–Newton step is solved. Tuned; judged by
# benchmarks/counting.py (many).
STEP_TOLERANCE = 0.05
# The most iterations of conjugate gradients in one step. Tuned; judged by benchmarks/counting.py
# (many).
MOST_ITERATIONS = 25
# A final fit ends when a step promises under this share of the cost, in double precision. Chosen by
# judgement.
FINAL_TOLERANCE_DOUBLE = 1e-10
# The same in single precision. Chosen by judgement.
FINAL_TOLERANCE_SINGLE = 1e-7
# The most steps of a final fit. Chosen by judgement.
FINAL_STEPS = 40


class Iterative(Fitter):
    """Inexact Gauss–Newton on the parameters and the coefficients together."""

    # A new source has no coefficients until a step has been taken.
    least_steps = 1

    def adapted(self, atoms: Atoms) -> Atoms:
        return atoms.for_many()

    def final_settings(self, problem: FitProblem, slots: int) -> FitSettings:
        double = is_double(problem.samples.y)
        tolerance = FINAL_TOLERANCE_DOUBLE if double else FINAL_TOLERANCE_SINGLE
        return FitSettings(ridge=0.0, tolerance=tolerance, steps=FINAL_STEPS)

    def evaluate(
        self, problem: FitProblem, sources: Sources, tables: Any, ridge: ArrayLike
    ) -> SourceFit:
        """The cost of the sources as they are. This fit ignores the ridge."""
        theta, coefficients, active, _ = sources
        cost = abs2(problem.residual(sources, tables)).sum()
        return SourceFit(
            Sources(theta, jnp.where(active[:, None], coefficients, 0), active),
            cost=jnp.where(jnp.isnan(cost), jnp.inf, cost),
            width=problem.atoms.width(theta, tables),
            local=None,  # This fitter keeps no model of the cost between steps.
        )

    def precondition(
        self, problem: FitProblem, fit: SourceFit, free: Array
    ) -> Callable[[Step], Step]:
        return _block_jacobi(_diagonal_blocks(problem, fit), jnp.zeros_like(fit.cost), free)

    def propose(
        self, problem: FitProblem, fit: SourceFit, ridge: ArrayLike, damping: Array
    ) -> tuple[Step, Array]:
        """Solve (Re JᴴJ + damping)·step = −Jᴴr, for the residual r and its Jacobian J.

        It also returns the decrease of the cost that the step promises before it is shortened.
        """
        theta, coefficients, active, _ = fit.sources
        p = problem.model.p

        def residual_after(step: Step) -> Array:
            moved = problem.moved(theta, step.theta)
            return problem.residual(Sources(moved, coefficients + step.coefficients, active))

        zero = Step(jnp.zeros_like(fit.width), jnp.zeros_like(coefficients))
        residual, jacobian = jax.linearize(residual_after, zero)
        transposed = jax.linear_transpose(jacobian, zero)

        def adjoint(signal: Array) -> Step:
            return jax.tree.map(jnp.conj, transposed(signal.conj())[0])

        descent = adjoint(-residual)
        blocks = _diagonal_blocks(problem, fit)
        added_diagonal = damping * jnp.diagonal(blocks, axis1=1, axis2=2)
        # A source that the data hardly determine would spoil the step for its neighbours. So each
        # parameter's step also has a normal prior of about one width.
        added_diagonal = added_diagonal.at[:, :p].add(fit.cost / problem.observed / fit.width**2)

        def damped_normal_matrix(step: Step) -> Step:
            return _unpack(_pack(adjoint(jacobian(step))) + added_diagonal * _pack(step), p)

        free = free_parameters(problem, fit.sources, descent.theta)
        step, _ = conjugate_gradients(
            damped_normal_matrix,
            descent,
            _block_jacobi(blocks, added_diagonal, free),
            STEP_TOLERANCE,
            MOST_ITERATIONS,
        )
        # Each source's step is shortened until no parameter moves by more than half its width.
        shrink = 1 / jnp.maximum((2 * jnp.abs(step.theta) / fit.width).max(1, keepdims=True), 1)
        limited = within_bounds(problem, theta, step.theta * shrink)
        return Step(limited, step.coefficients * shrink), inner(step, descent)

    def information(self, problem: FitProblem, fit: SourceFit) -> Information:
        """Each source's statistics, from a dense calculation on it and its nearest neighbours."""
        theta, coefficients, active, _ = fit.sources
        distance = distances(problem, fit.sources, fit.width)
        clusters, exists = _clusters(distance, neighbours=1 + problem.model.dims)
        background = background_correlations(problem, problem.atoms.at(theta))

        def of_cluster(products: Array, members: Array, is_active: Array) -> Information:
            own_background = None if background is None else background[:, :, members]
            products = products.transpose(2, 0, 3, 4, 1, 5)
            products, gram = factorise(products, own_background, is_active, ridge=0.0)
            own = coefficients[:, members]
            nearest = members * 0 + 1  # The source is member 0, and its nearest neighbour is 1.
            hessian = curvature(products, gram, own)
            of_members = information_from(hessian, own, is_active, nearest, problem.model.p)
            return jax.tree.map(lambda rows: rows[0], of_members)

        products = _cluster_grams(problem.atoms, theta, clusters)
        of_clusters = jax.vmap(of_cluster)(products, clusters, exists & active[:, None])

        # Under a random basis all other sources, however far, inflate a variance by the factor
        # n/(n − unknowns). `leakage` is 1 for such a basis, and 0 if only neighbours overlap.
        inflation = problem.observed / jnp.maximum(problem.degrees_of_freedom(fit.sources), 1)
        inflation = lax.stop_gradient(1 + problem.atoms.traits().leakage * (inflation - 1))
        return of_clusters._replace(
            variance=of_clusters.variance * inflation,
            covariance=of_clusters.covariance * inflation,
            likelihood_ratio=of_clusters.likelihood_ratio / inflation,
            wald_statistic=of_clusters.wald_statistic / inflation,
            nearest=clusters[:, 1],
        )


def _pack(step: Step) -> Float[Array, "r p+2s"]:
    """A real row for each source: its parameters, real parts, and imaginary parts."""
    return jnp.concatenate([step.theta, step.coefficients[0].real, step.coefficients[0].imag], 1)


def _unpack(rows: Float[Array, "r p+2s"], p: int) -> Step:
    """The inverse of `_pack`."""
    return Step(rows[:, :p], lax.complex(*jnp.split(rows[None, :, p:], 2, -1)))


def _diagonal_blocks(problem: FitProblem, fit: SourceFit) -> Float[Array, "r p+2s p+2s"]:
    """Each source's diagonal block of Re(JᴴJ), in the order of `_pack`."""
    products = problem.atoms.own_gram(fit.sources.theta)
    coefficients = fit.sources.coefficients
    with_jacobian = (products[:, :, :, 1:] * coefficients[0, :, None, None, None]).sum(-1)
    # D is the block of the parameters, G that of the coefficients, and C couples the two.
    D = (with_jacobian[:, 1:] * coefficients[0, :, None, :, None].conj()).real.sum(2)
    C = with_jacobian[:, 0]
    G = products[:, 0, :, 0]
    return jnp.block(
        [
            [D, C.real.mT, C.imag.mT],
            [C.real, G.real, -G.imag],
            [C.imag, G.imag, G.real],
        ]
    )


def _block_jacobi(
    blocks: Array, added_diagonal: Array, free: Bool[Array, "r p"]
) -> Callable[[Step], Step]:
    """The function that applies the inverse of each block + diag(`added_diagonal`).

    It gives zero along parameters that are not `free`, and along unknowns that have no effect.
    """
    p, size = free.shape[1], blocks.shape[1]
    diagonal = jnp.diagonal(blocks, axis1=1, axis2=2)
    free = jnp.pad(free, ((0, 0), (0, size - p)), constant_values=True)
    free &= diagonal > tiny(blocks) ** 0.5
    added_diagonal = jnp.where(free, added_diagonal + epsilon(blocks) ** 0.5 * diagonal, 1)
    both_free = free[:, :, None] & free[:, None]
    identity = np.eye(size, dtype=blocks.dtype)
    blocks = jnp.where(both_free, blocks, 0) + added_diagonal[:, None] * identity
    inverses = jnp.where(both_free, jax.vmap(inverse)(blocks), 0)
    return lambda rhs: _unpack((inverses * _pack(rhs)[:, None]).sum(-1), p)


def _clusters(distance: Array, neighbours: int) -> tuple[Int[Array, "r m"], Bool[Array, "r m"]]:
    """Each source's slot followed by its nearest neighbours', and whether each of those exists."""
    closeness, index = lax.top_k(-lax.stop_gradient(distance).astype(jnp.float32), neighbours)
    itself = jnp.arange(len(distance), dtype=index.dtype)[:, None]
    exists = jnp.pad(jnp.isfinite(closeness), ((0, 0), (1, 0)), constant_values=True)
    return jnp.concatenate([itself, index], 1), exists


def _cluster_grams(
    atoms: Atoms, theta: Theta, clusters: Int[Array, "r m"]
) -> Complex[Array, "r m m 1+p s 1+p s"]:
    """The Gram matrix of each cluster. It is Hermitian, so only its upper triangle is computed."""
    r, size = clusters.shape
    row, column = np.triu_indices(size)
    upper = atoms.pair_gram(
        theta[clusters[:, row]].reshape(-1, theta.shape[1]),
        theta[clusters[:, column]].reshape(-1, theta.shape[1]),
    )
    pair_index = np.zeros((size, size), int)
    pair_index[row, column] = pair_index[column, row] = np.arange(len(row))
    blocks = upper.reshape(r, -1, *upper.shape[1:])[:, pair_index]
    is_upper = np.tri(size, dtype=bool).T.reshape(size, size, 1, 1, 1, 1)
    return jnp.where(is_upper, blocks, blocks.transpose(0, 1, 2, 5, 6, 3, 4).conj())
