"""A finished fit of the receiver in the user's units, and its error bars."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.linalg import abs2, inverse, matmul, real_form, safe_sqrt, tiny
from ..._operators.fourier import wrap
from ..conventions import message_pivots
from ..detector.thresholds import noise_variance
from ..fit.information import Information
from ..fit.refinement import SourceFit
from ..models.base import Sources
from ..models.users import user_of
from ..problem import FitProblem
from ..samples import mean_relative_variance
from .statistics import degrees_of_freedom, parts_of


class Values(NamedTuple):
    """The fields of the users' estimates, with the paths in the order of the fit's slots."""

    tau: Float[Array, "r dims"]
    d: Complex[Array, "c r"]
    h: Complex[Array, "users symbols"]
    residual: Float[Array, ""]


class Errors(NamedTuple):
    """The standard errors of `Values`, and the noise level in each channel."""

    tau_std: Float[Array, "r dims"]
    d_std: Float[Array, "c r"]
    h_std: Float[Array, "users symbols"]
    noise_std: Float[Array, " c"]


def _messages(problem: FitProblem, sources: Sources) -> tuple[Array, Array]:
    """Each message in its given basis, split as factor·h by the convention of `Estimate`."""
    model, atoms = parts_of(problem)
    messages = (atoms.bases.changes * model.messages(sources.shared)[:, None]).sum(-1)
    # A silent user may have a message of zeros, which is reported as (1, 0, …).
    is_zero = (messages == 0).all(1, keepdims=True)
    messages = jnp.where(is_zero, np.arange(messages.shape[1]) == 0, messages)
    pivots = messages[np.arange(model.users), message_pivots(messages)]
    ratios = messages / pivots[:, None]
    lengths = jnp.sqrt(abs2(ratios).sum(1))
    return pivots * lengths, ratios / lengths[:, None]


def values_of(problem: FitProblem, sources: Sources) -> Values:
    factors, h = _messages(problem, sources)
    gains = sources.coefficients[..., 0] * factors[user_of(sources.theta)]
    energy = abs2(problem.samples.y).sum()
    return Values(
        tau=wrap(sources.theta[:, : problem.model.dims]),
        d=problem.in_user_units(gains),
        h=h,
        residual=safe_sqrt(abs2(problem.residual(sources)).sum() / (energy + tiny(energy))),
    )


def variance_of(problem: FitProblem, fit: SourceFit) -> Float[Array, ""]:
    """The noise variance of one sample, in working units."""
    return noise_variance(problem, fit.cost, degrees_of_freedom(problem, fit.sources))


def message_variances(problem: FitProblem, fit: SourceFit) -> Float[Array, "users symbols"]:
    """E|error|² of each entry of h, for noise of variance 1.

    It is the Cramér–Rao bound with all delays, gains and other messages unknown. The error's part
    along h itself is left out, since a complex factor of a message means nothing.
    """
    model, atoms = parts_of(problem)
    sources, users = fit.sources, np.arange(model.users)
    free = jnp.broadcast_to(sources.active[:, None], (len(sources.active), model.p))
    covariance = inverse(fit.local.curvature.regularised(free)[0])[free.size :, free.size :] / 2
    symbols = max(model.lengths)
    blocks = covariance.reshape(2, model.users, symbols, 2, model.users, symbols)
    own_covariances = blocks[:, users, :, :, users].reshape(model.users, 2 * symbols, 2 * symbols)

    def variances(covariance: Array, change: Array, factor: Array, h: Array) -> Array:
        across_h = change - h[:, None] * matmul(h.conj(), change)
        jacobian = real_form(across_h / factor)
        return (matmul(jacobian, covariance) * jacobian).sum(1).reshape(2, -1).sum(0)

    return jax.vmap(variances)(own_covariances, atoms.bases.changes, *_messages(problem, sources))


def errors_of(problem: FitProblem, fit: SourceFit, fisher: Information) -> Errors:
    samples, users = problem.samples, user_of(fit.sources.theta)
    variance = variance_of(problem, fit)
    factors, h = _messages(problem, fit.sources)
    h_variance = variance * message_variances(problem, fit)

    # A gain takes its phase from the message's largest entry, so it shares that entry's error.
    largest = np.arange(len(h)), message_pivots(h)
    phase_variance = h_variance[largest] / (2 * abs2(h[largest]))
    own_variance = variance * jnp.trace(fisher.covariance, axis1=2, axis2=3).T
    gain_variance = own_variance + abs2(fit.sources.coefficients[..., 0]) * phase_variance[users]
    return Errors(
        tau_std=safe_sqrt(variance * fisher.variance) / problem.units,
        d_std=problem.in_user_units(safe_sqrt(gain_variance * abs2(factors)[users])),
        h_std=safe_sqrt(h_variance),
        noise_std=safe_sqrt(variance * mean_relative_variance(samples.weights)) * samples.unit,
    )
