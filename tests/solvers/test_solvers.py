import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

name = vhl.result_name
SOLVERS = pytest.mark.parametrize("solver", [vhl.PGD(4), vhl.ScaledCG(4)], ids=["pgd", "cg"])


def problem(seed=0, n=64, **settings):
    return jax.device_get(vhl.simulate(jax.random.key(seed), n, **settings))


@SOLVERS
def test_most_trials_succeed_at_n_64(solver):
    errors = [ref.relative_error(solver(p.y, p.B).X, p.X) for p in map(problem, range(100))]
    assert np.mean(np.array(errors) <= 1e-3) >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "most"), [(vhl.PGD, 200), (vhl.ScaledCG, 15)])
def test_step_counts_at_n_1024(solver, most):
    problems = [problem(seed, 1024) for seed in range(11)]
    solutions = [solver(4, rtol=1e-6)(p.y, p.B) for p in problems]
    assert all(name(s.result) == "converged" for s in solutions)
    assert np.median([s.steps for s in solutions]) <= most


@pytest.mark.optimised
@SOLVERS
@pytest.mark.quick
def test_the_fields_agree_with_each_other(solver):
    p = problem(1)
    solution = jax.device_get(solver(p.y, p.B))
    L, R = solution.M[:128], solution.M[128:]
    assert_allclose(solution.residual, ref.relative_error(ref.measure(solution.X, p.B), p.y), 1e-4)
    assert ref.relative_error(L @ R.conj().T, ref.lift(p.X)) < 1e-4
    assert ref.relative_error(L.conj().T @ L, R.conj().T @ R) < 1e-9


@pytest.mark.optimised
@SOLVERS
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_change_nothing(solver, scale):
    p = problem(1)
    mixing = ref.complex_normal(np.random.default_rng(0), 4, 4) * [1e-4, 1, 1e3, 7]
    plain, changed = solver(p.y, p.B), solver(scale * p.y, p.B @ mixing)
    assert changed.ok
    assert ref.relative_error(mixing @ changed.X / scale, plain.X) < 1e-6


@SOLVERS
def test_noisy_data_stop_at_a_stationary_point(solver):
    p = problem(1, snr_db=30)
    solution = solver(p.y, p.B)
    assert name(solution.result) == "stationary"
    assert solution.ok
    assert ref.relative_error(solution.X, p.X) < 0.05


@SOLVERS
def test_unusable_input_is_a_result(solver):
    p = problem(1)
    for y, B, expected in [
        (np.where(np.arange(64) == 3, np.nan, p.y), p.B, "nonfinite_input"),
        (p.y, np.where(np.eye(64, 4), np.inf, p.B), "nonfinite_input"),
        (0 * p.y, p.B, "zero_data"),
        (p.y, p.B[:, [0, 1, 2, 0]], "rank_deficient_basis"),
    ]:
        solution = solver(y, B)
        assert name(solution.result) == expected
        assert not solution.ok
        assert solution.steps == 0
        assert not np.any(solution.X)


def test_fixed_steps_are_algorithm_one():
    p, n, r, mu = problem(2, 16, s=2, rank=2), 16, 2, 1.2
    U, sigma, Vh = np.linalg.svd(ref.lift(p.B.conj().T * p.y), full_matrices=False)
    bound, clipped = (mu * r * sigma[0] / n) ** 0.5, 0

    def project(M):
        norms = np.r_[
            np.linalg.norm(M[:n].reshape(-1, 4), axis=1).repeat(2), np.linalg.norm(M[n:], axis=1)
        ]
        return M * np.minimum(1, bound / norms)[:, None], (norms > bound).sum()

    M, _ = project(np.vstack([U[:, :r], Vh[:r].conj().T]) * sigma[:r] ** 0.5)
    for _ in range(5):
        M, count = project(M - 0.2 / sigma[0] * np.asarray(jax.jit(vhl.gradient)(M, p.y, p.B)))
        clipped += count
    settings = {"weighting": "uniform", "whiten": False, "mu": mu, "sigma": sigma[0]}
    solution = vhl.PGD(r, step_size=0.2, max_steps=5, **settings)(p.y, p.B)
    assert clipped
    assert name(solution.result) == "max_steps"
    assert solution.steps == 5
    assert (
        ref.relative_error(solution.M[:n] @ solution.M[n:].conj().T, M[:n] @ M[n:].conj().T) < 1e-4
    )


@pytest.mark.parametrize(
    "solver",
    [
        vhl.PGD(2, gradient="closed-form", weighting="uniform", max_steps=20_000),
        pytest.param(vhl.PGD(2, optimizer=optax.sgd(0.1, momentum=0.8)), marks=pytest.mark.slow),
        vhl.PGD(2, optimizer=optax.lbfgs()),
        pytest.param(
            vhl.PGD(2, project=False, balance=False, step_size=0.1, max_steps=20_000),
            marks=pytest.mark.slow,
        ),
        vhl.ScaledCG(2, conjugate=False, step_size=0.5, data_weight=1),
    ],
    ids=["printed", "momentum", "lbfgs", "plain-gd", "scalgd"],
)
@pytest.mark.quick
def test_other_settings_converge(solver):
    p = problem(0, s=2, rank=2)
    solution = solver(p.y, p.B)
    assert solution.ok
    assert ref.relative_error(solution.X, p.X) < 1e-4


def test_absolute_stop_history_and_warm_start():
    p = problem(1)
    solver = vhl.PGD(4, atol=1e-5, rtol=0, history=True)
    solution = jax.device_get(solver(p.y, p.B, truth=p.X))
    history, last = solution.history, solution.steps
    assert name(solution.result) == "converged_absolute"
    assert history.residual[last] <= 1e-5 / np.linalg.norm(p.y) < history.residual[last - 1]
    assert np.diff(history.value[: last + 1]).max() < 1e-12
    assert_allclose(history.error[last], ref.relative_error(solution.X, p.X), rtol=1e-6)
    assert (history.step_size[1 : last + 1] > 0).all()
    assert np.isnan(history.value[last + 1 :]).all()
    assert vhl.PGD(4, rtol=1e-6)(p.y, p.B, init=solution.M).steps == 0


@pytest.mark.slow
def test_a_step_too_long_and_a_set_too_small_are_reported():
    p = problem(1)
    assert name(vhl.PGD(4, step_size=50.0, project=False)(p.y, p.B).result) == "diverged"
    assert name(vhl.PGD(4, mu=0.3)(p.y, p.B).result) == "projection_active"


@pytest.mark.slow
def test_double_precision_reaches_1e_9():
    p = problem(1)
    assert ref.relative_error(vhl.PGD(4, rtol=1e-11)(p.y, p.B).X, p.X) < 1e-9


@pytest.mark.slow
@SOLVERS
def test_single_precision(solver):
    p = problem(1)
    with jax.enable_x64(False):
        for scale in (1, 1e-9, 1e9):
            solution = solver(scale * p.y, p.B)
            assert solution.X.dtype == np.complex64
            assert solution.ok
            assert ref.relative_error(np.asarray(solution.X, complex) / scale, p.X) < 1e-3


def test_integer_input():
    B = np.random.default_rng(0).choice([-1, 1], (64, 2))
    X = np.outer([3, 1], np.ones(64, int)) + np.outer([1, -2], (-1) ** np.arange(64))
    assert_allclose(vhl.PGD(2)(ref.measure(X, B), B).X, X, atol=1e-5)


@pytest.mark.slow
@pytest.mark.quick
def test_a_batch_equals_its_trials_and_survives_a_failure():
    solver, problems = vhl.PGD(4), [problem(seed) for seed in range(3)]
    ys, Bs = np.array([p.y for p in problems]), np.array([p.B for p in problems])
    ys[1, 5] = np.nan
    # Compiled as users' programs are: unoptimised code rounds differently in a loop.
    optimised = {"xla_backend_optimization_level": 2}
    batch = jax.jit(jax.vmap(solver), compiler_options=optimised)(ys, Bs)
    alone = jax.jit(lambda y, B: solver(y, B), compiler_options=optimised)
    assert name(batch.result).tolist() == ["converged", "nonfinite_input", "converged"]
    for k in (0, 2):
        assert_allclose(batch.X[k], alone(ys[k], Bs[k]).X, atol=1e-9)
        assert batch.steps[k] == alone(ys[k], Bs[k]).steps
    shared = eqx.filter_jit(jax.vmap(solver, (0, None)))(np.array([ys[0], 2j * ys[0]]), Bs[0])
    assert_allclose(shared.X[1], 2j * batch.X[0], atol=1e-5)
    assert_array_equal(shared.ok, True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, B: vhl.PGD(0), "rank must be at least 1"),
        (lambda y, B: vhl.PGD(40)(y, B), "the largest is 32"),
        (lambda y, B: jax.jit(vhl.PGD(4))(y, B.T), "transposed"),
        (lambda y, B: vhl.ScaledCG(4)(y[1:], B), "shapes disagree"),
        (lambda y, B: vhl.PGD(4)(np.stack([y, y]), B), "vmap"),
        (lambda y, B: vhl.PGD(4, weighting="none"), "weighting must be one of"),
        (lambda y, B: vhl.PGD(4, step_size=-1), "step_size must be finite and positive"),
        (lambda y, B: vhl.PGD(4)(y, B, init=np.ones((5, 4))), "M must have shape"),
    ],
)
def test_bad_calls_name_the_cause(call, message):
    p = problem()
    with pytest.raises(ValueError, match=message):
        call(p.y, p.B)


@pytest.mark.slow
@pytest.mark.parametrize("n", [64, 600], ids=["a lift that is formed", "one that is not"])
def test_lbfgs_stops_at_the_rounding_floor_of_single_precision(n):
    with jax.enable_x64(False):
        for seed in range(3):
            p = problem(seed, n, snr_db=20)
            found = vhl.PGD(4, optimizer=optax.lbfgs())(p.y, p.B)
            assert name(found.result) == "stationary"
            assert ref.relative_error(found.X, vhl.PGD(4, gradient="fused")(p.y, p.B).X) < 5e-3


def test_with_too_high_a_rank_an_answer_and_its_derivative_are_right_or_not_ok():
    """One exact source whose h moves, so that X moves linearly."""
    rng, solver, results = np.random.default_rng(0), vhl.ScaledCG(2, gradient="fused"), []
    along = jax.jit(lambda y, B, dy: jax.jvp(lambda y: solver(y, B), (y,), (dy,)))
    for _ in range(100):
        B, (h, dh) = ref.complex_normal(rng, 32, 2), ref.complex_normal(rng, 2, 2)
        tone = np.exp(-2j * np.pi * rng.random() * np.arange(32))
        found, tangent = jax.device_get(along(tone * (B @ h), B, tone * (B @ dh)))
        results.append(name(found.result))
        if found.ok:
            assert ref.relative_error(found.X, np.outer(h, tone)) < 1e-3
            assert ref.relative_error(tangent.X, np.outer(dh, tone)) < 1e-2
    assert results.count("converged") > 10
    assert results.count("not_unique") > 10
