"""From a table's columns to an axis, complex samples and basis functions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .headers import Column, read_name
from .text import Table

_HOW = "Name the columns with --columns, such as frequency_ghz,real,imag or time_ms,value,skip."


class Contents(NamedTuple):
    """What a file holds, row for row, before its axis is made even."""

    y: np.ndarray
    B: np.ndarray | None = None
    axis: np.ndarray | None = None
    axis_column: Column | None = None
    lines: np.ndarray | None = None  # a text file's line numbers
    notes: Sequence[str] = ()


Named = list[tuple[Column, np.ndarray]]


def _looks_like_axis(values: np.ndarray) -> bool:
    """Nearly monotonic. A flawed axis must be refused as one, not be read as a real part."""
    if np.iscomplexobj(values):
        return False
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.any()) and max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.9


def _named(table: Table, names: Sequence[str] | None, notes: list[str]) -> Named:
    if names is not None and len(names) != len(table.columns):
        filled = sum(values is not None for values in table.columns)
        if len(names) != filled:
            raise ValueError(f"--columns gives {len(names)} names, but there are {filled} columns.")
        table = table._replace(columns=[v for v in table.columns if v is not None])
    named = []
    for position, values in enumerate(table.columns):
        column = read_name(names[position]) if names else Column("", "value")
        if values is None and (column.is_axis or column.role in ("real", "imag", "phase")):
            if column.role != "index":
                raise ValueError(f"The column {column.name!r} holds no numbers. {_HOW}")
        elif values is None and (column.name or position < len(table.columns) - 1):
            notes.append(f"Column {position + 1} holds no numbers, and was ignored.")
        elif values is not None and column.role != "skip":
            named.append((column, values))
    return named


def _only(named: Named, *roles: str) -> tuple[Column, np.ndarray] | None:
    found = [pair for pair in named if pair[0].role in roles]
    if len(found) > 1:
        listed = ", ".join(repr(column.name) for column, _ in found)
        raise ValueError(f"More than one column could be the {roles[0]} one: {listed}. {_HOW}")
    if found and np.iscomplexobj(found[0][1]):
        raise ValueError(f"The column {found[0][0].name!r} holds complex numbers. {_HOW}")
    return found[0] if found else None


def _complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    values = real.astype(complex)
    values.imag = imag
    return values


def _polar(magnitude: tuple[Column, np.ndarray], phase: tuple[Column, np.ndarray]) -> np.ndarray:
    (size_column, size), (angle_column, angle) = magnitude, phase
    if angle_column.scale is None:
        raise ValueError(
            f"The header does not say whether {angle_column.name!r} is in degrees or radians. "
            "Name it phase_deg or phase_rad with --columns."
        )
    if not size_column.decibels and (size < 0).any():
        raise ValueError(
            f"{size_column.name!r} has negative values. If they are decibels, name it "
            "magnitude_db with --columns."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        size = 10 ** (size / 20) if size_column.decibels else size
        return _complex(*(size * f(angle * angle_column.scale) for f in (np.cos, np.sin)))


def _signal(named: Named, notes: list[str]) -> np.ndarray:
    if len(named) == 1 and named[0][0].role in ("value", "real", "amplitude"):
        return named[0][1]
    real, imag = _only(named, "real"), _only(named, "imag")
    if real and imag:
        used, values = (real, imag), _complex(real[1], imag[1])
    elif (phase := _only(named, "phase")) and (size := _only(named, "magnitude", "amplitude")):
        used, values = (size, phase), _polar(size, phase)
    elif len(named) == 2 and not any(c.name or np.iscomplexobj(v) for c, v in named):
        notes.append("With no header, two columns were read as real and imaginary parts.")
        return _complex(named[0][1], named[1][1])
    else:
        listed = ", ".join(repr(column.name) for column, _ in named if column.name)
        raise ValueError(
            f"Cannot form one complex signal from {len(named)} column(s) of samples"
            f"{listed and ': ' + listed}. {_HOW}"
        )
    others = [column.name for column, _ in named if all(column is not u[0] for u in used)]
    if others:
        notes.append(f"These columns were ignored: {', '.join(map(repr, others))}.")
    return values


def _functions(named: Named) -> np.ndarray:
    """Basis functions: a column each, or real and imaginary columns paired in their order."""
    parts = [[v for column, v in named if column.role == role] for role in ("real", "imag")]
    if any(column.role in ("magnitude", "phase") for column, _ in named):
        raise ValueError("Give a basis as real and imaginary parts, not as magnitude and phase.")
    if not parts[1]:
        return np.stack([values for _, values in named], 1)
    if not 2 * len(parts[0]) == 2 * len(parts[1]) == len(named):
        raise ValueError("The basis needs one real column for each imaginary one, and no others.")
    return _complex(np.stack(parts[0], 1), np.stack(parts[1], 1))


def _without_spacers(table: Table, has_axis: bool, empty_rows: str | None) -> np.ndarray:
    if has_axis or empty_rows == "skip":
        return ~table.empty_rows
    if empty_rows is None and table.empty_rows.any():
        raise ValueError(
            f"Line {table.lines[table.empty_rows][0]} is empty, and no axis tells whether a sample "
            "is missing there. Pass --empty-rows missing or --empty-rows skip."
        )
    return np.ones_like(table.empty_rows)


def samples_from(table: Table, names: Sequence[str] | None, empty_rows: str | None) -> Contents:
    notes = list(table.notes)
    filled = [values for values in table.columns if values is not None]
    if table.names is None and len(table.lines) <= 3 < len(filled):
        rows = [row if row.imag.any() else row.real for row in np.array(filled).T]
        table = Table(None, list(rows), np.ones(len(filled), int), np.zeros(len(filled), bool), [])
        return samples_from(table, names, empty_rows)._replace(lines=None)
    named = _named(table, names or table.names, notes)
    functions = sorted(
        (pair for pair in named if pair[0].basis_index is not None),
        key=lambda pair: pair[0].basis_index or 0,
    )
    named = [pair for pair in named if pair[0].basis_index is None]
    if len(named) > 1 and named[0][0].role == "value" and not names:
        unlabelled = len(named) == 3 and not any(column.name for column, _ in named)
        if unlabelled or _looks_like_axis(named[0][1]):
            named[0] = named[0][0]._replace(role="index"), named[0][1]
            if not any(column.is_axis for column, _ in named[1:]):
                notes.append("The first column was read as the axis.")
    axis = _only(named, "frequency", "time") or _only(named, "index")
    y = _signal([pair for pair in named if not pair[0].is_axis], notes)
    if table.counts_columns and (axis is None or len(filled) > 2):
        raise ValueError(
            f"Line {table.lines[0]} could be a sample or a header that numbers the columns. Pass "
            "--skip-rows 1 for a header, or name the columns with --columns for a sample."
        )
    keep = _without_spacers(table, axis is not None, empty_rows)
    B = _functions(functions)[keep] if functions else None
    column, values = (axis[0], axis[1][keep]) if axis else (None, None)
    return Contents(y[keep], B, values, column, table.lines[keep], notes)


def basis_from(table: Table, empty_rows: str | None) -> np.ndarray:
    named = _named(table, table.names, [])
    if table.names and len(named) > 1 and not named[0][0].name and named[1][0].name:
        named = named[1:]  # The row numbers that data-frame libraries write.
    functions = [pair for pair in named if not pair[0].is_axis]
    if not functions:
        raise ValueError("The basis file has an axis but no basis functions.")
    return _functions(functions)[_without_spacers(table, len(functions) < len(named), empty_rows)]
