"""How long the commands take from a cold start, against version 0.4.0 in the same run.

Each time is that of a new Python process. The two versions take turns, so that a drift in the
machine's speed touches both. Python's bytecode is already compiled, as it is after an install.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import VERSION_0_4, measured, run_sections, show

REPOSITORY = Path(__file__).resolve().parents[1]
ROUNDS = 3


def _cpu_seconds() -> float:
    """The processor time that all finished child processes have used."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _run(
    tree: Path, words: list[str], scratch: str, clock: Callable[[], float]
) -> tuple[float, bytes]:
    """The seconds that `jax-vhl WORDS` takes with the package in `tree`, and what it prints."""
    environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONPYCACHEPREFIX": scratch}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    line = [sys.executable, "-m", "jax_vhl", *words]
    start = clock()
    with tempfile.TemporaryDirectory() as empty_cache:
        environment["XDG_CACHE_HOME"] = empty_cache
        done = subprocess.run(line, cwd=tree, env=environment, capture_output=True)
    seconds = clock() - start
    if done.returncode > 1 or not done.stdout:
        sys.exit(done.stderr.decode())
    return seconds, done.stdout


def _compare(
    commands: dict[str, list[str]], clock: Callable[[], float] = time.perf_counter
) -> None:
    """Print a row for each command: both median times, and the median of their ratios."""
    show("command", "0.4.0", "now", "ratio", "same output")
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as scratch:
        archive = ["git", "-C", str(REPOSITORY), "archive", VERSION_0_4, "jax_vhl"]
        unpack = ["tar", "-x", "-C", folder]
        subprocess.run(unpack, input=subprocess.check_output(archive), check=True)
        for label, words in commands.items():
            # These first runs are not timed, since they compile the bytecode.
            _, old_output = _run(Path(folder), words, scratch, clock)
            _, new_output = _run(REPOSITORY, words, scratch, clock)
            old, new = [], []
            for _ in range(ROUNDS):
                old.append(_run(Path(folder), words, scratch, clock)[0])
                new.append(_run(REPOSITORY, words, scratch, clock)[0])
            ratios = [now / then for now, then in zip(new, old, strict=True)]
            show(label, *map(statistics.median, (old, new, ratios)), old_output == new_output)


def parser() -> None:
    """seconds for --version, which only builds the parser"""
    _compare({"--version": ["--version"]})


def commands() -> None:
    """seconds for lines and echoes on measured files"""
    aspirin = os.path.abspath(measured("bruker_aspirin"))
    scan = os.path.abspath(measured("ultrasound_ascan.csv"))
    _compare({"lines, aspirin": ["lines", aspirin], "echoes, an A-scan": ["echoes", scan]})


def demo() -> None:
    """seconds for the demo, with nothing compiled"""
    with tempfile.TemporaryDirectory() as folder:
        _compare({"demo": ["demo", "--plot", os.path.join(folder, "demo.png")]})


def spots() -> None:
    """CPU seconds for spots, with nothing compiled"""
    from microscopy import frame_of

    beads = os.path.abspath(measured("beads_two_views.tif"))
    with tempfile.TemporaryDirectory() as folder:
        stack = os.path.join(folder, "stack.npy")
        np.save(stack, np.array([frame_of(seed, 128, 0.2)[0] for seed in range(15)], "u2"))
        runs = {"a measured frame": ["spots", beads], "15 frames": ["spots", stack, "--gain=1"]}
        _compare(runs, _cpu_seconds)


if __name__ == "__main__":
    run_sections([parser, commands, demo, spots])
