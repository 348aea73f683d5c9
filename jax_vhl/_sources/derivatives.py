"""Derivatives of a finished fit, from the condition that its gradient vanishes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._core.linalg import abs2, conjugate_gradients, is_double
from .._core.results import is_ok
from .._core.transforms import implicit_root, with_derivative_of
from .._core.varying import varying_like
from .attempt import Outcome
from .fit import choose_fitter
from .fit.refinement import Fitter, Step
from .models.base import Model, Sources, Theta
from .samples import Inputs
from .summary import Summary, summarise, survey_of
from .task import Task, bind
from .weighing import channel_floor

MOST_ITERATIONS = 300
Parts = tuple[Array, Array, Array]
"""A `Step` in real numbers: parameters, real parts and imaginary parts."""


def _split(step: Step) -> Parts:
    return step.theta, step.coefficients.real, step.coefficients.imag


def _join(parts: Parts) -> Step:
    return Step(parts[0], lax.complex(*parts[1:]))


def _stationary(
    fitter: Fitter, task: Task, sources: Sources, free: Bool[Array, "r p"], by_channel: bool
) -> Sources:
    """`sources`, as the function of the task that keeps them optimal."""

    def moved(parts: Parts, task: Task, sources: Sources, free: Array) -> Sources:
        step = _join(parts)
        theta = task.moved(sources.theta, jnp.where(free, step.theta, 0))
        return Sources(theta, sources.coefficients + step.coefficients, sources.active)

    def half_cost(parts: Parts, data: Any) -> Array:
        residual = data[0].residual(moved(parts, *data))
        costs = abs2(residual).reshape(len(residual), -1).sum(1)
        if not by_channel:
            return costs.sum() / 2
        # With a level of its own for each channel, this is the likelihood that was maximised.
        costs += channel_floor(jnp.ones_like(costs[0]), len(costs))
        return lax.stop_gradient(costs.mean()) * jnp.log(costs).sum() / 2

    slope = jax.grad(half_cost)

    @jax.jit
    def hessian(parts: Parts, data: Any, direction: Parts) -> Parts:
        return jax.jvp(lambda at: slope(at, data), (parts,), (direction,))[1]

    @jax.jit
    def inverse_hessian(parts: Parts, data: Any, rhs: Parts) -> Parts:
        task, sources, free = data
        fit = fitter.evaluate(task, sources, task.atoms.at(sources.theta), 0.0)
        inverse, live = fitter.precondition(task, fit, free), sources.active[:, None]
        return conjugate_gradients(
            jax.linearize(lambda at: slope(at, data), parts)[1],
            jax.tree.map(lambda kept, part: jnp.where(kept, part, 0), (free, live, live), rhs),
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

    zero = _split(Step(0 * sources.theta[:, : task.model.p], 0 * sources.coefficients))
    parts = implicit_root(slope, solve, lax.stop_gradient(zero), (task, sources, free))
    return moved(parts, task, sources, free)


def differentiable(
    outcome: Outcome,
    model: Model,
    inputs: Inputs,
    many: bool,
    by_channel: bool,
    located: tuple[Callable[[Theta, Any], Theta], Any] | None = None,
) -> Summary:
    """The outcome's summary, with its derivatives with respect to the model and the inputs.

    `located` is a function and its argument, which give theta where it was not refined.
    """
    fitter = choose_fitter(many)

    def readout(model: Model, inputs: Inputs, given: Any, found: Any) -> Summary:
        (sources, rivals), task = found, bind(model, inputs, many)
        free = sources.active[:, None] & ~jnp.logical_or(*task.at_bounds(sources.theta))
        if located is not None:
            sources, free = sources._replace(theta=located[0](sources.theta, given)), free & False
        sources = _stationary(fitter, task, sources, free, by_channel)
        fit = fitter.evaluate(task, sources, task.atoms.at(sources.theta), 0.0)
        # These coefficients are optimal already, and their derivative is the cheaper one.
        fit = fit._replace(sources=sources)
        return summarise(
            task, fit, fitter.information(task, fit), survey_of(task, fit, True), rivals
        )

    varying = model, inputs, None if located is None else located[1]
    found = outcome.sources, outcome.rivals
    return with_derivative_of(readout, outcome.summary, is_ok(outcome.flags.result), varying, found)
