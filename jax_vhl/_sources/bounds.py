"""Questions around a fit: how many sources are there, and how well could they be located?"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.batching import entry_point, trial_by_trial
from .._core.checks import Shape, as_array, check_rank, complex_dtype, largest_rank
from .._core.compilation import is_tracing, program
from .._core.linalg import einsum, norm
from .arguments import inputs_of, model_of, sharing
from .demix import demixed_model
from .fit.information import singular_limit
from .job import Job
from .models.base import Model, Shared, Sources
from .models.family import Family
from .models.positions import Positions
from .models.shared import SharedLines
from .problem import bind
from .samples import Inputs
from .sharing import count
from .strategy import dense

DEFAULT_MAX_RANK = 12


@entry_point
def cramer_rao_bound(
    tau: ArrayLike | Sequence[ArrayLike],
    d: ArrayLike | Sequence[ArrayLike],
    h: ArrayLike | Sequence[ArrayLike],
    B: ArrayLike | Family | Sequence[ArrayLike],
    noise_std: ArrayLike,
    *,
    decay: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    parameters: ArrayLike | None = None,
    shared: tuple[ArrayLike, ArrayLike] | None = None,
    positions: ArrayLike | None = None,
) -> Any:
    """The least standard deviation of an unbiased estimate of each τ, when d and h are unknown.

    The arguments have the shapes of `Estimate`'s fields, with a leading axis on d and h for
    channels. Giving `decay`, or a `Family` and its `parameters`, makes those unknowns too. For
    `demix`, give lists with an entry for each basis, and get a list. The bound is infinite where
    the data would not determine the sources. `shared` is a pair (Q, g): the sources share the
    function g, which is unknown within the span of Q. `positions` is as for `recover`.
    """
    if isinstance(B, list | tuple) and isinstance(h, list | tuple) and np.ndim(h[0]) == 2:
        if positions is not None:
            raise ValueError("positions takes one basis, since demix needs an even grid.")
        return _demixed_bound(tau, d, h, B, noise_std, mask)
    tau, d, h = (as_array(*pair) for pair in ((tau, "tau"), (d, "d"), (h, "h")))
    is_family, channels = isinstance(B, Family), d.ndim == 2
    if is_family != (parameters is not None):
        raise ValueError("A Family needs parameters, and parameters need a Family.")
    if not isinstance(B, Family):
        B = as_array(B, "B")
    grid = B.shape if is_family else B.shape[:-1] or B.shape
    blank = jnp.zeros((*d.shape[:channels], *grid), complex_dtype(tau, d, h))
    y, model = model_of(blank, B, decay is not None, channels, positions, mask)
    if shared is not None and not (isinstance(shared, tuple | list) and len(shared) == 2):
        raise TypeError("shared must be a pair (Q, g): the subspace, and the true function in it.")
    Q, g = (None, None) if shared is None else (shared[0], as_array(shared[1], "g"))
    if g is not None and g.shape != model.shape:
        raise ValueError(f"The shared function g must have shape {model.shape}, not {g.shape}.")
    model = sharing(model, Q)
    r, leading = d.shape[-1] if d.ndim else 1, d.shape[:channels]
    is_flat = model.is_flat if isinstance(model, Positions) else model.dims == 1
    per_source = (r,) if is_flat else (r, model.dims)
    given = {
        "d": (d, (*leading, r)),
        "tau": (tau, per_source),
        "h": (h, (*leading, model.s, r)),
        "decay": (decay, per_source),
        "parameters": (parameters, (r, model.p - model.dims)),
    }
    for name, (array, shape) in given.items():
        if array is not None and np.shape(array) != shape:
            raise ValueError(
                f"{name} must have shape {shape} for r = {r}, s = {model.s}, not {np.shape(array)}."
            )
    rows = [jnp.asarray(a).reshape(r, -1) for a in (tau, decay, parameters) if a is not None]
    coefficients = (h * d[..., None, :]).reshape(-1, model.s, r).mT
    inputs = inputs_of(y, model.shape, mask, noise_std)
    theta = jnp.concatenate(rows, 1).astype(np.finfo(y.dtype).dtype)
    if not isinstance(model, Positions):
        return _bound(model, inputs, theta, coefficients, g).reshape(tau.shape)
    bound = _bound(model, inputs, *model.charted(theta, coefficients), None)
    return (bound * model.chart.units / model.chart.span).reshape(tau.shape)


def _demixed_bound(tau: Any, d: Any, h: Any, bases: Any, noise_std: Any, mask: Any) -> list[Array]:
    if not len(tau) == len(d) == len(h) == len(bases):
        raise ValueError("tau, d, h and B need one entry for each basis.")
    blank = jnp.zeros(np.shape(bases[0])[:-1], complex_dtype(*map(jnp.asarray, (*tau, *d))))
    y, model = demixed_model(blank, bases)
    rows, coefficients = [], []
    for user, (place, size, shape) in enumerate(zip(tau, d, h, strict=True)):
        if np.shape(shape) != (model.sizes[user], len(size)) or len(place) != len(size):
            raise ValueError(f"The shapes of tau, d and h disagree for basis {user}.")
        rows.append(
            jnp.pad(jnp.reshape(place, (len(size), -1)), ((0, 0), (0, 1)), constant_values=user)
        )
        coefficients.append(jnp.pad(shape * size, ((0, model.s - len(shape)), (0, 0))).T)
    inputs = inputs_of(y, model.shape, mask, noise_std)
    bound = _bound(model, inputs, jnp.concatenate(rows), jnp.concatenate(coefficients)[None], None)
    parts = jnp.split(bound, np.cumsum([len(row) for row in rows])[:-1])
    return [part.reshape(np.shape(place)) for part, place in zip(parts, tau, strict=True)]


@program()
def _bound(
    model: Model, inputs: Inputs, theta: Array, coefficients: Array, g: Array | None
) -> Float[Array, "r dims"]:
    """The information does not depend on y, so y is only given a size that suits the sources."""
    y = inputs.y
    problem = bind(
        model, inputs._replace(y=jnp.full_like(y, jnp.abs(coefficients).max())), dense(model)
    )
    theta, active = theta.astype(y.real.dtype), jnp.ones(len(theta), bool)
    working = jnp.linalg.solve(
        problem.atoms.to_user(theta), coefficients.astype(y.dtype)[..., None]
    )[..., 0]
    working /= problem.samples.unit[:, None, None]
    shared = None
    if isinstance(problem.atoms, SharedLines) and g is not None:
        seen = problem.samples.weights > 0
        c = einsum("q...,...->q", problem.atoms.terms.conj(), jnp.where(seen, g, 0)) / seen.sum(
            dtype=theta.dtype
        )
        shared, working = (
            Shared(jnp.r_[c.real, c.imag] / norm(c), jnp.ones(2 * len(c), bool)),
            working * norm(c),
        )
    sources, tables = Sources(theta, working, active, shared), problem.atoms.at(theta)
    signal = problem.given(sources).atoms.render(tables, working) * problem.samples.weights
    problem = problem._replace(samples=problem.samples._replace(y=signal))
    fisher = problem.fitter.information(
        problem, problem.fitter.evaluate(problem, sources, tables, 0.0)
    )
    limit = singular_limit(theta)
    determined = (fisher.variance * fisher.sensitivity < limit) & (fisher.inflation.sum() < limit)
    spread = jnp.sqrt(fisher.variance * problem.samples.noise_variance) / problem.units
    return jnp.where(determined, spread, jnp.inf)[:, : model.dims]


def default_max_rank(shape: Shape, s: int, p: int) -> int:
    affordable = int(0.75 * math.prod(shape) / (s + p / 2))
    return max(1, min(DEFAULT_MAX_RANK, affordable, largest_rank(shape, s)))


@entry_point
def select_rank(
    y: ArrayLike,
    B: ArrayLike | Family,
    max_rank: int | None = None,
    noise_std: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    damped: bool = False,
    *,
    positions: ArrayLike | None = None,
) -> Int[Array, ""]:
    """The number of sources that `recover(y, B)` finds; 0 if the input is unusable.

    An answer equal to `max_rank` means "at least". Under `jit` or `vmap`, `max_rank` defaults to
    12, or what the samples allow; in a plain call there is no limit.
    """
    y, model = model_of(y, B, damped, False, positions, mask)
    inputs = inputs_of(y, model.shape, mask, noise_std)
    if max_rank is None and is_tracing():
        max_rank = default_max_rank(model.shape, model.s, model.p)
    if max_rank is not None:
        max_rank = check_rank(max_rank, model.shape, model.s, "max_rank")

    def counted(model: Model, inputs: Inputs) -> Array:
        return count(Job(model, inputs), max_rank).rank

    return trial_by_trial(counted, model, inputs) if is_tracing() else counted(model, inputs)
