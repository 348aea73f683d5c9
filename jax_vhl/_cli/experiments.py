"""jax-vhl sweep and jax-vhl reproduce."""

import argparse
import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._core.atomic import check_writable
from .._core.extras import require
from .._core.scalars import check_count, check_shape
from .._core.tables import aligned
from .._core.workers import available_cores
from .._experiments import paper
from .._experiments.sweep import sweep
from .._files.limits import check_memory

CELL = ["n", "n_b", "s", "rank", "separation", "snr_db", "basis", "solver"]
# The arguments that go to `sweep` as they are.
SWEEP_SETTINGS = (
    "n",
    "s",
    "rank",
    "separation",
    "snr_db",
    "basis",
    "solver",
    "trials",
    "seed",
    "effort",
    "noise_known",
    "timed",
    "chunk_size",
)


def _split_cpu(asked: int | None) -> None:
    """JAX sees a CPU as one device, which would run one trial at a time."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if asked is None and (chosen or "device_count" in os.environ.get("XLA_FLAGS", "")):
        return
    count = available_cores() if asked is None else check_count(asked, "--cpu-devices")
    jax.config.update("jax_num_cpu_devices", count)


def _summary(table: np.ndarray, trials: int) -> str:
    cells = table.reshape(-1, trials)
    columns: dict[str, Any] = {name: cells[name][:, 0] for name in CELL}
    if not cells["n_b"].any():
        del columns["n_b"]
    for name in ("success", "ok"):
        columns[name] = [f"{count}/{trials}" for count in cells[name].sum(1)]
    columns["median error"] = [f"{error:.1e}" for error in np.median(cells["error"], 1)]
    if "seconds" in (table.dtype.names or ()):
        columns["median seconds"] = [f"{time:.2g}" for time in np.median(cells["seconds"], 1)]
    return aligned(columns)


def _join(address: str, processes: int | None, number: int | None) -> None:
    """Nothing is guessed from the environment, and process 0 listens on that address alone."""
    host, _, port = address.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, not {address!r}.")
    if processes is None or number is None or not 0 <= number < processes:
        raise ValueError("--coordinator needs --processes, and a --process-id from 0 that is less.")
    jax.distributed.initialize(
        address,
        processes,
        number,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )


@contextlib.contextmanager
def _saying_how_to_resume(saved_in: Path) -> Iterator[None]:
    """Add to a full disk, a lack of memory or an interrupt that finished trials are not lost."""
    try:
        yield
    except (OSError, MemoryError, KeyboardInterrupt, jax.errors.JaxRuntimeError) as error:
        error.add_note(
            f"Any finished trials are in {saved_in}. The same command goes on from there, and "
            "needs no --resume."
        )
        raise


def run_sweep(arguments: argparse.Namespace) -> int:
    """Run jax-vhl sweep, and return its exit status."""
    # A file that exists, or that of a distributed run, is checked when the first process opens it.
    if not arguments.coordinator and not arguments.out.is_file():
        check_writable(arguments.out)
    _split_cpu(arguments.cpu_devices)
    for shape in arguments.n:
        check_memory(
            math.prod(check_shape(shape)), max(arguments.s), max(arguments.rank), len(shape)
        )
    if arguments.coordinator:
        _join(arguments.coordinator, arguments.processes, arguments.process_id)
    elif arguments.processes is not None or arguments.process_id is not None:
        raise ValueError("--processes and --process-id need --coordinator.")
    settings = {name: getattr(arguments, name) for name in SWEEP_SETTINGS}
    with _saying_how_to_resume(arguments.out):
        table = sweep(**settings, path=arguments.out, progress=not arguments.quiet)
    if jax.process_index() == 0:
        print(f"{_summary(table, arguments.trials)}\nSaved {len(table)} trials in {arguments.out}")
    return 0


def run_reproduce(arguments: argparse.Namespace) -> int:
    """Run jax-vhl reproduce, and return its exit status."""
    from .._experiments.reproduce import reproduce

    _split_cpu(arguments.cpu_devices)
    if 1 in arguments.figure and {"vhl", "anm"} & set(arguments.panel):
        require("cvxpy", "convex")
    protocol = paper.QUICK if arguments.quick else paper.Protocol()
    folder = arguments.out or Path("figures/quick" if arguments.quick else "figures")
    with _saying_how_to_resume(folder / "trials"):
        written = reproduce(
            folder, protocol, arguments.figure, arguments.panel, not arguments.quiet
        )
    for path in written:
        print(f"Saved {path}")
    return 0
