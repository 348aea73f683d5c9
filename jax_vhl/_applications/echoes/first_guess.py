"""A first guess of the pulse, cut out of the trace itself, for when there is no reference."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import DEFAULT_RANGE_DB
from .onset import SHORTEST_STRETCH, find_onset, is_lead_in_quiet
from .peaks import interpolated_peak, largest_correlation, prominent_peaks
from .pulse import Pulse, analytic, given_pulse, pulse_from_samples

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

# A real trace is unipolar if it goes below zero by under this fraction of its highest value.
# Chosen by judgement.
UNIPOLAR_UNDERSHOOT = 0.1
# The envelope's noise floor, as a multiple of its median. Chosen by judgement.
FLOOR_RATIO = 1.5
# The number of the envelope's highest peaks that are examined. Chosen by judgement.
EXAMINED_PEAKS = 64
# The most of those that become candidates for the pulse. Chosen by judgement.
MOST_CANDIDATES = 8
# A candidate is at least this fraction of the highest peak's height. Chosen by judgement.
WEAKEST_CANDIDATE = 0.1
# A candidate is also at least this multiple of the noise floor. Chosen by judgement.
CANDIDATE_FLOORS = 4
# An echo ends where its envelope has fallen to this fraction of its peak. Chosen by judgement.
ECHO_EDGE = 0.05
# It also ends at a valley before another echo, if that is below this fraction of its peak.
# Chosen by judgement.
VALLEY_DEPTH = 0.5
# The envelope must rise out of such a valley by this fraction of the peak. Chosen by judgement.
VALLEY_RISE = 0.1
# An echo is this many times as long as the taper that is added at each end. Chosen by judgement.
LENGTH_PER_TAPER = 6
# The fewest samples in that taper. Chosen by judgement.
SHORTEST_TAPER = 2
# Squared correlation coefficients that differ by less than this are taken as equal, since noise and
# attenuation lower that of two true echoes by about as much. Chosen by judgement.
CORRELATION_TOLERANCE = 0.02
# Two echoes with at least this squared correlation coefficient are twins, and so are not blends.
# Chosen by judgement.
TWIN_CORRELATION = 0.95
# An echo's rise is timed from this fraction of its peak. Chosen by judgement.
RISE_START = 0.2
# An echo is a blend if its rise takes this many times as long as the first arrival's.
# Chosen by judgement.
BLEND_RISE = 1.3


class _EchoSpan(NamedTuple):
    """The indices of an echo's peak, of its first sample, and of the one after its last."""

    peak: int
    start: int
    stop: int


class Guess(NamedTuple):
    """A first guess of the pulse, and whether the trace's strong echoes overlap each other."""

    pulse: Pulse
    is_from_crowd: bool = False


def first_guess(trace: Inexact[np.ndarray, " n"], used: Bool[np.ndarray, " n"]) -> Guess:
    """Take one of the strong echoes of a trace without drift as the pulse.

    The strongest may be a blend of overlapping echoes. A single echo has the same shape as others
    in the trace, and a blend has not. So the choice is the strongest of those candidates that
    correlate best with another one. Twins that stand alone are preferred to one that runs into a
    neighbour. If the choice has no twin and is a blend all the same, as in a
    crowded channel, the pulse is made from the first arrival's leading edge.
    """
    if not trace.any():
        # Any pulse will do, since the verdict will say that the trace is blank.
        return Guess(given_pulse(np.array([1.0, -1.0], trace.dtype)))
    envelope = _envelope(trace)
    spans = _candidates(envelope, used)
    best, has_twin = _most_typical(trace, spans)
    is_from_crowd = False
    if _runs_into_another(envelope, best):
        alone = [span for span in spans if not _runs_into_another(envelope, span)]
        if alone and (choice := _most_typical(trace, alone))[1]:
            best, has_twin = choice
            is_from_crowd = True

    arrival = None if has_twin else _first_arrival(trace, used, envelope)
    if arrival and _is_blend(envelope, best, arrival):
        pulse = _mirrored_edge(trace, arrival, interpolated_peak(envelope, arrival.peak))
        return Guess(pulse, is_from_crowd=True)
    samples, first = _tapered(trace, best)
    pulse = pulse_from_samples(samples, first, interpolated_peak(envelope, best.peak))
    return Guess(pulse, is_from_crowd)


def _most_typical(
    trace: Inexact[np.ndarray, " n"], spans: list[_EchoSpan]
) -> tuple[_EchoSpan, bool]:
    """The strongest of the echoes that correlate best with another, and whether it has a twin."""
    spans = spans[:MOST_CANDIDATES]
    correlation = _best_correlations([_tapered(trace, span)[0] for span in spans], spans)
    # The spans are in descending height, so the first that qualifies is the strongest.
    best = int(np.argmax(correlation >= correlation.max() - CORRELATION_TOLERANCE))
    return spans[best], bool(correlation[best] >= TWIN_CORRELATION)


def _first_arrival(
    trace: Inexact[np.ndarray, " n"],
    used: Bool[np.ndarray, " n"],
    envelope: Float[np.ndarray, " n"],
) -> _EchoSpan | None:
    """The span of the envelope's first peak after the onset, if its rise is clear of the noise."""
    onset = find_onset(trace, used, SHORTEST_STRETCH, DEFAULT_RANGE_DB)
    if onset is None or not is_lead_in_quiet(trace, used, onset):
        return None
    floor = FLOOR_RATIO * np.median(envelope[: onset.sample][used[: onset.sample]])
    peaks = prominent_peaks(envelope * used, floor)
    peaks = peaks[(peaks >= onset.sample) & (RISE_START * envelope[peaks] > floor)]
    return _span(envelope, peaks[0], floor) if len(peaks) else None


def _runs_into_another(envelope: Float[np.ndarray, " n"], span: _EchoSpan) -> bool:
    """Whether the envelope is still high just outside an echo's span."""
    just_before = envelope[max(span.start - SHORTEST_TAPER, 0) : span.start + 1]
    just_after = envelope[span.stop - 1 : span.stop + SHORTEST_TAPER]
    return bool(max(just_before.max(), just_after.max()) > RISE_START * envelope[span.peak])


def _is_blend(envelope: Float[np.ndarray, " n"], span: _EchoSpan, arrival: _EchoSpan) -> bool:
    """Whether an echo runs into another, or rises more slowly than the first arrival does."""
    is_slow = _rise(envelope, span) > BLEND_RISE * _rise(envelope, arrival)
    return is_slow or _runs_into_another(envelope, span)


def _rise(envelope: Float[np.ndarray, " n"], span: _EchoSpan) -> float:
    """The time from where an echo first reaches `RISE_START` of its height to its peak."""
    flank = np.maximum.accumulate(envelope[span.start : span.peak + 1])
    start = span.start + np.interp(RISE_START * flank[-1], flank, np.arange(len(flank)))
    return interpolated_peak(envelope, span.peak) - float(start)


def _mirrored_edge(trace: Inexact[np.ndarray, " n"], span: _EchoSpan, peak: float) -> Pulse:
    """The pulse with a symmetric envelope whose first half is this echo's.

    Adding a signal's conjugate mirror image leaves twice the real part of its spectrum.
    """
    indices = np.arange(span.start, min(span.peak + 2, len(trace)))
    half = analytic(trace)[indices] * np.clip(peak - indices + 0.5, 0, 1)
    pulse = pulse_from_samples(half, span.start, peak)
    turn = np.exp(1j * np.angle(pulse.spectrum.sum()))  # The carrier's phase at the peak.
    spectrum = turn * (pulse.spectrum / turn).real
    if not np.iscomplexobj(trace):
        spectrum *= pulse.frequency >= 0
    return pulse._replace(spectrum=spectrum)


def _envelope(trace: Inexact[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The magnitude of the analytic signal, or of the trace itself if its pulses have one sign.

    The analytic signal of such a pulse has long tails, which would reach its neighbours.
    """
    is_unipolar = not np.iscomplexobj(trace) and -trace.min() < UNIPOLAR_UNDERSHOOT * trace.max()
    return np.abs(trace if is_unipolar else analytic(trace))


def _candidates(envelope: Float[np.ndarray, " n"], used: Bool[np.ndarray, " n"]) -> list[_EchoSpan]:
    """The strong echoes that touch no end and no gap, highest first; or else the highest echo."""
    floor = FLOOR_RATIO * np.median(envelope[used])
    peaks = prominent_peaks(envelope * used, floor)
    if not len(peaks):
        peaks = np.array([envelope.argmax()])
    peaks = peaks[np.argsort(-envelope[peaks])]
    spans = [_span(envelope, peak, floor) for peak in peaks[:EXAMINED_PEAKS]]
    least_height = max(CANDIDATE_FLOORS * floor, WEAKEST_CANDIDATE * envelope[peaks[0]])

    def is_whole(span: _EchoSpan) -> bool:
        is_inside = span.start > 0 and span.stop < len(used)
        return is_inside and bool(used[span.start - 1 : span.stop + 1].all())

    candidates = [span for span in spans if is_whole(span) and envelope[span.peak] > least_height]
    return candidates or spans[:1]


def _span(envelope: Float[np.ndarray, " n"], peak: int, floor: float) -> _EchoSpan:
    """The extent of the echo around a peak of the envelope."""
    before = _distance_to_edge(envelope[peak::-1], floor)
    after = _distance_to_edge(envelope[peak:], floor)
    return _EchoSpan(peak, peak - before, peak + after + 1)


def _distance_to_edge(flank: Float[np.ndarray, " m"], floor: float) -> int:
    """The number of samples until an echo has died down, or to the valley before the next one.

    `flank` is the envelope, read outwards from the echo's peak.
    """
    height = flank[0]
    lowest_so_far = np.minimum.accumulate(flank)
    has_died_down = flank <= max(floor, ECHO_EDGE * height)
    has_dipped = lowest_so_far < VALLEY_DEPTH * height
    has_risen = flank > lowest_so_far + VALLEY_RISE * height
    has_ended = has_died_down | (has_dipped & has_risen)
    last = int(has_ended.argmax()) if has_ended.any() else len(flank) - 1
    return int(flank[: last + 1].argmin())


def _tapered(
    trace: Inexact[np.ndarray, " n"], span: _EchoSpan
) -> tuple[Inexact[np.ndarray, " m"], int]:
    """An echo's samples with a raised-cosine taper outside its span, and the index of the first."""
    taper = max(SHORTEST_TAPER, math.ceil((span.stop - span.start) / LENGTH_PER_TAPER))
    indices = np.arange(max(span.start - taper, 0), min(span.stop + taper, len(trace)))
    outside = np.maximum(span.start - indices, indices - (span.stop - 1)).clip(0) / (taper + 1)
    return trace[indices] * np.cos(np.pi / 2 * outside) ** 2, indices[0]


def _best_correlations(echoes: list[np.ndarray], spans: list[_EchoSpan]) -> Float[np.ndarray, " k"]:
    """Each echo's highest squared correlation coefficient with one that it does not overlap."""
    normalised = [signal / np.linalg.norm(signal) for signal in map(analytic, echoes)]
    squared = np.array([[largest_correlation(a, b) ** 2 for a in normalised] for b in normalised])
    starts = np.array([span.start for span in spans])
    stops = np.array([span.stop for span in spans])
    are_disjoint = (starts >= stops[:, None]) | (stops <= starts[:, None])
    return np.where(are_disjoint, squared, 0).max(1)
