"""A first guess of the phase and the delay, from the spectrum's peaks."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Complex

# The delay is sought within so many samples of the stated one. A far one must be this unlikely to
# fit by chance.
NEAR, FAR, CHANCE = 1.5, 100.0, 1e-4
# Overlap alone scatters the phases this much, as a circular variance.
FITS = 0.1
MOST_PEAKS = 200


def first_phase(
    y: Complex[np.ndarray, " n"], live: int, start: float, signed: bool
) -> tuple[float, float]:
    """The phase, and the first sample's time, at which the peaks are most nearly real."""
    from scipy.fft import fft, next_fast_len
    from scipy.ndimage import maximum_filter1d

    # Under this window a multiplet is one peak, whose top has the phase of its lines.
    span, size = max(live / 24, min(live, 48)), next_fast_len(4 * len(y))
    spectrum = fft(y * np.exp(-np.arange(len(y)) / span), size)
    height, omega = np.abs(spectrum), 2 * np.pi * np.fft.fftfreq(size)
    is_peak = height == maximum_filter1d(height, max(int(2 * size / span), 3), mode="wrap")
    peaks = np.flatnonzero(is_peak & (height >= min(4 * np.median(height), height.max())))
    peaks = peaks[np.argsort(-height[peaks])[:MOST_PEAKS]]
    # With both signs allowed, only twice the phase is common.
    fold, weights = 1 + signed, np.sqrt(height[peaks])
    offsets = np.arange(-FAR, FAR, 0.025)
    turned = np.exp(
        1j * fold * (np.angle(spectrum[peaks]) - np.outer(start + offsets, omega[peaks]))
    )
    means = turned @ weights / weights.sum()
    scatter = 1 - np.abs(means)
    near = int(np.argmin(np.where(np.abs(offsets) <= NEAR, scatter + 1e-3 * offsets**2, np.inf)))
    far, independent = int(scatter.argmin()), weights.sum() ** 2 / (weights**2).sum()
    # Random phases all fall within ±arc of the first with a chance of (arc/π) for each other one.
    arc = math.sqrt(6 * max(scatter[far], 1e-3))
    chance = 8 * FAR * fold * min(arc / math.pi, 1) ** (independent - 1)
    best = far if chance < CHANCE and max(3 * scatter[far], FITS) < scatter[near] else near
    phase, time = float(np.angle(means[best])) / fold, start + float(offsets[best])
    total = (spectrum[peaks] * np.exp(-1j * (phase + omega[peaks] * time))).real.sum()
    return phase + math.pi * (signed and total < 0), time
