"""How many sources there are: grow down to the noise floor, look under it, and prune.

Each turn fits and assesses the sources, chooses a phase, and then prunes and grows. It is one loop,
so that the fit is compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.results import Result, first_that_holds
from ..._core.transforms import select
from ..detector import rule, shapes
from ..detector.detector import Detector, Evidence, strongest_left_out
from ..detector.floor import Floor
from ..fit.refinement import Effort, Fit, refine
from ..models.base import Sources
from ..problem import Problem
from . import moves

# Growth leaves this share of the samples to judge the sources by.
SPARE_SHARE = 0.3
# GROW adds the peaks that would count. EXPLORE adds those that colour, misfit or a crowd might
# hide: if they are real the floor falls, and if not, PRUNE drops them. SETTLE fits closely.
GROW, EXPLORE, PRUNE, SETTLE, DONE = range(5)
# Growth ends after so many turns that add no source and do not cut the cost to this share.
# Exploration ends after so many in all.
PATIENCE, PROGRESS = 2, 0.7
# The phases begin again, at most this often, if exploration found sources or a peak is left.
MOST_CYCLES, MOST_TURNS = 3, 120
# Sources within so many widths can stand in for each other, unless one is so many times as wide.
NEIGHBOURLY, UNLIKE = 2.0, 8.0
# Slots are too few once sources that count fill this share of them.
FULL_SHARE = 0.8
# Of the misfit that a source may have, this share remains once a shared function is fitted.
FREED_MISFIT = 0.1
# A mask or a random basis spreads about this share of a peak over the whole band.
LEAKAGE = 0.012
ROUGH_TOLERANCE, ROUGH_STEPS, CLOSE_STEPS = 1e-2, 6, 20


class Count(NamedTuple):
    sources: Sources  # those found come first, the strongest at the front
    blend: Float[Array, " r"]  # in units: how far off a neighbour lies that each may hide
    floor: Floor
    rank: Int[Array, ""]
    wanted: Int[Array, ""]  # the slots that would give more sources; 0 if these suffice
    confirmed: Int[Array, ""]  # the most sources that passed the rule at once while growing
    is_final: Bool[Array, ""]  # whether the input is valid, and its basis admits no rival solution
    cost: Float[Array, ""]
    result: Result


class Assessment(NamedTuple):
    floor: Floor
    energy: Float[Array, " r"]
    margins: Float[Array, " r"]  # a source counts from 1; infinite in empty slots
    lenient: Float[Array, " r"]  # the same, held only against what white noise could add
    blend: Float[Array, " r"]
    peaks: Evidence
    clear: Bool[Array, " m"]  # the peaks that would count
    hidden: Bool[Array, " m"]  # those that would, in white noise and with no misfit
    left_out: Bool[Array, ""]


class Schedule(NamedTuple):
    phase: Int[Array, ""]
    idle: Int[Array, ""]  # turns in this phase with no progress
    cycles: Int[Array, ""]
    best_count: Int[Array, ""]
    best_cost: Float[Array, ""]


def assess(
    problem: Problem, fit: Fit, floor: Floor, turn: Array, is_freed: Array, is_exploring: Array
) -> Assessment:
    """Lower the floor if the residual allows, and hold the sources and the peaks against it."""
    (theta, _, active, _), slots = fit.sources, len(fit.width)
    fisher = problem.fitter.information(problem, fit)
    worth, detector = (
        jnp.nan_to_num(fisher.net_worth),
        Detector.of(problem, fit, fisher.energy, floor, turn),
    )
    was_crowded = is_exploring & floor.crowded
    floor = floor.lowered_to(
        detector.fresh_floor(active & (worth < floor.under(problem, theta, fit.width)))
    )
    detector = detector._replace(floor=floor)
    own, peaks = detector.evidence(slots + min(slots + 32, 512))

    # No misfit need be allowed for where close sources leave only noise, and one bent source is
    # no better. A model with parameters of shape is known to be inexact, so there they must win.
    is_blocked = active & (worth >= own.threshold) & (worth < own.allowance)
    is_clean = (detector.left_near() < own.threshold) & ~is_freed
    leader, lead = detector.contest(is_blocked & is_clean)
    sure = shapes.SURE * detector.variance(own.threshold)
    is_told = is_clean & jnp.isfinite(lead)
    is_several = is_told & (lead > (sure if problem.model.p > problem.model.dims else -sure))
    allowance = jnp.where(is_several, 0, jnp.where(is_freed, FREED_MISFIT, 1) * own.allowance)
    is_open = is_blocked & is_told & ~is_several & (lead > -sure)
    gaps = jnp.where(is_open, problem.apart(theta, theta[leader])[:, 0], 0)
    blend = jnp.where(leader == jnp.arange(slots)[:, None], gaps, 0).max(1)

    def margins(threshold: Array) -> Array:
        found = rule.margin(worth, own.energy, threshold, allowance, own.least)
        # Ties go by slot.
        return jnp.where(active, found - 1e-6 * jnp.arange(slots, dtype=found.dtype), jnp.inf)

    # A crowd that is only partly fitted no longer shows, but its sources do not count yet.
    strict = margins(own.threshold)
    is_unfinished = was_crowded & ((strict < 1).sum() > (1 - FULL_SHARE) * active.sum())
    floor = floor._replace(crowded=floor.crowded | is_unfinished)
    is_inexact = fit.cost > problem.samples.exact**2
    under = jnp.maximum(jnp.where(floor.crowded, 0, rule.LENIENT * floor.flat), peaks.least)
    return Assessment(
        floor,
        own.energy,
        strict,
        margins(rule.PEAK_SHARE * floor.flat),
        blend,
        peaks,
        peaks._replace(threshold=rule.LENIENT * peaks.threshold).stands(rule.PEAK_SHARE)
        & is_inexact,
        (peaks.energy > under) & is_inexact,
        (strongest_left_out(peaks)[0] > 0) & is_inexact,
    )


def prune(problem: Problem, fit: Fit, margins: Array, only_one: Bool[Array, ""]) -> Sources:
    """Drop the sources that fail; of neighbours only the worst, as the others may then stand."""
    theta, width = fit.sources.theta, fit.width[:, : problem.model.dims]
    is_near = problem.separation(theta, theta) < NEIGHBOURLY * jnp.maximum(width[:, None], width)
    is_near &= (width[:, None] < UNLIKE * width) & (width < UNLIKE * width[:, None])
    dropped = rule.doomed(margins, jnp.where(is_near.all(-1) | only_one, margins, jnp.inf))
    return fit.sources._replace(active=fit.sources.active & ~dropped)


def grow(
    problem: Problem, sources: Sources, peaks: Evidence, eligible: Array, most: Array
) -> Sources:
    """Add the eligible peaks that are not in the skirts or the sidelobes of a stronger one."""
    width, energy = peaks.width[:, : problem.model.dims], jnp.where(eligible, peaks.energy, 0)
    distance = problem.separation(peaks.theta, peaks.theta) / (width[:, None] + width)
    skirt = energy / jnp.maximum(2 * distance - 1, 1).prod(-1) ** 2
    is_stronger = jnp.tri(len(energy), k=-1, dtype=bool)
    is_new = energy > jnp.maximum(jnp.where(is_stronger, skirt, 0).max(1), LEAKAGE * energy.max())
    rows = peaks.theta[jnp.argsort(~is_new, stable=True)]
    return moves.add(problem, sources, rows, jnp.minimum(is_new.sum(), most))


def advance(
    last: Schedule, now: Assessment, passing: Array, cost: Array, has_room: Array
) -> tuple[Schedule, Bool[Array, ""]]:
    """The next phase, and whether a crowd wants more slots. An idle phase hands on at once."""
    phase, is_failing, is_clear = last.phase, (now.margins < 1).any(), now.clear.any()
    has_more = passing > last.best_count
    idle = jnp.where(
        (has_more | (cost < PROGRESS * last.best_cost)) & (phase == GROW), 0, last.idle + 1
    )

    ends = (phase == GROW) & ~(is_clear & (idle < PATIENCE) & (has_room | is_failing))
    phase, idle = jnp.where(ends, EXPLORE, phase), jnp.where(ends, 0, idle)
    is_cramped = (phase == EXPLORE) & now.floor.crowded & ~has_room
    explores = now.hidden.any() & ((idle < PATIENCE) | now.floor.crowded) & has_room
    phase = jnp.where((phase == EXPLORE) & ~explores, PRUNE, phase)

    again = (phase >= PRUNE) & ~is_failing & is_clear & (last.cycles < MOST_CYCLES)
    again &= has_more | now.left_out & (last.cycles == 1)
    phase = jnp.where(phase >= PRUNE, jnp.where(is_failing, PRUNE, phase + 1), phase)
    record = jnp.maximum(passing, last.best_count), jnp.minimum(cost, last.best_cost)
    best = select((last.phase == GROW) | again, record, (last.best_count, last.best_cost))
    return Schedule(
        jnp.where(again, GROW, phase), jnp.where(again, 0, idle), last.cycles + again, *best
    ), is_cramped


class _State(NamedTuple):
    fit: Fit
    effort: Effort
    schedule: Schedule
    floor: Floor
    energy: Float[Array, " r"]
    blend: Float[Array, " r"]
    turns: Int[Array, ""]
    wanted: Int[Array, ""]
    left_out: Bool[Array, ""]


def count_sources(
    problem: Problem,
    start: Sources,
    floor: Floor,
    most: int,
    *,
    stops_when_full: bool,
    is_freed: Array,
) -> Count:
    """Grow and prune within `start`'s slots, and keep the `most` strongest.

    Args:
        stops_when_full: whether to return at once if more slots would give more sources.
        is_freed: whether a shared function was held in the count that gave `start`. Pruning then
            comes first, and growth only once more.
    """
    slots, zero, no = len(start.active), jnp.int32(0), jnp.array(False)
    each = problem.linear_unknowns(start.theta).max() + problem.model.p / 2
    capacity = ((1 - SPARE_SHARE) * problem.observed / each).astype(jnp.int32)
    room, is_valid = jnp.minimum(slots, capacity), problem.result == Result.converged
    cycles = jnp.where(is_freed, MOST_CYCLES - 1, zero + 1)

    def effort(is_close: Array, cost: Array) -> Effort:
        # Until the sources together could gain a tenth of a noise variance each.
        closely = Effort(0.0, 0.1 * slots / problem.observed, CLOSE_STEPS)
        # The ridge is that of a prior under which no source far outweighs the whole signal.
        return select(
            is_close, closely, Effort(cost / problem.observed, ROUGH_TOLERANCE, ROUGH_STEPS)
        )

    def turn(state: _State) -> _State:
        fit, _ = refine(problem, state.fit, state.effort)
        is_exploring, count = state.schedule.phase == EXPLORE, moves.count(fit.sources)
        now = assess(problem, fit, state.floor, state.turns, is_freed, is_exploring)
        passing = count - (now.margins < 1).sum(dtype=jnp.int32)
        schedule, is_cramped = advance(state.schedule, now, passing, fit.cost, count < room)
        is_full = (passing >= FULL_SHARE * room) & (fit.cost > problem.samples.exact**2)
        is_cramped |= (state.schedule.phase == GROW) & is_full
        is_cramped &= slots < capacity
        phase = jnp.where(is_cramped & stops_when_full, DONE, schedule.phase)

        # While sources are missing, a noisy residual may only mean that the fit is unfinished.
        margins = jnp.where(phase == GROW, now.lenient, now.margins)
        # A shared function can make up for any one source, but not for several at once.
        pruned = prune(problem, fit, margins, is_freed & (state.schedule.cycles == cycles))
        kept = select((phase == GROW) | (phase == PRUNE), pruned, fit.sources)
        batch = jnp.minimum(
            jnp.maximum(problem.strategy.first_batch, count // 2), room - moves.count(kept)
        )
        eligible = jnp.where(phase == GROW, now.clear, now.hidden & (phase == EXPLORE))
        sources = select(
            phase < SETTLE, grow(problem, kept, now.peaks, eligible, batch), fit.sources
        )
        wanted = jnp.maximum(count + 2 * (now.peaks.stands().sum(dtype=jnp.int32) + 1), slots + 1)
        return _State(
            fit._replace(sources=sources),
            effort(phase == SETTLE, fit.cost),
            schedule._replace(phase=phase),
            now.floor,
            now.energy,
            jnp.where(kept.active, jnp.where(now.blend > 0, now.blend, state.blend), 0),
            state.turns + 1,
            jnp.where(is_cramped, wanted, state.wanted),
            now.left_out,
        )

    blank = problem.fitter.blank(problem, start)
    phase = jnp.where(is_valid, jnp.where(is_freed, PRUNE, GROW), DONE).astype(jnp.int32)
    first, none = Schedule(phase, zero, cycles, zero - 1, blank.cost), 0 * blank.width[:, 0]
    state = lax.while_loop(
        lambda state: (state.schedule.phase < DONE) & (state.turns < MOST_TURNS),
        turn,
        _State(blank, effort(no, none[0]), first, floor, none, none, zero, zero, no),
    )

    active = state.fit.sources.active & is_valid
    order, count = jnp.argsort(-jnp.where(active, state.energy, -1)), active.sum(dtype=jnp.int32)
    sources = moves.reordered(state.fit.sources._replace(active=active), order)
    result = first_that_holds(
        (state.schedule.phase < DONE, Result.max_steps),
        (
            (count > most) | (count >= jnp.minimum(most, room)) & state.left_out,
            Result.too_many_sources,
        ),
        otherwise=Result.converged,
    )
    traits = problem.atoms.traits()
    return Count(
        sources._replace(active=sources.active & (jnp.arange(slots) < most)),
        state.blend[order],
        state.floor,
        jnp.minimum(count, most),
        state.wanted,
        state.schedule.best_count,
        is_valid & ~jnp.logical_or(traits.mimics_shift, traits.aliases),
        state.fit.cost,
        result,
    )
