"""How much slower we are on a busy machine than with OPENBLAS_NUM_THREADS=1.

python benchmarks/busy.py keeps every core busy with another process. It then times each entry point
in turns with BLAS on its default number of threads and on one.
"""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (so that threadpoolctl finds the BLAS that JAX uses)
from common import in_turns, problems, run_sections, seconds, show
from threadpoolctl import threadpool_limits

import jax_vhl as vhl


def _compare(calls: dict[str, Callable[[], Any]]) -> None:
    def on_one_thread(call: Callable[[], Any]) -> float:
        with threadpool_limits(1, "blas"):
            return seconds(call)

    for call in calls.values():
        jax.block_until_ready(call())
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        show("call", "default threads over one")
        for name, call in calls.items():
            timers = functools.partial(seconds, call), functools.partial(on_one_thread, call)
            show(name, in_turns(*timers, 3))
    finally:
        for other in others:
            other.kill()


def crowded() -> None:
    """recover at n = 64, s = 4 and r = 13"""
    p = problems(1, 64, 4, 13, basis="gaussian")[0]
    solve = functools.partial(vhl.recover, rank=13)
    traced = jax.jit(lambda y, B: solve(y, B).tau)
    _compare({"plain": lambda: solve(p.y, p.B), "traced": lambda: traced(p.y, p.B)})


def others() -> None:
    """the other entry points"""
    p = problems(1, 256, 4, 13, basis="gaussian", snr_db=30)[0]
    users = problems(1, 256, 8, [3] * 8, basis="gaussian", snr_db=30, shared=True)[0]
    codes = [user.B for user in users]
    _compare(
        {
            "PGD": lambda: vhl.PGD(13, max_steps=50)(p.y, p.B),
            "DirectFit": lambda: vhl.DirectFit(13)(p.y, p.B),
            "locate": lambda: vhl.locate(p.X, 13),
            "a count": lambda: vhl.recover(p.y, p.B),
            "demix, shared": lambda: vhl.demix(users[0].y, codes, [3] * 8, shared=True),
        }
    )


if __name__ == "__main__":
    run_sections([crowded, others])
