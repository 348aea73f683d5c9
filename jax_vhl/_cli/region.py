"""The lines in one part of a spectrum, from a record that is filtered and decimated to hold it.

A finite impulse response turns each damped exponential into itself times a known gain, exactly. So
the model still holds, and lines outside are gone before the fit.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._core.results import is_ok, result_of_subset, results_at
from .._files.measurement import Measurement
from .._sources.estimate import Estimate, trimmed
from .._sources.models.family import Family
from .._sources.recover import recover

# Lines beyond the filter's transition band are weakened by this many dB.
REJECTION = 100
# The filter passes this many times the region, so that the noise shows beside its lines. Its
# transition band spans this many bins or more; the filter then takes up 2% of the record, at most.
PASSED, TRANSITION_BINS = 6, 330


def _filter(n: int, width: float) -> tuple[np.ndarray, int]:
    """Low-pass taps for a region of this width in τ, and the decimation that they allow."""
    from scipy.signal import firwin, kaiserord

    transition = max(TRANSITION_BINS / n, width / 2)
    stride = int(1 / (width + 1.1 * transition))
    if stride < 2:
        return np.ones(1), 1
    length, beta = kaiserord(REJECTION, 2 * transition)
    return firwin(length | 1, width + transition, window=("kaiser", beta)), stride


def _check(data: Any, hertz: tuple[float, float], settings: dict[str, Any]) -> None:
    is_constant = not isinstance(data.B, Family) and np.ndim(data.B) <= 2 and not np.ptp(data.B)
    if data.axis != "time" or not is_constant or np.size(data.B) != np.shape(data.y)[-1]:
        raise ValueError("--region is for a decay in time, with the constant basis.")
    if data.mask is not None or settings.get("robust") or np.ndim(settings.get("noise_std", 0)):
        raise ValueError(
            "--region filters the record, so it needs every sample, at one noise level."
        )
    if hertz[0] >= hertz[1] or max(map(abs, hertz)) > 0.5 / data.spacing:
        raise ValueError(
            f"--region runs from {hertz[0]:.6g} to {hertz[1]:.6g} Hz from the carrier, and must "
            f"have a width and lie within ±{0.5 / data.spacing:.6g} Hz."
        )


def recover_region(data: Measurement, hertz: tuple[float, float], **settings: Any) -> Estimate:
    """The lines between two frequencies, on the whole record's grid. `residual` is the region's."""
    from scipy.signal import fftconvolve

    _check(data, hertz, settings)
    level = np.asarray(data.B).flat[0]
    y, j = np.asarray(data.y), np.arange(np.shape(data.y)[-1])
    if settings.pop("background", None) is not None:
        y = y - y[..., -len(j) // 4 :].mean(-1, keepdims=True)
    centre, width = -np.mean(hertz) * data.spacing, np.ptp(hertz) * data.spacing
    (taps, stride), rank = _filter(len(j), PASSED * width), settings.pop("rank", None)
    shifted = y * np.exp(2j * np.pi * centre * j)
    short = fftconvolve(shifted, taps.reshape((1,) * (y.ndim - 1) + (-1,)), "valid", -1)[
        ..., ::stride
    ]
    quieter = math.sqrt(1 / stride)
    if settings.get("noise_std") is not None:
        settings["noise_std"] *= quieter
    settings |= {"mask": None, "channels": data.channels}
    e: Any = trimmed(jax.device_get(recover(short, np.ones(short.shape[-1]), **settings)))

    # Lines in the transition band are fitted, so that they disturb no other, but not reported.
    tau, decay = ((e.tau + 0.5) % 1 - 0.5) / stride, e.decay / stride
    gain = np.exp(-np.outer(2j * np.pi * tau + decay, np.arange(len(taps)))) @ taps
    rows = np.flatnonzero(np.abs(tau) <= width / 2)
    rows = rows[np.argsort(-np.abs(np.atleast_2d(e.d) / gain).sum(0)[rows])[:rank]]
    rows = rows[np.argsort((tau[rows] + centre) % 1)]
    tau, decay, gain = (tau[rows] + centre) % 1, decay[rows], gain[rows] * level
    knots = len(taps) // 2 + stride * np.arange(short.shape[-1])
    g = np.ones(len(j)) if e.shared is None else np.interp(j, knots, e.shared)
    d, results = e.d[..., rows] / gain, results_at(e.results, rows)
    missed_tau = ((e.missed_tau + 0.5) % 1 - 0.5) / stride
    return dataclasses.replace(
        e,
        tau=tau,
        tau_std=e.tau_std[rows] / stride,
        decay=decay,
        decay_std=e.decay_std[rows] / stride,
        d=d,
        d_std=e.d_std[..., rows] / np.abs(gain),
        h=e.h[..., rows],
        psf=level * g[:, None] * e.h[..., rows],
        X=(g * (d @ np.exp(-np.outer(2j * np.pi * tau + decay, j))))[..., None, :],
        noise_std=e.noise_std / quieter,
        result=result_of_subset(e.result, e.results, results),
        found=np.ones(len(rows), bool),
        trusted=np.asarray(is_ok(results)),
        results=results,
        missed=e.missed & (abs(missed_tau) <= width / 2),
        missed_tau=(missed_tau + centre) % 1,
        shared=None if e.shared is None else g,
    )
