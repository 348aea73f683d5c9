"""The `Result` of a frame, and that of each of its spots."""

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.results import Result
from ..._sources.detector import rule
from ..._sources.verdict.rules import conclude, source_cases
from .diagnostics import SpotDiagnostics
from .model import POSITION, SpotFit, SpotProblem
from .significance import SpotStatistics


def _is_in_frame(problem: SpotProblem, fit: SpotFit) -> Bool[Array, " slots"]:
    """Return whether each spot's centre lies on a pixel of the frame, and not on the padding."""
    positions = fit.spots[:, POSITION]
    near_edge = problem.padding - 0.5
    far_edges = np.array(problem.values.shape) - problem.padding - 0.5
    return ((positions >= near_edge) & (positions <= far_edges)).all(1)


def spot_verdicts(
    problem: SpotProblem,
    fit: SpotFit,
    statistics: SpotStatistics,
    diagnostics: SpotDiagnostics,
    *,
    threshold: float,
    max_spots: ArrayLike,
    missed_energy: Float[Array, ""],
    ran_out_of_slots: Bool[Array, ""],
    ran_out_of_rounds: Bool[Array, ""],
) -> tuple[Result, Result]:
    """Return the frame's result, and each slot's. In each list below, the first failure is named.

    A spot outside the frame is not reported, so its own failures do not count against the frame.

    Args:
        problem, fit, statistics, diagnostics: the frame, and the search's last fit of it.
        threshold: the energy that noise alone may reach somewhere in the frame.
        max_spots: the most spots that the caller wants.
        missed_energy: that of the highest significant peak that is left in the residual, or 0.
        ran_out_of_slots, ran_out_of_rounds: whether the search reached either of its limits.
    """
    is_reported = fit.active & _is_in_frame(problem, fit)
    is_strong = statistics.energy > threshold
    # A spot is localised if the standard error of each coordinate is under half its width.
    half_width = statistics.width[:, None] / 2
    is_localised = (statistics.variance[:, POSITION] < half_width**2).all(1)

    spot_failures = [
        (ran_out_of_rounds, Result.max_steps),
        (~diagnostics.is_prominent & is_strong, Result.ridge_or_edge),
        (~diagnostics.fits_psf(problem.shape_error), Result.misshapen),
        *source_cases(
            ~is_strong,
            statistics.neighbours[:, 0],
            statistics.distance,
            statistics.is_resolved,
            is_localised,
        ),
    ]
    # These say that spots may be missing. They cast no doubt on those that were found.
    count_failures: list[tuple[ArrayLike, Result]] = [
        ((is_reported.sum() > max_spots) | ran_out_of_slots, Result.too_many_sources),
        (~rule.is_complete(missed_energy, statistics.energy, fit.active), Result.incomplete),
        (rule.is_too_crowded(statistics.distance, fit.active), Result.too_crowded),
    ]
    return conclude(spot_failures, count_failures, is_reported)
