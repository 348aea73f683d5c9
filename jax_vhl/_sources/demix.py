"""Several users' sources in one signal, each user with a basis of its own."""

from collections.abc import Sequence
from typing import Any
from typing import cast as cast_to

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.batching import entry_point
from .._core.checks import as_array, check_choice, check_data, check_rank, complex_dtype
from .._core.compilation import is_tracing, program
from .._core.results import Result, results_at
from .arguments import cast, effort_of, inputs_of, model_of
from .derivatives import RULES
from .driver import Request, run
from .estimate import Estimate, present
from .models.family import Family
from .models.messages import Messages
from .models.subspace import Subspace
from .models.users import Users, data_matrices, user_of
from .receiver.solve import receive
from .reweighting import Reweighting
from .stage import Flags
from .verdict.summary import Summary

# A quota of sources so large that it sets no limit.
UNLIMITED = 2**20


def demixed_model(y: ArrayLike, bases: Any, channels: bool = False) -> tuple[Array, Users]:
    """Return y in its canonical shape and precision, and these bases' model with no quotas."""
    if not isinstance(bases, list | tuple) or not bases:
        raise TypeError("bases must be a list with a basis for each user.")
    if any(isinstance(B, Family) for B in bases):
        raise TypeError(
            "demix takes arrays as bases. For a family, pass bases.learn of its members."
        )
    y = as_array(y, "y")
    if channels:
        checked = [model_of(y, B, damped=False, channels=True) for B in bases]
        y, bases = checked[0][0], [cast_to(Subspace, model).B for _, model in checked]
    else:
        ys, bases, _ = zip(*[check_data(y, B) for B in bases], strict=True)
        y = ys[0]
    dtype = complex_dtype(y, *bases)
    quotas = np.full(len(bases), UNLIMITED, np.int32)
    return cast(y, dtype), Users(tuple(cast(B, dtype) for B in bases), quotas)


@entry_point
def demix(
    y: ArrayLike,
    bases: Sequence[ArrayLike],
    ranks: Sequence[int | None] | None = None,
    *,
    noise_std: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    effort: ArrayLike = 1,
    differentiate: str = "ok",
    shared: bool = False,
    channels: bool = False,
) -> list[Estimate]:
    """Separate y = Σ_u (user u's sources under its own basis), and give an estimate for each.

    The residual and the noise level are those of the joint fit, and the same in all. So is the
    verdict, unless `shared` is set. With every rank given, it jits, vmaps and
    differentiates.

    Args:
        y: the samples, of shape (n,) or (n_a, n_b).
        bases: one for each user, as `recover`'s B. They may differ in size.
        ranks: each user's number of sources. None, for one or for all, counts them.
        noise_std: √E|noise|², as one number or one for each sample. 0 means exact data; None
            estimates it.
        mask: True at observed samples. The other values are ignored, even NaN.
        effort: scales the search at given ranks. Easy problems do not use it.
        differentiate: "ok" gives derivatives of zero unless the verdict is ok. "converged" gives
            them wherever the fit converged and its Hessian is definite.
        shared: whether all of a user's sources have the same h, as the paths of a radio channel
            carry the same message. Then every column of `h` is that message, `h_std` is its
            error, and each user's `ok` says whether its own message can be trusted. A weak path
            shows only in `trusted`.
        channels: whether y's first axis runs over antennas. They share τ, and with `shared` the
            messages too.
    """
    if not isinstance(shared, bool | np.bool_):
        raise TypeError("shared must be True or False: whether a user's paths share one message.")
    channels = bool(channels)
    check_choice(differentiate, "differentiate", RULES)
    y, model = demixed_model(y, bases, channels)
    inputs = inputs_of(y, model.shape, mask, noise_std)
    effort = effort_of(effort, y)
    ranks = [None] * len(bases) if ranks is None else ranks
    if not isinstance(ranks, list | tuple | np.ndarray) or len(ranks) != len(bases):
        raise ValueError(f"ranks must be a list with an entry for each of the {len(bases)} bases.")
    antennas = len(y) if channels else 1
    given = [
        None if rank is None else check_rank(rank, model.shape, s, channels=antennas)
        for rank, s in zip(ranks, model.sizes, strict=True)
    ]
    if None in given and is_tracing():
        raise TypeError("Under jit, vmap or grad every rank must be given, to set the shapes.")
    by_channel = channels and noise_std is None
    reweighting = Reweighting(robust=False, channels=True) if by_channel else None
    if shared:
        return receive(Messages(model.bases), inputs, given, effort, reweighting, differentiate)

    # If any rank is unknown, all are counted. If that differs from a rank that was given, or if all
    # were given, a search follows in which each user has its quota.
    counts = (0,) * len(bases)
    if None in given:
        outcome, _ = run(model, inputs, Request(reweighting=reweighting), effort)
        users = np.asarray(user_of(outcome.summary.theta))[np.asarray(outcome.flags.found)]
        counts = tuple(np.bincount(users, minlength=len(bases)).tolist())
    wanted = tuple(
        count if rank is None else rank for rank, count in zip(given, counts, strict=True)
    )
    if wanted != counts:
        model = Users(model.bases, np.array(wanted, np.int32))
        request = Request(sum(wanted), reweighting=reweighting, differentiate=differentiate)
        outcome, _ = run(model, inputs, request, effort)
    return _by_user(wanted, channels, model, outcome.summary, outcome.flags)


@program(0, 1)
def _by_user(
    ranks: tuple[int, ...], channels: bool, model: Users, summary: Summary, flags: Flags
) -> list[Estimate]:
    """Split a joint fit into an estimate for each user, with that user's rank and basis."""
    users = jnp.where(flags.found, user_of(summary.theta), -1)
    counts = (users[:, None] == jnp.arange(len(ranks))).sum(0)
    # A fit that does not give every user its rank cannot be ok.
    is_misassigned = (counts != jnp.array(ranks)).any() & (flags.result == Result.converged)
    flags = flags._replace(result=Result.where(is_misassigned, Result.ambiguous, flags.result))

    estimates = []
    for user, (B, rank) in enumerate(zip(model.bases, ranks, strict=True)):
        s = B.shape[-1]
        rows = jnp.argsort(users != user, stable=True)[:rank]
        theta = summary.theta[rows, : model.dims]
        d = summary.d[:, rows]
        h = summary.h[:, :s, rows]
        X = data_matrices(theta, h * d[:, None], model.shape)
        own_summary = summary._replace(
            theta=theta,
            theta_std=summary.theta_std[rows],
            d=d,
            d_std=summary.d_std[:, rows],
            h=h,
            X=X,
        )
        results = results_at(flags.results, rows)
        own_flags = flags._replace(found=jnp.ones(rank, bool), results=results)
        estimates.append(present(rank, channels, Subspace(B), own_summary, own_flags, None))
    return estimates
