"""Each way in which an answer can be untrustworthy, beside a near neighbour that is fine."""

import numpy as np
import pytest
import reference as ref

import jax_vhl as vhl
from jax_vhl._operators.measurement import whiten
from jax_vhl._sources.models.spectra import basis_traits

TAU = [0.1, 0.35, 0.6, 0.85]
B = ref.complex_normal(np.random.default_rng(0), 64, 4)
j = np.arange(64)


def verdict(p, rank=4, **settings):
    return vhl.result_name(vhl.recover(p.y, p.B, rank, **settings).result)


@pytest.mark.slow
def test_unusable_input():
    p = ref.planted(0, TAU, B)
    for y, basis, expected in [
        (np.where(j == 3, np.inf, p.y), B, "nonfinite_input"),
        (p.y, np.where(np.eye(64, 4), np.nan, B), "nonfinite_input"),
        (0 * p.y, B, "zero_data"),
        (p.y, B[:, [0, 1, 2, 2]], "rank_deficient_basis"),
        (p.y, 0 * B, "rank_deficient_basis"),
    ]:
        for solver in (None, vhl.PGD(4)):
            e = vhl.recover(y, basis, 4, solver)
            assert vhl.result_name(e.result) == expected
            assert np.isfinite(e.X).all()
            assert np.isinf(e.tau_std).all()


def test_too_few_samples():
    p = ref.planted(0, TAU, B)
    assert verdict(p, mask=j < 18) == "too_few_samples"
    assert verdict(p, mask=j < 50) == "converged"


@pytest.mark.parametrize(("draws", "expected"), [(3, "not_unique"), (8, "converged")])
def test_a_row_drawn_fewer_times_than_the_rank(draws, expected):
    rng = np.random.default_rng(1)
    rows = rng.permutation(np.r_[[3] * draws, rng.integers(3, size=64 - draws)])
    p = ref.planted(0, [0.1, 0.33, 0.62, 0.81], np.fft.fft(np.eye(4))[rows])
    assert verdict(p, noise_std=0) == expected


def test_a_basis_that_absorbs_a_shift():
    tones = np.exp(-2j * np.pi * np.outer(j, [0, 0.11, 0.27, 0.43]))
    lone = ref.planted(0, [0.3], tones, coefficients=np.eye(4, 1))
    assert verdict(lone, 1, noise_std=0) in ("ambiguous", "shift_absorbed")
    flat = ref.planted(0, [0.3], vhl.bases.legendre(64, 4), noise=0.05, coefficients=np.eye(4, 1))
    assert verdict(flat, 1) == "shift_absorbed"
    assert verdict(ref.planted(0, [0.3], B, noise=0.05), 1) == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.5])
def test_only_a_smooth_basis_is_probed_for_rivals(missing):
    rng = np.random.default_rng(0)
    mask, signs = rng.random(512) >= missing, rng.choice([-1, 1], 512)
    for basis, expected in [(vhl.bases.legendre(512, 2), True), (np.c_[signs**2, signs], False)]:
        traits = basis_traits(
            whiten(np.ones(512), np.asarray(basis, float), mask).basis, np.ones(1)
        )
        assert (traits.mimics_shift | traits.aliases) == expected


def test_a_crowded_inexact_fit_needs_the_noise_level():
    exact, noisy = (ref.planted(0, TAU, B, noise=level) for level in (0, 1e-6))
    few = {"mask": j < 26, "effort": 3}
    assert verdict(exact, **few) == "converged"
    assert verdict(noisy, **few) == "unconfirmed"
    assert verdict(noisy, noise_std=2e-6, **few) == "converged"
    assert verdict(noisy, mask=j < 40) == "converged"


def test_a_periodic_mask_aliases():
    p = ref.planted(0, TAU[:1], B)
    assert verdict(p, 1, mask=j % 2 == 0) == "ambiguous"


def test_a_rank_too_large():
    for seed in range(10):
        assert verdict(ref.planted(seed, TAU[:3], B)) in ("weak_source", "merged_sources")
        assert verdict(ref.planted(seed, TAU[:3], B, noise=0.1)) == "weak_source"


def test_sources_that_noise_merges():
    close = [0.1, 0.5, 0.5 + 0.01 / 64, 0.85]
    assert verdict(ref.planted(0, close, B, noise=0.3)) in ("merged_sources", "weak_source")
    assert verdict(ref.planted(0, close, B, noise=0.03)) == "merged_sources"
    assert verdict(ref.planted(0, close, B)) == "converged"


@pytest.mark.slow
def test_noise_alone_is_never_ok():
    for seed in range(20):
        y = ref.complex_normal(np.random.default_rng(seed + 1), 64)
        assert not vhl.recover(y, B, 1).ok


def test_a_known_noise_level_exposes_a_rank_too_small():
    p = ref.planted(0, [*TAU, 0.95], B, noise=0.01)
    assert verdict(p, noise_std=0.01) == "poor_fit"
    assert verdict(ref.planted(0, TAU, B, noise=0.01), noise_std=0.01) == "converged"


def test_a_failed_solver_is_not_ok():
    assert (
        verdict(ref.planted(0, TAU, B), solver=lambda y, B: np.full((4, 64), np.nan))
        == "solver_failed"
    )


@pytest.mark.slow
def test_single_precision_says_when_it_is_not_enough():
    p = ref.planted(0, [0.3, 0.777], np.ones((2**17, 1)))
    e = vhl.recover(p.y.astype(np.complex64), p.B.astype(np.complex64), 2)
    assert vhl.result_name(e.result) == "low_precision"
    assert "complex128" in vhl.Result[e.result]
