import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from aoi_env import InputError, SB3VecEnv, SemiMarkovBuffer, evaluate, load_scenario
from aoi_env.scenarios.timescale import time_scale

MODES = {"actions": "spacing", "observation": "scaled"}


def test_the_advantages_are_those_of_a_gae_by_hand():
    """Rewards halve in each unit of time, and their rate is −12 / 4. Step 2 is truncated in a state worth 8."""
    space = spaces.Box(0, 1, (1,))
    buffer = SemiMarkovBuffer(4, space, space, "cpu", gae_lambda=0.5, gamma=1, discount_time=1 / math.log(2))
    steps = [(-1, 1, 2, 0, False), (-7, 2, 4, 8, False), (-1, 0, 1, 0, True), (-3, 1, 3, 0, False)]
    for reward, duration, value, bootstrap, is_start in steps:
        buffer.note_step(reward, duration)
        buffer.add(np.zeros(1), np.zeros(1), reward + bootstrap, is_start, torch.tensor([value]), torch.zeros(1))
    buffer.compute_returns_and_advantage(torch.tensor([10.0]), np.array([False]))
    # The TD errors are 2 + 4/2 − 2, −1 + 8/4 − 4, −1 + 3 − 1, and 0 + 10/2 − 3.
    advantages = [2 + 0.5 * 0.5 * -3, -3, 1 + 0.5 * 2, 2]
    assert buffer.advantages.ravel() == pytest.approx(advantages, abs=1e-4)
    assert buffer.returns.ravel() == pytest.approx(np.add(advantages, [2, 4, 1, 3]), abs=1e-4)


class OneStepReturns(BaseCallback):
    """Holds a rollout's returns, at λ = 0, to what the env and the critic say of each step."""

    def __init__(self):
        super().__init__()
        self.steps, self.truncations = [], 0

    def _on_step(self):
        infos, observations = self.locals["infos"], self.locals["new_obs"]
        finals = [info.get("terminal_observation", seen) for info, seen in zip(infos, observations, strict=True)]
        with torch.no_grad():
            values = self.model.policy.predict_values(torch.as_tensor(np.array(finals))).numpy().ravel()
        self.steps.append([self.locals["rewards"].copy(), [info["duration"] for info in infos], values])
        self.truncations += self.locals["dones"].sum()
        return True

    def _on_rollout_end(self):
        rewards, durations, values = np.array(self.steps).transpose(1, 0, 2)
        discounts = 0.9 * np.exp(-durations / time_scale(load_scenario("S3")) / 2)
        expected = rewards - rewards.sum() / durations.sum() * durations + discounts * values
        assert self.model.rollout_buffer.returns == pytest.approx(expected, abs=1e-4)


def native():
    return SB3VecEnv("S3", 4, max_episode_steps=3, **MODES)


def ordinary():
    return DummyVecEnv([lambda: gym.make("AoI-S3-v0", max_episode_steps=3, reward="cost", **MODES)] * 4)


@pytest.mark.parametrize("algorithm", [PPO, A2C])
@pytest.mark.parametrize("make", [native, ordinary, lambda: VecNormalize(VecMonitor(native()))])
def test_stock_algorithms_discount_by_time_also_where_an_episode_is_cut(algorithm, make, tmp_path):
    buffer = {"rollout_buffer_class": SemiMarkovBuffer, "rollout_buffer_kwargs": {"discount_time": 2}}
    algorithm("MlpPolicy", make(), n_steps=16, gamma=0.9, gae_lambda=0, seed=0, **buffer).save(tmp_path / "model")
    check = OneStepReturns()
    algorithm.load(tmp_path / "model", make(), "cpu").learn(64, [SemiMarkovBuffer.callback(), check])
    assert check.truncations == 20


def test_stock_ppo_learns_with_it_from_the_plain_cost(learned_gap):
    envs = SB3VecEnv("S3", 128, reward="cost", wait_buckets=12, **MODES)
    keywords = {"n_steps": 8, "batch_size": 512, "n_epochs": 3, "gamma": 1, "gae_lambda": 0.3, "ent_coef": 0.02}
    keywords["policy_kwargs"] = {"activation_fn": torch.nn.ReLU}
    model = PPO("MlpPolicy", envs, 4e-3, rollout_buffer_class=SemiMarkovBuffer, seed=0, device="cpu", **keywords)
    untrained = evaluate(model, envs, events=30_000).gap
    model.learn(80_000, SemiMarkovBuffer.callback())
    assert evaluate(model, envs, events=100_000).gap < learned_gap < untrained


def test_what_is_missing_or_wrong_is_named():
    def model(envs, **keywords):
        return PPO("MlpPolicy", envs, n_steps=16, rollout_buffer_class=SemiMarkovBuffer, device="cpu", **keywords)

    with pytest.raises(InputError, match=r"callback=SemiMarkovBuffer\.callback\(\)"):
        model(native()).learn(64)
    with pytest.raises(InputError, match="rollout_buffer_class=SemiMarkovBuffer"):
        PPO("MlpPolicy", native(), device="cpu").learn(64, SemiMarkovBuffer.callback())
    with pytest.raises(InputError, match="discount_time is 0"):
        model(native(), rollout_buffer_kwargs={"discount_time": 0})
    with pytest.raises(InputError, match="no dict observations"):
        PPO("MultiInputPolicy", SB3VecEnv("S3", 4, observation="dict"), rollout_buffer_class=SemiMarkovBuffer)
