"""`DirectFit`, apart from its speed against the baselines, which speed.py has.

python benchmarks/direct.py [SECTION ...]
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import (
    VERSION_0_4,
    complex_noise,
    in_new_process,
    in_turns,
    peak_gib,
    planted,
    rms,
    run_sections,
    seconds,
    show,
)

import jax_vhl as vhl


def batch(trials: int, *shape: Any, seed: int = 0, **settings: Any) -> vhl.Problem:
    keys = jax.random.split(jax.random.key(seed), trials)
    return jax.jit(jax.vmap(lambda key: vhl.simulate(key, *shape, **settings)))(keys)


def reach() -> None:
    """exact data at n = 64: the share solved to 1e-3, and the share that is ok"""
    show("s", "r", "basis", "solved", "ok", "wrong and ok", "ms a trial")
    for s, rank, basis in [(4, 4, "dft"), (4, 8, "dft"), (2, 14, "dft"), (4, 10, "gaussian")]:
        p, fit = batch(1000, 64, s, rank, basis=basis), jax.jit(jax.vmap(vhl.DirectFit(rank)))
        found = fit(p.y, p.B)
        norms = functools.partial(np.linalg.norm, axis=(1, 2))
        is_solved, ok = norms(found.X - p.X) < 1e-3 * norms(p.X), np.asarray(found.ok)
        shares = f"{is_solved.mean():.1%}", f"{ok.mean():.1%}"
        show(s, rank, basis, *shares, np.sum(ok & ~is_solved), seconds(fit, p.y, p.B))


def noise() -> None:
    """4,000 trials at s = r = 4: of those that are ok, the error over the Cramér–Rao bound"""
    show("n", "dB", "ok", "RMS of error/bound", "95% intervals cover", "5 error bars off")
    for n, snr_db in [(64, 25), (64, 15), (256, 25), (256, 10), (1024, 25)]:
        p = batch(4000, n, snr_db=snr_db)
        found = jax.jit(jax.vmap(vhl.DirectFit(4)))(p.y, p.B)
        errors, order = jax.vmap(vhl.match)(found.tau, p.tau)
        bounds = jax.vmap(vhl.cramer_rao_bound)(p.tau, p.d, p.h, p.B, p.noise_std)
        ok = np.asarray(found.ok)
        in_bars = np.abs(errors / jnp.take_along_axis(found.tau_std, order, 1))[ok]
        cover, far = f"{np.mean(in_bars < 1.96):.1%}", np.sum((in_bars > 5).any(1))
        show(n, snr_db, f"{ok.mean():.1%}", rms((errors / bounds)[ok]), cover, far)


def gradients() -> None:
    """jit(grad) of a batch with respect to y and B, over its solves; s = r = 4 and 25 dB"""
    show("n", "trials", "µs a solve", "a loss on τ", "a loss on X")
    for n, trials in [(64, 256), (1024, 32), (16384, 4)]:
        p, ratios, fit = batch(trials, n, snr_db=25), [], jax.vmap(vhl.DirectFit(4))
        for field in ("tau", "X"):

            def loss(y: Any, B: Any, field: str = field, fit: Any = fit) -> Any:
                return jnp.sum(getattr(fit(y, B), field).real ** 2)

            both = jax.jit(jax.grad(loss, (0, 1))), jax.jit(loss)
            timers = [functools.partial(seconds, each, p.y, p.B, repeats=3) for each in both]
            ratios.append(in_turns(*timers, 9))
            if field == "tau":
                each_solve = 1e6 * timers[1]() / trials
        show(n, trials, each_solve, *ratios)


def first_call(method: str, transform: str) -> tuple[float, float]:
    """The seconds on the clock and on the CPU, in a process that has compiled nothing of ours."""
    rng = np.random.default_rng(0)
    B = complex_noise(rng, 64, 4)
    y = planted(np.array([0.1, 0.3, 0.55, 0.8]), complex_noise(rng, 4, 4), B)[0]
    y = y + 0.01 * complex_noise(rng, 64)
    if method == "recover":
        solve = functools.partial(vhl.recover, rank=4)
    else:
        solve = vhl.DirectFit(4, fused=method == "fused")
    batched = jax.vmap(lambda y, B: solve(y, B).tau)
    gradient = jax.grad(lambda y, B: batched(y, B).sum(), 1)
    call = {"plain": solve, "batch": jax.jit(batched), "gradient": jax.jit(gradient)}[transform]
    if transform != "plain":
        y, B = np.stack([y] * 4), np.stack([B] * 4)
    data = jax.device_put((y, B))
    on_cpu = time.process_time()
    return seconds(call, *data), time.process_time() - on_cpu


def compilation() -> None:
    """the first call at n = 64, in a new process: seconds, and CPU seconds, over 0.4.0's recover"""
    transforms = "plain", "batch", "gradient"
    show("method", "a plain call", "jit(vmap(...)) of τ", "its gradient")
    before = [
        in_new_process(first_call, "recover", each, release=VERSION_0_4) for each in transforms
    ]
    show("0.4.0's recover", *(f"{clock:.1f} s; {cpu:.1f} s" for clock, cpu in before))
    for method in ("recover", "fused", "in JAX"):
        ratios = np.divide([in_new_process(first_call, method, k) for k in transforms], before)
        show(method, *(f"{clock:.3f}; {cpu:.3f}" for clock, cpu in ratios))


def first_lifted_gradient(last_step: str) -> float:
    """The CPU seconds of a first gradient through a batch of fused PGD, and then a locator."""
    rng = np.random.default_rng(0)
    B = complex_noise(rng, 64, 4)
    y = planted(np.array([0.1, 0.3, 0.55, 0.8]), complex_noise(rng, 4, 4), B)[0]

    def loss(y: Any, B: Any) -> Any:
        X = vhl.PGD(4, gradient="fused")(y, B).X
        return jnp.abs(X).sum() if last_step == "none" else vhl.locate(X, 4, last_step).sum()

    gradient = jax.jit(jax.grad(lambda y, B: jax.vmap(loss)(y, B).sum(), 1))
    data = jax.device_put((np.stack([y] * 4), np.stack([B] * 4)))
    start = time.process_time()
    jax.block_until_ready(gradient(*data))
    return time.process_time() - start


def locating() -> None:
    """the first gradient of locate after a fused PGD, over that of PGD alone, in CPU seconds"""
    alone = functools.partial(in_new_process, first_lifted_gradient, "none")
    for method in ("music", "esprit"):
        located = functools.partial(in_new_process, first_lifted_gradient, method)
        show(method, float(np.median([located() / alone() for _ in range(3)])))


def million() -> tuple[float, float, float, float]:
    n, rng = 2**20, np.random.default_rng(0)
    vhl.DirectFit(1)(np.ones(64, complex), np.ones(64, complex)).tau.block_until_ready()
    idle = peak_gib()
    B, y = np.empty((n, 4), complex), np.empty(n, complex)
    tau, coefficients = np.array([0.1, 0.3, 0.55, 0.8]), complex_noise(rng, 4, 4)
    for first in range(0, n, 4096):  # In pieces, so that making the data sets no peak.
        part = slice(first, first + 4096)
        B[part] = complex_noise(rng, 4, 4096).T
        y[part] = planted(tau, coefficients * np.exp(-2j * np.pi * tau * first), B[part])[0]
        y[part] += 0.1 * complex_noise(rng, 4096)
    y, B = jax.device_put((y, B))
    start = time.perf_counter()
    found = jax.block_until_ready(vhl.DirectFit(4)(y, B))
    assert found.ok and np.abs(found.tau - tau).max() < 1e-8
    sizes = (y.nbytes + B.nbytes + found.X.nbytes) / 2**30
    return time.perf_counter() - start, sizes, idle, peak_gib()


def memory() -> None:
    """n = 2^20 and s = r = 4, with every output"""
    taken, sizes, idle, peak = in_new_process(million)
    show("seconds", "y, B and X, GiB", "the idle process", "its peak", "the rise over y, B and X")
    show(taken, sizes, idle, peak, (peak - idle) / sizes)


Case = tuple[np.ndarray, np.ndarray, np.ndarray]


def hard_cases(rng: np.random.Generator, n: int = 64) -> Iterator[tuple[str, Callable[[], Case]]]:
    """Kinds of problem on which a fit of rank 4 may be wrong. Each draws y, B and a mask."""

    def draw(
        basis: Any = "dft",
        snr_db: float = 25,
        sources: int = 4,
        gap: float | None = None,
        colour: float = 0,
        mask: Callable[[], np.ndarray] = lambda: np.ones(n, bool),
    ) -> Case:
        if isinstance(basis, str):
            rows = rng.choice(4, n, p=[0.05, 0.35, 0.3, 0.3] if basis == "uneven" else None)
            basis = np.exp(-0.5j * np.pi * np.outer(rows, range(4)))
        tau = np.sort(rng.random(sources)) * (1 - sources / n) + np.arange(sources) / n
        if gap is not None:
            tau[1] = tau[0] + gap * rng.random() / n
        sizes = 1 + 10 ** rng.random(sources)
        h = complex_noise(rng, 4, sources)
        y = planted(tau + rng.random(), sizes * h / np.linalg.norm(h, axis=0), basis)[0]
        level = rms(np.abs(y)) * 10 ** (-snr_db / 20)
        return y + level * complex_noise(rng, n, colour=colour), basis, mask()

    def gaussian(**settings: Any) -> Case:
        return draw(complex_noise(rng, n, 4), **settings)

    j, smooth = np.arange(n), np.asarray(vhl.bases.legendre(n, 4)) + 0j
    for snr_db in (np.inf, 25, 15, 10):
        yield f"{snr_db:g} dB", functools.partial(draw, snr_db=snr_db)
    yield "every other sample, exact", lambda: gaussian(snr_db=np.inf, mask=lambda: j % 2 == 0)
    yield "a periodic mask", lambda: gaussian(mask=lambda: j % 16 != 0)
    yield "a random mask, exact", lambda: draw(snr_db=np.inf, mask=lambda: rng.random(n) < 0.6)
    yield "a periodic basis", lambda: draw(np.exp(-0.5j * np.pi * np.outer(j, range(4))))
    yield "a smooth basis", lambda: draw(smooth, snr_db=40)
    for colour in (0.5, 0.8):
        yield f"AR({colour}) noise", functools.partial(draw, colour=colour, snr_db=20)
    yield "X often undetermined, exact", lambda: draw("uneven", np.inf)
    yield "X often undetermined", lambda: draw("uneven")
    yield "a pair within a bin", lambda: gaussian(gap=1)
    yield "a pair within 0.1 bins, exact", lambda: gaussian(gap=0.1, snr_db=np.inf)
    for sources, snr_db in [(3, np.inf), (3, 25), (5, np.inf), (5, 25), (8, 25)]:
        name = f"{sources} sources, {snr_db:g} dB"
        yield name, functools.partial(draw, sources=sources, snr_db=snr_db)


def hard_answers(
    method: str, trials: int
) -> dict[str, list[tuple[bool, list[float], list[float]]]]:
    """Whether each trial is ok, with τ and its error bars."""
    rng, answers = np.random.default_rng(0), {}
    solve = functools.partial(vhl.recover, rank=4) if method == "recover" else vhl.DirectFit(4)
    for name, draw in hard_cases(rng):
        found = (solve(y, B, mask=mask) for y, B, mask in (draw() for _ in range(trials)))
        answers[name] = [(bool(e.ok), e.tau.tolist(), e.tau_std.tolist()) for e in found]
    return answers


def agreement() -> None:
    """of 400 trials of each kind, those that DirectFit calls ok, beside 0.4.0's recover"""
    ours = hard_answers("direct", 400)
    theirs = in_new_process(hard_answers, "recover", 400, release=VERSION_0_4)
    show("kind", "recover ok", "DirectFit ok", "of which recover doubts", "or finds other sources")
    for name in ours:
        (ok, tau, bars), (ok_before, tau_before, _) = (
            map(np.array, zip(*answers[name], strict=True)) for answers in (ours, theirs)
        )
        moved = np.abs(jax.vmap(vhl.match)(tau, tau_before)[0]).max(1)
        differs = moved > 0.01 * bars.min(1) + 1e-9
        show(name, ok_before.sum(), ok.sum(), np.sum(ok & ~ok_before), np.sum(ok & differs))


if __name__ == "__main__":
    run_sections([reach, noise, gradients, compilation, locating, memory, agreement])
