"""The choice of a splitting pattern for a group of lines, where the data single one out.

The group's signal is cut out of the decay, and every plausible pattern is fitted to it. Each is
compared with the *free fit*, in which every line has its own area, frequency and width.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .counting import LineCounter
from .fit import DEGREES_OF_FREEDOM_PER_LINE, DELAY, LineFit
from .patterns import PatternFit, PatternModel, pattern_name
from .peaks import LEAST_PEAK_DISTANCE_HZ, main_peaks

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# No pattern is sought for a group with more lines than this. Chosen by judgement.
MOST_LINES = 40
# The group's mean energy per line must be this multiple of the detection threshold. A line with a
# quarter of the mean amplitude would then have been found, so outer lines are unlikely to be
# missing. Tuned; judged by benchmarks/lines.py (patterns).
LEAST_ENERGY_PER_LINE = 16.0

# Decimation leaves at least about this number of samples of the signal. Chosen by judgement.
LEAST_DECIMATED_SAMPLES = 24
# The group's signal is cut off at this multiple of the decay's duration. Chosen by judgement.
LONGEST_SIGNAL = 1.5
# It is cut off sooner if its slowest line has decayed by this number of nepers. Chosen by
# judgement.
DEEPEST_DECAY = 8

# A pattern explains a group if it misses no more than this fraction of the group's norm, beyond
# what noise accounts for. Tuned; judged by benchmarks/lines.py (patterns).
PATTERN_ERROR = 0.07
# Two patterns fit equally well if their costs differ by less than the square of this fraction of
# the group's norm, plus the detection threshold. Tuned; judged by benchmarks/lines.py (patterns).
TIE_ERROR = PATTERN_ERROR / 3
# A later candidate replaces one that explains the group only if it lowers the excess over the free
# fit's cost by this factor. Tuned; judged by benchmarks/lines.py (patterns).
REQUIRED_IMPROVEMENT = 6.0
# A candidate is discarded if it has a coupling below this, in half widths of its lines. Such a
# coupling only mimics a lineshape. Tuned; judged by benchmarks/lines.py (patterns).
LEAST_FITTED_COUPLING = 0.8
# A coupling is reported only above this, in half widths of its lines. Tuned; judged by
# benchmarks/lines.py (patterns).
LEAST_REPORTED_COUPLING = 1.7
# Nor is one reported below this, in Hz. Chosen by judgement: the shim or a drift of temperature
# splits sharp lines by so much.
LEAST_REPORTED_COUPLING_HZ = 0.75

# A group that shows just two peaks is a doublet if that misses no more than this fraction of its
# norm. Chosen by judgement, as twice the usual error: the count of peaks leaves no other pattern.
DOUBLET_ERROR = 2 * PATTERN_ERROR
# A weak peak that is wider than the spectrum's usual line by this factor may be a multiplet whose
# lines are lost in the noise. Tuned; judged by benchmarks/lines.py (patterns).
WIDEST_WEAK_SINGLET = 2.0
# A pattern with more spins than this must show a dip between its lines. Chosen by judgement: the
# outline of a hump can tell a doublet from a triplet, but not a sextet from a "ddd".
MOST_SPINS_WITHOUT_DIP = 2
# The depth of such a dip, as a fraction of the lower of the maxima beside it. Chosen by judgement,
# as the error that a lineshape is allowed.
LEAST_DIP = PATTERN_ERROR

# A poor shim can split all lines alike. Two splittings are taken as the same if they differ by
# under this fraction. Tuned; judged by benchmarks/lines.py (patterns).
SAME_SPLITTING = 0.15
# The shim is blamed for a splitting only if at least this number of multiplets show it. Chosen by
# judgement.
LEAST_SHIM_WITNESSES = 3
# For each sharp multiplet that lacks the splitting, at least this number must show it. Chosen by
# judgement.
WITNESSES_PER_EXCEPTION = 3
# A multiplet is sharp enough to show a splitting if the least coupling that it could report is
# under this fraction of that splitting. Chosen by judgement.
SHARPNESS_MARGIN = 0.75


class Splitting(NamedTuple):
    """The pattern that is reported for a multiplet, in working units.

    Attributes:
        frequency: the pattern's centre.
        half_width: the apparent half width of its lines.
        spins: the number of equivalent spins for each coupling.
        couplings: the coupling constants, in no particular order.
    """

    frequency: float
    half_width: float
    spins: Int[np.ndarray, " k"]
    couplings: Float[np.ndarray, " k"]

    @property
    def name(self) -> str:
        """The pattern's abbreviation, such as "dt"."""
        return pattern_name(self.spins, self.couplings)

    def keeping(self, is_kept: Bool[np.ndarray, " k"]) -> Splitting:
        """The same pattern with only some of its couplings."""
        return self._replace(spins=self.spins[is_kept], couplings=self.couplings[is_kept])

    def matches(self, coupling: float) -> Bool[np.ndarray, " k"]:
        """True for each of its couplings that is about equal to the given one."""
        return np.abs(self.couplings / coupling - 1) < SAME_SPLITTING


def find_splitting(
    model: LineCounter,
    fit: LineFit,
    lines: Int[np.ndarray, " k"],
    low: float,
    high: float,
    hertz: float,
) -> Splitting | None:
    """The first-order pattern of a group of lines, or None if the data do not single one out.

    Args:
        model: the decay and its model.
        fit: the converged fit of all lines.
        lines: the indices of the group's lines, in ascending order.
        low, high: the edges of the band that the group covers.
        hertz: one Hz, in radians per sample.
    """
    if len(lines) > MOST_LINES:
        return None
    centre = (low + high) / 2
    group, free_cost = _isolate(model, fit, lines, centre, high - low)
    energy = float(np.linalg.norm(group.signal) ** 2) - free_cost
    threshold = model.detection_threshold(fit)
    all_half_widths = model.half_widths(fit)
    frequencies, half_widths, areas = (
        fit.frequencies[lines],
        all_half_widths[lines],
        fit.areas[lines],
    )
    peaks = main_peaks(frequencies, half_widths, areas, LEAST_PEAK_DISTANCE_HZ * hertz)
    singlet = _as_singlet(frequencies, half_widths, areas, peaks[0]) if len(peaks) == 1 else None
    if energy < LEAST_ENERGY_PER_LINE * threshold * len(lines):
        widest = WIDEST_WEAK_SINGLET * np.median(all_half_widths)
        return singlet if singlet is not None and singlet.half_width <= widest else None

    # g broadens every line. The rate of an exponential is 1 over its integral, and the same measure
    # is applied to |g|.
    time_step = group.times[1] - group.times[0]
    broadening = 1 / ((group.weights / group.weights[0]).sum() * time_step)
    candidates = [
        candidate
        for candidate in group.candidates(fit.areas[lines], fit.poles[lines] - 1j * centre)
        if (candidate.couplings > LEAST_FITTED_COUPLING * (broadening + candidate.rate)).all()
    ]

    # The free fit has more unknowns, and so absorbs noise that even the true pattern leaves.
    absorbed_noise = DEGREES_OF_FREEDOM_PER_LINE * len(lines) * model.noise_variance(fit)

    def as_reported(candidate: PatternFit) -> Splitting:
        half_width = broadening + candidate.rate
        least = max(LEAST_REPORTED_COUPLING * half_width, LEAST_REPORTED_COUPLING_HZ * hertz)
        whole = Splitting(
            centre + candidate.frequency, half_width, candidate.spins, candidate.couplings
        )
        return whole.keeping(whole.couplings > least)

    best = _select(
        candidates,
        lambda candidate: as_reported(candidate).name,
        free_cost,
        allowed_excess=threshold + absorbed_noise + PATTERN_ERROR**2 * energy,
        least_difference=threshold + TIE_ERROR**2 * energy,
    )
    if best is not None:
        splitting = as_reported(best)
        needs_dip = splitting.spins.sum() > MOST_SPINS_WITHOUT_DIP
        if needs_dip and not _has_dip(frequencies, broadening + fit.rates[lines], areas):
            return None
        return splitting

    # No pattern has the group's exact lineshape, but one peak or two can be named all the same.
    if len(peaks) == 2:
        largest_cost = free_cost + threshold + absorbed_noise + DOUBLET_ERROR**2 * energy
        # Tails pull the fitted coupling, so J is read from the tops of the peaks.
        distance = abs(frequencies[peaks[0][0]] - frequencies[peaks[1][0]])
        for doublet in (as_reported(each) for each in candidates if each.cost <= largest_cost):
            if doublet.name == "d" and doublet.matches(distance).all():
                return doublet._replace(couplings=np.array([distance]))
    return singlet


def _as_singlet(
    frequencies: Float[np.ndarray, " k"],
    half_widths: Float[np.ndarray, " k"],
    areas: Float[np.ndarray, " k"],
    peak: Int[np.ndarray, " p"],
) -> Splitting:
    """The singlet that one peak's lines form. Each line is weighted by its height."""
    heights = np.abs(areas[peak]) / half_widths[peak]
    frequency = float(np.average(frequencies[peak], weights=heights))
    half_width = float(np.average(half_widths[peak], weights=heights))
    return Splitting(frequency, half_width, np.zeros(0, int), np.zeros(0))


def _has_dip(
    frequencies: Float[np.ndarray, " k"],
    half_widths: Float[np.ndarray, " k"],
    areas: Float[np.ndarray, " k"],
) -> bool:
    """Whether the spectrum of these lines, which ascend, has two maxima with a dip between them."""
    midpoints = (frequencies[1:] + frequencies[:-1]) / 2
    offsets = np.sort(np.r_[frequencies, midpoints])[:, None] - frequencies
    spectrum = (half_widths / (half_widths**2 + offsets**2)) @ np.abs(areas)
    highest_before = np.maximum.accumulate(spectrum)
    highest_after = np.maximum.accumulate(spectrum[::-1])[::-1]
    return bool((spectrum < (1 - LEAST_DIP) * np.minimum(highest_before, highest_after)).any())


def without_shim_splittings(
    splittings: list[Splitting | None], largest: float
) -> list[Splitting | None]:
    """Remove from all patterns each small splitting that is due to the shim and not to a coupling.

    Args:
        splittings: the pattern of each multiplet in the spectrum, or None if it has none.
        largest: the shim is blamed only for splittings below this, in radians per sample.
    """
    while True:
        artefact = _shim_splitting([each for each in splittings if each is not None], largest)
        if artefact is None:
            return splittings
        splittings = [
            None if each is None else each.keeping(~each.matches(artefact)) for each in splittings
        ]


def _shim_splitting(splittings: list[Splitting], largest: float) -> float | None:
    """The first small splitting that several multiplets share, and that few sharp ones lack."""
    least_reportable = LEAST_REPORTED_COUPLING * np.array([each.half_width for each in splittings])
    for splitting in splittings:
        for coupling in splitting.couplings[splitting.couplings < largest]:
            shows_it = np.array([each.matches(coupling).any() for each in splittings])
            is_sharp = least_reportable < SHARPNESS_MARGIN * coupling
            witnesses = int(np.count_nonzero(shows_it))
            exceptions = int(np.count_nonzero(is_sharp & ~shows_it))
            if witnesses >= max(LEAST_SHIM_WITNESSES, WITNESSES_PER_EXCEPTION * exceptions):
                return coupling
    return None


def _isolate(
    model: LineCounter, fit: LineFit, lines: Int[np.ndarray, " k"], centre: float, bandwidth: float
) -> tuple[PatternModel, float]:
    """The signal of one group of lines, and the cost of the free fit on that signal.

    The signal is the group's fitted lines plus the residual, which is the data less all other
    lines. It is demodulated to frequency zero, and decimated by summing segments of samples. Each
    segment is weighted by conj(g) and divided by the norm of g, which removes g's phase and leaves
    the noise white, with its variance unchanged.
    """
    # A step of π/bandwidth samples the band at twice the rate that it needs.
    longest_step = max(model.duration // LEAST_DECIMATED_SAMPLES, 1)
    step = int(np.clip(np.pi / bandwidth, 1, longest_step))
    until_decayed = int(DEEPEST_DECAY / fit.rates[lines].min()) + LEAST_DECIMATED_SAMPLES * step
    segments = min(fit.n, int(LONGEST_SIGNAL * model.duration), until_decayed) // step

    # These three have a row for each segment.
    length = segments * step
    sample_times = fit.shared[DELAY] + np.arange(length).reshape(segments, step)
    g = fit.g.ravel()[:length].reshape(segments, step)
    residual = fit.residual.ravel()[:length].reshape(segments, step)

    weights = np.linalg.norm(g, axis=1)
    times = sample_times.mean(1)
    # The demodulating exponential is a factor within a segment times a factor for each segment.
    within_segment = np.exp(-1j * centre * sample_times[0])
    of_segments = np.exp(-1j * centre * (sample_times[:, 0] - sample_times[0, 0]))
    decimated_residual = (residual * g.conj()) @ within_segment * of_segments / weights

    unit_lines = np.exp(np.outer(times, fit.poles[lines] - 1j * centre))
    fitted_lines = weights * (unit_lines @ fit.areas[lines])
    free_cost = float(np.linalg.norm(decimated_residual) ** 2)
    return PatternModel(fitted_lines + decimated_residual, times, weights), free_cost


def _select(
    candidates: list[PatternFit],
    name_of: Callable[[PatternFit], str],
    free_cost: float,
    allowed_excess: float,
    least_difference: float,
) -> PatternFit | None:
    """The simplest pattern that explains the group, unless another fits far better.

    Returns None if no pattern explains the group, or if the choice is ambiguous: that is, if a
    pattern of another name and with no more couplings fits about as well.

    Args:
        candidates: the fitted patterns.
        name_of: the name under which a candidate would be reported.
        free_cost: the cost of the free fit.
        allowed_excess: a pattern explains the group if its cost is within this of `free_cost`.
        least_difference: the least difference between two costs that is significant.
    """
    simplest_first = sorted(candidates, key=lambda each: (each.count, each.cost))
    adequate = [each for each in simplest_first if each.cost - free_cost <= allowed_excess]
    if not adequate:
        return None

    best = adequate[0]
    for candidate in simplest_first:
        is_significant = best.cost - candidate.cost > least_difference
        excess = max(candidate.cost - free_cost, 0)
        if is_significant and best.cost - free_cost > REQUIRED_IMPROVEMENT * excess:
            best = candidate

    for candidate in simplest_first:
        is_rival = candidate.count <= best.count and name_of(candidate) != name_of(best)
        if is_rival and candidate.cost - best.cost < least_difference:
            return None
    return best
