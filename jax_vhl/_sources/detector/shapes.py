"""Several close sources, or one of the wrong shape? Fit both stories, and let the data choose.

The second story is the strongest source under a complex polynomial envelope, which has as many
unknowns as a pair. It is told for one axis and one function in the basis. A larger basis has its
own freedom of shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.lapack import cho_solve, cholesky
from ..._core.linalg import abs2, matmul, scale, tiny, with_jitter
from ..fit.refinement import Fit
from ..problem import Problem

# The wrong story leads by this many noise variances about once in 10,000 records, at worst.
SURE = 7.0
# A tone that drifts by a bin is fitted as several within so many widths of the strongest.
REACH = 2.5
STEPS = 12


class Contest(NamedTuple):
    leader: Int[Array, " r"]  # the strongest source within reach of each
    lead: Float[Array, " r"]  # the cost by which its group beats one bent source; else infinite


def _bent_cost(target: Complex[Array, "c n"], atom: Array, x: Array, degree: int) -> Array:
    """The least misfit of atom·exp(a polynomial in x), with an amplitude for each channel."""
    power = abs2(atom) / abs2(atom).sum()
    x = x - (power * x).sum()
    terms = (x * lax.rsqrt((power * x**2).sum())) ** np.arange(degree + 1)[:, None]

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        bent, least = carry
        bent = scale(bent, lax.rsqrt(abs2(bent).sum()))
        sizes = matmul(target, bent.conj())
        left = target - sizes[:, None] * bent
        pull = matmul(sizes.conj(), left) * bent.conj() / (abs2(sizes).sum() + tiny(x))
        normal = with_jitter(matmul(terms * abs2(bent), terms.T), 1e-6)
        move = cho_solve(cholesky(normal), matmul(terms, jnp.stack([pull.real, pull.imag], 1)))
        change = matmul(move.T, terms)
        change /= jnp.maximum(jnp.abs(change * (power > 0)).max(), 1)
        return bent * jnp.exp(lax.complex(*change)), jnp.fmin(abs2(left).sum(), least)

    return lax.fori_loop(0, STEPS, step, (atom, abs2(target).sum()))[1]


def contest(
    problem: Problem, fit: Fit, energy: Array, residual: Array, wanted: Bool[Array, " r"]
) -> Contest:
    """For each group that holds a `wanted` source."""
    (theta, coefficients, active, _), model, slots = (
        fit.sources,
        problem.model,
        jnp.arange(len(energy)),
    )
    untold = jnp.full_like(energy, jnp.inf)
    if model.dims > 1 or model.s > 1:
        return Contest(slots, untold)
    is_near = problem.separation(theta, theta)[..., 0] < REACH * jnp.minimum(
        fit.width[:, :1], fit.width[:, 0]
    )
    leader = jnp.where(is_near & active, energy, -1).argmax(1)
    atoms, samples = problem.given(fit.sources).atoms, problem.samples

    def signal(chosen: Array, coefficients: Array) -> Array:
        own = jnp.where(chosen[:, None], coefficients, 0)
        return scale(atoms.render(atoms.at(theta), own), samples.weights)

    def lead(k: Array) -> Array:
        group = active & (leader == k) | (slots == k)

        def told() -> Array:
            target = signal(group, coefficients) + residual
            atom = signal(slots == k, jnp.ones_like(coefficients[:1]))[0]
            return (
                _bent_cost(target, atom, atoms.axis(), 1 + min(model.p, 2)) - abs2(residual).sum()
            )

        return lax.cond((group.sum() > 1) & (group & wanted).any(), told, lambda: untold[k])

    return Contest(leader, lax.map(lead, slots)[leader])
