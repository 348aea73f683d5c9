"""The order in which the stages run, written once.

On concrete arrays the loops run in Python, so that only the stages that a problem needs are
compiled. Under a trace the same loops become JAX's.
"""

import functools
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


class Solved(NamedTuple):
    outcome: Outcome
    inputs: Inputs  # as last weighed
    many: bool


def _blank(stage: int, slots: int, channels: int, model: Model, dtype: np.dtype) -> Start:
    return _cached_blank(is_tracing(), stage, model.p + model.tags, slots, channels, model.s, dtype)


@functools.lru_cache(maxsize=64)
def _cached_blank(on_host: bool, stage: int, *shapes: Any) -> Start:
    sources = no_sources(*shapes)
    real = sources.theta.dtype
    rival = np.full(2, np.finfo(real).max ** 0.5, real)
    numbers = np.int32(stage), np.int32(0), np.ones((), real)
    start = Start._make((*numbers, sources, sources.theta, rival, Result.converged))
    return start if on_host else jax.device_put(start)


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
        return sizes.Size(self.model, self.inputs.y.size // int(np.prod(self.model.shape)))

    def blank(self, stage: int, slots: int) -> Start:
        return _blank(stage, slots, self.size.channels, self.model, self.inputs.y.dtype)

    def seeded(self, guess: Guess | None, slots: int) -> Sources:
        blank = self.blank(PURSUIT, slots if guess is None else len(guess.theta)).sources
        if guess is None:
            return blank
        return _resized(Sources(guess.theta, blank.coefficients, np.ones_like(blank.active)), slots)


def count(problem: Problem, most: int | None, guess: Guess | None) -> tuple[Count, bool]:
    """Count with room for `most` sources; or with None, in ever more slots until they suffice."""
    size = problem.size
    if most is not None:
        slots, many = size.to_count(most)
        return _count(many, most, *problem.padded, problem.seeded(guess, slots)), many
    expected = float(np.nan_to_num(_census(*problem.padded))) if size.allows_many else 0.0
    sources = None
    for slots, many in size.to_count_freely(expected):
        start = problem.seeded(guess, slots) if sources is None else _resized(sources, slots)
        found = _count(many, slots, *problem.padded, start)
        if not (found.wants_room or found.is_poor and slots < sizes.MOST_SLOTS_IN_VAIN):
            break
        sources = found.sources
    return found, many


def _default_route(problem: Problem, rank: int, effort: ArrayLike, many: bool) -> Outcome:
    """Pursuit; unless that settles it, exchanges and probes; then the lift's answer as a start."""
    slots = problem.size.slots(rank, many)
    can_lift = not many and problem.model.has_lift(rank)

    def lifted() -> Array:
        theta = problem.model.lifted_start(problem.inputs, rank)
        return _resized(Sources(theta, np.zeros((1, rank)), np.zeros(rank)), slots).theta

    def stage(start: Start) -> tuple[Outcome, Start, Any]:
        second = branch(can_lift and start.stage == LIFT, lifted, lambda: start.second)
        outcome = attempt(many, *problem.padded, start._replace(second=second))
        if not is_tracing() and outcome.settled:
            return outcome, start, False
        xp = jnp if is_tracing() else np
        rival = xp.stack([outcome.rivals.cost, outcome.rivals.distance])
        following = start._replace(stage=start.stage + np.int32(1), sources=outcome.sources, rival=rival)
        return outcome, following, xp.logical_not(outcome.settled)

    first = problem.blank(PURSUIT, slots)
    first = first._replace(stage=np.int32(PURSUIT), rank=np.int32(rank), effort=effort)
    return repeat(stage, first, 1 + (LIFT if can_lift else EXCHANGES))


def _once(
    problem: Problem, request: Request, effort: ArrayLike, guess: Guess | None
) -> tuple[Outcome, bool]:
    """The route for one weighing of the samples, and whether it took the iterative fit."""
    size, rank = problem.size, request.rank
    if rank is None:
        counted, many = count(problem, request.max_rank, guess)
        most = int(counted.rank) if request.max_rank is None else request.max_rank
        many = many and size.is_many(most)
        slots = size.slots(most, many)
        sources = _resized(counted.sources, slots)
        start = problem.blank(COUNTED, slots)._replace(
            rank=counted.rank, sources=sources, result=counted.result
        )
        return attempt(many, *problem.padded, start), many
    many = size.is_many(rank)
    if guess is not None:
        slots = size.slots(rank, many)
        start = problem.blank(GIVEN if request.refine else UNREFINED, slots)._replace(
            rank=np.int32(rank), sources=problem.seeded(guess, slots), result=guess.result
        )
        return attempt(many and request.refine, *problem.padded, start), many and request.refine
    outcome = _default_route(problem, rank, effort, many)
    # Close sources can defeat the iterative fit, where the dense one has exchanges and the lift.
    if many and not is_tracing() and size.affords_dense(rank):
        if not (outcome.settled and is_ok(outcome.flags.result)):
            return _default_route(problem, rank, effort, False), False
    return outcome, many


def solve(
    model: Model, inputs: Inputs, request: Request, effort: ArrayLike, guess: Guess | None = None
) -> Solved:
    """Solve, weigh the samples by the residual if asked, and repeat until the weights hold."""
    weighing, routes = request.weighing, []

    def one_pass(current: Inputs) -> tuple[tuple[Outcome, Inputs], Inputs, Any]:
        problem = Problem.of(model, current)
        outcome, many = _once(problem, request, effort, guess)
        routes.append(many)
        if weighing is None:
            return (outcome, current), current, False
        following, changed = weighing.update(model, inputs, current, outcome)
        return (outcome, current), following, changed

    first = inputs if weighing is None else weighing.begin(model, inputs)
    outcome, last = repeat(one_pass, first, 1 if weighing is None else weighing.passes)
    return Solved(outcome, last, routes[-1])
