"""jax-vhl lines."""

import argparse
import dataclasses
import json
import sys

import numpy as np

from .. import plots
from .._applications.lines.analysis import LineAnalysis, analyse_decay
from .._applications.report.text import write_report
from .._files.loading.load import load
from .._files.loading.units import quantity
from .._files.measurement import Measurement
from .._files.saved import OUTPUT_SUFFIXES, write_lines
from .._files.saved_lines import lines_record
from . import messages, options
from .lines_output import as_json, as_text, shown_multiplets
from .lines_scale import given_unit, proposal_note
from .progress import progress

SIGN_NOTE = (
    "The overall sign is a guess, since a decay does not tell up from down. The larger total area "
    "is taken to point up."
)


def _read(arguments: argparse.Namespace) -> Measurement:
    names = (*options.READING, "carrier", "filter_delay")
    with progress(f"Reading {arguments.file.name}"):
        data = load(arguments.file, "constant", **{n: getattr(arguments, n) for n in names})
    if data.y.ndim > 1:
        raise ValueError(
            f"{arguments.file} holds {len(data.y)} signals, and lines takes one. --parameter "
            "chooses it, and jax-vhl recover --damped fits them together."
        )
    if data.axis == "frequency":
        raise ValueError(f"{arguments.file} is a sweep over frequency. Try jax-vhl recover.")
    if data.axis != "time":
        raise ValueError(f"{arguments.file} has no axis of time. Give --spacing, such as 100us.")
    return data


def _referenced(data: Measurement, reference: tuple[float, float] | None) -> Measurement:
    """The measurement on the scale of --reference, on which every other flag is then read."""
    if reference is None:
        return data
    if not data.carrier:
        raise ValueError("--reference needs the carrier. Give --carrier.")
    seen, wanted = reference
    note = f"--reference moves every shift by {wanted - seen:+.3f} ppm."
    return dataclasses.replace(
        data, centre_ppm=data.centre_ppm + wanted - seen, notes=(*data.notes, note)
    )


def _zoom(arguments: argparse.Namespace, data: Measurement) -> tuple[float, float] | None:
    """The edges of --zoom, in Hz."""
    if arguments.zoom is None:
        return None
    if not arguments.plot:
        raise ValueError("--zoom chooses what --plot draws. Give --plot too.")
    low, high = options.in_hertz(arguments.zoom, data, "--zoom")
    edge = 0.5 / data.spacing
    if max(low, -edge) >= min(high, edge):
        ends, unit = np.array([-edge, edge]), "Hz"
        if data.carrier:
            ends, unit = np.sort(data.ppm(ends)), "ppm"
        raise ValueError(
            "--zoom holds none of the spectrum, which runs from "
            f"{ends[0]:.2f} to {ends[1]:.2f} {unit}."
        )
    return low, high


def _delay(text: str | None) -> float | None:
    """The value of --delay, in seconds."""
    if text is None:
        return None
    seconds, kind = quantity(text, "--delay")
    if kind not in (None, "time"):
        raise ValueError(f"--delay is a time, such as 0us, and not {text}.")
    return seconds


def _exclusion_notes(
    found: LineAnalysis, data: Measurement, asked: list[tuple[float, float]]
) -> list[str]:
    """A note for each region that was set aside, which says why if --exclude did not name it."""
    notes = []
    for region in found.excluded:
        edges = "{:.0f} to {:.0f} Hz".format(*region)
        if data.carrier:
            edges = "{:.2f} to {:.2f} ppm".format(*np.sort(data.ppm(np.array(region))))
        note = f"{edges} was set aside, so no signal there is in the integrals or the report."
        if not any(low <= np.mean(region) <= high for low, high in asked):
            note += " A peak there has another phase, as a suppressed solvent's has."
            note += " --exclude sets the region."
        notes.append(note)
    return notes


def _median_area(found: LineAnalysis, data: Measurement) -> float:
    """The median size of the table's multiplets, or 1 if it has none."""
    areas = [abs(each.area) for each in shown_multiplets(found, data)]
    return float(np.median(areas)) if areas else 1.0


def run(arguments: argparse.Namespace) -> int:
    options.check_destination(arguments.out, [arguments.file], OUTPUT_SUFFIXES)
    options.check_destination(arguments.plot, [arguments.file], options.PLOT_SUFFIXES)
    data, protons = _referenced(_read(arguments), arguments.reference), arguments.protons
    regions = [options.in_hertz(region, data, "--integrate") for region in arguments.integrate]
    place = protons and options.in_hertz((protons[0],) * 2, data, "--protons")[0]
    excluded = [options.in_hertz(region, data, "--exclude") for region in arguments.exclude]
    zoom, delay = _zoom(arguments, data), _delay(arguments.delay)
    with progress("Finding lines") as show:
        found = analyse_decay(
            data.y,
            data.spacing,
            data.start,
            arguments.noise_std,
            arguments.dynamic_range,
            arguments.signed,
            progress=lambda count, left: show(f"{count} lines leave {left:.1%}"),
            exclude=excluded,
            delay=delay,
        )
    if arguments.out:
        write_lines(arguments.out, lines_record(found, found.outcome, found.outcomes, data))

    notes = [*data.notes, *_exclusion_notes(found, data, excluded)]
    if arguments.signed:
        notes.append(SIGN_NOTE)
    unit = None
    if protons:
        unit, doubts = given_unit(found, data, protons, place, regions)
        notes += doubts
    report = write_report(found, data.carrier, data.centre_ppm, data.nucleus, data.solvent, unit)
    if report.unit and not protons:
        notes.append(proposal_note(report))
    if arguments.report or arguments.json:
        notes += report.notes
    # In a table or a plot, raw areas say nothing.
    scale = report.unit or _median_area(found, data)

    if arguments.json:
        verdict = messages.verdict_fields(found.outcome, found.outcomes, "lines")
        about = {"read_as": data.reading, "notes": notes, "report": report.line}
        # The areas are raw unless --protons is given, so a proposed scale stands beside them.
        proposal = {"proposed_proton_area": None if protons else report.unit}
        print(json.dumps(verdict | about | proposal | as_json(data, found, regions, unit or 1.0)))
        print(*messages.preamble(data.reading, notes), sep="\n", file=sys.stderr)
    else:
        if not report.unit:
            notes.append("Areas are over the median multiplet's; --protons sets the scale.")
        text = as_text(data, found, regions, scale, "protons" if report.unit else "area")
        if arguments.report:
            text += ["", report.line]
        print(*messages.preamble(data.reading, notes), "", *text, sep="\n")
    if arguments.plot:
        figure = options.new_figure(13, 6)
        spans = regions or [each.span for each in shown_multiplets(found, data)]
        plots.lines(found, data, figure.subplots(), regions=spans, unit=scale, zoom=zoom)
        options.save_figure(
            arguments.plot, figure, None if found.outcome.ok else found.outcome.name
        )
    return 0 if found.outcome.ok else 1
