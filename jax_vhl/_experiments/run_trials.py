"""`run_trials`: Monte-Carlo trials of any function, over a grid of settings."""

import functools
import inspect
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.checks import check_count
from .chunks import Job
from .grid import Axis, checked_axes, is_plain
from .identity import code_digest, describe, details, function_name
from .journal import Journal
from .runner import run_jobs
from .table import Table, check_size


def run_trials(
    trial: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Any] | None = None,
    trials: int = 100,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> np.recarray:
    """Call `trial(key, **cell)` `trials` times for every combination of the settings.

    Returns a NumPy record array with a row a trial, and a column for each setting, for `trial` and
    for each output. Trial k has the key `jax.random.fold_in(jax.random.key(seed), k)` in every
    cell, so all cells meet the same random draws.

    Args:
        trial: returns a dict of scalars: numbers, bools, strings or `Result`s, which become their
            names. It is compiled and sharded over the devices. If JAX cannot trace it, or it
            ignores its key, it is called on the host, one trial after another.
        grid: each setting's name, with a list of its values, a dict of them by label, or a single
            value. Floats are traced if the trial allows it, so that they share one compiled
            program. All other values arrive as they are, and may set shapes.
        trials: the number of trials for each combination of the settings.
        seed: a nonnegative integer, from which all keys are made.
        path: a CSV file to save to as trials finish, and to resume from. `load_sweep` reads it.
        chunk_size: the trials launched at once. The default is 25 a device at most.
        devices: the devices to shard over. The default is all, in all processes.
        progress: whether to show a progress bar.
    """
    trials, seed = check_count(trials, "trials"), check_count(seed, "seed", least=0)
    if seed >= 2**63:
        raise ValueError(f"seed must be less than 2**63, not {seed}.")
    axes = checked_axes({} if grid is None else grid)
    _check_call(trial, list(axes))
    counts = [len(axis.values) for axis in axes.values()]
    check_size(math.prod(counts), trials)

    # A cell is an index into each setting's values.
    cells = [dict(zip(axes, at, strict=True)) for at in itertools.product(*map(range, counts))]
    columns = {name: axis.entries[[cell[name] for cell in cells]] for name, axis in axes.items()}
    journal = None if path is None else _journal(path, trial, axes, trials, seed)
    table = Table(columns, len(cells), trials)
    return run_jobs(_jobs(trial, axes, cells, seed), table, journal, chunk_size, devices, progress)


def _check_call(trial: Any, names: list[str]) -> None:
    if not callable(trial):
        raise TypeError(f"trial must be a function of a key and the settings, not {trial!r}.")
    try:
        inspect.signature(trial, follow_wrapped=False).bind("key", **dict.fromkeys(names))
    except ValueError:  # A function written in C may have no signature.
        return
    except TypeError as error:
        call = ", ".join(["key", *(f"{name}=..." for name in names)])
        raise TypeError(f"The function cannot be called as trial({call}): {error}.") from None


def _jobs(
    trial: Callable[..., Any], axes: dict[str, Axis], cells: list[dict[str, int]], seed: int
) -> dict[int, Job]:
    """Cells that differ only in floats share a function, and so a program, and run in a row."""
    key_data = np.array(divmod(seed, 2**32), np.uint32)  # the words of jax.random.key(seed)
    floats_of: dict[tuple[tuple[str, int], ...], dict[int, dict[str, float]]] = {}
    for index, cell in enumerate(cells):
        values = {name: axes[name].values[at] for name, at in cell.items()}
        floats = {name: value for name, value in values.items() if isinstance(value, float)}
        others = tuple((name, at) for name, at in cell.items() if name not in floats)
        floats_of.setdefault(others, {})[index] = floats
    jobs: dict[int, Job] = {}
    for others, group in floats_of.items():
        bound = functools.partial(trial, **{name: axes[name].values[at] for name, at in others})
        jobs |= {index: Job(bound, floats, key_data) for index, floats in group.items()}
    return jobs


def _journal(
    path: str | os.PathLike[str], trial: Any, axes: dict[str, Axis], trials: int, seed: int
) -> Journal:
    hidden_by_labels = {}
    for name, axis in axes.items():
        for value, entry in zip(axis.values, axis.entries.tolist(), strict=True):
            if str(value) != str(entry):
                inner = {} if is_plain(value) else details(value)
                hidden_by_labels[f"{name}={entry}"] = {"value": describe(value)} | inner
    settings = {
        "function": function_name(trial),
        "grid": {name: list(map(str, axis.entries.tolist())) for name, axis in axes.items()},
        "details": hidden_by_labels,
        "trials": trials,
        "seed": seed,
        "precision": jnp.result_type(complex).name,
    }
    values = [value for axis in axes.values() for value in axis.values]
    return Journal(path, "run_trials", settings, code=code_digest(trial, *values))
