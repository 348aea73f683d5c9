"""A table that grows as work is finished, and survives an error, an interrupt or a kill.

Beside NAME stand NAME.partial, the rows so far, and NAME.journal, from which a run goes on. The
journal is a line of JSON that says what was asked, and then one for each finished part of the work.
A run that resumes writes the rows again from the journal's parts.

In that first line a hash stands for each input. In format 2 it covers the whole input, and in
format 1 only some parts. The formats differ in nothing else.
"""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .._core.atomic import atomic_write
from . import fingerprints
from .append_only import AppendOnlyFile

FORMAT_KEY = "jax_vhl_journal_format"
FORMAT = 2

Part = dict[str, Any]
"""What one trace or frame leaves in the journal. It must be plain JSON. If the trace or the frame
was skipped, the key "refusal" holds the reason."""


def _as_line(value: dict[str, Any]) -> bytes:
    return json.dumps(value).encode() + b"\n"


class Resumable:
    """A context in which the table is written. On success, NAME.partial becomes NAME.

    An error that ends the block leaves both files, and gets a note that says how to go on.

    Args:
        path: the table's name. With None, nothing is kept.
        asked: the run's settings, among which each input is a path.
        hashes: the hash of each of those inputs, by the setting's name.
        resume: whether to go on from a journal, if there is one. Its settings must be the same.

    Attributes:
        done: the number of parts that are finished, an earlier run's included.
        was_migrated: whether the run goes on from a journal of format 1.
    """

    def __init__(
        self, path: Path | None, asked: dict[str, Any], hashes: dict[str, str], resume: bool
    ) -> None:
        if resume and path is None:
            raise ValueError("--resume goes on with the table that --out names, so give that too.")
        self.path = None if path is None else path.resolve()
        self.done = 0
        self.was_migrated = False
        self._asked = asked
        self._hashes = hashes
        self._resumes = resume and self._beside("journal").exists()
        self._has_results = False
        self._journal: AppendOnlyFile | None = None
        self._table: BinaryIO | None = None
        self._header_length = 0

    def _beside(self, suffix: str) -> Path:
        assert self.path is not None
        return self.path.with_name(f"{self.path.name}.{suffix}")

    def _header(self, version: int) -> dict[str, Any]:
        """The journal's first line in this format, as it would be read back from JSON."""
        hashes = self._hashes
        if version == 1:
            hashes = {name: fingerprints.of_format_1(self._asked[name]) for name in hashes}
        return json.loads(json.dumps(self._asked | hashes | {FORMAT_KEY: version}))

    def __enter__(self) -> "Resumable":
        if self.path is None:
            return self
        journal = self._lock_journal()
        try:
            first_line = next(journal.whole_lines(), None) if self._resumes else None
            if first_line is None:
                journal.truncate(0)
                journal.append(_as_line(self._header(FORMAT)))
            elif self._checked_format(first_line) == 1:
                journal = self._migrated(journal, len(first_line))
            self._header_length = len(next(journal.whole_lines()))
            self._table = self._beside("partial").open("wb")
        except BaseException as error:
            with contextlib.suppress(OSError):
                journal.close()
            if isinstance(error, OSError):
                error.add_note(f"Once {self.path} can be written, run again with --resume.")
            raise
        self._journal = journal
        return self

    def _lock_journal(self) -> AppendOnlyFile:
        return AppendOnlyFile(self._beside("journal"), f"Another run is writing {self.path}.")

    def _checked_format(self, first_line: bytes) -> int:
        """Refuse a journal of other inputs or settings. Return the format of one that may go on."""
        journal = self._beside("journal")
        try:
            before = dict(json.loads(first_line))
            version = before[FORMAT_KEY]
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"{journal} is damaged. Leave out --resume to start again.") from None
        if version not in range(1, FORMAT + 1):
            raise ValueError(f"{journal} has format version {version}. Upgrade jax_vhl to read it.")
        now = self._header(version)
        changed = [
            f"{name} (the content of {self._asked[name]})" if name in self._hashes else name
            for name in now
            if before.get(name) != now[name]
        ]
        if changed:
            raise ValueError(
                f"{journal} is from a run that differs in: {', '.join(changed)}. "
                "Repeat that run's command on its files, or leave out --resume to start again."
            )
        return version

    def _migrated(self, old: AppendOnlyFile, old_header_length: int) -> AppendOnlyFile:
        """Replace a journal of format 1 by one of today's format with the same parts."""
        with atomic_write(self._beside("journal")) as new:
            new.write(_as_line(self._header(FORMAT)))
            new.writelines(old.whole_lines(old_header_length))
            old.close()  # Windows does not replace a file that is open.
        self.was_migrated = True
        return self._lock_journal()

    def finished(self) -> Iterator[Part]:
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

    def record(self, part: Part) -> None:
        """Add a finished part to the journal."""
        if self._journal is not None:
            self._journal.append(_as_line(part))
        self.done += 1
        self._has_results |= "refusal" not in part

    def write(self, rows: bytes) -> None:
        """Add rows to the table."""
        if self._table is not None:
            self._table.write(rows)
            self._table.flush()

    def __exit__(self, kind: type | None, error: BaseException | None, _: object) -> None:
        if self.path is None:
            if isinstance(error, OSError):
                error.add_note("With --out, finished rows are kept, and --resume goes on.")
        elif error is None:
            self._complete(self.path)
        else:
            with contextlib.suppress(OSError):  # A full disk fails again, and would hide the error.
                self._close()
            self._keep_what_is_finished(error)

    def _close(self) -> None:
        assert self._journal is not None
        assert self._table is not None
        with contextlib.closing(self._journal), self._table:
            os.fsync(self._table.fileno())

    def _complete(self, path: Path) -> None:
        """Give the table its name. Only then is the journal no longer needed."""
        try:
            self._close()
            self._beside("partial").replace(path)
        except OSError as error:
            self._keep_what_is_finished(error)
            raise
        self._beside("journal").unlink(missing_ok=True)

    def _keep_what_is_finished(self, error: BaseException) -> None:
        """Tell the user how to go on. Files that hold no result are removed."""
        if self._has_results or self._resumes:
            error.add_note(f"What was finished is in {self._beside('partial')}; --resume goes on.")
            return
        for suffix in ("partial", "journal"):
            self._beside(suffix).unlink(missing_ok=True)
        if isinstance(error, OSError):
            error.add_note("Nothing had been finished, so --resume would start from the beginning.")
