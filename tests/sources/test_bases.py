import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

from jax_vhl import bases


def leftover(B, functions):
    B, functions = (x.reshape(-1, x.shape[-1]) for x in (B, functions))
    return ref.relative_error(B @ np.linalg.lstsq(B, functions)[0], functions)


@pytest.mark.parametrize("n", [40, (7, 9)])
def test_columns_are_orthogonal_with_mean_square_one(n):
    learnt = bases.learn(bases.gaussian_family(n, [0.2, 0.5, 0.7, 1]), 3)
    for B in (bases.constant(n), bases.legendre(n, 4), bases.dpss(n, 3), learnt):
        B = B.reshape(-1, B.shape[-1])
        assert_allclose(B.conj().T @ B / len(B), np.eye(B.shape[1]), atol=1e-12)


def test_each_basis_spans_what_it_promises():
    j = np.arange(60.0)
    assert leftover(bases.legendre(60, 3), j[:, None] ** [0, 1, 2]) < 1e-12
    assert leftover(bases.dpss(60, 6, 1), np.exp(2j * np.pi * np.outer(j / 60, [-0.9, 0.4]))) < 1e-2
    decays = bases.learn(bases.decay_family(60, np.linspace(0, 0.05, 10)), 4)
    assert leftover(decays, np.exp(-0.0333 * j)[:, None]) < 1e-3


def test_the_gaussian_family_is_the_spectrum_of_a_blur():
    blur = np.exp(-((np.arange(64) - 32) ** 2) / (2 * 2.5**2))
    spectrum = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(blur / blur.sum())))
    assert_allclose(bases.gaussian_family(64, [2.5])[:, 0], spectrum, atol=1e-10)


def test_impossible_sizes_are_refused():
    with pytest.raises(ValueError, match="more than the 2 independent examples"):
        bases.learn(bases.decay_family(30, [0.1, 0.1, 0.2]), 3)
    with pytest.raises(ValueError, match="more than the 4 samples"):
        bases.legendre(4, 5)
