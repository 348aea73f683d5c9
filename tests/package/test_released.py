"""A program written against a release keeps working. Add releases here; never edit one."""

import json
import re
from pathlib import Path

import pytest
from interface import describe
from manual import run_examples

RELEASES = sorted((Path(__file__).parents[1] / "released").iterdir())
EXAMPLES = {
    f"{release.name}-{page}": text
    for release in RELEASES
    for page, text in re.findall(
        r"^## (\S+)\n(.*?)(?=^## |\Z)", (release / "examples.md").read_text(), re.M | re.S
    )
}


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def then(request):
    return json.loads((request.param / "interface.json").read_text())


def test_every_call_still_binds_as_it_did(then):
    now = describe()["signatures"]
    for name, old in then["signatures"].items():
        new = {parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(now[name])}
        for place, (parameter, kind, default) in enumerate(old):
            new_place, new_kind, new_default = new.pop(parameter)
            assert new_kind == kind, name
            assert kind == "KEYWORD_ONLY" or new_place == place, name
            assert default in (None, new_default), (name, parameter)
        assert all(default is not None for _, _, default in new.values()), name


def test_members_flags_and_results_remain(then):
    now = describe()
    for part in ("members", "flags"):
        for name, values in then[part].items():
            takes_any_text = part == "flags" and not now[part][name]
            assert takes_any_text or set(values) <= set(now[part][name]), name
    assert now["results"][: len(then["results"])] == then["results"]


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_manuals_examples_still_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(EXAMPLES[page], page)
