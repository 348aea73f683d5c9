"""jax-vhl echoes. Traces are streamed: each leaves a few numbers once it is done."""

import argparse
import collections
import contextlib
import dataclasses
import functools
import json
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._applications.echoes.find import Echoes, EchoFinder
from .._applications.echoes.pulse import are_magnitudes
from .._applications.workers import mapped
from .._core.display import aligned, verdict_column, verdict_in_words
from .._core.results import OK_NAMES, Result, names_of, result_name, stacked
from .._core.text import csv_bytes, printable
from .._files.loading.load import REAL_NOTE
from .._files.loading.units import band_edges
from .._files.measurement import Measurement
from .._files.prefixes import si_prefix
from .._files.saved import to_json
from .._files.traces import Traces, open_traces
from .._sources.estimate import error_columns
from . import options, report
from .progress import progress

FIELDS = ("trace", "location", "location_std", "amplitude", "phase", "ok", "trusted", "result")
# One pulse is learnt from traces spread over the file: at most so many, and about so many samples.
LEARNT_TRACES, LEARNT_SAMPLES = 16, 8192
# With --out, the printed table stops at so many rows. The picture shows at most so many traces.
PRINTED_ROWS, DRAWN_TRACES = 2000, 500
MAGNITUDES_NOTE = (
    "The samples look like magnitudes. Those do not add up, so overlapping echoes are timed badly. "
    "Give the complex samples if you have them."
)

Part = dict[str, Any]


def add_command(commands: Any) -> None:
    command = commands.add_parser("echoes", help="find the echoes in a trace, or in several")
    command.set_defaults(run=run, cache=False)
    add = command.add_argument
    add("file", type=Path, help="NumPy, MATLAB, WAV or text")
    add("--gate", type=options.span, metavar="FROM:TO", help="the times to use, such as 5us:")
    add("--pulse", type=Path, metavar="FILE", help="a reference; default: learn one from the file")
    add("--rank", type=options.rank, metavar="R", help="report only the R strongest echoes")
    add("--band", type=options.span, metavar="LOW:HIGH", help="the frequencies to keep")
    add("--basis", help="how echoes differ, such as legendre:3; default: in phase and loss")
    add("--noise-std", type=float, metavar="SIGMA", help="default: that of the quietest stretch")
    add("--first", action="store_true", help="one row for each trace: its first path")
    add("--resume", action="store_true", help="go on with an --out that was interrupted")
    options.add_range(add)
    options.add_reading(command)
    options.add_output(command, "draw the trace, the fit and the echoes", "save the table as .csv")


def _reference(arguments: argparse.Namespace, data: Measurement) -> Measurement | None:
    if arguments.pulse is None:
        return None
    pulse = open_traces(arguments.pulse, decimal=arguments.decimal).about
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


def _part(finder: EchoFinder, origin: float, only_first: bool, trace: np.ndarray) -> Part:
    """One trace's result, and its rows as location, error, amplitude, phase and result."""
    try:
        found = finder(trace)
    except ValueError as error:
        rows = [[None] * 4 + ["nonfinite_input"]] * only_first
        return {"result": "nonfinite_input", "refusal": str(error), "rows": rows, "peaks": []}
    columns = (found.time - origin, found.time_std, found.amplitude, found.phase)
    rows = [[*row] for row in zip(*map(to_json, columns), names_of(found.results), strict=True)]
    result = str(result_name(found.result))
    if only_first:
        own = [row[2:4] for row, time in zip(rows, found.time, strict=True) if time == found.first]
        # Doubts about later echoes are of no concern to ranging.
        result = result if found.first_result is None else str(result_name(found.first_result))
        rows = [
            [
                *to_json(np.array([found.first - origin, found.first_std])),
                *(own or [[None] * 2])[0],
                result,
            ]
        ]
    return {"result": result, "rows": rows, "peaks": found.peak_time.tolist()}


def _own_unit(data: Measurement) -> str:
    """Of an axis that is not one of time."""
    if stated := re.search(r"[(\[]\s*([^)\]]{1,12}?)\s*[)\]]", data.axis_name):
        return printable(stated[1])
    return "samples" if (data.start, data.spacing) == (0, 1) else "the axis's unit"


def _table(data: Measurement, rows: list[list[Any]], label: str, several: bool) -> str:
    if not rows:
        return "No echo stands out of the noise."
    names, numbers, *values, results = zip(*rows, strict=True)
    time, error, size, phase = np.array(values, float)
    factor, prefix = si_prefix(np.nan_to_num(time)) if data.axis == "time" else (1.0, "")
    columns: dict[str, Any] = ({"trace": names} if several else {}) | {"echo": numbers}
    unit = f"{prefix}s" if data.axis == "time" else _own_unit(data)
    columns |= error_columns(f"{label} ({unit})", time, error, factor)
    columns["amplitude"] = [f"{value:.4g}" for value in size]
    columns["phase (deg)"] = [f"{angle:.0f}" for angle in np.rad2deg(phase)]
    return aligned(columns | verdict_column(stacked([getattr(Result, name) for name in results])))


def _save_plot(path: Path, traces: Traces, peaks: dict[int, list[float]], worst: Echoes) -> None:
    unit, several = "s" if traces.about.axis == "time" else "", traces.length > 1
    figure = options.new_figure(10, 4 + 4 * several)
    axes = figure.subplots(1 + several, squeeze=False, sharex=True)[:, 0]
    plots.echoes(worst, axes[0], unit=unit)
    if several:
        factor = si_prefix(worst.sample_times)[0] if unit else 1.0
        image = np.where(np.isfinite(worst.fit), np.abs([traces.read(k) * 1.0 for k in peaks]), 0)
        extent = (*worst.sample_times[[0, -1]] / factor, traces.length - 0.5, -0.5)
        axes[1].imshow(image, aspect="auto", extent=extent, cmap="gray_r", interpolation="nearest")
        rows = np.repeat([*peaks], [len(each) for each in peaks.values()])
        axes[1].plot(np.concatenate([*peaks.values()]) / factor, rows, ".", color="C3", ms=2)
        axes[1].set(xlabel=axes[0].get_xlabel(), ylabel="trace", title="All traces")
    options.save_figure(path, figure, None if worst.ok else str(result_name(worst.result)))


class _Outputs:
    """Takes each trace's part to the file, the JSON and the printed table."""

    def __init__(self, arguments: argparse.Namespace, traces: Traces, table: Any) -> None:
        self.arguments, self.traces, self.table = arguments, traces, table
        self.failures: dict[str, list[str]] = collections.defaultdict(list)
        self.shown: list[list[Any]] = []
        self.peaks: dict[int, list[float]] = {}
        self.worst: tuple[int, Part] | None = None
        self.done = self.total = 0
        table.write(csv_bytes([FIELDS]))

    def add(self, part: Part) -> None:
        name, ok, arguments = (
            self.traces.name(self.done),
            part["result"] in OK_NAMES,
            self.arguments,
        )
        if self.worst is None or not ok and not self.failures:
            self.worst = self.done, part
        if not ok:
            self.failures[part.get("refusal", part["result"] + ".")].append(name)
        rows = [[name, *row[:4], ok, row[4] in OK_NAMES, row[4]] for row in part["rows"]]
        self.table.write(csv_bytes(rows))
        if arguments.json:
            items = "".join(f", {json.dumps(dict(zip(FIELDS, row, strict=True)))}" for row in rows)
            print(
                '{"sources": [' * (not self.done),
                items if self.total else items[2:],
                sep="",
                end="",
            )
        elif not arguments.out or self.total < PRINTED_ROWS:
            self.shown += [[name, k + 1, *row] for k, row in enumerate(part["rows"])]
        if self.done % -(-self.traces.length // DRAWN_TRACES) == 0:
            self.peaks[self.done] = part["peaks"]
        self.done, self.total = self.done + 1, self.total + len(rows)

    def finish(self, notes: list[str]) -> None:
        assert self.worst is not None
        data, pulse, several = self.traces.about, self.arguments.pulse, self.traces.length > 1
        for why, names in self.failures.items() if several else ():
            notes.append(f"{len(names)} trace(s) are not ok, namely {report.listed(names)}: {why}")
        result = getattr(Result, self.worst[1]["result"])
        results = stacked([getattr(Result, row[4]) for row in self.worst[1]["rows"]])
        lines = report.preamble(data.reading, notes)
        if self.arguments.json:
            about = {"location_unit": "s" if data.axis == "time" else "", "read_as": data.reading}
            print(
                "], "
                + json.dumps(
                    report.verdict_fields(result, results, "echoes") | about | {"notes": notes}
                )[1:]
            )
            print(*lines, sep="\n", file=sys.stderr)
            return
        table = _table(data, self.shown, "time" if pulse is None else "delay", several)
        meaning = "where each envelope peaks" if pulse is None else f"after {pulse.name}"
        ending = printable(f"Times are {meaning}; ± is one standard error.")
        ending += f" --out holds all {self.total} rows." * (self.total > len(self.shown))
        print(*lines, "", table, "", ending, verdict_in_words(result, results, "echoes"), sep="\n")


def _finder(arguments: argparse.Namespace, traces: Traces, pulse: Measurement | None) -> EchoFinder:
    data = traces.about
    band = band_edges(arguments.band, "frequency" if data.axis == "time" else "index")
    finder = EchoFinder(
        data.spacing,
        None if pulse is None else pulse.y,
        band_edges(arguments.gate, data.axis, "--gate"),
        band if arguments.band else None,
        arguments.basis,
        arguments.rank,
        data.start,
        arguments.noise_std,
        arguments.dynamic_range,
    )
    if pulse is None and traces.length > 1:
        count = int(np.clip(LEARNT_SAMPLES // data.y.shape[-1], 2, LEARNT_TRACES))
        with progress("Learning the pulse"):
            finder.learn(
                [
                    traces.read(k)
                    for k in np.unique(np.linspace(0, traces.length - 1, count).astype(int))
                ]
            )
    return finder


def run(arguments: argparse.Namespace) -> int:
    from tqdm import tqdm

    inputs = [arguments.file, arguments.pulse or arguments.file]
    options.check_destination(arguments.out, inputs, (".csv",))
    options.check_destination(arguments.plot, inputs, options.PLOT_SUFFIXES)
    reading = {name: getattr(arguments, name) for name in options.READING}
    if arguments.channels == "none":
        raise ValueError("Traces are 1-D, so --channels must be rows or columns.")
    with progress(f"Reading {arguments.file.name}"):
        traces = open_traces(arguments.file, **reading | {"channels": arguments.channels or "auto"})
    data, length = traces.about, traces.length
    pulse, notes = _reference(arguments, data), [note for note in data.notes if note != REAL_NOTE]
    if data.axis != "time":
        notes.append(
            f"The file gives no times, so places are in {_own_unit(data)}. --spacing gives times."
        )
    notes += [MAGNITUDES_NOTE] * are_magnitudes(traces.read(0))
    finder = _finder(arguments, traces, pulse)
    solve = functools.partial(_part, finder, pulse.start if pulse else 0.0, arguments.first)
    with contextlib.ExitStack() as closing:
        table = closing.enter_context(options.resumable(arguments))
        outputs = _Outputs(arguments, traces, table)
        for part in table.finished():
            outputs.add(part)
        if length == 1:
            closing.enter_context(progress("Finding echoes"))
        parts = mapped(solve, map(traces.read, range(table.done, length)), length - table.done)
        closing.enter_context(contextlib.closing(parts))
        bar = {"unit": "trace", "delay": 2, "mininterval": 0.1 if sys.stderr.isatty() else 10}
        for part in tqdm(parts, total=length, initial=table.done, disable=length == 1, **bar):
            if (
                "refusal" in part
                and not table.done
                and (length == 1 or np.isfinite(traces.read(0)).all())
            ):
                raise ValueError(part["refusal"])  # It is about the settings.
            table.record(part)
            outputs.add(part)
    outputs.finish(notes)
    if arguments.plot and outputs.worst:
        _save_plot(
            arguments.plot,
            traces,
            outputs.peaks,
            finder(traces.read(outputs.worst[0] * ("refusal" not in outputs.worst[1]))),
        )
    return 1 if outputs.failures else 0
