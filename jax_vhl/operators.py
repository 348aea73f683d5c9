"""The paper's operators, in the paper's layout.

X has s rows and n columns. Its lift H(X) has n1 × n2 blocks, with n1 + n2 = n + 1, and block (i, j)
is column i + j of X. A 2-D grid gives the two-level lift, in which n1 and n2 count the points of
two smaller grids.

`hankel`, `hankel_adjoint` and `hankel_pinv` handle the dense lifted matrix, and are for small
problems and for checking. The others never form it.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from ._core.batching import entry_point
from ._core.checks import Shape, as_array, block_shapes, check_shape, complex_dtype
from ._operators import lift, measurement
from ._operators.fourier import fast_shape, fft

__all__ = [
    "hankel",
    "hankel_adjoint",
    "hankel_adjoint_matmul",
    "hankel_matmul",
    "hankel_pinv",
    "measure",
    "measure_adjoint",
    "unlift",
    "weight",
]


def _columns(shape: Shape) -> np.ndarray:
    """The flat index of the column of X in each block of the lift."""
    flat = np.arange(math.prod(shape)).reshape(shape)
    n2 = block_shapes(shape)[1]
    return np.lib.stride_tricks.sliding_window_view(flat, n2).reshape(-1, math.prod(n2))


def _require_shape(array: Array, name: str, expected: Shape) -> None:
    if array.shape != expected:
        raise ValueError(f"{name} must have shape {expected}, not {array.shape}.")


@entry_point
def hankel(X: Inexact[Array, "s *grid"]) -> Inexact[Array, "s_n1 n2"]:
    """The lift H(X), as a dense matrix of shape (s·n1, n2).

    Args:
        X: the data matrix, of shape (s, n) or (s, n_a, n_b).
    """
    columns = _columns(check_shape(X.shape[1:], "X's grid"))
    blocks = as_array(X, "X").reshape(len(X), -1)[:, columns]
    return blocks.transpose(1, 0, 2).reshape(-1, columns.shape[1])


@entry_point
def hankel_adjoint(Z: Inexact[Array, "s_n1 n2"], n: int | Shape) -> Inexact[Array, "s *grid"]:
    """H*(Z): the sums of the blocks of Z along its antidiagonals.

    Args:
        Z: a matrix of the lift's shape, (s·n1, n2).
        n: the number of samples, or the shape of a 2-D grid.
    """
    shape = check_shape(n)
    columns = _columns(shape)
    n1, n2 = columns.shape
    s = max(len(Z) // n1, 1)
    _require_shape(Z, "Z", (s * n1, n2))
    blocks = as_array(Z, "Z").reshape(n1, s, n2).transpose(1, 0, 2)
    sums = jnp.zeros((s, math.prod(shape)), blocks.dtype).at[:, columns].add(blocks)
    return sums.reshape(s, *shape)


@entry_point
def hankel_pinv(Z: Inexact[Array, "s_n1 n2"], n: int | Shape) -> Inexact[Array, "s *grid"]:
    """H†(Z) = D⁻²H*(Z): the means of the blocks of Z along its antidiagonals.

    Args:
        Z: a matrix of the lift's shape, (s·n1, n2).
        n: the number of samples, or the shape of a 2-D grid.
    """
    return weight(hankel_adjoint(Z, n), power=-2)


@entry_point
def weight(X: Inexact[Array, "s *grid"], power: float = 1) -> Inexact[Array, "s *grid"]:
    """D^power applied to X, where D scales column j by √hankel_weights(n)[j].

    Args:
        X: the data matrix, of shape (s, n) or (s, n_a, n_b).
        power: the exponent of D. −1 undoes the weighting.
    """
    real = jnp.finfo(complex_dtype(as_array(X, "X"))).dtype
    return X * lift.hankel_weights(X.shape[1:], real)[None] ** (power / 2)


@entry_point
def measure(X: Inexact[Array, "s *grid"], B: Inexact[Array, "*grid s"]) -> Inexact[Array, "*grid"]:
    """The samples of a data matrix: A(X)[j] = Σ_l B[j, l]·X[l, j].

    Args:
        X: the data matrix, of shape (s, n) or (s, n_a, n_b).
        B: the basis, of shape (n, s) or (n_a, n_b, s).
    """
    _require_shape(B, "B", (*X.shape[1:], len(X)))
    return measurement.measure(as_array(X, "X"), jnp.moveaxis(B, -1, 0))


@entry_point
def measure_adjoint(
    y: Inexact[Array, "*grid"], B: Inexact[Array, "*grid s"]
) -> Inexact[Array, "s *grid"]:
    """The adjoint of `measure`: A*(y)[l, j] = conj(B[j, l])·y[j].

    Args:
        y: the samples, of shape (n,) or (n_a, n_b).
        B: the basis, with y's shape and a last axis of length s.
    """
    _require_shape(B, "B", (*y.shape, B.shape[-1]))
    return measurement.measure_adjoint(as_array(y, "y"), jnp.moveaxis(B, -1, 0))


@entry_point
def unlift(M: Inexact[Array, "rows r"], n: int | Shape) -> Complex[Array, "s *grid"]:
    """The data matrix H†(L·Rᴴ) of a pair of factors, by FFT.

    Args:
        M: the factors stacked as [L; R], of shape (s·n1 + n2, r).
        n: the number of samples, or the shape of a 2-D grid.
    """
    shape = check_shape(n)
    n1, n2 = map(math.prod, block_shapes(shape))
    M = as_array(M, "M")
    s = max((len(M) - n2) // n1, 1)
    return lift.unlift(lift.to_factors(M.astype(complex_dtype(M)), shape, s))


def _spectra(X: Array, columns: Array, layout: Shape) -> tuple[Array, Array]:
    """The FFTs of X and of a factor's columns, reshaped to `layout`, on one padded grid."""
    X, columns = as_array(X, "X"), as_array(columns, "columns")
    dtype, size = complex_dtype(X, columns), fast_shape(X.shape[1:])
    return fft(X.astype(dtype), size), fft(columns.reshape(layout).astype(dtype), size)


@entry_point
def hankel_matmul(
    X: Inexact[Array, "s *grid"], R: Inexact[Array, "n2 r"]
) -> Complex[Array, "s_n1 r"]:
    """The product H(X)·R, by FFT.

    Args:
        X: the data matrix, of shape (s, n) or (s, n_a, n_b).
        R: a right factor, of shape (n2, r).
    """
    shape, r = X.shape[1:], R.shape[-1]
    n2 = block_shapes(shape)[1]
    _require_shape(R, "R", (math.prod(n2), r))
    product = lift.lift_times_R(*_spectra(X, R.T.conj(), (r, *n2)), shape)
    return product.reshape(r, len(X), -1).transpose(2, 1, 0).reshape(-1, r)


@entry_point
def hankel_adjoint_matmul(
    X: Inexact[Array, "s *grid"], L: Inexact[Array, "s_n1 r"]
) -> Complex[Array, "n2 r"]:
    """The product H(X)ᴴ·L, by FFT.

    Args:
        X: the data matrix, of shape (s, n) or (s, n_a, n_b).
        L: a left factor, of shape (s·n1, r).
    """
    s, shape, r = len(X), X.shape[1:], L.shape[-1]
    n1 = block_shapes(shape)[0]
    _require_shape(L, "L", (s * math.prod(n1), r))
    columns = L.reshape(-1, s, r).transpose(2, 1, 0)
    product = lift.lift_adjoint_times_L(*_spectra(X, columns, (r, s, *n1)), shape)
    return product.reshape(r, -1).T.conj()
