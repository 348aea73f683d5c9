import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

N, S, R = 20, 2, 3
TOP = S * (N // 2)
project = jax.jit(lambda M, sigma: vhl.project(M, N, S, 1.0, sigma))


def block_norms(M):
    M = np.asarray(M)
    return np.r_[
        np.linalg.norm(M[:TOP].reshape(N // 2, -1), axis=1), np.linalg.norm(M[TOP:], axis=1)
    ]


@given(st.integers(0, 2**32), st.floats(0.1, 100))
def test_projection_is_the_nearest_point_of_the_set(seed, sigma):
    rng = np.random.default_rng(seed)
    M, other = (ref.random_factors(rng, (N,), S, R) for _ in range(2))
    projected, inside = project(M, sigma), project(other, sigma)
    assert_allclose(block_norms(projected), np.minimum(block_norms(M), (R * sigma / N) ** 0.5))
    assert np.vdot(M - projected, inside - projected).real <= 1e-12


def test_projection_has_a_finite_derivative_at_zero():
    zero = np.zeros((TOP + N // 2 + 1, R), complex)
    assert_allclose(jax.jit(jax.grad(lambda M: project(M, 1.0).real.sum()))(zero), 1)


@pytest.mark.parametrize("n", [21, 300])
def test_spectral_start_is_the_truncated_svd(n):
    p = ref.planted(0, [0.1, 0.4, 0.8], ref.complex_normal(np.random.default_rng(0), n, S))
    start = jax.jit(vhl.spectral_start, static_argnums=2)
    M = np.asarray(start(p.y, p.B, R))
    U, sigma, Vh = np.linalg.svd(ref.lift(p.B.conj().T * p.y), full_matrices=False)
    left, right = M[: len(U)], M[len(U) :]
    assert ref.relative_error(left @ right.conj().T, U[:, :R] * sigma[:R] @ Vh[:R]) < 1e-8
    assert_allclose(left.conj().T @ left, right.conj().T @ right, atol=1e-8 * sigma[0])
    assert_array_equal(M, start(p.y, p.B, R))


def test_the_constants_of_the_theorem_match_a_dense_svd():
    p = ref.planted(1, [0.1, 0.17, 0.8], ref.complex_normal(np.random.default_rng(0), N, S))
    U, sigma, Vh = np.linalg.svd(ref.lift(p.X), full_matrices=False)
    vectors = np.vstack([U[:, :R], Vh[:R].conj().T])
    mu = block_norms(vectors).max() ** 2 * N / R
    step = sigma[R - 1] / (4500 * (np.abs(p.B).max() ** 2 * mu * S * R * sigma[0]) ** 2)

    @jax.jit
    def constants(X):
        eta = vhl.theorem_step_size(X, p.B, R)
        return vhl.incoherence(X, R), vhl.condition_number(X, R), eta, vhl.factorize(X, R)

    *found, M = constants(p.X)
    assert_allclose(found, [mu, sigma[0] / sigma[R - 1], step], rtol=1e-8)
    assert vhl.dist(M, vectors * sigma[:R] ** 0.5) < 1e-7


@given(st.integers(0, 2**32))
def test_dist_is_the_least_over_unitary_matrices(seed):
    rng = np.random.default_rng(seed)
    M, other = ref.complex_normal(rng, 2, 9, 3)
    Q = np.linalg.qr(ref.complex_normal(rng, 3, 3))[0]
    squares = np.linalg.norm(M) ** 2 + np.linalg.norm(other) ** 2
    least = (squares - 2 * np.linalg.norm(other.conj().T @ M, "nuc")) ** 0.5
    assert vhl.dist(M @ Q, M) < 1e-12
    assert_allclose(vhl.dist(M, other), least)
