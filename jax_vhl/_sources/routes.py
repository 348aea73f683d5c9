"""The stages of `recover`, and the order in which they run.

On concrete arrays the order is decided in Python, so the lift is compiled only for a problem that
needs it, and both searches are one program. Under a trace the same order becomes a loop.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._core.checks import Shape
from .._core.compilation import program
from .._core.results import Result
from .._lifted.spectral import leading_factors
from .._operators.measurement import Whitened, whiten
from .._solvers.driver import descend
from .._solvers.scaled_cg import ScaledCG
from .estimate import Estimate, read_off
from .samples import Samples, prepare
from .search import Found, Plan, nothing_found, search
from .subspace import esprit, music
from .varpro import Fit, within_bounds
from .verdict import verdict

LIFT_STEPS = 150
# At effort 1, so that a hopeless problem gives up within seconds.
MOST_ROUNDS = 300


class Settings(NamedTuple):
    rank: int
    damped: bool
    refine: bool = True
    locator: str = "esprit"


class Inputs(NamedTuple):
    y: Complex[Array, "*grid"]
    B: Complex[Array, "*grid s"]
    mask: Bool[Array, "*grid"] | None
    noise_std: Float[ArrayLike, ""] | None


class Start(NamedTuple):
    """Where a search begins: from `theta` if `seeded`, else from no sources."""

    seeded: Bool[Array | np.ndarray, ""]
    theta: Float[Array, "slots p"]
    incumbent: Found
    solver_result: Result


Report = tuple[Estimate, tuple[Array, Array]]
"""The estimate, and the point at which to take derivatives."""


def exchange_rounds(
    data: Whitened, rank: Array | int, damped: bool, effort: Array | float
) -> Array:
    """The search's budget. Local minima multiply as the unknowns use up the samples."""
    freedom = data.freedom(rank, damped)
    load = 1 - freedom / data.observed.astype(freedom.dtype)
    rounds = jnp.minimum(effort * jnp.minimum(8 + 2000 * load**4, MOST_ROUNDS), 1e6)
    return jnp.where(freedom > 0, jnp.ceil(rounds), 0).astype(jnp.int32)


def _fresh_start(settings: Settings, dims: int, s: int, dtype: np.dtype) -> Start:
    found = nothing_found(settings.rank + 1, s, dims * (1 + settings.damped), dtype)
    return Start(np.array(False), found.fit.theta, found, Result.converged)


@functools.lru_cache(maxsize=64)
def _fresh_start_on_device(*description: Any) -> Start:
    return jax.device_put(_fresh_start(*description))


def _search(settings: Settings, samples: Samples, start: Start, effort: Array | float) -> Found:
    rounds = exchange_rounds(samples.data, settings.rank, settings.damped, effort)
    # For line spectra and damped sources the lift is the better start, so it gets the long search.
    is_long = start.seeded == (settings.damped or len(samples.data.basis) == 1)
    rounds = jnp.where(is_long, rounds, jnp.minimum(rounds, 1))
    plan = Plan(jnp.int32(settings.rank), rounds, jnp.array(settings.refine))
    return search(samples, start.incumbent, start.theta, plan.rank * start.seeded, plan)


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


def _report(
    settings: Settings, samples: Samples, found: Found, B: Array, solver_result: Result
) -> Report:
    fit = _without_spare(found.fit)
    found = found._replace(fit=fit, converged=found.converged | (not settings.refine))
    result = verdict(samples, found, solver_result)
    return Estimate(**read_off(samples, fit, B), result=result), (fit.theta, fit.coefficients)


@program(0)
def _attempt(
    settings: Settings, inputs: Inputs, start: Start, effort: Array | float
) -> tuple[Report, Found]:
    samples = prepare(*inputs)
    found = _search(settings, samples, start, effort)
    return _report(settings, samples, found, inputs.B, start.solver_result), found


@program(0, 1)
def _locate(settings: Settings, shape: Shape, V: Array) -> Float[Array, "slots p"]:
    theta = (music if settings.locator == "music" else esprit)(V, settings.damped)
    return jnp.pad(within_bounds(jnp.nan_to_num(theta), shape), ((0, 1), (0, 0)))


@program(0)
def _lift(settings: Settings, y: Array, B: Array, mask: Array | None) -> Float[Array, "slots p"]:
    solver = ScaledCG(settings.rank, max_steps=LIFT_STEPS, gtol=1e-3)
    V = descend(solver, whiten(y, B, mask)).iterate.point.factors.V
    return _locate(settings._replace(locator="esprit"), y.shape, V)


def best_route(settings: Settings, inputs: Inputs, effort: Array | float) -> Report:
    """Pursuit; and unless that settles it, the lift's answer as a second start."""
    y, B, mask, _ = inputs
    start = _fresh_start_on_device(settings, y.ndim, B.shape[-1], y.dtype)
    report, found = _attempt(settings, inputs, start, effort)
    if found.settled:
        return report
    start = Start(np.array(True), _lift(settings, y, B, mask), found, start.solver_result)
    return _attempt(settings, inputs, start, effort)[0]


def best_route_as_loop(settings: Settings, inputs: Inputs, effort: Array | float) -> Report:
    """`best_route`, for traced inputs."""
    y, B, mask, _ = inputs
    samples, fresh = prepare(*inputs), _fresh_start(settings, y.ndim, B.shape[-1], y.dtype)

    def search_again(carry: tuple[Array, Found]) -> tuple[Array, Found]:
        passes, found = carry
        theta = lax.cond(passes > 0, lambda: _lift(settings, y, B, mask), lambda: fresh.theta)
        start = Start(passes > 0, theta, found, fresh.solver_result)
        return passes + 1, _search(settings, samples, start, effort)

    _, found = lax.while_loop(
        lambda carry: (carry[0] < 2) & ~carry[1].settled,
        search_again,
        (jnp.int32(0), fresh.incumbent),
    )
    return _report(settings, samples, found, B, fresh.solver_result)


@program(0)
def signal_subspace(rank: int, X: Complex[Array, "s *grid"], B: Array) -> Complex[Array, "r *n2"]:
    """From X alone, with its rows weighted as the basis weights them."""
    sizes = jnp.abs(jnp.nan_to_num(B, posinf=0, neginf=0)).reshape(-1, len(X)).max(0)
    return leading_factors(X * sizes.reshape(-1, *[1] * (X.ndim - 1)), rank)[0].V


def solver_route(
    settings: Settings, inputs: Inputs, V: Complex[Array, "r *n2"], solver_result: Result
) -> Report:
    """Sources from a solver's signal subspace, with no search beyond the probes for rivals."""
    y, B, _, _ = inputs
    fresh = _fresh_start(settings, y.ndim, B.shape[-1], y.dtype)
    start = Start(np.array(True), _locate(settings, y.shape, V), fresh.incumbent, solver_result)
    return _attempt(settings, inputs, start, 0.0)[0]
