"""NMR decays in the formats of JCAMP-DX, Varian, JEOL, Spinsolve and NMRPipe, through nmrglue.

Each is turned so that a line above the carrier has a positive frequency, as in Bruker's.
"""

import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.extras import require
from ..contents import Contents
from ..limits import MAX_TEXT_BYTES, Refusal, check_file, head_of
from .bruker_parameters import filter_delay_of
from .decays import Decays, Dimension, as_contents, reference_of
from .failures import parsing

# The third number of an NMRPipe header, by which its byte order is told.
_PIPE_MARKS = tuple(np.array(2.345, order).tobytes() for order in ("<f4", ">f4"))
_SPECTRUM = "is not a decay of complex samples. Export the FID, and not the processed spectrum."


def _jcamp_solvent(header: dict[str, list[str]]) -> str:
    for label in (".SOLVENTNAME", "$SOLVENT"):
        if label in header:
            return header[label][0]
    described = re.search(r"solvent=(.*)", header.get("SAMPLEDESCRIPTION", [""])[0])
    return described[1] if described else ""


def _jcamp(nmrglue: Any, path: Path) -> Decays:
    check_file(path, MAX_TEXT_BYTES)
    header, parts = nmrglue.jcampdx.read(str(path))
    if not isinstance(parts, list) or "FID" not in header.get("DATATYPE", [""])[0].upper():
        raise Refusal(f"{path} {_SPECTRUM}")
    first, last, count = (float(header[k][0].split(",")[0]) for k in ("FIRST", "LAST", "VARDIM"))
    if {len(part) for part in parts} != {count}:
        raise EOFError(f"it declares {count:.0f} samples, and holds {min(map(len, parts))}.")
    if int(header.get("NUMDIM", ["1"])[0]) > 1:
        raise Refusal(f"{path} has two or more dimensions, and one is read.")
    # What a Bruker console exports carries its own parameters.
    own = {
        key[1:]: float(values[0])
        for key, values in header.items()
        if key[0] == "$" and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(values[0]), re.IGNORECASE)
    }
    carrier = own.get("SFO1") or float(header[".OBSERVEFREQUENCY"][0])
    reference = reference_of(own.get("SF"), own.get("BF1", carrier))
    nucleus = header.get(".OBSERVENUCLEUS", [""])[0].lstrip("^")
    width, centre = own.get("SWH") or (count - 1) / (last - first), 1e6 * (carrier / reference - 1)
    return Decays(
        (parts[0] + 1j * parts[1])[None],
        filter_delay_of(own) if "DSPFVS" in own else None,
        Dimension(width, 1e6 * reference, centre, nucleus),
        "JCAMP-DX",
        ["The file has no reference, so shifts count from the carrier."] * ("BF1" not in own),
        _jcamp_solvent(header),
    )


def _varian(nmrglue: Any, folder: Path) -> Decays:
    for name in ("fid", "procpar"):
        check_file(folder / name)
    header, y = nmrglue.varian.read(str(folder), as_2d=True)
    values = {key: entry["values"][0] for key, entry in header["procpar"].items()}
    width, reference = float(values["sw"]), float(values.get("reffrq") or values["sfrq"])
    centre = (
        width / 2 - float(values.get("rfl", width / 2)) + float(values.get("rfp", 0))
    ) / reference
    direct = Dimension(width, 1e6 * reference, centre, values.get("tn", ""))
    return Decays(np.atleast_2d(y).conj(), None, direct, "Varian", (), values.get("solvent", ""))


def _jeol(nmrglue: Any, path: Path) -> Decays:
    header, y = nmrglue.jeol.read(str(path))
    values, units = header["parameters"], header["header"]["units"]
    if np.ndim(y) != 1 or not np.iscomplexobj(y) or "second" not in str(units[0]).lower():
        raise Refusal(f"{path} {_SPECTRUM}")
    direct = Dimension(*(values[key] for key in ("x_sweep", "x_freq", "x_offset", "x_domain")))
    return Decays(y[None], None, direct, "JEOL", (), values.get("solvent", ""))


def _spinsolve(nmrglue: Any, folder: Path) -> Decays:
    name = next((name for name in ("data.1d", "fid.1d") if (folder / name).exists()), None)
    if name is None:
        raise Refusal(f"{folder} has a Spinsolve's acqu.par, but no data.1d or fid.1d.")
    check_file(folder / name)
    header, y = nmrglue.spinsolve.read(str(folder), name)
    if len(y) != header["spectrum"]["xDim"]:
        raise EOFError(f"it declares {header['spectrum']['xDim']} samples, and holds {len(y)}.")
    values = header["acqu"]
    width, reference = 1e3 * float(values["bandwidth"]), float(values["b1Freq"])
    centre = (float(values["lowestFrequency"]) + width / 2) / reference
    direct = Dimension(width, 1e6 * reference, centre, values.get("rxChannel", ""))
    return Decays(y[None].conj(), None, direct, "Spinsolve", (), values.get("Solvent", ""))


def _pipe(nmrglue: Any, path: Path) -> Decays:
    # From bytes, since nmrglue takes a name with a % in it for a series of files.
    header, y = nmrglue.pipe.read(path.read_bytes())
    if header["FDF2FTFLAG"] or not np.iscomplexobj(y) or y.ndim > 2:
        raise Refusal(f"{path} {_SPECTRUM}")
    if y.shape[-1] != header["FDSIZE"]:
        raise EOFError(f"it declares {header['FDSIZE']:.0f} samples, and holds {y.shape[-1]}.")
    direct = Dimension(
        header["FDF2SW"], 1e6 * header["FDF2OBS"], header["FDF2CAR"], header["FDF2LABEL"]
    )
    return Decays(np.atleast_2d(y), None, direct, "NMRPipe")


def _reader(path: Path) -> tuple[Callable[[Any, Path], Decays], Path] | None:
    folder = path if path.is_dir() else path.parent
    for reader, mark, names in (
        (_varian, "procpar", ("fid", "procpar")),
        (_spinsolve, "acqu.par", ("data.1d", "fid.1d", "acqu.par")),
    ):
        if (path.is_dir() or path.name in names) and (folder / mark).is_file():
            return reader, folder
    head = b"" if path.is_dir() else head_of(path)
    if head.startswith(b"JEOL.NMR"):
        return _jeol, path
    if head[:4] == bytes(4) and head[8:12] in _PIPE_MARKS:
        return _pipe, path
    is_jcamp = re.match(rb"(\xef\xbb\xbf)?\s*##TITLE", head) and re.search(
        rb"(?i)##DATA ?TYPE", head
    )
    return (_jcamp, path) if is_jcamp and path.name != "acqus" else None


def read_spectrometer(path: Path, filter_delay: float | None, channels: bool) -> Contents | None:
    """None if the path is in none of these formats."""
    if not (found := _reader(path)):
        return None
    nmrglue = require("nmrglue", "nmr")
    with parsing(path), warnings.catch_warnings(action="ignore"):
        decays = found[0](nmrglue, found[1])
        if not all(0 < value < math.inf for value in decays.direct[:2]):
            raise Refusal(f"{path} gives a width and a frequency of {decays.direct[:2]} Hz.")
    return as_contents(path, decays, filter_delay, channels)
