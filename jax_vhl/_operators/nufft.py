"""Sums of many undamped exponentials in O(n log n + r), by non-uniform FFT.

Sources are spread onto a grid of twice the size by the exponential of a semicircle (Barnett,
Magland and af Klinteberg, 2019). The kernel is wide enough to be exact to rounding.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._core.checks import Shape
from .._core.linalg import is_double, scale
from .fourier import fast_shape, fft

SHARPNESS = 2.3


def _kernel_width(like: Array) -> int:
    return 14 if is_double(like) else 8


@functools.lru_cache(maxsize=16)
def _correction(n: int, size: int, width: int) -> np.ndarray:
    """One over the kernel's transform, at frequencies −n/2 to n/2."""
    z, weights = np.polynomial.legendre.leggauss(4 * width)
    kernel = weights * np.exp(SHARPNESS * width * (np.sqrt(1 - z * z) - 1)) * width / 2
    angle = np.pi * width * (np.arange(n) - n // 2) / size
    return np.reciprocal(sum(k * np.cos(angle * x) for k, x in zip(kernel, z, strict=True)))


def _corrected(values: Array, shape: Shape, size: Shape) -> Array:
    width, real = _kernel_width(values), values.real.dtype
    factors = np.ix_(*(_correction(n, m, width) for n, m in zip(shape, size, strict=True)))
    return scale(values, math.prod(jnp.asarray(factor, real) for factor in factors))


def _footprints(
    tau: Float[Array, "r dims"], shape: Shape, size: Shape
) -> tuple[Int[Array, "r cells"], Complex[Array, "r cells"]]:
    """The grid cells that each source touches, and its weight in each."""
    width, r = _kernel_width(tau), len(tau)
    index, weight = jnp.zeros((r, 1), jnp.int32), jnp.ones((r, 1), tau.dtype) + 0j
    for axis, (n, m) in enumerate(zip(shape, size, strict=True)):
        place = tau[:, axis, None] * m
        cell = jnp.ceil(lax.stop_gradient(place) - width / 2) + jnp.arange(width, dtype=tau.dtype)
        inside = jnp.maximum(1 - ((cell - place) * (2 / width)) ** 2, 1e-6)
        # The phase moves the samples to −n/2 … n/2, where the kernel's transform is large.
        turns = (place - cell) * (n // 2 / m)
        kernel = jnp.exp(
            lax.complex(SHARPNESS * width * (jnp.sqrt(inside) - 1), -2 * np.pi * turns)
        )
        index = (index[:, :, None] * m + (cell.astype(jnp.int32) % m)[:, None]).reshape(r, -1)
        weight = (weight[:, :, None] * kernel[:, None]).reshape(r, -1)
    return index, weight


def spread_sum(
    coefficients: Complex[Array, "r m"], tau: Float[Array, "r dims"], shape: Shape
) -> Complex[Array, "m *grid"]:
    """Σ_k coefficients[k]·exp(−2πi·τ_k·j)."""
    size, m = fast_shape(shape, 2), coefficients.shape[1]
    index, weight = _footprints(tau, shape, size)
    grid = jnp.zeros((math.prod(size), m), coefficients.dtype)
    grid = grid.at[index].add(weight[..., None] * coefficients[:, None], mode="promise_in_bounds")
    spectrum = fft(grid.T.reshape(m, *size), size)
    return _corrected(spectrum[(..., *map(slice, shape))], shape, size)


def sample_sum(
    signals: Complex[Array, "m *grid"], tau: Float[Array, "r dims"]
) -> Complex[Array, "r m"]:
    """Σ_j signals[j]·exp(−2πi·τ_k·j): the transpose of `spread_sum`."""
    shape = signals.shape[1:]
    size = fast_shape(shape, 2)
    index, weight = _footprints(tau, shape, size)
    spectrum = fft(_corrected(signals, shape, size), size).reshape(len(signals), -1)
    return (spectrum[:, index] * weight).sum(-1).T
