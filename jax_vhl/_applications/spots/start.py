"""What the search needs before it has any spots: a background, and the hot and dead pixels."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .filtering import shifted_copies
from .model import SpotProblem

# While the first background is fitted, pixels are clipped at this many standard deviations above
# it. Tuned; judged by benchmarks/microscopy.py (crowded).
CLIPPING_DEVIATIONS = 1.5
# The number of times that it is clipped and fitted again. Tuned; judged by
# benchmarks/microscopy.py (crowded).
CLIPPING_ITERATIONS = 5
# A pixel is hot if it lies this many standard deviations above what its neighbours allow. Tuned;
# judged by benchmarks/microscopy.py (artefacts).
HOT_DEVIATIONS = 5.0
# A pixel is dead if it lies this many times as far below the background. Chosen by judgement.
DEAD_FACTOR = 2
# The most light that a spot has in one pixel, over the mean of the four beside it. Derived:
# exp(1/(2σ²)) for σ = 0.6 px, the narrowest spot by default.
MAX_PEAK_RATIO = 4.0


def initial_background(problem: SpotProblem) -> Float[Array, "a b"]:
    """Return a smooth image that passes under the spots, by one-sided sigma clipping.

    A plain fit would be lifted by the spots. So the pixels are clipped a little above the fit, and
    it is fitted again. The pixels that are not usable are filled with the current fit.
    """
    values = problem.values
    usable = problem.usable > 0

    def smooth(image: Array) -> Array:
        return problem.spline_image(problem.spline_coefficients(image))

    def clip_and_refit(_: int, background: Array) -> Array:
        ceiling = background + CLIPPING_DEVIATIONS * jnp.sqrt(problem.variance(background))
        return smooth(jnp.where(usable, jnp.minimum(values, ceiling), background))

    mean = jnp.full_like(values, jnp.mean(values, where=usable))
    plain_fit = smooth(jnp.where(usable, values, mean))
    return lax.fori_loop(0, CLIPPING_ITERATIONS, clip_and_refit, plain_fit)


def _sum_of_four_neighbours(image: Float[Array, "a b"]) -> Float[Array, "a b"]:
    above, _, below = shifted_copies(image, axis=0, radius=1)
    left, _, right = shifted_copies(image, axis=1, radius=1)
    return sum([above, below, left, right])  # type: ignore[return-value]


def mask_hot_and_dead_pixels(problem: SpotProblem, background: Float[Array, "a b"]) -> SpotProblem:
    """Return the problem without the pixels that differ from their neighbours more than light can.

    A hot pixel is brighter than the peak of any spot that would explain its four neighbours. A dead
    pixel is far below both the background and those neighbours, which are not bright themselves.
    """
    excess = jnp.where(problem.usable > 0, problem.values - background, 0)
    neighbour_sum = _sum_of_four_neighbours(excess)
    neighbour_mean = neighbour_sum / jnp.maximum(_sum_of_four_neighbours(problem.usable), 1)

    # The noise is taken at the mean light of the 3 × 3 block, with its corners counted as dark.
    local_light = background + jnp.maximum(excess + neighbour_sum, 0) / 9
    threshold = HOT_DEVIATIONS * jnp.sqrt(problem.variance(local_light))

    allowed_peak = jnp.maximum(MAX_PEAK_RATIO * neighbour_mean, 0)
    is_hot = (excess - allowed_peak > threshold) & (excess > neighbour_mean)
    is_far_below = excess - jnp.minimum(neighbour_mean, 0) < -DEAD_FACTOR * threshold
    is_dead = is_far_below & (neighbour_mean < threshold)
    return problem._replace(usable=jnp.where(is_hot | is_dead, 0, problem.usable))
