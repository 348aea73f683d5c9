"""Large problems and large files: python benchmarks/scale.py [SECTION ...]"""

import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import error, in_new_process, peak_gib, problems, run_sections, seconds, show

import jax_vhl as vhl


def solve_large(name: str, n: Any, s: int, rank: int, snr_db: float | None) -> tuple[float, ...]:
    """Seconds after compilation, the process's peak memory in GB, and the error of X."""
    p = problems(1, n, s, rank, snr_db=snr_db)[0]
    solver = (
        (lambda y, B: vhl.recover(y, B, rank)) if name == "recover" else getattr(vhl, name)(rank)
    )
    data = jax.device_put((p.y, p.B))
    miss = error(solver(*data).X, p.X)
    time = seconds(solver, *data, repeats=5 if name == "recover" else 1)
    return time, peak_gib() * 2**30 / 1e9, miss


def memory() -> None:
    """each row in a new process; memory includes Python, JAX and compilation"""
    show("method", "n", "s", "r", "dB", "seconds", "peak GB", "error of X")
    times = []
    for case in [
        ("recover", 2**16, 4, 4, None),
        ("recover", 2**20, 4, 4, None),
        ("recover", 2**20, 4, 4, 20),
        ("PGD", 2**16, 4, 4, None),
        ("recover", (256, 256), 3, 10, None),
        ("PGD", (256, 256), 3, 10, None),
    ]:
        measured = in_new_process(solve_large, *case)
        times.append(measured[0])
        show(*case, *measured)
    print(f"From 2¹⁶ to 2²⁰ the time grows {times[1] / times[0]:.1f}-fold, and n log n 20-fold.")


def reading() -> None:
    """seconds to load a three-column text file"""
    show("style", "104,858 rows", "1,048,576 rows", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        for style, swap in (("commas", {}), ("decimal commas", {44: ";", 46: ","})):
            times = []
            for n in (104_858, 2**20):
                path = Path(folder) / "samples.csv"
                table = np.c_[np.arange(n) / 8, np.random.default_rng(0).normal(size=(n, 2))]
                np.savetxt(path, table, "%.10g", ",", header="time_s,real,imag", comments="")
                path.write_text(path.read_text().translate(swap))
                times.append(seconds(vhl.load, path))
            show(style, *times, times[1] / times[0])


if __name__ == "__main__":
    run_sections([memory, reading])
