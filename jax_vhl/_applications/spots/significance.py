"""The detection thresholds, and each fitted spot's variances and test statistic.

Inverting the Fisher information of a whole frame would cost too much. So each spot is assessed
together with its few nearest neighbours, and the other spots and the background are held fixed.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.chance import DEFAULT_RANGE_DB
from ..._core.linalg import einsum
from ..._sources.detector import rule
from .fit import small_inverse
from .model import (
    PHOTONS,
    POSITION,
    Linearisation,
    SpotFit,
    SpotProblem,
    jacobian,
    nearest_pixel,
    window,
)
from .slots import map_slots

# The probability that noise gives a false spot somewhere in a frame. That costs less than the dim
# spots which a stricter rate would lose. Tuned; judged by benchmarks/microscopy.py (crowded).
FALSE_ALARM_RATE = 0.02
# The independent tests that each pixel amounts to, given a free position and width and the skew of
# Poisson noise. Tuned; judged by benchmarks/microscopy.py (emccd), which counts false spots.
TRIALS_PER_PIXEL = 3
# The χ² from which a second spot is tried on top of a clear one. It is below the frame's threshold,
# since there are few such places to try. Tuned; judged by benchmarks/microscopy.py (crowded).
SPLIT_THRESHOLD = 8.0
# The χ² that such a spot needs in order to stay, unless it is in a crowd. It is higher, since the
# Wald statistic overrates a spot between two others. Tuned; judged by benchmarks/microscopy.py
# (crowded).
SPARSE_SPLIT_THRESHOLD = 16.0
# A spot is clear if its energy is this many times the frame's threshold. Tuned; judged by
# benchmarks/microscopy.py (crowded).
CLEAR_SPOT_FACTOR = 2
# The neighbours with which each spot is assessed. A spot that has them all is in a crowd. Tuned;
# judged by benchmarks/microscopy.py (crowded, stacks).
NEIGHBOURS = 3
# Two spots are resolved if they lie this many standard errors apart along a row or a column.
# Chosen by judgement, as about a 95% interval.
RESOLVED_DEVIATIONS = 2
# Each slot's significance is lowered by this much times its index, so that two spots that are
# exactly alike are not both removed. Chosen by judgement, as one rounding in single precision.
TIE_BREAK = 1e-7

# Stands for a slot's index where there is no spot.
NO_SPOT = -1


class SpotStatistics(NamedTuple):
    """What the Fisher information says of each spot."""

    variance: Float[Array, "slots m"]  # of each unknown, from the inverse of the information
    energy: Float[Array, " slots"]  # Σ light²/variance, the squared signal-to-noise ratio
    significance: Float[Array, " slots"]  # the test statistic over its threshold; 1 or more passes
    neighbours: Int[Array, "slots k"]  # their slots, the nearest first, or `NO_SPOT`
    distance: Float[Array, " slots"]  # to the nearest neighbour, in widths; infinite if none
    width: Float[Array, " slots"]  # in pixels
    is_resolved: Bool[Array, " slots"]  # from the nearest neighbour, if there is one


def detection_threshold(n_pixels: int) -> float:
    """Return the χ² that noise exceeds somewhere in a frame with probability `FALSE_ALARM_RATE`.

    It is the square of a one-sided normal quantile, with Bonferroni's correction for the trials.
    """
    return NormalDist().inv_cdf(FALSE_ALARM_RATE / (TRIALS_PER_PIXEL * n_pixels)) ** 2


def _nearest_neighbours(problem: SpotProblem, fit: SpotFit) -> Int[Array, "slots k"]:
    """Return the slots of the spots nearest to each one, among those within its window.

    Each spot writes its slot into an image at its own pixel, and then reads its window of that
    image. The cost is thus linear in the number of spots.
    """
    side = problem.psf.side
    slots = jnp.arange(len(fit.spots), dtype=jnp.int32)
    out_of_bounds = problem.values.shape[0]
    pixels = jnp.where((slots < fit.n_spots)[:, None], nearest_pixel(fit.spots), out_of_bounds)
    slot_image = jnp.full(problem.values.shape, NO_SPOT, jnp.int32)
    slot_image = slot_image.at[tuple(pixels.T)].max(slots, mode="drop")

    # Each pixel of a window gets a distinct rank, by its distance from the middle.
    offsets = np.arange(side) - side // 2
    squared_distances = np.add.outer(offsets**2, offsets**2).ravel()
    pixel_ranks = np.argsort(np.argsort(squared_distances)).astype(np.int32)
    unranked = side**2

    def neighbours_of(slot: Array, spot: Array) -> Int[Array, " k"]:
        others = window(problem, slot_image, spot).reshape(-1)
        ranks = jnp.where((others >= 0) & (others != slot), pixel_ranks, unranked)
        neighbours = []
        for _ in range(NEIGHBOURS):
            is_nearest = (ranks == ranks.min()) & (ranks < unranked)
            neighbours.append(jnp.where(is_nearest, others, NO_SPOT).max())
            ranks = jnp.where(is_nearest, unranked, ranks)
        return jnp.stack(neighbours)

    return map_slots(fit.n_spots, neighbours_of, slots, fit.spots)


def _pair_covariance(
    problem: SpotProblem, fit: SpotFit, linearisation: Linearisation, group: Int[Array, " 1+k"]
) -> Float[Array, "2m 2m"]:
    """Return the covariance of a spot and its nearest neighbour, when its whole group is fitted.

    `group` holds the spot's slot, and then those of its neighbours. The information between two
    members is summed over the first spot's window. Each member's own block is that of its own
    window.
    """
    side = problem.psf.side
    m = fit.spots.shape[1]
    spot = fit.spots[group[0]]
    is_present = group >= 0

    def jacobian_on_first_window(member: Array) -> Float[Array, "m side side"]:
        J = jacobian(problem, fit.spots[member], linearisation.tables[member])
        shifts = nearest_pixel(spot) - nearest_pixel(fit.spots[member])
        vertical, horizontal = (
            (np.arange(side)[:, None] + shift == np.arange(side)).astype(J.dtype)
            for shift in shifts
        )
        return einsum("ia,mab,jb->mij", vertical, J, horizontal)

    J = jax.vmap(jacobian_on_first_window)(group) * is_present[:, None, None, None]
    J = J.reshape(-1, side**2)
    weights = window(problem, linearisation.weights, spot).reshape(-1)
    information = einsum("ia,ja->ij", J * weights, J).reshape(len(group), m, -1, m)

    # An absent neighbour gets an identity block, which leaves the others' covariance as it is.
    identity = np.eye(m, dtype=np.float32)
    own_blocks = jnp.where(is_present[:, None, None], linearisation.information[group], identity)
    is_own_block = np.eye(len(group), dtype=bool)[:, None, :, None]
    information = jnp.where(is_own_block, own_blocks[:, :, None], information)
    return small_inverse(information.reshape(len(J), -1))[: 2 * m, : 2 * m]


def _width(problem: SpotProblem, table: Array) -> Float[Array, ""]:
    """Return Σ|PSF|/√(2·Σ PSF²), a width in pixels for any PSF. For a Gaussian it is √(2π)·σ."""
    image = jnp.abs(problem.psf.image(table))
    return image.sum() / jnp.sqrt(2 * (image**2).sum())


@functools.partial(jax.jit, static_argnums=3)  # It is then traced only once, as `linearise` is.
def spot_statistics(
    problem: SpotProblem, fit: SpotFit, linearisation: Linearisation, threshold: float
) -> SpotStatistics:
    """Compute each spot's variances, and test whether the frame needs it.

    The test is Wald's, for zero photons: photons²/variance. That variance lets the neighbours be
    fitted again, and holds the spot's own position and shape. To be significant, a spot must exceed
    the noise's `threshold`, and what an error in a brighter neighbour's PSF could explain. It must
    also lie within the dynamic range of the brightest spot.
    """
    spots = fit.spots
    n_slots, m = spots.shape
    slots = jnp.arange(n_slots, dtype=jnp.int32)
    all_neighbours = _nearest_neighbours(problem, fit)
    energies = spots[:, PHOTONS] ** 2 * linearisation.information[:, PHOTONS, PHOTONS]
    min_energy = rule.range_floor(energies, jnp.inf, DEFAULT_RANGE_DB)

    # Only the spots with neighbours need a joint covariance, so they are packed to the front.
    needs_group = (slots < fit.n_spots) & (all_neighbours[:, 0] >= 0)
    groups = jnp.concatenate([slots[:, None], all_neighbours], 1)
    pair_covariances = map_slots(
        needs_group.sum(dtype=jnp.int32),
        functools.partial(_pair_covariance, problem, fit, linearisation),
        groups[jnp.nonzero(needs_group, size=n_slots)[0]],
    )
    packed_row = jnp.cumsum(needs_group, dtype=jnp.int32) - 1

    def statistics_of(slot: Array, spot: Array, neighbours: Int[Array, " k"]) -> SpotStatistics:
        is_present = neighbours >= 0
        has_neighbour = is_present[0]
        energy = energies[slot]
        neighbour_energies = energies[neighbours]

        # One inversion serves both cases. A spot with neighbours has its covariance, and needs its
        # information. A lone spot has its information, and needs its covariance.
        pair_covariance = pair_covariances[packed_row[slot]]
        covariance = pair_covariance[:m, :m]
        inverse = small_inverse(
            jnp.where(has_neighbour, covariance, linearisation.information[slot])
        )
        variance = jnp.diagonal(jnp.where(has_neighbour, covariance, inverse))
        wald = jnp.where(has_neighbour, spot[PHOTONS] ** 2 * inverse[PHOTONS, PHOTONS], energy)

        width = _width(problem, linearisation.tables[slot])
        separations = spots[neighbours, POSITION] - spot[POSITION]
        distances = jnp.where(is_present, jnp.sqrt((separations**2).sum(1)) / width, jnp.inf)

        # The statistic that an error in the PSF of a brighter neighbour could produce here.
        brighter = jnp.where(is_present & (neighbour_energies > energy), neighbour_energies, 0)
        error_energy = problem.shape_error**2 * brighter[None]
        allowance = rule.misfit_allowance(distances[None], 1.0, error_energy, error_energy)[0]

        is_clear = neighbour_energies > CLEAR_SPOT_FACTOR * threshold
        overlaps_clear_spot = ((distances < 1) & is_clear).any()
        split_threshold = jnp.where(is_present.all(), SPLIT_THRESHOLD, SPARSE_SPLIT_THRESHOLD)
        own_threshold = jnp.where(overlaps_clear_spot, split_threshold, threshold)
        significance = rule.margin(wald, energy, own_threshold, allowance, min_energy)

        # Var(a − b) = Var(a) + Var(b) − 2·Cov(a, b), for the spot and its nearest neighbour.
        neighbour_variance = jnp.diagonal(pair_covariance)[m:]
        cross_covariance = jnp.diagonal(pair_covariance, m)
        separation_variance = (variance + neighbour_variance - 2 * cross_covariance)[POSITION]
        is_resolved = (separations[0] ** 2 > RESOLVED_DEVIATIONS**2 * separation_variance).any()

        return SpotStatistics(
            variance=variance,
            energy=energy,
            significance=significance - TIE_BREAK * slot,
            neighbours=neighbours,
            distance=distances[0],
            width=width,
            is_resolved=is_resolved,
        )

    return map_slots(fit.n_spots, statistics_of, slots, spots, all_neighbours)
