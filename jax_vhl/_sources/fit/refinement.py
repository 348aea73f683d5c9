"""The Levenberg–Marquardt loop, and the interface of the two fitters that solve for its steps."""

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
from ..problem import FitProblem
from .information import Information

# A step goes at most this share of the way to a bound, where a parameter may have no gradient left.
# Chosen by judgement.
TOWARDS_BOUND = 0.9
# From within this number of units, a step may go all the way to a bound. Chosen by judgement.
BESIDE_BOUND = 1e-3
# A step that is accepted divides the damping by this. Tuned; judged by benchmarks/recovery.py.
DAMPING_DECREASE = 5
# A step that is refused multiplies the damping by this. Tuned; judged by benchmarks/recovery.py.
DAMPING_INCREASE = 8
# A step that is refused also adds this to the damping, which starts at 0. Chosen by judgement.
FIRST_DAMPING = 1e-2
# Below this, the damping returns to 0. Chosen by judgement.
LEAST_DAMPING = 1e-6
# A fit is in its last, slow phase once a step promises under this share of the cost. Chosen by
# judgement.
SLOW_GAIN = 0.01
# In that phase, all further steps together are expected to gain under this multiple of the next
# one. Chosen by judgement.
REMAINING_STEPS = 30
# An unfinished fit counts as converged if its next step promises under 1/this of a noise variance.
# Derived: a step of k standard errors gains k²/2 noise variances, so this is half a standard error.
CLOSE_ENOUGH = 8


class SourceFit(NamedTuple):
    """Sources, and what a fitter found when it evaluated them."""

    sources: Sources
    cost: Float[Array, ""]  # ‖residual‖² + ridge·‖coefficients‖²
    width: Float[Array, "r p"]  # as `Atoms.width` gives it
    local: Any  # the fitter's own model of the cost around these sources


class Step(NamedTuple):
    """A change of the unknowns in `Sources`, or a gradient with respect to them."""

    theta: Float[Array, "r p"]  # in units
    coefficients: Complex[Array, "c r s"]
    shared: Float[Array, " m"] | None = None


class FitSettings(NamedTuple):
    """How one run of `refine` is regularised, and when it stops.

    Attributes:
        ridge: the weight of ‖coefficients‖² in the cost.
        tolerance: it stops when a step promises to gain under this share of the cost.
        steps: the most steps that it takes. With 0, it only evaluates its start.
        to_beat: it gives up once it has no prospect of reaching this cost.
    """

    ridge: Float[ArrayLike, ""]
    tolerance: Float[ArrayLike, ""]
    steps: Int[ArrayLike, ""]
    to_beat: Float[ArrayLike, ""] = jnp.inf


@dataclasses.dataclass(frozen=True)
class Fitter(abc.ABC):
    """A way to solve the normal equations. It holds no state, and is static under `jit`."""

    # The number of steps that it needs before a new source has coefficients.
    least_steps: ClassVar[int] = 0

    def adapted(self, atoms: Atoms) -> Atoms:
        """The form of the atoms that suits this fitter."""
        return atoms

    @abc.abstractmethod
    def final_settings(self, problem: FitProblem, slots: int) -> FitSettings:
        """The settings of a fit whose result may be reported."""

    @abc.abstractmethod
    def evaluate(
        self, problem: FitProblem, sources: Sources, tables: Any, ridge: ArrayLike
    ) -> SourceFit:
        """The cost at these sources, with whatever `propose` needs. `tables` are their atoms'."""

    @abc.abstractmethod
    def propose(
        self, problem: FitProblem, fit: SourceFit, ridge: ArrayLike, damping: Array
    ) -> tuple[Step, Array]:
        """A damped step, cut to the trust region, and the gain that it promised before the cut."""

    @abc.abstractmethod
    def information(self, problem: FitProblem, fit: SourceFit) -> Information:
        """The variances and test statistics of each source."""

    @abc.abstractmethod
    def precondition(self, problem: FitProblem, fit: SourceFit, free: Bool[Array, "r p"]) -> Any:
        """A function from `Step` to `Step` that is close to the inverse of half the Hessian."""

    def blank(self, problem: FitProblem, sources: Sources) -> SourceFit:
        """A fit of these sources with an infinite cost, to start a loop. Nothing is evaluated."""
        fit = zeros_from(
            lambda: self.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
        )
        return fit._replace(sources=sources, cost=fit.cost + jnp.inf, width=fit.width + 1)


def stepped(problem: FitProblem, sources: Sources, step: Step) -> Sources:
    """The sources after a step."""
    theta, coefficients, active, shared = sources
    if shared is not None and step.shared is not None:
        shared = shared._replace(values=shared.values + step.shared)
    return Sources(
        problem.moved(theta, step.theta), coefficients + step.coefficients, active, shared
    )


def free_parameters(problem: FitProblem, sources: Sources, descent: Array) -> Bool[Array, "r p"]:
    """All parameters but those of empty slots, and those that `descent` presses against a bound."""
    at_low, at_high = problem.at_bounds(sources.theta)
    return sources.active[:, None] & ~(at_low & (descent <= 0) | at_high & (descent >= 0))


def within_bounds(
    problem: FitProblem, theta: Theta, step: Float[Array, "r p"]
) -> Float[Array, "r p"]:
    """Clip a step, which is in units, so that theta stays within its bounds."""
    room = problem.room_to_bounds(theta)
    if room is None:
        return step
    down, up = (jnp.where(way > BESIDE_BOUND, TOWARDS_BOUND * way, way) for way in room)
    return jnp.clip(step, -down, up)


def _cost_rounding(problem: FitProblem, cost: Array) -> Array:
    """How much rounding alone can change a cost. Its factors are chosen by judgement.

    An error e in the residual changes the cost by about 2e·√cost, and the sum adds a relative
    error. Rounded phases, as at scattered positions, make e larger. That part is allowed up to a
    hundredth of a noise variance.
    """
    eps = epsilon(cost)
    of_arithmetic = 8 * eps * jnp.sqrt(cost) + 64 * eps * cost
    of_phases = problem.samples.rounding * jnp.sqrt(cost)
    return of_arithmetic + jnp.minimum(of_phases, cost / (100 * problem.observed))


def _undamped_gain(gain: Array, damping: Array) -> Array:
    """A generous guess, by judgement, at what a damped step would have promised if undamped."""
    return gain * (1 + 10 * jnp.minimum(damping, 10))


class _RefineState(NamedTuple):
    """The state of the Levenberg–Marquardt loop."""

    steps: Int[Array, ""]
    fit: SourceFit  # the best so far
    trial: Sources  # the next sources to evaluate
    tables: Any  # the trial's; carried, or XLA would take the sines again in every consumer
    damping: Float[Array, ""]
    gain: Float[Array, ""]  # the decrease of the cost that the trial promises
    done: Bool[Array, ""]
    halfway: Theta  # the best theta when half of the allowed steps had been taken


def refine(
    problem: FitProblem, start: SourceFit, settings: FitSettings
) -> tuple[SourceFit, Float[Array, " r"]]:
    """Run Levenberg–Marquardt from the sources of `start`. Its cost is ignored.

    Returns:
        The best fit, and each source's drift. The drift is 0 if the fit converged. Otherwise it is
        positive, and is how far τ moved in the second half of the steps, in units.
    """
    fitter = problem.fitter

    def iterate(state: _RefineState) -> _RefineState:
        best = state.fit
        trial = fitter.evaluate(problem, state.trial, state.tables, settings.ridge)
        # Near the minimum the cost is flat to rounding, while the gradient still shows the way. So
        # a step that raises the cost by no more than rounding is accepted.
        prior_ratio = problem.penalty(best.sources) / problem.penalty(trial.sources)
        is_better = trial.cost <= prior_ratio * best.cost + _cost_rounding(problem, best.cost)
        is_accepted = is_better | (state.steps == 0)
        fit = select(is_accepted, trial, best)
        lowered = jnp.where(state.damping > LEAST_DAMPING, state.damping / DAMPING_DECREASE, 0)
        damping = jnp.where(is_accepted, lowered, DAMPING_INCREASE * state.damping + FIRST_DAMPING)

        step, gain = fitter.propose(problem, fit, settings.ridge, damping)
        negligible = settings.tolerance * fit.cost + problem.samples.rounding**2
        has_converged = _undamped_gain(gain, damping) <= negligible
        is_slow = gain < SLOW_GAIN * fit.cost
        is_hopeless = is_slow & (fit.cost - REMAINING_STEPS * gain > settings.to_beat)
        done = (has_converged | is_hopeless) & (state.steps >= fitter.least_steps)
        done |= ~jnp.isfinite(fit.cost)

        step = jax.tree.map(lambda part: jnp.where(jnp.isfinite(gain), part, 0), step)
        next_trial = stepped(problem, fit.sources, step)
        return _RefineState(
            steps=state.steps + 1,
            fit=fit,
            trial=next_trial,
            tables=problem.atoms.at(next_trial.theta),
            damping=damping,
            gain=gain,
            done=done,
            halfway=jnp.where(2 * state.steps <= settings.steps, fit.sources.theta, state.halfway),
        )

    state = _RefineState(
        steps=jnp.int32(0),
        fit=start,
        trial=start.sources,
        tables=problem.atoms.at(start.sources.theta),
        damping=jnp.zeros_like(start.cost),
        gain=jnp.zeros_like(start.cost),
        done=jnp.array(False),
        halfway=start.sources.theta,
    )
    state = lax.while_loop(lambda now: ~now.done & (now.steps <= settings.steps), iterate, state)

    # With a large residual the last digits come slowly, but they do not matter beside the noise.
    is_close = state.gain <= state.fit.cost / (CLOSE_ENOUGH * problem.observed)
    has_converged = state.done | (is_close & (state.damping < 1))
    moved = problem.apart(state.fit.sources.theta, state.halfway)[:, : problem.model.dims].max(1)
    drift = jnp.nan_to_num(moved) + epsilon(start.cost) ** 2
    return state.fit, jnp.where(has_converged, 0, drift)
