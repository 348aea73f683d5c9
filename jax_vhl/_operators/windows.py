"""Window functions for local averages."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def triangle(distance: Float[Array, "*shape"], radius: float) -> Float[Array, "*shape"]:
    """The triangular window: 1 at a distance of 0, falling linearly to 0 at `radius`."""
    return jnp.maximum(1 - distance / radius, 0)
