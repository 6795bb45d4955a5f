"""Scores that the report must not take at their word: files that contradict themselves, and swamped gaps."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from agents.results import load_result, save_result
from agents.runs import StoredReference, measured_from
from aoi_cli.report.summary import gather
from aoi_env import load_scenario
from baselines import score
from baselines.scoring.estimators import reference_for

DATA = Path(__file__).parents[2] / "data"
POINT = {"steps": 5, "cost": 1.2647738015824037, "ci95": 0.01, "gap": 0.0}


def edited(source, folder, **changes):
    path = shutil.copytree(source, folder) / "score.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    return path


@pytest.mark.parametrize(
    "changes",
    [
        {"gap": 0.001},
        {"gap": None},
        {"gap": math.nan},
        {"cost": 1.5},
        {"cost": None},
        {"cost": 0.6323869, "gap": -0.5},
        {"cost": 0},
        {"gap_at_most": -1},
        {"env_keywords": {"actions": [1]}},
        {"ci95": -1},
        {"ci95": None},
        {"gap_ci95": 0},
        {"age": -2},
        {"diverged": "it stops the clock"},
        {"over_budget": True},
        {"route_shares": []},
        {"route_shares": [1.0]},
        {"route_shares": [0.5, 0.25, 0.25]},
        {"route_shares": [2, -1]},
        {"route_shares": [0.5, None]},
        {"route_shares": [0.2, 0.2]},
        {"route_shares": "half"},
        {"seconds": math.inf},
        {"steps": 10**400},
        {"scored_steps": -1},
        {"reference": {"kind": "optimum", "name": "optimum", "cost": 0}},
        {"reference": {"kind": "guess", "name": "optimum", "cost": 1.2647738}},
        {"curve": [POINT | {"gap": 0.5}]},
        {"curve": [POINT, POINT | {"steps": 1}]},
    ],
    ids=lambda changes: str(changes)[:50],
)
def test_a_score_with_a_bad_field_is_left_out_by_its_name(tmp_path, changes):
    edited(DATA / "format-4/saved", tmp_path / "good", seed=1, curve=[POINT])
    bad = edited(DATA / "format-4/saved", tmp_path / "bad", **changes)
    ((_, (method,)),), (reason,) = gather([tmp_path])
    assert [entry.seed for entry in method.entries] == [1] and reason.startswith(f"{bad}: ")


def test_every_score_and_result_of_a_release_passes_the_checks():
    _, left_out = gather(sorted(DATA.glob("format-*")))
    assert [reason for reason in left_out if not re.search("unfinished|repeats|no run.json", reason)] == []


def test_a_gap_from_a_wrong_optimum_is_taken_anew(tmp_path):
    reference = {"kind": "optimum", "name": "optimum", "cost": 1.3177391052348457}
    edited(DATA / "format-4/saved", tmp_path / "run", reference=reference, gap=0.0)
    ((_, (method,)),), _ = gather([tmp_path])
    assert method.measured_from(reference_for("S3")).gaps == pytest.approx([0.0419], abs=1e-3)


def every(period):
    return lambda states: (np.maximum(period - states.newest, 0), np.ones_like(states.busy))


@pytest.fixture(scope="module")
def seldom_late():
    """With a send in each slot, the age is above 5 for a share of 1e-4 of the time."""
    route, deadline = {"law": "constant", "value": 1, "loss": 0.1}, {"kind": "deadline", "limit": 5}
    return load_scenario({"sampling_cost": 1e-8, "transmission_cost": 0, "routes": [route], "penalty": deadline})


def test_a_swamped_gap_is_withheld_and_the_advised_events_give_one(seldom_late):
    with pytest.warns(UserWarning, match="too short to give a gap"):
        short = score(seldom_late, every(1), 16_000)
    assert math.isnan(short.gap) and short.gap_at_most is None and abs(short.cost - 1e-4) < short.ci95
    events = int(re.search(r"about ([\d,]+) events", short.warning)[1].replace(",", ""))
    long = score(seldom_late, every(1), events)
    assert long.warning is None and long.cost == pytest.approx(1e-4, abs=long.ci95) and abs(long.gap) < long.gap_ci95


def test_no_table_of_the_report_gives_a_swamped_gap_even_if_an_earlier_release_stored_it(seldom_late, aoi):
    with pytest.warns(UserWarning, match="too short to give a gap"):
        short = score(seldom_late, every(1), 16_000)
    saved = save_result("runs/new", short, seldom_late, method="mine")
    edited(saved, Path("runs/old"), seed=1, warning=None, gap=short.cost / reference_for(seldom_late).cost - 1)
    outputs = [aoi("report", "runs", "--latex", "table.tex"), *map(Path.read_text, Path().glob("*.[ht][te]*"))]
    assert len(outputs) == 3 and "its ±" in outputs[0]  # The best rule's cost is simulated too, and as noisy.
    for text in (" ".join(output.split()) for output in outputs):
        assert "no figure" in text and not re.search(r"-\$?(99|100)\.\d", text)
        assert "tabular" in text or ("For 2 of its seeds" in text and "events would do" in text)


def test_seeds_that_agree_leave_the_interval_of_their_scores(aoi):
    for seed in (0, 1):
        edited(DATA / "format-4/saved", Path(f"runs/{seed}"), seed=seed)
    found, own = aoi("report", "runs", "--json"), load_result(Path("runs/0")).result.gap_ci95
    (row,), (overall,) = found["summary"], found["overview"]
    assert (row["gap_ci95"], row["ci95_gap"]) == pytest.approx((own, own / math.sqrt(2)))
    assert overall["iqm_high"] - overall["iqm_gap"] == pytest.approx(row["ci95_gap"])


def test_a_stored_score_measured_anew_keeps_the_noise_of_its_sampling_rate(tmp_path, scenario_of):
    scenario = scenario_of({"law": "exponential", "mean": 1}, cost=0, max_sampling_rate=0.5)

    def zero_wait(states):
        return np.where(states.busy[:, 0], np.inf, 0.0), np.ones_like(states.busy)

    found, reference = score(scenario, zero_wait, 16_000), reference_for(scenario)
    stored = load_result(save_result(tmp_path / "run", found, scenario, method="mine")).result
    stored.reference = StoredReference(kind="best-known", name="timeout", cost=reference.cost)
    assert measured_from(reference, stored).gap_ci95 == pytest.approx(found.gap_ci95, rel=0.01)
    assert found.gap_ci95 > 1.2 * found.ci95 / reference.cost
    edited(tmp_path / "run", tmp_path / "flattered", seed=1, gap=found.cost / reference.cost - 1)
    assert "flattered" in gather([tmp_path])[1][0]
