import io
import tracemalloc
import zipfile

import h5py
import hdf5storage
import jax
import numpy as np
import pytest
import reference as ref
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jax_vhl as vhl

pytestmark = pytest.mark.quick

Y = ref.complex_normal(np.random.default_rng(0), 20)
B = ref.complex_normal(np.random.default_rng(1), 20, 3)

WRITERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.MAT": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": lambda path, variables: hdf5storage.savemat(
        str(path), variables, store_python_metadata=False
    ),
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(**variables):
        path = tmp_path / request.param
        path.unlink(missing_ok=True)
        WRITERS[request.param](path, variables)
        return path

    return save


@pytest.mark.parametrize(
    "variables",
    [
        {"y": Y, "B": B, "other": Y.real, "X": B.T},
        {"Signal": Y[:, None], "basis": B.T},
        {"echo": Y[None], "subspace": B, "gain": np.array(2.0)},
    ],
    ids=["names", "transposed", "shapes"],
)
def test_variables_are_found(saved, variables):
    data = vhl.load(saved(**variables))
    assert_array_equal(data.y, Y)
    assert_array_equal(data.B, B)


def test_ambiguous_variables_are_listed(saved):
    path = saved(first=Y, second=2 * Y, P=B, Q=2 * B, t_ms=np.arange(20.0))
    with pytest.raises(ValueError, match=r"first \(.*second \(.*--y-var"):
        vhl.load(path)
    with pytest.raises(ValueError, match="--basis-var"):
        vhl.load(path, y_var="second")
    data = vhl.load(path, y_var="second", basis_var="P")
    assert_array_equal(data.y, 2 * Y)
    assert_array_equal(data.B, B)
    assert (data.axis, data.spacing) == ("time", pytest.approx(1e-3))


def test_two_dimensions_and_a_mask(saved):
    rng = np.random.default_rng(10)
    y, basis = ref.complex_normal(rng, 5, 6), ref.complex_normal(rng, 5, 6, 2)
    mask = rng.random((5, 6)) > 0.2
    data = vhl.load(saved(frame=y, psfs=basis, mask=mask))
    assert_array_equal(data.y, np.where(mask, y, np.nan))
    assert_array_equal(data.B, basis)
    assert_array_equal(data.mask, mask)


def test_separate_files(saved, tmp_path):
    np.save(tmp_path / "y.npy", Y)
    assert_array_equal(vhl.load(tmp_path / "y.npy", saved(anything=B)).B, B)
    with pytest.raises(ValueError, match=r"shape \(19, 3\), but y has shape \(20,\)"):
        vhl.load(tmp_path / "y.npy", saved(B=B[1:]))


def test_a_real_table_needs_its_columns_named(tmp_path):
    np.save(tmp_path / "y.npy", np.c_[Y.real, Y.imag])
    with pytest.raises(ValueError, match="--columns"):
        vhl.load(tmp_path / "y.npy")
    assert_array_equal(vhl.load(tmp_path / "y.npy", columns="re,im").y, Y)


def test_a_cut_file_is_reported(saved):
    path = saved(y=Y, B=B)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="damaged"):
        vhl.load(path)


class Marker:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([Marker(tmp_path / "marker")] * 3)
    np.save(tmp_path / "y.npy", objects)
    np.savez(tmp_path / "y.npz", y=objects)
    (tmp_path / "y.s1p").write_bytes(objects.dumps())
    for name in ("y.npy", "y.npz", "y.s1p"):
        with pytest.raises(ValueError, match="pickled|not text"):
            vhl.load(tmp_path / name)
    assert not (tmp_path / "marker").exists()


def test_huge_declared_arrays_are_refused_before_allocation(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (2**33,)}
    )
    with zipfile.ZipFile(tmp_path / "y.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with h5py.File(tmp_path / "B.mat", "w", userblock_size=512) as file:
        file["y"] = Y.real
        file.create_dataset("B", (2**30, 20), float, compression="gzip")
    scipy.io.savemat(tmp_path / "v5.mat", {"y": np.zeros(2**24, np.int8)}, do_compression=True)
    (tmp_path / "gap.csv").write_text("t,y\n0,1\n1,2\n2,1\n3e12,5\n")
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(2**30)
    tracemalloc.start()
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="over the limit|uneven"):
            vhl.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**28


def test_a_million_samples_pass(tmp_path):
    np.savez(tmp_path / "long.npz", y=np.ones(2**20, complex), t=np.arange(2**20) / 3)
    data = vhl.load(tmp_path / "long.npz", "legendre:4")
    assert data.B.shape == (2**20, 4)
    assert data.spacing == pytest.approx(1 / 3)


def test_touchstone(tmp_path):
    rng = np.random.default_rng(10)
    S = ref.complex_normal(rng, 20, 4)  # S11, S21, S12, S22, in the format's order
    pairs = np.stack([20 * np.log10(np.abs(S)), np.angle(S, deg=True)], -1).reshape(20, 8)
    path, rows = tmp_path / "line.S2P", np.c_[100 + np.arange(20), pairs]
    np.savetxt(path, rows, header="MHz S DB R 50", encoding="utf-16")
    assert_allclose(vhl.load(path).y, S[:, 0])
    data = vhl.load(path, parameter="s21", band=(None, "110MHz"))
    assert_allclose(data.y, S[:11, 1])
    assert_allclose([data.start, data.spacing], [1e8, 1e6])
    with pytest.raises(ValueError, match="from S11 to S22"):
        vhl.load(path, parameter="S31")
    np.savetxt(path, rows[[*range(9), 10, 9, *range(11, 20)]], header="MHz S DB R 50")
    with pytest.raises(ValueError, match="frequency falls"):
        vhl.load(path)


def made_up_estimate(rng, grid, s, r):
    per_axis = (r,) if len(grid) == 1 else (r, 2)
    real = {name: rng.random(per_axis) for name in ("tau", "decay", "decay_std")}
    shapes = {"d": (r,), "h": (s, r), "psf": (*grid, r), "X": (s, *grid)}
    return vhl.Estimate(
        **real,
        **{name: ref.complex_normal(rng, *shape) for name, shape in shapes.items()},
        tau_std=np.full(per_axis, np.inf),
        noise_std=np.array(0.25),
        residual=np.array(0.125),
        result=vhl.Result.weak_source,
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json", ".csv"])
@pytest.mark.parametrize(
    ("grid", "s", "r"), [((9,), 2, 3), ((9,), 1, 1), ((4, 5), 1, 1), ((4, 5), 3, 2)]
)
def test_what_we_save_we_load(tmp_path, suffix, grid, s, r):
    rng = np.random.default_rng(10)
    estimate, path = made_up_estimate(rng, grid, s, r), tmp_path / f"out{suffix}"
    mask = np.arange(np.prod(grid)).reshape(grid) != 2
    y = np.where(mask, ref.complex_normal(rng, *grid), np.nan)
    units = ("time", 0.5, 1e-3) if len(grid) == 1 else ()
    data = vhl.Measurement(y, ref.complex_normal(rng, *grid, s), mask, *units)
    vhl.save_result(path, estimate, data)
    record = vhl.load_result(path)
    assert (record["ok"], record["result"], record["jax_vhl_format"]) == (False, "weak_source", 3)
    names = ["tau", "tau_std", "decay", "decay_std", "d", "h", "residual", "noise_std"]
    for name in names + ["psf", "X"] * (suffix != ".csv"):
        assert_array_equal(record[name], getattr(estimate, name), strict=True)
    assert_array_equal(record["location"], data.location(estimate.tau))
    if suffix == ".csv":
        with pytest.raises(ValueError, match="saved table of sources"):
            vhl.load(path)
    else:
        again = vhl.load(path)
        assert_array_equal(again.y, y)
        assert_array_equal(again.B, data.B)
        assert again.axis == data.axis
        assert again.spacing == pytest.approx(data.spacing)


def test_a_later_format_and_a_failed_write(tmp_path, monkeypatch):
    path, estimate = tmp_path / "out.npz", made_up_estimate(np.random.default_rng(10), (9,), 2, 3)
    np.savez(path, jax_vhl_format=5, y=Y)
    before = path.read_bytes()
    for read in (vhl.load, vhl.load_result):
        with pytest.raises(ValueError, match="format version 5"):
            read(path)

    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        vhl.save_result(path, estimate)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match="batch"):
        vhl.save_result(path, jax.tree.map(lambda a: np.stack([a, a]), estimate))
