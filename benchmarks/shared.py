"""One function that all sources share: python benchmarks/shared.py [SECTION ...]"""

import time

import jax
import numpy as np
from common import (
    atoms,
    complex_noise,
    measured,
    misses,
    problems,
    rms,
    run_sections,
    show,
)
from crowds import PUBLISHED, multiplet_spectrum, published_lines

import jax_vhl as vhl
from jax_vhl._cli.region import recover_region

FLAT = np.ones((64, 1))


def is_solved(found: vhl.Estimate, p: vhl.Problem) -> bool:
    return bool(np.abs(misses(found.tau, p.tau)).max() < 1e-4)


def exact() -> None:
    """exact data, n = 64, Gaussian Q, a bin apart; 40 trials, of which ANM gets 5"""
    show("q", "r", "solved", "wrong and ok", "recover(y, Q, r)", "ANM")
    for q, r in [(4, 4), (4, 16), (8, 12), (16, 12), (16, 16), (24, 16)]:
        drawn = problems(40, 64, 1, r, 1.0, FLAT, shared=q)
        found = [vhl.recover(p.y, FLAT, r, shared=p.Q) for p in drawn]
        solved, ok = np.array(
            [[is_solved(e, p), e.ok] for e, p in zip(found, drawn, strict=True)]
        ).T
        # With a function for each source, more unknowns than samples cannot be determined.
        own = convex = "undetermined"
        if r * (q + 0.5) < 64:
            own = sum(is_solved(vhl.recover(p.y, p.Q, r), p) for p in drawn)
        convex = (
            sum(is_solved(vhl.recover(p.y, p.Q, r, vhl.ANM(r), refine=False), p) for p in drawn[:5])
            if q <= 8
            else "not run"
        )
        show(q, r, solved.sum(), (ok & ~solved).sum(), own, convex)


def noisy() -> None:
    """q = 8, r = 6, n = 64, 30 dB; 200 trials"""
    errors, bounds, bars, ok = [], [], [], 0
    for p in problems(200, 64, 1, 6, 1.0, FLAT, 30, shared=8):
        e = jax.device_get(vhl.recover(p.y, FLAT, 6, shared=p.Q))
        nearest = np.abs((e.tau - p.tau[:, None] + 0.5) % 1 - 0.5).argmin(1)
        errors, bars, ok = (
            [*errors, misses(e.tau, p.tau)[:, 0]],
            [*bars, e.tau_std[nearest]],
            ok + e.ok,
        )
        bounds.append(
            vhl.cramer_rao_bound(p.tau, p.d, p.h, FLAT, p.noise_std, shared=(p.Q, p.shared))
        )
    show("RMS of error / bound", "95% intervals cover", "ok")
    show(
        rms(np.divide(errors, bounds)), f"{np.mean(np.abs(errors) < 1.96 * np.array(bars)):.1%}", ok
    )


def spectra() -> None:
    """the measured decays with shared=True"""
    show("file", "lines", "residual", "result", "seconds")
    for name in ("aspirin", "andrographolide"):
        data = vhl.load(measured(f"{name}_fid.npz"))
        for _ in range(2):
            began = time.perf_counter()
            e = jax.device_get(vhl.recover(data.y, data.B, damped=True, shared=True))
            whole = time.perf_counter() - began
        show(name, len(e.tau), float(e.residual), vhl.result_name(e.result), whole)
    hertz = data.location(e.tau)
    print(
        "Published lines found, trusted, and in each multiplet:", published_lines(hertz, e.trusted)
    )
    show(
        "region, Hz", "lines", "of the whole fit's", "farthest from them, Hz", "time / the whole's"
    )
    for lines in PUBLISHED:
        edges = lines[0] - 4, lines[-1] + 4
        for _ in range(2):
            began = time.perf_counter()
            part = data.location(recover_region(data, edges, damped=True, shared=True).tau)
            share = (time.perf_counter() - began) / whole
        inside = hertz[(hertz > edges[0]) & (hertz < edges[1])]
        show(
            np.round(edges),
            len(part),
            len(inside),
            np.abs(inside[:, None] - part).min(1).max(),
            share,
        )


def broadened() -> None:
    """3 lines over 40 dB, n = 256, with one Gaussian broadening; the weakest is 27 dB over noise"""
    rng, j, counts = np.random.default_rng(0), np.arange(256), []
    for _ in range(100):
        tau = (np.sort(rng.random(3)) * (1 - 30 / 256) + np.arange(3) * 10 / 256 + rng.random()) % 1
        each = atoms(tau, (256,), rng.uniform(1, 4, 3) / 256) * np.exp(
            -((j * rng.uniform(1, 2) / 256) ** 2)
        )
        sizes = rng.permutation([1, 10, 100]) * np.exp(2j * np.pi * rng.random(3))
        y = sizes / np.linalg.norm(each, axis=1) @ each + complex_noise(rng, 256) / 10**1.35
        counts.append(
            [
                len(vhl.recover(y, j**0, damped=True, shared=shared).tau) == 3
                for shared in (True, None)
            ]
        )
    print("The right count of 100, with and without shared=True:", np.sum(counts, 0))


def lorentzians() -> None:
    """a singlet and a multiplet of 8 exact Lorentzians at n = 2,000; 40 trials"""
    same, errors = 0, []
    for seed in range(40):
        y, tau = multiplet_spectrum(1, seed, 2000)
        both = [
            vhl.recover(y, np.ones(2000), damped=True, shared=shared) for shared in (True, None)
        ]
        same += len(both[0].tau) == len(both[1].tau)
        errors.append([rms(misses(e.tau, tau)) for e in both])
    ratio = rms(np.array(errors)[:, 0]) / rms(np.array(errors)[:, 1])
    print(f"The same count in {same} of 40. The RMS error of τ is {ratio:.2f} times as large.")


def pulse() -> None:
    """no pulse given; the strongest echo overlaps another, and three stand alone; 30 dB"""
    rng, t, sigma, right = np.random.default_rng(0), np.arange(512), 5.0, 0
    length = 2.355 * sigma
    for _ in range(100):
        times = np.array([80, 80, 220, 320, 420]) + rng.uniform(-15, 15, 5)
        times[1] = times[0] + rng.uniform(0.7, 1.3) * length
        sizes = np.r_[1, rng.uniform(0.5, 0.9), rng.uniform(0.3, 0.7, 3)]
        delay = t[:, None] - times
        trace = (
            np.exp(-((delay / sigma) ** 2) / 2)
            * np.cos(0.8 * delay + rng.uniform(0, 2 * np.pi, 5))
            @ sizes
        )
        found = vhl.find_echoes(trace + rms(trace) / 10**1.5 * rng.normal(size=512)).time
        right += len(found) == 5 and np.abs(found - times).max() < length / 10
    print(f"Five echoes, each within a tenth of the pulse's width at half height: {right} of 100.")


if __name__ == "__main__":
    run_sections([exact, noisy, spectra, broadened, lorentzians, pulse])
