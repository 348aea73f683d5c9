"""How many sources there are: grow past them, then prune what the noise near each could explain.

Growing first matters. A source that is not yet fitted counts as noise for its neighbours, so a
cluster would hide itself.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import abs2, sum_over, tiny
from .._core.results import Result, first_that_holds
from .._core.transforms import select
from . import moves
from .candidates import cells_in, clear_summits, dilated
from .fit.information import Information
from .fit.refinement import Effort, Fit, Fitter, refine
from .models.base import Scan, Sources, no_sources
from .search import rough_effort
from .survey import Survey, block_means, survey, unevenness, white_survey
from .task import Task
from .thresholds import noise_variance, peak_level, resolvable

# Growth takes any peak that white noise would give this often, and leaves this share of the
# samples to judge them by.
LENIENT, SPARE_SHARE = 0.5, 0.3
# Within this many widths, a weak source cannot be told from an error in a strong one's shape.
UNRESOLVED = 1.5
# A peak of the residual shows about this share of what a source there would be worth.
PEAK_SHARE = 0.3
# Sources this far short of counting go together, and not one by one with a fit after each.
HOPELESS = 0.3
# Compact sources that do not overlap all come in one round. Rounds after these add only misfit,
# and a count that begins with sources has had them already.
COMPACT_ROUNDS = 3
GROW, PRUNE, GROW_LOCALLY, PRUNE_AGAIN, DONE = range(5)


class Count(NamedTuple):
    sources: Sources  # those found come first, the strongest at the front
    rank: Int[Array, ""]
    wants_room: Bool[Array, ""]  # whether more slots would probably give more sources
    is_poor: Bool[Array, ""]  # whether they were too few to explain most of the signal
    result: Result


def misfit_allowance(
    task: Task, fit: Fit, known: Information, tau: Array, width: Array, uneven: Array
) -> Float[Array, " m"]:
    """The worth that errors in the shapes of the sources could give a source at each τ."""
    dims, theta = task.model.dims, fit.sources.theta
    others = fit.width[None, :, :dims]
    here = jnp.concatenate([tau, jnp.zeros((len(tau), theta.shape[1] - dims), tau.dtype)], 1)
    there = theta.at[:, dims:].set(0)
    distance = (task.apart(here[:, None], there[None])[..., :dims] / others).max(-1)
    distance /= jnp.sqrt(task.atoms.traits().lobe)
    # The error in a broad shape is broad too, so it hardly passes for a narrow source.
    leak = jnp.minimum(width[:, None, :dims] / others, 1).prod(-1) / (
        1 + (distance / UNRESOLVED) ** 4
    )
    applies = fit.sources.active & (distance > 0) & ((distance < UNRESOLVED) | uneven[:, None])
    allowance = task.model.shape_error**2 * jnp.where(applies, leak * known.energy, 0).max(1)
    trusted = (fit.cost <= task.samples.exact**2) | task.samples.noise_known & ~uneven
    return jnp.where(trusted, 0, allowance)


def _margins(task: Task, fit: Fit, known: Information, seen: Survey) -> Float[Array, " r"]:
    """Each source's worth over what it needs to count."""
    tau = fit.sources.theta[:, : task.model.dims]
    allowance = misfit_allowance(task, fit, known, tau, fit.width, seen.uneven)
    worth = jnp.nan_to_num(known.net_worth)
    worth = jnp.where(task.model.admissible(fit.sources), worth, 0)
    least = jnp.maximum(allowance, task.samples.exact**2)
    local = worth / jnp.maximum(seen.threshold, least)
    # Spare sources thin out the noise that their neighbours are judged by, so they go first.
    plain = worth / jnp.maximum(
        jnp.minimum(seen.threshold, white_survey(task, fit).threshold), least
    )
    # A few in a large frame have few neighbours, and are not worth a fit of the whole.
    few = moves.count(fit.sources) // 32 if task.model.compact else 0
    return jnp.where((fit.sources.active & (plain < 1)).sum() > few, plain, local)


def _beyond_misfit(fitter: Fitter, task: Task, fit: Fit, energy: Array) -> Array:
    """The map without the peaks that are plainly the misfit of a compact source beside them."""
    model, (theta, _, active) = task.model, fit.sources
    size = np.array(energy.shape, np.int32)
    cell = jnp.round(theta[:, : model.dims] * size).astype(jnp.int32) % size
    misfit = (
        PEAK_SHARE
        * min(model.shape_error, 0.15) ** 2
        * jnp.where(active, fitter.energies(task, fit), 0)
    )
    floor = jnp.zeros_like(energy).at[tuple(cell.T)].max(misfit)
    return jnp.where(
        energy > dilated(floor, cells_in(task, energy.shape, model.dims * model.reach)), energy, 0
    )


def _surroundings(task: Task, energy: Float[Array, "*size"]) -> Float[Array, "*size"]:
    """The mean of a map over the blocks about each point, some 30 cells in all."""
    model = task.model
    cells = 10 if model.dims == 1 else 2
    block = tuple(map(min, energy.shape, cells_in(task, energy.shape, cells * model.reach)))
    means = block_means(energy, block)
    for axis, (size, length) in enumerate(zip(energy.shape, block, strict=True)):
        means = (means + jnp.roll(means, 1, axis) + jnp.roll(means, -1, axis)) / 3
        means = jnp.take(means, jnp.arange(size) // length, axis, mode="clip")
    return means


class _State(NamedTuple):
    turns: Int[Array, ""]
    phase: Int[Array, ""]
    fit: Fit
    effort: Effort
    was_full: Bool[Array, ""]
    strength: Float[Array, " r"]
    left_out: Bool[Array, ""]
    structure: Float[Array, ""]


def count_sources(fitter: Fitter, task: Task, start: Sources, most: int) -> Count:
    """Search with all of `start`'s slots, and keep the `most` strongest."""
    slots, samples, model = len(start.active), task.samples, task.model
    each = task.linear_unknowns(start.theta).max() + model.p / 2
    room = jnp.minimum(slots, ((1 - SPARE_SHARE) * task.observed / each).astype(jnp.int32))
    per_source = model.s * len(samples.y) * task.share
    # Until the sources together could gain a tenth of a noise variance each.
    pruning = Effort(0.0, 0.1 * (slots if fitter.many else 0.1) / task.observed, 12)

    def growth(state: _State, fit: Fit, scan: Scan) -> tuple[Sources, Array]:
        """More sources, and whether there is a peak worth taking."""
        variance = resolvable(task, noise_variance(task, fit.cost, task.freedom(fit.sources)))
        energy = _beyond_misfit(fitter, task, fit, scan.energy) if model.compact else scan.energy
        around = _surroundings(task, scan.energy) / per_source
        # Sources that do not leak need no leniency to stand out from one another.
        floor = peak_level(task, 5 * model.false_alarm if model.compact else LENIENT) * variance
        is_local = state.phase > GROW
        # Seen against its surroundings, a weak source in a quiet place comes before loud misfit.
        energy = jnp.where(is_local, energy / (around + tiny(around)) * variance, energy)
        floor = jnp.where(is_local, 0.6 * floor, floor)
        free = room - moves.count(fit.sources)
        at_once = jnp.where(is_local & (not fitter.many), 1, free)
        grown = moves.grow(fitter, task, fit.sources, scan._replace(energy=energy), floor, at_once)
        return grown, (energy.max() > floor) & (fit.cost > samples.exact**2)

    def turn(state: _State) -> _State:
        fit, _ = refine(fitter, task, state.fit, state.effort)
        residual = task.residual(fit.sources)
        scan, count = task.atoms.scan(residual, fit.sources, state.turns), moves.count(fit.sources)
        is_growing = state.phase % 2 == 0

        def keep_growing() -> _State:
            grown, has_peak = growth(state, fit, scan)
            if model.compact and fitter.many:
                has_peak &= state.turns < jnp.where(start.active.any(), 1, COMPACT_ROUNDS)
            sources = select(has_peak & (count < room), grown, fit.sources)
            is_over = ~has_peak | (count >= room)
            return state._replace(
                phase=state.phase + is_over,
                fit=fit._replace(sources=sources),
                effort=select(is_over, pruning, rough_effort(fit.cost)),
                was_full=state.was_full | has_peak & (count >= room),
            )

        def prune() -> _State:
            known, seen = fitter.information(task, fit), survey(task, fit, residual, scan)
            margin = _margins(task, fit, known, seen)
            failing = fit.sources.active & (margin < 1)
            merit = jnp.where(failing, margin, jnp.inf)
            doomed = slots if fitter.many else jnp.maximum((merit < HOPELESS).sum(), 1)
            theta = fit.sources.theta
            gap = (task.apart(theta, theta[known.nearest]) / fit.width)[:, : model.dims].max(1)
            neighbour = jnp.where(gap < 3 * model.s, known.nearest, jnp.arange(slots))
            pruned = moves.prune(fit.sources, merit, neighbour, doomed)
            is_white = (
                model.compact | (seen.structure == 0) & (seen.left_out == 0)
            ) & ~state.was_full
            following = jnp.where(is_white, DONE, state.phase + 1)
            width = fit.width.min(0, keepdims=True)
            allowance = misfit_allowance(
                task, fit, known, seen.left_out_tau[None], width, jnp.array([True])
            )
            return state._replace(
                phase=jnp.where(failing.any(), state.phase, following),
                fit=fit._replace(sources=select(failing.any(), pruned, fit.sources)),
                strength=jnp.where(fit.sources.active, known.energy, -1),
                left_out=(seen.left_out > allowance[0]) & (fit.cost > samples.exact**2),
                structure=seen.structure,
            )

        return lax.cond(is_growing, keep_growing, prune)._replace(turns=state.turns + 1)

    no, blank = jnp.array(False), fitter.blank(task, start)
    phase = jnp.where(task.result == Result.converged, GROW, DONE).astype(jnp.int32)
    effort = select(no, pruning, rough_effort(blank.cost))
    nothing = -blank.width[:, 0], no, jnp.zeros_like(blank.cost)
    most_turns = 4 * min(slots, 40 if fitter.many else slots) + 8
    state = lax.while_loop(
        lambda state: (state.phase < DONE) & (state.turns < most_turns),
        turn,
        _State(jnp.int32(0), phase, blank, effort, no, *nothing),
    )
    return _conclude(task, state, room, most)


def _conclude(task: Task, state: _State, room: Array, most: int) -> Count:
    theta, coefficients, active = state.fit.sources
    active &= task.result == Result.converged
    order, count = jnp.argsort(-jnp.where(active, state.strength, -2)), active.sum(dtype=jnp.int32)
    kept = active[order] & (jnp.arange(len(order)) < most)
    overflows = (count > most) | (count >= jnp.minimum(most, room)) & state.left_out
    is_structured = (state.structure > 0) | _is_unsteady(task)
    result = first_that_holds(
        (state.phase < DONE, Result.max_steps),
        (overflows, Result.too_many_sources),
        ((count == 0) & is_structured & (not task.model.compact), Result.unexplained),
        otherwise=Result.converged,
    )
    can_grow = state.was_full & (room == len(order))
    is_tight = (2 * count > len(order)) | state.left_out
    if task.model.always_many:  # Its first slots are ample, and misfit would fill any number.
        is_tight = 4 * count > 3 * len(order)
    signal = abs2(task.samples.without_background(task.samples.y)).sum()
    return Count(
        Sources(theta[order], coefficients[:, order], kept),
        jnp.minimum(count, most),
        can_grow & is_tight,
        can_grow & (state.fit.cost > signal / 4),
        result,
    )


def _is_unsteady(task: Task) -> Bool[Array, ""]:
    """Whether the samples' power drifts, as that of a chirp with a flat spectrum may."""
    samples = task.samples
    block = tuple(max(1, n // 8 if task.model.dims == 1 else n // 3) for n in samples.shape)
    power = block_means(sum_over(abs2(samples.without_background(samples.y))), block).reshape(-1)
    seen = block_means((samples.weights > 0).astype(power.dtype), block).reshape(-1)
    mean = power.sum() / seen.sum()
    means = jnp.where(seen >= 0.5, power / jnp.maximum(seen, 0.5), mean)
    each = jnp.where(seen >= 0.5, seen, 1).min() * math.prod(block) * samples.channels * task.share
    return unevenness(means, each) > 0


def census(task: Task) -> Float[Array, ""]:
    """A rough count from one scan: the clear peaks, scaled up by the energy that they leave."""
    model, y = task.model, task.samples.without_background(task.samples.y)
    nothing = no_sources(model.p + model.tags, 1, len(y), model.s, y.dtype)
    energy = task.atoms.scan(y, jax.tree.map(jnp.asarray, nothing), jnp.int32(0)).energy
    floor = peak_level(task, LENIENT) * abs2(y).sum() / task.observed
    summits = clear_summits(task, energy, floor) & (energy > floor)
    explained = jnp.where(summits, energy, 0).sum() / abs2(y).sum()
    return summits.sum() / jnp.clip(explained, 1 if model.compact else 0.5, 1) ** 2
