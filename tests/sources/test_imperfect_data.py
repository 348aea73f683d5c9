"""Error bars and the verdict when the noise is not white, or the model is not complete."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

FLAT, j = np.ones((256, 1)), np.arange(256)
TAU = np.array([0.004, 0.1, 0.27, 0.5])
B = ref.complex_normal(np.random.default_rng(0), 96, 2)


@pytest.mark.slow
def test_intervals_cover_at_both_ends_of_coloured_noise():
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        y = ref.signal(TAU, 3 * np.exp(2j * np.pi * rng.random(4)), (256,))
        e = vhl.recover(y + ref.coloured_noise(rng, 256, 0.8), FLAT, 4, effort=0)
        covered.append(np.abs(e.tau - TAU) < 1.96 * e.tau_std)
    assert np.mean(covered, 0).min() >= 0.88
    assert np.mean(covered) <= 0.99


@pytest.mark.slow
def test_a_weak_source_is_judged_by_the_noise_near_it():
    noise = ref.coloured_noise(np.random.default_rng(1), 256, 0.8)
    y = ref.signal([0.2, 0.5], np.array([3, 0.15]), (256,)) + noise
    e = vhl.recover(
        y, FLAT, solver=lambda y, B: ref.signal([0.2, 0.5], np.ones((1, 2)), (256,)), rank=2
    )
    assert e.ok
    assert abs(e.tau[1] - 0.5) < 1 / 256


@pytest.mark.slow
def test_a_source_left_out_is_measured_and_pointed_at():
    p = ref.planted(0, [0.1, 0.3, 0.6, 0.8], B, noise=0.03)
    whole, short = (vhl.recover(p.y, B, rank) for rank in (4, 3))
    assert whole.unexplained == 0
    assert not whole.missed
    assert short.ok
    assert short.missed
    assert short.unexplained > 0.8 * short.residual > 0.05
    assert ref.location_error([*short.tau, short.missed_tau], p.tau) < 0.3 / 96
    assert "left out" in str(short)


@pytest.mark.slow
def test_structure_without_sources_is_not_ok():
    rng, ok = np.random.default_rng(0), 0
    for _ in range(20):
        y = ref.complex_normal(rng, 256).cumsum() * np.exp(
            1j * np.pi * rng.uniform(0.1, 1) * j**2 / 256
        )
        ok += vhl.recover(y, FLAT, 2, effort=0).ok
    assert ok <= 2
    crowd = ref.signal(np.arange(6) / 6 + 0.03, np.ones(6), (256,))
    assert vhl.result_name(vhl.recover(crowd, FLAT, 2, effort=0).result) == "unexplained"


@pytest.mark.slow
def test_a_smooth_basis_does_not_leave_a_source_beside_its_place():
    basis = vhl.bases.learn(vhl.bases.gaussian_family(128, np.linspace(0.3, 1.2, 24)), 3)
    for seed in range(20):
        p = vhl.simulate(jax.random.key(seed), 128, 3, 4, 3.0, basis, 30)
        e = vhl.recover(p.y, basis, 4)
        assert e.ok
        assert (np.abs((e.tau - p.tau + 0.5) % 1 - 0.5) < 5 * e.tau_std).all()


def test_weights_background_mask_and_outliers_together_equal_weighted_least_squares():
    rng, k = np.random.default_rng(2), np.arange(96)
    level, Q, mask = np.where(k % 3, 0.02, 0.4), np.c_[k**0, k / 96], k % 11 > 0
    p, spikes = ref.planted(0, [0.2, 0.6], B), (rng.random(96) < 0.1) & mask
    y = p.y + Q @ [2, 1j] + level * ref.complex_normal(rng, 96) + 30 * spikes * np.exp(1j * k)
    options = {"noise_std": level, "background": Q, "robust": True, "mask": mask}
    e = jax.device_get(vhl.recover(np.where(mask, y, np.nan), B, 2, **options))
    assert e.ok
    assert_array_equal(e.outliers, spikes)

    def split(x):
        values = x[2:].view(complex)
        return x[:2], values[:4].reshape(2, 2), values[4:]

    def model(x):
        tau, c, offset = split(x)
        return ref.measure(ref.signal(tau, c, (96,)), B) + Q @ offset

    def amplitudes(x):
        c = split(x)[1]
        return np.linalg.norm(c, axis=0) * np.exp(1j * np.angle(c[np.abs(e.h).argmax(0), [0, 1]]))

    start = np.r_[p.tau, np.r_[p.coefficients.ravel(), 2, 1j].view(float)]
    best, covariance = ref.least_squares(model, start, y, (mask & ~spikes) / level)
    assert_allclose(e.tau, best[:2], atol=1e-9)
    assert_allclose(e.background, split(best)[2], atol=1e-7)
    assert_allclose(e.tau_std, np.sqrt(np.diag(covariance))[:2], rtol=1e-4)
    slopes = (
        np.array([amplitudes(best + h) - amplitudes(best - h) for h in 1e-6 * np.eye(14)]) / 2e-6
    )
    assert_allclose(e.d_std**2, np.diag(slopes.conj().T @ covariance @ slopes).real, rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise_std": np.ones(95)}, r"shape \(96,\) for each sample"),
        ({"noise_std": np.arange(96)}, "positive at every observed sample"),
        ({"background": np.ones((2, 96))}, r"background must have shape \(96, q\)"),
    ],
)
def test_bad_calls_name_the_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        vhl.recover(np.ones(96), B, 2, **settings)
