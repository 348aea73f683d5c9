"""Long runs lose no finished work, and go on only from the same inputs."""

import csv
import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from signals import light

from jax_vhl._cli import echoes, options
from jax_vhl._core import workers
from jax_vhl._files.resumable import Resumable

ECHOES = "echoes y.npy --channels rows --pulse pulse.npy --first"
DELAYS = 20 + np.arange(12) / 4


def pulse(times):
    return np.exp(-(((times - 8) / 1.5) ** 2) / 2) + 0j


@pytest.fixture(autouse=True)
def traces(run):
    noise = np.random.default_rng(0).normal(0, 0.005, (len(DELAYS), 64, 2)) @ [1, 1j]
    np.save("y.npy", pulse(np.arange(64) - DELAYS[:, None]) + noise)
    np.save("pulse.npy", pulse(np.arange(17)))


def delays_in(name):
    rows = csv.DictReader(Path(name).read_text().splitlines())
    return [float(row["location"]) for row in rows if row["location"]]


def run_until_the_fifth(run, monkeypatch, error, words=f"{ECHOES} --out t.csv"):
    record = Resumable.record

    def failing(table, part):
        if table.done == 4:
            raise error
        record(table, part)

    with monkeypatch.context() as patch:
        patch.setattr(Resumable, "record", failing)
        return run(words)


@pytest.mark.parametrize("error", [ValueError("Bad."), MemoryError(), RuntimeError("A bug.")])
def test_no_error_discards_finished_traces(run, monkeypatch, error):
    status, _, errors = run_until_the_fifth(run, monkeypatch, error)
    assert status == 2
    assert "--resume" in errors
    assert_allclose(delays_in("t.csv.partial"), DELAYS[:4], atol=0.1)
    assert run(ECHOES, "--out t.csv --resume")[0] == 0
    assert_allclose(delays_in("t.csv"), DELAYS, atol=0.1)


def test_without_a_table_the_finished_rows_are_printed(run, monkeypatch):
    status, printed, _ = run_until_the_fifth(run, monkeypatch, ChildProcessError(), ECHOES)
    assert status == 2
    assert printed.count("yes") == 4


@pytest.mark.parametrize(("name", "setting"), [("y.npy", "file"), ("pulse.npy", "pulse")])
def test_one_changed_sample_is_noticed(run, monkeypatch, name, setting):
    run_until_the_fifth(run, monkeypatch, KeyboardInterrupt())
    journal = Path("t.csv.journal").read_bytes()
    samples = np.load(name)
    samples.flat[-1] += 1e-9
    np.save(name, samples)
    status, _, errors = run(ECHOES, "--out t.csv --resume")
    assert status == 2
    assert f"differs in: {setting} (the content of {name})." in errors
    assert Path("t.csv.journal").read_bytes() == journal


@pytest.mark.skipif(sys.platform != "linux", reason="the workers inherit the patch by a fork")
def test_a_killed_worker_gives_a_message(run, monkeypatch):
    parent, solve = os.getpid(), echoes._part

    def dying(*arguments):
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return solve(*arguments)

    monkeypatch.setattr(echoes, "_part", dying)
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(workers, "START_SECONDS", {"fork": 0})
    status, _, errors = run(ECHOES, "--out t.csv")
    assert status == 2
    assert "worker process was killed" in errors
    assert "--resume" in errors
    assert "Traceback" not in errors
    assert len(delays_in("t.csv.partial")) == workers.TIMED_INPUTS


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_gives_a_message_and_the_run_goes_on(run):
    script = (
        "import resource, sys; from jax_vhl._cli import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500)); sys.exit(main())"
    )
    line = [sys.executable, "-B", "-c", script, *ECHOES.split(), "--out", "t.csv"]
    child = subprocess.run(line, capture_output=True, text=True, check=False)
    assert child.returncode == 2
    assert "--resume goes on" in child.stderr
    assert "Traceback" not in child.stderr
    assert run(ECHOES, "--out t.csv --resume")[0] == 0
    assert_allclose(delays_in("t.csv"), DELAYS, atol=0.1)


def test_a_full_disk_in_a_sweep_says_how_to_go_on(run, monkeypatch):
    def full(*arguments, **settings):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("jax_vhl._files.append_only.AppendOnlyFile.append", full)
    status, _, errors = run("sweep --out trials.csv")
    assert status == 2
    assert "No space left" in errors
    assert "needs no --resume" in errors


def test_a_failed_picture_leaves_the_table(run, monkeypatch):
    monkeypatch.setattr(options, "new_figure", lambda *size: 1 / 0)
    status, printed, errors = run(ECHOES, "--out t.csv --plot t.png")
    assert status == 2
    assert "Could not write t.png" in errors
    assert "12 of 12" in printed
    assert_allclose(delays_in("t.csv"), DELAYS, atol=0.1)


def test_the_whole_rows_of_a_cut_off_file_are_solved(run):
    Path("y.npy").write_bytes(Path("y.npy").read_bytes()[: -64 * 16 * 2 - 5])
    status, printed, _ = run(ECHOES, "--out t.csv")
    assert status == 1
    assert "traces 9 to 11 are missing" in printed
    assert_allclose(delays_in("t.csv"), DELAYS[:9], atol=0.1)


@pytest.mark.slow
def test_a_damaged_first_frame_and_a_failed_picture_leave_the_other_frames(run, monkeypatch):
    Path("frames").mkdir()
    for k, frame in enumerate(np.random.default_rng(0).poisson(light(), (4, 40, 40))):
        tifffile.imwrite(f"frames/{k}.tif", frame.astype("u2"))
    Path("frames/0.tif").write_bytes(b"")
    status, printed, _ = run("spots frames --gain 1 --json")
    answer = json.loads(printed)
    assert (status, answer["ok"]) == (1, False)
    assert answer["skipped"] == [{"frame": 1, "reason": f"{Path('frames/0.tif')} is empty."}]
    assert [spot["frame"] for spot in answer["sources"]] == [2] * 5 + [3] * 5 + [4] * 5

    monkeypatch.setattr(options, "new_figure", lambda *size: 1 / 0)
    status, printed, _ = run("spots frames --gain 1 --out t.csv --plot a.png --render b.png")
    assert status == 2
    assert "1 frame(s) were skipped: 1." in printed
    assert Path("t.csv").read_text().count("\n") == 1 + 15


@pytest.mark.parametrize(
    "words",
    [
        "demo --plot link.png",
        "recover absent.npy --out link.csv",
        "lines absent.npy --plot link.png",
        "echoes absent.npy --out link.csv",
        "spots absent.npy --render link.png",
        "complete absent.npy --plot link.png",
        "sweep --out link.csv",
        "reproduce --figure 3 --out .",
        "examples y.npy/below",
    ],
)
def test_an_output_that_cannot_be_written_is_refused_before_the_work(run, words):
    for name in ("link.png", "link.csv", "convergence.png"):
        Path(name).symlink_to(Path("nowhere", name))
    status, printed, errors = run(words)
    assert (status, printed) == (2, "")
    assert "Cannot write" in errors
