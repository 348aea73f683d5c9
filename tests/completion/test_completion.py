"""Non-uniform sampling, and a spectrometer's own files."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from outputs import assert_is_a_picture
from signals import columns
from spectrometer import SCHEDULE, decays, write_bruker

import jax_vhl as vhl

N = 48
MASK = np.isin(np.arange(N), SCHEDULE)


@pytest.mark.quick
def test_missing_samples_are_filled_within_their_errors():
    scores = []
    for seed in range(10):
        signal, y = columns(seed)
        filled = jax.device_get(vhl.complete(np.where(MASK, y, np.nan), MASK))
        assert filled.ok
        assert ref.relative_error(filled.y, signal) < 0.1
        assert 0.01 < filled.noise_std < 0.06
        assert_array_equal(filled.y[:, MASK], y[:, MASK])
        scores.append(((filled.y - signal) / filled.std)[:, ~MASK].real * 2**0.5)
    assert 0.88 < np.mean(np.abs(scores) < 1.96) < 0.995
    assert "held-out error" in str(filled)


def test_it_says_when_it_cannot():
    def result(y, mask=MASK):
        return vhl.result_name(vhl.complete(y, mask).result)

    assert all(result(columns(seed, 40)[1]) == "undersampled" for seed in range(5))
    assert result(columns(0)[1], np.arange(N) % 3 == 0) == "aliased"
    assert result(columns(0)[1], np.arange(N) < 16) != "aliased"
    assert result(0 * columns(0)[1]) == "zero_data"
    assert result(np.nan * columns(0)[1]) == "nonfinite_input"
    for mask, message in [
        (MASK[1:], "last axis"),
        (0 * MASK > 0, "0 samples"),
        (1 * MASK, "boolean"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            vhl.complete(columns(0)[1], mask)


def test_a_traced_call_with_the_noise_given_equals_a_plain_one():
    y = columns(0)[1]
    plain, traced = (f(y, MASK, 0.02) for f in (vhl.complete, jax.jit(vhl.complete)))
    assert traced.ok
    assert_allclose(traced.y, plain.y, atol=1e-6)


@pytest.mark.slow
def test_it_jits_vmaps_and_differentiates_with_a_traced_mask():
    y, step = columns(0, count=1)[1][0], ref.complex_normal(np.random.default_rng(1), N)

    def total(t, mask):
        filled = vhl.complete(y + t * step, mask, 0.02)
        return filled.y[~MASK].real.sum() + filled.std.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None)))(
        np.array([0, 1e-6, -1e-6]), MASK
    )
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-6, rtol=1e-4)
    assert_allclose(values[0], total(0.0, MASK), rtol=1e-6)


@pytest.mark.parametrize(
    "mode",
    [
        "QF",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ("States", "States-TPPI", "echo-antiecho")
        ),
    ],
)
def test_the_command_fills_each_quadrature(run, mode):
    import nmrglue

    full = decays(mode)
    write_bruker(Path("7"), full, mode, SCHEDULE[::-1])
    assert run("complete 7 --out filled.npz --plot map.png")[0] == 0
    saved = np.load("filled.npz")
    assert ref.relative_error(saved["ser"], full) < 0.03
    stored = nmrglue.bruker.read_binary("7/ser", (-1, 128), big=False)[1]
    assert_allclose(saved["ser"][len(full) // N - 1], stored[-1] / 4, atol=1e-6)
    column, row = np.unravel_index(saved["spectrum"].argmax(), saved["spectrum"].shape)
    assert_allclose(
        [saved["direct_ppm"][column], saved["indirect_ppm"][row]], [6.0, 5.6], atol=0.06
    )
    assert_is_a_picture("map.png")


@pytest.mark.parametrize(
    ("mode", "listed", "message"),
    [
        ("TPPI", SCHEDULE, "quadrature is TPPI"),
        ("QF", SCHEDULE[:-1], "lists 15 increments, but the data hold 16"),
        ("QF", [*SCHEDULE[:-1], 48], "only 48, counted from 0"),
        ("QF", [*SCHEDULE[:-1], 0], "more than once"),
        ("QF", ["0 0", "1 2"], "three or more dimensions"),
        ("QF", ["a"], "whole numbers"),
    ],
)
def test_a_schedule_that_does_not_fit_is_refused(run, mode, listed, message):
    write_bruker(Path("7"), decays("QF"), mode, SCHEDULE)
    Path("7/nuslist").write_text("\n".join(map(str, listed)))
    status, _, errors = run("complete 7")
    assert status == 2
    assert message in errors


def test_an_array_with_a_schedule_or_with_nan(run):
    signal, y = columns(0)
    np.save("holes.npy", np.where(MASK, y, np.nan))
    np.save("packed.npy", y[:, SCHEDULE])
    np.savetxt("list.txt", SCHEDULE, "%d")
    for words in ("holes.npy", "packed.npy --schedule list.txt --length 48"):
        assert json.loads(run("complete", words, "--json --out filled.npz")[1])["ok"]
        assert ref.relative_error(np.load("filled.npz")["y"], signal) < 0.1


@pytest.mark.parametrize("mode", ["States-TPPI", "echo-antiecho"])
def test_the_filled_folder_goes_through_nmrglue_to_nmrpipe(run, mode):
    import nmrglue

    full = decays(mode)[:, :100]
    write_bruker(Path("7"), decays(mode), mode, SCHEDULE)
    Path("7/acqus").write_text(
        Path("7/acqus").read_text().replace("TD= 256", "TD= 200\n##$FnTYPE= 2")
    )
    Path("7/pdata/1").mkdir(parents=True)
    Path("7/pdata/1/procs").write_text("##$PHC0= 12.5\n##END=")
    Path("7/pdata/1/2rr").write_bytes(b"stale")
    before = {path: path.read_bytes() for path in Path("7").rglob("*") if path.is_file()}
    assert run("complete 7 --out 8")[0] == 0
    parameters, ser = nmrglue.bruker.read("8", read_pulseprogram=False)
    assert ser.shape == (96, 128)
    assert not ser[:, 100:].any()
    assert ref.relative_error(ser[:, :100] * 2.0 ** parameters["acqus"]["NC"], full) < 0.03
    measured = nmrglue.bruker.read_binary("7/ser", (16, 2, 128), big=False)[1]
    assert_array_equal(ser.reshape(48, 2, 128)[SCHEDULE, :, :100], measured[..., :100])
    assert parameters["acqus"]["FnTYPE"] == 0
    assert parameters["procs"]["PHC0"] == 12.5
    assert not Path("8/nuslist").exists()
    assert not Path("8/pdata/1/2rr").exists()
    converter, axes = nmrglue.convert.converter(), nmrglue.fileiobase.create_blank_udic(2)
    axes[0]["size"], axes[1]["size"] = ser.shape
    converter.from_bruker(parameters, ser, axes)
    nmrglue.pipe.write("8.fid", *converter.to_pipe())
    assert_allclose(nmrglue.pipe.read("8.fid")[1], ser, rtol=1e-6)
    for target, words in (("8", "never overwritten"), ("7/new", "lies in the input")):
        status, _, errors = run("complete 7 --out", target)
        assert status == 2
        assert words in errors
    assert before == {path: path.read_bytes() for path in Path("7").rglob("*") if path.is_file()}


@pytest.mark.parametrize(("status_rows", "kept"), [(29, 32), (32, 32), (28, 28)])
def test_a_run_that_was_stopped_early_is_filled_from_what_it_measured(run, status_rows, kept):
    full = decays("States")
    write_bruker(Path("7"), full, "States", SCHEDULE)
    rows = np.fromfile("7/ser", "<i4").reshape(32, -1)
    rows[29:] = 0
    rows[:kept].tofile("7/ser")
    status = Path("7/acqu2s")
    status.write_text(status.read_text().replace("$TD= 32", f"$TD= {status_rows}"))
    assert "Only 14 of the schedule's 16" in run("complete 7 --out filled.npz")[1]
    assert ref.relative_error(np.load("filled.npz")["ser"], full) < 0.05


def test_a_leftover_schedule_is_not_applied(run):
    write_bruker(Path("7"), decays("QF"), "QF")
    np.savetxt("7/nuslist", SCHEDULE, "%d")
    Path("7/acqus").write_text("##$FnTYPE= 0\n" + Path("7/acqus").read_text())
    status, _, errors = run("complete 7")
    assert status == 2
    assert "fully sampled" in errors


@pytest.mark.parametrize(
    ("places", "result"),
    [
        (np.random.default_rng(0).permutation(np.arange(10, N))[:16], "undersampled"),
        (np.arange(16, 32), "undersampled"),
        (np.r_[:N:3][:14].tolist() + [7, 20], "aliased"),
    ],
    ids=["no start", "a middle block", "regular with strays"],
)
def test_a_bad_schedule_is_not_ok(places, result):
    assert (
        vhl.result_name(vhl.complete(columns(0)[1], np.isin(np.arange(N), places)).result) == result
    )


@pytest.mark.slow
def test_a_fill_goes_into_the_working_folder_or_a_link_and_outlives_a_failed_save(
    run, monkeypatch, tmp_path
):
    write_bruker(Path("7"), decays("States"), "States", SCHEDULE)
    Path("here").mkdir()
    Path("there").mkdir()
    Path("link").symlink_to("there")
    monkeypatch.chdir("here")
    assert run("complete ../7 --out .")[0] == 0
    assert run("complete ../7 --out ../link")[0] == 0
    assert Path("ser").read_bytes() == Path("../there/ser").read_bytes()

    def full(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr("jax_vhl._cli.completion.write_experiment", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    status, _, errors = run("complete ../7 --out ../new")
    (spare,) = tmp_path.glob("jax_vhl_*/filled.npz")
    assert status == 2
    assert str(spare) in errors
    with np.load(spare) as saved:
        assert_array_equal(saved["observed"], MASK)
