"""The traces of a file, one at a time."""

import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .limits import head_of
from .loading.load import load_traces
from .measurement import Measurement

# A NumPy file of more rows than this stays on the disk. Chosen by judgement.
MANY_ROWS = 256
# The number of its first rows that are loaded, to decide how to read it. Chosen by judgement.
TELLING_ROWS = 8


class Traces(NamedTuple):
    about: Measurement  # its axis and notes hold for all
    length: int
    read: Callable[[int], np.ndarray]
    name: Callable[[int], str]


def _rows_on_disk(path: Path, reading: dict[str, Any]) -> Traces | None:
    if reading.get("channels") != "rows" or not path.is_file() or head_of(path)[:6] != b"\x93NUMPY":
        return None
    try:
        rows = np.load(path, mmap_mode="r")
    except (ValueError, EOFError, OSError):  # `load_traces` says what is wrong.
        return None
    if (
        rows.ndim != 2
        or len(rows) <= MANY_ROWS
        or rows.dtype.kind not in "iufc"
        or np.isfortran(rows)
    ):
        return None
    (length, n), kind, offset = rows.shape, rows.dtype, rows.offset
    with tempfile.TemporaryDirectory() as folder:
        np.save(first := Path(folder) / "rows.npy", np.nan_to_num(rows[:TELLING_ROWS]))
        about = load_traces(first, **reading)
    about = dataclasses.replace(
        about, reading=about.reading.replace(f"{TELLING_ROWS} channels", f"{length} channels")
    )
    return Traces(
        about,
        length,
        lambda k: np.fromfile(path, kind, n, offset=offset + k * n * kind.itemsize),
        str,
    )


def open_traces(path: Path, **reading: Any) -> Traces:
    if found := _rows_on_disk(path, reading):
        return found
    data = load_traces(path, **reading)
    if data.axis == "frequency":
        raise ValueError(f"{path} is a sweep over frequency. Its echoes come from jax-vhl recover.")
    rows = np.atleast_2d(data.y)
    return Traces(data, len(rows), rows.__getitem__, (data.channel_names or ("0",)).__getitem__)
