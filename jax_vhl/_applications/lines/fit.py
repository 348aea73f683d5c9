"""The unknowns of a decay's model, and the signals that follow from them.

A table of exp(pole·t) for every line and sample would be too large. So the record is *folded* into
a matrix, row by row, with zeros after its end. A sample's time is then the time at which its row
starts plus its column's index, and each line is the outer product of two short vectors:

    exp(pole·t) = exp(pole·row's start) · exp(pole·column).
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Complex, Float, Int

# The vector of all unknowns holds those of each line in turn, and then the shared ones. A line has
# its area, and the real and imaginary parts of its pole.
UNKNOWNS_PER_LINE = 3
# The place of the area among a line's unknowns.
AREA = 0
# The place of the pole's real part, which is minus the decay rate.
POLE_REAL = 1
# The place of the pole's imaginary part, which is the frequency ω.
POLE_IMAG = 2

# The place of the zero-order phase, in radians, among the shared unknowns.
PHASE = 0
# The place of the delay from the pulse to the first sample, in samples. It sets the first-order
# phase.
DELAY = 1
# The places of the spline weights of log g: first those of its real part, then those of its
# imaginary part.
SPLINES = slice(2, None)

# The complex degrees of freedom that fitting a line takes from the residual. Derived: each real
# unknown takes half of one.
DEGREES_OF_FREEDOM_PER_LINE = UNKNOWNS_PER_LINE / 2
# However many lines there are, the residual is taken to keep at least this fraction of the noise.
# Chosen by judgement.
LEAST_NOISE_KEPT = 0.3
# Residual energy is misfit only where it exceeds the noise's expected energy by this number of
# standard deviations. Chosen by judgement.
MISFIT_DEVIATIONS = 6
# The floor of an exponent in the tables, in nepers. It keeps products out of the subnormal range,
# where arithmetic is very slow. Chosen by judgement.
LOWEST_EXPONENT = -70


@dataclass(frozen=True)
class LineFit:
    """One value of the unknowns, with the model's signal and the residual there.

    Attributes:
        areas: each line's amplitude at the time of the pulse.
        poles: each line's −rate + i·ω, in ascending order of ω.
        shared: the unknowns that all lines share, at `PHASE`, `DELAY` and `SPLINES`.
        row_factors: exp(pole·t) at the start of each row of the folded record.
        column_factors: exp(pole·column) for each column.
        g: the shape, with the phase. It is zero after the end of the record.
        lorentzians: Σ area·exp(pole·t), which is the model without g.
        residual: y − g·lorentzians.
        cost: the energy of the residual.
        n: the number of samples, without the zeros that fill the last row.
        excluded_fraction: the fraction of the spectrum that is set aside. The residual is zero
            there.
    """

    areas: Float[np.ndarray, " r"]
    poles: Complex[np.ndarray, " r"]
    shared: Float[np.ndarray, " m"]
    row_factors: Complex[np.ndarray, "r rows"]
    column_factors: Complex[np.ndarray, "r columns"]
    g: Complex[np.ndarray, "rows columns"]
    lorentzians: Complex[np.ndarray, "rows columns"]
    residual: Complex[np.ndarray, "rows columns"]
    cost: float
    n: int
    excluded_fraction: float

    @property
    def count(self) -> int:
        """The number of lines."""
        return len(self.areas)

    @property
    def delay(self) -> float:
        """The time from the pulse to the first sample, in samples."""
        return float(self.shared[DELAY])

    @property
    def rates(self) -> Float[np.ndarray, " r"]:
        """Each line's decay rate, which is its half width before g broadens it."""
        return -self.poles.real

    @property
    def frequencies(self) -> Float[np.ndarray, " r"]:
        """Each line's ω, in ascending order."""
        return self.poles.imag

    @functools.cached_property
    def row_weights(self) -> Float[np.ndarray, " rows"]:
        """The mean of |g|² over each row.

        With these in place of |g|², a sum over the samples of a product of lines separates into a
        sum over the rows times a sum over the columns.
        """
        return (np.abs(self.g) ** 2).mean(1)

    @functools.cached_property
    def energies(self) -> Float[np.ndarray, " r"]:
        """The energy of each line alone, under g."""
        over_rows = np.abs(self.row_factors) ** 2 @ self.row_weights
        over_columns = (np.abs(self.column_factors) ** 2).sum(1)
        return self.areas**2 * over_rows * over_columns

    @functools.cached_property
    def periodogram(self) -> Float[np.ndarray, " bins"]:
        """|FFT|²/n of the residual. For white noise, each bin's mean is a sample's variance."""
        from scipy.fft import fft, next_fast_len

        spectrum = fft(self.residual.ravel(), next_fast_len(self.residual.size))
        return np.abs(spectrum) ** 2 / self.n

    @functools.cached_property
    def estimated_noise_variance(self) -> float:
        """E|noise|² of a sample, from the periodogram's median, which a few peaks hardly raise.

        A bin of noise is exponentially distributed, so its median is ln 2 times its mean. The
        estimate is corrected for the noise that the fitted lines have absorbed.
        """
        median = np.quantile(self.periodogram, (1 + self.excluded_fraction) / 2)
        mean_power = float(median) / math.log(2)
        noise_kept = 1 - DEGREES_OF_FREEDOM_PER_LINE * self.count / self.n
        return mean_power / max(noise_kept, LEAST_NOISE_KEPT)

    def misfit_energy(self, noise_variance: float) -> float:
        """The cost less the most that noise of this variance plausibly adds. It may be negative.

        The energy of n samples of noise has the mean n·variance, and a relative standard deviation
        of 1/√n.
        """
        bins = self.n * (1 - self.excluded_fraction)
        return self.cost - bins * noise_variance * (1 + MISFIT_DEVIATIONS / bins**0.5)

    def unfolded(self, signal: Complex[np.ndarray, "rows columns"]) -> Complex[np.ndarray, " n"]:
        """The samples of a folded signal, in order of time."""
        return signal.ravel()[: self.n]


def unknowns_of(lines: Int[np.ndarray, " k"]) -> Int[np.ndarray, " 3*k"]:
    """The places of some lines' unknowns in the vector of all unknowns."""
    return (UNKNOWNS_PER_LINE * lines[:, None] + np.arange(UNKNOWNS_PER_LINE)).ravel()


def exponential_table(
    poles: Complex[np.ndarray, " r"], first: float, step: int, count: int
) -> Complex[np.ndarray, "r count"]:
    """exp(pole·(first + step·k)), for each pole and for k = 0, ..., count − 1.

    It is the outer product of a coarse table and a fine one, so each pole needs only about 2·√count
    exponentials.
    """
    side = math.isqrt(count - 1) + 1
    times = step * np.arange(side)
    coarse = _floored_exp(np.outer(poles, first + side * times))
    fine = _floored_exp(np.outer(poles, times))
    table = (coarse[:, :, None] * fine[:, None]).reshape(len(poles), side * side)
    return table[:, :count].copy()


def _floored_exp(exponents: Complex[np.ndarray, "r k"]) -> Complex[np.ndarray, "r k"]:
    return np.exp(np.maximum(exponents.real, LOWEST_EXPONENT) + 1j * exponents.imag)
