"""Estimates of a trace's noise floor, from the times or the frequencies that hold no echo."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import CLEARLY, gamma_quantile

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

# The length of the windows over which the noise power is averaged, in cells. Chosen by judgement.
WINDOW_CELLS = 6
# For that length, a cell counts as at least this many samples. Chosen by judgement.
SHORTEST_CELL = 2
# A window is quiet if its mean power is within this many standard deviations above the floor.
# Chosen by judgement.
QUIET_SIGMAS = 3.0
# The number of times that the quiet windows are selected and averaged. Chosen by judgement.
CENSORING_PASSES = 6
# The degrees of freedom of a variance that is known. Any number serves that is as good as infinite.
KNOWN_FREEDOM = 1e9
# The cap on the exponent in `EchoNoiseFloor.threshold`, against overflow. Derived: e⁴⁰ is 2·10¹⁷,
# which is more than double precision can tell from the noise.
LARGEST_EXPONENT = 40
# The fraction of all frequencies that is taken to lie outside the band. Chosen by judgement.
OUT_OF_BAND_FRACTION = 0.25
# The mean of the square of a Hann window. Derived: the mean of sin⁴ is 3/8.
HANN_POWER = 0.375


class EchoNoiseFloor(NamedTuple):
    """The variance of the matched filter's output where there is only noise.

    For white noise that is the variance of a complex sample, or twice that of a real one.

    Attributes:
        variance: the estimate.
        freedom: the number of independent complex values that it is the mean power of.
    """

    variance: float
    freedom: float = KNOWN_FREEDOM

    def threshold(self, multiple: float) -> float:
        """The threshold that would be `multiple` times the variance, if that were known exactly.

        An estimated variance needs a higher one for the same false-alarm rate. With ν degrees of
        freedom the factor is ν·(exp(multiple/ν) − 1), as in a cell-averaging CFAR detector.
        """
        exponent = min(multiple / self.freedom, LARGEST_EXPONENT)
        return self.variance * self.freedom * math.expm1(exponent)

    def is_clearly_above(self, other: EchoNoiseFloor) -> bool:
        """Whether this estimate is higher than chance allows, were `other` the true variance."""
        return self.variance * self.freedom > other.variance * gamma_quantile(self.freedom, CLEARLY)


def floor_of_quiet_windows(
    power: Float[np.ndarray, " n"], used: Bool[np.ndarray, " n"], cell: float
) -> EchoNoiseFloor:
    """The mean power in the sliding windows that are as quiet as the quietest, to within chance.

    Args:
        power: the squared magnitude of a signal.
        used: the samples to take into account.
        cell: the number of samples for each independent complex value of the signal.
    """
    power = power[used]
    length = min(math.ceil(WINDOW_CELLS * max(cell, SHORTEST_CELL)), len(power))
    # A running sum would lose a quiet window in the rounding of a loud one.
    means = np.convolve(power, np.full(length, 1 / length), "valid")
    quiet_ratio = gamma_quantile(length / cell, QUIET_SIGMAS) * cell / length
    # The quietest of many windows is far below the true floor, so the estimate climbs from there.
    floor = means.min()
    for _ in range(CENSORING_PASSES):
        quiet = means[means <= quiet_ratio * floor]
        floor = quiet.mean()
    return EchoNoiseFloor(float(floor), (len(quiet) + length) / cell)


def variance_in_band(
    noise: Inexact[np.ndarray, " n"], pulse_power: Float[np.ndarray, " length"]
) -> float:
    """The variance per sample of the white noise that would pass the matched filter as this does.

    It is the mean of the periodogram, weighted by the pulse's power spectrum, so the noise's colour
    and its tones count as far as they lie in the pulse's band. The sum is taken over lags.
    """
    n = len(noise)
    lags = min(n, len(pulse_power) // 2)
    of_noise = np.fft.ifft(np.abs(np.fft.fft(noise, 2 * n)) ** 2)[:lags] / n
    of_pulse = np.fft.fft(pulse_power)[:lags]
    terms = (of_noise * of_pulse).real
    return max(float(2 * terms.sum() - terms[0]), 0.0)


def variance_outside_band(
    signal: Inexact[np.ndarray, " n"], pulse_power: Float[np.ndarray, " length"]
) -> float:
    """The variance of a sample of white noise, from the frequencies where the pulse is weakest.

    It is the mean there of the signal's periodogram under a Hann window. `pulse_power` is the
    pulse's power spectrum, on a grid of its own.
    """
    n = len(signal)
    periodogram = np.abs(np.fft.fft(signal * np.hanning(n))) ** 2 / (HANN_POWER * n)
    power = pulse_power[np.round(np.fft.fftfreq(n) * len(pulse_power)).astype(int)]
    if not np.iscomplexobj(signal):
        # The pulse's spectrum is one-sided, but a real echo has the mirror image too.
        power = power + np.roll(power[::-1], 1)
    is_outside = power <= np.quantile(power, OUT_OF_BAND_FRACTION)
    return float(periodogram[is_outside].mean())
