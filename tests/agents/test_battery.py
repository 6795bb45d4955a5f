import json

import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC

from aoi_env import Settings, States, from_predict, load_policy, load_scenario, train

SMALL = {
    "ppo": {"steps": 2048, "envs": 16, "batch_size": 128},
    "sac": {"steps": 800, "envs": 16, "learning_starts": 200, "batch_size": 32},
    "dqn": {"steps": 800, "envs": 16, "learning_starts": 200},
}


def one_route(unit=1.0):
    battery, route = {"capacity": 2, "recharge_rate": 1 / unit}, {"law": "exponential", "mean": unit}
    return load_scenario({"sampling_cost": 0, "transmission_cost": 0, "battery": battery, "routes": [route]})


@pytest.mark.parametrize(("algo", "library"), [("ppo", PPO), ("sac", SAC), ("dqn", DQN)])
def test_a_policy_file_of_version_5_reads_the_charge_as_the_model_did(tmp_path, algo, library):
    run = train(one_route(), tmp_path, Settings.from_flat({"algo": algo, "checkpoints": 1} | SMALL[algo]))
    policy, env = load_policy(tmp_path), run.make_env()
    age, busy, charge = np.linspace(0, 2, 200), np.zeros((200, 1), bool), np.ones(200, int)
    half_full, full = (States(age, busy, 0.0 * busy, charge=units) for units in (charge, 2 * charge))
    model = from_predict(library.load(tmp_path / "model.zip"), env)
    for states in (half_full, full):
        assert policy(states).wait == pytest.approx(model(states).wait, abs=1e-5)
    assert (policy(half_full).wait != policy(full).wait).any()
    assert policy.header.format_version == json.loads((tmp_path / "run.json").read_text())["format_version"] == 5


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_ppo_learns_to_save_its_charge_in_any_unit_of_time(tmp_path, unit):
    """To send each unit when it comes has a mean age of 2, which is 16% above the optimum."""
    result = train(one_route(unit), tmp_path, Settings(steps=200_000, checkpoints=2)).result
    assert result.cost == pytest.approx(1.71975 * unit, rel=0.03)
