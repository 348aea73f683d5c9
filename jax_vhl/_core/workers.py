"""One function over many inputs, on all cores, with the answers in order and in bounded memory."""

import collections
import concurrent.futures
import contextlib
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

Input = TypeVar("Input")
Answer = TypeVar("Answer")

# The most cores that a pool uses. Chosen by judgement.
MOST_WORKERS = 16
# The tasks that may wait for each worker, so that none runs dry. Chosen by judgement.
TASKS_PER_WORKER = 2
# The work that is sent to a process in one message, in seconds. Chosen by judgement.
BATCH_SECONDS = 0.2
# The most inputs in one such message. Chosen by judgement.
LARGEST_BATCH = 32
# Processes are started only if the work that remains would take longer than this, in seconds. A
# spawned process must import everything again, and a forked one need not. Chosen by judgement.
START_SECONDS = {"fork": 0.5, "spawn": 10.0}
# The inputs that are solved in this process first, to time one. The first also pays for imports,
# so it is the second that counts.
TIMED_INPUTS = 2

# In a worker process, the function that it applies.
_function: Callable[[Any], Any]


def available_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cores() -> int:
    """The number of cores that a pool uses."""
    return min(available_cores(), MOST_WORKERS)


def in_order(tasks: Iterable[Callable[[], Answer]], most_in_flight: int) -> Iterator[Answer]:
    """Yield the answers of tasks that run concurrently, in the order in which they were started.

    Args:
        tasks: a lazy iterable. Taking an item starts a task, and calling the item waits for that
            task's answer.
        most_in_flight: the most tasks that have been started and not yet waited for.

    If a task cannot be started, the answers of the earlier ones are yielded before the error.
    """
    in_flight: collections.deque[Callable[[], Answer]] = collections.deque()
    unstarted = iter(tasks)
    while True:
        try:
            in_flight.append(next(unstarted))
        except StopIteration:
            break
        except Exception:
            for wait in in_flight:
                yield wait()
            raise
        if len(in_flight) >= most_in_flight:
            yield in_flight.popleft()()
    while in_flight:
        yield in_flight.popleft()()


def _map_on_pool(
    pool: concurrent.futures.Executor,
    workers: int,
    function: Callable[[Input], Answer],
    inputs: Iterable[Input],
) -> Generator[Answer, None, None]:
    """Map over the inputs on a pool, and shut it down at the end or when the caller stops."""

    tasks = (pool.submit(function, item).result for item in inputs)
    try:
        yield from in_order(tasks, TASKS_PER_WORKER * workers + 1)
    finally:
        pool.shutdown(cancel_futures=True)


def map_in_threads(
    function: Callable[[Input], Answer], inputs: Iterable[Input], threads: int
) -> Generator[Answer, None, None]:
    """Like `map`, for a function that releases Python's lock, as a compiled JAX program does."""
    yield from _map_on_pool(
        concurrent.futures.ThreadPoolExecutor(threads), threads, function, inputs
    )


def map_in_processes(
    function: Callable[[Input], Answer], inputs: Iterable[Input], count: int
) -> Generator[Answer, None, None]:
    """Like `map`, for a function of many small NumPy calls, which hold Python's lock.

    The function must not use JAX, which does not survive a fork. `count` is the number of inputs.
    If they are too little work to pay for starting processes, all are solved in this one.
    A worker that is killed raises a ChildProcessError.
    """
    remaining = iter(inputs)
    seconds_each = 0.0
    for item in itertools.islice(remaining, TIMED_INPUTS):
        began = time.perf_counter()
        answer = function(item)
        seconds_each = time.perf_counter() - began
        yield answer

    method = "fork" if sys.platform == "linux" else "spawn"
    if cores() == 1 or seconds_each * (count - TIMED_INPUTS) < START_SECONDS[method]:
        yield from map(function, remaining)
        return

    batch_size = min(max(int(BATCH_SECONDS / seconds_each), 1), LARGEST_BATCH)
    batches = iter(lambda: list(itertools.islice(remaining, batch_size)), [])
    context = multiprocessing.get_context(method)
    pool = concurrent.futures.ProcessPoolExecutor(cores(), context, _start_worker, (function,))
    try:
        with warnings.catch_warnings():
            # Python and JAX warn of a fork in a process that has threads, though the workers use
            # none of them. All workers are forked for the first task, so an empty one is sent here.
            warnings.filterwarnings("ignore", message=".*fork")
            pool.submit(_solve_batch, [])
        with contextlib.closing(_map_on_pool(pool, cores(), _solve_batch, batches)) as solved:
            for answers in solved:
                yield from answers
    except BrokenProcessPool as error:
        raise ChildProcessError(
            "A worker process was killed, perhaps because memory ran short."
        ) from error


def _start_worker(function: Callable[[Any], Any]) -> None:
    """Set up a process that leaves Ctrl-C to its parent, and ends even if the parent is killed."""
    global _function
    _function = function
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def exit_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _solve_batch(inputs: list[Any]) -> list[Any]:
    return [_function(item) for item in inputs]
