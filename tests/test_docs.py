import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

from aoi_env import load_scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page.stem != "tutorial"], ids=lambda page: page.name
)
def test_the_python_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, str(page), "exec"), {})
    assert len(capsys.readouterr().out.splitlines()) == code.count("print(")


def test_the_route_with_a_memory_in_the_manual_loads(tmp_path):
    (text,) = blocks(ROOT / "docs" / "memory.md", "toml")
    (tmp_path / "example.toml").write_text(text)
    assert load_scenario(tmp_path / "example.toml").longest_memory == 20


def test_the_scenario_file_in_the_manual_loads(tmp_path):
    (text,) = blocks(ROOT / "docs" / "scenarios.md", "toml")
    (tmp_path / "example.toml").write_text(text)
    assert [route.law for route in load_scenario(tmp_path / "example.toml").routes] == ["gamma", "mixture"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("name", json.loads((ROOT / "tests" / "data" / "surface.json").read_text())["python"])
def test_a_public_name_is_listed_and_its_help_tells_of_every_argument(name):
    module, _, attribute = name.rpartition(".")
    found = getattr(importlib.import_module(module), attribute)
    assert f"`{attribute}`" in (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    if isinstance(found, tuple):
        return
    assert len(found.__doc__) > 60
    told = found.__doc__ + (found.__base__.__doc__ if attribute == "FamilyScore" else "")
    if attribute not in ("Event", "Policy") and not (isinstance(found, type) and issubclass(found, Exception)):
        assert [each for each in inspect.signature(found).parameters if each not in told] == []


def test_the_tutorial_prints_what_it_shows(aoi, capsys):
    """Figures that rest on training depend on the machine, so from there on only the words are compared."""
    page, variables, printed, is_trained = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"), {}, "", False
    for language, content in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(content, variables)
            printed, is_trained = capsys.readouterr().out, is_trained or ".learn(" in content
        elif language == "sh":
            printed = aoi(*content.split()[1:])
        elif is_trained:
            shown, now = (re.findall("[a-zA-Z]+", text.splitlines()[0]) for text in (content, printed))
            assert shown == now
        else:
            assert content == printed
    assert variables["result"].gap < 0.064  # That of the best constant action.
