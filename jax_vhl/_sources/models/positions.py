"""The paper's source, sampled anywhere: exp(−2πi·τ·position), times any member of a subspace.

The search works on a circle. Along an axis of whole numbers τ has a period, and is that circle.
Along any other, [0, 1) is an arc of it, and bounds keep the sources there.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.chance import CLEARLY
from ..._core.checks import Shape, as_array, round_up
from ..._core.compilation import is_traced, program
from ..._core.linalg import abs2, einsum, epsilon, gram, mix, scale, sum_over, tiny
from ..._core.results import Result, first_that_holds
from ..._operators.exponentials import LEAST_DECAY_IN_BINS, MOST_DECAY_PER_SAMPLE
from ..._operators.fourier import wrap
from ..._operators.nufft import spread_sum
from ..samples import Samples
from .base import Atoms, Model, Scan, Sources, Theta, Traits, look_up
from .spectra import best_shape, coordinates, decay_ladder, growth, map_size, unit_rows
from .subspace import Subspace

MOST_DIMS = 3
# In bins: the gap between the arc's ends, and how far past an end noise may move a source.
GAP, OVERHANG = 6.0, 0.25
# The bins that a search can hold. Traced positions get so many a sample, and at least so many.
MOST_BINS, TRACED_BINS, LEAST_TRACED_BINS = 2**22, 32, 4096
# Up to this many cells along an axis, a map's phases are right in single precision.
MOST_SINGLE = 2**14
# A basis mimics a shift if it spans this share of its own derivative, beyond what chance gives.
SMOOTH_SHARE = 0.2


def checked_positions(positions: Any, n: int, mask: Any = None) -> tuple[Array, Shape]:
    """The positions as a column for each axis, and the bins that a search needs along each."""
    given = as_array(positions, "positions")
    if given.dtype.kind not in "iuf":
        raise TypeError(f"positions must be real numbers, not {given.dtype}.")
    if given.shape[:1] != (n,) or given.ndim > 2 or not 1 <= given.size // n <= MOST_DIMS:
        raise ValueError(
            f"positions must have shape ({n},) or ({n}, d) with d up to {MOST_DIMS}, a row for "
            f"each sample, not {given.shape}."
        )
    given, dims = given.reshape(n, -1), given.size // n
    if any(map(is_traced, jax.tree.leaves(positions))):
        bins = max(TRACED_BINS * n, LEAST_TRACED_BINS) ** (1 / dims) + GAP
        return given, (round_up(min(bins, MOST_BINS ** (1 / dims)), 2),) * dims
    values = np.asarray(positions, float).reshape(n, -1)
    is_finite = np.isfinite(values).all(1)
    if (
        bad := ~is_finite & (True if mask is None else not is_traced(mask) and np.ravel(mask))
    ).any():
        raise ValueError(
            f"positions holds NaN or infinity, first at sample {bad.argmax()}. Mend it, or leave "
            "that sample out with mask."
        )
    spans = np.ptp(values[is_finite], 0) + 1 + GAP if is_finite.any() else np.ones(dims)
    if math.prod(spans.tolist()) > MOST_BINS:
        raise ValueError(
            f"positions span {' x '.join(f'{x:.3g}' for x in spans - 1 - GAP)} steps, which is too "
            f"wide to search: the most is {MOST_BINS:,} in all. Divide them by a larger step."
        )
    return given, tuple(round_up(span, 2) for span in spans)


class Chart(eqx.Module):
    """How the circle maps to τ. It has no derivative: any chart gives the same answer."""

    origin: Float[Array, " dims"]  # the position to which working amplitudes refer
    span: Float[Array, " dims"]  # the bins in [0, 1)
    is_whole: Bool[Array, " dims"]

    @staticmethod
    def of(positions: Float[Array, "n dims"], damped: bool) -> "Chart":
        positions = lax.stop_gradient(positions)
        is_finite = jnp.isfinite(positions)
        low = positions.min(0, initial=jnp.inf, where=is_finite)
        high = positions.max(0, initial=-jnp.inf, where=is_finite)
        span, first = high - low + 1, low if damped else (low + high) / 2
        # Far from the samples, a phase and a frequency can hardly be told apart.
        is_near = jnp.abs(first) <= span * (1 / 8 if damped else 1)
        is_whole = ((positions == jnp.round(positions)) | ~is_finite).all(0)
        return Chart(jnp.where(is_near, 0, jnp.round(first)), span, is_whole)

    @property
    def units(self) -> Float[Array, " dims"]:
        return self.span + jnp.where(self.is_whole, 0, GAP)

    def tau(self, turns: Float[Array, "... dims"]) -> Array:
        return jnp.where(self.is_whole, wrap(turns), (turns * self.units - GAP / 2) / self.span)

    def turns(self, tau: Float[Array, "... dims"]) -> Array:
        return jnp.where(self.is_whole, tau, (tau * self.span + GAP / 2) / self.units)

    def outside(self, turns: Float[Array, "... dims"]) -> Array:
        """In bins."""
        return (jnp.abs(self.tau(turns) - 0.5) - 0.5) * self.span


class Positions(Model):
    grid: Subspace  # the basis, a row a sample
    positions: Float[Array, "n dims"]
    bins: Shape = eqx.field(static=True)
    is_flat: bool = eqx.field(static=True)  # whether the user's τ has no axis for the dimensions

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    @property
    def s(self) -> int:
        return self.grid.s

    @property
    def dims(self) -> int:
        return len(self.bins)

    @property
    def p(self) -> int:
        return self.dims + self.grid.damped

    @property
    def pinned(self) -> int:
        return self.p

    @property
    def period(self) -> Shape:
        return self.bins

    @property
    def chart(self) -> Chart:
        return Chart.of(self.positions, self.grid.damped)

    def units(self) -> Array:
        return jnp.concatenate([self.chart.units, self.chart.span])[: self.p]

    def bounds(self) -> tuple[Array, Array]:
        chart = self.chart
        edge = jnp.where(chart.is_whole, -1e9, (GAP / 2 - OVERHANG) / chart.units)
        # A line must outlast the first samples, and not overflow at those before the origin.
        before = jnp.nanmax(lax.stop_gradient(chart.origin - self.positions), 0)
        most = jnp.minimum(MOST_DECAY_PER_SAMPLE, 10 / jnp.maximum(jnp.abs(before), 1))
        low, high = jnp.r_[edge, LEAST_DECAY_IN_BINS / chart.span], jnp.r_[1 - edge, most]
        return low[: self.p], high[: self.p]

    def fields(self, rest: Array, spread: Array, h: Array) -> dict[str, Array]:
        return self.grid.fields(rest, spread, h)

    def measure(self, X: Array) -> Array:
        return self.grid.measure(X)

    def on(self, samples: Samples) -> "Scattered":
        grid, chart, seen = self.grid.on(samples), self.chart, samples.weights > 0
        is_finite = jnp.isfinite(self.positions)
        offsets = jnp.where(is_finite, self.positions - chart.origin, 0)
        u = lax.stop_gradient(offsets) / chart.span
        u = jnp.where(seen[:, None], u - u.mean(0, where=seen[:, None]), 0)
        covariance = einsum("na,nb->ab", u, u) / seen.sum(dtype=u.dtype)
        # Samples on one point, line or plane cannot tell any τ across it.
        is_flat = jnp.linalg.eigvalsh(covariance)[0] < 100 * epsilon(u) * covariance.trace()
        result = first_that_holds(
            (grid.result != Result.converged, grid.result),
            ((seen[:, None] & ~is_finite).any(), Result.nonfinite_input),
            ((chart.units > np.array(self.bins)).any(), Result.span_too_wide),
            (is_flat | ~covariance.any(), Result.ambiguous),
            otherwise=Result.converged,
        )
        resolution = jnp.maximum(lax.rsqrt(12 * covariance.diagonal() + chart.span**-2), 1)
        basis = mix(jnp.where(jnp.isfinite(self.grid.B), self.grid.B, 0).T, grid.change)
        arrays = basis, grid.weighted, samples.weights, grid.change, offsets, u, resolution
        return Scattered(*arrays, chart, result, self.bins, self.grid.damped)

    def charted(self, theta: Theta, coefficients: Array) -> tuple[Theta, Array]:
        """Sources in the user's terms as the fit holds them."""
        chart, tau = self.chart, theta[:, : self.dims]
        moved = coefficients * _exponentials(tau, theta[:, self.dims :], chart.origin[None])
        return theta.at[:, : self.dims].set(chart.turns(tau)), moved

    @program()
    def placed(self, estimate: Any) -> Any:
        """An estimate of the fit's own terms in the user's."""
        chart, found = self.chart, estimate.found[:, None]
        turns, spread, decay, decay_std = (
            getattr(estimate, name).reshape(-1, self.dims)
            for name in ("tau", "tau_std", "decay", "decay_std")
        )
        tau, spread = chart.tau(turns), spread * chart.units / chart.span
        back = jnp.where(found, _exponentials(tau, decay[:, :1], -chart.origin[None]), 1)[:, 0]
        # Carried back to position 0, an amplitude takes on the errors of τ and the decay.
        errors = (2 * np.pi * spread) ** 2 + decay_std**2
        carried = (jnp.where(chart.origin == 0, 0, errors) * chart.origin**2).sum(1)
        variance = estimate.d_std**2 + abs2(estimate.d) * jnp.where(found[:, 0], carried, 0)
        d_std = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        missed = jnp.where(estimate.missed, chart.tau(estimate.missed_tau.reshape(-1)), 0)
        by_axis = {
            "tau": jnp.where(found, _inside(tau), 0),
            "tau_std": spread,
            "decay": decay,
            "decay_std": decay_std,
            "missed_tau": _inside(missed),
        }
        by_axis = {k: v[..., 0] if self.is_flat else v for k, v in by_axis.items()}
        return dataclasses.replace(
            estimate, d=estimate.d * back, d_std=d_std * jnp.abs(back), **by_axis
        )


def _inside(tau: Array) -> Array:
    return jnp.where(tau < 0, 0, jnp.where(tau < 1, tau, 1 - epsilon(tau)))


def _exponentials(tau: Array, decay: Array, positions: Array) -> Complex[Array, "r n"]:
    """`decay` has one column or none."""
    turns = (tau[:, None] * positions).sum(-1)
    angle = -2 * np.pi * (turns - lax.stop_gradient(jnp.round(turns)))
    return jnp.exp(lax.complex(-decay.sum(1, keepdims=True) * positions[:, 0], angle))


class Scattered(Atoms):
    basis: Complex[Array, "s n"]  # the working basis
    weighted: Complex[Array, "s n"]  # orthonormal
    weights: Float[Array, " n"]
    change: Complex[Array, "s s"]
    offsets: Float[Array, "n dims"]  # from the origin
    centred: Float[Array, "n dims"]  # in spans
    resolution: Float[Array, " dims"]
    chart: Chart
    result: Result
    bins: Shape = eqx.field(static=True)
    damped: bool = eqx.field(static=True)

    def at(self, theta: Theta) -> Complex[Array, "r n"]:
        dims = len(self.bins)
        return _exponentials(self.chart.tau(theta[:, :dims]), theta[:, dims:], self.offsets)

    def _rates(self) -> Complex[Array, "jet n"]:
        """What multiplies an atom to give each of its jets."""
        u = (self.offsets / self.chart.span).T
        return jnp.concatenate([jnp.ones_like(u[:1]), -2j * np.pi * u, -u[: self.damped]])

    def matrix(self, theta: Theta, coefficients: Array) -> Complex[Array, "c s n"]:
        return einsum("crs,rn->csn", coefficients, self.at(theta))

    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c n"]:
        return sum_over(einsum("crs,rn->csn", coefficients, tables) * self.basis, 1)

    def pulls(self, tables: Any, signals: Array) -> tuple[Array, Array]:
        pulled, rates = self.weighted.conj() * signals[:, None], self._rates().conj()
        first = einsum("rn,cjsn->cjrs", tables.conj(), rates[:, None] * pulled[:, None])
        bent = (rates[1:, None] * rates[1:])[:, :, None] * pulled[:, None, None]
        return first, einsum("rn,cpqsn->cpqrs", tables.conj(), bent)

    def products(self, tables: Any) -> Array:
        jets = self._rates()[:, None, None] * tables[:, None] * self.weighted
        return gram(jets.reshape(-1, len(self.weights))).reshape(2 * jets.shape[:3])

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        if not self.damped:
            return self.resolution * jnp.ones_like(theta)
        width = self.resolution + jnp.abs(theta[:, 1:]) * self.chart.span / 4
        return jnp.concatenate([width, 4 * width], 1)

    def _map(self, residual: Array, decay: Array) -> Float[Array, "*size"]:
        """The matched filter's energy, by non-uniform FFT; and −1 off the arc."""
        size, chart, real = map_size(self.bins), self.chart, self.weights.dtype
        atoms = unit_rows(self.weighted * self.at(jnp.r_[0 * chart.span, decay][None]))
        products = (atoms[None] * residual.conj()[:, None]).reshape(-1, len(self.weights))
        steps = wrap(self.offsets * chart.units / chart.span / np.array(size))
        if max(size) <= MOST_SINGLE:
            products, steps = products.astype(jnp.complex64), steps.astype(jnp.float32)
        energy = sum_over(abs2(spread_sum(products.T, steps, size).astype(residual.dtype)))
        turns = jnp.stack(jnp.broadcast_arrays(*coordinates(size, real)), -1)
        return jnp.where((chart.outside(turns) <= OVERHANG).all(-1), energy, -1)

    def scan(self, residual: Array, sources: Sources, turn: Array) -> Scan:
        if not self.damped:
            none = jnp.zeros((1, 0), self.weights.dtype)
            energy = self._map(residual, none[0])
            return Scan(jnp.maximum(energy, 0), none, noise=energy / len(self.weighted))
        ladder = decay_ladder(self.bins, self.weights.dtype, turn) * self.bins[0] / self.chart.span
        ladder = jnp.minimum(ladder, MOST_DECAY_PER_SAMPLE / 4)
        entries = 4 * self.bins[0] * len(residual) * len(self.weighted)
        return best_shape(lambda decay: jnp.maximum(self._map(residual, decay), 0), ladder, entries)

    def noise_near(self, theta: Theta, offsets: Array, residual: Array, scan: Scan) -> Array:
        if not self.damped:
            return super().noise_near(theta, offsets, residual, scan)

        def near(pair: tuple[Array, Array]) -> Array:
            energy = self._map(residual, pair[0][1:])
            return look_up(energy, pair[0][:1] + pair[1]) / len(self.weighted)

        return lax.map(near, (theta, offsets))

    def probes(self) -> Complex[Array, "s n"]:
        """The samples' order says nothing of τ, so a chirp spreads any colour evenly."""
        n = len(self.weights)
        chirp = np.exp(2j * np.pi * (np.arange(n) ** 2 * (5**0.5 - 1) / 2 % 1))
        return self.weighted * jnp.asarray(chirp, self.weighted.dtype)

    def axis(self) -> Float[Array, " n"]:
        return self.offsets[:, 0]

    def traits(self) -> Traits:
        """Whether these positions have aliases, the probes will show."""
        s, dims, weighted = len(self.weighted), len(self.bins), lax.stop_gradient(self.weighted)
        slopes = scale(weighted, self.centred.T[:, None])
        spanned = abs2(einsum("dan,bn->dab", slopes, weighted.conj())).sum((1, 2))
        share = (spanned / (abs2(slopes).sum((1, 2)) + tiny(spanned))).max()
        mimics_shift = (share > SMOOTH_SHARE + s / len(self.weights)) & (s > 1)
        lobe = jnp.where(mimics_shift, s, 1).astype(share.dtype)
        return Traits(
            lobe ** (1 / dims), s / lobe, (s / lobe - 1) / max(s - 1, 1), mimics_shift, True
        )

    def to_user(self, theta: Theta) -> Complex[Array, "1 s s"]:
        return self.change[None]

    def objections(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        dims = len(self.bins)
        limit = jnp.minimum(CLEARLY * spread[:, :dims], 0.99 * OVERHANG)
        cases = [
            ((self.chart.outside(sources.theta[:, :dims]) > limit).any(1), Result.out_of_range)
        ]
        if self.damped:
            cases.append(growth(sources.theta, spread, self.chart.span, explained))
        return cases
