import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from agents.policies import load_policy
from agents.results import save_result
from agents.runs import load_run
from agents.settings import Settings
from agents.training import train
from aoi_env import InputError, load_family, load_scenario
from baselines import evaluate, score, solve

QUICK = {"steps": 65_536, "checkpoints": 2}
FAMILY = {"name": "<mine>", "scenarios": ["S2", "S4"], "tests": ["S3", "S4"], "horizon": 100}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(FAMILY, tmp_path_factory.mktemp("family") / "run", Settings(**QUICK))


@pytest.mark.slow
def test_training_takes_estimates_and_its_policy_file_acts_as_its_model(run):
    assert (run.settings.preset, run.settings.knowledge) == ("unknown", "estimates") and run.scenario == load_family(
        FAMILY
    )
    env = gym.make_vec("aoi_env:AoI-v0", 50, scenario=FAMILY, **run.settings.env_keywords())
    ours = score(FAMILY, load_policy(run.folder / "checkpoints" / "step-65536.npz"), 100_000)
    theirs = evaluate(PPO.load(run.folder / "model.zip"), env, 100_000)
    assert abs(ours.gap - theirs.gap) < ours.gap_ci95 + theirs.gap_ci95 < 0.1 * ours.gap


@pytest.mark.slow
def test_the_test_networks_play_no_part_in_training_and_a_stopped_run_ends_alike(run, tmp_path):
    def stop(_, curve):
        if curve:
            raise KeyboardInterrupt

    other = FAMILY | {"tests": ["S2"]}
    with pytest.raises(KeyboardInterrupt):
        train(other, tmp_path, Settings(**QUICK), progress=stop)
    again = train(other, tmp_path, Settings(**QUICK))
    assert again.curve == run.curve and again.result.best_steps == run.result.best_steps
    assert (np.load(tmp_path / "policy.npz")["weight_0"] == np.load(run.folder / "policy.npz")["weight_0"]).all()


@pytest.mark.slow
def test_compare_plot_and_report_take_a_family(aoi, run):
    found = aoi("compare", run.folder, "--policy", run.folder, "--events", 20_000, "--json")
    names = ["optimum", "timeout", "single-timeout", "adaptive", "pretrained-ppo", "pretrained-ppo-laws"]
    assert list(found["policies"]) == [*names, str(run.folder)] and "trained on Unknown" in aoi.errors
    assert found["reference"]["cost"] == pytest.approx((solve("S3").cost + solve("S4").cost) / 2)
    assert found["policies"]["timeout"]["gap"] == pytest.approx((0.0420 + 0.0196) / 2, abs=3e-4)
    assert "timeout (informed)" in aoi("compare", run.folder, "--events", 1)
    aoi("plot", run.folder)
    assert Path("regret.png").stat().st_size > 20_000
    shutil.copytree(run.folder, "runs/ours")
    mine = score(FAMILY, load_policy(run.folder), 20_000)
    with pytest.raises(InputError, match="not measured on"):
        save_result("runs/other", mine, ["S2", "S4"], method="theirs")
    save_result("runs/theirs", mine, FAMILY, method="theirs")
    rows = aoi("report", "--json")["runs"]
    assert [(row["gap"], row["worst_gap"]) for row in rows] == [
        (each.gap, each.worst_gap) for each in (run.result, mine)
    ]
    assert "Regret against time" in (page := Path("report.html").read_text()) and "<mine>" not in page


@pytest.mark.slow
def test_one_network_is_named_after_a_colon_and_takes_the_familys_policy(aoi, run):
    assert aoi("solve", f"{run.folder}:S3", "--json")["cost"] == solve("S3").cost
    found = aoi("compare", "S3", "--policy", run.folder, "--policy", "Unknown:ppo", "--events", 20_000, "--json")
    assert 0 < found["policies"]["Unknown:ppo"]["gap"] < 0.5 and "trained on <mine>, and not on this S3" in aoi.errors
    assert "no decision for a state alone" in aoi("plot", "S3", "--policy", run.folder, code=2)
    aoi("plot", "S3", "--kind", "path", "--policy", run.folder)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("solve Unknown", "FAMILY:network-1"),
        ("regret Unknown", "is a family"),
        ("frontier Unknown", "is a family"),
        ("plot Unknown --kind map", "is a family"),
        ("solve Unknown:network-33", "no network of Unknown"),
        ("compare Unknown --replay", "is a family"),
        ("train Unknown --algo sac", "takes ppo"),
        ("sweep S1 Unknown --algo sac", "takes ppo"),
        ("train S1 --algo sac --set knowledge=laws", "needs ppo"),
        ("compare S1 --policy optimum:Triple", "3 route"),
    ],
)
def test_what_cannot_take_a_family_says_so(aoi, words, reason):
    assert reason in aoi(*words.split(), code=2) and not Path("runs").exists()


@pytest.mark.slow
def test_a_trace_is_split_and_the_first_parts_optimum_is_scored_on_the_second(aoi):
    delays = np.random.default_rng(0).gamma(4, np.repeat([1.0, 3.0], 200)).round(2)
    np.savetxt("link.txt", delays)
    for name, part in (("early", (0, 0.5)), ("late", (0.5, 1))):
        aoi("init", "link.txt", "--part", *part, "--interval", 10, "--out", f"{name}.toml")
    early, late = map(load_scenario, ("early.toml", "late.toml"))
    assert np.concatenate([each.routes[0].data.delays for each in (early, late)]) == pytest.approx(delays)
    assert early.sampling_cost == late.sampling_cost and load_scenario(json.loads(json.dumps(late.to_dict()))) == late
    found = aoi("compare", "late.toml", "--policy", "optimum:early.toml", "--events", 50_000, "--json")["policies"]
    assert found["optimum:early.toml"]["gap"] > 0.05
    assert "two rising fractions" in aoi("init", "link.txt", "--part", 0.5, 0.5, code=2)


def test_a_stored_run_on_a_family_opens_whole_and_scores_as_it_did(data):
    stored = load_run(data / "format-2" / "family")
    assert [each.name for each in stored.scenario.tests] == ["S3", "S4"] and len(stored.result.regret) == 50
    found = score(stored.scenario, load_policy(stored.folder), 100_000)
    assert abs(found.gap - stored.result.gap) < found.gap_ci95 + stored.result.gap_ci95
