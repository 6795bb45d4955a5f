import math

import numpy as np
import pytest

from agents.policies import load_policy, pretrained
from aoi_env import SCENARIOS, States, load_scenario, simulate
from aoi_env.scenarios.timescale import time_scale
from baselines import score, solve
from baselines.trained.backoff import backoff_period, choose_onset, with_guard
from baselines.trained.mlp import Header, TrainedPolicy
from baselines.trained.shipped import shipped as shipped_for

FLOOR = {"law": "gamma", "mean": 0.1, "std": 0.05, "shift": 1}


def hasty(scenario, actions="flat"):
    """An MLP that always sends on route 1 after the shortest wait or spacing."""
    scale, routes, spaced = time_scale(scenario), scenario.route_count, actions.startswith("spacing")
    outputs = {"flat": 2 * (2**routes - 1), "box": 1 + routes, "spacing": 4 * routes, "spacing-box": 3 * routes}
    width = 1 + 2 * routes + bool(scenario.battery)
    inputs = 2 * (width + 1) if spaced else width
    header = Header(
        scenario={},
        actions=actions,
        wait_buckets=[0.01 * scale, scale],
        time_scale=scale,
        activation="ReLU",
        backoff_period=backoff_period(scenario),
        algo="ppo",
        steps=0,
        command="",
    )
    return TrainedPolicy(header, scenario, [(np.zeros((inputs, outputs[actions])), np.full(outputs[actions], -9.0))])


def unguarded(policy):
    return TrainedPolicy(policy.header.model_copy(update={"backoff_period": 0.0}), policy.scenario, policy._layers)


@pytest.mark.parametrize(
    ("routes", "actions"),
    [
        *(([FLOOR, FLOOR], actions) for actions in ("flat", "box", "spacing", "spacing-box")),
        ([FLOOR | {"loss": 0.9}], "spacing"),  # Doubling the timeout would give an infinite mean age.
        ([FLOOR | {"shift": 1e9}, FLOOR], "spacing"),  # The policy's own route is as good as dead.
    ],
)
def test_a_policy_that_always_resends_too_soon_starves_only_without_the_guard(scenario_of, routes, actions):
    scenario = scenario_of(*routes)
    policy = hasty(scenario, actions)
    assert "starves" in simulate(scenario, unguarded(policy), 200_000).diverged
    performance = simulate(scenario, policy, 200_000)
    assert performance.diverged is None and performance.age < 20 * time_scale(scenario)


def test_one_unit_of_charge_still_reaches_the_second_route_when_the_first_is_dead(scenario_of):
    scenario = scenario_of(FLOOR | {"shift": 1e9}, FLOOR, battery={"capacity": 1, "recharge_rate": 5})
    performance = simulate(scenario, hasty(scenario, "spacing"), 100_000)
    assert performance.route_shares[1] > 0 and performance.age < 40 * time_scale(scenario)


def test_the_least_timeout_grows_as_the_root_of_the_age_and_holds_back_only_a_preemption(scenario_of):
    policy = hasty(scenario_of(FLOOR, FLOOR))
    scale, period = policy.scale, policy.header.backoff_period
    busy = np.array([[1, 0], [1, 0], [0, 1], [0, 1]], dtype=bool)
    wait, activation = policy(States(scale * np.array([1.0, 9, 9, 25]), busy, 0.1 * busy))
    assert wait == pytest.approx([0.01 * scale, period - 0.1, 0.01 * scale, 2 * period - 0.1])
    assert activation.tolist() == [[1, 0], [1, 0], [1, 0], [1, 1]]


@pytest.mark.parametrize("name", ["S3", "Lossy"])
def test_the_guard_costs_a_good_policy_nothing(name):
    policy = pretrained(name)
    costs = [simulate(name, version, 300_000, seed=1).cost for version in (policy, unguarded(policy))]
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)


def test_a_fitted_onset_spares_the_quick_resends_of_an_optimum_which_the_earliest_one_forbids():
    scenario, optimum = load_scenario("Lottery"), solve("Lottery")
    onset = choose_onset(scenario, lambda onset: with_guard(optimum, scenario, onset), 100_000, seed=0)
    fitted, earliest = (score(scenario, with_guard(optimum, scenario, each), 200_000).gap for each in (onset, 1))
    assert fitted < score(scenario, optimum, 200_000).gap + 0.001 and earliest > 0.1


def test_a_policy_that_starves_keeps_the_earliest_onset(scenario_of):
    scenario = scenario_of(FLOOR, FLOOR)
    starving = unguarded(hasty(scenario))
    assert choose_onset(scenario, lambda onset: with_guard(starving, scenario, onset), 50_000, seed=0) == 1


def test_every_shipped_policy_has_the_guard_and_released_files_do_not(data):
    shipped = [policy for name in SCENARIOS for policy in shipped_for(load_scenario(name)).values()]
    shipped += [pretrained("Unknown", algo) for algo in ("ppo", "ppo-laws")]
    assert all(policy.header.backoff_period > 0 for policy in shipped)
    assert load_policy(data / "format-2" / "ppo").header.backoff_period == 0


def test_the_guard_follows_a_policy_into_another_unit_of_time():
    lossy = load_scenario("Lossy").to_dict()
    routes = [route | {key: 1000 * route[key] for key in ("mean", "std", "shift")} for route in lossy["routes"]]
    policy = pretrained("Unknown")
    fitted = policy.fitted_to(load_scenario({"sampling_cost": 2e4, "transmission_cost": 2e4, "routes": routes}), "")
    assert fitted.header.backoff_period == pytest.approx(1000 * policy.header.backoff_period)


@pytest.mark.slow
def test_the_agent_for_unknown_networks_outlasts_spells_of_congestion(scenario_of, tmp_path):
    generator = np.random.default_rng(0)
    is_congested = np.arange(4000) % 1000 < 100
    np.save(tmp_path / "delays.npy", np.where(is_congested, 12, 0.3) * generator.uniform(1, 1.2, 4000))
    route = {"law": "trace", "file": str(tmp_path / "delays.npy"), "interval": 1}
    scenario = scenario_of(route, route, cost=0.02, replay=True)
    policy = pretrained("Unknown")
    with pytest.warns(UserWarning, match="trained on Unknown"):
        costs = [simulate(scenario, version, 200_000).cost for version in (policy, unguarded(policy))]
    assert math.isfinite(costs[0]) and math.isinf(costs[1])
