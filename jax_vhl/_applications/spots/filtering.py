"""Separable filters on an image that is zero beyond its edges.

A correlation is written as a sum of shifted slices, which XLA fuses well. An optimisation barrier
after each axis stops XLA from computing the first pass again for every tap of the second.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def shifted_copies(image: Float[Array, "a b"], axis: int, radius: int) -> list[Float[Array, "a b"]]:
    """Return the images whose pixel i along `axis` is image[i + k], for k = −radius … radius."""
    padded = jnp.pad(image, [(radius, radius) if d == axis else (0, 0) for d in range(2)])
    length = image.shape[axis]
    return [lax.slice_in_dim(padded, k, k + length, axis=axis) for k in range(2 * radius + 1)]


def maximum_filter(image: Float[Array, "a b"], radius: int) -> Float[Array, "a b"]:
    """Return the maximum over the square of side 2·radius + 1 about each pixel."""
    side = 2 * radius + 1
    for window in ((side, 1), (1, side)):
        image = lax.reduce_window(image, -jnp.inf, lax.max, window, (1, 1), "SAME")
    return image


def correlate(
    image: Float[Array, "a b"], terms: Float[Array, "terms 2 side"]
) -> Float[Array, "a b"]:
    """Cross-correlate the image with the kernel Σₜ outer(terms[t, 0], terms[t, 1])."""
    radius = terms.shape[-1] // 2

    def add_term(total: Array, taps: Float[Array, "2 side"]) -> tuple[Array, None]:
        filtered = image
        for axis in range(2):
            copies = shifted_copies(filtered, axis, radius)
            weighted = sum(copy * tap for copy, tap in zip(copies, taps[axis], strict=True))
            filtered = lax.optimization_barrier(weighted)
        return total + filtered, None

    total, _ = lax.scan(add_term, jnp.zeros_like(image), terms)
    return total
