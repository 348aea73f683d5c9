"""The data in working units: weighted by the noise levels, and scaled to norm 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._core.chance import DEFAULT_RANGE_DB
from .._core.checks import Shape
from .._core.linalg import einsum, epsilon, norm, scale
from .._core.results import Result, first_that_holds
from .._operators.measurement import orthonormalise, peak

# The rounding error of a rendered signal, in machine epsilons, apart from that of its phases.
# Chosen by judgement.
ARITHMETIC_ROUNDING = 16
# A fit is exact if its relative residual is within this multiple of the rounding error. Chosen by
# judgement.
EXACT_ROUNDING_MULTIPLE = 4
# A fit is also exact if its relative residual is below both √eps and this. Chosen by judgement.
EXACT_RESIDUAL = 1e-4
# The least degrees of freedom by which a cost is divided. Derived: they are counted in complex
# numbers, so this is one real number.
LEAST_DOF = 0.5


class Inputs(NamedTuple):
    """A measurement in the user's units.

    Attributes:
        y: the samples, with a leading axis if there are channels.
        mask: True at the observed samples. None means that all are observed.
        noise: the noise's standard deviation, for all samples or for each.
        noise_known: whether the noise levels are absolute. If not, only their ratios are used.
        channel_noise: a factor for each channel. Sample j of channel c has the noise level
            `noise[j]·channel_noise[c]`.
        background: functions, one in each column, that are fitted beside the sources.
        range_db: how far below the strongest source's energy, in dB, a source still counts.
    """

    y: Complex[Array, "*grid"] | Complex[Array, "c *grid"]
    mask: Bool[Array, "*grid"] | None = None
    noise: Float[ArrayLike, ""] | Float[Array, "*grid"] = 1.0
    noise_known: Bool[ArrayLike, ""] = False
    channel_noise: Float[Array, " c"] | None = None
    background: Complex[Array, "*grid q"] | None = None
    range_db: Float[ArrayLike, ""] = DEFAULT_RANGE_DB


@jax.tree_util.register_static
class Extent(int):
    """The largest number of bins along any axis. It is static under JAX's transformations."""


class Samples(NamedTuple):
    """The data after `prepare`, in which the noise has one variance at every observed sample.

    Attributes:
        y: the weighted samples, of norm 1. The user's are `y·unit/weights`.
        weights: inversely proportional to the noise level, at most 1, and 0 at missing samples.
        unit: the factor that takes each channel back to the user's units.
        background: an orthonormal basis of the weighted background functions.
        background_to_user: maps coefficients in that basis to those of the user's functions.
        observed: the observed samples in one channel, less the background's unknowns.
        channels: the number of channels that are not all zero.
        noise_variance: that of one sample of y. It has a meaning only if `noise_known`.
        noise_known: whether the user gave the noise level.
        range_db: as in `Inputs`.
        result: why the input cannot be solved, or `converged`.
        extent: the largest number of bins along any axis.
    """

    y: Complex[Array, "c *grid"]
    weights: Float[Array, "*grid"]
    unit: Float[Array, " c"]
    background: Complex[Array, "q *grid"] | None
    background_to_user: Complex[Array, "q q"] | None
    observed: Float[Array, ""]
    channels: Float[Array, ""]
    noise_variance: Float[Array, ""]
    noise_known: Bool[Array, ""]
    range_db: Float[ArrayLike, ""]
    result: Result
    extent: Extent

    @property
    def shape(self) -> Shape:
        return self.y.shape[1:]

    @property
    def rounding(self) -> float:
        """The relative residual that rounding alone leaves.

        An error of eps in τ turns the phase of sample j by about j·eps, so it grows with the
        length of the record.
        """
        return epsilon(self.y) * (self.extent + ARITHMETIC_ROUNDING)

    @property
    def exact_cost(self) -> float:
        """The cost up to which a fit counts as exact."""
        negligible = min(epsilon(self.y) ** 0.5, EXACT_RESIDUAL)
        return max(EXACT_ROUNDING_MULTIPLE * self.rounding, negligible) ** 2

    def background_part(self, signals: Complex[Array, "c *grid"]) -> Complex[Array, "c q"]:
        """The coefficients of weighted signals in the orthonormal basis of the background."""
        assert self.background is not None
        return einsum("q...,c...->cq", self.background.conj(), signals)

    def without_background(self, signals: Complex[Array, "c *grid"]) -> Complex[Array, "c *grid"]:
        """Project weighted signals onto the orthogonal complement of the background."""
        if self.background is None:
            return signals
        return signals - einsum("cq,q...->c...", self.background_part(signals), self.background)

    def minus(self, signal: Complex[Array, "c *grid"]) -> Complex[Array, "c *grid"]:
        """y − weights·signal, for an unweighted signal."""
        # The real and imaginary parts are kept apart, so that XLA never interleaves them.
        real, imag = signal.real * self.weights, signal.imag * self.weights
        return lax.complex(self.y.real - real, self.y.imag - imag)

    def residual(self, signal: Complex[Array, "c *grid"]) -> Complex[Array, "c *grid"]:
        """What is left of y after an unweighted signal and the best background are subtracted."""
        return self.without_background(self.minus(signal))


def by_channel(values: Float[Array, " c"], like: Array) -> Array:
    """Reshape one value for each channel so that it broadcasts against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def sample_weights(noise: Array, mask: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """Return each sample's weight, the noise level at weight 1, and whether the levels are valid.

    Levels are valid if all are finite and positive, or if all are zero, which means exact data.
    """
    if noise.ndim == 0:
        return mask.astype(noise.dtype), noise, jnp.isfinite(noise) & (noise >= 0)
    least = lax.stop_gradient(jnp.where(mask, noise, jnp.inf).min())
    is_exact = jnp.where(mask, noise == 0, True).all()
    is_valid = is_exact | jnp.where(mask, jnp.isfinite(noise) & (noise > 0), True).all()
    weights = jnp.where(is_exact, 1, least / jnp.where(mask & ~is_exact, noise, 1))
    return jnp.where(mask, weights, 0), least, is_valid


def mean_relative_variance(weights: Float[Array, "*grid"]) -> Float[Array, ""]:
    """The observed samples' mean noise variance, over that of a sample with weight 1."""
    seen = weights > 0
    relative_variance = jnp.where(seen, jnp.where(seen, weights, 1) ** -2, 0)
    return relative_variance.sum() / jnp.maximum(seen.sum(), 1)


def prepare(inputs: Inputs, shape: Shape, period: Shape = ()) -> Samples:
    """Change to working units, and report in `result` any input that cannot be solved.

    Args:
        inputs: the measurement.
        shape: that of one channel's samples.
        period: the bins along each axis of τ, if those differ from `shape`.
    """
    y = inputs.y.reshape(-1, *shape)
    real = y.real.dtype
    mask = jnp.ones(shape, bool) if inputs.mask is None else inputs.mask
    weights, noise_level, is_valid = sample_weights(jnp.asarray(inputs.noise, real), mask)
    y = scale(jnp.where(mask, y, 0), weights)

    unit = jnp.ones(len(y), real)
    channels = jnp.ones((), real)
    if inputs.channel_noise is not None:
        unit = inputs.channel_noise.astype(real)
        is_exact = (unit == 0).all()
        is_valid &= is_exact | (jnp.isfinite(unit) & (unit > 0)).all()
        unit = jnp.where(is_exact, 1, unit)
        noise_level = jnp.where(is_exact, 0, noise_level)
        y = scale(y, by_channel(1 / unit, y))
        channels = (y != 0).reshape(len(y), -1).any(1).sum(dtype=real)

    # Dividing by the largest sample first keeps the squares in the norm from overflowing.
    largest = peak(y)
    y_norm = lax.stop_gradient(largest * norm(scale(y, 1 / jnp.where(largest > 0, largest, 1))))
    is_finite = jnp.isfinite(y_norm)
    y_norm = jnp.where(largest > 0, y_norm, 1)

    observed = mask.sum(dtype=real)
    background = None
    background_to_user = None
    is_independent = jnp.array(True)
    if inputs.background is not None:
        rows = scale(jnp.where(mask, jnp.moveaxis(inputs.background, -1, 0), 0), weights)
        is_finite &= jnp.isfinite(rows).all()
        rows, _, background_to_user, is_independent = orthonormalise(rows.reshape(len(rows), -1))
        background = rows.reshape(-1, *shape)
        observed -= len(rows)

    result = first_that_holds(
        (~is_valid, Result.invalid_noise),
        (~is_finite, Result.nonfinite_input),
        (largest == 0, Result.zero_data),
        (~is_independent, Result.rank_deficient_basis),
        otherwise=Result.converged,
    )
    return Samples(
        y=scale(y, 1 / y_norm),
        weights=weights,
        unit=unit * y_norm,
        background=background,
        background_to_user=background_to_user,
        observed=observed,
        channels=channels,
        noise_variance=(noise_level / y_norm) ** 2,
        noise_known=jnp.asarray(inputs.noise_known),
        range_db=inputs.range_db,
        result=result,
        extent=Extent(max(shape + period)),
    )
