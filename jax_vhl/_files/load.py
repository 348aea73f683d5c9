"""The public loader: any supported file to a `Measurement`."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._core.checks import check_choice, check_count
from .axis import even_grid
from .basis import basis_from_file, is_named, named_basis, oriented
from .columns import Contents, samples_from
from .containers import SUFFIXES
from .limits import check_file, check_memory
from .measurement import Measurement
from .saved import refuse_saved_table
from .text import read_table
from .touchstone import is_touchstone, read_touchstone
from .units import Quantity, choose_samples, physical_axis
from .variables import read_variables

AXES = ("frequency", "time", "index")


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
) -> Measurement:
    """Read samples from .npy, .npz, .mat, Touchstone or text. Read the result's `notes`.

    An ambiguous file raises a ValueError that names the option to settle it, as a command-line
    flag: `--y-var` is `y_var` here.

    Args:
        basis: a file, or a name such as "legendre:2". None takes the file's own B, else constant.
        band: the lowest and highest axis values to keep, in Hz or s or as "5GHz"; None is open.
        stride: keep one sample in so many.
        axis, spacing: "frequency", "time" or "index", and the step, overriding the file's.
        parameter: which of a Touchstone file's, such as "S21". None is S11.
        y_var, basis_var, axis_var: variable names.
        columns: a name for each column, overriding the header: "frequency_ghz,real,imag,skip".
        decimal: "." or ",".
        skip_rows: lines to ignore at the top of a text file.
        empty_rows: "missing" or "skip", for a text file with no axis.
    """
    path, stride = Path(path), check_count(stride, "stride")
    skip_rows = check_count(skip_rows, "skip_rows", least=0)
    for value, name, choices in (
        (axis, "axis", AXES),
        (decimal, "decimal", (".", ",")),
        (empty_rows, "empty_rows", ("missing", "skip")),
    ):
        if value is not None:
            check_choice(value, name, choices)
    names = columns.split(",") if isinstance(columns, str) else columns
    check_file(path)
    has_variables = path.suffix.lower() in SUFFIXES
    if parameter and not is_touchstone(path):
        raise ValueError(f"--parameter is for Touchstone files, and {path} is not one.")
    if (y_var or axis_var or (basis_var and basis is None)) and not has_variables:
        raise ValueError(f"{path} has no variables to choose from. For text, use --columns.")

    if is_touchstone(path):
        contents = read_touchstone(path, parameter)
    elif has_variables:
        contents = read_variables(path, y_var, basis_var, axis_var, names, basis is None)
    else:
        refuse_saved_table(path)
        contents = samples_from(
            read_table(path, decimal, skip_rows, bool(names)), names, empty_rows
        )

    notes = list(contents.notes)
    if contents.y.ndim == 2:
        if band or stride > 1 or spacing is not None or axis not in (None, "index"):
            raise ValueError("--band, --stride, --axis and --spacing are for 1-D data.")
        rows, kind, start, step = None, "index", 0.0, 1.0
        y = contents.y.astype(complex)
    else:
        rows, start, step = _place_rows(contents, notes)
        kind, start, step = physical_axis(contents, axis, spacing, start, step, notes)
        chosen = choose_samples(len(rows), kind, start, step, band, stride)
        start, step = start + step * chosen.start, step * stride
        whole, rows = len(rows), rows[chosen]
        y = np.where(rows >= 0, contents.y[rows], np.nan).astype(complex)
    if np.isinf(y).any():
        row = np.flatnonzero(np.isinf(y))[0]
        place = _place(contents, int(row if rows is None else rows[row]))
        raise ValueError(f"{path}, {place}: the sample is infinite. Make it NaN to skip it.")

    if basis is None and contents.B is None:
        notes.append("No basis was given, so it is constant: ordinary line-spectrum estimation.")
        basis = "constant"
    if isinstance(basis, str) and is_named(basis):
        B = named_basis(basis, y.shape)
    else:
        B = (
            np.asarray(contents.B)
            if basis is None
            else basis_from_file(Path(basis), basis_var, contents.y.shape, decimal, empty_rows)
        )
        shapes = [contents.y.shape] + ([] if rows is None else [(whole,), y.shape])
        B = oriented(B, shapes, notes)
        if rows is not None and len(B) == len(contents.y):
            B = np.where(rows[:, None] >= 0, B[rows], 0)
        elif rows is not None and len(B) == whole:
            B = B[chosen]
    check_memory(y.size, B.shape[-1], 1)
    observed = _observed(y, B, notes)
    mask = None if observed.all() else observed
    return Measurement(
        np.where(observed, y, np.nan), B.astype(complex), mask, kind, start, step, tuple(notes)
    )


def _place(contents: Contents, row: int) -> str:
    return f"row {row + 1}" if contents.lines is None else f"line {contents.lines[row]}"


def _place_rows(contents: Contents, notes: list[str]) -> tuple[np.ndarray, float, float]:
    """The file's row at each point of the even grid, −1 in gaps; and the grid's start and step."""
    if contents.axis is None:
        return np.arange(len(contents.y)), 0.0, 1.0
    placed = np.flatnonzero(np.isfinite(contents.axis))
    if len(placed) < 2:
        raise ValueError(f"At least 2 samples are needed, and the axis has {len(placed)}.")
    if len(placed) < len(contents.y):
        first = _place(contents, int(np.argmin(np.isfinite(contents.axis))))
        notes.append(
            f"{len(contents.y) - len(placed)} row(s) with no axis value are left out, from {first}."
        )
    grid = even_grid(contents.axis[placed], lambda row: _place(contents, placed[row]))
    if grid.places[0] > 0:
        notes.append("The axis descends, so the rows were reversed.")
    rows = np.full(grid.places.max() + 1, -1)
    rows[grid.places] = placed
    return rows, grid.start, grid.step


def _observed(y: np.ndarray, B: np.ndarray, notes: list[str]) -> np.ndarray:
    observed = ~np.isnan(y) & ~np.isnan(B).any(-1)
    if np.isinf(B[observed]).any():
        raise ValueError("The basis holds an infinite value.")
    if not observed.any():
        raise ValueError("Every sample is missing.")
    missing = np.argwhere(~observed)
    if len(missing):
        listed = ", ".join(
            str(index[0] if y.ndim == 1 else tuple(index)) for index in missing[:5].tolist()
        )
        notes.append(
            f"{len(missing)} of {y.size} samples are missing (empty, NaN or a gap in the axis), at "
            f"j = {listed}{', ...' * (len(missing) > 5)}. The fit leaves them out."
        )
    if not y[observed].imag.any():
        notes.append("The data are real, so each tone counts as two sources, at τ and 1 − τ.")
    return observed
