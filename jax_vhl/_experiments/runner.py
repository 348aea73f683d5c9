"""Runs chunks of a cell's trials, sharded over every device of every process."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._core.compilation import program
from .._core.results import Result
from .trials import Cell, Method, draw, outcome

Pending = Callable[[], tuple[np.ndarray, Result]]
"""Waits for a chunk that was launched, and returns its numbers and results on every process."""

# Accelerators want many trials side by side; this many entries of X at once is a few hundred MB.
ACCELERATOR_BATCH_ENTRIES = 2**20


def _gather(tree: Any) -> Any:
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


@functools.lru_cache(maxsize=8)
def _chunk_program(
    cell: Cell, method: Method, mesh: Mesh, fused: bool, x64: bool
) -> Callable[..., Any] | None:
    """The sharded program for a cell's shapes, or None if the method cannot be traced."""

    def run_shard(trials: Array, key_data: Array, separation: Array, snr_db: Array) -> Any:
        def run_trial(trial: Array) -> Any:
            problem = draw(cell, key_data, trial, separation, snr_db)
            return outcome(problem, method(problem, cell.rank))

        # One at a time on a CPU: no trial waits for a slower one, and memory is one trial's.
        batch = None
        if jax.default_backend() != "cpu":
            batch = max(1, ACCELERATOR_BATCH_ENTRIES // (cell.s * cell.rank * int(np.prod(cell.n))))
        return lax.map(run_trial, trials, batch_size=batch)

    split, whole = PartitionSpec("trials"), PartitionSpec()
    sharded = program(glue=fused and len(cell.n) == 1)(
        jax.shard_map(
            run_shard,
            mesh=mesh,
            in_specs=(split, whole, whole, whole),
            out_specs=split,
            check_vma=False,
        )
    )
    try:
        jax.eval_shape(sharded, np.zeros(mesh.size, np.int32), cell.key_data(0), 0.0, 0.0)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, ValueError):
        # Run on concrete arrays instead, where any real fault will show itself plainly.
        return None
    return sharded


def launch(
    cell: Cell, method: Method, seed: int, trials: range, size: int, mesh: Mesh, fused: bool
) -> Pending:
    """Start `trials`, padded to `size`, a multiple of the number of devices."""
    settings = cell.key_data(seed), cell.separation, cell.snr_db
    shapes_only = cell._replace(separation=0.0, snr_db=np.inf if cell.snr_db == np.inf else 0.0)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    run_chunk = _chunk_program(shapes_only, method, mesh, fused, x64)
    if run_chunk is None:
        return functools.partial(_run_on_host, cell, method, trials, settings)
    padded = np.resize(np.array(trials, np.int32), size)
    sharding = NamedSharding(mesh, PartitionSpec("trials"))
    output = run_chunk(
        jax.make_array_from_callback((size,), sharding, padded.__getitem__), *settings
    )
    return lambda: jax.tree.map(lambda column: column[: len(trials)], _gather(output))


def _run_on_host(
    cell: Cell, method: Method, trials: range, settings: tuple[Any, ...]
) -> tuple[np.ndarray, Result]:
    """For NumPy and CVXPY solvers: each process takes a share, one trial after another."""
    key_data, separation, snr_db = settings
    share = -(-len(trials) // jax.process_count())
    mine = np.resize(np.array(trials, np.int32), (jax.process_count(), share))[jax.process_index()]
    rows = []
    for trial in mine:
        problem = draw(cell, key_data, trial, separation, snr_db)
        rows.append(outcome(problem, method(problem, cell.rank)))
    stacked = jax.tree.map(lambda *column: np.stack(column), *rows)
    return jax.tree.map(lambda column: column[: len(trials)], _gather(stacked))
