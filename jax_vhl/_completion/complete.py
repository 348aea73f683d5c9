"""`complete`: the missing samples, their standard errors, and whether to trust them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .._core.batching import entry_point
from .._core.checks import as_array, check_mask, check_number, complex_dtype
from .._core.compilation import is_traced, is_tracing, own_promotion, program
from .._core.display import Printable, Report, batch_report
from .._core.linalg import abs2, safe_sqrt, scale, tiny
from .._core.results import Result, first_that_holds, is_ok
from .._core.threads import one_thread
from .._core.varying import varying_like
from .._operators.measurement import peak
from .bayes import Belief, Samples, first_belief, learn, periodogram, predict
from .schedule import aliases, blind_share

STEPS, NOISE_STEPS = 20, 12
# The matrices between observed samples have at most this many rows.
MOST_OBSERVED = 2048
# The check hides one observed sample in so many, in turn, from runs of so many neighbouring decays.
FOLDS, RUN = 8, 3
# The samples are too few if the filled ones miss this share of the signal's energy.
MOST_MISSED = 0.25
# Noise alone has a decay fitted about this often.
NEEDLESS = 0.1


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


class _Task(NamedTuple):
    """The decays, and after them the loudest again, with some samples hidden."""

    samples: Samples
    unit: Float[Array, ""]
    is_finite: Bool[Array, ""]
    for_noise: Belief  # a start on the quiet decays


def _runs(values: Array) -> tuple[Array, Array]:
    """The indices of `FOLDS` runs of neighbouring decays: the loudest, and quiet ones."""
    groups, decays = values.shape[:2]
    length = min(RUN, decays)
    starts = np.minimum(np.arange(0, decays, length), decays - length)
    runs = (decays * np.arange(groups)[:, None] + starts).reshape(-1, 1) + np.arange(length)
    energy = lax.stop_gradient(abs2(values).sum((2, 3)).ravel()[runs].sum(1))
    # Runs of exact zeros are padding. The very quietest others are so by chance, or lie where a
    # filter has cut the noise.
    ranks = np.unique(np.linspace(0.1, 0.4, FOLDS) * len(runs) // 1).astype(int)
    quiet = jnp.argsort(jnp.where(energy > 0, energy, jnp.inf))[ranks]
    loud = jnp.argsort(-energy)[np.arange(FOLDS) % len(runs)]
    return jnp.asarray(runs)[loud], jnp.asarray(runs)[quiet]


@program(0, scatters=True, glue=True)
def _prepare(pool: bool, at: Array, y: Array, mask: Array) -> _Task:
    seen = jnp.where(mask, y, 0).astype(complex_dtype(y))
    is_finite = jnp.isfinite(seen).all()
    seen = jnp.where(is_finite, seen, 0)
    unit = jnp.where(peak(seen) > 0, peak(seen), 1)
    values = scale(seen[..., at], 1 / unit)
    (loud, quiet), (groups, decays) = _runs(values), values.shape[:2]
    values = values.reshape(-1, *values.shape[2:])

    number = jnp.cumsum(mask[at], dtype=jnp.int32) - 1
    is_hidden = (number > 0) & (number % FOLDS == np.arange(FOLDS, dtype=np.int32)[:, None])
    is_hidden = jnp.pad(is_hidden.repeat(loud.shape[1], 0), ((len(values), 0), (0, 0)))
    along = np.r_[np.tile(np.arange(decays), groups), np.tile(np.arange(loud.shape[1]), FOLDS)]
    every = jnp.concatenate([values, values[loud.ravel()]])
    samples = Samples(every, mask[at] & ~is_hidden, jnp.asarray(pool & (along > 0)), at, len(mask))
    is_quiet = jnp.isin(jnp.arange(len(every)), quiet)
    start = first_belief(samples, 0.1 * abs2(values[quiet]).mean(), is_quiet)
    return _Task(samples, unit, is_finite, start)


def _peak_level(samples: Samples) -> float:
    """What noise gives the highest of a decay's lines, in variances, at the rate `NEEDLESS`."""
    from scipy.special import gammainccinv

    parts = samples.y.shape[1]
    return float(gammainccinv(parts, NEEDLESS / (3 * samples.n))) / parts


@program(glue=True)
def _begin(task: _Task, noise: Array, noise_std: Array | None) -> tuple[Belief, Array]:
    """A start on the decays that hold more than noise; and whether the noise level is valid."""
    samples = task.samples
    if noise_std is not None:
        noise = (noise_std.astype(noise.dtype) / task.unit) ** 2
    is_level = jnp.isfinite(noise) & (noise_std is None or noise_std >= 0)
    noise = jnp.where(is_level, noise, 0)
    gains = (samples.envelopes[:, samples.places] ** 2 * samples.is_used[:, None]).sum(-1)
    is_loud = (periodogram(samples).max(-1) > _peak_level(samples) * noise * gains).any(1)
    # A crowd of lines has no peak, but it has energy.
    count = samples.is_used.sum(1, dtype=noise.dtype)
    energy = jnp.where(samples.is_used, abs2(samples.y).mean(1), 0).sum(1)
    is_loud |= energy > noise * (count + 2 * jnp.sqrt(count / samples.y.shape[1]))
    return task.for_noise._replace(noise=varying_like(noise, samples.y), is_open=is_loud), is_level


@program(0, glue=True)
def _conclude(
    is_given: bool,
    task: _Task,
    belief: Belief,
    is_loud: Array,
    is_level: Array,
    y: Array,
    mask: Array,
) -> Completion:
    (samples, unit, is_finite, _), noise = task, belief.noise
    decays, at = math.prod(y.shape[:2]), samples.places
    # A decay that was taken for noise may hold a line that noise could hide.
    unseen = _peak_level(samples) * noise / (2 * mask.sum(dtype=noise.dtype))
    mean, variance = predict(samples, belief, is_loud, unseen)
    variance = jnp.broadcast_to(variance[:, None], mean.shape)

    hidden = jnp.broadcast_to((mask[at] & ~samples.is_used)[:, None], samples.y.shape)[decays:]
    count = jnp.maximum(hidden.sum(dtype=noise.dtype), 1)
    values = abs2(samples.y), abs2(mean[..., at] - samples.y), variance[..., at]
    power, error, expected = (jnp.where(hidden, x[decays:], 0).sum() / count for x in values)
    mean, variance = (x[:decays].reshape(y.shape) for x in (mean, variance))
    # Where no decay stands out of an estimated noise, that noise may be lines without number.
    known = noise * ((power > 4 * noise) | is_given)
    missed, signal = jnp.maximum(error - known, 0), jnp.maximum(power - known, 0)
    chance = 3 * known / jnp.sqrt(count)
    # The fitted powers are too sure of themselves, and a fit that lacks the hidden samples errs
    # more than the whole one. The truth lies between the two.
    doubt = jnp.sqrt(jnp.clip((error - noise) / (expected + tiny(noise)), 1, 1e4))
    variance *= jnp.where(is_loud[:decays].reshape(*y.shape[:2], 1, 1), doubt, 1)
    energy = (abs2(mean) + variance).sum((0, 1, 2))
    is_unsure = jnp.where(mask, 0, variance - noise).sum() > MOST_MISSED * energy.sum()
    is_unsure |= ~(missed <= MOST_MISSED * signal + chance) | (mask.sum() < 4)
    is_unsure |= blind_share(mask, abs2(mean).sum((0, 1, 2))) > MOST_MISSED
    seen, has_gaps = jnp.where(mask & is_finite, y, 0).astype(mean.dtype), ~mask.all()
    result = first_that_holds(
        (~is_finite, Result.nonfinite_input),
        (~is_level, Result.invalid_noise),
        (peak(seen) == 0, Result.zero_data),
        (has_gaps & aliases(mask, noise.dtype), Result.aliased),
        (has_gaps & is_unsure, Result.undersampled),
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


@own_promotion
def complete_parts(
    y: Inexact[Array, "groups decays parts n"],
    mask: ArrayLike,
    noise_std: ArrayLike | None,
    pool: bool,
    report: Callable[[int, int], Any] = lambda done, total: None,
) -> Completion:
    """The parts of a decay hold the same lines, as an echo and its mirrored antiecho do."""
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
            "must be. A traced mask counts as all n. For long decays, use recover with the mask."
        )
    task = _prepare(pool, jnp.asarray(places.astype(np.int32)), y, mask)
    belief, level = task.for_noise, None if noise_std is None else jnp.asarray(noise_std)
    with one_thread():
        if level is None:
            # A mean of several parts scatters less, so a line needs less to stand out.
            belief = learn(
                task.samples, belief, NOISE_STEPS, 1 + (math.log(n) - 1) / y.shape[2] ** 0.5
            )
        start, is_level = _begin(task, belief.noise, level)
        belief = learn(task.samples, start, STEPS, report=report)
        filled = _conclude(level is not None, task, belief, start.is_open, is_level, y, mask)
        return filled if is_tracing() else jax.block_until_ready(filled)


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
    decays = y.reshape(-1, y.shape[-2] if y.ndim > 1 else 1, 1, y.shape[-1])
    filled = complete_parts(decays, mask, noise_std, bool(pool))
    return dataclasses.replace(filled, y=filled.y.reshape(y.shape), std=filled.std.reshape(y.shape))
