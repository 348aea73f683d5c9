"""Units must not matter, nor how an array or a family is held."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from spectrometer import SCHEDULE
from test_completion import columns
from test_echoes import trace_of
from test_spots import light

import jax_vhl as vhl
from jax_vhl._core.checks import as_array

rng = np.random.default_rng(0)
B, OTHER = ref.complex_normal(rng, 2, 96, 2)
Y = ref.planted(0, [0.2, 0.6], B, noise=0.1).y
FRAME = rng.poisson(light())


def recovered(scale, **settings):
    e = vhl.recover(scale * Y, B, **settings)
    return e.tau, e.tau_std, e.d / scale, e.noise_std / scale, e.ok


def solved(scale, solver, dtype="c16"):
    found = solver((scale * Y).astype(dtype), B.astype(dtype))
    return np.asarray(found.X, complex) / scale, found.ok


def demixed(scale):
    users = vhl.demix(scale * (Y + OTHER[:, 0]), [B, OTHER], [2, 1])
    return users[0].tau, users[0].d / scale, users[1].tau_std


def echoes(scale):
    found = vhl.find_echoes(scale * trace_of([100, 300], [0.8, 0.4]))
    return found.time, found.time_std, found.amplitude / scale, found.ok


def spots(scale, **camera):
    found = vhl.find_spots(scale * FRAME, **camera)
    return found.position, found.position_std, found.photons / (1 if camera else scale), found.ok


def completed(scale):
    filled = vhl.complete(scale * columns(0)[1], np.isin(np.arange(48), SCHEDULE))
    return filled.y / scale, filled.std / scale, filled.ok


ENTRIES = {
    "counted": recovered,
    "with noise_std": lambda scale: recovered(scale, rank=2, noise_std=0.1 * scale),
    "PGD": lambda scale: solved(scale, vhl.PGD(2)),
    "ScaledCG": lambda scale: solved(scale, vhl.ScaledCG(2), "c8"),
    "fused": lambda scale: solved(scale, vhl.PGD(2, gradient="fused"), "c8"),
    "demix": demixed,
    "echoes": echoes,
    "spots": spots,
    "spots with a gain": lambda scale: spots(scale, gain=scale),
    "complete": completed,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRIES)
@settings(max_examples=6)
@given(st.sampled_from([-20, 20]) | st.floats(-20, 20))
def test_the_answer_follows_the_scale(name, power):
    for found, plain in zip(ENTRIES[name](10.0**power), ENTRIES[name](1.0), strict=True):
        assert (
            np.shape(found) == np.shape(plain)
            and ref.relative_error(1.0 * found, 1.0 * plain) < 2e-3
        )


def test_big_endian_arrays_and_large_integers():
    import jax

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


SETTINGS = {"gain": 1.0}


def decay(p):
    return SETTINGS["gain"] * jnp.exp(-p[0] * np.arange(8))


def test_a_family_takes_todays_values_and_can_be_copied(monkeypatch):
    old = vhl.Family(decay, [0], [1])
    for again in (pickle.loads(pickle.dumps(old)), copy.deepcopy(old)):
        assert_allclose(again.function([0.5]), np.exp(-0.5 * np.arange(8)))
    monkeypatch.setitem(SETTINGS, "gain", 5.0)
    assert vhl.Family(decay, [0], [1]).function([0.0])[0] == 5 and old.function([0.0])[0] == 1
    with pytest.raises(pickle.PicklingError, match="has changed"):
        pickle.dumps(old)
