"""Error bars of lines and of their sums, from the joint covariance and the misfit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..equations import Factored
from .counting import Counter
from .model import DELAY, SPLINES, Fit

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# A line is baseline to a region if it is wider than this share of it, and so many times as wide
# as the region's tallest line.
BASELINE_SHARE, BASELINE_RATIO = 0.25, 5.0
# But one that fits into the region, with under this share of the others' area, is their foot.
FOOT_SHARE = 0.15
# The residual counts as misfit where it exceeds the noise by so many standard errors.
SIGNIFICANT = 3.0


class Errors:
    """In the fit's units: samples, radians a sample, and a record of unit energy."""

    def __init__(self, decay: Counter, fit: Fit) -> None:
        from scipy.fft import fft

        self.areas, self.omega, self.n, self.live = fit.areas, fit.poles.imag, fit.n, decay.live
        # Half the width that a line shows under g.
        self.reach = fit.rates + 1 / decay.live
        self.noise, self.factored = decay.variance(fit), Factored(decay.equations(fit))
        self.power = np.r_[0, np.cumsum(np.tile(fit.power, 3))]
        size = len(fit.power)
        turn = np.exp(-2j * np.pi * np.fft.fftfreq(size) * fit.shared[DELAY]) / fit.g[0, 0]
        absorption = 2 * (fft(fit.residual.ravel(), size) * turn).real / size
        self.absorption = np.r_[0, np.cumsum(np.tile(absorption, 3))]
        self.variances = self.variance(self.omega - 3 * self.reach, self.omega + 3 * self.reach)
        self.covariance = self.factored.by_source(fit.count, 3)
        # g starts flat. Had it bent there as it does at its first knot, areas would differ.
        self.bias = abs(fit.shared[SPLINES][0]) / 8
        own = np.diagonal(self.covariance, axis1=1, axis2=2)
        self.area, self.rate, self.frequency = np.sqrt(np.abs(own).T * self.variances / 2)

    def _over(
        self, total: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum over some bins, from a running total over three periods; and their number."""
        size = len(total) // 3
        first, last = (np.round(size * (1 + x / (2 * np.pi))).astype(int) for x in (low, high))
        first, last = np.clip(first, 0, 3 * size - 1), np.clip(last + 1, 1, 3 * size)
        return total[last] - total[first], last - first

    def variance(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """That of white noise which would do as much harm as the residual between two frequencies.

        Misfit lasts only as long as the lines, so it does more harm than its mean power says.
        """
        energy, bins = self._over(self.power, low - 8 / self.live, high + 8 / self.live)
        excess = energy / bins - self.noise * (1 + 2 * SIGNIFICANT / np.sqrt(bins))
        return self.noise + np.maximum(excess, 0) * self.n / self.live

    def within(self, low: float, high: float) -> Bool[np.ndarray, " r"]:
        """The lines of a region, less its baseline."""
        inside = (self.omega >= low) & (self.omega <= high)
        if not inside.any():
            return inside
        tallest = np.argmax(inside * np.abs(self.areas) / self.reach)
        widest = max(BASELINE_SHARE * (high - low) / 2, BASELINE_RATIO * self.reach[tallest])
        is_narrow = inside & (self.reach <= widest)
        is_small = np.abs(self.areas) < FOOT_SHARE * np.abs(self.areas[is_narrow]).sum()
        return is_narrow | inside & is_small & (self.reach <= (high - low) / 2)

    def total(self, lines: Bool[np.ndarray, " r"], low: float, high: float) -> tuple[float, float]:
        """The sum of some lines' areas and its standard error, in a region."""
        weights: Float[np.ndarray, " unknowns"] = np.zeros(len(self.factored.scale))
        weights[3 * np.flatnonzero(lines)] = 1
        edges = np.clip([low, high], -np.pi, np.pi)
        spread = abs(weights @ self.factored.solve(weights)) * self.variance(*edges) / 2
        left, bins = self._over(self.absorption, *edges)
        of_noise = 2 * self.noise * bins / (len(self.absorption) // 3)
        # With no line there, the region is known as well as plain integration would know it.
        spread = spread if lines.any() else of_noise
        misfit = max(left**2 - SIGNIFICANT**2 * of_noise, 0)
        # What the lines' shape misses still belongs to the integral, as far as it is not noise.
        value = self.areas[lines].sum() + np.sign(left) * np.sqrt(misfit)
        return float(value), float(np.sqrt(spread + misfit + (self.bias * value) ** 2))
