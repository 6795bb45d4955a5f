from typing import get_args

import pytest

from aoi_env import Scenario, load_scenario, simulate
from aoi_env.laws.parametric import Table
from aoi_env.scenarios.timescale import time_scale
from aoi_env.scenarios.units import FOR_READING, KEYS, converted


def types_within(annotation):
    return [annotation, *(each for argument in get_args(annotation) for each in types_within(argument))]


def numeric_keys():
    """Of a scenario, and of every table that it can hold."""
    tables, keys = [Scenario], set()
    for table in tables:
        for key, field in table.model_fields.items():
            for each in types_within(field.annotation):
                if each is float or each is int:
                    keys.add(key)
                elif type(each) is type(Table) and issubclass(each, Table) and each not in tables:
                    tables.append(each)
    return keys


def test_every_number_of_a_scenario_is_marked_once():
    marked = [key for keys in (*KEYS.values(), FOR_READING) for key in keys]
    assert sorted(marked) == sorted(numeric_keys()), "mark each number in aoi_env/scenarios/units.py"


def assert_follows_the_unit(scenario, factor=1024):
    def run(network):
        scale = time_scale(network)
        found = simulate(network, lambda states: (0 * states.age + 0.7 * scale, states.busy | True), 16_000)
        return scale, found.age, found.cost

    size = factor**scenario.ageing.growth
    other = converted(scenario, "time", lambda time: time * factor)
    other = converted(other, "rate", lambda rate: rate / factor)
    other = converted(other, "price", lambda price: price * factor * size)
    scale, age, cost = run(scenario)
    assert run(other) == pytest.approx((scale * factor, age * factor, cost * size), rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*a pass of its log")
def test_the_marks_change_the_unit_of_each_feature(with_feature):
    assert_follows_the_unit(with_feature.networks[0], 1000)


@pytest.mark.parametrize(
    "penalty", [{"kind": "deadline", "limit": 2}, {"kind": "table", "ages": [1, 3], "values": [0, 2]}]
)
def test_the_marks_change_the_unit_of_each_law(scenario_of, penalty):
    parts = [
        {"law": "gamma", "mean": 1, "std": 2, "loss": 0.1},
        {"law": "weibull", "shape": 2, "scale": 1},
        {"law": "uniform", "low": 0.5, "high": 2},
        {"law": "constant", "value": 0.4},
    ]
    mixture = {"law": "mixture", "parts": [part | {"weight": 0.25} for part in parts]}
    assert_follows_the_unit(scenario_of(mixture, penalty=penalty))


def test_the_plain_age_divides_every_price():
    content = load_scenario("Flash").to_dict() | {"preemption_cost": 3, "penalty": {"kind": "deadline", "limit": 2}}
    plain = load_scenario(content).with_plain_age(2)
    assert (plain.sampling_cost, plain.route_costs, plain.preemption_cost) == (0.0025, (0, 0.1), 1.5)
