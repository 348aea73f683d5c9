"""The first path's delay from its leading edge alone, which later echoes have not yet reached.

Where the echoes behind the first path are too dense to be fitted, their misfit pulls on it. So one
echo of the plain pulse is fitted to the samples from the onset on, for as long as it explains them.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import CLEARLY, gamma_quantile
from .detector import EchoDetector
from .model import TINY, EchoFit

if TYPE_CHECKING:
    from jaxtyping import Complex, Float, Inexact

# The number of trial delays in a cell. Chosen by judgement.
DELAYS_PER_CELL = 100
# The first path peaks within this time of the onset, in durations of the pulse.
# Chosen by judgement.
LONGEST_RISE = 2.0
# One echo explains the samples while their residual's energy is within this many standard
# deviations of the noise's. Chosen by judgement.
EXPLAINED_SIGMAS = 2.0
# It must explain them up to this time before its peak, in cells. Chosen by judgement.
SHORT_OF_PEAK = 0.25
# The joint fit is examined up to this time after the first path, in cells. Chosen by judgement.
NEARBY = 4.0


class EdgeDelay(NamedTuple):
    """A delay and its standard error, in samples."""

    delay: float
    std: float


def delay_from_edge(detector: EchoDetector, fit: EchoFit) -> EdgeDelay | None:
    """The first path's delay from its leading edge, or None if the joint fit's is to be kept.

    That is kept if it leaves only noise nearby, or if one echo does not explain the edge.
    """
    onset = detector.onset
    if onset is None or not detector.has_quiet_lead_in or len(detector.basis) > 1:
        return None
    start = max(onset.sample - onset.width, 0)
    nearby = fit.residual[start : max(round(fit.delays[0] + NEARBY * detector.cell), start + 1)]
    values = len(nearby) / detector.samples_per_value
    variance = max(detector.noise.variance, TINY)
    if np.vdot(nearby, nearby).real < variance * gamma_quantile(values, CLEARLY):
        return None

    step = detector.cell / DELAYS_PER_CELL
    latest = onset.sample + LONGEST_RISE * detector.duration
    delays = np.arange(onset.sample - detector.cell / 2, latest, step)
    samples = np.arange(start, min(math.ceil(latest + detector.cell), detector.n))
    used = detector.used[samples]
    edge = (detector.y[samples] - onset.baseline) * used
    costs = _running_costs(edge, _waveforms(detector, delays, samples) * used)

    # An echo's delay and complex amplitude take up one and a half complex values.
    freedom = np.maximum(np.cumsum(used) / detector.samples_per_value - 1.5, 1)
    is_explained = costs.min(0) < variance * gamma_quantile(freedom, EXPLAINED_SIGMAS)
    if not is_explained.any():
        return None
    last = np.flatnonzero(is_explained)[-1]

    likelihood = np.exp((costs[:, last].min() - costs[:, last]) / variance)
    delay = float(np.average(delays, weights=likelihood))
    if samples[last] < delay - SHORT_OF_PEAK * detector.cell or samples[last] <= onset.sample:
        return None
    spread = np.average((delays - delay) ** 2, weights=likelihood)
    return EdgeDelay(delay, math.sqrt(spread + step**2 / 12))


def _waveforms(
    detector: EchoDetector, delays: Float[np.ndarray, " d"], samples: np.ndarray
) -> Complex[np.ndarray, "d m"]:
    """The pulse at each delay, on these samples."""
    centres = np.round(delays).astype(int)
    plain = np.zeros((len(delays), len(detector.attenuation.laws)))
    patches = np.fft.ifft(detector.filters(delays - centres, plain) * detector.pulse.spectrum)
    indices = samples - centres[:, None] + detector.patch_length // 2
    is_inside = (indices >= 0) & (indices < detector.patch_length)
    return np.where(is_inside, np.take_along_axis(patches, indices % detector.patch_length, 1), 0)


def _running_costs(
    edge: Inexact[np.ndarray, " m"], waveforms: Complex[np.ndarray, "d m"]
) -> Float[np.ndarray, "d m"]:
    """The least-squares residual's energy for each waveform, over the samples up to each one.

    The complex amplitude is two real unknowns, whose normal equations are solved in closed form.
    """
    a, b = waveforms, 1j * waveforms
    if not np.iscomplexobj(edge):
        a, b = a.real, b.real

    def running_dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.cumsum((left.conj() * right).real, axis=-1)

    ridge = 1e-9  # The waveforms have unit energy, and the first samples determine nothing.
    aa, bb, ab = running_dot(a, a) + ridge, running_dot(b, b) + ridge, running_dot(a, b)
    ay, by = running_dot(a, edge), running_dot(b, edge)
    explained = (bb * ay**2 - 2 * ab * ay * by + aa * by**2) / (aa * bb - ab**2)
    return running_dot(edge, edge) - explained
