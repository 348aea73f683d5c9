"""How a problem is fitted, which is chosen from its model and its shapes.

A plain call and a traced one choose the same strategy. A plain call also rounds its lengths and its
slots up to standard sizes, so that similar problems share a compiled program.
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

# The most atoms, r·s, for which the dense fit is used as a fallback or in a count. Chosen by
# judgement.
MOST_DENSE_ATOMS = 512
# Up to this number of sources, the dense fit is always used. Chosen by judgement.
FEW_SOURCES = 32
# The iterative fit is used only if the unknowns take up to this share of the samples. Chosen by
# judgement.
MOST_ITERATIVE_LOAD = 0.5
# The number of slots with which a count of no given size begins. Chosen by judgement.
FIRST_SLOTS = 16
# Each further size of a count is at least this multiple of the last. Chosen by judgement.
LEAST_SLOT_GROWTH = 1.3
# From this number of slots on, a crowd whose sources mostly fail is given no more. Tuned; judged by
# benchmarks/crowds.py (denser).
MOST_SLOTS_FOR_A_CROWD = 128
# Above this number of sources, a fit in spare slots costs more than compiling, so the standard
# sizes lie closer. Chosen by judgement.
MOST_COARSE_SLOTS = 128
# Above this number of entries in B, the dense fit's slots are not rounded up, for the same reason.
# Chosen by judgement.
MOST_PADDED_ENTRIES = 2**19
# The number of standard lengths of a 1-D record in each octave. Chosen by judgement;
# benchmarks/counting.py (sharing) times its effect.
LENGTHS_PER_OCTAVE = 8
# A batch so large that it sets no limit.
ANY_BATCH = 2**20


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Strategy:
    """The choices of a search that are fixed when it is compiled.

    Attributes:
        fitter: solves for the steps of a fit.
        find_peaks: `few_peaks` or `many_peaks`, which take new sources from a scan.
        first_batch: the most sources that a count adds in one turn, until half of those it has is
            more. If it is 1, pursuit also adds only one at a time.
        most_exchanges: at an effort of 1. It makes a hopeless problem give up within seconds.
        least_spare: the number of sources that an exchange adds beyond the rank.
        spare: the share of the rank that it adds beyond those. Only the iterative fit has any.
        explores: whether exchanges drop sources at random, and a second start is tried.
        searches: False leaves the search out of the program, which then compiles sooner.
        counted: whether the sources come from a count, on which the verdict is stricter.
    """

    fitter: Fitter
    find_peaks: Callable[..., Any]
    first_batch: int
    most_exchanges: int
    least_spare: int
    spare: float
    explores: bool
    searches: bool = True
    counted: bool = False


def dense(model: Model) -> Strategy:
    """The strategy for few sources: the dense fit, and many random exchanges.

    Its numbers are tuned. benchmarks/recovery.py (crowded) judges them, and benchmarks/shared.py
    (exact) judges those for a shared function that must be guessed.
    """
    strategy = Strategy(
        fitter=Dense(),
        find_peaks=few_peaks,
        first_batch=8,
        most_exchanges=300,
        least_spare=1,
        spare=0.0,
        explores=True,
    )
    if model.sharing.needs_guess:
        # Sources are added one at a time, since each improves the guess of the function for the
        # next. Restarts from other guesses take the place of most exchanges.
        return dataclasses.replace(strategy, first_batch=1, most_exchanges=8, least_spare=3)
    return strategy


def iterative() -> Strategy:
    """The strategy for many sources: the iterative fit, with sources added and dropped in bulk.

    Its numbers are chosen by judgement. benchmarks/counting.py (many) exercises it.
    """
    return Strategy(
        fitter=Iterative(),
        find_peaks=many_peaks,
        first_batch=ANY_BATCH,
        most_exchanges=2,
        least_spare=1,
        spare=1 / 12,
        explores=False,
    )


def compiled_slots(sources: float) -> int:
    """The standard number of slots that holds this number of sources.

    Each size is compiled separately, so there is one in each octave, and four for large sizes.
    """
    sizes_per_octave = 4 if sources > MOST_COARSE_SLOTS else 1
    return round_up(sources, sizes_per_octave)


class Size(NamedTuple):
    """The size of a problem, and the choices that follow from it."""

    model: Model
    channels: int

    @property
    def capacity(self) -> float:
        """The number of sources whose unknowns would use up all the samples."""
        model = self.model
        unknowns_per_channel = model.s + model.p / (2 * self.channels)
        return math.prod(model.shape) / unknowns_per_channel

    @property
    def is_large(self) -> bool:
        """Whether spare slots would cost a dense fit more time than compiling another size."""
        return math.prod(self.model.shape) * self.model.s > MOST_PADDED_ENTRIES

    def affords_dense(self, rank: int) -> bool:
        """Whether the dense fit is affordable as a fallback for the iterative one."""
        return rank * self.model.s <= MOST_DENSE_ATOMS

    def strategy(self, rank: int) -> Strategy:
        """The iterative strategy for many sources with samples to spare, and else the dense."""
        are_many = rank > FEW_SOURCES and rank * self.model.s > self.model.most_dense_atoms
        has_samples_to_spare = rank <= MOST_ITERATIVE_LOAD * self.capacity
        if are_many and has_samples_to_spare and self.channels == 1:
            return iterative()
        return dense(self.model)

    def slots(self, rank: int, strategy: Strategy) -> int:
        """The slots for the rank and an exchange's spare sources; in a plain call, rounded up."""
        needed = max(rank, 1) + strategy.least_spare + int(strategy.spare * rank)
        if is_tracing():
            return needed
        if strategy.spare:
            return round_up(needed, 2)
        if self.is_large:
            return needed
        # The standard ranks have four sizes in each octave, and are at least 4 apart.
        standard_rank = max(round_up(rank, 4), 4 * math.ceil(rank / 4), 4)
        return standard_rank + strategy.least_spare

    def more_slots(self, slots: int, wanted: int) -> int | None:
        """The next size of a count that has outgrown `slots`, or None if none is affordable."""
        larger = compiled_slots(max(wanted, LEAST_SLOT_GROWTH * slots, 4 * FIRST_SLOTS))
        if isinstance(self.strategy(larger).fitter, Iterative):
            return larger
        most = min(MOST_DENSE_ATOMS // self.model.s, round_up(self.capacity, 1))
        return min(larger, most) if most > slots else None


@functools.lru_cache(maxsize=16)
def _all_observed(shape: Shape) -> jax.Array:
    """A mask that hides nothing. It is cached, so that it is sent to the device once."""
    return jax.device_put(np.ones(shape, bool))


@program(0)
def _pad(length: int, model: Subspace, inputs: Inputs) -> tuple[Model, Inputs]:
    """Lengthen a 1-D problem to `length` by adding missing samples at its end."""

    def pad(array: jax.Array, axis: int = -1) -> jax.Array:
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, length - model.shape[0])
        return jnp.pad(array, widths)

    mask = jnp.ones(model.shape, bool) if inputs.mask is None else inputs.mask
    noise = jnp.asarray(inputs.noise)
    padded = inputs._replace(
        y=pad(inputs.y),
        mask=pad(mask),
        noise=pad(noise) if noise.ndim else noise,
        background=None if inputs.background is None else pad(inputs.background, 0),
    )
    return dataclasses.replace(model, B=pad(model.B, 0)), padded


def standardise(model: Model, inputs: Inputs) -> tuple[Model, Inputs]:
    """In a plain call, give every problem a mask, and pad a 1-D one to a standard length."""
    if is_tracing():
        return model, inputs
    length = round_up(model.shape[0], LENGTHS_PER_OCTAVE)
    if model.dims == 1 and length > model.shape[0] and type(model) is Subspace:
        return _pad(length, model, inputs)
    mask = _all_observed(model.shape) if inputs.mask is None else inputs.mask
    return model, inputs._replace(mask=mask)
