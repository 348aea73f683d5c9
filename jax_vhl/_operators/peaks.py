"""The local maxima of a map that is periodic along every axis, such as a periodogram."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.checks import Shape
from .._core.linalg import epsilon, tiny

# A value counts as the maximum within this many machine epsilons of it. XLA may compute a map again
# for each of its uses, and round it differently each time. Chosen by judgement.
ROUNDING_EPSILONS = 16


def peak_near(height: Float[Array, "*size"], flat_index: Array) -> Float[Array, " dims"]:
    """Interpolate the peak at a cell, and return its location as a fraction of each axis's period.

    Along each axis, a parabola is laid through the square roots of the cell's height and its two
    neighbours', which follows the main lobe of a sinc closely. Along an axis on which the cell is
    not a local maximum, its own location is returned.
    """
    size = np.array(height.shape, np.int32)
    index = jnp.stack(jnp.unravel_index(flat_index, height.shape))
    # steps[k, d] moves by k − 1 cells along axis d.
    steps = np.eye(len(size), dtype=np.int32)[None] * np.array([-1, 0, 1], np.int32)[:, None, None]
    cells = (index[None, None] + steps) % size[None, None]
    left, middle, right = lax.sqrt(height[tuple(jnp.moveaxis(cells, -1, 0))])
    curvature = jnp.maximum(2 * middle - left - right, tiny(height))
    is_maximum = (middle >= left) & (middle >= right)
    shift = jnp.where(is_maximum, (right - left) / (2 * curvature), 0)
    return (index.astype(height.dtype) + shift) / size.astype(height.dtype)


def periodic_maximum_filter(values: Float[Array, "*size"], radii: Shape) -> Float[Array, "*size"]:
    """Return the maximum within `radii[d]` cells along each axis d, wrapping round at the ends.

    Each pass triples the span that is covered, so the passes grow with the radius's logarithm.
    """
    for axis, radius in enumerate(radii):
        covered = 0
        while covered < radius:
            shift = min(2 * covered + 1, radius - covered)
            beside = jnp.maximum(jnp.roll(values, shift, axis), jnp.roll(values, -shift, axis))
            values = jnp.maximum(values, beside)
            covered += shift
    return values


def is_summit(energy: Float[Array, "*size"], reach: Shape) -> Bool[Array, "*size"]:
    """Return the positive cells that are the maximum within `reach[d]` cells along each axis d."""
    tolerance = 1 - ROUNDING_EPSILONS * epsilon(energy)
    return (energy >= tolerance * periodic_maximum_filter(energy, reach)) & (energy > 0)
