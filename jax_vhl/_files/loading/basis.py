"""The basis that --basis names: one such as legendre:3, or a file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ... import bases
from ..._core.scalars import Shape
from ..choices import BASIS_USAGE
from ..formats.containers import has_variables
from ..limits import check_memory, head_of
from ..tables.columns import basis_from
from ..tables.text import read_table
from .units import quantity
from .variables import read_basis_variable

if TYPE_CHECKING:
    from ..._sources.models.family import Family

_NUMBERS = {"constant": (0,), "legendre": (1,), "dpss": (1, 2), "gaussian": (3,), "decay": (3,)}
_FAMILY_SIZE = 24


def is_named(spec: str) -> bool:
    return spec.split(":")[0].lower() in (*_NUMBERS, "voigt")


def voigt_family(spec: str, shape: Shape, bin_width: float) -> Family:
    """`bin_width` is in Hz on a time axis, and so is the widest line, if the name gives one."""
    from ... import families  # This imports JAX, which no other basis needs.

    if len(shape) > 1:
        raise ValueError("The Voigt family is for 1-D data. In 2-D, pass --damped.")
    if ":" not in spec:
        return families.voigt(shape[0])
    widest = quantity(spec.partition(":")[2], "--basis")[0] / bin_width
    return families.voigt(shape[0], (0, widest), (0, widest))


def named_basis(spec: str, shape: Shape) -> np.ndarray:
    kind, *fields = spec.lower().split(":")
    try:
        if len(fields) not in _NUMBERS[kind]:
            raise ValueError
        s, rest = int(fields[0]) if fields else 1, [float(field) for field in fields[1:]]
    except ValueError:
        raise ValueError(
            f"Cannot read the basis {spec!r}. Give a file, or {BASIS_USAGE}."
        ) from None
    check_memory(int(np.prod(shape)), s, 1)
    if kind == "constant":
        return bases.constant(shape)
    if kind == "legendre":
        return bases.legendre(shape, s)
    if kind == "dpss":
        return bases.dpss(shape, s, *rest)
    values = np.linspace(rest[0], rest[1], _FAMILY_SIZE)
    if kind == "gaussian":
        return bases.learn(bases.gaussian_family(shape, values), s)
    if len(shape) > 1:
        raise ValueError("The decay basis is for 1-D data. In 2-D, pass --damped.")
    return bases.learn(bases.decay_family(shape[0], values), s)


def basis_from_file(
    path: Path, name: str | None, grid: Shape, decimal: str | None, empty_rows: str | None
) -> np.ndarray:
    if not path.exists():
        raise FileNotFoundError(
            f"The basis {str(path)!r} is neither a file nor one of {BASIS_USAGE}."
        )
    if has_variables(path, head_of(path)):
        return read_basis_variable(path, name, grid)
    return basis_from(read_table(path, decimal, 0), empty_rows)


def oriented(B: np.ndarray, grids: list[Shape], notes: list[str]) -> np.ndarray:
    """B with its functions along the last axis, on one of the acceptable grids."""
    for grid in grids:
        if np.squeeze(B).shape == grid:
            return B.reshape(*grid, 1)
        if B.shape[:-1] == grid:
            return B
    if B.shape[1:] in grids:
        notes.append(f"B has shape {B.shape}, so it was transposed, with no conjugate.")
        return np.moveaxis(B, 0, -1)
    raise ValueError(
        f"The basis has shape {B.shape}, but y has shape {grids[0]}: it needs a row a sample."
    )
