"""The data as the direct fit holds them, and what counts as noise in them."""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.linalg import abs2, epsilon, matmul, sum_over, to_real
from .._core.results import Result
from .._operators.exponentials import Folding
from .._operators.fourier import fast_shape, fft
from .._operators.measurement import Whitened, whiten

# The chance that noise alone passes for a source.
FALSE_ALARM = 1e-3


class Samples(NamedTuple):
    data: Whitened
    products: Float[Array, "ss rows columns"]  # Re + Im of conj(basis[l])·basis[m], folded
    measurement: Float[Array, "2 2s rows columns"]  # A on real and imaginary parts, folded
    y_parts: Float[Array, "2 rows columns"]
    noise_variance: Float[Array, ""]  # in working units; NaN if it is to be estimated

    @property
    def folding(self) -> Folding:
        return Folding.of(self.data.y.shape)

    @property
    def rounding(self) -> float:
        """The relative residual left by rounding τ, and by the arithmetic."""
        return epsilon(self.data.y) * (max(self.data.y.shape) + 16)

    @property
    def exact(self) -> float:
        """The relative residual up to which a fit counts as exact."""
        return max(4 * self.rounding, min(epsilon(self.data.y) ** 0.5, 1e-4))

    def variance(self, cost: Array, freedom: Array) -> Float[Array, ""]:
        """The noise variance of a sample: as given, or from the residual."""
        estimated = cost / jnp.maximum(freedom, 0.5)
        return jnp.where(jnp.isnan(self.noise_variance), estimated, self.noise_variance)

    def resolvable_variance(self, cost: Array, freedom: Array) -> Float[Array, ""]:
        """As `variance`, but never below rounding, which may all sit in one direction."""
        return jnp.maximum(self.variance(cost, freedom), self.rounding**2)

    def allowed_cost(self, freedom: Array) -> Float[Array, ""]:
        """The most that the given noise leaves behind, bar a chance of 3e-5; NaN if not given."""
        return self.noise_variance * gamma_quantile(jnp.maximum(freedom, 1), 4.0) + self.exact**2

    def detection_level(self, freedom: Array) -> Float[Array, ""]:
        """The energy, in noise variances, that the best of all locations draws from pure noise."""
        s, places = len(self.data.basis), 2**self.data.y.ndim * self.data.y.size
        level = gamma_quantile(s, -NormalDist().inv_cdf(FALSE_ALARM / places))
        # An estimated variance is itself uncertain, which fattens the tail to that of an F law.
        freedom = jnp.maximum(freedom, 0.5)
        widened = freedom * jnp.expm1(jnp.minimum(level / (freedom + s - 1), 40))
        return jnp.where(jnp.isnan(self.noise_variance), widened, level)


def gamma_quantile(shape: Array | float, z: float) -> Array:
    """Wilson and Hilferty's quantile, at z normal deviations, of a sum of unit exponentials."""
    return shape * (1 - 1 / (9 * shape) + z / (3 * shape**0.5)) ** 3


def prepare(y: Array, B: Array, mask: Array | None, noise_std: ArrayLike | None) -> Samples:
    data = whiten(y, B, mask)
    folding = Folding.of(y.shape)
    basis, y_parts = folding.fold(data.basis), folding.fold(to_real(data.y))
    real, imag = basis.real, basis.imag
    measurement = jnp.stack([real, -imag, imag, real]).reshape(2, -1, *basis.shape[1:])
    products = basis.conj()[:, None] * basis[None]
    products = (products.real + products.imag).reshape(-1, *basis.shape[1:])
    if noise_std is None:
        return Samples(data, products, measurement, y_parts, jnp.full((), jnp.nan, products.dtype))
    noise_std = jnp.asarray(noise_std, products.dtype)
    valid = jnp.isfinite(noise_std) & (noise_std >= 0)
    data = data._replace(result=Result.where(valid, data.result, Result.invalid_noise))
    return Samples(data, products, measurement, y_parts, (noise_std / data.y_norm) ** 2)


def may_hide_rivals(data: Whitened) -> Bool[Array, ""]:
    """Whether the basis and the mask could let a source pass for one somewhere else.

    A smooth basis can mimic a small shift. An exact alias needs the rows of the basis to fall into
    orthogonal classes on periodic sets of samples, which shows in the spectrum of one class.
    """
    s, shape = len(data.basis), data.y.shape
    basis = data.basis.reshape(s, -1)
    anchor = basis[:, jnp.argmax(sum_over(abs2(basis)))]
    kinship = abs2(sum_over(basis * anchor.conj()[:, None]))
    size = fast_shape(shape, 2)
    spectrum = abs2(fft(kinship.reshape(shape).astype(basis.dtype), size))
    bins = np.meshgrid(
        *(np.abs(np.fft.fftfreq(m, 1 / n)) >= 1 for m, n in zip(size, shape, strict=True)),
        indexing="ij",
        sparse=True,
    )
    periodic = jnp.where(functools.reduce(jnp.logical_or, bins), spectrum, 0).max()
    periodic = periodic > 0.6 ** len(shape) * spectrum.reshape(-1)[0]
    if s == 1:
        return periodic
    stride = max(1, math.prod(shape) // 256)
    here, there = basis[:, :-1:stride], basis[:, 1::stride]
    paired = jnp.sum(jnp.sqrt(sum_over(abs2(here)) * sum_over(abs2(there)))) / s
    smooth_dimensions = jnp.sum(abs2(matmul(here.conj(), there.T))) / paired**2
    # One alone, such as a constant column, mimics no shift. NaN means that no neighbours are left.
    return periodic | ~(smooth_dimensions < max(1.3, 0.4 * s))
