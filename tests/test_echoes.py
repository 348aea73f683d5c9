import csv
import json

import numpy as np
import pytest
import scipy.io.wavfile
from numpy.testing import assert_allclose
from outputs import assert_is_a_picture, locations

import jax_vhl as vhl

t = np.arange(640)


def burst(centre, phase=0.0):
    return np.exp(-(((t - centre) / 4) ** 2) / 2 + 1j * (0.9 * (t - centre) + phase))


def trace_of(centres, sizes, noise=0.005, seed=0):
    clean = sum(size * burst(centre).real for centre, size in zip(centres, sizes, strict=True))
    return clean + noise * np.random.default_rng(seed).normal(size=640)


def test_delays_sizes_and_phases_after_a_pulse():
    trace = trace_of([200.3, 204.9, 450.5], [1, 0.8, -0.3])
    found = vhl.find_echoes(trace, 0.5, pulse=burst(40).real)
    assert found.ok and (np.abs(found.time - [80.15, 82.45, 205.25]) < 4 * found.time_std).all()
    # The first two overlap, and are resolved if their bars are a small part of their gap.
    assert (found.time_std < [2.3 / 4, 2.3 / 4, 0.05]).all() and "Echoes: 3" in str(found)
    assert_allclose([found.amplitude[2], abs(found.phase[2])], [0.3, np.pi], rtol=0.05)


def test_drift_clipping_gaps_and_a_cut_echo_do_not_become_echoes():
    trace = trace_of([-2, 150.4, 330, 500.7], [0.8, 0.6, 2, 0.3]) + 0.2 + 0.1 * np.sin(t / 200)
    trace = np.where((t > 60) & (t < 65), np.nan, np.clip(trace, -1, 1))
    found = vhl.find_echoes(trace)
    assert found.ok and not found.used[330]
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


@pytest.mark.quick
@pytest.mark.parametrize("glitch", [1.5, 9.9e37])
def test_a_glitch_is_neither_an_echo_nor_the_pulse(glitch):
    trace = trace_of([100, 300], [0.6, 0.3])
    trace[180] = glitch
    found = vhl.find_echoes(trace)
    assert found.ok and not found.used[180]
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


@pytest.mark.slow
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
