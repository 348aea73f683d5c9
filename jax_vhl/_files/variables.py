"""Picks y, B, the axis and the mask among a file's variables, by name or by shape."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from .._core.checks import Shape
from .columns import Contents, samples_from
from .containers import Variable, list_variables
from .headers import UNITS, Column, read_name
from .limits import check_samples
from .saved import check_version
from .text import Table

_Y_NAMES = ("y", "samples", "signal", "data", "fid")
_BASIS_NAMES = ("b", "basis")
# The truth or the answer, often saved beside the data, has shapes that could pass for B's.
_NEVER_BY_SHAPE = ("X", "psf", "h", "d", "tau", "mask")


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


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
        if "jax_vhl_format" in self.variables:
            check_version(self.variables["jax_vhl_format"].read().item(), path)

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
        found = [asked] if asked else [name for name in self.free if matches(name)]
        found = [name for name in found if name in ("y", "B")] or found
        if len(found) > 1:
            raise self.refusal(f"{' and '.join(found)} are equally likely", flag)
        if found:
            self.free.pop(found[0], None)
        return found[0] if found else None

    def by_shape(self, fits: Callable[[Shape], bool], what: str, flag: str) -> str | None:
        def matches(name: str) -> bool:
            return name not in _NEVER_BY_SHAPE and fits(_squeezed(self.free[name].shape))

        name = self.by_name(None, matches, flag)
        if name and len(self.variables) > 1:
            self.notes.append(f"{name} was taken for {what}, by its shape.")
        return name

    def read(self, name: str, flag: str) -> np.ndarray:
        variable: Variable = self.variables[name]
        if variable.kind != "number":
            raise self.refusal(f"{name} is not an array of numbers", flag)
        return variable.read()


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
    return samples_from(table, columns, None)._replace(lines=None)


def read_variables(
    path: Path,
    y_var: str | None,
    basis_var: str | None,
    axis_var: str | None,
    columns: Sequence[str] | None,
    wants_basis: bool,
) -> Contents:
    file = _Chooser(path)
    B_name = file.by_name(
        basis_var if wants_basis else None, lambda name: name.lower() in _BASIS_NAMES, "--basis-var"
    )
    y_name = file.by_name(y_var, lambda name: name.lower() in _Y_NAMES, "--y-var")
    axis_name = file.by_name(axis_var, _names_axis, "--axis-var")
    mask_name = file.by_name(None, lambda name: name.lower() == "mask", "a single mask")
    is_planar = any(len(_squeezed(v.shape)) == 3 for v in file.variables.values())
    for dims in (2, 1) if is_planar else (1, 2):
        y_name = y_name or file.by_shape(lambda shape: len(shape) == dims, "y", "--y-var")  # noqa: B023
    if y_name is None:
        raise file.refusal("no variable looks like the samples y", "--y-var")

    grid = _squeezed(file.variables[y_name].shape)
    if len(grid) not in (1, 2) or 0 in grid:
        raise file.refusal(f"{y_name} is neither a vector nor a matrix of numbers", "--y-var")
    check_samples(math.prod(grid) // (len(columns) if columns else 1), f"{y_name} in {path}")
    y = file.read(y_name, "--y-var").reshape(grid)
    if columns:
        contents = _table(y, columns)
    elif y.ndim == 2 and min(grid) <= 3 and not is_planar and not np.iscomplexobj(y):
        raise ValueError(
            f"{path}: {y_name} is real with shape {grid}, which looks like a table and not like "
            "2-D data. Name its columns with --columns, such as time_s,real,imag."
        )
    else:
        contents = Contents(y)
    grid = contents.y.shape

    if mask_name:
        mask = np.squeeze(file.read(mask_name, "a numeric mask"))
        if mask.shape != grid or not np.isin(mask, (0, 1)).all():
            raise ValueError(
                f"{path}: mask must have shape {grid}, and be 1 or 0 for observed or missing."
            )
        contents = contents._replace(y=np.where(mask, contents.y, np.nan))
    if axis_name and (axis_var or len(grid) == 1):
        axis, column = np.squeeze(file.read(axis_name, "--axis-var")), read_name(axis_name)
        if axis.shape != grid or axis.ndim != 1 or np.iscomplexobj(axis):
            raise file.refusal(
                f"the axis {axis_name} is not a real vector as long as y", "--axis-var"
            )
        column = column if column.is_axis else Column(axis_name, "index")
        contents = contents._replace(axis=axis.astype(float), axis_column=column)
    if wants_basis:
        B_name = B_name or file.by_shape(_fits_as_basis(grid), "B", "--basis-var")
        contents = contents._replace(B=file.read(B_name, "--basis-var") if B_name else contents.B)
    return contents._replace(notes=[*contents.notes, *file.notes])


def read_basis_variable(path: Path, basis_var: str | None, grid: Shape) -> np.ndarray:
    file = _Chooser(path)
    name = file.by_name(basis_var, lambda name: name.lower() in _BASIS_NAMES, "--basis-var")
    if name is None and len(file.free) == 1:
        name = next(iter(file.free))
    name = name or file.by_shape(_fits_as_basis(grid), "B", "--basis-var")
    if name is None:
        raise file.refusal("no variable looks like the basis B", "--basis-var")
    return file.read(name, "--basis-var")
