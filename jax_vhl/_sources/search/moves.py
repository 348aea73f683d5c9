"""The edits that a search makes to a set of sources."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._operators.fourier import wrapped_difference
from ..candidates import Exclusion, allowed, rows_at
from ..fit.information import distances
from ..fit.refinement import Fit
from ..models.base import Scan, Sources, Theta
from ..problem import Problem

# An exchange drops up to this share of the sources, and keeps new ones so many widths from one.
MOST_DROPPED, WIDEST_BAR = 0.6, 1.5
# A probe seeks a source again, at least so many widths to one side; or moves it by so many.
PROBE_BAR, PROBE_SHIFTS = 0.45, (-1.0, 1.0, -2.0, 2.0)


def probes_per_source(dims: int) -> int:
    return 2 + dims * len(PROBE_SHIFTS) + 2


def count(sources: Sources) -> Int[Array, ""]:
    return sources.active.sum(dtype=jnp.int32)


def ranking(values: Array) -> Int[Array, " r"]:
    """Each value's place in ascending order; ties go by position."""
    slot = jnp.arange(len(values))
    before = (values < values[:, None]) | (values == values[:, None]) & (slot < slot[:, None])
    return before.sum(1, dtype=jnp.int32)


def reordered(sources: Sources, order: Int[Array, " r"]) -> Sources:
    theta, coefficients, active = sources[:3]
    return sources._replace(
        theta=theta[order], coefficients=coefficients[:, order], active=active[order]
    )


def add(problem: Problem, sources: Sources, rows: Theta, number: ArrayLike) -> Sources:
    """Put the first `number` rows into free slots."""
    theta, coefficients, active = sources[:3]
    place = jnp.cumsum(~active) - 1
    is_new = ~active & (place < number)
    theta = jnp.where(is_new[:, None], jnp.take(rows, place, 0, mode="clip"), theta)
    return sources._replace(
        theta=problem.model.loosened(theta),
        coefficients=jnp.where(active[:, None], coefficients, 0),
        active=active | is_new,
    )


def grow(
    problem: Problem, sources: Sources, scan: Scan, floor: Array, most: Array, exclusion: Exclusion
) -> Sources:
    """Add the highest peak of a scan, and up to `most` in all that stand above `floor`."""
    open_, slots = allowed(problem, scan.energy.shape, exclusion), len(sources.active)
    tau, found = problem.strategy.propose(problem, scan.energy, open_, floor, most, slots)
    return add(problem, sources, rows_at(scan, tau), found)


def drop_weakest(problem: Problem, fit: Fit, most: ArrayLike) -> Sources:
    """Drop the source of least worth; or up to `most`, if the strategy adds several at a time.

    Of two neighbours only the worse goes, since the other may then stand on its own.
    """
    fisher, active = problem.fitter.information(problem, fit), fit.sources.active
    worth, most = (fisher.net_worth, most) if problem.strategy.spare else (fisher.worth, 1)
    merit = jnp.where(problem.model.droppable(fit.sources), jnp.nan_to_num(worth), jnp.inf)
    place = ranking(merit)
    dropped = (place < most) & (place <= place[fisher.nearest]) & (merit < jnp.inf)
    return fit.sources._replace(active=active & ~dropped)


def _draws(counter: Array, count: int, dtype: np.dtype) -> Float[Array, " count"]:
    """Evenly spread numbers in [0, 1): a Weyl sequence, which needs no key."""
    increments = np.random.default_rng(0).integers(2**31, size=count, dtype=np.uint32) * 2 + 1
    counter = counter.astype(jnp.uint32)
    return ((counter * counter * increments) >> 8).astype(dtype) / 2**24


def exchange(
    problem: Problem, fit: Fit, turn: Array, drops: Bool[Array, ""]
) -> tuple[Sources, Exclusion]:
    """If `drops`, drop a few sources at random, and keep new ones from the place of one."""
    theta, _, active = fit.sources[:3]
    draws = _draws(turn, len(theta) + 2, theta.dtype)
    order = jnp.where(active, draws[2:], 2)
    victim = jnp.argmin(order)
    dropped = drops & ((order < draws[0] * MOST_DROPPED) | (jnp.arange(len(theta)) == victim))
    radius = jnp.where(drops, draws[1] * WIDEST_BAR, 0)
    bar = Exclusion(theta[victim, : problem.model.dims], radius, jnp.zeros_like(radius))
    return fit.sources._replace(active=active & ~dropped), bar


def probe(problem: Problem, fit: Fit, number: Array, rank: Array) -> tuple[Sources, Exclusion]:
    """Put one source elsewhere, to expose a rival or a better minimum.

    The first two probes of each source regrow it at the best place on one side. The next move it.
    The last two move its nearest neighbour too, since a pair may settle wrongly as one.
    """
    (theta, _, active), model = fit.sources[:3], problem.model
    kind, which = jnp.divmod(number, jnp.maximum(rank, 1))
    is_victim = active & (ranking(~active) == which)
    shifts = np.kron(np.array(PROBE_SHIFTS)[:, None], np.eye(model.dims, model.p))
    shift = jnp.asarray(np.pad(shifts, ((2, 2), (0, 0))), theta.dtype)[kind]
    victim, side = jnp.argmax(is_victim), (1 - 2 * (kind % 2)).astype(theta.dtype)
    partner = jnp.argmin(distances(problem, fit.sources, fit.width)[victim])
    away = jnp.sign(wrapped_difference(theta[victim, : model.p], theta[partner, : model.p]))
    is_pair, is_place = kind >= 2 + len(shifts), np.arange(model.p) < model.dims
    # Both move the same way; or the victim up and its partner down, which one of the two reverses.
    shift += jnp.where(is_pair & is_place, jnp.where(side > 0, away, 1), 0)
    follows = jnp.where(is_pair & (jnp.arange(len(theta)) == partner), side, 0)
    moved = problem.moved(theta, jnp.where(is_victim, 1, follows)[:, None] * shift * fit.width)
    bar = Exclusion(theta[victim, : model.dims], PROBE_BAR * fit.width[victim, 0], side)
    return fit.sources._replace(theta=moved, active=active & ~(is_victim & (kind < 2))), bar
