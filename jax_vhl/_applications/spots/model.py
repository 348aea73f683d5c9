"""The model of a frame: a spline background plus spots, with its Jacobian and Fisher information.

The expected light in a pixel is μ = background + Σₖ photonsₖ·PSF(pixel − positionₖ; shapeₖ).
The pixel's variance is an affine function of μ.

Images here have the shape (a, b). That is the frame padded on every side with pixels of zero
weight, so that no spot's window leaves the image. Positions are in pixels of the padded image.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import einsum, matmul
from .shapes import PSFModel
from .slots import CHUNK, fold_chunks, map_slots, take_chunk

# A spot is a vector of m = 3 + q unknowns. These index its parts.
PHOTONS = 0
POSITION = slice(1, 3)  # the row and the column
SHAPE = slice(3, None)  # the PSF's q parameters

# The distance between the knots of the background's cubic spline, in pixels. Tuned; judged by
# benchmarks/microscopy.py (artefacts, microtubules).
KNOT_SPACING = 24
# A spot may lie this many pixels outside the frame, since its light still falls inside. Chosen by
# judgement.
MAX_PIXELS_OUTSIDE = 2
# The precision of the prior on a photon count, in working units⁻². It only keeps the Fisher
# information invertible. Chosen by judgement.
PHOTONS_PRECISION = 1e-12
# The precision of the prior on a position, in pixels⁻². It is centred on the current position, so
# it only steadies a spot that the pixels hardly constrain. Chosen by judgement.
POSITION_PRECISION = 0.05


class SpotProblem(NamedTuple):
    """What stays fixed while a frame is fitted: its pixels, its noise, the PSF and the priors."""

    psf: PSFModel
    values: Float[Array, "a b"]  # the pixels, in the noise model's working units
    usable: Float[Array, "a b"]  # 1 at the pixels that are fitted, and 0 elsewhere
    dark_variance: Float[Array, "#a #b"]  # this and the next two are as in `NoiseModel`
    slope: Float[Array, ""]
    min_variance: Float[Array, ""]
    prior_mean: Float[Array, " q"]  # of a normal prior on each spot's shape parameters
    prior_std: Float[Array, " q"]
    shape_error: Float[Array, ""]  # the relative error that the PSF is allowed

    @property
    def padding(self) -> int:
        """The pixels that are added on each side of the frame."""
        return self.psf.side // 2 + MAX_PIXELS_OUTSIDE + 1

    def padded(self) -> "SpotProblem":
        """Add the padding, to a problem whose images still have the frame's own shape."""
        dark_variance = self.dark_variance
        if jnp.ndim(dark_variance):
            dark_variance = jnp.pad(dark_variance, self.padding)
        return self._replace(
            values=jnp.pad(self.values, self.padding),
            usable=jnp.pad(self.usable, self.padding),
            dark_variance=dark_variance,
        )

    def crop(self, image: Float[Array, "a b"]) -> Float[Array, "rows columns"]:
        """Remove the padding from an image."""
        return image[self.padding : -self.padding, self.padding : -self.padding]

    def variance(self, light: Float[Array, "a b"]) -> Float[Array, "a b"]:
        """Return each pixel's variance, given its expected light."""
        return jnp.maximum(self.dark_variance + self.slope * light, self.min_variance)

    def prior_precision(self) -> Float[Array, " m"]:
        """Return the inverse variance of the prior on each of a spot's unknowns."""
        weak = np.array([PHOTONS_PRECISION, POSITION_PRECISION, POSITION_PRECISION], np.float32)
        return jnp.concatenate([weak, self.prior_std**-2])

    def _spline_bases(self) -> list[np.ndarray]:
        return [_spline_basis(n - 2 * self.padding, self.padding) for n in self.values.shape]

    def spline_image(self, coefficients: Float[Array, "u v"]) -> Float[Array, "a b"]:
        """Return the background that has these spline coefficients."""
        vertical, horizontal = self._spline_bases()
        return matmul(matmul(vertical, coefficients), horizontal.T)

    def spline_coefficients(self, image: Float[Array, "a b"]) -> Float[Array, "u v"]:
        """Apply the adjoint of `spline_image`. The basis is orthonormal, so this is also a fit."""
        vertical, horizontal = self._spline_bases()
        return matmul(matmul(vertical.T, image), horizontal)

    def spline_information(self, weights: Float[Array, "a b"]) -> Float[Array, "u v"]:
        """Return the diagonal of the coefficients' Fisher information: Σ weights·basis²."""
        vertical, horizontal = self._spline_bases()
        return matmul(matmul(vertical.T**2, weights), horizontal**2)


@functools.lru_cache(maxsize=8)
def _spline_basis(length: int, padding: int) -> Float[np.ndarray, "padded_length splines"]:
    """Return an orthonormal basis of the cubic splines along one axis, zero on the padding.

    U·Vᴴ is the orthonormal matrix nearest to the B-splines', so each column stays local.
    """
    intervals = max(1, round(length / KNOT_SPACING))
    # The distance from each pixel to each B-spline's middle knot, in intervals.
    x = np.abs(
        (np.arange(length)[:, None] + 0.5) * intervals / length - np.arange(-1, intervals + 2)
    )
    b_splines = (np.maximum(2 - x, 0) ** 3 - 4 * np.maximum(1 - x, 0) ** 3) / 6
    U, _, Vh = np.linalg.svd(b_splines, full_matrices=False)
    return np.pad(U @ Vh, ((padding, padding), (0, 0))).astype(np.float32)


class SpotFit(NamedTuple):
    """The unknowns of a frame."""

    spots: Float[Array, "slots m"]
    n_spots: Int[Array, ""]  # they fill the first slots
    background: Float[Array, "u v"]  # the spline's coefficients

    @property
    def active(self) -> Bool[Array, " slots"]:
        """Whether each slot holds a spot."""
        return jnp.arange(len(self.spots)) < self.n_spots


class Linearisation(NamedTuple):
    """The model, evaluated at one `SpotFit`."""

    tables: Float[Array, "slots ..."]  # each spot's PSF, from `PSFModel.tabulate`
    light: Float[Array, "a b"]  # of the spots, without the background
    weights: Float[Array, "a b"]  # 1/variance, and 0 at the pixels that are not usable
    residual: Float[Array, "a b"]
    information: Float[Array, "slots m m"]  # each spot's own block of JᵀWJ, plus the priors'


def nearest_pixel(spot: Float[Array, "... m"]) -> Int[Array, "... 2"]:
    """Return the pixel on which a spot's window is centred."""
    return jnp.round(spot[..., POSITION]).astype(jnp.int32)


def window(problem: SpotProblem, image: Array, spot: Float[Array, " m"]) -> Array:
    """Cut the spot's window out of a padded image."""
    side = problem.psf.side
    return lax.dynamic_slice(image, nearest_pixel(spot) - side // 2, (side, side))


def tabulate(problem: SpotProblem, spot: Float[Array, " m"]) -> Array:
    """Return the table of the spot's PSF on its window."""
    offset = spot[POSITION] - jnp.round(spot[POSITION])
    return problem.psf.tabulate(offset, spot[SHAPE])


def jacobian(
    problem: SpotProblem, spot: Float[Array, " m"], table: Array
) -> Float[Array, "m side side"]:
    """Return the derivative of the light in the spot's window by each of its unknowns.

    By the photons it is the PSF. By the others it is the photons times the PSF's derivative.
    """
    factors = jnp.where(np.arange(len(spot)) > PHOTONS, spot[PHOTONS], 1)
    return problem.psf.image_and_derivatives(table) * factors[:, None, None]


def add_jacobian_product(
    problem: SpotProblem,
    fit: SpotFit,
    tables: Array,
    direction: Float[Array, "slots m"],
    image: Float[Array, "a b"],
) -> Float[Array, "a b"]:
    """Return image + J·direction, where J is the Jacobian of the light by all the spots' unknowns.

    The light is linear in the photons. So a direction that holds only photons draws the spots.
    """

    def product(spot: Array, table: Array, direction: Array) -> Array:
        derivatives = jacobian(problem, spot, table)
        return sum(row * x for row, x in zip(derivatives, direction, strict=True))  # type: ignore[return-value]

    def add_chunk(image: Array, first: Array) -> Array:
        spots, chunk_tables, directions = take_chunk((fit.spots, tables, direction), first)
        is_active = (first + jnp.arange(CHUNK) < fit.n_spots)[:, None, None]
        corners = nearest_pixel(spots) - problem.psf.side // 2
        windows = jnp.where(is_active, jax.vmap(product)(spots, chunk_tables, directions), 0)
        at_corners = lax.ScatterDimensionNumbers(
            update_window_dims=(1, 2), inserted_window_dims=(), scatter_dims_to_operand_dims=(0, 1)
        )
        return lax.scatter_add(image, corners, windows, at_corners, mode="clip")

    return fold_chunks(fit.n_spots, add_chunk, image)


def jacobian_transpose_product(
    problem: SpotProblem, fit: SpotFit, tables: Array, image: Float[Array, "a b"]
) -> Float[Array, "slots m"]:
    """Return Jᵀ·image, for the J of `add_jacobian_product`."""

    def product(spot: Array, table: Array) -> Float[Array, " m"]:
        terms = jacobian(problem, spot, table) * window(problem, image, spot)
        return terms.reshape(len(spot), -1).sum(1)

    return map_slots(fit.n_spots, product, fit.spots, tables)


@jax.jit  # It is then traced only once, though the search also asks for its outputs' shapes.
def linearise(problem: SpotProblem, fit: SpotFit) -> Linearisation:
    """Evaluate the model, the pixels' weights and each spot's Fisher information at `fit`."""
    tables = map_slots(fit.n_spots, functools.partial(tabulate, problem), fit.spots)
    photons_only = jnp.where(np.arange(fit.spots.shape[1]) == PHOTONS, fit.spots, 0)
    light = add_jacobian_product(problem, fit, tables, photons_only, jnp.zeros_like(problem.values))
    expected = light + problem.spline_image(fit.background)
    weights = problem.usable / problem.variance(expected)

    def own_information(spot: Array, table: Array) -> Float[Array, "m m"]:
        J = jacobian(problem, spot, table)
        from_pixels = einsum("iab,jab->ij", J * window(problem, weights, spot), J)
        return from_pixels + jnp.diag(problem.prior_precision())

    information = map_slots(fit.n_spots, own_information, fit.spots, tables)
    return Linearisation(tables, light, weights, problem.values - expected, information)
