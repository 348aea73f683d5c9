"""The fixed defects of a stack: hot or dead pixels and lines, and a time stamp.

A defect stays in place from frame to frame, and is sharper than the optics allow. The second test
tells it from a fiducial bead, which also stays in place.
"""

import numpy as np
from jaxtyping import Bool, Float

from .noise import estimate_noise

# A defect is significant from this many standard deviations. Chosen by judgement.
SIGNIFICANT_DEVIATIONS = 5.0
# A pixel that is off by fewer standard deviations of one frame's noise does no harm, and is kept.
# Chosen by judgement.
HARMFUL_PIXEL_DEVIATIONS = 3.0
# The same for a whole row or column. Chosen by judgement.
HARMFUL_LINE_DEVIATIONS = 1.5
# The standard error of a difference of two medians, over that of one mean. Derived: 1.25·√2.
MEDIAN_DIFFERENCE_ERROR = 1.77
# The most that a real spot falls in the first pixel from its peak, over its fall in the second.
# Derived: the ratio is at most 2.1 for σ ≥ 0.6 px, which is rounded up for safety.
MAX_FALL_RATIO = 3.0
# The pixels at the start of the first row in which a camera may write a time stamp. Chosen by
# judgement.
STAMP_PIXELS = 16
# The least number of those that must be spikes for a stamp to be present. Chosen by judgement.
MIN_STAMP_SPIKES = 4
# If more than this share of the pixels seem defective, none is left out. That is fixed-pattern
# noise, which a map of the offset should correct. Chosen by judgement.
MAX_DEFECT_SHARE = 0.1


def _spike_height(image: Float[np.ndarray, "*size"], axis: int) -> Float[np.ndarray, "*size"]:
    """Return how far each pixel lies above or below both its neighbours, beyond what a spot could.

    The flanks of a real peak go on falling. So a peak is allowed `MAX_FALL_RATIO` times the mean
    fall from the nearest neighbours along `axis` to the next ones, and a dip likewise.
    """
    image = np.moveaxis(image, axis, -1)
    length = image.shape[-1]
    padded = np.pad(image, [(0, 0)] * (image.ndim - 1) + [(2, 2)], "reflect")
    far_left, left, _, right, far_right = (padded[..., k : k + length] for k in range(5))

    allowed_peak = MAX_FALL_RATIO / 2 * np.maximum(left + right - far_left - far_right, 0)
    allowed_dip = MAX_FALL_RATIO / 2 * np.maximum(far_left + far_right - left - right, 0)
    peak = image - np.maximum(left, right) - allowed_peak
    dip = np.minimum(left, right) - image - allowed_dip
    return np.moveaxis(np.maximum(peak, dip), -1, axis)


def fixed_defects(
    frames: Float[np.ndarray, "k rows columns"], usable: Bool[np.ndarray, "k rows columns"]
) -> Bool[np.ndarray, "rows columns"]:
    """Return the pixels to leave out of every frame, from the median of k frames of a stack."""
    median_frame = np.median(frames, 0)
    # The noise is that of a frame of median brightness. The first may be dark, or a flash.
    brightness = [frame[pixels].mean() for frame, pixels in zip(frames, usable, strict=True)]
    typical = np.argsort(brightness)[len(frames) // 2]
    noise = estimate_noise(frames[typical], usable[typical], None)
    variance = noise.dark_variance + noise.slope * (median_frame - noise.zero) / noise.unit
    noise_std = noise.unit * np.sqrt(np.maximum(variance, noise.min_variance))
    typical_std = np.median(noise_std)

    # Single pixels.
    significant = SIGNIFICANT_DEVIATIONS * MEDIAN_DIFFERENCE_ERROR / len(frames) ** 0.5
    threshold = max(significant, HARMFUL_PIXEL_DEVIATIONS)
    spikes = np.maximum(_spike_height(median_frame, 0), _spike_height(median_frame, 1))
    is_defect = spikes > threshold * noise_std

    # Whole rows, and whole columns.
    for along in (1, 0):
        profile = np.median(median_frame, along)
        is_bad_line = _spike_height(profile, 0) > HARMFUL_LINE_DEVIATIONS * typical_std
        is_defect |= np.expand_dims(is_bad_line, along)

    # A time stamp. Its digits change, so its spikes are measured in each frame, before the median.
    stamp_spikes = np.median(_spike_height(frames[:, :3, :STAMP_PIXELS], 1)[:, 0], 0)
    if np.count_nonzero(stamp_spikes > SIGNIFICANT_DEVIATIONS * typical_std) >= MIN_STAMP_SPIKES:
        is_defect[0, :STAMP_PIXELS] = True

    is_mostly_usable = usable.mean(0) > 0.5
    is_defect &= is_mostly_usable
    return is_defect if is_defect.mean() <= MAX_DEFECT_SHARE else np.zeros_like(is_defect)
