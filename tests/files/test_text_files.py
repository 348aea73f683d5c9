import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

Y = ref.complex_normal(np.random.default_rng(0), 30)
F = 1e9 + 1e7 * np.arange(30)
DB, DEGREES = 20 * np.log10(np.abs(Y)), np.angle(Y, deg=True)


def table(header, *columns, delimiter=","):
    rows = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
    lines = [header] * bool(header) + [delimiter.join(map(str, row)) for row in rows]
    return "\n".join(lines) + "\n"


CLEAN = table("frequency_hz,real,imag", F, Y.real, Y.imag)
LINES = CLEAN.splitlines()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def load(content, *arguments, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return vhl.load(path, *arguments, **options)

    return load


def with_line(number, text):
    return "\n".join(LINES[: number - 1] + [text] * (text is not None) + LINES[number:])


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": table("Fréquence (Hz),Mag,Phase (°)", F, np.abs(Y), DEGREES).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "upper case": CLEAN.upper(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": table("Frequency (GHz)  Real  Imag", F / 1e9, Y.real, Y.imag, delimiter="   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted": "\n".join('"' + line.replace(",", '","').replace(".", ",") + '"' for line in LINES),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "titles": "Sweep 3, port 1\nPoints,30\n,,\n\n" + CLEAN + ",,\nEND\n",
    "comments": with_line(9, LINES[8] + " # odd\n# paused\n\n,,"),
    "commented header": "# made by savetxt\n# " + CLEAN.replace(",", " "),
    "bare units": table("Freq MHz Real Imag", F / 1e6, Y.real, Y.imag, delimiter=" "),
    "unit row": table("Freq,Re,Im\nMHz,V,V", F / 1e6, Y.real, Y.imag),
    "reordered": table("Im(S11),freqGHz,Re(S11)", Y.imag, F / 1e9, Y.real),
    "row numbers": table(",f [kHz],I,Q", range(30), F / 1e3, Y.real, Y.imag),
    "text column": table("f_hz,S11RE,S11IM,remark", F, Y.real, Y.imag, ["all well"] * 30),
    "decibels": table("Freq(Hz),S11(dB),S11(deg)", F, DB, DEGREES),
    "radians": table("freq_mhz,amplitude,phase_rad", F / 1e6, np.abs(Y), np.angle(Y)),
    "python complex": table("f_hz,y", F, Y),
    "matlab complex": table(
        "f_hz y", F, [f"{z.real} {'-+'[int(z.imag > 0)]} {abs(z.imag)}i" for z in Y], delimiter=" "
    ),
    "descending": table("frequency_hz,real,imag", F[::-1], Y.real[::-1], Y.imag[::-1]),
    "unicode minus": CLEAN.replace(",-", ",\u2212"),
    "grouped": table("f_hz;re;im", [f"{f:,.0f}" for f in F], Y.real, Y.imag, delimiter=";"),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_variants_read_as_the_clean_file(load, name):
    data = load(SAME_AS_CLEAN[name])
    assert_allclose(data.y, Y, rtol=1e-12)
    assert (data.axis, data.mask) == ("frequency", None)
    assert_allclose([data.start, data.spacing], [1e9, 1e7])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (table("", Y.real, Y.imag), Y),
        (table("", F, Y.real, Y.imag), Y),
        (table("", F, Y.real), Y.real),
        (table("", Y.real), Y.real),
        (table("volts", Y.real), Y.real),
        (table("omega (rad/s),re,im", F[::-1], Y.real[::-1], Y.imag[::-1]), Y),
        (table("re,im\n-,-", Y.real, Y.imag), Y),
        (table("", Y), Y),
        (",".join(map(str, Y.tolist())), Y),
        (table("real,imag", Y.real, Y.imag), Y),
        (table("", Y.real).replace("\n", "\n\n"), Y.real),
    ],
    ids=range(11),
)
def test_files_with_no_physical_axis(load, content, expected):
    data = load(content)
    assert_allclose(data.y, expected)
    assert data.axis == "index"
    assert data.location(0.75) == 0.75


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (
            table("f_hz,mag,phase", F, np.abs(Y), np.angle(Y) + 2 * np.pi * 9),
            "degrees or radians.*--columns",
            {"columns": "f_hz,mag,phase_rad"},
        ),
        (table("f_hz,mag,deg", F, DB, DEGREES), "decibels.*--columns", {"columns": "f_hz,db,deg"}),
        (
            table("f_hz,ch1,ch2", F, Y.real, Y.imag),
            "'ch1', 'ch2'.*--columns",
            {"columns": "f_hz,re,im"},
        ),
        (
            table("f_hz,re,im,re,im", F, Y.real, Y.imag, F, F),
            "More than one.*--columns",
            {"columns": "f_hz,re,im,-,-"},
        ),
        (
            table("f (ppm),re,im", F, Y.real, Y.imag),
            "Unknown unit 'ppm'.*--spacing",
            {"spacing": "10MHz"},
        ),
        (table("0,1", Y.real, Y.imag), "numbers the columns.*--skip-rows", {"skip_rows": 1}),
        (
            table("f S11 Im S11 Re", F, Y.imag, Y.real, delimiter=" "),
            "looks like a header.*--columns",
            {"columns": "f,im,re"},
        ),
        ("30\n" + table("", Y.real, Y.imag), "line 1.*--skip-rows", {"skip_rows": 1}),
        (
            table("", Y.real[:9], Y.imag[:9]) + ",\n" + table("", Y.real[9:], Y.imag[9:]),
            "Line 10.*--empty-rows",
            {"empty_rows": "skip"},
        ),
    ],
    ids=range(9),
)
def test_an_ambiguity_names_the_flag_that_settles_it(load, content, message, options):
    with pytest.raises(ValueError, match=message):
        load(content)
    assert_allclose(load(content, **options).y, Y)


def test_a_comma_may_be_either_mark(load):
    with pytest.raises(ValueError, match="--decimal"):
        load("1,5\n7,25\n3,75\n")
    assert_allclose(load("1,5\n7,25\n3,75\n", decimal=",").y, [1.5, 7.25, 3.75])
    assert_allclose(load("1,5\n7,25\n3,75\n", decimal=".").y, [1 + 5j, 7 + 25j, 3 + 75j])
    with pytest.raises(ValueError, match="group thousands"):
        load("re;im\n1,500;2,250\n7,125;1,000\n")


@pytest.mark.parametrize(
    "line", [None, f"{F[7]},,", f"{F[7]},NaN,0.5", f"{F[7]},0.5", f"{F[7]},#N/A,1", ",0.5,0.5"]
)
def test_missing_samples_are_masked_and_told(load, line):
    data = load(with_line(9, line))
    assert_array_equal(data.mask, np.arange(30) != 7)
    assert_allclose(data.y[data.mask], Y[data.mask])
    assert any("1 of 30 samples are missing" in note and "j = 7" in note for note in data.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(9, f"{F[7] + 3e6},1,1"), "uneven at line 9"),
        (with_line(9, f"{F[6]},1,1"), "uneven at line 9"),
        (table("f,re,im", np.geomspace(1, 100, 30), Y.real, Y.imag), "uneven at line"),
        (with_line(9, f"{F[7]},1.2.3,1"), "line 9: '1.2.3' is not a number"),
        (with_line(2, f"{F[0]},oops,1"), "line 2: 'oops'"),
        (with_line(31, f"{F[29]},1,1e"), "line 31"),
        (with_line(9, f"{F[7]},1,1,1"), "line 9: the table has 3 columns"),
        (with_line(9, f"{F[7]},inf,1"), "line 9: the sample is infinite"),
        (LINES[0], "no table of numbers"),
        ("", "is empty"),
        (bytes(range(256)), "not text"),
    ],
    ids=range(11),
)
def test_flawed_files_are_refused_with_the_place(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


@given(
    st.integers(0, 2**32),
    st.floats(0.3, 30),
    st.sampled_from([".2f", ".4f", ".5g", ".17g"]),
    st.floats(0, 0.4),
    st.booleans(),
)
def test_rounded_gapped_and_reversed_axes(load, seed, step, style, gaps, descending):
    rng = np.random.default_rng(seed)
    kept = np.r_[True, rng.random(28) >= gaps, True]
    rows = np.flatnonzero(kept)[:: -1 if descending else 1]
    times = [format(2 + step * row, style) for row in rows]
    data = load(table("Time (ms),re,im", times, Y.real[rows], Y.imag[rows]))
    assert_allclose(data.y, np.where(kept, Y, np.nan))
    assert data.axis == "time"
    assert data.spacing == pytest.approx(1e-3 * step, rel=2e-3)


@given(st.text('0123456789.,;+-eij \t\n#"()', max_size=60))
def test_any_text_loads_or_raises_a_value_error(load, text):
    try:
        data = load(text)
    except ValueError as error:
        assert len(str(error)) > 20
    else:
        assert data.B.shape == (len(data.y), 1)


def test_band_stride_axis_and_spacing(load):
    data = load(CLEAN, "legendre:2", band=("1.05GHz", 1.2e9), stride=3)
    assert_allclose(data.y, Y[5:21:3])
    assert_allclose([data.start, data.spacing, data.location(0.3)], [1.05e9, 3e7, 1e-8])
    assert_allclose(data.B, vhl.bases.legendre(6, 2))
    assert load(table("", Y), spacing="50us").location(0.9) == pytest.approx(2000)
    assert load(table("", F, Y), axis="frequency").spacing == pytest.approx(1e7)
    with pytest.raises(ValueError, match="needs --spacing"):
        load(table("", Y), axis="time")
    with pytest.raises(ValueError, match="Fewer than 2 samples"):
        load(CLEAN, band=(None, 5))


def test_a_basis_follows_its_samples(load, tmp_path):
    B, rows = ref.complex_normal(np.random.default_rng(1), 30, 2), np.delete(np.arange(30), 4)[::-1]
    parts = B[rows].view(float).T
    shared = table("f,re,im,b1_re,b1_im,b2_re,b2_im", F[rows], Y.real[rows], Y.imag[rows], *parts)
    (tmp_path / "B.csv").write_text(table("", *B[rows].T))
    (tmp_path / "parts.csv").write_text(table("re1,im1,re2,im2", *parts))
    for data in (
        load(shared),
        load(shared, tmp_path / "B.csv"),
        load(shared, tmp_path / "parts.csv"),
    ):
        assert_allclose(data.B[data.mask], B[data.mask])
    assert_allclose(load(shared, stride=3).B, B[::3])
