"""How many sources there are: grow down to the noise floor, look under it, and prune.

Each turn refits, lowers the floor if the residual allows, and then edits the sources by `rule`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.results import Result, first_that_holds
from ..._core.transforms import select
from ..candidates import ABOVE_SIDELOBES
from ..detector import rule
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
# Sources within this many widths can stand in for each other.
NEIGHBOURLY = 2.0
# Of the misfit that a source may have, this share remains once a shared function is fitted.
FREED_MISFIT = 0.1
# A crowd is being resolved, and deserves more slots, if this share of its sources pass the rule.
CONFIRMED_SHARE = 0.8
LEAKAGE = 0.1
ROUGH_TOLERANCE, ROUGH_STEPS = 1e-2, 6


class Count(NamedTuple):
    sources: Sources  # those found come first, the strongest at the front
    floor: Floor
    rank: Int[Array, ""]
    wanted: Int[Array, ""]  # the slots that would give more sources; 0 if these suffice
    confirmed: Int[Array, ""]  # the most sources that passed the rule at once while growing
    is_final: Bool[Array, ""]  # whether the input is valid, and its basis admits no rival solution
    cost: Float[Array, ""]
    result: Result


class _State(NamedTuple):
    fit: Fit
    effort: Effort
    floor: Floor
    energy: Float[Array, " r"]
    turns: Int[Array, ""]
    phase: Int[Array, ""]
    idle: Int[Array, ""]  # turns in this phase with no progress
    cycles: Int[Array, ""]
    best_count: Int[Array, ""]
    best_cost: Float[Array, ""]
    wanted: Int[Array, ""]
    left_out: Bool[Array, ""]


def _apart_from_stronger(problem: Problem, peaks: Evidence, eligible: Array) -> Bool[Array, " m"]:
    """The eligible peaks that are not in the skirts or the sidelobes of a stronger one."""
    width, energy = peaks.width[:, : problem.model.dims], jnp.where(eligible, peaks.energy, 0)
    distance = problem.separation(peaks.theta, peaks.theta) / (width[:, None] + width)
    skirt = energy / jnp.maximum(2 * distance - 1, 1).prod(-1) ** 2
    is_stronger = jnp.tri(len(energy), k=-1, dtype=bool)
    # A mask or a random basis spreads a source over the whole band.
    leakage = ABOVE_SIDELOBES * LEAKAGE * energy.max()
    return energy > jnp.maximum(jnp.where(is_stronger, skirt, 0).max(1), leakage)


def _entered(condition: Array, new: int, phase: Array, idle: Array) -> tuple[Array, Array]:
    return jnp.where(condition, new, phase), jnp.where(condition, 0, idle)


def count_sources(problem: Problem, start: Sources, floor: Floor, most: int) -> Count:
    """Grow and prune within `start`'s slots, and keep the `most` strongest."""
    slots, model, fitter = len(start.active), problem.model, problem.fitter
    each = problem.linear_unknowns(start.theta).max() + model.p / 2
    capacity = ((1 - SPARE_SHARE) * problem.observed / each).astype(jnp.int32)
    room = jnp.minimum(slots, capacity)
    # Until the sources together could gain a tenth of a noise variance each.
    closely = Effort(0.0, 0.1 * slots / problem.observed, 20)

    # Once a shared function that was held is free, pruning comes first. Lines then grow once more,
    # since the first count left out the weak ones.
    is_second = jnp.array(False)
    if model.sharing.is_smooth and start.shared is not None:
        is_second = start.shared.is_used.any()

    def roughly(cost: Array) -> Effort:
        """The ridge is that of a prior under which no source far outweighs the whole signal."""
        return Effort(cost / problem.observed, ROUGH_TOLERANCE, ROUGH_STEPS)

    def turn(state: _State) -> _State:
        fit, _ = refine(problem, state.fit, state.effort)
        (theta, _, active, _), count = fit.sources, moves.count(fit.sources)
        fisher = fitter.information(problem, fit)
        worth = jnp.nan_to_num(fisher.net_worth)
        unconfirmed = active & (worth < state.floor.under(problem, theta, fit.width))
        detector = Detector.of(problem, fit, fisher.energy, state.floor, state.turns)
        floor = state.floor.lowered_to(detector.fresh_floor(unconfirmed))
        own, peaks = detector._replace(floor=floor).evidence(slots + min(slots + 32, 512))

        def margins(threshold: Array) -> Array:
            allowance = jnp.where(is_second, FREED_MISFIT, 1) * own.allowance
            found = rule.margin(worth, own.energy, threshold, allowance, own.least)
            # Ties go by slot.
            return jnp.where(active, found - 1e-6 * jnp.arange(slots, dtype=found.dtype), jnp.inf)

        strict = margins(own.threshold)
        passing, is_failing = (active & (strict >= 1)).sum(dtype=jnp.int32), (strict < 1).any()
        is_progress = (passing > state.best_count) | (fit.cost < PROGRESS * state.best_cost)
        idle = jnp.where(is_progress & (state.phase == GROW), 0, state.idle + 1)
        # A crowd that is only partly fitted no longer shows, but its sources do not count yet.
        is_unfinished = (state.phase == EXPLORE) & state.floor.crowded
        is_unfinished &= passing < CONFIRMED_SHARE * count
        floor = floor._replace(crowded=floor.crowded | is_unfinished)
        is_inexact = fit.cost > problem.samples.exact**2
        clear = peaks.stands(rule.LENIENT, rule.PEAK_SHARE) & is_inexact
        hidden = peaks.energy > jnp.where(floor.crowded, 0, rule.LENIENT * floor.flat)
        hidden &= (peaks.energy > peaks.least) & is_inexact
        left_out = (strongest_left_out(peaks)[0] > 0) & is_inexact

        # A phase with nothing to do hands on to the next within the turn.
        phase, has_room = state.phase, count < room
        grows = clear.any() & (idle < PATIENCE) & (has_room | is_failing)
        is_cramped = (
            (phase == GROW) & (passing >= jnp.where(left_out, 0.8, 0.9) * room) & is_inexact
        )
        phase, idle = _entered((phase == GROW) & ~grows, EXPLORE, phase, idle)
        explores = hidden.any() & ((idle < PATIENCE) | floor.crowded)
        is_cramped |= (phase == EXPLORE) & floor.crowded & ~has_room
        phase = jnp.where((phase == EXPLORE) & ~(explores & has_room), PRUNE, phase)
        again = (phase >= PRUNE) & ~is_failing & (state.cycles < MOST_CYCLES) & clear.any()
        again &= (passing > state.best_count) | left_out & (state.cycles == 1)
        phase = jnp.where(phase >= PRUNE, jnp.where(is_failing, PRUNE, phase + 1), phase)
        phase, idle = _entered(again, GROW, phase, idle)
        wanted = count + 2 * (peaks.stands().sum(dtype=jnp.int32) + 1)
        is_cramped &= slots < capacity
        if most == slots:  # The caller will try again with more.
            phase = jnp.where(is_cramped, DONE, phase)

        # While sources are missing, a noisy residual may only mean that the fit is unfinished.
        merit = jnp.where(phase == GROW, margins(rule.PEAK_SHARE * floor.flat), strict)
        width = fit.width[:, : model.dims]
        near = problem.separation(theta, theta) < NEIGHBOURLY * jnp.maximum(width[:, None], width)
        near = near.all(-1) & ((width[:, None] < 8 * width) & (width < 8 * width[:, None])).all(-1)
        # A shared function can make up for any one source, but not for several at once.
        near |= is_second & (state.cycles == cycles)
        dropped = rule.doomed(merit, jnp.where(near, merit, jnp.inf))
        kept = fit.sources._replace(
            active=active & ~(dropped & (phase != EXPLORE) & (phase < DONE))
        )
        new = _apart_from_stronger(problem, peaks, jnp.where(phase == GROW, clear, hidden))
        batch = jnp.maximum(problem.strategy.first_batch, count // 2)
        batch = jnp.where(phase <= EXPLORE, jnp.minimum(batch, room - moves.count(kept)), 0)
        rows = peaks.theta[jnp.argsort(~new, stable=True)]
        sources = moves.add(problem, kept, rows, jnp.minimum(new.sum(), batch))
        is_record = (state.phase == GROW) | again
        return _State(
            fit._replace(sources=select(phase < SETTLE, sources, fit.sources)),
            select(phase == SETTLE, closely, roughly(fit.cost)),
            floor,
            own.energy,
            state.turns + 1,
            phase,
            idle,
            state.cycles + again,
            jnp.where(is_record, jnp.maximum(passing, state.best_count), state.best_count),
            jnp.where(is_record, jnp.minimum(fit.cost, state.best_cost), state.best_cost),
            jnp.where(is_cramped, jnp.maximum(wanted, slots + 1), state.wanted),
            left_out,
        )

    blank, zero, no = fitter.blank(problem, start), jnp.int32(0), jnp.array(False)
    phase = jnp.where(problem.result == Result.converged, GROW, DONE).astype(jnp.int32)
    phase, cycles = (
        jnp.where(is_second & (phase == GROW), PRUNE, phase),
        jnp.where(is_second, MOST_CYCLES - 1, zero + 1),
    )
    effort = select(no, closely, roughly(jnp.zeros_like(blank.cost)))
    progress = zero, phase, zero, cycles, zero - 1, blank.cost, zero, no
    state = lax.while_loop(
        lambda state: (state.phase < DONE) & (state.turns < MOST_TURNS),
        turn,
        _State(blank, effort, floor, 0 * blank.width[:, 0], *progress),
    )

    sources = state.fit.sources
    active = sources.active & (problem.result == Result.converged)
    order, count = jnp.argsort(-jnp.where(active, state.energy, -1)), active.sum(dtype=jnp.int32)
    sources = moves.reordered(sources._replace(active=active), order)
    overflows = (count > most) | (count >= jnp.minimum(most, room)) & state.left_out
    result = first_that_holds(
        (state.phase < DONE, Result.max_steps),
        (overflows, Result.too_many_sources),
        otherwise=Result.converged,
    )
    sources = sources._replace(active=sources.active & (jnp.arange(slots) < most))
    rank, traits = jnp.minimum(count, most), problem.atoms.traits()
    has_rivals = jnp.logical_or(traits.mimics_shift, traits.aliases)
    is_final = (problem.result == Result.converged) & ~has_rivals
    growth = state.wanted, state.best_count
    return Count(sources, state.floor, rank, *growth, is_final, state.fit.cost, result)
