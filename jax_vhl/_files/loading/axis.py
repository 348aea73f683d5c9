"""Places the rows of a file on an even grid, allowing for rounding and for gaps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..limits import check_samples

# Beyond rounding, a sample may stray by this share of a step: a phase error of 0.006 at most.
JITTER = 1e-3
# An axis with fewer samples than this share of its grid is taken for an uneven one.
LEAST_OBSERVED = 0.1


# A segment has at least this many rows, and segments may share a grid this much finer than theirs.
LEAST_SEGMENT, FINEST_DIVISION = 8, 10


class Uneven(ValueError):
    """The axis fits no grid."""


class Grid(NamedTuple):
    places: np.ndarray  # each row's place, ascending along the axis
    start: float
    step: float


def _resolution(values: np.ndarray) -> np.ndarray:
    """Each value's last printed place, under fixed decimals or under fixed significant digits."""

    def divides(unit: np.ndarray | float) -> bool:
        ratio = values / unit
        return bool(np.all(np.abs(ratio - np.round(ratio)) <= 1e-15 * np.abs(ratio) + 1e-9))

    size = np.abs(values)
    leading = 10 ** np.floor(np.log10(np.where(size > 0, size, size[size > 0].min())))
    powers = 10.0 ** -np.arange(15)
    fixed = next((leading.max() * p for p in powers if divides(leading.max() * p)), 0.0)
    relative = next((p for p in powers if divides(leading * p)), 0.0)
    stored = np.float32 if np.array_equal(values.astype(np.float32), values) else np.float64
    return np.maximum(np.maximum(fixed, leading * relative), 2 * np.finfo(stored).eps * size)


def _fit(index: np.ndarray, values: np.ndarray, slack: np.ndarray) -> tuple[Grid, np.ndarray]:
    """The best line through the values, and each one's distance from it in units of `slack`."""
    step, offset = np.polyfit(index, values - values[0], 1, w=slack.min() / slack)
    excess = np.abs(values - values[0] - offset - step * index) / slack
    # The fit's own rounding should not show in an axis that was exact.
    offset = offset if abs(offset) > 1e-9 * step else 0.0
    return Grid(index, float(values[0] + offset), float(f"{step:.13g}")), excess


def segments(values: np.ndarray) -> list[slice]:
    """The longest runs of rows with one step. Neighbours may share a row."""
    steps = np.diff(values)
    slack = 2 * np.maximum(_resolution(values)[1:-1], JITTER * np.abs(steps[1:]))
    changes = np.abs(np.diff(steps)) > np.minimum(slack, np.abs(steps[1:]) / 4)
    edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(steps)]])
    runs = [
        slice(a, b + 1)
        for a, b in zip(edges, edges[1:], strict=False)
        if b - a >= LEAST_SEGMENT - 1
    ]

    def is_straight(run: slice) -> bool:
        line = np.linspace(values[run][0], values[run][-1], run.stop - run.start)
        return bool(np.abs(values[run] - line).max() < abs(line[1] - line[0]) / 4)

    return list(filter(is_straight, runs))


def _shared_grid(values: np.ndarray, resolution: np.ndarray) -> Grid | None:
    """A grid that holds every segment of a segmented sweep."""
    runs, steps = segments(values), np.diff(values)
    if len(runs) < 2 or steps.min() <= 0:
        return None
    shortest = min(np.diff(values[run]).mean() for run in runs)
    for division in range(1, FINEST_DIVISION + 1):
        step = shortest / division
        counts = np.round(steps / step)
        if counts.min() >= 1 and len(values) >= LEAST_OBSERVED * counts.sum():
            check_samples(int(counts.sum()) + 1, "With its gaps, the axis")
            slack = np.clip(0.75 * resolution, JITTER * step, step / 50)
            grid, excess = _fit(np.concatenate([[0], np.cumsum(counts)]).astype(int), values, slack)
            if excess.max() <= 1:
                return grid
    return None


def _ascending_grid(values: np.ndarray, place: Callable[[int], str]) -> Grid:
    steps, resolution = np.diff(values), _resolution(values)
    shortest = np.quantile(steps[steps > 0], 0.1, method="lower")
    step = steps[(steps > shortest / 2) & (steps < 1.5 * shortest)].mean()
    counts = np.round(steps / step)
    slack = np.maximum(0.75 * resolution, JITTER * step)

    # Printed so coarsely that steps repeat or double, the axis mimics one with regular gaps.
    irregular = int((counts != 1).sum())
    rounded, excess = _fit(np.arange(len(values)), values, slack)
    if excess.max() <= 1 and irregular >= 3 and (steps >= 0).all():
        if counts.min() == 0 or np.abs(steps - counts * step).max() > JITTER * step:
            return rounded
        raise ValueError(
            f"At {place(int(np.argmax(counts != 1)) + 1)} the axis skips a step, as it does at "
            "even intervals: either samples are missing or it is rounded coarsely. If none are "
            "missing, leave it out with --columns skip,... and give --axis and --spacing."
        )

    slack = np.minimum(slack, step / 4)
    strays = (counts < 1) | (np.abs(steps - counts * step) > (slack[1:] + slack[:-1]) * counts)
    culprit = int(np.argmax(strays)) + 1 if strays.any() else int(np.argmax(counts)) + 1
    if counts.min() >= 1 and len(values) >= LEAST_OBSERVED * counts.sum():
        check_samples(int(counts.sum()) + 1, "With its gaps, the axis")
        grid, excess = _fit(np.concatenate([[0], np.cumsum(counts)]).astype(int), values, slack)
        if excess.max() <= 1:
            return grid
        culprit = culprit if strays.any() else int(np.argmax(excess))
    if shared := _shared_grid(values, resolution):
        return shared
    raise Uneven(
        f"The axis is uneven at {place(culprit)}: it moves by {steps[max(culprit - 1, 0)]:.6g} "
        f"where the usual step is {step:.6g}. jax-vhl recover --uneven takes it as it is. If this "
        "is no axis, name the columns with --columns."
    )


def even_grid(values: np.ndarray, place: Callable[[int], str]) -> Grid:
    """`place` names a row for messages. The values are finite, not all equal, and may descend."""
    steps = np.diff(values)
    if (steps > 0).sum() >= (steps < 0).sum():
        return _ascending_grid(values, place)
    grid = _ascending_grid(values[::-1], lambda row: place(len(values) - 1 - row))
    return grid._replace(places=grid.places[::-1])
