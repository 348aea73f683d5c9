"""The numbers that are read off a finished fit, converted to the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.linalg import abs2, matmul, safe_sqrt, tiny
from ..._core.results import Result
from ..._operators.fourier import wrap
from ..conventions import amplitude_gradients, split_amplitudes
from ..fit.information import Information
from ..fit.refinement import SourceFit
from ..problem import FitProblem
from ..samples import Samples, mean_relative_variance
from ..search.moves import ranking
from ..search.rivals import Rivals, rival_variance
from .diagnostics import Diagnostics

# Up to this number of slots, they are ordered by comparing all pairs, and not by a sort. Chosen by
# judgement.
MOST_RANKED = 32


class Summary(NamedTuple):
    """All of an estimate that has derivatives. The fields mean what those of `Estimate` do.

    The sources come first, in ascending τ, and empty slots are zero. `theta` holds τ and the other
    parameters, and `theta_std` their standard errors.
    """

    theta: Float[Array, "r columns"]
    theta_std: Float[Array, "r p"]
    d: Complex[Array, "c r"]
    d_std: Float[Array, "c r"]
    h: Complex[Array, "c s r"]
    X: Complex[Array, "c s *grid"]
    noise_std: Float[Array, " c"]
    residual: Float[Array, ""]
    unexplained: Float[Array, ""]
    background: Complex[Array, "c q"] | None
    shared: Array | None


class Uncertainty(NamedTuple):
    """The fields of a `Summary` that need the Fisher information or the residual's diagnostics."""

    theta_std: Float[Array, "r p"]
    d_std: Float[Array, "c r"]
    noise_std: Float[Array, " c"]
    unexplained: Float[Array, ""]


def reported_order(fit: SourceFit) -> Array:
    """The slots in the order of a `Summary`: by ascending τ on the first axis, the empty last."""
    theta, _, active, _ = fit.sources
    key = jnp.where(active, jnp.nan_to_num(wrap(lax.stop_gradient(theta[:, 0]))), 2)
    if len(key) > MOST_RANKED:
        return jnp.argsort(key)
    return (ranking(key) == jnp.arange(len(key))[:, None]).argmax(1)


def is_usable(problem: FitProblem, fit: SourceFit) -> Bool[Array, ""]:
    """Whether the input was valid and the fit is finite, so that there are numbers to report."""
    return (problem.result == Result.converged) & jnp.isfinite(fit.cost)


def amplitude_scores(problem: FitProblem, fit: SourceFit, summary: Summary) -> Float[Array, " r"]:
    """|d|²/d_std² for each source, in the order of the fit's slots.

    For noise, the sum over c channels has a mean of c and a variance of c. It is rescaled to the
    mean and the variance of one channel, so that one threshold serves any number of them.
    """
    c = problem.samples.channels
    score = abs2(summary.d / jnp.where(summary.d_std > 0, summary.d_std, tiny(c))).sum(0)
    score = 1 + (jnp.nan_to_num(score) - c) / jnp.sqrt(c)
    order = reported_order(fit)
    return jnp.where(order == jnp.arange(len(order))[:, None], score, 0).sum(1)


def _theta_std(
    problem: FitProblem, fisher: Information, local_variance: Array, rivals: Rivals
) -> Float[Array, "r p"]:
    """Standard errors from the Fisher information, widened in τ to cover any near rival."""
    model = problem.model
    variance = local_variance[:, None] * fisher.variance
    widened = jnp.pad(rival_variance(rivals, local_variance), ((0, 0), (0, model.p - model.dims)))
    return safe_sqrt(jnp.where(widened > variance, widened, variance)) / problem.units


def _amplitude_std(
    problem: FitProblem,
    fisher: Information,
    local_variance: Array,
    coefficients: Complex[Array, "c r s"],
    to_user: Complex[Array, "#r s s"],
) -> Float[Array, "c r"]:
    """The RMS error of each d, by the delta method from the working coefficients' covariance.

    `coefficients` are in the user's basis, into which `to_user` takes the working ones.
    """
    gradients = (amplitude_gradients(coefficients)[..., None] * to_user.conj()).sum(-2)
    gradients = jnp.concatenate([gradients.real, gradients.imag], -1)
    covariance = fisher.covariance.swapaxes(0, 1)
    variance = (gradients[..., None] * covariance * gradients[..., None, :]).sum((0, -1, -2))
    return problem.in_user_units(safe_sqrt(local_variance * variance))


def _noise_std(samples: Samples, variance: Array) -> Float[Array, " c"]:
    """The RMS noise over each channel's observed samples, with the weights undone."""
    return safe_sqrt(variance * mean_relative_variance(samples.weights)) * samples.unit


class _InUserBasis(NamedTuple):
    """A fit's sources, slot by slot. All is zero in an empty slot or an unusable fit."""

    theta: Float[Array, "r columns"]
    working: Complex[Array, "c r s"]  # the coefficients in working units
    to_user: Complex[Array, "#r s s"]  # takes those to the user's basis
    coefficients: Complex[Array, "c r s"]  # in the user's basis and units
    shared: Array | None


def _in_user_basis(problem: FitProblem, fit: SourceFit) -> _InUserBasis:
    usable = is_usable(problem, fit)
    shared = None
    gauge_factor: ArrayLike = 1
    if fit.sources.shared is not None:
        shared, gauge_factor = problem.shared_atoms.gauged(fit.sources.shared)

    is_reported = (fit.sources.active & usable)[:, None]
    theta = jnp.where(is_reported, fit.sources.theta, 0)
    working = jnp.where(is_reported, fit.sources.coefficients, 0)
    to_user = jnp.where(usable, problem.atoms.to_user(theta) * gauge_factor, 0)
    coefficients = problem.in_user_units((to_user * working[:, :, None]).sum(-1))
    return _InUserBasis(theta, working, to_user, jnp.where(usable, coefficients, 0), shared)


def _relative_size(problem: FitProblem, energy: Array) -> Float[Array, ""]:
    """The norm of something with this energy, over that of y."""
    return safe_sqrt(energy / (abs2(problem.samples.y).sum() + tiny(energy)))


def uncertainty(
    problem: FitProblem,
    fit: SourceFit,
    fisher: Information,
    diagnostics: Diagnostics,
    rivals: Rivals,
) -> Uncertainty:
    """The error bars in the order of a `Summary`. They are infinite if the fit is not usable."""
    active, usable, order = fit.sources.active, is_usable(problem, fit), reported_order(fit)
    problem = problem.given(fit.sources)
    user = _in_user_basis(problem, fit)
    local_variance = diagnostics.local_variance
    theta_std = _theta_std(problem, fisher, local_variance, rivals)
    d_std = _amplitude_std(problem, fisher, local_variance, user.coefficients, user.to_user)

    def as_error_bars(rows: Array) -> Array:
        rows = jnp.where(usable & ~jnp.isnan(rows), rows, jnp.inf)
        return jnp.where(active[:, None] | ~usable, rows, 0)[order]

    return Uncertainty(
        theta_std=as_error_bars(theta_std),
        d_std=as_error_bars(d_std.T).T,
        noise_std=jnp.where(usable, _noise_std(problem.samples, diagnostics.variance), 0),
        unexplained=jnp.where(usable, _relative_size(problem, diagnostics.structure), 0),
    )


def summarise(problem: FitProblem, fit: SourceFit, errors: Uncertainty) -> Summary:
    """Convert a fit to the user's units and basis, sort its sources, and add their error bars.

    It reads only the fit's sources and cost. If the fit is not usable, the values are zero and the
    residual is 1.
    """
    samples, dims = problem.samples, problem.model.dims
    usable, order = is_usable(problem, fit), reported_order(fit)
    problem = problem.given(fit.sources)
    theta, working, _, coefficients, shared = _in_user_basis(problem, fit)
    d, h = split_amplitudes(coefficients.mT)

    def signal() -> Array:
        return problem.atoms.render(problem.atoms.at(theta), working)

    X = problem.atoms.matrix(theta, coefficients)
    if X is None:
        X = problem.in_user_units(signal())[:, None]
    elif shared is not None:
        X = X * shared

    background: Array | None = None
    if samples.background_to_user is not None:
        orthonormal = samples.background_part(samples.minus(signal()))
        background = problem.in_user_units(matmul(orthonormal, samples.background_to_user.T))
        background = jnp.where(usable, background, 0)

    return Summary(
        theta=jnp.concatenate([wrap(theta[:, :dims]), theta[:, dims:]], 1)[order],
        theta_std=errors.theta_std,
        d=d[:, order],
        d_std=errors.d_std,
        h=h[..., order],
        X=jnp.where(usable, X, 0),
        noise_std=errors.noise_std,
        residual=jnp.where(usable, _relative_size(problem, fit.cost), 1),
        unexplained=errors.unexplained,
        background=background,
        shared=None if shared is None else jnp.where(usable, shared, 0),
    )
