"""Into a lifted solver's working units and back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from .._core.checks import Shape
from .._core.linalg import scale
from .._core.varying import unchecked
from .._lifted.objective import LiftedProblem
from .._lifted.projection import balancing
from .._lifted.spectral import leading_factors
from .._operators.lift import Factors, hankel_weights, to_factors, to_matrix
from .._operators.measurement import Whitened, measure_adjoint


class Weighting(NamedTuple):
    """The data term's weights: "hankel" or "uniform", times a factor."""

    kind: str
    factor: float

    def weights(self, shape: Shape, dtype: DTypeLike) -> Float[Array, "*grid"]:
        counts = jnp.ones(shape, dtype) if self.kind == "uniform" else hankel_weights(shape, dtype)
        return counts * self.factor


def lifted_problem(data: Whitened, weighting: Weighting, unit: Array) -> LiftedProblem:
    """The problem with BᴴB = n·I, as the theory wants, whose X is the whitened X over `unit`."""
    root, weights = data.y.size**0.5, weighting.weights(data.y.shape, unit.dtype)
    return LiftedProblem(scale(data.y, root / unit), scale(data.basis, root), weights)


def lanczos_steps(n: int, s: int, rank: int) -> int:
    """The length of the spectral start's Lanczos run. Tuned by benchmarks/speed.py (sizes).

    The start is only a rough guess, so a short run serves as well as a long one. With many samples
    for each unknown the sources stand clear, and it can be shorter still.
    """
    samples_per_unknown = n // (rank * s)
    if samples_per_unknown >= 200:
        return rank + 2
    return rank + 4 if samples_per_unknown >= 100 else 2 * rank + 4


def start(
    data: Whitened, rank: int, init: Complex[Array, "rows r"] | None
) -> tuple[Factors, Float[Array, " r"], Float[Array, ""]]:
    """Balanced starting factors, their singular values, and the unit that makes σ₁ = 1."""
    if init is None:
        back_projection = measure_adjoint(scale(data.y, data.y.size), data.basis)
        steps = lanczos_steps(data.y.size, len(data.basis), rank)
        factors, sigma = leading_factors(back_projection, rank, steps)
    else:
        given = to_factors(init.astype(data.y.dtype), data.y.shape, len(data.basis))
        factors = _equalise(Factors(jax.vmap(data.working_units)(given.L), given.V))
        P, Q, sigma = balancing(factors)
        factors = factors.times(P, Q)
    unit = sigma[0]
    return jax.tree.map(lambda factor: scale(factor, unit**-0.5), factors), sigma / unit, unit


def _equalise(factors: Factors) -> Factors:
    """Bring L and R to one size, so that neither Gram matrix overflows."""
    ratio = lax.stop_gradient(
        jnp.sqrt(jnp.abs(factors.V.real).max() + jnp.abs(factors.V.imag).max())
        / jnp.sqrt(jnp.abs(factors.L.real).max() + jnp.abs(factors.L.imag).max())
    )
    return Factors(scale(factors.L, ratio), scale(factors.V, 1 / ratio))


def user_matrix(
    factors: Factors, data: Whitened, unit: Float[Array, ""]
) -> Complex[Array, "rows r"]:
    """M in the user's units, balanced there. The choice of gauge carries no derivative."""
    size = lax.stop_gradient(jnp.abs(data.to_user).max() * data.y_norm)
    L = jax.vmap(data._replace(y_norm=data.y_norm / size).user_units)(factors.L)
    factors = Factors(L, factors.V)
    P, Q, _ = unchecked(balancing, lax.stop_gradient(factors))
    root = jnp.sqrt(size) * jnp.sqrt(unit)
    return to_matrix(factors.times(P * root, Q * root))
