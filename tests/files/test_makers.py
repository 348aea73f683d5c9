"""Each maker's decays, measured and made up, against a plain Fourier transform."""

import shutil
import struct

import nmrglue
import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectrometer import decays, write_bruker

import jax_vhl as vhl
from jax_vhl._files.formats.jcamp_syntax import ordinates
from jax_vhl._files.formats.nmr_names import nucleus_name

pytestmark = pytest.mark.quick

# One line at 2 ppm on a 60 MHz spectrometer whose carrier is at 5 ppm. Its mirror is at 8 ppm.
TIME = np.arange(512) / 1000
DECAY = 1000 * np.exp(2j * np.pi * (2 - 5) * 60 * TIME - 6 * TIME)


def spectrum(data):
    """Shifts, and the plain transform with time zero where the reader puts it."""
    hertz = np.fft.fftfreq(4 * len(data.y), data.spacing)
    values = np.fft.fft(data.y, len(hertz)) * np.exp(-2j * np.pi * hertz * data.start)
    return data.ppm(hertz), values


def highest(data, low=-np.inf, high=np.inf):
    ppm, values = spectrum(data)
    return ppm[np.argmax(np.abs(values) * (ppm > low) * (ppm < high))]


# ---------------------------------------------------------------- measured files


@pytest.mark.parametrize(
    ("name", "nucleus", "solvent", "shifts", "tolerance"),
    [
        (
            "makers/oxford_ethyl_crotonate.jdx",
            "1H",
            "Chloroform-d 90vol%",
            [1.3, 1.9, 4.2, 5.8, 7.0],
            0.15,
        ),
        ("makers/spinsolve", "1H", "Water", [2.71, 3.52], 0.01),
        ("makers/spinsolve/nmr_fid.dx", "1H", "Water", [2.71, 3.52], 0.01),
        ("makers/varian_13c.fid", "13C", "cdcl3", [110.7, 77.0, 44.8, 43.8], 0.05),
        ("makers/jeol_rutin.jdf", "1H", "DMSO-D6", [2.5], 0.05),
        ("compounds/ethyl_crotonate_1h.dx", "1H", "CDCl3", [1.28, 1.88, 4.18, 5.84], 0.05),
        ("compounds/fluorophenylethylamine_19f.dx", "19F", "CDCl3", [-116.44], 0.02),
    ],
)
def test_measured_lines_are_at_their_shifts(measured, name, nucleus, solvent, shifts, tolerance):
    data = vhl.load(measured / name)
    ppm, values = spectrum(data)
    for shift in shifts:
        near = np.abs(ppm - shift) < tolerance
        mirrored = np.abs(ppm - (2 * data.centre_ppm - shift)) < tolerance
        assert np.abs(values[near]).max() > 4 * np.median(np.abs(values))
        # Some of the crotonate's lines lie near the mirror images of others.
        if shift == shifts[0]:
            assert np.abs(values[near]).max() > 2 * np.abs(values[mirrored]).max()
    assert (data.nucleus, data.solvent) == (nucleus, solvent)
    assert not any("no reference" in note or "which way" in note for note in data.notes)


def test_a_spinsolves_two_files_agree(measured):
    own, exported = (vhl.load(measured / "makers/spinsolve" / x) for x in ("data.1d", "nmr_fid.dx"))
    assert_allclose(own.y, exported.y, atol=1e-2)
    assert_allclose(own.ppm([-500, 500]), exported.ppm([-500, 500]), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "shifts", "span"),
    [
        ("varian_13c.fid", [143.06, 110.69, 77.0, 44.81, 16.56], 0.05),
        ("jeol_rutin.jdf", [12.56, 10.78, 2.46], 0.05),
        ("oxford_ethyl_crotonate.jdx", [1.37, 4.28, 7.07], 0.45),
    ],
)
def test_measured_signals_are_in_phase_at_time_zero(measured, name, shifts, span):
    ppm, values = spectrum(vhl.load(measured / "makers" / name))
    # Weighting by the size keeps the tails of other lines out of each signal's phase.
    sums = np.array([(values * np.abs(values))[np.abs(ppm - x) < span].sum() for x in shifts])
    assert np.abs(np.angle(sums / sums[0])).max() < 0.8


def test_a_measured_series_recovers_from_its_inversion(measured, run):
    path = measured / "makers/nanalysis_series.jdx"
    status, _, message = run("lines", path)
    assert status == 2
    assert "--parameter, from 0 to 7" in message
    assert "7 (T1=60)" in message
    first_samples = vhl.load(path, channels="rows").y[:, 0].real
    assert first_samples[0] < 0 < first_samples[-1]
    assert (np.diff(first_samples[:6]) > 0).all()
    # The spectrometer's own integral runs from 4.35 to 5.09 ppm.
    assert 4.35 < highest(vhl.load(path, parameter="7")) < 5.09


@pytest.mark.filterwarnings("ignore:JCAMP-DX key without value")
def test_a_measured_compound_has_the_samples_that_nmrglue_reads(measured):
    path = measured / "compounds/coumarin_1h.dx"
    real, imaginary = nmrglue.jcampdx.read(str(path))[1]
    assert_allclose(vhl.load(path, filter_delay=0, keep_padding=True).y, real + 1j * imaginary)


# ---------------------------------------------------------------- JCAMP-DX


def jcamp_block(rows, labels, kind="NMR FID"):
    rows = np.atleast_2d(rows)
    records = {"TITLE": "Made up", "DATA TYPE": kind, ".OBSERVE NUCLEUS": "^1H"} | labels
    records |= {"SYMBOL": "X, R, I", "VAR_DIM": "512, 512, 512", "UNITS": "SECONDS, A, A"}
    records |= {"FACTOR": "1, 0.5, 0.25", "FIRST": "0, 0, 0", "LAST": "0.511, 0, 0"}
    lines = [f"##{label}= {value}" for label, value in records.items()]
    for number, row in enumerate(rows):
        for symbol, part in ("R", 2 * row.real), ("I", 4 * row.imag):
            lines += [f"##PAGE= T1={number}", f"##DATA TABLE= (X++({symbol}..{symbol})), XYDATA"]
            lines += [f"{t:.3f} {value:.6E}" for t, value in zip(TIME, part, strict=True)]
    return "\n".join([*lines, "##END=", ""])


CARRIER = {".OBSERVE FREQUENCY": 60.0003}


@pytest.mark.parametrize(
    ("labels", "is_reversed"),
    [
        (CARRIER | {"$BF1": 60.0003, "$SF": 60, "$REVERSE": "yes"}, True),
        ({".OBSERVE FREQUENCY": 60, "$SF": 60, "$SFO1": 60.0003, "$REVERSE": "yes"}, True),
        (CARRIER | {"ORIGIN": "Magritek", "$REFERENCE_POINT": 200}, True),
        (CARRIER | {"$OFFSET": 5 + 500 / 60, "$REVERSE": "no"}, False),
        (CARRIER | {"ORIGIN": "Bruker", ".SHIFT REFERENCE": "INTERNAL, CDCl3, 1, 13.3333"}, False),
    ],
    ids=["Magritek", "Oxford", "by origin", "left edge", "shift reference"],
)
def test_jcamp_direction_and_reference(tmp_path, labels, is_reversed):
    (tmp_path / "a.dx").write_text(jcamp_block(DECAY.conj() if is_reversed else DECAY, labels))
    data = vhl.load(tmp_path / "a.dx", "constant")
    assert highest(data) == pytest.approx(2, abs=0.01)
    assert not data.notes


def test_jcamp_says_what_it_cannot_know(tmp_path):
    (tmp_path / "a.dx").write_text(jcamp_block(DECAY, CARRIER | {".SOLVENT NAME": "None"}))
    data = vhl.load(tmp_path / "a.dx")
    assert "which way" in data.notes[0]
    assert "no reference" in data.notes[1]
    assert data.solvent == ""


def test_a_jcamp_series_is_found_after_its_spectrum(tmp_path):
    rows = np.outer([-1, 0.5, 1], DECAY)
    transformed = jcamp_block(np.fft.fft(DECAY), CARRIER, "NMR SPECTRUM")
    link = "##TITLE= Both\n##DATA TYPE= LINK\n##BLOCKS= 2\n"
    (tmp_path / "a.dx").write_text(link + transformed + jcamp_block(rows, CARRIER) + "##END=\n")
    assert_allclose(vhl.load(tmp_path / "a.dx", channels="rows").y, rows, atol=1e-3)
    (tmp_path / "a.dx").write_text(link + transformed)
    with pytest.raises(ValueError, match="processed spectrum"):
        vhl.load(tmp_path / "a.dx")


def test_a_jcamp_decay_may_come_first_in_a_link(tmp_path):
    link = "##TITLE= Both\n##DATA TYPE= LINK\n##BLOCKS= 2\n"
    transformed = jcamp_block(np.fft.fft(DECAY), CARRIER, "NMR SPECTRUM")
    (tmp_path / "a.dx").write_text(link + jcamp_block(DECAY, CARRIER) + transformed + "##END=\n")
    assert_allclose(vhl.load(tmp_path / "a.dx").y, DECAY, atol=1e-3)


@pytest.mark.parametrize(
    "table",
    [
        "0 1 2 3 3\n4 3 -12 -12",
        "0+1+2+3+3+3-12-12",
        "0ABCU\n5a2T",
        "0AJT%T\n4Cj5%\n6a2",
    ],
    ids=["plain", "packed", "squeezed", "differences"],
)
def test_each_form_of_a_jcamp_table(table):
    assert list(ordinates(table, 7)) == [1, 2, 3, 3, 3, -12, -12]


@pytest.mark.parametrize(
    ("table", "cause"),
    [("0AJT%T\n4Hj5%", "own check"), ("0ABC", "holds 3"), ("0AS999999999", "more samples")],
)
def test_a_damaged_jcamp_table_is_refused(table, cause):
    with pytest.raises(EOFError, match=cause):
        ordinates(table, 7)


# ---------------------------------------------------------------- folders and zips


def write_varian(folder, y):
    folder.mkdir(parents=True)
    size = 8 * len(y)
    head = struct.pack(">6i2hi", 1, 1, 2 * len(y), 4, size, size + 28, 0, 0x49, 1)
    head += struct.pack(">4hi4f", 0, 0x49, 1, 0, 1, 0, 0, 0, 0)
    (folder / "fid").write_bytes(head + y.conj().astype(">c8").tobytes())
    values = {"sw": 1000, "sfrq": 60.0003, "reffrq": 60, "rfl": 200, "rfp": 0, "np": 2 * len(y)}
    records = (f"{name} 1 1 1e9 -1e9 0 2 1 0 1 64\n1 {x}\n0\n" for name, x in values.items())
    (folder / "procpar").write_text("".join(records))


def write_spinsolve(folder, y, milliseconds=1000 * TIME, **extra):
    folder.mkdir(parents=True)
    head = b"SORPATAD1.1V" + struct.pack("<5i", 504, len(y), 1, 1, 1)
    body = milliseconds.astype("<f4").tobytes() + y.conj().astype("<c8").tobytes()
    (folder / "data.1d").write_bytes(head + body)
    values = {"b1Freq": "60.0003d", "bandwidth": 1, "lowestFrequency": -200} | extra
    (folder / "acqu.par").write_text("".join(f"{name} = {x}\n" for name, x in values.items()))


def write_jcamp(folder, y):
    folder.mkdir(parents=True)
    (folder / "a.jdx").write_text(jcamp_block(y, CARRIER | {"$SF": 60}))


@pytest.mark.parametrize("write", [write_varian, write_spinsolve, write_jcamp])
def test_an_experiment_opens_from_a_folder_or_a_zip(tmp_path, write):
    write(tmp_path / "sample/one", DECAY)
    paths = [
        tmp_path / "sample",
        tmp_path / "sample/one",
        shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "sample"),
        shutil.make_archive(tmp_path / "flat", "zip", tmp_path / "sample/one"),
    ]
    for path in paths:
        assert highest(vhl.load(path)) == pytest.approx(2, abs=0.01)
    write(tmp_path / "sample/two", DECAY)
    with pytest.raises(ValueError, match="2 experiments: one.*Unpack"):
        vhl.load(shutil.make_archive(tmp_path / "both", "zip", tmp_path / "sample"))


def test_a_zip_of_something_else_says_what_it_lacks(tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/a.txt").write_text("1\n2\n")
    with pytest.raises(ValueError, match="no NMR experiment.*Unpack"):
        vhl.load(shutil.make_archive(tmp_path / "notes", "zip", tmp_path / "notes"))


def test_only_a_sparse_bruker_plane_is_sent_to_complete(tmp_path):
    write_bruker(tmp_path / "1", decays("QF"), "QF")
    with pytest.raises(ValueError, match="--parameter") as refusal:
        vhl.load(tmp_path / "1")
    assert "jax-vhl complete" not in str(refusal.value)
    (tmp_path / "1/nuslist").write_text("0\n1\n")
    with pytest.raises(ValueError, match="jax-vhl complete"):
        vhl.load(tmp_path / "1")


def test_low_first_samples_are_no_delay_on_a_varian(tmp_path):
    write_varian(tmp_path / "a.fid", DECAY * np.where(TIME < 0.004, 0.1, 1))
    data = vhl.load(tmp_path / "a.fid")
    assert (data.start, len(data.y)) == (0, len(DECAY))


def test_a_spinsolves_halved_first_sample_is_left_out(tmp_path):
    write_spinsolve(tmp_path / "a", DECAY * np.where(TIME, 1, 0.5))
    data = vhl.load(tmp_path / "a")
    assert_allclose(data.y, DECAY[1:], rtol=1e-6)
    assert data.start == TIME[1]


def test_a_bruker_folder_follows_its_reverse(tmp_path):
    write_bruker(tmp_path / "1", decays("QF")[:1])
    plain = vhl.load(tmp_path / "1")
    (tmp_path / "1/pdata/1").mkdir(parents=True, exist_ok=True)
    (tmp_path / "1/pdata/1/procs").write_text("##$REVERSE= yes\n##END=\n")
    assert_allclose(vhl.load(tmp_path / "1").y, plain.y.conj())


def test_a_spinsolve_echo_train_has_its_own_step(tmp_path):
    milliseconds = 3.5 * np.arange(1, 101)
    y = np.exp(0.3j - milliseconds / 150)
    write_spinsolve(tmp_path / "train", y, milliseconds, echoTime=3500, nrEchoes=100)
    data = vhl.load(tmp_path / "train")
    assert_allclose(1000 * data.axis_values, milliseconds)
    assert data.carrier is None
    write_spinsolve(tmp_path / "other", y, milliseconds)
    with pytest.raises(ValueError, match="no free induction decay"):
        vhl.load(tmp_path / "other")


# ---------------------------------------------------------------- NMRPipe


def pipe_data(y, *axes):
    universal = nmrglue.fileiobase.create_blank_udic(y.ndim)
    for k, (width, megahertz, ppm) in enumerate(axes):
        universal[k] |= {"size": y.shape[k], "sw": width, "obs": megahertz, "car": ppm * megahertz}
    return nmrglue.pipe.create_dic(universal), y.astype("c8")


def test_an_nmrpipe_region_keeps_its_shifts(tmp_path):
    steps = nmrglue.pipe_proc
    transformed = steps.ft(*pipe_data(DECAY, (1000.0, 60.0, 5.0)))
    region = steps.ext(*transformed, x1=321, xn=448, sw=True)
    nmrglue.pipe.write(str(tmp_path / "a.fid"), *steps.ft(*region, inv=True))
    assert highest(vhl.load(tmp_path / "a.fid")) == pytest.approx(2, abs=0.01)


def test_a_transposed_nmrpipe_plane_has_the_indirect_axis(tmp_path):
    turn = 2 * np.pi * 150 * np.arange(64) / 2000
    y = np.stack([np.cos(turn), np.sin(turn)], 1).reshape(-1, 1) * DECAY[:16]
    plane = pipe_data(y, (2000.0, 15.0, 100.0), (1000.0, 60.0, 5.0))
    nmrglue.pipe.write(str(tmp_path / "a.fid"), *nmrglue.pipe_proc.tp(*plane, hyper=True))
    data = vhl.load(tmp_path / "a.fid", parameter="0")
    assert highest(data) == pytest.approx(100 + 150 / 15, abs=0.5)


def test_nuclei_are_spelt_one_way():
    written = ["^1H", "<13C>", "C13", "Proton", "Carbon13", "Fluorine19", "HN", "off", "X"]
    expected = ["1H", "13C", "13C", "1H", "13C", "19F", "1H", "", ""]
    assert [nucleus_name(each) for each in written] == expected
