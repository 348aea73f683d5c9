"""From a raw trace to its echoes."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact

from ..._core.chance import DEFAULT_RANGE_DB
from ..._core.checks import check_count, check_number
from ..._core.compilation import is_traced
from ..._core.display import Printable, Report, verdict_column, with_error
from ..._core.results import OK_NAMES, Result, result_name, stacked
from ..._core.threads import one_thread
from ..._files.loading.basis import is_named, named_basis
from ..clipping import unclipped
from . import pulse as pulses
from .counting import GIVEN_ERROR, Counter
from .model import Fit
from .search import at_least, search, shown_error
from .verdict import first_path, judge

LEAST_SAMPLES = 16
# The samples between traces that are laid end to end.
GAP = 64
# Instruments that follow SCPI write 9.9e37 for a value that is out of range.
OVERRANGE = 9e37

Range = tuple[float | None, float | None]


class Echoes(Printable):
    """The echoes in a trace, in ascending time, as NumPy arrays.

    Attributes:
        time, time_std: in the unit of `spacing`. With a pulse, the delay after it; without, the
            place where the echo's envelope peaks.
        amplitude: the height of each echo's envelope, in the trace's unit.
        phase: its turn from the pulse's, in radians; π for an inverted echo.
        result: why the answer is `ok` or not.
        trusted, results: whether each echo can be trusted; and if not, why.
        first, first_std, first_result: the time of the first path, or NaN if there is none, and its
            own verdict. With `rank` it need not be among the echoes that are returned.
        residual, unexplained: as for `Estimate`, over the samples that were used.
        band: the pulse's, in cycles per unit of `spacing`.
        sample_times, trace, fit, used: for each sample its time, its value after any filter, the
            echoes with the drift, and whether it was inside the gate and not clipped.
    """

    time: Float[np.ndarray, " r"]
    time_std: Float[np.ndarray, " r"]
    amplitude: Float[np.ndarray, " r"]
    phase: Float[np.ndarray, " r"]
    result: Result
    residual: float
    unexplained: float
    band: tuple[float, float]
    sample_times: Float[np.ndarray, " n"]
    trace: Inexact[np.ndarray, " n"]
    fit: Inexact[np.ndarray, " n"]
    used: Bool[np.ndarray, " n"]
    peak_time: Float[np.ndarray, " r"] = eqx.field(repr=False)
    trusted: Bool[np.ndarray, " r"] | None = None
    results: Result | None = None
    first: float = math.nan
    first_std: float = math.nan
    first_result: Result | None = None

    @property
    def ok(self) -> bool:
        return result_name(self.result) in OK_NAMES

    def _report(self) -> Report:
        columns = {
            "time": list(map(with_error, self.time, self.time_std)),
            "amplitude": [f"{size:.4g}" for size in self.amplitude],
            "phase (deg)": [f"{angle:.0f}" for angle in np.rad2deg(self.phase)],
        }
        return Report(
            f"Echoes: {len(self.time)}",
            "echo",
            columns | verdict_column(self.results),
            self.result,
            (),
            self.results,
            "echoes",
        )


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

    def __call__(self, values: ArrayLike) -> Echoes:
        samples = self._samples(values)
        with one_thread():
            trace, fit, size = self._searched(
                samples.trace[samples.gated], samples.used[samples.gated]
            )
            return self._reported(samples, trace, at_least(trace, fit, self.rank or 0), size)

    def _reported(self, samples: _Samples, trace: Counter, fit: Fit, size: float) -> Echoes:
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
        first, first_std, of_first = math.nan, math.nan, Result.weak_source
        if len(inside):
            k = inside[delays[inside].argmin()]
            first, first_std = origin + self.spacing * delays[k], stds[k]
            of_first = _first_fault([verdict.results[k], first_path(trace, fit, k)])
        results, faults = [verdict.results[k] for k in shown], [verdict.of_count]
        if rank is None:
            faults += [*results, *[of_first] * bool(len(inside))]
        else:  # Only the strongest were asked for.
            faults *= result_name(verdict.of_count) not in ("incomplete", "too_crowded")
            faults += [*results, *[Result.weak_source] * (len(shown) < rank)]
        fitted = np.full(len(samples.trace), np.nan, samples.trace.dtype)
        fitted[samples.gated] = size * (fit.echoes + fit.shared[: len(trace.drift)] @ trace.drift)
        low, high = trace.pulse.band
        return Echoes(
            origin + self.spacing * delays[shown],
            stds[shown],
            size * heights[shown],
            np.angle(trace.weights(fit.rows)[shown, 0]),
            _first_fault(faults),
            math.sqrt(fit.cost / (trace.signal or 1)),
            math.sqrt(verdict.structure / (trace.signal or 1)),
            (low / self.spacing, high / self.spacing),
            samples.times,
            samples.trace,
            fitted,
            samples.used,
            origin + self.spacing * peaks[shown],
            np.array([result_name(each) in OK_NAMES for each in results], bool),
            stacked(results),
            float(first),
            float(first_std),
            of_first,
        )


def _first_fault(results: list[Result]) -> Result:
    return next((each for each in results if result_name(each) not in OK_NAMES), Result.converged)


def find_echoes(
    trace: ArrayLike,
    spacing: float = 1.0,
    pulse: ArrayLike | None = None,
    gate: Range | None = None,
    band: Range | None = None,
    basis: int | str | ArrayLike | None = None,
    rank: int | None = None,
    *,
    start: float = 0.0,
    noise_std: float | None = None,
    dynamic_range: float | None = None,
) -> Echoes:
    """Find the echoes in a real or complex trace. Check `.ok` before use.

    The pulse's length and the count set the shapes, so it does not jit, vmap or differentiate.

    Args:
        trace: evenly spaced samples. NaN marks a gap.
        spacing: the time between samples, in any unit.
        pulse: a reference on the same spacing, whose first sample is at time 0. None learns the
            pulse from the trace: it starts as a strong echo that has a twin, and is fitted to all.
        gate: the earliest and the latest time to use; None is open.
        band: the lowest and the highest frequency to keep, in cycles per unit of `spacing`.
            None keeps all, and lets the pulse's spectrum weigh them.
        basis: how an echo's spectrum may differ from the pulse's. None is a phase, and a loss that
            grows with frequency. Else a number of polynomials, a name such as "dpss:3", or an
            array with a column a function, stretched over the band.
        rank: return this many echoes, the strongest. None returns all that count.
        start: the time of the trace's first sample.
        noise_std: √E|noise|² of a sample, which is then the noise floor. None measures it in the
            trace's quietest stretches.
        dynamic_range: in dB. No echo is counted this far below the strongest. None is 60.
    """
    settings = spacing, pulse, gate, band, basis, rank, start, noise_std, dynamic_range
    return EchoFinder(*settings)(trace)
