"""The variance of a pixel as a function of its light: from the camera's gain, or from the frame.

The frame's own noise is measured by a second difference along both axes. That high-pass filter
removes nearly all of the background and of the spots, even where they are crowded.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._core.chance import CLEARLY, gamma_quantile

Image = Float[np.ndarray, "rows columns"]
Mask = Bool[np.ndarray, "rows columns"]

# The least variance of a pixel under Poisson noise, in photons². It bounds the weight of a pixel
# whose expected light is near zero. Chosen by judgement.
MIN_POISSON_VARIANCE = 0.5
# The least standard deviation of the noise, as a share of the frame's range. Single precision
# cannot fit a frame more closely. Chosen by judgement.
MIN_RELATIVE_NOISE = 1e-4

# The taps of the high-pass filter along each axis.
SECOND_DIFFERENCE = (1, -2, 1)
# The factor by which it multiplies the variance of white noise. Derived: (1 + 4 + 1)².
HIGH_PASS_POWER = 36
# The weights of the pixels' variances in the variance of its output. Derived: the squared taps,
# scaled to sum to 1.
VARIANCE_TAPS = (1 / 6, 4 / 6, 1 / 6)
# The taps of a plain mean, which stands for the light where there is no fit yet.
MEAN_TAPS = (1 / 3, 1 / 3, 1 / 3)

# A given gain is accepted while the measured variance is within this factor of the predicted one,
# which is 12% in an error bar. Tuned; judged by benchmarks/microscopy.py (emccd).
GAIN_TOLERANCE = 1.25
# The side, in pixels, of the blocks in which the two are compared. Tuned; judged by
# benchmarks/microscopy.py (emccd).
BLOCK_SIDE = 8
# A block is used if this share of its pixels is usable and above the least variance. Darker blocks
# say too little about the gain. Chosen by judgement.
MIN_BLOCK_COVERAGE = 0.7
# The least number of such blocks that can contradict a gain. Chosen by judgement.
MIN_BLOCKS = 4
# The pixels for each unit of the shape of the gamma distribution that a block's mean square has.
# Derived: a squared normal variable has shape 1/2, and the filter correlates about 3.3 pixels.
PIXELS_PER_GAMMA_SHAPE = 6.6
# The quantiles of the blocks' variance ratios that are tested: the lower, the median and the upper.
# So 70% of the blocks must agree. Tuned; judged by benchmarks/microscopy.py (emccd, artefacts).
BLOCK_QUANTILES = (0.3, 0.5, 0.7)

# The noise model is fitted to about this many pixels, which bounds the time. Chosen by judgement.
SAMPLED_PIXELS = 2**15
# The quantile of the light that is taken as the dark level. Chosen by judgement.
DARK_QUANTILE = 0.1
# The median of a squared standard normal variable. Derived: 0.6745².
CHI_SQUARED_MEDIAN = 0.455
# A squared residual is capped at this many variances, or 5 standard deviations, so that outliers
# have little influence. Tuned; judged by benchmarks/microscopy.py (artefacts).
OUTLIER_CAP = 25
# The iterations of reweighted least squares. Chosen by judgement.
REWEIGHTINGS = 8
# The largest share of the mean variance that may be put down to the light, which keeps the dark
# variance positive. Chosen by judgement.
MAX_SHOT_NOISE_SHARE = 0.9
# The least variance of an estimated model, as a share of its dark variance. Chosen by judgement.
MIN_ESTIMATED_VARIANCE = 0.7
# Added to a denominator that may be zero.
TINY = 1e-30


class NoiseModel(NamedTuple):
    """A pixel's variance is max(dark_variance + slope·light, min_variance).

    The light and the variances are in working units: (value − zero)/unit.
    """

    zero: float
    unit: float
    dark_variance: Any  # one number, or a map with one for each pixel
    slope: float
    min_variance: float


def poisson_noise(read_variance: Any, excess_noise: float) -> NoiseModel:
    """Return the model of a frame in photons: shot noise times `excess_noise`, and read noise."""
    return NoiseModel(
        zero=0.0,
        unit=1.0,
        dark_variance=read_variance,
        slope=excess_noise,
        min_variance=excess_noise * MIN_POISSON_VARIANCE,
    )


def _filter(image: Image, taps: tuple[float, float, float]) -> Image:
    """Apply three taps along each axis. The output lacks the outermost pixels."""
    for _ in range(2):
        image = (taps[0] * image[:-2] + taps[1] * image[1:-1] + taps[2] * image[2:]).T
    return image


def _high_pass_squares(image: Image) -> Image:
    """Return the squared high-pass output, scaled so that its mean is the noise's variance."""
    return _filter(image, SECOND_DIFFERENCE) ** 2 / HIGH_PASS_POWER


def _block_sums(image: Image) -> Image:
    """Sum over square blocks. The rows and columns that fill no whole block are dropped."""
    rows, columns = np.array(image.shape) // BLOCK_SIDE
    cropped = image[: rows * BLOCK_SIDE, : columns * BLOCK_SIDE]
    return cropped.reshape(rows, BLOCK_SIDE, columns, BLOCK_SIDE).sum((1, 3))


def variance_mismatch(frame: Image, used: Mask, fit: Image, given: NoiseModel) -> float | None:
    """Return the measured variance over that which `given` predicts, if it is clearly not 1.

    The ratio is measured in each block of the high-passed residual. A sharp edge in the background
    raises it in a few blocks, so most blocks must agree. None means that `given` is accepted.
    """
    squares = _high_pass_squares(np.where(used, frame - fit, np.nan))
    variance = _filter(given.dark_variance + given.slope * fit, VARIANCE_TAPS)
    weights = np.isfinite(squares) / np.maximum(variance, given.min_variance)
    measured = _block_sums(np.nan_to_num(squares) * weights)
    predicted = _block_sums(variance * weights)
    is_informative = predicted > MIN_BLOCK_COVERAGE * BLOCK_SIDE**2
    ratios = measured[is_informative] / predicted[is_informative]
    if len(ratios) < MIN_BLOCKS:
        return None

    # Each quantile, over its value under the given model, is an estimate of the true ratio.
    gamma_shape = BLOCK_SIDE**2 / PIXELS_PER_GAMMA_SHAPE
    deviations = map(NormalDist().inv_cdf, BLOCK_QUANTILES)
    null_quantiles = [gamma_quantile(gamma_shape, z) / gamma_shape for z in deviations]
    lower, median, upper = np.quantile(ratios, BLOCK_QUANTILES) / null_quantiles
    tolerance = GAIN_TOLERANCE * np.exp(CLEARLY / (gamma_shape * len(ratios)) ** 0.5)
    is_contradicted = lower > tolerance or upper < 1 / tolerance
    # A simulated frame with no noise says nothing about a camera.
    has_noise = median > MIN_RELATIVE_NOISE
    return float(median) if has_noise and is_contradicted else None


def estimate_noise(frame: Image, usable: Mask, fit: Image | None) -> NoiseModel:
    """Estimate the noise model by regressing the squared high-passed residual on the light.

    With no `fit`, the frame itself is high-passed, and its local mean stands for the light. The
    model's working unit is the standard deviation of the darkest pixels.
    """
    values = np.where(usable, frame, np.nan)
    lowest = np.nanmin(values)
    span = (np.nanmax(values) - lowest) or 1.0
    values = (values - lowest) / span
    if fit is None:
        squares = _high_pass_squares(values)
        light = _filter(values, MEAN_TAPS)
    else:
        scaled_fit = (fit - lowest) / span
        squares = _high_pass_squares(values - scaled_fit)
        light = _filter(scaled_fit, VARIANCE_TAPS)

    is_known = np.isfinite(squares)
    if not is_known.any():  # No 3 × 3 block is wholly usable.
        return NoiseModel(lowest, span, np.nanvar(values), 0.0, MIN_RELATIVE_NOISE**2)
    stride = max(1, is_known.sum() // SAMPLED_PIXELS)
    squares = squares[is_known][::stride]
    light = light[is_known][::stride]

    dark_level = np.quantile(light, DARK_QUANTILE)
    dark_variance, slope = _regress_variance(np.maximum(light - dark_level, 0), squares)
    return NoiseModel(
        zero=lowest + dark_level * span,
        unit=span * dark_variance**0.5,
        dark_variance=1.0,
        slope=slope / dark_variance**0.5,
        min_variance=MIN_ESTIMATED_VARIANCE,
    )


def _regress_variance(
    light: Float[np.ndarray, " pixels"], squares: Float[np.ndarray, " pixels"]
) -> tuple[float, float]:
    """Fit E[squares] = dark_variance + slope·light, and return those two numbers.

    The method is iteratively reweighted least squares. A square's standard deviation is
    proportional to its mean, so its weight is 1/variance².
    """
    dark_variance = np.median(squares) / CHI_SQUARED_MEDIAN + MIN_RELATIVE_NOISE**2
    slope = 0.0
    for _ in range(REWEIGHTINGS):
        variance = dark_variance + slope * light
        weights = (dark_variance / variance) ** 2
        capped = np.minimum(squares, OUTLIER_CAP * variance)
        mean_light, mean_square = np.average([light, capped], 1, weights)
        centred = light - mean_light
        covariance, light_variance = np.average([centred * capped, centred**2], 1, weights)
        max_slope = MAX_SHOT_NOISE_SHARE * mean_square / (mean_light + TINY)
        slope = np.clip(covariance / (light_variance + TINY), 0, max_slope)
        dark_variance = mean_square - slope * mean_light + MIN_RELATIVE_NOISE**2
    return dark_variance, slope
