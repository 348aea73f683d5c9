import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from jax_vhl._cli import main

# Nearly all of the suite's time is tracing and compilation, which these settings cut by two thirds.
# `make test-optimised` runs some tests without the XLA flags.
FAST_COMPILE = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):  # Later versions have the new emitters only.
    FAST_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FAST_COMPILE)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 30, 100)
matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this run's workers and subprocesses, so that each program compiles once."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def pytest_runtest_teardown():
    """What JAX has cached stays for good, so later collections need not walk it."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def measured():
    if not os.environ.get("JAX_VHL_DATA"):
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("JAX_VHL_DATA does not name the folder of measured files")
    return Path(os.environ["JAX_VHL_DATA"]).resolve()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*parts):
        words = [
            word
            for part in parts
            for word in (part.split() if isinstance(part, str) else [str(part)])
        ]
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
