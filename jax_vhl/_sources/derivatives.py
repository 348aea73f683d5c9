"""Derivatives of a finished fit, from the condition that its gradient vanishes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._core.batching import trial_by_trial
from .._core.linalg import abs2, conjugate_gradients, epsilon, is_double, matmul
from .._core.results import is_ok
from .._core.transforms import implicit_root, with_derivative_of
from .._core.varying import varying_like
from .fit.refinement import Step, stepped
from .models.base import Model, Sources, Theta
from .problem import FitProblem, bind
from .reweighting import channel_floor
from .samples import Inputs
from .stage import Outcome
from .strategy import Strategy
from .verdict.diagnostics import diagnose
from .verdict.summary import Summary, summarise

MOST_ITERATIONS = 300
# Where derivatives flow: where the verdict is ok, or at any strict minimum that the fit reached.
RULES = ("ok", "converged")
Parts = tuple[Array, Array, Array, Array | None]
"""A `Step` in real numbers: parameters, real parts, imaginary parts, and shared unknowns."""


def _split(step: Step) -> Parts:
    return step.theta, step.coefficients.real, step.coefficients.imag, step.shared


def _join(parts: Parts) -> Step:
    return Step(parts[0], lax.complex(parts[1], parts[2]), parts[3])


class Data(NamedTuple):
    problem: FitProblem
    sources: Sources
    free: Bool[Array, "r p"]


def _allowed(step: Step, data: Data) -> Step:
    problem, sources, free = data
    shared, live = step.shared, sources.active[:, None]
    if sources.shared is not None and shared is not None:
        shared = matmul(
            lax.stop_gradient(problem.shared_atoms.shared_directions(sources.shared)), shared
        )
    return Step(jnp.where(free, step.theta, 0), jnp.where(live, step.coefficients, 0), shared)


def _moved(parts: Parts, data: Data) -> Sources:
    return stepped(data.problem, data.sources, _allowed(_join(parts), data))


def _no_step(data: Data) -> Parts:
    theta, coefficients, _, shared = lax.stop_gradient(data.sources)
    values = None if shared is None else 0 * shared.values
    return _split(Step(0 * theta[:, : data.problem.model.p], 0 * coefficients, values))


def _slope(by_channel: bool, parts: Parts, data: Data) -> Parts:
    def half_cost(parts: Parts) -> Array:
        problem, sources = data.problem, _moved(parts, data)
        residual, penalty = problem.residual(sources), problem.penalty(sources)
        costs = abs2(residual).reshape(len(residual), -1).sum(1)
        if not by_channel:
            return penalty * costs.sum() / 2
        # With a level of its own for each channel, this is the likelihood that was maximised.
        costs += channel_floor(jnp.ones_like(costs[0]), len(costs))
        return lax.stop_gradient(costs.mean()) * jnp.log(penalty * costs).sum() / 2

    return jax.grad(half_cost)(parts)


def _solve_hessian(
    by_channel: bool, parts: Parts, data: Data, rhs: Parts, tolerance: float
) -> tuple[Parts, Bool[Array, ""]]:
    problem, sources, free = data
    fit = problem.fitter.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
    inverse = problem.fitter.precondition(problem, fit, free)
    return conjugate_gradients(
        jax.linearize(lambda at: _slope(by_channel, at, data), parts)[1],
        _split(_allowed(_join(rhs), data)),
        lambda v: _split(inverse(_join(v))),
        tolerance,
        MOST_ITERATIONS,
    )


def _is_definite(by_channel: bool, data: Data) -> Bool[Array, ""]:
    """On their way to a generic vector, conjugate gradients meet any negative curvature."""
    zero = _no_step(data)
    generic = jax.tree.map(lambda a: a + _scattered(a), zero)
    return _solve_hessian(by_channel, zero, data, generic, epsilon(zero[0]) ** 0.5)[1]


def _scattered(like: Array) -> Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=like.shape), like.dtype)


def _stationary(by_channel: bool, data: Data) -> Sources:
    """The sources, as the function of the problem that keeps them optimal."""
    slope = functools.partial(_slope, by_channel)

    @jax.jit
    def hessian(parts: Parts, data: Data, direction: Parts) -> Parts:
        return jax.jvp(lambda at: slope(at, data), (parts,), (direction,))[1]

    @jax.jit
    def inverse_hessian(parts: Parts, data: Data, rhs: Parts) -> Parts:
        return _solve_hessian(by_channel, parts, data, rhs, 1e-10 if is_double(rhs[0]) else 1e-5)[0]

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

    return _moved(implicit_root(slope, solve, _no_step(data), data), data)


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

    `rule` is one of `RULES`. `located` is a function and its argument, which give theta where it
    was not refined.
    """

    def data_of(model: Model, inputs: Inputs, sources: Sources) -> Data:
        problem = bind(model, inputs, strategy)
        free = sources.active[:, None] & ~jnp.logical_or(*problem.at_bounds(sources.theta))
        return Data(problem, sources, free & (located is None))

    def readout(model: Model, inputs: Inputs, given: Any, found: Any) -> Summary:
        sources, rivals, floor = found
        if located is not None:
            sources = sources._replace(theta=located[0](sources.theta, given))
        data = data_of(model, inputs, sources)
        problem, sources = data.problem, _stationary(by_channel, data)
        fit = problem.fitter.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
        # These coefficients are optimal already, and their derivative is the cheaper one.
        fit = fit._replace(sources=sources)
        fisher = problem.fitter.information(problem, fit)
        left = diagnose(problem, fit, fisher.energy, floor, True, differentiated=True)
        return summarise(problem, fit, fisher, left, rivals)

    varying = model, inputs, None if located is None else located[1]
    found = outcome.sources, outcome.rivals, outcome.floor
    flows = is_ok(outcome.flags.result)
    if rule == "converged":
        at = model, inputs, outcome.sources
        is_definite = trial_by_trial(lambda *at: _is_definite(by_channel, data_of(*at)), *at)
        flows |= outcome.flags.is_stationary & is_definite
    return with_derivative_of(readout, outcome.summary, flows, varying, found)
