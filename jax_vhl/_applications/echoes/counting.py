"""Which peaks of the residual become echoes, and which echoes stay."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import FALSE_ALARM, gamma_quantile
from ..equations import JITTER, Factored
from ..fitting import FIRST_DAMPING, worst_of_neighbours, worths
from . import noise
from .model import Fit, Trace
from .pulse import Pulse

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float

# A given pulse may be this far off, and a learnt one that far until lone echoes show it better.
GIVEN_ERROR, LEARNT_ERROR = 0.15, 0.5
# That error reaches so many of the pulse's lengths. Within so many cells, the echo's own delay and
# losses take up all but this share of it.
ERROR_REACH, CORE, CORE_SHARE = 1.5, 0.7, 0.4
# Two echoes within this share of a cell are one of another shape.
TOUCHING = 0.3
# A peak of the residual shows at least this share of what an echo there would be worth.
PEAK_SHARE = 0.08
# A peak is tried from this share of the noise threshold, and that share of the highest one.
LENIENT, ROUND_DEPTH = 0.6, 0.05
# The matched filter is tried so many times in a cell, with no loss and with this share of the most.
PER_CELL, TRIAL_LOSS = 5, 0.15
# A place is tried if the samples hold this share of what an echo there would give.
LEAST_SEEN = 0.15
NEIGHBOURS = np.arange(-6, 7)


class Scan(NamedTuple):
    """For each trial delay."""

    gain: Float[np.ndarray, " m"]  # what one more echo would take from the cost
    weights: Complex[np.ndarray, "shapes s m"]
    plain: Float[np.ndarray, " n"]  # the gain of the plain pulse at each sample


class Counter(Trace):
    def __init__(
        self,
        y: np.ndarray,
        used: np.ndarray,
        pulse: Pulse,
        functions: np.ndarray | None,
        noise_std: float | None,
        range_db: float,
    ) -> None:
        from scipy.fft import next_fast_len
        from scipy.special import gammainccinv

        super().__init__(y, used, pulse, functions)
        self.shape_error, self.range_db, self.most = (
            GIVEN_ERROR,
            range_db,
            int(0.7 * used.sum() * (2 - self.is_real) / self.size),
        )
        trials = 3 * used.sum() / self.cell
        self.level = float(
            gammainccinv(len(self.functions) + len(self.losses) / 4, FALSE_ALARM / trials)
        )
        self.given = None if noise_std is None else noise_std**2 * (1 + self.is_real)
        self.noise = noise.Level(math.inf if self.given is None else self.given, 1e9)

        self.steps, margin = math.ceil(PER_CELL / self.cell), self.length // 2
        self.trial_losses = np.outer(
            [0, TRIAL_LOSS][: 1 + (self.is_real and functions is None)], self.high
        )
        offsets = np.arange(self.steps) / self.steps
        filters = [self.filters(offsets, np.tile(x, (self.steps, 1))) for x in self.trial_losses]
        atoms = np.fft.ifft(
            np.array(filters)[:, None] * (self.functions * self.pulse.spectrum)[:, None]
        )
        size = next_fast_len(self.n + 2 * self.length)
        self.matched = np.fft.fft(atoms, size).conj()
        shares = np.fft.fft(np.abs(atoms[:1, :1]) ** 2 / (1 + self.is_real), size).conj()
        self.seen = self._correlated(used, shares)[0, 0].real
        self.delays = np.arange(len(self.seen)) / self.steps - margin
        self.at_samples = slice(margin * self.steps, (margin + self.n) * self.steps, self.steps)
        self._scanned: tuple[Fit, Scan] | None = None

    def _correlated(self, signal: np.ndarray, filters: np.ndarray) -> np.ndarray:
        padded = np.concatenate([np.zeros(self.length // 2 * 2), signal])
        found = np.fft.ifft(np.fft.fft(padded, filters.shape[-1]) * filters)
        return found[..., : self.n + self.length].swapaxes(-1, -2).reshape(*filters.shape[:2], -1)

    def scan(self, fit: Fit) -> Scan:
        """It also lowers the noise floor, if this residual allows. Nothing ever raises it."""
        if self._scanned and self._scanned[0] is fit:
            return self._scanned[1]
        seen = np.where(self.seen > LEAST_SEEN, self.seen, np.inf)
        weights = self._correlated(fit.residual, self.matched)
        power = np.abs(weights) ** 2 / seen
        found = Scan(power.sum(1).max(0), weights / seen, power[0, 0, self.at_samples])
        if self.given is None:
            levels = self.noise, self._quiet(fit, found)
            self.noise = min(levels, key=lambda level: level.quantile(self.level))
        self._scanned = fit, found
        return found

    def _quiet(self, fit: Fit, scan: Scan) -> noise.Level:
        # Exact zeros are padding or a closed gate, and say nothing of the noise.
        is_live = self.used & (self.y != 0)
        if is_live.sum() < 2 * noise.STRETCH_CELLS * self.cell:
            is_live = self.used
        white = noise.quiet_level(
            np.abs(fit.residual) ** 2 * (1 + self.is_real), is_live, 1 + self.is_real
        )
        # Noise that has passed the receiver's filter meets the pulse more than its power says.
        matched = noise.quiet_level(scan.plain, is_live, self.cell)
        level = (
            matched
            if matched.is_above(white)
            else white._replace(variance=max(white.variance, matched.variance))
        )
        # The fit has taken its unknowns' share of the noise, which lies in the pulse's band.
        taken = fit.rows.size / 2 * (self.cell if level is matched else 1 + self.is_real)
        return level._replace(variance=level.variance / max(1 - taken / self.used.sum(), 0.3))

    @property
    def threshold(self) -> float:
        """The energy that noise, or rounding, could give an echo."""
        return max(self.noise.quantile(self.level), 1e-14 * self.signal, 1e-24)

    def leaves_only(self, fit: Fit, variance: float) -> bool:
        """Whether the residual is only white noise of this variance, bar a chance of 3e-5."""
        values = max(self.used.sum() / (1 + self.is_real) - fit.rows.size / 2, 1)
        return fit.cost <= variance * gamma_quantile(values, 4.0) + 1e-12 * self.signal

    def least(self, fit: Fit) -> float:
        return min(self.energies(fit).max(initial=0), self.signal) * 10 ** (-self.range_db / 10)

    def allowance(self, fit: Fit, delays: np.ndarray, own: np.ndarray) -> Float[np.ndarray, " k"]:
        """What an error in a stronger neighbour's shape could give echoes of these energies."""
        if not fit.count:
            return np.zeros(len(delays))
        near = (np.searchsorted(fit.delays, delays)[:, None] + NEIGHBOURS).clip(0, fit.count - 1)
        energies, apart = self.energies(fit)[near], np.abs(fit.delays[near] - delays[:, None])
        share = np.where(apart < CORE * self.reach, CORE_SHARE, 1) * (energies > own[:, None])
        falls = 1 + (apart / (ERROR_REACH * self.reach)) ** 4
        return self.shape_error**2 * (share * energies / falls).max(1)

    def peaks(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The residual's, from the highest down: their indices in the scan, and their gains."""
        gain = self.scan(fit).gain
        found = np.flatnonzero((gain[1:-1] >= gain[:-2]) & (gain[1:-1] > gain[2:])) + 1
        found = found[np.argsort(-gain[found])]
        return found, gain[found]

    def with_peaks(self, fit: Fit, peaks: np.ndarray) -> Fit:
        weights = self.scan(fit).weights[..., peaks]
        shapes = (np.abs(weights) ** 2).sum(1).argmax(0)
        weights = np.ascontiguousarray(weights[shapes, :, np.arange(len(peaks))]).view(float)
        new = np.column_stack([self.delays[peaks], self.trial_losses[shapes], weights])
        return self.evaluate(np.concatenate([fit.rows, new]), fit.shared)

    def grown(self, fit: Fit) -> Fit:
        peaks, gains = self.peaks(fit)
        is_high = gains > max(LENIENT * self.threshold, PEAK_SHARE * self.least(fit))
        peaks, gains = peaks[is_high], gains[is_high]
        is_clear = gains > PEAK_SHARE * self.allowance(fit, self.delays[peaks], gains)
        peaks = peaks[is_clear & (gains >= ROUND_DEPTH * gains[is_clear].max(initial=0))]
        # A peak beside a higher one waits for the next round.
        order = np.argsort(peaks)
        is_close, waits = np.diff(peaks[order]) < self.cell * self.steps, np.zeros(len(peaks), bool)
        waits[np.maximum(order[1:], order[:-1])[is_close]] = True
        peaks = peaks[~waits][: max(self.most - fit.count, 0)]
        return self.with_peaks(fit, peaks) if len(peaks) else fit

    def inverse(self, fit: Fit, damping: float = JITTER) -> Float[np.ndarray, "r u u"]:
        return Factored(self.equations(fit), damping).by_source(fit.count, self.size)

    def worths(self, fit: Fit) -> Float[np.ndarray, " r"]:
        return worths(fit.rows, self.inverse(fit, FIRST_DAMPING), self.coefficients)

    def spare(self, fit: Fit) -> Bool[np.ndarray, " r"]:
        self.scan(fit)
        energies = self.energies(fit)
        needed = np.maximum(self.threshold, self.allowance(fit, fit.delays, energies))
        margins = np.minimum(self.worths(fit) / needed, energies / (self.least(fit) + 1e-300))
        pairs = np.flatnonzero(np.diff(fit.delays) < TOUCHING * self.cell * (self.shape_error > 0))
        margins[pairs + (energies[pairs + 1] < energies[pairs])] = 0
        return worst_of_neighbours(margins, np.full(fit.count, 2 * self.cell), fit.delays)
