"""The best fit of a given rank: pursuit from each start, then exchanges, then probes for rivals.

Every round ends in `pursue`, which holds the only refinement, so that it is compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.linalg import huge
from ..._core.results import Result
from ..._core.transforms import select
from ..candidates import Exclusion
from ..detector.thresholds import peak_level
from ..fit.refinement import Effort, Fit, refine
from ..models.base import Sources
from ..problem import Problem
from . import moves
from .rivals import NEARBY, Rivals, compare, no_rivals

# While sources are being added, a small ridge keeps the fit stable and a rough one is enough.
LARGEST_RIDGE = 1e-3
ROUGH_TOLERANCE, ROUGH_STEPS = 2e-2, 6
# The probes begin again after each that finds a better fit, up to this many times their number.
PROBE_PASSES = 4


class Plan(NamedTuple):
    """A search's settings. They are traced, so that all stages share one compiled program."""

    rank: Int[Array, ""]
    starts: Int[Array, ""]
    rounds: Int[Array, ""]  # the most exchanges
    probes: Int[Array, ""]
    first_draw: Int[Array, ""]
    refine: Bool[ArrayLike, ""]  # False keeps the first start just as given
    counted: bool  # True keeps every source near its start, though a fit be better


class Found(NamedTuple):
    fit: Fit
    drift: Float[Array, " r"]  # as `refine` gives it
    rivals: Rivals

    @property
    def converged(self) -> Bool[Array, ""]:
        return ~self.drift.any()


class _Round(NamedTuple):
    sources: Sources
    goal: Int[Array, ""]  # grow to this many sources, then shrink to the rank
    exclusion: Exclusion
    at_once: Bool[Array, ""]  # whether one scan may give several sources
    effort: Effort  # of the last refinement


def rough_effort(cost: Array) -> Effort:
    return Effort(jnp.minimum(LARGEST_RIDGE, cost / 100), ROUGH_TOLERANCE, ROUGH_STEPS)


def pursue(
    problem: Problem, fit: Fit, trial: _Round, rank: Array, draw: Array
) -> tuple[Fit, Float[Array, " r"]]:
    """Grow to the goal and prune to the rank, refining after each edit."""

    def grow(fit: Fit, turn: Array) -> Sources:
        scan = problem.scan(fit.sources, draw + turn)[1]
        # Under a random basis each source leaks into every bin, as noise does.
        floor = (
            peak_level(problem, 0.4)
            * scan.energy.mean()
            / (problem.model.s * len(problem.samples.y))
        )
        most = jnp.where(trial.at_once, trial.goal - moves.count(fit.sources), 1)
        return moves.grow(problem, fit.sources, scan, floor, most, trial.exclusion)

    def prune(fit: Fit, turn: Array) -> Sources:
        return moves.drop_weakest(problem, fit, moves.count(fit.sources) - rank)

    def edit(
        carry: tuple[Array, Fit, Array, Array, Array],
    ) -> tuple[Array, Fit, Array, Array, Array]:
        turn, fit, goal, _, _ = carry
        count = moves.count(fit.sources)
        move = jnp.where(count < goal, 0, jnp.where(count > rank, 1, 2))
        sources = lax.switch(move, (grow, prune, lambda fit, _: fit.sources), fit, turn)
        goal = jnp.where(moves.count(sources) >= goal, rank, goal)
        closing = (moves.count(sources) == rank) & (goal == rank)
        effort = select(closing, trial.effort, rough_effort(fit.cost))
        fit, drift = refine(problem, fit._replace(sources=sources), effort)
        return turn + 1, fit, goal, drift, closing

    no, most = jnp.array(False), 2 * len(fit.width)
    start = (
        jnp.int32(0),
        fit._replace(sources=trial.sources),
        trial.goal,
        jnp.ones_like(fit.width[:, 0]),
        no,
    )
    _, fit, _, drift, closed = lax.while_loop(lambda at: ~at[4] & (at[0] < most), edit, start)
    return fit._replace(cost=jnp.where(closed, fit.cost, jnp.inf)), drift


class _State(NamedTuple):
    found: Found
    turns: Int[Array, ""]
    rounds: Int[Array, ""]
    probes: Int[Array, ""]


def search(problem: Problem, starts: tuple[Sources, Sources], rival: Array, plan: Plan) -> Found:
    """`rival` holds the cost and the distance of each source's rival in earlier stages."""
    slots, real, strategy = len(starts[0].theta), starts[0].theta.dtype, problem.strategy
    final = problem.fitter.final_effort(problem, slots)

    def what_next(state: _State) -> tuple[Array, Array, Array]:
        inexact = state.found.fit.cost > problem.samples.exact**2
        starting = state.turns < plan.starts
        exchanging = ~starting & inexact & (state.rounds < plan.rounds) & (state.probes == 0)
        return starting, exchanging, ~starting & ~exchanging & (state.probes < plan.probes)

    def next_round(state: _State) -> _Round:
        (starting, exchanging, _), best = what_next(state), state.found.fit
        given = select(state.turns == 0, *starts)
        drops = (state.rounds > 0) & strategy.explores
        exchanged = moves.exchange(problem, best, plan.first_draw + state.rounds + 1, drops)
        edited = select(exchanging, exchanged, moves.probe(problem, best, state.probes, plan.rank))
        sources, bar = select(
            starting, (given, Exclusion.nowhere(problem.model.dims, real)), edited
        )
        goal = jnp.where(
            exchanging,
            jnp.minimum(plan.rank + strategy.least_spare, slots) if strategy.explores else slots,
            plan.rank,
        )
        effort = final._replace(
            steps=jnp.where(starting & jnp.logical_not(plan.refine), 0, final.steps),
            to_beat=jnp.where(exchanging, best.cost, jnp.inf),
        )
        return _Round(
            sources,
            goal,
            bar,
            starting & (strategy.first_batch > 1) | (not strategy.explores),
            effort,
        )

    def play(state: _State) -> _State:
        (starting, exchanging, probing), best = what_next(state), state.found
        draw = plan.first_draw + state.turns
        fit, drift = pursue(problem, best.fit, next_round(state), plan.rank, draw)
        found, has_moved = _judge(problem, best, fit, drift, plan, starting)
        probes = jnp.where(has_moved, 0, state.probes + probing)
        rounds = jnp.where(probing, plan.rounds, state.rounds + exchanging)
        return _State(found, state.turns + 1, rounds, probes)

    def goes_on(state: _State) -> Array:
        most = plan.starts + plan.rounds + PROBE_PASSES * plan.probes
        return jnp.stack(what_next(state)).any() & (state.turns < most) & is_valid

    is_valid, zero = problem.result == Result.converged, jnp.int32(0)
    blank = problem.fitter.blank(problem, starts[0])
    found = Found(blank, jnp.ones(slots, real), no_rivals(slots, problem.model.dims, rival))
    return lax.while_loop(goes_on, play, _State(found, zero, zero, zero)).found


def settle(problem: Problem, starts: tuple[Sources, Sources], rival: Array, plan: Plan) -> Found:
    """What `search` comes to if the first start has the rank, and nothing else is planned."""
    slots, fitter = len(starts[0].theta), problem.fitter
    effort = fitter.final_effort(problem, slots)
    fit, drift = refine(problem, fitter.blank(problem, starts[0]), effort)
    return Found(fit, drift, no_rivals(slots, problem.model.dims, rival))


def _near(problem: Problem, fit: Fit, other: Fit) -> Int[Array, " r"]:
    """How many of another fit's sources lie near each of this one's."""
    apart = (
        problem.apart(fit.sources.theta[:, None], other.sources.theta[None]) / fit.width[:, None]
    )
    is_near = (apart[..., : problem.model.dims] < NEARBY).all(-1)
    return (is_near & fit.sources.active[:, None] & other.sources.active).sum(1, dtype=jnp.int32)


def _judge(
    problem: Problem, best: Found, fit: Fit, drift: Array, plan: Plan, starting: Array
) -> tuple[Found, Bool[Array, ""]]:
    """Keep the better fit; the other may be a rival. Say whether clearly other sources won."""
    is_first = ~jnp.isfinite(best.fit.cost)
    better = fit.cost < best.fit.cost - problem.samples.rounding**2 * best.converged
    better = is_first | better & (plan.refine | starting)

    def weigh() -> tuple[Array, Rivals, Array]:
        winner, other = select(better, fit, best.fit), select(better, best.fit, fit)
        rivals, distance = compare(problem, winner, other, best.rivals, better)
        # A count has dropped the misfit of strong sources, to which a weak one would jump.
        has_gained = _near(problem, other, winner) > _near(problem, other, other)
        strays = plan.counted & better & ((distance > NEARBY) | has_gained.any())
        aliased = select(
            other.cost < 1.01 * winner.cost + problem.samples.exact**2,
            best.rivals._replace(
                cost=jnp.full_like(rivals.cost, winner.cost), distance=0 * rivals.cost + distance
            ),
            best.rivals,
        )
        return better & ~strays, select(strays, aliased, rivals), better & ~strays & (distance > 0)

    is_match = ~is_first & (fit.cost < huge(fit.cost))
    better, rivals, has_moved = lax.cond(
        is_match, weigh, lambda: (better, best.rivals, jnp.array(False))
    )
    winner, drift = select(better, (fit, drift), (best.fit, best.drift))
    return Found(winner, drift, rivals), has_moved
