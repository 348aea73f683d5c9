"""Where the residual most looks like a source."""

import functools
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.checks import Shape
from .._core.linalg import abs2, join_parts, sum_over, tiny
from .._operators.fourier import fast_shape, fft, wrapped_difference
from .samples import gamma_quantile


class Exclusion(NamedTuple):
    """Places under `radius` bins from `centre`; and, if `side` is ±1, all on the other side."""

    centre: Float[Array, " dims"]
    radius: Float[Array, ""]
    side: Float[Array, ""]


def grid_axes(size: Shape, dtype: np.dtype) -> list[Array]:
    """The coordinate in [0, 1) along each axis of a grid, shaped to broadcast."""
    axes = (jnp.arange(m, dtype=dtype) / m for m in size)
    return list(jnp.meshgrid(*axes, indexing="ij", sparse=True))


def argmax(values: Array) -> Array:
    """The flat index of the largest value. Two vectorised passes beat XLA's argmax."""
    flat = values.reshape(-1)
    return jnp.where(flat == flat.max(), jnp.arange(flat.size, dtype=jnp.int32), 0).max()


def energy_map(
    pulled: Float[Array, "2s *grid"], decay: Float[Array, " dims"] | None
) -> Float[Array, "*size"]:
    """How much of the residual a source with this decay would explain, on a grid of τ."""
    shape = pulled.shape[1:]
    if decay is not None:
        axes = zip(grid_axes(shape, pulled.dtype), shape, decay, strict=True)
        window = jnp.exp(-sum(u * n * rate for u, n, rate in axes))
        pulled = pulled * (window / jnp.sqrt(jnp.mean(window**2)))[None]
    size = fast_shape(shape, 2 if math.prod(shape) > 128 else 4)
    return sum_over(abs2(fft(join_parts(pulled).conj(), size)))


def _offsets(centre: Array, size: Shape, shape: Shape) -> list[Array]:
    axes = enumerate(grid_axes(size, centre.dtype))
    return [wrapped_difference(u, centre[d]) * shape[d] for d, u in axes]


def _peak_near(height: Float[Array, "*size"], flat_index: Array) -> Float[Array, " dims"]:
    """A parabola through the square roots of the heights follows a sinc's main lobe closely."""
    size = np.array(height.shape, np.int32)
    index = jnp.stack(jnp.unravel_index(flat_index, height.shape))
    steps = np.eye(len(size), dtype=np.int32)[None] * np.array([-1, 0, 1], np.int32)[:, None, None]
    around = (index[None, None] + steps) % size[None, None]
    left, middle, right = lax.sqrt(height[tuple(jnp.moveaxis(around, -1, 0))])
    bend = jnp.maximum(2 * middle - left - right, tiny(height))
    shift = jnp.where((middle >= left) & (middle >= right), (right - left) / (2 * bend), 0)
    return (index.astype(height.dtype) + shift) / size.astype(height.dtype)


def peaks(
    energy: Float[Array, "*size"],
    shape: Shape,
    s: int,
    exclusion: Exclusion,
    most: Int[Array, ""],
    slots: int,
) -> tuple[Float[Array, "slots dims"], Int[Array, ""]]:
    """The highest peak, then up to `most` in all that no leakage from the others could explain.

    Taking several from one map saves an FFT and a fit for each. Also return how many there are.
    """
    size, height = energy.shape, lax.sqrt(energy)
    # Under a random basis each source leaks into every bin, as noise does.
    level = gamma_quantile(s, -NormalDist().inv_cdf(0.1 / math.prod(shape))) / s
    floor = jnp.sqrt(level * energy.mean())
    offsets = _offsets(exclusion.centre, size, shape)
    distance = functools.reduce(jnp.maximum, map(jnp.abs, offsets))
    allowed = (distance >= exclusion.radius) & (exclusion.side * sum(offsets) >= 0)

    def take(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, found, unexplained, _ = carry
        index = argmax(unexplained)
        tau = _peak_near(height, index)
        # Under a smooth basis a peak is s bins wide, and its sidelobes fall as 1/distance.
        lobes = (1 / jnp.maximum(jnp.abs(bins) * (2 / s), 1) for bins in _offsets(tau, size, shape))
        unexplained = unexplained - height.reshape(-1)[index] * math.prod(lobes)
        return count + 1, found.at[count].set(tau), unexplained, unexplained.max() > floor

    nothing = jnp.zeros((slots, len(shape)), height.dtype)
    start = jnp.int32(0), nothing, jnp.where(allowed, height, -1), jnp.array(True)
    count, found, _, _ = lax.while_loop(lambda carry: carry[3] & (carry[0] < most), take, start)
    return found, count
