"""One stage of a solve as one compiled program: search, diagnose the residual, and judge."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.compilation import program
from .._core.linalg import huge
from .._core.results import Result, is_ok, results_at
from .._operators.fourier import wrap
from .detector.floor import NoiseFloor
from .detector.thresholds import allowed_cost, at_least_rounding
from .fit.information import Information, is_singular
from .models.base import LobedAtoms, Model, Shared, Sources
from .problem import FitProblem, bind
from .samples import Inputs
from .search.lobes import Choice, choose_lobes
from .search.moves import REGROWING_PROBES, probes_per_source
from .search.pursuit import CLEAR_FACTOR, LEAST_EXCHANGES, Found, Plan, refine_only, search
from .search.rivals import DistantRivals, Rivals, first_rivals
from .starts import is_lift_better, suits_learning
from .strategy import Strategy
from .verdict.diagnostics import Diagnostics, diagnose
from .verdict.rules import CROWDED_SHARE, verdict
from .verdict.summary import (
    Summary,
    amplitude_scores,
    is_usable,
    reported_order,
    summarise,
    uncertainty,
)

# The exchanges beyond `LEAST_EXCHANGES` as the load nears 1. The load is the unknowns' share of the
# samples. Tuned; judged by benchmarks/recovery.py (crowded).
EXCHANGES_AT_FULL_LOAD = 2000
# Those scale as this power of the load, since local minima multiply with it. Tuned; judged by
# benchmarks/recovery.py (crowded).
LOAD_EXPONENT = 4
# The most exchanges at any effort. It keeps their number within a 32-bit integer.
MOST_EXCHANGES = 1e6
# The first seed of the exchanges after a second start, so that they differ from the earlier ones.
SECOND_START_DRAW = 1000
# With this share of the samples to spare, a source that was left out would show as a peak in the
# residual. Tuned; judged by benchmarks/recovery.py (crowded).
ROOMY_SHARE = 0.7


class Stage(enum.IntEnum):
    """What a call of `attempt` is for. It is traced, so that all stages share one program.

    The default route for a given rank takes the first three in turn, until its answer is settled.
    """

    # Pursuit from no sources.
    PURSUIT = 0
    # Exchanges and probes, from the best fit so far.
    EXCHANGES = 1
    # A fit from a second start beside the best so far, then exchanges and probes.
    SECOND_START = 2

    # A fit from sources that come from elsewhere, then probes.
    GIVEN = 3
    # The same, but the sources' parameters stay as they were given.
    UNREFINED = 4
    # A fit from the sources of a count, then probes.
    COUNTED = 5

    # A whole search from a new guess of the shared function.
    RESTART = 6
    # A comparison of a restart's fit with the best so far.
    COMPARISON = 7

    @property
    def code(self) -> np.int32:
        """The stage as `Start` holds it."""
        return np.int32(self.value)


class Start(NamedTuple):
    """The input to a stage.

    Attributes:
        stage: the code of a `Stage`.
        rank: the number of sources to fit.
        effort: scales the number of exchanges.
        sources: the first start, which may be empty.
        second: the second start, for `SECOND_START` and `COMPARISON`.
        draw: the number of the guess of the shared function, if `sources` is empty.
        rivals: those that earlier stages met.
        unresolved_gap: as in `Count`, if the sources come from one, and otherwise zero.
        floor: the noise floor, if a count has estimated it.
        result: that of the solver or the count that gave `sources`.
    """

    stage: Int[ArrayLike, ""]
    rank: Int[ArrayLike, ""]
    effort: Float[ArrayLike, ""]
    sources: Sources
    second: Sources
    draw: Int[ArrayLike, ""]
    rivals: DistantRivals
    unresolved_gap: Float[Array, " r"]
    floor: NoiseFloor
    result: Result


class Flags(NamedTuple):
    """All of an estimate that has no derivative, in the order of its `Summary`.

    `is_stationary` says whether the fit converged and its unknowns are independent. The other
    fields mean what those of `Estimate` do.
    """

    found: Bool[Array, " r"]
    at_bound: Bool[Array, "r p"]
    results: Result
    missed: Bool[Array, ""]
    missed_tau: Float[Array, " dims"]
    result: Result
    is_stationary: Bool[Array, ""]


class Outcome(NamedTuple):
    """The output of a stage: an answer, and what a further stage would start from.

    Attributes:
        summary: the answer's numbers.
        flags: its verdict.
        sources: the fit's sources, in working units and in the search's order.
        rivals: those of each source.
        floor: the noise floor.
        cost: that of the fit.
        pruned_shared: the shared function without the unknowns that the data do not support.
        settled: whether a further stage would be wasted.
    """

    summary: Summary
    flags: Flags
    sources: Sources
    rivals: Rivals
    floor: NoiseFloor
    cost: Float[Array, ""]
    pruned_shared: Shared | None
    settled: Bool[Array, ""]


def _exchange_budget(problem: FitProblem, load: Array, effort: ArrayLike) -> Int[Array, ""]:
    """The most exchanges in a long stage. `load` is the unknowns' share of the samples."""
    if suits_learning(problem.model):
        # At a high load, the tries of the second start take the place of further exchanges.
        exchanges = jnp.full_like(load, LEAST_EXCHANGES)
    else:
        exchanges = LEAST_EXCHANGES + EXCHANGES_AT_FULL_LOAD * load**LOAD_EXPONENT
    exchanges = jnp.minimum(exchanges, problem.strategy.most_exchanges)
    return jnp.ceil(jnp.minimum(effort * exchanges, MOST_EXCHANGES)).astype(jnp.int32)


def _plan(problem: FitProblem, start: Start) -> tuple[Plan, Array]:
    """The search that this stage makes, and the number of probes that the problem needs."""
    model, strategy = problem.model, problem.strategy
    rank = jnp.asarray(start.rank, jnp.int32)

    def is_stage(stage: Stage) -> Array:
        return jnp.asarray(start.stage) == stage.value

    unknowns = rank * (problem.linear_unknowns(start.sources.theta).mean() + model.p / 2)
    load = (unknowns + model.sharing.size / 2) / problem.observed
    # With as many unknowns as samples, any sources fit exactly, and a search is pointless.
    is_overdetermined = load < 1

    # Of the two stages that make exchanges, the one with the better start gets the whole budget,
    # and the other gets one exchange.
    second_is_long = is_lift_better(model) and strategy.explores
    is_long = is_stage(Stage.SECOND_START if second_is_long else Stage.EXCHANGES)
    is_long |= is_stage(Stage.RESTART)
    if_short = (is_stage(Stage.EXCHANGES) | is_stage(Stage.SECOND_START)).astype(jnp.int32)
    budget = _exchange_budget(problem, load, start.effort)
    exchanges = jnp.where(is_long, budget, jnp.minimum(budget, if_short))

    # The probes that regrow a source find its aliases. A basis that mimics a shift needs them all.
    traits = problem.atoms.traits()
    for_aliases = jnp.where(traits.aliases, REGROWING_PROBES, 0)
    probes_each = jnp.where(traits.mimics_shift, probes_per_source(model.dims), for_aliases)
    needed_probes = jnp.where(is_overdetermined, probes_each * rank, 0).astype(jnp.int32)

    has_second = is_stage(Stage.SECOND_START) | is_stage(Stage.COMPARISON)
    plan = Plan(
        rank=rank,
        starts=1 + has_second.astype(jnp.int32),
        exchanges=jnp.where(is_overdetermined, exchanges, 0),
        least_exchanges=None if suits_learning(model) else start.effort * LEAST_EXCHANGES,
        probes=jnp.where(is_stage(Stage.PURSUIT), 0, needed_probes),
        first_draw=jnp.where(is_stage(Stage.SECOND_START), SECOND_START_DRAW, 0).astype(jnp.int32),
        refine=jnp.asarray(start.stage) != Stage.UNREFINED.value,
        counted=strategy.counted,
    )
    return plan, needed_probes


def _on_best_lobes(problem: FitProblem, found: Found) -> Found:
    """The fit with each source on its best lobe of the window, and the other lobes as rivals."""
    settings = problem.fitter.final_settings(problem, len(found.drift))
    best = choose_lobes(problem, Choice(*found), settings, only_aliases=problem.strategy.counted)
    assert best.rivals is not None
    return Found(best.fit, best.drift, best.rivals)


def _is_beyond_doubt(
    problem: FitProblem, found: Found, fisher: Information, diagnostics: Diagnostics
) -> Bool[Array, ""]:
    """Whether a fit is exact, or has clear sources and leaves only white noise."""
    fit = found.fit
    dof = problem.degrees_of_freedom(fit.sources)
    is_clear = fisher.likelihood_ratio > CLEAR_FACTOR * diagnostics.threshold
    is_good = (is_clear | ~fit.sources.active).all()
    is_good &= diagnostics.structure == 0
    is_good &= ~(diagnostics.left_out > 0)
    is_good &= found.converged
    # With few samples to spare, the threshold is so high that clear sources are evidence enough.
    is_crowded = (dof < CROWDED_SHARE * problem.observed) & jnp.logical_not(
        problem.atoms.traits().mimics_shift
    )
    is_good &= (dof >= ROOMY_SHARE * problem.observed) | is_crowded
    is_good &= ~problem.samples.noise_known | (fit.cost <= allowed_cost(problem, dof))
    return is_good | (fit.cost <= problem.samples.exact_cost)


@program()
def attempt(strategy: Strategy, model: Model, inputs: Inputs, start: Start) -> Outcome:
    """Run one stage: search as `start` says, and give the best fit its error bars and verdict."""
    problem = bind(model, inputs, strategy)
    plan, needed_probes = _plan(problem, start)
    first = problem.with_shared_guess(start.sources, jnp.asarray(start.draw))
    known_rivals = first_rivals(start.rivals, start.unresolved_gap, model.dims)
    if strategy.searches:
        found = search(problem, (first, start.second), known_rivals, plan)
    else:
        found = refine_only(problem, first, known_rivals)
    if isinstance(problem.atoms, LobedAtoms):
        found = _on_best_lobes(problem, found)
    found = found._replace(drift=jnp.where(plan.refine, found.drift, 0))

    fit = found.fit
    sources = fit.sources
    fisher = problem.fitter.information(problem, fit)
    diagnostics = diagnose(problem, fit, fisher.energy, start.floor, keeps_floor=plan.counted)
    rivals = found.rivals._replace(cost=jnp.minimum(found.rivals.cost, huge(first.theta)))
    summary = summarise(problem, fit, uncertainty(problem, fit, fisher, diagnostics, rivals))
    scores = amplitude_scores(problem, fit, summary)
    result, results = verdict(problem, found, fisher, diagnostics, start.result, scores)

    usable = is_usable(problem, fit)
    order = reported_order(fit)
    is_reported = sources.active & usable
    is_missed = diagnostics.left_out > 0
    is_stationary = usable & jnp.where(plan.refine, found.converged, is_ok(start.result))
    is_stationary &= problem.degrees_of_freedom(sources) > 0
    is_stationary &= ~(is_singular(fisher, sources.active) & is_reported).any()
    flags = Flags(
        # An answer that is not usable still has the rank that was asked for.
        found=jnp.where(usable, is_reported[order], jnp.arange(len(order)) < plan.rank),
        at_bound=(jnp.logical_or(*problem.at_bounds(sources.theta)) & is_reported[:, None])[order],
        results=results_at(results, order),
        missed=is_missed,
        missed_tau=jnp.where(is_missed, wrap(diagnostics.left_out_tau), 0),
        result=result,
        is_stationary=is_stationary,
    )

    pruned_shared = None
    if sources.shared is not None:
        variance = at_least_rounding(problem, diagnostics.variance)
        pruned_shared = problem.shared_atoms.pruned_shared(sources.shared, variance)
    is_done = _is_beyond_doubt(problem, found, fisher, diagnostics) & (plan.probes == needed_probes)
    return Outcome(
        summary=summary,
        flags=flags,
        sources=sources,
        rivals=rivals,
        floor=diagnostics.floor,
        cost=jnp.minimum(fit.cost, huge(fit.cost)),
        pruned_shared=pruned_shared,
        settled=is_done | (problem.result != Result.converged),
    )
