"""Files of every released format version must keep opening. Add new ones; never rewrite these."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jax_vhl as vhl

pytestmark = pytest.mark.quick

VERSION_1, VERSION_2, VERSION_3, VERSION_4 = (
    Path(__file__).parents[1] / f"saved_v{k}" for k in (1, 2, 3, 4)
)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json", "csv"])
def test_results_of_version_1(suffix):
    record = vhl.load_result(VERSION_1 / f"result.{suffix}")
    assert record["ok"]
    assert record["axis"] == "frequency"
    assert_allclose(record["location"], [25e-9, 62.5e-9])
    assert_allclose(record["d"], [2, 1j])
    if suffix != "csv":
        y = [2, 1j] @ np.exp(-2j * np.pi * np.outer([0.25, 0.625], range(6)))
        assert_allclose(vhl.load(VERSION_1 / f"result.{suffix}").y, y)


def test_a_sweep_of_version_1_opens_and_resumes(tmp_path):
    path = shutil.copy(VERSION_1 / "sweep.csv", tmp_path)
    saved = vhl.load_sweep(path)
    assert saved["trial"].tolist() == [0, 1]
    assert saved["success"].all()
    resumed = vhl.sweep(16, 1, 1, solver="oracle", trials=2, path=path, progress=False)
    assert resumed.error.tolist() == saved["error"].tolist()


@pytest.mark.parametrize("suffix", ["npz", "mat", "json", "csv"])
def test_planar_damped_and_failed_results_of_version_1(suffix):
    record = vhl.load_result(VERSION_1 / f"planar.{suffix}")
    assert_allclose([record["tau"], record["decay"]], [[[0.25, 0.5]], [[0.1, 0.05]]])
    assert record["h"].shape == (2, 1)
    if suffix != "csv":
        assert vhl.load(VERSION_1 / f"planar.{suffix}").B.shape == (4, 5, 2)
    failed = vhl.load_result(VERSION_1 / f"failed.{suffix}")
    assert failed["result"] == "zero_data"
    assert np.isinf(failed["tau_std"]).all()


def test_a_sweep_of_version_1_with_an_optimiser_resumes(tmp_path):
    path = shutil.copy(VERSION_1 / "sweep_optax.csv", tmp_path)
    saved = vhl.load_sweep(path)
    solver = {"=adam": vhl.PGD(1, optimizer=optax.adam(0.01), max_steps=3)}
    resumed = vhl.sweep(16, 1, 1, solver=solver, trials=2, path=path, progress=False)
    assert resumed.error.tolist() == saved["error"].tolist()
    assert saved["solver"].tolist() == ["=adam"] * 2


@pytest.mark.parametrize("suffix", ["npz", "mat", "json", "csv"])
def test_results_of_version_2(suffix):
    record = vhl.load_result(VERSION_2 / f"channels.{suffix}")
    assert record["ok"]
    assert record["found"].tolist() == [True, True, False]
    assert_allclose(record["location"][:2], [-250, 375])
    assert_allclose(record["d"], [[2, 1j, 0], [1, -1, 0]], atol=1e-9)
    assert_allclose(record["background"], [[0.5], [0.5]])
    assert_allclose(vhl.load_result(VERSION_2 / f"family.{suffix}")["parameters"], [[0.5, 1]])


@pytest.mark.parametrize("suffix", ["npz", "mat", "json", "csv"])
def test_results_of_version_3(suffix):
    record = vhl.load_result(VERSION_3 / f"shared.{suffix}")
    assert record["ok"]
    assert record["trusted"].all()
    assert record["results"].tolist() == ["converged"] * 2
    assert_allclose(record["ppm"], [1.5, 7.75])
    if suffix != "csv":
        assert_allclose(record["shared"] / record["shared"][0], 1 + np.arange(16) / 32)


def test_a_completion_of_version_1():
    with np.load(VERSION_3 / "completion.npz") as record:
        assert record["jax_vhl_completion_format"] == 1
        assert record["observed"].sum() == 16
    filled = vhl.load(VERSION_3 / "completion.npz").y
    assert_allclose(filled, np.exp(0.4j * np.pi * np.arange(24)), atol=0.05)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json", "csv"])
def test_results_of_version_4(suffix):
    lines = vhl.load_result(VERSION_4 / f"lines.{suffix}")
    assert lines["ok"]
    assert lines["patterns"].tolist() == ["s", "s"]
    assert_allclose(lines["frequency"], [120, -200], atol=0.05)
    assert_allclose(lines["area"], [1, 0.5], atol=0.002)

    scattered = vhl.load_result(VERSION_4 / f"positions.{suffix}")
    assert_allclose(scattered["tau"], [0.25, 0.625])
    if suffix != "csv":
        steering = np.exp(-2j * np.pi * np.outer(scattered["positions"], [0.25, 0.625]))
        assert_allclose(scattered["y"], steering @ [2, 1j])


def test_a_journal_of_version_1_resumes(run):
    for name in ("traces.npy", "pulse.npy", "first.csv.journal", "first.csv.partial"):
        shutil.copy(VERSION_4 / name, name)
    finished = Path("first.csv.partial").read_text()

    status, _, error = run(
        "echoes traces.npy --channels rows --pulse pulse.npy --first --out first.csv --resume"
    )

    assert status == 0, error
    table = Path("first.csv").read_text()
    assert table.startswith(finished)
    found = [float(row["location"]) for row in csv.DictReader(table.splitlines())]
    assert_allclose(found, 12 + np.arange(40) / 4, atol=0.1)


def test_a_result_with_positions_on_no_physical_axis_is_loaded_with_them(tmp_path):
    rng = np.random.default_rng(0)
    places = np.sort(rng.uniform(0, 40, 32))
    np.savez(tmp_path / "data.npz", y=np.exp(-2j * np.pi * 0.2 * places), x=places)
    data = vhl.load(tmp_path / "data.npz", axis_var="x", uneven=True)
    any_estimate = vhl.DirectFit(1)(np.exp(-0.5j * np.arange(32)), np.ones((32, 1), complex))
    vhl.save_result(tmp_path / "saved.npz", any_estimate, data)
    again = vhl.load(tmp_path / "saved.npz")
    np.testing.assert_allclose(again.positions, places - places[0])
    np.testing.assert_allclose(again.B, data.B)


def test_a_journal_of_version_1_is_converted_and_then_checked_in_full(run, monkeypatch):
    for name in ("traces.npy", "pulse.npy", "first.csv.journal"):
        shutil.copy(VERSION_4 / name, name)
    _, *parts = Path("first.csv.journal").read_text().splitlines()
    words = "echoes traces.npy --channels rows --pulse pulse.npy --first --out first.csv --resume"

    def interrupt(table, part):
        raise KeyboardInterrupt

    monkeypatch.setattr("jax_vhl._files.resumable.Resumable.record", interrupt)
    assert "has format 1" in run(words)[2]
    header, *kept = Path("first.csv.journal").read_text().splitlines()
    assert json.loads(header)["jax_vhl_journal_format"] == 2
    assert kept == parts
    assert run(words)[0] == 130
    traces = np.load("traces.npy")
    traces[0, 0] += 1
    np.save("traces.npy", traces)
    assert "differs in: file" in run(words)[2]


@pytest.mark.slow
def test_a_journal_of_version_1_resumes_a_folder_of_frames(run):
    shutil.copytree(VERSION_4 / "frames", "frames")
    shutil.copy(VERSION_4 / "spots.csv.journal", ".")
    _, printed, errors = run("spots frames --gain 1 --json --out spots.csv --resume")
    assert "has format 1" in errors
    found = [spot["location"] for spot in json.loads(printed)["sources"]]
    assert_allclose(found, [[12 + k, 25] for k in range(4)], atol=0.15)
