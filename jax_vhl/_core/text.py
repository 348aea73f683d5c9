"""Text from files and users stays text: in a terminal, and in a spreadsheet."""

import csv
import io
from collections.abc import Iterable
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def printable(text: str) -> str:
    """With control characters spelt out, so that a terminal does not act on them."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _needs_guard(cell: str) -> bool:
    return cell.lstrip("'").startswith(_FORMULA_STARTS)


def unguarded(cell: str) -> str:
    """The text that `csv_bytes` was given."""
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else cell


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    text = io.StringIO()
    guarded = (
        [f"'{c}" if isinstance(c, str) and _needs_guard(c) else c for c in row] for row in rows
    )
    csv.writer(text, lineterminator="\n").writerows(guarded)
    return text.getvalue().encode()
