"""Escaping text from files and users, so that neither a terminal nor a spreadsheet acts on it."""

import csv
import io
from collections.abc import Iterable
from typing import Any

# A spreadsheet may run a cell as a formula if it begins with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def printable(text: str) -> str:
    """The text with each control character but the newline replaced by its escape sequence."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _needs_guard(cell: str) -> bool:
    """Whether a cell needs an apostrophe in front.

    One that already has apostrophes before a formula gets another, so that the step can be undone.
    """
    return cell.lstrip("'").startswith(_FORMULA_STARTS)


def unguarded(cell: str) -> str:
    """Remove the apostrophe that `csv_bytes` put in front of a cell, if it did."""
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else cell


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """The rows as CSV in UTF-8. Text that looks like a formula gets an apostrophe in front."""
    text = io.StringIO()
    guarded = (
        [f"'{c}" if isinstance(c, str) and _needs_guard(c) else c for c in row] for row in rows
    )
    csv.writer(text, lineterminator="\n").writerows(guarded)
    return text.getvalue().encode()
