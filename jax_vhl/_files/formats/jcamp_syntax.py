"""The syntax of JCAMP-DX: its blocks, its labelled records and its compressed tables.

It follows McDonald and Wilks, Applied Spectroscopy 42, 151 (1988). nmrglue reads neither a series
of decays nor one block among several, and importing it takes longer than reading a file.
"""

import re
from typing import NamedTuple

import numpy as np

_COMMENT = re.compile(r"\$\$.*")
_RECORD_START = re.compile(r"\n[ \t]*##")
# These characters do not count in a label, so "DATA TYPE" and "DATATYPE" are the same.
_IGNORED_IN_LABEL = re.compile(r"[\s/_-]")
_PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?")
# E and e are left out, since they also mark the exponent of a plain number.
_COMPRESSION_MARK = re.compile(r"[@%A-DF-Za-df-s]")
_ABSCISSA = re.compile(r"\s*[-+]?[\d.]+(?:[Ee][-+]\d+)?")
_COMPRESSED_NUMBER = re.compile(r"([@%A-Za-s+-]|(?=\d))([\d.]*)")

# In a compressed table a letter stands for a number's sign and first digit, and says whether the
# number is a value (SQZ), a difference from the value before (DIF) or a count of repeats (DUP).
_VALUE, _DIFFERENCE, _REPEATS = range(3)
_LETTERS = {
    letter: (kind, f"{sign}{digit}")
    for kind, sign, letters, first_digit in (
        (_VALUE, "", "@ABCDEFGHI", 0),
        (_VALUE, "-", "abcdefghi", 1),
        (_DIFFERENCE, "", "%JKLMNOPQR", 0),
        (_DIFFERENCE, "-", "jklmnopqr", 1),
        (_REPEATS, "", "STUVWXYZs", 1),
    )
    for digit, letter in enumerate(letters, first_digit)
} | {sign: (_VALUE, sign) for sign in ("", "+", "-")}


class Page(NamedTuple):
    name: str  # such as "N=1" or "T1=0.01"
    variables: str  # such as "(X++(R..R)), XYDATA"
    factors: str  # the FACTOR record that applies to it
    table: str


class Block(NamedTuple):
    # Where a label is repeated, this is its first value, which is that of the direct dimension.
    labels: dict[str, str]
    pages: list[Page]


def read_blocks(text: str) -> list[Block]:
    """The blocks that hold data. Each also has the labels of any dataless blocks before it."""
    blocks = []
    block = Block({}, [])
    latest: dict[str, str] = {}
    for record in _RECORD_START.split("\n" + _COMMENT.sub("", text))[1:]:
        written, _, value = record.partition("=")
        label = _IGNORED_IN_LABEL.sub("", written).upper()
        if label in ("DATATABLE", "XYDATA"):
            variables, _, table = value.partition("\n")
            block.pages.append(
                Page(latest.get("PAGE", ""), variables, latest.get("FACTOR", ""), table)
            )
        elif label == "END" and block.pages:
            blocks.append(block)
            block, latest = Block({}, []), {}
        else:
            latest[label] = value.strip()
            # A LINK block's own type says nothing of the blocks within it.
            if (label, latest[label].upper()) != ("DATATYPE", "LINK"):
                block.labels.setdefault(label, latest[label])
    return [*blocks, block] if block.pages else blocks


def _compressed_line(line: str, most: int) -> tuple[list[float], bool]:
    """A line's ordinates, and whether it ends in a difference."""
    abscissa = _ABSCISSA.match(line)
    if not abscissa:
        raise EOFError(f"a line of its table begins with {line[:20]!r}.")
    values: list[float] = []
    value, difference, is_difference = 0.0, 0.0, False
    for letter, digits in _COMPRESSED_NUMBER.findall(line, abscissa.end()):
        kind, lead = _LETTERS[letter]
        number = float(lead + digits)
        if kind == _REPEATS:
            if len(values) + number > most + 2:
                raise EOFError("a table holds more samples than it declares.")
            for _ in range(int(number) - 1):
                value += difference
                values.append(value)
            continue
        is_difference = kind == _DIFFERENCE
        difference = number if is_difference else 0.0
        value = value + number if is_difference else number
        values.append(value)
    return values, is_difference


def _compressed_ordinates(lines: list[str], count: int) -> list[float]:
    values: list[float] = []
    is_check_due = False
    for number, line in enumerate(lines, 1):
        new, ends_in_difference = _compressed_line(line, count - len(values))
        # After a difference, the next line repeats the last value as a check. Some programs write
        # the table's final check wrongly, and no sample depends on it.
        if is_check_due and new:
            check = new.pop(0)
            is_final = number == len(lines) and not new
            if abs(check - values[-1]) > 1 and not is_final:
                raise EOFError(f"line {number} of a table fails the format's own check.")
        values += new
        is_check_due = ends_in_difference
    return values


def ordinates(table: str, count: int) -> np.ndarray:
    """The `count` values of a table in which each line begins with an abscissa."""
    lines = [line for line in table.splitlines() if line.strip()]
    if _COMPRESSION_MARK.search(table):
        values = _compressed_ordinates(lines, count)
    else:
        values = [float(word) for line in lines for word in _PLAIN_NUMBER.findall(line)[1:]]
    if len(values) != count:
        raise EOFError(f"it declares {count} samples, and holds {len(values)}.")
    return np.array(values)
