"""Gaps, bounds and promises on real networks. Both networks here have a least cost in closed form."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from agents.results import save_result
from aoi_env import AoIVectorEnv, InputError, load_scenario, simulate
from aoi_env.scenarios.varying import find_key, numbers_of, with_numbers
from baselines import bucket_optimum, evaluate, lower_bound, rule, score, solve
from baselines.scoring.estimators import reference_for
from baselines.scoring.preference import alike_routes

FEW = ["--events", 30_000]
PRICES = {"sampling_cost": 0.1, "transmission_cost": 0.1}
LATE = {"law": "same", "loss": 0.1}
# An exponential delay of mean 1: acknowledgements tell nothing of use, and the period T costs 1 + T / 2 + 0.2 / T.
MEMORYLESS = PRICES | {"routes": [{"law": "exponential", "mean": 1, "ack": LATE}]}
# A constant delay of 1 has that cost too. But unless packets travel on, T cannot be below 1, which costs 1.7.
PIPE = PRICES | {"replaced": "travels", "routes": [{"law": "constant", "value": 1}]}
LEAST = 1 + math.sqrt(0.4)


def written(content):
    Path("link.json").write_text(json.dumps(content))
    return "link.json"


@pytest.mark.slow
def test_with_dropped_packets_the_bound_is_the_least_cost_with_instant_acknowledgements():
    reference, ideal = reference_for(MEMORYLESS), solve(load_scenario(MEMORYLESS).idealised())
    assert reference.kind == "best-known" and reference.cost == pytest.approx(LEAST, abs=2 * reference.error)
    assert lower_bound(MEMORYLESS) < reference.lower_bound == ideal.cost - ideal.error < LEAST
    result = score(MEMORYLESS, ideal, 50_000)
    assert result.method == "simulation" and result.gap_at_most >= result.gap - 1e-12


def test_packets_that_travel_on_beat_the_papers_model_and_compare_shows_by_how_much(aoi):
    table = aoi("compare", written(PIPE), "--policy", "as-idealised", *FEW, "--json")
    assert table["reference"]["lower_bound"] is None and table["reference"]["cost"] == pytest.approx(LEAST, rel=1e-3)
    for name in "as-idealised", "thresholds-idealised":
        row = table["policies"][name]
        assert row["promised"]["cost"] == pytest.approx(1.7, rel=2e-3) == row["cost"]
        assert row["gap"] == pytest.approx(1.7 / LEAST - 1, abs=3e-3) and row["gap_at_most"] is None
    assert not any(row["warning"] for row in table["policies"].values())
    words = aoi("compare", "link.json", *FEW)
    assert "promised" in words and "no lower bound" in words
    assert not re.search("optim", words + json.dumps(table))


@pytest.mark.parametrize("content", [MEMORYLESS, PIPE])
def test_what_needs_the_optimum_refuses_by_name(content, aoi):
    for call in solve, bucket_optimum, *[lower_bound] * (content is PIPE):
        with pytest.raises(InputError, match=r"has (ack|replaced)"):
            call(content)
    for command in ["solve"], ["regret"], ["compare", "--policy", "optimum"]:
        assert "`aoi compare` measures gaps" in " ".join(aoi(*command, written(content), code=2).split())


@pytest.mark.slow
def test_the_report_calls_nothing_the_optimum(aoi):
    env = AoIVectorEnv(64, MEMORYLESS)
    result = evaluate(rule(MEMORYLESS, "periodic"), env, 20_000)
    save_result("runs/mine", result, env, method="mine", seed=0)
    words = aoi("report", "runs", "--out", "report.html")
    page = re.sub(r'src="data:[^"]*"', "", Path("report.html").read_text())
    assert "the lower bound" in page and not re.search("optim", words + page)


def test_a_policy_that_a_lost_acknowledgement_traps_has_an_infinite_cost():
    route = {"law": "gamma", "shift": 1, "mean": 0.1, "std": 0.05, "ack": LATE}

    def spins_once_route_2_is_overdue(states):
        is_waiting = states.busy[:, 1]
        wait = np.where(is_waiting, np.maximum(3 - states.service_age[:, 1], 0.01), 0)
        return wait, np.column_stack([is_waiting, ~is_waiting])

    assert "starves" in simulate(PRICES | {"routes": [route] * 2}, spins_once_route_2_is_overdue, 20_000).diverged


def test_routes_that_differ_in_their_acknowledgements_are_not_equally_good():
    route = MEMORYLESS["routes"][0]
    routes = [route, route | {"ack": LATE | {"loss": 0.5}}, route]
    assert alike_routes(load_scenario(PRICES | {"routes": routes})) == [(1, 3)]


def test_the_numbers_of_an_ack_can_be_varied_and_get_true_hints():
    parts = [{"law": "constant", "value": value, "weight": 0.5} for value in (1, 2)]
    route = {"law": "exponential", "mean": 1, "ack": {"law": "mixture", "parts": parts}}
    varied = with_numbers(load_scenario(PRICES | {"routes": [route]}), {"routes.1.ack.parts.1.weight": 0.25})
    assert numbers_of(varied)["routes.1.ack.parts.2.weight"] == 0.75
    with pytest.raises(InputError, match="First give the route an ack"):
        find_key(load_scenario("S3"), "routes.1.ack.loss")
    with pytest.raises(InputError, match=r"Did you mean routes\.1\.ack\.loss"):
        find_key(load_scenario(MEMORYLESS), "routes.1.ack_loss")


@pytest.mark.slow
def test_a_scan_over_lost_acknowledgements_keeps_one_bound(aoi, monkeypatch):
    monkeypatch.setenv("AOI_THREADS", "1")
    points = aoi("scan", written(MEMORYLESS), "--vary", "routes.1.ack.loss=0,0.1", *FEW, "--json")["points"]
    assert len({point["reference"]["lower_bound"] for point in points}) == 1
    assert [point["policies"]["periodic"]["cost"] for point in points] == pytest.approx([LEAST] * 2, rel=5e-3)
    assert [bool(point["policies"]["zw"]["diverged"]) for point in points] == [False, True]


@pytest.mark.slow
def test_breaking_a_budget_earns_nothing_where_the_papers_model_would_not_use_it_up():
    scenario = PIPE | {"sampling_cost": 0.001, "transmission_cost": 0, "max_sampling_rate": 2}
    assert solve(load_scenario(scenario).idealised()).price == 0
    # The period T costs 1 + T / 2, so at the rate 2 one more sample is worth 1 / 8.
    assert 1 / 8 <= reference_for(scenario).price <= 1.3 / 8

    def too_often(states):
        return np.maximum(0.4 - states.newest, 0), np.ones_like(states.busy)

    result = score(scenario, too_often, 30_000)
    assert result.over_budget and result.cost < reference_for(scenario).cost and result.gap > 0
