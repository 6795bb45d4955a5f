"""Ties, dear preemption, and the check that makes such faults loud."""

from dataclasses import replace

import numpy as np
import pytest

from aoi_env import load_scenario, simulate
from aoi_env.scenarios.builtin import BUILT_IN
from baselines import NotConverged, bucket_optimum, rule, solve
from baselines.solver import optimum
from baselines.solver.checking import checked

EXPONENTIAL = {"law": "exponential", "mean": 1}


def slotted(*routes, unit=1.0, cost=0.1, transmission_cost=0.0):
    """Each route gives the chance of each delay, in slots. The rest is lost."""

    def law(chances):
        total = sum(chances.values())
        parts = [{"law": "constant", "value": unit * slots, "weight": p / total} for slots, p in chances.items()]
        return {"law": "mixture", "parts": parts, "loss": round(1 - total, 12)}

    prices = {"sampling_cost": cost * unit**2, "transmission_cost": transmission_cost * unit**2}
    return prices | {"routes": [*map(law, routes)]}


def by_value_iteration(routes, cost, oldest=60):
    """The optimum of two routes in slots, one slot at a time. A service age of -1 is an idle route."""
    hazards = [
        [p.get(n, 0) / max(1 - sum(p.get(k, 0) for k in range(n)), 1e-12) for n in range(oldest + 2)] for p in routes
    ]
    longest = max(map(max, routes))
    states = [(a, s, t) for a in range(oldest + 1) for s in range(-1, longest + 1) for t in range(-1, longest + 1)]
    index, moves = {state: number for number, state in enumerate(states)}, []
    for age, *packets in states:
        for mask in range(4):
            ages = [1 if mask >> route & 1 else s + 1 if s >= 0 else -1 for route, s in enumerate(packets)]
            for arrived in range(4):
                chances = [hazards[route][s] if s > 0 else 0 for route, s in enumerate(ages)]
                chance = np.prod([p if arrived >> route & 1 else 1 - p for route, p in enumerate(chances)])
                delivered = [s for route, s in enumerate(ages) if arrived >> route & 1 and s > 0]
                new = min(age + 1, oldest, *delivered)
                left = [min(s, longest) if s < new or not arrived else -1 for s in ages]
                moves.append((index[new, *left], chance))
    targets, chances = np.array(moves).T.reshape(2, len(states), 4, 4)
    costs, values = np.array([[a + 0.5] + [a + 0.5 + cost] * 3 for a, *_ in states]), np.zeros(len(states))
    for _ in range(1500):
        better = (costs + (chances * values[targets.astype(int)]).sum(axis=2)).min(axis=1)
        rate, values = better[0] - values[0], (values + better - better[0]) / 2
    return rate


@pytest.mark.parametrize("unit", [1, 0.1, 1e3])
def test_a_bucket_that_ends_on_an_atom_sees_the_delivery(unit):
    one = bucket_optimum(slotted({1: 0.5}, unit=unit), [unit * n for n in range(4)])
    two = slotted({1: 0.7}, {1: 0.7}, unit=unit, cost=0.05, transmission_cost=0.05)
    assert one.cost / unit == pytest.approx(2.6, rel=1e-4)
    assert bucket_optimum(two, [unit * n for n in range(8)]).cost / unit == pytest.approx(1.7489, rel=1e-4)


def test_two_routes_in_slots_match_a_plain_value_iteration():
    routes = {1: 0.3, 2: 0.3, 4: 0.4}, {3: 0.8}  # Their packets can arrive together, and be staggered.
    best = bucket_optimum(slotted(*routes, unit=0.1), [0.1 * n for n in range(8)])
    assert best.cost / 0.1 == pytest.approx(by_value_iteration(routes, 0.1), rel=2e-4)
    assert best.cost < 0.95 * rule(best.scenario, "timeout").performance.cost


@pytest.mark.parametrize("price", [1e3, 1e12, 1e15, 1e30])
def test_a_dear_preemption_leaves_the_optimum_without_any(price):
    alone = load_scenario({"sampling_cost": 0.1, "transmission_cost": 0, "routes": [EXPONENTIAL]})
    expected, best = rule(alone, "uowv-cost").performance, solve(alone.to_dict() | {"preemption_cost": price})
    assert (best.on_grid.cost_rate, best.age) == pytest.approx((expected.cost, expected.age), rel=1e-3)
    twin = solve(BUILT_IN["Twin"] | {"preemption_cost": price})
    assert twin.cost == pytest.approx(1.5803, abs=twin.error) and twin.error < 1e-3


def test_the_timeout_rule_is_as_good_as_never_preempting_however_dear_that_is():
    tuned = rule(BUILT_IN["S3"] | {"preemption_cost": 1e30}, "timeout")
    assert tuned.performance.cost == pytest.approx(rule("S3", "uowv-cost").performance.cost, rel=1e-4)


@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_a_cost_that_the_policy_does_not_attain_is_refused_and_never_cached(factor, monkeypatch, tmp_path):
    def wrong(*parts, assemble=optimum._assemble):
        solution = assemble(*parts)
        return replace(solution, cost=factor * solution.cost)

    monkeypatch.setenv("AOI_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(optimum, "_assemble", wrong)
    with pytest.raises(NotConverged, match="but in the env its policy costs"):
        bucket_optimum("S3")
    assert not list(tmp_path.glob("*.npz"))


def test_a_slight_disagreement_joins_the_error_and_a_wrong_age_is_measured():
    best = solve(slotted({1: 1.0}))
    assert checked(replace(best, cost=1.003 * best.cost), False).error == pytest.approx(0.003 * best.cost, rel=0.05)
    assert checked(replace(best, age=-19.9, penalty=-19.9), False).age == pytest.approx(1.5, rel=1e-3)


def test_the_limit_on_the_error_holds_for_the_figure_that_is_reported(monkeypatch):
    monkeypatch.setattr(optimum, "checked", lambda solution, may_be_rough: replace(solution, error=0.01))
    with pytest.raises(NotConverged, match=r"short of the relative error 0\.001"):
        solve(slotted({1: 1.0}), tolerance=1e-3, cache=False)


@pytest.mark.parametrize(
    ("route", "preemption_cost"),
    [
        ({"law": "lomax", "shape": 0.6, "scale": 1}, 0),
        ({"law": "lomax", "shape": 2.2, "scale": 1}, 1e6),
        ({"law": "lognormal", "mean": 4, "std": 32}, 1e8),
        (EXPONENTIAL | {"loss": 1e-7}, 1e6),
    ],
)
def test_heavy_tails_and_rare_dear_events_raise_no_false_alarm(route, preemption_cost):
    best = solve({"sampling_cost": 0.1, "transmission_cost": 0, "preemption_cost": preemption_cost, "routes": [route]})
    assert best.cost == pytest.approx(rule(best.scenario, "timeout").performance.cost, rel=0.02)
    assert best.error < 2e-3 * best.cost and simulate(best.scenario, best, 16_000).diverged is None
