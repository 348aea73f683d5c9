"""The grouping of lines into multiplets, each with its integral and its splitting pattern."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .counting import LineCounter
from .errors import FOOT_FRACTION, LineErrors
from .fit import LineFit
from .naming import Splitting, find_splitting, without_shim_splittings

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# A multiplet continues across gaps of up to this, in Hz. Chosen by judgement, as about the largest
# usual coupling between protons.
LARGEST_COUPLING_HZ = 18.5
# Only lines with at least this fraction of the tallest one's height extend a multiplet. Chosen by
# judgement, as half of the 1/20 that a septet's outer lines have.
LEAST_RELATIVE_HEIGHT = 0.025
# A multiplet's band reaches this far beyond its outer lines, in half widths of its tallest line.
# Chosen by judgement.
BAND_MARGIN = 4
# A weak, broad line under a taller peak is its pedestal, as incomplete decoupling gives a carbon,
# if it has under this fraction of the peak's area. Chosen by judgement.
PEDESTAL_FRACTION = 0.3
# The shim may be blamed for a splitting below this, in Hz. Tuned; judged by benchmarks/lines.py
# (patterns).
LARGEST_SHIM_SPLITTING_HZ = 2.5


class _MultipletFields(NamedTuple):
    """The entries of a `Multiplet` as a tuple. Callers unpack them, so their number is fixed."""

    frequency: float
    area: float
    area_std: float
    pattern: str
    couplings: tuple[float, ...]
    lines: Int[np.ndarray, " k"]
    span: tuple[float, float]


class Multiplet(_MultipletFields):
    """A group of neighbouring lines, with its integral and its first-order splitting pattern.

    Frequencies and couplings are in the unit of `Lines.frequency`, which is Hz if the spacing was
    given in seconds. Areas are in the unit of the samples.

    Attributes:
        frequency: the centre of its pattern. For an "m", the mean frequency of its lines, weighted
            by their areas.
        area: the sum of its lines' areas, plus any significant residual within `span`.
        area_std: the standard error of `area`.
        pattern: "s" for a singlet. Otherwise one of "d", "t", "q", "quint", "sext" and "sept" for
            each coupling, joined in the order of `couplings`, as in "dt". It is "m" if no pattern
            explains the group, or if several do.
        couplings: the coupling constants J, in descending order. An "s" or an "m" has none.
        lines: the indices of its lines in the arrays of `Lines`, in ascending order.
        span: the lowest and the highest frequency that it covers.
        low, high: the frequencies of its outermost lines, without the small ones at its foot. They
            are not entries of the tuple, and one that is rebuilt from its entries gives `span`.
    """

    _outermost: tuple[float, float] | None = None

    @property
    def low(self) -> float:
        """The frequency of its lowest line."""
        return (self._outermost or self.span)[0]

    @property
    def high(self) -> float:
        """The frequency of its highest line."""
        return (self._outermost or self.span)[1]


@dataclasses.dataclass
class _LineGroup:
    """The lines of one multiplet, in working units and by their indices in the fit.

    Attributes:
        lines: the lines that form its pattern.
        low, high: the edges of the band that those lines cover.
        outermost: the frequencies of the first and the last of them that are tall.
        foot: small lines beside it, which count for its area but not for its pattern.
    """

    lines: Int[np.ndarray, " k"]
    low: float
    high: float
    outermost: tuple[float, float]
    foot: list[int] = dataclasses.field(default_factory=list)


def find_multiplets(
    model: LineCounter, fit: LineFit, errors: LineErrors, frequency_unit: float, area_unit: float
) -> tuple[Multiplet, ...]:
    """The multiplets of a fit, in the caller's units and in descending frequency.

    Args:
        model: the decay and its model.
        fit: the converged fit.
        errors: the fit's standard errors.
        frequency_unit: one radian per sample, in Hz.
        area_unit: an area of 1 in working units, in the unit of the samples.
    """
    groups = _group_lines(errors, LARGEST_COUPLING_HZ / frequency_unit)
    splittings = [
        find_splitting(model, fit, each.lines, each.low, each.high, 1 / frequency_unit)
        for each in groups
    ]
    splittings = without_shim_splittings(splittings, LARGEST_SHIM_SPLITTING_HZ / frequency_unit)
    multiplets = [
        _as_multiplet(group, splitting, errors, frequency_unit, area_unit)
        for group, splitting in zip(groups, splittings, strict=True)
    ]
    return tuple(sorted(multiplets, key=lambda each: -each.frequency))


def _group_lines(errors: LineErrors, largest_gap: float) -> list[_LineGroup]:
    """Put every line in exactly one group.

    The tallest line that is still unassigned seeds a new group, which takes the unassigned lines of
    the same sign in its band. A small group beside an earlier one becomes that one's foot.
    """
    heights = np.abs(errors.areas) / errors.half_widths
    is_unassigned = np.ones(len(heights), bool)
    groups: list[_LineGroup] = []
    for seed in np.argsort(-heights):
        if not is_unassigned[seed]:
            continue
        is_eligible = is_unassigned & (errors.areas * errors.areas[seed] > 0)
        is_tall = heights >= LEAST_RELATIVE_HEIGHT * heights[seed]
        chain = _chain_through(seed, is_eligible & is_tall, errors.frequencies, largest_gap)
        margin = BAND_MARGIN * errors.half_widths[seed]
        first, last = errors.frequencies[chain[[0, -1]]].tolist()
        low, high = first - margin, last + margin

        is_member = is_eligible & errors.lines_in_region(low, high)
        is_member[seed] = True
        is_unassigned &= ~is_member
        lines = np.flatnonzero(is_member)

        seed_frequency = errors.frequencies[seed]
        half_gap = largest_gap / 2
        for earlier in groups:
            is_beside = earlier.low - half_gap < seed_frequency < earlier.high + half_gap
            relative_area = errors.areas[lines].sum() / errors.areas[earlier.lines].sum()
            is_under = (
                abs(np.mean([earlier.low, earlier.high]) - seed_frequency)
                < errors.half_widths[seed]
            )
            is_pedestal = is_under and errors.may_be_cluster[seed]
            is_small = 0 < relative_area < (PEDESTAL_FRACTION if is_pedestal else FOOT_FRACTION)
            if is_small and (is_beside or is_pedestal):
                earlier.foot.extend(lines)
                break
        else:
            groups.append(_LineGroup(lines, low, high, (first, last)))
    return groups


def _chain_through(
    seed: int,
    is_candidate: Bool[np.ndarray, " r"],
    frequencies: Float[np.ndarray, " r"],
    largest_gap: float,
) -> Int[np.ndarray, " k"]:
    """The candidates that can be reached from the seed without crossing a larger gap than this.

    This is single-linkage clustering. The frequencies ascend, and the seed is itself a candidate.
    """
    candidates = np.flatnonzero(is_candidate)
    is_break = np.diff(frequencies[candidates]) > largest_gap
    clusters = np.r_[0, np.cumsum(is_break)]
    return candidates[clusters == clusters[candidates == seed]]


def _as_multiplet(
    group: _LineGroup,
    splitting: Splitting | None,
    errors: LineErrors,
    frequency_unit: float,
    area_unit: float,
) -> Multiplet:
    """Integrate a group with its foot, and convert it to the caller's units and order of lines."""
    if splitting is None:
        pattern = "m"
        couplings = np.zeros(0)
        weights = np.abs(errors.areas[group.lines])
        centre = np.average(errors.frequencies[group.lines], weights=weights)
    else:
        pattern = splitting.name
        couplings = np.sort(splitting.couplings)[::-1]
        centre = splitting.frequency

    line_count = len(errors.areas)
    lines = np.union1d(group.lines, np.array(group.foot, int))
    low = min(group.low, errors.frequencies[lines[0]])
    high = max(group.high, errors.frequencies[lines[-1]])
    area, area_std = errors.integral(np.isin(np.arange(line_count), lines), low, high)
    multiplet = Multiplet(
        frequency=float(centre * frequency_unit),
        area=area * area_unit,
        area_std=area_std * area_unit,
        pattern=pattern,
        couplings=tuple((couplings * frequency_unit).tolist()),
        # The fit's lines ascend in frequency, and the caller's descend.
        lines=line_count - 1 - lines[::-1],
        span=(low * frequency_unit, high * frequency_unit),
    )
    first, last = group.outermost
    multiplet._outermost = (first * frequency_unit, last * frequency_unit)
    return multiplet
