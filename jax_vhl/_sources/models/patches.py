"""Sources in the samples' own domain, each of which covers only a patch, as an echo does.

τ runs over the grid and a margin as wide as a patch, so that nothing wraps around, and a source
may lie just outside.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks import Shape
from ..._core.linalg import abs2, einsum, gram, scale, sum_over
from ..._core.results import Result
from ..._operators.fourier import fast_length, fft, wrap
from ..samples import Samples
from .base import Atoms, Scan, Shared, Sources, Theta, Traits
from .family import Shaped

# A place is scanned if the samples hold this share of what a source there would give.
LEAST_SEEN = 0.15


class Patches(Shaped):
    """A unit of τ is one sample."""

    shape: Shape = eqx.field(static=True)
    patch: Shape = eqx.field(static=True)  # its centre is at patch // 2

    has_quiet_stretches: ClassVar[bool] = True
    has_second_derivatives: ClassVar[bool] = False
    leakage: ClassVar[float] = 0.0

    @property
    def dense_atoms(self) -> float:
        """The dense fit writes each atom out over the whole trace."""
        return math.inf if self.shared_size else min(256, 2**18 / math.prod(self.shape))

    @property
    def period(self) -> Shape:
        return tuple(fast_length(n + m + 1) for n, m in zip(self.shape, self.patch, strict=True))

    @property
    def origin(self) -> np.ndarray:
        """Where sample 0 lies along the period."""
        return np.array(self.patch) // 2 + 1

    def places(self, tau: Float[Array, "... dims"]) -> Float[Array, "... dims"]:
        """In samples."""
        return wrap(tau) * np.array(self.period, tau.dtype) - self.origin.astype(tau.dtype)

    @abc.abstractmethod
    def draw(self, offset: Float[Array, " dims"], rest: Array) -> Array:
        """The s atoms on the patch, for a source that lies `offset` from its centre."""

    @abc.abstractmethod
    def extent(self, rest: Float[Array, "r q"]) -> Float[Array, "r dims"]:
        """The samples over which a source's matched filter stays correlated."""

    @abc.abstractmethod
    def trial_shapes(self) -> Float[Array, "members q"]:
        """The first is the typical one, by which the noise is measured."""

    def given(self, values: Float[Array, " m"]) -> "Patches":
        """With a `shared_size`, the model under these values of the shared unknowns."""
        raise NotImplementedError

    def on(self, samples: Samples) -> "PatchAtoms":
        weights, shapes = samples.weights, self.trial_shapes()
        squares, present = (
            fft(_as_complex(w), self.period) for w in (weights**2, (weights > 0) + 0 * weights)
        )

        def filters(rest: Array) -> tuple[Array, Array]:
            atoms = self.draw(jnp.zeros(self.dims, weights.dtype), rest)
            power = abs2(atoms)
            norms = self.correlation(squares, self.kernel(power)).real
            is_seen = (
                self.correlation(present, self.kernel(power.sum(0))).real > LEAST_SEEN * power.sum()
            )
            return self.kernel(atoms), jnp.where(
                is_seen, 1 / jnp.maximum(norms, 1e-6 * norms.max()), 0
            )

        return PatchAtoms(
            self, weights, *lax.stop_gradient(jax.vmap(filters)(shapes)), Result.converged
        )

    def kernel(self, values: Array) -> Complex[Array, "... period"]:
        """What `correlation` takes, from values on a patch."""
        padding = [(0, 0)] * (values.ndim - self.dims) + [
            (0, n - m) for n, m in zip(self.period, self.patch, strict=True)
        ]
        shift = (-self.origin - np.array(self.patch) // 2).tolist()
        axes = tuple(range(-self.dims, 0))
        return fft(_as_complex(jnp.roll(jnp.pad(values, padding), shift, axes)), self.period).conj()

    def correlation(self, spectrum: Array, kernel: Array) -> Complex[Array, "... period"]:
        """⟨the patch, centred at each point of the period, values⟩, from their spectra."""
        return lax.fft(spectrum * kernel, lax.FftType.IFFT, self.period)


def _as_complex(values: Array) -> Array:
    return values.astype(jnp.result_type(values.dtype, jnp.complex64))


def _patch_products(a: Array, b: Array) -> Complex[Array, "jet s jet s"]:
    a, b = (jets.reshape(*jets.shape[:2], -1) for jets in (a, b))
    return _as_complex(einsum("jsn,ktn->jskt", a.conj(), b))


class PatchAtoms(Atoms):
    model: Patches
    weights: Float[Array, "*grid"]
    kernels: Complex[Array, "members s *period"]  # of the trial shapes
    gains: Float[Array, "members s *period"]  # one over their weighted energy; 0 where unseen
    result: Result

    def _on_period(self, values: Array) -> Array:
        """Grid values on the period, with a patch's width to spare on both sides."""
        model = self.model
        before = model.origin + np.array(model.patch)
        after = np.array(model.period) - model.origin - model.shape + model.patch
        return jnp.pad(
            values, [(0, 0)] * (values.ndim - model.dims) + list(zip(before, after, strict=True))
        )

    def _anchor(self, theta: Theta) -> tuple[Int[Array, "r dims"], Float[Array, "r dims"]]:
        model = self.model
        place = jnp.nan_to_num(wrap(theta[:, : model.dims])) * np.array(model.period, theta.dtype)
        centre = jnp.round(lax.stop_gradient(place))
        corner = centre.astype(jnp.int32) + np.array([m - m // 2 for m in model.patch], np.int32)
        return corner, place - centre

    def _rest(self, theta: Theta) -> Array:
        return self.model.inside(theta[:, self.model.dims :])

    def at(self, theta: Theta) -> Theta:
        return theta

    def _cut(self, values: Array, corner: Array) -> Array:
        """The patch of some grid values at each corner."""
        padded, outer = self._on_period(values), values.shape[: values.ndim - self.model.dims]

        def cut(corner: Array) -> Array:
            start = (*[jnp.int32(0)] * len(outer), *corner)
            return lax.dynamic_slice(padded, start, (*outer, *self.model.patch))

        return jax.vmap(cut)(corner)

    def _paste(self, patches: Array, corner: Array) -> Array:
        """The sum of patches of shape (r, *patch), on the grid."""
        model, axes = self.model, tuple(range(self.model.dims))
        blank = jnp.zeros(np.add(model.period, np.multiply(2, model.patch)), patches.dtype)
        numbers = lax.ScatterDimensionNumbers(tuple(1 + d for d in axes), (), axes)
        total = lax.scatter_add(blank, corner, patches, numbers, mode="promise_in_bounds")
        start = (model.origin + np.array(model.patch)).tolist()
        return lax.slice(total, start, np.add(start, model.shape).tolist())

    def render(self, tables: Theta, coefficients: Array) -> Complex[Array, "1 *grid"]:
        sizes = coefficients[0].real if self.model.is_real else coefficients[0]
        corner, offset = self._anchor(tables)
        atoms = jax.vmap(self.model.draw)(offset, self._rest(tables))
        patches = (sizes.reshape(sizes.shape + (1,) * self.model.dims) * atoms).sum(1)
        return self._paste(patches, corner)[None].astype(coefficients.dtype)

    def _jets(self, theta: Theta) -> tuple[Array, Array]:
        """The corners, and the weighted jets on the patches: (r, jet, s, *patch)."""
        model, (corner, offset) = self.model, self._anchor(theta)

        def jets(offset: Array, rest: Array) -> Array:
            def after(step: Array) -> tuple[Array, Array]:
                moved = offset + step[: model.dims], rest + step[model.dims :] / model.rest_units
                return (model.draw(*moved),) * 2

            slopes, atoms = jax.jacfwd(after, has_aux=True)(jnp.zeros(model.p, theta.dtype))
            return jnp.concatenate([atoms[None], jnp.moveaxis(slopes, -1, 0)])

        weights = self._cut(self.weights, corner)[:, None, None]
        return corner, scale(jax.vmap(jets)(offset, self._rest(theta)), weights)

    def pulls(self, tables: Theta, signals: Array) -> tuple[Array, None]:
        corner, jets = self._jets(tables)
        patches = self._cut(signals.real if self.model.is_real else signals, corner)
        return _as_complex(einsum("rjs...,rc...->cjrs", jets.conj(), patches)), None

    def _overlaps(self, a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        """The products of one source's jets with another's, from their corners and their jets."""
        moved = b[1]
        for axis, length in enumerate(self.model.patch):
            index = jnp.arange(length) + a[0][axis] - b[0][axis]
            inside = ((index >= 0) & (index < length)).reshape(
                -1, *[1] * (self.model.dims - 1 - axis)
            )
            moved = jnp.where(inside, jnp.take(moved, index, 2 + axis, mode="clip"), 0)
        return _patch_products(a[1], moved)

    def pair_products(self, a: Theta, b: Theta) -> Array:
        return jax.vmap(self._overlaps)(self._jets(a), self._jets(b))

    def own_products(self, theta: Theta) -> Array:
        jets = self._jets(theta)[1]
        return jax.vmap(_patch_products)(jets, jets)

    def products(self, tables: Theta) -> Array:
        corner, jets = self._jets(tables)

        def whole(jets: Array, corner: Array) -> Array:
            flat = jets.reshape(-1, 1, *self.model.patch)
            return jax.vmap(self._paste, (0, None))(flat, corner[None])

        rows = jax.vmap(whole)(jets, corner).reshape(math.prod(jets.shape[:3]), -1)
        products = einsum("an,bn->ab", rows, rows) if self.model.is_real else gram(rows)
        return _as_complex(products).reshape(2 * jets.shape[:3]).transpose(1, 0, 2, 4, 3, 5)

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        rest = self._rest(theta)
        return lax.stop_gradient(jnp.concatenate([self.model.extent(rest), jnp.ones_like(rest)], 1))

    def scan(self, residual: Array, sources: Sources, turn: Array) -> Scan:
        model = self.model
        pulls = model.correlation(fft(scale(residual[0], self.weights), model.period), self.kernels)
        energy = sum_over(abs2(pulls) * self.gains, 1)
        noise = energy[0] / (model.s / (1 + model.is_real))
        noise = jnp.where(self.gains[0, 0] > 0, noise, -1)
        best = functools.reduce(jnp.maximum, energy)
        member = functools.reduce(
            jnp.maximum, (jnp.where(e == best, k, 0) for k, e in enumerate(energy))
        )
        return Scan(best, model.trial_shapes(), member, noise)

    def given(self, shared: Shared) -> "PatchAtoms":
        return dataclasses.replace(self, model=self.model.given(shared.values))

    def shared_slopes(self, tables: Theta, sources: Sources) -> tuple[Array, Array]:
        assert sources.shared is not None
        shared = sources.shared

        def signal(values: Array) -> Array:
            return self.given(shared._replace(values=values)).render(tables, sources.coefficients)

        slopes = jnp.moveaxis(jax.jacfwd(signal)(shared.values), -1, 0)
        return slopes, jnp.eye(len(slopes), dtype=slopes.dtype)

    def traits(self) -> Traits:
        return Traits(mixing=self.model.s / 2 if self.model.is_real else 1.0)

    def to_user(self, theta: Theta) -> Complex[Array, "1 s s"]:
        return _as_complex(jnp.eye(self.model.s, dtype=theta.dtype))[None]
