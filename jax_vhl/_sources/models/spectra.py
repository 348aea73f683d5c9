"""What the models of Fourier samples share: matched filters by FFT, and the traits of a basis."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.chance import CLEARLY
from ..._core.checks import Shape
from ..._core.linalg import abs2, matmul, sum_over, tiny
from ..._core.results import Result
from ..._core.varying import varying_like
from ..._operators.fourier import fast_shape, fft
from .base import ResidualScan, Traits, look_up

# Matched filters are run side by side until their maps hold this many entries. It bounds the
# memory. Chosen by judgement.
BATCH_ENTRIES = 2**18
# A map has 4 points in each bin up to this number of samples, and 2 above it. Chosen by judgement.
MOST_FINELY_SCANNED = 128
# The ratio between the decays that a scan tries. Derived: a matched filter whose decay is wrong by
# a factor k keeps 4k/(1 + k)² of a line's energy, which is still 64% at k = 4.
DECAY_RATIO = 4.0
# The growth over the record, in nepers, that an error in a steady source's shape may imitate.
# Chosen by judgement, to equal the detector's `SHAPE_ERROR`.
LEAST_GROWTH = 0.1
# A sampling pattern is periodic if a sidelobe of its spectrum has this share of the main lobe's
# power, for each axis. Chosen by judgement.
ALIAS_POWER = 0.6
# About this many pairs of neighbouring rows are compared to tell whether a basis is smooth. Chosen
# by judgement.
COMPARED_ROWS = 256
# A basis can mimic a shift if at least this share of its dimensions is smooth. Tuned; judged by
# benchmarks/recovery.py (awkward).
SMOOTH_DIMENSION_SHARE = 0.4
# It also needs this number of smooth dimensions, since one alone, such as a constant column, mimics
# no shift. Tuned; judged by benchmarks/recovery.py (awkward).
LEAST_SMOOTH_DIMENSIONS = 1.3


def map_size(shape: Shape) -> Shape:
    """The number of grid points along each axis of a matched filter's map."""
    oversampling = 2 if math.prod(shape) > MOST_FINELY_SCANNED else 4
    return fast_shape(shape, oversampling)


def coordinates(shape: Shape, dtype: np.dtype) -> list[Array]:
    """The coordinate j/n along each axis of a grid, shaped so that the axes broadcast."""
    axes = (jnp.arange(n, dtype=dtype) / n for n in shape)
    return list(jnp.meshgrid(*axes, indexing="ij", sparse=True))


def chebyshev_polynomials(x: Array, count: int) -> list[Array]:
    """The first `count` Chebyshev polynomials at x, and at least two, by their recurrence."""
    polynomials = [jnp.ones_like(x), x]
    while len(polynomials) < count:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return polynomials


def energy_map(
    atoms: Complex[Array, "s *grid"], residual: Complex[Array, "c *grid"]
) -> Float[Array, "*size"]:
    """The matched filter's energy, Σ |⟨atom shifted to τ, residual⟩|², on a grid of τ, by FFT.

    The sum runs over atoms and channels. If the atoms are orthonormal, it is the fall of the cost
    that a source at τ would bring.
    """
    shape = atoms.shape[1:]
    products = (atoms[None] * residual.conj()[:, None]).reshape(-1, *shape)
    return sum_over(abs2(fft(products, map_size(shape))))


def unit_rows(atoms: Complex[Array, "s *grid"]) -> Complex[Array, "s *grid"]:
    """Scale each atom to norm 1. An atom that is zero stays zero."""
    energy = abs2(atoms).sum(tuple(range(1, atoms.ndim)), keepdims=True)
    return atoms * lax.rsqrt(energy + tiny(energy))


def decay_ladder(shape: Shape, real: np.dtype, turn: Array) -> Float[Array, "rungs dims"]:
    """The decays per sample that a scan tries: 0, then 2, 8, 32, … nepers over the record.

    The largest is under a quarter of a neper per sample, unless the record is very short.
    Successive turns stretch the ladder by 1, 2^(1/3) and 2^(2/3), to try the decays in between.
    """
    rungs = max(1, math.ceil(math.log(max(shape) / 8, DECAY_RATIO)))
    nepers = np.r_[0, 2 * DECAY_RATIO ** np.arange(rungs)]
    ladder = jnp.asarray(nepers[:, None] / np.array(shape), real)
    return ladder * 2 ** ((turn % 3).astype(real) / 3)


def best_shape(map_of: Callable[[Array], Array], shapes: Array, entries: int) -> ResidualScan:
    """Run a bank of matched filters, and keep the best one at each τ.

    Args:
        map_of: gives the energy map of one shape.
        shapes: a row for each filter.
        entries: the array entries that `map_of` works on, which sets how many run side by side.
    """
    if len(shapes) * entries <= BATCH_ENTRIES:
        batch = len(shapes)
    else:
        # The largest power of two that fits the memory and divides the number of shapes.
        batch = math.gcd(len(shapes), 2 ** int(math.log2(max(BATCH_ENTRIES // entries, 1))))

    def best_of_batch(first: Array) -> tuple[Array, Array]:
        maps = jax.vmap(map_of)(lax.dynamic_slice_in_dim(shapes, first, batch))
        maps = jnp.where(jnp.isfinite(maps), maps, 0)
        return maps.max(0), first + maps.argmax(0).astype(jnp.int32)

    def merge_batch(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        best_energy, best_member = best
        energy, member = best_of_batch(jnp.int32(k * batch))
        member = jnp.where(energy > best_energy, member, best_member)
        return jnp.maximum(energy, best_energy), member

    if batch == len(shapes):
        energy, member = best_of_batch(jnp.int32(0))
    else:
        like = best_of_batch(jnp.int32(0))  # Only its type is used.
        zeros = varying_like(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like), like)
        energy, member = lax.fori_loop(0, len(shapes) // batch, merge_batch, zeros)
    return ResidualScan(energy, shapes, member)


def filter_power_near(
    atoms_of: Callable[[Array], Array], theta: Array, offsets: Array, residual: Array
) -> Float[Array, "r m"]:
    """`Atoms.noise_near` for sources that differ in shape, by one map for each source.

    `atoms_of` gives the weighted atoms of one row of theta.
    """

    def near(source: tuple[Array, Array]) -> Array:
        row, own_offsets = source
        atoms = unit_rows(atoms_of(row))
        nonzero_atoms = jnp.maximum(abs2(atoms).sum(), 1)
        return look_up(energy_map(atoms, residual), own_offsets) / nonzero_atoms

    if len(theta) * residual.size <= BATCH_ENTRIES:
        return jax.vmap(near)((theta, offsets))
    return lax.map(near, (theta, offsets))


def resolution(power: Float[Array, "*grid"]) -> Float[Array, " dims"]:
    """The width of a spectral peak, in bins along each axis, for a signal with this envelope.

    It is the inverse of the envelope's RMS duration, scaled to be 1 for constant power, under
    which j/n has a variance of (1 − 1/n²)/12.
    """
    widths = []
    for axis, n in enumerate(power.shape):
        marginal = power.sum(tuple(k for k in range(power.ndim) if k != axis))
        marginal = marginal / (marginal.sum() + tiny(marginal))
        u = jnp.arange(n, dtype=power.dtype) / n
        variance = (marginal * (u - (marginal * u).sum()) ** 2).sum()
        widths.append(jnp.maximum(lax.rsqrt(12 * variance + 1 / n**2), 1))
    return lax.stop_gradient(jnp.stack(widths))


def growth(
    theta: Array, spread: Array, spans: ArrayLike | Shape, explained: ArrayLike
) -> tuple[Bool[Array, " r"], Result]:
    """The failure case of damped sources whose decay is clearly negative.

    Such a source usually patches another's wrong shape, or noise that swells. `spans` is the
    record's length along each axis. The other arguments are as for `Atoms.failure_cases`.
    """
    dims = theta.shape[1] // 2
    nepers = -theta[:, dims:] * jnp.asarray(spans, theta.dtype)
    grows = (nepers > CLEARLY * spread[:, dims:] + LEAST_GROWTH).any(1)
    return grows & jnp.logical_not(explained), Result.growing_source


def is_periodic(pattern: Float[Array, "*grid"], width: Float[Array, " dims"]) -> Bool[Array, ""]:
    """Whether a sampling pattern's spectrum has a sidelobe nearly as high as its main lobe."""
    spectrum = abs2(fft(pattern + 0j, fast_shape(pattern.shape, 2)))
    return has_second_peak(spectrum, pattern.shape, width)


def has_second_peak(
    spectrum: Float[Array, "*size"], shape: Shape, width: Float[Array, " dims"]
) -> Bool[Array, ""]:
    """Whether the spectrum of samples of this shape has a sidelobe nearly as high as its main lobe.

    The main lobe lies at zero, and reaches `width` bins along each axis.
    """
    # The factor 0.99 keeps rounding from hiding a grid point that lies exactly one width away.
    is_outside = [
        jnp.minimum(u, 1 - u) * shape[axis] >= 0.99 * width[axis]
        for axis, u in enumerate(coordinates(spectrum.shape, spectrum.dtype))
    ]
    sidelobe = jnp.where(functools.reduce(jnp.logical_or, is_outside), spectrum, 0).max()
    return sidelobe > ALIAS_POWER ** len(shape) * spectrum.reshape(-1)[0]


def basis_traits(basis: Complex[Array, "s *grid"], width: Float[Array, " dims"]) -> Traits:
    """The traits of an orthonormal basis that is zero at missing samples.

    `width` is the `resolution` of the observed samples.
    """
    s, shape = len(basis), basis.shape[1:]
    basis = basis.reshape(s, -1)

    # An exact alias needs the rows of B to fall into orthogonal classes, each on a periodic set of
    # samples. The overlap of every row with the largest one picks out one such class.
    largest_row = basis[:, jnp.argmax(sum_over(abs2(basis)))]
    overlap = abs2(sum_over(basis * largest_row.conj()[:, None]))
    aliases = is_periodic(overlap.reshape(shape), width)
    if s == 1:
        return Traits(aliases=aliases)

    # The lag-one correlation matrix of the basis is near the identity if the basis is smooth, and
    # near zero if it is random. So its squared Frobenius norm counts the smooth dimensions.
    stride = max(1, math.prod(shape) // COMPARED_ROWS)
    here, after = basis[:, :-1:stride], basis[:, 1::stride]
    compared_share = jnp.sum(jnp.sqrt(sum_over(abs2(here)) * sum_over(abs2(after)))) / s
    smooth_dimensions = jnp.sum(abs2(matmul(here.conj(), after.T))) / compared_share**2
    # NaN means that no neighbouring samples are both observed, and counts as smooth.
    mimics_shift = ~(smooth_dimensions < max(LEAST_SMOOTH_DIMENSIONS, SMOOTH_DIMENSION_SHARE * s))
    lobe = jnp.where(mimics_shift, jnp.clip(jnp.nan_to_num(smooth_dimensions, nan=s), 1, s), 1)
    return Traits(
        lobe_width=lobe ** (1 / len(shape)),
        samples_per_width=s / lobe,
        leakage=(s / lobe - 1) / (s - 1),
        mimics_shift=mimics_shift,
        aliases=aliases,
    )
