"""Plots of echoes and of spots."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from .._applications.echoes.find import Echoes
from .._applications.spots.find import Spots
from .._files.prefixes import si_prefix
from ._axes import axes_or_new, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def echoes(found: Echoes, ax: "Axes | None" = None, *, unit: str = "") -> "Axes":
    """The trace, the fit, the echoes, and under them the residual. `unit` is that of the times."""
    ax = axes_or_new(ax)
    (factor, prefix) = si_prefix(found.sample_times) if unit == "s" else (1, "")
    x, trace, fit = found.sample_times / factor, found.trace.real, found.fit.real
    gated = np.where(np.isfinite(fit), trace, np.nan)
    left = np.where(found.used, trace - fit, np.nan)
    low, high = np.nanmin(gated), max(np.nanmax(gated), found.amplitude.max(initial=-np.inf))
    span = high - low or 1.0
    ax.plot(x, trace, color="0.85", linewidth=1)
    ax.plot(x, gated, color="0.6", linewidth=2, label="trace")
    ax.plot(x, fit, color="C0", linewidth=0.9, label="fit")
    ax.plot(x, left + low - 0.2 * span, color="0.25", linewidth=0.8, label="residual, moved down")
    base = np.nanmedian(fit)
    ax.plot(found.peak_time / factor, base + found.amplitude, "v", color="C3", label="echoes")
    ax.set(ylim=(low - 0.45 * span, max(high, base + high) + 0.05 * span), title="Trace and echoes")
    ax.set(xlabel=f"time ({prefix}{unit})" if unit else "time")
    ax.set_ylabel("real part" if np.iscomplexobj(found.trace) else "amplitude")
    legend_above(ax, 4)
    return ax


def spots(frame: ArrayLike, found: Spots, ax: "Axes | None" = None) -> "Axes":
    """The frame, on a square-root scale, with rings on trusted spots and crosses on others."""
    from matplotlib.colors import PowerNorm

    ax, frame = axes_or_new(ax), np.asarray(frame, float)
    shown = frame[found.used] if found.used.any() else np.zeros(1)
    ax.imshow(frame, cmap="gray", norm=PowerNorm(0.5, *np.quantile(shown, [0.01, 0.9995])))
    trusted = np.ones(len(found.photons), bool) if found.trusted is None else found.trusted
    rows, columns = found.position[trusted].T
    ax.scatter(columns, rows, s=70, facecolors="none", edgecolors="C1", linewidths=0.8)
    if not trusted.all():
        rows, columns = found.position[~trusted].T
        ax.scatter(columns, rows, s=25, marker="x", color="C9", linewidths=0.8)
    title = f"{len(trusted)} spots" + f", of which {(~trusted).sum()} are doubtful (×)" * (
        not trusted.all()
    )
    ax.set(xlabel="column (px)", ylabel="row (px)", title=title)
    return ax
