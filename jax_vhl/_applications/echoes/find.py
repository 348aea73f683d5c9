"""From a raw trace to its echoes."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact

from ..._core.checks import check_count, check_number, round_up
from ..._core.compilation import is_traced, is_tracing, own_promotion, program
from ..._core.display import Printable, Report, verdict_column, with_error
from ..._core.results import Result, is_ok, reported, result_name, results_at
from ..._files.loading.basis import is_named, named_basis
from ..._sources.arguments import range_of
from ..._sources.driver import Request, run
from ..._sources.models.echoes import EchoModel
from ..._sources.samples import Inputs
from ..._sources.verdict.summary import Summary
from ..clipping import unclipped
from . import pulse as pulses

LEAST_SAMPLES = 16
# Instruments that follow SCPI write 9.9e37 for a value that is out of range.
OVERRANGE = 9e37
# Over the pulse's typical frequency an echo may lose this many nepers more than the pulse, in
# proportion to the frequency and to its square; or gain a few, as an earlier echo has.
MOST_LOSS, MOST_GAIN = 6.0, 1.5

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

    @property
    def ok(self) -> bool:
        return bool(is_ok(self.result))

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
        )


def _signal(values: ArrayLike, name: str, least: int) -> np.ndarray:
    if is_traced(values) or is_tracing():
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


def _functions(basis: Any, pulse: pulses.Pulse) -> np.ndarray:
    """The user's basis, stretched over the band, and made orthogonal under the pulse."""
    if isinstance(basis, str) and (not is_named(basis) or basis.startswith("voigt")):
        raise ValueError(
            f"basis must be a number, an array, or a name such as 'legendre:3', not {basis!r}."
        )
    if isinstance(basis, str) or np.ndim(basis) == 0:
        basis = named_basis(
            basis if isinstance(basis, str) else f"legendre:{check_count(basis, 'basis')}", (64,)
        )
    rows = np.asarray(basis).reshape(len(basis), -1).T
    grid = np.linspace(*pulse.band, rows.shape[1])
    functions = np.array([np.interp(pulse.frequency, grid, row) for row in rows])
    R = np.linalg.qr((functions * pulse.spectrum).T)[1]
    R *= np.sign(np.diagonal(R))[:, None].conj()
    return np.linalg.solve(R.T, functions) * np.linalg.norm(pulse.spectrum)


def _model(
    pulse: pulses.Pulse, length: int, is_real: bool, is_learnt: bool, basis: Any
) -> EchoModel:
    frequency, power = pulse.frequency, np.abs(pulse.spectrum) ** 2
    x = frequency / np.sqrt(np.average(frequency**2, weights=power))
    # Far outside the band, a gain would raise nothing but the pulse's rounding.
    x = np.clip(x, *(np.array(pulse.band) * x[1] / frequency[1] + [-0.5, 0.5]))
    functions, losses = np.ones((1, len(x)), complex), np.stack([x, x**2])
    low, high = np.array([-MOST_GAIN if is_real else -MOST_LOSS / 2, 0]), np.full(2, MOST_LOSS)
    if not is_real:
        # A baseband's frequencies are signed, and nothing says which are the high ones.
        # Its tilt joins up at the band's edge, since a step there would ring far along the trace.
        tilt = np.where(np.abs(frequency) < 0.25, 1, np.sin(2 * np.pi * np.abs(frequency)))
        losses, low, high = losses[:1] * tilt, low[:1], -low[:1]
    if basis is not None:
        functions, losses, low, high = _functions(basis, pulse), losses[:0], low[:0], high[:0]
    return EchoModel(
        low=jnp.asarray(low),
        high=jnp.asarray(high),
        shape=(length,),
        patch=(len(frequency),),
        pulse=jnp.asarray(pulse.spectrum),
        pulse_change=jnp.asarray(0 * pulse.spectrum),
        functions=jnp.asarray(functions),
        duration=jnp.asarray(pulse.duration),
        losses=jnp.asarray(losses),
        cell=jnp.asarray(pulse.cell),
        real_trace=is_real,
        changes=jnp.asarray(pulses.changes(pulse, losses)) if is_learnt else None,
    )


@program()
def _envelopes(model: EchoModel, summary: Summary) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each slot's place, the complex coefficient of its pulse, and its analytic signal."""
    coefficients = (summary.h[0] * summary.d[0]).T
    if model.is_real:
        coefficients = jax.lax.complex(*jnp.split(coefficients.real, 2, 1))
    model = model if summary.shared is None else model.given(summary.shared)
    rest = model.inside(summary.theta[:, 1:])
    atoms = jax.vmap(model.analytic, (None, 0))(jnp.zeros(1, rest.dtype), rest)
    signals = (coefficients[:, :, None] * atoms).sum(1)
    return model.places(summary.theta[:, :1])[:, 0], coefficients[:, 0], signals


@own_promotion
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
    trace = _signal(trace, "trace", LEAST_SAMPLES)
    rank = None if rank is None else check_count(rank, "rank")
    check_number(spacing, "spacing")
    check_number(noise_std, "noise_std", zero_allowed=True)
    times, (opens, closes) = start + spacing * np.arange(len(trace)), _edges(gate, "gate")
    slack = 1e-6 * spacing
    in_gate = (times >= opens - slack) & (times <= closes + slack) & ~np.isnan(trace)
    if in_gate.sum() < LEAST_SAMPLES:
        raise ValueError(
            f"The gate leaves {in_gate.sum()} samples, and at least {LEAST_SAMPLES} are needed. "
            f"The trace runs from {times[0]:.6g} to {times[-1]:.6g}."
        )
    is_real, sound = not np.iscomplexobj(trace), in_gate & (np.abs(trace) < OVERRANGE)
    # Under a pulse of one or two samples, an echo looks just like a glitch.
    if pulse is None or not pulses.is_spike(_signal(pulse, "pulse", 2)):
        sound &= ~pulses.glitches(trace, sound)
    used = sound & unclipped(trace, sound)
    used = used if used.sum() >= LEAST_SAMPLES else in_gate
    reference = None if pulse is None else _signal(pulse, "pulse", 2)
    if reference is not None:
        if not reference.any():
            raise ValueError("pulse is all zero.")
        if is_real and np.iscomplexobj(reference):
            raise ValueError("The trace is real, so the pulse must be real too.")
        reference = reference if is_real else reference.astype(complex)
    level = pulses.without_drift(trace, sound | used)
    if band is not None:
        cycles = tuple(np.clip(np.array(_edges(band, "band")) * spacing, -0.5 * (not is_real), 0.5))
        if cycles[0] == cycles[1]:
            raise ValueError(f"band lies outside the trace's, which ends at {0.5 / spacing:.6g}.")
        trace = level = pulses.filtered(level, cycles)
    if reference is None and not level.any():
        reference = np.array([1.0, -1.0], trace.dtype)  # Any will do, to be told that it is blank.
    shape = pulses.first_guess(level, used) if reference is None else pulses.given_pulse(reference)
    if band is not None and reference is not None:
        shape = shape._replace(spectrum=shape.spectrum * pulses.passband(shape.frequency, cycles))

    first, last = np.flatnonzero(in_gate)[[0, -1]] + [0, 1]
    length = round_up(last - first, 4)
    y, mask = (
        np.pad(a[first:last], (0, length - last + first)) for a in (np.where(used, trace, 0), used)
    )
    drift = pulses.drift_functions(mask, pulses.drift_terms(shape, last - first))
    model = _model(shape, length, is_real, pulse is None, basis)
    dtype = model.pulse.dtype
    real = np.finfo(dtype).dtype.type
    y, mask, background = jax.device_put((y.astype(dtype), mask, drift.astype(dtype)))
    noise = real(1 if noise_std is None else noise_std), np.bool_(noise_std is not None)
    inputs = Inputs(y, mask, *noise, None, background, range_of(dynamic_range, np.dtype(real)))
    answer = run(model, inputs, Request(), real(1))[0]
    if rank is not None and answer.flags.found.sum() < rank:
        answer = run(model, inputs, Request(rank), real(1))[0]
    summary, flags = jax.device_get(answer[:2])
    places, sizes, signals = (np.asarray(a)[flags.found] for a in _envelopes(model, answer.summary))

    envelopes = np.abs(signals)
    peaks = places + [pulses.peak_of(row, int(row.argmax())) - len(row) // 2 for row in envelopes]
    # An echo whose peak the gate cuts off is fitted, so that it disturbs no other, but not timed.
    edge = shape.cell / 2 if rank is None or len(peaks) > rank else -math.inf
    inside = np.flatnonzero((peaks >= edge) & (peaks <= last - first - 1 - edge))
    heights = envelopes.max(1, initial=0)
    inside = inside[np.argsort(-heights[inside])[:rank]]
    delays = peaks if pulse is None else places - shape.peak
    inside = inside[np.argsort(delays[inside])]
    results = results_at(results_at(flags.results, flags.found), inside)
    result = flags.result
    if rank is not None and result_name(result) in ("incomplete", "too_crowded"):
        result = getattr(
            Result, next((n for n in result_name(results) if n != "converged"), "converged")
        )
    result = reported(result, results_at(flags.results, flags.found), results)
    is_short = rank is not None and len(inside) < rank and is_ok(result)
    fit = np.full(len(trace), np.nan, trace.dtype)
    fitted = (summary.X[0, 0] + drift @ summary.background[0])[: last - first]
    fit[first:last] = fitted.real if is_real else fitted
    return Echoes(
        times[first] + spacing * delays[inside],
        spacing * model.period[0] * summary.spread[flags.found, 0][inside],
        heights[inside],
        np.angle(sizes[inside]),
        Result.weak_source if is_short else result,
        float(summary.residual),
        float(summary.unexplained),
        (shape.band[0] / spacing, shape.band[1] / spacing),
        times,
        trace,
        fit,
        used,
        times[first] + spacing * peaks[inside],
        np.asarray(is_ok(results)),
        results,
    )
