"""A JEOL Delta file, through nmrglue."""

import math
import re
from pathlib import Path

import numpy as np

from ..._core.extras import require
from ..limits import Refusal
from .decays import NOT_A_DECAY, Decays, Dimension


def is_jeol(head: bytes) -> bool:
    """Whether a file that begins with these bytes is JEOL's."""
    return head.startswith(b"JEOL.NMR")


def _whole_numbers(parameters: bytes, name: bytes) -> list[int]:
    """A text parameter such as "2 54 73", whose spaces nmrglue would drop.

    A parameter has 16 bytes for its value, 4 for its type, and then its name.
    """
    found = re.search(rb"(?is)([\d \0]{16}).{4}" + name + rb"[ \0]{8}", parameters)
    return [int(word) for word in re.findall(rb"\d+", found[1])] if found else []


def _filter_delay(parameters: bytes) -> float | None:
    """The delay in samples of a chain of symmetric filters, each followed by a decimation.

    `orders` gives the number of filters and the length of each, and `factors` the decimations.
    """
    lengths = _whole_numbers(parameters, b"orders")[1:]
    factors = _whole_numbers(parameters, b"factors")
    if not factors or not all(factors) or len(lengths) != len(factors):
        return None
    return sum((length - 1) / 2 / math.prod(factors[k:]) for k, length in enumerate(lengths))


def read_jeol(path: Path) -> Decays:
    described, rows = require("nmrglue", "nmr").jeol.read(str(path))
    header, values = described["header"], described["parameters"]
    is_time = "second" in str(header["units"][0]).lower()
    if not (is_time and isinstance(rows, np.ndarray) and np.iscomplexobj(rows)):
        raise Refusal(NOT_A_DECAY)

    delay = None
    # A decay that Delta has shortened may have lost its filter's delay too.
    is_whole = rows.shape[-1] == values.get("x_points")
    if is_whole and str(values.get("digital_filter")).upper() == "TRUE":
        with path.open("rb") as file:
            file.seek(header["param_start"])
            delay = _filter_delay(file.read(min(header["param_length"], path.stat().st_size)))
    direct = Dimension(values["x_sweep"], values["x_freq"], values["x_offset"], values["x_domain"])
    return Decays(np.atleast_2d(rows), delay, direct, "JEOL", (), values.get("solvent", ""))
