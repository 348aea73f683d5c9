import jax
import numpy as np
import pytest
import reference as ref
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jax_vhl as vhl


def gaussian(*shape, seed=0):
    return ref.complex_normal(np.random.default_rng(seed), *shape)


def problem(seed, *shape, **settings):
    return jax.device_get(vhl.simulate(jax.random.key(seed), *shape, **settings))


@pytest.mark.optimised
@pytest.mark.parametrize("solver", [None, vhl.PGD(4), vhl.ScaledCG(4)], ids=["auto", "pgd", "cg"])
@pytest.mark.quick
def test_every_field_matches_the_truth(solver):
    p = problem(1)
    e = jax.device_get(vhl.recover(p.y, p.B, 4, solver, noise_std=0))
    assert e.ok
    assert e.residual < 1e-10
    for field in ("tau", "d", "h", "X"):
        assert_allclose(getattr(e, field), getattr(p, field), atol=1e-9)
    assert_allclose(e.psf, p.B @ p.h, atol=1e-9)
    largest = e.h[np.abs(e.h).argmax(0), range(4)]
    assert (largest.real > 0).all()
    assert not largest.imag.any()
    assert not e.decay.any()


@pytest.mark.parametrize("locator", ["music", "esprit"])
@pytest.mark.parametrize(
    "tau",
    [[0, 0.3, 0.6, 0.8], [1e-9, 0.3, 0.6, 1 - 0.2 / 64], [0.2, 0.5, 0.5 + 0.2 / 64, 1 - 1e-9]],
)
def test_an_exact_matrix_gives_the_locations_unrefined(tau, locator):
    p = ref.planted(0, tau, gaussian(64, 4))
    e = vhl.recover(p.y, p.B, 4, lambda y, B: p.X, refine=False, locator=locator)
    assert ref.location_error(e.tau, tau) < 1e-7
    assert e.tau[0] >= 0
    assert (np.diff(e.tau) > 0).all()
    assert e.tau[-1] < 1


def test_without_refinement_the_solver_decides():
    p = ref.planted(0, [0.1, 0.3, 0.6, 0.8], gaussian(64, 4))
    shifted = ref.signal(p.tau + 1e-3, p.coefficients, (64,))
    assert_allclose(vhl.recover(p.y, p.B, 4, lambda y, B: shifted, refine=False).tau, p.tau + 1e-3)
    assert_allclose(vhl.recover(p.y, p.B, 4, lambda y, B: shifted).tau, p.tau)


@given(st.integers(0, 2**31), st.floats(0, 1), st.integers(-100, 100))
def test_shifts_scales_and_mixed_bases_carry_through(seed, shift, exponent):
    p, mixing = problem(seed, basis="gaussian", separation=None), gaussian(4, 4, seed=seed)
    y = 10.0**exponent * p.y * np.exp(-2j * np.pi * shift * np.arange(64))
    e = vhl.recover(y, p.B @ mixing, 4, noise_std=0)
    assert e.ok
    assert ref.location_error(e.tau, p.tau + shift) < 1e-8


@pytest.mark.slow
def test_crowded_problems_are_solved_and_never_wrongly_ok():
    problems = [problem(seed, 64, 4, 9) for seed in range(30)]
    estimates = [vhl.recover(p.y, p.B, 9, noise_std=0) for p in problems]
    for p, e in zip(problems, estimates, strict=True):
        assert bool(e.ok) == (ref.relative_error(e.X, p.X) < 1e-3)
    assert sum(e.ok for e in estimates) >= 26


def test_sources_a_tenth_of_a_bin_apart():
    for seed in range(10):
        p = ref.planted(seed, [0.2, 0.2 + 0.1 / 64, 0.5, 0.9], gaussian(64, 4, seed=seed))
        e = vhl.recover(p.y, p.B, 4, noise_std=0)
        assert e.ok
        assert ref.relative_error(e.X, p.X) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        vhl.bases.decay_family(128, np.linspace(0, 0.04, 20)),
        vhl.bases.gaussian_family(128, np.linspace(0.2, 1, 20)),
    ],
    ids=["decay", "gaussian"],
)
def test_smooth_bases(family):
    B = vhl.bases.learn(family, 3)
    for seed in range(10):
        p = problem(seed, 128, 3, 4, 3.0, B)
        assert ref.relative_error(vhl.recover(p.y, p.B, 4, noise_std=0).X, p.X) < 1e-3


@pytest.mark.parametrize(
    "solver", [None, pytest.param(vhl.ScaledCG(4), marks=pytest.mark.slow)], ids=["auto", "cg"]
)
def test_masked_values_are_ignored(solver):
    p, mask = problem(0, 256), np.random.default_rng(0).random(256) > 0.3
    y, B = np.where(mask, p.y, np.nan), np.where(mask[:, None], p.B, np.inf)
    e = vhl.recover(y, B, 4, solver, mask=mask)
    assert e.ok
    assert ref.relative_error(e.X, p.X) < 1e-9


@pytest.mark.slow
def test_damped_sources():
    decay = np.array([0.0, 0.05, 0.02])
    p = ref.planted(0, [0.1, 0.5, 0.52], gaussian(64, 2), decay)
    e = vhl.recover(p.y, p.B, 3, damped=True)
    assert e.ok
    assert_allclose([e.tau, e.decay], [p.tau, decay], atol=1e-9)
    assert_allclose(e.X, p.X, atol=1e-8)


@pytest.mark.optimised
@pytest.mark.quick
def test_noisy_fits_are_the_least_squares_optimum_with_the_right_error_bars():
    p = ref.planted(3, [0.1, 0.3, 0.32, 0.8], gaussian(64, 4), noise=0.2)
    e = jax.device_get(vhl.recover(p.y, p.B, 4, noise_std=0.2))

    def residual(tau):
        atoms = (np.exp(-2j * np.pi * np.outer(range(64), tau))[..., None] * p.B[:, None]).reshape(
            64, -1
        )
        return (p.y - atoms @ np.linalg.lstsq(atoms, p.y)[0]).view(float)

    best = scipy.optimize.least_squares(residual, p.tau, jac="3-point", xtol=1e-15, ftol=1e-15)
    assert e.ok
    assert_allclose(e.tau, best.x, atol=1e-8)
    assert_allclose(e.tau_std, ref.fisher_bound(e.tau, e.h * e.d, p.B, 0.2), rtol=1e-5)
    bound = vhl.cramer_rao_bound(p.tau, np.ones(4), p.coefficients, p.B, 0.2)
    assert_allclose(bound, ref.fisher_bound(p.tau, p.coefficients, p.B, 0.2), rtol=1e-5)


@pytest.mark.slow
def test_intervals_from_estimated_noise_cover_the_truth():
    scores = []
    for seed in range(150):
        p = problem(seed, 256, snr_db=20)
        e = jax.device_get(vhl.recover(p.y, p.B, 4))
        assert e.ok
        scores.append(((e.tau - p.tau + 0.5) % 1 - 0.5) / e.tau_std)
    assert 0.92 <= np.mean(np.abs(scores) < 1.96) <= 0.98


def test_select_rank():
    B = gaussian(96, 2)
    for rank in (1, 2, 4):
        for noise in (0.0, 0.2):
            p = ref.planted(rank, np.linspace(0.1, 0.8, rank), B, noise=noise)
            assert vhl.select_rank(p.y, B, 6) == rank
    assert vhl.select_rank(gaussian(96, seed=5), B, 6) == 0


@pytest.mark.slow
def test_jit_and_vmap_give_what_single_calls_give():
    problems = [problem(seed, snr_db=30) for seed in range(3)]
    ys, Bs = np.array([p.y for p in problems]), np.array([p.B for p in problems])
    ys[1] = 0
    for solver in (None, vhl.PGD(4)):
        batch = jax.jit(jax.vmap(lambda y, B, solver=solver: vhl.recover(y, B, 4, solver)))(ys, Bs)
        assert vhl.result_name(batch.result).tolist() == ["converged", "zero_data", "converged"]
        for k in (0, 2):
            assert_allclose(batch.X[k], vhl.recover(ys[k], Bs[k], 4, solver).X, atol=1e-7)


def test_column_vectors_are_one_dimensional():
    p = problem(1)
    assert_allclose(vhl.recover(p.y[:, None], p.B, 4).tau, p.tau)


@pytest.mark.quick
def test_precision_follows_the_inputs():
    p = problem(1)
    e = vhl.recover(p.y.astype(np.complex64), p.B.astype(np.complex64), 4, noise_std=0)
    assert e.ok
    assert e.tau.dtype == np.float32
    assert e.X.dtype == np.complex64
    assert ref.relative_error(e.X, p.X) < 1e-4


def test_long_records_of_prime_length():
    p = problem(0, 16_411)
    e = vhl.recover(p.y, p.B, 4)
    assert e.ok
    assert ref.relative_error(e.X, p.X) < 1e-8


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"rank": 33}, ValueError, "the largest is 32"),
        ({"rank": 2.5}, TypeError, "rank must be an integer"),
        ({"noise_std": -1}, ValueError, "noise_std must be finite"),
        ({"mask": np.ones(63, bool)}, ValueError, "mask must have y's shape"),
        ({"mask": np.ones(64)}, TypeError, "mask must be boolean"),
        ({"solver": vhl.PGD(3)}, ValueError, "solver has rank 3"),
        ({"solver": vhl.PGD}, TypeError, "must be an instance"),
        ({"solver": lambda y, B: y}, ValueError, "X must have shape"),
    ],
)
def test_bad_calls_name_the_cause(settings, error, message):
    p = problem(1)
    with pytest.raises(error, match=message):
        vhl.recover(p.y, p.B, **{"rank": 4} | settings)
