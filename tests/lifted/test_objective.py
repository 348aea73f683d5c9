import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jax_vhl as vhl

pytestmark = pytest.mark.quick

objective, gradient = jax.jit(vhl.objective), jax.jit(vhl.gradient)


def random_point(seed, shape, s, r):
    rng = np.random.default_rng(seed)
    M = ref.random_factors(rng, shape, s, r)
    return M, ref.complex_normal(rng, *shape), ref.complex_normal(rng, *shape, s)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("shape", "s", "r"), [((10,), 3, 2), ((11,), 2, 3), ((9,), 1, 2), ((8,), 2, 1), ((4, 5), 2, 2)]
)
def test_both_gradients_match_differences_of_the_dense_objective(shape, s, r, weighted):
    M, y, B = random_point(0, shape, s, r)
    weights = np.random.default_rng(1).uniform(0.5, 4, shape) if weighted else None
    f = ref.dense_objective(y, B, weights if weighted else 1)

    def slope(step):
        # f is a quartic, for which this five-point rule is exact.
        return (8 * (f(M + step) - f(M - step)) - f(M + 2 * step) + f(M - 2 * step)) / 1.2

    steps = 0.1 * np.eye(M.size).reshape(-1, *M.shape)
    differences = np.reshape([slope(e) + 1j * slope(1j * e) for e in steps], M.shape)
    autodiff = gradient(M, y, B, weights)
    closed_form = jax.jit(vhl.closed_form_gradient)(M, y, B, weights)
    assert_allclose(objective(M, y, B, weights), f(M), rtol=1e-12)
    assert ref.relative_error(autodiff, closed_form) < 1e-10
    assert ref.relative_error(autodiff, differences) < 1e-10
    assert ref.relative_error(closed_form, differences) < 1e-10


@pytest.mark.optimised
def test_gradient_is_the_conjugate_of_jax_grad():
    M, y, B = random_point(2, (10,), 3, 2)
    assert_allclose(gradient(M, y, B), jax.jit(jax.grad(vhl.objective))(M, y, B).conj(), atol=1e-11)


@given(st.integers(0, 2**32))
def test_a_unitary_change_of_factors_rotates_the_gradient(seed):
    M, y, B = random_point(seed, (10,), 3, 2)
    Q = np.linalg.qr(ref.complex_normal(np.random.default_rng(seed), 2, 2))[0]
    assert_allclose(objective(M @ Q, y, B), objective(M, y, B), rtol=1e-12)
    assert_allclose(gradient(M @ Q, y, B), gradient(M, y, B) @ Q, atol=1e-10)


def test_memory_is_linear_in_n():
    n, s, r = 2**16, 4, 4
    shapes = [(s * n // 2 + n // 2 + 1, r), (n,), (n, s)]
    compiled = gradient.lower(*(jax.ShapeDtypeStruct(x, complex) for x in shapes)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * 16 * s * r * n


def test_bad_shapes_are_named():
    M, y, B = random_point(0, (10,), 3, 2)
    with pytest.raises(ValueError, match=r"M must have shape .*\(21, r\)"):
        vhl.objective(M[1:], y, B)
    with pytest.raises(ValueError, match="weights must be real"):
        vhl.objective(M, y, B, np.ones(9))
