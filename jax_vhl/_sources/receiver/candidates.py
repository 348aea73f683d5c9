"""Where each user's next path may lie: the peaks of matched filters over the residual.

A user that has paths has one matched filter, which is its waveform. A user that has none may have
sent any message, so a message has to be guessed first.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..._core.linalg import abs2, argmax, scale, sum_over, tiny
from ..._operators.peaks import is_summit, peak_near
from ..models.base import Sources
from ..problem import FitProblem
from .statistics import Noise, noise_level, parts_of, path_level

# A guess of a message uses this number of the highest peaks. Chosen by judgement.
PEAKS = 32
# It starts from each of this number of the highest. Chosen by judgement.
STARTS = 8
# The steps of expectation–maximisation from each start. Chosen by judgement.
GUESS_STEPS = 3
# The guess expects a path to have this energy in each channel, in variances of the residual. That
# is a weak path, since a strong one is found anyway. Chosen by judgement.
EXPECTED_ENERGY = 4.0
# It also expects about this number of paths. Chosen by judgement.
EXPECTED_PATHS = 4


class Candidates(NamedTuple):
    """For each user, the path that would explain most of the residual.

    Attributes:
        tau: its delay.
        energy: the part of the residual that it would explain.
        message: the user's own if it has paths, and else a guess. Its norm is 1.
        is_first: whether it would be the user's first path, so that the message is free.
    """

    tau: Float[Array, "users dims"]
    energy: Float[Array, " users"]
    message: Complex[Array, "users symbols"]
    is_first: Bool[Array, " users"]

    def margin(self, problem: FitProblem, noise: Noise, false_alarm: float) -> Array:
        """How far each statistic lies above the threshold of this false-alarm rate."""
        model, _ = parts_of(problem)
        unknowns = [length - 1 + len(problem.samples.y) for length in model.lengths]
        of_first = [noise_level(problem, each, 1, false_alarm) for each in unknowns]
        first_levels = jnp.asarray(of_first, self.energy.dtype)
        levels = jnp.where(self.is_first, first_levels, path_level(problem, false_alarm))
        return noise.of_unfitted(self.energy) - levels


def _unit(messages: Complex[Array, "... symbols"]) -> Complex[Array, "... symbols"]:
    return scale(messages, lax.rsqrt(abs2(messages).sum(-1, keepdims=True) + tiny(messages)))


def _guess_message(despread: Complex[Array, "symbols c *size"], samples: int) -> Array:
    """The likeliest message of one user, from the despread residual in units of its noise level.

    At a path, the despread vector z is the message h times a gain, plus noise. The highest peak
    alone may be noise, so the guess looks for an h that several peaks agree on. If each delay holds
    a path with probability p, whose gains have the variance γ, the log-likelihood of h is

        Σ_delays log(1 + p·(1 + γ)^−c·exp(γ/(1 + γ)·‖hᴴz‖²)).

    This is sparse principal component analysis. A step of expectation–maximisation is a step of
    the power method, in which each delay is weighted by the probability that it holds a path.
    """
    symbols, channels, *size = despread.shape
    energy = sum_over(sum_over(abs2(despread)))
    heights = jnp.where(is_summit(energy, (1,) * len(size)), energy, 0).reshape(-1)
    # XLA has a quick top_k only in single precision.
    _, peaks = lax.top_k(heights.astype(jnp.float32), min(PEAKS, len(heights)))
    z = despread.reshape(symbols, channels, -1)[:, :, peaks].T  # (peaks, c, symbols)

    starts = z[:STARTS]
    strongest_channel = abs2(starts).sum(-1).argmax(1)
    guesses = _unit(starts[np.arange(len(starts)), strongest_channel])
    log_prior = math.log(EXPECTED_PATHS / samples) - channels * math.log1p(EXPECTED_ENERGY)
    for _ in range(GUESS_STEPS):
        gains = (guesses.conj()[:, None, None] * z).sum(-1)  # (starts, peaks, c)
        log_odds = log_prior + EXPECTED_ENERGY / (1 + EXPECTED_ENERGY) * abs2(gains).sum(-1)
        weighted_gains = scale(gains.conj(), jax.nn.sigmoid(log_odds)[..., None])
        guesses = _unit((weighted_gains[..., None] * z).sum((1, 2)))
    return guesses[jax.nn.softplus(log_odds).sum(1).argmax()]


def candidates(problem: FitProblem, sources: Sources, noise: Noise) -> Candidates:
    """Each user's highest peak in the residual of these sources, which leave this noise."""
    model, atoms = parts_of(problem)
    despread = atoms.despread(problem.residual(sources))
    is_first = ~model.membership(sources).any(1)
    own = _unit(model.messages(sources.shared))

    def with_guesses() -> Array:
        whitened = scale(despread, lax.rsqrt(noise.cost / problem.observed))
        guesses = jax.vmap(lambda each: _guess_message(each, math.prod(model.shape)))(whitened)
        return jnp.where(is_first[:, None], guesses, own)

    messages = lax.cond(is_first.any(), with_guesses, lambda: own)
    filters = messages.conj().reshape(*messages.shape, *[1] * (1 + model.dims))
    energy = sum_over(abs2(sum_over(despread * filters, 1)), 1)
    peaks = jax.vmap(argmax)(energy)
    return Candidates(
        tau=jax.vmap(peak_near)(jnp.sqrt(energy), peaks),
        energy=energy.reshape(model.users, -1).max(1),
        message=messages,
        is_first=is_first,
    )
