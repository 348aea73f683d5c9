"""The pools of threads and of processes."""

import itertools
import os
import time

from jax_vhl._core import workers


def slow_square(number):
    time.sleep(0.002)
    return number**2, os.getpid()


def test_threads_keep_the_order_and_read_few_inputs_ahead():
    inputs = itertools.count()
    answers = workers.map_in_threads(slow_square, inputs, 2)
    assert [square for square, _ in itertools.islice(answers, 10)] == [k**2 for k in range(10)]
    answers.close()
    assert next(inputs) <= 10 + 2 * workers.TASKS_PER_WORKER


def test_processes_keep_the_order(monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(workers, "START_SECONDS", {"fork": 0, "spawn": 0})
    squares, processes = zip(*workers.map_in_processes(slow_square, range(100), 100), strict=True)
    assert list(squares) == [k**2 for k in range(100)]
    assert os.getpid() not in processes[workers.TIMED_INPUTS :]
