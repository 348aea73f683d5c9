"""Which fit suits a problem, and the few shapes that plain calls share so as to compile less.

A traced call is compiled for its own shapes anyway, and pays for no padding.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.checks import Shape
from .._core.compilation import is_tracing, program
from .models.base import Model
from .samples import Inputs

# Past this many sources the iterative fit is the faster. A traced call cannot fall back on the
# dense one, so it keeps that up to so many atoms; a plain call falls back up to twice as many.
FEW_SOURCES, DENSE_ATOMS = 32, 256
# The iterative fit needs most of the samples to spare.
MOST_LOAD_OF_MANY = 0.5
# The counter doubles its slots this far for a signal that they go on failing to explain.
FIRST_SLOTS, MOST_SLOTS_IN_VAIN = 16, 32
# Padding ranks costs more than compiling past this many entries of B.
LARGE = 2**19


def round_up(value: float, steps: int) -> int:
    """To one of so many sizes in each octave."""
    step = max(1, 2 ** math.floor(math.log2(max(value, 1))) // steps)
    return step * math.ceil(value / step)


class Size(NamedTuple):
    model: Model
    channels: int

    @property
    def capacity(self) -> float:
        """The sources that would use up the samples."""
        model = self.model
        unknowns = model.s + model.p / (self.channels * (1 if model.is_real else 2))
        return math.prod(model.shape) / unknowns

    @property
    def allows_many(self) -> bool:
        roomy = MOST_LOAD_OF_MANY * self.capacity > FEW_SOURCES
        return self.model.takes_many and self.channels == 1 and (roomy or self.model.always_many)

    def affords_dense(self, rank: int) -> bool:
        return rank * self.model.s <= 2 * DENSE_ATOMS and not self.model.always_many

    def is_many(self, rank: int) -> bool:
        is_large = rank * self.model.s > DENSE_ATOMS if is_tracing() else rank > FEW_SOURCES
        fits = is_large and rank <= MOST_LOAD_OF_MANY * self.capacity
        return self.allows_many and (fits or self.model.always_many)

    def slots(self, rank: int, many: bool) -> int:
        """Room for the rank and for the spare sources of an exchange."""
        if many:
            return rank + 4 + rank // 16 if is_tracing() else round_up(1.05 * rank + 4, 2)
        if is_tracing() or math.prod(self.model.shape) * self.model.s > LARGE:
            return max(rank, 1) + 1
        return max(4 * math.ceil(rank / 4), round_up(rank, 4), 4) + 1

    def to_count(self, most: int) -> tuple[int, bool]:
        """The slots that the counter needs to grow past `most` sources, and its fit."""
        return most + max(4, most // 2), self.is_many(most)

    def first_slots(self, expected: float) -> int:
        if self.allows_many and (expected > 0.75 * FIRST_SLOTS or self.model.always_many):
            return max(round_up(1.5 * expected, 1), 2 * FEW_SOURCES)
        return FIRST_SLOTS

    def to_count_freely(self, slots: int) -> Iterator[tuple[int, bool]]:
        while True:
            many = self.allows_many and slots > FEW_SOURCES
            most = self.capacity if many else min(self.capacity, 2 * DENSE_ATOMS / self.model.s)
            yield slots, many
            if slots >= most and not (self.allows_many and not many):
                return
            slots *= 2


@functools.lru_cache(maxsize=16)
def _all_observed(shape: Shape) -> jax.Array:
    return jax.device_put(np.ones(shape, bool))


def standard_length(model: Model) -> int | None:
    """The length to which a plain call pads, if it does."""
    if is_tracing() or model.dims > 1 or not model.pads:
        return None
    length = round_up(model.shape[0], 8)
    return None if length == model.shape[0] else length


@program(0)
def _pad(length: int, model: Model, inputs: Inputs) -> tuple[Model, Inputs]:
    def pad(array: jax.Array, axis: int = -1) -> jax.Array:
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, length - model.shape[0])
        return jnp.pad(array, widths)

    mask = jnp.ones(model.shape, bool) if inputs.mask is None else inputs.mask
    noise, background = jnp.asarray(inputs.noise), inputs.background
    return model.padded(length), inputs._replace(
        y=pad(inputs.y),
        mask=pad(mask),
        noise=pad(noise) if noise.ndim else noise,
        background=None if background is None else pad(background, 0),
    )


def standardise(model: Model, inputs: Inputs) -> tuple[Model, Inputs]:
    """In a plain call, give every problem a mask, and pad it with missing samples."""
    if length := standard_length(model):
        return _pad(length, model, inputs)
    if inputs.mask is None and not is_tracing():
        inputs = inputs._replace(mask=_all_observed(model.shape))
    return model, inputs
