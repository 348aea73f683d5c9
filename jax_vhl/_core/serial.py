"""Cholesky factors and triangular solves of middling size, on one thread of the C++ kernel.

OpenBLAS shares such a matrix among its threads, and gains nothing by it. If another core is busy,
each call then waits for that core's turn, which makes a whole solve several times slower. The
number of BLAS threads belongs to the caller, and cannot be set for a part of a compiled program
anyway.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _kernel

# OpenBLAS uses threads for a complex Cholesky factor from this number of rows, and for a real one
# from twice as many. Cited: its interface/lapack/zpotrf.c and potrf.c.
THREADED_ROWS = 64
# It uses them for a complex triangular solve from this number of entries in the right-hand side,
# and for a real one from twice as many. Cited: its interface/trsm.c.
THREADED_ENTRIES = 512
# Above this number of rows a call is long enough for threads to pay. Chosen by judgement.
MOST_ROWS = 256


def _is_covered(matrix: Array) -> bool:
    """Whether this is one matrix of a size that the kernel takes, and there is a kernel."""
    *batch, rows, _ = matrix.shape
    if math.prod(batch) != 1 or rows > MOST_ROWS:
        return False
    name = _kernel.kernel()
    return name is not None and _kernel.is_usable(name)


def _threshold(of_complex: int, like: Array) -> int:
    return of_complex if jnp.iscomplexobj(like) else 2 * of_complex


def _call(entry: str, *operands: Array) -> Array:
    """The kernel takes only complex matrices. Its result is made like the last operand."""
    like = operands[-1]
    dtype = np.result_type(like.dtype, np.complex64)
    matrices = [operand.reshape(operand.shape[-2:]).astype(dtype) for operand in operands]
    output = jax.ShapeDtypeStruct(like.shape[-2:], dtype)
    result = jax.ffi.ffi_call(f"jax_vhl_{entry}_{_kernel.kernel()}", output)(*matrices)
    return (result if jnp.iscomplexobj(like) else result.real).reshape(like.shape)


def cholesky(G: Array) -> Array | None:
    """The lower Cholesky factor, or None if LAPACK should compute it."""
    if G.shape[-1] < _threshold(THREADED_ROWS, G) or not _is_covered(G):
        return None
    return _call("cholesky", G)


def solve_triangular(T: Array, b: Array, lower: bool, adjoint: bool) -> Array | None:
    """The solution of T·x = b, or of Tᴴ·x = b; or None if LAPACK should compute it."""
    if math.prod(b.shape[-2:]) < _threshold(THREADED_ENTRIES, b) or not _is_covered(T):
        return None
    if adjoint:
        T, lower = T.conj().mT, not lower
    if lower:
        return _call("substitute", T, b)
    # With its rows and its columns in reverse order, an upper triangle is a lower one.
    return _call("substitute", T[..., ::-1, ::-1], b[..., ::-1, :])[..., ::-1, :]
