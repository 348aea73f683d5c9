"""Samples anywhere: python benchmarks/positions.py [SECTION ...]"""

import functools

import jax
import numpy as np
import scipy.signal
from common import complex_noise, in_turns, rms, run_sections, seconds, show

import jax_vhl as vhl


def drawn(seed: int, n: int, span: float, dims: tuple[int, ...], s: int) -> vhl.Problem:
    places = np.random.default_rng(seed).uniform(0, span, (n, *dims))
    basis = "gaussian" if s > 1 else np.ones((n, 1))
    key = jax.random.key(seed)
    return jax.device_get(vhl.simulate(key, n, s, 4, 2.0, basis, 30, positions=places))


def accuracy() -> None:
    """4 sources 2 bins apart at 30 dB, counted; new random positions in each of 200 trials"""
    show("samples", "span", "axes", "s", "right count", "ok", "error / bound", "95% cover")
    for n, span, dims, s in [(120, 300, (), 1), (120, 300, (), 3), (300, 12, (3,), 1)]:
        ratios, pulls, ok = [], [], 0
        for p in (drawn(seed, n, span, dims, s) for seed in range(200)):
            e = jax.device_get(vhl.recover(p.y, p.B, positions=p.positions))
            if len(e.tau) == len(p.tau):
                apart = (e.tau[None] - p.tau[:, None]).reshape(4, 4, -1)
                order = np.abs(apart).max(-1).argmin(1)
                bound = vhl.cramer_rao_bound(
                    p.tau, p.d, p.h, p.B, p.noise_std, positions=p.positions
                )
                ratios.append((e.tau[order] - p.tau) / bound)
                pulls.append((e.tau[order] - p.tau) / e.tau_std[order])
                ok += e.ok
        cover = f"{np.mean(np.abs(pulls) < 1.96):.1%}"
        show(n, span, (dims or (1,))[0], s, len(ratios), ok, rms(ratios), cover)


def scaling() -> None:
    """ten times the samples at the same density, counted, after compiling"""
    show("samples", "axes", "ms", "ten times as many, over that")
    for n, span, dims in [(120, 300, ()), (1200, 3000, ()), (300, 12, (3,))]:
        sizes = (10 * n, span * 10 ** (1 / (dims or (1,))[0])), (n, span)
        large, small = (
            functools.partial(
                seconds, functools.partial(vhl.recover, p.y, p.B, positions=p.positions)
            )
            for p in (drawn(0, *size, dims, 1) for size in sizes)
        )
        ratio = in_turns(large, small, 5)
        show(n, (dims or (1,))[0], 1e3 * small(), ratio)


def periodogram() -> None:
    """two tones half a bin apart at 30 dB, n = 120 over 300; both within an eighth of a bin"""
    rng, errors = np.random.default_rng(0), []
    for _ in range(100):
        places, tau = rng.uniform(0, 300, 120), rng.uniform(0.1, 0.4) + np.array([0, 0.5 / 300])
        y = np.exp(-2j * np.pi * (np.outer(places, tau) + rng.random(2))).sum(1)
        y += 10**-1.5 * 2**0.5 * complex_noise(rng, 120)
        grid = np.arange(1, 15000) / 30000
        power = sum(scipy.signal.lombscargle(places, x, 2 * np.pi * grid) for x in (y.real, y.imag))
        peaks = scipy.signal.find_peaks(power)[0]
        theirs = np.sort(grid[peaks[np.argsort(-power[peaks])[:2]]])
        ours = np.asarray(vhl.recover(y, np.ones(120), 2, positions=places).tau)
        errors.append([300 * np.abs(found - tau).max() for found in (ours, theirs)])
    show("method", "resolved, of 100", "median of the larger error, in bins")
    for name, each in zip(("recover", "Lomb–Scargle"), np.transpose(errors), strict=True):
        show(name, (each < 1 / 8).sum(), np.median(each))


def _sessions(rng: np.random.Generator, starts: list[float], length: float) -> np.ndarray:
    return np.resize(starts, 60) + rng.uniform(0, length, 60)


def _seasons(rng: np.random.Generator) -> np.ndarray:
    nights = 365 * rng.integers(0, 3, 60) + rng.integers(0, 60, 60)
    return 2.8 * (nights + rng.uniform(0, 0.2, 60))


def _baselines(rng: np.random.Generator) -> np.ndarray:
    centres = np.array([[0, 0], [56, rng.uniform(0, 20)], [rng.uniform(0, 20), 56]])
    return np.resize(centres, (60, 2)) + rng.uniform(0, 5, (60, 2))


SCHEDULES = {
    "two sessions": lambda rng: _sessions(rng, [0, 3000], 30),
    "three sessions": lambda rng: _sessions(rng, [0, rng.uniform(500, 2500), 3000], 10),
    "nights": lambda rng: 10 * rng.integers(0, 300, 60) + rng.uniform(0, 0.5, 60),
    "seasons of nights": _seasons,
    "jittered grid": lambda rng: 50 * np.arange(60) + rng.normal(0, 0.1, 60),
    "three patches in 2-D": _baselines,
}


def clustered(trials: int = 10, seed: int = 0) -> None:
    """60 samples in clusters; right (and ok) / ambiguous / otherwise not ok / wrong and ok"""
    rng = np.random.default_rng(seed)
    settings = [(1, 40), (1, 10), (3, 40)]
    show("schedule", "rank", *(f"r = {r} at {snr} dB" for r, snr in settings))
    for name, schedule in SCHEDULES.items():
        for is_counted in (False, True):
            cells = []
            for r, snr in settings:
                tally = dict.fromkeys(("right", "ambiguous", "other", "wrong"), 0)
                for _ in range(trials):
                    places = schedule(rng).reshape(60, -1)
                    tau = rng.uniform(0.02, 0.98, (r, places.shape[1]))
                    d = 0.6 ** np.arange(r) * np.exp(2j * np.pi * rng.random(r))
                    y = np.exp(-2j * np.pi * places @ tau.T) @ d
                    y += 10 ** (-snr / 20) * complex_noise(rng, 60)
                    rank = None if is_counted else r
                    found = vhl.recover(y, np.ones(60), rank, positions=places)
                    tally[_grade(jax.device_get(found), tau)] += 1
                cells.append(" / ".join(map(str, tally.values())))
            show(name, "counted" if is_counted else "given", *cells)


def _grade(found: vhl.Estimate, tau: np.ndarray) -> str:
    """An answer is right if it has the true count, and each τ within five standard errors."""
    if not found.ok:
        return "ambiguous" if vhl.result_name(found.result) == "ambiguous" else "other"
    if len(found.tau) != len(tau):
        return "wrong"
    is_close = (np.abs(found.tau[None] - tau[:, None]) < 5 * found.tau_std[None]).all(-1)
    return "right" if is_close.any(1).all() else "wrong"


if __name__ == "__main__":
    run_sections([accuracy, scaling, periodogram, clustered])
