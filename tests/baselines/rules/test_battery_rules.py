import pickle

import numpy as np
import pytest

from aoi_cli.rules import rule_in_words, rule_numbers
from aoi_env import RULES, InputError, States, load_scenario, lower_bound, rule
from aoi_env.rollout.measuring.simulation import run_policy
from baselines.rules.named import has_formula
from baselines.rules.simulated import UNSCORED
from baselines.rules.thresholds import ThresholdRule
from baselines.rules.timeout import TimeoutRule
from baselines.rules.tuning.kernels import AGE
from baselines.rules.tuning.starts import timeout_table
from baselines.rules.tuning.trials import Trials

OPTIMUM = 1.57713  # Of one Exp(1) route, with a capacity of 5 and a recharge rate of 1.


def exponential(capacity, unit=1.0):
    battery, route = {"capacity": capacity, "recharge_rate": 1 / unit}, {"law": "exponential", "mean": unit}
    return load_scenario({"sampling_cost": 0, "transmission_cost": 0, "routes": [route], "battery": battery})


def idle(charges, routes=1):
    count = len(charges)
    return States(np.zeros(count), np.zeros((count, routes), bool), np.zeros((count, routes)), charge=np.array(charges))


def test_thresholds_saves_its_charge_and_beats_the_rules_that_ignore_it():
    scenario = exponential(5, unit=1000)
    saver, periodic = (rule(scenario, name) for name in ("thresholds", "periodic"))
    assert saver.performance.cost == pytest.approx(1000 * OPTIMUM, rel=0.015)
    assert periodic.performance.cost > saver.performance.cost + 2 * (periodic.performance.ci95 + saver.performance.ci95)
    assert (np.diff(saver(idle([1, 2, 3, 4, 5])).wait) < 0).all()


def test_no_formula_holds_with_a_battery():
    assert not any(has_formula(exponential(2), name) for name in RULES)
    # With one unit, zero wait sends when both the delivery and the unit have come. The formula would give 2.
    figures = rule(exponential(1), "zw").performance
    assert figures.cost == pytest.approx(1 + 3.5 / (2 * 1.5), abs=2 * figures.ci95) and figures.ci95 > 0


def test_savings_lengthen_the_times_and_the_last_unit_goes_to_the_lead():
    table, savings = timeout_table(2, 3, threshold=1.0, timeout=2.0), np.zeros((6, 2))
    savings[AGE] = 4, 2
    saver = ThresholdRule(*table, UNSCORED, savings=savings, capacity=4)
    wait, activation = pickle.loads(pickle.dumps(saver))(idle([4, 2, 1], routes=2))
    assert wait == pytest.approx([1, 1 + 2 * 0.5**0.5, 3]) and activation.tolist() == [[1, 1], [1, 1], [0, 1]]
    assert rule_numbers(saver)["savings"]["ages"] == [4, 2]


def test_a_rule_that_saves_is_spelled_out_by_charge():
    words = rule_in_words(rule(exponential(5, unit=1000), "thresholds"))
    assert [line[:19] for line in words[:3]] == [f"With a charge of {charge}:" for charge in (5, 2, 1)]


def test_a_trial_of_a_timeout_rule_whose_sends_are_cut_costs_what_the_rule_does():
    scenario = load_scenario("Harvest")
    trials = Trials(scenario, as_timeout=True)
    tried = trials.costs(trials.candidate(timeout_table(2, 3, threshold=0.3, timeout=1.5)), 1_000_000) * trials.scale
    simulated = run_policy(scenario, TimeoutRule(3, 1.5, 0.3, UNSCORED), 500_000, 0).performance
    assert tried == pytest.approx(simulated.cost, rel=0.015)


def test_the_lower_bound_counts_the_scarce_charge_and_stays_below_the_optimum():
    assert 1 < lower_bound(exponential(5)) < 1.5  # The optima with endless charge, and with an endless capacity.


@pytest.mark.parametrize("rate", [1e-3, 0.5])
def test_on_constant_routes_the_lower_bound_spaces_the_units_evenly(rate):
    routes = [{"law": "constant", "value": delay} for delay in (1, 1.5)]
    battery = {"capacity": 3, "recharge_rate": rate}
    bound = lower_bound({"sampling_cost": 0, "transmission_cost": 0, "routes": routes, "battery": battery})
    assert 1 - 1e-3 < bound / (1 + 1 / (2 * rate)) <= 1


def test_a_battery_too_large_to_tune_for_is_refused():
    with pytest.raises(InputError, match="capacity is 101, and the rules can be tuned for at most 100"):
        rule(exponential(101), "thresholds")
