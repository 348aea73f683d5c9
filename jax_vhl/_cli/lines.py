"""jax-vhl lines."""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._applications.lines.find import Lines, find_lines
from .._applications.lines.multiplets import Multiplet
from .._core.display import aligned, verdict_in_words, with_error
from .._core.results import names_of, result_name
from .._files.loading.load import load
from .._files.measurement import Measurement
from .._files.saved import OUTPUT_SUFFIXES, save_result, to_json
from . import options, report
from .progress import progress

# The table leaves out multiplets under this share of the third largest. But in a spectrum wider
# than so many ppm, which is not of protons, size does not tell a compound from an impurity.
LEAST_SHOWN, WIDE = 0.03, 50.0
# --protons names the multiplet whose lines come this near, in Hz.
NEAR = 30.0


def _protons(text: str) -> tuple[str, float]:
    place, _, number = text.partition("=")
    try:
        count = float(number)
    except ValueError:
        count = math.nan
    if not place or not 0 < count < math.inf:
        raise argparse.ArgumentTypeError(f"must be SHIFT=COUNT, such as 2.29ppm=3, not {text!r}")
    return place, count


def add_command(commands: Any) -> None:
    command = commands.add_parser("lines", help="integrals and multiplets of an NMR decay")
    command.set_defaults(run=run, cache=False)
    add = command.add_argument
    add("file", type=Path, help="Bruker, Varian, JEOL, JCAMP-DX, Spinsolve, NMRPipe, or as recover")
    add(
        "--integrate",
        type=options.span,
        action="append",
        default=[],
        metavar="LOW:HIGH",
        help="a region, such as 7.0ppm:7.1ppm; may be repeated",
    )
    add("--protons", type=_protons, metavar="SHIFT=COUNT", help="the scale, such as 2.29ppm=3")
    add("--signed", action="store_true", help="allow lines that point down, as in DEPT")
    add("--noise-std", type=float, metavar="SIGMA", help="default: that of the empty spectrum")
    options.add_range(add, "46dB below the fifth strongest")
    options.add_spectrometer(options.add_reading(command))
    options.add_output(command, "draw the phased spectrum", "save as .npz, .mat, .json or .csv")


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


def _unit(found: Lines, place: float, count: float, regions: list[tuple[float, float]]) -> float:
    """The area of one proton: from the integral that holds the place, or else the multiplet."""
    inside = [region for region in regions if region[0] <= place <= region[1]]
    near = [
        (abs(each.area) / (1 + (apart / 3) ** 2), each.area)
        for each in found.multiplets
        if (apart := np.abs(found.frequency[each.lines] - place).min()) < NEAR
    ]
    area = found.integral(*min(inside, key=np.ptp))[0] if inside else max(near, default=(0, 0))[1]
    return area / count


def _shown(found: Lines, data: Measurement) -> list[Multiplet]:
    groups = [each for each in found.multiplets if abs(each.area) > 3 * each.area_std]
    is_wide = 1e6 / found.spacing > WIDE * abs(data.carrier or math.inf)
    least = (
        (not is_wide) * LEAST_SHOWN * min(sorted(abs(each.area) for each in groups)[-3:], default=0)
    )
    return [each for each in groups if abs(each.area) >= least]


def _as_json(
    data: Measurement, found: Lines, regions: list[tuple[float, float]], unit: float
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
        "result": names_of(found.results),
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
    data: Measurement, found: Lines, regions: list[tuple[float, float]], unit: float, label: str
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
    return [
        *parts,
        f"{len(found.area)} lines leave {found.residual:.2%} of the decay. ± is one standard error."
        + f" {hidden} weak multiplets are left to --json and --out." * bool(hidden),
        verdict_in_words(found.result, found.results, "lines"),
    ]


def run(arguments: argparse.Namespace) -> int:
    options.check_destination(arguments.out, [arguments.file], OUTPUT_SUFFIXES)
    options.check_destination(arguments.plot, [arguments.file], options.PLOT_SUFFIXES)
    data, protons = _read(arguments), arguments.protons
    regions = [options.in_hertz(region, data, "--integrate") for region in arguments.integrate]
    place = protons and options.in_hertz((protons[0],) * 2, data, "--protons")[0]
    with progress("Finding lines") as show:
        found = find_lines(
            data.y,
            data.spacing,
            data.start,
            arguments.noise_std,
            arguments.dynamic_range,
            arguments.signed,
            progress=lambda count, left: show(f"{count} lines leave {left:.1%}"),
        )
    if arguments.out:
        save_result(arguments.out, found, data)
    shown, notes = _shown(found, data), list(data.notes)
    unit = _unit(found, place, protons[1], regions) if protons else 1.0
    if not unit:
        raise ValueError(f"--protons names {protons[0]}, and no line lies there.")
    # In a table, raw areas say nothing.
    scale = unit if protons or not shown else float(np.median([abs(each.area) for each in shown]))

    if arguments.json:
        about = {"read_as": data.reading, "notes": notes}
        verdict = report.verdict_fields(found.result, found.results, "lines")
        print(json.dumps(verdict | about | _as_json(data, found, regions, unit)))
        print(*report.preamble(data.reading, notes), sep="\n", file=sys.stderr)
    else:
        notes += ["Areas are over the median multiplet's; --protons sets the scale."] * (
            not protons
        )
        text = _as_text(data, found, regions, scale, "protons" if protons else "area")
        print(*report.preamble(data.reading, notes), "", *text, sep="\n")
    if arguments.plot:
        figure = options.new_figure(13, 6)
        spans = regions or [each.span for each in shown]
        plots.lines(found, data, figure.subplots(), regions=spans, unit=scale)
        options.save_figure(
            arguments.plot, figure, None if found.ok else str(result_name(found.result))
        )
    return 0 if found.ok else 1
