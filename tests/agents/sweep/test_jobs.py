import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import pytest

from agents.runs import load_run
from agents.sweep.jobs import Outcome, _collect, _deposit
from agents.sweep.suites import SUITES

SMALL = ["--steps", "2048", "--set", "envs=16", "--set", "batch_size=128", "--set", "checkpoints=1", "--json"]

# Ray gets a process of its own. On import it reads its settings, and old versions close other libraries' log streams.
ON_RAY = """
import json, subprocess, sys
import gymnasium as gym
from agents.local_ray import local_ray

def first_step():
    env = gym.make("aoi_env:AoI-S3-v0")
    env.reset(seed=1)
    return env.step([31, 2])[4]

here = first_step()
with local_ray(num_cpus=2) as address:
    import ray

    assert not getattr(ray._private.ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)  # Old versions lack it.
    there = ray.get(ray.remote(first_step).remote())
    command = [sys.executable, "-m", "aoi_cli", "sweep", "--ray", address, *sys.argv[1:]]
    done = subprocess.run(command, stdout=subprocess.PIPE)
print(json.dumps({"here": here, "there": there, "code": done.returncode} | json.loads(done.stdout)))
"""


def statuses(found):
    return {(run["algo"], run["seed"]): run["status"] for run in found["runs"]}


def test_a_failed_run_does_not_stop_the_others_and_finished_runs_are_skipped(aoi):
    words = ["sweep", "S3", "--algo", "dqn", "--algo", "ppo", "--seeds", "1", "--set", "clip_range=0.1", *SMALL]
    first = aoi(*words, code=1)
    assert statuses(first) == {("dqn", 0): "failed", ("ppo", 0): "done"}
    assert "clip_range is not a setting of dqn" in first["runs"][0]["error"]
    again = aoi("sweep", "S3", "--seeds", "0,", "--set", "clip_range=0.1", *SMALL)
    assert again["runs"] == [first["runs"][1] | {"status": "skipped"}]


def test_a_suite_stands_for_its_scenarios_and_its_budget_unless_steps_are_given(aoi, monkeypatch):
    def budgets(*words):
        planned = []

        def note_only(jobs, *_):
            planned.extend(jobs)
            return [Outcome(job, "failed", "not run") for job in jobs]

        monkeypatch.setattr("aoi_cli.commands.training.run_jobs", note_only)
        aoi("sweep", *words, "--seeds", 1, code=1)
        return {job.scenario.name: job.settings.as_flat().get("steps") for job in planned}

    core = dict.fromkeys(["S3", "S4", "Twin", "Lossy", "Satellite", "Triple"], 3_000_000)
    assert budgets("core", "Memory", "S1") == core | {"Fading": 8_000_000, "Handover": 8_000_000, "S1": None}
    assert budgets("many-routes", "--steps", 7) == {"Quad": 7, "Constellation": 7}


@pytest.mark.parametrize(("words", "knowledge"), [(["hard"], "state"), (["memory"], "belief")])
def test_the_hard_suite_withholds_the_belief_from_our_learners(aoi, monkeypatch, words, knowledge):
    planned = []

    def note_only(jobs, *_):
        planned.extend(job for job in jobs if job.scenario.name == "Handover")
        return [Outcome(job, "failed", "not run") for job in jobs]

    monkeypatch.setattr("aoi_cli.commands.training.run_jobs", note_only)
    aoi("sweep", *words, "--seeds", 1, code=1)
    assert [job.settings.resolved(job.scenario).knowledge for job in planned] == [knowledge]


def test_the_planner_is_refused_on_the_hard_suite_for_handovers_memory(aoi):
    assert "memory" in aoi("sweep", "hard", "--algo", "planner", "--steps", 3000, code=2)


def test_the_manual_lists_each_suite_as_it_is():
    page = (Path(__file__).parents[3] / "docs" / "benchmark.md").read_text(encoding="utf-8")
    for name, suite in SUITES.items():
        assert f"| `{name}` | {', '.join(suite.scenarios)} | {suite.steps:,} |" in page


def test_a_run_travels_without_its_lock_and_only_a_learners_files_are_ever_deleted(tmp_path):
    files = {"run.json": b"1", "checkpoints/step-1.npz": b"2", "learner/.log": b"3", "learner/old/net.pt": b"4"}
    _deposit(tmp_path, files)
    (tmp_path / ".lock").touch()
    assert _collect(tmp_path) == files
    _deposit(tmp_path, {"learner/.log": b"5"})
    assert _collect(tmp_path) == {"run.json": b"1", "checkpoints/step-1.npz": b"2", "learner/.log": b"5"}


@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="needs the ray extra")
@pytest.mark.slow
def test_on_ray_ids_work_in_workers_and_a_sweep_brings_its_runs_back(aoi, tmp_path):
    words = ["S3", "--algo", "dqn,ppo", "--seeds", "1", "--set", "clip_range=0.1", *SMALL]
    found = json.loads(subprocess.check_output([sys.executable, "-c", ON_RAY, *words], timeout=400))
    assert found["here"] == found["there"] and found["here"]["duration"] > 0
    assert (found["code"], statuses(found)) == (1, {("dqn", 0): "failed", ("ppo", 0): "done"})
    local = aoi("train", "S3", "--out", "local", "--set", "clip_range=0.1", *SMALL)
    remote = load_run(tmp_path / found["runs"][1]["out"])
    assert (remote.result.cost, remote.curve) == (local["cost"], load_run("local").curve)
    assert any((remote.folder / "tensorboard").iterdir())
