import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from agents.vec_env import SB3VecEnv
from aoi_env import SCENARIOS, InputError, Predictor

S3 = "aoi_env:AoI-S3-v0"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*SCENARIOS, None])
def test_the_env_checker_passes_on_every_id_without_a_warning(name):
    check_env(gym.make(f"aoi_env:AoI-{name}-v0") if name else gym.make("aoi_env:AoI-v0", scenario="Lossy"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("actions", "observation"), [("flat", "scaled"), ("box", "raw"), ("pair", "dict")])
def test_the_env_checker_passes_in_the_other_modes(actions, observation):
    check_env(gym.make(S3, actions=actions, observation=observation), skip_render_check=False)


@pytest.mark.parametrize("make", [lambda: S3, lambda: make_vec_env(S3, n_envs=2)])
def test_ppo_takes_an_id_with_the_render_mode_that_it_passes_unasked(make):
    model = PPO("MlpPolicy", make(), n_steps=64, device="cpu").learn(128)
    assert (model.num_timesteps, model.get_env().render_mode) == (128, "rgb_array")


@pytest.mark.parametrize("make", [lambda: Monitor(gym.make(S3)), lambda: VecMonitor(SB3VecEnv("S3", 2))])
def test_evaluate_policy_ends_under_a_policy_that_always_waits_0(make):
    hasty = Predictor(lambda states: (0 * states.age, np.ones_like(states.busy)), gym.make(S3))
    returns, lengths = evaluate_policy(hasty, make(), 2, return_episode_rewards=True)
    assert lengths == [1000, 1000] and max(returns) < 0


def test_the_adapter_returns_what_dummy_vec_env_returns():
    ours = SB3VecEnv("S3", 3, max_episode_steps=7)
    theirs = DummyVecEnv([lambda: gym.make("aoi_env:AoI-v0", scenario="S3", max_episode_steps=7)] * 3)
    assert ours.seed(5) == theirs.seed(5)
    np.testing.assert_equal(ours.reset(), theirs.reset())
    ours.action_space.seed(0)
    for step in range(1, 22):
        actions = np.array([ours.action_space.sample() for _ in range(3)])
        found = ours.step(actions)
        np.testing.assert_equal(found, theirs.step(actions))
        assert found[3][0]["TimeLimit.truncated"] == ("terminal_observation" in found[3][0]) == (step % 7 == 0)


@pytest.mark.parametrize(("observation", "network"), [("raw", "MlpPolicy"), ("dict", "MultiInputPolicy")])
def test_the_adapter_trains_under_vec_monitor_and_vec_normalize(observation, network):
    env = VecNormalize(VecMonitor(SB3VecEnv("S3", 4, max_episode_steps=10, observation=observation)))
    model = PPO(network, env, n_steps=32, device="cpu").learn(128)
    assert [episode["l"] for episode in model.ep_info_buffer] == [10] * 12


def test_the_adapter_reaches_the_native_env_and_refuses_to_set_copies_apart():
    env = SB3VecEnv("S3", 3, actions="flat", render_mode="rgb_array")
    env.set_options({"state": (2, [1, 0], [0, 0])})
    assert env.reset()[:, 0].tolist() == [2, 2, 2]
    assert [image.shape for image in env.get_images()] == [(400, 640, 3)] * 3
    assert [state.age for state in env.env_method("get_state", indices=[0, 2])] == [2, 2]
    assert (~np.stack(env.env_method("action_masks"))).sum(axis=1).tolist() == [2, 2, 2]
    env.set_attr("label", 7)
    assert env.get_attr("label") == [7, 7, 7] and env.env_method("close") == [None] * 3
    for attempt in (lambda: env.set_attr("label", 8, [1]), lambda: env.env_method("close", indices=0)):
        with pytest.raises(InputError, match="indices"):
            attempt()
    with pytest.raises(InputError, match="cannot be assigned"):
        env.set_attr("scenario", "S1")
