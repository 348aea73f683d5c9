"""Whether a direct fit is *plain*, which is all that `DirectFit` vouches for.

A fit is plain if its answer is unique and well determined, and its residual is rounding or white
noise. `recover` would then look no further, and give the same sources and error bars. Each test
here is one of `recover`'s with a margin, or stands for a search that only `recover` makes.
`_kernel/direct/checks.h` has the same tests. Comparisons are written so that NaN fails them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..._core.lapack import cholesky
from ..._core.linalg import argmax, epsilon, mix
from ..._operators.fourier import wrap
from ..._operators.peaks import peak_near
from ..detector.thresholds import (
    allowed_cost,
    at_least_rounding,
    detection_level,
    noise_variance,
    peak_level,
)
from ..fit.information import Information, singular_limit
from ..fit.refinement import SourceFit
from ..models.spectra import energy_map, has_second_peak
from ..problem import FitProblem
from ..samples import LEAST_DOF
from ..search.pursuit import CLEAR_FACTOR
from ..stage import ROOMY_SHARE
from ..verdict.diagnostics import colour_share, local_noise
from ..verdict.rules import ROUNDING_LIMIT
from ..verdict.summary import Summary

# The residual counts as coloured from this many standard deviations. Derived from a false-alarm
# rate of 0.5%. It is below `recover`'s, so that whatever colour `recover` would see is seen here.
COLOUR_DEVIATIONS = 2.58
# The same for noise that is louder near a source. Derived from a false-alarm rate of 0.1%, since
# there are two such tests for each source.
LOUD_DEVIATIONS = 3.09
# The largest sum of variance inflation factors. It leaves ten digits in double precision, where
# `recover` asks for four. In single precision the limit is half of `recover`'s.
MOST_INFLATION = 1e6
# An amplitude must lie this many error bars from zero. `recover` asks for 2.
LEAST_AMPLITUDE_ERRORS = 3
# Two sources must lie apart by this multiple of the sum of their error bars. `recover` asks for 2
# errors of their difference, which is at most that sum.
LEAST_GAP_ERRORS = 4
# They must also lie this many widths apart. Within 0.02, `recover` may take them for one.
LEAST_GAP = 0.05
# The largest standard error of τ, in widths. `recover` allows a half, where the fit is far from
# linear.
LARGEST_TAU_ERROR = 0.125
# A source with a smaller share of the energy than this, or than an exact fit may leave, is a spare
# one whose τ means nothing. It is 80 dB, the limit of an exact fit in single precision.
NEGLIGIBLE_SHARE = 1e-8


def _source_threshold(problem: FitProblem, fit: SourceFit) -> Float[Array, ""]:
    """The energy that noise, or rounding, could give a source."""
    samples, dof = problem.samples, problem.degrees_of_freedom(fit.sources)
    variance = noise_variance(problem, fit.cost, dof)
    level = jnp.where(samples.noise_known, peak_level(problem), detection_level(problem, dof))
    of_exact_fit = peak_level(problem) * jnp.maximum(variance, samples.exact_cost)
    is_exact = fit.cost <= samples.exact_cost
    return jnp.where(is_exact, of_exact_fit, level * at_least_rounding(problem, variance))


def _residual_threshold(problem: FitProblem, fit: SourceFit) -> Float[Array, ""]:
    """The height that the highest peak of a white residual passes by chance.

    A peak is part of the cost. Among m samples its share x follows a beta law, for which
    −(m − (s + 1)/2)·log(1 − x) is close to the gamma law of `peak_level`. With one basis function
    the fit leaves notches in the spectrum, so the cost lies in as many bins as it has freedom.
    """
    s = problem.model.s
    samples = problem.degrees_of_freedom(fit.sources) if s == 1 else problem.observed
    count = jnp.maximum(samples - (s + 1) / 2, LEAST_DOF)
    return -fit.cost * jnp.expm1(-peak_level(problem) / count)


def _are_clear(problem: FitProblem, fit: SourceFit, ratios: Float[Array, " r"]) -> Bool[Array, ""]:
    return (ratios > CLEAR_FACTOR * _source_threshold(problem, fit)).all()


def leaves_only_noise(
    problem: FitProblem, fit: SourceFit, ratios: Float[Array, " r"], spectrum: Float[Array, "*size"]
) -> Bool[Array, ""]:
    """Whether an inexact fit has samples to spare, clear sources, and no peak in its residual.

    `ratios` are the sources' likelihood ratios, and `spectrum` is the scan of the residual.
    """
    dof = problem.degrees_of_freedom(fit.sources)
    is_allowed = ~problem.samples.noise_known | (fit.cost <= allowed_cost(problem, dof))
    has_no_peak = spectrum.max() < _residual_threshold(problem, fit)
    is_roomy = dof >= ROOMY_SHARE * problem.observed
    return is_roomy & is_allowed & _are_clear(problem, fit, ratios) & has_no_peak


class ResidualCheck(NamedTuple):
    is_plain: Bool[
        Array, ""
    ]  # whether it is rounding or white noise, and each source is clear of it
    structure: Float[Array, ""]  # its energy that is not white noise
    missed: Bool[Array, ""]  # whether it has a peak that noise does not explain
    missed_tau: Float[Array, " dims"]


def check_residual(problem: FitProblem, fit: SourceFit, fisher: Information) -> ResidualCheck:
    dof = problem.degrees_of_freedom(fit.sources)
    residual, scan = problem.scan(fit.sources, jnp.int32(0))
    is_exact, top = fit.cost <= problem.samples.exact_cost, scan.energy.max()

    missed = ~is_exact & (top >= _residual_threshold(problem, fit))
    missed_tau = wrap(peak_near(jnp.sqrt(scan.energy), argmax(scan.energy)))
    coloured = colour_share(problem, residual, dof, COLOUR_DEVIATIONS) * fit.cost
    structure = jnp.minimum(jnp.maximum(coloured, jnp.where(missed, top, 0)), fit.cost)

    variance = noise_variance(problem, fit.cost, dof)
    windows = local_noise(problem, fit, residual, scan)
    is_loud = jnp.stack([each.exceeds(variance, LOUD_DEVIATIONS) for each in windows]).any()
    is_noise = leaves_only_noise(problem, fit, fisher.likelihood_ratio, scan.energy)
    is_white = is_noise & (structure == 0) & ~is_loud
    return ResidualCheck(
        is_plain=jnp.where(is_exact, _are_clear(problem, fit, fisher.likelihood_ratio), is_white),
        structure=jnp.where(is_exact, 0, structure),
        missed=missed,
        missed_tau=jnp.where(missed, missed_tau, 0),
    )


def _tau_inflation(fisher: Information) -> Float[Array, ""]:
    """The sum of each τ's variance over what it would be if all else were known."""
    return 2 * (fisher.variance * fisher.sensitivity).sum()


def is_strict_minimum(problem: FitProblem, fit: SourceFit, fisher: Information) -> Bool[Array, ""]:
    """Whether a converged fit has a definite Hessian, and so derivatives."""
    free = jnp.ones(fit.sources.theta.shape, bool)
    is_definite = jnp.isfinite(cholesky(fit.local.curvature.regularised(free)[-1])).all()
    # Rounding caps τ's inflation near 1/(16·eps), so a thirtieth of that counts as singular.
    is_regular = _tau_inflation(fisher) * epsilon(fit.cost) < 2e-3
    is_regular &= fisher.inflation.sum() < singular_limit(fit.cost)
    least_share = min(problem.samples.exact_cost, NEGLIGIBLE_SHARE)
    has_no_spare_source = (fisher.likelihood_ratio > least_share).all()
    is_overdetermined = problem.degrees_of_freedom(fit.sources) > 0
    return is_definite & is_regular & has_no_spare_source & is_overdetermined


def is_well_determined(
    problem: FitProblem, fit: SourceFit, fisher: Information, summary: Summary
) -> Bool[Array, ""]:
    """Whether the conditioning, the precision and the error bars leave the sources in no doubt."""
    inflation = fisher.inflation.sum()
    limit = min(MOST_INFLATION, singular_limit(fit.cost) / 2)
    is_conditioned = (inflation < limit) & (_tau_inflation(fisher) < limit)

    # The relative errors of X that the rounding of τ and that the noise cause.
    dof = jnp.maximum(problem.degrees_of_freedom(fit.sources), LEAST_DOF)
    of_rounding = problem.samples.rounding / 2 * jnp.sqrt(inflation / fit.sources.coefficients.size)
    is_precise = of_rounding <= jnp.maximum(ROUNDING_LIMIT, jnp.sqrt(inflation * fit.cost / dof))

    errors = summary.theta_std * problem.units
    is_pinned = (errors < LARGEST_TAU_ERROR * fit.width).all()
    is_sized = (jnp.abs(summary.d) > LEAST_AMPLITUDE_ERRORS * summary.d_std).all()
    gaps = problem.apart(summary.theta[:, None], summary.theta[None])
    least_gaps = jnp.maximum(LEAST_GAP_ERRORS * (errors[:, None] + errors), LEAST_GAP * fit.width)
    are_apart = ((gaps > least_gaps).any(-1) | jnp.eye(len(gaps), dtype=bool)).all()
    return is_conditioned & is_precise & is_pinned & is_sized & are_apart


def may_have_rivals(problem: FitProblem, fit: SourceFit) -> Bool[Array, ""]:
    """Whether the basis and the mask let other sources fit as well, which no residual can show.

    A smooth basis can mimic a shift. A periodic design gives a source an alias if the matched
    filter of that source's own signal has a second peak. A short random design may look periodic by
    chance, and then that test clears it.
    """
    traits, basis = problem.atoms.traits(), problem.atoms.noise_filters()

    def has_alias(psf: Complex[Array, "*grid"]) -> Bool[Array, ""]:
        return has_second_peak(energy_map(basis, psf[None]), problem.model.shape, fit.width[0])

    psfs = mix(basis, fit.sources.coefficients[0].T)
    return traits.mimics_shift | (traits.aliases & lax.map(has_alias, psfs).any())
