"""Whether each source of a finished fit can be trusted, and the answer as a whole."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.chance import CLEARLY
from ..._core.linalg import abs2, is_double
from ..._core.results import Result, first_that_holds, is_ok
from ..detector.detector import Detector
from ..detector.rule import ALONE, is_complete
from ..detector.shapes import SURE
from ..detector.thresholds import allowed_cost, peak_level, resolvable
from ..fit.information import Information, is_singular, singular_limit
from ..fit.refinement import Fit
from ..problem import Problem
from ..search.pursuit import Found
from .diagnostics import WINDOWS, Diagnostics, triangle

# A rival within this many noise variances of the best cost is over e⁻⁴ times as likely.
RIVAL_MARGIN = 4.0
# The relative error of X that rounding may cause before we call the precision too low.
ROUNDING_LIMIT = 1e-3
# An amplitude within so many error bars of zero has zero in its 95% interval.
SIZED = 2.0
# In widths.
TOUCHING = 0.02
# With under this share of the samples to spare, wrong sources can leave a noise-like residual.
CROWDED_SHARE = 1 / 3
# A smooth shared function could hold a splitting if it departs from flat, in RMS, by more than a
# count allows for a wrong shape. A lone source with this share of the strongest one's energy shows
# that it does not.
SPLITTING, WITNESS = 0.1, 0.01

Case = tuple[Bool[ArrayLike, "*#r"], Result]
"""A reason for doubt, and for which sources it holds."""


def source_cases(
    weak: Bool[Array, " r"],
    nearest: Array,
    distance: Float[Array, " r"],
    told_apart: Bool[Array, " r"],
    pinned: Bool[Array, " r"],
) -> list[Case]:
    """A source is trusted if it is told from its neighbour, real, and pinned down.

    `distance` is to the nearest other source, in widths. Of a weak source and a strong one that
    merge, the strong one is in doubt only if that leaves it unpinned.
    """
    merged = (distance < 0.5) & (~told_apart & (weak | ~weak[nearest]) | weak & weak[nearest])
    return [
        (merged, Result.merged_sources),
        (weak, Result.weak_source),
        (~pinned & (distance < 0.5), Result.merged_sources),
        (~pinned, Result.shift_absorbed),
    ]


def _may_hold_a_splitting(problem: Problem, fit: Fit, energy: Float[Array, " r"]) -> ArrayLike:
    (theta, _, active, shared), width = fit.sources, fit.width[:, : problem.model.dims]
    if shared is None or not problem.model.sharing.is_smooth:
        return False
    is_near = problem.separation(theta, theta) <= ALONE * jnp.maximum(width[:, None], width)
    is_alone = active & ((is_near.all(-1) & active).sum(1) == 1)
    is_strong = energy >= WITNESS * jnp.where(active, energy, 0).max()
    # The mean is weighted by the fitted signal, since g is arbitrary where only noise is left.
    y = problem.samples.without_background(problem.samples.y)
    power, g = abs2(y - problem.residual(fit.sources)), problem.shared_atoms.gauged(shared)[0]
    departs = (power * abs2(g - 1)).sum() > SPLITTING**2 * power.sum()
    return departs & ~(is_alone & is_strong).any()


def _drowned(problem: Problem, fit: Fit, energy: Array, doubtful: Array) -> Float[Array, " r"]:
    """The share of each source's energy that noise could give, were its doubtful neighbours noise.

    Sources that are fitted to noise take it out of the residual, so it is put back here. A
    neighbour counts as an equal at most, so that one strong blend condemns no other.
    """
    theta, dims = fit.sources.theta, problem.model.dims
    radius = WINDOWS[dims][0]
    near = triangle(problem.separation(theta, theta) / fit.width[:, None, :dims], radius)
    size = jnp.nan_to_num(jnp.minimum(energy / energy[:, None], 1))
    others = doubtful & fit.sources.active & ~jnp.eye(len(theta), dtype=bool)
    cells = radius**dims * problem.atoms.traits().mixing * problem.samples.channels
    return peak_level(problem) * jnp.where(others, near * size, 0).sum(1) / cells


def conclude(cases: list[Case], of_count: list[Case], active: Array) -> tuple[Result, Result]:
    """The answer's result, and each slot's. `of_count` casts no doubt on the sources found."""
    overall = [(jnp.any(holds & active) if jnp.ndim(holds) else holds, why) for holds, why in cases]
    each = first_that_holds((~active, Result.weak_source), *cases, otherwise=Result.converged)
    return first_that_holds(*overall[:1], *of_count, *overall[1:], otherwise=Result.converged), each


def verdict(
    problem: Problem,
    found: Found,
    fisher: Information,
    left: Diagnostics,
    route_result: Result,
    clearness: Float[Array, " r"],
) -> tuple[Result, Result]:
    """`route_result` is that of the solver or the counter that gave the start."""
    fit, samples, rivals = found.fit, problem.samples, found.rivals
    theta, active, counted = fit.sources.theta, fit.sources.active, problem.strategy.counted

    # Comparisons are written so that NaN counts against the fit.
    freedom, variance = (
        problem.freedom(fit.sources),
        resolvable(problem, left.bar_variance)[:, None],
    )
    inflation = jnp.where(active, fisher.inflation, 0).sum()
    singular = is_singular(fisher, active)
    pinned = (variance * fisher.variance < (fit.width / 2) ** 2) & (
        fisher.variance * fisher.sensitivity < singular_limit(theta)
    )
    apart = problem.apart(theta, theta[fisher.nearest])
    has_neighbour = active[fisher.nearest] & (active.sum() > 1)
    distance = jnp.where(has_neighbour, (apart / fit.width).max(1), jnp.inf)
    told_apart = (apart**2 > 4 * variance * fisher.gap_variance).any(1)
    # On exact data a spare source creeps up on a real one, and the cost falls ever more slowly.
    creeping = (distance < TOUCHING) & ((fisher.worth < samples.exact**2) | ~found.converged)

    rivalled = rivals.cost <= fit.cost + RIVAL_MARGIN * resolvable(problem, left.variance)
    atoms = jnp.maximum(active.sum() * problem.model.s, 1)
    rounding_error = samples.rounding / 2 * jnp.sqrt(inflation / atoms)
    noise_error = jnp.sqrt(inflation * fit.cost / jnp.maximum(freedom, 0.5))
    imprecise = (rounding_error > jnp.maximum(ROUNDING_LIMIT, noise_error)) & (not is_double(theta))
    explained = fit.cost <= allowed_cost(problem, freedom)
    # In a crowd a few weak sources may never settle. That casts no doubt on those that have.
    is_still = found.drift**2 < (variance * fisher.variance)[:, : problem.model.dims].min(1)
    is_full = route_result == Result.too_many_sources
    # With no source at all, the residual must be noise alone.
    most_structure = jnp.where(active.any(), problem.signal / 2, 0)
    clear = jnp.maximum(left.threshold, peak_level(problem) * variance[:, 0])
    weak, is_pinned = ~(fisher.worth > clear), pinned[:, : problem.model.pinned].all(1)
    of_count: list[Case] = [(is_full, Result.too_many_sources)]
    of_each: list[Case] = []
    if counted:
        detector = Detector.of(problem, fit, fisher.energy, left.floor, 0)
        (is_crowded, is_packed), lead = (
            detector.crowding(distance),
            detector.contest(active & ~explained).lead,
        )
        of_count += [
            (~is_complete(left.left_out, fisher.energy, active), Result.incomplete),
            (is_crowded & ~explained, Result.too_crowded),
            (samples.noise_known & ~explained, Result.poor_fit),
        ]
        of_each = [
            (is_packed & (fit.cost > samples.exact**2), Result.too_crowded),
            (lead < SURE * resolvable(problem, left.variance), Result.bent_source),
        ]
    if counted:
        for _ in range(2):
            doubtful = weak | (clearness < CLEARLY**2) | ~is_pinned | of_each[0][0]
            share = clear / fisher.worth + _drowned(problem, fit, fisher.energy, doubtful)
            weak |= (share > 1) & (clearness < (2 * CLEARLY) ** 2)
    cases = [
        (problem.result != Result.converged, problem.result),
        (freedom <= 0, Result.too_few_samples),
        (~is_ok(route_result) & ~is_full & ~explained, route_result),
        (imprecise & (samples.rounding / 2 > ROUNDING_LIMIT), Result.low_precision),
        (
            samples.noise_known & jnp.isfinite(fit.cost) & ~explained & (not counted),
            Result.poor_fit,
        ),
        (singular & (distance < TOUCHING), Result.merged_sources),
        (singular, Result.not_unique),
        (left.structure > most_structure, Result.unexplained),
        (creeping, Result.merged_sources),
        *of_each,
        *source_cases(weak, fisher.nearest, distance, told_apart, is_pinned),
        (~(clearness > SIZED**2), Result.merged_sources),
        (rivalled & (rivals.distance < 0.75), Result.shift_absorbed),
        (rivalled, Result.ambiguous),
        *problem.atoms.objections(
            fit.sources, jnp.sqrt(variance * fisher.variance), variance[:, 0], explained
        ),
        (_may_hold_a_splitting(problem, fit, fisher.energy), Result.splitting_absorbed),
        (imprecise, Result.low_precision),
        (~found.converged & ~(is_still & counted), Result.max_steps),
        ((freedom < CROWDED_SHARE * problem.observed) & ~explained, Result.unconfirmed),
    ]
    return conclude(cases, of_count, active | (problem.result != Result.converged))
