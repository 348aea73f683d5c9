"""Nonlinear least squares with an unknown number of sources, shared by lines and echoes.

`refine` is the Levenberg–Marquardt method at a fixed number of sources. `count` wraps it in
stepwise selection: it adds sources at the peaks of the residual, refits, and removes those that
are not significant. An application supplies the rest through the protocols below.

Arrays change their shapes with the number of sources, so this is NumPy and not JAX.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import numpy as np

from .equations import JITTER, Equations, Factored

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class StoppingRule(NamedTuple):
    """The last two arguments of `refine`, which describes them."""

    steps: int
    tolerance: float


# The damping of the first step, as a fraction of the normal matrix's diagonal. This is the
# customary starting value for the Levenberg–Marquardt method.
FIRST_DAMPING = 1e-3
# The damping never falls below this, in the same unit. Chosen by judgement.
LEAST_DAMPING = 1e-8
# The factor by which a rejected step raises the damping. Chosen by judgement.
DAMPING_INCREASE = 8
# The factor by which an accepted step lowers the damping. Chosen by judgement.
DAMPING_DECREASE = 6
# The descent ends after this number of rejected steps in a row. Chosen by judgement.
MOST_REJECTIONS = 8

# The fit after sources are added. It is rough, since more will be added. Chosen by judgement.
AFTER_GROWTH = StoppingRule(steps=6, tolerance=2e-2)
# The fit after sources are removed, in which only their neighbours need move. Chosen by judgement.
AFTER_PRUNING = StoppingRule(steps=2, tolerance=2e-2)
# The fit once the number of sources is settled. Chosen by judgement.
FINAL = StoppingRule(steps=30, tolerance=1e-4)

# The most rounds of adding sources. It only bounds the time. Chosen by judgement.
MOST_ROUNDS = 40
# The most passes of removing sources within a round. Chosen by judgement.
PRUNINGS_PER_ROUND = 2
# The most passes of removing sources at the end. It only bounds the time. Chosen by judgement.
MOST_PRUNINGS = 200
# A round makes progress if it exceeds the largest number of sources so far by more than this
# fraction. Chosen by judgement.
LEAST_COUNT_INCREASE = 0.03
# A round also makes progress if it undercuts the lowest cost so far by more than this fraction.
# Chosen by judgement.
LEAST_COST_DECREASE = 0.1
# The search ends after this number of rounds in a row without progress. Chosen by judgement.
PATIENCE = 2

# Added to a standard deviation that may be zero, before dividing by it. Derived: its square is
# still a normal number in double precision.
TINY_DEVIATION = 1e-150


class LeastSquaresFit(Protocol):
    """The unknowns' values at one point of the search. A fit is never modified."""

    @property
    def cost(self) -> float:
        """The residual's energy ‖y − model‖², without any prior's penalty."""

    @property
    def count(self) -> int:
        """The number of sources."""


FitT = TypeVar("FitT", bound=LeastSquaresFit)


class LeastSquaresModel(Protocol[FitT]):
    """The data and the model of them, as `refine` needs them."""

    def equations(self, fit: FitT) -> Equations:
        """The normal equations of the model, linearised at `fit`."""

    def penalty(self, fit: FitT, about: FitT) -> float:
        """What the priors add to the cost of `fit`.

        The priors' weights may depend on the residual. They are taken from `about`, the point of
        linearisation, so that a step is judged by the objective that it was computed for.
        """

    def moved(self, fit: FitT, step: Float[np.ndarray, " unknowns"]) -> FitT:
        """The fit after a step, which the model may shorten to respect bounds or a trust region."""


class CountingModel(LeastSquaresModel[FitT], Protocol[FitT]):
    """A model that can also add and remove sources, as `prune` and `count` need."""

    def with_new_sources(self, fit: FitT) -> FitT:
        """The fit with a new source at each significant peak of its residual, not yet refitted."""

    def to_remove(self, fit: FitT) -> Bool[np.ndarray, " r"]:
        """True for the sources to remove next, since they are not significant.

        It should not name two that could replace each other: see `worst_of_neighbours`.
        """

    def without(self, fit: FitT, dropped: Bool[np.ndarray, " r"]) -> FitT:
        """The fit without the sources at which `dropped` is True, not yet refitted."""


def refine(model: LeastSquaresModel[FitT], fit: FitT, steps: int, tolerance: float) -> FitT:
    """Minimise the cost plus the priors' penalty by the Levenberg–Marquardt method.

    Args:
        model: the data and their model.
        fit: the starting point. It is returned itself if no step lowers the objective.
        steps: the most steps to accept.
        tolerance: stop once a step lowers the objective by less than this fraction.
    """
    damping = FIRST_DAMPING
    for _ in range(steps):
        equations = model.equations(fit)
        objective = fit.cost + model.penalty(fit, fit)
        for _ in range(MOST_REJECTIONS):
            step = Factored(equations, damping).solve(equations.descent)
            trial = model.moved(fit, step)
            trial_objective = trial.cost + model.penalty(trial, fit)
            if trial_objective < objective:
                break
            damping *= DAMPING_INCREASE
        else:
            # Even a heavily damped step fails, so this is a minimum.
            return fit
        fit = trial
        damping = max(damping / DAMPING_DECREASE, LEAST_DAMPING)
        if objective - trial_objective < tolerance * objective:
            break
    return fit


def prune(model: CountingModel[FitT], fit: FitT, most: int = MOST_PRUNINGS) -> FitT:
    """Backward elimination: remove insignificant sources and refit, until none is left.

    Args:
        model: the data and their model.
        fit: the starting point. It is returned itself if nothing is removed.
        most: the most passes to make. One pass may remove several sources.
    """
    for _ in range(most):
        if not fit.count:
            break
        dropped = model.to_remove(fit)
        if not dropped.any():
            break
        fit = refine(model, model.without(fit, dropped), *AFTER_PRUNING)
    return fit


def count(
    model: CountingModel[FitT],
    fit: FitT,
    report: Callable[[FitT], None] | None = None,
    final: tuple[int, float] = FINAL,
) -> FitT:
    """Choose the number of sources by stepwise selection, and return the converged fit.

    Each round adds sources, refits roughly, and prunes. The rounds end when the residual has no
    significant peak, or when they stop making progress, as they do if the same sources are added
    and removed again and again.

    Args:
        model: the data and their model.
        fit: the starting point, which may have no sources.
        report: called with the fit after each round.
        final: the `steps` and the `tolerance` of `refine`, once the rounds have ended.
    """
    largest_count = fit.count
    lowest_cost = fit.cost
    rounds_without_progress = 0
    for _ in range(MOST_ROUNDS):
        grown = model.with_new_sources(fit)
        if grown.count == fit.count:
            break
        fit = refine(model, grown, *AFTER_GROWTH)
        fit = prune(model, fit, PRUNINGS_PER_ROUND)
        if report:
            report(fit)

        has_more_sources = fit.count > (1 + LEAST_COUNT_INCREASE) * largest_count
        has_lower_cost = fit.cost < (1 - LEAST_COST_DECREASE) * lowest_cost
        largest_count = max(largest_count, fit.count)
        lowest_cost = min(lowest_cost, fit.cost)
        if has_more_sources or has_lower_cost:
            rounds_without_progress = 0
        else:
            rounds_without_progress += 1
        if rounds_without_progress == PATIENCE:
            break

    fit = refine(model, prune(model, fit), *final)
    # Convergence can leave a source insignificant that was significant in the rough fit.
    pruned = prune(model, fit)
    if pruned is fit:
        return fit
    return refine(model, pruned, *final)


def wald_statistics(
    unknowns: Float[np.ndarray, "r u"], covariances: Float[np.ndarray, "r u u"], amplitudes: slice
) -> Float[np.ndarray, " r"]:
    """Each source's Wald statistic for the hypothesis that it is absent, in the unit of the cost.

    For amplitudes a, and the source's block C of the inverse normal matrix, it is aᵀ·(C⁻¹)ₐₐ·a. To
    second order, that is the rise in the cost if a is set to zero and all other sources are
    refitted. The source's own nonlinear unknowns are fixed, since they mean nothing at a = 0.

    Args:
        unknowns: a row for each source. Only the amplitudes are read.
        covariances: C for each source, from `Factored.by_source`.
        amplitudes: which of a source's unknowns are its amplitudes.
    """
    # C is scaled to a correlation matrix before it is inverted. An unknown that the fit holds at a
    # bound has a variance of zero.
    deviations = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2))) + TINY_DEVIATION
    correlation = covariances / deviations[:, None] / deviations[..., None]
    precision = np.linalg.inv(correlation + JITTER * np.eye(deviations.shape[1]))
    scores = np.where(deviations > TINY_DEVIATION, unknowns / deviations, 0)[:, amplitudes]
    return np.einsum("ra,rab,rb->r", scores, precision[:, amplitudes, amplitudes], scores)


def worst_of_neighbours(
    margins: Float[np.ndarray, " r"],
    radii: Float[np.ndarray, " r"],
    locations: Float[np.ndarray, " r"],
) -> Bool[np.ndarray, " r"]:
    """Choose the sources to remove in one pass: those that fail, but no two that are neighbours.

    Two overlapping sources can each be insignificant only because the other could replace it. So
    the failing sources are taken from the worst up, and one is skipped if a neighbour is already
    taken. It is tested again after the refit.

    Args:
        margins: each source's test statistic over its threshold. A source fails if that is under 1.
        radii: a distance for each source. Two are neighbours within the smaller of their radii.
        locations: each source's location, in the unit of `radii`.
    """
    dropped = np.zeros(len(margins), bool)
    failing = np.flatnonzero(margins < 1)
    for source in failing[np.argsort(margins[failing])]:
        distances = np.abs(locations[dropped] - locations[source])
        is_neighbour = distances < np.minimum(radii[dropped], radii[source])
        dropped[source] = not is_neighbour.any()
    return dropped
