"""The public loader: any supported file to a `Measurement`."""

import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.scalars import Shape, check_choice, check_count, check_number
from ..choices import AXES, CHANNELS
from ..contents import Contents
from ..formats.containers import has_variables
from ..formats.nifti import is_nifti, read_nifti
from ..formats.spectrometers import read_spectrometer
from ..formats.touchstone import is_touchstone, read_touchstone
from ..formats.wav import is_wav, read_wav
from ..limits import check_memory, head_of
from ..measurement import Measurement
from ..prefixes import with_prefix
from ..saved import refuse_saved_table
from ..tables.columns import Choices, samples_from
from ..tables.decoding import read_text
from ..tables.headers import names_parameter
from ..tables.text import read_table
from .basis import basis_from_file, is_named, named_basis, oriented, voigt_family
from .ends import without_nulls
from .placing import Placed, place_rows, place_unevenly, split_records, without_dead_ends
from .units import Quantity, quantity
from .variables import Names, read_variables

REAL_NOTE = "The data are real, so each tone counts as two sources, at τ and 1 − τ."


class _Options(NamedTuple):
    """The keyword arguments of `load`, which describes them."""

    band: tuple[Quantity | None, Quantity | None] | None = None
    stride: int = 1
    axis: str | None = None
    spacing: Quantity | None = None
    parameter: str | None = None
    y_var: str | None = None
    basis_var: str | None = None
    axis_var: str | None = None
    columns: str | Sequence[str] | None = None
    decimal: str | None = None
    skip_rows: int = 0
    empty_rows: str | None = None
    channels: str | None = None
    records: int | None = None
    keep_padding: bool = False
    earliest: Quantity | None = None
    carrier: Quantity | None = None
    filter_delay: float | None = None
    uneven: bool = False


def load(
    path: str | os.PathLike[str],
    basis: str | os.PathLike[str] | None = None,
    *,
    band: tuple[Quantity | None, Quantity | None] | None = None,
    stride: int = 1,
    axis: str | None = None,
    spacing: Quantity | None = None,
    parameter: str | None = None,
    y_var: str | None = None,
    basis_var: str | None = None,
    axis_var: str | None = None,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    empty_rows: str | None = None,
    channels: str | None = None,
    records: int | None = None,
    keep_padding: bool = False,
    earliest: Quantity | None = None,
    carrier: Quantity | None = None,
    filter_delay: float | None = None,
    uneven: bool = False,
) -> Measurement:
    """Read samples from NumPy, MATLAB, Touchstone, WAV, text, or an NMR spectrometer's files.

    Its `notes` say what was assumed. An ambiguous file raises a ValueError that names the option to
    settle it, as a command-line flag: `--y-var` is `y_var` here.

    Args:
        path: the file, or a spectrometer's folder.
        basis: a file, or a name such as "legendre:2". None takes the file's own B, else constant.
        band: the lowest and highest axis values to keep, in Hz or s or as "5GHz"; None is open.
        stride: keep every `stride`-th sample.
        axis, spacing: "frequency", "time" or "index", and the step, overriding the file's.
        parameter: which of a file's signals, such as "S21" or "CH2". None is S11.
        y_var, basis_var, axis_var: the names of the variables that hold the samples, the basis and
            the axis, in a file that has several.
        columns: a name for each column, overriding the header: "frequency_ghz,real,imag,skip".
        decimal: a text file's decimal mark, "." or ",".
        skip_rows: lines to ignore at the top of a text file.
        empty_rows: "missing" or "skip", for a text file with no axis.
        channels: "auto" takes all of a file's signals as channels. For a matrix, "rows" and
            "columns" say which they are, and "none" that it is 2-D data.
        records: how many records stand end to end in one column. None looks for them.
        keep_padding: whether to keep padding at the end, and dead samples at the start.
        earliest: the least delay to report, such as "-1ns". None is 0.
        carrier: a spectrometer's frequency, such as "35.34MHz", for shifts in ppm.
        filter_delay: of a spectrometer's digital filter, in samples, overriding its files'.
        uneven: take the samples where the axis puts them, as `positions`, and not on a grid.
    """
    options = _Options(
        band=band,
        stride=stride,
        axis=axis,
        spacing=spacing,
        parameter=parameter,
        y_var=y_var,
        basis_var=basis_var,
        axis_var=axis_var,
        columns=columns,
        decimal=decimal,
        skip_rows=skip_rows,
        empty_rows=empty_rows,
        channels=channels,
        records=records,
        keep_padding=keep_padding,
        earliest=earliest,
        carrier=carrier,
        filter_delay=filter_delay,
        uneven=uneven,
    )
    return _load(Path(path), basis, _checked(options), are_traces=False)


def load_traces(path: Path, **options: Any) -> Measurement:
    """Like `load`, for channels that are separate traces and not views of the same sources.

    Padding is kept, and so are each trace's own missing and infinite samples.
    """
    checked = _checked(_Options(keep_padding=True, **options))
    return _load(path, "constant", checked, are_traces=True)


def _checked(options: _Options) -> _Options:
    """The options in their usual forms. A value that is not allowed raises a ValueError."""
    check_number(options.filter_delay, "filter_delay", zero_allowed=True)
    channels: Any = options.channels
    if isinstance(channels, bool):
        channels = "auto" if channels else "none"
    for value, name, allowed in (
        (options.axis, "axis", AXES),
        (options.decimal, "decimal", (".", ",")),
        (options.empty_rows, "empty_rows", ("missing", "skip")),
        (channels, "channels", CHANNELS),
    ):
        if value is not None:
            check_choice(value, name, allowed)
    return options._replace(
        stride=check_count(options.stride, "stride"),
        skip_rows=check_count(options.skip_rows, "skip_rows", least=0),
        records=None if options.records is None else check_count(options.records, "records"),
        channels=channels,
    )


def _contents(path: Path, options: _Options, wants_basis: bool) -> Contents:
    """What the file holds, before its samples are placed on an axis."""
    columns = options.columns
    choices = Choices(
        columns.split(",") if isinstance(columns, str) else columns,
        options.empty_rows,
        options.parameter,
        options.channels not in (None, "none"),
        options.spacing is not None,
        wants_basis,
        options.channels == "rows",
    )
    variables = Names(options.y_var, options.basis_var if wants_basis else None, options.axis_var)
    return _read_decays(path, options.filter_delay, choices) or _read(
        path, variables, choices, options.channels, wants_basis, options.decimal, options.skip_rows
    )


def _load(
    path: Path, basis: str | os.PathLike[str] | None, options: _Options, are_traces: bool
) -> Measurement:
    band, stride, axis, spacing = options.band, options.stride, options.axis, options.spacing
    contents = _contents(path, options, wants_basis=basis is None)
    keep_padding, uneven = options.keep_padding, options.uneven or contents.is_uneven
    is_plain = basis is None or str(basis).lower().startswith(("constant", "decay", "voigt"))
    may_be_decay = is_plain and contents.B is None and axis != "frequency" and not keep_padding
    contents = split_records(contents, options.records, may_be_decay)

    notes, has_channels, placed = list(contents.notes), bool(contents.channel_names), None
    if contents.y.ndim == 2 and not has_channels:
        if band or stride > 1 or uneven or spacing is not None or axis not in (None, "index"):
            raise ValueError(
                "--band, --stride, --axis, --spacing and --uneven are for 1-D data. If the matrix "
                "holds several signals, pass --channels."
            )
        y, grid = contents.y.astype(complex), contents.y.shape
        _refuse_infinity(y, path, lambda index: f"entry {index + 1}")
    else:
        place = place_unevenly if uneven else place_rows
        placed = place(contents, axis, spacing, band, stride, notes)
        if not keep_padding and not uneven:
            placed = without_dead_ends(
                placed, _samples(contents, placed, path).T, may_be_decay, notes
            )
        y = _samples(contents, placed, path, are_traces and len(contents.channel_names) > 1)
        if placed.kind == "frequency" and contents.may_have_nulls and not keep_padding:
            whole = _samples(contents, placed._replace(chosen=slice(None)), path, True)
            y = without_nulls(whole, placed.chosen, notes)
        y, grid = y if has_channels else y[0], y.shape[1:]
    kind, start, step = placed[2:5] if placed else ("index", 0.0, 1.0)

    if basis is None and contents.B is None:
        notes.append("No basis was given, so it is constant: ordinary line-spectrum estimation.")
        basis = "constant"
    family = None
    if isinstance(basis, str) and basis.lower().startswith("voigt") and is_named(basis):
        family = voigt_family(basis, grid, 1 / (grid[0] * step) if kind == "time" else 1)
        basis = "constant"
    if isinstance(basis, str) and is_named(basis):
        B = named_basis(basis, grid)
    else:
        in_file = contents.y.shape[: len(grid)]
        given = contents.B
        if basis is not None:
            given = basis_from_file(
                Path(basis), options.basis_var, in_file, options.decimal, options.empty_rows
            )
        B = _basis_rows(np.asarray(given), in_file, grid, placed, notes)
    positions, least = placed and placed.positions, _earliest(options.earliest, kind)
    if isinstance(positions, np.ndarray):
        if family:
            raise ValueError("--uneven takes a basis, and not a family. Try --damped.")
        if isinstance(basis, str) and is_named(basis):
            B = _resampled(basis, positions)
        shift = -0.5 if kind == "time" else least * (step if kind == "frequency" else 1)
        B = B * np.exp(-2j * np.pi * shift * positions)[:, None]
    check_memory(y.size, B.shape[-1], 1)
    observed = _observed(_with_common_gaps(y) if are_traces and has_channels else y, B, notes)
    carrier = options.carrier
    hertz = (
        contents.settings.get("carrier") if carrier is None else quantity(carrier, "--carrier")[0]
    )
    if hertz is not None and (
        kind != "time" and carrier is not None or not np.isfinite(hertz) or not hertz
    ):
        raise ValueError("--carrier needs a time axis, and a frequency such as 35.34MHz.")
    return Measurement(
        np.where(observed, y, np.nan),
        family or B.astype(complex),
        None if observed.all() else observed,
        kind,
        start,
        step,
        tuple(notes),
        tuple(contents.channel_names),
        _reading(contents, placed, grid),
        least,
        hertz if kind == "time" else None,
        contents.settings.get("centre", 0.0),
        contents.axis_column.name if contents.axis_column else "",
        placed.positions if placed else None,
        contents.nucleus,
        contents.solvent,
    )


def _resampled(name: str, positions: np.ndarray) -> np.ndarray:
    """A named basis between the points of a grid over the same span."""
    from scipy.interpolate import CubicSpline

    grid = np.linspace(
        0, positions[-1], max(math.ceil(min(positions[-1], 2**16)) + 1, len(positions))
    )
    return CubicSpline(grid, named_basis(name, grid.shape))(positions)


def _read_decays(path: Path, filter_delay: float | None, choices: Choices) -> Contents | None:
    """A spectrometer's own files, or None."""
    takes_series = choices.all_signals or choices.parameter is not None
    contents = read_spectrometer(path, filter_delay, takes_series)
    if contents is None and filter_delay is not None:
        raise ValueError(f"--filter-delay is for a spectrometer's own files, and {path} is none.")
    return contents and (
        _one_channel(contents, choices.parameter) if contents.channel_names else contents
    )


def _read(
    path: Path,
    variables: Names,
    choices: Choices,
    channels: str | None,
    wants_basis: bool,
    decimal: str | None,
    skip_rows: int,
) -> Contents:
    """By the file's content, whatever its suffix says."""
    head = head_of(path)
    if has_variables(path, head):
        if choices.parameter and not (choices.parameter.isdecimal() and choices.all_signals):
            raise ValueError(
                f"In {path}, --y-var chooses a variable. --parameter takes a channel's number, "
                "with --channels."
            )
        contents = read_variables(path, variables, choices, channels, wants_basis)
        return _one_channel(contents, choices.parameter or None)
    if any(variables):
        raise ValueError(f"{path} has no variables to choose from. For text, use --columns.")
    if head.startswith((b"II*\0", b"MM\0*", b"II+\0")):
        raise ValueError(f"{path} is a TIFF image, and not Fourier samples. Try jax-vhl spots.")
    if is_wav(head) or is_nifti(path):
        return _one_channel(read_wav(path) if is_wav(head) else read_nifti(path), choices.parameter)
    refuse_saved_table(path)
    text = read_text(path)
    if not choices.names and is_touchstone(path, text):
        return read_touchstone(path, text, choices.parameter)
    table = read_table(path, decimal, skip_rows, bool(choices.names), choices.parameter, text)
    # A name in a block's title chooses the block, and need not stand in its header.
    wanted, titles = choices.parameter or "", " ".join(re.findall(r"(?m)^\W*BEGIN.*", text))
    if names_parameter(titles, wanted) and not names_parameter(" ".join(table.names or ()), wanted):
        choices = choices._replace(parameter=None)
    return samples_from(table, choices)


def _one_channel(contents: Contents, name: str | None) -> Contents:
    if name is None:
        return contents
    if name not in contents.channel_names:
        count = max(len(contents.channel_names), 1)
        raise ValueError(f"The file has {count} channel(s), which --parameter numbers from 0.")
    y, form = contents.y[:, int(name)], f"{contents.form}, channel {name}"
    return contents._replace(y=y, channel_names=(), form=form)


def _refuse_infinity(y: np.ndarray, path: Path, place: Callable[[int], str]) -> None:
    if np.isinf(y).any():
        where = place(int(np.flatnonzero(np.isinf(y))[0]))
        raise ValueError(f"{path}, {where}: the sample is infinite. Make it NaN to skip it.")


def _samples(
    contents: Contents, placed: Placed, path: Path, may_be_infinite: bool = False
) -> np.ndarray:
    """The chosen samples, a row a channel."""
    rows = placed.rows[placed.chosen]
    y = np.where(rows >= 0, contents.y.reshape(len(contents.y), -1)[rows].T, np.nan).astype(complex)
    if not may_be_infinite:
        _refuse_infinity(y, path, lambda index: contents.place(rows[index % len(rows)]))
    return y


def _with_common_gaps(y: np.ndarray) -> np.ndarray:
    """The channels with NaN only where all of them have it, and zero in their other gaps."""
    return np.where(np.isnan(y).all(0), np.nan, np.where(np.isnan(y), 0, y))


def _basis_rows(
    B: np.ndarray, in_file: Shape, grid: Shape, placed: Placed | None, notes: list[str]
) -> np.ndarray:
    """A basis with a row for each of the file's rows is reordered and cut with them."""
    if placed is None:
        return oriented(B, [in_file], notes)
    B, rows = oriented(B, [in_file, placed.rows.shape, grid], notes), placed.rows[placed.chosen]
    if len(B) == in_file[0]:
        return np.where(rows[:, None] >= 0, B[rows], 0)
    return B[placed.chosen] if len(B) == len(placed.rows) else B


def _earliest(earliest: Quantity | None, kind: str) -> float:
    if earliest is None:
        return 0.0
    value, implied = quantity(earliest, "--earliest")
    if (
        kind == "time"
        or implied not in (None, "time" if kind == "frequency" else None)
        or not np.isfinite(value)
    ):
        raise ValueError(
            "--earliest is a delay, such as -1ns, for a frequency axis; or a τ for none."
        )
    return value


def _reading(contents: Contents, placed: Placed | None, grid: Shape) -> str:
    count = f"{len(contents.channel_names)} channels of " * bool(contents.channel_names)
    text = f"{contents.form}; {count}{' x '.join(map(str, grid))} samples"
    if placed is None or placed.kind == "index":
        return f"{text}, on no physical axis."
    unit, column = "Hz" if placed.kind == "frequency" else "s", contents.axis_column
    source = f" ({column.name!r})" if column and column.name not in ("", placed.kind) else ""
    start, step = (with_prefix(value, unit, 6) for value in (placed.start, placed.step))
    uneven = "at uneven places, " * (placed.positions is not None)
    return f"{text}, on a {placed.kind} axis{source} from {start} {uneven}in steps of {step}."


def _observed(y: np.ndarray, B: np.ndarray, notes: list[str]) -> np.ndarray:
    """A sample that is missing in one channel is left out of all."""
    y = y.reshape(-1, *B.shape[:-1])
    observed = ~np.isnan(y).any(0) & ~np.isnan(B).any(-1)
    if np.isinf(B[observed]).any():
        raise ValueError("The basis holds an infinite value.")
    if not observed.any():
        raise ValueError("Every sample is missing.")
    missing = np.argwhere(~observed)
    if len(missing):
        listed = ", ".join(
            str(index[0] if y.ndim == 2 else tuple(index)) for index in missing[:5].tolist()
        )
        notes.append(
            f"{len(missing)} of {observed.size} samples are missing (empty, "
            f"NaN or a gap in the axis), at "
            f"j = {listed}{', ...' * (len(missing) > 5)}. The fit leaves them out."
        )
    if not y[:, observed].imag.any():
        notes.append(REAL_NOTE)
    return observed
