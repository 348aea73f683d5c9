"""What a fit says about its own uncertainty, for white noise of unit variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.lapack import cho_solve, cholesky
from ..._core.linalg import abs2, complex_matmul, epsilon, inverse, matmul, real_form
from ..models.base import Sources
from ..problem import Problem
from .curvature import Curvature


class Information(NamedTuple):
    """A row a source. Whatever is not read is never computed, since XLA drops it."""

    variance: Float[Array, "r p"]  # in units
    sensitivity: Float[Array, "r p"]
    covariance: Float[Array, "r c 2s 2s"]  # of the coefficients' real and imaginary parts
    inflation: Float[Array, " r"]  # the sum of its atoms' variance inflation factors
    energy: Float[Array, " r"]
    worth: Float[Array, " r"]  # how much the cost would rise without it
    net_worth: Float[Array, " r"]  # the same, if the others could move to make up for it
    nearest: Int[Array, " r"]
    gap_variance: Float[Array, "r p"]  # of the difference from the nearest source


def singular_limit(like: Array) -> float:
    """The variance inflation past which a Jacobian counts as rank-deficient."""
    return min(1e-3 / epsilon(like), 1e12)


def is_singular(fisher: Information, active: Bool[Array, " r"]) -> Bool[Array, " r"]:
    """Whether a source's atoms depend on the others'. NaN counts as yes."""
    limit, total = singular_limit(fisher.inflation), jnp.where(active, fisher.inflation, 0).sum()
    return ~(fisher.inflation * active.sum() < limit) & ~(total < limit)


def distances(problem: Problem, sources: Sources, width: Array) -> Float[Array, "r r"]:
    """From each source to each other one that is active, in the first one's widths."""
    theta = sources.theta
    distance = (problem.apart(theta[:, None], theta[None]) / width[:, None]).max(-1)
    others = sources.active & (jnp.arange(len(theta))[:, None] != jnp.arange(len(theta)))
    return jnp.where(others, distance, jnp.inf)


def energy_of(own: Complex[Array, "r s s"], coefficients: Array) -> Float[Array, " r"]:
    return (coefficients.conj() * (own * coefficients[:, :, None]).sum(-1)).real.sum((0, 2))


def information_from(
    local: Curvature, coefficients: Complex[Array, "c r s"], active: Array, nearest: Array, p: int
) -> Information:
    c, r, s = coefficients.shape
    reduced = local.regularised(jnp.broadcast_to(active[:, None], (r, p)))[0]
    covariance = inverse(reduced) / 2
    own = jnp.diagonal(covariance)[: p * r].reshape(p, r).T
    shared = jnp.diagonal(covariance[: p * r, : p * r].reshape(p, r, p, r), axis1=0, axis2=2)[
        np.arange(r), nearest
    ]

    whitener = local.gram.whitener.reshape(-1, r, s)
    blocks = (whitener.conj()[..., None] * whitener[:, :, None]).sum(0)
    root = cholesky(blocks)
    weighed = cho_solve(root, coefficients.transpose(1, 2, 0))
    worth = (coefficients.transpose(1, 2, 0).conj() * weighed).real.sum((1, 2))
    follow = complex_matmul(
        local.gram.whitener.conj().T, local.cross[0].swapaxes(0, 1).reshape(r * s, -1)
    )
    follow = follow.reshape(r, s, c, -1).swapaxes(1, 2)
    parts = jnp.concatenate([follow.real, follow.imag], 2)
    spread = matmul(parts, covariance)
    moving = (spread[..., None, :] * parts[:, :, None]).sum(-1)
    fixed = jax.vmap(real_form)(blocks) / 2

    def net_worth(k: Array, parts: Array, spread: Array, fixed: Array, own: Array) -> Array:
        """Wald's statistic for its coefficients, when its own parameters are held."""
        parts, spread = parts.reshape(2 * s * c, -1), spread.reshape(2 * s * c, -1)
        held = k + r * jnp.arange(p)
        across = spread[:, held]
        moving = matmul(spread, parts.T) - matmul(
            matmul(across, inverse(covariance[held][:, held])), across.T
        )
        values = jnp.concatenate([own.real, own.imag], 1).reshape(-1)
        total = moving + jnp.kron(jnp.eye(c, dtype=fixed.dtype), fixed)
        return (values * cho_solve(cholesky(total), values)).sum() / 2

    sizes = jnp.diagonal(local.gram.own, axis1=1, axis2=2).real
    return Information(
        own,
        local.sensitivity[: p * r].reshape(p, r).T,
        fixed[:, None] + moving,
        (abs2(whitener).sum(0) * sizes).sum(1),
        energy_of(local.gram.own, coefficients),
        worth,
        jax.vmap(net_worth)(jnp.arange(r), parts, spread, fixed, coefficients.swapaxes(0, 1)),
        nearest,
        own + own[nearest] - 2 * shared,
    )
