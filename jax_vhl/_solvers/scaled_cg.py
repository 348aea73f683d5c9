"""Preconditioned conjugate gradients on the factored lift, with an exact line search."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.checks import check_choice, check_number
from .._core.linalg import add_scaled, epsilon, gram, inner, inverse, matmul, scale, with_jitter
from .._core.tracers import unwrapped
from .._lifted.objective import LiftedProblem, point_from_parts
from .._operators.lift import Factors, average_antidiagonals, convolve
from .driver import Iterate, LiftedSolver
from .line_search import minimise_quartic, quartic_along


class _Memory(NamedTuple):
    spectra: Factors  # updated along with the factors, which saves a third of the FFTs
    direction: Factors
    scaled_norm: Float[Array, ""]  # ⟨∇f, preconditioned ∇f⟩


def _gram_terms(factor: Array, direction: Array) -> Complex[Array, "3 r r"]:
    """The Gram matrix of factor + t·direction, as a quadratic in t."""
    r = len(factor)
    G = gram(jnp.concatenate([factor, direction]))
    return jnp.stack([G[:r, :r], G[:r, r:] + G[r:, :r], G[r:, r:]])


def _without_overlap(
    direction: Factors, factors: Factors, gradient: Factors, inverse_L: Array, inverse_R: Array
) -> Factors:
    """ScalGD's direction, less the part that it takes twice.

    A change of L·Rᴴ within the spans of both L and R can be made by either factor, and ScalGD has
    each make all of it. With half from each, the direction is the gradient's projection onto the
    tangent space of the rank-r matrices, as in Riemannian gradient descent.
    """
    r = len(factors.V)
    # Rᴴ·∇_R f, which is also the adjoint of Lᴴ·∇_L f. V is the conjugate of R.
    core = matmul(factors.V.reshape(r, -1), gradient.V.reshape(r, -1).conj().T)
    twice = matmul(inverse_R, matmul(core, inverse_L))
    return add_scaled(direction, 0.5, factors.times(twice.conj().T, twice))


class ScaledCG(LiftedSolver):
    """The fast lifted solver: f without its balance term, preconditioned by (RᴴR)⁻¹ and (LᴴL)⁻¹.

    `ScaledCG(rank, conjugate=False, step_size=0.5, data_weight=1)` is ScalGD
    (Li, Cui and Zhang, 2024).

    Args:
        rank: the number of sources.
        conjugate: whether to build on the previous direction (Polak–Ribière).
        step_size: a fixed step along ScalGD's direction. None projects the gradient onto the
            tangent space, which saves steps, and takes the exact minimum along the direction.
        gradient: "closed-form", or "fused" as for `PGD`.
        rtol: as for `PGD`, but None is 1e-6 in double precision.
        weighting, data_weight, whiten, max_steps, atol, gtol, history: as for `PGD`.
    """

    conjugate: bool = eqx.field(static=True, default=True, kw_only=True)
    step_size: ArrayLike | None = eqx.field(default=None, kw_only=True, converter=unwrapped)
    gradient: str = eqx.field(static=True, default="closed-form", kw_only=True)

    _double_rtol: ClassVar[float] = 1e-6

    def __check_init__(self) -> None:
        check_number(self.step_size, "step_size")
        check_choice(self.gradient, "gradient", ("closed-form", "fused"))

    def _for_kernel(self) -> dict[str, Any] | None:
        own = {"is_scaled_cg": True, "conjugate": self.conjugate, "step_size": self.step_size}
        return own if self.gradient == "fused" else None

    def _arrive(
        self,
        problem: LiftedProblem,
        factors: Factors,
        spectra: Factors,
        X: Array,
        grams: tuple[Array, Array],
        step: Array,
        previous: Iterate | None,
    ) -> Iterate:
        point = point_from_parts(factors, spectra, X, grams, problem, balance=0.0)
        inverse_L, inverse_R = (inverse(with_jitter(G, 16 * epsilon(G))) for G in grams)
        direction = point.grad.times(-inverse_R, -inverse_L)
        if self._is_adaptive:
            direction = _without_overlap(direction, factors, point.grad, inverse_L, inverse_R)
        scaled_norm = -inner(point.grad, direction)
        if self.conjugate and previous is not None:
            gain = scaled_norm + inner(previous.point.grad, direction)
            beta = jnp.maximum(gain / previous.memory.scaled_norm, 0)
            direction = add_scaled(direction, beta, previous.memory.direction)
        slope = jnp.sqrt(jnp.abs(scaled_norm))
        return Iterate(
            point, step, slope, jnp.array(False), _Memory(spectra, direction, scaled_norm)
        )

    def _begin(
        self, problem: LiftedProblem, factors: Factors, sigma: Array, unit: Array
    ) -> Iterate:
        return self._from_scratch(problem, factors)

    def _resume(self, problem: LiftedProblem, iterate: Iterate) -> Iterate:
        return self._from_scratch(problem, iterate.point.factors)

    def _from_scratch(self, problem: LiftedProblem, factors: Factors) -> Iterate:
        spectra, zero = factors.spectra(), jnp.zeros((), problem.weights.dtype)
        X = average_antidiagonals(convolve(*spectra), factors.shape)
        return self._arrive(problem, factors, spectra, X, factors.grams(), zero, None)

    @property
    def _is_adaptive(self) -> bool:
        return self.step_size is None

    def _advance(self, problem: LiftedProblem, iterate: Iterate) -> Iterate:
        point, (spectra, direction, _) = iterate.point, iterate.memory
        factors, moving = point.factors, direction.spectra()
        linear = convolve(moving.L, spectra.V) + convolve(spectra.L, moving.V)
        X_terms = (
            average_antidiagonals(linear, factors.shape),
            average_antidiagonals(convolve(*moving), factors.shape),
        )
        gram_terms = _gram_terms(factors.L, direction.L), _gram_terms(factors.V, direction.V).conj()
        if self.step_size is None:
            t = minimise_quartic(quartic_along(problem, point, direction, X_terms, gram_terms))
        else:
            t = jnp.asarray(self.step_size, iterate.slope.dtype)
        return self._arrive(
            problem,
            add_scaled(factors, t, direction),
            add_scaled(spectra, t, moving),
            point.X + scale(X_terms[0] + scale(X_terms[1], t), t),
            jax.tree.map(lambda G: G[0] + t * (G[1] + t * G[2]), gram_terms),
            t,
            iterate,
        )
