import csv
import json
import re

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from outputs import assert_is_a_picture, locations

import jax_vhl as vhl


@pytest.fixture
def tones(tmp_path):
    t = 0.05 * np.arange(85)
    y = np.exp(2j * np.pi * 7 * t) + 2 * np.exp(-2j * np.pi * 0.3 * t)
    y += 0.01 * ref.complex_normal(np.random.default_rng(0), 85)
    np.savetxt(
        tmp_path / "tones.csv", np.c_[t, y.real, y.imag], delimiter=",", header="t (ms),re,im"
    )
    return "tones.csv"


@pytest.mark.quick
def test_demo(run):
    status, output, _ = run("demo")
    rows = np.array(re.findall(r"^ *([\d.]+) +([\d.]+) +([\d.]+) +([\d.]+)$", output, re.M), float)
    assert status == 0
    assert len(rows) == 4
    assert_allclose(rows[:, 1::2], rows[:, ::2], atol=1e-6)
    assert_is_a_picture("demo.png")


@pytest.mark.slow
def test_microstrip_echoes(run, measured):
    flags = "--rank 2 --basis legendre:2 --json"
    file = measured / "microstrip_200mm_s11.csv"
    by_pgd = locations(run("recover", file, flags, "--solver pgd --plot echoes.png"))
    assert_allclose(by_pgd, [0.079e-9, 2.541e-9], atol=0.04e-9)
    assert_is_a_picture("echoes.png")
    assert_allclose(locations(run("recover", file, flags)), by_pgd, atol=1e-14)
    network = measured / "microstrip_200mm.s2p"
    assert_allclose(
        locations(run("recover", network, flags, "--parameter S11 --band :5GHz")),
        by_pgd,
        atol=1e-12,
    )
    assert_allclose(
        locations(run("recover", network, flags, "--band 10MHz:5GHz --stride 10")),
        by_pgd,
        atol=1e-14,
    )


@pytest.mark.slow
def test_the_microstrip_is_counted_and_its_error_bars_do_not_shrink_with_more_rows(run, measured):
    few = json.loads(
        run("recover", measured / "microstrip_200mm_s11.csv", "--basis legendre:2 --json --rank 2")[
            1
        ]
    )
    flags = "--basis legendre:2 --json --rank 2 --band :5GHz"
    many = json.loads(run("recover", measured / "microstrip_200mm.s2p", flags)[1])
    counted = json.loads(
        run("recover", measured / "microstrip_200mm_s11.csv", "--basis legendre:2 --json")[1]
    )
    strongest = sorted(counted["sources"], key=lambda source: -source["amplitude"])[:2]
    assert_allclose(
        sorted(each["location"] for each in strongest), [0.079e-9, 2.541e-9], atol=0.04e-9
    )
    assert few["ok"]
    assert few["unexplained"] > 0.05
    for a, b, delay in zip(few["sources"], many["sources"], [0.079e-9, 2.541e-9], strict=True):
        assert abs(a["location"] - delay) < 0.04e-9
        assert a["location_std"] < 0.04e-9
        assert 1 / 1.5 < a["location_std"] / b["location_std"] < 1.5


@pytest.mark.slow
def test_xenon_lines_are_counted_and_padding_changes_nothing(run, measured):
    plain = run("recover", measured / "xenon_lung_fid.csv", "--damped --json")
    assert_allclose(np.sort(locations(plain)) / 35.340772, [0.06, 196.13, 204.62], atol=2)
    flags = "--rank 3 --damped --axis time --spacing 50us --json"
    padded = run("recover", measured / "xenon_lung_fid_padded.txt", flags)
    for a, b in zip(*(json.loads(each[1])["sources"] for each in (plain, padded)), strict=True):
        assert_allclose(
            [a["location"], a["location_std"]], [b["location"], b["location_std"]], 1e-5
        )
    assert "171 samples are padding" in padded[2]


@pytest.mark.slow
def test_coils_are_channels(run, measured):
    outcome = run(
        "recover", measured / "water_32_coils.nii.gz", "--rank 1 --damped --json --plot w.png"
    )
    assert abs(abs(locations(outcome)[0]) - 2.8) < 0.5
    assert_is_a_picture("w.png")


def test_noise_alone_prints_plots_and_saves(run):
    np.save("noise.npy", ref.complex_normal(np.random.default_rng(1), 85))
    status, output, _ = run("recover noise.npy --plot noise.png --out noise.csv")
    assert status == 0
    assert "No source" in output
    assert vhl.load_result("noise.csv")["tau"].shape == (0,)
    assert_is_a_picture("noise.png")


@pytest.mark.slow
def test_the_command_names_the_flag_that_would_help(run, tones):
    t, real, imag = np.loadtxt(tones, delimiter=",").T
    spikes = 3.0 * np.isin(np.arange(85), [7, 30, 61])
    for extra, flag in [(spikes, "--robust"), (0.3, "--offset"), (0, "")]:
        np.savez("fault.npz", y=real + extra + 1j * imag, t_ms=t)
        output = run("recover fault.npz --rank 2")[1]
        assert [each for each in ("--robust", "--offset") if each in output] == flag.split()
    np.savez("fault.npz", y=real + spikes + 0.3 + 1j * imag, t_ms=t)
    outcome = run("recover fault.npz --rank 2 --robust --offset --json")
    assert_allclose(locations(outcome), [-300, 7000], atol=1)
    answer = json.loads(outcome[1])
    assert answer["outliers"] == [7, 30, 61]
    assert abs(answer["offset"]["real"] - 0.3) < 0.01


def test_a_delay_before_the_reference_plane(run):
    f = 1e7 * np.arange(85)
    np.savez("early.npz", y=np.exp(2j * np.pi * f * 0.5e-9) + np.exp(-2j * np.pi * f * 20e-9), f=f)
    outcome = run("recover early.npz --rank 2 --json")
    assert_allclose(locations(outcome), [20e-9, 99.5e-9])
    assert "may lie at -500ps" in outcome[2]
    outcome = run("recover early.npz --rank 2 --json --earliest=-10ns")
    assert_allclose(locations(outcome), [20e-9, -0.5e-9])
    assert "may lie at" not in outcome[2]


def test_voigt_widths_are_in_hertz(run):
    t = 1e-3 * np.arange(64)
    y = np.exp(2j * np.pi * 100 * t - np.pi * 12 * t - (np.pi * 20 * t) ** 2 / (4 * np.log(2)))
    np.savez("line.npz", y=y, t=t)
    (line,) = json.loads(run("recover line.npz --rank 1 --basis voigt --json --carrier 50MHz")[1])[
        "sources"
    ]
    assert_allclose([line[k] for k in ("ppm", "lorentzian_hz", "gaussian_hz")], [2, 12, 20], 1e-6)


def test_running_out_of_memory_is_a_refusal(run, tones, monkeypatch):
    def exhausted(*_, **__):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 bytes.")

    monkeypatch.setattr("jax_vhl._cli.recovery.recover", exhausted)
    status, _, errors = run("recover", tones, "--rank 2")
    assert status == 2
    assert "Out of memory" in errors


@pytest.mark.quick
def test_table_saved_file_and_automatic_rank(run, tones):
    status, output, _ = run("recover", tones, "--rank auto --out fit.mat")
    assert status == 0
    for expected in (
        "frequency (Hz)",
        "chose 2",
        "±",
        "Phases refer to the first sample",
        "Verdict: ok",
    ):
        assert expected in output
    assert_allclose(vhl.load_result("fit.mat")["location"], [-300, 7000], atol=1)
    assert_allclose(locations(run("recover fit.mat --rank 2 --json")), [-300, 7000], atol=1)


def test_an_untrusted_answer_exits_with_1(run, tones):
    status, output, _ = run("recover", tones, "--rank 2 --noise-std 1e-4")
    assert status == 1
    assert "NOT ok (poor_fit)" in output


def test_two_dimensional_arrays(run):
    tau = np.array([[0.1, 0.8], [0.3, 0.2], [0.5, 0.55], [0.7, 0.05], [0.9, 0.4]])
    p = ref.planted(0, tau, ref.complex_normal(np.random.default_rng(0), 13, 17, 4))
    np.savez("frame.npz", y=p.y, B=p.B)
    assert_allclose(locations(run("recover frame.npz --rank 5 --json --plot frame.png")), tau)
    assert_is_a_picture("frame.png")
    assert "τ, axis b" in run("recover frame.npz --rank 5")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("recover nothing.csv --rank 2", "no file nothing.csv"),
        ("recover . --rank 2", "is a folder"),
        ("recover tones.csv --effort 1e300", "would never end"),
        ("recover image.npy --rank 480 --damped", "GiB of memory"),
        ("sweep --n 99999999999999999999999 --out a.csv --cpu-devices 2", "GiB of memory"),
        ("sweep --coordinator 127.0.0.1:1 --out a.csv --cpu-devices 2", "needs --processes"),
        ("recover tones.csv --earliest=-1ns", "for a frequency axis"),
        ("recover tones.csv --rank 0", "at least 1"),
        ("recover tones.csv --rank 60", "the largest is 42"),
        ("recover tones.csv --rank 2 --basis legendre", "legendre:S"),
        ("recover tones.csv --rank 2 --basis hermite:2", "neither a file nor"),
        ("recover tones.csv --rank 2 --basis legendre:900000", "GiB of memory"),
        ("recover tones.csv --rank 2 --band 1GHz:", "does not suit"),
        ("recover tones.csv --rank 2 --stride 0", "stride must be at least 1"),
        ("recover tones.csv --rank 2 --noise-std -1", "noise_std"),
        ("recover tones.csv --rank 2 --out ./tones.csv", "never overwritten"),
        ("recover tones.csv --rank 2 --out fit.xlsx", "must end in"),
        ("recover tones.csv --rank 2 --plot nowhere/fit.png", "folder that exists"),
    ],
)
def test_mistakes_exit_with_2_and_a_message(run, tones, tmp_path, command, message):
    before = (tmp_path / tones).read_bytes()
    np.save("image.npy", np.ones((128, 128), complex))
    status, output, errors = run(command)
    assert (status, output) == (2, "")
    assert message in errors
    assert (tmp_path / tones).read_bytes() == before


@pytest.mark.slow
def test_quick_reproduction(run, tmp_path):
    assert run("reproduce --quick --quiet --out .")[0] == 0
    tables = {}
    for name in ("phase_transition", "sample_count", "convergence", "noise"):
        assert_is_a_picture(f"{name}.png")
        tables[name] = list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
    methods = ["vhl", "anm", "pgd-printed", "pgd", "direct", "auto", "oracle", "gaussian"]
    panels = [(row["solver"], row["separation"]) for row in tables["phase_transition"]]
    assert panels == [(method, separation) for method in methods for separation in "01"]
    automatic = [row for row in tables["phase_transition"] if row["solver"] == "auto"]
    assert {(row["successes"], row["trials"]) for row in automatic} == {("4", "4")}
    successes = {int(row["n"]): int(row["successes"]) for row in tables["sample_count"]}
    assert successes[8] < successes[24]
    assert successes[24] >= 3
    assert float(tables["convergence"][-1]["median"]) < 1e-4
    ratios = [float(row["rms_error"]) / float(row["rms_bound"]) for row in tables["noise"]]
    assert min(ratios) > 0.5
    assert max(ratios) < 2


def test_the_examples_hold_what_they_say_and_overwrite_nothing(run):
    assert run("examples e")[0] == run("examples e")[0] == 0
    lines = json.loads(run("lines e/ethyl_acetate --protons 2.05ppm=3 --json")[1])["multiplets"]
    assert [(x["pattern"], round(x["area"], 1)) for x in lines] == [("q", 2), ("s", 3), ("t", 3)]
    words = "echoes e/channels.npz --channels rows --pulse e/pulse.npy --first --json"
    first = [1e9 * x["location"] for x in json.loads(run(words)[1])["sources"]]
    np.testing.assert_allclose(first, 30 + 0.7 * np.arange(12), atol=0.2)
    with open("e/cable.s1p", "a") as file:
        file.write("! mine")
    status, _, errors = run("examples e")
    assert status == 2
    assert "never overwritten" in errors
