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


if __name__ == "__main__":
    run_sections([accuracy, scaling, periodogram])
