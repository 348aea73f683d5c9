"""An estimate as a table, as JSON and as a picture."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._core.display import verdict_in_words
from .._core.results import names_of, outcome_of, outcomes_of, result_name
from .._core.tables import aligned
from .._files.measurement import Measurement, basis_array
from .._files.prefixes import si_prefix
from .._files.saved import to_json
from .._sources.estimate import (
    Estimate,
    amplitudes,
    error_columns,
    fit_in_words,
    found_rows,
    source_columns,
    trimmed,
)
from .._sources.models.family import Family
from ..plots._estimates import multiplets
from .messages import preamble, verdict_fields
from .options import new_figure, save_figure

PHASE_NOTE = "Phases refer to the first sample"


def _widths(data: Measurement, estimate: Estimate) -> list[tuple[str, str, np.ndarray, np.ndarray]]:
    """A family's line widths: name, unit, values and errors."""
    if not isinstance(data.B, Family):
        return []
    in_time = data.axis == "time"
    unit, size = ("Hz", 1 / (data.B.shape[0] * data.spacing)) if in_time else ("bins", 1.0)
    values, errors = (
        size * np.asarray(x).T for x in (estimate.parameters, estimate.parameters_std)
    )
    return [(name, unit, *pair) for name, *pair in zip(data.B.names, values, errors, strict=True)]  # type: ignore[misc]


def _columns(data: Measurement, estimate: Estimate, damped: bool) -> dict[str, Any]:
    rows, unit = found_rows(estimate), data.location_unit
    columns: dict[str, Any] = {"source": rows + 1}
    location, error = data.location(estimate.tau)[rows], data.location_std(estimate.tau_std)[rows]
    if unit:
        factor, prefix = si_prefix(location) if unit == "s" else (1.0, "")
        name = f"{'delay' if unit == 's' else 'frequency'} ({prefix}{unit})"
        columns |= error_columns(name, location, error, factor)
    if data.carrier:
        columns |= error_columns("shift (ppm)", data.ppm(location), 1e6 * error / abs(data.carrier))
    if damped:
        name, step = ("decay (1/s)", data.spacing) if unit == "Hz" else ("decay per sample", 1.0)
        columns |= error_columns(name, estimate.decay[rows], estimate.decay_std[rows], step)
    for name, unit, values, errors in _widths(data, estimate):
        columns |= error_columns(f"{name} width ({unit})", values[rows], errors[rows])
    return columns | source_columns(estimate, shapes=False)


def as_text(data: Measurement, estimate: Estimate, damped: bool, noise_given: bool) -> str:
    first = ""
    if data.location_unit:
        factor, prefix = si_prefix(np.array([data.start, data.spacing]))
        start = round(data.start / factor, 9) + 0.0
        first = f", at {start:.6g} {prefix}{'Hz' if data.location_unit == 's' else 's'}"
    *grid, s = basis_array(data).shape
    rank, noise = int(estimate.rank), np.sqrt(np.mean(estimate.noise_std**2))
    lines = [
        f"n = {' x '.join(map(str, grid))}, s = {s}, rank {rank}",
        *preamble(data.reading, data.notes),
        "",
        aligned(_columns(data, estimate, damped)) if rank else "No source stands out of the noise.",
        "",
        f"± is one standard error. The noise has size {noise:.3g} "
        f"({'given' if noise_given else 'estimated'}); "
        f"the residual near a source can widen its bar.",
        f"{PHASE_NOTE}{first}. {fit_in_words(estimate)}",
    ]
    if estimate.background is not None and not data.channels:
        lines.append(f"Offset: {complex(estimate.background[0]):.4g}.")
    return "\n".join(
        [*lines, verdict_in_words(estimate.result, trimmed(estimate).results, "recover")]
    )


def as_json(data: Measurement, estimate: Estimate) -> dict[str, Any]:
    (size, error), location = amplitudes(estimate), data.location(estimate.tau)
    per_source = {
        "tau": estimate.tau,
        "tau_std": estimate.tau_std,
        "location": location,
        "location_std": data.location_std(estimate.tau_std),
        "amplitude": size,
        "amplitude_std": error,
        "phase": np.angle(estimate.d).T,
        "decay": estimate.decay,
        "decay_std": estimate.decay_std,
        "h": np.moveaxis(np.asarray(estimate.h), -1, 0),
        "trusted": estimate.trusted,
        "result": names_of(estimate.results),
    }
    if data.channels:
        per_source["d"] = np.transpose(estimate.d)
    if data.carrier:
        per_source["ppm"] = data.ppm(location)
    for name, unit, values, errors in _widths(data, estimate):
        per_source |= {f"{name}_{unit.lower()}": values, f"{name}_{unit.lower()}_std": errors}
    optional = {"at_bound": estimate.at_bound}
    per_source |= {name: value for name, value in optional.items() if value is not None}
    of_sources = outcomes_of(trimmed(estimate).results)
    whole = verdict_fields(outcome_of(estimate.result), of_sources, "recover") | {
        "residual": to_json(estimate.residual),
        "unexplained": to_json(estimate.unexplained),
        "noise_std": to_json(estimate.noise_std),
        "rank": int(estimate.rank),
        "missed": to_json(data.location(np.asarray(estimate.missed_tau)))
        if estimate.missed
        else None,
        "axis": data.axis,
        "location_unit": data.location_unit,
        "read_as": data.reading,
        "notes": [*data.notes, f"{PHASE_NOTE}."],
    }
    if estimate.background is not None:
        whole["offset"] = to_json(estimate.background[..., 0])
    if estimate.outliers is not None:
        outliers = np.reshape(estimate.outliers, (-1, basis_array(data)[..., 0].size))[0]
        whole["outliers"] = np.flatnonzero(outliers).tolist()
    rows = found_rows(estimate)
    return whole | {
        "sources": [{n: to_json(np.asarray(v)[k]) for n, v in per_source.items()} for k in rows]
    }


def save_plot(path: Path, data: Measurement, estimate: Estimate) -> None:
    is_line = estimate.tau.ndim == 1
    groups = multiplets(data, estimate) if is_line else []
    rows = -(-len(groups) // 4)
    figure = new_figure(12 if groups else 10, (10 if is_line else 7) + 2.5 * rows)
    close_ups = [[f"{min(4 * row + k, len(groups) - 1)}" for k in range(4)] for row in range(rows)]
    rows_of_axes = [*[list("mmmm")] * is_line, *close_ups, list("ffff"), list("sspp")]
    axes = figure.subplot_mosaic(rows_of_axes)
    if is_line:
        plots.spectrum(data, estimate, axes["m"])
    for k, group in enumerate(groups):
        plots.spectrum(data, estimate, axes[str(k)], sources=group)
    plots.fit(data, estimate, axes["f"])
    plots.sources(estimate, data, ax=axes["s"])
    plots.psfs(estimate, data, axes["p"])
    save_figure(path, figure, None if estimate.ok else str(result_name(estimate.result)))
