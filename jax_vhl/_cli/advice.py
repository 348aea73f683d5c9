"""What a user should hear about a fit, and which flag would improve it."""

import numpy as np

from .._files.measurement import Measurement, residual_of
from .._files.prefixes import with_prefix
from .._sources.estimate import Estimate, found_rows
from .._sources.models.family import Family
from .._sources.reweighting import OUTLIER, REAL_OUTLIER

# Each hint is given on white noise less than once in a thousand times.
OFFSET_LEVEL, UNEVEN_RATIO = 9.0, 5.0
# In bins.
NEAR_WRAP = 2.0


def _place(data: Measurement, tau: np.ndarray) -> str:
    if data.location_unit:
        return with_prefix(float(data.location(tau)), data.location_unit, 4)
    return f"τ = {np.round(tau, 5)}"


def _about_sources(data: Measurement, estimate: Estimate, counted: bool) -> list[str]:
    notes, rows = [], found_rows(estimate)
    if estimate.missed:
        place = _place(data, np.asarray(estimate.missed_tau))
        remedy = "Give a --rank above the count." if counted else "Raise --rank, or omit it."
        notes.append(f"A clear source is left out, near {place}. {remedy}")
    if isinstance(data.B, Family) and estimate.at_bound is not None:
        for k, which in np.argwhere(np.asarray(estimate.at_bound)[rows]):
            notes.append(f"Source {k + 1}'s {data.B.names[which]} width ended on its bound.")
    if data.axis == "frequency" and data.positions is None:
        period, n = 1 / data.spacing, len(data.axis_values)
        way = (data.earliest + period - data.location(estimate.tau)[rows]) / period
        for k in np.flatnonzero(way < min(max(NEAR_WRAP / n, 0.02), 0.1)):
            early, edge = data.earliest - way[k] * period, data.earliest - period / 8
            notes.append(
                f"Delays repeat every {with_prefix(period, 's', 4)}, so source {k + 1} may lie at "
                f"{with_prefix(early, 's', 4)}. "
                f"--earliest={with_prefix(edge, 's', 2)} reports it there."
            )
    return notes


def _about_residual(data: Measurement, estimate: Estimate) -> list[str]:
    residual = residual_of(data, estimate)
    residual = residual.reshape(len(residual), -1)
    residual = residual[:, np.isfinite(residual).all(0)]
    power = np.abs(residual) ** 2
    notes: list[str] = []
    if estimate.outliers is not None:
        count = np.asarray(estimate.outliers).reshape(len(power), -1)[0].sum()
        return [f"{count} samples were left out as outliers."]
    if estimate.residual < 1e-7 or power.shape[1] < 16 or not np.isfinite(estimate.tau_std).all():
        return notes
    factor = OUTLIER if np.nan_to_num(data.y).imag.any() else REAL_OUTLIER
    spikes = power > factor**2 * np.median(power, 1, keepdims=True)
    # Misfit comes in runs, and spikes singly.
    are_single = (spikes[:, 1:] & spikes[:, :-1]).sum() <= 0.4 * spikes.sum()
    blocks = np.array(
        [part.mean(1) for part in np.array_split(power, min(8, power.shape[1] // 16), 1)]
    )
    is_white = not estimate.unexplained
    if power[spikes].sum() > 0.25 * power.sum() and are_single:
        notes.append(f"{spikes.any(0).sum()} samples stand far out of the residual. Try --robust.")
    elif is_white and np.median(blocks.max(0) / (blocks.min(0) + 1e-300)) > UNEVEN_RATIO:
        notes.append(
            "The noise differs along the record. A level for each sample would sharpen the fit: "
            "give --noise-std a file of them."
        )
    level = np.mean(np.abs(residual.sum(1)) ** 2 / (power.sum(1) + 1e-300))
    tau, decay = (
        np.reshape(x, (len(x), estimate.tau.ndim)) for x in (estimate.tau, estimate.decay)
    )
    bins = np.abs((tau + 0.5) % 1 - 0.5) + np.abs(decay)
    is_constant = (bins * power.shape[1] ** (1 / tau.shape[1]) < 0.02).all(1)[found_rows(estimate)]
    if (
        data.positions is None
        and estimate.background is None
        and (level > OFFSET_LEVEL or is_constant.any() and data.axis == "time")
    ):
        notes.append("The samples seem to hold a constant, which --offset would fit apart.")
    return notes


def advice(data: Measurement, estimate: Estimate, whole: bool, counted: bool) -> list[str]:
    """A fit of less than the `whole` spectrum leaves the other lines in the residual."""
    notes = _about_sources(data, estimate, counted)
    if data.carrier and data.start > 0:
        notes.append(
            f"Amplitudes are those of the first sample, {with_prefix(data.start, 's', 3)} after "
            "the pulse, by when a broad line has lost more than a narrow one."
        )
    if data.carrier and not data.channels:
        notes.append("For the integrals and multiplets of an NMR spectrum, use jax-vhl lines.")
    return notes + (_about_residual(data, estimate) if whole else [])
