"""Cholesky factors and triangular solves, for batches of any size.

On a CPU, jaxlib shares a large batch among XLA's threads, and holds one of them while it waits.
With as many such calls at once as there are cores, no thread is left and the program hangs. So a
batch goes to LAPACK in pieces that are too small to be shared. These are primitives because the
batch may come from a `vmap` around a derivative, long after we have been traced.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from .compilation import own_promotion

# Multiplications in one piece. jaxlib shares a batch from about four times as many.
PIECE = 50_000


def _in_pieces(function: Callable[..., Array], *operands: Array) -> Array:
    *batch, rows, columns = shape = operands[-1].shape
    is_sharded = any(any(jax.typeof(a).sharding.spec) for a in operands)
    if is_sharded or any(map(jax.export.is_symbolic_dim, shape)):
        return function(*operands)
    count, most = math.prod(batch), max(PIECE // max(rows * rows * columns, 1), 1)
    if count <= most:
        return function(*operands)
    steps = -(-count // most)
    size = -(-count // steps)

    def pieces(a: Array) -> Array:
        flat = a.reshape(count, *a.shape[-2:])
        padded = jnp.pad(flat, [(0, size * steps - count), (0, 0), (0, 0)], "edge")
        # Each piece spans the batch, so that devices that share the batch share every piece.
        return padded.reshape(size, steps, *a.shape[-2:]).swapaxes(0, 1)

    found = lax.map(lambda piece: function(*piece), [pieces(a) for a in operands])
    return found.swapaxes(0, 1).reshape(-1, rows, columns)[:count].reshape(shape)


def _primitive(name: str, function: Callable[..., Array]) -> Primitive:
    """Its operands have the same batch axes, and its result is like the last of them."""

    def on_cpu(*operands: Array, **options: bool) -> Array:
        # In a function of its own: in one that also holds empty arrays, XLA drops the settings.
        return _in_pieces(jax.jit(functools.partial(function, **options)), *operands)

    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda *operands, **_: operands[-1])
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive


_cholesky = _primitive(
    "jax_vhl_cholesky", functools.partial(lax.linalg.cholesky, symmetrize_input=False)
)
_solve = _primitive(
    "jax_vhl_solve_triangular",
    lambda T, b, lower, adjoint: lax.linalg.triangular_solve(
        T, b, left_side=True, lower=lower, transpose_a=adjoint, conjugate_a=adjoint
    ),
)


@jax.jit
def cholesky(G: Inexact[Array, "*batch r r"]) -> Inexact[Array, "*batch r r"]:
    """The lower factor of a positive definite matrix; NaN if it is not one."""
    return _cholesky.bind(G)


@functools.partial(jax.jit, static_argnames=("lower", "adjoint"))
@own_promotion
def solve_triangular(
    T: Inexact[Array, "*batch r r"], b: Array, lower: bool, adjoint: bool = False
) -> Array:
    """T⁻¹b, or T⁻ᴴb, for a vector or a matrix b with T's batch axes."""
    if b.ndim < T.ndim:
        return solve_triangular(T, b[..., None], lower, adjoint)[..., 0]
    # The product gives b the type of the result: its precision, and its spread over devices.
    b = b * jnp.ones_like(T[..., :1])
    return _solve.bind(T.astype(b.dtype), b, lower=lower, adjoint=adjoint)


def cho_solve(root: Inexact[Array, "*batch r r"], b: Array) -> Array:
    """G⁻¹b, from the factor that `cholesky` gives."""
    return solve_triangular(root, solve_triangular(root, b, True), True, True)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@own_promotion
def _cholesky_tangent(change: Array, root: Array, G: Array) -> Array:
    half = solve_triangular(root, change, True)
    whitened = solve_triangular(root, half.conj().mT, True).conj().mT
    identity = jnp.eye(G.shape[-1], dtype=G.dtype)
    return _product(root, jnp.tril(whitened) * (1 - identity / 2))


@own_promotion
def _solve_jvp(primals: Any, tangents: Any, lower: bool, adjoint: bool) -> tuple[Array, Array]:
    (T, b), (dT, db) = primals, tangents
    x = _solve.bind(T, b, lower=lower, adjoint=adjoint)
    if not isinstance(dT, ad.Zero):
        dT = jnp.tril(dT) if lower else jnp.triu(dT)
        moved = -_product(dT.conj().mT if adjoint else dT, x)
        db = moved if isinstance(db, ad.Zero) else db + moved
    return x, solve_triangular(T, db, lower, adjoint)


def _solve_transpose(cotangent: Any, T: Array, _: Any, lower: bool, adjoint: bool) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, cotangent]
    return [None, solve_triangular(T, cotangent.conj(), lower, not adjoint).conj()]


def _cholesky_batch(operands: Any, axes: Any) -> tuple[Array, int]:
    return cholesky(jnp.moveaxis(operands[0], axes[0], 0)), 0


def _solve_batch(operands: Any, axes: Any, **options: bool) -> tuple[Array, int]:
    (T, b), (of_T, of_b) = operands, axes
    if of_T is None:
        if not any(jax.typeof(b).sharding.spec):
            # One matrix serves all, so the trials are further columns.
            b = jnp.moveaxis(b, of_b, -2)
            x = solve_triangular(T, b.reshape(*b.shape[:-2], -1), **options)
            return x.reshape(b.shape), b.ndim - 2
        b = jnp.moveaxis(b, of_b, 0)
        return solve_triangular(T[None] * jnp.ones_like(b[..., :1]), b, **options), 0
    b = b[None] if of_b is None else jnp.moveaxis(b, of_b, 0)
    return solve_triangular(jnp.moveaxis(T, of_T, 0), b, **options), 0


ad.defjvp2(_cholesky, _cholesky_tangent)
batching.primitive_batchers[_cholesky] = _cholesky_batch
ad.primitive_jvps[_solve] = _solve_jvp
ad.primitive_transposes[_solve] = _solve_transpose
batching.primitive_batchers[_solve] = _solve_batch
