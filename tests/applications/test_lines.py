"""NMR lines: against known truth, dense algebra and measured spectra."""

import json
from pathlib import Path

import nmrglue
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from spectrometer import write_bruker

import jax_vhl as vhl
from jax_vhl._applications.equations import Block, Equations, Factored
from jax_vhl._applications.lines.model import DecayModel
from jax_vhl._applications.lines.settings import LineSettings

T = np.arange(4096) / 2000
HERTZ = np.array([700, 410, 130, -90, -380, -650.0])


def decay(areas=1.0, hertz=HERTZ, widths=2.0, noise=0.01, t=T, seed=0):
    lines = np.exp(np.pi * np.outer(t, 2j * np.asarray(hertz) - widths)) * areas
    return lines.sum(1) + noise * ref.complex_normal(np.random.default_rng(seed), len(t))


def split(hertz, *couplings):
    return np.prod([np.cos(np.pi * J * T) for J in couplings], 0) * decay(1, [hertz], 0.8, 0)


@given(st.integers(0, 2**31), st.integers(0, 3))
def test_bordered_blocks_solve_as_the_dense_matrix_does(seed, count):
    rng, size = np.random.default_rng(seed), 4 * count + 2
    border, groups = np.arange(size - 2, size), np.arange(4 * count).reshape(-1, 4)
    H = np.eye(size)
    for own in groups:
        J = rng.normal(size=(9, 6)) * rng.uniform(0.1, 10, 6)
        H[np.ix_(*[np.r_[own, border]] * 2)] += J.T @ J
    blocks = [Block(own, H[np.ix_(own, own)], H[np.ix_(own, border)]) for own in groups]
    right = rng.normal(size=size)
    factored = Factored(Equations(right, np.ones(size, bool), border, H[-2:, -2:], blocks))
    assert np.allclose(factored.solve(right), np.linalg.solve(H, right))
    assert np.allclose(factored.by_source(size, 1).ravel(), np.linalg.inv(H).diagonal())


@pytest.mark.parametrize("excluded", [(), ((0.3, 0.45),)])
def test_the_descent_is_the_slope_of_the_cost(excluded):
    rng = np.random.default_rng(0)
    model = DecayModel(decay() / 40, LineSettings(0.3, False, None, False, None, excluded))
    poles = np.pi * T[1] * (2j * (HERTZ + 0.2) - 2.5)
    fit = model.evaluate(np.full(6, 0.02), poles, rng.normal(0, 0.02, len(model.prior_mean)))
    descent = model.equations(fit).descent
    for step in 1e-8 * np.eye(len(descent)):
        ahead, behind = (
            x.cost + model.penalty(x, fit) for x in (model.moved(fit, s) for s in (step, -step))
        )
        assert np.isclose(behind - ahead, 4 * descent @ step, rtol=1e-4, atol=1e-14)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_phase_delay_shape_and_areas_come_from_the_data(scale):
    t, areas = T + 8.7 * T[1], np.arange(1.0, 7)
    y = scale * np.exp(2.1j - (2 * t) ** 2) * decay(areas, t=t, noise=0) + scale * decay(0)
    found = vhl.find_lines(y, T[1], 8 * T[1])
    assert found.ok
    assert found.trusted.all()
    assert np.allclose(found.frequency, HERTZ, atol=0.02)
    assert np.allclose(found.area / scale, areas, rtol=0.02)
    assert abs(found.phase - 2.1) < 0.01
    assert abs(found.delay / T[1] - 0.7) < 0.01


@pytest.mark.slow
def test_error_bars_cover_and_a_sum_is_surer_than_its_parts():
    hertz, scores = [500, 103, 100, -300], []
    for seed in range(40):
        found = vhl.find_lines(decay(1, hertz, 4, 0.05, T[:1024], seed), T[1])
        value, error = found.integral(60, 140)
        assert found.ok
        assert len(found.area) == 4
        assert error < found.area_std[1] / 2
        scores += [(value - 2) / error, *(found.frequency - hertz) / found.frequency_std]
        scores += [*(found.area - 1) / found.area_std]
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.15


@pytest.mark.parametrize("shim", [1, np.exp(-((1.5 * T) ** 2)), 0.75 + 0.25 * np.exp(5j * T)])
def test_patterns_are_named_only_where_they_explain(shim):
    tangle = decay([1, 0.3, 0.8, 0.5], [-800, -805, -812, -816], 0.8, 0)
    y = split(600) + split(300, 7, 7, 7) + split(0, 12, 4) + split(-400, 15, 6, 6) + tangle
    found = vhl.find_lines(y * shim + decay(0, noise=0.002), T[1])
    assert found.ok
    assert [each.pattern for each in found.multiplets] == ["s", "q", "dd", "dt", "m"]
    assert np.allclose(
        sum((x.couplings for x in found.multiplets), ()), [7, 12, 4, 15, 6], atol=0.1
    )
    assert np.allclose([x.area for x in found.multiplets], [1, 1, 1, 1, 2.6], rtol=0.03)


def test_a_narrow_line_is_integrated_apart_from_a_broad_one():
    found = vhl.find_lines(decay([1, 5, 1], [300, 308, -500], np.array([1, 60, 1])), T[1])
    assert np.allclose([found.integral(290, 310)[0], found.integral(0, 600)[0]], [1, 6], rtol=0.01)


def spoilt(cause):
    y, rng = decay(), np.random.default_rng(1)
    jitter = np.exp(0.25j * np.cumsum(rng.normal(size=len(T))) / 8)
    return {
        "scattered_phase": decay(np.exp(1j * np.array([0, 1.5, -1, 0.2, 2, -1.7]))),
        "negative_line": decay([1, 1, -1, 1, 1, 1]),
        "clipped": np.clip(y.real, -3, 3) + 1j * np.clip(y.imag, -3, 3),
        "swamped": y + decay(2000, [0], 2, 0) * jitter,
    }[cause]


@pytest.mark.parametrize("cause", ["scattered_phase", "negative_line", "clipped", "swamped"])
def test_what_spoils_the_integrals_is_named(cause):
    found = vhl.find_lines(spoilt(cause), T[1])
    assert not found.ok
    assert vhl.result_name(found.result) == cause


def test_signed_lines_noise_alone_and_the_range():
    found = vhl.find_lines(spoilt("negative_line"), T[1], signed=True)
    assert found.ok
    assert np.allclose(found.area, [1, 1, -1, 1, 1, 1], atol=0.01)
    assert not vhl.find_lines(spoilt("scattered_phase"), T[1], signed=True).ok
    assert not any(len(vhl.find_lines(decay(0, seed=k), T[1]).area) for k in range(10))
    y = decay([1, 1, 0.01, 1, 1, 1], noise=1e-4)
    assert [len(vhl.find_lines(y, T[1], dynamic_range=dB).area) for dB in (30, 50)] == [5, 6]


@pytest.mark.parametrize(
    ("y", "words"),
    [(decay().real, "real"), (np.ones((2, 99)), "one decay"), (T * np.nan, "NaN"), (0 * T, "zero")],
)
def test_bad_samples_are_named(y, words):
    with pytest.raises(ValueError, match=words):
        vhl.find_lines(y, 1e-3)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json", "csv"])
def test_the_command_from_a_folder_to_a_saved_result(run, suffix):
    t = (np.arange(128) - 4.5) / 4000
    write_bruker(Path("1"), 1e4 * (t >= 0) * decay([3, 2], [400, -800], 40, 1e-3, t))
    status, out, _ = run(f"lines 1 --protons 6ppm=3 --integrate 2ppm:4ppm --json --out a.{suffix}")
    answer, saved = json.loads(out), vhl.load_result(f"a.{suffix}")
    assert status == 0
    assert np.allclose([x["ppm"] for x in answer["multiplets"]], [6, 3], atol=1e-3)
    assert abs(answer["integrals"][0]["value"] - 2) < 0.02
    assert saved["ok"]
    assert np.allclose(saved["ppm"], [x["ppm"] for x in answer["sources"]])
    assert list(saved["patterns"]) == ["s", "s"]
    assert run("lines 1 --protons 9ppm=3")[0] == 2


def test_an_nmrpipe_decay_keeps_its_shifts(run):
    axes = nmrglue.fileiobase.create_blank_udic(1)
    axes[0] |= {"size": len(T), "sw": 2000.0, "obs": 400.0, "car": 2000.0, "label": "1H"}
    nmrglue.pipe.write("a.fid", nmrglue.pipe.create_dic(axes), decay(1, [400]).astype("c8"))
    status, out, _ = run("lines a.fid --plot a.png")
    assert status == 0
    assert "6.000" in out
    assert Path("a.png").stat().st_size


def test_aspirin_has_its_protons(run, measured):
    regions = ("7:7.15", "7.2:7.35", "7.45:7.62", "7.95:8.1", "2.2:2.4")
    flags = [f"--integrate {x.replace(':', 'ppm:')}ppm" for x in regions]
    status, out, _ = run("lines", measured / "bruker_aspirin", *flags, "--protons 2.29ppm=3 --json")
    values = [each["value"] for each in json.loads(out)["integrals"]]
    assert status == 0
    assert np.allclose(values, [1, 1.07, 1, 1, 3], atol=0.07, rtol=0)


def test_andrographolide_has_its_published_multiplets(measured):
    data = vhl.load(measured / "bruker_andrographolide")
    found = vhl.find_lines(data.y, data.spacing, data.start)
    for hertz in ref.ANDROGRAPHOLIDE:
        group = min(found.multiplets, key=lambda x: abs(x.frequency + 2000.52 - np.mean(hertz)))
        assert np.allclose(found.frequency[group.lines][::-1] + 2000.52, hertz, atol=0.3, rtol=0)
        assert found.ok
        assert found.trusted[group.lines].all()
