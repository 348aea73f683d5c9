"""The signals of the compound in a ¹H spectrum: all but the solvent, water, TMS and impurities."""

import dataclasses

import numpy as np

from ..lines.multiplets import LEAST_RELATIVE_HEIGHT, Multiplet
from .counts import proposed_unit, whole_count
from .signals import Selection, Signal, Spectrum, least_sizeable_area, satellite_parent
from .solvents import Solvent

# The residual solvent is sought within this distance of its shift, in ppm. Chosen by judgement: a
# scale that was set from the lock alone, or a strong solution, moves it by several hundredths.
SOLVENT_WINDOW = 0.08
# The same for water, whose shift also depends on temperature and on the solute. Chosen by
# judgement.
WATER_WINDOW = 0.15
# The same for TMS. Chosen by judgement, as below the 0.07 ppm at which silicone grease and most
# silyl groups begin.
TMS_WINDOW = 0.03
# A solvent line within this distance of its shift, in ppm, is where it should be. Chosen by
# judgement.
WELL_REFERENCED = 0.015
# It is often off by up to this, in ppm. Chosen by judgement: a scale that is set from the lock puts
# chloroform near 7.285.
USUAL_OFFSET = 0.035
# A signal within this distance of a tabulated shift, in ppm, is right at it. Derived: it is half of
# the tables' last digit.
EXACT_SHIFT = 0.005
# The outermost lines of a residual solvent signal are at most this far apart, in Hz. Derived: the
# widest is acetonitrile's quintet, with four spacings of 2.5 Hz, and 2 Hz are added.
WIDEST_SOLVENT_SIGNAL = 12.0
# Deuterium splits a proton by at most this, in Hz. Derived: acetonitrile's 2.5 Hz, with a margin.
LARGEST_DEUTERIUM_COUPLING = 3.0
# A singlet that is narrower than this, in Hz, cannot be an unresolved quintet. Derived: the
# narrowest is methanol's, whose three inner lines span 3.4 Hz.
NARROWEST_QUINTET = 3.0
# A line at the edge of a multiplet may be the solvent's if it is this far from the others, in Hz.
# Chosen by judgement, as more than the usual coupling over three bonds.
LEAST_SOLVENT_GAP = 9.0
# The counts for which a sharp singlet at the shift of water or TMS is kept as the compound's: a
# methylene group, and equal methyl groups. Chosen by judgement.
USUAL_SINGLET_COUNTS = (2, 3, 6, 9, 12, 18, 27)
# Of two candidates for the solvent, one under this fraction of the other is taken for a sideband or
# an impurity. Chosen by judgement.
DWARFED_FRACTION = 0.02

# A singlet is broad if it is wider than this, in Hz, and `BROAD_RATIO` times as wide as the
# sharpest signal. Chosen by judgement.
LEAST_BROAD_WIDTH = 5.0
# The ratio in that rule, which keeps a poor shim from making everything broad. Chosen by judgement.
BROAD_RATIO = 2.0
# A singlet that is wider than this, in Hz, is broad in any case. Chosen by judgement.
ALWAYS_BROAD_WIDTH = 15.0

# A signal under this number of protons is left out as an impurity. Chosen by judgement, as less
# than the minor form of most anomers and rotamers.
LEAST_REPORTED_PROTONS = 0.3
# It is named in a note if it has this number of protons. Chosen by judgement, as the 0.55% that a
# satellite of a tert-butyl has, rounded up.
LEAST_NOTED_PROTONS = 0.06


def proton_signals(spectrum: Spectrum, solvent: Solvent | None, unit: float | None) -> Selection:
    """The compound's signals.

    Args:
        spectrum: the fitted spectrum.
        solvent: the solvent, or None to leave out only what is small.
        unit: the area of one proton, or None to propose it.
    """
    signals, satellites = [], []
    for multiplet in spectrum.multiplets:
        parts = _with_solvent_apart(spectrum, multiplet, solvent)
        signals += parts
        if satellite_parent(multiplet.frequency, multiplet.area, spectrum.found):
            satellites += parts
    if not signals:
        return Selection([], [], unit)
    least_area = least_sizeable_area([each.area for each in signals if each not in satellites])
    sharpest = min(each.width for each in signals if abs(each.area) >= least_area)
    satellites = [_with_breadth(each, sharpest) for each in satellites]
    signals = [_with_breadth(each, sharpest) for each in signals]

    if unit is None:
        # Whatever may be the solvent, water or TMS is no evidence for the scale.
        sizeable = [s for s in signals if abs(s.area) >= least_area and s not in satellites]
        own = [s for s in sizeable if not solvent or not _may_be_foreign(s, solvent, spectrum)]
        unit = proposed_unit(own or sizeable)

    foreign: dict[Signal, str] = {}
    notes: list[str] = []
    if solvent:
        foreign, notes = _foreign_signals(signals, solvent, unit, spectrum)

    def described(signal: Signal) -> str:
        return f"{signal.shift:z.2f} ({abs(signal.area / unit):.2f}H)"

    rest = [each for each in signals if each not in foreign]
    kept = [each for each in rest if abs(each.area / unit) >= LEAST_REPORTED_PROTONS]
    minor = [s for s in rest if s not in kept and abs(s.area / unit) >= LEAST_NOTED_PROTONS]
    left_out = [f"{name} at {described(signal)}" for signal, name in foreign.items()]
    if minor:
        left_out.append(f"minor signals at {', '.join(map(described, minor))}")
    if left_out:
        notes.insert(0, f"The report leaves out {'; '.join(left_out)}.")
    return Selection(kept, notes, unit)


def _with_breadth(signal: Signal, sharpest: float) -> Signal:
    """The signal, marked as broad if it is a singlet that is far wider than the sharpest line."""
    least = min(max(LEAST_BROAD_WIDTH, BROAD_RATIO * sharpest), ALWAYS_BROAD_WIDTH)
    if signal.width <= least or signal.couplings:
        return signal
    is_one_line = signal.pattern == "s" or signal.low == signal.high
    return dataclasses.replace(signal, pattern="s", is_broad=True) if is_one_line else signal


def _with_solvent_apart(
    spectrum: Spectrum, multiplet: Multiplet, solvent: Solvent | None
) -> list[Signal]:
    """A multiplet as one signal, or as two if the solvent's line stands alone at its edge.

    That line must be the tallest, as the outermost line of a multiplet seldom is.
    """
    whole = spectrum.signal(multiplet)
    if solvent is None or multiplet.pattern != "m":
        return [whole]
    found, lines = spectrum.found, multiplet.lines
    heights = spectrum.heights(lines)
    top = found.frequency[lines[heights.argmax()]]
    shift = spectrum.ppm(top)
    if all(abs(shift - residual) > SOLVENT_WINDOW for residual in solvent.protons):
        return [whole]

    is_solvent = np.abs(found.frequency[lines] - top) <= WIDEST_SOLVENT_SIGNAL / 2
    others = found.frequency[
        lines[~is_solvent & (heights >= LEAST_RELATIVE_HEIGHT * heights.max())]
    ]
    is_at_edge = (others > top + LEAST_SOLVENT_GAP).all() or (
        others < top - LEAST_SOLVENT_GAP
    ).all()
    # Two peaks alone may be a doublet with a steep roof.
    if len(others) < 2 or np.ptp(others) <= whole.width or not is_at_edge:
        return [whole]

    area = float(found.area[lines[is_solvent]].sum())
    low, high = sorted((spectrum.ppm(others.min()), spectrum.ppm(others.max())))
    own = dataclasses.replace(
        whole, shift=(low + high) / 2, low=low, high=high, area=whole.area - area
    )
    pattern = "m" if solvent.is_split else "s"
    return [own, Signal(shift, shift, shift, area, whole.area_std, whole.width, pattern)]


def _looks_like_solvent(signal: Signal, solvent: Solvent, spectrum: Spectrum) -> bool:
    """Whether a signal has the shape of the solvent's residual protons, wherever it lies."""
    if signal.pattern == "s":
        is_too_sharp = (
            signal.width + (signal.high - signal.low) * spectrum.hertz_per_ppm < NARROWEST_QUINTET
        )
        return not (solvent.is_split and is_too_sharp)
    is_narrow = (signal.high - signal.low) * spectrum.hertz_per_ppm <= WIDEST_SOLVENT_SIGNAL
    return (
        is_narrow
        and all(J <= LARGEST_DEUTERIUM_COUPLING for J in signal.couplings)
        and signal.pattern not in ("d", "dd")
    )


def _looks_like_one_line(signal: Signal, spectrum: Spectrum) -> bool:
    """Whether a signal is a singlet, or one whose lineshape left it unnamed."""
    extent = (signal.high - signal.low) * spectrum.hertz_per_ppm
    is_narrow = extent <= max(WIDEST_SOLVENT_SIGNAL, 2 * signal.width)
    return signal.pattern == "s" or (signal.pattern == "m" and is_narrow)


def _may_be_foreign(signal: Signal, solvent: Solvent, spectrum: Spectrum) -> bool:
    """Whether a signal has the place and the shape of the solvent, of water or of TMS."""
    if any(abs(signal.shift - shift) <= SOLVENT_WINDOW for shift in solvent.protons):
        return _looks_like_solvent(signal, solvent, spectrum)
    is_at_water = solvent.water is not None and abs(signal.shift - solvent.water) <= WATER_WINDOW
    is_at_tms = abs(signal.shift) <= SOLVENT_WINDOW
    return (is_at_water or is_at_tms) and _looks_like_one_line(signal, spectrum)


def _residual_solvent(
    signals: list[Signal], solvent: Solvent, unit: float, spectrum: Spectrum
) -> tuple[list[Signal], float, list[str]]:
    """The solvent's signals, the distance in ppm of its first from the usual shift, and notes.

    At most one signal is taken for each of its shifts, so a compound's own beside it is kept.
    """
    residuals: list[Signal] = []
    notes = []
    offset = 0.0
    for shift in solvent.protons:
        near = [s for s in signals if abs(s.shift - shift) <= SOLVENT_WINDOW and s not in residuals]
        alike = [each for each in near if _looks_like_solvent(each, solvent, spectrum)]
        covering = [
            each
            for each in signals
            if each not in alike
            and each.low - USUAL_OFFSET <= shift <= each.high + USUAL_OFFSET
            and abs(each.area / unit) >= LEAST_REPORTED_PROTONS
        ]
        # A singlet of whole protons is the solvent's only at its usual place. That is known more
        # narrowly if the solvent could as well lie hidden under a multiplet.
        furthest = WELL_REFERENCED if covering else USUAL_OFFSET
        own = [
            each
            for each in alike
            if each.pattern == "s"
            and whole_count(each, unit)
            and abs(each.shift - shift) > furthest
        ]
        residual = _nearest([each for each in alike if each not in own], shift)
        if residual is None:
            for each in (own + covering)[:1]:
                notes.append(f"The signal at {each.shift:.2f} may include the residual solvent.")
            continue
        residuals.append(residual)
        if shift == solvent.protons[0] and abs(residual.shift - shift) > WELL_REFERENCED:
            offset = residual.shift - shift
            flag = f"--reference {residual.shift:.3f}ppm={shift:.2f}"
            notes.append(f"{flag} would put the solvent at its usual shift.")
    return residuals, offset, notes


def _foreign_signals(
    signals: list[Signal], solvent: Solvent, unit: float, spectrum: Spectrum
) -> tuple[dict[Signal, str], list[str]]:
    """The signals of the solvent, water and TMS with their names, and notes on doubtful ones."""
    residuals, offset, notes = _residual_solvent(signals, solvent, unit, spectrum)
    foreign = dict.fromkeys(residuals, "the residual solvent")
    for name, shift, window in (("water", solvent.water, WATER_WINDOW), ("TMS", 0.0, TMS_WINDOW)):
        if shift is None:
            continue
        # The whole scale may be off, or the solute may have moved the solvent's line alone.
        near = [
            s for s in signals if min(abs(s.shift - shift), abs(s.shift - shift - offset)) <= window
        ]
        alike = [s for s in near if s not in foreign and _looks_like_one_line(s, spectrum)]
        own = [each for each in alike if _is_usual_for_a_compound(each, unit)]
        chosen = _nearest([each for each in alike if each not in own], shift + offset)
        if chosen:
            foreign[chosen] = name
        elif doubtful := _nearest(own, shift + offset):
            notes.append(f"The signal at {doubtful.shift:z.2f} is kept, but may be {name}.")
        elif name == "water":
            for each in signals:
                is_reported = abs(each.area / unit) >= LEAST_REPORTED_PROTONS
                if (
                    is_reported
                    and each.low - USUAL_OFFSET <= shift + offset <= each.high + USUAL_OFFSET
                ):
                    notes.append(f"The signal at {each.shift:.2f} may include water.")
    return foreign, notes


def _is_usual_for_a_compound(signal: Signal, unit: float) -> bool:
    """Whether a signal at the shift of water or TMS is more likely to be the compound's."""
    count = whole_count(signal, unit)
    if signal.pattern == "m":
        return count is not None
    return not signal.is_broad and count in USUAL_SINGLET_COUNTS


def _nearest(signals: list[Signal], shift: float) -> Signal | None:
    """The signal nearest to a shift. One that another of them dwarfs must be right at it."""
    least = DWARFED_FRACTION * max((abs(each.area) for each in signals), default=0)
    eligible = [s for s in signals if abs(s.area) >= least or abs(s.shift - shift) <= EXACT_SHIFT]
    return min(eligible, key=lambda each: abs(each.shift - shift), default=None)
