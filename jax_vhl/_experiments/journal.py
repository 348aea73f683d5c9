"""The file of a run: a CSV table under one comment line, appended to as trials finish."""

import csv
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from .._core.text import csv_bytes, unguarded
from .._files.append_only import AppendOnlyFile
from .outputs import as_records
from .processes import gather_bytes

FORMAT_VERSION = 1
# How the first line begins, for the function that writes the file.
MARKERS = {"sweep": "# jax_vhl sweep ", "run_trials": "# jax_vhl trials "}
# The most differences that a refusal lists. Chosen by judgement.
MOST_CHANGES_SHOWN = 6

SWEEP_COLUMNS = [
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
_BOOLEANS = {"True": True, "False": False}


def sweep_dtype(timed: bool) -> np.dtype:
    return np.dtype([*SWEEP_COLUMNS, ("seconds", "f8")] if timed else SWEEP_COLUMNS)


def _number(field: str) -> bool | int | float | complex:
    """The number that Python prints in this way."""
    if field in _BOOLEANS:
        return _BOOLEANS[field]
    if field.lstrip("-").isdigit():
        return int(field)
    return complex(field) if "j" in field else float(field)


def _read_columns(
    lines: list[str], readers: dict[str, Callable[[str], Any]], path: Path
) -> dict[str, np.ndarray]:
    """The lines below the columns' names, with each field converted by its column's reader."""
    columns: dict[str, list[Any]] = {name: [] for name in readers}
    for number, line in enumerate(lines, start=3):
        try:
            fields = next(csv.reader([line]))
            for (name, read), field in zip(readers.items(), fields, strict=True):
                columns[name].append(read(field))
        except (ValueError, LookupError, csv.Error):
            raise ValueError(
                f"Line {number} of {path} is damaged. Delete it, and that trial will run again."
            ) from None
    return {name: np.array(values) for name, values in columns.items()}


def _sweep_rows(lines: list[str], settings: dict[str, Any], path: Path) -> np.ndarray:
    dtype = sweep_dtype(settings.get("timed", False))
    by_kind: dict[str, Any] = {"b": _BOOLEANS.__getitem__, "i": int, "f": float, "U": unguarded}
    readers = {name: by_kind[dtype[name].kind] for name in dtype.names or ()}
    if "details" not in settings:  # Version 0.1.0 wrote names as they are, and no details.
        as_written = settings.get("solver", ())
        readers["solver"] = lambda name: name if name in as_written else unguarded(name)
    return as_records(_read_columns(lines, readers, path)).astype(dtype)


def _parse(whole: bytes, path: Path) -> tuple[str, dict[str, Any], np.ndarray]:
    """The writer, the header and the rows, from the whole lines of the file at `path`."""
    lines = whole.decode(errors="replace").splitlines()
    try:
        (writer,) = (name for name, marker in MARKERS.items() if lines[0].startswith(marker))
        header = json.loads(lines[0].removeprefix(MARKERS[writer]))
        version = header["format_version"]
        if version == FORMAT_VERSION:
            settings = dict(header["settings"])
            names = [unguarded(name) for name in next(csv.reader([lines[1]]))]
            texts = [] if writer == "sweep" else list(header["text_columns"])
    except (ValueError, LookupError, TypeError):
        raise ValueError(
            f"{path} is not a jax_vhl sweep file, nor one of run_trials. Choose another path."
        ) from None
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade jax_vhl to read it.")
    if writer == "sweep":
        return writer, header, _sweep_rows(lines[2:], settings, path)
    readers: dict[str, Any] = {name: unguarded if name in texts else _number for name in names}
    return writer, header, as_records(_read_columns(lines[2:], readers, path))


def _whole_lines(content: bytes) -> bytes:
    """A run may be in the middle of a line, or have been killed there."""
    return content[: content.rfind(b"\n") + 1]


def _is_unstarted(content: bytes) -> bool:
    """Whether the file is empty, or holds only a part of its two opening lines."""
    is_ours = any(content.startswith(marker.encode()) for marker in MARKERS.values())
    return not content or (is_ours and content.count(b"\n") < 2)


def load_sweep(path: str | os.PathLike[str]) -> np.ndarray:
    """The table in a file of `sweep` or `run_trials`, finished or not.

    Args:
        path: the file that the function was given.
    """
    content = Path(path).read_bytes()
    if _is_unstarted(content):
        raise ValueError(f"{path} holds no trials yet.")
    return _parse(_whole_lines(content), Path(path))[2]


def _changes(saved: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    saved = {"timed": False} | saved  # Sweeps before 0.5.0 had no such setting.
    pairs = [(name, saved.get(name), now) for name, now in settings.items() if name != "details"]
    for owner, then in saved.get("details", {}).items():
        now = settings["details"].get(owner, then)
        pairs += [(f"{owner}'s {key}", then.get(key), now.get(key)) for key in then | now]
    return [f"{name} was {then}, now {now}" for name, then, now in pairs if then != now]


class Journal:
    """A run's file. Inside a `with` block it is open for appending, and locked against other runs.

    Every process reads its rows, and the first process alone writes.

    Args:
        path: the file, which need not exist.
        writer: "sweep" or "run_trials".
        settings: what must be the same for the file to be resumed.
        code: a digest of the trial's code, if it has one.
        dtype: that of a row, if it is known before any trial has run.

    Attributes:
        rows: those that the file held when it was opened.
        is_code_changed: whether code with another digest began the file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        writer: str,
        settings: dict[str, Any],
        code: str | None = None,
        dtype: np.dtype | None = None,
    ) -> None:
        self.path, self._writer, self._code, self._dtype = Path(path), writer, code, dtype
        self._settings = json.loads(json.dumps(settings))
        self._file: AppendOnlyFile | None = None
        self._has_header = False
        self.rows: np.ndarray = np.zeros(0)
        self.is_code_changed = False

    def __enter__(self) -> Self:
        try:
            content = self._open()
            whole = b"" if _is_unstarted(content) else self._accept(content)
            if self._file is not None:
                self._file.truncate(len(whole))
            if self._dtype is not None:
                self.append(np.zeros(0, self._dtype))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        if self._file is not None:
            self._file.close()

    def _open(self) -> bytes:
        """Lock the file on the first process, and return its content on every process."""
        content, failure = b"", None
        if jax.process_index() == 0:
            try:
                busy = f"Another sweep is writing {self.path}. Wait for it, or stop it."
                self._file = AppendOnlyFile(self.path, busy)
                content = self.path.read_bytes()
            except (ValueError, OSError) as error:
                failure = error
        # The others must hear of a refusal, or they would wait for ever.
        if message := gather_bytes(b"" if failure is None else str(failure).encode())[0]:
            raise failure or ValueError(message.decode())
        return gather_bytes(content)[0]

    def _accept(self, content: bytes) -> bytes:
        """Read the rows of a file that this run may resume, and return its whole lines."""
        whole = _whole_lines(content)
        writer, header, self.rows = _parse(whole, self.path)
        if writer != self._writer:
            raise ValueError(f"{self.path} was made by {writer}. Choose another file.")
        if changes := _changes(header["settings"], self._settings)[:MOST_CHANGES_SHOWN]:
            raise ValueError(
                f"{self.path} was made with other settings ({'; '.join(changes)}). "
                "Use the same settings to resume it, or choose another file."
            )
        self.is_code_changed = header.get("code") != self._code
        self._has_header = True
        return whole

    def _opening_lines(self, dtype: np.dtype) -> bytes:
        names = dtype.names or ()
        header: dict[str, Any] = {"format_version": FORMAT_VERSION, "settings": self._settings}
        if self._writer == "run_trials":
            header["code"] = self._code
            header["text_columns"] = [name for name in names if dtype[name].kind == "U"]
        # A spreadsheet splits this line too, and no cell of it may begin as a formula does.
        text = re.sub(r"(?<=[,;])[=+@-]", lambda sign: f"\\u{ord(sign[0]):04x}", json.dumps(header))
        return f"{MARKERS[self._writer]}{text}\n".encode() + csv_bytes([names])

    def append(self, rows: np.ndarray) -> None:
        """Add rows to the file, so that they survive a kill."""
        if self._file is not None:
            opening = b"" if self._has_header else self._opening_lines(rows.dtype)
            self._file.append(opening + csv_bytes(rows.tolist()))
            self._has_header = True

    def sync(self) -> None:
        """Wait until the rows are on the disk."""
        if self._file is not None:
            self._file.append(b"", sync=True)
