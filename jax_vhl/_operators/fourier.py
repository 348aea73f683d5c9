"""FFTs over the trailing grid axes, and arithmetic on the circle."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.checks import Shape


@functools.cache
def fast_length(n: int) -> int:
    """The least 2^a·3^b·5^c that is at least n."""
    odd_parts = (3**b * 5**c for b in range(5) for c in range(4))
    return min(odd << (-(-n // odd) - 1).bit_length() for odd in odd_parts)


def fast_shape(shape: Shape, oversampling: int = 1) -> Shape:
    return tuple(fast_length(oversampling * n) if n > 1 else 1 for n in shape)


def fft(array: Array, size: Shape) -> Array:
    """Zero-pad the trailing axes to `size` and transform them."""
    outer = array.ndim - len(size)
    padding = [(0, m - n, 0) for n, m in zip(array.shape[outer:], size, strict=True)]
    padded = lax.pad(array, jnp.zeros((), array.dtype), [(0, 0, 0)] * outer + padding)
    return lax.fft(padded, lax.FftType.FFT, size)


def ifft(spectrum: Array, shape: Shape) -> Array:
    """Invert `fft` and keep the leading `shape` samples."""
    samples = lax.fft(spectrum, lax.FftType.IFFT, spectrum.shape[spectrum.ndim - len(shape) :])
    return samples[(..., *(slice(n) for n in shape))]


def wrap(tau: Array) -> Array:
    """Into [0, 1). A tiny negative number rounds to 1 in the first step; the second mends it."""
    tau = tau - jnp.floor(tau)
    return jnp.where(tau >= 1, tau - 1, tau)


def wrapped_difference(a: Array, b: Array | float) -> Array:
    return (a - b) - jnp.round(a - b)
