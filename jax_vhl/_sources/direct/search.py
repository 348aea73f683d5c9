"""The direct fit's search in JAX: greedy pursuit, and then swaps. The fit itself is `recover`'s.

It is one loop, so that the fit is compiled once. Each turn adds or removes one source and refines
them all. A *swap* adds sources beyond the rank and then removes the weakest, to leave a local
minimum. `_kernel/direct/search.h` takes a shorter path to the same minimum.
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


class BestSources(NamedTuple):
    """The best sources in ascending τ. On unusable input they are zero.

    The coefficients are those of the orthonormal working basis, for y scaled to norm 1.
    """

    sources: Sources
    has_converged: Bool[Array, ""]


class _Refined(NamedTuple):
    """A refined set of sources, with what the next edit of them needs."""

    sources: Sources
    cost: Float[Array, ""]
    has_converged: Bool[Array, ""]
    weakest: Int[Array, ""]  # the slot whose removal would raise the cost least
    spectrum: Float[Array, "*size"]  # the residual's energy that one more source would explain


class _State(NamedTuple):
    """The state between two turns."""

    current: _Refined
    best: _Refined  # of the right rank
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
    around_top = Exclusion(top, radius=jnp.ones((), size.dtype), side=jnp.zeros((), size.dtype))
    return jnp.where(allowed(problem, spectrum.shape, around_top), spectrum, 0)


def _start(problem: FitProblem, rank: int, init: Float[Array, "r dims"] | None) -> Sources:
    """The slots for the rank and a swap. They are empty, or the first hold sources at `init`."""
    model, dtype = problem.model, problem.samples.y.dtype
    slots = rank + SPARE_SLOTS
    sources = no_sources(model.dims, slots, channels=1, s=model.s, shared_size=0, dtype=dtype)
    if init is None:
        return sources
    theta = jnp.pad(wrap(init), ((0, SPARE_SLOTS), (0, 0)))
    return sources._replace(theta=theta, active=jnp.arange(len(theta)) < rank)


def search(
    problem: FitProblem, rank: int, max_swaps: int, init: Float[Array, "r dims"] | None
) -> BestSources:
    """The best fit of this rank that pursuit from nothing, or from `init`, and then swaps find."""
    fitter = problem.fitter
    blank: SourceFit = fitter.blank(problem, _start(problem, rank, init))
    final_settings = fitter.final_settings(problem, rank)
    load = rank * (problem.model.s + problem.model.dims / 2) / problem.observed
    patience = jnp.where(load < 1, 2 + PATIENCE_AT_FULL_LOAD * load**4, 0)

    def turn(state: _State) -> _State:
        sources, goal = _edited(problem, state, rank)
        # The first pursuit up to the rank ends in the same way as a swap.
        ends_swap = (moves.count(sources) == rank) & (goal == rank)
        settings = select(
            ends_swap,
            final_settings._replace(to_beat=state.best.cost),
            # The cost is infinite before the first fit, and 1 with no sources.
            rough_settings(jnp.minimum(state.current.cost, 1)),
        )
        # A source's drift is 0 once the fit has converged.
        fit, drift = refine(problem, blank._replace(sources=sources), settings)
        likelihood_ratios = jnp.where(
            sources.active, fitter.information(problem, fit).likelihood_ratio, jnp.inf
        )
        spectrum = problem.scan(fit.sources, jnp.int32(0))[1].energy
        current = _Refined(
            fit.sources, fit.cost, ~drift.any(), argmax(-likelihood_ratios), spectrum
        )

        # At the end of a swap its sources replace the best ones, or else the search goes back.
        is_better = ends_swap & (fit.cost < (1 - LEAST_IMPROVEMENT) * state.best.cost)
        has_failed = ends_swap & ~is_better
        failures = jnp.where(is_better, 0, state.failures + has_failed)
        best = select(is_better, current, state.best)
        # Each peak is tried twice, with one new source and with two.
        moves_on = has_failed & (failures % 2 == 0)
        untried = jnp.where(moves_on, _without_top(problem, best.spectrum), best.spectrum)
        best = best._replace(spectrum=untried)

        is_exact = fit.cost <= problem.samples.exact_cost
        is_settled = is_exact | leaves_only_noise(problem, fit, likelihood_ratios, spectrum)
        gives_up = (state.swaps >= max_swaps) | (failures >= patience)
        return _State(
            current=select(ends_swap, best, current),
            best=best,
            goal=jnp.where(ends_swap, rank + 1 + failures % 2, goal),
            swaps=state.swaps + ends_swap,
            failures=failures,
            turns=state.turns + 1,
            is_done=(is_better & is_settled) | (ends_swap & gives_up),
        )

    is_usable = problem.result == Result.converged
    if init is not None:
        is_usable &= jnp.isfinite(init).all()
    zero = jnp.int32(0)
    no_spectrum = jnp.zeros(map_size(problem.model.shape), blank.cost.dtype)
    nothing = _Refined(blank.sources, blank.cost, jnp.array(False), zero, no_spectrum)
    first = _State(nothing, nothing, jnp.int32(rank), zero, zero, zero, is_done=~is_usable)
    # A swap takes a turn to add each source and one to remove it. The limit must fit an int32.
    most_turns = min(1 + rank + 2 * SPARE_SLOTS * max_swaps, 2**31 - 1)
    best = lax.while_loop(lambda now: ~now.is_done & (now.turns < most_turns), turn, first).best
    return BestSources(_ascending(best.sources, rank, jnp.isfinite(best.cost)), best.has_converged)


def _ascending(sources: Sources, rank: int, is_usable: Bool[Array, ""]) -> Sources:
    """The active sources alone, in the order of an `Estimate`."""
    tau = wrap(sources.theta)
    # Empty slots sort last, since τ is under 1.
    order = jnp.argsort(jnp.where(sources.active, tau[:, 0], 2))[:rank]
    theta = jnp.where(is_usable, tau[order], 0)
    coefficients = jnp.where(is_usable, sources.coefficients[:, order], 0)
    return Sources(theta, coefficients, jnp.ones(rank, bool), None)
