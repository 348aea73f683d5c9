"""The camera's calibration maps, and the pixels of a frame that hold no valid measurement."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Real

# A pixel is broken if its gain is this factor above or below the median. Chosen by judgement.
BROKEN_GAIN_FACTOR = 4.0
# If this share of the pixels seem broken, the map is taken as it is. Chosen by judgement.
MAX_BROKEN_SHARE = 0.1

# The saturation level is sought among this share of the pixels, the brightest. Chosen by judgement.
BRIGHTEST_SHARE = 0.002
# The least number of pixels among which it is sought. Chosen by judgement.
MIN_BRIGHTEST_PIXELS = 64
# The least number of pixels that must share a value for it to be a plateau. Chosen by judgement.
MIN_PLATEAU_PIXELS = 3
# A plateau below the maximum must hold this many times the pixels of the next lower value, as
# clipping piles values up. Chosen by judgement.
PILE_UP_FACTOR = 3
# The numbers of levels of converters with 8 to 16 bits. Derived: 2^bits.
CONVERTER_LEVELS = tuple(2.0**bits for bits in range(8, 17))

# If runs of one value cover this share of the frame, they are no border. Chosen by judgement.
MAX_BORDER_SHARE = 0.9
# A border's value is this many times as common on the edge as inside. Chosen by judgement.
BORDER_CONTRAST = 4


def checked_map(
    value: Any, name: str, shape: tuple[int, ...], minimum: float | None
) -> Float[np.ndarray, "..."]:
    """Check a calibration, which is one number or a map of the pixels, and return it as floats.

    In a map, NaN marks a pixel to leave out. A positive `minimum` means that the map is a gain, and
    its pixels that lie far from the median are then set to NaN too.

    Args:
        value: what the user gave.
        name: the argument's name, for error messages.
        shape: the frame's shape.
        minimum: the least value allowed: None for no bound, 0, or a tiny positive number.
    """
    values = np.asarray(value)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or a map of them, not {value!r}.")
    if values.shape not in ((), shape):
        raise ValueError(
            f"{name} must be one number or have the frame's shape {shape}, not {values.shape}."
        )
    is_map = values.ndim > 0
    must_be_positive = minimum is not None and minimum > 0
    if is_map and must_be_positive:
        values = _mask_broken_gains(values)

    known = values[~np.isnan(values)] if is_map else values
    is_too_low = minimum is not None and (known < minimum).any()
    if is_too_low or not np.isfinite(known).all():
        if minimum is None:
            bound = ""
        elif must_be_positive:
            bound = " and positive"
        else:
            bound = " and 0 or more"
        raise ValueError(f"{name} must be finite{bound}; its least value is {known.min()}.")
    return values.astype(float)


def _mask_broken_gains(gain: Real[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """Set to NaN the gains that are far from the median, provided that they are few."""
    median = np.nanmedian(gain)
    is_outlier = (gain <= median / BROKEN_GAIN_FACTOR) | (gain >= median * BROKEN_GAIN_FACTOR)
    are_few = is_outlier.mean() < MAX_BROKEN_SHARE
    return np.where(is_outlier & are_few, np.nan, gain)


def usable_pixels(
    frame: Real[np.ndarray, "rows columns"],
    valid: Bool[np.ndarray, "rows columns"],
    saturation: float | None,
) -> Bool[np.ndarray, "rows columns"]:
    """Return the `valid` pixels that are neither saturated nor part of a constant border.

    Image registration leaves such a border, filled with zero or with the frame's least value.
    If `saturation`, in counts, is None, it is estimated from the frame.
    """
    if saturation is None:
        saturation = _saturation_level(frame, valid)
    usable = valid & (frame < saturation)

    lowest = frame.min() if valid.all() else frame[valid].min()
    corner_values = set(frame[[0, 0, -1, -1], [0, -1, 0, -1]].tolist())
    for fill_value in {0, lowest} & corner_values:
        usable = usable & ~_border(frame == fill_value)
    return usable


def _saturation_level(
    frame: Real[np.ndarray, "rows columns"], valid: Bool[np.ndarray, "rows columns"]
) -> float:
    """Estimate the counts at which the camera clips. Return infinity if it does not seem to.

    Clipping shows as a plateau: adjacent bright pixels with exactly the same value. Hot pixels may
    read higher still, so the commonest bright value is tried as well as the maximum. With no
    plateau, a maximum at a converter's full scale also counts as clipped. A value that half the
    frame has is the background, and never counts.
    """
    values = frame.ravel() if valid.all() else frame[valid]
    n_brightest = min(max(int(BRIGHTEST_SHARE * values.size), MIN_BRIGHTEST_PIXELS), values.size)
    brightest = np.partition(values, -n_brightest)[-n_brightest:]
    levels, counts = np.unique(brightest, return_counts=True)
    highest = levels[-1]

    if counts.max() >= MIN_PLATEAU_PIXELS:
        commonest = levels[counts.argmax()]
        for level in sorted({highest, commonest}):
            at_level = valid & (frame == level)
            n_at_level = np.count_nonzero(at_level)
            lower = values[values < level]
            n_just_below = 0
            if level < highest and lower.size:
                n_just_below = int(np.count_nonzero(lower == lower.max()))
            piles_up = n_at_level >= PILE_UP_FACTOR * n_just_below + MIN_PLATEAU_PIXELS
            if piles_up and n_at_level < values.size / 2 and _has_adjacent_pair(at_level):
                return level

    is_type_maximum = frame.dtype.kind in "iu" and highest == np.iinfo(frame.dtype).max
    is_full_scale = is_type_maximum or float(highest) + 1 in CONVERTER_LEVELS
    if is_full_scale and (values == highest).mean() < 0.5:
        return highest
    return np.inf


def _has_adjacent_pair(mask: Bool[np.ndarray, "rows columns"]) -> bool:
    """Return whether two True pixels share a side."""
    return bool((mask[1:] & mask[:-1]).any() or (mask[:, 1:] & mask[:, :-1]).any())


def _border(is_fill: Bool[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """Return the unbroken runs of the fill value that reach in from an edge, if they are a border.

    A dark frame has such runs too, since it has zeros everywhere. A border covers at least half a
    side of the frame, and its value is rare elsewhere.
    """
    runs = np.zeros_like(is_fill)
    for axis in (0, 1):
        runs |= np.logical_and.accumulate(is_fill, axis)
        runs |= np.flip(np.logical_and.accumulate(np.flip(is_fill, axis), axis), axis)
    on_edge = np.r_[runs[0], runs[-1], runs[:, 0], runs[:, -1]]
    share_elsewhere = is_fill[~runs].mean() if runs.mean() < MAX_BORDER_SHARE else 1.0

    is_long = on_edge.sum() >= min(runs.shape) / 2
    is_rare_elsewhere = share_elsewhere < on_edge.mean() / BORDER_CONTRAST
    return runs if is_long and is_rare_elsewhere else np.zeros_like(runs)
