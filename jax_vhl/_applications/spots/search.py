"""The search for the spots of a frame, as one compiled program.

It is stepwise regression, in rounds. Each round fits all the spots, removes those that are not
significant, and runs matched filters over the residual. There are two phases:

1. While the search is *growing*, it fits roughly, and adds a spot at every candidate peak. That
   ends when the number of significant spots stops rising.
2. It then fits closely, and only removes spots. It is done when a round removes none.

The spots are held in a fixed number of rows, called *slots*. A spot's *significance* is its test
statistic over its threshold, so it is significant with 1 or more.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.compilation import program
from ..._core.transforms import select, zeros_from
from ..._sources.detector import rule
from .candidates import MatchedFilters, candidate_peaks, scan_residual, significant_peaks
from .diagnostics import SpotDiagnostics, diagnose
from .fit import SpotStoppingRule, refine
from .model import POSITION, SHAPE, SpotFit, SpotProblem, linearise
from .moves import merge_into_neighbours, remove_and_add
from .shapes import GaussianPSF
from .significance import SpotStatistics, detection_threshold, spot_statistics
from .start import initial_background, mask_hot_and_dead_pixels

# When a fit ends while the search is growing. The tolerance is in χ². Tuned; judged by
# benchmarks/microscopy.py (crowded, stacks).
ROUGH_FIT = SpotStoppingRule(tolerance=3.0, max_steps=4)
# When a fit ends after that. Tuned; judged by benchmarks/microscopy.py (crowded, stacks).
CLOSE_FIT = SpotStoppingRule(tolerance=0.2, max_steps=8)
# Growth goes on while a round multiplies the number of significant spots by more than this. Tuned;
# judged by benchmarks/microscopy.py (crowded, stacks).
MIN_GROWTH_FACTOR = 1.01
# The most rounds of growth. Tuned; judged by benchmarks/microscopy.py (crowded).
MAX_GROWTH_ROUNDS = 12
# The most rounds in all. A search that reaches it gives `max_steps`. Chosen by judgement.
MAX_ROUNDS = 40
# If significant spots fill this share of the slots, some may have found no room. Chosen by
# judgement.
FULL_SHARE = 0.8


class Localisations(NamedTuple):
    """The outcome of a search. Positions and images refer to the frame without its padding.

    From `locate` these are JAX arrays, with a row for each slot. From a `Localiser` they are NumPy
    arrays, with a row for each spot.
    """

    spots: Float[Any, "slots m"]
    n_spots: Int[Any, ""]
    statistics: SpotStatistics
    diagnostics: SpotDiagnostics
    background: Float[Any, "rows columns"]
    light: Float[Any, "rows columns"]  # of the spots, without the background
    used: Bool[Any, "rows columns"]  # the pixels that were fitted
    score_variance: Float[Any, ""]  # as in `SpotScan`
    missed_photons: Float[Any, ""]  # in the significant peaks that are left in the residual
    ran_out_of_slots: Bool[Any, ""]
    ran_out_of_rounds: Bool[Any, ""]

    @property
    def variance(self) -> Float[Any, "slots m"]:
        """The variance of each unknown."""
        return self.statistics.variance

    @property
    def distance(self) -> Float[Any, " slots"]:
        """The distance to the nearest neighbour, in widths."""
        return self.statistics.distance


class _SpotSearchState(NamedTuple):
    fit: SpotFit
    rounds: Int[Array, ""]  # the number that are finished
    n_significant: Int[Array, ""]  # the spots that were significant in the last round
    is_growing: Bool[Array, ""]
    is_done: Bool[Array, ""]
    has_removed_diffuse: Bool[Array, ""]  # whether any round has removed a diffuse spot
    has_restarted: Bool[Array, ""]  # whether growth has been started a second time
    # The rest describe the last round's fit, which is `fit` once the search is done.
    statistics: SpotStatistics
    light: Float[Array, "a b"]  # the image of the spots, without the background
    missed_photons: Float[Array, ""]  # in the residual's significant peaks
    score_variance: Float[Array, ""]


def _initial_state(
    n_slots: int, problem: SpotProblem, background: Float[Array, "a b"], threshold: float
) -> _SpotSearchState:
    """Return the state with no spots. Each slot holds a valid spot of zero photons."""
    photons_and_position = np.array([0, problem.padding, problem.padding], np.float32)
    empty_spot = jnp.concatenate([photons_and_position, problem.prior_mean])
    fit = SpotFit(
        spots=jnp.tile(empty_spot, (n_slots, 1)),
        n_spots=jnp.int32(0),
        background=problem.spline_coefficients(background),
    )
    return _SpotSearchState(
        fit=fit,
        rounds=jnp.int32(0),
        n_significant=jnp.int32(-1),  # so that the first round, with none, counts as growth
        is_growing=jnp.array(True),
        is_done=jnp.array(False),
        has_removed_diffuse=jnp.array(False),
        has_restarted=jnp.array(False),
        statistics=zeros_from(
            lambda: spot_statistics(problem, fit, linearise(problem, fit), threshold)
        ),
        light=0 * problem.values,
        missed_photons=jnp.float32(0),
        score_variance=jnp.float32(0),
    )


def _is_diffuse(problem: SpotProblem, fit: SpotFit) -> Bool[Array, " slots"]:
    """Return the spots that are as wide as the PSF allows. Such light belongs to the background.

    This holds only for a Gaussian. Another PSF's parameters need not be widths.
    """
    is_gaussian = isinstance(problem.psf, GaussianPSF)
    return (fit.spots[:, SHAPE] >= problem.psf.high).all(1) & is_gaussian


def _search_round(
    problem: SpotProblem, filters: MatchedFilters, threshold: float, state: _SpotSearchState
) -> _SpotSearchState:
    """Fit the spots, remove those that are not significant, and add new ones if still growing."""
    # The first round has no spots yet. It takes no step, or the background would absorb them.
    stopping = select(state.is_growing, ROUGH_FIT, CLOSE_FIT)
    stopping = stopping._replace(max_steps=jnp.where(state.rounds == 0, 0, stopping.max_steps))
    fit, linearisation = refine(problem, state.fit, stopping)
    statistics = spot_statistics(problem, fit, linearisation, threshold)
    scan = scan_residual(problem, linearisation, filters)

    # Choose the spots to remove. Of neighbours that fail, only the least significant goes, since
    # the others may pass without it. A diffuse spot fails once growth is over: until then it may
    # be several spots that have yet to be split.
    is_diffuse = _is_diffuse(problem, fit)
    significance = jnp.where(is_diffuse & ~state.is_growing, 0, statistics.significance)
    significance = jnp.where(fit.active, significance, jnp.inf)
    neighbours = statistics.neighbours
    neighbour_significance = jnp.where(neighbours >= 0, significance[neighbours], jnp.inf)
    is_removed = rule.to_drop(significance, neighbour_significance)
    n_significant = (fit.active & (significance >= 1)).sum(dtype=jnp.int32)

    # Choose the next phase.
    is_candidate = candidate_peaks(problem, scan, threshold, is_first_fit=state.rounds == 1)
    is_growing = (
        state.is_growing
        & (n_significant > MIN_GROWTH_FACTOR * state.n_significant)
        & (state.rounds < MAX_GROWTH_ROUNDS)
        & is_candidate.any()
    )
    is_done = (~state.is_growing & ~is_removed.any()) | (state.rounds == MAX_ROUNDS)

    # A diffuse spot may have hidden a real one, which shows once the background has taken its
    # place. So growth may start again, once, if enough rounds are left.
    is_missed = significant_peaks(scan, threshold)
    has_removed_diffuse = state.has_removed_diffuse | (is_removed & is_diffuse).any()
    may_restart = ~state.has_restarted & (state.rounds < MAX_ROUNDS // 2)
    restarts = is_done & has_removed_diffuse & is_missed.any() & may_restart
    is_growing |= restarts
    is_done &= ~restarts

    merged = merge_into_neighbours(fit, is_removed & ~is_diffuse, statistics)
    is_kept = fit.active & ~is_removed
    next_fit = remove_and_add(merged, is_kept, is_candidate & is_growing, scan, filters)
    return _SpotSearchState(
        fit=select(is_done, fit, next_fit),
        rounds=state.rounds + 1,
        n_significant=n_significant,
        is_growing=is_growing,
        is_done=is_done,
        has_removed_diffuse=has_removed_diffuse,
        has_restarted=state.has_restarted | restarts,
        statistics=statistics,
        light=linearisation.light,
        missed_photons=jnp.where(is_missed, scan.photons, 0).sum(),
        score_variance=scan.score_variance,
    )


@program(0, scatters=True, windowed=True)
def locate(n_slots: int, problem: SpotProblem, filters: MatchedFilters) -> Localisations:
    """Find and fit the spots of one frame, and measure how well each one fits.

    Args:
        n_slots: the most spots that there is room for, a multiple of `slots.CHUNK`. It is static.
        problem: the frame, whose images are not yet padded.
        filters: the matched filters that propose spots.
    """
    threshold = detection_threshold(math.prod(problem.values.shape))
    problem = problem.padded()
    background = initial_background(problem)
    problem = mask_hot_and_dead_pixels(problem, background)

    state = lax.while_loop(
        lambda state: ~state.is_done,
        functools.partial(_search_round, problem, filters, threshold),
        _initial_state(n_slots, problem, background, threshold),
    )

    fit, statistics = state.fit, state.statistics
    return Localisations(
        spots=fit.spots.at[:, POSITION].add(-problem.padding),
        n_spots=fit.n_spots,
        statistics=statistics,
        diagnostics=diagnose(problem, fit, state.light, statistics.width),
        background=problem.crop(problem.spline_image(fit.background)),
        light=problem.crop(state.light),
        used=problem.crop(problem.usable) > 0,
        score_variance=state.score_variance,
        missed_photons=state.missed_photons,
        ran_out_of_slots=state.n_significant > FULL_SHARE * n_slots,
        ran_out_of_rounds=state.rounds > MAX_ROUNDS,
    )
