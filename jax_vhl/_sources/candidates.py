"""Candidates for new sources: the peaks of a matched filter's map."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.checks import Shape
from .._core.linalg import argmax, tiny
from .._operators.fourier import wrapped_difference
from .._operators.peaks import is_summit, peak_near
from .models.base import ResidualScan, Theta, look_up
from .models.spectra import coordinates
from .problem import FitProblem

# A peak is no sidelobe if it has this share of the highest peak's energy. Derived: the first
# sidelobe of a sinc has 0.047 of its peak's energy, and this is two such, with a margin.
ABOVE_SIDELOBES = 0.12


class Exclusion(NamedTuple):
    """A region of τ in which no new source may be placed.

    It holds all places within `radius` units of `centre`. If `side` is +1 it also holds all places
    below the centre, and if `side` is −1, all places above it.
    """

    centre: Float[Array, " dims"]
    radius: Float[Array, ""]
    side: Float[Array, ""]

    @staticmethod
    def nowhere(dims: int, real: np.dtype) -> "Exclusion":
        """The empty region."""
        return Exclusion(jnp.zeros(dims, real), jnp.zeros((), real), jnp.zeros((), real))


def _offsets(centre: Array, size: Shape, period: Array) -> list[Array]:
    """The signed distance of a map's grid points from `centre`, in units, along each axis."""
    axes = enumerate(coordinates(size, centre.dtype))
    return [wrapped_difference(u, centre[d]) * period[d] for d, u in axes]


def allowed(problem: FitProblem, size: Shape, exclusion: Exclusion) -> Bool[Array, "*size"]:
    """Which points of a map of this size lie outside the exclusion."""
    offsets = _offsets(exclusion.centre, size, problem.units)
    distance = functools.reduce(jnp.maximum, map(jnp.abs, offsets))
    return (distance >= exclusion.radius) & (exclusion.side * sum(offsets) >= 0)


def rows_at(scan: ResidualScan, tau: Float[Array, "r dims"]) -> Theta:
    """Complete each τ to a row of theta, with the shape that the scan found best there."""
    if scan.member is None:
        rest = jnp.broadcast_to(scan.shapes[0], (len(tau), scan.shapes.shape[1]))
    else:
        rest = scan.shapes[look_up(scan.member, tau)]
    return jnp.concatenate([tau, rest], 1)


def _cells_in(problem: FitProblem, size: Shape, units: float) -> Shape:
    """How many grid points of a map of this size cover a distance in units, along each axis."""
    return tuple(math.ceil(units * m / n) for m, n in zip(size, problem.model.period, strict=True))


class _PeakSearch(NamedTuple):
    """The state of `few_peaks`' loop."""

    taken: Int[Array, ""]
    tau: Float[Array, "slots dims"]
    remaining: Float[Array, "*size"]  # the map's amplitude, less the sidelobes of the peaks taken
    has_more: Bool[Array, ""]


def few_peaks(
    problem: FitProblem,
    energy: Float[Array, "*size"],
    is_allowed: Bool[Array, "*size"],
    floor: ArrayLike,
    most: ArrayLike,
    slots: int,
) -> tuple[Float[Array, "slots dims"], Int[Array, ""]]:
    """Take a map's highest peak, and then those that the sidelobes of earlier ones cannot explain.

    Taking several peaks from one map saves an FFT and a fit for each.

    Args:
        problem: gives the model.
        energy: the matched filter's map.
        is_allowed: where a peak may be taken.
        floor: the energy that every peak but the first must exceed.
        most: the largest number of peaks to take.
        slots: the number of rows to return.

    Returns:
        The τ of each peak, and the number of peaks. Later rows are zero.
    """
    model = problem.model
    amplitude = lax.sqrt(energy)

    def take_highest(state: _PeakSearch) -> _PeakSearch:
        index = argmax(state.remaining)
        tau = peak_near(amplitude, index)
        # Under a smooth basis a peak is s bins wide, and its sidelobes fall as 1/distance.
        offsets = _offsets(tau, energy.shape, problem.units)
        envelopes = [1 / jnp.maximum(jnp.abs(bins) * (2 / model.s), 1) for bins in offsets]
        remaining = state.remaining - amplitude.reshape(-1)[index] * math.prod(envelopes)
        return _PeakSearch(
            taken=state.taken + 1,
            tau=state.tau.at[state.taken].set(tau),
            remaining=remaining,
            has_more=remaining.max() > jnp.sqrt(floor),
        )

    state = _PeakSearch(
        taken=jnp.int32(0),
        tau=jnp.zeros((slots, model.dims), amplitude.dtype),
        remaining=jnp.where(is_allowed, amplitude, -1),
        has_more=jnp.array(True),
    )
    if model.has_shape_parameters or model.tags:
        # The sidelobes of these models have no one envelope, so only the highest peak is safe.
        state = take_highest(state)
    else:
        state = lax.while_loop(lambda now: now.has_more & (now.taken < most), take_highest, state)
    return state.tau, state.taken


def highest_peaks(
    problem: FitProblem, scan: ResidualScan, count: int
) -> tuple[Theta, Float[Array, " count"]]:
    """The `count` highest local maxima of a scan as rows of theta, and their energies.

    The energies descend. If there are too few maxima, the last energies are 0.
    """
    energy = scan.energy
    is_maximum = is_summit(energy, _cells_in(problem, energy.shape, problem.model.reach))
    heights = jnp.where(is_maximum, energy, 0).reshape(-1)
    # The heights are ranked in single precision, so they are first scaled into its range.
    relative = (heights / (heights.max() + tiny(heights))).astype(jnp.float32)
    _, index = lax.top_k(relative, min(count, heights.size))
    tau = jax.vmap(peak_near, (None, 0))(lax.sqrt(energy), index)
    return rows_at(scan, tau), heights[index]


def many_peaks(
    problem: FitProblem,
    energy: Float[Array, "*size"],
    is_allowed: Bool[Array, "*size"],
    floor: ArrayLike,
    most: ArrayLike,
    slots: int,
) -> tuple[Float[Array, "slots dims"], Int[Array, ""]]:
    """As `few_peaks`, but in one pass: take all maxima that are too high to be sidelobes.

    If no peak exceeds `floor`, then `floor` is ignored.
    """
    scan = ResidualScan(jnp.where(is_allowed, energy, 0), jnp.zeros((1, 0), energy.dtype))
    tau, heights = highest_peaks(problem, scan, slots)
    floor = jnp.where(heights[0] > floor, floor, 0)
    is_taken = heights > jnp.maximum(floor, ABOVE_SIDELOBES * heights[0])
    return tau, jnp.clip(is_taken.sum(dtype=jnp.int32), 1, most)
