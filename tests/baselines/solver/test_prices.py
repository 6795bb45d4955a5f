"""Route prices, preemption costs, budgets and the statistics of the age."""

import json
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from aoi_env import AoIEnv, AoIVectorEnv, InputError, States, load_scenario, simulate
from baselines import RULES, evaluate, lower_bound, regret_map, rule, score, solve

CASES = json.loads((Path(__file__).parents[2] / "data" / "reference-prices.json").read_text())["cases"]
EXPONENTIAL = {"law": "exponential", "mean": 1}
BUDGET = CASES["exponential-budget"]["scenario"]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_optimum_matches_the_independent_reference_and_its_own_simulation(name):
    scenario, expected = CASES[name]["scenario"], CASES[name]["optimum"]
    best = solve(scenario)
    assert best.cost == pytest.approx(expected["cost"], rel=expected["tolerance"]) and lower_bound(scenario) < best.cost
    assert best.price == pytest.approx(expected.get("price", 0), rel=0.05)
    simulated = simulate(scenario, best, 500_000)
    assert simulated.cost == pytest.approx(best.cost, abs=1.7 * simulated.ci95)
    assert (simulated.age, simulated.sampling_rate) == pytest.approx((best.age, best.sampling_rate), rel=0.01)

    timeout = rule(scenario, "timeout")
    found = score(scenario, timeout, 200_000)
    assert found.cost == pytest.approx(timeout.performance.cost, abs=1.5 * found.ci95) and not found.over_budget
    assert regret_map(best, timeout).gaps.sum() == pytest.approx(timeout.performance.cost / best.cost - 1, abs=0.002)


def test_a_send_pays_its_routes_own_prices_and_for_each_packet_that_it_replaces(scenario_of):
    routes = {"law": "constant", "value": 1}, {"law": "constant", "value": 5, "loss": 1, "transmission_cost": 7}
    scenario = scenario_of(*routes, cost=1, preemption_cost=100)
    for env in (AoIEnv(scenario, wait_buckets=[0.5, 9]), AoIVectorEnv(1, scenario, wait_buckets=[0.5, 9])):
        env.reset(seed=0)
        actions = [[0, 1], [0, 2], [0, 0], [1, 0], [0, 2]]  # The delivery discards the lost packet, for free.
        assert [np.sum(env.step(np.array(each))[4]["impulse_cost"]) for each in actions] == [8, 109, 102, 0, 9]


def test_closed_forms_under_a_budget():
    best, waiting = solve(BUDGET), rule(BUDGET, "jsr")
    assert (best.age, best.sampling_rate) == pytest.approx((2, 0.5), rel=1e-4) and best.price == pytest.approx(
        2, rel=0.01
    )
    assert waiting.performance.age == pytest.approx(2.073009, abs=1e-6)
    assert waiting(States(np.zeros(1), np.zeros((1, 1), bool), np.zeros((1, 1)))).wait == pytest.approx(
        1.841406, abs=1e-5
    )
    assert [name for name in RULES if rule(BUDGET, name).performance.sampling_rate > 0.501] == ["zw"]


def test_zero_wait_has_the_known_peak_age_and_tail_and_earns_nothing_by_breaking_the_budget():
    limits, zero_wait = np.array([0, 1, 3.0]), rule(BUDGET, "zw")
    env = gym.make_vec("aoi_env:AoI-v0", 64, scenario=BUDGET, actions="exact")
    for found in (score(BUDGET, zero_wait, 200_000, age_limit=limits), evaluate(zero_wait, env, age_limit=limits)):
        assert (found.peak_age, found.sampling_rate) == pytest.approx((2, 1), rel=0.01)
        assert (np.abs(found.violation - (1 + limits) * np.exp(-limits)) <= 1.5 * np.array(found.violation_ci95)).all()
        assert found.over_budget and found.gap == pytest.approx(0.5, abs=0.02)


def test_a_budget_that_does_not_bind_changes_nothing(scenario_of):
    free, loose = solve("S3"), solve(load_scenario("S3").to_dict() | {"max_sampling_rate": 50})
    assert (loose.cost, loose.price, loose.route_shares) == (free.cost, 0, free.route_shares)
    costless = solve(scenario_of({"law": "constant", "value": 1}, cost=0, max_sampling_rate=2))
    assert (costless.cost, costless.price, costless.sampling_rate) == pytest.approx((1.5, 0, 1), rel=1e-4)


def test_where_the_rate_jumps_past_the_budget_two_policies_take_turns(scenario_of):
    # One route alone has the age 1.5 at the rate 1. The other is only worth using in turn with it.
    scenario = scenario_of(
        {"law": "constant", "value": 1}, {"law": "constant", "value": 1.3}, cost=0, max_sampling_rate=1.2
    )
    best = solve(scenario)
    simulated = simulate(scenario, best, 200_000)
    assert best.other is not None and lower_bound(scenario) < best.cost < 1.495
    assert (simulated.cost, simulated.sampling_rate) == pytest.approx((best.cost, 1.2), rel=0.003)
    assert simulate(scenario, solve(scenario), 200_000) == simulated == simulate(scenario, best, 200_000)


def test_info_has_what_a_constrained_learner_needs():
    for env in (AoIEnv(BUDGET), AoIVectorEnv(1, BUDGET)):
        assert env.reset(seed=0)[1]["excess_samples"] == 0
        for info in (env.step(np.array([20, 0]))[4] for _ in range(20)):
            assert info["excess_samples"] == (info["event"] == 1) - 0.5 * info["duration"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"preemption_cost": -1}, "preemption_cost is -1; it must be at least 0"),
        ({"max_sampling_rate": 0}, "max_sampling_rate is 0"),
        ({"max_sampling_rate": math.inf}, "finite"),
        ({"routes": [EXPONENTIAL | {"transmission_cost": True}]}, r"routes\[1\].transmission_cost"),
        ({"routes": [EXPONENTIAL | {"transmission_cost": 0}]}, r"routes\[1\].transmission_cost are both 0"),
        ({"routes": [{"law": "mixture", "parts": [EXPONENTIAL | {"weight": 1, "transmission_cost": 1}]}]}, "move it"),
    ],
)
def test_bad_values_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        load_scenario({"sampling_cost": 0, "transmission_cost": 1, "routes": [EXPONENTIAL]} | changes)


def test_only_a_scenario_with_the_new_keys_is_written_in_the_new_format():
    assert load_scenario("S3").to_dict().keys() == {
        "format_version",
        "name",
        "sampling_cost",
        "transmission_cost",
        "routes",
        "replay",
    }
    assert load_scenario("S3").to_dict()["format_version"] == 1
    for case in CASES.values():
        stored = load_scenario(case["scenario"]).to_dict()
        assert stored["format_version"] == 2 and load_scenario(stored) == load_scenario(case["scenario"])
