"""Tests for a crowd: sources so dense that none stands out, which could be mistaken for noise.

The sum of many sources is nearly Gaussian, so no single peak reveals it. But unlike noise it has a
spiky spectrum, it can be predicted from its distant past, and if damped it is loudest at the start.
A *gain* here is a rise of the log-likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..._core.linalg import abs2, sum_over, tiny
from ..fit.refinement import SourceFit
from ..problem import FitProblem
from ..samples import LEAST_DOF
from . import rule

# Linear prediction looks at this number of leading samples, which bounds its quadratic cost. Chosen
# by judgement.
PREDICTED_SAMPLES = 4096
# The lowest order of prediction that counts, as a share of the samples. Lower orders belong to the
# noise's colour. Tuned; judged by benchmarks/rules.py.
LOWEST_ORDER = 1 / 8
# The highest order of prediction, as a share of the samples. Tuned; judged by benchmarks/rules.py.
HIGHEST_ORDER = 0.7
# The log-likelihood that each of those orders gains on white noise. Its standard deviation is about
# as large. Tuned; judged by benchmarks/rules.py.
NOISE_GAIN = 1.2
# The total gain must pass its mean by this number of standard deviations, which white noise does in
# under one record of 10,000. Tuned; judged by benchmarks/rules.py.
GAIN_DEVIATIONS = 5.0
# Each fitted source leaves a notch in the residual's spectrum, which gains at most this
# log-likelihood. Tuned; judged by benchmarks/rules.py.
NOTCH_GAIN = 4.0
# The least share of the prediction error that one order may leave. It keeps the logarithm finite.
LEAST_ERROR_RATIO = 1e-6
# A residual can hold a crowd only if it has this multiple of the energy that errors in the
# sources' shapes may leave. Tuned; judged by benchmarks/rules.py.
MISFIT_MULTIPLE = 4.0
# The fewest samples on which the start of a residual is compared with its end. Chosen by judgement.
LEAST_COMPARED = 32
# The length, in bins along each axis, of a stretch of τ in which the sources' unknowns are counted.
# Tuned; judged by benchmarks/rules.py.
STRETCH_BINS = 16.0
# A stretch is packed if its unknowns are this share of the independent values that it holds. Tuned;
# judged by benchmarks/rules.py.
PACKED_SHARE = 0.85


def is_spiky(problem: FitProblem, fit: SourceFit, whitened: Array, terms: int) -> Bool[Array, ""]:
    """Whether the residual's spectrum fluctuates more than that of noise would.

    Args:
        problem: the problem that was fitted.
        fit: the fit that left the residual.
        whitened: the residual's periodogram, divided by a smoothed copy of itself.
        terms: the number of independent periodograms that were averaged. For noise, the squared
            coefficient of variation of `whitened` is 1/terms.
    """
    samples = problem.samples
    dof = jnp.maximum(problem.degrees_of_freedom(fit.sources), LEAST_DOF)
    variation = (whitened**2).mean() / (whitened.mean() ** 2 + tiny(whitened)) - 1
    # The fitted sources leave the same notches in every channel, which averaging does not remove.
    of_notches = (problem.observed / dof - 1) * (1 - 1 / samples.channels)
    # For noise the statistic is 1, with a standard deviation of 2/√bins. The limit lies five of
    # those above, and its last term allows for the long tail that few bins give.
    bins = samples.observed / problem.model.s
    stands_out = (variation - of_notches) * terms > 1 + 10 / jnp.sqrt(bins) + 40 / bins
    # If three quarters of the signal are explained, what is left is misfit and not a crowd.
    return stands_out & (fit.cost > problem.signal_energy / 4)


class _BurgState(NamedTuple):
    """The state of Burg's recursion at one order of prediction."""

    order: Float[Array, ""]
    forward: Complex[Array, " n"]  # the errors of forward prediction
    backward: Complex[Array, " n"]  # the errors of backward prediction
    is_complete: Bool[Array, " n"]  # whether a prediction has all of its samples observed
    excess_gain: Float[Array, ""]  # the log-likelihood gained, beyond what noise would gain
    counted_orders: Float[Array, ""]


def _is_predictable(residual: Complex[Array, " n"], seen: Array, rank: Array) -> Bool[Array, ""]:
    """Whether high orders of linear prediction gain more on the residual than on noise.

    Tones can be predicted from their distant past, and noise cannot. In Burg's recursion, an order
    with reflection coefficient k gains −log(1 − |k|²) of log-likelihood for each sample.

    `seen` marks the observed samples, and `rank` is the number of sources that were fitted.
    """
    residual = residual[:PREDICTED_SAMPLES]
    seen = seen[:PREDICTED_SAMPLES]
    residual /= jnp.sqrt(abs2(residual).sum()) + tiny(residual)
    n = seen.sum(dtype=residual.real.dtype)

    def next_order(state: _BurgState) -> _BurgState:
        is_complete = state.is_complete & jnp.pad(state.is_complete[1:], (0, 1))
        forward = jnp.where(is_complete, jnp.roll(state.forward, -1), 0)
        backward = jnp.where(is_complete, state.backward, 0)
        power = (abs2(forward) + abs2(backward)).sum() + tiny(n)
        reflection = -2 * (backward.conj() * forward).sum() / power
        error_ratio = jnp.maximum(1 - abs2(reflection), LEAST_ERROR_RATIO)
        gain = -jnp.log(error_ratio) * is_complete.sum(dtype=n.dtype)
        weight = (state.order >= LOWEST_ORDER * n).astype(n.dtype)
        return _BurgState(
            order=state.order + 1,
            forward=forward + reflection * backward,
            backward=backward + reflection.conj() * forward,
            is_complete=is_complete,
            excess_gain=state.excess_gain + weight * (gain - NOISE_GAIN),
            counted_orders=state.counted_orders + weight,
        )

    def has_samples_left(state: _BurgState) -> Array:
        return state.is_complete.sum(dtype=n.dtype) > (1 - HIGHEST_ORDER) * n

    zero = 0 * n
    start = _BurgState(zero, residual, residual, seen, excess_gain=zero, counted_orders=zero)
    end = lax.while_loop(has_samples_left, next_order, start)
    # |Σ residual²| is 1 for real noise and near 0 for complex noise, whose gains vary half as much.
    # The 4 extra orders are a margin for short records.
    realness = abs2((residual**2).sum())
    deviation = jnp.sqrt((end.counted_orders + 4) * (1 + realness))
    return end.excess_gain - NOTCH_GAIN * rank > GAIN_DEVIATIONS * deviation


def _early_excess(power: Float[Array, " n"], seen: Array) -> Float[Array, ""]:
    """The energy of a residual's first quarter, beyond what the level of its second half predicts.

    It is 0 unless the first quarter has over four times the mean power of the second half.
    """
    progress = jnp.cumsum(seen, dtype=power.dtype) / seen.sum(dtype=power.dtype)
    early = jnp.where(progress <= 0.25, power, 0).sum()
    late = jnp.where(progress > 0.5, power, 0).sum()
    return jnp.where((early > 2 * late) & (seen.sum() >= LEAST_COMPARED), early - late / 2, 0)


def is_packed(problem: FitProblem, fit: SourceFit) -> Bool[Array, " r"]:
    """The sources in any stretch of τ where the unknowns could fit every signal of that band."""
    theta, _, active, _ = fit.sources
    is_near = (problem.separation(theta, theta) < STRETCH_BINS / 2).all(-1) & active
    unknowns = (is_near * problem.unknowns(theta)).sum(1)
    # An undamped source is about a bin wide, so this is also the independent values in a bin.
    per_width = problem.atoms.traits().samples_per_width
    values = STRETCH_BINS**problem.model.dims * per_width * problem.samples.channels
    return (is_near & (unknowns > PACKED_SHARE * values)).any(1)


def hides_a_crowd(
    problem: FitProblem, fit: SourceFit, energy: Array, residual: Array
) -> Bool[Array, ""]:
    """Whether a 1-D residual is predictable, or loudest at its start.

    Prediction is tried on the first channel alone. `energy` is that of each source.
    """
    model, active = problem.model, fit.sources.active
    if len(model.shape) > 1:
        return jnp.array(False)
    seen = problem.samples.weights > 0
    misfit = rule.SHAPE_ERROR**2 * problem.signal_energy
    is_predictable = lax.cond(
        fit.cost > MISFIT_MULTIPLE * misfit,
        lambda: _is_predictable(residual[0], seen, active.sum(dtype=misfit.dtype)),
        lambda: jnp.array(False),
    )
    if not model.has_shape_parameters:
        return is_predictable
    # Lines that decay are loudest at the start, and noise is not.
    weakest = jnp.where(active, energy, problem.signal_energy).min()
    least_excess = jnp.maximum(MISFIT_MULTIPLE * misfit, weakest)
    return is_predictable | (_early_excess(sum_over(abs2(residual)), seen) > least_excess)
