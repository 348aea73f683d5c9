"""Saving an estimate as .npz, .mat, .json or .csv, and loading it again."""

import csv
import io
import json
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._core.atomic import atomic_write
from .._core.results import result_name
from .._sources.estimate import Estimate
from .containers import list_variables, parsing
from .decoding import read_text
from .measurement import Measurement

FORMAT_VERSION = 1
VERSION_KEY = "jax_vhl_format"
OUTPUT_SUFFIXES = (".npz", ".mat", ".json", ".csv")

_SCALARS: dict[str, type] = {
    VERSION_KEY: int,
    "ok": bool,
    "result": str,
    "residual": float,
    "noise_std": float,
    "axis": str,
    "start": float,
    "spacing": float,
}
_PER_AXIS = ("location", "location_std", "tau", "tau_std", "decay", "decay_std")
_AXIS_NAMES = {"frequency": "frequency_hz", "time": "time_s"}

Record = dict[str, Any]


def check_version(version: Any, path: Path) -> None:
    if version != FORMAT_VERSION:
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


def _record(estimate: Estimate, measurement: Measurement | None) -> Record:
    if np.ndim(estimate.residual):
        raise ValueError("This is a batch of estimates. Save them one at a time.")
    units = measurement or Measurement(np.zeros(0), np.zeros(0))
    record: Record = {
        VERSION_KEY: FORMAT_VERSION,
        "ok": bool(estimate.ok),
        "result": result_name(estimate.result),
        "residual": float(estimate.residual),
        "noise_std": float(estimate.noise_std),
        "axis": units.axis,
        "start": units.start,
        "spacing": units.spacing,
        "location": units.location(estimate.tau),
        "location_std": units.location_std(estimate.tau_std),
    }
    for name in (*_PER_AXIS[2:], "d", "h", "psf", "X"):
        record[name] = np.asarray(getattr(estimate, name))
    if measurement is not None:
        mask = np.ones(measurement.y.shape, bool) if measurement.mask is None else measurement.mask
        record |= {
            "y": np.where(mask, measurement.y, 0),
            "B": np.nan_to_num(measurement.B),
            "mask": mask,
        }
        if measurement.axis in _AXIS_NAMES:
            record[_AXIS_NAMES[measurement.axis]] = measurement.axis_values
    return record


def to_json(value: Any) -> Any:
    """Complex values become {"real", "imag"}, and infinite ones null."""
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return {"real": to_json(array.real), "imag": to_json(array.imag)}
    if array.dtype.kind == "f":
        return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]
    return array.tolist()


def _write_csv(file: BinaryIO, record: Record) -> None:
    r = len(record["d"])
    table = {name: [record[name]] * r for name in _SCALARS}
    for name in _PER_AXIS:
        values = record[name].reshape(r, -1).T
        table |= dict(
            zip(
                [name] if len(values) == 1 else [f"{name}_a", f"{name}_b"],
                values.tolist(),
                strict=True,
            )
        )
    for name, values in {
        "d": record["d"],
        **{f"h{l}": h for l, h in enumerate(record["h"])},
    }.items():
        table |= {f"{name}_real": values.real.tolist(), f"{name}_imag": values.imag.tolist()}
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([table, *zip(*table.values(), strict=True)])
    file.write(text.getvalue().encode())


def _read_csv(path: Path) -> Record:
    names, *rows = filter(None, csv.reader(read_text(path).splitlines()))
    table = dict(zip(names, np.array(rows).T, strict=True))
    record: Record = {name: table[name][0] for name in _SCALARS}
    record["ok"] = record["ok"].lower() == "true"
    for name in _PER_AXIS:
        values = table[name] if name in table else np.stack([table[f"{name}_{k}"] for k in "ab"], 1)
        record[name] = values.astype(float)
    d, *h = (
        table[name].astype(float) + 1j * table[name.replace("_real", "_imag")].astype(float)
        for name in names
        if name.endswith("_real")
    )
    return record | {"d": d, "h": np.array(h)}


def save_result(
    path: str | os.PathLike[str], estimate: Estimate, measurement: Measurement | None = None
) -> None:
    """Write an estimate, whole or not at all, in the format that the path's ending names.

    With `measurement`, locations are physical, and the data are saved too, so that `load` can
    read the file. A CSV has a row a source, and leaves out `psf`, `X` and the data.
    """
    path = Path(path)
    check_output(path)
    record, suffix = _record(estimate, measurement), path.suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez(file, **record)
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(file, record, oned_as="column")
        elif suffix == ".json":
            file.write(json.dumps({name: to_json(v) for name, v in record.items()}).encode())
        else:
            _write_csv(file, record)


def _restore_shapes(record: Record) -> Record:
    """MATLAB's files make every array a matrix, and JSON has no infinity."""
    r = record["d"].size
    dims = record["tau"].size // r
    s, grid = record["h"].size // r, record["X"].shape[1 : 1 + dims]
    shapes = dict.fromkeys(_PER_AXIS, (r,) if dims == 1 else (r, dims))
    shapes |= {"d": (r,), "h": (s, r), "psf": (*grid, r), "X": (s, *grid), "B": (*grid, s)}
    for name in record.keys() - _SCALARS.keys():
        values = record[name].reshape(shapes.get(name, grid))
        record[name] = (
            np.where(np.isnan(values), np.inf, values) if name.endswith("_std") else values
        )
    return record | ({"mask": record["mask"].astype(bool)} if "mask" in record else {})


def load_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What `save_result` or `jax-vhl recover --out` wrote, as NumPy arrays and scalars by name."""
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
            record = _read_csv(path)
        else:
            record = _restore_shapes({name: each.read() for name, each in variables.items()})
        return record | {
            name: kind(np.asarray(record[name]).item()) for name, kind in _SCALARS.items()
        }
