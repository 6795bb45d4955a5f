import math

import gymnasium as gym
import numpy as np
import pytest

from aoi_env import InputError, Predictor, from_predict, simulate


def every(period):
    return lambda states: (np.maximum(period - states.service_age.max(axis=1), 0), np.ones_like(states.busy))


def test_the_interval_covers_the_exact_cost_about_95_times_in_100(scenario_of):
    def periodic(states):
        return np.where(states.busy[:, 0], math.sqrt(2), np.maximum(math.sqrt(2) - states.age, 0)), np.ones_like(
            states.busy
        )

    scenario = scenario_of({"law": "exponential", "mean": 1}, cost=0.5)
    runs = [simulate(scenario, periodic, 16_000, seed) for seed in range(100)]
    assert 88 <= sum(abs(run.cost - 1 - math.sqrt(2)) <= run.ci95 for run in runs) < 100


@pytest.mark.parametrize(
    ("name", "period", "reason"),
    [
        ("S3", 0.0, "stops the clock"),
        ("Twin", 0.5, "starves"),
        ("Twin", 1e-9, "starves"),
        ("Lossy", np.inf, "for ever"),
    ],
)
def test_a_diverging_policy_is_reported_promptly(name, period, reason):
    calls = []
    found = simulate(name, lambda states: calls.append(1) or every(period)(states), 10**9)
    assert found.cost == math.inf and reason in found.diverged and len(calls) < 1000


def test_a_policy_with_a_bad_answer_is_refused():
    with pytest.raises(InputError, match="policy's activation"):
        simulate("S3", lambda states: (states.age, np.zeros_like(states.busy)))


@pytest.mark.parametrize(
    ("actions", "observation"), [("pair", "raw"), ("flat", "scaled"), ("box", "dict"), ("exact", "raw")]
)
def test_predict_adapts_both_ways(actions, observation):
    def policy(states):
        return np.where(states.busy.any(axis=1), 0.5, 1.0), np.column_stack([states.age < 1.1, states.age >= 1.1])

    env = gym.make("aoi_env:AoI-S3-v0", actions=actions, observation=observation, wait_buckets=[0, 0.5, 1])
    model = Predictor(policy, env)
    assert model.predict(env.reset(seed=0)[0])[0] in env.action_space
    assert simulate("S3", from_predict(model, env), 16_000) == simulate("S3", policy, 16_000)
