import importlib.metadata
import inspect
import json
import re
from pathlib import Path

import pytest
import yaml

from aoi_env import __version__, load_scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("unknown", "frameworks", "values")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES))
        for page in PAGES
        if blocks(page, "python") and page.stem != "tutorial"
    ],
)
def test_the_python_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, str(page), "exec"), {})
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) == code.count("print(") and not re.search(r"\b(nan|inf|None)\b", printed)


def test_the_route_with_a_memory_in_the_manual_loads(tmp_path):
    (text,) = blocks(ROOT / "docs" / "memory.md", "toml")
    (tmp_path / "example.toml").write_text(text)
    assert load_scenario(tmp_path / "example.toml").longest_memory == 20


def test_the_link_with_a_deadline_in_the_manual_loads(tmp_path):
    (text,) = blocks(ROOT / "docs" / "penalties.md", "toml")
    (tmp_path / "example.toml").write_text(text)
    assert load_scenario(tmp_path / "example.toml").penalty.limit == 0.2


def test_the_real_network_in_the_manual_loads(tmp_path):
    (text,) = blocks(ROOT / "docs" / "real-networks.md", "toml")
    (tmp_path / "example.toml").write_text(text)
    assert load_scenario(tmp_path / "example.toml").routes[0].ack.loss == 0.1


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
        # An argument has an entry of its own, or is named as code in a sentence.
        named = {*re.findall(r"^ +(\w+): \S", told, re.MULTILINE), *re.findall(r"`(\w+)`", told)}
        assert set(inspect.signature(found).parameters) <= named


NUMBER = r"\d+(?:\.\d+)?"


def words_and_numbers(line):
    return re.sub(NUMBER, "#", line).replace("─", "").split(), [*map(float, re.findall(NUMBER, line))]


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(aoi, capsys):
    """Training depends on the machine. From there on the words are the same, and the figures of a like size."""
    page, variables, printed, is_trained = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"), {}, "", False
    for language, content in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(content, variables)
            printed, is_trained = capsys.readouterr().out, is_trained or ".learn(" in content
        elif language == "sh":
            printed = aoi(*content.split()[1:])
        elif is_trained:
            # A table that is cut short lists states, which are another agent's own. So only its heading counts.
            lines = content.splitlines()[:2] if "...\n" in content else content.splitlines()
            for shown, now in zip(lines, printed.splitlines()[: len(lines)], strict=True):
                words, numbers = words_and_numbers(shown)
                assert words_and_numbers(now) == (words, pytest.approx(numbers, rel=0.6, abs=0.002))
            gap = re.search(rf"({NUMBER})%", printed)[1]
            assert float(gap) == pytest.approx(100 * variables["result"].gap, abs=0.3)  # Every step tells of one agent.
        else:
            assert content == printed
    assert variables["result"].gap < 0.064  # That of the best constant action.


def test_the_citation_has_the_packages_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == __version__ == importlib.metadata.version("aoi-env")
