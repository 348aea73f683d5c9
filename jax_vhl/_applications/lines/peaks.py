"""The peaks that a reader sees in a spectrum. The fit may describe one peak by several lines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# Lines that are closer than this, in Hz, form one peak however sharp they are. Chosen by judgement,
# as the width over which a routine shim spreads a line.
LEAST_PEAK_DISTANCE_HZ = 1.5
# A peak is negligible if its energy is under this fraction of the strongest one's. Derived: it is
# the square of twice the error that a lineshape is allowed, which is 7%.
NEGLIGIBLE_ENERGY = 0.02


def merge_lines(
    frequencies: Float[np.ndarray, " r"],
    half_widths: Float[np.ndarray, " r"],
    areas: Float[np.ndarray, " r"],
    least_distance: float,
) -> list[Int[np.ndarray, " k"]]:
    """The indices of each peak's lines. The tallest peak is first, as is its tallest line.

    From the tallest line down, each joins the nearest peak from which it is not resolved, or else
    begins a new one. Two lines are resolved if they are further apart than the sum of their half
    widths, and than `least_distance`.
    """
    peaks: list[list[int]] = []
    for line in np.argsort(-np.abs(areas) / half_widths):
        tops = np.array([peak[0] for peak in peaks], int)
        distances = np.abs(frequencies[tops] - frequencies[line])
        is_near = distances < np.maximum(half_widths[tops] + half_widths[line], least_distance)
        if is_near.any():
            peaks[np.argmin(np.where(is_near, distances, np.inf))].append(int(line))
        else:
            peaks.append([int(line)])
    return [np.array(peak) for peak in peaks]


def main_peaks(
    frequencies: Float[np.ndarray, " r"],
    half_widths: Float[np.ndarray, " r"],
    areas: Float[np.ndarray, " r"],
    least_distance: float,
) -> list[Int[np.ndarray, " k"]]:
    """The peaks of `merge_lines`, without the negligible ones."""
    peaks = merge_lines(frequencies, half_widths, areas, least_distance)
    energies = np.array([(areas[peak] ** 2 / half_widths[peak]).sum() for peak in peaks])
    is_main = energies >= NEGLIGIBLE_ENERGY * energies.max()
    return [peaks[k] for k in np.flatnonzero(is_main)]
