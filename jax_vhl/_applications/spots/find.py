"""`find_spots`: from a camera's counts to the spots that the user sees."""

import copy
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ... import families
from ..._core.checks import check_count, check_number
from ..._core.compilation import is_traced, is_tracing, own_promotion
from ..._core.display import Printable, Report, verdict_column, with_error
from ..._core.results import OK_NAMES, Result, repeated, result_name, results_at
from ..._sources.models.family import Family
from .camera import checked_map, usable_pixels
from .localiser import Localiser
from .model import PHOTONS, POSITION, SHAPE
from .noise import MIN_POISSON_VARIANCE, Image, Mask, NoiseModel, poisson_noise
from .search import Localisations
from .shapes import WIDEST_WINDOW
from .verdict import frame_result, is_in_frame, spot_results

# The least number of rows and of columns in a frame. Chosen by judgement, as about one window.
MIN_SIDE = 8
# The range of the default Gaussian's σ, in pixels. Chosen by judgement, to cover spots in focus at
# the usual magnifications.
DEFAULT_SIGMA = (0.6, 2.5)
# The least gain, in counts for each photon. It only stands for "positive".
MIN_GAIN = 1e-300
# A frame is refused if its total lies this many standard deviations below the offset. A dark frame
# may lie a little below by chance. Chosen by judgement.
BELOW_OFFSET_DEVIATIONS = 5
# A frame's width is passed on to other frames if it has this many spots. Chosen by judgement, so
# that one or two defocused spots do not decide their median.
MIN_SPOTS_FOR_WIDTH = 5


class Spots(Printable):
    """The r spots that `find_spots` found in a frame, sorted by row, as NumPy arrays.

    Attributes:
        position: each spot's row and column in pixels. The first pixel's centre is (0, 0).
        position_std: the standard errors of `position`, from the Fisher information.
        photons: each spot's total light, as (counts − offset)/gain. With no gain it is in counts.
        parameters: each spot's q parameters of the point spread function. By default there is one,
            σ in pixels.
        parameters_std: the standard errors of `parameters`, capped at the range of each.
        names: the names of those parameters.
        result: the verdict on the whole frame, which says why it is `ok` or not.
        background: the fitted smooth background, in the unit of `photons`.
        fit: the background plus the fitted spots, in the same unit.
        used: False at the pixels that were left out as hot, dead, saturated or missing.
        trusted: whether each spot can be trusted.
        results: the verdict on each spot, which says why it is trusted or not.
        misfit: the deviance in each spot's window, per degree of freedom. It is about 1 if only
            noise is left.
        notes: warnings, in words, where the frame contradicts the camera's settings.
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
        """Whether the trusted spots can be used as the frame's table. If not, `result` says why."""
        return result_name(self.result) in OK_NAMES

    def _report(self) -> Report:
        names = ("row", "column", *self.names)
        all_values = np.c_[self.position, self.parameters].T
        all_errors = np.c_[self.position_std, self.parameters_std].T
        columns = {
            name: list(map(with_error, values, errors))
            for name, values, errors in zip(names, all_values, all_errors, strict=True)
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
def _default_family(is_double_precision: bool) -> Family:
    """Return the round Gaussian. The argument is the cache's key: a family keeps its precision."""
    return families.gaussian((WIDEST_WINDOW,) * 2, DEFAULT_SIGMA)


class SpotFinder:
    """Finds the spots in the frames of one stack.

    First call `learn` on a frame, which estimates the noise and the spots' width. Then call the
    finder itself on any frame, from any thread. The arguments are those of `find_spots`, and
    `most` is its `max_spots`.

    Attributes:
        localiser: what has been learnt so far.
        defects: pixels to leave out of every frame, which the caller may set.
        check_camera: takes a frame's shape, and raises if the gain, the offset or the read noise
            do not suit it. It returns them as `_camera_maps` does.
    """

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
        self.gain = gain
        self.offset = offset
        self.read_noise = read_noise
        self.max_spots = most
        self.excess_noise = float(excess_noise)
        self.saturation = saturation
        self.defects: np.ndarray | None = None
        family = psf or _default_family(jnp.result_type(float) == np.float64)
        self.localiser = Localiser.for_family(family)
        self.check_camera = functools.lru_cache(maxsize=1)(self._camera_maps)

    def _camera_maps(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the gain, the offset, and the variance of the read noise in photons²."""
        gain = checked_map(1 if self.gain is None else self.gain, "gain", shape, MIN_GAIN)
        offset = checked_map(self.offset, "offset", shape, None)
        read_noise = checked_map(self.read_noise, "read_noise", shape, 0)
        return gain, offset, (read_noise / gain) ** 2

    def photons(self, frame: Any) -> tuple[Image, Mask, NoiseModel | None]:
        """Check a frame of counts, and convert it to photons.

        Return the photons, the usable pixels, and the noise model if a gain was given. The photons
        are zero at the other pixels.
        """
        valid = ~np.ma.getmaskarray(frame)
        frame = np.asarray(frame)
        if frame.dtype.kind not in "iuf" or frame.ndim != 2 or min(frame.shape) < MIN_SIDE:
            raise ValueError(
                f"frame must be real, of shape (rows, columns) with at least {MIN_SIDE} of each, "
                f"not {frame.dtype} {frame.shape}. For a stack, call find_spots on each frame."
            )
        gain, offset, read_variance = self.check_camera(frame.shape)
        photons = (frame - offset) / gain
        valid &= np.isfinite(photons + read_variance)
        if valid.sum() < MIN_SIDE**2:
            raise ValueError(f"frame has only {valid.sum()} finite pixels.")

        usable = usable_pixels(frame, valid, self.saturation)
        if self.defects is not None and self.defects.shape == frame.shape:
            usable &= ~self.defects
        if not usable.any():
            raise ValueError(f"Every pixel is saturated: the least is {frame[valid].min():.6g}.")
        photons = np.where(usable, photons, 0)
        if self.gain is None:
            return photons, usable, None

        read_variance = np.nan_to_num(read_variance)
        dark_total_std = np.sqrt(max(read_variance.mean(), MIN_POISSON_VARIANCE) * photons.size)
        if photons.sum() < -BELOW_OFFSET_DEVIATIONS * dark_total_std:
            raise ValueError(
                f"The frame lies below its offset of {np.nanmean(offset):g}: its mean is "
                f"{frame[valid].mean():.6g}."
            )
        return photons, usable, poisson_noise(read_variance, self.excess_noise)

    @property
    def notes(self) -> tuple[str, ...]:
        """A warning for the user, if the frame that was learnt from contradicts the gain."""
        ratio = self.localiser.noise_ratio
        if ratio is None:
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
        """Learn the settings from this frame, starting from the present ones. Return its spots."""
        photons, usable, given_noise = self.photons(frame)
        if np.ptp(photons[usable]) == 0:
            return self._no_spots(photons, usable)
        self.localiser, found = self.localiser.learn(photons, usable, given_noise, self.max_spots)
        return self._as_spots(self.localiser, found, self.localiser.split_parts(photons, found))

    @own_promotion
    def __call__(self, frame: ArrayLike) -> Spots:
        """Return the spots of a frame, with the settings that were learnt.

        If its spots have another width, that is learnt for this frame alone. The finder is not
        changed, so the answer does not depend on which frames came before.
        """
        photons, usable, _ = self.photons(frame)
        if np.ptp(photons[usable]) == 0:
            return self._no_spots(photons, usable)
        return self._as_spots(*self._search(photons, usable))

    @own_promotion
    def focused_on(self, frame: ArrayLike) -> "SpotFinder":
        """Return a finder with this frame's width, or this one if the frame cannot show a width."""
        photons, usable, _ = self.photons(frame)
        if np.ptp(photons[usable]) == 0:
            return self
        focused = copy.copy(self)
        focused.localiser, found, _ = self._search(photons, usable)
        return focused if len(found.spots) >= MIN_SPOTS_FOR_WIDTH else self

    def _search(
        self, photons: Image, usable: Mask
    ) -> tuple[Localiser, Localisations, Bool[np.ndarray, " r"]]:
        """Return the settings that suit a frame, its spots, and which are parts of wider ones."""
        localiser = self.localiser
        found = localiser(photons, usable, self.max_spots)
        is_part = localiser.split_parts(photons, found)
        if localiser.is_outdated(found, is_part):
            localiser, found = localiser.learn_width(photons, usable, self.max_spots)
            is_part = localiser.split_parts(photons, found)
        return localiser, found, is_part

    def _no_spots(self, photons: Image, usable: Mask) -> Spots:
        """Return the answer for a constant frame, which has no noise to set a threshold by."""
        n_parameters = len(self.localiser.prior_mean)
        return Spots(
            position=np.zeros((0, 2)),
            position_std=np.zeros((0, 2)),
            photons=np.zeros(0),
            parameters=np.zeros((0, n_parameters)),
            parameters_std=np.zeros((0, n_parameters)),
            names=self.localiser.family.names,
            result=Result.zero_data,
            background=photons,
            fit=photons.copy(),
            used=usable,
            trusted=np.zeros(0, bool),
            results=repeated(Result.converged, 0),
            misfit=np.zeros(0),
            notes=self.notes,
        )

    def _as_spots(
        self, localiser: Localiser, found: Localisations, is_part: Bool[np.ndarray, " r"]
    ) -> Spots:
        """Return the brightest `max_spots` of the spots inside the frame, sorted by row."""
        # A spot outside the frame is fitted, so that it disturbs no other, but is not reported.
        position = found.spots[:, POSITION]
        inside = np.flatnonzero(is_in_frame(found))
        brightest = inside[np.argsort(-found.spots[inside, PHOTONS])[: self.max_spots]]
        reported = brightest[np.argsort(position[brightest, 0])]

        if localiser.is_psf_wrong and len(reported):
            result = Result.wrong_psf
            results = repeated(Result.wrong_psf, len(reported))
        else:
            all_results = spot_results(found, is_part, localiser.shape_error)
            result = frame_result(found, np.asarray(result_name(all_results)), self.max_spots)
            results = results_at(all_results, reported)

        family = localiser.family
        spots = found.spots[reported]
        errors = np.sqrt(found.variance[reported])
        parameter_ranges = np.asarray(family.high) - np.asarray(family.low)
        misfit = found.diagnostics.deviance / found.diagnostics.degrees_of_freedom
        return Spots(
            position=spots[:, POSITION],
            position_std=errors[:, POSITION],
            photons=spots[:, PHOTONS],
            parameters=spots[:, SHAPE],
            parameters_std=np.minimum(errors[:, SHAPE], parameter_ranges),
            names=family.names,
            result=result,
            background=found.background,
            fit=found.background + found.light,
            used=found.used,
            trusted=np.isin(result_name(results), OK_NAMES),
            results=results,
            misfit=misfit[reported].astype(float),
            notes=self.notes,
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

    Matched filters propose the spots. All are then fitted together with the background by maximum
    likelihood, so they may overlap. The number of spots sets the shapes of the outputs, so this
    function does not jit, vmap or differentiate.

    Args:
        frame: the camera's counts, of shape (rows, columns), with at least 8 of each. NaN, or the
            mask of a masked array, marks a pixel to leave out.
        psf: the family of point spread functions. None is a round Gaussian with a σ from 0.6 to
            2.5 pixels. Each spot's σ then has a prior, whose mean and spread are learnt from the
            isolated spots. You may also give `families.gaussian`, `families.astigmatic`,
            `families.from_stack`, or any `Family` whose function gives an image of a spot, of any
            size, centred on its pixel shape // 2.
        gain: the counts for each photon, as one number or a map with one for each pixel. With a
            gain, the noise is taken to be Poisson. With None, the noise and its growth with the
            light are estimated from the frame. They are also estimated if the frame contradicts
            the gain, and `.notes` then says so.
        offset: the counts with no light, as one number or a map.
        max_spots: the most spots to report. If there are more, the brightest are reported, and the
            result is `too_many_sources`. None reports all.
        read_noise: the standard deviation of the counts with no light, as one number or a map. It
            needs a gain.
        excess_noise: the factor by which the camera multiplies the variance of the shot noise. It
            is 2 for an EMCCD.
        saturation: the counts at and above which a pixel is left out. With None, that level is
            sought as a plateau among the brightest pixels.

    Returns:
        The spots, with their standard errors and verdicts, and the fitted frame.
    """
    if is_traced(frame) or is_tracing():
        raise TypeError("find_spots takes its shapes from the data, so it cannot be traced.")
    if max_spots is not None:
        max_spots = check_count(max_spots, "max_spots")
    finder = SpotFinder(psf, gain, offset, read_noise, max_spots, excess_noise, saturation)
    return finder.learn(frame)
