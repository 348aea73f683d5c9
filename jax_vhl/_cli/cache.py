"""The folder of compiled programs. What it holds will be run, so only its owner may write to it."""

import contextlib
import os
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

MOST_BYTES = 2**29
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w<>.-]+)'")


def is_private(folder: Path) -> bool:
    """Whether no other user can write to it, or swap it for another."""
    if not hasattr(os, "geteuid"):
        return True  # Windows keeps a profile private by other means.
    folder = folder.resolve()
    for place in (folder, *folder.parents):
        status = place.stat()
        # In a sticky folder such as /tmp, others can add entries but not replace ours.
        is_sticky = place != folder and status.st_mode & stat.S_ISVTX
        is_own_group = place != folder and status.st_gid == os.getegid() == os.geteuid()
        writers = stat.S_IWOTH | (0 if is_own_group else stat.S_IWGRP)
        if status.st_uid not in (0, os.geteuid()) or status.st_mode & writers and not is_sticky:
            return False
    return True


def trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    entries = sorted(
        (
            (max(status.st_atime, status.st_mtime), status.st_size, path)
            for path in folder.glob("*-cache")
            for status in [path.lstat()]
        ),
        reverse=True,
    )
    total = 0
    for _, size, path in entries:
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _choose_folder() -> tuple[Path | None, bool]:
    """JAX's own folder if one is set, else ours; and whether it is ours."""
    given = jax.config.values["jax_compilation_cache_dir"]
    if given and "://" in given:
        return None, False
    try:
        folder = Path(
            given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jax_vhl"
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(folder):
            return (folder, not given) if given or os.access(folder, os.W_OK) else (None, False)
    except (OSError, RuntimeError):
        return None, False
    print(
        f"Note: others can write to {folder}, so compiled programs are not kept.", file=sys.stderr
    )
    jax.config.update("jax_enable_compilation_cache", False)
    return None, False


@contextlib.contextmanager
def kept_compilations() -> Iterator[None]:
    folder, is_ours = _choose_folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def discard_damaged(message: Warning | str, *rest: Any, **named: Any) -> None:
        # JAX compiles again, but would leave the damaged entry in place for ever.
        if not (match := _UNREADABLE.search(str(message))):
            return show(message, *rest, **named)
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{match[1]}-*-cache"):
                path.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE.pattern)
        warnings.showwarning = discard_damaged
        yield
    if is_ours:
        with contextlib.suppress(OSError):
            trim(folder)
