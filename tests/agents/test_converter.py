import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.vec_env import VecNormalize

from aoi_env import AoIVectorEnv, Converter, InputError, SB3VecEnv, States
from aoi_env.spaces.actions import ACTION_MODES


def assert_same_states(found, expected):
    assert found._asdict().keys() == expected._asdict().keys()
    for name, values in expected._asdict().items():
        np.testing.assert_allclose(getattr(found, name), values, rtol=1e-4, atol=1e-6)
    assert ((found.service_age == 0) == (expected.service_age == 0)).all()


@pytest.mark.parametrize("is_normalised", [False, True])
@pytest.mark.parametrize("mode", ["raw", "scaled", "dict"])
@pytest.mark.parametrize(("scenario", "knowledge"), [("S3", "state"), ("Fading", "belief"), ("Harvest", "state")])
def test_observations_turn_into_the_envs_states_and_back(scenario, knowledge, mode, is_normalised):
    inner = SB3VecEnv(scenario, 50, observation=mode, knowledge=knowledge)
    env = VecNormalize(inner, clip_obs=50) if is_normalised else inner
    env.seed(0)
    env.reset()
    inner.native.action_space.seed(0)
    for _ in range(20):
        observations, *_ = env.step(inner.native.action_space.sample())
    convert = Converter(env)
    assert_same_states(convert.to_states(observations), inner.native.get_state())
    again = convert.to_observations(inner.native.get_state())
    for key in observations if mode == "dict" else [slice(None)]:
        np.testing.assert_allclose(again[key], observations[key], atol=1e-5)


@pytest.mark.parametrize("mode", ACTION_MODES)
def test_actions_turn_into_the_decisions_that_the_env_takes_and_back(mode):
    env, exact = (AoIVectorEnv(50, "S3", actions=each) for each in (mode, "exact"))
    convert = Converter(env)
    env.reset(seed=0), exact.reset(seed=0), env.action_space.seed(0)
    for _ in range(10):
        actions, states = env.action_space.sample(), env.get_state()
        decisions = convert.to_decisions(actions, states)
        np.testing.assert_allclose(env.step(actions)[4]["cost"], exact.step(decisions)[4]["cost"])
        again = convert.to_decisions(convert.to_actions(decisions, states), states)
        assert (
            again.wait == pytest.approx(decisions.wait, abs=1e-5) and (again.activation == decisions.activation).all()
        )


def test_gymnasiums_usual_wrappers_are_undone():
    env = wrappers.FlattenObservation(gym.make("AoI-S3-v0", observation="dict", actions="box"))
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(wrappers.ClipAction(env)))
    env.reset(seed=0)
    for _ in range(20):
        observation, reward, _, _, info = env.step(np.array([-0.5, 3, -3]))
    convert, inner = Converter(env), env.unwrapped
    states = convert.to_states(observation)
    assert_same_states(states, inner.get_state().rows(None))
    assert convert.to_observations(states)[0] == pytest.approx(observation, abs=1e-5)
    assert convert.to_decisions([[5, 3, -3]], states).wait == pytest.approx(inner.wait_buckets[-1])
    centered = (inner.task.reference_rate * info["duration"] - info["cost"]) / inner.time_scale**2
    assert convert.outer_rewards(np.array([centered])) == pytest.approx(reward)


@pytest.mark.parametrize(
    "row",
    [
        [-1, 0, 0, 0, 0],
        [1, 0.5, 0, 0, 0],
        [1, 1, 0, 2, 0],
        [1, 0, 0, 0.5, 0],
        [np.nan, 0, 0, 0, 0],
        [np.inf, 0, 0, 0, 0],
    ],
)
def test_an_impossible_observation_is_refused_by_its_row(row):
    with pytest.raises(InputError, match=r"rows \[1\] show no possible state"):
        Converter(AoIVectorEnv(1, "S3")).to_states([[1, 1, 0, 1, 0], row])


def test_a_clipped_observation_is_refused():
    very_old = States(np.array([1e9]), np.zeros((1, 2), dtype=bool), np.zeros((1, 2)))
    for env in (AoIVectorEnv(1, "S3", observation="scaled"), VecNormalize(SB3VecEnv("S3"))):
        with pytest.raises(InputError, match="clipped"):
            Converter(env).to_states(Converter(env).to_observations(very_old))


def test_normalisers_that_differ_from_copy_to_copy_are_refused():
    env = gym.make_vec("AoI-S3-v0", 2, "sync", wrappers=[wrappers.NormalizeObservation])
    with pytest.raises(InputError, match="differs from copy to copy"):
        Converter(env)
