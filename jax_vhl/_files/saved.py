"""The files of saved answers: .npz, .mat, .json or .csv. Each holds a record of named values."""

import csv
import json
import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._core.atomic import atomic_write
from .._core.text import csv_bytes
from .formats.containers import list_variables
from .formats.failures import parsing
from .saved_lines import lines_table, read_lines_table
from .tables.decoding import read_text

# Version 4 adds lines and positions. Any other estimate is written as 3, which older releases read.
FORMAT_VERSION, ESTIMATE_VERSION = 4, 3
VERSION_KEY = "jax_vhl_format"
OUTPUT_SUFFIXES = (".npz", ".mat", ".json", ".csv")

_SCALARS: dict[str, type] = {
    VERSION_KEY: int,
    "ok": bool,
    "result": str,
    "residual": float,
    "axis": str,
    "start": float,
    "spacing": float,
    "unexplained": float,
    "rank": int,
    "channels": int,
    "missed": bool,
    "carrier": float,
    "centre_ppm": float,
    "kind": str,
    "phase": float,
    "delay": float,
}
PER_AXIS = ("location", "location_std", "tau", "tau_std", "decay", "decay_std")
PER_PARAMETER = ("parameters", "parameters_std", "at_bound")
_FLAGS = ("found", "trusted", "at_bound", "mask", "outliers")
_ENDINGS = ("_a", "_b", "_c")
_WORDS = ("results", "patterns")

Record = dict[str, Any]


def check_version(version: Any, path: Path) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"{path} has format version {version}. Upgrade jax_vhl to read it.")


def check_output(path: Path) -> None:
    if path.suffix.lower() not in OUTPUT_SUFFIXES:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(OUTPUT_SUFFIXES)}.")


def refuse_saved_table(path: Path) -> None:
    with path.open("rb") as file:
        if VERSION_KEY.encode() in file.read(32):
            raise ValueError(
                f"{path} is a saved table of sources, not samples. load_result reads it."
            )


def to_json(value: Any) -> Any:
    """Complex values become {"real", "imag"}, and infinite ones null."""
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return {"real": to_json(array.real), "imag": to_json(array.imag)}
    if array.dtype.kind == "f":
        return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]
    return array.tolist()


def _write_csv(file: BinaryIO, record: Record) -> None:
    """A row for each channel and source. With no source, the row has only the other columns."""
    c, r = max(record["channels"], 1), record["d"].shape[-1]
    table: dict[str, Any] = {name: record[name] for name in _SCALARS if name in record}
    table["noise_std"] = record["noise_std"].reshape(c, 1)

    def add(name: str, values: np.ndarray, labels: Any = ("",)) -> None:
        for label, column in zip(labels, np.moveaxis(values, -1, 0), strict=True):
            parts = (
                {"_real": column.real, "_imag": column.imag}
                if np.iscomplexobj(column)
                else {"": column}
            )
            table.update({f"{name}{label}{ending}": part for ending, part in parts.items()})

    dims, s = math.prod(record["tau"].shape[1:]), record["h"].shape[-2]
    axes = ("",) if record["tau"].ndim == 1 else _ENDINGS[:dims]
    for name in PER_AXIS:
        add(name, record[name].reshape(r, dims), axes)
    add("d", record["d"].reshape(c, r, 1))
    add("h", record["h"].reshape(c, s, r).swapaxes(1, 2), range(s))
    for name in filter(record.__contains__, ("d_std", "found", "trusted", "results", "ppm")):
        table[name] = record[name]
    for name in filter(record.__contains__, PER_PARAMETER):
        add(name, record[name], [f"_{k}" for k in range(record[name].shape[1])])
    if "missed_tau" in record:
        add("missed_tau", record["missed_tau"].reshape(1, dims), axes)
    if "h_std" in record:
        add("h_std", record["h_std"].reshape(1, s), range(s))
    if "background" in record:
        add(
            "background",
            record["background"].reshape(c, 1, -1),
            range(record["background"].shape[-1]),
        )
    shape = (c, max(r, 1))
    columns = [
        np.broadcast_to(v if np.size(v) else "", shape).ravel().tolist() for v in table.values()
    ]
    file.write(csv_bytes([table, *zip(*columns, strict=True)]))


def _read_csv(path: Path) -> Record:
    names, *rows = filter(None, csv.reader(read_text(path).splitlines()))
    cells = dict(zip(names, np.array(rows).T, strict=True))
    record: Record = {name: cells[name][0] for name in _SCALARS if name in cells}
    record |= {name: record[name].lower() == "true" for name in record.keys() & {"ok", "missed"}}
    channels = int(record.get("channels", 0))
    c = max(channels, 1)
    r = len(rows) // c if cells["d_real"][0] else 0

    def column(name: str, count: int) -> np.ndarray:
        if name not in cells:
            return column(f"{name}_real", count) + 1j * column(f"{name}_imag", count)
        values = cells[name].reshape(c, -1)[:, :count]
        return np.char.lower(values) == "true" if name.startswith(_FLAGS) else values.astype(float)

    def stacked(name: str, labels: Any, count: int = r) -> np.ndarray:
        present = [f"{name}{k}" for k in labels if {f"{name}{k}", f"{name}{k}_real"} & cells.keys()]
        return np.stack([column(each, count) for each in present], -1)

    def has(name: str) -> bool:
        return any(each.startswith(name) for each in cells)

    def per_axis(name: str, count: int = r) -> np.ndarray:
        return (column(name, count) if name in cells else stacked(name, _ENDINGS, count))[0]

    record |= {name: per_axis(name) for name in PER_AXIS}
    numbers, endings = range(len(names)), [f"_{k}" for k in range(len(names))]
    by_channel = {"d": column("d", r), "h": stacked("h", numbers).swapaxes(1, 2)}
    by_channel["noise_std"] = column("noise_std", 1)[:, 0]
    if has("d_std"):
        by_channel["d_std"] = column("d_std", r)
        record |= {"found": column("found", r)[0], "missed_tau": per_axis("missed_tau", 1)[0]}
    record |= {name: column(name, r)[0] for name in ("trusted", "ppm") if name in cells}
    if "results" in cells:
        record["results"] = cells["results"][:r]
    if has("h_std"):
        record["h_std"] = stacked("h_std", numbers, 1)[0, 0]
    if has("background"):
        by_channel["background"] = stacked("background", numbers, 1)[:, 0]
    if has("parameters"):
        record |= {name: stacked(name, endings)[0] for name in PER_PARAMETER}
    return record | {name: values if channels else values[0] for name, values in by_channel.items()}


def write_record(path: Path, record: Record) -> None:
    """Write a record, whole or not at all, in the format that the path's ending names."""
    suffix = path.suffix.lower()
    # MATLAB makes every array a matrix, and neither it nor JSON keeps an empty one's shape.
    shapes = {"shapes": json.dumps({name: np.shape(value) for name, value in record.items()})}
    if suffix in (".mat", ".json"):  # One text, which both keep as it is.
        record = record | {name: ",".join(record[name]) for name in _WORDS if name in record}
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez(file, **record)
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(file, record | shapes, oned_as="column")
        elif suffix == ".json":
            file.write(json.dumps({k: to_json(v) for k, v in (record | shapes).items()}).encode())
        elif "kind" in record:
            file.write(lines_table(record))
        else:
            _write_csv(file, record)


def write_lines(path: Path, record: Record) -> None:
    """Write what `lines_record` gives, under the format's version."""
    write_record(path, {VERSION_KEY: FORMAT_VERSION} | record)


def _shapes_of_version_1(record: Record) -> dict[str, Any]:
    r = record["d"].size
    dims = record["tau"].size // r
    s, grid = record["h"].size // r, record["X"].shape[1 : 1 + dims]
    shapes = dict.fromkeys(record.keys() - _SCALARS.keys(), grid) | {"noise_std": ()}
    shapes |= dict.fromkeys(PER_AXIS, (r,) if dims == 1 else (r, dims))
    return shapes | {"d": (r,), "h": (s, r), "psf": (*grid, r), "X": (s, *grid), "B": (*grid, s)}


def _restored(record: Record, version: int) -> Record:
    shapes = json.loads(record.pop("shapes").item()) if "shapes" in record else {}
    shapes = _shapes_of_version_1(record) if version == 1 else shapes
    for name in filter(record.__contains__, _WORDS * bool(shapes)):
        record[name] = np.array("".join(record[name].ravel()).replace(",", " ").split(), str)
    for name in record.keys() - _SCALARS.keys():
        values = record[name].reshape(shapes.get(name, record[name].shape))
        if name.endswith("_std"):  # JSON has no infinity.
            values = np.where(np.isnan(values), np.inf, values)
        record[name] = values.astype(bool) if name in _FLAGS else values
    if "multiplet" in record:
        record["multiplet"] = record["multiplet"].astype(int)
    return record


def load_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What `save_result` or `--out` wrote, as NumPy arrays and scalars by name.

    Args:
        path: a file whose name ends in .npz, .mat, .json or .csv.
    """
    path = Path(path)
    check_output(path)
    is_table = path.suffix.lower() == ".csv"
    if is_table:
        head = next(csv.DictReader(read_text(path).splitlines()), {})
        version = head.get(VERSION_KEY)
        version = int(version) if version and version.isdigit() else version
    else:
        variables = list_variables(path)
        version = variables[VERSION_KEY].read().item() if VERSION_KEY in variables else None
    if version is None:
        raise ValueError(f"{path} is not a result saved by jax_vhl. For samples, use load.")
    check_version(version, path)
    with parsing(path):
        if is_table:
            record = read_lines_table(path) if "kind" in head else _read_csv(path)
        else:
            record = _restored(
                {name: each.read() for name, each in variables.items()}, int(version)
            )
        kinds = _SCALARS | ({} if np.ndim(record["noise_std"]) else {"noise_std": float})
        return record | {
            k: kind(np.asarray(record[k]).item()) for k, kind in kinds.items() if k in record
        }
