"""What a frame's fitted spots say about the PSF: its width, its error, and whether it is wrong.

Overlapping spots bias all of these, so each estimate rests on the most isolated spots.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._core.chance import CLEARLY
from .model import PHOTONS, POSITION, SHAPE
from .search import Localisations

# A spot is isolated if its nearest neighbour is this many widths away. Tuned; judged by
# benchmarks/microscopy.py (crowded).
ISOLATED_DISTANCE = 1.6
# A frame has enough spots to calibrate a stack if it has this many. Chosen by judgement.
MIN_CALIBRATION_SPOTS = 12

# The standard deviation of the prior on σ, as a share of its mean, until a frame shows the real
# spread. Tuned; judged by benchmarks/microscopy.py (crowded).
DEFAULT_RELATIVE_SPREAD = 0.25
# The least such share that is learnt. Tuned; judged by benchmarks/microscopy.py (crowded).
MIN_RELATIVE_SPREAD = 0.015
# A spot's σ is used if its standard error is under this share of the typical σ. Tuned; judged by
# benchmarks/microscopy.py (crowded).
MAX_WIDTH_ERROR = 0.15
# The least share of the information on a spot's σ that is credited to its pixels. It prevents a
# division by zero. Chosen by judgement.
MIN_DATA_SHARE = 1e-3
# Where few spots are isolated, those above this quantile of the distance to a neighbour are used.
# Tuned; judged by benchmarks/microscopy.py (crowded, microtubules).
ISOLATION_QUANTILE = 0.7
# In that quantile this distance, in widths, stands for infinity. Any value well above
# `ISOLATED_DISTANCE` serves.
FAR_DISTANCE = 9
# The quantiles of a normal distribution one standard deviation below and above its mean. Derived.
ONE_SIGMA_QUANTILES = (0.16, 0.84)
# The prior's standard deviation over the measured spread, in a sparse frame. It is loose, so that
# beads which really differ stay free. Tuned; judged by benchmarks/microscopy.py (crowded).
SPARSE_SPREAD_FACTOR = 1.5
# The same in a crowded frame. It is tight, so that one wide spot cannot pass for two. Tuned; judged
# by benchmarks/microscopy.py (crowded, microtubules).
CROWDED_SPREAD_FACTOR = 0.5
# In a sparse frame, the window is sized for this quantile of the spots' σ. Chosen by judgement.
WIDEST_QUANTILE = 0.9
# The width is learnt again only if it has changed by over this share. Derived: a change of σ by a
# share ε is a shape error of about ε, so this keeps well within `MIN_SHAPE_ERROR`.
MIN_WIDTH_CHANGE = 0.025
# It is also learnt again if split spots hold over this share of the light. Chosen by judgement.
MAX_SPLIT_SHARE = 0.1

# Real optics have rings and shoulders that a few parameters cannot follow. The shape error that is
# allowed is this multiple of the one that isolated spots show. Tuned; judged by
# benchmarks/microscopy.py (artefacts, depth).
SHAPE_ERROR_FACTOR = 3.0
# The least shape error allowed. Tuned; judged by benchmarks/microscopy.py (crowded, artefacts).
MIN_SHAPE_ERROR = 0.04
# The largest, which also holds until a frame has been fitted. Tuned; judged by
# benchmarks/microscopy.py (artefacts).
MAX_SHAPE_ERROR = 0.35
# The shape error allowed in a crowded frame, where it cannot be measured. Tuned; judged by
# benchmarks/microscopy.py (crowded, microtubules).
CROWDED_SHAPE_ERROR = 0.08
# Added to an energy that may be zero, before dividing by it.
TINY_ENERGY = 1e-30

# A PSF that was measured, or is the user's own, is wrong beyond this shape error. One from noisy
# beads has about half of it. Tuned; judged by benchmarks/microscopy.py (depth).
CALIBRATED_SHAPE_ERROR = 0.06
# The standard error of a median over that of a mean, for normal data. Derived: √(π/2).
MEDIAN_ERROR_FACTOR = 1.25
# A pixel is covered by spots if it has over this share of the frame's peak light. Chosen by
# judgement.
COVERED_LEVEL = 0.1
# Clustering is tested only if under this share of the frame is covered. Chosen by judgement.
MAX_COVERAGE = 0.25
# It also needs this share of the spots to have a neighbour within a width. Chosen by judgement.
MIN_CLUSTERED_SHARE = 0.6
# It also needs this many spots. Chosen by judgement.
MIN_CLUSTERED_SPOTS = 6

# The noise is estimated without the pixels within this many of a misshapen spot. Tuned; judged by
# benchmarks/microscopy.py (artefacts).
EXCLUSION_RADIUS = 2
# But they are kept, unless over this share of the pixels would remain. Chosen by judgement.
MIN_REMAINING_SHARE = 0.8


class WidthEstimate(NamedTuple):
    """The distribution of σ among a frame's spots, in pixels."""

    mean: Float[np.ndarray, " q"]
    std: Float[np.ndarray, " q"]  # as a prior should have it
    mean_error: Float[np.ndarray, " q"]  # the standard error of `mean`
    widest: float  # the σ that the window must hold
    has_enough_spots: bool


def default_prior_std(mean: Float[np.ndarray, " q"]) -> Float[np.ndarray, " q"]:
    """Return the standard deviation of the prior on σ, where no frame has shown it.

    With two widths it is four times as loose, since astigmatic spots differ with their depth.
    """
    return DEFAULT_RELATIVE_SPREAD * mean * len(mean) ** 2


def _is_sparse(distance: Float[np.ndarray, " r"]) -> bool:
    """Return whether most of these spots are isolated."""
    return bool((distance >= ISOLATED_DISTANCE).mean() > 0.5)


def _is_misshapen(found: Localisations) -> Bool[np.ndarray, " r"]:
    """Return the spots that even the largest shape error cannot explain."""
    return ~np.asarray(found.diagnostics.fits_psf(MAX_SHAPE_ERROR))


def _is_plausible(found: Localisations) -> Bool[np.ndarray, " r"]:
    """Return the spots that may be real, whatever the shape error proves to be."""
    return found.diagnostics.is_prominent & ~_is_misshapen(found)


def estimate_widths(
    found: Localisations, prior_mean: Float[np.ndarray, " q"], prior_std: Float[np.ndarray, " q"]
) -> WidthEstimate | None:
    """Estimate the distribution of σ, as empirical Bayes does. Return None if no spot shows it.

    The spots were fitted under the given normal prior, which shrank each σ towards its mean. That
    is undone first: the pixels' share of the information is 1 − posterior variance/prior variance.
    """
    data_share = np.maximum(1 - found.variance[:, SHAPE] / prior_std**2, MIN_DATA_SHARE)
    sigma = prior_mean + (found.spots[:, SHAPE] - prior_mean) / data_share
    variance = found.variance[:, SHAPE] / data_share

    is_precise = (variance < (MAX_WIDTH_ERROR * prior_mean) ** 2).all(1)
    is_eligible = is_precise & _is_plausible(found)
    if not is_eligible.any():
        return None
    distances = found.distance[is_eligible]
    is_sparse = _is_sparse(distances)
    distance_quantile = np.quantile(np.minimum(distances, FAR_DISTANCE), ISOLATION_QUANTILE)
    is_used = is_eligible & (found.distance >= min(ISOLATED_DISTANCE, distance_quantile))
    sigma = sigma[is_used]
    variance = variance[is_used]

    mean = np.median(sigma, 0)
    has_enough_spots = len(sigma) >= MIN_CALIBRATION_SPOTS
    if has_enough_spots and len(mean) == 1:
        std = _learnt_prior_std(sigma, variance, mean, is_sparse)
    else:
        std = default_prior_std(mean)
    widest = np.quantile(sigma.max(1), WIDEST_QUANTILE) if is_sparse else mean.max()
    lower, upper = np.quantile(sigma, ONE_SIGMA_QUANTILES, axis=0)
    scatter = np.maximum((upper - lower) / 2, np.sqrt(np.median(variance, 0)))
    mean_error = MEDIAN_ERROR_FACTOR * scatter / len(sigma) ** 0.5
    return WidthEstimate(mean, std, mean_error, widest, has_enough_spots)


def has_width_changed(
    found: Localisations,
    is_part: Bool[np.ndarray, " r"],
    prior_mean: Float[np.ndarray, " q"],
    prior_std: Float[np.ndarray, " q"],
) -> bool:
    """Return whether a frame's spots contradict the prior on σ under which they were fitted.

    Spots that have become much wider are split into parts, which `is_part` marks.
    A smaller change, or one to narrower spots, shows in the σ of the isolated spots.
    """
    photons = found.spots[:, PHOTONS]
    if photons[is_part].sum() > MAX_SPLIT_SHARE * photons.sum():
        return True
    widths = estimate_widths(found, prior_mean, prior_std)
    if widths is None:
        return False
    harmless = np.maximum(MIN_WIDTH_CHANGE * prior_mean, prior_std / SPARSE_SPREAD_FACTOR)
    change = np.abs(widths.mean - prior_mean)
    return bool((change > np.maximum(harmless, CLEARLY * widths.mean_error)).any())


def _learnt_prior_std(
    sigma: Float[np.ndarray, "r 1"],
    variance: Float[np.ndarray, "r 1"],
    mean: Float[np.ndarray, " 1"],
    is_sparse: bool,
) -> Float[np.ndarray, " 1"]:
    """Return the prior's standard deviation, from the scatter of σ that noise does not explain."""
    lower, upper = (np.quantile(sigma, share) for share in ONE_SIGMA_QUANTILES)
    if is_sparse:
        scatter = np.maximum(mean - lower, upper - mean)
        factor = SPARSE_SPREAD_FACTOR
    else:
        # Spots that overlap only ever seem wider, so in a crowd the narrow side alone counts.
        scatter = np.maximum(mean - lower, 0)
        factor = CROWDED_SPREAD_FACTOR
    spread = np.sqrt(np.maximum(scatter**2 - np.median(variance), 0))
    return np.maximum(spread * factor, MIN_RELATIVE_SPREAD * mean)


def estimate_shape_error(found: Localisations, default: float) -> float:
    """Return the shape error to allow, or `default` if no spot is plausible.

    A relative error ε in the PSF adds about ε²·energy to a spot's deviance. So ε is measured from
    the excess deviance of the brighter half of the isolated spots.
    """
    is_plausible = _is_plausible(found)
    if not is_plausible.any():
        return default
    if not _is_sparse(found.distance[is_plausible]):
        return CROWDED_SHAPE_ERROR

    diagnostics = found.diagnostics
    is_used = is_plausible & (found.distance >= ISOLATED_DISTANCE)
    excess = (diagnostics.deviance - diagnostics.expected_deviance)[is_used]
    energy = diagnostics.energy[is_used]
    squared_error = np.median((excess / (energy + TINY_ENERGY))[energy >= np.median(energy)])
    allowed = SHAPE_ERROR_FACTOR * max(squared_error, 0) ** 0.5
    return float(np.clip(allowed, MIN_SHAPE_ERROR, MAX_SHAPE_ERROR))


def is_psf_wrong(found: Localisations) -> bool:
    """Return whether the frame shows that a calibrated PSF is not its own.

    A PSF that is far off makes the search fit each real spot as a cluster of several. If most spots
    are in clusters on a mostly dark frame, that is what is tested. Otherwise the test is whether
    the isolated spots leave more deviance than `CALIBRATED_SHAPE_ERROR` explains.
    """
    n_spots = len(found.spots)
    n_clustered = np.count_nonzero(found.distance < 1)
    coverage = np.mean(found.light > COVERED_LEVEL * found.light.max())
    if (
        n_spots >= MIN_CLUSTERED_SPOTS
        and coverage < MAX_COVERAGE
        and n_clustered > MIN_CLUSTERED_SHARE * n_spots
    ):
        # A spot at a random place has a close neighbour with a probability of about `coverage`.
        # Such spots come in pairs, which doubles the binomial variance.
        chance_std = np.sqrt(2 * n_spots * coverage * (1 - coverage))
        return bool(n_clustered > coverage * n_spots + CLEARLY * chance_std)

    diagnostics = found.diagnostics
    is_used = diagnostics.is_prominent & (found.distance >= ISOLATED_DISTANCE)
    if not is_used.any():
        return False
    allowance = CALIBRATED_SHAPE_ERROR**2 * diagnostics.energy
    excess = diagnostics.deviance - diagnostics.expected_deviance - allowance
    z_scores = excess[is_used] / np.sqrt(2 * diagnostics.degrees_of_freedom[is_used])
    return bool(np.median(z_scores) * len(z_scores) ** 0.5 > MEDIAN_ERROR_FACTOR * CLEARLY)


def pixels_for_noise(found: Localisations) -> Bool[np.ndarray, "rows columns"]:
    """Return the pixels whose residual shows the noise: those used, less any near a defect."""
    pixels = found.used.copy()
    for centre in np.round(found.spots[_is_misshapen(found), POSITION]).astype(int):
        square = (slice(max(k - EXCLUSION_RADIUS, 0), k + EXCLUSION_RADIUS + 1) for k in centre)
        pixels[tuple(square)] = False
    return pixels if pixels.sum() > MIN_REMAINING_SHARE * found.used.sum() else found.used
