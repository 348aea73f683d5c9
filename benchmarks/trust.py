"""Error bars and the verdict on imperfect data: python benchmarks/trust.py [SECTION ...]"""

import collections

import jax
import numpy as np
from common import (
    atoms,
    command,
    complex_noise,
    measured,
    misses,
    planted,
    problems,
    rms,
    run_sections,
    show,
)

import jax_vhl as vhl

TRIALS = 300


def deviations(estimate: vhl.Estimate, tau: np.ndarray) -> np.ndarray:
    """Each true source's distance from the nearest one found, in that one's error bars."""
    apart = np.abs((np.asarray(estimate.tau)[None] - tau[:, None] + 0.5) % 1 - 0.5)
    return apart.min(1) / np.asarray(estimate.tau_std)[apart.argmin(1)]


def coverage() -> None:
    """95% intervals at n = 256 with a constant basis; the AR noise is loudest at τ = 0"""
    show("noise", "τ", "each source's intervals cover", "all", "those of d", "ok")
    rng, tau = np.random.default_rng(0), np.array([0.004, 0.1, 0.27, 0.5])
    for colour in (0, 0.8):
        covered, of_d, ok = [], [], 0
        for _ in range(2 * TRIALS):
            d = 3 * np.exp(2j * np.pi * rng.random(4))
            y = d @ atoms(tau, (256,)) + complex_noise(rng, 256, colour=colour)
            estimate = jax.device_get(vhl.recover(y, np.ones(256), 4))
            covered.append(deviations(estimate, tau) < 1.96)
            of_d.append(np.abs(estimate.d - d) < 1.85 * estimate.d_std)
            ok += bool(estimate.ok)
        each = ", ".join(f"{share:.1%}" for share in np.mean(covered, 0))
        name = f"AR({colour})" if colour else "white"
        show(name, tau.tolist(), each, f"{np.mean(covered):.1%}", f"{np.mean(of_d):.1%}", ok)


def microstrip() -> None:
    """the two connectors, in ns"""
    show("rows", "basis", "verdict", "first", "±", "second", "±")
    for stride, s in [(10, 1), (10, 2), (10, 3), (1, 2)]:
        band = "10MHz" if stride > 1 else None, "5GHz"
        data = vhl.load(measured("microstrip_200mm.s2p"), f"legendre:{s}", band=band, stride=stride)
        e = vhl.recover(data.y, data.B, 2)
        cells = 1e9 * np.c_[data.location(e.tau), data.location_std(e.tau_std)]
        show(len(data.y), f"legendre:{s}", vhl.result_name(e.result), *cells.ravel())


def smooth() -> None:
    """n = 128, three singular vectors of Gaussians 0.3 to 1.2 bins wide, r = 4, 30 dB"""
    B = vhl.bases.learn(vhl.bases.gaussian_family(128, np.linspace(0.3, 1.2, 24)), 3)
    rng = np.random.default_rng(0)
    for name in ("any in the subspace", "Gaussians"):
        counts: collections.Counter = collections.Counter()
        for p in problems(150, 128, 3, 4, 3.0, B, 30):
            y = p.y
            if name == "Gaussians":
                h = B.T @ vhl.bases.gaussian_family(128, rng.uniform(0.3, 1.2, 4))
                y = planted(p.tau, p.d * h / np.linalg.norm(h, axis=0), B)[0]
                y += rms(np.abs(y)) / 10**1.5 * complex_noise(rng, 128)
            e = jax.device_get(vhl.recover(y, B, 4))
            within = "within" if deviations(e, p.tau).max() < 5 else "outside"
            counts[f"{vhl.result_name(e.result)} and {within} 5 error bars"] += 1
        show(name, dict(counts))


def unexplained() -> None:
    """what is left, for 4 sources at 40 dB; and signals with no sources"""
    show("basis", "largest at rank 4", "least at rank 3", "the fourth is pointed out", "of")
    for name, s, basis in [("Gaussian, s = 3", 3, "gaussian"), ("constant", 1, np.ones((256, 1)))]:
        drawn, pointed = problems(TRIALS, 256, s, 4, 2.0, basis, 40), 0
        full, short = ([vhl.recover(p.y, p.B, r) for p in drawn] for r in (4, 3))
        for e, p in zip(short, drawn, strict=True):
            pointed += np.abs(misses(np.r_[e.tau, e.missed_tau], p.tau)).max() < 1 / 256
        shares = [[float(e.unexplained) for e in each] for each in (full, short)]
        show(name, max(shares[0]), min(shares[1]), pointed, TRIALS)
    rng, j = np.random.default_rng(0), np.arange(256)

    def walk() -> np.ndarray:
        return complex_noise(rng, 256).cumsum()

    def chirp(least: float, most: float) -> np.ndarray:
        return np.exp(1j * np.pi * rng.uniform(least, most) * j**2 / 256)

    show("signal, n = 256", "ok at rank 1", "at rank 3", "counted", "of")
    for name, draw in [
        ("random walk, chirped over 10 to 100% of the band", lambda: walk() * chirp(0.1, 1)),
        ("the same, over 2 to 10%", lambda: walk() * chirp(0.02, 0.1)),
        ("a tone whose phase walks", lambda: np.exp(0.7j * walk().real)),
        ("a random walk", walk),
    ]:
        signals = [draw() for _ in range(150)]
        ok = (sum(bool(vhl.recover(y, j**0, r).ok) for y in signals) for r in (1, 3, None))
        show(name, *ok, 150)


def faults() -> None:
    """RMS error of τ over that on clean data; n = 256, s = 3, r = 4, 30 dB, 150 trials"""
    rng, drawn = np.random.default_rng(0), problems(150, 256, 3, 4, 2.0, "gaussian", 30)

    def spiked(p: vhl.Problem) -> tuple[np.ndarray, dict]:
        sizes = rms(np.abs(p.y)) * 10 ** rng.uniform(-0.5, 1.5, 256) * (rng.permutation(256) < 26)
        return p.y + sizes * np.exp(2j * np.pi * rng.random(256)), {"robust": True}

    def offset(p: vhl.Problem) -> tuple[np.ndarray, dict]:
        return p.y + rms(np.abs(p.y)), {"background": np.ones(256)}

    def uneven(p: vhl.Problem) -> tuple[np.ndarray, dict]:
        louder = rng.permutation(256) < 77
        extra = louder * 899**0.5 * p.noise_std * complex_noise(rng, 256)
        return p.y + extra, {"noise_std": np.where(louder, 30, 1) * p.noise_std}

    clean = rms([misses(vhl.recover(p.y, p.B, 4).tau, p.tau) for p in drawn])
    show("fault", "with its option", "ok", "without")
    for fault in (spiked, offset, uneven):
        told, plain, ok = [], [], 0
        for p in drawn:
            y, option = fault(p)
            estimate = vhl.recover(y, p.B, 4, **option)
            told.append(misses(estimate.tau, p.tau))
            ok += bool(estimate.ok)
            plain.append(misses(vhl.recover(y, p.B, 4, effort=0).tau, p.tau))
        show(fault.__name__, rms(told) / clean, ok, rms(plain) / clean)


def padding() -> None:
    """the xenon lines and their error bars in ppm, with and without the file's padding"""
    for name, flags in [
        ("xenon_lung_fid.csv", []),
        ("xenon_lung_fid_padded.txt", ["--axis", "time", "--spacing", "50us"]),
    ]:
        sources = command("recover", measured(name), "--rank", 3, "--damped", *flags)["sources"]
        ppm = np.array([[s["location"], s["location_std"]] for s in sources]) / 35.340772
        show(name, *(f"{line:.3f} ± {bar:.3f}" for line, bar in ppm))


if __name__ == "__main__":
    run_sections([coverage, microstrip, smooth, unexplained, faults, padding])
