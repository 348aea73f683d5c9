"""A trace's band, its pulse, and its drift. NumPy, since the answers set the shapes."""

import math
from typing import NamedTuple

import numpy as np

from .._sources.sizes import round_up

# A learnt pulse ends where its envelope falls to this share of its peak, or stops falling.
PULSE_EDGE = 0.05
# The band is where the pulse's spectrum holds at least this share of its peak.
BAND_EDGE = 0.03
# A value that the trace's extreme holds this often, or twice in a row, is its limit.
CLIPPED_RUN = 3


class Pulse(NamedTuple):
    spectrum: np.ndarray  # of the patch, with the pulse's peak at sample 0; analytic if it is real
    peak: float  # where that peak lay, in samples

    @property
    def frequency(self) -> np.ndarray:
        return np.fft.fftfreq(len(self.spectrum))

    @property
    def band(self) -> tuple[float, float]:
        size = np.abs(self.spectrum)
        inside = self.frequency[size >= BAND_EDGE * size.max()]
        return float(inside.min()), float(inside.max())

    @property
    def cell(self) -> float:
        power = np.abs(self.spectrum) ** 2
        return float(len(power) * (power**2).sum() / power.sum() ** 2)


def analytic(signal: np.ndarray) -> np.ndarray:
    from scipy.signal import hilbert

    return signal if np.iscomplexobj(signal) else hilbert(signal, 2 * len(signal))[: len(signal)]


def unclipped(trace: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """False where a part of the trace sits at a limit that it holds flat."""
    keep = np.ones(len(trace), bool)
    for part in (trace.real, trace.imag) if np.iscomplexobj(trace) else (trace,):
        values = part[seen]
        middle, quantum = np.median(values), np.diff(np.unique(values)).min(initial=np.inf)
        for limit in (values.min(), values.max()):
            at_limit = seen & (part == limit)
            is_flat = at_limit.sum() >= CLIPPED_RUN or (at_limit[1:] & at_limit[:-1]).any()
            # A coarse converter repeats small peaks by itself, and a baseline is no limit.
            if is_flat and abs(limit - middle) > min(16 * quantum, 0.9 * np.ptp(values)):
                keep &= ~at_limit
    return keep


def drift_functions(seen: np.ndarray, terms: int) -> np.ndarray:
    """Legendre polynomials over the span of the samples that are seen."""
    first, last = np.flatnonzero(seen)[[0, -1]]
    x = np.clip(2 * (np.arange(len(seen)) - first) / (last - first) - 1, -1, 1)
    return np.polynomial.legendre.legvander(x, terms - 1)


def drift_terms(pulse: Pulse, samples: int) -> int:
    """So few that they take little from an echo; and few values, so that traces share programs."""
    cells = samples / pulse.cell
    return 2 if cells < 24 else 8 if cells < 1000 else 32


def without_drift(trace: np.ndarray, seen: np.ndarray, terms: int = 8) -> np.ndarray:
    """The drift is fitted to the quiet samples, so that echoes don't pull it. Zero where unseen."""
    functions = drift_functions(seen, min(terms, max(seen.sum() // 16, 1)))
    quiet, trace = seen, np.where(seen, trace, 0)
    for _ in range(4):
        left = trace - functions @ np.linalg.lstsq(functions[quiet], trace[quiet])[0]
        quiet = seen & (np.abs(left) <= 3 * np.median(np.abs(left[seen])))
    return np.where(seen, left, 0)


def passband(frequency: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """1 within the band, and falling smoothly over a fifth of its width beyond each edge."""
    beyond = np.maximum(band[0] - frequency, frequency - band[1]) / (0.2 * (band[1] - band[0]))
    return np.cos(np.pi / 2 * np.clip(beyond, 0, 1)) ** 2


def filtered(signal: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    frequency, is_real = np.fft.fftfreq(2 * len(signal)), not np.iscomplexobj(signal)
    gain = passband(np.abs(frequency) if is_real else frequency, band)
    result = np.fft.ifft(np.fft.fft(signal, 2 * len(signal)) * gain)[: len(signal)]
    return result.real if is_real else result


def peak_of(envelope: np.ndarray, index: int) -> float:
    if not 0 < index < len(envelope) - 1:
        return float(index)
    left, middle, right = envelope[index - 1 : index + 2]
    return index + (right - left) / (2 * (2 * middle - left - right) or np.inf)


def _as_pulse(samples: np.ndarray, first: int, peak: float) -> Pulse:
    """From the samples that begin at `first`. The patch has room for the pulse to spread."""
    reach = max(peak - first, first + len(samples) - peak)
    length = round_up(max(64, 3 * reach), 1)
    frequency, spectrum = np.fft.fftfreq(length), np.fft.fft(samples, length)
    if not np.iscomplexobj(samples):
        spectrum *= 1 + np.sign(frequency)
    return Pulse(spectrum * np.exp(2j * np.pi * frequency * (peak - first)), peak)


def given_pulse(samples: np.ndarray) -> Pulse:
    """A reference, cut down to where it stands above its own noise and baseline."""
    quietest = min(np.array_split(samples, max(min(len(samples) // 8, 10), 1)), key=np.std)
    size, noise = np.abs(samples - quietest.mean()).max(), quietest.std()
    if len(samples) >= 32 and noise < 0.02 * size:  # Part of it is baseline.
        samples = samples - quietest.mean()
        signal = np.flatnonzero(np.abs(samples) > max(6 * noise, 1e-4 * size))
        spare = (signal[-1] - signal[0]) // 4 + 2
        first, last = max(signal[0] - spare, 0), signal[-1] + spare
    else:
        first, last = 0, len(samples)
    envelope = np.abs(analytic(samples))
    return _as_pulse(samples[first:last], first, peak_of(envelope, int(envelope.argmax())))


def _span(envelope: np.ndarray, index: int, floor: float) -> tuple[int, int]:
    """Outwards from a peak, until the envelope has died down or another echo rises."""
    edges, top = [], envelope[index]
    for side in (envelope[index::-1], envelope[index:]):
        lowest = np.minimum.accumulate(side)
        ends = (side <= max(floor, PULSE_EDGE * top)) | (lowest < 0.5 * top) & (
            side > lowest + 0.1 * top
        )
        stop = int(ends.argmax()) if ends.any() else len(side) - 1
        edges.append(int(side[: stop + 1].argmin()))
    return index - edges[0], index + edges[1] + 1


def learnt_pulse(trace: np.ndarray, seen: np.ndarray) -> Pulse:
    """The trace's strongest echo that is whole: not clipped, and not cut by the gate."""
    from scipy.signal import find_peaks

    envelope = np.abs(analytic(trace))
    floor = 1.5 * np.median(envelope[seen])
    peaks = find_peaks(np.pad(envelope * seen, 1), prominence=floor)[0] - 1
    peaks = peaks[np.argsort(-envelope[peaks])][:20] if len(peaks) else [int(envelope.argmax())]
    spans = [_span(envelope, index, floor) for index in peaks]
    is_whole = [
        a > 0 and b < len(seen) and seen[a - 1 : b + 1].all() and envelope[k] > 4 * floor
        for k, (a, b) in zip(peaks, spans, strict=True)
    ]
    best = int(np.array(is_whole).argmax())
    (first, last), index = spans[best], peaks[best]
    spare = max(2, math.ceil((last - first) / 6))
    place = np.arange(max(first - spare, 0), min(last + spare, len(trace)))
    beyond = np.maximum(first - place, place - (last - 1)).clip(0) / (spare + 1)
    window = np.cos(np.pi / 2 * beyond) ** 2
    pulse = _as_pulse(trace[place] * window, place[0], peak_of(envelope, index))
    # Beyond its band, the cut holds only noise, which the changes in the spectrum would amplify.
    size = np.abs(pulse.spectrum)
    noise = floor * math.sqrt(len(place)) * (1 if np.iscomplexobj(trace) else 2**0.5)
    is_clear = np.fft.fftshift(size > min(max(BAND_EDGE * size.max(), noise), 0.3 * size.max()))
    frequency, top = np.fft.fftshift(pulse.frequency), np.fft.fftshift(size).argmax()
    gaps = np.flatnonzero(~is_clear)
    low, high = gaps[gaps < top].max(initial=0), gaps[gaps > top].min(initial=len(size) - 1)
    gain = passband(pulse.frequency, (frequency[low], frequency[high]))
    return pulse._replace(spectrum=pulse.spectrum * gain)
