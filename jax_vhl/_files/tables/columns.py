"""From a table's columns to an axis, complex samples and basis functions."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..contents import Contents, numbered
from .headers import Column, names_parameter, read_name
from .signals import HOW, Named, complex_from, only, signals_in
from .text import Table

# A narrower table has its signals in columns, whatever was asked.
LEAST_IN_ROW = 16


class Choices(NamedTuple):
    """What the user has said about a table."""

    names: Sequence[str] | None = None
    empty_rows: str | None = None
    parameter: str | None = None
    all_signals: bool = False
    has_spacing: bool = False
    wants_basis: bool = True
    in_rows: bool = False  # each row is a signal


def _looks_like_axis(values: np.ndarray, has_spacing: bool) -> bool:
    """Nearly monotonic. A flawed axis must be refused as one, not be read as a real part."""
    if np.iscomplexobj(values):
        return False
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if not steps.any() or max(np.mean(steps >= 0), np.mean(steps <= 0)) < 0.9:
        return False
    # Told that the samples are even, a column that bends smoothly cannot be their axis.
    usual, index = np.abs(np.median(steps)), np.arange(len(values))
    bend = np.abs(values - np.polyval(np.polyfit(index, values, 1), index)).max()
    is_piecewise = np.mean(np.abs(np.diff(steps)) <= 1e-5 * usual) > 0.5 if len(steps) > 1 else True
    return not (has_spacing and bend > 0.6 * usual and not is_piecewise)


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
                raise ValueError(f"The column {column.name!r} holds no numbers. {HOW}")
        elif values is None and (column.name or position < len(table.columns) - 1):
            notes.append(f"Column {position + 1} holds no numbers, and was ignored.")
        elif values is not None and column.role != "skip":
            named.append((column, values))
    return named


def _functions(named: Named) -> np.ndarray:
    """Basis functions: a column each, or real and imaginary columns paired in their order."""
    parts = [[v for column, v in named if column.role == role] for role in ("real", "imag")]
    if any(column.role in ("magnitude", "phase") for column, _ in named):
        raise ValueError("Give a basis as real and imaginary parts, not as magnitude and phase.")
    if not parts[1]:
        return np.stack([values for _, values in named], 1)
    if not 2 * len(parts[0]) == 2 * len(parts[1]) == len(named):
        raise ValueError("The basis needs one real column for each imaginary one, and no others.")
    return complex_from(np.stack(parts[0], 1), np.stack(parts[1], 1))


def _without_spacers(table: Table, has_axis: bool, empty_rows: str | None) -> np.ndarray:
    if has_axis or empty_rows == "skip":
        return ~table.empty_rows
    if empty_rows is None and table.empty_rows.any():
        raise ValueError(
            f"Line {table.lines[table.empty_rows][0]} is empty, and no axis tells whether a sample "
            "is missing there. Pass --empty-rows missing or --empty-rows skip."
        )
    return np.ones_like(table.empty_rows)


def _find_axis(
    named: Named, choices: Choices, notes: list[str]
) -> tuple[Column, np.ndarray] | None:
    if len(named) > 1 and named[0][0].role == "value" and not choices.names:
        nameless = not any(column.name for column, _ in named)
        may_be_part = choices.has_spacing and nameless and len(named) == 2
        if nameless and len(named) == 3 or _looks_like_axis(named[0][1], may_be_part):
            named[0] = named[0][0]._replace(role="index"), named[0][1]
            if not any(column.is_axis for column, _ in named[1:]):
                notes.append("The first column was read as the axis.")
    physical = [pair for pair in named if pair[0].role in ("frequency", "time")]
    # Analysers repeat the axis beside each trace.
    if len(physical) > 1 and all(np.array_equal(v, physical[0][1], True) for _, v in physical):
        kinds = {(column.role, column.scale) for column, _ in physical}
        named = physical[:1] if len(kinds) == 1 else named
    return only(named, "frequency", "time") or only(named, "index")


def _without_basis(named: Named, choices: Choices, notes: list[str]) -> tuple[Named, Named]:
    """Names such as b1 mark basis functions, unless they can only be meant as signals."""
    functions = [pair for pair in named if pair[0].basis_index is not None]
    rest = [pair for pair in named if pair[0].basis_index is None]
    is_chosen = choices.parameter and any(
        names_parameter(c.name, choices.parameter) for c, _ in functions
    )
    are_all = all(column.is_axis for column, _ in rest)
    if not functions or is_chosen or are_all or choices.all_signals and not choices.wants_basis:
        return named, []
    listed = ", ".join(repr(column.name) for column, _ in functions[:8])
    use = "read as" if choices.wants_basis else "left out, since another basis was given, as"
    notes.append(f"These columns were {use} basis functions: {listed}. --columns renames them.")
    return rest, sorted(functions, key=lambda pair: pair[0].basis_index or 0)


def _signals_in_rows(table: Table) -> Contents:
    """The samples are the longest numbered series of columns, such as CIR0 to CIR1015."""
    stems = [re.sub(r"\d+", "#", name) for name in table.names or [""] * len(table.columns)]
    filled = [k for k, values in enumerate(table.columns) if values is not None]
    (stem, count), *others = collections.Counter(stems[k] for k in filled).most_common()
    if "#" not in stem and stem:  # No series, so all are samples.
        stem, others = "", []
    series = [stem] + [name for name, size in others if size == count > 1]
    parts = [
        np.array([table.columns[k] for k in filled if name in ("", stems[k])]) for name in series
    ]
    roles = [read_name(re.sub(r"[\W_]*#[\W_]*", " ", name)).role for name in series]
    if len(parts) > 1 and sorted(roles) != ["imag", "real"]:
        raise ValueError(
            f"Each row holds several series: {', '.join(map(repr, series))}. Keep one."
        )
    y = (
        parts[0]
        if len(parts) == 1
        else parts[roles.index("real")] + 1j * parts[roles.index("imag")]
    )
    y, ignored = y[:, ~table.empty_rows], [repr(name) for name, _ in others if name not in series]
    notes = [
        *table.notes,
        *[f"These columns were ignored: {', '.join(ignored[:20])}."] * bool(ignored),
    ]
    names = numbered(y.shape[1]) if y.shape[1] > 1 else []
    return Contents(
        y if names else y[:, 0],
        notes=notes,
        form="a signal in each row",
        channel_names=names,
        settings=table.settings,
    )


def samples_from(table: Table, choices: Choices) -> Contents:
    if choices.in_rows and len(table.columns) >= LEAST_IN_ROW:
        return _signals_in_rows(table)
    notes = list(table.notes)
    filled = [values for values in table.columns if values is not None]
    if table.names is None and len(table.lines) <= 3 < len(filled):
        rows = [row if row.imag.any() else row.real for row in np.array(filled).T]
        table = Table(None, list(rows), np.ones(len(filled), int), np.zeros(len(filled), bool), [])
        return samples_from(table, choices)._replace(lines=None)
    named = _named(table, choices.names or table.names, notes)
    named, functions = _without_basis(named, choices, notes)
    axis = _find_axis(named, choices, notes)
    if table.counts_columns and (axis is None or len(filled) > 2):
        raise ValueError(
            f"Line {table.lines[0]} could be a sample or a header that numbers the columns. Pass "
            "--skip-rows 1 for a header, or name the columns with --columns for a sample."
        )
    spare = [
        repr(c.name)
        for c, v in named
        if c.is_axis and axis and not np.array_equal(v, axis[1], True)
    ]
    notes += [f"These columns were ignored: {', '.join(spare)}."] * bool(spare)
    rest = [pair for pair in named if not pair[0].is_axis]
    signals = signals_in(rest, choices.parameter, choices.all_signals, bool(choices.names), notes)
    keep = _without_spacers(table, axis is not None, choices.empty_rows)
    y = np.stack([signal.values[keep] for signal in signals], 1)
    B = _functions(functions)[keep] if functions else None
    column, values = (axis[0], axis[1][keep]) if axis else (None, None)
    names = [signal.name for signal in signals] if len(signals) > 1 else []
    form = signals[0].form + f", and {len(names) - 1} more" * bool(names)
    y, lines = y if names else y[:, 0], table.lines[keep]
    return Contents(y, B, values, column, lines, notes, form, names, table.settings)


def basis_from(table: Table, empty_rows: str | None) -> np.ndarray:
    named = _named(table, table.names, [])
    if table.names and len(named) > 1 and not named[0][0].name and named[1][0].name:
        named = named[1:]  # The row numbers that data-frame libraries write.
    functions = [pair for pair in named if not pair[0].is_axis]
    if not functions:
        raise ValueError("The basis file has an axis but no basis functions.")
    return _functions(functions)[_without_spacers(table, len(functions) < len(named), empty_rows)]
