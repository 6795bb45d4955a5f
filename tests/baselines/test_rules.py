import math

import pytest

from aoi_env import simulate
from baselines import RULES, rule


@pytest.mark.parametrize("name", RULES)
def test_a_simulated_baseline_agrees_with_its_formula(scenario_of, name):
    # JSR uses both of these routes: the quick one when the age is high, the steady one when it is low.
    scenario = scenario_of({"law": "gamma", "mean": 1.2, "std": 1.5}, {"law": "uniform", "low": 1.3, "high": 1.5})
    exact, simulated = rule(scenario, name).performance, simulate(scenario, rule(scenario, name))
    assert simulated.cost == pytest.approx(exact.cost, abs=1.7 * simulated.ci95)
    assert (simulated.age, *simulated.route_shares) == pytest.approx((exact.age, *exact.route_shares), abs=0.01)


@pytest.mark.parametrize("name", RULES[1:])
def test_a_rule_that_never_preempts_says_when_its_cost_is_infinite(scenario_of, name):
    assert "lost packet" in rule("Lossy", name).performance.diverged
    assert simulate("Lossy", rule("Lossy", name)).cost == math.inf
    heavy = rule(scenario_of({"law": "lomax", "shape": 2, "scale": 1}), name).performance
    assert heavy.cost == math.inf and "variance" in heavy.diverged


def test_replication_tames_two_infinite_variances(scenario_of):
    two, least = ({"law": "lomax", "shape": shape, "scale": 1} for shape in (1.5, 3))
    assert rule(scenario_of(two, two), "uowv").performance.age == pytest.approx(
        rule(scenario_of(least), "uowv").performance.age
    )


def test_a_lossy_route_is_avoided_when_a_sound_one_exists():
    assert rule("Triple", "jsr").performance.route_shares[0] == 0
    assert math.isfinite(rule("Triple", "uowv").performance.cost)
