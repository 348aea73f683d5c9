"""jax-vhl complete."""

import argparse
import contextlib
import dataclasses
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._completion.complete import STEPS, Completion, complete_parts
from .._completion.plane import Plane, magnitude_spectrum, on_grid, read_schedule, recorded
from .._core.atomic import atomic_write
from .._core.display import verdict_in_words
from .._core.results import outcome_of, result_name
from .._files.formats.bruker import is_bruker, read_experiment
from .._files.formats.bruker_writer import check_new_folder, write_experiment
from .._files.limits import check_entries
from .._files.loading.variables import read_samples_variable
from .._files.saved import to_json
from .._files.tables.decoding import read_text
from . import messages, options
from .progress import progress

FORMAT_KEY = "jax_vhl_completion_format"
FORMAT_VERSION = 1
# The lowest contour is at least this fraction of the highest peak. Chosen by judgement.
LOWEST_CONTOUR = 0.005
# It is also at least this multiple of the spectrum's median, which is noise. Chosen by judgement.
ABOVE_NOISE = 8


def _length(schedule: np.ndarray, stated: int, given: int | None, notes: list[str]) -> int:
    """The increments of a complete record."""
    if given or not stated <= len(schedule) <= schedule.max():
        return given or stated
    last = int(schedule.max())
    notes.append(f"The record was taken to end at increment {last}; --length sets its length.")
    return last + 1


def _gridded(values: np.ndarray, schedule: np.ndarray, n: int) -> np.ndarray:
    check_entries((*values.shape[:-1], n), "The complete record")
    return on_grid(values, schedule, n)


def _read(arguments: argparse.Namespace, notes: list[str]) -> tuple[np.ndarray, Plane | None, Any]:
    """The decays along the last axis, with NaN where they were not measured; and any schedule."""
    path, listed = arguments.file, arguments.schedule
    schedule = None if listed is None else read_schedule(read_text(listed), str(listed))
    if not is_bruker(path):
        y = read_samples_variable(path, arguments.y_var, notes)
        if schedule is not None:
            y = _gridded(y, schedule, _length(schedule, y.shape[-1], arguments.length, notes))
        if (
            y.ndim > 1
            and (is_zero := (y == 0).reshape(-1, y.shape[-1]).all(0)).any()
            and not is_zero.all()
        ):
            notes.append(f"{is_zero.sum()} samples are zero in every decay, and count as missing.")
            y = np.where(is_zero, np.nan, y)
        return y, None, None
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
        # Some pulse programs skip increments by themselves, and leave FnTYPE at 0.
        if (
            experiment.is_uniform
            and len(experiment.decays) > Plane(experiment).parts * schedule.max()
        ):
            raise ValueError(
                f"{path} was fully sampled: its FnTYPE is 0, and its nuslist is left over. To keep "
                "only those increments, give it as --schedule."
            )
    parts = Plane(experiment).parts
    stated = max(experiment.increments, len(experiment.decays)) // parts
    n = _length(schedule, stated, arguments.length, notes)
    experiment, places = recorded(experiment, parts, schedule, notes)
    plane = Plane(experiment)
    return _gridded(plane.columns(), places, n), plane, places


def _filled(y: np.ndarray, mask: np.ndarray, plane: Plane | None, arguments: Any) -> Completion:
    from tqdm import tqdm

    shape = y.shape
    y = (
        plane.oriented(y).swapaxes(0, 1)[None]
        if plane
        else y.reshape(-1, *(1, *shape)[-2:-1], 1, shape[-1])
    )
    settings = {"unit": "step", "mininterval": 0.1 if sys.stderr.isatty() else 2}
    with tqdm(desc="Filling in", total=STEPS, **settings) as bar:
        filled = jax.device_get(
            complete_parts(
                jax.device_put(y),
                mask,
                arguments.noise_std,
                not arguments.no_pool,
                lambda done, _: bar.update(done - bar.n),
            )
        )
    y, std = (x[0].swapaxes(0, 1) if plane else x.reshape(shape) for x in (filled.y, filled.std))
    return dataclasses.replace(filled, y=plane.oriented(y) if plane else y, std=std)


def _record(filled: Completion, mask: np.ndarray, plane: Plane | None) -> dict[str, Any]:
    y, n = np.asarray(filled.y), len(mask)
    record = {FORMAT_KEY: FORMAT_VERSION, "y": y, "std": filled.std, "observed": mask}
    record |= {"ok": filled.ok, "result": result_name(filled.result), "noise_std": filled.noise_std}
    if plane is None:
        return record | {"spectrum": magnitude_spectrum(y.reshape(1, -1, n))}
    direct, indirect = plane.experiment.direct, plane.experiment.indirect
    assert indirect is not None
    decays = plane.decays(y)
    padded, plane = plane, Plane(plane.experiment._replace(decays=decays), is_padded=False)
    nearest = np.round(np.interp(plane.frequencies, padded.frequencies, np.arange(padded.size)))
    y, std = plane.columns(), np.asarray(filled.std)[:, nearest.astype(int)]
    return record | {
        "y": y[0] if len(y) == 1 else y,
        "std": std[0] if len(y) == 1 else std,
        "ser": decays,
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


def _save_npz(path: Path, record: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        np.savez(file, **record)


def _save_experiment(
    arguments: argparse.Namespace, record: dict[str, Any], plane: Plane, places: np.ndarray
) -> None:
    """Write a Bruker folder, in which the increments at `places` are those that were measured."""
    rows = record["ser"].reshape(len(record["observed"]), plane.parts, -1).copy()
    rows[places] = plane.experiment.decays.reshape(len(places), *rows.shape[1:])
    about = {name: to_json(record[name]) for name in (FORMAT_KEY, "ok", "result", "observed")}
    write_experiment(arguments.out, arguments.file, plane.experiment, rows, about)


@contextlib.contextmanager
def _rescuing(record: dict[str, Any]) -> Iterator[None]:
    """If the block fails to save the record, try the system's temporary folder, and say where."""
    try:
        yield
    except Exception as error:
        with contextlib.suppress(OSError):
            spare = Path(tempfile.mkdtemp(prefix="jax_vhl_")) / "filled.npz"
            _save_npz(spare, record)
            error.add_note(f"The filled samples are in {spare} instead.")
        raise


def run(arguments: argparse.Namespace) -> int:
    """Run jax-vhl complete, and return its exit status."""
    inputs = [arguments.file, arguments.schedule or arguments.file]
    is_folder = arguments.out is not None and (not arguments.out.suffix or arguments.out.is_dir())
    if is_folder:
        check_new_folder(arguments.out, arguments.file)
    else:
        options.check_destination(arguments.out, inputs, (".npz",))
    options.check_destination(arguments.plot, inputs, options.PLOT_SUFFIXES)
    notes: list[str] = []
    with progress(f"Reading {arguments.file.name}"):
        y, plane, places = _read(arguments, notes)
    is_missing = np.isnan(y).reshape(-1, y.shape[-1])
    mask = ~is_missing.any(0)
    if (is_missing != is_missing[0]).any():
        raise ValueError("Every row must lack the same samples: the last axis is the one to fill.")
    if mask.all():
        raise ValueError("No sample is missing. Mark those that are with NaN, or give --schedule.")
    if y.shape[-1] < 4:
        raise ValueError(f"A decay needs at least 4 samples, not {y.shape[-1]}.")
    filled = _filled(y, mask, plane, arguments)
    record = _record(filled, mask, plane)

    # The samples are saved first, since printing and drawing may fail too.
    outputs = options.FailedOutputs()
    if arguments.out:
        with outputs.writing(arguments.out), _rescuing(record):
            if is_folder and plane:
                _save_experiment(arguments, record, plane, places)
            else:
                _save_npz(arguments.out, record)

    form = "An array" if plane is None else f"Bruker, {plane.experiment.quadrature}"
    reading = f"{form}; {record['y'][..., 0].size} decays with {mask.sum()} of {len(mask)} samples."
    if not arguments.out:
        notes.append("Nothing was saved; --out saves the filled samples.")
    if arguments.json:
        numbers = {name: to_json(getattr(filled, name)) for name in ("noise_std", "held_out_error")}
        about = {"read_as": reading, "notes": notes}
        print(
            json.dumps(messages.verdict_fields(outcome_of(filled.result), (), "") | numbers | about)
        )
        print(*messages.preamble(reading, notes), sep="\n", file=sys.stderr)
    else:
        error = (
            f"Hidden samples were predicted with a relative error of {filled.held_out_error:.2g}."
        )
        print(
            *messages.preamble(reading, notes),
            error,
            verdict_in_words(filled.result, None, ""),
            sep="\n",
        )
    if arguments.plot:
        with outputs.writing(arguments.plot):
            _save_plot(arguments.plot, record)
    outputs.raise_if_any()
    return 0 if filled.ok else 1
