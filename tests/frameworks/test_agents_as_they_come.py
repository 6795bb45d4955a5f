"""Agents and wrappers of other libraries get the score that a plain loop, or a formula, gives."""

import gymnasium as gym
import numpy as np
import pytest

from agents.policies import load_policy
from aoi_env import InputError, Predictor, from_predict, load_scenario
from baselines import evaluate, rule, score

pytestmark = pytest.mark.frameworks


def agree(one, other):
    return abs(one.cost - other.cost) < 1.5 * (one.ci95 + other.ci95) < 0.1 * one.cost


def test_a_maskable_model_gets_its_masks_in_its_env_as_a_policy_and_as_a_zip(tmp_path):
    from sb3_contrib import MaskablePPO

    from agents.vec_env import SB3VecEnv

    env = SB3VecEnv("S3", 64, actions="flat", max_episode_steps=None)
    model = MaskablePPO("MlpPolicy", env, n_steps=8, seed=0)
    model.policy.action_net.bias.data[2] += 100  # Without masks it would stop the clock.
    model.policy.action_net.bias.data[15 * 3 + 2] += 50
    model.save(tmp_path / "model.zip")
    in_its_env = evaluate(model, env, 32_000)
    for policy in (from_predict(model, env), load_policy(tmp_path / "model.zip", "S3")):
        assert agree(in_its_env, score("S3", policy, 32_000))


def test_a_zip_of_ars_scores_as_its_model_does(tmp_path):
    from sb3_contrib import ARS

    model = ARS("LinearPolicy", gym.make("aoi_env:AoI-S3-v0", actions="box"), seed=0)
    model.save(tmp_path / "model.zip")
    in_its_env = evaluate(model, gym.make_vec("aoi_env:AoI-S3-v0", 64, actions="box"), 32_000)
    assert agree(in_its_env, score("S3", load_policy(tmp_path / "model.zip", "S3"), 32_000))


def test_the_state_carries_over_the_seeded_resets_of_minaris_collector(monkeypatch, tmp_path):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    policy, env = rule("Twin", "timeout"), gym.make("aoi_env:AoI-Twin-v0", actions="exact", max_episode_steps=50)
    collected = evaluate(Predictor(policy, env), minari.DataCollector(env), 16_000)
    assert abs(collected.cost - policy.performance.cost) < 1.5 * collected.ci95 < 0.01 * collected.cost


def test_a_recurrent_model_keeps_its_memory_and_is_refused_without_it(tmp_path):
    from sb3_contrib import RecurrentPPO

    from agents.vec_env import SB3VecEnv

    env = SB3VecEnv("S3", 64, wait_buckets=[0.3, 0.6, 1.5], max_episode_steps=None)
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 8}, seed=1)
    scored, observations, state, totals = evaluate(model, env, 100_000), env.reset(), None, np.zeros(2)
    for step in range(3000):
        actions, state = model.predict(observations, state, np.full(64, step == 0), deterministic=True)
        observations, _, _, infos = env.step(actions)
        totals += [sum(info[key] for info in infos) for key in ("cost", "duration")]
    assert scored.cost == pytest.approx(totals[0] / totals[1], rel=0.015)
    with pytest.warns(UserWarning, match="recurrent.*evaluate"):
        from_predict(model, "S3")
    model.save(tmp_path / "model.zip")
    with pytest.raises(InputError, match=r"recurrent.*evaluate"):
        load_policy(tmp_path / "model.zip", "S3")


@pytest.mark.filterwarnings("ignore:.* is set to None")
def test_minari_recovers_an_env_that_was_made_of_objects_and_scored(monkeypatch, tmp_path):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    scenario, buckets = load_scenario("S3"), np.linspace(0, 3, 32)
    env = minari.DataCollector(gym.make("aoi_env:AoI-v0", scenario=scenario, wait_buckets=buckets))
    evaluate(lambda seen: np.array([15, 2]), env, 1)
    env.reset(seed=1)
    for _ in range(1000):
        env.step(np.array([15, 2]))
    env.create_dataset("aoi/objects-v0")
    dataset = minari.load_dataset("aoi/objects-v0")
    recovered = dataset.recover_environment().unwrapped
    assert recovered.scenario == scenario and (recovered.wait_buckets == buckets).all()
    assert max(map(len, dataset)) == 1000  # No episode was appended to one of the score's.
