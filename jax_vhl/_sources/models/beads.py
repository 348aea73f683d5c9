"""From a z-stack of beads to one smooth spot, as a function of depth.

`spot_of` finds the beads, cuts them out, aligns and averages them, checks that the planes form an
even scan, and fits a polynomial in depth to each pixel. `image_at` evaluates those polynomials.

benchmarks/microscopy.py (depth) judges the whole procedure on simulated beads. It does not vary the
constants one by one, and their values are chosen by judgement.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.linalg import einsum
from .spectra import chebyshev_polynomials

# The largest side of a spot's image, in pixels.
WIDEST_WINDOW = 41
# The fewest planes in a stack.
LEAST_PLANES = 5
# The smallest side of a plane, and of a spot's image, in pixels.
LEAST_SIDE = 9
# The standard deviations of the Gaussian that smooths the stack for detection, in planes and
# pixels.
DETECTION_SMOOTHING = (0.7, 1, 1)
# A pixel's noise is taken as this multiple of the median absolute difference of neighbours. For
# white normal noise the ratio is 1.05, so this errs on the high side.
NOISE_PER_DIFFERENCE = 1.5
# The smoothing divides the noise by about this factor.
SMOOTHING_GAIN = 7
# A bead stands this number of standard deviations above the smoothed noise.
DETECTION = 7.0
# The edge of a spot lies where its light falls to this share of the brightest nearby in that plane.
SPOT_EDGE = 0.1
# Lobes within this number of pixels of each other belong to one bead.
LOBE_GAP = 4
# Another bead may reach this number of pixels into a bead's cut-out.
TOLERATED_OVERLAP = 2
# A bead is saturated if the stack's highest value occurs in it more often than this, twice side by
# side.
MOST_TOP_PIXELS = 4
# The highest counts of cameras with 8, 12, 14 and 16 bits.
FULL_SCALES = (2**8 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
# A bead whose misfit to the average is this multiple of the median is a clump, or dirt.
OUTLYING_MISFIT = 3.0
# The number of times that the beads are moved towards their average.
ALIGNMENT_PASSES = 6
# The standard deviation of the Gaussian that smooths the beads for alignment, in planes and pixels.
ALIGNMENT_SMOOTHING = 0.8
# The longest move in one pass, in planes or pixels.
LONGEST_MOVE = 2
# The change from one plane to the next is a jump if it is this multiple of the changes beside it.
JUMP = 2.5
# One jump spoils a scan if it is this large, as a distance between images of norm 1.
LEAST_JUMP = 0.2
# Jumps at regular intervals spoil a scan if they are this large, on the same scale.
LEAST_REGULAR_JUMP = 0.02
# Two planes look alike if they differ by under this multiple of the median change between planes.
ALIKE = 1.2
# The degree of the polynomial in depth that is fitted to the spot's total light.
LIGHT_DEGREE = 4
# Every plane must hold this share of the light of the brightest plane.
LEAST_LIGHT = 0.05
# The degree of each pixel's polynomial in depth is this multiple of the square root of the planes.
DEGREE_PER_ROOT_PLANES = 2.5
# The highest such degree.
MOST_DEGREE = 24
# The spot must change with depth by this share of its norm, beyond what noise explains.
LEAST_CHANGE = 0.03
# It is added to denominators that may be zero.
TINY = 1e-300

Stack = Float[np.ndarray, "planes rows columns"]


def _checked(beads: ArrayLike) -> Stack:
    """Return the stack as floats, or raise an error that says what is wrong with it."""
    stack = np.asarray(beads)
    if (
        stack.dtype.kind not in "iuf"
        or stack.ndim != 3
        or len(stack) < LEAST_PLANES
        or min(stack.shape[1:]) < LEAST_SIDE
    ):
        raise ValueError(
            f"beads must be real, of shape (planes, rows, columns), with at least {LEAST_PLANES} "
            f"planes of {LEAST_SIDE} x {LEAST_SIDE} pixels; not {stack.dtype} {stack.shape}."
        )
    if not np.isfinite(stack).all():
        raise ValueError("beads holds a value that is not finite.")
    return stack.astype(float)


def _find_beads(stack: Stack) -> tuple[np.ndarray, list[tuple[int, np.ndarray]], int]:
    """Detect the beads in a stack.

    Returns:
        An image in which each lit region has its own label; each bead's label and central pixel;
        and the radius of a typical spot, in pixels.
    """
    from scipy import ndimage

    side = WIDEST_WINDOW
    smooth = ndimage.gaussian_filter(stack, DETECTION_SMOOTHING)
    smooth -= np.median(smooth, (1, 2), keepdims=True)
    # A morphological opening removes whatever is narrower than its window, and keeps a broad glow.
    glow = ndimage.grey_opening(smooth.mean(0), (side, side))
    smooth -= ndimage.uniform_filter(glow, side)
    smooth -= np.median(smooth)
    noise = NOISE_PER_DIFFERENCE * np.median(np.abs(np.diff(stack, axis=2))) / SMOOTHING_GAIN

    # A median filter removes hot pixels and cosmic rays, so it caps the light that is believed.
    light = np.minimum(smooth, 2 * np.maximum(ndimage.median_filter(smooth, (3, 3, 3)), 0))
    # The second term is the threshold for a stack with no noise.
    is_lit = light > DETECTION * noise + 1e-6 * np.ptp(stack)
    is_lit &= light > SPOT_EDGE * ndimage.maximum_filter(light, (1, side // 2, side // 2))
    labels, _ = ndimage.label(ndimage.binary_dilation(is_lit.any(0), iterations=LOBE_GAP // 2))

    # A bead must also stand above one pixel's noise in the stack's unsmoothed projection.
    projection = ndimage.median_filter(stack.max(0), 3) - np.median(stack.max(0))
    total_light = np.maximum(light, 0).sum(0)
    beads = []
    radii = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        is_own = labels[box] == label
        if projection[box][is_own].max() > SMOOTHING_GAIN * noise:
            corner = np.array([axis.start for axis in box])
            centre = ndimage.center_of_mass(total_light[box] * is_own) + corner
            beads.append((label, np.round(centre).astype(int)))
            radii.append(max(is_own.shape) / 2)
    if not beads:
        raise ValueError("No bead stands out of the noise in this stack.")
    radius = min(math.ceil(np.median(radii)) + 1, WIDEST_WINDOW // 2)
    return labels, beads, radius


def _is_saturated(cut: Stack, top: float) -> bool:
    """Whether a bead is clipped at `top`, which is the highest value in the stack."""
    is_top = cut == top
    if is_top.any() and top in FULL_SCALES:
        return True
    is_flat = (is_top[:, 1:] & is_top[:, :-1]).any() or (is_top[..., 1:] & is_top[..., :-1]).any()
    return bool(is_flat and is_top.sum() > MOST_TOP_PIXELS)


def _cut_out_beads(stack: Stack) -> list[Stack]:
    """Cut out each bead that is whole, alone and not saturated, and subtract its background."""
    labels, beads, radius = _find_beads(stack)
    edge_distances = [min(*centre, *(np.array(labels.shape) - 1 - centre)) for _, centre in beads]
    radius = min(radius, max(edge_distances))
    top = stack.max()
    inner = slice(TOLERATED_OVERLAP, -TOLERATED_OVERLAP)
    cuts = []
    saturated = 0
    for (label, centre), edge_distance in zip(beads, edge_distances, strict=True):
        if edge_distance < max(radius, LEAST_SIDE // 2):
            continue
        box = tuple(slice(middle - radius, middle + radius + 1) for middle in centre)
        has_neighbour = np.isin(labels[box][inner, inner], (0, label), invert=True).any()
        if has_neighbour:
            continue
        cut = stack[:, *box]
        if _is_saturated(cut, top):
            saturated += 1
            continue
        # Each plane's background is the mean of its corners: of their unlit part, if they have one.
        is_corner = np.hypot(*np.indices(cut.shape[1:]) - radius) > radius
        is_unlit_corner = is_corner & (labels[box] == 0)
        background = cut[:, is_unlit_corner if is_unlit_corner.any() else is_corner].mean(1)
        cuts.append(cut - background[:, None, None])
    if not cuts and saturated:
        raise ValueError("Every usable bead is saturated. Record the stack with less light.")
    if not cuts:
        raise ValueError(
            f"None of the {len(beads)} bead(s) lies clear of the edges and of the others. Use "
            "fewer beads, or a larger field."
        )
    return cuts


def _shifted(cut: Stack, by: np.ndarray) -> Stack:
    """Shift a stack by (planes, rows, columns): by splines in depth, and by FFT within a plane."""
    from scipy import ndimage

    planes = ndimage.shift(cut, (by[0], 0, 0), mode="nearest") if by[0] else cut
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(planes), (0, *by[1:]))).real


def _aligned_average(cuts: list[Stack]) -> Stack:
    """Align the beads in three dimensions, and sum those that look alike.

    Each pass fits every bead by the current average and its three gradients, as in Lucas–Kanade
    registration. The gradients' coefficients, over the average's, give the bead's next move.
    """
    from scipy import ndimage

    is_kept = np.array([cut.sum() for cut in cuts]) > 0
    if not is_kept.any():
        raise ValueError("No bead stands out of the background in this stack.")
    shifts = np.zeros((len(cuts), 3))
    for _ in range(ALIGNMENT_PASSES + 1):
        aligned = np.array([_shifted(cut, by) for cut, by in zip(cuts, shifts, strict=True)])
        average = aligned[is_kept].sum(0)
        # The average contains each bead's own noise, which would hold it in place if not smoothed.
        template, *smooth = ndimage.gaussian_filter(
            [average, *aligned], ALIGNMENT_SMOOTHING, axes=(1, 2, 3)
        )
        design = np.reshape([template, *np.gradient(template)], (4, -1)).T
        targets = np.reshape(smooth, (len(cuts), -1)).T
        coefficients = np.linalg.lstsq(design, targets)[0]
        brightness = coefficients[0]
        misfit = np.linalg.norm(targets - design @ coefficients, axis=0)
        misfit /= np.abs(brightness) + TINY
        is_kept = (misfit <= OUTLYING_MISFIT * np.median(misfit)) & (brightness > 0)
        shifts += np.clip(coefficients[1:] / brightness, -LONGEST_MOVE, LONGEST_MOVE).T
        shifts -= shifts[is_kept].mean(0)
    # The spot's origin is the centroid of its light over all depths.
    core = np.maximum(average - SPOT_EDGE * average.max((1, 2), keepdims=True), 0).sum(0)
    return _shifted(average, np.r_[0, np.array(core.shape) // 2 - ndimage.center_of_mass(core)])


def _check_scan(average: Stack) -> None:
    """Raise an error unless the image changes evenly with depth, and never repeats."""
    from scipy import ndimage, spatial

    planes = ndimage.gaussian_filter(average, 1, axes=(1, 2)).reshape(len(average), -1)
    planes /= np.linalg.norm(planes, axis=1, keepdims=True)
    distances = spatial.distance.cdist(planes, planes)
    steps = np.diagonal(distances, 1)

    padded = np.pad(steps, 1, "reflect")
    is_jump = steps > JUMP * np.maximum(padded[:-2], padded[2:])
    jumps = np.flatnonzero(is_jump & (steps > LEAST_REGULAR_JUMP))
    is_regular = len(jumps) > 2 and np.median(np.diff(jumps)) == np.diff(jumps).min()
    if not is_regular:
        jumps = jumps[steps[jumps] > LEAST_JUMP]
    if jumps.size:
        raise ValueError(
            f"The beads' planes are not one even scan: the image jumps after plane {jumps[0] + 1}. "
            "They may be several stacks, or repeat each height. Give one stack, a plane a step."
        )

    # The images repeat if most planes look like one that lies over a quarter of the stack away.
    # That is asked only of a stack that changes by more than three of its steps.
    index = np.arange(len(planes))
    is_far = np.abs(index - index[:, None]) > len(planes) / 4
    has_twin = np.where(is_far, distances, np.inf).min(1) < ALIKE * np.median(steps)
    if distances.max() > 3 * np.median(steps) and np.mean(has_twin) > 0.5:
        raise ValueError(
            "The beads' images repeat at heights far apart, so they cannot give z. The scan may go "
            "there and back, or the spot be the same above and below the focus."
        )


def _wiener_gain(terms: np.ndarray, residual: np.ndarray, side: int) -> np.ndarray:
    """The gain 1 − noise/power, for each term in depth and each ring of spatial frequencies.

    Args:
        terms: the flattened spectrum of each orthonormal polynomial's coefficient image.
        residual: what those terms leave of each plane's spectrum, which is taken as noise.
        side: that of an image, in pixels.
    """
    frequencies = np.fft.fftfreq(side)
    ring = np.round(side * np.hypot(*np.meshgrid(frequencies, frequencies))).astype(int).ravel()
    ring_size = np.bincount(ring)[ring]
    ring_mean = np.equal.outer(ring, ring) / ring_size
    noise = (np.abs(residual) ** 2).sum(0) @ ring_mean / (len(residual) - len(terms))
    # A ring's mean power is itself noisy, so the noise is raised by two of its standard errors.
    margin = 1 + 2 / ring_size**0.5
    return np.maximum(1 - margin * noise / (np.abs(terms) ** 2 @ ring_mean + TINY), 0)


def spot_of(beads: ArrayLike) -> Float[np.ndarray, "terms side side"]:
    """The spot of unit light that the beads share, as a Chebyshev series in depth.

    The series runs from −1 at the first plane to 1 at the last.
    """
    average = _aligned_average(_cut_out_beads(_checked(beads)))
    _check_scan(average)
    planes, side, _ = average.shape
    depth = np.linspace(-1, 1, planes)
    light_degree = min(LIGHT_DEGREE, planes - 1)
    light = np.polynomial.Chebyshev.fit(depth, average.sum((1, 2)), light_degree)(depth)
    if light.min() <= LEAST_LIGHT * light.max():
        raise ValueError(
            "The beads fade into the background in some planes. Leave those planes out."
        )

    degree = min(MOST_DEGREE, int(DEGREE_PER_ROOT_PLANES * planes**0.5), planes - 2)
    Q, R = np.linalg.qr(np.polynomial.chebyshev.chebvander(depth, degree))
    spectra = np.fft.fft2(average / light[:, None, None]).reshape(planes, -1)
    terms = Q.T @ spectra
    terms *= _wiener_gain(terms, spectra - Q @ terms, side)
    if np.linalg.norm(terms[1:, 1:]) < LEAST_CHANGE * np.linalg.norm(terms[0]):
        raise ValueError(
            "The beads' image does not change with depth, so it cannot give z. Check that the "
            "planes were taken at different heights."
        )
    return np.fft.ifft2(np.linalg.solve(R, terms).reshape(-1, side, side)).real


def image_at(
    coefficients: np.ndarray, reach: float, z: Float[Array, " 1"]
) -> Float[Array, "side side"]:
    """Evaluate `spot_of`'s series at a depth z in [−reach, reach]. The image sums to 1."""
    x = z[0] / reach
    polynomials = jnp.stack(chebyshev_polynomials(x, len(coefficients)))
    image = einsum("k,kab->ab", polynomials, jnp.asarray(coefficients, x.dtype))
    return image / image.sum()
