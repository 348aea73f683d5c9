"""The line for an experimental section, in the form of the American Chemical Society's journals."""

from typing import NamedTuple

from ..._core.text import printable
from ..lines.analysis import LineAnalysis
from .carbons import carbon_signals
from .counts import mostly_whole, whole_count
from .protons import proton_signals
from .signals import LEAST_RELATIVE_AREA, Selection, Signal, Spectrum
from .solvents import solvent_named

# A spectrum that is wider than this, in ppm, is not of protons. Chosen by judgement.
WIDEST_PROTON_SPECTRUM = 50.0
# The least and the greatest shift, in ppm, at which a ¹H spectrum is centred. Chosen by judgement.
PROTON_CENTRES = (-5.0, 15.0)
# The same for a ¹³C spectrum. Chosen by judgement.
CARBON_CENTRES = (50.0, 150.0)
# A line that is wider than this, in ppm, has its shift given to one decimal. Chosen by judgement.
WIDEST_PRECISE_LINE = 0.1
# With any other nucleus, a signal that is left out is named in a note if it has this fraction of
# the largest one's area. Chosen by judgement, as above the 0.55% of a ¹³C satellite.
LEAST_NOTED_AREA = 0.01


class Report(NamedTuple):
    """A spectrum's report.

    Attributes:
        line: the text to paste.
        notes: what was left out or assumed.
        unit: the area of one nucleus, as it was given or proposed. None if there is none.
        is_whole: whether half the integrals at least are whole numbers of that unit.
    """

    line: str
    notes: list[str]
    unit: float | None
    is_whole: bool


def write_report(
    found: LineAnalysis,
    carrier: float | None,
    centre_ppm: float,
    nucleus: str,
    solvent_name: str,
    unit: float | None = None,
) -> Report:
    """The report of a fitted decay.

    Args:
        found: the fitted decay.
        carrier, centre_ppm: as a `Measurement` has them. With no carrier, places are given in Hz.
        nucleus, solvent_name: as the file states them, or "".
        unit: the area of one nucleus. If it is None, one is proposed for a ¹H spectrum.
    """
    notes = []
    if not carrier:
        nucleus = ""
        notes.append("The report is in Hz, since the carrier is not known. --carrier gives it.")
    elif not nucleus:
        nucleus = _likely_nucleus(1e6 / (found.spacing * abs(carrier)), centre_ppm)
        assumed = f", and the report assumes {nucleus} from its shifts" if nucleus else ""
        notes.append(f"The file names no nucleus{assumed}.")
    # With a carrier of 1 MHz, a ppm is a Hz.
    spectrum = Spectrum(found, carrier, centre_ppm) if carrier else Spectrum(found, 1e6, 0.0)

    solvent = solvent_named(solvent_name)
    if solvent is None and nucleus in ("1H", "13C"):
        cause = (
            f"The solvent {solvent_name} is not known"
            if solvent_name
            else "The file names no solvent"
        )
        notes.append(f"{cause}, so the report may list its signals.")

    if nucleus == "1H":
        selection = proton_signals(spectrum, solvent, unit)
    elif nucleus == "13C":
        selection = carbon_signals(spectrum, solvent)
    else:
        selection = _large_signals(spectrum, unit)
    signals = sorted(selection.signals, key=lambda each: -each.shift)
    is_whole = selection.unit is not None and mostly_whole(signals, selection.unit)
    if unit is None and len(signals) == 1:
        # A lone signal is whole on whatever scale is proposed.
        is_whole = False

    if nucleus == "13C":
        entries = _carbon_entries(signals)
    else:
        symbol = nucleus.lstrip("0123456789")
        entries = [
            _entry(each, _count(each, selection.unit, is_whole, symbol), spectrum)
            for each in signals
        ]
    conditions = [f"{spectrum.hertz_per_ppm:.0f} MHz"] if carrier else ["Hz from the carrier"]
    if solvent_name:
        conditions.append(solvent.name if solvent else solvent_name)
    heading = f"{nucleus} NMR ({', '.join(conditions)}){' δ' if carrier else ''}".lstrip()
    line = f"{heading} {', '.join(entries) or 'no signals'}."
    if not found.outcome.ok:
        line = f"[NOT ok: {found.outcome.name}] {line}"
    return Report(printable(line), notes + selection.notes, selection.unit or unit, is_whole)


def _likely_nucleus(width_ppm: float, centre_ppm: float) -> str:
    """The nucleus whose spectra usually have this width and centre, or ""."""
    if width_ppm <= WIDEST_PROTON_SPECTRUM:
        return "1H" if PROTON_CENTRES[0] <= centre_ppm <= PROTON_CENTRES[1] else ""
    return "13C" if CARBON_CENTRES[0] <= centre_ppm <= CARBON_CENTRES[1] else ""


def _large_signals(spectrum: Spectrum, unit: float | None) -> Selection:
    """The signals of a nucleus such as ¹⁹F or ³¹P: all that are not small beside the largest."""
    signals = [spectrum.signal(each) for each in spectrum.multiplets]
    largest = max((abs(each.area) for each in signals), default=0)
    kept = [each for each in signals if abs(each.area) >= LEAST_RELATIVE_AREA * largest]
    minor = [
        f"{each.shift:z.2f} ({abs(each.area) / largest:.0%} of the largest)"
        for each in signals
        if each not in kept and abs(each.area) >= LEAST_NOTED_AREA * largest
    ]
    notes = [f"The report leaves out minor signals at {', '.join(minor)}."] if minor else []
    return Selection(kept, notes, unit)


def _count(signal: Signal, unit: float | None, may_round: bool, symbol: str) -> str:
    """A signal's number of nuclei, such as "2H". It has a decimal if it is as measured."""
    if unit is None:
        return ""
    count = whole_count(signal, unit) if may_round else None
    sign = "-" if signal.area / unit < 0 else ""
    return f"{sign}{count}{symbol}" if count else f"{signal.area / unit:.1f}{symbol}"


def _couplings(signal: Signal) -> str:
    """The text "J = 7.1, 1.2 Hz", or "" for a signal with no couplings."""
    values = ", ".join(f"{J:.1f}" for J in signal.couplings)
    return f"J = {values} Hz" if values else ""


def _entry(signal: Signal, count: str, spectrum: Spectrum) -> str:
    """One entry, such as "7.49 (d, J = 15.9 Hz, 1H)"."""
    is_vague = signal.is_broad and signal.width > WIDEST_PRECISE_LINE * spectrum.hertz_per_ppm
    place = f"{signal.shift:z.1f}" if is_vague else f"{signal.shift:z.2f}"
    high, low = f"{signal.high:z.2f}", f"{signal.low:z.2f}"
    if signal.pattern == "m" and high != low:
        # A dash before a minus sign is hard to read.
        place = f"{high} to {low}" if low.startswith("-") else f"{high}–{low}"
    pattern = f"br {signal.pattern}" if signal.is_broad else signal.pattern
    return f"{place} ({', '.join(filter(None, (pattern, _couplings(signal), count)))})"


def _carbon_entries(signals: list[Signal]) -> list[str]:
    """The entries of a ¹³C report. A shift has one decimal, or two if it would repeat."""
    rounded = [f"{each.shift:z.1f}" for each in signals]
    is_edited = len({each.area > 0 for each in signals}) > 1
    entries = []
    for signal, short in zip(signals, rounded, strict=True):
        place = short if rounded.count(short) == 1 else f"{signal.shift:z.2f}"
        details = [signal.pattern, _couplings(signal)] if signal.couplings else []
        if signal.is_broad:
            details.insert(0, "br")
        if is_edited:
            details.append("+" if signal.area > 0 else "-")
        entries.append(f"{place} ({', '.join(details)})" if details else place)
    return entries
