"""Finds the table in a text file: its delimiter, decimal mark, header and rows."""

import collections
import csv
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..limits import check_entries, check_samples
from .decoding import SPREADSHEET_ERRORS, is_number, parse_number, read_text
from .framing import choose_block, count_records, side_notes
from .headers import is_unit, read_name
from .settings import interpret, pairs_in

_COMMENT = re.compile(r"\s*\"?(?:[#%!]+|//)")
_TRAILING_COMMENT = re.compile(r"\s(?:[#!%]\s|//).*")
_SPLIT_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) *(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
_LOOKS_NUMERIC = re.compile(r"\s*\"?\(?[+-]?[.,]?\d")
_SAMPLED_LINES = 200
_MOST_TITLE_LINES = 1000
_BARE = " \t,;|"
WHITESPACE = " "


class Table(NamedTuple):
    names: list[str] | None
    columns: list[np.ndarray | None]  # None where a column holds text or nothing
    lines: np.ndarray  # each row's line number
    empty_rows: np.ndarray  # whether a row has no content, and so may be a mere spacer
    notes: list[str]
    counts_columns: bool = False  # the first row reads 0, 1, ...: a data frame's header, perhaps
    settings: Mapping[str, float] = {}


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not line.lstrip().lower().startswith(SPREADSHEET_ERRORS)


def _split(line: str, delimiter: str) -> list[str]:
    if "#" in line or "!" in line or "%" in line or "//" in line:
        line = _TRAILING_COMMENT.sub("", line)
    if delimiter == WHITESPACE:
        return (_SPLIT_COMPLEX.sub(r"\1", line) if "i" in line or "j" in line else line).split()
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _numeric_share(cells: list[str]) -> float:
    filled = [cell for cell in cells[:50] if cell.strip()]
    return sum(map(is_number, filled)) / max(len(filled), 1)


def _delimiter(sample: list[str], decimal: str | None, path: Path) -> str:
    present = [mark for mark in "\t;|," if any(mark in line for line in sample)]
    shares = {
        mark: sum(_numeric_share(_split(line, mark)) for line in sample)
        for mark in (*present, WHITESPACE)
    }
    best = max(shares, key=shares.__getitem__)
    # Titles can tip the count towards spaces, though tabs also keep empty cells in their place.
    if best == WHITESPACE and shares.get("\t", 0) > 0.9 * shares[best] and "\t\t" in sample[-1]:
        best = "\t"
    numeric = [line.strip() for line in sample if _LOOKS_NUMERIC.match(line)]
    if best != "," or not all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", x) for x in numeric):
        return best
    titles = [line for line in sample if not _LOOKS_NUMERIC.match(line)]
    if decimal is not None:
        return "," if decimal == "." else ";"
    if any(re.search(r",0\d", line) for line in numeric):
        return ";"
    if not numeric or (titles and titles[-1].count(",") == 1):
        return ","
    raise ValueError(
        f"{path}: {numeric[0]!r} could be two whole numbers or one with a decimal comma. "
        "Pass --decimal . for two columns, or --decimal , for one."
    )


def _decimal(rows: list[list[str]], delimiter: str, path: Path) -> str:
    marked = [cell for row in rows for cell in row[:50] if "," in cell or "." in cell]
    readable = {mark: sum(parse_number(cell, mark) is not None for cell in marked) for mark in ".,"}
    if readable["."] != readable[","]:
        return max(readable, key=readable.__getitem__)
    doubtful = [cell for cell in marked if is_number(cell) and ("," in cell or delimiter == ";")]
    if doubtful:
        raise ValueError(
            f"{path}: the mark in {doubtful[0].strip()!r} could be a decimal mark or could group "
            "thousands. Pass --decimal . or --decimal , to say which is the decimal mark."
        )
    return "."


def _header_cells(line: str, delimiter: str, width: int) -> list[str] | None:
    """The line's names, if it has one for each column."""
    if _is_comment(line) and not (delimiter != WHITESPACE and line.startswith("#" + delimiter)):
        line = re.sub(r"^\s*(?:[#%!]+|//) *(?:columns? *:)?", "", line, flags=re.IGNORECASE)
    spaced = re.findall(r'"[^"]*"|\S+(?: *[(\[][^)\]]*[)\]]| / \S+)?', line)
    glued = re.findall(r"\S+(?: +(?:[kmgt]?hz|[mμunp]?s|db|deg|rad)\b)?", line, re.IGNORECASE)
    splits = [_split(line, delimiter)] if delimiter != WHITESPACE else []
    for cells in (*splits, line.split(","), re.split(r"\t| {2,}", line.strip()), spaced, glued):
        if len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip()):
            return cells[:width]
        if splits and cells is splits[0] and len(cells) == width - 1 > 1:
            return [*cells, ""]  # The rows end with a delimiter, and the header doesn't.
    return None


def _header(
    above: list[str], delimiter: str, width: int, path: Path, notes: list[str]
) -> list[str] | None:
    """The nearest line that names the columns, joined with any row of units under it."""
    above = [line for line in above if line.strip(' \t,;"#')][-20:]
    split = [_header_cells(line, delimiter, width) for line in above]
    for index in reversed(range(len(above))):
        cells = split[index]
        if cells is None or any(map(is_number, cells)) and not all(map(is_unit, cells)):
            continue
        upper = split[index - 1] if index else None
        if upper and all(map(is_unit, cells)):
            return [
                f"{name} ({unit.strip('()[] ')})" if unit.strip() else name
                for name, unit in zip(upper, cells, strict=True)
            ]
        known = sum(read_name(cell).role not in ("value", "index") for cell in cells)
        is_plain = (
            not _is_comment(above[index]) and delimiter in above[index] and delimiter != WHITESPACE
        )
        # Next to the rows, a unit or a channel's name is enough to tell a header from a title.
        columns = list(map(read_name, cells))
        is_last = index == len(above) - 1 and any(c.scale or c.role == "channel" for c in columns)
        if (
            is_last
            or 2 * known >= width
            or (is_plain and all(cell.strip() for cell in cells[1:-1]) and cells[-1].strip())
        ):
            return cells
    for line in above[-2:]:
        roles = {read_name(word).role for word in re.split(r"[\s,;]+", line)}
        if {"real", "imag"} <= roles or ({"magnitude", "amplitude"} & roles and "phase" in roles):
            raise ValueError(
                f"{path}: {line.strip()!r} looks like a header, but does not give one "
                f"name to each of the {width} columns. Name them with --columns."
            )
    if above and not _is_comment(above[-1]) or above and split[-1] and width > 1:
        notes.append(
            f"{above[-1].strip()[:60]!r} was read as a title, and not as the columns' names."
        )
    return None


def _numbers(cells: list[str], decimal: str, lines: np.ndarray, path: Path) -> np.ndarray:
    try:
        if decimal == ".":
            return np.array([float(cell) for cell in cells])
    except ValueError:
        pass
    values = [parse_number(cell, decimal) for cell in cells]
    if None in values:
        row = values.index(None)
        raise ValueError(
            f"{path}, line {lines[row]}: {cells[row].strip()[:40]!r} is not a number with the "
            f"decimal mark {decimal!r}. Mend it, empty it to mark the sample as missing, or pass "
            "--skip-rows if the table starts below it."
        )
    return np.array(values)


class _Layout(NamedTuple):
    delimiter: str
    decimal: str
    width: int
    numeric: list[int]  # the columns that hold numbers

    def is_data(self, line: str) -> bool:
        """A damaged row counts too, so that it is reported and not taken for a title."""
        cells = _split(line, self.delimiter)
        filled = [cells[k] for k in self.numeric[:50] if k < len(cells) and cells[k].strip()]
        numbers = sum(map(is_number, filled))
        if filled and numbers == len(filled):
            return any(cell.strip(" -") for cell in filled)  # A row of dashes gives units.
        return len(cells) >= self.width and any(map(_LOOKS_NUMERIC.match, filled))


def _holds_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return 2 * sum(bool(is_number(cell) or _LOOKS_NUMERIC.match(cell)) for cell in filled) > len(
        filled
    )


def _sampled(lines: list[str]) -> list[str]:
    return lines[:: max(1, len(lines) // _SAMPLED_LINES)]


def _layout(lines: list[str], delimiter: str, decimal: str | None, path: Path) -> _Layout:
    sample = _sampled(lines)
    rows = [row for row in (_split(line, delimiter) for line in sample) if _numeric_share(row) > 0]
    if not rows:
        raise ValueError(f"{path} holds no table of numbers.")
    width = collections.Counter(map(len, reversed(rows))).most_common(1)[0][0]
    check_entries((width, len(lines)), f"The table in {path}")
    full = [row for row in rows if len(row) >= width]
    numeric = [k for k in range(width) if _holds_numbers([row[k] for row in full])]
    return _Layout(delimiter, decimal or _decimal(full, delimiter, path), width, numeric)


def _extent(lines: list[str], content: list[int], layout: _Layout, path: Path) -> tuple[int, int]:
    """The first and the last line of samples."""
    first = next((i for i in content if layout.is_data(lines[i])), None)
    if first is None:
        raise ValueError(f"{path} holds no table of numbers.")
    last = next(i for i in reversed(content) if layout.is_data(lines[i]))
    # Numbers above a header are settings, unless they form a row just like the samples.
    for index, following in itertools.pairwise(i for i in content[:100] if first <= i <= last):
        cells = _split(lines[index], layout.delimiter)
        if len(cells) >= layout.width and all(is_number(cells[k]) for k in layout.numeric):
            break
        if len(cells) >= layout.width and not _numeric_share(cells):
            first = following
    return first, last


def _row_lines(lines: list[str], first: int, last: int, width: int) -> list[int]:
    """A blank line can be an empty cell only where there is one column."""
    table = lines[first : last + 1]
    double_spaced = all(map(str.strip, table[::2])) and not any(map(str.strip, table[1::2]))
    keeps_blanks = width == 1 and not double_spaced
    return [
        index
        for index, line in enumerate(table, first)
        if (keeps_blanks or line.strip(" ")) and not _is_comment(line)
    ]


def read_table(
    path: Path,
    decimal: str | None,
    skip_rows: int,
    named: bool = False,
    parameter: str | None = None,
    text: str | None = None,
) -> Table:
    """`named` says that the caller has the columns' names, so that no header is looked for."""
    text = read_text(path) if text is None else text
    check_samples(text.count("\n") - _MOST_TITLE_LINES, f"{path}")
    lines = text.split("\n")
    notes: list[str] = []
    lines[:skip_rows] = [""] * min(skip_rows, len(lines))
    choose_block(lines, parameter, path, notes)
    records = count_records(lines)
    content = [i for i, line in enumerate(lines) if line.strip(_BARE) and not _is_comment(line)]
    delimiter = _delimiter(_sampled([lines[i] for i in content]), decimal, path)
    beside = side_notes(lines, content, lambda line: _split(line, delimiter), delimiter)
    layout = _layout([lines[i] for i in content], delimiter, decimal, path)
    _, decimal, width, numeric = layout
    first, last = _extent(lines, content, layout, path)
    names = None if named else _header(lines[:first], delimiter, width, path, notes)
    notes += [f"Line {i + 1}, below the table, was ignored." for i in content[-5:] if i > last]
    pairs = pairs_in([*lines[:first][-_MOST_TITLE_LINES:], *beside], delimiter)
    settings = interpret(pairs, notes, text.lstrip()[:20]) | {"records": records}

    kept = _row_lines(lines, first, last, width)
    rows, numbers = [_split(lines[i], delimiter) for i in kept], np.array(kept) + 1
    for position, row in enumerate(rows):
        if len(row) != width:
            if "".join(row[width:]).strip() or (position == 0 and len(row) <= numeric[-1]):
                raise ValueError(
                    f"{path}, line {numbers[position]}: the table has {width} columns, but this "
                    f"line has {len(row)}. Mend it, or pass --skip-rows if the table starts below."
                )
            row += [""] * (width - len(row))
    columns: list[np.ndarray | None] = [None] * width
    for k in numeric:
        columns[k] = _numbers([row[k] for row in rows], decimal, numbers, path)
    counts_columns = (
        not named and not names and width > 1 and rows[0] == list(map(str, range(width)))
    )
    empty = np.array([not lines[i].strip(_BARE) for i in kept])
    return Table(names, columns, numbers, empty, notes, counts_columns, settings)
