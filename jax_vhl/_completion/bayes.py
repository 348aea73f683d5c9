"""Sparse Bayesian learning on decays that were sampled alike.

A decay is a sum of lines on a fine grid of frequencies, at a few rates of decay. Each line's
amplitude is normal, with a power that is fitted to the samples. Every sum over the grid is an FFT,
and the only matrices are those between observed samples.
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

# The grid has this many frequencies a bin, and these decays over the record, in nepers.
OVERSAMPLING, DECAYS = 2, (0.0, 1.5, 4.0, 10.0)
# At each step, a decay takes this share of its powers from each neighbour.
POOLING = 1 / 32
# Decays are taken in groups whose matrices have about this many entries.
GROUP_ENTRIES = 2**14
# A decay has converged when a step moves its filled samples by under this share of the noise.
CONVERGED = 0.02


class Samples(eqx.Module):
    """Decays at some of their n places. The parts of one decay share their powers."""

    y: Complex[Array, "decays parts m"]
    is_used: Bool[Array, "decays m"]
    is_linked: Bool[Array, " decays"]  # whether it pools with the one before it
    places: Int[Array, " m"]  # ascending
    n: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return fast_length(OVERSAMPLING * self.n)

    @property
    def envelopes(self) -> Float[Array, "rates n"]:
        rows = np.exp(-np.outer(DECAYS, np.arange(self.n) / self.n))
        return jnp.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), self.y.real.dtype)

    def spectra(self, values: Complex[Array, "... m"]) -> Complex[Array, "... rates size"]:
        """The inner product of each line with these values at the places."""
        blank = jnp.zeros((*values.shape[:-1], self.n), values.dtype)
        filled = blank.at[..., self.places].set(values, unique_indices=True)
        return jnp.fft.fft(filled[..., None, :] * self.envelopes, self.size)

    def each(self, function: Callable[..., Any], wanted: Array, power: Array, others: Any) -> Any:
        """function(y, is_used, power) for the wanted decays, and rows of `others` for the rest."""
        count, m = self.is_used.shape
        batch = min(max(GROUP_ENTRIES // (m * m), 1), count)
        order = jnp.pad(jnp.argsort(~wanted), (0, -count % batch), "edge").reshape(-1, batch)

        @jax.checkpoint
        def group(rows: Array) -> Any:
            given = self.y[rows], self.is_used[rows], power[rows]
            if is_varying(self.y):  # JAX cannot differentiate this branch inside `shard_map`.
                return jax.vmap(function)(*given)
            kept = jax.tree.map(lambda a: a[rows], others)
            return lax.cond(wanted[rows[0]], lambda: jax.vmap(function)(*given), lambda: kept)

        def placed(found: Array, other: Array) -> Array:
            found = found.reshape(-1, *found.shape[2:])[jnp.argsort(order.ravel()[:count])]
            return jnp.where(wanted.reshape(-1, *[1] * (other.ndim - 1)), found, other)

        return jax.tree.map(placed, lax.map(group, order), others)


class Belief(NamedTuple):
    power: Float[Array, "decays rates size"]
    mean: Complex[Array, "decays parts n"]
    noise: Float[Array, ""]  # its variance
    is_open: Bool[Array, " decays"]  # whether it is still being fitted


def _covariance(samples: Samples, power: Float[Array, "rates size"], rows: Array) -> Array:
    """Between the signal at `rows` and at the places."""
    half = jnp.fft.rfft(power)[:, : samples.n]
    by_lag = jnp.concatenate([half[:, :0:-1], half.conj()], 1)
    lags, envelopes = rows[:, None] - samples.places + samples.n - 1, samples.envelopes
    return sum(
        own.at[lags].get(mode="promise_in_bounds")
        * (envelope[rows, None] * envelope[samples.places])
        for own, envelope in zip(by_lag, envelopes, strict=True)
    )  # type: ignore[return-value]


def _whitener(samples: Samples, is_used: Array, power: Array, noise: Array) -> Array:
    """W with WᴴW the inverse of the samples' covariance, and zero at those that are not used."""
    signal = _covariance(samples, power, samples.places)
    identity = jnp.eye(len(signal), dtype=signal.dtype)
    rounding = 4 * epsilon(signal) * jnp.trace(signal).real + tiny(signal) ** 0.5
    root = cholesky(
        jnp.where(is_used[:, None] & is_used, signal, 0) + (noise + rounding) * identity
    )
    return solve_triangular(root, identity * is_used, lower=True)


@program(scatters=True)
def _step(samples: Samples, belief: Belief, threshold: Array) -> Belief:
    """Each power grows if its line explains more of the samples than it was expected to.

    With a `threshold` above 1 the noise is learnt in the same way. Lines must then stand that far
    above it, since lines without number could explain any noise.
    """
    (power, mean, noise, is_open), places, envelopes = belief, samples.places, samples.envelopes
    later, earlier = np.tril_indices(len(places))
    lags, products = (
        places[later] - places[earlier],
        envelopes[:, places[later]] * envelopes[:, places[earlier]],
    )

    def update(y: Array, is_used: Array, power: Array) -> tuple[Array, ...]:
        inverse = gram(_whitener(samples, is_used, power, noise).T)
        weights = (inverse * y[:, None]).sum(-1)
        by_lag = jnp.zeros((len(power), samples.n), inverse.dtype)
        by_lag = by_lag.at[:, lags].add(
            inverse[earlier, later] * products, mode="promise_in_bounds"
        )
        expected = samples.size * jnp.fft.irfft(by_lag, samples.size)
        expected = jnp.maximum(expected, epsilon(y) * expected.max()) + tiny(y) ** 0.5
        pulls = samples.spectra(weights)
        growth = safe_sqrt(abs2(pulls).mean(0) / (threshold * expected))
        mean = samples.size * (jnp.fft.ifft(power * pulls)[..., : samples.n] * envelopes).sum(1)
        return power * growth, mean, abs2(weights).sum() / len(y), jnp.trace(inverse).real

    none = 0 * power[:, 0, 0]
    power, moved, explained, expected = samples.each(
        update, is_open, power, (power, mean, none, none)
    )
    flow = POOLING * jnp.where(samples.is_linked[:, None, None], jnp.roll(power, 1, 0) - power, 0)
    power += jnp.where(is_open[:, None, None], flow - jnp.roll(flow, -1, 0), 0)
    is_open &= (abs2(moved - mean).mean((1, 2)) > CONVERGED**2 * noise) | (threshold > 1)
    noise *= jnp.where(threshold > 1, explained.sum() / (expected.sum() + tiny(noise)), 1)
    return Belief(power, moved, noise, is_open)


def periodogram(samples: Samples) -> Float[Array, "decays rates size"]:
    return abs2(samples.spectra(jnp.where(samples.is_used[:, None], samples.y, 0))).mean(1)


def first_belief(samples: Samples, noise: Array, is_open: Array) -> Belief:
    """A sharpened periodogram, with the power of the samples."""
    heights, (decays, parts, _) = periodogram(samples), samples.y.shape
    heights = (heights / (heights.max((1, 2), keepdims=True) + tiny(heights))) ** 2
    mean = jnp.where(samples.is_used, abs2(samples.y).mean(1), 0).sum(1)
    mean /= jnp.maximum(samples.is_used.sum(1), 1).astype(mean.dtype)
    power = heights * (samples.n * mean / (heights.sum((1, 2)) + tiny(mean)))[:, None, None]
    power += 1e-3 * power.mean((1, 2), keepdims=True)
    belief = Belief(power, jnp.zeros((decays, parts, samples.n), samples.y.dtype), noise, is_open)
    return varying_like(belief, (samples.y, noise))


def learn(
    samples: Samples,
    belief: Belief,
    steps: int,
    threshold: float = 1.0,
    report: Callable[[int, int], Any] = lambda done, total: None,
) -> Belief:
    """The powers that make the samples most likely. A plain call reports after each step."""
    level = np.finfo(samples.y.dtype).dtype.type(threshold)
    if is_tracing():
        step = jax.checkpoint(lambda belief, _: (_step(samples, belief, level), None))
        return lax.scan(step, belief, None, steps)[0]
    for done in range(1, steps + 1):
        belief = _step(samples, belief, level)
        is_open = np.any(jax.device_get(belief.is_open))
        report(done if is_open else steps, steps)
        if not is_open:
            break
    return belief


def predict(
    samples: Samples, belief: Belief, wanted: Array, variance: Array
) -> tuple[Complex[Array, "decays parts n"], Float[Array, "decays n"]]:
    """The posterior mean and variance of the signal. Unwanted decays get 0 and `variance`."""

    def one(y: Array, is_used: Array, power: Array) -> tuple[Array, Array]:
        whitener = _whitener(samples, is_used, power, belief.noise)
        between = _covariance(samples, power, jnp.arange(samples.n, dtype=jnp.int32))
        seen = complex_matmul(between, whitener.conj().T)
        prior = einsum("r,rj->j", power.sum(1), samples.envelopes**2)
        left = jnp.maximum(prior - abs2(seen).sum(1), epsilon(y) * prior)
        return (seen * (whitener * y[:, None]).sum(-1)[:, None]).sum(-1), left

    zero = 0 * belief.mean
    return samples.each(one, wanted, belief.power, (zero, zero[:, 0].real + variance))
