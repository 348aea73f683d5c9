import sys

import jax
import numpy as np
import pytest
import reference as ref

import jax_vhl as vhl

B = ref.complex_normal(np.random.default_rng(0), 24, 2)
RIVALS = pytest.mark.parametrize("rival", [vhl.VHL, vhl.ANM])


@RIVALS
def test_exact_data(rival):
    p = ref.planted(0, [0.2, 0.7], B)
    solution = rival(2)(p.y, B)
    assert solution.ok
    assert ref.relative_error(solution.X, p.X) < 1e-4
    batch = jax.jit(jax.vmap(rival(2), (0, None)))(np.array([p.y, 0 * p.y]), B)
    assert vhl.result_name(batch.result).tolist() == ["converged", "zero_data"]


@pytest.mark.slow
@RIVALS
def test_recover_locates_the_sources_of_their_answers(rival):
    p = ref.planted(0, [0.2, 0.7], B)
    assert ref.location_error(vhl.recover(p.y, B, 2, rival(2), refine=False).tau, p.tau) < 1e-5


@RIVALS
def test_the_noise_tolerant_form_uses_its_allowance(rival):
    p = ref.planted(0, [0.2, 0.7], B, noise=0.05)
    X = rival(2, noise_std=0.05)(p.y, B).X
    assert np.linalg.norm(ref.measure(X, B) - p.y) == pytest.approx(0.05 * 24**0.5, rel=1e-3)
    assert ref.relative_error(X, p.X) < 0.1


@RIVALS
def test_an_answer_with_too_many_sources_is_not_ok(rival):
    p = ref.planted(0, np.linspace(0, 0.9, 9), B)
    assert vhl.result_name(rival(2)(p.y, B).result) == "rank_exceeded"


def test_vhl_reaches_the_least_nuclear_norm_of_the_dense_lift():
    import cvxpy

    rng = np.random.default_rng(1)
    y, basis = ref.complex_normal(rng, 8), 8**0.5 * np.linalg.qr(ref.complex_normal(rng, 8, 2))[0]
    X = cvxpy.Variable((2, 8), complex=True)
    Z = cvxpy.vstack([X[:, i : i + 5] for i in range(4)])
    fits = cvxpy.sum(cvxpy.multiply(basis.T, X), axis=0) == y
    least = cvxpy.Problem(cvxpy.Minimize(cvxpy.normNuc(Z)), [fits]).solve("SCS", eps=1e-8)
    found = np.linalg.norm(ref.lift(np.asarray(vhl.VHL()(y, basis).X)), "nuc")
    assert found == pytest.approx(least, rel=1e-4)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"pip install .*\[convex\]"):
        vhl.ANM()
