"""Cross-validation: how well the fit predicted the observed samples that were held out of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._core.linalg import abs2, safe_sqrt, tiny
from .bayes import SampledDecays

# The samples are too few if the filled ones miss this share of the signal's energy. Tuned; judged
# by benchmarks/completion.py (too_few, schedules).
MAX_MISSED_SHARE = 0.25
# The held-out error may exceed that by this many of its standard errors under noise. Chosen by
# judgement.
CHANCE_DEVIATIONS = 3
# An estimate of the noise is believed if the held-out samples have this many times its variance.
# Otherwise that "noise" may be very many lines. Tuned; judged by benchmarks/completion.py
# (too_few).
MIN_POWER_OVER_NOISE = 4
# The largest ratio of the held-out squared error to the predicted one that widens the error bars.
# Chosen by judgement.
MAX_ERROR_RATIO = 1e4


class CrossValidation(NamedTuple):
    """What the held-out samples show."""

    relative_error: Float[Array, ""]  # of their prediction, without the noise; at most 1
    is_accurate: Bool[Array, ""]  # whether it misses at most `MAX_MISSED_SHARE` of their energy
    variance_factor: Float[Array, ""]  # by which to multiply the posterior variance; at least 1


def cross_validate(
    decays: SampledDecays,
    n_originals: int,
    mask: Bool[Array, " n"],
    mean: Complex[Array, "decays parts n"],
    variance: Float[Array, "decays parts n"],
    noise_variance: Float[Array, ""],
    is_noise_given: bool,
) -> CrossValidation:
    """Compare the held-out samples with their posterior.

    Args:
        decays: the user's decays, and then the copies with samples held out.
        n_originals: the number of the user's decays.
        mask: True at the observed times.
        mean, variance: the posterior of all the decays.
        noise_variance: that of one sample.
        is_noise_given: whether the user gave it.
    """
    times = decays.times
    is_held_out = (mask[times] & ~decays.is_used)[:, None]
    is_held_out = jnp.broadcast_to(is_held_out, decays.y.shape)[n_originals:]
    n_held_out = jnp.maximum(is_held_out.sum(dtype=noise_variance.dtype), 1)

    def held_out_mean(values: Float[Array, "decays parts m"]) -> Float[Array, ""]:
        return jnp.where(is_held_out, values[n_originals:], 0).sum() / n_held_out

    mean_square = held_out_mean(abs2(decays.y))
    squared_error = held_out_mean(abs2(mean[..., times] - decays.y))
    predicted_variance = held_out_mean(variance[..., times])

    # No fit can predict the noise, so it is subtracted from the signal and from the error.
    is_noise_believed = (mean_square > MIN_POWER_OVER_NOISE * noise_variance) | is_noise_given
    known_noise = jnp.where(is_noise_believed, noise_variance, 0)
    missed = jnp.maximum(squared_error - known_noise, 0)
    signal = jnp.maximum(mean_square - known_noise, 0)
    chance = CHANCE_DEVIATIONS * known_noise / jnp.sqrt(n_held_out)

    # The posterior variance is too small, since it takes the fitted powers as known. The held-out
    # error is too large, since those fits lacked some samples. Their geometric mean is used.
    error_ratio = (squared_error - noise_variance) / (predicted_variance + tiny(noise_variance))
    return CrossValidation(
        relative_error=safe_sqrt(missed / jnp.maximum(signal, missed + tiny(signal))),
        is_accurate=missed <= MAX_MISSED_SHARE * signal + chance,
        variance_factor=jnp.sqrt(jnp.clip(error_ratio, 1, MAX_ERROR_RATIO)),
    )
