"""One trial of a sweep: its key, its problem, its solver and its row of the table."""

import dataclasses
import functools
import hashlib
import inspect
import time
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.checks import Shape
from .._core.compilation import program
from .._core.linalg import mix, norm
from .._core.results import Result, is_ok
from .._operators.exponentials import steering
from .._operators.fourier import wrapped_difference
from .._solvers.convex import ANM, VHL
from .._solvers.fused import if_built, is_built
from .._solvers.pgd import PGD
from .._solvers.scaled_cg import ScaledCG
from .._sources.direct.module import DirectFit
from .._sources.locate import locate
from .._sources.models.family import Family
from .._sources.recover import recover, solver_output
from .simulate import Problem, simulate
from .sweep_bases import OwnBasis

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


class OracleAnswer(NamedTuple):
    X: Array
    tau: Array  # NaN, since the oracle estimates no location
    result: Result


def oracle(problem: Problem, rank: int) -> OracleAnswer:
    """Least squares told the true τ: no method can expect to do better."""
    shape, s = problem.y.shape, problem.B.shape[-1]
    a = steering(problem.tau.reshape(rank, -1), shape)
    atoms = (a.reshape(rank, -1).T[:, :, None] * problem.B.reshape(-1, 1, s)).reshape(-1, rank * s)
    X = mix(a, jnp.linalg.lstsq(atoms, problem.y.reshape(-1))[0].reshape(rank, s))
    return OracleAnswer(X, jnp.full_like(problem.tau, jnp.nan), Result.converged)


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
    cell: Cell,
    key: PRNGKeyArray,
    separation: ArrayLike,
    snr_db: ArrayLike,
    basis: str | OwnBasis,
) -> Problem:
    """A problem with the cell's shapes. The separation and the noise level may be traced."""
    # Drawing noise is slow to compile, so exact cells leave it out.
    level = None if cell.snr_db == np.inf else snr_db
    given = basis if isinstance(basis, str) else basis.value
    return simulate(key, cell.n, cell.s, cell.rank, separation, given, level)


def _tau_error(problem: Problem, tau: Array) -> Array:
    """The RMS distance from each true source to the nearest one that was found."""
    apart = wrapped_difference(
        problem.tau.reshape(len(problem.d), 1, -1), tau.reshape(1, len(tau), -1)
    )
    return jnp.sqrt((apart**2).mean(-1).min(1).mean())


def _has_result(answer: Any) -> bool:
    return isinstance(getattr(answer, "result", None), type(Result.converged))


def outcome(problem: Problem, answer: Any) -> dict[str, Any]:
    """The outputs of a trial, in the order of the table's columns."""
    has_family = isinstance(problem.B, Family)
    # A family's point spread functions are part of X, which has a single row.
    B = jnp.ones_like(problem.y)[..., None] if has_family else problem.B
    X, result = solver_output(answer, problem.y, B)
    if not _has_result(answer) and not hasattr(answer, "ok"):
        result = Result.where(is_ok(result), Result.no_verdict, result)

    tau_error = tau_std = jnp.array(jnp.nan)
    if hasattr(answer, "tau"):
        tau_error = _tau_error(problem, answer.tau)
    elif not has_family:
        tau_error = _tau_error(problem, locate(X, len(problem.d)))
    if hasattr(answer, "tau_std"):
        tau_std = jnp.sqrt(jnp.mean(answer.tau_std**2))
    error = norm(X - problem.X) / norm(problem.X)
    fitted = (jnp.moveaxis(X, 0, -1) * B).sum(-1)
    return {
        "success": error <= SUCCESS,
        "ok": is_ok(result),
        "result": result,
        "error": error,
        "residual": norm(fitted - problem.y) / norm(problem.y),
        "tau_error": tau_error,
        "tau_std": tau_std,
        "steps": jnp.asarray(getattr(answer, "steps", -1)).astype(jnp.int32),
    }


@dataclasses.dataclass(frozen=True)
class SweepTrial:
    """Draws a problem, solves it and scores the answer. Equal ones share a compiled program.

    Attributes:
        cell: gives the shapes, and whether the data are exact.
        basis: the kind of random basis, or the caller's own.
        method: the solver.
    """

    cell: Cell
    basis: str | OwnBasis
    method: Method

    def __call__(self, key: PRNGKeyArray, separation: Any, snr_db: Any) -> dict[str, Any]:
        problem = draw(self.cell, key, separation, snr_db, self.basis)
        return outcome(problem, self.method(problem, self.cell.rank))


def _fields_of(answer: Any) -> dict[str, Any]:
    """What `outcome` reads of an answer, as a pytree, which the answer itself may not be."""
    names = ["X", "ok", "tau", "tau_std", "steps"] + (["result"] if _has_result(answer) else [])
    return {"X": answer} | {name: getattr(answer, name) for name in names if hasattr(answer, name)}


class TimedTrial:
    """A `SweepTrial` that is called on the host, and adds the seconds that its solver alone takes.

    The solver is compiled if JAX can trace it. Its first problem is solved twice, and only the
    second solve is timed, so that no compilation is counted.
    """

    def __init__(self, trial: SweepTrial, fused: bool) -> None:
        self._trial, self._fused = trial, fused
        self._solve: Callable[[Problem], Any] | None = None

    def _warmed_up(self, problem: Problem) -> Callable[[Problem], Any]:
        def solve(problem: Problem) -> Any:
            return _fields_of(self._trial.method(problem, self._trial.cell.rank))

        compiled = program(glue=self._fused)(solve)
        try:
            jax.block_until_ready(compiled(problem))
        except Exception:  # JAX cannot trace it. A real fault is raised again by the next line.
            jax.block_until_ready(solve(problem))
            return solve
        return compiled

    def __call__(self, key: PRNGKeyArray, separation: float, snr_db: float) -> dict[str, Any]:
        problem = draw(self._trial.cell, key, separation, snr_db, self._trial.basis)
        jax.block_until_ready(problem)
        if self._solve is None:
            self._solve = self._warmed_up(problem)
        start = time.perf_counter()
        fields = jax.block_until_ready(self._solve(problem))
        seconds = time.perf_counter() - start
        return outcome(problem, types.SimpleNamespace(**fields)) | {"seconds": seconds}
