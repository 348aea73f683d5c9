"""A second start for a hard problem, by a method that shares no local minima with pursuit."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._core.checks import largest_rank
from .._core.compilation import is_tracing
from .._core.threads import one_thread
from .learning import learnt_locations
from .locators import lifted_locations
from .models.base import Model, Theta
from .models.subspace import Subspace
from .samples import Inputs

# Learning inverts an n × n matrix in each step, up to this n.
MOST_LEARNT = 256
# It is tried once, and so many times more at a load of 1. Local minima multiply as this power of
# the load: the unknowns' share of the samples.
MORE_TRIES, STEEPNESS = 40, 6


def is_learnable(model: Model) -> bool:
    is_plain = type(model) is Subspace and not is_second_better(model)
    return is_plain and model.dims == 1 and model.shape[0] <= MOST_LEARNT


def has_second_start(model: Model, rank: int) -> bool:
    is_plain = isinstance(model, Subspace) and not model.sharing.is_guessed
    return is_learnable(model) or is_plain and rank <= largest_rank(model.shape, model.s)


def is_second_better(model: Model) -> bool:
    """Whether the lift beats pursuit, and so gets the long search."""
    return type(model) is Subspace and (model.damped or model.s == 1)


def second_start(model: Model, inputs: Inputs, rank: int, effort: ArrayLike) -> Theta:
    assert isinstance(model, Subspace)
    if not is_learnable(model):
        return lifted_locations(rank, model.damped, inputs, model.B)
    mask, channels = inputs.mask, inputs.y.size // model.shape[0]
    observed = model.shape[0] if mask is None else jnp.sum(mask, dtype=inputs.y.real.dtype)
    load = rank * (model.s + 0.5 / channels) / observed
    tries = jnp.where(load < 1, effort * (1 + MORE_TRIES * load**STEEPNESS), 0)
    with one_thread():
        found = learnt_locations(rank, inputs, model.B, jnp.round(tries).astype(jnp.int32))
        return found if is_tracing() else found.block_until_ready()
