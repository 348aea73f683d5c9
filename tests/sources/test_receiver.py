"""`demix(shared=True)`: against known truth, and SciPy's least squares on the tied model."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

N = 64
DELAYS = [[0.1, 0.35], [0.2, 0.6]]


def frame(seed, delays=DELAYS, shape=(N,), noise=0.0, antennas=None, sizes=None, codes=None):
    """Two users by default, whose messages have four QPSK symbols and three."""
    rng = np.random.default_rng(seed)
    codes = codes or [ref.complex_normal(rng, *shape, 4 - u % 2) for u in range(len(delays))]
    messages = [1j ** rng.integers(4, size=B.shape[-1]) / B.shape[-1] ** 0.5 for B in codes]
    gains = [np.exp(2j * np.pi * rng.random((antennas or 1, len(tau)))) for tau in delays]
    gains = [d * size for d, size in zip(gains, sizes or [1] * len(gains), strict=True)]
    clean = sum(
        (B @ h) * ref.signal(tau, d, shape)
        for B, h, tau, d in zip(codes, messages, delays, gains, strict=True)
    )
    y = clean + noise * ref.complex_normal(rng, *clean.shape)
    y = y if antennas else y[0]
    return SimpleNamespace(y=y, codes=codes, delays=delays, messages=messages, gains=gains)


def receive(p, ranks=(2, 2), **options):
    return jax.device_get(vhl.demix(p.y, p.codes, ranks, shared=True, **options))


def names(users):
    return [vhl.result_name(user.result) for user in users]


def message_error(user, sent):
    """The error of each symbol, after the best complex factor."""
    h = np.reshape(user.h, (-1, *user.h.shape[-2:]))[0, :, 0]
    return sent * (sent.conj() @ h) - h


@pytest.mark.quick
def test_exact_data_give_every_path_and_message():
    p = frame(0)
    for user, B, tau, h, d in zip(receive(p), p.codes, p.delays, p.messages, p.gains, strict=True):
        assert user.ok
        assert user.trusted.all()
        assert_allclose(user.tau, tau, atol=1e-12)
        assert_allclose(user.h, np.outer(h / h[0] * abs(h[0]), [1, 1]), atol=1e-11)
        assert_allclose(user.h * user.d, np.outer(h, d), atol=1e-10)
        assert_allclose(user.X, ref.signal(tau, np.outer(h, d), (N,)), atol=1e-9)
        assert_allclose(user.psf, B @ user.h, atol=1e-12)


def test_noisy_data_give_scipys_minimum_and_its_covariance():
    p = frame(1, noise=0.2)
    users = receive(p)

    def unpacked(x):
        """Each message's first symbol is held at 1."""
        z = x[4:13] + 1j * x[13:]
        return x[:4].reshape(2, 2), z[:4].reshape(2, 1, 2), [np.r_[1, z[4:7]], np.r_[1, z[7:]]]

    def model(x):
        parts = zip(p.codes, *unpacked(x), strict=True)
        return sum((B @ h) * ref.signal(tau, d, (N,))[0] for B, tau, d, h in parts)

    gains = [d[0] * h[0] for d, h in zip(p.gains, p.messages, strict=True)]
    z = np.concatenate([*gains, *(h[1:] / h[0] for h in p.messages)])
    best, covariance = ref.least_squares(model, np.r_[np.ravel(DELAYS), z.real, z.imag], p.y)
    variance = np.sum(np.abs(p.y - model(best)) ** 2) / (N - len(best) / 2)
    assert_allclose([user.tau for user in users], unpacked(best)[0], atol=1e-9)
    assert_allclose(users[0].noise_std, variance**0.5, rtol=1e-8)
    tau_std = np.sqrt(variance * np.diag(covariance)[:4])
    assert_allclose(np.ravel([user.tau_std for user in users]), tau_std, rtol=1e-4)

    draws = np.random.default_rng(1).multivariate_normal(best, 1e-6 * variance * covariance, 4000)
    for u, user in enumerate(users):
        drawn = [unpacked(x)[2][u] for x in draws]
        errors = [message_error(user, h / np.linalg.norm(h)) for h in drawn]
        assert_allclose(user.h_std, 1e3 * np.sqrt(np.mean(np.abs(errors) ** 2, 0)), rtol=0.04)


@pytest.mark.slow
def test_error_bars_cover_the_truth_and_a_weak_path_casts_no_doubt_on_the_message():
    in_bars, weak, ok = [], [], []
    for seed in range(150):
        p = frame(seed, noise=0.4, sizes=[np.array([1, 0.05]), 1])
        users = receive(p)
        ok += [user.ok for user in users]
        weak.append(users[0].trusted.sum() == 1)
        for user, sent in zip(users, p.messages, strict=True):
            in_bars += list(np.abs(message_error(user, sent)) / user.h_std)
    assert np.mean(ok) > 0.98
    assert np.mean(weak) > 0.9
    # A complex normal error lies within √(log 20) of its RMS with probability 0.95.
    assert 0.91 < np.mean(np.square(in_bars) < np.log(20)) < 0.98


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1), st.floats(0, 1), st.floats(-100, 100))
def test_a_common_delay_and_gain_leave_the_messages_alone(seed, delay, decades):
    p = frame(seed, noise=0.1)
    before = receive(p)
    p.y = 10**decades * p.y * np.exp(-2j * np.pi * delay * np.arange(N))
    for first, second in zip(before, receive(p), strict=True):
        assert ref.location_error(second.tau, first.tau + delay) < 1e-8
        assert_allclose(second.h, first.h, atol=1e-7)
        assert_allclose(second.h_std, first.h_std, rtol=1e-6)


def test_a_silent_user_with_a_rank_is_doubted_alone():
    for seed in range(20):
        assert names(receive(frame(seed, noise=0.2, sizes=[1, 0]))) == ["converged", "weak_source"]


def test_a_spare_path_on_exact_data_leaves_the_message_ok():
    first, _ = receive(frame(2, [[0.1], [0.2, 0.6]]))
    assert first.ok
    assert first.trusted.sum() == 1


def test_a_path_too_many_is_reported_as_missed():
    first, second = receive(
        frame(3, [[0.1, 0.35, 0.8], [0.2, 0.6]], sizes=[np.array([1, 1, 0.4]), 1])
    )
    assert first.missed
    assert abs(first.missed_tau - 0.8) < 0.3 / N
    assert not second.missed
    assert first.unexplained > 0.1


@pytest.mark.parametrize("kind", ["the same codes", "a comb of subcarriers", "every third sample"])
def test_what_cannot_be_told_apart_is_not_ok(kind):
    rng = np.random.default_rng(4)
    codes = [ref.complex_normal(rng, N, 4), ref.complex_normal(rng, N, 3)]
    if kind == "the same codes":
        codes[1] = codes[0][:, :3]
    elif kind == "a comb of subcarriers":
        codes = [B * (np.arange(N)[:, None] % B.shape[1] == range(B.shape[1])) for B in codes]
    else:
        codes = [B * (np.arange(N) % 3 == 0)[:, None] for B in codes]
    users = receive(frame(4, codes=codes))
    assert not users[1].ok
    assert kind == "the same codes" or not users[0].ok


def test_unusable_input_has_a_result_and_zeros():
    p = frame(5)
    for expected, y in [("nonfinite_input", np.r_[np.nan, p.y[1:]]), ("zero_data", 0 * p.y)]:
        users = vhl.demix(y, p.codes, [2, 2], shared=True)
        assert names(users) == [expected] * 2
        assert not users[0].h.any()
        assert np.isinf(users[0].h_std).all()
    noisy = frame(5, noise=0.2)
    assert names(receive(noisy, noise_std=0.05)) == ["poor_fit"] * 2
    assert names(receive(noisy, noise_std=0.2)) == ["converged"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.2])
def test_paths_are_counted_and_a_silent_user_gets_none(noise):
    for seed in range(10):
        p = frame(seed, [[0.1, 0.35, 0.7], [0.5], [0.2]], noise=noise, sizes=[1, 0, 1])
        users = receive(p, None)
        assert [user.rank for user in users] == [3, 0, 1]
        assert names(users) == ["converged"] * 3
        assert ref.location_error(users[0].tau, p.delays[0]) < 0.2 / N
    assert "0 sources" in str(users[1])


@pytest.mark.slow
def test_a_count_takes_more_slots_and_keeps_a_given_rank():
    p = frame(6, [np.arange(9) / 9, [0.2, 0.6]], shape=(128,), noise=0.05)
    users = receive(p, [None, 2])
    assert [user.rank for user in users] == [9, 2]
    assert names(users) == ["converged"] * 2


@pytest.mark.slow
def test_delay_and_doppler_on_antennas_with_unequal_noise_and_a_mask():
    delays = [[[0.1, 0.8], [0.35, 0.3]], [[0.2, 0.5], [0.6, 0.5]]]
    levels, rng = np.array([0.05, 0.2, 1.0]), np.random.default_rng(7)
    p = frame(7, delays, (12, 14), levels[:, None, None], antennas=3)
    mask = rng.random((12, 14)) > 0.2
    p.y = np.where(mask, p.y, np.nan)
    for user, tau, sent, d in zip(
        receive(p, mask=mask, channels=True), delays, p.messages, p.gains, strict=True
    ):
        assert user.ok
        assert (np.abs(user.tau - tau) < 4 * user.tau_std).all()
        assert (np.abs(message_error(user, sent)) < 3 * user.h_std).all()
        assert (np.abs(np.abs(user.d) - np.abs(d)) < 3 * user.d_std).all()
        assert_allclose(user.noise_std, levels, rtol=0.2)
        assert_array_equal(user.h[0], user.h[2])


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [None, 2])
def test_derivatives_match_central_differences(antennas):
    p, rng = frame(8, noise=0.2, antennas=antennas), np.random.default_rng(8)
    dy, dB = ref.complex_normal(rng, *p.y.shape), ref.complex_normal(rng, N, 4)

    def outputs(t):
        codes = [p.codes[0] + t * dB, p.codes[1]]
        user = vhl.demix(p.y + t * dy, codes, [2, 2], shared=True, channels=bool(antennas))[0]
        # With antennas the residual has estimated weights, which derivatives hold fixed.
        return user.tau, user.d, user.h, user.X, *([] if antennas else [user.residual])

    with_tangents = jax.jit(lambda t: jax.jvp(outputs, (t,), (1.0,)))
    (ahead, _), (behind, _), (_, tangents) = (with_tangents(t) for t in (1e-4, -1e-4, 0.0))
    for tangent, a, b in zip(tangents, ahead, behind, strict=True):
        assert ref.relative_error(tangent, (a - b) / 2e-4) < 1e-3


def test_it_prints_plots_and_saves(tmp_path):
    user = receive(frame(9, noise=0.2))[0]
    assert "Message: 4 symbols" in str(user)
    assert vhl.plots.sources(user).has_data()
    for suffix in (".npz", ".mat", ".json", ".csv"):
        vhl.save_result(tmp_path / f"user{suffix}", user)
        assert_allclose(vhl.load_result(tmp_path / f"user{suffix}")["h_std"], user.h_std)


@pytest.mark.parametrize("channels", [None, 3])
def test_simulated_users_have_one_qpsk_message_each(channels):
    users = vhl.simulate(jax.random.key(0), 32, 5, [3, 2], shared=True, channels=channels)
    total = 0
    for user in jax.device_get(users):
        message = user.h.reshape(-1, *user.h.shape[-2:])[0, :, 0]
        assert_allclose((5**0.5 * message) ** 4, 1, atol=1e-12)
        assert_allclose(user.h, np.broadcast_to(message[:, None], user.h.shape))
        total += (user.B @ message) * ref.signal(user.tau, user.d, (32,))
    assert users[0].y.shape == ((32,) if channels is None else (3, 32))
    assert_allclose(users[0].y, total, atol=1e-12)


def test_bad_input_is_named():
    p = frame(0)
    with pytest.raises(TypeError, match="shared must be True or False"):
        vhl.demix(p.y, p.codes, [2, 2], shared=p.codes[0])
    with pytest.raises(ValueError, match="With channels"):
        vhl.demix(p.y, p.codes, [2, 2], shared=True, channels=True)
    with pytest.raises(TypeError, match="every rank"):
        jax.jit(lambda y: vhl.demix(y, p.codes, [2, None], shared=True))(p.y)
