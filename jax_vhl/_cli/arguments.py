"""The flags of every command. This imports only the standard library, so --help is immediate.

Each command sets two defaults. `run` names the function in this folder that does its work, as
"module.function". `cache` says whether its compiled programs are kept on disk.
"""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__
from .._files.choices import AXES, BASIS_USAGE, CHANNELS
from . import values

# These repeat names from modules that import JAX. A test checks that they agree.
SOLVERS = ("auto", "pgd", "scaled-cg")
RANDOM_BASES = ("dft", "rademacher", "gaussian")
PANELS = ("vhl", "anm", "pgd-printed", "pgd", "direct", "auto", "oracle", "gaussian")


def parser() -> argparse.ArgumentParser:
    """The parser of jax-vhl and all its commands."""
    top = argparse.ArgumentParser(
        prog="jax-vhl",
        description="Blind super-resolution of point sources.",
        epilog="Exit status: 0 ok, 1 ran but the answer is not ok, 2 bad input or an error.",
    )
    top.add_argument("--version", action="version", version=f"jax-vhl {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    _add_demo_and_recover(commands)
    _add_lines(commands)
    _add_echoes(commands)
    _add_spots(commands)
    _add_complete(commands)
    _add_examples(commands)
    _add_sweep_and_reproduce(commands)
    return top


def _add_demo_and_recover(commands: Any) -> None:
    demo = commands.add_parser("demo", help="simulate a problem and solve it by PGD-VHL")
    demo.add_argument("--seed", type=int, default=0, help="of the simulated problem")
    demo.add_argument(
        "--plot", type=Path, default=Path("demo.png"), metavar="PNG", help="default: demo.png"
    )
    demo.set_defaults(run="demo.run", cache=True)

    command = commands.add_parser("recover", help="find the sources in a file")
    command.set_defaults(run="recovery.run_recover", cache=True)
    command.add_argument(
        "file", type=Path, help="NumPy, MATLAB, Touchstone, NIfTI-MRS, Bruker or text"
    )
    add = command.add_argument_group("model").add_argument
    add("--rank", type=values.rank, metavar="R|auto", help="the number of sources; default: auto")
    add("--max-rank", type=int, metavar="R", help="the most sources to count")
    _add_range(add)
    add("--basis", help=f"a file, or {BASIS_USAGE}; default: the file's own B, else constant")
    add("--solver", choices=SOLVERS, default="auto")
    add("--damped", action="store_true", help="give each source a decay rate")
    add("--shared", action="store_true", help="learn one smooth line shape that all sources share")
    add("--region", type=values.span, metavar="LOW:HIGH", help="fit only these lines, in ppm or Hz")
    add("--robust", action="store_true", help="find spikes, and leave them out")
    add("--offset", action="store_true", help="fit a constant beside the sources")
    add(
        "--noise-std",
        type=values.number_or_file,
        metavar="SIGMA",
        help="0 if exact; or a file, a level a sample",
    )
    add("--effort", type=float, default=1.0, help="scales the search on hard problems")
    add = command.add_argument_group("samples").add_argument
    add("--band", type=values.span, metavar="LOW:HIGH", help="keep this part of the axis")
    add("--stride", type=int, default=1, metavar="K", help="keep one sample in K")
    add("--uneven", action="store_true", help="take the samples where the axis puts them")
    add("--keep-padding", action="store_true", help="keep padding and dead samples at the ends")
    add("--earliest", metavar="DELAY", help="the least delay to report, as in --earliest=-1ns")
    _add_spectrometer(add)
    add = _add_reading(command)
    add("--basis-var", metavar="NAME", help="the variable that holds the basis")
    _add_output(command, "draw the fit and the sources", "save as .npz, .mat, .json or .csv")


def _add_lines(commands: Any) -> None:
    command = commands.add_parser("lines", help="integrals and multiplets of an NMR decay")
    command.set_defaults(run="lines.run", cache=False)
    # Before Python 3.14, argparse takes a negative shift such as -116ppm for an unknown flag.
    command._negative_number_matcher = re.compile(r"-\.?\d")
    add = command.add_argument
    add("file", type=Path, help="Bruker, Varian, JEOL, JCAMP-DX, Spinsolve, NMRPipe, or as recover")
    add(
        "--integrate",
        type=values.span,
        action="append",
        default=[],
        metavar="LOW:HIGH",
        help="a region, such as 7.0ppm:7.1ppm; may be repeated",
    )
    add(
        "--protons", type=values.protons, metavar="SHIFT=COUNT", help="the scale, such as 2.29ppm=3"
    )
    add("--report", action="store_true", help="print the line for an experimental section")
    add(
        "--reference",
        type=values.reference,
        metavar="SEEN=TRUE",
        help="move all shifts, such as 7.28ppm=7.26; other flags are read on the new scale",
    )
    add("--zoom", type=values.span, metavar="LOW:HIGH", help="what --plot draws, such as 6ppm:8ppm")
    add(
        "--exclude",
        type=values.span,
        action="append",
        default=[],
        metavar="LOW:HIGH",
        help="a region to set aside, such as a suppressed solvent's 4.6ppm:4.9ppm; may be repeated",
    )
    add(
        "--delay",
        metavar="TIME",
        help="how much later than the file says the first sample is, such as 0us; default: fitted",
    )
    add("--signed", action="store_true", help="allow lines that point down, as in DEPT")
    add("--noise-std", type=float, metavar="SIGMA", help="default: that of the empty spectrum")
    _add_range(add, "46dB below the fifth strongest")
    _add_spectrometer(_add_reading(command))
    _add_output(command, "draw the phased spectrum", "save as .npz, .mat, .json or .csv")


def _add_echoes(commands: Any) -> None:
    command = commands.add_parser("echoes", help="find the echoes in a trace, or in several")
    command.set_defaults(run="echoes.run", cache=False)
    add = command.add_argument
    add("file", type=Path, help="NumPy, MATLAB, WAV or text")
    add("--gate", type=values.span, metavar="FROM:TO", help="the times to use, such as 5us:")
    add("--pulse", type=Path, metavar="FILE", help="a reference; default: learn one from the file")
    add("--rank", type=values.rank, metavar="R", help="report only the R strongest echoes")
    add("--band", type=values.span, metavar="LOW:HIGH", help="the frequencies to keep")
    add("--basis", help="how echoes differ, such as legendre:3; default: in phase and loss")
    add("--noise-std", type=float, metavar="SIGMA", help="default: measured before the first path")
    add("--first", action="store_true", help="one row for each trace: its first path")
    add("--resume", action="store_true", help="go on with an --out that was interrupted")
    _add_range(add)
    _add_reading(command)
    _add_output(command, "draw the trace, the fit and the echoes", "save the table as .csv")


def _add_spots(commands: Any) -> None:
    command = commands.add_parser("spots", help="find the spots in a camera frame, or in a stack")
    command.set_defaults(run="spots.run", cache=True)
    command.add_argument("file", type=Path, help="TIFF or .npy, or a folder of them")
    add = command.add_argument_group(
        "camera; each of the first three may be a file that holds a map"
    ).add_argument
    level = values.number_or_file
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
    add("--pixel-size", type=values.length, metavar="SIZE", help="in the sample, such as 160nm")
    add = command.add_argument_group("spots").add_argument
    add("--psf", default="gaussian", help="gaussian, astigmatic, or a z-stack of beads")
    add(
        "--z-step",
        type=values.length,
        metavar="STEP",
        help="between the beads' planes, such as 50nm",
    )
    add("--sigma", type=values.span, metavar="LOW:HIGH", help="in pixels; default: 0.6:2.5")
    add = command.add_argument_group("frames; all count from 1").add_argument
    add("--frames", type=values.span, metavar="FIRST:LAST", help="both are included")
    add("--channel", type=values.channel, metavar="K|all", help="all makes frames of the channels")
    add("--plane", type=int, metavar="K", help="of a stack with several at each time")
    add("--position", type=int, metavar="K", help="of a file with several stacks")
    add("--quiet", action="store_true", help="show no progress bar")
    add = _add_output(command, "mark the spots on the first frame", "save the table as .csv")
    add("--render", type=Path, metavar="PNG", help="draw the super-resolved image")
    add("--resume", action="store_true", help="go on with the table of an interrupted run")


def _add_complete(commands: Any) -> None:
    command = commands.add_parser("complete", help="fill in a non-uniformly sampled spectrum")
    command.set_defaults(run="completion.run", cache=True)
    add = command.add_argument
    add("file", type=Path, help="a 2-D Bruker folder or zip; or NumPy or MATLAB, a decay a row")
    add("--schedule", type=Path, metavar="FILE", help="the increments measured; default: nuslist")
    add("--length", type=int, metavar="N", help="the increments of a complete record")
    add("--noise-std", type=float, metavar="SIGMA", help="of an array; default: estimate it")
    add("--no-pool", action="store_true", help="neighbouring rows of an array share no lines")
    add("--y-var", metavar="NAME", help="the variable that holds the samples")
    _add_output(
        command,
        "draw the spectrum's contours",
        "save as .npz; or with no suffix, as a Bruker folder",
    )


def _add_examples(commands: Any) -> None:
    command = commands.add_parser("examples", help="write a simulated file for each command")
    command.add_argument("folder", type=Path, help="it is made if need be")
    command.set_defaults(run="examples.run", cache=False)


def _add_sweep_and_reproduce(commands: Any) -> None:
    command = commands.add_parser("sweep", help="run Monte-Carlo trials over a grid of settings")
    command.set_defaults(run="experiments.run_sweep", cache=False)
    add = command.add_argument
    add("--out", type=Path, required=True, metavar="CSV", help="saved to as it goes, and resumed")
    add(
        "--n", type=values.grid_size, nargs="+", default=[(64,)], help="such as 64, or 13x17 in 2-D"
    )
    add("--s", type=int, nargs="+", default=[4])
    add("--rank", type=int, nargs="+", default=[4])
    add("--separation", type=float, nargs="+", default=[1.0], help="in units of 1/n; 0 for none")
    add("--snr-db", type=float, nargs="+", default=[math.inf], help="inf for exact data")
    add("--basis", choices=RANDOM_BASES, nargs="+", default=["dft"])
    add(
        "--solver",
        nargs="+",
        default=["auto"],
        help="auto, direct, pgd, scaled-cg, vhl, anm or oracle",
    )
    add("--trials", type=int, default=20, help="for each cell")
    add("--seed", type=int, default=0)
    add("--effort", type=float, default=1.0, help="for the auto solver")
    add("--noise-known", action="store_true", help="tell auto and direct the noise level")
    add("--timed", action="store_true", help="time each solve; trials then run one at a time")
    add("--chunk-size", type=int, help="the trials launched, and saved, at once")
    add("--coordinator", metavar="HOST:PORT", help="of process 0, to run on several machines")
    add("--processes", type=int, help="how many take part")
    add("--process-id", type=int, help="this one's number, from 0")
    _add_devices_and_quiet(command)

    command = commands.add_parser("reproduce", help="make the paper's figures")
    command.set_defaults(run="experiments.run_reproduce", cache=False)
    add = command.add_argument
    add("--out", type=Path, metavar="FOLDER", help="default: figures, or figures/quick")
    add("--quick", action="store_true", help="tiny grids, only to see that it all runs")
    add("--figure", type=int, choices=(1, 2, 3, 4), nargs="+", default=[1, 2, 3, 4])
    add("--panel", choices=PANELS, nargs="+", default=list(PANELS), help="of figure 1")
    _add_devices_and_quiet(command)


def _add_range(add: Callable[..., Any], default: str = "60dB") -> None:
    about = f"count nothing this far below the strongest source; default: {default}"
    add("--range", type=values.decibels, dest="dynamic_range", metavar="DB", help=about)


def _add_spectrometer(add: Callable[..., Any]) -> None:
    add("--carrier", metavar="FREQUENCY", help="a spectrometer's, for shifts in ppm")
    add("--filter-delay", type=float, metavar="SAMPLES", help="overrides a spectrometer's own")


def _add_reading(command: argparse.ArgumentParser) -> Callable[..., Any]:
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


def _add_output(command: argparse.ArgumentParser, plot: str, out: str) -> Callable[..., Any]:
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--plot", type=Path, metavar="PNG", help=plot)
    add("--out", type=Path, metavar="FILE", help=out)
    return add


def _add_devices_and_quiet(command: argparse.ArgumentParser) -> None:
    command.add_argument("--cpu-devices", type=int, metavar="K", help="default: one for each core")
    command.add_argument("--quiet", action="store_true", help="show no progress bar")
