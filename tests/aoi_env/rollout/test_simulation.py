import math

import gymnasium as gym
import numpy as np
import pytest

from agents.policies import pretrained
from aoi_env import AoIEnv, InputError, Predictor, from_predict, load_scenario, simulate
from aoi_env.rollout.measuring.cost_rate import measure
from aoi_env.rollout.measuring.simulation import Simulation, run_policy
from baselines import rule, solve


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


@pytest.mark.parametrize(
    ("route", "cost"),
    [({"mean": 3600}, 0.5), ({"mean": 1, "loss": 0.999}, 500), ({"mean": 1}, 1e-7)],
)
def test_rare_deliveries_make_the_run_longer_and_not_the_figure_wrong(scenario_of, route, cost):
    scenario = scenario_of({"law": "exponential"} | route, cost=cost)
    timeout = rule(scenario, "timeout")
    found = simulate(scenario, timeout, 100_000)
    assert found.cost == pytest.approx(timeout.performance.cost, abs=1.3 * found.ci95) and found.ci95 < 0.1 * found.cost


def test_a_run_that_is_too_short_says_so_and_how_many_events_would_do(scenario_of):
    scenario = scenario_of({"law": "exponential", "mean": 1e5}, cost=0.5)
    with pytest.warns(UserWarning, match=r"too short.*about 70,7\d\d steps.*about \d{3},000,000 events would do"):
        found = simulate(scenario, every(math.sqrt(2)), 100_000)
    assert math.isnan(found.cost) and found.diverged is None


def test_a_policy_that_drifts_gets_no_narrow_interval():
    calls = []
    found = run_policy(
        load_scenario("S3"), lambda s: calls.append(1) or every(len(calls) / 200)(s), 50_000, 0, patient=False
    )
    assert "still drifts" in found.performance.warning and math.isnan(found.performance.cost)


def test_the_interval_allows_for_a_tail_that_the_run_never_meets(scenario_of):
    zero_wait = rule("S1", "zw")
    runs = [simulate("S1", zero_wait, 30_000, seed) for seed in range(20)]
    assert sum(abs(run.cost - zero_wait.performance.cost) <= run.ci95 for run in runs) >= 18
    for route, reason in (
        ({"law": "lomax", "shape": 1.9, "scale": 1}, "variance"),
        ({"law": "constant", "value": 1, "loss": 1e-9}, "for ever"),
    ):
        assert reason in simulate(scenario_of(route), rule(scenario_of(route), "zw"), 16_000).diverged


def test_copies_of_a_periodic_policy_are_not_all_cut_at_the_same_point(scenario_of):
    scenario = scenario_of({"law": "constant", "value": 1}, cost=5)
    found, exact = simulate(scenario, rule(scenario, "timeout"), 16_050), rule(scenario, "timeout").performance.cost
    assert abs(found.cost - exact) <= found.ci95 < 1e-3


def test_events_have_a_limit():
    with pytest.raises(
        InputError, match="events is 1000000000000000; it must be a whole number from 1 to 10,000,000,000"
    ):
        simulate("S3", every(1), 10**15)


def test_a_state_without_its_batch_axis_is_told_how_to_get_one():
    env, optimum = AoIEnv("S3"), solve("S3")
    env.reset(seed=0)
    state = env.get_state()
    for method in (optimum, optimum.relative_value, rule("S3", "timeout"), rule("S3", "zw"), pretrained("S3")):
        with pytest.raises(InputError, match=r"no batch axis.*rows\(None\)"):
            method(state)
        assert np.shape(method(state.rows(None))[0]) in ((), (1,))


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize("period", [1e-3, 1e-2, 0.05])
def test_no_run_takes_more_events_than_its_limit(scenario_of, replay, period):
    samples = np.random.default_rng(0).exponential(1, 3000).tolist()
    scenario, events = scenario_of({"law": "trace", "samples": samples, "interval": 0.1}, replay=replay), []

    def resends_when_stale(states):
        events.append(len(states.age))
        return np.where(states.age > 3, period, every(1)(states)[0]), np.ones_like(states.busy)

    figures = measure(Simulation(scenario, resends_when_stale, 32, 0), 16_000, 130_000).performance
    assert sum(events) <= 130_000 and (math.isfinite(figures.cost) or "events would do" in figures.warning)


def patient_once(wait):
    """It stands for a policy with a rare state: one decision of the whole run, with a packet under way, waits long."""
    calls = []

    def policy(states):
        waits, activation = every(2)(states)
        calls.append(1)
        if len(calls) >= 200 and 0 not in calls and states.busy.any():
            waits[states.busy[:, 0].argmax()] = wait
            calls.append(0)
        return waits, activation

    return policy


@pytest.mark.parametrize(
    ("route", "replay", "reason"),
    [
        ({"law": "constant", "value": 1, "loss": 1e-4}, False, "for ever"),
        ({"law": "trace", "samples": [1.0, 0.5] * 1000, "interval": 1, "loss": 1e-4}, True, "for ever"),
        ({"law": "lomax", "shape": 1.9, "scale": 1}, False, "variance"),
        ({"law": "exponential", "mean": 1}, False, None),
    ],
)
def test_one_endless_wait_in_a_whole_run_counts_though_its_packet_arrived(scenario_of, route, replay, reason):
    found = simulate(scenario_of(route, replay=replay), patient_once(math.inf), 1000 if not replay else 400_000)
    assert reason in found.diverged if reason else math.isfinite(found.cost)


def test_one_very_long_wait_on_a_lossy_route_widens_the_interval(scenario_of):
    found = simulate(scenario_of({"law": "constant", "value": 1, "loss": 1e-4}), patient_once(1e6), 50_000)
    assert found.ci95 == pytest.approx(1e-4 * 1e12 / 2 / 50_000, rel=0.3)
