import csv
import json
import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jax_vhl as vhl
from jax_vhl._cli import main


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


@pytest.fixture
def tones(tmp_path):
    t = 0.05 * np.arange(85)
    y = np.exp(2j * np.pi * 7 * t) + 2 * np.exp(-2j * np.pi * 0.3 * t)
    y += 0.01 * ref.complex_normal(np.random.default_rng(0), 85)
    np.savetxt(
        tmp_path / "tones.csv", np.c_[t, y.real, y.imag], delimiter=",", header="t (ms),re,im"
    )
    return "tones.csv"


def locations(outcome):
    status, output, _ = outcome
    answer = json.loads(output)
    assert status == 0 and answer["ok"] is True
    return np.array([source["location"] for source in answer["sources"]])


def assert_is_a_picture(path):
    assert matplotlib.image.imread(path).std() > 0.05


def test_demo(run):
    status, output, _ = run("demo")
    rows = np.array(re.findall(r"^ *([\d.]+) +([\d.]+) +([\d.]+) +([\d.]+)$", output, re.M), float)
    assert status == 0 and len(rows) == 4
    assert_allclose(rows[:, 1::2], rows[:, ::2], atol=1e-6)
    assert_is_a_picture("demo.png")


def test_microstrip_echoes(run, measured):
    flags = "--rank 2 --basis legendre:2 --json"
    file = measured / "microstrip_200mm_s11.csv"
    by_pgd = locations(run("recover", file, flags, "--solver pgd --plot echoes.png"))
    assert_allclose(by_pgd, [0.079e-9, 2.541e-9], atol=0.04e-9)
    assert_is_a_picture("echoes.png")
    assert_allclose(locations(run("recover", file, flags)), by_pgd, atol=1e-14)
    network = measured / "microstrip_200mm.s2p"
    assert_allclose(
        locations(run("recover", network, flags, "--parameter S11 --band :5GHz")),
        by_pgd,
        atol=1e-12,
    )
    assert_allclose(
        locations(run("recover", network, flags, "--band 10MHz:5GHz --stride 10")),
        by_pgd,
        atol=1e-14,
    )


def test_xenon_lines(run, measured):
    found = locations(run("recover", measured / "xenon_lung_fid.csv", "--rank 3 --damped --json"))
    assert_allclose(np.sort(found) / 35.340772, [0.06, 196.13, 204.62], atol=2)


def test_table_saved_file_and_automatic_rank(run, tones):
    status, output, _ = run("recover", tones, "--rank auto --max-rank 4 --out fit.mat")
    assert status == 0
    for expected in (
        "frequency (Hz)",
        "chose 2",
        "±",
        "Phases refer to the first sample",
        "Verdict: ok",
    ):
        assert expected in output
    assert_allclose(vhl.load_result("fit.mat")["location"], [-300, 7000], atol=1)
    assert_allclose(locations(run("recover fit.mat --rank 2 --json")), [-300, 7000], atol=1)


def test_an_untrusted_answer_exits_with_1(run, tones):
    status, output, _ = run("recover", tones, "--rank 2 --noise-std 1e-4")
    assert status == 1 and "NOT ok (poor_fit)" in output


def test_two_dimensional_arrays(run):
    tau = np.array([[0.1, 0.8], [0.3, 0.2], [0.5, 0.55], [0.7, 0.05], [0.9, 0.4]])
    p = ref.planted(0, tau, ref.complex_normal(np.random.default_rng(0), 13, 17, 4))
    np.savez("frame.npz", y=p.y, B=p.B)
    assert_allclose(locations(run("recover frame.npz --rank 5 --json --plot frame.png")), tau)
    assert_is_a_picture("frame.png")
    assert "τ, axis b" in run("recover frame.npz --rank 5")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("recover nothing.csv --rank 2", "no file nothing.csv"),
        ("recover . --rank 2", "not a regular file"),
        ("recover tones.csv", "--rank"),
        ("recover tones.csv --rank 0", "at least 1"),
        ("recover tones.csv --rank 60", "the largest is 42"),
        ("recover tones.csv --rank 2 --basis legendre", "legendre:S"),
        ("recover tones.csv --rank 2 --basis hermite:2", "neither a file nor"),
        ("recover tones.csv --rank 2 --basis legendre:900000", "GiB of memory"),
        ("recover tones.csv --rank 2 --band 1GHz:", "does not suit"),
        ("recover tones.csv --rank 2 --stride 0", "stride must be at least 1"),
        ("recover tones.csv --rank 2 --noise-std -1", "noise_std"),
        ("recover tones.csv --rank 2 --out ./tones.csv", "never overwritten"),
        ("recover tones.csv --rank 2 --out fit.xlsx", "must end in"),
        ("recover tones.csv --rank 2 --plot nowhere/fit.png", "folder that exists"),
    ],
)
def test_mistakes_exit_with_2_and_a_message(run, tones, tmp_path, command, message):
    before = (tmp_path / tones).read_bytes()
    status, output, errors = run(command)
    assert (status, output) == (2, "") and message in errors
    assert (tmp_path / tones).read_bytes() == before


def test_quick_reproduction(run, tmp_path):
    assert run("reproduce --quick --quiet --out .")[0] == 0
    tables = {}
    for name in ("phase_transition", "sample_count", "convergence", "noise"):
        assert_is_a_picture(f"{name}.png")
        tables[name] = list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
    assert len(tables["phase_transition"]) == 12
    assert all(
        r["successes"] == r["trials"] for r in tables["phase_transition"] if r["solver"] == "auto"
    )
    assert [row["successes"] for row in tables["sample_count"]] < ["4", "0"]
    assert float(tables["convergence"][-1]["median"]) < 1e-4
    assert all(0.5 < float(r["rms_error"]) / float(r["rms_bound"]) < 2 for r in tables["noise"])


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
