"""A frame's background, its noise and its bad pixels, each judged afresh from the last fit."""

import dataclasses
import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.linalg import conjugate_gradients, matmul, tiny
from .._sources.attempt import Outcome
from .._sources.models.base import Model
from .._sources.samples import Inputs
from .._sources.weighing import Change, Weighing, observed

# The background is a cubic spline with knots about this many pixels apart.
KNOT_SPACING = 16
# A pixel is hot if it stands this many standard deviations above what its neighbours allow. No
# spot of σ ≥ 0.6 px is 4 times as bright in one pixel as on average in the four beside it.
HOT, SHARPEST = 5.0, 4.0
# Under Poisson noise a pixel counts as having at least this variance, in photons.
LEAST_VARIANCE = 0.5


@functools.lru_cache(maxsize=8)
def _splines(n: int) -> np.ndarray:
    """Orthonormal columns that span the splines along one axis."""
    from scipy.interpolate import BSpline

    spans = max(1, round(n / KNOT_SPACING))
    knots = np.arange(-3, spans + 4) * n / spans
    return np.linalg.qr(BSpline.design_matrix(np.arange(n) + 0.5, knots, 3).toarray())[0]


def smooth_part(values: Float[Array, "a b"], weights: Float[Array, "a b"]) -> Float[Array, "a b"]:
    """The weighted least-squares spline."""
    rows, columns = (jnp.asarray(_splines(n), values.dtype) for n in values.shape)

    def expand(c: Array) -> Array:
        return matmul(matmul(rows, c), columns.T)

    def reduce(image: Array) -> Array:
        return matmul(matmul(rows.T, image), columns)

    # Where no pixel holds it, the spline stays at the mean.
    weights = weights / weights.mean() + 1e-4
    mean = (weights * values).sum() / weights.sum()
    rhs = reduce(weights * (values - mean))
    found = conjugate_gradients(lambda c: reduce(weights * expand(c)), rhs, lambda c: c, 1e-4, 30)
    return mean + expand(found)


def _around(image: Array, steps: list[tuple[int, int]]) -> Float[Array, "neighbours a b"]:
    padded, (a, b) = jnp.pad(image, 1, "reflect"), image.shape
    return jnp.stack([padded[1 + i : 1 + i + a, 1 + j : 1 + j + b] for i, j in steps])


def _blurred(image: Array) -> Array:
    return _around(image, list(itertools.product((-1, 0, 1), (-1, 0, 1)))).mean(0)


def _clipped_variance(squares: Array, mask: Array) -> Float[Array, ""]:
    """Of the pixels within three standard deviations, which keeps 97.3% of a normal variance."""
    variance = jnp.mean(squares, where=mask)
    for _ in range(6):
        variance = jnp.mean(squares, where=mask & (squares <= 9 * variance)) / 0.973
    return variance


def _variance_law(light: Array, squares: Array, mask: Array) -> Float[Array, "a b"]:
    """Variance = floor + slope·light, fitted to the squared residuals with their own weights."""
    light = jnp.maximum(light - jnp.where(mask, light, jnp.inf).min(), 0)
    light /= jnp.mean(light, where=mask) + tiny(light)
    variance = jnp.full_like(light, _clipped_variance(squares, mask)) + tiny(light) ** 0.25
    for _ in range(4):
        # A camera's tails are heavier than a normal law's, so only gross outliers are capped.
        capped = jnp.minimum(squares, 25 * variance)
        w = jnp.where(mask, (variance.min() / variance) ** 2, 0)
        mean_light, mean = (w * light).sum() / w.sum(), (w * capped).sum() / w.sum()
        slope = (w * (light - mean_light) * capped).sum() / (
            (w * (light - mean_light) ** 2).sum() + tiny(w)
        )
        slope = jnp.clip(slope, 0, 0.9 * mean / (mean_light + tiny(w)))
        variance = mean + slope * (light - mean_light) + tiny(light) ** 0.25
    return variance


@dataclasses.dataclass(frozen=True)
class Camera(Weighing):
    """The given y is the frame in photons. Each pass fits it less the background."""

    is_poisson: bool
    passes: int = 3

    def _inputs(self, given: Inputs, background: Array, variance: Array, mask: Array) -> Inputs:
        # The level is never taken as known: a real spot's shape is wrong by more than its noise.
        return given._replace(y=given.y - background, mask=mask, noise=jnp.sqrt(variance))

    def first(self, model: Model, given: Inputs) -> Inputs:
        seen = observed(model, given)
        frame = jnp.where(seen, given.y.real, jnp.mean(given.y.real, where=seen))
        blurred, quiet = _blurred(frame), seen
        for _ in range(4):  # Spots only add light, so the pixels that stand out are left out.
            background = smooth_part(frame, quiet.astype(frame.dtype))
            excess = blurred - background
            quiet = seen & (
                excess
                <= 2
                * jnp.sqrt(
                    _clipped_variance(excess**2, quiet & (excess < 0) | (excess == excess.min()))
                )
            )
        floor = (
            _clipped_variance((frame - background) ** 2, quiet)
            + (1e-4 * jnp.abs(excess).max()) ** 2
        )
        variance = jnp.full_like(frame, floor + tiny(frame) ** 0.25)
        if self.is_poisson:
            variance = jnp.maximum(jnp.maximum(blurred, background), LEAST_VARIANCE)
        beside = _around(frame - background, [(-1, 0), (1, 0), (0, -1), (0, 1)]).mean(0)
        above = frame - background - jnp.maximum(SHARPEST * beside, 0)
        is_hot = (above > HOT * jnp.sqrt(variance)) & (above > beside)
        is_dead = frame - background - jnp.minimum(beside, 0) < -2 * HOT * jnp.sqrt(variance)
        is_bad = is_hot | is_dead & (beside < jnp.sqrt(variance) * HOT)
        return self._inputs(given, background, variance, seen & ~is_bad)

    def following(
        self, model: Model, given: Inputs, current: Inputs, outcome: Outcome
    ) -> tuple[Inputs, Change]:
        frame, mask = jnp.where(observed(model, given), given.y.real, 0), observed(model, current)
        spots, before = outcome.summary.X[0, 0].real, jnp.asarray(current.noise) ** 2
        background = smooth_part(frame - spots, jnp.where(mask, before.min() / before, 0))
        light, left = background + spots, frame - background - spots
        if self.is_poisson:
            variance = jnp.maximum(light, LEAST_VARIANCE)
        else:
            variance = _variance_law(light, left**2, mask) + (1e-4 * spots.max()) ** 2
        moved = (given.y - current.y).real - background
        change = jnp.mean(moved**2 / variance + jnp.log(variance / before) ** 2, where=mask)
        return self._inputs(given, background, variance, mask), Change(
            change > 2e-3, jnp.array(False)
        )
