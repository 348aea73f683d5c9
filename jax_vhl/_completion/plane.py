"""A non-uniformly sampled 2-D NMR experiment: its schedule, and its decays along the indirect axis.

The spectrometer records one or two decays along the *direct* time for each *increment* of the
*indirect* time. The *schedule* lists the increments that it recorded. A Fourier transform along the
direct time gives *columns*, each a decay along the indirect time with few lines. Those are what
`complete` fills in.
"""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._files.formats.bruker import Experiment

# The decays that each increment holds, for each of Bruker's modes of quadrature detection.
DECAYS_PER_INCREMENT = {"QF": 1, "States": 2, "States-TPPI": 2, "echo-antiecho": 2}
# The direct time is windowed, so that a line stays within a few columns. The window falls from 1 to
# this height, and not to zero, so that it can be undone. Tuned; judged by benchmarks/completion.py
# (bruker, hsqc).
WINDOW_END = 0.1
# The errors of the filled columns ring for about this many samples before the start of a direct
# decay. It is padded so that they do not wrap round to its end. Tuned; judged by
# benchmarks/completion.py (hsqc).
RINGING_SAMPLES = 32
# An increment must be less than this. Derived: it is used as a 32-bit index.
INCREMENT_LIMIT = 2**31


def _length_mismatch(n_listed: int, n_stored: int) -> ValueError:
    return ValueError(
        f"The schedule lists {n_listed} increments, but the data hold {n_stored}. It may belong to "
        "another experiment."
    )


def read_schedule(text: str, name: str) -> Int[np.ndarray, " m"]:
    """Parse a schedule, such as Bruker's nuslist. `name` is the file's, for error messages.

    The increments count from 0. They stand one to a line or all on one line. # starts a comment.
    """
    lines = [re.findall(r"[^\s,;]+", line.partition("#")[0]) for line in text.splitlines()]
    lines = [words for words in lines if words]
    if len(lines) > 1 and any(len(words) > 1 for words in lines):
        raise ValueError(f"{name} has several numbers on a line, as for three or more dimensions.")

    not_increments = f"{name} must list the increments as whole numbers, counted from 0."
    try:
        values = np.array([word for words in lines for word in words], float)
    except ValueError:
        raise ValueError(not_increments) from None
    is_increment = (values >= 0) & (values < INCREMENT_LIMIT) & (values == values.round())
    if not values.size or not is_increment.all():
        raise ValueError(not_increments)

    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"{name} lists increment {distinct[counts.argmax()]:.0f} more than once.")
    return values.astype(int)


def recorded(
    experiment: Experiment, parts: int, schedule: np.ndarray, notes: list[str]
) -> tuple[Experiment, np.ndarray]:
    """Return the experiment and the schedule, both cut to the increments that were measured.

    The file may hold the scheduled increments in order, or only the first of them if the run was
    stopped early, or the complete grid. An increment with a decay of zeros was not measured.

    Args:
        experiment: as it was read.
        parts: the decays in each increment.
        schedule: the increments that were to be measured, in the order of acquisition.
        notes: a note for the user is appended if some were not.
    """
    decays = experiment.decays
    if len(decays) % parts and len(decays) != experiment.recorded:
        raise ValueError(
            f"{experiment.quadrature} needs pairs of decays, and there are {len(decays)}."
        )
    n_stored = len(decays) // parts
    n_stated = experiment.recorded // parts  # by the status parameters, or 0 if they do not say
    n_acquired = min(n_stated, n_stored) if n_stated else n_stored

    holds_schedule = n_stored == len(schedule)
    holds_complete_grid = n_stored > schedule.max() and not holds_schedule
    was_stopped_early = n_stored < len(schedule) and n_stated == n_stored
    if not (holds_schedule or holds_complete_grid or was_stopped_early):
        raise _length_mismatch(len(schedule), n_stored)

    # Where in the file each scheduled increment lies, and whether it holds data.
    rows = schedule if holds_complete_grid else np.arange(len(schedule))
    increments = decays[: n_stored * parts].reshape(n_stored, parts, -1)
    has_data = np.all(np.any(increments[:n_acquired], axis=2), axis=1)
    is_measured = np.isin(rows, np.flatnonzero(has_data))
    if not is_measured.any():
        raise ValueError("Every decay is zero, so nothing was measured.")
    if not is_measured.all():
        notes.append(
            f"Only {is_measured.sum()} of the schedule's {len(schedule)} increments were recorded, "
            "as when a run is stopped early. The others are filled in too."
        )
    measured = increments[rows[is_measured]].reshape(-1, increments.shape[-1])
    return experiment._replace(decays=measured), schedule[is_measured]


def on_grid(values: np.ndarray, schedule: np.ndarray, n: int) -> Complex[np.ndarray, "... n"]:
    """Place the scheduled samples on a grid of n increments, with NaN at the others.

    The last axis of `values` holds the scheduled increments in order, or else all n.
    """
    n_given = values.shape[-1]
    if schedule.max() >= n:
        raise ValueError(
            f"The schedule names increment {schedule.max()}, but there are only {n}, counted from "
            "0."
        )
    if n_given not in (len(schedule), n):
        raise _length_mismatch(len(schedule), n_given)
    grid = np.full((*values.shape[:-1], n), np.nan, np.result_type(values, float))
    grid[..., schedule] = values if n_given == len(schedule) else values[..., schedule]
    return grid


class Plane(NamedTuple):
    """The invertible transform from an experiment's direct decays to its columns."""

    experiment: Experiment
    is_padded: bool = True  # whether the direct time is padded for `RINGING_SAMPLES`

    @property
    def _delay(self) -> float:
        """The samples by which the digital filter delays each direct decay; 0 if it is unknown."""
        return self.experiment.delay or 0

    @property
    def size(self) -> int:
        """The number of columns."""
        points = self.experiment.decays.shape[1]
        if not self.is_padded:
            return points
        # The filter's delay already leaves some room before the decay's start.
        return points + max(RINGING_SAMPLES - int(self._delay), 0)

    @property
    def parts(self) -> int:
        """The number of decays in each increment, which is that of the parts in each column."""
        mode = self.experiment.quadrature
        if mode not in DECAYS_PER_INCREMENT:
            raise ValueError(
                f"The indirect dimension's quadrature is {mode}, and only "
                f"{', '.join(DECAYS_PER_INCREMENT)} can be filled in."
            )
        return DECAYS_PER_INCREMENT[mode]

    @property
    def frequencies(self) -> Float[np.ndarray, " columns"]:
        """The direct frequency of each column, in cycles a sample, ascending."""
        return np.fft.fftshift(np.fft.fftfreq(self.size))

    @property
    def _window(self) -> Float[np.ndarray, " points"]:
        """A squared cosine on a pedestal, which starts to fall after the filter's delay."""
        points = self.experiment.decays.shape[1]
        time = np.maximum(np.arange(points) - self._delay, 0) / points
        return WINDOW_END + (1 - WINDOW_END) * np.cos(np.pi / 2 * time) ** 2

    @property
    def _mixing(self) -> Complex[np.ndarray, "parts parts"]:
        """The unitary matrix that takes an increment's decays to parts that hold each line once.

        The States modes record a cosine and a sine, each of which holds a line at both ±f.
        cos ± i·sin holds only one of the two. The other modes need no mixing.
        """
        if self.experiment.quadrature.startswith("States"):
            return np.array([[1, 1j], [1, -1j]]) / 2**0.5
        return np.eye(self.parts)

    def columns(self) -> Complex[np.ndarray, "parts columns increments"]:
        """Window and transform the direct time, remove the filter's delay, and mix the parts."""
        spectra = np.fft.fftshift(np.fft.fft(self.experiment.decays * self._window, self.size), -1)
        spectra *= np.exp(2j * np.pi * self.frequencies * self._delay)
        return np.einsum("ab,jbc->acj", self._mixing, spectra.reshape(-1, self.parts, self.size))

    def decays(self, columns: np.ndarray) -> Complex[np.ndarray, "rows points"]:
        """Invert `columns`. The decays are as a spectrometer records them, delay included."""
        spectra = np.einsum("ab,acj->jbc", self._mixing.conj(), columns).reshape(-1, self.size)
        spectra = spectra * np.exp(-2j * np.pi * self.frequencies * self._delay)
        window = self._window
        return np.fft.ifft(np.fft.ifftshift(spectra, -1))[:, : len(window)] / window

    def oriented(self, columns: np.ndarray) -> Complex[np.ndarray, "parts columns n"]:
        """Give a line above the carrier a positive indirect frequency, in every part.

        All the parts of a column then hold the same lines. This function is its own inverse.
        """
        mode = self.experiment.quadrature
        if mode == "States-TPPI":  # It inverts every other increment.
            columns = columns * (-1.0) ** np.arange(columns.shape[-1])
        if mode == "QF":
            is_mirrored = [True]
        elif mode == "echo-antiecho":  # Bruker records the echo, which is mirrored, first.
            is_mirrored = [True, False]
        else:  # The States modes, where cos − i·sin is mirrored.
            is_mirrored = [False, True]
        return np.where(np.array(is_mirrored)[:, None, None], columns.conj(), columns)


def magnitude_spectrum(
    decays: Complex[np.ndarray, "parts columns n"],
) -> Float[np.ndarray, "columns 2*n"]:
    """Return the spectrum of each column for display, as the root mean square over its parts.

    The decays are windowed by a squared cosine and zero-filled to twice their length. The first
    sample is halved, which keeps the baseline at zero. Zero frequency lies in the middle.
    """
    n = decays.shape[-1]
    window = np.cos(np.pi / 2 * np.arange(n) / n) ** 2
    window[0] /= 2
    spectra = np.fft.fftshift(np.fft.fft(decays * window, 2 * n), -1)
    return np.sqrt((np.abs(spectra) ** 2).mean(0))
