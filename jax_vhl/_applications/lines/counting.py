"""Which peaks of the residual become lines, and which lines stay."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import FALSE_ALARM
from ..equations import Factored
from ..fitting import FIRST_DAMPING, worst_of_neighbours, worths
from .model import DELAY, FASTEST, Decay, Fit
from .phase import first_phase

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float

# The trial widths of the matched filter stand this far apart, and so lose 7% of a line's energy.
WIDTH_RATIO = 3.0
# With no range given, lines count down to this many dB below the fifth strongest. Unlike the
# strongest, that is seldom a solvent's.
USUAL_RANGE, REFERENCE = 46.0, 5
# The patches of a strong line lie within so many of its half widths.
SKIRT = 30.0
# The shared shape may be this far off. A line that patches no more of the others is dropped.
SHAPE_ERROR = 0.07
# Beside a distorted baseline, lines count as part of it from this rate on, and under this share of
# the height of a line that matters.
BASELINE_RATE, BASELINE_HEIGHT = FASTEST / 3, 0.1
# One round takes peaks down to this share of the highest one's energy.
ROUND_DEPTH = 1e-3


class Scan(NamedTuple):
    """What one more line would gain, for each trial width and frequency."""

    areas: Complex[np.ndarray, "widths size"]  # real where the phase is the common one
    norms: Float[np.ndarray, "widths 1"]  # the energy of a line of unit area
    rates: Float[np.ndarray, " widths"]
    omega: Float[np.ndarray, " size"]


class Counter(Decay):
    def __init__(
        self, y: np.ndarray, start: float, noise: float | None, signed: bool, range_db: float | None
    ) -> None:
        from scipy.special import ndtri

        super().__init__(y, start, noise, signed)
        self.range_db = range_db
        widths = math.ceil(math.log(FASTEST * self.n / 1.5, WIDTH_RATIO)) + 1
        self.rates = np.geomspace(1 / self.n, FASTEST / 1.5, widths)
        self.decays = np.exp(np.maximum(-np.outer(self.rates, np.arange(self.n)), -30)).astype("f4")
        # An area is real, so its estimate holds half of the noise. Each bin is some eight trials.
        self.level = float(ndtri(FALSE_ALARM / (8 * self.n * (1 + signed)))) ** 2 / 2
        self.prior_mean[:2] = first_phase(y, self.live, start, signed)

    def blank(self) -> Fit:
        return self.evaluate(np.zeros(0), np.zeros(0, complex), self.prior_mean)

    def scan(self, fit: Fit, signal: np.ndarray) -> Scan:
        from scipy.fft import fft, next_fast_len

        size, g = next_fast_len(2 * self.n), fit.g.ravel()[: self.n]
        omega, later = (
            2 * np.pi * np.fft.fftfreq(size),
            np.exp(self.rates * fit.shared[DELAY])[:, None],
        )
        sums = (self.decays**2 @ np.abs(g).astype("f4") ** 2)[:, None]
        areas = fft(self.decays * (signal.ravel()[: self.n] * g.conj()).astype("c8"), size)
        areas *= np.exp(-1j * omega * fit.shared[DELAY]).astype("c8")
        areas *= (later / sums).astype("f4")
        return Scan(areas, sums / later**2, self.rates, omega)

    def apart_from_strongest(self, fit: Fit, energies: np.ndarray) -> Bool[np.ndarray, " r"]:
        top, reach = energies.argmax(), fit.rates + 1 / self.live
        apart = np.abs(fit.poles.imag - fit.poles.imag[top])
        return (apart > SKIRT * reach[top]) & (apart > 3 * reach)

    def reference(self, fit: Fit, sizes: Float[np.ndarray, " r"]) -> float:
        """The size of a line that matters. The strongest counts once, however many patch it."""
        if not fit.count:
            return 0.0
        sizes = np.r_[sizes.max(), sizes[self.apart_from_strongest(fit, sizes)]]
        return float(np.sort(sizes)[-REFERENCE:][0])

    def threshold(self, fit: Fit) -> float:
        """The energy that noise could give a line."""
        is_estimated = self.given_noise is None
        return self.level * self.variance(fit) * (1 + is_estimated * 4 * self.level / self.n)

    def _least(self, fit: Fit, energies: np.ndarray) -> float:
        if self.range_db is None:
            return self.reference(fit, energies) * 10 ** (-USUAL_RANGE / 10)
        return energies.max(initial=0) * 10 ** (-self.range_db / 10)

    def grown(self, fit: Fit) -> Fit:
        from scipy.ndimage import maximum_filter1d

        areas, norms, rates, omega = self.scan(fit, fit.residual)
        gains = (areas.real if self.signed else np.maximum(areas.real, 0)) ** 2 * norms.astype("f4")
        gain, energies = gains.max(0), self.energies(fit)
        least = max(self.threshold(fit), self._least(fit, energies) / 4, ROUND_DEPTH * gain.max())
        peaks = np.flatnonzero((gain == maximum_filter1d(gain, 5, mode="wrap")) & (gain > least))
        peaks = peaks[np.argsort(-gain[peaks])]
        kinds = gains[:, peaks].argmax(0)
        # A peak in the skirt of a higher one waits for the next round.
        reach = (
            1 + (2 * rates[kinds] * len(omega) / (2 * np.pi)).astype(int) + len(omega) // self.live
        )
        is_taken, new = np.zeros(len(omega), bool), []
        for k, (peak, radius) in enumerate(zip(peaks, reach, strict=True)):
            if not is_taken[peak]:
                new.append(k)
                np.put(is_taken, np.arange(peak - radius, peak + radius + 1), True, mode="wrap")
        new = new[: max(self.n // 8 - fit.count, 0)]
        kinds, peaks = kinds[new], peaks[new]
        return self.evaluate(
            np.r_[fit.areas, 0.6 * areas.real[kinds, peaks]],
            np.r_[fit.poles, 1j * omega[peaks] - rates[kinds]],
            fit.shared,
        )

    def in_baseline(self, fit: Fit) -> Bool[np.ndarray, " r"]:
        """Ringing and the probe's background spoil the first samples, and broad lines patch them.

        The sign of it is a line as broad as can be.
        """
        heights = np.sqrt(self.energies(fit) / (fit.rates + 1 / self.live))
        is_low = heights < BASELINE_HEIGHT * self.reference(fit, heights)
        return is_low & (fit.rates > BASELINE_RATE) & (fit.rates >= FASTEST).any()

    def spare(self, fit: Fit) -> Bool[np.ndarray, " r"]:
        energies = self.energies(fit)
        inverse = Factored(self.equations(fit), FIRST_DAMPING).by_source(fit.count, 3)
        worth = worths(np.outer(fit.areas, [1, 0, 0]), inverse, slice(1))
        others = self.under(fit) - np.sqrt(energies)
        needed = np.maximum(self.threshold(fit), (SHAPE_ERROR * others) ** 2)
        margins = np.minimum(worth / needed, energies / (self._least(fit, energies) + 1e-300))
        is_dead = energies < self.threshold(fit) / 100
        margins = np.where(is_dead, np.inf, margins)
        return is_dead | worst_of_neighbours(
            margins, 8 * (fit.rates + 1 / self.live), fit.poles.imag
        )
