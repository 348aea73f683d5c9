"""What to do about one peak of another phase: set it aside as a solvent's residue, or name it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.outcomes import Outcome
from .counting import LineCounter
from .errors import LineErrors
from .exclusion import Region, fit_region, joined
from .fit import LineFit
from .settings import LineSettings
from .verdict import LineVerdict

if TYPE_CHECKING:
    from jaxtyping import Complex

# The half-width of the region that is set aside around a solvent's residue, in Hz. Chosen by
# judgement, as about what presaturation bleaches.
RESIDUE_HALF_WIDTH_HZ = 20.0
# It may cover at most this fraction of the spectrum. Chosen by judgement.
MOST_SET_ASIDE = 0.1
# A residue is a single line if that misses no more than this fraction of the region's energy.
# Chosen by judgement.
MOST_RESIDUE_MISFIT = 0.2
# Its phase must differ from the other lines' by this, in radians. Chosen by judgement.
LEAST_RESIDUE_PHASE = 0.3


class Attempt(NamedTuple):
    """One whole fit of a decay, with its errors and its verdict."""

    model: LineCounter
    fit: LineFit
    errors: LineErrors
    verdict: LineVerdict


def with_stray_peak_explained(
    first: Attempt,
    attempt_with: Callable[[LineSettings], Attempt],
    y: Complex[np.ndarray, " n"],
    settings: LineSettings,
    frequency_unit: float,
) -> Attempt:
    """Mend a fit that one peak of another phase has spoilt, if that can be a solvent's residue.

    A suppressed solvent is at the carrier, where it may have any shape and any phase. A peak
    elsewhere is set aside only if it is a single line, and does not simply point down.

    Args:
        first: the first attempt, which is returned if it is sound or cannot be mended.
        attempt_with: fits the decay again with other settings.
        y, settings: the decay, and the settings of the first attempt.
        frequency_unit: one radian per sample, in Hz.
    """
    frequency = first.verdict.stray_frequency
    if frequency is None or first.verdict.outcome in (Outcome.converged, Outcome.clipped):
        return first
    half_width = RESIDUE_HALF_WIDTH_HZ / frequency_unit
    is_at_carrier = abs(frequency) < half_width
    may_point_down = not is_at_carrier and not settings.signed
    if (
        may_point_down
        and attempt_with(dataclasses.replace(settings, signed=True)).verdict.outcome.ok
    ):
        return first._replace(verdict=first.verdict.renamed(Outcome.negative_line))
    if half_width > MOST_SET_ASIDE * np.pi:
        return first

    centre = 0.0 if is_at_carrier else frequency
    region = centre - half_width, centre + half_width
    excluded = joined([*settings.excluded, region])
    mended = attempt_with(dataclasses.replace(settings, excluded=excluded))
    if not mended.verdict.outcome.ok or not mended.fit.count:
        return first
    return mended if is_at_carrier or _holds_one_turned_line(y, mended.fit, region) else first


def _holds_one_turned_line(y: Complex[np.ndarray, " n"], fit: LineFit, region: Region) -> bool:
    """Whether what the fit leaves in the region is a single line, of another phase than its own."""
    remainder = y - fit.unfolded(fit.g * fit.lorentzians)
    as_one, as_several = fit_region(remainder, region, most=1), fit_region(remainder, region)
    if not as_one.count:
        return False
    energy = np.vdot(remainder, remainder).real - as_several.cost
    is_one_line = as_one.cost - as_several.cost < MOST_RESIDUE_MISFIT * energy
    # The first value of g is exp(i·phase).
    area = as_one.amplitudes[0] * np.exp(-as_one.poles[0] * fit.delay) / fit.g[0, 0]
    return bool(is_one_line and abs(np.angle(area)) > LEAST_RESIDUE_PHASE)
