"""What a frame says of its camera: which pixels are usable, and how noisy each is."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.chance import CLEARLY

# Under Poisson noise a pixel counts as having at least this variance, in photons.
LEAST_VARIANCE = 0.5
# Noise is taken to be at least this share of the frame's range, as single precision needs.
FINEST = 1e-4
# The noise law is fitted to about this many pixels, each capped at so many variances.
SAMPLED_PIXELS, CAP = 2**15, 25
# A pixel whose gain is this factor from the median is broken.
ODD_GAIN = 4.0
# A gain holds while the variance is within this factor of its own, which is 12% in an error bar.
GAIN_TOLERANCE = 1.25
# It is compared in blocks of so many pixels a side.
BLOCK = 8
# The clipping level is sought among this share of the pixels, the brightest.
BRIGHTEST = 0.002


class Noise(NamedTuple):
    """In units of `unit` above `zero`, a pixel's variance is dark + slope·light, and ≥ least."""

    zero: float
    unit: float
    dark: Any
    slope: float
    least: float


def checked_map(value: Any, name: str, shape: tuple[int, ...], least: float | None) -> np.ndarray:
    """One number, or one for each pixel. In a map, NaN marks a pixel to leave out, as does
    a gain that is far from the usual one.
    """
    values = np.asarray(value)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or a map of them, not {value!r}.")
    if values.shape not in ((), shape):
        raise ValueError(
            f"{name} must be one number or have the frame's shape {shape}, not {values.shape}."
        )
    if least and values.ndim:
        usual = np.nanmedian(values)
        is_odd = (values <= usual / ODD_GAIN) | (values >= usual * ODD_GAIN)
        values = np.where(is_odd & (is_odd.mean() < 0.1), np.nan, values)
    known = values[~np.isnan(values)] if values.ndim else values
    if not np.isfinite(known).all() or least is not None and (known < least).any():
        bound = "" if least is None else " and positive" if least else " and 0 or more"
        raise ValueError(f"{name} must be finite{bound}; its least value is {known.min()}.")
    return values.astype(float)


def _clipping_level(frame: np.ndarray, seen: np.ndarray) -> float:
    """Where values pile up side by side, whatever a few hot pixels read; else infinity."""
    values = frame.ravel() if seen.all() else frame[seen]
    most = min(max(int(BRIGHTEST * values.size), 64), values.size)
    levels, counts = np.unique(np.partition(values, -most)[-most:], return_counts=True)
    high = levels[-1]
    for level in sorted({high, levels[counts.argmax()]}) if counts.max() > 2 else ():
        top = seen & (frame == level)
        count, lower = np.count_nonzero(top), values[values < level]
        beneath = np.count_nonzero(lower == lower.max()) if level < high and lower.size else 0
        is_flat = (top[1:] & top[:-1]).any() or (top[:, 1:] & top[:, :-1]).any()
        if is_flat and 3 * beneath + 2 < count < values.size / 2:
            return level
    is_limit = frame.dtype.kind in "iu" and high == np.iinfo(frame.dtype).max
    is_limit |= float(high) + 1 in (2.0**bits for bits in range(8, 17))
    return high if is_limit and (values == high).mean() < 0.5 else np.inf


def usable_pixels(frame: np.ndarray, seen: np.ndarray, saturation: float | None) -> np.ndarray:
    """Less those that are saturated, and a constant border such as registration leaves."""
    low = frame.min() if seen.all() else frame[seen].min()
    seen = seen & (frame < (_clipping_level(frame, seen) if saturation is None else saturation))
    for fill in {0, low} & set(frame[[0, 0, -1, -1], [0, -1, 0, -1]].tolist()):
        seen = seen & ~_border(frame == fill)
    return seen


def _border(is_fill: np.ndarray) -> np.ndarray:
    """The runs of the fill value that reach in from an edge, if chance cannot have made them."""
    runs = np.zeros_like(is_fill)
    for axis in (0, 1):
        runs |= np.logical_and.accumulate(is_fill, axis)
        runs |= np.flip(np.logical_and.accumulate(np.flip(is_fill, axis), axis), axis)
    edge = np.r_[runs[0], runs[-1], runs[:, 0], runs[:, -1]]
    elsewhere = is_fill[~runs].mean() if runs.mean() < 0.9 else 1.0
    # A dark frame has zeros everywhere; a border has them along a whole side, and hardly else.
    return runs & (edge.sum() >= min(runs.shape) / 2 and elsewhere < edge.mean() / 4)


def poisson_noise(read_variance: Any, excess: float) -> Noise:
    return Noise(0.0, 1.0, read_variance, excess, excess * LEAST_VARIANCE)


def _smoothed(image: np.ndarray, taps: tuple[float, float, float]) -> np.ndarray:
    for _ in range(2):
        image = (taps[0] * image[:-2] + taps[1] * image[1:-1] + taps[2] * image[2:]).T
    return image


def contradiction(
    frame: np.ndarray, used: np.ndarray, fit: np.ndarray, given: Noise
) -> float | None:
    """The variance of the residual's finest detail over that of a given law, if clearly not 1.

    A sharp edge has fine detail too, so most blocks of the frame must agree.
    """
    from scipy.special import gammaincinv

    squares = _smoothed(np.where(used, frame - fit, np.nan), (1, -2, 1)) ** 2 / 36
    expected = _smoothed(given.dark + given.slope * fit, (1 / 6, 4 / 6, 1 / 6))
    weights = np.isfinite(squares) / np.maximum(expected, given.least)
    rows, columns = np.array(squares.shape) // BLOCK
    found, wanted = (
        (x * weights)[: rows * BLOCK, : columns * BLOCK]
        .reshape(rows, BLOCK, columns, BLOCK)
        .sum((1, 3))
        for x in (np.nan_to_num(squares), expected)
    )
    # With under half a photon a pixel, a block says too little.
    if len(ratios := (found / np.maximum(wanted, 1))[wanted > 0.7 * BLOCK**2]) < 4:
        return None
    # A square is half an exponential variable, and the filter makes about 3.3 of them alike.
    order, shares = BLOCK**2 / 6.6, np.array([0.3, 0.5, 0.7])
    low, ratio, high = np.quantile(ratios, shares) / (gammaincinv(order, shares) / order)
    slack = GAIN_TOLERANCE * np.exp(CLEARLY / (order * len(ratios)) ** 0.5)
    # A simulation with no noise says nothing of a camera.
    return float(ratio) if ratio > FINEST and (low > slack or high < 1 / slack) else None


def estimated_noise(frame: np.ndarray, usable: np.ndarray, fit: np.ndarray | None) -> Noise:
    """From the finest detail of the frame less its fit, where even a crowd of spots has none."""
    values = np.where(usable, frame, np.nan)
    zero, span = np.nanmin(values), np.nanmax(values) - np.nanmin(values) or 1.0
    values = (values - zero) / span
    light = values if fit is None else (fit - zero) / span
    squares = _smoothed(values if fit is None else values - light, (1, -2, 1)) ** 2 / 36
    # Weighted as the detail weights the pixels' variances.
    light = _smoothed(light, (1 / 6, 4 / 6, 1 / 6) if fit is not None else (1 / 3,) * 3)
    is_known = np.isfinite(squares)
    stride = max(1, is_known.sum() // SAMPLED_PIXELS)
    squares, light = squares[is_known][::stride], light[is_known][::stride]
    if not len(squares):
        return Noise(zero, span, np.nanvar(values), 0.0, FINEST**2)
    darkest = np.quantile(light, 0.1)
    light, dark, slope = np.maximum(light - darkest, 0), np.median(squares) / 0.455 + FINEST**2, 0.0
    for _ in range(8):
        variance = dark + slope * light
        weights = (dark / variance) ** 2
        capped = np.minimum(squares, CAP * variance)
        mean_light, mean = np.average([light, capped], 1, weights)
        moments = np.average([(light - mean_light) * capped, (light - mean_light) ** 2], 1, weights)
        slope = np.clip(moments[0] / (moments[1] + 1e-30), 0, 0.9 * mean / (mean_light + 1e-30))
        dark = mean - slope * mean_light + FINEST**2
    return Noise(zero + darkest * span, span * dark**0.5, 1.0, slope / dark**0.5, 0.7)
