"""The data as every fit holds them: weighted, clear of the background, and of norm 1."""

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


class Inputs(NamedTuple):
    """A measurement in the user's units. Noise is `noise[j]·channel_noise[c]`."""

    y: Complex[Array, "*grid"] | Complex[Array, "c *grid"]
    mask: Bool[Array, "*grid"] | None = None
    noise: Float[ArrayLike, ""] | Float[Array, "*grid"] = 1.0
    noise_known: Bool[ArrayLike, ""] = False  # if not, the levels are only relative
    channel_noise: Float[Array, " c"] | None = None
    background: Complex[Array, "*grid q"] | None = None
    range_db: Float[ArrayLike, ""] = DEFAULT_RANGE_DB


@jax.tree_util.register_static
class Extent(int):
    """The most bins along any axis."""


class Samples(NamedTuple):
    y: Complex[Array, "c *grid"]
    weights: Float[Array, "*grid"]  # at most 1, and 0 where a sample is missing
    unit: Float[Array, " c"]  # y·unit/weights is the user's
    background: Complex[Array, "q *grid"] | None  # orthonormal, with the weights
    background_to_user: Complex[Array, "q q"] | None
    observed: Float[Array, ""]  # in each channel, less the background's unknowns
    channels: Float[Array, ""]  # those that are not all zero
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
        """The relative residual left by rounding τ, and by the arithmetic."""
        return epsilon(self.y) * (self.extent + 16)

    @property
    def exact(self) -> float:
        """The relative residual up to which a fit counts as exact."""
        return max(4 * self.rounding, min(epsilon(self.y) ** 0.5, 1e-4))

    def background_part(self, signals: Complex[Array, "c *grid"]) -> Complex[Array, "c q"]:
        assert self.background is not None
        return einsum("q...,c...->cq", self.background.conj(), signals)

    def without_background(self, signals: Complex[Array, "c *grid"]) -> Complex[Array, "c *grid"]:
        if self.background is None:
            return signals
        return signals - einsum("cq,q...->c...", self.background_part(signals), self.background)

    def misfit(self, signal: Complex[Array, "c *grid"]) -> Complex[Array, "c *grid"]:
        # Part by part, so that XLA never interleaves them.
        real, imag = signal.real * self.weights, signal.imag * self.weights
        return lax.complex(self.y.real - real, self.y.imag - imag)

    def residual(self, signal: Complex[Array, "c *grid"]) -> Complex[Array, "c *grid"]:
        """What an unweighted signal and the best background leave."""
        return self.without_background(self.misfit(signal))


def by_channel(values: Float[Array, " c"], like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _weights(noise: Array, mask: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """Each sample's weight, the noise level at weight 1, and whether the levels are valid."""
    if not noise.ndim:
        return mask.astype(noise.dtype), noise, jnp.isfinite(noise) & (noise >= 0)
    least = lax.stop_gradient(jnp.where(mask, noise, jnp.inf).min())
    exact = jnp.where(mask, noise == 0, True).all()
    valid = exact | jnp.where(mask, jnp.isfinite(noise) & (noise > 0), True).all()
    weights = jnp.where(exact, 1, least / jnp.where(mask & ~exact, noise, 1))
    return jnp.where(mask, weights, 0), least, valid


def prepare(inputs: Inputs, shape: Shape, period: Shape = ()) -> Samples:
    """Change to working units, and report in `result` any input that cannot be solved."""
    y = inputs.y.reshape(-1, *shape)
    real = y.real.dtype
    mask = jnp.ones(shape, bool) if inputs.mask is None else inputs.mask
    weights, level, valid = _weights(jnp.asarray(inputs.noise, real), mask)
    y = scale(jnp.where(mask, y, 0), weights)
    unit, channels = jnp.ones(len(y), real), jnp.ones((), real)
    if inputs.channel_noise is not None:
        unit = inputs.channel_noise.astype(real)
        exact = (unit == 0).all()
        valid &= exact | (jnp.isfinite(unit) & (unit > 0)).all()
        unit, level = jnp.where(exact, 1, unit), jnp.where(exact, 0, level)
        y = scale(y, by_channel(1 / unit, y))
        channels = (y != 0).reshape(len(y), -1).any(1).sum(dtype=real)

    largest = peak(y)
    size = lax.stop_gradient(largest * norm(scale(y, 1 / jnp.where(largest > 0, largest, 1))))
    finite, independent = jnp.isfinite(size), jnp.array(True)
    size = jnp.where(largest > 0, size, 1)
    observed, Q, to_user = mask.sum(dtype=real), None, None
    if inputs.background is not None:
        Q = scale(jnp.where(mask, jnp.moveaxis(inputs.background, -1, 0), 0), weights)
        finite &= jnp.isfinite(Q).all()
        Q, _, to_user, independent = orthonormalise(Q.reshape(len(Q), -1))
        Q, observed = Q.reshape(-1, *shape), observed - len(Q)
    result = first_that_holds(
        (~valid, Result.invalid_noise),
        (~finite, Result.nonfinite_input),
        (largest == 0, Result.zero_data),
        (~independent, Result.rank_deficient_basis),
        otherwise=Result.converged,
    )
    noise = (level / size) ** 2, jnp.asarray(inputs.noise_known), inputs.range_db
    y, extent = scale(y, 1 / size), Extent(max(shape + period))
    return Samples(y, weights, unit * size, Q, to_user, observed, channels, *noise, result, extent)
