"""The one entrance to a solve: a model and inputs go in, and a differentiable outcome comes out.

From the outside in, a solve is a loop over reweightings (`_solve`), a count or a search at a given
rank (`_search`), and the stages of those (`Job`). Derivatives are attached at the end, and never
pass through these loops.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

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
from .stage import Outcome, Stage
from .strategy import FIRST_SLOTS, Size, Strategy, compiled_slots, dense


class Request(NamedTuple):
    """The static settings of a solve.

    With neither `rank` nor `max_rank`, the count sets the shapes, so the solve cannot be traced.

    Attributes:
        rank: the number of sources, or None to count them.
        max_rank: the most sources that a count may report.
        refine: whether to refine the parameters of a `Guess`.
        reweighting: how to update the weights from the residual, if at all.
        differentiate: where derivatives flow: one of `derivatives.RULES`.
    """

    rank: int | None = None
    max_rank: int | None = None
    refine: bool = True
    reweighting: Reweighting | None = None
    differentiate: str = "ok"

    def strategy(self, size: Size, counted: int = 1) -> Strategy:
        """The strategy for the rank, or else for `max_rank`, or else for the rank `counted`."""
        if not self.refine:
            # Only the dense fit can solve for the coefficients without moving the sources.
            return dense(size.model)
        if self.rank is not None:
            return size.strategy(self.rank)
        if self.max_rank is not None:
            return size.strategy(self.max_rank)
        return size.strategy(counted)


class Guess(NamedTuple):
    """Sources to begin with, such as a lifted solver's, and the result of whatever found them."""

    theta: Float[Array, "r columns"]
    result: Result


def _counted(job: Job, request: Request, start: Sources | None) -> tuple[Outcome, Result]:
    """Count the sources and give them their final fit. It also returns the count's own result."""
    found = sharing.count(job, request.max_rank, start)
    most = int(found.rank) if request.max_rank is None else request.max_rank
    strategy = dataclasses.replace(request.strategy(job.size, most), counted=True)
    slots = job.size.slots(most, strategy)
    if request.max_rank is None:
        # The count is known here, so the final program can be one that compiles less often, and
        # sooner.
        if strategy.explores and not job.size.is_large:
            slots = compiled_slots(max(most, FIRST_SLOTS)) + 1
        if found.needs_no_probes:
            strategy = dataclasses.replace(strategy, searches=False)
    outcome = job.finish(
        strategy,
        slots,
        found.sources,
        found.unresolved_gap,
        stage=Stage.COUNTED.code,
        rank=found.rank,
        floor=found.floor,
        result=found.result,
    )
    return outcome, found.result


def _of_rank(
    job: Job,
    request: Request,
    rank: int,
    effort: ArrayLike,
    guess: Guess | None,
    earlier: Sources | None,
) -> Outcome:
    """Fit `rank` sources: from a guess if there is one, and otherwise by the model's own route."""
    strategy = request.strategy(job.size)
    slots = job.size.slots(rank, strategy)
    if guess is not None:
        stage = Stage.GIVEN if request.refine else Stage.UNREFINED
        sources = job.seeded(guess.theta)
        return job.finish(
            strategy, slots, sources, stage=stage.code, rank=np.int32(rank), result=guess.result
        )
    if job.model.sharing.needs_guess:
        return sharing.restart(job, strategy, rank, slots, effort)
    outcome = job.pursue(strategy, rank, slots, effort, earlier)
    if strategy.explores or not job.size.affords_dense(rank):
        return outcome
    # Close sources can defeat the iterative fit. The dense one has exchanges and a second start.
    with_dense_fit = functools.partial(job.pursue, dense(job.model), rank, slots, effort, None)
    return branch(outcome.settled & is_ok(outcome.flags.result), lambda: outcome, with_dense_fit)


def _search(
    job: Job, request: Request, effort: ArrayLike, guess: Guess | None, earlier: Sources | None
) -> Outcome:
    """Solve under fixed weights. `earlier` holds the sources that the last weights gave, if any."""
    if request.rank is None:
        start = earlier if guess is None else job.seeded(guess.theta)
        outcome, result = _counted(job, request, start)
        return sharing.simplified(job, outcome, counted=True, result=result)
    outcome = _of_rank(job, request, request.rank, effort, guess, earlier)
    return sharing.simplified(job, outcome, counted=False, result=Result.converged)


class _PassState(NamedTuple):
    """What a pass of reweighting starts from."""

    inputs: Inputs
    earlier: Sources


def _solve(
    request: Request, model: Model, inputs: Inputs, effort: ArrayLike, guess: Guess | None
) -> tuple[Outcome, Inputs]:
    """Solve, reweight the samples by the residual if asked, and repeat until the weights hold."""
    reweighting = request.reweighting
    if reweighting is None:
        return _search(Job(model, inputs), request, effort, guess, None), inputs

    def one_pass(state: _PassState) -> tuple[tuple[Outcome, Inputs], _PassState, Any]:
        outcome = _search(Job(model, state.inputs), request, effort, guess, state.earlier)
        reweighted, sources, is_needed = reweighting.update(model, inputs, state.inputs, outcome)
        if is_tracing():
            # A JAX loop's state must keep its shapes.
            sources = resized(sources, len(state.earlier.active))
        return (outcome, state.inputs), _PassState(reweighted, sources), is_needed

    empty = Job(model, inputs).blank(request.rank or request.max_rank or 1).sources
    first = _PassState(reweighting.begin(model, inputs), empty)
    return repeat(one_pass, first, reweighting.passes)


def run(
    model: Model,
    inputs: Inputs,
    request: Request,
    effort: ArrayLike = 1.0,
    guess: Guess | None = None,
    located: tuple[Callable[..., Any], Any] | None = None,
    is_needed: Bool[Array, ""] | None = None,
) -> tuple[Outcome, Inputs]:
    """Solve a problem. Under a trace, the outcome's summary has derivatives.

    Args:
        model: the kind of source.
        inputs: the measurement.
        request: the static settings.
        effort: scales the search at a given rank.
        guess: sources to begin with, in place of the default route.
        located: as for `differentiable`. Its function must be hashable.
        is_needed: under a trace, whether this trial is to be solved. If not, its outcome is zeros.

    Returns:
        The outcome, and the inputs with the weights of the last pass.
    """
    if not is_tracing():
        return _solve(request, model, inputs, effort, guess)
    locate, subspace = (None, None) if located is None else located
    return _traced(request, locate, subspace, model, inputs, effort, guess, is_needed)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(
    request: Request,
    locate: Callable[..., Any] | None,
    subspace: Any,
    model: Model,
    inputs: Inputs,
    effort: Array,
    guess: Guess | None,
    is_needed: Array | None,
) -> tuple[Outcome, Inputs]:
    """`run` under a trace: solve without derivatives, and then attach those of the solution."""
    real = inputs.y.real.dtype
    inputs = inputs._replace(noise=jnp.asarray(inputs.noise, real))

    def loops(*arguments: Any) -> Any:
        outcome, last = _solve(request, *arguments)
        return outcome, last.mask, last.channel_noise

    arguments = model, inputs, jnp.asarray(effort, real), guess
    outcome, mask, levels = trial_by_trial(loops, *arguments, is_needed=is_needed)
    if is_needed is not None:
        # A trial that was skipped must not pass for one that converged, and has derivatives.
        result = Result.where(is_needed, outcome.flags.result, Result.solver_failed)
        outcome = outcome._replace(flags=outcome.flags._replace(result=result))
    by_channel = request.reweighting is not None and request.reweighting.channels
    last = inputs._replace(mask=mask, channel_noise=levels if by_channel else inputs.channel_noise)
    strategy = request.strategy(Job(model, inputs).size)
    located = None if locate is None else (locate, subspace)
    summary = differentiable(
        outcome, model, last, strategy, by_channel, request.differentiate, located
    )
    return outcome._replace(summary=summary), last
