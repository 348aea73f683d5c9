"""The eigensolver that needs no LAPACK, against NumPy's."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

from jax_vhl._core.eigen import portable_eig


@pytest.mark.parametrize("kind", ["random", "permutation", "nearly defective"])
def test_the_eigensolver_for_other_devices(kind):
    A = {
        "random": ref.complex_normal(np.random.default_rng(0), 7, 7),
        "permutation": np.roll(np.eye(7), 1, 0) + 0j,
        "nearly defective": np.eye(7, k=1) + np.diag(1 + 0.1j * np.arange(7)),
    }[kind]
    values, vectors = jax.jit(portable_eig)(A)
    assert np.abs(values[:, None] - np.linalg.eigvals(A)[None]).min(0).max() < 1e-9
    assert_allclose(A @ vectors, vectors * values[None], atol=1e-12)
