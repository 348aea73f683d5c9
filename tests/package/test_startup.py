"""What starts without JAX, and the lazy exports that make that possible."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jax_vhl as vhl
from jax_vhl._cli import arguments, main, recovery
from jax_vhl._core.outcomes import Outcome
from jax_vhl._experiments import paper
from jax_vhl._experiments.simulate import RANDOM_BASES

JAX = {"jax", "jaxlib", "equinox", "optax", "jaxtyping"}
SCRIPT = """
import contextlib, io, json, sys
from jax_vhl._cli import main

statuses = []
for line in sys.argv[1:]:
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            statuses.append(main(line.split()))
        except SystemExit as stop:
            statuses.append(stop.code)
print(json.dumps([statuses, list(sys.modules)]))
"""


def modules_after(folder, *commands):
    """The modules in a new process that has run the commands, none of which may be refused."""
    line = [sys.executable, "-c", SCRIPT, *commands]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    statuses, modules = json.loads(done.stdout)
    assert set(statuses) <= {0, 1}, done.stderr
    return set(modules)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    assert main(["examples", str(folder)]) == 0
    return folder


def test_help_and_version_import_neither_jax_nor_numpy(tmp_path):
    modules = modules_after(tmp_path, "--version", "--help", "recover --help", "sweep --help")
    assert not modules & (JAX | {"numpy"})


def test_plain_runs_need_no_slow_import(examples):
    modules = modules_after(examples, "lines ethyl_acetate", "echoes channels.npz --channels rows")
    assert not modules & (JAX | {"nmrglue", "scipy.signal", "scipy.stats", "matplotlib", "h5py"})


def test_lines_and_echoes_never_import_jax(examples):
    import nmrglue

    t = np.arange(512) / 1000
    noise = np.random.default_rng(0).normal(0, 0.01, (len(t), 2)) @ [1, 1j]
    y = np.exp(2j * np.pi * 100 * t - 20 * t) + noise
    np.save(examples / "decay.npy", y)
    scipy.io.savemat(examples / "decay.mat", {"y": y})
    np.savetxt(examples / "decay.csv", np.c_[y.real, y.imag], delimiter=",", header="real,imag")
    header = nmrglue.pipe.create_dic(nmrglue.fileiobase.create_blank_udic(1) | {"ndim": 1})
    header["FDSIZE"] = header["FDREALSIZE"] = len(y)
    nmrglue.pipe.write(str(examples / "decay.fid"), header, y.astype("c8"))
    trace = np.exp(-(((t - 0.2) / 0.01) ** 2)) * np.cos(600 * t) + noise.real
    scipy.io.wavfile.write(examples / "trace.wav", 1000, trace.astype("f4"))
    modules = modules_after(
        examples,
        "lines decay.npy --spacing 1ms --json --out lines.npz --plot lines.png",
        "lines decay.mat --spacing 1ms --out lines.mat --integrate 50Hz:150Hz",
        "lines decay.csv --spacing 1ms --out lines.csv",
        "lines decay.fid --out lines.json",
        "lines lines.npz",
        "echoes trace.wav --basis legendre:2",
        "echoes channels.npz --channels rows --pulse pulse.npy --json --out e.csv --plot e.png",
        "examples more",
    )
    assert not modules & JAX


@pytest.mark.slow
def test_an_export_can_first_be_used_under_a_transformation():
    script = (
        "import jax, jax_vhl as vhl\n"
        "jax.jit(jax.vmap(lambda x: (vhl.recover, x)[1]))(jax.numpy.ones(2))\n"
        "from jax_vhl._core.compilation import is_tracing\n"
        "assert not is_tracing()\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("package", [vhl, vhl.plots], ids=lambda package: package.__name__)
def test_type_checkers_see_the_exports_that_python_loads(package):
    tree = ast.parse(Path(package.__file__).read_text())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    declared = {
        alias.name: f".{line.module or alias.name}" for line in block.body for alias in line.names
    }
    assert declared == package._HOMES
    assert set(declared) == set(package.__all__)
    assert set(declared) <= set(dir(package))
    assert all(hasattr(package, name) for name in declared)
    assert not hasattr(package, "no_such_name")


def test_result_has_the_members_and_messages_of_outcome():
    assert list(vhl.Result._name_to_item) == [outcome.name for outcome in Outcome]
    for outcome in Outcome:
        assert vhl.Result[getattr(vhl.Result, outcome.name)] == outcome.value


def test_the_parser_offers_the_choices_that_exist():
    assert tuple(recovery.SOLVERS) == arguments.SOLVERS
    assert RANDOM_BASES == arguments.RANDOM_BASES
    assert tuple(paper.PANELS) == arguments.PANELS


def test_importing_changes_nothing_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jax_vhl
assert {k: v for k, v in jax.config.values.items() if k in before} == before
assert not {"matplotlib", "cvxpy", "skrf", "h5py", "optax", "scipy.io"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Fails once a backend has started.
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
