"""Camera frames from a TIFF or .npy file, one at a time."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._core.extras import require
from .formats.containers import parsing

MAX_FRAME_PIXELS = 2**23


def _check_frame(shape: tuple[int, ...], path: Path) -> None:
    if len(shape) != 2:
        raise ValueError(f"{path} has frames of shape {shape}. Save one grey channel of them.")
    if math.prod(shape) > MAX_FRAME_PIXELS:
        raise ValueError(
            f"{path} has frames of {shape[0]} x {shape[1]} pixels, over the limit of "
            f"{MAX_FRAME_PIXELS:,}. Crop them."
        )


def _raw_frames(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, count: int
) -> Iterator[np.ndarray]:
    with path.open("rb") as file:
        file.seek(offset)
        for _ in range(count):
            with parsing(path):
                frame = np.fromfile(file, dtype, math.prod(shape)).reshape(shape)
            yield frame


@contextlib.contextmanager
def open_frames(path: Path) -> Iterator[tuple[int, Iterator[np.ndarray]]]:
    """How many frames there are, and an iterator that reads each when it is asked for."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        is_numpy = file.read(6) == b"\x93NUMPY"
    if is_numpy:
        with parsing(path):
            stack = np.load(path, mmap_mode="r")
        stack = stack[None] if stack.ndim == 2 else stack
        _check_frame(stack.shape[1:], path)
        yield len(stack), map(np.array, stack)
        return
    tifffile = require("tifffile", "tiff")
    with parsing(path):
        tiff = tifffile.TiffFile(path)
    with tiff:
        with parsing(path):
            first, count = tiff.pages.first, len(tiff.pages)
            stated = int((tiff.imagej_metadata or {}).get("images", 1))
        # Some writers store a stack of three or four frames as the colour planes of one page.
        is_planes = count == 1 and first.axes == "SYX" and bool(tiff.shaped_metadata)
        _check_frame(first.shape[is_planes:], path)

        def pages() -> Iterator[np.ndarray]:
            for number in range(count):
                with parsing(path):
                    page = tiff.pages[number]
                _check_frame(page.shape[is_planes:], path)
                with parsing(path):
                    frames = page.asarray()
                yield from frames if is_planes else [frames]

        if count == 1 < stated and first.is_contiguous:
            # ImageJ lists only one page of a big stack.
            dtype = first.dtype.newbyteorder(tiff.byteorder)
            yield stated, _raw_frames(path, first.dataoffsets[0], first.shape, dtype, stated)
        else:
            yield first.shape[0] if is_planes else count, pages()
