import json
import shutil

import numpy as np
import pytest
from stable_baselines3 import PPO, SAC

from agents.policies import load_policy
from agents.runs import load_run
from agents.settings import Settings
from agents.training import train
from aoi_env import States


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


def test_a_run_of_version_3_opens_and_its_policy_backs_off_as_it_did(data):
    run, expected = load_run(data / "format-3" / "ppo"), json.loads((data / "format-3" / "backoff.json").read_text())
    wait, activation = load_policy(run.folder)(States(*map(np.array, expected["states"])))
    assert wait == pytest.approx(expected["wait"], rel=1e-4) and activation.tolist() == expected["activation"]
    assert (run.settings.preset, run.settings.steady_rate, run.result.steps) == ("small", True, 8192)
