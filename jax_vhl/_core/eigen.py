"""The eigendecomposition of a small non-Hermitian matrix, on any device and differentiable.

JAX's own `eig` is missing on some backends, and does not differentiate the eigenvectors by default.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Int

from .compilation import own_promotion
from .linalg import epsilon, matmul, norm, tiny
from .platforms import by_platform
from .varying import varying_like

# The QR iteration gives up after this number of steps for each eigenvalue. It usually needs two or
# three. Chosen by judgement; EISPACK has the same limit.
STEPS_PER_EIGENVALUE = 30
# Every tenth step adds an exceptional shift, which breaks the cycles that matrices such as
# permutations fall into. Chosen by judgement; EISPACK has the same period.
EXCEPTIONAL_SHIFT_PERIOD = 10
# That shift, in units of ‖A‖/r. Chosen by judgement: any value that breaks the symmetry would do.
EXCEPTIONAL_SHIFT = 0.6 + 0.4j


class _SchurState(NamedTuple):
    """The state of the QR iteration, throughout which A = Z·T·Zᴴ."""

    steps: Int[Array, ""]
    last: Int[Array, ""]  # The last row of T that is not yet triangular.
    T: Complex[Array, "r r"]
    Z: Complex[Array, "r r"]


def _wilkinson_shift(block: Complex[Array, "2 2"]) -> Complex[Array, ""]:
    """The eigenvalue of a 2 × 2 block that is nearer to its last diagonal entry."""
    (a, b), (c, d) = block
    root = jnp.sqrt((a - d) ** 2 + 4 * b * c)
    return (a + d - jnp.where(((a - d).conj() * root).real > 0, root, -root)) / 2


def _schur(A: Complex[Array, "r r"]) -> tuple[Complex[Array, "r r"], Complex[Array, "r r"]]:
    """The Schur form A = Z·T·Zᴴ, with T upper triangular and Z unitary. Returns T and Z.

    This is the shifted QR iteration with deflation (Golub and Van Loan, Matrix Computations,
    chapter 7). Shapes must stay fixed, so the rows that have converged are masked and not cut off.
    """
    r = len(A)
    index = jnp.arange(r)
    identity = jnp.eye(r, dtype=A.dtype)
    rounding = epsilon(A) * norm(A)

    def is_unfinished(state: _SchurState) -> Array:
        return (state.last > 0) & (state.steps < STEPS_PER_EIGENVALUE * r)

    def step(state: _SchurState) -> _SchurState:
        steps, last, T, Z = state
        shift = _wilkinson_shift(lax.dynamic_slice(T, (last - 1, last - 1), (2, 2)))
        is_exceptional = steps % EXCEPTIONAL_SHIFT_PERIOD == EXCEPTIONAL_SHIFT_PERIOD - 1
        shift += jnp.where(is_exceptional, EXCEPTIONAL_SHIFT * norm(A) / r, 0)
        is_active = (index[:, None] <= last) & (index <= last)
        Q, _ = jnp.linalg.qr(jnp.where(is_active, T - shift * identity, identity))
        T = matmul(Q.conj().T, matmul(T, Q))
        Z = matmul(Z, Q)
        row_has_converged = norm(jnp.where(index < last, T[last], 0)) <= r * rounding
        return _SchurState(steps + 1, last - row_has_converged.astype(last.dtype), T, Z)

    start = _SchurState(steps=jnp.int32(0), last=jnp.int32(r - 1), T=A, Z=identity)
    end = lax.while_loop(is_unfinished, step, varying_like(start, A))
    return jnp.triu(end.T), end.Z


@own_promotion
def portable_eig(A: Complex[Array, "r r"]) -> tuple[Complex[Array, " r"], Complex[Array, "r r"]]:
    """Eigenvalues and eigenvectors, by QR and triangular solves, which all backends have."""
    r = len(A)
    identity = jnp.eye(r, dtype=A.dtype)
    if r == 1:
        return A[0], varying_like(identity, A)
    T, Z = _schur(A)
    values = jnp.diagonal(T)
    index = jnp.arange(r)

    def eigenvector_of_T(k: Array) -> Array:
        """Solve (T − λₖI)·x = 0 by back substitution, with x[k] = 1 and zeros after it."""
        gaps = values - values[k]
        # A repeated eigenvalue is moved by a rounding error, so as not to divide by zero.
        gaps = jnp.where(gaps == 0, epsilon(A) * norm(A) + tiny(A) ** 0.5, gaps)
        shifted = jnp.triu(T, 1) + jnp.diag(jnp.where(index < k, gaps, 1))
        return jax.scipy.linalg.solve_triangular(shifted, identity[k])

    vectors = matmul(Z, lax.map(eigenvector_of_T, index).T)
    return values, vectors / jnp.linalg.norm(vectors, axis=0, keepdims=True)


@jax.custom_jvp
def eig(A: Complex[Array, "r r"]) -> tuple[Complex[Array, " r"], Complex[Array, "r r"]]:
    """The eigenvalues of A, and its eigenvectors as columns.

    The derivative ignores how the vectors are normalised, so use them only up to scale.
    """
    values, vectors = by_platform(lambda A: tuple(jnp.linalg.eig(A)), portable_eig, A)
    return values, vectors


@eig.defjvp
@own_promotion
def _eig_jvp(primals: Any, tangents: Any) -> Any:
    """First-order perturbation of distinct eigenvalues λ and their eigenvectors V.

    With C = V⁻¹·dA·V, dλ is the diagonal of C, and dV = V·F. Here F[i, j] = C[i, j]/(λⱼ − λᵢ) off
    the diagonal, and zero on it.
    """
    (A,), (dA,) = primals, tangents
    values, vectors = eig(A)
    C = jnp.linalg.solve(vectors, matmul(dA, vectors))
    is_diagonal = jnp.eye(len(values), dtype=bool)
    gaps = jnp.where(is_diagonal, 1, values[None] - values[:, None])
    vectors_tangent = matmul(vectors, jnp.where(is_diagonal, 0, C / gaps))
    return (values, vectors), (jnp.diagonal(C), vectors_tangent)
