"""The sequence of fits for a decay: the choice of its delay, and the regions that are set aside."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..fitting import count
from .baseline import subtract_baseline
from .counting import LineCounter
from .errors import Doubt
from .exclusion import Region, bin_frequencies, fit_regions, is_excluded, notched, signal_in_regions
from .fit import PHASE, LineFit
from .model import signal_duration
from .phase import Phasing, estimate_phasings
from .settings import LineSettings

if TYPE_CHECKING:
    from jaxtyping import Complex

# A delay that is further from the stated one is chosen only if it lowers the cost by this fraction
# of the misfit, and by more than a line must. Chosen by judgement.
LEAST_IMPROVEMENT = 0.3
# The number of times that the signal in the excluded regions is fitted again, once the lines beside
# them are known. Chosen by judgement.
REGION_REFITS = 2


class FittedDecay(NamedTuple):
    """A converged fit, and its model, whose `y` holds neither baseline nor excluded signal."""

    model: LineCounter
    fit: LineFit
    doubts: Sequence[Doubt] = ()


def fit_decay(
    y: Complex[np.ndarray, " n"], settings: LineSettings, report: Callable[[LineFit], None]
) -> FittedDecay:
    """Count and fit the lines of a decay of unit energy. `report` is called after each round."""
    without_excluded = y - signal_in_regions(y, settings.excluded)
    for_phasing = without_excluded
    if settings.excluded:
        is_bin_excluded = is_excluded(bin_frequencies(len(y)), settings.excluded)
        for_phasing = notched(without_excluded, is_bin_excluded)
    phasings = estimate_phasings(
        for_phasing,
        signal_duration(without_excluded),
        settings.start,
        settings.signed,
        settings.is_delay_known,
    )

    def fitted_from(phasing: Phasing) -> FittedDecay:
        model = LineCounter(without_excluded, settings, phasing)
        fit = count(model, model.empty_fit(), report)
        for _ in range(REGION_REFITS if settings.excluded else 0):
            beside_lines = y - fit.unfolded(fit.g * fit.lorentzians)
            model.y = model.folded(y - signal_in_regions(beside_lines, settings.excluded))
            fit = count(model, model.evaluate(fit.areas, fit.poles, fit.shared), report)
        return FittedDecay(model, fit)

    # The first is the nearest to the stated delay, so it is kept unless another is clearly better.
    best = fitted_from(phasings[0])
    for phasing in phasings[1:]:
        if best.fit.misfit_energy(best.model.noise_variance(best.fit)) <= 0:
            break  # Only noise is left, so no other delay can do better.
        rival = fitted_from(phasing)
        if _is_clearly_better(rival, best):
            best = rival

    model, fit, _ = best
    fit, doubts = subtract_baseline(model, _with_positive_sum(model, fit))
    return FittedDecay(model, fit, [*doubts, *_excluded_peaks(y, fit, settings.excluded)])


def _excluded_peaks(
    y: Complex[np.ndarray, " n"], fit: LineFit, regions: Sequence[Region]
) -> list[Doubt]:
    """The peaks that were set aside, whose areas any integral across them lacks."""
    doubts: list[Doubt] = []
    for peaks in fit_regions(y - fit.unfolded(fit.g * fit.lorentzians), regions):
        areas = np.abs(peaks.amplitudes * np.exp(-peaks.poles * fit.delay))
        doubts += map(Doubt, peaks.poles.imag, areas)
    return doubts


def _is_clearly_better(rival: FittedDecay, best: FittedDecay) -> bool:
    """Whether a rival explains more, once each fit is charged the detection threshold per line."""
    model, fit, _ = best
    threshold = min(model.detection_threshold(fit), rival.model.detection_threshold(rival.fit))
    gain = fit.cost - rival.fit.cost + threshold * (fit.count - rival.fit.count)
    misfit = fit.misfit_energy(model.noise_variance(fit))
    return gain > max(LEAST_IMPROVEMENT * misfit, threshold)


def _with_positive_sum(model: LineCounter, fit: LineFit) -> LineFit:
    """The same signal, with areas whose sum is not negative.

    Negating every area and adding π to the phase changes nothing, so the data leave the sign open.
    """
    if fit.areas.sum() < 0:
        shared = fit.shared.copy()
        shared[PHASE] += np.pi
        return model.evaluate(-fit.areas, fit.poles, shared)
    return fit
