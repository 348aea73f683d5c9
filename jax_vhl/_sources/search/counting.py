"""The count: add sources down to the noise floor, look beneath it, and drop those that fail.

Each turn fits the sources, tests them and the residual's peaks (`assess`), chooses the next phase
(`advance`), and then edits the sources (`prune` and `grow`). All phases share one loop, so that the
fit is compiled once. A *rough* fit has a loose tolerance, and a *close* fit a tight one.

A model with a smooth shared function is counted twice: with that function held flat, and then from
those sources with the function fitted too. The second is the *recount*.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.results import Result, first_that_holds
from ..._core.transforms import select
from ..detector import rule, shapes
from ..detector.detector import Detector, Evidence, strongest_left_out
from ..detector.floor import NoiseFloor
from ..fit.refinement import FitSettings, SourceFit, refine
from ..models.base import LobedAtoms, Sources
from ..problem import FitProblem
from . import moves
from .lobes import Choice, choose_lobes

# The share of the samples that growth leaves as degrees of freedom, to test the sources by. Tuned;
# judged by benchmarks/rules.py.
SPARE_SHARE = 0.3
# Growth ends after this number of turns without progress, and exploration after as many in all.
# Tuned; judged by benchmarks/rules.py.
PATIENCE = 2
# A turn makes progress if more sources pass, or if it cuts the cost to this share of its best.
# Tuned; judged by benchmarks/rules.py.
PROGRESS = 0.7
# The most passes through the phases. Chosen by judgement.
MOST_CYCLES = 3
# The most turns in all. Chosen by judgement.
MOST_TURNS = 120
# Sources within this number of widths are neighbours, of which one can stand in for another. Tuned;
# judged by benchmarks/rules.py.
NEIGHBOUR_WIDTHS = 2.0
# Sources are not neighbours if one is this number of times as wide as the other. Tuned; judged by
# benchmarks/rules.py.
UNLIKE_WIDTH_RATIO = 8.0
# There are too few slots once the sources that pass fill this share of them. Chosen by judgement.
FULL_SHARE = 0.8
# The share of the allowance for misfit that remains in a recount, where the shared function absorbs
# most errors of shape. Tuned; judged by benchmarks/shared.py (broadened).
RECOUNT_MISFIT_SHARE = 0.1
# A mask or a random basis spreads about this share of a peak's energy over the whole band. Tuned;
# judged by benchmarks/counting.py (rates).
LEAKAGE = 0.012
# A peak may be an alias if the window carries this share of its energy to it from a stronger peak.
# Chosen by judgement, as half of its amplitude.
ALIAS_SHARE = 0.25
# A turn examines a peak for each slot, and as many again plus this number. Chosen by judgement.
EXTRA_PEAKS = 32
# The most peaks that it examines beyond one for each slot. Chosen by judgement.
MOST_EXTRA_PEAKS = 512
# A slot's margin is lowered by this times its index, so that no two margins tie.
TIE_BREAK = 1e-6
# A rough fit ends when a step promises under this share of the cost. Tuned; judged by
# benchmarks/rules.py.
ROUGH_TOLERANCE = 1e-2
# The most steps of a rough fit. Tuned; judged by benchmarks/rules.py.
ROUGH_STEPS = 6
# A close fit ends when a step promises under this number of noise variances for each slot. Chosen
# by judgement.
CLOSE_GAIN = 0.1
# The most steps of a close fit. Chosen by judgement.
CLOSE_STEPS = 20


class Phase(enum.IntEnum):
    """The phases of a count, in their order. The loop holds a phase as an array of its value."""

    # Add the peaks that would count.
    GROW = 0
    # Add the peaks that colour, misfit or a crowd might hide. If they are real the noise floor
    # falls, and if not they are pruned.
    EXPLORE = 1
    # Drop the sources that fail.
    PRUNE = 2
    # Fit closely, and test once more.
    SETTLE = 3
    DONE = 4


class Count(NamedTuple):
    """The outcome of a count.

    Attributes:
        sources: those that were found come first, in descending energy.
        unresolved_gap: for each source, the distance in τ, in bins, to a neighbour that was dropped
            but may be real. It is 0 if there was none.
        floor: the noise floor that the count reached.
        rank: the number of sources.
        wanted_slots: a number of slots that would give more sources, or 0 if these suffice.
        most_passing: the most sources that passed the rule at once during growth.
        needs_no_probes: whether the input is valid, no distant τ gives the same samples, and the
            coefficients cannot imitate a shift in τ. The final fit then need not move sources to
            look for other minima.
        cost: that of the last fit.
        result: `converged`, `max_steps` or `too_many_sources`.
    """

    sources: Sources
    unresolved_gap: Float[Array, " r"]
    floor: NoiseFloor
    rank: Int[Array, ""]
    wanted_slots: Int[Array, ""]
    most_passing: Int[Array, ""]
    needs_no_probes: Bool[Array, ""]
    cost: Float[Array, ""]
    result: Result


class Assessment(NamedTuple):
    """The tests of one turn, on the fitted sources and on the peaks of their residual.

    Attributes:
        floor: the noise floor, lowered if this residual allows.
        energy: that of each source.
        margins: from `rule.margin`. A source passes with 1 or more. Empty slots have infinity.
        lenient_margins: the same against a low, flat threshold, for use while sources are missing.
        unresolved_gap: as in `Count`, for the neighbours that fail in this turn.
        peaks: the residual's highest peaks.
        is_promising: which peaks are likely to count once they are fitted.
        is_possible: which peaks might count if the noise were white and no shape were wrong.
        has_left_out: whether any peak passes the full thresholds.
    """

    floor: NoiseFloor
    energy: Float[Array, " r"]
    margins: Float[Array, " r"]
    lenient_margins: Float[Array, " r"]
    unresolved_gap: Float[Array, " r"]
    peaks: Evidence
    is_promising: Bool[Array, " m"]
    is_possible: Bool[Array, " m"]
    has_left_out: Bool[Array, ""]


class Schedule(NamedTuple):
    """Where a count stands among its phases."""

    phase: Int[Array, ""]  # the value of a `Phase`
    idle_turns: Int[Array, ""]  # turns in this phase without progress
    cycle: Int[Array, ""]  # the number of this pass through the phases, from 1
    most_passing: Int[Array, ""]  # the most sources that passed at once during growth
    least_cost: Float[Array, ""]  # the least cost during growth

    def is_in(self, phase: Phase) -> Bool[Array, ""]:
        return self.phase == phase.value


def _allowance_after_shape_test(
    detector: Detector, sources: Evidence, statistic: Array, is_recount: Array
) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
    """Waive the allowance for misfit where several sources explain the data as well as a bent one.

    A bent source is a single one with a smooth error in its amplitude and phase: see `shapes`. The
    test is made for a source that fails only through the allowance, if nothing but noise is left
    around it. It returns the allowance to apply, and `Assessment.unresolved_gap`.
    """
    problem = detector.problem
    theta, _, active, _ = detector.fit.sources
    fails_by_misfit = active & (statistic >= sources.threshold) & (statistic < sources.allowance)
    is_clean = (detector.highest_peak_near() < sources.threshold) & ~is_recount
    # The advantage is by how much a group of close sources has a lower cost than one bent source.
    strongest, advantage = detector.compare_shapes(fails_by_misfit & is_clean)
    is_tested = is_clean & jnp.isfinite(advantage)

    # A model with parameters of shape is known to be inexact, so there several sources must clearly
    # win. Otherwise it is enough that they do not clearly lose.
    clear_lead = shapes.SURE * detector.variance(sources.threshold)
    needed = clear_lead if problem.model.has_shape_parameters else -clear_lead
    are_several = is_tested & (advantage > needed)
    allowance = jnp.where(is_recount, RECOUNT_MISFIT_SHARE, 1) * sources.allowance
    allowance = jnp.where(are_several, 0, allowance)

    # If neither hypothesis clearly wins, the weaker source is dropped, and its distance is noted at
    # the strongest one, whose error bar will cover both.
    is_undecided = fails_by_misfit & is_tested & ~are_several & (advantage > -clear_lead)
    gaps = jnp.where(is_undecided, problem.apart(theta, theta[strongest])[:, 0], 0)
    is_in_group = strongest == jnp.arange(len(theta))[:, None]
    return allowance, jnp.where(is_in_group, gaps, 0).max(1)


def assess(
    problem: FitProblem,
    fit: SourceFit,
    floor: NoiseFloor,
    turn: Array,
    is_recount: Array,
    is_exploring: Array,
) -> Assessment:
    """Lower the noise floor if the residual allows, and test the sources and the peaks against it.

    Args:
        problem: the problem that was fitted.
        fit: this turn's fit.
        floor: the noise floor so far.
        turn: the number of this turn.
        is_recount: as for `count_sources`.
        is_exploring: whether the count is in `Phase.EXPLORE`.
    """
    theta, _, active, _ = fit.sources
    slots = len(theta)
    fisher = problem.fitter.information(problem, fit)
    statistic = jnp.nan_to_num(fisher.wald_statistic)
    detector = Detector.of(problem, fit, fisher.energy, floor, turn)

    was_crowded = is_exploring & floor.crowded
    is_unconfirmed = active & (statistic < floor.threshold_for(problem, theta, fit.width))
    floor = floor.lowered_to(detector.fresh_floor(is_unconfirmed))
    detector = detector._replace(floor=floor)
    sources, peaks = detector.evidence(slots + min(slots + EXTRA_PEAKS, MOST_EXTRA_PEAKS))
    allowance, unresolved_gap = _allowance_after_shape_test(
        detector, sources, statistic, is_recount
    )

    def margins_against(threshold: Array) -> Array:
        margins = rule.margin(statistic, sources.energy, threshold, allowance, sources.least_energy)
        margins -= TIE_BREAK * jnp.arange(slots, dtype=margins.dtype)
        return jnp.where(active, margins, jnp.inf)

    # A crowd that is partly fitted no longer shows in the residual, although its sources do not
    # count yet. So the floor stays marked as crowded while many of them fail.
    margins = margins_against(sources.threshold)
    many_fail = (margins < 1).sum() > (1 - FULL_SHARE) * active.sum()
    floor = floor._replace(crowded=floor.crowded | (was_crowded & many_fail))

    is_inexact = fit.cost > problem.samples.exact_cost
    lenient_peaks = peaks._replace(threshold=rule.LENIENT_SHARE * peaks.threshold)
    white_threshold = jnp.where(floor.crowded, 0, rule.LENIENT_SHARE * floor.flat)
    left_out_energy, _ = strongest_left_out(peaks)
    return Assessment(
        floor=floor,
        energy=sources.energy,
        margins=margins,
        lenient_margins=margins_against(rule.PEAK_SHARE * floor.flat),
        unresolved_gap=unresolved_gap,
        peaks=peaks,
        is_promising=lenient_peaks.passes(allowance_share=rule.PEAK_SHARE) & is_inexact,
        is_possible=(peaks.energy > jnp.maximum(white_threshold, peaks.least_energy)) & is_inexact,
        has_left_out=(left_out_energy > 0) & is_inexact,
    )


def prune(
    problem: FitProblem, fit: SourceFit, margins: Array, only_one: Bool[Array, ""]
) -> Sources:
    """Drop the sources whose margin is under 1.

    Of neighbours only the worst is dropped, since the others may then pass. With `only_one`, all
    sources count as neighbours.
    """
    theta = fit.sources.theta
    width = fit.width[:, : problem.model.dims]
    own_width = width[:, None]
    is_near = problem.separation(theta, theta) < NEIGHBOUR_WIDTHS * jnp.maximum(own_width, width)
    is_alike = (own_width < UNLIKE_WIDTH_RATIO * width) & (width < UNLIKE_WIDTH_RATIO * own_width)
    is_neighbour = (is_near & is_alike).all(-1) | only_one
    is_dropped = rule.to_drop(margins, jnp.where(is_neighbour, margins, jnp.inf))
    return fit.sources._replace(active=fit.sources.active & ~is_dropped)


def grow(
    problem: FitProblem, sources: Sources, peaks: Evidence, eligible: Array, most: Array
) -> Sources:
    """Add up to `most` of the `eligible` peaks, skipping those that a stronger peak could cause.

    The peaks must be in descending order of energy.
    """
    width = peaks.width[:, : problem.model.dims]
    energy = jnp.where(eligible, peaks.energy, 0)
    # The energy in a peak's tails and sidelobes falls as the inverse square of the distance.
    distance = problem.separation(peaks.theta, peaks.theta) / (width[:, None] + width)
    tails = energy / jnp.maximum(2 * distance - 1, 1).prod(-1) ** 2
    if isinstance(problem.atoms, LobedAtoms):
        aliases = energy[None] * problem.atoms.overlaps(peaks.theta) / ALIAS_SHARE
        tails = jnp.maximum(tails, aliases)
    is_stronger = jnp.tri(len(energy), k=-1, dtype=bool)
    from_stronger = jnp.where(is_stronger, tails, 0).max(1)
    is_new = energy > jnp.maximum(from_stronger, LEAKAGE * energy.max())
    new_first = peaks.theta[jnp.argsort(~is_new, stable=True)]
    return moves.add(problem, sources, new_first, jnp.minimum(is_new.sum(), most))


def advance(
    last: Schedule, now: Assessment, passing: Array, cost: Array, has_room: Array
) -> tuple[Schedule, Bool[Array, ""]]:
    """Choose the next phase. A phase that has nothing to do is passed over in the same turn.

    Args:
        last: the schedule under which this turn's sources were chosen.
        now: this turn's assessment.
        passing: the number of sources that pass the rule.
        cost: that of this turn's fit.
        has_room: whether another source can be added.

    Returns:
        The new schedule, and whether a crowd needs more slots than there are.
    """
    any_fail = (now.margins < 1).any()
    any_promising = now.is_promising.any()
    more_pass = passing > last.most_passing
    is_growing = last.is_in(Phase.GROW)
    has_progressed = (more_pass | (cost < PROGRESS * last.least_cost)) & is_growing
    idle_turns = jnp.where(has_progressed, 0, last.idle_turns + 1)

    # GROW goes on while it has peaks to add, makes progress, and has room or can make some.
    keeps_growing = any_promising & (idle_turns < PATIENCE) & (has_room | any_fail)
    growth_ends = is_growing & ~keeps_growing
    phase = jnp.where(growth_ends, Phase.EXPLORE.value, last.phase)
    idle_turns = jnp.where(growth_ends, 0, idle_turns)

    # EXPLORE lasts a few turns, or for as long as the residual looks like a crowd.
    is_exploring = phase == Phase.EXPLORE.value
    needs_slots = is_exploring & now.floor.crowded & ~has_room
    has_turns_left = (idle_turns < PATIENCE) | now.floor.crowded
    keeps_exploring = now.is_possible.any() & has_turns_left & has_room
    phase = jnp.where(is_exploring & ~keeps_exploring, Phase.PRUNE.value, phase)

    # Any failure leads back to PRUNE. Without one, PRUNE leads to SETTLE, and SETTLE to DONE.
    is_finishing = phase >= Phase.PRUNE.value
    phase = jnp.where(is_finishing, jnp.where(any_fail, Phase.PRUNE.value, phase + 1), phase)

    # The cycle begins again if exploration found sources, or once if a clear peak is left.
    may_restart = is_finishing & ~any_fail & any_promising & (last.cycle < MOST_CYCLES)
    restarts = may_restart & (more_pass | (now.has_left_out & (last.cycle == 1)))
    updates_best = is_growing | restarts
    schedule = Schedule(
        phase=jnp.where(restarts, Phase.GROW.value, phase),
        idle_turns=jnp.where(restarts, 0, idle_turns),
        cycle=last.cycle + restarts.astype(last.cycle.dtype),
        most_passing=jnp.where(
            updates_best, jnp.maximum(passing, last.most_passing), last.most_passing
        ),
        least_cost=jnp.where(updates_best, jnp.minimum(cost, last.least_cost), last.least_cost),
    )
    return schedule, needs_slots


def _fit_settings(problem: FitProblem, slots: int, is_close: Array, cost: Array) -> FitSettings:
    """The settings of a close fit or of a rough one. `cost` is that of the fit before."""
    close = FitSettings(0.0, tolerance=CLOSE_GAIN * slots / problem.observed, steps=CLOSE_STEPS)
    # A ridge of one noise variance is a normal prior under which each source has about the energy
    # of the whole signal. It keeps close sources from growing large and cancelling.
    rough = FitSettings(cost / problem.observed, tolerance=ROUGH_TOLERANCE, steps=ROUGH_STEPS)
    if isinstance(problem.atoms, LobedAtoms):
        # High lobes differ by less than a rough fit resolves, and a ridge favours a source that is
        # shared out among them.
        is_close |= problem.atoms.has_high_lobes
    return select(is_close, close, rough)


class _CountState(NamedTuple):
    """The state between two turns. Its later fields are as in `Assessment` and `Count`."""

    fit: SourceFit  # the last fit, with its sources edited for the next turn
    settings: FitSettings  # of the next fit
    schedule: Schedule
    floor: NoiseFloor
    energy: Float[Array, " r"]
    unresolved_gap: Float[Array, " r"]
    turns: Int[Array, ""]
    wanted_slots: Int[Array, ""]
    has_left_out: Bool[Array, ""]


def count_sources(
    problem: FitProblem,
    start: Sources,
    floor: NoiseFloor,
    most: int,
    *,
    stops_when_full: bool,
    is_recount: Array,
) -> Count:
    """Count the sources, within the slots that `start` has.

    Args:
        problem: the problem to solve.
        start: the sources to begin with. They may all be empty.
        floor: an upper bound on the noise floor, such as `NoiseFloor.unknown`.
        most: the number of sources to keep, the strongest first.
        stops_when_full: whether to return at once if more slots would give more sources.
        is_recount: whether the shared function is now fitted, and was held flat in the count that
            gave `start`. Pruning then comes first, and growth at most once more.
    """
    slots = len(start.active)
    # Unknowns are counted in complex numbers, as the samples are.
    unknowns_each = problem.linear_unknowns(start.theta).max() + problem.model.p / 2
    affordable = ((1 - SPARE_SHARE) * problem.observed / unknowns_each).astype(jnp.int32)
    room = jnp.minimum(slots, affordable)
    is_valid = problem.result == Result.converged
    zero = jnp.int32(0)
    first_cycle = jnp.where(is_recount, MOST_CYCLES - 1, zero + 1)

    def take_turn(state: _CountState) -> _CountState:
        fit, drift = refine(problem, state.fit, state.settings)
        if isinstance(problem.atoms, LobedAtoms):
            # A source on a wrong lobe leaves a misfit, which further sources would be added to fit.
            start = Choice(fit, drift, rivals=None)
            fit = choose_lobes(problem, start, state.settings, only_aliases=True).fit
        last = state.schedule
        now = assess(problem, fit, state.floor, state.turns, is_recount, last.is_in(Phase.EXPLORE))
        count = moves.count(fit.sources)
        passing = count - (now.margins < 1).sum(dtype=jnp.int32)
        schedule, needs_slots = advance(last, now, passing, fit.cost, has_room=count < room)

        is_full = (passing >= FULL_SHARE * room) & (fit.cost > problem.samples.exact_cost)
        needs_slots = (needs_slots | (last.is_in(Phase.GROW) & is_full)) & (slots < affordable)
        phase = jnp.where(needs_slots & stops_when_full, Phase.DONE.value, schedule.phase)
        schedule = schedule._replace(phase=phase)
        is_growing = schedule.is_in(Phase.GROW)

        # While sources are missing, a high noise floor may only mean that the fit is unfinished.
        margins = jnp.where(is_growing, now.lenient_margins, now.margins)
        # A shared function can make up for any one source, but not for several at once.
        pruned = prune(problem, fit, margins, only_one=is_recount & (last.cycle == first_cycle))
        kept = select(is_growing | schedule.is_in(Phase.PRUNE), pruned, fit.sources)

        batch = jnp.maximum(problem.strategy.first_batch, count // 2)
        batch = jnp.minimum(batch, room - moves.count(kept))
        explored = now.is_possible & schedule.is_in(Phase.EXPLORE)
        eligible = jnp.where(is_growing, now.is_promising, explored)
        grown = grow(problem, kept, now.peaks, eligible, batch)
        sources = select(phase < Phase.SETTLE.value, grown, fit.sources)

        # A larger count would need two slots for each clear peak, and two to spare.
        clear_peaks = now.peaks.passes().sum(dtype=jnp.int32)
        wanted_slots = jnp.maximum(count + 2 * (clear_peaks + 1), slots + 1)
        gap = jnp.where(now.unresolved_gap > 0, now.unresolved_gap, state.unresolved_gap)
        return _CountState(
            fit=fit._replace(sources=sources),
            settings=_fit_settings(problem, slots, schedule.is_in(Phase.SETTLE), fit.cost),
            schedule=schedule,
            floor=now.floor,
            energy=now.energy,
            unresolved_gap=jnp.where(kept.active, gap, 0),
            turns=state.turns + 1,
            wanted_slots=jnp.where(needs_slots, wanted_slots, state.wanted_slots),
            has_left_out=now.has_left_out,
        )

    def is_unfinished(state: _CountState) -> Array:
        return state.schedule.phase < Phase.DONE.value

    blank = problem.fitter.blank(problem, start)
    zeros = 0 * blank.width[:, 0]
    first_phase = jnp.where(is_recount, Phase.PRUNE.value, Phase.GROW.value)
    state = _CountState(
        fit=blank,
        settings=_fit_settings(problem, slots, is_close=jnp.array(False), cost=zeros[0]),
        schedule=Schedule(
            phase=jnp.where(is_valid, first_phase, Phase.DONE.value).astype(jnp.int32),
            idle_turns=zero,
            cycle=first_cycle,
            most_passing=zero - 1,
            least_cost=blank.cost,
        ),
        floor=floor,
        energy=zeros,
        unresolved_gap=zeros,
        turns=zero,
        wanted_slots=zero,
        has_left_out=jnp.array(False),
    )
    state = lax.while_loop(
        lambda now: is_unfinished(now) & (now.turns < MOST_TURNS), take_turn, state
    )

    active = state.fit.sources.active & is_valid
    count = active.sum(dtype=jnp.int32)
    strongest_first = jnp.argsort(-jnp.where(active, state.energy, -1))
    sources = moves.reordered(state.fit.sources._replace(active=active), strongest_first)
    has_no_room = (count >= jnp.minimum(most, room)) & state.has_left_out
    traits = problem.atoms.traits()
    return Count(
        sources=sources._replace(active=sources.active & (jnp.arange(slots) < most)),
        unresolved_gap=state.unresolved_gap[strongest_first],
        floor=state.floor,
        rank=jnp.minimum(count, most),
        wanted_slots=state.wanted_slots,
        most_passing=state.schedule.most_passing,
        needs_no_probes=is_valid & ~jnp.logical_or(traits.mimics_shift, traits.aliases),
        cost=state.fit.cost,
        result=first_that_holds(
            (is_unfinished(state), Result.max_steps),
            ((count > most) | has_no_room, Result.too_many_sources),
            otherwise=Result.converged,
        ),
    )
