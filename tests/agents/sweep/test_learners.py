"""A user's own learner in a sweep."""

import importlib.util
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from agents import runs
from agents.results import LearnerPlan, load_result
from agents.sweep import learners
from agents.sweep.code import find_code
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

def learn(scenario, steps, seed, routes=2):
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
        assert same.folder == Path("lab").resolve()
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


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="needs the ray extra")
def test_on_ray_each_learner_brings_its_own_code():
    write_learner("one", bucket=15)
    write_learner("other", bucket=31)
    errors = json.loads(subprocess.check_output([sys.executable, "-c", ON_RAY], timeout=400))
    one, other, failed = (Path(f"runs/{a}/S3/mine-learn-seed{b}") for a, b in (("one", 0), ("other", 0), ("one", 1)))
    assert errors == {str(one): None, str(other): None, str(failed): "mine.py, line 12: RuntimeError: no luck"}
    assert load_result(one).result.gap < load_result(other).result.gap == load_result(one).result.curve[0].gap
    assert (failed / runs.LEARNER).exists()


@pytest.mark.slow
def test_the_example_learns_and_the_manuals_commands_lead_to_a_table(aoi, learned_gap):
    shutil.copy(ROOT / "scripts" / "example_q_learning.py", "learner.py")
    page = (ROOT / "docs" / "benchmark.md").read_text(encoding="utf-8")
    sweep, report = (re.search(f"^aoi ({verb} .*)", page, re.MULTILINE)[1].split() for verb in ("sweep", "report"))
    aoi(*(word.replace("core", "S3") for word in sweep), "--steps", 1_000_000, "--seeds", 1)
    row, *references = aoi(*report, "--json")["summary"]
    assert len(references) == 6
    assert 0 < row["median_gap"] < learned_gap and row["told_optimum"] is False
    assert f"${100 * row['median_gap']:.2f}$" in Path("table.tex").read_text()


def test_a_learners_run_of_version_4_opens_whole(data):
    folder = data / "format-4" / "learner"
    result, stored = load_result(folder / "done").result, json.loads((folder / "done" / runs.SCORE).read_text())
    assert {"format_version": 4} | json.loads(strict_json(result.model_dump())) == stored | {"penalty": None}
    assert (len(result.curve), result.curve[-1].gap, result.learner.options) == (10, result.gap, {"cell": 0.5})
    assert runs.read_record(folder / "unfinished" / runs.LEARNER, LearnerPlan) == result.learner
