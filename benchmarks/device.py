"""Checks and times `PGD` and `DirectFit` on JAX's default device, such as a GPU.

    python benchmarks/device.py [--quick]

Values and gradients are compared with those of the host's CPU in double precision, and the exit
status is 1 if any differ. Then it prints trials a second against the batch size.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import seconds, show

import jax_vhl as vhl

LENGTHS = (64, 1024)
S = RANK = 4
# The problems are easy, so that every device should reach the same minimum.
SEPARATION, SNR_DB = 2.0, 40.0
CHECKED_TRIALS = 16
BATCHES, QUICK_BATCHES = (1, 8, 64, 512, 4096), (8,)
# No larger batch is tried once a call takes this many seconds. Chosen by judgement.
LONGEST_CALL = 2.0
# The largest relative error of a trial's X and of its gradient, in each precision. They are chosen
# by judgement, well above the solvers' default tolerances, and below the error of a wrong minimum.
TOLERANCES = {"complex64": (1e-3, 2e-2), "complex128": (1e-5, 1e-4)}
# The least share of the trials that must be ok, here and on the host. A verdict near its threshold
# may differ between precisions while the answers agree. Chosen by judgement.
LEAST_OK = 0.75
# A check's speed does not matter, and on a CPU nearly all of its time is compilation.
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


class Answers(NamedTuple):
    """Each field has a leading axis for the trial."""

    ok: np.ndarray
    X: np.ndarray
    y_gradient: np.ndarray
    B_gradient: np.ndarray


def solvers(fused: bool) -> dict[str, Callable[..., Any]]:
    """With `fused` a CPU runs the kernel, if it is built. Any other device always runs JAX."""
    gradient = "fused" if fused and vhl.kernel() else "autodiff"
    return {"PGD": vhl.PGD(RANK, gradient=gradient), "DirectFit": vhl.DirectFit(RANK, fused=fused)}


def on_host() -> Any:
    return jax.default_device(jax.devices("cpu")[0])


def draw(n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """y and B in single precision, so that both precisions are given exactly the same data."""
    with on_host():
        keys = jax.random.split(jax.random.key(0), count)
        drawn = jax.vmap(lambda key: vhl.simulate(key, n, S, RANK, SEPARATION, snr_db=SNR_DB))(keys)
    return np.asarray(drawn.y, np.complex64), np.asarray(drawn.B, np.complex64)


def answers(solver: Callable[..., Any], y: np.ndarray, B: np.ndarray, dtype: str) -> Answers:
    """The solutions, and the gradients of a fixed random projection of X."""
    direction = np.random.default_rng(0).normal(size=(S, y.shape[1], 2)) @ [1, 1j]

    def projection(y: jax.Array, B: jax.Array) -> tuple[jax.Array, Any]:
        answer = solver(y, B)
        return jnp.sum(direction.astype(dtype) * answer.X).real, (answer.ok, answer.X)

    with jax.enable_x64(dtype == "complex128"):
        options = QUICK_TO_COMPILE if jax.default_backend() == "cpu" else None
        run = jax.jit(
            jax.vmap(jax.grad(projection, (0, 1), has_aux=True)), compiler_options=options
        )
        gradients, values = jax.device_get(run(y.astype(dtype), B.astype(dtype)))
    return Answers(*values, *gradients)


def worst_error(found: np.ndarray, reference: np.ndarray, trials: np.ndarray) -> float:
    """The largest relative error among the chosen trials. It is NaN if any of them is."""
    errors = [
        np.linalg.norm(found[k] - reference[k]) / np.linalg.norm(reference[k])
        for k in np.flatnonzero(trials)
    ]
    return float(np.max(errors, initial=0))


def compare(found: Answers, reference: Answers, dtype: str) -> tuple[list[float], bool]:
    """The errors of X and of both gradients where the host is ok, and whether they pass."""
    errors = [worst_error(found[k], reference[k], reference.ok) for k in (1, 2, 3)]
    of_value, of_gradient = TOLERANCES[dtype]
    is_close = np.less_equal(errors, [of_value, of_gradient, of_gradient]).all()
    is_solved = min(reference.ok.mean(), found.ok.mean()) >= LEAST_OK
    return errors, bool(is_close and is_solved)


def check(lengths: tuple[int, ...], dtypes: tuple[str, ...]) -> bool:
    """Whether the code that an accelerator runs agrees with the host, in every case."""
    show("solver", "n", "dtype", "ok here", "ok on the host", "X", "∂/∂y", "∂/∂B", "check")
    show(*["---"] * 9)
    passes = []
    for n in lengths:
        y, B = draw(n, CHECKED_TRIALS)
        for name, solver in solvers(fused=False).items():
            with on_host():
                reference = answers(solvers(fused=True)[name], y, B, "complex128")
            for dtype in dtypes:
                found = answers(solver, y, B, dtype)
                errors, passed = compare(found, reference, dtype)
                counts = found.ok.sum(), reference.ok.sum()
                show(name, n, dtype, *counts, *errors, "passed" if passed else "FAILED")
                passes.append(passed)
    return all(passes)


def rates(solver: Callable[..., Any], y: Any, B: Any, batches: tuple[int, ...]) -> list[Any]:
    """Trials a second for each batch size, without compilation or transfers."""
    run = jax.jit(jax.vmap(lambda y, B: solver(y, B).X))
    row: list[Any] = []
    for batch in batches:
        data = jax.device_put((y[:batch], B[:batch]))
        try:
            jax.block_until_ready(run(*data))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            row.append("out of memory")
            break
        time = seconds(run, *data, repeats=3)
        row.append(batch / time)
        if time > LONGEST_CALL:
            break
    return row + ["not run"] * (len(batches) - len(row))


def throughput(lengths: tuple[int, ...], batches: tuple[int, ...]) -> None:
    show("solver", "n", *(f"batch of {batch}" for batch in batches))
    show(*["---"] * (2 + len(batches)))
    for n in lengths:
        y, B = draw(n, max(CHECKED_TRIALS, *batches))
        for name, solver in solvers(fused=True).items():
            with jax.enable_x64(False):
                show(name, n, *rates(solver, y, B, batches))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--quick", action="store_true", help="only n = 64, single precision and one batch size"
    )
    quick = parser.parse_args().quick
    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}; the host's kernel is {vhl.kernel()}.")
    print(f"s = r = {RANK}, at {SNR_DB:g} dB.")

    print(f"\n## The worst relative error in {CHECKED_TRIALS} trials, against the host\n")
    has_double = device.platform != "tpu"
    dtypes = ("complex64", "complex128") if has_double and not quick else ("complex64",)
    lengths = LENGTHS[:1] if quick else LENGTHS
    passed = check(lengths, dtypes)

    print("\n## Trials a second, in single precision\n")
    throughput(lengths, QUICK_BATCHES if quick else BATCHES)
    print("\nAll checks passed." if passed else "\nSome checks FAILED.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
