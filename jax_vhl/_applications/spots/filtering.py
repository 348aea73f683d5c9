"""Separable filters on an image, as shifted slices, which XLA fuses well."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def shifted(image: Array, axis: int, reach: int) -> list[Array]:
    padded = jnp.pad(image, [(reach, reach) if d == axis else (0, 0) for d in range(2)])
    n = image.shape[axis]
    return [lax.slice_in_dim(padded, k, k + n, axis=axis) for k in range(2 * reach + 1)]


def dilated(image: Array, reach: int) -> Array:
    for axis in range(2):
        image = lax.optimization_barrier(functools.reduce(jnp.maximum, shifted(image, axis, reach)))
    return image


def correlate(image: Array, terms: Float[Array, "terms 2 side"]) -> Array:
    def add(total: Array, taps: Array) -> tuple[Array, None]:
        part = image
        for axis in range(2):
            moved = shifted(part, axis, terms.shape[-1] // 2)
            part = lax.optimization_barrier(
                sum(x * t for x, t in zip(moved, taps[axis], strict=True))
            )
        return total + part, None

    return lax.scan(add, jnp.zeros_like(image), terms)[0]
