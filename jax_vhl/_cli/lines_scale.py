"""The scale of the areas that jax-vhl lines prints."""

import numpy as np

from .._applications.lines.analysis import LineAnalysis
from .._applications.lines.multiplets import Multiplet
from .._applications.report.signals import satellite_parent
from .._applications.report.text import Report
from .._files.measurement import Measurement
from .lines_output import shown_multiplets

# --protons may name a multiplet that has a line within this distance, in Hz. Chosen by judgement.
NEAR = 30.0
# Among those it takes the largest, with an area counting half at this distance, in Hz. Chosen by
# judgement.
HALF_WEIGHT_DISTANCE = 3


def given_unit(
    found: LineAnalysis,
    data: Measurement,
    protons: tuple[str, float],
    place: float,
    regions: list[tuple[float, float]],
) -> tuple[float, list[str]]:
    """The area of one proton by --protons, and notes on it.

    It comes from the narrowest integral that holds the place, or else from the multiplet there.

    Args:
        found, data: the fitted decay, and the file that it came from.
        protons: the flag's place as it was typed, and its count.
        place, regions: that place and the regions of --integrate, in Hz.
    """
    typed, count = protons
    inside = [region for region in regions if region[0] <= place <= region[1]]
    multiplet = _multiplet_at(found, place)
    if inside:
        area = found.integral(*min(inside, key=np.ptp))[0]
    else:
        area = multiplet.area if multiplet else 0.0
    if not area:
        hint = (
            f" A bare number is in Hz; for a shift, write {typed}ppm."
            if typed[-1].isdigit()
            else ""
        )
        raise ValueError(f"--protons names {typed}, and no line lies there.{hint}")

    notes = []
    parent = satellite_parent(multiplet.frequency if multiplet else place, area, found)
    if parent:
        where = (
            f"{data.ppm(parent.frequency):.3f}ppm" if data.carrier else f"{parent.frequency:.1f}Hz"
        )
        doubt = (
            f"--protons names {typed}, which seems to be a 13C satellite: it has "
            f"{abs(area / parent.area):.2%} of the area of the multiplet at {where}."
        )
        if not inside:
            raise ValueError(
                f"{doubt} Name that multiplet. If the weak one is meant, put a region of "
                "--integrate around it."
            )
        notes.append(doubt)
    elif not inside and not any(each is multiplet for each in shown_multiplets(found, data)):
        notes.append(f"--protons names {typed}, where the multiplet is too weak for the table.")
    return area / count, notes


def _multiplet_at(found: LineAnalysis, place: float) -> Multiplet | None:
    """The multiplet that a reader would mean by a frequency: a large one that is near."""
    best, best_weight = None, 0.0
    for multiplet in found.multiplets:
        distance = np.abs(found.frequency[multiplet.lines] - place).min()
        weight = abs(multiplet.area) / (1 + (distance / HALF_WEIGHT_DISTANCE) ** 2)
        if distance < NEAR and weight > best_weight:
            best, best_weight = multiplet, weight
    return best


def proposal_note(report: Report) -> str:
    """What is said of a scale that the report proposed."""
    if report.is_whole:
        return (
            "The scale of protons is proposed, as the simplest that makes the integrals whole. A "
            "multiple of it fits as well; --protons sets the scale."
        )
    return (
        "The integrals do not single out a scale of protons, so the one that is proposed is a "
        "guess; --protons sets the scale."
    )
