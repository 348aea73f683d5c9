"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from manual import commands_in, run_examples
from spectrometer import SCHEDULE, decays

import jax_vhl as vhl
from jax_vhl._cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def with_marks(page):
    """Examples in Python compile programs of their own, so they are slow."""
    is_slow = "```python" in page.read_text()
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES])
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page.read_text(), page.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def write_inputs(measured):
    """The measured files, the examples, and an array that was sampled non-uniformly."""
    for path in measured.iterdir():
        Path(path.name).symlink_to(path)
    assert main(["examples", "examples"]) == 0
    np.save("decays.npy", np.fft.fft(decays("QF")[SCHEDULE]).T)
    np.savetxt("nuslist", SCHEDULE, "%d")


def on_two_processes(words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        words[words.index("--coordinator") + 1] = f"127.0.0.1:{probe.getsockname()[1]}"
    line = [sys.executable, "-m", "jax_vhl", *words[:-1]]
    return max(each.wait(300) for each in [subprocess.Popen([*line, k]) for k in "01"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "number"),
    [(page, k) for page in PAGES for k in range(len(commands_in(page.read_text())))],
    ids=lambda value: getattr(value, "stem", value),
)
def test_every_command_runs(page, number, measured, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words, status = commands_in(page.read_text())[number]
    write_inputs(measured)
    words += ["--quick"] * (words[0] == "reproduce")  # The whole takes hours.
    assert (on_two_processes if "--coordinator" in words else main)(words) == status


def test_the_manual_names_every_export_result_and_flag(capsys):
    api = (ROOT / "docs" / "api.md").read_text()
    modules = vhl.bases, vhl.families, vhl.imaging, vhl.operators, vhl.plots
    names = [*vhl.__all__, *(name for module in modules for name in module.__all__)]
    assert [name for name in names if f"`{name}" not in api] == []
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in vhl.Result._name_to_item if f"`{name}`" not in manual] == []
    for command in "demo recover lines echoes spots complete examples sweep reproduce".split():
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flags = set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.M))
    assert len(flags) > 30
    assert [flag for flag in flags if flag not in manual] == []
