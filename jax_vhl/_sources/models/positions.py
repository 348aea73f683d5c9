"""The paper's source, sampled anywhere: exp(−2πi·τ·position), times any member of a subspace.

The search needs a periodic coordinate, so theta holds *turns* of a circle in place of τ. Along an
axis whose positions are whole numbers, τ is periodic and the two are the same. Along any other
axis, τ in [0, 1) covers an arc of the circle, and bounds keep the sources on that arc.
"""

import dataclasses
import itertools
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
from ..._operators.fourier import fast_shape, wrap
from ..._operators.nufft import spread_sum
from ..samples import Samples
from .base import NO_BOUND, LobedAtoms, Model, ResidualScan, Sources, Theta, Traits, look_up
from .periodogram import OVERSAMPLING, highest_lobes
from .spectra import best_shape, coordinates, decay_ladder, growth, map_size, unit_rows
from .subspace import Subspace

# The most axes that positions may have. The diagnostics have windows for no more.
MOST_DIMS = 3
# The gap between the two ends of the arc, in bins. Chosen by judgement.
GAP = 6.0
# How far past an end of the arc noise may move a source, in bins. Chosen by judgement.
OVERHANG = 0.25
# The most bins, over all axes together, that a search may have. It bounds the memory. Chosen by
# judgement.
MOST_BINS = 2**22
# The span of traced positions is not known, so their search gets this number of bins for each
# sample. Chosen by judgement.
TRACED_BINS = 32
# The fewest bins in a search over traced positions. Chosen by judgement.
LEAST_TRACED_BINS = 4096
# Up to this number of points along an axis, a map is computed in single precision. Derived: its
# phases then err by about 2^14·2^−24 turns, which is a thousandth of a turn.
MOST_SINGLE = 2**14
# A basis mimics a shift if it spans this share of the energy of its own derivative along τ, beyond
# the s/n that chance gives. Chosen by judgement.
SMOOTH_SHARE = 0.2
# Amplitudes of damped sources refer to position 0 if the first sample lies within this share of the
# span from it. Chosen by judgement.
NEAR_START = 1 / 8
# The most that a source may decay, in nepers, between the first sample and the origin. Chosen by
# judgement.
MOST_DECAY_TO_ORIGIN = 10
# Positions are degenerate if the least eigenvalue of their covariance is under this number of
# machine epsilons of its trace. Chosen by judgement.
DEGENERATE = 100
# A sidelobe of the window is high if it has this share of the main lobe's power. Chosen by
# judgement: an even grid has 0.047, and n random positions have about ln(bins)/n.
HIGH_LOBE = 0.2
# Positions are too coarse if their floating-point numbers lie this far apart, in steps. Chosen by
# judgement: their rounding then turns a phase by up to a tenth of a radian.
COARSE_SPACING = 1 / 32
# A fit to real samples lacks a mirror image if its imaginary part has the energy of this number of
# noise variances. Chosen by judgement: it is 0 with every image, and about n/2 with none.
MOST_IMAGINARY = 4


def checked_positions(positions: Any, n: int, mask: Any = None) -> tuple[Array, Shape]:
    """Return the positions of n samples with a column for each axis, and the bins to search.

    A position may be NaN or infinite only where `mask` leaves its sample out.
    """
    given = as_array(positions, "positions")
    if given.dtype.kind not in "iuf":
        raise TypeError(f"positions must be real numbers, not {given.dtype}.")
    if given.shape[:1] != (n,) or given.ndim > 2 or not 1 <= given.size // n <= MOST_DIMS:
        raise ValueError(
            f"positions must have shape ({n},) or ({n}, d) with d up to {MOST_DIMS}, a row for "
            f"each sample, not {given.shape}."
        )
    dims = given.size // n
    given = given.reshape(n, -1)
    if any(map(is_traced, jax.tree.leaves(positions))):
        bins = max(TRACED_BINS * n, LEAST_TRACED_BINS) ** (1 / dims) + GAP
        return given, (round_up(min(bins, MOST_BINS ** (1 / dims)), 2),) * dims

    values = np.asarray(positions, float).reshape(n, -1)
    is_finite = np.isfinite(values).all(1)
    # Under a traced mask, `Positions.on` makes this check and reports it as a result.
    if not is_traced(mask):
        is_bad = ~is_finite if mask is None else ~is_finite & np.ravel(mask)
        if is_bad.any():
            raise ValueError(
                f"positions holds NaN or infinity, first at sample {is_bad.argmax()}. Mend it, or "
                "leave that sample out with mask."
            )
    spans = np.ptp(values[is_finite], 0) + 1 + GAP if is_finite.any() else np.ones(dims)
    if math.prod(spans.tolist()) > MOST_BINS:
        raise ValueError(
            f"positions span {' x '.join(f'{x:.3g}' for x in spans - 1 - GAP)} steps, which is too "
            f"wide to search: the most is {MOST_BINS:,} in all. Divide them by a larger step."
        )
    return given, tuple(round_up(span, 2) for span in spans)


def rebased(positions: Any, given: Array, real: np.dtype) -> tuple[Array, Array]:
    """Return the positions in the working precision, less a reference, and that reference.

    Single precision cannot hold the fractions of large numbers, such as Julian dates. So if the
    user's `positions` are more exact than that, a whole number near their start is subtracted
    before they are rounded. Otherwise the reference is 0. `given` is from `checked_positions`.
    """
    no_reference = jnp.asarray(np.zeros(given.shape[1], real))
    if real == np.float64 or any(map(is_traced, jax.tree.leaves(positions))):
        return given.astype(real), no_reference
    values = np.asarray(positions).reshape(given.shape)
    finite = values[np.isfinite(values).all(1)].astype(float)
    if values.dtype == real or len(finite) == 0:
        return given.astype(real), no_reference
    is_far = np.abs(finite).min(0) > np.ptp(finite, 0)
    reference = np.where(is_far, np.round(finite.min(0)), 0).astype(real)
    return jnp.asarray((values - reference.astype(float)).astype(real)), jnp.asarray(reference)


class Chart(eqx.Module):
    """The map between turns of the search's circle and τ.

    It carries no derivative, since any chart gives the same answer.

    Attributes:
        origin: the position at which the working amplitudes are defined.
        span: the extent of the positions, which is also the number of bins in τ ∈ [0, 1).
        is_whole: whether all positions along an axis are whole numbers, so that τ is periodic.
    """

    origin: Float[Array, " dims"]
    span: Float[Array, " dims"]
    is_whole: Bool[Array, " dims"]

    @staticmethod
    def of(positions: Float[Array, "n dims"], damped: bool) -> "Chart":
        """The chart for these positions, of which any that are not finite are ignored."""
        positions = lax.stop_gradient(positions)
        is_finite = jnp.isfinite(positions)
        low = positions.min(0, initial=jnp.inf, where=is_finite)
        high = positions.max(0, initial=-jnp.inf, where=is_finite)
        span = high - low + 1
        # With an origin far from the samples, a phase and a frequency can hardly be told apart. So
        # the origin moves to where the signal is strong, unless that is near 0 already.
        strongest = low if damped else (low + high) / 2
        is_near = jnp.abs(strongest) <= span * (NEAR_START if damped else 1)
        is_whole = ((positions == jnp.round(positions)) | ~is_finite).all(0)
        return Chart(jnp.where(is_near, 0, jnp.round(strongest)), span, is_whole)

    @property
    def units(self) -> Float[Array, " dims"]:
        """The number of bins in one turn of the circle."""
        return self.span + jnp.where(self.is_whole, 0, GAP)

    def tau(self, turns: Float[Array, "... dims"]) -> Array:
        """Convert turns of the circle to τ."""
        return jnp.where(self.is_whole, wrap(turns), (turns * self.units - GAP / 2) / self.span)

    def turns(self, tau: Float[Array, "... dims"]) -> Array:
        """Convert τ to turns of the circle."""
        return jnp.where(self.is_whole, tau, (tau * self.span + GAP / 2) / self.units)

    def outside(self, turns: Float[Array, "... dims"]) -> Array:
        """How far τ lies outside [0, 1), in bins. It is negative inside."""
        return (jnp.abs(self.tau(turns) - 0.5) - 0.5) * self.span


class Positions(Model):
    """The sources of a `Subspace`, sampled at given positions.

    Attributes:
        grid: holds the basis, with a row for each sample, and whether the sources are damped.
        positions: where each sample lies, less the reference.
        reference: what was subtracted from the user's positions: see `rebased`.
        bins: the size of the search along each axis.
        is_flat: whether the user's positions had shape (n,), so that τ gets no axis for dims.
    """

    grid: Subspace
    positions: Float[Array, "n dims"]
    reference: Float[Array, " dims"]
    bins: Shape = eqx.field(static=True)
    is_flat: bool = eqx.field(static=True)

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
        return self.dims + 1 if self.grid.damped else self.dims

    @property
    def essential_parameters(self) -> int:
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
        first_turn = jnp.where(chart.is_whole, -NO_BOUND, (GAP / 2 - OVERHANG) / chart.units)
        # A damped source must neither vanish before the first samples, nor overflow at those that
        # lie before the origin.
        lead = jnp.nanmax(lax.stop_gradient(chart.origin - self.positions), 0)
        most_decay = jnp.minimum(
            MOST_DECAY_PER_SAMPLE, MOST_DECAY_TO_ORIGIN / jnp.maximum(jnp.abs(lead), 1)
        )
        low = jnp.r_[first_turn, LEAST_DECAY_IN_BINS / chart.span]
        high = jnp.r_[1 - first_turn, most_decay]
        return low[: self.p], high[: self.p]

    def fields(self, rest: Array, spread: Array, h: Array) -> dict[str, Array]:
        return self.grid.fields(rest, spread, h)

    def measure(self, X: Array) -> Array:
        return self.grid.measure(X)

    def on(self, samples: Samples) -> "Scattered":
        on_grid = self.grid.on(samples)
        chart = self.chart
        seen = samples.weights > 0
        is_finite = jnp.isfinite(self.positions)
        offsets = jnp.where(is_finite, self.positions - chart.origin, 0)
        u = lax.stop_gradient(offsets) / chart.span
        centred = jnp.where(seen[:, None], u - u.mean(0, where=seen[:, None]), 0)
        covariance = einsum("na,nb->ab", centred, centred) / seen.sum(dtype=u.dtype)
        # Samples that lie on one point, line or plane say nothing about τ across it.
        least_variance = jnp.linalg.eigvalsh(covariance)[0]
        is_degenerate = least_variance < DEGENERATE * epsilon(u) * covariance.trace()
        result = first_that_holds(
            (on_grid.result != Result.converged, on_grid.result),
            ((seen[:, None] & ~is_finite).any(), Result.nonfinite_input),
            ((chart.units > np.array(self.bins)).any(), Result.span_too_wide),
            (is_degenerate | ~covariance.any(), Result.ambiguous),
            otherwise=Result.converged,
        )
        spacing = epsilon(u) * jnp.abs(self.positions).max(0, initial=0, where=seen[:, None])
        # Whole numbers are exact, unless they are so large that any number would round to one.
        is_coarse = spacing > jnp.where(chart.is_whole, 1 / 2, COARSE_SPACING)
        # This is the formula of `spectra.resolution`.
        resolution = jnp.maximum(lax.rsqrt(12 * covariance.diagonal() + chart.span**-2), 1)
        power, places = lax.stop_gradient((sum_over(abs2(on_grid.weighted)), offsets))
        sidelobe = _highest_sidelobe(power, places, chart, resolution, self.bins)
        return Scattered(
            basis=mix(jnp.where(jnp.isfinite(self.grid.B), self.grid.B, 0).T, on_grid.change),
            weighted=on_grid.weighted,
            weights=samples.weights,
            change=on_grid.change,
            offsets=offsets,
            centred=centred,
            resolution=resolution,
            chart=chart,
            has_high_lobes=sidelobe > HIGH_LOBE,
            is_coarse=is_coarse.any(),
            is_real=(samples.y.imag == 0).all(),
            result=result,
            bins=self.bins,
            damped=self.grid.damped,
        )

    def charted(self, theta: Theta, coefficients: Array) -> tuple[Theta, Array]:
        """Convert the user's sources to the fit's terms: turns, and amplitudes at the origin."""
        chart, tau = self.chart, theta[:, : self.dims]
        origin = self.reference + chart.origin
        moved = coefficients * _exponentials(tau, theta[:, self.dims :], origin[None])
        return theta.at[:, : self.dims].set(chart.turns(tau)), moved

    @program()
    def placed(self, estimate: Any) -> Any:
        """Convert an `Estimate` from the fit's terms to the user's: τ, and amplitudes at 0."""
        chart = self.chart
        found = estimate.found[:, None]
        tau = chart.tau(estimate.tau.reshape(-1, self.dims))
        tau_std = estimate.tau_std.reshape(-1, self.dims) * chart.units / chart.span
        decay = estimate.decay.reshape(-1, self.dims)
        decay_std = estimate.decay_std.reshape(-1, self.dims)
        missed_tau = jnp.where(estimate.missed, chart.tau(estimate.missed_tau.reshape(-1)), 0)
        by_axis = {
            "tau": jnp.where(found, _clipped_to_unit_interval(tau), 0),
            "tau_std": tau_std,
            "decay": decay,
            "decay_std": decay_std,
            "missed_tau": _clipped_to_unit_interval(missed_tau),
        }
        if self.is_flat:
            by_axis = {name: values[..., 0] for name, values in by_axis.items()}

        # An amplitude that is extrapolated from the origin to position 0 takes on the errors of τ
        # and of the decay, times that distance.
        origin = (self.reference + chart.origin)[None]
        to_zero = jnp.where(found, _exponentials(tau, decay[:, :1], -origin), 1)[:, 0]
        rate_variance = (2 * np.pi) ** 2 * (tau_std**2 + epsilon(tau) ** 2) + decay_std**2
        added = (jnp.where(origin == 0, 0, rate_variance) * origin**2).sum(1)
        variance = estimate.d_std**2 + abs2(estimate.d) * jnp.where(found[:, 0], added, 0)
        d_std = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        return dataclasses.replace(
            estimate, d=estimate.d * to_zero, d_std=d_std * jnp.abs(to_zero), **by_axis
        )


def _clipped_to_unit_interval(tau: Array) -> Array:
    """Clip τ to [0, 1), which a source may overhang slightly."""
    return jnp.where(tau < 0, 0, jnp.where(tau < 1, tau, 1 - epsilon(tau)))


def _exponentials(tau: Array, decay: Array, positions: Array) -> Complex[Array, "r n"]:
    """exp(−2πi·τ·x − decay·x) for each source and position x. `decay` has one column or none."""
    turns = (tau[:, None] * positions).sum(-1)
    # Whole turns are removed first, so that the multiplication by 2π loses no accuracy.
    angle = -2 * np.pi * (turns - lax.stop_gradient(jnp.round(turns)))
    return jnp.exp(lax.complex(-decay.sum(1, keepdims=True) * positions[:, 0], angle))


def _products(atoms: Complex[Array, "s n"], signals: Array) -> Complex[Array, "m n"]:
    """Each atom times the conjugate of each channel, which a matched filter transforms."""
    return (atoms[None] * signals.conj()[:, None]).reshape(-1, atoms.shape[1])


def _grid(size: Shape, real: np.dtype) -> Float[Array, "*size dims"]:
    """The turns at each point of a map."""
    return jnp.stack(jnp.broadcast_arrays(*coordinates(size, real)), -1)


def _power_on_grid(
    products: Complex[Array, "m n"], rates: Float[Array, "n dims"], size: Shape
) -> Float[Array, "*size"]:
    """Σ_m |Σ_n products[m, n]·exp(−2πi·turns·rates[n])|² on a grid of turns, by non-uniform FFT."""
    dtype = products.dtype
    steps = wrap(rates / np.array(size, rates.dtype)[None])
    if max(size) <= MOST_SINGLE:
        products = products.astype(jnp.complex64)
        steps = steps.astype(jnp.float32)
    return sum_over(abs2(spread_sum(products.T, steps, size).astype(dtype)))


def _highest_sidelobe(
    power: Float[Array, " n"], offsets: Array, chart: Chart, resolution: Array, bins: Shape
) -> Float[Array, ""]:
    """The window's highest power beyond one width, over that of its main lobe.

    `power` is that of the atoms at each sample. The other arguments are as in `Scattered`.
    """
    size = map_size(bins)
    turns = _grid(size, power.dtype)
    is_whole, units, resolution = (
        jnp.broadcast_to(values, turns.shape)
        for values in (chart.is_whole, chart.units, resolution)
    )
    distance = jnp.where(is_whole, jnp.minimum(turns, 1 - turns), turns) * units
    is_sidelobe = (distance >= resolution).any(-1)
    pattern = (power / power.sum())[None] + 0j

    def highest_in(signs: Array) -> Array:
        rates = offsets * (signs * chart.units / chart.span)[None]
        return jnp.where(is_sidelobe, _power_on_grid(pattern, rates, size), 0).max()

    # Two τ may differ by either sign along each axis. The window is even, which fixes the first.
    orthants = [(1, *signs) for signs in itertools.product((1, -1), repeat=len(bins) - 1)]
    return lax.map(highest_in, np.array(orthants, turns.dtype)).max()


class Scattered(LobedAtoms):
    """The atoms of `Positions`. Its tables hold every source's exponential at every sample."""

    basis: Complex[Array, "s n"]  # the working basis, unweighted
    weighted: Complex[Array, "s n"]  # the same times the weights, which is orthonormal
    weights: Float[Array, " n"]
    change: Complex[Array, "s s"]  # takes working coefficients to the user's
    offsets: Float[Array, "n dims"]  # the positions less the chart's origin
    centred: Float[Array, "n dims"]  # the positions less their mean, over their span
    resolution: Float[Array, " dims"]  # the width of an undamped source, in bins
    chart: Chart
    has_high_lobes: Bool[Array, ""]
    is_coarse: Bool[Array, ""]  # whether rounding may have moved the positions noticeably
    is_real: Bool[Array, ""]  # whether the samples are real numbers
    result: Result
    bins: Shape = eqx.field(static=True)
    damped: bool = eqx.field(static=True)

    def at(self, theta: Theta) -> Complex[Array, "r n"]:
        dims = len(self.bins)
        return _exponentials(self.chart.tau(theta[:, :dims]), theta[:, dims:], self.offsets)

    def _derivative_factors(self) -> Complex[Array, "1+p n"]:
        """The factors that turn an atom into itself, and into each of its derivatives."""
        u = (self.offsets / self.chart.span).T
        decays = 1 if self.damped else 0
        return jnp.concatenate([jnp.ones_like(u[:1]), -2j * np.pi * u, -u[:decays]])

    def matrix(self, theta: Theta, coefficients: Array) -> Complex[Array, "c s n"]:
        return einsum("crs,rn->csn", coefficients, self.at(theta))

    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c n"]:
        return sum_over(einsum("crs,rn->csn", coefficients, tables) * self.basis, 1)

    def correlations(self, tables: Any, signals: Array) -> tuple[Array, Array]:
        products = self.weighted.conj() * signals[:, None]
        factors = self._derivative_factors().conj()
        once = factors[:, None] * products[:, None]
        twice = (factors[1:, None] * factors[1:])[:, :, None] * products[:, None, None]
        first = einsum("rn,cjsn->cjrs", tables.conj(), once)
        second = einsum("rn,cpqsn->cpqrs", tables.conj(), twice)
        return first, second

    def gram_matrix(self, tables: Any) -> Array:
        columns = self._derivative_factors()[:, None, None] * tables[:, None] * self.weighted
        axes = columns.shape[:3]
        return gram(columns.reshape(-1, len(self.weights))).reshape(*axes, *axes)

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        """The formula of `line_width`, with the span in place of the number of samples."""
        if not self.damped:
            return self.resolution * jnp.ones_like(theta)
        width = self.resolution + jnp.abs(theta[:, 1:]) * self.chart.span / 4
        return jnp.concatenate([width, 4 * width], 1)

    def _atoms_at_zero(self, decay: Array) -> Complex[Array, "s n"]:
        """The weighted atoms of a source with this decay at zero turns, each of norm 1."""
        envelope = self.at(jnp.r_[0 * self.chart.span, decay][None])
        return unit_rows(self.weighted * envelope)

    def _energy_map(
        self, residual: Array, decay: Array, size: Shape | None = None
    ) -> Float[Array, "*size"]:
        """The matched filter's energy around the circle, by non-uniform FFT; −1 off the arc."""
        size = size or map_size(self.bins)
        chart = self.chart
        # Each sample's phase advances by this number of turns in one turn of the circle.
        rates = self.offsets * (chart.units / chart.span)[None]
        energy = _power_on_grid(_products(self._atoms_at_zero(decay), residual), rates, size)
        is_on_arc = (chart.outside(_grid(size, energy.dtype)) <= OVERHANG).all(-1)
        return jnp.where(is_on_arc, energy, -1)

    def overlaps(self, theta: Theta) -> Float[Array, "r r"]:
        amplitude = jnp.sqrt(sum_over(abs2(self.weighted)))
        return abs2(gram(unit_rows(scale(self.at(theta), amplitude[None]))))

    def other_lobes(self, signals: Array, row: Array, count: int) -> tuple[Array, Array]:
        dims = len(self.bins)
        decay = row[dims:]
        atoms = self._atoms_at_zero(decay)
        return highest_lobes(
            self._energy_map(signals, decay, fast_shape(self.bins, OVERSAMPLING)),
            _products(atoms, signals),
            sum_over(abs2(atoms)),
            self.offsets / self.chart.span[None],
            self.chart.units,
            row[:dims],
            count,
        )

    def scan(self, residual: Array, sources: Sources, turn: Array) -> ResidualScan:
        s, real = len(self.weighted), self.weights.dtype
        if not self.damped:
            no_shape = jnp.zeros((1, 0), real)
            energy = self._energy_map(residual, no_shape[0])
            return ResidualScan(jnp.maximum(energy, 0), no_shape, noise=energy / s)

        def map_of(decay: Array) -> Array:
            return jnp.maximum(self._energy_map(residual, decay), 0)

        ladder = decay_ladder(self.bins, real, turn) * self.bins[0] / self.chart.span
        ladder = jnp.minimum(ladder, MOST_DECAY_PER_SAMPLE / 4)
        return best_shape(map_of, ladder, entries=4 * self.bins[0] * len(residual) * s)

    def noise_near(
        self, theta: Theta, offsets: Array, residual: Array, scan: ResidualScan
    ) -> Array:
        if not self.damped:
            return super().noise_near(theta, offsets, residual, scan)

        def near(source: tuple[Array, Array]) -> Array:
            row, own_offsets = source
            energy = self._energy_map(residual, decay=row[1:])
            return look_up(energy, row[:1] + own_offsets) / len(self.weighted)

        return lax.map(near, (theta, offsets))

    def noise_filters(self) -> Complex[Array, "s n"]:
        """The basis times a fast chirp, which makes the spectrum of any residual flat.

        The noise floor is estimated from an FFT over the samples' order, which here says nothing
        about τ. The chirp's rate is the golden ratio, so that it never repeats.
        """
        n = len(self.weights)
        chirp = np.exp(2j * np.pi * (np.arange(n) ** 2 * (5**0.5 - 1) / 2 % 1))
        return self.weighted * jnp.asarray(chirp, self.weighted.dtype)

    def axis(self) -> Float[Array, " n"]:
        return self.offsets[:, 0]

    def traits(self) -> Traits:
        """Aliases are always taken as possible, so that the search probes for them."""
        s, dims = len(self.weighted), len(self.bins)
        weighted = lax.stop_gradient(self.weighted)
        derivatives = scale(weighted, self.centred.T[:, None])
        in_span = abs2(einsum("dan,bn->dab", derivatives, weighted.conj())).sum((1, 2))
        share = (in_span / (abs2(derivatives).sum((1, 2)) + tiny(in_span))).max()
        mimics_shift = (share > SMOOTH_SHARE + s / len(self.weights)) & (s > 1)
        lobe = jnp.where(mimics_shift, s, 1).astype(share.dtype)
        return Traits(
            lobe_width=lobe ** (1 / dims),
            samples_per_width=s / lobe,
            leakage=(s / lobe - 1) / max(s - 1, 1),
            mimics_shift=mimics_shift,
            aliases=True,
        )

    def to_user(self, theta: Theta) -> Complex[Array, "1 s s"]:
        return self.change[None]

    def failure_cases(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        dims = len(self.bins)
        # A source is out of range if it is clearly past an end of the arc, or on its bound.
        limit = jnp.minimum(CLEARLY * spread[:, :dims], 0.99 * OVERHANG)
        is_outside = (self.chart.outside(sources.theta[:, :dims]) > limit).any(1)
        # A real signal has a mirror image of each source at −τ, which an arc does not hold.
        signal = self.render(
            self.at(sources.theta), jnp.where(sources.active[:, None], sources.coefficients, 0)
        )
        imaginary_energy = ((signal.imag * self.weights) ** 2).sum()
        lacks_mirror = self.is_real & ~self.chart.is_whole.all()
        lacks_mirror &= imaginary_energy > MOST_IMAGINARY * variance
        is_inexact = jnp.logical_not(explained)
        cases = [
            (is_outside | (lacks_mirror & is_inexact), Result.out_of_range),
            (self.is_coarse & is_inexact, Result.low_precision),
        ]
        if self.damped:
            cases.append(growth(sources.theta, spread, self.chart.span, explained))
        return cases
