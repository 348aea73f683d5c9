"""The routines that spare `jax-vhl echoes` the import of scipy.signal, against SciPy's."""

import numpy as np
import pytest
import scipy.signal

from jax_vhl._applications.echoes.peaks import largest_correlation, prominent_peaks


@pytest.mark.parametrize("levels", [1, 2, 5, 10**6])
def test_prominent_peaks_are_scipys(levels):
    rng = np.random.default_rng(levels)
    for _ in range(300):
        envelope = rng.integers(levels, size=rng.integers(1, 60)).astype(float)
        prominence = float(rng.integers(levels))
        expected = scipy.signal.find_peaks(np.pad(envelope, 1), prominence=prominence)[0] - 1
        assert prominent_peaks(envelope, prominence).tolist() == expected.tolist()


def test_the_largest_correlation_is_scipys():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(length, 2)) @ [1, 1j] for length in (7, 20))
    assert largest_correlation(a, b) == pytest.approx(np.abs(scipy.signal.correlate(a, b)).max())
