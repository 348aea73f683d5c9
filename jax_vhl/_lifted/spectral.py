"""The leading singular triplets of a lift, by Lanczos, and the spectral start made from them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.batching import entry_point
from .._core.checks import block_shapes, check_data, check_rank, complex_dtype
from .._core.linalg import epsilon, matmul, norm, scale, tiny
from .._core.varying import varying_like
from .._operators.fourier import fast_shape, fft
from .._operators.lift import Factors, lift_adjoint_times_L, lift_times_R, to_matrix
from .._operators.measurement import measure_adjoint


def converged_lanczos_steps(rank: int) -> int:
    """Enough to give the triplets to rounding wherever σ_r stands clear of σ_{r+1}."""
    return 4 * rank + 40


def leading_factors(
    X: Complex[Array, "s *grid"], rank: int, steps: int | None = None
) -> tuple[Factors, Float[Array, " r"]]:
    """Balanced factors and singular values of the best rank-r approximation of H(X).

    Deterministic and matrix-free. By default it takes `converged_lanczos_steps`.
    """
    shape, size = X.shape[1:], fast_shape(X.shape[1:])
    n2 = block_shapes(shape)[1]
    length = math.prod(n2)
    steps = min(length, converged_lanczos_steps(rank) if steps is None else steps)
    peak = jnp.maximum(jnp.abs(X.real), jnp.abs(X.imag)).max() + tiny(X)
    spectrum = fft(scale(X, 1 / peak), size)

    def times_R(V: Array) -> Array:
        return lift_times_R(spectrum, fft(V.reshape(-1, *n2), size), shape)

    # A chirp has a flat spectrum, so it overlaps with every source; its shifts are independent.
    j = jnp.arange(length, dtype=peak.dtype)
    chirp = jnp.exp(1j * np.pi * (j * j / length % 2)) / length**0.5

    def lanczos_step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, projected, v = carry
        basis = basis.at[k].set(v)
        w = lift_adjoint_times_L(spectrum, fft(times_R(v), size), shape).reshape(-1)
        overlaps = matmul(basis, w.conj()).conj()
        # At a breakdown, as on exact low-rank data, the nudge supplies a new direction.
        nudge = epsilon(X) * jnp.maximum(jnp.abs(projected[0, 0]), jnp.abs(overlaps[0]))
        w = w - matmul(overlaps, basis) + scale(jnp.roll(chirp, k + 1), nudge)
        w = w - matmul(matmul(basis, w.conj()).conj(), basis)
        return basis, projected.at[k].set(overlaps.conj()), scale(w, 1 / (norm(w) + tiny(X)))

    empty = jnp.zeros((steps, length), X.dtype), jnp.zeros((steps, steps), X.dtype), chirp
    basis, projected, _ = lax.fori_loop(0, steps, lanczos_step, varying_like(empty, X))
    squares, vectors = jnp.linalg.eigh(projected, UPLO="L", symmetrize_input=False)
    squares, vectors = squares[::-1][:rank], vectors[:, ::-1][:, :rank]
    sigma = jnp.sqrt(jnp.maximum(squares, epsilon(X) * squares[0] + tiny(X)))
    V = matmul(vectors.T, basis)
    root = jnp.sqrt(sigma * peak)[:, None]
    L = times_R(scale(V, peak / root))
    return Factors(L, scale(V, root).reshape(rank, *n2)), sigma * peak


@entry_point
def spectral_start(y: ArrayLike, B: ArrayLike, rank: int) -> Complex[Array, "rows r"]:
    """Algorithm 1's start before projection: balanced factors of the rank-r part of H(A*(y)).

    Args:
        y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
        B: the basis, with y's shape and a last axis of length s.
        rank: the number of sources r, which is the number of columns of the result.
    """
    y, B, _ = check_data(y, B)
    rank, dtype = check_rank(rank, y.shape, B.shape[-1]), complex_dtype(y, B)
    back_projection = measure_adjoint(y.astype(dtype), jnp.moveaxis(B, -1, 0).astype(dtype))
    return to_matrix(leading_factors(back_projection, rank)[0])
