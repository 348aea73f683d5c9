"""The search for very broad signals, such as an acid's proton, in what the narrow lines leave.

Such a signal is gone within some tens of samples, where ringing and the probe's background also
lie. It differs from those in being one Lorentzian of the common phase: the later samples show it
too, and they predict its size in the first ones.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .counting import LineCounter
from .exclusion import bin_frequencies, is_excluded
from .fit import LineFit

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex

# A digital filter rings beyond this frequency, in radians per sample, where its gain falls.
# Measured: in nine Bruker decays, most of the ringing lies beyond 0.86·π.
FILTER_EDGE = 0.85 * np.pi
# The slowest and the fastest decay of a broad signal, in nepers per sample. Its full width is then
# 0.5% and 16% of the spectrum's. Chosen by judgement.
SLOWEST_SIGNAL_RATE = 0.015
FASTEST_SIGNAL_RATE = 0.5
# The number of first samples that are not trusted to show a broad signal. Chosen by judgement.
SUSPECT_SAMPLES = 4
# The number of samples in which broad signals are sought. Derived: the slowest has then decayed by
# over 7 nepers.
HEAD_SAMPLES = 512
# The number of trial rates, and of trial frequencies. Neighbours differ by a tenth of the narrowest
# width or less. Chosen by judgement.
TRIAL_RATES = 48
TRIAL_FREQUENCIES = 2048
# The most candidates that are examined. Chosen by judgement.
MOST_CANDIDATES = 6
# A candidate's neighbourhood reaches this number of half widths. Chosen by judgement.
NEIGHBOURHOOD = 2
# A broad signal has at least this fraction of the area of the reference line. Chosen by judgement.
LEAST_AREA = 0.2
# Its energy in the later samples is at least this multiple of the detection threshold, so that its
# shape can be tested. Chosen by judgement.
LEAST_STRENGTH = 4
# The number of standard errors that counts as within the noise. Chosen by judgement.
NOISE_SIGMAS = 2.0
# The line must explain this fraction of what is more than noise in its neighbourhood. Measured: in
# 21 decays, strong ringing reached 0.72, and a proton that was added to them mostly exceeded 0.85.
LEAST_EXPLAINED = 0.8


class BroadSignal(NamedTuple):
    """A line's area and pole, as in `LineFit`, and its samples at the start of the record."""

    area: float
    pole: complex
    head: Complex[np.ndarray, " head"]


def find_broad_signals(model: LineCounter, narrow: LineFit) -> list[BroadSignal]:
    """The broad Lorentzians in the residual of a fit of the narrow lines, strongest first."""
    head = (narrow.unfolded(narrow.residual) / narrow.g[0, 0])[:HEAD_SAMPLES]
    # A broad signal raises the whole spectrum, and so the usual estimate of the noise.
    later = narrow.unfolded(narrow.residual)[narrow.n // 2 :]
    noise_variance = model.noise_variance(narrow)
    if model.given_noise_variance is None:
        noise_variance = min(noise_variance, float(np.mean(np.abs(later) ** 2)))
    threshold = LEAST_STRENGTH * model.critical_ratio * noise_variance
    least_area = LEAST_AREA * model.reference_strength(narrow, np.abs(narrow.areas))

    frequencies = bin_frequencies(TRIAL_FREQUENCIES)
    is_open = (np.abs(frequencies) < FILTER_EDGE) & ~is_excluded(frequencies, model.excluded)
    signals = []
    for _ in range(MOST_CANDIDATES):
        signal, gain, is_peak = _best_line(head, narrow.delay, model.signed, is_open)
        if gain <= threshold:
            break
        is_open &= np.abs(frequencies - signal.pole.imag) > NEIGHBOURHOOD * -signal.pole.real
        is_large = abs(signal.area) > least_area
        if is_peak and is_large and _is_one_lorentzian(head, signal, noise_variance):
            signals.append(signal)
            head = head - signal.head
    return signals


def _best_line(
    head: Complex[np.ndarray, " head"], delay: float, signed: bool, is_open: Bool[np.ndarray, " f"]
) -> tuple[BroadSignal, float, bool]:
    """The broad line that best fits all but the first samples, by a matched filter.

    Also returns the energy that it explains there, and whether it is a true maximum. It is not if
    it lies at an end of the trial rates, or beside a frequency that is not open.
    """
    from scipy.fft import fft

    times = delay + np.arange(len(head))
    rates = np.geomspace(SLOWEST_SIGNAL_RATE, FASTEST_SIGNAL_RATE, TRIAL_RATES)
    frequencies = bin_frequencies(TRIAL_FREQUENCIES)
    # The envelopes start at 1, so that a late first sample cannot make them underflow.
    envelopes = np.exp(-np.outer(rates, np.arange(len(head))))
    envelopes[:, :SUSPECT_SAMPLES] = 0
    unit_energies = (envelopes**2).sum(1, keepdims=True)
    products = fft(envelopes * head, TRIAL_FREQUENCIES) * np.exp(-1j * frequencies * delay)
    sizes = products.real / unit_energies
    if not signed:
        sizes = np.maximum(sizes, 0)
    gains = sizes**2 * unit_energies * is_open

    row, column = np.unravel_index(gains.argmax(), gains.shape)
    is_peak = (
        0 < row < TRIAL_RATES - 1 and is_open.take([column - 1, column + 1], mode="wrap").all()
    )
    area = float(sizes[row, column] * np.exp(rates[row] * delay))
    pole = complex(-rates[row], frequencies[column])
    signal = BroadSignal(area, pole, area * np.exp(pole * times))
    return signal, float(gains[row, column]), bool(is_peak)


def _is_one_lorentzian(
    head: Complex[np.ndarray, " head"], signal: BroadSignal, noise_variance: float
) -> bool:
    """Whether a line from the later samples leaves little around it, with the first included."""
    frequencies = bin_frequencies(len(head))
    is_near = np.abs(frequencies - signal.pole.imag) < NEIGHBOURHOOD * -signal.pole.real
    # Misfit of the narrow lines outlasts the head, and would leak here if it were cut off.
    taper = np.cos(np.linspace(0, np.pi / 2, len(head))) ** 2
    before, after = (
        np.sum(np.abs(np.fft.fft(taper * each)[is_near]) ** 2) / len(head)
        for each in (head, head - signal.head)
    )
    # The taper leaves about one independent value in every two bins.
    bins = is_near.sum()
    of_noise = noise_variance * np.mean(taper**2) * (bins + NOISE_SIGMAS * np.sqrt(2 * bins))
    return bool(after - of_noise < (1 - LEAST_EXPLAINED) * before)
