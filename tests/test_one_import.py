"""Every public name comes from `aoi_env`, also in a repository that has an `agents` or a `baselines` of its own."""

import ast
import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import aoi_env

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
RELEASED = json.loads((DATA / "surface.json").read_text())["python"]
OURS = ("baselines", "agents", "aoi_cli")
NET = "class Net:\n    action = 47\n"
# A user's files, and the import that must get their code.
REPOSITORIES = {
    "package": ({"agents/__init__.py": "", "agents/dqn.py": NET}, "from agents.dqn import Net"),
    "module": ({"agents.py": NET}, "from agents import Net"),
    "folder-with-a-name-of-ours": ({"agents/runs.py": NET}, "from agents.runs import Net"),
    "folder": ({"agents/dqn.py": NET}, "from agents.dqn import Net"),
    "baselines": ({"baselines/__init__.py": "", "baselines/rules.py": NET}, "from baselines.rules import Net"),
    "baselines-folder": ({"baselines/dqn.py": NET}, "from baselines.dqn import Net"),
}
LEARNER = """
import gymnasium as gym
import numpy as np

from aoi_env import evaluate
{statement}

def learn(scenario, steps, seed):
    env = gym.make_vec("aoi_env:AoI-v0", 8, scenario=scenario, actions="flat")
    yield steps, evaluate(lambda observation: np.full(8, Net.action), env, 8_000)
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def run(folder, *words, path=(), code=0):
    """Without the working folder on the path, as when the command `aoi` is run."""
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, *path]))}
    done = subprocess.run([sys.executable, *words], cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return done.stdout if code == 0 else done.stderr


def script(folder, text, path=()):
    write(folder, {"script.py": text})
    return run(folder, "script.py", path=path).split()


@pytest.mark.parametrize("name", RELEASED)
def test_each_released_name_is_the_same_object_in_aoi_env(name):
    module, _, attribute = name.rpartition(".")
    assert getattr(aoi_env, attribute) is getattr(importlib.import_module(module), attribute)
    assert attribute in dir(aoi_env)


def test_a_type_checker_is_shown_every_name_that_is_loaded_late():
    tree = ast.parse(Path(aoi_env.__file__).read_text())
    shown = {alias.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert {name.rpartition(".")[2] for name in RELEASED} - {"SCENARIOS"} <= shown
    with pytest.raises(AttributeError, match="no attribute 'evalute'"):
        _ = aoi_env.evalute


def test_importing_the_env_loads_no_other_package_and_no_name_needs_torch_but_two(tmp_path):
    text = """
import sys
sys.modules["torch"] = None
finders = list(sys.meta_path)
import aoi_env
print(sorted({"baselines", "agents", "aoi_cli", "aoi_env.beside"} & set(sys.modules)))
from aoi_env import *
print(evaluate.__module__, "aoi_env.beside" in sys.modules)
try:
    train("S3", "run")
except InputError as error:
    print("aoi-env[train]" in str(error))
"""
    assert script(tmp_path, text) == ["[]", "baselines.scoring.evaluation", "False", "True"]


def test_our_packages_import_each_other_only_in_the_form_that_survives_a_prefix():
    for file in (file for package in OURS for file in (ROOT / package).rglob("*.py")):
        imports = [node for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.Import)]
        assert not [each.name for node in imports for each in node.names if each.name.split(".")[0] in OURS], file


@pytest.mark.parametrize(
    ("kind", "is_users_first"),
    [
        ("package", True),
        *(pytest.param(kind, False, marks=pytest.mark.slow) for kind in REPOSITORIES),
    ],
)
def test_a_script_gets_both_its_own_code_and_ours(tmp_path, kind, is_users_first):
    files, statement = REPOSITORIES[kind]
    write(tmp_path, files)
    imports = [statement, "from aoi_env import Score, load_run, pretrained, score"]
    text = "\n".join(imports if is_users_first else imports[::-1])
    text += "\nprint(Net.action, isinstance(score('S3', pretrained('S3'), 20_000), Score))"
    assert script(tmp_path, text) == ["47", "True"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", REPOSITORIES)
def test_a_sweep_and_its_report_work_beside_the_users_packages(tmp_path, kind):
    files, statement = REPOSITORIES[kind]
    write(tmp_path, files | {"learner.py": LEARNER.format(statement=statement)})
    flags = ["--algo", "learner.py:learn", "--seeds", "1", "--steps", "10", "--json"]
    (result,) = json.loads(run(tmp_path, "-P", "-m", "aoi_cli", "sweep", "S3", *flags))["runs"]
    assert result["error"] is None and result["gap"] > 0
    if kind == "baselines":
        assert len(json.loads(run(tmp_path, "-m", "aoi_cli", "report", "--json"))["runs"]) == 1


@pytest.mark.slow
def test_a_policy_may_put_its_repository_on_the_path_itself(tmp_path):
    policy = """
import sys
sys.path.insert(0, ".")
from agents.dqn import Net

def act(states):
    return states.age * 0 + 1, states.busy | True
"""
    write(tmp_path, REPOSITORIES["package"][0] | {"scripts/policy.py": policy})
    flags = ["--policy", "scripts/policy.py:act", "--events", "10000", "--json"]
    assert "scripts/policy.py:act" in run(tmp_path, "-P", "-m", "aoi_cli", "compare", "S3", *flags)


@pytest.mark.slow
def test_stored_zips_and_pickles_load_with_and_without_a_clash(tmp_path):
    """The package on the path stands for openai-agents, which hides an editable install from any place on the path."""
    write(tmp_path, {"site/agents/__init__.py": NET, "clash/baselines.py": NET, "plain/empty.txt": ""})
    shutil.copy(DATA / "format-2" / "ppo" / "model.zip", tmp_path / "old.zip")
    scenario = DATA / "format-2" / "ppo"
    making = f"""
import pickle
import agents, baselines
from aoi_env import Settings, load_policy, load_run, rule, train
load_policy("../old.zip", load_run({str(scenario)!r}).scenario)
train("S3", "../run", Settings(steps=2_000, checkpoints=1))
pickle.dump(rule("S3", "zw"), open("../rule.pkl", "wb"))
print(agents.Net.action, baselines.Net.action)
"""
    assert script(tmp_path / "clash", making, path=[tmp_path / "site"]) == ["47", "47"]
    loading = """
import pickle
from stable_baselines3 import PPO
from baselines import rule
from agents.sb3.buffer import CenteringBuffer
print(type(pickle.load(open("../rule.pkl", "rb"))) is type(rule("S3", "zw")), PPO.load("../run/model.zip").n_envs > 0)
"""
    assert script(tmp_path / "plain", loading) == ["True", "True"]


def test_a_clash_that_comes_too_late_is_named_with_its_cure(tmp_path):
    write(tmp_path, REPOSITORIES["package"][0] | {"policy.py": "from agents.dqn import Net"})
    with pytest.raises(aoi_env.InputError, match=r"aoi-env has a package named agents too.*beside the script"):
        aoi_env.load_policy(f"{tmp_path / 'policy.py'}:act")
