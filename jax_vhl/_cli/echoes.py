"""jax-vhl echoes."""

import argparse
import dataclasses
import json
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._applications.echoes.find import Echoes, find_echoes
from .._core.atomic import atomic_write
from .._core.display import aligned, verdict_column, verdict_in_words
from .._core.results import OK_NAMES, names_of, result_name
from .._core.text import csv_bytes, printable
from .._files.loading.load import REAL_NOTE, load
from .._files.loading.units import band_edges
from .._files.measurement import Measurement
from .._files.prefixes import si_prefix
from .._files.saved import to_json
from .._sources.estimate import error_columns
from . import options, report
from .progress import progress

FIELDS = ("trace", "location", "location_std", "amplitude", "phase", "ok", "trusted", "result")


def add_command(commands: Any) -> None:
    command = commands.add_parser("echoes", help="find the echoes in a trace, or in several")
    command.set_defaults(run=run, cache=True)
    add = command.add_argument
    add("file", type=Path, help="NumPy, MATLAB, WAV or text")
    add("--gate", type=options.span, metavar="FROM:TO", help="the times to use, such as 5us:")
    add("--pulse", type=Path, metavar="FILE", help="a reference; default: learn it from the trace")
    add("--rank", type=options.rank, metavar="R", help="report only the R strongest echoes")
    add("--band", type=options.span, metavar="LOW:HIGH", help="the frequencies to keep")
    add("--basis", help="how echoes differ, such as legendre:3; default: in phase and loss")
    add("--noise-std", type=float, metavar="SIGMA", help="default: that of the quietest stretch")
    options.add_range(add)
    options.add_reading(command)
    options.add_output(command, "draw the trace, the fit and the echoes", "save the table as .csv")


def _read(path: Path, **reading: Any) -> Measurement:
    with progress(f"Reading {path.name}"):
        data = load(path, "constant", keep_padding=True, **reading)
    if data.axis == "frequency":
        raise ValueError(f"{path} is a sweep over frequency. Its echoes come from jax-vhl recover.")
    return data


def _reference(arguments: argparse.Namespace, data: Measurement) -> Measurement | None:
    if arguments.pulse is None:
        return None
    pulse = _read(arguments.pulse, decimal=arguments.decimal)
    if pulse.y.ndim > 1:
        raise ValueError(f"{arguments.pulse} holds several signals, and a pulse is one.")
    if pulse.axis == "index":
        return dataclasses.replace(pulse, start=0.0)
    if data.axis != "time" or abs(pulse.spacing / data.spacing - 1) > 1e-3:
        raise ValueError(
            f"The pulse's samples are {pulse.spacing:.6g} s apart, and the trace's "
            f"{data.spacing:.6g}. Resample one, or give the trace's --spacing."
        )
    return pulse


def _rows(names: Any, found: list[Echoes]) -> list[dict[str, Any]]:
    return [
        dict(zip(FIELDS, (name, *map(to_json, values), e.ok, why in OK_NAMES, why), strict=True))
        for name, e in zip(names, found, strict=True)
        for *values, why in zip(
            e.time, e.time_std, e.amplitude, e.phase, names_of(e.results), strict=True
        )
    ]


def _own_unit(data: Measurement) -> str:
    """Of an axis that is not one of time."""
    if stated := re.search(r"[(\[]\s*([^)\]]{1,12}?)\s*[)\]]", data.axis_name):
        return printable(stated[1])
    return "samples" if (data.start, data.spacing) == (0, 1) else "the axis's unit"


def _table(data: Measurement, names: Any, found: list[Echoes], label: str) -> str:
    time, error, size, phase = (
        np.concatenate([getattr(echoes, field) for echoes in found])
        for field in ("time", "time_std", "amplitude", "phase")
    )
    factor, prefix = si_prefix(time) if data.axis == "time" else (1.0, "")
    columns: dict[str, Any] = {"trace": np.repeat(names, [len(each.time) for each in found])}
    columns = columns if len(found) > 1 else {}
    columns["echo"] = [k + 1 for each in found for k in range(len(each.time))]
    unit = f"{prefix}s" if data.axis == "time" else _own_unit(data)
    columns |= error_columns(f"{label} ({unit})", time, error, factor)
    columns["amplitude"] = [f"{value:.4g}" for value in size]
    columns["phase (deg)"] = [f"{angle:.0f}" for angle in np.rad2deg(phase)]
    columns["trusted"] = [x for each in found for x in verdict_column(each.results)["trusted"]]
    return aligned(columns) if len(time) else "No echo stands out of the noise."


def _save_plot(path: Path, data: Measurement, found: list[Echoes], worst: Echoes) -> None:
    unit = "s" if data.axis == "time" else ""
    figure = options.new_figure(10, 4 + 4 * (len(found) > 1))
    axes = figure.subplots(1 + (len(found) > 1), squeeze=False, sharex=True)[:, 0]
    plots.echoes(worst, axes[0], unit=unit)
    if len(found) > 1:
        factor = si_prefix(worst.sample_times)[0] if unit else 1.0
        image = np.abs([np.where(each.used, each.trace, 0) for each in found])
        extent = (*worst.sample_times[[0, -1]] / factor, len(found) - 0.5, -0.5)
        axes[1].imshow(image, aspect="auto", extent=extent, cmap="gray_r", interpolation="nearest")
        for row, each in enumerate(found):
            axes[1].plot(
                each.peak_time / factor, np.full(len(each.time), row), ".", color="C3", ms=3
            )
        axes[1].set(xlabel=axes[0].get_xlabel(), ylabel="trace", title="All traces")
    options.save_figure(path, figure, None if worst.ok else str(result_name(worst.result)))


def run(arguments: argparse.Namespace) -> int:
    from tqdm import tqdm

    inputs = [arguments.file, arguments.pulse or arguments.file]
    options.check_destination(arguments.out, inputs, (".csv",))
    options.check_destination(arguments.plot, inputs, options.PLOT_SUFFIXES)
    reading = {name: getattr(arguments, name) for name in options.READING}
    if arguments.channels == "none":
        raise ValueError("Traces are 1-D, so --channels must be rows or columns.")
    data = _read(arguments.file, **reading | {"channels": arguments.channels or "auto"})
    pulse, notes = _reference(arguments, data), [note for note in data.notes if note != REAL_NOTE]
    if data.axis != "time":
        notes.append(
            f"The file gives no times, so places are in {_own_unit(data)}. --spacing gives times."
        )
    band = band_edges(arguments.band, "frequency" if data.axis == "time" else "index")
    settings = {
        "pulse": None if pulse is None else pulse.y,
        "gate": band_edges(arguments.gate, data.axis, "--gate"),
        "band": band if arguments.band else None,
        "basis": arguments.basis,
        "rank": arguments.rank,
        "start": data.start,
        "noise_std": arguments.noise_std,
        "dynamic_range": arguments.dynamic_range,
    }
    traces, names = np.atleast_2d(data.y), data.channel_names or ("0",)
    with progress("Compiling and solving"):
        found = [find_echoes(traces[0], data.spacing, **settings)]
    rest = tqdm(
        traces[1:], unit="trace", initial=1, total=len(traces), disable=len(traces) == 1 or None
    )
    found += [find_echoes(trace, data.spacing, **settings) for trace in rest]
    if pulse is not None:
        found = [dataclasses.replace(each, time=each.time - pulse.start) for each in found]

    failed = [(name, each) for name, each in zip(names, found, strict=True) if not each.ok]
    worst = failed[0][1] if failed else found[0]
    if len(found) > 1:
        notes += [f"Trace {name} is not ok: {result_name(each.result)}." for name, each in failed]
    rows, lines = _rows(names, found), report.preamble(data.reading, notes)
    if arguments.json:
        about = {"location_unit": "s" if data.axis == "time" else "", "read_as": data.reading}
        print(
            json.dumps(
                report.verdict_fields(worst.result, worst.results)
                | about
                | {"notes": notes, "sources": rows}
            )
        )
        print(*lines, sep="\n", file=sys.stderr)
    else:
        table = _table(data, names, found, "time" if pulse is None else "delay")
        meaning = "where each envelope peaks" if pulse is None else f"after {arguments.pulse.name}"
        ending = printable(f"Times are {meaning}; ± is one standard error.")
        print(
            *lines, "", table, "", ending, verdict_in_words(worst.result, worst.results), sep="\n"
        )
    if arguments.out:
        with atomic_write(arguments.out) as file:
            file.write(csv_bytes([FIELDS, *(row.values() for row in rows)]))
    if arguments.plot:
        _save_plot(arguments.plot, data, found, worst)
    return 1 if failed else 0
