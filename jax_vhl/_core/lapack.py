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

from . import serial
from .compilation import own_promotion

# The most multiplications in one piece of a batch. Derived: it is about a quarter of the work from
# which jaxlib shares a batch among threads.
PIECE = 50_000


def _in_pieces(function: Callable[..., Array], *operands: Array) -> Array:
    """Apply a batched matrix function in a loop over pieces of at most `PIECE` multiplications.

    The result has the shape of the last operand. A piece holds at least one matrix.
    """
    shape = operands[-1].shape
    *batch, rows, columns = shape
    is_sharded = any(any(jax.typeof(operand).sharding.spec) for operand in operands)
    if is_sharded or any(map(jax.export.is_symbolic_dim, shape)):
        return function(*operands)
    matrices = math.prod(batch)
    multiplications_each = max(rows * rows * columns, 1)
    largest_piece = max(PIECE // multiplications_each, 1)
    if matrices <= largest_piece:
        return function(*operands)
    piece_count = math.ceil(matrices / largest_piece)
    piece_size = math.ceil(matrices / piece_count)

    def split(operand: Array) -> Array:
        matrix_shape = operand.shape[-2:]
        flat = operand.reshape(matrices, *matrix_shape)
        padded = jnp.pad(flat, [(0, piece_size * piece_count - matrices), (0, 0), (0, 0)], "edge")
        # A piece takes matrices from all over the batch, so that if devices share the batch, each
        # has work in every piece.
        return padded.reshape(piece_size, piece_count, *matrix_shape).swapaxes(0, 1)

    pieces = lax.map(lambda piece: function(*piece), [split(operand) for operand in operands])
    return pieces.swapaxes(0, 1).reshape(-1, rows, columns)[:matrices].reshape(shape)


def _primitive(
    name: str, function: Callable[..., Array], in_kernel: Callable[..., Array | None]
) -> Primitive:
    """A primitive that computes the function, on a CPU in pieces and elsewhere all at once.

    Its operands must have the same batch axes. Its result has the shape and type of the last one.
    On a CPU, `in_kernel` is tried first, unless the program is being exported or is sharded.
    """

    def by_lapack(*operands: Array, **options: bool) -> Array:
        # The `jit` gives the call a function of its own. In a function that also holds empty
        # arrays, XLA drops the call's settings.
        return _in_pieces(jax.jit(functools.partial(function, **options)), *operands)

    def by_either(*operands: Array, **options: bool) -> Array:
        is_sharded = any(any(jax.typeof(operand).sharding.spec) for operand in operands)
        result = None if is_sharded else in_kernel(*operands, **options)
        return by_lapack(*operands, **options) if result is None else result

    def lower_for_cpu(context: Any, *operands: Any, **options: bool) -> Any:
        is_export = context.module_context.lowering_parameters.for_export
        rule = mlir.lower_fun(by_lapack if is_export else by_either, multiple_results=False)
        return rule(context, *operands, **options)

    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda *operands, **_: operands[-1])
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    mlir.register_lowering(primitive, lower_for_cpu, "cpu")
    return primitive


_cholesky = _primitive(
    "jax_vhl_cholesky",
    functools.partial(lax.linalg.cholesky, symmetrize_input=False),
    serial.cholesky,
)
_solve = _primitive(
    "jax_vhl_solve_triangular",
    lambda T, b, lower, adjoint: lax.linalg.triangular_solve(
        T, b, left_side=True, lower=lower, transpose_a=adjoint, conjugate_a=adjoint
    ),
    serial.solve_triangular,
)


@jax.jit
def cholesky(G: Inexact[Array, "*batch r r"]) -> Inexact[Array, "*batch r r"]:
    """The lower triangular L with G = L·Lᴴ. It is NaN if G is not positive definite."""
    return _cholesky.bind(G)


@functools.partial(jax.jit, static_argnames=("lower", "adjoint"))
@own_promotion
def solve_triangular(
    T: Inexact[Array, "*batch r r"], b: Array, lower: bool, adjoint: bool = False
) -> Array:
    """Solve T·x = b, or Tᴴ·x = b if `adjoint`. `lower` says which triangle of T is read.

    b is a vector or a matrix, with the same batch axes as T.
    """
    if b.ndim < T.ndim:
        return solve_triangular(T, b[..., None], lower, adjoint)[..., 0]
    # Multiplying by ones gives b the result's batch axes, precision and sharding.
    b = b * jnp.ones_like(T[..., :1])
    return _solve.bind(T.astype(b.dtype), b, lower=lower, adjoint=adjoint)


def cho_solve(root: Inexact[Array, "*batch r r"], b: Array) -> Array:
    """Solve G·x = b, given the factor `root = cholesky(G)`."""
    forward = solve_triangular(root, b, True)  # L·z = b
    return solve_triangular(root, forward, True, True)  # Lᴴ·x = z


def _product(a: Array, b: Array) -> Array:
    """A matrix product in full precision."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@own_promotion
def _cholesky_tangent(dG: Array, root: Array, G: Array) -> Array:
    """The derivative of the factor L: dL = L·Φ(L⁻¹·dG·L⁻ᴴ).

    Φ keeps the lower triangle and halves the diagonal. See Murray (2016), "Differentiation of the
    Cholesky decomposition".
    """
    left_solved = solve_triangular(root, dG, True)
    whitened = solve_triangular(root, left_solved.conj().mT, True).conj().mT
    identity = jnp.eye(G.shape[-1], dtype=G.dtype)
    return _product(root, jnp.tril(whitened) * (1 - identity / 2))


@own_promotion
def _solve_jvp(primals: Any, tangents: Any, lower: bool, adjoint: bool) -> tuple[Array, Array]:
    """The derivative of x = T⁻¹b, which is dx = T⁻¹(db − dT·x)."""
    (T, b), (dT, db) = primals, tangents
    x = _solve.bind(T, b, lower=lower, adjoint=adjoint)
    if not isinstance(dT, ad.Zero):
        dT = jnp.tril(dT) if lower else jnp.triu(dT)
        from_dT = -_product(dT.conj().mT if adjoint else dT, x)
        db = from_dT if isinstance(db, ad.Zero) else db + from_dT
    return x, solve_triangular(T, db, lower, adjoint)


def _solve_transpose(cotangent: Any, T: Array, _: Any, lower: bool, adjoint: bool) -> list[Any]:
    """The transpose of the solve as a linear map of b, which is a solve with Tᵀ."""
    if isinstance(cotangent, ad.Zero):
        return [None, cotangent]
    return [None, solve_triangular(T, cotangent.conj(), lower, not adjoint).conj()]


def _cholesky_batch(operands: Any, axes: Any) -> tuple[Array, int]:
    """The rule for `vmap`: the mapped axis becomes the first batch axis."""
    return cholesky(jnp.moveaxis(operands[0], axes[0], 0)), 0


def _solve_batch(operands: Any, axes: Any, **options: bool) -> tuple[Array, int]:
    """The rule for `vmap`. Returns the solutions, and which of their axes is the mapped one."""
    (T, b), (T_axis, b_axis) = operands, axes
    if T_axis is None:
        if not any(jax.typeof(b).sharding.spec):
            # All trials share T, so their right-hand sides become further columns of one solve.
            b = jnp.moveaxis(b, b_axis, -2)
            x = solve_triangular(T, b.reshape(*b.shape[:-2], -1), **options)
            return x.reshape(b.shape), b.ndim - 2
        b = jnp.moveaxis(b, b_axis, 0)
        return solve_triangular(T[None] * jnp.ones_like(b[..., :1]), b, **options), 0
    b = b[None] if b_axis is None else jnp.moveaxis(b, b_axis, 0)
    return solve_triangular(jnp.moveaxis(T, T_axis, 0), b, **options), 0


ad.defjvp2(_cholesky, _cholesky_tangent)
batching.primitive_batchers[_cholesky] = _cholesky_batch
ad.primitive_jvps[_solve] = _solve_jvp
ad.primitive_transposes[_solve] = _solve_transpose
batching.primitive_batchers[_solve] = _solve_batch
