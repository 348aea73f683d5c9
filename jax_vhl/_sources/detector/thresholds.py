"""The energies that white noise reaches at stated false-alarm rates."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.chance import FALSE_ALARM, gamma_quantile
from ..problem import FitProblem
from ..samples import LEAST_DOF

# A search over continuous τ meets about this number of independent places in each bin, along each
# axis. Tuned; judged by the trials of noise alone in benchmarks/counting.py (rates).
PLACES_PER_BIN = 4
# A cost is too high for the given noise beyond this number of normal deviations, which has a chance
# of 3e-5. Chosen by judgement.
POOR_FIT_DEVIATIONS = 4.0
# The largest exponent in a threshold. It avoids overflow when hardly any samples are to spare.
MOST_EXPONENT = 40


def _source_unknowns(problem: FitProblem) -> float:
    """The unknowns of a source beside τ, in complex numbers."""
    model = problem.model
    return model.s * len(problem.samples.y) + (model.p - model.dims) / 2


def peak_level(problem: FitProblem, false_alarm: float = FALSE_ALARM) -> float:
    """The energy, in noise variances, that the matched filter's highest peak reaches on noise.

    At one τ, the energy follows a gamma law whose shape is the source's unknowns. The probability
    `false_alarm` is divided among all independent places, by Bonferroni's bound.
    """
    from scipy.special import gammainccinv

    places = PLACES_PER_BIN**problem.model.dims * math.prod(problem.model.period)
    return float(gammainccinv(_source_unknowns(problem), false_alarm / places))


def detection_level(problem: FitProblem, dof: Array) -> Array:
    """`peak_level`, raised for a noise variance that is estimated with `dof` degrees of freedom.

    The energy over such an estimate follows an F law, whose quantile is approximated here.
    """
    dof = jnp.maximum(dof, LEAST_DOF)
    unknowns = _source_unknowns(problem)
    level = peak_level(problem)
    if unknowns > level / 4:
        # With many unknowns, as in many channels, the logarithms of the energy and of the estimate
        # are nearly normal, and their variances add. The term 4/dof is a margin for small dof.
        excess = math.log(level / unknowns) * jnp.sqrt(1 + unknowns / dof)
        return unknowns * jnp.exp(jnp.minimum(excess + 4 / dof, MOST_EXPONENT))
    # For one unknown this is exact: the tail is (1 + x/dof)^(−dof) in place of exp(−x).
    exponent = level / jnp.maximum(dof + unknowns - 1, LEAST_DOF)
    return dof * jnp.expm1(jnp.minimum(exponent, MOST_EXPONENT))


def noise_variance(problem: FitProblem, cost: Array, dof: Array) -> Float[Array, ""]:
    """E|noise|² for one sample: as it was given, or else the cost over its degrees of freedom."""
    samples = problem.samples
    estimated = cost / jnp.maximum(dof, LEAST_DOF)
    return jnp.where(samples.noise_known, samples.noise_variance, estimated)


def at_least_rounding(problem: FitProblem, variance: Array) -> Array:
    """Raise a variance to the whole energy of rounding, which may all lie in one direction."""
    return jnp.maximum(variance, problem.samples.rounding**2)


def allowed_cost(problem: FitProblem, dof: Array) -> Float[Array, ""]:
    """The highest cost that rounding, and the noise level if one was given, can account for."""
    samples = problem.samples
    noise = samples.noise_variance * gamma_quantile(jnp.maximum(dof, 1), POOR_FIT_DEVIATIONS)
    return jnp.where(samples.noise_known, noise, 0) + samples.exact_cost
