"""A second start for a hard problem, by a method that shares no local minima with pursuit.

That method is sparse Bayesian learning where it applies, and otherwise a lifted solver with ESPRIT.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._core.checks import largest_rank
from .._core.compilation import is_tracing
from .._core.threads import one_thread
from .learning import learnt_locations
from .locators import lifted_locations
from .models.base import Model, Theta
from .models.subspace import Subspace
from .models.users import Users
from .samples import Inputs

# Learning inverts an n × n matrix in each step, so it is used up to this n. Chosen by judgement.
MOST_LEARNT = 256
# The tries that learning gets beyond its first, at an effort of 1, as the load nears 1. The load is
# the unknowns' share of the samples. Tuned; judged by benchmarks/recovery.py (limit).
MORE_TRIES = 40
# Those further tries scale as this power of the load, since local minima multiply with it. Tuned;
# judged by benchmarks/recovery.py (limit).
LOAD_EXPONENT = 6


def suits_learning(model: Model) -> bool:
    """Whether the second start comes from learning: for short, undamped 1-D records with s > 1."""
    if type(model) not in (Subspace, Users) or model.s == 1 or is_lift_better(model):
        return False
    return model.dims == 1 and model.shape[0] <= MOST_LEARNT


def has_second_start(model: Model, rank: int) -> bool:
    """Whether learning suits this model, or the lift can hold this number of its sources."""
    if suits_learning(model):
        return True
    can_be_lifted = isinstance(model, Subspace) and not model.sharing.needs_guess
    return can_be_lifted and rank <= largest_rank(model.shape, model.s)


def is_lift_better(model: Model) -> bool:
    """Whether the lift tends to give the better start, and so gets the long run of exchanges."""
    return type(model) is Subspace and (model.damped or model.s == 1)


def second_start(model: Model, inputs: Inputs, rank: int, effort: ArrayLike) -> Theta:
    """The parameters of `rank` sources, for a model that `has_second_start`."""
    if isinstance(model, Users):
        bases, quotas = model.bases, model.quotas
    else:
        assert isinstance(model, Subspace)
        if not suits_learning(model):
            return lifted_locations(rank, model.damped, inputs, model.B)
        bases, quotas = (model.B,), np.array([rank], np.int32)
    n = model.shape[0]
    channels = inputs.y.size // n
    observed = n if inputs.mask is None else jnp.sum(inputs.mask, dtype=inputs.y.real.dtype)
    load = rank * (model.s + 0.5 / channels) / observed
    tries = jnp.where(load < 1, effort * (1 + MORE_TRIES * load**LOAD_EXPONENT), 0)
    with one_thread():
        found = learnt_locations(rank, inputs, bases, quotas, jnp.round(tries).astype(jnp.int32))
        found = found[:, : model.p + model.tags]
        # The limit on threads must hold until the work is done.
        return found if is_tracing() else found.block_until_ready()
