import gymnasium as gym
import numpy as np
import pytest

from aoi_env import Decisions, simulate
from aoi_env.rollout.measuring.simulation import run_policy
from baselines import evaluate, lower_bound, score

CALM, OUTAGE, PERIOD = 2000, 100, 0.5  # The first two are the probes of `one_outage`.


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


def after_each_delivery(states):
    """It is deterministic, so on a log that wraps round it falls into one orbit."""
    return Decisions(np.where(states.busy[:, 0], 9.0, np.maximum(2 - states.age, 0)), np.ones_like(states.busy))


@pytest.mark.slow
def test_more_events_or_copies_only_narrow_a_score_on_a_short_log(scenario_of):
    samples = np.random.default_rng(0).gamma(1, 2, 60).clip(0.1, 8).tolist()
    scenario = scenario_of({"law": "trace", "samples": samples, "interval": 2.5}, replay=True)
    with pytest.warns(UserWarning, match="holds only about .* deliveries, so a rule can fit"):
        *others, longest = (simulate(scenario, after_each_delivery, events) for events in (30_000, 300_000, 3_000_000))
        envs = gym.make_vec("aoi_env:AoI-v0", 100, scenario=scenario, actions="exact")
        others.append(evaluate(lambda seen: after_each_delivery(envs.get_state()), envs, 300_000))
    assert all(abs(each.cost - longest.cost) < 1.5 * (each.ci95 + longest.ci95) for each in others)
    assert longest.ci95 < others[1].ci95 < others[0].ci95


def test_a_routes_loss_is_drawn_for_each_packet_and_the_bound_still_holds(scenario_of):
    route = {"law": "trace", "samples": [0.25] * 200, "interval": 10, "resolution": 0, "loss": 0.3}
    scenario = scenario_of(route, route, cost=0.01, replay=True)
    result, lost = score(scenario, periodic, 200_000), 0.3**2
    assert result.age == pytest.approx(0.25 + PERIOD / 2 * (1 + lost) / (1 - lost), rel=0.005)
    assert 0.6 * result.cost < lower_bound(scenario) < result.cost / (1 + result.gap)


def test_resends_that_have_next_to_no_chance_in_a_stall_do_not_lengthen_the_plan(scenario_of):
    """By the trace's law, a packet that gets 0.02 arrives once in 2000 tries. In replay the clock ends the stall."""
    samples = [0.01] + [0.25] * CALM + [-1] * 20
    scenario = scenario_of({"law": "trace", "samples": samples, "interval": 1, "resolution": 0}, replay=True)

    def frantic_in_stalls(states):
        return np.where((states.age > 2) & (states.age < 22), 0.02, periodic(states)[0]), np.ones_like(states.busy)

    figures = run_policy(scenario, frantic_in_stalls, 64_000, 0, patient=False).performance
    stall_area, stall_sends = 20.5**2 / 2, 18.5 / 0.02
    exact = ((len(samples) - 20) * (0.5 + 0.2 / PERIOD) + stall_area + 0.2 * stall_sends) / len(samples)
    assert figures.warning is None and figures.cost == pytest.approx(exact, rel=0.01)
