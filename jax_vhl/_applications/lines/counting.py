"""The tests that decide the number of lines, as `fitting.count` needs them.

A line is added at each significant peak of a matched filter of the residual. It stays if its Wald
statistic exceeds both what noise could give and what an error in its neighbours' lineshape could,
and if it lies within the dynamic range. Both statistics are in the unit of the cost. Divided by the
noise variance, each is a log likelihood ratio.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import FALSE_ALARM
from ..equations import Factored
from ..fitting import FIRST_DAMPING, wald_statistics, worst_of_neighbours
from .exclusion import is_excluded
from .fit import AREA, DELAY, PHASE, UNKNOWNS_PER_LINE, LineFit
from .model import FASTEST_RATE, DecayModel
from .phase import Phasing
from .settings import LineSettings

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Int

# The matched filter.

# The largest ratio of successive trial rates. A line midway between two of them loses 7% of its
# energy in the filter, since 4·√3/(1 + √3)² = 0.93. Chosen by judgement.
TRIAL_RATE_RATIO = 3.0
# The fastest trial rate is `FASTEST_RATE` over this factor, so that a new line starts inside its
# bounds. Chosen by judgement.
TRIAL_RATE_MARGIN = 1.5
# The floor of the exponent in the trial envelopes, in nepers. It keeps their squares from
# underflowing in single precision. Chosen by judgement.
LOWEST_ENVELOPE_EXPONENT = -30
# The factor by which the record is zero-filled. Chosen by judgement.
ZERO_FILLING = 2
# The search over frequencies and widths counts as this number of independent tests for each
# sample. Chosen by judgement.
TRIALS_PER_SAMPLE = 8
# If the noise is estimated, the threshold rises by this multiple of (log likelihood ratio)/n, as a
# fraction, to allow for the estimate's own error. Chosen by judgement.
ESTIMATED_NOISE_ALLOWANCE = 4

# Adding lines.

# A peak is the highest of this number of adjacent bins of the filter. Chosen by judgement.
PEAK_BINS = 5
# One round takes peaks down to this fraction of the highest one's energy. Lower ones may be
# artefacts of lines that are not yet fitted. Chosen by judgement.
ROUND_DEPTH = 1e-3
# A peak is tried if it has this fraction of the least energy in the dynamic range, since a line can
# gain energy when it is fitted. Chosen by judgement.
RANGE_LENIENCY = 0.25
# A new line starts with this fraction of the filter's area, since overlapping new lines each claim
# the same signal. Chosen by judgement.
FIRST_AREA_FRACTION = 0.6
# There is at most one line for each run of this number of samples. Chosen by judgement.
SAMPLES_PER_LINE = 8

# Removing lines.

# The relative error that g may leave in the lineshape. A line is removed if it explains no more
# than this fraction of the other lines under it. Tuned; judged by benchmarks/lines.py (published,
# patterns).
LINESHAPE_ERROR = 0.07
# A line whose energy is below the detection threshold by this factor is removed at once, whatever
# its neighbours. Chosen by judgement.
NEGLIGIBLE_FACTOR = 100
# Lines can replace each other within this distance, in half widths of the narrower one. Chosen by
# judgement.
NEIGHBOURHOOD = 8
# Lines of opposite signs are not told apart within this distance, in half widths of the narrower
# one. Chosen by judgement.
CANCELLING_DISTANCE = 2.5
# Added to an energy that may be zero, before dividing by it. Derived: it is near the least normal
# number in double precision.
TINY_ENERGY = 1e-300

# The dynamic range.

# The reference line is the one of this rank, from the strongest down. Unlike the strongest, it is
# seldom a solvent's. Chosen by judgement.
REFERENCE_RANK = 5
# Unless a range is given, lines count down to this far below the reference line, in dB. Tuned;
# judged by benchmarks/lines.py (integrals, published).
DEFAULT_RANGE_DB = 46.0
# A line belongs to the strongest peak if it is within this number of the strongest line's half
# widths. Such lines mostly correct that peak's lineshape. Chosen by judgement.
STRONGEST_PEAK_EXTENT = 30.0
# It also belongs to that peak within this number of its own half widths. Chosen by judgement.
OWN_EXTENT = 3
# But a line with this fraction of the strongest one's strength is its partner in a multiplet, and
# no correction. Chosen by judgement.
LEAST_PARTNER_STRENGTH = 0.15
# It must lie this number of half widths away, which the lines of a deuterated solvent's multiplet
# seldom do. Chosen by judgement.
PARTNER_DISTANCE = 10.0


class LineFilterOutput(NamedTuple):
    """The least-squares fit of one more line to the residual, on a grid of rates and frequencies.

    Attributes:
        areas: the line's complex amplitude. It is real if the line has the common phase.
        unit_energies: the energy of a line of unit area, at each rate. Adding the line would lower
            the cost by |area|² times this.
        rates: the trial rates, in ascending order.
        frequencies: the trial frequencies, in the order of the FFT.
    """

    areas: Complex[np.ndarray, "rates bins"]
    unit_energies: Float[np.ndarray, "rates 1"]
    rates: Float[np.ndarray, " rates"]
    frequencies: Float[np.ndarray, " bins"]


class LineCounter(DecayModel):
    """A decay's model that can also add and remove lines.

    Args:
        y, settings: as for `DecayModel`. With no `range_db`, lines count down to `DEFAULT_RANGE_DB`
            below the reference line.
        phasing: the first estimate of the phase and the delay.

    Attributes:
        critical_ratio: the log likelihood ratio that noise alone exceeds, anywhere in the
            spectrum, with the probability `FALSE_ALARM`.
    """

    def __init__(
        self, y: Complex[np.ndarray, " n"], settings: LineSettings, phasing: Phasing
    ) -> None:
        super().__init__(y, settings)
        self.range_db = settings.range_db
        self.critical_ratio = _critical_ratio(self.n, settings.signed)

        # The slowest trial line decays by one neper over the record.
        fastest_over_slowest = FASTEST_RATE * self.n / TRIAL_RATE_MARGIN
        rate_count = math.ceil(math.log(fastest_over_slowest, TRIAL_RATE_RATIO)) + 1
        self._trial_rates = np.geomspace(1 / self.n, FASTEST_RATE / TRIAL_RATE_MARGIN, rate_count)
        exponents = -np.outer(self._trial_rates, np.arange(self.n))
        self._envelopes = np.exp(np.maximum(exponents, LOWEST_ENVELOPE_EXPONENT)).astype(np.float32)

        self.prior_mean[PHASE] = phasing.phase
        self.prior_mean[DELAY] = phasing.delay

    def empty_fit(self) -> LineFit:
        """The fit with no lines, a flat g, and the first estimate of the phase and the delay."""
        return self.evaluate(np.zeros(0), np.zeros(0, complex), self.prior_mean)

    def matched_filter(self, fit: LineFit) -> LineFilterOutput:
        """Correlate the residual with g·exp(pole·t), by a single-precision FFT for each rate."""
        from scipy.fft import fft, next_fast_len

        bins = next_fast_len(ZERO_FILLING * self.n)
        frequencies = 2 * np.pi * np.fft.fftfreq(bins)
        g = fit.unfolded(fit.g)
        weighted_residual = (fit.unfolded(fit.residual) * g.conj()).astype(np.complex64)
        envelope_energies = (self._envelopes**2 @ np.abs(g).astype(np.float32) ** 2)[:, None]
        areas = fft(self._envelopes * weighted_residual, bins)

        # The FFT counts time from the first sample, but areas refer to the time of the pulse.
        delay = fit.shared[DELAY]
        decay_before_start = np.exp(self._trial_rates * delay)[:, None]
        areas *= np.exp(-1j * frequencies * delay).astype(np.complex64)
        areas *= (decay_before_start / envelope_energies).astype(np.float32)
        unit_energies = envelope_energies / decay_before_start**2
        return LineFilterOutput(areas, unit_energies, self._trial_rates, frequencies)

    def detection_threshold(self, fit: LineFit) -> float:
        """The fall in the cost that a line must bring, if it is not to be taken for noise."""
        threshold = self.critical_ratio * self.noise_variance(fit)
        if self.given_noise_variance is None:
            threshold *= 1 + ESTIMATED_NOISE_ALLOWANCE * self.critical_ratio / self.n
        return threshold

    def apart_from_strongest(
        self, fit: LineFit, strengths: Float[np.ndarray, " r"]
    ) -> Bool[np.ndarray, " r"]:
        """True for the lines that are no part of the peak of the line with the largest strength."""
        strongest = strengths.argmax()
        half_widths = self.half_widths(fit)
        distances = np.abs(fit.frequencies - fit.frequencies[strongest])
        is_outside_peak = distances > STRONGEST_PEAK_EXTENT * half_widths[strongest]
        return is_outside_peak & (distances > OWN_EXTENT * half_widths)

    def reference_strength(self, fit: LineFit, strengths: Float[np.ndarray, " r"]) -> float:
        """The strength of the *reference line*, which stands for the compound's main lines.

        That is the line of rank `REFERENCE_RANK`, or the weakest if there are fewer. The strongest
        peak counts once, however many lines describe it. With no lines, the strength is zero.

        Args:
            fit: the fitted lines.
            strengths: what to rank them by, such as their energies or their heights.
        """
        if not fit.count:
            return 0.0
        strongest = strengths.argmax()
        distances = np.abs(fit.frequencies - fit.frequencies[strongest])
        is_resolved = distances > PARTNER_DISTANCE * np.maximum(
            self.half_widths(fit), self.half_widths(fit)[strongest]
        )
        is_partner = is_resolved & (strengths > LEAST_PARTNER_STRENGTH * strengths[strongest])
        others = strengths[self.apart_from_strongest(fit, strengths) | is_partner]
        strongest_few = np.sort(np.r_[strengths.max(), others])[-REFERENCE_RANK:]
        return float(strongest_few[0])

    def with_new_sources(self, fit: LineFit) -> LineFit:
        """The fit with a new line at each significant, separate peak of the matched filter."""
        from scipy.ndimage import maximum_filter1d

        output = self.matched_filter(fit)
        areas = output.areas.real
        allowed_areas = areas if self.signed else np.maximum(areas, 0)
        # A gain is the fall in the cost that one more line would bring.
        gains = allowed_areas**2 * output.unit_energies.astype(np.float32)
        best_gains = gains.max(0) * ~is_excluded(output.frequencies, self.excluded)
        least_gain = max(
            self.detection_threshold(fit),
            RANGE_LENIENCY * self._least_energy_in_range(fit),
            ROUND_DEPTH * best_gains.max(),
        )
        is_maximum = best_gains == maximum_filter1d(best_gains, PEAK_BINS, mode="wrap")
        peaks = np.flatnonzero(is_maximum & (best_gains > least_gain))
        peaks = peaks[np.argsort(-best_gains[peaks])]
        rate_indices = gains[:, peaks].argmax(0)

        room = max(self.n // SAMPLES_PER_LINE - fit.count, 0)
        chosen = self._separate_peaks(peaks, output.rates[rate_indices], len(best_gains))[:room]
        peaks = peaks[chosen]
        rate_indices = rate_indices[chosen]
        new_areas = FIRST_AREA_FRACTION * areas[rate_indices, peaks]
        new_poles = 1j * output.frequencies[peaks] - output.rates[rate_indices]
        return self.evaluate(np.r_[fit.areas, new_areas], np.r_[fit.poles, new_poles], fit.shared)

    def to_remove(self, fit: LineFit) -> Bool[np.ndarray, " r"]:
        """True for the lines to remove next: those that are insignificant, or out of range."""
        # The damping bounds the variances of lines that are nearly linearly dependent.
        normal_matrix = Factored(self.equations(fit), FIRST_DAMPING)
        inverse = normal_matrix.by_source(fit.count, UNKNOWNS_PER_LINE)
        unknowns = np.zeros((fit.count, UNKNOWNS_PER_LINE))
        unknowns[:, AREA] = fit.areas
        statistics = wald_statistics(unknowns, inverse, slice(AREA, AREA + 1))

        threshold = self.detection_threshold(fit)
        # A line's own part of the projection is its norm. The rest comes from the other lines.
        from_others = self.projections(fit) - np.sqrt(fit.energies)
        critical_values = np.maximum(threshold, (LINESHAPE_ERROR * from_others) ** 2)
        range_margins = fit.energies / (self._least_energy_in_range(fit) + TINY_ENERGY)
        margins = np.minimum(statistics / critical_values, range_margins)
        margins[self._cancels_a_neighbour(fit)] = 0

        # A negligible line goes in any case, and must not put off the removal of a neighbour.
        is_negligible = fit.energies < threshold / NEGLIGIBLE_FACTOR
        is_negligible |= is_excluded(fit.frequencies, self.excluded)
        margins = np.where(is_negligible, np.inf, margins)
        neighbourhoods = NEIGHBOURHOOD * self.half_widths(fit)
        return is_negligible | worst_of_neighbours(margins, neighbourhoods, fit.frequencies)

    def _cancels_a_neighbour(self, fit: LineFit) -> Bool[np.ndarray, " r"]:
        """True for the weaker of two adjacent lines that overlap, and have opposite signs.

        Such a pair only imitates the dispersion shape of one line that is out of phase.
        """
        half_widths = self.half_widths(fit)
        reach = CANCELLING_DISTANCE * np.minimum(half_widths[1:], half_widths[:-1])
        is_pair = (np.diff(fit.frequencies) < reach) & (fit.areas[1:] * fit.areas[:-1] < 0)
        lower = np.flatnonzero(is_pair)
        weaker = lower + (fit.energies[lower + 1] < fit.energies[lower])
        return np.isin(np.arange(fit.count), weaker)

    def _least_energy_in_range(self, fit: LineFit) -> float:
        """The energy of a line at the bottom of the dynamic range."""
        if self.range_db is None:
            return self.reference_strength(fit, fit.energies) * 10 ** (-DEFAULT_RANGE_DB / 10)
        return fit.energies.max(initial=0) * 10 ** (-self.range_db / 10)

    def _separate_peaks(
        self, peaks: Int[np.ndarray, " k"], rates: Float[np.ndarray, " k"], bins: int
    ) -> list[int]:
        """Non-maximum suppression: the indices in `peaks` of those that no higher one covers.

        A peak covers its full width plus the resolution 2π/duration, on each side. A covered peak
        may be only the higher one's wing, so it waits for the next round.

        Args:
            peaks: the peaks' bins, from the highest peak down.
            rates: each peak's decay rate.
            bins: the number of bins in the whole spectrum.
        """
        full_widths = (2 * rates * bins / (2 * np.pi)).astype(int)
        radii = 1 + full_widths + bins // self.duration
        is_covered = np.zeros(bins, bool)
        chosen = []
        for index, (peak, radius) in enumerate(zip(peaks, radii, strict=True)):
            if not is_covered[peak]:
                chosen.append(index)
                np.put(is_covered, np.arange(peak - radius, peak + radius + 1), True, mode="wrap")
        return chosen


def _critical_ratio(n: int, signed: bool) -> float:
    """The log likelihood ratio that noise exceeds, in any trial, with probability `FALSE_ALARM`.

    An area is real, so under noise alone its standardised estimate z is standard normal, and the
    log likelihood ratio is z²/2. Bonferroni's correction divides the probability among the trials,
    and between both tails if areas may be negative.
    """
    from scipy.special import ndtri

    tails = 2 if signed else 1
    z = float(ndtri(FALSE_ALARM / (TRIALS_PER_SAMPLE * n * tails)))
    return z**2 / 2
