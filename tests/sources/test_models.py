"""Families, channels and demixing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

j = np.arange(64)
VOIGT = vhl.families.voigt(64)


def voigt_lines(x):
    tau, lorentzian, gaussian = x[:6].reshape(3, 2, 1)
    u = np.pi * j / 64
    shapes = np.exp(-lorentzian * u - (gaussian * u) ** 2 / (4 * np.log(2)))
    return x[6:].view(complex) @ (shapes * np.exp(-2j * np.pi * tau * j))


def assert_survives_saving(estimate, data, folder):
    for suffix in ("npz", "mat", "json", "csv"):
        vhl.save_result(folder / f"saved.{suffix}", estimate, data)
        record = vhl.load_result(folder / f"saved.{suffix}")
        for name, value in vars(estimate).items():
            if (
                value is not None
                and name not in ("result", "results")
                and (suffix != "csv" or name not in ("X", "psf"))
            ):
                assert_array_equal(record[name], value, err_msg=f"{name} in {suffix}")
                assert np.shape(record[name]) == np.shape(value)
        if suffix != "csv":
            assert_array_equal(vhl.load(folder / f"saved.{suffix}").y, data.y)


@pytest.mark.quick
def test_a_family_gives_the_least_squares_fit_and_its_bound(tmp_path):
    rng = np.random.default_rng(10)
    truth = np.r_[0.2, 0.6, 1.0, 0.6, 1.5, 2.5, np.array([1, 2j]).view(float)]
    y = voigt_lines(truth) + 0.01 * ref.complex_normal(rng, 64)
    e = jax.device_get(vhl.recover(y, VOIGT, 2, noise_std=0.01))
    best, covariance = ref.least_squares(voigt_lines, truth, y, 100)
    spread = np.sqrt(np.diag(covariance))
    assert e.ok
    assert not e.at_bound.any()
    assert_allclose(np.r_[e.tau, e.parameters.T.ravel()], best[:6], atol=1e-6)
    assert_allclose(np.r_[e.tau_std, e.parameters_std.T.ravel()], spread[:6], rtol=1e-3)
    bound = vhl.cramer_rao_bound(e.tau, e.d, e.h, VOIGT, 0.01, parameters=e.parameters)
    assert_allclose(bound, spread[:2], rtol=1e-3)
    assert_allclose(e.X[0], voigt_lines(best), atol=1e-6)
    assert_survives_saving(e, vhl.Measurement(y, VOIGT), tmp_path)


def test_a_parameter_on_its_bound_is_reported():
    rng = np.random.default_rng(10)
    y = voigt_lines(np.r_[0.2, 0.6, -0.2, 1, 2, 2, 1.0, 0, 0, 1]) + 0.01 * ref.complex_normal(
        rng, 64
    )
    assert vhl.recover(y, VOIGT, 2).at_bound.tolist() == [[True, False], [False, False]]


@pytest.mark.slow
def test_a_family_is_counted_in_two_dimensions():
    family = vhl.families.astigmatic((15, 16), (0.5, 1.5))
    p = vhl.simulate(jax.random.key(0), (15, 16), rank=2, separation=4.0, basis=family, snr_db=30)
    e = vhl.recover(p.y, family)
    assert e.ok
    assert e.rank == 2
    assert (np.abs(e.parameters - p.parameters) < 4 * e.parameters_std).all()
    rows, columns = np.ix_((np.arange(15) - 7) / 15, (np.arange(16) - 8) / 16)
    blur = np.exp(-2 * np.pi**2 * ((0.7 * rows) ** 2 + (1.2 * columns) ** 2))
    assert_allclose(family.function([0.7, 1.2]), blur)


def test_a_chirps_frequency_rises_by_its_sweep():
    frequency = (
        np.diff(np.unwrap(np.angle(vhl.families.chirp(64).function([10.0])))) * 64 / (2 * np.pi)
    )
    assert_allclose(frequency, 10 * (np.arange(63) - 31) / 64, atol=1e-12)


@pytest.mark.slow
def test_derivatives_reach_what_a_family_closes_over():
    rng = np.random.default_rng(10)
    y = voigt_lines(np.r_[0.2, 0.6, 1, 2, 1.5, 1.5, 1.0, 0, 0, 1]) + 0.01 * ref.complex_normal(
        rng, 64
    )

    @jax.jit
    @jax.value_and_grad
    def widths(window):
        family = vhl.Family(lambda p: window * jnp.exp(-p[0] * np.pi * j / 64), [0], [8])
        return vhl.recover(y, family, 2).parameters.sum()

    window = np.exp(-((1.4 * np.pi * j / 64) ** 2) / (4 * np.log(2)))
    step = 1e-5 * rng.normal(size=64)
    expected = (widths(window + step)[0] - widths(window - step)[0]) / 2
    assert_allclose(widths(window)[1] @ step, expected, rtol=1e-5)


@pytest.mark.slow
def test_the_noise_of_many_channels_is_not_taken_for_a_crowd():
    for seed in range(3):
        p = vhl.simulate(jax.random.key(seed), 64, 2, 4, 2, "gaussian", -3, channels=64)
        for rank in (4, None):
            e = vhl.recover(p.y, p.B, rank, channels=True)
            assert e.ok
            assert e.rank == 4
            assert ref.location_error(e.tau, p.tau) < 0.5 / 64


def test_channels_share_tau_and_weigh_themselves(tmp_path):
    rng = np.random.default_rng(10)
    B, levels = ref.complex_normal(rng, 64, 2), np.array([0.05, 0.05, 3.0])
    each = [ref.planted(k, [0.2, 0.6], B, noise=level) for k, level in enumerate(levels)]
    y = np.array([p.y for p in each])
    e = jax.device_get(vhl.recover(y, B, channels=True))
    assert e.ok
    assert (e.d.shape, e.h.shape, e.psf.shape) == ((3, 2), (3, 2, 2), (3, 64, 2))
    assert_allclose(e.noise_std, levels, rtol=0.25)

    def model(x):
        return np.array(
            [
                ref.measure(ref.signal(x[:2], c, (64,)), B)
                for c in x[2:].view(complex).reshape(3, 2, 2)
            ]
        )

    start = np.r_[0.2, 0.6, np.ravel([p.coefficients for p in each]).view(float)]
    costs = np.abs(y - ref.measure(e.X.swapaxes(0, 1), B)) ** 2
    assert_allclose(
        e.noise_std / np.sqrt(costs.sum(1)), np.mean(e.noise_std / np.sqrt(costs.sum(1))), 1e-4
    )
    best, covariance = ref.least_squares(model, start, y, 1 / e.noise_std[:, None])
    assert_allclose(e.tau, best[:2], atol=1e-8)
    assert_allclose(e.tau_std, np.sqrt(np.diag(covariance))[:2], rtol=1e-3)
    assert_allclose(vhl.cramer_rao_bound(e.tau, e.d, e.h, B, e.noise_std), e.tau_std, rtol=1e-6)
    assert_survives_saving(e, vhl.Measurement(y, B), tmp_path)


@pytest.mark.quick
@pytest.mark.slow
def test_demixing_gives_each_source_to_its_user():
    users = vhl.simulate(jax.random.key(0), 64, 2, [1, 3], basis="gaussian", snr_db=30)
    bases = [p.B for p in users]
    truth = [[getattr(p, name) for p in users] for name in ("tau", "d", "h")]
    bounds = vhl.cramer_rao_bound(*truth, bases, users[0].noise_std)
    with pytest.warns(UserWarning, match="ignored with several bases"):
        vhl.cramer_rao_bound(*truth, bases, users[0].noise_std, shared=True)
    for ranks in ([1, 3], [None, 3], None):
        for e, p, bound in zip(vhl.demix(users[0].y, bases, ranks), users, bounds, strict=True):
            assert e.ok
            assert e.tau.shape == p.tau.shape
            assert (np.abs(e.tau - p.tau) < 4 * bound).all()
            assert_allclose(e.tau_std, bound, rtol=0.3)
            assert ref.relative_error(e.X, p.X) < 0.1


@pytest.mark.slow
def test_users_are_demixed_on_antennas():
    users = vhl.simulate(jax.random.key(3), 48, 2, [1, 2], 2, "gaussian", 25, channels=3)
    found = vhl.demix(users[0].y, [p.B for p in users], [1, 2], channels=True)
    for estimate, p in zip(found, users, strict=True):
        assert estimate.ok
        assert estimate.h.shape == p.h.shape
        assert ref.relative_error(estimate.X, p.X) < 0.1


@pytest.mark.slow
def test_a_loaded_demixing_is_solved_by_the_second_start():
    """102 unknowns in 128 samples."""
    users = vhl.simulate(jax.random.key(0), 128, 8, [4, 4, 4], basis="gaussian")
    found = vhl.demix(users[0].y, [p.B for p in users], [4, 4, 4])
    for estimate, p in zip(found, users, strict=True):
        assert estimate.ok
        assert ref.relative_error(estimate.X, p.X) < 1e-6


@pytest.mark.slow
def test_the_limit_on_the_rank_counts_the_channels():
    rng, tau = np.random.default_rng(11), np.array([0.1, 0.4, 0.75])
    y = ref.signal(tau, ref.complex_normal(rng, 30, 3), (5,)) + 0.05 * ref.complex_normal(
        rng, 30, 5
    )
    found = vhl.recover(y, np.ones(5), 3, channels=True)
    assert found.ok
    assert_allclose(found.tau, tau, atol=0.005)
    with pytest.raises(ValueError, match="in 30 channels: the largest is 4"):
        vhl.recover(y, np.ones(5), 5, channels=True)


@pytest.mark.slow
@pytest.mark.parametrize("twist", [1, np.exp(0.7j * j)], ids=["same span", "shifted"])
def test_bases_that_cannot_be_told_apart_are_not_ok(twist):
    rng = np.random.default_rng(10)
    B = ref.complex_normal(rng, 64, 2)
    y = ref.planted(0, [0.2, 0.6], B, noise=0.01).y
    other = (B @ [[1, 2], [1j, 0]]) * np.reshape(twist, (-1, 1))
    assert vhl.result_name(vhl.demix(y, [B, other], [1, 1], effort=0)[0].result) == "ambiguous"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vhl.Family(lambda p: p, [1], [0]), "low under high"),
        (lambda: vhl.Family(lambda p: p[0], [0], [1]), "one array of y's shape"),
        (lambda: vhl.Family(lambda p: np.exp(p), [0], [1]), "jax.numpy"),
        (lambda: vhl.recover(np.ones(63), VOIGT, 1), r"members have shape \(64,\)"),
        (lambda: vhl.recover(np.ones(64), VOIGT, 1, damped=True), "parameter of the family"),
        (lambda: vhl.recover(np.ones(64), np.ones(64), 1, channels=True), r"\(c, n\)"),
        (lambda: vhl.demix(np.ones(64), [np.ones(64)], [1, 2]), "an entry for each"),
    ],
)
def test_bad_calls_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
