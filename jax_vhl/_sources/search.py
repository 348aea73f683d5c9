"""Pursuit with exchange moves, as one loop so that the refinement is compiled once.

A round edits the incumbent's set of sources, one edit and one refinement a turn, and ends with a
full refinement at the wanted rank. The first round grows from the given sources, or from none.
An exchange round drops a few, regrows to one more than the rank, and drops the weakest. A probe
round moves one source to the best place on one side of it, to expose a rival solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import is_double
from .._core.results import Result
from .._core.transforms import select
from .._operators.exponentials import exponential_tables
from .._operators.fourier import wrapped_difference
from .candidates import Exclusion, energy_map, peaks
from .information import significance, unit_covariance
from .samples import Samples, may_hide_rivals
from .varpro import Fit, back_project, empty_fit, refine, residual_of

MAX_REFINE_STEPS = 100
# With this share of the samples to spare, a source left out would show as a peak in the residual.
ROOMY_SHARE = 0.7
# While sources are being added, a small ridge keeps the fit stable and a rough one is enough.
LARGEST_RIDGE = 1e-3
ROUGH_TOLERANCE, ROUGH_STEPS = 2e-2, 6
# An exchange round drops up to this share of the sources, and bars up to so many bins about one.
MOST_DROPPED, WIDEST_BAR = 0.6, 1.5
PROBE_BAR = 0.45


class Plan(NamedTuple):
    """A search's settings. All are traced, so that every use shares one compiled program."""

    rank: Int[Array, ""]
    rounds: Int[Array, ""]  # the most exchange rounds
    refine: Bool[Array, ""]  # False keeps the first round's sources just as given


class Found(NamedTuple):
    """The best fit so far. Its sources fill the first `rank` slots; one more slot is spare."""

    fit: Fit
    converged: Bool[Array, ""]
    settled: Bool[Array, ""]  # exact, or plainly all signal and noise: more search is wasted
    rival_cost: Float[Array, ""]  # of the best fit seen with clearly different locations
    rival_distance: Float[Array, ""]  # in bins


def nothing_found(slots: int, s: int, p: int, dtype: np.dtype) -> Found:
    fit, no = empty_fit(slots, s, p, dtype), np.array(False)
    return Found._make((fit, no, no, fit.cost, fit.cost))


class _State(NamedTuple):
    found: Found
    fit: Fit
    active: Bool[Array, " slots"]
    goal: Int[Array, ""]  # grow to this many sources, then shrink to the rank
    exclusion: Exclusion
    rounds: Int[Array, ""]
    probes: Int[Array, ""]
    turns: Int[Array, ""]
    done: Bool[Array, ""]


def _draws(counter: Array, count: int, dtype: np.dtype) -> Float[Array, " count"]:
    """Evenly spread numbers in [0, 1): a Weyl sequence, which needs no key."""
    increments = np.random.default_rng(0).integers(2**31, size=count, dtype=np.uint32) * 2 + 1
    counter = counter.astype(jnp.uint32)
    return ((counter * counter * increments) >> 8).astype(dtype) / 2**24


def search(
    samples: Samples, found: Found, theta: Float[Array, "slots p"], given: Array, plan: Plan
) -> Found:
    """Improve on `found`, starting from the first `given` sources of `theta`."""
    data, (slots, p), real = samples.data, theta.shape, theta.dtype
    dims = data.y.ndim
    slot = jnp.arange(slots, dtype=jnp.int32)
    freedom = data.freedom(plan.rank, p > dims)
    level = samples.detection_level(freedom)
    roomy = freedom >= ROOMY_SHARE * data.observed
    probes = jnp.where(may_hide_rivals(data) & (freedom > 0), 2 * plan.rank, 0)
    nowhere = Exclusion(jnp.zeros(dims, real), jnp.zeros((), real), jnp.zeros((), real))
    final_tolerance = 1e-20 if is_double(theta) else 1e-9

    def add(state: _State) -> tuple[Array, Array, Array, Array]:
        fit, active = state.fit, state.active
        coefficients = jnp.where(active[:, None], fit.coefficients, 0)
        tables = exponential_tables(fit.theta, samples.folding)
        pulled = samples.folding.unfold(
            back_project(samples, residual_of(samples, coefficients, tables))
        )
        decay = None
        if p > dims:  # Borrow the decay of a source already there.
            donor = jnp.argmax(jnp.where(active, _draws(state.turns, slots, real), -1))
            decay = jnp.maximum(fit.theta[donor, dims:], 0) * (state.turns % 3 > 0)
        energy = energy_map(pulled, decay)
        most = jnp.where(
            (state.rounds + state.probes == 0) & (p == dims), state.goal - active.sum(), 1
        )
        rows, count = peaks(energy, data.y.shape, len(data.basis), state.exclusion, most, slots)
        if decay is not None:
            rows = jnp.concatenate([rows, jnp.broadcast_to(decay[None], rows.shape)], 1)
        place = (~active[None] & (slot[None] < slot[:, None])).sum(1)  # among the free slots
        is_new = ~active & (place < count)
        theta = jnp.where(is_new[:, None], rows[place], fit.theta)
        return theta, coefficients, active | is_new, energy.max()

    def turn(state: _State) -> _State:
        fit, found, count = state.fit, state.found, state.active.sum(dtype=jnp.int32)
        growing = count < state.goal
        theta, coefficients, active, energy = lax.cond(
            growing,
            add,
            lambda state: (fit.theta, fit.coefficients, state.active, jnp.zeros((), real)),
            state,
        )
        worth = lax.cond(
            (count >= plan.rank) & (state.turns > 0),
            lambda: jnp.where(state.active, significance(fit)[0], jnp.inf),
            lambda: jnp.zeros(slots, real),
        )
        # The first exchange round drops nothing, so it sees the incumbent's own residual.
        floor = level * samples.variance(found.fit.cost, freedom)
        plain = (energy < floor) & (worth.min() > 2 * floor)
        plain &= growing & (state.rounds == 1) & (count == plan.rank) & roomy & (probes == 0)
        plain &= found.converged & ~(found.fit.cost > samples.allowed_cost(freedom))

        # Dropping moves the spare into the freed slot, so that the sources stay in front.
        is_dropped = ((count > plan.rank) & (slot == jnp.argmin(worth)))[:, None]
        theta = jnp.where(is_dropped, theta[plan.rank][None], theta)
        coefficients = jnp.where(is_dropped, coefficients[plan.rank][None], coefficients)
        active &= (count <= plan.rank) | (slot < plan.rank)
        goal = jnp.where(count > plan.rank, plan.rank, state.goal)
        closing = (active.sum() == plan.rank) & (goal == plan.rank)

        first = (state.rounds == 0) & (state.probes == 0)
        ridge = jnp.minimum(LARGEST_RIDGE, fit.cost / 100)
        fit, converged = lax.cond(
            plain,
            lambda: (fit, found.converged),
            lambda: refine(
                samples,
                fit._replace(theta=theta, coefficients=coefficients),
                active,
                jnp.where(closing, 0, ridge),
                jnp.where(closing, final_tolerance, ROUGH_TOLERANCE).astype(real),
                jnp.where(
                    closing, jnp.where(plan.refine | ~first, MAX_REFINE_STEPS, 0), ROUGH_STEPS
                ),
                jnp.where(first | (state.probes > 0), jnp.inf, found.fit.cost),
            ),
        )
        state = state._replace(
            found=found._replace(settled=found.settled | plain),
            fit=fit,
            active=active,
            goal=goal,
            exclusion=nowhere,
            turns=state.turns + 1,
            done=plain,
        )
        return lax.cond(
            closing & ~plain, lambda: next_round(state, converged, first), lambda: state
        )

    def next_round(state: _State, converged: Array, first: Array) -> _State:
        found = _judge(samples, state.found, state.fit, converged, plan, plan.refine | first)
        exchange = ~found.settled & (state.rounds < plan.rounds) & (state.probes == 0)
        probe = ~exchange & (state.probes < probes)
        draws = _draws(state.rounds + 1, slots + 2, real)
        # Sources in the spare slot or beyond never count.
        order = jnp.where(slot < plan.rank, draws[:slots], 2)
        share = jnp.where(state.rounds == 0, -1, draws[-1] * MOST_DROPPED)
        victim = jnp.where(probe, state.probes // 2, jnp.argmin(order))
        dropped = jnp.where(
            probe, slot == victim, (order < share) | (slot == victim) & (share >= 0)
        )
        return _State(
            found,
            found.fit,
            (slot < plan.rank) & ~dropped,
            plan.rank + exchange,
            Exclusion(
                found.fit.theta[victim, :dims],
                jnp.where(
                    probe, PROBE_BAR, jnp.where(state.rounds == 0, 0, draws[-2] * WIDEST_BAR)
                ),
                jnp.where(probe, 1 - 2 * (state.probes % 2), 0).astype(real),
            ),
            state.rounds + exchange,
            state.probes + probe,
            state.turns,
            ~exchange & ~probe,
        )

    count = jnp.int32(0)
    start = empty_fit(slots, len(data.basis), p, data.y.dtype)._replace(theta=theta)
    invalid = data.result != Result.converged
    found = found._replace(settled=found.settled | invalid)
    state = _State(
        found,
        start,
        slot < given,
        plan.rank,
        nowhere,
        count,
        count,
        count,
        invalid,
    )
    most_turns = (plan.rounds + probes + 1) * (slots + 2)
    return lax.while_loop(lambda state: ~state.done & (state.turns < most_turns), turn, state).found


def _judge(
    samples: Samples, found: Found, fit: Fit, converged: Array, plan: Plan, may_replace: Array
) -> Found:
    """Keep the better of the incumbent and a round's fit; the other may be a rival."""
    shape, (slots, p) = samples.data.y.shape, fit.theta.shape
    dims = len(shape)
    margin = samples.rounding**2 * found.converged
    better = may_replace & ((fit.cost < found.fit.cost - margin) | ~jnp.isfinite(found.fit.cost))
    winner = select(better, fit, found.fit)
    other_theta, other_cost = select(
        better, (found.fit.theta, found.fit.cost), (fit.theta, fit.cost)
    )

    def rivalry() -> tuple[Array, Array]:
        freedom = samples.data.freedom(plan.rank, p > dims)
        variance = samples.resolvable_variance(winner.cost, freedom)
        spread = jnp.sqrt(variance * jnp.diagonal(unit_covariance(winner))).reshape(slots, p)
        apart = wrapped_difference(winner.theta[:, None, :dims], other_theta[None, :, :dims])
        apart = jnp.abs(apart) * np.array(shape, apart.dtype)[None, None]
        used = jnp.arange(slots) < plan.rank
        beyond = (apart - 4 * spread[:, None, :dims] - 1e-3).max(-1)
        distance = jnp.where(used, jnp.where(used[None], beyond, jnp.inf).min(1), -1).max()
        closer = (distance > 0) & (other_cost < found.rival_cost)
        return select(closer, (other_cost, distance), (found.rival_cost, found.rival_distance))

    rival = lax.cond(
        jnp.isfinite(other_cost), rivalry, lambda: (found.rival_cost, found.rival_distance)
    )
    settled = found.settled | (winner.cost <= samples.exact**2)
    return Found(winner, jnp.where(better, converged, found.converged), settled, *rival)
