import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jax_vhl as vhl

B, FLAT = ref.complex_normal(np.random.default_rng(0), 96, 2), np.ones((85, 1))


def spaced(rank, seed=0):
    return (np.arange(rank) + np.random.default_rng(seed).uniform(0.2, 0.8, rank)) / rank


@pytest.mark.slow
@given(st.integers(1, 6), st.integers(0, 2**31), st.sampled_from([0.0, 0.1]), st.booleans())
def test_the_count_is_right(rank, seed, noise, has_gaps):
    p = ref.planted(seed, spaced(rank, seed), B, noise=noise)
    e = vhl.recover(p.y, B, mask=np.random.default_rng(seed).random(96) > 0.15 * has_gaps)
    assert e.ok
    assert e.rank == len(e.tau) == rank
    assert e.found.all()
    assert ref.location_error(e.tau, p.tau) < 0.1 / 96


@pytest.mark.slow
def test_noise_alone_gives_an_empty_estimate():
    found = [vhl.recover(y, B) for y in ref.complex_normal(np.random.default_rng(1), 100, 96)]
    assert sum(len(e.tau) for e in found) <= 1
    e = found[0]
    assert e.ok
    assert e.h.shape == (2, 0)
    assert not e.X.any()
    assert "0 sources" in str(e)
    assert abs(e.noise_std - 1) < 0.2
    assert e.unexplained == 0


@pytest.mark.slow
@pytest.mark.quick
def test_slots_hold_the_sources_first_and_say_when_they_are_too_few():
    p = ref.planted(0, spaced(3), B, noise=0.1)
    e = jax.device_get(vhl.recover(p.y, B, max_rank=6))
    assert e.ok
    assert e.found.tolist() == [True] * 3 + [False] * 3
    assert not e.d[3:].any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(e))
    assert_allclose(e.tau[:3], vhl.recover(p.y, B, 3).tau)
    for rank, expected in [(6, "converged"), (7, "too_many_sources")]:
        y = ref.planted(0, spaced(rank), B, noise=0.1).y
        assert vhl.result_name(vhl.recover(y, B, max_rank=6).result) == expected


@pytest.mark.slow
def test_a_solver_proposes_and_the_counter_decides():
    p = ref.planted(0, spaced(2), B, noise=0.1)
    e = vhl.recover(p.y, B, solver=lambda y, B: p.X, max_rank=6)
    assert e.ok
    assert e.rank == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "gaussian", "colour"),
    [([1, 1, 1], 0, 0.8), ([3, 1, 2], 0.3, 0), ([100, 1, 30], 0, 0), ([30, 1, 10], 0.2, 0.5)],
    ids=["coloured", "wrong shape", "40 dB", "all three"],
)
def test_damped_lines_in_imperfect_data(sizes, gaussian, colour):
    j, tau, right = np.arange(85), np.array([0.15, 0.45, 0.8]), 0
    lines = ref.signal(tau, np.eye(3), (85,), 0.02) * np.exp(-((gaussian * 0.02 * j) ** 2))
    for seed in range(10):
        y = np.array(sizes) @ lines + 0.08 * ref.coloured_noise(
            np.random.default_rng(seed), 85, colour
        )
        e = vhl.recover(y, FLAT, damped=True)
        right += e.rank == 3 and ref.location_error(e.tau, tau) < 0.5 / 85
    assert right >= 9


@pytest.mark.slow
def test_in_two_dimensions():
    rng = np.random.default_rng(10)
    tau = np.array([[0.1, 0.8], [0.3, 0.2], [0.7, 0.25]])
    p = ref.planted(0, tau, ref.complex_normal(rng, 13, 17, 4), noise=0.3)
    assert_allclose(vhl.recover(p.y, p.B).tau, tau, atol=5e-3)


@pytest.mark.slow
def test_spare_slots_stay_empty_in_two_dimensions():
    tau = np.array([[0.1, 0.8], [0.3, 0.2], [0.7, 0.25]])
    p = ref.planted(0, tau, ref.complex_normal(np.random.default_rng(10), 13, 17, 4), noise=0.3)
    e = vhl.recover(p.y, p.B, max_rank=4)
    assert e.ok
    assert e.found.tolist() == [True, True, True, False]
    assert_allclose(e.tau[:3], tau, atol=5e-3)


@pytest.mark.quick
@pytest.mark.slow
def test_many_sources_get_the_dense_fits_answer_and_error_bars():
    rng = np.random.default_rng(10)
    p = ref.planted(0, spaced(40), ref.complex_normal(rng, 1024, 2), noise=0.3)
    e = jax.device_get(vhl.recover(p.y, p.B))
    assert e.ok
    assert e.rank == 40
    atoms = (ref.signal(e.tau, np.eye(40), (1024,))[:, None] * p.B.T).reshape(80, -1).T
    assert_allclose((e.h * e.d).T.ravel(), np.linalg.lstsq(atoms, p.y)[0], atol=1e-5)
    assert_allclose(e.tau_std, ref.fisher_bound(e.tau, e.h * e.d, p.B, e.noise_std), rtol=0.06)
    assert (np.abs(e.tau - p.tau) < 4 * e.tau_std).all()


@pytest.mark.slow
def test_ranks_lengths_masks_and_noise_levels_share_one_search(caplog):
    def solve(n, rank, **settings):
        p = ref.planted(0, spaced(rank), B[:n], noise=0.01)
        found = vhl.recover(p.y, p.B, rank, dynamic_range=60, **settings)  # past the direct fit
        assert ref.location_error(found.tau, p.tau) < 1e-4

    solve(96, 3)
    with jax.log_compiles():
        solve(93, 1)
        solve(90, 4, mask=np.arange(90) > 3, noise_std=0.01)
    assert "jit(present)" in caplog.text
    assert "jit(attempt)" not in caplog.text


def test_bad_calls_name_the_cause():
    y = np.ones(96)
    with pytest.raises(TypeError, match="max_rank"):
        jax.jit(lambda y: vhl.recover(y, B))(y)
    with pytest.raises(ValueError, match="not both"):
        vhl.recover(y, B, 2, max_rank=3)
