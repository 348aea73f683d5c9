"""A test between two hypotheses: several close sources, or one source of the wrong shape.

The second hypothesis is a *bent* source: the strongest of the group, times the exponential of a
complex polynomial. That has about as many unknowns as a pair of sources. The test is made only for
one axis and a basis of one function, since a larger basis has its own freedom of shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.lapack import cho_solve, cholesky
from ..._core.linalg import abs2, matmul, scale, tiny, with_jitter
from ..fit.refinement import SourceFit
from ..problem import FitProblem

# One hypothesis clearly wins if its cost is lower by this number of noise variances. Derived: at
# the worst signal-to-noise ratio, the wrong one leads by k variances with probability Φ(−√(2k)),
# which here is about 1 in 10,000.
SURE = 7.0
# Sources within this number of widths of a stronger one form its group. A tone that drifts by a bin
# is fitted as several sources within that distance. Tuned; judged by benchmarks/rules.py.
REACH = 2.5
# The number of Gauss–Newton steps in the fit of a bent source. Chosen by judgement.
STEPS = 12
# The jitter of those steps' normal equations, relative to their trace. Chosen by judgement.
JITTER = 1e-6


class ShapeTest(NamedTuple):
    """The outcome of the test, for each source.

    Attributes:
        strongest: the slot of the strongest source within `REACH`, which names the group.
        advantage: the cost of one bent source, less that of the group. It is positive if the group
            fits better, and infinite if the test was not made.
    """

    strongest: Int[Array, " r"]
    advantage: Float[Array, " r"]


def _bent_cost(target: Complex[Array, "c n"], atom: Array, x: Array, degree: int) -> Array:
    """The least cost of fitting `target` by atom·exp(polynomial(x)), with an amplitude a channel.

    Each step solves for the amplitudes, and then takes a Gauss–Newton step in the polynomial.
    """
    # The monomials are those of x, standardised under the atom's power.
    power = abs2(atom) / abs2(atom).sum()
    x = x - (power * x).sum()
    monomials = (x * lax.rsqrt((power * x**2).sum())) ** np.arange(degree + 1)[:, None]

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        bent, least_cost = state
        bent = scale(bent, lax.rsqrt(abs2(bent).sum()))
        amplitudes = matmul(target, bent.conj())
        residual = target - amplitudes[:, None] * bent
        energy = abs2(amplitudes).sum() + tiny(x)
        descent = matmul(amplitudes.conj(), residual) * bent.conj() / energy
        normal = with_jitter(matmul(monomials * abs2(bent), monomials.T), JITTER)
        rhs = matmul(monomials, jnp.stack([descent.real, descent.imag], 1))
        change = matmul(cho_solve(cholesky(normal), rhs).T, monomials)
        # No observed sample changes by more than a neper or a radian in one step.
        change /= jnp.maximum(jnp.abs(change * (power > 0)).max(), 1)
        return bent * jnp.exp(lax.complex(*change)), jnp.fmin(abs2(residual).sum(), least_cost)

    _, least_cost = lax.fori_loop(0, STEPS, step, (atom, abs2(target).sum()))
    return least_cost


def compare_shapes(
    problem: FitProblem, fit: SourceFit, energy: Array, residual: Array, wanted: Bool[Array, " r"]
) -> ShapeTest:
    """Test each group of two or more sources that has a `wanted` one. `energy` is each source's."""
    theta, coefficients, active, _ = fit.sources
    model = problem.model
    slots = jnp.arange(len(energy))
    untested = jnp.full_like(energy, jnp.inf)
    if model.dims > 1 or model.s > 1:
        return ShapeTest(slots, untested)

    narrower = jnp.minimum(fit.width[:, :1], fit.width[:, 0])
    is_near = problem.separation(theta, theta)[..., 0] < REACH * narrower
    strongest = jnp.where(is_near & active, energy, -1).argmax(1)
    atoms = problem.given(fit.sources).atoms
    # The polynomial goes one degree beyond what the model's own parameters can follow.
    degree = 1 + min(model.p, 2)

    def weighted_signal(is_chosen: Array, coefficients: Array) -> Array:
        chosen = jnp.where(is_chosen[:, None], coefficients, 0)
        return scale(atoms.render(atoms.at(theta), chosen), problem.samples.weights)

    def advantage_of_group(slot: Array) -> Array:
        in_group = (active & (strongest == slot)) | (slots == slot)

        def compare() -> Array:
            target = weighted_signal(in_group, coefficients) + residual
            atom = weighted_signal(slots == slot, jnp.ones_like(coefficients[:1]))[0]
            return _bent_cost(target, atom, atoms.axis(), degree) - abs2(residual).sum()

        is_tested = (in_group.sum() > 1) & (in_group & wanted).any()
        return lax.cond(is_tested, compare, lambda: untested[slot])

    return ShapeTest(strongest, lax.map(advantage_of_group, slots)[strongest])
