"""The axis in Hz or seconds, as the file and the user's options give it, and the band to keep."""

import re

import numpy as np

from ..._core.scalars import check_number
from ..contents import Contents
from ..tables.headers import unit_scale

Quantity = float | str
Band = tuple[Quantity | None, Quantity | None]


def quantity(value: Quantity, name: str) -> tuple[float, str | None]:
    """A number in Hz or s, and the kind of axis that its unit implies."""
    if not isinstance(value, str):
        return float(value), None
    match = re.fullmatch(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\S*)\s*", value)
    unit = unit_scale(match[2]) if match and match[2] else (None, 1.0)
    if not match or unit is None:
        raise ValueError(f"Cannot read {value!r} in {name}. Write it like 5e9, 5GHz or 50us.")
    return float(match[1]) * unit[1], unit[0]


def physical_axis(
    contents: Contents,
    axis: str | None,
    spacing: Quantity | None,
    start: float,
    step: float,
    notes: list[str],
) -> tuple[str, float, float]:
    """The axis kind, start and step, in Hz or s."""
    column = contents.axis_column
    stated, implied = (None, None) if spacing is None else quantity(spacing, "--spacing")
    check_number(stated, "spacing")
    own = contents.settings.get("step")
    if own and spacing is None and axis in (None, "time") and not (column and column.scale):
        # The setting is the step of rows that are only counted, or the unit of a nameless axis.
        counts_rows = column is None or step == 1
        if column is None or column.role != "frequency":
            if counts_rows or abs(step / own - 1) < 0.01:
                first = contents.settings.get("start", 0.0) + start * own
                return ("time", first, own) if counts_rows else ("time", start, step)
            notes.append(f"The settings give a step of {own:.6g} s, but the axis has another.")
    kind = axis or implied or (column.role if column else "index")
    if implied not in (None, kind):
        raise ValueError(f"--spacing {spacing} does not suit a {kind} axis.")
    if kind == "index":
        if stated is not None:
            raise ValueError("--spacing needs a unit, or --axis frequency or --axis time.")
        if column is not None and axis is None:
            notes.append("The axis has no unit, so locations are τ. --axis gives it one.")
        return kind, start, step
    if column is not None and column.scale is not None and column.role != kind and stated is None:
        raise ValueError(
            f"{column.name!r} is a {column.role} axis. To override it, give --spacing too."
        )
    if stated is not None:
        if column is not None and column.scale and abs(step * column.scale / stated - 1) > 1e-3:
            notes.append(f"--spacing overrides the file's step of {step * column.scale:.6g}.")
        return kind, start * stated / step, stated
    if column is None:
        raise ValueError(f"The file has no axis, so --axis {kind} needs --spacing.")
    if column.strange_unit:
        raise ValueError(
            f"Unknown unit {column.strange_unit!r} in {column.name!r}. Give the step with "
            "--spacing, such as 50us or 10MHz."
        )
    if column.scale is None:
        unit = "Hz" if kind == "frequency" else "seconds"
        notes.append(f"The axis names no unit, so it was read in {unit}. --spacing overrides that.")
    return kind, start * (column.scale or 1), step * (column.scale or 1)


def band_edges(band: Band | None, kind: str, flag: str = "--band") -> list[float]:
    edges = [-np.inf, np.inf]
    for side, edge in enumerate(band or ()):
        if edge is not None:
            edges[side], implied = quantity(edge, flag)
            if implied not in (None, kind):
                raise ValueError(f"{flag} {edge} does not suit this file's {kind} axis.")
    return edges


def choose_samples(
    n: int,
    kind: str,
    start: float,
    step: float,
    band: Band | None,
    stride: int,
) -> slice:
    edges = [(edge - start) / step for edge in band_edges(band, kind)]
    # An edge that names a sample keeps it, whatever the rounding.
    first, last = np.clip([np.ceil(edges[0] - 0.01), np.floor(edges[1] + 0.01) + 1], 0, n).astype(
        int
    )
    if len(range(first, last, stride)) < 2:
        raise ValueError(
            f"Fewer than 2 samples are left. The axis has {n}, from {start:.6g} to "
            f"{start + step * (n - 1):.6g}; check --band and --stride."
        )
    return slice(int(first), int(last), stride)
