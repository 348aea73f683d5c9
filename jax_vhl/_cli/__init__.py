"""The jax-vhl command."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from .. import __version__
from . import experiments, recovery

BAD_INPUT, INTERRUPTED = 2, 130


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jax-vhl",
        description="Blind super-resolution of point sources.",
        epilog="Exit status: 0 recovered, 1 ran but the answer is not ok, 2 bad input.",
    )
    top.add_argument("--version", action="version", version=f"jax-vhl {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    recovery.add_commands(commands)
    experiments.add_commands(commands)
    return top


def keep_compilations() -> None:
    """Use JAX's own cache folder if one is set, else ours if it can be written."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jax_vhl"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every console can show τ.
    arguments = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if arguments.cache:
        keep_compilations()
    try:
        return arguments.run(arguments)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"jax-vhl: error: {error or 'out of memory'}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jax-vhl: interrupted", file=sys.stderr)
        return INTERRUPTED
