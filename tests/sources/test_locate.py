"""`locate` against MUSIC and ESPRIT on the dense lift, and `match` against trying every pairing."""

import itertools

import jax
import numpy as np
import pytest
import reference as ref
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl
from jax_vhl._operators.exponentials import LEAST_DECAY_IN_BINS, MOST_DECAY_PER_SAMPLE
from jax_vhl._sources.locators import _within_bounds

methods = pytest.mark.parametrize("method", ["music", "esprit"])


def noisy_matrix(seed, tau, shape, noise):
    rng = np.random.default_rng(seed)
    X = ref.signal(tau, 1 + 0.3 * ref.complex_normal(rng, 2, len(tau)), shape)
    return X + noise * ref.complex_normal(rng, *X.shape)


@pytest.mark.quick
@methods
@pytest.mark.parametrize(
    ("tau", "shape"),
    [([0.001, 0.4, 0.405], (40,)), ([[0.2, 0.7], [0.5, 0.7], [0.9, 0.1]], (9, 12))],
    ids=["a close pair", "two dimensions"],
)
def test_an_exact_matrix_gives_its_sources(method, tau, shape):
    assert_allclose(vhl.locate(noisy_matrix(0, tau, shape, 0), 3, method), tau, atol=1e-9)


def test_a_noisy_matrix_gives_what_the_dense_methods_give():
    tau = [0.1, 0.4, 0.45]
    X = noisy_matrix(1, tau, (40,), 0.3)
    rows = np.linalg.svd(ref.lift(X))[2]
    signal, noise = rows[:3], rows[3:]

    def null_spectrum(at):
        return np.linalg.norm(noise.conj() @ np.exp(-2j * np.pi * at * np.arange(len(rows)))) ** 2

    music = [scipy.optimize.brent(null_spectrum, brack=(t - 1e-3, t), tol=1e-12) for t in tau]
    shift = np.linalg.lstsq(signal[:, :-1].T, signal[:, 1:].T)[0]
    esprit = np.sort(-np.angle(np.linalg.eigvals(shift)) / (2 * np.pi) % 1)
    assert np.abs(music - esprit).max() > 1e-5
    assert_allclose(vhl.locate(X, 3, "music"), music, atol=1e-8)
    assert_allclose(vhl.locate(X, 3, "esprit"), esprit, atol=1e-8)


@methods
def test_the_derivative_of_locate_matches_central_differences(method):
    X = noisy_matrix(2, [0.1, 0.4, 0.45], (40,), 0.3)
    dX, weights = ref.complex_normal(np.random.default_rng(2), *X.shape), np.array([1.0, -2, 3])

    def weighted(X):
        return vhl.locate(X, 3, method) @ weights

    expected = (weighted(X + 1e-4 * dX) - weighted(X - 1e-4 * dX)) / 2e-4
    assert_allclose((jax.jit(jax.grad(weighted))(X) * dX).real.sum(), expected, rtol=1e-5)


def test_a_failed_matrix_spoils_no_other_trial():
    X = noisy_matrix(3, [0.1, 0.4], (20,), 0.01)
    batch = jax.vmap(jax.value_and_grad(lambda X: vhl.locate(X, 2).sum()))
    values, slopes = jax.jit(batch)(np.array([X, 0 * X, np.nan * X]))
    assert_allclose(values, [0.5, 0, np.nan], atol=1e-3)
    assert np.isfinite(slopes[0]).all()
    assert not slopes[1:].any()


@pytest.mark.parametrize(
    ("X", "rank", "method", "message"),
    [
        (np.ones((2, 3, 4, 5)), 1, "music", "vmap"),
        (np.ones((2, 8)), 7, "music", "rank"),
        (np.ones((2, 8)), 1, "prony", "method"),
    ],
)
def test_bad_input_to_locate_is_named(X, rank, method, message):
    with pytest.raises(ValueError, match=message):
        vhl.locate(X, rank, method)


@pytest.mark.parametrize(("found", "shape"), [(5, (5,)), (5, (3,)), (4, (4, 2))])
@given(seed=st.integers(0, 2**32 - 1))
def test_no_pairing_beats_that_of_match(found, shape, seed):
    rng = np.random.default_rng(seed)
    tau, truth = rng.uniform(-1, 2, (found, *shape[1:])), rng.random(shape)

    def errors(order):
        return (tau[list(order)] - truth + 0.5) % 1 - 0.5

    least = min(
        (errors(order) ** 2).sum() for order in itertools.permutations(range(found), shape[0])
    )
    error, order = jax.device_get(vhl.match(tau, truth))
    assert len(set(order)) == shape[0]
    assert_allclose(error, errors(order), atol=1e-14)
    assert_allclose((error**2).sum(), least, rtol=1e-12)


def test_the_loss_from_match_pulls_across_the_cut():
    def loss(tau):
        return (vhl.match(tau, np.array([0.01, 0.5]))[0] ** 2).sum()

    assert_allclose(jax.grad(loss)(np.array([0.53, 0.99])), [0.06, -0.04])


def test_a_location_that_is_not_finite_is_paired_last():
    error, order = vhl.match([[np.nan, 0.1], [0.3, 0.3], [0.6, 0.6]], [[0.6, 0.61], [0.3, 0.3]])
    assert_array_equal(order, [2, 1])
    assert np.isfinite(error).all()


@pytest.mark.parametrize(
    ("tau", "truth", "error", "message"),
    [
        ([0.1], [0.1, 0.2], ValueError, "cannot be paired"),
        ([[0.1, 0.2]], [0.1], ValueError, "shape"),
        ([0.1j], [0.1], TypeError, "real"),
    ],
)
def test_bad_input_to_match_is_named(tau, truth, error, message):
    with pytest.raises(error, match=message):
        vhl.match(tau, truth)


def test_a_located_decay_is_kept_within_its_bounds_and_a_location_is_not():
    theta = np.array([[-0.2, -9.0], [0.5, 0.1], [1.3, 9.0]])
    least, most = LEAST_DECAY_IN_BINS / 40, MOST_DECAY_PER_SAMPLE
    with jax.numpy_rank_promotion("allow"):
        clipped = _within_bounds(theta, (40,))
    assert_allclose(clipped, [[-0.2, least], [0.5, 0.1], [1.3, most]])
