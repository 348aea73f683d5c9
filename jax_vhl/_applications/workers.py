"""One NumPy function over many inputs, on all cores, in order and in bounded memory."""

import collections
import concurrent.futures
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable
from typing import Any

MOST_WORKERS = 16
# A batch is about so many seconds of work. Starting the workers must save at least that many.
BATCH_SECONDS, START_SECONDS = 0.2, {"fork": 0.5, "spawn": 10.0}

_function: Callable[[Any], Any]


def cores() -> int:
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(found or 1, MOST_WORKERS)


def _begin(function: Callable[[Any], Any]) -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if that is killed."""
    global _function
    _function = function
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _batch(inputs: list[Any]) -> list[Any]:
    return [_function(each) for each in inputs]


def mapped(
    function: Callable[[Any], Any], inputs: Iterable[Any], count: int
) -> Generator[Any, None, None]:
    """Processes, since small NumPy calls hold Python's lock. The function must not use JAX."""
    inputs, method, each = iter(inputs), "fork" if sys.platform == "linux" else "spawn", 0.0
    for first in itertools.islice(inputs, 2):  # The first also pays for imports.
        began, answer = time.perf_counter(), function(first)
        each = time.perf_counter() - began
        yield answer
    if cores() == 1 or each * (count - 2) < START_SECONDS[method]:
        yield from map(function, inputs)
        return
    size, waiting = min(max(int(BATCH_SECONDS / each), 1), 32), collections.deque[Any]()
    context = multiprocessing.get_context(method)
    pool = concurrent.futures.ProcessPoolExecutor(cores(), context, _begin, (function,))
    try:
        while batch := list(itertools.islice(inputs, size)):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*fork")
                waiting.append(pool.submit(_batch, batch))
            if len(waiting) > 2 * cores():
                yield from waiting.popleft().result()
        while waiting:
            yield from waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
