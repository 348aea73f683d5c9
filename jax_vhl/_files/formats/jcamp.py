"""NMR decays in JCAMP-DX, as Bruker, Magritek, Oxford Instruments and Nanalysis write them.

The standard fixes neither the sense of rotation nor the carrier's shift. Most makers state them
in Bruker's private labels, which begin with a dollar sign.
"""

import contextlib
import math
import re
from pathlib import Path

import numpy as np

from ..limits import MAX_TEXT_BYTES, Refusal, check_entries, check_file, check_samples
from .bruker_parameters import filter_delay_of
from .decays import NO_REFERENCE, NOT_A_DECAY, Decays, Dimension, reference_of
from .jcamp_syntax import Block, Page, ordinates, read_blocks
from .nmr_names import solvent_name

_SECONDS = {"SECONDS": 1, "SECOND": 1, "SEC": 1, "S": 1, "MILLISECONDS": 1e-3, "MS": 1e-3}
# The values of Bruker's ME_mod that ask for samples to be predicted before the first.
_BACKWARD_PREDICTION = (3, 4)
_UNKNOWN_DIRECTION = (
    "The file does not say which way its decay turns, so Bruker's sense was assumed. If the "
    "spectrum is mirrored about the carrier, give the spectrometer's own file."
)


def is_jcamp(head: bytes) -> bool:
    """Whether a file that begins with these bytes is JCAMP-DX."""
    has_title = re.match(rb"(?i)(\xef\xbb\xbf)?\s*(\$\$.*\n\s*)*##TITLE", head)
    return bool(has_title and re.search(rb"(?i)##DATA[ _]?TYPE", head))


def _fields(record: str) -> list[str]:
    return [field.strip() for field in record.strip("()").split(",")]


def _numbers(labels: dict[str, str]) -> dict[str, float]:
    """The labels whose value is one finite number."""
    numbers = {}
    for label, value in labels.items():
        with contextlib.suppress(ValueError):
            numbers[label] = float(value)
    return {label: value for label, value in numbers.items() if math.isfinite(value)}


def _is_decay(block: Block) -> bool:
    return any("FID" in block.labels.get(label, "").upper() for label in ("NTUPLES", "DATATYPE"))


def _columns(block: Block, page: Page) -> tuple[int, int]:
    """The places of a page's abscissa and ordinate in records such as SYMBOL and VAR_DIM."""
    symbols = _fields(block.labels.get("SYMBOL", "").upper())
    named = re.search(r"(\w+)\+\+\((\w+)\.\.", page.variables.upper().replace(" ", ""))
    if not named or not set(named.groups()) <= set(symbols):
        raise Refusal(f"Its decay is a table of {page.variables.strip()[:40]}, which is not read.")
    return symbols.index(named[1]), symbols.index(named[2])


def _samples(block: Block, count: int) -> tuple[np.ndarray, list[str]]:
    """A row for each pair of a real and an imaginary page, and the name of each real page."""
    check_samples(count, "The decay")
    check_entries((len(block.pages), count), "The series")
    parts: dict[int, list[np.ndarray]] = {}
    names: dict[int, list[str]] = {}
    for page in block.pages:
        column = _columns(block, page)[1]
        factor = float(_fields(page.factors)[column]) if page.factors else 1.0
        parts.setdefault(column, []).append(factor * ordinates(page.table, count))
        names.setdefault(column, []).append(page.name)
    if len(parts) != 2:
        raise Refusal("Its decay lacks a real or an imaginary part. It may have been cut off.")
    real, imaginary = parts[min(parts)], parts[max(parts)]
    if len(real) != len(imaginary):
        raise EOFError(f"it has {len(real)} real pages, and {len(imaginary)} imaginary ones.")
    return np.array(real) + 1j * np.array(imaginary), names[min(parts)]


def _width(labels: dict[str, str], numbers: dict[str, float], time: int, count: int) -> float:
    """The spectral width in Hz. `time` is the column of the abscissa."""
    if numbers.get("$SWH"):
        return numbers["$SWH"]
    unit = _fields(labels["UNITS"])[time].upper() if "UNITS" in labels else "SECONDS"
    if unit not in _SECONDS:
        raise Refusal(f"Its decay's axis is in {unit[:20]!r}, which is not a unit of time.")
    first, last = (float(_fields(labels[label])[time]) for label in ("FIRST", "LAST"))
    if first == last:
        raise Refusal("Its decay begins and ends at the same time, so it has no dwell time.")
    return (count - 1) / (abs(last - first) * _SECONDS[unit])


def _stated_centre(
    labels: dict[str, str], numbers: dict[str, float], width: float, megahertz: float
) -> float | None:
    """The carrier's shift in ppm, from a label that gives it or an edge of the spectrum."""
    half_width = width / 2 / megahertz
    if "$REFERENCEPOINT" in numbers:  # The distance in Hz from the right edge up to 0 ppm.
        return half_width - numbers["$REFERENCEPOINT"] / megahertz
    if "$OFFSET" in numbers:  # The shift of the left edge.
        return numbers["$OFFSET"] - half_width
    if "$O1P" in numbers:
        return numbers["$O1P"]
    if "$O1" in numbers:
        return numbers["$O1"] / megahertz
    # This names a point of the spectrum and its shift. Only the first point has a known place,
    # since the spectrum's length is not stated.
    fields = _fields(labels.get(".SHIFTREFERENCE", ""))
    with contextlib.suppress(ValueError):
        point, shift = map(float, fields[-2:])
        if point <= 1 and shift:
            return shift - half_width
    return None


def _dimension(
    labels: dict[str, str], numbers: dict[str, float], width: float, notes: list[str]
) -> Dimension:
    carrier = numbers.get("$SFO1") or numbers.get(".OBSERVEFREQUENCY")
    if not carrier:
        raise Refusal("It does not give the spectrometer's frequency, as .OBSERVE FREQUENCY.")
    reference = reference_of(numbers.get("$SF"), numbers.get("$BF1") or carrier)
    centre = 1e6 * (carrier / reference - 1)
    # One frequency under several labels says nothing about the carrier's shift.
    if reference == carrier:
        stated = _stated_centre(labels, numbers, width, carrier)
        if stated is None:
            notes.append(NO_REFERENCE)
        centre = stated or 0.0
    return Dimension(width, 1e6 * reference, centre, labels.get(".OBSERVENUCLEUS", ""))


def _is_from(labels: dict[str, str], *names: str) -> bool:
    """Whether the file names one of these makers or instruments as its source."""
    source = " ".join(labels.get(label, "") for label in ("ORIGIN", "SPECTROMETERDATASYSTEM"))
    return any(name in source.lower() for name in names)


def _is_reversed(labels: dict[str, str], notes: list[str]) -> bool:
    """Whether a line above the carrier has a negative frequency."""
    if "$REVERSE" in labels:
        return labels["$REVERSE"].lower() in ("yes", "true", "1")
    if _is_from(labels, "magritek", "spinsolve"):
        return True
    if "$DSPFVS" not in labels and not _is_from(labels, "bruker", "nanalysis"):
        notes.append(_UNKNOWN_DIRECTION)
    return False


def _delay(numbers: dict[str, float], notes: list[str]) -> float | None:
    """The sample at which time is zero, or None if the file does not say."""
    if "$DSPFVS" in numbers or numbers.get("$GRPDLY", 0) > 0:
        return filter_delay_of({label.lstrip("$"): value for label, value in numbers.items()})
    # Oxford Instruments asks for the samples of the dead time to be predicted. TDoff counts real
    # and imaginary parts apart.
    missed = -numbers.get("$TDOFF", 0) / 2
    if missed > 0 and numbers.get("$MEMOD") in _BACKWARD_PREDICTION:
        notes.append(f"The file says that its record begins {missed:g} samples after time zero.")
        return -missed
    return None


def _solvent(labels: dict[str, str]) -> str:
    described = re.search(r"(?i)solvent\s*=(.*)", labels.get("SAMPLEDESCRIPTION", ""))
    written = (labels.get(".SOLVENTNAME"), labels.get("$SOLVENT"), described and described[1])
    return next(filter(None, map(solvent_name, written)), "")


def read_jcamp(path: Path) -> Decays:
    check_file(path, MAX_TEXT_BYTES)
    blocks = read_blocks(path.read_text("utf-8-sig", errors="replace"))
    if not blocks:
        raise Refusal("It holds no table of samples. It may have been cut off.")
    with_decays = [block for block in blocks if _is_decay(block)]
    if not with_decays:
        raise Refusal(NOT_A_DECAY)
    block, notes = with_decays[0], []
    if len(with_decays) > 1:
        notes.append(f"The file has {len(with_decays)} blocks of decays, and the first was read.")

    labels, numbers = block.labels, _numbers(block.labels)
    if numbers.get("NUMDIM", 1) > 2:
        raise Refusal("It has three or more dimensions, and at most two are read.")
    time = _columns(block, block.pages[0])[0]
    if "VARDIM" not in labels:
        raise Refusal("It does not give the number of its samples, as VAR_DIM.")
    count = int(float(_fields(labels["VARDIM"])[time]))
    rows, page_names = _samples(block, count)
    return Decays(
        rows.conj() if _is_reversed(labels, notes) else rows,
        _delay(numbers, notes),
        _dimension(labels, numbers, _width(labels, numbers, time, count), notes),
        "JCAMP-DX",
        notes,
        _solvent(labels),
        page_names,
        may_halve_first=_is_from(labels, "magritek", "spinsolve"),
    )
