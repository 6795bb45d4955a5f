import json
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from agents.policies import pretrained
from agents.results import load_result, save_result
from aoi_env import InputError, load_scenario, simulate
from baselines import NotConverged, bucket_optimum, evaluate, lower_bound, regret_map, rule, score, solve
from baselines.scoring.estimators import reference_for
from baselines.solver.plain_age import plain_age_optimum

REFERENCES = json.loads((Path(__file__).parents[2] / "data" / "reference-penalties.json").read_text())
EXPONENTIAL, CONSTANT = {"law": "exponential", "mean": 1}, {"law": "constant", "value": 0.7}
SQUARE = {"kind": "power", "exponent": 2}


def one_route(route, price, penalty, **rest):
    return load_scenario({"sampling_cost": price, "transmission_cost": 0, "routes": [route], "penalty": penalty} | rest)


def deadline(limit):
    return {"kind": "deadline", "limit": limit}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * name.startswith("Sat")) for name in REFERENCES]
)
def test_the_optimum_meets_the_reference_and_its_policy_attains_it(name):
    reference = REFERENCES[name]
    best = solve(reference["scenario"])
    found = simulate(reference["scenario"], best, 400_000)
    assert best.cost == pytest.approx(reference["cost"], rel=reference["tolerance"])
    assert (found.cost, found.penalty) == pytest.approx((best.cost, best.penalty), abs=best.error + 2 * found.ci95)
    assert (found.age, found.peak_age) == pytest.approx((best.age, best.peak_age), rel=0.015)


def test_under_the_square_the_optimum_has_its_closed_form_and_buckets_cost_a_little():
    scenario, periods = one_route(EXPONENTIAL, 1, SQUARE), np.linspace(0.5, 1.2, 10_000)
    best, exact = solve(scenario), (1 / periods + periods**2 / 3 + periods + 2).min()
    assert abs(best.cost - exact) <= best.error < 1e-4 * exact
    assert exact - best.error < bucket_optimum(scenario).cost < 1.002 * exact


def test_the_first_power_and_a_straight_table_are_the_plain_age():
    plain = load_scenario("S3")
    for penalty in ({"kind": "power", "exponent": 1}, {"kind": "table", "ages": [0, 100], "values": [0, 100]}):
        scenario = load_scenario(plain.to_dict() | {"penalty": penalty})
        best = solve(scenario)
        assert best.cost == pytest.approx(solve(plain).cost, abs=best.error)
        assert best.age == pytest.approx(best.penalty, rel=1e-3)
    scenario = load_scenario(plain.to_dict() | {"penalty": {"kind": "power", "exponent": 1}})
    for name in ("jsr", "uowv-cost", "zw"):
        assert rule(scenario, name).performance.cost == pytest.approx(rule(plain, name).performance.cost, rel=1e-4)


@pytest.mark.parametrize(("penalty", "exact"), [(SQUARE, 5.386567), ({"kind": "saturating", "rate": 1}, 0.737970)])
def test_update_or_wait_is_tuned_to_the_penalty(penalty, exact):
    scenario = one_route(EXPONENTIAL, 0.1, penalty)
    tuned = rule(scenario, "uowv")
    found = simulate(scenario, tuned, 300_000)
    assert tuned.performance.penalty == pytest.approx(exact, rel=2e-5)
    assert found.cost == pytest.approx(tuned.performance.cost, abs=1.5 * found.ci95)
    assert found.age == pytest.approx(tuned.performance.age, rel=0.01)


def test_with_a_constant_delay_each_packet_arrives_just_on_the_deadline():
    best = solve(one_route(CONSTANT, 0.1, deadline(2.3)))
    assert (best.cost, best.penalty) == pytest.approx((0.1 / (2.3 - 0.7), 0), abs=1e-5)


@pytest.mark.parametrize("budget", [0.05, 0.4])
def test_within_a_tight_budget_each_sample_buys_the_same_time_on_time(budget):
    scenario = one_route(CONSTANT, 0, deadline(2.3), max_sampling_rate=budget)
    best, late = solve(scenario), 1 - budget * (2.3 - 0.7)
    found, waiting = simulate(scenario, best, 200_000), rule(scenario, "jsr").performance
    assert best.cost == pytest.approx(late, abs=best.error) and best.error < 1e-3
    assert (found.cost, found.sampling_rate) == pytest.approx((late, budget), rel=0.02)
    assert (waiting.cost, waiting.sampling_rate) == pytest.approx((late, budget), rel=0.01)


def test_a_deadline_that_is_always_met_for_free_has_the_cost_0_and_no_gaps():
    scenario = one_route(CONSTANT, 0, deadline(2.3), max_sampling_rate=1)
    assert solve(scenario).cost <= solve(scenario).error < 1e-6
    with pytest.raises(InputError, match="too near 0 for a gap"):
        score(scenario, rule(scenario, "zw"))


@pytest.mark.parametrize(
    "scenario",
    [
        one_route(CONSTANT, 1.61, deadline(2.3)),
        one_route(CONSTANT, 1e-6, deadline(0.6)),
        one_route(EXPONENTIAL, 0.6, {"kind": "saturating", "rate": 1}),
    ],
)
def test_where_never_sending_is_best_the_solver_says_so(scenario):
    with pytest.raises(InputError, match="never sending is best, at the cost 1,"):
        solve(scenario)


def test_where_sending_just_pays_it_is_solved():
    assert solve(one_route(CONSTANT, 1.59, deadline(2.3))).cost == pytest.approx(1.59 / 1.6, abs=1e-4)


def lossy_slots(loss):
    return {"law": "constant", "value": 1, "loss": loss}


@pytest.mark.parametrize(
    ("scenario", "exact"),
    [
        # The first send is at the age 3, so nine losses in a row make the link late.
        (one_route(lossy_slots(0.1), 1e-8, deadline(12)), (1e-8 + 0.1**9) / 0.9 / (2 + 1 / 0.9)),
        (one_route(lossy_slots(0.1), 1e-8, deadline(100)), (1e-8 + 0.1**10) / 0.9 / (89 + 1 / 0.9)),
        # With no memory in the delay, the best period T is optimal: its cost is (price + exp(−14)·(exp(T) − 1)) / T.
        (one_route(EXPONENTIAL, 1e-9, deadline(14)), 8.72641e-7),
        (one_route(lossy_slots(0.3), 1, {"kind": "power", "exponent": 8}), 34301.8),
    ],
)
def test_rare_violations_and_high_powers_are_right_within_a_small_error(scenario, exact):
    best = solve(scenario)
    assert abs(best.cost - exact) <= best.error < 1e-3 * exact


@pytest.mark.parametrize(
    ("route", "penalty", "exact"),  # The costs of update-or-wait, from a separate quadrature.
    [
        ({"law": "lognormal", "mean": 1, "std": 1}, deadline(5), 0.0409875),
        ({"law": "lomax", "shape": 1.5, "scale": 1}, deadline(5), 0.298955),
        (EXPONENTIAL, {"kind": "power", "exponent": 8}, 251265),
    ],
)
def test_under_a_penalty_a_huge_preemption_cost_leaves_the_optimum_without_any(route, penalty, exact):
    best = solve(one_route(route, 0.01, penalty, preemption_cost=1e30 if penalty["kind"] == "power" else 1e12))
    assert abs(best.cost - exact) <= best.error < 3e-3 * exact


@pytest.mark.parametrize(
    ("route", "price", "penalty", "advice"),
    [
        (EXPONENTIAL, 1e-13, deadline(35), "takes costs from 1e-10 up"),
        (lossy_slots(0.1), 1e-14, deadline(16), "takes costs from 1e-12 up"),
        ({"law": "lomax", "shape": 1.2, "scale": 1}, 0.01, deadline(5), "Lower preemption_cost, or"),
        ({"law": "lognormal", "mean": 1, "std": 1}, 0.01, {"kind": "power", "exponent": 8}, "or the exponent"),
    ],
)
def test_a_cost_that_rests_on_too_rare_events_is_refused_with_what_can_be_solved(route, price, penalty, advice):
    preemption_cost = 0 if "loss" in route else 1e30
    with pytest.raises(NotConverged, match=advice):
        solve(one_route(route, price, penalty, preemption_cost=preemption_cost))


def test_a_rule_that_a_lost_packet_blocks_costs_the_ceiling_or_infinitely_much():
    lossy = EXPONENTIAL | {"loss": 0.1}
    bounded, unbounded = (rule(one_route(lossy, 0.1, each), "jsr").performance for each in (deadline(2), SQUARE))
    assert (bounded.cost, bounded.age, bounded.diverged) == (1, math.inf, None)
    assert unbounded.cost == math.inf and "lost packet" in unbounded.diverged


def test_results_follow_the_unit_of_time_and_the_size_of_the_penalty():
    def costs(unit, size):
        table = {"kind": "table", "ages": [unit, 2 * unit, 5 * unit], "values": [0, size, 1.5 * size]}
        route = {"law": "lognormal", "mean": unit, "std": 2 * unit}
        scenario = one_route(route, 0.05 * unit * size, table, preemption_cost=0.02 * unit * size)
        rules = [rule(scenario, name).performance.cost for name in ("jsr-cost", "timeout")]
        plain = simulate(scenario, plain_age_optimum(scenario), 20_000).cost
        return np.array([solve(scenario).cost, *rules, plain]) / size

    assert costs(1024, 2.0**-20) == pytest.approx(costs(1, 1), rel=1e-5)


def test_regrets_add_up_to_the_gap_of_a_rule():
    scenario = one_route(EXPONENTIAL, 0.1, deadline(2))
    best, waiting = solve(scenario), rule(scenario, "uowv")
    gap, found = waiting.performance.cost / best.cost - 1, score(scenario, waiting, 100_000)
    assert gap > 0.1 and regret_map(best, waiting, 50_000).gaps.sum() == pytest.approx(gap, rel=0.03)
    assert found.method == "regret" and found.gap == pytest.approx(gap, abs=1.5 * found.gap_ci95)


def test_an_agent_in_its_env_is_scored_by_the_penalty_and_can_be_saved_even_if_it_is_stuck(tmp_path):
    envs = gym.make_vec("aoi_env:AoI-Deadline-v0", 64, actions="exact")
    found = evaluate(pretrained("Deadline"), envs, events=100_000, age_limit=2)
    assert 0 < found.gap < 0.03 and found.penalty == pytest.approx(found.violation) and found.age > 0.5
    scenario = one_route(CONSTANT, 0.1, deadline(2.3))
    stuck = score(scenario, lambda states: (np.full(len(states.age), 0.5), np.ones_like(states.busy)))
    save_result(tmp_path / "stuck", stuck, scenario, method="eager", seed=0)
    assert load_result(tmp_path / "stuck").result.cost == pytest.approx(1.2) and stuck.age == math.inf


@pytest.mark.slow
def test_on_a_lattice_the_error_covers_a_finer_grid_and_the_policy_attains_the_cost():
    scenario = load_scenario(load_scenario("Twin").to_dict() | {"penalty": deadline(1.7)})
    best, finer = solve(scenario), solve(scenario, tolerance=3e-4)
    found = simulate(scenario, best, 500_000)
    assert finer.on_grid.values.size > best.on_grid.values.size and abs(best.cost - finer.cost) <= best.error
    assert found.cost == pytest.approx(best.cost, abs=best.error + 2 * found.ci95)


@pytest.mark.slow
def test_with_a_memory_the_optimum_attains_its_cost_and_beats_the_one_that_ignores_it():
    parts = [EXPONENTIAL | {"mean": 0.3, "weight": 0.5}, EXPONENTIAL | {"shift": 3, "weight": 0.5}]
    scenario = one_route({"law": "mixture", "memory": 20, "parts": parts}, 0.1, deadline(2))
    best = solve(scenario)
    found = simulate(scenario, best, 1_000_000)
    assert found.cost == pytest.approx(best.cost, abs=best.error + 1.5 * found.ci95)
    assert simulate(scenario, solve(scenario.independent()), 200_000).cost > 1.05 * best.cost


@pytest.mark.slow
def test_on_many_routes_gaps_are_from_the_best_known_policy_and_there_is_no_bound():
    scenario = load_scenario("Quad").model_copy(update={"penalty": load_scenario("Deadline").penalty})
    reference = reference_for(scenario)
    assert (reference.kind, reference.lower_bound) == ("best-known", None) and 0 < reference.cost < 0.1
    with pytest.raises(InputError, match="has a penalty, which the lower bound cannot take"):
        lower_bound(scenario)
