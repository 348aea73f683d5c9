"""Sums over samples of exponentials, and sums of exponentials, with no n × r table.

The samples are laid out as a matrix, so that every exponential is an outer product of two short
vectors. A 2-D grid is such a matrix already; a 1-D grid is folded into one and padded with zeros.

`theta` holds a row for each source: τ along each axis, then, if damped, the decay along each.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from .._core.checks import Shape
from .._core.linalg import argmax, complex_matmul, epsilon, matmul, real_form
from .._core.varying import varying_like

# A source may grow by e^20 over the record, or die within two samples.
LEAST_DECAY_IN_BINS = -20.0
MOST_DECAY_PER_SAMPLE = 4.0


class Folding(NamedTuple):
    shape: Shape
    rows: int
    columns: int

    @staticmethod
    def of(shape: Shape) -> "Folding":
        if len(shape) == 2:
            return Folding(shape, *shape)
        (n,) = shape
        columns = min(n, 2 ** math.ceil(math.log2(8 * n) / 2))
        return Folding(shape, -(-n // columns), columns)

    @property
    def row_index(self) -> np.ndarray:
        return np.arange(self.rows) * (self.columns if len(self.shape) == 1 else 1)

    def fold(self, array: Inexact[Array, "..."]) -> Inexact[Array, "... rows columns"]:
        if len(self.shape) == 2:
            return array
        padding = [(0, 0)] * (array.ndim - 1) + [(0, self.rows * self.columns - self.shape[0])]
        return jnp.pad(array, padding).reshape(*array.shape[:-1], self.rows, self.columns)

    def unfold(self, array: Inexact[Array, "... rows columns"]) -> Inexact[Array, "..."]:
        if len(self.shape) == 2:
            return array
        return array.reshape(*array.shape[:-2], -1)[..., : self.shape[0]]


def decay_bounds(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest row of a damped theta."""
    free, least = np.full(len(shape), 1e9), LEAST_DECAY_IN_BINS / len(shape) / np.array(shape)
    return np.r_[-free, least], np.r_[free, np.full(len(shape), MOST_DECAY_PER_SAMPLE)]


def line_width(theta: Array, shape: Shape, least: Array | float = 1.0) -> Float[Array, "r p"]:
    """The change of each parameter, in bins, that matters. In τ it is `least` if undamped."""
    dims = len(shape)
    if theta.shape[1] == dims:
        return least * jnp.ones_like(theta)
    width = least + jnp.abs(theta[:, dims:]) * np.array([shape], theta.dtype) / 4
    return jnp.concatenate([width, 4 * width], 1)


def exponential_tables(theta: Float[Array, "r p"], folding: Folding) -> Complex[Array, "r table"]:
    """Each source's exp(−(2πi·τ + decay)·j) down the rows, followed by that along the columns."""
    dims = len(folding.shape)
    index = np.concatenate([folding.row_index, np.arange(folding.columns)])
    is_row = (np.arange(len(index)) < folding.rows)[None]

    def along_table(values: Array) -> Array:
        return values if dims == 1 else jnp.where(is_row, values[:, :1], values[:, 1:])

    # Whole turns are removed in integers, so that τ·j loses nothing to rounding at large j.
    steps, tau, j = 4096, along_table(theta[:, :dims]), jnp.asarray(index, jnp.int32)[None]
    coarse = lax.stop_gradient(jnp.round(tau * steps))
    turns = ((coarse.astype(jnp.int32) * j) & (steps - 1)).astype(tau.dtype) / steps
    angle = -2 * np.pi * (turns + (tau - coarse / steps) * j.astype(tau.dtype))
    if theta.shape[1] == dims:
        return lax.complex(jnp.cos(angle), jnp.sin(angle))
    return jnp.exp(lax.complex(-along_table(theta[:, dims:]) * j.astype(tau.dtype), angle))


def steering(theta: Float[Array, "r p"], shape: Shape) -> Complex[Array, "r *grid"]:
    """The paper's a_τ for each source."""
    folding = Folding.of(shape)
    tables = exponential_tables(theta, folding)
    return folding.unfold(tables[:, : folding.rows, None] * tables[:, None, folding.rows :])


def synthesise(
    coefficients: Complex[Array, "r s"], tables: Complex[Array, "r table"], folding: Folding
) -> Float[Array, "2s rows columns"]:
    """X = Σ_k coefficients[k]·a_kᵀ, folded: its real parts, then its imaginary ones."""
    by_row = (coefficients[:, :, None] * tables[:, None, : folding.rows]).reshape(len(tables), -1)
    along = tables[:, folding.rows :]
    X = matmul(real_form(by_row.T), jnp.concatenate([along.real, along.imag]))
    return X.reshape(-1, folding.rows, folding.columns)


def moment_index(dims: int) -> tuple[np.ndarray, np.ndarray]:
    """Where `moments` puts the weight u_d, and the weight u_d·u_e. The weight 1 comes first."""
    second = np.array([[2]]) if dims == 1 else np.array([[3, 4], [4, 5]])
    return 1 + np.arange(dims), second


@functools.cache
def _moment_weights(folding: Folding) -> np.ndarray:
    """Each moment's weight, as a polynomial in the column coordinate that varies by row."""
    t = folding.row_index / folding.shape[0]
    one, zero = np.ones_like(t), np.zeros_like(t)
    if len(folding.shape) == 1:
        weights = [[one, zero, zero], [t, one, zero], [t * t, 2 * t, one]]
    else:
        weights = [[one, zero, zero], [t, zero, zero], [zero, one, zero]]
        weights += [[t * t, zero, zero], [zero, t, zero], [zero, zero, one]]
    return np.array(weights)


def moments(
    signals: Float[Array, "p rows columns"], tables: Complex[Array, "q table"], folding: Folding
) -> Complex[Array, "moment q p"]:
    """Σ_j weight(u_j)·signals[j]·exponential[j], with u = j/n and weights up to degree two.

    All the work on n samples is one real matrix product.
    """
    p, q, (_, rows, columns) = len(signals), len(tables), folding
    powers = (np.arange(columns) / folding.shape[-1]) ** np.arange(3)[:, None]
    along = tables[None, None, :, rows:]
    parts = jnp.where(np.array([True, False])[:, None, None, None], along.real, along.imag)
    weighted = parts * powers[None, :, None].astype(signals.dtype)
    by_row = matmul(signals.reshape(-1, columns), weighted.reshape(-1, columns).T)
    by_row = by_row.reshape(p, rows, 2, 3, q).transpose(2, 3, 1, 4, 0)
    by_row = lax.complex(by_row[0], by_row[1]) * tables[:, :rows].T[None, :, :, None]
    weights = _moment_weights(folding).reshape(-1, 3 * rows).astype(tables.dtype)
    return matmul(weights, by_row.reshape(3 * rows, -1)).reshape(-1, q, p)


def pair_moments(
    signals: Float[Array, "p rows columns"], tables: Array, folding: Folding, damped: bool = True
) -> Complex[Array, "moment r r p"]:
    """`moments` of conj(exponential k)·exponential l, for all pairs."""
    r = len(tables)
    first, second = np.triu_indices(r)
    # Undamped, every source's product with itself is the same.
    needed = damped | (first != second) | (first == 0)
    first, second = first[needed], second[needed]
    packed = moments(signals, tables[first].conj() * tables[second], folding)
    pair = np.zeros((r, r), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    packed = packed[:, pair]
    return jnp.where(np.tri(r, dtype=bool).T[:, :, None], packed, packed.conj())


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def separable_pair_moments(
    signal: Float[Array, "1 rows columns"], tables: Array, folding: Folding
) -> Complex[Array, "moment r r 1"]:
    """`pair_moments` of one signal, at a cost that follows its rank as a folded matrix.

    For a term of rank one, the sums down the rows and along the columns separate. Gaussian
    elimination finds the terms: one or two for a constant, and about ten for a smooth signal.
    """
    r, rows, real = len(tables), folding.rows, signal.dtype
    down = (folding.row_index / folding.shape[0]) ** np.arange(3)[:, None]
    along = (np.arange(folding.columns) / folding.shape[-1]) ** np.arange(3)[:, None]
    negligible = 64 * epsilon(signal) * jnp.abs(signal).max()

    def sums(table: Array, weights: Array) -> Complex[Array, "3 r r"]:
        weighted = (weights[:, None] * table.conj()).reshape(3 * r, -1)
        return complex_matmul(weighted, table.T).reshape(3, r, r)

    def add_term(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        terms, left, total = carry
        row, column = jnp.divmod(argmax(jnp.abs(left)), folding.columns)
        alpha, beta = left[:, column] / left[row, column], left[row]
        a = sums(tables[:, :rows], alpha * down.astype(real))
        b = sums(tables[:, rows:], beta * along.astype(real))
        term = [a[0] * b[0], a[1] * b[0], a[0] * b[1], a[2] * b[0], a[1] * b[1], a[0] * b[2]]
        if len(folding.shape) == 1:  # The two coordinates add up to one.
            term = [term[0], term[1] + term[2], term[3] + 2 * term[4] + term[5]]
        return terms + 1, left - alpha[:, None] * beta, total + jnp.stack(term)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < min(signal.shape[1:])) & (jnp.abs(carry[1]).max() > negligible)

    zero = jnp.zeros((3 * len(folding.shape), r, r), tables.dtype)
    start = varying_like((jnp.int32(0), signal[0], zero), (signal, tables))
    return lax.while_loop(goes_on, add_term, start)[2][..., None]


@separable_pair_moments.defjvp
def _(folding: Folding, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return jax.jvp(functools.partial(pair_moments, folding=folding), primals, tangents)
