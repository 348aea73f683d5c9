"""From bytes to lines, and from a cell to a number."""

import codecs
import math
import re
import unicodedata
from pathlib import Path

from ..limits import MAX_TEXT_BYTES, check_file

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SPREADSHEET_ERRORS = ("#n/a", "#num!", "#div/0!", "#value!", "#nv")
_MISSING = frozenset(("", "nan", "na", "n/a", "null", "none", "-", "--", *SPREADSHEET_ERRORS))


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return content.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Code pages agree on digits. A unit that this one garbles is refused, not guessed.
        return content.decode("cp1252", errors="replace")


def read_text(path: Path) -> str:
    """The file's text, with plain digits, signs and spaces, and "\\n" ending each line."""
    check_file(path, MAX_TEXT_BYTES)
    try:
        text = _decode(path.read_bytes()).rstrip("\0\x1a")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not valid {error.encoding} text: {error.reason}.") from None
    # A serial line leaves a stray NUL now and then. Binary data has them everywhere.
    if text.count("\0") <= 1 + len(text) // 1000 and not re.search("[\x01-\x08]", text[:4096]):
        # Within a number it may have taken a digit's place, so there it is left to be refused.
        text = re.sub(r"(?<=[\d.])\0+(?=[\d.])", "?", text).replace("\0", "")
    if "\0" in text:
        raise ValueError(
            f"{path} is not text. Save it as CSV, .npy, .npz, .mat or Touchstone, with that ending."
        )
    if not text.isascii():
        # The ordinal sign often stands for degrees, and NFKC would turn it into a letter.
        text = unicodedata.normalize("NFKC", text.replace("º", "°"))
        text = re.sub("[\u2212\u2013]", "-", re.sub("[\ufeff\u200b]", "", text))
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+|\d+)"
    real = rf"(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
    return re.compile(rf"[+-]?{real}(?:\*?[ij]|\s*(?:\+-|[+-])\s*{real}\*?[ij])?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans({",": "", " ": "", "'": "", "*": "", "d": "e"}),
    ",": str.maketrans({".": "", " ": "", "'": "", "*": "", "d": "e", ",": "."}),
}


def parse_number(cell: str, decimal: str) -> complex | None:
    """The cell's value, NaN if it marks a missing one, None if it is not a number."""
    cell = cell.strip().strip("\"'").strip().lower()
    if cell in _MISSING:
        return math.nan
    if cell[0] == "(" and cell[-1] == ")":
        cell = cell[1:-1].strip()
        # In accounts (1.5) is negative, so only complex numbers may wear brackets.
        if not cell.endswith(("i", "j")):
            return None
    if len(cell) > 200 or not _NUMBER[decimal].fullmatch(cell):
        return None
    cell = cell.translate(_TO_PYTHON[decimal]).replace("+-", "-")
    return complex(cell[:-1] + "j") if cell[-1] in "ij" else float(cell)


def is_number(cell: str) -> bool:
    """Under either decimal mark. An empty cell is not one."""
    return bool(cell.strip()) and any(parse_number(cell, mark) is not None for mark in ".,")
