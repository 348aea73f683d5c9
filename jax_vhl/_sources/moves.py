"""The edits that a search makes to a set of sources."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .candidates import Exclusion, allowed, few_peaks, many_peaks, rows_at
from .fit.refinement import Fit, Fitter
from .models.base import Scan, Sources
from .task import Task

# An exchange drops up to this share of the sources, and bars up to so many widths about one.
MOST_DROPPED, WIDEST_BAR = 0.6, 1.5
# A probe bars this many widths about a source, and one whole side; or it moves it by so many.
PROBE_BAR, PROBE_SHIFTS = 0.45, (-1.0, 1.0, -2.0, 2.0)


def probes_per_source(dims: int) -> int:
    return 2 + dims * len(PROBE_SHIFTS)


def count(sources: Sources) -> Int[Array, ""]:
    return sources.active.sum(dtype=jnp.int32)


def ranking(values: Array) -> Int[Array, " r"]:
    """Each value's place in ascending order; ties go by position."""
    slot = jnp.arange(len(values))
    before = (values < values[:, None]) | (values == values[:, None]) & (slot < slot[:, None])
    return before.sum(1, dtype=jnp.int32)


def grow(
    fitter: Fitter,
    task: Task,
    sources: Sources,
    scan: Scan,
    floor: ArrayLike,
    most: ArrayLike,
    exclusion: Exclusion | None = None,
) -> Sources:
    """Add the highest peak of a scan, and up to `most` in all that stand above `floor`."""
    theta, coefficients, active = sources
    open_ = True if exclusion is None else allowed(task, scan.energy.shape, exclusion)
    peaks = many_peaks if fitter.many else few_peaks
    tau, found = peaks(task, scan.energy, jnp.asarray(open_), floor, most, len(theta))
    place = ranking(active)  # among the free slots
    is_new = ~active & (place < found)
    theta = task.model.loosened(jnp.where(is_new[:, None], rows_at(scan, tau)[place], theta))
    return Sources(theta, jnp.where(active[:, None], coefficients, 0), active | is_new)


def prune(sources: Sources, merit: Array, nearest: Array | None, most: ArrayLike) -> Sources:
    """Drop up to `most` sources of finite merit, least first. With no `nearest`, just one.

    Of two neighbours only the worse goes, since the other may then stand on its own.
    """
    merit = jnp.where(sources.active, merit, jnp.inf)
    if nearest is None:
        dropped = jnp.arange(len(merit)) == jnp.argmin(merit)
    else:
        place = ranking(merit)
        dropped = (place < most) & (place <= place[nearest]) & (merit < jnp.inf)
    return sources._replace(active=sources.active & ~dropped)


def drop_weakest(fitter: Fitter, task: Task, fit: Fit, most: ArrayLike) -> Sources:
    known = fitter.information(task, fit)
    worth = jnp.nan_to_num(known.net_worth if fitter.many else known.worth)
    merit = jnp.where(task.model.droppable(fit.sources), worth, jnp.inf)
    return prune(fit.sources, merit, known.nearest if fitter.many else None, most)


def _draws(counter: Array, count: int, dtype: np.dtype) -> Float[Array, " count"]:
    """Evenly spread numbers in [0, 1): a Weyl sequence, which needs no key."""
    increments = np.random.default_rng(0).integers(2**31, size=count, dtype=np.uint32) * 2 + 1
    counter = counter.astype(jnp.uint32)
    return ((counter * counter * increments) >> 8).astype(dtype) / 2**24


def exchange(
    task: Task, fit: Fit, turn: Array, drops: Bool[Array, ""]
) -> tuple[Sources, Exclusion]:
    """If `drops`, drop a few sources at random, and bar the place of one of them."""
    theta, _, active = fit.sources
    draws = _draws(turn, len(theta) + 2, theta.dtype)
    order = jnp.where(active, draws[2:], 2)
    victim = jnp.argmin(order)
    dropped = drops & ((order < draws[0] * MOST_DROPPED) | (jnp.arange(len(theta)) == victim))
    radius = jnp.where(drops, draws[1] * WIDEST_BAR, 0)
    bar = Exclusion(theta[victim, : task.model.dims], radius, jnp.zeros_like(radius))
    return fit.sources._replace(active=active & ~dropped), bar


def probe(task: Task, fit: Fit, number: Array, rank: Array) -> tuple[Sources, Exclusion]:
    """Put one source elsewhere, to expose a rival or a better minimum.

    The first two probes of each source regrow it at the best place on one side. The rest move it.
    """
    (theta, _, active), model = fit.sources, task.model
    kind, which = jnp.divmod(number, jnp.maximum(rank, 1))
    is_victim = active & (ranking(~active) == which)
    shifts = np.kron(np.array(PROBE_SHIFTS)[:, None], np.eye(model.dims, model.p))
    shift = jnp.asarray(np.pad(shifts, ((2, 0), (0, 0))), theta.dtype)[kind]
    moved = task.moved(theta, jnp.where(is_victim[:, None], shift * fit.width, 0))
    victim, side = jnp.argmax(is_victim), (1 - 2 * (kind % 2)).astype(theta.dtype)
    bar = Exclusion(theta[victim, : model.dims], PROBE_BAR * fit.width[victim, 0], side)
    return fit.sources._replace(theta=moved, active=active & ~(is_victim & (kind < 2))), bar
