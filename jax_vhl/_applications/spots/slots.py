"""Loops over a variable number of spots, in arrays of a fixed size.

A compiled program needs fixed shapes, so an array has one row, or *slot*, for each spot that a
frame could hold. The spots fill the first slots. A loop takes the slots in chunks, and stops after
the last chunk that holds a spot. So one program serves any density, and its cost follows the count.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

# The slots in a chunk. The number of slots must be a multiple of it. Tuned; judged by
# benchmarks/microscopy.py (stacks).
CHUNK = 32


def take_chunk(arrays: Any, first: Int[Array, ""]) -> Any:
    """Return the `CHUNK` rows from `first` on, of each array in a pytree."""
    return jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, CHUNK), arrays)


def fold_chunks(count: Int[Array, ""], step: Callable[[Any, Array], Any], start: Any) -> Any:
    """Run `state = step(state, first_slot)` for each chunk that the first `count` slots touch."""
    n_chunks = (count + CHUNK - 1) // CHUNK
    return lax.fori_loop(jnp.int32(0), n_chunks, lambda k, state: step(state, k * CHUNK), start)


def map_slots(count: Int[Array, ""], function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply `function` to the first `count` rows of the arrays, as `vmap` would.

    The rest of the last chunk is computed too. The outputs' rows in later chunks are zero.
    """
    mapped = jax.jit(jax.vmap(function))  # Under jit, it is traced once for its two uses.
    n_slots = len(arrays[0])

    def write_chunk(outputs: Any, first: Array) -> Any:
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, outputs, mapped(*take_chunk(arrays, first)))

    shapes = jax.eval_shape(mapped, *take_chunk(arrays, jnp.int32(0)))
    zeros = jax.tree.map(lambda chunk: jnp.zeros((n_slots, *chunk.shape[1:]), chunk.dtype), shapes)
    return fold_chunks(count, write_chunk, zeros)
