"""Small complex linear algebra, in the forms that XLA's CPU backend runs fastest."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from .compilation import own_promotion
from .lapack import cho_solve, cholesky
from .varying import varying_like

# A sum of up to this many slices fuses into one loop; a longer one costs more to compile.
UNROLL_LIMIT = 16


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """Full-precision product: accelerators otherwise round single-precision inputs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def complex_matmul(a: Complex[Array, "m k"], b: Complex[Array, "k n"]) -> Complex[Array, "m n"]:
    """Through one real product if it is large, which XLA runs several times faster."""
    if min(a.shape) <= 2 * UNROLL_LIMIT:
        return matmul(a, b)
    parts = matmul(jnp.concatenate([a.real, a.imag], 1), real_form(b.conj()))
    return lax.complex(*jnp.split(parts, 2, 1))


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def tiny(array: Array) -> float:
    return float(jnp.finfo(array.dtype).tiny)


def huge(array: Array) -> float:
    """Stands for infinity in what a program returns, where `jax_debug_infs` would object."""
    return float(jnp.finfo(array.dtype).max) ** 0.5


def is_double(array: Array) -> bool:
    return jnp.finfo(array.dtype).bits > 32


def abs2(z: Array) -> Array:
    return z.real**2 + z.imag**2


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero, not NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def norm(z: Array) -> Float[Array, ""]:
    return safe_sqrt(jnp.sum(abs2(z)))


def argmax(values: Array) -> Array:
    """The flat index of the largest value. Two vectorised passes beat XLA's argmax."""
    flat = values.reshape(-1)
    return jnp.where(flat == flat.max(), jnp.arange(flat.size, dtype=jnp.int32), 0).max()


def inner(a: Any, b: Any) -> Float[Array, ""]:
    """The real inner product of two pytrees of complex arrays."""
    products = jax.tree.map(lambda u, v: jnp.sum((u.conj() * v).real), a, b)
    return jax.tree.reduce(operator.add, products)


def add_scaled(a: Any, t: Array | float, b: Any) -> Any:
    """a + t·b on pytrees, for real t."""
    return jax.tree.map(lambda u, v: u + scale(v, t), a, b)


def scale(z: Array, t: Array | float) -> Array:
    """Complex times real, in two multiplications and with no promotion of t to complex."""
    if not jnp.iscomplexobj(z):
        return z * t
    if jnp.ndim(t):
        t = jnp.broadcast_to(t, jnp.broadcast_shapes(z.shape, jnp.shape(t)))
    return lax.complex(z.real * t, z.imag * t)


def to_real(tree: Any) -> Any:
    """Stack the real and imaginary parts of each leaf."""
    return jax.tree.map(lambda z: jnp.stack([z.real, z.imag]), tree)


def to_complex(tree: Any) -> Any:
    return jax.tree.map(lambda parts: lax.complex(parts[0], parts[1]), tree)


def real_form(G: Complex[Array, "m k"]) -> Float[Array, "2m 2k"]:
    """The real matrix that acts as G does, on real parts stacked above imaginary ones."""
    return jnp.block([[G.real, -G.imag], [G.imag, G.real]])


def join_parts(parts: Float[Array, "2m ..."]) -> Complex[Array, "m ..."]:
    return lax.complex(parts[: len(parts) // 2], parts[len(parts) // 2 :])


def sum_over(array: Array, axis: int = 0) -> Array:
    """Sum over a short outer axis. XLA's own reduction strides through memory, far slower."""
    if array.shape[axis] > UNROLL_LIMIT:
        return array.sum(axis)
    return functools.reduce(operator.add, jnp.unstack(array, axis=axis))


@jax.custom_jvp
def _times_own_transpose(A: Float[Array, "m k"]) -> Float[Array, "m m"]:
    return matmul(A, A.T)


@_times_own_transpose.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = matmul(tangents[0], primals[0].T)  # By symmetry, one product serves for two.
    return _times_own_transpose(*primals), half + half.T


def gram(rows: Complex[Array, "r ..."]) -> Complex[Array, "r r"]:
    """G[k, m] = Σ conj(rows[k])·rows[m], through one real product."""
    r = len(rows)
    parts = jnp.concatenate([rows.real, rows.imag]).reshape(2 * r, -1)
    G = _times_own_transpose(parts)
    return lax.complex(G[:r, :r] + G[r:, r:], G[:r, r:] - G[r:, :r])


def mix(rows: Inexact[Array, "r ..."], G: Inexact[Array, "r m"]) -> Inexact[Array, "m ..."]:
    """out[m] = Σ_k rows[k]·G[k, m]: a right product, for a matrix stored column by column."""
    if len(G) > UNROLL_LIMIT:
        return jnp.tensordot(G, rows, (0, 0), precision=lax.Precision.HIGHEST)
    columns = G.reshape(G.shape + (1,) * (rows.ndim - 1))
    return functools.reduce(operator.add, (columns[k] * rows[k][None] for k in range(len(G))))


def with_jitter(G: Inexact[Array, "r r"], relative: Array | float) -> Inexact[Array, "r r"]:
    """G plus a multiple of the identity, so that a singular Gram matrix can be factored."""
    shift = relative * jnp.trace(G).real + tiny(G) ** 0.5
    return G + shift * jnp.eye(len(G), dtype=G.dtype)


def inverse(G: Inexact[Array, "r r"]) -> Inexact[Array, "r r"]:
    """The inverse of a positive definite matrix; NaN if it is not one."""
    return cho_solve(cholesky(G), jnp.eye(len(G), dtype=G.dtype))


@own_promotion
def conjugate_gradients(
    apply: Callable[[Any], Any],
    rhs: Any,
    precondition: Callable[[Any], Any],
    tolerance: float,
    most: int,
) -> tuple[Any, Bool[Array, ""]]:
    """Solve on pytrees, for an operator that need be linear over the reals only.

    Unlike JAX's own, it stops by the preconditioned residual, which units do not change, and
    traces the operator once. The flag says that it converged, and met only positive curvature.
    """
    # Cotangents come in the user's units, and their squares may leave the float range.
    size = sum(jnp.abs(leaf).max() for leaf in jax.tree.leaves(rhs))
    size = jnp.where(size > 0, size, 1)
    rhs = jax.tree.map(lambda leaf: leaf / size, rhs)
    direction = precondition(rhs)
    first, zero = inner(rhs, direction), jax.tree.map(jnp.zeros_like, direction)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, left, direction, squared, is_positive = carry
        pushed = apply(direction)
        length = squared / inner(direction, pushed)
        left = add_scaled(left, -length, pushed)
        scaled = precondition(left)
        following = inner(left, scaled)
        x = add_scaled(x, length, direction)
        direction = add_scaled(scaled, following / squared, direction)
        return count + 1, x, left, direction, following, is_positive & (length > 0)

    _, x, _, _, last, is_positive = lax.while_loop(
        lambda carry: (carry[0] < most) & (carry[4] > tolerance**2 * first),
        step,
        varying_like((jnp.int32(0), zero, rhs, direction, first, jnp.array(True)), direction),
    )
    return jax.tree.map(lambda leaf: leaf * size, x), is_positive & (last <= tolerance**2 * first)
