"""Questions around a fit: how many sources are there, and how well could they be located?"""

import math
import warnings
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

# The most sources that `select_rank` counts under a trace, by default. Chosen by judgement.
DEFAULT_MAX_RANK = 12
# That default is lowered until the unknowns take at most this share of the samples. Chosen by
# judgement.
DEFAULT_MOST_LOAD = 0.75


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

    The noise is complex, normal and white. The bound is infinite where the data would not determine
    the sources. For `demix`, give `tau`, `d`, `h` and `B` as lists with an entry for each basis.
    `decay`, `parameters` and `shared` then do not apply.

    Args:
        tau: the true locations, of shape (r,), or (r, d) in d dimensions.
        d: the true amplitudes, of shape (r,), or (c, r) for c channels.
        h: the true coefficients in the basis, of shape (s, r), or (c, s, r) for c channels. For a
            `Family`, s is 1.
        B: the basis or the `Family`, as for `recover`.
        noise_std: √E|noise|², as one number, one for each sample, or one for each channel.
        decay: the true decays per sample, in the shape of `tau`. Giving them makes them unknowns.
        mask: True at observed samples.
        parameters: the true parameters of a `Family`, of shape (r, q). They are unknowns too.
        shared: a pair (Q, g). The sources share the function g, which is unknown within the span
            of Q.
        positions: where the samples lie, as for `recover`.

    Returns:
        The bound, in the shape of `tau`. For `demix`, it is a list with an entry for each basis.
    """
    # A single basis may be a nested list too, but then the entries of h are not matrices.
    if isinstance(B, list | tuple) and isinstance(h, list | tuple) and np.ndim(h[0]) == 2:
        if positions is not None:
            raise ValueError("positions takes one basis, since demix needs an even grid.")
        if not (decay is None and parameters is None and not shared):
            warnings.warn(
                "decay, parameters and shared are ignored with several bases. The bound is that of "
                "undamped sources that each have an h of their own.",
                stacklevel=2,
            )
        return _demixed_bound(tau, d, h, B, noise_std, mask)

    tau = as_array(tau, "tau")
    d = as_array(d, "d")
    h = as_array(h, "h")
    if isinstance(B, Family) != (parameters is not None):
        raise ValueError("A Family needs parameters, and parameters need a Family.")
    if isinstance(B, Family):
        grid = B.shape
    else:
        B = as_array(B, "B")
        grid = B.shape[:-1] if B.ndim > 1 else B.shape
    channels = d.ndim == 2
    leading = d.shape[:1] if channels else ()
    blank = jnp.zeros((*leading, *grid), complex_dtype(tau, d, h))
    y, model = model_of(blank, B, decay is not None, channels, positions, mask)
    model, g = _with_shared_function(model, shared)

    r = d.shape[-1] if d.ndim else 1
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

    columns = [jnp.asarray(a).reshape(r, -1) for a in (tau, decay, parameters) if a is not None]
    coefficients = (h * d[..., None, :]).reshape(-1, model.s, r).mT
    inputs = inputs_of(y, model.shape, mask, noise_std)
    theta = jnp.concatenate(columns, 1).astype(np.finfo(y.dtype).dtype)
    if not isinstance(model, Positions):
        return _bound(model, inputs, theta, coefficients, g).reshape(tau.shape)
    bound = _bound(model, inputs, *model.charted(theta, coefficients), None)
    return (bound * model.chart.units / model.chart.span).reshape(tau.shape)


def _with_shared_function(model: Model, shared: Any) -> tuple[Model, Array | None]:
    """Check the pair (Q, g). Return the model that shares a function in Q's span, and g."""
    if shared is None:
        return model, None
    if not (isinstance(shared, tuple | list) and len(shared) == 2):
        raise TypeError("shared must be a pair (Q, g): the subspace, and the true function in it.")
    Q, g = shared
    g = as_array(g, "g")
    if g.shape != model.shape:
        raise ValueError(f"The shared function g must have shape {model.shape}, not {g.shape}.")
    return sharing(model, Q), g


def _demixed_bound(tau: Any, d: Any, h: Any, bases: Any, noise_std: Any, mask: Any) -> list[Array]:
    """`cramer_rao_bound` for lists that have an entry for each user."""
    if not len(tau) == len(d) == len(h) == len(bases):
        raise ValueError("tau, d, h and B need one entry for each basis.")
    blank = jnp.zeros(np.shape(bases[0])[:-1], complex_dtype(*map(jnp.asarray, (*tau, *d))))
    y, model = demixed_model(blank, bases)
    thetas = []
    coefficients = []
    for user, (own_tau, own_d, own_h) in enumerate(zip(tau, d, h, strict=True)):
        rank, s = len(own_d), model.sizes[user]
        if np.shape(own_h) != (s, rank) or len(own_tau) != rank:
            raise ValueError(f"The shapes of tau, d and h disagree for basis {user}.")
        # The last column of theta names the user, and smaller bases are padded with zeros.
        rows = jnp.reshape(own_tau, (rank, -1))
        thetas.append(jnp.pad(rows, ((0, 0), (0, 1)), constant_values=user))
        coefficients.append(jnp.pad(own_h * own_d, ((0, model.s - s), (0, 0))).T)
    inputs = inputs_of(y, model.shape, mask, noise_std)
    theta = jnp.concatenate(thetas)
    bound = _bound(model, inputs, theta, jnp.concatenate(coefficients)[None], None)
    parts = jnp.split(bound, np.cumsum([len(rows) for rows in thetas])[:-1])
    return [part.reshape(np.shape(own_tau)) for part, own_tau in zip(parts, tau, strict=True)]


@program()
def _bound(
    model: Model, inputs: Inputs, theta: Array, coefficients: Array, g: Array | None
) -> Float[Array, "r dims"]:
    """The bound on τ, from the Fisher information of the dense fit at the true sources.

    `coefficients` are d·h in the user's basis, of shape (c, r, s). The values of `inputs.y` are
    ignored.
    """
    # The working units come from y, so it is first given a size that suits the sources.
    y = jnp.full_like(inputs.y, jnp.abs(coefficients).max())
    problem = bind(model, inputs._replace(y=y), dense(model))
    samples = problem.samples
    theta = theta.astype(y.real.dtype)
    to_user = problem.atoms.to_user(theta)
    working = jnp.linalg.solve(to_user, coefficients.astype(y.dtype)[..., None])[..., 0]
    working /= samples.unit[:, None, None]

    shared = None
    if isinstance(problem.atoms, SharedLines) and g is not None:
        # The terms are orthogonal with a mean square of 1, so g's coefficients are plain means.
        seen = samples.weights > 0
        c = einsum("q...,...->q", problem.atoms.terms.conj(), jnp.where(seen, g, 0))
        c /= seen.sum(dtype=theta.dtype)
        shared = Shared(jnp.r_[c.real, c.imag] / norm(c), jnp.ones(2 * len(c), bool))
        working *= norm(c)

    # The fit solves for the coefficients, so y must be the sources' own signal.
    sources = Sources(theta, working, jnp.ones(len(theta), bool), shared)
    tables = problem.atoms.at(theta)
    signal = problem.given(sources).atoms.render(tables, working) * samples.weights
    problem = problem._replace(samples=samples._replace(y=signal))
    fit = problem.fitter.evaluate(problem, sources, tables, 0.0)
    fisher = problem.fitter.information(problem, fit)

    limit = singular_limit(theta)
    is_regular = (fisher.variance * fisher.sensitivity < limit) & (fisher.inflation.sum() < limit)
    std = jnp.sqrt(fisher.variance * samples.noise_variance) / problem.units
    return jnp.where(is_regular, std, jnp.inf)[:, : model.dims]


def default_max_rank(shape: Shape, s: int, p: int) -> int:
    """The most sources that `select_rank` counts under a trace, if it is not told."""
    affordable = int(DEFAULT_MOST_LOAD * math.prod(shape) / (s + p / 2))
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

    Args:
        y: the samples, of shape (n,) or (n_a, n_b).
        B: the basis or the `Family`, as for `recover`.
        max_rank: the most sources to count. An answer equal to it means "at least". Under `jit` or
            `vmap` it defaults to 12, or what the samples allow; in a plain call there is no limit.
        noise_std: √E|noise|², as one number or one for each sample. 0 means exact data; None
            estimates it.
        mask: True at observed samples. The other values are ignored, even NaN.
        damped: whether each source also has a factor exp(−decay·j).
        positions: where the samples lie, as for `recover`.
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
