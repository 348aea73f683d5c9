"""What noise can do, at stated false-alarm rates."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.chance import FALSE_ALARM, gamma_quantile
from ..problem import Problem


def _source_unknowns(problem: Problem) -> float:
    model = problem.model
    return model.s * len(problem.samples.y) + (model.p - model.dims) / 2


def peak_level(problem: Problem, false_alarm: float = FALSE_ALARM) -> float:
    """The energy, in noise variances, that white noise gives the matched filter's highest peak."""
    from scipy.special import gammainccinv

    # Between the bins, a search sees about four independent places for each of them.
    rate = false_alarm / (4**problem.model.dims * math.prod(problem.model.period))
    return float(gammainccinv(_source_unknowns(problem), rate))


def detection_level(problem: Problem, freedom: Array) -> Array:
    """`peak_level` for a variance estimated from so many samples, whose tail is an F law's."""
    freedom, unknowns = jnp.maximum(freedom, 0.5), _source_unknowns(problem)
    level = peak_level(problem)
    if unknowns > level / 4:  # Many channels: the two spreads add, as those of normal laws do.
        excess = math.log(level / unknowns) * jnp.sqrt(1 + unknowns / freedom)
        return unknowns * jnp.exp(jnp.minimum(excess + 4 / freedom, 40))
    return freedom * jnp.expm1(jnp.minimum(level / jnp.maximum(freedom + unknowns - 1, 0.5), 40))


def noise_variance(problem: Problem, cost: Array, freedom: Array) -> Float[Array, ""]:
    """The noise variance of a sample, in complex numbers: as given, or from the residual."""
    samples = problem.samples
    given = samples.noise_variance
    return jnp.where(samples.noise_known, given, cost / jnp.maximum(freedom, 0.5))


def resolvable(problem: Problem, variance: Array) -> Array:
    """Never below rounding, which may all sit in one direction."""
    return jnp.maximum(variance, problem.samples.rounding**2)


def allowed_cost(problem: Problem, freedom: Array) -> Float[Array, ""]:
    """The most that the given noise leaves behind, bar a chance of 3e-5."""
    samples = problem.samples
    noise = samples.noise_variance * gamma_quantile(jnp.maximum(freedom, 1), 4.0)
    return jnp.where(samples.noise_known, noise, 0) + samples.exact**2
