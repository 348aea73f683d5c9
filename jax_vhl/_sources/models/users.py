"""The model of `demix`: each source belongs to one of several users, each with its own basis."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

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
from .base import Model, ResidualScan, Sources, Theta, Traits
from .explicit import Explicit
from .spectra import basis_traits, energy_map, resolution

# Another basis fits a source exactly if it leaves under this share of the source's energy. That
# allows for a τ that is interpolated from a grid. Chosen by judgement.
SAME_FIT = 1e-3
# Another basis is a rival if it leaves under this number of noise variances, and so is over e⁻⁴
# times as likely. Chosen by judgement, to equal the verdict's `RIVAL_MARGIN`.
MARGIN = 4.0


def user_of(theta: Array) -> Int[Array, "..."]:
    """The index of each source's user, which is the last column of theta."""
    return jnp.round(theta[..., -1]).astype(jnp.int32)


def data_matrices(
    tau: Float[Array, "r dims"], coefficients: Complex[Array, "c s r"], shape: Shape
) -> Complex[Array, "c s *grid"]:
    """One user's X = Σ_k coefficients_k·a_kᵀ in each channel. It is zero if there is no source."""
    c, s, rank = coefficients.shape
    if rank == 0:
        return jnp.zeros((c, s, *shape), coefficients.dtype)
    return mix(steering(tau, shape), coefficients.reshape(c * s, rank).T).reshape(c, s, *shape)


class WorkingBases(NamedTuple):
    """The users' bases, each made orthonormal under the samples' weights.

    Attributes:
        rows: the working bases, without the weights. Smaller ones are padded with zeros.
        changes: the matrices that take working coefficients to those of the given bases.
        result: why the bases cannot be used, or `converged`.
    """

    rows: Complex[Array, "users s *grid"]
    changes: Complex[Array, "users s s"]
    result: Result


def working_bases(bases: Sequence[Array], weights: Float[Array, "*grid"]) -> WorkingBases:
    """Orthonormalise each basis on the observed samples, and pad them all to one size."""
    largest = max(B.shape[-1] for B in bases)
    rows = []
    changes = []
    is_finite = is_independent = jnp.array(True)
    for B in bases:
        padding = largest - B.shape[-1]
        B = jnp.moveaxis(B, -1, 0)
        is_finite &= (jnp.isfinite(B) | (weights == 0)).all()
        B = jnp.where(jnp.isfinite(B), B, 0)
        weighted = lax.stop_gradient(scale(B, weights)).reshape(len(B), -1)
        _, _, change, has_full_rank = orthonormalise(weighted)
        is_independent &= has_full_rank
        rows.append(jnp.pad(mix(B, change), [(0, padding)] + [(0, 0)] * weights.ndim))
        changes.append(jax.scipy.linalg.block_diag(change, jnp.eye(padding, dtype=B.dtype)))
    result = first_that_holds(
        (~is_finite, Result.nonfinite_input),
        (~is_independent, Result.rank_deficient_basis),
        otherwise=Result.converged,
    )
    return WorkingBases(jnp.stack(rows), jnp.stack(changes), result)


class Users(Model):
    """Undamped sources, each under one user's basis. Smaller bases are padded with zeros.

    Attributes:
        bases: one for each user.
        quotas: the number of sources that each user has. It is very large during a count.
    """

    bases: tuple[Complex[Array, "*grid s"], ...]
    quotas: Int[Array | np.ndarray, " users"]

    tags: ClassVar[int] = 1

    @property
    def shape(self) -> Shape:
        return self.bases[0].shape[:-1]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of functions in each user's basis."""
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
        """How many sources each user has beyond its quota. It is negative if there is room."""
        belongs = user_of(sources.theta)[:, None] == jnp.arange(len(self.bases))
        return (belongs & sources.active[:, None]).sum(0) - self.quotas

    def droppable(self, sources: Sources) -> Bool[Array, " r"]:
        """The sources of users that are over their quota, or all of them if no user is."""
        surplus = self.surplus(sources)
        return sources.active & ((surplus > 0)[user_of(sources.theta)] | (surplus <= 0).all())

    def on(self, samples: Samples) -> "UserAtoms":
        weights = samples.weights
        rows, changes, result = working_bases(self.bases, weights)
        return UserAtoms(
            weights=weights,
            rest_units=jnp.zeros(0, weights.dtype),
            model=self,
            rows=rows,
            changes=changes,
            result=result,
        )


class UserAtoms(Explicit):
    """The atoms of `Users`. A source's profile is its user's working basis."""

    model: Users
    rows: Complex[Array, "users s *grid"]  # the working bases, padded with zeros
    changes: Complex[Array, "users s s"]  # take working coefficients to those of the given bases
    result: Result

    def profile(self, rest: Array) -> Complex[Array, "s *grid"]:
        return self.rows[user_of(rest)]

    def _resolution(self) -> Array:
        return resolution((self.weights > 0).astype(self.weights.dtype))

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        return jnp.broadcast_to(self._resolution(), (len(theta), self.weights.ndim))

    def _maps(self, signals: Array) -> Float[Array, "users *size"]:
        """The matched filter's energy under each user's basis."""
        return jax.vmap(energy_map, (0, None))(scale(self.rows, self.weights), signals)

    def scan(self, residual: Array, sources: Sources, turn: Array) -> ResidualScan:
        """Scan under the bases of the users that have room, or under all if none has."""
        has_room = self.model.surplus(sources) < 0
        is_scanned = (has_room | ~has_room.any()).reshape(-1, *[1] * self.weights.ndim)
        maps = jnp.where(is_scanned, self._maps(residual), 0)
        users = jnp.arange(len(maps), dtype=maps.dtype)[:, None]
        return ResidualScan(maps.max(0), users, maps.argmax(0).astype(jnp.int32))

    def noise_filters(self) -> Complex[Array, "users *grid"]:
        return scale(self.rows[:, 0], self.weights)

    def traits(self) -> Traits:
        each = [
            basis_traits(scale(rows[:s], self.weights), self._resolution())
            for rows, s in zip(self.rows, self.model.sizes, strict=True)
        ]
        return Traits(
            lobe_width=jnp.array([traits.lobe_width for traits in each]).max(),
            samples_per_width=jnp.array([traits.samples_per_width for traits in each]).min(),
            leakage=jnp.array([traits.leakage for traits in each]).mean(),
            mimics_shift=jnp.array([traits.mimics_shift for traits in each]).any(),
            aliases=jnp.array([traits.aliases for traits in each]).any(),
        )

    def to_user(self, theta: Theta) -> Complex[Array, "r s s"]:
        return self.changes[user_of(theta)]

    def failure_cases(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        """A source is ambiguous if another user's basis, at any τ, would fit it as well."""
        shape = self.weights.shape
        bases = scale(self.rows, self.weights)

        def is_ambiguous(source: tuple[Array, Array, Array]) -> Array:
            row, coefficients, own_variance = source
            signal = einsum("cs,s...->c...", coefficients, self.weighted(row[-1:]))

            def energy_at_peak(basis: Array, energy_map: Array) -> Array:
                tau = peak_near(jnp.sqrt(energy_map), argmax(energy_map))
                atoms = basis * steering(tau[None], shape)
                return abs2(einsum("s...,c...->cs", atoms.conj(), signal)).sum()

            is_other = jnp.arange(len(bases)) != user_of(row)
            fitted = jnp.where(is_other, jax.vmap(energy_at_peak)(bases, self._maps(signal)), 0)
            energy = abs2(signal).sum()
            return energy - fitted.max() < jnp.maximum(SAME_FIT * energy, MARGIN * own_variance)

        per_source = sources.theta, sources.coefficients.swapaxes(0, 1), variance
        return [(lax.map(is_ambiguous, per_source), Result.ambiguous)]
