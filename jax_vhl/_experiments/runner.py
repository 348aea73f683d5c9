"""The runner behind `run_trials` and `sweep`: it fills a table, saving and showing its progress."""

import collections
import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._core.checks import check_count
from .chunks import Finished, Job, launch
from .journal import Journal
from .table import Table

# The chunks that are launched and not yet saved, and the default length of a chunk on each device.
# Both are chosen by judgement.
CHUNKS_IN_FLIGHT = 4
TRIALS_PER_DEVICE = 25
# The saved trials of each cell that an edited function must reproduce, and the relative tolerance,
# which allows for rounding in single precision. Both are chosen by judgement.
TRIALS_TO_REPRODUCE = 3
REPRODUCTION_RTOL = 1e-5


def run_jobs(
    jobs: Mapping[int, Job],
    table: Table,
    journal: Journal | None,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
    progress: bool,
) -> np.recarray:
    """Run every trial that the journal does not hold, and return the whole table.

    Args:
        jobs: the work of each cell, by its index in the table, in the order in which to run them.
        table: an empty table.
        journal: the file to resume from and save to, not yet open.
        chunk_size, devices, progress: as for `run_trials`.
    """
    from tqdm import tqdm  # tqdm.auto warns in a notebook without widgets.

    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("trials",))
    size = _chunk_size(chunk_size, table.done.shape[1], mesh.size)
    with journal or contextlib.nullcontext():
        if journal is not None:
            table.restore(journal.rows, str(journal.path))
            if journal.is_code_changed and table.done.any():
                _check_reproduced(jobs, table, size, mesh, str(journal.path))
        silent = not progress or jax.process_index() > 0
        total, initial = table.done.size, int(table.done.sum())
        with tqdm(total=total, initial=initial, unit="trial", disable=silent) as bar:
            for cell, finished in _launched_ahead(jobs, table, size, mesh):
                for numbers, outputs in finished:
                    table.store(cell, numbers, outputs)
                    if journal is not None:
                        journal.append(table.rows(np.full(len(numbers), cell), numbers))
                    bar.update(len(numbers))
                if journal is not None:
                    journal.sync()
    return table.rows(*np.nonzero(table.done))


def _chunk_size(asked: int | None, trials: int, devices: int) -> int:
    """A multiple of the number of devices that splits the trials evenly, so as to pad few."""
    most = TRIALS_PER_DEVICE * devices if asked is None else check_count(asked, "chunk_size")
    return math.ceil(trials / math.ceil(trials / most) / devices) * devices


def _launched_ahead(
    jobs: Mapping[int, Job], table: Table, size: int, mesh: Mesh
) -> Iterator[tuple[int, Finished]]:
    """Yield each chunk of unfinished trials with its cell, having launched the next few as well.

    Devices thus run on while the slowest finishes. All are yielded before another function is
    compiled, since that may take long, and before the error of a launch is raised.
    """
    in_flight: collections.deque[tuple[int, Finished]] = collections.deque()
    for _, of_one_function in itertools.groupby(jobs.items(), lambda item: item[1].trial):
        for cell, job in of_one_function:
            missing, label = np.flatnonzero(~table.done[cell]), table.label(cell)
            for first in range(0, len(missing), size):
                try:
                    finished = launch(job, missing[first : first + size], size, mesh, label)
                except Exception:
                    yield from in_flight
                    raise
                in_flight.append((cell, finished))
                if len(in_flight) == CHUNKS_IN_FLIGHT:
                    yield in_flight.popleft()
        yield from in_flight
        in_flight.clear()


def _check_reproduced(
    jobs: Mapping[int, Job], table: Table, size: int, mesh: Mesh, source: str
) -> None:
    """Refuse a file from before an edit, unless the function still gives what the file holds."""

    def refusal(reason: str) -> ValueError:
        return ValueError(
            f"{source} was made by another function, or before an edit: {reason}. "
            "Undo the edit to resume it, or choose another file."
        )

    if not any(values.dtype.kind in "fc" for values in table.outputs.values()):
        raise refusal("its outputs hold no floats, and so could agree by chance")
    for cell, job in jobs.items():
        sample = np.flatnonzero(table.done[cell])[: min(TRIALS_TO_REPRODUCE, size)]
        if not len(sample):
            continue
        for numbers, outputs in launch(job, sample, size, mesh, table.label(cell)):
            if outputs.keys() != table.outputs.keys():
                raise refusal(f"the outputs were {list(table.outputs)}, now {list(outputs)}")
            for name, now in outputs.items():
                then = table.outputs[name][cell, numbers]
                if not _agree(then, now):
                    raise refusal(f"in {table.label(cell)}, {name} was {then}, now {now}")


def _agree(then: np.ndarray, now: np.ndarray) -> bool:
    if then.dtype.kind in "fc" and now.dtype.kind != "U":
        return np.allclose(now, then, rtol=REPRODUCTION_RTOL, atol=0, equal_nan=True)
    return then.tolist() == now.tolist()
