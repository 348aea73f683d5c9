"""Where a scan's map most looks like a source."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.checks import Shape
from .._core.linalg import argmax, tiny
from .._operators.fourier import wrapped_difference
from .._operators.peaks import is_summit, peak_near
from .models.base import Scan, Theta, look_up
from .models.spectra import coordinates
from .problem import Problem

# A sinc's first sidelobe has 0.047 of its peak's energy, and two can add.
ABOVE_SIDELOBES = 0.12


class Exclusion(NamedTuple):
    """Places under `radius` units from `centre`; and, if `side` is ±1, all on the other side."""

    centre: Float[Array, " dims"]
    radius: Float[Array, ""]
    side: Float[Array, ""]

    @staticmethod
    def nowhere(dims: int, real: np.dtype) -> "Exclusion":
        return Exclusion(jnp.zeros(dims, real), jnp.zeros((), real), jnp.zeros((), real))


def _offsets(centre: Array, size: Shape, period: Array) -> list[Array]:
    axes = enumerate(coordinates(size, centre.dtype))
    return [wrapped_difference(u, centre[d]) * period[d] for d, u in axes]


def allowed(problem: Problem, size: Shape, exclusion: Exclusion) -> Bool[Array, "*size"]:
    offsets = _offsets(exclusion.centre, size, problem.units)
    distance = functools.reduce(jnp.maximum, map(jnp.abs, offsets))
    return (distance >= exclusion.radius) & (exclusion.side * sum(offsets) >= 0)


def rows_at(scan: Scan, tau: Float[Array, "r dims"]) -> Theta:
    """Each location with the shape that suits it best."""
    if scan.member is None:
        rest = jnp.broadcast_to(scan.shapes[0], (len(tau), scan.shapes.shape[1]))
    else:
        rest = scan.shapes[look_up(scan.member, tau)]
    return jnp.concatenate([tau, rest], 1)


def cells_in(problem: Problem, size: Shape, units: float) -> Shape:
    return tuple(math.ceil(units * m / n) for m, n in zip(size, problem.model.period, strict=True))


def few_peaks(
    problem: Problem, energy: Array, open_: Array, floor: ArrayLike, most: ArrayLike, slots: int
) -> tuple[Float[Array, "slots dims"], Int[Array, ""]]:
    """The highest open peak, then up to `most` in all that no leakage could explain; and how many.

    Taking several from one map saves an FFT and a fit for each.
    """
    size, height, model = energy.shape, lax.sqrt(energy), problem.model

    def take(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, found, left, _ = carry
        index = argmax(left)
        tau = peak_near(height, index)
        # Under a smooth basis a peak is s bins wide, and its sidelobes fall as 1/distance.
        offsets = _offsets(tau, size, problem.units)
        lobes = (1 / jnp.maximum(jnp.abs(bins) * (2 / model.s), 1) for bins in offsets)
        left = left - height.reshape(-1)[index] * math.prod(lobes)
        return count + 1, found.at[count].set(tau), left, left.max() > jnp.sqrt(floor)

    nothing = jnp.zeros((slots, model.dims), height.dtype)
    start = jnp.int32(0), nothing, jnp.where(open_, height, -1), jnp.array(True)
    if model.p > model.dims or model.tags:  # The lobes of these have no one shape.
        count, found, _, _ = take(start)
    else:
        count, found, _, _ = lax.while_loop(lambda at: at[3] & (at[0] < most), take, start)
    return found, count


def highest_peaks(problem: Problem, scan: Scan, count: int) -> tuple[Theta, Float[Array, " count"]]:
    """The highest summits as rows of theta, and their energies, descending; 0 past the last."""
    energy = scan.energy
    summits = is_summit(energy, cells_in(problem, energy.shape, problem.model.reach))
    heights = jnp.where(summits, energy, 0).reshape(-1)
    count = min(count, heights.size)
    index = lax.top_k((heights / (heights.max() + tiny(heights))).astype(jnp.float32), count)[1]
    return rows_at(scan, jax.vmap(peak_near, (None, 0))(lax.sqrt(energy), index)), heights[index]


def many_peaks(
    problem: Problem, energy: Array, open_: Array, floor: ArrayLike, most: ArrayLike, slots: int
) -> tuple[Float[Array, "slots dims"], Int[Array, ""]]:
    """As `few_peaks`, in one pass over the map."""
    scan = Scan(jnp.where(open_, energy, 0), jnp.zeros((1, 0), energy.dtype))
    tau, heights = highest_peaks(problem, scan, slots)
    floor = jnp.where(heights[0] > floor, floor, 0)
    is_clear = heights > jnp.maximum(floor, ABOVE_SIDELOBES * heights[0])
    return tau, jnp.clip(is_clear.sum(dtype=jnp.int32), 1, most)
