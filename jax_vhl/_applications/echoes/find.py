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
        time: each echo's time, in the unit of `spacing`. With a pulse it is the delay after that
            pulse, and without one it is where the echo's envelope peaks.
        time_std: the standard error of each time.
        amplitude: the height of each echo's envelope, in the trace's unit.
        phase: each echo's phase relative to the pulse, in radians. It is ±π for an inverted echo.
        result: why the answer as a whole is `ok` or not.
        residual: ‖trace − fit‖/‖trace‖ over the used samples, with the trace's drift left out.
        unexplained: the norm of the residual's peaks that are too high to be noise, on the same
            scale. It is 0 if only noise is left.
        band: the lowest and the highest frequency of the pulse, in cycles per unit of `spacing`.
        sample_times: the time of each sample.
        trace: each sample's value, after the filter if a `band` was given.
        fit: the sum of all fitted echoes and the drift at each sample. It is NaN outside the gate.
        used: whether each sample was fitted. Those outside the gate are not, nor are those that are
            missing, clipped, out of range or a glitch.
        peak_time: where each echo's envelope peaks, on the axis of `sample_times`.
        trusted: whether each echo can be trusted.
        results: each echo's own verdict, which says why if it cannot.
        first: the time of the first path, which is the earliest echo, or NaN if there is none.
            With `rank` it need not be among the echoes that are returned.
        first_std: the standard error of `first`.
        first_result: the first path's own verdict. It also asks that the fit agrees with the
            trace's onset, and that no earlier path can be hidden by a gap or the trace's start.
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
        """Whether the answer as a whole can be trusted. If not, `result` says why."""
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

    Each echo is the pulse with a delay, an amplitude, a phase and an attenuation of its own. Echoes
    are detected by a matched filter, and fitted together by least squares. The pulse's length and
    the number of echoes set the shapes, so this function does not jit, vmap or differentiate.

    Args:
        trace: evenly spaced samples. NaN marks a gap.
        spacing: the time between samples, in any unit.
        pulse: a reference on the same spacing, whose first sample is at time 0. With None the pulse
            is learnt from the trace. It starts as a strong echo that has the same shape as another,
            and is then fitted together with all the echoes.
        gate: the earliest and the latest time to use. None leaves an end open, or both.
        band: the lowest and the highest frequency to keep, in cycles per unit of `spacing`.
            None keeps all, and lets the pulse's spectrum weigh them.
        basis: how an echo's spectrum may differ from the pulse's. None allows a phase, and an
            attenuation that grows with frequency. Otherwise give a number of Legendre polynomials,
            a name such as "dpss:3", or an array with a function in each column. The functions are
            stretched over the pulse's band, and their combination multiplies its spectrum.
        rank: the number of echoes to return, which are the strongest. None returns all that are
            detected.
        start: the time of the trace's first sample.
        noise_std: √E|noise|² of a sample, which then sets the noise floor. None measures it before
            the first path, and in the trace's quietest parts.
        dynamic_range: no echo is counted this far below the strongest, in dB. None is 60.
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
