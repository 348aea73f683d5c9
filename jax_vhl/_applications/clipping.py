"""Detection of samples that an analogue-to-digital converter has clipped."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

# An extreme value is suspect if at least this number of samples equal it exactly, wherever they
# are. Two samples are enough if they are adjacent. Chosen by judgement.
LEAST_REPEATS = 3
# A coarse converter repeats the top of a small peak without clipping it. So a limit must be further
# than this from the median, in quantisation steps. Chosen by judgement.
LEAST_QUANTISATION_STEPS = 16
# In a trace with few distinct values, it is enough for the limit to be further from the median
# than this fraction of the peak-to-peak range. Chosen by judgement.
LEAST_FRACTION_OF_RANGE = 0.9


def unclipped(
    trace: Inexact[np.ndarray, " n"], seen: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """A mask that is False at the clipped samples, and True at all others.

    The real and imaginary parts come from separate converters, so each is examined alone.

    Args:
        trace: the samples.
        seen: True at the samples to examine, of which there must be one at least.
    """
    is_clipped = _is_clipped(trace.real, seen)
    if np.iscomplexobj(trace):
        is_clipped |= _is_clipped(trace.imag, seen)
    return ~is_clipped


def _is_clipped(
    samples: Float[np.ndarray, " n"], seen: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """True where the samples equal a minimum or maximum that repeats and is far from the median.

    Noise makes an exact repeat unlikely unless the converter is at its limit. The distance from
    the median keeps a flat baseline from being taken for a limit.
    """
    values = samples[seen]
    median = np.median(values)
    quantisation_step = np.diff(np.unique(values)).min(initial=np.inf)
    least_distance = min(
        LEAST_QUANTISATION_STEPS * quantisation_step, LEAST_FRACTION_OF_RANGE * np.ptp(values)
    )
    is_clipped = np.zeros(len(samples), bool)
    for extreme in (values.min(), values.max()):
        at_extreme = seen & (samples == extreme)
        has_adjacent_pair = (at_extreme[1:] & at_extreme[:-1]).any()
        repeats = at_extreme.sum() >= LEAST_REPEATS or has_adjacent_pair
        if repeats and abs(extreme - median) > least_distance:
            is_clipped |= at_extreme
    return is_clipped
