"""Weights that depend on the fit: which samples are outliers, and how noisy each channel is."""

import dataclasses
import itertools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._core.compilation import program
from .._core.linalg import einsum, epsilon, is_double, norm, tiny
from .models.base import Model, Sources
from .samples import Inputs, by_channel
from .search.moves import reordered
from .stage import Outcome

# A complex residual is an outlier beyond this multiple of the median modulus. Derived: complex
# normal noise passes k times its median with probability 2^(−k²), which is once in 65,536 samples.
OUTLIER = 4.0
# The same for real data. Derived: it gives real normal noise about the same probability.
REAL_OUTLIER = 6.4
# A residual is never an outlier below this multiple of √eps times the largest sample. Chosen by
# judgement.
LEAST_OUTLIER = 10
# The radius, in samples, of the running median that finds gross spikes in 1-D. Chosen by judgement.
MEDIAN_RADIUS_1D = 5
# The same along each axis in 2-D. Chosen by judgement.
MEDIAN_RADIUS_2D = 1
# The channels' levels have converged once none changes by this share, in double precision. Chosen
# by judgement.
LEVEL_TOLERANCE_DOUBLE = 1e-6
# The same in single precision. Chosen by judgement.
LEVEL_TOLERANCE_SINGLE = 1e-3
# If a channel's level changes by this number of nepers, the next pass searches afresh. Chosen by
# judgement.
LARGE_LEVEL_CHANGE = 0.2
# A channel is exact if its cost is under this number of machine epsilons of its share of the
# energy. Chosen by judgement.
EXACT_CHANNEL = 1e4


def observed(model: Model, inputs: Inputs) -> Bool[Array, "*grid"]:
    """The mask of the observed samples, even if the inputs have none."""
    return jnp.ones(model.shape, bool) if inputs.mask is None else inputs.mask


def fitted(model: Model, inputs: Inputs, outcome: Outcome) -> Complex[Array, "c *grid"]:
    """The fitted sources plus the fitted background at every sample, in the user's units."""
    summary = outcome.summary
    unpadded = summary.X[(..., *map(slice, model.shape))]
    signal = model.measure(unpadded)
    if inputs.background is None or summary.background is None:
        return signal
    return signal + einsum("...q,cq->c...", inputs.background, summary.background)


def _relative_size(model: Model, inputs: Inputs, values: Array) -> Float[Array, "c *grid"]:
    """The modulus of each value over its sample's relative noise level, and 0 if it is missing."""
    mask = observed(model, inputs)
    noise = jnp.asarray(inputs.noise)
    sizes = jnp.abs(jnp.where(mask, values.reshape(-1, *model.shape), 0))
    if noise.ndim == 0:
        return sizes
    return sizes / jnp.where(mask & (noise > 0), noise, 1)


def _median(values: Float[Array, "c *grid"], mask: Bool[Array, "*grid"]) -> Float[Array, " c"]:
    """The median of each channel over the samples in `mask`."""
    ordered = jnp.sort(jnp.where(mask, values, jnp.inf).reshape(len(values), -1))
    return ordered[:, mask.sum() // 2]


def _running_median(values: Float[Array, "c *grid"]) -> Float[Array, "c *grid"]:
    """The median of a small window around each sample, with the record reflected at its ends."""
    shape = values.shape[1:]
    radius = MEDIAN_RADIUS_1D if len(shape) == 1 else MEDIAN_RADIUS_2D
    padded = jnp.pad(values, [(0, 0)] + [(radius, radius)] * len(shape), "reflect")
    corners = itertools.product(range(2 * radius + 1), repeat=len(shape))
    shifted = [
        padded[(..., *(slice(k, k + n) for k, n in zip(corner, shape, strict=True)))]
        for corner in corners
    ]
    return jnp.sort(jnp.stack(shifted, -1))[..., len(shifted) // 2]


def _outlier_factor(y: Array) -> Array:
    """The multiple of the median beyond which a sample is an outlier, for real or complex y."""
    return jnp.where((y.imag == 0).all(), REAL_OUTLIER, OUTLIER)


@dataclasses.dataclass(frozen=True)
class Reweighting:
    """Iterative reweighting: each pass fits the sources, and takes new weights from the residual.

    Attributes:
        robust: whether to mask the samples that are outliers.
        channels: whether to estimate a noise level for each channel.
        passes: the most fits.
    """

    robust: bool
    channels: bool
    passes: int = 10

    @program(0)
    def begin(self, model: Model, given: Inputs) -> Inputs:
        """The inputs of the first pass, whose weights come from the data alone."""
        mask = observed(model, given)
        size = _relative_size(model, given, given.y)
        if self.robust:
            # A spike that dwarfs the signal would wreck the first fit, so it is masked at once.
            usual = jnp.maximum(_running_median(size), by_channel(_median(size, mask), size))
            is_spike = size > _outlier_factor(jnp.where(mask, given.y, 0)) * usual
            mask &= ~(is_spike & jnp.isfinite(size) & (usual > 0)).any(0)
        levels = given.channel_noise
        if self.channels:
            levels = jnp.where(mask, size, 0).reshape(len(size), -1).mean(1)
            levels = jnp.where(jnp.isfinite(levels) & (levels > 0), levels, 1)
        return given._replace(mask=mask, channel_noise=levels)

    @program(0)
    def update(
        self, model: Model, given: Inputs, current: Inputs, outcome: Outcome
    ) -> tuple[Inputs, Sources, Bool[Array, ""]]:
        """Take new weights from the residual of a pass.

        Args:
            model: the model that is fitted.
            given: the user's inputs.
            current: the inputs of the pass that has just ended.
            outcome: that pass's outcome.

        Returns:
            The next pass's inputs, the sources that it starts from, and whether it is needed. After
            a large change of the weights there are no such sources, so that it searches afresh.
        """
        seen = observed(model, given)
        mask = observed(model, current)
        levels = current.channel_noise
        y = given.y.reshape(-1, *model.shape)
        c = len(y)
        residual = _relative_size(model, given, y - fitted(model, given, outcome))
        signal = jnp.where(mask, _relative_size(model, given, y), 0)
        has_changed = has_changed_much = jnp.array(False)

        if self.robust:
            rounding = LEAST_OUTLIER * epsilon(residual) ** 0.5 * signal.reshape(c, -1).max(1)
            limit = _outlier_factor(jnp.where(seen, y, 0)) * _median(residual, seen)
            limit = jnp.maximum(limit, rounding)
            new_mask = seen & ~(residual > by_channel(limit, residual)).any(0)
            has_changed = has_changed_much = (new_mask != mask).any()
            mask = new_mask

        if self.channels:
            assert levels is not None
            divisor = by_channel(levels, residual)
            ratio = level_ratios(jnp.where(mask, residual, 0) / divisor, signal / divisor)
            has_changed |= have_levels_changed(ratio)
            has_changed_much |= (jnp.abs(jnp.log(ratio)) > LARGE_LEVEL_CHANGE).any()
            levels = levels * ratio

        sources = reordered(outcome.sources, jnp.argsort(~outcome.sources.active))
        sources = sources._replace(active=sources.active & ~has_changed_much)
        # `summarise` marks a fit that is not usable by a residual of 1 and no noise.
        is_usable = (outcome.summary.residual != 1) | (outcome.summary.noise_std > 0).any()
        return given._replace(mask=mask, channel_noise=levels), sources, is_usable & has_changed


def level_ratios(residual: Float[Array, "c *grid"], signal: Float[Array, "c *grid"]) -> Array:
    """The factors on the channels' noise levels that would give them all the same weighted cost.

    The arguments are the moduli of the residual and of the data, both with the present weights.
    """
    c = len(residual)
    cost = (residual**2).reshape(c, -1).sum(1) + channel_floor(norm(signal) ** 2, c)
    has_signal = (signal > 0).reshape(c, -1).any(1)
    return jnp.where(has_signal, jnp.sqrt(cost / jnp.mean(cost, where=has_signal)), 1)


def have_levels_changed(ratios: Float[Array, " c"]) -> Bool[Array, ""]:
    """Whether these factors on the channels' levels call for another pass."""
    tolerance = LEVEL_TOLERANCE_DOUBLE if is_double(ratios) else LEVEL_TOLERANCE_SINGLE
    return (jnp.abs(ratios - 1) > tolerance).any()


def channel_floor(energy: Array, channels: int) -> Array:
    """The cost below which a channel is exact and gains no more weight. `energy` is that of all."""
    return EXACT_CHANNEL * epsilon(energy) * energy / channels + tiny(energy)
