"""A stack for a long run, in which a frame that cannot be read does not stop the others."""

import collections
import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .formats.tiff import Choice, Stack
from .frames import open_stack

# The frames, spread over the stack, whose commonest shape is taken for the stack's. Chosen by
# judgement, so that a few stray images in a folder are outvoted.
COMPARED_FRAMES = 7


class Movie:
    """Reads a stack, with a frame of NaN in place of each that is damaged or has another shape.

    Whatever learns from frames or searches them refuses one of NaN, so it needs no other guard.

    Attributes:
        stack: the frames, all of one shape.
        typical: one frame that could be read, which has that shape.
        damage: what is wrong with each frame that has been replaced so far, by its index.
    """

    def __init__(self, stored: Stack) -> None:
        self._stored = stored
        self.damage: dict[int, str] = {}
        self.typical = self._typical_frame()
        self.stack = stored._replace(read=self._read)

    def _readable(self, indices: list[int] | range) -> Iterator[np.ndarray]:
        """Yield those of these frames that can be read, and note what is wrong with the others."""
        for index in indices:
            try:
                yield self._stored.read(index)
            except ValueError as error:
                self.damage[index] = str(error)

    def _typical_frame(self) -> np.ndarray:
        length = self._stored.length
        spread = np.unique(np.linspace(0, length - 1, COMPARED_FRAMES).astype(int))
        by_shape = collections.defaultdict(list)
        for frame in self._readable(spread.tolist()):
            by_shape[frame.shape].append(frame)
        if by_shape:
            return max(by_shape.values(), key=len)[0]
        for frame in self._readable(range(length)):
            return frame
        raise ValueError(f"No frame can be read. {self.damage[0]}")

    def _read(self, index: int) -> np.ndarray:
        shape = self.typical.shape
        for frame in self._readable([index]):
            if frame.shape == shape:
                self.damage.pop(index, None)
                return frame
            self.damage[index] = f"Its shape is {frame.shape}, and the stack's is {shape}."
        return np.full(shape, np.nan, np.float32)


@contextlib.contextmanager
def open_movie(path: Path, choice: Choice) -> Iterator[Movie]:
    """Open a file or a folder of frames. Damage is an error only if no frame can be read."""
    with open_stack(path, choice._replace(allows_damage=True)) as stored:
        yield Movie(stored)
