"""jax-vhl spots. A stack is streamed: nothing is kept of a frame once its rows are written."""

import argparse
import collections
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import families, plots
from .._applications.spots.find import DEFAULT_SIGMA, SpotFinder, Spots
from .._applications.spots.shapes import WIDEST_WINDOW
from .._applications.spots.stacks import learn_stack, localised
from .._applications.spots.table import Layout, Rows, as_text, csv_rows, widths_by_depth
from .._core.outcomes import OK_NAMES, Outcome, verdict_line
from .._core.results import result_name
from .._core.tables import MOST_ROWS, aligned
from .._files.formats.tiff import Choice
from .._files.frames import open_stack, read_whole
from .._files.limits import check_entries
from .._files.movie import open_movie
from .._files.resumable import Resumable
from .._files.saved import to_json
from .._sources.models.family import Family
from ..plots._rendering import Rendering
from . import messages, options
from .progress import progress
from .streaming import Part, StreamedOutputs, resumable_table, skipped_notes

PSFS = {"gaussian": families.gaussian, "astigmatic": families.astigmatic}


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
        return families.from_stack(
            _read_beads(Path(arguments.psf), arguments.channel), arguments.z_step
        )


def _read_beads(path: Path, channel: int | str | None) -> np.ndarray:
    """Read a z-stack of beads. If it has several colours, take the same one as from the movie."""
    try:
        return read_whole(path)
    except ValueError as error:
        if channel is None or "--channel" not in str(error):
            raise
    if channel == "all":
        raise ValueError(
            f"{path} has beads in several channels, and each has its own point spread function. "
            "Run one channel at a time."
        )
    with open_stack(path, Choice(channel)) as stack:
        check_entries((stack.length, *stack.read(0).shape), str(path))
        return np.array([stack.read(plane) for plane in range(stack.length)])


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


class _SpotOutputs(StreamedOutputs):
    """Streams each frame's rows, and keeps what the summary and the rendering need.

    Attributes:
        shown: the columns to print, of the first rows.
        failures: the numbers of the frames that are not ok, by their result.
        refused: why each skipped frame was refused, by its number.
        doubtful: the number of spots that cannot be trusted.
    """

    def __init__(
        self,
        arguments: argparse.Namespace,
        family: Family,
        shape: tuple[int, ...],
        table: Resumable,
    ) -> None:
        super().__init__(arguments, table)
        widths = None if arguments.psf in PSFS else widths_by_depth(family)
        depths = None if widths is None else widths[0, [0, -1]]
        self.layout = Layout(arguments.pixel_size, arguments.gain is not None, widths)
        self.names = family.names
        self.shown: dict[str, list[str]] = {}
        self.failures: dict[str, list[int]] = collections.defaultdict(list)
        self.refused: dict[int, str] = {}
        self.doubtful = 0
        self.rendering = arguments.render and Rendering(shape, arguments.pixel_size, depths)

    def add(self, part: Part) -> None:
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
        if self.total < MOST_ROWS:
            for name in self.shown:
                self.shown[name] += as_text(table[name][: MOST_ROWS - self.total], 5)
        rows = csv_rows(table) if self.table.path else b""
        self.write(list(table), rows, _sources(spots, self.names, number), len(spots.photons))
        if self.rendering:
            self.rendering.add(spots.position, spots.position_std, spots.parameters[:, 0])
        self.doubtful += int((~spots.trusted).sum())

    def finish(self, outcome: Outcome, reading: str, notes: list[str]) -> None:
        """Save the rendering, and print the first rows or end the JSON."""
        if self.rendering:
            with self.pictures.writing(self.arguments.render):
                figure = options.new_figure(10, 9.5)
                self.rendering.draw(figure)
                options.save_figure(self.arguments.render, figure, None)
        doubts = [f"{self.doubtful} of {self.total} spots are doubtful."] if self.doubtful else []
        if self.arguments.json:
            about = {"location_unit": "px", "read_as": reading, "notes": notes + doubts}
            skipped = [{"frame": number, "reason": why} for number, why in self.refused.items()]
            verdict = messages.verdict_fields(outcome, (), "spots")
            self.end_json(verdict | about | {"skipped": skipped})
            return
        print(*messages.preamble(reading, notes), "", sep="\n")
        if self.total:
            print(aligned(self.shown), end="\n\n")
        if self.total > MOST_ROWS:
            print(f"{self.total} spots. The first {MOST_ROWS} are shown; --out saves all.")
        else:
            print(f"{self.total} spots.")
        print("x runs along the columns and y down the rows, from the first pixel's outer corner.")
        print(verdict_line(outcome, (), "spots"), *doubts)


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
        movie = closing.enter_context(open_movie(arguments.file, choice))
        stack, first = movie.stack, movie.typical
        wanted = _wanted(arguments.frames, stack.length)
        finder.check_camera(first.shape)
        table = closing.enter_context(resumable_table(arguments, inputs=beads))
        outputs = _SpotOutputs(arguments, family, first.shape, table)
        outputs.replay()
        # The plot shows the first frame that is not refused, which an earlier run may have drawn.
        plot = arguments.plot
        if plot and plot.exists() and table.done > len(outputs.refused):
            plot = None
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
                part = {"frame": index + 1, "refusal": movie.damage.get(index, str(spots))}
            else:
                name = result_name(spots.result)
                part = {"frame": index + 1, "result": name, "spots": Rows.packed(spots)}
                if plot:
                    with outputs.pictures.writing(plot):
                        _save_plot(plot, frame, spots)
                plot = None
            outputs.record(part)
        failures, refused = outputs.failures, outputs.refused
        if len(refused) == len(wanted):
            raise ValueError(next(iter(refused.values())))

    notes = [
        f"{len(numbers)} of {len(wanted)} frame(s) are not ok: {name}, "
        f"in {messages.listed(numbers)}."
        for name, numbers in failures.items()
    ]
    notes += finder.notes
    if finder.defects is not None and finder.defects.any():
        notes.append(
            f"{finder.defects.sum()} pixels were left out of every frame. They are hot or dead, "
            "alone or in lines, or hold a time stamp."
        )
    notes += skipped_notes(refused)
    worst = max(
        failures,
        key=lambda name: len(failures[name]),
        default="zero_data" if refused else "converged",
    )
    reading = (
        f"{len(wanted)} frame(s) of {' x '.join(map(str, first.shape))} pixels, {first.dtype}."
    )
    outputs.finish(Outcome[worst], reading, notes)
    outputs.pictures.raise_if_any()
    return 1 if failures or refused else 0
