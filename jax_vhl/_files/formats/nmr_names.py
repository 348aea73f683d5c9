"""The names of nuclei and solvents, as spectrometers write them."""

import re

# JEOL and Spinsolve may give an element's name, which stands for its usual isotope.
_USUAL_ISOTOPES = {
    "proton": "1H",
    "hydrogen": "1H",
    "deuterium": "2H",
    "lithium": "7Li",
    "boron": "11B",
    "carbon": "13C",
    "nitrogen": "15N",
    "oxygen": "17O",
    "fluorine": "19F",
    "sodium": "23Na",
    "aluminum": "27Al",
    "silicon": "29Si",
    "phosphorus": "31P",
}
# NMRPipe's labels are free text. These are the customary ones that give no mass number.
_AXIS_LABELS = {"h": "1H", "hn": "1H", "c": "13C", "ca": "13C", "co": "13C", "n": "15N"}
# What stands in a file whose solvent was never set.
_NO_SOLVENT = ("", "none", "off", "no", "unknown", "undefined", "n/a", "na", "-", "?", "solvent")


def nucleus_name(written: object) -> str:
    """The nucleus as "13C", from "^13C", "C13" or "Carbon13". It is "" if none is named."""
    text = re.sub(r"[^a-z0-9]", "", str(written).lower())
    if text in _AXIS_LABELS:
        return _AXIS_LABELS[text]
    found = re.fullmatch(r"(\d{0,3})([a-z]+)(\d{0,3})", text)
    if not found:
        return ""
    element, mass = found[2], found[1] or found[3]
    if element in _USUAL_ISOTOPES:
        usual = _USUAL_ISOTOPES[element]
        return mass + usual.lstrip("0123456789") if mass else usual
    return mass + element.capitalize() if mass and len(element) <= 2 else ""


def solvent_name(written: object) -> str:
    """The solvent without its quotes or brackets. It is "" for a placeholder."""
    text = written.strip(' \t\r\n<>"') if isinstance(written, str) else ""
    return "" if text.lower() in _NO_SOLVENT else text
