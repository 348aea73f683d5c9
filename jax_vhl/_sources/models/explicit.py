"""Atoms that are written out sample by sample, with their derivatives by autodiff."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.linalg import einsum, gram, scale
from ..._operators.exponentials import steering
from .base import Atoms, Scan, Theta
from .spectra import coordinates, drawn_near


class Explicit(Atoms):
    """A source is an exponential times `profile`, which depends on the rest of its row."""

    weights: Float[Array, "*grid"]
    rest_units: Float[Array, " q"]  # of the parameters after τ

    @abc.abstractmethod
    def profile(self, rest: Float[Array, " rest"]) -> Complex[Array, "s *grid"]: ...

    def _jets(self, row: Array) -> tuple[Array, Array]:
        """One source's atoms and first derivatives, then its second derivatives."""
        shape, dims, q = self.weights.shape, self.weights.ndim, len(self.rest_units)

        def profile_after(step: Array) -> Array:
            rest = row[dims:] + jnp.pad(step / self.rest_units, (0, len(row) - dims - q))
            return self.profile(rest)

        def slopes(function: Any) -> Any:
            return lambda step: jnp.moveaxis(jax.jacfwd(function)(step), -1, 0)

        zero = jnp.zeros(q, row.dtype)
        value = profile_after(zero)
        first = list(slopes(profile_after)(zero)) if q else []
        second = slopes(slopes(profile_after))(zero) if q else []
        rates = [-2j * np.pi * u for u in coordinates(shape, row.dtype)]
        jets = [value, *(rate * value for rate in rates), *first]
        bends = [[rate * jet for jet in jets[1:]] for rate in rates]
        bends += [[*(rate * first[k] for rate in rates), *second[k]] for k in range(q)]
        a = steering(row[None, :dims], shape)
        return jnp.stack(jets) * a, jnp.stack([jnp.stack(line) for line in bends]) * a

    def at(self, theta: Theta) -> tuple[Complex[Array, "jet r s *grid"], Array]:
        return jax.vmap(self._jets, out_axes=(1, 2))(theta)

    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c *grid"]:
        return einsum("crs,rs...->c...", coefficients, tables[0][0])

    def pulls(self, tables: Any, signals: Array) -> tuple[Array, Array]:
        signals = scale(signals, self.weights).conj()
        first = einsum("jrs...,c...->cjrs", tables[0], signals)
        return first.conj(), einsum("pqrs...,c...->cpqrs", tables[1], signals).conj()

    def products(self, tables: Any) -> Array:
        jets = scale(tables[0], self.weights)
        return gram(jets.reshape(-1, self.weights.size)).reshape(2 * jets.shape[:3])

    def weighted(self, rest: Array) -> Complex[Array, "s *grid"]:
        return scale(self.profile(rest), self.weights)

    def noise_near(self, theta: Theta, offsets: Array, residual: Array, scan: Scan) -> Array:
        shape, dims = self.weights.shape, self.weights.ndim

        def atoms_of(row: Array) -> Array:
            return self.weighted(row[dims:]) * steering(row[None, :dims], shape)

        return drawn_near(atoms_of, theta, offsets, residual)
