"""Steady tones in the noise before the first path, such as the spurs of a radio's clock."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Complex, Float, Inexact

# The chance that white noise yields a tone at one of its Fourier frequencies. Between them, complex
# noise doubles it. It is high, since a false tone costs about as little accuracy as a missed one.
# Chosen by judgement.
FALSE_TONE = 0.05
# The most tones, besides the offset. Chosen by judgement.
MOST_TONES = 5
# The periodogram has at least this many frequencies for each sample. Chosen by judgement.
OVERSAMPLING = 16


class Tones(NamedTuple):
    """A sum of tones, with frequencies in cycles per sample. Call it with the samples' indices."""

    frequencies: Float[np.ndarray, " k"]
    amplitudes: Complex[np.ndarray, " k"]
    is_real: bool

    def __call__(self, indices: np.ndarray) -> Inexact[np.ndarray, " m"]:
        total = _exponentials(indices, self.frequencies) @ self.amplitudes
        return total.real if self.is_real else total


def fit_tones(indices: np.ndarray, values: Inexact[np.ndarray, " m"]) -> Tones:
    """An offset, and a tone at each peak of the periodogram that is too high for white noise.

    Tones are added one at a time, and all amplitudes are fitted again by least squares.

    Args:
        indices: the samples at which there are values, in ascending order.
        values: the noise there.
    """
    is_real = not np.iscomplexobj(values)
    length = 2 ** math.ceil(math.log2(OVERSAMPLING * (np.ptp(indices) + 1)))
    # The periodogram of white noise is exponentially distributed, with a value for each sample.
    threshold = math.log(len(indices) / FALSE_TONE)
    frequencies = np.zeros(1)
    for _ in range(MOST_TONES + 1):
        amplitudes = np.linalg.lstsq(_exponentials(indices, frequencies), values)[0]
        tones = Tones(frequencies, amplitudes, is_real)
        residual = np.zeros(length, values.dtype)
        residual[indices - indices[0]] = values - tones(indices)
        periodogram = np.abs(np.fft.fft(residual)) ** 2
        if periodogram.max() <= threshold * periodogram.mean():
            break
        peak = periodogram.argmax() / length
        frequencies = np.r_[frequencies, [peak, -peak] if is_real else peak]
    return tones


def _exponentials(indices: np.ndarray, frequencies: np.ndarray) -> Complex[np.ndarray, "m k"]:
    return np.exp(2j * np.pi * np.outer(indices, frequencies))
