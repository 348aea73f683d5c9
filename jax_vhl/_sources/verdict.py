"""Whether a fit can be trusted, and if not, why."""

import jax.numpy as jnp
import numpy as np

from .._core.linalg import is_double
from .._core.results import Result, first_that_holds, is_ok
from .._operators.fourier import wrapped_difference
from .information import significance, singular_limit, unit_covariance
from .samples import Samples
from .search import Found
from .varpro import bins_per_unit, line_width

# A rival within this many noise variances of the best cost is over e⁻⁴ times as likely.
RIVAL_MARGIN = 4.0
# The relative error of X that rounding may cause before we call the precision too low.
ROUNDING_LIMIT = 1e-3
# In bins.
TOUCHING = 0.02
# With under this share of the samples to spare, wrong sources can leave a noise-like residual.
CROWDED_SHARE = 1 / 3


def verdict(samples: Samples, found: Found, solver_result: Result) -> Result:
    """Judge a fit with no spare slot. `solver_result` is that of the route's own solver."""
    data, fit = samples.data, found.fit
    (r, p), shape = fit.theta.shape, data.y.shape
    dims = len(shape)
    freedom = data.freedom(r, p > dims)
    variance = samples.resolvable_variance(fit.cost, freedom)
    worth, inflation = significance(fit)
    covariance = unit_covariance(fit)
    own = jnp.diagonal(covariance)

    # Comparisons are written so that NaN counts against the fit.
    singular = ~(inflation < singular_limit(own))
    weak = ~(worth > variance * samples.detection_level(freedom))
    width = line_width(fit.theta, shape)
    pinned = (variance * own < (width.reshape(-1) / 2) ** 2) & (
        own * fit.sensitivity < singular_limit(own)
    )

    apart = fit.theta[:, None] - fit.theta[None]
    is_tau = (np.arange(p) < dims)[None, None]
    apart = jnp.where(is_tau, wrapped_difference(apart, 0), apart)
    apart = jnp.abs(apart) * bins_per_unit(fit.theta, shape)[None]
    distance = jnp.where(np.eye(r, dtype=bool), jnp.inf, (apart / width[None]).max(-1))
    own = own.reshape(r, p)
    shared = jnp.diagonal(covariance.reshape(r, p, r, p), axis1=1, axis2=3)
    told_apart = (apart**2 > 4 * variance * (own[:, None] + own[None] - 2 * shared)).any(-1)
    merged = (distance < 0.5) & (~told_apart | weak[:, None] & weak[None])

    # On exact data a spare source creeps up on a real one, and the cost falls ever more slowly.
    creeping = (distance.min(1) < TOUCHING) & (
        (worth < samples.exact**2) | jnp.logical_not(found.converged)
    )

    rivalled = found.rival_cost <= fit.cost + RIVAL_MARGIN * variance
    rounding_error = samples.rounding / 2 * jnp.sqrt(inflation / fit.coefficients.size)
    noise_error = jnp.sqrt(inflation * fit.cost / jnp.maximum(freedom, 0.5))
    imprecise = (rounding_error > jnp.maximum(ROUNDING_LIMIT, noise_error)) & (not is_double(own))
    explained = (fit.cost <= samples.exact**2) | (fit.cost <= samples.allowed_cost(freedom))
    crowded = freedom < CROWDED_SHARE * data.observed
    return first_that_holds(
        (data.result != Result.converged, data.result),
        (freedom <= 0, Result.too_few_samples),
        (~is_ok(solver_result) & ~explained, solver_result),
        (imprecise & (samples.rounding / 2 > ROUNDING_LIMIT), Result.low_precision),
        (jnp.isfinite(fit.cost) & (fit.cost > samples.allowed_cost(freedom)), Result.poor_fit),
        (singular & (distance.min() < TOUCHING), Result.merged_sources),
        (singular, Result.not_unique),
        (merged.any() | creeping.any(), Result.merged_sources),
        (weak.any(), Result.weak_source),
        (~pinned.all(), Result.shift_absorbed),
        (rivalled & (found.rival_distance < 0.75), Result.shift_absorbed),
        (rivalled, Result.ambiguous),
        (imprecise, Result.low_precision),
        (jnp.logical_not(found.converged), Result.max_steps),
        (crowded & ~explained, Result.unconfirmed),
        otherwise=Result.converged,
    )
