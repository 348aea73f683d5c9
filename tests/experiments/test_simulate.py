import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jax_vhl as vhl


def many(count, **settings):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.vmap(lambda key: vhl.simulate(key, **settings))(keys))


@pytest.mark.parametrize("basis", ["dft", "rademacher", "gaussian"])
def test_problems_follow_the_model(basis):
    p = many(200, n=16, s=3, rank=6, separation=2.0, basis=basis)
    assert_allclose(p.X[0], ref.signal(p.tau[0], p.h[0] * p.d[0], (16,)), atol=1e-11)
    assert_allclose(p.y[0], ref.measure(p.X[0], p.B[0]), atol=1e-11)
    assert np.diff(p.tau, append=p.tau[:, :1] + 1).min() >= 2 / 16 - 1e-12
    assert abs(p.tau.mean() - 0.5) < 0.02
    assert 2 <= np.abs(p.d).min() < 2.1
    assert 10.5 < np.abs(p.d).max() <= 11
    assert_allclose(np.linalg.norm(p.h, axis=1), 1)
    rows = p.B.reshape(-1, 3)
    assert_allclose(rows.conj().T @ rows / len(rows), np.eye(3), atol=0.07)
    if basis == "dft":
        assert np.abs(rows[:, None] - np.fft.fft(np.eye(3))).max(-1).min(1).max() < 1e-12


def test_noise_has_the_stated_level_and_separation_is_optional():
    p = many(200, n=16, s=3, rank=6, separation=None, snr_db=20)
    clean = np.einsum("tln,tnl->tn", p.X, p.B)
    assert_allclose(p.noise_std, 0.1 * np.sqrt(np.mean(np.abs(clean) ** 2, 1)))
    assert abs(np.mean(np.abs((p.y - clean) / p.noise_std[:, None]) ** 2) - 1) < 0.06
    assert np.diff(p.tau).min() < 0.1 / 16


def test_two_dimensions():
    p = many(50, n=(9, 7), s=2, rank=4, separation=1.5)
    assert_allclose(p.y[0], ref.measure(ref.signal(p.tau[0], p.h[0] * p.d[0], (9, 7)), p.B[0]))
    apart = np.abs((p.tau[:, None] - p.tau[:, :, None] + 0.5) % 1 - 0.5) * (9, 7)
    assert (apart.max(-1) + 9 * np.eye(4)).min() >= 1.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"separation": 17}, "the most is 16"),
        ({"basis": "fourier"}, "basis must be one of"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"snr_db": np.nan}, "snr_db"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        vhl.simulate(jax.random.key(0), **settings)


def test_samples_at_given_positions():
    places = np.random.default_rng(0).uniform(0, 9, (30, 3))
    p = jax.device_get(vhl.simulate(jax.random.key(0), s=2, rank=3, positions=places))
    X = (p.h * p.d) @ np.exp(-2j * np.pi * p.tau @ places.T)
    assert_allclose(p.y, ref.measure(X, p.B), atol=1e-12)


def test_sources_from_a_family():
    family = vhl.families.chirp(16)
    p = jax.device_get(vhl.simulate(jax.random.key(0), 16, rank=2, basis=family))
    members = np.array([family.function(each) for each in p.parameters])
    atoms = members * ref.signal(p.tau, np.eye(2), (16,))
    assert_allclose(p.y, (p.h[0] * p.d) @ atoms, atol=1e-12)
