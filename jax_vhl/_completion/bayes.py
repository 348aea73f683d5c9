"""Sparse Bayesian learning on decays that were sampled alike.

A decay is a sum of lines on a fine grid of frequencies, at a few rates of decay. Each line's
amplitude is normal, with a power that is fitted to the samples. Every sum over the grid is an FFT,
and the only matrices are those between observed samples.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.lapack import cholesky, solve_triangular
from .._core.linalg import abs2, einsum, epsilon, matmul, safe_sqrt, tiny
from .._operators.fourier import fast_length

# The grid has this many frequencies a bin, and these decays over the record, in nepers.
OVERSAMPLING, DECAYS = 2, (0.0, 1.5, 4.0)
# At each step, a decay takes this share of its powers from each neighbour.
POOLING = 1 / 32
# Decays are taken in groups whose matrices have about this many entries.
GROUP_ENTRIES = 2**16


class Samples(NamedTuple):
    """Decays at some of their n places. Groups of decays are independent of each other."""

    y: Complex[Array, "groups decays m"]
    is_used: Bool[Array, "groups m"]
    places: Int[Array, " m"]  # ascending
    n: int

    @property
    def size(self) -> int:
        return fast_length(OVERSAMPLING * self.n)

    @property
    def envelopes(self) -> Float[Array, "rates n"]:
        rows = np.exp(-np.outer(DECAYS, np.arange(self.n) / self.n))
        return jnp.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), self.y.real.dtype)

    def spectra(self, values: Complex[Array, "... m"]) -> Complex[Array, "... rates size"]:
        """The inner product of each line with these values at the places."""
        weighted = values[..., None, :] * self.envelopes[:, self.places]
        blank = jnp.zeros((*weighted.shape[:-1], self.size), weighted.dtype)
        return jnp.fft.fft(blank.at[..., self.places].set(weighted, unique_indices=True))

    def each(self, function: Callable[..., Any], power: Array, noise: Array) -> Any:
        """Call function(y, is_used, power, noise) for each decay, with bounded memory."""
        groups, decays, m = self.y.shape
        is_used = jnp.broadcast_to(self.is_used[:, None], self.y.shape)
        flat = [a.reshape(-1, *a.shape[2:]) for a in (self.y, is_used, power)]
        count, most = groups * decays, max(GROUP_ENTRIES // (m * m), 1)
        batch = -(-count // -(-count // most))
        flat = [jnp.pad(a, [(0, -count % batch)] + [(0, 0)] * (a.ndim - 1), "edge") for a in flat]
        found = lax.map(jax.checkpoint(lambda row: function(*row, noise)), flat, batch_size=batch)
        return jax.tree.map(lambda a: a[:count].reshape(groups, decays, *a.shape[1:]), found)


def _covariance(samples: Samples, power: Float[Array, "rates size"], rows: Array) -> Array:
    """Between the signal at `rows` and at the places."""
    half = jnp.fft.rfft(power)[:, : samples.n]
    by_lag = jnp.concatenate([half[:, :0:-1], half.conj()], 1)
    lags, envelopes = rows[:, None] - samples.places + samples.n - 1, samples.envelopes
    return sum(
        own[lags] * (envelope[rows, None] * envelope[samples.places])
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


def _step(
    samples: Samples, threshold: float, y: Array, is_used: Array, power: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Each power grows if its line explains more of the samples than it was expected to.

    The same two measures, for the noise, are returned too.
    """
    whitener, places = _whitener(samples, is_used, power, noise), samples.places
    inverse = matmul(whitener.conj().T, whitener)
    weights = (inverse * y).sum(1)
    later, earlier = np.tril_indices(len(places))
    envelopes = samples.envelopes
    terms = inverse[earlier, later] * (envelopes[:, places[later]] * envelopes[:, places[earlier]])
    by_lag = jnp.zeros((len(power), samples.n), terms.dtype)
    by_lag = by_lag.at[:, places[later] - places[earlier]].add(terms)
    expected = samples.size * jnp.fft.irfft(by_lag, samples.size)
    expected = jnp.maximum(expected, epsilon(y) * expected.max()) + tiny(y) ** 0.5
    growth = safe_sqrt(abs2(samples.spectra(weights)) / (threshold * expected))
    return power * growth, abs2(weights).sum(), jnp.trace(inverse).real


def learn(
    samples: Samples, noise: Array, steps: int, pool: bool, threshold: float | None = None
) -> tuple[Float[Array, "groups decays rates size"], Float[Array, ""]]:
    """The powers and the noise variance that make the samples most likely.

    The noise is learnt only with a `threshold`: lines must then stand that far above it, since
    lines without number could explain any noise.
    """
    y = jnp.where(samples.is_used[:, None], samples.y, 0)
    heights = abs2(samples.spectra(y))
    # The start is a sharpened periodogram, with the power of the samples.
    heights = (heights / (heights.max((-2, -1), keepdims=True) + tiny(y))) ** 2
    mean = abs2(y).sum(-1) / jnp.maximum(samples.is_used.sum(-1, keepdims=True), 1).astype(
        noise.dtype
    )
    power = heights * (samples.n * mean / (heights.sum((-2, -1)) + tiny(y)))[..., None, None]
    power += 1e-3 * power.mean((-2, -1), keepdims=True)

    @jax.checkpoint
    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, noise = state
        update = functools.partial(_step, samples, threshold or 1.0)
        power, explained, expected = samples.each(update, power, noise)
        if pool:
            padded = jnp.pad(power, ((0, 0), (1, 1), (0, 0), (0, 0)), "edge")
            power = (1 - 2 * POOLING) * power + POOLING * (padded[:, 2:] + padded[:, :-2])
        if threshold:
            noise *= explained.sum() / (expected.sum() + tiny(noise))
        return (power, noise), None

    return lax.scan(step, (power, noise), None, steps)[0]


def predict(
    samples: Samples, power: Array, noise: Array
) -> tuple[Complex[Array, "groups decays n"], Float[Array, "groups decays n"]]:
    """The posterior mean and variance of the signal, without its noise."""

    def one(y: Array, is_used: Array, power: Array, noise: Array) -> tuple[Array, Array]:
        whitener = _whitener(samples, is_used, power, noise)
        seen = matmul(
            _covariance(samples, power, jnp.arange(samples.n, dtype=jnp.int32)), whitener.conj().T
        )
        prior = einsum("r,rj->j", power.sum(1), samples.envelopes**2)
        variance = jnp.maximum(prior - abs2(seen).sum(1), epsilon(y) * prior)
        return (seen * (whitener * y).sum(1)).sum(1), variance

    return samples.each(one, power, noise)
