"""What a column's or a variable's name says about it."""

import re
from typing import NamedTuple

_FREQUENCY_UNITS = {"hz": 1.0, "hertz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e-9),
    **{"ps": 1e-12, "fs": 1e-15, "min": 60.0, "minutes": 60.0},
}
UNITS = {"frequency": _FREQUENCY_UNITS, "time": _TIME_UNITS}
_AXIS_WORDS = {
    "frequency": ("frequency", "frequencies", "freq", "freqs", "f", "frequenz", "fréquence"),
    "time": ("time", "times", "t", "zeit", "temps"),
    "index": ("index", "idx", "n", "j", "k", "no", "nr", "row", "point", "unnamed", "sequence"),
}
_PART_WORDS = {
    "real": ("real", "re", "realteil", "realpart", "réel", "inphase", "i"),
    "imag": (
        "imag",
        "im",
        "imaginary",
        "imagpart",
        "imaginärteil",
        "imaginaire",
        "quadrature",
        "q",
    ),
    "phase": ("phase", "angle", "ang", "arg", "pha", "winkel"),
    "magnitude": ("magnitude", "mag", "abs", "modulus", "betrag", "linmag"),
    "amplitude": ("amplitude", "amp", "ampl"),
}
_DEGREES, _RADIANS = {"deg", "degree", "degrees", "°"}, {"rad", "radian", "radians"}
_DECIBELS = {"db", "dbm", "dbv", "dbfs", "logmag"}
_LOSSES = {"loss", "attenuation", "atten", "rl", "il", "isolation", "dämpfung"}
_CHANNEL = re.compile(r"(?:ch(?:an(?:nel)?)?|c|v|ai)[ _]?(?:\d+|[a-d]\b)", re.IGNORECASE)
_VOLTS = {"v", "mv", "uv", "μv", "volt", "volts"}
_FILLERS = {"in", "axis", "values", "value", "vector", "stimulus", "sample", "of", "the"}


class Column(NamedTuple):
    """`role` is an axis kind, a part of a complex number, "channel", "skip", or else "value"."""

    name: str
    role: str
    scale: float | None = None  # of an axis to Hz or s, or of a phase to radians; None if unstated
    decibels: bool = False
    basis_index: int | None = None
    strange_unit: str | None = None
    is_loss: bool = False

    @property
    def is_axis(self) -> bool:
        return self.role in _AXIS_WORDS


def _words(name: str) -> list[str]:
    found = re.findall(r"[^\W\d_]+|\d+|°|\ufffd", name)
    known = {word for words in (*_AXIS_WORDS.values(), *_PART_WORDS.values()) for word in words}
    known |= _DECIBELS | _FREQUENCY_UNITS.keys() | _TIME_UNITS.keys()
    words = []
    for word in found:
        if word.casefold() not in known:  # freqGHz, realPart
            word = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", word)
        words += word.split()
    return words


def unit_scale(unit: str) -> tuple[str, float] | None:
    """The axis kind and the factor to Hz or s. Only the exact spelling mHz is millihertz."""
    for kind, units in UNITS.items():
        if unit.casefold() in units:
            return kind, 1e-3 if unit == "mHz" else units[unit.casefold()]
    return None


def _axis(name: str, spelt: list[str]) -> Column | None:
    words = [word.casefold() for word in spelt]
    kind = next((kind for kind, known in _AXIS_WORDS.items() if words[0] in known), None)
    kind = kind or next((kind for kind in UNITS if kind in words), None)
    if words in (["sample"], ["x", "sequence"]) or (
        words[0] == "sample" and words[1] in ("number", "index", "no")
    ):
        kind = "index"
    # The s of "S11" and of "rad/s" is not a unit of time.
    units = [unit_scale(word) for word in spelt[-1:] if not set(words) & _RADIANS]
    unit = units[0] if units else None
    if unit and (
        kind == unit[0]
        or (kind in (None, "index") and words != ["s"] and ("/" not in name or words[0] == "x"))
    ):
        return Column(name, *unit)
    if kind is None:
        return None
    rest = [
        w for w in words if w not in _FILLERS and w not in _AXIS_WORDS[kind] and not w.isdigit()
    ]
    return Column(name, kind, strange_unit=" ".join(rest) if rest and kind != "index" else None)


def read_name(name: str) -> Column:
    name = name.strip().strip("\"'").strip()
    spelt = _words(name)
    words = [word.casefold() for word in spelt]
    if name == "-" or words == ["skip"]:
        return Column(name, "skip")
    if not words:
        return Column(name, "index" if name == "#" else "value")
    seen = set(words) | ({"inphase"} if words[:2] == ["in", "phase"] else set())
    role = next((role for role, known in _PART_WORDS.items() if seen & set(known)), "value")
    numbers = [int(word) for word in words if word.isdigit()]
    index = numbers[0] if numbers and seen & {"b", "basis"} else None
    if role in ("real", "imag") or index is not None:
        return Column(name, role, basis_index=index)
    if role == "value" and not seen & (_DECIBELS | _LOSSES) and (axis := _axis(name, spelt)):
        return axis
    if role == "phase" or (seen & (_DEGREES | _RADIANS) and words[-1] != "s"):
        scale = 0.017453292519943295 if seen & _DEGREES else 1.0 if seen & _RADIANS else None
        return Column(name, "phase", scale)
    if seen & (_DECIBELS | _LOSSES) or name.startswith("|"):
        is_loss = bool(seen & _LOSSES) or "loss" in name.casefold()
        return Column(
            name, "magnitude", decibels=is_loss or bool(seen & _DECIBELS), is_loss=is_loss
        )
    return Column(name, "channel" if role == "value" and _CHANNEL.match(name) else role)


def signal_name(name: str) -> str:
    """What is left of a column's name without its part and its unit, such as s11."""
    if match := re.search(r"s\d\d", name, re.IGNORECASE):
        trace = re.search(r"(?:trc|tr|mem)\d+", name, re.IGNORECASE)
        return " ".join(each[0] for each in (trace, match) if each).casefold()
    known = {word for words in _PART_WORDS.values() for word in words}
    known |= _DEGREES | _RADIANS | _DECIBELS | _VOLTS | {"part", "u", "lin"}
    return " ".join(word for word in map(str.casefold, _words(name)) if word not in known)


def names_parameter(name: str, parameter: str) -> bool:
    """Whether `parameter` stands in the name, and not as the start of a longer number."""
    return bool(re.search(re.escape(parameter) + r"(?!\d)", name, re.IGNORECASE))


def is_unit(cell: str) -> bool:
    """Whether the cell could stand in a row of units under the names."""
    cell = cell.strip().strip("\"'").strip()
    bare = cell.strip("()[] ").casefold()
    others = {"", "-", "1", "u", "a", "ma", "a.u.", "au", "sequence", "counts", "lin"}
    others |= _DEGREES | _RADIANS | _DECIBELS | _VOLTS
    return bare in others or unit_scale(bare) is not None or cell[0] + cell[-1] in ("()", "[]")
