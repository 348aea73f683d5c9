"""A model and its inputs, with the stages that lead from them to an outcome.

On concrete arrays the loops over stages run in Python, so that only those that a problem needs are
compiled. Under a trace the same loops become JAX's.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.compilation import is_tracing, program
from .._core.results import Result
from .._core.transforms import branch, repeat
from .detector.floor import Floor
from .models.base import Model, Sources, no_sources
from .problem import bind
from .samples import Inputs
from .search.counting import FULL_SHARE, Count, count_sources
from .stage import EXCHANGES, GIVEN, PURSUIT, SECOND, Outcome, Start, attempt
from .starts import has_second_start, second_start
from .strategy import FIRST_SLOTS, MOST_SLOTS_IN_VAIN, Size, Strategy, standardise

FIRST_DRAW = np.int32(0)


@functools.lru_cache(maxsize=64)
def _blank(on_host: bool, dims: int, *shapes: Any) -> Start:
    sources = no_sources(*shapes)
    real = sources.theta.dtype
    rivals = np.full((3, len(sources.active)), np.finfo(real).max ** 0.5, real)
    rivals[2] = 0
    floor = Floor.unknown(dims, real)
    rest = np.ones((), real), sources, sources, np.int32(0), rivals, floor, Result.converged
    return Start._make(
        (np.int32(PURSUIT), np.int32(0), *(rest if on_host else jax.device_put(rest)))
    )


def resized(sources: Sources, slots: int) -> Sources:
    """Cut or padded; on the host if possible, where it needs no program."""
    xp = jnp if is_tracing() else np

    def resize(array: Array, axis: int) -> Array:
        array = xp.moveaxis(xp.asarray(array), axis, 0)[:slots]
        padding = [(0, slots - len(array))] + [(0, 0)] * (array.ndim - 1)
        return xp.moveaxis(xp.pad(array, padding), 0, axis)

    return Sources._make((*map(resize, sources[:3], (0, 1, 0)), sources.shared))


def room_for(most: int) -> int:
    return most + max(4, most // 2)


@program(0, 1)
def _count(
    most: int,
    stops_when_full: bool,
    strategy: Strategy,
    model: Model,
    inputs: Inputs,
    start: Sources,
    floor: Floor,
    draw: Array,
    is_freed: Array,
) -> Count:
    problem = bind(model, inputs, strategy)
    return count_sources(
        problem,
        problem.begun(start, draw),
        floor,
        most,
        stops_when_full=stops_when_full,
        is_freed=is_freed,
    )


class Job:
    """A model and its inputs, with the routes that lead from them to an outcome."""

    def __init__(self, model: Model, inputs: Inputs) -> None:
        self.model, self.inputs = model, inputs
        self.size = Size(model, inputs.y.size // math.prod(model.shape))

    @functools.cached_property
    def padded(self) -> tuple[Model, Inputs]:
        return standardise(self.model, self.inputs)

    def blank(self, slots: int) -> Start:
        model = self.model
        shapes = (
            model.p + model.tags,
            slots,
            self.size.channels,
            model.s,
            model.sharing.size,
            self.inputs.y.dtype,
        )
        return _blank(is_tracing(), len(model.shape), *shapes)

    def seeded(self, theta: Array) -> Sources:
        active: Any = np.ones(len(theta), bool)
        return self.blank(len(theta)).sources._replace(theta=theta, active=active)

    def count(
        self,
        most: int | None,
        sources: Sources | None,
        *,
        draw: Any = FIRST_DRAW,
        floor: Floor | None = None,
        is_freed: Any = np.False_,
    ) -> Count:
        """With room for `most` sources; or with None, in ever more slots until they suffice."""
        size, blank = self.size, self.blank(1)
        sources, floor = sources or blank.sources, floor or blank.floor
        if most is not None:
            sources = resized(sources, room_for(most))
            return _count(
                most, False, size.strategy(most), *self.padded, sources, floor, draw, is_freed
            )
        slots: int | None = FIRST_SLOTS
        if (given := int(np.sum(sources.active))) >= FIRST_SLOTS:
            slots = size.more_slots(FIRST_SLOTS, given + 1) or given
        while slots:
            strategy = size.strategy(slots)
            found = _count(
                slots, True, strategy, *self.padded, resized(sources, slots), floor, draw, is_freed
            )
            sources, floor, wanted = found.sources, found.floor, int(found.wanted)
            if not wanted:
                return found
            last, slots = slots, size.more_slots(slots, wanted)
            is_vain = floor.crowded and found.confirmed < FULL_SHARE * last
            slots = None if is_vain and last >= MOST_SLOTS_IN_VAIN else slots
        # No more room is to be had, so what these slots hold is pruned.
        found = _count(last, False, strategy, *self.padded, sources, floor, draw, is_freed)
        return found._replace(result=Result.too_many_sources)

    def finish(
        self,
        strategy: Strategy,
        slots: int,
        sources: Sources,
        blend: Array | None = None,
        **start: Any,
    ) -> Outcome:
        first = self.blank(slots)._replace(sources=resized(sources, slots), **start)
        if blend is not None:
            xp = jnp if is_tracing() else np
            blend = xp.pad(xp.asarray(blend), (0, slots))[None, :slots]
            first = first._replace(rivals=xp.concatenate([xp.asarray(first.rivals)[:2], blend / 2]))
        return attempt(strategy, *self.padded, first)

    def pursue(
        self, strategy: Strategy, rank: int, slots: int, effort: ArrayLike, earlier: Sources | None
    ) -> Outcome:
        """Pursuit; unless that settles it, exchanges and probes; then a second start."""
        xp, has_second = (
            jnp if is_tracing() else np,
            strategy.explores and has_second_start(self.model, rank),
        )

        def elsewhere() -> Sources:
            return resized(self.seeded(second_start(self.model, self.inputs, rank, effort)), slots)

        def stage(start: Start) -> tuple[Outcome, Start, Any]:
            second = branch(has_second and start.stage == SECOND, elsewhere, lambda: start.second)
            outcome = attempt(strategy, *self.padded, start._replace(second=second))
            if not is_tracing() and outcome.settled:
                return outcome, start, False
            number = xp.where(start.stage == EXCHANGES, SECOND, EXCHANGES).astype(np.int32)
            following = start._replace(
                stage=number, sources=outcome.sources, rivals=outcome.rivals.packed()
            )
            return outcome, following, xp.logical_not(outcome.settled) & (start.stage != SECOND)

        first = self.blank(slots)._replace(rank=np.int32(rank), effort=effort)
        if earlier is not None:
            number = xp.where(xp.any(earlier.active), GIVEN, PURSUIT).astype(np.int32)
            first = first._replace(stage=number, sources=resized(earlier, slots))
        return repeat(stage, first, 1 + (SECOND if has_second else EXCHANGES))
