"""Plots. Each draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from ._files.measurement import Measurement
from ._files.prefixes import si_prefix
from ._sources.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "fit", "noise", "phase_transition", "psfs", "sources"]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots()[1]


def _sample_axis(n: int, measurement: Measurement | None) -> tuple[np.ndarray, str]:
    if measurement is None or measurement.axis == "index":
        return np.arange(n), "sample j"
    factor, prefix = si_prefix(measurement.axis_values)
    unit = "Hz" if measurement.axis == "frequency" else "s"
    return measurement.axis_values / factor, f"{measurement.axis} ({prefix}{unit})"


def fit(measurement: Measurement, estimate: Estimate, ax: "Axes | None" = None) -> "Axes":
    """The data with the fit and the residual. For arrays, pass `Measurement(y, B)`."""
    ax = _axes(ax)
    model = (np.moveaxis(np.asarray(estimate.X), 0, -1) * np.asarray(measurement.B)).sum(-1)
    y = np.where(True if measurement.mask is None else measurement.mask, measurement.y, np.nan)
    x, label = _sample_axis(y.size, measurement)
    for part, name, colour in ((np.real, "real", "C0"), (np.imag, "imaginary", "C1")):
        ax.plot(x, part(y).ravel(), ".", color=colour, markersize=3, label=f"data, {name}")
        ax.plot(x, part(model).ravel(), color=colour, linewidth=1, label=f"fit, {name}")
    ax.plot(x, np.abs(y - model).ravel(), color="0.3", linewidth=0.8, label="|residual|")
    ax.set(xlabel=label if y.ndim == 1 else "sample, row by row", title="Data and fit")
    ax.legend(fontsize="small", ncols=3, loc="upper center", frameon=False)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.25 * (high - low))
    return ax


def sources(
    estimate: Estimate,
    measurement: Measurement | None = None,
    truth: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Locations with two standard errors. `truth` is a `Problem`, or anything with tau and d."""
    ax, units = _axes(ax), measurement or Measurement(np.zeros(0), np.zeros(0))
    location = units.location(estimate.tau)
    factor, prefix = si_prefix(location) if units.location_unit else (1.0, "")
    errors = np.nan_to_num(2 * units.location_std(estimate.tau_std) / factor, posinf=0)
    ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "k", "s": 130, "label": "truth"}
    for k, (place, error) in enumerate(zip(location / factor, errors, strict=True)):
        if location.ndim == 2:
            ax.errorbar(place[1], place[0], error[0], error[1], "o", color=f"C{k}")
        else:
            size = abs(complex(estimate.d[k]))
            ax.vlines(place, 0, size, color=f"C{k}")
            ax.errorbar(place, size, xerr=error, fmt="o", capsize=3, color=f"C{k}")
    if truth is not None:
        true = units.location(truth.tau) / factor
        ax.scatter(*(true.T[::-1] if true.ndim == 2 else (true, np.abs(truth.d))), **ring)
        ax.legend(fontsize="small")
    if location.ndim == 2:
        ax.set(xlim=(0, 1), ylim=(1, 0), xlabel="τ along axis b", ylabel="τ along axis a")
    else:
        name = {"s": "delay", "Hz": "frequency"}.get(units.location_unit)
        ax.set(xlabel=f"{name} ({prefix}{units.location_unit})" if name else "τ", ylabel="|d|")
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.set_title("Sources, ± 2 standard errors")
    return ax


def psfs(
    estimate: Estimate, measurement: Measurement | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The size of each point spread function over the samples, with any decay; tiled in 2-D."""
    ax, psf = _axes(ax), np.abs(np.asarray(estimate.psf))
    r = psf.shape[-1]
    index = np.moveaxis(np.indices(psf.shape[:-1]), 0, -1)
    psf = psf * np.exp(-index @ np.asarray(estimate.decay).reshape(r, -1).T)
    ax.set_title("Point spread functions, |B h|" + " with decay" * bool(np.any(estimate.decay)))
    if psf.ndim == 3:
        width = psf.shape[1] + 1
        tiles = np.pad(psf, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        ax.imshow(np.hstack(list(np.moveaxis(tiles, -1, 0)))[:, :-1], vmin=0)
        ax.set_xticks(width * np.arange(r) + width / 2 - 1, [str(k + 1) for k in range(r)])
        ax.set(xlabel="source", ylabel="sample a")
        return ax
    x, label = _sample_axis(len(psf), measurement)
    for k in range(r):
        ax.plot(x, psf[:, k], color=f"C{k}", linewidth=1.2, label=f"source {k + 1}")
    ax.set(xlabel=label, ylim=(0, 1.25 * psf.max() or 1))
    if r <= 10:
        ax.legend(fontsize="small", ncols=5, loc="upper center", frameon=False)
    return ax


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def phase_transition(
    table: Any,
    x: str = "rank",
    y: str = "s",
    ax: "Axes | None" = None,
    *,
    x_values: ArrayLike | None = None,
    y_values: ArrayLike | None = None,
) -> "Axes":
    """The success rate over two columns of a sweep's table: white is all, black is none.

    The table may instead have a row a cell, with the columns `successes` and `trials`. Cells that
    were not run are hatched. `x_values` and `y_values` fix the grid.
    """
    ax = _axes(ax)
    if "successes" in table.dtype.names:
        successes, trials = table["successes"], table["trials"]
    else:
        successes, trials = table["success"], np.ones(len(table))
    xs = np.unique(table[x] if x_values is None else x_values)
    ys = np.unique(table[y] if y_values is None else y_values)
    in_cell = (table[y] == ys[:, None, None]) & (table[x] == xs[None, :, None])
    run = (in_cell * trials).sum(-1)
    rate = np.ma.masked_where(run == 0, (in_cell * successes).sum(-1) / np.maximum(run, 1))
    ax.patch.set(facecolor="#dbe7f3", edgecolor="#8aa9c9", hatch="////")
    ax.pcolormesh(_edges(xs), _edges(ys), rate, cmap="gray", vmin=0, vmax=1)
    ax.set(xlabel="r" if x == "rank" else x, ylabel="r" if y == "rank" else y)
    ax.locator_params(integer=True)
    return ax


def convergence(
    errors: ArrayLike, steps: ArrayLike | None = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Relative error against step, such as `solution.history.error`. `style` goes to `plot`."""
    ax, errors = _axes(ax), np.asarray(errors)
    ax.semilogy(np.arange(len(errors)) if steps is None else steps, errors, **style)
    ax.set(xlabel="step", ylabel="relative error of X")
    return ax


def noise(
    snr_db: ArrayLike, error: ArrayLike, bound: ArrayLike, ax: "Axes | None" = None
) -> "Axes":
    """The RMS error of τ against the noise level, beside the Cramér–Rao bound."""
    ax = _axes(ax)
    ax.semilogy(np.asarray(snr_db), np.asarray(bound), "k-", label="Cramér–Rao bound")
    ax.semilogy(np.asarray(snr_db), np.asarray(error), "o", label="measured")
    ax.set(xlabel="signal-to-noise ratio (dB)", ylabel="RMS error of τ")
    ax.legend()
    return ax
