import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jax_vhl as vhl

B = ref.complex_normal(np.random.default_rng(0), 40, 2)
EXACT, NOISY = (ref.planted(0, [0.2, 0.55], B, noise=noise) for noise in (0, 0.3))
FIELDS = ("tau", "d", "h", "psf", "X", "decay", "tau_std", "residual", "noise_std")


def fields(y, B, **settings):
    estimate = vhl.recover(y, B, 2, **settings)
    return {name: getattr(estimate, name) for name in FIELDS}


def lifted(solver, y, B):
    return {"X": solver(y, B).X}


@pytest.mark.parametrize(
    ("function", "tolerance", "step"),
    [
        (functools.partial(lifted, vhl.PGD(2, rtol=1e-13, gtol=1e-12)), 1e-5, 1e-5),
        pytest.param(
            functools.partial(lifted, vhl.ScaledCG(2)), 1e-3, 3e-3, marks=pytest.mark.slow
        ),
        pytest.param(fields, 1e-5, 1e-5, marks=pytest.mark.slow),
        pytest.param(
            functools.partial(fields, damped=True, mask=np.arange(40) % 7 > 0),
            1e-5,
            1e-5,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            functools.partial(fields, solver=vhl.PGD(2), refine=False),
            1e-3,
            1e-3,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["pgd-tight", "cg-default", "recover", "damped-masked", "music"],
)
def test_forward_derivatives_match_central_differences(function, tolerance, step):
    rng = np.random.default_rng(10)
    dy, dB = ref.complex_normal(rng, 40), ref.complex_normal(rng, 40, 2)
    push = jax.jit(lambda y, B: jax.jvp(function, (y, B), (dy, dB)))
    for p in (EXACT, NOISY):
        ahead, behind = (push(p.y + h * dy, p.B + h * dB)[0] for h in (step, -step))
        tangents = push(p.y, p.B)[1]
        # On exact data the residual, and what scales with it, has a kink.
        for name in tangents.keys() - set(FIELDS[-3:] if p is EXACT else ()):
            expected = (ahead[name] - behind[name]) / (2 * step)
            error = np.linalg.norm(tangents[name] - expected)
            assert error <= tolerance * np.linalg.norm(expected), name


SOLVE = {"pgd": vhl.PGD(2), "cg": vhl.ScaledCG(2), "recover": lambda y, B: vhl.recover(y, B, 2)}
SOLVE["fused"] = vhl.ScaledCG(2, gradient="fused" if vhl.kernel() else "closed-form")


def score(solve, y, B):
    answer = solve(y, B)
    return jnp.where(answer.ok, jnp.sum(jnp.sin(answer.X.real + 2 * answer.X.imag)), 0)


@pytest.mark.parametrize(
    "name", ["fused", *(pytest.param(x, marks=pytest.mark.slow) for x in ("cg", "recover"))]
)
def test_reverse_mode_over_a_batch_with_failures_and_a_shared_basis(name):
    rng = np.random.default_rng(10)
    ys = np.array([NOISY.y, np.full(40, np.nan), np.zeros(40), EXACT.y])
    scores = jax.vmap(functools.partial(score, SOLVE[name]), (0, None))
    with jax.checking_leaks():
        both = jax.jit(jax.value_and_grad(lambda ys, B: scores(ys, B).sum(), (0, 1)))
        _, (by_y, by_B) = both(ys, B)
    assert np.isfinite(by_B).all()
    assert not np.any(by_y[1:3])
    dy, dB = 1e-3 * ref.complex_normal(rng, 4, 40), 1e-3 * ref.complex_normal(rng, 40, 2)
    dy[2] = 0
    expected = (both(ys + dy, B + dB)[0] - both(ys - dy, B - dB)[0]) / 2
    assert_allclose((by_y * dy).real.sum() + (by_B * dB).real.sum(), expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["pgd", "recover"])
@pytest.mark.slow
def test_vmap_of_grad_in_single_precision(name):
    rng = np.random.default_rng(10)
    slope = jax.grad(functools.partial(score, SOLVE[name]))
    with jax.enable_x64(False):
        slopes = np.asarray(jax.vmap(jax.jit(slope), (0, None))(np.array([NOISY.y, EXACT.y]), B))
    assert slopes.dtype == np.complex64
    assert np.isfinite(slopes).all()
    step = 1e-3 * ref.complex_normal(rng, 40)
    ahead, behind = (score(SOLVE[name], NOISY.y + h, B) for h in (step, -step))
    assert_allclose((slopes[0] * step).real.sum(), (ahead - behind) / 2, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("recover", marks=pytest.mark.optimised),
        "demix",
    ],
)
def test_a_doubted_fit_has_derivatives_on_request(name):
    """The second source is noise, so the verdict is `weak_source`."""
    rng = np.random.default_rng(3)
    y, (dB, other) = ref.planted(0, [0.2], B, noise=0.3).y, ref.complex_normal(rng, 2, 40, 2)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def misfit(B, y):
        rule = {"differentiate": "converged"}
        found = (
            vhl.recover(y, B, 2, **rule)
            if name == "recover"
            else vhl.demix(y, [B, other], [1, 1], **rule)[0]
        )
        return found.residual + found.tau.sum(), found.ok

    (_, ok), slope = misfit(B, y)
    ahead, behind = (misfit(B + h * dB, y)[0][0] for h in (1e-4, -1e-4))
    assert not ok
    assert_allclose((slope * dB).real.sum(), (ahead - behind) / 2e-4, rtol=1e-3)
    assert not misfit(B, np.nan * y)[1].any()
    assert not misfit(B[:, [0, 0]], y)[1].any()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_step_count():
    def memory(steps):
        slope = jax.jit(jax.grad(functools.partial(score, vhl.ScaledCG(2, max_steps=steps))))
        return slope.lower(NOISY.y, B).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) == memory(10)


def test_modules_nest_scan_and_compile_once():
    traces = []

    class Pipeline(eqx.Module):
        solver: vhl.PGD
        basis: jax.Array

        def __call__(self, ys):
            traces.append(1)
            return jax.lax.scan(lambda _, y: (None, self.solver(y, self.basis).X), None, ys)[1]

    run = eqx.filter_jit(lambda model, ys: model(ys))
    for factor in (1, 2):
        model = Pipeline(vhl.PGD(2), jnp.asarray(factor * B))
        with jax.checking_leaks():
            Xs = run(model, jnp.asarray([EXACT.y, 3 * EXACT.y]))
        assert ref.relative_error(factor * Xs[1], 3 * EXACT.X) < 1e-6
    assert len(traces) == 1


@pytest.mark.slow
def test_unrolled_steps_can_be_learnt():
    @jax.jit
    @jax.value_and_grad
    def loss(sizes):
        return jnp.sum(jnp.abs(vhl.UnrolledPGD(2, sizes)(EXACT.y, B).X - EXACT.X) ** 2)

    sizes = np.full(7, 0.2)
    value, slope = loss(sizes)
    differences = [(loss(sizes + e)[0] - loss(sizes - e)[0]) / 2e-6 for e in 1e-6 * np.eye(7)]
    assert_allclose(slope, differences, rtol=1e-5)
    assert loss(sizes - 0.05 * slope / np.abs(slope).max())[0] < value
    plain = vhl.PGD(2, step_size=0.2, max_steps=7, data_weight=1)(EXACT.y, B)
    assert_allclose(np.sum(np.abs(plain.X - EXACT.X) ** 2), value, rtol=1e-8)
