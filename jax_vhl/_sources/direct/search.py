"""The direct fit's search in JAX: greedy pursuit, and then swaps. The fit itself is `recover`'s.

It is one loop, so that the fit is compiled once. Each turn adds or removes one source and refines
them all. `_kernel/direct/search.h` takes a shorter path to the same minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import argmax
from ..._core.results import Result
from ..._core.transforms import select
from ..._operators.fourier import wrap
from ..._operators.peaks import peak_near
from ..candidates import Exclusion, allowed
from ..fit.refinement import SourceFit, refine
from ..models.base import Sources, no_sources
from ..models.spectra import map_size
from ..problem import FitProblem
from ..search import moves
from ..search.pursuit import rough_settings
from .checks import leaves_only_noise

# A swap adds one source or two before it removes as many.
SPARE_SLOTS = 2
# The search gives up after 2 + this·load⁴ failed swaps in a row. The load is the unknowns' share of
# the samples, and local minima multiply as it rises. Tuned by benchmarks/direct.py (reach).
PATIENCE_AT_FULL_LOAD = 300
# A swap that lowers the cost by a smaller share has only found the same minimum again. Chosen by
# judgement, well above the tolerance of a fit.
LEAST_IMPROVEMENT = 1e-3


class Found(NamedTuple):
    """The best sources in ascending τ, in working units. On unusable input they are zero."""

    sources: Sources
    has_converged: Bool[Array, ""]


class _Candidate(NamedTuple):
    """A refined set of sources, with what the next edit of them needs."""

    sources: Sources
    cost: Float[Array, ""]
    has_converged: Bool[Array, ""]
    weakest: Int[Array, ""]  # the slot whose removal would raise the cost least
    spectrum: Float[Array, "*size"]  # the residual's energy that one more source would explain


class _State(NamedTuple):
    current: _Candidate
    best: _Candidate  # of the right rank
    goal: Int[Array, ""]  # sources are added up to this number, and then removed down to the rank
    swaps: Int[Array, ""]  # those that have been begun
    failures: Int[Array, ""]  # the swaps in a row that gained nothing
    turns: Int[Array, ""]
    is_done: Bool[Array, ""]


def _edited(problem: FitProblem, state: _State, rank: int) -> tuple[Sources, Array]:
    """The current sources with one added or removed, and the goal that then holds."""
    current, count = state.current, moves.count(state.current.sources)
    # The first turn only evaluates the start, whose spectrum is not yet known.
    adds = (count < state.goal) & (state.turns > 0)
    removes = ~adds & (count > rank)
    peak = peak_near(jnp.sqrt(current.spectrum), argmax(current.spectrum))
    sources = moves.add(problem, current.sources, peak[None], adds.astype(jnp.int32))
    is_removed = removes & (jnp.arange(len(sources.active)) == current.weakest)
    goal = jnp.where(count + adds >= state.goal, rank, state.goal)
    return sources._replace(active=sources.active & ~is_removed), goal


def _without_top(problem: FitProblem, spectrum: Float[Array, "*size"]) -> Float[Array, "*size"]:
    """The spectrum with the bin around its highest peak cleared, so that the next one is tried."""
    size = jnp.asarray(spectrum.shape, spectrum.dtype)
    top = jnp.stack(jnp.unravel_index(argmax(spectrum), spectrum.shape)).astype(size.dtype) / size
    around_top = Exclusion(top, jnp.ones((), size.dtype), jnp.zeros((), size.dtype))
    return jnp.where(allowed(problem, spectrum.shape, around_top), spectrum, 0)


def _start(problem: FitProblem, rank: int, init: Float[Array, "r dims"] | None) -> Sources:
    model = problem.model
    sources = no_sources(model.dims, rank + SPARE_SLOTS, 1, model.s, 0, problem.samples.y.dtype)
    if init is None:
        return sources
    theta = jnp.pad(wrap(init), ((0, SPARE_SLOTS), (0, 0)))
    return sources._replace(theta=theta, active=jnp.arange(len(theta)) < rank)


def search(
    problem: FitProblem, rank: int, max_swaps: int, init: Float[Array, "r dims"] | None
) -> Found:
    """The best fit of this rank that pursuit from nothing, or from `init`, and then swaps find."""
    fitter = problem.fitter
    blank: SourceFit = fitter.blank(problem, _start(problem, rank, init))
    final_settings = fitter.final_settings(problem, rank)
    load = rank * (problem.model.s + problem.model.dims / 2) / problem.observed
    patience = jnp.where(load < 1, 2 + PATIENCE_AT_FULL_LOAD * load**4, 0)

    def turn(state: _State) -> _State:
        sources, goal = _edited(problem, state, rank)
        is_complete = (moves.count(sources) == rank) & (goal == rank)
        settings = select(
            is_complete,
            final_settings._replace(to_beat=state.best.cost),
            rough_settings(jnp.minimum(state.current.cost, 1)),
        )
        fit, drift = refine(problem, blank._replace(sources=sources), settings)
        ratios = jnp.where(
            sources.active, fitter.information(problem, fit).likelihood_ratio, jnp.inf
        )
        spectrum = problem.scan(fit.sources, jnp.int32(0))[1].energy
        current = _Candidate(fit.sources, fit.cost, ~drift.any(), argmax(-ratios), spectrum)

        # A complete set of sources replaces the best one, or else the search goes back to that.
        is_better = is_complete & (fit.cost < (1 - LEAST_IMPROVEMENT) * state.best.cost)
        has_failed = is_complete & ~is_better
        failures = jnp.where(is_better, 0, state.failures + has_failed)
        best = select(is_better, current, state.best)
        # Each peak is tried twice, with one new source and with two.
        moves_on = has_failed & (failures % 2 == 0)
        untried = jnp.where(moves_on, _without_top(problem, best.spectrum), best.spectrum)
        best = best._replace(spectrum=untried)

        is_exact = fit.cost <= problem.samples.exact_cost
        is_settled = is_exact | leaves_only_noise(problem, fit, ratios, spectrum)
        gives_up = (state.swaps >= max_swaps) | (failures >= patience)
        return _State(
            current=select(is_complete, best, current),
            best=best,
            goal=jnp.where(is_complete, rank + 1 + failures % 2, goal),
            swaps=state.swaps + is_complete,
            failures=failures,
            turns=state.turns + 1,
            is_done=(is_better & is_settled) | (is_complete & gives_up),
        )

    is_usable = problem.result == Result.converged
    if init is not None:
        is_usable &= jnp.isfinite(init).all()
    zero = jnp.int32(0)
    no_spectrum = jnp.zeros(map_size(problem.model.shape), blank.cost.dtype)
    nothing = _Candidate(blank.sources, blank.cost, jnp.array(False), zero, no_spectrum)
    first = _State(nothing, nothing, jnp.int32(rank), zero, zero, zero, is_done=~is_usable)
    most_turns = min(1 + rank + 2 * SPARE_SLOTS * max_swaps, 2**31 - 1)
    best = lax.while_loop(lambda now: ~now.is_done & (now.turns < most_turns), turn, first).best
    return Found(_ascending(best.sources, rank, jnp.isfinite(best.cost)), best.has_converged)


def _ascending(sources: Sources, rank: int, is_usable: Bool[Array, ""]) -> Sources:
    """The active sources alone, in the order of an `Estimate`."""
    tau = wrap(sources.theta)
    order = jnp.argsort(jnp.where(sources.active, tau[:, 0], 2))[:rank]
    theta = jnp.where(is_usable, tau[order], 0)
    coefficients = jnp.where(is_usable, sources.coefficients[:, order], 0)
    return Sources(theta, coefficients, jnp.ones(rank, bool), None)
