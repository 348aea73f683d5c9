"""Lists the variables in .npy, .npz, .mat and .json files, and reads each only when asked."""

import contextlib
import functools
import json
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._core.checks import Shape
from .decoding import read_text
from .limits import check_entries, check_file

SUFFIXES = (".npy", ".npz", ".mat", ".json")
_MATLAB_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)),
)
_MAX_TEXT_LENGTH = 10_000


class Variable(NamedTuple):
    shape: Shape
    kind: str  # "number", "text", or what else it is
    read: Callable[[], np.ndarray]


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Third-party parsers raise errors of every type on a damaged file."""
    try:
        yield
    except (PermissionError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a {path.suffix} file: {error}") from error


def _npy(opener: Callable[[], IO[bytes]]) -> Variable:
    with opener() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)

    def read() -> np.ndarray:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    kind = {"O": "pickled objects, which are never loaded", "U": "text"}.get(dtype.kind, str(dtype))
    if kind == "text" and math.prod(shape) * dtype.itemsize > 4 * _MAX_TEXT_LENGTH:
        kind = "long text"
    return Variable(shape, "number" if dtype.kind in "biufc" else kind, read)


def _npz(path: Path) -> dict[str, Variable]:
    @contextlib.contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: _npy(functools.partial(member, name)) for name in names}  # type: ignore[arg-type]


def _matlab_kind(matlab_class: str) -> str:
    if matlab_class == "struct":
        return "a struct: save its fields with save(file, '-struct', name)"
    return (
        "number"
        if matlab_class in _MATLAB_NUMBERS
        else {"char": "text"}.get(matlab_class, matlab_class)
    )


def _mat5(path: Path) -> dict[str, Variable]:
    import scipy.io

    def read(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    return {
        name: Variable(tuple(shape), _matlab_kind(kind), functools.partial(read, name))
        for name, shape, kind in scipy.io.whosmat(path, chars_as_strings=False)
    }


def _mat73(path: Path) -> dict[str, Variable]:
    import h5py

    def read(name: str, kind: str) -> np.ndarray:
        with h5py.File(path) as file:
            check_entries(file[name].chunks or (), f"A chunk of {name}")
            values = np.asarray(file[name][()]).T  # MATLAB stores columns first.
        if kind == "text":
            return np.array("".join(map(chr, values.ravel())))
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    variables = {}
    with h5py.File(path) as file:
        for name in file:
            # Links and external storage could reach into other files.
            if name.startswith("#") or not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            item = file[name]
            is_array = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
            kind = _matlab_kind(np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode())
            shape = item.shape[::-1] if is_array and not item.attrs.get("MATLAB_empty") else (0,)
            plain = is_array and (
                item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
            )
            if kind in ("number", "text") and not (plain and item.dtype.itemsize <= 32):
                kind = "not a dense array"
            variables[name] = Variable(shape, kind, functools.partial(read, name, kind))
    return variables


def from_json(value: Any) -> np.ndarray:
    """Complex arrays are {"real", "imag"}; null, JSON's only non-finite value, reads as NaN."""
    if isinstance(value, dict):
        return from_json(value["real"]) + 1j * from_json(value["imag"])
    array = np.asarray(value)
    return array.astype(float) if array.dtype == object else array


def _json(path: Path) -> dict[str, Variable]:
    arrays = {name: from_json(value) for name, value in json.loads(read_text(path)).items()}
    return {
        name: Variable(array.shape, "text" if array.dtype.kind == "U" else "number", array.copy)
        for name, array in arrays.items()
    }


def _list(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        return {"array": _npy(lambda: path.open("rb"))}
    if head.startswith(b"PK"):
        return _npz(path)
    if b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:]):
        return _mat73(path)
    if path.suffix.lower() == ".json":
        return _json(path)
    if path.suffix.lower() != ".mat":
        raise ValueError("it does not begin as NumPy's files do.")
    if head.startswith(b"# Created by Octave"):
        raise ValueError("it is Octave's text format. Save it with -v7.")
    return _mat5(path)


def list_variables(path: Path) -> dict[str, Variable]:
    """Only headers are read, so that a declared size is refused before it is allocated."""
    check_file(path)

    def guarded(name: str, variable: Variable) -> np.ndarray:
        if variable.kind not in ("number", "text"):
            raise ValueError(f"{name} in {path} is not an array of numbers, but {variable.kind}.")
        check_entries(variable.shape, f"{name} in {path}")
        with parsing(path):
            return variable.read()

    with parsing(path):
        variables = _list(path)
    return {
        name: variable._replace(read=functools.partial(guarded, name, variable))
        for name, variable in variables.items()
    }
