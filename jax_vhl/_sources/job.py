"""A model and its inputs, with the sequences of stages that lead from them to an outcome.

In a plain call the loops over stages run in Python, so that only the programs that a problem needs
are compiled. Under a trace the same loops become JAX's.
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
from .detector.floor import NoiseFloor
from .models.base import Model, Sources, no_sources
from .problem import bind
from .samples import Inputs
from .search.counting import FULL_SHARE, Count, count_sources
from .search.rivals import DistantRivals
from .stage import Outcome, Stage, Start, attempt
from .starts import has_second_start, second_start
from .strategy import FIRST_SLOTS, MOST_SLOTS_FOR_A_CROWD, Size, Strategy, standardise

# The number of the first guess of a shared function.
FIRST_DRAW = np.int32(0)


def array_module() -> Any:
    """`jax.numpy` under a trace, and otherwise NumPy, whose small operations compile nothing."""
    return jnp if is_tracing() else np


@functools.lru_cache(maxsize=64)
def _blank_start(on_host: bool, dims: int, *layout: Any) -> Start:
    """A start with no sources and no rivals. `layout` holds the arguments of `no_sources`.

    A trace needs NumPy arrays, which can be cached safely. For plain calls the arrays are put on
    the device once, except for the stage and the rank, which Python reads.
    """
    sources = no_sources(*layout)
    real = sources.theta.dtype
    slots = len(sources.active)
    arrays: dict[str, Any] = {
        "effort": np.ones((), real),
        "sources": sources,
        "second": sources,
        "draw": FIRST_DRAW,
        "rivals": DistantRivals.none(slots, real),
        "unresolved_gap": np.zeros(slots, real),
        "floor": NoiseFloor.unknown(dims, real),
        "result": Result.converged,
    }
    if not on_host:
        arrays = jax.device_put(arrays)
    return Start(stage=Stage.PURSUIT.code, rank=np.int32(0), **arrays)


def _resized_axis(array: Array, axis: int, slots: int) -> Array:
    """The array with this axis cut to `slots`, or padded to it with zeros."""
    xp = array_module()
    array = xp.moveaxis(xp.asarray(array), axis, 0)[:slots]
    padding = [(0, slots - len(array))] + [(0, 0)] * (array.ndim - 1)
    return xp.moveaxis(xp.pad(array, padding), 0, axis)


def resized(sources: Sources, slots: int) -> Sources:
    """The sources with their last slots cut off, or with empty ones added."""
    return sources._replace(
        theta=_resized_axis(sources.theta, 0, slots),
        coefficients=_resized_axis(sources.coefficients, 1, slots),
        active=_resized_axis(sources.active, 0, slots),
    )


def slots_to_count(most: int) -> int:
    """The slots for a count of up to `most` sources: half as many again, and at least 4 more."""
    return most + max(4, most // 2)


@program(0, 1)
def _count(
    most: int,
    stops_when_full: bool,
    strategy: Strategy,
    model: Model,
    inputs: Inputs,
    start: Sources,
    floor: NoiseFloor,
    draw: Array,
    is_recount: Array,
) -> Count:
    """`count_sources` as one compiled program."""
    problem = bind(model, inputs, strategy)
    start = problem.with_shared_guess(start, draw)
    return count_sources(
        problem, start, floor, most, stops_when_full=stops_when_full, is_recount=is_recount
    )


class Job:
    """A model and its inputs, on which counts and stages are run."""

    def __init__(self, model: Model, inputs: Inputs) -> None:
        self.model = model
        self.inputs = inputs
        self.size = Size(model, channels=inputs.y.size // math.prod(model.shape))

    @functools.cached_property
    def padded(self) -> tuple[Model, Inputs]:
        """The model and the inputs in the standard shapes that the programs are given."""
        return standardise(self.model, self.inputs)

    def blank(self, slots: int) -> Start:
        """A start with this number of empty slots."""
        model = self.model
        return _blank_start(
            is_tracing(),
            len(model.shape),
            model.p + model.tags,
            slots,
            self.size.channels,
            model.s,
            model.sharing.size,
            self.inputs.y.dtype,
        )

    def seeded(self, theta: Array) -> Sources:
        """A source at each row of theta, with coefficients of zero."""
        active: Any = np.ones(len(theta), bool)
        return self.blank(len(theta)).sources._replace(theta=theta, active=active)

    def count(
        self,
        most: int | None,
        sources: Sources | None,
        *,
        draw: Any = FIRST_DRAW,
        floor: NoiseFloor | None = None,
        is_recount: Any = np.False_,
    ) -> Count:
        """Count the sources.

        Args:
            most: the most sources to keep. With None, which needs a plain call, the count is
                continued in ever more slots until they suffice.
            sources: those to begin with, if any.
            draw: the number of the guess of a shared function.
            floor: the noise floor of an earlier count, if any.
            is_recount: as for `count_sources`.
        """
        size = self.size
        blank = self.blank(1)
        if sources is None:
            sources = blank.sources
        if floor is None:
            floor = blank.floor

        def run(most: int, start: Sources, floor: NoiseFloor, *, stops_when_full: bool) -> Count:
            strategy = size.strategy(most)
            return _count(
                most, stops_when_full, strategy, *self.padded, start, floor, draw, is_recount
            )

        if most is not None:
            return run(most, resized(sources, slots_to_count(most)), floor, stops_when_full=False)

        slots = FIRST_SLOTS
        given = int(np.sum(sources.active))
        if given >= FIRST_SLOTS:
            slots = size.more_slots(FIRST_SLOTS, given + 1) or given
        while True:
            found = run(slots, resized(sources, slots), floor, stops_when_full=True)
            wanted = int(found.wanted_slots)
            if wanted == 0:
                return found
            sources, floor = found.sources, found.floor
            larger = size.more_slots(slots, wanted)
            is_unresolved_crowd = floor.crowded and found.most_passing < FULL_SHARE * slots
            if larger is None or (is_unresolved_crowd and slots >= MOST_SLOTS_FOR_A_CROWD):
                break
            slots = larger
        # More slots cannot be had or would not help, so the count is finished in these.
        found = run(slots, sources, floor, stops_when_full=False)
        return found._replace(result=Result.too_many_sources)

    def finish(
        self,
        strategy: Strategy,
        slots: int,
        sources: Sources,
        unresolved_gap: Array | None = None,
        **fields: Any,
    ) -> Outcome:
        """Run one stage from sources that were found already.

        Args:
            strategy: how to fit them.
            slots: the stage's number of slots, to which the sources are resized.
            sources: those to begin with.
            unresolved_gap: as in `Count`, if they come from one.
            fields: any other fields of the stage's `Start`.
        """
        start = self.blank(slots)._replace(sources=resized(sources, slots), **fields)
        if unresolved_gap is not None:
            start = start._replace(unresolved_gap=_resized_axis(unresolved_gap, 0, slots))
        return attempt(strategy, *self.padded, start)

    def pursue(
        self, strategy: Strategy, rank: int, slots: int, effort: ArrayLike, earlier: Sources | None
    ) -> Outcome:
        """The default route for a given rank: pursuit, then exchanges, then a second start.

        It ends as soon as an outcome is settled. If `earlier` has any sources, a fit from those
        takes the place of pursuit.
        """
        xp = array_module()
        has_second = strategy.explores and has_second_start(self.model, rank)

        def second_sources() -> Sources:
            theta = second_start(self.model, self.inputs, rank, effort)
            return resized(self.seeded(theta), slots)

        def run_stage(start: Start) -> tuple[Outcome, Start, Any]:
            needs_second = has_second and start.stage == Stage.SECOND_START.value
            second = branch(needs_second, second_sources, lambda: start.second)
            outcome = attempt(strategy, *self.padded, start._replace(second=second))
            if not is_tracing() and outcome.settled:
                return outcome, start, False
            next_stage = xp.where(
                start.stage == Stage.EXCHANGES.value,
                Stage.SECOND_START.value,
                Stage.EXCHANGES.value,
            )
            next_start = start._replace(
                stage=next_stage.astype(np.int32),
                sources=outcome.sources,
                rivals=outcome.rivals.distant,
            )
            goes_on = xp.logical_not(outcome.settled) & (start.stage != Stage.SECOND_START.value)
            return outcome, next_start, goes_on

        first = self.blank(slots)._replace(rank=np.int32(rank), effort=effort)
        if earlier is not None:
            stage = xp.where(xp.any(earlier.active), Stage.GIVEN.value, Stage.PURSUIT.value)
            first = first._replace(stage=stage.astype(np.int32), sources=resized(earlier, slots))
        return repeat(run_stage, first, most=3 if has_second else 2)
