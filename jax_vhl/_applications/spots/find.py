"""From a camera frame to its spots."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ... import families
from ..._core.checks import check_count, check_number
from ..._core.compilation import is_traced, is_tracing, own_promotion
from ..._core.display import Printable, Report, verdict_column, with_error
from ..._core.results import OK_NAMES, Result, names_of, repeated, result_name, results_at
from ..._sources.models.family import Family
from .camera import LEAST_VARIANCE, Noise, checked_map, poisson_noise, usable_pixels
from .localiser import Localiser
from .looks import Looks
from .search import Located
from .shapes import WIDEST_WINDOW

LEAST_SIDE = 8
DEFAULT_SIGMA = (0.6, 2.5)


class Spots(Printable):
    """The spots in a frame, in ascending row, as NumPy arrays.

    Attributes:
        position, position_std: row and column in pixels, the first pixel's centre at (0, 0).
        photons: each spot's whole light, as (counts − offset)/gain; in counts with no gain.
        parameters, parameters_std, names: the family's. By default there is one, σ in pixels.
        result: why the answer is `ok` or not.
        trusted, results: whether each spot can be trusted; and if not, why.
        background, fit: the smooth background, and that with the spots, in the unit of `photons`.
        used: False at the pixels that were left out as hot, dead, saturated or missing.
        misfit: the deviance in each spot's window, per degree of freedom: about 1 for noise alone.
        notes: what the frame says against the camera's settings.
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
    trusted: Bool[np.ndarray, " r"] | None = None
    results: Result | None = None
    misfit: Float[np.ndarray, " r"] | None = None
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return result_name(self.result) in OK_NAMES

    def _report(self) -> Report:
        names = ("row", "column", *self.names)
        values = np.c_[self.position, self.parameters].T
        errors = np.c_[self.position_std, self.parameters_std].T
        columns = {
            n: list(map(with_error, v, e)) for n, v, e in zip(names, values, errors, strict=True)
        }
        columns["photons"] = [f"{count:.5g}" for count in self.photons]
        if self.misfit is not None:
            columns["misfit"] = [f"{value:.2f}" for value in self.misfit]
        return Report(
            f"Spots: {len(self.photons)}",
            "spot",
            columns | verdict_column(self.results),
            self.result,
            self.notes,
            self.results,
            "spots",
        )


@functools.lru_cache(maxsize=4)
def _default_family(x64: bool) -> Family:
    return families.gaussian((WIDEST_WINDOW,) * 2, DEFAULT_SIGMA)


class SpotFinder:
    """Finds the spots in the frames of one stack. `learn` takes from a frame what all share."""

    def __init__(
        self,
        psf: Family | None,
        gain: Any,
        offset: Any,
        read_noise: Any,
        most: int | None = None,
        excess_noise: float = 1.0,
        saturation: float | None = None,
    ) -> None:
        if gain is None and np.any(read_noise):
            raise ValueError("read_noise needs a gain. With neither, the noise is estimated.")
        check_number(saturation, "saturation")
        check_number(excess_noise, "excess_noise")
        if excess_noise < 1:
            raise ValueError(f"excess_noise is 1 or more, and 2 for an EMCCD; not {excess_noise}.")
        self.excess_noise, self.saturation = float(excess_noise), saturation
        self.defects: np.ndarray | None = None
        self.localiser = Localiser.of(psf or _default_family(jnp.result_type(float) == np.float64))
        self.gain, self.offset, self.read_noise, self.most = gain, offset, read_noise, most

        self.check_camera = functools.lru_cache(maxsize=1)(self._camera)

    def _camera(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gain, the offset, and the variance of the read noise in photons."""
        gain = checked_map(1 if self.gain is None else self.gain, "gain", shape, 1e-300)
        offset = checked_map(self.offset, "offset", shape, None)
        return gain, offset, (checked_map(self.read_noise, "read_noise", shape, 0) / gain) ** 2

    def photons(self, frame: Any) -> tuple[np.ndarray, np.ndarray, Noise | None]:
        """The frame in photons, its usable pixels, and its noise if that was given."""
        seen, frame = ~np.ma.getmaskarray(frame), np.asarray(frame)
        if frame.dtype.kind not in "iuf" or frame.ndim != 2 or min(frame.shape) < LEAST_SIDE:
            raise ValueError(
                f"frame must be real, of shape (rows, columns) with at least {LEAST_SIDE} of each, "
                f"not {frame.dtype} {frame.shape}. For a stack, call find_spots on each frame."
            )
        gain, offset, read_variance = self.check_camera(frame.shape)
        photons = (frame - offset) / gain
        seen &= np.isfinite(photons + read_variance)
        if seen.sum() < LEAST_SIDE**2:
            raise ValueError(f"frame has only {seen.sum()} finite pixels.")
        usable = usable_pixels(frame, seen, self.saturation)
        if self.defects is not None and self.defects.shape == frame.shape:
            usable &= ~self.defects
        if not usable.any():
            raise ValueError(f"Every pixel is saturated: the least is {frame[seen].min():.6g}.")
        photons, read_variance = np.where(usable, photons, 0), np.nan_to_num(read_variance)
        # A dark frame's mean may fall a little below the offset by chance.
        slack = 5 * np.sqrt(max(read_variance.mean(), LEAST_VARIANCE) * photons.size)
        if self.gain is not None and photons.sum() < -slack:
            raise ValueError(
                f"The frame lies below its offset of {np.nanmean(offset):g}: its mean is "
                f"{frame[seen].mean():.6g}."
            )
        given = None if self.gain is None else poisson_noise(read_variance, self.excess_noise)
        return photons, usable, given

    @property
    def notes(self) -> tuple[str, ...]:
        if (ratio := self.localiser.noise_ratio) is None:
            return ()
        gain = float(np.nanmedian(self.gain))
        return (
            f"The noise contradicts the gain of {gain:.3g}: it implies {ratio * gain:.3g}. "
            "The error bars follow the noise, and the photons the given gain. An EMCCD doubles the "
            "variance (--emccd, excess_noise=2). A data sheet gives electrons per count, and the "
            "gain is one over that. Else check the offset and the read noise.",
        )

    @own_promotion
    def learn(self, frame: ArrayLike) -> Spots:
        photons, usable, given = self.photons(frame)
        if not np.ptp(photons[usable]):
            return self._blank(photons, usable)
        self.localiser, found = self.localiser.learn(photons, usable, given, self.most)
        return self._spots(found)

    @own_promotion
    def __call__(self, frame: ArrayLike) -> Spots:
        photons, usable, _ = self.photons(frame)
        if not np.ptp(photons[usable]):
            return self._blank(photons, usable)
        return self._spots(self.localiser(photons, usable, self.most))

    def _blank(self, photons: np.ndarray, usable: np.ndarray) -> Spots:
        none = np.zeros((0, 3 + len(self.localiser.typical)))
        results = repeated(Result.converged, 0)
        found = (
            none,
            0,
            none,
            none[:, 0],
            Looks._make([none[:, 0]] * len(Looks._fields)),
            results,
            Result.zero_data,
            photons,
            0 * photons,
            usable,
            1,
        )
        return self._spots(Located._make(found))

    def _spots(self, found: Located) -> Spots:
        # A spot outside the frame is fitted, so that it disturbs no other, but is not reported.
        position, family = found.spots[:, 1:3], self.localiser.family
        ends = np.array(found.light.shape) - 0.5
        rows = np.flatnonzero(((position >= -0.5) & (position <= ends)).all(1))
        rows = rows[np.argsort(-found.spots[rows, 0])[: self.most]]
        rows = rows[np.argsort(position[rows, 0])]
        spots, errors = found.spots[rows], np.sqrt(found.variance[rows])
        results = results_at(found.results, rows)
        if self.localiser.is_miscalibrated and len(rows):
            found, results = (
                found._replace(result=Result.wrong_psf),
                repeated(Result.wrong_psf, len(rows)),
            )
        return Spots(
            spots[:, 1:3],
            errors[:, 1:3],
            spots[:, 0],
            spots[:, 3:],
            np.minimum(errors[:, 3:], np.asarray(family.high) - np.asarray(family.low)),
            family.names,
            found.result,
            found.background,
            found.background + found.light,
            found.used,
            np.isin(names_of(results), OK_NAMES),
            results,
            (found.looks.deviance / found.looks.freedom)[rows].astype(float),
            self.notes,
        )


@own_promotion
def find_spots(
    frame: ArrayLike,
    psf: Family | None = None,
    gain: ArrayLike | None = None,
    offset: ArrayLike = 0,
    *,
    max_spots: int | None = None,
    read_noise: ArrayLike = 0,
    excess_noise: float = 1,
    saturation: float | None = None,
) -> Spots:
    """Find the spots in a camera frame, on a smooth background. Check `.ok` before use.

    The count sets the shapes, so it does not jit, vmap or differentiate.

    Args:
        frame: counts, of shape (rows, columns). NaN marks a pixel to leave out.
        psf: None is a round Gaussian with a σ from 0.6 to 2.5 pixels. Each spot's is held to the
            common width, as closely as the isolated spots keep to it. Else `families.gaussian`,
            `families.astigmatic`, `families.from_stack`, or a `Family` whose function gives an
            image of a spot, of any size, centred on its pixel shape // 2.
        gain: counts for each photon, which makes the noise Poisson. None estimates the noise, and
            how it grows with the light. So does a gain that the frame contradicts: see `.notes`.
        offset: the counts with no light.
        max_spots: report at most this many, the brightest. More is `too_many_sources`.
        read_noise: the standard deviation of the counts with no light. Like the gain and the
            offset, it is one number or a map with one for each pixel.
        excess_noise: multiplies the photons' variance. It is 2 for an EMCCD.
        saturation: the counts from which a pixel is left out. None looks for a flat top.
    """
    if is_traced(frame) or is_tracing():
        raise TypeError("find_spots takes its shapes from the data, so it cannot be traced.")
    most = None if max_spots is None else check_count(max_spots, "max_spots")
    return SpotFinder(psf, gain, offset, read_noise, most, excess_noise, saturation).learn(frame)
