"""`find_lines` and its answer, which is a pytree. The work is done in analysis.py."""

from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float

from ..._core.display import Printable, Report
from ..._core.outcomes import OK_NAMES
from ..._core.results import Result, as_result, as_results, is_ok, names_of
from ..._core.tables import with_error
from .analysis import analyse_decay, integral_between
from .errors import LineErrors
from .multiplets import Multiplet


class Lines(Printable):
    """The lines of an NMR decay, in descending frequency, as NumPy arrays.

    Frequencies and widths are in cycles per unit of `spacing`, which is Hz if that is in seconds.
    Areas are in the unit of the samples.

    Attributes:
        frequency: each line's offset from the carrier.
        frequency_std: the standard error of each frequency.
        width: each line's Lorentzian full width at half height, before `shape` broadens it.
        width_std: the standard error of each width.
        area: each line's amplitude at the time of the pulse, which is proportional to its integral
            in the spectrum.
        area_std: the standard error of each area. Overlapping lines have correlated errors, so use
            `integral` for the error of a sum.
        result: a `Result` that says whether the integrals can be used, and if not, why.
        results: a `Result` for each line, which says whether it can be trusted as a line of its
            own, and if not, why.
        residual: ‖y − fit‖/‖y‖.
        noise_std: √E|noise|² of a sample, as it was given or estimated.
        phase: the zero-order phase that all lines share, in radians.
        delay: the fitted correction to `start`, in the unit of `spacing`. The first sample was
            taken at `start + delay`, which sets the first-order phase.
        start: the time of the first sample, as it was given to `find_lines`.
        spacing: the time between samples, as it was given to `find_lines`.
        shape: the smooth function g that multiplies all lines, at each sample. It describes the
            lineshape that the shim gives them, and begins at exp(i·phase).
        y: the samples that were fitted, without any zeros at their end.
        fit: the model at each sample, which is the sum of the lines times `shape`, plus `baseline`.
        baseline: the part of `fit` that describes ringing and background in the first samples, and
            the signal of the `excluded` regions. It is not counted among the lines.
        multiplets: the groups of lines, in descending frequency. Each is a named tuple of its
            centre `frequency`; its `area` and that area's standard error `area_std`; its `pattern`,
            such as "s", "dt", or "m" if none is singled out; its `couplings`, in descending order;
            the indices of its `lines`; the frequencies of its outermost lines, `low` and `high`;
            and its `span`, which is the band that it covers.
        excluded: the regions that were set aside, and hold no lines. They are those of `exclude`,
            and that of a solvent's residue if one was found. A peak in one is missing from any
            integral across it, whose error then includes the peak's area.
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
    _errors: LineErrors = eqx.field(repr=False)
    excluded: tuple[tuple[float, float], ...] = ()

    @property
    def ok(self) -> bool:
        """Whether the integrals can be used. If not, `result` says why."""
        return bool(is_ok(self.result))

    @property
    def trusted(self) -> Bool[np.ndarray, " r"]:
        """Whether each line is significant and resolved. If one is not, `results` says why."""
        return np.isin(names_of(self.results), OK_NAMES)

    def integral(self, low: float, high: float) -> tuple[float, float]:
        """The area of the lines between two frequencies, wings included, and its standard error.

        Each line that is centred in the region counts with its whole area. A far broader line that
        lies mostly outside the region is taken for background, and left out. The sum is checked
        against that over the phased spectrum, and is mended where they differ.

        Args:
            low, high: the region's edges, in the unit of `frequency` and in either order.
        """
        return integral_between(low, high, self._errors, self.spacing, self.y)

    def _report(self) -> Report:
        """The table of multiplets that is printed."""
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
    exclude: Sequence[tuple[float, float]] = (),
    delay: float | None = None,
) -> Lines:
    """Find the lines of an NMR decay: y(t) = g(t)·Σ area·exp(2πi·frequency·t − π·width·t).

    The lines are Lorentzian, with real areas. They share the smooth function g, which holds their
    phase and the lineshape that the shim gives them. The number of lines, the phase, the delay of
    the first sample and g are all estimated, so the decay needs no phasing or baseline correction.

    The shapes of the arrays depend on the number of lines, so this function cannot be used under
    `jit`, `vmap` or differentiation.

    Args:
        y: the complex samples of one decay, at least 32 of them. Zeros at the end are left out.
        spacing: the time between samples. Give it in seconds, since multiplets are grouped in Hz.
        start: the time from the pulse to the first sample, as far as it is known, in the unit of
            `spacing`. The fit corrects it by `Lines.delay`.
        noise_std: √E|noise|² of a sample. None estimates it from the residual's spectrum.
        dynamic_range: in dB. No line is counted whose energy is this far below the strongest
            line's. None takes 46 dB below the fifth strongest, so that a solvent does not set it.
        signed: whether to allow negative areas, as in DEPT and APT spectra. The overall sign is
            then chosen to make the sum of the areas positive.
        progress: a function that is called after each round of the search, with the number of lines
            and the relative residual so far.
        exclude: regions to set aside, each as its lowest and its highest frequency. Their signal
            may have any shape and any phase, as a suppressed solvent's has.
        delay: the correction to `start`, which is then not fitted. 0 takes `start` as exact.

    Returns:
        The `Lines`, with their multiplets. Check its `ok` before using the integrals.
    """
    found = analyse_decay(
        y,
        spacing,
        start,
        noise_std,
        dynamic_range,
        signed,
        progress=progress,
        exclude=exclude,
        delay=delay,
    )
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
        excluded=found.excluded,
    )
