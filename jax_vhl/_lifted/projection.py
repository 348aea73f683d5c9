"""The projection onto the incoherence set, and the balanced choice of factors."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._core.batching import entry_point
from .._core.checks import (
    Shape,
    as_array,
    check_count,
    check_number,
    check_shape,
    complex_dtype,
)
from .._core.lapack import cholesky
from .._core.linalg import abs2, epsilon, matmul, scale, sum_over, with_jitter
from .._operators.lift import Factors, to_factors, to_matrix


def block_energies(factors: Factors) -> tuple[Float[Array, "*n1"], Float[Array, "*n2"]]:
    """The squared norms of the blocks of L and of the rows of R."""
    return sum_over(sum_over(abs2(factors.L))), sum_over(abs2(factors.V))


def clip(factors: Factors, bound: Float[Array, ""]) -> tuple[Factors, Bool[Array, ""]]:
    """Shrink each block and row to squared norm `bound` at most, and say if any was shrunk."""
    of_L, of_V = block_energies(factors)

    def shrink(factor: Array, energy: Array) -> Array:
        over = energy > bound
        return scale(factor, jnp.sqrt(jnp.where(over, bound / jnp.where(over, energy, 1), 1)))

    clipped = Factors(shrink(factors.L, of_L), shrink(factors.V, of_V))
    return clipped, jnp.maximum(of_L.max(), of_V.max()) > bound


@entry_point
def project(
    M: ArrayLike, n: int | Shape, s: int, mu: ArrayLike, sigma: ArrayLike
) -> Complex[Array, "rows r"]:
    """The nearest M whose blocks of L and rows of R have norm at most √(mu·r·sigma/n).

    Args:
        M: the factors L and R, stacked as [L; R], of shape (s·n1 + n2, r).
        n: the number of samples, or (n_a, n_b) in 2-D.
        s: the number of columns of the basis, which is the number of rows in a block of L.
        mu: the incoherence parameter μ. See `incoherence`.
        sigma: a bound on the largest singular value of the lifted matrix H(X).
    """
    check_number(mu, "mu")
    check_number(sigma, "sigma")
    M, shape = as_array(M, "M"), check_shape(n)
    factors = to_factors(M.astype(complex_dtype(M)), shape, check_count(s, "s"))
    bound = jnp.asarray(mu * sigma * M.shape[1] / math.prod(shape), factors.L.real.dtype)
    return to_matrix(clip(factors, bound)[0])


def balancing(factors: Factors) -> tuple[Array, Array, Float[Array, " r"]]:
    """P, Q and Σ such that L·P and R·Q have the same product and both have Gram matrix Σ."""
    root_L, root_R = (cholesky(with_jitter(G, 4 * epsilon(G))) for G in factors.grams())
    U, sigma, Vh = jnp.linalg.svd(matmul(root_L.conj().T, root_R))
    inverse_root = sigma[None] ** -0.5
    return matmul(root_R, Vh.conj().T) * inverse_root, matmul(root_L, U) * inverse_root, sigma
