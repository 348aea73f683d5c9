"""Depth from a stack of beads."""

import csv
import pickle
from pathlib import Path

import numpy as np
import optics
import pytest
import tifffile
from numpy.testing import assert_allclose
from outputs import assert_is_a_picture
from scipy.ndimage import gaussian_filter

import jax_vhl as vhl

PLACES = np.array([[12.2, 11.6, -380], [13.1, 29.4, 20], [29.5, 20.3, 300]])


def frame_of(kind, seed):
    light = 20 + 5000 * sum(optics.spot(kind, *place, 40) for place in PLACES)
    return np.random.default_rng(seed).poisson(light)


@pytest.mark.parametrize("kind", ["astigmatic", pytest.param("helix", marks=pytest.mark.slow)])
def test_depth_from_beads_with_a_camera_of_maps(run, kind):
    rng = np.random.default_rng(0)
    gain, offset, noise = rng.uniform([1.5, 80, 1], [2.5, 120, 6], (40, 40, 3)).T
    frames = np.array([gain * frame_of(kind, k) + rng.normal(offset, noise) for k in range(12)])
    frames[4] = 0
    np.save("stack.npy", frames)
    tifffile.imwrite("beads.tif", optics.beads(kind))
    for name, values in {"gain": gain, "offset": offset, "noise": noise}.items():
        np.save(f"{name}.npy", values)
    status, output, _ = run(
        "spots stack.npy --gain gain.npy --offset offset.npy --read-noise noise.npy --frames 2:",
        "--psf beads.tif --z-step 50nm --pixel-size 100nm --out table.csv --render image.png",
    )
    assert status == 1
    assert "1 frame(s) were skipped: 5." in output
    text = Path("table.csv").read_text()
    rows = list(csv.DictReader(text.splitlines()))
    assert "e" not in text.partition("\n")[2]
    assert {"sigma1 [nm]", "uncertainty_xy [nm]"} < set(rows[0])
    assert [int(row["frame"]) for row in rows[::3]] == [2, 3, 4, *range(6, 13)]
    y, x, z, bars = (
        np.reshape([float(row[f"{k} [nm]"]) for row in rows], (10, 3))
        for k in ("y", "x", "z", "uncertainty_z")
    )
    assert_allclose(np.mean([y, x], 1).T, 100 * PLACES[:, :2] + 50, atol=6)
    assert 0.6 < np.sqrt(np.mean(((z - PLACES[:, 2]) / bars) ** 2)) < 1.5
    assert bars.max() < 30
    assert_is_a_picture("image.png")


def test_a_stack_that_cannot_calibrate_says_why():
    for stack, message in [
        (optics.beads("astigmatic", 0), "No bead"),
        (np.minimum(optics.beads("astigmatic"), 700), "saturated"),
        (optics.beads("still"), "does not change with depth"),
        (optics.beads("helix")[0], "planes, rows, columns"),
        (np.tile(optics.beads("astigmatic"), (2, 1, 1)), "jumps after plane 21"),
        (optics.beads("astigmatic").repeat(3, 0), "not one even scan"),
        (optics.beads("astigmatic")[np.r_[:21, 19:-1:-1]], "repeat at heights"),
    ]:
        with pytest.raises(ValueError, match=message):
            vhl.families.from_stack(stack, 50.0)
    family = pickle.loads(pickle.dumps(vhl.families.from_stack(optics.beads("helix"), 50.0)))
    image = np.asarray(family.function([300.0]))
    truth = optics.spot("helix", len(image) // 2, len(image) // 2, 300, len(image))
    assert np.linalg.norm(image - truth) < 0.05 * np.linalg.norm(truth)


@pytest.mark.slow
def test_another_microscopes_spot_is_named_as_the_cause():
    family, frame = (
        vhl.families.from_stack(optics.beads("astigmatic"), 50.0),
        frame_of("astigmatic", 0),
    )
    assert vhl.find_spots(frame, family, gain=1).ok
    light = 20 + 5000 * gaussian_filter(sum(optics.spot("astigmatic", *x, 40) for x in PLACES), 1.1)
    spots = vhl.find_spots(np.random.default_rng(0).poisson(light), family, gain=1)
    assert vhl.result_name(spots.result) == "wrong_psf"
    assert not spots.trusted.any()
