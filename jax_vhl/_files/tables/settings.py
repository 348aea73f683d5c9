"""The settings that instruments write above a table or beside it, and what they mean."""

import math
import re
from collections.abc import Iterable

from .decoding import parse_number
from .headers import unit_scale

# By name, with case, spaces and punctuation removed: the meaning, and the kind of its unit.
_NAMES = {
    ("step", "time"): (
        "increment xincrement xinc xincr dt deltat deltax timestep dwell dwelltime sampleinterval "
        "samplinginterval sampleperiod samplingperiod horizontalinterval timeincrement tinc"
    ),
    ("rate", "frequency"): (
        "samplerate samplingrate samplingfrequency samplefrequency fs spectralwidth swh"
    ),
    ("start", "time"): "start xstart starttime tstart t0 xzero xorigin",
    ("carrier", "frequency"): "transmitterfrequency",
}
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in names.split()}
# A first line that names its format, and the settings that the format gives in another unit.
_DIALECTS = {"jmrui": {"samplinginterval": 1e-3}}
_RATE_UNITS = {"s/s": 1.0, "sa/s": 1.0, "sps": 1.0}
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}
_PAIR = re.compile(
    r"([^\W\d][\w .-]*?(?: *[(\[][^)\]]*[)\]])?)\"?\s*[:=,;\t]\s*\"?"
    r"([+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?)\"?[ ,;\t]*\"?([^\W\d][\w/]*)?"
)


def _key(name: str) -> tuple[str, str]:
    """A setting's bare name, and any unit in it."""
    name, unit = re.fullmatch(r"(.*?)\s*(?:[(\[/](.*?)[)\]]?)?", name.strip()).groups("")  # type: ignore[union-attr]
    stem, _, last = name.replace(" ", "_").rpartition("_")
    bare = re.sub(r"[\W_]", "", name).lower()
    if bare not in _MEANINGS and not unit and unit_scale(last):
        return re.sub(r"[\W_]", "", stem).lower(), last
    return bare, unit


def is_setting(name: str) -> bool:
    return _key(name)[0] in _MEANINGS


def _factor(unit: str, kind: str) -> float | None:
    known, unit = unit_scale(unit), unit.lower()
    if kind == "frequency" and (unit in _RATE_UNITS or unit[1:] in _RATE_UNITS):
        return 1.0 if unit in _RATE_UNITS else _PREFIXES.get(unit[0])
    return known[1] if known and known[0] == kind else None


def interpret(
    pairs: Iterable[tuple[str, float, str]], notes: list[str], title: str = ""
) -> dict[str, float]:
    """From names, values and units to any "step" and "start" in seconds, and "carrier" in Hz."""
    dialect = next((v for k, v in _DIALECTS.items() if title.lower().startswith(k)), {})
    found: dict[str, float] = {}
    for name, value, unit in pairs:
        key, own_unit = _key(name)
        if key not in _MEANINGS or not math.isfinite(value):
            continue
        (meaning, kind), unit = _MEANINGS[key], own_unit or unit
        factor = _factor(unit, kind) if unit else dialect.get(key, 1.0)
        if meaning == "start":  # An analyser's start is a frequency, and no concern here.
            found |= {} if factor is None else {meaning: value * factor}
            continue
        if not 1e-300 < value * (factor or 1) < 1e300:
            continue
        if factor is None:
            notes.append(f"The setting {name.strip()!r} has the unit {unit!r}, and was not used.")
            continue
        meaning, value = (
            ("step", 1 / (value * factor)) if meaning == "rate" else (meaning, value * factor)
        )
        if abs(found.setdefault(meaning, value) / value - 1) > 0.01:
            notes.append(f"The settings disagree about the {meaning}, so none of them was used.")
            return {}
    return found


def pairs_in(lines: Iterable[str], delimiter: str) -> list[tuple[str, float, str]]:
    """Each `name: value unit` in some lines, with =, a comma or the like in place of the colon."""
    pairs = []
    for line in lines:
        line = line[:500].replace(",", "\t") if delimiter == "," else line[:500]
        for match in _PAIR.finditer(line):
            value = parse_number(match[2], "," if "," in match[2] else ".")
            # A word that is followed by a value of its own is the next name, and not a unit.
            unit = "" if re.match(r"\s*[:=]", line[match.end() :]) else match[3] or ""
            if value is not None:
                pairs.append((match[1], value.real, unit))
    return pairs
