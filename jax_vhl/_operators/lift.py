"""Products with the vectorised Hankel lift H(X), by FFT, on grids of any dimension."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from .._core.checks import Shape, block_shapes, check_shape
from .._core.linalg import gram, mix, scale, sum_over
from .fourier import fast_shape, fft, ifft


class Factors(NamedTuple):
    """L and V = conj(R), a column a row and the grid last. Then L·Rᴴ lifts a plain convolution."""

    L: Complex[Array, "r s *n1"]
    V: Complex[Array, "r *n2"]

    @property
    def shape(self) -> Shape:
        return tuple(a + b - 1 for a, b in zip(self.L.shape[2:], self.V.shape[1:], strict=True))

    def grams(self) -> tuple[Complex[Array, "r r"], Complex[Array, "r r"]]:
        """LᴴL and RᴴR."""
        return gram(self.L), gram(self.V).conj()

    def times(self, P: Complex[Array, "r r"], Q: Complex[Array, "r r"]) -> "Factors":
        """The factors L·P and R·Q."""
        return Factors(mix(self.L, P), mix(self.V, Q.conj()))

    def spectra(self) -> "Factors":
        size = fast_shape(self.shape)
        return Factors(fft(self.L, size), fft(self.V, size))


def to_factors(M: Complex[Array, "rows r"], shape: Shape, s: int) -> Factors:
    n1, n2 = block_shapes(shape)
    top, bottom = s * math.prod(n1), math.prod(n2)
    if M.ndim != 2 or len(M) != top + bottom:
        raise ValueError(
            f"M must have shape (s·n1 + n2, r) = ({top + bottom}, r) for n = "
            f"{' x '.join(map(str, shape))} and s = {s}, not {M.shape}."
        )
    r = M.shape[1]
    L = M[:top].reshape(-1, s, r).transpose(2, 1, 0).reshape(r, s, *n1)
    return Factors(L, M[top:].T.conj().reshape(r, *n2))


def to_matrix(factors: Factors) -> Complex[Array, "rows r"]:
    r, s = factors.L.shape[:2]
    L = factors.L.reshape(r, s, -1).transpose(2, 1, 0).reshape(-1, r)
    return jnp.concatenate([L, factors.V.reshape(r, -1).T.conj()])


def hankel_weights(n: int | Shape, dtype: DTypeLike = float) -> Float[Array, "*grid"]:
    """How often each column of X appears in the lift: the diagonal of the paper's D².

    Args:
        n: the number of samples, or (n_a, n_b) in 2-D. It is also the shape of the result.
        dtype: the type of the result.
    """
    shape = check_shape(n)
    counts = [
        jnp.minimum(jnp.minimum(jnp.arange(1, size + 1), size - jnp.arange(size)), rows)
        for size, rows in zip(shape, block_shapes(shape)[0], strict=True)
    ]
    return functools.reduce(jnp.outer, counts).astype(dtype)


@jax.custom_jvp
def _sum_columns(array: Array) -> Array:
    return sum_over(array)


# Transposed, a plain sum is a broadcast that fuses; `sum_over` would become a stack of copies.
_sum_columns.defjvps(lambda tangent, _, __: tangent.sum(0))


def convolve(L_spectra: Array, V_spectra: Array) -> Complex[Array, "s *size"]:
    """The spectrum of H*(L·Rᴴ)."""
    return _sum_columns(L_spectra * V_spectra[:, None])


def average_antidiagonals(spectrum: Array, shape: Shape) -> Complex[Array, "s *grid"]:
    """H†, from the spectrum of H*."""
    return scale(ifft(spectrum, shape), 1 / hankel_weights(shape, spectrum.real.dtype))


def unlift(factors: Factors) -> Complex[Array, "s *grid"]:
    """H†(L·Rᴴ)."""
    return average_antidiagonals(convolve(*factors.spectra()), factors.shape)


def lift_times_R(X_spectrum: Array, V_spectra: Array, shape: Shape) -> Complex[Array, "r s *n1"]:
    """H(X)·R."""
    return ifft(X_spectrum[None] * V_spectra.conj()[:, None], block_shapes(shape)[0])


def lift_adjoint_times_L(
    X_spectrum: Array, L_spectra: Array, shape: Shape
) -> Complex[Array, "r *n2"]:
    """conj(H(X)ᴴ·L), which has the layout of V."""
    return ifft(sum_over(X_spectrum[None] * L_spectra.conj(), 1), block_shapes(shape)[1])
