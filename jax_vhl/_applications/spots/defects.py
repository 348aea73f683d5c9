"""What stays fixed through a stack and is too sharp for light: hot pixels, lines, a time stamp."""

import numpy as np
from jaxtyping import Bool, Float

from .camera import estimated_noise

# A defect stands so many deviations of the stack's noise out. It matters from so many of one
# frame's, as a pixel and as a line.
CLEAR, HARMFUL_PIXEL, HARMFUL_LINE = 5.0, 3.0, 1.5
# From its peak, a spot of σ ≥ 0.6 px falls at most 2.1 times as far in one pixel as in the next.
SHARPEST = 3.0
# A time stamp takes at most so many pixels of the first row.
STAMP = 16
# More defects than this share of the frame are a pattern, which a map of the offset should mend.
MOST_SHARE = 0.1


def _spike(image: np.ndarray, axis: int) -> np.ndarray:
    """By how much each pixel stands above or below both neighbours, beyond what a spot could."""
    image = np.moveaxis(image, axis, -1)
    padded = np.pad(image, [(0, 0)] * (image.ndim - 1) + [(2, 2)], "reflect")
    far, near, _, beside, beyond = (padded[..., k : k + image.shape[-1]] for k in range(5))
    above = (
        image
        - np.maximum(near, beside)
        - SHARPEST / 2 * np.maximum(near + beside - far - beyond, 0)
    )
    below = (
        np.minimum(near, beside)
        - image
        - SHARPEST / 2 * np.maximum(far + beyond - near - beside, 0)
    )
    return np.moveaxis(np.maximum(above, below), -1, axis)


def fixed_defects(
    frames: Float[np.ndarray, "k rows columns"], usable: Bool[np.ndarray, "k rows columns"]
) -> Bool[np.ndarray, "rows columns"]:
    usual, seen = np.median(frames, 0), usable.mean(0) > 0.5
    zero, unit, dark, slope, least = estimated_noise(frames[0], usable[0], None)
    noise = unit * np.sqrt(np.maximum(dark + slope * (usual - zero) / unit, least))
    # A median has 1.25 times a mean's error, and a difference √2 times its terms'.
    bar = max(CLEAR * 1.77 / len(frames) ** 0.5, HARMFUL_PIXEL)
    is_defect = np.maximum(_spike(usual, 0), _spike(usual, 1)) > bar * noise
    for axis in (0, 1):
        line = _spike(np.median(usual, 1 - axis), 0) > HARMFUL_LINE * np.median(noise)
        is_defect |= np.expand_dims(line, 1 - axis)
    # A stamp's digits change, so it is sought in each frame.
    digits = np.median(_spike(frames[:, :5, :STAMP], 1)[:, 0], 0) > CLEAR * np.median(noise)
    if digits.sum() >= STAMP / 4:
        is_defect[0, :STAMP] = True
    return is_defect & seen & ((is_defect & seen).mean() <= MOST_SHARE)
