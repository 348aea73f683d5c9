"""Times as ratios within one run: python benchmarks/speed.py [SECTION ...]"""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from baseline import riemannian_gd, scaled_gd
from common import error, in_new_process, in_turns, peak_gib, problems, run_sections, seconds, show
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import jax_vhl as vhl

SIZES = (64, 256, 1024, 4096, 16384, 65536)
PROBLEMS = 11
np.seterr(all="ignore")  # The baseline overflows where it diverges.


def _case_times(
    name: str, method: Callable[..., Any], cases: list[Any], repeats: int
) -> list[float]:
    """The seconds that a method takes on each case; infinite where the case is None."""
    time.sleep(0.3)  # Lets the last library's idle threads stop spinning.
    threads = int(name.split()[-1]) if name.startswith("baseline") else None
    with threadpool_limits(threads, "blas"):
        return [seconds(method, *case, repeats=repeats) if case else np.inf for case in cases]


def _median_times(
    methods: dict[str, Callable[..., Any]], drawn: list[vhl.Problem], accuracy: float
) -> dict[str, tuple[float, int]]:
    """Each method's median time in ms over the problems that it solves, and how many those are.

    The baselines become one entry, which has for each problem the best time of any that solves it.
    """
    cases: dict[str, list[Any]] = {}
    for name, method in methods.items():
        place = np.asarray if name.startswith("baseline") else jax.device_put
        placed = [((place(p.y), place(p.B)), p.X) for p in drawn]
        cases[name] = [data if error(method(*data), X) <= accuracy else None for data, X in placed]
    # The methods take turns, so that a drift in the machine's speed touches all of them.
    n = len(drawn[0].y)
    turns, repeats = (3, 3) if n <= 1024 else (3, 1) if n <= 2**13 else (1, 1)
    taken: dict[str, list[list[float]]] = {name: [] for name in methods}
    for _, (name, method) in itertools.product(range(turns), methods.items()):
        is_quick = "fused" in name or "DirectFit" in name or name == "recover"
        taken[name].append(_case_times(name, method, cases[name], 5 if is_quick else repeats))
    times = {name: np.median(each, 0) for name, each in taken.items()}
    baselines = [times.pop(name) for name in methods if name.startswith("baseline")]
    if baselines:
        times = {"baseline": np.min(baselines, 0), **times}
    solved = {name: each[np.isfinite(each)] for name, each in times.items()}
    return {name: (1e3 * float(np.median(each)), len(each)) for name, each in solved.items()}


def _X_by(solver: Any) -> Callable[..., Any]:
    return lambda y, B: solver(y, B).X


def _baselines(rank: int, **settings: Any) -> dict[str, Callable[..., Any]]:
    """Each published method on one BLAS thread and on two. A name ends in that number."""
    return {
        f"baseline {method.__name__} {threads}": lambda y, B, method=method: method(
            y, B, rank, **settings
        )[0]
        for method in (scaled_gd, riemannian_gd)
        for threads in (1, 2)
    }


def _ours(rank: int) -> dict[str, Callable[..., Any]]:
    return {
        "PGD": _X_by(vhl.PGD(rank, rtol=1e-6)),
        "ScaledCG": _X_by(vhl.ScaledCG(rank)),
        "fused PGD": _X_by(vhl.PGD(rank, rtol=1e-6, gradient="fused")),
        "fused ScaledCG": _X_by(vhl.ScaledCG(rank, gradient="fused")),
        "recover": lambda y, B: vhl.recover(y, B, rank).X,
        "DirectFit": _X_by(vhl.DirectFit(rank)),
        "DirectFit under jit": jax.jit(_X_by(vhl.DirectFit(rank))),
    }


def _methods(rank: int) -> dict[str, Callable[..., Any]]:
    return _baselines(rank) | _ours(rank)


def _show_times(label: Any, medians: dict[str, tuple[float, int]]) -> None:
    cells = []
    for name, (ms, solved) in medians.items():
        ratio = "" if name == "baseline" else f" ({medians['baseline'][0] / ms:.3g}×)"
        cells.append(f"{ms:,.{1 + (ms < 10)}f}{ratio}" + f", {solved} solved" * (solved < PROBLEMS))
    show(label, *cells)


def sizes() -> None:
    """ms to an X within 1e-5, and the speed-up, at s = r = 4; draws figures/speed.png"""
    show("n", "baseline", *_ours(4))
    rows = []
    for n in SIZES:
        rows.append(_median_times(_methods(4), problems(PROBLEMS, n), 1e-5))
        _show_times(n, rows[-1])
    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    for name in rows[0]:
        ax.loglog(SIZES, [row[name][0] for row in rows], "o-", label=name)
    ax.set(xlabel="samples n", ylabel="median time (ms)", title="To an X within 1e-5, s = r = 4")
    figure.legend(loc="outside right upper")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/speed.png", dpi=110)


def variants() -> None:
    """ms at n = 1024 for other problems"""
    show("problem", "baseline", *_ours(4))
    for s, rank in ((8, 8), (2, 16)):
        drawn = problems(PROBLEMS, 1024, s, rank)
        _show_times(f"s = {s}, r = {rank}", _median_times(_methods(rank), drawn, 1e-5))
    # The baseline has no rule for noisy data, so it gets the steps that exact data take.
    steps = int(np.median([riemannian_gd(p.y, p.B, 4)[1] for p in problems(PROBLEMS, 1024)]))
    methods = _methods(4) | _baselines(4, max_steps=steps)
    _show_times("20 dB, to 0.1", _median_times(methods, problems(PROBLEMS, 1024, snr_db=20), 0.1))
    single = jax.tree.map(
        lambda a: a.astype("c8") if a.dtype == complex else a, problems(PROBLEMS, 1024)
    )
    methods = _methods(4) | {
        **_baselines(4, rtol=1e-5),
        "PGD": _X_by(vhl.PGD(4)),
        "fused PGD": _X_by(vhl.PGD(4, gradient="fused")),
    }
    _show_times("complex64, to 1e-3", _median_times(methods, single, 1e-3))


def _step_over_ffts(n: int) -> float:
    p, steps = jax.device_put(problems(1, n)[0]), 12
    solvers = [vhl.PGD(4, rtol=0, gtol=0, max_steps=count) for count in (steps + 2, 2)]

    @jax.jit
    def transforms(blocks: list[Any]) -> list[Any]:
        return jax.lax.fori_loop(0, steps, lambda _, xs: [jnp.fft.fft(x) for x in xs], blocks)

    # L and its gradient; R and its gradient; X and its weighted misfit.
    blocks = [jnp.ones((rows, n), complex) for rows in (16, 16, 4, 4, 4, 4)]
    return in_turns(
        lambda: seconds(solvers[0], p.y, p.B) - seconds(solvers[1], p.y, p.B),
        functools.partial(seconds, transforms, blocks),
        15 if n <= 4096 else 3,
    )


def step() -> None:
    """the cost of a PGD step, and of the autodiff gradient"""
    show("n", "step / its FFTs", "autodiff / closed form")
    for n in (1024, 4096, 65536):
        p = problems(1, n)[0]
        M = np.random.default_rng(0).normal(size=(5 * n // 2 + 1, 4, 2)) @ [1, 1j]
        data = jax.device_put((M, p.y, p.B))
        both = (jax.jit(f) for f in (vhl.gradient, vhl.closed_form_gradient))
        timers = (functools.partial(seconds, f, *data, repeats=3) for f in both)
        show(n, _step_over_ffts(n), in_turns(*timers, 30 if n <= 4096 else 7))


def batches() -> None:
    """256 trials of PGD at n = 64, and gradients at n = 1024"""
    drawn, solver = jax.device_put(problems(256, 64)), vhl.PGD(4, rtol=1e-6)
    single = jax.jit(lambda y, B: solver(y, B).X)
    stacked = jnp.stack([p.y for p in drawn]), jnp.stack([p.B for p in drawn])
    ratio = in_turns(
        lambda: sum(seconds(single, p.y, p.B) for p in drawn),
        functools.partial(seconds, batch := jax.jit(jax.vmap(single)), *stacked),
        3,
    )
    print(f"jit(vmap(PGD)) has {ratio:.2f} times the throughput of a loop of single calls.")
    assert np.array_equal(batch(*stacked)[200], single(drawn[200].y, drawn[200].B))
    p = jax.device_put(problems(1, 1024, snr_db=30)[0])
    for name, solve in [("recover", lambda y, B: vhl.recover(y, B, 4)), ("PGD", vhl.PGD(4))]:

        def loss(y: Any, B: Any, solve: Any = solve) -> Any:
            return jnp.sum(jnp.abs(solve(y, B).X) ** 2)

        both = jax.jit(jax.grad(loss, (0, 1))), jax.jit(loss)
        ratio = in_turns(*(functools.partial(seconds, f, p.y, p.B, repeats=3) for f in both), 15)
        print(f"grad through {name} takes {ratio:.2f} times the forward solve.")


def first_batch(gradient: str) -> tuple[float, float, int]:
    """The seconds of a first call on 256 trials and of a later one, and the successes."""
    drawn, solver = problems(256, 64), vhl.PGD(4, rtol=1e-6, gradient=gradient)
    batch = jax.jit(jax.vmap(lambda y, B: solver(y, B).X))
    data = jax.device_put((np.stack([p.y for p in drawn]), np.stack([p.B for p in drawn])))
    times = seconds(batch, *data), seconds(batch, *data, repeats=5)
    return *times, sum(error(X, p.X) <= 1e-3 for X, p in zip(batch(*data), drawn, strict=True))


def million(gradient: str) -> tuple[float, float]:
    p, solver = problems(1, 2**20)[0], vhl.PGD(4, rtol=1e-6, gradient=gradient)
    solver(p.y, p.B).X.block_until_ready()
    return seconds(solver, p.y, p.B), peak_gib()


def kernel() -> None:
    """the fused kernel: its gradient, a batch of 256 trials at n = 64, and n = 2^20"""
    from jax_vhl._solvers.fused import value_and_gradient

    print(f"The instruction set is {vhl.kernel()}.")
    show("n", "precision", "µs a gradient", "over its transforms and their products alone")
    for n, dtype in itertools.product((64, 1024, 65536), ("complex64", "complex128")):
        p, count = problems(1, n)[0], max(2**21 // n, 20)
        M = np.random.default_rng(0).normal(size=(5 * n // 2 + 1, 4, 2)) @ [1, 1j]
        data = jax.device_put([a.astype(dtype) for a in (M, p.y, p.B)])
        none, whole, part = (
            seconds(value_and_gradient, *data, True, repeats, repeats=5)
            for repeats in ((0, 0), (count, 0), (0, count))
        )
        show(n, dtype, 1e6 * (whole - none) / count, (whole - none) / (part - none))
    show("gradient", "first batch, s", "later batch, s", "successes", "n = 2^20, s", "peak GiB")
    for gradient in ("autodiff", "fused"):
        show(gradient, *in_new_process(first_batch, gradient), *in_new_process(million, gradient))


def prime() -> None:
    """recover at a prime length"""
    ours = {"recover": _methods(4)["recover"]}
    times = [_median_times(ours, problems(PROBLEMS, n), 1e-5)["recover"][0] for n in (4099, 4096)]
    print(f"n = 4099 takes {times[0] / times[1]:.2f} times as long as n = 4096.")


def command_line() -> None:
    """seconds for a second run on the microstrip file, which JAX_VHL_DATA must hold"""
    if not os.environ.get("JAX_VHL_DATA"):
        print("Skipped: JAX_VHL_DATA is not set.")
        return
    file = os.path.join(os.environ["JAX_VHL_DATA"], "microstrip_200mm_s11.csv")
    show("solver", "jax-vhl recover", "importing jax, equinox and optax", "ratio")
    with tempfile.TemporaryDirectory() as cache:

        def run(*words: str) -> None:
            environment = os.environ | {"XDG_CACHE_HOME": cache}
            subprocess.run(
                [sys.executable, *words], env=environment, check=True, capture_output=True
            )

        for solver in ("auto", "pgd"):
            command = (
                "-m",
                "jax_vhl",
                "recover",
                file,
                "--rank=2",
                "--basis=legendre:2",
                f"--solver={solver}",
            )
            run(*command)
            ours = seconds(run, *command, repeats=3)
            imports = seconds(run, "-c", "import jax, equinox, optax", repeats=3)
            show(solver, ours, imports, ours / imports)


def sweep_seconds(devices: int, settings: dict[str, Any]) -> tuple[float, float]:
    """A sweep's time after compilation, and its success rate."""
    jax.config.update("jax_num_cpu_devices", devices)
    run = functools.partial(vhl.sweep, **settings, progress=False)
    rate = run().success.mean()
    return seconds(run, repeats=3), float(rate)


def one_by_one(settings: dict[str, Any]) -> float:
    """The summed time of solving a sweep's own problems alone."""
    drawn = []

    def collect(y: Any, B: Any) -> Any:
        drawn.append(jax.device_put((np.asarray(y), np.asarray(B))))
        return B.T

    vhl.sweep(**settings | {"solver": collect}, progress=False)
    solver = vhl.PGD(settings["rank"])
    solver(*drawn[0])
    return sum(seconds(solver, *data) for data in drawn)


def sweeps() -> None:
    """the sweep runner at n = 64"""
    two, rate = in_new_process(sweep_seconds, 2, {"trials": 1000}, cores=2)
    drawn = problems(1000, 64)
    start = time.perf_counter()
    solved = np.mean([error(scaled_gd(p.y, p.B, 4)[0], p.X) <= 1e-3 for p in drawn])
    loop = time.perf_counter() - start
    print(f"1,000 trials on two devices: {two:.2f} s, {rate:.1%} solved.")
    print(f"The baseline in a loop: {loop:.1f} s, {solved:.1%} solved. Ratio {loop / two:.0f}.")


def devices() -> None:
    """the sweep runner on two cores, and on a cell where about half the trials fail"""
    show("solver", "n", "throughput of two devices / one core")
    for solver, n, trials in (("auto", 64, 2000), ("auto", 4096, 400), ("pgd", 64, 400)):
        cell = {"solver": solver, "n": n, "trials": trials}
        two, one = (in_new_process(sweep_seconds, k, cell, cores=k)[0] for k in (2, 1))
        show(solver, n, one / two)
    mixed = {"s": 2, "rank": 14, "solver": "pgd", "trials": 30}
    runner, rate = in_new_process(sweep_seconds, 1, mixed, cores=1)
    ratio = runner / in_new_process(one_by_one, mixed, cores=1)
    print(f"Where {1 - rate:.0%} of trials fail, it takes {ratio:.2f} times their summed time.")


if __name__ == "__main__":
    run_sections(
        [
            sizes,
            variants,
            step,
            batches,
            kernel,
            prime,
            command_line,
            sweeps,
            devices,
        ]
    )
