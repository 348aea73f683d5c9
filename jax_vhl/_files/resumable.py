"""A table that grows as work is finished, and survives an interrupt or a kill.

Beside NAME stand NAME.partial, the rows so far, and NAME.journal, from which a run goes on. The
journal is a line of JSON that says what was asked, and then one for each finished part.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

FORMAT = 1
# Inputs are told apart by their size and by so many bytes from each of so many places.
SAMPLED_BYTES, SAMPLED_PLACES = 4096, 64


def fingerprint(path: Path) -> str:
    """Of a file or a folder, whatever its name or its date."""
    digest = hashlib.sha256()
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    for each in files:
        if path.is_dir() and each.suffix.lower() not in (".tif", ".tiff", ".npy"):
            continue
        size = each.stat().st_size
        digest.update(b"%d" % size)
        with each.open("rb") as file:
            for k in range(max(SAMPLED_PLACES // len(files), 1)):
                file.seek(
                    size
                    * (2 * k + 1)
                    // (2 * max(SAMPLED_PLACES // len(files), 1))
                    * (size > SAMPLED_BYTES)
                )
                digest.update(file.read(SAMPLED_BYTES))
    return digest.hexdigest()


class Resumable:
    """With no path, nothing is kept."""

    def __init__(self, path: Path | None, asked: dict[str, Any], resume: bool) -> None:
        if resume and path is None:
            raise ValueError("--resume goes on with the table that --out names, so give that too.")
        self.path, self.done = path and path.resolve(), 0
        self.files: list[BinaryIO] = []
        plain = {k: fingerprint(v) if isinstance(v, Path) else v for k, v in asked.items() if path}
        self.header = json.loads(json.dumps(plain | {"jax_vhl_journal_format": FORMAT}))
        self.resumes = resume and self._beside("journal").exists()

    def _beside(self, suffix: str) -> Path:
        assert self.path is not None
        return self.path.with_name(f"{self.path.name}.{suffix}")

    def __enter__(self) -> "Resumable":
        if self.path is None:
            return self
        with contextlib.ExitStack() as opened:
            journal = opened.enter_context(self._beside("journal").open("a+b"))
            _lock(journal, self.path)
            journal.seek(0)
            if self.resumes and (line := journal.readline()).endswith(b"\n"):
                self._check(line)
            else:
                journal.truncate(0)
                journal.write(json.dumps(self.header).encode() + b"\n")
            self.files = [journal, opened.enter_context(self._beside("partial").open("wb"))]
            opened.pop_all()
        return self

    def _check(self, line: bytes) -> None:
        try:
            before = dict(json.loads(line))
        except (ValueError, TypeError):
            before = {}
        if changed := [name for name in self.header if before.get(name) != self.header[name]]:
            raise ValueError(
                f"{self._beside('journal')} is from a run that differs in: {', '.join(changed)}. "
                "Repeat that run's command, or leave out --resume to start again."
            )

    def finished(self) -> Iterator[Any]:
        """The parts that an earlier run finished. One that a kill cut short is done again."""
        for journal in self.files[:1]:
            end = journal.tell()
            for line in iter(journal.readline, b""):
                try:
                    part = json.loads(line if line.endswith(b"\n") else b"")
                except ValueError:
                    break
                end, self.done = end + len(line), self.done + 1
                yield part
            journal.truncate(end)
            journal.seek(end)

    def record(self, part: Any) -> None:
        for journal in self.files[:1]:
            journal.write(json.dumps(part).encode() + b"\n")
            journal.flush()
        self.done += 1

    def write(self, rows: bytes) -> None:
        for table in self.files[1:]:
            table.write(rows)
            table.flush()

    def __exit__(self, kind: type | None, error: BaseException | None, _: object) -> None:
        if self.path is None:
            return
        with self.files[0], self.files[1]:
            os.fsync(self.files[1].fileno())
        if kind is None:
            self._beside("partial").replace(self.path)
        if error is not None and self.done and not isinstance(error, ValueError):
            error.add_note(f"What was finished is in {self._beside('partial')}; --resume goes on.")
        elif error is None or not self.resumes:
            for suffix in ("partial", "journal"):
                self._beside(suffix).unlink(missing_ok=True)


def _lock(journal: BinaryIO, path: Path) -> None:
    """Where the system has locks. This kind is not handed down to workers."""
    with contextlib.suppress(ImportError):
        import fcntl

        try:
            fcntl.lockf(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise ValueError(f"Another run is writing {path}.") from None
        except OSError:  # Some network file systems have none.
            pass
