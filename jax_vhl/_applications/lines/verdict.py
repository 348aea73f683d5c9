"""Whether the integrals can be used, and whether each line can."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..._core.outcomes import Outcome
from .counting import Counter
from .errors import Errors
from .model import Fit

if TYPE_CHECKING:
    from jaxtyping import Bool

# What is left spoils the integrals once it has this share of the size of a line that matters.
MATTERS = 0.1
# Misfit must not hide lines that have this share of the energy of one that matters.
BURIED = 1e-4
# The shape may be this far off about any one line, and the phase not be at fault.
OWN_ERROR = 0.15
# A line is told from its neighbours if its area and its place are known to this share of its own
# area and of its full width.
RESOLVED = 0.5


def _strays(decay: Counter, fit: Fit, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residual's peaks, of any phase, that neither noise nor a neighbour's shape explains."""
    from scipy.ndimage import maximum_filter1d

    areas, norms, rates, omega = decay.scan(fit, fit.residual)
    # Very broad lines of any phase are the baseline that the first samples' ringing makes.
    narrow = (
        rates <= 30 * (np.average(fit.rates, weights=energies) + 1 / decay.live)
        if fit.count
        else rates > 0
    )
    gains = np.abs(areas[narrow]) ** 2 * norms[narrow]
    gain = gains.max(0)
    least = max(2 * decay.threshold(fit), MATTERS**2 * decay.reference(fit, energies))
    peaks = np.flatnonzero((gain == maximum_filter1d(gain, 9, mode="wrap")) & (gain > least))
    kinds = gains[:, peaks].argmax(0)
    poles = 1j * omega[peaks] - rates[kinds]
    is_stray = gain[peaks] > (OWN_ERROR * decay.under(fit, poles)) ** 2
    return poles[is_stray], gain[peaks][is_stray]


def _cancel(
    fit: Fit, errors: Errors, energies: np.ndarray, reference: float
) -> Bool[np.ndarray, " r"]:
    """Overlapping lines of opposite signs, which together stand for one of another phase."""
    kept = np.flatnonzero(energies > MATTERS**2 * reference)
    reach, is_cancelling = errors.reach[kept], np.zeros(fit.count, bool)
    is_pair = np.diff(errors.omega[kept]) < reach[1:] + reach[:-1]
    is_pair &= np.diff(np.sign(fit.areas[kept])) != 0
    is_pair &= np.abs(np.diff(np.log(energies[kept]))) < -2 * math.log(2 * OWN_ERROR)
    is_cancelling[kept[1:][is_pair]] = is_cancelling[kept[:-1][is_pair]] = True
    return is_cancelling


def _is_swamped(decay: Counter, fit: Fit, energies: np.ndarray) -> bool:
    """Whether one peak dwarfs the others, and its misfit rivals them or buries the weak ones."""
    is_rest = decay.apart_from_strongest(fit, energies)
    rest = energies[is_rest].sum()
    if not 0 < rest < MATTERS * energies[~is_rest].sum():
        return False
    # Misfit dies with the signal, so the record's end shows the noise under it.
    late = np.mean(np.abs(fit.residual.ravel()[fit.n * 7 // 8 : fit.n]) ** 2)
    buries = fit.noise > 4 * late and decay.threshold(fit) > BURIED * decay.reference(fit, energies)
    misfit = fit.cost - fit.n * fit.noise * (1 + 6 / fit.n**0.5)
    return bool(buries or misfit > (2 * MATTERS) ** 2 * rest)


def judge(
    decay: Counter, fit: Fit, errors: Errors, is_clipped: bool, fits_signed: Callable[[], bool]
) -> tuple[Outcome, list[Outcome]]:
    """The result of the whole, and that of each line."""
    energies = decay.energies(fit)
    poles, gains = _strays(decay, fit, energies)
    is_spoilt = _cancel(fit, errors, energies, decay.reference(fit, energies))
    is_cancelling = is_spoilt.any()
    for pole in poles[np.argsort(-gains)[:100]]:
        is_spoilt |= np.abs(errors.omega - pole.imag) < 3 * (errors.reach - pole.real)
    misfit = fit.cost - fit.n * max(fit.noise, errors.noise) * (1 + 6 / fit.n**0.5)
    if is_clipped:
        result = Outcome.clipped
    elif fit.count and _is_swamped(decay, fit, energies):
        result = Outcome.swamped
    elif len(poles) or is_cancelling:
        result = Outcome.negative_line if fits_signed() else Outcome.scattered_phase
    elif misfit > MATTERS**2 * (1 - fit.cost) and misfit > 0:
        result = Outcome.unexplained
    else:
        result = Outcome.converged
    is_weak = energies < decay.level * errors.variances
    is_merged = (errors.area > RESOLVED * np.abs(fit.areas)) | (
        errors.frequency > RESOLVED * 2 * errors.reach
    )
    doubts = (
        (is_spoilt | is_clipped, result),
        (is_weak, Outcome.weak_source),
        (is_merged, Outcome.merged_sources),
    )
    return result, [
        next((why for holds, why in doubts if holds[k]), Outcome.converged)
        for k in range(fit.count)
    ]
