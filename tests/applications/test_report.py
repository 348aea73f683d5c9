"""The NMR report: against made-up spectra whose truth is known, and measured compounds."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import reference as ref

import jax_vhl as vhl
from jax_vhl._applications.lines.analysis import analyse_decay
from jax_vhl._applications.report.solvents import solvent_named
from jax_vhl._applications.report.text import write_report
from jax_vhl._files.formats.bruker_writer import write_simulated

# Protons from 0 to 10 ppm at 400 MHz.
T = np.arange(4096) / 4000


def protons(shift, count, *couplings, width=1.5):
    splitting = np.prod([np.cos(np.pi * J * T) for J in couplings], 0)
    return count * splitting * np.exp(np.pi * (2j * 400 * (shift - 5) - width) * T)


def with_noise(signals, std=0.003):
    y = sum(signals)
    return y + std * ref.complex_normal(np.random.default_rng(0), len(y))


def proton_report(*signals, solvent="CDCl3"):
    return write_report(analyse_decay(with_noise(signals), T[1]), 400e6, 5.0, "1H", solvent)


def carbon_report(peaks, signed=False):
    """Of peaks as (ppm, Hz from there, area), from 0 to 200 ppm at 100 MHz."""
    t = np.arange(16384) / 20000
    lines = [a * np.exp(np.pi * (2j * (100 * (p - 100) + f) - 1.5) * t) for p, f, a in peaks]
    found = analyse_decay(with_noise(lines, 0.1), t[1], signed=signed)
    return write_report(found, 100e6, 100.0, "13C", "CDCl3")


ETHYL = (protons(4.12, 2, 7.1, 7.1, 7.1), protons(1.26, 3, 7.1, 7.1))
CHLOROFORM = [(77.16, 32 * k, 1.0) for k in (-1, 0, 1)]


def test_the_solvent_water_and_tms_are_left_out_and_named():
    foreign = protons(7.26, 1.0), protons(1.56, 0.7, width=6), protons(0.0, 0.4), protons(2.17, 0.1)
    report = proton_report(*ETHYL, protons(9.3, 1, width=20), protons(6.1, 1.5), *foreign)
    assert report.line == (
        "1H NMR (400 MHz, CDCl3) δ 9.30 (br s, 1H), 6.10 (s, 1.5H), 4.12 (q, J = 7.1 Hz, 2H), "
        "1.26 (t, J = 7.1 Hz, 3H)."
    )
    for words in ("solvent at 7.26", "water at 1.56", "TMS at 0.00", "2.17 (0.10H)"):
        assert words in report.notes[0]


def test_a_compounds_own_signals_at_the_solvents_shifts_are_kept():
    own = protons(7.26, 2, 8.2), protons(1.5, 9), protons(0.01, 6)
    line = proton_report(*ETHYL, *own).line
    for entry in ("7.26 (d, J = 8.2 Hz, 2H)", "1.50 (s, 9H)", "0.01 (s, 6H)"):
        assert entry in line


def test_a_sharp_singlet_is_not_the_quintet_of_dmso():
    quintet = protons(2.50, 4.4, 1.9, 1.9, 1.9, 1.9)
    report = proton_report(*ETHYL, protons(2.57, 3), quintet, solvent="DMSO")
    assert "3H), 1.26" in report.line
    assert "2H), 2.57 (s, 3H)" in report.line
    assert "solvent at 2.50" in report.notes[0]


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("CDCl3", ["cdcl3", "Chloroform-d", "CHLOROFORM-D", "CDCl₃"]),
        ("DMSO-d6", ["DMSO", "DMSO-D6", "dmsod6", "d6-DMSO", "(CD3)2SO"]),
        ("CD3OD", ["MeOD", "METHANOL-D4", "cd3od"]),
        ("C6D6", ["c6d6", "BENZENE-D6"]),
        ("D2O", ["d2o", "Deuterium Oxide"]),
    ],
)
def test_a_solvent_is_known_by_each_spelling(name, spellings):
    assert {solvent_named(each).name for each in spellings} == {name}


def test_close_carbons_are_not_a_doublet():
    peaks = [(160.8, 0, 0.3), (128.44, 0, 1), (128.38, 0, 1), (78.5, 0, 1), (21.0, 0, 1)]
    line = carbon_report(peaks + CHLOROFORM).line
    assert line == "13C NMR (100 MHz, CDCl3) δ 160.8, 128.44, 128.38, 78.5, 21.0."


def test_fluorine_makes_doublets_of_carbons():
    doublets = [(162.0, 245, 0.3), (130.0, 8, 1), (115.0, 21, 1)]
    peaks = [(shift, side * J / 2, area) for shift, J, area in doublets for side in (-1, 1)]
    line = carbon_report([*peaks, (21.0, 0, 1), *CHLOROFORM]).line
    assert line.endswith(
        "δ 162.0 (d, J = 245.0 Hz), 130.0 (d, J = 8.0 Hz), 115.0 (d, J = 21.0 Hz), 21.0."
    )


def test_an_edited_spectrum_has_its_signs():
    line = carbon_report([(129.0, 0, 2), (61.0, 0, -1), (14.0, 0, 1)], signed=True).line
    assert line.endswith("δ 129.0 (+), 61.0 (-), 14.0 (+).")


def test_a_weak_line_is_a_singlet():
    found = analyse_decay(with_noise([protons(7, 1), protons(3, 0.02)], 0.1), T[1])
    assert [each.pattern for each in found.multiplets] == ["s", "s"]


def test_a_multiplet_has_its_outermost_lines_and_seven_entries():
    quartet = analyse_decay(with_noise(ETHYL), T[1]).multiplets[0]
    centre = 400 * (4.12 - 5)
    for each in (quartet, pickle.loads(pickle.dumps(quartet))):
        assert [each.low, each.high] == pytest.approx([centre - 10.65, centre + 10.65], abs=0.05)
    assert len(quartet) == 7


@pytest.fixture
def ester(run):
    """A folder with an ethyl group, whose methylene has its ¹³C satellites."""
    satellites = protons(4.12, 0.022, 147, 7.1, 7.1, 7.1)
    write_simulated(Path("ester"), 1e6 * with_noise([*ETHYL, satellites], 3e-4))
    return "ester"


def test_a_reference_moves_every_shift_and_a_proposed_scale_leaves_areas_raw(run, ester):
    flags = "--reference 1.26ppm=-0.74 --integrate -1ppm:-0.5ppm --signed --out a.npz --json"
    answer = json.loads(run("lines", ester, flags)[1])
    assert answer["report"].endswith("δ 2.12 (q, J = 7.1 Hz, 2H), -0.74 (t, J = 7.1 Hz, 3H).")
    assert answer["multiplets"][-1]["ppm"] == pytest.approx(-0.74, abs=1e-3)
    assert vhl.load_result("a.npz")["ppm"].min() == pytest.approx(-0.74 - 7.1 / 400, abs=1e-3)
    assert answer["integrals"][0]["value"] == pytest.approx(3e6, rel=0.01)
    assert answer["proposed_proton_area"] == pytest.approx(1e6, rel=0.01)
    for words in ("is proposed", "overall sign is a guess"):
        assert words in " ".join(answer["notes"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--protons 4.3ppm=2", "satellite"),
        ("--reference 7.28ppm", "two shifts"),
        ("--zoom 6ppm:8ppm", "Give --plot"),
        ("--zoom 16ppm:18ppm --plot a.png", "from 0.00 to 10.00 ppm"),
    ],
)
def test_a_bad_flag_is_named(run, ester, flags, words):
    status, _, error = run("lines", ester, flags)
    assert status == 2
    assert words in error


def test_a_fit_that_is_not_ok_is_flagged():
    y = with_noise(ETHYL)
    clipped = np.clip(y.real, -2, 2) + 1j * np.clip(y.imag, -2, 2)
    found = analyse_decay(clipped[:512], T[1], dynamic_range=20)
    assert write_report(found, 400e6, 5.0, "1H", "").line.startswith("[NOT ok: ")


def test_a_zoomed_plot_labels_a_multiplet_with_its_area():
    from matplotlib.figure import Figure

    # The inverted line lies inside the quartet's span, and is a multiplet of its own.
    found = analyse_decay(with_noise([*ETHYL, protons(4.12, -0.2)]), T[1], signed=True)
    quartet = max(found.multiplets[:2], key=lambda each: each.area)
    spans = [quartet.span, found.multiplets[-1].span]
    ax = vhl.plots.lines(found, None, Figure().subplots(), regions=spans, zoom=(-400, -300))
    assert ax.get_xlim() == (-300, -400)
    assert [float(each.get_text()) for each in ax.texts] == pytest.approx([2], abs=0.02)


# The protons of each signal in descending shift, and the patterns that describe it.
MOLECULES = {
    "estragole": [(2, "m d"), (2, "m d"), (1, "ddt"), (2, "m"), (3, "s"), (2, "d dt")],
    "ethyl_crotonate": [(1, "dq"), (1, "dq"), (2, "q"), (3, "dd"), (3, "t")],
    "butyl_acrylate": [
        (1, "dd"), (1, "dd"), (1, "dd"), (2, "t"), (2, "m quint"), (2, "m sext"), (3, "t")
    ],
    "coumarin": [(1, "d"), (2, "m"), (2, "m"), (1, "d")],
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", MOLECULES)
def test_a_measured_report_agrees_with_its_molecule(run, measured, name):
    line = json.loads(run("lines", measured / f"compounds/{name}_1h.dx", "--json")[1])["report"]
    entries = re.findall(r"\(([a-z ]+), (?:J = [^H]*Hz, )?([\d.]+)H\)", line)
    for (pattern, count), (true_count, patterns) in zip(entries, MOLECULES[name], strict=True):
        assert pattern in patterns.split()
        assert float(count) == pytest.approx(true_count, rel=0.25 if "." in count else 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("fluorophenylethylamine_1h", "1.25 (d, J = 6.6 Hz, 3H)"),
        ("fluorophenylethylamine_19f", "δ -116.44 (tt, "),
        ("coumarin_13c", "δ 160.8, 154.0, 143.5, 131.8, 127.9, 124.4, 118.8, 116.8, 116.6."),
    ],
)
def test_a_measured_report_has_its_known_entries(run, measured, name, words):
    assert words in run("lines", measured / f"compounds/{name}.dx", "--report")[1]
