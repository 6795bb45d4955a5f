import math

import pytest

from aoi_env import simulate
from aoi_env.base.threads import thread_limit
from baselines import RULES, rule
from baselines.rules.tuned import tune_spacing
from baselines.rules.tuning.trials import Trials


@pytest.mark.parametrize("name", RULES)
def test_a_simulated_baseline_agrees_with_its_formula(scenario_of, name):
    # JSR uses both of these routes: the quick one when the age is high, the steady one when it is low.
    scenario = scenario_of({"law": "gamma", "mean": 1.2, "std": 1.5}, {"law": "uniform", "low": 1.3, "high": 1.5})
    exact, simulated = rule(scenario, name).performance, simulate(scenario, rule(scenario, name))
    assert simulated.cost == pytest.approx(exact.cost, abs=1.7 * math.hypot(simulated.ci95, exact.ci95))
    assert (simulated.sampling_rate, simulated.peak_age) == pytest.approx(
        (exact.sampling_rate, exact.peak_age), rel=0.005
    )
    assert (simulated.age, *simulated.route_shares) == pytest.approx((exact.age, *exact.route_shares), abs=0.01)


@pytest.mark.parametrize("name", RULES[1:6])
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


@pytest.mark.parametrize(
    ("name", "prototype"), [("Twin", 1.58), ("Satellite", 1.2235), ("Triple", 1.4466), ("Quad", 1.2055)]
)
def test_the_spacing_rule_matches_an_independent_tuning(name, prototype):
    found = rule(name, "spacing").performance
    assert found.cost < 1.003 * prototype and 0 < found.ci95 < 0.002 * found.cost


def test_the_spacing_rule_is_free_of_units_and_of_the_thread_count(scenario_of):
    def gaps(unit, threads):
        routes = ({"law": "gamma", "mean": 0.2 * unit, "std": 0.1 * unit, "shift": shift * unit} for shift in (1, 1.1))
        with thread_limit(threads):
            trials = Trials(scenario_of(*routes, cost=0.02 * unit**2))
            return trials.numbers(tune_spacing(trials))[0] / unit

    assert gaps(1, 1).tolist() == gaps(1, 3).tolist() == pytest.approx(gaps(1000, 2), rel=1e-3)
