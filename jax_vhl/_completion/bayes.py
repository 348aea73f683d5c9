"""Sparse Bayesian learning (Tipping, 2001) for decays that share one sampling schedule.

Each decay is y = A·x + noise. The columns aₖ of A are lines of unit norm, on a fine grid of
frequencies and at a few rates of decay. The amplitudes are independent and complex normal, with
variances γₖ, which are called *powers* here. So the observed samples have the covariance

    C = A·diag(γ)·Aᴴ + σ²·I.

The powers are fitted by maximising the marginal likelihood of y, which drives most of them to zero.
The missing samples are then the posterior mean, which is the Wiener estimate.

A *decay* is one signal, such as a column of a 2-D NMR experiment, and its *neighbours* are the
decays before and after it. It may have several *parts*, such as an echo and an antiecho, which hold
the same lines with independent amplitudes.

A is never formed. Every sum over the grid is an FFT, and the matrices are only m × m or n × m.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.compilation import is_tracing, program
from .._core.lapack import cholesky, solve_triangular
from .._core.linalg import abs2, complex_matmul, einsum, epsilon, gram, safe_sqrt, tiny
from .._core.varying import is_varying, varying_like
from .._operators.fourier import fast_length

# The grid has at least this many frequencies in each Fourier bin. It must be 2 or more, for the
# FFT of the powers to give all n lags. Tuned; judged by benchmarks/completion.py (cosy, hsqc).
OVERSAMPLING = 2
# The lines' rates of decay, in nepers over the whole record. Tuned; judged by
# benchmarks/completion.py (cosy, schedules).
DECAY_RATES = (0.0, 1.5, 4.0, 10.0)
# In each step, a decay exchanges this share of its powers with each of its neighbours. Tuned;
# judged by benchmarks/completion.py (cosy, weak_peaks).
POOLING = 1 / 32
# Decays are processed in batches whose m × m matrices have about this many entries in all. Tuned;
# judged by benchmarks/completion.py (hsqc).
BATCH_ENTRIES = 2**14
# A decay has converged when a step moves its posterior mean by under this many standard deviations
# of the noise, in root mean square. Tuned; judged by benchmarks/completion.py (hsqc, weak_peaks).
CONVERGENCE_TOLERANCE = 0.02
# The diagonal of C is raised by this many machine epsilons of its trace, so that it can be factored
# even with no noise. Chosen by judgement.
JITTER_EPSILONS = 4
# Every line starts with at least this share of the mean power, since a power of zero could never
# grow. Tuned; judged by benchmarks/completion.py (weak_peaks).
INITIAL_POWER_FLOOR = 1e-3

# A function that is told the steps done and the steps in all.
ProgressReport = Callable[[int, int], Any]


class SampledDecays(eqx.Module):
    """Decays of length n, each observed at the same m times. The parts of one share their powers.

    Attributes:
        y: the samples at those times.
        is_used: whether a sample enters the fit. One that is held out or missing does not.
        pools_with_previous: whether a decay exchanges powers with the one before it.
        times: the indices of the samples in the whole record, ascending.
        n: the length of the whole record.
    """

    y: Complex[Array, "decays parts m"]
    is_used: Bool[Array, "decays m"]
    pools_with_previous: Bool[Array, " decays"]
    times: Int[Array, " m"]
    n: int = eqx.field(static=True)

    @property
    def n_parts(self) -> int:
        """The number of parts in each decay."""
        return self.y.shape[1]

    @property
    def n_frequencies(self) -> int:
        """The number of frequencies on the grid."""
        return fast_length(OVERSAMPLING * self.n)

    @property
    def envelopes(self) -> Float[Array, "rates n"]:
        """The modulus of a line at each rate of decay, of unit norm over the whole record."""
        rows = np.exp(-np.outer(DECAY_RATES, np.arange(self.n) / self.n))
        return jnp.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), self.y.real.dtype)

    def correlate(self, values: Complex[Array, "... m"]) -> Complex[Array, "... rates frequencies"]:
        """Return Aᴴ·values: the inner product of each line with values at the observed times."""
        zeros = jnp.zeros((*values.shape[:-1], self.n), values.dtype)
        zero_filled = zeros.at[..., self.times].set(values, unique_indices=True)
        return jnp.fft.fft(zero_filled[..., None, :] * self.envelopes, self.n_frequencies)

    def synthesise(
        self, amplitudes: Complex[Array, "parts rates frequencies"]
    ) -> Complex[Array, "parts n"]:
        """Return the sum of the lines with these amplitudes, at all n times."""
        undamped = jnp.fft.ifft(amplitudes)[..., : self.n]
        return self.n_frequencies * (undamped * self.envelopes).sum(1)

    def mean_square(self) -> Float[Array, " decays"]:
        """Return the mean of |y|² over each decay's used samples."""
        energy = self.energy()
        return energy / jnp.maximum(self.is_used.sum(1), 1).astype(energy.dtype)

    def energy(self) -> Float[Array, " decays"]:
        """Return the sum of |y|² over each decay's used samples, averaged over its parts."""
        return jnp.where(self.is_used, abs2(self.y).mean(1), 0).sum(1)

    def periodogram(self) -> Float[Array, "decays rates frequencies"]:
        """Return |aₖᴴ·y|² for each line, averaged over each decay's parts."""
        return abs2(self.correlate(jnp.where(self.is_used[:, None], self.y, 0))).mean(1)


class LearningState(NamedTuple):
    """The prior that has been learnt so far."""

    power: Float[Array, "decays rates frequencies"]  # γ
    mean: Complex[Array, "decays parts n"]  # the posterior mean, under the last step's prior
    noise_variance: Float[Array, ""]  # σ², which all the decays share
    is_active: Bool[Array, " decays"]  # whether the decay is still being fitted


class _DecayUpdate(NamedTuple):
    """What one step computes for one decay."""

    power: Array
    mean: Array
    noise_statistic: Array  # ‖C⁻¹y‖², averaged over the parts
    expected_noise_statistic: Array  # its mean under the model: tr C⁻¹


def _map_decays(
    function: Callable[..., Any],
    decays: SampledDecays,
    power: Float[Array, "decays rates frequencies"],
    is_wanted: Bool[Array, " decays"],
    defaults: Any,
) -> Any:
    """Return `function(y, is_used, power)` for each wanted decay, and `defaults` for the others.

    The wanted decays are sorted to the front and taken in batches. A batch that holds none is
    skipped, so the time follows the number that are wanted, though all shapes are fixed.
    """
    n_decays, m = decays.is_used.shape
    batch_size = min(max(BATCH_ENTRIES // (m * m), 1), n_decays)
    order = jnp.pad(jnp.argsort(~is_wanted), (0, -n_decays % batch_size), "edge")
    batches = order.reshape(-1, batch_size)

    @jax.checkpoint
    def run_batch(rows: Int[Array, " batch"]) -> Any:
        arguments = decays.y[rows], decays.is_used[rows], power[rows]
        if is_varying(decays.y):  # Inside `shard_map`, JAX cannot differentiate the `cond` below.
            return jax.vmap(function)(*arguments)
        skipped = jax.tree.map(lambda default: default[rows], defaults)
        return lax.cond(is_wanted[rows[0]], lambda: jax.vmap(function)(*arguments), lambda: skipped)

    def unsort(batched: Array, default: Array) -> Array:
        inverse_order = jnp.argsort(batches.ravel()[:n_decays])
        computed = batched.reshape(-1, *batched.shape[2:])[inverse_order]
        broadcast_shape = (-1,) + (1,) * (default.ndim - 1)
        return jnp.where(is_wanted.reshape(broadcast_shape), computed, default)

    return jax.tree.map(unsort, lax.map(run_batch, batches), defaults)


def _signal_covariance(
    decays: SampledDecays, power: Float[Array, "rates frequencies"], times: Int[Array, " t"]
) -> Complex[Array, "t m"]:
    """Return the prior covariance of the signal at `times` with that at the observed times.

    At each rate of decay, Σₖ γₖ·aₖ(s)·conj(aₖ(t)) is envelope(s)·envelope(t) times a function of
    the lag s − t. That function is the Fourier transform of the powers.
    """
    n = decays.n
    transform = jnp.fft.rfft(power)[:, :n]
    by_lag = jnp.concatenate([transform[:, :0:-1], transform.conj()], 1)  # from −(n − 1) to n − 1
    lag_index = times[:, None] - decays.times + n - 1
    terms = (
        autocovariance.at[lag_index].get(mode="promise_in_bounds")
        * (envelope[times, None] * envelope[decays.times])
        for autocovariance, envelope in zip(by_lag, decays.envelopes, strict=True)
    )
    return sum(terms)  # type: ignore[return-value]


def _whitening_matrix(
    decays: SampledDecays,
    is_used: Bool[Array, " m"],
    power: Float[Array, "rates frequencies"],
    noise_variance: Float[Array, ""],
) -> Complex[Array, "m m"]:
    """Return W with WᴴW = C⁻¹ on the used samples. Its columns for the others are zero."""
    signal = _signal_covariance(decays, power, decays.times)
    identity = jnp.eye(len(signal), dtype=signal.dtype)
    jitter = JITTER_EPSILONS * epsilon(signal) * jnp.trace(signal).real + tiny(signal) ** 0.5
    used_signal = jnp.where(is_used[:, None] & is_used, signal, 0)
    factor = cholesky(used_signal + (noise_variance + jitter) * identity)
    return solve_triangular(factor, identity * is_used, lower=True)


@program(scatters=True)
def _learning_step(decays: SampledDecays, state: LearningState, penalty: Array) -> LearningState:
    """Update the powers of the active decays once, by majorisation–minimisation:

        γₖ ← γₖ·√(|aₖᴴC⁻¹y|² / (penalty·aₖᴴC⁻¹aₖ)).

    The denominator is the numerator's mean under the model. So with a `penalty` of 1, a power grows
    if its line matches the samples better than expected.

    A `penalty` above 1 also turns on the learning of the noise, by σ² ← σ²·‖C⁻¹y‖²/tr C⁻¹. Lines
    must then stand out by that factor, since enough weak lines could explain any noise.
    """
    times, envelopes = decays.times, decays.envelopes
    later, earlier = np.tril_indices(len(times))
    lags = times[later] - times[earlier]
    envelope_products = envelopes[:, times[later]] * envelopes[:, times[earlier]]

    def update_decay(y: Array, is_used: Array, power: Array) -> _DecayUpdate:
        precision = gram(_whitening_matrix(decays, is_used, power, state.noise_variance).T)  # C⁻¹
        weighted_y = (precision * y[:, None]).sum(-1)  # C⁻¹y
        correlations = decays.correlate(weighted_y)  # aₖᴴC⁻¹y

        # Their variances under the model are aₖᴴC⁻¹aₖ. To get those for all k, sum the entries of
        # C⁻¹ that have the same lag, and transform.
        by_lag = jnp.zeros((len(power), decays.n), precision.dtype)
        entries = precision[earlier, later] * envelope_products
        by_lag = by_lag.at[:, lags].add(entries, mode="promise_in_bounds")
        variances = decays.n_frequencies * jnp.fft.irfft(by_lag, decays.n_frequencies)
        variances = jnp.maximum(variances, epsilon(y) * variances.max()) + tiny(y) ** 0.5

        return _DecayUpdate(
            power=power * safe_sqrt(abs2(correlations).mean(0) / (penalty * variances)),
            mean=decays.synthesise(power * correlations),
            noise_statistic=abs2(weighted_y).sum() / len(y),
            expected_noise_statistic=jnp.trace(precision).real,
        )

    zeros = 0 * state.power[:, 0, 0]
    unchanged = _DecayUpdate(state.power, state.mean, zeros, zeros)
    update = _map_decays(update_decay, decays, state.power, state.is_active, unchanged)

    # Pooling is one step of diffusion between neighbouring decays.
    excess_of_previous = jnp.roll(update.power, 1, 0) - update.power
    inflow = POOLING * jnp.where(decays.pools_with_previous[:, None, None], excess_of_previous, 0)
    net_inflow = inflow - jnp.roll(inflow, -1, 0)
    power = update.power + jnp.where(state.is_active[:, None, None], net_inflow, 0)

    # While the noise is being learnt, every decay that shows it stays active.
    learns_noise = penalty > 1
    change = abs2(update.mean - state.mean).mean((1, 2))
    is_moving = change > CONVERGENCE_TOLERANCE**2 * state.noise_variance
    expected_noise_statistic = update.expected_noise_statistic.sum() + tiny(state.noise_variance)
    noise_factor = jnp.where(
        learns_noise, update.noise_statistic.sum() / expected_noise_statistic, 1
    )
    return LearningState(
        power=power,
        mean=update.mean,
        noise_variance=state.noise_variance * noise_factor,
        is_active=state.is_active & (is_moving | learns_noise),
    )


def initial_state(
    decays: SampledDecays, noise_variance: Float[Array, ""], is_active: Bool[Array, " decays"]
) -> LearningState:
    """Start the powers from the periodogram, squared to sharpen its peaks.

    They are scaled so that the prior's energy over the record, Σ γₖ, is n times the mean of |y|².
    """
    periodogram = decays.periodogram()
    sharpened = (periodogram / (periodogram.max((1, 2), keepdims=True) + tiny(periodogram))) ** 2
    mean_square = decays.mean_square()
    factor = decays.n * mean_square / (sharpened.sum((1, 2)) + tiny(mean_square))
    power = sharpened * factor[:, None, None]
    power += INITIAL_POWER_FLOOR * power.mean((1, 2), keepdims=True)
    mean = jnp.zeros((len(decays.y), decays.n_parts, decays.n), decays.y.dtype)
    state = LearningState(power, mean, noise_variance, is_active)
    return varying_like(state, (decays.y, noise_variance))


def learn(
    decays: SampledDecays,
    state: LearningState,
    steps: int,
    penalty: float = 1.0,
    report: ProgressReport = lambda done, total: None,
) -> LearningState:
    """Take up to `steps` of `_learning_step`, which describes `penalty`.

    Under a JAX transformation this is a scan of fixed length, which can be differentiated. A plain
    call loops in Python, calls `report` after each step, and stops when no decay is active.
    """
    real_type = np.finfo(decays.y.dtype).dtype.type
    typed_penalty = real_type(penalty)
    if is_tracing():
        step = jax.checkpoint(lambda state, _: (_learning_step(decays, state, typed_penalty), None))
        state, _ = lax.scan(step, state, None, steps)
        return state

    for done in range(1, steps + 1):
        state = _learning_step(decays, state, typed_penalty)
        if not np.any(jax.device_get(state.is_active)):
            report(steps, steps)
            break
        report(done, steps)
    return state


def posterior(
    decays: SampledDecays,
    state: LearningState,
    is_wanted: Bool[Array, " decays"],
    default_variance: Float[Array, ""],
) -> tuple[Complex[Array, "decays parts n"], Float[Array, "decays n"]]:
    """Return the posterior mean and variance of the noiseless signal, at all n times.

    With K the prior covariance between all the times and the observed ones, the mean is K·C⁻¹·y.
    The variance is the prior's less diag(K·C⁻¹·Kᴴ). A decay that is not wanted gets a mean of zero
    and `default_variance`.
    """

    def of_decay(y: Array, is_used: Array, power: Array) -> tuple[Array, Array]:
        W = _whitening_matrix(decays, is_used, power, state.noise_variance)
        K = _signal_covariance(decays, power, jnp.arange(decays.n, dtype=jnp.int32))
        whitened_K = complex_matmul(K, W.conj().T)
        whitened_y = (W * y[:, None]).sum(-1)
        mean = (whitened_K * whitened_y[:, None]).sum(-1)
        prior_variance = einsum("r,rj->j", power.sum(1), decays.envelopes**2)
        variance = prior_variance - abs2(whitened_K).sum(1)
        return mean, jnp.maximum(variance, epsilon(y) * prior_variance)

    zero_mean = 0 * state.mean
    defaults = zero_mean, zero_mean[:, 0].real + default_variance
    return _map_decays(of_decay, decays, state.power, is_wanted, defaults)
