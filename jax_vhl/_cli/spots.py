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
from .._applications.spots.find import DEFAULT_SIGMA, SpotFinder, Spots
from .._applications.spots.shapes import WIDEST_WINDOW
from .._applications.spots.stacks import learn_stack, localised
from .._applications.spots.table import Layout, Rows, as_text, csv_rows, widths_by_depth
from .._core.display import MOST_ROWS, aligned, verdict_in_words
from .._core.results import OK_NAMES, Result, result_name
from .._core.text import csv_bytes
from .._files.formats.tiff import Choice
from .._files.frames import open_stack, read_whole
from .._files.resumable import Resumable
from .._files.saved import to_json
from .._sources.models.family import Family
from ..plots._rendering import Rendering
from . import options, report
from .progress import progress

NANOMETRES = {"nm": 1.0, "um": 1e3, "µm": 1e3, "μm": 1e3, "mm": 1e6}
PSFS = {"gaussian": families.gaussian, "astigmatic": families.astigmatic}


def _length(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(\S+)", text.strip())
    if not match or match[2] not in NANOMETRES or not float(match[1]):
        raise argparse.ArgumentTypeError(f"must be a length such as 160nm or 0.16um, not {text!r}")
    return float(match[1]) * NANOMETRES[match[2]]


def _channel(text: str) -> int | str:
    return text if text == "all" else int(text)


def add_command(commands: Any) -> None:
    command = commands.add_parser("spots", help="find the spots in a camera frame, or in a stack")
    command.set_defaults(run=run, cache=True)
    command.add_argument("file", type=Path, help="TIFF or .npy, or a folder of them")
    add = command.add_argument_group(
        "camera; each of the first three may be a file that holds a map"
    ).add_argument
    level = options.number_or_file
    add(
        "--gain",
        type=level,
        metavar="G",
        help="counts for each photon; default: estimate the noise",
    )
    add("--offset", type=level, default=0.0, metavar="O", help="the counts with no light")
    add("--read-noise", type=level, default=0.0, metavar="R", help="their standard deviation")
    add("--emccd", action="store_true", help="its multiplication doubles the variance")
    add("--saturation", type=float, metavar="COUNTS", help="default: look for a flat top")
    add("--pixel-size", type=_length, metavar="SIZE", help="in the sample, such as 160nm")
    add = command.add_argument_group("spots").add_argument
    add("--psf", default="gaussian", help="gaussian, astigmatic, or a z-stack of beads")
    add("--z-step", type=_length, metavar="STEP", help="between the beads' planes, such as 50nm")
    add("--sigma", type=options.span, metavar="LOW:HIGH", help="in pixels; default: 0.6:2.5")
    add = command.add_argument_group("frames; all count from 1").add_argument
    add("--frames", type=options.span, metavar="FIRST:LAST", help="both are included")
    add("--channel", type=_channel, metavar="K|all", help="all makes frames of the channels")
    add("--plane", type=int, metavar="K", help="of a stack with several at each time")
    add("--position", type=int, metavar="K", help="of a file with several stacks")
    add("--quiet", action="store_true", help="show no progress bar")
    add = options.add_output(command, "mark the spots on the first frame", "save the table as .csv")
    add("--render", type=Path, metavar="PNG", help="draw the super-resolved image")
    add("--resume", action="store_true", help="go on with the table of an interrupted run")


def _family(arguments: argparse.Namespace) -> Family:
    if arguments.psf in PSFS:
        if arguments.z_step:
            raise ValueError("--z-step belongs to a stack of beads, given with --psf.")
        edges = zip(arguments.sigma or (None, None), DEFAULT_SIGMA, strict=True)
        low, high = (float(given or usual) for given, usual in edges)
        return PSFS[arguments.psf]((WIDEST_WINDOW,) * 2, (low, high))
    if not Path(arguments.psf).exists():
        raise ValueError(f"--psf must be {', '.join(PSFS)} or a file, not {arguments.psf!r}.")
    if not arguments.z_step or arguments.sigma:
        raise ValueError("A stack of beads needs --z-step, such as 50nm, and takes no --sigma.")
    with progress("Averaging the beads"):
        return families.from_stack(read_whole(Path(arguments.psf)), arguments.z_step)


def _wanted(span: tuple[str | None, str | None] | None, count: int) -> range:
    edges = [
        edge or str(usual) for edge, usual in zip(span or (None, None), (1, count), strict=True)
    ]
    if not all(map(str.isdigit, edges)) or not 1 <= int(edges[0]) <= min(int(edges[1]), count):
        raise ValueError(f"--frames must run from FIRST to LAST, and the stack's are 1 to {count}.")
    return range(int(edges[0]) - 1, min(int(edges[1]), count))


def _sources(spots: Rows, names: tuple[str, ...], number: int) -> Iterator[dict[str, Any]]:
    fields = {
        "location": spots.position,
        "location_std": spots.position_std,
        "photons": spots.photons,
    }
    fields |= dict(zip(names, spots.parameters.T, strict=True))
    fields |= {f"{name}_std": v for name, v in zip(names, spots.parameters_std.T, strict=True)}
    fields |= {"misfit": spots.misfit, "trusted": spots.trusted, "result": spots.results}
    for values in zip(*map(to_json, fields.values()), strict=True):
        yield {"frame": number} | dict(zip(fields, values, strict=True))


def _save_plot(path: Path, frame: np.ndarray, spots: Spots) -> None:
    figure = options.new_figure(10, float(np.clip(9 * frame.shape[0] / frame.shape[1], 2, 9)) + 1)
    plots.spots(frame, spots, figure.subplots())
    options.save_figure(path, figure, None if spots.ok else str(result_name(spots.result)))


class _Outputs:
    """Takes each frame's part of the journal to the table, the JSON and the rendering."""

    def __init__(
        self, arguments: argparse.Namespace, family: Family, shape: tuple[int, ...], file: Resumable
    ) -> None:
        widths = None if arguments.psf in PSFS else widths_by_depth(family)
        self.layout = Layout(arguments.pixel_size, arguments.gain is not None, widths)
        self.arguments, self.file, self.total, self.doubtful = arguments, file, 0, 0
        self.names, depths = family.names, None if widths is None else widths[0, [0, -1]]
        self.shown: dict[str, list[str]] = {}
        self.failures: dict[str, list[int]] = collections.defaultdict(list)
        self.refused: dict[int, str] = {}
        self.rendering = arguments.render and Rendering(shape, arguments.pixel_size, depths)

    def add(self, part: dict[str, Any]) -> None:
        number = part["frame"]
        if "refusal" in part:
            self.refused[number] = part["refusal"]
            return
        if part["result"] not in OK_NAMES:
            self.failures[part["result"]].append(number)
        spots = Rows.unpacked(part["spots"], len(self.names))
        table = self.layout.table(spots, number, part["result"] in OK_NAMES)
        if not self.shown:
            self.shown = {name: [] for name in table if not name.startswith("uncertainty_xy")}
            self.file.write(csv_bytes([list(table)]))
            print('{"sources": [' * self.arguments.json, end="")
        if self.file.path:
            self.file.write(csv_rows(table))
        if self.arguments.json:
            items = "".join(f", {json.dumps(x)}" for x in _sources(spots, self.names, number))
            print(items if self.total else items[2:], end="")
        if self.rendering:
            self.rendering.add(spots.position, spots.position_std, spots.parameters[:, 0])
        for name in self.shown if self.total < MOST_ROWS else ():
            self.shown[name] += as_text(table[name][: MOST_ROWS - self.total], 5)
        self.total += len(spots.photons)
        self.doubtful += int((~spots.trusted).sum())

    def finish(self, result: Result, reading: str, notes: list[str]) -> None:
        if self.rendering:
            figure = options.new_figure(10, 9.5)
            self.rendering.draw(figure)
            options.save_figure(self.arguments.render, figure, None)
        doubts = f"{self.doubtful} of {self.total} spots are doubtful." * bool(self.doubtful)
        if self.arguments.json:
            about = {
                "location_unit": "px",
                "read_as": reading,
                "notes": [*notes, *[doubts] * bool(doubts)],
            }
            print("], " + json.dumps(report.verdict_fields(result, None, "spots") | about)[1:])
            return
        more = f" The first {MOST_ROWS} are shown; --out saves all." * (self.total > MOST_ROWS)
        origin = (
            "x runs along the columns and y down the rows, from the first pixel's outer corner."
        )
        print(
            *report.preamble(reading, notes),
            "",
            *[aligned(self.shown), ""] * bool(self.total),
            sep="\n",
        )
        print(
            f"{self.total} spots.{more}",
            origin,
            f"{verdict_in_words(result, None, 'spots')} {doubts}".strip(),
            sep="\n",
        )


def run(arguments: argparse.Namespace) -> int:
    from tqdm import tqdm

    camera = arguments.gain, arguments.offset, arguments.read_noise
    inputs = [arguments.file, Path(arguments.psf), *(x for x in camera if isinstance(x, Path))]
    options.check_destination(arguments.out, inputs, (".csv",))
    for picture in (arguments.plot, arguments.render):
        options.check_destination(picture, inputs, options.PLOT_SUFFIXES)
    gain, offset, read_noise = (
        read_whole(x).squeeze() if isinstance(x, Path) else x for x in camera
    )
    family = _family(arguments)
    choice = Choice(arguments.channel, arguments.plane, arguments.position, bool(arguments.frames))
    excess = 2 if arguments.emccd else 1
    finder = SpotFinder(family, gain, offset, read_noise, None, excess, arguments.saturation)
    beads = {} if arguments.psf in PSFS else {"psf": Path(arguments.psf)}
    with contextlib.ExitStack() as closing:
        stack = closing.enter_context(open_stack(arguments.file, choice))
        wanted = _wanted(arguments.frames, stack.length)
        first = stack.read(wanted[0])
        finder.check_camera(first.shape)
        table = closing.enter_context(options.resumable(arguments, **beads))
        outputs, plot = _Outputs(arguments, family, first.shape, table), arguments.plot
        for part in table.finished():
            outputs.add(part)
            plot = plot if "refusal" in part or plot and not plot.exists() else None
        if stack.length > 1:
            with progress("Learning the camera and the spots' width"):
                learn_stack(finder, stack)
        else:
            closing.enter_context(progress("Compiling and solving"))
        found = closing.enter_context(
            contextlib.closing(localised(finder, stack, wanted[table.done :]))
        )
        bar = {"unit": "frame", "disable": arguments.quiet or len(wanted) == 1}
        for index, frame, spots in tqdm(found, total=len(wanted), initial=table.done, **bar):
            if isinstance(spots, ValueError):
                part = {"frame": index + 1, "refusal": str(spots)}
            else:
                name = result_name(spots.result)
                part = {"frame": index + 1, "result": name, "spots": Rows.packed(spots)}
                if plot:
                    _save_plot(plot, frame, spots)
                plot = None
            table.record(part)
            outputs.add(part)
        failures, refused = outputs.failures, outputs.refused
        if len(refused) == len(wanted):
            raise ValueError(next(iter(refused.values())))

    notes = [
        f"{len(numbers)} of {len(wanted)} frame(s) are not ok: {name}, in {report.listed(numbers)}."
        for name, numbers in failures.items()
    ]
    notes += finder.notes
    if finder.defects is not None and finder.defects.any():
        notes.append(
            f"{finder.defects.sum()} pixels were left out of every frame. They are hot or dead, "
            "alone or in lines, or hold a time stamp."
        )
    if refused:
        notes.append(
            f"{len(refused)} frame(s) were skipped: {report.listed(list(refused))}. "
            f"{next(iter(refused.values()))}"
        )
    worst = max(
        failures,
        key=lambda name: len(failures[name]),
        default="zero_data" if refused else "converged",
    )
    reading = (
        f"{len(wanted)} frame(s) of {' x '.join(map(str, first.shape))} pixels, {first.dtype}."
    )
    outputs.finish(getattr(Result, worst), reading, notes)
    return 1 if failures or refused else 0
