"""The locked file that a long run's answers are appended to."""

import itertools
import os
import time

import pytest

from jax_vhl._core import workers
from jax_vhl._files.append_only import AppendOnlyFile


def slow_square(number):
    time.sleep(0.002)
    return number**2


def test_a_line_that_was_cut_short_does_not_count(tmp_path):
    (tmp_path / "file").write_bytes(b"one\ntwo\nthr")
    file = AppendOnlyFile(tmp_path / "file", "busy")
    assert list(file.whole_lines()) == [b"one\n", b"two\n"]
    file.truncate(8)
    file.append(b"three\n")
    file.close()
    assert (tmp_path / "file").read_bytes() == b"one\ntwo\nthree\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX locks")
def test_the_lock_excludes_a_second_writer_and_workers_do_not_hold_it(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(workers, "START_SECONDS", {"fork": 0, "spawn": 0})
    first = AppendOnlyFile(tmp_path / "file", "busy")
    answers = workers.map_in_processes(slow_square, range(100), 100)
    list(itertools.islice(answers, 99))  # The workers have been forked, and are still alive.
    with pytest.raises(ValueError, match="busy"):
        AppendOnlyFile(tmp_path / "file", "busy")
    first.close()
    AppendOnlyFile(tmp_path / "file", "busy").close()
    answers.close()
