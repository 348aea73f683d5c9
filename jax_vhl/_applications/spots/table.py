"""Spots as a table with ThunderSTORM's columns, which Picasso and locan import."""

import base64
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.results import NAMES, OK_NAMES
from ..._sources.models.family import Family
from .find import Spots

Table = dict[str, np.ndarray]
# A measured spot's widths are tabulated at this many depths.
DEPTHS = 65
DIGITS = 8


def widths_by_depth(family: Family) -> np.ndarray:
    """Rows of z, and of the spot's standard deviations along x and y in pixels."""
    depths = np.linspace(family.low, family.high, DEPTHS)
    images = np.asarray(jax.jit(jax.vmap(family.function))(depths)).real
    images = np.where(images > 0.05 * images.max((1, 2), keepdims=True), images, 0)
    profiles = [images.sum(1), images.sum(2)]
    widths = [
        [np.cov(np.arange(len(row)), aweights=row, ddof=0) ** 0.5 for row in each]
        for each in profiles
    ]
    return np.array([depths[:, 0], *widths])


class Rows(NamedTuple):
    """All that is kept of a frame's spots."""

    position: np.ndarray
    position_std: np.ndarray
    photons: np.ndarray
    background: np.ndarray
    misfit: np.ndarray
    results: np.ndarray  # their names
    parameters: np.ndarray
    parameters_std: np.ndarray

    @staticmethod
    def packed(spots: Spots) -> str:
        """As one line of text, to the last bit."""
        pixel = np.clip(np.round(spots.position), 0, np.array(spots.fit.shape) - 1).astype(int)
        columns: list[Any] = [spots.position, spots.position_std, spots.photons]
        columns += [spots.background[tuple(pixel.T)], spots.misfit, *jax.tree.leaves(spots.results)]
        values = np.column_stack([*columns, spots.parameters, spots.parameters_std])
        return base64.b64encode(values.astype("<f8").tobytes()).decode()

    @staticmethod
    def unpacked(text: str, parameters: int) -> "Rows":
        values = np.frombuffer(base64.b64decode(text), "<f8").reshape(-1, 8 + 2 * parameters)
        position, std, singles, *shapes = np.split(values, [2, 4, 8, 8 + parameters], 1)
        return Rows._make(
            (position, std, *singles.T[:3], NAMES[singles[:, 3].astype(int)], *shapes)
        )

    @property
    def trusted(self) -> np.ndarray:
        return np.isin(self.results, OK_NAMES)


class Layout(NamedTuple):
    pixel_size: float | None  # in nm
    has_gain: bool
    widths: np.ndarray | None  # from `widths_by_depth`, if the spots have a z

    def table(self, spots: Rows, number: int, ok: bool) -> Table:
        """Frames count from 1, and the origin is the outer corner of the first pixel."""
        size, unit = (self.pixel_size, "nm") if self.pixel_size else (1.0, "px")
        light = "photon" if self.has_gain else "ADU"
        sigmas, depth = spots.parameters.T[::-1], {}
        if self.widths is not None:
            sigmas = np.array(
                [np.interp(sigmas[0], self.widths[0], each) for each in self.widths[1:]]
            )
            depth = {
                "z [nm]": spots.parameters[:, 0],
                "uncertainty_z [nm]": spots.parameters_std[:, 0],
            }
        names = ["sigma"] if len(sigmas) == 1 else ["sigma1", "sigma2"]
        uncertainty = size * np.sqrt((spots.position_std**2).mean(1))
        return {
            "frame": np.full(len(uncertainty), number),
            f"x [{unit}]": size * (spots.position[:, 1] + 0.5),
            f"y [{unit}]": size * (spots.position[:, 0] + 0.5),
            **{f"{name} [{unit}]": size * v for name, v in zip(names, sigmas, strict=True)},
            f"intensity [{light}]": spots.photons,
            f"offset [{light}]": spots.background,
            f"uncertainty [{unit}]": uncertainty,
            "ok": np.full(len(uncertainty), int(ok)),
            f"uncertainty_xy [{unit}]": uncertainty,
            # Picasso asks for one width in 2-D.
            **(
                {f"sigma [{unit}]": size * np.sqrt(sigmas.prod(0))}
                if len(names) == 2 and not depth
                else {}
            ),
            **depth,
            "trusted": np.asarray(spots.trusted, int),
            "misfit": spots.misfit,
        }


def _format(values: np.ndarray, digits: int) -> str:
    """With no exponent, which ThunderSTORM would misread. The largest has so many digits."""
    if values.dtype.kind != "f":
        return "%d"
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
    return f"%.{max(digits - 1 - math.floor(math.log10(largest)), 0)}f"


def as_text(values: np.ndarray, digits: int) -> list[str]:
    form = _format(values, digits)
    return [form % value for value in values.tolist()]


def csv_rows(table: Table) -> bytes:
    row = ",".join(_format(values, DIGITS) for values in table.values()) + "\n"
    numbers = np.nan_to_num(np.transpose(list(table.values())), posinf=1e9)
    return (row * len(numbers) % tuple(numbers.ravel().tolist())).encode()
