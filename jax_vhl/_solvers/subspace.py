"""The signal subspace as a differentiable function of X: in the kernel, or else in JAX."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._core.batching import trial_by_trial
from .._core.compilation import own_promotion
from .._core.linear_maps import Direction, linear_map
from .._lifted.subspace import signal_subspace, subspace_tangent
from . import fused


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_subspace(rank: int, X: Complex[Array, "s *grid"]) -> Complex[Array, "r *n2"]:
    """Orthonormal rows that span the signal subspace of X's lift; zeros if X is unusable."""
    kernel = fused.signal_subspace if fused.is_built() else None
    return trial_by_trial(signal_subspace, rank, X, kernel=kernel)


def _subspace_cotangent(X: Array, V: Array, cotangent: Array) -> Array:
    return jax.vjp(functools.partial(subspace_tangent, X, V), jnp.zeros_like(X))[1](cotangent)[0]


def _direction(in_jax: Any, in_kernel: Any) -> Direction:
    """From two functions of (X, V, vector) that give the same values."""
    kernel = in_kernel if fused.is_built() else None

    def fast(point: tuple[Array, Array], vectors: Sequence[Array]) -> list[Array]:
        return [trial_by_trial(in_jax, *point, *vectors, kernel=kernel)]

    return Direction(fast, lambda point, vectors: [in_jax(*point, *vectors)])


@differentiable_subspace.defjvp
@own_promotion
def _(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    V = differentiable_subspace(rank, *primals)
    forward = _direction(subspace_tangent, fused.subspace_tangent)
    backward = _direction(_subspace_cotangent, fused.subspace_cotangent)
    return V, linear_map(forward, backward, (*primals, V), tangents)[0]
