"""Lists the variables in .npy, .npz, .mat and .json files, and reads each only when asked."""

import contextlib
import functools
import json
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..limits import Refusal, check_entries, check_file
from ..tables.decoding import read_text
from . import matlab
from .failures import parsing
from .variable import Variable

SUFFIXES = (".npy", ".npz", ".mat", ".json")
_MAX_TEXT_LENGTH = 10_000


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


def _is_json(head: bytes) -> bool:
    return bool(re.match(rb'\s*\{\s*"', head))


def has_variables(path: Path, head: bytes) -> bool:
    """By the content. Under one of our suffixes, only a table of numbers counts as text."""
    is_hdf = b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:520])
    is_matlab = bool(re.match(rb"MATLAB \d\.\d MAT-file|# Created by Octave", head))
    if head.startswith((b"\x93NUMPY", b"PK\x03\x04")) or is_hdf or is_matlab or _is_json(head):
        return True
    lines = head[:-1].replace(b"\0", b"").splitlines()
    is_table = (
        sum(bool(re.fullmatch(rb"[-+.,;eE \t]*\d[-+\d.,;eE \t]*", line)) for line in lines) > 3
    )
    return path.suffix.lower() in SUFFIXES and not is_table


def _list(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        return {"array": _npy(lambda: path.open("rb"))}
    if head.startswith(b"PK"):
        return _npz(path)
    if b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:]):
        return matlab.version_7_3(path)
    if path.suffix.lower() == ".json" or _is_json(head):
        return _json(path)
    if path.suffix.lower() != ".mat" and not head.startswith(b"MATLAB"):
        raise Refusal(f"{path} does not begin as NumPy's files do.")
    if head.startswith(b"# Created by Octave"):
        raise Refusal(f"{path} is in Octave's text format. Save it with -v7.")
    return matlab.version_5(path)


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
