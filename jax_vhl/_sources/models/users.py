"""Sources that each belong to one of several bases. The last column of theta says which."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..._core.checks import Shape
from ..._core.linalg import abs2, argmax, einsum, mix, scale
from ..._core.results import Result, first_that_holds
from ..._operators.exponentials import steering
from ..._operators.measurement import orthonormalise
from ..._operators.peaks import peak_near
from ..samples import Samples
from .base import Model, Scan, Sources, Theta, Traits
from .explicit import Explicit
from .spectra import basis_traits, energy_map, resolution

# A basis that fits a source to this share of its energy, from a peak on a grid, fits it exactly.
SAME_FIT = 1e-3
# As for a rival: within this many noise variances, the other basis is over e⁻⁴ times as likely.
MARGIN = 4.0


def user_of(theta: Array) -> Int[Array, "..."]:
    return jnp.round(theta[..., -1]).astype(jnp.int32)


class Users(Model):
    bases: tuple[Complex[Array, "*grid s"], ...]
    quotas: Int[Array | np.ndarray, " users"]  # the sources of each; large while they are counted

    tags: ClassVar[int] = 1

    @property
    def shape(self) -> Shape:
        return self.bases[0].shape[:-1]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(B.shape[-1] for B in self.bases)

    @property
    def s(self) -> int:
        return max(self.sizes)

    @property
    def p(self) -> int:
        return self.dims

    def units(self) -> np.ndarray:
        return np.array(self.shape)

    def atom_count(self, theta: Theta) -> Float[Array, " r"]:
        return jnp.array(self.sizes, theta.dtype)[user_of(theta)]

    def surplus(self, sources: Sources) -> Int[Array, " users"]:
        belongs = user_of(sources.theta)[:, None] == jnp.arange(len(self.bases))
        return (belongs & sources.active[:, None]).sum(0) - self.quotas

    def droppable(self, sources: Sources) -> Bool[Array, " r"]:
        surplus = self.surplus(sources)
        return sources.active & ((surplus > 0)[user_of(sources.theta)] | (surplus <= 0).all())

    def on(self, samples: Samples) -> "UserAtoms":
        weights, rows, changes = samples.weights, [], []
        finite = independent = jnp.array(True)
        for B in self.bases:
            B, spare = jnp.moveaxis(B, -1, 0), self.s - B.shape[-1]
            finite &= (jnp.isfinite(B) | (weights == 0)).all()
            B = jnp.where(jnp.isfinite(B), B, 0)
            still = lax.stop_gradient(scale(B, weights)).reshape(len(B), -1)
            _, _, change, has_full_rank = orthonormalise(still)
            independent &= has_full_rank
            rows.append(jnp.pad(mix(B, change), [(0, spare)] + [(0, 0)] * self.dims))
            changes.append(jax.scipy.linalg.block_diag(change, jnp.eye(spare, dtype=B.dtype)))
        result = first_that_holds(
            (~finite, Result.nonfinite_input),
            (~independent, Result.rank_deficient_basis),
            otherwise=Result.converged,
        )
        nothing = jnp.zeros(0, weights.dtype)
        return UserAtoms(weights, nothing, self, jnp.stack(rows), jnp.stack(changes), result)


class UserAtoms(Explicit):
    model: Users
    rows: Complex[Array, "users s *grid"]  # the working bases, padded with zeros
    changes: Complex[Array, "users s s"]
    result: Result

    def profile(self, rest: Array) -> Complex[Array, "s *grid"]:
        return self.rows[user_of(rest)]

    def _resolution(self) -> Array:
        return resolution((self.weights > 0).astype(self.weights.dtype))

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        return jnp.broadcast_to(self._resolution(), (len(theta), self.weights.ndim))

    def _maps(self, signals: Array) -> Float[Array, "users *size"]:
        return jax.vmap(energy_map, (0, None))(scale(self.rows, self.weights), signals)

    def scan(self, residual: Array, sources: Sources, turn: Array) -> Scan:
        maps, has_room = self._maps(residual), self.model.surplus(sources) < 0
        is_open = (has_room | ~has_room.any()).reshape(-1, *[1] * self.weights.ndim)
        maps = jnp.where(is_open, maps, 0)
        users = jnp.arange(len(maps), dtype=maps.dtype)[:, None]
        return Scan(maps.max(0), users, maps.argmax(0).astype(jnp.int32))

    def probes(self) -> Complex[Array, "users *grid"]:
        return scale(self.rows[:, 0], self.weights)

    def traits(self) -> Traits:
        each = [
            basis_traits(scale(rows[:s], self.weights), self._resolution())
            for rows, s in zip(self.rows, self.model.sizes, strict=True)
        ]
        lobe, mixing, scatter, mimics, aliases = map(jnp.array, zip(*each, strict=True))
        return Traits(lobe.max(), mixing.min(), scatter.mean(), mimics.any(), aliases.any())

    def to_user(self, theta: Theta) -> Complex[Array, "r s s"]:
        return self.changes[user_of(theta)]

    def objections(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        """Whether another basis, at any place, would fit one of the sources as well."""
        shape, rows = self.weights.shape, scale(self.rows, self.weights)

        def is_rivalled(row: Array, coefficients: Array, variance: Array) -> Array:
            signal = einsum("cs,s...->c...", coefficients, self.weighted(row[-1:]))

            def explained(basis: Array, energy: Array) -> Array:
                tau = peak_near(jnp.sqrt(energy), argmax(energy))
                atoms = basis * steering(tau[None], shape)
                return abs2(einsum("s...,c...->cs", atoms.conj(), signal)).sum()

            others = jnp.arange(len(rows)) != user_of(row)
            best = jnp.where(others, jax.vmap(explained)(rows, self._maps(signal)), 0).max()
            energy = abs2(signal).sum()
            return energy - best < jnp.maximum(SAME_FIT * energy, MARGIN * variance)

        per_source = sources.theta, sources.coefficients.swapaxes(0, 1), variance
        return [(lax.map(lambda row: is_rivalled(*row), per_source), Result.ambiguous)]
