"""The outer loops for a function that all sources share, around the plain count and search."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.compilation import is_tracing, program
from .._core.results import Result, is_ok
from .._core.transforms import branch, repeat, zeros_from
from .detector.floor import Floor
from .detector.shapes import SURE
from .job import Job, resized, room_for
from .models.base import Model, Sources
from .problem import bind
from .samples import Inputs
from .search.counting import Count
from .stage import CONTEST, COUNTED, GIVEN, RESTART, Outcome, Start, attempt
from .strategy import Strategy, dense

# The guesses of a shared function that a search tries at effort 1, and that a count tries.
RESTARTS, MOST_RESTARTS, COUNT_RESTARTS = 24, 32, 5
# Between counts, a source must pay for itself by this many noise variances: the detection level.
SOURCE_PENALTY = 14
# Until a line shape is learnt, weaker lines than this would only patch the strong ones' misfit.
HELD_RANGE_DB = 30.0


def count(job: Job, most: int | None, sources: Sources | None = None) -> Count:
    """Of the sources, whatever they share."""
    if job.model.sharing.is_smooth:
        return _count_held_then_free(job, most, sources or job.blank(1).sources)
    first = job.count(most, sources)
    if not job.model.sharing.is_guessed:
        return first

    def score(found: Count) -> Array:
        return job.inputs.y.size * jnp.log(found.cost + 1e-12) + SOURCE_PENALTY * found.rank

    def again(state: tuple[Any, Count]) -> tuple[Count, tuple[Any, Count], bool]:
        found = job.count(most, None, draw=state[0])
        best = branch(score(found) < score(state[1]), lambda: found, lambda: state[1])
        return best, (state[0] + 1, best), True

    return repeat(again, (np.int32(1), first), COUNT_RESTARTS)


@program()
def _criterion(model: Model, inputs: Inputs, found: Count) -> Array:
    """Schwarz's, with those terms of the shared function that pay for themselves."""
    problem, shared = bind(model, inputs, dense(model)), found.sources.shared
    assert shared is not None
    n, cost = problem.observed, jnp.maximum(found.cost, problem.samples.exact**2)
    terms = problem.shared_atoms.simpler(shared, cost / n).is_used.sum(dtype=n.dtype)
    unknowns = terms + found.rank * (2 * problem.linear_unknowns(found.sources.theta)[0] + model.p)
    spare = shared.is_used.sum(dtype=n.dtype) - terms
    return n * jnp.log(cost) + spare / 2 + unknowns * jnp.log(n) / 2


def _count_held_then_free(job: Job, most: int | None, sources: Sources) -> Count:
    """Free from the start, a smooth function could mimic a splitting. It may still take the place
    of a neighbour, so the first count stands if it is clearly the better.
    """

    def stage(state: tuple[Sources, Floor, Any, Any]) -> tuple[Count, Any, bool]:
        start, floor, is_freed, held = state
        assert start.shared is not None
        shared = start.shared._replace(is_used=is_freed & np.ones(job.model.sharing.size, bool))
        range_db = jnp.where(
            is_freed, job.inputs.range_db, jnp.minimum(job.inputs.range_db, HELD_RANGE_DB)
        )
        own = Job(job.model, job.inputs._replace(range_db=range_db))
        found = own.count(most, start._replace(shared=shared), floor=floor, is_freed=is_freed)
        score, learnt = _criterion(*job.padded, found), found.sources.shared
        # Whichever count stands, its last fit has the whole function.
        freed = learnt and learnt._replace(is_used=learnt.is_used | True)
        found = found._replace(sources=found.sources._replace(shared=freed))
        best = (
            found
            if held is None
            else branch(held[0] + SURE < score, lambda: held[1], lambda: found)
        )
        return best, (found.sources, found.floor, np.True_, (score, found)), True

    sources = sources if most is None else resized(sources, room_for(most))
    first = sources, job.blank(1).floor, np.False_
    nothing = (
        (jnp.full_like(first[1].flat, math.inf), zeros_from(stage, (*first, None))[0])
        if is_tracing()
        else None
    )
    return repeat(stage, (*first, nothing), 2)


def simplified(job: Job, outcome: Outcome, counted: bool, result: Result) -> Outcome:
    """Fit again if a smooth function proves more flexible than the data need."""
    if outcome.simpler is None or not job.model.sharing.is_smooth:
        return outcome
    sources = outcome.sources._replace(shared=outcome.simpler)
    start: dict[str, Any] = {
        "stage": np.int32(COUNTED if counted else GIVEN),
        "rank": sources.active.sum(dtype=np.int32),
        "floor": outcome.floor,
        "result": result,
    }
    strategy = dataclasses.replace(dense(job.model), counted=counted)
    return branch(
        outcome.simpler.is_used.all(),
        lambda: outcome,
        lambda: job.finish(strategy, len(sources.active), sources, **start),
    )


def restart(job: Job, strategy: Strategy, rank: int, slots: int, effort: ArrayLike) -> Outcome:
    """Search from one guess of the shared function after another, until a fit is beyond doubt.

    Each new fit then contests the best so far. An inexact one must be found twice.
    """
    xp = jnp if is_tracing() else np
    fresh = job.blank(slots)._replace(stage=np.int32(RESTART), rank=np.int32(rank), effort=effort)
    most = xp.minimum(RESTARTS * effort, MOST_RESTARTS)

    def stage(state: tuple[Start, Start, Any]) -> tuple[Outcome, Any, Any]:
        start, best, cost = state
        outcome, is_new = attempt(strategy, *job.padded, start), start.stage == RESTART
        is_same = (xp.abs(outcome.cost - cost) < 1e-3 * cost) & is_new
        result = Result.where(is_same | outcome.settled, Result.converged, Result.found_once)
        contest = best._replace(stage=np.int32(CONTEST), second=outcome.sources, result=result)
        winner = fresh._replace(
            sources=outcome.sources, rivals=outcome.rivals.packed(), draw=start.draw
        )
        first = winner._replace(stage=np.int32(GIVEN), result=result)
        after_search = branch(
            start.draw == 0, lambda: first, lambda: contest._replace(draw=start.draw)
        )
        following = branch(
            is_new,
            lambda: (after_search, best, cost),
            lambda: (fresh._replace(draw=start.draw + 1), winner, outcome.cost),
        )
        return outcome, following, is_new | ~is_ok(start.result) & (start.draw + 1 < most)

    return repeat(stage, (fresh, fresh, fresh.floor.flat), 2 * MOST_RESTARTS + 2)
