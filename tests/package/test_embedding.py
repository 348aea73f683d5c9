"""What larger JAX programs do with us: variables, the leak checker, and saved exports."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jax_vhl as vhl

P = ref.planted(0, [0.2, 0.7], ref.complex_normal(np.random.default_rng(0), 32, 2), noise=0.03)


class Variable:
    """Stands for a Flax variable: a wrapper that JAX unwraps, and that passes attributes on."""

    def __init__(self, value):
        self.value = value

    def __jax_array__(self):
        return self.value

    def __getattr__(self, name):
        return getattr(self.value, name)


def test_a_traced_setting_may_sit_in_a_variable():
    def solve(level, wrap):
        direct = vhl.DirectFit(2)(P.y, P.B, noise_std=wrap(level))
        lifted = vhl.PGD(2, gradient="fused", rtol=wrap(level))(P.y, P.B)
        return direct.tau_std, lifted.steps

    in_variables = jax.jit(lambda level: solve(level, Variable))(0.03)
    for ours, plain in zip(in_variables, solve(0.03, float), strict=True):
        assert_allclose(ours, plain)


@pytest.mark.slow
def test_a_family_that_closes_over_a_tracer_does_not_leak_it():
    u = np.linspace(0, 1, 32)

    def loss(curvature):
        family = vhl.Family(lambda q: jnp.exp(-q[0] * u + 1j * curvature * u**2), [0.0], [2.0])
        with pytest.raises(pickle.PicklingError):
            pickle.dumps(family.program)
        return vhl.recover(P.y, family, 2, noise_std=Variable(curvature)).tau.sum()

    with jax.checking_leaks():
        assert jax.eval_shape(loss, 0.01).shape == ()


@pytest.mark.parametrize(
    "solver",
    [
        vhl.ScaledCG(2, history=True, max_steps=50),
        pytest.param(vhl.DirectFit(2), marks=pytest.mark.slow),
    ],
    ids=["Solution", "Estimate"],
)
def test_an_export_that_returns_an_answer_is_saved_and_loaded(solver):
    solve = jax.jit(lambda y: solver(y, P.B))
    saved = jax.export.export(solve)(P.y).serialize()
    again, expected = jax.export.deserialize(saved).call(P.y), solve(P.y)
    assert again.ok
    assert jax.tree.structure(again) == jax.tree.structure(expected)
    assert eqx.tree_equal(again.result, expected.result)
    assert_allclose(again.X, expected.X, atol=1e-6)
