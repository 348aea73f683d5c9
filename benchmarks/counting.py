"""Counting the sources, and many of them: python benchmarks/counting.py [SECTION ...]"""

from typing import Any

import jax
import numpy as np
from common import (
    atoms,
    command,
    complex_noise,
    in_new_process,
    measured,
    misses,
    peak_gib,
    problems,
    run_sections,
    seconds,
    show,
)

import jax_vhl as vhl

TRIALS = 150


def is_right(estimate: vhl.Estimate, tau: np.ndarray, n: int, bins: float = 0.5) -> bool:
    found = np.asarray(estimate.tau)[np.asarray(estimate.found)]
    return len(found) == len(tau) and np.abs(misses(found, tau)).max() < bins / n


def rates() -> None:
    """n = 256, s = 3, Gaussian B, 2 bins apart, 20 dB; and noise alone"""
    show("sources", "trials", "right count and locations", "ok")
    for rank in range(1, 9):
        drawn = problems(50, 256, 3, rank, 2.0, "gaussian", 20, seed=rank)
        found = [jax.device_get(vhl.recover(p.y, p.B)) for p in drawn]
        right = sum(is_right(e, p.tau, 256) for e, p in zip(found, drawn, strict=True))
        show(rank, len(drawn), right, sum(bool(e.ok) for e in found))
    rng = np.random.default_rng(0)
    show("noise alone", "trials", "a source is reported")
    for name, s, damped, colour in [
        ("Gaussian B, s = 3", 3, False, 0),
        ("constant B, damped", 1, True, 0),
        ("constant B, damped, AR(0.8)", 1, True, 0.8),
    ]:
        trials, B = 1000 if s > 1 else 300, complex_noise(rng, 256, s) if s > 1 else np.ones(256)
        noise = complex_noise(rng, trials, 256, colour=colour)
        show(name, trials, sum(int(vhl.select_rank(y, B, damped=damped)) > 0 for y in noise))


def spectrum(
    rng: np.random.Generator, lines: int, span: float, gaussian: float, colour: float, n: int = 256
) -> tuple[np.ndarray, np.ndarray]:
    """Damped lines 6 bins apart or more, over `span` dB. The weakest stands 27 dB above its noise.

    `gaussian` is the error in the shape: that share of each line's decay is Gaussian.
    """
    tau = (np.sort(rng.random(lines)) * (1 - lines * 6 / n) + 6 / n * np.arange(lines)) % 1
    tau, decay = (tau + rng.random()) % 1, rng.uniform(1, 4, lines) / n
    sizes = rng.permutation(np.geomspace(1, 10 ** (span / 20), lines))
    wrong = np.exp(-((gaussian * decay[:, None] * np.arange(n)) ** 2))
    each = atoms(tau, (n,), decay) * wrong
    each /= np.linalg.norm(each, axis=1, keepdims=True)
    y = (sizes * np.exp(2j * np.pi * rng.random(lines))) @ each
    density = (1 - colour**2) / np.abs(1 - colour * np.exp(2j * np.pi * tau)) ** 2
    return y + complex_noise(rng, n, colour=colour) * (sizes / density**0.5).min() / 10**1.35, tau


def imperfect() -> None:
    """damped spectra at n = 256, as `spectrum` draws them"""
    show("lines", "range, dB", "Gaussian share", "noise", "right", "too many", "too few", "of")
    rng = np.random.default_rng(0)
    for lines, span, gaussian, colour in [
        (3, 20, 0, 0.8),
        (3, 20, 0.3, 0),
        (3, 40, 0, 0),
        (3, 40, 0.2, 0.5),
        (12, 20, 0.2, 0.5),
        (12, 40, 0, 0),
        (12, 40, 0.2, 0.5),
    ]:
        right, excess = 0, []
        for _ in range(TRIALS if lines < 10 else 40):
            y, tau = spectrum(rng, lines, span, gaussian, colour)
            estimate = vhl.recover(y, np.ones(256), damped=True)
            right += is_right(estimate, tau, 256, 1)
            excess.append(len(estimate.d) - lines)
        noise, excess = f"AR({colour})" if colour else "white", np.array(excess)
        show(lines, span, gaussian, noise, right, sum(excess > 0), sum(excess < 0), len(excess))


def traced() -> None:
    """max_rank=8 under jit, vmap and grad; trial k has k sources"""
    drawn = [problems(1, 256, 3, r, 2.0, "gaussian", 20, seed=r)[0] for r in range(1, 9)]
    ys, Bs = np.array([p.y for p in drawn]), np.array([p.B for p in drawn])

    def loss(y: Any, B: Any) -> tuple[Any, Any]:
        e = vhl.recover(y, B, max_rank=8)
        return (jax.numpy.sin(2 * np.pi * e.tau) * jax.numpy.abs(e.d + 1)).sum(), e.rank

    both = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
    (_, ranks), slopes = both(ys, Bs)
    step = 1e-4 * complex_noise(np.random.default_rng(0), 8, 256)
    differences = (both(ys + step, Bs)[0][0] - both(ys - step, Bs)[0][0]) / 2
    worst = np.abs((slopes * step).real.sum(1) / differences - 1).max()
    print(f"Counts: {ranks.tolist()}. Worst relative error of a derivative: {worst:.1e}.")


def files() -> None:
    """the command on the measured files, with no rank"""
    for name, flags, unit, factor in [
        ("xenon_lung_fid.csv", ["--damped"], "ppm", 1 / 35.340772),
        ("microstrip_200mm_s11.csv", ["--basis", "legendre:2"], "ns", 1e9),
    ]:
        answer = command("recover", measured(name), *flags)
        places = ", ".join(f"{factor * source['location']:.3f}" for source in answer["sources"])
        show(name, answer["result"], f"{places} {unit}")


def solve_many(n: int, s: int, rank: int) -> tuple[float, int, float, float, bool]:
    p = problems(1, n, s, rank, 2.0, "gaussian", 30)[0]
    arguments = jax.device_put((p.y, p.B))
    estimate = vhl.recover(*arguments)
    miss, count, ok = np.abs(misses(estimate.tau, p.tau)).max() * n, len(estimate.d), estimate.ok
    del estimate
    time = seconds(vhl.recover, *arguments, repeats=3)
    return time, count, miss, peak_gib(), bool(ok)


def many() -> None:
    """Gaussian B, 2 bins apart, 30 dB: counted, in new processes"""
    show("n", "s", "r", "seconds", "found", "worst miss, bins", "peak GiB", "ok")
    for case in [(4096, 4, 100), (16384, 4, 200), (4096, 1, 400), (65536, 4, 1000)]:
        show(*case, *in_new_process(solve_many, *case))


def first_calls(cases: list[tuple[int, int]]) -> list[float]:
    rng, times = np.random.default_rng(0), []
    for n, rank in cases:
        B = complex_noise(rng, n, 3)
        y = (complex_noise(rng, 3, rank) @ atoms((np.arange(rank) + 0.3) / rank, (n,)) * B.T).sum(0)
        times.append(seconds(vhl.recover, y + 0.1 * complex_noise(rng, n), B, rank))
    return times


def sharing() -> None:
    """plain calls in a new process, s = 3"""
    show("calls", "the first, seconds", "all together / the first")
    for name, cases in [
        ("ranks 1 to 8 at n = 256", [(256, rank) for rank in range(1, 9)]),
        ("n = 390 to 399 at rank 4", [(n, 4) for n in range(390, 400)]),
    ]:
        times = in_new_process(first_calls, cases)
        show(name, times[0], sum(times) / times[0])


if __name__ == "__main__":
    run_sections([rates, imperfect, traced, files, many, sharing])
