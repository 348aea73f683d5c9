"""Camera frames from a TIFF or .npy file, or from a folder of them, one at a time."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .formats.failures import parsing
from .formats.tiff import Choice, Stack, check_frame, joined, open_tiff, picked, raw_block
from .limits import check_entries

SUFFIXES = (".tif", ".tiff", ".stk", ".btf", ".npy")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The names of Micro-Manager's separate image files, in versions 2 and 1.4.
_IMAGE_NAMES = (
    r"img_channel(?P<channel>\d+)_position(?P<position>\d+)_time(?P<time>\d+)_z(?P<plane>\d+)",
    r"img_(?P<time>\d{9})_(?P<channel>.+)_(?P<plane>\d{3})",
)


def _numpy_stack(path: Path, choice: Choice) -> Stack:
    with parsing(path):
        mapped = np.load(path, mmap_mode="r")
    stack = mapped[None] if mapped.ndim == 2 else mapped
    check_frame(stack.shape[1:], path)
    if choice.channel not in (None, 1, "all"):
        raise ValueError(f"{path} has one channel, so --channel cannot be {choice.channel}.")
    if not stack.flags.c_contiguous:
        return Stack(len(stack), lambda frame: np.array(stack[frame]))
    # Pages that are read through the map would stay in memory.
    return Stack(
        len(stack), functools.partial(raw_block, path, mapped.offset, stack.shape[1:], stack.dtype)
    )


def _open_file(path: Path, choice: Choice) -> contextlib.AbstractContextManager[Stack]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        head = file.read(6)
    if head == b"\x93NUMPY":
        return contextlib.nullcontext(_numpy_stack(path, choice))
    if not head.startswith(_TIFF_MARKS):
        raise ValueError(f"{path} is {'neither TIFF nor .npy' if head else 'empty'}.")
    return open_tiff(path, choice)


def _in_counting_order(path: Path) -> list[str]:
    """So that frame10 follows frame9."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", path.stem)]


def _chosen(files: list[Path], choice: Choice, folder: Path) -> tuple[list[Path], Choice]:
    """Where the files' names give their channel, position and plane, those that were asked for."""
    for pattern in _IMAGE_NAMES:
        named = {p: match.groupdict() for p in files if (match := re.fullmatch(pattern, p.stem))}
        if not named:
            continue
        has_times = len({each["time"] for each in named.values()}) > 1
        for axis in ("channel", "position", "plane"):
            given, values = getattr(choice, axis), sorted({x.get(axis, "") for x in named.values()})
            if given != "all" and (axis != "plane" or has_times or given):
                value = values[picked(given, len(values), f"--{axis}", f"{axis}s", folder)]
                named = {path: x for path, x in named.items() if x.get(axis, "") == value}
        return list(named), Choice(may_be_cut=choice.may_be_cut)
    return files, choice


@contextlib.contextmanager
def _open_folder(folder: Path, choice: Choice) -> Iterator[Stack]:
    """One file is open at a time. A stack that spans several files is taken once."""
    files = [p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != "."]
    files, choice = _chosen(files, choice, folder)
    with contextlib.ExitStack() as closing:

        @functools.lru_cache(maxsize=1)
        def opened(path: Path) -> Stack:
            closing.close()
            return closing.enter_context(_open_file(path, choice))

        def read(path: Path, frame: int) -> np.ndarray:
            return opened(path).read(frame)

        stacks, taken = [], set[str]()
        for path in sorted(files, key=_in_counting_order):
            if path.name not in taken:
                taken.update(opened(path).files)
                stacks.append(Stack(opened(path).length, functools.partial(read, path)))
        if not stacks:
            raise ValueError(f"{folder} holds no file that ends in {', '.join(SUFFIXES)}.")
        yield joined(stacks)


@contextlib.contextmanager
def open_stack(path: Path, choice: Choice | None = None) -> Iterator[Stack]:
    with (_open_folder if path.is_dir() else _open_file)(path, choice or Choice()) as stack:
        if not stack.length:
            raise ValueError(f"{path} holds no frames.")
        yield stack


@contextlib.contextmanager
def open_frames(path: Path) -> Iterator[tuple[int, Iterator[np.ndarray]]]:
    """How many frames there are, and an iterator that reads each when it is asked for."""
    with open_stack(path) as stack:
        yield stack.length, map(stack.read, range(stack.length))


def read_whole(path: Path) -> np.ndarray:
    """A small stack, such as one of beads or a camera's map."""
    with open_frames(path) as (count, frames):
        first = next(frames)
        check_entries((count, *first.shape), str(path))
        return np.array([first, *frames])
