"""The rows and columns that a shared function adds to the normal equations."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._core.linalg import complex_matmul, gram, matmul, scale
from ..models.base import Sources
from ..problem import FitProblem
from .curvature import Curvature


def with_shared(
    problem: FitProblem,
    sources: Sources,
    tables: object,
    hessian: Curvature,
    residual: Array,
    correction: Complex[Array, "c rs"],
    cost: Float[Array, ""],
) -> tuple[Curvature, Float[Array, " m"]]:
    """Append the m unknowns of a shared function to the parameters of a curvature.

    The new rows and columns are Gauss–Newton's in both kinds. A direction that the gauge or the
    model holds fixed gets a curvature of 1 and no gradient.

    Args:
        problem: its atoms include the shared function.
        sources: with their corrected coefficients.
        tables: those of the sources' atoms.
        hessian: the curvature of the sources' own unknowns.
        residual: the residual from before the coefficients were corrected.
        correction: the correction that the coefficients have had.
        cost: the cost after that correction.

    Returns:
        The enlarged curvature, and −½∇cost along the shared unknowns.
    """
    assert sources.shared is not None
    samples = problem.samples
    c, r, s = sources.coefficients.shape

    # The new columns of the Jacobian are J = signals·mixing, for q signals.
    signals, mixing = problem.shared_atoms.shared_jacobian(tables, sources)
    q = len(signals)
    projector = lax.stop_gradient(problem.shared_atoms.shared_directions(sources.shared))
    m = len(projector)
    if mixing is not None:
        mixing = matmul(mixing, projector.astype(mixing.dtype))

    def mixed(products: Complex[Array, "q ..."]) -> Complex[Array, "... m"]:
        """From inner products with the signals, to those with J's columns."""
        if mixing is None:
            return jnp.moveaxis(jnp.concatenate([products, 1j * products]), 0, -1)
        return jnp.tensordot(products, mixing, (0, 0), precision=lax.Precision.HIGHEST)

    signals = scale(signals, samples.weights).reshape(-1, *samples.shape)
    signals = samples.without_background(signals)

    # J's inner products with the atoms and with the parameters' columns.
    correlations, _ = problem.atoms.correlations(tables, signals)
    correlations = jnp.where(sources.active[:, None], correlations.reshape(q, c, -1, r, s), 0)
    correlations = mixed(correlations)
    with_atoms = correlations[:, 0].reshape(c, r * s, -1)
    conjugates = sources.coefficients.conj()[:, None, ..., None]
    with_theta = (correlations[:, 1:] * conjugates).real.sum((0, 3))

    # JᴴJ and Jᴴr, with r updated to the corrected coefficients.
    products = gram(jnp.concatenate([signals.reshape(q, -1), residual.reshape(1, -1)]))
    with_itself = mixed(mixed(products[:q, :q].T).conj()).real
    with_itself += jnp.eye(m, dtype=projector.dtype) - projector
    descent = mixed(products[:q, q].conj()).real
    descent -= (with_atoms.conj() * correction[..., None]).real.sum((0, 1))

    # The objective is log(cost) + w·‖values‖², so on the scale of the cost the prior weighs cost·w.
    prior = cost * problem.prior_weight * projector
    with_itself += prior
    descent -= matmul(prior, sources.shared.values)

    # Eliminate the coefficients from the new columns, and border the Schur complement with them.
    kinds = len(hessian.cross)
    cross = complex_matmul(hessian.gram.whitener, with_atoms.swapaxes(0, 1).reshape(r * s, -1))
    cross = cross.reshape(r * s, c, -1).swapaxes(0, 1)
    cross = jnp.concatenate([hessian.cross, jnp.broadcast_to(cross, (kinds, *cross.shape))], -1)
    parts = jnp.concatenate([cross.real, cross.imag], 2).reshape(kinds, -1, cross.shape[-1])
    columns = jnp.concatenate([with_theta.reshape(-1, m), with_itself])
    columns -= matmul(parts.mT, parts[..., -m:])
    reduced = jnp.concatenate([hessian.reduced, columns[:, :-m].mT], 1)
    reduced = jnp.concatenate([reduced, columns], 2)
    sensitivity = jnp.concatenate([hessian.sensitivity, jnp.diagonal(with_itself)])
    return Curvature(hessian.gram, cross, reduced, sensitivity), descent
