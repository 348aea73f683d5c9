"""A fixed number of PGD steps with learnable step sizes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.batching import entry_point
from .._core.checks import check_choice, check_count, check_data, check_rank
from .._core.linalg import add_scaled, norm, scale
from .._core.results import Result, first_that_holds
from .._core.transforms import select
from .._lifted.objective import closed_form_point
from .._lifted.projection import clip
from .._operators.lift import Factors, unlift
from .._operators.measurement import measure, whiten
from .pgd import incoherence_bound
from .setup import Weighting, lifted_problem, start, user_matrix
from .solution import Solution


class UnrolledPGD(eqx.Module):
    """One projected step for each entry of `step_sizes`, differentiated by backpropagation.

    The steps are in units of 1/σ₁ of the start, and are this module's only parameters. They are
    checkpointed, so reverse mode stores about 2·√steps iterates. The spectral start counts as a
    constant. `result` is `converged` at a final residual of `rtol` or less, else `max_steps`;
    derivatives flow in both cases.

    Args:
        rank: the number of sources.
        step_sizes: a vector with the size of each step.
        weighting: "hankel" weights sample j by `hankel_weights(n)[j]`; "uniform" is as printed.
        rtol: the largest ‖y − A(X)‖/‖y‖ that counts as converged. It does not stop the steps.
    """

    rank: int = eqx.field(static=True)
    step_sizes: Float[Array, " steps"] = eqx.field(converter=jnp.asarray)
    weighting: str = eqx.field(static=True, default="hankel", kw_only=True)
    rtol: float = eqx.field(static=True, default=1e-5, kw_only=True)

    def __check_init__(self) -> None:
        check_count(self.rank, "rank")
        check_choice(self.weighting, "weighting", ("hankel", "uniform"))
        if self.step_sizes.ndim != 1 or not self.step_sizes.size:
            raise ValueError(
                f"step_sizes must be a vector, one size a step, not shape {self.step_sizes.shape}."
            )

    @entry_point
    def __call__(self, y: ArrayLike, B: ArrayLike, *, mask: ArrayLike | None = None) -> Solution:
        """Estimate X by taking all the steps from the spectral start.

        Args:
            y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
            B: the basis, with y's shape and a last axis of length s.
            mask: True at the samples that were observed, with y's shape. None means all.
        """
        y, B, mask = check_data(y, B, mask)
        check_rank(self.rank, y.shape, B.shape[-1])
        return _unroll(self, y, B, mask)


@jax.jit
def _unroll(solver: UnrolledPGD, y: Array, B: Array, mask: Array | None) -> Solution:
    frozen = whiten(*lax.stop_gradient((y, B)), mask)
    valid = frozen.result == Result.converged
    # Unusable input must not send NaN back to parameters that the whole batch shares.
    live = y, B, solver.step_sizes
    y, B, step_sizes = select(valid, live, lax.stop_gradient(live))
    data = whiten(y, B, mask)
    factors, sigma, unit = start(frozen, solver.rank, None)
    problem = lifted_problem(data, Weighting(solver.weighting, 1.0), unit)
    bound = incoherence_bound(factors, sigma)

    @jax.checkpoint
    def step(factors: Factors, size: Array) -> tuple[Factors, None]:
        grad = closed_form_point(factors, problem).grad
        return clip(add_scaled(factors, -size, grad), bound)[0], None

    @jax.checkpoint
    def segment(factors: Factors, sizes: Array) -> tuple[Factors, None]:
        return lax.scan(step, factors, sizes)

    steps = len(step_sizes)
    length = round(steps**0.5)
    # Steps of size zero fill the last segment and change nothing.
    segments = jnp.pad(step_sizes.astype(unit.dtype), (0, -steps % length)).reshape(-1, length)
    factors, _ = lax.scan(segment, clip(factors, bound)[0], segments)

    X = scale(unlift(factors), unit)
    residual = norm(measure(X, data.basis) - data.y)
    result = first_that_holds(
        (~valid, frozen.result),
        (~jnp.isfinite(residual), Result.diverged),
        (residual > solver.rtol, Result.max_steps),
        (data.freedom(solver.rank) <= 0, Result.too_few_samples),
        otherwise=Result.converged,
    )
    X = jnp.where(valid, data.user_units(X), 0)
    M = jnp.where(valid, user_matrix(factors, data, unit), 0)
    return Solution(X, M, jnp.int32(steps), jnp.where(valid, residual, 1), result)
