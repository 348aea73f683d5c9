"""Questions around a fit: how many sources are there, and how well could they be located?"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.checks import (
    Shape,
    as_array,
    check_data,
    check_number,
    check_rank,
    complex_dtype,
    largest_rank,
)
from .._core.compilation import program
from .._core.linalg import mix
from .._core.results import Result
from .._core.transforms import trial_by_trial
from .._operators.exponentials import steering
from .._operators.measurement import measure
from .information import significance, singular_limit, unit_covariance
from .routes import exchange_rounds
from .samples import prepare
from .search import Plan, nothing_found, search
from .varpro import bins_per_unit, evaluate

DEFAULT_MAX_RANK = 12
MAX_SELECTION_ROUNDS = 30


def cramer_rao_bound(
    tau: ArrayLike,
    d: ArrayLike,
    h: ArrayLike,
    B: ArrayLike,
    noise_std: ArrayLike,
    *,
    decay: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Float[Array, "r *dims"]:
    """The least standard deviation of an unbiased estimate of each τ, when d and h are unknown.

    The arguments have the shapes of `Estimate`'s fields. Giving `decay` makes the decay rates
    unknowns too. The bound is infinite where the data would not determine the sources.
    """
    tau, d, h, B = (as_array(*pair) for pair in ((tau, "tau"), (d, "d"), (h, "h"), (B, "B")))
    _, B, mask = check_data(B[..., 0] if B.ndim > 1 else B, B, mask)
    check_number(noise_std, "noise_std", zero_allowed=True)
    r, s = d.size, B.shape[-1]
    per_source = (r,) if B.ndim == 2 else (r, 2)
    decay = None if decay is None else as_array(decay, "decay")
    shapes = {
        "d": (d, (r,)),
        "tau": (tau, per_source),
        "h": (h, (s, r)),
        "decay": (decay, per_source),
    }
    for name, (array, shape) in shapes.items():
        if array is not None and array.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape} for r = {r}, s = {s}, not {array.shape}."
            )
    return _bound(tau, d, h, B, noise_std, decay, mask)


@program()
def _bound(
    tau: Array,
    d: Array,
    h: Array,
    B: Array,
    noise_std: ArrayLike,
    decay: Array | None,
    mask: Array | None,
) -> Array:
    r, shape, dtype = len(d), B.shape[:-1], complex_dtype(tau, d, h, B)
    theta = jnp.concatenate([a.reshape(r, -1) for a in (tau, decay) if a is not None], 1)
    theta, coefficients = theta.astype(jnp.finfo(dtype).dtype), (h * d[None]).astype(dtype)
    y = measure(mix(steering(theta, shape), coefficients.T), jnp.moveaxis(B, -1, 0))
    samples = prepare(y, B, mask, noise_std)
    fit = evaluate(samples, theta, samples.data.working_units(coefficients).T)
    own = jnp.diagonal(unit_covariance(fit))
    limit = singular_limit(own)
    determined = (own * fit.sensitivity < limit) & (significance(fit)[1] < limit)
    spread = jnp.where(determined, jnp.sqrt(own * samples.noise_variance), jnp.inf)
    return (spread.reshape(r, -1) / bins_per_unit(theta, shape))[:, : len(shape)].reshape(tau.shape)


def default_max_rank(shape: Shape, s: int, damped: bool) -> int:
    affordable = int(0.75 * math.prod(shape) / (s + len(shape) * (1 if damped else 0.5)))
    return max(1, min(DEFAULT_MAX_RANK, affordable, largest_rank(shape, s)))


def select_rank(
    y: ArrayLike,
    B: ArrayLike,
    max_rank: int | None = None,
    noise_std: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    damped: bool = False,
) -> Int[Array, ""]:
    """The number of sources that stand out from the noise; 0 if none does or the input is unusable.

    It fits one source more at a time, and stops once two in a row gain no more than noise would.
    `max_rank` defaults to 12, or what the samples allow; an answer equal to it means "at least".
    Model error is not white, and can pass for sources: give its size as `noise_std`.
    """
    y, B, mask = check_data(y, B, mask)
    s = B.shape[-1]
    max_rank = default_max_rank(y.shape, s, damped) if max_rank is None else max_rank
    max_rank = check_rank(max_rank, y.shape, s, "max_rank")
    check_number(noise_std, "noise_std", zero_allowed=True)
    return _select_rank(max_rank, bool(damped), y, B, mask, noise_std)


@program(0, 1)
def _select_rank(max_rank: int, damped: bool, *arrays: ArrayLike | None) -> Int[Array, ""]:
    return trial_by_trial(functools.partial(_count_sources, max_rank, damped), *arrays)


def _count_sources(
    max_rank: int, damped: bool, y: Array, B: Array, mask: Array | None, noise_std: Array | None
) -> Int[Array, ""]:
    samples = prepare(y, B, mask, noise_std)
    data, nothing = (
        samples.data,
        nothing_found(max_rank + 1, B.shape[-1], y.ndim * (1 + damped), samples.data.y.dtype),
    )

    def more_to_find(carry: tuple[Any, ...]) -> Array:
        rank, chosen, _, cost = carry
        room = (rank < max_rank) & (data.freedom(rank + 1, damped) > 0)
        return (
            room
            & (rank < chosen + 2)
            & (cost > samples.exact**2)
            & (data.result == Result.converged)
        )

    def add_one(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        previous, chosen, theta, previous_cost = carry
        rank = previous + 1
        rounds = jnp.minimum(exchange_rounds(data, rank, damped, 0.5), MAX_SELECTION_ROUNDS)
        fit = search(samples, nothing, theta, previous, Plan(rank, rounds, jnp.array(True))).fit
        freedom = data.freedom(rank, damped)
        floor = samples.detection_level(freedom) * samples.resolvable_variance(fit.cost, freedom)
        return rank, jnp.where(previous_cost - fit.cost > floor, rank, chosen), fit.theta, fit.cost

    start = jnp.int32(0), jnp.int32(0), nothing.fit.theta, np.ones_like(nothing.fit.cost)
    return lax.while_loop(more_to_find, add_one, start)[1]
