"""The best fit of a given rank, by greedy pursuit and local search.

Pursuit adds sources at the peaks of the matched filter, and refines all of them after each
addition. A search runs in *rounds*: one from each start, then exchanges while the residual is more
than noise, and then probes for rivals. Every round ends in `pursue`, which holds the only
refinement, so that it is compiled once.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.linalg import huge
from ..._core.results import Result
from ..._core.transforms import select
from ..candidates import Exclusion
from ..detector.thresholds import allowed_cost, detection_level, peak_level
from ..fit.refinement import FitSettings, SourceFit, refine
from ..models.base import Sources
from ..problem import FitProblem
from . import moves
from .rivals import NEARBY, Rivals, compare

# While sources are being added, a ridge of the cost divided by this keeps the fit stable. Tuned;
# judged by benchmarks/recovery.py (crowded).
COST_PER_RIDGE = 100
# The largest such ridge, relative to an atom's energy of 1. Tuned; judged by benchmarks/recovery.py
# (crowded).
LARGEST_RIDGE = 1e-3
# A fit between edits ends when a step promises under this share of the cost. Tuned; judged by
# benchmarks/recovery.py (crowded).
ROUGH_TOLERANCE = 2e-2
# The most steps of such a fit. Tuned; judged by benchmarks/recovery.py (crowded).
ROUGH_STEPS = 6
# The false-alarm rate at which one scan gives further peaks after its highest. It can be high,
# since later edits undo a mistake. Tuned; judged by benchmarks/recovery.py (crowded).
FURTHER_PEAK_RATE = 0.4
# The exchanges that a long stage makes whatever the residual looks like, at an effort of 1. Tuned;
# judged by benchmarks/recovery.py (crowded).
LEAST_EXCHANGES = 8
# A search may end early only if every source passes its threshold by this factor. Chosen by
# judgement.
CLEAR_FACTOR = 2
# The probes begin again whenever one finds a better fit, up to this multiple of their number.
# Chosen by judgement.
PROBE_PASSES = 4
# After a count, a better fit that is refused is an alias if the ratio of the two costs is under
# this. Chosen by judgement.
ALIAS_COST_RATIO = 1.01


class Plan(NamedTuple):
    """A search's settings. All but the last are traced, so that the stages share one program.

    Attributes:
        rank: the number of sources to fit.
        starts: how many of the two starts to try.
        exchanges: the most exchanges.
        least_exchanges: those that are made even if the residual is only noise. None means all.
        probes: the number of probes.
        first_draw: the seed of the exchanges' random choices.
        refine: False keeps the first start's parameters just as they were given.
        counted: True keeps every source near its start, even if a distant fit is better.
    """

    rank: Int[Array, ""]
    starts: Int[Array, ""]
    exchanges: Int[Array, ""]
    least_exchanges: Float[ArrayLike, ""] | None
    probes: Int[Array, ""]
    first_draw: Int[Array, ""]
    refine: Bool[ArrayLike, ""]
    counted: bool


class Found(NamedTuple):
    """The best fit of a search, with the rivals that it met."""

    fit: SourceFit
    drift: Float[Array, " r"]  # as `refine` gives it
    rivals: Rivals

    @property
    def converged(self) -> Bool[Array, ""]:
        return ~self.drift.any()


class _Round(NamedTuple):
    """The input to one run of `pursue`."""

    sources: Sources
    goal: Int[Array, ""]  # grow to this number of sources, and then shrink to the rank
    exclusion: Exclusion
    several_at_once: Bool[Array, ""]  # whether one scan may give several sources
    settings: FitSettings  # of the last refinement


class _Edit(enum.IntEnum):
    """What `pursue` does before a refinement. The values are the branches of its switch."""

    GROW = 0
    SHRINK = 1
    KEEP = 2


class _PursuitState(NamedTuple):
    """The state between two edits of `pursue`."""

    edits: Int[Array, ""]
    fit: SourceFit
    goal: Int[Array, ""]  # the round's goal until that is reached, and then the rank
    drift: Float[Array, " r"]
    is_finished: Bool[Array, ""]


def rough_settings(cost: Array) -> FitSettings:
    """The settings of a fit that further edits will follow. `cost` is that of the fit before."""
    ridge = jnp.minimum(LARGEST_RIDGE, cost / COST_PER_RIDGE)
    return FitSettings(ridge, ROUGH_TOLERANCE, ROUGH_STEPS)


def pursue(
    problem: FitProblem, best: SourceFit, trial: _Round, rank: Array, draw: Array
) -> tuple[SourceFit, Float[Array, " r"]]:
    """Grow the trial's sources to its goal and shrink them to the rank, refining after each edit.

    `best` is the best fit so far, whose cost sets the first ridge. `draw` varies the shapes that
    the scans try. It returns what `refine` does, with an infinite cost if the rank was not reached.
    """

    def grow(fit: SourceFit, edits: Array) -> Sources:
        _, scan = problem.scan(fit.sources, draw + edits)
        # Under a random basis each source leaks into every bin, as noise does. So the map's mean,
        # for each atom and channel, stands in for the noise variance.
        terms = problem.model.s * len(problem.samples.y)
        floor = peak_level(problem, FURTHER_PEAK_RATE) * scan.energy.mean() / terms
        most = jnp.where(trial.several_at_once, trial.goal - moves.count(fit.sources), 1)
        return moves.grow(problem, fit.sources, scan, floor, most, trial.exclusion)

    def shrink(fit: SourceFit, edits: Array) -> Sources:
        return moves.drop_weakest(problem, fit, moves.count(fit.sources) - rank)

    def keep(fit: SourceFit, edits: Array) -> Sources:
        return fit.sources

    def edit_and_refine(state: _PursuitState) -> _PursuitState:
        before = moves.count(state.fit.sources)
        edit = jnp.where(before > rank, _Edit.SHRINK.value, _Edit.KEEP.value)
        edit = jnp.where(before < state.goal, _Edit.GROW.value, edit)
        sources = lax.switch(edit, (grow, shrink, keep), state.fit, state.edits)
        after = moves.count(sources)
        goal = jnp.where(after >= state.goal, rank, state.goal)
        is_last = (after == rank) & (goal == rank)
        settings = select(is_last, trial.settings, rough_settings(state.fit.cost))
        fit, drift = refine(problem, state.fit._replace(sources=sources), settings)
        return _PursuitState(state.edits + 1, fit, goal, drift, is_finished=is_last)

    most_edits = 2 * len(best.width)  # enough to fill every slot and to empty it again
    state = _PursuitState(
        edits=jnp.int32(0),
        fit=best._replace(sources=trial.sources),
        goal=trial.goal,
        drift=jnp.ones_like(best.width[:, 0]),
        is_finished=jnp.array(False),
    )
    state = lax.while_loop(
        lambda now: ~now.is_finished & (now.edits < most_edits), edit_and_refine, state
    )
    cost = jnp.where(state.is_finished, state.fit.cost, jnp.inf)
    return state.fit._replace(cost=cost), state.drift


class _SearchState(NamedTuple):
    """The best fit so far, and the numbers of rounds that have been run."""

    found: Found
    rounds: Int[Array, ""]  # of all kinds
    exchanges: Int[Array, ""]
    probes: Int[Array, ""]  # since the best fit last moved


class _RoundKind(NamedTuple):
    """The kind of the next round. At most one field is true, and none is when the search ends."""

    is_start: Bool[Array, ""]
    is_exchange: Bool[Array, ""]
    is_probe: Bool[Array, ""]


def _next_kind(problem: FitProblem, plan: Plan, state: _SearchState) -> _RoundKind:
    """Starts come first, then exchanges for as long as the fit is inexact, and then probes."""
    is_start = state.rounds < plan.starts
    is_inexact = state.found.fit.cost > problem.samples.exact_cost
    is_exchange = ~is_start & is_inexact & (state.exchanges < plan.exchanges) & (state.probes == 0)
    is_probe = ~is_start & ~is_exchange & (state.probes < plan.probes)
    return _RoundKind(is_start, is_exchange, is_probe)


def _next_round(
    problem: FitProblem,
    plan: Plan,
    starts: tuple[Sources, Sources],
    state: _SearchState,
    kind: _RoundKind,
) -> _Round:
    """Prepare a start, an exchange or a probe. All three are formed, and one is selected."""
    strategy, best = problem.strategy, state.found.fit
    slots = len(best.width)

    nowhere = Exclusion.nowhere(problem.model.dims, best.sources.theta.dtype)
    started = select(state.rounds == 0, *starts), nowhere
    # The first exchange drops nothing: it only adds spare sources, and removes the weakest.
    drops = (state.exchanges > 0) & strategy.explores
    exchanged = moves.exchange(problem, best, plan.first_draw + state.exchanges + 1, drops)
    probed = moves.probe(problem, best, state.probes, plan.rank)
    sources, exclusion = select(kind.is_start, started, select(kind.is_exchange, exchanged, probed))

    exchange_goal: ArrayLike = slots
    if strategy.explores:
        exchange_goal = jnp.minimum(plan.rank + strategy.least_spare, slots)
    final = problem.fitter.final_settings(problem, slots)
    return _Round(
        sources=sources,
        goal=jnp.where(kind.is_exchange, exchange_goal, plan.rank),
        exclusion=exclusion,
        several_at_once=(kind.is_start & (strategy.first_batch > 1)) | (not strategy.explores),
        settings=final._replace(
            steps=jnp.where(kind.is_start & jnp.logical_not(plan.refine), 0, final.steps),
            to_beat=jnp.where(kind.is_exchange, best.cost, jnp.inf),
        ),
    )


def _leaves_only_noise(problem: FitProblem, fit: SourceFit) -> Bool[Array, ""]:
    """Whether a fit leaves no more than the given noise, or else has only clear sources.

    In a wrong local minimum, some source is fitted to what the others leave. That one cannot stand
    clear of the rest of the residual, however few samples are spare.
    """
    dof = problem.degrees_of_freedom(fit.sources)
    threshold = CLEAR_FACTOR * detection_level(problem, dof) * fit.cost / dof
    is_clear = problem.fitter.information(problem, fit).likelihood_ratio > threshold
    are_all_clear = (is_clear | ~fit.sources.active).all()
    is_explained = fit.cost <= allowed_cost(problem, dof)
    return jnp.where(problem.samples.noise_known, is_explained, are_all_clear)


def search(
    problem: FitProblem, starts: tuple[Sources, Sources], rivals: Rivals, plan: Plan
) -> Found:
    """Run the rounds that the plan asks for. `rivals` are those that are known beforehand."""
    slots, real = len(starts[0].theta), starts[0].theta.dtype
    is_valid = problem.result == Result.converged
    most_rounds = plan.starts + plan.exchanges + PROBE_PASSES * plan.probes

    def run_round(state: _SearchState) -> _SearchState:
        kind = _next_kind(problem, plan, state)
        trial = _next_round(problem, plan, starts, state, kind)
        draw = plan.first_draw + state.rounds
        fit, drift = pursue(problem, state.found.fit, trial, plan.rank, draw)
        found, has_moved = _keep_better(problem, state.found, fit, drift, plan, kind.is_start)
        exchanges = state.exchanges + kind.is_exchange.astype(jnp.int32)
        # The exchanges end once the probes have begun, or once there is only noise left to fit.
        ends_exchanges = kind.is_probe
        if plan.least_exchanges is not None:
            has_had_enough = exchanges >= plan.least_exchanges
            ends_exchanges |= has_had_enough & _leaves_only_noise(problem, found.fit)
        return _SearchState(
            found=found,
            rounds=state.rounds + 1,
            exchanges=jnp.where(ends_exchanges, plan.exchanges, exchanges),
            probes=jnp.where(has_moved, 0, state.probes + kind.is_probe.astype(jnp.int32)),
        )

    def has_rounds_left(state: _SearchState) -> Array:
        has_next = jnp.stack(_next_kind(problem, plan, state)).any()
        return has_next & (state.rounds < most_rounds) & is_valid

    blank = problem.fitter.blank(problem, starts[0])
    nothing = Found(blank, jnp.ones(slots, real), rivals)
    zero = jnp.int32(0)
    return lax.while_loop(has_rounds_left, run_round, _SearchState(nothing, zero, zero, zero)).found


def refine_only(problem: FitProblem, start: Sources, rivals: Rivals) -> Found:
    """What `search` returns for one start of the full rank, with no exchanges and no probes."""
    slots, fitter = len(start.theta), problem.fitter
    fit, drift = refine(
        problem, fitter.blank(problem, start), fitter.final_settings(problem, slots)
    )
    return Found(fit, drift, rivals)


def _sources_near(problem: FitProblem, fit: SourceFit, other: SourceFit) -> Int[Array, " r"]:
    """How many of the sources of `other` lie within `NEARBY` widths of each source of `fit`."""
    apart = problem.apart(fit.sources.theta[:, None], other.sources.theta[None])
    is_near = ((apart / fit.width[:, None])[..., : problem.model.dims] < NEARBY).all(-1)
    return (is_near & fit.sources.active[:, None] & other.sources.active).sum(1, dtype=jnp.int32)


def _keep_better(
    problem: FitProblem, best: Found, fit: SourceFit, drift: Array, plan: Plan, is_start: Array
) -> tuple[Found, Bool[Array, ""]]:
    """Keep the better of the best fit so far and a new one, and note the other as a rival.

    It also returns whether the new fit won with sources that lie clearly elsewhere.
    """
    samples = problem.samples
    is_first = ~jnp.isfinite(best.fit.cost)
    # A fit that has converged is replaced only by one that is better beyond rounding.
    is_lower = fit.cost < best.fit.cost - jnp.where(best.converged, samples.rounding**2, 0)
    is_better = is_first | (is_lower & (plan.refine | is_start))

    def compare_fits() -> tuple[Array, Rivals, Array]:
        winner = select(is_better, fit, best.fit)
        loser = select(is_better, best.fit, fit)
        rivals, distance = compare(problem, winner, loser, best.rivals, is_better)

        # A count leaves the misfit of strong sources in the residual, and a weak source would lower
        # the cost by jumping there. So after a count, a better fit is refused if a source has moved
        # far, or has joined the neighbourhood of another.
        has_joined = _sources_near(problem, loser, winner) > _sources_near(problem, loser, loser)
        is_refused = plan.counted & is_better & ((distance > NEARBY) | has_joined.any())
        # If the refused fit is hardly better, it is an alias, and a rival to every source.
        is_alias = loser.cost < ALIAS_COST_RATIO * winner.cost + samples.exact_cost
        with_alias = best.rivals._replace(
            cost=jnp.full_like(rivals.cost, winner.cost), distance=0 * rivals.cost + distance
        )
        rivals = select(is_refused, select(is_alias, with_alias, best.rivals), rivals)
        is_taken = is_better & ~is_refused
        return is_taken, rivals, is_taken & (distance > 0)

    are_comparable = ~is_first & (fit.cost < huge(fit.cost))
    is_taken, rivals, has_moved = lax.cond(
        are_comparable, compare_fits, lambda: (is_better, best.rivals, jnp.array(False))
    )
    kept, kept_drift = select(is_taken, (fit, drift), (best.fit, best.drift))
    return Found(kept, kept_drift, rivals), has_moved
