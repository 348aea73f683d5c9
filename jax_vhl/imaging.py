"""From a camera frame to (y, B), and from locations back to pixels."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ._core.checks import Shape, as_array, check_shape
from ._core.compilation import own_promotion
from ._sources.estimate import Estimate
from .bases import learn

__all__ = ["ImageProblem", "from_image", "gaussian_psfs"]


class ImageProblem(eqx.Module):
    """An image's spectrum, zero frequency at index n // 2, and a basis to go with it.

    Positions are (row, column) in pixels, with pixel [i, j] centred on (i, j).

    Attributes:
        y: the spectrum, to pass to `recover`.
        B: the basis of the spots' spectra, to pass with it.
        image_shape: the rows and columns of the image.
        is_real: whether the image was real.
    """

    y: Complex[Array, "n_a n_b"]
    B: Complex[Array, "n_a n_b s"]
    image_shape: Shape = eqx.field(static=True)
    is_real: bool = eqx.field(static=True)

    @own_promotion
    def pixels(self, estimate: Estimate) -> Float[Array, "r 2"]:
        """Each source's position, from −0.5 up to the image's size less 0.5.

        Args:
            estimate: what `recover` returned for this problem's y and B.
        """
        size = np.array([self.image_shape], estimate.tau.dtype)
        return (estimate.tau * size + 0.5) % size - 0.5

    @own_promotion
    def pixel_std(self, estimate: Estimate) -> Float[Array, "r 2"]:
        """Standard errors of `pixels`, for noise of one level over the whole image.

        A real image's spectrum holds every number twice, so these are √2 times what `tau_std`,
        which takes the samples as independent, implies.

        Args:
            estimate: what `recover` returned for this problem's y and B.
        """
        size = np.array([self.image_shape], estimate.tau.dtype)
        return estimate.tau_std * size * (2**0.5 if self.is_real else 1)

    @own_promotion
    def spectra(self, estimate: Estimate) -> Complex[Array, "n_a n_b r"]:
        """Each source's centred transfer function; at zero frequency, its total intensity.

        Args:
            estimate: what `recover` returned for this problem's y and B.
        """
        centre = np.array([self.y.shape], estimate.tau.dtype) // 2
        amplitude = estimate.d * jnp.exp(-2j * np.pi * (estimate.tau * centre).sum(1))
        return estimate.psf * amplitude[None, None]


def gaussian_psfs(shape: Shape, widths: ArrayLike) -> Float[np.ndarray, "count rows columns"]:
    """Gaussian spots of unit sum, centred on pixel (rows // 2, columns // 2).

    Args:
        shape: the rows and columns of each spot's image.
        widths: the standard deviation of each spot, in pixels.
    """
    widths = np.atleast_1d(np.asarray(widths, float))
    if widths.ndim != 1 or not (np.isfinite(widths) & (widths > 0)).all():
        raise ValueError("widths must be a list of positive numbers.")
    rows, columns = np.ix_(*(np.arange(m) - m // 2 for m in check_shape(shape, "shape")))
    spots = np.exp(-(rows**2 + columns**2) / (2 * widths[:, None, None] ** 2))
    return spots / spots.sum((1, 2), keepdims=True)


@own_promotion
def from_image(
    image: ArrayLike, psfs: ArrayLike, s: int, band: int | Shape | None = None
) -> ImageProblem:
    """Turn an image with no background into a 2-D problem. The image is taken as periodic.

    Args:
        image: the frame, of shape (rows, columns).
        psfs: example spots, of shape (count, height, width), no larger than the image, each
            centred on its pixel (height // 2, width // 2).
        s: the dimension of the subspace to learn from them.
        band: how many frequencies about zero to keep along each axis. None keeps all that come
            in ± pairs: the Nyquist frequency of an even axis mixes the two signs.
    """
    image, psfs = as_array(image, "image"), np.asarray(psfs)
    if image.ndim != 2:
        raise ValueError(f"image must have shape (rows, columns), not {image.shape}.")
    if psfs.ndim != 3 or any(np.greater(psfs.shape[1:], image.shape)):
        raise ValueError(
            f"psfs must have shape (count, height, width) within the image's {image.shape}, "
            f"not {psfs.shape}."
        )
    if band is None:
        band = tuple(m - 1 + m % 2 for m in image.shape)
    band = check_shape(band if isinstance(band, tuple | list) else (band, band), "band")
    if len(band) != 2 or any(np.greater(band, image.shape)):
        raise ValueError(f"band must be at most the image's shape {image.shape}, not {band}.")

    rows, columns = np.ix_(
        *((np.arange(k) - k // 2) % m for k, m in zip(band, image.shape, strict=True))
    )
    padded = np.zeros((len(psfs), *image.shape), psfs.dtype)
    padded[:, : psfs.shape[1], : psfs.shape[2]] = psfs
    at_origin = np.roll(padded, (-(psfs.shape[1] // 2), -(psfs.shape[2] // 2)), (1, 2))
    B = learn(np.moveaxis(np.fft.fft2(at_origin)[:, rows, columns], 0, -1), s)
    y = jnp.fft.fft2(image)[rows, columns]
    return ImageProblem(y, jnp.asarray(B, y.dtype), image.shape, not jnp.iscomplexobj(image))
