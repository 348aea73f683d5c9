"""Non-uniform sampling, beside the field's methods: python benchmarks/completion.py [SECTION ...]

Each figure is over 10 Poisson-gap schedules of 128 increments.
"""

import re
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from common import (
    atoms,
    command,
    complex_noise,
    measured,
    run_sections,
    seconds,
    show,
    timed_command,
)

import jax_vhl as vhl
from jax_vhl._files.formats.bruker import read_experiment
from jax_vhl._files.formats.bruker_writer import write_simulated

N, SCHEDULES = 128, 10
WINDOW = np.cos(np.pi / 2 * np.arange(N) / N) ** 2 * np.where(np.arange(N), 1, 0.5)


def schedule(count: int, seed: int, N: int = N) -> np.ndarray:
    """Poisson gaps whose mean grows as a quarter of a sine (Hyberts, Takeuchi and Wagner, 2010)."""
    rng = np.random.default_rng(seed)
    while True:
        scale, places = rng.uniform(1, 3) * (N / count - 1), [0]
        while places[-1] < N:
            places.append(
                places[-1] + 1 + rng.poisson(scale * np.sin(np.pi / 2 * (places[-1] + 0.5) / N))
            )
        if len(places) == count + 1:
            return np.isin(np.arange(N), places)


def soft_thresholding(y: np.ndarray, mask: np.ndarray, steps: int = 200) -> np.ndarray:
    """Iterative soft thresholding at twice the length, with a level that falls 3% a step."""
    n, filled = len(mask), np.pad(y * mask, ((0, 0), (0, len(mask))))
    level = np.abs(np.fft.fft(filled)).max(1, keepdims=True)
    for _ in range(steps):
        spectrum, level = np.fft.fft(filled), 0.97 * level
        filled = np.fft.ifft(spectrum * np.clip(1 - level / (np.abs(spectrum) + 1e-300), 0, 1))
        filled[:, :n][:, mask] = y[:, mask]
    return filled[:, :n]


def low_rank(y: np.ndarray, mask: np.ndarray, steps: int = 60, rows: int = 32) -> np.ndarray:
    """The Hankel matrix of least nuclear norm (Qu and others, 2015), by alternating directions."""
    unit = np.abs(y * mask).max(1, keepdims=True)
    place = np.add.outer(np.arange(rows), np.arange(len(mask) - rows + 1))
    counts = np.bincount(place.ravel())
    averaging = scipy.sparse.csr_array(np.equal.outer(place.ravel(), np.arange(len(mask))) / counts)
    filled, gap = y * mask / unit, np.zeros(1)
    for _ in range(steps):
        target = filled[:, place] + gap
        energies, vectors = np.linalg.eigh(target @ target.conj().mT)
        shrunk = np.clip(1 - 2 * np.abs(energies + 1e-300) ** -0.5, 0, 1)
        nearest = vectors @ (shrunk[..., None] * (vectors.conj().mT @ target))
        filled[:, ~mask] = (nearest - gap).reshape(len(y), -1) @ averaging[:, ~mask]
        gap = gap + filled[:, place] - nearest
    return filled * unit


def methods() -> dict[str, Any]:
    return {
        "complete": lambda y, mask: np.asarray(vhl.complete(y, mask).y),
        "low-rank Hankel": low_rank,
        "soft thresholding": soft_thresholding,
    }


def error(filled: np.ndarray, full: np.ndarray) -> float:
    return float(np.linalg.norm((filled - full) * WINDOW) / np.linalg.norm(full * WINDOW))


def cosy() -> None:
    """128 measured columns; the relative error of the spectrum under a squared cosine"""
    full = np.load(measured("cosy_columns.npz"))["y"].astype(complex)
    show("samples", "method", "error", "seconds", "ok")
    for count in (19, 32):
        masks = [schedule(count, seed) for seed in range(SCHEDULES)]
        for name, method in methods().items():
            mean = float(np.mean([error(method(full * mask, mask), full) for mask in masks]))
            ok = (
                sum(bool(vhl.complete(full, mask).ok) for mask in masks)
                if name == "complete"
                else ""
            )
            show(count, name, mean, seconds(method, full * masks[0], masks[0]), ok)


def simulated(seed: int, columns: int = 32) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Peaks of sizes 0.03 to 1, each about three columns wide: the signal, its noise, the peaks."""
    rng = np.random.default_rng(seed)
    column, tau = (
        rng.integers(2, columns - 2, 24),
        rng.permutation(32)[:24] / 32 + rng.random(24) / 128,
    )
    sizes = 10 ** rng.uniform(-1.5, 0, 24) * np.exp(2j * np.pi * rng.random(24))
    profiles = np.exp(-((np.arange(columns)[:, None] - column) ** 2) / 2)
    signal = profiles * sizes @ atoms(tau, (N,), rng.uniform(0.5, 3, 24) / N)
    return signal, 0.01 * complex_noise(rng, columns, N), np.c_[column, 2 * N * tau]


def weak_peaks() -> None:
    """240 simulated peaks, picked above half the weakest one's height; noise of 0.01"""
    from scipy.ndimage import maximum_filter

    show("samples", "method", "lost", "false", "95% intervals cover")
    for count in (19, 32):
        for name, method in methods().items():
            lost, false, covered = 0, 0, []
            for seed in range(SCHEDULES):
                (signal, noise, peaks), mask = simulated(seed), schedule(count, seed)
                y = (signal + noise) * mask
                heights, true = (
                    np.abs(np.fft.ifft(x * WINDOW, 2 * N)) for x in (method(y, mask), signal)
                )
                least = true[tuple(peaks.round().astype(int).T)].min() / 2
                found = np.argwhere(
                    (heights == maximum_filter(heights, (3, 5))) & (heights > least)
                )
                near = (np.abs(found[:, None] - peaks) <= [1, 3]).all(-1)
                lost, false = lost + (~near.any(0)).sum(), false + (~near.any(1)).sum()
                if name == "complete":
                    filled = vhl.complete(y, mask)
                    scores = np.asarray((filled.y - signal) / filled.std)[:, ~mask] * 2**0.5
                    covered.append(np.abs([scores.real, scores.imag]) < 1.96)
            show(count, name, lost, false, f"{np.mean(covered):.1%}" if covered else "")


def too_few() -> None:
    """one decay with ever more lines, from 19 samples with noise of 0.01; and a regular schedule"""
    rng = np.random.default_rng(0)
    show("lines", "schedule", "median error", "ok", "ok and over 0.5 off")
    for lines, is_regular in [
        (2, False),
        (4, False),
        (6, False),
        (10, False),
        (40, False),
        (2, True),
    ]:
        errors, ok = [], []
        for seed in range(SCHEDULES):
            sizes = rng.uniform(0.5, 1, lines) * np.exp(2j * np.pi * rng.random(lines))
            signal = sizes @ atoms(rng.random(lines), (N,), 1.5 / N)
            mask = np.arange(N) % 7 == 0 if is_regular else schedule(19, seed)
            filled = vhl.complete(signal + 0.01 * complex_noise(rng, N), mask)
            errors, ok = [*errors, error(np.asarray(filled.y), signal)], [*ok, bool(filled.ok)]
        wrong = (np.array(ok) & (np.array(errors) > 0.5)).sum()
        show(
            lines,
            "regular" if is_regular else "Poisson gaps",
            float(np.median(errors)),
            sum(ok),
            wrong,
        )


def bruker() -> None:
    """the whole COSY, cut to 25% as a spectrometer would write it, by the command"""
    source, errors, ok = Path(measured("bruker_cosy")), [], 0
    rows = np.fromfile(source / "ser", "<i4").reshape(N, -1)
    full = (rows[:, ::2] + 1j * rows[:, 1::2]) / 2**7
    direct = np.cos(np.pi / 2 * np.maximum(np.arange(1024) - 68, 0) / 956) ** 2
    for seed in range(SCHEDULES):
        places = np.random.default_rng(seed).permutation(np.flatnonzero(schedule(32, seed)))
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            shutil.copyfile(source / "acqus", folder / "acqus")
            text = (source / "acqu2s").read_text("latin-1")
            text = re.sub(
                r"##\$TD= 128", "##$TD= 32\n##$NusTD= 128", re.sub(r"##\$NusTD=.*\n", "", text)
            )
            (folder / "acqu2s").write_text(text, "latin-1")
            rows[places].tofile(folder / "ser")
            np.savetxt(folder / "nuslist", places, "%d")
            ok += command("complete", folder, "--out", folder / "filled.npz")["ok"]
            filled = np.load(folder / "filled.npz")["ser"]
        errors.append(error((filled * direct).T, (full * direct).T))
    print(
        f"The error is {np.mean(errors):.3f} on average and {max(errors):.3f} at most; {ok} are ok."
    )


def schedules() -> None:
    """16 decays of 4 lines, at each of three ranges of decay, under 10 schedules of each kind"""
    j = np.arange(N)

    def among(rng: np.random.Generator, places: Any, count: int) -> np.ndarray:
        return np.isin(j, rng.permutation(places)[:count])

    def with_strays(rng: np.random.Generator, regular: np.ndarray) -> np.ndarray:
        count = rng.integers(1, 9)
        return among(rng, j[regular], 32 - count) | among(rng, j[~regular], count)

    kinds = {
        "Poisson gaps, 15%": lambda rng: schedule(19, rng.integers(1000)),
        "Poisson gaps, 25%": lambda rng: schedule(32, rng.integers(1000)),
        "Poisson gaps, 50%": lambda rng: schedule(64, rng.integers(1000)),
        "random, 25%, with the first": lambda rng: (j == 0) | among(rng, j[1:], 31),
        "random, 15%": lambda rng: among(rng, j, 19),
        "none of the first 3 to 30": lambda rng: among(rng, j[rng.integers(3, 30) :], 32),
        "the first, then a gap": lambda rng: (j == 0) | among(rng, j[rng.integers(6, 30) :], 31),
        "one block": lambda rng: np.roll(j < 32, rng.integers(60)),
        "the first 19": lambda rng: j < 19,
        "both ends": lambda rng: np.roll(j < 32, -rng.integers(8, 28)),
        "every fourth, with 1 to 8 strays": lambda rng: with_strays(rng, j % 4 == 0),
        "pairs, with 1 to 8 strays": lambda rng: with_strays(rng, j % 8 < 2),
    }
    show("schedule", "ok, of 30", "their largest error", "error over 0.5")
    for name, draw in kinds.items():
        rng, errors, ok = np.random.default_rng(0), [], []
        for rates in [(0.002, 0.01), (0.01, 0.04), (0.04, 0.08)] * SCHEDULES:
            signal = complex_noise(rng, 16, 4) @ atoms(rng.random(4), (N,), rng.uniform(*rates, 4))
            filled = vhl.complete(signal + 0.01 * complex_noise(rng, 16, N), draw(rng))
            errors.append(np.linalg.norm(filled.y - signal) / np.linalg.norm(signal))
            ok.append(bool(filled.ok))
        show(name, sum(ok), np.max(errors, initial=0, where=ok), (np.array(errors) > 0.5).sum())


def hsqc() -> None:
    """the command from a cold start: 886 decays of 64 in 256 samples, a third of them noise"""
    rng, mask = np.random.default_rng(0), schedule(64, 0, 256)
    direct = atoms(rng.uniform(-0.3, 0.3, 150), (443,), rng.uniform(2, 5, 150) / 443)
    indirect = atoms(rng.random(150), (256,), rng.uniform(0.5, 3, 150) / 256)
    full = np.stack([indirect.T, indirect.T.conj()], 1) * 10 ** rng.uniform(3, 4.5, 150) @ direct
    noisy = full + 2000 * complex_noise(rng, *full.shape)
    columns = np.fft.fft(noisy).reshape(256, -1).T
    with tempfile.TemporaryDirectory() as name:
        source, filled = Path(name) / "1", Path(name) / "2"
        write_simulated(source, noisy, "echo-antiecho", np.flatnonzero(mask))
        ours = timed_command("complete", source, "--out", filled)[0]
        began, peers = time.perf_counter(), soft_thresholding(columns, mask)
        theirs = time.perf_counter() - began
        found = (
            read_experiment(filled).decays.reshape(full.shape),
            np.fft.ifft(peers.T.reshape(full.shape)),
        )
    window = np.cos(np.pi / 2 * np.arange(443) / 443) ** 2
    found, full = (found[0] * window, found[1] * window), full * window
    show("seconds", "soft thresholding", "ratio", "error", "soft thresholding's")
    show(
        ours,
        theirs,
        ours / theirs,
        *(np.linalg.norm(x - full) / np.linalg.norm(full) for x in found),
    )


if __name__ == "__main__":
    run_sections([cosy, weak_peaks, too_few, schedules, bruker, hsqc])
