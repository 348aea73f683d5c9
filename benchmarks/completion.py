"""Non-uniform sampling, beside the field's methods: python benchmarks/completion.py [SECTION ...]

Each figure is over 10 Poisson-gap schedules of 128 increments.
"""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import atoms, command, complex_noise, measured, prototype, run_sections, seconds, show

import jax_vhl as vhl

N, SCHEDULES = 128, 10
WINDOW = np.cos(np.pi / 2 * np.arange(N) / N) ** 2 * np.where(np.arange(N), 1, 0.5)


def schedule(count: int, seed: int) -> np.ndarray:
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


def methods() -> dict[str, Any]:
    """The peers come from the folder JAX_VHL_PEERS."""
    ours, peers = (
        {"complete": lambda y, mask: np.asarray(vhl.complete(y, mask).y)},
        prototype("complete"),
    )
    if peers is None:
        return ours
    return ours | {
        "low-rank Hankel": peers.low_rank_hankel,
        "soft thresholding": peers.soft_thresholding,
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


def aspirin() -> None:
    """the spectrometer's folder beside the archive, by the command"""
    folder, archive = (
        command("recover", measured(name), "--damped")["sources"]
        for name in ("bruker_aspirin", "aspirin_fid.npz")
    )
    ours = np.array([line["ppm"] for line in folder])
    theirs = np.array(
        [7.5 + line["location"] / 300.13 for line in archive if line["decay"] < 0.005]
    )
    methyl = max(folder, key=lambda line: line["amplitude"] * (line["ppm"] < 3))["ppm"]
    near = (np.abs(theirs[:, None] - ours).min(1) < 0.002).sum()
    print(
        f"The methyl line is at {methyl:.4f} ppm. Of the archive's {len(theirs)} narrow lines, "
        f"{near} have one within 0.002 ppm."
    )


if __name__ == "__main__":
    run_sections([cosy, weak_peaks, too_few, bruker, aspirin])
