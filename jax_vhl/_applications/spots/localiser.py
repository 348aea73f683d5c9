"""Runs the search on frames, and learns what a stack shares: its noise and its spots' width."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._core.chance import CLEARLY
from ..._sources.models.family import Family
from .camera import Noise, contradiction, estimated_noise
from .fit import CHUNK, Frame
from .search import Filters, Located, locate
from .shapes import Gaussian, SpotShape, gaussian_side, separable, shape_of

# Until a frame shows otherwise, spots have this σ in pixels, give or take this share of it.
USUAL_SIGMA, USUAL_SPREAD = 1.2, 0.25
# A common width is learnt from at least this many spots, and holds each to no closer than this.
LEAST_WITNESSES, LEAST_SPREAD = 12, 0.015
# A spot is isolated from this many widths on.
ISOLATED = 1.6
# Real optics have rings and shoulders that no few parameters follow. The error allowed in a spot's
# shape is a multiple of what isolated spots show, within bounds. A crowd shows none, and gets less.
MISFIT_MULTIPLE, LEAST_ERROR, MOST_ERROR, ERROR_IN_CROWDS = 3.0, 0.04, 0.35, 0.08
# A measured shape, or one of the user's own, is held to this error. One from noisy beads has half.
CALIBRATED_ERROR = 0.06
# A spot at a random place has a neighbour within a width about as often as a pixel is lit, to a
# tenth of the peak. Clumps are judged on frames that are mostly dark, with at least so many spots.
LIT, MOST_LIT, CLUMPED_SHARE, LEAST_CLUMPED = 0.1, 0.25, 0.6, 6
MOST_PASSES = 5
# Noise that neighbouring pixels share may raise the floor, within these factors.
LEAST_COLOUR, MOST_COLOUR = 1.25, 4.0


def _is_sparse(distance: np.ndarray) -> bool:
    return bool((distance >= ISOLATED).mean() > 0.5)


def _passes(found: Located) -> np.ndarray:
    return found.looks.falls & np.asarray(found.looks.fits(MOST_ERROR))


def _sound_pixels(found: Located) -> np.ndarray:
    """Those that were used, less those about a few misshapen spots."""
    pixels = found.used.copy()
    for place in np.round(found.spots[~np.asarray(found.looks.fits(MOST_ERROR)), 1:3]).astype(int):
        pixels[tuple(slice(max(k - 2, 0), k + 3) for k in place)] = False
    return pixels if pixels.sum() > 0.8 * found.used.sum() else found.used


def _is_miscalibrated(found: Located) -> bool:
    """Whether the isolated spots clearly leave more than a right shape would; or most spots
    come in clumps on an empty frame, as when each is fitted as several.
    """
    lit, count = np.mean(found.light > LIT * found.light.max()), len(found.spots)
    close = np.count_nonzero(found.distance < 1)
    if count >= LEAST_CLUMPED and lit < MOST_LIT and close > CLUMPED_SHARE * count:
        return bool(close > lit * count + CLEARLY * np.sqrt(2 * count * lit * (1 - lit)))
    looks, is_alone = found.looks, found.looks.falls & (found.distance >= ISOLATED)
    excess = (looks.deviance - looks.expected - CALIBRATED_ERROR**2 * looks.energy)[is_alone]
    scores = excess / np.sqrt(2 * looks.freedom[is_alone])
    return bool(len(scores) and np.median(scores) * len(scores) ** 0.5 > 1.25 * CLEARLY)


@dataclasses.dataclass(frozen=True)
class Localiser:
    family: Family
    shape: SpotShape
    typical: np.ndarray
    spread: np.ndarray
    filters: Filters
    shape_error: float = MOST_ERROR
    noise: Noise | None = None
    is_learnt: bool = False  # whether enough spots have been seen to serve the rest of a stack
    noise_ratio: float | None = None  # the variance over that of a gain that it contradicts
    is_miscalibrated: bool = False

    @staticmethod
    def of(family: Family) -> "Localiser":
        shape = shape_of(family, gaussian_side(1.25 * USUAL_SIGMA))
        low, high = np.asarray(shape.low), np.asarray(shape.high)
        if not isinstance(shape, Gaussian):
            return Localiser._holding(family, shape, (low + high) / 2, 2 * (high - low))
        typical = np.clip(USUAL_SIGMA, low + 0.1 * (high - low), high - 0.1 * (high - low))
        shape = shape if typical.max() <= 1.25 * USUAL_SIGMA else shape_of(family)
        return Localiser._holding(family, shape, typical, USUAL_SPREAD * typical * len(low) ** 2)

    @staticmethod
    def _holding(
        family: Family, shape: SpotShape, typical: Any, spread: Any, **rest: Any
    ) -> "Localiser":
        typical, spread = np.float32(typical), np.float32(spread)
        parameters, images = shape.filters(typical)  # type: ignore[arg-type]
        filters = map(np.float32, (parameters, separable(images), separable(images**2)))
        return Localiser(
            family, shape, typical, spread, jax.device_put(Filters._make(filters)), **rest
        )  # type: ignore[arg-type]

    def __call__(self, frame: np.ndarray, usable: np.ndarray, most: int | None) -> Located:
        """In the frame's own units."""
        assert self.noise is not None
        zero, unit, *law = self.noise
        values = np.where(usable, (frame - zero) / unit, 0)
        arrays = (np.asarray(x, np.float32) for x in (values, usable, *law))
        room = max(frame.size // self.shape.pixels_per_spot, 2 * (most or 0))
        slots = CHUNK * (min(room, frame.size // 4) // CHUNK + 1)
        whole = Frame._make(
            (self.shape, *arrays, self.typical, self.spread, np.float32(self.shape_error))
        )
        found = jax.device_get(locate(slots, whole, self.filters, np.int32(most or slots)))
        rows, scale = slice(int(found.size)), np.r_[unit, np.ones(found.spots.shape[1] - 1)]
        return found._replace(
            spots=found.spots[rows] * scale,
            variance=found.variance[rows] * scale**2,
            distance=found.distance[rows],
            looks=jax.tree.map(lambda values: values[rows], found.looks),
            background=found.background * np.float64(unit) + zero,
            light=found.light * np.float64(unit),
        )

    def _with_widths(self, found: Located) -> "Localiser":
        """The common width and its spread, from the spots that stand most alone."""
        if not isinstance(self.shape, Gaussian):
            return dataclasses.replace(self, is_learnt=len(found.spots) >= LEAST_WITNESSES)
        # What each spot's width and its variance would be without the prior.
        kept = np.maximum(1 - found.variance[:, 3:] / self.spread**2, 1e-3)
        sigma = self.typical + (found.spots[:, 3:] - self.typical) / kept
        variance = found.variance[:, 3:] / kept
        is_sharp = (variance < (0.15 * self.typical) ** 2).all(1) & _passes(found)
        if not is_sharp.any():
            return self
        is_alone = found.distance >= min(
            ISOLATED, np.quantile(np.minimum(found.distance[is_sharp], 9), 0.7)
        )
        is_sparse = _is_sparse(found.distance[is_sharp])
        sigma, variance = sigma[is_sharp & is_alone], variance[is_sharp & is_alone]
        typical, is_learnt = np.median(sigma, 0), len(sigma) >= LEAST_WITNESSES
        spread = USUAL_SPREAD * typical * len(typical) ** 2
        if is_learnt and len(typical) == 1:
            # Spots that blend only ever seem wider, so in a crowd the narrow side alone counts.
            scatter = typical - np.quantile(sigma, 0.16)
            scatter = np.maximum(scatter, is_sparse * (np.quantile(sigma, 0.84) - typical))
            excess = np.sqrt(np.maximum(scatter**2 - np.median(variance), 0))
            spread = np.maximum(excess * (1.5 if is_sparse else 0.5), LEAST_SPREAD * typical)
        widest = np.quantile(sigma.max(1), 0.9) if is_sparse else typical.max()
        fits = gaussian_side(0.9 * widest) <= self.shape.side
        shape = self.shape if fits else shape_of(self.family)
        typical = np.clip(typical, np.asarray(shape.low), np.asarray(shape.high))
        return self._holding(
            self.family, shape, typical, spread, noise=self.noise, is_learnt=is_learnt
        )

    def _shape_error(self, found: Located) -> float:
        """From the deviance that the brighter of the isolated spots leave beyond their noise."""
        passes, looks = _passes(found), found.looks
        is_alone = passes & (found.distance >= ISOLATED)
        if not is_alone.any() or not _is_sparse(found.distance[passes]):
            return ERROR_IN_CROWDS if passes.any() else self.shape_error
        excess, energy = (looks.deviance - looks.expected)[is_alone], looks.energy[is_alone]
        share = np.median((excess / (energy + 1e-30))[energy >= np.median(energy)])
        return float(np.clip(MISFIT_MULTIPLE * max(share, 0) ** 0.5, LEAST_ERROR, MOST_ERROR))

    def learn(
        self, frame: np.ndarray, usable: np.ndarray, given: Noise | None, most: int | None
    ) -> tuple["Localiser", Located]:
        """Fit, learn from the fit, and repeat until that changes little.

        A `given` law of the noise is kept unless the frame contradicts it.
        """
        is_poisson, colour, ratio = given is not None, 1.0, None
        noise = given or estimated_noise(frame, usable, None)
        now = dataclasses.replace(self, noise=noise)
        for _ in range(MOST_PASSES):
            found = now(frame, usable, most)
            following, before = now._with_widths(found), noise
            fit, sound = found.background + found.light, _sound_pixels(found)
            if given is not None and (ratio := contradiction(frame, sound, fit, given)):
                is_poisson = False
            if not is_poisson:
                noise = estimated_noise(frame, sound, fit)
                # A wrong law gives no measure of the colour.
                level = float(found.colour) * (
                    before.unit**2 * np.mean(before.dark) / noise.unit**2
                )
                level *= before is not given
                colour = min(level, MOST_COLOUR) if level > LEAST_COLOUR else 1.0
                noise = noise._replace(
                    dark=colour, slope=colour * noise.slope, least=colour * noise.least
                )
            louder = [
                np.mean(x.dark + x.slope * (frame.max() - x.zero) / x.unit) * x.unit**2
                for x in (noise, before)
            ]
            is_steady = (
                is_poisson
                or before is not given
                and abs(np.log(louder[0] / louder[1])) < 0.2
                and abs(np.log(noise.unit**2 * noise.dark / (before.unit**2 * before.dark))) < 0.1
            )
            is_steady &= following.shape.side == now.shape.side
            is_steady &= (np.abs(following.typical - now.typical) < 0.4 * following.spread).all()
            is_steady &= (np.abs(np.log(following.spread / now.spread)) < 0.5).all()
            error = now._shape_error(found)
            is_steady &= abs(np.log(error / now.shape_error)) < 0.4
            now = dataclasses.replace(following, noise=noise, shape_error=error)
            if is_steady:
                break
        is_wrong = not isinstance(self.shape, Gaussian) and _is_miscalibrated(found)
        ratio = None if is_poisson else ratio
        return dataclasses.replace(now, noise_ratio=ratio, is_miscalibrated=is_wrong), found
