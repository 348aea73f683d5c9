"""Checks of the arguments of `find_echoes`, which also bring each into one form."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.scalars import check_count
from ..._core.tracers import is_traced
from ..._files.loading.basis import is_named, named_basis

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Inexact

# The points at which a named basis is tabulated, before it is interpolated across the pulse's band.
# Chosen by judgement.
BASIS_POINTS = 64


def check_signal(
    values: ArrayLike, name: str, least_samples: int, *, gaps_allowed: bool
) -> Inexact[np.ndarray, " n"]:
    """One series of samples in double precision, which is real unless it has an imaginary part.

    Args:
        values: the caller's samples. Masked ones become NaN.
        name: the argument's name, for messages.
        least_samples: the fewest samples that it may have.
        gaps_allowed: whether it may hold NaN.
    """
    if is_traced(values):
        raise TypeError("find_echoes takes its shapes from the data, so it cannot be traced.")
    # Adding 0.0 turns integers into floats, which can hold NaN.
    signal = np.ma.filled(np.ma.asarray(values) + 0.0, np.nan).squeeze()
    if signal.dtype.kind not in "fc" or signal.ndim != 1 or len(signal) < least_samples:
        raise ValueError(
            f"{name} must be one series of at least {least_samples} numbers, "
            f"not shape {signal.shape}. Call find_echoes once for each trace."
        )
    is_refused = np.isinf(signal) if gaps_allowed else ~np.isfinite(signal)
    if is_refused.any():
        raise ValueError(
            f"Sample {is_refused.argmax()} of the {name} is not finite. In a trace, NaN is a gap."
        )
    if np.nan_to_num(signal).imag.any():
        return signal.astype(complex)
    return signal.real.astype(float)


def check_interval(pair: Any, name: str) -> tuple[float, float]:
    """The ends of a gate or a band, with infinity for an end that is None, or for both."""
    if pair is None:
        return -math.inf, math.inf
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (low, high), with None for an open end.")
    low, high = pair
    low = -math.inf if low is None else float(low)
    high = math.inf if high is None else float(high)
    if not low < high:
        raise ValueError(f"{name} must run from low to high, not from {low} to {high}.")
    return low, high


def check_basis(basis: Any) -> Any:
    """None, or a table with a function in each column. A number means Legendre polynomials."""
    if basis is None:
        return None
    if isinstance(basis, str):
        # "voigt" names a family of line shapes, and not a table of functions.
        if not is_named(basis) or basis.startswith("voigt"):
            raise ValueError(
                f"basis must be a number, an array, or a name such as 'legendre:3', not {basis!r}."
            )
        return named_basis(basis, (BASIS_POINTS,))
    if np.ndim(basis):
        return basis
    return named_basis(f"legendre:{check_count(basis, 'basis')}", (BASIS_POINTS,))
