"""The order of work: count, learn the pulse, and look under a floor that may be a crowd."""

import copy

import numpy as np

from ..fitting import count, prune, refine
from . import noise
from .counting import GIVEN_ERROR, LEARNT_ERROR, Counter
from .model import Fit

CLOSELY = 20, 1e-3
# An echo stands alone from so many cells on, beside echoes of under that share of its energy.
ALONE, NO_COMPANY = 4.0, 0.01
# A residual is band-limited if this share of it has the pulse's spectrum.
BAND_LIMITED = 0.5
# Echoes in this share of a trace's cells can fit most of any band-limited signal.
PACKED = 0.65
# The samples under the first echo's leading half must hold this share of its energy there.
HELD = 0.5
# Otherwise it only patches the edge of later ones. So many are dropped.
MOST_PATCHES = 4


def pulse_like_share(trace: Counter, fit: Fit) -> float:
    """Of the residual: 0 for white noise, and 1 for a crowd of echoes."""
    share = 1 + trace.is_real
    ratio = trace.scan(fit).plain[trace.used].sum() / (share * fit.cost + 1e-300)
    return float((ratio - 1) / max(trace.cell / share - 1, 0.5))


def shown_error(trace: Counter, fit: Fit) -> float:
    """The error to allow in a learnt pulse: twice what lone echoes show. One may be its source."""
    energies, errors = trace.energies(fit), []
    for k in np.argsort(-energies)[:32]:
        is_near = np.abs(fit.delays - fit.delays[k]) < ALONE * trace.cell
        if (energies[is_near] > NO_COMPANY * energies[k]).sum() == 1:
            low, high = (
                np.round(fit.delays[k] + np.array([-2, 2]) * trace.reach).clip(0).astype(int)
            )
            left = fit.residual[low:high]
            of_noise = len(left) * trace.noise.variance / (1 + trace.is_real)
            if (
                of_noise < GIVEN_ERROR**2 * energies[k]
                and trace.used[low:high].all()
                and 0 < low < high < trace.n
            ):
                errors.append(max(np.vdot(left, left).real - of_noise, 0) / energies[k])
    if len(errors) < 2:
        return LEARNT_ERROR
    return float(np.clip(2 * sorted(errors)[len(errors) // 2] ** 0.5, GIVEN_ERROR, LEARNT_ERROR))


def is_held(trace: Counter, fit: Fit, k: int) -> bool:
    """Nothing comes before a first echo that could cancel it, so the samples must show it."""
    offsets = np.arange(trace.n) - fit.delays[k]
    is_leading = (offsets <= 0.5) & (offsets > -trace.cell) & trace.used
    own = trace.without(fit, np.arange(fit.count) != k).echoes
    # The drift may have bent to fit other echoes, so the samples' own level is tried too.
    about = trace.y[(np.abs(offsets) < 2 * ALONE * trace.cell) & trace.used]
    level = np.median(about.real) + 1j * np.median(about.imag) if len(about) else 0
    *held, expected = (
        np.linalg.norm(x[is_leading]) for x in (fit.residual + fit.echoes, trace.y - level, own)
    )
    return bool(min(held) ** 2 >= HELD * expected**2)


def _down_to_white_noise(trace: Counter, fit: Fit) -> tuple[Counter, Fit]:
    """Count again with no allowance, where that is known to leave white noise alone."""
    is_crowd = (
        pulse_like_share(trace, fit) > BAND_LIMITED and fit.cost > GIVEN_ERROR**2 * trace.signal
    )
    is_exact = trace.noise.variance * trace.n < 1e-12 * trace.signal
    white = trace.given
    if white is None and is_crowd:
        white = noise.outside_band(fit.residual, trace.power) * (1 + trace.is_real)
    if white is None and not is_exact or trace.leaves_only(fit, white or 0):
        return trace, fit
    bold = copy.copy(trace)
    bold.shape_error, bold.given, bold.noise = 0, white or 0, noise.Level(white or 0, 1e9)
    bold.most = min(trace.most, 4 * fit.count + 64)
    again = count(bold, fit, final=CLOSELY)
    if again.count > max(PACKED * trace.used.sum() / trace.cell, fit.count):
        return trace, fit
    # A level taken from outside the band is itself uncertain.
    if bold.leaves_only(again, (white or 0) * (1.5 if trace.given is None else 1)):
        bold.given = trace.given
        return bold, again
    return trace, fit


def search(trace: Counter, learns: bool) -> tuple[Counter, Fit]:
    """The echoes, and the rule by which they were counted."""
    if not learns:
        fit = count(trace, trace.blank, final=CLOSELY)
        for _ in range(MOST_PATCHES):
            if fit.count < 2 or is_held(trace, fit, 0):
                break
            fit = refine(trace, trace.without(fit, np.arange(fit.count) == 0), *CLOSELY)
        return _down_to_white_noise(trace, fit)
    trace.shape_error = LEARNT_ERROR
    fit = count(trace, trace.blank, final=CLOSELY)
    trace.shape_error = shown_error(trace, fit)
    if trace.shape_error < LEARNT_ERROR:
        fit = count(trace, fit, final=CLOSELY)
    if fit.count:
        # Once the pulse is free, it may stand in for an echo that only patched it.
        fit, held = refine(trace, trace.with_free_pulse(fit), *CLOSELY), trace.shape_error
        trace.shape_error = GIVEN_ERROR
        fit, trace.shape_error = refine(trace, prune(trace, fit), *CLOSELY), held
    return trace, fit


def at_least(trace: Counter, fit: Fit, rank: int) -> Fit:
    """With the residual's highest peaks, whether they count or not."""
    for _ in range(min(rank, trace.most) - fit.count):
        fit = refine(trace, trace.with_peaks(fit, trace.peaks(fit)[0][:1]), *CLOSELY)
    return fit
