"""Columns of numbers as plain text. This module does not import JAX."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .text import printable

Columns = Mapping[str, Sequence[Any]]
"""A table, as each column's heading and its cells."""

# A table of more rows than this shows only its first and last rows. Chosen by judgement.
MOST_ROWS = 20
# A number is printed with at most this many decimals. Chosen by judgement.
_MOST_DECIMALS = 9
# A value and its error are printed with a power of ten if the value is under this, and the error is
# under `_SMALL_ERROR`. Chosen by judgement.
_SMALL_VALUE = 1e-4
# The bound on the error in that rule. Chosen by judgement.
_SMALL_ERROR = 1e-7
# Stands in for an error of zero, whose logarithm is infinite. Any tiny number would do.
_LEAST_ERROR = 1e-99


def aligned(columns: Columns) -> str:
    """The table as lines of text, with each column right-aligned under its heading."""
    padded = []
    for heading, values in columns.items():
        cells = [printable(str(cell)) for cell in (heading, *values)]
        width = max(map(len, cells))
        padded.append([cell.rjust(width) for cell in cells])
    return "\n".join("   ".join(row) for row in zip(*padded, strict=True))


def shortened(columns: Columns) -> Columns:
    """The table with its middle rows replaced by dots, if it has more than `MOST_ROWS`."""
    half = MOST_ROWS // 2
    return {
        heading: values if len(values) <= MOST_ROWS else [*values[:half], "...", *values[-half:]]
        for heading, values in columns.items()
    }


def with_error(value: float, error: float) -> str:
    """The text "value ± error", both rounded to the error's second significant digit."""
    if not math.isfinite(error):
        return f"{value:.6g} ± inf"
    larger = max(abs(value), error)
    if 0 < larger < _SMALL_VALUE and error < _SMALL_ERROR:
        power = math.floor(math.log10(larger))
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    leading_digit = np.floor(np.log10(max(error, _LEAST_ERROR)))
    decimals = int(np.clip(1 - leading_digit, 0, _MOST_DECIMALS))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
