"""The `Result` of each spot of a frame, and that of the frame.

A frame is ok when its table can be used: the trusted spots hold most of its light, it is not too
crowded to count, and it holds no artefact. So a few doubtful or missed spots do not spoil it.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._core.results import Result, as_results, outcome_of, results_at
from ..._sources.detector import rule
from ..._sources.verdict.rules import source_cases
from .calibration import MAX_SHAPE_ERROR
from .model import PHOTONS, POSITION
from .search import Localisations
from .significance import detection_threshold

# A frame is incomplete if the peaks that are left in its residual hold over this share of its
# spots' light. Such a peak shows about a quarter of a defocused spot's light, so this is the loss
# of about one emitter in four. Tuned; judged by benchmarks/movies.py.
MAX_MISSED_SHARE = 0.07
# Those peaks and the doubtful spots together may hold this share. Chosen by judgement.
MAX_LEFT_OUT_SHARE = 0.2
# Something that does not look like a spot is an artefact if its energy is this many times the
# detection threshold. An uneven background gives fainter ones, which are merely doubtful. Tuned;
# judged by benchmarks/movies.py.
ARTEFACT_FACTOR = 3
# Artefacts may hold this share of the light. Tuned; judged by benchmarks/movies.py and
# benchmarks/microscopy.py (artefacts).
MAX_ARTEFACT_SHARE = 0.05
# An edge holds little of a large frame's light, so the artefacts on ridges are also counted. They
# may be this share of all spots. Chosen by judgement, as twice the share of real spots that are
# doubted in a crowd.
MAX_RIDGE_SHARE = 0.04
# But fewer than this many make no edge, and no line. Chosen by judgement.
MIN_RIDGE_SPOTS = 5
# A row or a column is warm if it has that many more spots on ridges than this many times the mean.
# Derived: by chance, under one row in 10,000 then does.
LINE_CONTRAST = 4
# In these shares, a spot counts with at most this many times the median spot's light, so that a
# bright fiducial bead cannot hide the loss of many molecules. Chosen by judgement.
MAX_RELATIVE_LIGHT = 3


def is_in_frame(found: Localisations) -> Bool[np.ndarray, " r"]:
    """Return whether each spot's centre lies on a pixel of the frame."""
    position = found.spots[:, POSITION]
    far_edges = np.array(found.light.shape) - 0.5
    return ((position >= -0.5) & (position <= far_edges)).all(1)


def _is_strong(found: Localisations, factor: float = 1) -> Bool[np.ndarray, " r"]:
    """Return whether each spot has `factor` times the energy that noise reaches in the frame."""
    return np.asarray(found.statistics.energy) > factor * detection_threshold(found.light.size)


def spot_results(
    found: Localisations, is_part: Bool[np.ndarray, " r"], shape_error: float
) -> Result:
    """Return each spot's result, which names the first test that it fails.

    Args:
        found: the outcome of the search.
        is_part: whether each spot may be a part of one wider spot.
        shape_error: the relative error that the PSF is allowed.
    """
    statistics, diagnostics = found.statistics, found.diagnostics
    is_strong = _is_strong(found)
    # A spot is localised if the standard error of each coordinate is under half its width.
    half_width = statistics.width[:, None] / 2
    is_localised = (statistics.variance[:, POSITION] < half_width**2).all(1)
    nearest = statistics.neighbours[:, 0]

    # The shared rules are written for JAX's arrays, but use only operators that NumPy's have too.
    is_weak: Any = ~is_strong
    cases = [
        (found.ran_out_of_rounds, Result.max_steps),
        (is_part, Result.merged_sources),
        (~diagnostics.is_prominent & is_strong, Result.ridge_or_edge),
        (~diagnostics.fits_psf(shape_error), Result.misshapen),
        *source_cases(is_weak, nearest, found.distance, statistics.is_resolved, is_localised),
        (True, Result.converged),
    ]
    holds = np.array([np.broadcast_to(condition, len(nearest)) for condition, _ in cases])
    return results_at(as_results([outcome_of(result) for _, result in cases]), holds.argmax(0))


def _light_shares(
    photons: Float[np.ndarray, " r"], missed_photons: float
) -> tuple[Float[np.ndarray, " r"], float]:
    """Return each spot's share of all the spots' light, and the share of those that were missed."""
    if not len(photons):
        return photons, float(missed_photons > 0)
    capped = np.minimum(photons, MAX_RELATIVE_LIGHT * np.median(photons))
    total = capped.sum() + missed_photons
    return capped / total, missed_photons / total


def _has_line(positions: Float[np.ndarray, "k 2"], shape: tuple[int, ...]) -> bool:
    """Return whether more of these spots share one row or one column than chance allows."""
    for coordinates, length in zip(positions.T, shape, strict=True):
        counts = np.bincount(np.round(coordinates).astype(int), minlength=length)
        if counts.max() >= MIN_RIDGE_SPOTS + int(LINE_CONTRAST * counts.mean()):
            return True
    return False


def frame_result(found: Localisations, names: np.ndarray, max_spots: int | None) -> Result:
    """Return the frame's result, given the name of each spot's. The first failure is named.

    A spot outside the frame is not reported, so its own failures do not count against the frame.
    """
    is_reported = is_in_frame(found)
    names = names[is_reported]
    shares, missed_share = _light_shares(
        found.spots[is_reported, PHOTONS], float(found.missed_photons)
    )
    if found.ran_out_of_rounds:
        return Result.max_steps
    if found.ran_out_of_slots or (max_spots is not None and len(names) > max_spots):
        return Result.too_many_sources
    if missed_share > MAX_MISSED_SHARE:
        return Result.incomplete
    is_active: Any = np.ones(len(found.spots), bool)
    if rule.is_too_crowded(found.distance, is_active):
        return Result.too_crowded

    is_clear = _is_strong(found, ARTEFACT_FACTOR)[is_reported]
    is_ridge = names == "ridge_or_edge"
    ridge_share = shares[is_ridge & is_clear].sum()
    misshapen_share = shares[(names == "misshapen") & is_clear].sum()
    if ridge_share + misshapen_share > MAX_ARTEFACT_SHARE:
        return Result.ridge_or_edge if ridge_share > misshapen_share else Result.misshapen
    has_edge = (is_ridge & is_clear).sum() >= max(MAX_RIDGE_SHARE * len(names), MIN_RIDGE_SPOTS)
    if has_edge or _has_line(found.spots[is_reported, POSITION][is_ridge], found.light.shape):
        return Result.ridge_or_edge
    # No error in the PSF explains a cosmic ray or a group of hot pixels, so one of them is enough
    # if it is half as bright as a usual spot.
    is_foreign = ~found.diagnostics.fits_psf(MAX_SHAPE_ERROR)[is_reported] & is_clear
    if is_foreign.any() and shares[is_foreign].sum() > np.median(shares) / 2:
        return Result.misshapen

    is_doubtful = names != "converged"
    if missed_share + shares[is_doubtful].sum() > MAX_LEFT_OUT_SHARE:
        commonest = max(np.unique(names[is_doubtful]), key=lambda name: shares[names == name].sum())
        return getattr(Result, commonest)
    return Result.converged
