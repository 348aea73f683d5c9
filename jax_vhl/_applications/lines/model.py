"""Lines of one phase: y = g·Σ area·exp(pole·t), with real areas and one smooth g.

Time is in samples. They are folded into a matrix, on which each line is an outer product. So
nothing has an entry for each sample and line.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..equations import Block, Equations

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float

# A line falls by at least this many nepers over the record, and by at most that many a sample.
SLOWEST, FASTEST = 0.05, 0.15
# log g is a cubic spline on so many knots, up to the time by which this share of the envelope's
# integral has passed.
KNOTS, LIVE_SHARE = 12, 0.98
# The priors' standard deviations: of each bend, in nepers; and of the delay, in samples.
SHAPE_SPREAD, DELAY_SPREAD = 0.125, 1.0
# A bend of one neper costs this many times what the lines have yet to explain. Much less, and g
# takes the place of lines; much more, and lines take that of a poor shim (benchmarks/lines.py).
MISFIT_WEIGHT = 3.0
# Lines of one phase hardly interact beyond some tens of widths. So they are solved in blocks, cut
# at the widest gaps, and the broadest few, which touch all others, join the border.
BLOCK, BROADEST = 48, 24
PHASE, DELAY, SPLINES = 0, 1, slice(2, None)


def live_length(y: Complex[np.ndarray, " n"]) -> int:
    length = max(len(y) // 256, 1)
    power = (np.abs(y[: len(y) // length * length]) ** 2).reshape(-1, length).mean(1)
    tail = power[-max(len(power) // 8, 1) :]
    above = np.maximum(power - tail.mean() - 3 * tail.mean() / length**0.5, 0)
    total = np.cumsum(np.sqrt(above))
    if not total[-1] > 0:
        return len(y)
    return max(length * (int(np.searchsorted(total, LIVE_SHARE * total[-1])) + 1), min(len(y), 64))


def _splines(n: int, live: int) -> Float[np.ndarray, "n q"]:
    """Each is flat, bends at one knot, and goes on straight. So a prior on its weight is one on
    the curvature of log g, and none can pass for a width that all lines share.
    """
    beyond = np.arange(n)[:, None] * (KNOTS / live) - np.arange(1, KNOTS)
    return np.maximum(beyond, 0) + np.maximum(1 - np.abs(beyond), 0) ** 3 / 6


def _powers(
    poles: np.ndarray, first: float, step: int, count: int
) -> Complex[np.ndarray, "r count"]:
    """exp(pole·(first + step·k)), from two short tables."""
    side = math.isqrt(count - 1) + 1
    times = step * np.arange(side)
    # The floor keeps products out of the subnormal range, where arithmetic crawls.
    coarse, fine = (
        np.exp(np.maximum(x.real, -70) + 1j * x.imag)
        for x in (np.outer(poles, first + side * times), np.outer(poles, times))
    )
    return (coarse[:, :, None] * fine[:, None]).reshape(len(poles), side * side)[:, :count].copy()


def signal_of(
    areas: np.ndarray, poles: np.ndarray, first: float, n: int
) -> Complex[np.ndarray, " n"]:
    """The sum of the lines at times first, first + 1, ..."""
    side = math.isqrt(n) + 1
    down, along = _powers(poles, first, side, side), _powers(poles, 0, 1, side)
    return ((down.T * areas) @ along).ravel()[:n]


@dataclass(frozen=True)
class Fit:
    areas: Float[np.ndarray, " r"]
    poles: Complex[np.ndarray, " r"]  # in ascending frequency
    shared: Float[np.ndarray, " m"]  # the phase, the first sample's time, and log g's weights
    down: Complex[np.ndarray, "r rows"]
    along: Complex[np.ndarray, "r columns"]
    g: Complex[np.ndarray, "rows columns"]  # with the phase; zero past the record's end
    plain: Complex[np.ndarray, "rows columns"]  # the lines without g
    residual: Complex[np.ndarray, "rows columns"]
    cost: float
    n: int

    @property
    def count(self) -> int:
        return len(self.areas)

    @property
    def rates(self) -> Float[np.ndarray, " r"]:
        return -self.poles.real

    @functools.cached_property
    def power(self) -> Float[np.ndarray, " size"]:
        """The residual's spectrum, as a variance of the samples."""
        from scipy.fft import fft, next_fast_len

        return np.abs(fft(self.residual.ravel(), next_fast_len(self.residual.size))) ** 2 / self.n

    @functools.cached_property
    def noise(self) -> float:
        """From the spectrum's median, which lines and their misfit hardly raise."""
        return float(np.median(self.power)) / math.log(2) / max(1 - 1.5 * self.count / self.n, 0.3)


class Decay:
    """A record of unit energy, whose first sample comes about `start` samples after the pulse."""

    def __init__(
        self, y: Complex[np.ndarray, " n"], start: float, noise: float | None, signed: bool
    ) -> None:
        self.n, self.start, self.given_noise, self.signed = len(y), start, noise, signed
        self.live = live_length(y)
        # g must change little along a row, and the tables be short.
        balanced = min(math.isqrt(self.n), max(self.live // 96, self.n // 2048))
        self.columns = 2 ** int(math.log2(max(balanced, 1)))
        self.rows = -(-self.n // self.columns)
        self.y = self.folded(y)
        self.splines = _splines(self.y.size, self.live)
        by_row = self.splines.reshape(self.rows, self.columns, -1).mean(1)
        self.turns = np.c_[np.full(self.rows, 1j), np.zeros(self.rows), by_row, 1j * by_row]
        self.prior_mean = np.zeros(self.turns.shape[1])
        self.prior_mean[DELAY] = start

    def folded(self, samples: np.ndarray) -> np.ndarray:
        return np.pad(samples, (0, self.rows * self.columns - self.n)).reshape(self.rows, -1)

    def log_shape(self, shared: np.ndarray) -> Complex[np.ndarray, " n"]:
        real, imag = (self.splines @ weights for weights in shared[SPLINES].reshape(2, -1))
        return (np.clip(real, -60, 10) + 1j * imag)[: self.n]

    def variance(self, fit: Fit) -> float:
        """Of the noise. It is never below what rounding leaves."""
        return max(fit.noise if self.given_noise is None else self.given_noise, 1e-18 / self.n)

    def evaluate(self, areas: np.ndarray, poles: np.ndarray, shared: np.ndarray) -> Fit:
        order = np.argsort(poles.imag)
        areas, poles = areas[order], poles[order]
        down = _powers(poles, shared[DELAY], self.columns, self.rows)
        along = _powers(poles, 0, 1, self.columns)
        g = self.folded(np.exp(1j * shared[PHASE] + self.log_shape(shared)))
        plain = (down.T * areas) @ along
        residual = self.y - g * plain
        cost = float(np.vdot(residual, residual).real)
        return Fit(areas, poles, shared, down, along, g, plain, residual, cost, self.n)

    def _stiffness(self, fit: Fit) -> Float[np.ndarray, " m"]:
        """While lines are missing, their energy keeps g from standing in for them."""
        variance = self.variance(fit)
        misfit = max(fit.cost - self.n * max(variance, fit.noise) * (1 + 6 / self.n**0.5), 0)
        stiffness = np.full(
            len(fit.shared), MISFIT_WEIGHT * misfit + variance / SHAPE_SPREAD**2 / 2
        )
        stiffness[PHASE], stiffness[DELAY] = 0, variance / (2 * DELAY_SPREAD**2)
        return stiffness

    def penalty(self, fit: Fit, about: Fit) -> float:
        return float(self._stiffness(about) @ (fit.shared - self.prior_mean) ** 2)

    def moved(self, fit: Fit, step: np.ndarray) -> Fit:
        of_lines, of_shared = step[: 3 * fit.count].reshape(-1, 3), step[3 * fit.count :]
        move = of_lines[:, 1] + 1j * of_lines[:, 2]
        poles = fit.poles + move / np.maximum(np.abs(move) / (1 / self.live + 0.7 * fit.rates), 1)
        poles = np.clip(poles.real, -FASTEST, -SLOWEST / self.n) + 1j * poles.imag
        areas = fit.areas + of_lines[:, 0]
        # No line changes its sign, so no pair can come to cancel.
        areas = np.where(areas * fit.areas > 0, areas, np.copysign(1e-30, fit.areas))
        return self.evaluate(areas, poles, fit.shared + of_shared)

    def without(self, fit: Fit, dropped: Bool[np.ndarray, " r"]) -> Fit:
        return self.evaluate(fit.areas[~dropped], fit.poles[~dropped], fit.shared)

    def energies(self, fit: Fit) -> Float[np.ndarray, " r"]:
        weights = (np.abs(fit.g) ** 2).mean(1)
        return fit.areas**2 * (np.abs(fit.down) ** 2 @ weights) * (np.abs(fit.along) ** 2).sum(1)

    def under(self, fit: Fit, poles: np.ndarray | None = None) -> Float[np.ndarray, " k"]:
        """The size of all lines together along a line at each pole, or along each of their own."""
        down, along, weights = fit.down, fit.along, (np.abs(fit.g) ** 2).mean(1)
        plain = (down.T * np.abs(fit.areas)) @ along if self.signed else fit.plain
        if poles is not None:
            down = _powers(poles, fit.shared[DELAY], self.columns, self.rows)
            along = _powers(poles, 0, 1, self.columns)
        overlap = (along @ plain.conj().T * down).real @ weights
        return overlap / np.sqrt(np.abs(down) ** 2 @ weights * (np.abs(along) ** 2).sum(1))

    def groups(self, fit: Fit) -> tuple[np.ndarray, list[np.ndarray]]:
        """The lines of the border, and those of each block."""
        if fit.count <= BLOCK + BROADEST:
            return np.arange(fit.count), []
        is_broad = fit.rates > np.partition(fit.rates, -BROADEST - 1)[-BROADEST - 1]
        waiting, blocks = [np.flatnonzero(~is_broad)], []
        while waiting:
            lines = waiting.pop()
            if len(lines) <= BLOCK:
                blocks.append(lines)
                continue
            reach = fit.rates[lines] + 1 / self.live
            gaps = np.diff(fit.poles.imag[lines]) / (reach[1:] + reach[:-1])
            edge = len(lines) // 8
            waiting += np.split(lines, [edge + 1 + int(gaps[edge:-edge].argmax())])
        return np.flatnonzero(is_broad), blocks

    def equations(self, fit: Fit) -> Equations:
        """The descent is exact. The curvature holds g constant along a row, so sums separate."""
        r, weights = fit.count, (np.abs(fit.g) ** 2).mean(1)
        offsets = np.arange(self.columns)
        times = fit.shared[DELAY] + self.columns * np.arange(self.rows)
        down, along = fit.down.conj(), fit.along.conj()

        def against_lines(
            signal: np.ndarray, factors: np.ndarray, kind: str
        ) -> Float[np.ndarray, "3r k"]:
            """The inner products of each line's three derivatives with signal·factors[:, k]."""
            both = np.concatenate([signal, signal * offsets], dtype=kind)
            plain, sloped = np.split(along.astype(kind, copy=False) @ both.T, 2, 1)
            plain, sloped = plain * down, sloped * down
            plain, sloped = plain @ factors, (sloped + plain * times) @ factors * fit.areas[:, None]
            return np.stack([plain.real, sloped.real, sloped.imag], 1).reshape(
                3 * r, factors.shape[1]
            )

        def between(a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, "3a 3b"]:
            D, U = (
                (left[a] * factors[:, None]).reshape(-1, len(left.T)) @ right[b].T
                for left, right, factors in (
                    (down, fit.down, weights * times ** np.arange(3)[:, None]),
                    (along, fit.along, offsets ** np.arange(3.0)[:, None]),
                )
            )
            D, U = D.reshape(3, len(a), len(b)), U.reshape(3, len(a), len(b))
            first, second = fit.areas[a, None], fit.areas[b]
            once = D[1] * U[0] + D[0] * U[1]
            twice = (D[2] * U[0] + 2 * D[1] * U[1] + D[0] * U[2]) * (first * second)
            rows = [
                [(D[0] * U[0]).real, once.real * second, -once.imag * second],
                [once.real * first, twice.real, -twice.imag],
                [once.imag * first, twice.imag, twice.real],
            ]
            return np.array(rows).transpose(2, 0, 3, 1).reshape(3 * len(a), 3 * len(b))

        # A later start multiplies each line by its own pole; all else that is shared multiplies g.
        sloped = (fit.down.T * (fit.areas * fit.poles)) @ fit.along
        left = fit.residual * fit.g.conj()
        # With many lines the curvature is approximate anyway, and single precision will do.
        coarse = "c8" if r > BLOCK + BROADEST else "c16"
        cross = against_lines(fit.plain, weights[:, None] * self.turns, coarse)
        cross[:, DELAY] = against_lines(sloped, weights[:, None], coarse)[:, 0]
        turns = self.turns.conj().T * weights
        shared = (turns * (np.abs(fit.plain) ** 2).sum(1) @ self.turns).real
        shared[DELAY] = shared[:, DELAY] = (turns @ (fit.plain.conj() * sloped).sum(1)).real
        shared[DELAY, DELAY] = weights @ (np.abs(sloped) ** 2).sum(1)
        overlap, stiffness = (fit.plain.conj() * left).ravel(), self._stiffness(fit)
        of_shared = np.r_[
            overlap.imag.sum(),
            np.vdot(sloped, left).real,
            (np.stack([overlap.real, overlap.imag]) @ self.splines).ravel(),
        ]
        of_lines = against_lines(left, np.ones((self.rows, 1)), "c16").reshape(r, 3)

        broad, groups = self.groups(fit)
        border, blocks = _unknowns(broad), []
        for lines in groups:
            both, own = between(lines, np.r_[lines, broad]), _unknowns(lines)
            blocks.append(Block(own, both[:, : len(own)], np.c_[both[:, len(own) :], cross[own]]))
        corner = np.block(
            [[between(broad, broad), cross[border]], [cross[border].T, shared + np.diag(stiffness)]]
        )
        return Equations(
            np.r_[of_lines.ravel(), of_shared - stiffness * (fit.shared - self.prior_mean)],
            np.r_[self._is_free(fit, of_lines).ravel(), np.ones(len(shared), bool)],
            np.r_[border, 3 * r + np.arange(len(shared))],
            corner,
            blocks,
        )

    def _is_free(self, fit: Fit, descent: Float[np.ndarray, "r 3"]) -> Bool[np.ndarray, "r 3"]:
        is_live = np.abs(fit.areas) > 1e-30
        is_pressed = np.where(
            descent[:, 1] > 0, fit.rates <= SLOWEST / self.n, fit.rates >= FASTEST
        )
        return np.c_[is_live | (descent[:, 0] * fit.areas > 0), is_live & ~is_pressed, is_live]


def _unknowns(lines: np.ndarray) -> np.ndarray:
    return (3 * lines[:, None] + np.arange(3)).ravel()
