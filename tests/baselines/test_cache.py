import shutil
from pathlib import Path

import pytest

import aoi_env
from baselines import cache


@pytest.fixture
def entry_after_writing(tmp_path, monkeypatch):
    """Where a result would be stored, once a file is written into a copy of the two packages."""
    for module in (aoi_env, cache):
        source = Path(module.__file__)
        copy = shutil.copytree(source.parent, tmp_path / source.parent.name, ignore=shutil.ignore_patterns("*.pyc"))
        monkeypatch.setattr(module, "__file__", str(copy / source.name))
    monkeypatch.setattr(cache, "code_version", cache.code_version.__wrapped__)

    def write(name, text="changed"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return cache.entry_for(aoi_env.load_scenario("S3"), "a result")

    return write


def test_the_key_follows_every_file_of_both_packages_and_no_bytecode(entry_after_writing):
    first = entry_after_writing("unrelated.py")
    assert entry_after_writing("aoi_env/spaces/__pycache__/actions.pyc") == first
    changes = [
        "aoi_env/spaces/actions.py",
        "aoi_env/env.py",
        "aoi_env/a_new_folder/deeper/module.py",
        "baselines/trained/policies/S3-ppo.npz",
        "baselines/a_new_folder/table.json",
    ]
    assert len({first, *map(entry_after_writing, changes)}) == 1 + len(changes)
