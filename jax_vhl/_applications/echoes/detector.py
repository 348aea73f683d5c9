"""Detection: which peaks of the matched filter become echoes, and which echoes are kept.

All test statistics are energies: the amount by which an echo lowers the cost. Under white Gaussian
noise that is the log-likelihood ratio times the noise floor. An echo must exceed three levels:

- the noise threshold, which is set by the false-alarm rate;
- the dynamic range, below the strongest echo;
- the leakage from stronger neighbours, which is what a mismatched pulse leaves of them.

A *cell* is the inverse of the pulse's effective bandwidth, and a *patch* is the window of samples
on which one echo is computed. The *mismatch* is the norm of the error in the pulse's shape,
relative to the pulse's norm. `EchoModel` describes the attributes that are inherited from it.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import FALSE_ALARM, gamma_quantile
from ..equations import JITTER, Factored
from ..fitting import FIRST_DAMPING, wald_statistics, worst_of_neighbours
from .model import TINY, EchoFit, EchoModel
from .noise import (
    WINDOW_CELLS,
    EchoNoiseFloor,
    floor_of_quiet_windows,
    variance_in_band,
)
from .onset import LOUD_LEAD_IN, NOISE_SWING, find_onset, holds_signal, is_lead_in_quiet
from .preprocessing import DRIFT_TERMS, drift_functions
from .pulse import Pulse

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Inexact, Int

# The mismatch that is allowed for in a given pulse. Chosen by judgement.
GIVEN_MISMATCH = 0.15
# The mismatch that is allowed for in a learnt pulse, unless isolated echoes show it to be less.
# Chosen by judgement.
LEARNT_MISMATCH = 0.5
# The distance from an echo at which its leakage has halved, in durations of the pulse.
# Chosen by judgement.
LEAKAGE_RANGE = 1.5
# Beyond that, leakage falls as this power of the distance. Chosen by judgement.
LEAKAGE_FALLOFF = 4
# The half-width of an echo's main lobe, in durations of the pulse. Chosen by judgement.
MAIN_LOBE = 0.7
# The fraction of the leakage that remains in the main lobe, where the echo's own delay and
# attenuation absorb the rest. Chosen by judgement.
MAIN_LOBE_LEAKAGE = 0.4
# The number of echoes on each side whose leakage is considered. Chosen by judgement.
NEIGHBOURS = 6
# Two echoes closer than this, in cells, are taken as one echo of a mismatched pulse.
# Chosen by judgement.
LEAST_SEPARATION = 0.3
# Of failing echoes within this distance, in cells, only one is dropped at a time.
# Chosen by judgement.
PRUNING_DISTANCE = 2

# A peak becomes a candidate from this fraction of the noise threshold. It is tested against all of
# it once it has been fitted. Chosen by judgement.
CANDIDATE_NOISE_FRACTION = 0.6
# The same fraction for the dynamic range and the leakage. It is small because fitted neighbours
# absorb most of a missing echo, and leave little in the residual. Chosen by judgement.
CANDIDATE_ENERGY_FRACTION = 0.08
# One round adds only peaks with at least this fraction of the highest one's energy, since lower
# ones may be its side lobes. Chosen by judgement.
ROUND_DEPTH = 0.05
# The most parameters that the echoes may have, as a fraction of the real numbers in the used
# samples. Chosen by judgement.
MOST_PARAMETER_FRACTION = 0.7

# The least number of trial delays in a cell. Chosen by judgement.
DELAYS_PER_CELL = 5
# The strength of the attenuated template of a real trace, as a fraction of the most attenuation.
# Chosen by judgement.
TEMPLATE_ATTENUATION = 0.15
# A delay is tried if more than this fraction of an echo's energy there falls on used samples.
# Chosen by judgement.
LEAST_COVERAGE = 0.15
# A search over all delays counts as this many independent tests in each cell. Chosen by judgement.
TESTS_PER_CELL = 3
# The complex degrees of freedom that an attenuation adds to the statistic of noise. A free real
# parameter would add ½, but this one has bounds and a prior. Chosen by judgement.
FREEDOM_PER_ATTENUATION = 0.25

# The most Levenberg–Marquardt steps in a final fit. Chosen by judgement.
FINAL_STEPS = 20
# A final fit stops once a step lowers the cost by under this fraction. Chosen by judgement.
FINAL_TOLERANCE = 1e-3

# A lead-in's own drift has one polynomial, and one more for each of these lengths, in cells.
# Chosen by judgement.
CELLS_PER_DRIFT_TERM = 12
# The least fraction of the noise that a fit is taken to leave in its residual. Chosen by judgement.
LEAST_NOISE_FRACTION = 0.3
# An echo with under this fraction of the trace's energy is rounding error. Chosen by judgement.
ROUNDING_FRACTION = 1e-14
# A fit is exact if it leaves under this fraction of the trace's energy. Chosen by judgement.
EXACT_FRACTION = 1e-12
# An energy under this is zero. The trace is scaled so that its largest sample is 1.
# Chosen by judgement.
ZERO_ENERGY = 1e-24
# A residual is more than noise if its energy is this many standard deviations too high, which has a
# probability of 3e-5. Chosen by judgement.
RESIDUAL_SIGMAS = 4.0


class EchoFilterOutput(NamedTuple):
    """The matched filter's output for a residual.

    Attributes:
        energy: for each trial delay, how much one more echo would lower the cost, with the
            template that does best there.
        coefficients: that echo's least-squares coefficients, for each template and trial delay.
        power: the energy for the plain pulse alone, at each sample of the trace.
    """

    energy: Float[np.ndarray, " delays"]
    coefficients: Complex[np.ndarray, "templates s delays"]
    power: Float[np.ndarray, " n"]


class EchoDetector(EchoModel):
    """An `EchoModel` with the tests that `fitting.count` needs to add and drop echoes.

    It has state: the noise floor falls as the fit improves, and the search changes `mismatch`.

    Args:
        y, used, pulse, basis: as for `EchoModel`.
        noise_std: the standard deviation of a sample's noise, or None to estimate it.
        dynamic_range_db: no echo is counted this far below the strongest.
        mismatch: the relative error to allow for in the pulse's shape.

    Attributes:
        most_echoes: the most echoes that the samples can determine.
        threshold_multiple: the noise threshold over the noise floor, were that known exactly.
        known_variance: the noise floor's variance if it is given, or None while it is estimated.
        noise: the noise floor that is in force.
        onset: where the trace stops being noise, or None if nothing shows that.
        holds_signal: whether the trace is more than noise, judged with no model of its echoes.
        lead_in: the samples before the onset, less their own drift.
        is_live: the used samples, less the zeros of padding or of a closed gate.
        has_quiet_lead_in: whether the lead-in is noise. It is not if the trace has far quieter
            windows, as when it starts in a transmitter's ring-down, which hides an early echo
            from the onset.
        lead_in_floor: the noise floor that they show, or None if they show none.
        is_full: whether the echoes leave no window after the onset that is as quiet as the lead-in.
        trial_delays: the delays at which the matched filter is evaluated. They begin half a patch
            before the trace, and end half a patch after it.
    """

    def __init__(
        self,
        y: Inexact[np.ndarray, " n"],
        used: Bool[np.ndarray, " n"],
        pulse: Pulse,
        basis: Complex[np.ndarray, "s length"] | None,
        noise_std: float | None,
        dynamic_range_db: float,
        mismatch: float,
    ) -> None:
        from scipy.special import gammainccinv

        super().__init__(y, used, pulse, basis)
        self.dynamic_range_db = dynamic_range_db
        self.mismatch = mismatch
        self.most_echoes = int(
            MOST_PARAMETER_FRACTION * used.sum() * self.reals_per_sample / self.row_length
        )

        # With noise alone, the statistic over the noise floor has a gamma distribution. The
        # false-alarm rate is divided among the tests, as in Bonferroni's correction.
        tests = TESTS_PER_CELL * used.sum() / self.cell
        freedom = len(self.basis) + FREEDOM_PER_ATTENUATION * len(self.attenuation.laws)
        self.threshold_multiple = float(gammainccinv(freedom, FALSE_ALARM / tests))

        self.known_variance: float | None = None
        self.noise = EchoNoiseFloor(math.inf)
        if noise_std is not None:
            self.known_variance = noise_std**2 * self.samples_per_value
            self.noise = EchoNoiseFloor(self.known_variance)

        self.onset = find_onset(y, used, self.cell, dynamic_range_db)
        self.holds_signal = self.onset is not None or holds_signal(y, self.empty_fit.residual, used)
        self.lead_in = self._levelled(self.onset.sample) if self.onset else y[:0]
        self.is_live = used & (y != 0)

        self._prepare_templates()
        quiet = self._floor_of_residual(self.empty_fit, self._filtered(self.empty_fit))
        looks_quiet = self.onset is not None and is_lead_in_quiet(y, used, self.onset)
        floor = self._floor_of_lead_in() if looks_quiet else None
        is_loud = floor is not None and floor.variance > LOUD_LEAD_IN * quiet.variance
        self.has_quiet_lead_in = looks_quiet and not is_loud
        self.lead_in_floor = None if is_loud else floor
        self.is_full = floor is not None and quiet.variance > LOUD_LEAD_IN * floor.variance

        # The last fit that was filtered, and the output for it.
        self._cached: tuple[EchoFit, EchoFilterOutput] | None = None

    def _levelled(self, stop: int) -> Inexact[np.ndarray, " stop"]:
        """The samples before `stop`, less a polynomial that is fitted to them alone."""
        used, y = self.used[:stop], self.y[:stop]
        terms = min(1 + int(used.sum() / (CELLS_PER_DRIFT_TERM * self.cell)), DRIFT_TERMS)
        functions = drift_functions(used, terms)
        return (y - functions @ np.linalg.lstsq(functions[used], y[used])[0]) * used

    def _floor_of_lead_in(self) -> EchoNoiseFloor | None:
        """The noise floor before the onset, or None if the lead-in is only zeros."""
        # The first echo rises under the noise for a while before the onset.
        stop = len(self.lead_in) - min(round(self.cell / 2), len(self.lead_in) // 4)
        noise = self.lead_in[:stop][self.is_live[:stop]]
        return self.floor_of_noise(noise) if len(noise) > stop / 2 else None

    def floor_of_noise(self, noise: Inexact[np.ndarray, " m"]) -> EchoNoiseFloor:
        """The noise floor of samples that are all noise, whether it is white or not."""
        scale = self.samples_per_value
        if_white = EchoNoiseFloor(scale * float(np.mean(np.abs(noise) ** 2)), len(noise) / scale)
        in_band = EchoNoiseFloor(
            scale * variance_in_band(noise, self.pulse_power), max(len(noise) / self.cell, 1)
        )
        if in_band.is_clearly_above(if_white):
            return in_band
        return if_white._replace(variance=max(if_white.variance, in_band.variance))

    def _prepare_templates(self) -> None:
        """Set up the bank of matched filters, and the grid of trial delays.

        The templates are the pulse and, for a real trace, an attenuated pulse. Each has a filter
        for every basis function and every fraction of a sample on the grid.
        """
        from scipy.fft import next_fast_len

        strengths = [0.0]
        if self.is_real and len(self.attenuation.laws):
            strengths.append(TEMPLATE_ATTENUATION)
        self._template_attenuations = np.outer(strengths, self.attenuation.high)

        self._oversampling = math.ceil(DELAYS_PER_CELL / self.cell)
        offsets = np.arange(self._oversampling) / self._oversampling
        filters = np.array(
            [
                self.filters(offsets, np.tile(attenuations, (self._oversampling, 1)))
                for attenuations in self._template_attenuations
            ]
        )
        # The axes are the template, the basis function, the offset and time.
        waveforms = np.fft.ifft(filters[:, None] * (self.basis * self.pulse.spectrum)[:, None])
        fft_length = next_fast_len(self.n + 2 * self.patch_length)
        self._matched_filters = np.fft.fft(waveforms, fft_length).conj()

        # The coverage of a delay is the fraction of an echo's energy that falls on used samples.
        energy_profile = np.abs(waveforms[:1, :1]) ** 2 / self.samples_per_value
        profile_filters = np.fft.fft(energy_profile, fft_length).conj()
        coverage = self._correlate(self.used, profile_filters)[0, 0].real
        # The output is divided by it, so infinity silences the delays that are not to be tried.
        self._coverage = np.where(coverage > LEAST_COVERAGE, coverage, np.inf)

        margin = self.patch_length // 2
        self.trial_delays = np.arange(len(coverage)) / self._oversampling - margin
        self._at_samples = slice(
            margin * self._oversampling, (margin + self.n) * self._oversampling, self._oversampling
        )

    def _correlate(
        self, signal: np.ndarray, filters: Complex[np.ndarray, "templates s offsets fft"]
    ) -> Complex[np.ndarray, "templates s delays"]:
        """Correlate by FFT, and interleave the offsets so that the trial delays ascend.

        `filters` are the conjugate spectra of the waveforms to correlate with.
        """
        padded = np.concatenate([np.zeros(self.patch_length), signal])
        correlation = np.fft.ifft(np.fft.fft(padded, filters.shape[-1]) * filters)
        by_sample_then_offset = correlation[..., : self.n + self.patch_length].swapaxes(-1, -2)
        return by_sample_then_offset.reshape(*filters.shape[:2], -1)

    def _filtered(self, fit: EchoFit) -> EchoFilterOutput:
        """The matched filter's output for the fit's residual."""
        correlation = self._correlate(fit.residual, self._matched_filters)
        energy = np.abs(correlation) ** 2 / self._coverage
        return EchoFilterOutput(
            energy=energy.sum(1).max(0),
            coefficients=correlation / self._coverage,
            power=energy[0, 0, self._at_samples],
        )

    def matched_filter(self, fit: EchoFit) -> EchoFilterOutput:
        """Filter the fit's residual, and lower the noise floor if this residual shows a lower one.

        The floor is never raised, since echoes that are not yet fitted can only inflate it.
        """
        if self._cached is not None:
            cached_fit, output = self._cached
            if cached_fit is fit:
                return output
        output = self._filtered(fit)
        if self.known_variance is None:
            floor = self._estimate_noise(fit, output)
            multiple = self.threshold_multiple
            if floor.threshold(multiple) < self.noise.threshold(multiple):
                self.noise = floor
        self._cached = fit, output
        return output

    def _estimate_noise(self, fit: EchoFit, output: EchoFilterOutput) -> EchoNoiseFloor:
        """The noise floor from the lead-in and from the quiet parts of a residual.

        Selecting quiet windows biases their floor low, and a crowd that leaves none biases it high.
        The lead-in has neither fault, but it may be short, or may hold the tail of an echo.
        """
        if not self.holds_signal:
            return (
                self._floor_of_whole_trace(output)
                if math.isinf(self.noise.variance)
                else self.noise
            )
        quiet = self._floor_of_residual(fit, output)
        lead_in = self.lead_in_floor
        if lead_in is None:
            return quiet
        if quiet.variance > NOISE_SWING * lead_in.variance:
            return min(quiet, lead_in, key=lambda floor: floor.threshold(self.threshold_multiple))
        return EchoNoiseFloor(
            max(quiet.variance, lead_in.variance), max(quiet.freedom, lead_in.freedom)
        )

    def _floor_of_whole_trace(self, output: EchoFilterOutput) -> EchoNoiseFloor:
        """The noise floor of a trace that looks like noise throughout, before any echo is fitted.

        The matched filter may still find a weak echo, so its highest peak is left out, as with the
        guard cells of a CFAR detector.
        """
        distances = np.abs(np.arange(self.n) - (output.power * self.used).argmax())
        is_noise = self.used & (distances > min(self.duration, self.used.sum() / 8))
        floor = self.floor_of_noise(self.empty_fit.residual[is_noise])
        # The drift has absorbed some of the noise.
        absorbed = len(self.drift_basis) / self.reals_per_sample / self.used.sum()
        return floor._replace(variance=floor.variance / max(1 - absorbed, LEAST_NOISE_FRACTION))

    def _floor_of_residual(self, fit: EchoFit, output: EchoFilterOutput) -> EchoNoiseFloor:
        """The noise floor in the quiet parts of a residual, whether the noise is white or not."""
        # Blanked samples say nothing of the noise. They are left out if that leaves two windows.
        is_live = self.is_live
        if is_live.sum() < 2 * WINDOW_CELLS * self.cell:
            is_live = self.used
        sample_power = np.abs(fit.residual) ** 2 * self.samples_per_value
        if_white = floor_of_quiet_windows(sample_power, is_live, self.samples_per_value)
        in_band = floor_of_quiet_windows(output.power, is_live, self.cell)

        if in_band.is_clearly_above(if_white):
            # Noise that has passed the receiver's filter is concentrated in the pulse's band.
            floor = in_band
            samples_per_value = self.cell
        else:
            floor = if_white._replace(variance=max(if_white.variance, in_band.variance))
            samples_per_value = self.samples_per_value

        # Every two real parameters of the fit have absorbed one complex value of the noise.
        absorbed_samples = fit.parameters.size / 2 * samples_per_value
        remaining = max(1 - absorbed_samples / self.used.sum(), LEAST_NOISE_FRACTION)
        return floor._replace(variance=floor.variance / remaining)

    @property
    def noise_threshold(self) -> float:
        """The energy that noise or rounding could give an echo, at the false-alarm rate."""
        of_noise = self.noise.threshold(self.threshold_multiple)
        return max(of_noise, ROUNDING_FRACTION * self.trace_energy, ZERO_ENERGY)

    def range_threshold(self, fit: EchoFit) -> float:
        """The energy at the bottom of the dynamic range, below the fit's strongest echo."""
        # Echoes that cancel each other can have more energy than the whole trace.
        strongest = min(self.energies(fit).max(initial=0), self.trace_energy)
        return strongest * 10 ** (-self.dynamic_range_db / 10)

    def leakage(
        self, fit: EchoFit, delays: Float[np.ndarray, " k"], energies: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, " k"]:
        """The energy that the mismatch of a stronger echo of the fit could put at each delay.

        `energies` are those of the echoes or peaks that are under test at the delays. Only
        neighbours that are stronger than that count, and the result is the largest of theirs.
        """
        if not fit.count:
            return np.zeros(len(delays))
        nearest = np.searchsorted(fit.delays, delays)[:, None]
        neighbours = (nearest + np.arange(-NEIGHBOURS, NEIGHBOURS + 1)).clip(0, fit.count - 1)
        their_energies = self.energies(fit)[neighbours]
        distances = np.abs(fit.delays[neighbours] - delays[:, None])

        unabsorbed = np.where(distances < MAIN_LOBE * self.duration, MAIN_LOBE_LEAKAGE, 1)
        falloff = 1 + (distances / (LEAKAGE_RANGE * self.duration)) ** LEAKAGE_FALLOFF
        is_stronger = their_energies > energies[:, None]
        leaked = np.where(is_stronger, unabsorbed * their_energies / falloff, 0)
        return self.mismatch**2 * leaked.max(1)

    def leaves_only_noise(self, fit: EchoFit, variance: float) -> bool:
        """A chi-square test of whether the cost is no more than white noise would leave.

        `variance` is that of a `EchoNoiseFloor`. With 0, this tests whether the fit is exact.
        """
        freedom = max(self.used.sum() / self.samples_per_value - fit.parameters.size / 2, 1)
        of_noise = variance * gamma_quantile(freedom, RESIDUAL_SIGMAS)
        return fit.cost <= of_noise + EXACT_FRACTION * self.trace_energy

    def residual_peaks(self, fit: EchoFit) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """The matched filter's peaks, highest first: indices in `trial_delays`, and energies."""
        energy = self.matched_filter(fit).energy
        inner = energy[1:-1]
        peaks = np.flatnonzero((inner >= energy[:-2]) & (inner > energy[2:])) + 1
        peaks = peaks[np.argsort(-energy[peaks])]
        return peaks, energy[peaks]

    def with_echoes_at(self, fit: EchoFit, peaks: Int[np.ndarray, " k"]) -> EchoFit:
        """The fit with a new echo at each of these trial delays, from the best template there."""
        of_templates = self.matched_filter(fit).coefficients[..., peaks]
        best = (np.abs(of_templates) ** 2).sum(1).argmax(0)
        coefficients = np.ascontiguousarray(of_templates[best, :, np.arange(len(peaks))])
        new_rows = np.column_stack(
            [self.trial_delays[peaks], self._template_attenuations[best], coefficients.view(float)]
        )
        return self.evaluate(np.concatenate([fit.parameters, new_rows]), fit.shared)

    def with_new_sources(self, fit: EchoFit) -> EchoFit:
        """One round of CLEAN: the fit with a new echo at each peak that may pass the tests."""
        peaks, energies = self.residual_peaks(fit)
        is_high = energies > max(
            CANDIDATE_NOISE_FRACTION * self.noise_threshold,
            CANDIDATE_ENERGY_FRACTION * self.range_threshold(fit),
        )
        peaks, energies = peaks[is_high], energies[is_high]

        leakage = self.leakage(fit, self.trial_delays[peaks], energies)
        is_above_leakage = energies > CANDIDATE_ENERGY_FRACTION * leakage
        highest = energies[is_above_leakage].max(initial=0)
        peaks = peaks[is_above_leakage & (energies >= ROUND_DEPTH * highest)]

        room = max(self.most_echoes - fit.count, 0)
        peaks = self._without_close_peaks(peaks)[:room]
        return self.with_echoes_at(fit, peaks) if len(peaks) else fit

    def _without_close_peaks(self, peaks: Int[np.ndarray, " k"]) -> Int[np.ndarray, " kept"]:
        """Leave out the lower of any two adjacent peaks within a cell, until the next round.

        `peaks` are in descending height, so the lower one is that which comes later in the list.
        """
        by_delay = np.argsort(peaks)
        is_close = np.diff(peaks[by_delay]) < self.cell * self._oversampling
        lower_of_pair = np.maximum(by_delay[1:], by_delay[:-1])
        return np.delete(peaks, lower_of_pair[is_close])

    def unit_covariances(self, fit: EchoFit, damping: float = JITTER) -> Float[np.ndarray, "r u u"]:
        """Each echo's block of the inverse of the normal matrix.

        That is the covariance of its parameters, if each real number of the trace has noise of unit
        variance. `damping` is the fraction of the matrix's diagonal that is added to it.
        """
        return Factored(self.equations(fit), damping).by_source(fit.count, self.row_length)

    def wald_statistics(self, fit: EchoFit) -> Float[np.ndarray, " r"]:
        """How much the cost would rise if each echo were removed and the others fitted again.

        This is the Wald statistic for the echo's coefficients being zero, as an energy.
        """
        covariances = self.unit_covariances(fit, FIRST_DAMPING)
        return wald_statistics(fit.parameters, covariances, self.coefficient_columns)

    def to_remove(self, fit: EchoFit) -> Bool[np.ndarray, " r"]:
        """Mark the echoes to drop: those that fail a test, but only the worst of any neighbours."""
        self.matched_filter(fit)  # This brings the noise floor up to date.
        energies = self.energies(fit)
        required = np.maximum(self.noise_threshold, self.leakage(fit, fit.delays, energies))
        # An echo passes if its margin is 1 or more.
        margins = np.minimum(
            self.wald_statistics(fit) / required, energies / (self.range_threshold(fit) + TINY)
        )
        if self.mismatch > 0:
            earlier = np.flatnonzero(np.diff(fit.delays) < LEAST_SEPARATION * self.cell)
            later = earlier + 1
            weaker = np.where(energies[later] < energies[earlier], later, earlier)
            margins[weaker] = 0
        distances = np.full(fit.count, PRUNING_DISTANCE * self.cell)
        return worst_of_neighbours(margins, distances, fit.delays)
