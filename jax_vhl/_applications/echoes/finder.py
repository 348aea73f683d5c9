"""From a raw trace to its echoes, in NumPy alone. `find_echoes` wraps this for Python callers."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._core.chance import DEFAULT_RANGE_DB
from ..._core.outcomes import Outcome, first_fault
from ..._core.scalars import check_count, check_number
from ..._core.threads import one_thread
from ..._core.tracers import is_traced
from ..._files.loading.basis import is_named, named_basis
from ..clipping import unclipped
from . import pulse as pulses
from .counting import GIVEN_ERROR, Counter
from .model import Fit
from .search import at_least, search, shown_error
from .verdict import first_path, judge

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Bool, Float, Inexact

LEAST_SAMPLES = 16
# The samples between traces that are laid end to end.
GAP = 64
# Instruments that follow SCPI write 9.9e37 for a value that is out of range.
OVERRANGE = 9e37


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


def _signal(values: ArrayLike, name: str, least: int) -> np.ndarray:
    if is_traced(values):
        raise TypeError("find_echoes takes its shapes from the data, so it cannot be traced.")
    signal = np.ma.filled(np.ma.asarray(values) * 1.0, np.nan).squeeze()
    if signal.dtype.kind not in "fc" or signal.ndim != 1 or len(signal) < least:
        raise ValueError(
            f"{name} must be one series of at least {least} numbers, not shape {signal.shape}. "
            "Call find_echoes once for each trace."
        )
    if np.isinf(signal).any() or name == "pulse" and np.isnan(signal).any():
        raise ValueError(f"{name} holds a value that is not finite. In a trace, NaN is a gap.")
    return signal.astype(complex) if np.nan_to_num(signal).imag.any() else signal.real.astype(float)


def _edges(pair: Any, name: str) -> tuple[float, float]:
    if pair is not None and (not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2):
        raise ValueError(f"{name} must be a pair (low, high), with None for an open end.")
    low, high = (None, None) if pair is None else pair
    low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    if not low < high:
        raise ValueError(f"{name} must run from low to high, not from {low} to {high}.")
    return low, high


def _basis(basis: Any) -> Any:
    if isinstance(basis, str) and (not is_named(basis) or basis.startswith("voigt")):
        raise ValueError(
            f"basis must be a number, an array, or a name such as 'legendre:3', not {basis!r}."
        )
    if basis is None or not isinstance(basis, str) and np.ndim(basis):
        return basis
    name = basis if isinstance(basis, str) else f"legendre:{check_count(basis, 'basis')}"
    return named_basis(name, (64,))


class _Samples(NamedTuple):
    times: np.ndarray
    trace: np.ndarray  # after any filter
    used: np.ndarray
    gated: slice


class EchoFinder:
    """The settings of `find_echoes`, and a pulse, for one trace or for many."""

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
        self.spacing, self.start, self.gate = float(spacing), float(start), _edges(gate, "gate")
        self.band = None if band is None else np.array(_edges(band, "band")) * spacing
        self.basis, self.rank = _basis(basis), None if rank is None else check_count(rank, "rank")
        self.noise_std, self.range_db = noise_std, float(dynamic_range or DEFAULT_RANGE_DB)
        self.reference = None if pulse is None else _signal(pulse, "pulse", 2)
        if self.reference is not None and not self.reference.any():
            raise ValueError("pulse is all zero.")
        # By whether the trace is real: the pulse, and the error to allow in it.
        self.pulses: dict[bool, tuple[pulses.Pulse, float]] = {}

    def _cycles(self, is_real: bool) -> tuple[float, float]:
        assert self.band is not None
        low, high = np.clip(self.band, -0.5 * (not is_real), 0.5)
        if low == high:
            raise ValueError(
                f"band lies outside the trace's, which ends at {0.5 / self.spacing:.6g}."
            )
        return low, high

    def _samples(self, values: ArrayLike) -> _Samples:
        trace, slack = _signal(values, "trace", LEAST_SAMPLES), 1e-6 * self.spacing
        times, (opens, closes) = self.start + self.spacing * np.arange(len(trace)), self.gate
        in_gate = (times >= opens - slack) & (times <= closes + slack) & ~np.isnan(trace)
        if in_gate.sum() < LEAST_SAMPLES:
            raise ValueError(
                f"The gate leaves {in_gate.sum()} samples, and {LEAST_SAMPLES} are needed. "
                f"The trace runs from {times[0]:.6g} to {times[-1]:.6g}."
            )
        sound = in_gate & (np.abs(trace) < OVERRANGE)
        # Under a pulse of one or two samples, an echo looks just like a glitch.
        if sound.any() and (self.reference is None or not pulses.is_spike(self.reference)):
            sound &= ~pulses.glitches(trace, sound)
        used = sound & unclipped(trace, sound) if sound.any() else sound
        used = used if used.sum() >= LEAST_SAMPLES else in_gate
        if self.band is not None:
            cycles = self._cycles(not np.iscomplexobj(trace))
            trace = pulses.filtered(pulses.without_drift(trace, sound | used), cycles)
        return _Samples(times, trace, used, slice(*np.flatnonzero(in_gate)[[0, -1]] + [0, 1]))

    def _known_pulse(self, is_real: bool) -> tuple[pulses.Pulse, float] | None:
        if self.reference is not None and is_real not in self.pulses:
            if is_real and np.iscomplexobj(self.reference):
                raise ValueError("The trace is real, so the pulse must be real too.")
            shape = pulses.given_pulse(
                self.reference if is_real else self.reference.astype(complex)
            )
            if self.band is not None:
                gain = pulses.passband(shape.frequency, self._cycles(is_real))
                shape = shape._replace(spectrum=shape.spectrum * gain)
            self.pulses[is_real] = shape, GIVEN_ERROR
        return self.pulses.get(is_real)

    def _searched(self, y: np.ndarray, used: np.ndarray) -> tuple[Counter, Fit, float]:
        """The last is the unit of the samples."""
        size = float(np.abs(y[used]).max()) or 1.0
        y, known = np.where(used, y, 0) / size, self._known_pulse(not np.iscomplexobj(y))
        shape, error = known or (pulses.first_guess(pulses.without_drift(y, used), used), 0.0)
        functions = None if self.basis is None else pulses.basis_functions(self.basis, shape)
        noise_std = None if self.noise_std is None else float(self.noise_std) / size
        trace = Counter(y, used, shape, functions, noise_std, self.range_db)
        trace.shape_error = error
        return *search(trace, not known), size

    def learn(self, traces: Sequence[ArrayLike]) -> None:
        """Learn one pulse from these traces, laid end to end, and use it from now on."""
        parts, gap = [], np.full(GAP, np.nan)
        for values in traces:
            with contextlib.suppress(ValueError):  # It is reported when its turn comes.
                _, y, used, gated = self._samples(values)
                parts += [np.where(used, pulses.without_drift(y, used), np.nan)[gated], gap]
        if parts and self.reference is None:
            y = np.concatenate(parts)
            with one_thread():
                trace, fit, _ = self._searched(y, ~np.isnan(y))
            shape = trace.pulse._replace(spectrum=trace.spectrum(fit.shared))
            self.pulses[trace.is_real] = shape, shown_error(trace, fit)

    def __call__(self, values: ArrayLike) -> EchoAnalysis:
        samples = self._samples(values)
        with one_thread():
            trace, fit, size = self._searched(
                samples.trace[samples.gated], samples.used[samples.gated]
            )
            return self._reported(samples, trace, at_least(trace, fit, self.rank or 0), size)

    def _reported(self, samples: _Samples, trace: Counter, fit: Fit, size: float) -> EchoAnalysis:
        verdict, rank, envelopes = judge(trace, fit), self.rank, np.abs(np.fft.ifft(fit.spectra))
        peaks = [pulses.peak_of(row, int(row.argmax())) - len(row) // 2 for row in envelopes]
        peaks, heights = np.round(fit.delays) + peaks, envelopes.max(1, initial=0)
        delays = peaks if self.reference is None else fit.delays - trace.pulse.peak
        # An echo whose peak the gate cuts off is fitted, so as to disturb no other, but not timed.
        edge = trace.cell / 2 if rank is None or fit.count > rank else -math.inf
        inside = np.flatnonzero((peaks >= edge) & (peaks <= trace.n - 1 - edge))
        shown = inside[np.argsort(-heights[inside])[:rank]]
        shown = shown[np.argsort(delays[shown])]
        origin, stds = samples.times[samples.gated][0], self.spacing * verdict.delay_std
        first, first_std, of_first = math.nan, math.nan, Outcome.weak_source
        if len(inside):
            k = inside[delays[inside].argmin()]
            first, first_std = origin + self.spacing * delays[k], stds[k]
            of_first = first_fault([verdict.results[k], first_path(trace, fit, k)])
        outcomes = [verdict.results[k] for k in shown]
        faults = [verdict.of_count, *outcomes]
        if rank is None:
            if len(inside):
                faults.append(of_first)
        else:
            # Only the strongest were asked for, so it does not matter that others are uncounted.
            if verdict.of_count in (Outcome.incomplete, Outcome.too_crowded):
                faults = list(outcomes)
            if len(shown) < rank:
                faults.append(Outcome.weak_source)
        fitted = np.full(len(samples.trace), np.nan, samples.trace.dtype)
        fitted[samples.gated] = size * (fit.echoes + fit.shared[: len(trace.drift)] @ trace.drift)
        low, high = trace.pulse.band
        return EchoAnalysis(
            time=origin + self.spacing * delays[shown],
            time_std=stds[shown],
            amplitude=size * heights[shown],
            phase=np.angle(trace.weights(fit.rows)[shown, 0]),
            outcome=first_fault(faults),
            residual=math.sqrt(fit.cost / (trace.signal or 1)),
            unexplained=math.sqrt(verdict.structure / (trace.signal or 1)),
            band=(low / self.spacing, high / self.spacing),
            sample_times=samples.times,
            trace=samples.trace,
            fit=fitted,
            used=samples.used,
            peak_time=origin + self.spacing * peaks[shown],
            outcomes=outcomes,
            first=float(first),
            first_std=float(first_std),
            first_outcome=of_first,
        )
