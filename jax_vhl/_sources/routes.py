"""The stages of `recover`, and the order in which they run.

Each stage is jitted by itself. On concrete arrays the order is decided in Python, so a stage that
a problem does not need is never compiled. Under a trace the same order becomes a loop.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.results import Result
from .._core.transforms import is_traced, select
from .._lifted.spectral import leading_factors
from .._operators.measurement import Whitened
from .._solvers.driver import descend
from .._solvers.scaled_cg import ScaledCG
from .estimate import read_off
from .samples import Samples, prepare
from .search import Found, Plan, nothing_found, search
from .subspace import esprit, music
from .varpro import Fit, within_bounds
from .verdict import verdict

LIFT_STEPS = 150


class Settings(NamedTuple):
    rank: int
    damped: bool
    refine: bool = True
    locator: str = "esprit"


def exchange_rounds(data: Whitened, rank: Array | int, damped: bool, effort: Array) -> Array:
    """The search's budget. Local minima multiply as the unknowns use up the samples."""
    freedom = data.freedom(rank, damped)
    load = 1 - freedom / data.observed.astype(freedom.dtype)
    rounds = jnp.minimum(effort * (8 + 600 * load**3), 1e6)
    return jnp.where(freedom > 0, jnp.ceil(rounds), 0).astype(jnp.int32)


@functools.partial(jax.jit, static_argnums=0)
def _begin(
    settings: Settings,
    y: Array,
    B: Array,
    mask: Array | None,
    noise_std: Array | None,
    effort: Array,
) -> tuple[Samples, Found, Plan, Plan]:
    """The samples, an empty incumbent, and the plans for before and after the lift."""
    samples = prepare(y, B, mask, noise_std)
    rounds = exchange_rounds(samples.data, settings.rank, settings.damped, effort)
    long = Plan(jnp.int32(settings.rank), rounds, jnp.array(settings.refine))
    short = long._replace(rounds=jnp.minimum(rounds, 1))
    # For line spectra and damped sources the lift is the better start, so it comes early.
    plans = (short, long) if settings.damped or B.shape[-1] == 1 else (long, short)
    return samples, nothing_found(samples, settings.rank + 1, settings.damped), *plans


_search = jax.jit(search)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _locate(settings: Settings, shape: tuple[int, ...], V: Array) -> Float[Array, "slots p"]:
    theta = (music if settings.locator == "music" else esprit)(V, settings.damped)
    return jnp.pad(within_bounds(jnp.nan_to_num(theta), shape), ((0, 1), (0, 0)))


@functools.partial(jax.jit, static_argnums=0)
def _lift(settings: Settings, samples: Samples) -> Float[Array, "slots p"]:
    solver = ScaledCG(settings.rank, max_steps=LIFT_STEPS, gtol=1e-3)
    V = descend(solver, samples.data).iterate.point.factors.V
    return _locate(settings._replace(locator="esprit"), samples.data.y.shape, V)


def _without_spare(fit: Fit) -> Fit:
    r, p, s = len(fit.theta) - 1, fit.theta.shape[1], fit.coefficients.shape[1]
    return Fit(
        fit.theta[:r],
        fit.coefficients[:r],
        fit.cost,
        fit.descent[: r * p],
        fit.curvature[:, : r * p, : r * p],
        fit.sensitivity[: r * p],
        fit.gram_root[: r * s, : r * s],
    )


Report = tuple[dict[str, Array], Result, tuple[Array, Array]]


@functools.partial(jax.jit, static_argnums=0)
def _report(
    settings: Settings, samples: Samples, found: Found, B: Array, solver_result: Result
) -> Report:
    """The estimate's fields, its verdict, and the point at which to take derivatives."""
    fit = _without_spare(found.fit)
    found = found._replace(fit=fit, converged=found.converged | (not settings.refine))
    result = verdict(samples, found, solver_result)
    return read_off(samples, fit, B), result, (fit.theta, fit.coefficients)


def best_route(
    settings: Settings,
    y: Array,
    B: Array,
    mask: Array | None,
    noise_std: Array | None,
    effort: Array,
) -> Report:
    """Pursuit; and unless that settles it, the lift's answer as a second start."""
    samples, found, before, after = _begin(settings, y, B, mask, noise_std, effort)
    none, all_given = np.int32(0), before.rank
    if is_traced(samples):

        def search_again(carry: tuple[Array, Found]) -> tuple[Array, Found]:
            passes, found = carry
            theta = lax.cond(passes > 0, lambda: _lift(settings, samples), lambda: found.fit.theta)
            given, plan = select(passes > 0, (all_given, after), (none, before))
            return passes + 1, _search(samples, found, theta, given, plan)

        _, found = lax.while_loop(
            lambda carry: (carry[0] < 2) & ~carry[1].settled, search_again, (jnp.int32(0), found)
        )
    else:
        found = _search(samples, found, found.fit.theta, none, before)
        if not found.settled:
            found = _search(samples, found, _lift(settings, samples), all_given, after)
    return _report(settings, samples, found, B, Result.converged)


@functools.partial(jax.jit, static_argnums=0)
def signal_subspace(rank: int, X: Complex[Array, "s *grid"], B: Array) -> Complex[Array, "r *n2"]:
    """From X alone, with its rows weighted as the basis weights them."""
    sizes = jnp.abs(jnp.nan_to_num(B)).reshape(-1, len(X)).max(0)
    return leading_factors(X * sizes.reshape(-1, *[1] * (X.ndim - 1)), rank)[0].V


def solver_route(
    settings: Settings,
    y: Array,
    B: Array,
    mask: Array | None,
    noise_std: Array | None,
    V: Complex[Array, "r *n2"],
    solver_result: Result,
) -> Report:
    """Sources from a solver's signal subspace, with no search beyond the probes for rivals."""
    samples, found, plan, _ = _begin(settings, y, B, mask, noise_std, 0.0)
    found = _search(samples, found, _locate(settings, y.shape, V), plan.rank, plan)
    return _report(settings, samples, found, B, solver_result)
