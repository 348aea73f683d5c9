"""jax-vhl recover."""

import argparse
import dataclasses
import inspect
import json
import math
import sys
from pathlib import Path

import jax
import numpy as np

from .._core.checks import check_rank
from .._files.limits import check_memory
from .._files.loading.load import load
from .._files.measurement import Measurement, basis_array
from .._files.saved import OUTPUT_SUFFIXES
from .._files.saving import save_result
from .._kernel import kernel
from .._solvers.fused import if_built
from .._solvers.pgd import PGD
from .._solvers.scaled_cg import ScaledCG
from .._sources.arguments import model_of
from .._sources.estimate import Estimate, trimmed
from .._sources.recover import recover
from .._sources.strategy import FIRST_SLOTS, Size
from . import messages, options, report
from .advice import advice
from .progress import progress
from .region import recover_region

SOLVERS = {"auto": None, "pgd": PGD, "scaled-cg": ScaledCG}


def _check_size(data: Measurement, arguments: argparse.Namespace) -> None:
    model = model_of(data.y, data.B, arguments.damped, data.channels, data.positions)[1]
    rank, size = arguments.rank, Size(model, max(len(data.channel_names), 1))
    if rank or arguments.max_rank is not None:
        flag = "--rank" if rank else "--max-rank"
        rank = check_rank(rank or arguments.max_rank, model.shape, model.s, flag, size.channels)
    rank = rank or min(FIRST_SLOTS, math.ceil(size.capacity))
    iterative = (
        size.strategy(rank).spare > 0 and model.p == model.dims and arguments.solver == "auto"
    )
    shape = math.prod(model.shape), model.s, rank, model.dims, model.p - model.dims, size.channels
    check_memory(*shape, iterative=iterative)


def _solve(data: Measurement, arguments: argparse.Namespace) -> tuple[Estimate, list[str]]:
    noise, notes = arguments.noise_std, []
    if isinstance(noise, Path):
        noise = load(noise, keep_padding=True).y.real
    settings = {
        "noise_std": noise,
        "mask": data.mask,
        "damped": arguments.damped,
        "effort": arguments.effort,
        "robust": arguments.robust,
        "background": np.ones(basis_array(data).shape[:-1]) if arguments.offset else None,
        "channels": data.channels,
        "dynamic_range": arguments.dynamic_range,
        "shared": arguments.shared or None,
    }
    if arguments.uneven:
        if arguments.region or arguments.shared or arguments.solver != "auto":
            raise ValueError("--region, --shared and --solver need an even axis, and not --uneven.")
        settings["positions"] = data.positions
    if arguments.region:
        if arguments.solver != "auto":
            raise ValueError("--region uses the default route, so leave out --solver.")
        hertz = options.in_hertz(arguments.region, data, "--region")
        with progress("Compiling and counting"):
            estimate = recover_region(
                data, hertz, rank=arguments.rank or arguments.max_rank, **settings
            )
        return estimate, [
            "Only the lines of --region are fitted, and the residual is that region's."
        ]
    rank, solver = arguments.rank, SOLVERS[arguments.solver]
    if rank is None:
        with progress("Compiling and counting"):
            estimate = jax.device_get(
                recover(data.y, data.B, max_rank=arguments.max_rank, **settings)
            )
        rank = int(estimate.rank)
        notes.append(f"Counting chose {rank}; --rank sets the number of sources.")
        if solver is None or not rank:
            return trimmed(estimate), notes
    if solver and kernel():
        notes.append(f"The solver ran on the fused kernel, with {kernel()} instructions.")
    with progress("Compiling and solving"):
        estimate = recover(data.y, data.B, rank, solver and solver(rank, **if_built()), **settings)
        return jax.device_get(estimate), notes


def run_recover(arguments: argparse.Namespace) -> int:
    inputs = [Path(str(name)) for name in (arguments.file, arguments.basis, arguments.noise_std)]
    options.check_destination(arguments.out, inputs, OUTPUT_SUFFIXES)
    options.check_destination(arguments.plot, inputs, options.PLOT_SUFFIXES)
    _, *names = inspect.signature(load).parameters
    with progress(f"Reading {arguments.file.name}"):
        data = load(arguments.file, **{name: getattr(arguments, name) for name in names})
    _check_size(data, arguments)
    estimate, notes = _solve(data, arguments)
    notes += advice(data, estimate, whole=not arguments.region, counted=arguments.rank is None)
    data = dataclasses.replace(data, notes=(*data.notes, *notes))

    if arguments.json:
        print(json.dumps(report.as_json(data, estimate)))
        print(*messages.preamble(data.reading, data.notes), sep="\n", file=sys.stderr)
    else:
        print(report.as_text(data, estimate, arguments.damped, arguments.noise_std is not None))
    if arguments.out:
        save_result(arguments.out, estimate, data)
    if arguments.plot:
        report.save_plot(arguments.plot, data, estimate)
    return 0 if estimate.ok else 1
