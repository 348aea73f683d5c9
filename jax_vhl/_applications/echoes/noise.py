"""A trace's noise, from where no echo is. Variances are those of the matched filter's output."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import CLEARLY, gamma_quantile

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# A quiet stretch holds this many independent values.
STRETCH_CELLS = 6


class Level(NamedTuple):
    variance: float
    freedom: float  # how many independent values it rests on

    def quantile(self, known: float) -> float:
        """What stands for a quantile of `known` variances when the variance is only estimated."""
        return self.variance * self.freedom * math.expm1(min(known / self.freedom, 40))

    def is_above(self, other: "Level") -> bool:
        return self.variance * self.freedom > other.variance * gamma_quantile(self.freedom, CLEARLY)


def quiet_level(power: Float[np.ndarray, " n"], seen: Bool[np.ndarray, " n"], cell: float) -> Level:
    """The mean of the stretches that are as quiet as the quietest. A cell holds one value."""
    power = power[seen]
    length = min(math.ceil(STRETCH_CELLS * max(cell, 2)), len(power))
    # A running sum would lose a quiet stretch in the rounding of a loud one.
    means = np.convolve(power, np.full(length, 1 / length), "valid")
    cut, level = gamma_quantile(length / cell, 3.0) * cell / length, means.min()
    # Among very many stretches the quietest is far below the rest, and the level has to climb.
    for _ in range(6):
        kept = means[means <= cut * level]
        level = kept.mean()
    return Level(float(level), (len(kept) + length) / cell)


def outside_band(signal: np.ndarray, power: Float[np.ndarray, " length"]) -> float:
    """The variance of a sample in the quarter of the spectrum where the pulse has least power."""
    n = len(signal)
    spectrum = np.abs(np.fft.fft(signal * np.hanning(n))) ** 2 / (0.375 * n)
    own = power[np.round(np.fft.fftfreq(n) * len(power)).astype(int)]
    own = own if np.iscomplexobj(signal) else own + np.roll(own[::-1], 1)
    return float(spectrum[own <= np.quantile(own, 0.25)].mean())
