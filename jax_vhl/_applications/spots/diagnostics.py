"""The goodness of fit of each spot: whether the PSF explains its window, to within the noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import xlog1py
from jaxtyping import Array, Bool, Float

from ..._core.chance import CLEARLY, gamma_quantile
from .model import SHAPE, SpotFit, SpotProblem, tabulate, window
from .prominence import prominent_spots
from .shapes import GaussianPSF
from .slots import map_slots

# A spot's deviance is summed where its PSF has over this share of its peak: within 3.3 σ for a
# Gaussian. Tuned; judged by benchmarks/microscopy.py (artefacts).
SUPPORT_LEVEL = 0.005
# A Gaussian spot at the least σ allowed is a defect, if the typical σ is over this many times that
# bound. Tuned; judged by benchmarks/microscopy.py (artefacts).
TOO_SHARP_RATIO = 1.3
# Below this relative residual, the deviance is taken from its Taylor series, since the closed form
# cancels. Derived: the series' relative error, t²/6, is then under 5e-4.
DEVIANCE_SERIES_RANGE = 0.05
# At μ photons, a pixel's mean deviance is taken to be 1 + 1/(this·μ). For large μ the exact factor
# is 6, but the excess is greater at a few photons. Chosen by judgement.
DEVIANCE_BIAS_FACTOR = 4
# The most by which that mean exceeds 1. Chosen by judgement, a little above the Poisson
# distribution's own largest excess.
MAX_DEVIANCE_BIAS = 0.2


class SpotDiagnostics(NamedTuple):
    """The evidence on whether each fitted spot is a real one. The sums run over its support."""

    deviance: Float[Any, " slots"]
    degrees_of_freedom: Float[Any, " slots"]
    expected_deviance: Float[Any, " slots"]  # its mean under noise alone
    energy: Float[Any, " slots"]  # Σ light²/variance, with the light of all the spots
    is_too_sharp: Bool[Any, " slots"]  # narrower than the optics allow, as hot pixels are
    is_prominent: Bool[Any, " slots"]  # the frame falls away from it in every direction

    def fits_psf(self, shape_error: Any) -> Bool[Any, " slots"]:
        """Return whether noise and a relative error of `shape_error` in the PSF explain each spot.

        The noise is allowed the χ² quantile that it exceeds with a probability of about 2e-4.
        """
        freedom = self.degrees_of_freedom
        quantile_over_mean = gamma_quantile(freedom / 2, CLEARLY) * 2 / freedom
        allowed = self.expected_deviance * quantile_over_mean + shape_error**2 * self.energy
        return (self.deviance <= allowed) & ~self.is_too_sharp


def _pixel_deviance(residual: Array, variance: Array, slope: Array) -> Array:
    """Return the Poisson deviance, shifted and scaled to a variance that has this slope.

    With t = slope·residual/variance, it is residual²/variance · 2·((1 + t)·ln(1 + t) − t)/t².
    For photon counts y of mean μ, that is 2·(y·ln(y/μ) − y + μ). For a slope of 0, it is χ².
    """
    t = jnp.maximum(slope * residual / variance, -1)
    is_small = jnp.abs(t) < DEVIANCE_SERIES_RANGE
    safe_t = jnp.where(is_small, 1, t)
    closed_form = 2 * (xlog1py(1 + safe_t, safe_t) - safe_t) / safe_t**2
    return residual**2 / variance * jnp.where(is_small, 1 - t / 3, closed_form)


def diagnose(
    problem: SpotProblem, fit: SpotFit, light: Float[Array, "a b"], width: Float[Array, " slots"]
) -> SpotDiagnostics:
    """Measure each spot's deviance, and test its sharpness and its prominence.

    `light` is the image of the fitted spots, and `width` holds their widths in pixels.
    """
    psf = problem.psf
    expected = light + problem.spline_image(fit.background)
    variance = problem.variance(expected)

    def sums_over_support(spot: Array) -> tuple[Array, ...]:
        table = tabulate(problem, spot)
        image = psf.image(table)
        support = (image > SUPPORT_LEVEL * image.max()) * window(problem, problem.usable, spot)
        residual = window(problem, problem.values, spot) - window(problem, expected, spot)
        pixel_variance = window(problem, variance, spot)

        deviance = (support * _pixel_deviance(residual, pixel_variance, problem.slope)).sum()
        freedom = jnp.maximum(support.sum() - len(spot), 1)
        # variance/slope² is the pixel's light in photons.
        bias = problem.slope**2 / (DEVIANCE_BIAS_FACTOR * pixel_variance)
        expected_deviance = freedom + (support * jnp.minimum(bias, MAX_DEVIANCE_BIAS)).sum()
        energy = (support * window(problem, light, spot) ** 2 / pixel_variance).sum()
        return table, deviance, freedom, expected_deviance, energy

    tables, deviance, freedom, expected_deviance, energy = map_slots(
        fit.n_spots, sums_over_support, fit.spots
    )
    is_at_lower_bound = fit.spots[:, SHAPE] <= psf.low
    is_bound_atypical = problem.prior_mean > TOO_SHARP_RATIO * psf.low
    parameters_are_widths = isinstance(psf, GaussianPSF)
    return SpotDiagnostics(
        deviance=deviance,
        degrees_of_freedom=freedom,
        expected_deviance=expected_deviance,
        energy=energy,
        is_too_sharp=(is_at_lower_bound & is_bound_atypical).all(1) & parameters_are_widths,
        is_prominent=prominent_spots(problem, fit, tables, expected, width),
    )
