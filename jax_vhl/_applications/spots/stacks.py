"""The spots of a stack: what its frames share is learnt once, and threads share the frames."""

import collections
import concurrent.futures
import os
from collections.abc import Iterator

import numpy as np

from ..._files.formats.tiff import Stack
from .find import SpotFinder, Spots

# The width and the noise are learnt from the first frames with enough spots, among so many.
MOST_LEARNT_FRAMES = 12
MOST_THREADS = 16


def _learn(finder: SpotFinder, stack: Stack) -> None:
    """From the start of the stack, whichever frames are wanted, so that a cluster's jobs agree."""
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
) -> Iterator[tuple[int, np.ndarray, Spots | ValueError]]:
    """Each frame's index, the frame, and its spots or why it has none; in order."""
    if stack.length > 1:
        _learn(finder, stack)
    solve = finder if finder.localiser.noise else finder.learn

    def attempt(frame: np.ndarray) -> Spots | ValueError:
        try:
            return solve(frame)
        except ValueError as error:
            return error

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min((cores or 1) + 1, MOST_THREADS) if solve is finder else 1
    waiting: collections.deque = collections.deque()
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        for index in wanted:
            frame = stack.read(index)
            waiting.append((index, frame, pool.submit(attempt, frame)))
            while waiting and (len(waiting) > 2 * threads or index == wanted[-1]):
                number, done, future = waiting.popleft()
                yield number, done, future.result()
