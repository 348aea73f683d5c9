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

# A complex normal residual passes this many times its median size once in 2^16 samples; a real one
# passes the second.
OUTLIER, REAL_OUTLIER = 4.0, 6.4


def observed(model: Model, inputs: Inputs) -> Bool[Array, "*grid"]:
    return jnp.ones(model.shape, bool) if inputs.mask is None else inputs.mask


def fitted(model: Model, inputs: Inputs, outcome: Outcome) -> Complex[Array, "c *grid"]:
    """The sources and the background at every sample, observed or not."""
    summary = outcome.summary
    signal = model.measure(summary.X[(..., *map(slice, model.shape))])
    if inputs.background is None or summary.background is None:
        return signal
    return signal + einsum("...q,cq->c...", inputs.background, summary.background)


def _scaled(model: Model, inputs: Inputs, values: Array) -> Float[Array, "c *grid"]:
    """The size of each value over its sample's relative noise level; 0 where it is missing."""
    mask, noise = observed(model, inputs), jnp.asarray(inputs.noise)
    values = jnp.abs(jnp.where(mask, values.reshape(-1, *model.shape), 0))
    return values / jnp.where(mask & (noise > 0), noise, 1) if noise.ndim else values


def _median(values: Float[Array, "c *grid"], mask: Bool[Array, "*grid"]) -> Float[Array, " c"]:
    ordered = jnp.sort(jnp.where(mask, values, jnp.inf).reshape(len(values), -1))
    return ordered[:, mask.sum() // 2]


def _running_median(values: Float[Array, "c *grid"]) -> Float[Array, "c *grid"]:
    shape, radius = values.shape[1:], 5 if values.ndim == 2 else 1
    padded = jnp.pad(values, [(0, 0)] + [(radius, radius)] * len(shape), "reflect")
    corners = itertools.product(range(2 * radius + 1), repeat=len(shape))
    windows = [
        padded[(..., *(slice(k, k + n) for k, n in zip(corner, shape, strict=True)))]
        for corner in corners
    ]
    return jnp.sort(jnp.stack(windows, -1))[..., len(windows) // 2]


@dataclasses.dataclass(frozen=True)
class Reweighting:
    """Masks outliers if `robust`, and weighs each channel by its own residual if `channels`."""

    robust: bool
    channels: bool
    passes: int = 10

    def _factor(self, values: Array) -> Array:
        return jnp.where((values.imag == 0).all(), REAL_OUTLIER, OUTLIER)

    @program(0)
    def begin(self, model: Model, given: Inputs) -> Inputs:
        mask, size = observed(model, given), _scaled(model, given, given.y)
        if self.robust:
            # A spike that dwarfs the signal would wreck the first fit, so those go at once.
            usual = jnp.maximum(_running_median(size), by_channel(_median(size, mask), size))
            spikes = size > self._factor(jnp.where(mask, given.y, 0)) * usual
            mask &= ~(spikes & jnp.isfinite(size) & (usual > 0)).any(0)
        levels = given.channel_noise
        if self.channels:
            size = jnp.where(mask, size, 0).reshape(len(size), -1)
            levels = size.mean(1)
            levels = jnp.where(jnp.isfinite(levels) & (levels > 0), levels, 1)
        return given._replace(mask=mask, channel_noise=levels)

    @program(0)
    def update(
        self, model: Model, given: Inputs, current: Inputs, outcome: Outcome
    ) -> tuple[Inputs, Sources, Bool[Array, ""]]:
        """The next pass's inputs, the sources that it starts from, and whether it is needed."""
        seen, mask, levels = observed(model, given), observed(model, current), current.channel_noise
        y = given.y.reshape(-1, *model.shape)
        size = _scaled(model, given, y - fitted(model, given, outcome))
        signal = jnp.where(mask, _scaled(model, given, y), 0)
        changed = is_large = jnp.array(False)
        if self.robust:
            rounding = 10 * epsilon(size) ** 0.5 * signal.reshape(len(y), -1).max(1)
            limit = jnp.maximum(self._factor(jnp.where(seen, y, 0)) * _median(size, seen), rounding)
            following = seen & ~(size > by_channel(limit, size)).any(0)
            changed, mask = (following != mask).any(), following
            is_large = changed
        if self.channels:
            assert levels is not None
            cost = (jnp.where(mask, size, 0) / by_channel(levels, size)) ** 2
            floor = channel_floor(norm(signal / by_channel(levels, size)) ** 2, len(y))
            cost = cost.reshape(len(y), -1).sum(1) + floor
            is_live = (signal > 0).reshape(len(y), -1).any(1)
            ratio = jnp.where(is_live, jnp.sqrt(cost / jnp.mean(cost, where=is_live)), 1)
            changed |= (jnp.abs(ratio - 1) > (1e-6 if is_double(size) else 1e-3)).any()
            is_large |= (jnp.abs(jnp.log(ratio)) > 0.2).any()
            levels = levels * ratio
        earlier = reordered(outcome.sources, jnp.argsort(~outcome.sources.active))
        earlier = earlier._replace(active=earlier.active & ~is_large)  # Then it searches afresh.
        is_usable = (outcome.summary.residual != 1) | (outcome.summary.noise_std > 0).any()
        return given._replace(mask=mask, channel_noise=levels), earlier, is_usable & changed


def channel_floor(energy: Array, channels: int) -> Array:
    """The cost below which a channel is exact, and no longer gains weight."""
    return 1e4 * epsilon(energy) * energy / channels + tiny(energy)
