"""From a raw trace to its echoes, in NumPy alone. `find_echoes` wraps this for Python callers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._core.chance import DEFAULT_RANGE_DB
from ..._core.scalars import check_count, check_number
from ..._core.threads import one_thread
from ..clipping import unclipped
from .analysis import EchoAnalysis, FittedTrace, PreparedTrace, analyse
from .arguments import check_basis, check_interval, check_signal
from .detector import GIVEN_MISMATCH, LEARNT_MISMATCH, EchoDetector
from .first_guess import first_guess
from .first_path import reconciled_with_onset
from .preprocessing import band_passed, glitches, is_spike, passband_gain, without_drift
from .pulse import Pulse, basis_functions, given_pulse
from .search import (
    measured_mismatch,
    search_with_known_pulse,
    search_with_learnt_pulse,
    with_at_least,
)

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Bool, Inexact

# The fewest samples in a trace, and in its gate. Chosen by judgement.
LEAST_SAMPLES = 16
# The fewest samples in a reference. Chosen by judgement.
LEAST_PULSE_SAMPLES = 2
# A sample this close to the gate is inside it, in samples. It absorbs the rounding of the times.
# Chosen by judgement.
GATE_TOLERANCE = 1e-6
# The missing samples that are put between traces when they are joined to learn one pulse.
# Chosen by judgement.
JOINING_GAP = 64
# A sample of this size or more is a mark and not a value. Instruments that follow SCPI write 9.9e37
# for a value that is out of range.
OVERRANGE = 9e37
# The highest frequency of a sampled signal, in cycles per sample.
NYQUIST = 0.5


class _KnownPulse(NamedTuple):
    """A pulse that was given or has been learnt, and the mismatch to allow for in it."""

    pulse: Pulse
    mismatch: float


class EchoFinder:
    """The checked settings of `find_echoes`, which describes them. Call it with each trace.

    Without a reference, each trace learns its own pulse, unless `learn` has been called.
    """

    def __init__(
        self,
        spacing: float,
        pulse: ArrayLike | None,
        gate: Sequence[float | None] | None,
        band: Sequence[float | None] | None,
        basis: Any,
        rank: int | None,
        start: float,
        noise_std: float | None,
        dynamic_range: float | None,
    ) -> None:
        check_number(spacing, "spacing")
        check_number(noise_std, "noise_std", zero_allowed=True)
        check_number(dynamic_range, "dynamic_range")
        self.spacing = float(spacing)
        self.start = float(start)
        self.gate = check_interval(gate, "gate")
        # The band is kept in cycles per sample.
        self.band = None if band is None else np.array(check_interval(band, "band")) * spacing
        self.basis = check_basis(basis)
        self.rank = None if rank is None else check_count(rank, "rank")
        self.noise_std = noise_std
        self.dynamic_range_db = float(dynamic_range or DEFAULT_RANGE_DB)
        self.reference = None
        if pulse is not None:
            self.reference = check_signal(pulse, "pulse", LEAST_PULSE_SAMPLES, gaps_allowed=False)
            if not self.reference.any():
                raise ValueError("pulse is all zero.")
        # Real and complex traces need different spectra, so the key is whether the trace is real.
        self._known_pulses: dict[bool, _KnownPulse] = {}

    def __call__(self, values: ArrayLike) -> EchoAnalysis:
        """Find the echoes in one trace."""
        trace = self._prepare(values)
        with one_thread():
            fitted = self._search(trace.values[trace.gate], trace.used[trace.gate])
            fit = reconciled_with_onset(fitted.detector, fitted.fit)
            if self.rank is not None:
                fit = with_at_least(fitted.detector, fit, self.rank)
            fitted = fitted._replace(fit=fit)
            return analyse(trace, fitted, self.rank, has_reference=self.reference is not None)

    def learn(self, traces: Sequence[ArrayLike]) -> None:
        """Learn one pulse from these traces, joined end to end, and use it for all later ones.

        It does nothing if there is a reference.
        """
        if self.reference is not None:
            return
        pieces = []
        for values in traces:
            try:
                trace = self._prepare(values)
                levelled = without_drift(trace.values, trace.used)
            except ValueError:
                continue  # The error is raised again when this trace itself is solved.
            pieces.append(np.where(trace.used, levelled, np.nan)[trace.gate])
            pieces.append(np.full(JOINING_GAP, np.nan))
        if not pieces:
            return
        joined = np.concatenate(pieces)
        with one_thread():
            detector, fit, _ = self._search(joined, ~np.isnan(joined))
        if not fit.count:
            return  # These traces are noise, so each of the others learns its own pulse.
        pulse = detector.pulse._replace(spectrum=detector.pulse_spectrum(fit.shared))
        self._known_pulses[detector.is_real] = _KnownPulse(pulse, measured_mismatch(detector, fit))

    def _prepare(self, values: ArrayLike) -> PreparedTrace:
        """Check a trace, choose the samples to fit, and apply any band-pass filter."""
        trace = check_signal(values, "trace", LEAST_SAMPLES, gaps_allowed=True)
        times = self.start + self.spacing * np.arange(len(trace))
        opens, closes = self.gate
        tolerance = GATE_TOLERANCE * self.spacing
        is_wanted = (times >= opens - tolerance) & (times <= closes + tolerance)
        in_gate = is_wanted & ~np.isnan(trace)
        if in_gate.sum() < LEAST_SAMPLES <= is_wanted.sum():
            raise ValueError(
                f"Only {in_gate.sum()} samples are not missing, and {LEAST_SAMPLES} are needed."
            )
        if in_gate.sum() < LEAST_SAMPLES:
            raise ValueError(
                f"The gate leaves {in_gate.sum()} samples, and {LEAST_SAMPLES} are needed. "
                f"The trace runs from {times[0]:.6g} to {times[-1]:.6g}, in the unit of its "
                "spacing. On the command line, give the gate a unit, as in 10ns:80ns."
            )

        valid = in_gate & (np.abs(trace) < OVERRANGE)
        is_missing = is_wanted & ~valid
        echoes_look_like_glitches = self.reference is not None and is_spike(self.reference)
        if valid.any() and not echoes_look_like_glitches:
            valid &= ~glitches(trace, valid)
        used = valid & unclipped(trace, valid) if valid.any() else valid
        if used.sum() < LEAST_SAMPLES:
            used = in_gate  # Too few would be left to fit, so none is rejected.

        if self.band is not None:
            band = self._band_within_nyquist(is_real=not np.iscomplexobj(trace))
            # Clipped samples go through the filter, since they are nearer the truth than zeros.
            trace = band_passed(without_drift(trace, valid | used), band)
        first, last = np.flatnonzero(in_gate)[[0, -1]]
        return PreparedTrace(times, self.spacing, trace, used, slice(first, last + 1), is_missing)

    def _band_within_nyquist(self, is_real: bool) -> tuple[float, float]:
        """The caller's band, cut to the frequencies that a real or a complex trace has."""
        assert self.band is not None
        lowest = 0.0 if is_real else -NYQUIST
        low, high = np.clip(self.band, lowest, NYQUIST)
        if low == high:
            raise ValueError(
                f"band lies outside the trace's, which ends at {NYQUIST / self.spacing:.6g}."
            )
        return low, high

    def _known_pulse(self, is_real: bool) -> _KnownPulse | None:
        """The given or learnt pulse for this kind of trace, or None if there is neither."""
        if self.reference is not None and is_real not in self._known_pulses:
            if is_real and np.iscomplexobj(self.reference):
                raise ValueError("The trace is real, so the pulse must be real too.")
            pulse = given_pulse(self.reference if is_real else self.reference.astype(complex))
            if self.band is not None:
                # The pulse passes through the same filter as the trace.
                gain = passband_gain(pulse.frequency, self._band_within_nyquist(is_real))
                pulse = pulse._replace(spectrum=pulse.spectrum * gain)
            self._known_pulses[is_real] = _KnownPulse(pulse, GIVEN_MISMATCH)
        return self._known_pulses.get(is_real)

    def _search(self, y: Inexact[np.ndarray, " n"], used: Bool[np.ndarray, " n"]) -> FittedTrace:
        """Scale the samples so that the largest is 1, and find their echoes."""
        scale = float(np.abs(y[used]).max()) or 1.0
        y = np.where(used, y, 0) / scale
        noise_std = None if self.noise_std is None else float(self.noise_std) / scale

        def detector_for(pulse: Pulse, mismatch: float) -> EchoDetector:
            basis = None if self.basis is None else basis_functions(self.basis, pulse)
            return EchoDetector(y, used, pulse, basis, noise_std, self.dynamic_range_db, mismatch)

        known = self._known_pulse(is_real=not np.iscomplexobj(y))
        if known is None:
            guess = first_guess(without_drift(y, used), used)
            detector = detector_for(guess.pulse, LEARNT_MISMATCH)
            fit = search_with_learnt_pulse(detector, may_correct=not guess.is_from_crowd)
        else:
            detector, fit = search_with_known_pulse(detector_for(known.pulse, known.mismatch))
        return FittedTrace(detector, fit, scale)
