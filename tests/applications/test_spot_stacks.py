"""Spots whose width changes, stacks that begin in the dark, and the verdict on a frame."""

import json

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from signals import light

import jax_vhl as vhl
from jax_vhl._applications.spots import stacks
from jax_vhl._applications.spots.find import SpotFinder
from jax_vhl._cli.spots import _read_beads

# Sixteen places, 10 px apart, in the frame of 40 × 40 that `light` draws.
GRID = 10 * np.indices((4, 4)).reshape(2, -1).T + np.array([4.3, 4.6])


def spots_of(sigma, places=GRID, photons=3000):
    """The light of spots with this σ, without the background."""
    return light(photons, (sigma, sigma), places) - light(0)


def taught_finder(rng):
    finder = SpotFinder(None, 1, 0, 0)
    finder.learn(rng.poisson(light(0) + spots_of(1.1)))
    assert finder.localiser.is_learnt
    return finder


@pytest.mark.parametrize("sigma", [0.85, 1.2, 1.45])
@pytest.mark.parametrize("count", [2, 16])
def test_a_frame_whose_width_has_changed_gives_each_spot_once(sigma, count):
    rng = np.random.default_rng(0)
    spots = taught_finder(rng)(rng.poisson(light(0) + spots_of(sigma, GRID[:count])))
    assert spots.ok
    assert len(spots.photons) == spots.trusted.sum() == count
    assert np.linalg.norm(spots.position - GRID[:count, None], axis=-1).min(1).max() < 0.15
    assert_allclose(spots.parameters.mean(), sigma, rtol=0.03)


def test_the_parts_of_a_wide_spot_are_doubted_and_a_real_pair_is_trusted():
    rng = np.random.default_rng(0)
    finder = taught_finder(rng)
    wide, pair = GRID[5], GRID[10] + [[0, -1], [0, 1]]
    others = np.delete(GRID, [5, 10], 0)
    mean = light(0) + spots_of(1.1, np.r_[others, pair]) + spots_of(1.45, wide[None])
    n_split = 0
    for _ in range(5):
        spots = finder(rng.poisson(mean))
        is_part = np.linalg.norm(spots.position - wide, axis=1) < 4
        n_split += is_part.sum() > 1
        assert (spots.trusted & is_part).sum() <= 1
        trusted = spots.position[spots.trusted]
        assert np.linalg.norm(trusted - pair[:, None], axis=-1).min(1).max() < 0.3
        assert spots.ok
    assert n_split >= 3


def test_a_drifting_stack_gives_the_same_rows_however_it_is_divided(run, monkeypatch):
    monkeypatch.setattr(stacks, "SECTION_FRAMES", 3)
    sigmas = np.linspace(1.1, 1.45, 8)
    frames = [light(0) + spots_of(sigma) for sigma in sigmas]
    np.save("stack.npy", np.random.default_rng(0).poisson(frames))
    whole = json.loads(run("spots stack.npy --gain 1 --json")[1])["sources"]
    assert_allclose([spot["sigma"] for spot in whole], np.repeat(sigmas, 16), rtol=0.05)
    monkeypatch.setattr(stacks, "cores", lambda: 0)
    end = json.loads(run("spots stack.npy --gain 1 --json --frames 6:8")[1])["sources"]
    assert end == whole[5 * 16 :]


@pytest.mark.parametrize("flags", ["--gain 2 --offset 100 --read-noise 2", ""])
def test_dark_frames_at_both_ends_teach_nothing(run, flags):
    rng = np.random.default_rng(0)
    is_lit = np.isin(np.arange(12), range(3, 11))[:, None, None]
    frames = 2 * rng.poisson(is_lit * light()) + rng.normal(100, 2, (12, 40, 40))
    frames[0] = 100
    np.save("stack.npy", frames)
    answer = json.loads(run(f"spots stack.npy --json --frames 4:11 {flags}")[1])
    assert answer["ok"]
    assert not answer["notes"]
    assert 8 * 5 <= len(answer["sources"]) <= 8 * 5 + 1  # Noise gives a spot in one frame of 50.


@pytest.mark.parametrize(("n_defocused", "is_ok"), [(1, True), (8, False)])
def test_a_frame_is_judged_by_the_share_of_its_light_that_is_left_out(n_defocused, is_ok):
    rng = np.random.default_rng(0)
    order = [0, 2, 5, 7, 8, 10, 13, 15, 1, 3, 4, 6, 9, 11, 12, 14]
    defocused, sharp = np.split(GRID[order], [n_defocused])
    photons = np.r_[250, np.full(len(sharp) - 1, 3000)]
    mean = light(0) + spots_of(1.1, sharp, photons) + spots_of(2.8, defocused)
    spots = taught_finder(rng)(rng.poisson(mean))
    assert spots.ok == is_ok, vhl.result_name(spots.result)


def test_the_beads_are_read_in_the_movies_channel(tmp_path):
    beads = np.random.default_rng(0).poisson(50, (9, 2, 16, 16)).astype("u2")
    two, one = tmp_path / "two.tif", tmp_path / "one.tif"
    tifffile.imwrite(two, beads, imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite(one, beads[:, 1], imagej=True, metadata={"axes": "ZYX"})
    for path in (two, one):
        assert (_read_beads(path, 2) == beads[:, 1]).all()
    with pytest.raises(ValueError, match="one channel at a time"):
        _read_beads(two, "all")
