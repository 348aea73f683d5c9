"""The numbers that are read off a finished fit, in the user's units, a row a slot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..._core.linalg import abs2, matmul, safe_sqrt, tiny
from ..._core.results import Result
from ..._operators.fourier import wrap
from ..conventions import amplitude_gradients, split_amplitudes
from ..fit.information import Information
from ..fit.refinement import Fit
from ..problem import Problem
from ..search.moves import ranking
from ..search.rivals import Rivals, doubt
from .diagnostics import Diagnostics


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
    shared: Array | None


def order_of(problem: Problem, fit: Fit) -> Array:
    theta, _, active, _ = fit.sources
    key = jnp.where(active, jnp.nan_to_num(wrap(lax.stop_gradient(theta[:, 0]))), 2)
    return (
        jnp.argsort(key)
        if len(key) > 32
        else (ranking(key) == jnp.arange(len(key))[:, None]).argmax(1)
    )


def is_usable(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    return (problem.result == Result.converged) & jnp.isfinite(fit.cost)


def clearness(problem: Problem, fit: Fit, summary: Summary) -> Float[Array, " r"]:
    """How far each slot's amplitudes stand from zero, in squared error bars; as for one channel."""
    c, order = problem.samples.channels, order_of(problem, fit)
    score = abs2(summary.d / jnp.where(summary.d_std > 0, summary.d_std, tiny(c))).sum(0)
    score = 1 + (jnp.nan_to_num(score) - c) / jnp.sqrt(c)
    return jnp.where(order == jnp.arange(len(order))[:, None], score, 0).sum(1)


def summarise(
    problem: Problem, fit: Fit, fisher: Information, left: Diagnostics, rivals: Rivals
) -> Summary:
    samples, dims, usable = problem.samples, problem.model.dims, is_usable(problem, fit)
    (theta, working, active, unknowns), problem = fit.sources, problem.given(fit.sources)
    shared, factor = (None, 1) if unknowns is None else problem.shared_atoms.gauged(unknowns)
    live, order = (active & usable)[:, None], order_of(problem, fit)
    theta, working = jnp.where(live, theta, 0), jnp.where(live, working, 0)
    change = jnp.where(usable, problem.atoms.to_user(theta) * factor, 0)
    coefficients = jnp.where(
        usable, problem.in_user_units((change * working[:, :, None]).sum(-1)), 0
    )
    d, h = split_amplitudes(coefficients.mT)

    variance = left.bar_variance[:, None] * fisher.variance
    widened = jnp.pad(doubt(rivals, left.bar_variance), ((0, 0), (0, problem.model.p - dims)))
    spread = safe_sqrt(jnp.where(widened > variance, widened, variance)) / problem.units
    slopes = (amplitude_gradients(coefficients)[..., None] * change.conj()).sum(-2)
    slopes = jnp.concatenate([slopes.real, slopes.imag], -1)
    covariance = fisher.covariance.swapaxes(0, 1)
    d_variance = (slopes[..., None] * covariance * slopes[..., None, :]).sum((0, -1, -2))
    d_std = problem.in_user_units(safe_sqrt(left.bar_variance * d_variance))

    def as_error(values: Array) -> Array:
        values = jnp.where(usable & ~jnp.isnan(values), values, jnp.inf)
        return jnp.where(active[:, None] | ~usable, values, 0)[order]

    def signal() -> Array:
        return problem.atoms.render(problem.atoms.at(theta), working)

    matrix = problem.atoms.matrix(theta, coefficients)
    if matrix is None:
        X = problem.in_user_units(signal())[:, None]
    else:
        X = matrix if shared is None else matrix * shared
    background: Array | None = None
    if samples.background_to_user is not None:
        part = matmul(
            samples.background_part(samples.misfit(signal())), samples.background_to_user.T
        )
        background = jnp.where(usable, problem.in_user_units(part), 0)
    weights, energy = samples.weights, abs2(samples.y).sum() + tiny(theta)
    seen_weights = jnp.where(weights > 0, weights, 1)
    loudness = jnp.where(weights > 0, seen_weights**-2, 0).sum() / jnp.maximum(
        (weights > 0).sum(), 1
    )
    noise_std = safe_sqrt(left.variance * loudness) * samples.unit
    return Summary(
        jnp.concatenate([wrap(theta[:, :dims]), theta[:, dims:]], 1)[order],
        as_error(spread),
        d[:, order],
        as_error(d_std.T).T,
        h[..., order],
        jnp.where(usable, X, 0),
        jnp.where(usable, noise_std, 0),
        jnp.where(usable, safe_sqrt(fit.cost / energy), 1),
        jnp.where(usable, safe_sqrt(left.structure / energy), 0),
        background,
        jax.tree.map(lambda g: jnp.where(usable, g, 0), shared),
    )
