"""The edits that a search makes to a set of sources.

An *exchange* drops some sources at random and grows new ones, to leave a local minimum. A *probe*
moves one source to a chosen place, to find out whether another minimum lies there.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._operators.fourier import wrapped_difference
from ..candidates import Exclusion, allowed, rows_at
from ..fit.information import distances
from ..fit.refinement import SourceFit
from ..models.base import ResidualScan, Sources, Theta
from ..problem import FitProblem

# An exchange drops each source with a probability that is itself random, up to this. Tuned; judged
# by benchmarks/recovery.py (crowded).
MOST_DROPPED = 0.6
# An exchange keeps new sources away from one that it dropped, by a random radius of up to this
# number of units. Tuned; judged by benchmarks/recovery.py (crowded).
WIDEST_EXCLUSION = 1.5
# A probe that regrows a source puts it at least this number of widths to one side. Tuned; judged by
# benchmarks/recovery.py (awkward).
PROBE_EXCLUSION = 0.45
# The distances, in widths, by which probes shift a source along each axis. Tuned; judged by
# benchmarks/trust.py (smooth).
PROBE_SHIFTS = (-1.0, 1.0, -2.0, 2.0)
# A source's first probes regrow it, once on each side.
REGROWING_PROBES = 2
# Its last probes move it together with its nearest neighbour, in two ways.
PAIR_PROBES = 2


def probes_per_source(dims: int) -> int:
    """The number of kinds of probe that `probe` has for each source."""
    return REGROWING_PROBES + dims * len(PROBE_SHIFTS) + PAIR_PROBES


def count(sources: Sources) -> Int[Array, ""]:
    """The number of active slots."""
    return sources.active.sum(dtype=jnp.int32)


def ranking(values: Array) -> Int[Array, " r"]:
    """Each value's rank in ascending order, from 0, without a sort. Ties go by position."""
    slot = jnp.arange(len(values))
    before = (values < values[:, None]) | (values == values[:, None]) & (slot < slot[:, None])
    return before.sum(1, dtype=jnp.int32)


def reordered(sources: Sources, order: Int[Array, " r"]) -> Sources:
    """The sources with their slots in this order."""
    return sources._replace(
        theta=sources.theta[order],
        coefficients=sources.coefficients[:, order],
        active=sources.active[order],
    )


def add(problem: FitProblem, sources: Sources, rows: Theta, number: ArrayLike) -> Sources:
    """Put the first `number` of these rows into empty slots, with coefficients of zero."""
    theta, coefficients, active, _ = sources
    row_index = jnp.cumsum(~active) - 1
    is_new = ~active & (row_index < number)
    theta = jnp.where(is_new[:, None], jnp.take(rows, row_index, 0, mode="clip"), theta)
    return sources._replace(
        theta=problem.model.off_bounds(theta),
        coefficients=jnp.where(active[:, None], coefficients, 0),
        active=active | is_new,
    )


def grow(
    problem: FitProblem,
    sources: Sources,
    scan: ResidualScan,
    floor: Array,
    most: Array,
    exclusion: Exclusion,
) -> Sources:
    """Add a scan's highest peak outside the exclusion, and up to `most` in all above `floor`."""
    is_allowed = allowed(problem, scan.energy.shape, exclusion)
    slots = len(sources.active)
    tau, number = problem.strategy.find_peaks(problem, scan.energy, is_allowed, floor, most, slots)
    return add(problem, sources, rows_at(scan, tau), number)


def drop_weakest(problem: FitProblem, fit: SourceFit, most: ArrayLike) -> Sources:
    """Drop the source whose removal would raise the cost least.

    A strategy that adds many spare sources drops up to `most` at once. Of two nearest neighbours it
    drops only the weaker, since the other may then be needed.
    """
    fisher = problem.fitter.information(problem, fit)
    if problem.strategy.spare:
        statistic = fisher.wald_statistic
    else:
        statistic = fisher.likelihood_ratio
        most = 1
    statistic = jnp.where(problem.model.droppable(fit.sources), jnp.nan_to_num(statistic), jnp.inf)
    rank = ranking(statistic)
    is_dropped = (rank < most) & (rank <= rank[fisher.nearest]) & (statistic < jnp.inf)
    return fit.sources._replace(active=fit.sources.active & ~is_dropped)


def uniform_draws(counter: Array, count: int, dtype: np.dtype) -> Float[Array, " count"]:
    """Pseudo-random numbers in [0, 1) that depend only on `counter`, and so need no key.

    Each is a quadratic Weyl sequence: the top 24 bits of counter²·(an odd constant) mod 2³².
    """
    increments = np.random.default_rng(0).integers(2**31, size=count, dtype=np.uint32) * 2 + 1
    counter = counter.astype(jnp.uint32)
    return ((counter * counter * increments) >> 8).astype(dtype) / 2**24


def exchange(
    problem: FitProblem, fit: SourceFit, draw: Array, drops: Bool[Array, ""]
) -> tuple[Sources, Exclusion]:
    """Begin an exchange: drop at least one source at random, and exclude the place of one.

    `draw` seeds the choice. If `drops` is false, nothing is dropped and nothing is excluded.
    """
    theta, _, active, _ = fit.sources
    uniform = uniform_draws(draw, len(theta) + 2, theta.dtype)
    probability = uniform[0] * MOST_DROPPED
    radius = jnp.where(drops, uniform[1] * WIDEST_EXCLUSION, 0)
    lots = jnp.where(active, uniform[2:], 2)  # Empty slots get a lot that is never drawn.
    chosen = jnp.argmin(lots)
    is_dropped = drops & ((lots < probability) | (jnp.arange(len(theta)) == chosen))
    exclusion = Exclusion(theta[chosen, : problem.model.dims], radius, side=jnp.zeros_like(radius))
    return fit.sources._replace(active=active & ~is_dropped), exclusion


def probe(
    problem: FitProblem, fit: SourceFit, number: Array, rank: Array
) -> tuple[Sources, Exclusion]:
    """Begin a probe: put one source elsewhere, to expose a rival or a better minimum.

    Probe `number` is of kind `number // rank`, and acts on source `number % rank`. The first two
    kinds drop the source, to be grown again at the best place on one side. The next kinds shift it
    by `PROBE_SHIFTS`. The last two also move its nearest neighbour, since a pair may have settled
    in the wrong place together.
    """
    theta, _, active, _ = fit.sources
    model = problem.model
    kind, which = jnp.divmod(number, jnp.maximum(rank, 1))
    is_probed = active & (ranking(~active) == which)
    probed = jnp.argmax(is_probed)
    side = (1 - 2 * (kind % 2)).astype(theta.dtype)  # +1 for even kinds, and −1 for odd ones

    shifts = np.kron(np.array(PROBE_SHIFTS)[:, None], np.eye(model.dims, model.p))
    shift_of_kind = np.pad(shifts, ((REGROWING_PROBES, PAIR_PROBES), (0, 0)))
    shift = jnp.asarray(shift_of_kind, theta.dtype)[kind]

    # In the first kind for pairs, both move one width in the direction from the neighbour to the
    # source. In the second, the source moves up and the neighbour down. Whether that parts them or
    # swaps them, the neighbour's own probe does the other.
    is_pair = kind >= REGROWING_PROBES + len(shifts)
    neighbour = jnp.argmin(distances(problem, fit.sources, fit.width)[probed])
    away = jnp.sign(wrapped_difference(theta[probed, : model.p], theta[neighbour, : model.p]))
    is_tau = np.arange(model.p) < model.dims
    shift += jnp.where(is_pair & is_tau, jnp.where(side > 0, away, 1), 0)
    neighbour_factor = jnp.where(is_pair & (jnp.arange(len(theta)) == neighbour), side, 0)
    factor = jnp.where(is_probed, 1, neighbour_factor)

    sources = fit.sources._replace(
        theta=problem.moved(theta, factor[:, None] * shift * fit.width),
        active=active & ~(is_probed & (kind < REGROWING_PROBES)),
    )
    radius = PROBE_EXCLUSION * fit.width[probed, 0]
    return sources, Exclusion(theta[probed, : model.dims], radius, side)
