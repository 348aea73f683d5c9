"""Traces and frames, with default settings: python benchmarks/instruments.py [SECTION ...]"""

import functools
import itertools
import math
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal
import scipy.special
from common import (
    VERSION_0_3,
    command,
    in_new_process,
    measured,
    rms,
    run_sections,
    seconds,
    show,
    timed_command,
)

import jax_vhl as vhl


def ultrasound() -> None:
    """the back-wall echoes, near 12.93 and 25.41 µs, gated from 5 µs"""
    archive = np.load(measured("ultrasound_64_elements.npz"))
    found = [vhl.find_echoes(trace, 0.04, gate=(5, None)) for trace in archive["y"]]
    right = 0
    for echoes in found:
        first, second = (echoes.time[np.abs(echoes.time - t) < 0.4] for t in (12.93, 25.41))
        right += len(first) == len(second) == 1 and abs(second[0] - first[0] - 12.475) <= 0.05
    counts, ok = [len(each.time) for each in found], sum(each.ok for each in found)
    print(f"Both, once each and 12.475 ± 0.05 µs apart: {right} of 64. ok: {ok}.")
    print(f"Echoes in a trace: {min(counts)} to {max(counts)}.")


def ascan() -> None:
    """the command, on one trace"""
    answer = command("echoes", measured("ultrasound_ascan.csv"), "--gate", "5us:", "--rank", 2)
    first, second = (1e6 * source["location"] for source in answer["sources"])
    print(f"{answer['result']}: {second - first:.4f} µs apart.")


def ultrasound_seconds() -> float:
    traces = np.load(measured("ultrasound_64_elements.npz"))["y"][10:15]
    return float(np.median([seconds(vhl.find_echoes, y, 0.04, None, (5, None)) for y in traces]))


def echo_speed() -> None:
    """seconds: an ultrasound trace beside 0.3.0; the command on the radio channels, from cold"""
    now, then = (in_new_process(ultrasound_seconds, release=each) for each in (None, VERSION_0_3))
    show("ultrasound", now, "0.3.0", then)
    archive = dict(np.load(measured("uwb_channels.npz")))
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/pulse.npy", archive["pulse"])
        words = ["--channels", "rows", "--first", "--pulse", f"{folder}/pulse.npy"]
        whole = seconds(command, "echoes", measured("uwb_channels.npz"), *words, repeats=3)
        show("104 channels", whole)
        show("traces", "seconds", "peak MiB")
        for count in (1000, 10000):
            np.save(f"{folder}/many.npy", np.resize(archive["y"], (count, 128)))
            words = ["echoes", f"{folder}/many.npy", *words[-5:]]
            show(count, *timed_command(*words, "--out", f"{folder}/out.csv"))


def first_path() -> None:
    """104 measured channels: the first path's error in samples, less the median"""
    archive = dict(np.load(measured("uwb_channels.npz")))
    pulse = archive["pulse"] / np.linalg.norm(archive["pulse"])

    def leading_edge(y: np.ndarray, level: float) -> float:
        size, bar = np.abs(y), level * rms(np.abs(y[:20]))
        k = int(np.argmax(size > bar))
        return float(np.interp(bar, size[[k - 1, k]], [k - 1, k]))

    def clean(y: np.ndarray, level: float) -> float:
        left, found = scipy.signal.resample(y, 4 * len(y)), [np.inf]
        fine = scipy.signal.resample(pulse, 4 * len(pulse)) / 2
        for _ in range(60):
            match = np.correlate(left, fine)
            if np.abs(match[k := np.abs(match).argmax()]) < 2 * level * rms(np.abs(y[:20])):
                break
            left[k : k + len(fine)] -= match[k] * fine
            found.append(k / 4)
        return min(found)

    methods = {"find_echoes": lambda y: vhl.find_echoes(y, pulse=pulse).first}
    for peer, level in itertools.product((leading_edge, clean), (4, 8, 16)):
        methods[f"{peer.__name__}, {level} σ"] = functools.partial(peer, level=level)
    show("method", "within 1.5", "median error")
    for name, method in methods.items():
        off = np.array([method(y) for y in archive["y"]]) - archive["first_path"]
        show(
            name,
            (np.abs(off - np.median(off)) < 1.5).sum(),
            np.median(np.abs(off - np.median(off))),
        )


def wafer() -> None:
    """a single-cycle pulse; each of three reflections loses more high frequencies; 40 dB"""
    rng, t, f = np.random.default_rng(0), np.arange(1024), np.fft.rfftfreq(1024)
    pulse = -(t - 100) / 4 * np.exp(-(((t - 100) / 4) ** 2) / 2)
    show("loss", "every delay within a sample, and no false echo", "ok", "of", "RMS error, samples")
    for name, loss in [
        ("exp(−f)", f / 0.08),
        ("exp(−f²)", (f / 0.08) ** 2),
        ("1/(1 + f²)", np.log1p((f / 0.06) ** 2)),
    ]:
        right, ok, errors = 0, 0, []
        for _ in range(50):
            delays = rng.uniform(20, 60) + rng.uniform(120, 250) * np.arange(3)
            each = np.exp(-np.outer([0.3, 1, 2], loss) - 2j * np.pi * np.outer(delays, f))
            trace = np.fft.irfft(np.fft.rfft(pulse) * ([1, -0.6, 0.35] @ each))
            echoes = vhl.find_echoes(trace + rms(trace) / 100 * rng.normal(size=1024), pulse=pulse)
            if len(echoes.time) == 3:
                errors.append(echoes.time - delays)
                right += np.abs(errors[-1]).max() < 1
            ok += echoes.ok
        show(name, right, ok, 50, rms(errors))


def overlap() -> None:
    """two echoes half a pulse length apart, the length taken at half height; 30 dB"""
    rng, t, sigma = np.random.default_rng(0), np.arange(256), 6.0

    def burst(centre: float, phase: float = 0.0) -> np.ndarray:
        return np.exp(-(((t - centre) / sigma) ** 2) / 2) * np.cos(0.8 * (t - centre) + phase)

    gap, single, resolved, ok = 2.355 * sigma / 2, 0, 0, 0
    while single < 150:
        delays = rng.uniform(40, 120) + np.array([0, gap])
        trace = burst(40 + delays[0]) + rng.uniform(0.7, 1) * burst(
            40 + delays[1], rng.uniform(0, 2 * np.pi)
        )
        envelope = np.abs(scipy.signal.hilbert(trace))
        if len(scipy.signal.find_peaks(envelope, height=0.1 * envelope.max())[0]) == 1:
            echoes = vhl.find_echoes(
                trace + rms(trace) / 10**1.5 * rng.normal(size=256), pulse=burst(40)
            )
            single, ok = single + 1, ok + echoes.ok
            resolved += len(echoes.time) == 2 and np.abs(echoes.time - delays).max() < gap / 4
    print(f"Of {single} whose envelope shows one peak, {resolved} are resolved, and {ok} are ok.")


def localisers(gain: float | None) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """Each takes a frame to rows and columns. The public one needs `pip install photutils`."""
    methods = {"find_spots": lambda frame: vhl.find_spots(frame, gain=gain).position}
    try:
        from photutils.background import Background2D
        from photutils.detection import DAOStarFinder
    except ImportError:
        return methods

    def daofind(frame: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            sky = Background2D(frame.astype(float), 16, exclude_percentile=50)
            table = DAOStarFinder(5 * sky.background_rms_median, 2.6, min_separation=2)(
                frame - sky.background
            )
            return np.c_[table[table.colnames[2]], table[table.colnames[1]]]

    return methods | {"photutils DAOStarFinder": daofind}


def distances(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    return np.linalg.norm(found[:, None] - true[None], axis=-1)


def beads() -> None:
    """the measured frame, against DAOSTORM's 64"""
    import tifffile

    frame = tifffile.imread(measured("beads_two_views.tif"))
    theirs = np.loadtxt(measured("beads_daostorm.csv"), delimiter=",", skiprows=1)[:, :2]
    show("method", "within 0.2 px", "in all", "ms", "time / fft2", "ten times the area / one")
    for name, method in localisers(None).items():
        found, large = method(frame), np.tile(frame, (5, 2))
        time, fft = seconds(method, frame, repeats=5), seconds(np.fft.fft2, frame, repeats=51)
        method(large)
        near = (distances(found, theirs).min(0) < 0.2).sum()
        show(
            name, near, len(found), 1e3 * time, time / fft, seconds(method, large, repeats=3) / time
        )
    print(f"Verdict: {vhl.result_name(vhl.find_spots(frame).result)}")


def scene(rng: np.random.Generator, photons: float = 1000, count: int = 30) -> tuple[Any, Any]:
    """The mean light on 64 × 64 pixels, and where the spots are."""
    places = np.zeros((0, 2))
    while len(places) < count:
        new = rng.uniform(1, 62, (1, 2))
        places = np.r_[places, new] if distances(new, places).min(initial=9) >= 3 else places
    edges = (np.arange(65) - 0.5 - places[..., None]) / (
        math.sqrt(2) * rng.uniform(1, 1.2, (count, 1, 1))
    )
    rows, columns = np.diff(scipy.special.erf(edges) / 2).swapaxes(0, 1)
    slope = np.tensordot(rng.uniform(-4, 4, 2), np.indices((64, 64)) / 63 - 0.5, 1)
    return photons * rows.T @ columns + 10 + slope, places


def frames() -> None:
    """30 spots on 64 × 64, σ 1.0 to 1.2 px, 3 px apart or more, a sloping background near 10"""
    rng = np.random.default_rng(0)

    def emccd(light: np.ndarray) -> np.ndarray:
        return rng.gamma(rng.poisson(light) + 1e-9, 30) + rng.normal(100, 15, light.shape)

    show("frames", "method", "found", "false", "RMS error, px", "ms", "95% intervals cover", "ok")
    for name, photons, camera, gain in [
        ("1,000 photons, Poisson", 1000, rng.poisson, 1.0),
        ("200 photons, EMCCD, no gain given", 200, emccd, None),
    ]:
        drawn = [
            (camera(light), places) for light, places in (scene(rng, photons) for _ in range(30))
        ]
        covered, ok = [], 0
        for frame, places in drawn:
            spots = vhl.find_spots(frame, gain=gain)
            apart = distances(spots.position, places)
            miss = np.abs(spots.position - places[apart.argmin(1)]) / spots.position_std
            covered, ok = [*covered, *(miss[apart.min(1) < 1] < 1.96)], ok + spots.ok
        for label, method in localisers(gain).items():
            aparts = [distances(method(frame), places) for frame, places in drawn]
            of_true, of_found = (np.concatenate([a.min(axis) for a in aparts]) for axis in (0, 1))
            time = np.median([seconds(method, frame) for frame, _ in drawn[:9]])
            own = (f"{np.mean(covered):.1%}", f"{ok} of 30") if label == "find_spots" else ("", "")
            rates = f"{np.mean(of_true < 1):.1%}", f"{np.mean(of_found >= 1):.1%}"
            show(name, label, *rates, rms(of_true[of_true < 1]), 1e3 * time, *own)


if __name__ == "__main__":
    run_sections([ultrasound, ascan, echo_speed, first_path, wafer, overlap, beads, frames])
