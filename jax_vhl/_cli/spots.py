"""jax-vhl spots. A stack is streamed: nothing is kept of a frame once its rows are written."""

import argparse
import collections
import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import families, plots
from .._core.atomic import atomic_write
from .._core.checks import round_up
from .._core.display import MOST_ROWS, aligned, verdict_in_words
from .._core.results import Result, result_name
from .._core.text import csv_bytes
from .._files.frames import open_frames
from .._files.saved import to_json
from .._instruments.spots import DEFAULT_SIGMA, Spots, find_spots
from . import options, report
from .progress import progress

NANOMETRES = {"nm": 1.0, "um": 1e3, "µm": 1e3, "μm": 1e3, "mm": 1e6}
PSFS = {"gaussian": families.gaussian, "astigmatic": families.astigmatic}


def _pixel_size(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(\S+)", text.strip())
    if not match or match[2] not in NANOMETRES or not float(match[1]):
        raise argparse.ArgumentTypeError(f"must be a length such as 160nm or 0.16um, not {text!r}")
    return float(match[1]) * NANOMETRES[match[2]]


def add_command(commands: Any) -> None:
    command = commands.add_parser("spots", help="find the spots in a camera frame, or in a stack")
    command.set_defaults(run=run, cache=True)
    add = command.add_argument
    add("file", type=Path, help="TIFF or .npy")
    add(
        "--gain",
        type=float,
        metavar="G",
        help="counts for each photon; default: estimate the noise",
    )
    add("--offset", type=float, default=0.0, metavar="O", help="the counts with no light")
    add("--pixel-size", type=_pixel_size, metavar="SIZE", help="in the sample, such as 160nm")
    add("--psf", choices=PSFS, default="gaussian", help="one width for each spot, or two")
    add("--sigma", type=options.span, metavar="LOW:HIGH", help="in pixels; default: 0.6:2.5")
    add("--quiet", action="store_true", help="show no progress bar")
    options.add_output(command, "mark the spots on the first frame", "save the table as .csv")


def _localised(
    frames: Iterator[np.ndarray], count: int, arguments: argparse.Namespace
) -> Iterator[tuple[np.ndarray, Spots]]:
    """The first frame sets the room for the rest, which so share one compiled program."""
    from tqdm import tqdm

    edges = zip(arguments.sigma or (None, None), DEFAULT_SIGMA, strict=True)
    low, high = (float(given or usual) for given, usual in edges)
    settings = (PSFS[arguments.psf]((41, 41), (low, high)), arguments.gain, arguments.offset)
    room = None
    for frame in tqdm(frames, total=count, unit="frame", disable=arguments.quiet or count == 1):
        with progress("Compiling and solving") if count == 1 else contextlib.nullcontext():
            spots = find_spots(frame, *settings, max_spots=room)
            if room and spots.result == Result.too_many_sources:
                spots, room = find_spots(frame, *settings), None
        room = room or round_up(max(2 * len(spots.photons), 64), 1)
        yield frame, spots


def thunderstorm_table(spots: Spots, number: int, arguments: argparse.Namespace) -> dict[str, Any]:
    """Its frames count from 1, and its origin is the outer corner of the first pixel."""
    size, unit = (arguments.pixel_size, "nm") if arguments.pixel_size else (1.0, "px")
    light = "ADU" if arguments.gain is None else "photon"
    row, column = np.clip(np.round(spots.position), 0, np.array(spots.fit.shape) - 1).astype(int).T
    widths = ["sigma"] if len(spots.names) == 1 else ["sigma1", "sigma2"]
    return {
        "frame": np.full(len(row), number),
        f"x [{unit}]": size * (spots.position[:, 1] + 0.5),
        f"y [{unit}]": size * (spots.position[:, 0] + 0.5),
        **{
            f"{name} [{unit}]": size * v
            for name, v in zip(widths, spots.parameters.T[::-1], strict=True)
        },
        f"intensity [{light}]": spots.photons,
        f"offset [{light}]": spots.background[row, column],
        f"uncertainty [{unit}]": size * np.sqrt((spots.position_std**2).mean(1)),
        "ok": np.full(len(row), int(spots.ok)),
    }


def _sources(spots: Spots, number: int) -> Iterator[dict[str, Any]]:
    fields = {
        "location": spots.position,
        "location_std": spots.position_std,
        "photons": spots.photons,
    }
    fields |= dict(zip(spots.names, spots.parameters.T, strict=True))
    for k in range(len(spots.photons)):
        yield {"frame": number} | {name: to_json(values[k]) for name, values in fields.items()}


def _save_plot(path: Path, frame: np.ndarray, spots: Spots) -> None:
    figure = options.new_figure(10, float(np.clip(9 * frame.shape[0] / frame.shape[1], 2, 9)) + 1)
    plots.spots(frame, spots, figure.subplots())
    options.save_figure(path, figure, None if spots.ok else str(result_name(spots.result)))


def run(arguments: argparse.Namespace) -> int:
    options.check_destination(arguments.out, [arguments.file], (".csv",))
    options.check_destination(arguments.plot, [arguments.file], options.PLOT_SUFFIXES)
    total = 0
    shown: dict[str, list[str]] = collections.defaultdict(list)
    failures: collections.Counter[str] = collections.Counter()
    with contextlib.ExitStack() as stack:
        count, frames = stack.enter_context(open_frames(arguments.file))
        file = stack.enter_context(atomic_write(arguments.out)) if arguments.out else None
        for number, (frame, spots) in enumerate(_localised(frames, count, arguments), 1):
            table = thunderstorm_table(spots, number, arguments)
            if file:
                rows = zip(*(values.tolist() for values in table.values()), strict=True)
                file.write(csv_bytes([*[table] * (number == 1), *rows]))
            if arguments.json:
                items = "".join(f", {json.dumps(source)}" for source in _sources(spots, number))
                print('{"sources": [' * (number == 1) + (items if total else items[2:]), end="")
            if number == 1 and arguments.plot:
                _save_plot(arguments.plot, frame, spots)
            for name, values in table.items():
                shown[name] += [f"{x:.6g}" for x in values[: max(MOST_ROWS - total, 0)]]
            total += len(spots.photons)
            if not spots.ok:
                failures[str(result_name(spots.result))] += 1

    result = getattr(Result, failures.most_common(1)[0][0]) if failures else Result.converged
    reading = f"{count} frame(s) of {' x '.join(map(str, frame.shape))} pixels, {frame.dtype}."
    notes = [f"{times} of {count} frame(s) are not ok: {name}." for name, times in failures.items()]
    if arguments.json:
        about = {"location_unit": "px", "read_as": reading, "notes": notes}
        print("], " + json.dumps(report.verdict_fields(result) | about)[1:])
    else:
        more = f" The first {MOST_ROWS} are shown; --out saves all." * (total > MOST_ROWS)
        origin = (
            "x runs along the columns and y down the rows, from the first pixel's outer corner."
        )
        print(*report.preamble(reading, notes), "", *[aligned(shown), ""] * bool(total), sep="\n")
        print(f"{total} spots.{more}", origin, verdict_in_words(result), sep="\n")
    return 1 if failures else 0
