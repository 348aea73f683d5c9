"""NMR integrals that a plain Fourier transform gets right: broad, weak, or beside a residue."""

import json
from pathlib import Path

import numpy as np
import pytest
import reference as ref
from spectrometer import write_bruker

import jax_vhl as vhl
from jax_vhl._applications.lines.errors import _fractions_between

SPACING = 1 / 2000
T = SPACING * np.arange(4096)
COMPOUND = [(700, 2, 1), (410, 2, 2), (130, 2, 1), (-380, 2, 3), (-650, 2, 1)]


def decay(lines, noise=0.005, t=T, seed=0):
    """`lines` holds the frequency, the full width and the area of each."""
    clean = sum(area * np.exp(np.pi * (2j * hertz - width) * t) for hertz, width, area in lines)
    return np.exp(0.7j) * clean + noise * ref.complex_normal(np.random.default_rng(seed), len(t))


def test_the_fraction_of_a_line_in_a_region_is_that_of_its_spectrum():
    line = np.exp((0.9j - 0.2) * np.arange(512))
    line[0] /= 2
    frequencies = 2 * np.pi * np.fft.fftfreq(2**16)
    spectrum = np.fft.fft(line, 2**16).real
    for low, high in [(0.5, 1.1), (-3, 0), (-np.pi, np.pi)]:
        plain = spectrum[(frequencies >= low) & (frequencies <= high)].sum() / spectrum.sum()
        fraction = _fractions_between(low, high, np.array([0.9]), np.array([0.2]))
        assert fraction == pytest.approx(plain, abs=1e-3)


@pytest.mark.parametrize("width", [30, 100])
def test_a_broad_proton_beside_a_wet_solvent_is_a_signal(width):
    late = T + 8 * SPACING
    lines = [(720, width, 1), (130, 1, 1), (-200, 2, 50), (-380, 1, 3)]
    found = vhl.find_lines(decay(lines, t=late), SPACING, late[0])
    assert found.ok
    assert found.integral(500, 940)[0] == pytest.approx(1, abs=0.1)


def test_a_lone_line_of_a_tenth_of_the_band_is_fitted():
    found = vhl.find_lines(decay([(100, 200, 2)], 0.002), SPACING)
    assert found.ok
    assert found.area == pytest.approx([2], rel=0.05)


def test_a_line_that_is_too_broad_to_fit_is_doubted():
    assert not vhl.find_lines(decay([(100, 500, 2)], 0.002), SPACING).ok


def test_ringing_at_the_edge_of_the_band_is_not_a_line():
    found = vhl.find_lines(decay([*COMPOUND, (1003, 65, 2)]), SPACING)
    assert found.ok
    assert found.frequency == pytest.approx([each[0] for each in COMPOUND], abs=0.1)


def test_a_line_at_the_edge_stays_in_the_band():
    for seed in range(4):
        y = decay([(999.98, 1, 2), (100, 1, 3), (-300, 1, 3)], 0.05, seed=seed)
        assert vhl.find_lines(y, SPACING).integral(-1000, 1000)[0] == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize("noise", [0.25, 0.6])
def test_lines_that_are_lost_in_the_noise_add_up(noise):
    lines = [(hertz, 1, 1 / 16) for hertz in np.linspace(380, 420, 16)] + [(100, 1, 3)]
    found = [vhl.find_lines(decay(lines, noise, seed=seed), SPACING) for seed in range(8)]
    values, stds = np.array([each.integral(360, 440) for each in found]).T
    of_plain_sum = noise * np.sqrt(2 * 80 * SPACING)
    assert abs(values.mean() - 1) < of_plain_sum
    assert (np.abs(values - 1) < 3.5 * stds).all()
    assert (stds < 2 * of_plain_sum).all()


@pytest.mark.parametrize("true_delay", [0, 1.25])
def test_the_fit_chooses_between_delays_that_phase_two_groups_alike(true_delay):
    """The groups are 0.8 of the band apart, so 1.25 samples more turn them by a whole circle."""
    lines = [(centre + step, 6, 1) for centre in (800, -800) for step in (-12, 0, 12)]
    found = vhl.find_lines(decay(lines, 5e-4, T + true_delay * SPACING), SPACING)
    assert found.ok
    assert found.delay / SPACING == pytest.approx(true_delay, abs=0.05)


def test_a_given_delay_is_held():
    found = vhl.find_lines(decay(COMPOUND, t=T + 3 * SPACING), SPACING, delay=3 * SPACING)
    assert found.ok
    assert found.delay == 3 * SPACING
    assert not vhl.find_lines(decay(COMPOUND, t=T + SPACING), SPACING, delay=0).ok


@pytest.mark.parametrize(("hertz", "area"), [(-100, 4j), (3, -4)])
def test_a_solvents_residue_spoils_only_its_own_region(hertz, area):
    found = vhl.find_lines(decay([*COMPOUND, (hertz, 2, area)]), SPACING)
    assert found.ok
    assert found.area == pytest.approx([each[2] for each in COMPOUND], rel=0.01)
    [(low, high)] = found.excluded
    assert low < hertz < high
    assert found.integral(hertz - 2, hertz + 2)[1] == pytest.approx(4, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("phase", [1.5, 2.4, -2.2, 4.0])
def test_broad_lines_do_not_imitate_a_residue_unnoticed(phase):
    late = T + 8 * SPACING
    lines = [(40, 1, 0.4), (-260, 1, 2), (-290, 1, 2), (-515, 1, 0.5), (-610, 1, 1), (-830, 1, 1)]
    y = decay([*lines, (-50, 1, 1.5 * np.exp(1j * phase))], 0.02, late)
    found = vhl.find_lines(y, SPACING, late[0])
    assert found.ok
    assert found.area == pytest.approx([each[2] for each in lines], rel=0.03)


def test_an_excluded_region_may_hold_anything():
    mess = [(60, 3, 300j), (55, 8, -200), (70, 20, 100 + 100j), (-520, 2, -5)]
    y = decay([*COMPOUND, *mess])
    found = vhl.find_lines(y, SPACING, exclude=[(30, 80), (100, 70), (-540, -500)])
    assert found.ok
    np.testing.assert_allclose(found.excluded, [(-540, -500), (30, 100)])
    areas = [found.integral(hertz - 20, hertz + 20)[0] for hertz, *_ in COMPOUND]
    assert areas == pytest.approx([each[2] for each in COMPOUND], rel=0.03)
    assert found.integral(-530, -510)[1] == pytest.approx(5, rel=0.1)
    assert np.std(y - found.fit) == pytest.approx(0.005, rel=0.2)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"exclude": (1, 2)}, "pairs"),
        ({"exclude": [(2000, 3000)]}, "outside the spectrum"),
        ({"exclude": [(-990, 990)]}, "nearly all"),
        ({"delay": np.nan}, "delay must be a time"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ValueError, match=words):
        vhl.find_lines(decay(COMPOUND), SPACING, **settings)


def test_the_command_excludes_a_region_and_holds_the_delay(run):
    t = (np.arange(128) - 4.5) / 4000
    lines = [(400, 40, 3), (-800, 40, 2), (1400, 40, 1), (-200, 40, 5j)]
    write_bruker(Path("1"), 1e4 * (t >= 0) * decay(lines, 1e-3, t))
    status, out, _ = run("lines 1 --exclude 4.2ppm:4.8ppm --delay 0us --protons 6ppm=3 --json")
    answer = json.loads(out)
    assert status == 0
    assert answer["delay"] == 0
    assert [each["area"] for each in answer["multiplets"]] == pytest.approx([1, 3, 2], abs=0.05)
    assert run("lines 1 --delay 5Hz")[0] == 2


@pytest.mark.slow
def test_compounds_agree_with_the_spectrometers_processing(measured):
    folder = measured / "compounds"
    for name, known in json.loads((folder / "reference.json").read_text()).items():
        data = vhl.load(folder / name)
        found = vhl.find_lines(data.y, data.spacing, data.start)
        assert found.ok, name
        if "regions" in known:
            table = np.array(known["regions"])
            regions = (table[:, :2] - data.centre_ppm) * data.carrier / 1e6
            ratios = np.array([found.integral(*each)[0] for each in regions]) / table[:, 2]
            assert ratios == pytest.approx(np.median(ratios), rel=0.1), name
        else:
            apart = np.abs(np.array(known["peaks"])[:, None] - data.ppm(found.frequency))
            assert apart.min(1).max() < 0.03, name
            largest = max(found.multiplets, key=lambda each: each.area)
            assert np.abs(known["peaks"] - data.ppm(largest.frequency)).min() < 0.1, name


@pytest.mark.parametrize("name", ["estragole_dept135", "menthol_apt", "fluorophenylethylamine_19f"])
def test_sound_spectra_of_other_experiments_are_ok(measured, name):
    data = vhl.load(measured / "compounds" / f"{name}.dx")
    assert vhl.find_lines(data.y, data.spacing, data.start, signed="19f" not in name).ok


def test_a_benchtop_spectrum_with_suppressed_water_is_ok(run, measured):
    status, out, _ = run("lines", measured / "makers" / "spinsolve", "--json")
    answer = json.loads(out)
    largest = sorted(answer["multiplets"], key=lambda each: -each["area"])[:2]
    assert status == 0
    assert [each["ppm"] for each in largest] == pytest.approx([2.71, 3.52], abs=0.01)
    assert any("was set aside" in note for note in answer["notes"])
