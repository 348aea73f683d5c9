"""The order in which the stages run, written once.

On concrete arrays the loops run in Python, so that only the stages that a problem needs are
compiled. Under a trace the same loops become JAX's.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.compilation import is_tracing, program
from .._core.results import Result, is_ok
from .._core.transforms import branch, repeat
from . import sizes
from .attempt import COUNTED, EXCHANGES, GIVEN, LIFT, PURSUIT, UNREFINED, Outcome, Start, attempt
from .counting import Count, census, count_sources
from .fit import choose_fitter
from .models.base import Model, Sources, no_sources
from .samples import Inputs
from .task import bind
from .weighing import Weighing

# Of hundreds of sources, one may fade or merge in the last refinement. Then they are counted again.
RECOUNTS = 2


class Request(NamedTuple):
    """With neither a rank nor a largest rank, the count sets the shapes, so nothing can trace."""

    rank: int | None = None
    max_rank: int | None = None
    refine: bool = True
    weighing: Weighing | None = None


class Guess(NamedTuple):
    """Sources from elsewhere, such as a lifted solver, to begin with."""

    theta: Float[Array, "r columns"]
    result: Result


class _Pass(NamedTuple):
    inputs: Inputs
    earlier: Sources  # those of the last pass if the weights have hardly changed since, else none


class Solved(NamedTuple):
    outcome: Outcome
    inputs: Inputs  # as last weighed
    many: bool


@functools.lru_cache(maxsize=64)
def _blank(on_host: bool, *shapes: Any) -> Start:
    sources = no_sources(*shapes)
    real = sources.theta.dtype
    rival = np.full(2, np.finfo(real).max ** 0.5, real)
    rest = np.ones((), real), sources, sources.theta, rival, Result.converged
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

    return Sources(*map(resize, sources, (0, 1, 0)))


@program(0, 1)
def _count(many: bool, most: int, model: Model, inputs: Inputs, start: Sources) -> Count:
    return count_sources(choose_fitter(many), bind(model, inputs, many), start, most)


@program()
def _census(model: Model, inputs: Inputs) -> Array:
    return census(bind(model, inputs, False))


class Problem(NamedTuple):
    """A model and its inputs, and the same as the programs get them."""

    model: Model
    inputs: Inputs
    padded: tuple[Model, Inputs]

    @staticmethod
    def of(model: Model, inputs: Inputs) -> "Problem":
        return Problem(model, inputs, sizes.standardise(model, inputs))

    @property
    def size(self) -> sizes.Size:
        return sizes.Size(self.model, self.inputs.y.size // math.prod(self.model.shape))

    def _shapes(self, slots: int) -> tuple[Any, ...]:
        model = self.model
        return model.p + model.tags, slots, self.size.channels, model.s, self.inputs.y.dtype

    def blank(self, slots: int) -> Start:
        return _blank(is_tracing(), *self._shapes(slots))

    def no_sources(self, slots: int) -> Sources:
        return no_sources(*self._shapes(slots))

    def seeded(self, theta: Array, slots: int | None = None) -> Sources:
        _, coefficients, active = self.no_sources(len(theta))
        return _resized(Sources(theta, coefficients, ~active), slots or len(theta))


def count(problem: Problem, most: int | None, sources: Sources) -> tuple[Count, bool]:
    """Count with room for `most` sources; or with None, in ever more slots until they suffice."""
    size = problem.size
    if most is not None:
        slots, many = size.to_count(most)
        return _count(many, most, *problem.padded, _resized(sources, slots)), many
    if np.any(sources.active) and len(sources.active) > sizes.FEW_SOURCES:
        first = len(sources.active)  # A later pass keeps its slots, and so its program.
    else:
        expected = float(np.nan_to_num(_census(*problem.padded))) if size.allows_many else 0.0
        first = size.first_slots(expected)
    for slots, many in size.to_count_freely(first):
        found = _count(many, slots, *problem.padded, _resized(sources, slots))
        if not (found.wants_room or found.is_poor and slots < sizes.MOST_SLOTS_IN_VAIN):
            break
        sources = found.sources
    return found, many


def _default_route(
    problem: Problem, rank: int, effort: ArrayLike, many: bool, earlier: Sources | None
) -> Outcome:
    """Pursuit; unless that settles it, exchanges and probes; then the lift's answer as a start."""
    slots, xp = problem.size.slots(rank, many), jnp if is_tracing() else np
    can_lift = not many and problem.model.has_lift(rank)

    def lifted() -> Array:
        return problem.seeded(problem.model.lifted_start(problem.inputs, rank), slots).theta

    def stage(start: Start) -> tuple[Outcome, Start, Any]:
        second = branch(can_lift and start.stage == LIFT, lifted, lambda: start.second)
        outcome = attempt(many, *problem.padded, start._replace(second=second))
        if not is_tracing() and outcome.settled:
            return outcome, start, False
        rival, number = xp.stack(outcome.rivals[:2]), start.stage + np.int32(1)
        following = start._replace(stage=number, sources=outcome.sources, rival=rival)
        return outcome, following, xp.logical_not(outcome.settled) & (start.stage != LIFT)

    first = problem.blank(slots)._replace(rank=np.int32(rank), effort=effort)
    if earlier is not None:
        number = xp.where(xp.any(earlier.active), GIVEN, PURSUIT).astype(np.int32)
        first = first._replace(stage=number, sources=_resized(earlier, slots))
    return repeat(stage, first, 1 + (LIFT if can_lift else EXCHANGES))


def _is_overcounted(result: Result) -> bool:
    return bool((result == Result.weak_source) | (result == Result.merged_sources))


def _once(
    problem: Problem,
    request: Request,
    effort: ArrayLike,
    guess: Guess | None,
    earlier: Sources | None,
) -> tuple[Outcome, bool]:
    """The route for one weighing of the samples, and whether it took the iterative fit."""
    size, rank = problem.size, request.rank

    def finish(stage: int, rank: Any, slots: int, sources: Sources, result: Result) -> Outcome:
        start = problem.blank(slots)._replace(stage=np.int32(stage), rank=rank, result=result)
        return attempt(many, *problem.padded, start._replace(sources=_resized(sources, slots)))

    if rank is None:
        start = problem.seeded(guess.theta) if guess else earlier or problem.no_sources(1)
        for _ in range(1 if is_tracing() else 1 + RECOUNTS):
            counted, many = count(problem, request.max_rank, start)
            most = request.max_rank or int(counted.rank)
            many = many and size.is_many(most)
            slots = len(counted.sources.active) if many else size.slots(most, many)
            outcome = finish(COUNTED, counted.rank, slots, counted.sources, counted.result)
            if is_tracing() or not (many and _is_overcounted(outcome.flags.result)):
                break
            start = outcome.sources
        return outcome, many
    many = size.is_many(rank) and request.refine
    if guess is not None:
        stage, slots = GIVEN if request.refine else UNREFINED, size.slots(rank, many)
        return finish(stage, np.int32(rank), slots, problem.seeded(guess.theta), guess.result), many
    outcome = _default_route(problem, rank, effort, many, earlier)
    # Close sources can defeat the iterative fit, where the dense one has exchanges and the lift.
    may_fall_back = many and not is_tracing() and size.affords_dense(rank)
    if may_fall_back and not (outcome.settled and is_ok(outcome.flags.result)):
        return _default_route(problem, rank, effort, False, None), False
    return outcome, many


def solve(
    model: Model, inputs: Inputs, request: Request, effort: ArrayLike, guess: Guess | None = None
) -> Solved:
    """Solve, weigh the samples by the residual if asked, and repeat until the weights hold."""
    weighing, routes = request.weighing, []
    if weighing is None:
        outcome, many = _once(Problem.of(model, inputs), request, effort, guess, None)
        return Solved(outcome, inputs, many)

    def one_pass(now: _Pass) -> tuple[tuple[Outcome, Inputs], _Pass, Any]:
        outcome, many = _once(Problem.of(model, now.inputs), request, effort, guess, now.earlier)
        routes.append(many)
        following, earlier, changed = weighing.update(model, inputs, now.inputs, outcome)
        earlier = _resized(earlier, len(now.earlier.active)) if is_tracing() else earlier
        return (outcome, now.inputs), _Pass(following, earlier), changed

    problem, most = Problem(model, inputs, (model, inputs)), request.rank or request.max_rank or 1
    first = _Pass(weighing.begin(model, inputs), problem.no_sources(most))
    outcome, last = repeat(one_pass, first, weighing.passes)
    return Solved(outcome, last, routes[-1])
