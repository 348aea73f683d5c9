"""The sequence of searches for a trace's echoes, with the pulse given or learnt."""

import copy

import numpy as np

from ..fitting import count, prune, refine
from .detector import (
    EXACT_FRACTION,
    FINAL_STEPS,
    FINAL_TOLERANCE,
    GIVEN_MISMATCH,
    LEARNT_MISMATCH,
    EchoDetector,
)
from .first_path import has_precursor, reconciled_with_onset
from .model import TINY, EchoFit
from .noise import EchoNoiseFloor, variance_outside_band

# The number of strongest echoes that are examined for the pulse's mismatch. Chosen by judgement.
EXAMINED_ECHOES = 32
# An echo is isolated if it has no neighbour within this distance, in cells. Chosen by judgement.
ISOLATION_DISTANCE = 4.0
# A neighbour with under this fraction of its energy is ignored. Chosen by judgement.
NEGLIGIBLE_NEIGHBOUR = 0.01
# The half-width of the window in which an echo's mismatch is measured, in durations of the pulse.
# Chosen by judgement.
MISMATCH_WINDOW = 2
# The fewest isolated echoes that measure the mismatch. Derived: one may be the echo that the pulse
# was cut from, which shows none.
LEAST_ISOLATED = 2
# The mismatch that is allowed for, as a multiple of the measured one. Chosen by judgement.
MISMATCH_SAFETY = 2

# A residual is band-limited if its `band_limited_fraction` is above this. Chosen by judgement.
BAND_LIMITED = 0.5
# The least divisor in `band_limited_fraction`. The true one nears zero for a pulse that fills the
# whole spectrum, since its echoes then look like white noise. Chosen by judgement.
LEAST_CONTRAST = 0.5
# With more echoes than this in each cell, what the fit leaves is likely to be echoes too.
# Chosen by judgement.
CROWD_ECHOES_PER_CELL = 0.25
# With more echoes than this in each cell, a fit can match most of any band-limited signal, and so
# shows nothing. Chosen by judgement.
MOST_ECHOES_PER_CELL = 0.65
# The search with an exact pulse may reach this multiple of the first count, plus `RECOUNT_EXTRA`.
# Chosen by judgement.
RECOUNT_FACTOR = 4
# The echoes that it may have beyond that multiple. Chosen by judgement.
RECOUNT_EXTRA = 64
# A variance from outside the band is uncertain, so a residual may exceed it by this factor.
# Chosen by judgement.
OUT_OF_BAND_TOLERANCE = 1.5


def _refined(detector: EchoDetector, fit: EchoFit) -> EchoFit:
    """Fit these echoes to convergence, by Levenberg–Marquardt."""
    return refine(detector, fit, FINAL_STEPS, FINAL_TOLERANCE)


def _counted(detector: EchoDetector, start: EchoFit) -> EchoFit:
    """Add, fit and drop echoes until that gains nothing, and then fit them to convergence."""
    return count(detector, start, final=(FINAL_STEPS, FINAL_TOLERANCE))


def search_with_known_pulse(detector: EchoDetector) -> tuple[EchoDetector, EchoFit]:
    """Find the echoes of a pulse that is held fixed.

    Returns the detector whose settings gave the fit, which may be a changed copy, and the fit.
    """
    fit = _counted(detector, detector.empty_fit)
    return _recounted_with_exact_pulse(detector, fit)


def search_with_learnt_pulse(detector: EchoDetector, may_correct: bool) -> EchoFit:
    """Find the echoes of a first guess of the pulse, and then fit the pulse together with them.

    The detector starts with `LEARNT_MISMATCH`. It is left with the corrections of the pulse, and
    with the mismatch that was measured. Without `may_correct` the guess is kept, since in a crowd
    the corrections would take in neighbouring echoes.
    """
    if not detector.holds_signal:
        return detector.empty_fit  # The guess was cut out of noise, and would match itself.
    fit = _counted(detector, detector.empty_fit)
    mismatch = measured_mismatch(detector, fit)
    detector.mismatch = mismatch
    if mismatch < LEARNT_MISMATCH:
        fit = _counted(detector, fit)
    if not fit.count or not may_correct:
        return fit

    # A first path within the leakage of the next echo must be fitted before the pulse is, which
    # would otherwise take it in as a precursor.
    with_guess = reconciled_with_onset(detector, fit)
    if not with_guess.count:
        return with_guess
    fit = _refined(detector, detector.with_free_pulse(with_guess))
    # Drop the echoes that only made up for errors in the first guess. The corrected pulse is
    # trusted for this as far as a given one.
    detector.mismatch = GIVEN_MISMATCH
    fit = _refined(detector, prune(detector, fit))
    detector.mismatch = mismatch
    if fit.count and has_precursor(fit) and not has_precursor(with_guess):
        detector.corrections = detector.corrections[:0]  # They took in an earlier path after all.
        return with_guess
    return fit


def with_at_least(detector: EchoDetector, fit: EchoFit, echoes: int) -> EchoFit:
    """Add the residual's highest peaks one by one, significant or not, up to this many echoes."""
    for _ in range(min(echoes, detector.most_echoes) - fit.count):
        peaks, _energies = detector.residual_peaks(fit)
        fit = _refined(detector, detector.with_echoes_at(fit, peaks[:1]))
    return fit


def band_limited_fraction(detector: EchoDetector, fit: EchoFit) -> float:
    """The fraction of the residual that has the pulse's spectrum: 0 for white noise, 1 for a crowd.

    It is read off the matched filter's power gain. Relative to that for white noise, the gain for a
    signal with the pulse's spectrum is the number of complex values in a cell.
    """
    output_energy = detector.matched_filter(fit).power[detector.used].sum()
    gain = output_energy / (detector.samples_per_value * fit.cost + TINY)
    gain_of_crowd = detector.cell / detector.samples_per_value
    return float((gain - 1) / max(gain_of_crowd - 1, LEAST_CONTRAST))


def measured_mismatch(detector: EchoDetector, fit: EchoFit) -> float:
    """The mismatch to allow for in a learnt pulse, from the residual around isolated echoes.

    It is a multiple of the median that they show, and lies between `GIVEN_MISMATCH` and
    `LEARNT_MISMATCH`. With too few such echoes it is the latter.
    """
    energies = detector.energies(fit)
    squared_errors = []
    for k in np.argsort(-energies)[:EXAMINED_ECHOES]:
        is_near = np.abs(fit.delays - fit.delays[k]) < ISOLATION_DISTANCE * detector.cell
        is_isolated = (energies[is_near] > NEGLIGIBLE_NEIGHBOUR * energies[k]).sum() == 1
        if not is_isolated:
            continue
        half_width = MISMATCH_WINDOW * detector.duration
        start = round(fit.delays[k] - half_width)
        stop = round(fit.delays[k] + half_width)
        if not (0 < start < stop < detector.n and detector.used[start:stop].all()):
            continue
        residual = fit.residual[start:stop]
        noise_energy = len(residual) * detector.noise.variance / detector.samples_per_value
        # Under more noise than this, the echo could not show that the mismatch is small.
        if noise_energy < GIVEN_MISMATCH**2 * energies[k]:
            excess = max(np.vdot(residual, residual).real - noise_energy, 0)
            squared_errors.append(excess / energies[k])

    if len(squared_errors) < LEAST_ISOLATED:
        return LEARNT_MISMATCH
    upper_median = sorted(squared_errors)[len(squared_errors) // 2]
    return float(np.clip(MISMATCH_SAFETY * upper_median**0.5, GIVEN_MISMATCH, LEARNT_MISMATCH))


def white_noise_variance(detector: EchoDetector, fit: EchoFit) -> float | None:
    """The noise floor that a complete fit would reach, or None if nothing shows what that is.

    It is known if the caller gave it, or if the data are exact. If the residual is a crowd, the
    quiet windows overstate it, and it is measured outside the pulse's band.
    """
    # This comes first, since it also brings the noise floor up to date.
    is_band_limited = band_limited_fraction(detector, fit) > BAND_LIMITED
    if detector.known_variance is not None:
        return detector.known_variance
    if not detector.holds_signal:
        return None  # What is band-limited is then coloured noise, for all that the trace shows.
    is_more_than_mismatch = fit.cost > GIVEN_MISMATCH**2 * detector.trace_energy
    is_dense = fit.count > CROWD_ECHOES_PER_CELL * detector.used.sum() / detector.cell
    if (detector.is_full and is_dense) or (is_band_limited and is_more_than_mismatch):
        variance = variance_outside_band(fit.residual, detector.pulse_power)
        variance *= detector.samples_per_value
        # The lead-in shows the noise within the band, which may be more.
        return (
            max(variance, detector.lead_in_floor.variance) if detector.lead_in_floor else variance
        )
    if detector.noise.variance * detector.n < EXACT_FRACTION * detector.trace_energy:
        return 0.0
    return None


def _recounted_with_exact_pulse(
    detector: EchoDetector, fit: EchoFit
) -> tuple[EchoDetector, EchoFit]:
    """If the fit leaves more than the white noise, search on with no allowance for mismatch.

    The new fit is accepted only if it leaves just that noise, with a plausible number of echoes.
    It is returned with its own detector. Otherwise the arguments are returned.
    """
    variance = white_noise_variance(detector, fit)
    if variance is None or detector.leaves_only_noise(fit, variance):
        return detector, fit

    exact = copy.copy(detector)
    exact.mismatch = 0
    exact.known_variance = variance
    exact.noise = EchoNoiseFloor(variance)
    exact.most_echoes = min(detector.most_echoes, RECOUNT_FACTOR * fit.count + RECOUNT_EXTRA)
    recounted = _counted(exact, fit)

    most_plausible = MOST_ECHOES_PER_CELL * detector.used.sum() / detector.cell
    if recounted.count > max(most_plausible, fit.count):
        return detector, fit
    tolerance = OUT_OF_BAND_TOLERANCE if detector.known_variance is None else 1
    if not exact.leaves_only_noise(recounted, variance * tolerance):
        return detector, fit
    # The verdict tests the residual only against a variance that the caller gave.
    exact.known_variance = detector.known_variance
    return exact, recounted
