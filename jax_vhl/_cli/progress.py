"""A sign of life during one long computation."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from .._core.text import printable

QUIET_SECONDS = 3


@contextlib.contextmanager
def progress(task: str) -> Iterator[Callable[[str], None]]:
    """After a few seconds, show the task and its running time on standard error.

    What it yields takes a few words on how far the task has come.
    """
    started, finished, on_terminal = time.monotonic(), threading.Event(), sys.stderr.isatty()

    detail = ""

    def show(words: str) -> None:
        nonlocal detail
        detail = f"; {words}"

    def tick() -> None:
        pause, line = QUIET_SECONDS, ""
        while not finished.wait(pause):
            line = f"{printable(task)}... {time.monotonic() - started:.0f} s{detail}".ljust(
                len(line) * on_terminal
            )
            print(line, end="\r" if on_terminal else "\n", file=sys.stderr, flush=True)
            pause = 1 if on_terminal else 10
        if on_terminal and line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield show
    finally:
        finished.set()
        ticker.join()
