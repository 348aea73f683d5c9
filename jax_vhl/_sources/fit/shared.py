"""The rows and columns that a shared function adds to the normal equations."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._core.linalg import complex_matmul, gram, matmul, scale
from ..models.base import Sources
from ..problem import Problem
from .curvature import Curvature


def with_shared(
    problem: Problem,
    sources: Sources,
    tables: object,
    local: Curvature,
    residual: Array,
    correction: Complex[Array, "c rs"],
    cost: Float[Array, ""],
) -> tuple[Curvature, Float[Array, " m"]]:
    """The wider curvature, and −½∇cost along the shared unknowns, which come last.

    `residual` is that from before the coefficients had their `correction`. Directions that the
    gauge or the model holds get a curvature of 1, and no pull.
    """
    assert sources.shared is not None
    samples, (c, r, s) = problem.samples, sources.coefficients.shape
    slopes, mixing = problem.shared_atoms.shared_slopes(tables, sources)
    free = lax.stop_gradient(problem.shared_atoms.shared_directions(sources.shared))
    mixing, q = matmul(mixing, free.astype(mixing.dtype)), len(slopes)
    slopes = samples.without_background(scale(slopes, samples.weights).reshape(-1, *samples.shape))
    pulls = problem.atoms.pulls(tables, slopes)[0].reshape(q, c, -1, r, s)
    pulls = jnp.tensordot(
        jnp.where(sources.active[:, None], pulls, 0),
        mixing,
        (0, 0),
        precision=lax.Precision.HIGHEST,
    )
    products = gram(jnp.concatenate([slopes.reshape(q, -1), residual.reshape(1, -1)]))

    with_atoms = pulls[:, 0].reshape(c, r * s, -1)
    with_theta = (pulls[:, 1:] * sources.coefficients.conj()[:, None, ..., None]).real.sum((0, 3))
    own = matmul(mixing.conj().T, matmul(products[:q, :q], mixing)).real
    own += jnp.eye(len(free), dtype=free.dtype) - free
    descent = matmul(mixing.conj().T, products[:q, q]).real
    descent -= (with_atoms.conj() * correction[..., None]).real.sum((0, 1))
    prior = cost * problem.stiffness * free
    own, descent = own + prior, descent - matmul(prior, sources.shared.values)

    cross = complex_matmul(local.gram.whitener, with_atoms.swapaxes(0, 1).reshape(r * s, -1))
    cross, kinds = cross.reshape(r * s, c, -1).swapaxes(0, 1), len(local.cross)
    cross = jnp.concatenate([local.cross, jnp.broadcast_to(cross, (kinds, *cross.shape))], -1)
    parts = jnp.concatenate([cross.real, cross.imag], 2).reshape(kinds, -1, cross.shape[-1])
    columns = jnp.concatenate([with_theta.reshape(-1, len(own)), own])
    columns -= matmul(parts.mT, parts[..., -len(own) :])
    reduced = jnp.concatenate([local.reduced, columns[:, : -len(own)].mT], 1)
    reduced = jnp.concatenate([reduced, columns], 2)
    sensitivity = jnp.concatenate([local.sensitivity, jnp.diagonal(own)])
    return Curvature(local.gram, cross, reduced, sensitivity), descent
