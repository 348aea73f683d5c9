"""A Bruker spectrometer's experiment, through nmrglue: its folder, its fid or ser, or a zip."""

import contextlib
import math
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from ..._core.extras import require
from ..contents import Contents
from ..limits import Refusal, check_bytes, check_entries, check_file, check_samples
from .failures import parsing

DATA_FILES = ("fid", "ser")
_OTHER_FILES = ("acqus", "acqu2s", "acqu3s", "nuslist", "pdata/1/procs", "pdata/1/proc2s")
# By FnMODE. Older files leave that at 0, and give MC2, which counts from QF.
QUADRATURE = ("undefined", "QF", "QSEQ", "TPPI", "States", "States-TPPI", "echo-antiecho")
# Each decay in a ser begins on a multiple of this many bytes.
_BLOCK_BYTES = 1024
# The digital filter still rings for about this many samples after its delay.
RINGING = 8
_MOST_PARAMETER_BYTES = 2**24


class Dimension(NamedTuple):
    width: float  # in Hz
    reference: float  # the frequency of 0 ppm, in Hz
    centre: float  # the carrier's shift, in ppm
    nucleus: str

    def ppm(self, hertz: np.ndarray) -> np.ndarray:
        return self.centre + 1e6 * hertz / self.reference


class Experiment(NamedTuple):
    decays: np.ndarray  # a row each, in the order of acquisition
    delay: float  # of the digital filter, in samples
    direct: Dimension
    indirect: Dimension | None
    quadrature: str
    increments: int  # the rows that a complete record would have, as far as the parameters say
    schedule: str | None  # the text of its nuslist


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


@contextlib.contextmanager
def _folder(path: Path) -> Iterator[Path]:
    """That of the one experiment which the path holds."""
    is_zip = path.is_file() and path.name not in (*DATA_FILES, "acqus")
    root = path if path.is_dir() else path.parent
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
            (Path(scratch) / "pdata" / "1").mkdir(parents=True)
            for name in (*DATA_FILES, *_OTHER_FILES):
                if entry := entries.get(found[0] / name):
                    check_bytes(entry.file_size, f"{name} in {path}")
                    (Path(scratch) / name).write_bytes(archive.read(entry))
        yield Path(scratch)


def _dimension(acquired: dict[str, Any], processed: dict[str, Any], is_direct: bool) -> Dimension:
    """Shifts refer to SF, if the spectrum has been referenced, and else to the basic frequency."""
    carrier, reference = float(acquired["SFO1"]), float(processed.get("SF") or acquired["BF1"])
    # The indirect SW_h is often left over from another experiment.
    width = float(acquired["SW_h"] if is_direct else acquired["SW"] * carrier)
    if not (0 < width < math.inf and 0 < reference < math.inf):
        raise Refusal(f"The parameters give a width of {width} Hz, at {reference} MHz.")
    nucleus = str(acquired.get("NUC1", ""))[:8]
    return Dimension(width, 1e6 * reference, 1e6 * (carrier / reference - 1), nucleus)


def _filter_delay(bruker: Any, acquired: dict[str, Any]) -> float:
    """Consoles before firmware 20 do not state it, and it is looked up."""
    version, decimation = acquired.get("DSPFVS", 0), acquired.get("DECIM", 1)
    if acquired.get("GRPDLY", 0) > 0:
        return float(acquired["GRPDLY"])
    if acquired.get("DIGMOD") == 0 or version >= 14 or decimation == 1:
        return 0.0
    if decimation not in bruker.bruker_dsp_table.get(version, {}):
        raise Refusal(
            f"The digital filter's delay is unknown for DSPFVS {version} and DECIM {decimation}."
        )
    return float(bruker.bruker_dsp_table[version][decimation])


def _decays(file: Path, acquired: dict[str, Any]) -> np.ndarray:
    """Points come in pairs, unless one channel was sampled."""
    points, is_float = int(acquired["TD"]), acquired.get("DTYPA") == 2
    check_samples(points // 2, f"By its TD, {file.name}")
    if acquired["AQ_mod"] == 2:
        raise Refusal("The direct dimension was sampled sequentially (qseq), which is not read.")
    dtype = np.dtype(("<", ">")[acquired.get("BYTORDA") == 1] + ("f8" if is_float else "i4"))
    check_file(file)
    count, block = file.stat().st_size // dtype.itemsize, _BLOCK_BYTES // dtype.itemsize
    check_entries((count // 2,), file.name)
    stored = count if file.name == "fid" else math.ceil(points / block) * block
    if not 4 <= points <= count or count % stored:
        raise EOFError(
            f"{file.name} has {count:,} points, which make no whole decays of TD = {points:,}."
        )
    values = np.fromfile(file, dtype, count).reshape(-1, stored)[:, : points // 2 * 2].astype(float)
    values *= 1.0 if is_float else 2.0 ** acquired.get("NC", 0)
    return values.view(complex) if acquired["AQ_mod"] else values.astype(complex)


def read_experiment(path: Path) -> Experiment:
    bruker = require("nmrglue", "bruker").bruker
    with _folder(path) as folder, parsing(path), warnings.catch_warnings(action="ignore"):

        def parameters(name: str, *needed: str) -> dict[str, Any]:
            if not (folder / name).is_file():
                return {}
            check_file(folder / name, _MOST_PARAMETER_BYTES)
            # nmrglue would wait for ever for the end of a value that a cut-off file lacks.
            if b"##END" not in (folder / name).read_bytes():
                raise EOFError(f"{name} has no end.")
            found = bruker.read_jcamp(str(folder / name), encoding="latin-1")
            if missing := [key for key in needed if key not in found]:
                raise Refusal(f"{path}: {name} does not give {', '.join(missing)}.")
            return found

        if (folder / "acqu3s").exists():
            raise Refusal(f"{path} has three or more dimensions, and at most two are read.")
        first = parameters("acqus", "TD", "AQ_mod", "SW_h", "SFO1", "BF1")
        second, later = (
            parameters("acqu2s", "TD", "SW", "SFO1", "BF1"),
            parameters("pdata/1/proc2s"),
        )
        mode = second.get("FnMODE") or later.get("MC2", -1) + 1
        file, schedule = folder / DATA_FILES[(folder / "ser").exists()], folder / "nuslist"
        return Experiment(
            _decays(file, first),
            _filter_delay(bruker, first),
            _dimension(first, parameters("pdata/1/procs"), True),
            _dimension(second, later, False) if second else None,
            QUADRATURE[mode] if mode in range(len(QUADRATURE)) else f"FnMODE {mode}",
            max(second.get("NusTD", 0) * schedule.exists(), second.get("TD", 0)),
            schedule.read_text("latin-1") if schedule.exists() else None,
        )


def read_decay(path: Path) -> Contents:
    experiment = read_experiment(path)
    direct, delay = experiment.direct, experiment.delay
    if len(experiment.decays) > 1:
        raise ValueError(
            f"{path} is a 2-D experiment of {len(experiment.decays)} decays. jax-vhl complete "
            "fills in one that was sampled non-uniformly; to fit one decay, save it as .npy."
        )
    first = math.ceil(delay) + RINGING if delay else 0
    notes = [
        f"The digital filter delays the decay by {delay:.4g} samples, so the first {first} were "
        "left out."
    ]
    return Contents(
        experiment.decays[0, first:],
        notes=notes * bool(delay),
        form=f"Bruker, {direct.nucleus} at {direct.reference / 1e6:.6g} MHz",
        settings={
            "step": 1 / direct.width,
            "start": (first - delay) / direct.width,
            "carrier": direct.reference,
            "centre": direct.centre,
        },
    )
