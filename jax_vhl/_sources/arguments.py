"""Check what users pass, and turn it into a model and its inputs. Every refusal names its cause."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.chance import DEFAULT_RANGE_DB
from .._core.checks import (
    Shape,
    as_array,
    check_data,
    check_effort,
    check_mask,
    check_number,
    check_rank,
    complex_dtype,
)
from .._core.compilation import is_traced, is_tracing
from .models.base import Model
from .models.family import Family, Members
from .models.positions import Positions, checked_positions, rebased
from .models.shared import SharedSubspace
from .models.subspace import Subspace
from .samples import Inputs


def cast(array: Array, dtype: np.dtype) -> Array:
    """`astype`, skipped if the dtype is right already, so that nothing is dispatched."""
    return array if array.dtype == dtype else array.astype(dtype)


def _one_channel_shape(y: Array, channels: bool) -> Shape:
    """The shape of y without its axis of channels, if it has one."""
    return y.shape[1:] if channels else y.shape


def model_of(
    y: ArrayLike, B: Any, damped: bool, channels: bool, positions: Any = None, mask: Any = None
) -> tuple[Array, Model]:
    """Return y in its canonical shape and precision, and the model that B stands for.

    The arguments are those of `recover`. The mask only excuses positions that are not finite.
    """
    y = as_array(y, "y")
    if positions is not None:
        return _at_positions(y, B, damped, channels, positions, mask)
    if len(_one_channel_shape(y, channels)) == 3 and 1 not in y.shape:
        sizes = "y.shape[1:]" if channels else "y.shape"
        rows = "len(y), -1" if channels else "-1"
        option = "channels=True, " if channels else ""
        raise ValueError(
            f"y has shape {y.shape}. For a grid of three dimensions, give each sample's place: "
            f"recover(y.reshape({rows}), B.reshape(np.prod({sizes}), -1), "
            f"{option}positions=np.indices({sizes}).reshape(3, -1).T). "
            "For a batch, use jax.vmap."
        )
    if channels and y.ndim not in (2, 3):
        raise ValueError(
            f"With channels, y must have shape (c, n) or (c, n_a, n_b), not {y.shape}."
        )
    if isinstance(B, Family):
        return _of_family(y, B, damped, channels)
    if channels:
        one_channel = np.broadcast_to(np.float32(0), y.shape[1:])
        checked, B, _ = check_data(one_channel, B, of_channel=True)
        y = y.reshape(len(y), *checked.shape)
    else:
        y, B, _ = check_data(y, B)
    dtype = complex_dtype(y, B)
    return cast(y, dtype), Subspace(cast(B, dtype), bool(damped))


def _of_family(y: Array, family: Family, damped: bool, channels: bool) -> tuple[Array, Model]:
    """`model_of` for a family. Without channels, y may have extra axes of length 1."""
    if damped:
        raise ValueError("damped is for a basis. Make the decay a parameter of the family.")
    grid = _one_channel_shape(y, channels)
    squeezed = tuple(n for n in grid if n > 1)
    if grid != family.shape and (channels or squeezed != family.shape):
        subject = "a channel of y" if channels else "y"
        raise ValueError(
            f"The shapes disagree: the family's members have shape {family.shape}, but "
            f"{subject} has shape {grid}."
        )
    if not channels:
        y = y.reshape(family.shape)
    dtype = complex_dtype(y, family.low) if family.is_double else np.dtype(np.complex64)
    return cast(y, dtype), Members.of(family, dtype)


def _at_positions(
    y: Array, B: Any, damped: bool, channels: bool, positions: Any, mask: Any
) -> tuple[Array, Model]:
    """`model_of` for samples at given positions."""
    if isinstance(B, Family):
        raise ValueError("positions takes a basis: a Family's members are given on an even grid.")
    if sum(n > 1 for n in _one_channel_shape(y, channels)) > 1:
        raise ValueError(
            f"With positions, y must have shape {'(c, n)' if channels else '(n,)'}, not {y.shape}. "
            "Flatten it, or for a batch use jax.vmap."
        )
    y, grid = model_of(y, B, damped, channels)
    assert isinstance(grid, Subspace)
    if mask is not None and np.size(mask) != y.shape[-1]:
        mask = None  # `inputs_of` checks a mask of any other size.
    given, bins = checked_positions(positions, y.shape[-1], mask)
    if damped and len(bins) > 1:
        raise ValueError("damped takes positions along one axis, along which the sources decay.")
    given, reference = rebased(positions, given, np.finfo(y.dtype).dtype)
    return y, Positions(grid, given, reference, bins, is_flat=np.ndim(positions) == 1)


def sharing(model: Model, shared: Any) -> Model:
    """The model whose sources also share a function: in the span of an array, or smooth if True."""
    if shared is None or shared is False:
        return model
    if isinstance(model, Positions):
        raise ValueError(
            "shared needs an even grid, whose transforms guess the function. With positions, give "
            "its subspace as B."
        )
    if not isinstance(model, Subspace):
        raise ValueError(
            "shared is for a basis B, such as bases.constant(n), and not for a Family."
        )
    Q = None if shared is True else _functions(shared, "shared", model.shape, model.B.dtype)
    return SharedSubspace(model.B, model.damped, Q)


class _Noise(NamedTuple):
    """The fields of `Inputs` that describe the noise."""

    noise: ArrayLike
    noise_known: ArrayLike
    channel_noise: Any


def _noise(noise_std: Any, y: Array, grid: Shape, mask: Array | None) -> _Noise:
    """Interpret `noise_std`: None, one number, a level for each sample, or one for each channel."""
    real = np.finfo(y.dtype).dtype
    has_channels = y.ndim > len(grid)
    equal_channels = np.ones(len(y), real) if has_channels else None
    if noise_std is None:
        return _Noise(real.type(1), np.False_, equal_channels)
    if np.ndim(noise_std) == 0:
        check_number(noise_std, "noise_std", zero_allowed=True)
        level = noise_std if is_traced(noise_std) else real.type(noise_std)
        return _Noise(level, np.True_, equal_channels)

    levels = as_array(noise_std, "noise_std")
    if jnp.iscomplexobj(levels):
        raise TypeError("noise_std must be real.")
    by_channel = has_channels and levels.shape in ((len(y),), (len(y), *[1] * len(grid)))
    by_sample = [n for n in levels.shape if n != 1] == [n for n in grid if n != 1]
    if by_channel and levels.shape == grid:
        raise ValueError(
            f"noise_std of shape {grid} could be a level for each channel or for each sample. "
            f"Give it shape {(len(y), 1)} for the first, or {(1, *grid)} for the second."
        )
    if not (by_channel or by_sample):
        options = f"{grid} for each sample"
        if has_channels:
            options += f", or {(len(y),)} for each channel"
        raise ValueError(
            f"noise_std must be one number or have shape {options}, not {levels.shape}."
        )
    levels = cast(levels.reshape(-1 if by_channel else grid), real)

    # Under a trace, `prepare` makes this check and reports it as a result.
    if not is_traced(levels) and not is_traced(mask):
        used = np.asarray(levels)
        if mask is not None and not by_channel:
            used = used[np.asarray(mask)]
        if not (np.isfinite(used) & (used > 0)).all() and used.any():
            raise ValueError(
                "noise_std must be finite and positive at every observed sample, or all zero. "
                "Leave samples out with mask."
            )
    if by_channel:
        return _Noise(real.type(1), np.True_, levels)
    return _Noise(levels, np.True_, equal_channels)


def _functions(given: Any, name: str, grid: Shape, dtype: np.dtype) -> Array | None:
    """Check an optional argument that holds functions on the grid, one in each column."""
    if given is None:
        return None
    Q = as_array(given, name)
    Q = Q[..., None] if Q.shape == grid else Q
    if Q.shape[:-1] != grid or not 1 <= Q.shape[-1] < math.prod(grid):
        raise ValueError(
            f"{name} must have shape ({', '.join(map(str, grid))}, q), a column a function and "
            f"fewer columns than samples, not {Q.shape}."
        )
    return cast(Q, dtype)


def range_of(dynamic_range: Any, real: np.dtype) -> ArrayLike:
    """The dynamic range in dB, checked and with its default."""
    check_number(dynamic_range, "dynamic_range, in dB,")
    if is_traced(dynamic_range):
        return dynamic_range
    return real.type(DEFAULT_RANGE_DB if dynamic_range is None else dynamic_range)


def inputs_of(
    y: Array,
    grid: Shape,
    mask: Any,
    noise_std: Any,
    background: Any = None,
    dynamic_range: Any = None,
) -> Inputs:
    """Check the arguments of `recover` that describe the measurement, and gather them.

    y comes from `model_of`, and `grid` is its model's shape. With channels, a sample that is
    missing in one is left out of all.
    """
    if mask is not None and y.ndim > len(grid) and np.shape(mask) == y.shape:
        mask = check_mask(mask, y.shape).all(0)
    mask = None if mask is None else check_mask(mask, grid)
    noise = _noise(noise_std, y, grid, mask)
    range_db = range_of(dynamic_range, np.finfo(y.dtype).dtype)
    background = _functions(background, "background", grid, y.dtype)
    return Inputs(y, mask, background=background, range_db=range_db, **noise._asdict())


def check_ranks(model: Model, y: Array, rank: Any, max_rank: Any) -> tuple[int | None, int | None]:
    """Check `rank` and `max_rank`: at most one may be given, and a traced call needs one."""
    if rank is not None and max_rank is not None:
        raise ValueError("Give rank, or max_rank to have the sources counted, but not both.")
    if rank is None and max_rank is None and is_tracing():
        raise TypeError(
            "Under jit, vmap or grad the number of sources cannot set the shapes. Give rank, or "
            "max_rank to have them counted into that many slots."
        )
    channels = y.size // math.prod(model.shape)
    if rank is not None:
        rank = check_rank(rank, model.shape, model.s, "rank", channels)
    if max_rank is not None:
        max_rank = check_rank(max_rank, model.shape, model.s, "max_rank", channels)
    return rank, max_rank


def effort_of(effort: Any, y: Array) -> ArrayLike:
    """The effort, checked. A plain number gets y's precision, so that all values share a
    program.
    """
    check_effort(effort)
    return effort if is_traced(effort) else np.finfo(y.dtype).dtype.type(effort)
