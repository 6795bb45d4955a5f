import csv
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

from baselines import RULES

SAMPLES = Path(__file__).parents[2] / "docs" / "samples"
SHORT = ["--steps", 4096, "--set", "envs=16", "--set", "batch_size=128", "--set", "checkpoints=2"]
FEW = ["--events", 30_000]


def write_scenario(*routes, **rest):
    content = {"sampling_cost": 0.5, "transmission_cost": 0.5, "routes": routes} | rest
    Path("link.json").write_text(json.dumps(content))
    return "link.json"


def is_drawn(path):
    return matplotlib.image.imread(path).std() > 0.05


def test_help_imports_nothing_heavy():
    program = "import sys, aoi_cli.main; print({'numpy', 'numba', 'gymnasium', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


def test_solve_gives_1_plus_root_2_for_one_exponential_route(aoi):
    found = aoi("solve", write_scenario({"law": "exponential", "mean": 1}), "--json")
    assert found["cost"] == pytest.approx(1 + math.sqrt(2), abs=found["error"])
    assert found["route_shares"] == [1] and 1 < found["age"] < found["cost"] and found["seconds"] > 0
    assert "2.41421" in aoi("solve", "link.json")


def test_compare_lists_the_baselines_the_pretrained_agents_and_a_users_function(aoi):
    Path("mine.py").write_text("def every_second(states):\n    return states.age * 0 + 1, states.busy | True\n")
    found = aoi("compare", "s3", "--policy", "mine:every_second", *FEW, "--json")["policies"]
    assert set(found) == {"optimum", "bucket-optimum", *RULES, "pretrained-ppo", "pretrained-sac", "mine:every_second"}
    assert (found["zw"]["cost"], found["optimum"]["gap"]) == (pytest.approx(5.6), 0)
    for each in found.values():
        assert each["gap"] == pytest.approx(each["cost"] / found["optimum"]["cost"] - 1)
        assert 0 <= each["ci95"] < each["age"] < each["cost"]


def test_an_infinite_cost_is_null_in_json_and_explained_in_the_table(aoi):
    scenario = write_scenario({"law": "exponential", "mean": 1, "loss": 0.1})
    jsr = aoi("compare", scenario, "--json")["policies"]["jsr"]
    assert [jsr[key] for key in ("cost", "age", "gap", "ci95")] == [None] * 4
    assert "Infinite for jsr" in aoi("compare", scenario)


def test_with_four_routes_solve_refuses_and_the_rest_score_against_the_best_known_policy(aoi):
    scenario = write_scenario(*({"law": "exponential", "mean": mean} for mean in (1, 2, 3, 4)))
    assert "at most 3" in aoi("solve", scenario, code=2)
    found = aoi("compare", scenario, "--json")
    assert found["reference"]["kind"] == "best-known" and not any("optimum" in name for name in found["policies"])
    assert min(each["gap"] for each in found["policies"].values()) == 0
    trained = aoi("train", scenario, *SHORT)
    assert "best known" in trained and "optimum" not in trained


def test_the_demo_trains_and_compares(aoi):
    found = aoi("demo", "--steps", 150_000, "--json")["policies"]
    assert 0 < found["ppo"]["gap"] < found["uowv"]["gap"]


def test_from_two_trace_files_to_a_run_that_outlives_them(aoi):
    shutil.copytree(SAMPLES, "data")
    read = aoi("trace", "data/satellite.csv", "--plot", "survival.png", "--json")
    assert read["samples"] + read["lost"] == 400 and read["no_reply"] == {"-1": read["lost"]}
    assert 38 < read["min"] < read["median"] < read["max"] and is_drawn("survival.png") and "warning" not in aoi.errors
    aoi("init", "data/cellular.txt", "data/satellite.csv")
    assert "cellular.txt: the delays are correlated" in aoi.errors and "ms^2" in Path("scenario.toml").read_text()

    replayed = aoi("compare", "scenario.toml", "--replay", *FEW, "--json")
    assert replayed["reference"]["kind"] == "independent-optimum" and "warning" not in aoi.errors
    assert replayed["policies"]["timeout"]["method"] == "simulation"
    trained = aoi("train", "scenario.toml", "--out", "run", "--steps", 100_000, "--set", "checkpoints=2", "--json")
    shutil.rmtree("data")
    Path("run").rename("moved")
    found = aoi("compare", "moved/policy.npz", "--policy", "moved/policy.npz", *FEW, "--json")["policies"]
    assert aoi("solve", "moved", "--json")["cost"] == found["optimum"]["cost"] == trained["reference"]["cost"]
    again = found["moved/policy.npz"]
    assert again["cost"] == pytest.approx(trained["cost"], abs=1.5 * (trained["ci95"] + again["ci95"]))


def test_plots_and_the_regret_map_are_drawn_and_never_overwritten_unasked(aoi):
    aoi("plot", "S3")
    aoi("plot", "S3", "--kind", "path", "--policy", "pretrained-ppo")
    found = aoi("regret", "S3", "--policy", "timeout", "--plot", "regret.png", "--json")
    assert all(map(is_drawn, ["map.png", "path.png", "regret.png"]))
    assert found["gap"] == pytest.approx(1.3179 / 1.2648 - 1, rel=0.05) and found["losses"][0]["gap"] > 0.005
    assert "--overwrite" in aoi("plot", "S3", code=2)


def test_reproduce_differs_from_the_paper_in_three_entries(aoi):
    found = aoi("reproduce", "--events", 100_000, "--json")
    apart = {(row["scenario"], row["policy"]) for row in found["comparison"] if abs(row["difference"]) > 0.003}
    assert apart == {("S2", "optimum"), ("S3", "optimum"), ("S1", "jsr")}
    assert all(row["simulated"] == pytest.approx(row["paper_grid"], rel=0.02) for row in found["grid_check"])
    assert len(list(csv.DictReader(Path("reproduction/comparison.csv").read_text().splitlines()))) == 20
    assert is_drawn("reproduction/cost-and-age.png") and is_drawn("reproduction/route-shares.png")


def test_a_name_is_neither_markup_nor_a_terminal_code(aoi):
    scenario = write_scenario({"law": "exponential", "mean": 1}, name="[bold]$\\x$\x1b[2J")
    assert aoi("solve", scenario).startswith("[bold]$\\x$\\x1b[2J: the optimum")
    aoi("plot", scenario)
    assert is_drawn("map.png")
