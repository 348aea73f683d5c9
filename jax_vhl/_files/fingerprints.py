"""Hashes of a run's inputs, by which a run that resumes knows that they have not changed."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .frames import files_of
from .traces import Traces

ShowProgress = Callable[[str], None]

# The bytes that are read and hashed at a time. Chosen by judgement.
BLOCK_BYTES = 2**20
# The next three are fixed by format 1 of the journal. These are the places at which an input was
# sampled, shared among a folder's files.
FORMAT_1_PLACES = 64
# The bytes that were read at each place.
FORMAT_1_BYTES = 4096
# The files of a folder that were sampled.
FORMAT_1_SUFFIXES = (".tif", ".tiff", ".npy")


def of_frames(path: Path, show: ShowProgress) -> str:
    """A hash of every byte of the files that hold a stack or a camera's map.

    In a folder the files' names count too, since they give each frame's place and channel.
    """
    files = files_of(path)
    total_bytes = sum(each.stat().st_size for each in files)
    hashed_bytes = 0
    digest = hashlib.sha256()
    for each in files:
        name = each.name if path.is_dir() else ""
        digest.update(repr((name, each.stat().st_size)).encode())
        with each.open("rb") as file:
            while block := file.read(BLOCK_BYTES):
                digest.update(block)
                hashed_bytes += len(block)
                show(f"{hashed_bytes / max(total_bytes, 1):.0%}")
    return digest.hexdigest()


def of_traces(traces: Traces, show: ShowProgress) -> str:
    """A hash of every trace as it is read, with its name and its axis.

    It thus covers whatever a reader takes from other files, such as a spectrometer's parameters.
    """
    about = traces.about
    axis = (about.axis, float(about.start), float(about.spacing))
    digest = hashlib.sha256(repr(axis).encode())
    for index in range(traces.length):
        samples = traces.read(index)
        digest.update(f"{traces.name(index)!r} {samples.dtype.str} {len(samples)}".encode())
        digest.update(np.ascontiguousarray(samples).tobytes())
        show(f"{index / traces.length:.0%}")
    return digest.hexdigest()


def of_format_1(path: Path) -> str:
    """The hash in a journal of format 1, which covers only the size and some parts of a file."""
    digest = hashlib.sha256()
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    for each in files:
        if path.is_dir() and each.suffix.lower() not in FORMAT_1_SUFFIXES:
            continue
        size = each.stat().st_size
        digest.update(b"%d" % size)
        places = max(FORMAT_1_PLACES // len(files), 1)
        with each.open("rb") as file:
            for k in range(places):
                middle_of_stretch = size * (2 * k + 1) // (2 * places)
                file.seek(middle_of_stretch if size > FORMAT_1_BYTES else 0)
                digest.update(file.read(FORMAT_1_BYTES))
    return digest.hexdigest()
