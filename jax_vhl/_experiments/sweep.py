"""Monte-Carlo sweeps over a grid of settings, into one tidy table."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._core.checks import Shape, check_count, check_effort, check_rank, check_shape
from .._sources.models.family import Family
from .chunks import Job
from .identity import describe, details
from .journal import Journal, sweep_dtype
from .runner import run_jobs
from .simulate import check_separation
from .sweep_bases import OwnBasis, bases_by_name, is_family
from .sweep_trial import (
    Cell,
    Method,
    SweepTrial,
    TimedTrial,
    callable_method,
    is_fused,
    named_method,
)
from .table import Table, check_size

Solver = str | Callable[..., Any]
Basis = str | ArrayLike | Family
# The entries of X times the rank that an accelerator works on at once, which take a few hundred MB.
# Chosen by judgement.
ACCELERATOR_BATCH_ENTRIES = 2**20


def sweep(
    n: int | Iterable[int | Shape] = 64,
    s: int | Iterable[int] = 4,
    rank: int | Iterable[int] = 4,
    separation: float | None | Iterable[float | None] = 1.0,
    snr_db: float | None | Iterable[float | None] = None,
    solver: Solver | Sequence[Solver] | Mapping[str, Solver] = "auto",
    *,
    basis: Basis | Iterable[Basis] | Mapping[str, Basis] = "dft",
    trials: int = 20,
    seed: int = 0,
    effort: float = 1,
    noise_known: bool = False,
    path: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    timed: bool = False,
) -> np.ndarray:
    """Solve `trials` simulated problems for every combination of the settings.

    Returns a NumPy record array with a row a trial. A trial's problem depends only on the seed,
    the cell and the trial's number, and all solvers meet the same problems.

    Args:
        n: the number of samples. This and the next four are each a value or a list of values. A 2-D
            grid is a pair inside a list: `n=[(13, 17)]`.
        s: the number of columns of the basis.
        rank: the number of sources.
        separation: the least distance between sources, in units of 1/n. None or 0 sets no limit.
        snr_db: the signal-to-noise ratio in dB, or None for exact data.
        solver: "auto" (`recover`), "direct" (`DirectFit`), "pgd", "scaled-cg", "vhl", "anm" or
            "oracle" (least squares told the true τ); or a callable `(y, B)` or `(y, B, rank)` that
            returns X or something with a field `X`; or a list of these; or a dict of them by name.
            An Equinox solver takes each cell's rank. A callable that JAX cannot trace runs on the
            host.
        basis: as for `simulate`: "dft", "rademacher" or "gaussian", drawn anew for each trial; an
            array of shape (n, s); or a `Family`, for which s is 1. Or a list of these, or a dict
            of them by name.
        trials: the number of problems for each combination of the settings.
        seed: a nonnegative integer, from which all problems are drawn.
        effort: the `effort` of `recover`, for the solver "auto".
        noise_known: whether the solvers "auto" and "direct" are told the noise level.
        path: a CSV file to save to as trials finish, and to resume from.
        chunk_size: the trials launched at once. The default is 25 a device at most.
        devices: the devices to shard over. The default is all, in all processes.
        progress: whether to show a progress bar.
        timed: whether to add the column `seconds`: the time of the solver alone, without
            compilation. Trials then run one after another, on JAX's default device.
    """
    trials, seed = check_count(trials, "trials"), check_count(seed, "seed", least=0)
    check_effort(effort)
    solvers, bases = _by_name(solver), bases_by_name(basis)
    _check_names(solvers, "solver")
    _check_names(bases, "basis")
    methods = {name: _method(each, effort, noise_known) for name, each in solvers.items()}
    axes = _axes(n, s, rank, separation, snr_db)
    axes["basis"], axes["solver"] = list(bases), list(solvers)
    check_size(math.prod(map(len, axes.values())), trials)
    cells = _checked_cells(axes, bases, solvers)

    dtype = sweep_dtype(bool(timed))
    journal = None
    if path is not None:
        of_bases = {
            f"basis {name}": {"kind": each} if isinstance(each, str) else each.details()
            for name, each in bases.items()
            if each != name
        }
        settings = axes | {
            "snr_db": [None if math.isinf(level) else level for level in axes["snr_db"]],
            "solver": {name: describe(each) for name, each in solvers.items()},
            "details": {name: details(each) for name, each in solvers.items()} | of_bases,
            "trials": trials,
            "seed": seed,
            "effort": float(effort),
            "noise_known": bool(noise_known),
            "precision": jnp.result_type(complex).name,
            "timed": bool(timed),
        }
        journal = Journal(path, "sweep", settings, dtype=dtype)

    jobs = _jobs(cells, bases, solvers, methods, seed, timed)
    table = Table(_setting_columns(cells), len(cells), trials)
    rows = run_jobs(jobs, table, journal, chunk_size, devices, progress)
    return rows.astype(dtype).view(np.recarray)


def _listed(values: Any, name: str, convert: Callable[[Any], Any]) -> list[Any]:
    single = isinstance(values, str) or not isinstance(values, Iterable)
    listed = list(dict.fromkeys(map(convert, [values] if single else values)))
    if not listed:
        raise ValueError(f"{name} is empty, so the sweep has no cells.")
    return listed


def _axes(n: Any, s: Any, rank: Any, separation: Any, snr_db: Any) -> dict[str, list[Any]]:
    axes = {
        "n": _listed(n, "n", check_shape),
        "s": _listed(s, "s", lambda value: check_count(value, "s")),
        "rank": _listed(rank, "rank", lambda value: check_count(value, "rank")),
        "separation": _listed(separation, "separation", lambda value: float(value or 0)),
        "snr_db": _listed(
            snr_db, "snr_db", lambda value: math.inf if value is None else float(value)
        ),
    }
    if not all(level > -math.inf for level in axes["snr_db"]):
        raise ValueError(f"snr_db must be numbers of decibels or None, not {snr_db}.")
    return axes


def _by_name(solver: Any) -> dict[str, Solver]:
    if isinstance(solver, Mapping):
        named = dict(solver)
    else:
        listed = list(solver) if isinstance(solver, list | tuple) else [solver]
        named = {
            each if isinstance(each, str) else getattr(each, "__name__", type(each).__name__): each
            for each in listed
        }
        if len(named) < len(listed):
            raise ValueError("Two solvers have the same name. Pass a dict from names to solvers.")
    return named


def _check_names(named: Mapping[str, Any], column: str) -> None:
    if not named:
        raise ValueError(f"{column} is empty. Give at least one {column}.")
    longest = sweep_dtype(timed=False)[column].itemsize // np.dtype("U1").itemsize
    for name in named:
        if not (isinstance(name, str) and 0 < len(name) <= longest and name.isprintable()):
            raise ValueError(f"A {column} needs a name of 1 to {longest} characters, not {name!r}.")


def _method(solver: Solver, effort: float, noise_known: bool) -> Method:
    if isinstance(solver, str):
        return named_method(solver, float(effort), bool(noise_known))
    return callable_method(solver)


def _checked_cells(
    axes: dict[str, list[Any]], bases: dict[str, str | OwnBasis], solvers: dict[str, Solver]
) -> list[Cell]:
    cells = []
    for values in itertools.product(*axes.values()):
        cell = Cell(*values)
        basis, solver = bases[cell.basis], solvers[cell.solver]
        if is_family(basis):
            cell = cell._replace(s=1)
            if isinstance(solver, str) and solver != "auto":
                raise ValueError(f'The solver "{solver}" cannot take a Family. Use "auto".')
        if isinstance(basis, OwnBasis):
            basis.check_fits(cell.n, cell.s)
        check_rank(cell.rank, cell.n, cell.s)
        check_separation(cell.separation, cell.n, cell.rank)
        cells.append(cell)
    return list(dict.fromkeys(cells))  # A family has the same cell for every s.


def _jobs(
    cells: list[Cell],
    bases: dict[str, str | OwnBasis],
    solvers: dict[str, Solver],
    methods: dict[str, Method],
    seed: int,
    timed: bool,
) -> dict[int, Job]:
    """Cells of the same shapes, basis and solver share a compiled program, so they run in a row."""

    def run_order(index: int) -> tuple[Any, ...]:
        cell = cells[index]
        return cell.n, cell.s, cell.rank, cell.basis, cell.solver

    jobs = {}
    timed_trials: dict[SweepTrial, TimedTrial] = {}
    for index in sorted(range(len(cells)), key=run_order):
        cell = cells[index]
        basis = bases[cell.basis]
        shapes = cell._replace(separation=0.0, snr_db=math.inf if math.isinf(cell.snr_db) else 0.0)
        trial = SweepTrial(shapes, basis, methods[cell.solver])
        fused = is_fused(solvers[cell.solver]) and len(cell.n) == 1
        # The name of a basis does not enter the key, so all of one's own meet the same sources.
        kind = basis if isinstance(basis, str) else "own"
        entries = cell.s * cell.rank * math.prod(cell.n)
        jobs[index] = Job(
            timed_trials.setdefault(trial, TimedTrial(trial, fused)) if timed else trial,
            {"separation": cell.separation, "snr_db": cell.snr_db},
            cell._replace(basis=kind).key_data(seed),
            on_host=timed,
            fused=fused,
            most_side_by_side=max(1, ACCELERATOR_BATCH_ENTRIES // entries),
        )
    return jobs


def _setting_columns(cells: list[Cell]) -> dict[str, np.ndarray]:
    columns = {
        "n": [cell.n[0] for cell in cells],
        "n_b": [cell.n[1] if len(cell.n) == 2 else 0 for cell in cells],
    }
    columns |= {name: [getattr(cell, name) for cell in cells] for name in Cell._fields[1:]}
    return {name: np.array(values) for name, values in columns.items()}
