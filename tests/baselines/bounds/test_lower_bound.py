import runpy
from pathlib import Path

import numpy as np
import pytest

from aoi_env import load_scenario
from baselines import lower_bound, rule, score, solve
from baselines.scoring.estimators import reference_for

random_scenario = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "check_solver.py"))["random_scenario"]


@pytest.mark.parametrize(
    "seed", range(100, 112)
)  # test_random_scenarios.py has more, and test_optimum.py three routes.
def test_the_bound_is_below_the_optimum_with_prices_and_budgets(seed):
    generator, plain = np.random.default_rng(seed), random_scenario(seed, 1)
    content = plain.to_dict() | {"preemption_cost": plain.least_impulse * generator.choice([0, 3])}
    if seed % 2:
        content["max_sampling_rate"] = rule(plain, "timeout").performance.sampling_rate * generator.uniform(0.2, 0.9)
    best = solve(content)
    assert 0.45 * best.cost < lower_bound(content) <= best.cost + best.error


@pytest.mark.parametrize(("name", "prototype"), [("Quad", 1.1753), ("Constellation", 1.0385)])
def test_the_bound_matches_an_independent_one_that_was_not_rounded(name, prototype):
    assert lower_bound(name) == pytest.approx(prototype, rel=2e-4)


@pytest.mark.parametrize("routes", [1, 3, 8])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_bound_is_tight_and_never_above_where_the_optimum_is_known(scenario_of, routes, unit):
    staggered = scenario_of(*[{"law": "constant", "value": unit}] * routes, cost=1e-4 * unit**2)
    exact = unit * (1 + 0.5 / routes + 2e-4 * routes)
    assert 0.999 * exact < lower_bound(staggered) <= exact
    racing = scenario_of(*[{"law": "exponential", "mean": unit}] * routes, cost=1e-8 * unit**2)
    assert 0.95 * unit / routes < lower_bound(racing) <= rule(racing, "timeout").performance.cost


@pytest.mark.slow
def test_without_an_optimum_a_score_has_a_gap_from_each_end_of_the_bracket():
    reference, found = reference_for("Quad"), score("Quad", rule("Quad", "timeout"), 50_000)
    assert (
        reference.lower_bound
        == lower_bound(load_scenario("Quad"))
        < reference.cost
        <= rule("Quad", "spacing").performance.cost
    )
    assert (found.gap, found.gap_at_most) == pytest.approx(
        (found.cost / reference.cost - 1, found.cost / reference.lower_bound - 1)
    )
