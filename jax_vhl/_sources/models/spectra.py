"""What the models of Fourier samples share: maps by FFT, and what a mask does to them."""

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
from .base import Scan, Traits, look_up

# Shapes are scanned side by side until their maps hold this many entries.
BATCH_ENTRIES = 2**18
# A steady source may seem to grow by so many nepers over the record, as an error in its shape.
LEAST_GROWTH = 0.1


def map_size(shape: Shape) -> Shape:
    return fast_shape(shape, 2 if math.prod(shape) > 128 else 4)


def coordinates(shape: Shape, dtype: np.dtype) -> list[Array]:
    """j/n along each axis, shaped to broadcast."""
    axes = (jnp.arange(n, dtype=dtype) / n for n in shape)
    return list(jnp.meshgrid(*axes, indexing="ij", sparse=True))


def energy_map(
    atoms: Complex[Array, "s *grid"], residual: Complex[Array, "c *grid"]
) -> Float[Array, "*size"]:
    """Σ |⟨atom moved by τ, residual⟩|², which is the gain if the atoms are orthonormal."""
    shape = atoms.shape[1:]
    products = (atoms[None] * residual.conj()[:, None]).reshape(-1, *shape)
    return sum_over(abs2(fft(products, map_size(shape))))


def unit_rows(atoms: Complex[Array, "s *grid"]) -> Complex[Array, "s *grid"]:
    energy = abs2(atoms).sum(tuple(range(1, atoms.ndim)), keepdims=True)
    return atoms * lax.rsqrt(energy + tiny(energy))


def decay_ladder(shape: Shape, real: np.dtype, turn: Array) -> Float[Array, "rungs dims"]:
    """A line keeps 64% of its gain under a decay that is four times too large or too small."""
    rungs = 4.0 ** np.arange(max(1, math.ceil(math.log(max(shape) / 8, 4))))
    ladder = jnp.asarray(np.r_[0, 2 * rungs][:, None] / np.array(shape), real)
    return ladder * 2 ** ((turn % 3).astype(real) / 3)


def best_shape(map_of: Callable[[Array], Array], shapes: Array, entries: int) -> Scan:
    """At each place, the shape whose map is highest. One map is made from so many `entries`."""
    batch = math.gcd(len(shapes), 2 ** int(math.log2(max(BATCH_ENTRIES // entries, 1))))
    batch = len(shapes) if len(shapes) * entries <= BATCH_ENTRIES else batch

    def best_of(first: Array) -> tuple[Array, Array]:
        maps = jax.vmap(map_of)(lax.dynamic_slice_in_dim(shapes, first, batch))
        maps = jnp.where(jnp.isfinite(maps), maps, 0)
        return maps.max(0), first + maps.argmax(0).astype(jnp.int32)

    def merge(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        energy, member = best_of(jnp.int32(k * batch))
        return jnp.maximum(energy, best[0]), jnp.where(energy > best[0], member, best[1])

    if batch == len(shapes):
        energy, member = best_of(jnp.int32(0))
    else:
        like = best_of(jnp.int32(0))  # Only its type is used.
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)
        energy, member = lax.fori_loop(0, len(shapes) // batch, merge, varying_like(blank, like))
    return Scan(energy, shapes, member)


def drawn_near(
    atoms_of: Callable[[Array], Array], theta: Array, offsets: Array, residual: Array
) -> Float[Array, "r m"]:
    """`Atoms.noise_near` from each source's own weighted atoms, by one map for each."""

    def near(pair: tuple[Array, Array]) -> Array:
        atoms = unit_rows(atoms_of(pair[0]))
        rows = jnp.maximum(abs2(atoms).sum(), 1)
        return look_up(energy_map(atoms, residual), pair[1]) / rows

    if len(theta) * residual.size <= BATCH_ENTRIES:
        return jax.vmap(near)((theta, offsets))
    return lax.map(near, (theta, offsets))


def resolution(power: Float[Array, "*grid"]) -> Float[Array, " dims"]:
    """The width of a peak in bins, along each axis, for a signal of this power: 1 if it is flat."""
    widths = []
    for axis, n in enumerate(power.shape):
        along = power.sum(tuple(k for k in range(power.ndim) if k != axis))
        along, u = along / (along.sum() + tiny(along)), jnp.arange(n, dtype=power.dtype) / n
        variance = (along * (u - (along * u).sum()) ** 2).sum()
        widths.append(jnp.maximum(lax.rsqrt(12 * variance + 1 / n**2), 1))
    return lax.stop_gradient(jnp.stack(widths))


def growth(
    theta: Array, spread: Array, spans: ArrayLike | Shape, explained: ArrayLike
) -> tuple[Bool[Array, " r"], Result]:
    """Which damped sources clearly grow. They patch a wrong shape, or noise that swells."""
    dims = theta.shape[1] // 2
    nepers, spread = -theta[:, dims:] * jnp.asarray(spans, theta.dtype), spread[:, dims:]
    grows = (nepers > CLEARLY * spread + LEAST_GROWTH).any(1)
    return grows & jnp.logical_not(explained), Result.growing_source


def is_periodic(pattern: Float[Array, "*grid"], width: Float[Array, " dims"]) -> Bool[Array, ""]:
    """Whether the signal's spectrum has a second peak, away from zero, as high as the first."""
    shape, size = pattern.shape, fast_shape(pattern.shape, 2)
    spectrum = abs2(fft(pattern + 0j, size))
    axes = enumerate(zip(coordinates(size, pattern.dtype), shape, strict=True))
    away = (jnp.minimum(u, 1 - u) * n >= 0.99 * width[d] for d, (u, n) in axes)
    second = jnp.where(functools.reduce(jnp.logical_or, away), spectrum, 0).max()
    return second > 0.6 ** len(shape) * spectrum.reshape(-1)[0]


def basis_traits(basis: Complex[Array, "s *grid"], width: Float[Array, " dims"]) -> Traits:
    """For an orthonormal basis with zeros at missing samples.

    A smooth basis can mimic a small shift. An exact alias needs the rows of the basis to fall into
    orthogonal classes on periodic sets of samples, which shows in the spectrum of one class.
    """
    s, shape = len(basis), basis.shape[1:]
    basis = basis.reshape(s, -1)
    anchor = basis[:, jnp.argmax(sum_over(abs2(basis)))]
    kinship = abs2(sum_over(basis * anchor.conj()[:, None]))
    aliases = is_periodic(kinship.reshape(shape), width)
    if s == 1:
        return Traits(aliases=aliases)
    stride = max(1, math.prod(shape) // 256)
    here, there = basis[:, :-1:stride], basis[:, 1::stride]
    paired = jnp.sum(jnp.sqrt(sum_over(abs2(here)) * sum_over(abs2(there)))) / s
    smooth = jnp.sum(abs2(matmul(here.conj(), there.T))) / paired**2
    # One alone, such as a constant column, mimics no shift. NaN means that no neighbours are left.
    mimics_shift = ~(smooth < max(1.3, 0.4 * s))
    lobe = jnp.where(mimics_shift, jnp.clip(jnp.nan_to_num(smooth, nan=s), 1, s), 1)
    scatter = (s / lobe - 1) / (s - 1)
    return Traits(lobe ** (1 / len(shape)), s / lobe, scatter, mimics_shift, aliases)
