"""The spots of a stack: what its frames share is learnt once, and threads share the frames."""

import collections
import concurrent.futures
import contextlib
from collections.abc import Generator

import numpy as np

from ..._files.formats.tiff import Stack
from ..workers import cores
from .defects import fixed_defects
from .find import SpotFinder, Spots

# The width and the noise are learnt from the first frames with enough spots, among so many.
MOST_LEARNT_FRAMES = 12
# Defects are sought in from 3 to so many frames, and so many pixels in all.
MOST_COMPARED_FRAMES, MOST_COMPARED_PIXELS = 15, 2**24


def _find_defects(finder: SpotFinder, stack: Stack) -> None:
    shape, frames = stack.read(0).shape, []
    count = np.clip(MOST_COMPARED_PIXELS // np.prod(shape), 3, MOST_COMPARED_FRAMES)
    for index in np.unique(np.linspace(0, stack.length - 1, count).astype(int)):
        with contextlib.suppress(ValueError):  # It is reported when its turn comes.
            photons, usable, _ = finder.photons(stack.read(int(index)))
            frames += [(photons.astype(np.float32), usable)] * (photons.shape == shape)
    if len(frames) >= 3:
        finder.defects = fixed_defects(*map(np.array, zip(*frames, strict=True)))


def learn_stack(finder: SpotFinder, stack: Stack) -> None:
    """From the start of the stack, whichever frames are wanted, so that a cluster's jobs agree."""
    _find_defects(finder, stack)
    spread = np.linspace(0, stack.length - 1, MOST_LEARNT_FRAMES // 2).astype(int).tolist()
    for index in dict.fromkeys([*range(min(stack.length, MOST_LEARNT_FRAMES // 2)), *spread]):
        try:
            finder.learn(stack.read(index))
        except ValueError:  # It is reported when its turn comes.
            continue
        if finder.localiser.is_learnt:
            return


def localised(
    finder: SpotFinder, stack: Stack, wanted: range
) -> Generator[tuple[int, np.ndarray, Spots | ValueError], None, None]:
    """Each frame's index, the frame, and its spots or why it has none; in order."""
    solve = finder if finder.localiser.noise else finder.learn

    def attempt(frame: np.ndarray) -> Spots | ValueError:
        try:
            return solve(frame)
        except ValueError as error:
            return error

    threads = cores() + 1 if solve is finder else 1
    waiting: collections.deque = collections.deque()
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        for index in wanted:
            frame = stack.read(index)
            waiting.append((index, frame, pool.submit(attempt, frame)))
            while waiting and (len(waiting) > 2 * threads or index == wanted[-1]):
                number, done, future = waiting.popleft()
                yield number, done, future.result()
