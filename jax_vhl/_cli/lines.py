"""jax-vhl lines."""

import argparse
import json
import sys
from typing import Any

import numpy as np

from .. import plots
from .._applications.lines.analysis import LineAnalysis, analyse_decay
from .._applications.lines.multiplets import Multiplet
from .._core.outcomes import verdict_line
from .._core.tables import aligned, with_error
from .._files.loading.load import load
from .._files.measurement import Measurement
from .._files.saved import OUTPUT_SUFFIXES, to_json, write_lines
from .._files.saved_lines import lines_record
from . import messages, options
from .progress import progress

# The table leaves out a multiplet whose area is under this number of standard errors. Chosen by
# judgement.
LEAST_SIGNIFICANCE = 3
# It also leaves out one whose area is under this fraction of the third largest, as an impurity.
# Chosen by judgement.
LEAST_SHOWN = 0.03
# A spectrum that is wider than this, in ppm, is not of protons. Size then does not tell a compound
# from an impurity, and `LEAST_SHOWN` does not apply. Chosen by judgement.
WIDEST_PROTON_SPECTRUM = 50.0
# --protons may name a multiplet that has a line within this distance, in Hz. Chosen by judgement.
NEAR = 30.0
# Among those it takes the largest, with an area counting half at this distance, in Hz. Chosen by
# judgement.
HALF_WEIGHT_DISTANCE = 3


def _read(arguments: argparse.Namespace) -> Measurement:
    names = (*options.READING, "carrier", "filter_delay")
    with progress(f"Reading {arguments.file.name}"):
        data = load(arguments.file, "constant", **{n: getattr(arguments, n) for n in names})
    if data.y.ndim > 1:
        raise ValueError(
            f"{arguments.file} holds {len(data.y)} signals, and lines takes one. --parameter "
            "chooses it, and jax-vhl recover --damped fits them together."
        )
    if data.axis != "time":
        raise ValueError(f"{arguments.file} has no axis of time. Give --spacing, such as 100us.")
    return data


def _unit(
    found: LineAnalysis, place: float, count: float, regions: list[tuple[float, float]]
) -> float:
    """The area of one proton: from the integral that holds the place, or else the multiplet."""
    inside = [region for region in regions if region[0] <= place <= region[1]]
    near = [
        (abs(each.area) / (1 + (apart / HALF_WEIGHT_DISTANCE) ** 2), each.area)
        for each in found.multiplets
        if (apart := np.abs(found.frequency[each.lines] - place).min()) < NEAR
    ]
    area = found.integral(*min(inside, key=np.ptp))[0] if inside else max(near, default=(0, 0))[1]
    return area / count


def _shown(found: LineAnalysis, data: Measurement) -> list[Multiplet]:
    """The multiplets that the table lists."""
    clear = [m for m in found.multiplets if abs(m.area) > LEAST_SIGNIFICANCE * m.area_std]
    if data.carrier and 1e6 / found.spacing > WIDEST_PROTON_SPECTRUM * abs(data.carrier):
        return clear
    third_largest = min(sorted(abs(each.area) for each in clear)[-3:], default=0)
    return [each for each in clear if abs(each.area) >= LEAST_SHOWN * third_largest]


def _as_json(
    data: Measurement, found: LineAnalysis, regions: list[tuple[float, float]], unit: float
) -> dict[str, Any]:
    def ppm(hertz: Any) -> Any:
        return data.ppm(hertz) if data.carrier else np.nan * hertz

    columns = {
        "location": found.frequency,
        "location_std": found.frequency_std,
        "ppm": ppm(found.frequency),
        "ppm_std": found.frequency_std * 1e6 / abs(data.carrier or np.nan),
        "width": found.width,
        "width_std": found.width_std,
        "area": found.area / unit,
        "area_std": found.area_std / abs(unit),
        "trusted": found.trusted,
        "result": [each.name for each in found.outcomes],
    }
    rows = zip(*map(to_json, columns.values()), strict=True)
    order = -1 if (data.carrier or 1) < 0 else 1
    return {
        "residual": found.residual,
        "noise_std": found.noise_std,
        "phase": found.phase,
        "delay": found.delay,
        "location_unit": "Hz",
        "sources": [dict(zip(columns, row, strict=True)) for row in rows][::order],
        "multiplets": [
            {
                "location": each.frequency,
                "ppm": to_json(ppm(each.frequency)),
                "area": each.area / unit,
                "area_std": each.area_std / abs(unit),
                "pattern": each.pattern,
                "couplings": each.couplings,
            }
            for each in found.multiplets[::order]
        ],
        "integrals": [
            {"value": value / unit, "std": error / abs(unit)}
            for value, error in (found.integral(*region) for region in regions)
        ],
    }


def _as_text(
    data: Measurement,
    found: LineAnalysis,
    regions: list[tuple[float, float]],
    unit: float,
    label: str,
) -> list[str]:
    def place(hertz: float) -> str:
        return f"{data.ppm(hertz):.3f}" if data.carrier else f"{hertz:.2f}"

    axis = "shift (ppm)" if data.carrier else "frequency (Hz)"
    shown = _shown(found, data)[:: -1 if (data.carrier or 1) < 0 else 1]
    table = {
        axis: [place(each.frequency) for each in shown],
        label: [with_error(each.area / unit, each.area_std / abs(unit)) for each in shown],
        "pattern": [each.pattern for each in shown],
        "J (Hz)": [", ".join(f"{J:.1f}" for J in each.couplings) for each in shown],
    }
    parts = [aligned(table) if shown else "No multiplet stands out of the noise.", ""]
    if regions:
        integrals = (found.integral(*region) for region in regions)
        table = {
            axis: [" to ".join(map(place, region)) for region in regions],
            label: [with_error(value / unit, error / abs(unit)) for value, error in integrals],
        }
        parts += [aligned(table), ""]
    hidden = len(found.multiplets) - len(shown)
    summary = (
        f"{len(found.area)} lines leave {found.residual:.2%} of the decay. ± is one standard error."
    )
    if hidden:
        summary += f" {hidden} weak multiplets are left to --json and --out."
    return [*parts, summary, verdict_line(found.outcome, found.outcomes, "lines")]


def run(arguments: argparse.Namespace) -> int:
    options.check_destination(arguments.out, [arguments.file], OUTPUT_SUFFIXES)
    options.check_destination(arguments.plot, [arguments.file], options.PLOT_SUFFIXES)
    data, protons = _read(arguments), arguments.protons
    regions = [options.in_hertz(region, data, "--integrate") for region in arguments.integrate]
    place = protons and options.in_hertz((protons[0],) * 2, data, "--protons")[0]
    with progress("Finding lines") as show:
        found = analyse_decay(
            data.y,
            data.spacing,
            data.start,
            arguments.noise_std,
            arguments.dynamic_range,
            arguments.signed,
            progress=lambda count, left: show(f"{count} lines leave {left:.1%}"),
        )
    if arguments.out:
        write_lines(arguments.out, lines_record(found, found.outcome, found.outcomes, data))
    shown, notes = _shown(found, data), list(data.notes)
    unit = _unit(found, place, protons[1], regions) if protons else 1.0
    if not unit:
        raise ValueError(f"--protons names {protons[0]}, and no line lies there.")
    # In a table, raw areas say nothing.
    scale = unit if protons or not shown else float(np.median([abs(each.area) for each in shown]))

    if arguments.json:
        about = {"read_as": data.reading, "notes": notes}
        verdict = messages.verdict_fields(found.outcome, found.outcomes, "lines")
        print(json.dumps(verdict | about | _as_json(data, found, regions, unit)))
        print(*messages.preamble(data.reading, notes), sep="\n", file=sys.stderr)
    else:
        if not protons:
            notes.append("Areas are over the median multiplet's; --protons sets the scale.")
        text = _as_text(data, found, regions, scale, "protons" if protons else "area")
        print(*messages.preamble(data.reading, notes), "", *text, sep="\n")
    if arguments.plot:
        figure = options.new_figure(13, 6)
        spans = regions or [each.span for each in shown]
        plots.lines(found, data, figure.subplots(), regions=spans, unit=scale)
        options.save_figure(
            arguments.plot, figure, None if found.outcome.ok else found.outcome.name
        )
    return 0 if found.outcome.ok else 1
