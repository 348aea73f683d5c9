"""Samples at a converter's limit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Inexact

# A value that the trace's extreme holds this often, or twice in a row, is its limit.
CLIPPED_RUN = 3


def unclipped(
    trace: Inexact[np.ndarray, " n"], seen: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """False where a part of the trace sits at a limit that it holds flat."""
    keep = np.ones(len(trace), bool)
    for part in (trace.real, trace.imag) if np.iscomplexobj(trace) else (trace,):
        values = part[seen]
        middle, quantum = np.median(values), np.diff(np.unique(values)).min(initial=np.inf)
        for limit in (values.min(), values.max()):
            at_limit = seen & (part == limit)
            is_flat = at_limit.sum() >= CLIPPED_RUN or (at_limit[1:] & at_limit[:-1]).any()
            # A coarse converter repeats small peaks by itself, and a baseline is no limit.
            if is_flat and abs(limit - middle) > min(16 * quantum, 0.9 * np.ptp(values)):
                keep &= ~at_limit
    return keep
