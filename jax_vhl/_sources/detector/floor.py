"""The noise floor: the threshold, as a function of τ, against which every source is tested.

Noise belongs to the instrument. So each estimate here looks where no source is, and sources that
are not yet fitted hardly raise it. They bias it only upwards, so a search keeps the lowest
estimate so far. If the user gave a noise level, that level sets the floor.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.chance import CLEARLY, gamma_quantile
from ..._core.checks import Shape
from ..._core.linalg import abs2, huge, matmul, scale, sum_over, tiny
from ..._operators.fourier import fast_length, fft, wrap, wrapped_difference
from ..._operators.windows import triangle
from ..fit.refinement import SourceFit
from ..models.base import Theta, look_up
from ..problem import FitProblem
from ..samples import LEAST_DOF
from .crowds import is_spiky
from .thresholds import at_least_rounding, detection_level, peak_level


class Window(NamedTuple):
    """A triangular window on the spectrum. Its radius is the larger of these two measures."""

    band_share: float
    least_bins: int


# The number of cells in which the floor is held along each axis of τ, by the number of axes. Chosen
# by judgement.
CELLS = {1: 64, 2: 8}
# The window that follows the broad colour of the noise. Tuned; judged by benchmarks/rules.py.
WIDE = Window(band_share=1 / 6, least_bins=24)
# The window that follows a hump in the noise. Tuned; judged by benchmarks/rules.py.
NARROW = Window(band_share=1 / 32, least_bins=10)
# The least radius of a window, in cells, so that it always covers a cell's neighbours. Chosen by
# judgement.
LEAST_RADIUS = 1.5
# The most by which the wide window's level may exceed the whole band's, as a ratio of powers: 20
# dB. Tuned; judged by benchmarks/rules.py.
WIDE_RISE = 100.0
# The most by which the narrow window's level may exceed the wide one's: 12 dB, as for an AR(0.8)
# process. Tuned; judged by benchmarks/rules.py.
NARROW_RISE = 16.0
# A power is left out of a mean, as a source's, if noise reaches it as rarely as this number of
# normal deviations. Tuned; judged by benchmarks/rules.py.
TRIM_DEVIATIONS = 2.5
# The number of times that a trimmed mean is iterated. Chosen by judgement.
TRIM_PASSES = 4
# The share of the samples' information about their variance that trimming leaves. Tuned; judged by
# benchmarks/rules.py.
TRIM_EFFICIENCY = 0.75
# The same share for a Hann taper w. Derived: mean(w²)²/mean(w⁴) = (3/8)²/(35/128).
HANN_EFFICIENCY = 18 / 35
# A triangular window averages as well as a flat one whose length is this multiple of its radius.
# Derived: (∫w)²/∫w² = 3/2.
TRIANGLE_LENGTH = 1.5
# A window's level must exceed the whole band's by this number of normal deviations for the noise to
# be coloured. It is above `CLEARLY` because many cells are tested. Tuned; judged by
# benchmarks/rules.py.
COLOUR_DEVIATIONS = CLEARLY + 0.5
# The noise variances that a source takes out of a window if it was fitted to the noise's highest
# peak. Derived: this is about the `peak_level` of a few hundred samples.
SELECTION_LOSS = 12.0
# The largest logarithm of a correction for that loss. It avoids overflow.
MOST_LOG_CORRECTION = 30


class NoiseFloor(NamedTuple):
    """The energy that noise gives a source, at the false-alarm rate.

    Attributes:
        threshold: that energy, in cells of τ. Cell k of m is centred on τ = k/m.
        flat: one threshold for all τ, on the hypothesis that the noise is white and that any colour
            in the residual comes from sources.
        crowded: whether the residual is more like many sources than like noise.
    """

    threshold: Float[Array, "*cells"]
    flat: Float[Array, ""]
    crowded: Bool[Array, ""]

    @staticmethod
    def uniform(threshold: Array, dims: int) -> "NoiseFloor":
        """The floor that has one threshold everywhere."""
        return NoiseFloor(jnp.full((CELLS[dims],) * dims, threshold), threshold, jnp.array(False))

    @staticmethod
    def unknown(dims: int, real: np.dtype) -> "NoiseFloor":
        """A floor that lies above every estimate, in NumPy arrays."""
        top = np.full((CELLS[dims],) * dims, huge(np.zeros((), real)), real)  # type: ignore[arg-type]
        return NoiseFloor._make((top, top.flat[0], np.False_))

    def lowered_to(self, other: "NoiseFloor") -> "NoiseFloor":
        """The lower of the two floors everywhere. `crowded` is taken from `other`."""
        return other._replace(
            threshold=jnp.minimum(self.threshold, other.threshold),
            flat=jnp.minimum(self.flat, other.flat),
        )

    def threshold_for(self, problem: FitProblem, theta: Theta, width: Array) -> Float[Array, " r"]:
        """The threshold for each source. `width` is as from `Atoms.width`, and so in bins.

        A broad line's matched filter passes a wide band of noise. So in 1-D the cells are averaged
        under the line's Lorentzian, whose integral over a cell is a difference of arctangents.
        """
        if self.threshold.ndim > 1:
            return look_up(self.threshold, theta[:, :2])
        cells = len(self.threshold)
        offset = wrapped_difference(jnp.arange(cells, dtype=theta.dtype) / cells, theta[:, :1])
        # A decay of k nepers over the record has a width of 1 + k/4, and a half width at half
        # height of k/2π bins. Subtracting 0.75 in place of 1 gives an undamped line that of k = 1.
        half_width = 2 / np.pi * (width[:, :1] - 0.75) / problem.units[0]
        upper, lower = (jnp.arctan((offset + edge / cells) / half_width) for edge in (0.5, -0.5))
        weights = upper - lower
        return (weights * self.threshold).sum(1) / weights.sum(1)


def _threshold(problem: FitProblem, variance: Array, dof: Array) -> Array:
    """The threshold for a noise variance that was estimated with `dof` degrees of freedom."""
    return detection_level(problem, dof) * at_least_rounding(problem, variance)


def white_floor(problem: FitProblem, fit: SourceFit) -> NoiseFloor:
    """The floor from the noise level that was given, or else from the residual as white noise."""
    samples = problem.samples
    dof = problem.degrees_of_freedom(fit.sources)
    given = peak_level(problem) * at_least_rounding(problem, samples.noise_variance)
    estimated = _threshold(problem, fit.cost / jnp.maximum(dof, LEAST_DOF), dof)
    threshold = jnp.where(samples.noise_known, given, estimated)
    return NoiseFloor.uniform(threshold, len(problem.model.shape))


def _hann(seen: Bool[Array, "*grid"], real: np.dtype) -> Float[Array, "*grid"]:
    """A Hann taper along each axis, from the first observed sample to the last."""
    taper = jnp.ones((), real)
    for axis in range(seen.ndim):
        is_seen = seen.any(tuple(k for k in range(seen.ndim) if k != axis))
        index = jnp.arange(len(is_seen), dtype=real)
        first = jnp.where(is_seen, index, len(is_seen)).min()
        last = jnp.where(is_seen, index, 0).max()
        taper = taper[..., None] * jnp.sin(np.pi * (index - first + 1) / (last - first + 2)) ** 2
    return taper


@dataclasses.dataclass(frozen=True)
class _Cells:
    """The cells of the floor, for samples of this shape, and averages over windows of them.

    A spectrum has two axes for each axis of τ: the cell, and the point within the cell. An average
    keeps both, the second with length 1, so that it broadcasts against the spectrum.
    """

    shape: Shape
    real: np.dtype

    @property
    def count(self) -> int:
        """The number of cells along each axis."""
        return CELLS[len(self.shape)]

    @property
    def within(self) -> tuple[int, ...]:
        """The axes of a spectrum that run within a cell."""
        return tuple(range(1, 2 * len(self.shape), 2))

    @property
    def centres(self) -> Float[Array, " cells"]:
        """The τ of the cells along one axis."""
        return jnp.arange(self.count, dtype=self.real) / self.count

    def radius(self, window: Window, n: int) -> float:
        """A window's radius in τ, along an axis of n samples. In 2-D it keeps its area."""
        root = 1 / len(self.shape)
        return max(window.band_share**root, window.least_bins**root / n, LEAST_RADIUS / self.count)

    def weights(self, window: Window, n: int, offset: Array) -> Array:
        """A window's weights at offsets in τ, along an axis of n samples."""
        return triangle(jnp.abs(wrapped_difference(offset, 0)), self.radius(window, n))

    def share(self, window: Window) -> float:
        """The share of the band's independent values that a window averages."""
        return math.prod(min(TRIANGLE_LENGTH * self.radius(window, n), 1) for n in self.shape)

    def average(self, spectrum: Array, window: Window | None) -> Array:
        """A spectrum's mean under a window around each cell; with None, over the whole band."""
        if window is None:
            return jnp.broadcast_to(spectrum.mean(), (self.count, 1) * len(self.shape))
        means = spectrum.mean(self.within)
        # Each pass smooths the first axis, and the transpose brings the other one to the front.
        for n in self.shape:
            weights = self.weights(window, n, self.centres[:, None] - self.centres)
            means = matmul(weights / weights.sum(1), means).T
        return jnp.expand_dims(means, self.within)


class _Periodograms(NamedTuple):
    """The residual's spectrum in units of the noise variance, laid out as `_Cells` describes."""

    tapered: Array  # under a Hann taper, so that strong lines do not leak into the noise
    untapered: Array
    terms: int  # the number of periodograms in each mean: the filters times the channels


def _periodograms(
    problem: FitProblem, fit: SourceFit, residual: Array, cells: _Cells, dof: Array
) -> _Periodograms:
    """Average the periodograms of the residual under each of `Atoms.noise_filters`.

    For a basis, those are its weighted functions, so this is the noise as a source meets it.
    """
    samples, shape = problem.samples, cells.shape
    filters = problem.given(fit.sources).atoms.noise_filters()
    filters = jnp.stack([scale(filters, _hann(samples.weights > 0, cells.real)), filters])
    products = (filters[:, :, None] * residual.conj()).reshape(2, -1, *shape)
    points = [fast_length(math.ceil(n / cells.count)) for n in shape]  # in each cell
    power = sum_over(abs2(fft(products, tuple(cells.count * m for m in points))), 1)
    # Rolling by half a cell centres each cell on its τ.
    power = jnp.roll(power, [m // 2 for m in points], range(1, 1 + len(shape)))
    power = power.reshape(2, *(size for m in points for size in (cells.count, m)))
    # The fit has taken its unknowns' share of the noise, which observed/dof restores.
    energy = abs2(filters).reshape(2, -1).sum(1) * samples.channels
    tapered, untapered = (power[k] * problem.observed / dof / energy[k] for k in (0, 1))
    return _Periodograms(tapered, untapered, terms=products.shape[1])


def _trimmed_mean(power: Array, gamma_shape: int, cells: _Cells, window: Window | None) -> Array:
    """The noise level under a window, from a mean that leaves out the peaks of sources.

    For noise, each power follows a gamma law of shape `gamma_shape`. The iteration starts from the
    geometric mean, which peaks hardly move. Each pass averages the powers below a quantile of that
    law. Both means are corrected for their bias under it.
    """
    from scipy.special import digamma, gammainc, gammaincinv, ndtr

    quantile = float(gammaincinv(gamma_shape, ndtr(TRIM_DEVIATIONS)))
    trimmed_bias = float(gammainc(gamma_shape + 1, quantile) / gammainc(gamma_shape, quantile))
    logarithm = jnp.log(power + tiny(power)) + float(math.log(gamma_shape) - digamma(gamma_shape))

    def trim(_: int, level: Array) -> Array:
        is_kept = power < quantile / gamma_shape * level
        total = cells.average(jnp.where(is_kept, power, 0), window)
        share = cells.average(is_kept.astype(cells.real), window)
        return jnp.where(share > 0, total / (trimmed_bias * share + tiny(share)), level)

    return lax.fori_loop(0, TRIM_PASSES, trim, jnp.exp(cells.average(logarithm, window)))


def _selection_correction(
    theta: Theta, unconfirmed: Array, dof: Array, cells: _Cells, window: Window
) -> Array:
    """The factor that restores a window's level, if the `unconfirmed` sources are really noise.

    Such sources were fitted to the highest peaks of the noise, and took them out of the residual.
    If that was a share x of a window's energy, the factor is exp(x). To first order it equals
    1/(1 − x), but it has no pole.
    """
    weights = unconfirmed.astype(cells.real)
    for axis, n in enumerate(cells.shape):
        along = cells.weights(window, n, cells.centres - wrap(theta[:, axis, None]))
        weights = weights[..., None] * along.reshape(len(weights), *[1] * axis, cells.count)
    lost = SELECTION_LOSS * weights.sum(0) / (dof * cells.share(window))
    return jnp.expand_dims(jnp.exp(jnp.minimum(lost, MOST_LOG_CORRECTION)), cells.within)


def coloured_floor(
    problem: FitProblem, fit: SourceFit, residual: Array, unconfirmed: Bool[Array, " r"]
) -> NoiseFloor:
    """Estimate the floor from the residual's spectrum, allowing for noise of a smooth colour.

    The noise level is estimated over the whole band, under a wide window, and under a narrow one.
    If either window is clearly louder than the whole band somewhere, the floor follows the windows.
    Otherwise it is flat. The `unconfirmed` sources are those that may be mere noise.
    """
    cells = _Cells(problem.model.shape, fit.cost.dtype)
    dof = jnp.maximum(problem.degrees_of_freedom(fit.sources), LEAST_DOF)
    effective_dof = TRIM_EFFICIENCY * HANN_EFFICIENCY ** len(cells.shape) * dof
    tapered, untapered, terms = _periodograms(problem, fit, residual, cells, dof)

    # Each fitted source leaves the same notch in every channel, which their mean does not smooth
    # away. So the trimming counts on two independent channels at most.
    channels = len(residual)
    gamma_shape = terms // channels * min(channels, 2)
    overall = _trimmed_mean(tapered, gamma_shape, cells, None)
    wide = _trimmed_mean(tapered, gamma_shape, cells, WIDE)
    narrow = _trimmed_mean(tapered, gamma_shape, cells, NARROW)

    def correction(window: Window) -> Array:
        return _selection_correction(fit.sources.theta, unconfirmed, dof, cells, window)

    def is_louder_somewhere(level: Array, window: Window) -> Array:
        own_dof = effective_dof * cells.share(window)
        return (level * own_dof > overall * gamma_quantile(own_dof, COLOUR_DEVIATIONS)).any()

    # Sources that are not fitted yet inflate the residual's mean, so the flat threshold is capped
    # by an upper confidence limit of the trimmed mean.
    upper_limit = overall.max() * (1 + CLEARLY / jnp.sqrt(effective_dof))
    flat = jnp.minimum(
        white_floor(problem, fit).flat, _threshold(problem, upper_limit, effective_dof)
    )
    # Unconfirmed sources may have flattened a hump of the noise, so even this is raised near them.
    if_white = flat * correction(NARROW).squeeze(cells.within)

    smooth = jnp.minimum(wide, WIDE_RISE * overall)
    # A hump lies where the noise is loud. Elsewhere the narrow window would only add its scatter.
    hump = jnp.where(wide > overall, jnp.minimum(narrow, NARROW_RISE * smooth), 0)
    if_coloured = jnp.maximum(
        _threshold(problem, smooth * correction(WIDE), effective_dof * cells.share(WIDE)),
        _threshold(problem, hump * correction(NARROW), effective_dof * cells.share(NARROW)),
    ).squeeze(cells.within)

    is_coloured = is_louder_somewhere(wide, WIDE) | is_louder_somewhere(narrow, NARROW)
    whitened = untapered / (cells.average(untapered, WIDE) + tiny(untapered))
    return NoiseFloor(
        threshold=jnp.where(is_coloured, if_coloured, if_white),
        flat=flat,
        crowded=is_spiky(problem, fit, whitened, terms),
    )
