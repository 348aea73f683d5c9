"""The standard errors of lines, and integrals with theirs.

For complex noise of variance σ², the covariance of the unknowns is (σ²/2)·H⁻¹, where H is the
normal matrix. A measured spectrum also leaves misfit, so σ² is raised wherever the residual is
significantly above the noise.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..equations import Factored
from .fit import AREA, DELAY, POLE_IMAG, POLE_REAL, SPLINES, UNKNOWNS_PER_LINE, LineFit
from .model import DecayModel

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# A line may be baseline to a region if its full width exceeds this fraction of the region's. Tuned;
# judged by benchmarks/lines.py (integrals, overlap).
BASELINE_WIDTH_FRACTION = 0.25
# It must also be wider than the region's tallest line by this factor. Tuned; judged by
# benchmarks/lines.py (integrals, overlap).
BASELINE_WIDTH_RATIO = 5.0
# A *foot* is a low part of a peak, which the fit describes by lines of its own. Its area is under
# this fraction of the peak's, and counts with it. Tuned; judged by benchmarks/lines.py (integrals,
# patterns).
FOOT_FRACTION = 0.15
# The residual is misfit where it exceeds the noise by this number of standard errors. Chosen by
# judgement.
MISFIT_SIGNIFICANCE = 3.0
# The standard error of a mean over k bins of the periodogram is taken as this multiple of σ²/√k.
# It would be 1 for independent bins and a known σ². Chosen by judgement.
PERIODOGRAM_ERROR_FACTOR = 2
# A line's errors take the residual within this distance of it, in half widths. Chosen by judgement.
LINE_EXTENT = 3
# Each band over which the residual's power is averaged is widened by this on both sides, in radians
# per duration of the signal. Chosen by judgement.
BAND_MARGIN = 8
# The model holds g flat at the start. Had it curved there as it does at its first knot, all areas
# would differ. Their relative error is taken as this fraction of that knot's weight. Chosen by
# judgement.
SCALE_ERROR_FRACTION = 1 / 8


class _BandSums:
    """Sums of a real spectrum over bands of frequency, each in constant time.

    The spectrum is periodic, and a band may reach past ±π. So the cumulative sum runs over three
    periods, from ω = −2π to 4π.

    Args:
        spectrum: a value for each bin, in the order of the FFT.
    """

    def __init__(self, spectrum: Float[np.ndarray, " bins"]) -> None:
        self.bins = len(spectrum)
        self._cumulative = np.r_[0, np.cumsum(np.tile(spectrum, 3))]

    def between(
        self, low: Float[np.ndarray, "*bands"], high: Float[np.ndarray, "*bands"]
    ) -> tuple[Float[np.ndarray, "*bands"], Int[np.ndarray, "*bands"]]:
        """The sum over each band, with both of its edges, and the number of bins in that sum."""
        end = len(self._cumulative) - 1
        start = np.clip(self._nearest_bin(low), 0, end - 1)
        stop = np.clip(self._nearest_bin(high) + 1, 1, end)
        return self._cumulative[stop] - self._cumulative[start], stop - start

    def _nearest_bin(self, frequency: Float[np.ndarray, "*bands"]) -> Int[np.ndarray, "*bands"]:
        return np.round(self.bins * (1 + frequency / (2 * np.pi))).astype(int)


class LineErrors:
    """The uncertainty of a finished fit, and all that is needed to integrate it later.

    Everything is in working units, and in the fit's order of lines.

    Args:
        model: the decay and its model.
        fit: the converged fit.

    Attributes:
        areas, frequencies: those of the fit.
        half_widths: each line's apparent half width.
        noise_variance: E|noise|² of a sample.
        local_variances: that variance, raised for the misfit around each line.
        area_std, rate_std, frequency_std: each line's standard errors.
    """

    def __init__(self, model: DecayModel, fit: LineFit) -> None:
        self.areas = fit.areas
        self.frequencies = fit.frequencies
        self.half_widths = model.half_widths(fit)
        self.noise_variance = model.noise_variance(fit)
        self._n = fit.n
        self._duration = model.duration
        self._normal_matrix = Factored(model.equations(fit))
        self._residual_power = _BandSums(fit.periodogram)
        self._residual_area = _BandSums(_residual_absorption(fit))
        self._relative_scale_error = SCALE_ERROR_FRACTION * abs(fit.shared[SPLINES][0])

        extents = LINE_EXTENT * self.half_widths
        self.local_variances = self._effective_variance(
            self.frequencies - extents, self.frequencies + extents
        )
        inverses = self._normal_matrix.by_source(fit.count, UNKNOWNS_PER_LINE)
        diagonals = np.abs(np.diagonal(inverses, axis1=1, axis2=2))
        standard_errors = np.sqrt(diagonals * self.local_variances[:, None] / 2)
        self.area_std = standard_errors[:, AREA]
        self.rate_std = standard_errors[:, POLE_REAL]
        self.frequency_std = standard_errors[:, POLE_IMAG]

    def lines_in_region(self, low: float, high: float) -> Bool[np.ndarray, " r"]:
        """True for the lines that count towards the integral between two frequencies.

        They are the lines that are centred there, except for broad ones on which the region's peaks
        only stand, as on a baseline. A broad line still counts as the peaks' foot if it is small
        and no wider than the region.
        """
        is_inside = (self.frequencies >= low) & (self.frequencies <= high)
        if not is_inside.any():
            return is_inside
        heights = np.abs(self.areas) / self.half_widths
        tallest = np.argmax(np.where(is_inside, heights, 0))
        region_half_width = (high - low) / 2
        widest = max(
            BASELINE_WIDTH_FRACTION * region_half_width,
            BASELINE_WIDTH_RATIO * self.half_widths[tallest],
        )
        is_narrow = is_inside & (self.half_widths <= widest)
        is_small = np.abs(self.areas) < FOOT_FRACTION * np.abs(self.areas[is_narrow]).sum()
        is_foot = is_inside & is_small & (self.half_widths <= region_half_width)
        return is_narrow | is_foot

    def integral(
        self, is_counted: Bool[np.ndarray, " r"], low: float, high: float
    ) -> tuple[float, float]:
        """The total area of some lines and of the misfit in their region, and its standard error.

        The variance has three terms: that of the sum of areas, from their joint covariance; the
        square of the misfit that was added; and the error of scale that all areas share. The areas
        of overlapping lines are negatively correlated, so a sum is often surer than its terms.

        Args:
            is_counted: True for the lines to sum.
            low, high: the edges of the region in which to take the residual.
        """
        band_low, band_high = np.clip([low, high], -np.pi, np.pi)
        residual_area, bins = self._residual_area.between(band_low, band_high)
        # This is the variance that noise gives to plain integration of the spectrum over the band.
        integration_variance = 2 * self.noise_variance * bins / self._residual_area.bins

        if is_counted.any():
            selector = np.zeros(len(self._normal_matrix.scale))
            selector[UNKNOWNS_PER_LINE * np.flatnonzero(is_counted) + AREA] = 1
            quadratic_form = abs(selector @ self._normal_matrix.solve(selector))
            variance = quadratic_form * self._effective_variance(band_low, band_high) / 2
        else:
            variance = integration_variance

        # Area that the lineshape misses still belongs to the integral, as far as it is not noise.
        squared_misfit = max(residual_area**2 - MISFIT_SIGNIFICANCE**2 * integration_variance, 0)
        value = self.areas[is_counted].sum() + np.sign(residual_area) * np.sqrt(squared_misfit)
        scale_error = self._relative_scale_error * value
        return float(value), float(np.sqrt(variance + squared_misfit + scale_error**2))

    def _effective_variance(
        self, low: Float[np.ndarray, "*bands"], high: Float[np.ndarray, "*bands"]
    ) -> Float[np.ndarray, "*bands"]:
        """The variance of white noise that would disturb a fit as much as each band's residual.

        It is the noise variance plus the significant excess of the periodogram's mean. Noise fills
        the record, but misfit lasts only as long as the lines do, so the excess is multiplied by
        n/duration.
        """
        margin = BAND_MARGIN / self._duration
        power, bins = self._residual_power.between(low - margin, high + margin)
        fluctuation = PERIODOGRAM_ERROR_FACTOR * MISFIT_SIGNIFICANCE / np.sqrt(bins)
        excess = np.maximum(power / bins - self.noise_variance * (1 + fluctuation), 0)
        return self.noise_variance + excess * self._n / self._duration


def _residual_absorption(fit: LineFit) -> Float[np.ndarray, " bins"]:
    """The real part of the residual's phased spectrum, scaled so that a sum of bins is an area."""
    from scipy.fft import fft

    bins = len(fit.periodogram)
    first_order_correction = np.exp(-2j * np.pi * np.fft.fftfreq(bins) * fit.shared[DELAY])
    # The first value of g is exp(i·phase).
    phase_correction = first_order_correction / fit.g[0, 0]
    return 2 * (fft(fit.residual.ravel(), bins) * phase_correction).real / bins
