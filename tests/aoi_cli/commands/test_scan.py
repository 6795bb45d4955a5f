import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from aoi_cli.figures import plots
from aoi_cli.figures.styles import line_styles
from aoi_env import load_scenario
from baselines import NotConverged
from baselines.scoring import scan

EXPONENTIAL = {"law": "exponential", "mean": 1}


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setenv("AOI_THREADS", "1")


def written(*routes, **rest):
    content = {"sampling_cost": 1, "transmission_cost": 0, "routes": routes} | rest
    Path("net.json").write_text(json.dumps(content))
    return "net.json"


def rows(path="scan.csv"):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_the_optimum_follows_its_closed_form(aoi):
    """On one exponential route it samples every T, at the cost price / T + T / 2 + 1."""
    found = aoi("scan", written(EXPONENTIAL), "--vary", "sampling_cost=0.5:8:3:log", "--json")
    assert [point["values"] for point in found["points"]] == [{"sampling_cost": price} for price in (0.5, 2, 8)]
    assert [point["policies"]["optimum"]["cost"] for point in found["points"]] == pytest.approx([2, 3, 5], rel=1e-3)
    assert [float(row["cost"]) for row in rows() if row["policy"] == "optimum"] == pytest.approx([2, 3, 5], rel=1e-3)
    assert json.loads(Path("scan.json").read_text()) == {"format_version": 1} | found
    assert "exists already" in aoi("scan", "net.json", "--vary", "sampling_cost=1,2", code=2)
    refusal = aoi("scan", "net.json", "--vary", "sampling_cost=1,2", "--out", "net.png", "--overwrite", code=2)
    assert "would replace the scenario" in refusal


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ([], "give --vary once"),
        (["routes.1.maen=1,2"], "Did you mean routes.1.mean?"),
        (["routes.3.mean=1,2"], "The choices are sampling_cost, "),
        (["routes.1.mean"], "no values"),
        (["routes.1.mean=1:4"], "FROM:TO:COUNT"),
        (["routes.1.mean=1:4:0.5"], "number of values"),
        (["routes.1.mean=1,nan"], "not a finite number"),
        (["routes.1.mean=2:2:3"], "a value twice"),
        (["routes.1.shift=0:1:3:log"], "above 0"),
        (["routes.1.loss=0:2:3"], "routes[1].loss is 2.0; it must be at most 1"),
        (["routes.1.mean=1,2", "routes[1].mean=3,4"], "two different keys"),
        (["routes.1.mean=1:2:200", "routes.2.mean=1:2:200"], "40,000 points"),
    ],
)
def test_a_wrong_key_or_value_is_refused_before_any_work(aoi, monkeypatch, words, told):
    monkeypatch.setattr(scan, "Workers", None)
    assert told in aoi("scan", "S4", *(each for word in words for each in ("--vary", word)), code=2)
    assert not os.listdir()


def test_identical_routes_are_called_equally_good(aoi):
    route = {"law": "gamma", "mean": 2, "std": 3}
    told = aoi("scan", written(route, route, transmission_cost=1), "--vary", "sampling_cost=0.1,1")
    assert "No crossing" in told and "routes 1 and 2, equally good" in told
    assert {(row["most_used"], row["equally_good"]) for row in rows()} == {("1 2", "True")}


def test_a_point_that_fails_spares_the_rest(aoi, monkeypatch):
    solved = scan.true_optimum

    def unless_dear(scenario):
        if scenario.sampling_cost > 1:
            raise NotConverged("too dear")
        return solved(scenario)

    monkeypatch.setattr(scan, "true_optimum", unless_dear)
    good, bad = aoi("scan", written(EXPONENTIAL), "--vary", "sampling_cost=2,0.5", "--json")["points"]
    assert good["policies"]["optimum"]["cost"] == pytest.approx(2, rel=1e-3) and good["error"] is None
    assert (bad["error"], bad["policies"]) == ("too dear", {}) and "sampling_cost = 2: not solved" in aoi.errors
    assert (rows()[-1]["cost"], rows()[-1]["note"]) == ("", "too dear")
    aoi("scan", "net.json", "--vary", "sampling_cost=2,3", "--out", "none.png", code=1)
    assert "no point could be solved" in aoi.errors and not Path("none.png").exists()


@pytest.mark.slow
def test_the_crossings_of_s4_on_two_cores(aoi, monkeypatch):
    monkeypatch.setenv("AOI_THREADS", "2")
    crossings = aoi("scan", "S4", "--vary", "routes.1.mean=1:4:13", "--json")["crossings"]
    (optimum,), zero_wait = ([each["value"] for each in crossings if each["policy"] == n] for n in ("optimum", "zw"))
    assert 2.3 < optimum < 2.4
    # Zero wait costs 1.5 m + 6.1 / m on route 1, and 6.05 on route 2.
    assert zero_wait == pytest.approx([2, 61 / 30], abs=1e-4)


@pytest.mark.slow
def test_a_map_marks_the_papers_point_as_a_disagreement(aoi):
    found = aoi("scan", "S1", "--vary", "routes.1.mean=2,16", "--vary", "routes.1.std=8,63.25", "--json")
    steady, *_, papers = found["points"]
    assert papers["values"] == {"routes.1.mean": 16, "routes.1.std": 63.25} and found["crossings"] is None
    assert [papers["most_used"][name]["routes"] for name in ("optimum", "jsr")] == [[1], [2]]
    assert papers["disagree"] and not steady["disagree"] and Path("scan.png").stat().st_size


@pytest.mark.slow
@pytest.mark.parametrize("asked", [[], ["--policy", "optimum:free.json", "--events", 50_000]])
def test_a_point_has_the_rows_of_compare(aoi, asked):
    Path(written(EXPONENTIAL)).rename("free.json")
    compared = aoi("compare", written(EXPONENTIAL, max_sampling_rate=0.25), *asked, "--json")
    (point,) = aoi("scan", "free.json", "--vary", "max_sampling_rate=0.25", *asked, "--json")["points"]
    assert point["reference"] == compared["reference"] and ("thresholds" in point["policies"]) == bool(asked)
    for name, row in point["policies"].items():
        assert row == compared["policies"][name] | {"scenario": "free"}
    if asked:
        assert "* It breaks the budget" in aoi(
            "scan", "free.json", "--vary", "max_sampling_rate=0.25", *asked, "--overwrite"
        )


@pytest.mark.slow
def test_without_an_optimum_the_best_rule_leads(aoi):
    log = {"law": "trace", "samples": [0.3, 0.5, 0.4, 0.6] * 50 + [3.1, 4.3, 3.7, 2.9] * 20, "interval": 1}
    assert "thresholds, the best rule" in aoi("scan", written(log), "--vary", "routes.1.shift=1", "--replay")
    compared = aoi("compare", written(log | {"shift": 1}), "--replay", "--json")["policies"]
    assert {row["policy"]: float(row["cost"]) for row in rows()}["thresholds"] == compared["thresholds"]["cost"]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it signals a process group")
def test_ctrl_c_ends_it_quietly_and_keeps_the_finished_points(tmp_path):
    cache = tmp_path / "cache"
    words = [sys.executable, "-m", "aoi_cli", "scan", "S4", "--vary", "routes.1.mean=1:4:200"]
    settings = os.environ | {"AOI_CACHE_DIR": str(cache), "AOI_THREADS": "2"}
    # A job in the background inherits an ignored SIGINT.
    heed = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), "start_new_session": True}
    with subprocess.Popen(words, cwd=tmp_path, env=settings, stderr=subprocess.PIPE, **heed) as running:
        while len(finished := set(cache.glob("[0-9a-f]*.npz"))) < 3 and running.poll() is None:
            time.sleep(0.1)
        os.killpg(running.pid, signal.SIGINT)
        errors = running.communicate(timeout=30)[1]  # It returns only once the workers have closed their copies too.
    assert running.returncode == 130 and b"Traceback" not in errors
    assert finished <= set(cache.iterdir()) and os.listdir(tmp_path) == ["cache"]


def test_the_curves_go_through_the_values_that_the_bisection_tried(aoi, monkeypatch):
    figures = []
    monkeypatch.setattr(plots, "save", lambda figure, _: figures.append(figure))
    found = aoi("scan", written(EXPONENTIAL, EXPONENTIAL | {"mean": 1.3}), "--vary", "routes.1.mean=1,2", "--json")
    (crossing,) = (each for each in found["crossings"] if each["policy"] == "zw")
    (line,) = (line for line in figures[0].axes[0].lines if line.get_label() == "zw")
    costs = dict(line.get_xydata().tolist())
    assert list(costs) == sorted(costs) and {1, crossing["low"], crossing["high"], 2} <= costs.keys()
    assert costs[crossing["low"]] == pytest.approx(
        2 * crossing["low"] + 1 / crossing["low"]
    )  # Zero wait's closed form.
    assert line.get_color() == line_styles(["zw"])["zw"]["color"]


def test_timeout_is_among_the_curves_under_a_penalty_too():
    assert "timeout" in scan.policies_for(load_scenario("Deadline"), [])
