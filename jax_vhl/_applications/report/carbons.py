"""The signals of the compound in a ¹³C spectrum with its protons decoupled.

Each peak is a carbon of its own, however near the next one is. Two peaks are joined as a doublet
only if the spectrum shows that the compound holds fluorine.
"""

import dataclasses
import itertools

import numpy as np

from ..lines.errors import FOOT_FRACTION
from ..lines.peaks import LEAST_PEAK_DISTANCE_HZ, merge_lines
from .signals import LEAST_SIGNIFICANCE, Selection, Signal, Spectrum
from .solvents import Solvent, SolventCarbon

# A line that is this many times as wide as the peak that stands on it is baseline. A peak that is
# this many times as wide as the usual one is broad. Chosen by judgement.
BROAD_RATIO = 10.0
# A peak under this fraction of a typical carbon's area is left out as an impurity. Chosen by
# judgement, as just under the tenth that a slowly relaxing quaternary carbon may have.
LEAST_REPORTED_AREA = 0.08
# It is named in a note if it has this fraction. Chosen by judgement.
LEAST_NOTED_AREA = 0.03
# A broad peak needs this fraction to be reported, since the baseline makes small ones. Chosen by
# judgement.
LEAST_BROAD_AREA = 0.3
# A peak that is wider than this, in ppm, is the baseline's and not a carbon's. Chosen by judgement.
WIDEST_CARBON = 2.0
# A peak's foot reaches this far, in ppm. Chosen by judgement, as the spread of a poor shim.
FOOT_DISTANCE = 0.02

# The solvent's multiplet is sought within this distance of its shift, in ppm. Chosen by judgement:
# a scale that was set from the lock alone can be off by over 1 ppm.
SOLVENT_WINDOW = 2.0
# Each of its lines may be this far from its place in the multiplet, in Hz. Chosen by judgement.
SPACING_TOLERANCE = 2.0
# A peak at such a place is also the compound's if it exceeds its share by this factor. Chosen by
# judgement.
LARGEST_EXCESS = 2.0
# A smaller peak within this distance of a solvent line, in Hz, is part of it: an isotopologue, or
# an error of phase. Chosen by judgement.
SOLVENT_FOOT = 8.0
# A singlet of the solvent, or TMS, is sought within this distance, in ppm. Chosen by judgement.
SINGLET_WINDOW = 0.5
# A solvent within this distance of its shift, in ppm, is where it should be. Chosen by judgement.
WELL_REFERENCED = 0.2

# The shifts in ppm, and the one-bond couplings in Hz, of a carbon that bears one fluorine: first
# aromatic, then aliphatic. Chosen by judgement, from the ranges of known compounds.
FLUORINATED_CARBONS = (((145.0, 170.0), (230.0, 265.0)), ((75.0, 105.0), (160.0, 190.0)))
# The largest coupling of fluorine to a carbon further away, in Hz. Chosen by judgement, likewise.
LARGEST_REMOTE_COUPLING = 28.0
# The areas of a doublet's two lines differ by at most this factor. Chosen by judgement.
LARGEST_DOUBLET_RATIO = 1.3
# Beside the fluorinated carbon, so many further doublets must be seen. Chosen by judgement: one
# pair of like peaks is common by chance, and three are not.
LEAST_REMOTE_DOUBLETS = 2


def carbon_signals(spectrum: Spectrum, solvent: Solvent | None) -> Selection:
    """The compound's carbons. With no solvent, only what is small is left out."""
    peaks = _peaks(spectrum)
    left_out: list[str] = []
    notes: list[str] = []
    if solvent:
        peaks, left_out, notes = _without_solvent(peaks, solvent, spectrum.hertz_per_ppm)
    kept, minor = _by_size(peaks, spectrum.hertz_per_ppm, has_solvent=solvent is None)
    if minor:
        shifts = ", ".join(f"{each.shift:z.1f}" for each in minor)
        left_out.append(f"weak or very broad signals at {shifts}")
    if left_out:
        notes.insert(0, f"The report leaves out {'; '.join(left_out)}.")

    joined = _with_fluorine_doublets(kept, spectrum.hertz_per_ppm)
    if len(joined) < len(kept):
        notes.append("Pairs of like peaks are given as doublets, since they fit a C–F coupling.")
    return Selection(joined, notes)


def _peaks(spectrum: Spectrum) -> list[Signal]:
    """Every significant peak, in descending shift."""
    found, widths = spectrum.found, spectrum.widths
    peaks = []
    for merged in merge_lines(found.frequency, widths / 2, found.area, LEAST_PEAK_DISTANCE_HZ):
        width = float(widths[merged[0]])
        lines = merged[widths[merged] <= BROAD_RATIO * max(width, LEAST_PEAK_DISTANCE_HZ)]
        area = float(found.area[lines].sum())
        # Overlapping lines have large errors that cancel in their sum.
        area_std = float(found.area_std[lines].min())
        if abs(area) > LEAST_SIGNIFICANCE * area_std:
            shift = spectrum.ppm(
                np.average(found.frequency[lines], weights=spectrum.heights(lines))
            )
            peaks.append(Signal(shift, shift, shift, area, area_std, width))
    peaks = [each for each in peaks if not any(_is_foot(each, other) for other in peaks)]
    return sorted(peaks, key=lambda each: -each.shift)


def _is_foot(peak: Signal, other: Signal) -> bool:
    """Whether a peak is only a low part of another's lineshape."""
    is_beside = abs(peak.shift - other.shift) <= FOOT_DISTANCE
    return is_beside and abs(peak.area) < FOOT_FRACTION * abs(other.area)


def _by_size(
    peaks: list[Signal], hertz_per_ppm: float, has_solvent: bool
) -> tuple[list[Signal], list[Signal]]:
    """The peaks that are large enough to report, and those that are only large enough to note."""
    if not peaks:
        return [], []
    tallest = max(peaks, key=lambda each: abs(each.area) / each.width)
    widest_sharp = BROAD_RATIO * max(tallest.width, LEAST_PEAK_DISTANCE_HZ)
    areas = np.sort([abs(each.area) for each in peaks if each.width <= widest_sharp])
    if has_solvent:
        typical = np.median(areas)
    else:
        # Half of all area is in peaks up to this size, so many small impurities do not lower it.
        typical = areas[np.searchsorted(np.cumsum(areas), areas.sum() / 2)]

    kept, minor = [], []
    for peak in peaks:
        is_broad = peak.width > widest_sharp
        least = LEAST_BROAD_AREA if is_broad else LEAST_REPORTED_AREA
        if abs(peak.area) >= least * typical and peak.width <= WIDEST_CARBON * hertz_per_ppm:
            kept.append(dataclasses.replace(peak, is_broad=is_broad))
        elif abs(peak.area) >= LEAST_NOTED_AREA * typical:
            minor.append(peak)
    return kept, minor


def _without_solvent(
    peaks: list[Signal], solvent: Solvent, hertz_per_ppm: float
) -> tuple[list[Signal], list[str], list[str]]:
    """The peaks less those of the solvent and TMS, a phrase for each of those, and notes."""
    left_out, notes = [], []
    offset = None
    for carbon in solvent.carbons:
        match = _solvent_multiplet(peaks, carbon, hertz_per_ppm) if carbon.deuterons else None
        if match is None:
            continue
        centre, lines = match
        peaks = [each for each in peaks if each not in lines]
        left_out.append(f"the solvent at {centre:.1f}")
        if offset is None:
            offset = centre - carbon.shift
            if abs(offset) > WELL_REFERENCED:
                flag = f"--reference {centre:.2f}ppm={carbon.shift:.2f}"
                notes.append(f"{flag} would put the solvent at its usual shift.")

    singlets = {0.0: "TMS"}
    if offset is not None:
        singlets |= {each.shift: "the solvent" for each in solvent.carbons if not each.deuterons}
    for shift, name in singlets.items():
        near = [each for each in peaks if abs(each.shift - shift - (offset or 0)) <= SINGLET_WINDOW]
        if near:
            largest = max(near, key=lambda each: abs(each.area))
            peaks = [each for each in peaks if each != largest]
            left_out.append(f"{name} at {largest.shift:z.1f}")
    return peaks, left_out, notes


def _solvent_multiplet(
    peaks: list[Signal], carbon: SolventCarbon, hertz_per_ppm: float
) -> tuple[float, list[Signal]] | None:
    """The centre and the peaks of a deuterated carbon's multiplet, or None if it is not there."""
    # Each deuteron has spin 1, and splits a line into three equal ones.
    shares = np.ones(1)
    for _ in range(carbon.deuterons):
        shares = np.convolve(shares, np.ones(3))
    places = carbon.coupling * np.arange(-carbon.deuterons, carbon.deuterons + 1)
    inner = slice(carbon.deuterons - 1, carbon.deuterons + 2)
    hertz = hertz_per_ppm * np.array([each.shift for each in peaks])
    areas = np.array([each.area for each in peaks])

    def areas_about(centre: Signal) -> np.ndarray:
        distances = np.abs(hertz - (hertz_per_ppm * centre.shift + places)[:, None])
        return np.where(distances <= SPACING_TOLERANCE, np.abs(areas), 0).max(1)

    near = [each for each in peaks if abs(each.shift - carbon.shift) <= SOLVENT_WINDOW]
    centres = [each for each in near if areas_about(each)[inner].all()]
    if not centres:
        return None
    centre = max(centres, key=lambda each: np.sqrt(areas_about(each) * shares).sum())
    expected = shares * np.median((areas_about(centre) / shares)[inner])

    distances = np.abs(hertz - (hertz_per_ppm * centre.shift + places)[:, None])
    relative_areas = areas * np.sign(centre.area) / expected[:, None]
    is_line = (distances <= SPACING_TOLERANCE) & (np.abs(relative_areas) <= LARGEST_EXCESS)
    is_small = (relative_areas > -1) & (relative_areas < FOOT_FRACTION)
    is_foot = (distances <= SOLVENT_FOOT) & is_small
    return centre.shift, [peaks[k] for k in np.flatnonzero((is_line | is_foot).any(0))]


def _with_fluorine_doublets(peaks: list[Signal], hertz_per_ppm: float) -> list[Signal]:
    """Join pairs of like peaks, if one pair is a C–F carbon's and enough others go with it."""
    direct, remote = [], []
    for upper, lower in itertools.combinations(peaks, 2):
        if not 1 / LARGEST_DOUBLET_RATIO <= upper.area / lower.area <= LARGEST_DOUBLET_RATIO:
            continue
        shift = (upper.shift + lower.shift) / 2
        J = (upper.shift - lower.shift) * hertz_per_ppm
        doublet = dataclasses.replace(
            upper,
            shift=shift,
            low=lower.shift,
            area=upper.area + lower.area,
            pattern="d",
            couplings=(J,),
        )
        if J <= LARGEST_REMOTE_COUPLING:
            remote.append((doublet, upper, lower))
        for (least_shift, most_shift), (least_J, most_J) in FLUORINATED_CARBONS:
            if least_shift <= shift <= most_shift and least_J <= J <= most_J:
                direct.append((doublet, upper, lower))
    if not direct or len(remote) < LEAST_REMOTE_DOUBLETS:
        return peaks

    signals = list(peaks)
    for doublet, upper, lower in direct + sorted(remote, key=lambda each: each[0].couplings):
        if upper in signals and lower in signals:
            signals.remove(upper)
            signals.remove(lower)
            signals.append(doublet)
    return signals
