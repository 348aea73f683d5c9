import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

SAVED = Path(__file__).parents[1] / "saved_v1" / "trials.csv"
SAVED_GRID = {"n": [2, 3], "scale": [None, 0.5], "label": ["=1"]}


def run(*arguments, **settings):
    return vhl.run_trials(*arguments, **settings, progress=False)


def assert_identical(a, b):
    assert a.dtype.descr == b.dtype.descr
    for name in a.dtype.names:
        assert_array_equal(a[name], b[name])


def uniform(key, **cell):
    return {"u": jax.random.uniform(key)}


def every_kind(key, n, scale, label):
    x = jax.random.normal(key, (n,)) * (1 if scale is None else scale)
    return {
        "x": x[0],
        "positive": x[0] > 0,
        "largest": x.argmax(),
        "z": x[0] + 1j * x[1],
        "result": vhl.Result.where(x[0] > 0, vhl.Result.converged, vhl.Result.max_steps),
    }


@pytest.mark.parametrize("seed", [3, 2**40 + 1])
def test_a_key_depends_on_the_seed_and_the_trial_alone(seed, capsys):
    table = vhl.run_trials(uniform, {"a": [1.0, 2.0]}, trials=5, seed=seed, chunk_size=2)
    keys = [jax.random.fold_in(jax.random.key(seed), k) for k in range(5)]
    assert_array_equal(table.u, 2 * [jax.random.uniform(key) for key in keys])
    assert table.trial.tolist() == 2 * [0, 1, 2, 3, 4]
    assert "10/10" in capsys.readouterr().err


def test_every_kind_of_setting_and_output_survives_a_cut_file(tmp_path):
    path = tmp_path / "a.csv"
    table = run(every_kind, SAVED_GRID, trials=3, path=path)
    assert table.dtype.names == (*SAVED_GRID, "trial", "x", "positive", "largest", "z", "result")
    assert "".join(table.dtype[name].kind for name in table.dtype.names) == "ifUifbicU"
    assert_array_equal(table.scale[::3], [np.nan, 0.5, np.nan, 0.5])
    assert_allclose(table.x[3:6], table.x[:3] / 2)
    assert_array_equal(table.result, np.where(table.positive, "converged", "max_steps"))
    content = path.read_bytes()
    assert_identical(vhl.load_sweep(path), table)
    for length in (len(content), len(content) - 150, 40):
        path.write_bytes(content[:length])
        assert_identical(run(every_kind, SAVED_GRID, trials=3, path=path), table)
        assert path.read_bytes() == content


def test_a_file_of_version_1_opens_and_resumes(tmp_path):
    path = shutil.copy(SAVED, tmp_path)
    saved = vhl.load_sweep(path)
    assert saved["label"].tolist() == ["=1"] * 5
    assert_identical(run(every_kind, SAVED_GRID, trials=2, path=path)[:5], saved)
    assert len(vhl.load_sweep(path)) == 8


def test_floats_share_a_program_unless_the_trial_needs_their_values():
    traces = []

    def scaled(key, scale):
        traces.append(scale)
        return {"u": scale * jax.random.uniform(key)}

    def branching(key, scale):
        traces.append(scale)
        return {"u": jax.random.uniform(key) * (scale if scale > 0 else 0)}

    table = run(scaled, {"scale": [1.0, 2.0, 3.0]}, trials=20)
    assert len(traces) == 1
    traces.clear()
    assert_identical(run(branching, {"scale": [1.0, 2.0, 3.0]}, trials=20), table)
    assert traces[1:] == [1.0, 2.0, 3.0]


def test_objects_are_labelled_by_name_or_by_their_key():
    def trial(key, f, shape, gain):
        return {"value": gain * f(1 + jax.random.uniform(key, shape)).sum()}

    grid = {"f": [jnp.sin, jnp.cos], "shape": [(2, 3)], "gain": {"loud": np.int64(2)}}
    table = run(trial, grid, trials=1)
    assert table[["f", "shape", "gain"]].tolist() == [(f, "(2, 3)", "loud") for f in ("sin", "cos")]


def test_an_untraceable_trial_gets_the_same_keys_and_its_columns_widen(tmp_path):
    def trial(key, text):
        u = float(jax.random.uniform(key))
        return {"u": u, "echo": text, "mixed": 1 if text == "1" else 0.5}

    table = run(trial, {"text": ["1", "a,b"]}, trials=2, path=tmp_path / "a.csv")
    assert_array_equal(table.u[:2], run(uniform, trials=2).u)
    assert table.echo.tolist() == ["1", "1", "a,b", "a,b"]
    assert table.mixed.tolist() == [1, 1, 0.5, 0.5]
    assert_identical(vhl.load_sweep(tmp_path / "a.csv"), table)


def test_a_trial_that_ignores_its_key_is_called_each_time():
    rng = np.random.default_rng(0)
    assert len(set(run(lambda key: {"u": rng.random()}, trials=4).u)) == 4


def test_a_failure_keeps_every_finished_trial_and_a_mended_function_goes_on(tmp_path):
    path, calls = tmp_path / "a.csv", []

    def trial(key, n):
        u = float(jax.random.uniform(key))
        calls.append(n)
        return {"u": u * n / (len(calls) != 8)}

    with pytest.raises(ZeroDivisionError) as caught:
        run(trial, {"n": [1, 2]}, trials=5, path=path)
    assert caught.value.__notes__ == ["This happened in trial 2 of the cell n=2."]
    assert len(vhl.load_sweep(path)) == 7

    def trial(key, n):
        return {"u": jax.random.uniform(key) * n}

    table = run(trial, {"n": [1, 2]}, trials=5, path=path)
    assert_identical(table, run(trial, {"n": [1, 2]}, trials=5))


def test_compiled_chunks_are_saved_before_a_later_cell_fails(tmp_path):
    def trial(key, scale):
        return {"u": jax.random.uniform(key) * (1 / float(scale))}

    with pytest.raises(ZeroDivisionError):
        run(trial, {"scale": [1.0, 0.0]}, trials=4, chunk_size=2, path=tmp_path / "a.csv")
    assert len(vhl.load_sweep(tmp_path / "a.csv")) == 4


def test_a_file_from_other_settings_or_another_function_is_refused(tmp_path):
    def with_gain(gain):
        return lambda key, a: {"u": gain * jax.random.uniform(key)}

    path = tmp_path / "a.csv"
    settings = {"trial": with_gain(1), "grid": {"a": {"x": 1}}, "trials": 2, "path": path}
    run(**settings)
    content = path.read_bytes()
    for change, message in [
        ({"seed": 1}, "seed was 0, now 1"),
        ({"grid": {"a": [1, 2]}}, "grid was"),
        ({"grid": {"a": {"x": 2}}}, "a=x's value was 1, now 2"),
        ({"trial": uniform}, "function was <lambda>, now uniform"),
        ({"trial": with_gain(2)}, "another function.*u was"),
        ({"trial": lambda key, a: {"v": jax.random.uniform(key)}}, "the outputs were"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**settings | change)
    with pytest.raises(ValueError, match="was made by run_trials"):
        vhl.sweep(path=path)
    assert path.read_bytes() == content
    path.write_bytes(content.replace(b'"format_version": 1', b'"format_version": 2'))
    with pytest.raises(ValueError, match="format version 2"):
        run(**settings)


def test_an_edit_is_refused_if_the_outputs_could_agree_by_chance(tmp_path):
    run(lambda key: {"hit": jax.random.uniform(key) < 0.999}, trials=2, path=tmp_path / "a.csv")
    with pytest.raises(ValueError, match="agree by chance"):
        run(lambda key: {"hit": jax.random.uniform(key) < 0.998}, trials=2, path=tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("trial", "grid", "message"),
    [
        (lambda key: 1.0, {}, "must return a dict"),
        (lambda key: {}, {}, "empty dict"),
        (lambda key: {"x": jax.random.normal(key, (3,))}, {}, r"'x' must be a scalar.*\(3,\)"),
        (lambda key: {"x": None}, {}, "'x' must be a number"),
        (lambda key: {"x": key}, {}, "'x' must be a number"),
        (lambda key: {"x": "a\nb"}, {}, "one line of text"),
        (lambda key: {"trial": 1}, {}, "'trial' has the name of another column"),
        (lambda key, n: {"n": n}, {"n": 1}, "'n' has the name of another column"),
        (lambda key, n: {str(n): n}, {"n": [1, 2]}, "the same outputs"),
        (lambda key, n: {"x": n}, {"n": [1, "a"]}, "text in one trial and a number in another"),
        (lambda key, n: {"x": n}, {"m": 1}, r"cannot be called as trial\(key, m=...\)"),
        (uniform, {"trial": [1]}, "Rename that setting"),
        (uniform, {"n": []}, "n is empty"),
        (uniform, {"n": [1, 1.0]}, "Remove any repeats"),
        (uniform, [1, 2], "grid must be a dict"),
    ],
)
def test_mistakes_are_named(trial, grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(trial, grid, trials=2)
