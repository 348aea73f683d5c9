"""How a problem is fitted, chosen once from its model and shapes; and the shapes that calls share.

A plain call and a traced one make the same choice. Only a plain call pads, so as to compile less.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.checks import Shape, round_up
from .._core.compilation import is_tracing, program
from .candidates import few_peaks, many_peaks
from .fit.dense import Dense
from .fit.iterative import Iterative
from .fit.refinement import Fitter
from .models.base import Model
from .models.subspace import Subspace
from .samples import Inputs

# The dense fit takes at most this many atoms, and always takes this many sources.
MOST_DENSE_ATOMS, FEW_SOURCES = 512, 32
# The iterative fit needs most of the samples to spare.
MOST_ITERATIVE_LOAD = 0.5
# The counter begins with this many slots, and gives a crowd that it cannot resolve this many.
FIRST_SLOTS, MOST_SLOTS_IN_VAIN = 16, 128
# Padding ranks costs more than compiling past this many entries of B.
LARGE = 2**19


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Strategy:
    fitter: Fitter
    propose: Callable[..., Any]  # from a scan to the places of new sources
    first_batch: int  # the sources that the counter may add in one turn, to begin with
    most_exchanges: int  # at effort 1, so that a hopeless problem gives up within seconds
    least_spare: int  # an exchange adds this many sources,
    spare: float  # and this share of the rank
    explores: bool  # whether exchanges drop sources at random, and there is a second start
    searches: bool = True  # False leaves the search out of the program, which then compiles sooner
    counted: bool = False  # whether the sources come from a count, which has more to answer for


def dense(model: Model) -> Strategy:
    if (
        model.sharing.is_guessed
    ):  # Each source sharpens the guess of the shared function for the next.
        return Strategy(Dense(), few_peaks, 1, 8, 3, 0.0, True)
    return Strategy(Dense(), few_peaks, 8, 300, 1, 0.0, True)


def iterative(model: Model) -> Strategy:
    return Strategy(Iterative(), many_peaks, 2**20, 2, 1, 1 / 12, False)


def compiled_slots(sources: float) -> int:
    """Each size is compiled, so there is one to an octave until a fit costs more than that."""
    return round_up(sources, 4 if sources > 128 else 1)


class Size(NamedTuple):
    model: Model
    channels: int

    @property
    def capacity(self) -> float:
        """The sources that would use up the samples."""
        model = self.model
        unknowns = model.s + model.p / (2 * self.channels)
        return math.prod(model.shape) / unknowns

    @property
    def is_large(self) -> bool:
        return math.prod(self.model.shape) * self.model.s > LARGE

    def affords_dense(self, rank: int) -> bool:
        return rank * self.model.s <= MOST_DENSE_ATOMS

    def strategy(self, rank: int) -> Strategy:
        is_large = rank > FEW_SOURCES and rank * self.model.s > self.model.dense_atoms
        is_roomy = rank <= MOST_ITERATIVE_LOAD * self.capacity and self.channels == 1
        return (iterative if is_large and is_roomy else dense)(self.model)

    def slots(self, rank: int, strategy: Strategy) -> int:
        """Room for the rank and for the spare sources of an exchange."""
        least = max(rank, 1) + strategy.least_spare + int(strategy.spare * rank)
        if is_tracing() or self.is_large and not strategy.spare:
            return least
        return (
            round_up(least, 2)
            if strategy.spare
            else max(round_up(rank, 4), 4 * math.ceil(rank / 4), 4) + strategy.least_spare
        )

    def more_slots(self, slots: int, wanted: int) -> int | None:
        """The counter's next size, if there is one."""
        following = compiled_slots(max(wanted, 1.3 * slots, 4 * FIRST_SLOTS))
        if self.strategy(following).spare:
            return following
        most = min(MOST_DENSE_ATOMS // self.model.s, round_up(self.capacity, 1))
        return min(following, most) if most > slots else None


@functools.lru_cache(maxsize=16)
def _all_observed(shape: Shape) -> jax.Array:
    return jax.device_put(np.ones(shape, bool))


@program(0)
def _pad(length: int, model: Subspace, inputs: Inputs) -> tuple[Model, Inputs]:
    def pad(array: jax.Array, axis: int = -1) -> jax.Array:
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, length - model.shape[0])
        return jnp.pad(array, widths)

    mask = jnp.ones(model.shape, bool) if inputs.mask is None else inputs.mask
    noise, background = jnp.asarray(inputs.noise), inputs.background
    return dataclasses.replace(model, B=pad(model.B, 0)), inputs._replace(
        y=pad(inputs.y),
        mask=pad(mask),
        noise=pad(noise) if noise.ndim else noise,
        background=None if background is None else pad(background, 0),
    )


def standardise(model: Model, inputs: Inputs) -> tuple[Model, Inputs]:
    """In a plain call, give every problem a mask, and pad it with missing samples."""
    if is_tracing():
        return model, inputs
    length = round_up(model.shape[0], 8)
    if model.dims == 1 and length > model.shape[0] and type(model) is Subspace:
        return _pad(length, model, inputs)
    mask = _all_observed(model.shape) if inputs.mask is None else inputs.mask
    return model, inputs._replace(mask=mask)
