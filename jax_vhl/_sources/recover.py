"""The front door: from samples to sources."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._core.checks import (
    as_array,
    block_shapes,
    check_choice,
    check_data,
    check_number,
    check_rank,
    complex_dtype,
)
from .._core.compilation import is_tracing
from .._core.results import Result, is_ok
from .._core.transforms import implicit_root, trial_by_trial, with_derivative_of
from .._solvers.solution import Solution
from .estimate import Estimate, read_off
from .routes import Inputs, Settings, best_route, best_route_as_loop, signal_subspace, solver_route
from .samples import Samples, prepare
from .subspace import LOCATORS, esprit, music_as_function
from .varpro import bins_per_unit, evaluate


def recover(
    y: ArrayLike,
    B: ArrayLike,
    rank: int,
    solver: Callable[..., Any] | None = None,
    noise_std: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    damped: bool = False,
    effort: ArrayLike = 1,
    *,
    refine: bool = True,
    locator: str | None = None,
) -> Estimate:
    """Find `rank` sources in y[j] = Σ_k d_k·exp(−2πi·τ_k·j)·(B·h_k)[j]. Check `.ok` before use.

    It jits, vmaps and differentiates; `rank`, `damped`, `refine` and `locator` are static.

    Args:
        y: the samples, of shape (n,) or (n_a, n_b).
        B: the basis of the point spread functions, with y's shape and a last axis of length s.
        rank: the number of sources.
        solver: None for the best route we have. Else `PGD(rank)`, another solver, or any
            `solver(y, B)` that returns X or something with a field `X`.
        noise_std: √E|noise|² for one sample. 0 means exact data; None estimates it.
        mask: True at observed samples. The other values are ignored, even NaN.
        damped: whether each source also has a factor exp(−decay·j).
        effort: scales the default route's search. Easy problems do not use it.
        refine: whether to refine a solver's sources to the nearest maximum of the likelihood.
        locator: "music" or "esprit", to find τ in a solver's answer. None is MUSIC unless damped.
    """
    y, B, mask = check_data(y, B, mask)
    rank = check_rank(rank, y.shape, B.shape[-1])
    check_number(noise_std, "noise_std", zero_allowed=True)
    check_number(effort, "effort", zero_allowed=True)
    if locator is not None:
        check_choice(locator, "locator", LOCATORS)
    if solver is None and (locator is not None or not refine):
        raise ValueError(
            "refine and locator apply to a solver's answer. Pass one, such as solver=PGD(rank)."
        )
    settings = Settings(rank, bool(damped), bool(refine), locator or LOCATORS[bool(damped)])
    dtype = complex_dtype(y, B)
    y, B = (array if array.dtype == dtype else array.astype(dtype) for array in (y, B))
    # 0 and 0.0 should share a compiled program.
    noise_std = float(noise_std) if isinstance(noise_std, int) else noise_std
    effort = float(effort) if isinstance(effort, int) else effort

    inputs = Inputs(y, B, mask, noise_std)
    last = (effort,) if solver is None else _run_solver(solver, settings, y, B, mask)
    if is_tracing():
        return _traced(
            best_route_as_loop if solver is None else solver_route, settings, inputs, *last
        )
    return (best_route if solver is None else solver_route)(settings, inputs, *last)[0]


def _run_solver(
    solver: Callable[..., Any], settings: Settings, y: Array, B: Array, mask: Array | None
) -> tuple[Array, Result]:
    """The signal subspace of the solver's answer, and its result."""
    if not callable(solver) or isinstance(solver, type):
        raise TypeError(f"solver must be an instance such as PGD(rank), or None; got {solver!r}.")
    rank = settings.rank
    if getattr(solver, "rank", None) not in (None, rank):
        raise ValueError(f"The solver has rank {solver.rank}, but rank is {rank}.")  # type: ignore[attr-defined]
    answer = solver(y, B) if mask is None else solver(y, B, mask=mask)
    X, result = solver_output(answer, y, B)
    n2 = block_shapes(y.shape)[1]
    if isinstance(answer, Solution) and answer.M.shape[1] == rank:
        return answer.M[-math.prod(n2) :].T.conj().reshape(rank, *n2), result
    X = lax.stop_gradient(X) if settings.refine else _refuse_derivative(X)
    return signal_subspace(rank, X, lax.stop_gradient(B)), result


def solver_output(answer: Any, y: Array, B: Array) -> tuple[Array, Result]:
    """X and a result, from whatever a solver returned."""
    X = as_array(getattr(answer, "X", answer), "The solver's X").astype(complex_dtype(y, B))
    if X.shape != (B.shape[-1], *y.shape):
        raise ValueError(
            f"The solver's X must have shape {(B.shape[-1], *y.shape)}, not {X.shape}."
        )
    result = getattr(answer, "result", None)
    if not isinstance(result, type(Result.converged)):
        result = Result.where(getattr(answer, "ok", True), Result.converged, Result.solver_failed)
    return X, Result.where(jnp.isfinite(X).all(), result, Result.solver_failed)


@jax.custom_jvp
def _refuse_derivative(X: Array) -> Array:
    return X


@_refuse_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "With refine=False, derivatives need a solver that returns a Solution of the same rank."
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(route: Callable[..., Any], settings: Settings, inputs: Inputs, *last: Any) -> Estimate:
    estimate, point = trial_by_trial(functools.partial(route, settings), inputs, *last)
    fields = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
    result = fields.pop("result")
    y, B, mask, noise_std = inputs
    # A refined fit does not depend on its start, so only an unrefined one needs the subspace.
    noise_std = None if noise_std is None else jnp.asarray(noise_std, y.real.dtype)
    varying = y, B, noise_std, None if settings.refine else last[0]
    readout = functools.partial(_readout, settings)
    fields = with_derivative_of(readout, fields, is_ok(result), varying, (*point, mask))
    return Estimate(**fields, result=result)


def _readout(
    settings: Settings, y: Array, B: Array, noise_std: Array | None, V: Array | None, found: Any
) -> dict[str, Array]:
    """The estimate's fields as differentiable functions of the inputs, near the point found."""
    theta, guess, mask = found
    samples = prepare(y, B, mask, noise_std)
    if V is None:
        theta = implicit_root(_slope, _solve_hessian, theta, (samples, guess))
    elif settings.locator == "music":
        theta = music_as_function(theta, V)
    else:
        theta = esprit(V, settings.damped)
    return read_off(samples, evaluate(samples, theta, guess), B)


def _slope(theta: Array, given: tuple[Samples, Array]) -> Array:
    samples, guess = given
    return -evaluate(samples, theta, guess).descent.reshape(theta.shape)


def _solve_hessian(theta: Array, given: tuple[Samples, Array], b: Array) -> Array:
    samples, guess = given
    step = jnp.linalg.solve(evaluate(samples, theta, guess).curvature[1], b.reshape(-1))
    return step.reshape(theta.shape) / bins_per_unit(theta, samples.data.y.shape)
