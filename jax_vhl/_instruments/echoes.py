"""From a raw trace to its echoes."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact

from .._core.checks import check_count, check_number
from .._core.compilation import is_traced, is_tracing, own_promotion, program
from .._core.display import Printable, Report, with_error
from .._core.results import Result, is_ok
from .._files.basis import is_named, named_basis
from .._sources.engine import run
from .._sources.models.echoes import EchoModel
from .._sources.routes import Request
from .._sources.samples import Inputs
from .._sources.sizes import round_up
from .._sources.summary import Summary
from . import pulse as pulses

LEAST_SAMPLES = 16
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

    @property
    def ok(self) -> bool:
        return bool(is_ok(self.result))

    def _report(self) -> Report:
        columns = {
            "time": list(map(with_error, self.time, self.time_std)),
            "amplitude": [f"{size:.4g}" for size in self.amplitude],
            "phase (deg)": [f"{angle:.0f}" for angle in np.rad2deg(self.phase)],
        }
        return Report(f"Echoes: {len(self.time)}", "echo", columns, self.result)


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
    """The user's basis, stretched over the band, times the pulse, and made orthogonal."""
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
    spectra = np.array([np.interp(pulse.frequency, grid, row) for row in rows]) * pulse.spectrum
    Q, R = np.linalg.qr(spectra.T)
    return (Q * np.sign(np.diagonal(R)) * np.linalg.norm(pulse.spectrum)).T


def _model(
    pulse: pulses.Pulse, length: int, is_real: bool, is_learnt: bool, basis: Any
) -> EchoModel:
    frequency, power = pulse.frequency, np.abs(pulse.spectrum) ** 2
    x = frequency / np.sqrt(np.average(frequency**2, weights=power))
    # Far outside the band, a gain would raise nothing but the pulse's rounding.
    x = np.clip(x, *(np.array(pulse.band) * x[1] / frequency[1] + [-0.5, 0.5]))
    spectra, losses = pulse.spectrum[None], np.stack([x, x**2])
    low, high = np.array([-MOST_GAIN if is_real else -MOST_LOSS / 2, 0]), np.full(2, MOST_LOSS)
    if not is_real:
        # A baseband's frequencies are signed, and nothing says which are the high ones.
        losses, low, high = losses[:1], low[:1], -low[:1]
    if basis is not None:
        spectra, losses, low, high = _functions(basis, pulse), losses[:0], low[:0], high[:0]
    return EchoModel(
        low=jnp.asarray(low),
        high=jnp.asarray(high),
        shape=(length,),
        patch=(len(frequency),),
        spectra=jnp.asarray(spectra),
        losses=jnp.asarray(losses),
        cell=jnp.asarray(pulse.cell),
        samples_in_cell=round_up(max(pulse.cell, 8), 1),
        real_trace=is_real,
        is_learnt=is_learnt,
    )


@program()
def _envelopes(model: EchoModel, summary: Summary) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each slot's place, the complex coefficient of its pulse, and its analytic signal."""
    coefficients = (summary.h[0] * summary.d[0]).T
    if model.is_real:
        coefficients = jax.lax.complex(*jnp.split(coefficients.real, 2, 1))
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
) -> Echoes:
    """Find the echoes in a real or complex trace. Check `.ok` before use.

    The pulse's length and the count set the shapes, so it does not jit, vmap or differentiate.

    Args:
        trace: evenly spaced samples. NaN marks a gap.
        spacing: the time between samples, in any unit.
        pulse: a reference on the same spacing, whose first sample is at time 0. None learns the
            pulse from the trace's strongest whole echo.
        gate: the earliest and the latest time to use; None is open.
        band: the lowest and the highest frequency to keep, in cycles per unit of `spacing`.
            None keeps all, and lets the pulse's spectrum weigh them.
        basis: how an echo's spectrum may differ from the pulse's. None is a phase, and a loss that
            grows with frequency. Else a number of polynomials, a name such as "dpss:3", or an
            array with a column a function, stretched over the band.
        rank: return this many echoes, the strongest. None returns all that count.
        start: the time of the trace's first sample.
    """
    trace = _signal(trace, "trace", LEAST_SAMPLES)
    rank = None if rank is None else check_count(rank, "rank")
    check_number(spacing, "spacing")
    times, (opens, closes) = start + spacing * np.arange(len(trace)), _edges(gate, "gate")
    slack = 1e-6 * spacing
    in_gate = (times >= opens - slack) & (times <= closes + slack) & ~np.isnan(trace)
    if in_gate.sum() < LEAST_SAMPLES:
        raise ValueError(
            f"The gate leaves {in_gate.sum()} samples, and at least {LEAST_SAMPLES} are needed. "
            f"The trace runs from {times[0]:.6g} to {times[-1]:.6g}."
        )
    is_real, used = not np.iscomplexobj(trace), in_gate & pulses.unclipped(trace, in_gate)
    used = used if used.sum() >= LEAST_SAMPLES else in_gate
    reference = None if pulse is None else _signal(pulse, "pulse", 2)
    if reference is not None:
        if not reference.any():
            raise ValueError("pulse is all zero.")
        if is_real and np.iscomplexobj(reference):
            raise ValueError("The trace is real, so the pulse must be real too.")
        reference = reference if is_real else reference.astype(complex)
    level = pulses.without_drift(trace, in_gate)
    if band is not None:
        cycles = tuple(np.clip(np.array(_edges(band, "band")) * spacing, -0.5 * (not is_real), 0.5))
        if cycles[0] == cycles[1]:
            raise ValueError(f"band lies outside the trace's, which ends at {0.5 / spacing:.6g}.")
        trace = level = pulses.filtered(level, cycles)
    if reference is None and not level.any():
        reference = np.array([1.0, -1.0], trace.dtype)  # Any will do, to be told that it is blank.
    shape = pulses.learnt_pulse(level, used) if reference is None else pulses.given_pulse(reference)
    if band is not None and reference is not None:
        shape = shape._replace(spectrum=shape.spectrum * pulses.passband(shape.frequency, cycles))

    first, last = np.flatnonzero(in_gate)[[0, -1]] + [0, 1]
    length = round_up(last - first, 4)
    y, mask = (
        np.pad(a[first:last], (0, length - last + first)) for a in (np.where(used, trace, 0), used)
    )
    drift = pulses.drift_functions(mask, pulses.drift_terms(shape, last - first))
    model = _model(shape, length, is_real, pulse is None, basis)
    dtype = model.spectra.dtype
    real = np.finfo(dtype).dtype.type
    y, mask, background = jax.device_put((y.astype(dtype), mask, drift.astype(dtype)))
    inputs = Inputs(y, mask, real(1), np.False_, background=background)
    answer = run(model, inputs, Request(), real(1))
    if rank is not None and answer.flags.found.sum() < rank:
        answer = run(model, inputs, Request(rank), real(1))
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
    is_short = rank is not None and len(inside) < rank and is_ok(flags.result)
    fit = np.full(len(trace), np.nan, trace.dtype)
    fitted = (summary.X[0, 0] + drift @ summary.background[0])[: last - first]
    fit[first:last] = fitted.real if is_real else fitted
    return Echoes(
        times[first] + spacing * delays[inside],
        spacing * model.period[0] * summary.spread[flags.found, 0][inside],
        heights[inside],
        np.angle(sizes[inside]),
        Result.weak_source if is_short else flags.result,
        float(summary.residual),
        float(summary.unexplained),
        (shape.band[0] / spacing, shape.band[1] / spacing),
        times,
        trace,
        fit,
        used,
        times[first] + spacing * peaks[inside],
    )
