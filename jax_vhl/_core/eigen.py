"""Eigenvectors of a small general matrix, on any device and to any order of derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from .compilation import own_promotion
from .linalg import epsilon, matmul, norm, tiny
from .varying import varying_like

STEPS_PER_EIGENVALUE = 30


def _schur(A: Complex[Array, "r r"]) -> tuple[Complex[Array, "r r"], Complex[Array, "r r"]]:
    """T and Z with A = Z·T·Zᴴ, by the QR iteration with Wilkinson's shift."""
    r = len(A)
    index, identity, small = jnp.arange(r), jnp.eye(r, dtype=A.dtype), epsilon(A) * norm(A)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, last, T, Z = carry
        (a, b), (c, d) = lax.dynamic_slice(T, (last - 1, last - 1), (2, 2))
        root = jnp.sqrt((a - d) ** 2 + 4 * b * c)
        shift = (a + d - jnp.where(((a - d).conj() * root).real > 0, root, -root)) / 2
        # An odd shift now and then breaks the cycles of matrices such as permutations.
        shift += jnp.where(steps % 10 == 9, (0.6 + 0.4j) * norm(A) / r, 0)
        leading = (index[:, None] <= last) & (index <= last)
        Q = jnp.linalg.qr(jnp.where(leading, T - shift * identity, identity))[0]
        T, Z = matmul(Q.conj().T, matmul(T, Q)), matmul(Z, Q)
        is_done = norm(jnp.where(index < last, T[last], 0)) <= r * small
        return steps + 1, last - is_done.astype(last.dtype), T, Z

    _, _, T, Z = lax.while_loop(
        lambda carry: (carry[1] > 0) & (carry[0] < STEPS_PER_EIGENVALUE * r),
        step,
        varying_like((jnp.int32(0), jnp.int32(r - 1), A, identity), A),
    )
    return jnp.triu(T), Z


@own_promotion
def portable_eig(A: Complex[Array, "r r"]) -> tuple[Complex[Array, " r"], Complex[Array, "r r"]]:
    """From QR factorisations and triangular solves alone, which every backend has."""
    r, identity = len(A), jnp.eye(len(A), dtype=A.dtype)
    if r == 1:
        return A[0], varying_like(identity, A)
    T, Z = _schur(A)
    values, index = jnp.diagonal(T), jnp.arange(r)

    def vector(k: Array) -> Array:
        gaps = values - values[k]
        gaps = jnp.where(gaps == 0, epsilon(A) * norm(A) + tiny(A) ** 0.5, gaps)
        shifted = jnp.triu(T, 1) + jnp.diag(jnp.where(index < k, gaps, 1))
        return jax.scipy.linalg.solve_triangular(shifted, identity[k])

    vectors = matmul(Z, lax.map(vector, index).T)
    return values, vectors / jnp.linalg.norm(vectors, axis=0, keepdims=True)


@jax.custom_jvp
def eig(A: Complex[Array, "r r"]) -> tuple[Complex[Array, " r"], Complex[Array, "r r"]]:
    """Eigenvalues, and eigenvectors as columns. Use the vectors only up to scale."""
    return lax.platform_dependent(A, cpu=lambda A: tuple(jnp.linalg.eig(A)), default=portable_eig)


@eig.defjvp
@own_promotion
def _(primals: Any, tangents: Any) -> Any:
    values, vectors = eig(*primals)
    change = jnp.linalg.solve(vectors, matmul(tangents[0], vectors))
    own = jnp.eye(len(values), dtype=bool)
    gaps = jnp.where(own, 1, values[None] - values[:, None])
    turned = matmul(vectors, jnp.where(own, 0, change / gaps))
    return (values, vectors), (jnp.diagonal(change), turned)
