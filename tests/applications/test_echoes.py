import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import scipy.io.wavfile
from numpy.testing import assert_allclose
from outputs import assert_is_a_picture, locations
from signals import burst, t, trace_of

import jax_vhl as vhl


def test_delays_sizes_and_phases_after_a_pulse():
    trace = trace_of([200.3, 204.9, 450.5], [1, 0.8, -0.3])
    found = vhl.find_echoes(trace, 0.5, pulse=burst(40).real)
    assert found.ok
    assert (np.abs(found.time - [80.15, 82.45, 205.25]) < 4 * found.time_std).all()
    # The first two overlap, and are resolved if their bars are a small part of their gap.
    assert (found.time_std < [2.3 / 4, 2.3 / 4, 0.05]).all()
    assert "Echoes: 3" in str(found)
    assert_allclose([found.amplitude[2], abs(found.phase[2])], [0.3, np.pi], rtol=0.05)


def test_drift_clipping_gaps_and_a_cut_echo_do_not_become_echoes():
    trace = trace_of([-2, 150.4, 330, 500.7], [0.8, 0.6, 2, 0.3]) + 0.2 + 0.1 * np.sin(t / 200)
    trace = np.where((t > 60) & (t < 65), np.nan, np.clip(trace, -1, 1))
    found = vhl.find_echoes(trace)
    assert found.ok
    assert not found.used[330]
    assert_allclose(found.time, [150.4, 330, 500.7], atol=0.3)
    assert_allclose(vhl.find_echoes(trace, rank=2).time, [150.4, 330], atol=0.3)


@pytest.mark.quick
def test_a_complex_trace_and_a_basis():
    noise = np.random.default_rng(0).normal(0, 0.005, (640, 2)) @ [1, 1j]
    trace = burst(100.2) + 0.5 * burst(300.6, 2) + noise
    found = vhl.find_echoes(trace, pulse=burst(40), basis=1)
    assert_allclose([found.time, found.phase], [[60.2, 260.6], [0, 2]], atol=0.05)


def test_noise_alone_has_no_echo():
    assert not len(vhl.find_echoes(trace_of([], []), pulse=burst(40).real).time)


def test_a_stated_noise_level_is_held_against_the_fit():
    trace, pulse = trace_of([200, 450], [1, 0.3]), burst(40).real
    assert vhl.find_echoes(trace, pulse=pulse, noise_std=0.005).ok
    found = vhl.find_echoes(trace, pulse=pulse, noise_std=0.003)
    assert vhl.result_name(found.result) == "poor_fit"


@pytest.mark.quick
@pytest.mark.parametrize("glitch", [1.5, 9.9e37])
def test_a_glitch_is_neither_an_echo_nor_the_pulse(glitch):
    trace = trace_of([100, 300], [0.6, 0.3])
    trace[180] = glitch
    found = vhl.find_echoes(trace)
    assert found.ok
    assert not found.used[180]
    assert_allclose(found.time, [100, 300], atol=0.3)


def test_an_axis_keeps_its_own_unit(run):
    trace = trace_of([100, 300], [0.6, 0.3])
    np.savetxt(
        "depth.csv",
        np.c_[np.arange(len(trace)) / 20, trace],
        delimiter=",",
        header="Depth (mm),Amplitude",
    )
    assert "time (mm)" in run("echoes depth.csv")[1]


def test_several_traces_in_a_wav_give_one_table(run):
    traces = np.c_[trace_of([100, 300], [0.8, 0.4]), trace_of([200], [0.6], seed=1)]
    scipy.io.wavfile.write("two.wav", 8000, (32767 * traces).astype(np.int16))
    outcome = run("echoes two.wav --json --out table.csv --plot two.png")
    assert_allclose(8000 * locations(outcome), [100, 300, 200], atol=0.3)
    with open("table.csv") as file:
        assert [row["trace"] for row in csv.DictReader(file)] == ["0", "0", "1"]
    assert_is_a_picture("two.png")
    assert "time (ms)" in run("echoes two.wav")[1]


def test_the_back_wall_of_a_measured_block(run, measured):
    outcome = run("echoes", measured / "ultrasound_ascan.csv", "--gate 5us: --rank 2 --json")
    assert abs(np.diff(locations(outcome))[0] - 12.477e-6) < 0.03e-6
    assert json.loads(outcome[1])["location_unit"] == "s"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trace": np.ones((3, 99))}, "once for each trace"),
        ({"gate": (700, None)}, "gate leaves 0 samples"),
        ({"gate": 5}, "must be a pair"),
        ({"pulse": np.zeros(9)}, "all zero"),
        ({"band": (2, 3)}, "outside the trace's"),
        ({"spacing": 0}, "spacing"),
    ],
)
def test_bad_calls_name_the_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        vhl.find_echoes(**{"trace": trace_of([100], [1])} | settings)


PULSE = np.exp(-((np.arange(-8, 9) / 1.2) ** 2) / 2) + 0j


def channel(rng, times, sizes=None, n=160, noise=0.01):
    sizes = rng.uniform(0.3, 1, len(times)) if sizes is None else sizes
    shapes = np.exp(-(((np.arange(n)[:, None] - times) / 1.2) ** 2) / 2)
    turns = np.exp(2j * np.pi * rng.random(len(times)))
    return shapes @ (sizes * turns) + noise * ref.complex_normal(rng, n)


def echo_trains(count, gap):
    """Ten channels with their true times: `count` echoes that are at least `gap` samples apart."""
    rng = np.random.default_rng(count)
    for _ in range(10):
        times = 8 + np.sort(rng.random(count)) * (144 - gap * count) + gap * np.arange(count)
        yield channel(rng, times), times


def fraction_timed(found, times):
    """The fraction of the true echoes that have a found one within half a sample."""
    errors = np.abs(found.time + 8 - times[:, None])
    return np.mean(errors.min(axis=1, initial=np.inf) < 0.5)


def assert_is_counted_or_refused(found, count):
    assert not found.ok or len(found.time) > 0.9 * count
    assert found.amplitude.max(initial=0) < 2 * np.abs(found.trace).max()


# Measured: 10 and 9 of the channels are ok, and 1.00 and 0.88 of all the echoes are timed.
@pytest.mark.parametrize(
    ("count", "gap", "least_ok", "least_timed"), [(20, 4, 9, 0.98), (30, 1.5, 8, 0.75)]
)
def test_a_train_of_echoes_is_counted_and_timed(count, gap, least_ok, least_timed):
    ok, timed = [], []
    for trace, times in echo_trains(count, gap):
        found = vhl.find_echoes(trace, pulse=PULSE)
        assert_is_counted_or_refused(found, count)
        ok.append(found.ok)
        timed.append(fraction_timed(found, times))
    assert sum(ok) >= least_ok
    assert np.mean(timed) >= least_timed


# Measured: with the noise given, 0.70 and 0.36 of the echoes are timed, and no residual exceeds
# 0.11. Without it, no window is quiet enough to show the noise, and no echo is returned.
@pytest.mark.parametrize(
    ("count", "least_timed"), [(45, 0.6), pytest.param(70, 0.3, marks=pytest.mark.slow)]
)
def test_a_crowd_is_called_one_and_is_fitted_once_its_noise_is_given(count, least_timed):
    timed = []
    for trace, times in echo_trains(count, gap=1.5):
        found = vhl.find_echoes(trace, pulse=PULSE)
        assert_is_counted_or_refused(found, count)
        assert found.ok or vhl.result_name(found.result) == "too_crowded"

        found = vhl.find_echoes(trace, pulse=PULSE, noise_std=0.01)
        assert_is_counted_or_refused(found, count)
        assert found.residual < 0.15
        timed.append(fraction_timed(found, times))
    assert np.mean(timed) >= least_timed


@pytest.mark.slow
def test_the_first_path_is_right_and_its_bar_covers():
    rng, scores = np.random.default_rng(0), []
    for _ in range(60):
        first = rng.uniform(40, 41)
        found = vhl.find_echoes(channel(rng, first + np.array([0, 6, 13])), pulse=PULSE)
        if found.ok:
            scores.append((found.first + 8 - first) / found.first_std)
        # Only the onset tells this one from an error in its neighbour's shape.
        weak = channel(rng, first + np.array([0, 5]), np.array([0.07, 1]), noise=0.002)
        found = vhl.find_echoes(weak, pulse=PULSE)
        assert abs(found.first + 8 - first) < 0.3
    assert len(scores) >= 56
    assert 0.7 < np.std(scores) < 1.25
    assert np.isnan(vhl.find_echoes(channel(rng, np.zeros(0)), pulse=PULSE).first)


def test_the_descent_is_the_slope_of_the_cost():
    from jax_vhl._applications.echoes.model import EchoModel
    from jax_vhl._applications.echoes.pulse import given_pulse

    trace = trace_of([100, 110, 400], [1, 0.5, 1])
    model = EchoModel(trace, t % 50 > 0, given_pulse(burst(40).real))
    rows = np.array([[at, 0.3, 0.2, 1.5, -0.4] for at in (100.2, 109.7, 400.3)])
    fit = model.with_free_pulse(model.evaluate(rows, model.empty_fit.shared))
    descent = model.equations(fit).descent
    for step in 1e-6 * np.eye(len(descent)):
        ahead, behind = (model.moved(fit, each) for each in (step, -step))
        change = behind.cost + model.penalty(behind, fit) - ahead.cost - model.penalty(ahead, fit)
        assert np.isclose(change, 4 * descent @ step, rtol=1e-4, atol=1e-11)


@pytest.mark.slow
def test_measured_channels_have_their_first_path(measured):
    archive = dict(np.load(measured / "uwb_channels.npz"))
    found = [vhl.find_echoes(y, pulse=archive["pulse"]) for y in archive["y"]]
    late = np.array([each.first + 4 for each in found]) - archive["first_path"]
    ok = np.array([each.ok for each in found])
    assert (np.abs(late) < 1.5).sum() >= 102
    assert ok.sum() > 70
    assert (late[ok] < 1.5).all()


def write_channels(count):
    rng = np.random.default_rng(0)
    firsts = rng.uniform(20, 30, count)
    np.save("many.npy", [channel(rng, first + np.array([0, 15, 30]), n=80) for first in firsts])
    return firsts


@pytest.mark.slow
def test_a_killed_run_keeps_its_rows_and_goes_on(run):
    firsts, words = write_channels(400), "echoes many.npy --channels rows --first --out a.csv"
    line, partial = [sys.executable, "-m", "jax_vhl", *words.split()], Path("a.csv.partial")
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as child:
        while child.poll() is None and not (partial.exists() and partial.stat().st_size > 2000):
            time.sleep(0.005)
        child.kill()
    kept = partial.read_text().splitlines()[:-1]
    assert not Path("a.csv").exists()
    with open("a.csv.journal", "ab") as journal:
        journal.write(b'{"result": "conv')
    status, _, error = run(words, "--resume --range 20dB")
    assert status == 2
    assert "dynamic_range" in error
    answer = json.loads(run(words, "--resume --json")[1])
    assert Path("a.csv").read_text().splitlines()[: len(kept)] == kept
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "many.npy"]
    off = np.abs([row["location"] for row in answer["sources"]] - firsts)
    trusted = np.array([row["trusted"] for row in answer["sources"]])
    assert trusted.mean() > 0.97
    assert np.quantile(off[trusted], 0.99) < 0.2


def test_rows_that_stay_on_the_disk_give_the_same_table(run, monkeypatch):
    write_channels(10)
    words = "echoes many.npy --channels rows --first --range 20dB --json"
    in_memory = json.loads(run(words)[1])["sources"]
    monkeypatch.setattr("jax_vhl._files.traces.MANY_ROWS", 9)
    assert len(in_memory) == 10
    assert json.loads(run(words)[1])["sources"] == in_memory


def test_packets_in_rows_and_magnitudes(run):
    rng, times = np.random.default_rng(0), np.array([745.3, 752.6, 764.1])
    rows = np.round([6000 * channel(rng, times, n=1016) for _ in range(2)])
    names = ["range", *(f"CIR{k}" for k in range(1016))]
    cells = [["7", *(f"{v.real:.0f}{v.imag:+.0f}j" for v in row)] for row in rows]
    Path("a.csv").write_text("\n".join(map(",".join, [names, *cells])) + "\0\n")
    assert_allclose(locations(run("echoes a.csv --channels rows --json")), [*times] * 2, atol=0.2)
    np.savetxt("b.csv", np.abs(rows[0]), "%d")
    outcome = run("echoes b.csv --json")
    assert "look like magnitudes" in outcome[2]
    assert_allclose(locations(outcome), times, atol=0.3)
