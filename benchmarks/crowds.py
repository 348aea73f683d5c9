"""Counting where sources crowd: python benchmarks/crowds.py [SECTION ...]"""

import collections
from typing import Any

import jax
import numpy as np
from common import (
    atoms,
    complex_noise,
    measured,
    misses,
    planted,
    problems,
    rms,
    run_sections,
    seconds,
    show,
)
from lines import PUBLISHED

import jax_vhl as vhl


def multiplet_spectrum(count: int, seed: int, n: int = 8000) -> tuple[np.ndarray, np.ndarray]:
    """A singlet 24 times as high as the lines of `count` multiplets, which are 3 bins wide."""
    rng = np.random.default_rng(seed)
    centres = (np.arange(count) + rng.uniform(0.3, 0.7, count)) * 0.3 / count + 0.1
    lines = centres[:, None] + np.cumsum(rng.uniform(2, 3.5, (count, 8)), 1) * 3 / n
    tau = np.r_[0.8, lines.ravel()]
    sizes = np.r_[24, rng.uniform(0.7, 1.3, 8 * count)]
    return sizes @ atoms(tau, (n,), 3 * np.pi / n) + 0.1 * complex_noise(rng, n), tau


def multiplets() -> None:
    """exact Lorentzians at n = 8,000, 2 to 3.5 line widths apart, in white noise"""
    show("lines", "all and no other", "ok", "of", "seconds")
    for count in (3, 6, 12):
        right = ok = 0
        for seed in range(3):
            y, tau = multiplet_spectrum(count, seed)
            e = vhl.recover(y, np.ones(len(y)), damped=True)
            right += len(e.tau) == len(tau) and np.abs(misses(e.tau, tau)).max() < 0.5 / len(y)
            ok += bool(e.ok)
        time = seconds(lambda y=y: vhl.recover(y, np.ones(len(y)), damped=True))
        show(len(tau), right, ok, 3, time)


def published_lines(hertz: np.ndarray, trusted: np.ndarray) -> tuple[int, int, list[int]]:
    """Those found within 0.3 Hz, those of them trusted, and the size of each multiplet."""
    apart = np.abs(np.concatenate(PUBLISHED)[:, None] - hertz)
    found = apart.min(1) < 0.3
    sizes = [int(((hertz > m[0] - 4) & (hertz < m[-1] + 4)).sum()) for m in PUBLISHED]
    return found.sum(), (found & trusted[apart.argmin(1)]).sum(), sizes


def burst(t: np.ndarray) -> np.ndarray:
    return np.exp(-((t / 1.2) ** 2) / 2) + 0j


def echo_train(rng: np.random.Generator, count: int, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Echoes of sizes 0.3 to 1 in 160 samples, at least `gap` apart, with noise of 0.01."""
    times = 8 + np.sort(rng.random(count)) * (144 - gap * (count - 1)) + gap * np.arange(count)
    sizes = rng.uniform(0.3, 1, count) * np.exp(2j * np.pi * rng.random(count))
    return burst(np.arange(160)[:, None] - times) @ sizes + 0.01 * complex_noise(rng, 160), times


def echoes() -> None:
    """12 to 26 echoes of a given pulse, at least 4 samples apart; the pulse is 2.8 wide"""
    rng, right, ok = np.random.default_rng(0), 0, 0
    for trial in range(90):
        trace, times = echo_train(rng, 12 + trial % 15, 4)
        found = vhl.find_echoes(trace, pulse=burst(np.arange(-8, 9)))
        right, ok = right + (len(found.time) == len(times)), ok + found.ok
    print(f"The right count in {right} of 90, and {ok} are ok.")


def radio() -> None:
    """the first path of 104 measured channels, within 1.5 samples"""
    archive = np.load(measured("uwb_channels.npz"))
    found = [vhl.find_echoes(y, pulse=archive["pulse"]) for y in archive["y"]]
    first = np.array([each.time.min(initial=999) + 4 for each in found])
    right, ok = np.abs(first - archive["first_path"]) < 1.5, np.array([each.ok for each in found])
    is_lost = np.array(
        [
            np.abs(e.time + 4 - t).min(initial=9) >= 1.5
            for e, t in zip(found, archive["first_path"], strict=True)
        ]
    )
    show("first path", "lost and ok", "after an earlier echo, and ok", "ok", "median count")
    show(
        right.sum(),
        (ok & is_lost).sum(),
        (ok & ~right & ~is_lost).sum(),
        ok.sum(),
        np.median([len(e.time) for e in found]),
    )


def spare() -> None:
    """4 sources 2 bins apart at 25 dB, fitted with rank 6; n = 64, 300 trials"""
    show("basis", "real ones trusted", "spare ones trusted")
    for name, s, basis in [("Gaussian, s = 2", 2, "gaussian"), ("constant", 1, np.ones((64, 1)))]:
        real, other = [], []
        for p in problems(300, 64, s, 4, 2.0, basis, 25):
            e = jax.device_get(vhl.recover(p.y, p.B, 6))
            nearest = np.abs((e.tau - p.tau[:, None] + 0.5) % 1 - 0.5).argmin(1)
            real, other = [*real, *e.trusted[nearest]], [*other, *np.delete(e.trusted, nearest)]
        show(name, f"{np.mean(real):.1%}", f"{np.mean(other):.1%}")


def pairs() -> None:
    """n = 128, a smooth basis, r = 4, 30 dB; in half the trials two are 3 to 4 bins apart"""
    B = np.asarray(vhl.bases.learn(vhl.bases.gaussian_family(128, np.linspace(0.3, 1.2, 24)), 3))
    rng, ok, wrong = np.random.default_rng(0), 0, 0
    for trial, p in enumerate(problems(1000, 128, 3, 4, 8.0, B, 30)):
        tau = p.tau.copy()
        tau[1] = tau[0] + rng.uniform(3, 4) / 128 if trial % 2 else tau[1]
        y = planted(tau, p.d * p.h, B)[0]
        e = jax.device_get(
            vhl.recover(y + rms(np.abs(y)) / 10**1.5 * complex_noise(rng, 128), B, 4)
        )
        apart = np.abs((e.tau - tau[:, None] + 0.5) % 1 - 0.5)
        is_off = (apart.min(1) > 5 * e.tau_std[apart.argmin(1)]).any()
        ok, wrong = ok + e.ok, wrong + (e.ok and is_off)
    print(f"Of 1,000, {ok} are ok, and {wrong} of those are over 5 error bars off.")


def denser() -> None:
    """ever more sources, 10 trials each; lines are at n = 256 and 40 dB above the noise"""
    rng = np.random.default_rng(0)

    def lines(count: int, decay: float) -> tuple[Any, np.ndarray, np.ndarray]:
        tau = (np.sort(rng.random(count)) * (256 - 1.5 * count) + 1.5 * np.arange(count)) / 256
        sizes = rng.uniform(0.5, 1, count) * np.exp(2j * np.pi * rng.random(count))
        y = sizes @ atoms(tau, (256,), decay) + 0.01 * complex_noise(rng, 256)
        e = vhl.recover(y, np.ones(256), damped=decay > 0)
        return e, 256 * np.asarray(e.tau), 256 * tau

    def train(count: int) -> tuple[Any, np.ndarray, np.ndarray]:
        trace, times = echo_train(rng, count, 1.5)
        found = vhl.find_echoes(trace, pulse=burst(np.arange(-8, 9)))
        return found, found.time + 8, times

    show("kind", "sources", "found", "lost a third", "and is ok", "results")
    for name, draw, counts in [
        ("tones", lambda count: lines(count, 0), (20, 40, 60, 90, 130)),
        ("damped lines", lambda count: lines(count, 0.02), (20, 40, 60, 90, 130)),
        ("echoes", train, (30, 45, 60, 90)),
    ]:
        for count in counts:
            shares, names = [], []
            for _ in range(10):
                answer, found, true = draw(count)
                shares.append((np.abs(true[:, None] - found).min(1, initial=9) < 0.5).mean())
                names.append(vhl.result_name(answer.result))
            lost, ok = np.array(shares) < 2 / 3, np.array(names) == "converged"
            results = dict(collections.Counter(names))
            show(name, count, f"{np.mean(shares):.0%}", lost.sum(), (lost & ok).sum(), results)


if __name__ == "__main__":
    run_sections([multiplets, echoes, radio, spare, pairs, denser])
