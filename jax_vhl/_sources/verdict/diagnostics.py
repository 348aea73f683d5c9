"""What a residual holds: the noise behind each error bar, structure, and sources left out.

Real residuals are not white. So an error bar follows the output of its source's matched filter at
places near that source, unless that output is plainly the same as everywhere else. This local level
decides no count, but a source is trusted only if it stands clear of it too.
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
from ..._operators.windows import triangle
from ..detector.detector import Detector, strongest_left_out
from ..detector.floor import NoiseFloor, white_floor
from ..detector.thresholds import detection_level, noise_variance
from ..fit.refinement import SourceFit
from ..models.base import ResidualScan, look_up
from ..problem import FitProblem
from ..samples import LEAST_DOF


class LocalWindows(NamedTuple):
    """Two triangular windows around a source, in which the noise is measured. All are in widths."""

    wide_radius: float  # holds about 25 independent values or more
    narrow_radius: float  # follows a peak of the noise
    step: float  # between the places at which the matched filter is read


# The windows for one, two and three axes of τ. Tuned; judged in 1-D by benchmarks/trust.py
# (coverage). The others are chosen by judgement.
WINDOWS = {
    1: LocalWindows(wide_radius=16.0, narrow_radius=8.0, step=0.5),
    2: LocalWindows(wide_radius=7.0, narrow_radius=3.5, step=1.0),
    3: LocalWindows(wide_radius=4.0, narrow_radius=2.5, step=1.0),
}
# The least share of a window's noise that the fitted sources are taken to leave. Chosen by
# judgement.
LEAST_LEFT = 0.3
# A variance with m complex degrees of freedom is raised by the factor 1 + this/m. Derived: that is
# about the square of Student's quantile over the normal one, at 95%.
STUDENT_CORRECTION = 1.3
# The spectrum is averaged over blocks of this number of bins, to test whether it is flat. Chosen by
# judgement.
SPECTRUM_BLOCK = 8
# A 1-D record is cut into this number of blocks, to test whether its power is steady. Chosen by
# judgement.
TIME_BLOCKS_1D = 8
# The same along each axis of a 2-D record. Chosen by judgement.
TIME_BLOCKS_2D = 3
# Two peaks of the residual are examined for each slot, up to this number. Chosen by judgement.
MOST_PEAKS = 512
# The number of peaks that are examined beyond those. Chosen by judgement.
EXTRA_PEAKS = 16
# A source whose energy is under this multiple of the threshold may be noise. Chosen by judgement.
BARELY_COUNTS = 2


class Diagnostics(NamedTuple):
    """What the residual of a finished fit shows.

    Attributes:
        variance: that of the noise, as given or as estimated from the whole residual.
        local_variance: the noise variance behind each source's error bars.
        floor: the noise floor.
        threshold: the likelihood ratio that noise could give each source.
        colour: the share of the residual's energy that lies above a flat spectrum.
        structure: the energy in the residual that is not white noise.
        left_out: the energy of the strongest clear source that the fit lacks, or 0.
        left_out_tau: where that source lies.
    """

    variance: Float[Array, ""]
    local_variance: Float[Array, " r"]
    floor: NoiseFloor
    threshold: Float[Array, " r"]
    colour: Float[Array, ""]
    structure: Float[Array, ""]
    left_out: Float[Array, ""]
    left_out_tau: Float[Array, " dims"]


def _unevenness(
    means: Float[Array, " blocks"], terms: Array, deviations: float = CLEARLY
) -> Float[Array, ""]:
    """The share of the energy above an even level, or 0 unless Bartlett's test rejects evenness.

    Each block's power is a mean of `terms` independent squares of complex numbers. Bartlett's
    statistic is the logarithm of the blocks' arithmetic mean over their geometric mean. For equal
    variances it follows a gamma law of shape (blocks − 1)/2, whose quantile is taken at this
    number of standard deviations.
    """
    blocks = len(means)
    if blocks < 2:
        return jnp.zeros((), means.dtype)
    terms = jnp.maximum(terms, LEAST_DOF)
    means = means / (means.mean() + tiny(means))
    statistic = -jnp.log(means + 1e-12).mean()  # The small term keeps an empty block finite.
    gamma_scale = (1 + 1 / (6 * terms)) / (blocks * terms)
    is_uneven = statistic > gamma_scale * gamma_quantile((blocks - 1) / 2, deviations)
    expected = gamma_scale * (blocks - 1) / 2
    return jnp.where(is_uneven, -jnp.expm1(expected - statistic), 0)


def _block_means(values: Float[Array, "*size"], block: tuple[int, ...]) -> Float[Array, " blocks"]:
    """The means over blocks of this shape, as a vector. Points that fill no block are dropped."""
    counts = [m // b for m, b in zip(values.shape, block, strict=True)]
    whole = values[tuple(slice(k * b) for k, b in zip(counts, block, strict=True))]
    split = whole.reshape([size for pair in zip(counts, block, strict=True) for size in pair])
    return split.mean(tuple(range(1, split.ndim, 2))).reshape(-1)


def colour_share(
    problem: FitProblem, residual: Array, dof: Array, deviations: float = CLEARLY
) -> Float[Array, ""]:
    """The `_unevenness` of the residual's spectrum."""
    size = fast_shape(problem.samples.shape)
    power = sum_over(abs2(fft(residual, size)))
    block = tuple(min(m, math.ceil(SPECTRUM_BLOCK ** (1 / len(size)))) for m in size)
    dof_per_point = dof / power.size
    return _unevenness(_block_means(power, block), math.prod(block) * dof_per_point, deviations)


def _is_unsteady(problem: FitProblem, residual: Array) -> Bool[Array, ""]:
    """Whether the residual's power changes over the record, as it may under a flat spectrum."""
    samples = problem.samples
    blocks = TIME_BLOCKS_1D if len(samples.shape) == 1 else TIME_BLOCKS_2D
    block = tuple(max(1, n // blocks) for n in samples.shape)
    power = _block_means(sum_over(abs2(residual)), block)
    seen_share = _block_means((samples.weights > 0).astype(power.dtype), block)
    # A block that is less than half observed is given the overall mean.
    is_usable = seen_share >= 0.5
    overall = power.sum() / seen_share.sum()
    means = jnp.where(is_usable, power / jnp.maximum(seen_share, 0.5), overall)
    terms = jnp.where(is_usable, seen_share, 1).min() * math.prod(block) * samples.channels
    return _unevenness(means, terms) > 0


class LocalNoise(NamedTuple):
    """An estimate of the noise variance near each source, and its degrees of freedom."""

    variance: Float[Array, " r"]
    dof: Float[Array, " r"]

    def exceeds(self, variance: Array, deviations: float = CLEARLY) -> Bool[Array, " r"]:
        """Whether it is clearly too high for white noise of this variance."""
        return self.variance * self.dof > variance * gamma_quantile(self.dof, deviations)

    def for_error_bars(self) -> Float[Array, " r"]:
        """The variance, raised to allow for its own uncertainty."""
        return self.variance * (1 + STUDENT_CORRECTION / self.dof)


def local_noise(
    problem: FitProblem, fit: SourceFit, residual: Array, scan: ResidualScan
) -> tuple[LocalNoise, LocalNoise]:
    """The mean output of each source's matched filter, under the wide and the narrow window."""
    dims, theta = problem.model.dims, fit.sources.theta
    channels = problem.samples.channels
    traits = problem.atoms.traits()
    dof = problem.degrees_of_freedom(fit.sources)
    wide_radius, narrow_radius, step = WINDOWS[dims]

    width = lax.stop_gradient(fit.width[:, None, :dims])
    along_axis = np.arange(step - wide_radius, wide_radius, step)
    places = jnp.asarray(list(itertools.product(along_axis, repeat=dims)), theta.dtype)
    offsets = places * width / problem.units[:dims]
    power = problem.atoms.noise_near(theta, offsets, residual, scan) / channels
    # A place is skipped if no source can lie there, or if it is over half a period away.
    is_usable = (power >= 0) & (jnp.abs(offsets) <= 0.5).all(-1)

    fixed_theta = lax.stop_gradient(theta)
    apart = problem.apart(fixed_theta[:, None], fixed_theta[None])[..., :dims] / width
    values_per_width = traits.samples_per_width * channels
    widths_absorbed = fit.sources.active * problem.unknowns(fixed_theta) / values_per_width

    def under_window(radius: float) -> LocalNoise:
        weights = jnp.where(is_usable, triangle(jnp.abs(places), radius).prod(-1), 0)
        total = weights.sum(1) + tiny(weights)
        # Each fitted source has absorbed the noise of as many values as it has unknowns, in the
        # windows that hold it. Under a random basis, that loss is spread over the whole band.
        lost = (triangle(apart, radius).prod(-1) * widths_absorbed).sum(1) / (total * step**dims)
        lost += traits.leakage * (1 - dof / problem.observed - lost + 1 / radius**dims)
        left = jnp.clip(1 - lost, LEAST_LEFT, 1)
        # A weighted mean has the variance of a plain mean of (Σw)²/Σw² places.
        effective_places = total**2 / ((weights**2).sum(1) + tiny(weights))
        own_dof = effective_places * step**dims * left * values_per_width
        return LocalNoise(
            variance=(weights * jnp.maximum(power, 0)).sum(1) / total / left,
            dof=jnp.clip(own_dof, LEAST_DOF, jnp.maximum(dof, LEAST_DOF)),
        )

    return under_window(wide_radius), under_window(narrow_radius)


def white_noise_diagnostics(problem: FitProblem, fit: SourceFit, *_: object) -> Diagnostics:
    """The diagnostics of a residual that is taken to be white noise, without looking at it."""
    slots = len(fit.width)
    variance = noise_variance(problem, fit.cost, problem.degrees_of_freedom(fit.sources))
    floor = lax.stop_gradient(white_floor(problem, fit))
    zero = jnp.zeros_like(variance)
    return Diagnostics(
        variance=variance,
        local_variance=jnp.full(slots, variance),
        floor=floor,
        threshold=jnp.full(slots, floor.flat),
        colour=zero,
        structure=zero,
        left_out=zero,
        left_out_tau=jnp.zeros(problem.model.dims, zero.dtype),
    )


def _of_residual(
    problem: FitProblem, fit: SourceFit, energy: Array, floor: NoiseFloor, keeps_floor: bool
) -> Diagnostics:
    """The diagnostics of an inexact fit. The arguments are those of `diagnose`."""
    problem = problem.given(fit.sources)
    active, dims = fit.sources.active, problem.model.dims
    dof = problem.degrees_of_freedom(fit.sources)
    variance = noise_variance(problem, fit.cost, dof)
    detector = Detector.of(problem, fit, energy, floor, 0)
    residual, scan = detector.residual, detector.scan

    wide, narrow = local_noise(problem, fit, residual, scan)
    colour = colour_share(problem, residual, dof)
    # A level that was given may allow for model error, so the residual only ever raises it.
    is_louder = wide.exceeds(variance) | narrow.exceeds(variance)
    is_local = is_louder | (~problem.samples.noise_known & (colour > 0))
    local_variance = jnp.maximum(wide.for_error_bars(), narrow.for_error_bars())
    local_threshold = jnp.where(is_local, detection_level(problem, wide.dof) * wide.variance, 0)

    may_be_noise = active & (energy < BARELY_COUNTS * white_floor(problem, fit).flat)
    fresh = detector.fresh_floor(may_be_noise)
    floor = floor._replace(crowded=fresh.crowded) if keeps_floor else fresh
    examined = min(2 * len(active), MOST_PEAKS) + EXTRA_PEAKS
    sources, peaks = detector._replace(floor=floor).evidence(examined)
    left_out, left_out_theta = strongest_left_out(peaks)

    # The structure is the larger of two energies: that of the peaks above the noise floor, and that
    # of the colour. All of the residual is structure if it is a crowd, or unsteady with no source.
    heights = look_up(scan.energy, peaks.theta[:, :dims])
    in_peaks = jnp.where(peaks.energy > peaks.threshold, heights, 0).sum()
    is_all_structure = floor.crowded | (~active.any() & _is_unsteady(problem, residual))
    structure = jnp.maximum(in_peaks, jnp.where(is_all_structure, 1, colour) * fit.cost)
    return Diagnostics(
        variance=variance,
        local_variance=jnp.where(is_local, local_variance, variance),
        floor=floor,
        threshold=jnp.maximum(sources.threshold, local_threshold),
        colour=colour,
        structure=jnp.minimum(structure, fit.cost),
        left_out=left_out,
        left_out_tau=left_out_theta[:dims],
    )


def diagnose(
    problem: FitProblem,
    fit: SourceFit,
    energy: Array,
    floor: NoiseFloor,
    keeps_floor: bool,
    differentiated: bool = False,
) -> Diagnostics:
    """Examine the residual of a finished fit. That of an exact fit is only rounding, and is not.

    Args:
        problem: the problem that was fitted.
        fit: the finished fit.
        energy: that of each source.
        floor: the noise floor so far.
        keeps_floor: whether to keep the thresholds of `floor`, or estimate them from this residual.
        differentiated: whether derivatives will be taken through this call.
    """
    is_inexact = fit.cost > problem.samples.exact_cost
    of_residual = functools.partial(_of_residual, keeps_floor=keeps_floor)
    arguments = problem, fit, energy, floor
    if not differentiated:
        return lax.cond(is_inexact, of_residual, white_noise_diagnostics, *arguments)
    # JAX cannot differentiate a branch under `vmap` and `shard_map` together. So both are computed,
    # and no derivative enters the one for a residual unless that one is selected.
    gated = select(is_inexact, arguments, lax.stop_gradient(arguments))
    return select(is_inexact, of_residual(*gated), white_noise_diagnostics(problem, fit))
