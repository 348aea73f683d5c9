"""The standard errors of lines, and integrals with theirs.

For complex noise of variance σ², the covariance of the unknowns is (σ²/2)·H⁻¹, where H is the
normal matrix. A measured spectrum also leaves misfit, so σ² is raised wherever the residual is
significantly above the noise.

An integral is checked against the plain method, which sums the phased spectrum over the region. The
two differ by the sum of the residual's phased spectrum, and by the lines' wings beyond the region.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..equations import Factored
from .counting import LineCounter
from .fit import AREA, DELAY, POLE_IMAG, POLE_REAL, SPLINES, UNKNOWNS_PER_LINE, LineFit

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
# On a hump, a line is a foot if it is wider than the tallest by this factor. Chosen by judgement.
FOOT_WIDTH_RATIO = 2
# On a hump, the correction is at most this multiple of the hump's area in the region.
# Chosen by judgement.
MOST_EXCESS = 2
# The relative error of an integral above a straight baseline, on a hump that curves. Tuned;
# judged by benchmarks/lines.py (integrals, compounds).
STRAIGHT_BASELINE_ERROR = 0.03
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
# A region holds a broad line if this fraction of its area lies inside. Chosen by judgement.
HELD_FRACTION = 0.6
# The *natural width* is the one below which this fraction of the lines' energy lies. It stands for
# a line with no unresolved couplings. Chosen by judgement.
NATURAL_QUANTILE = 0.25
# A line may be a cluster of weak ones if it is wider than the natural width by this factor.
# Chosen by judgement.
CLUSTER_WIDTH_RATIO = 3
# Its shape shows which it is once its energy is this multiple of the detection threshold.
# Chosen by judgement.
SHAPE_SHOWS = 100
# A line whose energy is under this multiple of that threshold may have neighbours that are lost in
# the noise. Chosen by judgement.
BARELY_DETECTED = 4
# A region is integrated by the plain sum if such lines hold this fraction of its area.
# Chosen by judgement.
MOST_WEAK_FRACTION = 0.25
# The prior standard deviation of the share of a possible cluster's wings that is real.
# Chosen by judgement.
WING_SHARE_STD = 0.5


class Doubt(NamedTuple):
    """An area that may be missing or wrong, and adds to the error of each integral across it."""

    frequency: float
    area: float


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
        doubts: errors that the fit cannot show.

    Attributes:
        areas, frequencies: those of the fit.
        half_widths: each line's apparent half width.
        noise_variance: E|noise|² of a sample.
        local_variances: that variance, raised for the misfit around each line.
        may_be_cluster: whether each line is broad, and too weak to be told from many narrow ones.
        area_std, rate_std, frequency_std: each line's standard errors.
    """

    def __init__(self, model: LineCounter, fit: LineFit, doubts: Sequence[Doubt] = ()) -> None:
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

        self._rates = fit.rates
        self._natural_rate = _weighted_quantile(fit.rates, fit.energies, NATURAL_QUANTILE)
        strengths = fit.energies / model.detection_threshold(fit)
        is_wide = self.half_widths > CLUSTER_WIDTH_RATIO * (self._natural_rate + 1 / model.duration)
        self.may_be_cluster = is_wide & (strengths < SHAPE_SHOWS)
        self._is_weak = self.may_be_cluster | (strengths < BARELY_DETECTED)
        self.doubts = list(doubts)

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

    def lines_to_integrate(self, low: float, high: float) -> Bool[np.ndarray, " r"]:
        """The `lines_in_region`, and any broad line that lies mostly between the frequencies."""
        return self.lines_in_region(low, high) | self._is_held(low, high)

    def _is_held(self, low: float, high: float) -> Bool[np.ndarray, " r"]:
        return _fractions_between(low, high, self.frequencies, self._rates) > HELD_FRACTION

    def lines_in_region(self, low: float, high: float) -> Bool[np.ndarray, " r"]:
        """True for the lines that count towards the integral between two frequencies.

        They are the lines that are centred there, except for broad ones on which the region's peaks
        only stand, as on a baseline. A broad line still counts as the peaks' foot if it is small
        and no wider than the region. So does one that may be a cluster of weak lines.
        """
        slack = 4 * np.spacing(np.pi)  # A line may lie on the band's very edge.
        is_inside = (self.frequencies >= low - slack) & (self.frequencies <= high + slack)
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
        return is_narrow | is_foot | (self.may_be_cluster & self._is_held(low, high))

    def integral(
        self, is_counted: Bool[np.ndarray, " r"], low: float, high: float
    ) -> tuple[float, float]:
        """The total area of some lines and of the misfit in their region, and its standard error.

        The error includes that of the scale, which all areas share.

        Args:
            is_counted: True for the lines to sum.
            low, high: the edges of the region in which to take the residual.
        """
        low, high = np.clip([low, high], -np.pi, np.pi)
        sizes = np.abs(self.areas) * is_counted
        if sizes[self._is_weak].sum() >= MOST_WEAK_FRACTION * sizes.sum():
            value, variance = self._plain_integral(is_counted, low, high)
        else:
            value, variance = self._fitted_integral(is_counted, low, high)
        variance += (self._relative_scale_error * value) ** 2
        variance += sum(area**2 for frequency, area in self.doubts if low <= frequency <= high)
        return float(value), float(np.sqrt(variance))

    def _residual_sum(self, low: float, high: float) -> tuple[float, float]:
        """The area of the residual's phased spectrum, and the variance that noise gives to it."""
        area, bins = self._residual_area.between(np.array(low), np.array(high))
        return float(area), float(2 * self.noise_variance * bins / self._residual_area.bins)

    def _fitted_integral(
        self, is_counted: Bool[np.ndarray, " r"], low: float, high: float
    ) -> tuple[float, float]:
        """The sum of strong lines' areas, mended where the spectrum differs, and its variance.

        The areas of overlapping lines are negatively correlated, so a sum is often surer than its
        terms. Each correction also counts as an error.
        """
        selector = np.zeros(len(self._normal_matrix.scale))
        selector[UNKNOWNS_PER_LINE * np.flatnonzero(is_counted) + AREA] = 1
        quadratic_form = abs(selector @ self._normal_matrix.solve(selector))
        local_variance = float(self._effective_variance(np.array(low), np.array(high)))

        # Area that the lineshape misses still belongs to the integral, as far as it is not noise.
        residual_area, of_noise = self._residual_sum(low, high)
        squared_misfit = max(residual_area**2 - MISFIT_SIGNIFICANCE**2 * of_noise, 0)
        misfit = np.sign(residual_area) * np.sqrt(squared_misfit)
        is_lorentzian = local_variance <= self.noise_variance
        excess = 0.0 if is_lorentzian else self._excess_on_hump(is_counted, low, high)

        value = self.areas[is_counted].sum() + misfit
        # The straight baseline has errors too, so a small difference is only counted as an error.
        value -= max(excess - STRAIGHT_BASELINE_ERROR * abs(value), 0)
        return value, quadratic_form * local_variance / 2 + squared_misfit + excess**2

    def _excess_on_hump(self, is_counted: Bool[np.ndarray, " r"], low: float, high: float) -> float:
        """By how much the lines exceed the spectrum above a straight baseline, on a broad hump.

        Unresolved couplings widen a peak, but give it no wings. A Lorentzian that is fitted to it
        has them, and the lines of a hump can make room for them, so that the residual shows
        nothing. The plain method draws a straight baseline between the region's edges. Such wings
        then lose as much area within the region as they have beyond it, so they count twice.

        The *hump* is the broad lines that do not count, and the *feet* are the broad ones that do.
        The feet count with their whole area. The plain method would see only what they and the
        hump have above its baseline, so the difference is excess too.
        """
        fractions = _fractions_between(low, high, self.frequencies, self._rates)
        is_hump = ~is_counted & (self.half_widths > BASELINE_WIDTH_FRACTION * (high - low) / 2)
        hump = (self.areas * fractions)[is_hump].sum()
        tallest = np.argmax(np.abs(self.areas) / self.half_widths * is_counted)
        is_foot = is_counted & (self.half_widths > FOOT_WIDTH_RATIO * self.half_widths[tallest])

        natural_rates = np.minimum(self._rates, self._natural_rate)
        if_natural = _fractions_between(low, high, self.frequencies, natural_rates)
        excess_wings = (self.areas * (if_natural - fractions))[is_counted & ~is_foot].sum()

        offsets = np.array([[low], [high]]) - self.frequencies
        edge_heights = (self._rates / np.pi / (self._rates**2 + offsets**2)).mean(0)
        above_baseline = self.areas * (fractions - (high - low) * edge_heights)
        of_feet = self.areas[is_foot].sum() - above_baseline[is_foot | is_hump].sum()
        return float(np.clip(2 * excess_wings + of_feet, 0, MOST_EXCESS * max(hump, 0)))

    def _plain_integral(
        self, is_counted: Bool[np.ndarray, " r"], low: float, high: float
    ) -> tuple[float, float]:
        """The sum over the phased spectrum, less the lines that do not count, and its variance.

        Weak lines add up in it, whether they were detected or not. The counted lines' wings are
        added, but those of a possible cluster only as far as the spectrum beside the region shows
        them. That share has a Gaussian prior with a mean of 0.
        """
        residual_area, variance = self._residual_sum(low, high)
        value = self.areas[is_counted].sum() + residual_area

        areas = self.areas * (is_counted & self.may_be_cluster)
        margin = (high - low) / 2
        wide = max(low - margin, -np.pi), min(high + margin, np.pi)
        inside = areas @ _fractions_between(low, high, self.frequencies, self._rates)
        beside = areas @ _fractions_between(*wide, self.frequencies, self._rates) - inside
        wide_residual, wide_variance = self._residual_sum(*wide)
        if not beside or wide_variance <= variance:
            return value, variance
        wings = areas.sum() - inside
        measured_share = 1 + (wide_residual - residual_area) / beside
        measured_precision = beside**2 / (wide_variance - variance)
        precision = measured_precision + 1 / WING_SHARE_STD**2
        share = np.clip(measured_precision * measured_share / precision, 0, 1)
        return value - (1 - share) * wings, variance + wings**2 / precision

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


def _fractions_between(
    low: float, high: float, frequencies: Float[np.ndarray, " r"], rates: Float[np.ndarray, " r"]
) -> Float[np.ndarray, " r"]:
    """The fraction of each Lorentzian's area that lies between two frequencies.

    The spectrum of a sampled line is periodic, so a whole period holds all of it.
    """

    def cumulative(edge: float) -> Float[np.ndarray, " r"]:
        half_angle = (edge - frequencies) / 2
        return np.arctan2(np.sin(half_angle), np.tanh(rates / 2) * np.cos(half_angle)) / np.pi

    return cumulative(min(high, np.pi)) - cumulative(max(low, -np.pi))


def _weighted_quantile(
    values: Float[np.ndarray, " r"], weights: Float[np.ndarray, " r"], fraction: float
) -> float:
    """The least value up to which this fraction of the weight lies, or 0 if there are none."""
    if not len(values):
        return 0.0
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, fraction * cumulative[-1])])


def _residual_absorption(fit: LineFit) -> Float[np.ndarray, " bins"]:
    """The real part of the residual's phased spectrum, scaled so that a sum of bins is an area."""
    from scipy.fft import fft

    bins = len(fit.periodogram)
    first_order_correction = np.exp(-2j * np.pi * np.fft.fftfreq(bins) * fit.shared[DELAY])
    # The first value of g is exp(i·phase).
    phase_correction = first_order_correction / fit.g[0, 0]
    return 2 * (fft(fit.residual.ravel(), bins) * phase_correction).real / bins
