"""Sets up the learning: the working units, the copies for cross-validation, and the decays to fit.

Cross-validation runs in the same batch as the fit. For each fold, a few strong decays are copied to
the end of the batch, and some samples of those copies are held out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._core.checks import complex_dtype
from .._core.compilation import program
from .._core.linalg import abs2, scale
from .._core.varying import varying_like
from .._operators.measurement import peak
from .bayes import LearningState, SampledDecays, initial_state

# The folds of the cross-validation. Each holds out one observed sample in this many. Tuned; judged
# by benchmarks/completion.py (too_few, weak_peaks).
FOLDS = 8
# Decays are chosen in runs of this many neighbours, so that they can pool as all the others do.
# Chosen by judgement.
RUN_LENGTH = 3
# The noise is estimated from runs between these quantiles of energy. The very weakest are so by
# chance, or lie where a filter has cut the noise. Tuned; judged by benchmarks/completion.py (cosy,
# bruker).
WEAK_QUANTILES = (0.1, 0.4)
# The estimate of the noise's variance starts at this share of those runs' mean square. Tuned;
# judged by benchmarks/completion.py (weak_peaks, too_few).
INITIAL_NOISE_SHARE = 0.1
# The probability that a decay of pure noise shows a peak, and is fitted needlessly. Tuned; judged
# by benchmarks/completion.py (hsqc, weak_peaks).
FALSE_ALARM_RATE = 0.1
# The independent tests that the grid of lines amounts to, for each Fourier bin. Chosen by
# judgement.
TRIALS_PER_BIN = 3
# A decay is also fitted if its energy lies this many standard deviations above that of the noise.
# Tuned; judged by benchmarks/completion.py (hsqc, weak_peaks).
ENERGY_DEVIATIONS = 2


class CompletionProblem(NamedTuple):
    """The data, as the learning takes them."""

    decays: SampledDecays  # the user's, and then the copies for cross-validation
    unit: Float[Array, ""]  # by which the user's samples were divided
    is_finite: Bool[Array, ""]  # whether the observed samples were; if not, all were set to zero
    start: LearningState  # in which only the weak decays, which show the noise, are active


def _strong_and_weak_runs(
    values: Complex[Array, "groups decays parts m"],
) -> tuple[Int[Array, "folds run"], Int[Array, "runs run"]]:
    """Return runs of neighbouring decays: a strong one for each fold, and up to as many weak ones.

    The indices count through all the groups' decays in turn. No run crosses from one group to
    another. If there are fewer runs than folds, the strong ones are repeated.
    """
    n_groups, n_decays = values.shape[:2]
    length = min(RUN_LENGTH, n_decays)
    starts_in_group = np.minimum(np.arange(0, n_decays, length), n_decays - length)
    starts = n_decays * np.arange(n_groups)[:, None] + starts_in_group
    runs = starts.reshape(-1, 1) + np.arange(length)
    energy = lax.stop_gradient(abs2(values).sum((2, 3)).ravel()[runs].sum(1))

    strong = jnp.argsort(-energy)[np.arange(FOLDS) % len(runs)]
    lowest, highest = WEAK_QUANTILES
    weak_ranks = np.unique(np.floor(np.linspace(lowest, highest, FOLDS) * len(runs))).astype(int)
    # A run of exact zeros is padding, which shows no noise, so it is sorted last.
    weak = jnp.argsort(jnp.where(energy > 0, energy, jnp.inf))[weak_ranks]
    return jnp.asarray(runs)[strong], jnp.asarray(runs)[weak]


@program(0, scatters=True, glue=True)
def prepare(
    pool: bool,
    times: Int[Array, " m"],
    y: Inexact[Array, "groups decays parts n"],
    mask: Bool[Array, " n"],
) -> CompletionProblem:
    """Scale the observed samples to a peak of 1, and append the copies for cross-validation.

    `times` holds the observed times, or all n if the mask is traced. `pool` says whether
    neighbouring decays of one group exchange powers.
    """
    observed = jnp.where(mask, y, 0).astype(complex_dtype(y))
    is_finite = jnp.isfinite(observed).all()
    observed = jnp.where(is_finite, observed, 0)
    unit = jnp.where(peak(observed) > 0, peak(observed), 1)
    values = scale(observed[..., times], 1 / unit)

    n_groups, n_decays = values.shape[:2]
    strong_runs, weak_runs = _strong_and_weak_runs(values)
    run_length = strong_runs.shape[1]
    values = values.reshape(-1, *values.shape[2:])

    # Fold k holds out the observed samples whose rank is k modulo `FOLDS`. The first sample is
    # never held out, since the others could only extrapolate to it.
    rank = jnp.cumsum(mask[times], dtype=jnp.int32) - 1
    held_out_by_fold = (rank > 0) & (rank % FOLDS == np.arange(FOLDS, dtype=np.int32)[:, None])
    is_held_out = jnp.pad(held_out_by_fold.repeat(run_length, 0), ((len(values), 0), (0, 0)))

    # The first decay of a group, or of a fold's run, has no previous one to pool with.
    index_in_group = np.tile(np.arange(n_decays), n_groups)
    index_in_run = np.tile(np.arange(run_length), FOLDS)
    has_previous = np.concatenate([index_in_group, index_in_run]) > 0

    decays = SampledDecays(
        y=jnp.concatenate([values, values[strong_runs.ravel()]]),
        is_used=mask[times] & ~is_held_out,
        pools_with_previous=jnp.asarray(has_previous & pool),
        times=times,
        n=len(mask),
    )
    is_weak = jnp.isin(jnp.arange(len(decays.y)), weak_runs)
    noise_variance = INITIAL_NOISE_SHARE * abs2(values[weak_runs]).mean()
    return CompletionProblem(
        decays, unit, is_finite, initial_state(decays, noise_variance, is_weak)
    )


def detection_threshold(decays: SampledDecays) -> float:
    """Return the level that noise gives a periodogram's highest peak, at `FALSE_ALARM_RATE`.

    It is a multiple of the periodogram's mean under noise. Each value is a mean of one exponential
    variable for each part, so it has a gamma distribution.
    """
    from scipy.special import gammainccinv

    probability = FALSE_ALARM_RATE / (TRIALS_PER_BIN * decays.n)
    return float(gammainccinv(decays.n_parts, probability)) / decays.n_parts


@program(glue=True)
def start_on_signal(
    problem: CompletionProblem, noise_variance: Float[Array, ""], noise_std: Array | None
) -> tuple[LearningState, Bool[Array, ""]]:
    """Return the start of the main fit, and whether the noise level is valid.

    The decays that hold more than noise are active in it. The noise is the user's `noise_std`, in
    the user's unit. If that is None, it is `noise_variance`, in working units.
    """
    decays = problem.decays
    is_nonnegative: Array | bool = True
    if noise_std is not None:
        noise_variance = (noise_std.astype(noise_variance.dtype) / problem.unit) ** 2
        is_nonnegative = noise_std >= 0
    is_noise_valid = jnp.isfinite(noise_variance) & is_nonnegative
    noise_variance = jnp.where(is_noise_valid, noise_variance, 0)

    # Under noise, a line's periodogram has the mean σ²·‖aₖ‖², over the used samples.
    squared_norms = (decays.envelopes[:, decays.times] ** 2 * decays.is_used[:, None]).sum(-1)
    peak_threshold = detection_threshold(decays) * noise_variance * squared_norms
    has_peak = (decays.periodogram().max(-1) > peak_threshold).any(1)

    # Many weak lines give no peak, but they do give energy.
    n_used = decays.is_used.sum(1, dtype=noise_variance.dtype)
    relative_threshold = n_used + ENERGY_DEVIATIONS * jnp.sqrt(n_used / decays.n_parts)
    has_energy = decays.energy() > noise_variance * relative_threshold

    start = problem.start._replace(
        noise_variance=varying_like(noise_variance, decays.y), is_active=has_peak | has_energy
    )
    return start, is_noise_valid
