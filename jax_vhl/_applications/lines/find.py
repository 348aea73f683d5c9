"""From a decay to its lines."""

import math
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float

from ..._core.checks import check_number
from ..._core.compilation import is_traced
from ..._core.display import Printable, Report, with_error
from ..._core.results import OK_NAMES, Result, is_ok, names_of, stacked
from ..._core.threads import one_thread
from ..clipping import unclipped
from ..fitting import count
from .counting import Counter
from .errors import Errors
from .model import DELAY, PHASE
from .multiplets import Multiplet, multiplets_of
from .verdict import judge

LEAST_SAMPLES = 32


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
        """
        if math.isnan(low) or math.isnan(high):
            raise ValueError("The edges of an integral must be numbers, not NaN.")
        low, high = sorted(2 * np.pi * self.spacing * float(edge) for edge in (low, high))
        value, error = self._errors.total(self._errors.within(low, high), low, high)
        return value * _size(self.y), error * _size(self.y)

    def _report(self) -> Report:
        columns = {
            "frequency": [f"{each.frequency:.6g}" for each in self.multiplets],
            "area": [with_error(each.area, each.area_std) for each in self.multiplets],
            "pattern": [each.pattern for each in self.multiplets],
            "J": [", ".join(f"{J:.3g}" for J in each.couplings) for each in self.multiplets],
        }
        title = f"Lines: {len(self.area)}, in {len(self.multiplets)} multiplets"
        return Report(title, "multiplet", columns, self.result, (), self.results, "lines")


def _size(y: np.ndarray) -> float:
    largest = float(np.abs(y).max())
    return largest * float(np.linalg.norm(y / largest))


def _samples(y: ArrayLike) -> Complex[np.ndarray, " n"]:
    if is_traced(y):
        raise TypeError("find_lines takes its shapes from the data, so it cannot be traced.")
    samples = np.ma.filled(np.ma.asarray(y) * 1.0, np.nan).squeeze()
    if samples.ndim != 1 or len(samples) < LEAST_SAMPLES:
        raise ValueError(
            f"y must be one decay of at least {LEAST_SAMPLES} samples, not shape {samples.shape}."
        )
    if not np.isfinite(samples).all():
        raise ValueError("y holds NaN or infinity. For a decay with gaps, use recover with a mask.")
    if not samples.any():
        raise ValueError("Every sample of y is zero.")
    if not samples.imag.any() and (samples.real < 0).any():
        raise ValueError("y is real, and a decay needs both of its parts to tell +f from −f.")
    # Zeros that were filled in are no measurement.
    return samples.astype(complex)[: max(np.flatnonzero(samples)[-1] + 1, LEAST_SAMPLES)]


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
    samples = _samples(y)
    check_number(spacing, "spacing")
    check_number(noise_std, "noise_std", zero_allowed=True)
    check_number(dynamic_range, "dynamic_range")
    if not math.isfinite(start):
        raise ValueError(f"start must be a time, not {start}.")
    size, hertz = _size(samples), 1 / (2 * np.pi * float(spacing))
    noise = None if noise_std is None else (float(noise_std) / size) ** 2

    def fits_signed() -> bool:
        settings = spacing, start, noise_std, dynamic_range
        return not signed and find_lines(samples, *settings, True, progress=progress).ok

    with one_thread():
        decay = Counter(samples / size, start / spacing, noise, bool(signed), dynamic_range)
        fit = count(decay, decay.blank(), progress and (lambda x: progress(x.count, x.cost**0.5)))
        if fit.areas.sum() < 0:
            fit = decay.evaluate(
                -fit.areas, fit.poles, fit.shared + np.pi * np.eye(len(fit.shared))[PHASE]
            )
        whole, fit = fit, decay.without(fit, decay.in_baseline(fit))
        baseline = fit.residual - whole.residual
        decay.y -= baseline
        fit = decay.evaluate(fit.areas, fit.poles, fit.shared)
        errors = Errors(decay, fit)
        is_clipped = not unclipped(samples, np.ones(len(samples), bool)).all()
        result, results = judge(decay, fit, errors, is_clipped and fit.cost > 1e-12, fits_signed)
        multiplets = multiplets_of(decay, fit, errors, hertz, size)
    return Lines(
        frequency=hertz * fit.poles.imag[::-1],
        frequency_std=hertz * errors.frequency[::-1],
        width=2 * hertz * fit.rates[::-1],
        width_std=2 * hertz * errors.rate[::-1],
        area=size * fit.areas[::-1],
        area_std=size * errors.area[::-1],
        result=result,
        results=stacked(results[::-1]),
        residual=fit.cost**0.5,
        noise_std=size * errors.noise**0.5,
        phase=float(np.angle(fit.g[0, 0])),
        delay=float(fit.shared[DELAY] * spacing - start),
        start=float(start),
        spacing=float(spacing),
        shape=fit.g.ravel()[: fit.n],
        y=samples,
        fit=size * (whole.g * whole.plain).ravel()[: fit.n],
        baseline=size * baseline.ravel()[: fit.n],
        multiplets=multiplets,
        _errors=errors,
    )
