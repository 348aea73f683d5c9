"""Sources that share one unknown function: y = g·Σ d·exp(−2πi·τ·j)·(B·h).

If the user gives a subspace Q, then g = Q·c. Otherwise g is smooth: 1 + Σ c_k·term_k, for
polynomial terms. The fit holds c as its real parts followed by its imaginary parts, so that a gauge
may fix one part and leave the other free.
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
from .spectra import chebyshev_polynomials, coordinates, energy_map
from .subspace import Exponentials, Subspace

# The most polynomials along each axis of a smooth g, by the number of axes. Tuned; judged in 1-D by
# benchmarks/shared.py (spectra, broadened). The value for 2-D is chosen by judgement.
MOST_TERMS = {1: 14, 2: 4}
# The fewest polynomials along each axis. Derived: a constant and a slope belong to the sources, so
# a third is needed to give g a shape.
LEAST_TERMS = 3
# A smooth g has one term for this number of samples. Chosen by judgement.
SAMPLES_PER_TERM = 12
# The share of the signal's power that is spread over all samples, so that the terms stay
# independent where there is no signal. Chosen by judgement.
POWER_FLOOR = 1e-6
# The polynomials' nodes follow the signal's power raised to this exponent. Tuned; judged by
# benchmarks/shared.py (spectra, broadened).
DENSITY_EXPONENT = 0.25
# The least modulus of a coordinate's rate of stretching, in nepers over the record. It avoids 0/0.
# Chosen by judgement.
LEAST_STRETCH = 0.01
# The lowest such rate, in nepers over the record. It avoids overflow. Chosen by judgement.
LOWEST_STRETCH = -30
# The number of the matched filter's peaks that give first guesses of g. Chosen by judgement, to
# equal the most restarts of a search.
GUESSED_PEAKS = 32
# Shifts from this number of bins on are tested for whether Q can mimic them. It is half a bin, less
# a margin for rounding. Chosen by judgement.
LEAST_SHIFT = 0.499
# On noisy data, Q mimics a shift if under this share of the shifted g's energy leaves Q's span.
# Chosen by judgement.
MIMICKED = 0.3
# The same share on exact data. Chosen by judgement.
MIMICKED_EXACTLY = 1e-3
# For that test, data are exact if the noise has under this share of the energy of y. Chosen by
# judgement.
EXACT_NOISE_SHARE = 1e-10


def _stretched_coordinate(u: Array, n: int, power: Array) -> Array:
    """Map u = j/n along one axis to [−1, 1], with most of that interval where `power` is high.

    The map is the distribution function of an exponential density on [0, 1]. Its rate is a closed
    form that puts that density's mean near the centroid of the signal.
    """
    density = power**DENSITY_EXPONENT
    centroid = (density * (u + 0.5 / n)).sum() / density.sum()
    rate = (1 - 2 * centroid) / (centroid * (1 - centroid))
    rate = jnp.where(
        jnp.abs(rate) < LEAST_STRETCH, LEAST_STRETCH, jnp.maximum(rate, LOWEST_STRETCH)
    )
    return 1 - 2 * jnp.expm1(-rate * u) / jnp.expm1(-rate)


def _chebyshev_products(coordinates: list[Array], counts: Shape) -> Float[Array, "terms *grid"]:
    """All products of one Chebyshev polynomial along each axis, by ascending total degree."""
    by_axis = [
        chebyshev_polynomials(x, count) for x, count in zip(coordinates, counts, strict=True)
    ]
    products = [
        math.prod(polynomials[k] for k, polynomials in zip(degrees, by_axis, strict=True))
        for degrees in sorted(np.ndindex(*counts), key=sum)
    ]
    return jnp.stack(jnp.broadcast_arrays(*products))


class SharedSubspace(Subspace):
    """The sources of a `Subspace` times a shared g, which is smooth if Q is None."""

    Q: Complex[Array, "*grid q"] | None = None

    @property
    def term_counts(self) -> Shape:
        """The number of polynomials along each axis of a smooth g."""
        per_axis = SAMPLES_PER_TERM ** (1 / self.dims)
        most = MOST_TERMS[self.dims]
        return tuple(max(min(most, int(n / per_axis)), LEAST_TERMS) for n in self.shape)

    @property
    def _redundant_terms(self) -> int:
        """The leading polynomials that a smooth g leaves to the sources.

        The amplitudes cover the constant. If the sources are damped, τ and the decays cover the
        slopes too.
        """
        return 1 + self.dims if self.damped else 1

    @property
    def sharing(self) -> Sharing:
        if self.Q is not None:
            return Sharing(size=2 * self.Q.shape[-1])
        terms = math.prod(self.term_counts) - self._redundant_terms
        return Sharing(size=2 * terms, is_smooth=True)

    @property
    def most_dense_atoms(self) -> float:
        return math.inf

    def _smooth_terms(self, samples: Samples) -> Complex[Array, "q *grid"]:
        """The terms of a smooth g: polynomials in a coordinate that follows the signal.

        They are orthonormal when weighted by the signal's power, and orthogonal to a constant.
        Those after the slopes are orthogonal to the slopes too. So τ and the decay keep their
        meaning, as those of the exponential that best fits a source's shape.
        """
        real = samples.weights.dtype
        power = sum_over(abs2(samples.without_background(samples.y)))
        power = power / (power.sum() + tiny(power)) + POWER_FLOOR / power.size
        amplitude = jnp.sqrt(power)
        u = coordinates(self.shape, real)
        stretched = [_stretched_coordinate(x, n, power) for x, n in zip(u, self.shape, strict=True)]
        terms = _chebyshev_products(stretched, self.term_counts)

        # A term of first degree is a slope in the stretched coordinate, but τ and the decay give
        # slopes in u. So replace each by the weighted least-squares fit of all the terms to u.
        slopes = jnp.stack(jnp.broadcast_arrays(*u)).reshape(self.dims, -1)
        Q, R = jnp.linalg.qr((terms * amplitude).reshape(len(terms), -1).T)
        fitted = solve_triangular(R, matmul(Q.T, (slopes * amplitude.ravel()).T), lower=False)
        terms = terms.at[1 : 1 + self.dims].set(einsum("qd,q...->d...", fitted, terms))

        # Gram–Schmidt under the signal's power, by a QR factorisation.
        _, R = jnp.linalg.qr((terms * amplitude).reshape(len(terms), -1).T)
        change = solve_triangular(R, jnp.eye(len(R), dtype=real), lower=False)
        terms = jnp.tensordot(change, terms, (0, 0), precision=lax.Precision.HIGHEST)
        return terms[self._redundant_terms :].astype(samples.y.dtype)

    def on(self, samples: Samples) -> "SharedLines":
        unshared = super().on(samples)
        basis = unshared.unweighted_basis()
        result = unshared.result
        is_free = np.ones((2, self.sharing.size // 2), bool)  # real parts, then imaginary parts
        if self.Q is None:
            terms = self._smooth_terms(samples)
            if not self.damped:
                # An imaginary slope is a slope of the phase, which is a shift of every τ.
                is_free[1, : self.dims] = False
        else:
            seen = samples.weights > 0
            terms = jnp.moveaxis(self.Q, -1, 0)
            is_finite = jnp.isfinite(terms)
            terms = jnp.where(is_finite, terms, 0)
            rows = lax.stop_gradient(jnp.where(seen, terms, 0)).reshape(len(terms), -1)
            _, _, change, is_independent = orthonormalise(rows)
            # The terms become orthogonal, each with a mean square of 1 over the observed samples.
            terms = mix(terms, change * jnp.sqrt(seen.sum(dtype=basis.real.dtype)))
            result = first_that_holds(
                (~(is_finite | ~seen).all(), Result.nonfinite_input),
                (~is_independent, Result.rank_deficient_basis),
                otherwise=result,
            )
        fields: dict[str, Any] = vars(unshared) | {"result": result}
        return SharedLines(**fields, model=self, basis=basis, terms=terms, is_free=is_free.ravel())


class SharedLines(Exponentials, SharedAtoms):
    """The atoms of a `SharedSubspace`. They include g only after `given` has supplied it."""

    model: SharedSubspace
    basis: Complex[Array, "s *grid"]  # the working basis, unweighted and without g
    terms: Complex[Array, "q *grid"]  # the functions that c multiplies
    is_free: Bool[Array | np.ndarray, " m"]  # False for the real unknowns that the gauge holds at 0

    def function(self, shared: Shared) -> Complex[Array, "*grid"]:
        """The shared function g at every sample."""
        c = lax.complex(*jnp.split(shared.values, 2))
        constant = 1 if self.model.Q is None else 0
        return einsum("q,q...->...", c, self.terms) + constant

    def given(self, shared: Shared) -> "SharedLines":
        return dataclasses.replace(
            self, **self.arrays_for(self.basis * self.function(shared), self.weights)
        )

    def shared_jacobian(self, tables: Array, sources: Sources) -> tuple[Array, Array]:
        """Along Re c_k the derivative is term k times the sources, and along Im c_k, i times it."""
        assert sources.shared is not None
        without_g = dataclasses.replace(self, **self.arrays_for(self.basis, self.weights))
        identity = jnp.eye(len(self.terms), dtype=self.terms.dtype)
        signals = self.terms[:, None] * without_g.render(tables, sources.coefficients)
        return signals, jnp.concatenate([identity, 1j * identity], 1)

    def shared_directions(self, shared: Shared) -> Float[Array, "m m"]:
        free = jnp.diag((shared.is_used & self.is_free).astype(shared.values.dtype))
        if self.model.Q is None:
            return free
        # A change along c or along i·c only scales g, which the amplitudes could undo.
        real, imag = jnp.split(shared.values / (norm(shared.values) + tiny(free)), 2)
        gauge = jnp.stack([jnp.r_[real, imag], jnp.r_[-imag, real]])
        return free - matmul(gauge.T, gauge)

    def shared_start(self, y: Complex[Array, "c *grid"], draw: Array) -> Shared:
        """Guess c from one strong source, as if g were that source's own. Q must be given.

        The matched filter runs with every product of a term and a basis function as an atom.
        `draw` chooses among its highest peaks, and the correlations there are proportional to c.
        """
        atoms = scale(self.terms[:, None] * self.basis, self.weights)
        energy = energy_map(atoms.reshape(-1, *y.shape[1:]), y)
        heights = jnp.where(is_summit(energy, (1,) * energy.ndim), energy, 0).reshape(-1)
        _, peaks = lax.top_k(heights.astype(jnp.float32), min(GUESSED_PEAKS, heights.size))
        tau = peak_near(jnp.sqrt(energy), peaks[draw % len(peaks)])

        atoms = atoms * steering(tau[None], y.shape[1:])
        # Each basis function in each channel gives a multiple of c. Take the largest.
        multiples = einsum("qs...,c...->qsc", atoms.conj(), y).reshape(len(atoms), -1)
        c = multiples[:, jnp.argmax(abs2(multiples).sum(0))]
        values = jnp.r_[c.real, c.imag] / (norm(c) + tiny(self.weights))
        return Shared(values, jnp.ones(len(self.is_free), bool))

    def pruned_shared(self, shared: Shared, variance: Array) -> Shared:
        """Truncate a smooth g at the degree that minimises the Bayesian information criterion.

        The terms are orthonormal under the signal, whose energy is 1. So term k adds
        |c_k|²/variance to the log-likelihood, and its two real unknowns are charged log n.
        """
        if self.model.Q is not None:
            return shared
        gain = (shared.values**2).reshape(2, -1).sum(0) / variance - math.log(self.weights.size)
        total = jnp.cumsum(gain)
        is_kept = (jnp.arange(len(gain)) <= jnp.argmax(total)) & (total.max() > 0)
        is_used = jnp.tile(is_kept, 2)
        return Shared(jnp.where(is_used, shared.values, 0), is_used)

    def gauged(self, shared: Shared) -> tuple[Complex[Array, "*grid"], Complex[Array, ""]]:
        g = self.function(shared)
        if self.model.Q is None:
            return g, jnp.ones((), g.dtype)
        factor = shared_gauge(g, self.weights > 0)
        return g / factor, factor

    def failure_cases(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        """If g times an exponential also lies in the span of Q, all τ could shift together."""
        cases = super().failure_cases(sources, spread, variance, explained)
        if self.model.Q is None or sources.shared is None:
            return cases
        seen = self.weights > 0
        g = jnp.where(seen, self.function(sources.shared), 0)
        total = seen.sum(dtype=variance.dtype) * abs2(g).sum()
        share_in_span = energy_map(self.terms, g[None]) / total
        axes = zip(coordinates(share_in_span.shape, share_in_span.dtype), seen.shape, strict=True)
        shift = sum(jnp.minimum(u, 1 - u) * n for u, n in axes)
        least_lost = 1 - jnp.where(shift >= LEAST_SHIFT, share_in_span, 0).max()
        is_exact = variance.max() * seen.sum() < EXACT_NOISE_SHARE
        is_mimicked = least_lost < jnp.where(is_exact, MIMICKED_EXACTLY, MIMICKED)
        return [*cases, (is_mimicked, Result.shift_absorbed)]
