"""Checks on arrays, and on the rank that their shapes allow.

They look only at shapes and types, so they also run under `jit`. The checks on scalar settings,
from scalars.py, can be imported from here too.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Shaped

from .scalars import Shape as Shape
from .scalars import check_choice as check_choice
from .scalars import check_count as check_count
from .scalars import check_effort as check_effort
from .scalars import check_number as check_number
from .scalars import check_shape as check_shape
from .scalars import round_up as round_up


def _representable(value: Any) -> Any:
    """A NumPy array or scalar in a form that JAX takes without loss.

    That is in this machine's byte order, and as floats if its integers would overflow JAX's, which
    have 32 bits unless double precision is on.
    """
    if not value.dtype.isnative:
        value = value.astype(value.dtype.newbyteorder("="))
    if value.dtype.kind in "iu" and value.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
        if value.min() < limits.min or value.max() > limits.max:
            return value.astype(float)
    return value


def as_array(value: Any, name: str) -> Array:
    """Convert a user's argument to a JAX array. An error calls the argument by `name`."""
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} is a masked array. Pass its data, and mask=~{name}.mask.")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iufc":
        value = _representable(value)
    try:
        return jnp.asarray(value)
    except OverflowError:
        return jnp.asarray(np.asarray(value, float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None


def check_data(
    y: ArrayLike, B: ArrayLike, mask: ArrayLike | None = None, of_channel: bool = False
) -> tuple[Shaped[Array, "*grid"], Shaped[Array, "*grid s"], Bool[Array, "*grid"] | None]:
    """Check that the samples, the basis and the mask agree, and return them in standard shapes.

    Args:
        y: samples on a 1-D or 2-D grid. A row or column vector becomes 1-D.
        B: the basis, with its s functions along the last axis. A 1-D B becomes one column.
        mask: True at the observed samples, or None.
        of_channel: whether y is one channel of the user's array, which an error then says.
    """
    y, B = as_array(y, "y"), as_array(B, "B")
    given_shape = y.shape
    if y.ndim == 2 and B.ndim <= 2 and 1 in y.shape:
        y = y.reshape(-1)
    if y.ndim not in (1, 2):
        raise ValueError(
            f"y must have shape (n,) or (n_a, n_b), not {given_shape}. For a batch, use jax.vmap."
        )
    if y.ndim == 1 and B.shape == y.shape:
        B = B[:, None]
    if B.shape[:-1] != y.shape:
        subject = "a channel of y" if of_channel else "y"
        wanted = f"({', '.join(map(str, y.shape))}, s)"
        hint = ""
        if B.shape[1:] == y.shape:
            hint = " B looks transposed: the basis functions go along its last axis."
        elif y.ndim == 2 and B.ndim == 2:
            hint = " For a batch of 1-D problems, use jax.vmap; for shared sources, channels=True."
        raise ValueError(
            f"The shapes disagree: {subject} has shape {given_shape}, so B must "
            f"have shape {wanted}, not {B.shape}.{hint}"
        )
    if y.size < 2:
        raise ValueError(f"y must hold at least 2 samples, not {y.size}.")
    if not 1 <= B.shape[-1] <= y.size:
        raise ValueError(f"B has {B.shape[-1]} columns; it needs from 1 to n = {y.size}.")
    return y, B, None if mask is None else check_mask(mask, y.shape)


def check_mask(mask: ArrayLike, shape: Shape) -> Bool[Array, "*grid"]:
    """Return a boolean mask in the samples' shape. For 1-D samples it may be a row or a column."""
    mask = as_array(mask, "mask")
    accepted = [shape]
    if len(shape) == 1:
        accepted += [(*shape, 1), (1, *shape)]
    if mask.shape not in accepted:
        raise ValueError(f"mask must have y's shape {shape}, not {mask.shape}.")
    if mask.dtype != bool:
        raise TypeError(f"mask must be boolean, True where observed, not {mask.dtype}.")
    return mask if mask.shape == shape else mask.reshape(shape)


def complex_dtype(*arrays: Array) -> np.dtype:
    """The complex type to compute in: double if any input is, and otherwise single.

    If every input holds integers or booleans, it is JAX's default complex type.
    """
    inexact = [array.dtype for array in arrays if array.dtype.kind not in "biu"]
    if not inexact:
        return jnp.result_type(complex)
    is_double = any(dtype in (np.float64, np.complex128) for dtype in inexact)
    return np.dtype(np.complex128 if is_double else np.complex64)


def block_shapes(shape: Shape) -> tuple[Shape, Shape]:
    """The numbers of block rows and of columns, n1 and n2, of the Hankel lift along each axis.

    They satisfy n1 + n2 = n + 1, and are about equal.
    """
    n1 = tuple(max(n // 2, 1) for n in shape)
    return n1, tuple(n + 1 - rows for n, rows in zip(shape, n1, strict=True))


def largest_rank(shape: Shape, s: int) -> int:
    """The most sources that the lift, a matrix of s·n1 rows and n2 columns, can identify.

    The rank cannot exceed the number of rows, and must be less than n2 to leave a noise subspace.
    """
    n1, n2 = block_shapes(shape)
    return min(s * math.prod(n1), math.prod(n2) - 1)


def check_rank(rank: Any, shape: Shape, s: int, name: str = "rank", channels: int = 1) -> int:
    """Return the rank as an `int`. It must be from 1 to `largest_rank(shape, s)`.

    Several channels allow more: any number whose unknowns are fewer than all the samples.
    """
    rank = check_count(rank, name)
    largest = largest_rank(shape, s)
    sizes = f"n = {' x '.join(map(str, shape))} and s = {s}"
    if channels > 1:
        unknowns = channels * s + len(shape) / 2  # of one source, in complex numbers
        largest = max(largest, math.ceil(channels * math.prod(shape) / unknowns) - 1)
        sizes += f" in {channels} channels"
    if rank > largest:
        raise ValueError(f"{name} {rank} is too large for {sizes}: the largest is {largest}.")
    return rank
