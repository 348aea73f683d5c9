"""A second start for a hard problem, by a method that shares no local minima with pursuit."""

from .._core.checks import largest_rank
from .locators import lifted_locations
from .models.base import Model, Theta
from .models.subspace import Subspace
from .samples import Inputs


def has_second_start(model: Model, rank: int) -> bool:
    is_plain = isinstance(model, Subspace) and not model.sharing.is_guessed
    return is_plain and rank <= largest_rank(model.shape, model.s)


def is_second_better(model: Model) -> bool:
    return type(model) is Subspace and (model.damped or model.s == 1)


def second_start(model: Model, inputs: Inputs, rank: int) -> Theta:
    assert isinstance(model, Subspace)
    return lifted_locations(rank, model.damped, inputs, model.B)
