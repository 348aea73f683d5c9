"""Standard errors, and whether each echo and the count can be trusted."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import gamma_quantile
from ..._core.outcomes import Outcome
from .detector import ZERO_ENERGY, EchoDetector
from .model import EchoFit
from .noise import variance_in_band
from .preprocessing import without_drift
from .search import (
    BAND_LIMITED,
    CROWD_ECHOES_PER_CELL,
    MOST_ECHOES_PER_CELL,
    band_limited_fraction,
    white_noise_variance,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# The half-width of the window in which the noise around an echo is measured, in cells.
# Chosen by judgement.
LOCAL_WINDOW = 4.0
# The fitted echoes are taken to leave at least one in this many of that window's degrees of
# freedom. Chosen by judgement.
MOST_FREEDOM_RATIO = 3
# The local noise is used if it is this many standard deviations above the floor.
# Chosen by judgement.
LOCAL_SIGMAS = 2.0

# A delay is undetermined if its standard error reaches this, in cells. Chosen by judgement.
LARGEST_DELAY_STD = 0.5
# Two echoes may be unresolved if they are closer than this, in cells. Chosen by judgement.
UNRESOLVED_GAP = 0.5
# They are, if their gap is also under this multiple of the sum of their standard errors.
# Chosen by judgement.
UNRESOLVED_SIGMAS = 2
# An echo with this multiple of the whole trace's energy is being cancelled by a neighbour.
# Chosen by judgement.
CANCELLING_ENERGY = 4
# An echo is weak if its Wald statistic is under this fraction of the noise threshold. It is below 1
# so that the final fit does not turn an echo that just passed into a weak one. Chosen by judgement.
WEAK_FRACTION = 0.9
# The trace is unexplained if the residual's significant peaks hold over this fraction of its
# energy. Chosen by judgement.
MOST_UNEXPLAINED = 0.5

# The fewest echoes that say anything of their density. Chosen by judgement.
LEAST_CROWD = 10
# Echoes are a crowd if over this fraction have a neighbour within a cell. At that density, about a
# tenth of echoes at random delays are hidden in others. Chosen by judgement.
CLOSE_FRACTION = 0.5
# A band-limited residual is a crowd, and not coloured noise, if no echo reaches this multiple of
# the threshold that the residual's mean power would set. Chosen by judgement.
CROWD_PROMINENCE = 3.0

# The side lobes of a pulse whose spectrum ends abruptly are at most 1/(π·d) of its height, at d
# cells from it. An echo under this multiple of that bound may be one. Chosen by judgement.
SIDE_LOBE_MARGIN = 2
# Side lobes are looked for in windows of this length, in cells. Derived: they are a cell apart.
SIDE_LOBE_WINDOW = 2
# A window holds side lobes if its mean power is this fraction of the peak power of the one under
# test. Beyond a sinc's first side lobe it is 1/7, and the margin is chosen by judgement.
SIDE_LOBE_POWER = 1 / 30


class EchoVerdict(NamedTuple):
    """What `judge` finds.

    Attributes:
        of_count: whether the echoes as a whole account for the trace.
        of_echoes: whether each echo can be trusted.
        delay_std: the standard error of each delay, in samples.
        unexplained_energy: the energy of the residual's peaks that are too high to be noise.
    """

    of_count: Outcome
    of_echoes: list[Outcome]
    delay_std: Float[np.ndarray, " r"]
    unexplained_energy: float


def judge(detector: EchoDetector, fit: EchoFit, first_std: float | None) -> EchoVerdict:
    """Compute the standard errors of the delays, and test each echo and the residual.

    `first_std` is the earliest echo's standard error, if `time_first_path` gave one.
    """
    peaks, energies = detector.residual_peaks(fit)
    is_significant = energies > max(detector.noise_threshold, detector.range_threshold(fit))
    peaks, energies = peaks[is_significant], energies[is_significant]
    unexplained_energy = min(energies.sum(), fit.cost)
    leakage = detector.leakage(fit, detector.trial_delays[peaks], energies)
    strongest_missed = energies[energies > leakage].max(initial=0)

    # The variance of each real number of the trace is half that of the matched filter's output.
    unit_variances = np.abs(detector.unit_covariances(fit)[:, 0, 0])
    delay_std = np.sqrt(unit_variances * _local_noise_variances(detector, fit) / 2)
    if first_std is not None:
        delay_std[0] = first_std
    return EchoVerdict(
        of_count=_count_outcome(detector, fit, unexplained_energy, strongest_missed),
        of_echoes=_echo_outcomes(detector, fit, delay_std),
        delay_std=delay_std,
        unexplained_energy=unexplained_energy,
    )


def _local_noise_variances(detector: EchoDetector, fit: EchoFit) -> Float[np.ndarray, " r"]:
    """The noise variance for each echo: the floor's, unless the residual around it is louder."""
    half_width = LOCAL_WINDOW * detector.cell
    edges = np.array([fit.delays - half_width, fit.delays + half_width])
    starts, stops = np.round(edges).clip(0, detector.n).astype(int)

    def window_sums(values: np.ndarray) -> np.ndarray:
        running = np.r_[0, np.cumsum(values)]
        return running[stops] - running[starts]

    # A window has one complex degree of freedom in each cell, less those of the echoes in it.
    cells = np.maximum(window_sums(detector.used), 1) / detector.cell
    first_inside, first_beyond = np.searchsorted(fit.delays, edges)
    fitted = (first_beyond - first_inside) * detector.row_length / 2
    freedom = np.maximum(cells - fitted, cells / MOST_FREEDOM_RATIO)

    power = detector.matched_filter(fit).power * detector.used
    local = window_sums(power) / detector.cell / freedom
    floor = detector.noise.variance
    is_louder = local * freedom > floor * gamma_quantile(np.maximum(freedom, 1), LOCAL_SIGMAS)
    return np.where(is_louder, np.maximum(local, floor), floor)


def _has_close_neighbour(detector: EchoDetector, fit: EchoFit) -> Bool[np.ndarray, " r"]:
    """Whether each echo has another within a cell."""
    gaps = np.diff(np.r_[-np.inf, fit.delays, np.inf])
    return np.minimum(gaps[1:], gaps[:-1]) < detector.cell


def _colour_factors(detector: EchoDetector, fit: EchoFit) -> Float[np.ndarray, " r"]:
    """How much more noise than the floor's lies in each echo's own band, as a factor of 1 or more.

    An echo's attenuation can move it to where coloured noise is strongest. This is measured only in
    a trace that looks like noise throughout, since any other's residual holds echoes too.
    """
    if detector.holds_signal or detector.known_variance is not None:
        return np.ones(fit.count)
    powers = np.abs(fit.spectra) ** 2
    variances = [
        variance_in_band(fit.residual[detector.used], each / each.sum()) for each in powers
    ]
    return np.maximum(detector.samples_per_value * np.array(variances) / detector.noise.variance, 1)


def _echo_outcomes(
    detector: EchoDetector, fit: EchoFit, delay_std: Float[np.ndarray, " r"]
) -> list[Outcome]:
    """For each echo, the first reason to doubt it, or `converged` if there is none."""
    # These two are negations, so that NaN counts as a failure.
    is_undetermined = ~(delay_std < LARGEST_DELAY_STD * detector.cell)
    thresholds = detector.noise_threshold * _colour_factors(detector, fit)
    is_weak = ~(detector.wald_statistics(fit) > WEAK_FRACTION * thresholds)

    is_cancelled = detector.energies(fit) > CANCELLING_ENERGY * detector.trace_energy
    is_merged = (is_undetermined | is_cancelled) & _has_close_neighbour(detector, fit)
    gaps = np.diff(fit.delays)
    is_within_errors = gaps < UNRESOLVED_SIGMAS * (delay_std[1:] + delay_std[:-1])
    is_unresolved_pair = (gaps < UNRESOLVED_GAP * detector.cell) & is_within_errors
    is_merged[1:] |= is_unresolved_pair
    is_merged[:-1] |= is_unresolved_pair

    def outcome(k: int) -> Outcome:
        if is_merged[k]:
            return Outcome.merged_sources
        if is_weak[k]:
            return Outcome.weak_source
        if is_undetermined[k]:
            return Outcome.shift_absorbed
        return Outcome.converged

    return [outcome(k) for k in range(fit.count)]


def _count_outcome(
    detector: EchoDetector, fit: EchoFit, unexplained_energy: float, strongest_missed: float
) -> Outcome:
    """The first reason to doubt that the echoes account for the trace, or `converged`.

    `strongest_missed` is the energy of the residual's highest peak that is neither noise nor
    leakage, or 0 if there is none.
    """
    if detector.trace_energy < ZERO_ENERGY:
        return Outcome.zero_data
    if unexplained_energy > MOST_UNEXPLAINED * detector.trace_energy:
        return Outcome.unexplained
    weakest_found = detector.energies(fit).min() if fit.count else 0
    if strongest_missed > weakest_found:
        return Outcome.incomplete
    if _is_crowd(detector, fit):
        return Outcome.too_crowded
    variance = detector.known_variance
    if variance is not None and not detector.leaves_only_noise(fit, variance):
        return Outcome.poor_fit
    return Outcome.converged


def _is_crowd(detector: EchoDetector, fit: EchoFit) -> bool:
    """Whether the trace is likely to hold more echoes than can be resolved."""
    # A fit that reaches the white noise has missed nothing. The search sets the mismatch to zero
    # only for such a fit.
    if detector.mismatch == 0 or detector.leaves_only_noise(fit, detector.known_variance or 0):
        return False
    cells = detector.used.sum() / detector.cell
    # Nor has one that reaches the lead-in's noise, unless it has echoes enough to fit anything.
    if detector.is_full and fit.count <= MOST_ECHOES_PER_CELL * cells:
        variance = white_noise_variance(detector, fit)
        if variance is not None and detector.leaves_only_noise(fit, variance):
            return False
    are_many = fit.count >= LEAST_CROWD
    if are_many and _has_close_neighbour(detector, fit).mean() > CLOSE_FRACTION:
        return True

    # A band-limited residual is either coloured noise or a crowd. In coloured noise the echoes
    # that are found are sparse, and stand well above it.
    prominent_energy = CROWD_PROMINENCE * detector.threshold_multiple * fit.cost / cells
    are_low = detector.energies(fit).max(initial=0) < prominent_energy
    are_dense = are_many and fit.count > CROWD_ECHOES_PER_CELL * cells
    return (are_low or are_dense) and band_limited_fraction(detector, fit) > BAND_LIMITED


def may_be_side_lobes(
    detector: EchoDetector, fit: EchoFit, heights: Float[np.ndarray, " r"]
) -> Bool[np.ndarray, " r"]:
    """Mark the echoes that may be side lobes which a learnt pulse has lost by being cut short.

    Side lobes are bounded by a sinc's, stand on both sides of their echo, and die away slowly. So
    the trace is about as loud just beyond one, at its mirror image, and halfway to either.
    `heights` are the peaks of the echoes' envelopes.
    """
    # The fit's own drift may have shifted so that echoes match every other lobe.
    power = np.abs(without_drift(detector.y, detector.used)) ** 2
    of_noise = detector.noise.variance / detector.cell
    half_window = SIDE_LOBE_WINDOW * detector.cell / 2

    def powers_near(centre: float, half_width: float) -> Float[np.ndarray, " m"]:
        start, stop = np.clip([np.ceil(centre - half_width), centre + half_width + 1], 0, None)
        window = slice(int(start), int(stop))
        return power[window][detector.used[window]]

    def may_hold_lobes(centre: float, height: float) -> bool:
        window = powers_near(centre, half_window)
        return not len(window) or window.mean() > of_noise + SIDE_LOBE_POWER * height**2

    is_lobe = np.zeros(fit.count, bool)
    for k, delay in enumerate(fit.delays):
        # An echo that is fitted to ringing can be higher than the samples under it.
        under = powers_near(delay, max(detector.cell / 2, 1))
        height = min(heights[k], np.sqrt(under.max())) if len(under) else heights[k]
        cells = np.maximum(np.abs(fit.delays - delay) / detector.cell, 1)
        bounds = np.where(heights > SIDE_LOBE_MARGIN * height, heights / (np.pi * cells), 0)
        if height > SIDE_LOBE_MARGIN * bounds.sum():
            continue
        source = fit.delays[bounds.argmax()]
        beyond = delay + np.sign(delay - source) * (detector.cell + half_window)
        mirror = 2 * source - delay
        places = beyond, mirror, (source + delay) / 2, (source + mirror) / 2
        is_lobe[k] = all(may_hold_lobes(place, height) for place in places)
    return is_lobe
