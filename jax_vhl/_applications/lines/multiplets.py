"""Groups of lines, and the pattern that explains each, if one does."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .counting import Counter
from .errors import FOOT_SHARE, Errors
from .model import DELAY, Fit
from .patterns import Pattern, Splitting

if TYPE_CHECKING:
    from jaxtyping import Int

# A multiplet goes on across gaps of up to the largest usual coupling of protons, in Hz, to lines
# of at least this share of its height. A septet's outer lines have 0.05.
LARGEST_COUPLING, LOWEST_SHARE = 18.5, 0.025
# A pattern explains a group if it leaves no more than the noise and this share of its size.
PATTERN_ERROR = 0.07
# A pattern with more couplings must leave so many times less than one that explains the group.
BETTER = 6.0
# A coupling is fitted from the first of these many half widths on, and named from the second.
SEEN, RESOLVED = 0.8, 1.7
# A poor shim splits all lines alike: by under so many Hz, and to within this share.
SHIM_SPLITTING, SAME = 2.5, 0.15
# A line a quarter as large as the group's must have been seen, or its outer ones may be lost.
CLEAR = 16.0
MOST_LINES = 40


class Multiplet(NamedTuple):
    """A group of lines.

    Attributes:
        frequency: its centre.
        area, area_std: the sum of its lines' areas, and the standard error of that sum.
        pattern: such as "s", "t" or "dd", in the order of the couplings; "m" if none explains it.
        couplings: one for each letter of the pattern, in descending order.
        lines: the indices of its lines.
        span: the lowest and the highest frequency that it covers.
    """

    frequency: float
    area: float
    area_std: float
    pattern: str
    couplings: tuple[float, ...]
    lines: Int[np.ndarray, " k"]
    span: tuple[float, float]


class Group(NamedTuple):
    lines: Int[np.ndarray, " k"]
    low: float
    high: float
    foot: list[int]  # low lines beside it, which count for its area and not for its pattern


def groups(errors: Errors, gap: float) -> list[Group]:
    """From the tallest line down."""
    found: list[Group] = []
    omega, reach = errors.omega, errors.reach
    heights, is_free = np.abs(errors.areas) / reach, np.ones(len(omega), bool)
    for seed in np.argsort(-heights):
        if not is_free[seed]:
            continue
        is_alike = is_free & (errors.areas * errors.areas[seed] > 0)
        tall = np.flatnonzero(is_alike & (heights >= LOWEST_SHARE * heights[seed]))
        run = np.r_[0, np.cumsum(np.diff(omega[tall]) > gap)]
        tall = tall[run == run[tall == seed]]
        low, high = omega[tall[0]] - 4 * reach[seed], omega[tall[-1]] + 4 * reach[seed]
        is_member = is_alike & errors.within(low, high)
        is_member[seed] = True
        is_free &= ~is_member
        lines = np.flatnonzero(is_member)
        for group in found:
            share = errors.areas[lines].sum() / errors.areas[group.lines].sum()
            if group.low - gap / 2 < omega[seed] < group.high + gap / 2 and 0 < share < FOOT_SHARE:
                group.foot.extend(lines)
                break
        else:
            found.append(Group(lines, low, high, []))
    return found


def _splitting(
    decay: Counter, fit: Fit, lines: np.ndarray, centre: float, width: float
) -> tuple[Splitting, float]:
    """The group with the residual, on a grid just fine enough for it; and the residual's part."""
    step = int(np.clip(np.pi / width, 1, max(decay.live // 24, 1)))
    count = min(fit.n, 3 * decay.live // 2, int(8 / fit.rates[lines].min()) + 24 * step) // step
    t = fit.shared[DELAY] + np.arange(count * step).reshape(count, step)
    g, left = (x.ravel()[: t.size].reshape(t.shape) for x in (fit.g, fit.residual))
    weights, times = np.linalg.norm(g, axis=1), t.mean(1)
    turn = np.exp(-1j * centre * t[0])
    left = (left * g.conj()) @ turn * np.exp(-1j * centre * (t[:, 0] - t[0, 0])) / weights
    own = weights * (np.exp(np.outer(times, fit.poles[lines] - 1j * centre)) @ fit.areas[lines])
    return Splitting(own + left, times, weights), float(np.linalg.norm(left) ** 2)


def _chosen(
    candidates: list[Pattern], floor: float, allowed: float, chance: float
) -> Pattern | None:
    """The simplest that explains the group, unless another does so just as well or far better."""
    candidates = sorted(candidates, key=lambda each: (each.count, each.cost))
    best = next((each for each in candidates if each.cost - floor <= allowed), None)
    if best is None:
        return None
    for each in candidates:
        excess = max(each.cost - floor, 0)
        if best.cost - each.cost > chance and best.cost - floor > BETTER * excess:
            best = each
    rivals = (x for x in candidates if x.count <= best.count and x.name != best.name)
    return None if any(each.cost - best.cost < chance for each in rivals) else best


def pattern_of(
    decay: Counter, fit: Fit, errors: Errors, lines: np.ndarray, low: float, high: float
) -> Pattern | None:
    centre, threshold = (low + high) / 2, decay.threshold(fit)
    if len(lines) > MOST_LINES:
        return None
    splitting, floor = _splitting(decay, fit, lines, centre, high - low)
    energy = float(np.linalg.norm(splitting.signal) ** 2) - floor
    if energy < CLEAR * threshold * len(lines):
        return None
    # What g takes from every line's envelope widens it too.
    weights = splitting.weights / splitting.weights[0]
    widening = 1 / (weights.sum() * np.diff(splitting.times[:2])[0])
    candidates = [
        each
        for each in splitting.candidates(fit.areas[lines], fit.poles[lines] - 1j * centre)
        if (each.couplings > SEEN * (widening - each.unknowns[1])).all()
    ]
    allowed = threshold + 1.5 * len(lines) * errors.noise + PATTERN_ERROR**2 * energy
    best = _chosen(candidates, floor, allowed, threshold + (PATTERN_ERROR / 3) ** 2 * energy)
    if best is None:
        return None
    best = dataclasses.replace(best, reach=widening - best.unknowns[1])
    return best.keeping(best.couplings > RESOLVED * best.reach)


def _without_shim(patterns: list[Pattern | None], most: float) -> list[Pattern | None]:
    """Without each small splitting that three patterns share, unless enough sharp ones lack it."""
    named = [each for each in patterns if each]
    for J in (J for each in named for J in each.couplings if most > J):
        shows = np.array([(np.abs(each.couplings / J - 1) < SAME).any() for each in named])
        is_sharp = np.array([2 * RESOLVED * each.reach < 1.5 * J for each in named])
        if shows.sum() >= 3 and (is_sharp & ~shows).sum() <= shows.sum() // 3:
            patterns = [x and x.keeping(np.abs(x.couplings / J - 1) >= SAME) for x in patterns]
            return _without_shim(patterns, most)
    return patterns


def multiplets_of(
    decay: Counter, fit: Fit, errors: Errors, hertz: float, size: float
) -> tuple[Multiplet, ...]:
    """In descending frequency. `hertz` and `size` are the fit's units of frequency and of area."""
    every, found = groups(errors, LARGEST_COUPLING / hertz), []
    patterns = [pattern_of(decay, fit, errors, *group[:3]) for group in every]
    patterns = _without_shim(patterns, SHIM_SPLITTING / hertz)
    for (lines, low, high, foot), pattern in zip(every, patterns, strict=True):
        centre = np.average(errors.omega[lines], weights=np.abs(fit.areas[lines]))
        name, couplings = "m", np.zeros(0)
        if pattern:
            name, couplings = pattern.name, -np.sort(-pattern.couplings)
            centre = (low + high) / 2 + pattern.unknowns[2]
        lines = np.union1d(lines, np.array(foot, int))
        low, high = min(low, errors.omega[lines[0]]), max(high, errors.omega[lines[-1]])
        area, error = errors.total(np.isin(np.arange(fit.count), lines), low, high)
        found.append(
            Multiplet(
                float(centre * hertz),
                area * size,
                error * size,
                name,
                tuple((couplings * hertz).tolist()),
                fit.count - 1 - lines[::-1],
                (low * hertz, high * hertz),
            )
        )
    return tuple(sorted(found, key=lambda each: -each.frequency))
