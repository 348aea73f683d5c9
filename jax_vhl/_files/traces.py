"""The traces of a file, one at a time."""

import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .formats.npy import NPY_MARK, npy_layout
from .limits import head_of
from .loading.load import load_traces
from .measurement import Measurement

# A NumPy file of more rows than this stays on the disk. Chosen by judgement.
MANY_ROWS = 256
# The number of its first rows that are loaded, to decide how to read it. Chosen by judgement.
TELLING_ROWS = 8


class Traces(NamedTuple):
    """The traces of one file.

    Attributes:
        about: the measurement, whose axis and notes hold for all traces.
        length: the number of traces.
        read: gives a trace by its index. Samples beyond the end of a cut-off file are NaN.
        name: gives a trace's name by its index.
    """

    about: Measurement
    length: int
    read: Callable[[int], np.ndarray]
    name: Callable[[int], str]


def _rows_on_disk(path: Path, reading: dict[str, Any]) -> Traces | None:
    """The rows of a .npy file that is large or cut off, or None for any other input."""
    if reading.get("channels") != "rows" or not path.is_file():
        return None
    if not head_of(path).startswith(NPY_MARK):
        return None
    try:
        layout = npy_layout(path)
    except ValueError:  # `load_traces` says what is wrong.
        return None
    is_cut = layout.is_cut_between_rows
    if len(layout.shape) != 2 or not (is_cut or layout.whole_rows > MANY_ROWS):
        return None
    declared_rows, n = layout.shape

    def read(index: int) -> np.ndarray:
        offset = layout.offset + index * n * layout.dtype.itemsize
        samples = np.fromfile(path, layout.dtype, n, offset=offset)
        return samples if len(samples) == n else np.full(n, np.nan)

    first_rows = [read(index % layout.whole_rows) for index in range(TELLING_ROWS)]
    with tempfile.TemporaryDirectory() as folder:
        small_file = Path(folder) / "rows.npy"
        np.save(small_file, np.nan_to_num(first_rows))
        about = load_traces(small_file, **reading)

    length, notes = layout.whole_rows, about.notes
    if is_cut:
        length += 1  # One trace of NaN stands for all that are lost, so the run is not ok.
        notes += (
            f"{path} is cut off: traces {layout.whole_rows} to {declared_rows - 1} are missing.",
        )
    read_as = about.reading.replace(f"{TELLING_ROWS} channels", f"{length} channels")
    return Traces(dataclasses.replace(about, reading=read_as, notes=notes), length, read, str)


def open_traces(path: Path, **reading: Any) -> Traces:
    """Open any file that `load_traces` reads, with the same options."""
    if found := _rows_on_disk(path, reading):
        return found
    data = load_traces(path, **reading)
    if data.axis == "frequency":
        raise ValueError(f"{path} is a sweep over frequency. Its echoes come from jax-vhl recover.")
    rows = np.atleast_2d(data.y)
    return Traces(data, len(rows), rows.__getitem__, (data.channel_names or ("0",)).__getitem__)
