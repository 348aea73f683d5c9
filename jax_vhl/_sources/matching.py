"""`match`: the best pairing of two sets of locations on the circle or the torus."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.batching import entry_point
from .._core.checks import as_array
from .._core.varying import unchecked
from .._operators.fourier import wrap, wrapped_difference


@entry_point
def match(tau: ArrayLike, truth: ArrayLike) -> tuple[Float[Array, "r *dims"], Int[Array, " r"]]:
    """Pair each true source with a found one, so that the sum of squared errors is least.

    It jits, vmaps and differentiates. The pairing itself has no derivative, so `(error**2).sum()`
    is a loss that does not depend on the order of the sources or on where the circle is cut.

    Args:
        tau: the locations found, of shape (m,), or (m, d) in d dimensions.
        truth: the true locations, of shape (r,) or (r, d), with r at most m.

    Returns:
        The error, `tau[order] − truth` wrapped into ±½, and the `order`.
    """
    tau, truth = as_array(tau, "tau"), as_array(truth, "truth")
    if jnp.iscomplexobj(tau) or jnp.iscomplexobj(truth):
        raise TypeError("tau and truth must be real: they are locations in turns of the circle.")
    if tau.ndim not in (1, 2) or tau.ndim != truth.ndim or tau.shape[1:] != truth.shape[1:]:
        raise ValueError(
            f"tau and truth must both have shape (r,), or both (r, d), not {tau.shape} and "
            f"{truth.shape}. For a batch, use jax.vmap."
        )
    if len(tau) < len(truth):
        raise ValueError(
            f"{len(tau)} locations cannot be paired with {len(truth)} true ones. Swap the "
            "arguments to pair each one found with a true one."
        )
    return _match(tau, truth)


@jax.jit
def _match(tau: Array, truth: Array) -> tuple[Array, Array]:
    real = jnp.result_type(tau, truth, float)
    tau, truth = tau.astype(real), truth.astype(real)
    if truth.size == 0:
        return truth, jnp.arange(len(truth), dtype=jnp.int32)
    is_one_circle = tau.ndim == 1 and len(tau) == len(truth)
    pair = _pair_around_circle if is_one_circle else _pair_by_assignment
    order = unchecked(lambda both: pair(*both), lax.stop_gradient((tau, truth))).astype(jnp.int32)
    return wrapped_difference(tau[order], truth), order


def _pair_around_circle(tau: Float[Array, " r"], truth: Float[Array, " r"]) -> Int[Array, " r"]:
    """Under a convex cost no two pairs cross, so the best is a rotation of the sorted order."""
    rank = len(tau)
    places = np.arange(rank, dtype=np.int32)
    ascending = jnp.argsort(wrap(tau))
    place_of_truth = jnp.argsort(jnp.argsort(wrap(truth)))
    rotations = ascending[(places[:, None] + place_of_truth) % rank]
    costs = (wrapped_difference(tau[rotations], truth) ** 2).sum(1)
    return rotations[costs.argmin()]


def _pair_by_assignment(tau: Float[Array, "m *d"], truth: Float[Array, "r *d"]) -> Int[Array, " r"]:
    """By the Hungarian algorithm."""
    from optax.assignment import hungarian_algorithm

    squares = wrapped_difference(tau[None], truth[:, None]) ** 2
    costs = squares.reshape(len(truth), len(tau), -1).sum(-1)
    # A location that is not finite is as far as any can be. A NaN would keep the search going.
    costs = jnp.where(jnp.isfinite(costs), costs, squares[0, 0].size)
    rows, columns = hungarian_algorithm(costs)
    return columns[jnp.argsort(rows)]
