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
# Errors ring for about so many samples before a decay's start, and must not wrap round to its end.
LEAD = 32
MISMATCH = (
    "The schedule lists {} increments, but the data hold {}. It may belong to another experiment."
)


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


def recorded(
    experiment: Experiment, parts: int, schedule: np.ndarray, notes: list[str]
) -> tuple[Experiment, np.ndarray]:
    """Only the increments that were measured, and their places. A run may be stopped early."""
    decays, stored = experiment.decays, len(experiment.decays) // parts
    taken = min(experiment.recorded // parts or stored, stored)
    if len(decays) % parts and len(decays) != experiment.recorded:
        raise ValueError(
            f"{experiment.quadrature} needs pairs of decays, and there are {len(decays)}."
        )
    is_whole = stored > schedule.max() and stored != len(schedule)  # It holds every increment.
    is_stopped = stored < len(schedule) and experiment.recorded // parts == stored
    if not (is_whole or is_stopped or stored == len(schedule)):
        raise ValueError(MISMATCH.format(len(schedule), stored))
    rows = schedule if is_whole else np.arange(len(schedule))
    decays = decays[: stored * parts].reshape(stored, parts, -1)
    is_measured = np.isin(rows, np.flatnonzero(np.all(np.any(decays[:taken], 2), 1)))
    if not is_measured.any():
        raise ValueError("Every decay is zero, so nothing was measured.")
    if not is_measured.all():
        notes.append(
            f"Only {is_measured.sum()} of the schedule's {len(schedule)} increments were recorded, "
            "as when a run is stopped early. The others are filled in too."
        )
    kept = decays[rows[is_measured]].reshape(-1, decays.shape[-1])
    return experiment._replace(decays=kept), schedule[is_measured]


def on_grid(values: np.ndarray, schedule: np.ndarray, n: int) -> Complex[np.ndarray, "... n"]:
    """With NaN at the increments that were not measured. The last axis has m entries, or all n."""
    given = values.shape[-1]
    if schedule.max() >= n:
        raise ValueError(
            f"The schedule names increment {schedule.max()}, but there are only {n}, counted from "
            "0."
        )
    if given not in (len(schedule), n):
        raise ValueError(MISMATCH.format(len(schedule), given))
    grid = np.full((*values.shape[:-1], n), np.nan, np.result_type(values, float))
    grid[..., schedule] = values if given == len(schedule) else values[..., schedule]
    return grid


class Plane(NamedTuple):
    """Takes an experiment's decays to sums of lines along the indirect axis, and back."""

    experiment: Experiment
    is_padded: bool = True

    @property
    def size(self) -> int:
        """The number of columns."""
        lead = max(LEAD - int(self.experiment.delay or 0), 0)
        return self.experiment.decays.shape[1] + self.is_padded * lead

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
        return np.fft.fftshift(np.fft.fftfreq(self.size))

    @property
    def _mixing(self) -> np.ndarray:
        """A cosine and a sine hold each line twice, and their sum and difference once."""
        is_states = self.experiment.quadrature.startswith("States")
        return np.array([[1, 1j], [1, -1j]]) / 2**0.5 if is_states else np.eye(self.parts)

    def columns(self) -> Complex[np.ndarray, "parts columns increments"]:
        decays = self.experiment.decays
        spectra = np.fft.fftshift(np.fft.fft(decays * self._window, self.size), -1)
        spectra *= np.exp(2j * np.pi * self.frequencies * (self.experiment.delay or 0))
        return np.einsum("ab,jbc->acj", self._mixing, spectra.reshape(-1, self.parts, self.size))

    def decays(self, columns: np.ndarray) -> Complex[np.ndarray, "rows points"]:
        """As the spectrometer would have recorded them all, digital filter included."""
        spectra = np.einsum("ab,acj->jbc", self._mixing.conj(), columns).reshape(-1, self.size)
        spectra = spectra * np.exp(-2j * np.pi * self.frequencies * (self.experiment.delay or 0))
        return np.fft.ifft(np.fft.ifftshift(spectra, -1))[:, : len(self._window)] / self._window

    def oriented(self, columns: np.ndarray) -> Complex[np.ndarray, "parts columns n"]:
        """So that in each part a line above the carrier has a positive frequency; or back again."""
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
