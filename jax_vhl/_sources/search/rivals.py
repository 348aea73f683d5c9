"""Rivals: the other fits that a search met. A nearly as likely one casts doubt on the best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.compilation import is_tracing
from ..._core.linalg import tiny
from ..._core.transforms import select
from ..detector.thresholds import noise_variance, resolvable
from ..fit.refinement import Fit
from ..problem import Problem

# A source that moves by less than this many widths is the same source in another place.
NEARBY = 3.0
# A rival counts until it is this many standard deviations less likely than the best fit.
FARTHEST_DEVIATION = 6.0


class Rivals(NamedTuple):
    """A row for each source of the best fit."""

    cost: Float[Array, " r"]  # of the best fit seen in which it is clearly elsewhere
    distance: Float[Array, " r"]  # how far, in widths, beyond the error bars
    # The nearby other place that is cheapest for its distance.
    gap: Float[Array, "r dims"]  # in units
    surcharge: Float[Array, " r"]

    def packed(self) -> Float[Array, "3 r"]:
        """What a later stage takes over."""
        xp = jnp if is_tracing() else np
        return xp.stack([self.cost, self.distance, xp.zeros_like(self.cost)])


def no_rivals(slots: int, dims: int, earlier: Float[Array, "3 r"]) -> Rivals:
    """`earlier` holds a cost and a distance; and the gap to a place that is just as likely."""
    gap = jnp.broadcast_to(earlier[2][:, None], (slots, dims))
    return Rivals(earlier[0], earlier[1], gap, (earlier[2] == 0).astype(gap.dtype))


def compare(
    problem: Problem, winner: Fit, other: Fit, rivals: Rivals, is_new: Array
) -> tuple[Rivals, Float[Array, ""]]:
    """Take note of the losing fit, and say how far it is from the winner."""
    dims, active = problem.model.dims, winner.sources.active
    variance = resolvable(
        problem, noise_variance(problem, winner.cost, problem.freedom(winner.sources))
    )
    spread = jnp.sqrt(variance * problem.fitter.information(problem, winner).variance[:, :dims])
    apart = problem.apart(winner.sources.theta[:, None], other.sources.theta[None])[..., :dims]
    match = jnp.where(other.sources.active, apart.max(-1), jnp.inf).argmin(1)
    gap, width = jnp.take_along_axis(apart, match[:, None, None], 1)[:, 0], winner.width[:, :dims]
    distance = jnp.where(active, ((gap - 4 * spread) / width - 1e-3).max(-1), -1)
    # A new winner's sources inherit the rivals of those that they replace.
    rivals = select(is_new, jax.tree.map(lambda rows: rows[match], rivals), rivals)
    closer = (distance > 0) & (other.cost < rivals.cost)
    cost, far = select(closer, (other.cost, distance), (rivals.cost, rivals.distance))

    # What was noted of the sources that a new winner replaced no longer holds.
    has_moved = is_new & (active[:, None] & (gap > 0.01 * spread)).any()
    noted = jnp.where(has_moved, 0, rivals.gap)
    surcharge = jnp.maximum(other.cost - winner.cost, variance / 2)
    is_near = active & ((gap / width).max(1) < NEARBY + 1)
    is_worse = is_near & (gap.max(1) ** 2 * rivals.surcharge > noted.max(1) ** 2 * surcharge)
    gap = jnp.where(is_worse[:, None], gap, noted)
    return Rivals(cost, far, gap, jnp.where(is_worse, surcharge, rivals.surcharge)), distance.max()


def doubt(rivals: Rivals, variance: Float[Array, " r"]) -> Float[Array, "r dims"]:
    """The variance of τ under which each rival lies as many deviations away as its cost says."""
    squared_deviation = jnp.maximum(2 * rivals.surcharge / (variance + tiny(variance)), 1)[:, None]
    counts = squared_deviation < FARTHEST_DEVIATION**2
    return jnp.where(counts, rivals.gap**2 / jnp.where(counts, squared_deviation, 1), 0)
