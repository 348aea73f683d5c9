"""The paper's source: an exponential, perhaps damped, times any member of a subspace.

The methods without a docstring are described in `base.Model` and `base.Atoms`.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from ..._core.checks import Shape
from ..._core.linalg import mix, scale, sum_over
from ..._core.results import Result, first_that_holds
from ..._operators.exponentials import (
    Folding,
    decay_bounds,
    exponential_tables,
    line_width,
    moment_index,
    moments,
    pair_moments,
    separable_pair_moments,
    steering,
    synthesise,
)
from ..._operators.measurement import orthonormalise
from ..._operators.nufft import sample_sum, spread_sum
from ..samples import Samples
from .base import Atoms, Model, ResidualScan, Sources, Theta, Traits
from .spectra import (
    basis_traits,
    best_shape,
    coordinates,
    decay_ladder,
    energy_map,
    filter_power_near,
    growth,
    resolution,
    unit_rows,
)

# Up to this number of sources, a table for each pair of them stays in the processor's cache. Above
# it, a basis of one function uses separable sums instead. Chosen by judgement.
MOST_PAIRED = 33
# The r·s above which the iterative fit is preferred for undamped sources. Tuned; judged by
# benchmarks/counting.py (many).
MOST_DENSE_UNDAMPED = 192
# The same for damped sources, which have no fast transform and overlap more. Chosen by judgement.
MOST_DENSE_DAMPED = 512


class Subspace(Model):
    """Sources exp(−(2πi·τ + decay)·j)·(B·h)[j], with free coefficients h.

    A row of theta holds τ along each axis and then, if `damped`, the decay per sample along each.
    """

    B: Complex[Array, "*grid s"]
    damped: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> Shape:
        return self.B.shape[:-1]

    @property
    def s(self) -> int:
        return self.B.shape[-1]

    @property
    def p(self) -> int:
        return 2 * self.dims if self.damped else self.dims

    @property
    def most_dense_atoms(self) -> float:
        return MOST_DENSE_DAMPED if self.damped else MOST_DENSE_UNDAMPED

    def units(self) -> np.ndarray:
        """Bins for τ, and nepers over the record for a decay."""
        return np.resize(self.shape, self.p)

    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        return decay_bounds(self.shape) if self.damped else None

    @property
    def essential_parameters(self) -> int:
        return self.p

    def fields(self, rest: Array, spread: Array, h: Array) -> dict[str, Array]:
        """Each source's point spread function B·h and, if damped, its decay with its error."""
        # B·h is summed term by term, since a matrix product would copy what may be the call's
        # largest array.
        B = jnp.moveaxis(jnp.where(jnp.isfinite(self.B), self.B, 0), -1, 0)
        channels, _, r = h.shape
        h = h.swapaxes(0, 1).reshape(self.s, channels, *[1] * self.dims, r)
        psf = sum_over(B[:, None, ..., None] * h)
        if self.damped:
            return {"psf": psf, "decay": rest, "decay_std": spread}
        return {"psf": psf}

    def measure(self, X: Array) -> Array:
        return (X * jnp.moveaxis(self.B, -1, 0)).sum(1)

    def on(self, samples: Samples) -> "Exponentials":
        weights = samples.weights
        B = jnp.moveaxis(self.B, -1, 0)
        is_finite = jnp.isfinite(B)
        B = jnp.where(is_finite, B, 0)
        # The working basis is orthonormal under the weights. Any fixed change of basis gives the
        # same fit, so this one carries no derivative.
        rows = lax.stop_gradient(scale(B, weights)).reshape(self.s, -1)
        _, _, change, is_independent = orthonormalise(rows)
        result = first_that_holds(
            (~(is_finite | (weights == 0)).all(), Result.nonfinite_input),
            (~is_independent, Result.rank_deficient_basis),
            otherwise=Result.converged,
        )
        return Exponentials(
            **Exponentials.arrays_for(mix(B, change), weights),
            weights=weights,
            change=change,
            resolution=resolution((weights > 0).astype(weights.dtype)),
            result=result,
            damped=self.damped,
        )


class Exponentials(Atoms):
    """The atoms of a `Subspace`, with no table of n × r entries.

    A derivative of an exponential is the exponential times a constant and a coordinate u = j/n. So
    every inner product is a moment, Σ u^k·signal·exponential with k ≤ 2. `_operators.exponentials`
    computes those by real matrix products, on samples that are folded into a matrix.

    Attributes:
        weighted: the working basis times the weights. It is orthonormal.
        weights: those of the samples.
        basis_parts: the real and the imaginary part of the unweighted working basis, folded.
        basis_products: conj(weighted[l])·weighted[m] for all l and m, folded. That is Hermitian in
            (l, m), so it is packed without loss as its real part plus its imaginary part.
        change: takes coefficients in the working basis to the user's.
        resolution: the width of an undamped source, in bins along each axis.
        result: why the basis cannot be used, or `converged`.
        damped: whether the sources decay.
    """

    weighted: Complex[Array, "s *grid"]
    weights: Float[Array, "*grid"]
    basis_parts: Float[Array, "2 s rows columns"]
    basis_products: Float[Array, "ss rows columns"]
    change: Complex[Array, "s s"]
    resolution: Float[Array, " dims"]
    result: Result
    damped: bool = eqx.field(static=True)

    @staticmethod
    def arrays_for(basis: Complex[Array, "s *grid"], weights: Array) -> dict[str, Any]:
        """The fields that depend on the unweighted working basis, by name."""
        folding = Folding.of(weights.shape)
        folded = folding.fold(basis)
        weighted = folding.fold(scale(basis, weights))
        products = weighted.conj()[:, None] * weighted[None]
        return {
            "weighted": scale(basis, weights),
            "basis_parts": jnp.stack([folded.real, folded.imag]),
            "basis_products": (products.real + products.imag).reshape(-1, *folded.shape[1:]),
        }

    @property
    def folding(self) -> Folding:
        return Folding.of(self.weights.shape)

    def unweighted_basis(self) -> Complex[Array, "s *grid"]:
        """The working basis on the samples' own grid."""
        return self.folding.unfold(lax.complex(*self.basis_parts))

    def _derivative_table(self) -> tuple[np.ndarray, np.ndarray]:
        """How the derivatives of an atom map to moments.

        Returns:
            factor: of shape (1+p,). Derivative a is the atom times factor[a] and a coordinate u.
                The factor is −2πi along τ and −1 along a decay. Index 0 is the atom itself.
            moment: of shape (1+p, 1+p). Entry (a, b) is the index of the moment whose weight is
                the product of the coordinates of derivatives a and b.
        """
        dims = self.weights.ndim
        parameters = np.arange(2 * dims if self.damped else dims)
        axis = parameters % dims
        factor = np.r_[1, np.where(parameters < dims, -2j * np.pi, -1)]
        first, second = moment_index(dims)
        moment = np.block([[0, first[axis]], [first[axis, None], second[np.ix_(axis, axis)]]])
        return factor.astype(self.weighted.dtype), moment

    def at(self, theta: Theta) -> Any:
        return exponential_tables(theta, self.folding)

    def _folded_matrix(
        self, tables: Any, coefficients: Array
    ) -> Float[Array, "2 c s rows columns"]:
        """The real and the imaginary part of X = Σ_k coefficients[k]·a_kᵀ, folded."""
        c, r, s = coefficients.shape
        X = synthesise(coefficients.swapaxes(0, 1).reshape(r, -1), tables, self.folding)
        return X.reshape(2, c, s, *X.shape[1:])

    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c *grid"]:
        X = self._folded_matrix(tables, coefficients)
        B_real, B_imag = self.basis_parts
        real = sum_over(X[0] * B_real - X[1] * B_imag, 1)
        imag = sum_over(X[0] * B_imag + X[1] * B_real, 1)
        return lax.complex(self.folding.unfold(real), self.folding.unfold(imag))

    def matrix(self, theta: Theta, coefficients: Array) -> Complex[Array, "c s *grid"]:
        return self.folding.unfold(lax.complex(*self._folded_matrix(self.at(theta), coefficients)))

    def correlations(self, tables: Any, signals: Array) -> tuple[Array, Array]:
        B_real, B_imag = self.basis_parts
        real = self.folding.fold(signals.real * self.weights)[:, None]
        imag = self.folding.fold(signals.imag * self.weights)[:, None]
        # The real and the imaginary part of conj(B)·signal each give moments of their own.
        parts = jnp.stack([B_real * real + B_imag * imag, B_real * imag - B_imag * real])
        sums = moments(parts.reshape(-1, *B_real.shape[1:]), tables.conj(), self.folding)
        sums = sums.reshape(*sums.shape[:2], 2, len(signals), -1)
        sums = jnp.moveaxis(sums[:, :, 0] + 1j * sums[:, :, 1], 2, 0)  # (c, moment, r, s)

        factor, moment = self._derivative_table()
        factors = np.outer(factor, factor).conj()[..., None, None]
        with_first_derivatives = factors[0] * _take(sums, moment[0], 1)
        with_second_derivatives = factors[1:, 1:] * _take(sums, moment[1:, 1:], 1)
        return with_first_derivatives, with_second_derivatives

    def _gram_from_moments(self, packed: Complex[Array, "moment ... ss"]) -> Array:
        """Blocks of the Gram matrix, as (1+p, 1+p, ..., s, s), from `basis_products`' moments."""
        s = len(self.weighted)
        packed = packed.reshape(*packed.shape[:-1], s, s)
        # A Hermitian matrix that is packed as P = Re + Im equals (P + Pᵀ)/2 + i·(P − Pᵀ)/2.
        unpacked = (0.5 + 0.5j) * packed + (0.5 - 0.5j) * packed.swapaxes(-1, -2)
        factor, moment = self._derivative_table()
        factors = np.outer(factor.conj(), factor).reshape(moment.shape + (1,) * (packed.ndim - 1))
        return factors * _take(unpacked, moment, 0)

    def gram_matrix(self, tables: Any) -> Array:
        if len(self.basis_products) == 1 and len(tables) > MOST_PAIRED:
            packed = separable_pair_moments(self.basis_products, tables, self.folding)
        else:
            packed = pair_moments(self.basis_products, tables, self.folding, self.damped)
        return self._gram_from_moments(packed).transpose(0, 2, 4, 1, 3, 5)

    def pair_gram(self, a: Theta, b: Theta) -> Array:
        tables = exponential_tables(a, self.folding).conj() * exponential_tables(b, self.folding)
        packed = moments(self.basis_products, tables, self.folding)
        return self._gram_from_moments(packed).transpose(2, 0, 3, 1, 4)

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        return line_width(theta, self.weights.shape, self.resolution)

    def _weighted_atoms(self, row: Array) -> Complex[Array, "s *grid"]:
        return self.weighted * steering(row[None], self.weights.shape)

    def scan(self, residual: Array, sources: Sources, turn: Array) -> ResidualScan:
        shape, real = self.weights.shape, self.weights.dtype
        s = len(self.weighted)
        if not self.damped:
            energy = energy_map(unit_rows(self.weighted), residual)
            return ResidualScan(energy, jnp.zeros((1, 0), real), noise=energy / s)

        def map_of(decay: Array) -> Array:
            axes = zip(coordinates(shape, real), shape, decay, strict=True)
            envelope = jnp.exp(-sum(u * n * rate for u, n, rate in axes))
            return energy_map(unit_rows(scale(self.weighted, envelope)), residual)

        # This is the least size of the FFTs in one map, which are zero-padded along each axis.
        entries = 2 ** len(shape) * residual.size * s
        return best_shape(map_of, decay_ladder(shape, real, turn), entries)

    def noise_near(
        self, theta: Theta, offsets: Array, residual: Array, scan: ResidualScan
    ) -> Array:
        if self.damped:
            return filter_power_near(self._weighted_atoms, theta, offsets, residual)
        return super().noise_near(theta, offsets, residual, scan)

    def noise_filters(self) -> Complex[Array, "s *grid"]:
        return self.weighted

    def for_many(self) -> "Exponentials":
        return self if self.damped else NufftExponentials(**vars(self))

    def traits(self) -> Traits:
        return basis_traits(self.weighted, self.resolution)

    def failure_cases(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        if not self.damped:
            return []
        # A source is distrusted if its decay is clearly negative.
        return [growth(sources.theta, spread, self.weights.shape, explained)]

    def to_user(self, theta: Theta) -> Complex[Array, "1 s s"]:
        return self.change[None]


class NufftExponentials(Exponentials):
    """Undamped sources in one channel by non-uniform FFT, whose cost hardly grows with r.

    It needs no tables, so theta itself stands in for them.
    """

    def at(self, theta: Theta) -> Any:
        return theta

    def matrix(self, theta: Theta, coefficients: Array) -> Complex[Array, "c s *grid"]:
        return spread_sum(coefficients[0], theta, self.weights.shape)[None]

    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c *grid"]:
        basis = self.unweighted_basis()
        return sum_over(self.matrix(tables, coefficients) * basis, 1)

    def correlations(self, tables: Any, signals: Array) -> tuple[Array, Array]:
        return super().correlations(super().at(tables), signals)

    def pair_gram(self, a: Theta, b: Theta) -> Array:
        """Each moment is a Fourier transform, which is sampled at the difference of the two τ."""
        u = coordinates(self.weights.shape, self.weights.dtype)
        products = self.folding.unfold(self.basis_products)
        quadratic = [u[d] * u[e] for d, e in zip(*np.triu_indices(len(u)), strict=True)]
        monomials = jnp.stack(jnp.broadcast_arrays(jnp.ones_like(self.weights), *u, *quadratic))
        packed = lax.map(lambda monomial: sample_sum(products * monomial + 0j, b - a), monomials)
        return self._gram_from_moments(packed).transpose(2, 0, 3, 1, 4)

    def own_gram(self, theta: Theta) -> Array:
        """Without damping, every source's own block equals that of a source at τ = 0."""
        block = super().pair_gram(*jnp.zeros((2, 1, theta.shape[1]), theta.dtype))
        return jnp.broadcast_to(block, (len(theta), *block.shape[1:]))


def _take(array: Array, index: np.ndarray, axis: int) -> Array:
    """`jnp.take` for constant indices, by slices, which XLA fuses where it would not a gather."""
    taken = jnp.stack([lax.index_in_dim(array, i, axis, False) for i in index.flat], axis)
    return taken.reshape(array.shape[:axis] + index.shape + array.shape[axis + 1 :])
