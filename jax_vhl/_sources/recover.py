"""The front door: from samples to sources."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._core.batching import entry_point, trial_by_trial
from .._core.checks import as_array, block_shapes, check_choice, complex_dtype
from .._core.compilation import is_tracing
from .._core.results import Result, result_name
from .._core.transforms import select
from .._solvers.fused import is_built
from .._solvers.solution import Solution
from .arguments import check_ranks, effort_of, inputs_of, model_of, sharing
from .derivatives import RULES
from .direct.module import DirectFit, fit_directly
from .driver import Guess, Request, run
from .estimate import Estimate, present
from .locators import (
    LOCATORS,
    as_one_channel,
    esprit,
    locate,
    music_with_derivative,
    signal_subspace,
)
from .models.base import Model
from .models.family import Family
from .models.positions import Positions
from .models.subspace import Subspace
from .reweighting import Reweighting
from .samples import Inputs


@entry_point
def recover(
    y: ArrayLike,
    B: ArrayLike | Family,
    rank: int | None = None,
    solver: Callable[..., Any] | None = None,
    noise_std: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    damped: bool = False,
    effort: ArrayLike = 1,
    *,
    refine: bool = True,
    locator: str | None = None,
    max_rank: int | None = None,
    robust: bool = False,
    background: ArrayLike | None = None,
    channels: bool = False,
    dynamic_range: ArrayLike | None = None,
    shared: ArrayLike | bool | None = None,
    differentiate: str = "ok",
    positions: ArrayLike | None = None,
) -> Estimate:
    """Find the sources in y[j] = Σ_k d_k·exp(−2πi·τ_k·j)·(B·h_k)[j]. Check `.ok` before use.

    Given `rank` or `max_rank`, it jits, vmaps and differentiates. Those two, `damped`, `refine`,
    `locator`, `robust`, `channels` and `differentiate` are static.

    Args:
        y: the samples, of shape (n,) or (n_a, n_b).
        B: the basis of the point spread functions, with y's shape and a last axis of length s;
            or a `Family` of them.
        rank: the number of sources. None counts them, and returns exactly as many, 0 included.
        solver: None for the best route we have, which begins with `DirectFit` if it can. Else
            `PGD(rank)`, another solver, or any
            `solver(y, B)` that returns X or something with a field `X`. With no `rank`, the
            solver's own is the most that it proposes to the counter.
        noise_std: √E|noise|², as one number, one for each sample, or one for each channel.
            0 means exact data; None estimates it.
        mask: True at observed samples. The other values are ignored, even NaN.
        damped: whether each source also has a factor exp(−decay·j).
        effort: scales the default route's search. Easy problems do not use it.
        refine: whether to refine a solver's sources to the nearest maximum of the likelihood.
        locator: "music" or "esprit", to find τ in a solver's answer. None is MUSIC unless damped.
        max_rank: count the sources into this many slots, the found ones first.
        robust: whether to find spikes among the samples, and leave them out.
        background: functions to fit beside the sources, with y's shape and a last axis of any
            length. `numpy.ones(n)` is an offset.
        channels: whether y's first axis runs over coils, antennas or snapshots, which share τ.
        dynamic_range: in dB. No source is counted whose energy lies this far below the
            strongest's. None is 60.
        shared: makes all sources share one unknown factor g. An array Q, with y's shape and a last
            axis of any length, means g = Q·c. True means that g is smooth, and static.
        differentiate: "ok" gives derivatives of zero unless the verdict is ok. "converged" gives
            them wherever the fit converged and its Hessian is definite, as training needs.
        positions: where the samples lie, in place of j: of shape (n,), or (n, d) with d up to 3.
            They are in steps of a grid that would give τ in [0, 1). Derivatives reach them.
    """
    channels, robust = bool(channels), bool(robust)
    y, model = model_of(y, B, damped, channels, positions, mask)
    model = sharing(model, shared)
    inputs = inputs_of(y, model.shape, mask, noise_std, background, dynamic_range)
    (rank, max_rank), effort = check_ranks(model, y, rank, max_rank), effort_of(effort, y)
    check_choice(differentiate, "differentiate", RULES)
    if locator is not None:
        check_choice(locator, "locator", LOCATORS)
    if solver is None and (locator is not None or not refine):
        raise ValueError(
            "refine and locator apply to a solver's answer. Pass one, such as solver=PGD(rank)."
        )
    guess = located = None
    if solver is not None:
        if positions is not None:
            raise ValueError(
                "A solver lifts an even grid into a Hankel matrix, so it cannot take positions. "
                "Leave solver as None."
            )
        if not isinstance(model, Subspace) or channels or model.sharing.size:
            raise ValueError(
                "A solver takes a basis, one channel and nothing shared. Leave solver as None."
            )
        if rank is None and not refine:
            raise ValueError("Counting refines the sources, so refine=False needs a rank.")
        default_locator = "esprit" if model.damped else "music"
        finder = _Locator(locator or default_locator, model.damped)
        V, result = _run_solver(solver, rank, max_rank, bool(refine), inputs, model.B)
        guess = Guess(finder.find(model.shape, V), result)
        located = None if refine else (finder, V)

    direct = None
    is_basic = solver is None and not (channels or robust) and dynamic_range is None
    if rank is not None and is_basic and _suits_direct_fit(model, inputs, rank):
        module = DirectFit(rank, differentiate=differentiate)
        level = None if noise_std is None else inputs.noise
        direct = fit_directly(module, y, model.B, inputs.mask, level, None)
        if not is_tracing() and result_name(direct.result) == "converged":
            return direct
    # A traced call holds both routes, and each trial takes the longer one only if it must.
    is_needed = ~direct.ok if direct is not None and is_tracing() else None

    by_channel = channels and noise_std is None
    reweighting = Reweighting(robust, by_channel) if robust or by_channel else None
    request = Request(rank, max_rank, bool(refine), reweighting, differentiate)
    (summary, flags, *_), last = run(model, inputs, request, effort, guess, located, is_needed)
    outliers = None
    if robust:
        kept = jnp.asarray(last.mask)
        outliers = jnp.broadcast_to(~kept if inputs.mask is None else inputs.mask & ~kept, y.shape)
    slots = rank or max_rank or int(flags.found.sum())
    estimate = present(slots, channels, model, summary, flags, outliers)
    if direct is not None and is_needed is not None:
        return select(is_needed, estimate, direct)
    return model.placed(estimate) if isinstance(model, Positions) else estimate


def _suits_direct_fit(model: Model, inputs: Inputs, rank: int) -> TypeGuard[Subspace]:
    """Whether `DirectFit` covers this problem, and should be tried first."""
    if type(model) is not Subspace or model.damped or inputs.background is not None:
        return False
    # Without the kernel it would run the very fit with which the longer route begins.
    has_kernel = is_built() and jax.default_backend() == "cpu"
    return has_kernel and rank * model.s <= model.most_dense_atoms


@dataclasses.dataclass(frozen=True)
class _Locator:
    name: str
    damped: bool

    def find(self, shape: tuple[int, ...], V: Array) -> Array:
        if is_tracing():
            return trial_by_trial(locate, self.name, self.damped, shape, V)
        return locate(self.name, self.damped, shape, V)

    def __call__(self, theta: Array, V: Array) -> Array:
        """The slots that `find` filled, as a differentiable function of V."""
        r = len(V)
        if self.name == "music":
            found = music_with_derivative(theta[:r], V)
        else:
            found = esprit(V, self.damped)
        return jnp.concatenate([found, theta[r:]])


def _run_solver(
    solver: Any, rank: int | None, max_rank: int | None, refine: bool, inputs: Inputs, B: Array
) -> tuple[Array, Result]:
    """The signal subspace of the solver's answer, and its result."""
    if not callable(solver) or isinstance(solver, type):
        raise TypeError(f"solver must be an instance such as PGD(rank), or None; got {solver!r}.")
    own = getattr(solver, "rank", None)
    if rank is not None and own not in (None, rank):
        raise ValueError(f"The solver has rank {own}, but rank is {rank}.")
    rank = rank or own or max_rank
    if rank is None:
        raise ValueError("This solver has no rank of its own, so give rank or max_rank.")
    y, mask = inputs.y, inputs.mask
    if inputs.background is not None or jnp.ndim(inputs.noise):
        y, B = as_one_channel(inputs, B)
    answer = solver(y, B) if mask is None else solver(y, B, mask=mask)
    X, result = solver_output(answer, y, B)
    n2 = block_shapes(y.shape)[1]
    if isinstance(answer, Solution) and answer.M.shape[1] == rank:
        return answer.M[-math.prod(n2) :].T.conj().reshape(rank, *n2), result
    X = lax.stop_gradient(X) if refine else _refuse_derivative(X)
    return signal_subspace(rank, X, lax.stop_gradient(B)), result


def solver_output(answer: Any, y: Array, B: Array) -> tuple[Array, Result]:
    """X and a result, from whatever a solver returned."""
    X = as_array(getattr(answer, "X", answer), "The solver's X").astype(complex_dtype(y, B))
    if X.shape != (B.shape[-1], *y.shape):
        raise ValueError(
            f"The solver's X must have shape {(B.shape[-1], *y.shape)}, not {X.shape}."
        )
    result = getattr(answer, "result", None)
    if not isinstance(result, type(Result.converged)):
        result = Result.where(getattr(answer, "ok", True), Result.converged, Result.solver_failed)
    return X, Result.where(jnp.isfinite(X).all(), result, Result.solver_failed)


@jax.custom_jvp
def _refuse_derivative(X: Array) -> Array:
    return X


@_refuse_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "With refine=False, derivatives need a solver that returns a Solution of the same rank."
    )
