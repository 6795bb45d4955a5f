import math

import pytest

from aoi_cli.rules import rule_in_words, rule_numbers
from aoi_env import InputError, simulate
from baselines import rule

EXPONENTIAL, CONSTANT = {"law": "exponential", "mean": 1}, {"law": "constant", "value": 1}


@pytest.mark.parametrize("price", [1e-8, 0.1, 1e6])
def test_on_a_route_without_memory_it_has_its_closed_form(scenario_of, price):
    # A send costs twice the price, and the mean age is T/2 + 1 for every period T.
    found = rule(scenario_of(EXPONENTIAL, cost=price), "periodic")
    assert found.period == pytest.approx(2 * math.sqrt(price), rel=0.005)
    assert found.performance.cost == pytest.approx(1 + 2 * math.sqrt(price), rel=1e-5)


def test_its_formula_counts_preemptions_and_keeps_to_a_budget(scenario_of):
    scenario = scenario_of(
        EXPONENTIAL, EXPONENTIAL | {"loss": 0.3}, cost=0.01, preemption_cost=0.1, max_sampling_rate=1
    )
    found = rule(scenario, "periodic")
    measured = simulate(scenario, found, 200_000)
    assert measured.cost == pytest.approx(found.performance.cost, abs=1.7 * measured.ci95)
    assert 0.999 < found.performance.sampling_rate <= 1


@pytest.mark.parametrize("unit", [1, 1000])
def test_it_sends_faster_than_the_delay_only_where_packets_travel_on(scenario_of, unit):
    route = {"law": "constant", "value": unit, "ack": {"law": "same", "loss": 0.1}}
    dropped, travels = (
        rule(scenario_of(route, cost=0.01 * unit**2, replaced=replaced), "periodic")
        for replaced in ("dropped", "travels")
    )
    assert (dropped.period, dropped.performance.cost) == pytest.approx((unit, 1.52 * unit), rel=0.002)
    assert travels.performance.cost == pytest.approx(1.2 * unit, rel=0.002)


def test_it_is_tuned_within_the_limit_on_packets_under_way_and_says_so(scenario_of):
    with pytest.warns(UserWarning, match="a rule that sends more often may cost less"):
        found = rule(scenario_of(CONSTANT, cost=1e-8, replaced="travels"), "periodic")
    assert 1 / 128 < found.period < 1 / 100
    assert found.performance.cost == pytest.approx(1 + found.period / 2, rel=1e-4)


def test_a_rare_crowd_of_late_acknowledgements_lengthens_the_period_too(scenario_of):
    scenario = scenario_of(EXPONENTIAL | {"ack": {"law": "constant", "value": 100}}, cost=0.005)
    with pytest.warns(UserWarning) as caught:
        found = rule(scenario, "periodic")
    assert ["may cost less" in str(each.message) for each in caught] == [True]  # So its score had no overflow.
    assert found.performance.cost == pytest.approx(1 + found.period / 2 + 0.01 / found.period, rel=0.01)


def test_where_packets_stay_in_order_free_sends_do_not_make_it_flood_the_route(scenario_of):
    found = rule(scenario_of(EXPONENTIAL, cost=1e-7, replaced="in-order"), "periodic")
    assert 0.5 < found.period < 2


def test_it_refuses_where_no_useful_period_is_within_that_limit(scenario_of):
    with pytest.raises(InputError, match="Is each ack in the unit of the delays"):
        rule(scenario_of(CONSTANT | {"ack": {"law": "constant", "value": 1e6}}), "periodic")


def test_it_is_exported_with_its_routes_counted_from_one(scenario_of):
    found = rule(scenario_of(CONSTANT | {"value": 5}, CONSTANT), "periodic")
    assert rule_numbers(found) == {"kind": "periodic", "routes": [2], "period": pytest.approx(1)}
    assert rule_in_words(found) == ["Send on route 2 every 1, whatever has arrived."]
