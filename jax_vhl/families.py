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

Range = tuple[float, float]


def _family(formula: Formula, members: int = 64, **ranges: Range) -> Family:
    for name, pair in ranges.items():
        if np.shape(pair) != (2,):
            raise ValueError(f"{name} must be a pair (low, high), not {pair!r}.")
    low, high = zip(*ranges.values(), strict=True)
    return Family(formula, low, high, names=list(ranges), members=members)


def _voigt(shape: Shape, widths: Array) -> Array:
    u = np.pi * jnp.arange(shape[0], dtype=widths.dtype) / shape[0]
    return jnp.exp(-widths[0] * u - (widths[1] * u) ** 2 / (4 * math.log(2)))


def voigt(n: int, lorentzian: Range | None = None, gaussian: Range | None = None) -> Family:
    """Decays that are part exponential and part Gaussian, from sample 0 on.

    The parameters are the full widths at half height of the line's Lorentzian part and of its
    Gaussian part. Each ranges from 0 to n/8 bins by default. A bin is 1/(n·dwell) Hz.
    """
    widest = (0.0, check_count(n, "n") / 8)
    formula = Formula(_voigt, (n,), skew=3.0)
    return _family(formula, 32, lorentzian=lorentzian or widest, gaussian=gaussian or widest)


def _blur(shape: Shape, sigma: Array) -> Array:
    sigma = jnp.broadcast_to(sigma, len(shape))
    axes = ((jnp.arange(n, dtype=sigma.dtype) - n // 2) / n for n in shape)
    scaled = (s * f for s, f in zip(sigma, jnp.ix_(*axes), strict=True))
    return jnp.exp(-2 * np.pi**2 * sum(f**2 for f in scaled))


def gaussian(n: int | Shape, sigma: Range = (0.3, 3.0)) -> Family:
    """Round Gaussian blurs, in 1-D or 2-D, whose parameter is the standard deviation.

    Zero frequency is sample n // 2, as after `fftshift`.
    """
    return _family(Formula(_blur, check_shape(n), 2.0, True), 8, sigma=sigma)


def astigmatic(shape: Shape, sigma: Range = (0.5, 3.0)) -> Family:
    """2-D Gaussian blurs with one standard deviation down the rows and one along the columns."""
    shape = check_shape(shape, "shape")
    if len(shape) != 2:
        raise ValueError(f"shape must be a pair (rows, columns), not {shape}.")
    formula = Formula(_blur, shape, 1.5, True)
    return _family(formula, 16, sigma_row=sigma, sigma_column=sigma)


def from_stack(beads: ArrayLike, step: float) -> Family:
    """A microscope's measured spot, for `find_spots`. Its one parameter is the depth z.

    It finds the beads, removes their background, aligns and averages them, and smooths the average
    along z. That runs in NumPy, so it cannot be traced; the family that it returns can.

    Args:
        beads: raw counts, of shape (planes, rows, columns). The beads should lie well apart.
        step: between planes. z has its unit, is 0 at the middle plane, and rises with the index.
    """
    check_number(step, "step")
    coefficients, reach = spot_of(beads), float(step) * (np.shape(beads)[0] - 1) / 2
    return Family(functools.partial(image_at, coefficients, reach), -reach, reach, names=["z"])


def _chirp(shape: Shape, sweep: Array) -> Array:
    u = (jnp.arange(shape[0], dtype=sweep.dtype) - (shape[0] - 1) / 2) / shape[0]
    return jnp.exp(1j * np.pi * sweep[0] * u**2)


def chirp(n: int, sweep: Range | None = None) -> Family:
    """Linear chirps, whose parameter is the rise in frequency over the record, in bins.

    τ belongs to the frequency at the middle of the record. The default range is ±n/4.
    """
    sweep = sweep or (-check_count(n, "n") / 4, n / 4)
    # Members 2 bins of sweep apart keep over 90% of the gain.
    members = 8 * math.ceil(abs(np.ptp(sweep)) / 16) if np.shape(sweep) == (2,) else 8
    return _family(Formula(_chirp, (check_count(n, "n"),)), max(members, 8), sweep=sweep)
