"""The spots of a stack: what its frames share is learnt once, and threads share the frames."""

import contextlib
import functools
from collections.abc import Callable, Generator

import numpy as np

from ..._core.workers import cores, map_in_threads
from ..._files.formats.tiff import Stack
from .defects import fixed_defects
from .find import SpotFinder, Spots

Solver = Callable[[np.ndarray], Spots]

# The most frames that are tried for learning the spots' width and the noise. Half are the stack's
# first frames, and half are spread over it. Chosen by judgement.
MOST_LEARNT_FRAMES = 12
# The fewest frames that are compared to find defective pixels. Chosen by judgement.
LEAST_COMPARED_FRAMES = 3
# The most frames that are compared. Chosen by judgement.
MOST_COMPARED_FRAMES = 15
# The most pixels in those frames together, which bounds the memory. Chosen by judgement.
MOST_COMPARED_PIXELS = 2**24
# A stack is cut into sections of this many frames. Each frame starts from the width in the middle
# of its section, so that after a drift few must learn their own. Chosen by judgement: it adds one
# search to this many.
SECTION_FRAMES = 100


def _find_defects(finder: SpotFinder, stack: Stack) -> None:
    """Compare frames from all over the stack, and tell the finder which pixels are defective."""
    shape = stack.read(0).shape
    count = np.clip(
        MOST_COMPARED_PIXELS // np.prod(shape), LEAST_COMPARED_FRAMES, MOST_COMPARED_FRAMES
    )
    frames, usable_pixels = [], []
    for index in np.unique(np.linspace(0, stack.length - 1, count).astype(int)):
        with contextlib.suppress(ValueError):  # A bad frame is reported when its turn comes.
            photons, usable, _ = finder.photons(stack.read(int(index)))
            if photons.shape == shape and np.ptp(photons[usable]) > 0:
                frames.append(photons.astype(np.float32))
                usable_pixels.append(usable)
    if len(frames) >= LEAST_COMPARED_FRAMES:
        finder.defects = fixed_defects(np.array(frames), np.array(usable_pixels))


def learn_stack(finder: SpotFinder, stack: Stack) -> None:
    """Teach the finder what the frames share: defective pixels, the spots' width and the noise.

    The same frames are used whichever are wanted later, so that jobs which split a stack agree.
    """
    _find_defects(finder, stack)
    first = range(min(stack.length, MOST_LEARNT_FRAMES // 2))
    spread = np.linspace(0, stack.length - 1, MOST_LEARNT_FRAMES // 2).astype(int).tolist()
    untaught = best = finder.localiser
    most_trusted = -1
    for index in dict.fromkeys([*first, *spread]):
        finder.localiser = untaught
        try:
            spots = finder.learn(stack.read(index))
        except ValueError:  # A bad frame is reported when its turn comes.
            continue
        if finder.localiser.is_learnt:
            return
        # If no frame has enough spots, the one with the most serves. The last may be dark.
        n_trusted = int(np.asarray(spots.trusted).sum())
        if finder.localiser.noise and n_trusted > most_trusted:
            best, most_trusted = finder.localiser, n_trusted
    finder.localiser = best


def _section_finder(finder: SpotFinder, stack: Stack, section: int) -> SpotFinder:
    """Return the finder for one section of the stack. It depends on no other section."""
    first = section * SECTION_FRAMES
    middle = (first + min(first + SECTION_FRAMES, stack.length)) // 2
    try:
        return finder.focused_on(stack.read(middle))
    except ValueError:  # A bad frame is reported when its turn comes.
        return finder


def localised(
    finder: SpotFinder, stack: Stack, wanted: range
) -> Generator[tuple[int, np.ndarray, Spots | ValueError], None, None]:
    """Yield, in order, each frame's index, the frame, and its spots or why it was refused."""
    # While the noise is still unknown, each frame changes the finder, so they must take turns.
    is_taught = finder.localiser.noise is not None
    threads = cores() + 1 if is_taught else 1

    @functools.lru_cache(maxsize=1)
    def solver(section: int) -> Solver:
        return _section_finder(finder, stack, section) if is_taught else finder.learn

    def attempt(task: tuple[int, np.ndarray, Solver]) -> tuple[int, np.ndarray, Spots | ValueError]:
        index, frame, solve = task
        try:
            return index, frame, solve(frame)
        except ValueError as error:
            return index, frame, error

    tasks = ((index, stack.read(index), solver(index // SECTION_FRAMES)) for index in wanted)
    yield from map_in_threads(attempt, tasks, threads)
