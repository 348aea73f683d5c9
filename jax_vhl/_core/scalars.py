"""Checks on counts, sizes and other scalar settings. This module does not import JAX.

Each check takes the name that the caller knows the setting by, and uses it in its message.
"""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .tracers import is_traced

Shape = tuple[int, ...]

# The largest `effort` that is accepted (a pure number). Derived: the smallest search takes 8 rounds
# for each unit of effort, so beyond this even it would meet the limit of a million rounds.
MOST_EFFORT = 125_000


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return the value as an `int`. It must be a concrete integer, and no smaller than `least`."""
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes, so it must be a static integer under jit.")
    if type(value) is not int and (np.ndim(value) or np.asarray(value).dtype.kind not in "iu"):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_shape(n: int | Shape, name: str = "n") -> Shape:
    """Return the shape of a 1-D or 2-D grid, given as a number of samples or as a pair."""
    sizes = tuple(n) if isinstance(n, tuple | list) else (n,)
    if len(sizes) not in (1, 2):
        raise ValueError(f"{name} must be a number of samples or a pair (n_a, n_b), not {n}.")
    return tuple(check_count(size, name) for size in sizes)


def check_number(value: Any, name: str, *, zero_allowed: bool = False) -> None:
    """Require a finite positive scalar. None passes, and so does a traced scalar."""
    if value is None:
        return
    if not isinstance(value, int | float):
        if np.ndim(value) != 0:
            raise ValueError(f"{name} must be one number, not an array of shape {np.shape(value)}.")
        if is_traced(value):
            return
        if not isinstance(np.asarray(value).item(), numbers.Real):
            raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero_allowed):
        bound = "0 or more" if zero_allowed else "positive"
        raise ValueError(f"{name} must be finite and {bound}, not {value}.")


def check_effort(effort: Any) -> None:
    """Require an `effort`, the factor that scales a search, from 0 to `MOST_EFFORT`."""
    check_number(effort, "effort", zero_allowed=True)
    if not is_traced(effort) and effort > MOST_EFFORT:
        raise ValueError(
            f"effort {effort:g} would never end; the most is {MOST_EFFORT:,}, and 10 is much."
        )


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Require one of the listed choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def round_up(value: float, steps: int) -> int:
    """Round up to the next of `steps` evenly spaced sizes between two powers of two.

    With 4 steps the sizes are ..., 16, 20, 24, 28, 32, 40, ... Arrays that are padded to such
    sizes share a few compiled programs, and grow by a fraction of at most 1/steps.
    """
    power_of_two = 2 ** math.floor(math.log2(max(value, 1)))
    step = max(1, power_of_two // steps)
    return step * math.ceil(value / step)
