"""Picks y, B, the axis and the mask among a file's variables, by name or by shape."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.scalars import Shape
from ..contents import Contents, numbered
from ..formats.containers import list_variables
from ..formats.variable import Variable
from ..limits import check_samples
from ..saved import VERSION_KEY, check_version
from ..tables.columns import Choices, samples_from
from ..tables.headers import UNITS, Column, read_name
from ..tables.plausible import is_spectrum_of, orderless_axis
from ..tables.settings import interpret, is_setting
from ..tables.text import Table

_Y_NAMES = ("y", "samples", "signal", "data", "fid", "fids")
_BASIS_NAMES = ("b", "basis")
# The truth or the answer, often saved beside the data, has shapes that could pass for B's.
_NEVER_BY_SHAPE = ("X", "psf", "h", "d", "tau", "mask")


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def _field(name: str) -> str:
    """A struct's field counts by its own name."""
    return re.sub(r"\{\d+\}$", "", name.rpartition(".")[2])


def _names_axis(name: str) -> bool:
    return read_name(name).role in UNITS and name.lower() not in UNITS["time"]


class _Chooser:
    def __init__(self, path: Path) -> None:
        self.path, self.variables = path, list_variables(path)
        self.notes: list[str] = []
        self.free = {
            name: variable
            for name, variable in self.variables.items()
            if variable.kind == "number" and math.prod(variable.shape) > 1
        }
        if VERSION_KEY in self.variables:
            check_version(self.variables[VERSION_KEY].read().item(), path)

    def refusal(self, problem: str, flag: str) -> ValueError:
        listed = ", ".join(
            f"{name} {variable.shape if variable.kind == 'number' else f'({variable.kind})'}"
            for name, variable in list(self.variables.items())[:40]
        )
        return ValueError(
            f"{self.path}: {problem}. It holds {listed or 'nothing'}. Choose with {flag}."
        )

    def by_name(self, asked: str | None, matches: Callable[[str], bool], flag: str) -> str | None:
        if asked is not None and asked not in self.variables:
            raise self.refusal(f"there is no variable {asked!r}", flag)
        found = [asked] if asked else [name for name in self.free if matches(_field(name))]
        found = [name for name in found if name in ("y", "B")] or found
        if len(found) > 1:
            raise self.refusal(f"{' and '.join(found)} are equally likely", flag)
        if found:
            self.free.pop(found[0], None)
        return found[0] if found else None

    def by_shape(self, fits: Callable[[Shape], bool], what: str, flag: str) -> str | None:
        shaped = (name for name, each in self.free.items() if fits(_squeezed(each.shape)))
        found = [name for name in shaped if _field(name) not in _NEVER_BY_SHAPE]
        if len(found) > 1:
            raise self.refusal(f"{' and '.join(found[:6])} are equally likely", flag)
        name = self.by_name(found[0], bool, flag) if found else None
        if name and len(self.variables) > 1:
            self.notes.append(f"{name} was taken for {what}, by its shape.")
        return name

    def read(self, name: str, flag: str) -> np.ndarray:
        variable: Variable = self.variables[name]
        if variable.kind != "number":
            raise self.refusal(f"{name} is not an array of numbers", flag)
        return variable.read()

    def settings(self) -> dict[str, float]:
        scalars = {
            k: v
            for k, v in self.variables.items()
            if v.kind == "number" and math.prod(v.shape) == 1
        }
        named = [(_field(k), v) for k, v in scalars.items() if is_setting(_field(k))]
        return interpret([(k, float(v.read().real.item()), "") for k, v in named], self.notes)


def _fits_as_basis(grid: Shape) -> Callable[[Shape], bool]:
    return lambda shape: len(shape) == len(grid) + 1 and grid in (shape[:-1], shape[1:])


def _table(array: np.ndarray, columns: Sequence[str]) -> Contents:
    array = array.reshape(len(array), -1)
    array = array if array.shape[1] == len(columns) else array.T
    if array.shape[1] != len(columns):
        raise ValueError(
            f"--columns gives {len(columns)} names for an array of shape {array.shape}."
        )
    values = [column if column.imag.any() else column.real for column in array.T.astype(complex)]
    table = Table(None, list(values), np.arange(len(array)), np.zeros(len(array), bool), [])
    return samples_from(table, Choices(columns))._replace(lines=None)


class Names(NamedTuple):
    y: str | None
    basis: str | None
    axis: str | None


def _matrix(
    file: _Chooser, name: str, y: np.ndarray, along: int | None, channels: str | None
) -> Contents:
    """A matrix with no 2-D basis. `along` is the axis that a time or frequency vector fits."""
    if channels is None:
        if min(y.shape) <= 3 and not np.iscomplexobj(y):
            raise ValueError(
                f"{file.path}: {name} is real with shape {y.shape}, "
                f"which looks like a table and not "
                "like 2-D data. Name its columns with --columns, such as time_s,real,imag, or pass "
                "--channels if each is a signal."
            )
        if (across := orderless_axis(y)) is not None:
            side = ("rows", "columns")[across if along is None else 1 - along]
            raise ValueError(
                f"{file.path}: {name} has shape {y.shape}, "
                f"and its {side} are no even grid of a signal, so they "
                f"may be coils or repeats. Pass --channels {side} if so, "
                f"or --channels none for 2-D data."
            )
    if channels in (None, "none"):
        return Contents(y)
    if channels == "auto":
        along = int(y.shape[1] >= y.shape[0]) if along is None else along
        channels = "rows" if along else "columns"
        file.notes.append(
            f"The {channels} of {name} are the channels; --channels can say otherwise."
        )
    y = y.T if channels == "rows" else y
    return Contents(y, channel_names=numbered(y.shape[1]))


def _axis_name(
    file: _Chooser, asked: str | None, y_name: str, y: np.ndarray
) -> tuple[str | None, bool]:
    """The signal's axis; and whether a frequency axis was passed over as its spectrum's."""
    plotted = [
        k for k in file.free if _names_axis(_field(k)) and read_name(_field(k)).role == "frequency"
    ]
    is_decay = False
    if plotted and not asked and VERSION_KEY not in file.variables:
        alike = (
            v for k, v in file.free.items() if k not in plotted and math.prod(v.shape) == y.size
        )
        is_decay = "fid" in _field(y_name).lower() or (
            y.ndim == 1 and any(is_spectrum_of(each.read(), y) for each in alike)
        )
    for name in plotted * is_decay:
        del file.free[name]
        file.notes.append(f"{name} is the axis of the spectrum, not of {y_name}, and was not used.")
    return file.by_name(asked, _names_axis, "--axis-var"), is_decay


def read_variables(
    path: Path, names: Names, choices: Choices, channels: str | None, wants_basis: bool
) -> Contents:
    file = _Chooser(path)
    B_name = file.by_name(
        names.basis if wants_basis else None,
        lambda name: name.lower() in _BASIS_NAMES,
        "--basis-var",
    )
    y_name = file.by_name(names.y, lambda name: name.lower() in _Y_NAMES, "--y-var")
    mask_name = file.by_name(None, lambda name: name.lower() == "mask", "a single mask")
    is_planar = any(len(_squeezed(v.shape)) == 3 for v in file.variables.values())
    axes = {
        k: file.free.pop(k) for k in list(file.free) if k == names.axis or _names_axis(_field(k))
    }
    for dims in (2, 1) if is_planar else (1, 2):
        y_name = y_name or file.by_shape(lambda shape: len(shape) == dims, "y", "--y-var")  # noqa: B023
    if y_name is None:
        raise file.refusal("no variable looks like the samples y", "--y-var")
    file.free |= axes

    grid = _squeezed(file.variables[y_name].shape)
    if len(grid) not in (1, 2) or 0 in grid:
        raise file.refusal(f"{y_name} is neither a vector nor a matrix of numbers", "--y-var")
    check_samples(math.prod(grid) // len(choices.names or "y"), f"{y_name} in {path}")
    y = file.read(y_name, "--y-var").reshape(grid)
    axis_name, is_decay = _axis_name(file, names.axis, y_name, y)
    if VERSION_KEY in file.variables:
        has_channels = "channels" in file.variables and file.read("channels", "").item()
        channels, is_planar = "rows" if has_channels else "none", False
    was_saved_uneven = VERSION_KEY in file.variables and "positions" in file.variables
    if was_saved_uneven:
        axis_name = axis_name or "positions"
    contents = Contents(y)
    if choices.names:
        contents = _table(y, choices.names)
    elif y.ndim == 2 and (channels or not is_planar):
        length = math.prod(file.variables[axis_name].shape) if axis_name else 0
        along = grid.index(length) if grid.count(length) == 1 else None
        contents = _matrix(file, y_name, y, along, channels)
    grid = contents.y.shape[:1] if contents.channel_names else contents.y.shape

    if mask_name:
        mask = np.squeeze(file.read(mask_name, "a numeric mask"))
        if mask.shape != grid or not np.isin(mask, (0, 1)).all():
            raise ValueError(
                f"{path}: mask must have shape {grid}, and be 1 or 0 for observed or missing."
            )
        contents = contents._replace(y=np.where(mask.T, contents.y.T, np.nan).T)
    if axis_name and (names.axis or len(grid) == 1):
        axis, column = np.squeeze(file.read(axis_name, "--axis-var")), read_name(_field(axis_name))
        if axis.shape != grid or axis.ndim != 1 or np.iscomplexobj(axis):
            raise file.refusal(
                f"the axis {axis_name} is not a real vector as long as y", "--axis-var"
            )
        column = column if column.is_axis else Column(axis_name, "index")
        contents = contents._replace(axis=axis.astype(float), axis_column=column)
    elif len(grid) == 1 and not choices.has_spacing:
        contents = _with_step(file, contents, y_name, is_decay, choices.all_signals)
    if wants_basis:
        B_name = B_name or file.by_shape(_fits_as_basis(grid), "B", "--basis-var")
        contents = contents._replace(B=file.read(B_name, "--basis-var") if B_name else contents.B)
    if VERSION_KEY in file.variables and "carrier" in file.variables:
        saved = (float(file.read(name, "").item()) for name in ("carrier", "centre_ppm"))
        contents = contents._replace(settings=dict(zip(("carrier", "centre"), saved, strict=True)))
    form = f"the variable {y_name!r}" + f", with {contents.form}" * bool(contents.form)
    return contents._replace(form=form, is_uneven=was_saved_uneven).noted(*file.notes)


def _with_step(
    file: _Chooser, contents: Contents, y_name: str, is_decay: bool, is_trace: bool
) -> Contents:
    """A loose scalar is only pointed out, since such a file has always given τ."""
    settings = file.settings()
    if "step" in settings and (is_decay or is_trace or "." in y_name):
        return contents._replace(settings=settings)
    if "step" in settings:
        file.notes.append(f"A variable suggests --axis time --spacing {settings['step']:.6g}.")
    elif is_decay:
        raise ValueError(
            f"{file.path}: its frequency axis belongs to the spectrum, and not to {y_name}. "
            f"Give the "
            "dwell time with --spacing, such as 50us; or insist on that axis with --axis-var."
        )
    return contents


def read_basis_variable(path: Path, basis_var: str | None, grid: Shape) -> np.ndarray:
    file = _Chooser(path)
    name = file.by_name(basis_var, lambda name: name.lower() in _BASIS_NAMES, "--basis-var")
    if name is None and len(file.free) == 1:
        name = next(iter(file.free))
    name = name or file.by_shape(_fits_as_basis(grid), "B", "--basis-var")
    if name is None:
        raise file.refusal("no variable looks like the basis B", "--basis-var")
    return file.read(name, "--basis-var")


def read_samples_variable(path: Path, y_var: str | None, notes: list[str]) -> np.ndarray:
    """An array of any shape, with NaN along its last axis where the file's mask is false."""
    file = _Chooser(path)
    mask_name = file.by_name(None, lambda name: name.lower() == "mask", "a single mask")
    name = file.by_name(y_var, lambda name: name.lower() in _Y_NAMES, "--y-var")
    name = name or file.by_shape(bool, "y", "--y-var")
    if name is None:
        raise file.refusal("no variable looks like the samples y", "--y-var")
    y = np.atleast_1d(np.squeeze(file.read(name, "--y-var")))
    mask = np.squeeze(file.read(mask_name, "a numeric mask")) if mask_name else np.ones(y.shape[-1])
    if mask.shape != y.shape[-1:]:
        raise ValueError(f"{path}: mask must have shape {y.shape[-1:]}, not {mask.shape}.")
    notes += file.notes
    return np.where(mask, y, np.nan)
