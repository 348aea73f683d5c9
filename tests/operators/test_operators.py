import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jax_vhl as vhl
from jax_vhl import operators as op

GRIDS = [((8,), 3), ((11,), 1), ((5, 4), 2)]


def assert_adjoint(forward, adjoint, x, z):
    assert_allclose(np.vdot(z, forward(x)), np.vdot(adjoint(z), x), rtol=1e-12)


@pytest.mark.parametrize(("shape", "s"), GRIDS)
def test_dense_operators_match_the_definitions(shape, s):
    rng = np.random.default_rng(0)
    X, B = ref.complex_normal(rng, s, *shape), ref.complex_normal(rng, *shape, s)
    Z, H = ref.complex_normal(rng, *ref.lift(X).shape), ref.lift_matrix(s, shape)
    assert_allclose(op.hankel(X), ref.lift(X))
    assert_allclose(op.hankel_pinv(Z, shape).ravel(), np.linalg.pinv(H) @ Z.ravel(), atol=1e-12)
    assert_allclose(op.weight(X, 2).ravel(), H.T @ H @ X.ravel())
    assert_allclose(np.tile(vhl.hankel_weights(shape).ravel(), s), H.sum(0))
    assert_allclose(op.measure(X, B), ref.measure(X, B))
    assert_adjoint(op.hankel, lambda Z: op.hankel_adjoint(Z, shape), X, Z)
    y = ref.complex_normal(rng, *shape)
    assert_adjoint(lambda X: op.measure(X, B), lambda y: op.measure_adjoint(y, B), X, y)


@settings(max_examples=8)
@given(
    st.one_of(st.tuples(st.integers(2, 23)), st.tuples(st.integers(2, 7), st.integers(2, 7))),
    st.integers(1, 3),
    st.integers(1, 3),
)
def test_fft_products_match_dense_ones(shape, s, r):
    rng = np.random.default_rng(1)
    X, M = ref.complex_normal(rng, s, *shape), ref.random_factors(rng, shape, s, r)
    Z = ref.lift(X)
    L, R = M[: len(Z)], M[len(Z) :]
    assert_allclose(jax.jit(op.hankel_matmul)(X, R), Z @ R, atol=1e-12)
    assert_allclose(jax.jit(op.hankel_adjoint_matmul)(X, L), Z.conj().T @ L, atol=1e-12)
    expected = np.linalg.pinv(ref.lift_matrix(s, shape)) @ (L @ R.conj().T).ravel()
    assert_allclose(jax.jit(op.unlift, static_argnums=1)(M, shape).ravel(), expected, atol=1e-12)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"R must have shape \(5, 2\)"):
        op.hankel_matmul(np.ones((2, 8)), np.ones((4, 2)))
    with pytest.raises(ValueError, match=r"B must have shape \(8, 2\)"):
        op.measure(np.ones((2, 8)), np.ones((2, 8)))
