"""A user's own learner in a sweep."""

import functools
import importlib.util
import json
import pickle
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from agents import runs
from agents.results import LearnerPlan, load_result
from agents.settings import Settings
from agents.sweep import learners
from agents.sweep.arguments import bound_call
from agents.sweep.code import find_code
from aoi_cli.commands.training import _values
from aoi_env import InputError, load_scenario
from aoi_env.base.files import strict_json
from baselines import rule, score

ROOT = Path(__file__).parents[3]
LEARNER = """
import importlib, json, multiprocessing
from pathlib import Path
import gymnasium as gym
import numpy as np
from baselines import evaluate

def learn(scenario, steps, seed, folder, routes=2):
    from parts.wait import BUCKET
    print("chatter")
    if seed == 1:
        raise RuntimeError("no luck")
    {more}
    envs = gym.make_vec("aoi_env:AoI-v0", 64, scenario=scenario, max_episode_steps=50)
    for done, bucket in ((steps // 2, 31), (steps, BUCKET)):
        yield done, evaluate(lambda _: np.tile([bucket, routes], (64, 1)), envs, 16_000)
"""
READS_AND_WRITES = """json.loads(Path(__file__).with_name("config.json").read_text())
    importlib.import_module("plug" + "in")
    Path("log.txt").write_text("its own output"), Path("log.txt").read_text()
    child = multiprocessing.Process(target=print)
    child.start(), child.join()"""

# It keeps state in its folder and outside it, in several ways. It fails whenever it starts with an empty folder.
RESUMES = """
import json, os, torch
from pathlib import Path
from mine import learn as plain

def learn(seed, folder, steps, scenario):
    json.loads(Path("config.json").read_text())
    (folder / "run.json").touch()  # The report must not take this folder for a run.
    with open(folder / "calls", "a") as calls:
        calls.write("x")
    count = len((folder / "calls").read_text())
    torch.save(torch.load("net.pt") + 1, "net.pt")
    Path("new.txt").write_text(Path("state.txt").read_text() + "x"), os.replace("new.txt", "state.txt")
    Path("first.txt").write_text("x") if count == 1 else Path("first.txt").read_text()
    os.chdir("parts")
    if count == 1:
        raise RuntimeError("cut off")
    yield from plain(scenario, steps, seed, folder)
"""

# The jobs are planned, and then their sources deleted, so a worker has only what is sent to it.
ON_RAY = """
import json, shutil
from pathlib import Path
from agents.sweep.jobs import plan_jobs, run_jobs
from agents.sweep.learners import Learner, find_learner
from aoi_env import load_scenario

jobs = []
for folder, seed in (("one", 0), ("other", 0), ("one", 1)):
    learner = Learner(*find_learner(f"{folder}/mine.py:learn"), {}, seed, 100)
    jobs += plan_jobs([(load_scenario("S3"), [learner])], Path("runs", folder))
shutil.rmtree("one"), shutil.rmtree("other")
print(json.dumps({str(job.folder): error for job, _, error in run_jobs(jobs, ray_address="local")}))
"""


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def write_learner(folder, bucket=15, more=""):
    write({f"{folder}/mine.py": LEARNER.format(more=more), f"{folder}/parts/wait.py": f"BUCKET = {bucket}\n"})


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_learners_code_is_all_that_it_imports_of_the_users_and_no_library(monkeypatch):
    write(
        {
            "lab/__init__.py": "",
            "lab/learn.py": "import numpy, json, baselines\nfrom . import net\ndef learn():\n    import shared",
            "lab/net.py": "from .deep.layers import width",
            "lab/deep/layers.py": "from .. import learn",
            "lab/unused.py": "",
            "elsewhere/shared.py": "",
        }
    )
    monkeypatch.syspath_prepend("elsewhere")
    expected = {"lab/__init__.py", "lab/learn.py", "lab/net.py", "lab/deep/layers.py", "shared.py"}
    assert set(find_code("lab.learn").sources) == expected


def test_after_an_edit_a_run_gets_the_code_that_the_sweep_began_with(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    write_learner("lab")
    code = find_code("lab/mine.py")
    with code.importable() as same:
        assert Path(same.folder) == Path("lab").resolve()
    write_learner("lab", bucket=3)
    with code.importable() as copy:
        assert Path(sys.path[0], "parts/wait.py").read_text() == "BUCKET = 15\n" and copy.digests() == code.digests()


@pytest.mark.parametrize(
    ("yielded", "words"),
    [
        (lambda good: good, "returned Score("),
        (lambda good: [], "gave no score"),
        (lambda good: [(good, 5)], "yield steps_done"),
        (lambda good: [(5, good.gap)], "yield steps_done"),
        (lambda good: [(0.5, good)], "whole number"),
        (lambda good: [(9, good), (5, good)], "5 steps after 9"),
        (lambda good: [(5, replace(good, scenario="S4", scenario_id="other"))], "not measured on S3"),
    ],
)
def test_what_is_no_curve_of_this_scenario_is_refused(yielded, words):
    with pytest.raises(InputError, match=re.escape(words)):
        learners._curve(yielded(score("S3", rule("S3", "zw"), 16_000)), load_scenario("S3"), "mine")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("import no_such_library", ["mine.py, line 1", "No module named 'no_such_library'"]),
        ("def train(): ...", ["has no attribute 'learn'"]),
        ("def learn(scenario, steps, seed): ...", ["unexpected keyword argument 'rate'"]),
        ("import argparse\nargparse.ArgumentParser().parse_args(['x'])", ["mine.py, line 2", "__main__"]),
    ],
)
def test_a_learner_that_cannot_be_called_is_refused_before_any_run(aoi, source, words):
    write({"mine.py": source})
    message = aoi("sweep", "S3", "--algo", "mine.py:learn", "--steps", 9, "--set", "rate=1", code=2)
    assert all(word in message for word in words) and not Path("runs").exists(), message


@pytest.mark.slow
def test_a_failure_spares_the_rest_and_only_an_unchanged_learner_is_skipped(aoi):
    write_learner("lab", more=READS_AND_WRITES)
    write({"lab/config.json": "{}", "lab/plugin.py": "", "lab/unused.py": ""})
    words = ["sweep", "S3", "--algo", "lab/mine.py:learn", "--steps", "100", "--jobs", "1", "--json", "--seeds"]
    ended = subprocess.run([sys.executable, "-m", "aoi_cli", *words, "2"], capture_output=True, text=True)
    done, failed = json.loads(ended.stdout)["runs"]
    assert (ended.returncode, done["status"], failed["error"]) == (1, "done", "mine.py, line 12: RuntimeError: no luck")
    halfway, last = load_result(Path(done["out"])).result.curve
    assert (halfway.steps, last.steps, last.gap) == (50, 100, done["gap"]) and last.gap < halfway.gap
    assert [row["seeds"] for row in aoi("report", "--json")["summary"]] == [1] and "seed1: the run is" in aoi.errors

    write({"lab/unused.py": "# edited", "log.txt": "edited"})
    assert aoi(*words, 1)["runs"] == [done | {"status": "skipped"}]
    for name in ("mine.py", "parts/wait.py", "plugin.py", "config.json"):
        before = Path("lab", name).read_text()
        write({f"lab/{name}": before + "\n"})
        assert f"differs in {name};" in aoi(*words, 1, code=1)["runs"][0]["error"]
        write({f"lab/{name}": before})
    assert "differs in options;" in aoi(*words, 1, "--set", "routes=1", code=1)["runs"][0]["error"]
    assert "differs in steps;" in aoi(*words, 1, "--steps", 200, code=1)["runs"][0]["error"]


def called_with(function, **options):
    return bound_call(function, {"scenario": "S3", "steps": 1000, "seed": 7}, Path("own"), options)()


def wrapped(function):
    return functools.wraps(function)(lambda *arguments, **keywords: function(*arguments, **keywords))


@pytest.mark.parametrize(
    "function",
    [
        lambda scenario, seed, steps: (scenario, steps, seed),
        lambda seed, steps, scenario, /: (scenario, steps, seed),
        lambda *, seed, steps=5, scenario: (scenario, steps, seed),
        lambda task, budget=5, rng=0: (task, budget, rng),
        lambda task, seed, total_timesteps: (task, total_timesteps, seed),
        lambda task, folder, budget, rate=0.1, seed=0: (task, budget, seed),
        lambda *arguments: arguments,
        lambda scenario, *rest, **_: (scenario, *rest),
        lambda scenario, *, seed, **rest: (scenario, rest["steps"], seed),
        lambda scenario, **rest: (scenario, rest["steps"], rest["seed"]),
        wrapped(lambda scenario, seed, steps: (scenario, steps, seed)),
    ],
)
def test_each_value_reaches_the_parameter_that_is_meant_for_it(function):
    assert called_with(function) == ("S3", 1000, 7)


@pytest.mark.parametrize(
    "function",
    [
        lambda scenario, random_seed, n_steps: None,
        lambda scenario, seed, width=64: None,
        lambda scenario, steps, lr=0.001: None,
        lambda scenario, steps, folder: None,
    ],
)
def test_no_value_goes_to_a_parameter_that_seems_meant_for_something_else(function):
    with pytest.raises(TypeError, match=r"seed|steps"):
        called_with(function)


def test_a_folder_that_the_user_sets_wins_over_the_runs():
    def learn(scenario, steps, seed, folder="logs"):
        return folder

    assert (called_with(learn), called_with(learn, folder="mine")) == (Path("own"), "mine")


def test_set_reads_values_as_python_and_json_do():
    meant = {".001": 0.001, "1e-3": 0.001, "1_000": 1000, "-.5": -0.5, "5.": 5.0, "+2": 2, "True": True, " None": None}
    meant |= {"false": False, "(64, .5)": [64, 0.5], "[True, None]": [True, None], "'1'": "1"}
    meant |= {text: text for text in ("relu", "", "64,64", "007", "1#a", "1in", "2j", "{1}", "2024-01-02", "a/b.pt")}
    for text, value in meant.items():
        assert repr(_values([f"key={text}"])["key"]) == repr(value)


def test_what_is_sent_to_ray_holds_no_path():
    write({"lab/mine.py": "import net", "lab/net.py": ""})
    learner = learners.Learner(*learners.find_learner("lab/mine.py:learn"), {}, 0, 100)
    assert len(learner.code.sources) == 2 and b"pathlib" not in pickle.dumps([Settings(), learner])


@pytest.mark.slow
def test_a_learner_resumes_from_its_folder_unless_it_has_changed_and_its_own_files_are_no_change(aoi):
    import torch

    write_learner(".")
    write({"resumes.py": RESUMES, "config.json": "{}", "state.txt": ""})
    torch.save(torch.zeros(1), "net.pt")
    words = ["sweep", "S3", "--algo", "resumes.py:learn", "--steps", 100, "--seeds", 1, "--json"]
    run = Path("runs/S3/resumes-learn-seed0")

    def status(code):
        return aoi(*words, code=code)["runs"][0]["status"]

    assert status(1) == "failed"
    assert "a learner of yours, holds no policy" in aoi("compare", "S3", "--policy", run, code=2)
    write({"config.json": "[]"})
    assert status(1) == "failed" and "differs in config.json, so" in aoi.errors
    assert status(0) == "done"
    assert [(run / name / "calls").read_text() for name in ("learner-old-1", "learner")] == ["x", "xx"]
    assert set(load_result(run).result.learner.files) == {"resumes.py", "mine.py", "parts/wait.py", "config.json"}
    assert status(0) == "skipped" and runs.find_runs([Path("runs")]) == ([run.resolve()], [])
    assert "a learner of yours, holds no policy" in aoi("compare", "S3", "--policy", run, code=2)


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="needs the ray extra")
def test_on_ray_each_learner_brings_its_own_code():
    write_learner("one", bucket=15)
    write_learner("other", bucket=31, more='(folder / ".log").write_text("kept")')
    errors = json.loads(subprocess.check_output([sys.executable, "-c", ON_RAY], timeout=400))
    one, other, failed = (Path(f"runs/{a}/S3/mine-learn-seed{b}") for a, b in (("one", 0), ("other", 0), ("one", 1)))
    assert errors == {str(one): None, str(other): None, str(failed): "mine.py, line 12: RuntimeError: no luck"}
    assert load_result(one).result.gap < load_result(other).result.gap == load_result(one).result.curve[0].gap
    assert (failed / runs.LEARNER).exists() and (other / runs.LEARNER_FOLDER / ".log").read_text() == "kept"


@pytest.mark.slow
def test_the_example_learns_and_the_manuals_commands_lead_to_a_table(aoi, learned_gap):
    shutil.copy(ROOT / "scripts" / "example_q_learning.py", "learner.py")
    page = (ROOT / "docs" / "benchmark.md").read_text(encoding="utf-8")
    sweep, report = (re.search(f"^aoi ({verb} .*)", page, re.MULTILINE)[1].split() for verb in ("sweep", "report"))
    aoi(*(word.replace("core", "S3") for word in sweep), "--steps", 1_000_000, "--seeds", 1)
    row, *references = aoi(*report, "--json")["summary"]
    assert len(references) == 8
    assert 0 < row["median_gap"] < learned_gap and row["told_optimum"] is False
    assert f"${100 * row['median_gap']:.2f}$" in Path("table.tex").read_text()


def test_a_learners_run_of_version_4_opens_whole(data):
    folder = data / "format-4" / "learner"
    result, stored = load_result(folder / "done").result, json.loads((folder / "done" / runs.SCORE).read_text())
    assert {"format_version": 4} | json.loads(strict_json(result.model_dump())) == stored | {"penalty": None}
    assert (len(result.curve), result.curve[-1].gap, result.learner.options) == (10, result.gap, {"cell": 0.5})
    assert runs.read_record(folder / "unfinished" / runs.LEARNER, LearnerPlan) == result.learner
