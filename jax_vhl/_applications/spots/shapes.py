"""Models of the point spread function (PSF): a spot's image on its window, and its derivatives.

A spot has q shape parameters, such as one width, two widths or a depth.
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

# A Gaussian's window reaches this many σ from its centre, where it has 0.6% of its peak. Tuned;
# judged by benchmarks/microscopy.py (crowded, stacks).
WINDOW_SIGMAS = 3.2
# Any other PSF's window ends where it has fallen to this share of its peak. Tuned; judged by
# benchmarks/microscopy.py (depth).
WINDOW_EDGE_LEVEL = 1e-3
# The members of a family that are evaluated to check it and to size its window. Chosen by
# judgement.
PROBED_MEMBERS = 5
# An image is real if its imaginary part is under this share of its peak. Chosen by judgement, as a
# few roundings in single precision.
IMAGINARY_TOLERANCE = 1e-6

# The search has room for one spot in this many pixels, at the most. Tuned; judged by
# benchmarks/microscopy.py (crowded).
MIN_PIXELS_PER_SPOT = 12
# For a sampled PSF, it has room for this many spots in the area of a window. Chosen by judgement.
SPOTS_PER_WINDOW = 8

# The σ of a Gaussian's matched filter, over that of the spots. A narrower filter separates close
# spots better, and loses about 2% of the detection statistic. Tuned; judged by
# benchmarks/microscopy.py (crowded).
FILTER_NARROWING = 0.85
# The number of matched filters that cover the range of a sampled PSF. Tuned; judged by
# benchmarks/microscopy.py (depth).
FILTER_BANK_SIZE = 9
# The rank to which each such filter is truncated. Tuned; judged by benchmarks/microscopy.py
# (depth).
FILTER_RANK = 3
# A filter is separable if its second singular value is under this share of the first. Chosen by
# judgement, to lie above rounding in single precision.
SEPARABLE_TOLERANCE = 1e-5

# Within this many pixels of 0, sinc is taken from its Taylor series, since sin(πx)/(πx) has no
# usable derivative there. Derived: the series' error, (πx)⁴/120, is then under 1e-6.
SINC_SERIES_RANGE = 0.03
# The interpolating sinc is tapered by exp(−(x/this)²), with x in pixels, so that it rings little.
# Tuned; judged by benchmarks/microscopy.py (depth).
SINC_TAPER = 8


class PSFModel(eqx.Module):
    """A PSF of unit sum on a square window.

    It is evaluated in two steps. `tabulate` does the costly part once for each spot, and its
    compact result is stored. `image_and_derivatives` expands that wherever the pixels are needed.

    Attributes:
        low, high: the bounds of the shape parameters.
        side: the window's side in pixels, which is odd.
    """

    low: Float[Array, " q"]
    high: Float[Array, " q"]
    side: int = eqx.field(static=True)

    @abc.abstractmethod
    def tabulate(self, offset: Float[Array, " 2"], parameters: Float[Array, " q"]) -> Array:
        """Return the table of a spot that lies `offset` pixels from the window's middle pixel."""

    @abc.abstractmethod
    def image_and_derivatives(self, table: Array) -> Float[Array, "3+q side side"]:
        """Return the image, then its derivatives by the row, the column and each parameter."""

    def image(self, table: Array) -> Float[Array, "side side"]:
        """Return the image of a spot of one photon."""
        return self.image_and_derivatives(table)[0]

    @abc.abstractmethod
    def templates(
        self, typical: Float[np.ndarray, " q"]
    ) -> tuple[Float[np.ndarray, "k q"], Float[np.ndarray, "k side side"]]:
        """Return the shape parameters and the images of the matched filters that detect spots."""

    @property
    @abc.abstractmethod
    def pixels_per_spot(self) -> int:
        """The area for each spot in the densest frame that the search has room for."""

    @property
    @abc.abstractmethod
    def peak_radius(self) -> int:
        """The radius in pixels within which one spot may give several peaks of a matched filter."""


class GaussianPSF(PSFModel):
    """A Gaussian integrated over each pixel. It has one σ, or one for each axis.

    It is separable, so its table holds only profiles along the two axes.
    """

    def tabulate(self, offset: Array, parameters: Array) -> Float[Array, "3 2 side"]:
        """Return each axis's profile, and its derivatives by the position and by σ.

        With u = (pixel edge − position)/σ, these are the differences between adjacent edges of
        Φ(u), −φ(u)/σ and −u·φ(u)/σ, where φ and Φ are the normal density and distribution.
        """
        sigma = jnp.broadcast_to(parameters, 2)[:, None]
        edges = np.arange(self.side + 1) - self.side / 2
        u = (edges.astype(offset.dtype) - offset[:, None]) / sigma
        density = jnp.exp(-(u**2) / 2) / (sigma * math.sqrt(2 * math.pi))
        return jnp.diff(jnp.stack([lax.erf(u / 2**0.5) / 2, -density, -u * density]))

    def image_and_derivatives(self, table: Array) -> Float[Array, "3+q side side"]:
        profile, by_position, by_sigma = range(3)  # the rows of the table

        def outer(vertical: int, horizontal: int) -> Float[Array, "side side"]:
            return table[vertical, 0, :, None] * table[horizontal, 1]

        by_widths = [outer(by_sigma, profile), outer(profile, by_sigma)]
        if len(self.low) == 1:  # One σ serves both axes.
            by_widths = [by_widths[0] + by_widths[1]]
        image = outer(profile, profile)
        by_row = outer(by_position, profile)
        by_column = outer(profile, by_position)
        return jnp.stack([image, by_row, by_column, *by_widths])

    def templates(self, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one filter, a little narrower than the typical spot."""
        x = np.arange(self.side) - self.side // 2
        sigma = FILTER_NARROWING * np.resize(typical, (2, 1))
        vertical, horizontal = np.exp(-((x / sigma) ** 2) / 2)
        image = np.outer(vertical, horizontal) / (vertical.sum() * horizontal.sum())
        return typical[None], image[None]

    @property
    def pixels_per_spot(self) -> int:
        return MIN_PIXELS_PER_SPOT

    @property
    def peak_radius(self) -> int:
        return 1


class SampledPSF(PSFModel):
    """Any family of images, shifted by fractions of a pixel through sinc interpolation.

    Its table is the image and its derivatives, in full.
    """

    family: Family

    def shifted_image(self, offset: Array, parameters: Array) -> Float[Array, "side side"]:
        """Return the family's image, of unit sum, moved by `offset` and cropped to the window."""
        image = self.family.program(self.family.constants, parameters).real.astype(offset.dtype)
        vertical, horizontal = (
            self._interpolation_matrix(length, shift)
            for length, shift in zip(image.shape, offset, strict=True)
        )
        return matmul(matmul(vertical, image / image.sum()), horizontal.T)

    def _interpolation_matrix(self, length: int, shift: Array) -> Float[Array, "side length"]:
        """Return the Toeplitz matrix that moves `length` centred samples by `shift` pixels."""
        lags = np.arange(self.side)[:, None] - self.side // 2 - (np.arange(length) - length // 2)
        x = np.arange(lags.min(), lags.max() + 1).astype(shift.dtype) - shift
        is_small = jnp.abs(x) < SINC_SERIES_RANGE
        angle = np.pi * jnp.where(is_small, 1, x)
        sinc = jnp.where(is_small, 1 - (np.pi * x) ** 2 / 6, jnp.sin(angle) / angle)
        kernel = sinc * jnp.exp(-((x / SINC_TAPER) ** 2))
        return kernel[lags - lags.min()]

    def tabulate(self, offset: Array, parameters: Array) -> Float[Array, "3+q side side"]:
        def image_twice(point: Array) -> tuple[Array, Array]:
            image = self.shifted_image(point[:2], point[2:])
            return image, image  # One is differentiated, and the other is passed through.

        point = jnp.concatenate([offset, parameters])
        derivatives, image = jax.jacfwd(image_twice, has_aux=True)(point)
        return jnp.concatenate([image[None], jnp.moveaxis(derivatives, -1, 0)])

    def image_and_derivatives(self, table: Array) -> Float[Array, "3+q side side"]:
        return table

    def templates(self, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return filters that cover the parameters' whole range, as a fixed Latin hypercube."""
        low, high = np.asarray(self.low), np.asarray(self.high)
        rng = np.random.default_rng(0)
        cell_centres = np.array([rng.permutation(FILTER_BANK_SIZE) + 0.5 for _ in low]).T
        parameters = (low + (high - low) * (cell_centres / FILTER_BANK_SIZE)).astype(low.dtype)
        return parameters, np.asarray(_centred_images(self, parameters))

    @property
    def pixels_per_spot(self) -> int:
        return max(self.side**2 // SPOTS_PER_WINDOW, MIN_PIXELS_PER_SPOT)

    @property
    def peak_radius(self) -> int:
        # Such a PSF may have several lobes, as a double helix does, anywhere in most of its window.
        return self.side // 3


@jax.jit
def _centred_images(
    psf: SampledPSF, parameters: Float[Array, "k q"]
) -> Float[Array, "k side side"]:
    """Return the image for each row of parameters, centred on the window's middle pixel."""
    return jax.vmap(psf.shifted_image, (None, 0))(jnp.zeros(2, parameters.dtype), parameters)


def gaussian_window_side(sigma: float) -> int:
    """Return the side of the window that holds a Gaussian of this σ, both in pixels."""
    return min(2 * math.ceil(WINDOW_SIGMAS * sigma) + 1, WIDEST_WINDOW)


def psf_model(family: Family, max_gaussian_side: int = WIDEST_WINDOW) -> PSFModel:
    """Return the model of a family, on a window that holds its widest member.

    `max_gaussian_side` narrows a Gaussian's window, which saves time if the spots are known to be
    narrower than the family allows.
    """
    if not isinstance(family, Family) or len(family.shape) != 2:
        raise TypeError("psf must be a Family of 2-D point spread functions, or None.")
    low = np.asarray(family.low, np.float32)
    high = np.asarray(family.high, np.float32)
    device_low, device_high = jax.device_put((low, high))
    if family.program.is_blur:
        side = min(max_gaussian_side, gaussian_window_side(high.max()))
        return GaussianPSF(device_low, device_high, side)

    images = np.array([family.function(row) for row in np.linspace(low, high, PROBED_MEMBERS)])
    magnitudes = np.abs(images)
    is_real = np.abs(images.imag).max() <= IMAGINARY_TOLERANCE * magnitudes.max()
    if not (is_real and (images.real.sum((1, 2)) > 0).all()):
        raise ValueError("psf must give a real image of a spot, centred on its pixel shape // 2.")

    support = (magnitudes > WINDOW_EDGE_LEVEL * magnitudes.max((1, 2), keepdims=True)).any(0)
    radius = np.abs(np.argwhere(support) - np.array(family.shape) // 2).max() + 1
    image_side = max(family.shape) | 1  # rounded up to an odd number
    side = int(min(2 * radius + 1, image_side, WIDEST_WINDOW))
    return SampledPSF(device_low, device_high, side, family)


def separable_terms(
    images: Float[np.ndarray, "k side side"],
) -> Float[np.ndarray, "k terms 2 side"]:
    """Approximate each image by a sum of outer products, through its truncated SVD."""
    U, singular_values, Vh = np.linalg.svd(images)
    is_separable = singular_values[:, 1].max() < SEPARABLE_TOLERANCE * singular_values.max()
    rank = 1 if is_separable else FILTER_RANK
    return np.stack([U.mT * singular_values[..., None], Vh], 2)[:, :rank]
