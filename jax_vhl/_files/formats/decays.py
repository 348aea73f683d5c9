"""What all NMR formats share: the scale of shifts, and the digital filter's delay."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..contents import Contents, numbered
from .nmr_names import nucleus_name, solvent_name

# The digital filter still rings for about this many samples after its delay.
RINGING = 8
LONGEST_DELAY = 256
# Referencing moves 0 ppm by far less than this share, and no two usual nuclei lie so close.
MOST_SHIFT = 2e-3


class Dimension(NamedTuple):
    width: float  # in Hz
    reference: float  # the frequency of 0 ppm, in Hz
    centre: float  # the carrier's shift, in ppm
    nucleus: str

    def ppm(self, hertz: np.ndarray) -> np.ndarray:
        return self.centre + 1e6 * hertz / self.reference


class Decays(NamedTuple):
    rows: np.ndarray
    delay: float | None  # of the digital filter, in samples, if the file says
    direct: Dimension
    maker: str
    notes: Sequence[str] = ()
    solvent: str = ""


def reference_of(referenced: float | None, basic: float) -> float:
    """A referenced frequency may be left over from another nucleus."""
    return referenced if referenced and abs(referenced / basic - 1) < MOST_SHIFT else basic


def _onset(rows: np.ndarray) -> float:
    """Where a filter's step stands at half its height, or zero if there is none."""
    size = np.abs(rows[:, :LONGEST_DELAY]).max(0)
    step = int(np.argmax(size >= size.max() / 2))
    if step < 3 or np.median(size[:step]) > size.max() / 5:
        return 0.0
    return float(np.interp(size.max() / 2, size[step - 1 : step + 1], [step - 1, step]))


def as_contents(path: Path, decays: Decays, filter_delay: float | None, channels: bool) -> Contents:
    rows, direct, notes = np.asarray(decays.rows, complex), decays.direct, list(decays.notes)
    if len(rows) > 1 and not channels:
        raise ValueError(
            f"{path} is a 2-D experiment or a series, of {len(rows)} decays. --channels rows "
            "reads them all, and jax-vhl complete fills in one that was sampled non-uniformly."
        )
    delay = decays.delay if filter_delay is None else filter_delay
    if delay is None:
        delay = _onset(rows)
        note = "The filter's delay was read off the first samples; --filter-delay sets it."
        notes += [note] * bool(delay)
    first = math.ceil(delay) + RINGING if delay else 0
    if first > rows.shape[1] - 2:
        raise ValueError(f"A filter's delay of {delay:.4g} leaves none of {rows.shape[1]} samples.")
    if delay:
        notes.append(
            f"The digital filter delays the decay by {delay:.4g} samples, so the first {first} "
            "were left out."
        )
    return Contents(
        rows[:, first:].T if len(rows) > 1 else rows[0, first:],
        notes=notes,
        form=f"{decays.maker}, {str(direct.nucleus)[:12]} at {direct.reference / 1e6:.6g} MHz",
        channel_names=numbered(len(rows)) if len(rows) > 1 else (),
        settings={
            "step": 1 / direct.width,
            "start": (first - delay) / direct.width,
            "carrier": direct.reference,
            "centre": direct.centre,
        },
        nucleus=nucleus_name(direct.nucleus),
        solvent=solvent_name(decays.solvent),
    )
