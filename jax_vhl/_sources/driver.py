"""The engine's one entrance: a model and inputs in, a differentiable outcome out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.batching import trial_by_trial
from .._core.compilation import is_tracing
from .._core.results import Result, is_ok
from .._core.transforms import branch, repeat
from . import sharing
from .derivatives import differentiable
from .job import Job, resized
from .models.base import Model, Sources
from .reweighting import Reweighting
from .samples import Inputs
from .stage import (
    COUNTED,
    GIVEN,
    UNREFINED,
    Outcome,
)
from .strategy import (
    FIRST_SLOTS,
    Size,
    Strategy,
    compiled_slots,
    dense,
)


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


def _counted(job: Job, request: Request, start: Sources | None) -> tuple[Outcome, Result]:
    found = sharing.count(job, request.max_rank, start)
    most = request.max_rank or int(found.rank)
    strategy = dataclasses.replace(request.strategy(job.size, most), counted=True)
    slots = job.size.slots(most, strategy)
    if request.max_rank is None and strategy.explores and not job.size.is_large:
        slots = compiled_slots(max(most, FIRST_SLOTS)) + 1
    if request.max_rank is None and found.is_final:
        strategy = dataclasses.replace(strategy, searches=False)
    given = {name: getattr(found, name) for name in ("rank", "floor", "result", "blend")}
    return job.finish(
        strategy, slots, found.sources, stage=np.int32(COUNTED), **given
    ), found.result


def _of_rank(
    job: Job,
    request: Request,
    rank: int,
    effort: ArrayLike,
    guess: Guess | None,
    earlier: Sources | None,
) -> Outcome:
    strategy = request.strategy(job.size)
    slots = job.size.slots(rank, strategy)
    if guess is not None:
        stage = np.int32(GIVEN if request.refine else UNREFINED)
        start: dict[str, Any] = {"stage": stage, "rank": np.int32(rank), "result": guess.result}
        return job.finish(strategy, slots, job.seeded(guess.theta), **start)
    if job.model.sharing.is_guessed:
        return sharing.restart(job, strategy, rank, slots, effort)
    outcome = job.pursue(strategy, rank, slots, effort, earlier)
    if strategy.explores or not job.size.affords_dense(rank):
        return outcome
    # Close sources can defeat the iterative fit. The dense one has exchanges and a second start.
    again = functools.partial(job.pursue, dense(job.model), rank, slots, effort, None)
    return branch(outcome.settled & is_ok(outcome.flags.result), lambda: outcome, again)


def _search(
    job: Job, request: Request, effort: ArrayLike, guess: Guess | None, earlier: Sources | None
) -> Outcome:
    if request.rank is None:
        outcome, result = _counted(job, request, job.seeded(guess.theta) if guess else earlier)
    else:
        outcome, result = (
            _of_rank(job, request, request.rank, effort, guess, earlier),
            Result.converged,
        )
    return sharing.simplified(job, outcome, request.rank is None, result)


def _solve(
    request: Request, model: Model, inputs: Inputs, effort: ArrayLike, guess: Guess | None
) -> tuple[Outcome, Inputs]:
    """Solve, reweight the samples by the residual if asked, and repeat until the weights hold."""
    reweighting = request.reweighting
    if reweighting is None:
        return _search(Job(model, inputs), request, effort, guess, None), inputs

    def one_pass(now: tuple[Inputs, Sources]) -> tuple[Any, tuple[Inputs, Sources], Any]:
        outcome = _search(Job(model, now[0]), request, effort, guess, now[1])
        following, earlier, changed = reweighting.update(model, inputs, now[0], outcome)
        earlier = resized(earlier, len(now[1].active)) if is_tracing() else earlier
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
