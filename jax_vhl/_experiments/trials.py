"""One trial of a sweep: its key, its problem, its solver and its row of the table."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.checks import Shape
from .._core.linalg import mix, norm
from .._core.results import Result
from .._operators.exponentials import steering
from .._operators.fourier import wrapped_difference
from .._solvers.convex import ANM, VHL
from .._solvers.fused import if_built, is_built
from .._solvers.pgd import PGD
from .._solvers.scaled_cg import ScaledCG
from .._sources.direct.module import DirectFit
from .._sources.recover import recover, solver_output
from .simulate import Problem, simulate

# Whether a trial succeeded: the paper's bound on the relative error of X.
SUCCESS = 1e-3

Method = Callable[[Problem, int], Any]
"""Takes a problem and its rank, and returns X or something with a field `X`."""


class Cell(NamedTuple):
    n: Shape
    s: int
    rank: int
    separation: float
    snr_db: float  # infinite for exact data
    basis: str
    solver: str

    def key_data(self, seed: int) -> np.ndarray:
        """Leaves the solver out, so that all solvers meet the same problems."""
        text = repr((seed, *self[:-1]))
        return np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], "<u4")


def trial_key(key_data: ArrayLike, trial: ArrayLike) -> PRNGKeyArray:
    return jax.random.fold_in(
        jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32"), trial
    )


def oracle(problem: Problem, rank: int) -> Array:
    """Least squares told the true τ: no method can expect to do better."""
    shape, s = problem.y.shape, problem.B.shape[-1]
    a = steering(problem.tau.reshape(rank, -1), shape)
    atoms = (a.reshape(rank, -1).T[:, :, None] * problem.B.reshape(-1, 1, s)).reshape(-1, rank * s)
    return mix(a, jnp.linalg.lstsq(atoms, problem.y.reshape(-1))[0].reshape(rank, s))


@functools.cache
def named_method(name: str, effort: float, noise_known: bool) -> Method:
    def noise(problem: Problem) -> Array | None:
        return problem.noise_std if noise_known else None

    def convex(solver: Any) -> Method:
        return lambda p, rank: solver(rank, noise_std=float(p.noise_std))(p.y, p.B)

    methods: dict[str, Method] = {
        "auto": lambda p, rank: recover(p.y, p.B, rank, noise_std=noise(p), effort=effort),
        "direct": lambda p, rank: DirectFit(rank)(p.y, p.B, noise_std=noise(p)),
        "pgd": lambda p, rank: PGD(rank, **if_built())(p.y, p.B),
        "scaled-cg": lambda p, rank: ScaledCG(rank, **if_built())(p.y, p.B),
        "vhl": convex(VHL),
        "anm": convex(ANM),
        "oracle": oracle,
    }
    if name not in methods:
        raise ValueError(f"Unknown solver {name!r}. The named ones are {', '.join(methods)}.")
    if name in ("vhl", "anm"):
        VHL()  # A missing extra should stop the sweep before it starts.
    return methods[name]


def callable_method(solver: Any) -> Method:
    if not callable(solver):
        raise TypeError(f"A solver must be a name or a callable, not {solver!r}.")
    is_module = hasattr(solver, "__dataclass_fields__")
    if is_module and type in type(solver).__mro__:
        return lambda problem, rank: solver(rank=rank)(problem.y, problem.B)
    if "rank" in inspect.signature(solver).parameters:
        return lambda problem, rank: solver(problem.y, problem.B, rank=rank)
    if is_module and hasattr(solver, "rank"):
        return lambda problem, rank: dataclasses.replace(solver, rank=rank)(problem.y, problem.B)
    if _needs_third_argument(solver):
        return lambda problem, rank: solver(problem.y, problem.B, rank)
    return lambda problem, rank: solver(problem.y, problem.B)


def is_fused(solver: Any) -> bool:
    """Whether a solver, or the one of this name, asks for a kernel that is built."""
    is_named = isinstance(solver, str) and solver in ("direct", "pgd", "scaled-cg")
    is_asked_for = getattr(solver, "gradient", None) == "fused" or getattr(solver, "fused", False)
    return is_built() and (is_named or is_asked_for is True)


def _needs_third_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind("y", "B")
    except TypeError:
        return True
    return False


def draw(
    cell: Cell, key_data: ArrayLike, trial: ArrayLike, separation: ArrayLike, snr_db: ArrayLike
) -> Problem:
    key = trial_key(key_data, trial)
    # Drawing noise is slow to compile, so exact cells leave it out.
    level = None if cell.snr_db == np.inf else snr_db
    return simulate(key, cell.n, cell.s, cell.rank, separation, cell.basis, level)


def outcome(problem: Problem, answer: Any) -> tuple[Array, Result]:
    """The row's numbers: error, residual, tau_error, tau_std and steps; and its result."""
    X, result = solver_output(answer, problem.y, problem.B)
    fitted = (jnp.moveaxis(X, 0, -1) * problem.B).sum(-1)
    tau_error = tau_std = jnp.array(jnp.nan)
    if hasattr(answer, "tau"):
        r = len(problem.d)
        apart = wrapped_difference(
            problem.tau.reshape(r, 1, -1), answer.tau.reshape(1, len(answer.tau), -1)
        )
        tau_error = jnp.sqrt((apart**2).mean(-1).min(1).mean())
    if hasattr(answer, "tau_std"):
        tau_std = jnp.sqrt(jnp.mean(answer.tau_std**2))
    numbers = (
        norm(X - problem.X) / norm(problem.X),
        norm(fitted - problem.y) / norm(problem.y),
        tau_error,
        tau_std,
        getattr(answer, "steps", -1),
    )
    return jnp.stack([jnp.asarray(x, problem.tau.dtype) for x in numbers]), result
