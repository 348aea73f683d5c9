"""jax-vhl echoes. Traces are streamed: each leaves a few numbers once it is done."""

import argparse
import collections
import contextlib
import dataclasses
import functools
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._applications.echoes.analysis import EchoAnalysis
from .._applications.echoes.finder import EchoFinder
from .._applications.echoes.preprocessing import are_magnitudes
from .._core.outcomes import OK_NAMES, Outcome, trusted_column, verdict_line
from .._core.tables import aligned, with_error
from .._core.text import csv_bytes, printable
from .._core.workers import map_in_processes
from .._files import fingerprints
from .._files.loading.load import REAL_NOTE
from .._files.loading.units import band_edges
from .._files.measurement import Measurement
from .._files.prefixes import si_prefix
from .._files.resumable import Resumable
from .._files.saved import to_json
from .._files.traces import Traces, open_traces
from . import messages, options
from .progress import progress
from .streaming import Part, StreamedOutputs, resumable_table

FIELDS = ("trace", "location", "location_std", "amplitude", "phase", "ok", "trusted", "result")
# The most traces, spread over the file, from which one pulse is learnt. Chosen by judgement.
LEARNT_TRACES = 16
# Fewer are taken if they would hold more samples than this in all. Chosen by judgement.
LEARNT_SAMPLES = 8192
# With --out, the printed table stops at about this number of rows. Chosen by judgement.
PRINTED_ROWS = 2000
# The most traces in the picture. Chosen by judgement.
DRAWN_TRACES = 500
MAGNITUDES_NOTE = (
    "The samples look like magnitudes. Those do not add up, so overlapping echoes are timed badly. "
    "Give the complex samples if you have them."
)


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
        refused = Outcome.nonfinite_input.name
        rows = [[None, None, None, None, refused]] if only_first else []
        return {"result": refused, "refusal": str(error), "rows": rows, "peaks": []}
    columns = (found.time - origin, found.time_std, found.amplitude, found.phase)
    names = [each.name for each in found.outcomes]
    rows = [[*row] for row in zip(*map(to_json, columns), names, strict=True)]
    result = found.outcome.name
    if only_first:
        result = found.first_outcome.name  # Doubts about later echoes are of no concern to ranging.
        # With --rank, the first path need not be among the echoes, and then has no amplitude.
        own = [row[2:4] for row, time in zip(rows, found.time, strict=True) if time == found.first]
        amplitude, phase = own[0] if own else (None, None)
        time, time_std = to_json(np.array([found.first - origin, found.first_std]))
        rows = [[time, time_std, amplitude, phase, result]]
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
    columns[f"{label} ({unit})"] = list(map(with_error, time / factor, error / factor))
    columns["amplitude"] = [f"{value:.4g}" for value in size]
    columns["phase (deg)"] = [f"{angle:.0f}" for angle in np.rad2deg(phase)]
    return aligned(columns | trusted_column(Outcome[name] for name in results))


def _save_plot(
    path: Path, traces: Traces, peaks: dict[int, list[float]], worst: EchoAnalysis, only_first: bool
) -> None:
    """Draw the worst trace with its fit, and under it an image of all traces if there are more."""
    unit = "s" if traces.about.axis == "time" else ""
    several = traces.length > 1
    panels = 2 if several else 1
    figure = options.new_figure(10, 4 * panels)
    axes = figure.subplots(panels, squeeze=False, sharex=True)[:, 0]
    plots.echoes(worst, axes[0], unit=unit)
    if several:
        factor = si_prefix(worst.sample_times)[0] if unit else 1.0
        image = np.where(
            np.isfinite(worst.fit), np.abs(np.array([traces.read(k) for k in peaks], complex)), 0
        )
        extent = (*worst.sample_times[[0, -1]] / factor, traces.length - 0.5, -0.5)
        axes[1].imshow(image, aspect="auto", extent=extent, cmap="gray_r", interpolation="nearest")
        rows = np.repeat([*peaks], [len(each) for each in peaks.values()])
        axes[1].plot(np.concatenate([*peaks.values()]) / factor, rows, ".", color="C3", ms=2)
        axes[1].set(xlabel=axes[0].get_xlabel(), ylabel="trace", title="All traces")
    outcome = worst.first_outcome if only_first else worst.outcome
    options.save_figure(path, figure, None if outcome.ok else outcome.name)


class _EchoOutputs(StreamedOutputs):
    """Streams each trace's rows, and keeps what the printed table and the picture need.

    Attributes:
        failures: the names of the traces that are not ok, by the reason.
        shown: the rows to print.
        peaks: the echoes' times in the traces that are drawn, by each trace's index.
        worst: the index and the part of the first trace that is not ok, or else of the first.
        drawn: the index of the worst trace that has a fit to draw, or None if all were refused.
    """

    def __init__(self, arguments: argparse.Namespace, traces: Traces, table: Resumable) -> None:
        super().__init__(arguments, table)
        self.traces = traces
        self.failures: dict[str, list[str]] = collections.defaultdict(list)
        self.shown: list[list[Any]] = []
        self.peaks: dict[int, list[float]] = {}
        self.worst: tuple[int, Part] | None = None
        self.drawn: int | None = None
        self._is_drawn_doubted = False
        self._next_index = 0

    def add(self, part: Part) -> None:
        index = self._next_index
        self._next_index += 1
        name = self.traces.name(index)
        ok = part["result"] in OK_NAMES
        if self.worst is None or (not ok and not self.failures):
            self.worst = index, part
        is_worse = not ok and not self._is_drawn_doubted
        if "refusal" not in part and (self.drawn is None or is_worse):
            self.drawn = index
            self._is_drawn_doubted = not ok
        if not ok:
            self.failures[part.get("refusal", part["result"] + ".")].append(name)
        if not self.arguments.json and (not self.arguments.out or self.total < PRINTED_ROWS):
            self.shown += [[name, k + 1, *row] for k, row in enumerate(part["rows"])]
        if index % math.ceil(self.traces.length / DRAWN_TRACES) == 0:
            self.peaks[index] = part["peaks"]
        rows = [[name, *values, ok, result in OK_NAMES, result] for *values, result in part["rows"]]
        sources = (dict(zip(FIELDS, row, strict=True)) for row in rows)
        self.write(FIELDS, csv_bytes(rows), sources, len(rows))

    def print_unsaved_rows(self) -> None:
        """After an error, print the finished rows if they have gone nowhere else."""
        if self.shown and not self.arguments.out:
            label = "time" if self.arguments.pulse is None else "delay"
            print(_table(self.traces.about, self.shown, label, several=True))

    def finish(self, notes: list[str]) -> None:
        """Print the table or end the JSON, with the verdict of the worst trace."""
        assert self.worst is not None
        _, worst = self.worst
        data = self.traces.about
        pulse = self.arguments.pulse
        several = self.traces.length > 1
        if several:
            for why, names in self.failures.items():
                listed = messages.listed(names)
                notes.append(f"{len(names)} trace(s) are not ok, namely {listed}: {why}")
        outcome = Outcome[worst["result"]]
        of_echoes = [] if several else [Outcome[result] for *_, result in worst["rows"]]
        good = self.traces.length - sum(map(len, self.failures.values()))
        tally = f" Traces that are ok: {good} of {self.traces.length}." if several else ""
        lines = messages.preamble(data.reading, notes)
        if self.arguments.json:
            unit = "s" if data.axis == "time" else ""
            about = {"location_unit": unit, "read_as": data.reading, "notes": notes}
            verdict = messages.verdict_fields(outcome, of_echoes, "echoes")
            verdict["message"] += tally
            self.end_json(verdict | about)
            print(*lines, sep="\n", file=sys.stderr)
            return
        table = _table(data, self.shown, "time" if pulse is None else "delay", several)
        meaning = "where each envelope peaks" if pulse is None else f"after {pulse.name}"
        ending = printable(f"Times are {meaning}; ± is one standard error.")
        if self.total > len(self.shown):
            ending += f" --out holds all {self.total} rows."
        last_line = verdict_line(outcome, of_echoes, "echoes") + tally
        print(*lines, "", table, "", ending, last_line, sep="\n")


def _finder(
    arguments: argparse.Namespace, data: Measurement, pulse: Measurement | None
) -> EchoFinder:
    band = band_edges(arguments.band, "frequency" if data.axis == "time" else "index")
    return EchoFinder(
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


def _learn_pulse(finder: EchoFinder, traces: Traces) -> None:
    """Teach the finder one pulse, from traces that are spread over the file."""
    count = int(np.clip(LEARNT_SAMPLES // traces.about.y.shape[-1], 2, LEARNT_TRACES))
    spread = np.unique(np.linspace(0, traces.length - 1, count).astype(int))
    with progress("Learning the pulse"):
        finder.learn([traces.read(index) for index in spread])


def _solve_remaining(solve: Callable[[np.ndarray], Part], outputs: _EchoOutputs) -> None:
    """Solve and record each trace that the journal does not hold."""
    from tqdm import tqdm

    traces, table = outputs.traces, outputs.table
    is_single = traces.length == 1
    remaining = range(table.done, traces.length)
    parts = map_in_processes(solve, map(traces.read, remaining), len(remaining))
    bar = tqdm(
        total=traces.length,
        initial=table.done,
        disable=is_single,
        unit="trace",
        delay=2,
        mininterval=0.1 if sys.stderr.isatty() else 10,
    )
    ticker = progress("Finding echoes") if is_single else contextlib.nullcontext()
    with contextlib.closing(parts), bar, ticker:
        for part in parts:
            is_first_refused = "refusal" in part and not table.done
            if is_first_refused and (is_single or np.isfinite(traces.read(0)).all()):
                raise ValueError(part["refusal"])  # It is about the settings.
            outputs.record(part)
            bar.update()


def run(arguments: argparse.Namespace) -> int:
    """Run jax-vhl echoes, and return its exit status."""
    inputs = [arguments.file, arguments.pulse or arguments.file]
    options.check_destination(arguments.out, inputs, (".csv",))
    options.check_destination(arguments.plot, inputs, options.PLOT_SUFFIXES)
    reading = {name: getattr(arguments, name) for name in options.READING}
    if arguments.channels == "none":
        raise ValueError("Traces are 1-D, so --channels must be rows or columns.")
    with progress(f"Reading {arguments.file.name}"):
        traces = open_traces(arguments.file, **reading | {"channels": arguments.channels or "auto"})
    data = traces.about
    pulse, notes = _reference(arguments, data), [note for note in data.notes if note != REAL_NOTE]
    if data.axis != "time":
        notes.append(
            f"The file gives no times, so places are in {_own_unit(data)}. --spacing gives times."
        )
    if are_magnitudes(traces.read(0)):
        notes.append(MAGNITUDES_NOTE)

    def hash_input(path: Path, show: fingerprints.ShowProgress) -> str:
        opened = traces if path is arguments.file else open_traces(path, decimal=arguments.decimal)
        return fingerprints.of_traces(opened, show)

    finder = _finder(arguments, data, pulse)
    solve = functools.partial(_part, finder, pulse.start if pulse else 0.0, arguments.first)
    with resumable_table(arguments, hash_input) as table:
        outputs = _EchoOutputs(arguments, traces, table)
        outputs.replay()
        if pulse is None and traces.length > 1:
            _learn_pulse(finder, traces)
        try:
            _solve_remaining(solve, outputs)
        except Exception:
            outputs.print_unsaved_rows()
            raise
    outputs.finish(notes)
    if arguments.plot and outputs.drawn is not None:
        with outputs.pictures.writing(arguments.plot):
            drawn = finder(traces.read(outputs.drawn))
            _save_plot(arguments.plot, traces, outputs.peaks, drawn, arguments.first)
    outputs.pictures.raise_if_any()
    return 1 if outputs.failures else 0
