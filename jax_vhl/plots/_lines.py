"""The phased spectrum of an NMR decay."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._files.measurement import Measurement
from ._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._applications.lines.analysis import LineAnalysis
    from .._applications.lines.find import Lines


def absorption(found: "Lines | LineAnalysis") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies, and the spectra of the samples and of the fit, less the baseline."""
    from scipy.fft import fft, fftfreq, fftshift, next_fast_len

    first, n = (found.start + found.delay) / found.spacing, len(found.y)
    # The fit stands in for the samples that were lost before the first, or the baseline would roll.
    lost = int(np.clip(np.floor(first), 0, n))
    poles = np.pi * found.spacing * (2j * found.frequency - found.width)
    head = np.exp(np.outer(first - lost + np.arange(lost), poles)) @ found.area * found.shape[0]
    size, first = next_fast_len(4 * (n + lost)), first - lost
    turn = np.exp(-2j * np.pi * fftfreq(size) * first) / found.shape[0]
    spectra = []
    for samples in (found.y, found.fit):
        whole = np.r_[head, samples - found.baseline]
        whole[0] *= 0.5 + np.clip(first, 0, 1)
        spectra.append(fftshift(2 * found.spacing * (fft(whole, size) * turn).real))
    return fftshift(fftfreq(size, found.spacing)), spectra[0], spectra[1]


def lines(
    found: "Lines | LineAnalysis",
    measurement: Measurement | None = None,
    ax: "Axes | None" = None,
    *,
    regions: Sequence[tuple[float, float]] = (),
    unit: float = 1.0,
    zoom: tuple[float, float] | None = None,
) -> "Axes":
    """The absorption spectrum with the fit, the residual, and the integral of each region.

    As is the custom in NMR, the axis falls to the right.

    Args:
        found: what `find_lines` returned.
        measurement: what `load` returned. If it has a carrier the axis is in ppm, and else in Hz.
        ax: the Matplotlib axes to draw on. None makes new ones.
        regions: the two edges of each region to integrate, in Hz even if the axis is in ppm. A
            multiplet's `span` is labelled with that multiplet's `area`.
        unit: the area that is labelled 1, such as that of one proton.
        zoom: the two edges of the part to draw, in Hz. None draws all the lines.
    """
    hertz, data, fit = absorption(found)
    if zoom is not None:
        # A point beyond each edge lets the curves reach the frame.
        step = hertz[1] - hertz[0]
        is_shown = (hertz >= min(zoom) - step) & (hertz <= max(zoom) + step)
        if not is_shown.any():
            raise ValueError(f"zoom must overlap the spectrum, in Hz, and {zoom} does not.")
        hertz, data, fit = hertz[is_shown], data[is_shown], fit[is_shown]
        regions = [each for each in regions if min(zoom) <= np.mean(each) <= max(zoom)]

    ax = axes_or_new(ax)
    in_ppm = measurement.ppm if measurement is not None and measurement.carrier else None
    place = in_ppm or np.asarray
    top = max(np.abs(fit).max(), np.abs(data).max())
    ax.plot(place(hertz), data, color="0.6", linewidth=1.6, label="spectrum")
    ax.plot(place(hertz), fit, color="C0", linewidth=0.6, label="fit")
    below = min(fit.min(), 0) - 0.08 * top
    ax.plot(place(hertz), data - fit + below, color="0.25", linewidth=0.5, label="residual")

    # A multiplet's span may hold lines of its neighbours, which its own area leaves out.
    of_multiplets = {each.span: each.area for each in found.multiplets}
    values = [of_multiplets.get((a, b)) or found.integral(a, b)[0] for a, b in regions]
    for k, (region, value) in enumerate(zip(regions, values, strict=True)):
        inside = (hertz >= min(region)) & (hertz <= max(region))
        order = np.argsort(-place(hertz[inside]))
        # The spectrum lies on a small offset, which must not bend the curve of a low signal back.
        upright = np.sign(value) * fit[inside][order]
        x, steps = place(hertz[inside])[order], np.cumsum(upright - upright.min(initial=0))
        if len(x) and steps[-1]:
            y = top * (0.45 + 0.35 * steps / steps[-1] * value / (np.abs(values).max() or 1))
            ax.plot(x, y, color="C3", linewidth=0.9, label="integral" if not k else None)
            at, label = (x.mean(), y.max() + 0.02 * top), f"{value / unit:#.3g}".rstrip(".")
            ax.annotate(label, at, color="C3", fontsize="small", ha="center", rotation=90)

    if zoom is None:
        is_signal = np.abs(fit) > 0.01 * np.abs(fit).max()
        shown = hertz[is_signal] if is_signal.any() else hertz
        ends = place(np.r_[shown[[0, -1]], np.ravel(regions)])
        margin = 0.05 * np.ptp(ends)
    else:
        ends, margin = place(np.array(zoom)), 0.0
    ax.set(xlim=(ends.max() + margin, ends.min() - margin), yticks=[])
    ax.set(xlabel="shift (ppm)" if in_ppm else "frequency (Hz)")
    ax.legend(fontsize="small", ncols=4, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return ax
