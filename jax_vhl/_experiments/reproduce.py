"""Runs the paper's experiments, and writes each figure with the counts behind it."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from .. import plots
from .._core.atomic import atomic_write, check_folder_writable, check_writable
from . import paper
from .paper import PANELS, SEPARATIONS, Protocol

FIGURES = {1: "phase_transition", 2: "sample_count", 3: "convergence", 4: "noise"}
PAPER_CURVE = 20


def _save_table(path: Path, rows: paper.Rows) -> np.ndarray:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow(f"{v:.6g}" if isinstance(v, float) else v for v in row.values())
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
    return np.genfromtxt(path, dtype=None, delimiter=",", names=True, encoding="utf-8", ndmin=1)


def half_point(x: np.ndarray, rate: np.ndarray) -> float:
    """Where a rising success rate last crosses one half, by linear interpolation; else NaN."""
    below = np.flatnonzero(rate < 0.5)
    if not len(below) or below[-1] == len(x) - 1:
        return np.nan
    pair = slice(below[-1], below[-1] + 2)
    return float(np.interp(0.5, rate[pair], x[pair]))


def _phase_figure(table: np.ndarray, protocol: Protocol, panels: Sequence[str]) -> Figure:
    figure = Figure(figsize=(2.6 * len(panels) + 1, 5.6), layout="constrained")
    axes = figure.subplots(2, len(panels), sharex=True, sharey=True, squeeze=False)
    ranks = np.linspace(0.5, max(protocol.rank) + 0.5, 200)
    for row, separation in zip(axes, SEPARATIONS, strict=True):
        for ax, name in zip(row, panels, strict=True):
            coarse = PANELS[name].coarse
            plots.phase_transition(
                table[(table["solver"] == name) & (table["separation"] == separation)],
                ax=ax,
                x_values=np.array(paper.panel_ranks(name, protocol)),
                y_values=np.array(protocol.coarse_s if coarse else protocol.s),
            )
            ax.plot(ranks, PAPER_CURVE / ranks, "r", linewidth=1.2)
            ax.plot(ranks, protocol.n / ranks - 0.5, "C0", linewidth=1.2)
            ax.set(xlim=(0.5, ranks[-1]), ylim=(0.5, max(protocol.s) + 0.5))
            ax.set_title(
                f"{PANELS[name].title}\n{'separation 1/n' if separation else 'no separation'}",
                size=10,
            )
            ax.label_outer()
    figure.colorbar(axes[0, 0].collections[0], ax=axes, label="success rate", shrink=0.7, pad=0.01)
    figure.supxlabel(
        f"n = {protocol.n}. Red: rs = {PAPER_CURVE}. Blue: as many unknowns as samples. "
        f"{protocol.trials} trials a cell, "
        f"{protocol.convex_trials} for VHL and ANM. "
        "Hatched: not run, as a lower r always failed.",
        size=9,
    )
    return figure


def _sample_figure(table: np.ndarray, protocol: Protocol) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    sizes = np.array(protocol.varied)
    for ax, (varied, fixed) in zip(
        figure.subplots(1, 2), (("s", "rank"), ("rank", "s")), strict=True
    ):
        cells = np.sort(table[table[fixed] == protocol.fixed], order="n")
        plots.phase_transition(cells, varied, "n", ax, y_values=np.array(protocol.lengths))
        columns = [cells[cells[varied] == size] for size in sizes]
        halves = np.array([half_point(c["n"], c["successes"] / c["trials"]) for c in columns])
        ax.plot(sizes, halves, "o", color="C1", label="50% success")
        known = np.isfinite(halves)
        if known.sum() > 1:
            slope, offset = np.polyfit(sizes[known], halves[known], 1)
            ax.plot(
                sizes,
                slope * sizes + offset,
                "C1",
                label=f"n = {slope:.1f}·{varied[0]} {offset:+.1f}",
            )
        ax.plot(sizes, 2.5 * sizes, "r", label=f"the paper's n = 2.5·{varied[0]}")
        ax.plot(sizes, protocol.fixed * sizes, "C0--", label="n = rs")
        ax.set_title(f"PGD-VHL, weighted, {fixed[0]} = {protocol.fixed}")
        ax.legend(loc="upper left", fontsize="small")
    figure.colorbar(ax.collections[0], ax=figure.axes, label="success rate")
    return figure


def _convergence_figure(table: np.ndarray) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for ax, objective in zip(
        figure.subplots(1, 2, sharey=True), ("printed", "weighted"), strict=True
    ):
        for n in np.unique(table["n"]):
            rows = table[(table["objective"] == objective) & (table["n"] == n)]
            plots.convergence(rows["median"], rows["step"], ax, label=f"n = {n}")
            ax.fill_between(rows["step"], rows["lower_quartile"], rows["upper_quartile"], alpha=0.2)
        ax.set_title(f"The {objective} objective: median and quartiles")
        ax.legend()
        ax.label_outer()
    return figure


def _noise_figure(table: np.ndarray, protocol: Protocol) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    ax.semilogy(table["snr_db"], table["rms_error"], "x", color="C3", label="all trials, ok or not")
    plots.noise(table["snr_db"], table["rms_error_when_ok"], table["rms_bound_when_ok"], ax)
    ax.set_title(
        f"recover, trials marked ok: n = {protocol.noise_length}, s = r = {protocol.fixed}"
    )
    return figure


def _prepare_folders(folder: Path, trials: Path, figures: Sequence[int]) -> None:
    """Make the folders, and refuse before the work any output that cannot be written."""
    try:
        trials.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot write {trials}: {error.strerror}.") from error
    check_folder_writable(trials, trials)
    for number in figures:
        for suffix in ("csv", "png"):
            check_writable(folder / f"{FIGURES[number]}.{suffix}")


def reproduce(
    folder: Path, protocol: Protocol, figures: Sequence[int], panels: Sequence[str], progress: bool
) -> list[Path]:
    """Write NAME.png and NAME.csv for each figure. Trials are kept in trials/, and resumed."""
    trials = folder / "trials"
    _prepare_folders(folder, trials, figures)
    written = []
    for number in figures:
        path = folder / f"{FIGURES[number]}.csv"
        if number == 1:
            rows = []
            for panel in panels:
                rows += paper.phase_counts(protocol, panel, trials, progress)
                jax.clear_caches()  # A panel compiles a program for each of its cells.
            figure = _phase_figure(_save_table(path, rows), protocol, panels)
        elif number == 2:
            rows = paper.sample_counts(protocol, trials, progress)
            figure = _sample_figure(_save_table(path, rows), protocol)
        elif number == 3:
            figure = _convergence_figure(_save_table(path, paper.convergence_curves(protocol)))
        else:
            rows = paper.noise_errors(protocol, trials, progress)
            figure = _noise_figure(_save_table(path, rows), protocol)
        with atomic_write(path.with_suffix(".png")) as file:
            figure.savefig(file, dpi=110)
        written += [path.with_suffix(".png"), path]
    return written
