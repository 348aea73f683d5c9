"""An echo is a pulse, delayed and turned in phase, whose spectrum is changed smoothly.

Each covers only a patch of the trace, so nothing wraps around, and one may lie just outside.
Time is in samples, and a pulse has unit energy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..equations import Block, Equations
from . import pulse as pulses

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Inexact, Int

# Over the pulse's typical frequency an echo may lose this many nepers more than the pulse, in
# proportion to the frequency and to its square; or gain a few, as an earlier echo has.
MOST_LOSS, MOST_GAIN = 6.0, 1.5
# The priors' standard deviations: of an amplitude, over the trace's whole size; of a loss, over its
# range; and of each change of a learnt pulse.
AMPLITUDE_SPREAD, LOSS_SPREAD, CHANGE_SPREAD = 0.5, 0.25, 0.3
# A step moves an echo by at most this many cells.
LONGEST_MOVE = 0.25
# Echoes are solved in blocks of at most so many, or of any number up to so many samples × echoes.
BLOCK, DENSE = 32, 2**14


@dataclass(frozen=True)
class Fit:
    rows: Float[np.ndarray, "r u"]  # in ascending delay: it, the losses, and the coefficients
    shared: Float[np.ndarray, " m"]  # the drift, and the changes of the pulse
    filters: Complex[np.ndarray, "r length"]  # what each echo does to the pulse's spectrum
    spectra: Complex[np.ndarray, "r length"]
    places: Int[np.ndarray, "r length"]  # each patch's samples, counted from the margin's start
    echoes: Inexact[np.ndarray, " n"]  # their sum
    residual: Inexact[np.ndarray, " n"]  # zero where it is not used
    cost: float

    @property
    def count(self) -> int:
        return len(self.rows)

    @property
    def delays(self) -> Float[np.ndarray, " r"]:
        return self.rows[:, 0]


def _losses(pulse: pulses.Pulse, is_real: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Functions of frequency, and the bounds of their weights."""
    frequency, power = pulse.frequency, np.abs(pulse.spectrum) ** 2
    x = frequency / np.sqrt(np.average(frequency**2, weights=power))
    # Far outside the band, a gain would raise nothing but the pulse's rounding.
    x = np.clip(x, *(np.array(pulse.band) * x[1] / frequency[1] + [-0.5, 0.5]))
    if is_real:
        return np.stack([x, x**2]), np.array([-MOST_GAIN, 0]), np.full(2, MOST_LOSS)
    # A baseband's frequencies are signed, and nothing says which are the high ones.
    # Its tilt joins up at the band's edge, since a step there would ring far along the trace.
    tilt = np.where(np.abs(frequency) < 0.25, 1, np.sin(2 * np.pi * np.abs(frequency)))
    return (x * tilt)[None], np.array([-MOST_LOSS / 2]), np.array([MOST_LOSS / 2])


class Trace:
    """Samples, with a pulse. `functions` replace the losses."""

    def __init__(
        self,
        y: Inexact[np.ndarray, " n"],
        used: Bool[np.ndarray, " n"],
        pulse: pulses.Pulse,
        functions: Complex[np.ndarray, "s length"] | None = None,
    ) -> None:
        self.y, self.used, self.n, self.is_real = y * used, used, len(y), not np.iscomplexobj(y)
        self.length, self.cell, self.reach = len(pulse.spectrum), pulse.cell, pulse.reach
        self.losses, self.low, self.high = (
            each[: None if functions is None else 0] for each in _losses(pulse, self.is_real)
        )
        self.functions = np.ones((1, self.length)) if functions is None else functions
        spectrum = pulse.spectrum * self.functions[0]
        self.power = np.abs(spectrum / np.linalg.norm(spectrum)) ** 2
        scale = np.sqrt(self.length * (1 + self.is_real)) / np.linalg.norm(spectrum)
        self.pulse, self.slope = (
            pulse._replace(spectrum=pulse.spectrum * scale),
            -2j * np.pi * pulse.frequency,
        )
        # A step in delay moves the envelope and not the carrier, or the valley would wind.
        self.turn = -(self.power @ self.slope)
        self.coefficients = slice(1 + len(self.losses), None)
        self.size = 1 + len(self.losses) + 2 * len(self.functions)
        drift = pulses.drift_functions(used, pulses.drift_terms(pulse, self.n)).T
        self.drift = drift if self.is_real else np.r_[drift, 1j * drift]
        self.drift_rows = self.as_real(self.drift * used)
        self.changes = np.zeros((0, self.length), complex)
        level = np.linalg.solve(
            self.drift_rows @ self.drift_rows.T + 1e-9 * np.eye(len(self.drift)),
            self.drift_rows @ self.as_real(self.y),
        )
        self.blank = self.evaluate(np.zeros((0, self.size)), level)
        self.signal = self.blank.cost

    def as_real(self, signals: np.ndarray) -> np.ndarray:
        return signals.real if self.is_real else np.ascontiguousarray(signals, complex).view(float)

    def with_free_pulse(self, fit: Fit) -> Fit:
        """From now on, the pulse is fitted too."""
        self.changes = pulses.changes(self.pulse, self.losses)
        return self.evaluate(fit.rows, np.r_[fit.shared, np.zeros(len(self.changes))])

    def spectrum(self, shared: np.ndarray) -> Complex[np.ndarray, " length"]:
        return self.pulse.spectrum + shared[len(self.drift) :] @ self.changes

    def weights(self, rows: np.ndarray) -> Complex[np.ndarray, "r s"]:
        return np.ascontiguousarray(rows[:, self.coefficients]).view(complex)

    def energies(self, fit: Fit) -> Float[np.ndarray, " r"]:
        return (fit.rows[:, self.coefficients] ** 2).sum(1)

    def filters(self, offsets: np.ndarray, losses: np.ndarray) -> Complex[np.ndarray, "r length"]:
        """Of equal energy whatever the loss, so that the loss and the size don't trade."""
        gains = np.exp(-losses @ self.losses)
        gains /= np.sqrt(gains**2 @ self.power)[:, None]
        return gains * np.exp((offsets[:, None] + self.length // 2) * self.slope)

    def _summed(self, spectra: np.ndarray, places: np.ndarray) -> Inexact[np.ndarray, " n"]:
        total = np.zeros(self.n + 4 * self.length, complex)
        np.add.at(total, places.ravel(), np.fft.ifft(spectra).ravel())
        total = total[2 * self.length : -2 * self.length]
        return total.real if self.is_real else total

    def evaluate(self, rows: np.ndarray, shared: np.ndarray) -> Fit:
        rows = rows[np.argsort(rows[:, 0])]
        whole = np.round(rows[:, 0])
        filters = self.filters(rows[:, 0] - whole, rows[:, 1 : self.coefficients.start])
        spectra = filters * (self.weights(rows) @ self.functions) * self.spectrum(shared)
        first = whole.astype(int) + 2 * self.length - self.length // 2
        places = first[:, None] + np.arange(self.length)
        echoes = self._summed(spectra, places)
        residual = (self.y - echoes - shared[: len(self.drift)] @ self.drift) * self.used
        cost = float(np.vdot(residual, residual).real)
        return Fit(rows, shared, filters, spectra, places, echoes, residual, cost)

    def _stiffness(self, fit: Fit) -> tuple[Float[np.ndarray, " u"], float]:
        """Of an echo's unknowns, and of the pulse's. No pair can grow so as to cancel."""
        variance = fit.cost / self.used.sum()
        of_losses = variance / (LOSS_SPREAD * (self.high - self.low)) ** 2
        of_sizes = self.cell * variance / (AMPLITUDE_SPREAD**2 * self.signal + 1e-300)
        of_echo = np.concatenate([[0], of_losses, np.full(2 * len(self.functions), of_sizes)])
        return of_echo, self.cell * variance / CHANGE_SPREAD**2

    def penalty(self, fit: Fit, about: Fit) -> float:
        of_echo, of_pulse = self._stiffness(about)
        changes = fit.shared[len(self.drift) :]
        return float((fit.rows**2 @ of_echo).sum() + of_pulse * changes @ changes)

    def moved(self, fit: Fit, step: np.ndarray) -> Fit:
        of_echoes, longest = step[: fit.rows.size].reshape(fit.rows.shape), LONGEST_MOVE * self.cell
        rows, losses = fit.rows + of_echoes, slice(1, self.coefficients.start)
        delays = fit.delays + of_echoes[:, 0].clip(-longest, longest)
        rows[:, 0] = delays.clip(-self.length / 2, self.n + self.length / 2)
        turned = self.weights(rows) * np.exp(self.turn * (rows[:, :1] - fit.rows[:, :1]))
        rows[:, self.coefficients] = turned.view(float)
        rows[:, losses] = rows[:, losses].clip(self.low, self.high)
        return self.evaluate(rows, fit.shared + step[fit.rows.size :])

    def without(self, fit: Fit, dropped: Bool[np.ndarray, " r"]) -> Fit:
        return self.evaluate(fit.rows[~dropped], fit.shared)

    def _groups(self, fit: Fit) -> list[slice]:
        waiting, groups = [slice(0, fit.count)] * bool(fit.count), []
        while waiting:
            group = waiting.pop()
            delays = fit.delays[group]
            if len(delays) == 1 or len(delays) <= BLOCK and len(delays) * np.ptp(delays) <= DENSE:
                groups.append(group)
                continue
            edge = len(delays) // 8
            cut = group.start + edge + 1 + int(np.diff(delays[edge : len(delays) - edge]).argmax())
            waiting += [slice(group.start, cut), slice(cut, group.stop)]
        return groups

    def _patches(self, fit: Fit) -> Complex[np.ndarray, "r u length"]:
        """Each echo's derivatives."""
        rows, first = (
            np.empty((fit.count, self.size, self.length), complex),
            self.coefficients.start,
        )
        power = np.abs(fit.filters) ** 2 * self.power
        rows[:, 0] = (self.slope + self.turn) * fit.spectra
        rows[:, 1:first] = ((power @ self.losses.T)[..., None] - self.losses) * fit.spectra[:, None]
        rows[:, first::2] = (fit.filters * self.spectrum(fit.shared))[:, None] * self.functions
        rows[:, first + 1 :: 2] = 1j * rows[:, first::2]
        return np.fft.ifft(rows)

    def _written_out(self, patches: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, slice]:
        """As real rows over the stretch that they cover; and that stretch, in real numbers."""
        first, last, margin = places[0, 0], places[-1, -1] + 1, 2 * self.length
        rows = np.zeros((len(places), last - first, self.size), complex)
        rows[np.arange(len(places))[:, None], places - first] = patches.swapaxes(1, 2)
        low, high = (min(max(edge - margin, 0), self.n) for edge in (first, last))
        rows = rows[:, low + margin - first : high + margin - first].swapaxes(1, 2)
        rows = rows.reshape(len(places) * self.size, -1) * self.used[low:high]
        return self.as_real(rows), slice(low * (2 - self.is_real), high * (2 - self.is_real))

    def equations(self, fit: Fit) -> Equations:
        (of_echo, of_pulse), shared, left = (
            self._stiffness(fit),
            self.drift_rows,
            self.as_real(fit.residual),
        )
        if len(self.changes):
            own = fit.filters * (self.weights(fit.rows) @ self.functions)
            changed = np.array([self._summed(own * each, fit.places) for each in self.changes])
            shared = np.concatenate([shared, self.as_real(changed * self.used)])
        stiffness = of_pulse * (np.arange(len(shared)) >= len(self.drift))
        descent = np.concatenate(
            [(-of_echo * fit.rows).ravel(), shared @ left - stiffness * fit.shared]
        )
        patches, blocks = self._patches(fit), []
        for group in self._groups(fit):
            rows, stretch = self._written_out(patches[group], fit.places[group])
            unknowns, own = (
                np.arange(group.start * self.size, group.stop * self.size),
                rows @ rows.T,
            )
            own.flat[:: len(own) + 1] += np.tile(of_echo, group.stop - group.start)
            descent[unknowns] += rows @ left[stretch]
            blocks.append(Block(unknowns, own, rows @ shared[:, stretch].T))
        is_free, losses = np.ones(len(descent), bool), slice(1, self.coefficients.start)
        rises = descent[: fit.rows.size].reshape(fit.rows.shape)[:, losses] > 0
        is_pressed = np.where(
            rises, fit.rows[:, losses] >= self.high, fit.rows[:, losses] <= self.low
        )
        is_free[: fit.rows.size].reshape(fit.rows.shape)[:, losses] = ~is_pressed
        border = np.arange(fit.rows.size, len(descent))
        return Equations(descent, is_free, border, shared @ shared.T + np.diag(stiffness), blocks)
