"""The first path: a fit that contradicts the onset is mended, and doubted if it still does."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._core.outcomes import Outcome
from ..fitting import refine
from .detector import FINAL_STEPS, FINAL_TOLERANCE, LEARNT_MISMATCH, LEAST_SEPARATION, EchoDetector
from .model import TINY, EchoFit
from .onset import LOUD_LEAD_IN, NOISE_SWING, stretch_powers

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

# A reference is cut off somewhere, and attenuation spreads a pulse to earlier times too. Power
# before the first path is put down to that up to this fraction of its peak's, which is −40 dB.
# Chosen by judgement.
PRECURSOR_FRACTION = 1e-4
# The relative error that is allowed for in the leading edge of the fitted waveform, as a multiple
# of the detector's mismatch. Chosen by judgement.
EDGE_MISMATCH_RATIO = 2
# An echo belongs to the lead-in if it peaks this far before the onset, in cells.
# Chosen by judgement.
ONSET_MARGIN = 0.25
# The most echoes that are added at the onset. Chosen by judgement.
MOST_ADDED = 2
# A lobe before a pulse's peak is suspect from this fraction of its height. Chosen by judgement.
LEAST_PRECURSOR = 0.15
# It must also exceed every lobe behind the peak by this factor. Chosen by judgement.
PRECURSOR_ASYMMETRY = 1.25
# The error that is allowed for in each sample of a learnt pulse's envelope, in standard deviations
# of the noise. Derived: a shoulder is measured on three samples, so noise alone must then reach
# over three of its standard deviations to make one.
ENVELOPE_SIGMAS = 2
# A shoulder is looked for above this fraction of the pulse's height. Chosen by judgement.
LOWEST_SHOULDER = 0.1


def reconciled_with_onset(detector: EchoDetector, fit: EchoFit) -> EchoFit:
    """Drop the echoes that the lead-in does not show, and add one at an onset that has none.

    The search misses a first path that is within the leakage of a stronger echo behind it. Nothing
    can leak to where the pulse has not begun, so only the noise decides on such a one.
    """
    if detector.onset is None:
        return fit
    is_false = np.zeros(fit.count, bool)
    for k in np.flatnonzero(_is_in_lead_in(detector, fit)).tolist():
        is_false[k] = not _is_shown_by_lead_in(detector, fit, k)
    if is_false.any():
        fit = refine(detector, detector.without(fit, is_false), FINAL_STEPS, FINAL_TOLERANCE)

    for _ in range(MOST_ADDED):
        if not _misses_onset(detector, fit):
            break
        grown = _with_echo_at_onset(detector, fit)
        if grown is None:
            break
        fit = grown
    return fit


def judge_first_path(detector: EchoDetector, fit: EchoFit) -> Outcome:
    """Whether the fit's earliest echo agrees with the onset, and only noise is left before it."""
    if _misses_onset(detector, fit) or _is_loud_before(detector, fit):
        return Outcome.first_path_unsure
    if _is_in_lead_in(detector, fit)[0] and not _is_shown_by_lead_in(detector, fit, 0):
        return Outcome.first_path_unsure
    return Outcome.converged


def has_precursor(fit: EchoFit) -> bool:
    """Whether the earliest echo's envelope has a lobe before its peak that none behind it matches.

    A pulse's own lobes are symmetric, or follow it. So if the pulse was learnt, such a lobe may be
    an earlier path that it has taken in.
    """
    envelope = np.abs(np.fft.ifft(fit.spectra[0]))
    inner = envelope[1:-1] / envelope.max()
    lobes = inner * (envelope[1:-1] > np.maximum(envelope[:-2], envelope[2:]))
    peak = inner.argmax()
    before, behind = lobes[:peak].max(initial=0), lobes[peak + 1 :].max(initial=0)
    return bool(before > max(LEAST_PRECURSOR, PRECURSOR_ASYMMETRY * behind))


def has_shoulder(detector: EchoDetector, fit: EchoFit) -> bool:
    """Whether a learnt pulse's envelope rises in two steps, and does not fall likewise.

    A path that is too close before a stronger one to make a lobe of its own leaves such a shoulder.
    The main lobe of a usual pulse has none, since the logarithm of its envelope is concave. Echoes
    that stand alone and confirm the pulse's shape remove the doubt.
    """
    if detector.mismatch < LEARNT_MISMATCH:
        return False
    envelopes = np.abs(np.fft.ifft(fit.spectra))
    envelope = envelopes[0] / envelopes[0].max()
    # The pulse was learnt from the strongest echo, and has its noise.
    error = ENVELOPE_SIGMAS * math.sqrt(detector.noise.variance) / envelopes.max()
    peak = int(envelope.argmax())
    before = _departure_from_log_concavity(envelope[peak::-1], error)
    behind = _departure_from_log_concavity(envelope[peak:], 0)
    return before > PRECURSOR_ASYMMETRY * behind


def _departure_from_log_concavity(flank: Float[np.ndarray, " m"], error: float) -> float:
    """How far the logarithm of one flank of a main lobe lies below its chords, at the most.

    The flank starts at the peak, whose height is 1. Each sample is given the benefit of `error`.
    """
    has_ended = (np.diff(flank) > 0) | (flank[1:] - error < LOWEST_SHOULDER)
    length = 1 + int(np.r_[has_ended, True].argmax())
    lowest = np.log(np.maximum(flank[:length] - error, TINY))
    highest = np.log(flank[:length] + error)
    departure = 0.0
    for reach in range(1, (length + 1) // 2):
        middles_of_chords = (lowest[: -2 * reach] + lowest[2 * reach :]) / 2
        departure = max(departure, float((middles_of_chords - highest[reach:-reach]).max()))
    return departure


def starts_at_onset(detector: EchoDetector, fit: EchoFit) -> bool:
    """Whether there is an onset after a quiet lead-in, and no echo peaks before it."""
    return detector.has_quiet_lead_in and not _is_in_lead_in(detector, fit).any()


def gap_could_hide_a_path(is_missing: Bool[np.ndarray, " n"], peak: float, cell: float) -> bool:
    """Whether a whole cell of samples is missing before an echo that peaks at this position."""
    is_hidden = is_missing[: max(math.ceil(peak), 0)]
    length = max(math.floor(cell), 1)
    if len(is_hidden) < length:
        return False
    return bool(np.convolve(is_hidden, np.ones(length), "valid").max() == length)


def _is_in_lead_in(detector: EchoDetector, fit: EchoFit) -> Bool[np.ndarray, " r"]:
    """Whether each echo peaks before the onset, in a lead-in that is noise."""
    if detector.onset is None or not detector.has_quiet_lead_in:
        return np.zeros(fit.count, bool)
    return fit.delays < detector.onset.sample - ONSET_MARGIN * detector.cell


def _waveform(detector: EchoDetector, fit: EchoFit, k: int) -> Inexact[np.ndarray, " n"]:
    """Echo k alone, along the trace."""
    return detector.without(fit, np.arange(fit.count) != k).echoes


def _is_shown_by_lead_in(detector: EchoDetector, fit: EchoFit, k: int) -> bool:
    """Whether the lead-in's projection on the waveform of echo k has more energy than noise can.

    The matched filter finds a long pulse that is too weak for the onset, and this confirms it. It
    does not confirm an echo that only cancels the leading edge of later ones.
    """
    waveform = _waveform(detector, fit, k)[: len(detector.lead_in)]
    waveform = waveform * detector.used[: len(waveform)]
    norm = np.vdot(waveform, waveform).real
    energy = abs(np.vdot(waveform, detector.lead_in)) ** 2 / (norm + TINY)
    return bool(energy > NOISE_SWING * detector.noise_threshold)


def _unexplained(detector: EchoDetector, fit: EchoFit, stop: int) -> Float[np.ndarray, " stop"]:
    """How far the magnitude of each sample before `stop` exceeds that of the fitted echoes.

    The allowance for mismatch follows the fitted waveform, and not its later peak. Otherwise a
    strong echo would hide a weak one just before it.
    """
    observed = np.abs(fit.residual + fit.echoes)
    if detector.onset is not None:
        # The drift may have bent to fit later echoes, which the lead-in's mean has not.
        observed = np.minimum(observed, np.abs(detector.y - detector.onset.baseline))
    allowed = (1 + EDGE_MISMATCH_RATIO * detector.mismatch) * np.abs(fit.echoes)
    return (np.maximum(observed - allowed, 0) * detector.used)[:stop]


def _start_of_main_lobe(detector: EchoDetector, fit: EchoFit) -> int:
    """The first sample within half a cell of the earliest echo's peak."""
    return int(np.clip(math.ceil(fit.delays[0] - detector.cell / 2), 0, detector.n))


def _precursor_power(detector: EchoDetector, fit: EchoFit) -> float:
    """The power before the earliest echo that may be its own, or is below the dynamic range."""
    energy = max(PRECURSOR_FRACTION * detector.energies(fit)[0], detector.range_threshold(fit))
    return energy / detector.cell


def _misses_onset(detector: EchoDetector, fit: EchoFit) -> bool:
    """Whether a stretch between the onset and the earliest echo is louder than the fit allows."""
    onset = detector.onset
    if onset is None or not fit.count:
        return onset is not None
    stop = _start_of_main_lobe(detector, fit)
    if stop <= onset.sample:
        return False
    unexplained = _unexplained(detector, fit, stop)[max(onset.sample - onset.width, 0) :]
    # The fit's waveform and the noise in it have been taken off, so the margin is not needed twice.
    threshold = onset.threshold / NOISE_SWING + _precursor_power(detector, fit)
    return bool(stretch_powers(unexplained, onset.width).max() > threshold)


def _is_loud_before(detector: EchoDetector, fit: EchoFit) -> bool:
    """Whether the samples before the earliest echo are well above the noise floor.

    The onset cannot see a path that begins with the trace, since it takes that for the lead-in.
    """
    stop = _start_of_main_lobe(detector, fit)
    count = detector.used[:stop].sum()
    if not count:
        return False
    energy = (_unexplained(detector, fit, stop) ** 2).sum()
    of_noise = LOUD_LEAD_IN * count * detector.noise.variance / detector.samples_per_value
    of_precursor = detector.cell * _precursor_power(detector, fit)
    return bool(energy > of_noise + detector.noise_threshold + of_precursor)


def _with_echo_at_onset(detector: EchoDetector, fit: EchoFit) -> EchoFit | None:
    """The fit with a new earliest echo at the onset, or None if that does not stand on its own."""
    assert detector.onset is not None
    if fit.count >= detector.most_echoes:
        return None
    earliest = detector.onset.sample
    latest = earliest + detector.duration + detector.cell
    if fit.count:
        latest = min(latest, fit.delays[0] - detector.cell / 2)
    trials = np.flatnonzero((detector.trial_delays >= earliest) & (detector.trial_delays <= latest))
    if not len(trials):
        return None
    best = trials[detector.matched_filter(fit).energy[trials].argmax()]
    grown = detector.with_echoes_at(fit, np.array([best]))
    grown = refine(detector, grown, FINAL_STEPS, FINAL_TOLERANCE)

    is_significant = detector.wald_statistics(grown)[0] > detector.noise_threshold
    is_separate = (np.diff(grown.delays[:2]) > LEAST_SEPARATION * detector.cell).all()
    if is_significant and is_separate and not _is_in_lead_in(detector, grown)[0]:
        return grown
    return None
