"""Files as instruments write them: each is read rightly, or refused with the flag to use."""

import json
from pathlib import Path

import hdf5storage
import nibabel
import numpy as np
import pytest
import reference as ref
import scipy.io
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from outputs import locations

import jax_vhl as vhl

pytestmark = pytest.mark.quick

CASES = Path(__file__).parents[1] / "cases"
ECHOES, TONE, LINES = [3e-9, 11e-9], [-37e3, 37e3], [-120e3, 37e3]
j = np.arange(101)
F = 1e9 + 1e7 * j
S = 0.5 * np.exp(-2j * np.pi * F * 3e-9) + 0.2 * np.exp(-2j * np.pi * F * 11e-9)
DECAY = np.exp((0.7j - 0.03) * j) + 0.01 * ref.complex_normal(np.random.default_rng(0), 101)


@pytest.mark.parametrize(
    ("name", "flags", "expected", "answer"),
    [
        ("return_loss.csv", "", ECHOES, ""),
        pytest.param("touchstone_as_text.txt", "", ECHOES, "", marks=pytest.mark.slow),
        ("db_without_header.csv", "", ECHOES, "--columns frequency_hz,magnitude_db,phase_deg"),
        ("scope_two_channels.csv", "", TONE, "--parameter CH1"),
        ("unit_after_slash.txt", "--damped", LINES, "--columns t_ms,real,imag"),
        ("scope_sequence.csv", "", TONE, ""),
        ("scope_side_notes.csv", "", TONE, ""),
        ("analyser_blocks.csv", "--parameter S11", ECHOES, ""),
        ("db_and_ang.csv", "", ECHOES, ""),
        ("mrui_export.txt", "--damped", LINES, ""),
        ("on_resonance.csv", "--damped --axis time --spacing 1us", [0], ""),
        ("segmented.s1p", "", ECHOES, "--band 1GHz:2GHz"),
        ("segmented.s1p", "--band :2GHz", ECHOES, ""),
        ("option_defaults.s1p", "", ECHOES, ""),
        ("decimal_comma.s1p", "", ECHOES, ""),
        ("admittance.s1p", "", ECHOES, ""),
        ("lower_triangle.s2p", "--parameter S21", ECHOES, ""),
        ("one_port.s2p", "", [3e-9, 45e-9], ""),
        ("with_plot_axis.mat", "--damped", LINES, ""),
        pytest.param("sparse_basis.mat", "", ECHOES, "", marks=pytest.mark.slow),
    ],
)
def test_a_case(run, name, flags, expected, answer):
    words = "recover", CASES / name, f"--rank {len(expected)} --json {flags}"
    if answer:
        status, _, message = run(*words)
        assert status == 2
        assert answer.split()[0] in message
    outcome = run(*words, answer)
    assert_allclose(np.sort(locations(outcome)), expected, rtol=1e-4, atol=1e-2 * (expected == [0]))
    assert "Read as: " in outcome[2]


DB, DEGREES = 20 * np.log10(np.abs(S)), np.angle(S, deg=True)
FORMS = [
    {"real": S.real, "imag": S.imag},
    {"S11(DB)": DB, "S11(DEG)": DEGREES, "S21(DB)": DB - 9, "S21(DEG)": -DEGREES},
    {"Return Loss (dB)": -DB, "Phase (deg)": DEGREES},
    {"Return Loss (dB)": DB, "Phase/°": DEGREES},
    {"mag": np.abs(S), "angle": DEGREES},
    {"mag": np.abs(S), "angle": np.angle(S)},
    {"db:S11": DB, "ang:S11": np.unwrap(DEGREES, period=360)},
]


@settings(max_examples=300)
@given(
    st.sampled_from(FORMS),
    st.sampled_from([("Freq(Hz)", 1), ("f/GHz", 1e9), ("frequency_mhz", 1e6)]),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["", "! made up\nPoints: 101\n\n", "BEGIN CH1_DATA\n"]),
    st.sampled_from([".csv", ".txt", ".dat", ".mat"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans(), st.booleans()),
)
def test_any_form_gives_the_signal_or_names_a_flag(
    tmp_path_factory, form, axis, marks, top, suffix, encoding, switches
):
    (delimiter, decimal) = marks
    (has_header, descends, has_side_notes, ends_in_delimiter) = switches
    table = np.c_[F / axis[1], *form.values()][:: -1 if descends else 1]
    rows = [[f"{x:.11g}".replace(".", decimal) for x in row] for row in table]
    beside = {0: ["Record Length", "101"], 1: ["IF Bandwidth", "10"]}
    rows = [beside.get(k, ["", ""]) * has_side_notes + row for k, row in enumerate(rows)]
    rows = [["", ""] * has_side_notes + [axis[0], *form]] * has_header + rows
    text = "".join(delimiter.join(row + [""] * ends_in_delimiter) + "\n" for row in rows)
    path = tmp_path_factory.getbasetemp() / f"form{suffix}"
    path.write_text(top + text + "END\n" * top.startswith("BEGIN"), encoding)
    try:
        data = vhl.load(path)
    except ValueError as error:
        assert "--columns" in str(error)
        assert not has_header or "degrees or radians" in str(error)
    else:
        assert_allclose(data.y, S, atol=1e-8)
        assert not has_header or (data.axis, data.spacing) == ("frequency", pytest.approx(1e7))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", "SZYHG")
def test_touchstone_parameters_of_every_kind(tmp_path, kind, version):
    rng = np.random.default_rng(10)
    network = skrf.Network(f=F[:9], s=0.3 * ref.complex_normal(rng, 9, 2, 2), z0=75, f_unit="hz")
    P = {
        "S": network.s,
        "Z": network.z,
        "Y": network.y,
        "H": network.h,
        "G": np.linalg.inv(network.h),
    }
    ohms = {"S": 0, "Z": 1, "Y": -1, "H": [[1, 0], [0, -1]], "G": [[-1, 0], [0, 1]]}
    stored = (
        (P[kind] / 75.0 ** (np.array(ohms[kind]) * (version == 1))).swapaxes(1, 2).reshape(9, 4)
    )
    head = f"# r 75 RI {kind} hz"
    if version == 2:
        head = f"[Version] 2.0\n{head}\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
        head += "[Number of Frequencies] 10\n"
        head += "[Begin Information]\n1 2\n[Note] x\n[End Information]\n[Network Data]"
    path = tmp_path / f"network.{kind.lower()}2p"
    np.savetxt(path, np.c_[F[:9], stored.copy().view(float)], header=head, comments="")
    data = vhl.load(path, parameter="S21")
    assert_allclose(data.y, network.s[:, 1, 0], atol=1e-12)
    assert any("declares 10" in note for note in data.notes) == (version == 2)


@pytest.mark.parametrize("ports", [1, 2, 3, 5])
def test_touchstone_as_scikit_rf_writes_it(tmp_path, ports):
    rng = np.random.default_rng(10)
    network = skrf.Network(f=F[:9], s=ref.complex_normal(rng, 9, ports, ports), f_unit="hz")
    network.write_touchstone(str(tmp_path / "network"), form="db")
    data = vhl.load(tmp_path / f"network.s{ports}p", parameter=f"S{ports}1")
    assert_allclose(data.y, network.s[:, -1, 0])


def sweep_file(path, f):
    y = np.exp(-2j * np.pi * f * 3e-9)
    np.savetxt(path / "sweep.s1p", np.c_[f, y.real, y.imag], header="Hz S RI R 50")
    return path / "sweep.s1p"


def test_uneven_sweeps(tmp_path):
    f = np.r_[1e9 + 1e7 * np.arange(20), 1.2e9 + 2.5e7 * np.arange(40)]
    data = vhl.load(sweep_file(tmp_path, f))
    assert_allclose(data.axis_values[data.mask], f)
    coarse = vhl.load(sweep_file(tmp_path, f), band=("1.2GHz", None))
    assert coarse.mask is None
    assert coarse.spacing == pytest.approx(2.5e7)
    with pytest.raises(ValueError, match="logarithmic"):
        vhl.load(sweep_file(tmp_path, np.geomspace(1e6, 1e9, 101)))
    with pytest.raises(ValueError, match="over time or power"):
        vhl.load(sweep_file(tmp_path, np.full(20, 1e9)))


@pytest.mark.parametrize("save", [scipy.io.savemat, hdf5storage.savemat], ids=["v5", "v7.3"])
def test_matlab_structs_and_cells(tmp_path, save):
    save(str(tmp_path / "struct.mat"), {"scan": {"fid": DECAY, "header": {"dwell": 2e-4}}})
    data = vhl.load(tmp_path / "struct.mat")
    assert_allclose(data.y, DECAY)
    assert (data.axis, data.spacing) == ("time", 2e-4)
    cell = np.empty(2, object)
    cell[:] = [DECAY, 2 * DECAY]
    save(str(tmp_path / "cell.mat"), {"runs": cell})
    with pytest.raises(ValueError, match=r"runs\{1\} and runs\{2\}.*--y-var"):
        vhl.load(tmp_path / "cell.mat")
    assert_allclose(vhl.load(tmp_path / "cell.mat", y_var="runs{2}").y, 2 * DECAY)


def test_a_spectrums_axis_is_not_the_signals(tmp_path):
    spectrum = np.abs(np.fft.fftshift(np.fft.fft(DECAY)))
    np.savez(tmp_path / "plot.npz", y=DECAY, spectrum=spectrum, f=j - 50.0)
    with pytest.raises(ValueError, match="belongs to the spectrum.*--spacing"):
        vhl.load(tmp_path / "plot.npz")
    assert vhl.load(tmp_path / "plot.npz", spacing="1ms").axis == "time"


@pytest.fixture
def load_array(tmp_path):
    def load(y, **options):
        np.save(tmp_path / "array.npy", y)
        return vhl.load(tmp_path / "array.npy", **options)

    return load


@pytest.mark.parametrize(
    "filler",
    [np.zeros(30), np.full(30, 0.1 + 0.2j), 1e-12 * np.random.default_rng(1).normal(size=30)],
)
def test_padding_and_dead_samples_are_left_out(load_array, filler):
    y = np.r_[filler[:5], DECAY, filler]
    data = load_array(y, spacing="1ms")
    assert_allclose(data.y, DECAY)
    assert data.start == pytest.approx(5e-3)
    assert sum("--keep-padding" in x for x in data.notes) == 2
    assert len(load_array(y, keep_padding=True).y) == len(y)


@pytest.mark.parametrize(
    "y",
    [
        np.exp(-0.5 * j),
        np.round(20 * np.exp(-0.1 * j)),
        np.ones(101),
        np.exp(-(((j - 50) / 5) ** 2)),
        np.exp(0.2j * j) - np.exp(0.25j * j),
        ref.signal(np.arange(20) / 20, np.ones(20), (100,)),
    ],
    ids=["fast decay", "coarse decay", "constant", "Gaussian", "slow beat", "comb"],
)
def test_a_signal_is_not_taken_for_padding_or_records(load_array, y):
    assert_allclose(load_array(y).y, y)


def test_a_digital_filters_ramp_is_left_out(load_array):
    taps = np.sinc(0.9 * (np.arange(141) - 69.6)) * np.hanning(141)
    y = np.convolve(np.exp((0.7j - 0.005) * np.arange(1024)), taps)[:1024]
    data = load_array(y)
    assert 70 < data.start < 140
    assert "digital filter" in data.notes[0]
    assert np.abs(data.y[1:] / data.y[:-1] - np.exp(0.7j - 0.005)).max() < 5e-3


def test_joined_decays_become_channels(load_array):
    y = np.outer([1, 0.8j, -1.1], DECAY)
    assert_allclose(load_array(y.ravel()).y, y)
    assert load_array(y.ravel(), records=1).y.shape == (303,)


def test_a_matrix_is_asked_about_unless_it_is_plainly_two_dimensional(load_array):
    rng = np.random.default_rng(10)
    coils = np.outer(ref.complex_normal(rng, 32), DECAY)
    with pytest.raises(ValueError, match="--channels rows"):
        load_array(coils)
    assert_allclose(load_array(coils.T, channels="columns").y, coils)
    assert_allclose(load_array(coils, channels="rows", parameter="2").y, coils[2])
    for seed in range(20):
        p = ref.planted(
            seed, np.random.default_rng(seed).random((4, 2)), np.ones((13, 17, 1)), noise=seed / 10
        )
        assert not load_array(p.y).channels


def test_nifti_mrs(tmp_path):
    def save(y, **tags):
        image = nibabel.Nifti2Image(y[None, None, None].astype(np.complex64), np.eye(4))
        image.header["pixdim"][4] = 0.5
        image.header.set_xyzt_units("mm", "msec")
        meta = {"SpectrometerFrequency": [100.0], "ResonantNucleus": ["1H"]} | tags
        image.header.extensions.append(
            nibabel.nifti1.Nifti1Extension(44, json.dumps(meta).encode())
        )
        nibabel.save(image, tmp_path / "scan.nii.gz")
        return tmp_path / "scan.nii.gz"

    y = DECAY[:, None, None] * np.outer([1, 3], [1, 1j, 2])
    data = vhl.load(save(y, dim_5="DIM_DYN", dim_6="DIM_COIL"))
    assert_allclose(data.y, 2 * np.outer([1, 1j, 2], DECAY), atol=1e-6)
    assert data.spacing == 5e-4
    assert "averaged" in data.notes[0]
    assert data.ppm(264.0) == pytest.approx(2.01)  # NAA turns anticlockwise, by the specification.
    with pytest.raises(ValueError, match="DIM_EDIT"):
        vhl.load(save(y, dim_6="DIM_EDIT"))


def test_text_from_a_file_stays_text(run):
    rows = "\n".join(f"{k},{np.cos(k)},{np.sin(k)}" for k in range(40))
    Path("names.csv").write_text(f"time_s,\x1b]0;x\x07 ch,$\\frac$\n{rows}")
    status, _, message = run("recover names.csv --rank 1")
    assert status == 2
    assert "\x1b" not in message
    assert "\\x1b" in message
