"""Whether a fitted spot looks like one: it leaves only noise, and falls away in every direction."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.ndimage import map_coordinates
from jax.scipy.special import xlog1py
from jaxtyping import Array, Bool, Float

from ..._core.chance import CLEARLY, gamma_quantile
from .filtering import correlate
from .fit import Frame, Scene, each, pixel_of, render, window
from .shapes import Gaussian

# A spot's window is where it has this share of its peak: 3.3 σ for a Gaussian.
WINDOW_SHARE = 0.005
# The frame is smoothed over so many pixels. It is followed along so many rays, from one width out,
# for so many steps of so many pixels. A ray counts if so many steps lie in the frame.
SMOOTHING, RAYS, STEPS, STEP, LEAST_STEPS = 1.1, 32, 7, 1.25, 3
# Spots that pass are taken out of the frame, and the others tried again, in up to so many rounds.
ROUNDS = 3
# Where this share of the spots fail, and at least so many, a few more of their kind pass by chance.
# A spot must then also fall by more than their median peak.
RIFE_SHARE, LEAST_RIFE = 0.15, 3
# A spot at the least width that is allowed is no spot, if the usual one is so many times as wide.
TOO_SHARP = 1.3
# On every ray it must fall by so many deviations of the noise, within these shares of the spot's
# peak. The highest point of a noisy ridge stands about 3 above the lowest near it.
FALL_DEVIATIONS, LEAST_FALL, MOST_FALL = 4.0, 0.55, 0.8


class Looks(NamedTuple):
    """A row a spot."""

    deviance: Float[Any, " slots"]
    freedom: Float[Any, " slots"]
    expected: Float[Any, " slots"]  # the deviance that noise alone gives on average
    energy: Float[Any, " slots"]  # of all the spots' light in the window, in χ²
    is_too_sharp: Bool[Any, " slots"]
    falls: Bool[Any, " slots"]

    def fits(self, shape_error: Any) -> Bool[Any, " slots"]:
        """Within the noise, bar a chance of 2e-4, and an error of this share in the shape."""
        chance = gamma_quantile(self.freedom / 2, CLEARLY) * 2 / self.freedom
        allowed = self.expected * chance + shape_error**2 * self.energy
        return (self.deviance <= allowed) & ~self.is_too_sharp


def _deviance(residual: Array, variance: Array, slope: Array) -> Array:
    """Poisson's, shifted and scaled to a variance that rises by `slope` with the light."""
    t = jnp.maximum(slope * residual / variance, -1)
    is_small = jnp.abs(t) < 0.05
    safe = jnp.where(is_small, 1, t)
    factor = jnp.where(is_small, 1 - t / 3, 2 * (xlog1py(1 + safe, safe) - safe) / safe**2)
    return residual**2 / variance * factor


def _falling(
    frame: Frame, scene: Scene, tables: Array, total: Array, width: Array, wanted: Array
) -> Bool[Array, " slots"]:
    """An edge, a fringe or a hot column does not fall along its own length."""
    side, margin, variance = frame.shape.side, frame.margin, frame.variance(total)
    taps = np.exp(-((np.arange(-3, 4) / SMOOTHING) ** 2) / 2).astype(np.float32)
    taps /= taps.sum()
    turns = np.arange(RAYS)[:, None] * 2 * np.pi / RAYS
    rays, ends = (
        np.array([np.cos(turns), np.sin(turns)], np.float32),
        np.array(total.shape) - 1 - margin,
    )
    filled = jnp.where(frame.usable > 0, frame.values, total)

    def falls(smooth: Array, spot: Array, tables: Array, width: Array) -> tuple[Array, ...]:
        image = frame.shape.jets(tables)[0]
        top = jnp.stack(jnp.unravel_index(image.argmax(), image.shape))
        away = jnp.arange(side, dtype=image.dtype) - top[:, None]
        down, along = jnp.exp(-((away / SMOOTHING) ** 2) / 2) * taps[3]
        kernel, summit = down[:, None] * along, pixel_of(spot) - side // 2 + top
        places = summit[:, None, None] + rays * (width + STEP * np.arange(STEPS, dtype=np.float32))
        inside = ((places >= margin) & (places <= ends[:, None, None])).all(0)
        lowest = jnp.where(inside, map_coordinates(smooth, list(places), 1, "nearest"), jnp.inf)
        highest = jnp.where(inside[:, LEAST_STEPS - 1], lowest.min(1), -jnp.inf).max()
        peak = spot[0] * (kernel * image).sum()
        scatter = jnp.sqrt((kernel**2 * window(frame, variance, spot)).sum())
        least = jnp.clip(FALL_DEVIATIONS * scatter, LEAST_FALL * peak, MOST_FALL * peak)
        return smooth[tuple(summit)] - highest, least, peak, scatter

    def again(carry: tuple) -> tuple:
        rounds, _, passed, before, *_ = carry
        taken = jnp.where(passed[:, None] & (np.arange(scene.spots.shape[1]) == 0), -scene.spots, 0)
        left = lax.cond(
            rounds > 0, lambda: render(frame, scene, tables, taken, filled), lambda: filled
        )
        left = jnp.pad(left[margin:-margin, margin:-margin], margin, "edge")
        smooth = correlate(left, jnp.array([[taps, taps]]))
        fall, least, peak, scatter = each(
            scene.size, functools.partial(falls, smooth), scene.spots, tables, width
        )
        now = passed | (fall > least) & wanted
        goes_on = (now != passed).any() & (now != wanted).any()
        return rounds + 1, goes_on, now, jnp.where(passed, before, fall), peak, scatter

    start = jnp.int32(0), wanted.any(), jnp.zeros_like(wanted), *[0 * width] * 3
    *_, passed, fall, peak, scatter = lax.while_loop(
        lambda at: at[1] & (at[0] < ROUNDS), again, start
    )
    failed = wanted & ~passed
    is_rife = failed.sum() >= jnp.maximum(RIFE_SHARE * wanted.sum(dtype=peak.dtype), LEAST_RIFE)
    bar = lax.cond(
        is_rife,
        lambda: jnp.sort(jnp.where(failed, peak, jnp.inf))[(failed.sum() - 1) // 2],
        lambda: 0 * peak[0],
    )
    # A lone dim spot may fail by chance, so it must clearly fall short.
    return jnp.where(is_rife, passed & (fall > bar), passed | (fall > peak - CLEARLY * scatter))


def looks_of(frame: Frame, scene: Scene, light: Array, width: Float[Array, " slots"]) -> Looks:
    shape, total = frame.shape, light + frame.expand(scene.background)
    variance = frame.variance(total)

    def look(spot: Array) -> tuple[Array, ...]:
        tables = shape.tables(spot[1:3] - jnp.round(spot[1:3]), spot[3:])
        image = shape.jets(tables)[0]
        seen = (image > WINDOW_SHARE * image.max()) * window(frame, frame.usable, spot)
        values, fit, noise = (window(frame, x, spot) for x in (frame.values, total, variance))
        freedom = jnp.maximum(seen.sum() - len(spot), 1)
        # At a few photons a pixel, the deviance's mean is a little over 1.
        bias = (seen * jnp.minimum(frame.slope**2 / (4 * noise), 0.2)).sum()
        deviance = (seen * _deviance(values - fit, noise, frame.slope)).sum()
        energy = (seen * window(frame, light, spot) ** 2 / noise).sum()
        return tables, deviance, freedom, freedom + bias, energy

    tables, *sums = each(scene.size, look, scene.spots)
    is_least = (scene.spots[:, 3:] <= shape.low) & (frame.typical > TOO_SHARP * shape.low)
    is_too_sharp = is_least.all(1) & isinstance(shape, Gaussian)
    falls = _falling(frame, scene, tables, total, width, jnp.arange(len(width)) < scene.size)
    return Looks._make((*sums, is_too_sharp, falls))
