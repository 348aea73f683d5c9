"""`complete`: the missing samples, their standard errors, and whether to trust them."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from .._core.batching import entry_point
from .._core.checks import as_array, check_mask, check_number
from .._core.compilation import is_traced, is_tracing, own_promotion, program
from .._core.display import Printable, Report, batch_report
from .._core.exporting import exportable
from .._core.linalg import abs2, safe_sqrt, scale
from .._core.results import Result, first_that_holds, is_ok
from .._core.threads import one_thread
from .._operators.measurement import peak
from .bayes import LearningState, ProgressReport, learn, posterior
from .preparation import CompletionProblem, detection_threshold, prepare, start_on_signal
from .schedule import energy_share_in_gaps, has_aliases
from .validation import MAX_MISSED_SHARE, CrossValidation, cross_validate

# The most steps in which the powers are learnt. Tuned; judged by benchmarks/completion.py (cosy,
# hsqc).
STEPS = 20
# The steps in which the noise is learnt before that, if it is not given. Tuned; judged by
# benchmarks/completion.py (weak_peaks, hsqc).
NOISE_STEPS = 12
# The most observed samples in a decay. The time grows with the cube of their number. Chosen by
# judgement.
MAX_OBSERVED = 2048
# With fewer observed samples than this, the result is `undersampled`. Chosen by judgement.
MIN_OBSERVED = 4
# The least length of a decay. Chosen by judgement.
MIN_LENGTH = 4


@exportable
class Completion(Printable):
    """What `complete` returns.

    Attributes:
        y: the decays, with the missing samples filled in by their posterior mean. The observed
            samples are unchanged.
        std: the standard error of each entry of `y`, √E|error|², against the signal without noise.
            At an observed sample it equals `noise_std`.
        noise_std: √E|noise|² of one sample, as given or as estimated.
        held_out_error: the relative error with which observed samples were predicted when they were
            held out of the fit. The part that is due to their own noise is subtracted.
        result: the verdict on all the decays together, which says why it is `ok` or not.
    """

    y: Inexact[Array, "... n"]
    std: Float[Array, "... n"]
    noise_std: Float[Array, ""]
    held_out_error: Float[Array, ""]
    result: Result

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the filled samples can be trusted. If not, `result` says why."""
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


def _is_undersampled(
    mask: Bool[Array, " n"],
    mean: Complex[Array, "groups decays parts n"],
    variance: Float[Array, "groups decays parts n"],
    noise_variance: Float[Array, ""],
    validation: CrossValidation,
) -> Bool[Array, ""]:
    """Return whether the filled samples may miss over `MAX_MISSED_SHARE` of the signal's energy.

    Any of three things can show that: the posterior variance, the held-out samples, or long gaps
    in the schedule.
    """
    all_but_time = (0, 1, 2)
    total_energy = (abs2(mean) + variance).sum(all_but_time).sum()
    unknown_energy = jnp.where(mask, 0, variance - noise_variance).sum()
    is_uncertain = unknown_energy > MAX_MISSED_SHARE * total_energy
    fails_validation = ~validation.is_accurate | (mask.sum() < MIN_OBSERVED)
    has_long_gaps = energy_share_in_gaps(mask, abs2(mean).sum(all_but_time)) > MAX_MISSED_SHARE
    return is_uncertain | fails_validation | has_long_gaps


@program(0, glue=True)
def _fill_in(
    is_noise_given: bool,
    problem: CompletionProblem,
    state: LearningState,
    was_fitted: Bool[Array, " all_decays"],
    is_noise_valid: Bool[Array, ""],
    y: Inexact[Array, "groups decays parts n"],
    mask: Bool[Array, " n"],
) -> Completion:
    """Compute the posterior under the learnt prior, judge it, and return it in the user's units."""
    decays, noise_variance = problem.decays, state.noise_variance
    n_originals = math.prod(y.shape[:2])

    # A decay that was taken for noise is filled with zeros. It may still hold a line below the
    # detection threshold, so its variance is that of a line at half the threshold.
    n_observed = mask.sum(dtype=noise_variance.dtype)
    undetected_variance = detection_threshold(decays) * noise_variance / (2 * n_observed)
    mean, variance = posterior(decays, state, was_fitted, undetected_variance)
    variance = jnp.broadcast_to(variance[:, None], mean.shape)
    validation = cross_validate(
        decays, n_originals, mask, mean, variance, noise_variance, is_noise_given
    )

    # Drop the copies that served the cross-validation, and widen the error bars as it says.
    mean = mean[:n_originals].reshape(y.shape)
    variance = variance[:n_originals].reshape(y.shape)
    was_fitted = was_fitted[:n_originals].reshape(*y.shape[:2], 1, 1)
    variance *= jnp.where(was_fitted, validation.variance_factor, 1)

    observed = jnp.where(mask & problem.is_finite, y, 0).astype(mean.dtype)
    has_missing = ~mask.all()
    is_undersampled = _is_undersampled(mask, mean, variance, noise_variance, validation)
    result = first_that_holds(
        (~problem.is_finite, Result.nonfinite_input),
        (~is_noise_valid, Result.invalid_noise),
        (peak(observed) == 0, Result.zero_data),
        (has_missing & has_aliases(mask, noise_variance.dtype), Result.aliased),
        (has_missing & is_undersampled, Result.undersampled),
        otherwise=Result.converged,
    )
    filled = jnp.where(mask, observed, scale(mean, problem.unit))
    std = problem.unit * safe_sqrt(jnp.where(mask, noise_variance, variance))
    return Completion(
        y=filled if jnp.iscomplexobj(y) else filled.real,
        std=jnp.where(problem.is_finite, std, jnp.inf),
        noise_std=problem.unit * safe_sqrt(noise_variance),
        held_out_error=validation.relative_error,
        result=result,
    )


def _estimate_noise_variance(problem: CompletionProblem) -> Float[Array, ""]:
    """Learn the noise's variance from the weak decays, together with any lines that they hold.

    A line must stand out as far as the highest of n periodogram values of noise does, which is
    about ln n times their mean. A mean over several parts scatters less, so it needs less.
    """
    decays = problem.decays
    penalty = 1 + (math.log(decays.n) - 1) / decays.n_parts**0.5
    return learn(decays, problem.start, NOISE_STEPS, penalty).noise_variance


@own_promotion
def complete_parts(
    y: Inexact[Array, "groups decays parts n"],
    mask: ArrayLike,
    noise_std: ArrayLike | None,
    pool: bool,
    report: ProgressReport = lambda done, total: None,
) -> Completion:
    """Do the work of `complete`, for decays that may have several parts.

    Args:
        y: the samples. The parts of a decay hold the same lines, and decays pool only within their
            group.
        mask, noise_std, pool: as for `complete`.
        report: called after each step with the steps done and `STEPS`, unless the call is traced.
    """
    n = y.shape[-1]
    if np.shape(mask) != (n,):
        raise ValueError(
            f"mask must have shape ({n},), as y's last axis has, not {np.shape(mask)}."
        )
    checked_mask = check_mask(mask, (n,))
    check_number(noise_std, "noise_std", zero_allowed=True)
    # The number of observed samples sets the shapes, so under a traced mask all n are carried.
    times = np.arange(n) if is_traced(mask) else np.flatnonzero(np.asarray(mask))
    if not 0 < len(times) <= MAX_OBSERVED:
        raise ValueError(
            f"{len(times)} samples of each decay are observed, and from 1 to {MAX_OBSERVED} "
            "must be. A traced mask counts as all n. For long decays, use recover with the mask."
        )

    problem = prepare(pool, jnp.asarray(times.astype(np.int32)), y, checked_mask)
    given_std = None if noise_std is None else jnp.asarray(noise_std)
    with one_thread():
        noise_variance = problem.start.noise_variance
        if given_std is None:
            noise_variance = _estimate_noise_variance(problem)
        start, is_noise_valid = start_on_signal(problem, noise_variance, given_std)
        state = learn(problem.decays, start, STEPS, report=report)
        filled = _fill_in(
            given_std is not None, problem, state, start.is_active, is_noise_valid, y, checked_mask
        )
        # JAX runs asynchronously, and the work must end while the limit on threads holds.
        return filled if is_tracing() else jax.block_until_ready(filled)


@entry_point
def complete(
    y: ArrayLike, mask: ArrayLike, noise_std: ArrayLike | None = None, *, pool: bool = True
) -> Completion:
    """Fill in the missing samples of decays that share one schedule. Check `.ok` before use.

    Each decay is modelled as a sum of damped exponentials, whose powers are found by sparse
    Bayesian learning. The missing samples are the posterior mean, and cross-validation checks them.

    The function jits, vmaps and differentiates. It is fastest if the mask is not traced, since the
    work then follows the number of observed samples and not n.

    Args:
        y: the decays, real or complex, of shape (..., n) with n at least 4. The last axis is the
            one to fill. The values at missing samples are ignored, even if they are NaN.
        mask: booleans of shape (n,), True at the observed samples. Up to 2,048 may be observed. If
            the mask is traced, that limit applies to n.
        noise_std: √E|noise|² of one sample. None estimates it from the weaker decays.
        pool: whether neighbours along the axis before the last tend to hold the same lines, as the
            columns of a 2-D spectrum do. It is static: under `jit` it must be a Python bool.

    Returns:
        The filled decays in the shape of `y`, their standard errors, and the verdict.
    """
    y = as_array(y, "y")
    if not y.ndim or not y.size or y.shape[-1] < MIN_LENGTH:
        raise ValueError(f"y must have shape (..., n) with n at least {MIN_LENGTH}, not {y.shape}.")
    decays_per_group = y.shape[-2] if y.ndim > 1 else 1
    in_one_part = y.reshape(-1, decays_per_group, 1, y.shape[-1])
    filled = complete_parts(in_one_part, mask, noise_std, bool(pool))
    return dataclasses.replace(filled, y=filled.y.reshape(y.shape), std=filled.std.reshape(y.shape))
