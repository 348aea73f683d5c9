"""Plots of sweeps and of a solver's progress."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from ._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    Cells that were not run are hatched.

    Args:
        table: what `sweep` or `load_sweep` returned, with a row for each trial. It may instead have
            a row for each cell, with the columns `successes` and `trials`.
        x: the name of the column along the horizontal axis.
        y: the name of the column along the vertical axis.
        ax: the Matplotlib axes to draw on. None makes new ones.
        x_values: the values of `x` that form the grid. None takes those in the table.
        y_values: the values of `y` that form the grid. None takes those in the table.
    """
    ax = axes_or_new(ax)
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
    """A solver's relative error against its step, on a logarithmic scale.

    Args:
        errors: the error at each step, such as `solution.history.error`.
        steps: the step that each error belongs to. None counts from 0.
        ax: the Matplotlib axes to draw on. None makes new ones.
        **style: passed on to Matplotlib's `plot`, such as `label` or `color`.
    """
    ax, errors = axes_or_new(ax), np.asarray(errors)
    ax.semilogy(np.arange(len(errors)) if steps is None else steps, errors, **style)
    ax.set(xlabel="step", ylabel="relative error of X")
    return ax


def noise(
    snr_db: ArrayLike, error: ArrayLike, bound: ArrayLike, ax: "Axes | None" = None
) -> "Axes":
    """The RMS error of τ against the noise level, beside the Cramér–Rao bound.

    Args:
        snr_db: the signal-to-noise ratios, in dB.
        error: the measured RMS error of τ at each ratio.
        bound: the Cramér–Rao bound on the standard deviation of τ at each ratio.
        ax: the Matplotlib axes to draw on. None makes new ones.
    """
    ax = axes_or_new(ax)
    ax.semilogy(np.asarray(snr_db), np.asarray(bound), "k-", label="Cramér–Rao bound")
    ax.semilogy(np.asarray(snr_db), np.asarray(error), "o", label="measured")
    ax.set(xlabel="signal-to-noise ratio (dB)", ylabel="RMS error of τ")
    ax.legend()
    return ax
