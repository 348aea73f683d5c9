"""What the benchmarks share. Importing it turns on double precision."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import scipy.signal

import jax_vhl as vhl

jax.config.update("jax_enable_x64", True)

SUCCESS = 1e-3
VERSION_0_3, VERSION_0_4 = "5ce4fd6", "8c111e3"  # the commits of two releases


def problems(count: int, *shape: Any, seed: int = 0, **settings: Any) -> list[vhl.Problem]:
    """Simulated problems, as NumPy arrays."""
    keys = jax.random.split(jax.random.key(seed), count)
    return [jax.device_get(vhl.simulate(key, *shape, **settings)) for key in keys]


def error(X: Any, truth: Any) -> float:
    return float(np.linalg.norm(np.asarray(X) - truth) / np.linalg.norm(truth))


def atoms(tau: np.ndarray, shape: tuple[int, ...], decay: Any = 0.0) -> np.ndarray:
    """The steering vector of each source."""
    rates = np.reshape(2j * np.pi * tau + decay, (len(tau), -1))
    return np.exp(-np.tensordot(rates, np.indices(shape), 1))


def planted(
    tau: np.ndarray, coefficients: np.ndarray, B: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """y and X for sources at the given places."""
    X = np.tensordot(coefficients, atoms(tau, B.shape[:-1]), 1)
    return (np.moveaxis(X, 0, -1) * B).sum(-1), X


def misses(found: Any, true: np.ndarray) -> np.ndarray:
    """From each true source to the nearest one found, around the circle: shape (r, dims)."""
    found, true = (np.reshape(x, (len(x), -1)) for x in (np.asarray(found), true))
    apart = (found[None] - true[:, None] + 0.5) % 1 - 0.5
    return apart[np.arange(len(true)), (apart**2).sum(-1).argmin(1)]


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def seconds(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> float:
    """The median time of a call. The first call of a JAX function includes its compilation."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(first: Callable[[], float], second: Callable[[], float], rounds: int) -> float:
    """The median ratio of two times, taken so that a drift in the machine's speed touches both."""
    first(), second()
    return float(np.median([first() / second() for _ in range(rounds)]))


def show(*cells: Any) -> None:
    """One row of a Markdown table."""
    text = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(text), "|", flush=True)


def in_new_process(
    function: Callable[..., Any],
    *arguments: Any,
    cores: int | None = None,
    release: str | None = None,
) -> Any:
    """Call a function of the running script with nothing compiled, on so many cores.

    With `release` it runs on that commit, from this repository's history and without a kernel.
    """
    here = os.path.dirname(os.path.abspath(__file__))
    module = os.path.splitext(os.path.basename(function.__code__.co_filename))[0]
    pin = f"os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}]); " * bool(cores)
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        if release:
            archive = ["git", "-C", os.path.dirname(here), "archive", release, "jax_vhl"]
            subprocess.run(["tar", "-x", "-C", folder], input=subprocess.check_output(archive))
        script = (
            f"import json, os, sys; {pin}sys.path[:0] = {[folder, here]!r}; import {module}; "
            f"print(json.dumps({module}.{function.__name__}(*{arguments!r})))"
        )
        output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    return json.loads(output.splitlines()[-1])


def peak_gib() -> float:
    """The most memory that this process has held."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30
    # On Linux that figure starts from the parent's peak, while this one starts afresh.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20


def complex_noise(rng: np.random.Generator, *shape: int, colour: float = 0.0) -> np.ndarray:
    """Of unit power; with `colour`, AR(1) along the last axis, loudest at τ = 0."""
    white = rng.normal(size=(*shape[:-1], shape[-1] + 100, 2)) @ [1, 1j] / 2**0.5
    return scipy.signal.lfilter([(1 - colour**2) ** 0.5], [1, -colour], white)[..., 100:]


def measured(name: str) -> str:
    """The path of a measured file. Without JAX_VHL_DATA the section is skipped."""
    if not os.environ.get("JAX_VHL_DATA"):
        raise FileNotFoundError("Skipped: JAX_VHL_DATA does not name the folder of measured files.")
    return os.path.join(os.environ["JAX_VHL_DATA"], name)


def command(*words: Any) -> dict[str, Any]:
    """What `jax-vhl WORDS --json` prints."""
    line = [sys.executable, "-m", "jax_vhl", *map(str, words), "--json"]
    return json.loads(subprocess.run(line, capture_output=True).stdout)


def timed_command(*words: Any) -> tuple[float, float]:
    """The seconds that `jax-vhl WORDS` takes with nothing compiled, and its peak memory in MiB."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    line = [sys.executable, "-c", script, sys.executable, "-m", "jax_vhl", *map(str, words)]
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        peak = float(subprocess.check_output(line, env=os.environ | {"XDG_CACHE_HOME": cache}))
        return time.perf_counter() - start, peak / (1024 if sys.platform == "darwin" else 1)


def run_sections(sections: Iterable[Callable[[], None]]) -> None:
    """Run those named on the command line, or all."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No section {', '.join(unknown)}. There are: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(f"\n## {name}: {by_name[name].__doc__}\n", flush=True)
        try:
            by_name[name]()
        except FileNotFoundError as error:
            print(error)
