"""What was released keeps working: names, arguments and flags, and the files that users stored."""

import csv
import gzip
import importlib
import inspect
import json
import pickle
import shutil
from dataclasses import asdict
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from stable_baselines3 import SAC

from agents.policies import load_policy
from agents.results import load_result
from agents.runs import load_run
from agents.training import train
from aoi_cli.main import app
from aoi_env import InputError, Performance, States, load_scenario
from baselines import FamilyScore, Score

DATA = Path(__file__).parent / "data"
SURFACE = json.loads((DATA / "surface.json").read_text())
STORED = DATA / "format-1"


@pytest.mark.parametrize(("name", "arguments"), SURFACE["python"].items())
def test_a_released_name_keeps_its_arguments_in_order(name, arguments):
    module, _, attribute = name.rpartition(".")
    found = getattr(importlib.import_module(module), attribute)
    assert not arguments or list(inspect.signature(found).parameters)[: len(arguments.split())] == arguments.split()


@pytest.mark.parametrize(("name", "flags"), SURFACE["command"].items())
def test_a_released_command_keeps_its_flags(name, flags):
    options = typer.main.get_command(app).commands[name].params
    assert set(flags.split()) <= {flag for option in options for flag in option.opts + option.secondary_opts}


def test_a_stored_run_opens_whole_and_its_policy_acts_as_it_did():
    run, expected = load_run(STORED / "finished"), json.loads((STORED / "decisions.json").read_text())
    assert (run.settings.algo, run.settings.seed, len(run.curve), run.result.steps) == ("sac", 3, 2, 40_000)
    assert [route.law for route in run.scenario.routes] == ["trace", "mixture"]
    assert run.scenario.routes[0].data.delays.tolist() == [12, 15, np.inf, 11, 40, 13]
    wait, activation = load_policy(run.folder, run.scenario)(States(*map(np.array, expected["states"])))
    assert wait == pytest.approx(expected["wait"], rel=1e-4) and activation.tolist() == expected["activation"]


def test_a_stored_policy_still_fits_the_scenario_file_that_it_was_trained_on():
    scenario = load_scenario(STORED / "scenario.toml")
    assert load_policy(STORED / "finished" / "policy.npz", scenario).scenario == scenario


@pytest.mark.parametrize("version", [1, 3])
def test_a_stored_unfinished_run_resumes(tmp_path, version):
    run = load_run(shutil.copytree(DATA / f"format-{version}" / "unfinished", tmp_path / "run"))
    finished = train(run.scenario, run.folder, run.settings)
    assert run.result is None and finished.curve[:1] == run.curve and finished.result.steps == run.settings.steps


def test_the_report_keeps_its_columns_and_its_figures(aoi):
    aoi("report", STORED / "finished")
    for name in ("report.csv", "report-runs.csv"):
        (then,), (now,) = (csv.DictReader(path.read_text().splitlines()) for path in (STORED / name, Path(name)))
        then.pop("timeout_gap", None)  # It is computed anew.
        assert then.items() <= now.items()


@pytest.mark.parametrize("name", ["run.json", "scenario.json", "curve.json", "result.json"])
def test_a_run_from_a_newer_release_is_refused(tmp_path, name):
    path = shutil.copytree(STORED / "finished", tmp_path / "run") / name
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match=f"{name}.*upgrade aoi-env"):
        load_run(path.parent)


TRAJECTORIES = [
    pytest.param(case, expected, id=f"{path.parent.name} {case}")
    for path in sorted(DATA.glob("format-*/trajectories.json"))
    for case, expected in json.loads(path.read_text()).items()
]


def fixed_action(space, step, is_box):
    numbers = (step * 37 + 11 * np.arange(np.prod(space.shape, dtype=int))).reshape(space.shape)
    if is_box:
        return np.sin(numbers)
    if isinstance(space, gym.spaces.Box):  # A batch of MultiDiscrete.
        return numbers % (space.high + 1)
    return numbers % (space.nvec if space.shape else space.n)


@pytest.mark.parametrize(("case", "expected"), TRAJECTORIES)
def test_a_released_id_gives_the_trajectory_that_it_gave(case, expected):
    name, actions, copies, *knowledge = case.split()
    make = gym.make if copies == "single" else partial(gym.make_vec, num_envs=int(copies))
    keywords = {"knowledge": knowledge[0]} if knowledge else {}
    env = make(f"aoi_env:AoI-{name}-v0", actions=actions, max_episode_steps=40, **keywords)
    env.reset(seed=7)
    totals = np.zeros(3)
    for step in range(100):
        seen, reward, _, truncated, info = env.step(fixed_action(env.action_space, step, actions.endswith("box")))
        totals += (step + 1) * np.array([seen.sum(dtype=float), np.sum(reward), np.sum(info["cost"])])
        if copies == "single" and truncated:
            env.reset()
    assert totals == pytest.approx(expected, rel=1e-7)


def test_pickled_policies_act_as_they_did_and_pickled_scores_open():
    folder = DATA / "format-2"
    stored = pickle.loads(gzip.decompress((folder / "objects.pickle.gz").read_bytes()))
    states = States(*map(np.array, json.loads((folder / "decisions.json").read_text())["states"]))
    for name, policy in stored["policies"].items():
        (wait, activation), (stored_wait, stored_activation) = policy(states), stored["decisions"][name]
        assert wait == pytest.approx(stored_wait, rel=1e-4) and (activation == stored_activation).all(), name
    assert [type(figures) for figures in stored["figures"]] == [Score, Performance, FamilyScore]
    assert all(asdict(figures)["cost"] == pytest.approx(1.32, rel=0.05) for figures in stored["figures"])


def test_stored_pickles_still_load():
    model = SAC.load(STORED / "with-model" / "model.zip", device="cpu")
    assert model.replay_buffer_class.__name__ == "CenteringBuffer"
    states = States(np.array([0.5, 2.0]), np.array([[0, 0], [1, 0]]), np.array([[0, 0], [1.0, 0]]))
    ours, theirs = (load_policy(STORED / "with-model" / name, "S3")(states) for name in ("policy.npz", "model.zip"))
    assert ours.wait == pytest.approx(theirs.wait, abs=1e-5) and (ours.activation == theirs.activation).all()
    scenario, space = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert scenario.to_dict() == load_scenario("Satellite").to_dict() and space.sample() in space


def test_a_sweep_finds_the_runs_of_an_earlier_release_and_of_its_defaults(aoi):
    shutil.copytree(STORED / "sweep", "runs")
    found = aoi("sweep", STORED / "scenario.toml", "--seeds", 1, "--steps", 8192, "--set", "checkpoints=1", "--json")
    assert [run["status"] for run in found["runs"]] == ["skipped"] and len(list(Path("runs").iterdir())) == 1


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_run_of_version_2_opens_whole_and_its_policy_and_zip_act_as_they_did(algo):
    folder = DATA / "format-2"
    run, expected = load_run(folder / algo), json.loads((folder / "decisions.json").read_text())
    assert run.scenario == load_scenario(folder / "scenario.toml") and run.result.cost == expected[algo]["cost"]
    for source in (run.folder, run.folder / "model.zip"):
        wait, activation = load_policy(source, run.scenario)(States(*map(np.array, expected["states"])))
        assert (
            wait == pytest.approx(expected[algo]["wait"], rel=1e-4)
            and activation.tolist() == expected[algo]["activation"]
        )


def test_a_saved_score_of_version_2_opens():
    scenario, result = load_result(DATA / "format-2" / "saved")
    assert (scenario.max_sampling_rate, result.method, result.seed) == (0.05, "outside", 4) and result.sampling_rate > 0


@pytest.fixture
def pickled():
    return pickle.loads(gzip.decompress((DATA / "format-3" / "objects.pickle.gz").read_bytes()))


def test_the_policies_and_the_zip_of_version_3_act_as_they_did(pickled):
    run = load_run(DATA / "format-3" / "sac")
    stored = {"zip": load_policy(run.folder / "model.zip", run.scenario), "run": load_policy(run.folder)}
    assert pickled["states"].belief.shape == (6, 1, 2)
    for name, policy in [*pickled["policies"].items(), *stored.items()]:
        (wait, activation), (stored_wait, stored_activation) = policy(pickled["states"]), pickled["decisions"][name]
        assert wait == pytest.approx(stored_wait, rel=1e-4) and (activation == stored_activation).all(), name


def test_the_records_of_version_3_open_whole(pickled):
    run, (_, saved) = load_run(DATA / "format-3" / "sac"), load_result(DATA / "format-3" / "saved")
    for record, path in ((run.result, "sac/result.json"), (saved, "saved/score.json")):
        stored = json.loads((DATA / "format-3" / path).read_text())
        later = ["env_keywords", "penalty", *(["curve", "learner"] if record is saved else [])]
        assert {"format_version": 3} | record.model_dump() == stored | dict.fromkeys(later)
    overrides, resolved = pickled["settings"]
    assert (pickled["result"], resolved) == (run.result, run.settings) and saved.cost == pickled["figures"][0].cost
    assert overrides.resolved(load_scenario("Quad")).changes() == {"envs": 3}


def test_a_pickled_env_of_version_3_goes_on_as_it_would_have(pickled):
    observation, reward, *_ = pickled["env"].step([20, 0])
    assert [*observation, reward] == pytest.approx([*pickled["next"][0], pickled["next"][1]], rel=1e-6)
