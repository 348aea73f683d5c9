"""Levenberg–Marquardt, for either way of solving for its steps."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..._core.linalg import epsilon
from ..._core.transforms import select, zeros_from
from ..models.base import Atoms, Sources, Theta
from ..problem import Problem
from .information import Information

# A step goes this share of the way to a bound, where a parameter may have no gradient left, and
# all the way only from within so many units.
TOWARDS_BOUND, BESIDE_BOUND = 0.9, 1e-3


class Fit(NamedTuple):
    sources: Sources
    cost: Float[Array, ""]  # ‖residual‖² + ridge·‖coefficients‖²
    width: Float[Array, "r p"]
    local: Any  # the fitter's own account of the cost around these sources


class Step(NamedTuple):
    theta: Float[Array, "r p"]  # in units
    coefficients: Complex[Array, "c r s"]
    shared: Float[Array, " m"] | None = None


class Effort(NamedTuple):
    ridge: Float[ArrayLike, ""]
    tolerance: Float[ArrayLike, ""]  # stop when a step promises under this share of the cost
    steps: Int[ArrayLike, ""]
    to_beat: Float[ArrayLike, ""] = jnp.inf  # give up on a fit with no prospect of this cost


@dataclasses.dataclass(frozen=True)
class Fitter(abc.ABC):
    # The steps that it takes before a new source has its coefficients.
    least_steps: ClassVar[int] = 0

    def adapted(self, atoms: Atoms) -> Atoms:
        """The form of the atoms that suits this fit."""
        return atoms

    @abc.abstractmethod
    def final_effort(self, problem: Problem, slots: int) -> Effort: ...

    @abc.abstractmethod
    def evaluate(
        self, problem: Problem, sources: Sources, tables: Any, ridge: ArrayLike
    ) -> Fit: ...

    @abc.abstractmethod
    def propose(
        self, problem: Problem, fit: Fit, ridge: ArrayLike, damping: Array
    ) -> tuple[Step, Array]:
        """A step within the trusted region, and the decrease of the cost that it promises."""

    @abc.abstractmethod
    def information(self, problem: Problem, fit: Fit) -> Information: ...

    @abc.abstractmethod
    def precondition(self, problem: Problem, fit: Fit, free: Bool[Array, "r p"]) -> Any:
        """A function from `Step` to `Step` that is close to the inverse of half the Hessian."""

    def blank(self, problem: Problem, sources: Sources) -> Fit:
        """A fit that any other beats."""
        fit = zeros_from(
            lambda: self.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
        )
        return fit._replace(sources=sources, cost=fit.cost + jnp.inf, width=fit.width + 1)


def stepped(problem: Problem, sources: Sources, step: Step) -> Sources:
    theta, coefficients, active, shared = sources
    if shared is not None and step.shared is not None:
        shared = shared._replace(values=shared.values + step.shared)
    return Sources(
        problem.moved(theta, step.theta), coefficients + step.coefficients, active, shared
    )


def free_parameters(problem: Problem, sources: Sources, descent: Array) -> Bool[Array, "r p"]:
    """All but those of empty slots, and those that press against a bound."""
    at_low, at_high = problem.at_bounds(sources.theta)
    return sources.active[:, None] & ~(at_low & (descent <= 0) | at_high & (descent >= 0))


def within_bounds(problem: Problem, theta: Theta, step: Float[Array, "r p"]) -> Float[Array, "r p"]:
    room = problem.room(theta)
    if room is None:
        return step
    below, above = (jnp.where(way > BESIDE_BOUND, TOWARDS_BOUND * way, way) for way in room)
    return jnp.clip(step, -below, above)


class _State(NamedTuple):
    steps: Int[Array, ""]
    fit: Fit
    trial: Sources
    tables: Any  # carried, or XLA would take the sines and cosines again in every consumer
    damping: Float[Array, ""]
    gain: Float[Array, ""]
    done: Bool[Array, ""]
    halfway: Theta


def refine(problem: Problem, start: Fit, effort: Effort) -> tuple[Fit, Float[Array, " r"]]:
    """Descend from `start`'s sources, and give each one's drift.

    That is 0 if the descent converged. If not, it is how far τ moved in the later steps, in units.
    """
    eps = epsilon(start.cost)

    def step(state: _State) -> _State:
        fit, trial = (
            state.fit,
            problem.fitter.evaluate(problem, state.trial, state.tables, effort.ridge),
        )
        # Near the minimum the cost is flat to rounding, while the gradient still shows the way.
        noise = 8 * eps * jnp.sqrt(fit.cost) + 64 * eps * fit.cost
        # Phases that are rounded, as at scattered positions, make it rougher still.
        rough = problem.samples.rounding * jnp.sqrt(fit.cost)
        noise += jnp.minimum(rough, fit.cost / (100 * problem.observed))
        relief = problem.penalty(fit.sources) / problem.penalty(trial.sources)
        better = (trial.cost <= relief * fit.cost + noise) | (state.steps == 0)
        fit = select(better, trial, fit)
        eased = jnp.where(state.damping > 1e-6, state.damping / 5, 0)
        damping = jnp.where(better, eased, 8 * state.damping + 1e-2)
        move, gain = problem.fitter.propose(problem, fit, effort.ridge, damping)
        # A damped step promises less than there is to gain.
        done = (
            gain * (1 + 10 * jnp.minimum(damping, 10))
            <= effort.tolerance * fit.cost + problem.samples.rounding**2
        )
        done |= (gain < 0.01 * fit.cost) & (fit.cost - 30 * gain > effort.to_beat)
        done &= state.steps >= problem.fitter.least_steps
        move = jax.tree.map(lambda part: jnp.where(jnp.isfinite(gain), part, 0), move)
        following = stepped(problem, fit.sources, move)
        done |= ~jnp.isfinite(fit.cost)
        halfway = jnp.where(2 * state.steps <= effort.steps, fit.sources.theta, state.halfway)
        tables = problem.atoms.at(following.theta)
        return _State(state.steps + 1, fit, following, tables, damping, gain, done, halfway)

    zero, tables = jnp.zeros_like(start.cost), problem.atoms.at(start.sources.theta)
    state = _State(
        jnp.int32(0),
        start,
        start.sources,
        tables,
        zero,
        zero,
        jnp.array(False),
        start.sources.theta,
    )
    state = lax.while_loop(lambda state: ~state.done & (state.steps <= effort.steps), step, state)
    # Far from an exact fit the last digits come slowly. It is done once all the sources together
    # would move by under half a standard error.
    is_close = (state.gain <= state.fit.cost / (8 * problem.observed)) & (state.damping < 1)
    drift = problem.apart(state.fit.sources.theta, state.halfway)[:, : problem.model.dims].max(1)
    return state.fit, jnp.where(state.done | is_close, 0, jnp.nan_to_num(drift) + eps**2)
