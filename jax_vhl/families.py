"""Families of point spread functions, to pass to `recover` in place of a basis.

Widths are in bins, 1/n of τ. For an image's spectrum a bin is a pixel. Each range is a pair,
(low, high).
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ._core.checks import Shape, check_count, check_number, check_shape
from ._sources.models.beads import image_at, spot_of
from ._sources.models.family import Family, Formula

__all__ = ["astigmatic", "chirp", "from_stack", "gaussian", "voigt"]

# The members of a chirp family that a scan tries lie at most this number of bins of sweep apart, at
# which they keep over 90% of the matched filter's gain. Chosen by judgement.
CHIRP_SPACING = 2
# Their number is rounded up to a multiple of this, so that they divide into batches. Chosen by
# judgement.
CHIRP_BATCH = 8

Range = tuple[float, float]


def _family(formula: Formula, members: int = 64, **ranges: Range) -> Family:
    """A built-in family, whose parameters are named by the keywords that give their ranges.

    The callers' numbers of members, and the skews of their formulas, are chosen by judgement.
    benchmarks/models.py (families) exercises such families.
    """
    for name, pair in ranges.items():
        if np.shape(pair) != (2,):
            raise ValueError(f"{name} must be a pair (low, high), not {pair!r}.")
    low, high = zip(*ranges.values(), strict=True)
    return Family(formula, low, high, names=list(ranges), members=members)


def _voigt(shape: Shape, widths: Array) -> Array:
    """The decay whose spectrum has these Lorentzian and Gaussian full widths at half height."""
    u = np.pi * jnp.arange(shape[0], dtype=widths.dtype) / shape[0]
    return jnp.exp(-widths[0] * u - (widths[1] * u) ** 2 / (4 * math.log(2)))


def voigt(n: int, lorentzian: Range | None = None, gaussian: Range | None = None) -> Family:
    """Decays that are part exponential and part Gaussian, from sample 0 on.

    The two parameters are full widths at half height, in bins. A bin is 1/(n·dwell) Hz.

    Args:
        n: the number of samples.
        lorentzian: the range of the width of the line's Lorentzian part. None is 0 to n/8.
        gaussian: the range of the width of its Gaussian part. None is 0 to n/8.
    """
    widest = (0.0, check_count(n, "n") / 8)
    formula = Formula(_voigt, (n,), skew=3.0)
    return _family(
        formula, members=32, lorentzian=lorentzian or widest, gaussian=gaussian or widest
    )


def _blur(shape: Shape, sigma: Array) -> Array:
    """The centred spectrum of a Gaussian blur, with one σ in pixels or one for each axis."""
    sigma = jnp.broadcast_to(sigma, len(shape))
    frequencies = jnp.ix_(*[(jnp.arange(n, dtype=sigma.dtype) - n // 2) / n for n in shape])
    exponent = sum((width * f) ** 2 for width, f in zip(sigma, frequencies, strict=True))
    return jnp.exp(-2 * np.pi**2 * exponent)


def gaussian(n: int | Shape, sigma: Range = (0.3, 3.0)) -> Family:
    """Round Gaussian blurs, in 1-D or 2-D, whose parameter is the standard deviation.

    Zero frequency is sample n // 2, as after `fftshift`.

    Args:
        n: the number of samples of the spectrum, or its shape in 2-D.
        sigma: the range of the standard deviation, in pixels.
    """
    formula = Formula(_blur, check_shape(n), skew=2.0, is_blur=True)
    return _family(formula, members=8, sigma=sigma)


def astigmatic(shape: Shape, sigma: Range = (0.5, 3.0)) -> Family:
    """2-D Gaussian blurs with one standard deviation down the rows and one along the columns.

    Args:
        shape: that of the spectrum, (rows, columns). Zero frequency is as for `gaussian`.
        sigma: the range of both standard deviations, in pixels.
    """
    shape = check_shape(shape, "shape")
    if len(shape) != 2:
        raise ValueError(f"shape must be a pair (rows, columns), not {shape}.")
    formula = Formula(_blur, shape, skew=1.5, is_blur=True)
    return _family(formula, members=16, sigma_row=sigma, sigma_column=sigma)


def from_stack(beads: ArrayLike, step: float) -> Family:
    """A microscope's measured spot, for `find_spots`. Its one parameter is the depth z.

    It finds the beads, removes their background, aligns and averages them, and smooths the average
    along z. That runs in NumPy, so it cannot be traced; the family that it returns can.

    Args:
        beads: raw counts, of shape (planes, rows, columns). The beads should lie well apart.
        step: the distance between planes. z has the same unit, is 0 at the middle plane, and rises
            with the plane's index.
    """
    check_number(step, "step")
    coefficients = spot_of(beads)
    reach = float(step) * (np.shape(beads)[0] - 1) / 2
    return Family(functools.partial(image_at, coefficients, reach), -reach, reach, names=["z"])


def _chirp(shape: Shape, sweep: Array) -> Array:
    """The linear chirp whose frequency rises by `sweep` bins, and is 0 at the record's middle."""
    u = (jnp.arange(shape[0], dtype=sweep.dtype) - (shape[0] - 1) / 2) / shape[0]
    return jnp.exp(1j * np.pi * sweep[0] * u**2)


def chirp(n: int, sweep: Range | None = None) -> Family:
    """Linear chirps, whose parameter is the rise in frequency over the record, in bins.

    τ belongs to the frequency at the middle of the record.

    Args:
        n: the number of samples.
        sweep: the range of that rise. None is −n/4 to n/4.
    """
    sweep = sweep or (-check_count(n, "n") / 4, n / 4)
    batches = 1
    if np.shape(sweep) == (2,):  # `_family` refuses any other shape.
        batches = max(math.ceil(abs(np.ptp(sweep)) / (CHIRP_SPACING * CHIRP_BATCH)), 1)
    formula = Formula(_chirp, (check_count(n, "n"),))
    return _family(formula, members=CHIRP_BATCH * batches, sweep=sweep)
