"""Installs as users make them: in clean environments, outside the checkout. They need pip's index, and git."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.installs
ROOT = Path(__file__).parents[1]


def run(*words, code=0, **keywords):
    done = subprocess.run(words, capture_output=True, text=True, check=False, **keywords)
    assert done.returncode == code, done.stdout[-5000:] + done.stderr
    return done


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The files that git tracks, as they are now, in a repository of their own."""
    copy = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", cwd=ROOT).stdout.splitlines():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m copy"):
        run("git", *command.split(), cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, repository)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_compare_works_without_torch_and_train_works_with_its_extra(source, repository, wheel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AOI_CACHE_DIR", "cache")
    # Older pip takes a git URL beside a name only if it has a host.
    url = wheel.as_uri() if source == "wheel" else f"git+file://localhost{repository}"
    run(sys.executable, "-m", "venv", "env")
    install = "env/bin/pip", "install", "--no-compile", "-c", ROOT / "constraints.txt"

    run(*install, f"aoi-env @ {url}")
    found = json.loads(run("env/bin/aoi", "compare", "S3", "--json").stdout)["policies"]
    assert found["optimum"]["cost"] == pytest.approx(1.2648, rel=5e-4) and found["pretrained-ppo"]["gap"] < 0.01
    assert "aoi-env[train]" in run("env/bin/aoi", "train", "S3", code=2).stderr

    run(*install, f"aoi-env[train] @ {url}")
    assert json.loads(run("env/bin/aoi", "train", "S3", "--steps", "400000", "--json").stdout)["gap"] < 0.05
    run("env/bin/aoi", "report", "--references")
    assert "<h2" in Path("report.html").read_text() and "reference: SB3 PPO" in Path("report.html").read_text()
    shutil.rmtree("env")


STEP = """
import sys, gymnasium as gym
env = gym.make("aoi_env:AoI-S3-v0")
env.reset(seed=0)
print(sys.modules["aoi_env"].__file__, env.step([31, 2])[4]["duration"] > 0)
"""
# Python itself may lie where only root can read, so the libraries are imported before root is given up.
DROP_ROOT = """
import contextlib, importlib, os, sys
for name in sys.argv[1:]:
    with contextlib.suppress(ImportError):
        importlib.import_module(name)
if os.geteuid() == 0:
    os.setgroups([])
    os.setgid(65534)
    os.setuid(65534)
"""


def test_import_and_step_work_for_a_user_who_can_write_neither_the_install_nor_a_home(wheel, tmp_path):
    compiling = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}  # That user compiles, which imports more.
    imported = run(sys.executable, "-c", STEP + "print(*sys.modules)", env=compiling).stdout.splitlines()[1].split()
    libraries = [name for name in imported if not name.startswith(("aoi_env", "_"))]
    with tempfile.TemporaryDirectory() as folder:
        run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--target", folder, wheel)
        run("chmod", "-R", "a+rX,a-w", folder)
        before = sorted(Path(folder).rglob("*"))
        done = run(sys.executable, "-c", DROP_ROOT + STEP, *libraries, cwd=folder, env={"HOME": folder})
        assert done.stdout.split() == [f"{folder}/aoi_env/__init__.py", "True"]
        assert sorted(Path(folder).rglob("*")) == before


def test_the_oldest_versions_that_are_allowed_work(repository, wheel, tmp_path):
    """Old builds of torch bring gigabytes of CUDA, so that bound is tested only if AOI_OLDEST_TORCH is set."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = (
        project["dependencies"] + project["optional-dependencies"]["train"] + project["optional-dependencies"]["ray"]
    )
    oldest = [need.partition(",")[0].replace(">=", "==") for need in needs]
    if not os.environ.get("AOI_OLDEST_TORCH"):
        pinned = re.search(r"^torch==.*", (ROOT / "constraints.txt").read_text(), re.MULTILINE)[0]
        oldest = [pinned if each.startswith("torch") else each for each in oldest]
    programs = tmp_path / "env" / "bin"
    run(sys.executable, "-m", "venv", programs.parent)
    run(programs / "pip", "install", "--no-compile", wheel, *oldest, "pytest", "pytest-xdist", "hypothesis")
    assert "Missing argument" in run(programs / "aoi", "solve", code=2).stderr
    # Between them, these use every dependency.
    tests = [
        "aoi_env",
        "aoi_cli/test_bad_input.py",
        "aoi_cli/report/test_report.py",
        "agents/test_outside.py",
        "agents/sweep/test_jobs.py",
    ]
    tests += ["agents/test_training.py::test_on_many_routes_the_defaults_change_and_the_file_acts_as_the_model_did"]
    tests += ["aoi_cli/commands/test_commands.py::test_a_budget_goes_through_solve_compare_train_and_the_plots"]
    run(
        programs / "pytest",
        "-n",
        "2",
        "--dist",
        "loadfile",
        *("-m", "", "-k", "not (plain_way or never_runs_stale)"),  # The slow ones too, but for two on newer numbas.
        *(f"{repository}/tests/{each}" for each in tests),
        cwd=tmp_path,
    )
    shutil.rmtree(programs.parent)


def test_an_editable_install_wins_over_a_folder_that_an_earlier_install_left(repository, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "env")
    (next(tmp_path.glob("env/lib/*/site-packages")) / "aoi_env" / "__pycache__").mkdir(parents=True)
    run(tmp_path / "env/bin/pip", "install", "--no-deps", "-e", repository)
    program = "import importlib.util; print(importlib.util.find_spec('aoi_env').origin)"
    assert (
        run(tmp_path / "env/bin/python", "-c", program, cwd=tmp_path).stdout.strip()
        == f"{repository}/aoi_env/__init__.py"
    )
