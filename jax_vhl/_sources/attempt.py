"""One compiled program: bind the model, search, survey the residual, and give the verdict."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.compilation import program
from .._core.linalg import huge
from .._core.results import Result
from .._operators.fourier import wrap
from .counting import misfit_allowance
from .fit import choose_fitter
from .models.base import Model, Sources
from .moves import probes_per_source
from .rivals import Rivals
from .samples import Inputs
from .search import Plan, search
from .summary import Summary, is_usable, order_of, summarise, survey_of
from .task import Task, bind
from .thresholds import allowed_cost
from .verdict import verdict

# The stages of the default route, and the one stage that follows a solver or the counter.
PURSUIT, EXCHANGES, LIFT, GIVEN, UNREFINED, COUNTED = range(6)
# At effort 1, so that a hopeless problem gives up within seconds.
MOST_ROUNDS, MOST_ROUNDS_OF_MANY = 300, 2
# With this share of the samples to spare, a source left out would show as a peak in the residual.
ROOMY_SHARE = 0.7
# Of many sources that counted, some lie at the threshold, and may slip this far in the last fit.
SLIP = 0.75


class Start(NamedTuple):
    stage: Int[ArrayLike, ""]
    rank: Int[ArrayLike, ""]
    effort: Float[ArrayLike, ""]
    sources: Sources
    second: Float[Array, "r columns"]  # the lift's answer, in its stage
    rival: Float[Array, " 2"]
    result: Result  # of the solver or the counter


class Flags(NamedTuple):
    found: Bool[Array, " r"]
    at_bound: Bool[Array, "r p"]
    missed: Bool[Array, ""]
    missed_tau: Float[Array, " dims"]
    result: Result


class Outcome(NamedTuple):
    summary: Summary
    flags: Flags
    sources: Sources  # in working units and in the search's order
    rivals: Rivals
    settled: Bool[Array, ""]  # whether the next stage would be wasted


def _plan(task: Task, start: Start, many: bool) -> tuple[Plan, Array]:
    """What this stage does, and how many probes the problem calls for."""
    stage, rank, model = jnp.asarray(start.stage), jnp.asarray(start.rank, jnp.int32), task.model
    unknowns = rank * (task.linear_unknowns(start.sources.theta).mean() + model.p / 2)
    load = unknowns / task.observed
    # Local minima multiply as the unknowns use up the samples.
    rounds = jnp.minimum(8 + 2000 * load**4, MOST_ROUNDS_OF_MANY if many else MOST_ROUNDS)
    rounds = jnp.ceil(jnp.minimum(start.effort * rounds, 1e6)).astype(jnp.int32)
    is_long = stage == (LIFT if model.lift_is_better and not many else EXCHANGES)
    is_short = (stage == EXCHANGES) | (stage == LIFT)
    rounds = jnp.where(is_long, rounds, jnp.minimum(rounds, is_short.astype(jnp.int32)))
    traits = task.atoms.traits()
    probes = jnp.where(traits.mimics_shift, probes_per_source(model.dims), 2 * traits.aliases)
    probes = jnp.where(load < 1, probes * rank, 0).astype(jnp.int32)
    plan = Plan(
        rank,
        1 + (stage == LIFT).astype(jnp.int32),
        jnp.where(load < 1, rounds, 0),
        jnp.where(stage == PURSUIT, 0, probes),
        jnp.where(stage == LIFT, 1000, 0).astype(jnp.int32),
        stage != UNREFINED,
        stage == COUNTED,
    )
    return plan, probes


@program(0)
def attempt(many: bool, model: Model, inputs: Inputs, start: Start) -> Outcome:
    task, fitter = bind(model, inputs, many), choose_fitter(many)
    (plan, probes), (theta, coefficients, active) = _plan(task, start, many), start.sources
    starts = Sources(
        jnp.stack([theta, start.second]),
        jnp.stack([coefficients, 0 * coefficients]),
        jnp.stack([active, jnp.arange(len(active)) < plan.rank]),
    )
    found = search(fitter, task, starts, start.rival, plan)
    found = found._replace(converged=found.converged | jnp.logical_not(plan.refine))
    fit, freedom = found.fit, task.freedom(found.fit.sources)
    known, seen = fitter.information(task, fit), survey_of(task, fit)

    def is_no_misfit() -> Array:
        tau, width = seen.left_out_tau[None], fit.width.min(0, keepdims=True)
        return seen.left_out > misfit_allowance(task, fit, known, tau, width, jnp.array([True]))[0]

    missed, order = lax.cond(seen.left_out > 0, is_no_misfit, lambda: False), order_of(task, fit)
    live = fit.sources.active & is_usable(task, fit)
    threshold = seen.threshold * jnp.where(plan.stay, SLIP if many else 1, 1)
    flags = Flags(
        jnp.where(is_usable(task, fit), live[order], starts.active[1]),
        (jnp.logical_or(*task.at_bounds(fit.sources.theta)) & live[:, None])[order],
        missed,
        jnp.where(missed, wrap(seen.left_out_tau), 0),
        verdict(task, found, known, seen._replace(threshold=threshold), start.result),
    )

    is_clear = ((known.worth > 2 * seen.threshold) | ~fit.sources.active).all()
    is_plain = is_clear & (seen.structure == 0) & (seen.left_out == 0) & found.converged
    is_plain &= freedom >= ROOMY_SHARE * task.observed
    is_plain &= ~task.samples.noise_known | (fit.cost <= allowed_cost(task, freedom))
    is_done = (is_plain | (fit.cost <= task.samples.exact**2)) & (plan.probes == probes)
    settled = is_done | (task.result != Result.converged)
    rivals = found.rivals._replace(cost=jnp.minimum(found.rivals.cost, huge(theta)))
    return Outcome(summarise(task, fit, known, seen, rivals), flags, fit.sources, rivals, settled)
