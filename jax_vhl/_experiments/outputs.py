"""What a trial may return, and the columns that it becomes."""

import collections
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._core.results import Result, result_name

Columns = dict[str, np.ndarray]

# Numbers are widened to what Python reads back from a file, so a resumed table has the same dtype.
_WIDEST = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}


def _is_result(value: Any) -> bool:
    return isinstance(value, type(Result.converged))


def check_name(name: Any, role: str) -> None:
    if not (isinstance(name, str) and name and name.isprintable()):
        raise ValueError(f"The name of {role} must be a line of text, not {name!r}.")


def checked_outputs(outputs: Any) -> dict[str, Any]:
    """One trial's outputs, traced or not, in a dict whose order JAX keeps."""
    if not isinstance(outputs, Mapping):
        raise TypeError(
            f"A trial must return a dict of scalars, such as {{'error': error}}, "
            f"not {type(outputs).__name__}."
        )
    if not outputs:
        raise ValueError("The trial returned an empty dict. It needs at least one output.")
    for name, value in outputs.items():
        check_name(name, "an output")
        if isinstance(value, str):
            if not value.isprintable():
                raise ValueError(f"The output {name!r} must be one line of text, not {value!r}.")
            continue
        scalar = jax.tree.leaves(value)[0] if _is_result(value) else value
        is_number = isinstance(scalar, int | float | complex) or (
            isinstance(scalar, jax.Array | np.ndarray | np.generic)
            and (scalar.dtype == bool or jax.dtypes.issubdtype(scalar.dtype, np.number))
        )
        if not is_number:
            raise TypeError(
                f"The output {name!r} must be a number, a bool, a string or a Result, not "
                f"{type(value).__name__}. Use NaN for a missing number."
            )
        if np.shape(scalar):
            raise ValueError(
                f"The output {name!r} must be a scalar, but has shape {np.shape(scalar)}. Reduce "
                "it, or return each entry under a name of its own."
            )
    return collections.OrderedDict(outputs)


def as_columns(outputs: Mapping[str, Any]) -> Columns:
    """The concrete outputs of one trial or of a chunk, as vectors. A `Result` becomes its name."""
    columns = {}
    for name, value in outputs.items():
        column = np.atleast_1d(result_name(value) if _is_result(value) else np.asarray(value))
        if column.dtype.kind == "U":
            column = np.array(column.tolist())  # as wide as its longest entry
        else:
            # NumPy has no kind for bfloat16 and the like.
            widest = _WIDEST.get(column.dtype.kind, np.float64)
            column = column.astype(np.promote_types(column.dtype, widest))
        columns[name] = column
    return columns


def as_records(columns: Mapping[str, np.ndarray]) -> np.recarray:
    dtype = np.dtype([(name, column.dtype) for name, column in columns.items()])
    return np.rec.fromarrays(list(columns.values()), dtype=dtype)
