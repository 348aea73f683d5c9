"""The numbers that are read off a finished fit, in the user's units, a row a slot."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._core.linalg import abs2, matmul, safe_sqrt, tiny
from .._core.results import Result
from .._core.transforms import select
from .._operators.fourier import wrap
from .conventions import amplitude_gradients, split_amplitudes
from .fit.information import Information
from .fit.refinement import Fit
from .moves import ranking
from .rivals import Rivals, doubt
from .survey import Survey, survey, white_survey
from .task import Task


class Summary(NamedTuple):
    """The sources come first, in ascending τ. Empty slots are zero."""

    theta: Float[Array, "r columns"]
    spread: Float[Array, "r p"]
    d: Complex[Array, "c r"]
    d_std: Float[Array, "c r"]
    h: Complex[Array, "c s r"]
    X: Complex[Array, "c s *grid"]
    noise_std: Float[Array, " c"]
    residual: Float[Array, ""]
    unexplained: Float[Array, ""]
    background: Complex[Array, "c q"] | None


def survey_of(task: Task, fit: Fit, differentiated: bool = False) -> Survey:
    """An exact fit's residual is rounding, which says nothing."""
    is_inexact = fit.cost > task.samples.exact**2

    def look(task: Task, fit: Fit) -> Survey:
        residual = task.residual(fit.sources)
        return survey(task, fit, residual, task.atoms.scan(residual, fit.sources, jnp.int32(0)))

    if not differentiated:
        return lax.cond(is_inexact, look, white_survey, task, fit)
    # JAX cannot differentiate a branch under `vmap` and `shard_map` together.
    gated = select(is_inexact, (task, fit), lax.stop_gradient((task, fit)))
    return select(is_inexact, look(*gated), white_survey(task, fit))


def order_of(task: Task, fit: Fit) -> Array:
    theta, _, active = fit.sources
    key = jnp.where(active, jnp.nan_to_num(wrap(lax.stop_gradient(theta[:, 0]))), 2)
    return (
        jnp.argsort(key)
        if len(key) > 32
        else (ranking(key) == jnp.arange(len(key))[:, None]).argmax(1)
    )


def is_usable(task: Task, fit: Fit) -> Bool[Array, ""]:
    return (task.result == Result.converged) & jnp.isfinite(fit.cost)


def summarise(task: Task, fit: Fit, known: Information, seen: Survey, rivals: Rivals) -> Summary:
    samples, dims, usable = task.samples, task.model.dims, is_usable(task, fit)
    theta, working, active = fit.sources
    live, order = (active & usable)[:, None], order_of(task, fit)
    theta, working = jnp.where(live, theta, 0), jnp.where(live, working, 0)
    change = jnp.where(usable, task.atoms.to_user(theta), 0)
    coefficients = jnp.where(usable, task.in_user_units((change * working[:, :, None]).sum(-1)), 0)
    d, h = split_amplitudes(coefficients.mT)

    variance = seen.bar_variance[:, None] * known.variance
    widened = jnp.pad(doubt(rivals, seen.bar_variance), ((0, 0), (0, task.model.p - dims)))
    spread = safe_sqrt(jnp.where(widened > variance, widened, variance)) / task.units
    slopes = (amplitude_gradients(coefficients)[..., None] * change.conj()).sum(-2)
    slopes = jnp.concatenate([slopes.real, slopes.imag], -1)
    covariance = known.covariance.swapaxes(0, 1)
    d_variance = (slopes[..., None] * covariance * slopes[..., None, :]).sum((0, -1, -2))
    d_std = task.in_user_units(safe_sqrt(seen.bar_variance * d_variance))

    def as_error(values: Array) -> Array:
        values = jnp.where(usable & ~jnp.isnan(values), values, jnp.inf)
        return jnp.where(active[:, None] | ~usable, values, 0)[order]

    def signal() -> Array:
        return task.atoms.render(task.atoms.at(theta), working)

    X = task.atoms.matrix(theta, coefficients)
    X = task.in_user_units(signal())[:, None] if X is None else X
    background = None
    if samples.background_to_user is not None:
        background = matmul(
            samples.background_part(samples.misfit(signal())), samples.background_to_user.T
        )
        background = jnp.where(usable, task.in_user_units(background), 0)
    weights, energy = samples.weights, abs2(samples.y).sum() + tiny(theta)
    seen_weights = jnp.where(weights > 0, weights, 1)
    loudness = jnp.where(weights > 0, seen_weights**-2, 0).sum() / jnp.maximum(
        (weights > 0).sum(), 1
    )
    noise_std = safe_sqrt(seen.variance * task.share * loudness) * samples.unit
    return Summary(
        jnp.concatenate([wrap(theta[:, :dims]), theta[:, dims:]], 1)[order],
        as_error(spread),
        d[:, order],
        as_error(d_std.T).T,
        h[..., order],
        jnp.where(usable, X, 0),
        jnp.where(usable, noise_std, 0),
        jnp.where(usable, safe_sqrt(fit.cost / energy), 1),
        jnp.where(usable, safe_sqrt(seen.structure / energy), 0),
        background,
    )
