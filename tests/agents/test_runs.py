import json
import shutil

import numpy as np
import pytest
from stable_baselines3 import PPO, SAC

from agents.policies import load_policy
from agents.results import load_result
from agents.runs import load_run, start_run
from agents.settings import Settings
from agents.training import train
from aoi_env import States, load_scenario
from aoi_env.base.files import strict_json


@pytest.mark.parametrize(("algo", "library"), [("ppo", PPO), ("sac", SAC)])
def test_a_stored_model_acts_in_the_env_that_its_run_makes(data, algo, library):
    run = load_run(data / "format-2" / algo)
    env = run.make_env(max_episode_steps=3)
    model = library.load(run.folder / "model.zip", env, device="cpu")  # It refuses an env with other spaces.
    observation, truncations = env.reset(seed=0)[0], []
    for _ in range(3):
        observation, _, _, truncated, _ = env.step(model.predict(observation)[0])
        truncations.append(truncated)
    assert truncations == [False, False, True] and env.unwrapped.scenario == run.scenario


def test_an_unfinished_run_of_version_2_resumes_with_its_own_defaults(data, tmp_path):
    run = load_run(shutil.copytree(data / "format-2" / "unfinished", tmp_path / "run"))
    finished = train(run.scenario, run.folder, Settings.from_flat(run.settings.changes() | {"algo": "sac"}))
    assert finished.settings.options["policy_kwargs"]["n_critics"] == 1
    assert run.result is None and finished.curve[:1] == run.curve and finished.result.steps == run.settings.steps


@pytest.mark.parametrize(
    ("version", "algo", "preset", "steps"),
    [(3, "ppo", "small", 8192), (4, "sac", "quick-resends", 2000), (5, "sac", "real-network", 2000)],
)
def test_a_run_with_a_guard_opens_and_its_policy_backs_off_as_it_did(data, version, algo, preset, steps):
    folder = data / f"format-{version}"
    run, expected = load_run(folder / algo), json.loads((folder / "backoff.json").read_text())
    wait, activation = load_policy(run.folder)(States(*map(np.array, expected["states"])))
    assert wait == pytest.approx(expected["wait"], rel=1e-4) and activation.tolist() == expected["activation"]
    assert (run.settings.preset, run.settings.steady_rate, run.result.steps) == (preset, True, steps)


def test_a_saved_score_of_version_4_opens_whole(data):
    folder = data / "format-4" / "saved"
    later = dict.fromkeys(["env_keywords", "penalty", "curve", "learner"])
    stored = json.loads((folder / "score.json").read_text()) | later
    assert {"format_version": 4} | json.loads(strict_json(load_result(folder)[1].model_dump())) == stored


def test_a_run_and_a_saved_score_of_version_5_open_whole_with_their_real_network(data):
    run, (scenario, saved) = load_run(data / "format-5" / "sac"), load_result(data / "format-5" / "saved")
    assert run.scenario == scenario == load_policy(run.folder).scenario
    assert (scenario.replaced, scenario.routes[0].ack.law, scenario.routes[0].ack.loss) == ("in-order", "same", 0.1)
    for record, name in ((run.result, "sac/result.json"), (saved, "saved/score.json")):
        stored = json.loads((data / "format-5" / name).read_text())
        assert {"format_version": 5} | json.loads(strict_json(record.model_dump())) == stored


@pytest.mark.parametrize("version", [4, 5])
def test_a_run_is_written_in_version_5_only_on_a_real_network(data, tmp_path, version):
    run = load_run(data / f"format-{version}" / "sac")
    start_run(tmp_path, run.scenario, run.settings, run.command)
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == version


@pytest.mark.parametrize("changes", [{}, {"preset": "small", "discount_time": 5}])
def test_settings_that_earlier_releases_would_refuse_are_written_in_version_5(tmp_path, changes):
    scenario = load_scenario("S3")
    start_run(tmp_path, scenario, Settings(**changes).resolved(scenario), "")
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 5
