"""The C++ kernel against autodiff, and against the solvers in JAX."""

import functools
import itertools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl
from jax_vhl import _kernel
from jax_vhl._experiments.identity import describe
from jax_vhl._solvers import fused
from jax_vhl._solvers.driver import _solve
from jax_vhl._sources.direct.module import fit_directly
from jax_vhl._sources.locate import _locate

N = 45
B = ref.complex_normal(np.random.default_rng(0), N, 2)
P = ref.planted(0, [0.2, 0.7], B)


@pytest.fixture(autouse=True)
def built():
    if vhl.kernel() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the kernel was not built")


@pytest.fixture(params=_kernel.INSTRUCTION_SETS)
def each_instruction_set(request, monkeypatch):
    if not _kernel.is_usable(request.param):
        pytest.skip(f"this CPU has no {request.param}")
    monkeypatch.setattr(_kernel, "kernel", lambda: request.param)
    programs = _solve, fit_directly, _locate
    for program in programs:
        program.clear_cache()
    yield
    for program in programs:
        program.clear_cache()


@pytest.fixture(scope="module")
def by_autodiff():
    """Lengths about each size of vector, block and tile, and then random ones."""
    rng = np.random.default_rng(10)
    shapes = [(2, 1, 1), (33, 3, 5), (128, 1, 2), (4100, 2, 4), ((7, 10), 2, 3), ((66, 37), 1, 2)]
    shapes += [(int(rng.integers(9, 2**k)), *map(int, rng.integers(1, 6, 2))) for k in (6, 9, 11)]
    shapes += [((9, 2), 2, 2), (150, 1, 2), (380, 2, 1), (6000, 1, 1)]
    cases = []
    for (n, s, r), hankel in zip(shapes, itertools.cycle([False, True])):
        grid = n if isinstance(n, tuple) else (n,)
        data = (
            ref.random_factors(rng, grid, s, r),
            ref.complex_normal(rng, *grid),
            ref.complex_normal(rng, *grid, s),
        )
        weights = np.asarray(vhl.hankel_weights(grid)) ** hankel
        value, slope = jax.jit(jax.value_and_grad(vhl.objective))(*data, weights)
        cases.append((data, hankel, value, np.conj(slope)))
    return cases


@pytest.mark.sanitized
@pytest.mark.parametrize(("dtype", "tolerance"), [("c16", 1e-13), ("c8", 3e-6)])
def test_value_and_gradient(each_instruction_set, by_autodiff, dtype, tolerance):
    for data, hankel, value, slope in by_autodiff:
        found = fused.value_and_gradient(*(a.astype(dtype) for a in data), hankel)
        assert ref.relative_error(found[0], value) < tolerance
        assert ref.relative_error(found[1], slope) < tolerance


@pytest.mark.sanitized
@pytest.mark.parametrize("method", [vhl.PGD, vhl.ScaledCG])
def test_random_shapes_are_solved(each_instruction_set, method):
    for n, s, r, dtype in [
        (12, 1, 1, "c16"),
        (97, 3, 2, "c8"),
        (530, 2, 5, "c16"),
        (5000, 4, 3, "c16"),
    ]:
        basis = ref.complex_normal(np.random.default_rng(n), n, s)
        p, mask = ref.planted(n, np.arange(r) / r + 0.1, basis), np.arange(n) % 11 != 3
        y = np.where(mask, p.y, np.nan).astype(dtype)
        found = jax.device_get(method(r, gradient="fused")(y, basis.astype(dtype), mask=mask))
        assert found.ok
        assert found.X.dtype == dtype
        assert ref.relative_error(found.X, p.X) < 3e-4
        L, R = np.split(found.M, [s * (n // 2)])
        assert ref.relative_error(L.conj().T @ L, R.conj().T @ R) < 1e-4
        assert ref.relative_error(L[:s] @ R.conj().T, p.X[:, : len(R)]) < 1e-3


@pytest.mark.sanitized
@pytest.mark.parametrize(
    ("shape", "s", "rank", "dtype"),
    [
        ((13,), 1, 1, "c16"),
        ((97,), 3, 2, "c8"),
        ((530,), 5, 7, "c16"),
        ((9001,), 2, 3, "c16"),
        ((15, 21), 2, 2, "c8"),
        ((3, 70), 1, 2, "c16"),
    ],
)
def test_random_shapes_are_fitted_directly_and_located(each_instruction_set, shape, s, rank, dtype):
    rng = np.random.default_rng(shape)
    tau = np.outer((np.arange(rank) + 0.3) / rank, [1, 0.9][: len(shape)])
    tau = tau[:, 0] if len(shape) == 1 else tau
    p = ref.planted(0, tau, ref.complex_normal(rng, *shape, s), noise=1e-3)
    mask, dy = rng.random(shape) > 0.05, ref.complex_normal(rng, *shape).astype(dtype)
    y, basis = np.where(mask, p.y, np.nan).astype(dtype), p.B.astype(dtype)

    def fitted(y, B):
        found = vhl.DirectFit(rank)(y, B, mask)
        return found.tau, (found.ok, found.X, vhl.locate(found.X, rank, "esprit"))

    @jax.jit
    def everything(y, B):
        found, pull, rest = jax.vjp(fitted, y, B, has_aux=True)
        tangent = jax.jvp(fitted, (y, B), (dy, 0 * B), has_aux=True)[1]
        return found, *rest, tangent, *pull(jnp.ones_like(found))

    found, ok, X, located, tangent, by_y, by_B = jax.device_get(everything(y, basis))
    assert ok
    assert ref.relative_error(X, p.X) < 2e-3
    assert_allclose(found, tau, atol=1e-4)
    assert_allclose(located, found, atol=1e-5)
    assert_allclose((by_y * dy).real.sum(), tangent.sum(), rtol=1e-3)
    # Scaling the basis moves no source.
    assert abs((by_B * basis).sum()) < 1e-3 * np.abs(by_B * basis).sum()


@pytest.mark.sanitized
def test_a_direct_fit_of_hopeless_data_ends_with_finite_values():
    rng = np.random.default_rng(0)
    noise, masks = ref.complex_normal(rng, 8, N), rng.random((8, N)) < np.linspace(0, 1, 8)[:, None]
    for rank in (1, 14):
        found = jax.vmap(vhl.DirectFit(rank), (0, None, 0))(noise, B, masks)
        assert not found.ok.any()
        assert np.isfinite(found.X).all()


@pytest.mark.parametrize(
    ("method", "settings", "is_warm"),
    [
        (vhl.PGD, {"step_size": 0.05, "mu": 1.0, "sigma": 30.0}, False),
        (vhl.PGD, {"weighting": "uniform", "whiten": False, "balance": False}, True),
        (vhl.ScaledCG, {}, True),
    ],
)
def test_it_takes_the_steps_that_jax_takes(method, settings, is_warm):
    rng = np.random.default_rng(10)
    init = ref.random_factors(rng, (N,), 2, 2) if is_warm else None
    ours, theirs = (
        method(2, gradient=gradient, max_steps=6, **settings)(
            P.y, B, mask=np.arange(N) != 7, init=init
        )
        for gradient in ("fused", "closed-form")
    )
    assert ours.result == theirs.result
    assert ours.steps == theirs.steps == 6
    assert_allclose(ours.X, theirs.X, atol=1e-9)
    assert_allclose(np.abs(ours.M), np.abs(theirs.M), atol=1e-8)
    assert_allclose(ours.residual, theirs.residual, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [vhl.PGD, vhl.ScaledCG])
def test_two_dimensions_take_the_steps_that_jax_takes(method):
    p = vhl.simulate(jax.random.key(0), (9, 14), 2, 3, snr_db=20)
    solvers = [method(3, gradient=g, step_size=0.1, max_steps=5) for g in ("fused", "closed-form")]
    ours, theirs = (solver(p.y, p.B) for solver in solvers)
    assert "while" not in jax.jit(solvers[0]).lower(p.y, p.B).as_text()
    assert_allclose(ours.X, theirs.X, atol=1e-8)
    assert_allclose(np.abs(ours.M), np.abs(theirs.M), atol=1e-7)


@pytest.mark.sanitized
@pytest.mark.parametrize(
    ("method", "shape", "dtype", "settings"),
    [
        (vhl.PGD, (N,), "c16", {}),
        (vhl.PGD, (N,), "c16", {"weighting": "uniform", "whiten": False}),
        (vhl.ScaledCG, (11, 14), "c16", {}),
        (vhl.ScaledCG, (4000,), "c8", {}),
    ],
)
def test_derivatives_match_central_differences(method, shape, dtype, settings):
    rng = np.random.default_rng(1)
    basis, dB = ref.complex_normal(rng, 2, *shape, 2)
    y = ref.planted(0, np.outer([0.2, 0.7], np.ones(len(shape))).squeeze(), basis, noise=0.1).y
    dy, *target = ref.complex_normal(rng, 3, *shape)
    mask = rng.random(shape) > 0.1

    def X(y, B, **tight):
        return method(2, gradient="fused", **settings, **tight)(y, B, mask=mask).X

    tight = {"rtol": 1e-12, "gtol": 1e-11, "max_steps": 50_000}
    ahead, behind = (X(y + h * dy, basis + h * dB, **tight) for h in (1e-5, -1e-5))
    expected = (ahead - behind) / 2e-5
    y, basis, dy, dB, target = (np.asarray(a, dtype) for a in (y, basis, dy, dB, target))
    solve, tolerance = (X, 2e-3) if dtype == "c8" else (functools.partial(X, **tight), 2e-5)
    push = jax.jit(lambda *point: jax.jvp(solve, point, (dy, dB))[1])
    pull = jax.jit(jax.grad(lambda y, B: (solve(y, B) * target).real.sum(), (0, 1)))
    assert "while" not in pull.lower(y, basis).as_text()
    tangent, (by_y, by_B) = push(y, basis), pull(y, basis)
    assert tangent.dtype == dtype
    assert ref.relative_error(tangent, expected) < tolerance
    slope = (by_y * dy).real.sum() + (by_B * dB).real.sum()
    assert abs(slope - (expected * target).real.sum()) < 5 * tolerance * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_factors_have_a_derivative_in_both_modes():
    rng = np.random.default_rng(10)
    y, dy = P.y + 0.1 * ref.complex_normal(rng, N), ref.complex_normal(rng, N)

    def product(y):
        M = vhl.PGD(2, gradient="fused", gtol=1e-11)(y, B).M
        return (M[:9] @ M[-9:].conj().T).real.sum()

    expected = (product(y + 1e-5 * dy) - product(y - 1e-5 * dy)) / 2e-5
    assert_allclose(jax.jvp(product, (y,), (dy,))[1], expected, rtol=1e-4)
    assert_allclose((jax.jit(jax.grad(product))(y) * dy).real.sum(), expected, rtol=1e-4)


@pytest.mark.sanitized
@pytest.mark.parametrize("wrong", ["force", "y", "change", "M", "tolerance"])
def test_a_buffer_of_the_wrong_shape_is_refused(wrong):
    rng = np.random.default_rng(10)
    arrays = {"force": P.X, "y": P.y, "B": B, "change": np.eye(2) + 0j, "tolerance": np.ones(())}
    arrays["M"] = ref.random_factors(rng, (N,), 2, 2)
    arrays[wrong] = np.ones(2) if wrong == "tolerance" else arrays[wrong][1:]
    with pytest.raises(Exception, match=f"{wrong} has the wrong shape"):
        jax.block_until_ready(fused.comply(**arrays))


@pytest.mark.sanitized
def test_every_result():
    rng = np.random.default_rng(10)

    def result(y=P.y, basis=B, mask=None, init=None, **settings):
        found = vhl.PGD(2, gradient="fused", **settings)(y, basis, mask=mask, init=init)
        assert np.isfinite(found.X).all()
        assert np.isfinite(found.M).all()
        return vhl.result_name(found.result)

    blank = np.zeros((2 * (N // 2) + N // 2 + 2, 2))
    assert result() == result(1e150 * P.y, 1e-100 * B) == "converged"
    assert result(atol=1e-3) == "converged_absolute"
    assert result(P.y + 0.1 * ref.complex_normal(rng, N)) == "stationary"
    assert result(max_steps=0) == "max_steps"
    assert result(step_size=1e3, project=False) == result(init=blank) == "diverged"
    assert result(mu=0.3) == "projection_active"
    assert (
        result(np.inf * P.y)
        == result(basis=np.nan * B)
        == result(init=np.nan + blank)
        == "nonfinite_input"
    )
    assert result(0 * P.y) == result(mask=np.zeros(N, bool)) == "zero_data"
    assert result(basis=B[:, [0, 0]]) == result(basis=0 * B) == "rank_deficient_basis"
    assert result(mask=np.arange(N) % 9 == 0, rtol=1e-3) == "too_few_samples"


@pytest.mark.quick
@pytest.mark.sanitized
@pytest.mark.parametrize("n", [N, 6000], ids=["short", "shared between threads"])
def test_a_trial_has_the_same_bits_alone_and_in_a_batch(n):
    rng = np.random.default_rng(10)
    basis, solver = ref.complex_normal(rng, n, 2), vhl.PGD(2, gradient="fused")
    ys = np.array([ref.planted(k, [0.2, 0.7], basis, noise=0.1).y for k in range(5)])
    batch = jax.jit(jax.vmap(solver, (0, None)))
    assert "while" not in batch.lower(ys, basis).as_text()
    for y, X in zip(ys, batch(ys, basis).X, strict=True):
        assert_array_equal(solver(y, basis).X, X)


def test_what_it_does_not_cover_runs_in_jax():
    found = vhl.PGD(2, gradient="fused", history=True, max_steps=200)(P.y, B)
    assert found.ok
    assert found.history.residual[found.steps] < 1e-8


def test_with_no_kernel_it_warns_once_and_falls_back(monkeypatch):
    monkeypatch.setattr(_kernel, "kernel", lambda: None)
    fused._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="not built") as heard:
        found = vhl.ScaledCG(2, gradient="fused", max_steps=99)(P.y, B)
        assert not fused.is_available()
    assert len(heard) == 1
    assert found.ok
    assert fused.if_built() == {}


def test_the_warning_gives_the_cause(monkeypatch, tmp_path):
    (tmp_path / "libportable.so").write_text("not a library, though long enough to be one" * 9)
    monkeypatch.setattr(_kernel, "FOLDER", tmp_path)
    monkeypatch.setattr(_kernel, "_failures", {})
    assert not _kernel._load.__wrapped__("portable")
    assert "does not load" in _kernel.why_unusable()
    assert "libportable" in _kernel.why_unusable()
    monkeypatch.setattr(sys, "platform", "win32")
    assert "compiler" not in _kernel.why_unusable()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_process_may_fork_after_asking_for_the_kernel():
    script = """if True:
        import multiprocessing, numpy, jax_vhl
        def solve(n):
            return bool(jax_vhl.PGD(1, gradient="fused")(numpy.ones(n), numpy.ones(n)).ok)
        assert jax_vhl.kernel()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(solve, [16]).get(60)"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_tolerances_share_a_program(caplog):
    def steps(rtol):
        return vhl.PGD(2, gradient="fused", max_steps=777, rtol=rtol, gtol=rtol / 9)(P.y, B).steps

    with jax.log_compiles():
        assert steps(1e-3) < steps(1e-6)
    assert caplog.text.count("Compiling jit(_solve)") == 1


def test_a_sweep_resumes_with_or_without_the_kernel():
    for method in (vhl.PGD, vhl.ScaledCG):
        assert describe(method(2, rtol=0, gradient="fused")) == f"{method.__name__}(rank=2,rtol=0)"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs a cap on the address space")
def test_a_failed_allocation_is_an_error():
    script = """if True:
        import resource, numpy, jax_vhl
        solver, y = jax_vhl.PGD(4000, gradient="fused"), numpy.ones(2**13, "c8")
        jax_vhl.PGD(1, gradient="fused")(y, y).X.block_until_ready()
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
        solver(y, y).X.block_until_ready()"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "Out of memory in the fused kernel" in done.stderr
