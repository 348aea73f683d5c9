"""An estimate as a table, as JSON and as a picture."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._core.atomic import atomic_write
from .._core.results import result_message, result_name
from .._files.measurement import Measurement
from .._files.prefixes import si_prefix
from .._files.saved import to_json
from .._sources.estimate import Estimate

PHASE_NOTE = "Phases refer to the first sample"
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def aligned(columns: Mapping[str, Sequence[Any]]) -> str:
    cells = [[name, *map(str, values)] for name, values in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("   ".join(row) for row in zip(*padded, strict=True))


def _with_error(value: float, error: float) -> str:
    """To the error's second digit."""
    if not math.isfinite(error):
        return f"{value:.6g} ± inf"
    decimals = int(np.clip(1 - np.floor(np.log10(max(error, 1e-99))), 0, 9))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _columns(name: str, values: Any, errors: Any, factor: float = 1.0) -> dict[str, list[str]]:
    values, errors = (np.reshape(x, (len(values), -1)).T / factor for x in (values, errors))
    names = [name] if len(values) == 1 else [f"{name}, axis a", f"{name}, axis b"]
    return {n: list(map(_with_error, v, e)) for n, v, e in zip(names, values, errors, strict=True)}


def verdict_in_words(estimate: Estimate) -> str:
    name, message = result_name(estimate.result), result_message(estimate.result)
    return f"Verdict: {'ok' if estimate.ok else 'NOT ok'} ({name}). {message}"


def as_text(measurement: Measurement, estimate: Estimate, damped: bool, noise_given: bool) -> str:
    d, unit = np.asarray(estimate.d), measurement.location_unit
    columns: dict[str, Any] = {"source": range(1, len(d) + 1)}
    if unit:
        location = measurement.location(estimate.tau)
        factor, prefix = si_prefix(location) if unit == "s" else (1.0, "")
        name = f"{'delay' if unit == 's' else 'frequency'} ({prefix}{unit})"
        columns |= _columns(name, location, measurement.location_std(estimate.tau_std), factor)
    columns |= _columns("τ", np.asarray(estimate.tau), np.asarray(estimate.tau_std))
    if damped:
        in_time = measurement.axis == "time"
        name, step = ("decay (1/s)", measurement.spacing) if in_time else ("decay per sample", 1.0)
        columns |= _columns(name, np.asarray(estimate.decay), np.asarray(estimate.decay_std), step)
    columns["|d|"] = [f"{size:.4g}" for size in np.abs(d)]
    columns["phase (deg)"] = [f"{angle:.1f}" for angle in np.angle(d, deg=True)]

    first = ""
    if unit:
        factor, prefix = si_prefix(np.array([measurement.start, measurement.spacing]))
        start = round(measurement.start / factor, 9) + 0.0
        first = f", at {start:.6g} {prefix}{'Hz' if unit == 's' else 's'}"
    size = " x ".join(map(str, measurement.y.shape))
    lines = [
        f"n = {size}, s = {measurement.B.shape[-1]}, rank {len(d)}",
        *(f"Note: {note}" for note in measurement.notes),
        "",
        aligned(columns),
        "",
        f"± is one standard error, for white noise of size {float(estimate.noise_std):.3g} "
        f"({'given' if noise_given else 'estimated from the residual'}).",
        f"{PHASE_NOTE}{first}. Relative residual: {float(estimate.residual):.3g}.",
        verdict_in_words(estimate),
    ]
    return "\n".join(lines)


def as_json(measurement: Measurement, estimate: Estimate) -> dict[str, Any]:
    d = np.asarray(estimate.d)
    per_source = {
        "tau": estimate.tau,
        "tau_std": estimate.tau_std,
        "location": measurement.location(estimate.tau),
        "location_std": measurement.location_std(estimate.tau_std),
        "amplitude": np.abs(d),
        "phase": np.angle(d),
        "decay": estimate.decay,
        "decay_std": estimate.decay_std,
        "h": np.asarray(estimate.h).T,
    }
    return {
        "ok": bool(estimate.ok),
        "result": result_name(estimate.result),
        "message": result_message(estimate.result),
        "residual": to_json(estimate.residual),
        "noise_std": to_json(estimate.noise_std),
        "axis": measurement.axis,
        "location_unit": measurement.location_unit,
        "notes": [*measurement.notes, f"{PHASE_NOTE}."],
        "sources": [
            {name: to_json(np.asarray(values)[k]) for name, values in per_source.items()}
            for k in range(len(d))
        ],
    }


def save_plot(path: Path, measurement: Measurement, estimate: Estimate, truth: Any = None) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplot_mosaic("ff;sp")
    plots.fit(measurement, estimate, axes["f"])
    plots.sources(estimate, measurement, truth, axes["s"])
    plots.psfs(estimate, measurement, axes["p"])
    if not estimate.ok:
        figure.suptitle(f"NOT ok: {result_name(estimate.result)}", color="C3")
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
