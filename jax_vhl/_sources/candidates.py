"""Where the residual most looks like a source."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.checks import Shape
from .._core.linalg import abs2, scale, sum_over, tiny
from .._operators.fourier import fast_shape, fft, wrapped_difference
from .._operators.measurement import Whitened


def grid_axes(size: Shape, dtype: np.dtype) -> list[Array]:
    """The coordinate in [0, 1) along each axis of a grid, shaped to broadcast."""
    axes = (jnp.arange(m, dtype=dtype) / m for m in size)
    return list(jnp.meshgrid(*axes, indexing="ij", sparse=True))


def argmax(values: Array) -> Array:
    """The flat index of the largest value. Two vectorised passes beat XLA's argmax."""
    flat = values.reshape(-1)
    return jnp.where(flat == flat.max(), jnp.arange(flat.size, dtype=jnp.int32), 0).max()


def best_candidate(
    data: Whitened,
    residual: Complex[Array, "*grid"],
    decay: Float[Array, " dims"] | None,
    avoid: Float[Array, " dims"],
    radius: Float[Array, ""],
    side: Float[Array, ""],
) -> tuple[Float[Array, " dims"], Float[Array, ""]]:
    """The τ at which a source with this decay explains most of the residual, and that energy.

    Places under `radius` bins from `avoid` are left out. So, if `side` is ±1, is the other side.
    """
    shape, real = residual.shape, data.y_norm.dtype
    size = fast_shape(shape, 2 if math.prod(shape) > 256 else 4)
    if decay is not None:
        exponents = (
            u * n * decay[d]
            for d, (u, n) in enumerate(zip(grid_axes(shape, real), shape, strict=True))
        )
        window = jnp.exp(-sum(exponents))
        residual = scale(residual, window / jnp.sqrt(jnp.mean(window**2)))
    energy = sum_over(abs2(fft(data.basis * residual.conj()[None], size)))

    offsets = [
        wrapped_difference(u, avoid[d]) * shape[d] for d, u in enumerate(grid_axes(size, real))
    ]
    distance = functools.reduce(jnp.maximum, map(jnp.abs, offsets))
    allowed = (distance >= radius) & (side * sum(offsets) >= 0)
    index = jnp.stack(jnp.unravel_index(argmax(jnp.where(allowed, energy, -1)), size))

    # A parabola through the fourth roots follows a sinc's main lobe closely.
    steps = np.eye(len(shape), dtype=np.int32)[None] * np.array([-1, 0, 1], np.int32)[:, None, None]
    around = (index[None, None] + steps) % np.array(size, np.int32)[None, None]
    neighbours = energy[tuple(jnp.moveaxis(around, -1, 0))]
    left, middle, right = lax.sqrt(lax.sqrt(neighbours))
    bend = jnp.maximum(2 * middle - left - right, tiny(energy))
    shift = jnp.where((middle >= left) & (middle >= right), (right - left) / (2 * bend), 0)
    return (index.astype(real) + shift) / np.array(size, real), neighbours[1, 0]
