"""What a `Family` keeps of the function that it is given."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_vhl as vhl

SETTINGS = {"gain": 1.0}


def decay(p):
    return SETTINGS["gain"] * jnp.exp(-p[0] * np.arange(8))


def test_a_family_takes_todays_values_and_can_be_copied(monkeypatch):
    old = vhl.Family(decay, [0], [1])
    for again in (pickle.loads(pickle.dumps(old)), copy.deepcopy(old)):
        assert_allclose(again.function([0.5]), np.exp(-0.5 * np.arange(8)))
    monkeypatch.setitem(SETTINGS, "gain", 5.0)
    assert vhl.Family(decay, [0], [1]).function([0.0])[0] == 5
    assert old.function([0.0])[0] == 1
    with pytest.raises(pickle.PicklingError, match="has changed"):
        pickle.dumps(old)
