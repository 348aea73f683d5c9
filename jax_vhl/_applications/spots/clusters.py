"""The test of each cluster of overlapping spots against one wider spot.

The search holds every spot's σ near the common one. So it fits a spot that is out of focus as
several narrow ones, each of which looks real. A true pair is elongated, which no round spot can
imitate. A cluster that one round spot fits as well is therefore no evidence of several emitters.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.chance import gamma_quantile
from .model import PHOTONS, POSITION, SHAPE
from .noise import Image, NoiseModel
from .search import Localisations

# Two spots belong to one cluster if they lie within this many widths. Each distance is tried. The
# short one keeps a real neighbour out of a cluster, and the long one joins the parts of a dim spot,
# which lie far apart. Chosen by judgement.
LINK_DISTANCES = (1.0, 1.4, 2.0)
# A cluster is tested if one spot in its place would have up to this many times the σ of its parts.
# Chosen by judgement: a wider one is a crowd, or a glow.
MAX_WIDENING = 3.5
# To save time, a cluster is not tested if its elongation is over this. Derived: two equal spots
# have it when they lie 2.3 σ apart, where a dip begins to show between them.
MAX_ELONGATION = 0.4
# The pixels within this many σ of the widest such spot are compared. Chosen by judgement.
WINDOW_SIGMAS = 2.5
# The Gauss–Newton steps that fit the wider spot. It starts from the cluster's moments, which are
# already close. Chosen by judgement.
FIT_STEPS = 2
# The parts must beat the wider spot by the χ² that their extra unknowns would gain from noise, at
# this many standard deviations. Derived: noise then passes in one cluster of 20.
PARTS_DEVIATIONS = 1.645
# The unknowns of a part, whose σ the prior holds, and those of the wider spot. Derived.
PART_UNKNOWNS = 3
WIDER_UNKNOWNS = 4
# Added to the diagonal of the information, so that a window with no usable pixel can be solved.
TINY_INFORMATION = 1e-9


def _cluster_labels(found: Localisations, link_distance: float) -> Int[np.ndarray, " r"]:
    """Number the clusters from 0, and return each spot's. A lone spot is a cluster of one."""
    positions = found.spots[:, POSITION]
    spot, rank = np.nonzero(found.statistics.neighbours >= 0)
    neighbour = found.statistics.neighbours[spot, rank]
    distance = np.linalg.norm(positions[spot] - positions[neighbour], axis=1)
    is_linked = distance < link_distance * found.statistics.width[spot]
    spot, neighbour = spot[is_linked], neighbour[is_linked]

    labels = np.arange(len(positions))
    while (labels[spot] != labels[neighbour]).any():
        np.minimum.at(labels, spot, labels[neighbour])
        np.minimum.at(labels, neighbour, labels[spot])
        labels = labels[labels]
    return np.unique(labels, return_inverse=True)[1]


def _merged(
    spots: Float[np.ndarray, "r 4"], labels: Int[np.ndarray, " r"]
) -> Float[np.ndarray, "clusters 4"]:
    """Return for each cluster the one spot with the same photons, centroid and second moment."""
    photons = np.bincount(labels, spots[:, PHOTONS])
    shares = spots[:, PHOTONS] / photons[labels]
    centroids = np.transpose([np.bincount(labels, shares * x) for x in spots[:, POSITION].T])
    squared_offsets = ((spots[:, POSITION] - centroids[labels]) ** 2).sum(1)
    second_moments = spots[:, SHAPE.start] ** 2 + squared_offsets / 2
    return np.c_[photons, centroids, np.sqrt(np.bincount(labels, shares * second_moments))]


def _elongation(
    spots: Float[np.ndarray, "r 4"],
    labels: Int[np.ndarray, " r"],
    merged: Float[np.ndarray, "clusters 4"],
) -> Float[np.ndarray, " clusters"]:
    """Return (a − b)/(a + b), for the second moments a and b along each cluster's own axes."""
    shares = spots[:, PHOTONS] / merged[labels, PHOTONS]
    down, along = (spots[:, POSITION] - merged[labels, POSITION]).T
    upright = np.bincount(labels, shares * (down**2 - along**2))
    diagonal = np.bincount(labels, shares * 2 * down * along)
    return np.hypot(upright, diagonal) / (2 * merged[:, SHAPE.start] ** 2)


def _light_and_jacobian(
    spots: Float[np.ndarray, "k 4"], pixels: Int[np.ndarray, "k 2 side"]
) -> tuple[Float[np.ndarray, "k area"], Float[np.ndarray, "k 4 area"]]:
    """Return each round Gaussian on its own rows and columns, and its derivatives.

    The pixel's own extent is allowed for by adding its variance, 1/12, to σ².
    """
    photons, sigma = spots[:, PHOTONS, None, None], spots[:, SHAPE, None]
    variance = sigma**2 + 1 / 12
    offsets = pixels - spots[:, POSITION, None]
    profiles = np.exp(-(offsets**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    shape = profiles[:, 0, :, None] * profiles[:, 1, None, :]
    light = photons * shape
    down, along = offsets[:, 0, :, None] / variance, offsets[:, 1, None, :] / variance
    by_sigma = light * sigma * (down**2 + along**2 - 2 / variance)
    jacobian = np.stack([shape, light * down, light * along, by_sigma], 1)
    return light.reshape(len(spots), -1), jacobian.reshape(len(spots), WIDER_UNKNOWNS, -1)


def _fit_wider_spots(
    start: Float[np.ndarray, "k 4"],
    pixels: Int[np.ndarray, "k 2 side"],
    values: Float[np.ndarray, "k area"],
    weights: Float[np.ndarray, "k area"],
) -> Float[np.ndarray, " k"]:
    """Fit one spot to each window by weighted least squares. Return its χ²."""
    spots = start
    for _ in range(FIT_STEPS):
        light, jacobian = _light_and_jacobian(spots, pixels)
        weighted = jacobian * weights[:, None]
        information = weighted @ jacobian.mT + TINY_INFORMATION * np.eye(WIDER_UNKNOWNS)
        spots = spots + np.linalg.solve(information, weighted @ (values - light)[..., None])[..., 0]
    light, _ = _light_and_jacobian(spots, pixels)
    return (weights * (values - light) ** 2).sum(1)


def parts_of_wider_spots(
    frame: Image, found: Localisations, noise: NoiseModel, shape_error: float
) -> Bool[np.ndarray, " r"]:
    """Return the round Gaussians whose cluster fits no better than one wider spot.

    This is a likelihood-ratio test, with the background and all other spots held fixed. Several
    parts can also follow rings and shoulders that one Gaussian cannot, so they must gain more than
    a relative error of `shape_error` in the PSF would give them.
    """
    is_part = np.zeros(len(found.spots), bool)
    for link_distance in LINK_DISTANCES:
        if (found.distance < link_distance).any():
            labels = _cluster_labels(found, link_distance)
            is_part |= _test_clusters(frame, found, noise, shape_error, labels)
    return is_part


def _test_clusters(
    frame: Image,
    found: Localisations,
    noise: NoiseModel,
    shape_error: float,
    labels: Int[np.ndarray, " r"],
) -> Bool[np.ndarray, " r"]:
    """Do the test of `parts_of_wider_spots` on the clusters that `labels` gives."""
    spots = found.spots.copy()
    spots[:, PHOTONS] /= noise.unit
    n_parts = np.bincount(labels)
    merged = _merged(spots, labels)
    widest = MAX_WIDENING * np.median(spots[:, SHAPE])
    is_round = _elongation(spots, labels, merged) < MAX_ELONGATION
    tested = np.flatnonzero((n_parts > 1) & (merged[:, SHAPE.start] < widest) & is_round)
    if not len(tested):
        return np.zeros(len(spots), bool)

    # Cut a window about each cluster. Its pixels beyond the frame get no weight.
    radius = int(np.ceil(WINDOW_SIGMAS * merged[tested, SHAPE].max()))
    centres = np.round(merged[tested, POSITION]).astype(int)
    pixels = centres[..., None] + np.arange(-radius, radius + 1)
    clipped = np.clip(pixels, 0, np.array(frame.shape)[:, None] - 1)
    is_inside = pixels == clipped
    index = clipped[:, 0, :, None], clipped[:, 1, None, :]
    is_used = found.used[index] & is_inside[:, 0, :, None] & is_inside[:, 1, None, :]
    expected = (found.background[index] + found.light[index] - noise.zero) / noise.unit
    variance = np.broadcast_to(noise.dark_variance, frame.shape)[index] + noise.slope * expected
    weights = (is_used / np.maximum(variance, noise.min_variance)).reshape(len(tested), -1)
    residual = ((frame[index] - noise.zero) / noise.unit - expected).reshape(len(tested), -1)

    # Put the parts' light back into the residual, and fit one spot to that.
    parts = np.flatnonzero(np.isin(labels, tested))
    windows = np.searchsorted(tested, labels[parts])
    light = np.zeros_like(residual)
    np.add.at(light, windows, _light_and_jacobian(spots[parts], pixels[windows])[0])
    wider_cost = _fit_wider_spots(merged[tested], pixels, residual + light, weights)

    gain_of_parts = wider_cost - (weights * residual**2).sum(1)
    extra_unknowns = PART_UNKNOWNS * n_parts[tested] - WIDER_UNKNOWNS
    from_noise = 2 * gamma_quantile(extra_unknowns / 2, PARTS_DEVIATIONS)
    from_shape = shape_error**2 * (weights * light**2).sum(1)
    is_split = gain_of_parts < from_noise + from_shape
    return np.isin(labels, tested[is_split])
