"""From a camera frame to its spots."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .. import families
from .._core.checks import Shape, check_count, check_number
from .._core.compilation import is_traced, is_tracing, own_promotion
from .._core.display import Printable, Report, with_error
from .._core.results import Result, is_ok
from .._sources.engine import run
from .._sources.models.family import Family
from .._sources.models.spots import SpotModel, typical_members
from .._sources.routes import Request
from .._sources.samples import Inputs
from .camera import Camera

LEAST_SIDE, WIDEST_PATCH = 8, 41
DEFAULT_SIGMA = (0.6, 2.5)


class Spots(Printable):
    """The spots in a frame, in ascending row, as NumPy arrays.

    Attributes:
        position, position_std: row and column in pixels, the first pixel's centre at (0, 0).
        photons: each spot's whole light, as (counts − offset)/gain; in counts with no gain.
        parameters, parameters_std, names: the family's. By default there is one, σ in pixels.
        result: why the answer is `ok` or not.
        background, fit: the smooth background, and that with the spots, in the unit of `photons`.
        used: False at the pixels that were left out as hot, dead, saturated or missing.
    """

    position: Float[np.ndarray, "r 2"]
    position_std: Float[np.ndarray, "r 2"]
    photons: Float[np.ndarray, " r"]
    parameters: Float[np.ndarray, "r q"]
    parameters_std: Float[np.ndarray, "r q"]
    names: tuple[str, ...]
    result: Result
    background: Float[np.ndarray, "rows columns"]
    fit: Float[np.ndarray, "rows columns"]
    used: Bool[np.ndarray, "rows columns"]

    @property
    def ok(self) -> bool:
        return bool(is_ok(self.result))

    def _report(self) -> Report:
        names = ("row", "column", *self.names)
        values = np.c_[self.position, self.parameters].T
        errors = np.c_[self.position_std, self.parameters_std].T
        columns = {
            n: list(map(with_error, v, e)) for n, v, e in zip(names, values, errors, strict=True)
        }
        columns["photons"] = [f"{count:.5g}" for count in self.photons]
        return Report(f"Spots: {len(self.photons)}", "spot", columns, self.result)


def _unsaturated(frame: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """False where the frame sits at its type's limit, or at a maximum that neighbours share."""
    values = frame[seen]
    top = seen & (frame == values.max())
    touching = (top[1:] & top[:-1]).sum() + (top[:, 1:] & top[:, :-1]).sum()
    is_limit = frame.dtype.kind in "iu" and values.max() == np.iinfo(frame.dtype).max
    is_power = float(values.max()) + 1 in (2.0**bits for bits in range(8, 17))
    is_flat = touching > 0 and top.sum() > 2 and values.max() > np.median(values)
    return (
        ~top
        if is_flat or (is_limit or is_power) and top.sum() < seen.sum() / 2
        else np.ones_like(top)
    )


@functools.lru_cache(maxsize=4)
def _default_family(x64: bool) -> Family:
    return families.gaussian((WIDEST_PATCH,) * 2, DEFAULT_SIGMA)


def spot_model(shape: Shape, psf: Family | None) -> SpotModel:
    family = psf or _default_family(jnp.result_type(float) == np.float64)
    if not isinstance(family, Family) or len(family.shape) != 2:
        raise TypeError("psf must be a Family of 2-D point spread functions, or None.")
    typical = typical_members(family)
    if family.program.image is not None:
        side = min(2 * math.ceil(3.2 * float(family.high.max())) + 1, WIDEST_PATCH)
        return SpotModel(family.low, family.high, shape, (side, side), family, typical)
    images = np.array([family.function(row) for row in (*typical, family.low, family.high)])
    if (
        np.abs(images.imag).max() > 1e-6 * np.abs(images).max()
        or not (images.real.sum((1, 2)) > 0).all()
    ):
        raise ValueError("psf must give a real image of a spot, centred on its pixel shape // 2.")
    # The patch ends where every member has fallen to a thousandth of its peak.
    is_lit = (np.abs(images) > 1e-3 * np.abs(images).max((1, 2), keepdims=True)).any(0)
    reach = np.abs(np.argwhere(is_lit) - np.array(family.shape) // 2).max(0) + 1
    patch = tuple(
        int(min(2 * k + 1, n - 1 + n % 2, WIDEST_PATCH))
        for k, n in zip(reach, family.shape, strict=True)
    )
    return SpotModel(family.low, family.high, shape, patch, family, typical)


@own_promotion
def find_spots(
    frame: ArrayLike,
    psf: Family | None = None,
    gain: float | None = None,
    offset: float = 0,
    *,
    max_spots: int | None = None,
) -> Spots:
    """Find the spots in a camera frame, on a smooth background. Check `.ok` before use.

    The count sets the shapes, so it does not jit, vmap or differentiate.

    Args:
        frame: counts, of shape (rows, columns). NaN marks a pixel to leave out.
        psf: None is a round Gaussian with a σ of its own for each spot, from 0.6 to 2.5 pixels.
            Else `families.gaussian`, `families.astigmatic`, or a `Family` whose function gives an
            image of a spot, of any size, centred on its pixel shape // 2.
        gain: counts for each photon, which makes the noise Poisson. None estimates the noise, and
            how it grows with the light.
        offset: the counts with no light.
        max_spots: room for this many, so that all frames of one size share one compiled program.
            None makes as much room as the frame needs.
    """
    if is_traced(frame) or is_tracing():
        raise TypeError("find_spots takes its shapes from the data, so it cannot be traced.")
    seen, frame = ~np.ma.getmaskarray(np.ma.asarray(frame)), np.asarray(frame)
    if frame.dtype.kind not in "iuf" or frame.ndim != 2 or min(frame.shape) < LEAST_SIDE:
        raise ValueError(
            f"frame must be real, of shape (rows, columns) with at least {LEAST_SIDE} of each, not "
            f"{frame.dtype} {frame.shape}. For a stack, call find_spots on each frame."
        )
    check_number(gain, "gain")
    check_number(abs(offset), "offset", zero_allowed=True)
    seen &= np.isfinite(frame)
    if seen.sum() < LEAST_SIDE**2:
        raise ValueError(f"frame has only {seen.sum()} finite pixels.")
    photons = np.where(seen, (frame.astype(float) - offset) / (gain or 1), 0)
    if gain is not None and np.mean(photons[seen]) < 0:
        raise ValueError(
            f"The frame lies below its offset of {offset}: its mean is {frame[seen].mean():.6g}."
        )
    model = spot_model(frame.shape, psf)
    real = model.low.dtype.type
    y = jax.device_put(photons.astype(np.result_type(real, np.complex64)))
    inputs = Inputs(y, seen & _unsaturated(frame, seen), real(1), np.False_)
    most = None if max_spots is None else check_count(max_spots, "max_spots")
    request = Request(max_rank=most, weighing=Camera(gain is not None))
    summary, flags, last = jax.device_get(run(model, inputs, request, real(1)))

    period = np.array(model.period)
    position = summary.theta[:, :2] * period - model.origin
    # A spot outside the frame is fitted, so that it disturbs no other, but is not reported.
    kept = flags.found & ((position >= -0.5) & (position <= np.array(frame.shape) - 0.5)).all(1)
    background = photons - last.y.real
    is_blank = flags.result == Result.zero_data
    kept &= ~is_blank
    return Spots(
        position[kept],
        summary.spread[kept, :2] * period,
        summary.d[0, kept].real,
        summary.theta[kept, 2:],
        np.minimum(summary.spread[kept, 2:], np.asarray(model.high - model.low)),
        model.family.names,
        flags.result,
        background,
        background + summary.X[0, 0].real,
        last.mask,
    )
