"""What is done to a raw trace before the search: drift, band-pass filtering and glitches."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

# The most Legendre polynomials that `without_drift` removes. Chosen by judgement.
DRIFT_TERMS = 8
# It takes fewer if there are not this many samples for each. Chosen by judgement.
SAMPLES_PER_DRIFT_TERM = 16
# The number of times that it fits the drift and rejects outliers. Chosen by judgement.
DRIFT_PASSES = 4
# A sample is an outlier if it is further from the drift than this multiple of the median distance.
# That is two standard deviations of real Gaussian noise. Chosen by judgement.
OUTLIER_RATIO = 3
# The width of each of the band-pass filter's transitions, as a fraction of its passband's width.
# Chosen by judgement.
TRANSITION_WIDTH = 0.2
# A glitch is this many times as large as the samples beside it, and as the noise. No adequately
# sampled pulse falls so fast. Chosen by judgement.
GLITCH_RATIO = 6.0
# The most samples in a glitch. Chosen by judgement.
LONGEST_GLITCH = 2
# A pulse with no more significant samples than this could pass for a glitch. Chosen by judgement.
LONGEST_SPIKE = 3
# The fewest samples from which to tell whether they are magnitudes. Chosen by judgement.
LEAST_MAGNITUDE_SAMPLES = 64
# Magnitudes are recognised by the ratio of their median to this quantile. Chosen by judgement.
LOW_QUANTILE = 0.06
# The range that is accepted for that ratio. For Rayleigh noise it is √(ln 0.5 / ln 0.94) = 3.3, and
# the margins around that are chosen by judgement.
RAYLEIGH_RATIO_RANGE = (2, 8)


def drift_functions(used: Bool[np.ndarray, " n"], terms: int) -> Float[np.ndarray, "n terms"]:
    """Legendre polynomials from the first used sample to the last, held constant beyond those."""
    first, last = np.flatnonzero(used)[[0, -1]]
    x = np.clip(2 * (np.arange(len(used)) - first) / (last - first) - 1, -1, 1)
    return np.polynomial.legendre.legvander(x, terms - 1)


def without_drift(
    trace: Inexact[np.ndarray, " n"], used: Bool[np.ndarray, " n"]
) -> Inexact[np.ndarray, " n"]:
    """The trace less a polynomial baseline, with zeros at the samples that are not used.

    The baseline is fitted by least squares with outliers rejected, so that echoes do not bias it.
    """
    terms = min(DRIFT_TERMS, max(used.sum() // SAMPLES_PER_DRIFT_TERM, 1))
    functions = drift_functions(used, terms)
    trace = np.where(used, trace, 0)
    is_inlier = used
    for _ in range(DRIFT_PASSES):
        coefficients = np.linalg.lstsq(functions[is_inlier], trace[is_inlier])[0]
        residual = trace - functions @ coefficients
        distance = np.abs(residual)
        is_inlier = used & (distance <= OUTLIER_RATIO * np.median(distance[used]))
    return np.where(used, residual, 0)


def passband_gain(
    frequency: Float[np.ndarray, " m"], band: tuple[float, float]
) -> Float[np.ndarray, " m"]:
    """The gain of a band-pass filter: 1 within the band, and a raised cosine beyond each edge."""
    low, high = band
    outside = np.maximum(low - frequency, frequency - high) / (TRANSITION_WIDTH * (high - low))
    return np.cos(np.pi / 2 * np.clip(outside, 0, 1)) ** 2


def band_passed(
    signal: Inexact[np.ndarray, " n"], band: tuple[float, float]
) -> Inexact[np.ndarray, " n"]:
    """The signal through a zero-phase band-pass filter, padded so that it does not wrap around."""
    is_real = not np.iscomplexobj(signal)
    padded_length = 2 * len(signal)
    frequency = np.fft.fftfreq(padded_length)
    gain = passband_gain(np.abs(frequency) if is_real else frequency, band)
    filtered = np.fft.ifft(np.fft.fft(signal, padded_length) * gain)[: len(signal)]
    return filtered.real if is_real else filtered


def glitches(
    trace: Inexact[np.ndarray, " n"], valid: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """Mark single samples, and pairs of the same sign, that are far larger than their neighbours.

    Sizes are measured from the median of the valid samples. The neighbours are the two samples
    before and the two after, and the noise is the median difference between successive samples.
    """
    from scipy.ndimage import maximum_filter1d

    n = len(trace)
    deviation = np.where(valid, trace - np.median(trace[valid].real), 0)
    size = np.abs(deviation)
    noise = np.median(np.abs(np.diff(trace[valid])))
    # Entry `padding + j` is the larger of samples j and j + 1.
    padding = LONGEST_GLITCH + 1
    larger_of_two = maximum_filter1d(np.pad(size, padding), 2, origin=-1)
    before = larger_of_two[padding - 2 :][:n]

    is_glitch = np.zeros(n, bool)
    for length in range(1, LONGEST_GLITCH + 1):
        # Entry j of each array is about a glitch that starts at sample j.
        after = larger_of_two[padding + length :][:n]
        last_sample = np.roll(deviation, 1 - length)
        smallest = np.minimum(size, np.abs(last_sample))
        stands_out = smallest > GLITCH_RATIO * np.maximum(np.maximum(before, after), noise)
        has_one_sign = (deviation * last_sample.conj()).real > 0
        is_start = stands_out & has_one_sign
        is_glitch |= is_start | np.roll(is_start, length - 1)
    return is_glitch


def is_spike(pulse: Inexact[np.ndarray, " m"]) -> bool:
    """Whether a pulse is so short that `glitches` could mistake its echoes for glitches."""
    size = np.abs(pulse)
    is_significant = size > size.max() / (2 * GLITCH_RATIO)
    return bool(is_significant.sum() <= LONGEST_SPIKE)


def are_magnitudes(trace: Inexact[np.ndarray, " n"]) -> bool:
    """Whether the samples look like the magnitudes of a complex trace.

    The magnitude of complex Gaussian noise is Rayleigh distributed: it comes near zero and is never
    negative. A real trace on a positive offset stays much closer to its median.
    """
    values = trace[np.isfinite(trace)]
    if len(values) < LEAST_MAGNITUDE_SAMPLES or values.imag.any() or values.real.min() < 0:
        return False
    low, median = np.quantile(values.real, [LOW_QUANTILE, 0.5])
    least_ratio, most_ratio = RAYLEIGH_RATIO_RANGE
    return bool(least_ratio * low < median < most_ratio * low)
