"""The checks of a finished fit: whether its integrals can be used, and whether each line can.

Several checks compare with the reference line: see `LineCounter.reference_strength`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.outcomes import Outcome
from .counting import LineCounter
from .errors import LineErrors
from .exclusion import is_excluded
from .fit import LineFit
from .model import TAIL_PARTS
from .phase import check_phases

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex

# A defect spoils the integrals once its norm is this fraction of the signal's that it is compared
# with. Chosen by judgement.
TOLERATED_DEFECT = 0.1
# The relative error that any one line's lineshape may have, before its phase is blamed. Chosen by
# judgement.
TOLERATED_LINESHAPE_ERROR = 0.15
# The same where lines may be negative. DEPT and APT have several pulses, which turn each line a
# little. Derived: a phase error of 25° leaves sin(25°)/√2 of a line, and costs a tenth of its area.
TOLERATED_SIGNED_ERROR = 0.3

# A peak of the residual is ignored if it is broader than this multiple of the lines' mean half
# width. It is then the baseline that ringing in the first samples causes. Chosen by judgement.
BROADEST_RESIDUAL_PEAK = 30
# A peak of free phase has two degrees of freedom where a line has one, so the detection threshold
# is raised by this factor. Chosen by judgement.
FREE_PHASE_FACTOR = 2
# A peak of the residual is the highest of this number of adjacent bins. Chosen by judgement.
RESIDUAL_PEAK_BINS = 9
# The most peaks of the residual to keep. It bounds the time. Chosen by judgement.
MOST_RESIDUAL_PEAKS = 100
# Such a peak casts doubt on the lines within this multiple of the sum of its half width and theirs.
# Chosen by judgement.
RESIDUAL_PEAK_EXTENT = 3
# Lines that decay faster than this, in nepers per sample, may be imitating such a peak's wings if
# they hold most of the area. Chosen by judgement.
IMITATING_RATE = 0.02

# One peak dominates if all other lines together have under this fraction of its energy. Chosen by
# judgement.
DOMINATED_ENERGY = 0.1
# It is blamed for a fit that has failed anyway if they have under this fraction. Chosen by
# judgement.
BLAMED_ENERGY = 0.25
# Its misfit rivals the other lines once it has this fraction of their norm. Chosen by judgement.
RIVAL_MISFIT = 2 * TOLERATED_DEFECT
# Its misfit has raised the noise floor if the estimated noise variance is above this multiple of
# the residual's power at the end of the record. Chosen by judgement.
RAISED_FLOOR = 4
# A raised floor must not hide lines with this fraction of the reference line's energy. Chosen by
# judgement.
WEAKEST_WANTED_ENERGY = 1e-4

# A line is resolved if the standard errors of its area and of its frequency are within this
# fraction of its area and of its full width. Chosen by judgement.
RESOLVED_ERROR = 0.5


class LineVerdict(NamedTuple):
    """What `judge` finds.

    Attributes:
        outcome: whether the integrals can be used.
        of_lines: whether each line can, in the fit's order.
        stray_frequency: that of the largest peak that is out of phase, or None if there is none.
    """

    outcome: Outcome
    of_lines: list[Outcome]
    stray_frequency: float | None

    def renamed(self, outcome: Outcome) -> LineVerdict:
        """The same verdict, with another name for what spoils it."""
        of_lines = [outcome if each is self.outcome else each for each in self.of_lines]
        return LineVerdict(outcome, of_lines, self.stray_frequency)


def judge(model: LineCounter, fit: LineFit, errors: LineErrors, is_clipped: bool) -> LineVerdict:
    """Test the whole decay, and each line.

    Args:
        model: the decay and its model.
        fit: the converged fit.
        errors: the fit's standard errors.
        is_clipped: whether the receiver clipped any sample.
    """
    residual_poles = _out_of_phase_peaks(model, fit)
    misfit = fit.misfit_energy(max(fit.estimated_noise_variance, errors.noise_variance))
    explained_energy = model.energy - fit.cost
    # A line at the bound on its rate is broader than the model allows, so its area is wrong.
    area_at_bound = np.abs(fit.areas[fit.rates >= model.fastest_rate]).sum()
    is_too_broad = area_at_bound > TOLERATED_DEFECT * np.abs(fit.areas).sum()

    is_unexplained = is_too_broad or misfit > max(TOLERATED_DEFECT**2 * explained_energy, 0)
    stray_frequency = float(residual_poles[0].imag) if len(residual_poles) else None
    is_scattered = stray_frequency is not None
    phases = check_phases(model.samples, model.duration, model.start, model.signed)
    if phases.odd_frequency is not None:
        stray_frequency = phases.odd_frequency
    # Huge broad lines can imitate the dispersive wings of a peak, and then leave little residual.
    sizes = np.abs(fit.areas)
    is_imitated = sizes[fit.rates > IMITATING_RATE].sum() > sizes.sum() / 2
    if is_unexplained or is_imitated:
        is_scattered |= phases.is_scattered or phases.odd_frequency is not None

    if is_clipped:
        outcome = Outcome.clipped
    elif fit.count and _is_swamped(model, fit, is_unexplained):
        outcome = Outcome.swamped
    elif is_scattered:
        outcome = Outcome.scattered_phase
    elif is_unexplained:
        outcome = Outcome.unexplained
    else:
        outcome = Outcome.converged

    is_out_of_phase = _is_near_any(errors, residual_poles)
    is_weak = fit.energies < model.critical_ratio * errors.local_variances
    has_vague_area = errors.area_std > RESOLVED_ERROR * np.abs(fit.areas)
    has_vague_frequency = errors.frequency_std > RESOLVED_ERROR * 2 * errors.half_widths

    line_outcomes = []
    for line in range(fit.count):
        if is_clipped or is_out_of_phase[line]:
            line_outcomes.append(outcome)
        elif is_weak[line]:
            line_outcomes.append(Outcome.weak_source)
        elif has_vague_area[line] or has_vague_frequency[line]:
            line_outcomes.append(Outcome.merged_sources)
        else:
            line_outcomes.append(Outcome.converged)
    return LineVerdict(outcome, line_outcomes, stray_frequency)


def _out_of_phase_peaks(model: LineCounter, fit: LineFit) -> Complex[np.ndarray, " k"]:
    """The poles of the residual's large peaks that neither noise nor a lineshape error explains.

    The matched filter is allowed any phase here. A peak of the common phase would have become a
    line, so one that remains shows a line of another phase. The largest comes first.
    """
    from scipy.ndimage import maximum_filter1d

    output = model.matched_filter(fit)
    if fit.count:
        mean_half_width = np.average(fit.rates, weights=fit.energies) + 1 / model.duration
        is_narrow = output.rates <= BROADEST_RESIDUAL_PEAK * mean_half_width
    else:
        is_narrow = np.ones(len(output.rates), bool)
    gains = np.abs(output.areas[is_narrow]) ** 2 * output.unit_energies[is_narrow]
    best_gains = gains.max(0) * ~is_excluded(output.frequencies, model.excluded)
    least_gain = max(
        FREE_PHASE_FACTOR * model.detection_threshold(fit),
        TOLERATED_DEFECT**2 * model.reference_strength(fit, fit.energies),
    )
    is_maximum = best_gains == maximum_filter1d(best_gains, RESIDUAL_PEAK_BINS, mode="wrap")
    peaks = np.flatnonzero(is_maximum & (best_gains > least_gain))
    rates = output.rates[is_narrow][gains[:, peaks].argmax(0)]
    poles = 1j * output.frequencies[peaks] - rates

    peak_gains = best_gains[peaks]
    tolerated = TOLERATED_SIGNED_ERROR if model.signed else TOLERATED_LINESHAPE_ERROR
    is_unexplained = peak_gains > (tolerated * model.projections(fit, poles)) ** 2
    largest_first = np.argsort(-peak_gains[is_unexplained])
    return poles[is_unexplained][largest_first[:MOST_RESIDUAL_PEAKS]]


def _is_near_any(errors: LineErrors, poles: Complex[np.ndarray, " k"]) -> Bool[np.ndarray, " r"]:
    """True for the lines that overlap a peak at any of these poles."""
    is_near = np.zeros(len(errors.frequencies), bool)
    for pole in poles:
        peak_half_width = -pole.real
        distances = np.abs(errors.frequencies - pole.imag)
        is_near |= distances < RESIDUAL_PEAK_EXTENT * (errors.half_widths + peak_half_width)
    return is_near


def _is_swamped(model: LineCounter, fit: LineFit, is_unexplained: bool) -> bool:
    """Whether one peak dominates, and its misfit rivals the other lines or hides the weak ones."""
    is_other = model.apart_from_strongest(fit, fit.energies)
    energy_of_others = fit.energies[is_other].sum()
    energy_of_peak = fit.energies[~is_other].sum()
    if is_unexplained and 0 < energy_of_others < BLAMED_ENERGY * energy_of_peak:
        return True
    if not 0 < energy_of_others < DOMINATED_ENERGY * energy_of_peak:
        return False

    if fit.misfit_energy(fit.estimated_noise_variance) > RIVAL_MISFIT**2 * energy_of_others:
        return True

    # Misfit dies away with the signal, so the end of the record shows the true noise.
    tail = fit.unfolded(fit.residual)[fit.n * (TAIL_PARTS - 1) // TAIL_PARTS :]
    floor_is_raised = fit.estimated_noise_variance > RAISED_FLOOR * np.mean(np.abs(tail) ** 2)
    weakest_wanted = WEAKEST_WANTED_ENERGY * model.reference_strength(fit, fit.energies)
    return bool(floor_is_raised and model.detection_threshold(fit) > weakest_wanted)
