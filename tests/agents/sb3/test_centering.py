import numpy as np
import pytest

from agents.sb3.training_env import TrainingEnv
from agents.settings import Settings
from aoi_env import load_scenario


@pytest.mark.parametrize(("steady_rate", "least", "most"), [(True, 0, 0.01), (False, 0.05, 1)])
def test_short_episodes_bias_the_envs_own_rate_and_not_the_steady_one(steady_rate, least, most):
    route = {"law": "gamma", "mean": 0.01, "std": 0.005, "shift": 1}
    scenario = load_scenario({"sampling_cost": 0.01, "transmission_cost": 0.01, "routes": [route]})
    # An episode is five sends and their deliveries, so that whole periods follow its first delivery.
    settings = Settings(envs=256, episode_steps=10, actions="spacing", wait_buckets=[1.2], steady_rate=steady_rate)
    env = TrainingEnv(scenario, settings.resolved(scenario))
    env.seed(0)
    env.reset()
    for _ in range(10 * 40):
        _, rewards, _, infos = env.step(np.zeros((256, 3), dtype=int))
    cost, duration = infos[0]["batch"]["cost"], infos[0]["batch"]["duration"]
    centered_on = (rewards * env.native.time_scale**2 + cost).sum() / duration.sum()
    true_rate = 1.01 + 1.2 / 2 + 0.02 / 1.2  # The mean delay, half a period, and the price of a send.
    assert least <= abs(centered_on / true_rate - 1) < most
