"""The peaks of a periodic map."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.checks import Shape
from .._core.linalg import epsilon, tiny


def peak_near(height: Float[Array, "*size"], flat_index: Array) -> Float[Array, " dims"]:
    """A parabola through the square roots of the heights follows a sinc's main lobe closely."""
    size = np.array(height.shape, np.int32)
    index = jnp.stack(jnp.unravel_index(flat_index, height.shape))
    steps = np.eye(len(size), dtype=np.int32)[None] * np.array([-1, 0, 1], np.int32)[:, None, None]
    around = (index[None, None] + steps) % size[None, None]
    left, middle, right = lax.sqrt(height[tuple(jnp.moveaxis(around, -1, 0))])
    bend = jnp.maximum(2 * middle - left - right, tiny(height))
    shift = jnp.where((middle >= left) & (middle >= right), (right - left) / (2 * bend), 0)
    return (index.astype(height.dtype) + shift) / size.astype(height.dtype)


def dilated(values: Float[Array, "*size"], reach: Shape) -> Float[Array, "*size"]:
    """The largest value within so many cells along each axis."""
    for axis, cells in enumerate(reach):
        covered = 0
        while covered < cells:  # The span triples each time.
            shift = min(2 * covered + 1, cells - covered)
            rolled = jnp.maximum(jnp.roll(values, shift, axis), jnp.roll(values, -shift, axis))
            values, covered = jnp.maximum(values, rolled), covered + shift
    return values


def is_summit(energy: Float[Array, "*size"], reach: Shape) -> Bool[Array, "*size"]:
    # XLA may compute the map again for each use, and round it differently.
    return (energy >= (1 - 16 * epsilon(energy)) * dilated(energy, reach)) & (energy > 0)
