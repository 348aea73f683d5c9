import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from outputs import assert_is_a_picture
from scipy.special import xlogy
from signals import PLACES, light

import jax_vhl as vhl
from jax_vhl._files.resumable import Resumable


def test_intervals_cover_and_photons_are_counted():
    scores, photons = [], []
    for seed in range(20):
        spots = vhl.find_spots(
            2 * np.random.default_rng(seed).poisson(light()) + 100, gain=2, offset=100
        )
        assert spots.ok
        assert len(spots.photons) == 5
        scores.append((spots.position - PLACES) / spots.position_std)
        photons.append(np.c_[spots.photons, spots.parameters])
    assert 0.9 < np.mean(np.abs(scores) < 1.96) < 0.99
    assert_allclose(np.mean(photons, 0), [[2000, 1.1]] * 5, rtol=0.03)


@pytest.mark.quick
def test_hot_saturated_and_missing_pixels():
    frame = (
        np.random.default_rng(0).poisson(light(np.array([2e3, 2e3, 2e3, 3e4, 2e3]))).astype(float)
    )
    frame = np.minimum(frame, 1500)
    frame[5, 33], frame[35, 35], frame[20, 5] = 900, 300, np.nan
    spots = vhl.find_spots(frame, gain=1)
    assert_allclose(spots.position, PLACES, atol=0.2)
    assert not spots.used[[5, 35, 20, 22], [33, 35, 5, 31]].any()
    assert abs(spots.photons[3] / 3e4 - 1) < 0.05


def test_a_zero_border_is_left_out():
    frame = 2 * np.random.default_rng(1).poisson(light(places=PLACES[1:])) + 100
    frame[:4] = frame[:, :3] = 0
    for camera in ({"gain": 2, "offset": 100}, {}):
        spots = vhl.find_spots(frame, **camera)
        assert spots.ok
        assert not spots.used[:4].any()
        assert_allclose(spots.position, PLACES[1:], atol=0.2)


def crowd(count):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 39, (count, 2))
    return vhl.find_spots(rng.poisson(light(1500, (1.3, 1.3), places)), gain=1), places


def test_most_spots_of_a_crowd_are_found():
    spots, places = crowd(32)
    found = (np.linalg.norm(spots.position - places[:, None], axis=-1).min(1, initial=9) < 1).sum()
    assert found >= 28


def test_a_carpet_of_spots_is_refused():
    spots, _ = crowd(400)
    assert not spots.ok


ROWS, COLUMNS = np.indices((40, 40))


@pytest.mark.parametrize(
    ("added", "result"),
    [
        (60 * (COLUMNS == 36), "ridge_or_edge"),
        (40 * (COLUMNS < 4), "ridge_or_edge"),
        (800 * (ROWS == 34) * np.isin(COLUMNS, (30, 31)), "misshapen"),
    ],
    ids=["a hot column", "an edge", "two hot pixels"],
)
def test_an_artefact_is_not_trusted_and_the_spots_beside_it_are(added, result):
    false, real, results = 0, 0, []
    for seed in range(8):
        spots = vhl.find_spots(np.random.default_rng(seed).poisson(light() + added), gain=1)
        is_real = np.linalg.norm(spots.position[:, None] - PLACES, axis=-1).min(1) < 1
        false, real = false + (spots.trusted & ~is_real).sum(), real + spots.trusted[is_real].sum()
        results.append(vhl.result_name(spots.result))
    assert false <= 1
    assert real >= 36
    assert results.count(result) >= 6


def test_the_misfit_is_the_deviance_of_the_window():
    frame = np.random.default_rng(0).poisson(light())
    spots = vhl.find_spots(frame, gain=1)
    deviance = 2 * (xlogy(frame, frame / spots.fit) - frame + spots.fit)
    image = light(1, np.repeat(spots.parameters[3], 2), spots.position[[3]]) - light(0)
    window = image > 0.005 * image.max()
    assert_allclose(spots.misfit[3], deviance[window].sum() / (window.sum() - 4), rtol=0.02)


@pytest.mark.parametrize(
    ("camera", "is_noted"),
    [({"gain": 20, "excess_noise": 2}, False), ({"gain": 20}, True), ({"gain": 200}, True)],
)
def test_error_bars_follow_an_emccd_whatever_the_gain(camera, is_noted):
    scores, noted = [], 0
    for rng in map(np.random.default_rng, range(20)):
        spots = vhl.find_spots(rng.gamma(rng.poisson(light()), 20), **camera)
        nearest = np.linalg.norm(spots.position - PLACES[:, None], axis=-1).argmin(1)
        scores.append((spots.position[nearest] - PLACES) / spots.position_std[nearest])
        noted += "contradicts the gain" in str(spots)
    assert 0.85 < np.std(scores) < 1.2
    assert abs(noted - 20 * is_noted) <= 1


@pytest.mark.parametrize("saturation", [None, 1000])
def test_a_hot_pixel_does_not_hide_the_clipping(saturation):
    frame = np.minimum(np.random.default_rng(0).poisson(light(3e4, places=PLACES[3:])), 1000)
    frame[5, 5] = 4000
    assert_allclose(vhl.find_spots(frame, gain=1, saturation=saturation).photons, 3e4, rtol=0.05)


def test_a_stack_shows_its_fixed_defects_and_keeps_its_beads(run):
    rng = np.random.default_rng(0)
    frames = rng.poisson(light(places=PLACES[1:]), (8, 40, 40)) + 60 * (COLUMNS == 36)
    frames[:, 34, 30:32] += 800
    frames[:, 0, :14] = rng.integers(0, 600, (8, 14))
    np.save("stack.npy", frames)
    gain = np.ones((40, 40))
    gain[3, 3:6] = 0, -0.01, 900
    np.save("gain.npy", gain)
    answer = json.loads(run("spots stack.npy --gain gain.npy --json")[1])
    assert answer["ok"]
    assert "left out of every frame" in answer["notes"][0]
    assert_allclose([x["location"] for x in answer["sources"]], [*PLACES[1:]] * 8, atol=0.3)


def test_an_interrupted_stack_goes_on_to_the_same_table(run, monkeypatch):
    np.save("stack.npy", np.random.default_rng(0).poisson(light(), (9, 40, 40)))
    whole = run("spots stack.npy --gain 1 --json --out whole.csv")[1]
    record = Resumable.record

    def until_the_fifth(table, part):
        if part["frame"] == 5:
            raise KeyboardInterrupt
        record(table, part)

    with monkeypatch.context() as patch:
        patch.setattr(Resumable, "record", until_the_fifth)
        assert run("spots stack.npy --gain 1 --out table.csv")[0] == 130
    assert Path("table.csv.partial").read_text().count("\n") == 1 + 4 * 5
    assert "differs in: gain" in run("spots stack.npy --gain 2 --out table.csv --resume")[2]
    assert run("spots stack.npy --gain 1 --json --out table.csv --resume")[1] == whole
    assert Path("table.csv").read_text() == Path("whole.csv").read_text()


def test_a_blank_frame_has_no_spots():
    spots = vhl.find_spots(np.random.default_rng(0).normal(light(0), 3))
    assert spots.ok
    assert spots.position.shape == (0, 2)
    assert "Spots: 0" in str(spots)


@pytest.mark.slow
def test_a_family_of_the_users_own():
    rows, columns = np.ix_(np.arange(-7, 8), np.arange(-7, 8))

    def image(p):
        return jnp.exp(-((rows / p[0]) ** 2) / 2) * jnp.exp(-((columns / p[1]) ** 2) / 2)

    frame = np.random.default_rng(0).poisson(light(5000, (1.0, 1.6), PLACES[2:]))
    spots = vhl.find_spots(frame, vhl.Family(image, [0.8, 0.8], [2, 2]), gain=1)
    assert_allclose(spots.position, PLACES[2:], atol=0.1)
    assert_allclose(spots.parameters, [np.hypot([1.0, 1.6], 12**-0.5)] * 3, rtol=0.05)


def test_a_stack_streams_into_thunderstorms_columns_without_compiling_again(run, caplog):
    frames = np.random.default_rng(0).poisson(light(), (6, 40, 40)).astype(np.uint16)
    frames[2] = np.random.default_rng(0).poisson(light(0))
    frames = frames[..., :38]  # a shape that no other test compiles
    tifffile.imwrite("short.tif", frames[:2])
    tifffile.imwrite("long.tif", frames)
    with jax.log_compiles():
        answer = json.loads(run("spots short.tif --gain 1 --json --plot spots.png")[1])
    compiled = caplog.text.count("Compiling jit(locate)")
    assert answer["ok"]
    assert len(answer["sources"]) == 10
    assert_is_a_picture("spots.png")
    with jax.log_compiles():
        assert run("spots long.tif --gain 1 --pixel-size 100nm --out table.csv")[0] == 0
    assert caplog.text.count("Compiling jit(locate)") == compiled > 0
    with open("table.csv") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["frame"]) for row in rows] == np.repeat([1, 2, 4, 5, 6], 5).tolist()
    names = "y [nm]", "x [nm]", "sigma [nm]", "intensity [photon]", "uncertainty [nm]"
    last = [float(rows[-1][name]) for name in names]
    assert (np.abs(np.subtract(last, [3130, 1490, 110, 2000, 3])) < [12, 12, 8, 200, 1]).all()


def test_measured_beads(measured):
    spots = vhl.find_spots(tifffile.imread(measured / "beads_two_views.tif"))
    theirs = np.loadtxt(measured / "beads_daostorm.csv", delimiter=",", skiprows=1)[:, :2]
    apart = np.linalg.norm(spots.position[:, None] - theirs[None], axis=-1)
    assert spots.ok
    assert (apart.min(0) < 0.2).sum() >= 60
    assert len(apart) <= 75


def test_bad_input_names_the_cause(run):
    with pytest.raises(ValueError, match="For a stack"):
        vhl.find_spots(np.ones((3, 40, 40)))
    with pytest.raises(ValueError, match="below its offset"):
        vhl.find_spots(np.ones((40, 40)), gain=1, offset=100)
    tifffile.imwrite("colour.tif", np.zeros((40, 40, 3), np.uint8))
    tifffile.imwrite("huge.tif", shape=(4000, 4000), dtype=np.uint8)
    for name, message in [("colour.tif", "one grey channel"), ("huge.tif", "over the limit")]:
        status, _, errors = run("spots", name)
        assert status == 2
        assert message in errors


def test_a_run_that_is_terminated_before_its_first_frame_leaves_no_file(tmp_path):
    np.save(
        tmp_path / "stack.npy", np.random.default_rng(0).poisson(50, (5000, 16, 16)).astype("u2")
    )
    words = [sys.executable, "-m", "jax_vhl", "spots", "stack.npy", "--out", "table.csv", "--quiet"]
    with subprocess.Popen(words, cwd=tmp_path) as process:
        while process.poll() is None and len(list(tmp_path.iterdir())) == 1:
            time.sleep(0.02)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM
    assert len(list(tmp_path.iterdir())) == 1
