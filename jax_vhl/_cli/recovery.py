"""jax-vhl demo and jax-vhl recover."""

import argparse
import dataclasses
import inspect
import json
import os
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._core.checks import check_rank
from .._experiments.simulate import simulate
from .._files.basis import USAGE
from .._files.limits import check_memory
from .._files.load import AXES, load
from .._files.measurement import Measurement
from .._files.saved import check_output, save_result
from .._solvers.pgd import PGD
from .._solvers.scaled_cg import ScaledCG
from .._sources.planning import default_max_rank, select_rank
from .._sources.recover import recover
from . import report
from .progress import progress

SOLVERS = {"auto": None, "pgd": PGD, "scaled-cg": ScaledCG}


def _rank(text: str) -> int | None:
    if text.lower() == "auto":
        return None
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(
            f"must be a whole number of at least 1, or auto, not {text!r}"
        )
    return int(text)


def _band(text: str) -> tuple[str | None, str | None]:
    low, colon, high = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError("must be LOW:HIGH, such as 1GHz:5GHz or :5GHz")
    return low or None, high or None


def add_commands(commands: Any) -> None:
    demo = commands.add_parser("demo", help="simulate a problem and solve it by PGD-VHL")
    demo.add_argument("--seed", type=int, default=0, help="of the simulated problem")
    demo.add_argument(
        "--plot", type=Path, default=Path("demo.png"), metavar="PNG", help="default: demo.png"
    )
    demo.set_defaults(run=run_demo, cache=True)

    command = commands.add_parser("recover", help="find the sources in a file")
    command.set_defaults(run=run_recover, cache=True)
    command.add_argument("file", type=Path, help=".npy, .npz, .mat, Touchstone, or text")
    add = command.add_argument_group("model").add_argument
    add("--rank", type=_rank, required=True, metavar="R|auto", help="the number of sources")
    add("--max-rank", type=int, metavar="R", help="the most that --rank auto tries")
    add("--basis", help=f"a file, or {USAGE}; default: the file's own B, else constant")
    add("--solver", choices=SOLVERS, default="auto")
    add("--damped", action="store_true", help="give each source a decay rate")
    add("--noise-std", type=float, metavar="SIGMA", help="per complex sample; 0 for exact data")
    add("--effort", type=float, default=1.0, help="scales the search on hard problems")
    add = command.add_argument_group("samples").add_argument
    add("--band", type=_band, metavar="LOW:HIGH", help="keep this part of the axis, such as :5GHz")
    add("--stride", type=int, default=1, metavar="K", help="keep one sample in K")
    add("--axis", choices=AXES, help="the kind of axis")
    add("--spacing", metavar="STEP", help="the step between the file's samples, such as 50us")
    add = command.add_argument_group("reading").add_argument
    add("--parameter", metavar="SIJ", help="of a Touchstone file; default: S11")
    add("--y-var", metavar="NAME", help="the variable that holds the samples")
    add("--basis-var", metavar="NAME", help="the variable that holds the basis")
    add("--axis-var", metavar="NAME", help="the variable that holds the axis")
    add("--columns", metavar="NAMES", help="such as frequency_ghz,magnitude_db,phase_deg,skip")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--skip-rows", type=int, default=0, metavar="K", help="ignore the first K lines")
    add("--empty-rows", choices=("missing", "skip"), help="in a text file with no axis")
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--plot", type=Path, metavar="PNG", help="draw the fit, the sources and their responses")
    add("--out", type=Path, metavar="FILE", help="save as .npz, .mat, .json or .csv")


def _check_destination(path: Path, inputs: list[Path]) -> None:
    """Before the work, so that none is lost to a mistyped path."""
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path} is an input file, and is never overwritten. Choose another name.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"Cannot write {path}: it must name a file in a folder that exists and is writable."
        )


def _check_plot(path: Path, inputs: list[Path]) -> None:
    _check_destination(path, inputs)
    if path.suffix.lower() not in report.PLOT_SUFFIXES:
        raise ValueError(
            f"Cannot draw {path}: its name must end in {', '.join(report.PLOT_SUFFIXES)}."
        )


def run_demo(arguments: argparse.Namespace) -> int:
    _check_plot(arguments.plot, [])
    print("Simulating 4 sources with unknown point spread functions: n = 64, s = 4.", flush=True)
    with progress("Compiling and solving"):
        problem = simulate(jax.random.key(arguments.seed % 2**63), n=64, s=4, rank=4)
        estimate = jax.device_get(recover(problem.y, problem.B, 4, solver=PGD(4), noise_std=0))
    columns = {
        "true τ": problem.tau,
        "recovered τ": estimate.tau,
        "true |d|": np.abs(problem.d),
        "recovered |d|": np.abs(estimate.d),
    }
    table = report.aligned(
        {name: [f"{x:.8f}" for x in values.tolist()] for name, values in columns.items()}
    )
    error = np.linalg.norm(estimate.X - np.asarray(problem.X)) / np.linalg.norm(problem.X)
    print(f"\n{table}\n\nSolved by PGD-VHL, then refined. Relative error of X: {error:.1e}.")
    print(report.verdict_in_words(estimate))
    measurement = Measurement(np.asarray(problem.y), np.asarray(problem.B))
    report.save_plot(arguments.plot, measurement, estimate, problem)
    print(f"Saved {arguments.plot}")
    return 0 if estimate.ok else 1


def _choose_rank(data: Measurement, arguments: argparse.Namespace) -> tuple[int, str]:
    shape, s = data.y.shape, data.B.shape[-1]
    most = arguments.max_rank
    most = default_max_rank(shape, s, len(shape) * (1 + arguments.damped)) if most is None else most
    check_memory(data.y.size, s, check_rank(most, shape, s, "--max-rank"))
    with progress("Counting the sources"):
        rank = int(
            select_rank(data.y, data.B, most, arguments.noise_std, data.mask, arguments.damped)
        )
    if rank == 0:
        return 1, "--rank auto found no source above the noise; this is the best single one."
    note = f"--rank auto chose {rank}"
    if rank == most:
        note += ", the most that it tried (see --max-rank)"
    if arguments.noise_std is None:
        note += ". Without --noise-std, model error can pass for sources"
    return rank, note + "."


def run_recover(arguments: argparse.Namespace) -> int:
    inputs = [arguments.file] + ([Path(arguments.basis)] if arguments.basis else [])
    if arguments.out:
        _check_destination(arguments.out, inputs)
        check_output(arguments.out)
    if arguments.plot:
        _check_plot(arguments.plot, inputs)
    options = {
        name: getattr(arguments, name) for name in list(inspect.signature(load).parameters)[1:]
    }
    with progress(f"Reading {arguments.file.name}"):
        data = load(arguments.file, **options)

    rank = arguments.rank
    if rank is None:
        rank, note = _choose_rank(data, arguments)
        data = dataclasses.replace(data, notes=(*data.notes, note))
    check_memory(data.y.size, data.B.shape[-1], check_rank(rank, data.y.shape, data.B.shape[-1]))
    solver = SOLVERS[arguments.solver]
    with progress("Compiling and solving"):
        estimate = recover(
            data.y,
            data.B,
            rank,
            solver(rank) if solver else None,
            arguments.noise_std,
            data.mask,
            arguments.damped,
            arguments.effort,
        )
        estimate = jax.device_get(estimate)

    if arguments.json:
        print(json.dumps(report.as_json(data, estimate)))
        for note in data.notes:
            print(f"Note: {note}", file=sys.stderr)
    else:
        print(report.as_text(data, estimate, arguments.damped, arguments.noise_std is not None))
    if arguments.out:
        save_result(arguments.out, estimate, data)
    if arguments.plot:
        report.save_plot(arguments.plot, data, estimate)
    return 0 if estimate.ok else 1
