"""Errors on noisy data, and of derivatives: python benchmarks/accuracy.py [SECTION ...]"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import atoms, error, misses, problems, rms, run_sections, show

import jax_vhl as vhl


def _against_the_bound(drawn: list[vhl.Problem]) -> tuple[float, str, int]:
    errors, bounds, covered, ok = [], [], [], 0
    for p in drawn:
        estimate = jax.device_get(vhl.recover(p.y, p.B, len(p.d)))
        errors.append(misses(estimate.tau, p.tau))
        bounds.append(vhl.cramer_rao_bound(p.tau, p.d, p.h, p.B, p.noise_std))
        spread = estimate.tau_std.reshape(len(p.d), -1)
        covered.append(np.abs(misses(p.tau, estimate.tau)) <= 1.96 * spread)
        ok += bool(estimate.ok)
    return rms(errors) / rms(bounds), f"{np.mean(covered):.1%}", ok


def noise() -> None:
    """500 trials a row, ok or not; the noise level is estimated"""
    show("problem", "dB", "RMS error / bound", "95% intervals cover", "ok")
    for level in (10, 20, 30, 40):
        drawn = problems(500, 256, snr_db=level, seed=level)
        show("n = 256, s = r = 4", level, *_against_the_bound(drawn))
    drawn = problems(500, (13, 17), 4, 5, None, snr_db=16)
    show("13 × 17, s = 4, r = 5", 16, *_against_the_bound(drawn))


def rank() -> None:
    """select_rank at n = 256, s = r = 4, 20 dB"""
    chosen = [int(vhl.select_rank(p.y, p.B)) for p in problems(200, 256, snr_db=20)]
    print(f"Right in {chosen.count(4)} of {len(chosen)}.")


def hankel_svd(y: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """HSVD, which is ESPRIT on the Hankel matrix and what HLSVD computes: τ and the fit."""
    U = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(y, len(y) // 2))[0][:, :rank]
    poles = np.linalg.eigvals(np.linalg.lstsq(U[:-1], U[1:])[0])
    design = poles ** np.arange(len(y))[:, None]
    return -np.angle(poles) / (2 * np.pi) % 1, design @ np.linalg.lstsq(design, y)[0]


def lines() -> None:
    """damped line spectra at n = 512, separation 1/n, beside HSVD; 100 trials a row"""
    show(
        "lines", "dB", "all found: recover", "HSVD", "median τ error / HSVD's", "residual no larger"
    )
    rng, n = np.random.default_rng(0), 512
    for count, level in [(2, 30), (2, 10), (20, 30), (20, 15)]:
        found, ratios, fits = np.zeros(2, int), [], 0
        for p in problems(100, n, 1, count):
            y = p.d @ atoms(p.tau, (n,), rng.uniform(0.002, 0.02, count))
            y += rms(np.abs(y)) * 10 ** (-level / 20) * (rng.normal(size=(n, 2)) @ [1, 1j]) / 2**0.5
            estimate, (tau, fit) = vhl.recover(y, p.B, count, damped=True), hankel_svd(y, count)
            ours, theirs = misses(estimate.tau, p.tau), misses(tau, p.tau)
            found += [np.abs(miss).max() < 1 / n for miss in (ours, theirs)]
            ratios.append(rms(ours) / rms(theirs))
            fits += bool(estimate.residual <= error(fit, y))
        show(count, level, *found, np.median(ratios), fits)


def _derivative_errors(function: Callable[..., Any], step: float) -> list[float]:
    rng = np.random.default_rng(0)
    dy, dB = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((64,), (64, 4)))
    dB /= 10  # B is about a tenth the size of y.
    push = jax.jit(lambda y, B: jax.jvp(function, (y, B), (dy, dB)))

    def worst(p: vhl.Problem) -> float:
        ahead, behind = (push(p.y + h * dy, p.B + h * dB)[0] for h in (step, -step))
        differences = jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)
        return max(map(error, push(p.y, p.B)[1], differences))

    return [max(map(worst, problems(5, basis="gaussian", snr_db=level))) for level in (None, 20)]


def derivatives() -> None:
    """jvp against central differences at n = 64, s = r = 4: the worst of 5 problems"""

    def fields(y: Any, B: Any) -> list[Any]:
        e = vhl.recover(y, B, 4)
        return [e.tau, e.d, e.h, e.psf, e.X]

    show("function", "exact data", "20 dB")
    show("recover", *_derivative_errors(fields, 1e-4))
    for kind in (vhl.PGD, vhl.ScaledCG):
        tight = kind(4, rtol=1e-13, gtol=1e-12, max_steps=20_000)
        for name, solver, step in (("tight", tight, 1e-4), ("defaults", kind(4), 2e-2)):
            errors = _derivative_errors(lambda y, B, solver=solver: [solver(y, B).X], step)
            show(f"{kind.__name__}, {name}", *errors)


def single_precision() -> None:
    """recover in complex64, s = r = 4, exact data, 10 trials a row"""
    show("n", "largest error of X", "results")
    for n in (2**8, 2**12, 2**14, 2**15, 2**16):
        drawn = problems(10, n)
        found = [vhl.recover(p.y.astype("c8"), p.B.astype("c8"), 4) for p in drawn]
        worst = max(error(e.X, p.X) for e, p in zip(found, drawn, strict=True))
        show(n, worst, ", ".join({vhl.result_name(e.result) for e in found}))


if __name__ == "__main__":
    run_sections([noise, rank, lines, derivatives, single_precision])
