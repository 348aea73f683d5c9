import csv
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

CELL = {"n": 24, "s": 2, "rank": 2, "snr_db": 30, "progress": False}
COMMAND = [sys.executable, "-m", "jax_vhl", "sweep", *"--n 24 --s 2 --rank 2 --snr-db 30".split()]


def assert_same_table(a, b):
    assert len(a) == len(b)
    for name in a.dtype.names:
        if a.dtype[name].kind == "f":
            assert_allclose(a[name], b[name], rtol=1e-6)
        else:
            assert_array_equal(a[name], b[name])


@pytest.fixture(scope="module")
def on_one_device():
    return vhl.sweep(**CELL, trials=11, devices=jax.devices()[:1])


@pytest.mark.slow
def test_rows_depend_on_seed_cell_and_trial_alone(on_one_device, capsys):
    assert len(jax.devices()) == 2
    settings = CELL | {"snr_db": [None, 30], "progress": True}
    wider = vhl.sweep(**settings, separation=[0, 1], trials=12)
    assert "48/48" in capsys.readouterr().err
    same = (wider.snr_db == 30) & (wider.separation == 1) & (wider.trial < 11)
    assert_same_table(wider[same], on_one_device)
    assert wider.success[np.isinf(wider.snr_db)].all()
    assert not on_one_device.success.any()
    assert len(set(on_one_device.error)) == 11
    assert not set(vhl.sweep(**CELL, trials=11, seed=1).error) & set(on_one_device.error)


def test_any_callable_is_a_solver():
    def back_projection(y, B):
        return np.asarray(B).conj().T * np.asarray(y) / 2

    solvers = {"numpy": back_projection, "jax": lambda y, B: B.conj().T * y[None] / 2, "anm": "anm"}
    table = vhl.sweep(24, 2, 1, solver=solvers, trials=3, progress=False).reshape(3, 3)
    assert_allclose(table.error[0], table.error[1])
    assert table.success.tolist() == [[False] * 3, [False] * 3, [True] * 3]


@pytest.mark.quick
def test_a_file_cut_anywhere_resumes_to_the_same_table(tmp_path):
    path, calls = tmp_path / "sweep.csv", []

    def counted(y, B):
        calls.append(np.asarray(y))
        return np.asarray(B).conj().T * np.asarray(y)

    settings = CELL | {"solver": counted, "trials": 8, "chunk_size": 2, "path": path}
    whole, content = vhl.sweep(**settings), path.read_bytes()
    for cut, redone in [(0, 0), (1, 1), (len(content.splitlines()[-1]) * 5 // 2, 3)]:
        path.write_bytes(content[: len(content) - cut])
        calls.clear()
        assert_same_table(vhl.sweep(**settings), whole)
        assert path.read_bytes() == content
        assert len(calls) == redone

    with pytest.raises(ValueError, match="seed was 0, now 1"):
        vhl.sweep(**settings, seed=1)
    assert path.read_bytes() == content
    path.write_bytes(content.replace(b'"format_version": 1', b'"format_version": 2'))
    with pytest.raises(ValueError, match="format version 2"):
        vhl.load_sweep(path)
    path.write_text("precious\n")
    with pytest.raises(ValueError, match="not a jax_vhl sweep file"):
        vhl.sweep(**settings)
    assert path.read_text() == "precious\n"


@pytest.mark.slow
def test_a_killed_command_keeps_its_finished_chunks(tmp_path):
    path = tmp_path / "sweep.csv"
    command = [*COMMAND, *"--solver oracle --trials 6000 --chunk-size 2 --out".split(), path]
    with subprocess.Popen([*command, "--quiet"]) as process:
        deadline = time.monotonic() + 200
        while time.monotonic() < deadline and (not path.exists() or path.stat().st_size < 3000):
            time.sleep(0.002)
        process.kill()
    kept = vhl.load_sweep(path)
    assert 0 < len(kept) < 6000
    subprocess.run([*command, "--chunk-size", "500"], check=True, capture_output=True, timeout=200)
    table = vhl.load_sweep(path)
    assert_same_table(table[: len(kept)], kept)
    assert_array_equal(table["trial"], np.arange(6000))


def listeners(address, process):
    """The addresses, as Linux spells them, on which the coordinator's port is open."""
    port = f":{int(address.rpartition(':')[2]):04X}"
    while process.poll() is None:
        lines = [line.split() for table in Path("/proc/net").glob("tcp*") for line in table.open()]
        if found := {
            row[1].partition(":")[0] for row in lines if row[1].endswith(port) and row[3] == "0A"
        }:
            return found
        time.sleep(0.05)
    return {"none"}


@pytest.mark.slow
def test_two_processes_on_loopback_equal_one_device(tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    path = tmp_path / "sweep.csv"
    command = [
        *COMMAND,
        *"--trials 11 --cpu-devices 1 --processes 2 --coordinator".split(),
        address,
    ]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen([*command, "--out", path, "--process-id", k], env=environment)
        for k in "01"
    ]
    try:
        if Path("/proc/net/tcp").exists():
            assert listeners(address, processes[0]) <= {
                "0100007F",
                "0000000000000000FFFF00000100007F",
            }
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert_same_table(vhl.load_sweep(path), on_one_device)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": [2, 40]}, "the largest is 12"),
        ({"solver": "music"}, "Unknown solver"),
        ({"s": []}, "s is empty"),
        ({"trials": 0}, "trials must be at least 1"),
    ],
)
def test_bad_settings_stop_the_sweep_before_it_starts(settings, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        vhl.sweep(**CELL | settings, path=tmp_path / "sweep.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.quick
def test_another_optimiser_or_rate_is_refused(tmp_path):
    def run(optimizer):
        solver = vhl.PGD(1, optimizer=optimizer, max_steps=3)
        return vhl.sweep(16, 1, 1, solver=solver, trials=2, path=tmp_path / "a.csv", progress=False)

    assert_same_table(run(optax.adam(0.01)), run(optax.adam(0.01)))
    with pytest.raises(ValueError, match=r"learning rate\) was -0.01, now -0.02"):
        run(optax.adam(0.02))
    with pytest.raises(ValueError, match="optimizer was scale_by_adam"):
        run(optax.sgd(0.01))


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    labels, path = ["=1+1", "'=1+1", "-a,@b", "+c", "'plain"], tmp_path / "labels.csv"
    solvers = dict.fromkeys(labels, "oracle")
    for _ in range(2):
        vhl.sweep(16, 1, 1, solver=solvers, trials=2, path=path, progress=False)
    assert sorted(vhl.load_sweep(path)["solver"]) == sorted(2 * labels)
    cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
    assert not [cell for cell in cells if cell.startswith(tuple("=+@")) or cell[:2] == "-a"]


def back_projection(y, B):
    return vhl.operators.measure_adjoint(y, B)


@pytest.mark.slow
def test_a_verdict_is_recorded_only_if_the_solver_gives_one():
    solvers = {
        "silent": back_projection,
        "nan": lambda y, B: np.nan * back_projection(np.asarray(y), B),
        "ok": lambda y, B: SimpleNamespace(X=back_projection(np.asarray(y), B), ok=True),
    }
    table = vhl.sweep(16, 1, 1, solver=solvers, trials=1, progress=False)
    assert table.result.tolist() == ["no_verdict", "solver_failed", "converged"]
    assert table.ok.tolist() == [False, False, True]
    # With s = 1 the back-projection is X itself, so `locate` finds the true τ in it.
    assert table.tau_error[0] < 1e-9


def test_a_seed_gives_the_rows_that_it_gave_in_0_4():
    table = vhl.sweep(**CELL, solver="oracle", trials=2)
    assert_allclose(table.error, [0.0134510437, 0.0062186979], rtol=1e-6)
    assert table.result.tolist() == ["converged"] * 2


def test_an_array_is_the_basis_of_every_trial(tmp_path):
    B, seen = np.random.default_rng(0).normal(size=(16, 1)), []

    def solver(y, B):
        seen.append(np.asarray(B))
        return back_projection(np.asarray(y), B)

    settings = {"solver": solver, "trials": 2, "path": tmp_path / "a.csv", "progress": False}
    table = vhl.sweep(16, 1, 1, basis=B, **settings)
    assert_array_equal(seen[-2:], [B, B])
    assert table.basis.tolist() == ["array"] * 2
    assert_same_table(vhl.sweep(16, 1, 1, basis=B.copy(), **settings), table)
    with pytest.raises(ValueError, match="basis array's entries was"):
        vhl.sweep(16, 1, 1, basis=2 * B, **settings)
    with pytest.raises(ValueError, match=r"basis must have shape \(64, 4\)"):
        vhl.sweep(basis=B)


@pytest.mark.slow
def test_a_family_is_a_basis(tmp_path):
    settings = {"trials": 2, "path": tmp_path / "a.csv", "progress": False}
    table = vhl.sweep(32, rank=1, basis=vhl.families.gaussian(32), **settings)
    assert table.success.all()
    assert table.s.tolist() == [1, 1]
    assert table.residual.max() < 1e-6
    assert_same_table(vhl.sweep(32, rank=1, basis=vhl.families.gaussian(32), **settings), table)
    with pytest.raises(ValueError, match="basis family's"):
        vhl.sweep(32, rank=1, basis=vhl.families.gaussian(32, (0.3, 2.0)), **settings)
    with pytest.raises(ValueError, match="cannot take a Family"):
        vhl.sweep(32, rank=1, basis=vhl.families.gaussian(32), solver="pgd")


@pytest.mark.slow
def test_timing_counts_the_solve_and_not_its_compilation(tmp_path):
    def slow_to_trace(y, B):
        time.sleep(0.3)
        return SimpleNamespace(X=back_projection(y, B))

    def slow_to_run(y, B):
        y = np.asarray(y)
        time.sleep(0.05)
        return back_projection(y, B)

    settings = {"solver": [slow_to_trace, slow_to_run], "trials": 2, "progress": False}
    path = tmp_path / "a.csv"
    table = vhl.sweep(16, 1, 1, snr_db=20, **settings, timed=True, path=path)
    assert table.seconds[:2].max() < 0.3
    assert table.seconds[2:].min() >= 0.05
    assert_same_table(vhl.sweep(16, 1, 1, snr_db=20, **settings), table)
    assert_array_equal(np.sort(vhl.load_sweep(path)["seconds"]), np.sort(table.seconds))
    with pytest.raises(ValueError, match="timed was True, now False"):
        vhl.sweep(16, 1, 1, snr_db=20, **settings, path=path)
