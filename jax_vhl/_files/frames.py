"""Camera frames from a TIFF or .npy file, or from a folder of them, one at a time."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .formats.failures import parsing
from .formats.npy import NPY_MARK, npy_layout
from .formats.tiff import (
    Choice,
    CutOff,
    Stack,
    check_frame,
    joined,
    linked_files,
    open_tiff,
    picked,
    raw_block,
)
from .limits import Refusal, check_entries

SUFFIXES = (".tif", ".tiff", ".stk", ".btf", ".npy")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The names of Micro-Manager's separate image files, in versions 2 and 1.4.
_IMAGE_NAMES = (
    r"img_channel(?P<channel>\d+)_position(?P<position>\d+)_time(?P<time>\d+)_z(?P<plane>\d+)",
    r"img_(?P<time>\d{9})_(?P<channel>.+)_(?P<plane>\d{3})",
)


def _numpy_stack(path: Path, choice: Choice) -> Stack:
    if choice.channel not in (None, 1, "all"):
        raise ValueError(f"{path} has one channel, so --channel cannot be {choice.channel}.")
    layout = npy_layout(path)
    if len(layout.shape) == 3 and layout.is_row_by_row:
        check_frame(layout.shape[1:], path)
        if layout.whole_rows < layout.shape[0] and not choice.may_be_cut:
            raise CutOff(f"{path} is cut off: it ends before its last frames.")
        # These are not read through a memory map, whose pages would stay in memory.
        read = functools.partial(raw_block, path, layout.offset, layout.shape[1:], layout.dtype)
        return Stack(layout.whole_rows, read)
    with parsing(path):
        mapped = np.load(path, mmap_mode="r")
    stack = mapped[None] if mapped.ndim == 2 else mapped
    check_frame(stack.shape[1:], path)
    return Stack(len(stack), lambda frame: np.array(stack[frame]))


def _first_bytes(path: Path) -> bytes:
    """Enough of a file to tell its format."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        return file.read(len(NPY_MARK))


def _open_by_format(path: Path, choice: Choice) -> contextlib.AbstractContextManager[Stack]:
    head = _first_bytes(path)
    if head == NPY_MARK:
        return contextlib.nullcontext(_numpy_stack(path, choice))
    if not head.startswith(_TIFF_MARKS):
        raise ValueError(f"{path} is {'neither TIFF nor .npy' if head else 'empty'}.")
    return open_tiff(path, choice)


def _lost_frame(reason: str) -> Stack:
    """One frame that cannot be read. It stands for all that a damaged file has lost."""

    def read(frame: int) -> np.ndarray:
        raise Refusal(reason)

    return Stack(1, read)


def _showing_the_cut(stack: Stack, path: Path) -> Stack:
    """Make a cut-off stack end in a lost frame, and give the cut as the reason for each such."""
    reason = f"{path} is cut off or damaged, and may have held more frames."

    def read(frame: int) -> np.ndarray:
        try:
            return stack.read(frame)
        except ValueError as error:
            raise Refusal(reason) from error

    if not stack.length:
        return _lost_frame(reason)
    explained = stack._replace(read=read)
    try:
        stack.read(stack.length - 1)
    except ValueError:
        return explained
    return joined([explained, _lost_frame(reason)])


@contextlib.contextmanager
def _open_file(path: Path, choice: Choice) -> Iterator[Stack]:
    """Where damage is allowed, a cut-off stack ends in a lost frame, so that the loss is seen."""
    with contextlib.ExitStack() as closing:
        try:
            stack = closing.enter_context(_open_by_format(path, choice))
        except CutOff:
            if not choice.allows_damage:
                raise
            stack = closing.enter_context(_open_by_format(path, choice._replace(may_be_cut=True)))
            stack = _showing_the_cut(stack, path)
        yield stack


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
        return list(named), choice._replace(channel=None, plane=None, position=None)
    return files, choice


def _frame_files(folder: Path) -> list[Path]:
    """The files of a folder that may hold frames, in the order in which they are read."""
    files = [p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != "."]
    return sorted(filter(Path.is_file, sorted(files)), key=_in_counting_order)


def files_of(path: Path) -> list[Path]:
    """Every file from which the frames of this file or folder may come."""
    if path.is_dir():
        return _frame_files(path)
    is_tiff = _first_bytes(path).startswith(_TIFF_MARKS)
    return [path, *linked_files(path)] if is_tiff else [path]


@contextlib.contextmanager
def _open_folder(folder: Path, choice: Choice) -> Iterator[Stack]:
    """One file is open at a time. A stack that spans several files is taken once."""
    files, choice = _chosen(_frame_files(folder), choice, folder)
    if not files:
        raise ValueError(f"{folder} holds no file that ends in {', '.join(SUFFIXES)}.")
    if choice.allows_damage:
        # A lost frame then has its number whether or not the user has said which to read.
        choice = choice._replace(may_be_cut=False)
    with contextlib.ExitStack() as closing:
        open_now: dict[Path, Stack] = {}

        def opened(path: Path) -> Stack:
            if path not in open_now:
                open_now.clear()
                closing.close()
                open_now[path] = closing.enter_context(_open_file(path, choice))
            return open_now[path]

        def read(path: Path, frame: int) -> np.ndarray:
            return opened(path).read(frame)

        stacks: list[Stack] = []
        taken: set[str] = set()
        refusals: list[ValueError] = []
        for path in files:
            if path.name in taken:
                continue
            try:
                stack = opened(path)
            except ValueError as error:
                if not choice.allows_damage:
                    raise
                refusals.append(error)
                stacks.append(_lost_frame(str(error)))
            else:
                taken.update(stack.files)
                stacks.append(Stack(stack.length, functools.partial(read, path)))
        if len(refusals) == len(stacks):
            raise refusals[0]
        yield joined(stacks)


@contextlib.contextmanager
def open_stack(path: Path, choice: Choice | None = None) -> Iterator[Stack]:
    """Open the chosen frames of a file or of a folder."""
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
        all_frames = [first, *frames]
    for number, frame in enumerate(all_frames, start=1):
        if frame.shape != first.shape:
            raise ValueError(
                f"Frame {number} of {path} has shape {frame.shape}, and the first {first.shape}."
            )
    return np.array(all_frames)
