"""The receiver's search: greedy pursuit of paths, with restarts that forget one user at a time.

A search runs in *rounds*. A round adds paths, removes the weakest until each user has its quota,
and fits them all. If that fit is better than the best so far, it replaces it. The next round starts
from the best fit, less a user and some paths. All this is one loop, so that the fit is compiled
once.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.chance import FALSE_ALARM
from ..._core.results import Result
from ..._core.transforms import select
from ..detector.thresholds import allowed_cost
from ..fit.refinement import FitSettings, SourceFit, refine
from ..models.base import Sources
from ..models.users import user_of
from ..problem import FitProblem
from ..search import moves
from ..search.pursuit import FURTHER_PEAK_RATE
from .candidates import candidates
from .statistics import Noise, are_detected, noise_level, parts_of, path_level

# The quota of a user whose paths are to be counted.
COUNTED = -1
# Between edits, a fit takes up to this number of steps. Chosen by judgement.
ROUGH_STEPS = 1
# It ends sooner if a step promises under this share of the cost. Chosen by judgement.
ROUGH_TOLERANCE = 2e-2
# A round's last fit ends when a step promises under this number of noise variances, which is enough
# to compare rounds. Chosen by judgement.
ROUND_TOLERANCE = 0.05
# The most steps of that fit. Chosen by judgement.
ROUND_STEPS = 25
# A round must raise the log-likelihood by this much, or it has only found the same minimum again.
# Chosen by judgement, well above `ROUND_TOLERANCE`.
LEAST_GAIN = 1.0
# At an effort of 1, the search gives up after this number of failed rounds in a row, for each user.
# Tuned by benchmarks/users.py (symbols).
PATIENCE = 3
# The rounds of a whole search are at most this multiple of that. Chosen by judgement.
MOST_ROUNDS = 4
# The most rounds at any effort. It keeps their number within a 32-bit integer.
MOST_PATIENCE = 1e5
# A restart drops each path of the other users with this probability, so that no two are alike.
# Tuned by benchmarks/users.py (symbols).
DROPPED_SHARE = 0.2


class BestPaths(NamedTuple):
    """The best sources of a search, and whether their last fit converged."""

    sources: Sources
    has_converged: Bool[Array, ""]


class _Phase(enum.IntEnum):
    """What the next turn of the loop does to the sources before it fits them."""

    START = 0  # nothing: a round begins
    GROW = 1
    PRUNE = 2
    FINISH = 3  # nothing: a round ends
    POLISH = 4  # nothing: the best sources get their final fit
    DONE = 5


class _State(NamedTuple):
    phase: Int[Array, ""]
    sources: Sources  # the next to be fitted
    best: Sources
    best_score: Float[Array, ""]
    is_weak: Bool[Array, " r"]  # which of the best paths noise could have given
    rounds: Int[Array, ""]  # those that have ended
    failures: Int[Array, ""]  # the rounds in a row that gained nothing
    turns: Int[Array, ""]
    has_converged: Bool[Array, ""]


def _score(problem: FitProblem, fit: SourceFit) -> Float[Array, ""]:
    """The negative log-likelihood, plus each path's and each message's threshold. Lower is better.

    With these penalties, a fit with one more path wins only if that path passes its test.
    """
    model, _ = parts_of(problem)
    channels = len(problem.samples.y)
    paths = model.membership(fit.sources).sum(1)
    of_first = [
        noise_level(problem, length - 1 + channels, 1, FALSE_ALARM) for length in model.lengths
    ]
    penalties = jnp.asarray(of_first, fit.cost.dtype) + (paths - 1) * path_level(problem)
    cost = jnp.maximum(fit.cost, problem.samples.exact_cost)
    return problem.observed * jnp.log(cost) + jnp.where(paths > 0, penalties, 0).sum()


def _without(problem: FitProblem, sources: Sources, is_dropped: Bool[Array, " r"]) -> Sources:
    model, _ = parts_of(problem)
    kept = sources._replace(active=sources.active & ~is_dropped)
    return model.with_messages(kept, model.messages(sources.shared))


class _Growth(NamedTuple):
    sources: Sources
    has_grown: Bool[Array, ""]
    has_peak: Bool[Array, ""]  # whether the residual held a path that noise could not have given


def _grown(problem: FitProblem, fit: SourceFit, quotas: Array, spare: Array) -> _Growth:
    """Add the most significant candidate, and those of the other users that are likely paths too.

    A user with a quota may have `spare` paths beyond it. Counted users fill the remaining slots.
    """
    model, _ = parts_of(problem)
    sources, noise = fit.sources, Noise.of(problem, fit)
    paths, is_counted = model.membership(sources).sum(1), quotas == COUNTED
    missing = jnp.where(is_counted, 0, jnp.maximum(quotas + spare - paths, 0))
    free_slots = len(sources.active) - paths.sum() - missing.sum()
    is_exact = fit.cost <= problem.samples.exact_cost
    has_room = jnp.where(is_counted, (free_slots > 0) & ~is_exact, missing > 0)

    found = candidates(problem, sources, noise)
    margin = jnp.where(
        has_room, jnp.nan_to_num(found.margin(problem, noise, FURTHER_PEAK_RATE)), -jnp.inf
    )
    is_added = has_room & ((margin > 0) | (moves.ranking(-margin) == 0))
    place_among_counted = moves.ranking(jnp.where(is_counted, -margin, jnp.inf))
    is_added &= ~is_counted | (place_among_counted < free_slots)

    users = jnp.arange(model.users, dtype=found.tau.dtype)
    rows = jnp.concatenate([found.tau, users[:, None]], 1)[jnp.argsort(~is_added)]
    grown = moves.add(problem, sources, rows, is_added.sum())
    is_new = (is_added & found.is_first)[:, None]
    messages = jnp.where(is_new, found.message, model.messages(sources.shared))
    has_peak = (found.margin(problem, noise, FALSE_ALARM) > 0).any()
    return _Growth(model.with_messages(grown, messages), is_added.any(), has_peak)


def _surplus(
    problem: FitProblem, fit: SourceFit, quotas: Array, statistics: Array, is_detected: Array
) -> Bool[Array, " r"]:
    """Each user's weakest path, if the user is over its quota or the path would not be counted."""
    model, _ = parts_of(problem)
    membership = model.membership(fit.sources)
    own_statistics = jnp.where(membership, statistics, jnp.inf)
    would_not_count = (own_statistics.min(1) < path_level(problem)) | ~is_detected
    has_surplus = jnp.where(quotas == COUNTED, would_not_count, membership.sum(1) > quotas)
    is_weakest = own_statistics.argmin(1)[:, None] == np.arange(len(statistics))
    return (membership & is_weakest & has_surplus[:, None]).any(0)


def _restart(problem: FitProblem, best: Sources, is_weak: Array, rounds: Array) -> Sources:
    """The best sources without their weak paths, a random few more, and one user in turn."""
    model, _ = parts_of(problem)
    lots = moves.uniform_draws(rounds, len(best.active), best.theta.dtype)
    is_forgotten = user_of(best.theta) == rounds % model.users
    return _without(problem, best, is_weak | is_forgotten | (lots < DROPPED_SHARE))


def search(
    problem: FitProblem, quotas: Int[Array, " users"], effort: Float[ArrayLike, ""], start: Sources
) -> BestPaths:
    """Find each user's paths and message.

    Args:
        problem: one whose model is `Messages`.
        quotas: each user's number of paths, or `COUNTED`.
        effort: scales the number of rounds.
        start: empty slots, with a spare one for each user that has a quota. If they hold paths
            already, those only get their final fit.
    """
    model, _ = parts_of(problem)
    fitter, slots = problem.fitter, len(start.active)
    blank = fitter.blank(problem, start)
    patience = jnp.ceil(jnp.minimum(effort * PATIENCE * model.users, MOST_PATIENCE)).astype(
        jnp.int32
    )
    rough = FitSettings(0.0, ROUGH_TOLERANCE, ROUGH_STEPS)
    of_round = FitSettings(0.0, ROUND_TOLERANCE / problem.observed, ROUND_STEPS)
    final = fitter.final_settings(problem, 1)

    def turn(state: _State) -> _State:
        def is_in(phase: _Phase) -> Array:
            return state.phase == phase.value

        settings = select(
            is_in(_Phase.POLISH), final, select(is_in(_Phase.FINISH), of_round, rough)
        )
        fit, drift = refine(problem, blank._replace(sources=state.sources), settings)
        ratios = jnp.nan_to_num(fitter.information(problem, fit).likelihood_ratio)
        is_detected = are_detected(problem, fit)

        # Within a round, paths are added while there is room, and then removed while there is a
        # surplus. The first round has no spare paths, since an easy problem needs none.
        growth = _grown(problem, fit, quotas, spare=jnp.minimum(state.rounds, 1))
        grows = (is_in(_Phase.START) | is_in(_Phase.GROW)) & growth.has_grown
        statistics = Noise.of(problem, fit).of_fitted(ratios)
        surplus = _surplus(problem, fit, quotas, statistics, is_detected)
        prunes = ~grows & surplus.any()
        edited = select(grows, growth.sources, _without(problem, fit.sources, surplus))
        within_round = jnp.select(
            [grows, prunes], [_Phase.GROW.value, _Phase.PRUNE.value], _Phase.FINISH.value
        )

        # At the end of a round, the search stops if the best fit leaves nothing but noise.
        ends_round = is_in(_Phase.FINISH) & ~prunes
        score = _score(problem, fit)
        is_better = ends_round & (score < state.best_score - LEAST_GAIN)
        best = select(is_better | is_in(_Phase.POLISH), fit.sources, state.best)
        is_weak = jnp.where(
            is_better, fit.sources.active & (statistics < path_level(problem)), state.is_weak
        )
        rounds = state.rounds + ends_round.astype(jnp.int32)
        failures = jnp.where(is_better, 0, state.failures + ends_round.astype(jnp.int32))
        is_explained = fit.cost <= allowed_cost(problem, Noise.of(problem, fit).dof)
        looks_like_noise = jnp.where(problem.samples.noise_known, is_explained, is_detected.all())
        is_exact = fit.cost <= problem.samples.exact_cost
        is_settled = is_better & (is_exact | (looks_like_noise & ~growth.has_peak & ~is_weak.any()))
        stops = is_settled | (failures >= patience) | (rounds >= MOST_ROUNDS * patience)
        after_round = jnp.where(stops, _Phase.POLISH.value, _Phase.START.value)
        next_round = select(stops, best, _restart(problem, best, is_weak, rounds))

        phase = jnp.where(ends_round, after_round, within_round)
        return _State(
            phase=jnp.where(is_in(_Phase.POLISH), _Phase.DONE.value, phase).astype(jnp.int32),
            sources=select(ends_round, next_round, edited),
            best=best,
            best_score=jnp.where(is_better, score, state.best_score),
            is_weak=is_weak,
            rounds=rounds,
            failures=failures,
            turns=jnp.where(ends_round, 0, state.turns + 1),
            has_converged=~drift.any(),
        )

    phase = jnp.where(start.active.any(), _Phase.POLISH.value, _Phase.START.value)
    phase = jnp.where(problem.result == Result.converged, phase, _Phase.DONE.value)
    zero = jnp.int32(0)
    first = _State(
        phase.astype(jnp.int32),
        start,
        start,
        blank.cost,
        start.active,
        zero,
        zero,
        zero,
        jnp.array(False),
    )
    most_turns = 3 * slots + 3  # enough for a round to fill every slot, and to empty it again

    def goes_on(state: _State) -> Array:
        return (state.phase != _Phase.DONE.value) & (state.turns < most_turns)

    last = lax.while_loop(goes_on, turn, first)
    return BestPaths(last.best, last.has_converged & (last.phase == _Phase.DONE.value))
