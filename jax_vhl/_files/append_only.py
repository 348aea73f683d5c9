"""A file of lines that one run at a time appends to, and that a later run can go on with.

A run may be killed in the middle of a line. So a line counts only if it has its newline, and a run
that resumes drops whatever follows the last line that it accepts.
"""

import os
import weakref
from collections.abc import Iterator
from pathlib import Path

_open_files: "weakref.WeakSet[AppendOnlyFile]" = weakref.WeakSet()


class AppendOnlyFile:
    """An open file, locked against other runs until it is closed or this process ends.

    Args:
        path: the file, which is created if it does not exist.
        busy_message: the text of the ValueError that is raised if another run holds the lock.
    """

    def __init__(self, path: Path, busy_message: str) -> None:
        self._file = path.open("a+b")
        if not self._lock():
            self._file.close()
            raise ValueError(busy_message)
        _open_files.add(self)

    def _lock(self) -> bool:
        """Take the lock without waiting. False means that another run holds it."""
        try:
            import fcntl

            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        except (ImportError, OSError):
            pass  # Windows and some network file systems have no such lock.
        return True

    def whole_lines(self, offset: int = 0) -> Iterator[bytes]:
        """Yield the lines from a byte offset on, leaving out a last one that was cut short."""
        self._file.seek(offset)
        for line in iter(self._file.readline, b""):
            if line.endswith(b"\n"):
                yield line

    def truncate(self, length: int) -> None:
        """Keep only the first `length` bytes."""
        self._file.truncate(length)
        self._file.seek(length)

    def append(self, lines: bytes, *, sync: bool = False) -> None:
        """Add lines, so that they survive a kill. With `sync` they survive a power cut too."""
        self._file.write(lines)
        self._file.flush()
        if sync:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        _open_files.discard(self)
        self._file.close()


def _close_inherited_files() -> None:
    """A forked worker shares its parent's locks, and would hold them after the parent's death."""
    for each in list(_open_files):
        each._file.raw.close()  # Beneath the buffer, so that nothing is written and nothing moves.
    _open_files.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_files)
