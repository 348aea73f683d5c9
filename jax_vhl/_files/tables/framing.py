"""Takes away what stands around a table: other blocks, separators and side notes.

Lines are blanked and never removed, so that messages can name them by number.
"""

import re
from collections.abc import Callable
from pathlib import Path

from .decoding import is_number
from .headers import names_parameter
from .settings import is_setting

_BEGIN = re.compile(r'\s*"?BEGIN(?:_HEADER)?\b(?!\S*[:=])', re.IGNORECASE)
_END = re.compile(r'\s*"?END(?:_HEADER)?\b[\s",;\w]*$', re.IGNORECASE)
_RECORD = re.compile(r"\s*Signal(?: number)?:? \d+ out of \d+", re.IGNORECASE)
# Side notes fill this many rows at most.
_MOST_NOTES = 60


def _is_row(line: str) -> bool:
    return bool(re.match(r'\s*"?[+-]?[.,]?\d', line))


def choose_block(lines: list[str], parameter: str | None, path: Path, notes: list[str]) -> None:
    """Of the tables between BEGIN and END, keep the only one, or the one that has `parameter`."""
    starts = [k for k, line in enumerate(lines) if line[:12].strip(' "')[:5].upper() == "BEGIN"]
    blocks = []
    for first in filter(lambda k: _BEGIN.match(lines[k]), starts):
        last = next((k for k in range(first, len(lines)) if _END.match(lines[k])), len(lines))
        if sum(map(_is_row, lines[first : min(last, first + 200)])) > 1:
            blocks.append((first, last))
    if not blocks:
        return
    titles = [" ".join(x for x in lines[a : min(b, a + 20)] if not _is_row(x)) for a, b in blocks]
    wanted = parameter or "S11"
    chosen = [
        k for k, title in enumerate(titles) if len(blocks) == 1 or names_parameter(title, wanted)
    ]
    if len(chosen) != 1:
        listed = "; ".join(repr(title[:60]) for title in titles[:8])
        raise ValueError(
            f"{path} holds {len(blocks)} tables: {listed}. Choose with --parameter, by a name that "
            "only one of them has."
        )
    if len(blocks) > 1:
        notes.append(f"Of {len(blocks)} tables, the one with {wanted} was read; see --parameter.")
    first, last = blocks[chosen[0]]
    top = blocks[0][0]
    lines[top : first + 1] = [""] * (first + 1 - top)
    lines[last:] = [""] * (len(lines) - last)


def count_records(lines: list[str]) -> int:
    """Blank the lines that number the signals in a file, and say how many signals there are."""
    marks = [k for k, line in enumerate(lines) if "out of" in line and _RECORD.match(line)]
    for k in marks:
        lines[k] = "#"
    return max(len(marks), 1)


def side_notes(
    lines: list[str], content: list[int], split: Callable[[str], list[str]], delimiter: str
) -> list[str]:
    """Cut off the outer columns that hold settings in the first rows and nothing below them.

    Return them as lines of their own. Names that stand over their values are paired with them.
    """
    below = content[max(len(content) // 2, len(content) - 50) :]
    rows = [row for row in (split(lines[k]) for k in below) if any(map(is_number, row))]
    filled = [k for row in rows for k, cell in enumerate(row) if cell.strip()]
    if not filled:
        return []
    low, high = min(filled), max(filled) + 1
    top = [split(lines[k]) for k in content[:_MOST_NOTES]]
    outer = [row[:low] + row[high:] for row in top]
    found = [
        f"{name}{delimiter}{value}"
        for names, values in zip(outer, outer[1:], strict=False)
        for name, value in zip(names, values, strict=False)
        if is_setting(name) and is_number(value)
    ]
    beside = [
        delimiter.join(cells)
        for row, cells in zip(top, outer, strict=True)
        if len(row) >= high
        and all(map(is_number, row[low:high]))
        and any(cell.strip() and not is_number(cell) for cell in cells)
    ]
    # One such row may be a damaged one, which must be reported.
    if not found and len(beside) < 2 and not any(is_setting(x.split(delimiter)[0]) for x in beside):
        return []
    for k in content:
        cells = split(lines[k])
        if len(cells) >= high:
            lines[k] = delimiter.join(f'"{x}"' if delimiter in x else x for x in cells[low:high])
    return found + beside
