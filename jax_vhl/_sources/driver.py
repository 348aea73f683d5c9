"""The engine's one entrance: a model and inputs in, a differentiable outcome out.

On concrete arrays its loops run in Python, so that only the stages that a problem needs are
compiled. Under a trace the same loops become JAX's.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.batching import trial_by_trial
from .._core.compilation import is_tracing, program
from .._core.results import Result, is_ok
from .._core.transforms import branch, repeat
from .derivatives import differentiable
from .detector.floor import Floor
from .models.base import Model, Sources, no_sources
from .problem import bind
from .reweighting import Reweighting
from .samples import Inputs
from .search.counting import CONFIRMED_SHARE, Count, count_sources
from .stage import (
    CONTEST,
    COUNTED,
    EXCHANGES,
    GIVEN,
    LIFT,
    PURSUIT,
    RESTART,
    UNREFINED,
    Outcome,
    Start,
    attempt,
)
from .starts import has_second_start, second_start
from .strategy import (
    FIRST_SLOTS,
    MOST_SLOTS_IN_VAIN,
    Size,
    Strategy,
    compiled_slots,
    dense,
    standardise,
)

# The guesses of a shared function that a search tries at effort 1, and that a count tries.
RESTARTS, MOST_RESTARTS, COUNT_RESTARTS = 24, 32, 5
# Between counts, a source must pay for itself by this many noise variances.
SOURCE_PENALTY = 14
# Until a line shape is learnt, weaker lines than this would only patch the strong ones' misfit.
HELD_RANGE_DB = 30.0


class Request(NamedTuple):
    """With neither a rank nor a largest rank, the count sets the shapes, so nothing can trace."""

    rank: int | None = None
    max_rank: int | None = None
    refine: bool = True
    reweighting: Reweighting | None = None
    differentiate: str = "ok"

    def strategy(self, size: Size, counted: int = 1) -> Strategy:
        return size.strategy((self.rank or self.max_rank or counted) * self.refine)


class Guess(NamedTuple):
    """Sources from elsewhere, such as a lifted solver, to begin with."""

    theta: Float[Array, "r columns"]
    result: Result


@functools.lru_cache(maxsize=64)
def _blank(on_host: bool, dims: int, *shapes: Any) -> Start:
    sources = no_sources(*shapes)
    real = sources.theta.dtype
    rivals = np.full((2, len(sources.active)), np.finfo(real).max ** 0.5, real)
    floor = Floor.unknown(dims, real)
    rest = np.ones((), real), sources, sources, np.int32(0), rivals, floor, Result.converged
    return Start._make(
        (np.int32(PURSUIT), np.int32(0), *(rest if on_host else jax.device_put(rest)))
    )


def _resized(sources: Sources, slots: int) -> Sources:
    """Cut or padded; on the host if possible, where it needs no program."""
    xp = jnp if is_tracing() else np

    def resize(array: Array, axis: int) -> Array:
        array = xp.moveaxis(xp.asarray(array), axis, 0)[:slots]
        padding = [(0, slots - len(array))] + [(0, 0)] * (array.ndim - 1)
        return xp.moveaxis(xp.pad(array, padding), 0, axis)

    return Sources._make((*map(resize, sources[:3], (0, 1, 0)), sources.shared))


def _room_for(most: int) -> int:
    return most + max(4, most // 2)


@program(0)
def _count(
    most: int,
    strategy: Strategy,
    model: Model,
    inputs: Inputs,
    start: Sources,
    floor: Floor,
    draw: Array,
) -> Count:
    problem = bind(model, inputs, strategy)
    return count_sources(problem, problem.begun(start, draw), floor, most)


class Job:
    """A model and its inputs, with the routes that lead from them to an outcome."""

    def __init__(self, model: Model, inputs: Inputs) -> None:
        self.model, self.inputs = model, inputs
        self.size = Size(model, inputs.y.size // math.prod(model.shape))

    @functools.cached_property
    def padded(self) -> tuple[Model, Inputs]:
        return standardise(self.model, self.inputs)

    def blank(self, slots: int) -> Start:
        model = self.model
        shapes = (
            model.p + model.tags,
            slots,
            self.size.channels,
            model.s,
            model.sharing.size,
            self.inputs.y.dtype,
        )
        return _blank(is_tracing(), len(model.shape), *shapes)

    def seeded(self, theta: Array) -> Sources:
        active: Any = np.ones(len(theta), bool)
        return self.blank(len(theta)).sources._replace(theta=theta, active=active)

    def count(self, most: int | None, sources: Sources | None = None) -> Count:
        """If the shared function must be guessed, the best of several counts."""
        if self.model.sharing.is_smooth:
            return self._count_held_then_free(most, sources or self.blank(1).sources)
        if not self.model.sharing.is_guessed:
            return self._count(most, sources, np.int32(0))

        def score(count: Count) -> Array:
            return self.inputs.y.size * jnp.log(count.cost + 1e-12) + SOURCE_PENALTY * count.rank

        def again(state: tuple[Any, Count]) -> tuple[Count, tuple[Any, Count], bool]:
            found = self._count(most, None, state[0])
            best = branch(score(found) < score(state[1]), lambda: found, lambda: state[1])
            return best, (state[0] + 1, best), True

        return repeat(again, (np.int32(1), self._count(most, sources, np.int32(0))), COUNT_RESTARTS)

    def _count_held_then_free(self, most: int | None, sources: Sources) -> Count:
        def count(state: tuple[Sources, Floor, Any]) -> tuple[Count, Any, bool]:
            start, floor, is_free = state
            assert start.shared is not None
            shared = start.shared._replace(is_used=is_free & np.ones(self.model.sharing.size, bool))
            range_db = self.inputs.range_db
            range_db = jnp.where(is_free, range_db, jnp.minimum(range_db, HELD_RANGE_DB))
            job = Job(self.model, self.inputs._replace(range_db=range_db))
            found = job._count(most, start._replace(shared=shared), np.int32(0), floor)
            return found, (found.sources, found.floor, np.True_), True

        sources = sources if most is None else _resized(sources, _room_for(most))
        return repeat(count, (sources, self.blank(1).floor, np.False_), 2)

    def _count(
        self, most: int | None, sources: Sources | None, draw: Any, floor: Floor | None = None
    ) -> Count:
        """With room for `most` sources; or with None, in ever more slots until they suffice."""
        size, blank = self.size, self.blank(1)
        sources, floor = sources or blank.sources, floor or blank.floor
        if most is not None:
            sources = _resized(sources, _room_for(most))
            return _count(most, size.strategy(most), *self.padded, sources, floor, draw)
        slots: int | None = FIRST_SLOTS
        if (given := int(np.sum(sources.active))) >= FIRST_SLOTS:
            slots = size.more_slots(FIRST_SLOTS, given + 1) or given
        while slots:
            strategy = size.strategy(slots)
            found = _count(slots, strategy, *self.padded, _resized(sources, slots), floor, draw)
            sources, floor, wanted = found.sources, found.floor, int(found.wanted)
            if not wanted:
                return found
            last, slots = slots, size.more_slots(slots, wanted)
            is_vain = floor.crowded and found.confirmed < CONFIRMED_SHARE * last
            slots = None if is_vain and last >= MOST_SLOTS_IN_VAIN else slots
        # No more room is to be had, so what these slots hold is pruned.
        found = _count(last - 1, strategy, *self.padded, sources, floor, draw)
        return found._replace(result=Result.too_many_sources)

    def finish(self, strategy: Strategy, slots: int, sources: Sources, **start: Any) -> Outcome:
        first = self.blank(slots)._replace(sources=_resized(sources, slots), **start)
        return attempt(strategy, *self.padded, first)

    def pursue(
        self, strategy: Strategy, rank: int, slots: int, effort: ArrayLike, earlier: Sources | None
    ) -> Outcome:
        """Pursuit; unless that settles it, exchanges and probes; then the lift's answer."""
        xp, can_lift = (
            jnp if is_tracing() else np,
            strategy.explores and has_second_start(self.model, rank),
        )

        def lifted() -> Sources:
            return _resized(self.seeded(second_start(self.model, self.inputs, rank)), slots)

        def stage(start: Start) -> tuple[Outcome, Start, Any]:
            second = branch(can_lift and start.stage == LIFT, lifted, lambda: start.second)
            outcome = attempt(strategy, *self.padded, start._replace(second=second))
            if not is_tracing() and outcome.settled:
                return outcome, start, False
            rivals = xp.stack(outcome.rivals[:2])
            number = xp.where(start.stage == EXCHANGES, LIFT, EXCHANGES).astype(np.int32)
            following = start._replace(stage=number, sources=outcome.sources, rivals=rivals)
            return outcome, following, xp.logical_not(outcome.settled) & (start.stage != LIFT)

        first = self.blank(slots)._replace(rank=np.int32(rank), effort=effort)
        if earlier is not None:
            number = xp.where(xp.any(earlier.active), GIVEN, PURSUIT).astype(np.int32)
            first = first._replace(stage=number, sources=_resized(earlier, slots))
        return repeat(stage, first, 1 + (LIFT if can_lift else EXCHANGES))

    def restart(self, strategy: Strategy, rank: int, slots: int, effort: ArrayLike) -> Outcome:
        """Search from one guess of the shared function after another, until a fit is beyond doubt.

        Each new fit then contests the best so far. An inexact one must be found twice.
        """
        xp = jnp if is_tracing() else np
        fresh = self.blank(slots)._replace(
            stage=np.int32(RESTART), rank=np.int32(rank), effort=effort
        )
        most = xp.minimum(RESTARTS * effort, MOST_RESTARTS)

        def stage(state: tuple[Start, Start, Any]) -> tuple[Outcome, Any, Any]:
            start, best, cost = state
            outcome, is_new = attempt(strategy, *self.padded, start), start.stage == RESTART
            is_same = (xp.abs(outcome.cost - cost) < 1e-3 * cost) & is_new
            result = Result.where(is_same | outcome.settled, Result.converged, Result.unconfirmed)
            contest = best._replace(stage=np.int32(CONTEST), second=outcome.sources, result=result)
            winner = fresh._replace(
                sources=outcome.sources, rivals=xp.stack(outcome.rivals[:2]), draw=start.draw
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

    def solve(self, request: Request, *arguments: Any) -> Outcome:
        """Search; then fit again if the shared function proves more flexible than the data need."""
        outcome, last = self._search(request, *arguments)
        if outcome.simpler is None or self.model.sharing.is_guessed:
            return outcome
        sources, stage = (
            outcome.sources._replace(shared=outcome.simpler),
            COUNTED if request.rank is None else GIVEN,
        )
        start = {
            "stage": np.int32(stage),
            "rank": sources.active.sum(dtype=np.int32),
            "floor": outcome.floor,
            "result": last,
        }
        strategy = dense(self.model)
        return branch(
            outcome.simpler.is_used.all(),
            lambda: outcome,
            lambda: self.finish(strategy, len(sources.active), sources, **start),
        )

    def _search(
        self, request: Request, effort: ArrayLike, guess: Guess | None, earlier: Sources | None
    ) -> tuple[Outcome, Result]:
        """The outcome, and the result of the solver or the counter that it began with."""
        size, rank = self.size, request.rank
        if rank is None:
            counted = self.count(request.max_rank, self.seeded(guess.theta) if guess else earlier)
            most = request.max_rank or int(counted.rank)
            strategy = request.strategy(size, most)
            start = {name: getattr(counted, name) for name in ("rank", "floor", "result")}
            slots = size.slots(most, strategy)
            if request.max_rank is None and strategy.explores and not size.is_large:
                slots = compiled_slots(max(most, FIRST_SLOTS)) + 1
            if request.max_rank is None and counted.is_final:
                strategy = dataclasses.replace(strategy, searches=False)
            return self.finish(
                strategy, slots, counted.sources, stage=np.int32(COUNTED), **start
            ), counted.result
        strategy = request.strategy(size)
        slots = size.slots(rank, strategy)
        if guess is not None:
            stage = np.int32(GIVEN if request.refine else UNREFINED)
            start = {"stage": stage, "rank": np.int32(rank), "result": guess.result}
            return self.finish(strategy, slots, self.seeded(guess.theta), **start), guess.result
        if self.model.sharing.is_guessed:
            return self.restart(strategy, rank, slots, effort), Result.converged
        outcome = self.pursue(strategy, rank, slots, effort, earlier)
        if strategy.explores or not size.affords_dense(rank):
            return outcome, Result.converged
        # Close sources can defeat the iterative fit. The dense one has exchanges and the lift.
        again = functools.partial(self.pursue, dense(self.model), rank, slots, effort, None)
        return branch(
            outcome.settled & is_ok(outcome.flags.result), lambda: outcome, again
        ), Result.converged


def _solve(
    request: Request, model: Model, inputs: Inputs, effort: ArrayLike, guess: Guess | None
) -> tuple[Outcome, Inputs]:
    """Solve, reweight the samples by the residual if asked, and repeat until the weights hold."""
    reweighting = request.reweighting
    if reweighting is None:
        return Job(model, inputs).solve(request, effort, guess, None), inputs

    def one_pass(now: tuple[Inputs, Sources]) -> tuple[Any, tuple[Inputs, Sources], Any]:
        outcome = Job(model, now[0]).solve(request, effort, guess, now[1])
        following, earlier, changed = reweighting.update(model, inputs, now[0], outcome)
        earlier = _resized(earlier, len(now[1].active)) if is_tracing() else earlier
        return (outcome, now[0]), (following, earlier), changed

    nothing = Job(model, inputs).blank(request.rank or request.max_rank or 1).sources
    return repeat(one_pass, (reweighting.begin(model, inputs), nothing), reweighting.passes)


def run(
    model: Model,
    inputs: Inputs,
    request: Request,
    effort: ArrayLike = 1.0,
    guess: Guess | None = None,
    located: tuple[Callable[..., Any], Any] | None = None,
) -> tuple[Outcome, Inputs]:
    """The outcome, and the inputs as last weighted.

    `located` is as for `differentiable`; its function must be hashable.
    """
    if is_tracing():
        return _traced(request, *(located or (None, None)), model, inputs, effort, guess)
    return _solve(request, model, inputs, effort, guess)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(
    request: Request,
    locate: Callable[..., Any] | None,
    subspace: Any,
    model: Model,
    inputs: Inputs,
    effort: Array,
    guess: Guess | None,
) -> tuple[Outcome, Inputs]:
    real = inputs.y.real.dtype
    inputs = inputs._replace(noise=jnp.asarray(inputs.noise, real))

    def loops(*arguments: Any) -> Any:
        outcome, last = _solve(request, *arguments)
        return outcome, last.mask, last.channel_noise

    outcome, mask, levels = trial_by_trial(loops, model, inputs, jnp.asarray(effort, real), guess)
    by_channel = request.reweighting is not None and request.reweighting.channels
    last = inputs._replace(mask=mask, channel_noise=levels if by_channel else inputs.channel_noise)
    strategy = request.strategy(Job(model, inputs).size)
    located = None if locate is None else (locate, subspace)
    summary = differentiable(
        outcome, model, last, strategy, by_channel, request.differentiate, located
    )
    return outcome._replace(summary=summary), last
