"""Whether what a count took for noise is a crowd of sources, too dense for any to stand out.

The sum of many sources is nearly Gaussian, so no peak gives it away. Its structure does.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..._core.linalg import abs2, sum_over, tiny
from ..fit.refinement import Fit
from ..problem import Problem
from . import rule

# Linear prediction looks at this many samples, with orders between these shares of their number.
# Lower orders belong to the noise's colour.
PREDICTED_SAMPLES, ORDERS = 4096, (1 / 8, 0.7)
# On white noise each of those orders gains this much log-likelihood, give or take about as much.
# The sum passes so many of its deviations in under one record of 10,000.
NOISE_GAIN, DEVIATIONS = 1.2, 5.0
# Each fitted source leaves a notch in the residual's spectrum, which gains this much at most.
NOTCH_GAIN = 4.0
# A residual holds a crowd only if it has this many times the energy that misfit may have.
MISFIT_MULTIPLE = 4.0
# Sources are packed if their unknowns are this share of the values that so many bins hold.
PACKED, STRETCH = 0.85, 16.0


def is_spiky(problem: Problem, fit: Fit, ratio: Array, terms: int) -> Bool[Array, ""]:
    """Lines too close to stand out still make the spectrum spikier than that of noise.

    `ratio` is the residual's spectrum, a mean of so many `terms`, over its own smooth mean.
    """
    samples, freedom = problem.samples, jnp.maximum(problem.freedom(fit.sources), 0.5)
    spikiness, bins = (
        (ratio**2).mean() / (ratio.mean() ** 2 + tiny(ratio)) - 1,
        samples.observed / problem.model.s,
    )
    notches = (problem.observed / freedom - 1) * (1 - 1 / samples.channels)
    # For noise it is 1, give or take 2/√bins, with a long tail if they are few.
    stands_out = (spikiness - notches) * terms > 1 + 10 / jnp.sqrt(bins) + 40 / bins
    # Whatever is left of a signal that is mostly explained is misfit, and no crowd.
    return stands_out & (fit.cost > problem.signal / 4)


def _is_predictable(residual: Complex[Array, " n"], seen: Array, sources: Array) -> Bool[Array, ""]:
    """Tones predict their own future from far back, and noise does not. By Burg's recursion."""
    residual, seen = residual[:PREDICTED_SAMPLES], seen[:PREDICTED_SAMPLES]
    residual /= jnp.sqrt(abs2(residual).sum()) + tiny(residual)
    n = seen.sum(dtype=residual.real.dtype)

    def step(carry: tuple) -> tuple:
        order, ahead, behind, whole, gain, orders = carry
        whole &= jnp.pad(whole[1:], (0, 1))
        ahead, behind = (jnp.where(whole, x, 0) for x in (jnp.roll(ahead, -1), behind))
        power = (abs2(ahead) + abs2(behind)).sum() + tiny(n)
        reflection = -2 * (behind.conj() * ahead).sum() / power
        own = -jnp.log(jnp.maximum(1 - abs2(reflection), 1e-6)) * whole.sum(dtype=n.dtype)
        errors = ahead + reflection * behind, behind + reflection.conj() * ahead
        counts = order >= ORDERS[0] * n
        return order + 1, *errors, whole, gain + counts * (own - NOISE_GAIN), orders + counts

    def goes_on(carry: tuple) -> Array:
        return carry[3].sum(dtype=n.dtype) > (1 - ORDERS[1]) * n

    gain, orders = lax.while_loop(goes_on, step, (0 * n, residual, residual, seen, 0 * n, 0 * n))[
        4:
    ]
    spread = jnp.sqrt((orders + 4) * (1 + abs2((residual**2).sum())))  # Real noise scatters more.
    return gain - NOTCH_GAIN * sources > DEVIATIONS * spread


def _early_excess(power: Float[Array, " n"], seen: Array) -> Float[Array, ""]:
    """The energy by which a residual's first quarter stands far above its second half."""
    place = jnp.cumsum(seen, dtype=power.dtype) / seen.sum(dtype=power.dtype)
    early, late = jnp.where(place <= 0.25, power, 0).sum(), jnp.where(place > 0.5, power, 0).sum()
    return jnp.where((early > 2 * late) & (seen.sum() >= 32), early - late / 2, 0)


def is_packed(problem: Problem, fit: Fit) -> Bool[Array, " r"]:
    """The sources of a stretch where their unknowns could fit any signal of that band."""
    (theta, _, active, _), dims = fit.sources, problem.model.dims
    is_near = (problem.separation(theta, theta) < STRETCH / 2).all(-1) & active
    unknowns = (is_near * (problem.linear_unknowns(theta) + problem.model.p / 2)).sum(1)
    values = STRETCH**dims * problem.atoms.traits().mixing * problem.samples.channels
    return (is_near & (unknowns > PACKED * values)).any(1)


def hides_a_crowd(problem: Problem, fit: Fit, energy: Array, residual: Array) -> Bool[Array, ""]:
    model, active, seen = problem.model, fit.sources.active, problem.samples.weights > 0
    if len(model.shape) > 1:
        return jnp.array(False)
    misfit = rule.SHAPE_ERROR**2 * problem.signal
    is_crowd = lax.cond(
        fit.cost > MISFIT_MULTIPLE * misfit,
        lambda: _is_predictable(residual[0], seen, active.sum(dtype=misfit.dtype)),
        lambda: jnp.array(False),
    )
    if model.p == model.dims:
        return is_crowd
    # Lines that decay are loudest at the start, and noise is not.
    least = jnp.maximum(MISFIT_MULTIPLE * misfit, jnp.where(active, energy, problem.signal).min())
    return is_crowd | (_early_excess(sum_over(abs2(residual)), seen) > least)
