"""Where a trace stops being noise, found with no model of its echoes.

This is an energy detector with a constant false-alarm rate. Each stretch of samples is compared by
an F test with all that came before it, which is the *lead-in*. So the noise may have any colour,
and the rest of the trace may be full of echoes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import FALSE_ALARM

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

# The factor by which the power of noise may exceed its mean for a while. Thresholds for the onset
# are those of stationary Gaussian noise, times this. Measured: the power of the radio's noise in
# benchmarks/first_paths.py varies periodically, and peaks at twice its mean.
NOISE_SWING = 2.0
# The fewest samples in a lead-in, below which it shows nothing of the noise's colour.
# Chosen by judgement.
SHORTEST_LEAD_IN = 12
# Samples are more than noise if they have this multiple of the power in the trace's quietest part.
# That is twice the swing, since the quietest part is also quiet by chance. Chosen by judgement.
LOUD_LEAD_IN = 2 * NOISE_SWING
# The fewest samples in a stretch. Chosen by judgement.
SHORTEST_STRETCH = 3
# Within the first loud stretch, the onset is the first sample with this multiple of the lead-in's
# power, which is three standard deviations. Chosen by judgement.
LOUD_SAMPLE = 9
# The correlation of successive samples of noise is taken to be this many standard errors above its
# estimate. Chosen by judgement.
CORRELATION_SIGMAS = 2.0
# `holds_signal` tries stretches of up to this fraction of the trace. Chosen by judgement.
LONGEST_STRETCH = 0.25


class Onset(NamedTuple):
    """The first sample that is more than noise.

    Attributes:
        sample: its index in the trace.
        width: the number of samples in the stretches that were tested.
        baseline: the mean of the lead-in.
        threshold: the mean power about that baseline above which a stretch is more than noise.
    """

    sample: int
    width: int
    baseline: complex
    threshold: float


def find_onset(
    y: Inexact[np.ndarray, " n"], used: Bool[np.ndarray, " n"], cell: float, range_db: float
) -> Onset | None:
    """The onset of the first stretch that is louder than its lead-in allows, or None.

    Args:
        y: the trace.
        used: the samples to take into account.
        cell: about the length of an echo, in samples. It is the length of a stretch.
        range_db: a stretch that is this far below the loudest is not an onset.
    """
    indices = np.flatnonzero(used & ~_is_padding(y, used))
    width = max(math.ceil(cell), SHORTEST_STRETCH)
    starts = np.arange(SHORTEST_LEAD_IN, len(indices) - width + 1)
    if not len(starts):
        return None
    offset = y[indices[0]]  # Running sums of squares lose their precision on a large offset.
    values = y[indices] - offset

    sums = np.r_[0, np.cumsum(values)]
    energies = np.r_[0, np.cumsum(np.abs(values) ** 2)]
    baselines = sums[starts] / starts
    lead_in_power = (energies[starts] - starts * np.abs(baselines) ** 2) / (starts - 1)
    lead_in_power = np.maximum(lead_in_power, _rounding_variance(values))
    stretch_means = (sums[starts + width] - sums[starts]) / width
    stretch_power = (energies[starts + width] - energies[starts]) / width
    stretch_power += np.abs(baselines) ** 2 - 2 * (stretch_means * baselines.conj()).real

    # White noise has the lowest threshold, so only what passes that needs its colour measured.
    chance = FALSE_ALARM / len(starts)
    reals = 2 if np.iscomplexobj(y) else 1
    ratio_if_white = _f_quantile(reals * width, reals * len(values), chance)
    least_power = stretch_power.max() * 10 ** (-range_db / 10)
    is_candidate = stretch_power > np.maximum(
        NOISE_SWING * ratio_if_white * lead_in_power, least_power
    )
    for k in np.flatnonzero(is_candidate):
        start = starts[k]
        ratio = _ratio_quantile(values[:start] - baselines[k], width, chance)
        threshold = max(NOISE_SWING * ratio * lead_in_power[k], least_power)
        if stretch_power[k] > threshold:
            power = np.abs(values[start : start + width] - baselines[k]) ** 2
            is_loud = power >= min(max(LOUD_SAMPLE * lead_in_power[k], least_power), power.max())
            index = int(indices[start + is_loud.argmax()])
            return Onset(index, width, offset + baselines[k], float(threshold))
    return None


def holds_signal(
    y: Inexact[np.ndarray, " n"], levelled: Inexact[np.ndarray, " n"], used: Bool[np.ndarray, " n"]
) -> bool:
    """Whether a trace with no onset is more than stationary noise.

    It is if a stretch of any length is louder than the rest allows. Where echoes are many the rest
    is loud too, so a stretch that is too quiet also counts. That is looked for in the differences
    of successive samples, which no drift can fill in.

    `levelled` is the trace less its least-squares drift. A robust drift would give noise heavy
    tails.
    """
    values = levelled[used]
    differences = np.diff(y[used])
    differences = differences[differences != 0]
    if len(differences) < SHORTEST_LEAD_IN:
        return bool(len(differences))  # The trace is flat but for a few samples, so has no noise.

    doublings = max(int(math.log2(LONGEST_STRETCH * len(differences) / SHORTEST_STRETCH)), 0)
    widths = [SHORTEST_STRETCH * 2**k for k in range(doublings + 1)]
    chance = FALSE_ALARM / (2 * len(values) * len(widths))
    for width in widths:
        power, rest = _extreme_stretch(values, width, np.argmax)
        if power > _ratio_quantile(rest, width, chance) * np.mean(np.abs(rest) ** 2):
            return True
        power, rest = _extreme_stretch(differences, width, np.argmin)
        if power < _ratio_quantile(rest, width, 1 - chance) * np.mean(np.abs(rest) ** 2):
            return True
    return False


def is_lead_in_quiet(
    y: Inexact[np.ndarray, " n"], used: Bool[np.ndarray, " n"], onset: Onset
) -> bool:
    """Whether the lead-in can be noise, which it cannot if a later part is far quieter."""
    is_live = used & (y != 0)
    lead_in, later = (
        y[: onset.sample][is_live[: onset.sample]],
        y[onset.sample :][is_live[onset.sample :]],
    )
    length = max(min(len(lead_in), len(later) // 4), 4 * onset.width, 2 * SHORTEST_LEAD_IN)
    if len(later) < length or not len(lead_in):
        return True
    quietest = min(np.var(part) for part in np.array_split(later, len(later) // length))
    parts = np.array_split(lead_in, max(len(lead_in) // length, 1))
    return bool(np.mean([np.var(part) for part in parts]) <= LOUD_LEAD_IN * quietest)


def _extreme_stretch(
    values: Inexact[np.ndarray, " n"], width: int, choose: Callable[[np.ndarray], np.intp]
) -> tuple[float, Inexact[np.ndarray, " rest"]]:
    """The mean power of the stretch that `choose` picks by its power, and all the other values.

    A stretch may wrap around, since a trace that is full of echoes is often quiet at both its ends.
    """
    energies = np.r_[0, np.cumsum(np.abs(np.r_[values, values[: width - 1]]) ** 2)]
    rotated = np.roll(values, -int(choose(energies[width:] - energies[:-width])))
    return float(np.mean(np.abs(rotated[:width]) ** 2)), rotated[width:]


def _is_padding(
    y: Inexact[np.ndarray, " n"], used: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """Mark the zeros at the start, unless zeros are so common later that they are the baseline."""
    is_zero = (y == 0) | ~used
    is_leading = np.logical_and.accumulate(is_zero)
    later = is_zero[used & ~is_leading]
    if not len(later) or later[-SHORTEST_LEAD_IN:].all() and later.mean() > 0.5:
        return np.zeros(len(y), bool)
    return is_leading


def _rounding_variance(values: Inexact[np.ndarray, " n"]) -> float:
    """The variance q²/12 of rounding to the smallest step q between any two of the values.

    A coarsely quantised lead-in can be constant, although its noise is not zero.
    """
    steps = np.diff(np.unique(values.real))
    return float(steps.min() ** 2 / 12) if len(steps) > SHORTEST_STRETCH else 0.0


def _ratio_quantile(noise: Inexact[np.ndarray, " m"], width: int, chance: float) -> float:
    """The ratio of a stretch's mean power to that of `noise` which is exceeded with this chance.

    Both are taken as chi-square variables. Coloured noise has fewer degrees of freedom than
    samples: a mean over w samples has w / Σ (1 − |k|/w)·|ρ_k|², summed over the lags |k| < w of the
    autocorrelation ρ (Satterthwaite, 1946). Each |ρ_k|² is first rid of its bias of 1/m.

    A short record of slowly varying noise looks whiter than it is. So ρ is taken to be at least
    that of a first-order autoregression, with the largest coefficient that the record allows.
    """
    m = len(noise)
    covariance = np.fft.ifft(np.abs(np.fft.fft(noise, 2 * m)) ** 2)[:m]
    correlation = np.abs(covariance / (covariance[0].real or 1))
    lags = np.arange(1, m)
    measured = np.where(lags < 2 * width, correlation[1:] ** 2 - 1 / m, 0)
    # The estimate of the coefficient ρ is too low by (1 + 3ρ)/m (Kendall, 1954).
    coefficient = correlation[1] + (1 + 3 * correlation[1]) / m
    coefficient += CORRELATION_SIGMAS * math.sqrt(max(1 - correlation[1] ** 2, 0) / m)
    autoregressive = min(coefficient, 1) ** (2 * lags)

    def freedom(samples: int) -> float:
        weights = np.maximum(1 - lags / samples, 0)
        samples_per_value = 1 + 2 * max(weights @ measured, weights @ autoregressive)
        reals = 2 if np.iscomplexobj(noise) else 1
        return float(reals * samples / samples_per_value)

    return _f_quantile(freedom(width), max(freedom(m) - 1, 1), chance)


def _f_quantile(numerator_freedom: float, denominator_freedom: float, chance: float) -> float:
    """The value that a variable with Fisher's F distribution exceeds with this chance."""
    from scipy.special import fdtri

    return float(1 / fdtri(denominator_freedom, numerator_freedom, chance))


def stretch_powers(signal: np.ndarray, width: int) -> Float[np.ndarray, " stretches"]:
    """The mean power in every stretch that overlaps the signal, which is zero beyond its ends."""
    return np.convolve(np.abs(signal) ** 2, np.full(width, 1 / width))
