"""jax-vhl sweep and jax-vhl reproduce."""

import argparse
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._core.checks import Shape, check_count, check_shape
from .._core.display import aligned
from .._core.extras import require
from .._experiments import paper
from .._experiments.simulate import RANDOM_BASES
from .._experiments.sweep import sweep
from .._files.limits import check_memory

CELL = ["n", "n_b", "s", "rank", "separation", "snr_db", "basis", "solver"]


def _size(text: str) -> Shape:
    try:
        return tuple(map(int, text.lower().split("x")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be like 64 or 13x17, not {text!r}") from None


def add_commands(commands: Any) -> None:
    command = commands.add_parser("sweep", help="run Monte-Carlo trials over a grid of settings")
    command.set_defaults(run=run_sweep, cache=False)
    add = command.add_argument
    add("--out", type=Path, required=True, metavar="CSV", help="saved to as it goes, and resumed")
    add("--n", type=_size, nargs="+", default=[(64,)], help="such as 64, or 13x17 in 2-D")
    add("--s", type=int, nargs="+", default=[4])
    add("--rank", type=int, nargs="+", default=[4])
    add("--separation", type=float, nargs="+", default=[1.0], help="in units of 1/n; 0 for none")
    add("--snr-db", type=float, nargs="+", default=[np.inf], help="inf for exact data")
    add("--basis", choices=RANDOM_BASES, nargs="+", default=["dft"])
    add("--solver", nargs="+", default=["auto"], help="auto, pgd, scaled-cg, vhl, anm or oracle")
    add("--trials", type=int, default=20, help="for each cell")
    add("--seed", type=int, default=0)
    add("--effort", type=float, default=1.0, help="for the auto solver")
    add("--noise-known", action="store_true", help="tell the auto solver the noise level")
    add("--chunk-size", type=int, help="the trials launched, and saved, at once")
    add("--coordinator", metavar="HOST:PORT", help="of process 0, to run on several machines")
    add("--processes", type=int, help="how many take part")
    add("--process-id", type=int, help="this one's number, from 0")
    _add_shared(command)

    command = commands.add_parser("reproduce", help="make the paper's figures")
    command.set_defaults(run=run_reproduce, cache=False)
    add = command.add_argument
    add("--out", type=Path, metavar="FOLDER", help="default: figures, or figures/quick")
    add("--quick", action="store_true", help="tiny grids, only to see that it all runs")
    add("--figure", type=int, choices=(1, 2, 3, 4), nargs="+", default=[1, 2, 3, 4])
    add("--panel", choices=paper.PANELS, nargs="+", default=list(paper.PANELS), help="of figure 1")
    _add_shared(command)


def _add_shared(command: argparse.ArgumentParser) -> None:
    command.add_argument("--cpu-devices", type=int, metavar="K", help="default: one for each core")
    command.add_argument("--quiet", action="store_true", help="show no progress bar")


def _split_cpu(asked: int | None) -> None:
    """JAX sees a CPU as one device, which would run one trial at a time."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if asked is None and (chosen or "device_count" in os.environ.get("XLA_FLAGS", "")):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = (cores or 1) if asked is None else check_count(asked, "--cpu-devices")
    jax.config.update("jax_num_cpu_devices", count)


def _summary(table: np.ndarray, trials: int) -> str:
    cells = table.reshape(-1, trials)
    columns: dict[str, Any] = {name: cells[name][:, 0] for name in CELL}
    if not cells["n_b"].any():
        del columns["n_b"]
    for name in ("success", "ok"):
        columns[name] = [f"{count}/{trials}" for count in cells[name].sum(1)]
    columns["median error"] = [f"{error:.1e}" for error in np.median(cells["error"], 1)]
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


def run_sweep(arguments: argparse.Namespace) -> int:
    _split_cpu(arguments.cpu_devices)
    for shape in arguments.n:
        check_memory(
            math.prod(check_shape(shape)), max(arguments.s), max(arguments.rank), len(shape)
        )
    if arguments.coordinator:
        _join(arguments.coordinator, arguments.processes, arguments.process_id)
    elif arguments.processes is not None or arguments.process_id is not None:
        raise ValueError("--processes and --process-id need --coordinator.")
    names = (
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
    )
    table = sweep(
        **{name: getattr(arguments, name) for name in (*names, "noise_known", "chunk_size")},
        path=arguments.out,
        progress=not arguments.quiet,
    )
    if jax.process_index() == 0:
        print(f"{_summary(table, arguments.trials)}\nSaved {len(table)} trials in {arguments.out}")
    return 0


def run_reproduce(arguments: argparse.Namespace) -> int:
    from .._experiments.reproduce import reproduce

    _split_cpu(arguments.cpu_devices)
    if 1 in arguments.figure and {"vhl", "anm"} & set(arguments.panel):
        require("cvxpy", "convex")
    protocol = paper.QUICK if arguments.quick else paper.Protocol()
    folder = arguments.out or Path("figures/quick" if arguments.quick else "figures")
    for path in reproduce(folder, protocol, arguments.figure, arguments.panel, not arguments.quiet):
        print(f"Saved {path}")
    return 0
