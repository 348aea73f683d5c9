"""From a fit to the answer: which echoes are reported, in the caller's units, with a verdict."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.outcomes import Outcome, first_fault
from .detector import EchoDetector
from .first_path import (
    gap_could_hide_a_path,
    has_precursor,
    has_shoulder,
    judge_first_path,
    starts_at_onset,
)
from .model import EchoFit
from .peaks import interpolated_peak
from .timing import time_first_path
from .verdict import LARGEST_DELAY_STD, judge, may_be_side_lobes

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact, Int


class PreparedTrace(NamedTuple):
    """A trace that is ready to be searched.

    Attributes:
        times: the time of each sample, in the caller's unit.
        spacing: the time between samples.
        values: the samples, after any band-pass filter.
        used: which of them are to be fitted.
        gate: the part to search, from the gate's first sample that is not missing to its last.
        is_missing: whether each sample is inside the caller's gate, and has no value.
    """

    times: Float[np.ndarray, " n"]
    spacing: float
    values: Inexact[np.ndarray, " n"]
    used: Bool[np.ndarray, " n"]
    gate: slice
    is_missing: Bool[np.ndarray, " n"]


class FittedTrace(NamedTuple):
    """The result of a search: its detector and its fit, both for the samples divided by `scale`."""

    detector: EchoDetector
    fit: EchoFit
    scale: float


@dataclasses.dataclass(frozen=True, eq=False)
class EchoAnalysis:
    """The fields of `Echoes`, which describes them, with an `Outcome` in place of each `Result`."""

    time: Float[np.ndarray, " r"]
    time_std: Float[np.ndarray, " r"]
    amplitude: Float[np.ndarray, " r"]
    phase: Float[np.ndarray, " r"]
    outcome: Outcome
    residual: float
    unexplained: float
    band: tuple[float, float]
    sample_times: Float[np.ndarray, " n"]
    trace: Inexact[np.ndarray, " n"]
    fit: Inexact[np.ndarray, " n"]
    used: Bool[np.ndarray, " n"]
    peak_time: Float[np.ndarray, " r"]
    outcomes: list[Outcome]
    first: float
    first_std: float
    first_outcome: Outcome


def analyse(
    trace: PreparedTrace, fitted: FittedTrace, rank: int | None, has_reference: bool
) -> EchoAnalysis:
    """Judge a fit, choose the echoes to report, and convert them to the caller's units.

    Args:
        trace: the trace whose gate was searched.
        fitted: the result of that search.
        rank: the number of strongest echoes to report, or None for all.
        has_reference: whether the caller gave the pulse. Times are then delays after it, and
            otherwise they are those of the envelopes' peaks.
    """
    detector, fit, scale = fitted
    timing = time_first_path(detector, fit) if has_reference and fit.count else None
    verdict = judge(detector, fit, None if timing is None else timing.std)
    peaks, heights = _envelope_peaks(fit)
    delays = fit.delays - detector.pulse.peak if has_reference else peaks
    if timing is not None:
        peaks[0] += timing.delay - fit.delays[0]
        delays[0] += timing.delay - fit.delays[0]
    origin = trace.times[trace.gate][0]
    times = origin + trace.spacing * delays
    time_stds = trace.spacing * verdict.delay_std

    if not has_reference:
        for k in np.flatnonzero(may_be_side_lobes(detector, fit, heights)):
            verdict.of_echoes[k] = first_fault([verdict.of_echoes[k], Outcome.weak_source])

    reportable = _reportable_echoes(detector, peaks, rank)
    strongest = reportable[np.argsort(-heights[reportable])[:rank]]
    reported = strongest[np.argsort(delays[strongest])]
    outcomes = [verdict.of_echoes[k] for k in reported]

    first_time = first_std = math.nan
    first_outcome = agreement = Outcome.weak_source
    if len(reportable):
        first = reportable[delays[reportable].argmin()]
        first_time = float(times[first])
        first_std = float(time_stds[first])
        agreement = judge_first_path(detector, fit)
        of_echo = verdict.of_echoes[first]
        if of_echo is Outcome.merged_sources and starts_at_onset(detector, fit):
            # Whether it is one path or two, the first lies between the onset and the second.
            spread = max(verdict.delay_std[0], abs(delays[1] - delays[0]))
            if spread < LARGEST_DELAY_STD * detector.cell:
                first_std, of_echo = trace.spacing * float(spread), Outcome.converged
        first_outcome = first_fault([of_echo, agreement])
        # An earlier path may be cut off. That casts no doubt on the echoes that are reported.
        peak = trace.gate.start + peaks[first]
        # The tail of an echo before the start can pass for a glitch, and is then not used.
        is_cut_off = delays.min() < delays[first] or not detector.used[0]
        is_in_pulse = not has_reference and (has_precursor(fit) or has_shoulder(detector, fit))
        if (
            is_cut_off
            or is_in_pulse
            or gap_could_hide_a_path(trace.is_missing, peak, detector.cell)
        ):
            first_outcome = Outcome.first_path_unsure

    fitted_values = np.full(len(trace.values), np.nan, trace.values.dtype)
    fitted_values[trace.gate] = scale * (fit.echoes + detector.drift(fit.shared))
    trace_energy = detector.trace_energy or 1
    low, high = detector.pulse.band
    return EchoAnalysis(
        time=times[reported],
        time_std=time_stds[reported],
        amplitude=scale * heights[reported],
        phase=np.angle(detector.coefficients(fit.parameters)[reported, 0]),
        outcome=_overall_outcome(verdict.of_count, outcomes, agreement, rank),
        residual=math.sqrt(fit.cost / trace_energy),
        unexplained=math.sqrt(verdict.unexplained_energy / trace_energy),
        band=(low / trace.spacing, high / trace.spacing),
        sample_times=trace.times,
        trace=trace.values,
        fit=fitted_values,
        used=trace.used,
        peak_time=origin + trace.spacing * peaks[reported],
        outcomes=outcomes,
        first=first_time,
        first_std=first_std,
        first_outcome=first_outcome,
    )


def _envelope_peaks(fit: EchoFit) -> tuple[Float[np.ndarray, " r"], Float[np.ndarray, " r"]]:
    """The position of the peak of each echo's envelope, in samples, and its largest sample."""
    envelopes = np.abs(np.fft.ifft(fit.spectra))
    middle = envelopes.shape[1] // 2
    offsets = [interpolated_peak(each, int(each.argmax())) - middle for each in envelopes]
    return np.round(fit.delays) + offsets, envelopes.max(1, initial=0)


def _reportable_echoes(
    detector: EchoDetector, peaks: Float[np.ndarray, " r"], rank: int | None
) -> Int[np.ndarray, " k"]:
    """The indices of the echoes that peak at least half a cell inside the gate.

    One that the gate cuts off is fitted so that it disturbs no other, but its time is unreliable.
    It is reported only if `rank` asks for every echo of the fit.
    """
    are_all_wanted = rank is not None and len(peaks) <= rank
    margin = -math.inf if are_all_wanted else detector.cell / 2
    return np.flatnonzero((peaks >= margin) & (peaks <= detector.n - 1 - margin))


def _overall_outcome(
    of_count: Outcome, of_reported: list[Outcome], of_first_path: Outcome, rank: int | None
) -> Outcome:
    """The first fault among those that bear on what the caller asked for."""
    if rank is None:
        if not of_reported:
            return first_fault([of_count])  # With no echo, there is no first path to doubt.
        return first_fault([of_count, *of_reported, of_first_path])

    outcomes = list(of_reported)
    # Only the strongest were asked for, so it does not matter if others were missed.
    if of_count not in (Outcome.incomplete, Outcome.too_crowded):
        outcomes.insert(0, of_count)
    if len(of_reported) < rank:
        outcomes.append(Outcome.weak_source)
    return first_fault(outcomes)
