"""What the caller has said of a decay."""

import dataclasses

from .exclusion import Region


@dataclasses.dataclass(frozen=True)
class LineSettings:
    """The arguments of `find_lines`, in working units.

    Attributes:
        start: the stated delay from the pulse to the first sample, in samples.
        is_delay_known: whether that delay is held, and not fitted.
        noise_variance: E|noise|² of a sample, or None to estimate it.
        signed: whether areas may be negative.
        range_db: how far below the strongest line others still count, or None for the default.
        excluded: the regions to set aside.
    """

    start: float
    is_delay_known: bool
    noise_variance: float | None
    signed: bool
    range_db: float | None
    excluded: tuple[Region, ...]
