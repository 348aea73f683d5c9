"""Regions of the spectrum that are set aside, such as a suppressed solvent's.

The bins of such a region are left out of the cost. That is not enough, since a line of another
phase has dispersive wings that reach far beyond it. So the region's signal is also fitted by damped
exponentials of any phase, and taken out of the decay.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..fitting import refine
from .exponentials import ExponentialModel, Exponentials

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float

# The lowest and the highest frequency of a region, in radians per sample.
Region = tuple[float, float]

# The most exponentials in one region. It bounds the time. Chosen by judgement.
MOST_EXPONENTIALS = 10
# Another is added while the region's highest peak has this multiple of the noise's mean power,
# which a bin of noise exceeds with a probability of 3e-7. Chosen by judgement.
LEAST_PEAK_POWER = 15
# The most Levenberg–Marquardt steps after one is added, and the relative fall in the cost at which
# they stop. Chosen by judgement.
STEPS = 12
TOLERANCE = 1e-4
# A new exponential starts by decaying this number of nepers over the record. Chosen by judgement.
FIRST_DECAY = 5


def is_excluded(
    frequencies: Float[np.ndarray, " k"], regions: Sequence[Region]
) -> Bool[np.ndarray, " k"]:
    """True for the frequencies that lie in any of the regions."""
    is_inside = np.zeros(len(frequencies), bool)
    for low, high in regions:
        is_inside |= (frequencies >= low) & (frequencies <= high)
    return is_inside


def joined(regions: Sequence[Region]) -> tuple[Region, ...]:
    """The regions in ascending order, with those that overlap made one."""
    separate: list[Region] = []
    for low, high in sorted(regions):
        if separate and low <= separate[-1][1]:
            low, earlier_high = separate.pop()
            high = max(high, earlier_high)
        separate.append((low, high))
    return tuple(separate)


def bin_frequencies(bins: int) -> Float[np.ndarray, " bins"]:
    """The frequency of each bin of an FFT, in radians per sample."""
    return 2 * np.pi * np.fft.fftfreq(bins)


def notched(
    signal: Complex[np.ndarray, " n"], is_bin_excluded: Bool[np.ndarray, " n"]
) -> Complex[np.ndarray, " n"]:
    """The signal with these bins of its spectrum set to zero."""
    from scipy.fft import fft, ifft

    return ifft(np.where(is_bin_excluded, 0, fft(signal)))


def signal_in_regions(
    signal: Complex[np.ndarray, " n"], regions: Sequence[Region]
) -> Complex[np.ndarray, " n"]:
    """The part of a signal whose peaks lie in the regions, wings included."""
    parts = (each.signal for each in fit_regions(signal, regions))
    return sum(parts, start=np.zeros_like(signal))


def fit_regions(signal: Complex[np.ndarray, " n"], regions: Sequence[Region]) -> list[Exponentials]:
    """The exponentials of each region.

    Each region's wings disturb the fit of the others. So the strongest goes first, and all but the
    last are fitted again once the others are known.
    """
    if not regions:
        return []
    power, frequencies = np.abs(np.fft.fft(signal)) ** 2, bin_frequencies(len(signal))
    ordered = sorted(regions, key=lambda each: -power[is_excluded(frequencies, [each])].sum())
    fits: dict[Region, Exponentials] = {}
    for region in ordered + ordered[:-1]:
        of_others = sum(fit.signal for other, fit in fits.items() if other != region)
        fits[region] = fit_region(signal - of_others, region)
    return list(fits.values())


def fit_region(
    signal: Complex[np.ndarray, " n"], region: Region, most: int = MOST_EXPONENTIALS
) -> Exponentials:
    """Add an exponential at the region's highest peak and refit, until only noise is left there."""
    from scipy.fft import fft, next_fast_len

    low, high = region
    model = ExponentialModel(signal, region, fastest_rate=(high - low) / 2)
    bins = next_fast_len(2 * len(signal))
    frequencies = bin_frequencies(bins)
    is_inside = is_excluded(frequencies, [region])

    fit = model.evaluate(np.zeros(0, complex))
    for _ in range(most):
        power = np.abs(fft(fit.residual, bins)) ** 2
        # The wing of a line outside the region is highest at the region's edge, and is no peak.
        is_peak = is_inside & (power > np.roll(power, 1)) & (power > np.roll(power, -1))
        peak = int(np.argmax(power * is_peak))
        # The other lines' wings raise the level here as noise would. The lower quartile of three
        # times the region shows them, and not its own peaks. The median of noise is ln 2 of
        # its mean.
        beside = power[is_excluded(frequencies, [(2 * low - high, 2 * high - low)])]
        level = max(np.median(power), np.quantile(beside, 0.25) if len(beside) else 0) / math.log(2)
        if not is_peak[peak] or power[peak] < LEAST_PEAK_POWER * level:
            break
        pole = 1j * frequencies[peak] - FIRST_DECAY / len(signal)
        fit = refine(model, model.evaluate(np.r_[fit.poles, pole]), STEPS, TOLERANCE)
    return fit
