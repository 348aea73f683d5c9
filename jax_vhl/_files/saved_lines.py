"""NMR lines as a record to save, and as a table."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.outcomes import Outcome
from .._core.text import csv_bytes
from .measurement import Measurement
from .tables.decoding import read_text

if TYPE_CHECKING:
    from .._applications.lines.analysis import LineAnalysis
    from .._applications.lines.find import Lines

NUMBERS = ("residual", "noise_std", "phase", "delay", "start", "spacing")
PER_LINE = ("frequency", "frequency_std", "width", "width_std", "area", "area_std")
_ALSO_PER_LINE = ("ppm", "trusted", "results", "multiplet")
_PER_MULTIPLET = ("multiplet_frequency", "multiplet_area", "multiplet_area_std", "patterns")
_SIGNALS = ("y", "fit", "baseline", "shape")
MOST_COUPLINGS = 4
_COUPLINGS = [f"coupling_{k}" for k in range(MOST_COUPLINGS)]


def lines_record(
    lines: "Lines | LineAnalysis",
    outcome: Outcome,
    of_lines: Sequence[Outcome],
    measurement: Measurement | None,
) -> dict[str, Any]:
    """The values to save, given the outcome of the whole decay and that of each line."""
    record: dict[str, Any] = {"kind": "lines", "ok": outcome.ok, "result": outcome.name}
    record |= {name: getattr(lines, name) for name in (*NUMBERS, *PER_LINE, *_SIGNALS)}
    groups = lines.multiplets
    multiplet, couplings = np.zeros(len(lines.area), int), np.zeros((len(groups), MOST_COUPLINGS))
    for k, group in enumerate(groups):
        multiplet[group.lines], couplings[k, : len(group.couplings)] = k, group.couplings
    for name in ("frequency", "area", "area_std"):
        record[f"multiplet_{name}"] = np.array([getattr(group, name) for group in groups])
    record |= {
        "trusted": lines.trusted,
        "results": np.array([each.name for each in of_lines], str),
        "multiplet": multiplet,
        "patterns": np.array([group.pattern for group in groups], str),
        "couplings": couplings,
        "time_s": lines.start + lines.spacing * np.arange(len(lines.y)),
    }
    if measurement is not None and measurement.carrier:
        record |= {"carrier": measurement.carrier, "centre_ppm": measurement.centre_ppm}
        record["ppm"] = measurement.ppm(lines.frequency)
    return record


def lines_table(record: dict[str, Any]) -> bytes:
    """A row for each line, with what is true of its multiplet and of all."""
    table = {name: value for name, value in record.items() if not np.ndim(value)}
    table |= {name: record[name] for name in (*PER_LINE, *_ALSO_PER_LINE) if name in record}
    table |= {name: record[name][record["multiplet"]] for name in _PER_MULTIPLET}
    table |= dict(zip(_COUPLINGS, record["couplings"][record["multiplet"]].T, strict=True))
    rows = max(len(record["area"]), 1)
    columns = (np.broadcast_to(v if np.size(v) else "", rows).tolist() for v in table.values())
    return csv_bytes([table, *zip(*columns, strict=True)])


def read_lines_table(path: Path) -> dict[str, Any]:
    names, *rows = filter(None, csv.reader(read_text(path).splitlines()))
    cells = dict(zip(names, np.array(rows).T, strict=True))
    kinds: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "trusted": lambda column: np.char.lower(column) == "true",
        "multiplet": lambda column: column.astype(int),
        "results": np.asarray,
        "patterns": np.asarray,
    }
    record: dict[str, Any] = {name: column[0] for name, column in cells.items()}
    for name in cells.keys() & {*PER_LINE, *_ALSO_PER_LINE, *_PER_MULTIPLET, *_COUPLINGS}:
        record[name] = kinds.get(name, lambda x: x.astype(float))(cells[name][cells["area"] != ""])
    record["couplings"] = np.stack([record.pop(name) for name in _COUPLINGS], 1)
    firsts = np.unique(record["multiplet"], return_index=True)[1]
    record |= {name: record[name][firsts] for name in (*_PER_MULTIPLET, "couplings")}
    return record | {"ok": record["ok"].lower() == "true"}
