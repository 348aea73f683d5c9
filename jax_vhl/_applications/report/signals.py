"""A fitted spectrum on the scale of shifts, and its signals."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..lines.analysis import LineAnalysis
from ..lines.multiplets import Multiplet

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# A signal counts only if its area exceeds this number of standard errors. Chosen by judgement.
LEAST_SIGNIFICANCE = 3
# A multiplet under this fraction of the third largest is taken for an impurity. The two largest may
# be the solvent and water. Chosen by judgement.
LEAST_RELATIVE_AREA = 0.03
# A ¹³C satellite has at most this fraction of its parent's area. Derived: each has 0.55%, and a
# weak multiplet's area may be off by a factor of two or three.
LARGEST_SATELLITE = 0.015
# The least and the greatest distance of a satellite from its parent, in Hz. Derived: they are half
# of the one-bond couplings of carbon to hydrogen, 115 to 250 Hz, with 10 Hz for its own splitting.
SATELLITE_DISTANCES = (47.0, 135.0)


@dataclasses.dataclass(frozen=True)
class Signal:
    """One entry of a report.

    Attributes:
        shift: its centre, in ppm.
        low, high: its outermost lines, in ppm.
        area, area_std: its integral and that one's standard error, in the unit of the samples.
        width: the apparent full width of its tallest line, in Hz.
        pattern, couplings: as for a `Multiplet`.
        is_broad: whether it is to be marked "br".
    """

    shift: float
    low: float
    high: float
    area: float
    area_std: float
    width: float
    pattern: str = "s"
    couplings: tuple[float, ...] = ()
    is_broad: bool = False


class Selection(NamedTuple):
    """The compound's signals, the notes on how they were chosen, and the area of one nucleus."""

    signals: list[Signal]
    notes: list[str]
    unit: float | None = None


class Spectrum:
    """The lines and multiplets of a decay, with their shifts.

    Args:
        found: the fitted decay.
        carrier: the frequency that 10⁶ ppm stand for, in Hz.
        centre_ppm: the shift of frequency zero.

    Attributes:
        hertz_per_ppm: the size of one ppm.
        widths: each line's apparent full width, in Hz.
        multiplets: those that stand out of the noise.
    """

    def __init__(self, found: LineAnalysis, carrier: float, centre_ppm: float) -> None:
        self.found = found
        self.centre_ppm = centre_ppm
        self._carrier = carrier
        self.hertz_per_ppm = abs(carrier) / 1e6
        # The errors are in radians per sample, and in the opposite order.
        self.widths = found.errors.half_widths[::-1] / (np.pi * found.spacing)
        self.multiplets = significant_multiplets(found)

    def ppm(self, hertz: float) -> float:
        """The shift of a frequency."""
        return float(self.centre_ppm + 1e6 * hertz / self._carrier)

    def heights(self, lines: Int[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """The heights of some lines, up to a common factor."""
        return np.abs(self.found.area[lines]) / self.widths[lines]

    def signal(self, multiplet: Multiplet) -> Signal:
        """A multiplet as a signal."""
        low, high = sorted((self.ppm(multiplet.low), self.ppm(multiplet.high)))
        tallest = multiplet.lines[self.heights(multiplet.lines).argmax()]
        return Signal(
            shift=self.ppm(multiplet.frequency),
            low=low,
            high=high,
            area=multiplet.area,
            area_std=multiplet.area_std,
            width=float(self.widths[tallest]),
            pattern=multiplet.pattern,
            couplings=multiplet.couplings,
        )


def significant_multiplets(found: LineAnalysis) -> list[Multiplet]:
    """The multiplets that stand out of the noise."""
    return [m for m in found.multiplets if abs(m.area) > LEAST_SIGNIFICANCE * m.area_std]


def least_sizeable_area(areas: list[float]) -> float:
    """The area below which a multiplet among these is taken for an impurity."""
    return LEAST_RELATIVE_AREA * min(sorted(map(abs, areas))[-3:], default=0)


def satellite_parent(frequency: float, area: float, found: LineAnalysis) -> Multiplet | None:
    """The multiplet whose ¹³C satellite would have this frequency and about this area, if any."""
    nearest, furthest = SATELLITE_DISTANCES
    for other in found.multiplets:
        is_in_place = nearest < abs(other.frequency - frequency) < furthest
        if is_in_place and abs(area) < LARGEST_SATELLITE * abs(other.area):
            return other
    return None
