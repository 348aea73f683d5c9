"""A trace's band, its pulse, and its drift."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.scalars import round_up
from .peaks import largest_correlation, prominent_peaks

# A learnt pulse ends where its envelope falls to this share of its peak, or stops falling.
PULSE_EDGE = 0.05
# The band is where the pulse's spectrum holds at least this share of its peak.
BAND_EDGE = 0.03
ONE_SIDED = 0.1
LONGEST_PULSE = 2.5
# The first guess of a pulse is one of this many strongest echoes, down to this share of the first.
CANDIDATES, WEAKEST_CANDIDATE = 8, 0.1
# Noise and loss lower the squared correlation of two true echoes by about this much.
TWIN_TOLERANCE = 0.02
# A learnt pulse may change by copies of itself at these delays, in cells.
TAPS = np.arange(-3, 5) * 0.7
# A glitch stands this many times above the samples on both sides of it, and above the noise. No
# sampled pulse falls so fast.
GLITCH = 6.0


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

    @property
    def reach(self) -> float:
        """In samples: a cell for a Gaussian. A chirp is compressed, so this is capped."""
        power, time = np.abs(np.fft.ifft(self.spectrum)) ** 2, self.frequency * len(self.spectrum)
        variance = np.average((time - np.average(time, weights=power)) ** 2, weights=power)
        return min(max(math.sqrt(4 * np.pi * variance), self.cell), LONGEST_PULSE * self.cell)


def analytic(signal: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(signal):
        return signal
    spectrum = 2 * np.fft.rfft(signal, 2 * len(signal))
    spectrum[[0, -1]] /= 2
    return np.fft.ifft(spectrum, 2 * len(signal))[: len(signal)]


def drift_functions(seen: np.ndarray, terms: int) -> np.ndarray:
    """Legendre polynomials over the span of the samples that are seen."""
    first, last = np.flatnonzero(seen)[[0, -1]]
    x = np.clip(2 * (np.arange(len(seen)) - first) / (last - first) - 1, -1, 1)
    return np.polynomial.legendre.legvander(x, terms - 1)


def drift_terms(pulse: Pulse, samples: int) -> int:
    """So few that they take little from an echo."""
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
    frequency, spectrum = (
        np.fft.fftfreq(length),
        np.fft.fft(samples / (np.abs(samples).max() or 1), length),
    )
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


def glitches(trace: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Lone samples, or pairs of one sign, that stand far out of their neighbours."""
    from scipy.ndimage import maximum_filter1d

    offset = np.where(seen, trace - np.median(trace[seen].real), 0)
    size, is_glitch = np.abs(offset), np.zeros(len(trace), bool)
    noise = np.median(np.abs(np.diff(trace[seen])))
    for length in (1, 2):
        padded = np.pad(size, 3)
        beside = maximum_filter1d(padded, 2, origin=-1)
        around = np.maximum(beside[1 : len(size) + 1], beside[3 + length : len(size) + 3 + length])
        lowest = np.minimum(size, np.roll(size, 1 - length))
        is_start = (lowest > GLITCH * np.maximum(around, noise)) & (
            (offset * np.roll(offset, 1 - length).conj()).real > 0
        )
        is_glitch |= is_start | np.roll(is_start, length - 1)
    return is_glitch


def are_magnitudes(trace: np.ndarray) -> bool:
    """Rayleigh's noise nears zero, and never passes it: its median is 3.3 of its 6% point."""
    values = trace[np.isfinite(trace)]
    if len(values) < 64 or values.imag.any() or values.real.min() < 0:
        return False
    low, middle = np.quantile(values.real, [0.06, 0.5])
    return bool(2 * low < middle < 8 * low)


def is_spike(samples: np.ndarray) -> bool:
    return bool((np.abs(samples) > np.abs(samples).max() / (2 * GLITCH)).sum() <= 3)


def _cut(trace: np.ndarray, first: int, last: int) -> tuple[np.ndarray, int]:
    """The samples of an echo, tapered beyond its span; and where they begin."""
    spare = max(2, math.ceil((last - first) / 6))
    place = np.arange(max(first - spare, 0), min(last + spare, len(trace)))
    beyond = np.maximum(first - place, place - (last - 1)).clip(0) / (spare + 1)
    return trace[place] * np.cos(np.pi / 2 * beyond) ** 2, place[0]


def first_guess(trace: np.ndarray, seen: np.ndarray) -> Pulse:
    """Of the strong echoes that are whole, the strongest that has a twin: a blend has none."""
    if not trace.any():  # Any will do, to be told that it is blank.
        return given_pulse(np.array([1.0, -1.0], trace.dtype))
    # A pulse of one sign is its own envelope. The analytic one has tails that reach its neighbours.
    is_one_sided = not np.iscomplexobj(trace) and -trace.min() < ONE_SIDED * trace.max()
    envelope = np.abs(trace if is_one_sided else analytic(trace))
    floor = 1.5 * np.median(envelope[seen])
    peaks = prominent_peaks(envelope * seen, floor)
    peaks = peaks[np.argsort(-envelope[peaks])] if len(peaks) else np.array([envelope.argmax()])
    spans = {k: _span(envelope, k, floor) for k in peaks[: 3 * CANDIDATES]}
    least = max(4 * floor, WEAKEST_CANDIDATE * envelope[peaks[0]])
    whole = [
        k
        for k, (a, b) in spans.items()
        if a > 0 and b < len(seen) and seen[a - 1 : b + 1].all() and envelope[k] > least
    ][:CANDIDATES] or [peaks[0]]
    cuts = [_cut(trace, *spans[k]) for k in whole]
    units = [x / np.linalg.norm(x) for x in (analytic(samples) for samples, _ in cuts)]
    likeness = np.array([[largest_correlation(a, b) ** 2 for a in units] for b in units])
    first, last = np.array([spans[k] for k in whole]).T
    twin = np.where((first >= last[:, None]) | (last <= first[:, None]), likeness, 0).max(1)
    best = int(np.argmax(twin >= twin.max() - TWIN_TOLERANCE))
    return _as_pulse(*cuts[best], peak_of(envelope, whole[best]))


def basis_functions(basis: Any, pulse: Pulse) -> np.ndarray:
    """The user's basis, stretched over the band, and made orthogonal under the pulse."""
    rows = np.asarray(basis).reshape(len(basis), -1).T
    grid = np.linspace(*pulse.band, rows.shape[1])
    functions = np.array([np.interp(pulse.frequency, grid, row) for row in rows])
    R = np.linalg.qr((functions * pulse.spectrum).T)[1]
    R *= np.sign(np.diagonal(R))[:, None].conj()
    return np.linalg.solve(R.T, functions) * np.linalg.norm(pulse.spectrum)


def changes(pulse: Pulse, losses: np.ndarray) -> np.ndarray:
    """Real-linear changes of the spectrum that no amplitude, delay or loss could make.

    The guess's cut ends, its noise, and a neighbour that it held are all within their span.
    """
    size = np.abs(pulse.spectrum)
    taps = size * np.exp(-2j * np.pi * np.outer(TAPS * pulse.cell, pulse.frequency))
    own = np.array([1 + 0 * size, 1j + 0 * size, 1j * pulse.frequency, *losses]) * pulse.spectrum
    own, taps = (np.c_[x.real, x.imag] for x in (own, np.r_[taps, 1j * taps]))
    own = np.linalg.qr(own.T)[0]
    rows = np.linalg.svd(taps - taps @ own @ own.T, full_matrices=False)[2][: 2 * len(TAPS) - 5]
    return (rows[:, : len(size)] + 1j * rows[:, len(size) :]) * np.linalg.norm(size)
