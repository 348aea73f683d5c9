"""The settings that all the frames of a stack share, and the loop that learns them from a frame.

Those settings are the noise model, the prior on the spots' width, and the shape error.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._sources.models.family import Family
from . import calibration
from .candidates import MatchedFilters
from .clusters import parts_of_wider_spots
from .model import PHOTONS, SHAPE, SpotProblem
from .noise import Image, Mask, NoiseModel, estimate_noise, variance_mismatch
from .search import Localisations, locate
from .shapes import GaussianPSF, PSFModel, gaussian_window_side, psf_model, separable_terms
from .slots import CHUNK

# The σ in pixels that spots are taken to have, until a frame shows theirs. Chosen by judgement, as
# usual for a microscope whose pixels are about 100 nm.
DEFAULT_PRIOR_SIGMA = 1.2
# The first window holds a Gaussian up to this σ, in pixels. Derived: one standard deviation of the
# default prior above its mean.
FIRST_WINDOW_SIGMA = (1 + calibration.DEFAULT_RELATIVE_SPREAD) * DEFAULT_PRIOR_SIGMA
# The first prior's mean keeps this share of the family's range from each bound. Chosen by
# judgement.
BOUND_CLEARANCE = 0.1
# The standard deviation of the prior on any other PSF's parameters, over their range. It is wide
# enough to be nearly flat. Chosen by judgement.
FLAT_PRIOR_RANGES = 2
# A window is kept while it holds this share of the spots' σ, since a new one must be compiled.
# Tuned; judged by benchmarks/microscopy.py (crowded, scaling).
WINDOW_TOLERANCE = 0.9

# There are this many slots for each spot that the caller asks for, so that an excess can be found
# and reported. Chosen by judgement.
SLOTS_PER_WANTED_SPOT = 2
# But there is only about one slot for this many pixels. Chosen by judgement: a spot has at least
# this many unknowns.
MIN_PIXELS_PER_SLOT = 4

# Noise that neighbouring pixels share escapes the high-pass filter, but shows in the matched
# filter's scores. The noise model is scaled up if those exceed it by this factor in variance.
# Tuned; judged by benchmarks/microscopy.py (artefacts, microtubules).
MIN_NOISE_INFLATION = 1.25
# The largest factor by which it is scaled. Chosen by judgement.
MAX_NOISE_INFLATION = 4.0

# The most times that one frame is searched while the settings are learnt. Chosen by judgement.
MAX_PASSES = 5
# The next five say when the settings have converged. This is the change in the logarithm of the
# variance of the brightest pixel. Chosen by judgement.
BRIGHT_VARIANCE_TOLERANCE = 0.2
# The change in the logarithm of the dark variance. Chosen by judgement.
DARK_VARIANCE_TOLERANCE = 0.1
# The change in the prior's mean, in its standard deviations. Chosen by judgement.
PRIOR_MEAN_TOLERANCE = 0.4
# The change in the logarithm of the prior's standard deviation. Chosen by judgement.
PRIOR_STD_TOLERANCE = 0.5
# The change in the logarithm of the shape error. Chosen by judgement.
SHAPE_ERROR_TOLERANCE = 0.4


@dataclasses.dataclass(frozen=True)
class Localiser:
    """Runs the search on frames. It is immutable, so threads may share one.

    Attributes:
        family, psf: the user's family of PSFs, and its model on a window.
        prior_mean, prior_std: the normal prior on each spot's shape parameters.
        filters: the matched filters, which are made for that prior.
        shape_error: the relative error that the PSF is allowed.
        noise: the noise model, or None before any frame has been learnt from.
        is_learnt: whether that frame had enough spots for these settings to serve a whole stack.
        noise_ratio: the measured variance over that of the given gain, if they contradict.
        is_psf_wrong: whether that frame showed a calibrated PSF not to be its own.
    """

    family: Family
    psf: PSFModel
    prior_mean: Float[np.ndarray, " q"]
    prior_std: Float[np.ndarray, " q"]
    filters: MatchedFilters
    shape_error: float = calibration.MAX_SHAPE_ERROR
    noise: NoiseModel | None = None
    is_learnt: bool = False
    noise_ratio: float | None = None
    is_psf_wrong: bool = False

    @staticmethod
    def for_family(family: Family) -> "Localiser":
        """Return the default settings, from which `learn` starts."""
        psf = psf_model(family, gaussian_window_side(FIRST_WINDOW_SIGMA))
        low, high = np.asarray(psf.low), np.asarray(psf.high)
        if not isinstance(psf, GaussianPSF):
            return _with_prior(family, psf, (low + high) / 2, FLAT_PRIOR_RANGES * (high - low))

        clearance = BOUND_CLEARANCE * (high - low)
        mean = np.clip(DEFAULT_PRIOR_SIGMA, low + clearance, high - clearance)
        if mean.max() > FIRST_WINDOW_SIGMA:
            psf = psf_model(family)
        return _with_prior(family, psf, mean, calibration.default_prior_std(mean))

    def __call__(self, frame: Image, usable: Mask, max_spots: int | None) -> Localisations:
        """Search one frame. Return NumPy arrays with a row for each spot, in the frame's unit."""
        noise = self.noise
        assert noise is not None
        problem = SpotProblem(
            psf=self.psf,
            values=_single(np.where(usable, (frame - noise.zero) / noise.unit, 0)),
            usable=_single(usable),
            dark_variance=_single(noise.dark_variance),
            slope=_single(noise.slope),
            min_variance=_single(noise.min_variance),
            prior_mean=_single(self.prior_mean),
            prior_std=_single(self.prior_std),
            shape_error=_single(self.shape_error),
        )
        n_slots = self._slots_for(frame.size, max_spots)
        found = jax.device_get(locate(n_slots, problem, self.filters))

        active = slice(int(found.n_spots))
        units = np.ones(found.spots.shape[1])
        units[PHOTONS] = noise.unit
        statistics = jax.tree.map(lambda values: values[active], found.statistics)
        return found._replace(
            spots=found.spots[active] * units,
            statistics=statistics._replace(variance=statistics.variance * units**2),
            missed_photons=found.missed_photons * np.float64(noise.unit),
            diagnostics=jax.tree.map(lambda values: values[active], found.diagnostics),
            background=found.background * np.float64(noise.unit) + noise.zero,
            light=found.light * np.float64(noise.unit),
        )

    def _slots_for(self, n_pixels: int, max_spots: int | None) -> int:
        """Return the number of spots to make room for, as a whole number of chunks."""
        capacity = n_pixels // self.psf.pixels_per_spot
        if max_spots is not None:
            capacity = max(capacity, SLOTS_PER_WANTED_SPOT * max_spots)
        capacity = min(capacity, n_pixels // MIN_PIXELS_PER_SLOT)
        return CHUNK * (capacity // CHUNK + 1)

    def learn(
        self, frame: Image, usable: Mask, given_noise: NoiseModel | None, max_spots: int | None
    ) -> tuple["Localiser", Localisations]:
        """Search the frame, estimate the settings from the result, and repeat until they converge.

        `given_noise` comes from the camera's gain. It is kept unless the frame contradicts it, and
        from then on the noise is estimated. Return the new settings, and the last search's result.
        """
        keeps_given_noise = given_noise is not None
        noise_ratio = None
        noise = estimate_noise(frame, usable, None) if given_noise is None else given_noise
        current = dataclasses.replace(self, noise=noise)

        for _ in range(MAX_PASSES):
            found = current(frame, usable, max_spots)
            fit = found.background + found.light
            pixels = calibration.pixels_for_noise(found)
            if given_noise is not None:
                # Once the gain has been set aside, the user is told, whatever a later pass finds.
                noise_ratio = variance_mismatch(frame, pixels, fit, given_noise) or noise_ratio
                keeps_given_noise = noise_ratio is None

            previous_noise = noise
            if keeps_given_noise:
                has_noise_converged = True
            elif previous_noise is given_noise:
                # The search used a wrong model, so its scores say nothing of the correlation.
                noise = _inflated(estimate_noise(frame, pixels, fit), 1.0)
                has_noise_converged = False
            else:
                noise = estimate_noise(frame, pixels, fit)
                noise = _inflated(noise, _noise_inflation(found, previous_noise, noise))
                has_noise_converged = _are_noise_models_close(noise, previous_noise, frame.max())

            previous = current
            current = dataclasses.replace(
                previous._with_widths_of(found),
                noise=noise,
                shape_error=calibration.estimate_shape_error(found, previous.shape_error),
            )
            if has_noise_converged and current._has_psf_close_to(previous):
                break

        # A Gaussian is only ever an approximation, so it is never called wrong.
        is_psf_wrong = not isinstance(self.psf, GaussianPSF) and calibration.is_psf_wrong(found)
        learnt = dataclasses.replace(current, noise_ratio=noise_ratio, is_psf_wrong=is_psf_wrong)
        return learnt, found

    def split_parts(self, frame: Image, found: Localisations) -> Bool[np.ndarray, " r"]:
        """Return the spots that may be parts of one wider spot.

        Only a round Gaussian's σ is held by a tight prior, so only such a spot gets split.
        """
        if not isinstance(self.psf, GaussianPSF) or len(self.prior_mean) > 1:
            return np.zeros(len(found.spots), bool)
        assert self.noise is not None
        measured_error = self.shape_error / calibration.SHAPE_ERROR_FACTOR
        return parts_of_wider_spots(frame, found, self.noise, measured_error)

    def is_outdated(self, found: Localisations, is_part: Bool[np.ndarray, " r"]) -> bool:
        """Return whether the spots that were found no longer have the width that was learnt."""
        if not isinstance(self.psf, GaussianPSF) or not len(found.spots):
            return False
        if self._psf_holding(np.median(found.spots[:, SHAPE].max(1))) is not self.psf:
            return True
        return calibration.has_width_changed(found, is_part, self.prior_mean, self.prior_std)

    def learn_width(
        self, frame: Image, usable: Mask, max_spots: int | None
    ) -> tuple["Localiser", Localisations]:
        """Learn the width and the shape error afresh from this frame, and keep the noise model.

        The first search has the loose default prior, under which no spot is split. If the frame has
        too few spots to show how much their widths differ, that is taken to be as before.
        """
        relative_std = self.prior_std / self.prior_mean
        current = dataclasses.replace(
            self,
            prior_std=calibration.default_prior_std(self.prior_mean),
            shape_error=calibration.MAX_SHAPE_ERROR,
        )
        for _ in range(MAX_PASSES):
            found = current(frame, usable, max_spots)
            previous = current
            current = dataclasses.replace(
                previous._with_widths_of(found, relative_std),
                noise=self.noise,
                noise_ratio=self.noise_ratio,
                shape_error=calibration.estimate_shape_error(found, previous.shape_error),
            )
            if current._has_psf_close_to(previous):
                break
        return current, found

    def _psf_holding(self, sigma: float) -> PSFModel:
        """Return the present model of a Gaussian if its window holds this σ, or else the widest."""
        if gaussian_window_side(WINDOW_TOLERANCE * sigma) > self.psf.side:
            widest = psf_model(self.family)
            if widest.side > self.psf.side:
                return widest
        return self.psf

    def _with_widths_of(
        self, found: Localisations, relative_std: Float[np.ndarray, " q"] | None = None
    ) -> "Localiser":
        """Return the localiser whose prior, window and filters suit the spots that were found.

        Only a Gaussian's prior is learnt. The caller must set the noise and the shape error again.
        `relative_std` is the prior's spread over its mean, for a frame too sparse to show that.
        """
        if not isinstance(self.psf, GaussianPSF):
            has_enough_spots = len(found.spots) >= calibration.MIN_CALIBRATION_SPOTS
            return dataclasses.replace(self, is_learnt=has_enough_spots)
        widths = calibration.estimate_widths(found, self.prior_mean, self.prior_std)
        if widths is None:
            return self

        psf = self._psf_holding(widths.widest)
        mean = np.clip(widths.mean, np.asarray(psf.low), np.asarray(psf.high))
        std = widths.std
        if relative_std is not None and not widths.has_enough_spots:
            std = np.hypot(relative_std * mean, widths.mean_error)
        localiser = _with_prior(self.family, psf, mean, std)
        return dataclasses.replace(localiser, is_learnt=widths.has_enough_spots)

    def _has_psf_close_to(self, previous: "Localiser") -> bool:
        """Return whether the window is the same, and the prior and the shape error nearly so."""
        mean_change = np.abs(self.prior_mean - previous.prior_mean)
        log_std_change = np.abs(np.log(self.prior_std / previous.prior_std))
        log_error_change = abs(np.log(self.shape_error / previous.shape_error))
        return bool(
            self.psf.side == previous.psf.side
            and (mean_change < PRIOR_MEAN_TOLERANCE * self.prior_std).all()
            and (log_std_change < PRIOR_STD_TOLERANCE).all()
            and log_error_change < SHAPE_ERROR_TOLERANCE
        )


def _single(values: Any) -> Any:
    """Convert to single precision, in which the search always runs."""
    return np.asarray(values, np.float32)


def _with_prior(family: Family, psf: PSFModel, mean: np.ndarray, std: np.ndarray) -> Localiser:
    """Return a localiser with this prior on the shape, and with matched filters made for it."""
    mean, std = _single(mean), _single(std)
    parameters, images = psf.templates(mean)
    filters = MatchedFilters(
        parameters=_single(parameters),
        templates=_single(separable_terms(images)),
        squared_templates=_single(separable_terms(images**2)),
    )
    return Localiser(family, psf, mean, std, jax.device_put(filters))


def _noise_inflation(found: Localisations, searched: NoiseModel, estimated: NoiseModel) -> float:
    """Return the factor by which correlation between pixels raises the noise that a spot sees.

    It is the dark variance that the matched filter saw in the search, whose model was `searched`,
    over the one that the high-pass filter gives in `estimated`.
    """
    searched_over_estimated = searched.unit**2 * np.mean(searched.dark_variance) / estimated.unit**2
    inflation = float(found.score_variance) * searched_over_estimated
    return min(inflation, MAX_NOISE_INFLATION) if inflation > MIN_NOISE_INFLATION else 1.0


def _inflated(estimated: NoiseModel, factor: float) -> NoiseModel:
    """Multiply the variances of an estimated model by `factor`."""
    return estimated._replace(
        dark_variance=factor * estimated.dark_variance,
        slope=factor * estimated.slope,
        min_variance=factor * estimated.min_variance,
    )


def _are_noise_models_close(new: NoiseModel, old: NoiseModel, brightest: float) -> bool:
    """Compare two estimated models in the frame's unit, in the dark and at the brightest pixel."""

    def bright_variance(noise: NoiseModel) -> float:
        shot_variance = noise.slope * (brightest - noise.zero) / noise.unit
        return (noise.dark_variance + shot_variance) * noise.unit**2

    def dark_variance(noise: NoiseModel) -> float:
        return noise.unit**2 * noise.dark_variance

    return bool(
        abs(np.log(bright_variance(new) / bright_variance(old))) < BRIGHT_VARIANCE_TOLERANCE
        and abs(np.log(dark_variance(new) / dark_variance(old))) < DARK_VARIANCE_TOLERANCE
    )
