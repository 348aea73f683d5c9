"""The settings of `run_trials`: each one's values, and how the table shows them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .outputs import check_name

_NUMBER = int | float | complex


class Axis(NamedTuple):
    """A setting's values as the trial receives them, and each one's entry in the table."""

    values: list[Any]
    entries: np.ndarray


def is_plain(value: Any) -> bool:
    """Whether a value's entry in the table says all there is to it."""
    return value is None or isinstance(value, _NUMBER | str)


def _unwrapped(value: Any) -> Any:
    """A NumPy or JAX scalar as Python's, so that it can set a shape."""
    is_scalar = isinstance(value, np.generic | np.ndarray | jax.Array) and not np.ndim(value)
    return value.item() if is_scalar else value


def _label(value: Any) -> str:
    if is_plain(value) or isinstance(value, tuple | list):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)


def _entries(values: list[Any]) -> np.ndarray:
    """Numbers, with NaN for None; or else text."""
    if all(value is None or isinstance(value, _NUMBER) for value in values):
        numbers = np.array([math.nan if value is None else value for value in values])
        if numbers.dtype != object:  # An integer may be too large for NumPy.
            return numbers
    return np.array([_label(value) for value in values])


def _axis(name: str, given: Any) -> Axis:
    check_name(name, "a setting")
    if name == "trial":
        raise ValueError("'trial' is the column of the trial's number. Rename that setting.")
    if isinstance(given, set | frozenset):
        raise TypeError(f"The values of {name} need an order. Give a list, not a set.")
    if isinstance(given, Mapping):
        values = [_unwrapped(value) for value in given.values()]
        entries = _entries([_unwrapped(label) for label in given])
    else:
        given = _unwrapped(given)
        is_single = isinstance(given, str) or not isinstance(given, Iterable)
        values = [given] if is_single else [_unwrapped(value) for value in given]
        entries = _entries(values)
    if not values:
        raise ValueError(f"{name} is empty, so the grid has no cells.")
    labels = list(map(str, entries.tolist()))
    if len(set(labels)) < len(labels) or not all(label.isprintable() for label in labels):
        raise ValueError(
            f"The values of {name} must each have a one-line label of their own, but have "
            f"{labels}. Remove any repeats, or pass a dict from labels to values."
        )
    return Axis(values, entries)


def checked_axes(grid: Any) -> dict[str, Axis]:
    if not isinstance(grid, Mapping):
        raise TypeError(
            "The grid must be a dict from each setting's name to its values, such as "
            f"{{'snr_db': [0, 10]}}, not {type(grid).__name__}."
        )
    return {name: _axis(name, given) for name, given in grid.items()}
