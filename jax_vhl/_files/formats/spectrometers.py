"""Finds the NMR experiment in a file, a folder or a zip, and gives it to its maker's reader."""

import math
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from ..contents import Contents
from ..limits import Refusal, check_bytes, head_of
from .bruker import is_bruker, is_bruker_processing, read_decay
from .decays import Decays, as_contents
from .failures import parsing
from .jcamp import is_jcamp, read_jcamp
from .jeol import is_jeol, read_jeol
from .nmrpipe import is_nmrpipe, read_nmrpipe
from .spinsolve import SPINSOLVE_FILES, read_spinsolve
from .varian import VARIAN_FILES, read_varian

Reader = Callable[[Path], Decays]

# The formats that are a folder, each with its parameter file and then its data files.
_FOLDER_FORMATS = ((read_varian, VARIAN_FILES), (read_spinsolve, SPINSOLVE_FILES))
_FILE_FORMATS = ((read_jeol, is_jeol), (read_nmrpipe, is_nmrpipe), (read_jcamp, is_jcamp))
# The suffixes by which a format that is one file is found within a folder or a zip.
_SUFFIXES = (".dx", ".jdx", ".jcamp", ".jdf", ".fid")
# The number of experiments that a refusal lists. Chosen by judgement.
_MOST_LISTED = 30


def _own_reader(path: Path) -> tuple[Reader, Path] | None:
    """The reader for an experiment's own file or folder, and the path that it takes."""
    folder = path if path.is_dir() else path.parent
    for reader, names in _FOLDER_FORMATS:
        if (path.is_dir() or path.name in names) and (folder / names[0]).is_file():
            return reader, folder
    # Bruker's acqus is written in JCAMP-DX too.
    if path.is_dir() or path.name == "acqus":
        return None
    head = head_of(path)
    return next(((reader, path) for reader, matches in _FILE_FORMATS if matches(head)), None)


def _listing(path: Path) -> list[PurePosixPath]:
    """The files in a zip, or in the first three levels of a folder, but for hidden ones."""
    if path.is_dir():
        files = (file for pattern in ("*", "*/*", "*/*/*") for file in path.glob(pattern))
        names = [file.relative_to(path).as_posix() for file in files if file.is_file()]
    else:
        with parsing(path), zipfile.ZipFile(path) as archive:
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    return [name for name in map(PurePosixPath, names) if not name.name.startswith(".")]


def _the_experiment(path: Path, files: list[PurePosixPath]) -> PurePosixPath:
    """The one experiment among the files of a folder or a zip."""
    marks = [names[0] for _, names in _FOLDER_FORMATS]
    folders = {file.parent for file in files if file.name in marks}
    single_files = {file for file in files if file.suffix.lower() in _SUFFIXES}
    # What lies within an experiment's folder is an export or a processed copy of it.
    found = sorted(each for each in folders | single_files if folders.isdisjoint(each.parents))
    if not found:
        raise ValueError(
            f"{path} is a {'folder' if path.is_dir() else 'zip'} that holds no NMR experiment: "
            "no Bruker acqus beside a fid or a ser, no Varian procpar, no Spinsolve acqu.par, and "
            "no .jdx, .dx or .jdf file. "
            f"{'Name' if path.is_dir() else 'Unpack it, and name'} the file that you mean."
        )
    if len(found) > 1:
        listed = ", ".join(map(str, found[:_MOST_LISTED])) + ", ..." * (len(found) > _MOST_LISTED)
        raise ValueError(
            f"{path} holds {len(found)} experiments: {listed}. "
            f"{'Name' if path.is_dir() else 'Unpack it, and name'} one of them."
        )
    return found[0]


def _unpack(path: Path, experiment: PurePosixPath, scratch: Path) -> Path:
    """Copy an experiment out of a zip, and return its new path."""
    wanted = {experiment / name: scratch / name for _, names in _FOLDER_FORMATS for name in names}
    wanted[experiment] = scratch / "experiment"
    with parsing(path), zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            target = wanted.get(PurePosixPath(entry.filename))
            if target and not entry.is_dir():
                check_bytes(entry.file_size, f"{entry.filename} in {path}")
                target.write_bytes(archive.read(entry))
    return wanted[experiment] if wanted[experiment].exists() else scratch


def _decays(path: Path, reader: Reader, source: Path) -> Decays:
    """Run a reader on the source. Any refusal names the path that the user gave."""
    with parsing(path), warnings.catch_warnings(action="ignore"):
        try:
            decays = reader(source)
        except Refusal as refusal:
            raise Refusal(f"{path}: {refusal}") from None
        width, reference = decays.direct.width, decays.direct.reference
        if not (0 < width < math.inf and 0 < reference < math.inf):
            raise Refusal(f"{path} gives a width of {width} Hz, at a frequency of {reference} Hz.")
    return decays


def _enclosed_decays(path: Path, files: list[PurePosixPath]) -> Decays:
    """The decays of the one experiment that a folder or a zip encloses."""
    experiment = _the_experiment(path, files)
    with tempfile.TemporaryDirectory() as scratch:
        source = path / experiment if path.is_dir() else _unpack(path, experiment, Path(scratch))
        found = _own_reader(source)
        if not found:
            raise ValueError(f"{experiment} in {path} is in no spectrometer's format that is read.")
        return _decays(path, *found)


def read_spectrometer(path: Path, filter_delay: float | None, channels: bool) -> Contents | None:
    """An NMR experiment's decays, or None if the path is a file of some other kind."""
    if found := _own_reader(path):
        return as_contents(path, _decays(path, *found), filter_delay, channels)
    if not path.is_dir() and not head_of(path).startswith(b"PK\x03\x04"):
        return read_decay(path, filter_delay, channels) if is_bruker(path) else None

    files = _listing(path)
    if not path.is_dir() and any(file.suffix == ".npy" for file in files):
        return None
    if is_bruker_processing(path) or any(file.name == "acqus" for file in files):
        return read_decay(path, filter_delay, channels)
    return as_contents(path, _enclosed_decays(path, files), filter_delay, channels)
