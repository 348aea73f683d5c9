"""What every reader gives: a file's samples row for row, before its axis is made even."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .tables.headers import Column


class Contents(NamedTuple):
    y: np.ndarray  # (rows,), (rows, channels) if there are channel names, or else 2-D data
    B: np.ndarray | None = None
    axis: np.ndarray | None = None
    axis_column: Column | None = None
    lines: np.ndarray | None = None  # a text file's line numbers
    notes: Sequence[str] = ()
    form: str = ""  # which columns or variables, in what form
    channel_names: Sequence[str] = ()
    settings: Mapping[str, float] = {}  # "step" and "start" in s, "carrier" in Hz, "centre" in ppm
    nucleus: str = ""
    solvent: str = ""
    may_have_nulls: bool = True  # whether a zero within a sweep may stand for a missing sample
    is_uneven: bool = False  # whether the file itself says that its samples lie on no grid

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def noted(self, *notes: str) -> "Contents":
        return self._replace(notes=[*self.notes, *notes])


def numbered(count: int) -> list[str]:
    return [str(k) for k in range(count)]
