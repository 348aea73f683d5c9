"""The header of a .npy file, which can be read even if the array behind it is cut off."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .failures import parsing

NPY_MARK = b"\x93NUMPY"


class NpyLayout(NamedTuple):
    """Where an array lies in its file.

    Attributes:
        shape, dtype: those that the header declares.
        offset: the bytes before the first value.
        is_row_by_row: whether the array's rows, or a stack's frames, lie end to end as numbers.
        whole_rows: how many of those the file holds in full.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    is_row_by_row: bool
    whole_rows: int

    @property
    def is_cut_between_rows(self) -> bool:
        """Whether the file is cut off, and yet some rows can be read."""
        return self.is_row_by_row and 0 < self.whole_rows < self.shape[0]


def npy_layout(path: Path) -> NpyLayout:
    """Read the header of a .npy file."""
    with parsing(path), path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    is_row_by_row = len(shape) > 1 and row_bytes > 0 and not is_fortran and dtype.kind in "iufc"
    whole_rows = min((path.stat().st_size - offset) // row_bytes, shape[0]) if is_row_by_row else 0
    return NpyLayout(shape, dtype, offset, is_row_by_row, whole_rows)
