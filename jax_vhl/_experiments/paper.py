"""The trials behind the paper's three figures and our fourth, as tables of counts."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.checks import largest_rank
from .._solvers.fused import if_built
from .._solvers.pgd import PGD
from .._sources.bounds import cramer_rao_bound
from .._sources.recover import recover
from .chunks import trial_key
from .simulate import Problem
from .sweep import sweep
from .sweep_trial import Cell, draw

PAPER_TOLERANCE = 1e-5
SEED = 0
SEPARATIONS = (0.0, 1.0)

Rows = list[dict[str, Any]]


class Protocol(NamedTuple):
    """Grids and trial counts. The defaults are the full run."""

    n: int = 64
    trials: int = 20
    s: Sequence[int] = range(1, 9)
    rank: Sequence[int] = range(1, 17)
    convex_trials: int = 10
    coarse_s: Sequence[int] = (1, 2, 4, 6, 8)
    coarse_rank: Sequence[int] = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16)
    lengths: Sequence[int] = (12, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144)
    fixed: int = 4
    varied: Sequence[int] = (2, 4, 6, 8, 10)
    convergence_lengths: Sequence[int] = (256, 512, 1024)
    max_steps: int = 5000
    noise_length: int = 256
    noise_trials: int = 200
    snr_db: Sequence[float] = (-5, 0, 5, 10, 15, 20, 25, 30, 35, 40)


QUICK = Protocol(
    n=24,
    trials=4,
    s=(2,),
    rank=(2,),
    convex_trials=2,
    coarse_s=(2,),
    coarse_rank=(2,),
    lengths=(8, 24),
    fixed=2,
    varied=(2,),
    convergence_lengths=(32,),
    max_steps=500,
    noise_length=24,
    noise_trials=20,
    snr_db=(20, 40),
)


class Panel(NamedTuple):
    title: str
    coarse: bool  # a coarser grid, whose rows stop at the first rank that always fails
    basis: str = "dft"  # under any other, more sources can be told apart, and every rank is run


PANELS = {
    "vhl": Panel("VHL", True),
    "anm": Panel("ANM", True),
    "pgd-printed": Panel("PGD-VHL, as printed", True),
    "pgd": Panel("PGD-VHL, weighted", False),
    "direct": Panel("DirectFit", False),
    "auto": Panel("recover", False),
    "oracle": Panel("Told the true τ", False),
    "gaussian": Panel("recover, Gaussian B", True, "gaussian"),
}


def paper_pgd(rank: int, weighting: str, max_steps: int, history: bool = False) -> PGD:
    """Algorithm 1 with the paper's stopping rule. As printed, it also takes B as it comes."""
    return PGD(
        rank,
        weighting=weighting,
        whiten=weighting != "uniform",
        atol=PAPER_TOLERANCE,
        rtol=0,
        max_steps=max_steps,
        history=history,
        **({} if history else if_built()),
    )


def _recovered(y: Any, B: Any, rank: int) -> Any:
    """On the host, where neighbouring ranks share their compiled programs."""
    return recover(np.asarray(y), np.asarray(B), rank, noise_std=0).X


def panel_ranks(panel: str, protocol: Protocol) -> Sequence[int]:
    is_coarse = PANELS[panel].coarse and PANELS[panel].basis == "dft"
    return protocol.coarse_rank if is_coarse else protocol.rank


def panel_solver(panel: str, protocol: Protocol) -> dict[str, Any]:
    if panel in ("auto", "gaussian"):
        return {panel: _recovered}
    weighting = {"pgd": "hankel", "pgd-printed": "uniform"}.get(panel)
    return {panel: paper_pgd(1, weighting, protocol.max_steps) if weighting else panel}


def _counts(table: np.ndarray) -> Rows:
    keys = ["solver", "separation", "n", "s", "rank"]
    cells, index = np.unique(table[keys], return_inverse=True)
    return [
        dict(zip(keys, cell, strict=True))
        | {
            "trials": int((index == k).sum()),
            "successes": int(table["success"][index == k].sum()),
            "hit_step_limit": int((table["result"][index == k] == "max_steps").sum()),
        }
        for k, cell in enumerate(cells.tolist())
    ]


def phase_counts(protocol: Protocol, panel: str, folder: Path, progress: bool) -> Rows:
    """Figure 1: one method over (s, r), with and without separation."""
    run = functools.partial(
        sweep,
        protocol.n,
        solver=panel_solver(panel, protocol),
        basis=PANELS[panel].basis,
        seed=SEED,
        progress=progress,
    )
    if not PANELS[panel].coarse:
        # Up to version 0.4.0, phase-auto.csv held the trials of an older search.
        path = folder / f"phase-{'recover' if panel == 'auto' else panel}.csv"
        return _counts(
            run(protocol.s, protocol.rank, SEPARATIONS, trials=protocol.trials, path=path)
        )
    trials = protocol.convex_trials if panel in ("vhl", "anm") else protocol.trials
    rows: Rows = []
    for s in protocol.coarse_s:
        live = list(SEPARATIONS)
        for rank in panel_ranks(panel, protocol):
            path = folder / f"phase-{panel}-s{s}-r{rank}.csv"
            counts = _counts(run(s, rank, live, trials=trials, path=path))
            rows += counts
            live = [row["separation"] for row in counts if row["successes"]]
            if not live:
                break
    return rows


def sample_counts(protocol: Protocol, folder: Path, progress: bool) -> Rows:
    """Figure 2: PGD-VHL over (n, s) at a fixed r, and over (n, r) at a fixed s."""
    pairs = {(size, protocol.fixed) for size in protocol.varied}
    rows: Rows = []
    for s, rank in sorted(pairs | {pair[::-1] for pair in pairs}):
        table = sweep(
            [n for n in protocol.lengths if s <= n and rank <= largest_rank((n,), s)],
            s,
            rank,
            solver=panel_solver("pgd", protocol),
            trials=protocol.trials,
            seed=SEED,
            path=folder / f"samples-s{s}-r{rank}.csv",
            progress=progress,
        )
        rows += _counts(table)
    return rows


def _over_trials(cell: Cell, trials: int, function: Callable[[Problem], Any]) -> Any:
    """Apply `function` to the problems that the sweep runner draws for this cell."""

    def one(trial: jax.Array) -> Any:
        key = trial_key(cell.key_data(SEED), trial)
        return function(draw(cell, key, cell.separation, cell.snr_db, cell.basis))

    return jax.device_get(jax.lax.map(one, np.arange(trials, dtype=np.int32)))


def convergence_curves(protocol: Protocol) -> Rows:
    """Figure 3: quartiles of the error at each step, for as long as half the trials run."""
    rows: Rows = []
    for n in protocol.convergence_lengths:
        cell = Cell((n,), protocol.fixed, protocol.fixed, 1.0, np.inf, "dft", "pgd")
        for name, weighting in (("printed", "uniform"), ("weighted", "hankel")):
            solver = paper_pgd(cell.rank, weighting, protocol.max_steps, history=True)
            errors = _over_trials(cell, protocol.trials, functools.partial(_errors, solver))
            last = np.isfinite(errors).sum(1) - 1
            stride = max(1, int(np.median(last)) // 200)
            for step in range(0, int(np.median(last)) + 1, stride):
                # A trial that has stopped keeps its final error.
                reached = errors[np.arange(len(errors)), np.minimum(step, last)]
                lower, median, upper = np.quantile(reached, [0.25, 0.5, 0.75])
                quartiles = {"lower_quartile": lower, "median": median, "upper_quartile": upper}
                rows.append({"objective": name, "n": n, "step": step} | quartiles)
    return rows


def _errors(solver: PGD, problem: Problem) -> Any:
    history = solver(problem.y, problem.B, truth=problem.X).history
    return history and history.error


def noise_errors(protocol: Protocol, folder: Path, progress: bool) -> Rows:
    """Figure 4: the RMS error of τ, and the Cramér–Rao bound at the true sources."""
    n, size, trials = protocol.noise_length, protocol.fixed, protocol.noise_trials
    path = folder / "noise.csv"
    table = sweep(
        n,
        size,
        size,
        snr_db=protocol.snr_db,
        trials=trials,
        seed=SEED,
        path=path,
        progress=progress,
    )
    rows: Rows = []
    for level in map(float, protocol.snr_db):
        cell = Cell((n,), size, size, 1.0, level, "dft", "auto")
        bounds = _over_trials(
            cell, trials, lambda p: cramer_rao_bound(p.tau, p.d, p.h, p.B, p.noise_std)
        )
        here = table[table["snr_db"] == level]
        ok = here["ok"]
        rows.append(
            {
                "snr_db": level,
                "trials": trials,
                "ok": int(ok.sum()),
                "rms_error": _rms(here["tau_error"]),
                "rms_error_when_ok": _rms(here["tau_error"][ok]),
                "rms_bound": _rms(bounds),
                "rms_bound_when_ok": _rms(bounds[ok]),
            }
        )
    return rows


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else np.nan
