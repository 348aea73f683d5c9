"""One seeded set of problems on which to judge a rule of the count or the verdict.

python benchmarks/rules.py [SEED [RECORD.json]] prints the rates. With a file it also records the
answers there, or says how many differ from those that it holds.
"""

import json
import os
import sys
from collections.abc import Callable, Iterator

import numpy as np
from common import atoms, complex_noise, misses, show
from counting import spectrum

import jax_vhl as vhl

N, SLOTS, NONE = 256, 42, np.zeros(0)
Draw = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]


def lines(count: int, noise: float, decay: float = 0.0, share: float = 1.0) -> Draw:
    """At least 1.5 bins apart, in a share of the band."""

    def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        tau = (np.sort(rng.random(count)) * (share * N - 1.5 * count) + 1.5 * np.arange(count)) / N
        sizes = rng.uniform(0.5, 1, count) * np.exp(2j * np.pi * rng.random(count))
        return sizes @ atoms(tau, (N,), decay) + noise * complex_noise(rng, N), tau

    return draw


def pair(bins: float, down: float, noise: float) -> Draw:
    def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        tau = (rng.random() + np.array([0, bins / N])) % 1
        sizes = np.array([1, 10 ** (-down / 20)]) * np.exp(2j * np.pi * rng.random(2))
        return sizes @ atoms(tau, (N,)) + noise * complex_noise(rng, N), tau

    return draw


def drifting(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    tau, u = rng.random(1), np.arange(N) / N - 0.5
    return atoms(tau, (N,))[0] * np.exp(1j * np.pi * u**2) + 0.01 * complex_noise(rng, N), tau


def band(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x = np.fft.ifft(complex_noise(rng, 8 * N) * (np.abs(np.fft.fftfreq(8 * N) - 0.2) < 0.05))[:N]
    return x / x.std() + 0.03 * complex_noise(rng, N), NONE


def noise(envelope: np.ndarray | float = 1.0, colour: float = 0.0) -> Draw:
    return lambda rng: (envelope * complex_noise(rng, N, colour=colour), NONE)


def kinds() -> Iterator[tuple[str, bool, int, Draw]]:
    """A name, whether the fit is damped, the trials, and how to draw one."""
    j = np.arange(N)
    yield "6 tones, faint", False, 30, lines(6, 1.5)
    yield "30 tones", False, 10, lines(30, 0.01, share=0.4)
    yield "100 tones", False, 6, lines(100, 0.01)
    yield "15 dB down at half a bin", False, 40, pair(0.5, 15, 0.01)
    yield "equal, 0.2 bins apart", False, 20, pair(0.2, 0, 0.001)
    yield "a drifting tone", False, 20, drifting
    yield "3 lines, coloured noise", True, 25, lambda rng: spectrum(rng, 3, 20, 0, 0.8)
    yield "3 lines, wrong shape", True, 25, lambda rng: spectrum(rng, 3, 40, 0.3, 0)
    yield "12 lines, both", True, 15, lambda rng: spectrum(rng, 12, 40, 0.2, 0.5)
    yield "25 lines", True, 6, lines(25, 0.01, 0.02, 0.6)
    yield "90 lines", True, 4, lines(90, 0.01, 0.02)
    for damped in (False, True):
        yield "AR(0.8) noise", damped, 25, noise(colour=0.8)
        yield "band-limited noise", damped, 5, band
        yield "a burst", damped, 10, noise(1 + 5 * (j < 20))
        yield "apodised noise", damped, 10, noise(np.exp(-5 * j / N))
        yield "zero-filled noise", damped, 10, noise(1.0 * (j < N // 2))


def main(seed: str = "0", path: str = "") -> None:
    answers = []
    show(
        "kind", "damped", "of", "right", "right and ok", "wrong and ok", "with a false trusted one"
    )
    for k, (name, damped, trials, draw) in enumerate(kinds()):
        rng, counts = np.random.default_rng([int(seed), k]), np.zeros(4, int)
        for y, true in (draw(rng) for _ in range(trials)):
            e = vhl.recover(y, np.ones(N), damped=damped, max_rank=SLOTS)
            found, trusted = (np.asarray(e.tau)[np.asarray(x)] for x in (e.found, e.trusted))
            right = len(found) == len(true) and all(
                abs(misses(found, true)) < 1 / N if len(true) else ()
            )
            false = len(trusted) and (not len(true) or abs(misses(true, trusted)).max() > 1 / N)
            counts += [right, right and bool(e.ok), not right and bool(e.ok), bool(false)]
            answers.append([vhl.result_name(e.result), np.round(found, 7).tolist()])
        show(name, damped, trials, *counts)
    if os.path.exists(path):
        with open(path) as file:
            changed = sum(a != b for a, b in zip(answers, json.load(file), strict=True))
        print(f"{changed} of {len(answers)} answers differ from the record.")
    elif path:
        with open(path, "w") as file:
            json.dump(answers, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
