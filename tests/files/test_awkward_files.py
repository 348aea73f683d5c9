"""Files as instruments really write them, files that lie about their size, and random damage."""

import io
import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose

import jax_vhl as vhl

K = np.arange(200)
TRACE = np.exp(-(((K - 60) / 6) ** 2) / 2) * np.cos(0.9 * K)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, *columns):
    np.savetxt("table.csv", np.transpose(columns), "%.7g", ",", header=header, comments="")
    return "table.csv"


def test_a_scopes_start():
    for header in (
        "X,CH1,Start,Increment\nSequence,Volt,-2e-06,2e-08",
        "t0: -2 us\ndt: 20 ns\nindex,CH1",
    ):
        data = vhl.load(table(header, K, TRACE))
        assert_allclose([data.start, data.spacing], [-2e-6, 2e-8])


def test_no_column_is_dropped_without_a_note():
    path = table("time_s,A1,B1,B2", K, TRACE, TRACE + 1, K % 2)
    assert vhl.load(path, "constant", channels="auto").channel_names == ("A1", "B1", "B2")
    assert_allclose(vhl.load(path, parameter="B1", keep_padding=True).y, TRACE + 1, atol=1e-6)
    for basis in (None, "legendre:2"):
        assert "'B1', 'B2'" in " ".join(vhl.load(path, basis).notes)


def test_two_nameless_channels_are_not_one_complex_trace():
    envelope = np.exp(-(((K - 60) / 6) ** 2) / 2)
    for first, second, are_channels in [
        (TRACE, np.roll(TRACE, 30), True),
        (TRACE, 0.5 * TRACE, True),
        (envelope, np.roll(envelope, 50), True),
        (TRACE, envelope * np.sin(0.9 * K), False),
        (0.6 * envelope, -0.8 * envelope, False),
    ]:
        data = vhl.load(
            table("", 2e-8 * K, first, second), "constant", channels="auto", keep_padding=True
        )
        assert data.channels == are_channels


def element(code, data):
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("kind", [b"string", b"datetime"])
def test_a_matlab_object_beside_the_data(kind):
    scipy.io.savemat("data.mat", {"trace": TRACE}, do_compression=kind == b"string")
    flags, size = element(6, struct.pack("<II", 13, 0)), element(5, struct.pack("<ii", 1, 1))
    reference = element(14, flags + size + element(1, b"") + element(6, bytes(4)))
    names = b"".join(element(1, text) for text in (b"label", b"MCOS", kind))
    with open("data.mat", "ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + reference))
    for choice in (None, "trace"):
        assert_allclose(vhl.load("data.mat", y_var=choice, keep_padding=True).y, TRACE)


@pytest.mark.parametrize("kind", "SZY")
def test_mixed_modes_against_their_definition(kind):
    S = np.random.default_rng(0).normal(0, 0.2, (4, 4))
    M = np.array([[0, 1, 0, -1], [1, 0, 1, 0], [1, 0, -1, 0], [0, 1, 0, 1]]) / 2**0.5
    mixed, root = M @ S @ M.T, np.diag(np.sqrt([100, 25, 100, 25]))
    Z = root @ np.linalg.solve(np.eye(4) - mixed, np.eye(4) + mixed) @ root
    row = " ".join(
        f"{value} 0" for value in {"S": mixed, "Z": Z, "Y": np.linalg.inv(Z)}[kind].ravel()
    )
    head = f"[Version] 2.0\n# GHz {kind} RI R 50\n[Number of Ports] 4\n"
    head += "[Mixed-Mode Order] D2,4 C1,3 D1,3 C2,4"
    Path("pair.ts").write_text(f"{head}\n[Network Data]\n1 {row}\n2 {row}\n[End]")
    for name, right in {
        None: mixed[2, 2],
        "SDD21": mixed[0, 2],
        "scd21": mixed[3, 2],
        "S21": S[1, 0],
    }.items():
        assert_allclose(vhl.load("pair.ts", parameter=name).y, right)
    assert "single-ended" in " ".join(vhl.load("pair.ts", parameter="S21").notes)


def nifti(shape=(), **header):
    import nibabel

    decay = np.exp((0.3j - 0.01) * K).reshape(1, 1, 1, -1, *[1] * len(shape)) * np.ones(shape)
    image = nibabel.Nifti2Image(decay.astype("c8"), np.eye(4))
    image.header["pixdim"][4] = 5e-4
    header = {"SpectrometerFrequency": [127.7], "ResonantNucleus": ["1H"]} | header
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(44, json.dumps(header).encode()))
    nibabel.save(image, "scan.nii")
    return "scan.nii"


def test_nifti_keys_and_repeats():
    assert vhl.load(nifti(RxOffset=None, SpecFreqChemShift=None, dim_5=None)).centre_ppm == 4.65
    assert vhl.load(nifti(ResonantNucleus=["2H"])).centre_ppm == 4.8
    for times, channels in [([1, 2, 3], 3), ({"start": 1, "increment": 1}, 3), ([1, 1, 1], 0)]:
        data = vhl.load(nifti((3,), dim_5="DIM_DYN", dim_5_header={"EchoTime": times}))
        assert len(data.channel_names) == channels


def wav(size):
    head = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 1, 8000, 16000, 2, 16) + b"data"
    return (
        b"RIFF" + bytes(4) + head + struct.pack("<I", size) + (3e4 * TRACE).astype("<i2").tobytes()
    )


@pytest.mark.parametrize("size", [0, 0xFFFFFFFF, 5000])
def test_an_unfinished_wav_is_read(size):
    Path("open.wav").write_bytes(wav(size) + b"\1")
    data = vhl.load("open.wav", keep_padding=True)
    assert_allclose(data.y * 32768 / 3e4, TRACE, atol=1e-4)
    assert "header" in data.notes[0]


def test_only_damage_is_called_damage():
    Path("list.json").write_text('{"y": {"values": [1, 2]}}')
    with pytest.raises(ValueError, match="could not be read.*KeyError"):
        vhl.load("list.json")


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a cap on the address space")
def test_declared_sizes_are_refused_under_a_cap_on_memory():
    import zlib

    Path("a.wav").write_bytes(wav(4 * 10**9))
    for name, tags in {
        "a": {"ImageWidth": 60000, "ImageLength": 60000},
        "b": {"TileWidth": 2**16, "TileLength": 2**16},
    }.items():
        tifffile.imwrite(
            f"{name}.tif",
            np.zeros((16, 16), "f4"),
            tile=(16, 16),
            compression="zlib",
            metadata=None,
        )
        with tifffile.TiffFile(f"{name}.tif", mode="r+") as tiff:
            for tag, value in tags.items():
                tiff.pages[0].tags[tag].overwrite(value, dtype=4)
    sizes = 'SizeX="8" SizeY="8" SizeC="1" SizeZ="1" SizeT="999999999"'
    ome = f'<OME><Image><Pixels DimensionOrder="XYCZT" Type="uint8" {sizes}/></Image></OME>'
    tifffile.imwrite("c.tif", np.zeros((8, 8), "u1"), description=ome, metadata=None)
    scan = bytearray(Path(nifti()).read_bytes())
    scan[544:548] = struct.pack("<i", 2**31 - 16)
    Path("scan.nii").write_bytes(scan)
    scipy.io.savemat(stream := io.BytesIO(), {"s": {"y": TRACE}})
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + stream.getvalue()[136:])
    Path("a.mat").write_bytes(
        stream.getvalue()[:128] + struct.pack("<II", 15, len(packed)) + packed
    )
    script = """if True:
        import pathlib, resource, jax_vhl, nibabel, scipy.io, tifffile
        from jax_vhl._files.frames import read_whole
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
        for path in pathlib.Path().iterdir():
            try:
                read_whole(path) if path.suffix == ".tif" else jax_vhl.load(path)
            except ValueError as error:
                print(error)"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.count("over the limit") == 6, output


PIECES = [
    *"\n\t ,;#![]\"'-+.eEij0",
    *"nan inf 1e999 -1e308 1e-320 99999999999999999999 ² ٣ µs".split(),
    *"GHz dB R Z H BEGIN END dt: start=".split(),
    *(
        "[Version] 2.0\n",
        "[Number of Ports] 3\n",
        "[Mixed-Mode Order] D1,2 C1,2\n",
        "[Reference] 0\n",
    ),
]


def test_damaged_text_raises_only_our_own_errors():
    """JAX_VHL_FUZZ sets the number of files, for a longer run."""
    rng, files = (
        np.random.default_rng(0),
        sorted((Path(__file__).parents[1] / "cases").glob("*.[cst]*")),
    )
    texts = {path.suffix + path.stem: path.read_text("latin-1").split("\n") for path in files}
    for trial in range(int(os.environ.get("JAX_VHL_FUZZ", 400))):
        source = files[trial % len(files)]
        text = "\n".join(texts[source.suffix + source.stem][: rng.choice([4, 14, 40])])
        for _ in range(rng.integers(1, 6)):
            place, length = int(len(text) * rng.random() ** 2), rng.choice([0, 0, 1, 4, 60])
            text = text[:place] + PIECES[rng.integers(len(PIECES))] + text[place + length :]
        (path := Path(f"damaged{source.suffix}")).write_text(text, "utf-8")
        try:
            vhl.load(path, channels=[None, "auto"][trial % 3 == 0])
        except ValueError as error:
            last = error.__traceback__
            while last.tb_next:
                last = last.tb_next
            line = (
                Path(last.tb_frame.f_code.co_filename).read_text().split("\n")[last.tb_lineno - 1]
            )
            assert "jax_vhl" in last.tb_frame.f_code.co_filename, text
            assert "raise " in line, text


@pytest.mark.parametrize("tones", [np.r_[1:29, -28:0], np.arange(-32, 32)])
def test_subcarriers_in_any_order_and_with_nulls(tmp_path, tones):
    is_used = (tones != 0) & (np.abs(tones) <= 28)
    y = is_used * np.exp(-0.4j * tones)
    table = np.c_[2437e6 + 312.5e3 * tones, y.real, y.imag]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="frequency_hz,real,imag")
    data = vhl.load(tmp_path / "a.csv")
    assert np.allclose(data.y[data.mask], np.exp(-0.4j * np.sort(tones[is_used])))


@pytest.mark.parametrize("zeros", [[7], [20], [10, 11], [0, 40]])
def test_a_touchstone_zero_is_a_measurement(tmp_path, zeros):
    y = np.exp(-0.4j * np.arange(41))
    y[zeros] = 0
    np.savetxt(tmp_path / "a.s1p", np.c_[1 + np.arange(41), y.real, y.imag], header="MHz S RI R 50")
    data = vhl.load(tmp_path / "a.s1p")
    assert data.mask is None
    assert np.allclose(data.y, y)


@pytest.mark.parametrize(
    ("zeros", "missing"),
    [
        ([7], []),
        ([7, 20], [20]),
        ([10, 11], [10, 11]),
        ([9, 31], [9, 31]),
        ([6, 9, 12], [6, 9, 12]),
    ],
    ids=["alone", "centre", "run", "pair", "comb"],
)
def test_a_sweeps_zeros_are_missing_only_in_a_pattern(tmp_path, zeros, missing):
    y = np.exp(-0.4j * np.arange(41))
    y[zeros] = 0
    np.savez(tmp_path / "a.npz", y=y, frequency_hz=np.arange(41.0))
    data = vhl.load(tmp_path / "a.npz", band=(2, None))
    assert list(data.axis_values[np.isnan(data.y)]) == missing


def test_rf64_ends_where_its_long_size_says(tmp_path):
    import struct

    form = b"fmt " + struct.pack("<IHHIIHH", 16, 1, 1, 8000, 16000, 2, 16)
    data = b"data" + b"\xff" * 4 + np.arange(1, 101, dtype="<i2").tobytes()
    sizes = b"ds64" + struct.pack("<IQQQI", 28, 0, 200, 100, 0)
    trailer = b"iXML" + struct.pack("<I", 40) + b"x" * 40
    (tmp_path / "a.wav").write_bytes(b"RF64\xff\xff\xff\xffWAVE" + sizes + form + data + trailer)
    assert np.allclose(vhl.load(tmp_path / "a.wav").y * 2**15, np.arange(1, 101))
