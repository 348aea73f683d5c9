"""Candidates for new spots: the peaks of matched filters that are run over the residual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import einsum
from ..._core.transforms import select
from ..._sources.detector import rule
from .filtering import correlate, maximum_filter
from .model import Linearisation, SpotProblem
from .significance import SPLIT_THRESHOLD

# A peak is tried from this share of the detection threshold, since fitting its position and shape
# raises its statistic. Tuned; judged by benchmarks/microscopy.py (crowded).
CANDIDATE_SHARE = 0.8
# The least information of a filter, as a share of the largest pixel weight. It prevents a division
# by zero where no pixel is usable. Chosen by judgement.
MIN_INFORMATION_SHARE = 1e-6
# A score below minus this many standard deviations is a defect, and is not counted as noise.
# Chosen by judgement.
MAX_NOISE_DEVIATIONS = 5


class MatchedFilters(NamedTuple):
    """A bank of k templates of the PSF, each in the separable form that `correlate` takes."""

    parameters: Float[Array, "k q"]  # the shape parameters of a spot that each template proposes
    templates: Float[Array, "k terms 2 side"]
    squared_templates: Float[Array, "k terms 2 side"]


class SpotScan(NamedTuple):
    """What a new spot at each pixel would be, by the template that matches best there."""

    energy: Float[Array, "a b"]  # the squared score at its positive local maxima, and 0 elsewhere
    photons: Float[Array, "a b"]
    template: Int[Array, "a b"]  # its index in the bank
    allowance: Float[Array, "a b"]  # the energy that errors in the fitted spots' PSF could give
    score_variance: Float[Array, ""]  # under noise alone: 1 if that is white and as modelled


class _BestMatch(NamedTuple):
    score: Float[Array, "a b"]
    information: Float[Array, "a b"]
    template: Int[Array, "a b"]


def scan_residual(
    problem: SpotProblem, linearisation: Linearisation, filters: MatchedFilters
) -> SpotScan:
    """Run the matched filters over the residual r, whose weights are w.

    For a template h centred on a pixel, the information on its photons is I = Σ w·h². Their
    least-squares estimate is Σ w·h·r / I. The score, Σ w·h·r / √I, is standard normal under noise.
    """
    weights = linearisation.weights

    def try_template(best: _BestMatch, k: Array) -> tuple[_BestMatch, None]:
        correlation = correlate(linearisation.residual * weights, filters.templates[k])
        information = correlate(weights, filters.squared_templates[k])
        information = jnp.maximum(information, MIN_INFORMATION_SHARE * weights.max())
        score = correlation * lax.rsqrt(information)
        return select(score > best.score, _BestMatch(score, information, k), best), None

    zeros = jnp.zeros_like(weights)
    no_match = _BestMatch(zeros - jnp.inf, zeros, zeros.astype(jnp.int32))
    best, _ = lax.scan(try_template, no_match, jnp.arange(len(filters.templates), dtype=jnp.int32))

    # A candidate may lie in the frame, or one pixel outside it.
    border = problem.padding - 1
    score = jnp.pad(best.score[border:-border, border:-border], border)
    is_peak = (score >= maximum_filter(score, problem.psf.peak_radius)) & (score > 0)

    # Spots only add light, so the negative scores are due to the noise alone.
    is_noise = (score < 0) & (score > -MAX_NOISE_DEVIATIONS) & (problem.usable > 0)
    n_noise_pixels = jnp.maximum(is_noise.sum(dtype=score.dtype), 1)
    score_variance = jnp.where(is_noise, score**2, 0).sum() / n_noise_pixels

    # An error in the PSF may pass for a spot whose peak is `shape_error` times the fitted light.
    images = einsum("kta,ktb->kab", filters.templates[:, :, 0], filters.templates[:, :, 1])
    peak_per_photon = images.max((1, 2)).mean()
    error_photons = problem.shape_error * linearisation.light / peak_per_photon

    return SpotScan(
        energy=jnp.where(is_peak, score**2, 0),
        photons=score * lax.rsqrt(best.information),
        template=best.template,
        allowance=error_photons**2 * best.information,
        score_variance=score_variance,
    )


def candidate_peaks(
    problem: SpotProblem, scan: SpotScan, threshold: float, is_first_fit: Bool[Array, ""]
) -> Bool[Array, "a b"]:
    """Return the pixels at which a new spot should be tried.

    On top of a fitted spot the threshold is lower, but the peak must also exceed what an error in
    that spot's PSF could leave. `is_first_fit` says that the spots have been fitted only once.
    """
    # This holds where the fitted light itself amounts to an energy above `SPLIT_THRESHOLD`.
    is_on_spot = scan.allowance > problem.shape_error**2 * SPLIT_THRESHOLD
    noise_threshold = jnp.where(is_on_spot, SPLIT_THRESHOLD, CANDIDATE_SHARE * threshold)
    is_candidate = scan.energy > jnp.maximum(noise_threshold, rule.PEAK_SHARE * scan.allowance)

    # Two spots that were fitted as one leave a peak on each side, but need only one more spot. So
    # after the first fit, only the highest peak on top of each spot is taken.
    radius = problem.psf.side // 2 + 1
    highest_nearby = lax.cond(
        is_first_fit,
        lambda: maximum_filter(jnp.where(is_on_spot, scan.energy, 0), radius),
        lambda: scan.energy,
    )
    return is_candidate & (~is_on_spot | (scan.energy >= highest_nearby))


def significant_peaks(scan: SpotScan, threshold: float) -> Bool[Array, "a b"]:
    """Return the peaks that are clearly spots: neither noise nor an error in the PSF gives them."""
    return scan.energy > jnp.maximum(threshold, scan.allowance / rule.PEAK_SHARE)
