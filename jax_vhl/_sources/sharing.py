"""The outer loops for a function that all sources share, around the plain count and search.

A function in a given subspace has no natural start, so counts and searches are restarted from
several guesses. A smooth function starts flat. It is held there for a first count, and is fitted
in a second.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.compilation import is_tracing, program
from .._core.results import Result, is_ok
from .._core.transforms import branch, repeat, zeros_from
from .detector.floor import NoiseFloor
from .detector.shapes import SURE
from .job import Job, array_module, resized, slots_to_count
from .models.base import Model, Sources
from .problem import bind
from .samples import Inputs
from .search.counting import Count
from .stage import Outcome, Stage, Start, attempt
from .strategy import Strategy, dense

# The guesses of a shared function that a search tries, at an effort of 1. Tuned; judged by
# benchmarks/shared.py (exact).
RESTARTS = 24
# The most guesses at any effort. Chosen by judgement.
MOST_RESTARTS = 32
# The guesses that a count tries after its first. Chosen by judgement.
COUNT_RESTARTS = 5
# Two restarts have found the same fit if their costs differ by under this share. Chosen by
# judgement.
SAME_COST = 1e-3
# When counts are compared, each source is charged this number of noise variances, which is about
# the detection threshold. Chosen by judgement.
SOURCE_PENALTY = 14
# When counts are compared, costs below about this are equal. Chosen by judgement.
LEAST_COST = 1e-12
# The dynamic range, in dB, while a smooth function is held flat. Weaker lines would only patch the
# misfit of the strong ones. Tuned; judged by benchmarks/shared.py (broadened).
HELD_RANGE_DB = 30.0


def count(job: Job, most: int | None, sources: Sources | None = None) -> Count:
    """`Job.count`, inside whichever outer loop the model's shared function needs, if any."""
    if job.model.sharing.is_smooth:
        return _count_held_then_free(
            job, most, job.blank(1).sources if sources is None else sources
        )
    if job.model.sharing.needs_guess:
        return _count_from_guesses(job, most, sources)
    return job.count(most, sources)


class _GuessState(NamedTuple):
    """The state between two counts from different guesses."""

    draw: Any  # the number of the next guess
    best: Count


def _count_from_guesses(job: Job, most: int | None, sources: Sources | None) -> Count:
    """Count from several guesses of the function, and keep the best by penalised likelihood."""

    def penalised_cost(found: Count) -> Array:
        return job.inputs.y.size * jnp.log(found.cost + LEAST_COST) + SOURCE_PENALTY * found.rank

    def try_guess(state: _GuessState) -> tuple[Count, _GuessState, bool]:
        found = job.count(most, None, draw=state.draw)
        is_better = penalised_cost(found) < penalised_cost(state.best)
        best = branch(is_better, lambda: found, lambda: state.best)
        return best, _GuessState(state.draw + 1, best), True

    first = job.count(most, sources)
    return repeat(try_guess, _GuessState(draw=np.int32(1), best=first), COUNT_RESTARTS)


@program()
def _information_criterion(model: Model, inputs: Inputs, found: Count) -> Array:
    """Half the Bayesian information criterion of a count with a smooth shared function.

    Only the unknowns of the function that the data support are charged. Each of the others has
    raised the log-likelihood by about a half by chance, which is taken back.
    """
    problem = bind(model, inputs, dense(model))
    shared = found.sources.shared
    assert shared is not None
    n = problem.observed
    cost = jnp.maximum(found.cost, problem.samples.exact_cost)
    supported = problem.shared_atoms.pruned_shared(shared, cost / n).is_used.sum(dtype=n.dtype)
    unsupported = shared.is_used.sum(dtype=n.dtype) - supported
    real_unknowns_each = 2 * problem.linear_unknowns(found.sources.theta)[0] + model.p
    real_unknowns = supported + found.rank * real_unknowns_each
    return n * jnp.log(cost) + unsupported / 2 + real_unknowns * jnp.log(n) / 2


class _ScoredCount(NamedTuple):
    """A count with its `_information_criterion`."""

    criterion: Array
    found: Count


class _SmoothState(NamedTuple):
    """What each of the two counts with a smooth function starts from."""

    sources: Sources
    floor: NoiseFloor
    is_recount: Any  # False for the first count, and True for the second
    previous: _ScoredCount | None


def _count_held_then_free(job: Job, most: int | None, sources: Sources) -> Count:
    """Count with a smooth function held flat, and then again from there with the function free.

    If it were free from the start, the function could imitate a splitting. Even afterwards it may
    take the place of a real neighbour, so the first count stands if it is clearly the better.
    """

    def count_once(state: _SmoothState) -> tuple[Count, _SmoothState, bool]:
        assert state.sources.shared is not None
        is_used = state.is_recount & np.ones(job.model.sharing.size, bool)
        start = state.sources._replace(shared=state.sources.shared._replace(is_used=is_used))
        range_db = job.inputs.range_db
        range_db = jnp.where(state.is_recount, range_db, jnp.minimum(range_db, HELD_RANGE_DB))
        in_range = Job(job.model, job.inputs._replace(range_db=range_db))
        found = in_range.count(most, start, floor=state.floor, is_recount=state.is_recount)
        criterion = _information_criterion(*job.padded, found)

        # Whichever count stands, the final fit is to have all the unknowns of the function.
        shared = found.sources.shared
        assert shared is not None
        shared = shared._replace(is_used=shared.is_used | True)
        found = found._replace(sources=found.sources._replace(shared=shared))

        best = found
        previous = state.previous
        if previous is not None:
            previous_stands = previous.criterion + SURE < criterion
            best = branch(previous_stands, lambda: previous.found, lambda: found)
        scored = _ScoredCount(criterion, found)
        return best, _SmoothState(found.sources, found.floor, np.True_, scored), True

    if most is not None:
        sources = resized(sources, slots_to_count(most))
    state = _SmoothState(sources, job.blank(1).floor, is_recount=np.False_, previous=None)
    if is_tracing():
        # A JAX loop's state keeps one structure, so it starts with a count that can never stand.
        placeholder, _, _ = zeros_from(count_once, state)
        never = jnp.full_like(state.floor.flat, math.inf)
        state = state._replace(previous=_ScoredCount(never, placeholder))
    return repeat(count_once, state, most=2)


def simplified(job: Job, outcome: Outcome, counted: bool, result: Result) -> Outcome:
    """Fit again with fewer terms, if a smooth shared function has more than the data support.

    `counted` says whether the sources come from a count, and `result` is that count's.
    """
    if outcome.pruned_shared is None or not job.model.sharing.is_smooth:
        return outcome
    sources = outcome.sources._replace(shared=outcome.pruned_shared)
    rank = sources.active.sum(dtype=np.int32)

    def fit_again() -> Outcome:
        return job.finish(
            dataclasses.replace(dense(job.model), counted=counted),
            len(sources.active),
            sources,
            stage=(Stage.COUNTED if counted else Stage.GIVEN).code,
            rank=rank,
            floor=outcome.floor,
            result=result,
        )

    return branch(outcome.pruned_shared.is_used.all(), lambda: outcome, fit_again)


class _RestartState(NamedTuple):
    """The state between two stages of `restart`."""

    start: Start  # of the next stage
    best: Start  # holds the sources and the rivals of the best fit so far
    best_cost: Any


def restart(job: Job, strategy: Strategy, rank: int, slots: int, effort: ArrayLike) -> Outcome:
    """Search from one guess of the shared function after another, until a fit is beyond doubt.

    Two stages alternate. A restart searches from a new guess. A comparison then keeps the better of
    that fit and the best so far, and gives it a verdict. A fit that is not settled is confirmed
    when a second guess reaches the same cost, and is `found_once` until then.
    """
    xp = array_module()
    fresh = job.blank(slots)._replace(stage=Stage.RESTART.code, rank=np.int32(rank), effort=effort)
    most_guesses = xp.minimum(RESTARTS * effort, MOST_RESTARTS)

    def run_stage(state: _RestartState) -> tuple[Outcome, _RestartState, Any]:
        start = state.start
        outcome = attempt(strategy, *job.padded, start)
        was_restart = start.stage == Stage.RESTART.value
        is_same = xp.abs(outcome.cost - state.best_cost) < SAME_COST * state.best_cost
        is_confirmed = (is_same & was_restart) | outcome.settled
        result = Result.where(is_confirmed, Result.converged, Result.found_once)
        latest = fresh._replace(
            sources=outcome.sources, rivals=outcome.rivals.distant, draw=start.draw
        )

        # The first restart has nothing to be compared with, so its fit only gets its verdict.
        alone = latest._replace(stage=Stage.GIVEN.code, result=result)
        against_best = state.best._replace(
            stage=Stage.COMPARISON.code, second=outcome.sources, draw=start.draw, result=result
        )
        comparison = branch(start.draw == 0, lambda: alone, lambda: against_best)
        next_state = branch(
            was_restart,
            lambda: state._replace(start=comparison),
            lambda: _RestartState(fresh._replace(draw=start.draw + 1), latest, outcome.cost),
        )
        needs_another_guess = ~is_ok(start.result) & (start.draw + 1 < most_guesses)
        return outcome, next_state, was_restart | needs_another_guess

    # The blank floor is a huge number of the right type, which stands for no cost yet.
    state = _RestartState(start=fresh, best=fresh, best_cost=fresh.floor.flat)
    return repeat(run_stage, state, most=2 * MOST_RESTARTS + 2)
