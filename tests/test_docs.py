"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import re
from pathlib import Path

import pytest
from manual import run_examples

import jax_vhl as vhl
from jax_vhl._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    run_examples(text, page.name)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_manual_names_every_export_result_and_flag(capsys):
    api = (ROOT / "docs" / "api.md").read_text()
    modules = vhl.bases, vhl.families, vhl.imaging, vhl.operators, vhl.plots
    names = [*vhl.__all__, *(name for module in modules for name in module.__all__)]
    assert [name for name in names if f"`{name}" not in api] == []
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in vhl.Result._name_to_item if f"`{name}`" not in manual] == []
    for command in ("demo", "recover", "echoes", "spots", "sweep", "reproduce"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flags = set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.M))
    assert len(flags) > 30 and [flag for flag in flags if flag not in manual] == []
