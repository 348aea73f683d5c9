"""The receiver from end to end: the search, the verdict, the derivatives and the estimates."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.batching import trial_by_trial
from ..._core.compilation import is_tracing, program
from ..._core.deferred import deferred
from ..._core.linalg import matmul
from ..._core.results import Result, first_that_holds, is_ok, results_at
from ..._core.transforms import repeat, select, with_derivative_of
from ..._core.varying import unchecked
from ..derivatives import FitPoint, minimiser
from ..estimate import Estimate
from ..fit.refinement import SourceFit
from ..models.base import Sources, no_sources
from ..models.messages import Messages
from ..models.users import data_matrices
from ..problem import FitProblem, bind
from ..reweighting import LARGE_LEVEL_CHANGE, Reweighting, have_levels_changed, level_ratios
from ..samples import Inputs
from ..strategy import dense
from .errors import Errors, Values, errors_of, values_of
from .search import COUNTED, BestPaths, search
from .verdict import Verdict, verdict

# A count begins with this number of slots for each counted user. It doubles them if they fill up.
# Chosen by judgement.
FIRST_SLOTS_PER_USER = 6
# A count never has so many slots that its unknowns would take more than this share of the samples,
# since the paths that remain could not be told from noise. Chosen by judgement.
MOST_COUNTED_LOAD = 0.75
# The most slots of a count. The fit's work grows as their cube. Chosen by judgement.
MOST_COUNTED_SLOTS = 256


class Reception(NamedTuple):
    """What is known of all users, before it is split into an estimate for each."""

    membership: Bool[Array, "users r"]
    values: Values
    errors: Errors
    verdict: Verdict
    is_usable: Bool[Array, ""]


def _bound(model: Messages, inputs: Inputs) -> FitProblem:
    return bind(model, inputs, dense(model))


def _evaluated(problem: FitProblem, sources: Sources) -> SourceFit:
    fit = problem.fitter.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)
    return fit._replace(sources=sources)  # whose gains are optimal already


class _Pass(NamedTuple):
    """What a pass under fixed noise levels starts from."""

    levels: Any  # each channel's noise level
    sources: Sources


def _search(
    slots: int,
    reweighting: Reweighting | None,
    model: Messages,
    inputs: Inputs,
    quotas: Array,
    effort: Array,
) -> tuple[BestPaths, Array | None]:
    """Search, and if asked, estimate each channel's noise level and fit again until they hold."""
    channels = inputs.y.size // math.prod(model.shape)
    empty = no_sources(model.dims + 1, slots, channels, 1, model.sharing.size, inputs.y.dtype)
    empty = jax.tree.map(jnp.asarray, model.with_messages(empty, model.messages(empty.shared)))
    if reweighting is None:
        return search(_bound(model, inputs), quotas, effort, empty), inputs.channel_noise

    def one_pass(state: _Pass) -> tuple[tuple[BestPaths, Array | None], _Pass, Array]:
        problem = _bound(model, inputs._replace(channel_noise=state.levels))
        found = search(problem, quotas, effort, state.sources)
        ratios = level_ratios(jnp.abs(problem.residual(found.sources)), jnp.abs(problem.samples.y))
        starts_afresh = (jnp.abs(jnp.log(ratios)) > LARGE_LEVEL_CHANGE).any()
        following = _Pass(ratios * state.levels, select(starts_afresh, empty, found.sources))
        return (found, state.levels), following, have_levels_changed(ratios)

    first = _Pass(reweighting.begin(model, inputs).channel_noise, empty)
    return repeat(one_pass, first, reweighting.passes)


def _packed_errors(model: Messages, inputs: Inputs, sources: Sources) -> Float[Array, " entries"]:
    problem = _bound(model, inputs)
    fit = _evaluated(problem, sources)
    return ravel_pytree(errors_of(problem, fit, problem.fitter.information(problem, fit)))[0]


@program(0, 1)
def _solve(
    slots: int,
    reweighting: Reweighting | None,
    model: Messages,
    inputs: Inputs,
    quotas: Any,
    effort: Float[ArrayLike, ""],
) -> Reception:
    found, levels = trial_by_trial(_search, slots, reweighting, model, inputs, quotas, effort)
    inputs = inputs._replace(channel_noise=levels)

    # The verdict stands outside the loop over trials, so that JAX drops whatever nobody reads.
    problem = _bound(*lax.stop_gradient((model, inputs)))
    fit = _evaluated(problem, found.sources)
    fisher = problem.fitter.information(problem, fit)
    evidence = problem, fit, fisher, quotas, found.has_converged
    judged = unchecked(lambda parts: verdict(*parts), evidence)
    outputs = values_of(problem, fit.sources), errors_of(problem, fit, fisher)

    def formulas(model: Messages, inputs: Inputs, constants: Any) -> tuple[Values, Errors]:
        sources, errors = constants
        problem = _bound(model, inputs)
        free = jnp.broadcast_to(sources.active[:, None], (slots, model.p))
        sources = minimiser(reweighting is not None, FitPoint(problem, sources, free))
        packed, unpack = ravel_pytree(errors)
        errors = unpack(deferred(_packed_errors, packed, model, inputs, sources))
        return values_of(problem, sources), errors

    constants = fit.sources, outputs[1]
    outputs = with_derivative_of(formulas, outputs, judged.is_minimum, (model, inputs), constants)
    is_usable = (problem.result == Result.converged) & jnp.isfinite(fit.cost)
    return Reception(model.membership(fit.sources), *outputs, judged, is_usable)


def _estimate(
    user: int, rank: int, has_channels: bool, model: Messages, of_all: Reception
) -> Estimate:
    """One user's part of a reception. On unusable input it is zero, with infinite error bars."""
    membership, values, errors, judged, is_usable = of_all
    length = model.lengths[user]
    rows = jnp.argsort(jnp.where(membership[user], jnp.nan_to_num(values.tau[:, 0]), 2))[:rank]
    has_message = is_usable & (rank > 0)

    def value(array: Array) -> Array:
        return jnp.where(has_message, array, 0)

    def error_bar(array: Array) -> Array:
        return jnp.where(has_message & ~jnp.isnan(array), array, jnp.inf)

    tau, d = value(values.tau[rows]), value(values.d[:, rows])
    message = value(values.h[user, :length])
    B = model.bases[user]
    waveform = matmul(jnp.where(jnp.isfinite(B), B, 0), message)
    h = jnp.broadcast_to(message[:, None], (len(d), length, rank))
    by_channel: dict[str, Any] = {
        "d": d,
        "d_std": error_bar(errors.d_std[:, rows]),
        "h": h,
        "psf": jnp.broadcast_to(waveform[..., None], (len(d), *model.shape, rank)),
        "X": data_matrices(tau, h * d[:, None], model.shape),
        "noise_std": jnp.where(is_usable, errors.noise_std, 0),
    }
    by_axis: dict[str, Any] = {
        "tau": tau,
        "tau_std": error_bar(errors.tau_std[rows]),
        "decay": jnp.zeros_like(tau),
        "decay_std": jnp.zeros_like(tau),
        "missed_tau": judged.missed_tau[user],
    }
    if not has_channels:
        by_channel = jax.tree.map(lambda array: array[0], by_channel)
    if model.dims == 1:
        by_axis = jax.tree.map(lambda array: array[..., 0], by_axis)
    results = results_at(judged.of_paths, rows)
    return Estimate(
        **by_channel,
        **by_axis,
        h_std=error_bar(errors.h_std[user, :length]),
        residual=jnp.where(is_usable, values.residual, 1),
        unexplained=judged.unexplained,
        missed=judged.missed[user],
        result=results_at(judged.of_users, user),
        found=jnp.ones(rank, bool),
        trusted=is_ok(results),
        results=results,
    )


@program(0, 1, 2, glue=True)
def _estimates(
    ranks: tuple[int, ...], has_channels: bool, rule: str, model: Messages, reception: Reception
) -> list[Estimate]:
    """An estimate for each user. Under the `rule` "ok", only those that are ok have derivatives."""
    estimates = []
    for user, rank in enumerate(ranks):
        estimate = _estimate(user, rank, has_channels, model, reception)
        flows = reception.verdict.is_minimum & (estimate.ok | (rule == "converged"))
        numbers, rest = eqx.partition(estimate, eqx.is_inexact_array)
        estimates.append(eqx.combine(select(flows, numbers, lax.stop_gradient(numbers)), rest))
    return estimates


def _most_counted_slots(model: Messages, channels: int) -> int:
    """The slots for which the samples leave room, beside the messages."""
    unknowns = MOST_COUNTED_LOAD * channels * math.prod(model.shape) - sum(model.lengths)
    return min(int(unknowns / (channels + model.dims / 2)), MOST_COUNTED_SLOTS)


def _with_full_slots(reception: Reception, is_counted: Bool[np.ndarray, " users"]) -> Reception:
    """The reception, with the counted users marked as having more paths than there is room for."""
    of_users = reception.verdict.of_users
    is_full = is_counted & is_ok(of_users) | (of_users == Result.incomplete)
    of_users = first_that_holds((is_full, Result.too_many_sources), otherwise=of_users)
    return reception._replace(verdict=reception.verdict._replace(of_users=of_users))


def receive(
    model: Messages,
    inputs: Inputs,
    ranks: Sequence[int | None],
    effort: ArrayLike,
    reweighting: Reweighting | None,
    rule: str,
) -> list[Estimate]:
    """`demix(shared=True)`, for arguments that have been checked. `rule` is its `differentiate`."""
    has_channels = inputs.y.ndim > model.dims
    quotas = np.array([COUNTED if rank is None else rank for rank in ranks], np.int32)
    is_counted = quotas == COUNTED
    reserved = int((quotas[~is_counted] + 1).sum())
    real = np.finfo(inputs.y.dtype).dtype
    if is_tracing():
        inputs = inputs._replace(noise=jnp.asarray(inputs.noise, real))
        effort = jnp.asarray(effort, real)
    if not is_counted.any():
        reception = _solve(reserved, reweighting, model, inputs, quotas, effort)
        return _estimates(tuple(quotas.tolist()), has_channels, rule, model, reception)

    counted_users = int(is_counted.sum())
    most = _most_counted_slots(model, len(inputs.y) if has_channels else 1)
    most = max(most, reserved + counted_users)
    slots = min(reserved + FIRST_SLOTS_PER_USER * counted_users, most)
    while True:
        reception = _solve(slots, reweighting, model, inputs, quotas, effort)
        counts = np.where(is_counted, np.sum(reception.membership, 1), quotas)
        is_full = reserved + counts[is_counted].sum() >= slots
        may_need_more = is_full or np.asarray(reception.verdict.missed)[is_counted].any()
        if not may_need_more or slots == most:
            break
        slots = min(2 * slots, most)
    if is_full:
        reception = _with_full_slots(reception, is_counted)
    return _estimates(tuple(counts.tolist()), has_channels, rule, model, reception)
