"""From a z-stack of beads to one smooth spot, as a function of depth."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.linalg import einsum

# In pixels, of any spot.
WIDEST_WINDOW = 41
LEAST_PLANES, LEAST_SIDE = 5, 9
# A bead stands this many standard deviations out of the smoothed noise, in two planes running.
DETECTION = 7.0
# A spot reaches as far as its light, in any plane, holds this share of that plane's brightest.
SPOT_EDGE = 0.1
# Lobes within this many pixels of each other are one bead's.
LOBE_GAP = 4
# A bead that leaves this many times the median misfit to the average is a clump, or dirt.
ODD = 3.0
MOST_DEGREE, ALIGNMENT_PASSES = 24, 6
# The spot must change with depth by this share of itself, beyond what noise explains.
LEAST_CHANGE = 0.03
# From one plane to the next, an even scan changes about as much as it did the step before. A jump
# is so many times that, and this share of the spot; or this share, if such jumps come regularly.
JUMP, LEAST_JUMP, LEAST_STAIR = 2.5, 0.2, 0.02

Stack = Float[np.ndarray, "planes rows columns"]


def _checked(beads: ArrayLike) -> Stack:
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


def _find(stack: Stack) -> tuple[np.ndarray, list[tuple[int, np.ndarray]], int]:
    """A map of the beads, each one's label and middle pixel, and the radius of a spot."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(stack, (0.7, 1, 1))
    smooth -= np.median(smooth, (1, 2), keepdims=True)
    side = WIDEST_WINDOW  # An opening passes under anything narrower, and follows a glow.
    glow = ndimage.grey_opening(smooth.mean(0), (side, side))
    smooth -= ndimage.uniform_filter(glow, side)
    smooth -= np.median(smooth)
    noise = 1.5 * np.median(np.abs(np.diff(stack, axis=2))) / 7  # after the smoothing
    # A hot pixel or a cosmic ray is gone after a median.
    light = np.minimum(smooth, 2 * np.maximum(ndimage.median_filter(smooth, (3, 3, 3)), 0))
    is_lit = light > DETECTION * noise + 1e-6 * np.ptp(stack)
    is_lit &= light > SPOT_EDGE * ndimage.maximum_filter(light, (1, side // 2, side // 2))
    sharp = ndimage.median_filter(stack.max(0), 3) - np.median(stack.max(0))
    labels, count = ndimage.label(ndimage.binary_dilation(is_lit.any(0), iterations=LOBE_GAP // 2))
    weights = np.maximum(light, 0).sum(0)
    found, radii = [], []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        own = labels[box] == label
        if sharp[box][own].max() > 7 * noise:
            centre = ndimage.center_of_mass(weights[box] * own) + np.array([s.start for s in box])
            found.append((label, np.round(centre).astype(int)))
            radii.append(max(own.shape) / 2)
    if not found:
        raise ValueError("No bead stands out of the noise in this stack.")
    radius = min(math.ceil(np.median(radii)) + 1, WIDEST_WINDOW // 2)
    return labels, found, radius


def _is_saturated(cut: Stack, top: float) -> bool:
    """The stack's highest value, in two pixels side by side or several times over."""
    is_top = cut == top
    is_flat = (is_top[:, 1:] & is_top[:, :-1]).any() or (is_top[..., 1:] & is_top[..., :-1]).any()
    return bool(
        is_top.sum() > 4 and is_flat or is_top.any() and top + 1 in (2**8, 2**12, 2**14, 2**16)
    )


def _cuts(stack: Stack) -> list[Stack]:
    """Each bead that is whole, alone and not saturated, less its background."""
    labels, found, radius = _find(stack)
    rooms = [min(*centre, *(np.array(labels.shape) - 1 - centre)) for _, centre in found]
    radius = min(radius, max(rooms))
    cuts, saturated, top = [], 0, stack.max()
    for (label, centre), room in zip(found, rooms, strict=True):
        box = tuple(slice(middle - radius, middle + radius + 1) for middle in centre)
        if (
            room < max(radius, LEAST_SIDE // 2)
            or np.isin(labels[box][2:-2, 2:-2], (0, label), invert=True).any()
        ):
            continue
        cut = stack[:, *box]
        if _is_saturated(cut, top):
            saturated += 1
            continue
        is_rim = np.hypot(*np.indices(cut.shape[1:]) - radius) > radius
        rim = cut[:, is_rim & (labels[box] == 0) if (labels[box][is_rim] == 0).any() else is_rim]
        cuts.append(cut - rim.mean(1)[:, None, None])
    if not cuts and saturated:
        raise ValueError("Every usable bead is saturated. Record the stack with less light.")
    if not cuts:
        raise ValueError(
            f"None of the {len(found)} bead(s) lies clear of the edges and of the others. Use "
            "fewer beads, or a larger field."
        )
    return cuts


def _shifted(cut: Stack, by: np.ndarray) -> Stack:
    from scipy import ndimage

    planes = ndimage.shift(cut, (by[0], 0, 0), mode="nearest") if by[0] else cut
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(planes), (0, *by[1:]))).real


def _average(cuts: list[Stack]) -> Stack:
    """Each bead is moved, in depth too, until it best matches the average."""
    from scipy import ndimage

    sizes = np.array([cut.sum() for cut in cuts])
    shifts, kept = np.zeros((len(cuts), 3)), sizes > 0
    if not kept.any():
        raise ValueError("No bead stands out of the background in this stack.")
    for _ in range(ALIGNMENT_PASSES + 1):
        aligned = np.array([_shifted(cut, by) for cut, by in zip(cuts, shifts, strict=True)])
        average = aligned[kept].sum(0)
        # Smoothing keeps each bead's own noise from holding it in place.
        template, *smooth = ndimage.gaussian_filter([average, *aligned], 0.8, axes=(1, 2, 3))
        design = np.reshape([template, *np.gradient(template)], (4, -1)).T
        fits = np.linalg.lstsq(design, np.reshape(smooth, (len(cuts), -1)).T)[0]
        misfit = np.linalg.norm(np.reshape(smooth, (len(cuts), -1)).T - design @ fits, axis=0)
        misfit /= np.abs(fits[0]) + 1e-300
        kept = (misfit <= ODD * np.median(misfit)) & (fits[0] > 0)
        shifts += np.clip(fits[1:] / fits[0], -2, 2).T
        shifts -= shifts[kept].mean(0)
    # The spot's origin is the centroid of its light over all depths.
    core = np.maximum(average - SPOT_EDGE * average.max((1, 2), keepdims=True), 0).sum(0)
    return _shifted(average, np.r_[0, np.array(core.shape) // 2 - ndimage.center_of_mass(core)])


def _check_scan(average: Stack) -> None:
    from scipy import ndimage, spatial

    planes = ndimage.gaussian_filter(average, 1, axes=(1, 2)).reshape(len(average), -1)
    planes /= np.linalg.norm(planes, axis=1, keepdims=True)
    apart = spatial.distance.cdist(planes, planes)
    steps, index = np.diagonal(apart, 1), np.arange(len(planes))
    beside = np.pad(steps, 1, "reflect")
    is_jump = steps > JUMP * np.maximum(beside[:-2], beside[2:])
    stairs = np.flatnonzero(is_jump & (steps > LEAST_STAIR))
    is_regular = len(stairs) > 2 and np.median(np.diff(stairs)) == np.diff(stairs).min()
    if (jumps := stairs[(steps[stairs] > LEAST_JUMP) | is_regular]).size:
        raise ValueError(
            f"The beads' planes are not one even scan: the image jumps after plane {jumps[0] + 1}. "
            "They may be several stacks, or repeat each height. Give one stack, a plane a step."
        )
    is_far = np.abs(index - index[:, None]) > len(planes) / 4
    twin = np.where(is_far, apart, np.inf).min(1)
    if apart.max() > 3 * np.median(steps) and np.mean(twin < 1.2 * np.median(steps)) > 0.5:
        raise ValueError(
            "The beads' images repeat at heights far apart, so they cannot give z. The scan may go "
            "there and back, or the spot be the same above and below the focus."
        )


def spot_of(beads: ArrayLike) -> Float[np.ndarray, "terms side side"]:
    """Chebyshev coefficients, over the stack's depth, of a spot of unit light."""
    average = _average(_cuts(_checked(beads)))
    _check_scan(average)
    planes, side, _ = average.shape
    depth = np.linspace(-1, 1, planes)
    light = np.polynomial.Chebyshev.fit(depth, average.sum((1, 2)), min(4, planes - 1))(depth)
    if light.min() <= 0.05 * light.max():
        raise ValueError(
            "The beads fade into the background in some planes. Leave those planes out."
        )
    degree = min(MOST_DEGREE, int(2.5 * planes**0.5), planes - 2)
    Q, R = np.linalg.qr(np.polynomial.chebyshev.chebvander(depth, degree))
    spectra = np.fft.fft2(average / light[:, None, None]).reshape(planes, -1)
    terms = Q.T @ spectra
    # A Wiener filter, for each term and each ring of spatial frequencies. The noise is what no
    # term holds.
    ring = np.round(side * np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))).astype(int).ravel()
    means = np.equal.outer(ring, ring) / np.bincount(ring)[ring]
    noise = (np.abs(spectra - Q @ terms) ** 2).sum(0) @ means / (planes - degree - 1)
    excess = 1 + 2 / np.bincount(ring)[ring] ** 0.5
    terms *= np.maximum(1 - excess * noise / (np.abs(terms) ** 2 @ means + 1e-300), 0)
    if np.linalg.norm(terms[1:, 1:]) < LEAST_CHANGE * np.linalg.norm(terms[0]):
        raise ValueError(
            "The beads' image does not change with depth, so it cannot give z. Check that the "
            "planes were taken at different heights."
        )
    return np.fft.ifft2(np.linalg.solve(R, terms).reshape(-1, side, side)).real


def image_at(
    coefficients: np.ndarray, reach: float, z: Float[Array, " 1"]
) -> Float[Array, "side side"]:
    x = z[0] / reach
    terms = [jnp.ones_like(x), x]
    while len(terms) < len(coefficients):
        terms.append(2 * x * terms[-1] - terms[-2])
    image = einsum("k,kab->ab", jnp.stack(terms), jnp.asarray(coefficients, x.dtype))
    return image / image.sum()
