import copy
import math

import gymnasium as gym
import numpy as np
import pytest

from aoi_env import AoIEnv, AoIVectorEnv, Event, InputError, Predictor, evaluate, load_scenario, simulate
from aoi_env.scenarios.identity import same_problem
from aoi_env.scenarios.timescale import cost_scale, time_scale
from aoi_env.scenarios.units import converted

EXPONENTIAL = {"law": "exponential", "mean": 1}
NO_DELAY_OPTIMA = {1: 0.90120, 2: 0.71975, 3: 0.64349, 4: 0.60234, 5: 0.57713}  # At a recharge rate of 1.
THRESHOLDS = {  # Those of the optima, from a charge of 1 up.
    1: [0.901],
    2: [1.479, 0.72],
    3: [1.583, 1.144, 0.643],
    4: [1.637, 1.243, 1.005, 0.602],
    5: [1.668, 1.298, 1.098, 0.929, 0.577],
}


def constant(value, **rest):
    return {"law": "constant", "value": value} | rest


def with_battery(capacity, rate, *routes, **rest):
    battery = {"capacity": capacity, "recharge_rate": rate}
    return load_scenario({"sampling_cost": 0, "transmission_cost": 0, "routes": routes, "battery": battery} | rest)


def every(spacing, routes=1):
    return lambda states: (np.maximum(spacing - states.newest, 0), np.ones((len(states.age), routes), dtype=bool))


@pytest.mark.parametrize(
    ("battery", "words"),
    [
        ({"capacity": 0}, "battery.capacity is 0; it must be at least 1"),
        ({"capacity": -2}, "battery.capacity is -2; it must be at least 1"),
        ({"capacity": 2.5}, "battery.capacity is 2.5; it must be a whole number"),
        ({"capacity": True}, "battery.capacity is True; it must be a number"),
        ({"capacity": math.inf}, "battery.capacity is inf; it must be a finite number"),
        ({"recharge_rate": 0}, "battery.recharge_rate is 0; it must be at least 1e-15"),
        ({"recharge_rate": -1}, "battery.recharge_rate is -1; it must be at least 1e-15"),
        ({"rate": 1}, "battery.rate is not a known key.*recharge_rate"),
    ],
)
def test_a_bad_battery_is_named(scenario_of, battery, words):
    with pytest.raises(InputError, match=words):
        scenario_of(EXPONENTIAL, battery={"capacity": 2, "recharge_rate": 1} | battery)


def test_a_battery_goes_with_prices_penalties_and_many_routes_and_the_rest_is_refused(feature, with_feature):
    content = with_feature.networks[0].to_dict() | {"battery": {"capacity": 2, "recharge_rate": 1}}
    if feature.value in ("route prices", "preemption cost", "penalty", "4 to 8 routes", "battery", "large battery"):
        assert feature in load_scenario(content).features
    else:
        with pytest.raises(InputError, match=r"battery cannot go with a scenario that has|has a battery, which a net"):
            AoIEnv([content] if feature.value == "family" else content)


def test_a_battery_is_stored_in_format_5_and_is_part_of_the_problem():
    harvest = load_scenario("Harvest")
    content = harvest.to_dict()
    assert content["format_version"] == 5 and load_scenario(content) == harvest
    assert not same_problem(harvest, load_scenario(content | {"battery": {"capacity": 5, "recharge_rate": 1.5}}))
    assert "battery" not in load_scenario("S3").to_dict()


def test_a_send_is_cut_to_the_charge_and_an_empty_battery_waits_for_a_unit():
    scenario = with_battery(3, 1e-3, *[constant(1e6)] * 3, sampling_cost=10, transmission_cost=1, preemption_cost=100)
    env = AoIEnv(scenario, actions="exact")
    assert env.reset(seed=0)[0].tolist() == [0] * 7 + [3]
    seen, *_, info = env.step((1.0, [0, 0, 1]))
    assert (seen[-1], info["impulse_cost"]) == (2, 11)
    seen, *_, info = env.step((0.5, [1, 1, 1]))
    assert seen.tolist() == [1.5, 1, 1, 1, 0, 0, 0.5, 0] and info["impulse_cost"] == 12
    seen, *_, info = env.step((0.0, [1, 1, 1]))
    assert (info["event"], info["impulse_cost"], seen[-1]) == (Event.RECHARGE, 0, 1) and info["duration"] > 1
    seen, *_, info = env.step((0.0, [0, 1, 1]))
    assert (info["event"], info["impulse_cost"], seen[-1]) == (Event.SEND, 111, 0) and seen[5] == 0 < seen[6]


def test_a_full_battery_ends_no_step_and_a_delivery_ends_that_of_an_empty_one():
    env = AoIEnv(with_battery(1, 1e-3, constant(2)), actions="exact")
    env.reset(seed=0)
    assert env.step((1e6, [1]))[4]["duration"] == 1e6
    info = env.step((0.0, [1]))[4]
    assert (info["event"], info["duration"]) == (Event.DELIVERY, 2)


@pytest.mark.parametrize(("mode", "shown"), [("raw", 3), ("scaled", 0.75), ("dict", 3)])
def test_the_charge_is_set_read_and_observed(mode, shown):
    env = AoIEnv("Harvest", observation=mode)
    env.reset(seed=0)
    seen = env.set_state({"age": 1, "busy": [1, 0], "service_age": [0.5, 0], "charge": 3})
    assert seen in env.observation_space and (seen["charge"] if mode == "dict" else seen)[-1] == shown
    assert env.get_state().charge == 3 and env.task.observations.decode(seen)[0].charge.tolist() == [3]
    for charge in (5, -1, 1.5):
        with pytest.raises(InputError, match="a whole number from 0 to 4"):
            env.set_state(env.get_state()._replace(charge=charge))
    with pytest.warns(UserWarning, match="a state has no charge"):
        env.set_state(tuple(env.get_state()))


def test_set_state_draws_the_time_to_the_next_unit_afresh():
    envs = AoIVectorEnv(4000, "Harvest")
    envs.reset(seed=0)
    empty = {"age": 1, "busy": [0, 0], "service_age": [0, 0], "charge": 0}
    durations = []
    for seed, each in enumerate((copy.deepcopy(envs), envs)):
        each.set_state(empty, seed=seed)
        durations.append(each.step(envs.action_space.sample())[4]["duration"])
    assert [np.mean(durations), np.std(durations)] == pytest.approx([1 / 1.5] * 2, rel=0.05)
    assert abs(np.corrcoef(durations)[0, 1]) < 0.06


def test_the_single_and_the_vector_env_agree():
    ours, theirs = (
        gym.make_vec("aoi_env:AoI-Harvest-v0", 3, mode, max_episode_steps=40) for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_equal(ours.reset(seed=1), theirs.reset(seed=1))
    ours.action_space.seed(0)
    for _ in range(100):
        actions = ours.action_space.sample()
        np.testing.assert_equal(ours.step(actions), theirs.step(actions))


@pytest.mark.parametrize("capacity", THRESHOLDS)
def test_the_best_threshold_for_each_charge_costs_the_closed_form(capacity):
    thresholds = np.array([np.inf, *THRESHOLDS[capacity]])

    def policy(states):
        return np.maximum(thresholds[states.charge] - states.newest, 0), np.ones_like(states.busy)

    found = simulate(with_battery(capacity, 1, EXPONENTIAL), policy, 1_000_000)
    assert found.cost == pytest.approx(1 + NO_DELAY_OPTIMA[capacity], abs=2 * found.ci95) and found.ci95 < 0.01


@pytest.mark.parametrize("capacity", [1, 300])
def test_a_wait_of_0_stops_no_clock_and_only_real_packets_count(capacity):
    """Each unit goes out at once on route 1 alone. The age is then the time since a Poisson event, plus the delay."""
    found = simulate(with_battery(capacity, 2, EXPONENTIAL, EXPONENTIAL), every(0, routes=2), 200_000)
    assert (found.cost, found.sampling_rate) == pytest.approx((1.5, 2), rel=0.02)
    assert found.route_shares == (1, 0) and found.peak_age == pytest.approx(1.5 + 1 / 3, rel=0.02)


def test_evaluate_agrees_with_the_simulator():
    policy, envs = every(0.6, routes=2), AoIVectorEnv(64, "Harvest", actions="exact", observation="scaled")
    ours, theirs = evaluate(Predictor(policy, envs), envs, events=150_000), simulate("Harvest", policy, 300_000)
    for figure in ("cost", "sampling_rate", "peak_age", "route_shares"):
        assert getattr(ours, figure) == pytest.approx(getattr(theirs, figure), rel=0.025)


def test_the_first_charge_of_a_large_battery_does_not_lower_the_cost():
    """The policy asks for 5% more than comes, so its first 2,000 sends would all be on time."""
    found = simulate(with_battery(100, 1, constant(0)), every(1 / 1.05), 200_000)
    assert found.sampling_rate == pytest.approx(1, abs=0.01)
    with pytest.warns(UserWarning, match="battery of 100,000 started full"):
        assert math.isnan(simulate(with_battery(100_000, 1, constant(0)), every(1 / 1.05), 200_000).cost)


def test_an_endless_wait_diverges_only_with_a_full_battery():
    def only_at(charge):
        return lambda states: (np.where(states.charge == charge, 0.0, np.inf), np.ones_like(states.busy))

    scenario = with_battery(3, 1, EXPONENTIAL | {"loss": 0.1})
    assert simulate(scenario, only_at(3), 50_000).ci95 < 0.1
    assert "waits for ever" in simulate(scenario, only_at(1), 50_000).diverged


def test_only_a_dead_route_starves_for_good():
    scenario = with_battery(1, 1, constant(1, loss=1), constant(1))
    assert "starves" in simulate(scenario, every(0, routes=2), 50_000).diverged
    # A packet gets through only if no unit comes for four times the mean, so the age is e⁴ / 4.
    assert simulate(with_battery(2, 4, constant(1)), every(0), 400_000).cost == pytest.approx(math.e**4 / 4, rel=0.06)


@pytest.mark.parametrize("penalty", [None, {"kind": "power", "exponent": 2}, {"kind": "deadline", "limit": 3}])
@pytest.mark.parametrize("rate", [1e-6, 1, 1e9])
def test_the_time_scale_follows_the_slower_of_recharge_and_delay_in_any_unit(rate, penalty):
    scenario = with_battery(2, rate, EXPONENTIAL | {"shift": 0.5}, penalty=penalty)
    assert 0.5 < time_scale(scenario) / (1.5 + 1 / rate) < 2.1
    in_ms = converted(converted(scenario, "time", lambda time: time * 1000), "rate", lambda rate: rate / 1000)
    assert time_scale(in_ms) == pytest.approx(1000 * time_scale(scenario), rel=1e-3)


def test_the_cost_scale_counts_a_deadline_that_is_missed_for_want_of_charge():
    scenario = with_battery(1, 1, constant(0.1), penalty={"kind": "deadline", "limit": 2.5})
    assert cost_scale(scenario) == pytest.approx(math.exp(-2.4), rel=0.02)
