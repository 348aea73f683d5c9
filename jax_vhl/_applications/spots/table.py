"""Spots as a localisation table with ThunderSTORM's columns, which Picasso and locan import."""

import base64
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._core.results import NAMES, OK_NAMES
from ..._sources.models.family import Family
from .find import Spots

# Each column's heading and its values, in order.
Table = dict[str, np.ndarray]

# A measured PSF's widths are tabulated at this many depths, and interpolated. Chosen by judgement.
TABULATED_DEPTHS = 65
# Its widths are taken over the pixels above this share of its peak, since faint wings would rule a
# second moment. Chosen by judgement.
WIDTH_LEVEL = 0.05
# The significant digits of the largest number in a column of a CSV file. Chosen by judgement, to be
# a little more than single precision holds.
CSV_DIGITS = 8
# The number that a CSV file has in place of infinity. Chosen by judgement.
CSV_INFINITY = 1e9
# The columns of a packed spot, apart from its PSF's parameters and their errors. Derived: two each
# for the position and its error, and the photons, the background, the misfit and the result.
FIXED_COLUMNS = 8


def widths_by_depth(family: Family) -> Float[np.ndarray, "3 depths"]:
    """Return three rows: depths, and the PSF's standard deviations in pixels along x and y."""
    depths = np.linspace(family.low, family.high, TABULATED_DEPTHS)
    images = np.asarray(jax.jit(jax.vmap(family.function))(depths)).real
    images = np.where(images > WIDTH_LEVEL * images.max((1, 2), keepdims=True), images, 0)
    along_x = [_profile_std(profile) for profile in images.sum(1)]
    along_y = [_profile_std(profile) for profile in images.sum(2)]
    return np.array([depths[:, 0], along_x, along_y])


def _profile_std(profile: Float[np.ndarray, " pixels"]) -> Float[np.ndarray, ""]:
    """Return the standard deviation of the pixel's index, weighted by the profile."""
    return np.cov(np.arange(len(profile)), aweights=profile, ddof=0) ** 0.5


class Rows(NamedTuple):
    """What the table needs of one frame's `Spots`, with a row for each spot.

    The journal of a resumable run stores these as text, so the order in `packed` is a file format.
    """

    position: Float[np.ndarray, "r 2"]
    position_std: Float[np.ndarray, "r 2"]
    photons: Float[np.ndarray, " r"]
    background: Float[np.ndarray, " r"]  # at each spot's nearest pixel
    misfit: Float[np.ndarray, " r"]
    results: np.ndarray  # the name of each spot's `Result`
    parameters: Float[np.ndarray, "r q"]
    parameters_std: Float[np.ndarray, "r q"]

    @staticmethod
    def packed(spots: Spots) -> str:
        """Encode the spots without loss as one line of text: little-endian doubles, in base 64."""
        last_pixel = np.array(spots.fit.shape) - 1
        nearest_pixels = np.clip(np.round(spots.position), 0, last_pixel).astype(int)
        result_codes = jax.tree.leaves(spots.results)
        columns: list[Any] = [
            spots.position,
            spots.position_std,
            spots.photons,
            spots.background[tuple(nearest_pixels.T)],
            spots.misfit,
            *result_codes,
            spots.parameters,
            spots.parameters_std,
        ]
        return base64.b64encode(np.column_stack(columns).astype("<f8").tobytes()).decode()

    @staticmethod
    def unpacked(text: str, parameters: int) -> "Rows":
        """Decode the text from `packed`, for a PSF with this number of parameters."""
        values = np.frombuffer(base64.b64decode(text), "<f8")
        values = values.reshape(-1, FIXED_COLUMNS + 2 * parameters)
        photons, background, misfit, result_codes = values[:, 4:FIXED_COLUMNS].T
        return Rows(
            position=values[:, 0:2],
            position_std=values[:, 2:4],
            photons=photons,
            background=background,
            misfit=misfit,
            results=NAMES[result_codes.astype(int)],
            parameters=values[:, FIXED_COLUMNS : FIXED_COLUMNS + parameters],
            parameters_std=values[:, FIXED_COLUMNS + parameters :],
        )

    @property
    def trusted(self) -> Bool[np.ndarray, " r"]:
        """Whether each spot can be trusted."""
        return np.isin(self.results, OK_NAMES)


class Layout(NamedTuple):
    """What decides the table's columns and their units."""

    pixel_size: float | None  # in nm; with None, lengths are in pixels
    has_gain: bool  # with no gain, light is in the camera's counts (ADU)
    widths: np.ndarray | None  # from `widths_by_depth`, if the PSF's parameter is a depth

    def table(self, spots: Rows, number: int, ok: bool) -> Table:
        """Return the rows of one frame, given its number from 1 and whether it is `ok`.

        As in ThunderSTORM, x runs along the columns, and the origin is the outer corner of the
        first pixel.
        """
        scale = self.pixel_size or 1.0
        unit = "nm" if self.pixel_size else "px"
        light_unit = "photon" if self.has_gain else "ADU"
        n_spots = len(spots.photons)
        sigmas = self._sigmas(spots)
        uncertainty = scale * np.sqrt((spots.position_std**2).mean(1))

        table: Table = {
            "frame": np.full(n_spots, number),
            f"x [{unit}]": scale * (spots.position[:, 1] + 0.5),
            f"y [{unit}]": scale * (spots.position[:, 0] + 0.5),
        }
        sigma_names = ["sigma"] if len(sigmas) == 1 else ["sigma1", "sigma2"]
        for name, sigma in zip(sigma_names, sigmas, strict=True):
            table[f"{name} [{unit}]"] = scale * sigma
        table[f"intensity [{light_unit}]"] = spots.photons
        table[f"offset [{light_unit}]"] = spots.background
        table[f"uncertainty [{unit}]"] = uncertainty
        table["ok"] = np.full(n_spots, int(ok))
        table[f"uncertainty_xy [{unit}]"] = uncertainty  # the same, under Picasso's name
        if self.widths is not None:
            table["z [nm]"] = spots.parameters[:, 0]
            table["uncertainty_z [nm]"] = spots.parameters_std[:, 0]
        elif len(sigmas) == 2:
            # Picasso needs one width in a table with no z, so it gets the geometric mean.
            table[f"sigma [{unit}]"] = scale * np.sqrt(sigmas.prod(0))
        table["trusted"] = np.asarray(spots.trusted, int)
        table["misfit"] = spots.misfit
        return table

    def _sigmas(self, spots: Rows) -> Float[np.ndarray, "widths r"]:
        """Return the spots' widths in pixels: one row, or one along x and one along y."""
        if self.widths is None:
            return spots.parameters.T[::-1]  # A Gaussian's parameters have y first.
        depths, along_x, along_y = self.widths
        z = spots.parameters[:, -1]
        return np.array([np.interp(z, depths, along_x), np.interp(z, depths, along_y)])


def _column_format(values: np.ndarray, digits: int) -> str:
    """Return a %-format that gives the column's largest value this many significant digits.

    It has no exponent, which ThunderSTORM would misread.
    """
    if values.dtype.kind != "f":
        return "%d"
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
    decimals = max(digits - 1 - math.floor(math.log10(largest)), 0)
    return f"%.{decimals}f"


def as_text(values: np.ndarray, digits: int) -> list[str]:
    """Format a column for display, with this many significant digits in its largest value."""
    column_format = _column_format(values, digits)
    return [column_format % value for value in values.tolist()]


def csv_rows(table: Table) -> bytes:
    """Return the table as lines of CSV, with no header. NaN is written as 0."""
    row_format = ",".join(_column_format(values, CSV_DIGITS) for values in table.values()) + "\n"
    numbers = np.nan_to_num(np.transpose(list(table.values())), posinf=CSV_INFINITY)
    # One formatting operation for all the rows saves a Python loop over them.
    table_format = row_format * len(numbers)
    return (table_format % tuple(numbers.ravel().tolist())).encode()
