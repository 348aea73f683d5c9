"""Derivatives of a finished fit, from the condition that its gradient vanishes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._core.linalg import abs2, conjugate_gradients, is_double, matmul
from .._core.results import is_ok
from .._core.transforms import implicit_root, with_derivative_of
from .._core.varying import varying_like
from .fit.refinement import Step, stepped
from .models.base import Model, Sources, Theta
from .noise.reweighting import channel_floor
from .problem import Problem, bind
from .samples import Inputs
from .stage import Outcome
from .strategy import Strategy
from .verdict.diagnostics import diagnose
from .verdict.summary import Summary, summarise

MOST_ITERATIONS = 300
Parts = tuple[Array, Array, Array, Array | None]
"""A `Step` in real numbers: parameters, real parts, imaginary parts, and shared unknowns."""


def _split(step: Step) -> Parts:
    return step.theta, step.coefficients.real, step.coefficients.imag, step.shared


def _join(parts: Parts) -> Step:
    return Step(parts[0], lax.complex(parts[1], parts[2]), parts[3])


def _stationary(
    problem: Problem, sources: Sources, free: Bool[Array, "r p"], by_channel: bool
) -> Sources:
    """`sources`, as the function of the problem that keeps them optimal."""

    def moved(parts: Parts, problem: Problem, sources: Sources, free: Array) -> Sources:
        step = _join(parts)
        return stepped(problem, sources, allowed(step, problem, sources, free))

    def allowed(step: Step, problem: Problem, sources: Sources, free: Array) -> Step:
        shared, live = step.shared, sources.active[:, None]
        if sources.shared is not None and shared is not None:
            shared = matmul(
                lax.stop_gradient(problem.atoms.shared_directions(sources.shared)), shared
            )
        return Step(jnp.where(free, step.theta, 0), jnp.where(live, step.coefficients, 0), shared)

    def half_cost(parts: Parts, data: Any) -> Array:
        problem, sources = data[0], moved(parts, *data)
        residual, penalty = problem.residual(sources), problem.penalty(sources)
        costs = abs2(residual).reshape(len(residual), -1).sum(1)
        if not by_channel:
            return penalty * costs.sum() / 2
        # With a level of its own for each channel, this is the likelihood that was maximised.
        costs += channel_floor(jnp.ones_like(costs[0]), len(costs))
        return lax.stop_gradient(costs.mean()) * jnp.log(penalty * costs).sum() / 2

    slope = jax.grad(half_cost)

    @jax.jit
    def hessian(parts: Parts, data: Any, direction: Parts) -> Parts:
        return jax.jvp(lambda at: slope(at, data), (parts,), (direction,))[1]

    @jax.jit
    def inverse_hessian(parts: Parts, data: Any, rhs: Parts) -> Parts:
        problem, sources, free = data
        fit = problem.fitter.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
        inverse = problem.fitter.precondition(problem, fit, free)
        return conjugate_gradients(
            jax.linearize(lambda at: slope(at, data), parts)[1],
            _split(allowed(_join(rhs), *data)),
            lambda v: _split(inverse(_join(v))),
            1e-10 if is_double(sources.theta) else 1e-5,
            MOST_ITERATIONS,
        )

    def solve(*arguments: Any) -> Parts:
        # Under `shard_map`, a linear solve fails on any value that the devices share, even a
        # constant. So the constants stay inside the two jits, and the rest is marked as varying.
        *point, rhs = varying_like(arguments, arguments)
        still = lax.stop_gradient(point)
        return lax.custom_linear_solve(
            lambda v: hessian(*point, v),
            rhs,
            lambda _, b: inverse_hessian(*still, b),
            symmetric=True,
        )

    shared = None if sources.shared is None else 0 * sources.shared.values
    zero = _split(Step(0 * sources.theta[:, : problem.model.p], 0 * sources.coefficients, shared))
    parts = implicit_root(slope, solve, lax.stop_gradient(zero), (problem, sources, free))
    return moved(parts, problem, sources, free)


def differentiable(
    outcome: Outcome,
    model: Model,
    inputs: Inputs,
    strategy: Strategy,
    by_channel: bool,
    located: tuple[Callable[[Theta, Any], Theta], Any] | None = None,
) -> Summary:
    """The outcome's summary, with its derivatives with respect to the model and the inputs.

    `located` is a function and its argument, which give theta where it was not refined.
    """

    def readout(model: Model, inputs: Inputs, given: Any, found: Any) -> Summary:
        (sources, rivals, floor), problem = found, bind(model, inputs, strategy)
        free = sources.active[:, None] & ~jnp.logical_or(*problem.at_bounds(sources.theta))
        if located is not None:
            sources, free = sources._replace(theta=located[0](sources.theta, given)), free & False
        sources = _stationary(problem, sources, free, by_channel)
        fit = problem.fitter.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
        # These coefficients are optimal already, and their derivative is the cheaper one.
        fit = fit._replace(sources=sources)
        fisher = problem.fitter.information(problem, fit)
        left = diagnose(problem, fit, fisher.energy, floor, True, differentiated=True)
        return summarise(problem, fit, fisher, left, rivals)

    varying = model, inputs, None if located is None else located[1]
    found = outcome.sources, outcome.rivals, outcome.floor
    return with_derivative_of(readout, outcome.summary, is_ok(outcome.flags.result), varying, found)
