"""A Bruker spectrometer's experiment: its folder, its fid or ser, or a zip."""

import contextlib
import math
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from ..contents import Contents
from ..limits import Refusal, check_bytes, check_entries, check_file, check_samples
from .bruker_parameters import filter_delay_of, parse_parameters
from .decays import Decays, Dimension, as_contents, reference_of
from .failures import parsing

DATA_FILES = ("fid", "ser")
_OTHER_FILES = re.compile(r"fid|ser|acqu[23]?s?|nuslist|pulseprogram|pdata/\d+/(proc2?s?|title)")
# By FnMODE. Older files leave that at 0, and give MC2, which counts from QF.
QUADRATURE = ("undefined", "QF", "QSEQ", "TPPI", "States", "States-TPPI", "echo-antiecho")
# Each decay in a ser begins on a multiple of this many bytes.
BLOCK_BYTES = 1024
_MOST_PARAMETER_BYTES = 2**24


class Experiment(NamedTuple):
    decays: np.ndarray  # a row each, in the order of acquisition
    delay: float | None  # of the digital filter, in samples, if it is known
    direct: Dimension
    indirect: Dimension | None
    quadrature: str
    increments: int  # the rows that a complete record would have, as far as the parameters say
    schedule: str | None  # the text of its nuslist
    recorded: int = 0  # the rows that were measured, by the status parameters; 0 if they do not say
    is_uniform: bool = False  # whether they say that no increment was skipped
    acquired: dict[str, Any] | None = None  # acqus


def _experiments(names: list[PurePosixPath]) -> list[PurePosixPath]:
    listed = set(names)
    found = {name.parent for name in names if name.name in DATA_FILES}
    found = {folder for folder in found if folder / "acqus" in listed}
    return sorted(found, key=lambda folder: (len(str(folder)), str(folder)))


def _members(path: Path) -> list[PurePosixPath]:
    with parsing(path), zipfile.ZipFile(path) as archive:
        return [PurePosixPath(name) for name in archive.namelist()]


def is_bruker(path: Path) -> bool:
    """No other format is a folder."""
    if path.is_dir() or path.name in (*DATA_FILES, "acqus") and path.is_file():
        return path.is_dir() or (path.parent / "acqus").is_file()
    return path.is_file() and zipfile.is_zipfile(path) and bool(_experiments(_members(path)))


def _processing(path: Path) -> Path | None:
    """The path, if it is a numbered folder of an experiment's pdata."""
    path = path.resolve()
    return path if path.parent.name == "pdata" and (path.parents[1] / "acqus").is_file() else None


def _referenced(path: Path, folder: Path) -> str:
    """The processing that was named, or else the one of the lowest number."""
    named, found = _processing(path), (file.parent.name for file in folder.glob("pdata/*/procs"))
    return f"pdata/{named.name if named else min(found, key=lambda x: (len(x), x), default=1)}"


@contextlib.contextmanager
def folder_of(path: Path) -> Iterator[Path]:
    """That of the one experiment which the path holds."""
    is_zip = path.is_file() and path.name not in (*DATA_FILES, "acqus")
    root = path if path.is_dir() else path.parent
    if path.is_dir() and (processing := _processing(path)):
        root = processing.parents[1]
    if is_zip:
        found = _experiments(_members(path))
    else:
        patterns = ("*",) if (root / "acqus").is_file() else ("*", "*/*", "*/*/*")
        files = (file for pattern in patterns for file in root.glob(pattern))
        found = _experiments([PurePosixPath(file.relative_to(root).as_posix()) for file in files])
    if not found:
        raise ValueError(
            f"{path} is a folder with no Bruker experiment: no acqus beside a fid or a ser."
        )
    if len(found) > 1:
        listed = ", ".join(map(str, found[:30])) + ", ..." * (len(found) > 30)
        raise ValueError(
            f"{path} holds {len(found)} experiments: {listed}. "
            f"{'Unpack it, and name' if is_zip else 'Name'} one of them."
        )
    if not is_zip:
        yield root / found[0]
        return
    with tempfile.TemporaryDirectory() as scratch:
        with parsing(path), zipfile.ZipFile(path) as archive:
            entries = {PurePosixPath(entry.filename): entry for entry in archive.infolist()}
            for member, entry in entries.items():
                name = str(member.relative_to(found[0])) if member.is_relative_to(found[0]) else ""
                if _OTHER_FILES.fullmatch(name):
                    check_bytes(entry.file_size, f"{name} in {path}")
                    (Path(scratch) / name).parent.mkdir(parents=True, exist_ok=True)
                    (Path(scratch) / name).write_bytes(archive.read(entry))
        yield Path(scratch)


def _dimension(acquired: dict[str, Any], processed: dict[str, Any], is_direct: bool) -> Dimension:
    """Shifts refer to SF, if the spectrum has been referenced, and else to the basic frequency."""
    carrier = float(acquired["SFO1"])
    reference = reference_of(float(processed.get("SF") or 0), float(acquired["BF1"]))
    # The indirect SW_h is often left over from another experiment.
    width = float(acquired["SW_h"] if is_direct else acquired["SW"] * carrier)
    if not (0 < width < math.inf and 0 < reference < math.inf):
        raise Refusal(f"The parameters give a width of {width} Hz, at {reference} MHz.")
    nucleus = str(acquired.get("NUC1", ""))[:8]
    return Dimension(width, 1e6 * reference, 1e6 * (carrier / reference - 1), nucleus)


def _decays(file: Path, acquired: dict[str, Any]) -> np.ndarray:
    """Points come in pairs."""
    points, is_float = int(acquired["TD"]), acquired.get("DTYPA") == 2
    check_samples(points // 2, f"By its TD, {file.name}")
    if acquired["AQ_mod"] in (0, 2):
        way = "sequentially (qseq)" if acquired["AQ_mod"] else "on one channel (qf)"
        raise Refusal(f"The direct dimension was sampled {way}, which is not read.")
    if acquired.get("DTYPA", 0) not in (0, 2):
        raise Refusal(
            f"DTYPA is {acquired['DTYPA']}, and only 0 and 2 are read: int32 and float64."
        )
    dtype = np.dtype(("<", ">")[acquired.get("BYTORDA") == 1] + ("f8" if is_float else "i4"))
    check_file(file)
    count, block = file.stat().st_size // dtype.itemsize, BLOCK_BYTES // dtype.itemsize
    check_entries((count // 2,), file.name)
    stored = count if file.name == "fid" else math.ceil(points / block) * block
    if not 4 <= points <= count or count % stored:
        raise EOFError(
            f"{file.name} has {count:,} points, which make no whole decays of TD = {points:,}."
        )
    values = np.fromfile(file, dtype, count).reshape(-1, stored)[:, : points // 2 * 2].astype(float)
    values *= 1.0 if is_float else 2.0 ** acquired.get("NC", 0)
    return values.view(complex)


def read_experiment(path: Path) -> Experiment:
    with folder_of(path) as folder, parsing(path), warnings.catch_warnings(action="ignore"):

        def parameters(name: str, *needed: str) -> dict[str, Any]:
            if not (folder / name).is_file():
                return {}
            check_file(folder / name, _MOST_PARAMETER_BYTES)
            text = (folder / name).read_text("latin-1")
            if "##END" not in text:
                raise EOFError(f"{name} has no end.")
            found = parse_parameters(text)
            if missing := [key for key in needed if key not in found]:
                raise Refusal(f"{path}: {name} does not give {', '.join(missing)}.")
            return found

        if (folder / "acqu3s").exists():
            raise Refusal(f"{path} has three or more dimensions, and at most two are read.")
        first = parameters("acqus", "TD", "AQ_mod", "SW_h", "SFO1", "BF1")
        processing = _referenced(path, folder)
        second, later = (
            parameters("acqu2s", "TD", "SW", "SFO1", "BF1"),
            parameters(f"{processing}/proc2s"),
        )
        mode = second.get("FnMODE") or later.get("MC2", -1) + 1
        file, schedule = folder / DATA_FILES[(folder / "ser").exists()], folder / "nuslist"
        return Experiment(
            _decays(file, first),
            filter_delay_of(first),
            _dimension(first, parameters(f"{processing}/procs"), True),
            _dimension(second, later, False) if second else None,
            QUADRATURE[mode] if mode in range(len(QUADRATURE)) else f"FnMODE {mode}",
            max(second.get("NusTD", 0) * schedule.exists(), second.get("TD", 0)),
            schedule.read_text("latin-1") if schedule.exists() else None,
            second.get("TD", 0),
            first.get("FnTYPE") == 0,
            first,
        )


def read_decay(path: Path, filter_delay: float | None, channels: bool) -> Contents:
    experiment = read_experiment(path)
    if experiment.delay is None and filter_delay is None:
        raise ValueError(
            f"The digital filter's delay is unknown for the DSPFVS and DECIM of {path}. Give it in "
            "samples, with --filter-delay."
        )
    solvent = (experiment.acquired or {}).get("SOLVENT", "")
    decays = Decays(experiment.decays, experiment.delay, experiment.direct, "Bruker", (), solvent)
    return as_contents(path, decays, filter_delay, channels)
