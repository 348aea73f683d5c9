"""PGD-VHL: the paper's Algorithm 1."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.checks import check_choice, check_number
from .._core.linalg import add_scaled, inner, to_complex, to_real
from .._core.tracers import unwrapped
from .._lifted.objective import (
    BALANCE,
    LiftedProblem,
    Point,
    autodiff_point,
    closed_form_point,
    evaluate,
    rounding_error,
)
from .._lifted.projection import clip
from .._lifted.theory import incoherence_of
from .._operators.lift import Factors
from .driver import Iterate, LiftedSolver
from .line_search import backtrack

if TYPE_CHECKING:
    import optax

# The theorem takes σ = σ₁/(1 − ε) with ε ≤ 1/3, and any μ above the truth's, which we don't know.
SIGMA_MARGIN = 1.5
MU_MARGIN = 2.0
# An Optax optimiser has stalled after this number of steps in which f fell by no more than
# rounding. Chosen by judgement.
STALLED_STEPS = 10
# A step along the gradient g lowers f by about ‖g‖²/(2λ), where λ is the curvature. A stalled solve
# is stationary if ‖g‖² is within this multiple of f's rounding error. It allows for a λ of 30, in
# working units, and for rounding that is 16 times the estimate. Chosen by judgement.
ROUNDING_MARGIN = 1000


class _OptaxState(NamedTuple):
    """An optimiser's own state, and how long ago f last fell by more than rounding."""

    own: Any
    record: Float[Array, ""]  # f after that fall
    steps_since: Int[Array, ""]


def incoherence_bound(
    factors: Factors,
    sigma: Float[Array, " r"],
    mu: ArrayLike | None = None,
    sigma_bound: ArrayLike | None = None,
) -> Float[Array, ""]:
    """μ·r·σ/n in working units. Whichever of μ and σ is not given comes from the start."""
    mu = MU_MARGIN * incoherence_of(factors, sigma) if mu is None else mu
    sigma_bound = SIGMA_MARGIN if sigma_bound is None else sigma_bound
    return jnp.asarray(mu * sigma_bound * len(sigma) / math.prod(factors.shape), sigma.dtype)


class PGD(LiftedSolver):
    """Projected gradient descent on the factored lift. Call it with (y, B) for a `Solution`.

    Args:
        rank: the number of sources.
        step_size: a fixed step, in units of 1/σ₁ of the start. None backtracks.
        optimizer: an Optax optimiser to take the steps instead. It sees M scaled to σ₁ = 1. If
            rounding hides any further fall of f from it, the result is `stationary`.
        gradient: "autodiff"; "closed-form"; or "fused", which runs the whole solve in a C++ kernel
            on a CPU. What that does not cover takes the closed form in JAX.
        project: whether to project onto the incoherence set at each step.
        balance: whether f includes ‖LᴴL − RᴴR‖²/16.
        mu, sigma: the constants of the incoherence set. None takes them from the start.
        weighting: "hankel" weights sample j by `hankel_weights(n)[j]`; "uniform" is as printed.
        data_weight: a factor on those weights. None is 1 + 8·r·s/n for "hankel", else 1.
        whiten: whether to orthonormalise B's columns first.
        max_steps: the step limit.
        rtol: stop at ‖y − A(X)‖ ≤ rtol·‖y‖. None is 1e-8, or 1e-5 in single precision.
        atol: also stop at ‖y − A(X)‖ ≤ atol, the paper's rule.
        gtol: stop once the gradient is this small beside the data term's share of it.
            None is 1e-7, or 1e-4 in single precision; 0 turns the rule off.
        history: whether to record a `History`.
    """

    step_size: ArrayLike | None = eqx.field(default=None, kw_only=True, converter=unwrapped)
    optimizer: "optax.GradientTransformation | None" = eqx.field(
        static=True, default=None, kw_only=True
    )
    gradient: str = eqx.field(static=True, default="autodiff", kw_only=True)
    project: bool = eqx.field(static=True, default=True, kw_only=True)
    balance: bool = eqx.field(static=True, default=True, kw_only=True)
    mu: ArrayLike | None = eqx.field(default=None, kw_only=True, converter=unwrapped)
    sigma: ArrayLike | None = eqx.field(default=None, kw_only=True, converter=unwrapped)

    _double_rtol: ClassVar[float] = 1e-8

    def __check_init__(self) -> None:
        check_choice(self.gradient, "gradient", ("autodiff", "closed-form", "fused"))
        for name in ("step_size", "mu", "sigma"):
            check_number(getattr(self, name), name)
        if self.step_size is not None and self.optimizer is not None:
            raise ValueError("Give step_size or optimizer, not both.")

    def _for_kernel(self) -> dict[str, Any] | None:
        if self.gradient != "fused" or self.optimizer is not None:
            return None
        own = {name: getattr(self, name) for name in ("project", "step_size", "mu", "sigma")}
        return own | {"balance": BALANCE * self.balance}

    def _visit(
        self, problem: LiftedProblem, factors: Factors, bound: Array
    ) -> tuple[Point, Bool[Array, ""]]:
        clipped = jnp.array(False)
        if self.project:
            factors, clipped = clip(factors, bound)
        point_at = autodiff_point if self.gradient == "autodiff" else closed_form_point
        point = point_at(factors, problem, BALANCE * self.balance)
        if self.optimizer is not None:
            point = point._replace(value=self._precise_value(problem, factors))
        return point, clipped

    def _precise_value(self, problem: LiftedProblem, factors: Factors) -> Float[Array, ""]:
        """f for Optax, whose line searches compare its values."""
        return evaluate(factors, problem, BALANCE * self.balance, precise=True)[0]

    def _begin(
        self, problem: LiftedProblem, factors: Factors, sigma: Array, unit: Array
    ) -> Iterate:
        sigma_bound = None if self.sigma is None else self.sigma / unit
        bound = incoherence_bound(factors, sigma, self.mu, sigma_bound)
        point, clipped = self._visit(problem, factors, bound)
        rule_state: Any = jnp.asarray(0.5 / len(problem.basis), sigma.dtype)
        if self.optimizer is not None:
            own = self.optimizer.init(to_real(point.factors))
            rule_state = _OptaxState(own, point.value, jnp.int32(0))
        squared = inner(point.grad, point.grad)
        return Iterate(point, 0 * bound, jnp.sqrt(squared), clipped, (bound, squared, rule_state))

    @property
    def _is_adaptive(self) -> bool:
        return self.step_size is None and self.optimizer is None

    def _resume(self, problem: LiftedProblem, iterate: Iterate) -> Iterate:
        bound, _, step = iterate.memory
        point, clipped = self._visit(problem, iterate.point.factors, bound)
        squared = inner(point.grad, point.grad)
        return Iterate(point, iterate.step_size, jnp.sqrt(squared), clipped, (bound, squared, step))

    def _advance(self, problem: LiftedProblem, iterate: Iterate) -> Iterate:
        old, (bound, squared, rule_state) = iterate.point, iterate.memory

        def try_step(step: Array) -> tuple[Point, Array]:
            return self._visit(problem, add_scaled(old.factors, -step, old.grad), bound)

        if self.optimizer is None and self.step_size is None:
            point, clipped, step, squared, rule_state = backtrack(
                try_step, old, squared, rule_state
            )
        else:
            if self.optimizer is None:
                step = jnp.asarray(self.step_size, bound.dtype)
                point, clipped = try_step(step)
            else:
                update, own = self._optax_update(problem, old, rule_state.own)
                rule_state = rule_state._replace(own=own)
                point, clipped = self._visit(problem, add_scaled(old.factors, 1.0, update), bound)
                step = jnp.sqrt(inner(update, update) / squared)
            squared = inner(point.grad, point.grad)

        def projected_slope() -> Array:
            # On the edge of the set the gradient stays large, but the projected step vanishes.
            move = add_scaled(point.factors, -1.0, old.factors)
            return inner(move, move) / step**2

        slope = jnp.sqrt(lax.cond(clipped, projected_slope, lambda: squared))
        if self.optimizer is not None:
            rounding = rounding_error(point.factors, point.value)
            has_fallen = point.value < rule_state.record - rounding
            rule_state = rule_state._replace(
                record=jnp.where(has_fallen, point.value, rule_state.record),
                steps_since=jnp.where(has_fallen, 0, rule_state.steps_since + 1),
            )
            has_stalled = rule_state.steps_since >= STALLED_STEPS
            slope = jnp.where(has_stalled & (squared < ROUNDING_MARGIN * rounding), 0, slope)
        return Iterate(point, step, slope, clipped, (bound, squared, rule_state))

    def _optax_update(
        self, problem: LiftedProblem, point: Point, state: Any
    ) -> tuple[Factors, Any]:
        """Optax gets real and imaginary parts, since not all of it supports complex numbers."""
        import optax

        def value(parts: Factors) -> Array:
            return self._precise_value(problem, to_complex(parts))

        grad = to_real(point.grad)
        update, state = optax.with_extra_args_support(self.optimizer).update(
            grad, state, to_real(point.factors), value=point.value, grad=grad, value_fn=value
        )
        return to_complex(update), state
