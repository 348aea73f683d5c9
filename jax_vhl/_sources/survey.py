"""What a residual holds: the noise near each source, colour, and sources left out.

Real residuals are not white. So a source is judged against what its own shape draws from the
residual at places near it, unless that is plainly the same as everywhere else.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import abs2, argmax, sum_over, tiny
from .._operators.fourier import fast_shape, fft
from .candidates import is_summit, peak_near, rows_at
from .fit.refinement import Fit
from .models.base import Scan
from .task import Task
from .thresholds import (
    CLEARLY,
    detection_level,
    gamma_quantile,
    noise_variance,
    peak_level,
    resolvable,
)

# The radii of two triangular windows, and their step, in widths, for one and for two axes. The
# wide one holds about 25 or 110 independent cells; the narrow one follows a peak of the noise.
WINDOWS = {1: (16.0, 8.0, 0.5), 2: (7.0, 3.5, 1.0)}
# The spectrum is averaged over blocks of this many bins, to test whether it is flat.
BLOCK = 8
WINSOR = 3.0


class Survey(NamedTuple):
    variance: Float[Array, ""]  # given, or estimated from the whole residual
    bar_variance: Float[Array, " r"]  # behind each source's error bars
    threshold: Float[Array, " r"]  # the worth that noise near each source could give it
    uneven: Bool[Array, " r"]  # whether the residual near it is more than white noise
    structure: Float[Array, ""]  # the energy that is not white noise
    left_out: Float[Array, ""]  # the worth of a clear source that the fit lacks, or 0
    left_out_tau: Float[Array, " dims"]


def white_survey(task: Task, fit: Fit) -> Survey:
    """The survey of a residual that holds white noise alone."""
    freedom, r = task.freedom(fit.sources), len(fit.width)
    variance = noise_variance(task, fit.cost, freedom)
    level = jnp.where(task.samples.noise_known, peak_level(task), detection_level(task, freedom))
    threshold, zero = jnp.full(r, level * resolvable(task, variance)), jnp.zeros_like(variance)
    nowhere = jnp.zeros(task.model.dims, zero.dtype)
    return Survey(
        variance, jnp.full(r, variance), threshold, jnp.zeros(r, bool), zero, zero, nowhere
    )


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


def _colour(task: Task, residual: Array, freedom: Array) -> Float[Array, ""]:
    size = fast_shape(task.samples.shape)
    power = sum_over(abs2(fft(residual, size)))
    block = tuple(min(m, math.ceil(BLOCK ** (1 / len(size)))) for m in size)
    means = block_means(power, block).reshape(-1)
    # A real residual's spectrum holds each number twice.
    means = means[: max(len(means) // 2, 1)] if task.model.is_real else means
    share = freedom / power.size / task.share
    return unevenness(means, math.prod(block) * share)


def _triangle(distance: Array, radius: float) -> Array:
    return jnp.maximum(1 - distance / radius, 0).prod(-1)


def _kept_by_capping(unknowns: float) -> float:
    """The share of a gamma law's mean that is left when it is capped at WINSOR times that mean."""
    from scipy.special import gammainc, gammaincc

    return float(
        gammainc(unknowns + 1, WINSOR * unknowns) + WINSOR * gammaincc(unknowns, WINSOR * unknowns)
    )


def _local_noise(
    task: Task, fit: Fit, peak: Array, residual: Array, scan: Scan
) -> list[tuple[Array, Array]]:
    """For each window, the variance near each source and then near `peak`, and its freedom."""
    (*radii, step), dims, traits = WINDOWS[task.model.dims], task.model.dims, task.atoms.traits()
    theta = jnp.concatenate([fit.sources.theta, peak])
    peak_width = task.atoms.width(peak, task.atoms.at(peak))
    width = lax.stop_gradient(jnp.concatenate([fit.width, peak_width])[:, None, :dims])
    along = np.arange(step - radii[0], radii[0], step)
    places = jnp.asarray(list(itertools.product(along, repeat=dims)), theta.dtype)
    offsets = places * width / task.units[:dims]
    drawn = task.atoms.noise_near(theta, offsets, residual, scan) / task.samples.channels
    # The peak has not been fitted, so its own lobe is left out.
    is_own = (np.arange(len(theta)) == len(theta) - 1)[:, None] & (
        jnp.abs(places).max(1) < 0.5 + traits.lobe / 2
    )
    seen = (drawn >= 0) & (jnp.abs(offsets) <= 0.5).all(-1) & ~is_own

    # Each fitted source has taken its unknowns' worth of noise out of the windows that hold it.
    still = lax.stop_gradient(theta)
    apart = task.apart(still[:, None], still[None, :-1])[..., :dims] / width
    per_cell = traits.mixing * task.samples.channels
    taken = fit.sources.active * (task.linear_unknowns(still[:-1]) + task.model.p / 2) / per_cell
    freedom = task.freedom(fit.sources)
    kept = _kept_by_capping(task.model.s * task.share)
    levels = []
    for radius in radii:
        weights = jnp.where(seen, _triangle(jnp.abs(places), radius), 0)
        total = weights.sum(1) + tiny(weights)
        lost = (_triangle(apart, radius) * taken).sum(1) / (total * step**dims)
        lost += traits.scatter * (1 - freedom / task.observed - lost + 1 / radius**dims)
        left = jnp.clip(1 - lost, 0.3, 1)
        cells = total**2 / ((weights**2).sum(1) + tiny(weights)) * step**dims * left * per_cell
        cells *= traits.efficiency
        level = (weights * jnp.maximum(drawn, 0)).sum(1) / total / left
        for _ in range(8 * (task.model.compact and traits.efficiency == 1 and radius == radii[0])):
            # A compact neighbour that is not fitted, however bright, counts for a few cells only.
            capped = jnp.clip(drawn, 0, WINSOR * level[:, None])
            level = (weights * capped).sum(1) / total / left / kept
        levels.append((level, jnp.clip(cells, 0.5, jnp.maximum(freedom, 0.5))))
    return levels


def survey(task: Task, fit: Fit, residual: Array, scan: Scan) -> Survey:
    white, freedom = white_survey(task, fit), task.freedom(fit.sources)
    known, variance = task.samples.noise_known, white.variance
    energy = lax.stop_gradient(scan.energy)
    peak = lax.stop_gradient(rows_at(scan, peak_near(lax.sqrt(energy), argmax(energy))[None]))
    (wide, cells), (narrow, few_cells) = _local_noise(task, fit, peak, residual, scan)
    colour = _colour(task, residual, freedom)

    def differs(level: Array, cells: Array, z: float) -> Array:
        return z * level * cells > z * variance * gamma_quantile(cells, z)

    louder = differs(wide, cells, CLEARLY) | differs(narrow, few_cells, CLEARLY)
    # A level that was given may allow for model error, so the residual only ever raises it.
    is_local = louder | ~known & ((colour > 0) | differs(wide, cells, -CLEARLY))
    # The last factor is about the square of Student's t over the normal quantile, at 95%.
    bar_variance = jnp.maximum(wide * (1 + 1.3 / cells), narrow * (1 + 1.3 / few_cells))
    # The narrow window follows a hump of the noise, but a compact neighbour would fill it.
    nearby = wide if task.model.compact else jnp.maximum(wide, narrow)
    threshold = detection_level(task, cells) * resolvable(task, nearby)
    threshold = jnp.where(is_local, threshold, white.threshold[0])

    floor = variance if scan.noise is None else jnp.maximum(scan.noise, 0).mean() / len(residual)
    floor = peak_level(task) * jnp.maximum(variance, floor)
    peaks = jnp.where(is_summit(energy, (1,) * energy.ndim) & (energy > floor), scan.energy, 0)
    # Compact sources leave noise of any colour alone, so colour is no fault of theirs.
    structure = jnp.maximum(peaks.sum(), 0 if task.model.compact else colour * fit.cost)
    return Survey(
        variance,
        jnp.where(is_local, bar_variance, variance)[:-1],
        threshold[:-1],
        (is_local & (louder | (wide > variance)))[:-1],
        jnp.minimum(structure, fit.cost),
        jnp.where(energy.max() > jnp.where(is_local[-1], threshold[-1], floor), energy.max(), 0),
        peak[0, : task.model.dims],
    )
