"""Stacks of frames as microscopes write them."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from jax_vhl._files import fingerprints
from jax_vhl._files.formats.tiff import Choice
from jax_vhl._files.frames import SUFFIXES, files_of, open_stack
from jax_vhl._files.movie import open_movie


def stack_of(*shape):
    return np.random.default_rng(0).poisson(50, (*shape, 16, 16)).astype("u2")


def read(path, **choice):
    with open_stack(Path(path), Choice(**choice)) as stack:
        return np.array([stack.read(k) for k in range(stack.length)])


@pytest.mark.quick
@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_axes_are_chosen_by_flags(tmp_path, kind, compression):
    data, path = stack_of(5, 3, 2), tmp_path / "stack.tif"
    tifffile.imwrite(
        path, data, metadata={"axes": "TZCYX"}, compression=compression, **{kind: True}
    )
    assert_array_equal(read(path, channel=2, plane=3), data[:, 2, 1])
    for choice, flag in [
        ({}, "--channel"),
        ({"channel": 1}, "--plane"),
        ({"channel": 3}, "cannot be 3"),
    ]:
        with pytest.raises(ValueError, match=flag):
            read(path, **choice)


def test_other_layouts(tmp_path):
    data, path = stack_of(6), tmp_path / "stack.tif"
    for settings in [
        {"truncate": True},
        {"imagej": True},
        {"byteorder": ">", "bigtiff": True},
        {"tile": (16, 16)},
        {"metadata": None},
    ]:
        tifffile.imwrite(path, data, **settings)
        assert_array_equal(read(path), data)
    tifffile.imwrite(path, data[:3], photometric="rgb", planarconfig="separate")
    assert_array_equal(read(path), data[:3])
    tifffile.imwrite(path, np.stack([data, data + 1, data], -1), photometric="rgb")
    assert_array_equal(read(path, channel=2), data + 1)
    with tifffile.TiffWriter(path) as writer:
        for frame in data:
            writer.write(frame)
            writer.write(frame[::2, ::2], subfiletype=1)
    assert_array_equal(read(path), data)
    with tifffile.TiffWriter(path, ome=True) as writer:
        for position in range(2):
            writer.write(data + position, metadata={"axes": "TYX"})
    assert_array_equal(read(path, position=2), data + 1)
    with pytest.raises(ValueError, match="--position"):
        read(path)


@pytest.mark.parametrize(
    "settings", [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib"}, {"truncate": True}]
)
def test_a_cut_off_stack_is_refused_until_frames_are_named(tmp_path, settings):
    data, path = stack_of(40), tmp_path / "cut.tif"
    tifffile.imwrite(path, data, **settings)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="cut off"):
        read(path)
    with open_stack(path, Choice(may_be_cut=True)) as stack:
        assert_array_equal(
            stack.read(0 if "ome" in settings else 9), data[0 if "ome" in settings else 9]
        )


def test_a_folder_is_read_in_counting_order_and_a_split_stack_once(tmp_path):
    data = stack_of(12)
    for k, frame in enumerate(data):
        tifffile.imwrite(tmp_path / f"frame{k}.tif", frame)
    assert_array_equal(read(tmp_path), data)
    (folder := tmp_path / "split").mkdir()
    parts = "".join(
        f'<TiffData FirstT="{6 * k}" IFD="0" PlaneCount="6">'
        f'<UUID FileName="{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(2)
    )
    for k in range(2):
        header = (
            f'<OME UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" '
            'DimensionOrder="XYCZT" Type="uint16" SizeX="16" SizeY="16" SizeC="1" SizeZ="1" '
            f'SizeT="12">{parts}</Pixels></Image></OME>'
        )
        tifffile.imwrite(
            folder / f"{k}.ome.tif",
            data[6 * k : 6 * k + 6],
            description=header,
            metadata=None,
            ome=False,
        )
    assert_array_equal(read(folder), data)
    assert_array_equal(read(folder / "0.ome.tif"), data)
    assert [each.name for each in files_of(folder / "0.ome.tif")] == ["0.ome.tif", "1.ome.tif"]
    (folder / "1.ome.tif").unlink()
    with pytest.raises(ValueError, match="missing"):
        read(folder)


def test_metamorphs_planes_lie_under_one_directory(tmp_path):
    data = stack_of(5).astype("<u2")
    heights, end = (
        np.tile(np.array([1, 1, 2459000, 0, 2459000, 0], "<u4"), 5).tobytes(),
        8 + data.nbytes,
    )
    numbers = {
        256: 16,
        257: 16,
        258: 16,
        259: 1,
        262: 1,
        273: 8,
        277: 1,
        278: 16,
        279: 512,
        33628: end + 120,
    }
    tags = [struct.pack("<HHII", code, 4, 1, value) for code, value in numbers.items()]
    tags.append(struct.pack("<HHII", 33629, 5, 5, end))
    parts = (
        b"II*\0",
        struct.pack("<I", end + 128),
        data.tobytes(),
        heights,
        bytes(8),
        struct.pack("<H", 11),
    )
    (tmp_path / "planes.stk").write_bytes(b"".join([*parts, *tags, bytes(4)]))
    assert_array_equal(read(tmp_path / "planes.stk"), data)


def test_micromanagers_separate_files_and_imagejs_signed_counts(tmp_path):
    data = stack_of(3, 2)
    for k, channel in np.ndindex(3, 2):
        name = f"img_channel{channel:03}_position000_time{k:09}_z000.tif"
        tifffile.imwrite(tmp_path / name, data[k, channel])
    assert_array_equal(read(tmp_path, channel=2), data[:, 1])
    with pytest.raises(ValueError, match="--channel"):
        read(tmp_path)
    signed, calibration = (
        data[:, 0].astype(int) - 50,
        {"axes": "TYX", "cf": 0, "c0": -32768.0, "c1": 1.0},
    )
    tifffile.imwrite(
        tmp_path / "a.tif", (signed + 32768).astype("u2"), imagej=True, metadata=calibration
    )
    assert_array_equal(read(tmp_path / "a.tif"), signed)


def test_an_empty_stack_is_refused(run):
    np.save("empty.npy", stack_of(0))
    status, output, errors = run("spots empty.npy --json")
    assert status == 2
    assert "no frames" in errors
    assert not output


def salvaged(path):
    """The frames of a damaged stack that can be read, by index, and what is wrong with the rest."""
    with open_movie(path, Choice()) as movie:
        frames = [movie.stack.read(k) for k in range(movie.stack.length)]
    assert all(np.isnan(frames[k]).all() for k in movie.damage)
    return {k: frame for k, frame in enumerate(frames) if k not in movie.damage}, movie.damage


@pytest.mark.parametrize("page", [0, 5])
def test_a_damaged_page_costs_only_its_frame(tmp_path, page):
    data, path = stack_of(9), tmp_path / "stack.tif"
    tifffile.imwrite(path, data, compression="zlib")
    with tifffile.TiffFile(path) as tiff, path.open("r+b") as file:
        file.seek(tiff.pages[page].dataoffsets[0] + 20)
        file.write(bytes(40))
    frames, damage = salvaged(path)
    assert list(damage) == [page]
    assert_array_equal(list(frames.values()), np.delete(data, page, 0))


@pytest.mark.parametrize(
    "settings", [None, {}, {"imagej": True}, {"compression": "zlib"}, {"truncate": True}]
)
def test_a_cut_off_movie_gives_its_whole_frames_and_shows_the_loss(tmp_path, settings):
    data, path = stack_of(40), tmp_path / "cut.npy"
    if settings is None:
        np.save(path, data)
    else:
        tifffile.imwrite(path := tmp_path / "cut.tif", data, **settings)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    frames, damage = salvaged(path)
    assert len(frames) >= 18
    assert_array_equal(list(frames.values()), data[: len(frames)])
    assert "cut off" in damage[len(frames)]


def test_bad_files_in_a_folder_keep_their_places(tmp_path):
    data = stack_of(8)
    for k, frame in enumerate(data):
        tifffile.imwrite(tmp_path / f"{k}.tif", frame[:9] if k == 0 else frame)
    (tmp_path / "3.tif").write_bytes((tmp_path / "3.tif").read_bytes()[:400])
    (tmp_path / "7.tif").write_bytes(b"II*\0 and nothing more")
    frames, damage = salvaged(tmp_path)
    assert list(frames) == [1, 2, 4, 5, 6]
    assert_array_equal(list(frames.values()), data[list(frames)])
    assert "(9, 16)" in damage[0]
    assert "3.tif" in damage[3]
    assert "7.tif" in damage[7]


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".TIF"])
def test_a_checksum_covers_every_byte_and_the_order_of_a_folder(tmp_path, suffix):
    def checksum():
        return fingerprints.of_frames(tmp_path, lambda words: None)

    path = tmp_path / f"1{suffix}"
    path.write_bytes(bytes(2**21))
    (tmp_path / f"2{suffix}").write_bytes(b"another")
    before = checksum()
    (tmp_path / "table.csv.journal").write_text("An output may lie among the frames.")
    assert checksum() == before
    path.write_bytes(bytes(2**21 - 1) + b"\1")
    changed = checksum()
    path.rename(tmp_path / f"3{suffix}")
    assert len({before, changed, checksum()}) == 3
