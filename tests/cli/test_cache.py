import os
import subprocess
import sys

import pytest

from jax_vhl._cli import cache

SCRIPT = """
import jax
from jax_vhl._cli.cache import kept_compilations
with kept_compilations():
    print(jax.jit(lambda x: x + 1)(1))
"""


def compile_something(home):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(home)
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == "2"
    return done.stderr


def test_a_truncated_entry_is_replaced_quietly(tmp_path):
    compile_something(tmp_path)
    (entry,) = (tmp_path / "jax_vhl").glob("jit__lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    assert "Warning" not in compile_something(tmp_path)
    assert entry.stat().st_size > 200


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    folder = tmp_path / "jax_vhl"
    folder.mkdir()
    assert cache.is_private(folder)
    folder.chmod(0o777)
    assert "others can write" in compile_something(tmp_path)
    assert not list(folder.iterdir())
    folder.chmod(0o700)
    tmp_path.chmod(0o777)
    assert not cache.is_private(folder)


def test_the_oldest_entries_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache.trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
