"""Whether each source of a finished fit can be trusted, and whether the answer as a whole can.

The verdict is an ordered list of *cases*, each a condition and the `Result` that it gives. The
first case that holds decides. Comparisons are written so that NaN counts against the fit.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.chance import CLEARLY
from ..._core.linalg import abs2, is_double
from ..._core.results import Result, first_that_holds, is_ok
from ..._operators.windows import triangle
from ..detector.crowds import is_packed
from ..detector.detector import Detector
from ..detector.rule import ISOLATED_WIDTHS, is_complete
from ..detector.shapes import SURE
from ..detector.thresholds import allowed_cost, at_least_rounding, peak_level
from ..fit.information import Information, is_singular, singular_limit
from ..fit.refinement import SourceFit
from ..models.base import LobedAtoms
from ..problem import FitProblem
from ..samples import LEAST_DOF
from ..search.lobes import rival_margin
from ..search.pursuit import Found
from .diagnostics import WINDOWS, Diagnostics

# A rival counts if its cost is within this number of noise variances of the best, so that it is
# over e⁻⁴ times as likely. Chosen by judgement.
RIVAL_MARGIN = 4.0
# A rival within this number of widths is a shift that the basis absorbs. A farther one is an alias.
# Chosen by judgement.
SHIFT_RADIUS = 0.75
# The relative error of X that rounding may cause before the precision counts as too low. Chosen by
# judgement.
ROUNDING_LIMIT = 1e-3
# A quantity must lie this number of standard errors from zero to differ from it. Derived: zero then
# lies outside its 95% interval.
SIGNIFICANT = 2.0
# Sources within this number of widths of each other may have merged. Chosen by judgement.
MERGING = 0.5
# Sources within this number of widths of each other coincide. Chosen by judgement.
TOUCHING = 0.02
# An exact fit has split one source in two if joining them would raise its cost by under this
# factor. Chosen by judgement.
SPLIT_MARGIN = 10
# With under this share of the samples to spare, wrong sources can leave a residual that looks like
# noise. Tuned; judged by benchmarks/recovery.py (crowded, limit).
CROWDED_SHARE = 1 / 3
# A smooth shared function could hold a splitting if its RMS departure from 1 exceeds this. Chosen
# by judgement, to equal the detector's `SHAPE_ERROR`.
SPLITTING = 0.1
# A lone source with this share of the strongest one's energy shows that the function holds none.
# Chosen by judgement.
LONE_SOURCE_SHARE = 0.01
# The number of times that doubt may spread from a source to its neighbours. Chosen by judgement.
DOUBT_PASSES = 2

Case = tuple[Bool[ArrayLike, "*#r"], Result]
"""A condition, for the whole fit or for each source, and the result that it gives."""


def source_cases(
    is_weak: Bool[Array, " r"],
    nearest: Array,
    distance: Float[Array, " r"],
    is_resolved: Bool[Array, " r"],
    is_determined: Bool[Array, " r"],
) -> list[Case]:
    """The cases in which a source has merged with another, may be noise, or is not located.

    If a weak source merges with a strong one, the strong one is in doubt only if that leaves its
    location undetermined.

    Args:
        is_weak: whether noise could have given each source.
        nearest: the slot of its nearest neighbour.
        distance: to that neighbour, in widths.
        is_resolved: whether that distance differs significantly from zero.
        is_determined: whether the data determine the source's location.
    """
    is_close = distance < MERGING
    is_neighbour_weak = is_weak[nearest]
    is_unresolved = ~is_resolved & (is_weak | ~is_neighbour_weak)
    has_merged = is_close & (is_unresolved | (is_weak & is_neighbour_weak))
    return [
        (has_merged, Result.merged_sources),
        (is_weak, Result.weak_source),
        (~is_determined & is_close, Result.merged_sources),
        (~is_determined, Result.shift_absorbed),
    ]


def conclude(cases: list[Case], count_cases: list[Case], active: Array) -> tuple[Result, Result]:
    """Reduce the cases to a result for the whole answer, and one for each slot.

    Args:
        cases: in order of precedence. The first must be the one for unusable input.
        count_cases: those that concern only the count. They cast no doubt on the sources that
            were found, and for the whole answer they rank just after the first case.
        active: which slots hold a source. An empty slot gets `weak_source`.
    """
    first, *others = [
        (jnp.any(holds & active) if jnp.ndim(holds) else holds, result) for holds, result in cases
    ]
    overall = first_that_holds(first, *count_cases, *others, otherwise=Result.converged)
    each = first_that_holds((~active, Result.weak_source), *cases, otherwise=Result.converged)
    return overall, each


def _may_hold_a_splitting(
    problem: FitProblem, fit: SourceFit, energy: Float[Array, " r"]
) -> ArrayLike:
    """Whether a smooth shared function may have absorbed a splitting that all sources have.

    That is possible if the function is far from flat, and no strong source stands alone.
    """
    theta, _, active, shared = fit.sources
    if shared is None or not problem.model.sharing.is_smooth:
        return False
    width = fit.width[:, : problem.model.dims]
    separation = problem.separation(theta, theta)
    is_near = separation <= ISOLATED_WIDTHS * jnp.maximum(width[:, None], width)
    is_alone = active & ((is_near.all(-1) & active).sum(1) == 1)
    is_strong = energy >= LONE_SOURCE_SHARE * jnp.where(active, energy, 0).max()

    # The mean is weighted by the fitted signal, since g is arbitrary where only noise is left.
    y = problem.samples.without_background(problem.samples.y)
    power = abs2(y - problem.residual(fit.sources))
    g, _ = problem.shared_atoms.gauged(shared)
    is_far_from_flat = (power * abs2(g - 1)).sum() > SPLITTING**2 * power.sum()
    return is_far_from_flat & ~(is_alone & is_strong).any()


def _share_from_neighbours(
    problem: FitProblem, fit: SourceFit, energy: Array, is_doubtful: Array
) -> Float[Array, " r"]:
    """The share of each source's energy that noise could give, were its doubtful neighbours noise.

    Sources that are fitted to noise take it out of the residual, so it is put back here. A
    neighbour counts with at most the source's own energy, so that one strong pair that has merged
    does not condemn the sources around it.
    """
    theta, dims = fit.sources.theta, problem.model.dims
    radius = WINDOWS[dims].wide_radius
    distance = problem.separation(theta, theta) / fit.width[:, None, :dims]
    weights = triangle(distance, radius).prod(-1)
    relative_energy = jnp.nan_to_num(jnp.minimum(energy / energy[:, None], 1))
    is_counted = is_doubtful & fit.sources.active & ~jnp.eye(len(theta), dtype=bool)
    values = radius**dims * problem.atoms.traits().samples_per_width * problem.samples.channels
    return peak_level(problem) * jnp.where(is_counted, weights * relative_energy, 0).sum(1) / values


def _is_determined(
    problem: FitProblem, fit: SourceFit, fisher: Information, parameter_variance: Array
) -> Bool[Array, " r"]:
    """Whether each source's essential parameters are known to half a width, and not singular."""
    is_precise = parameter_variance < (fit.width / 2) ** 2
    is_regular = fisher.variance * fisher.sensitivity < singular_limit(fit.sources.theta)
    return (is_precise & is_regular)[:, : problem.model.essential_parameters].all(1)


def _is_limited_by_rounding(
    problem: FitProblem, fit: SourceFit, fisher: Information, dof: Array
) -> Bool[Array, ""]:
    """Whether single precision gives X a large error, which also exceeds that from the noise."""
    active = fit.sources.active
    inflation = jnp.where(active, fisher.inflation, 0).sum()
    atoms = jnp.maximum(active.sum() * problem.model.s, 1)
    from_rounding = problem.samples.rounding / 2 * jnp.sqrt(inflation / atoms)
    from_noise = jnp.sqrt(inflation * fit.cost / jnp.maximum(dof, LEAST_DOF))
    is_single = not is_double(fit.sources.theta)
    return (from_rounding > jnp.maximum(ROUNDING_LIMIT, from_noise)) & is_single


def verdict(
    problem: FitProblem,
    found: Found,
    fisher: Information,
    diagnostics: Diagnostics,
    route_result: Result,
    amplitude_scores: Float[Array, " r"],
) -> tuple[Result, Result]:
    """The result of the whole answer, and that of each slot.

    Args:
        problem: the problem that was fitted.
        found: the best fit, and its rivals.
        fisher: the fit's statistics.
        diagnostics: those of its residual.
        route_result: the result of the solver or the count that gave the search its start.
        amplitude_scores: the squared distance of each amplitude from zero, in standard errors.
    """
    fit, rivals = found.fit, found.rivals
    theta, _, active, _ = fit.sources
    samples = problem.samples
    counted = problem.strategy.counted

    # The fit as a whole.
    is_unusable = problem.result != Result.converged
    dof = problem.degrees_of_freedom(fit.sources)
    variance = at_least_rounding(problem, diagnostics.variance)
    is_explained = fit.cost <= allowed_cost(problem, dof)
    is_imprecise = _is_limited_by_rounding(problem, fit, fisher, dof)
    is_full = route_result == Result.too_many_sources
    # With no source at all, the residual must be noise alone.
    most_structure = jnp.where(active.any(), problem.signal_energy / 2, 0)

    # Each source's own precision.
    local_variance = at_least_rounding(problem, diagnostics.local_variance)[:, None]
    parameter_variance = local_variance * fisher.variance
    is_determined = _is_determined(problem, fit, fisher, parameter_variance)
    is_dependent = is_singular(fisher, active)
    threshold = jnp.maximum(diagnostics.threshold, peak_level(problem) * local_variance[:, 0])
    is_weak = ~(fisher.likelihood_ratio > threshold)
    is_rivalled = rivals.cost <= fit.cost + RIVAL_MARGIN * variance
    is_shift = rivals.distance < SHIFT_RADIUS
    if isinstance(problem.atoms, LobedAtoms):
        # A window offers many rivals, and its fringes can lie closer together than a width.
        is_rivalled = rivals.cost <= fit.cost + rival_margin(problem, dof) * variance
        is_shift &= problem.atoms.traits().mimics_shift
    # In a crowd a few weak sources may never settle. That casts no doubt on those that have.
    has_settled = found.drift**2 < parameter_variance[:, : problem.model.dims].min(1)

    # Each source and its nearest neighbour.
    apart = problem.apart(theta, theta[fisher.nearest])
    has_neighbour = active[fisher.nearest] & (active.sum() > 1)
    distance = jnp.where(has_neighbour, (apart / fit.width).max(1), jnp.inf)
    is_resolved = (apart**2 > SIGNIFICANT**2 * local_variance * fisher.gap_variance).any(1)
    is_touching = distance < TOUCHING
    # On exact data a spare source creeps up on a real one, and the cost falls ever more slowly.
    # If the real one could move as well, removing the spare would cost less again, by the square of
    # their distance. The fit stops once that is as little as it leaves anyway.
    least_cost = SPLIT_MARGIN * jnp.maximum(fit.cost, samples.rounding**2)
    is_split = (fit.cost <= samples.exact_cost) & (
        fisher.likelihood_ratio * distance**2 < least_cost
    )
    is_spare = is_split | (fisher.likelihood_ratio < samples.exact_cost)
    is_creeping = is_touching & (is_spare | ~found.converged)

    # A count claims to have found everything, so it has further cases to answer.
    count_cases: list[Case] = [(is_full, Result.too_many_sources)]
    counted_source_cases: list[Case] = []
    if counted:
        detector = Detector.of(problem, fit, fisher.energy, diagnostics.floor, 0)
        count_cases += [
            (~is_complete(diagnostics.left_out, fisher.energy, active), Result.incomplete),
            (detector.is_crowded(distance) & ~is_explained, Result.too_crowded),
            (samples.noise_known & ~is_explained, Result.poor_fit),
        ]
        is_in_crowd = is_packed(problem, fit) & (fit.cost > samples.exact_cost)
        advantage = detector.compare_shapes(active & ~is_explained).advantage
        counted_source_cases = [
            (is_in_crowd, Result.too_crowded),
            (advantage < SURE * variance, Result.bent_source),
        ]
        # A source is also weak if the noise and its doubtful neighbours together could have given
        # it, unless its amplitude is beyond all doubt.
        for _ in range(DOUBT_PASSES):
            is_doubtful = is_weak | (amplitude_scores < CLEARLY**2) | ~is_determined | is_in_crowd
            from_neighbours = _share_from_neighbours(problem, fit, fisher.energy, is_doubtful)
            noise_share = threshold / fisher.likelihood_ratio + from_neighbours
            is_weak |= (noise_share > 1) & (amplitude_scores < (2 * CLEARLY) ** 2)

    exceeds_given_noise = samples.noise_known & jnp.isfinite(fit.cost) & ~is_explained
    cases = [
        (is_unusable, problem.result),
        (dof <= 0, Result.too_few_samples),
        (~is_ok(route_result) & ~is_full & ~is_explained, route_result),
        (is_imprecise & (samples.rounding / 2 > ROUNDING_LIMIT), Result.low_precision),
        (exceeds_given_noise & (not counted), Result.poor_fit),
        (is_dependent & is_touching, Result.merged_sources),
        (is_dependent, Result.not_unique),
        (diagnostics.structure > most_structure, Result.unexplained),
        (is_creeping, Result.merged_sources),
        *counted_source_cases,
        *source_cases(is_weak, fisher.nearest, distance, is_resolved, is_determined),
        (~(amplitude_scores > SIGNIFICANT**2), Result.merged_sources),
        (is_rivalled & is_shift, Result.shift_absorbed),
        (is_rivalled, Result.ambiguous),
        *problem.atoms.failure_cases(
            fit.sources, jnp.sqrt(parameter_variance), local_variance[:, 0], is_explained
        ),
        (_may_hold_a_splitting(problem, fit, fisher.energy), Result.splitting_absorbed),
        (is_imprecise, Result.low_precision),
        (~found.converged & ~(has_settled & counted), Result.max_steps),
        ((dof < CROWDED_SHARE * problem.observed) & ~is_explained, Result.unconfirmed),
    ]
    return conclude(cases, count_cases, active | is_unusable)
