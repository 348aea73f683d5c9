"""Several users' sources in one signal, each user with a basis of its own."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.batching import entry_point
from .._core.checks import as_array, check_choice, check_data, check_rank, complex_dtype
from .._core.compilation import is_tracing, program
from .._core.linalg import mix
from .._core.results import Result, results_at
from .._operators.exponentials import steering
from .arguments import cast, effort_of, inputs_of
from .derivatives import RULES
from .driver import Request, run
from .estimate import Estimate, present
from .models.family import Family
from .models.subspace import Subspace
from .models.users import Users, user_of
from .stage import Flags
from .verdict.summary import Summary

# A quota of sources so large that it sets no limit.
UNLIMITED = 2**20


def demixed_model(y: ArrayLike, bases: Any) -> tuple[Array, Users]:
    """Return y in its canonical shape and precision, and the model of these bases with no
    quotas.
    """
    if not isinstance(bases, list | tuple) or not bases:
        raise TypeError("bases must be a list with a basis for each user.")
    if any(isinstance(B, Family) for B in bases):
        raise TypeError(
            "demix takes arrays as bases. For a family, pass bases.learn of its members."
        )
    y = as_array(y, "y")
    ys, bases, _ = zip(*[check_data(y, B) for B in bases], strict=True)
    dtype = complex_dtype(y, *bases)
    quotas = np.full(len(bases), UNLIMITED, np.int32)
    return cast(ys[0], dtype), Users(tuple(cast(B, dtype) for B in bases), quotas)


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
) -> list[Estimate]:
    """Separate y = Σ_u (user u's sources under its own basis), and give an estimate for each.

    The verdict, the residual and the noise level are those of the joint fit, and the same in all.
    With every rank given, it jits, vmaps and differentiates.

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
    """
    check_choice(differentiate, "differentiate", RULES)
    y, model = demixed_model(y, bases)
    inputs = inputs_of(y, model.shape, mask, noise_std)
    effort = effort_of(effort, y)
    ranks = [None] * len(bases) if ranks is None else ranks
    if not isinstance(ranks, list | tuple | np.ndarray) or len(ranks) != len(bases):
        raise ValueError(f"ranks must be a list with an entry for each of the {len(bases)} bases.")
    given = [
        None if rank is None else check_rank(rank, model.shape, s)
        for rank, s in zip(ranks, model.sizes, strict=True)
    ]

    # If any rank is unknown, all are counted. If that differs from a rank that was given, or if all
    # were given, a search follows in which each user has its quota.
    counts = (0,) * len(bases)
    if None in given:
        if is_tracing():
            raise TypeError("Under jit, vmap or grad every rank must be given, to set the shapes.")
        outcome, _ = run(model, inputs, Request(), effort)
        users = np.asarray(user_of(outcome.summary.theta))[np.asarray(outcome.flags.found)]
        counts = tuple(np.bincount(users, minlength=len(bases)).tolist())
    wanted = tuple(
        count if rank is None else rank for rank, count in zip(given, counts, strict=True)
    )
    if wanted != counts:
        model = Users(model.bases, np.array(wanted, np.int32))
        request = Request(sum(wanted), differentiate=differentiate)
        outcome, _ = run(model, inputs, request, effort)
    return _by_user(wanted, model, outcome.summary, outcome.flags)


@program(0)
def _by_user(
    ranks: tuple[int, ...], model: Users, summary: Summary, flags: Flags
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
        if rank:
            X = mix(steering(theta, model.shape), (h * d[:, None])[0].T)
        else:
            X = jnp.zeros((s, *model.shape), d.dtype)
        own_summary = summary._replace(
            theta=theta,
            theta_std=summary.theta_std[rows],
            d=d,
            d_std=summary.d_std[:, rows],
            h=h,
            X=X[None],
        )
        results = results_at(flags.results, rows)
        own_flags = flags._replace(found=jnp.ones(rank, bool), results=results)
        estimates.append(present(rank, False, Subspace(B), own_summary, own_flags, None))
    return estimates
