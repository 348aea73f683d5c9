"""Flags and checks that several commands share."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._core.atomic import atomic_write
from .._files.loading.load import AXES, CHANNELS
from .._files.loading.units import band_edges, quantity
from .._files.measurement import Measurement
from .._files.resumable import Resumable

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
READING = (
    "axis",
    "spacing",
    "parameter",
    "y_var",
    "axis_var",
    "columns",
    "decimal",
    "skip_rows",
    "empty_rows",
    "channels",
    "records",
)


def rank(text: str) -> int | None:
    if text.lower() == "auto":
        return None
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(
            f"must be a whole number of at least 1, or auto, not {text!r}"
        )
    return int(text)


def number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def decibels(text: str) -> float:
    try:
        return float(text.lower().removesuffix("db"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be decibels, such as 40dB, not {text!r}") from None


def add_range(add: Callable[..., Any], default: str = "60dB") -> None:
    about = f"count nothing this far below the strongest source; default: {default}"
    add("--range", type=decibels, dest="dynamic_range", metavar="DB", help=about)


def span(text: str) -> tuple[str | None, str | None]:
    low, colon, high = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError("must be LOW:HIGH, such as 1GHz:5GHz, :5GHz or 5us:")
    return low or None, high or None


def in_hertz(
    region: tuple[str | None, str | None], data: Measurement, flag: str
) -> tuple[float, float]:
    """An edge with no unit has the other's."""
    if None in region:
        raise ValueError(f"{flag} needs both edges, such as 6ppm:9ppm or 100Hz:300Hz.")
    words = [str(edge).strip() for edge in region]
    if not any(word.lower().endswith("ppm") for word in words):
        low, high = sorted(band_edges((words[0], words[1]), "frequency", flag))
        return low, high
    if data.carrier is None:
        raise ValueError(f"{flag} in ppm needs the carrier. Give --carrier, or use Hz.")
    shifts = [quantity(word.lower().removesuffix("ppm"), flag) for word in words]
    if any(unit for _, unit in shifts):
        raise ValueError(f"Give both edges of {flag} in ppm, or both in Hz.")
    low, high = sorted((shift - data.centre_ppm) * data.carrier / 1e6 for shift, _ in shifts)
    return low, high


def add_spectrometer(add: Callable[..., Any]) -> None:
    add("--carrier", metavar="FREQUENCY", help="a spectrometer's, for shifts in ppm")
    add("--filter-delay", type=float, metavar="SAMPLES", help="overrides a spectrometer's own")


def add_reading(command: argparse.ArgumentParser) -> Callable[..., Any]:
    add = command.add_argument_group("reading").add_argument
    add("--axis", choices=AXES, help="the kind of axis")
    add("--spacing", metavar="STEP", help="the step between the file's samples, such as 50us")
    add("--parameter", metavar="NAME", help="which signal, such as S21 or CH2; default: S11")
    add("--y-var", metavar="NAME", help="the variable that holds the samples")
    add("--axis-var", metavar="NAME", help="the variable that holds the axis")
    add("--columns", metavar="NAMES", help="such as frequency_ghz,magnitude_db,phase_deg,skip")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--skip-rows", type=int, default=0, metavar="K", help="ignore the first K lines")
    add("--empty-rows", choices=("missing", "skip"), help="in a text file with no axis")
    add("--channels", choices=CHANNELS, nargs="?", const="auto", help="take several signals")
    add("--records", type=int, metavar="K", help="how many stand end to end in one column")
    return add


def add_output(command: argparse.ArgumentParser, plot: str, out: str) -> Callable[..., Any]:
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--plot", type=Path, metavar="PNG", help=plot)
    add("--out", type=Path, metavar="FILE", help=out)
    return add


def check_destination(path: Path | None, inputs: list[Path], suffixes: tuple[str, ...]) -> None:
    """Before the work, so that none is lost to a mistyped path."""
    if path is None:
        return
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path} is an input file, and is never overwritten. Choose another name.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"Cannot write {path}: it must name a file in a folder that exists and is writable."
        )
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(suffixes)}.")


def resumable(arguments: argparse.Namespace, **inputs: Any) -> Resumable:
    """The table of --out. A run goes on only from one with the same inputs and settings."""
    of_output = ("out", "plot", "render", "json", "quiet", "resume", "run", "cache")
    asked = {name: value for name, value in vars(arguments).items() if name not in of_output}
    return Resumable(arguments.out, asked | inputs, arguments.resume)


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(path: Path, figure: Any, failure: str | None) -> None:
    if failure:
        figure.suptitle(f"NOT ok: {failure}", color="C3")
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
