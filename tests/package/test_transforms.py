"""Every numerical entry point under every transform. A new one needs only a line in ENTRIES.

Transforms are stacked wherever they can be, since each trace of a solver takes seconds.
"""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jax_vhl as vhl
from jax_vhl._core import batching

N, TRIALS = 32, PartitionSpec("trials")
B, OTHER = ref.complex_normal(np.random.default_rng(0), 2, N, 2)
YS = np.array([ref.planted(k, [0.2 + 0.1 * k], B, noise=0.02).y for k in range(4)])
TIGHT = {"rtol": 1e-13, "gtol": 1e-11}


def like(y, array):
    return jnp.asarray(array, y.dtype)


def matrix(y):
    return jnp.stack([y, y * y])


def factors(y):
    return jnp.resize(y, (N + N // 2 + 1, 1))


def recovered(y, *arguments, **settings):
    estimate = vhl.recover(y, like(y, B), *arguments, **settings)
    return estimate.tau, estimate.d


def fitted_directly(y, fused):
    estimate = vhl.DirectFit(1, fused)(y, like(y, B))
    return estimate.tau, estimate.d, estimate.X


def located(y):
    X = jnp.where(jnp.isfinite(y), y, 0)[None] * like(y, B.T.conj())  # zero, as if a solver failed
    tau = jnp.concatenate([vhl.locate(X, 1), vhl.locate(X, 1, "esprit") + 0.5])
    truth = jnp.asarray([0.8, 0.1], tau.dtype)
    in_a_plane = tau[:, None] + truth[None]
    return vhl.match(tau, truth)[0], vhl.match(in_a_plane, truth[None])[0]


def with_everything(y):
    level = jnp.linspace(0.05, 0.1, N, dtype=y.real.dtype)
    options = {"robust": True, "background": like(y, np.ones(N)), "noise_std": level}
    return recovered(y, max_rank=2, mask=np.arange(N) != 3, **options)


def of_a_family(y):
    column = like(y, B[:, 0])
    tilt = jnp.linspace(-1, 1, N, dtype=y.real.dtype)
    family = vhl.Family(lambda p: column * jnp.exp(p[0] * tilt).astype(y.dtype), [-2.0], [2.0])
    pair = jnp.stack([y, jnp.roll(y, 1)]) * like(y, [[1], [0.01]]) + like(y, 9 * B[:, 0])[None]
    estimate = vhl.recover(pair, family, 1, channels=True)
    return estimate.tau, estimate.parameters


def demixed(y):
    users = vhl.demix(y + like(y, OTHER[:, 0]), [like(y, B), like(y, OTHER)], [1, 1])
    return [user.d for user in users]


def received(y):
    codes = [like(y, B), like(y, OTHER)]
    users = vhl.demix(y + like(y, OTHER[:, 0] + 2 * OTHER[:, 1]), codes, [1, 1], shared=True)
    return [(user.tau, user.h) for user in users]


def mathematics(y):
    basis, X, M = like(y, B), matrix(y), factors(y)
    functions = vhl.objective, vhl.gradient, vhl.closed_form_gradient
    return (
        *(function(M, y, basis) for function in functions),
        vhl.project(M, N, 2, 1.0, 1.0),
        vhl.dist(M, M * M),
        vhl.operators.hankel_pinv(vhl.operators.hankel(X), N),
        vhl.operators.hankel_adjoint(vhl.operators.hankel(X), N),
        vhl.operators.hankel_adjoint_matmul(X, vhl.operators.hankel_matmul(X, M[N:])),
        vhl.operators.measure_adjoint(vhl.operators.measure(X, basis), basis),
        vhl.operators.weight(vhl.operators.unlift(M, N)),
        vhl.cramer_rao_bound(y[:1].real, y[1:2], y[2:4, None], basis, 0.1),
    )


def spectral(y):
    basis, X = like(y, B), matrix(y)
    numbers = vhl.incoherence(X, 2), vhl.condition_number(X, 2), vhl.theorem_step_size(X, basis, 2)
    sizes = jnp.abs(vhl.spectral_start(y, basis, 1)), jnp.abs(vhl.factorize(X, 1))
    key = jax.random.fold_in(jax.random.key(0), (y[0].real > 0).astype(int))
    drawn = vhl.simulate(key, (4, 5), 2, 2, snr_db=10, channels=2).y
    return *numbers, *sizes, drawn, vhl.select_rank(y, basis, 2).astype(y.real.dtype)


# Each takes one y. The flag says whether it has derivatives of every order.
ENTRIES = {
    "recover": (lambda y: recovered(y, 1), True),
    "DirectFit": (lambda y: fitted_directly(y, True), True),
    "DirectFit-in-JAX": (lambda y: fitted_directly(y, False), True),
    "locate-match": (located, True),
    "counted-robust-weighted": (with_everything, True),
    "family-channels": (of_a_family, True),
    "demix": (demixed, True),
    "receiver": (received, True),
    "esprit": (
        lambda y: recovered(y, 1, vhl.ScaledCG(1, **TIGHT), refine=False, damped=True),
        True,
    ),
    "PGD": (lambda y: vhl.PGD(1, **TIGHT)(y, like(y, B)).X, True),
    "fused": (lambda y: vhl.PGD(1, gradient="fused", **TIGHT)(y, like(y, B)).X, True),
    "complete": (lambda y: vhl.complete(y, np.arange(N) % 7 < 4).y, False),
    "UnrolledPGD": (lambda y: vhl.UnrolledPGD(1, np.full(2, 0.1))(y, like(y, B)).X, False),
    "mathematics": (mathematics, False),
    "spectral-simulate-select": (spectral, False),
}
QUICK = ("PGD", "fused", "DirectFit", "family-channels")


def entries(*fast):
    """Run a test on every entry. It is marked as slow on all but those named."""

    def case(name):
        marks = [] if name in fast else [pytest.mark.slow]
        if name in QUICK:
            marks.append(pytest.mark.quick)
        return pytest.param(name, marks=marks)

    return pytest.mark.parametrize("name", [case(name) for name in ENTRIES])


def loss(name):
    def total(y):
        leaves = jax.tree.leaves(ENTRIES[name][0](y))
        return sum(jnp.sin(leaf.real + 2 * leaf.imag).sum().astype(y.real.dtype) for leaf in leaves)

    return total


def mesh_of(kind):
    return jax.make_mesh((2,), ("trials",), axis_types=(kind,))


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@entries("fused")
def test_exports_for_accelerators_from_inside_shard_map(name):
    mesh = mesh_of(AxisType.Auto)
    function = jax.grad(loss(name)) if ENTRIES[name][1] else loss(name)
    sharded = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=TRIALS, out_specs=TRIALS)
    with jax.enable_x64(False), strictly():
        ys = jax.ShapeDtypeStruct(YS.shape, np.complex64, sharding=NamedSharding(mesh, TRIALS))
        exported = jax.export.export(jax.jit(sharded), platforms=["cuda", "tpu"])(ys)
    assert exported.out_avals[0].shape[0] == 4
    assert not re.search(r"lapack|custom_call @jax_vhl|xf64|complex<f64>", exported.mlir_module())


@entries("DirectFit", "UnrolledPGD", "mathematics")
def test_a_sharded_batch_with_a_failed_trial_differentiates_twice(name):
    """Only the first derivative's sum is taken across devices."""
    rng = np.random.default_rng(10)
    function, is_smooth = loss(name), ENTRIES[name][1]
    step, mesh = 1e-5 * ref.complex_normal(rng, N), mesh_of(AxisType.Explicit)

    def slope(y):
        return (jax.grad(function)(y) * jnp.asarray(step)).real.sum()

    def derivatives(y):
        return (function(y), *jax.value_and_grad(slope)(y)) if is_smooth else (function(y),)

    ys = np.array([YS[0], YS[0] + step, YS[0] - step, np.nan * YS[0] if is_smooth else YS[1]])
    with strictly(), jax.set_mesh(mesh):
        ys = jax.device_put(ys, NamedSharding(mesh, TRIALS))
        found = jax.jit(jax.vmap(derivatives))(ys)
    assert all(jax.typeof(each).sharding.spec[0] == "trials" for each in found)
    values, *rest = jax.device_get(found)
    assert np.isfinite(values).all()
    assert values[1] != values[2]
    if is_smooth:
        slopes, curvatures = rest
        assert_allclose(slopes[0], (values[1] - values[2]) / 2, rtol=2e-3)
        assert_allclose((curvatures[0] * step).real.sum(), (slopes[1] - slopes[2]) / 2, rtol=2e-2)
        assert slopes[3] == 0
        assert not curvatures[3].any()


@pytest.mark.slow
@pytest.mark.quick
def test_an_eager_shard_map_keeps_each_devices_answer():
    def distance(y):
        return vhl.dist(factors(y[0]), factors(y[0] ** 2))[None]

    mesh = mesh_of(AxisType.Auto)
    found = jax.shard_map(distance, mesh=mesh, in_specs=TRIALS, out_specs=TRIALS)(YS[:2])
    assert_allclose(found, [distance(YS[k:])[0] for k in range(2)], rtol=1e-12)


@entries("DirectFit", "PGD", "fused", "UnrolledPGD")
def test_a_plain_call_passes_the_debugging_checks(name):
    with strictly(), jax.debug_nans(True), jax.debug_infs(True):
        assert np.isfinite(loss(name)(jnp.asarray(YS[0])))


@pytest.mark.slow
def test_the_target_decides_whether_trials_take_turns():
    """Only a loop over the trials holds one trial's y alone."""
    batch = jax.jit(jax.vmap(loss("PGD")))
    for platform, takes_turns in [("cpu", True), ("cuda", False)]:
        text = jax.export.export(batch, platforms=[platform])(YS).mlir_module()
        assert (f"(tensor<1x{N}xcomplex<f64>>) -> tensor<{N}xcomplex<f64>>" in text) == takes_turns


@pytest.mark.parametrize(
    ("name", "takes_turns"),
    [
        ("PGD", True),
        ("fused", True),
        ("DirectFit", True),
        pytest.param("PGD", False, marks=pytest.mark.slow),
        *(pytest.param("recover", x, marks=pytest.mark.slow) for x in (True, False)),
    ],
)
def test_no_device_solves_anothers_trials(name, takes_turns, monkeypatch):
    if not takes_turns:  # The program for other devices runs here.
        monkeypatch.setattr(batching, "by_platform", lambda _, other, *args, **__: other(*args))
        jax.clear_caches()
    mesh = mesh_of(AxisType.Auto)
    ys = jax.device_put(YS, NamedSharding(mesh, TRIALS))
    compiled = jax.jit(jax.vmap(loss(name))).lower(ys).compile()
    if not takes_turns:
        jax.clear_caches()
    assert not re.search("all-gather|all-reduce|all-to-all", compiled.as_text())
    values = compiled(ys)
    assert values.sharding.shard_shape((4,)) == (2,)
    assert_allclose(values, [loss(name)(jnp.asarray(y)) for y in YS], rtol=1e-7)
