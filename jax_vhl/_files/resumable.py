"""A table that grows as work is finished, and survives an interrupt or a kill.

Beside NAME stand NAME.partial, the rows so far, and NAME.journal, from which a run goes on. The
journal is a line of JSON that says what was asked, and then one for each finished part of the work.
A run that resumes writes the rows again from the journal's parts.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .append_only import AppendOnlyFile

FORMAT = 1
# The places at which an input is sampled for its fingerprint, shared among a folder's files.
# Chosen by judgement. It is part of the journal's format.
SAMPLED_PLACES = 64
# The bytes that are read at each place. Chosen by judgement, and part of the format too.
SAMPLED_BYTES = 4096
_FRAME_SUFFIXES = (".tif", ".tiff", ".npy")


def fingerprint(path: Path) -> str:
    """A hash of the size and of samples of a file, or of the frames in a folder.

    It does not depend on names or dates, and it does not take a large file's time to compute.
    """
    digest = hashlib.sha256()
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    for each in files:
        if path.is_dir() and each.suffix.lower() not in _FRAME_SUFFIXES:
            continue
        size = each.stat().st_size
        digest.update(b"%d" % size)
        places = max(SAMPLED_PLACES // len(files), 1)
        with each.open("rb") as file:
            for k in range(places):
                middle_of_stretch = size * (2 * k + 1) // (2 * places)
                file.seek(middle_of_stretch if size > SAMPLED_BYTES else 0)
                digest.update(file.read(SAMPLED_BYTES))
    return digest.hexdigest()


class Resumable:
    """A context in which the table is written. On success, NAME.partial becomes NAME.

    Args:
        path: the table's name. With None, nothing is kept.
        asked: the run's settings. A path among them stands for its fingerprint.
        resume: whether to go on from a journal, if there is one. Its settings must be the same.

    Attributes:
        done: the number of parts that are finished, an earlier run's included.
    """

    def __init__(self, path: Path | None, asked: dict[str, Any], resume: bool) -> None:
        if resume and path is None:
            raise ValueError("--resume goes on with the table that --out names, so give that too.")
        self.path = None if path is None else path.resolve()
        self.done = 0
        self._asked = asked
        self._resumes = resume and self._beside("journal").exists()
        self._journal: AppendOnlyFile | None = None
        self._table: BinaryIO | None = None
        self._header_length = 0

    def _beside(self, suffix: str) -> Path:
        assert self.path is not None
        return self.path.with_name(f"{self.path.name}.{suffix}")

    def _header(self) -> dict[str, Any]:
        """The journal's first line, as it would be read back from JSON."""
        settings = {
            name: fingerprint(value) if isinstance(value, Path) else value
            for name, value in self._asked.items()
        }
        return json.loads(json.dumps(settings | {"jax_vhl_journal_format": FORMAT}))

    def __enter__(self) -> "Resumable":
        if self.path is None:
            return self
        header = self._header()
        with contextlib.ExitStack() as on_failure:
            journal = AppendOnlyFile(
                self._beside("journal"), f"Another run is writing {self.path}."
            )
            on_failure.callback(journal.close)
            first_line = next(journal.whole_lines(), None) if self._resumes else None
            if first_line is None:
                first_line = json.dumps(header).encode() + b"\n"
                journal.truncate(0)
                journal.append(first_line)
            else:
                self._check_same_settings(first_line, header)
            self._table = self._beside("partial").open("wb")
            on_failure.pop_all()
        self._journal = journal
        self._header_length = len(first_line)
        return self

    def _check_same_settings(self, first_line: bytes, header: dict[str, Any]) -> None:
        try:
            before = dict(json.loads(first_line))
        except (ValueError, TypeError):
            before = {}
        if changed := [name for name in header if before.get(name) != header[name]]:
            raise ValueError(
                f"{self._beside('journal')} is from a run that differs in: {', '.join(changed)}. "
                "Repeat that run's command, or leave out --resume to start again."
            )

    def finished(self) -> Iterator[Any]:
        """Yield the parts that an earlier run finished. One that a kill cut short is dropped."""
        if self._journal is None:
            return
        length = self._header_length
        for line in self._journal.whole_lines(length):
            try:
                part = json.loads(line)
            except ValueError:
                break
            length += len(line)
            self.done += 1
            yield part
        self._journal.truncate(length)

    def record(self, part: Any) -> None:
        """Add a finished part to the journal."""
        if self._journal is not None:
            self._journal.append(json.dumps(part).encode() + b"\n")
        self.done += 1

    def write(self, rows: bytes) -> None:
        """Add rows to the table."""
        if self._table is not None:
            self._table.write(rows)
            self._table.flush()

    def __exit__(self, kind: type | None, error: BaseException | None, _: object) -> None:
        if self.path is None or self._journal is None or self._table is None:
            return
        with contextlib.closing(self._journal), self._table:
            os.fsync(self._table.fileno())
        if error is None:
            self._beside("partial").replace(self.path)
        # A ValueError is a refusal of the input, which a second run would meet again.
        if error is not None and self.done and not isinstance(error, ValueError):
            error.add_note(f"What was finished is in {self._beside('partial')}; --resume goes on.")
        elif error is None or not self._resumes:
            for suffix in ("partial", "journal"):
                self._beside(suffix).unlink(missing_ok=True)
