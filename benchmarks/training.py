"""Derivatives and 2-D data through the kernel: python benchmarks/training.py [SECTION ...]"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import error, in_new_process, in_turns, problems, run_sections, seconds, show

import jax_vhl as vhl

# The samples of a trial, and the trials in a batch.
BATCHES = {64: 256, 1024: 32, 16384: 4}


def _batch(n: int, trials: int) -> tuple[Any, Any]:
    drawn = problems(trials, n, snr_db=20)
    return jax.device_put((np.stack([p.y for p in drawn]), np.stack([p.B for p in drawn])))


def _loss(solver: Any) -> Callable[..., Any]:
    def loss(B: Any, y: Any) -> Any:
        X = jax.vmap(solver)(y, B).X
        return jnp.sum(X.real**2 + 2 * X.imag**2)

    return loss


def gradients() -> None:
    """jit(grad) of a batch of fused solves with respect to each B, over the solves alone"""
    show("n", "trials", "PGD", "ScaledCG")
    for n, trials in BATCHES.items():
        y, B = _batch(n, trials)
        ratios = []
        for method in (vhl.PGD, vhl.ScaledCG):
            solver = method(4, gradient="fused")
            slope, solve = jax.jit(jax.grad(_loss(solver))), jax.jit(jax.vmap(solver))
            timers = (
                functools.partial(seconds, slope, B, y),
                functools.partial(seconds, solve, y, B),
            )
            ratios.append(in_turns(*timers, 7))
        show(n, trials, *ratios)


def first_gradient(gradient: str) -> float:
    y, B = _batch(64, 8)
    return seconds(jax.jit(jax.grad(_loss(vhl.PGD(4, gradient=gradient)))), B, y)


def compilation() -> None:
    """seconds for the first gradient of 8 trials at n = 64, in a new process"""
    fused, autodiff = (in_new_process(first_gradient, name) for name in ("fused", "autodiff"))
    show("fused", "autodiff", "ratio")
    show(fused, autodiff, fused / autodiff)


def accuracy() -> None:
    """the relative error of the fused gradient, against the JAX route at tight tolerances"""
    tight = {"rtol": 1e-13, "gtol": 1e-11, "max_steps": 20_000}
    show("n", "at the same tolerances", "at the default ones")
    for n in (64, 1024):
        y, B = _batch(n, 8)
        solvers = vhl.PGD(4, **tight), *(vhl.PGD(4, gradient="fused", **x) for x in (tight, {}))
        exact, *fused = (jax.jit(jax.grad(_loss(solver)))(B, y) for solver in solvers)
        show(n, *(error(each, exact) for each in fused))


def planes() -> None:
    """fused PGD on 2-D data, as a speed-up over the closed form in JAX"""
    show("samples", "exact", "20 dB")
    for shape in ((29, 40), (256, 256)):
        ratios = []
        for snr_db in (None, 20):
            drawn = jax.device_put(problems(3, shape, snr_db=snr_db))
            solvers = [vhl.PGD(4, gradient=name) for name in ("closed-form", "fused")]
            assert all(solver(p.y, p.B).ok for solver, p in itertools.product(solvers, drawn))

            def total(solver: Any, drawn: Any = drawn) -> float:
                return sum(seconds(solver, p.y, p.B) for p in drawn)

            timers = (functools.partial(total, solver) for solver in solvers)
            ratios.append(in_turns(*timers, 7 if shape[0] < 100 else 1))
        show(" x ".join(map(str, shape)), *ratios)


if __name__ == "__main__":
    run_sections([gradients, compilation, accuracy, planes])
