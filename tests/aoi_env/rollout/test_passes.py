import gymnasium as gym
import numpy as np
import pytest

from aoi_env import simulate
from baselines import evaluate

CALM, OUTAGE, PERIOD = 2000, 100, 0.5


@pytest.fixture
def one_outage(scenario_of):
    samples = [0.25] * CALM + [-1] * OUTAGE
    return scenario_of({"law": "trace", "samples": samples, "interval": 1, "resolution": 0}, cost=0.05, replay=True)


def periodic(states):
    return np.maximum(PERIOD - states.newest, 0), np.ones_like(states.busy)


def exact_cost():
    """One spacing between delivered samples spans the outage, and makes two thirds of the cost."""
    spacings = np.append(np.full(int(CALM / PERIOD) - 1, PERIOD), OUTAGE + PERIOD)
    return (spacings * (0.25 + spacings / 2)).sum() / spacings.sum() + 0.1 / PERIOD


def test_a_score_in_replay_weighs_a_rare_stall_just_as_the_log_does(one_outage):
    figures = simulate(one_outage, periodic, events=20_000)
    assert figures.cost == pytest.approx(exact_cost(), abs=figures.ci95) and figures.ci95 < 0.01 * figures.cost


def test_an_agent_in_its_own_env_gets_the_same_cost(one_outage):
    envs = gym.make_vec("aoi_env:AoI-v0", 16, scenario=one_outage, actions="spacing", wait_buckets=[PERIOD])
    result = evaluate(lambda observations: np.zeros((16, 3), dtype=int), envs, events=50_000)
    assert result.cost == pytest.approx(exact_cost(), abs=result.ci95) and result.ci95 < 0.01 * result.cost
    assert 0 < result.gap_at_most > result.gap
