"""With s = 1 the problem is line-spectrum estimation."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jax_vhl as vhl

DWELL = 50e-6
t = DWELL * np.arange(85)
flat = vhl.bases.constant(85)


def frequencies(y, rank):
    e = vhl.recover(y, flat, rank)
    return e, vhl.Measurement(y, flat, axis="time", spacing=DWELL).location(e.tau)


def test_a_real_tone_is_two_sources():
    e, found = frequencies(3 * np.cos(2 * np.pi * 1234.5 * t + 0.4), 2)
    assert e.ok
    assert_allclose(found, [-1234.5, 1234.5])
    assert_allclose(e.d, 1.5 * np.exp([-0.4j, 0.4j]))


def test_sign_and_units():
    e, found = frequencies(np.exp(2j * np.pi * 7000 * t) + np.exp(-2j * np.pi * 300 * t), 2)
    assert_allclose(found, [-300, 7000])
    assert_allclose(e.tau, [300 * DWELL, 1 - 7000 * DWELL])


@pytest.mark.slow
def test_a_rank_too_large_is_not_ok():
    e, found = frequencies(np.exp(2j * np.pi * 7000 * t), 2)
    assert not e.ok
    assert np.abs(found - 7000).min() < 1


def hankel_svd_residual(y, rank):
    U = np.linalg.svd(ref.lift(y[None]))[0][:, :rank]
    atoms = np.linalg.eigvals(np.linalg.lstsq(U[:-1], U[1:])[0]) ** np.arange(len(y))[:, None]
    return ref.relative_error(atoms @ np.linalg.lstsq(atoms, y)[0], y)


@pytest.mark.slow
def test_twenty_damped_lines_fit_at_least_as_well_as_hankel_svd():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        tau, decay = np.sort(rng.random(20)), rng.uniform(0.002, 0.03, 20)
        exact, noisy = (ref.planted(seed, tau, np.ones((256, 1)), decay, x) for x in (0, 0.03))
        assert ref.location_error(vhl.recover(exact.y, exact.B, 20, damped=True).tau, tau) < 1e-7
        e = vhl.recover(noisy.y, noisy.B, 20, damped=True)
        assert e.residual <= hankel_svd_residual(noisy.y, 20)
