import json
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from agents.policies import pretrained
from aoi_env import InputError, States, load_scenario, simulate
from aoi_env.base.threads import thread_limit
from baselines import RULES, Grid, NotConverged, TooLarge, bucket_optimum, lower_bound, regret_map, rule, score, solve
from baselines.solver.acoe import iteration

REFERENCE = json.loads((Path(__file__).parents[2] / "data" / "reference.json").read_text())["cases"]
EXPONENTIAL = {"law": "exponential", "mean": 1}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "Triple")) for name in REFERENCE]
)
def test_built_in_scenarios_match_the_independent_reference(name):
    expected, best = REFERENCE[name], solve(name)
    assert best.cost == pytest.approx(expected["optimum"], rel=expected["tolerance"])
    assert best.error < expected["tolerance"] * best.cost
    for baseline in set(RULES) & set(expected):
        assert rule(name, baseline).performance.cost == pytest.approx(expected[baseline], rel=1e-4)
    assert gym.spec(f"AoI-{name}-v0").kwargs["reference_rate"] == pytest.approx(best.cost, abs=1e-4)

    assert 0.8 * best.cost < lower_bound(name) < best.cost

    simulated = simulate(name, best, 1_000_000)
    assert (simulated.sampling_rate, simulated.peak_age) == pytest.approx((best.sampling_rate, best.peak_age), rel=0.02)
    assert simulated.cost == pytest.approx(best.cost, abs=1.7 * simulated.ci95 + best.error)
    assert (simulated.age, *simulated.route_shares) == pytest.approx((best.age, *best.route_shares), abs=0.015)
    if name != "Triple":  # Its figure is in scripts/bench_solver.py, to keep the tests short.
        assert -best.error < bucket_optimum(name).cost - best.cost < (0.003 if len(name) == 2 else 0.01) * best.cost


def test_the_cellular_traces_match_the_independent_reference(shared_traces, scenario_of):
    files = [str(shared_traces / f"cicv5g_{name}.txt") for name in ("urban_n78", "rural_n8")]
    scenario = scenario_of(*({"law": "trace", "file": file} for file in files), cost=10)
    assert solve(scenario).cost == pytest.approx(26.4825, rel=0.01)
    assert rule(scenario, "timeout").performance.cost == pytest.approx(26.4825, rel=1e-3)


def test_in_s1_the_optimum_uses_only_route_1_and_jsr_only_route_2():
    assert solve("S1").route_shares == pytest.approx((1, 0))
    assert rule("S1", "jsr").performance.route_shares == pytest.approx((0, 1), abs=1e-9)


@pytest.mark.parametrize("cost", [1e-8, 1e-3, 0.5, 1e3, 1e8])
def test_one_exponential_route_has_a_closed_form(scenario_of, cost):
    best, exact = solve(scenario_of(EXPONENTIAL, cost=cost)), 1 + 2 * math.sqrt(cost)  # 1 + √2 at 0.5.
    assert abs(best.on_grid.cost_rate - exact) <= best.error < 1e-4 * exact


@pytest.mark.parametrize(
    ("routes", "cost", "exact"),
    [
        ([{"value": 1}], 0.1, 1.7),
        ([{"value": 0}], 1, 2),
        ([{"value": 1, "loss": 0.5}], 0.1, 2.7),
        ([{"value": 1}, {"value": 1}], 0.01, 1.29),  # Staggered: a send every 0.5.
        ([{"value": 1}, {"value": 7, "loss": 1}], 0.1, 1.7),
    ],
)
def test_constant_delays_have_closed_forms(scenario_of, routes, cost, exact):
    scenario = scenario_of(*({"law": "constant"} | route for route in routes), cost=cost)
    best = solve(scenario)
    assert abs(best.on_grid.cost_rate - exact) <= best.error < 2e-3 * exact
    assert simulate(scenario, best, 200_000).cost == pytest.approx(exact, rel=0.01)


def test_a_change_of_time_unit_scales_the_optimum(scenario_of):
    def cost(c):
        routes = {"law": "gamma", "mean": 2 * c, "std": 3 * c}, {"law": "uniform", "low": c / 2, "high": c, "loss": 0.1}
        return solve(scenario_of(*routes, cost=0.1 * c * c)).cost / c

    assert [cost(1e-6), cost(1e3)] == pytest.approx([cost(1.0)] * 2, rel=1e-6)


def test_the_papers_grid_is_accepted_and_its_error_is_reported():
    coarse = solve("S3", grid=Grid(0.1, 10, 60))
    assert 0 < abs(coarse.cost - solve("S3").cost) < coarse.error < 0.02 * coarse.cost


def test_too_many_routes_or_too_much_memory_is_refused(scenario_of):
    with pytest.raises(TooLarge, match="4 routes"):
        solve(scenario_of(*[EXPONENTIAL] * 4))
    with pytest.raises(TooLarge, match="limit is 4 GB"):
        solve("Triple", grid=Grid(1e-6, 10))


def test_the_solver_raises_when_it_has_not_converged():
    grid = solve("S3").on_grid
    poor = grid.policy._replace(mask=np.full_like(grid.policy.mask, 2), wait=np.ones_like(grid.policy.wait))
    with pytest.raises(NotConverged):
        iteration.policy_iteration(grid.problem, poor, None, max_rounds=1)


def test_the_policy_is_defined_on_every_state_and_has_no_regret():
    generator, best = np.random.default_rng(0), solve("Lossy")
    age, busy = generator.exponential(3, 2000), generator.random((2000, 2)) < 0.7
    states = States(age, busy, busy * age[:, None] * generator.random((2000, 2)))
    assert np.abs(best.regret(states, *best(states))).mean() < 1e-3
    assert best.regret(states, np.full(2000, 3.0), np.ones((2000, 2))).min() > -0.01
    with pytest.raises(InputError, match="states"):
        best(States(age, busy[:, :1], states.service_age))


def test_the_bucket_optimum_drives_the_env_at_its_own_cost():
    buckets = [0, 0.6, 1.2]
    expert, env = bucket_optimum("S3", buckets), gym.make_vec("aoi_env:AoI-S3-v0", 500, wait_buckets=buckets)
    seen, totals = env.reset(seed=0)[0], np.zeros(2)
    for _ in range(999):
        seen, *_, info = env.step(expert.predict(seen)[0])
        totals += info["cost"].sum(), info["duration"].sum()
    assert totals[0] / totals[1] == pytest.approx(expert.cost, rel=0.005)
    assert expert.cost > 1.02 * solve("S3").cost
    with pytest.raises(InputError, match="too soon"):
        bucket_optimum("Twin", [0, 0.5])


@pytest.mark.parametrize(("name", "baseline"), [("S3", "timeout"), ("S5", "uowv"), ("Lossy", "timeout")])
def test_regret_recovers_an_exact_gap_more_sharply_than_simulation(name, baseline):
    policy = rule(name, baseline)
    found, plain = score(name, policy, 200_000), simulate(name, policy, 200_000)
    assert found.cost == pytest.approx(policy.performance.cost, abs=1.5 * found.ci95)
    assert found.ci95 <= plain.ci95 and (found.method == "regret" or name != "S3")
    assert regret_map(solve(name), policy).gaps.sum() == pytest.approx(found.gap, rel=0.05)


def test_the_regret_map_finds_a_planted_fault():
    best = solve("S3")

    def dawdles_when_idle(states):
        wait, activation = best(states)
        return wait + ~states.busy.any(axis=1), activation

    worst = regret_map(best, dawdles_when_idle, 50_000).losses[0]
    assert worst.service_ages == (None, None) and worst.wait == pytest.approx(worst.best_wait + 1)


def test_the_cache_is_keyed_by_content_and_a_damaged_entry_is_recomputed(tmp_path, monkeypatch, scenario_of):
    monkeypatch.setenv("AOI_CACHE_DIR", str(tmp_path))
    first = solve(scenario_of(EXPONENTIAL))
    assert solve(scenario_of(EXPONENTIAL, name="renamed")).seconds == first.seconds
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    middle = whole.index(b"values.npy") + 500
    for damaged in (b"", whole[:1000], whole[:middle] + b"\xff" * 8 + whole[middle + 8 :]):
        entry.write_bytes(damaged)
        again = solve(scenario_of(EXPONENTIAL))
        assert again.cost == first.cost and again.seconds != first.seconds
    assert solve(scenario_of(EXPONENTIAL, cost=0.2)).cost > first.cost
    monkeypatch.setattr("baselines.cache.code_version", lambda: "next")
    assert solve(load_scenario(first.scenario)).seconds != again.seconds


def test_a_tolerance_is_met_and_without_the_cache_nothing_is_read_or_written(tmp_path, monkeypatch):
    usual = solve("S3")
    monkeypatch.setenv("AOI_CACHE_DIR", str(tmp_path))
    fine = solve("S3", tolerance=1e-4, cache=False)
    assert fine.error <= 1e-4 * fine.cost < usual.error and abs(fine.cost - usual.cost) < usual.error
    assert not list(tmp_path.iterdir())
    assert solve("S3").seconds != solve("S3", cache=False).seconds


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_threads():
    def results(threads):
        with thread_limit(threads):
            best = solve("S3", cache=False)
            return best.cost, best.on_grid.values.tobytes(), score("S3", pretrained("S3"))

    assert results(1) == results(3)
