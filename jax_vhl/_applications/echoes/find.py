"""`find_echoes` and its answer, which is a pytree. The work is done in finder.py."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact

from ..._core.display import Printable, Report, verdict_column
from ..._core.outcomes import OK_NAMES
from ..._core.results import Result, as_result, as_results, result_name
from ..._core.tables import with_error
from .finder import EchoFinder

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
    finder = EchoFinder(spacing, pulse, gate, band, basis, rank, start, noise_std, dynamic_range)
    found = finder(trace)
    return Echoes(
        time=found.time,
        time_std=found.time_std,
        amplitude=found.amplitude,
        phase=found.phase,
        result=as_result(found.outcome),
        residual=found.residual,
        unexplained=found.unexplained,
        band=found.band,
        sample_times=found.sample_times,
        trace=found.trace,
        fit=found.fit,
        used=found.used,
        peak_time=found.peak_time,
        trusted=np.array([each.ok for each in found.outcomes], bool),
        results=as_results(found.outcomes),
        first=found.first,
        first_std=found.first_std,
        first_result=as_result(found.first_outcome),
    )
