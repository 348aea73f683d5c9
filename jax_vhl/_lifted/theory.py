"""The quantities in the paper's assumptions and in Theorem 3.1."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.batching import entry_point
from .._core.checks import as_array, check_data, check_rank, check_shape, complex_dtype
from .._core.linalg import abs2, matmul, norm
from .._core.varying import unchecked
from .._operators.lift import Factors, to_matrix
from .projection import block_energies
from .spectral import leading_factors


def incoherence_of(factors: Factors, sigma: Float[Array, " r"]) -> Float[Array, ""]:
    """μ₁, from balanced factors whose Gram matrices are diag(sigma)."""
    unit = jnp.diag(sigma**-0.5).astype(factors.L.dtype)
    of_U, of_V = block_energies(factors.times(unit, unit))
    return jnp.maximum(of_U.max(), of_V.max()) * math.prod(factors.shape) / len(sigma)


def _triplets(X: ArrayLike, rank: int) -> tuple[Factors, Float[Array, " r"]]:
    X = as_array(X, "X")
    rank = check_rank(rank, check_shape(X.shape[1:], "X's grid"), len(X))
    return leading_factors(X.astype(complex_dtype(X)), rank)


@entry_point
def factorize(X: ArrayLike, rank: int) -> Complex[Array, "rows r"]:
    """M = [U√Σ; V√Σ] from the SVD of H(X): the paper's M♮ when X is the truth.

    Args:
        X: the data matrix, of shape (s, n), or (s, n_a, n_b) in 2-D.
        rank: the number of sources r, which is the number of singular values of H(X) to keep.
    """
    return to_matrix(_triplets(X, rank)[0])


@entry_point
def incoherence(X: ArrayLike, rank: int) -> Float[Array, ""]:
    """The least μ₁ for which H(X) meets the paper's incoherence assumption.

    Args:
        X: the data matrix, of shape (s, n), or (s, n_a, n_b) in 2-D.
        rank: the number of sources r, which is the number of singular values of H(X) to keep.
    """
    return incoherence_of(*_triplets(X, rank))


@entry_point
def condition_number(X: ArrayLike, rank: int) -> Float[Array, ""]:
    """κ = σ₁/σ_r of H(X).

    Args:
        X: the data matrix, of shape (s, n), or (s, n_a, n_b) in 2-D.
        rank: the number of sources r, which is the number of singular values of H(X) to keep.
    """
    sigma = _triplets(X, rank)[1]
    return sigma[0] / sigma[-1]


@entry_point
def theorem_step_size(
    X: ArrayLike, B: ArrayLike, rank: int, relative: bool = False
) -> Float[Array, ""]:
    """Theorem 3.1's bound σ_r / (4500·(μ₀·μ·s·r·σ)²) on η, at μ = μ₁ and σ = σ₁ of H(X).

    Args:
        X: the data matrix, of shape (s, n), or (s, n_a, n_b) in 2-D.
        B: the basis, of shape (n, s), or (n_a, n_b, s). μ₀ is the largest |B[j, l]|².
        rank: the number of sources r, which is the number of singular values of H(X) to keep.
        relative: whether to multiply the bound by σ₁. That gives it in units of 1/σ₁, as
            `PGD(step_size=...)` takes it.
    """
    factors, sigma = _triplets(X, rank)
    _, B, _ = check_data(jnp.asarray(X)[0], B)
    constants = abs2(B).max() * incoherence_of(factors, sigma) * B.shape[-1] * rank
    in_units_of_sigma = sigma[-1] / sigma[0] / (4500 * constants**2)
    return in_units_of_sigma if relative else in_units_of_sigma / sigma[0]


@entry_point
def dist(M: ArrayLike, other: ArrayLike) -> Float[Array, ""]:
    """The least ‖M − other·Q‖ over unitary Q, in the Frobenius norm.

    Args:
        M: a matrix of stacked factors [L; R].
        other: the matrix to compare it with, of the same shape, such as `factorize(X, rank)`.
    """
    M, other = as_array(M, "M"), as_array(other, "other")
    if M.ndim != 2 or M.shape != other.shape:
        raise ValueError(f"dist needs two matrices of one shape, not {M.shape} and {other.shape}.")
    # Q is optimal, so holding it fixed gives the right derivative without the SVD's.
    U, _, Vh = unchecked(jnp.linalg.svd, lax.stop_gradient(matmul(other.conj().T, M)))
    return norm(M - matmul(other, matmul(U, Vh)))
