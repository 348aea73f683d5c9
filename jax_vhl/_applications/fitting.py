"""Levenberg–Marquardt, and the loop that grows and prunes, for sources at their exact number."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from .equations import Equations, Factored

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

FIRST_DAMPING, LEAST_DAMPING, MOST_RETRIES = 1e-3, 1e-8, 8
# The steps, and the relative gain at which to stop: after growing, after pruning, and at the end.
AFTER_GROWTH, AFTER_PRUNING, FINAL = (6, 2e-2), (2, 2e-2), (30, 1e-4)
MOST_ROUNDS, MOST_PRUNINGS = 40, 200
# Growth ends after so many rounds in a row that neither add this share of sources nor cut the cost
# by that one.
PATIENCE, MORE_SOURCES, LESS_COST = 2, 0.03, 0.1


class Fit(Protocol):
    @property
    def cost(self) -> float:
        """The residual's energy."""

    @property
    def count(self) -> int: ...


F = TypeVar("F", bound=Fit)


class Model(Protocol[F]):
    def equations(self, fit: F) -> Equations: ...

    def penalty(self, fit: F, about: F) -> float:
        """What the priors add to the cost, at their strength in `about`'s equations."""

    def moved(self, fit: F, step: Float[np.ndarray, " unknowns"]) -> F:
        """Within any bounds, and no further than the linear model can be trusted."""


class Countable(Model[F], Protocol[F]):
    def grown(self, fit: F) -> F:
        """With the peaks of the residual that may count as sources."""

    def spare(self, fit: F) -> Bool[np.ndarray, " r"]:
        """The sources that do not count, but no two that could stand in for each other."""

    def without(self, fit: F, dropped: Bool[np.ndarray, " r"]) -> F: ...


def refine(model: Model[F], fit: F, steps: int, tolerance: float) -> F:
    """Descend until a step gains under this share of the cost."""
    damping = FIRST_DAMPING
    for _ in range(steps):
        equations, before = model.equations(fit), fit.cost + model.penalty(fit, fit)
        for _ in range(MOST_RETRIES):
            trial = model.moved(fit, Factored(equations, damping).solve(equations.descent))
            after = trial.cost + model.penalty(trial, fit)
            if after < before:
                break
            damping *= 8
        else:
            break
        fit, damping = trial, max(damping / 6, LEAST_DAMPING)
        if before - after < tolerance * before:
            break
    return fit


def prune(model: Countable[F], fit: F, most: int = MOST_PRUNINGS) -> F:
    for _ in range(most):
        if not fit.count or not (dropped := model.spare(fit)).any():
            break
        fit = refine(model, model.without(fit, dropped), *AFTER_PRUNING)
    return fit


def count(
    model: Countable[F],
    fit: F,
    report: Callable[[F], None] | None = None,
    final: tuple[int, float] = FINAL,
) -> F:
    """Grow, fit and prune until that gains nothing, and then fit closely."""
    most, least, idle = fit.count, fit.cost, 0
    for _ in range(MOST_ROUNDS):
        grown = model.grown(fit)
        if grown.count == fit.count:
            break
        fit = prune(model, refine(model, grown, *AFTER_GROWTH), 2)
        has_gained = fit.count > (1 + MORE_SOURCES) * most or fit.cost < (1 - LESS_COST) * least
        most, least, idle = (
            max(most, fit.count),
            min(least, fit.cost),
            0 if has_gained else idle + 1,
        )
        if report:
            report(fit)
        if idle == PATIENCE:
            break
    fit = refine(model, prune(model, fit), *final)
    pruned = prune(model, fit)
    return fit if pruned is fit else refine(model, pruned, *final)


def worths(
    rows: Float[np.ndarray, "r u"], inverse: Float[np.ndarray, "r u u"], linear: slice
) -> Float[np.ndarray, " r"]:
    """The rise of the cost were each source's `linear` unknowns zero, and the rest refitted."""
    size = np.sqrt(np.abs(np.diagonal(inverse, axis1=1, axis2=2))) + 1e-150
    own = np.linalg.inv(inverse / size[:, None] / size[..., None] + 1e-10 * np.eye(size.shape[1]))
    scaled = np.where(size > 1e-150, rows / size, 0)[:, linear]
    return np.einsum("ra,rab,rb->r", scaled, own[:, linear, linear], scaled)


def worst_of_neighbours(
    margins: Float[np.ndarray, " r"], reach: np.ndarray, place: np.ndarray
) -> Bool[np.ndarray, " r"]:
    """Of neighbours with margins under 1 only the worst goes, as the others may then stand.

    Two sources are neighbours within the shorter of their reaches.
    """
    dropped = np.zeros(len(margins), bool)
    failing = np.flatnonzero(margins < 1)
    for k in failing[np.argsort(margins[failing])]:
        is_near = np.abs(place[dropped] - place[k]) < np.minimum(reach[dropped], reach[k])
        dropped[k] = not is_near.any()
    return dropped
