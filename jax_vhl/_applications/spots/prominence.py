"""The test that tells a spot from a point on an edge, a fringe or a hot column.

The frame falls away from a real spot in every direction, but it does not fall along a ridge. So the
smoothed frame is followed along rays from each spot's peak. The spot's *prominence* is the least of
the falls along these rays, as a summit's is in topography.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Bool, Float, Int

from ..._core.chance import CLEARLY
from .filtering import correlate
from .model import PHOTONS, SpotFit, SpotProblem, add_jacobian_product, nearest_pixel, window
from .slots import map_slots

# The σ of the Gaussian that smooths the frame, in pixels. Tuned; judged by
# benchmarks/microscopy.py (artefacts).
SMOOTHING_SIGMA = 1.1
# The radius of its kernel, in pixels. Derived: about 3 σ.
SMOOTHING_RADIUS = 3
# The number of rays. Tuned; judged by benchmarks/microscopy.py (artefacts).
RAYS = 32
# The points on each ray. The first lies one width from the peak. Tuned; judged by
# benchmarks/microscopy.py (artefacts, crowded).
RAY_POINTS = 7
# The distance between those points, in pixels. Tuned; judged by benchmarks/microscopy.py
# (artefacts, crowded).
RAY_STEP = 1.25
# A ray is ignored unless this many of its points lie in the frame. Chosen by judgement.
MIN_RAY_POINTS = 3
# The prominence that a spot needs, in standard deviations of the smoothed noise. The highest point
# of a noisy ridge has about 3. Tuned; judged by benchmarks/microscopy.py (artefacts).
PROMINENCE_DEVIATIONS = 4.0
# It always needs this share of its own smoothed height. Tuned; judged by
# benchmarks/microscopy.py (artefacts, crowded).
MIN_PROMINENCE_SHARE = 0.55
# It never needs more than this share, so that a dim spot can pass. Tuned; judged by
# benchmarks/microscopy.py (artefacts, crowded).
MAX_PROMINENCE_SHARE = 0.8
# The most rounds in which spots that pass are subtracted, and the others are tested again. Tuned;
# judged by benchmarks/microscopy.py (crowded).
MAX_ROUNDS = 3
# If this share of the spots fail, the frame is taken to have ridges. Tuned; judged by
# benchmarks/microscopy.py (artefacts).
RIDGED_SHARE = 0.15
# The least number of spots that must fail for that. Tuned; judged by benchmarks/microscopy.py
# (artefacts).
MIN_RIDGED_FAILURES = 3


class _Relief(NamedTuple):
    """What the smoothed frame shows about a spot, in the unit of the frame."""

    prominence: Array
    required: Array  # the prominence that it needs
    height: Array  # of the fitted spot alone
    noise_std: Array


class _ProminenceState(NamedTuple):
    rounds: Int[Array, ""]
    is_running: Bool[Array, ""]
    has_passed: Bool[Array, " slots"]
    prominence: Float[Array, " slots"]  # in the round in which the spot passed, or else the last
    height: Float[Array, " slots"]
    noise_std: Float[Array, " slots"]


def _smoothing_taps() -> Float[np.ndarray, " taps"]:
    """Return the smoothing kernel along one axis, of unit sum."""
    offsets = np.arange(-SMOOTHING_RADIUS, SMOOTHING_RADIUS + 1)
    taps = np.exp(-((offsets / SMOOTHING_SIGMA) ** 2) / 2).astype(np.float32)
    return taps / taps.sum()


def _measure_relief(
    problem: SpotProblem,
    variance: Float[Array, "a b"],
    smoothed: Float[Array, "a b"],
    spot: Float[Array, " m"],
    table: Array,
    width: Float[Array, ""],
) -> _Relief:
    """Measure one spot's prominence in the smoothed frame, from the brightest pixel of its PSF."""
    side = problem.psf.side
    image = problem.psf.image(table)
    peak_in_window = jnp.stack(jnp.unravel_index(image.argmax(), image.shape))
    peak = nearest_pixel(spot) - side // 2 + peak_in_window

    # Find the lowest point of each ray, and then the highest of those: the saddle.
    angles = np.arange(RAYS)[:, None] * 2 * np.pi / RAYS
    directions = np.array([np.cos(angles), np.sin(angles)], np.float32)
    radii = width + RAY_STEP * np.arange(RAY_POINTS, dtype=np.float32)
    points = peak[:, None, None] + directions * radii
    last_pixels = np.array(smoothed.shape) - 1 - problem.padding
    is_inside = ((points >= problem.padding) & (points <= last_pixels[:, None, None])).all(0)
    levels = jnp.where(is_inside, map_coordinates(smoothed, list(points), 1, "nearest"), jnp.inf)
    saddle = jnp.where(is_inside[:, MIN_RAY_POINTS - 1], levels.min(1), -jnp.inf).max()

    # The smoothing kernel, centred on the peak, gives the spot's height and the noise there.
    offsets = jnp.arange(side, dtype=image.dtype) - peak_in_window[:, None]
    central_tap = _smoothing_taps()[SMOOTHING_RADIUS]
    vertical, horizontal = jnp.exp(-((offsets / SMOOTHING_SIGMA) ** 2) / 2) * central_tap
    kernel = vertical[:, None] * horizontal
    height = spot[PHOTONS] * (kernel * image).sum()
    noise_std = jnp.sqrt((kernel**2 * window(problem, variance, spot)).sum())

    required = jnp.clip(
        PROMINENCE_DEVIATIONS * noise_std,
        MIN_PROMINENCE_SHARE * height,
        MAX_PROMINENCE_SHARE * height,
    )
    return _Relief(smoothed[tuple(peak)] - saddle, required, height, noise_std)


def prominent_spots(
    problem: SpotProblem,
    fit: SpotFit,
    tables: Array,
    expected: Float[Array, "a b"],
    width: Float[Array, " slots"],
) -> Bool[Array, " slots"]:
    """Return whether the frame falls away from each spot in every direction.

    A real spot may fail because a neighbour lies on one of its rays. So the spots that pass are
    subtracted from the frame, and the others are tested again.

    Args:
        problem, fit: the frame and its spots.
        tables: each spot's tabulated PSF.
        expected: the fitted frame, background included. It fills the pixels that are not usable.
        width: each spot's width in pixels.
    """
    active = fit.active
    variance = problem.variance(expected)
    frame = jnp.where(problem.usable > 0, problem.values, expected)
    taps = _smoothing_taps()
    is_photons = np.arange(fit.spots.shape[1]) == PHOTONS

    def test_round(state: _ProminenceState) -> _ProminenceState:
        minus_passed = jnp.where(state.has_passed[:, None] & is_photons, -fit.spots, 0)
        remainder = lax.cond(
            state.rounds > 0,
            lambda: add_jacobian_product(problem, fit, tables, minus_passed, frame),
            lambda: frame,
        )
        remainder = jnp.pad(problem.crop(remainder), problem.padding, "edge")
        smoothed = correlate(remainder, jnp.array([[taps, taps]]))
        measure = functools.partial(_measure_relief, problem, variance, smoothed)
        relief = map_slots(fit.n_spots, measure, fit.spots, tables, width)

        has_passed = state.has_passed | ((relief.prominence > relief.required) & active)
        made_progress = (has_passed != state.has_passed).any()
        some_are_left = (has_passed != active).any()
        return _ProminenceState(
            rounds=state.rounds + 1,
            is_running=made_progress & some_are_left,
            has_passed=has_passed,
            prominence=jnp.where(state.has_passed, state.prominence, relief.prominence),
            height=relief.height,
            noise_std=relief.noise_std,
        )

    zeros = 0 * width
    first = _ProminenceState(
        rounds=jnp.int32(0),
        is_running=active.any(),
        has_passed=jnp.zeros_like(active),
        prominence=zeros,
        height=zeros,
        noise_std=zeros,
    )
    last = lax.while_loop(
        lambda state: state.is_running & (state.rounds < MAX_ROUNDS), test_round, first
    )
    return _allow_for_chance(last, active)


def _allow_for_chance(
    state: _ProminenceState, active: Bool[Array, " slots"]
) -> Bool[Array, " slots"]:
    """Make the test stricter on a frame that has ridges, and more lenient on one that has none.

    Where many spots fail, a few more on the same ridges pass by chance. A spot's prominence must
    then also exceed the median height of those that failed. Where few fail, they may be dim spots
    that failed by chance. A spot then fails only if its prominence is clearly below its height.
    """
    has_failed = active & ~state.has_passed
    n_failed = has_failed.sum()
    n_spots = active.sum(dtype=state.height.dtype)
    has_ridges = n_failed >= jnp.maximum(RIDGED_SHARE * n_spots, MIN_RIDGED_FAILURES)

    def median_failed_height() -> Float[Array, ""]:
        return jnp.sort(jnp.where(has_failed, state.height, jnp.inf))[(n_failed - 1) // 2]

    ridge_height = lax.cond(has_ridges, median_failed_height, lambda: 0 * state.height[0])
    strict = state.has_passed & (state.prominence > ridge_height)
    lenient = state.has_passed | (state.prominence > state.height - CLEARLY * state.noise_std)
    return jnp.where(has_ridges, strict, lenient)
