"""Runs a chunk of one cell's trials, sharded over every device, or else on the host."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.compilation import program
from .outputs import Columns, as_columns, checked_outputs
from .processes import gather_columns, gather_shards

Finished = Iterator[tuple[np.ndarray, Columns]]
"""Waits for launched trials, and yields their numbers and outputs, on every process."""


class Job(NamedTuple):
    """The work of one cell.

    Attributes:
        trial: maps a key and the floats to a dict of scalars. Equal ones share a compiled program.
        floats: the keyword arguments that are traced if possible, so that one program serves all
            their values.
        key_data: the two words of the key into which each trial's number is folded.
        on_host: whether to call the trial on concrete keys, without trying to trace it.
        fused: whether the C++ kernel does nearly all of the arithmetic.
        most_side_by_side: the most trials that an accelerator vectorises. None sets no limit.
    """

    trial: Callable[..., Any]
    floats: dict[str, float]
    key_data: np.ndarray
    on_host: bool = False
    fused: bool = False
    most_side_by_side: int | None = None


def trial_key(key_data: ArrayLike, number: ArrayLike) -> PRNGKeyArray:
    return jax.random.fold_in(
        jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32"), number
    )


@contextlib.contextmanager
def _naming(trials: str) -> Iterator[None]:
    """Add to any error which trials raised it."""
    try:
        yield
    except Exception as error:
        error.add_note(f"This happened in {trials}.")
        raise


@functools.lru_cache(maxsize=8)
def _chunk_program(
    trial: Callable[..., Any],
    traced: tuple[str, ...],
    constants: tuple[tuple[str, float], ...],
    mesh: Mesh,
    fused: bool,
    most_side_by_side: int | None,
    precision: np.dtype,  # It only keeps apart the programs of the two precisions.
) -> Callable[..., Any] | None:
    """The sharded program for a chunk, or None if the trial cannot be traced in this way."""

    @jax.jit
    def run_trial(key: PRNGKeyArray, floats: dict[str, Array]) -> Any:
        return checked_outputs(trial(key, **floats, **dict(constants)))

    def run_numbered(key_data: Array, floats: dict[str, Array], number: Array) -> Any:
        key = trial_key(key_data, number)
        jaxpr = run_trial.trace(key, floats).jaxpr.jaxpr
        if not any(read is jaxpr.invars[0] for step in jaxpr.eqns for read in step.invars):
            # It draws from elsewhere, such as NumPy, and a program would repeat a single draw.
            raise TypeError("The trial ignores its key.")
        return run_trial(key, floats)

    def run_shard(numbers: Array, key_data: Array, floats: dict[str, Array]) -> Any:
        # One at a time on a CPU: no trial waits for a slower one, and memory is one trial's.
        batch = None
        if jax.default_backend() != "cpu":
            batch = min(most_side_by_side or len(numbers), len(numbers))
        return lax.map(functools.partial(run_numbered, key_data, floats), numbers, batch_size=batch)

    split, whole = PartitionSpec("trials"), PartitionSpec()
    sharded = program(glue=fused)(
        jax.shard_map(
            run_shard, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
        )
    )
    example = np.zeros(mesh.size, np.int32), np.zeros(2, np.uint32), dict.fromkeys(traced, 0.0)
    try:
        jax.eval_shape(sharded, *example)
    except Exception:
        # Other libraries refuse a tracer with errors of any kind. A real fault will be raised
        # again, and plainly, when the trial runs on the host.
        return None
    return sharded


def launch(job: Job, numbers: np.ndarray, size: int, mesh: Mesh, label: str) -> Finished:
    """Start the trials with these numbers.

    Args:
        job: their cell's work.
        numbers: at most `size` of them.
        size: the length to which they are padded, a multiple of the number of devices.
        mesh: the devices, along the axis "trials".
        label: how an error names the cell.
    """
    if job.on_host:
        return _run_on_host(job, numbers, label)
    options = mesh, job.fused, job.most_side_by_side, jnp.result_type(float)
    floats = job.floats
    run_chunk = _chunk_program(job.trial, tuple(floats), (), *options)
    if run_chunk is None and floats:
        floats = {}
        run_chunk = _chunk_program(job.trial, (), tuple(job.floats.items()), *options)
    if run_chunk is None:
        return _run_on_host(job, numbers, label)

    which = f"one of the trials {numbers[0]} to {numbers[-1]} of {label}"
    padded = np.resize(numbers.astype(np.int32), size)
    sharding = NamedSharding(mesh, PartitionSpec("trials"))
    with _naming(which):
        shards = jax.make_array_from_callback((size,), sharding, padded.__getitem__)
        outputs = run_chunk(shards, job.key_data, floats)

    def wait() -> Finished:
        with _naming(which):
            columns = as_columns(gather_shards(outputs))
        yield numbers, {name: column[: len(numbers)] for name, column in columns.items()}

    return wait()


def _run_on_host(job: Job, numbers: np.ndarray, label: str) -> Finished:
    """The processes take one trial each at a time, so that a failure loses no finished trial."""
    for first in range(0, len(numbers), jax.process_count()):
        turn = numbers[first : first + jax.process_count()]
        mine = turn[jax.process_index() % len(turn)]
        with _naming(f"trial {mine} of {label}"):
            outputs = job.trial(trial_key(job.key_data, np.int32(mine)), **job.floats)
            columns = as_columns(checked_outputs(outputs))
        yield from zip(turn[:, None], gather_columns(columns), strict=False)
