import csv
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from outputs import assert_is_a_picture
from scipy.stats import norm

import jax_vhl as vhl

PLACES = np.array([[0.4, 20.2], [10.3, 8.6], [12.1, 11.2], [22.5, 30.7], [30.8, 14.4]])


def light(photons=2000, sigma=(1.1, 1.1), places=PLACES):
    edges = np.arange(41) - 0.5
    rows, columns = (np.diff(norm.cdf(edges, places[:, [k]], sigma[k])) for k in (0, 1))
    return (photons * rows.T) @ columns + 10 + np.arange(40) / 8


def test_intervals_cover_and_photons_are_counted():
    scores, photons = [], []
    for seed in range(20):
        spots = vhl.find_spots(
            2 * np.random.default_rng(seed).poisson(light()) + 100, gain=2, offset=100
        )
        assert spots.ok and len(spots.photons) == 5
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
        assert spots.ok and not spots.used[:4].any()
        assert_allclose(spots.position, PLACES[1:], atol=0.2)


@pytest.mark.parametrize(("count", "least"), [(32, 28), (400, None)])
def test_a_crowd_is_counted_or_refused(count, least):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 39, (count, 2))
    spots = vhl.find_spots(rng.poisson(light(1500, (1.3, 1.3), places)), gain=1)
    found = (np.linalg.norm(spots.position - places[:, None], axis=-1).min(1, initial=9) < 1).sum()
    assert found >= least if least else not spots.ok


def test_a_blank_frame_has_no_spots():
    spots = vhl.find_spots(np.random.default_rng(0).normal(light(0), 3))
    assert spots.ok and spots.position.shape == (0, 2) and "Spots: 0" in str(spots)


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
    assert answer["ok"] and len(answer["sources"]) == 10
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
    assert spots.ok and (apart.min(0) < 0.2).sum() >= 60 and len(apart) <= 75


def test_bad_input_names_the_cause(run):
    with pytest.raises(ValueError, match="For a stack"):
        vhl.find_spots(np.ones((3, 40, 40)))
    with pytest.raises(ValueError, match="below its offset"):
        vhl.find_spots(np.ones((40, 40)), gain=1, offset=100)
    tifffile.imwrite("colour.tif", np.zeros((40, 40, 3), np.uint8))
    tifffile.imwrite("huge.tif", shape=(4000, 4000), dtype=np.uint8)
    for name, message in [("colour.tif", "one grey channel"), ("huge.tif", "over the limit")]:
        status, _, errors = run("spots", name)
        assert status == 2 and message in errors
