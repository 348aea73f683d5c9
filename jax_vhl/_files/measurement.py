"""A measurement on an even grid, and how τ maps to its physical units."""

import dataclasses

import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement:
    """What `load` returns. Pass `y`, `B` and `mask` to `recover`.

    Attributes:
        y: the samples, ascending along the axis; NaN where missing.
        B: the basis, row for row with y.
        mask: True at observed samples, or None if all are.
        axis: "frequency", "time" or "index".
        start, spacing: the first sample's place and the step, in Hz, s or the file's own unit.
        notes: everything that was assumed, skipped or found missing.
    """

    y: Complex[np.ndarray, "*grid"]
    B: Complex[np.ndarray, "*grid s"]
    mask: Bool[np.ndarray, "*grid"] | None = None
    axis: str = "index"
    start: float = 0.0
    spacing: float = 1.0
    notes: tuple[str, ...] = ()

    @property
    def axis_values(self) -> Float[np.ndarray, " n"]:
        return self.start + self.spacing * np.arange(len(self.y))

    @property
    def location_unit(self) -> str:
        return {"frequency": "s", "time": "Hz"}.get(self.axis, "")

    def location(self, tau: ArrayLike) -> np.ndarray:
        """A delay in s for a frequency axis, a signed frequency in Hz for a time axis, else τ.

        A line at f Hz is exp(+2πi·f·t), and is reported within ±1/(2·spacing).
        """
        tau = np.asarray(tau)
        return self.location_std((0.5 - tau) % 1 - 0.5 if self.axis == "time" else tau)

    def location_std(self, tau_std: ArrayLike) -> np.ndarray:
        """A width in τ, such as `tau_std`, in the units of `location`."""
        return np.asarray(tau_std) / (1 if self.axis == "index" else self.spacing)
