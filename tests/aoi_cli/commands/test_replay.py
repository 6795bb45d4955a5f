import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from aoi_env import Decisions, simulate
from baselines import lower_bound, rule

FEW = ["--events", 30_000]
STORED = Path(__file__).parents[2] / "data" / "format-2" / "replayed"


def congested(name, seed, *other_routes, replay=True):
    """A quick link on which one spell in ten is eight times as slow."""
    generator = np.random.default_rng(seed)
    levels = np.repeat(np.where(generator.permutation(20) < 2, 8.0, 1.0), 30)
    route = {"law": "trace", "samples": (levels * generator.gamma(25, 0.04, 600)).round(3).tolist(), "interval": 2}
    content = {"sampling_cost": 0.1, "transmission_cost": 0.1, "replay": replay, "routes": [route, *other_routes]}
    Path(name).write_text(json.dumps(content))
    return name


@pytest.mark.slow
def test_gaps_are_from_the_best_known_policy_and_at_most_those_from_the_bound(aoi):
    scenario, other = congested("log.json", 0), congested("other.json", 1)
    table = aoi("compare", scenario, "--policy", f"spacing:{other}", *FEW, "--json")
    reference, rows = table["reference"], table["policies"]
    assert reference["kind"] == "best-known" and reference["lower_bound"] == lower_bound(scenario)
    assert reference["cost"] == min(row["cost"] for row in rows.values() if row["cost"])
    for row in rows["timeout"], rows["spacing"], rows[f"spacing:{other}"]:
        assert row["gap_at_most"] == pytest.approx(row["cost"] / reference["lower_bound"] - 1)
        assert 0 <= row["gap"] < rows["optimum"]["gap"] / 5 and row["ci95"] < 0.01 * row["cost"]
    assert rows["optimum"]["gap"] > 0.5 and rows["optimum"]["cost"] == table["real_order"]["cost"]
    assert rows[f"spacing:{other}"]["rule"]["timeouts"] == rule(other, "spacing").timeouts.tolist()


def test_the_numbers_that_are_shown_are_the_rule(aoi):
    scenario = congested("log.json", 0)
    rows = aoi("compare", scenario, *FEW, "--json")["policies"]
    row = rows["spacing"]
    (spacing,), (timeout,), (backoff,) = (row["rule"][key] for key in ("spacings", "timeouts", "backoffs"))

    def from_the_words(states):
        service_age = states.service_age[:, 0]
        until_free = np.where(states.busy[:, 0], timeout + backoff * (states.age - service_age) - service_age, 0)
        return Decisions(np.maximum(spacing - states.newest, until_free).clip(0), np.ones_like(states.busy))

    assert simulate(scenario, from_the_words, 100_000).cost == pytest.approx(row["cost"], rel=0.01)
    best, _, words = " ".join(aoi("compare", scenario, *FEW).split()).partition("best tuned rule is ")[2].partition(":")
    numbers = rows[best]["rule"]
    assert f"under way for {numbers.get('timeout') or numbers['timeouts'][0]:.5g} + " in words


def test_the_independent_optimum_of_a_correlated_log_comes_with_its_real_cost(aoi):
    scenario = congested("log.json", 0, replay=False)
    solved = aoi("solve", scenario, "--json")
    assert solved["real_order"]["cost"] > 2 * solved["cost"]
    for command in (["solve"], ["compare", *FEW], ["regret", *FEW]):
        assert "In the real order of the log" in " ".join(
            (aoi(command[0], scenario, *command[1:]) + aoi.errors).split()
        )


@pytest.mark.slow
def test_without_a_bound_the_table_says_so(aoi):
    scenario = congested("mixed.json", 0, {"law": "constant", "value": 5})
    told = " ".join(aoi("compare", scenario, *FEW).split())
    assert "There is no lower bound" in told and "route 2 is drawn at random beside a replayed one" in told


@pytest.mark.slow
def test_a_stored_run_whose_gap_was_from_the_independent_optimum_is_measured_anew(aoi):
    stored = json.loads((shutil.copytree(STORED, Path("runs/old")) / "result.json").read_text())
    assert stored["reference"]["kind"] == "independent-optimum"
    (run,) = aoi("report", "runs", "--json")["runs"]
    assert run["reference"] == "best-known" and run["cost"] == stored["cost"]
    assert run["gap"] == pytest.approx(run["cost"] / run["reference_cost"] - 1) and run["gap_at_most"] > run["gap"]


@pytest.mark.slow
def test_an_agent_is_scored_on_another_part_of_its_log_with_a_note(aoi):
    first, second = congested("first.json", 1), congested("log.json", 0)
    aoi("train", first, "--out", "run", "--steps", 8192, "--set", "checkpoints=1")
    assert aoi("compare", second, "--policy", "run", *FEW, "--json")["policies"]["run"]["gap_at_most"] > 0
    assert "it was trained on first, and not on this log" in aoi.errors


def test_the_advice_to_replay_is_given_only_where_it_works(aoi):
    log = {"law": "trace", "samples": np.repeat([1.0, 3.0] * 5, 20).tolist(), "interval": 1}
    spells = {"law": "mixture", "memory": 5, "parts": [log | {"weight": 0.5}, log | {"shift": 1, "weight": 0.5}]}

    def advice(*routes):
        Path("it.json").write_text(json.dumps({"sampling_cost": 1, "transmission_cost": 0, "routes": routes}))
        return aoi("compare", "it.json", "--policy", "nothing", code=2).splitlines()[0]

    assert advice(log).endswith("with --replay to use the real sequence.")
    assert "--replay" not in advice(spells) and "a route of its own" in advice(spells)
    assert "But first: routes[2].memory cannot go with replay" in advice(log, spells)
    assert "But first: routes[1].interval is missing" in advice(log | {"interval": None})
