"""First paths and false alarms of find_echoes: python benchmarks/first_paths.py [SECTION ...]"""

import tempfile
from collections.abc import Callable, Iterator

import numpy as np
import scipy.signal
from common import command, measured, rms, run_sections, show

import jax_vhl as vhl

PULSE_PEAK = 4  # The sample at which the radio's pulse peaks.
LEAD_IN = 700  # The samples at the start of each whole record that are only noise.


def radio_pulse() -> np.ndarray:
    return np.load(measured("uwb_channels.npz"))["pulse"]


def is_ok(found: vhl.Echoes) -> bool:
    return vhl.result_name(found.first_result) == "converged"


def records() -> None:
    """157 whole records of a radio, against the first path that its chip reports"""
    archive = dict(np.load(measured("uwb_accumulators.npz")))
    show("pulse", "within 2 samples and ok", "ok and over 6 off", "not ok")

    def score(name: str, first: list[float], ok: list[bool]) -> None:
        off, is_trusted = np.abs(np.array(first, float) - archive["first_path"]), np.array(ok)
        right = np.mean(is_trusted & (off <= 2))
        show(name, f"{right:.1%}", (is_trusted & (off > 6)).sum(), (~is_trusted).sum())

    for name, pulse, peak in [("given", radio_pulse(), PULSE_PEAK), ("learnt per trace", None, 0)]:
        found = [vhl.find_echoes(y, pulse=pulse) for y in archive["y"]]
        score(name, [each.first + peak for each in found], [is_ok(each) for each in found])
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/y.npy", archive["y"])
        rows = command("echoes", f"{folder}/y.npy", "--channels", "rows", "--first")["sources"]
    score("learnt per file", [row["location"] for row in rows], [row["ok"] for row in rows])


def delayed(pulse: np.ndarray, delays: np.ndarray, n: int) -> np.ndarray:
    """A copy of the pulse at each delay, by band-limited interpolation."""
    turns = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(n)))
    return np.fft.ifft(np.fft.fft(pulse, n) * turns)


def rooms(count: int, mean_gap: float, n: int = 192) -> Iterator[tuple[np.ndarray, float]]:
    """Channels in the radio's measured noise, each with the delay of its first path.

    The first path is 20 to 40 dB above the noise. Later ones arrive as a Poisson process, with
    Rayleigh amplitudes that start 6 dB below to 6 dB above it, and decay in 12 samples.
    """
    rng, pulse = np.random.default_rng(0), radio_pulse()
    lead_ins = np.load(measured("uwb_accumulators.npz"))["y"][:, :LEAD_IN]
    for _ in range(count):
        noise = rng.choice(lead_ins)[rng.integers(LEAD_IN - n) :][:n]
        first = rng.uniform(80, 100)
        lags = np.cumsum(rng.exponential(mean_gap, round(50 / mean_gap)))
        lags = lags[lags < 70]
        later = rng.normal(size=(len(lags), 2)) @ [1, 1j] / np.sqrt(2) * np.exp(-lags / 12)
        sizes = np.r_[np.exp(2j * np.pi * rng.random()), later * 2 ** rng.uniform(-1, 1)]
        height = rms(np.abs(noise)) * 10 ** rng.uniform(1, 2)
        yield height * sizes @ delayed(pulse, first + np.r_[0, lags], n) + noise, first


def leading_edge(y: np.ndarray, sigmas: float, fraction: float) -> float:
    """Where the interpolated envelope first crosses a threshold.

    The threshold is a multiple of the noise. With a `fraction`, the crossing is then moved to that
    fraction of the next peak's height, as in a constant-fraction discriminator.
    """
    size = np.abs(scipy.signal.resample(y - y[:64].mean(), 8 * len(y)))
    level = sigmas * np.std(y[:64])
    k = max(int(np.argmax(size > level)), 1)
    if fraction:
        peak = k + int(np.argmax(np.diff(size[k:]) < 0))
        level = fraction * size[peak]
        k = max(peak + 1 - int(np.argmax(size[peak::-1] < level)), 1)
    return float(np.interp(level, size[[k - 1, k]], [k - 1, k])) / 8


def simulated(count: int = 300) -> None:
    """the first path's error in samples; each leading edge is rid of its median error"""
    pulse = radio_pulse()
    show("mean gap", "method", "median", "99th percentile", "ok", "ok and over 2 off", "in 2 σ")
    for mean_gap in (6, 2):
        traces, truth = zip(*rooms(count, mean_gap), strict=True)
        found = [vhl.find_echoes(y, pulse=pulse) for y in traces]
        off = np.nan_to_num(np.abs(np.array([each.first for each in found]) - truth), nan=np.inf)
        ok = np.array([is_ok(each) for each in found])
        own = np.quantile(off, [0.5, 0.99])
        covered = np.mean(off < 2 * np.array([each.first_std for each in found]))
        verdicts = f"{ok.mean():.1%}", (ok & (off > 2)).sum(), f"{covered:.0%}"
        show(mean_gap, "find_echoes", *own, *verdicts)
        for name, fractions in [("threshold", [0]), ("constant fraction", [0.3, 0.5, 0.7])]:
            quantiles = []
            for sigmas in (3, 4, 5, 6, 8):
                for fraction in fractions:
                    late = np.array([leading_edge(y, sigmas, fraction) for y in traces]) - truth
                    quantiles.append(np.quantile(np.abs(late - np.median(late)), [0.5, 0.99]))
            show(mean_gap, f"{name}, best of each", *np.min(quantiles, axis=0), "", "", "")


def false_alarms(count: int = 1000) -> None:
    """traces of 256 samples of noise alone that have a trusted echo"""
    rng, t = np.random.default_rng(0), np.arange(-12, 13)
    pulses = {"real": np.exp(-((t / 4) ** 2) / 2) * np.cos(0.9 * t)}
    pulses["complex"] = np.exp(-((t / 1.2) ** 2) / 2) + 0j
    colours: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
        "white": lambda white, pulse: white,
        "in the pulse's band": lambda white, pulse: np.convolve(white, pulse, "same") + white / 10,
        "red": lambda white, pulse: scipy.signal.lfilter([1], [1, -0.9], white),
    }
    show("noise", "colour", "pulse given", "pulse learnt", "of")
    for kind, pulse in pulses.items():
        for colour, filtered in colours.items():
            parts = [1, 0] if kind == "real" else [1, 1j]
            traces = [
                filtered(rng.normal(size=(356, 2)) @ parts, pulse)[50:-50] for _ in range(count)
            ]
            alarms = [
                sum(vhl.find_echoes(y, pulse=given).trusted.any() for y in traces)
                for given in (pulse, None)
            ]
            show(kind, colour, *alarms, count)


if __name__ == "__main__":
    run_sections([records, simulated, false_alarms])
