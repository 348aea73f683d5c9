"""One scattering parameter of a Touchstone file, through scikit-rf."""

import io
import re
from pathlib import Path

from .._core.extras import require
from .columns import Contents
from .containers import parsing
from .decoding import read_text
from .headers import Column
from .limits import check_entries

_NOISE_COLUMNS = 5


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def read_touchstone(path: Path, parameter: str | None) -> Contents:
    text = read_text(path)
    declared = re.findall(r"(?im)^\s*\[number of ports\]\s*(\d+)", text)
    for ports in map(int, declared + re.findall(r"\d+", path.suffix)):
        check_entries((ports, ports, 1000), f"A network of {ports} ports")
    stream = io.StringIO(text)
    stream.name = path.name.lower()
    # Not skrf.Network, which first tries to unpickle whatever it is given.
    reader = require("skrf.io.touchstone", "touchstone").Touchstone
    with parsing(path):
        file = reader(stream)
        frequency, S = file.get_sparameter_arrays()
    if file.noise is not None and file.noise.shape[-1] != _NOISE_COLUMNS:
        raise ValueError(
            f"{path}: the frequency falls after row {len(frequency)}. In Touchstone it must rise."
        )
    if not len(frequency):
        raise ValueError(f"{path} holds no samples.")
    name = parameter or "S11"
    match = re.fullmatch(r"s(\d)(\d)|s(\d+)[,_](\d+)", name.lower())
    pair = [int(port) for port in match.groups() if port] if match else [0]
    if not all(1 <= port <= S.shape[1] for port in pair):
        raise ValueError(
            f"{path} has {S.shape[1]} port(s), so --parameter must be from S11 to "
            f"S{S.shape[1]}{',' * (S.shape[1] > 9)}{S.shape[1]}, not {name!r}."
        )
    notes = ["S11 was read; --parameter chooses another."] * (not parameter and S.shape[1] > 1)
    axis = Column("frequency", "frequency", 1.0)
    return Contents(S[:, pair[0] - 1, pair[1] - 1], None, frequency, axis, None, notes)
