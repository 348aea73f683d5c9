"""The highest peaks of a periodogram, with their exact heights.

The periodogram is E(f) = Σ_m |Σ_n products[m, n]·exp(−2πi·f·u_n)|², with f in bins and the
positions u in spans. Neighbouring fringes can differ in height by far less than a grid loses
between its points. So every summit of the grid that could be among the highest is refined by
direct sums.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ..._core.lapack import cho_solve, cholesky
from ..._core.linalg import abs2, einsum, epsilon, scale, tiny
from ..._operators.fourier import wrapped_difference
from ..._operators.peaks import is_summit
from .spectra import coordinates

# The grid's points in each bin. Derived: the closest fringes are a bin apart, and three points are
# the fewest that give each of them a summit.
OVERSAMPLING = 3
# The least share of a peak's energy that its nearest grid point has, for each axis. Derived: the
# narrowest peak is cos²(πf), and that point is at most half a step away.
GRID_SHARE = math.cos(math.pi / (2 * OVERSAMPLING)) ** 2
# The most summits that are refined. Chosen by judgement.
MOST_SUMMITS = 1024
# They are refined in batches of this size, which bounds the memory. Chosen by judgement.
BATCH = 32
# The summits within this number of bins of the source are always refined, so that its neighbouring
# fringes are tried however many others are as high. Chosen by judgement.
NEIGHBOURHOOD = 2.5
# The steps of Newton's method at each summit. Chosen by judgement: near a high peak each step cubes
# the error.
NEWTON_STEPS = 3
# Peaks within this number of bins are the same. Derived: it is half the closest fringes' distance.
SAME_PEAK = 0.5


def _refined(
    products: Complex[Array, "m n"], u: Float[Array, "n dims"], root: Array, f: Array
) -> tuple[Float[Array, "k dims"], Float[Array, " k"]]:
    """Climb from each f to its peak, and return the peaks with their energies.

    Near a high peak the Hessian of log E is −8π² times the covariance of the centred positions `u`,
    whose Cholesky factor is `root`.
    """
    factors = jnp.concatenate([jnp.ones_like(u[:, :1]), u], 1).T
    moments = scale(products[None], factors[:, None])

    def step(f: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        turns = (f[:, None] * u[None]).sum(-1)
        angle = -2 * np.pi * (turns - jnp.round(turns))
        sums = einsum("kn,jmn->jkm", lax.complex(jnp.cos(angle), jnp.sin(angle)), moments)
        energy = abs2(sums[0]).sum(-1)
        slope = (sums[:1].conj() * sums[1:]).imag.sum(-1) / (energy + tiny(energy))[None]
        change = jnp.nan_to_num(cho_solve(root, slope).T / (2 * np.pi))
        return f + jnp.clip(change, -1 / OVERSAMPLING, 1 / OVERSAMPLING), (f, energy)

    _, (places, energies) = lax.scan(step, f, length=NEWTON_STEPS + 1)
    best = energies.argmax(0)
    return places[best, jnp.arange(len(f))], energies.max(0)


class _Summits(NamedTuple):
    """Summits in batches, of which the first `done` have been refined."""

    done: Int[Array, ""]
    f: Float[Array, "batches batch dims"]
    energy: Float[Array, "batches batch"]


def highest_lobes(
    energy_map: Float[Array, "*size"],
    products: Complex[Array, "m n"],
    power: Float[Array, " n"],
    u: Float[Array, "n dims"],
    units: Float[Array, " dims"],
    own: Float[Array, " dims"],
    count: int,
) -> tuple[Float[Array, "count dims"], Float[Array, " count"]]:
    """The places, in turns, and the energies of the highest peaks other than a source's own.

    Args:
        energy_map: E on a grid over one turn, with at least `OVERSAMPLING` points in each bin.
        products: as in the definition of E.
        power: that of the matched filter at each sample.
        u: the positions, in spans.
        units: the bins in one turn.
        own: the place of the source, in turns.
        count: the number of peaks.
    """
    size, dims, real = energy_map.shape, energy_map.ndim, energy_map.dtype
    heights = jnp.where(is_summit(energy_map, (1,) * dims), energy_map, 0)
    is_near = jnp.ones(size, bool)
    for axis, turns in enumerate(coordinates(size, real)):
        is_near &= jnp.abs(wrapped_difference(turns, own[axis])) * units[axis] < NEIGHBOURHOOD
    # The heights are ranked in single precision, so they are first scaled into its range.
    relative = (heights / (heights.max() + tiny(heights))).astype(jnp.float32)
    priority = jnp.where(is_near & (heights > 0), 2, relative).reshape(-1)
    priority = jnp.pad(priority, (0, max(MOST_SUMMITS - len(priority), 0)))
    priority, index = lax.top_k(priority, MOST_SUMMITS)
    # One more than `count` peaks reach this height, so a summit far below it is not among them.
    reached = jnp.sort(jnp.where(priority > 0, relative.reshape(-1)[index], 0))[-count - 1]
    is_wanted = priority > GRID_SHARE**dims * reached

    power = power[:, None] / power.sum()
    u = u - (power * u).sum(0, keepdims=True)
    covariance = einsum("na,nb->ab", power * u, u)
    root = cholesky(covariance + epsilon(u) * jnp.eye(dims, dtype=real))

    def refine_batch(state: _Summits) -> _Summits:
        f, energy = _refined(products, u, root, state.f[state.done])
        at = state.done
        return _Summits(at + 1, state.f.at[at].set(f), state.energy.at[at].set(energy))

    cells = jnp.stack(jnp.unravel_index(index, size), -1).astype(real)
    f = (cells * (units / np.array(size, real))[None]).reshape(-1, BATCH, dims)
    state = _Summits(jnp.int32(0), f, 0 * f[..., 0])
    state = lax.while_loop(lambda now: now.done * BATCH < is_wanted.sum(), refine_batch, state)
    places = state.f.reshape(-1, dims) / units[None]

    def without(place: Array, energies: Array) -> Array:
        distance = jnp.abs(wrapped_difference(places, place[None])) * units[None]
        return jnp.where((distance < SAME_PEAK).all(1), 0, energies)

    def take_highest(energies: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        place = places[energies.argmax()]
        return without(place, energies), (place, energies.max())

    energies = without(own, jnp.where(is_wanted, state.energy.reshape(-1), 0))
    return lax.scan(take_highest, energies, length=count)[1]
