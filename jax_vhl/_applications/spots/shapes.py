"""What a spot looks like on a square window of pixels, and how that changes with its parameters.

A spot's *jets* are its image, of unit sum, and the derivatives of that image along the row, the
column and each parameter of its shape. `tables` is the compact form in which a fit stores them.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.linalg import matmul
from ..._sources.models.beads import WIDEST_WINDOW
from ..._sources.models.family import Family

# A window reaches this many standard deviations from a Gaussian's centre.
WINDOW_SIGMAS = 3.2
# A matched filter is a sum of at most so many separable terms, and so many shapes are tried.
FILTER_TERMS, FILTER_SHAPES = 3, 9


class SpotShape(eqx.Module):
    low: Float[Array, " q"]
    high: Float[Array, " q"]
    side: int = eqx.field(static=True)

    @abc.abstractmethod
    def tables(self, offset: Float[Array, " 2"], rest: Float[Array, " q"]) -> Array:
        """For a spot that lies `offset` from the window's middle pixel."""

    def jets(self, tables: Array) -> Float[Array, "jet side side"]:
        return tables

    @abc.abstractmethod
    def filters(self, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shapes that a scan tries: their parameters, and their images."""

    @property
    @abc.abstractmethod
    def pixels_per_spot(self) -> int:
        """The densest frame that a fit has room for."""

    @property
    @abc.abstractmethod
    def reach(self) -> int:
        """The pixels within which one spot may give several peaks of a matched filter."""


class Gaussian(SpotShape):
    """Integrated over each pixel, with one width or with two."""

    def tables(self, offset: Array, rest: Array) -> Float[Array, "3 2 side"]:
        sigma, edges = jnp.broadcast_to(rest, 2)[:, None], np.arange(self.side + 1) - self.side / 2
        u = (edges.astype(offset.dtype) - offset[:, None]) / sigma
        density = jnp.exp(-(u**2) / 2) / (sigma * math.sqrt(2 * math.pi))
        return jnp.diff(jnp.stack([lax.erf(u / 2**0.5) / 2, -density, -u * density]))

    def jets(self, tables: Array) -> Array:
        def outer(down: int, along: int) -> Array:
            return tables[down, 0, :, None] * tables[along, 1]

        widths = [outer(2, 0), outer(0, 2)]
        widths = widths if len(self.low) == 2 else [widths[0] + widths[1]]
        return jnp.stack([outer(0, 0), outer(1, 0), outer(0, 1), *widths])

    def filters(self, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A filter a little narrower than the spots parts close ones, and loses 2% of the gain.
        x = np.arange(self.side) - self.side // 2
        down, along = np.exp(-((x / (0.85 * np.resize(typical, (2, 1)))) ** 2) / 2)
        return typical[None], np.outer(down, along)[None] / (down.sum() * along.sum())

    @property
    def pixels_per_spot(self) -> int:
        return 12

    @property
    def reach(self) -> int:
        return 1


class Sampled(SpotShape):
    """Any family of images, moved by fractions of a pixel as a band-limited function."""

    family: Family

    def _image(self, offset: Array, rest: Array) -> Float[Array, "side side"]:
        image = self.family.program(self.family.constants, rest).real.astype(offset.dtype)

        def shift(n: int, by: Array) -> Array:
            steps = np.arange(self.side)[:, None] - self.side // 2 - (np.arange(n) - n // 2)
            x = np.arange(steps.min(), steps.max() + 1).astype(by.dtype) - by
            # Near zero the series, since the quotient has no usable derivative there.
            is_small = jnp.abs(x) < 0.03
            safe = np.pi * jnp.where(is_small, 1, x)
            sinc = jnp.where(is_small, 1 - (np.pi * x) ** 2 / 6, jnp.sin(safe) / safe)
            return (sinc * jnp.exp(-((x / 8) ** 2)))[steps - steps.min()]

        down, along = (shift(n, by) for n, by in zip(image.shape, offset, strict=True))
        return matmul(matmul(down, image / image.sum()), along.T)

    def tables(self, offset: Array, rest: Array) -> Array:
        at = jnp.concatenate([offset, rest])
        slopes, image = jax.jacfwd(lambda x: (self._image(x[:2], x[2:]),) * 2, has_aux=True)(at)
        return jnp.concatenate([image[None], jnp.moveaxis(slopes, -1, 0)])

    def filters(self, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.asarray(self.low), np.asarray(self.high)
        rng = np.random.default_rng(0)  # A Latin hypercube.
        shares = np.array([rng.permutation(FILTER_SHAPES) + 0.5 for _ in low]).T / FILTER_SHAPES
        rests = (low + (high - low) * shares).astype(low.dtype)
        return rests, np.asarray(_centred_images(self, rests))

    @property
    def pixels_per_spot(self) -> int:
        return max(self.side**2 // 8, 12)

    @property
    def reach(self) -> int:
        return self.side // 3


@jax.jit
def _centred_images(shape: Sampled, rests: Array) -> Array:
    return jax.vmap(shape._image, (None, 0))(jnp.zeros(2, rests.dtype), rests)


def gaussian_side(sigma: float) -> int:
    return min(2 * math.ceil(WINDOW_SIGMAS * sigma) + 1, WIDEST_WINDOW)


def shape_of(family: Family, side: int | None = None) -> SpotShape:
    """`side` narrows a Gaussian's window, for spots known to be narrower than the family allows."""
    if not isinstance(family, Family) or len(family.shape) != 2:
        raise TypeError("psf must be a Family of 2-D point spread functions, or None.")
    low, high = (np.asarray(bound, np.float32) for bound in (family.low, family.high))
    lower, upper = jax.device_put((low, high))
    if family.program.is_blur:
        return Gaussian(lower, upper, min(side or WIDEST_WINDOW, gaussian_side(high.max())))
    images = np.array([family.function(row) for row in np.linspace(low, high, 5)])
    is_real = np.abs(images.imag).max() <= 1e-6 * np.abs(images).max()
    if not (is_real and (images.real.sum((1, 2)) > 0).all()):
        raise ValueError("psf must give a real image of a spot, centred on its pixel shape // 2.")
    # The window ends where every member has fallen to a thousandth of its peak.
    is_lit = (np.abs(images) > 1e-3 * np.abs(images).max((1, 2), keepdims=True)).any(0)
    reach = np.abs(np.argwhere(is_lit) - np.array(family.shape) // 2).max() + 1
    return Sampled(
        lower, upper, int(min(2 * reach + 1, max(family.shape) | 1, WIDEST_WINDOW)), family
    )


def separable(images: Float[np.ndarray, "m side side"]) -> Float[np.ndarray, "m terms 2 side"]:
    """The leading terms of each image, as a column and a row."""
    U, sizes, Vh = np.linalg.svd(images)
    terms = 1 if sizes[:, 1].max() < 1e-5 * sizes.max() else FILTER_TERMS
    return np.stack([U.mT * sizes[..., None], Vh], 2)[:, :terms]
