"""A non-uniformly sampled 2-D experiment: its schedule, and the decays along its indirect axis."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from .._files.formats.bruker import Experiment

# The decays that each increment holds.
DECAYS_PER_INCREMENT = {"QF": 1, "States": 2, "States-TPPI": 2, "echo-antiecho": 2}
# The direct axis is windowed, so that a line stays within a few columns. The window ends at this
# height, so that it can be undone.
WINDOW_END = 0.1


def read_schedule(text: str, name: str) -> Int[np.ndarray, " m"]:
    """Increments count from 0, one to a line or all on one."""
    rows = [re.findall(r"[^\s,;]+", line.partition("#")[0]) for line in text.splitlines()]
    rows = [row for row in rows if row]
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        raise ValueError(f"{name} has several numbers on a line, as for three or more dimensions.")
    words = [word for row in rows for word in row]
    try:
        values = np.array(words, float)
    except ValueError:
        values = np.array([np.nan])
    if not words or not ((values >= 0) & (values < 2**31) & (values == values.round())).all():
        raise ValueError(f"{name} must list the increments as whole numbers, counted from 0.")
    places, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"{name} lists increment {places[counts.argmax()]:.0f} more than once.")
    return values.astype(int)


def on_grid(values: np.ndarray, schedule: np.ndarray, n: int) -> Complex[np.ndarray, "... n"]:
    """With NaN at the increments that were not measured. The last axis has m entries, or all n."""
    given = values.shape[-1]
    if schedule.max() >= n:
        raise ValueError(
            f"The schedule names increment {schedule.max()}, but there are only {n}, counted from "
            "0."
        )
    if given not in (len(schedule), n):
        raise ValueError(
            f"The schedule lists {len(schedule)} increments, but the data hold {given}. It may "
            "belong to another experiment, or this one was stopped early."
        )
    grid = np.full((*values.shape[:-1], n), np.nan, np.result_type(values, float))
    grid[..., schedule] = values if given == len(schedule) else values[..., schedule]
    return grid


class Plane(NamedTuple):
    """Takes an experiment's decays to sums of lines along the indirect axis, and back."""

    experiment: Experiment

    @property
    def parts(self) -> int:
        mode = self.experiment.quadrature
        if mode not in DECAYS_PER_INCREMENT:
            raise ValueError(
                f"The indirect dimension's quadrature is {mode}, and only "
                f"{', '.join(DECAYS_PER_INCREMENT)} can be filled in."
            )
        return DECAYS_PER_INCREMENT[mode]

    @property
    def _window(self) -> np.ndarray:
        points = self.experiment.decays.shape[1]
        time = np.maximum(np.arange(points) - (self.experiment.delay or 0), 0) / points
        return WINDOW_END + (1 - WINDOW_END) * np.cos(np.pi / 2 * time) ** 2

    @property
    def frequencies(self) -> np.ndarray:
        """Of the columns, in cycles a sample."""
        return np.fft.fftshift(np.fft.fftfreq(self.experiment.decays.shape[1]))

    @property
    def _mixing(self) -> np.ndarray:
        """A cosine and a sine hold each line twice, and their sum and difference once."""
        is_states = self.experiment.quadrature.startswith("States")
        return np.array([[1, 1j], [1, -1j]]) / 2**0.5 if is_states else np.eye(self.parts)

    def columns(self) -> Complex[np.ndarray, "parts columns increments"]:
        decays = self.experiment.decays
        if len(decays) % self.parts:
            raise ValueError(
                f"{self.experiment.quadrature} needs pairs of decays, and there are {len(decays)}."
            )
        spectra = np.fft.fftshift(np.fft.fft(decays * self._window), -1)
        spectra *= np.exp(2j * np.pi * self.frequencies * (self.experiment.delay or 0))
        return np.einsum(
            "ab,jbc->acj", self._mixing, spectra.reshape(-1, self.parts, len(self._window))
        )

    def decays(self, columns: np.ndarray) -> Complex[np.ndarray, "rows points"]:
        """As the spectrometer would have recorded them all, digital filter included."""
        spectra = np.einsum("ab,acj->jbc", self._mixing.conj(), columns).reshape(
            -1, len(self._window)
        )
        spectra = spectra * np.exp(-2j * np.pi * self.frequencies * (self.experiment.delay or 0))
        return np.fft.ifft(np.fft.ifftshift(spectra, -1)) / self._window

    def oriented(self, columns: np.ndarray) -> Complex[np.ndarray, "parts columns n"]:
        """So that in each part a line above the carrier has a positive frequency."""
        mode, signs = self.experiment.quadrature, (-1.0) ** np.arange(columns.shape[-1])
        columns = columns * signs if mode == "States-TPPI" else columns
        # Bruker records the echo, whose frequencies are mirrored, first.
        is_mirrored = np.array(
            {"QF": [True], "echo-antiecho": [True, False]}.get(mode, [False, True])
        )
        return np.where(is_mirrored[:, None, None], columns.conj(), columns)


def magnitude_spectrum(decays: Complex[np.ndarray, "parts columns n"]) -> np.ndarray:
    """Under a squared cosine, at twice the length, with zero frequency in the middle."""
    n = decays.shape[-1]
    window = np.cos(np.pi / 2 * np.arange(n) / n) ** 2 * np.where(np.arange(n), 1, 0.5)
    spectra = np.fft.fftshift(np.fft.fft(decays * window, 2 * n), -1)
    return np.sqrt((np.abs(spectra) ** 2).mean(0))
