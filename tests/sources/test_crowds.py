"""Counting where sources crowd, and the verdict on each source."""

import json

import jax
import numpy as np
import pytest
import reference as ref
from outputs import assert_is_a_picture

import jax_vhl as vhl

FLAT = np.ones((85, 1))


def lines(tau, sizes, n=85, decay=0.0, noise=0.01, seed=0):
    y = ref.signal(tau, np.atleast_2d(sizes), (n,), decay)[0]
    return y + noise * ref.complex_normal(np.random.default_rng(seed), n)


@pytest.mark.slow
def test_a_multiplet_beside_a_singlet_is_counted_whole():
    tau = np.r_[0.2 + np.arange(8) * 3 / 85, 0.8]
    e = vhl.recover(lines(tau, np.r_[np.ones(8), 24], decay=0.04), FLAT, damped=True)
    assert e.ok
    assert e.rank == 9
    assert e.trusted.all()
    assert ref.location_error(e.tau, tau) < 0.1 / 85


@pytest.mark.optimised
def test_the_dynamic_range_and_a_given_floor_decide_what_counts():
    y = lines([0.2, 0.5, 0.8], [1, 0.03, 0.003], noise=1e-4)
    assert [vhl.recover(y, FLAT, dynamic_range=db).rank for db in (None, 40, 20)] == [3, 2, 1]
    assert vhl.recover(y, FLAT, noise_std=0.03).rank == 2
    with pytest.raises(ValueError, match="dynamic_range"):
        vhl.recover(y, FLAT, dynamic_range=-3)


def test_a_spare_source_is_doubted_alone(tmp_path):
    e = jax.device_get(vhl.recover(lines([0.2, 0.5, 0.8], [1, 1, 1]), FLAT, 4))
    assert not e.ok
    assert e.trusted.tolist() == (abs(abs(e.d) - 1) < 0.01).tolist()
    assert e.trusted.sum() >= 2
    assert f"{4 - e.trusted.sum()} of 4" in str(e)
    data = vhl.Measurement(np.ones(85), FLAT, None, "time", carrier=3e8, centre_ppm=4.0)
    for suffix in ("npz", "mat", "json", "csv"):
        vhl.save_result(path := tmp_path / f"saved.{suffix}", e, data)
        record = vhl.load_result(path)
        assert record["results"].tolist() == vhl.result_name(e.results).tolist()
        assert record["trusted"].tolist() == e.trusted.tolist()
        np.testing.assert_allclose(record["ppm"], data.ppm(data.location(e.tau)))
        assert suffix == "csv" or vhl.load(path).ppm(300) == 5


def crowds(count, decay):
    """Five records of equally strong lines that are at least 1.5 bins apart, with their places."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        tau = (np.sort(rng.random(count)) * (85 - 1.5 * count) + 1.5 * np.arange(count)) / 85
        yield lines(tau, np.exp(2j * np.pi * rng.random(count)), decay=decay), tau


@pytest.mark.parametrize(
    ("count", "decay", "noise_std"),
    [
        (10, 0.0, None),
        pytest.param(10, 0.05, None, marks=pytest.mark.slow),
        pytest.param(30, 0.0, 0.01, marks=pytest.mark.slow),
    ],
)
def test_lines_are_counted_if_they_are_sparse_or_their_noise_is_given(count, decay, noise_std):
    for y, tau in crowds(count, decay):
        e = vhl.recover(y, FLAT, damped=decay > 0, noise_std=noise_std)
        assert e.ok
        assert e.rank == count
        assert ref.location_error(e.tau, tau) < 0.5 / 85


@pytest.mark.parametrize(
    ("count", "decay"),
    [
        (30, 0.0),
        pytest.param(30, 0.05, marks=pytest.mark.slow),
        pytest.param(45, 0.05, marks=pytest.mark.slow),
    ],
)
def test_lines_that_leave_no_gap_to_show_the_noise_are_called_a_crowd(count, decay):
    found = [vhl.recover(y, FLAT, damped=decay > 0) for y, _ in crowds(count, decay)]
    names = [vhl.result_name(e.result) for e in found]
    assert set(names) <= {"too_crowded", "incomplete"}
    assert names.count("too_crowded") >= 3


def test_a_chirp_that_is_left_out_beside_a_weak_line_makes_the_count_incomplete():
    chirp = np.exp(8j * np.pi * (np.arange(85) / 85 - 0.5) ** 2) * lines([0.5], [0.3], noise=0)
    y = lines([0.2, 0.8], [1, 0.03], noise=0.001)
    assert vhl.recover(y, FLAT).ok
    assert vhl.result_name(vhl.recover(y + chirp, FLAT).result) == "incomplete"


def draws(count):
    return [(np.random.default_rng(seed), seed) for seed in range(count)]


@pytest.mark.parametrize(("bins", "size"), [(0.5, 0.18), (0.2, 1.0)])
def test_a_close_neighbour_is_counted(bins, size):
    right = 0
    for rng, seed in draws(20):
        tau = (rng.random() + np.array([0, bins / 85])) % 1
        e = vhl.recover(lines(tau, [1, size * np.exp(7j * rng.random())], 85, 0, 1e-3, seed), FLAT)
        right += e.ok and e.rank == 2 and ref.location_error(e.tau, tau) < 0.1 / 85
    assert right >= 19


def test_a_drifting_tone_is_not_several_sources():
    drift = np.exp(1j * np.pi * (np.arange(85) / 85 - 0.5) ** 2)
    found = [vhl.recover(drift * lines([rng.random()], [1], seed=k), FLAT) for rng, k in draws(20)]
    assert not any(e.ok and e.rank > 1 for e in found)
    assert "bent_source" in {vhl.result_name(e.result) for e in found}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["band", "burst", "apodised", "zero-filled"])
def test_shaped_noise_has_no_trusted_source_but_a_tone_in_it_is(kind):
    j, false, real = np.arange(85), 0, 0
    for rng, _ in draws(20):
        x = ref.complex_normal(rng, 680)
        band = 3 * np.fft.ifft(x * (abs(np.fft.fftfreq(680) - 0.2) < 0.12))[:85] + 0.03 * x[:85]
        shape = {"burst": 1 + 5 * (j < 8), "apodised": np.exp(-j / 17), "zero-filled": j < 42}
        noise = band if kind == "band" else shape[kind] * x[:85]
        false += vhl.recover(noise, FLAT).trusted.any()
        e = vhl.recover(noise + lines([0.7], [10]), FLAT)
        real += (e.trusted & (abs(e.tau - 0.7) < 0.5 / 85)).any()
    assert false <= 1
    assert real >= 18


@pytest.mark.slow
def test_a_line_that_grows_is_not_trusted():
    e = vhl.recover(lines([0.3], [1], decay=-0.03), FLAT, damped=True)
    assert e.rank == 1
    assert vhl.result_name(e.result) == "growing_source"


@pytest.mark.slow
def test_aspirins_multiplets_have_the_molecules_protons(run, measured):
    answer = json.loads(
        run("recover", measured / "bruker_aspirin", "--damped --json --plot a.png")[1]
    )
    ppm = np.array([line["ppm"] for line in answer["sources"]])
    d = np.array([line["amplitude"] * np.exp(1j * line["phase"]) for line in answer["sources"]])
    is_narrow = np.array([line["decay"] < 0.01 for line in answer["sources"]])
    near = (np.abs(ppm - np.array([7.07, 7.28, 7.53, 8.04, 2.29])[:, None]) < 0.06) & is_narrow
    sums = np.abs(near @ d)
    np.testing.assert_allclose(7 * sums / sums.sum(), [1, 1, 1, 1, 3], rtol=0.15)
    assert 24 <= len(ppm) <= 70
    assert answer["residual"] < 0.05
    assert abs(ppm[np.argmax(np.abs(d) * is_narrow * (ppm < 3))] - 2.29) < 0.01
    assert_is_a_picture("a.png")


@pytest.mark.slow
def test_slots_keep_growing_while_a_crowd_is_being_resolved():
    """The first 160 lines explain too little for the residual to look like noise."""
    rng, n, count = np.random.default_rng(0), 4096, 700
    tau = (np.arange(count) + rng.uniform(0, 0.5, count)) / count
    y = lines(tau, np.exp(2j * np.pi * rng.random(count)), n, noise=0.3)
    e = vhl.recover(y, np.ones(n))
    assert e.ok
    assert e.rank == count
    assert np.abs((np.asarray(e.tau) - tau[:, None] + 0.5) % 1 - 0.5).min(1).max() < 0.05 / n
