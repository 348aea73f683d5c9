"""Derivatives of a finished fit, by the implicit function theorem.

At a minimum the cost's gradient vanishes, whatever the data. So the sources' tangent is the inverse
Hessian applied to minus the change that the data's tangent makes in that gradient. The Hessian is
never formed: conjugate gradients apply its inverse, preconditioned by the fitter.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._core.batching import trial_by_trial
from .._core.deferred import deferred
from .._core.linalg import abs2, conjugate_gradients, epsilon, is_double, matmul
from .._core.results import is_ok
from .._core.transforms import implicit_root, with_derivative_of
from .._core.varying import varying_like
from .detector.floor import NoiseFloor
from .fit.refinement import SourceFit, Step, stepped
from .models.base import Model, Sources, Theta
from .problem import FitProblem, bind
from .reweighting import channel_floor
from .samples import Inputs
from .search.rivals import Rivals
from .stage import Outcome
from .strategy import Strategy
from .verdict.diagnostics import diagnose
from .verdict.summary import Summary, Uncertainty, summarise, uncertainty

# The most steps of conjugate gradients. A dense fit needs one or two. Chosen by judgement.
MOST_ITERATIONS = 300
# Their relative tolerance in double precision. Chosen by judgement.
TOLERANCE_DOUBLE = 1e-10
# The same in single precision, about a hundred times its rounding. Chosen by judgement.
TOLERANCE_SINGLE = 1e-5
# The choices for `differentiate`. Derivatives flow where the verdict is ok, or else at any strict
# minimum that the fit reached.
RULES = ("ok", "converged")


class RealStep(NamedTuple):
    """A `Step` in real numbers, since the Hessian is linear over the reals only."""

    theta: Float[Array, "r p"]
    real: Float[Array, "c r s"]
    imag: Float[Array, "c r s"]
    shared: Float[Array, " m"] | None

    @staticmethod
    def of(step: Step) -> "RealStep":
        return RealStep(step.theta, step.coefficients.real, step.coefficients.imag, step.shared)

    def as_complex(self) -> Step:
        return Step(self.theta, lax.complex(self.real, self.imag), self.shared)


class FitPoint(NamedTuple):
    """The problem and the sources at which the fit ended. Steps are measured from there."""

    problem: FitProblem
    sources: Sources
    free: Bool[Array, "r p"]  # the parameters that may move: those of a source, and on no bound


def _feasible(step: Step, point: FitPoint) -> Step:
    """The step without its parts that are held: empty slots, bounds, and the shared gauge."""
    problem, sources, free = point
    shared = step.shared
    if sources.shared is not None and shared is not None:
        directions = lax.stop_gradient(problem.shared_atoms.shared_directions(sources.shared))
        shared = matmul(directions, shared)
    coefficients = jnp.where(sources.active[:, None], step.coefficients, 0)
    return Step(jnp.where(free, step.theta, 0), coefficients, shared)


def _moved(step: RealStep, point: FitPoint) -> Sources:
    return stepped(point.problem, point.sources, _feasible(step.as_complex(), point))


def _zero_step(point: FitPoint) -> RealStep:
    theta, coefficients, _, shared = lax.stop_gradient(point.sources)
    values = None if shared is None else 0 * shared.values
    return RealStep.of(Step(0 * theta[:, : point.problem.model.p], 0 * coefficients, values))


def _gradient(by_channel: bool, step: RealStep, point: FitPoint) -> RealStep:
    """The gradient of half the cost that the fit minimised, a step away from the point."""

    def half_cost(step: RealStep) -> Array:
        problem, sources = point.problem, _moved(step, point)
        residual, penalty = problem.residual(sources), problem.penalty(sources)
        costs = abs2(residual).reshape(len(residual), -1).sum(1)
        if not by_channel:
            return penalty * costs.sum() / 2
        # With an unknown noise level in each channel, the likelihood is a sum of logarithms. The
        # constant factor gives it the scale of the cost, which the preconditioner expects.
        costs += channel_floor(jnp.ones_like(costs[0]), len(costs))
        return lax.stop_gradient(costs.mean()) * jnp.log(penalty * costs).sum() / 2

    return jax.grad(half_cost)(step)


def _solve_hessian(
    by_channel: bool, step: RealStep, point: FitPoint, rhs: RealStep, tolerance: float
) -> tuple[RealStep, Bool[Array, ""]]:
    """H⁻¹·rhs, and whether the solve converged and met only positive curvature."""
    problem, sources, free = point
    fit = problem.fitter.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
    approximate_inverse = problem.fitter.precondition(problem, fit, free)
    return conjugate_gradients(
        jax.linearize(lambda at: _gradient(by_channel, at, point), step)[1],
        RealStep.of(_feasible(rhs.as_complex(), point)),
        lambda vector: RealStep.of(approximate_inverse(vector.as_complex())),
        tolerance,
        MOST_ITERATIONS,
    )


def is_definite_at(by_channel: bool, point: FitPoint) -> Bool[Array, ""]:
    """Whether the Hessian is positive definite.

    Conjugate gradients meet any negative curvature on their way to a generic right-hand side.
    """

    def generic_like(zeros: Array) -> Array:
        return zeros + jnp.asarray(np.random.default_rng(0).normal(size=zeros.shape), zeros.dtype)

    zero = _zero_step(point)
    rhs, tolerance = jax.tree.map(generic_like, zero), epsilon(zero.theta) ** 0.5
    return _solve_hessian(by_channel, zero, point, rhs, tolerance)[1]


def minimiser(by_channel: bool, point: FitPoint) -> Sources:
    """The point's sources, as the function of its problem that keeps the gradient zero."""
    gradient = functools.partial(_gradient, by_channel)

    @jax.jit
    def hessian(step: RealStep, point: FitPoint, direction: RealStep) -> RealStep:
        return jax.jvp(lambda at: gradient(at, point), (step,), (direction,))[1]

    @jax.jit
    def inverse_hessian(step: RealStep, point: FitPoint, rhs: RealStep) -> RealStep:
        tolerance = TOLERANCE_DOUBLE if is_double(rhs.theta) else TOLERANCE_SINGLE
        return _solve_hessian(by_channel, step, point, rhs, tolerance)[0]

    def solve(*arguments: Any) -> RealStep:
        # Under `shard_map`, a linear solve fails on any value that the devices share, even a
        # constant. So the constants stay inside the two jits, and the rest is marked as varying.
        *where, rhs = varying_like(arguments, arguments)
        held = lax.stop_gradient(where)
        return lax.custom_linear_solve(
            lambda vector: hessian(*where, vector),
            rhs,
            lambda _, vector: inverse_hessian(*held, vector),
            symmetric=True,
        )

    return _moved(implicit_root(gradient, solve, _zero_step(point), point), point)


def _packed_uncertainty(
    strategy: Strategy,
    model: Model,
    inputs: Inputs,
    sources: Sources,
    rivals: Rivals,
    floor: NoiseFloor,
) -> Float[Array, " entries"]:
    """The `Uncertainty` of these sources as one vector, by formulas that can be differentiated."""
    problem = bind(model, inputs, strategy)
    fit = problem.fitter.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
    # These coefficients are optimal already, and their derivative is the cheaper one.
    fit = fit._replace(sources=sources)
    fisher = problem.fitter.information(problem, fit)
    diagnostics = diagnose(problem, fit, fisher.energy, floor, True, differentiated=True)
    return ravel_pytree(uncertainty(problem, fit, fisher, diagnostics, rivals))[0]


def differentiable(
    outcome: Outcome,
    model: Model,
    inputs: Inputs,
    strategy: Strategy,
    by_channel: bool,
    rule: str,
    located: tuple[Callable[[Theta, Any], Theta], Any] | None = None,
) -> Summary:
    """The outcome's summary, with its derivatives with respect to the model and the inputs.

    Args:
        outcome: a finished solve.
        model, inputs, strategy: those that it was solved with.
        by_channel: whether each channel's noise level was estimated.
        rule: where derivatives flow: one of `RULES`.
        located: if theta was not refined, a function that gives it and that function's argument.
    """

    def point_of(model: Model, inputs: Inputs, sources: Sources) -> FitPoint:
        problem = bind(model, inputs, strategy)
        is_on_bound = jnp.logical_or(*problem.at_bounds(sources.theta))
        free = sources.active[:, None] & ~is_on_bound
        return FitPoint(problem, sources, free if located is None else jnp.zeros_like(free))

    def formulas(model: Model, inputs: Inputs, subspace: Any, constants: Any) -> Summary:
        sources, rivals, floor, errors = constants
        if located is not None:
            sources = sources._replace(theta=located[0](sources.theta, subspace))
        point = point_of(model, inputs, sources)
        sources = minimiser(by_channel, point)
        cost = abs2(point.problem.residual(sources)).sum()
        fit = SourceFit(sources, cost, width=jnp.ones_like(sources.theta), local=None)
        # The error bars are most of the program, so they are traced only if differentiated.
        packed, unpack = ravel_pytree(errors)
        errors_of = functools.partial(_packed_uncertainty, strategy)
        errors = unpack(deferred(errors_of, packed, model, inputs, sources, rivals, floor))
        return summarise(point.problem, fit, errors)

    is_differentiable = is_ok(outcome.flags.result)
    if rule == "converged":
        is_definite = trial_by_trial(
            lambda *at: is_definite_at(by_channel, point_of(*at)), model, inputs, outcome.sources
        )
        is_differentiable |= outcome.flags.is_stationary & is_definite
    summary = outcome.summary
    errors = Uncertainty(summary.theta_std, summary.d_std, summary.noise_std, summary.unexplained)
    varying = model, inputs, None if located is None else located[1]
    constants = outcome.sources, outcome.rivals, outcome.floor, errors
    return with_derivative_of(formulas, summary, is_differentiable, varying, constants)
