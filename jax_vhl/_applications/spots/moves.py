"""Changes to the set of spots: merging, removing and adding them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .candidates import MatchedFilters, SpotScan
from .model import PHOTONS, POSITION, SHAPE, SpotFit
from .significance import NO_SPOT, SpotStatistics
from .slots import map_slots

# A spot that is removed passes its photons to a neighbour within this many widths. Tuned; judged by
# benchmarks/microscopy.py (crowded).
MERGE_DISTANCE = 0.7
# Added to a sum of photons that may be zero, before dividing by it.
TINY_PHOTONS = 1e-20


def merge_into_neighbours(
    fit: SpotFit, is_removed: Bool[Array, " slots"], statistics: SpotStatistics
) -> SpotFit:
    """Add the photons of each spot that is to be removed to its nearest neighbour, if they overlap.

    That neighbour moves to the pair's centroid, which is a good start for the next fit. It takes
    the photons of one spot at most. The removed spots are still in their slots.
    """
    spots = fit.spots
    n_slots = len(spots)
    is_merged = is_removed & (statistics.distance < MERGE_DISTANCE)
    receivers = jnp.where(is_merged, statistics.neighbours[:, 0], n_slots)  # or out of bounds
    donors = jnp.full(n_slots, NO_SPOT, jnp.int32)
    donors = donors.at[receivers].max(jnp.arange(n_slots, dtype=jnp.int32), mode="drop")

    photons = spots[:, : PHOTONS + 1]  # as a column
    received = jnp.where(donors >= 0, spots[donors, PHOTONS], 0)[:, None]
    to_donor = spots[donors, POSITION] - spots[:, POSITION]
    centroids = spots[:, POSITION] + to_donor * received / (received + photons + TINY_PHOTONS)
    return fit._replace(spots=jnp.concatenate([photons + received, centroids, spots[:, SHAPE]], 1))


def remove_and_add(
    fit: SpotFit,
    is_kept: Bool[Array, " slots"],
    is_new: Bool[Array, "a b"],
    scan: SpotScan,
    filters: MatchedFilters,
) -> SpotFit:
    """Pack the kept spots into the first slots, and add a spot at each pixel that `is_new` marks.

    New spots are added in the order of their pixels, for as long as there are free slots.
    """
    n_slots = len(is_kept)
    slots = jnp.arange(n_slots, dtype=jnp.int32)
    n_kept = is_kept.sum(dtype=jnp.int32)
    marks_to_row_end = jnp.cumsum(is_new.sum(1, dtype=jnp.int32), dtype=jnp.int32)

    def new_spot(index: Array) -> Float[Array, " m"]:
        """Start a spot at the marked pixel with this index: find its row, and then its column."""
        rows_before = (marks_to_row_end <= index).sum(dtype=jnp.int32)
        row = jnp.minimum(rows_before, len(marks_to_row_end) - 1)
        marks_to_column = jnp.cumsum(is_new[row], dtype=jnp.int32)
        index_in_row = index - marks_to_row_end[row] + marks_to_column[-1]
        column = (marks_to_column <= index_in_row).sum(dtype=jnp.int32)
        photons_and_position = jnp.stack([scan.photons[row, column], row, column])
        shape = filters.parameters[scan.template[row, column]]
        return jnp.concatenate([photons_and_position, shape])

    n_spots = jnp.minimum(n_kept + marks_to_row_end[-1], n_slots)
    new_spots = jnp.roll(map_slots(n_spots - n_kept, new_spot, slots), n_kept, 0)
    kept_spots = fit.spots[jnp.nonzero(is_kept, size=n_slots)[0]]
    spots = jnp.where((slots < n_kept)[:, None], kept_spots, new_spots)
    # The empty slots of the last chunk are evaluated too, so they get a copy of a valid spot.
    spots = jnp.where((slots < n_spots)[:, None], spots, spots[0])
    return fit._replace(spots=spots, n_spots=n_spots)
