"""Writing a file whole or not at all, and finding out beforehand whether that can be done."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_folder_writable(folder: Path, output: Path) -> None:
    """Write a byte in the folder that is to hold `output`, and raise a ValueError if that fails.

    Permissions alone do not show a full disk, a quota, or what a network's server allows.
    """
    if not folder.is_dir():
        raise ValueError(
            f"Cannot write {output}: it must be in a folder that exists, and {folder} does not."
        )
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(b"\0")
    except OSError as error:
        raise ValueError(
            f"Cannot write {output}: the folder {folder} is not writable ({error.strerror})."
        ) from error


def check_writable(path: Path) -> None:
    """Raise a ValueError if `atomic_write` could not write this file. Links are followed."""
    target = Path(os.path.realpath(path))
    if target.is_symlink() or (target.exists() and not target.is_file()):
        raise ValueError(f"Cannot write {path}: it exists, and is not an ordinary file.")
    check_folder_writable(target.parent, path)


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, which replaces `path` once all of it is on the disk.

    If the block raises, `path` is left as it was, and the temporary file is removed.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
