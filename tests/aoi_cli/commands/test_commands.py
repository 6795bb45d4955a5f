import csv
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

from agents.runs import load_run
from aoi_cli.inputs import open_policy
from aoi_env import AoIEnv, InputError, load_scenario
from baselines import RULES, score

SAMPLES = Path(__file__).parents[3] / "docs" / "samples"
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


@pytest.mark.slow
def test_with_four_routes_solve_refuses_and_the_rest_score_against_the_best_known_policy(aoi):
    scenario = write_scenario(*({"law": "exponential", "mean": mean} for mean in (1, 2, 3, 4)))
    assert "lower bound" in aoi("solve", scenario, code=2)
    found = aoi("compare", scenario, "--json")
    assert found["reference"]["kind"] == "best-known" and not any("optimum" in name for name in found["policies"])
    assert min(each["gap"] for each in found["policies"].values()) == 0
    bound, timeout = found["reference"]["lower_bound"], found["policies"]["timeout"]
    assert 0 < bound < found["reference"]["cost"] and timeout["gap_at_most"] == pytest.approx(
        timeout["cost"] / bound - 1
    )
    trained = aoi("train", scenario, *SHORT)
    assert all(words in trained for words in ("best known", "at most", "a proved lower bound"))
    assert (
        aoi("report", "--json")["summary"][0]["gap_at_most"] > 0 and "Sample paths" in Path("report.html").read_text()
    )


@pytest.mark.slow
def test_the_demo_trains_and_compares(aoi, learned_gap):
    found = aoi("demo", "--steps", 300_000, "--json")["policies"]
    assert 0 < found["ppo"]["gap"] < learned_gap


@pytest.mark.slow
def test_from_two_trace_files_to_a_run_that_outlives_them(aoi):
    shutil.copytree(SAMPLES, "data")
    read = aoi("trace", "data/satellite.csv", "--plot", "survival.png", "--json")
    assert read["samples"] + read["lost"] == 400 and read["no_reply"] == {"-1": read["lost"]}
    assert 38 < read["min"] < read["median"] < read["max"] and is_drawn("survival.png") and "warning" not in aoi.errors
    aoi("init", "data/cellular.txt", "data/satellite.csv")
    written = Path("scenario.toml").read_text()
    assert "\nreplay = true" in written and "ms^2" in written
    Path("scenario.toml").write_text(written.replace("\nreplay = true", "\nreplay = false"))

    replayed = aoi("compare", "scenario.toml", "--replay", *FEW, "--json")
    assert replayed["reference"]["kind"] == "best-known" and "warning" not in aoi.errors
    table = aoi("compare", "scenario.toml", "--replay", *FEW)
    assert "\nsolved as independent" in table and "\noptimum" not in table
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_budget_goes_through_solve_compare_train_and_the_plots(aoi):
    scenario = write_scenario(
        {"law": "exponential", "mean": 1}, sampling_cost=0, transmission_cost=0, max_sampling_rate=0.5
    )
    solved = aoi("solve", scenario, "--json")
    assert [solved[key] for key in ("cost", "sampling_rate", "price")] == pytest.approx([2, 0.5, 2], rel=0.01)
    found = aoi("compare", scenario, "--age-limit", 3, *FEW, "--json")["policies"]
    assert found["zw"]["over_budget"] and found["zw"]["violation"] == pytest.approx(4 * math.exp(-3), abs=0.015)
    assert all(each["violation"] > 0 and each["peak_age"] > 1 for each in found.values())
    trained = aoi("train", scenario, "--steps", 300_000, "--set", "checkpoints=2", "--out", "run", "--json")
    assert trained["gap"] < 0.03 and trained["sampling_rate"] < 0.51 and 1 < trained["price"] < 4

    *curves, point = aoi("frontier", scenario, "--policy", "run", "--points", 3, *FEW, "--json")["points"]
    best = [each for each in curves if each["policy"] == "optimum"]
    assert [each["age"] for each in best] == pytest.approx([1 + 0.5 / each["sampling_rate"] for each in best], rel=1e-3)
    assert (len(best), point["policy"]) == (3, "run") and point["age"] == pytest.approx(2, rel=0.05)
    assert {each["penalty_ci95"] for each in best} == {0} and 0 < point["penalty_ci95"] < 0.05
    assert 0 < point["sampling_rate_ci95"] < 0.02
    assert (
        len(Path("frontier.csv").read_text().splitlines())
        == len(json.loads(Path("frontier.json").read_text())["points"]) + 1
    )
    aoi("plot", scenario, "--kind", "ages", "--policy", "zw", "--policy", "optimum")
    assert is_drawn("frontier.png") and is_drawn("ages.png")


@pytest.mark.slow
def test_a_memory_goes_through_compare_train_the_plots_and_the_report(aoi):
    parts = [{"law": "exponential", "mean": mean, "shift": mean, "weight": 0.5} for mean in (0.3, 2)]
    scenario = write_scenario({"law": "mixture", "memory": 20, "parts": parts})
    for algo, length in {"ppo": ["--steps", 300_000, "--set", "checkpoints=2"], "sac": SHORT}.items():
        aoi("train", scenario, "--algo", algo, "--out", f"runs/{algo}", *length)
        assert load_run(f"runs/{algo}").settings.knowledge == "belief"
    table = aoi("compare", scenario, "--policy", "runs/ppo", "--policy", "runs/ppo/model.zip", *FEW, "--json")
    rows = table["policies"]
    assert table["reference"]["kind"] == "optimum" and rows["as-independent"]["gap"] > 0.02
    assert "formula" not in {row["method"] for row in rows.values()}
    for kind in ("map", "path"):
        aoi("plot", scenario, "--kind", kind)
        assert is_drawn(f"{kind}.png")
    assert len(aoi("regret", scenario, "--json")["losses"][0]["beliefs"]) == 1
    assert len(aoi("report", "--json")["runs"]) == 2


SCALED_AGENT = """
import gymnasium as gym
from aoi_env import Predictor
from baselines import bucket_optimum

class Agent:
    expert = Predictor(bucket_optimum("S3"), gym.make("aoi_env:AoI-S3-v0", observation="scaled"))

    def predict(self, observation):
        return self.expert.predict(observation)

agent = Agent()
"""


def test_the_modes_of_an_agent_from_a_file_are_stated_or_said_to_be_assumed(tmp_path, capsys):
    (tmp_path / "scaled.py").write_text(SCALED_AGENT)

    def gap_and_notes(modes):
        policy = open_policy(f"{tmp_path / 'scaled.py'}:agent{modes}", load_scenario("S3"))
        return score("S3", policy, 50_000).gap, " ".join(capsys.readouterr().err.split())

    gap, notes = gap_and_notes("")
    assert gap > 0.005 and "actions=pair, observation=raw, wait_buckets=32" in notes and ",observation=scaled" in notes
    gap, notes = gap_and_notes(",observation=scaled")
    assert gap < 0.002 and "with actions=pair, wait_buckets=32" in notes
    buckets = ",".join(map(str, AoIEnv("S3").wait_buckets))
    assert gap_and_notes(f",wait_buckets={buckets},actions=pair,observation=scaled") == (gap, "")
    with pytest.raises(InputError, match="Did you mean observation"):
        gap_and_notes(",observations=scaled")
