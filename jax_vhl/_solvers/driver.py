"""The one loop behind the lifted solvers: checks, stopping rules, history and derivatives."""

import abc
import math
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from .._core.batching import entry_point, trial_by_trial
from .._core.checks import (
    Shape,
    as_array,
    block_shapes,
    check_choice,
    check_count,
    check_data,
    check_number,
    check_rank,
    complex_dtype,
)
from .._core.linalg import abs2, epsilon, is_double, norm, scale, tiny
from .._core.results import Result, first_that_holds, is_ok
from .._core.tracers import unwrapped
from .._lifted.objective import LiftedProblem, Point, default_data_weight
from .._operators.lift import Factors
from .._operators.measurement import Whitened, peak, whiten
from . import fused
from .implicit import Settings, differentiable
from .setup import Weighting, lifted_problem, start, user_matrix
from .solution import History, Solution

T = TypeVar("T")
# From this many entries in L, the early steps of a solve in double precision are taken in single.
MIXED_FROM, MOST_ROUGH_STEPS = 2**13, 200
# A unit vector counts as lying in a span if this share of its energy does. Chosen by judgement.
SPIKE_LEVERAGE = 0.99


class Iterate(NamedTuple):
    point: Point
    step_size: Float[Array, ""]
    slope: Float[Array, ""]  # a gradient norm that is zero at a stationary point
    clipped: Bool[Array, ""]  # whether the projection moved this iterate
    memory: Any  # the solver's own


class LiftedSolver(eqx.Module):
    """Settings shared by `PGD` and `ScaledCG`. A solver supplies `begin` and `advance`."""

    rank: int = eqx.field(static=True)
    weighting: str = eqx.field(static=True, default="hankel", kw_only=True)
    data_weight: float | None = eqx.field(static=True, default=None, kw_only=True)
    whiten: bool = eqx.field(static=True, default=True, kw_only=True)
    max_steps: int = eqx.field(static=True, default=2000, kw_only=True)
    rtol: ArrayLike | None = eqx.field(default=None, kw_only=True, converter=unwrapped)
    atol: ArrayLike | None = eqx.field(default=None, kw_only=True, converter=unwrapped)
    gtol: ArrayLike | None = eqx.field(default=None, kw_only=True, converter=unwrapped)
    history: bool = eqx.field(static=True, default=False, kw_only=True)

    _double_rtol: eqx.AbstractClassVar[float]

    def __check_init__(self) -> None:
        check_count(self.rank, "rank")
        check_count(self.max_steps, "max_steps", least=0)
        check_choice(self.weighting, "weighting", ("hankel", "uniform"))
        for name in ("rtol", "atol", "gtol"):
            check_number(getattr(self, name), name, zero_allowed=True)
        check_number(self.data_weight, "data_weight")

    def _weights(self, s: int, n: int) -> Weighting:
        factor = self.data_weight
        if factor is None and self.weighting == "hankel":
            factor = default_data_weight(self.rank, s, n)
        return Weighting(self.weighting, factor or 1.0)

    def _tolerances(self, double: bool) -> tuple[ArrayLike, ArrayLike]:
        rtol = (self._double_rtol if double else 1e-5) if self.rtol is None else self.rtol
        return rtol, (1e-7 if double else 1e-4) if self.gtol is None else self.gtol

    @abc.abstractmethod
    def _for_kernel(self) -> dict[str, Any] | None:
        """The method's own settings, if it asks for the kernel and the kernel covers them."""

    @abc.abstractmethod
    def _begin(
        self, problem: LiftedProblem, factors: Factors, sigma: Array, unit: Array
    ) -> Iterate:
        """The first iterate. `unit` is the user's σ that counts as 1 in working units."""

    @abc.abstractmethod
    def _advance(self, problem: LiftedProblem, iterate: Iterate) -> Iterate: ...

    @abc.abstractmethod
    def _resume(self, problem: LiftedProblem, iterate: Iterate) -> Iterate:
        """The same iterate, evaluated afresh in its new precision."""

    @property
    @abc.abstractmethod
    def _is_adaptive(self) -> bool:
        """Whether it picks its own steps, so that nobody counts on their exact path."""

    @entry_point
    def __call__(
        self,
        y: ArrayLike,
        B: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        init: ArrayLike | None = None,
        truth: ArrayLike | None = None,
    ) -> Solution:
        """Estimate X from the samples and the basis.

        Args:
            y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
            B: the basis, with y's shape and a last axis of length s.
            mask: True at the samples that were observed, with y's shape. None means all.
            init: the factors to start from, such as an earlier solution's `M`. None takes the
                spectral start.
            truth: the true X, which is used only for the error in the history.
        """
        y, B, mask = check_data(y, B, mask)
        s = B.shape[-1]
        check_rank(self.rank, y.shape, s)
        if init is not None:
            init = as_array(init, "init")
            if init.shape[1:] != (self.rank,):
                raise ValueError(f"init must have rank = {self.rank} columns, not {init.shape}.")
        if truth is not None:
            truth = as_array(truth, "truth")
            if truth.shape != (s, *y.shape):
                raise ValueError(f"truth must have shape {(s, *y.shape)}, not {truth.shape}.")
        return _solve(self, y, B, mask, init, truth)


# A plain jit, so that a trial alone and in a batch runs the same code and takes the same steps.
@jax.jit
def _solve(
    solver: LiftedSolver,
    y: Array,
    B: Array,
    mask: Array | None,
    init: Array | None,
    truth: Array | None,
) -> Solution:
    dtype = complex_dtype(y, B)
    y, B = y.astype(dtype), B.astype(dtype)
    is_fused = bool(solver._for_kernel()) and not solver.history and fused.is_available()
    kernel = _run_kernel if is_fused else None
    solution = trial_by_trial(_run, solver, y, B, mask, init, truth, kernel=kernel)
    # With a rank near its limit, the sources themselves can nearly span a unit vector.
    if B.shape[-1] > 1 and 2 * solver.rank <= math.prod(block_shapes(y.shape)[1]):
        has_spike = solution.ok & _holds_a_spike(lax.stop_gradient(solution.M), y.shape)
        result = Result.where(has_spike, Result.not_unique, solution.result)
        solution = eqx.tree_at(lambda each: each.result, solution, result)
    settings = Settings(solver._weights(B.shape[-1], y.size), solver.whiten, is_fused)
    tolerance = jnp.maximum(*solver._tolerances(is_double(y)))
    return differentiable(solution, settings, tolerance, y, B, mask)


def _holds_a_spike(M: Complex[Array, "rows r"], shape: Shape) -> Bool[Array, ""]:
    """Whether a solution spends one of its rank on a single sample at an end of the record.

    Such a spike has a lift of rank 1. With s > 1, the data show only one of its s coefficients, so
    X is not unique. That is what a solver does with a rank that is too high. The spike's unit
    vector then lies in the span of R, whose columns are orthogonal.
    """
    n2 = block_shapes(shape)[1]
    R = M[-math.prod(n2) :]
    energies = abs2(scale(R, 1 / jnp.maximum(peak(R), tiny(R))))
    leverages = (energies / (energies.sum(0, keepdims=True) + tiny(R))).sum(1)
    return leverages.max() > SPIKE_LEVERAGE


def _run_kernel(solver: LiftedSolver, y: Array, B: Array, mask: Any, init: Any, _: Any) -> Solution:
    weighting, (rtol, gtol) = solver._weights(B.shape[-1], y.size), solver._tolerances(is_double(y))
    settings = {name: getattr(solver, name) for name in ("rank", "max_steps", "whiten", "atol")}
    settings |= {"rtol": rtol, "gtol": gtol, "data_weight": weighting.factor}
    settings |= {"hankel": weighting.kind == "hankel", **(solver._for_kernel() or {})}
    return fused.solve(settings, y, B, mask, init)


def _stopping_result(
    solver: LiftedSolver, problem: LiftedProblem, data: Whitened, iterate: Iterate, unit: Array
) -> Result:
    """Why to stop here; `max_steps` if nothing else says so."""
    rtol, gtol = (jnp.asarray(x, unit.dtype) for x in solver._tolerances(is_double(data.y)))
    if is_double(data.y) and not is_double(problem.y):
        gtol = jnp.maximum(gtol, 1e-4)
    residual = _residual(iterate.point, unit)
    # The data term's pull on the lift. With noise it stays finite while the gradient vanishes.
    pull = jnp.sqrt(jnp.sum(abs2(iterate.point.misfit) * problem.weights**2 / problem.counts))
    rounding = 4 * epsilon(problem.y) * (solver.rank * len(problem.basis)) ** 0.5
    flat = (iterate.slope <= gtol * pull + rounding) & (gtol > 0)
    absolute = solver.atol is not None and residual * data.y_norm <= solver.atol
    return first_that_holds(
        (data.result != Result.converged, data.result),
        (~jnp.isfinite(residual + iterate.slope), Result.diverged),
        (absolute, Result.converged_absolute),
        (residual <= rtol, Result.converged),
        (flat & iterate.clipped, Result.projection_active),
        (flat, Result.stationary),
        otherwise=Result.max_steps,
    )


def _residual(point: Point, unit: Array) -> Float[Array, ""]:
    return norm(point.misfit) * unit / point.misfit.size**0.5


class Descent(NamedTuple):
    steps: Int[Array, ""]
    iterate: Iterate
    history: History | None
    result: Result
    unit: Float[Array, ""]


def descend(
    solver: LiftedSolver, data: Whitened, init: Array | None = None, truth: Array | None = None
) -> Descent:
    """Run the solver in working units."""
    entries = data.basis.size * solver.rank // 2
    is_mixed = is_double(data.y) and entries >= MIXED_FROM and solver._is_adaptive
    is_mixed &= init is None and not solver.history
    factors, sigma, unit = start(_cast(data, False) if is_mixed else data, solver.rank, init)
    unit = unit.astype(data.y_norm.dtype)
    if init is not None:
        result = Result.where(jnp.isfinite(init).all(), data.result, Result.nonfinite_input)
        data = data._replace(result=result)
    problem = lifted_problem(data, solver._weights(len(data.basis), data.y.size), unit)

    def record(history: History | None, steps: Array, iterate: Iterate) -> History | None:
        if not solver.history:
            return None
        point, error = iterate.point, None
        if truth is not None:
            error = norm(data.user_units(scale(point.X, unit)) - truth) / norm(truth)
            error = error.astype(unit.dtype)
        entry = History(point.value, _residual(point, unit), iterate.step_size, error)
        if history is None:
            history = jax.tree.map(
                lambda a: jnp.full(solver.max_steps + 1, jnp.nan, a.dtype), entry
            )
        return jax.tree.map(lambda column, value: column.at[steps].set(value), history, entry)

    def run(problem: LiftedProblem, steps: Array, first: Iterate, most: int) -> Descent:
        def arrive(steps: Array, iterate: Iterate, history: History | None) -> Descent:
            result = _stopping_result(solver, problem, data, iterate, unit)
            return Descent(steps, iterate, record(history, steps, iterate), result, unit)

        return lax.while_loop(
            lambda at: (at.result == Result.max_steps) & (at.steps < most),
            lambda at: arrive(at.steps + 1, solver._advance(problem, at.iterate), at.history),
            arrive(steps, first, None),
        )

    user_sigma = unit * data.y_norm / data.y.size**0.5
    rough = _cast(problem, False) if is_mixed else problem
    steps, iterate = jnp.int32(0), solver._begin(rough, factors, sigma, user_sigma)
    if is_mixed:
        steps, iterate = run(rough, steps, iterate, min(solver.max_steps, MOST_ROUGH_STEPS))[:2]
        iterate = solver._resume(problem, _cast(iterate, True))
    return run(problem, steps, iterate, solver.max_steps)


def _cast(tree: T, double: bool) -> T:
    kinds = (
        {"c": np.complex128, "f": np.float64} if double else {"c": np.complex64, "f": np.float32}
    )
    return jax.tree.map(lambda a: a.astype(kinds.get(a.dtype.kind, a.dtype)), tree)


def _run(
    solver: LiftedSolver,
    y: Complex[Array, "*grid"],
    B: Complex[Array, "*grid s"],
    mask: Array | None,
    init: Array | None,
    truth: Array | None,
) -> Solution:
    data = whiten(y, B, mask, solver.whiten)
    steps, iterate, history, result, unit = descend(solver, data, init, truth)
    point = iterate.point
    underdetermined = is_ok(result) & (data.freedom(solver.rank) <= 0)
    result = Result.where(underdetermined, Result.too_few_samples, result)
    usable = (data.result == Result.converged) & jnp.isfinite(iterate.slope + norm(point.misfit))
    X = jnp.where(usable, data.user_units(scale(point.X, unit)), 0)
    M = jnp.where(usable, user_matrix(point.factors, data, unit), 0)
    residual = jnp.where(usable, _residual(point, unit), 1)
    return Solution(X, M, steps, residual, result, history)
