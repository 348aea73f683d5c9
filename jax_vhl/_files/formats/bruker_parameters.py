"""A Bruker experiment's parameter files, such as acqus and procs, and its digital filter's delay.

nmrglue reads these too, but importing it takes longer than finding the lines of a typical decay.
"""

import contextlib
import re
from typing import Any

# fmt: off
_DECIMATIONS = (
    2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048
)
# The digital filter's delay in samples, for each firmware version (DSPFVS) and each of the
# decimation factors (DECIM) above. Cited: these are the values of nmrglue's `bruker_dsp_table`.
_DELAYS = {
    10: (
        44.75, 33.5, 66.625, 59.083333333333336, 68.5625, 60.375, 69.53125, 61.020833333333336,
        70.015625, 61.34375, 70.2578125, 61.505208333333336, 70.37890625, 61.5859375, 70.439453125,
        61.626302083333336, 70.4697265625, 61.646484375, 70.48486328125, 61.656575520833336,
        70.492431640625,
    ),
    11: (
        46.0, 36.5, 48.0, 50.166666666666664, 53.25, 69.5, 72.25, 70.16666666666667, 72.75, 70.5,
        73.0, 70.66666666666667, 72.5, 71.33333333333333, 72.25, 71.66666666666667, 72.125,
        71.83333333333333, 72.0625, 71.91666666666667, 72.03125,
    ),
    12: (
        46.0, 36.5, 48.0, 50.166666666666664, 53.25, 69.5, 71.625, 70.16666666666667, 72.125, 70.5,
        72.375, 70.66666666666667, 72.5, 71.33333333333333, 72.25, 71.66666666666667, 72.125,
        71.83333333333333, 72.0625, 71.91666666666667, 72.03125,
    ),
    13: (
        2.75, 2.8333333333333335, 2.875, 2.9166666666666665, 2.9375, 2.9583333333333335, 2.96875,
        2.9791666666666665, 2.984375, 2.9895833333333335, 2.9921875, 2.9947916666666665,
    ),
}
# fmt: on

# The first firmware version that has no entry in the table, and whose delay is zero unless stated.
_FIRST_UNTABULATED_VERSION = 14
# A record runs from "##$NAME=" to the next line that begins a record or a comment.
_RECORD = re.compile(r"^##\$([^=\n]*)=(.*?)(?=^##|^\$\$|\Z)", re.MULTILINE | re.DOTALL)


def _scalar(text: str) -> Any:
    """A number if the text is one, and otherwise the text. An empty value is None."""
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text) if text.lower() != "nan" else text
    return {"": None, "yes": True, "no": False}.get(text, text)


def parse_parameters(text: str) -> dict[str, Any]:
    """The scalar and text parameters in a file of JCAMP-DX records, such as "##$TD= 16384".

    Text stands between angle brackets. Arrays, which begin with their range of indices as in
    "(0..31)", are left out: none is needed to read a decay.
    """
    parameters = {}
    for name, record in _RECORD.findall(text.partition("\n##END=")[0]):
        first_line = record.partition("\n")[0].strip()
        if first_line.startswith("<"):
            parameters[name] = record.strip()[1:].rpartition(">")[0]
        elif not first_line.startswith("("):
            parameters[name] = _scalar(first_line)
    return parameters


def filter_delay_of(acquired: dict[str, Any]) -> float | None:
    """The digital filter's delay in samples, from the acquisition parameters; None if unknown.

    Consoles before firmware 20 do not state it as GRPDLY, and it is looked up.
    """
    if acquired.get("GRPDLY", 0) > 0:
        return float(acquired["GRPDLY"])
    version = acquired.get("DSPFVS", 0)
    decimation = acquired.get("DECIM", 1)
    if acquired.get("DIGMOD") == 0 or version >= _FIRST_UNTABULATED_VERSION or decimation == 1:
        return 0.0
    return dict(zip(_DECIMATIONS, _DELAYS.get(version, ()), strict=False)).get(decimation)
