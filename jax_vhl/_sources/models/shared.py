"""Sources that share one unknown function: y = g·Σ d·exp(−2πi·τ·j)·(B·h), with g = g₀ + Q·c.

The fit holds c as real numbers, so that a gauge may fix a real part and leave an imaginary one.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.checks import Shape
from ..._core.lapack import solve_triangular
from ..._core.linalg import abs2, einsum, matmul, mix, norm, scale, sum_over, tiny
from ..._core.results import Result, first_that_holds
from ..._operators.exponentials import steering
from ..._operators.measurement import orthonormalise
from ..._operators.peaks import is_summit, peak_near
from ..conventions import shared_gauge
from ..samples import Samples
from .base import Shared, SharedAtoms, Sharing, Sources
from .spectra import coordinates, energy_map
from .subspace import Exponentials, Subspace

# A smooth g has at most this many terms along one axis, or along each of two; and a term for
# every so many samples.
MOST_TERMS, SAMPLES_PER_TERM = {1: 14, 2: 4}, 12
# Q can mimic a shift if, for some shift of half a bin or more, under this share of g leaves its
# span: on noisy data, and on exact data.
MIMICKED, MIMICKED_EXACTLY = 0.3, 1e-3


class SharedSubspace(Subspace):
    """With no Q, g is smooth."""

    Q: Complex[Array, "*grid q"] | None = None

    @property
    def term_counts(self) -> Shape:
        per_axis = SAMPLES_PER_TERM ** (1 / self.dims)
        return tuple(max(min(MOST_TERMS[self.dims], int(n / per_axis)), 3) for n in self.shape)

    @property
    def sharing(self) -> Sharing:
        if self.Q is not None:
            return Sharing(2 * self.Q.shape[-1])
        return Sharing(2 * (math.prod(self.term_counts) - 1 - self.dims * self.damped), True)

    @property
    def dense_atoms(self) -> float:
        return math.inf

    def _smooth_terms(self, samples: Samples) -> Complex[Array, "q *grid"]:
        """Polynomials, in a coordinate that is stretched where the signal is strong.

        Weighted by the signal's power, they are orthogonal to a constant and to a slope. So τ and
        the decay keep their meaning: those of the exponential that best fits the shape.
        """
        shape, real = self.shape, samples.weights.dtype
        power = sum_over(abs2(samples.without_background(samples.y)))
        power = power / (power.sum() + tiny(power)) + 1e-6 / power.size
        u, tables = coordinates(shape, real), []
        for axis in range(self.dims):
            density = power**0.25
            centre = (density * (u[axis] + 0.5 / shape[axis])).sum() / density.sum()
            rate = (1 - 2 * centre) / (centre * (1 - centre))
            rate = jnp.where(jnp.abs(rate) < 0.01, 0.01, jnp.maximum(rate, -30))
            x = 1 - 2 * jnp.expm1(-rate * u[axis]) / jnp.expm1(-rate)
            tables.append([jnp.ones_like(x), x])
            for _ in range(self.term_counts[axis] - 2):
                tables[-1].append(2 * x * tables[-1][-1] - tables[-1][-2])
        orders = sorted(np.ndindex(*self.term_counts), key=sum)
        chebyshev = (
            math.prod(own[k] for k, own in zip(order, tables, strict=True)) for order in orders
        )
        terms = jnp.stack(jnp.broadcast_arrays(*chebyshev))
        # The terms of first degree give way to the slopes, as nearly as all the terms make them.
        plain = jnp.stack(jnp.broadcast_arrays(*u)).reshape(self.dims, -1)
        Q, R = jnp.linalg.qr((terms * jnp.sqrt(power)).reshape(len(terms), -1).T)
        slopes = solve_triangular(R, matmul(Q.T, (plain * jnp.sqrt(power).ravel()).T), lower=False)
        terms = terms.at[1 : 1 + self.dims].set(einsum("qd,q...->d...", slopes, terms))
        weighted = (terms * jnp.sqrt(power)).reshape(len(terms), -1)
        R = jnp.linalg.qr(weighted.T)[1]
        change = solve_triangular(R, jnp.eye(len(R), dtype=real), lower=False)
        terms = jnp.tensordot(change, terms, (0, 0), precision=lax.Precision.HIGHEST)
        return terms[1 + self.dims * self.damped :].astype(samples.y.dtype)

    def on(self, samples: Samples) -> "SharedLines":
        plain, seen = super().on(samples), samples.weights > 0
        basis, result = plain.folding.unfold(lax.complex(*plain.parts)), plain.result
        is_free = np.ones((2, self.sharing.size // 2), bool)
        if self.Q is None:
            terms = self._smooth_terms(samples)
            is_free[1, : self.dims * (not self.damped)] = False  # A slope of the phase is a shift.
        else:
            terms = jnp.moveaxis(self.Q, -1, 0)
            finite, terms = jnp.isfinite(terms), jnp.where(jnp.isfinite(terms), terms, 0)
            rows = lax.stop_gradient(jnp.where(seen, terms, 0)).reshape(len(terms), -1)
            _, _, change, independent = orthonormalise(rows)
            terms = mix(terms, change * jnp.sqrt(seen.sum(dtype=basis.real.dtype)))
            result = first_that_holds(
                (~(finite | ~seen).all(), Result.nonfinite_input),
                (~independent, Result.rank_deficient_basis),
                otherwise=result,
            )
        fields: dict[str, Any] = vars(plain) | {"result": result}
        return SharedLines(**fields, model=self, basis=basis, terms=terms, is_free=is_free.ravel())


class SharedLines(Exponentials, SharedAtoms):
    model: SharedSubspace
    basis: Complex[Array, "s *grid"]  # unweighted, and without g
    terms: Complex[Array, "q *grid"]
    is_free: Bool[Array | np.ndarray, " m"]

    def function(self, shared: Shared) -> Complex[Array, "*grid"]:
        c = lax.complex(*jnp.split(shared.values, 2))
        return einsum("q,q...->...", c, self.terms) + (self.model.Q is None)

    def given(self, shared: Shared) -> "SharedLines":
        return dataclasses.replace(
            self, **self.arrays_for(self.basis * self.function(shared), self.weights)
        )

    def shared_slopes(self, tables: Array, sources: Sources) -> tuple[Array, Array]:
        assert sources.shared is not None
        plain = dataclasses.replace(self, **self.arrays_for(self.basis, self.weights))
        identity = jnp.eye(len(self.terms), dtype=self.terms.dtype)
        slopes = self.terms[:, None] * plain.render(tables, sources.coefficients)
        return slopes, jnp.concatenate([identity, 1j * identity], 1)

    def shared_directions(self, shared: Shared) -> Float[Array, "m m"]:
        free = jnp.diag((shared.is_used & self.is_free).astype(shared.values.dtype))
        if self.model.Q is None:
            return free
        # The size and the phase of c trade against those of every amplitude.
        real, imag = jnp.split(shared.values / (norm(shared.values) + tiny(free)), 2)
        along = jnp.stack([jnp.r_[real, imag], jnp.r_[-imag, real]])
        return free - matmul(along.T, along)

    def shared_start(self, y: Complex[Array, "c *grid"], draw: Array) -> Shared:
        """For a given Q: the c that a strong source would have if its function were its own."""
        values, used = (
            jnp.zeros(len(self.is_free), self.weights.dtype),
            jnp.ones(len(self.is_free), bool),
        )
        atoms = scale(self.terms[:, None] * self.basis, self.weights)
        energy = energy_map(atoms.reshape(-1, *y.shape[1:]), y)
        heights = jnp.where(is_summit(energy, (1,) * energy.ndim), energy, 0).reshape(-1)
        peaks = lax.top_k(heights.astype(jnp.float32), min(32, heights.size))[1]
        tau = peak_near(jnp.sqrt(energy), peaks[draw % len(peaks)])
        pulls = einsum("qs...,c...->qsc", (atoms * steering(tau[None], y.shape[1:])).conj(), y)
        pulls = pulls.reshape(len(pulls), -1)
        c = pulls[:, jnp.argmax(abs2(pulls).sum(0))]
        return Shared(jnp.r_[c.real, c.imag] / (norm(c) + tiny(values)), used)

    def simpler(self, shared: Shared, variance: Array) -> Shared:
        """For a smooth g: without the fast terms that Schwarz's criterion does not support."""
        if self.model.Q is not None:
            return shared
        # The terms are orthonormal under the signal, whose energy is 1.
        gain = (shared.values**2).reshape(2, -1).sum(0) / variance - math.log(self.weights.size)
        total = jnp.cumsum(gain)
        used = jnp.tile((jnp.arange(len(gain)) <= jnp.argmax(total)) & (total.max() > 0), 2)
        return Shared(jnp.where(used, shared.values, 0), used)

    def gauged(self, shared: Shared) -> tuple[Complex[Array, "*grid"], Complex[Array, ""]]:
        """g as reported, and the factor that it has lost to the amplitudes."""
        g, seen = self.function(shared), self.weights > 0
        if self.model.Q is None:
            return g, jnp.ones((), g.dtype)
        factor = shared_gauge(g, seen)
        return g / factor, factor

    def objections(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        own = super().objections(sources, spread, variance, explained)
        if self.model.Q is None or sources.shared is None:
            return own
        seen, shape = self.weights > 0, self.weights.shape
        g = jnp.where(seen, self.function(sources.shared), 0)
        kept = energy_map(self.terms, g[None]) / (seen.sum(dtype=variance.dtype) * abs2(g).sum())
        axes = zip(coordinates(kept.shape, kept.dtype), shape, strict=True)
        bins = sum(jnp.minimum(u, 1 - u) * n for u, n in axes)
        is_exact = variance.max() * seen.sum() < 1e-10
        lost = 1 - jnp.where(bins >= 0.499, kept, 0).max()
        return [
            *own,
            (lost < jnp.where(is_exact, MIMICKED_EXACTLY, MIMICKED), Result.shift_absorbed),
        ]
