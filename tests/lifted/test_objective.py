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


@pytest.mark.parametrize("shape", [(15,), (5, 6)])
def test_the_penalties_are_the_objective_without_its_data_term(shape):
    M, y, B = random_point(0, shape, 3, 2)
    L, R = np.split(M, [3 * len(ref.blocks(shape)[0])])
    structure, balance = jax.jit(vhl.penalties, static_argnums=1)(M, shape)
    assert_allclose(balance, np.linalg.norm(L.conj().T @ L - R.conj().T @ R) ** 2 / 16)
    assert_allclose(structure + balance, ref.dense_objective(y, B, 0)(M))
    with pytest.raises(ValueError, match="M must have shape"):
        vhl.penalties(M[1:], shape)


def test_hankel_weights_are_those_with_which_pgd_descends():
    M, y, _ = random_point(1, (16,), 2, 2)
    B = np.exp(1j * np.pi * np.outer(range(16), range(2)))  # BᴴB = n·I, as in working units
    solution = vhl.PGD(2, project=False, rtol=0, gtol=1e-9, max_steps=20_000)(y, B, init=M)
    slopes = [vhl.closed_form_gradient(solution.M, y, B, kind) for kind in ("hankel", "uniform")]
    assert np.linalg.norm(slopes[0]) < 1e-5 * np.linalg.norm(slopes[1])
    with pytest.raises(ValueError, match="weights must be one of"):
        vhl.objective(M, y, B, "printed")


def test_in_single_precision_f_falls_as_the_square_of_the_distance_and_is_never_negative():
    for n in (64, 1024):  # The larger lift is not formed.
        p = ref.planted(0, [0.2, 0.7], ref.complex_normal(np.random.default_rng(n), n, 4))
        U, sigma, Vh = np.linalg.svd(ref.lift(p.X) if n == 64 else vhl.operators.hankel(p.X), False)
        M = np.vstack([U[:, :2], Vh[:2].conj().T]) * sigma[:2] ** 0.5
        away = np.abs(M).mean() * ref.complex_normal(np.random.default_rng(0), *M.shape)
        single = [
            (M + size * away).astype("c8") for size in (1e-2, 1e-3, 1e-4, *np.arange(8) / 1e7)
        ]
        values = np.array([objective(each, p.y.astype("c8"), p.B.astype("c8")) for each in single])
        assert (values >= 0).all()
        if n == 64:
            assert_allclose(values[:2] / values[1:3], 100, rtol=0.05)
