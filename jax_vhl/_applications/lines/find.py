"""`find_lines` and its answer, which is a pytree. The work is done in analysis.py."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float

from ..._core.display import Printable, Report
from ..._core.outcomes import OK_NAMES
from ..._core.results import Result, as_result, as_results, is_ok, names_of
from ..._core.tables import with_error
from .analysis import analyse_decay, integral_between
from .errors import Errors
from .multiplets import Multiplet


class Lines(Printable):
    """The lines of a decay, in descending frequency, as NumPy arrays.

    Attributes:
        frequency, width, area: each with its `_std`. The width is the full one at half height,
            before `shape`. The area is the line's size at time zero.
        result: why the integrals can be used, which is `ok`, or not.
        trusted, results: whether each line can be trusted as a line of its own; and if not, why.
        residual: the size of what the fit leaves, over that of the decay.
        noise_std: √E|noise|² of a sample.
        phase, delay: common to all lines, in radians and in the unit of `spacing`. The first
            sample was taken at `start + delay`.
        shape: the smooth function that multiplies all lines. It begins at exp(i·phase).
        y, fit: the samples; and the lines under `shape`, with the baseline.
        baseline: what the fit adds to the first samples, for ringing and background.
        multiplets: in descending frequency, each with `frequency`, `area`, `area_std`, `pattern`,
            `couplings` and the indices of its `lines`.
    """

    frequency: Float[np.ndarray, " r"]
    frequency_std: Float[np.ndarray, " r"]
    width: Float[np.ndarray, " r"]
    width_std: Float[np.ndarray, " r"]
    area: Float[np.ndarray, " r"]
    area_std: Float[np.ndarray, " r"]
    result: Result
    results: Result
    residual: float
    noise_std: float
    phase: float
    delay: float
    start: float
    spacing: float
    shape: Complex[np.ndarray, " n"]
    y: Complex[np.ndarray, " n"]
    fit: Complex[np.ndarray, " n"]
    baseline: Complex[np.ndarray, " n"]
    multiplets: tuple[Multiplet, ...] = eqx.field(repr=False)
    _errors: Errors = eqx.field(repr=False)

    @property
    def ok(self) -> bool:
        return bool(is_ok(self.result))

    @property
    def trusted(self) -> Bool[np.ndarray, " r"]:
        return np.isin(names_of(self.results), OK_NAMES)

    def integral(self, low: float, high: float) -> tuple[float, float]:
        """The area of the lines between two frequencies, wings included, and its standard error.

        Lines that are far broader than the region's tallest, and fill much of it, are baseline.

        Args:
            low, high: the region's edges, in the unit of `frequency` and in either order.
        """
        return integral_between(low, high, self._errors, self.spacing, self.y)

    def _report(self) -> Report:
        columns = {
            "frequency": [f"{each.frequency:.6g}" for each in self.multiplets],
            "area": [with_error(each.area, each.area_std) for each in self.multiplets],
            "pattern": [each.pattern for each in self.multiplets],
            "J": [", ".join(f"{J:.3g}" for J in each.couplings) for each in self.multiplets],
        }
        title = f"Lines: {len(self.area)}, in {len(self.multiplets)} multiplets"
        return Report(title, "multiplet", columns, self.result, (), self.results, "lines")


def find_lines(
    y: ArrayLike,
    spacing: float,
    start: float = 0.0,
    noise_std: float | None = None,
    dynamic_range: float | None = None,
    signed: bool = False,
    *,
    progress: Callable[[int, float], None] | None = None,
) -> Lines:
    """Find the lines of an NMR decay: y(t) = g(t)·Σ area·exp(2πi·frequency·t − π·width·t).

    The count sets the shapes, so it does not jit, vmap or differentiate.

    Args:
        y: complex samples. Zeros at the end are left out.
        spacing: the time between them. Give it in seconds, since multiplets are grouped in Hz.
        start: the time of the first sample after the pulse, as far as it is known.
        noise_std: √E|noise|² of a sample. None takes it from the spectrum's empty parts.
        dynamic_range: in dB. No line is counted this far below the strongest. None is 46 dB below
            the fifth strongest, so that a solvent does not set it.
        signed: allow negative areas, as in DEPT and APT. Their sum is then made positive.
        progress: called after each round with the number of lines and the residual.
    """
    found = analyse_decay(y, spacing, start, noise_std, dynamic_range, signed, progress=progress)
    return Lines(
        frequency=found.frequency,
        frequency_std=found.frequency_std,
        width=found.width,
        width_std=found.width_std,
        area=found.area,
        area_std=found.area_std,
        result=as_result(found.outcome),
        results=as_results(found.outcomes),
        residual=found.residual,
        noise_std=found.noise_std,
        phase=found.phase,
        delay=found.delay,
        start=found.start,
        spacing=found.spacing,
        shape=found.shape,
        y=found.y,
        fit=found.fit,
        baseline=found.baseline,
        multiplets=found.multiplets,
        _errors=found.errors,
    )
