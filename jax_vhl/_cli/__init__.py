"""The jax-vhl command."""

import argparse
import contextlib
import io
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

import jax

from .. import __version__
from .._core.text import printable
from . import completion, echoes, examples, experiments, lines, recovery, spots
from .cache import kept_compilations

BAD_INPUT, INTERRUPTED = 2, 130
OUT_OF_MEMORY = "Out of memory. Use fewer samples, a smaller basis, or a lower rank."


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jax-vhl",
        description="Blind super-resolution of point sources.",
        epilog="Exit status: 0 recovered, 1 ran but the answer is not ok, 2 bad input.",
    )
    top.add_argument("--version", action="version", version=f"jax-vhl {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    recovery.add_commands(commands)
    lines.add_command(commands)
    echoes.add_command(commands)
    spots.add_command(commands)
    completion.add_command(commands)
    examples.add_command(commands)
    experiments.add_commands(commands)
    return top


@contextlib.contextmanager
def _unwinding_when_terminated() -> Iterator[None]:
    """A scheduler's signal then removes unfinished files, as Ctrl-C does."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP") if is_main and hasattr(signal, n)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every console can show τ.
    arguments = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        cache = kept_compilations() if arguments.cache else contextlib.nullcontext()
        with _unwinding_when_terminated(), cache:
            return arguments.run(arguments)
    except (ValueError, OSError, ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        is_memory = isinstance(error, MemoryError) or "out of memory" in str(error).lower()
        is_memory |= "RESOURCE_EXHAUSTED" in str(error)
        if isinstance(error, jax.errors.JaxRuntimeError) and not is_memory:
            raise
        message = OUT_OF_MEMORY if is_memory else printable(str(error))
        print(f"jax-vhl: error: {message}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt as stop:
        print("jax-vhl: interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        return INTERRUPTED
