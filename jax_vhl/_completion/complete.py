"""`complete`: the missing samples, their standard errors, and whether to trust them."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .._core.batching import entry_point
from .._core.checks import as_array, check_mask, check_number, complex_dtype
from .._core.compilation import is_traced
from .._core.display import Printable, Report, batch_report
from .._core.linalg import abs2, safe_sqrt, scale, tiny
from .._core.results import Result, first_that_holds, is_ok
from .._core.varying import varying_like
from .._operators.measurement import peak
from .bayes import Samples, learn, predict

STEPS, NOISE_STEPS = 20, 12
# The matrices between observed samples have at most this many rows.
MOST_OBSERVED = 2048
# The check hides one observed sample in so many, in turn, from runs of so many neighbouring decays.
FOLDS, RUN = 8, 3
# The samples are too few if the filled ones miss this share of the signal's energy.
MOST_MISSED = 0.25
# A schedule aliases if its point spread function has a second peak of this height.
ALIAS = 0.95


class Completion(Printable):
    """What `complete` returns.

    Attributes:
        y: the samples, with the missing ones filled in. Observed ones are unchanged.
        std: √E|error|² of each, against the signal without noise. If observed, it is the noise.
        noise_std: √E|noise|², given or estimated.
        held_out_error: the relative error, noise apart, with which observed samples were predicted
            when they were hidden from the fit.
        result: why the answer is `ok` or not.
    """

    y: Inexact[Array, "... n"]
    std: Float[Array, "... n"]
    noise_std: Float[Array, ""]
    held_out_error: Float[Array, ""]
    result: Result

    @property
    def ok(self) -> Bool[Array, ""]:
        return is_ok(self.result)

    def _report(self) -> Report:
        if np.ndim(self.noise_std):
            return batch_report("Completion", self.result, error=self.held_out_error)
        columns = {
            "samples": [" x ".join(map(str, self.y.shape))],
            "noise": [f"{float(self.noise_std):.3g}"],
            "held-out error": [f"{float(self.held_out_error):.3g}"],
        }
        return Report("Completion", "", columns, self.result)


def _runs(samples: Samples, loudest: bool) -> Array:
    """`FOLDS` runs of neighbouring decays: the loudest, repeated if they are few; or quiet ones."""
    groups, decays, m = samples.y.shape
    length = min(RUN, decays)
    starts = np.minimum(np.arange(0, decays, length), decays - length)
    runs = samples.y[:, starts[:, None] + np.arange(length)].reshape(-1, length, m)
    energy = lax.stop_gradient(abs2(runs).sum((1, 2)))
    # Runs of exact zeros are padding, and say nothing of the noise.
    order = jnp.argsort(-energy if loudest else jnp.where(energy > 0, energy, jnp.inf))
    if loudest:
        return runs[order[np.arange(FOLDS) % len(runs)]]
    # The very quietest are so by chance, or lie where a filter has cut the noise.
    ranks = np.unique(np.linspace(0.1, 0.4, FOLDS) * len(runs) // 1).astype(int)
    return runs[order[ranks]]


def _noise_variance(samples: Samples, pool: bool) -> Float[Array, ""]:
    """What quiet decays hold beside the lines that noise could not give."""
    runs = _runs(samples, loudest=False)
    quiet = samples._replace(y=runs, is_used=jnp.tile(samples.is_used[:1], (len(runs), 1)))
    start = 0.1 * abs2(runs).mean()
    return learn(quiet, start, NOISE_STEPS, pool, threshold=math.log(samples.n))[1]


def _held_out(samples: Samples, noise: Array, pool: bool) -> tuple[Array, Array, Array, Array]:
    """At hidden samples: the mean power, squared error and predicted variance; and the count."""
    runs, is_used = _runs(samples, loudest=True), samples.is_used[0]
    number = jnp.cumsum(is_used, dtype=jnp.int32) - 1
    is_hidden = (
        is_used & (number > 0) & (number % FOLDS == np.arange(FOLDS, dtype=np.int32)[:, None])
    )
    rest = samples._replace(y=runs, is_used=is_used & ~is_hidden)
    mean, variance = predict(rest, *learn(rest, noise, STEPS, pool))
    where = jnp.broadcast_to(is_hidden[:, None], runs.shape)
    count = jnp.maximum(where.sum(dtype=noise.dtype), 1)
    values = abs2(runs), abs2(mean[..., samples.places] - runs), variance[..., samples.places]
    power, error, expected = (jnp.where(where, x, 0).sum() / count for x in values)
    return power, error, expected, count


def _aliases(mask: Bool[Array, " n"], real: np.dtype) -> Bool[Array, ""]:
    lobes = jnp.abs(jnp.fft.rfft(mask.astype(real), 16 * len(mask)))
    is_sidelobe = lax.cummin(lobes) < lobes[0] / 2
    return (is_sidelobe & (lobes > ALIAS * lobes[0])).any()


@functools.partial(jax.jit, static_argnums=0)
def _complete(pool: bool, at: Array, y: Array, mask: Array, noise_std: Array | None) -> Completion:
    n, dtype = y.shape[-1], complex_dtype(y)
    real = np.finfo(dtype).dtype
    seen = jnp.where(mask, y, 0).astype(dtype)
    is_finite = jnp.isfinite(seen).all()
    seen = jnp.where(is_finite, seen, 0)
    unit = jnp.where(peak(seen) > 0, peak(seen), 1)
    values = scale(seen[..., at], 1 / unit).reshape(-1, y.shape[-2] if y.ndim > 1 else 1, len(at))
    samples = Samples(values, jnp.tile(mask[at], (len(values), 1)), at, n)
    noise = (
        _noise_variance(samples, pool)
        if noise_std is None
        else (noise_std.astype(real) / unit) ** 2
    )
    is_level = jnp.isfinite(noise) & (noise_std is None or noise_std >= 0)
    noise = varying_like(jnp.where(is_level, noise, 0), seen)
    mean, variance = (
        x.reshape(y.shape) for x in predict(samples, *learn(samples, noise, STEPS, pool))
    )

    power, error, expected, count = _held_out(samples, noise, pool)
    # Where no decay stands out of an estimated noise, that noise may be lines without number.
    known = noise * ((power > 4 * noise) | (noise_std is not None))
    missed, signal = jnp.maximum(error - known, 0), jnp.maximum(power - known, 0)
    chance = 3 * known / jnp.sqrt(count)
    # The fitted powers are too sure of themselves, and a fit that lacks the hidden samples errs
    # more than the whole one. The truth lies between the two.
    variance *= jnp.sqrt(jnp.clip((error - noise) / (expected + tiny(noise)), 1, 1e4))
    unsure = (
        jnp.where(mask, 0, variance - noise).sum() > MOST_MISSED * (abs2(mean) + variance).sum()
    )
    has_gaps = ~mask.all()
    result = first_that_holds(
        (~is_finite, Result.nonfinite_input),
        (~is_level, Result.invalid_noise),
        (peak(seen) == 0, Result.zero_data),
        (has_gaps & _aliases(mask, real), Result.aliased),
        (has_gaps & (mask.sum() < 4), Result.undersampled),
        (has_gaps & (~(missed <= MOST_MISSED * signal + chance) | unsure), Result.undersampled),
        otherwise=Result.converged,
    )
    filled = jnp.where(mask, seen, scale(mean, unit))
    return Completion(
        filled if jnp.iscomplexobj(y) else filled.real,
        jnp.where(is_finite, unit * safe_sqrt(jnp.where(mask, noise, variance)), jnp.inf),
        unit * safe_sqrt(noise),
        safe_sqrt(missed / jnp.maximum(signal, missed + tiny(signal))),
        result,
    )


@entry_point
def complete(
    y: ArrayLike, mask: ArrayLike, noise_std: ArrayLike | None = None, *, pool: bool = True
) -> Completion:
    """Fill in the missing samples of decays that were sampled alike. Check `.ok` before use.

    It jits, vmaps and differentiates. It is fastest if the mask is not traced, since the work then
    follows the observed samples and not n.

    Args:
        y: the decays, of shape (..., n). Values at missing samples are ignored, even NaN.
        mask: of shape (n,), True at observed samples.
        noise_std: √E|noise|² of a sample. None estimates it from the quietest decays.
        pool: whether neighbours along the axis before the last share lines, as the columns of a
            2-D spectrum do. It is static.
    """
    y = as_array(y, "y")
    if not y.ndim or not y.size or y.shape[-1] < 4:
        raise ValueError(f"y must have shape (..., n) with n at least 4, not {y.shape}.")
    n, given = y.shape[-1], mask
    if np.shape(mask) != (n,):
        raise ValueError(
            f"mask must have shape ({n},), as y's last axis has, not {np.shape(mask)}."
        )
    mask = check_mask(mask, (n,))
    check_number(noise_std, "noise_std", zero_allowed=True)
    places = np.arange(n) if is_traced(given) else np.flatnonzero(np.asarray(given))
    if not 0 < len(places) <= MOST_OBSERVED:
        raise ValueError(
            f"{len(places)} samples of each decay are observed, and from 1 to {MOST_OBSERVED} "
            "must be. "
            "A traced mask counts as all n. For long decays, use recover with the mask."
        )
    level = None if noise_std is None else jnp.asarray(noise_std)
    return _complete(bool(pool), places.astype(np.int32), y, mask, level)
