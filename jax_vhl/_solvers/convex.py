"""The two convex rivals, as semidefinite programs for CVXPY and SCS."""

import abc
import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._core.checks import check_count, check_data, check_number, check_rank, largest_rank
from .._core.compilation import is_tracing, own_promotion
from .._core.extras import require
from .._core.linalg import norm
from .._core.results import Result, first_that_holds
from .._lifted.spectral import leading_factors
from .._operators.lift import to_matrix
from .._operators.measurement import Whitened, measure, whiten
from .solution import Solution

# The programs hold dense n × n matrices, and a solve already takes minutes at this size.
MAX_SAMPLES = 512
# The most that σ_{r+1}/σ₁ of the lift may be for X to count as r sources.
SURPLUS_LIMIT = 1e-3
SOLVED, INACCURATE, FAILED = range(3)


class ConvexSolver(eqx.Module):
    """Settings and call shared by `VHL` and `ANM`. A solver supplies its norm."""

    rank: int | None = eqx.field(static=True, default=None)
    noise_std: float = eqx.field(static=True, default=0.0, kw_only=True)
    tolerance: float = eqx.field(static=True, default=1e-6, kw_only=True)
    max_steps: int = eqx.field(static=True, default=5000, kw_only=True)

    def __check_init__(self) -> None:
        require("cvxpy", "convex")
        if self.rank is not None:
            check_count(self.rank, "rank")
        check_count(self.max_steps, "max_steps")
        check_number(self.noise_std, "noise_std", zero_allowed=True)
        check_number(self.tolerance, "tolerance")

    @abc.abstractmethod
    def _norm(self, cvxpy: Any, s: int, n: int) -> tuple[Any, Any, list[Any]]:
        """X, and an expression whose least value under the constraints is X's norm."""

    @own_promotion
    def __call__(self, y: ArrayLike, B: ArrayLike, *, mask: ArrayLike | None = None) -> Solution:
        """Solve on the host. It works under jit and vmap, one trial at a time, but not grad.

        Args:
            y: the samples, of shape (n,).
            B: the basis, of shape (n, s).
            mask: True at the samples that were observed, of shape (n,). None means all.
        """
        y, B, mask = check_data(y, B, mask)
        name, s = type(self).__name__, B.shape[-1]
        if y.ndim != 1 or y.size > MAX_SAMPLES:
            raise ValueError(
                f"{name} takes 1-D data of at most {MAX_SAMPLES} samples, not shape {y.shape}. "
                "Use ScaledCG or recover()."
            )
        rank = check_rank(self.rank or min(s, largest_rank(y.shape, s)), y.shape, s)
        data = _whiten(*lax.stop_gradient((y, B)), mask)
        radius = self.noise_std * jnp.sqrt(data.observed) / data.y_norm
        arguments = data.y, data.basis, radius, data.result == Result.converged
        if is_tracing():
            count = jax.ShapeDtypeStruct((), np.int32)
            shapes = jax.ShapeDtypeStruct(data.basis.shape, data.y.dtype), count, count
            solve = functools.partial(_solve_on_host, self)
            answer = jax.pure_callback(solve, shapes, *arguments, vmap_method="sequential")
        else:
            answer = _solve_on_host(self, *arguments)
        return _solution(rank, self.rank is not None and not self.noise_std, data, *answer)


_whiten = jax.jit(whiten)


def _solve_on_host(
    solver: ConvexSolver, y: Array, basis: Array, radius: Array, valid: Array
) -> tuple[np.ndarray, np.int32, np.int32]:
    cvxpy, (s, n) = require("cvxpy", "convex"), basis.shape
    nothing = np.zeros((s, n), y.dtype), np.int32(0), np.int32(FAILED)
    if not np.asarray(valid):
        return nothing
    # SCS converges fastest when the entries of X and B are about 1.
    X, cost, constraints = solver._norm(cvxpy, s, n)
    weights, target = np.asarray(basis, complex) * n**0.5, np.asarray(y, complex) * n**0.5
    misfit = cvxpy.sum(cvxpy.multiply(weights, X), axis=0) - target
    fits = cvxpy.norm(misfit) <= float(radius) * n**0.5 if solver.noise_std else misfit == 0
    problem = cvxpy.Problem(cvxpy.Minimize(cost), [*constraints, fits])
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # It is a result.
            problem.solve("SCS", eps=solver.tolerance, max_iters=solver.max_steps)
    except cvxpy.SolverError:
        return nothing
    if X.value is None:
        return nothing
    status = SOLVED if problem.status == cvxpy.OPTIMAL else INACCURATE
    return X.value.astype(y.dtype), np.int32(problem.solver_stats.num_iters), np.int32(status)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solution(
    rank: int, checks_rank: bool, data: Whitened, X: Array, steps: Array, status: Array
) -> Solution:
    sigma = leading_factors(X, rank + 1)[1] if checks_rank else jnp.array([1.0, 0.0])
    result = first_that_holds(
        (data.result != Result.converged, data.result),
        (status == FAILED, Result.solver_failed),
        (status == INACCURATE, Result.max_steps),
        (sigma[-1] > SURPLUS_LIMIT * sigma[0], Result.rank_exceeded),
        otherwise=Result.converged,
    )
    usable = status != FAILED
    residual = jnp.where(usable, norm(measure(X, data.basis) - data.y), 1)
    X = jnp.where(usable, data.user_units(X), 0)
    M = jnp.where(usable, to_matrix(leading_factors(X, rank)[0]), 0)
    return Solution(X, M, steps, residual, result)


class VHL(ConvexSolver):
    """The least nuclear norm of H(X) subject to A(X) = y (Chen, Gao, Mao and Wei).

    `ok` says that the program was solved and, given a rank and exact data, that its X has no more
    sources than that.

    Args:
        rank: the columns of the solution's `M`; s if None. The program itself does not use it.
        noise_std: if positive, require ‖y − A(X)‖ ≤ noise_std·√n instead.
        tolerance: the accuracy that is asked of SCS, which solves the program.
        max_steps: the most iterations of SCS.
    """

    def _norm(self, cvxpy: Any, s: int, n: int) -> tuple[Any, Any, list[Any]]:
        # ‖Z‖_* is the least ½(tr W + Σ_l tr Z_l·W⁻¹·Z_lᴴ) over the Hankel blocks Z_l of Z, so s
        # cones of size n + 1 replace one of size s·n1 + n2.
        n1 = n // 2
        n2 = n + 1 - n1
        X = cvxpy.Variable((s, n), complex=True)
        W = cvxpy.Variable((n2, n2), hermitian=True)
        antidiagonal = (np.arange(n1)[:, None] + np.arange(n2)).ravel()
        cost, constraints = cvxpy.trace(W), []
        for row in X:
            Z = cvxpy.reshape(row[antidiagonal], (n1, n2), order="C")
            T = cvxpy.Variable((n1, n1), hermitian=True)
            constraints.append(cvxpy.bmat([[T, Z], [Z.H, W]]) >> 0)
            cost += cvxpy.trace(T)
        return X, cvxpy.real(cost) / 2, constraints


class ANM(ConvexSolver):
    """The least atomic norm of X subject to A(X) = y (Yang, Tang and Wakin).

    `ok` has the same meaning as for `VHL`.

    Args:
        rank: the columns of the solution's `M`; s if None. The program itself does not use it.
        noise_std: if positive, require ‖y − A(X)‖ ≤ noise_std·√n instead.
        tolerance: the accuracy that is asked of SCS, which solves the program.
        max_steps: the most iterations of SCS.
    """

    def _norm(self, cvxpy: Any, s: int, n: int) -> tuple[Any, Any, list[Any]]:
        X = cvxpy.Variable((s, n), complex=True)
        W = cvxpy.Variable((s, s), hermitian=True) if s > 1 else cvxpy.Variable((1, 1))
        diagonal, above = cvxpy.Variable(1), cvxpy.Variable(n - 1, complex=True)
        lags = cvxpy.hstack([cvxpy.conj(above[::-1]), diagonal, above])
        lag = (np.arange(n) - np.arange(n)[:, None] + n - 1).ravel()
        toeplitz = cvxpy.reshape(lags[lag], (n, n), order="C")
        # Weighting X by √n leaves the norm's minimiser alone and evens out the cone's blocks.
        cone = cvxpy.bmat([[W, X * n**0.5], [X.H * n**0.5, toeplitz]]) >> 0
        trace = cvxpy.real(cvxpy.trace(W)) if s > 1 else W[0, 0]
        return X, (trace + n * diagonal[0]) / 2, [cone]
