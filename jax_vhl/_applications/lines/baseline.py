"""Which of a fit's broad lines are signals, and which only describe a distorted baseline.

Ringing and the probe's background corrupt the first samples, and the fit describes that by very
broad lines. An exchangeable proton can be as broad and as low, so `broad` looks for those first.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..fitting import FINAL, refine
from .broad import FASTEST_SIGNAL_RATE, FILTER_EDGE, find_broad_signals
from .counting import LineCounter
from .errors import Doubt
from .fit import LineFit
from .model import FASTEST_RATE

if TYPE_CHECKING:
    from jaxtyping import Bool

# A line may be baseline if it decays faster than this, in nepers per sample. Tuned; judged by
# benchmarks/lines.py (integrals).
BASELINE_RATE = FASTEST_RATE / 3
# It must also be lower than this fraction of the reference line's height. Tuned; judged by
# benchmarks/lines.py (integrals).
BASELINE_HEIGHT = 0.1
# A low line beyond `FILTER_EDGE` is ringing if it decays faster than this, in nepers per sample.
# Chosen by judgement.
RINGING_RATE = 0.03

# A broad signal replaces the suspect lines within this number of its half widths.
# Chosen by judgement.
SIGNAL_EXTENT = 3


def subtract_baseline(model: LineCounter, fit: LineFit) -> tuple[LineFit, list[Doubt]]:
    """Take the baseline's lines out of the fit, and their signal out of `model.y`, in place.

    Returns the fit of the remaining lines, with any broad signals that the count had missed. The
    first samples decide much of such a signal's area, so each comes with a doubt: half of what its
    area differs by without them.
    """
    is_baseline = _is_baseline(model, fit)
    # A line at `FASTEST_RATE` may be only a part of one that is broader still.
    is_suspect = (is_baseline | (fit.rates >= FASTEST_RATE)) & (
        np.abs(fit.frequencies) < FILTER_EDGE
    )
    narrow = model.without(fit, is_suspect)
    if not narrow.count:
        # Lines of the wrong width have pulled on the phase and the delay, and nothing held those.
        narrow = model.empty_fit()
    signals = find_broad_signals(model, narrow)

    is_replaced = np.zeros(fit.count, bool)
    for each in signals:
        is_replaced |= np.abs(fit.frequencies - each.pole.imag) < SIGNAL_EXTENT * -each.pole.real
    is_replaced &= is_suspect
    is_baseline &= ~is_replaced
    model.y -= fit.g * ((fit.row_factors.T * (fit.areas * is_baseline)) @ fit.column_factors)

    is_kept = ~is_baseline & ~is_replaced
    areas = np.r_[fit.areas[is_kept], [each.area for each in signals]]
    poles = np.r_[fit.poles[is_kept], [each.pole for each in signals]]
    if not signals:
        return model.evaluate(areas, poles, fit.shared), []
    model.fastest_rate = FASTEST_SIGNAL_RATE
    fit = refine(model, model.evaluate(areas, poles, narrow.shared), *FINAL)
    doubts = []
    for each in signals:
        line = np.abs(fit.poles - each.pole).argmin()
        doubts.append(Doubt(fit.frequencies[line], abs(fit.areas[line] - each.area) / 2))
    return fit, doubts


def _is_baseline(model: LineCounter, fit: LineFit) -> Bool[np.ndarray, " r"]:
    """True for the broad, low lines that can be ringing or background.

    A line is low beside the reference line: see `LineCounter.reference_strength`. Away from the
    filter's edge, a distorted baseline shows itself by driving some line to `FASTEST_RATE`.
    """
    # A Lorentzian's energy is proportional to its height squared times its width.
    heights = np.sqrt(fit.energies / model.half_widths(fit))
    is_low = heights < BASELINE_HEIGHT * model.reference_strength(fit, heights)
    is_ringing = (np.abs(fit.frequencies) > FILTER_EDGE) & (fit.rates > RINGING_RATE)
    is_background = (fit.rates > BASELINE_RATE) & (fit.rates >= FASTEST_RATE).any()
    return is_low & (is_ringing | is_background)
