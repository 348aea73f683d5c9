"""One point spread function that all sources share."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from outputs import assert_is_a_picture

import jax_vhl as vhl

FLAT = np.ones((64, 1))


def test_more_sources_than_a_function_each_would_allow(tmp_path):
    p = vhl.simulate(jax.random.key(0), 64, 1, 8, 1.0, FLAT, shared=8)
    e = vhl.recover(p.y, FLAT, 8, shared=p.Q)
    assert e.ok
    assert ref.location_error(e.tau, p.tau) < 1e-8
    assert_allclose(e.shared, p.shared, atol=1e-6)
    assert_allclose(e.X, p.X, atol=1e-6)
    vhl.save_result(tmp_path / "saved.mat", e)
    assert_allclose(vhl.load_result(tmp_path / "saved.mat")["shared"], e.shared)


def test_a_noisy_fit_from_one_guess_is_not_confirmed():
    p = vhl.simulate(jax.random.key(0), 64, 1, 8, 1.0, FLAT, 30, shared=8)
    assert vhl.result_name(vhl.recover(p.y, FLAT, 8, shared=p.Q, effort=0).result) == "found_once"
    assert vhl.recover(p.y, FLAT, 8, shared=p.Q).ok


def test_the_bound_and_the_error_bars_allow_for_the_function():
    p = jax.device_get(vhl.simulate(jax.random.key(1), 64, 1, 5, 2.0, FLAT, 30, shared=8))
    c = np.linalg.lstsq(p.Q, p.shared)[0]

    def model(x):
        d, rest = x[5:10] + 1j * x[10:15], x[15:22] + 1j * x[22:]
        return p.Q @ np.r_[c[0], rest] * ref.signal(x[:5], d[None], (64,))[0]

    truth = np.r_[p.tau, p.d.real, p.d.imag, c[1:].real, c[1:].imag]
    J = np.array([(model(truth + h) - model(truth - h)) / 2e-7 for h in 1e-7 * np.eye(29)]).T
    expected = p.noise_std * np.diag(np.linalg.inv(2 * (J.conj().T @ J).real))[:5] ** 0.5
    bound = vhl.cramer_rao_bound(p.tau, p.d, p.h, FLAT, p.noise_std, shared=(p.Q, p.shared))
    assert_allclose(bound, expected, rtol=1e-4)
    e = vhl.recover(p.y, FLAT, 5, shared=p.Q, noise_std=p.noise_std)
    assert e.ok
    assert (abs(e.tau - p.tau) < 4 * bound).all()
    assert_allclose(e.tau_std, bound, rtol=0.2)


def test_a_subspace_that_can_mimic_a_shift_is_not_ok():
    Q = np.exp(2j * np.pi * np.outer(np.arange(64), np.arange(8)) / 64)
    y = Q[:, 2:6].sum(1) * ref.signal(np.arange(5) / 5, np.ones((1, 5)), (64,))[0]
    assert not vhl.recover(y, FLAT, 5, shared=Q).ok


@pytest.mark.slow
def test_a_common_broadening_is_learnt_and_a_region_is_fitted_alone(run):
    rng, j = np.random.default_rng(0), np.arange(4096)
    hertz, shape = np.array([-210.0, 100, 106, 112, 350]), np.exp(-((j / 1500) ** 2))
    y = shape * ([300, 1, 2, 1, 100] @ np.exp(np.outer(2j * np.pi * hertz - 1, j / 1000)))
    np.savez("fid.npz", y=y + 0.02 * ref.complex_normal(rng, 4096), t=j / 1000)
    status, output, _ = run(
        "recover fid.npz --damped --shared --carrier 100MHz --region 0.9ppm:1.2ppm --json --plot "
        "r.png"
    )
    found = json.loads(output)["sources"]
    assert status == 0
    assert all(line["trusted"] for line in found)
    assert_allclose(sorted(line["location"] for line in found), hertz[1:4], atol=0.02)
    sizes = np.array([line["amplitude"] for line in found])
    assert_allclose(sizes / sizes[0], [1, 2, 1], rtol=0.03)
    assert_is_a_picture("r.png")
    for region, message in [
        ("1ppm:2ppm", "needs the carrier"),
        ("1Hz:", "both edges"),
        ("1Hz:9kHz", "lie within"),
    ]:
        status, _, errors = run("recover fid.npz --region", region)
        assert status == 2
        assert message in errors


@pytest.mark.slow
def test_a_lone_multiplet_does_not_vanish_into_the_function():
    rng, j, names = np.random.default_rng(1), np.arange(512), []
    for broadening in (0, 0, 8, 16, 16, 16, 16):
        tau = (
            100 + np.array(list(np.ndindex(2, 2, 2))) @ rng.uniform([34, 14, 6], [45, 18, 8])
        ) / 512
        shape = np.exp(-19 * j / 512 - (broadening * j / 512) ** 2 * (1 + 0.25j) / 4)
        y = shape * ref.signal(tau, rng.uniform(0.8, 1.2, (1, 8)), (512,))[0]
        e = vhl.recover(y + 0.003 * ref.complex_normal(rng, 512), j**0, damped=True, shared=True)
        names.append(vhl.result_name(e.result))
        if e.ok:
            assert e.rank == 8
            assert ref.location_error(e.tau, tau) < 1 / 512
    assert names[:3] == ["converged"] * 3
    assert "splitting_absorbed" in names


@pytest.mark.slow
def test_the_noise_after_a_decay_casts_no_doubt_on_its_multiplet(run, measured):
    status, output, _ = run(
        "recover --damped --shared --region 1295Hz:1335Hz --json",
        measured / "andrographolide_fid.npz",
    )
    found = sorted(line["location"] + 2000.52 for line in json.loads(output)["sources"])
    assert status == 0
    assert_allclose(found, [3307.3, 3309.0, 3314.1, 3315.8, 3320.9, 3322.7], atol=0.3)  # NMR-EsPy's


@pytest.mark.slow
def test_in_two_dimensions_with_channels_a_mask_and_a_background():
    rng, shape, tau = (
        np.random.default_rng(0),
        (10, 12),
        np.array([[0.1, 0.7], [0.4, 0.2], [0.8, 0.5]]),
    )
    Q, mask = ref.complex_normal(rng, *shape, 3), rng.random(shape) > 0.1
    y = Q @ [1, 1j, -1] * ref.signal(tau, ref.complex_normal(rng, 2, 3), shape) + 2
    y += 1e-3 * ref.complex_normal(rng, *y.shape)
    flat = np.ones((*shape, 1))
    e = vhl.recover(y, flat, mask=mask, channels=True, background=flat, shared=Q)
    assert e.ok
    assert e.rank == 3
    assert ref.location_error(e.tau, tau) < 1e-4
    assert_allclose(e.background, 2, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_smooth", [False, True])
def test_it_jits_vmaps_and_differentiates(is_smooth):
    rng, j = np.random.default_rng(0), np.arange(48)
    Q, step = ref.complex_normal(rng, 2, 48, 3)
    g = np.exp(-((j / 40) ** 2)) if is_smooth else Q @ [1, 1j, -1]
    y = g * ref.signal([0.2, 0.6], np.array([[1, 2j]]), (48,))[0] + 0.01 * ref.complex_normal(
        rng, 48
    )

    def total(t):
        settings = (
            {"shared": True, "max_rank": 3, "damped": True}
            if is_smooth
            else {"shared": Q + t * step, "rank": 2}
        )
        e = vhl.recover(y + t * is_smooth * step[:, 0], FLAT[:48], **settings)
        return e.tau.sum() + jnp.abs(e.d).sum() + e.shared[5].real

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([0, 1e-6, -1e-6]))
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-6, rtol=1e-3)
    assert abs(slopes[0]) > 1e-3
