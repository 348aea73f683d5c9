"""Passing values between the processes of a distributed run. With one process nothing is sent."""

import io
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .outputs import Columns, as_records


def gather_shards(tree: Any) -> Any:
    """Sharded arrays as whole NumPy arrays, on every process."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


def gather_bytes(mine: bytes) -> list[bytes]:
    """Each process's bytes, in the order of the processes."""
    if jax.process_count() == 1:
        return [mine]
    lengths = multihost_utils.process_allgather(np.array(len(mine)))
    padded = np.frombuffer(mine.ljust(int(lengths.max()) + 1), np.uint8)
    rows = multihost_utils.process_allgather(padded)
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def gather_columns(mine: Columns) -> list[Columns]:
    """Each process's columns, which may hold text, in the order of the processes."""
    if jax.process_count() == 1:
        return [mine]
    buffer = io.BytesIO()
    np.save(buffer, as_records(mine), allow_pickle=False)
    tables = [
        np.load(io.BytesIO(each), allow_pickle=False) for each in gather_bytes(buffer.getvalue())
    ]
    return [{name: table[name] for name in table.dtype.names} for table in tables]
