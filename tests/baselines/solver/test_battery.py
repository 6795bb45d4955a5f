import json
import math
import pickle
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

from aoi_env import AoIVectorEnv, InputError, States, evaluate, load_scenario, simulate
from baselines import Grid, TooLarge, bucket_optimum, regret_map, score, solve

REFERENCES = json.loads((Path(__file__).parents[2] / "data" / "reference-battery.json").read_text())["cases"]
EXPONENTIAL, AT_ONCE = {"law": "exponential", "mean": 1}, {"law": "constant", "value": 0}
HEAVY_TAIL = {"law": "lognormal", "mean": 1, "std": 2}


def with_battery(capacity, rate, *routes, **rest):
    battery = {"capacity": capacity, "recharge_rate": rate}
    return load_scenario({"sampling_cost": 0, "transmission_cost": 0, "routes": routes, "battery": battery} | rest)


def idle(age, charge):
    return States(np.array([age]), np.zeros((1, 1), dtype=bool), np.zeros((1, 1)), charge=np.array([charge]))


def one_unit_without_delay(rate, price, penalty):
    """A renewal cycle lasts until both the threshold and the next unit have come."""

    def cost(threshold):
        def waits_longer(time):
            return math.exp(-rate * time)

        ends = sorted({threshold, threshold + 60 / rate, *(time for time in penalty.corners() if time > threshold)})
        late = sum(quad(lambda t: penalty.at(t) * waits_longer(t), *span)[0] for span in pairwise(ends))
        return (price + penalty.integral(threshold) + late) / (threshold + waits_longer(threshold) / rate)

    thresholds = np.union1d(np.geomspace(1e-4, 1e4, 81), penalty.corners())
    best = int(np.argmin([cost(threshold) for threshold in thresholds]))
    refined = minimize_scalar(cost, bounds=thresholds[[max(best - 1, 0), best + 1]], options={"xatol": 1e-10})
    return min(refined.fun, cost(thresholds[best]))


@pytest.mark.parametrize(("capacity", "exact"), list(enumerate([1.90120, 1.71975, 1.64349, 1.60234, 1.57713], 1)))
def test_an_exponential_route_costs_one_more_than_no_delay(capacity, exact):
    best = solve(with_battery(capacity, 1, EXPONENTIAL))
    assert abs(best.cost - exact) <= best.error + 5e-6 < 1e-3


@pytest.mark.parametrize(
    ("rate", "price", "penalty"),
    [
        (1e-3, 0, None),
        (1e3, 0, None),
        (1, 1e-9, None),
        (1, 1e6, None),
        (1, 0.5, {"kind": "power", "exponent": 3}),
        (1, 0, {"kind": "power", "exponent": 6}),
        (0.01, 0, {"kind": "deadline", "limit": 1}),
        (2, 0.05, {"kind": "deadline", "limit": 1}),
        (12, 0, {"kind": "deadline", "limit": 1}),  # It is missed for 5e-7 of the time.
        (1, 0.1, {"kind": "saturating", "rate": 0.5}),
    ],
)
def test_one_unit_meets_the_renewal_formula_at_the_extremes(rate, price, penalty):
    scenario = with_battery(1, rate, AT_ONCE, sampling_cost=price, penalty=penalty)
    best = solve(scenario)
    assert abs(best.cost - one_unit_without_delay(rate, price, scenario.ageing)) <= best.error < 5e-3 * best.cost


def test_a_battery_that_never_runs_out_changes_nothing():
    prices = {"sampling_cost": 0.3, "preemption_cost": 0.2}
    scenario = with_battery(8, 100, HEAVY_TAIL | {"loss": 0.2}, **prices)
    best, without = solve(scenario), solve(scenario.model_copy(update={"battery": None}))
    assert abs(best.cost - without.cost) <= best.error + without.error
    assert best.sampling_rate == pytest.approx(without.sampling_rate, rel=0.01)


@pytest.mark.parametrize(
    "name", [name if "-battery" not in name else pytest.param(name, marks=pytest.mark.slow) for name in REFERENCES]
)
def test_the_optimum_meets_a_separate_lattice(name):
    best, reference = solve(REFERENCES[name]["scenario"]), REFERENCES[name]["optimum"]
    assert best.cost == pytest.approx(reference["cost"], rel=reference["tolerance"])
    assert best.cost < reference["feasible_cost"] and best.error <= 5e-3 * best.cost


def test_the_policy_has_the_figures_that_the_solver_reports():
    best = solve("Harvest")
    found = simulate("Harvest", best, 150_000)
    assert abs(found.cost - best.cost) < 2 * found.ci95 < 0.03 * best.cost
    assert (found.sampling_rate, found.peak_age) == pytest.approx((best.sampling_rate, best.peak_age), rel=0.015)
    assert found.route_shares == pytest.approx(best.route_shares, abs=0.01)


def test_the_unit_of_time_is_of_no_effect():
    seconds = solve(with_battery(3, 1, HEAVY_TAIL, sampling_cost=0.1))
    milliseconds = solve(with_battery(3, 1e-3, HEAVY_TAIL | {"mean": 1e3, "std": 2e3}, sampling_cost=1e5))
    assert milliseconds.cost == pytest.approx(1e3 * seconds.cost, rel=1e-5)


def test_thresholds_fall_as_the_battery_fills():
    best = solve(with_battery(2, 1, AT_ONCE))
    assert [best(idle(0.0, charge)).wait[0] for charge in (1, 2)] == pytest.approx([1.479, 0.720], abs=0.02)
    values = [best.relative_value(idle(0.0, charge))[0] for charge in range(3)]
    assert values[0] > values[1] > values[2] == 0
    assert pickle.loads(pickle.dumps(best))(idle(0.0, 1)).wait == best(idle(0.0, 1)).wait
    with pytest.raises(InputError, match="a whole number from 0 to 2"):
        best(idle(0.0, 3))


def test_regrets_add_up_to_the_exact_gap_of_spending_each_unit_at_once():
    """Samples are then a Poisson process, whose mean age is 1. The start's spare units are soon gone."""

    def at_once(states):
        return np.where(states.charge > 0, 0.0, 1.0), np.ones_like(states.busy)

    best = solve(with_battery(3, 1, AT_ONCE))
    assert regret_map(best, at_once, 40_000).gaps.sum() == pytest.approx(1 / best.cost - 1, rel=0.03)


@pytest.mark.slow
def test_regrets_sharpen_a_score_on_two_routes():
    def in_turn(states):
        return np.maximum(0.8 - states.newest, 0), np.column_stack([states.charge != 1, states.charge % 2 == 1])

    sharp, plain = score("Harvest", in_turn, 30_000), simulate("Harvest", in_turn, 3_000_000, seed=1)
    assert sharp.method == "regret" and abs(sharp.cost - plain.cost) < sharp.ci95 + 1.5 * plain.ci95


def test_the_optimum_acts_in_the_env_with_next_to_no_regret():
    scenario = with_battery(3, 1, HEAVY_TAIL)
    found = evaluate(solve(scenario), AoIVectorEnv(32, scenario, wait_buckets=256), events=20_000)
    assert found.gap == pytest.approx(0, abs=2e-3)


def test_what_the_solver_cannot_take_is_refused_by_name():
    with pytest.raises(TooLarge, match=r"a battery of 33 unit.* at most 2 routes and a capacity of 32"):
        solve(with_battery(33, 1, EXPONENTIAL))
    with pytest.raises(InputError, match="has a battery, which the bucket optimum cannot"):
        bucket_optimum("Harvest")
    with pytest.raises(InputError, match="has a battery, which a uniform grid cannot"):
        solve("Harvest", grid=Grid(0.1, 10))
