"""`DirectFit`: against known truth, SciPy's least squares, and the longer route of `recover`."""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

N = 48
TAU = [0.2, 0.45, 0.8]
TAU_2D = [[0.2, 0.7], [0.45, 0.1], [0.8, 0.4]]

both_forms = pytest.mark.parametrize(
    "fused", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["kernel", "JAX"]
)


def problem(seed=0, shape=(N,), s=2, noise=0.05, tau=None):
    B = ref.complex_normal(np.random.default_rng(seed), *shape, s)
    if tau is None:
        tau = TAU if len(shape) == 1 else TAU_2D
    return ref.planted(seed, tau, B, noise=noise)


def name(estimate):
    return vhl.result_name(estimate.result)


@pytest.fixture
def kernel():
    if vhl.kernel() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the kernel was not built")


@pytest.mark.optimised
@pytest.mark.quick
@both_forms
def test_exact_data_give_the_truth(fused):
    p = problem(noise=0)
    found = vhl.DirectFit(3, fused)(p.y, p.B)
    assert found.ok
    assert_allclose(found.tau, p.tau, atol=1e-11)
    assert_allclose(found.X, p.X, atol=1e-9)
    assert_allclose(np.asarray(found.d) * np.asarray(found.h), p.coefficients, atol=1e-9)
    assert_allclose(np.linalg.norm(found.h, axis=0), 1)
    assert_allclose(found.psf, p.B @ found.h, atol=1e-12)


@pytest.mark.optimised
@both_forms
def test_noisy_data_give_scipys_minimum_and_its_covariance(fused):
    p = problem()

    def model(x):
        real, imag = x[3:].reshape(2, 2, 3)
        return ref.measure(ref.signal(x[:3], real + 1j * imag, (N,)), p.B)

    start = np.concatenate([p.tau, p.coefficients.real.ravel(), p.coefficients.imag.ravel()])
    best, covariance = ref.least_squares(model, start, p.y)
    cost = np.sum(np.abs(p.y - model(best)) ** 2)
    noise_std = np.sqrt(cost / (N - len(start) / 2))
    found = vhl.DirectFit(3, fused)(p.y, p.B)
    assert found.ok
    assert_allclose(found.tau, best[:3], atol=1e-9)
    assert_allclose(found.residual, np.sqrt(cost) / np.linalg.norm(p.y), rtol=1e-8)
    assert_allclose(found.noise_std, noise_std, rtol=1e-8)
    assert_allclose(found.tau_std, noise_std * np.sqrt(np.diag(covariance)[:3]), rtol=1e-3)


@pytest.mark.parametrize("shape", [(N,), pytest.param((11, 14), marks=pytest.mark.slow)])
def test_the_kernel_agrees_with_jax_under_a_mask_and_uneven_noise(shape, kernel):
    rng = np.random.default_rng(1)
    p, level, mask = (
        problem(1, shape, noise=0),
        rng.uniform(0.02, 0.1, shape),
        rng.random(shape) > 0.1,
    )
    y = np.where(mask, p.y + level * ref.complex_normal(rng, *shape), np.nan)
    ours, theirs = (vhl.DirectFit(3, fused)(y, p.B, mask, level) for fused in (True, False))
    assert ours.ok
    assert theirs.ok
    assert (np.abs(ours.tau - p.tau) < 4 * ours.tau_std).all()
    for field in ("tau", "d", "h", "X", "psf", "residual", "noise_std"):
        assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-7, err_msg=field)
    assert_allclose(ours.tau_std, theirs.tau_std, rtol=1e-3)
    assert_allclose(ours.d_std, theirs.d_std, rtol=1e-3)


@given(st.integers(0, 2**32 - 1), st.floats(0, 1), st.floats(-100, 100))
def test_a_shift_a_gain_and_a_change_of_basis_move_only_what_they_should(seed, shift, decades):
    p, rng = problem(seed), np.random.default_rng(seed)
    mixing = np.eye(2) + 0.3 * ref.complex_normal(rng, 2, 2)
    moved = 10**decades * p.y * np.exp(-2j * np.pi * shift * np.arange(N))
    before, after = vhl.DirectFit(3)(p.y, p.B), vhl.DirectFit(3)(moved, p.B @ mixing)
    error, order = vhl.match(after.tau, before.tau + shift)
    assert np.abs(error).max() < 1e-8
    assert_allclose(after.tau_std[order], before.tau_std, rtol=1e-3)
    assert_allclose(after.noise_std, 10**decades * before.noise_std, rtol=1e-7)


@pytest.mark.quick
def test_single_precision_stays_single():
    p = problem()
    with jax.enable_x64(False):
        found = vhl.DirectFit(3)(p.y.astype("c8"), p.B.astype("c8"))
    assert found.ok
    assert {leaf.dtype.name for leaf in jax.tree.leaves(found) if eqx.is_inexact_array(leaf)} == {
        "float32",
        "complex64",
    }
    assert_allclose(found.tau, vhl.DirectFit(3)(p.y, p.B).tau, atol=1e-6)


@both_forms
def test_a_start_decides_which_sources_a_low_rank_takes(fused):
    p, fit = problem(), vhl.DirectFit(1, fused, max_swaps=0)
    for tau in TAU:
        found = fit(p.y, p.B, init=[tau + 1 + 0.2 / N])
        assert abs(found.tau[0] - tau) < 1 / N
        assert name(found) == "unverified"
    assert name(fit(p.y, p.B, init=[np.nan])) == "nonfinite_input"


@pytest.mark.slow
def test_swaps_solve_what_peaks_alone_do_not():
    keys = jax.random.split(jax.random.key(0), 100)
    p = jax.vmap(lambda key: vhl.simulate(key, 64, 4, 10, basis="gaussian"))(keys)
    solved = []
    for max_swaps in (0, 32):
        found = jax.vmap(vhl.DirectFit(10, max_swaps=max_swaps))(p.y, p.B)
        is_solved = np.abs(found.X - p.X).max((1, 2)) < 1e-6
        assert is_solved[np.asarray(found.ok)].all()
        solved.append(is_solved.sum())
    assert solved[1] >= 85
    assert solved[1] >= solved[0] + 5


@pytest.mark.slow
def test_error_bars_cover_the_truth():
    keys = jax.random.split(jax.random.key(0), 1000)
    p = jax.vmap(lambda key: vhl.simulate(key, 64, 4, 4, snr_db=25))(keys)
    found = jax.vmap(vhl.DirectFit(4))(p.y, p.B)
    errors, order = jax.vmap(vhl.match)(found.tau, p.tau)
    in_bars = np.abs(errors / np.take_along_axis(found.tau_std, order, 1))[np.asarray(found.ok)]
    assert found.ok.mean() >= 0.96
    assert 0.93 <= np.mean(in_bars < 1.96) <= 0.97


@both_forms
def test_unusable_input_has_a_result_and_finite_values(fused):
    p = problem()
    cases = {
        "nonfinite_input": (np.where(np.arange(N) == 3, np.nan, p.y), p.B),
        "zero_data": (0 * p.y, p.B),
        "rank_deficient_basis": (p.y, p.B[:, [0, 0]]),
    }
    for expected, (y, B) in cases.items():
        found = vhl.DirectFit(3, fused)(y, B)
        assert name(found) == expected
        assert not found.trusted.any()
        assert np.isfinite(found.tau).all()
        assert np.isfinite(found.X).all()


@both_forms
def test_a_source_too_many_in_the_data_is_reported(fused):
    p = problem(tau=[*TAU, 0.6])
    found = vhl.DirectFit(3, fused)(p.y, p.B)
    assert name(found) == "unverified"
    assert "recover" in vhl.Result[found.result]
    assert found.missed
    assert ref.location_error([*found.tau, found.missed_tau], p.tau) < 0.3 / N


def test_a_stated_noise_level_is_held_against_the_fit():
    p, fit = problem(), vhl.DirectFit(3)
    assert fit(p.y, p.B, noise_std=0.05).ok
    assert not fit(p.y, p.B, noise_std=0.02).ok
    assert not fit(p.y, p.B, noise_std=0).ok
    assert name(jax.jit(fit)(p.y, p.B, noise_std=-1.0)) == "invalid_noise"


@pytest.mark.parametrize(
    ("settings", "arguments", "error", "message"),
    [
        ({"rank": 0}, {}, ValueError, "rank"),
        ({"rank": 2.5}, {}, TypeError, "rank"),
        ({"rank": 40}, {}, ValueError, "rank"),
        ({"fused": "yes"}, {}, TypeError, "fused"),
        ({"max_swaps": -1}, {}, ValueError, "max_swaps"),
        ({"differentiate": "always"}, {}, ValueError, "differentiate"),
        ({}, {"init": [0.1, 0.2]}, ValueError, "init"),
        ({}, {"init": [0.1j, 0.2, 0.3]}, TypeError, "init"),
        ({}, {"noise_std": -1}, ValueError, "noise_std"),
        ({}, {"noise_std": np.ones(5)}, ValueError, "noise_std"),
        ({}, {"mask": np.ones(5, bool)}, ValueError, "mask"),
        ({}, {"B": np.ones((5, 2))}, ValueError, "B"),
        ({}, {"B": vhl.families.chirp(N)}, TypeError, "recover"),
    ],
)
def test_bad_input_is_named(settings, arguments, error, message):
    p = problem()
    with pytest.raises(error, match=message):
        vhl.DirectFit(**{"rank": 3} | settings)(**{"y": p.y, "B": p.B} | arguments)


def test_its_estimate_prints_plots_and_saves(tmp_path):
    p = problem()
    found = vhl.DirectFit(3)(p.y, p.B)
    assert "0.45" in str(found) or "0.449" in str(found)
    assert vhl.plots.sources(found).has_data()
    vhl.save_result(tmp_path / "fit.npz", found)
    saved = vhl.load_result(tmp_path / "fit.npz")
    assert saved["result"] == "converged"
    assert_array_equal(saved["tau"], found.tau)


@pytest.mark.parametrize(
    ("fused", "shape"),
    [(True, (N,)), (True, (11, 14)), pytest.param(False, (N,), marks=pytest.mark.slow)],
)
def test_derivatives_match_central_differences(fused, shape):
    p, rng = problem(2, shape), np.random.default_rng(2)
    dy, dB = ref.complex_normal(rng, *shape), ref.complex_normal(rng, *shape, 2)
    mask = rng.random(shape) > 0.1

    def outputs(y, B):
        found = vhl.DirectFit(3, fused)(y, B, mask)
        return found.tau, found.d, found.h, found.X

    ahead, behind = (outputs(p.y + h * dy, p.B + h * dB) for h in (1e-5, -1e-5))
    expected = [(a - b) / 2e-5 for a, b in zip(ahead, behind, strict=True)]
    tangents = jax.jit(lambda y, B: jax.jvp(outputs, (y, B), (dy, dB))[1])(p.y, p.B)
    for tangent, difference in zip(tangents, expected, strict=True):
        assert ref.relative_error(tangent, difference) < 1e-5

    def total(y, B):
        return sum(output.real.sum() for output in outputs(y, B))

    by_y, by_B = jax.jit(jax.grad(total, (0, 1)))(p.y, p.B)
    slope = (by_y * dy).real.sum() + (by_B * dB).real.sum()
    assert_allclose(slope, sum(each.real.sum() for each in expected), rtol=1e-4)


@pytest.mark.slow
def test_error_bars_have_derivatives():
    p, dy = problem(), ref.complex_normal(np.random.default_rng(3), N)

    def errors(y):
        found = vhl.DirectFit(3)(y, p.B)
        return jnp.log(jnp.hstack([found.tau_std, found.d_std, found.noise_std, found.residual]))

    expected = (errors(p.y + 1e-3 * dy) - errors(p.y - 1e-3 * dy)) / 2e-3
    assert_allclose(jax.jvp(errors, (p.y,), (dy,))[1], expected, rtol=1e-2)


@pytest.mark.slow
def test_a_doubtful_fit_has_derivatives_only_if_asked():
    p, dy = problem(tau=[*TAU, 0.6]), ref.complex_normal(np.random.default_rng(4), N)

    def slope(rule, y):
        return jax.jvp(lambda y: vhl.DirectFit(3, differentiate=rule)(y, p.B).tau, (y,), (dy,))[1]

    ahead, behind = (vhl.DirectFit(3)(p.y + h * dy, p.B) for h in (1e-4, -1e-4))
    assert not ahead.ok
    assert_allclose(slope("converged", p.y), (ahead.tau - behind.tau) / 2e-4, rtol=1e-3)
    assert not slope("ok", p.y).any()
    # A spare source of exact data has no τ to speak of, so that fit is no strict minimum.
    assert not slope("converged", problem(tau=TAU[:2], noise=0).y).any()


def test_a_batch_and_its_gradient_are_calls_into_the_kernel(kernel):
    ys, B = np.array([problem().y * k for k in (1, 2, 3)]), problem().B
    batch = jax.vmap(lambda y, B: vhl.DirectFit(3)(y, B).tau, (0, None))
    gradient = jax.jit(jax.grad(lambda B: batch(ys, B).sum()))
    assert "while" not in gradient.lower(B).as_text()
    assert_array_equal(batch(ys, B)[1], vhl.DirectFit(3)(ys[1], B).tau)


def hard_problem(rng, basis="dft", snr_db=25, sources=4, gap=None, colour=0, mask=None):
    """y, B and a mask at n = 64 and s = 4, to be fitted with a rank of 4."""
    j = np.arange(64)
    rows = {
        "dft": rng.choice(4, 64),
        "rare row": rng.choice(4, 64, p=[0.05, 0.35, 0.3, 0.3]),  # often leaves X undetermined
        "periodic": j,
    }
    if basis in rows:
        B = np.exp(-0.5j * np.pi * np.outer(rows[basis], range(4)))
    elif basis == "smooth":
        B = np.polynomial.legendre.legvander(np.linspace(-1, 1, 64), 3)
    else:
        B = ref.complex_normal(rng, 64, 4)
    tau = np.sort(rng.random(sources)) * (1 - sources / 64) + np.arange(sources) / 64
    if gap is not None:
        tau[1] = tau[0] + gap * rng.random() / 64
    p = ref.planted(rng.integers(2**32), tau + rng.random(), B)
    level = np.sqrt(np.mean(np.abs(p.y) ** 2)) * 10 ** (-snr_db / 20)
    masks = {
        None: j >= 0,
        "every other": j % 2 == 0,
        "gaps": j % 16 != 0,
        "random": rng.random(64) < 0.6,
    }
    return p.y + level * ref.coloured_noise(rng, 64, colour), p.B, masks[mask]


# Each kind, with the least and the most of its 40 trials that may be ok.
HARD_KINDS = {
    "exact": ({"snr_db": np.inf}, 38, 40),
    "25 dB": ({}, 37, 40),
    "10 dB": ({"snr_db": 10}, 0, 39),
    "every other sample": ({"basis": "gaussian", "snr_db": np.inf, "mask": "every other"}, 0, 0),
    "periodic gaps": ({"basis": "gaussian", "mask": "gaps"}, 30, 40),
    "random mask": ({"snr_db": np.inf, "mask": "random"}, 20, 40),
    "periodic basis": ({"basis": "periodic"}, 0, 0),
    "smooth basis": ({"basis": "smooth", "snr_db": 40}, 0, 0),
    "coloured noise": ({"colour": 0.8, "snr_db": 20}, 0, 39),
    "undetermined": ({"basis": "rare row", "snr_db": np.inf}, 5, 30),
    "undetermined, noisy": ({"basis": "rare row"}, 1, 30),
    "close pair": ({"basis": "gaussian", "gap": 1}, 10, 39),
    "very close pair": ({"basis": "gaussian", "gap": 0.1, "snr_db": np.inf}, 5, 39),
    "rank too high, exact": ({"sources": 3, "snr_db": np.inf}, 0, 0),
    "rank too high": ({"sources": 3}, 0, 0),
    "rank too low, exact": ({"sources": 5, "snr_db": np.inf}, 0, 0),
    "rank too low": ({"sources": 5}, 0, 1),
}


@pytest.mark.slow
@both_forms
def test_what_it_calls_ok_the_full_search_calls_ok_with_the_same_sources(fused):
    """Giving `dynamic_range` its default value takes `recover` past the direct fit."""
    for seed, (kind, (settings, least, most)) in enumerate(HARD_KINDS.items()):
        rng, ok = np.random.default_rng(seed), 0
        for y, B, mask in (hard_problem(rng, **settings) for _ in range(40)):
            ours = jax.device_get(vhl.DirectFit(4, fused)(y, B, mask))
            if not ours.ok:
                assert name(ours) in ("unverified", "rank_deficient_basis"), kind
                continue
            theirs, ok = vhl.recover(y, B, 4, mask=mask, dynamic_range=60), ok + 1
            assert name(theirs) == "converged", kind
            assert ref.location_error(ours.tau, theirs.tau) < 0.01 * ours.tau_std.min() + 1e-9, kind
            assert_allclose(ours.tau_std, theirs.tau_std, rtol=0.01, atol=1e-9, err_msg=kind)
        assert least <= ok <= most, kind


def test_recover_compiles_only_the_direct_fit_for_an_easy_problem(kernel, caplog):
    p = problem(shape=(53,))
    with jax.log_compiles():
        found = vhl.recover(p.y, p.B, 3)
    assert found.ok
    assert caplog.text.count("Compiling jit(fit_directly)") == 1
    assert "Compiling jit(attempt)" not in caplog.text


@pytest.mark.slow
def test_a_traced_recover_takes_the_full_search_only_where_it_must():
    easy, spare = problem(), problem(tau=TAU[:2])
    found = jax.jit(jax.vmap(lambda y: vhl.recover(y, easy.B, 3)))(np.array([easy.y, spare.y]))
    assert list(name(found)) == ["converged", name(vhl.recover(spare.y, easy.B, 3))]
    assert name(found)[1] not in ("converged", "unverified")
    assert_allclose(found.tau[0], vhl.DirectFit(3)(easy.y, easy.B).tau, atol=1e-14)
