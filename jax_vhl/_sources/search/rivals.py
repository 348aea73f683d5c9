"""Rivals: the other local minima that a search met.

The Fisher information describes only the minimum that won. A rival that is nearly as likely casts
doubt on that minimum if it is far away, and widens its error bars if it is near.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.linalg import tiny
from ..._core.transforms import select
from ..detector.thresholds import at_least_rounding, noise_variance
from ..fit.refinement import SourceFit
from ..problem import FitProblem

# A source that moves by under this number of widths is the same source in another place. Tuned;
# judged by benchmarks/trust.py (smooth).
NEARBY = 3.0
# A rival widens an error bar until its likelihood puts it this number of standard deviations away.
# Tuned; judged by benchmarks/trust.py (smooth).
FARTHEST_DEVIATION = 6.0
# A source is clearly elsewhere if it has moved by this number of standard errors. Chosen by
# judgement.
CLEAR_MOVE_ERRORS = 4
# It must move by this number of widths more, which matters on exact data. Chosen by judgement.
CLEAR_MOVE_WIDTHS = 1e-3
# Two fits are the same minimum if no source differs by this share of its standard error. Chosen by
# judgement.
SAME_MINIMUM = 0.01


class DistantRivals(NamedTuple):
    """The first two fields of `Rivals`, which one stage hands on to the next."""

    cost: Float[Array, " r"]
    distance: Float[Array, " r"]

    @staticmethod
    def none(slots: int, real: np.dtype) -> "DistantRivals":
        """Rivals of a huge cost, which any real one replaces, in NumPy arrays."""
        huge = np.full(slots, np.finfo(real).max ** 0.5, real)
        return DistantRivals._make((huge, huge))


class Rivals(NamedTuple):
    """Two rivals for each source of the best fit: the best distant one, and the worst near one.

    Attributes:
        cost: the least cost of any fit in which the source was clearly elsewhere.
        distance: how far it had moved in that fit, in widths, beyond its error bars.
        gap: the distance, in units, to the nearby place that would widen its error bar most.
        extra_cost: how much more the fit with the source in that place costs than the best.
    """

    cost: Float[Array, " r"]
    distance: Float[Array, " r"]
    gap: Float[Array, "r dims"]
    extra_cost: Float[Array, " r"]

    @property
    def distant(self) -> DistantRivals:
        return DistantRivals(self.cost, self.distance)


def first_rivals(distant: DistantRivals, unresolved_gap: Float[Array, " r"], dims: int) -> Rivals:
    """The rivals with which a stage begins.

    Args:
        distant: those that earlier stages met.
        unresolved_gap: as in `Count`. A neighbour that may be real becomes a near rival at no extra
            cost and at half its distance, so that two standard errors reach it.
        dims: the number of axes of τ.
    """
    gap = jnp.broadcast_to(unresolved_gap[:, None] / 2, (len(unresolved_gap), dims))
    # Where the gap is 0, any positive extra cost lets the first near rival take its place.
    extra_cost = (unresolved_gap == 0).astype(gap.dtype)
    return Rivals(distant.cost, distant.distance, gap, extra_cost)


def compare(
    problem: FitProblem, winner: SourceFit, loser: SourceFit, rivals: Rivals, is_new: Array
) -> tuple[Rivals, Float[Array, ""]]:
    """Record a losing fit among the rivals of the winner's sources.

    Args:
        problem: the problem that both fit.
        winner: the fit of lower cost.
        loser: the other fit.
        rivals: those of the best fit before this comparison.
        is_new: whether the winner is the newer fit, so that `rivals` belong to the loser's sources.

    Returns:
        The winner's rivals, and the largest distance between matched sources, in widths beyond
        their error bars. That is positive only if the two fits clearly differ.
    """
    dims, active = problem.model.dims, winner.sources.active
    dof = problem.degrees_of_freedom(winner.sources)
    variance = at_least_rounding(problem, noise_variance(problem, winner.cost, dof))
    tau_std = jnp.sqrt(variance * problem.fitter.information(problem, winner).variance[:, :dims])
    width = winner.width[:, :dims]

    # Each of the winner's sources is matched with the nearest of the loser's.
    apart = problem.apart(winner.sources.theta[:, None], loser.sources.theta[None])[..., :dims]
    match = jnp.where(loser.sources.active, apart.max(-1), jnp.inf).argmin(1)
    gap = jnp.take_along_axis(apart, match[:, None, None], 1)[:, 0]
    beyond_errors = (gap - CLEAR_MOVE_ERRORS * tau_std) / width - CLEAR_MOVE_WIDTHS
    distance = jnp.where(active, beyond_errors.max(-1), -1)

    # A new winner's sources inherit the distant rivals of the sources that they replace.
    rivals = select(is_new, jax.tree.map(lambda rows: rows[match], rivals), rivals)
    is_best_distant = (distance > 0) & (loser.cost < rivals.cost)

    # A gap to a near rival was measured from the old place, so it lapses if the winner has moved.
    has_moved = is_new & (active[:, None] & (gap > SAME_MINIMUM * tau_std)).any()
    known_gap = jnp.where(has_moved, 0, rivals.gap)
    extra_cost = jnp.maximum(loser.cost - winner.cost, variance / 2)
    is_near = active & ((gap / width).max(1) < NEARBY + 1)
    # The variance that a near rival implies is proportional to gap²/extra_cost.
    widens_more = gap.max(1) ** 2 * rivals.extra_cost > known_gap.max(1) ** 2 * extra_cost
    is_worst_near = is_near & widens_more

    updated = Rivals(
        cost=jnp.where(is_best_distant, loser.cost, rivals.cost),
        distance=jnp.where(is_best_distant, distance, rivals.distance),
        gap=jnp.where(is_worst_near[:, None], gap, known_gap),
        extra_cost=jnp.where(is_worst_near, extra_cost, rivals.extra_cost),
    )
    return updated, distance.max()


def rival_variance(rivals: Rivals, variance: Float[Array, " r"]) -> Float[Array, "r dims"]:
    """The variance of τ, in squared units, that would cover each source's near rival.

    At this noise `variance`, a rival is as likely as a point z standard deviations from the mean of
    a normal law, where z² = 2·extra_cost/variance. So it implies a variance of gap²/z², for z ≥ 1.
    """
    z_squared = jnp.maximum(2 * rivals.extra_cost / (variance + tiny(variance)), 1)[:, None]
    is_plausible = z_squared < FARTHEST_DEVIATION**2
    return jnp.where(is_plausible, rivals.gap**2 / jnp.where(is_plausible, z_squared, 1), 0)
