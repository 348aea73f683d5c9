"""The units of the data must not matter to any entry point."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import columns, light, trace_of
from spectrometer import SCHEDULE

import jax_vhl as vhl

B, OTHER = ref.complex_normal(np.random.default_rng(0), 2, 96, 2)
Y = ref.planted(0, [0.2, 0.6], B, noise=0.1).y
FRAME = np.random.default_rng(1).poisson(light())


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
        assert np.shape(found) == np.shape(plain)
        assert ref.relative_error(1.0 * found, 1.0 * plain) < 2e-3
