"""The noise floor, against which every source is judged.

Noise belongs to the instrument. Each estimate here looks where no source is, so that sources not
yet fitted hardly raise it, and a search only ever lowers it. A level that was given is the floor.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.chance import CLEARLY, gamma_quantile
from ..._core.linalg import abs2, huge, matmul, scale, sum_over, tiny
from ..._operators.fourier import fast_length, fft, wrap, wrapped_difference
from ..fit.refinement import Fit
from ..models.base import Theta, look_up
from ..problem import Problem
from .crowds import is_spiky
from .thresholds import detection_level, peak_level, resolvable

# The floor is held in this many cells along each axis of τ, for one axis and for two.
CELLS = {1: 64, 2: 8}
# Colour is smooth. It is averaged under two triangular windows, whose radii are a share of the
# band, and at least so many bins. The narrow one may stand 12 dB above the wide one, as an AR(0.8)
# process does, and the wide one 20 dB above the level of the whole band.
WIDE, NARROW, NARROW_RISE, WIDE_RISE = (1 / 6, 24), (1 / 32, 10), 16.0, 100.0
# Powers above this many normal deviations are left out of a mean, as a source's.
TRIM = 2.5
# A Hann taper leaves this share of the samples' information about their variance.
HANN_EFFICIENCY = 18 / 35
# A source fitted to the best of the noise's peaks lowers a window's level as if it took out this
# many variances: about the detection level.
SELECTION = 12.0


class Floor(NamedTuple):
    """Each threshold is the energy that noise gives a source, at the model's false-alarm rate."""

    threshold: Float[Array, "*cells"]
    flat: Float[Array, ""]  # the threshold if all colour were the work of sources
    crowded: Bool[Array, ""]  # whether the residual is more like many sources than like noise

    @staticmethod
    def level(threshold: Array, dims: int) -> "Floor":
        return Floor(jnp.full((CELLS[dims],) * dims, threshold), threshold, jnp.array(False))

    @staticmethod
    def unknown(dims: int, real: np.dtype) -> "Floor":
        top = np.full((CELLS[dims],) * dims, huge(np.zeros((), real)), real)  # type: ignore[arg-type]
        return Floor._make((top, top.flat[0], np.False_))

    def lowered_to(self, other: "Floor") -> "Floor":
        return other._replace(
            threshold=jnp.minimum(self.threshold, other.threshold),
            flat=jnp.minimum(self.flat, other.flat),
        )

    def under(self, problem: Problem, theta: Theta, width: Array) -> Float[Array, " r"]:
        """The threshold for each source: a broad line's matched filter passes a wide band."""
        if self.threshold.ndim > 1:
            return look_up(self.threshold, theta[:, :2])
        cells = len(self.threshold)
        offset = wrapped_difference(jnp.arange(cells, dtype=theta.dtype) / cells, theta[:, :1])
        half_width = 2 / np.pi * (width[:, :1] - 0.75) / problem.units[0]
        high, low = (jnp.arctan((offset + edge / cells) / half_width) for edge in (0.5, -0.5))
        return ((high - low) * self.threshold).sum(1) / (high - low).sum(1)


def _threshold(problem: Problem, variance: Array, freedom: Array) -> Array:
    return detection_level(problem, freedom) * resolvable(problem, variance)


def white(problem: Problem, fit: Fit) -> Floor:
    """The floor if the residual holds white noise alone, or as it was given."""
    samples, freedom = problem.samples, problem.freedom(fit.sources)
    given = peak_level(problem) * resolvable(problem, samples.noise_variance)
    estimated = _threshold(problem, fit.cost / jnp.maximum(freedom, 0.5), freedom)
    return Floor.level(jnp.where(samples.noise_known, given, estimated), len(problem.model.shape))


def _hann(seen: Bool[Array, "*grid"], real: np.dtype) -> Float[Array, "*grid"]:
    """Over the span of the observed samples."""
    taper = jnp.ones((), real)
    for axis in range(seen.ndim):
        along = seen.any(tuple(k for k in range(seen.ndim) if k != axis))
        index = jnp.arange(len(along), dtype=real)
        first, last = jnp.where(along, index, len(along)).min(), jnp.where(along, index, 0).max()
        taper = taper[..., None] * jnp.sin(np.pi * (index - first + 1) / (last - first + 2)) ** 2
    return taper


def _triangle(offset: Array, radius: float) -> Array:
    return jnp.maximum(1 - jnp.abs(wrapped_difference(offset, 0)) / radius, 0)


def smoothly_coloured(problem: Problem, fit: Fit, residual: Array, unconfirmed: Array) -> Floor:
    """For Fourier samples: trimmed means of the tapered spectrum, which pass over its lines."""
    from scipy.special import digamma, gammainc, gammaincinv, ndtr

    model, samples, real = problem.model, problem.samples, fit.cost.dtype
    dims, cells, probes = (
        len(model.shape),
        CELLS[len(model.shape)],
        problem.given(fit.sources).atoms.probes(),
    )
    blocks = [fast_length(math.ceil(n / cells)) for n in model.shape]
    probes = jnp.stack([scale(probes, _hann(samples.weights > 0, real)), probes])
    products = probes[:, :, None] * residual.conj()
    products = products.reshape(2, -1, *model.shape)
    power = sum_over(abs2(fft(products, tuple(cells * b for b in blocks))), 1)
    energy = abs2(probes).reshape(2, -1).sum(1) * samples.channels
    freedom = jnp.maximum(problem.freedom(fit.sources), 0.5)
    # Cell k is centred on τ = k/cells. The fit has taken its unknowns' share of the noise.
    power = jnp.roll(power, [b // 2 for b in blocks], range(1, 1 + dims))
    power = power.reshape(2, *(x for b in blocks for x in (cells, b)))
    tapered, plain = (power[k] * problem.observed / freedom / energy[k] for k in (0, 1))
    within, centres = tuple(range(1, 2 * dims, 2)), jnp.arange(cells, dtype=real) / cells

    def radius(window: tuple[float, int], n: int) -> float:
        return max(window[0] ** (1 / dims), window[1] ** (1 / dims) / n, 1.5 / cells)

    def windowed(values: Array, window: tuple[float, int] | None) -> Array:
        if window is None:
            return jnp.broadcast_to(values.mean(), (cells, 1) * dims)
        means = values.mean(within)
        for n in model.shape:
            weights = _triangle(centres[:, None] - centres, radius(window, n))
            means = matmul(weights / weights.sum(1), means).T
        return jnp.expand_dims(means, within)

    # Each power is a mean of this many exponential variables. Each fitted source leaves a notch in
    # every channel, which their mean does not smooth away, so the trimming counts on two at most.
    terms = products.shape[1]
    order = terms // len(residual) * min(len(residual), 2)
    cut = float(gammaincinv(order, ndtr(TRIM)))
    kept_mean = float(gammainc(order + 1, cut) / gammainc(order, cut))
    logarithm = jnp.log(tapered + tiny(tapered)) + float(math.log(order) - digamma(order))

    def trimmed(window: tuple[float, int] | None) -> Array:
        def again(_: int, level: Array) -> Array:
            kept = tapered < cut / order * level
            total, share = (
                windowed(x, window) for x in (jnp.where(kept, tapered, 0), kept.astype(real))
            )
            return jnp.where(share > 0, total / (kept_mean * share + tiny(share)), level)

        return lax.fori_loop(0, 4, again, jnp.exp(windowed(logarithm, window)))

    overall, wide, narrow = (trimmed(window) for window in (None, WIDE, NARROW))
    independent = 0.75 * HANN_EFFICIENCY**dims * freedom

    def share(window: tuple[float, int]) -> float:
        return math.prod(min(1.5 * radius(window, n), 1) for n in model.shape)

    def is_louder(level: Array, window: tuple[float, int]) -> Array:
        count = independent * share(window)
        return (level * count > overall * gamma_quantile(count, CLEARLY + 0.5)).any()

    def overfit(window: tuple[float, int]) -> Array:
        near = unconfirmed.astype(real)
        for axis, n in enumerate(model.shape):
            inside = _triangle(centres - wrap(fit.sources.theta[:, axis, None]), radius(window, n))
            near = near[..., None] * inside.reshape(len(near), *[1] * axis, cells)
        lost = SELECTION * near.sum(0) / (freedom * share(window))
        return jnp.expand_dims(jnp.exp(jnp.minimum(lost, 30)), within)

    flat = white(problem, fit).flat
    robust = overall.max() * (1 + CLEARLY / jnp.sqrt(independent))
    flat = jnp.minimum(flat, _threshold(problem, robust, independent))
    smooth = jnp.minimum(wide, WIDE_RISE * overall)
    # A hump lies where the noise is loud; elsewhere the narrow window would only add its scatter.
    hump = jnp.where(wide > overall, jnp.minimum(narrow, NARROW_RISE * smooth), 0)
    coloured = jnp.maximum(
        _threshold(problem, smooth * overfit(WIDE), independent * share(WIDE)),
        _threshold(problem, hump * overfit(NARROW), independent * share(NARROW)),
    ).squeeze(within)
    is_coloured = is_louder(wide, WIDE) | is_louder(narrow, NARROW)

    crowded = is_spiky(problem, fit, plain / (windowed(plain, WIDE) + tiny(plain)), terms)
    # Sources that do not count yet may have flattened a hump of the noise.
    even = flat * overfit(NARROW).squeeze(within)
    return Floor(jnp.where(is_coloured, coloured, even), flat, crowded)
