"""The engine's one entrance: a model and inputs in, a differentiable summary out."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._core.batching import trial_by_trial
from .._core.compilation import is_tracing
from .attempt import Flags
from .derivatives import differentiable
from .models.base import Model
from .routes import Guess, Request, solve
from .samples import Inputs
from .summary import Summary
from .weighing import Adaptive


class Answer(NamedTuple):
    summary: Summary
    flags: Flags
    inputs: Inputs  # as last weighed


def run(
    model: Model,
    inputs: Inputs,
    request: Request,
    effort: ArrayLike = 1.0,
    guess: Guess | None = None,
    located: tuple[Callable[..., Any], Any] | None = None,
) -> Answer:
    """`located` is as for `differentiable`; its function must be hashable."""
    if is_tracing():
        return _traced(request, *(located or (None, None)), model, inputs, effort, guess)
    outcome, last, _ = solve(model, inputs, request, effort, guess)
    return Answer(outcome.summary, outcome.flags, last)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(
    request: Request,
    locate: Callable[..., Any] | None,
    subspace: Any,
    model: Model,
    inputs: Inputs,
    effort: Array,
    guess: Guess | None,
) -> Answer:
    real, routes = inputs.y.real.dtype, []
    inputs = inputs._replace(noise=jnp.asarray(inputs.noise, real))

    def loops(model: Model, inputs: Inputs, effort: Array, guess: Guess | None) -> Any:
        outcome, last, many = solve(model, inputs, request, effort, guess)
        routes.append(many)
        return outcome, last.mask, last.channel_noise

    outcome, mask, levels = trial_by_trial(loops, model, inputs, jnp.asarray(effort, real), guess)
    by_channel = isinstance(request.weighing, Adaptive) and request.weighing.channels
    last = inputs._replace(mask=mask, channel_noise=levels if by_channel else inputs.channel_noise)
    located = None if locate is None else (locate, subspace)
    summary = differentiable(outcome, model, last, routes[0], by_channel, located)
    return Answer(summary, outcome.flags, last)
