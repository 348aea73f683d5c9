"""The paper's source: an exponential, perhaps damped, times any member of a subspace."""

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
from .base import Atoms, Model, Scan, Sources, Theta, Traits
from .spectra import (
    basis_traits,
    best_shape,
    coordinates,
    decay_ladder,
    drawn_near,
    energy_map,
    growth,
    resolution,
    unit_rows,
)

# Up to this many sources, a table for each pair of them stays in the cache.
MOST_PAIRED = 33


class Subspace(Model):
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
        return self.dims * (1 + self.damped)

    @property
    def dense_atoms(self) -> float:
        """Damped lines have no fast transform, and crowd more."""
        return 512 if self.damped else 192

    def units(self) -> np.ndarray:
        return np.resize(self.shape, self.p)

    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        return decay_bounds(self.shape) if self.damped else None

    @property
    def pinned(self) -> int:
        return self.p

    def fields(self, rest: Array, spread: Array, h: Array) -> dict[str, Array]:
        # Term by term, since a product would copy what may be the call's largest array.
        B = jnp.moveaxis(jnp.where(jnp.isfinite(self.B), self.B, 0), -1, 0)
        h = h.swapaxes(0, 1).reshape(self.s, len(h), *[1] * self.dims, h.shape[-1])
        psf = sum_over(B[:, None, ..., None] * h)
        return {"psf": psf} | ({"decay": rest, "decay_std": spread} if self.damped else {})

    def measure(self, X: Array) -> Array:
        return (X * jnp.moveaxis(self.B, -1, 0)).sum(1)

    def on(self, samples: Samples) -> "Exponentials":
        B, weights = jnp.moveaxis(self.B, -1, 0), samples.weights
        finite = jnp.isfinite(B)
        B = jnp.where(finite, B, 0)
        # Any fixed change of basis gives the same fit, so this one carries no derivative.
        rows = lax.stop_gradient(scale(B, weights)).reshape(self.s, -1)
        _, _, change, independent = orthonormalise(rows)
        result = first_that_holds(
            (~(finite | (weights == 0)).all(), Result.nonfinite_input),
            (~independent, Result.rank_deficient_basis),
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
    """All inner products come from real matrix products on the folded samples."""

    weighted: Complex[Array, "s *grid"]  # the working basis, orthonormal
    weights: Float[Array, "*grid"]
    parts: Float[Array, "2 s rows columns"]  # of the unweighted basis, folded
    squares: Float[Array, "ss rows columns"]  # Re + Im of conj(weighted[l])·weighted[m], folded
    change: Complex[Array, "s s"]
    resolution: Float[Array, " dims"]
    result: Result
    damped: bool = eqx.field(static=True)

    @staticmethod
    def arrays_for(basis: Complex[Array, "s *grid"], weights: Array) -> dict[str, Any]:
        folding = Folding.of(weights.shape)
        folded, weighted = folding.fold(basis), folding.fold(scale(basis, weights))
        squares = weighted.conj()[:, None] * weighted[None]
        return {
            "weighted": scale(basis, weights),
            "parts": jnp.stack([folded.real, folded.imag]),
            "squares": (squares.real + squares.imag).reshape(-1, *folded.shape[1:]),
        }

    @property
    def folding(self) -> Folding:
        return Folding.of(self.weights.shape)

    def _jet_table(self) -> tuple[np.ndarray, np.ndarray]:
        """A derivative multiplies by rate·u. Give the rates, and each pair of jets' moment."""
        dims = self.weights.ndim
        axis = np.arange(dims * (1 + self.damped)) % dims
        rate = np.r_[1, np.where(np.arange(len(axis)) < dims, -2j * np.pi, -1)]
        first, second = moment_index(dims)
        index = np.block([[0, first[axis]], [first[axis, None], second[np.ix_(axis, axis)]]])
        return rate.astype(self.weighted.dtype), index

    def at(self, theta: Theta) -> Any:
        return exponential_tables(theta, self.folding)

    def _sums(self, tables: Any, coefficients: Array) -> Float[Array, "2 c s rows columns"]:
        c, r, s = coefficients.shape
        X = synthesise(coefficients.swapaxes(0, 1).reshape(r, -1), tables, self.folding)
        return X.reshape(2, c, s, *X.shape[1:])

    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c *grid"]:
        X, (real, imag) = self._sums(tables, coefficients), self.parts
        parts = sum_over(X[0] * real - X[1] * imag, 1), sum_over(X[0] * imag + X[1] * real, 1)
        return lax.complex(*map(self.folding.unfold, parts))

    def matrix(self, theta: Theta, coefficients: Array) -> Complex[Array, "c s *grid"]:
        return self.folding.unfold(lax.complex(*self._sums(self.at(theta), coefficients)))

    def pulls(self, tables: Any, signals: Array) -> tuple[Array, Array]:
        (real, imag), (rate, index) = self.parts, self._jet_table()
        a, b = (self.folding.fold(x * self.weights)[:, None] for x in (signals.real, signals.imag))
        pulled = jnp.stack([real * a + imag * b, real * b - imag * a])
        sums = moments(pulled.reshape(-1, *real.shape[1:]), tables.conj(), self.folding)
        sums = sums.reshape(*sums.shape[:2], 2, len(signals), -1)
        sums = jnp.moveaxis(sums[:, :, 0] + 1j * sums[:, :, 1], 2, 0)
        rates = np.outer(rate, rate).conj()[..., None, None]
        return rates[0] * _take(sums, index[0], 1), rates[1:, 1:] * _take(sums, index[1:, 1:], 1)

    def _unpacked(self, packed: Complex[Array, "moment ... ss"]) -> Array:
        """From moments of `squares` to the products of jets, with axes (jet, jet, ..., s, s)."""
        s, (rate, index) = len(self.weighted), self._jet_table()
        packed = packed.reshape(*packed.shape[:-1], s, s)
        unpacked = (0.5 + 0.5j) * packed + (0.5 - 0.5j) * packed.swapaxes(-1, -2)
        rates = np.outer(rate.conj(), rate).reshape(index.shape + (1,) * (packed.ndim - 1))
        return rates * _take(unpacked, index, 0)

    def products(self, tables: Any) -> Array:
        if len(self.squares) == 1 and len(tables) > MOST_PAIRED:
            packed = separable_pair_moments(self.squares, tables, self.folding)
        else:
            packed = pair_moments(self.squares, tables, self.folding, self.damped)
        return self._unpacked(packed).transpose(0, 2, 4, 1, 3, 5)

    def pair_products(self, a: Theta, b: Theta) -> Array:
        tables = exponential_tables(a, self.folding).conj() * exponential_tables(b, self.folding)
        return self._unpacked(moments(self.squares, tables, self.folding)).transpose(2, 0, 3, 1, 4)

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        return line_width(theta, self.weights.shape, self.resolution)

    def _atoms(self, row: Array) -> Complex[Array, "s *grid"]:
        return self.weighted * steering(row[None], self.weights.shape)

    def scan(self, residual: Array, sources: Sources, turn: Array) -> Scan:
        shape, real = self.weights.shape, self.weights.dtype
        if not self.damped:
            energy = energy_map(unit_rows(self.weighted), residual)
            return Scan(energy, jnp.zeros((1, 0), real), noise=energy / len(self.weighted))

        def map_of(decay: Array) -> Array:
            axes = zip(coordinates(shape, real), shape, decay, strict=True)
            window = jnp.exp(-sum(u * n * rate for u, n, rate in axes))
            return energy_map(unit_rows(scale(self.weighted, window)), residual)

        ladder = decay_ladder(shape, real, turn)
        return best_shape(map_of, ladder, 2 ** len(shape) * residual.size * len(self.weighted))

    def noise_near(self, theta: Theta, offsets: Array, residual: Array, scan: Scan) -> Array:
        if self.damped:
            return drawn_near(self._atoms, theta, offsets, residual)
        return super().noise_near(theta, offsets, residual, scan)

    def probes(self) -> Complex[Array, "s *grid"]:
        return self.weighted

    def for_many(self) -> "Exponentials":
        return self if self.damped else Gridded(**vars(self))

    def traits(self) -> Traits:
        return basis_traits(self.weighted, self.resolution)

    def objections(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        return [growth(sources.theta, spread, self.weights.shape, explained)] if self.damped else []

    def to_user(self, theta: Theta) -> Complex[Array, "1 s s"]:
        return self.change[None]


class Gridded(Exponentials):
    """Undamped sources by non-uniform FFT, whose cost hardly grows with their number."""

    def at(self, theta: Theta) -> Any:
        return theta

    def matrix(self, theta: Theta, coefficients: Array) -> Complex[Array, "c s *grid"]:
        return spread_sum(coefficients[0], theta, self.weights.shape)[None]

    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c *grid"]:
        basis = self.folding.unfold(lax.complex(*self.parts))
        return sum_over(self.matrix(tables, coefficients) * basis, 1)

    def pulls(self, tables: Any, signals: Array) -> tuple[Array, Array]:
        return super().pulls(super().at(tables), signals)

    def pair_products(self, a: Theta, b: Theta) -> Array:
        shape = self.weights.shape
        u, squares = coordinates(shape, self.weights.dtype), self.folding.unfold(self.squares)
        seconds = (u[d] * u[e] for d, e in zip(*np.triu_indices(len(u)), strict=True))
        powers = jnp.stack(jnp.broadcast_arrays(jnp.ones_like(self.weights), *u, *seconds))
        packed = lax.map(lambda power: sample_sum(squares * power + 0j, b - a), powers)
        return self._unpacked(packed).transpose(2, 0, 3, 1, 4)

    def own_products(self, theta: Theta) -> Array:
        one = super().pair_products(*jnp.zeros((2, 1, theta.shape[1]), theta.dtype))
        return jnp.broadcast_to(one, (len(theta), *one.shape[1:]))


def _take(array: Array, index: np.ndarray, axis: int) -> Array:
    """Slices fuse with their consumers, where a gather would not."""
    taken = jnp.stack([lax.index_in_dim(array, i, axis, False) for i in index.flat], axis)
    return taken.reshape(array.shape[:axis] + index.shape + array.shape[axis + 1 :])
