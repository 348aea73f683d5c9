"""From a decay to its lines, in NumPy alone. `find_lines` wraps this for Python callers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence, Sized
from typing import TYPE_CHECKING

import numpy as np

from ..._core.outcomes import Outcome
from ..._core.scalars import check_number
from ..._core.threads import one_thread
from ..._core.tracers import is_traced
from ..clipping import unclipped
from .errors import LineErrors
from .exclusion import Region, joined
from .fit import LineFit
from .multiplets import Multiplet, find_multiplets
from .residue import Attempt, with_stray_peak_explained
from .search import fit_decay
from .settings import LineSettings
from .verdict import judge

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Bool, Complex, Float

# The shortest record that is accepted, in samples. Chosen by judgement.
LEAST_SAMPLES = 32
# A fit is exact if it leaves no more than this fraction of the decay's energy. The samples are then
# not clipped, even if their extremes repeat, as those of an undamped tone do. Chosen by judgement.
EXACT_FIT_COST = 1e-12
# The caller's excluded regions may cover at most this fraction of the spectrum, since the noise is
# measured in the rest. Chosen by judgement.
MOST_EXCLUDED = 0.9


@dataclasses.dataclass(frozen=True, eq=False)
class LineAnalysis:
    """The fields of `Lines`, which describes them, with an `Outcome` in place of each `Result`."""

    frequency: Float[np.ndarray, " r"]
    frequency_std: Float[np.ndarray, " r"]
    width: Float[np.ndarray, " r"]
    width_std: Float[np.ndarray, " r"]
    area: Float[np.ndarray, " r"]
    area_std: Float[np.ndarray, " r"]
    outcome: Outcome
    outcomes: list[Outcome]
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
    multiplets: tuple[Multiplet, ...]
    errors: LineErrors
    excluded: tuple[tuple[float, float], ...] = ()

    @property
    def trusted(self) -> Bool[np.ndarray, " r"]:
        """See `Lines.trusted`."""
        return np.array([each.ok for each in self.outcomes], bool)

    def integral(self, low: float, high: float) -> tuple[float, float]:
        """See `Lines.integral`."""
        return integral_between(low, high, self.errors, self.spacing, self.y)


def analyse_decay(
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
) -> LineAnalysis:
    """Count, fit and judge the lines of a decay. `find_lines` describes the arguments."""
    samples = _checked_samples(y)
    check_number(spacing, "spacing")
    check_number(noise_std, "noise_std", zero_allowed=True)
    check_number(dynamic_range, "dynamic_range")
    for name, time in (("start", start), ("delay", delay or 0.0)):
        if not math.isfinite(time):
            raise ValueError(f"{name} must be a time, not {time}.")

    # These convert from working units to the caller's.
    area_unit = _norm(samples)
    frequency_unit = 1 / (2 * np.pi * float(spacing))
    settings = LineSettings(
        start=(start + (delay or 0.0)) / spacing,
        is_delay_known=delay is not None,
        noise_variance=None if noise_std is None else (float(noise_std) / area_unit) ** 2,
        signed=bool(signed),
        range_db=dynamic_range,
        excluded=_checked_regions(exclude, frequency_unit),
    )
    has_flat_extreme = not unclipped(samples, np.ones(len(samples), bool)).all()

    def report(fit: LineFit) -> None:
        if progress:
            progress(fit.count, fit.cost**0.5)

    def attempt_with(settings: LineSettings) -> Attempt:
        model, fit, doubts = fit_decay(samples / area_unit, settings, report)
        errors = LineErrors(model, fit, doubts)
        is_clipped = has_flat_extreme and fit.cost > EXACT_FIT_COST
        return Attempt(model, fit, errors, judge(model, fit, errors, is_clipped))

    with one_thread():
        model, fit, errors, verdict = with_stray_peak_explained(
            attempt_with(settings), attempt_with, samples / area_unit, settings, frequency_unit
        )
        multiplets = find_multiplets(model, fit, errors, frequency_unit, area_unit)
    # What is neither the lines nor the residual is the baseline, and the excluded regions' signal.
    fitted = samples - area_unit * fit.unfolded(fit.residual)
    baseline = fitted - area_unit * fit.unfolded(fit.g * fit.lorentzians)

    # The fit's lines ascend in frequency, and an NMR spectrum is read in descending order. A rate
    # is half of a full width.
    return LineAnalysis(
        frequency=frequency_unit * fit.frequencies[::-1],
        frequency_std=frequency_unit * errors.frequency_std[::-1],
        width=2 * frequency_unit * fit.rates[::-1],
        width_std=2 * frequency_unit * errors.rate_std[::-1],
        area=area_unit * fit.areas[::-1],
        area_std=area_unit * errors.area_std[::-1],
        outcome=verdict.outcome,
        outcomes=verdict.of_lines[::-1],
        residual=fit.cost**0.5,
        noise_std=area_unit * errors.noise_variance**0.5,
        phase=float(np.angle(fit.g[0, 0])),
        delay=float(fit.delay * spacing - start if delay is None else delay),
        start=float(start),
        spacing=float(spacing),
        shape=fit.unfolded(fit.g),
        y=samples,
        fit=fitted,
        baseline=baseline,
        multiplets=multiplets,
        errors=errors,
        excluded=tuple(
            (frequency_unit * low, frequency_unit * high) for low, high in model.excluded
        ),
    )


def integral_between(
    low: float, high: float, errors: LineErrors, spacing: float, y: Complex[np.ndarray, " n"]
) -> tuple[float, float]:
    """The area between two frequencies and its standard error, in the unit of the samples.

    Args:
        low, high: the region's edges, in cycles per unit of `spacing` and in either order.
        errors: the fit's lines and their covariance, in working units.
        spacing, y: the time between samples, and the samples, which define those units.
    """
    if math.isnan(low) or math.isnan(high):
        raise ValueError("The edges of an integral must be numbers, not NaN.")
    low, high = sorted(2 * np.pi * spacing * float(edge) for edge in (low, high))
    area, area_std = errors.integral(errors.lines_to_integrate(low, high), low, high)
    area_unit = _norm(y)
    return area * area_unit, area_std * area_unit


def _checked_samples(y: ArrayLike) -> Complex[np.ndarray, " n"]:
    """The decay as a complex vector without trailing zeros. Raises an error if it is unusable."""
    if is_traced(y):
        raise TypeError("find_lines takes its shapes from the data, so it cannot be traced.")
    # Multiplying by 1.0 turns integers into floats, so that masked samples can become NaN.
    samples = np.ma.filled(np.ma.asarray(y) * 1.0, np.nan).squeeze()
    if samples.ndim != 1 or len(samples) < LEAST_SAMPLES:
        raise ValueError(
            f"y must be one decay of at least {LEAST_SAMPLES} samples, not shape {samples.shape}."
        )
    if not np.isfinite(samples).all():
        raise ValueError("y holds NaN or infinity. For a decay with gaps, use recover with a mask.")
    if not samples.any():
        raise ValueError("Every sample of y is zero.")
    # A real decay that never changes its sign is accepted, as a line at frequency zero.
    if not samples.imag.any() and (samples.real < 0).any():
        raise ValueError("y is real, and a decay needs both of its parts to tell +f from −f.")
    # Trailing zeros come from zero-filling, and were never measured.
    measured_length = np.flatnonzero(samples)[-1] + 1
    return samples.astype(complex)[: max(measured_length, LEAST_SAMPLES)]


def _checked_regions(
    exclude: Sequence[tuple[float, float]] | None, frequency_unit: float
) -> tuple[Region, ...]:
    """The caller's regions in radians per sample, cut to the band, with overlapping ones joined."""
    if exclude is None or (isinstance(exclude, Sized) and not len(exclude)):
        return ()
    try:
        edges = np.array(exclude, float) / frequency_unit
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 2 or edges.shape[1] != 2 or np.isnan(edges).any():
        raise ValueError(f"exclude must be a list of (low, high) pairs, not {exclude!r}.")

    edges = np.clip(np.sort(edges), -np.pi, np.pi)
    if (edges[:, 0] == edges[:, 1]).any():
        raise ValueError(
            "A region to exclude is empty, or lies outside the spectrum, which runs from "
            f"{-np.pi * frequency_unit:.6g} to {np.pi * frequency_unit:.6g} Hz."
        )
    regions = joined([(low, high) for low, high in edges.tolist()])
    if sum(high - low for low, high in regions) > MOST_EXCLUDED * 2 * np.pi:
        raise ValueError("The regions to exclude cover nearly all of the spectrum.")
    return regions


def _norm(y: Complex[np.ndarray, " n"]) -> float:
    """‖y‖, scaled first so that the squares can neither overflow nor underflow."""
    largest = float(np.abs(y).max())
    return largest * float(np.linalg.norm(y / largest))
