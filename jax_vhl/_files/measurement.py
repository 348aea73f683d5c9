"""A measurement, and how τ maps to its physical units."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Bool, Complex, Float

    from .._sources.estimate import Estimate
    from .._sources.models.family import Family


def is_family(B: object) -> TypeGuard[Family]:
    """Whether B is a `Family`, and not an array. Importing that class would import JAX."""
    return hasattr(B, "members")


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement:
    """What `load` returns. Pass `y`, `B`, `mask`, `channels` and `positions` to `recover`.

    Attributes:
        y: the samples, ascending along the axis; NaN where missing. A row a channel, if any.
        B: the basis, row for row with the samples, or a `Family`.
        mask: True at observed samples, or None if all are.
        axis: "frequency", "time" or "index".
        start, spacing: the first sample's place and the step, in Hz, s or the file's own unit.
        notes: everything that was assumed, skipped or found missing.
        channel_names: one for each channel, or none.
        reading: how the file was read, in one line.
        earliest: the least delay, or the least τ, that `location` reports.
        carrier: the Hz in a million ppm; negative if the shift falls as the frequency rises.
        centre_ppm: the shift at frequency 0.
        axis_name: what the file calls its axis.
        positions: on an uneven axis, each sample's place in steps after `start`. τ then has no
            period, so B also holds the shift that puts τ = 0 at the edge of `location`'s range.
        nucleus: the observed nucleus as "1H" or "13C" is written, or "" if the file names none.
        solvent: the solvent as the file spells it, or "" if it names none.
    """

    y: Complex[np.ndarray, "*grid"]
    B: Complex[np.ndarray, "*grid s"] | Family
    mask: Bool[np.ndarray, "*grid"] | None = None
    axis: str = "index"
    start: float = 0.0
    spacing: float = 1.0
    notes: tuple[str, ...] = ()
    channel_names: tuple[str, ...] = ()
    reading: str = ""
    earliest: float = 0.0
    carrier: float | None = None
    centre_ppm: float = 0.0
    axis_name: str = ""
    positions: Float[np.ndarray, " n"] | None = None
    nucleus: str = ""
    solvent: str = ""

    @property
    def channels(self) -> bool:
        """Whether y has a leading axis of channels."""
        grid = self.B.shape if is_family(self.B) else np.shape(self.B)[:-1]
        return (
            bool(self.channel_names)
            or np.ndim(self.y) > len(grid) > 0
            and 1 not in np.shape(self.y)
        )

    @property
    def axis_values(self) -> Float[np.ndarray, " n"]:
        """Each sample's frequency, time or index, in the unit of `start` and `spacing`."""
        return self.start + self.spacing * self.steps

    @property
    def steps(self) -> Float[np.ndarray, " n"]:
        """Each sample's place, in steps after `start`."""
        return (
            np.arange(np.shape(self.y)[self.channels]) if self.positions is None else self.positions
        )

    @property
    def location_unit(self) -> str:
        """The unit of `location`: "s", "Hz", or "" if it gives τ itself."""
        return {"frequency": "s", "time": "Hz"}.get(self.axis, "")

    def location(self, tau: ArrayLike) -> np.ndarray:
        """A delay in s for a frequency axis, a signed frequency in Hz for a time axis, else τ.

        A line at f Hz is exp(+2πi·f·t), and is reported within ±1/(2·spacing). A delay is
        reported within 1/spacing after `earliest`.

        Args:
            tau: locations as `recover` reports them, such as `Estimate.tau`.
        """
        tau = np.asarray(tau)
        if self.positions is not None:
            return self.location_std(0.5 - tau if self.axis == "time" else tau) + self.earliest
        if self.axis == "time":
            return self.location_std((0.5 - tau) % 1 - 0.5)
        least = self.earliest * (1 if self.axis == "index" else self.spacing)
        return self.location_std((tau - least) % 1 + least if least else tau)

    def ppm(self, hertz: ArrayLike) -> np.ndarray:
        """The chemical shift of a frequency from `location`, in ppm. It needs `carrier`.

        Args:
            hertz: frequencies, as offsets from the carrier in Hz.
        """
        if self.carrier is None:
            raise ValueError("Shifts in ppm need the carrier. Give it to load.")
        return self.centre_ppm + 1e6 * np.asarray(hertz) / self.carrier

    def location_std(self, tau_std: ArrayLike) -> np.ndarray:
        """A width in τ, such as `tau_std`, in the units of `location`.

        Args:
            tau_std: standard errors, or any other differences of τ.
        """
        return np.asarray(tau_std) / (1 if self.axis == "index" else self.spacing)


NO_UNITS = Measurement(np.zeros(0), np.zeros(0))


def basis_array(measurement: Measurement) -> Complex[np.ndarray, "*grid s"]:
    """What multiplies an estimate's X. For a family that is a column of ones."""
    B = measurement.B
    if is_family(B):
        return np.ones((*B.shape, 1))
    array = np.asarray(B)
    return array[:, None] if array.ndim == 1 else array


def fitted_of(measurement: Measurement, estimate: Estimate) -> Complex[np.ndarray, "c *grid"]:
    """The sources' signal, and an offset if that is the background; a row a channel."""
    basis = np.moveaxis(basis_array(measurement), -1, 0)
    signal = (np.asarray(estimate.X).reshape(-1, *basis.shape) * basis).sum(1)
    if estimate.background is None or estimate.background.shape[-1] > 1:
        return signal
    left = np.asarray(measurement.y).reshape(signal.shape) - signal
    offset = np.asarray(estimate.background).reshape(-1, *[1] * (signal.ndim - 1))
    # An estimate holds the background's coefficient alone, so check that its column was ones.
    return signal + offset * (np.nansum(np.abs(left - offset) ** 2) <= np.nansum(np.abs(left) ** 2))


def residual_of(measurement: Measurement, estimate: Estimate) -> Complex[np.ndarray, "c *grid"]:
    """NaN at missing samples."""
    fitted = fitted_of(measurement, estimate)
    left = np.asarray(measurement.y).reshape(fitted.shape) - fitted
    if measurement.mask is None:
        return left
    return np.where(np.reshape(measurement.mask, left.shape[1:]), left, np.nan)
