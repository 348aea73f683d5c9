"""A first estimate of the zero-order phase and the delay, from the peaks of the spectrum.

If the first sample is taken a time `delay` after the pulse, a peak at the frequency ω has the phase
`phase + ω·delay`. The delay is found by a grid search, as the one whose removal leaves the peaks'
phases most alike. Their spread is measured by the circular variance, 1 − |mean of exp(i·phase)|.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Complex, Float

# The exponential window decays by this number of nepers over the signal's duration. It broadens a
# multiplet into one peak, whose top has the phase of its lines. Chosen by judgement.
WINDOW_DECAY = 24
# The window's least time constant, in samples, if the signal lasts that long. Chosen by judgement.
LEAST_TIME_CONSTANT = 48
# The factor by which the record is zero-filled. Chosen by judgement.
ZERO_FILLING = 4
# A peak is the highest point of a stretch this wide, in cycles per time constant of the window.
# Chosen by judgement.
PEAK_STRETCH = 2
# A peak is at least this multiple of the spectrum's median magnitude. Chosen by judgement.
LEAST_PEAK_HEIGHT = 4
# The most peaks to use, from the highest down. It bounds the time. Chosen by judgement.
MOST_PEAKS = 200

# The step of the grid of delays, in samples. It turns a peak at the edge of the spectrum by 4.5°.
# Chosen by judgement.
DELAY_STEP = 0.025
# The delay is expected within this distance of the stated one, in samples. Chosen by judgement.
NEAR_RANGE = 1.5
# Within that range the stated delay is preferred, by this penalty in circular variance per squared
# sample. It decides when there is only one peak, which any delay fits. Chosen by judgement.
OFFSET_PENALTY = 1e-3
# A delay up to this distance away, in samples, is accepted on strong evidence. Chosen by judgement.
FAR_RANGE = 100.0
# The probability that random phases fit a far delay as well must be below this. Chosen by
# judgement.
FAR_FALSE_ALARM = 1e-4
# For that probability, the number of independent trials in each sample of the range of delays.
# Chosen by judgement.
TRIALS_PER_SAMPLE = 4
# For that probability, the circular variance is taken to be at least this. Chosen by judgement.
LEAST_VARIANCE = 1e-3
# A far delay must also lower the circular variance by this factor. Chosen by judgement.
FAR_IMPROVEMENT = 3
# A near delay is always kept if it leaves no more than this circular variance, which the overlap
# of peaks alone can cause. Chosen by judgement.
OVERLAP_VARIANCE = 0.1
# A near delay rivals the best one if its circular variance is within this of it. Chosen by
# judgement.
RIVAL_VARIANCE = 0.05
# The most delays that are returned. Each may cost a whole fit. Chosen by judgement.
MOST_PHASINGS = 3
# The fewest peaks whose phases are compared. Derived: any two agree at some delay, so three must be
# left when one is taken away.
LEAST_COMPARED = 4
# A peak is the odd one if the circular variance falls by this factor without it.
# Chosen by judgement.
ODD_IMPROVEMENT = 4


class Phasing(NamedTuple):
    """The zero-order phase in radians, and the delay from the pulse to the first sample."""

    phase: float
    delay: float


def estimate_phasings(
    y: Complex[np.ndarray, " n"], duration: int, start: float, signed: bool, is_delay_known: bool
) -> list[Phasing]:
    """The phases and the delays whose removal makes the spectrum's peaks most nearly real.

    If the peaks lie in few groups, several delays do about as well, since one more turn between
    two groups changes nothing. All those are returned, the nearest to the stated delay first.

    Args:
        y: the samples.
        duration: the number of samples before the signal has died away.
        start: the stated delay, in samples, about which to search.
        signed: whether peaks may be negative. The phase then makes the sum of the peaks positive.
        is_delay_known: whether to try the stated delay alone.
    """
    frequencies, peaks = _broadened_peaks(y, duration)
    # The root keeps one tall peak, such as a solvent's, from outweighing all others.
    weights = np.sqrt(np.abs(peaks))
    # Peaks of opposite signs differ by π, so their phases agree once they are doubled.
    harmonic = 2 if signed else 1

    offsets = np.zeros(1) if is_delay_known else np.arange(-FAR_RANGE, FAR_RANGE, DELAY_STEP)
    corrected_phases = np.angle(peaks) - np.outer(start + offsets, frequencies)
    mean_phasors = np.exp(1j * harmonic * corrected_phases) @ weights / weights.sum()
    variances = 1 - np.abs(mean_phasors)

    penalised = variances + OFFSET_PENALTY * offsets**2
    near = int(np.argmin(np.where(np.abs(offsets) <= NEAR_RANGE, penalised, np.inf)))
    far = int(variances.argmin())
    far_is_significant = _false_alarm(variances[far], weights, harmonic) < FAR_FALSE_ALARM
    far_is_better = variances[near] > max(FAR_IMPROVEMENT * variances[far], OVERLAP_VARIANCE)
    if far_is_significant and far_is_better:
        chosen = [far]
    else:
        is_minimum = (penalised < np.roll(penalised, 1)) & (penalised <= np.roll(penalised, -1))
        is_rival = is_minimum & (variances < variances[near] + RIVAL_VARIANCE)
        is_rival &= np.abs(offsets) <= NEAR_RANGE
        is_rival[near] = True
        chosen = sorted(np.flatnonzero(is_rival).tolist(), key=lambda k: abs(offsets[k]))

    def phasing_at(k: int) -> Phasing:
        phase = float(np.angle(mean_phasors[k])) / harmonic
        delay = start + float(offsets[k])
        phased_peaks = peaks * np.exp(-1j * (phase + frequencies * delay))
        if signed and phased_peaks.real.sum() < 0:
            phase += math.pi
        return Phasing(phase, delay)

    return [phasing_at(k) for k in chosen[:MOST_PHASINGS]]


class PhaseCheck(NamedTuple):
    """How well one phase and one delay suit the peaks of the spectrum, with no fit of its lines.

    Attributes:
        is_scattered: whether the best of them leaves more than the peaks' overlap can explain.
        odd_frequency: that of the one peak without which the others agree, or None.
    """

    is_scattered: bool
    odd_frequency: float | None


def check_phases(
    y: Complex[np.ndarray, " n"], duration: int, delay: float, signed: bool
) -> PhaseCheck:
    """Compare the phases of the spectrum's peaks, for delays near this one.

    This holds even where a fit has imitated a peak of another phase by many lines.
    """
    frequencies, peaks = _broadened_peaks(y, duration)
    if len(peaks) < LEAST_COMPARED:
        return PhaseCheck(False, None)
    weights = np.sqrt(np.abs(peaks))
    delays = delay + np.arange(-NEAR_RANGE, NEAR_RANGE, DELAY_STEP)
    harmonic = 2 if signed else 1
    terms = weights * np.exp(1j * harmonic * (np.angle(peaks) - np.outer(delays, frequencies)))
    sums = terms.sum(1, keepdims=True)
    variance = 1 - np.abs(sums).max() / weights.sum()
    without_each = 1 - np.abs(sums - terms).max(0) / (weights.sum() - weights)
    odd = without_each.argmin()
    is_odd = ODD_IMPROVEMENT * without_each[odd] < variance
    return PhaseCheck(variance > OVERLAP_VARIANCE, float(frequencies[odd]) if is_odd else None)


def _broadened_peaks(
    y: Complex[np.ndarray, " n"], duration: int
) -> tuple[Float[np.ndarray, " k"], Complex[np.ndarray, " k"]]:
    """The frequencies and the complex values of the highest peaks, after strong line broadening.

    There is always one at least.
    """
    from scipy.fft import fft, next_fast_len
    from scipy.ndimage import maximum_filter1d

    time_constant = max(duration / WINDOW_DECAY, min(duration, LEAST_TIME_CONSTANT))
    bins = next_fast_len(ZERO_FILLING * len(y))
    spectrum = fft(y * np.exp(-np.arange(len(y)) / time_constant), bins)
    frequencies = 2 * np.pi * np.fft.fftfreq(bins)
    heights = np.abs(spectrum)

    # A local maximum needs at least itself and a bin on each side.
    stretch = max(int(PEAK_STRETCH * bins / time_constant), 3)
    is_maximum = heights == maximum_filter1d(heights, stretch, mode="wrap")
    is_high = heights >= min(LEAST_PEAK_HEIGHT * np.median(heights), heights.max())
    peaks = np.flatnonzero(is_maximum & is_high)
    peaks = peaks[np.argsort(-heights[peaks])[:MOST_PEAKS]]
    return frequencies[peaks], spectrum[peaks]


def _false_alarm(variance: float, weights: Float[np.ndarray, " k"], harmonic: int) -> float:
    """Roughly, the probability that random phases have this low a variance at some delay.

    Phases that are uniform within ±arc have a circular variance of about arc²/6. Each random phase
    after the first falls within that arc with the probability arc/π. The weighted peaks count as
    (Σw)²/Σw² independent ones, and a union bound covers all the delays that were tried.
    """
    arc = math.sqrt(6 * max(variance, LEAST_VARIANCE))
    effective_peaks = weights.sum() ** 2 / (weights**2).sum()
    trials = TRIALS_PER_SAMPLE * 2 * FAR_RANGE * harmonic
    return trials * min(arc / math.pi, 1) ** (effective_peaks - 1)
