"""From a file's rows to the samples of an even grid: records, the band, gaps and dead ends."""

from typing import NamedTuple

import numpy as np

from ..contents import Contents, numbered
from ..prefixes import with_prefix
from .axis import Uneven, even_grid, segments
from .ends import joined_decays, live_part
from .units import Band, Quantity, band_edges, choose_samples, physical_axis

# The step of an uneven axis is this quantile of its gaps.
SHORT_GAP = 0.1


class Placed(NamedTuple):
    rows: np.ndarray  # the file's row at each point of the whole grid, −1 in gaps
    chosen: slice  # the points that are kept
    kind: str
    start: float  # of those
    step: float
    positions: np.ndarray | None = None  # of those, in steps, if the axis is uneven


def split_records(contents: Contents, records: int | None, may_be_decays: bool) -> Contents:
    """Make channels of records that stand end to end. None looks for them."""
    column, n = contents.axis_column, len(contents.y)
    if contents.y.ndim > 1:
        return contents
    reason = "as --records says"
    if records is None:
        records, reason = int(contents.settings.get("records", 1)), "as the file says"
        is_time = column is None or column.role != "frequency"
        if records == 1 and is_time and contents.axis is not None:
            restarts, reason = int((contents.axis == contents.axis[0]).sum()), "as the axis shows"
            parts = np.array_split(contents.axis, max(restarts, 1))
            if len(parts[0]) > 3 and all(np.array_equal(part, parts[0]) for part in parts):
                records = len(parts)
        if records == 1 and is_time and may_be_decays and contents.B is None:
            records, reason = joined_decays(contents.y[:, None]), "since the signal restarts"
    if records == 1:
        return contents
    if n % records:
        raise ValueError(f"{n} rows do not make {records} records of one length. Check --records.")
    first = slice(n // records)
    return contents._replace(
        y=contents.y.reshape(records, -1).T,
        axis=None if contents.axis is None else contents.axis[first],
        lines=None if contents.lines is None else contents.lines[first],
        channel_names=numbered(records),
    ).noted(
        f"The rows are {records} records of {n // records} samples, end to end, {reason}. "
        f"Each is a channel; --records 1 keeps them as one."
    )


def _advice(contents: Contents, values: np.ndarray) -> str:
    """What an uneven axis is, and which of its bands are even."""
    column = contents.axis_column
    assert column is not None
    unit, scale = {"frequency": "Hz", "time": "s"}.get(column.role, ""), column.scale or 1
    values = np.sort(values) * scale
    runs = sorted(segments(values), key=lambda run: run.start - run.stop)[:6]
    if len(runs) > 1 or runs and runs[0].stop - runs[0].start < 0.9 * len(values):
        bands = (
            f"--band {with_prefix(values[run][0], unit)}:{with_prefix(values[run][-1], unit)} "
            f"({run.stop - run.start} rows)"
            for run in runs
        )
        return f" These bands are even: {', '.join(bands)}."
    if (
        values[0] > 0
        and len(values) > 3
        and np.ptp(ratios := np.diff(np.log(values))) < 0.2 * ratios.mean()
    ):
        return " The sweep is logarithmic, so no band of it is even."
    return ""


def _grid_of(contents: Contents, placed: np.ndarray) -> tuple[np.ndarray, float, float]:
    assert contents.axis is not None and contents.axis_column is not None
    values = contents.axis[placed]
    if len(placed) < 2:
        raise ValueError(f"At least 2 samples are needed, and the axis has {len(placed)}.")
    if not np.ptp(values) and contents.axis_column.role == "frequency":
        raise ValueError(
            "The frequency never changes, so this is a sweep over time or power at one frequency, "
            "which holds no delays. Measure a sweep over frequency."
        )
    if not np.ptp(values):
        raise ValueError("The axis has one value only. If it is no axis, say so with --columns.")
    if (
        (np.diff(values) < 0).sum() == 1
        and values[-1] < values[0]
        and contents.axis_column.role != "time"
    ):
        # The upper half comes first, as a transform leaves it.
        placed, values = placed[np.argsort(values)], np.sort(values)
    try:
        grid = even_grid(values, lambda row: contents.place(placed[row]))
    except Uneven as error:
        raise Uneven(f"{error}{_advice(contents, values)}") from None
    rows = np.full(grid.places.max() + 1, -1)
    rows[grid.places] = placed
    return rows, grid.start, grid.step


def place_rows(
    contents: Contents,
    axis: str | None,
    spacing: Quantity | None,
    band: Band | None,
    stride: int,
    notes: list[str],
) -> Placed:
    def placed_on(rows: np.ndarray, start: float, step: float, notes: list[str]) -> Placed:
        kind, start, step = physical_axis(contents, axis, spacing, start, step, notes)
        chosen = choose_samples(len(rows), kind, start, step, band, stride)
        return Placed(rows, chosen, kind, start + step * chosen.start, step * stride)

    if contents.axis is None or contents.axis_column is None:
        return placed_on(np.arange(len(contents.y)), 0.0, 1.0, notes)
    placed = np.flatnonzero(np.isfinite(contents.axis))
    if len(placed) < len(contents.y):
        first = contents.place(int(np.argmin(np.isfinite(contents.axis))))
        notes.append(
            f"{len(contents.y) - len(placed)} row(s) with no axis value are left out, from {first}."
        )
    may_narrow = band is not None and spacing is None
    try:
        grid = _grid_of(contents, placed)
        whole = placed_on(*grid, [])
        # A band within a coarse segment has a grid of its own.
        kept = np.flatnonzero(whole.rows[whole.chosen.start : whole.chosen.stop] >= 0)
        may_narrow &= np.gcd.reduce(np.diff(kept)) > 1
    except Uneven:
        if not may_narrow:
            raise
    if may_narrow:
        column, values = contents.axis_column, contents.axis[placed]
        low, high = np.array(band_edges(band, axis or column.role)) / (column.scale or 1)
        slack = 0.01 * np.median(np.abs(np.diff(values)))
        grid = _grid_of(contents, placed[(values >= low - slack) & (values <= high + slack)])
    if grid[0][0] > grid[0][-1]:
        notes.append("The axis does not ascend, so the rows were put in order.")
    return placed_on(*grid, notes)


def place_unevenly(
    contents: Contents,
    axis: str | None,
    spacing: Quantity | None,
    band: Band | None,
    stride: int,
    notes: list[str],
) -> Placed:
    """The rows where they lie. The step only sets the range that is searched: one over it."""
    column = contents.axis_column
    if contents.axis is None or column is None:
        raise ValueError(
            "--uneven needs an axis in the file. Name it with --columns or --axis-var."
        )
    kind, _, unit = physical_axis(contents._replace(settings={}), axis, None, 0.0, 1.0, notes)
    values, (low, high) = contents.axis * unit, band_edges(band, kind)
    rows = np.flatnonzero(np.isfinite(values) & (values >= low) & (values <= high))
    rows = rows[np.argsort(values[rows], kind="stable")][::stride]
    gaps = np.diff(np.unique(values[rows]))
    if not len(gaps):
        raise ValueError("Fewer than 2 different places are left. Check the axis and --band.")
    step = 1.0 if kind == "index" else float(f"{np.quantile(gaps, SHORT_GAP):.3g}")
    if spacing is not None:
        step = physical_axis(contents, kind, spacing, 0.0, 1.0, [])[2]
    if kind != "index":
        name, symbol = ("Delays", "s") if kind == "frequency" else ("Frequencies", "Hz")
        notes.append(
            f"{name} are sought within a range of {with_prefix(1 / step, symbol, 3)}, one over the "
            "step. --spacing sets another step."
        )
    start = float(values[rows[0]])
    return Placed(rows, slice(len(rows)), kind, start, step, (values[rows] - start) / step)


def without_dead_ends(
    placed: Placed, y: np.ndarray, may_be_decay: bool, notes: list[str]
) -> Placed:
    """`y` holds the chosen points, as (points, channels)."""
    live, said = live_part(
        y, may_be_decay and placed.kind != "frequency" and bool(np.nan_to_num(y).imag.any())
    )
    notes += said
    kept = range(len(placed.rows))[placed.chosen][live]
    chosen = slice(kept.start, kept.stop, kept.step)
    return placed._replace(chosen=chosen, start=placed.start + live.start * placed.step)
