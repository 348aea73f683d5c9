"""How arrays that users pass are converted."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from jax_vhl._core.checks import as_array


def test_big_endian_arrays_and_large_integers():
    with jax.enable_x64(False):
        for values in (
            np.array([1.5, -2], ">f4"),
            np.array([2 * 10**10, -1]),
            np.array([2**63, 1], "u8"),
            [2**40, 1],
        ):
            assert_allclose(
                np.asarray(as_array(values, "y"), float), np.asarray(values, float), 1e-7
            )
