"""What a residual holds: the noise behind each error bar, structure, and sources left out.

Real residuals are not white. So an error bar follows the output of its source's matched filter at
places near it, unless that is plainly the same as everywhere else. That decides no count,
but a source is trusted only if it stands clear of that level too.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.chance import CLEARLY, gamma_quantile
from ..._core.linalg import abs2, sum_over, tiny
from ..._core.transforms import select
from ..._operators.fourier import fast_shape, fft
from ..detector.detector import Detector, strongest_left_out
from ..detector.floor import Floor, white
from ..detector.thresholds import detection_level, noise_variance
from ..fit.refinement import Fit
from ..models.base import Scan, look_up
from ..problem import Problem

# The radii of two triangular windows, and their step, in widths, for one to three axes. The
# wide one holds 25 independent cells or more; the narrow one follows a peak of the noise.
WINDOWS = {1: (16.0, 8.0, 0.5), 2: (7.0, 3.5, 1.0), 3: (4.0, 2.5, 1.0)}
# The spectrum is averaged over blocks of this many bins, to test whether it is flat.
BLOCK = 8
# The residual's highest peaks that are examined, beyond two for each slot.
PEAKS = 16


class Diagnostics(NamedTuple):
    variance: Float[Array, ""]  # given, or estimated from the whole residual
    bar_variance: Float[Array, " r"]  # behind each source's error bars
    floor: Floor
    threshold: Float[Array, " r"]  # the worth that noise could give each source
    colour: Float[Array, ""]  # the share of the residual that lies above a flat spectrum
    structure: Float[Array, ""]  # the energy that is not white noise
    left_out: Float[Array, ""]  # the energy of a clear source that the fit lacks, or 0
    left_out_tau: Float[Array, " dims"]


def unevenness(means: Float[Array, " blocks"], each: Array) -> Float[Array, ""]:
    """The share of the energy above an even floor; 0 unless Bartlett's test rejects evenness.

    Each block is the mean of `each` independent squares of complex numbers.
    """
    blocks, each = len(means), jnp.maximum(each, 0.5)
    if blocks < 2:
        return jnp.zeros((), means.dtype)
    means = means / (means.mean() + tiny(means))
    spread = -jnp.log(means + 1e-12).mean()
    expected = (1 + 1 / (6 * each)) / (blocks * each)
    is_uneven = spread > expected * gamma_quantile((blocks - 1) / 2, CLEARLY)
    return jnp.where(is_uneven, -jnp.expm1(expected * (blocks - 1) / 2 - spread), 0)


def block_means(values: Float[Array, "*size"], block: tuple[int, ...]) -> Float[Array, "*blocks"]:
    """The last points along an axis are dropped if they fill no block."""
    counts = [m // b for m, b in zip(values.shape, block, strict=True)]
    whole = values[tuple(slice(k * b) for k, b in zip(counts, block, strict=True))]
    split = whole.reshape([x for pair in zip(counts, block, strict=True) for x in pair])
    return split.mean(tuple(range(1, split.ndim, 2)))


def _colour(problem: Problem, residual: Array, freedom: Array) -> Float[Array, ""]:
    size = fast_shape(problem.samples.shape)
    power = sum_over(abs2(fft(residual, size)))
    block = tuple(min(m, math.ceil(BLOCK ** (1 / len(size)))) for m in size)
    means = block_means(power, block).reshape(-1)
    share = freedom / power.size
    return unevenness(means, math.prod(block) * share)


def triangle(distance: Array, radius: float) -> Array:
    return jnp.maximum(1 - distance / radius, 0).prod(-1)


def _is_unsteady(problem: Problem, residual: Array) -> Bool[Array, ""]:
    """Whether the power drifts, as that of a chirp with a flat spectrum may."""
    samples = problem.samples
    block = tuple(max(1, n // 8 if len(samples.shape) == 1 else n // 3) for n in samples.shape)
    power = block_means(sum_over(abs2(residual)), block).reshape(-1)
    seen = block_means((samples.weights > 0).astype(power.dtype), block).reshape(-1)
    means = jnp.where(seen >= 0.5, power / jnp.maximum(seen, 0.5), power.sum() / seen.sum())
    each = jnp.where(seen >= 0.5, seen, 1).min() * math.prod(block) * samples.channels
    return unevenness(means, each) > 0


def _local_noise(
    problem: Problem, fit: Fit, residual: Array, scan: Scan
) -> list[tuple[Array, Array]]:
    """For each window, the variance near each source, and its degrees of freedom."""
    dims, theta, traits = problem.model.dims, fit.sources.theta, problem.atoms.traits()
    (*radii, step), width = WINDOWS[dims], lax.stop_gradient(fit.width[:, None, :dims])
    along = np.arange(step - radii[0], radii[0], step)
    places = jnp.asarray(list(itertools.product(along, repeat=dims)), theta.dtype)
    offsets = places * width / problem.units[:dims]
    drawn = problem.atoms.noise_near(theta, offsets, residual, scan) / problem.samples.channels
    seen = (drawn >= 0) & (jnp.abs(offsets) <= 0.5).all(-1)

    # Each fitted source has taken its unknowns' worth of noise out of the windows that hold it.
    still = lax.stop_gradient(theta)
    apart = problem.apart(still[:, None], still[None])[..., :dims] / width
    per_cell = traits.mixing * problem.samples.channels
    taken = fit.sources.active * (problem.linear_unknowns(still) + problem.model.p / 2) / per_cell
    freedom, levels = problem.freedom(fit.sources), []
    for radius in radii:
        weights = jnp.where(seen, triangle(jnp.abs(places), radius), 0)
        total = weights.sum(1) + tiny(weights)
        lost = (triangle(apart, radius) * taken).sum(1) / (total * step**dims)
        lost += traits.scatter * (1 - freedom / problem.observed - lost + 1 / radius**dims)
        left = jnp.clip(1 - lost, 0.3, 1)
        cells = total**2 / ((weights**2).sum(1) + tiny(weights)) * step**dims * left * per_cell
        level = (weights * jnp.maximum(drawn, 0)).sum(1) / total / left
        levels.append((level, jnp.clip(cells, 0.5, jnp.maximum(freedom, 0.5))))
    return levels


def _of_white_noise(problem: Problem, fit: Fit, *_: object) -> Diagnostics:
    variance, r = noise_variance(problem, fit.cost, problem.freedom(fit.sources)), len(fit.width)
    floor, zero = lax.stop_gradient(white(problem, fit)), jnp.zeros_like(variance)
    nowhere = jnp.zeros(problem.model.dims, zero.dtype)
    bars, threshold = jnp.full(r, variance), jnp.full(r, floor.flat)
    return Diagnostics(variance, bars, floor, threshold, zero, zero, zero, nowhere)


def _of_residual(
    problem: Problem, fit: Fit, energy: Array, floor: Floor, frozen: bool
) -> Diagnostics:
    problem, active, freedom = (
        problem.given(fit.sources),
        fit.sources.active,
        problem.freedom(fit.sources),
    )
    detector = Detector.of(problem, fit, energy, floor, 0)
    residual, scan = detector.residual, detector.scan
    variance, given = noise_variance(problem, fit.cost, freedom), problem.samples.noise_known
    (wide, cells), (narrow, few_cells) = _local_noise(problem, fit, residual, scan)
    colour = _colour(problem, residual, freedom)

    def is_louder(level: Array, cells: Array) -> Array:
        return level * cells > variance * gamma_quantile(cells, CLEARLY)

    louder = is_louder(wide, cells) | is_louder(narrow, few_cells)
    # A level that was given may allow for model error, so the residual only ever widens a bar.
    is_local = louder | ~given & (colour > 0)
    # The last factor is about the square of Student's t over the normal quantile, at 95%.
    bar_variance = jnp.maximum(wide * (1 + 1.3 / cells), narrow * (1 + 1.3 / few_cells))

    # Sources that barely count may be noise, which the residual then lacks.
    fresh = detector.fresh_floor(active & (energy < 2 * white(problem, fit).flat))
    floor = floor._replace(crowded=fresh.crowded) if frozen else fresh
    own, peaks = detector._replace(floor=floor).evidence(min(2 * len(active), 512) + PEAKS)
    left_out, row = strongest_left_out(peaks)
    above = jnp.where(
        peaks.energy > peaks.threshold,
        look_up(scan.energy, peaks.theta[:, : problem.model.dims]),
        0,
    )
    is_crowd = floor.crowded | ~active.any() & _is_unsteady(problem, residual)
    structure = jnp.maximum(above.sum(), jnp.where(is_crowd, 1, colour) * fit.cost)
    return Diagnostics(
        variance,
        jnp.where(is_local, bar_variance, variance),
        floor,
        jnp.maximum(own.threshold, jnp.where(is_local, detection_level(problem, cells) * wide, 0)),
        colour,
        jnp.minimum(structure, fit.cost),
        left_out,
        row[: problem.model.dims],
    )


def diagnose(
    problem: Problem,
    fit: Fit,
    energy: Array,
    floor: Floor,
    frozen: bool,
    differentiated: bool = False,
) -> Diagnostics:
    """With `frozen` the floor is the one given. An exact fit's residual says nothing."""
    is_inexact = fit.cost > problem.samples.exact**2
    arguments, of_residual = (
        (problem, fit, energy, floor),
        functools.partial(_of_residual, frozen=frozen),
    )
    if not differentiated:
        return lax.cond(is_inexact, of_residual, _of_white_noise, *arguments)
    # JAX cannot differentiate a branch under `vmap` and `shard_map` together.
    gated = select(is_inexact, arguments, lax.stop_gradient(arguments))
    return select(is_inexact, of_residual(*gated), _of_white_noise(problem, fit))
