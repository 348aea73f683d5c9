"""Small complex linear algebra, in the forms that XLA's CPU backend runs fastest."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from .compilation import own_promotion
from .lapack import cho_solve, cholesky
from .varying import varying_like

# The most terms in a sum that is written out term by term. XLA fuses such a sum into one loop, but
# each term adds to the compile time. Tuned; judged by benchmarks/speed.py (sizes, compilation).
UNROLL_LIMIT = 16
# A complex product is done as a real one if both sides of its left factor are longer than this.
# Chosen by judgement.
_LARGEST_COMPLEX_PRODUCT = 32


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """The matrix product in full precision, which is not the default on accelerators."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    """`jnp.einsum` in full precision."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def complex_matmul(a: Complex[Array, "m k"], b: Complex[Array, "k n"]) -> Complex[Array, "m n"]:
    """The product a·b. A large one is done as one real product, which XLA runs much faster."""
    if min(a.shape) <= _LARGEST_COMPLEX_PRODUCT:
        return matmul(a, b)
    parts = matmul(jnp.concatenate([a.real, a.imag], 1), real_form(b.conj()))
    return lax.complex(*jnp.split(parts, 2, 1))


def epsilon(array: Array) -> float:
    """The machine epsilon of the array's precision."""
    return float(jnp.finfo(array.dtype).eps)


def tiny(array: Array) -> float:
    """The smallest positive normal number in the array's precision."""
    return float(jnp.finfo(array.dtype).tiny)


def huge(array: Array) -> float:
    """A finite stand-in for infinity: the square root of the largest number in this precision.

    A program returns it where a true infinity would trip `jax_debug_infs`.
    """
    return float(jnp.finfo(array.dtype).max) ** 0.5


def is_double(array: Array) -> bool:
    """Whether a real or complex array is in double precision."""
    return jnp.finfo(array.dtype).bits > 32


def abs2(z: Array) -> Array:
    """|z|² for each entry, with no square root, so that it is smooth at zero."""
    return z.real**2 + z.imag**2


def safe_sqrt(x: Array) -> Array:
    """√max(x, 0), with a derivative of zero, not NaN, where x ≤ 0."""
    is_zero = x <= 0
    # The inner `where` keeps the infinite slope at zero out of the branch that is not taken.
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


def norm(z: Array) -> Float[Array, ""]:
    """The Euclidean norm of all the entries. Its derivative at zero is zero."""
    return safe_sqrt(jnp.sum(abs2(z)))


def argmax(values: Array) -> Array:
    """The flat index of the largest value, and the last such index if there is a tie.

    It takes two vectorised passes, which are faster than XLA's own argmax.
    """
    flat = values.reshape(-1)
    return jnp.where(flat == flat.max(), jnp.arange(flat.size, dtype=jnp.int32), 0).max()


def inner(a: Any, b: Any) -> Float[Array, ""]:
    """The real inner product Re Σ conj(a)·b, over all the leaves of two pytrees."""
    products = jax.tree.map(lambda u, v: jnp.sum((u.conj() * v).real), a, b)
    return jax.tree.reduce(operator.add, products)


def add_scaled(a: Any, t: Array | float, b: Any) -> Any:
    """a + t·b, for pytrees a and b and a real t."""
    return jax.tree.map(lambda u, v: u + scale(v, t), a, b)


def scale(z: Array, t: Array | float) -> Array:
    """z·t for a real t. It takes two real multiplications, where a complex product takes four."""
    if not jnp.iscomplexobj(z):
        return z * t
    if jnp.ndim(t):
        t = jnp.broadcast_to(t, jnp.broadcast_shapes(z.shape, jnp.shape(t)))
    return lax.complex(z.real * t, z.imag * t)


def to_real(tree: Any) -> Any:
    """Replace each complex leaf by its real and imaginary parts, stacked on a new first axis."""
    return jax.tree.map(lambda z: jnp.stack([z.real, z.imag]), tree)


def to_complex(tree: Any) -> Any:
    """The inverse of `to_real`."""
    return jax.tree.map(lambda parts: lax.complex(parts[0], parts[1]), tree)


def real_form(G: Complex[Array, "m k"]) -> Float[Array, "2m 2k"]:
    """The real matrix [[Re G, −Im G], [Im G, Re G]], which acts on [Re x; Im x] as G acts on x."""
    return jnp.block([[G.real, -G.imag], [G.imag, G.real]])


def join_parts(parts: Float[Array, "2m ..."]) -> Complex[Array, "m ..."]:
    """The complex array x, from [Re x; Im x] joined along the first axis."""
    return lax.complex(parts[: len(parts) // 2], parts[len(parts) // 2 :])


def sum_over(array: Array, axis: int = 0) -> Array:
    """Sum over an axis, adding the slices one by one if there are few.

    XLA's own reduction over an outer axis strides through memory, and is far slower.
    """
    if array.shape[axis] > UNROLL_LIMIT:
        return array.sum(axis)
    return functools.reduce(operator.add, jnp.unstack(array, axis=axis))


@jax.custom_jvp
def _times_own_transpose(A: Float[Array, "m k"]) -> Float[Array, "m m"]:
    """A·Aᵀ, with a derivative that takes one product and not two."""
    return matmul(A, A.T)


@_times_own_transpose.defjvp
def _times_own_transpose_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (A,), (dA,) = primals, tangents
    half = matmul(dA, A.T)  # The other half, A·dAᵀ, is its transpose.
    return _times_own_transpose(A), half + half.T


def gram(rows: Complex[Array, "r ..."]) -> Complex[Array, "r r"]:
    """The Gram matrix G[k, m] = Σ conj(rows[k])·rows[m], computed by one real product."""
    r = len(rows)
    parts = jnp.concatenate([rows.real, rows.imag]).reshape(2 * r, -1)
    G = _times_own_transpose(parts)
    return lax.complex(G[:r, :r] + G[r:, r:], G[:r, r:] - G[r:, :r])


def mix(rows: Inexact[Array, "r ..."], G: Inexact[Array, "r m"]) -> Inexact[Array, "m ..."]:
    """Linear combinations of rows: out[m] = Σₖ rows[k]·G[k, m].

    If `rows` holds the columns of a matrix L, the result holds the columns of L·G.
    """
    if len(G) > UNROLL_LIMIT:
        return jnp.tensordot(G, rows, (0, 0), precision=lax.Precision.HIGHEST)
    columns = G.reshape(G.shape + (1,) * (rows.ndim - 1))
    return functools.reduce(operator.add, (columns[k] * rows[k][None] for k in range(len(G))))


def with_jitter(G: Inexact[Array, "r r"], relative: Array | float) -> Inexact[Array, "r r"]:
    """G + δ·I, so that a singular Gram matrix has a Cholesky factor.

    δ is `relative` times the trace of G, plus a tiny amount in case G is zero.
    """
    shift = relative * jnp.trace(G).real + tiny(G) ** 0.5
    return G + shift * jnp.eye(len(G), dtype=G.dtype)


def inverse(G: Inexact[Array, "r r"]) -> Inexact[Array, "r r"]:
    """The inverse of a Hermitian matrix, by Cholesky. It is NaN if G is not positive definite."""
    return cho_solve(cholesky(G), jnp.eye(len(G), dtype=G.dtype))


class _ConjugateGradientState(NamedTuple):
    steps: Int[Array, ""]
    solution: Any
    residual: Any
    direction: Any
    squared_residual: Float[Array, ""]  # ⟨r, M⁻¹r⟩, for the residual r and the preconditioner M.
    is_positive: Bool[Array, ""]  # Whether the curvature was positive along every direction.


@own_promotion
def conjugate_gradients(
    apply: Callable[[Any], Any],
    rhs: Any,
    precondition: Callable[[Any], Any],
    tolerance: float,
    most: int,
) -> tuple[Any, Bool[Array, ""]]:
    """Solve A·x = rhs on pytrees by preconditioned conjugate gradients, starting from zero.

    See Nocedal and Wright, Numerical Optimization, algorithm 5.3. This differs from JAX's `cg` in
    three ways. It stops by the preconditioned residual, which does not depend on the unknowns'
    units. It traces the operator only once. And it says whether it succeeded.

    Args:
        apply: computes A·x. A must be symmetric and positive definite under `inner`, and need be
            linear over the reals only.
        rhs: the right-hand side.
        precondition: computes M⁻¹·r, where M approximates A.
        tolerance: stop once √⟨r, M⁻¹r⟩ has fallen to this fraction of its first value.
        most: the most steps to take.

    Returns:
        x, and whether it met the tolerance with positive curvature at every step.
    """
    # The right-hand side may be in the user's units, and its square could overflow or underflow.
    size = sum(jnp.abs(leaf).max() for leaf in jax.tree.leaves(rhs))
    size = jnp.where(size > 0, size, 1)
    rhs = jax.tree.map(lambda leaf: leaf / size, rhs)
    first_direction = precondition(rhs)
    first_squared_residual = inner(rhs, first_direction)

    def is_unfinished(state: _ConjugateGradientState) -> Array:
        has_steps_left = state.steps < most
        return has_steps_left & (state.squared_residual > tolerance**2 * first_squared_residual)

    def step(state: _ConjugateGradientState) -> _ConjugateGradientState:
        image = apply(state.direction)
        length = state.squared_residual / inner(state.direction, image)
        residual = add_scaled(state.residual, -length, image)
        preconditioned = precondition(residual)
        squared_residual = inner(residual, preconditioned)
        solution = add_scaled(state.solution, length, state.direction)
        beta = squared_residual / state.squared_residual
        direction = add_scaled(preconditioned, beta, state.direction)
        return _ConjugateGradientState(
            steps=state.steps + 1,
            solution=solution,
            residual=residual,
            direction=direction,
            squared_residual=squared_residual,
            is_positive=state.is_positive & (length > 0),
        )

    zero = jax.tree.map(jnp.zeros_like, first_direction)
    start = _ConjugateGradientState(
        steps=jnp.int32(0),
        solution=zero,
        residual=rhs,
        direction=first_direction,
        squared_residual=first_squared_residual,
        is_positive=jnp.array(True),
    )
    end = lax.while_loop(is_unfinished, step, varying_like(start, first_direction))
    solution = jax.tree.map(lambda leaf: leaf * size, end.solution)
    has_converged = end.squared_residual <= tolerance**2 * first_squared_residual
    return solution, end.is_positive & has_converged
