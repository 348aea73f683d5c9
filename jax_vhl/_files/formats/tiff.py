"""The frames of a TIFF stack, through tifffile's series, which know what each axis means."""

import contextlib
import logging
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.extras import require
from ..limits import Refusal, check_entries
from .failures import parsing

MAX_FRAME_PIXELS, MAX_PLANES = 2**23, 2**23
# A plain stack that ImageJ calls channels is taken for frames, if it has more than this many.
MOST_CHANNELS = 4
_BROKEN = re.compile(r"invalid page offset|corrupt|truncated|invalid offset", re.IGNORECASE)


class CutOff(Refusal):
    """A stack that ends early. With `Choice.may_be_cut`, its first frames can be read."""


class Choice(NamedTuple):
    """Which frames of a file to read.

    Attributes:
        channel, plane, position: each counts from 1. The channel may be "all", which makes frames
            of the channels.
        may_be_cut: whether the user has said which frames to read, so that an early end is no
            error.
        allows_damage: whether to open a stack that is cut off, or a folder with a bad file. Reading
            a frame that is lost then raises a ValueError.
    """

    channel: int | str | None = None
    plane: int | None = None
    position: int | None = None
    may_be_cut: bool = False
    allows_damage: bool = False


class Stack(NamedTuple):
    """Frames that stay on the disk until `read` is given the index of one."""

    length: int
    read: Callable[[int], np.ndarray]
    files: tuple[str, ...] = ()  # the names of all that hold a part of it


def check_frame(shape: tuple[int, ...], path: Path) -> None:
    if len(shape) != 2 or not math.prod(shape):
        raise Refusal(f"{path} has frames of shape {shape}. Save one grey channel of them.")
    if math.prod(shape) > MAX_FRAME_PIXELS:
        raise Refusal(
            f"{path} has frames of {shape[0]} x {shape[1]} pixels, over the limit of "
            f"{MAX_FRAME_PIXELS:,}. Crop them."
        )


def raw_block(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, index: int
) -> np.ndarray:
    """One of the arrays that lie end to end from `offset` on."""
    size = math.prod(shape)
    values = np.fromfile(path, dtype, size, offset=offset + index * size * dtype.itemsize)
    if len(values) < size:
        raise Refusal(f"{path} is cut off: it ends within image {index + 1}.")
    return values.reshape(shape)


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""
    logger = logging.getLogger("tifffile")
    heard: list[str] = []

    def listen(record: logging.LogRecord) -> bool:
        heard.append(record.getMessage())
        return False

    logger.addFilter(listen)
    try:
        yield heard
    finally:
        logger.removeFilter(listen)


def _check_declared(tiff: Any, path: Path) -> None:
    """tifffile makes a list as long as an OME header says, before it looks for the pages."""
    for pixels in re.findall(r"<(?:\w+:)?Pixels\b[^>]*", tiff.pages.first.description):
        planes = math.prod(map(int, re.findall(r"""Size[CZT]=["'](\d{1,30})""", pixels)))
        if planes > MAX_PLANES:
            raise Refusal(f"{path} declares {planes:,} images, over the limit of {MAX_PLANES:,}.")


def _declared_images(tiff: Any) -> int:
    shaped = (tiff.shaped_metadata or [{}])[0].get("shape", ()) if tiff.is_shaped else ()
    pages = math.prod(shaped) // max(tiff.pages.first.size, 1)
    return max(int((tiff.imagej_metadata or {}).get("images", 1)), pages)


def picked(given: Any, size: int, flag: str, what: str, path: Path) -> int:
    if given is None and size > 1:
        raise Refusal(f"{path} has {size} {what}. Choose with {flag}, from 1 to {size}.")
    if given is not None and given not in range(1, size + 1):
        raise Refusal(f"{path} has {size} {what}, so {flag} cannot be {given}.")
    return (given or 1) - 1


def _index(tiff: Any, series: Any, choice: Choice, path: Path) -> dict[int, int]:
    """The place along each axis that is neither the frames' nor the pixels'."""
    sizes = {k: n for k, n in enumerate(series.shape) if series.axes[k] not in "YX" and n > 1}
    axes = series.axes
    fixed: dict[int, Any] = {}
    colours = [k for k in sizes if axes[k] in "CS"]
    # Some writers store a short stack as the colour planes of one page.
    is_stack = (
        axes == "SYX"
        and tiff.is_shaped
        or axes == "CYX"
        and not tiff.is_ome
        and sizes.get(0, 0) > MOST_CHANNELS
    )
    if choice.channel != "all" and not (is_stack and choice.channel is None):
        what = "channel(s), and one grey channel is needed"
        number = picked(
            choice.channel, math.prod(sizes[k] for k in colours), "--channel", what, path
        )
        fixed = dict(
            zip(colours, np.unravel_index(number, [sizes[k] for k in colours]), strict=True)
        )
    rest = [k for k in sizes if k not in colours]
    frames = next(
        (k for k in rest if axes[k] == "T"), next((k for k in rest if axes[k] not in "RM"), None)
    )
    for k in rest:
        if axes[k] in "RM":
            fixed[k] = picked(choice.position, sizes[k], "--position", "positions", path)
        elif k != frames or axes[k] == "Z" and choice.plane:
            fixed[k] = picked(choice.plane, sizes[k], "--plane", "planes at each time", path)
    return fixed


def _of_series(tiff: Any, series: Any, choice: Choice, path: Path) -> Stack:
    page = series.keyframe
    check_frame((page.imagelength, page.imagewidth), path)
    for declared in (page.shape, page.chunks):
        check_entries((*declared, 4), f"A page of {path}, in bytes,")
    fixed = _index(tiff, series, choice, path)
    own, offset = len(page.shape), series.dataoffset
    while math.prod(series.shape[-own:]) > page.size:  # The series drops axes of length 1.
        own -= 1
    outer, inner = series.shape[:-own], series.shape[-own:]
    free = [k for k, axis in enumerate(series.axes) if axis not in "YX" and k not in fixed]
    lengths, size = [series.shape[k] for k in free], path.stat().st_size
    if offset is None:
        pages = list(series.pages)
        if series.kind == "mmstack" and series.axes[0] == "T" and free[:1] == [0]:
            # The header counts the frames that were planned, and a run may be stopped before.
            taken = next((k for k in range(len(pages), 0, -1) if pages[k - 1] is not None), 0)
            lengths[0] = taken // math.prod(outer[1:])
            outer = (lengths[0], *outer[1:])
            del pages[math.prod(outer) :]
        is_whole = all(each is not None for each in pages) and len(pages) >= math.prod(outer)
        files = tuple({each.parent.filename for each in pages if each is not None})
    else:
        is_whole, files = offset + series.nbytes <= size, ()
    if not is_whole and not choice.may_be_cut:
        raise CutOff(
            f"{path} is cut off, or another file of its stack is missing. --frames 1:K reads the "
            "first K frames."
        )

    def read(frame: int) -> np.ndarray:
        index = fixed | dict(zip(free, np.unravel_index(frame, lengths), strict=True))
        places = [index.get(k, slice(None)) for k in range(len(series.shape))]
        number = int(np.ravel_multi_index(places[:-own], outer)) if outer else 0  # type: ignore[arg-type]
        with parsing(path), contextlib.ExitStack() as closing:
            if offset is not None:
                dtype = series.dtype.newbyteorder(tiff.byteorder)
                return raw_block(path, offset, inner, dtype, number)[tuple(places[-own:])]
            if number >= len(pages) or pages[number] is None:
                raise Refusal(f"{path} is cut off before frame {frame + 1}.")
            if sum(pages[number].databytecounts) > pages[number].parent.filehandle.size:
                raise EOFError(f"frame {frame + 1} has more bytes than the file.")
            if (handle := pages[number].parent.filehandle).closed:  # It lies in another file.
                handle.open()
                closing.callback(handle.close)
            return series.asarray(key=number).reshape(inner)[tuple(places[-own:])]

    return Stack(math.prod(lengths), read, files)


def joined(stacks: list[Stack]) -> Stack:
    """One stack of the frames of several, in order."""
    ends = np.cumsum([stack.length for stack in stacks])

    def read(frame: int) -> np.ndarray:
        part = int(np.searchsorted(ends, frame, "right"))
        return stacks[part].read(int(frame - ends[part] + stacks[part].length))

    files = tuple(name for stack in stacks for name in stack.files)
    return stacks[0] if len(stacks) == 1 else Stack(int(ends[-1]), read, files)


def _whole_frames(tiff: Any, path: Path, declared: int) -> Stack:
    """Of a stack that is cut off: the pages that are listed, or the images that lie end to end."""
    first = tiff.pages.first
    check_frame(first.shape, path)

    def read_page(frame: int) -> np.ndarray:
        with parsing(path):
            return tiff.pages[frame].asarray()

    if len(tiff.pages) > 1 or not first.is_contiguous:
        return Stack(len(tiff.pages), read_page)
    offset, dtype = first.dataoffsets[0], first.dtype.newbyteorder(tiff.byteorder)
    count = min(declared, (path.stat().st_size - offset) // first.nbytes)
    return Stack(count, lambda frame: raw_block(path, offset, first.shape, dtype, frame))


def linked_files(path: Path) -> list[Path]:
    """The other files in which an OME or Micro-Manager stack goes on."""
    tifffile = require("tifffile", "tiff")
    with parsing(path), _complaints(), tifffile.TiffFile(path) as tiff:
        if not (tiff.is_ome or tiff.is_micromanager):
            return []
        _check_declared(tiff, path)
        pages = (page for series in tiff.series for page in series.pages if page is not None)
        names = {page.parent.filehandle.path for page in pages}
        return sorted(map(Path, names - {tiff.filehandle.path}))


@contextlib.contextmanager
def open_tiff(path: Path, choice: Choice) -> Iterator[Stack]:
    """Open the chosen frames of a TIFF file, and of any others in which its stack goes on."""
    tifffile = require("tifffile", "tiff")
    with contextlib.ExitStack() as closing:
        with parsing(path), _complaints() as heard:
            tiff = closing.enter_context(tifffile.TiffFile(path))
            if not tiff.pages:
                raise Refusal(f"{path} holds no frames.")
            _check_declared(tiff, path)
            found = [each for each in tiff.series if not each.keyframe.is_reduced] or tiff.series
            declared, first = _declared_images(tiff), tiff.pages.first
            is_short = sum(each.size for each in found) < declared * first.size and not tiff.is_ome
            if (is_short or any(map(_BROKEN.search, heard))) and not choice.may_be_cut:
                raise CutOff(
                    f"{path} is cut off: it ends before its last frames. --frames 1:K reads the "
                    "first K."
                )
            # Series that were written one after another continue a stack. Named ones are positions.
            shapes = {each.keyframe.shape for each in found}
            if len(found) > 1 and (tiff.is_ome or tiff.is_micromanager or len(shapes) > 1):
                found = [
                    found[
                        picked(
                            choice.position, len(found), "--position", "positions or series", path
                        )
                    ]
                ]
            if is_short and choice[:3] == (None, None, None):
                stack = _whole_frames(tiff, path, declared)
            else:
                stack = joined([_of_series(tiff, each, choice, path) for each in found])
        calibration = [(tiff.imagej_metadata or {}).get(key) for key in ("cf", "c0", "c1")]
        if calibration == [0, -(2**15), 1] and first.dtype == np.uint16:  # ImageJ's signed counts
            unsigned = stack.read
            stack = stack._replace(read=lambda k: (unsigned(k) ^ np.uint16(2**15)).astype(np.int16))
        yield stack
