"""Peaks of an envelope, and of a cross-correlation.

scipy.signal can find these too, but importing it takes longer than solving a trace.
"""

import numpy as np


def _lowest_since_higher(heights: np.ndarray, valleys: np.ndarray) -> np.ndarray:
    """For each peak, the lowest value between it and the last higher peak, or else the start.

    `valleys[k]` is the lowest value between peak k and the one before it.
    """
    lowest = np.empty(len(heights))
    unbeaten: list[int] = []  # The peaks so far that are higher than all those after them.
    for k, height in enumerate(heights):
        lowest[k] = valleys[k]
        while unbeaten and heights[unbeaten[-1]] <= height:
            lowest[k] = min(lowest[k], lowest[unbeaten.pop()])
        unbeaten.append(k)
    return lowest


def prominent_peaks(envelope: np.ndarray, prominence: float) -> np.ndarray:
    """The indices of the local maxima of a nonnegative signal that have at least this prominence.

    A peak's prominence is how far one must descend from it, on the easier side, to reach a higher
    peak or an end. The signal is taken as zero beyond its ends. A flat top counts at its middle.
    """
    padded = np.pad(envelope, 1)
    # A maximum lies between a step up and the next step, if that is down.
    changes = np.flatnonzero(np.diff(padded))
    rises = padded[changes + 1] > padded[changes]
    is_top = rises[:-1] & ~rises[1:]
    peaks = (changes[:-1][is_top] + 1 + changes[1:][is_top]) // 2
    peaks = peaks[padded[peaks] >= prominence]  # A lower one can neither count nor hide another.
    heights = padded[peaks]
    valleys = np.minimum.reduceat(padded, np.r_[0, peaks])
    left = _lowest_since_higher(heights, valleys[:-1])
    right = _lowest_since_higher(heights[::-1], valleys[:0:-1])[::-1]
    return peaks[heights - np.maximum(left, right) >= prominence] - 1


def interpolated_peak(envelope: np.ndarray, index: int) -> float:
    """The position of the vertex of the parabola through a sample and its two neighbours.

    It is `index` itself at either end of the envelope, or if the three lie on a line.
    """
    if not 0 < index < len(envelope) - 1:
        return float(index)
    left, middle, right = envelope[index - 1 : index + 2]
    curvature = 2 * middle - left - right
    if curvature == 0:
        return float(index)
    return index + (right - left) / (2 * curvature)


def largest_correlation(a: np.ndarray, b: np.ndarray) -> float:
    """The largest magnitude of the cross-correlation of two signals, over all lags."""
    size = len(a) + len(b) - 1
    return float(np.abs(np.fft.ifft(np.fft.fft(a, size) * np.fft.fft(b, size).conj())).max())
