"""A sweep's file: a CSV table under one comment line, appended to a chunk at a time."""

import csv
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._core.atomic import atomic_write
from .._core.text import csv_bytes, unguarded
from .._files.append_only import AppendOnlyFile

FORMAT_VERSION = 1
MARKER = "# jax_vhl sweep "

ROW = np.dtype(
    [
        ("n", "i8"),
        ("n_b", "i8"),
        ("s", "i8"),
        ("rank", "i8"),
        ("separation", "f8"),
        ("snr_db", "f8"),
        ("basis", "U16"),
        ("solver", "U32"),
        ("trial", "i8"),
        ("success", "?"),
        ("ok", "?"),
        ("result", "U24"),
        ("error", "f8"),
        ("residual", "f8"),
        ("tau_error", "f8"),
        ("tau_std", "f8"),
        ("steps", "i8"),
    ]
)
COLUMNS: tuple[str, ...] = ROW.names or ()


def _parse(whole: bytes, path: Path) -> tuple[dict[str, Any], np.ndarray]:
    """The settings and the rows, from the whole lines of the file at `path`."""
    lines = whole.decode(errors="replace").splitlines()
    try:
        if len(lines) < 2 or not lines[0].startswith(MARKER):
            raise ValueError
        header = json.loads(lines[0].removeprefix(MARKER))
        version, settings = header["format_version"], header["settings"]
    except (ValueError, KeyError):
        raise ValueError(f"{path} is not a jax_vhl sweep file. Choose another path.") from None
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade jax_vhl to read it.")
    table = np.zeros(len(lines) - 2, ROW)
    # Version 0.1.0 wrote names as they are, and no details.
    as_written = () if "details" in settings else settings.get("solver", ())
    label = COLUMNS.index("solver")
    for index, fields in enumerate(csv.reader(lines[2:])):
        try:
            fields[label] = (
                fields[label] if fields[label] in as_written else unguarded(fields[label])
            )
            table[index] = tuple(
                {"True": True, "False": False}[field] if ROW[name].kind == "b" else field
                for name, field in zip(COLUMNS, fields, strict=True)
            )
        except (ValueError, LookupError):
            raise ValueError(
                f"Line {index + 3} of {path} is damaged. Delete it, and that trial will run again."
            ) from None
    return settings, table


def load_sweep(path: str | os.PathLike[str]) -> np.ndarray:
    """The table in a sweep's file, finished or not.

    Args:
        path: the file that `sweep` was given.
    """
    content = Path(path).read_bytes()
    whole = content[: content.rfind(b"\n") + 1]  # A sweep may be in the middle of a line.
    return _parse(whole, Path(path))[1]


def _changes(saved: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    pairs = [(name, saved.get(name), now) for name, now in settings.items() if name != "details"]
    for solver, then in saved.get("details", {}).items():
        now = settings["details"].get(solver, then)
        pairs += [(f"{solver}'s {key}", then.get(key), now.get(key)) for key in then | now]
    return [f"{name} was {then}, now {now}" for name, then, now in pairs if then != now][:6]


class Journal:
    """A sweep's file, open for appending and locked against a second sweep."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        settings = json.loads(json.dumps(settings))
        if not path.exists() or not path.stat().st_size:
            header = json.dumps({"format_version": FORMAT_VERSION, "settings": settings})
            # A spreadsheet splits this line too, and no cell of it may begin as a formula does.
            header = re.sub(r"(?<=[,;])[=+@-]", lambda sign: f"\\u{ord(sign[0]):04x}", header)
            with atomic_write(path) as file:
                file.write(f"{MARKER}{header}\n".encode() + csv_bytes([COLUMNS]))
        self._file = AppendOnlyFile(
            path, f"Another sweep is writing {path}. Wait for it, or stop it."
        )
        try:
            whole = b"".join(self._file.whole_lines())
            saved, self.rows = _parse(whole, path)
            changes = _changes(saved, settings)
            if changes:
                raise ValueError(
                    f"{path} was made with other settings ({'; '.join(changes)}). "
                    "Use the same settings to resume it, or choose another file."
                )
        except BaseException:
            self.close()
            raise
        self._file.truncate(len(whole))

    def append(self, rows: np.ndarray) -> None:
        """Add rows to the file, and wait until they are on the disk."""
        self._file.append(csv_bytes(rows.tolist()), sync=True)

    def close(self) -> None:
        self._file.close()
