"""From a decay to its lines, in NumPy alone. `find_lines` wraps this for Python callers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..._core.outcomes import Outcome
from ..._core.scalars import check_number
from ..._core.threads import one_thread
from ..._core.tracers import is_traced
from ..clipping import unclipped
from ..fitting import count
from .counting import Counter
from .errors import Errors
from .model import DELAY, PHASE
from .multiplets import Multiplet, multiplets_of
from .verdict import judge

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Bool, Complex, Float

LEAST_SAMPLES = 32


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
    errors: Errors

    @property
    def trusted(self) -> Bool[np.ndarray, " r"]:
        return np.array([each.ok for each in self.outcomes], bool)

    def integral(self, low: float, high: float) -> tuple[float, float]:
        """See `Lines.integral`."""
        return integral_between(low, high, self.errors, self.spacing, self.y)


def integral_between(
    low: float, high: float, errors: Errors, spacing: float, y: np.ndarray
) -> tuple[float, float]:
    """The area between two frequencies and its standard error, in the unit of the samples y."""
    if math.isnan(low) or math.isnan(high):
        raise ValueError("The edges of an integral must be numbers, not NaN.")
    low, high = sorted(2 * np.pi * spacing * float(edge) for edge in (low, high))
    value, error = errors.total(errors.within(low, high), low, high)
    return value * _size(y), error * _size(y)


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


def analyse_decay(
    y: ArrayLike,
    spacing: float,
    start: float = 0.0,
    noise_std: float | None = None,
    dynamic_range: float | None = None,
    signed: bool = False,
    *,
    progress: Callable[[int, float], None] | None = None,
) -> LineAnalysis:
    """Count, fit and judge the lines of a decay. `find_lines` describes the arguments."""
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
        return not signed and analyse_decay(samples, *settings, True, progress=progress).outcome.ok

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
        outcome, outcomes = judge(decay, fit, errors, is_clipped and fit.cost > 1e-12, fits_signed)
        multiplets = multiplets_of(decay, fit, errors, hertz, size)
    return LineAnalysis(
        frequency=hertz * fit.poles.imag[::-1],
        frequency_std=hertz * errors.frequency[::-1],
        width=2 * hertz * fit.rates[::-1],
        width_std=2 * hertz * errors.rate[::-1],
        area=size * fit.areas[::-1],
        area_std=size * errors.area[::-1],
        outcome=outcome,
        outcomes=outcomes[::-1],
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
        errors=errors,
    )
