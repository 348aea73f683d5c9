"""What a fit says about its own uncertainty."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._core.linalg import abs2, cholesky, epsilon, inverse
from .varpro import Fit, regularised


def singular_limit(like: Array) -> float:
    """The variance inflation past which a Jacobian counts as rank-deficient."""
    return min(1e-3 / epsilon(like), 1e12)


def unit_covariance(fit: Fit) -> Float[Array, "rp rp"]:
    """The inverse Fisher information of theta, in bins, for noise of unit variance."""
    return inverse(regularised(fit)[0]) / 2


def significance(fit: Fit) -> tuple[Float[Array, " r"], Float[Array, ""]]:
    """How much the cost would rise without each source, and the Gram matrix's conditioning.

    The second is the sum of the variance inflation factors, which no rescaling of atoms changes.
    """
    r, s = fit.coefficients.shape
    covariance = cho_solve((fit.gram_root, True), jnp.eye(r * s, dtype=fit.gram_root.dtype))
    is_own = np.eye(r, dtype=bool)[:, None, :, None]
    blocks = jnp.where(is_own, covariance.reshape(r, s, r, s), 0).sum(2)
    scaled = solve_triangular(cholesky(blocks), fit.coefficients[..., None], lower=True)
    inflation = jnp.sum(jnp.diagonal(covariance).real[:, None] * abs2(fit.gram_root))
    return abs2(scaled).sum((1, 2)), inflation
