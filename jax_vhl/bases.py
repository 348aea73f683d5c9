"""Subspaces for the point spread functions.

Each basis is a NumPy array of shape (n, s), or (n_a, n_b, s), whose columns are orthogonal with
mean square 1. Sample j of a point spread function is its Fourier transform at frequency j.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from ._core.scalars import Shape, check_count, check_number, check_shape

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Float, Inexact

__all__ = ["constant", "decay_family", "dpss", "gaussian_family", "learn", "legendre"]


def _check_size(s: int, most: int, what: str) -> int:
    if check_count(s, "s") > most:
        raise ValueError(f"s = {s} is more than the {most} {what}.")
    return s


def _from_axes(along_axes: list[np.ndarray], s: int) -> np.ndarray:
    """The first s products of one function an axis, by total order."""
    orders = sorted(itertools.product(*(range(a.shape[1]) for a in along_axes)), key=sum)[:s]
    shape = tuple(len(a) for a in along_axes)
    columns = [
        math.prod(np.ix_(*(a[:, k] for a, k in zip(along_axes, order, strict=True))))
        for order in orders
    ]
    Q, R = np.linalg.qr(np.stack(columns, -1).reshape(-1, s))
    return (Q * np.sign(np.diagonal(R)) * len(Q) ** 0.5).reshape(*shape, s)


def constant(n: int | Shape) -> Float[np.ndarray, "*grid 1"]:
    """s = 1 and a flat response: ordinary line-spectrum estimation.

    Args:
        n: the number of samples, or a pair of numbers for a 2-D grid.
    """
    return np.ones((*check_shape(n), 1))


def legendre(n: int | Shape, s: int) -> Float[np.ndarray, "*grid s"]:
    """The s polynomials of lowest degree, orthogonal on the samples: a slowly varying response.

    Args:
        n: the number of samples, or a pair of numbers for a 2-D grid.
        s: the number of polynomials. In 2-D they are taken in order of their total degree.
    """
    shape = check_shape(n)
    _check_size(s, math.prod(shape), "samples")
    vander = np.polynomial.legendre.legvander
    return _from_axes([vander(np.linspace(-1, 1, m), min(s, m) - 1) for m in shape], s)


def dpss(n: int | Shape, s: int, half_width: float | None = None) -> Float[np.ndarray, "*grid s"]:
    """Slepian's sequences: point spread functions confined to ±half_width bins of their source.

    Args:
        n: the number of samples, or a pair of numbers for a 2-D grid.
        s: the number of sequences. In 2-D they are products of one sequence along each axis.
        half_width: in bins (1/n), and under n/2. None takes the width that s sequences can hold,
            which is s/2, or √s/2 in 2-D.
    """
    from scipy.signal import windows

    shape = check_shape(n)
    _check_size(s, math.prod(shape), "samples")
    half_width = s ** (1 / len(shape)) / 2 if half_width is None else half_width
    check_number(half_width, "half_width")
    if half_width >= min(shape) / 2:
        raise ValueError(f"half_width must be under n/2 = {min(shape) / 2}, not {half_width}.")
    return _from_axes([windows.dpss(m, half_width, min(s, m)).T for m in shape], s)


def learn(examples: ArrayLike, s: int) -> Inexact[np.ndarray, "*grid s"]:
    """The s-dimensional subspace nearest to example point spread functions.

    Args:
        examples: of shape (n, count), or (n_a, n_b, count), like `Estimate.psf`. Each counts
            equally, whatever its size.
        s: the dimension of the subspace. It cannot exceed the number of independent examples.
    """
    examples = np.asarray(examples)
    if examples.ndim not in (2, 3):
        raise ValueError(f"examples must have shape (n, count), not {examples.shape}.")
    columns = examples.reshape(-1, examples.shape[-1])
    lengths = np.linalg.norm(columns, axis=0)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError("Every example must be finite and not all zero.")
    U, sigma, _ = np.linalg.svd(columns / lengths, full_matrices=False)
    independent = int((sigma > 100 * np.finfo(sigma.dtype).eps * sigma[0]).sum())
    U = U[:, : _check_size(s, independent, "independent examples")]
    largest = U[np.abs(U).argmax(0), np.arange(s)]
    return (U * np.abs(largest) / largest * len(U) ** 0.5).reshape(*examples.shape[:-1], s)


def _parameters(values: ArrayLike, name: str) -> np.ndarray:
    values = np.atleast_1d(np.asarray(values, float))
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must be a list of finite numbers, each 0 or more.")
    return values


def gaussian_family(
    n: int | Shape, widths: ArrayLike, centred: bool = True
) -> Float[np.ndarray, "*grid count"]:
    """Examples for `learn`: the Fourier transforms of Gaussian blurs.

    Args:
        n: the number of samples, or a pair of numbers for a 2-D grid.
        widths: the standard deviation of each blur, in bins (1/n).
        centred: whether zero frequency is sample n // 2, as after `fftshift`, and not sample 0.
    """
    frequencies = ((np.arange(m) - centred * (m // 2)) / m for m in check_shape(n))
    squared = np.asarray(sum(f**2 for f in np.ix_(*frequencies)))
    return np.exp(-2 * np.pi**2 * squared[..., None] * _parameters(widths, "widths") ** 2)


def decay_family(n: int, rates: ArrayLike) -> Float[np.ndarray, "n count"]:
    """Examples for `learn`: exp(−rate·j), for rates per sample.

    Args:
        n: the number of samples.
        rates: the decay rate of each example, in nepers per sample.
    """
    return np.exp(-np.outer(np.arange(check_count(n, "n")), _parameters(rates, "rates")))
