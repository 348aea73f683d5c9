"""Monte-Carlo sweeps over a grid of settings, into one tidy table."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from .._core.checks import (
    Shape,
    check_choice,
    check_count,
    check_effort,
    check_rank,
    check_shape,
)
from .._core.results import OK_NAMES, Result, result_name
from .._core.workers import in_order
from .identity import describe, details
from .journal import COLUMNS, ROW, Journal
from .runner import Pending, launch
from .simulate import RANDOM_BASES, check_separation
from .trials import SUCCESS, Cell, Method, callable_method, is_fused, named_method

Solver = str | Callable[..., Any]
CHUNKS_IN_FLIGHT = 4
TRIALS_PER_DEVICE = 25
# The table is held in memory, at about 400 bytes a row.
MOST_ROWS = 40_000_000


def sweep(
    n: int | Iterable[int | Shape] = 64,
    s: int | Iterable[int] = 4,
    rank: int | Iterable[int] = 4,
    separation: float | None | Iterable[float | None] = 1.0,
    snr_db: float | None | Iterable[float | None] = None,
    solver: Solver | Sequence[Solver] | Mapping[str, Solver] = "auto",
    *,
    basis: str | Iterable[str] = "dft",
    trials: int = 20,
    seed: int = 0,
    effort: float = 1,
    noise_known: bool = False,
    path: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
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
        basis: the kind of random basis, as for `simulate`: "dft", "rademacher" or "gaussian", or a
            list of these.
        trials: the number of problems for each combination of the settings.
        seed: a nonnegative integer, from which all problems are drawn.
        effort: the `effort` of `recover`, for the solver "auto".
        noise_known: whether the solvers "auto" and "direct" are told the noise level.
        path: a CSV file to save to after each chunk, and to resume from.
        chunk_size: the trials launched at once. The default is 25 a device at most.
        devices: the devices to shard over. The default is all, in all processes.
        progress: whether to show a progress bar.
    """
    from tqdm import tqdm  # tqdm.auto warns in a notebook without widgets.

    trials, seed = check_count(trials, "trials"), check_count(seed, "seed", least=0)
    check_effort(effort)
    solvers = _by_name(solver)
    methods = {name: _method(each, effort, noise_known) for name, each in solvers.items()}
    axes: dict[str, list[Any]] = _axes(n, s, rank, separation, snr_db, basis) | {
        "solver": list(methods)
    }
    # Cells of one shape and solver share a compiled program, so they run in a row.
    if trials * math.prod(map(len, axes.values())) > MOST_ROWS:
        raise ValueError(f"The sweep would have over {MOST_ROWS:,} rows. Split it by seed.")
    cells = [Cell(*values) for values in itertools.product(*axes.values())]
    order = sorted(cells, key=lambda cell: (*cell[:3], *cell[5:]))
    for cell in cells:
        check_rank(cell.rank, cell.n, cell.s)
        check_separation(cell.separation, cell.n, cell.rank)

    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("trials",))
    size = _chunk_size(chunk_size, trials, mesh.size)
    settings = axes | {
        "snr_db": [None if math.isinf(level) else level for level in axes["snr_db"]],
        "solver": {name: describe(each) for name, each in solvers.items()},
        "details": {name: details(each) for name, each in solvers.items()},
        "trials": trials,
        "seed": seed,
        "effort": float(effort),
        "noise_known": bool(noise_known),
        "precision": jax.numpy.result_type(complex).name,
    }
    table = _empty_table(cells, trials)
    rows_of = dict(zip(cells, table.reshape(len(cells), trials), strict=True))

    with contextlib.ExitStack() as stack:
        journal = None if path is None else _resume(stack, Path(path), settings, table)
        silent = not progress or jax.process_index() > 0
        finished = int((table["result"] != "").sum())
        bar = stack.enter_context(
            tqdm(total=len(table), initial=finished, unit="trial", disable=silent)
        )

        def collect(rows: np.ndarray, pending: Pending) -> np.ndarray:
            """Wait for a chunk, fill in its rows, and return those that were not filled before."""
            new = rows["result"] == ""
            _fill(rows, *pending())
            return rows[new]

        def launched_chunks() -> Iterator[Callable[[], np.ndarray]]:
            """Launch each unfinished chunk in turn, and yield the function that waits for it."""
            for cell in order:
                method, fused = methods[cell.solver], is_fused(solvers[cell.solver])
                for first in range(0, trials, size):
                    chunk = range(first, min(first + size, trials))
                    rows = rows_of[cell][first : first + size]
                    if (rows["result"] == "").any():
                        pending = launch(cell, method, seed, chunk, size, mesh, fused)
                        yield functools.partial(collect, rows, pending)

        # Devices run on while the slowest finishes, or the next cell compiles.
        for new_rows in in_order(launched_chunks(), CHUNKS_IN_FLIGHT):
            if journal is not None:
                journal.append(new_rows)
            bar.update(len(new_rows))
    return table.view(np.recarray)


def _listed(values: Any, name: str, convert: Callable[[Any], Any]) -> list[Any]:
    single = isinstance(values, str) or not isinstance(values, Iterable)
    listed = list(dict.fromkeys(map(convert, [values] if single else values)))
    if not listed:
        raise ValueError(f"{name} is empty, so the sweep has no cells.")
    return listed


def _axes(
    n: Any, s: Any, rank: Any, separation: Any, snr_db: Any, basis: Any
) -> dict[str, list[Any]]:
    axes = {
        "n": _listed(n, "n", check_shape),
        "s": _listed(s, "s", lambda value: check_count(value, "s")),
        "rank": _listed(rank, "rank", lambda value: check_count(value, "rank")),
        "separation": _listed(separation, "separation", lambda value: float(value or 0)),
        "snr_db": _listed(
            snr_db, "snr_db", lambda value: math.inf if value is None else float(value)
        ),
        "basis": _listed(basis, "basis", str),
    }
    for kind in axes["basis"]:
        check_choice(kind, "basis", RANDOM_BASES)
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
    longest = ROW["solver"].itemsize // 4
    if not named or not all(0 < len(name) <= longest and name.isprintable() for name in named):
        raise ValueError(f"Give at least one solver, with a name of 1 to {longest} characters.")
    return named


def _method(solver: Solver, effort: float, noise_known: bool) -> Method:
    if isinstance(solver, str):
        return named_method(solver, float(effort), bool(noise_known))
    return callable_method(solver)


def _chunk_size(asked: int | None, trials: int, devices: int) -> int:
    """A multiple of the number of devices that splits the trials evenly, so as to pad few."""
    most = TRIALS_PER_DEVICE * devices if asked is None else check_count(asked, "chunk_size")
    return math.ceil(trials / math.ceil(trials / most) / devices) * devices


def _empty_table(cells: list[Cell], trials: int) -> np.ndarray:
    table = np.zeros((len(cells), trials), ROW)
    for rows, cell in zip(table, cells, strict=True):
        for name, value in cell._replace(n=cell.n[0])._asdict().items():  # type: ignore[arg-type]
            rows[name] = value
        rows["n_b"], rows["trial"] = cell.n[1] if len(cell.n) == 2 else 0, np.arange(trials)
    return table.reshape(-1)


def _fill(rows: np.ndarray, numbers: np.ndarray, result: Result) -> None:
    for name, column in zip(
        ("error", "residual", "tau_error", "tau_std", "steps"), numbers.T, strict=True
    ):
        rows[name] = column
    rows["success"] = rows["error"] <= SUCCESS
    rows["result"] = result_name(result)
    rows["ok"] = np.isin(rows["result"], OK_NAMES)


def _resume(
    stack: contextlib.ExitStack, path: Path, settings: dict[str, Any], table: np.ndarray
) -> Journal | None:
    """Open the file on the first process, and copy its rows into every process's table."""
    journal, failure = None, None
    if jax.process_index() == 0:
        try:
            journal = Journal(path, settings)
            stack.callback(journal.close)
            identity = list(COLUMNS[: COLUMNS.index("trial") + 1])
            place = {key: index for index, key in enumerate(table[identity].tolist())}
            for key, row in zip(journal.rows[identity].tolist(), journal.rows, strict=True):
                if key not in place:
                    raise ValueError(f"{path} holds a row from another sweep: {key}.")
                table[place[key]] = row
        except (ValueError, OSError) as error:
            failure = error
    if jax.process_count() > 1:
        # The others must hear of a refusal, or they would wait for ever.
        failed, content = multihost_utils.broadcast_one_to_all(
            (np.int32(failure is not None), table.view(np.uint8))
        )
        table.view(np.uint8)[:] = content
        if failed and failure is None:
            failure = ValueError(f"Process 0 could not use {path}; see its message.")
    if failure is not None:
        raise failure
    return journal
