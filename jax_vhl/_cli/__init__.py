"""The jax-vhl command.

The arguments are parsed before anything heavy is imported. Then only the module of the chosen
command is loaded, so that a command which does not use JAX never waits for it.
"""

import argparse
import contextlib
import importlib
import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence

from .._core.text import printable
from .arguments import parser

__all__ = ["main", "parser"]

# The exit status of a run that is refused or cannot finish. It is argparse's own for bad input.
ERROR = 2
# By the shell's convention, a process that a signal ends has this status plus the signal's number.
KILLED_BY_SIGNAL = 128
INTERRUPTED = KILLED_BY_SIGNAL + signal.SIGINT

OUT_OF_MEMORY = "Out of memory. Use fewer samples, a smaller basis, or a lower rank."
# The modules of the commands that run on NumPy alone.
WITHOUT_JAX = ("lines", "echoes", "examples")


@contextlib.contextmanager
def _unwinding_when_terminated() -> Iterator[None]:
    """Turn a scheduler's signal into an exit, which removes unfinished files as Ctrl-C does."""
    numbers = []
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, lambda number, _: sys.exit(KILLED_BY_SIGNAL + number))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _run(arguments: argparse.Namespace) -> int:
    """Import the function that `arguments.run` names, as "module.function", and call it."""
    module, function = arguments.run.split(".")
    run = getattr(importlib.import_module(f".{module}", __name__), function)
    if module in WITHOUT_JAX:
        return run(arguments)
    from .jax_setup import configured_jax

    with configured_jax(keep_compilations=arguments.cache):
        return run(arguments)


def _error_message(error: Exception) -> str:
    """The cause of an error, and then its notes, which say what was kept and how to go on."""
    cause = str(error)
    if (
        isinstance(error, MemoryError)
        or "out of memory" in cause.lower()
        or "RESOURCE_EXHAUSTED" in cause
    ):
        cause = OUT_OF_MEMORY
    return "\n".join(map(printable, [cause, *getattr(error, "__notes__", ())]))


def _flush_or_drop_output() -> None:
    """Drop what cannot be printed. Python would try again as it ends, and exit with status 120."""
    try:
        sys.stdout.flush()
    except OSError:
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every console can show τ.
    arguments = parser().parse_args(argv)
    try:
        with _unwinding_when_terminated():
            status = _run(arguments)
        sys.stdout.flush()  # A full disk may show only now.
        return status
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _flush_or_drop_output()
        print(f"jax-vhl: error: {_error_message(error)}", file=sys.stderr)
        return ERROR
    except Exception:
        # This is a bug. Python's own status for it, 1, would say that the run had finished.
        traceback.print_exc()
        return ERROR
    except KeyboardInterrupt as stop:
        print("jax-vhl: interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        return INTERRUPTED
