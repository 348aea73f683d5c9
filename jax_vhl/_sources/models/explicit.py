"""Atoms that are written out sample by sample, with their derivatives by autodiff."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.linalg import einsum, gram, scale
from ..._operators.exponentials import steering
from .base import Atoms, ResidualScan, Theta
from .spectra import coordinates, filter_power_near


class ExplicitTables(NamedTuple):
    """Every source's unweighted atoms and their derivatives, at every sample."""

    up_to_first: Complex[Array, "1+p r s *grid"]  # the atoms, then their first derivatives
    second: Complex[Array, "p p r s *grid"]

    @property
    def atoms(self) -> Complex[Array, "r s *grid"]:
        return self.up_to_first[0]


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The Jacobian of a function of a vector, with the vector's axis first."""
    return lambda step: jnp.moveaxis(jax.jacfwd(function)(step), -1, 0)


class Explicit(Atoms):
    """Atoms of the form exp(−2πi·τ·j)·profile[j], where the profile depends on the row's rest."""

    weights: Float[Array, "*grid"]
    rest_units: Float[Array, " q"]  # `Model.units` of the q parameters after τ

    @abc.abstractmethod
    def profile(self, rest: Float[Array, " rest"]) -> Complex[Array, "s *grid"]:
        """The unweighted atoms of a source at τ = 0."""

    def _tabulate(self, row: Array) -> tuple[Array, Array]:
        """The two fields of `ExplicitTables`, for one source."""
        shape, dims = self.weights.shape, self.weights.ndim
        q = len(self.rest_units)

        def profile_after(step: Array) -> Array:
            tags = len(row) - dims - q
            return self.profile(row[dims:] + jnp.pad(step / self.rest_units, (0, tags)))

        zero = jnp.zeros(q, row.dtype)
        profile = profile_after(zero)
        # A derivative along τ, in bins, multiplies by −2πi·j/n. The others come from autodiff.
        tau_factors = [-2j * np.pi * u for u in coordinates(shape, row.dtype)]
        along_tau = [factor * profile for factor in tau_factors]
        along_rest = list(_derivative(profile_after)(zero)) if q else []
        first = [*along_tau, *along_rest]

        second = [[factor * derivative for derivative in first] for factor in tau_factors]
        if q:
            twice_along_rest = _derivative(_derivative(profile_after))(zero)
            for k in range(q):
                mixed = [factor * along_rest[k] for factor in tau_factors]
                second.append([*mixed, *twice_along_rest[k]])

        exponential = steering(row[None, :dims], shape)
        return (
            jnp.stack([profile, *first]) * exponential,
            jnp.stack([jnp.stack(line) for line in second]) * exponential,
        )

    def at(self, theta: Theta) -> ExplicitTables:
        return ExplicitTables(*jax.vmap(self._tabulate, out_axes=(1, 2))(theta))

    def render(self, tables: ExplicitTables, coefficients: Array) -> Complex[Array, "c *grid"]:
        return einsum("crs,rs...->c...", coefficients, tables.atoms)

    def correlations(self, tables: ExplicitTables, signals: Array) -> tuple[Array, Array]:
        # Conjugating the signals and the sums is cheaper than conjugating the tables.
        signals = scale(signals, self.weights).conj()
        first = einsum("jrs...,c...->cjrs", tables.up_to_first, signals)
        second = einsum("pqrs...,c...->cpqrs", tables.second, signals)
        return first.conj(), second.conj()

    def gram_matrix(self, tables: ExplicitTables) -> Array:
        columns = scale(tables.up_to_first, self.weights)
        axes = columns.shape[:3]
        return gram(columns.reshape(-1, self.weights.size)).reshape(*axes, *axes)

    def weighted(self, rest: Array) -> Complex[Array, "s *grid"]:
        """The profile times the samples' weights."""
        return scale(self.profile(rest), self.weights)

    def noise_near(
        self, theta: Theta, offsets: Array, residual: Array, scan: ResidualScan
    ) -> Array:
        shape, dims = self.weights.shape, self.weights.ndim

        def atoms_of(row: Array) -> Array:
            return self.weighted(row[dims:]) * steering(row[None, :dims], shape)

        return filter_power_near(atoms_of, theta, offsets, residual)
