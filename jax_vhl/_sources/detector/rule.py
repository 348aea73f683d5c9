"""The counting rule, for every model. It sees energies and distances, and nothing else.

A source counts if its *worth*, the rise of the cost were it dropped and the others refitted, passes
three bars: the noise floor, the misfit that a stronger neighbour's shape may have, and the dynamic
range. A count is complete if no peak of the residual that passes them outweighs a source.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

# The share of a source's amplitude by which its shape may differ from the model's.
SHAPE_ERROR = 0.1
# Within this many widths, a weak source cannot be told from an error in a strong one's shape.
UNRESOLVED = 1.5
# A peak of the residual shows about this share of what a source there would be worth.
PEAK_SHARE = 0.3
# A peak is tried as a source from this share of the noise threshold.
LENIENT = 0.6
# If sources fall at random and half have a neighbour within a width, a tenth are hidden in others.
# Fewer sources than this say nothing of a density.
CLOSE_SHARE, LEAST_CROWD = 0.5, 10

# A source stands alone from this many widths on.
ALONE = 4.0


def misfit_allowance(
    distance: Float[Array, "m k"],
    overlap: Float[ArrayLike, "m k"],
    possible: Float[Array, "#m k"],
    measured: Float[Array, "#m k"],
) -> Float[Array, " m"]:
    """The worth that errors in the shapes of k neighbours could give each of m sources.

    Args:
        distance: in the neighbour's widths.
        overlap: the narrower one's width over the broader's. A broad error hardly passes for a
            narrow source, nor a narrow one for a broad.
        possible: the energy of the largest error that we allow in the neighbour's shape.
        measured: the misfit that the neighbour shows. Only this reaches sources that are resolved.
    """
    energy = jnp.where(distance < UNRESOLVED, possible, jnp.minimum(possible, measured))
    return (energy * overlap / (1 + (distance / UNRESOLVED) ** 4)).max(1)


def range_floor(energy: Float[Array, " r"], signal: ArrayLike, range_db: ArrayLike) -> Array:
    """The energy below which nothing counts. Sources that cancel may outweigh the signal."""
    return jnp.minimum(energy.max(), signal) * 10 ** (-0.1 * jnp.asarray(range_db, energy.dtype))


def margin(
    worth: Array, energy: Array, threshold: ArrayLike, allowance: Array, least: Array
) -> Float[Array, " r"]:
    """Each source's worth over what it needs. It counts from 1."""
    in_range = jnp.minimum(energy, worth / PEAK_SHARE) / least
    return jnp.nan_to_num(jnp.minimum(worth / jnp.maximum(threshold, allowance), in_range))


def doomed(margins: Float[Array, " r"], of_neighbours: Float[Array, "r k"]) -> Bool[Array, " r"]:
    """Of neighbours that fail only the worst goes, since the others may then stand."""
    return (margins < 1) & (margins <= of_neighbours.min(1))


def is_complete(left_out: Float[Array, ""], energy: Array, active: Array) -> Bool[Array, ""]:
    """`left_out` is the energy of the residual's strongest peak that would count, or 0."""
    return left_out <= jnp.where(active.any(), jnp.where(active, energy, jnp.inf).min(), 0)


def is_too_crowded(distance: Float[Array, " r"], active: Array) -> Bool[Array, ""]:
    """`distance` is from each source to its nearest neighbour, in widths."""
    close = (active & (distance < 1)).sum()
    return (close > CLOSE_SHARE * active.sum()) & (active.sum() >= LEAST_CROWD)
