"""The non-uniform Fourier transforms, against their sums."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

from jax_vhl._operators.nufft import sample_sum, spread_sum


@pytest.mark.parametrize("shape", [(101,), (12, 15)])
def test_the_non_uniform_transforms(shape):
    rng = np.random.default_rng(0)
    tau, c = rng.uniform(-1, 2, (7, len(shape))), ref.complex_normal(rng, 7, 2)
    signals, atoms = ref.complex_normal(rng, 2, *shape), ref.signal(tau, np.eye(7), shape)
    with jax.numpy_rank_promotion("allow"):
        assert_allclose(
            jax.jit(spread_sum, static_argnums=2)(c, tau, shape),
            ref.signal(tau, c.T, shape),
            atol=1e-11,
        )
        assert_allclose(
            jax.jit(sample_sum)(signals, tau),
            atoms.reshape(7, -1) @ signals.reshape(2, -1).T,
            atol=1e-10,
        )
