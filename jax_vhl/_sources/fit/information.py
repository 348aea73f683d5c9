"""Variances and test statistics from a fit's Fisher information, for white noise of variance 1.

For complex normal noise, the Fisher information of real unknowns is 2·Re(JᴴJ), which is twice the
Gauss–Newton `Curvature`. Multiply the variances here by the noise variance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.lapack import cho_solve, cholesky
from ..._core.linalg import abs2, complex_matmul, epsilon, inverse, matmul, real_form
from ..models.base import Sources
from ..problem import FitProblem
from .curvature import Curvature

# A Jacobian is rank-deficient once the variance inflation times the machine epsilon reaches this,
# so that under three digits are left. Chosen by judgement.
SINGULAR_ERROR = 1e-3
# The largest variance inflation that is accepted in any precision. Chosen by judgement.
MOST_INFLATION = 1e12


class Information(NamedTuple):
    """The statistics of each source. XLA drops any that a caller does not read.

    Attributes:
        variance: the Cramér–Rao bound of each parameter, in squared units.
        sensitivity: each parameter's curvature if all other unknowns were known.
        covariance: that of a source's coefficients: the real parts, then the imaginary parts.
        inflation: the sum of the variance inflation factors of a source's atoms. Each is 1 for an
            atom that is orthogonal to all others.
        energy: the squared norm of the source's own weighted signal.
        likelihood_ratio: the rise of the cost if the source is removed and the other coefficients
            are fitted again. It is cᴴ·V⁻¹·c, where V is the source's block of G⁻¹.
        wald_statistic: the same rise, to second order, if the other sources may also move.
        nearest: the slot of the nearest other source.
        gap_variance: the variance of each parameter's difference from that source's.
    """

    variance: Float[Array, "r p"]
    sensitivity: Float[Array, "r p"]
    covariance: Float[Array, "r c 2s 2s"]
    inflation: Float[Array, " r"]
    energy: Float[Array, " r"]
    likelihood_ratio: Float[Array, " r"]
    wald_statistic: Float[Array, " r"]
    nearest: Int[Array, " r"]
    gap_variance: Float[Array, "r p"]


def singular_limit(like: Array) -> float:
    """The variance inflation past which a Jacobian counts as rank-deficient, in this precision."""
    return min(SINGULAR_ERROR / epsilon(like), MOST_INFLATION)


def is_singular(fisher: Information, active: Bool[Array, " r"]) -> Bool[Array, " r"]:
    """Which sources have atoms that depend linearly on the others'. NaN counts as dependent.

    If the total inflation passes the limit, the sources that hold their share of it are blamed.
    """
    limit = singular_limit(fisher.inflation)
    total = jnp.where(active, fisher.inflation, 0).sum()
    return ~(fisher.inflation * active.sum() < limit) & ~(total < limit)


def distances(problem: FitProblem, sources: Sources, width: Array) -> Float[Array, "r r"]:
    """The distance from each source to each other one, in the first one's widths.

    It is the largest over the parameters. To itself and to an empty slot it is infinite.
    """
    theta = sources.theta
    distance = (problem.apart(theta[:, None], theta[None]) / width[:, None]).max(-1)
    others = sources.active & (jnp.arange(len(theta))[:, None] != jnp.arange(len(theta)))
    return jnp.where(others, distance, jnp.inf)


def _energy(own_gram: Complex[Array, "r s s"], coefficients: Array) -> Float[Array, " r"]:
    """cᴴ·G·c for each source's own block G, summed over the channels."""
    return (coefficients.conj() * (own_gram * coefficients[:, :, None]).sum(-1)).real.sum((0, 2))


def _wald_statistic(
    coefficients: Complex[Array, "c s"],
    own_parameters: Int[Array, " p"],
    response: Float[Array, "c 2s pr"],
    response_covariance: Float[Array, "c 2s pr"],
    fixed_covariance: Float[Array, "2s 2s"],
    covariance: Float[Array, "pr pr"],
) -> Float[Array, ""]:
    """Wald's statistic, ½·xᵀ·Cov(x)⁻¹·x, for the hypothesis that a source's coefficients are 0.

    Under that hypothesis the source's own parameters have no meaning, so the covariance is
    conditioned on them.

    Args:
        coefficients: the source's own. Their real and imaginary parts make up x.
        own_parameters: the indices of the source's parameters in `covariance`.
        response: the derivative of x with respect to all the parameters, up to its sign.
        response_covariance: `response` times `covariance`.
        fixed_covariance: that of one channel's x, if all the parameters were known.
        covariance: that of all the parameters.
    """
    c, s = coefficients.shape
    response = response.reshape(2 * s * c, -1)
    response_covariance = response_covariance.reshape(2 * s * c, -1)
    with_own = response_covariance[:, own_parameters]
    own_precision = inverse(covariance[own_parameters][:, own_parameters])
    from_all = matmul(response_covariance, response.T)
    from_own = matmul(matmul(with_own, own_precision), with_own.T)
    from_noise = jnp.kron(jnp.eye(c, dtype=fixed_covariance.dtype), fixed_covariance)
    x = jnp.concatenate([coefficients.real, coefficients.imag], 1).reshape(-1)
    return (x * cho_solve(cholesky(from_all - from_own + from_noise), x)).sum() / 2


# A search asks for this in several places. Under `jit` it is traced only once.
@functools.partial(jax.jit, static_argnames="p")
def information_from(
    hessian: Curvature, coefficients: Complex[Array, "c r s"], active: Array, nearest: Array, p: int
) -> Information:
    """Invert the Gauss–Newton curvature block by block, and read off each source's statistics."""
    c, r, s = coefficients.shape
    gram = hessian.gram

    # The parameters' covariance is the inverse of the Fisher information's Schur complement.
    covariance = inverse(hessian.regularised(jnp.broadcast_to(active[:, None], (r, p)))[0]) / 2
    variance = jnp.diagonal(covariance)[: p * r].reshape(p, r).T
    between_sources = jnp.diagonal(covariance[: p * r, : p * r].reshape(p, r, p, r), 0, 0, 2)
    with_nearest = between_sources[np.arange(r), nearest]

    # At known parameters, the coefficients' covariance is G⁻¹ = WᴴW. These are its diagonal blocks.
    whitener = gram.whitener.reshape(-1, r, s)
    blocks = (whitener.conj()[..., None] * whitener[:, :, None]).sum(0)
    by_source = coefficients.transpose(1, 2, 0)
    likelihood_ratio = (by_source.conj() * cho_solve(cholesky(blocks), by_source)).real.sum((1, 2))
    fixed_covariance = jax.vmap(real_form)(blocks) / 2

    # An error e in the parameters moves the best coefficients by −G⁻¹·C·e, which adds to that.
    cross = hessian.cross[0].swapaxes(0, 1).reshape(r * s, -1)
    response = complex_matmul(gram.whitener.conj().T, cross).reshape(r, s, c, -1).swapaxes(1, 2)
    response = jnp.concatenate([response.real, response.imag], 2)
    response_covariance = matmul(response, covariance)
    added_covariance = (response_covariance[..., None, :] * response[:, :, None]).sum(-1)

    def wald_statistic(slot: Array, own: Array, *rows: Array) -> Array:
        own_response, own_response_covariance, own_fixed = rows
        own_parameters = slot + r * jnp.arange(p)
        return _wald_statistic(
            own, own_parameters, own_response, own_response_covariance, own_fixed, covariance
        )

    atom_energy = jnp.diagonal(gram.own, axis1=1, axis2=2).real
    return Information(
        variance=variance,
        sensitivity=hessian.sensitivity[: p * r].reshape(p, r).T,
        covariance=fixed_covariance[:, None] + added_covariance,
        inflation=(abs2(whitener).sum(0) * atom_energy).sum(1),
        energy=_energy(gram.own, coefficients),
        likelihood_ratio=likelihood_ratio,
        wald_statistic=jax.vmap(wald_statistic)(
            jnp.arange(r),
            coefficients.swapaxes(0, 1),
            response,
            response_covariance,
            fixed_covariance,
        ),
        nearest=nearest,
        gap_variance=variance + variance[nearest] - 2 * with_nearest,
    )
