"""Lists the arrays in a .mat file. Those in structs and cells get names such as s.fid and c{2}."""

import functools
import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..limits import check_bytes, check_entries
from .variable import Variable

_NUMBERS = (
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)),
)
MOST_DEPTH, MOST_MEMBERS = 6, 2000
_HEADER_BYTES, _COMPRESSED, _PREVIEW_BYTES = 128, 15, 2**16
_OBJECT = "a MATLAB object, such as a string, a datetime or a table"

Named = Iterator[tuple[str, Variable]]


def _kind(matlab_class: str) -> str:
    return (
        "number" if matlab_class in _NUMBERS else {"char": "text"}.get(matlab_class, matlab_class)
    )


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if hasattr(value, "toarray") else value


def _members(name: str, value: Any, depth: int = 0) -> Named:
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        yield name, Variable((), _OBJECT, value.copy)
    elif hasattr(value, "toarray") or value.dtype.kind in "biufc":
        yield name, Variable(value.shape, "number", functools.partial(_dense, value))
    elif value.dtype.kind == "U":
        yield name, Variable(value.shape, "text", value.copy)
    elif depth < MOST_DEPTH:
        for k, item in enumerate(value.ravel("F")[:MOST_MEMBERS], 1):
            own = name if value.size == 1 else f"{name}({k})"
            fields = {f"{own}.{field}": item[field] for field in value.dtype.names or ()}
            for inner, member in (
                fields if value.dtype.names else {f"{name}{{{k}}}": item}
            ).items():
                if hasattr(member, "dtype"):
                    yield from _members(inner, member, depth + 1)


def _listed(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class. SciPy can list no file that holds an object."""
    import scipy.io

    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if header[-2:] not in (b"IM", b"MI"):  # Version 4 has neither objects nor compression.
            yield from scipy.io.whosmat(path, chars_as_strings=False)
            return
        layout = "<II" if header[-2:] == b"IM" else ">II"
        for number in range(1, MOST_MEMBERS + 1):
            if not (tag := file.read(8)):
                return
            (kind, size), first = struct.unpack(layout, tag), file.tell()
            if first + size > path.stat().st_size:
                raise EOFError(f"variable {number} ends after the file does.")
            start = tag + file.read(min(size, _PREVIEW_BYTES))
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start[8:], _PREVIEW_BYTES)
            file.seek(first + size)
            try:
                name, shape, own = scipy.io.whosmat(
                    io.BytesIO(header + start), chars_as_strings=False
                )[0]
            except TypeError:
                name, shape, own = f"(variable {number})", (), _OBJECT
            if own in ("struct", "cell"):
                check_bytes(struct.unpack(layout, start[:8])[1], f"{name} in {path}")
            if not name.startswith("__"):  # MATLAB keeps the contents of objects there.
                yield name, shape, own


def version_5(path: Path) -> dict[str, Variable]:
    """A struct or a cell has no table of contents, so it is read whole to be listed."""
    import scipy.io

    def read(name: str) -> np.ndarray:
        return _dense(scipy.io.loadmat(path, variable_names=[name])[name])

    variables: dict[str, Variable] = {}
    for name, shape, kind in _listed(path):
        if kind in ("struct", "cell"):
            check_entries((*shape, 100), name)
            variables |= dict(itertools.islice(_members(name, read(name)), MOST_MEMBERS))
        else:
            variables[name] = Variable(tuple(shape), _kind(kind), functools.partial(read, name))
    return variables


def _numbers(dataset: Any) -> np.ndarray:
    check_entries(dataset.shape, dataset.name)
    check_entries(dataset.chunks or (), f"A chunk of {dataset.name}")
    values = np.asarray(dataset[()]).T  # MATLAB stores columns first.
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def version_7_3(path: Path) -> dict[str, Variable]:
    import h5py
    import scipy.sparse

    def read(address: str, kind: str, shape: tuple[int, ...]) -> np.ndarray:
        with h5py.File(path) as file:
            item = file[address]
            if isinstance(item, h5py.Group):
                parts = (_numbers(item[key]) for key in ("data", "ir", "jc"))
                matrix = scipy.sparse.csc_matrix(tuple(parts), shape)
                matrix.check_format(full_check=True)
                return matrix.toarray()
            values = _numbers(item)
        return np.array("".join(map(chr, values.ravel()))) if kind == "text" else values

    def is_own(item: Any) -> bool:
        # External storage could reach into other files, and so could links.
        return isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)

    def children(group: Any) -> dict[str, Any]:
        keys = (key for key in group if not key.startswith("#"))
        return {k: group[k] for k in keys if isinstance(group.get(k, getlink=True), h5py.HardLink)}

    def members(name: str, item: Any, depth: int) -> Named:
        kind = _kind(np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode())
        inner, shape = children(item) if isinstance(item, h5py.Group) else {}, (0,)
        if depth > MOST_DEPTH:
            return
        if "MATLAB_sparse" in item.attrs and all(
            is_own(inner.get(k)) for k in ("data", "ir", "jc")
        ):
            shape = (int(item.attrs["MATLAB_sparse"]), len(inner["jc"]) - 1)  # type: ignore[assignment]
        elif inner:
            for key, child in inner.items():
                yield from members(f"{name}.{key}", child, depth + 1)
            return
        elif is_own(item) and item.dtype == h5py.ref_dtype and item.size <= MOST_MEMBERS:
            for k, reference in enumerate(np.ravel(item[()]), 1):
                yield from members(f"{name}{{{k}}}", item.file[reference], depth + 1)
            return
        elif is_own(item) and (item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")):
            shape = (0,) if item.attrs.get("MATLAB_empty") else item.shape[::-1]
            kind = kind if item.dtype.itemsize <= 32 else "not a dense array"
        elif kind in ("number", "text"):
            kind = "not a dense array"
        yield name, Variable(shape, kind, functools.partial(read, item.name, kind, shape))

    with h5py.File(path) as file:
        found = (pair for name, item in children(file).items() for pair in members(name, item, 0))
        return dict(itertools.islice(found, MOST_MEMBERS))
