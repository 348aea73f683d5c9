"""How long the commands take from a cold start, against version 0.4.0 in the same run.

Each time is that of a new Python process. The two versions take turns, so that a drift in the
machine's speed touches both. Python's bytecode is already compiled, as it is after an install.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import VERSION_0_4, measured, run_sections, show

REPOSITORY = Path(__file__).resolve().parents[1]
ROUNDS = 3


def _run(tree: Path, words: list[str], scratch: str) -> tuple[float, bytes]:
    """The seconds that `jax-vhl WORDS` takes with the package in `tree`, and what it prints."""
    environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONPYCACHEPREFIX": scratch}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    line = [sys.executable, "-m", "jax_vhl", *words]
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as empty_cache:
        environment["XDG_CACHE_HOME"] = empty_cache
        done = subprocess.run(line, cwd=tree, env=environment, capture_output=True)
    seconds = time.perf_counter() - start
    if done.returncode > 1 or not done.stdout:
        sys.exit(done.stderr.decode())
    return seconds, done.stdout


def _compare(commands: dict[str, list[str]]) -> None:
    """Print a row for each command: both median times, and the median of their ratios."""
    show("command", "0.4.0", "now", "ratio", "same output")
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as scratch:
        archive = ["git", "-C", str(REPOSITORY), "archive", VERSION_0_4, "jax_vhl"]
        unpack = ["tar", "-x", "-C", folder]
        subprocess.run(unpack, input=subprocess.check_output(archive), check=True)
        for label, words in commands.items():
            # These first runs are not timed, since they compile the bytecode.
            _, old_output = _run(Path(folder), words, scratch)
            _, new_output = _run(REPOSITORY, words, scratch)
            old, new = [], []
            for _ in range(ROUNDS):
                old.append(_run(Path(folder), words, scratch)[0])
                new.append(_run(REPOSITORY, words, scratch)[0])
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


if __name__ == "__main__":
    run_sections([parser, commands, demo])
