"""The pulse as a spectrum, how a reference becomes one, and the ways in which it may vary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._core.scalars import round_up
from .peaks import interpolated_peak

if TYPE_CHECKING:
    from jaxtyping import Complex, Float, Inexact

# The pulse's band is where the magnitude of its spectrum is at least this fraction of the largest,
# which is −30 dB. Chosen by judgement.
BAND_EDGE = 0.03
# The most that `Pulse.duration` can be, in cells. Chosen by judgement.
LONGEST_DURATION = 2.5
# The fewest samples in a patch. Chosen by judgement.
SHORTEST_PATCH = 64
# A patch is at least this multiple of the distance from the pulse's peak to its further end. Twice
# would just hold the pulse, and the rest is room for attenuation to spread it. Chosen by judgement.
PATCH_RATIO = 3

# A reference is split into at most this many segments, to find its baseline. Chosen by judgement.
MOST_SEGMENTS = 10
# The fewest samples in such a segment. Chosen by judgement.
SHORTEST_SEGMENT = 8
# A reference with fewer samples than this is taken to be all pulse. Chosen by judgement.
SHORTEST_WITH_BASELINE = 32
# The quietest segment is baseline if its standard deviation is under this fraction of the pulse's
# height. Chosen by judgement.
BASELINE_NOISE = 0.02
# A sample is part of the pulse if it is this many standard deviations from the baseline.
# Chosen by judgement.
SIGNIFICANT_SIGMAS = 6
# It must also exceed this fraction of the pulse's height, which matters if there is no noise.
# Chosen by judgement.
SIGNIFICANT_FRACTION = 1e-4

# The delays of the taps of the filter that corrects a learnt pulse, in cells. They reach further
# after the peak than before it. Chosen by judgement.
CORRECTION_TAPS = np.arange(-3, 5) * 0.7
# The number of corrections that are fitted. Derived: each tap has two real unknowns, and up to five
# combinations are left to the echoes' own amplitude, phase, delay and two attenuations.
CORRECTIONS = 2 * len(CORRECTION_TAPS) - 5


class Pulse(NamedTuple):
    """A pulse, as its spectrum over one patch.

    Attributes:
        spectrum: the discrete Fourier transform of the pulse, shifted so that its envelope peaks at
            sample 0. For a real pulse it is that of the analytic signal.
        peak: where the envelope peaked in the samples that the pulse was taken from.
    """

    spectrum: Complex[np.ndarray, " length"]
    peak: float

    @property
    def frequency(self) -> Float[np.ndarray, " length"]:
        """The frequency of each entry of the spectrum, in cycles per sample."""
        return np.fft.fftfreq(len(self.spectrum))

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency at which the spectrum is significant."""
        magnitude = np.abs(self.spectrum)
        inside = self.frequency[magnitude >= BAND_EDGE * magnitude.max()]
        return float(inside.min()), float(inside.max())

    @property
    def cell(self) -> float:
        """The resolution cell in samples: ∫P² df / (∫P df)², for the power spectrum P.

        This is Woodward's time resolution constant, and the inverse of the effective bandwidth.
        The matched filter's output has about one independent complex value in each cell.
        """
        power = np.abs(self.spectrum) ** 2
        return float(len(power) * (power**2).sum() / power.sum() ** 2)

    @property
    def duration(self) -> float:
        """√(4π) times the pulse's RMS duration in samples, which is one cell for a Gaussian.

        It is at least a cell. It is also capped, since the matched filter compresses a long chirp.
        """
        power = np.abs(np.fft.ifft(self.spectrum)) ** 2
        time = self.frequency * len(self.spectrum)  # 0, 1, 2, ..., −2, −1
        centre = np.average(time, weights=power)
        variance = np.average((time - centre) ** 2, weights=power)
        return min(max(math.sqrt(4 * np.pi * variance), self.cell), LONGEST_DURATION * self.cell)


def analytic(signal: Inexact[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
    """The analytic signal of a real one, whose magnitude is the envelope. A complex one is kept."""
    if np.iscomplexobj(signal):
        return signal
    padded_length = 2 * len(signal)
    spectrum = 2 * np.fft.rfft(signal, padded_length)
    spectrum[[0, -1]] /= 2  # Zero and the Nyquist frequency have no negative counterpart.
    return np.fft.ifft(spectrum, padded_length)[: len(signal)]


def pulse_from_samples(samples: Inexact[np.ndarray, " m"], first: int, peak: float) -> Pulse:
    """The `Pulse` for samples that were cut out of a longer signal.

    Args:
        samples: the pulse alone.
        first: the index in the longer signal of the first of them.
        peak: the position in the longer signal of the envelope's peak.
    """
    longer_side = max(peak - first, first + len(samples) - peak)
    length = round_up(max(SHORTEST_PATCH, PATCH_RATIO * longer_side), 1)  # A power of two.
    frequency = np.fft.fftfreq(length)
    spectrum = np.fft.fft(samples / (np.abs(samples).max() or 1), length)
    if not np.iscomplexobj(samples):
        spectrum *= 1 + np.sign(frequency)  # The analytic signal has no negative frequencies.
    return Pulse(spectrum * np.exp(2j * np.pi * frequency * (peak - first)), peak)


def given_pulse(reference: Inexact[np.ndarray, " m"]) -> Pulse:
    """The `Pulse` for the caller's reference.

    If part of the reference is only baseline, that level is subtracted, and the reference is cut
    down to where it stands above its own noise.
    """
    segments = max(min(len(reference) // SHORTEST_SEGMENT, MOST_SEGMENTS), 1)
    quietest = min(np.array_split(reference, segments), key=np.std)
    baseline = quietest.mean()
    noise = quietest.std()
    height = np.abs(reference - baseline).max()

    first, stop = 0, len(reference)
    if len(reference) >= SHORTEST_WITH_BASELINE and noise < BASELINE_NOISE * height:
        reference = reference - baseline
        threshold = max(SIGNIFICANT_SIGMAS * noise, SIGNIFICANT_FRACTION * height)
        significant = np.flatnonzero(np.abs(reference) > threshold)
        # The tails go on under the noise, so a quarter of the span is added on each side.
        margin = (significant[-1] - significant[0]) // 4 + 2
        first = max(significant[0] - margin, 0)
        stop = significant[-1] + margin

    envelope = np.abs(analytic(reference))
    peak = interpolated_peak(envelope, int(envelope.argmax()))
    return pulse_from_samples(reference[first:stop], first, peak)


def basis_functions(basis: Any, pulse: Pulse) -> Complex[np.ndarray, "s length"]:
    """The caller's basis as functions of frequency, which multiply the pulse's spectrum.

    Each column of `basis` is interpolated across the pulse's band. The functions are then combined
    as by Gram–Schmidt, so that their products with the spectrum are orthogonal, and each product
    has the pulse's energy.
    """
    columns = np.asarray(basis).reshape(len(basis), -1).T
    grid = np.linspace(*pulse.band, columns.shape[1])
    functions = np.array([np.interp(pulse.frequency, grid, column) for column in columns])
    R = np.linalg.qr((functions * pulse.spectrum).T)[1]
    R *= np.sign(np.diagonal(R))[:, None].conj()  # A positive diagonal keeps each function's sign.
    return np.linalg.solve(R.T, functions) * np.linalg.norm(pulse.spectrum)


def pulse_corrections(
    pulse: Pulse, attenuation_laws: Float[np.ndarray, "a length"]
) -> Complex[np.ndarray, "c length"]:
    """Spectra that may be added to a learnt pulse's, each with a real coefficient.

    They are combinations of delayed copies of the pulse's zero-phase version. These can mend the
    cut ends of a first guess, its noise, and a neighbouring echo that it took in. Any change that
    the echoes' own parameters can make is projected out, since the fit could not tell the two
    apart. The corrections are orthogonal as real vectors, and each has the pulse's energy.
    """

    def as_real(spectra: np.ndarray) -> np.ndarray:
        return np.c_[spectra.real, spectra.imag]

    magnitude = np.abs(pulse.spectrum)
    length = len(magnitude)
    delays = CORRECTION_TAPS * pulse.cell
    copies = magnitude * np.exp(-2j * np.pi * np.outer(delays, pulse.frequency))
    candidates = as_real(np.r_[copies, 1j * copies])

    # The spectrum's derivatives by the amplitude, the phase, the delay and the attenuations.
    ones = np.ones(length)
    factors = np.array([ones, 1j * ones, 1j * pulse.frequency, *attenuation_laws])
    Q = np.linalg.qr(as_real(factors * pulse.spectrum).T)[0]

    remainder = candidates - candidates @ Q @ Q.T
    leading = np.linalg.svd(remainder, full_matrices=False)[2][:CORRECTIONS]
    return (leading[:, :length] + 1j * leading[:, length:]) * np.linalg.norm(magnitude)
