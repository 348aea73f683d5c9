"""What all NMR formats share: the scale of shifts, and the digital filter's delay."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..contents import Contents, numbered
from .nmr_names import nucleus_name, solvent_name

# The number of samples for which a digital filter still rings after its delay. Chosen by judgement.
RINGING = 8
# The longest delay that is looked for, in samples. Bruker's, the longest known, is under 80.
LONGEST_DELAY = 256
# The shortest delay that is looked for, in samples. Bruker's shortest is 2.75.
SHORTEST_DELAY = 3
# Before a filter's step, the median sample is under this fraction of the largest. Chosen by
# judgement.
QUIET = 0.2
# A first sample under this fraction of the second was halved. It lies midway between a half and
# a whole, since a decay is otherwise largest at time zero.
HALVED = 0.75
# The largest relative change of frequency that counts as referencing. Referencing moves 0 ppm by
# far less, and no two usual nuclei lie so close.
MOST_SHIFT = 2e-3
# The number of a series' decays whose settings a message lists. Chosen by judgement.
MOST_LISTED = 16

NOT_A_DECAY = "It holds no decay of complex samples. Give the FID, and not the processed spectrum."
NO_REFERENCE = "The file has no reference, so shifts count from the carrier."


class Dimension(NamedTuple):
    width: float  # in Hz
    reference: float  # the frequency of 0 ppm, in Hz
    centre: float  # the carrier's shift, in ppm
    nucleus: str

    def ppm(self, hertz: np.ndarray) -> np.ndarray:
        return self.centre + 1e6 * hertz / self.reference


class Decays(NamedTuple):
    """What each maker's reader gives. A line above the carrier has a positive frequency."""

    rows: np.ndarray
    # The sample at which time is zero, or None if the file does not say. It is positive behind a
    # digital filter, and negative if the record begins late.
    delay: float | None
    direct: Dimension
    maker: str
    notes: Sequence[str] = ()
    solvent: str = ""
    row_settings: Sequence[str] = ()  # what differs along a series, such as "T1=0.01"
    has_shifts: bool = True  # an echo train has none
    may_halve_first: bool = False  # whether the maker may weight the first sample by a half


def reference_of(referenced: float | None, basic: float) -> float:
    """The frequency of 0 ppm. A referenced frequency may be left over from another nucleus."""
    return referenced if referenced and abs(referenced / basic - 1) < MOST_SHIFT else basic


def _onset(rows: np.ndarray) -> float:
    """Where a filter's step stands at half its height, or zero if there is none."""
    size = np.abs(rows[:, :LONGEST_DELAY]).max(0)
    half = size.max() / 2
    step = int(np.argmax(size >= half))
    if step < SHORTEST_DELAY or np.median(size[:step]) > QUIET * size.max():
        return 0.0
    return float(np.interp(half, size[step - 1 : step + 1], [step - 1, step]))


def _series_listing(decays: Decays) -> str:
    """A sentence that says how the decays of a series differ, or "" if the file does not say."""
    settings = decays.row_settings
    if len(settings) != len(decays.rows) or len(set(settings)) < 2:
        return ""
    listed = [f"{row} ({setting[:40]})" for row, setting in enumerate(settings)]
    if len(listed) > MOST_LISTED:
        listed[MOST_LISTED - 1 : -1] = ["..."]
    return f"The decays are {', '.join(listed)}."


def _first_sound_sample(delay: float, length: int, notes: list[str]) -> int:
    """The first sample that the digital filter does not spoil."""
    if delay <= 0:
        return 0
    first = math.ceil(delay) + RINGING
    if first > length - 2:
        raise ValueError(f"A filter's delay of {delay:.4g} leaves none of {length} samples.")
    notes.append(
        f"The digital filter delays the decay by {delay:.4g} samples, so the first {first} "
        "were left out."
    )
    return first


def as_contents(path: Path, decays: Decays, filter_delay: float | None, channels: bool) -> Contents:
    """The decays from their first sound sample. `channels` says whether a series is welcome."""
    rows, direct, notes = np.asarray(decays.rows, complex), decays.direct, list(decays.notes)
    is_series = len(rows) > 1
    listing = _series_listing(decays)
    if is_series and not channels:
        raise ValueError(
            f"{path} is a 2-D experiment or a series, of {len(rows)} decays. Choose one with "
            f"--parameter, from 0 to {len(rows) - 1}, or give them all to jax-vhl recover with "
            f"--damped --channels rows. {listing}".strip()
        )
    if listing:
        notes.append(listing)

    delay = decays.delay if filter_delay is None else filter_delay
    if delay is None:
        delay = _onset(rows)
        if delay:
            notes.append(
                "The filter's delay was read off the first samples; --filter-delay sets it."
            )
    first = _first_sound_sample(delay, rows.shape[1], notes)
    sizes = np.abs(rows[:, :2]).sum(0)
    if decays.may_halve_first and not first and sizes[0] < HALVED * sizes[-1]:
        first = 1
        notes.append("The spectrometer halves the first sample, so it was left out.")

    settings = {"step": 1 / direct.width, "start": (first - delay) / direct.width}
    if decays.has_shifts:
        settings |= {"carrier": direct.reference, "centre": direct.centre}
    nucleus = nucleus_name(direct.nucleus)
    label = nucleus or str(direct.nucleus)[:12]
    return Contents(
        rows[:, first:].T if is_series else rows[0, first:],
        notes=notes,
        form=f"{decays.maker}, {label} at {direct.reference / 1e6:.6g} MHz",
        channel_names=numbered(len(rows)) if is_series else (),
        settings=settings,
        nucleus=nucleus,
        solvent=solvent_name(decays.solvent),
    )
