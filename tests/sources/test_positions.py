"""Samples anywhere, against dense formulas, the grid, finite differences and known truth."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_vhl as vhl

N = 120
FLAT, SIZES = np.ones(N), np.array([1, 0.8j, -0.6 + 0.3j])


def scattered(seed=0, span=300.0, dims=(), n=N):
    return np.random.default_rng(seed).uniform(0, span, (n, *dims))


def tones(places, tau, sizes=SIZES, decay=0.0, noise=0.0, seed=1):
    turns = np.reshape(tau, (len(tau), -1)) @ places.reshape(len(places), -1).T
    fading = np.exp(-np.outer(decay, places)) if np.any(decay) else 1
    rng = np.random.default_rng(seed)
    y = sizes[: len(tau)] @ (np.exp(-2j * np.pi * turns) * fading)
    return y + noise * (rng.normal(size=(len(places), 2)) @ [1, 1j]) / 2**0.5


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, -150.0, 1e5])
def test_exact_tones_at_both_ends_do_not_wrap(offset):
    places, tau = scattered() + offset, np.array([0.0004, 0.5, 0.9997])
    found = vhl.recover(tones(places, tau), FLAT, 3, noise_std=0, positions=places)
    assert found.ok
    np.testing.assert_allclose(found.tau, tau, atol=1e-11)
    np.testing.assert_allclose(found.d, SIZES, atol=1e-5)


def test_whole_numbers_give_the_answer_of_the_grid_with_a_mask():
    mask = np.isin(np.arange(256), np.random.default_rng(0).permutation(256)[:N])
    y = tones(np.arange(256.0), [0.3, 0.6, 0.99999], noise=0.1, seed=3)
    grid = vhl.recover(y, np.ones(256), 3, mask=mask)
    found = vhl.recover(y[mask], FLAT, 3, positions=np.flatnonzero(mask))
    assert found.ok
    assert grid.ok
    for name in ("tau", "d", "tau_std", "d_std"):
        np.testing.assert_allclose(getattr(found, name), getattr(grid, name), rtol=1e-6, atol=1e-9)


def test_what_cannot_be_located_says_why():
    def result(places, tau):
        y = tones(places, tau, noise=0.01)
        return vhl.result_name(vhl.recover(y, FLAT, 3, positions=places).result)

    assert result(1.5 * np.round(scattered() / 1.5), [0.1, 0.25, 0.5]) == "ambiguous"
    assert result(scattered(), [0.2, 0.5, 1.0006]) == "out_of_range"
    assert result(np.repeat(scattered()[:60], 2), [0.2, 0.5, 0.7]) == "converged"


@pytest.mark.slow
def test_a_damped_count_with_channels_a_mask_and_spikes():
    places, tau, decay = scattered(), [0.2, 0.21, 0.7], np.array([0.004, 0.01, 0.02])
    y = np.array([tones(places, tau, SIZES[::k], decay, 0.01, 2 + k) for k in (1, -1)])
    y[:, 7] += 5
    y[:, 9] = places[9] = np.nan
    settings = {"mask": np.isfinite(places), "channels": True, "robust": True, "noise_std": 0.01}
    found = vhl.recover(y, FLAT, damped=True, positions=places, **settings)
    assert found.ok
    assert found.outliers[0, 7]
    assert found.rank == 3
    assert (abs(found.tau - np.array(tau)) < 4 * found.tau_std).all()
    assert (abs(found.decay - decay) < 4 * found.decay_std).all()
    assert (abs(found.d[1] - SIZES[::-1]) < 4 * found.d_std[1]).all()


def test_a_grid_of_three_dimensions_is_told_to_give_positions():
    with pytest.raises(ValueError, match="three dimensions.*positions="):
        vhl.recover(np.ones((6, 7, 8)), np.ones((6, 7, 8, 2)))


@pytest.mark.slow
def test_three_dimensions_with_a_basis_and_the_line_that_the_refusal_gives(tmp_path):
    places = np.indices((6, 7, 8)).reshape(3, -1).T
    p = vhl.simulate(jax.random.key(0), s=2, rank=3, snr_db=30, positions=places)
    y, B = p.y.reshape(6, 7, 8), p.B.reshape(6, 7, 8, 2)
    with pytest.raises(ValueError, match="three dimensions") as refusal:
        vhl.recover(y, B)
    line = str(refusal.value).split("place: ")[1].split(". For a")[0]
    found = eval(line, {"recover": vhl.recover, "np": np, "y": y, "B": B})
    assert found.ok
    assert found.tau.shape == (3, 3)
    assert "axis c" in str(found)
    assert (abs(found.tau - p.tau) < 4 * found.tau_std).all()
    vhl.save_result(tmp_path / "a.csv", found)
    np.testing.assert_allclose(vhl.load_result(tmp_path / "a.csv")["tau"], found.tau)


@pytest.mark.parametrize("dims", [pytest.param((), marks=pytest.mark.slow), (3,)])
def test_the_bound_and_its_derivative_match_the_dense_formula(dims):
    places, tau = scattered(span=12, dims=dims) + 40, scattered(1, 1, dims, 3)

    def dense(places):
        def signal(x):
            turns = x[6:].reshape(3, -1) @ places.reshape(N, -1).T
            y = (x[:3] + 1j * x[3:6]) @ jnp.exp(-2j * np.pi * turns)
            return jnp.r_[y.real, y.imag]

        J = jax.jacfwd(signal)(np.r_[SIZES.real, SIZES.imag, tau.ravel()])
        return jnp.sqrt(jnp.diag(jnp.linalg.inv(2 * J.T @ J / 0.1**2)))[6:].sum()

    def ours(places):
        return vhl.cramer_rao_bound(tau, SIZES, np.ones((1, 3)), FLAT, 0.1, positions=places).sum()

    got, wanted = (jax.jit(jax.value_and_grad(f))(places) for f in (ours, dense))
    np.testing.assert_allclose(got[0], wanted[0], rtol=1e-7)
    np.testing.assert_allclose(got[1], wanted[1], rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_a_traced_batch_differentiates_in_the_positions():
    places = np.array([scattered(0), scattered(1), 1e3 * scattered(2), scattered(3)])
    y = np.array([tones(each, [0.2, 0.6], noise=0.1) for each in places])
    places[3, 5] = np.nan

    @jax.jit
    def solve(places, change):
        def one(y, places):
            found = vhl.recover(y, FLAT, 2, positions=places)
            return jnp.r_[found.tau, found.d.real], found.result

        return jax.jvp(lambda at: jax.vmap(one)(y, at), (places,), (change,), has_aux=True)

    change = np.random.default_rng(0).normal(size=places.shape)
    _, slope, results = solve(places, change)
    names = ["converged", "converged", "span_too_wide", "nonfinite_input"]
    assert list(vhl.result_name(results)) == names
    assert not slope[2:].any()
    high, low = (solve(places + step * change, change)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope[:2], (high - low)[:2] / 2e-5, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"solver": vhl.PGD(2)}, "Hankel"),
        ({"shared": True}, "even grid"),
        ({"positions": scattered(dims=(2,)), "damped": True}, "one axis"),
        ({"positions": scattered(dims=(4,))}, "d up to 3"),
        ({"positions": scattered(span=1e9)}, "too wide"),
        ({"positions": np.r_[scattered()[1:], np.nan]}, "NaN .* sample 119"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(ValueError, match=words):
        vhl.recover(FLAT, FLAT, 2, **{"positions": scattered()} | settings)


@pytest.mark.parametrize(
    ("header", "axis", "locations", "flags"),
    [
        ("frequency_hz", np.geomspace(1e9, 6e9, N), [-1e-9, 11e-9], "--earliest=-2ns"),
        pytest.param(
            "time_s", np.sort(scattered()) * 1e-4, [-1200.0, 370.0], "", marks=pytest.mark.slow
        ),
    ],
)
def test_the_command_takes_an_uneven_axis(run, tmp_path, header, axis, locations, flags):
    y = tones(axis, np.array(locations) * (-1 if header == "time_s" else 1), noise=0.01)
    table = np.c_[axis, y.real, y.imag]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=f"{header},real,imag", comments="")
    status, _, said = run("recover a.csv")
    assert status == 2
    assert "--uneven" in said
    status, out, _ = run("recover a.csv --uneven --rank 2 --json --plot a.png --out a.npz", flags)
    found = sorted(source["location"] for source in json.loads(out)["sources"])
    assert status == 0
    assert np.allclose(found, locations, rtol=1e-3, atol=0)
    first, again = (vhl.load(tmp_path / name, uneven=True) for name in ("a.csv", "a.npz"))
    np.testing.assert_allclose(again.B, first.B, atol=1e-9)


def two_sessions(seed):
    """Sixty samples in two sessions, whose fringes lie a bin apart and differ by 3 in 10,000."""
    return (np.resize([0, 3000], 60) + scattered(seed, 30, n=60))[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("rank", [2, None])
def test_two_sessions_give_the_right_fringes(rank):
    for seed in range(5):
        places, tau = two_sessions(seed), scattered(seed + 10, 0.3, n=2) + np.array([0.1, 0.6])
        y = tones(places, tau, noise=0.005, seed=seed)
        found = vhl.recover(y, np.ones(60), rank, positions=places)
        assert found.ok
        np.testing.assert_allclose(found.tau[:, 0], tau, atol=0.01 / 3030)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, None])
def test_fringes_that_fit_as_well_are_ambiguous(rank):
    # The next fringe costs 60 × 3e-4 / 0.3² = 0.2 noise variances more.
    for seed in range(5):
        places = two_sessions(seed)
        y = tones(places, [0.37], noise=0.3, seed=seed)
        found = vhl.recover(y, np.ones(60), rank, positions=places)
        assert vhl.result_name(found.result) == "ambiguous"


@pytest.mark.slow
def test_traced_nights_give_the_right_alias_or_are_ambiguous():
    rng = np.random.default_rng(0)
    places = 10 * rng.integers(0, 20, (6, 60)) + rng.uniform(0, 0.5, (6, 60))
    levels = [0.01, 0.01, 0.01, 0.8, 0.8, 0.8]
    y = np.array([tones(x, [0.43], noise=level) for x, level in zip(places, levels, strict=True)])
    found = jax.jit(jax.vmap(lambda y, x: vhl.recover(y, np.ones(60), 1, positions=x)))(y, places)
    assert list(vhl.result_name(found.result)) == 3 * ["converged"] + 3 * ["ambiguous"]
    np.testing.assert_allclose(found.tau[:3], 0.43, atol=1e-4)


@pytest.mark.slow
def test_julian_dates_keep_their_fractions_in_single_precision():
    y, dates = tones(scattered(), [0.1, 0.4], noise=0.03), scattered() + 2460000 / 0.2
    with jax.enable_x64(False):
        found = jax.device_get(vhl.recover(y, FLAT, 2, positions=dates))
        rounded = jax.device_get(vhl.recover(y, FLAT, 2, positions=dates.astype(np.float32)))
    assert found.ok
    np.testing.assert_allclose(abs(found.d), abs(SIZES[:2]), rtol=0.02)
    assert not rounded.ok


@pytest.mark.slow
def test_a_real_series_needs_room_for_its_mirror_images():
    places = scattered()
    y = tones(places, [0.06, 0.17], np.array([1, 0.15]), noise=0.02).real
    assert vhl.result_name(vhl.recover(y, FLAT, positions=places).result) == "out_of_range"
    found = vhl.recover(y, np.exp(1j * np.pi * places), positions=places)
    assert found.ok
    np.testing.assert_allclose(found.tau - 0.5, [-0.17, -0.06, 0.06, 0.17], atol=2e-4)


@pytest.mark.slow
def test_close_tones_in_three_sessions_are_right_or_not_ok():
    # One session cannot resolve these tones, so they can make up for each other's wrong lobes.
    tau = np.array([0.676, 0.824, 0.835])
    for seed in range(10):
        places = (np.resize([0, 1850, 3000], 60) + scattered(seed, 10, n=60))[:, None]
        y = tones(places, tau, noise=0.01, seed=seed)
        found = vhl.recover(y, np.ones(60), 3, positions=places)
        assert not found.ok or np.allclose(found.tau[:, 0], tau, atol=0.1 / 3010)
