import json
from pathlib import Path

import pytest

LINK = {"sampling_cost": 0.05, "transmission_cost": 0, "penalty": {"kind": "deadline", "limit": 2}}


@pytest.fixture
def link(aoi):
    Path("link.json").write_text(
        json.dumps(LINK | {"routes": [{"law": "lognormal", "mean": 1, "std": 2, "loss": 0.1}]})
    )
    return "link.json"


@pytest.mark.slow
def test_compare_shows_what_the_right_objective_is_worth(aoi):
    rows = aoi("compare", "Deadline", "--json")["policies"]
    assert rows["pretrained-ppo"]["gap"] < 0.03 and rows["plain-age-optimum"]["gap"] > 0.1 > rows["thresholds"]["gap"]


def test_solve_and_compare_give_the_mean_penalty(aoi, link):
    rows = aoi("compare", link, "--age-limit", 2, "--events", 100_000, "--json")["policies"]
    assert rows["plain-age-optimum"]["method"] == rows["timeout"]["method"] == "simulation"
    assert rows["optimum"]["penalty"] == pytest.approx(rows["optimum"]["violation"], rel=0.1)
    assert (rows["jsr"]["cost"], rows["jsr"]["age"]) == (1, None)
    assert aoi("solve", link, "--json")["penalty"] == rows["optimum"]["penalty"]
    assert "share of time with the age above" in " ".join(aoi("compare", link).split())


@pytest.mark.slow
def test_the_frontier_trades_lateness_against_samples_and_spares_the_scenarios_file(aoi, link):
    assert "would replace the scenario" in aoi("frontier", link, "--out", "link.png", "--overwrite", code=2)
    points = aoi("frontier", link, "--out", "curve.png", "--points", 4, "--json")["points"]
    best = [point for point in points if point["policy"] == "optimum"]
    rates, late = ([point[key] for point in best] for key in ("sampling_rate", "penalty"))
    assert len(best) == 4 and rates == sorted(rates) and late == sorted(late, reverse=True) and late[0] < 1
    assert "jsr" not in {point["policy"] for point in points}


@pytest.mark.slow
def test_a_scan_varies_the_deadline_and_marks_where_never_sending_is_best(aoi, link):
    first, *others = aoi("scan", link, "--vary", "penalty.limit=0.05,1,2", "--json")["points"]
    assert "never sending is best" in first["error"]
    assert 1 > others[0]["policies"]["optimum"]["cost"] > others[1]["policies"]["optimum"]["cost"]


def test_solve_says_when_routes_are_equally_good(aoi):
    twins = {"sampling_cost": 1, "transmission_cost": 1, "routes": [{"law": "exponential", "mean": 1}] * 2}
    Path("twins.json").write_text(json.dumps(twins))
    aoi("solve", "twins.json", "--json")
    assert "Routes 1 and 2 are equally good" in aoi.errors
    aoi("solve", "S3", "--json")
    assert "equally good" not in aoi.errors


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_training_run_depends_on_neither_the_unit_nor_the_size_of_the_penalty(aoi, algo):
    def gap(unit, size):
        penalty = {"kind": "table", "ages": [unit, 3 * unit], "values": [0, size]}
        content = {"sampling_cost": 0.05 * unit * size, "transmission_cost": 0, "max_sampling_rate": 1 / unit}
        Path("s.json").write_text(
            json.dumps(content | {"penalty": penalty, "routes": [{"law": "exponential", "mean": unit}]})
        )
        return aoi("train", "s.json", "--algo", algo, "--steps", 30_000, "--out", f"run-{unit}", "--json")["gap"]

    assert gap(1024, 2.0**-12) == pytest.approx(gap(1, 1), abs=1e-3)
    assert aoi("report", "run-1", "--json")["runs"][0]["penalty"] > 0
