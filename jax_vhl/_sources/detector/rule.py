"""The counting rule, for every model. It sees energies and distances, and nothing else.

A source's test statistic is the rise of the cost if it is dropped and the others are fitted again.
The source counts if that passes three thresholds: the noise floor, the allowance for an error in a
stronger neighbour's shape, and the dynamic range. A count is complete if no peak of the residual
that passes those thresholds is stronger than the weakest source.

Distances are in *widths*. A source's width is the distance over which it blurs with another, which
is about one Fourier bin for an undamped tone.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

# The share of a source's amplitude by which its shape may differ from the model's. Chosen by
# judgement; benchmarks/rules.py and benchmarks/counting.py (imperfect) exercise it.
SHAPE_ERROR = 0.1
# Within this number of widths, a weak source cannot be told from an error in a strong one's shape.
# Tuned; judged by benchmarks/rules.py.
UNRESOLVED_WIDTHS = 1.5
# A peak of the residual shows about this share of the statistic that a source there would get,
# since its fitted neighbours have absorbed the rest. Tuned; judged by benchmarks/rules.py.
PEAK_SHARE = 0.3
# A peak is tried as a source if it reaches this share of the noise threshold. Tuned; judged by
# benchmarks/rules.py.
LENIENT_SHARE = 0.6
# Sources are too crowded if over this share of them have a neighbour within a width. If they fall
# at random, about a tenth are then hidden in others. Tuned; judged by benchmarks/crowds.py
# (denser).
CLOSE_SHARE = 0.5
# Fewer sources than this say nothing about a density. Chosen by judgement.
LEAST_CROWD = 10
# A source stands alone if it has no neighbour within this number of widths. Chosen by judgement.
ISOLATED_WIDTHS = 4.0


def misfit_allowance(
    distance: Float[Array, "m k"],
    width_ratio: Float[ArrayLike, "m k"],
    possible: Float[Array, "#m k"],
    measured: Float[Array, "#m k"],
) -> Float[Array, " m"]:
    """The statistic that errors in the shapes of k neighbours could give each of m sources.

    It is the largest over the neighbours, and falls as the fourth power of the distance.

    Args:
        distance: from each source to each neighbour, in the neighbour's widths.
        width_ratio: the narrower one's width over the broader one's. A broad error hardly passes
            for a narrow source, nor a narrow error for a broad source.
        possible: the energy of the largest error that is allowed for in the neighbour's shape.
        measured: the misfit that the residual shows at the neighbour. For sources that are
            resolved from it, this caps `possible`.
    """
    energy = jnp.where(distance < UNRESOLVED_WIDTHS, possible, jnp.minimum(possible, measured))
    return (energy * width_ratio / (1 + (distance / UNRESOLVED_WIDTHS) ** 4)).max(1)


def range_floor(energy: Float[Array, " r"], signal_energy: ArrayLike, range_db: ArrayLike) -> Array:
    """The least energy that lies within `range_db` decibels of the strongest source's.

    Sources that cancel each other can have more energy than the whole signal, so that caps it.
    """
    return jnp.minimum(energy.max(), signal_energy) * 10 ** (
        -0.1 * jnp.asarray(range_db, energy.dtype)
    )


def margin(
    statistic: Array, energy: Array, threshold: ArrayLike, allowance: Array, least_energy: Array
) -> Float[Array, " r"]:
    """The least ratio of each source's evidence to the three thresholds. 1 or more is a pass.

    Args:
        statistic: the rise of the cost without the source.
        energy: the source's own energy.
        threshold: from the noise floor.
        allowance: from `misfit_allowance`.
        least_energy: from `range_floor`.
    """
    # Sources that cancel have large energies but small statistics, so the range tests both.
    in_range = jnp.minimum(energy, statistic / PEAK_SHARE) / least_energy
    return jnp.nan_to_num(jnp.minimum(statistic / jnp.maximum(threshold, allowance), in_range))


def to_drop(margins: Float[Array, " r"], of_neighbours: Float[Array, "r k"]) -> Bool[Array, " r"]:
    """The sources to drop now: those that fail, and whose margin is the least of their neighbours'.

    Close sources share their evidence, so the others may pass once the worst one has gone.
    """
    return (margins < 1) & (margins <= of_neighbours.min(1))


def is_complete(left_out: Float[Array, ""], energy: Array, active: Array) -> Bool[Array, ""]:
    """Whether nothing that was left out is stronger than the weakest source.

    `left_out` is the energy of the residual's strongest peak that would count, or 0 if none would.
    """
    return left_out <= jnp.where(active.any(), jnp.where(active, energy, jnp.inf).min(), 0)


def is_too_crowded(distance: Float[Array, " r"], active: Array) -> Bool[Array, ""]:
    """Whether so large a share of the sources overlap that others are probably hidden in them.

    `distance` is from each source to its nearest neighbour, in widths.
    """
    close = (active & (distance < 1)).sum()
    return (close > CLOSE_SHARE * active.sum()) & (active.sum() >= LEAST_CROWD)
