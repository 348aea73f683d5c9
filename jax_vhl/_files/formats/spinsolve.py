"""A Magritek Spinsolve experiment's folder: its acqu.par, and its samples in Prospa's format."""

import math
import re
import struct
from pathlib import Path

import numpy as np

from ..limits import MAX_TEXT_BYTES, Refusal, check_entries, check_file
from .decays import NO_REFERENCE, Decays, Dimension

# The parameters, and then the files that may hold the samples, in order of preference.
SPINSOLVE_FILES = ("acqu.par", "data.1d", "fid.1d", "data.2d")
# Three words that name the format, the type of the data, and the sizes of four dimensions.
_HEADER = struct.Struct("<12s5I")
# Prospa's types for complex samples alone, and for complex samples after an axis.
_COMPLEX, _COMPLEX_WITH_AXIS = 501, 504
# The axis has no stated unit. These are the ones that the software uses, in seconds.
_AXIS_UNITS = (1, 1e-3, 1e-6)
# The relative difference within which two steps agree. It allows for parameters rounded in print.
_ROUNDING = 0.01


def _parameters(path: Path) -> dict[str, str]:
    check_file(path, MAX_TEXT_BYTES)
    pairs = re.findall(r"(?m)^\s*(\w+)[ \t]*=(.*)", path.read_text("latin-1"))
    return {name: value.strip().strip('"') for name, value in pairs}


def _number(values: dict[str, str], name: str) -> float:
    if name not in values:
        raise Refusal(f"Its acqu.par does not give {name}.")
    # Prospa writes a d after a number of double precision.
    return float(values[name].removesuffix("d").replace(",", "."))


def _samples(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and their axis, which is empty if the file has none."""
    check_file(path)
    content = path.read_bytes()
    _, kind, length, *others = _HEADER.unpack_from(content)
    if kind not in (_COMPLEX, _COMPLEX_WITH_AXIS):
        raise Refusal(f"Its {path.name} holds no complex samples, but data of type {kind}.")
    shape = (math.prod(others), length)
    check_entries(shape, path.name)
    axis_length = length if kind == _COMPLEX_WITH_AXIS else 0
    start = _HEADER.size + 4 * axis_length
    held = max(len(content) - start, 0) // 8
    if held != math.prod(shape) or held < 2:
        raise EOFError(f"it declares {math.prod(shape)} samples, and holds {held}.")
    axis = np.frombuffer(content, "<f4", axis_length, _HEADER.size).astype(float)
    return np.frombuffer(content, "<c8", held, start).reshape(shape), axis


def _has_step(axis: np.ndarray, seconds: float) -> bool:
    """Whether the axis is even, with this step in one of its possible units."""
    steps = np.diff(axis)
    is_even = np.ptp(steps) < steps.mean() / 2
    return bool(is_even) and any(
        math.isclose(steps.mean() * unit, seconds, rel_tol=_ROUNDING) for unit in _AXIS_UNITS
    )


def _echo_time(values: dict[str, str], axis: np.ndarray, length: int) -> float | None:
    """The seconds between samples if there is one for each echo of a train, and else None."""
    if not {"echoTime", "nrEchoes"} <= set(values) or _number(values, "nrEchoes") != length:
        return None
    seconds = 1e-6 * _number(values, "echoTime")
    return seconds if not len(axis) or _has_step(axis, seconds) else None


def read_spinsolve(folder: Path) -> Decays:
    files = [folder / name for name in SPINSOLVE_FILES[1:] if (folder / name).exists()]
    if not files:
        raise Refusal("It has a Spinsolve's acqu.par, but no data.1d, fid.1d or data.2d.")
    values = _parameters(folder / "acqu.par")
    stored, axis = _samples(files[0])
    rows = stored.conj()
    megahertz = _number(values, "b1Freq")
    nucleus = values.get("rxChannel") or values.get("nucleus", "")
    solvent = values.get("Solvent", "")

    if echo_time := _echo_time(values, axis, rows.shape[1]):
        first_echo = axis[0] / np.diff(axis).mean() if len(axis) else 1.0
        direct = Dimension(1 / echo_time, 1e6 * megahertz, 0.0, nucleus)
        note = "This is an echo train, with a sample for each echo, so it has no chemical shifts."
        return Decays(rows, -first_echo, direct, "Spinsolve", [note], solvent, has_shifts=False)

    width = 1e3 * _number(values, "bandwidth")
    if len(axis) and width > 0 and not _has_step(axis, 1 / width):
        raise Refusal(
            f"The axis in its {files[0].name} does not step by the dwell time, so it is no free "
            f"induction decay. The experiment is {values.get('experiment', 'not named')[:40]}."
        )
    notes, centre = [NO_REFERENCE], 0.0
    if "lowestFrequency" in values:
        notes, centre = [], (_number(values, "lowestFrequency") + width / 2) / megahertz
    direct = Dimension(width, 1e6 * megahertz, centre, nucleus)
    return Decays(rows, None, direct, "Spinsolve", notes, solvent, may_halve_first=True)
