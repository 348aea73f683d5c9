"""A trace and its echoes."""

from typing import TYPE_CHECKING

import numpy as np

from .._files.prefixes import si_prefix
from ._axes import axes_or_new, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._applications.echoes.analysis import EchoAnalysis
    from .._applications.echoes.find import Echoes


def echoes(found: "Echoes | EchoAnalysis", ax: "Axes | None" = None, *, unit: str = "") -> "Axes":
    """The trace, the fit, the echoes, and under them the residual.

    Of a complex trace, the magnitudes are drawn.

    Args:
        found: what `find_echoes` returned.
        ax: the Matplotlib axes to draw on. None makes new ones.
        unit: the unit of the times, for the axis's label. With "s", an SI prefix is chosen too.
    """
    ax = axes_or_new(ax)
    (factor, prefix) = si_prefix(found.sample_times) if unit == "s" else (1, "")
    is_complex = np.iscomplexobj(found.trace)
    x, trace, fit = found.sample_times / factor, found.trace, found.fit
    left = np.where(found.used, trace - fit, np.nan)
    if is_complex:
        trace, fit, left = np.abs(trace), np.abs(fit), np.abs(left)
    gated = np.where(np.isfinite(fit), trace, np.nan)
    low, high = np.nanmin(gated), max(np.nanmax(gated), found.amplitude.max(initial=-np.inf))
    span = high - low or 1.0
    ax.plot(x, trace, color="0.85", linewidth=1)
    ax.plot(x, gated, color="0.6", linewidth=2, label="trace")
    ax.plot(x, fit, color="C0", linewidth=0.9, label="fit")
    ax.plot(x, left + low - 0.2 * span, color="0.25", linewidth=0.8, label="residual, moved down")
    base = 0 if is_complex else np.nanmedian(fit)
    ax.plot(found.peak_time / factor, base + found.amplitude, "v", color="C3", label="echoes")
    ax.set(ylim=(low - 0.45 * span, max(high, base + high) + 0.05 * span), title="Trace and echoes")
    ax.set(xlabel=f"time ({prefix}{unit})" if unit else "time")
    ax.set_ylabel("magnitude" if is_complex else "amplitude")
    legend_above(ax, 4)
    return ax
