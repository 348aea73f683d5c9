"""Error bars, and whether each echo, the first path and the count can be trusted."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import CLEARLY, gamma_quantile
from ..._core.outcomes import Outcome
from .counting import Counter
from .model import Fit
from .search import BAND_LIMITED, is_held, pulse_like_share

if TYPE_CHECKING:
    from jaxtyping import Float

# An error bar follows the residual within so many cells of its echo.
AROUND = 4.0
# If echoes fall at random and half have a neighbour within a cell, a tenth are hidden in others.
# Fewer echoes than this say nothing of a density.
CLOSE_SHARE, LEAST_CROWD = 0.5, 10
# Band-limited noise leaves most cells bare of echoes, and real ones stand this many thresholds
# above its mean. Otherwise it is more likely a crowd.
BUSY, TALLEST = 0.25, 3.0
# A loss spreads a pulse forwards too, with up to this share of its energy.
FAINTEST = 1e-3


class Verdict(NamedTuple):
    of_count: Outcome
    results: list[Outcome]
    delay_std: Float[np.ndarray, " r"]
    structure: float  # the energy of the residual's peaks that are not noise


def _variances(trace: Counter, fit: Fit) -> Float[np.ndarray, " r"]:
    """Of the noise about each echo: the floor's, unless the residual there is clearly louder."""
    power, seen = (np.r_[0, np.cumsum(x)] for x in (trace.scan(fit).plain * trace.used, trace.used))
    edges = fit.delays + AROUND * trace.cell * np.array([[-1], [1]])
    low, high = np.round(edges).clip(0, trace.n).astype(int)
    cells = np.maximum(seen[high] - seen[low], 1) / trace.cell
    inside = np.diff(np.searchsorted(fit.delays, edges), axis=0)[0]
    left = np.maximum(cells - inside * trace.size / 2, cells / 3)
    local = (power[high] - power[low]) / trace.cell / left
    is_louder = local * left > trace.noise.variance * gamma_quantile(np.maximum(left, 1), 2.0)
    return np.where(is_louder, np.maximum(local, trace.noise.variance), trace.noise.variance)


def _is_crowd(trace: Counter, fit: Fit, nearest: np.ndarray) -> bool:
    if trace.shape_error == 0 or trace.leaves_only(fit, trace.given or 0):
        return False
    if fit.count >= LEAST_CROWD and (nearest < trace.cell).mean() > CLOSE_SHARE:
        return True
    cells = trace.used.sum() / trace.cell
    is_low = trace.energies(fit).max(initial=0) < TALLEST * trace.level * fit.cost / cells
    is_busy = fit.count >= LEAST_CROWD and fit.count > BUSY * cells
    return (is_low or is_busy) and pulse_like_share(trace, fit) > BAND_LIMITED


def judge(trace: Counter, fit: Fit) -> Verdict:
    peaks, gains = trace.peaks(fit)
    is_high = gains > max(trace.threshold, trace.least(fit))
    peaks, gains, energies = peaks[is_high], gains[is_high], trace.energies(fit)
    left_out = gains[gains > trace.allowance(fit, trace.delays[peaks], gains)].max(initial=0)
    std = np.sqrt(np.abs(trace.inverse(fit)[:, 0, 0]) * _variances(trace, fit) / 2)
    gaps = np.diff(np.r_[-np.inf, fit.delays, np.inf])
    nearest, structure = np.minimum(gaps[1:], gaps[:-1]), min(gains.sum(), fit.cost)

    is_pair = (gaps[1:-1] < trace.cell / 2) & (gaps[1:-1] < 2 * (std[1:] + std[:-1]))
    is_loose = ~(std < trace.cell / 2)
    is_merged = is_loose & (nearest < trace.cell) | (energies > 4 * trace.signal) & (
        nearest < trace.cell
    )
    is_merged[1:] |= is_pair
    is_merged[:-1] |= is_pair
    doubts = (
        (is_merged, Outcome.merged_sources),
        (~(trace.worths(fit) > 0.9 * trace.threshold), Outcome.weak_source),
        (is_loose, Outcome.shift_absorbed),
    )
    results = [
        next((why for holds, why in doubts if holds[k]), Outcome.converged)
        for k in range(fit.count)
    ]
    faults = (
        (trace.signal < 1e-24, Outcome.zero_data),
        (structure > trace.signal / 2, Outcome.unexplained),
        (left_out > (energies.min() if fit.count else 0), Outcome.incomplete),
        (_is_crowd(trace, fit, nearest), Outcome.too_crowded),
        (trace.given is not None and not trace.leaves_only(fit, trace.given), Outcome.poor_fit),
    )
    return Verdict(
        next((why for holds, why in faults if holds), Outcome.converged), results, std, structure
    )


def first_path(trace: Counter, fit: Fit, k: int) -> Outcome:
    """Whether echo k is the first: the samples hold it, and hold only noise before it."""
    peak, length, times = fit.delays[k], math.ceil(trace.cell), np.arange(trace.n)
    if not is_held(trace, fit, k):
        return Outcome.first_path_unsure
    # An error in the pulse's shape is in proportion to the fit there, and not to its later peak.
    is_before = times < peak - trace.cell / 2
    if not is_before.any():
        return Outcome.converged
    excess = np.maximum(np.abs(fit.residual + fit.echoes) - np.abs(fit.echoes), 0) * trace.used
    left, fitted = (
        np.convolve(np.abs(x[is_before]) ** 2, np.ones(length)) for x in (excess, fit.echoes)
    )
    quiet = (
        np.median(np.abs(fit.residual[is_before & trace.used]) ** 2)
        if (is_before & trace.used).any()
        else 0
    )
    of_noise = trace.threshold + min(
        2 * length * quiet, gamma_quantile(length, CLEARLY) * trace.noise.variance
    )
    bar = (
        max(of_noise, trace.least(fit), FAINTEST * trace.energies(fit)[k])
        + (2 * trace.shape_error) ** 2 * fitted
    )
    return Outcome.first_path_unsure if (left > bar).any() else Outcome.converged
