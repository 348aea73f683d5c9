"""The signal subspace of a data matrix, and how it turns as that matrix changes.

With H the lift of X, let G = conj(HᴴH). The steering vectors of r sources span the same subspace as
G's r leading eigenvectors. V holds those as orthonormal rows. Only their span means anything, so a
tangent dV is taken to lie outside it. With P the projector that removes the span, and
Λ[k, m] = ⟨v_m, G·v_k⟩, that tangent solves the Sylvester equation

    Λ·dV − P·G·dV = P·dG·V,

whose operator is positive definite as long as G has a gap below its r-th eigenvalue.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex

from .._core.linalg import (
    abs2,
    conjugate_gradients,
    epsilon,
    inverse,
    matmul,
    scale,
    to_complex,
    to_real,
    with_jitter,
)
from .._core.transforms import select
from .._operators.fourier import fast_shape, fft
from .._operators.lift import lift_adjoint_times_L, lift_times_R
from .._operators.measurement import peak
from .spectral import leading_factors

# The most conjugate-gradient steps for a tangent. An X of rank r takes one. Chosen by judgement.
MOST_CG_STEPS = 300


def is_usable(X: Complex[Array, "s *grid"]) -> Bool[Array, ""]:
    size = peak(X)
    return jnp.isfinite(X).all() & (size > 0)


def signal_subspace(rank: int, X: Complex[Array, "s *grid"]) -> Complex[Array, "r *n2"]:
    """V, by Lanczos's method. It is zero if X is zero or not finite."""
    V = leading_factors(scale(X, 1 / peak(X)), rank)[0].V
    lengths = jnp.sqrt(abs2(V).sum(tuple(range(1, V.ndim)), keepdims=True))
    return jnp.where(is_usable(X), scale(V, 1 / lengths), 0)


def _times_gram(X: Complex[Array, "s *grid"], V: Complex[Array, "r *n2"]) -> Array:
    """G applied to each row of V."""
    shape, size = X.shape[1:], fast_shape(X.shape[1:])
    spectrum = fft(X, size)
    left = lift_times_R(spectrum, fft(V, size), shape)
    return lift_adjoint_times_L(spectrum, fft(left, size), shape)


def subspace_tangent(
    X: Complex[Array, "s *grid"], V: Complex[Array, "r *n2"], dX: Complex[Array, "s *grid"]
) -> Complex[Array, "r *n2"]:
    """dV for a tangent of X. It is zero if X is unusable."""
    usable, rank = is_usable(X), len(V)
    # Gated on the way in too, so that no NaN crosses an unusable X in any mode or order.
    X, V = select(usable, (X, V), lax.stop_gradient((X, V)))
    X, dX = scale(X, 1 / peak(X)), scale(jnp.where(usable, dX, 0), 1 / peak(X))
    rows = V.reshape(rank, -1)

    def outside(vectors: Array) -> Array:
        vectors = vectors.reshape(rank, -1)
        return vectors - matmul(matmul(vectors, rows.conj().T), rows)

    applied, change = jax.jvp(lambda X: _times_gram(X, V), (X,), (dX,))
    within = matmul(applied.reshape(rank, -1), rows.conj().T)
    preconditioner = lax.stop_gradient(inverse(with_jitter(within, epsilon(X))))

    # The solver works on real and imaginary parts, for which the operator is symmetric. Within the
    # subspace it is just Λ, which keeps it definite there and changes no solution.
    def sylvester(parts: Array) -> Array:
        vectors = to_complex(parts)
        pushed = _times_gram(X, outside(vectors).reshape(V.shape))
        return to_real(matmul(within, vectors) - outside(pushed))

    def precondition(parts: Array) -> Array:
        return to_real(matmul(preconditioner, to_complex(parts)))

    def solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
        return conjugate_gradients(operator, rhs, precondition, epsilon(X) ** 0.7, MOST_CG_STEPS)[0]

    solution = lax.custom_linear_solve(sylvester, to_real(outside(change)), solve, symmetric=True)
    return jnp.where(usable, to_complex(solution).reshape(V.shape), 0)
