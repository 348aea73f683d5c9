"""jax-vhl complete."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._completion.complete import Completion, complete
from .._completion.plane import Plane, magnitude_spectrum, on_grid, read_schedule
from .._core.atomic import atomic_write
from .._core.display import verdict_in_words
from .._core.results import result_name
from .._files.formats.bruker import is_bruker, read_experiment
from .._files.limits import check_entries
from .._files.loading.variables import read_samples_variable
from .._files.saved import to_json
from .._files.tables.decoding import read_text
from . import options, report
from .progress import progress

FORMAT_KEY, FORMAT_VERSION = "jax_vhl_completion_format", 1
# The lowest contour lies at this share of the highest peak, or at so many times the median.
LOWEST_CONTOUR, ABOVE_NOISE = 0.005, 8


def add_command(commands: Any) -> None:
    command = commands.add_parser("complete", help="fill in a non-uniformly sampled spectrum")
    command.set_defaults(run=run, cache=True)
    add = command.add_argument
    add("file", type=Path, help="a 2-D Bruker folder or zip; or NumPy or MATLAB, a decay a row")
    add("--schedule", type=Path, metavar="FILE", help="the increments measured; default: nuslist")
    add("--length", type=int, metavar="N", help="the increments of a complete record")
    add("--noise-std", type=float, metavar="SIGMA", help="of an array; default: estimate it")
    add("--no-pool", action="store_true", help="neighbouring rows of an array share no lines")
    add("--y-var", metavar="NAME", help="the variable that holds the samples")
    options.add_output(command, "draw the spectrum's contours", "save as .npz")


def _gridded(
    values: np.ndarray, schedule: np.ndarray, stated: int, length: int | None, notes: list[str]
) -> np.ndarray:
    n = length or max(stated, values.shape[-1])
    if not length and n == len(schedule) <= schedule.max():
        n = int(schedule.max()) + 1
        notes.append(f"The record was taken to end at increment {n - 1}; --length sets its length.")
    check_entries((*values.shape[:-1], n), "The complete record")
    return on_grid(values, schedule, n)


def _read(arguments: argparse.Namespace, notes: list[str]) -> tuple[np.ndarray, Plane | None]:
    """The decays along the last axis, with NaN where they were not measured."""
    path, listed = arguments.file, arguments.schedule
    schedule = None if listed is None else read_schedule(read_text(listed), str(listed))
    if not is_bruker(path):
        y = read_samples_variable(path, arguments.y_var, notes)
        return (y if schedule is None else _gridded(y, schedule, 0, arguments.length, notes)), None
    experiment = read_experiment(path)
    if experiment.indirect is None:
        raise ValueError(f"{path} is a 1-D experiment. jax-vhl lines finds its lines.")
    if arguments.noise_std is not None:
        raise ValueError("--noise-std is for an array. A 2-D experiment shows its noise.")
    if schedule is None:
        if experiment.schedule is None:
            raise ValueError(
                f"{path} has no nuslist. If it was not fully sampled, give --schedule."
            )
        schedule = read_schedule(experiment.schedule, "nuslist")
    plane = Plane(experiment)
    stated = experiment.increments // plane.parts
    return _gridded(plane.columns(), schedule, stated, arguments.length, notes), plane


def _record(filled: Completion, mask: np.ndarray, plane: Plane | None) -> dict[str, Any]:
    y, n = np.asarray(filled.y), len(mask)
    record = {FORMAT_KEY: FORMAT_VERSION, "y": y, "std": filled.std, "observed": mask}
    record |= {"ok": filled.ok, "result": result_name(filled.result), "noise_std": filled.noise_std}
    if plane is None:
        return record | {"spectrum": magnitude_spectrum(y.reshape(1, -1, n))}
    direct, indirect = plane.experiment.direct, plane.experiment.indirect
    assert indirect is not None
    return record | {
        "y": y[0] if len(y) == 1 else y,
        "std": filled.std[0] if len(y) == 1 else filled.std,
        "ser": plane.decays(y),
        "quadrature": plane.experiment.quadrature,
        "spectrum": magnitude_spectrum(plane.oriented(y)),
        "direct_ppm": direct.ppm(direct.width * plane.frequencies),
        "indirect_ppm": indirect.ppm(indirect.width * np.fft.fftshift(np.fft.fftfreq(2 * n))),
    }


def _save_plot(path: Path, record: dict[str, Any]) -> None:
    figure, spectrum = options.new_figure(9, 8), record["spectrum"].T
    ax, top = figure.subplots(), spectrum.max()
    down = record.get("indirect_ppm", np.fft.fftshift(np.fft.fftfreq(len(spectrum))))
    along = record.get("direct_ppm", np.arange(spectrum.shape[1]))
    if len(along) == 1 or not top > 0:
        ax.plot(down, spectrum[:, 0])
        ax.set(xlabel="frequency (cycles a sample)", ylabel="size")
    else:
        lowest = min(max(LOWEST_CONTOUR * top, ABOVE_NOISE * np.median(spectrum)), top / 2)
        ax.contour(
            along, down, spectrum, np.geomspace(lowest, top, 12), colors="C0", linewidths=0.5
        )
        ax.set(xlabel="row", ylabel="frequency (cycles a sample)")
    if "direct_ppm" in record:
        ax.set(xlabel="direct shift (ppm)", ylabel="indirect shift (ppm)")
        ax.set(xlim=along[[-1, 0]], ylim=down[[-1, 0]])
    ax.set_title(f"From {record['observed'].sum()} of {len(record['observed'])} increments")
    options.save_figure(path, figure, None if record["ok"] else record["result"])


def run(arguments: argparse.Namespace) -> int:
    inputs = [arguments.file, arguments.schedule or arguments.file]
    options.check_destination(arguments.out, inputs, (".npz",))
    options.check_destination(arguments.plot, inputs, options.PLOT_SUFFIXES)
    notes: list[str] = []
    with progress(f"Reading {arguments.file.name}"):
        y, plane = _read(arguments, notes)
    is_missing = np.isnan(y).reshape(-1, y.shape[-1])
    mask = ~is_missing.any(0)
    if (is_missing != is_missing[0]).any():
        raise ValueError("Every row must lack the same samples: the last axis is the one to fill.")
    if mask.all():
        raise ValueError("No sample is missing. Mark those that are with NaN, or give --schedule.")
    with progress(f"Filling in {len(is_missing)} decays"):
        filled = jax.device_get(complete(y, mask, arguments.noise_std, pool=not arguments.no_pool))
    record = _record(filled, mask, plane)

    form = "An array" if plane is None else f"Bruker, {plane.experiment.quadrature}"
    reading = f"{form}; {len(is_missing)} decays with {mask.sum()} of {len(mask)} samples."
    notes += ["Nothing was saved; --out saves the filled samples."] * (not arguments.out)
    if arguments.json:
        numbers = {name: to_json(getattr(filled, name)) for name in ("noise_std", "held_out_error")}
        about = {"read_as": reading, "notes": notes}
        print(json.dumps(report.verdict_fields(filled.result, None, "") | numbers | about))
        print(*report.preamble(reading, notes), sep="\n", file=sys.stderr)
    else:
        error = (
            f"Hidden samples were predicted with a relative error of {filled.held_out_error:.2g}."
        )
        print(
            *report.preamble(reading, notes),
            error,
            verdict_in_words(filled.result, None, ""),
            sep="\n",
        )
    if arguments.out:
        with atomic_write(arguments.out) as file:
            np.savez(file, **record)
    if arguments.plot:
        _save_plot(arguments.plot, record)
    return 0 if filled.ok else 1
