"""One stage of the driver as one compiled program: search, diagnose the residual, and judge."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.compilation import program
from .._core.linalg import huge
from .._core.results import Result, is_ok, results_at
from .._operators.fourier import wrap
from .detector.floor import Floor
from .detector.thresholds import allowed_cost, resolvable
from .fit.information import is_singular
from .models.base import Model, Shared, Sources
from .problem import Problem, bind
from .samples import Inputs
from .search.moves import probes_per_source
from .search.pursuit import Plan, search, settle
from .search.rivals import Rivals
from .starts import is_learnable, is_second_better
from .strategy import Strategy
from .verdict.diagnostics import diagnose
from .verdict.rules import verdict
from .verdict.summary import Summary, clearness, is_usable, order_of, summarise

# The stages of the default route, and the one stage that follows a solver or the counter.
PURSUIT, EXCHANGES, SECOND, GIVEN, UNREFINED, COUNTED = range(6)
# A search from a new guess of the shared function, and its contest with the best fit so far.
RESTART, CONTEST = 6, 7
# With this share of the samples to spare, a source left out would show as a peak in the residual.
ROOMY_SHARE = 0.7


class Start(NamedTuple):
    stage: Int[ArrayLike, ""]
    rank: Int[ArrayLike, ""]
    effort: Float[ArrayLike, ""]
    sources: Sources
    second: Sources  # a second start, or a contestant
    draw: Int[ArrayLike, ""]  # which guess of the shared function to begin with
    rivals: Float[Array, "3 r"]  # as `no_rivals` takes them
    floor: Floor  # as the count left it
    result: Result  # of the solver or the counter


class Flags(NamedTuple):
    found: Bool[Array, " r"]
    at_bound: Bool[Array, "r p"]
    results: Result  # of each slot
    missed: Bool[Array, ""]
    missed_tau: Float[Array, " dims"]
    result: Result
    is_stationary: Bool[Array, ""]  # whether the fit converged, with independent unknowns


class Outcome(NamedTuple):
    summary: Summary
    flags: Flags
    sources: Sources  # in working units and in the search's order
    rivals: Rivals
    floor: Floor
    cost: Float[Array, ""]
    simpler: Shared | None  # the shared function without the unknowns that gain too little
    settled: Bool[Array, ""]  # whether the next stage would be wasted


def _plan(problem: Problem, start: Start) -> tuple[Plan, Array]:
    """What this stage does, and how many probes the problem calls for."""
    stage, rank = jnp.asarray(start.stage), jnp.asarray(start.rank, jnp.int32)
    model, strategy = problem.model, problem.strategy
    unknowns = rank * (problem.linear_unknowns(start.sources.theta).mean() + model.p / 2)
    load = (unknowns + model.sharing.size / 2) / problem.observed
    # Local minima multiply as the unknowns use up the samples.
    rounds = jnp.minimum(8 + 2000 * load**4 * (not is_learnable(model)), strategy.most_exchanges)
    rounds = jnp.ceil(jnp.minimum(start.effort * rounds, 1e6)).astype(jnp.int32)
    is_long = stage == (SECOND if is_second_better(model) and strategy.explores else EXCHANGES)
    is_long |= stage == RESTART
    is_short = (stage == EXCHANGES) | (stage == SECOND)
    rounds = jnp.where(is_long, rounds, jnp.minimum(rounds, is_short.astype(jnp.int32)))
    traits = problem.atoms.traits()
    probes = jnp.where(traits.mimics_shift, probes_per_source(model.dims), 2 * traits.aliases)
    probes = jnp.where(load < 1, probes * rank, 0).astype(jnp.int32)
    plan = Plan(
        rank,
        1 + ((stage == SECOND) | (stage == CONTEST)).astype(jnp.int32),
        jnp.where(load < 1, rounds, 0),
        jnp.where(stage == PURSUIT, 0, probes),
        jnp.where(stage == SECOND, 1000, 0).astype(jnp.int32),
        stage != UNREFINED,
        strategy.counted,
    )
    return plan, probes


@program()
def attempt(strategy: Strategy, model: Model, inputs: Inputs, start: Start) -> Outcome:
    problem = bind(model, inputs, strategy)
    (plan, probes), first = (
        _plan(problem, start),
        problem.begun(start.sources, jnp.asarray(start.draw)),
    )
    is_wanted = jnp.arange(len(first.active)) < plan.rank
    route = search if strategy.searches else settle
    found = route(problem, (first, start.second), start.rivals, plan)
    found = found._replace(drift=jnp.where(plan.refine, found.drift, 0))
    fit, freedom = found.fit, problem.freedom(found.fit.sources)
    fisher = problem.fitter.information(problem, fit)
    left = diagnose(problem, fit, fisher.energy, start.floor, plan.counted)
    rivals = found.rivals._replace(cost=jnp.minimum(found.rivals.cost, huge(first.theta)))
    summary = summarise(problem, fit, fisher, left, rivals)
    result, results = verdict(
        problem, found, fisher, left, start.result, clearness(problem, fit, summary)
    )

    usable, order, missed = is_usable(problem, fit), order_of(problem, fit), left.left_out > 0
    live = fit.sources.active & usable
    flags = Flags(
        jnp.where(usable, live[order], is_wanted),
        (jnp.logical_or(*problem.at_bounds(fit.sources.theta)) & live[:, None])[order],
        results_at(results, order),
        missed,
        jnp.where(missed, wrap(left.left_out_tau), 0),
        result,
        usable
        & jnp.where(plan.refine, found.converged, is_ok(start.result))
        & (freedom > 0)
        & ~(is_singular(fisher, fit.sources.active) & live).any(),
    )

    is_clear = ((fisher.worth > 2 * left.threshold) | ~fit.sources.active).all()
    is_plain = is_clear & (left.structure == 0) & ~missed & found.converged
    is_plain &= freedom >= ROOMY_SHARE * problem.observed
    is_plain &= ~problem.samples.noise_known | (fit.cost <= allowed_cost(problem, freedom))
    is_done = (is_plain | (fit.cost <= problem.samples.exact**2)) & (plan.probes == probes)
    settled = is_done | (problem.result != Result.converged)
    variance = resolvable(problem, left.variance)
    simpler = fit.sources.shared and problem.shared_atoms.simpler(fit.sources.shared, variance)
    return Outcome(
        summary,
        flags,
        fit.sources,
        rivals,
        left.floor,
        jnp.minimum(fit.cost, huge(fit.cost)),
        simpler,
        settled,
    )
