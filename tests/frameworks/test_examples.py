import re
import subprocess
import sys
from pathlib import Path

import pytest

from agents.results import load_result

SCRIPTS = Path(__file__).parents[2] / "scripts"


def gap(name, steps, *words):
    command = [sys.executable, SCRIPTS / f"example_{name}.py", "--steps", str(steps), *words]
    output = subprocess.check_output(command, text=True)
    return float(re.findall(r"gap (\S+)%", output)[-1]) / 100


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        pytest.param("sb3", 120_000, marks=pytest.mark.frameworks),
        pytest.param("torchrl", 200_000, marks=pytest.mark.frameworks),
        pytest.param("tianshou", 200_000, marks=pytest.mark.frameworks),
        pytest.param("skrl", 200_000, marks=pytest.mark.frameworks),
        pytest.param("recurrent", 200_000, marks=pytest.mark.frameworks),
        pytest.param("rllib", 120_000, marks=pytest.mark.rllib),
        pytest.param("sbx", 120_000, marks=pytest.mark.jax),
    ],
)
def test_a_brief_run_beats_the_best_constant_action(name, steps, learned_gap):
    assert 0 < gap(name, steps) < learned_gap


@pytest.mark.jax
def test_rejax_trains_eight_seeds_at_once_to_within_one_percent_and_they_stand_in_a_report(aoi):
    assert 0 < gap("rejax", 1_000_000, "--seed", "8", "--out", "runs") <= 0.01
    (summary,) = aoi("report", "runs", "--json")["summary"]
    assert (summary["method"], summary["seeds"]) == ("Rejax PPO", 8)


@pytest.mark.frameworks
def test_the_reloaded_dataset_has_the_experts_cost_per_unit_time():
    assert abs(gap("minari", 10_000)) < 0.04


@pytest.mark.frameworks
def test_a_zoo_run_gets_the_score_that_it_has_in_the_zoos_own_env(aoi, learned_gap):
    from rl_zoo3.utils import create_test_env, get_saved_hyperparams
    from stable_baselines3 import PPO

    from baselines import evaluate

    words = "--algo ppo --env AoI-S3-v0 --gym-packages aoi_env --seed 0 --eval-freq -1 -n 200000 --conf-file"
    subprocess.run([sys.executable, "-m", "rl_zoo3.train", *words.split(), SCRIPTS / "zoo-ppo.yml"], check=True)
    run = "logs/ppo/AoI-S3-v0_1/AoI-S3-v0"
    found = aoi("compare", "S3", "--policy", f"{run}.zip", "--events", 200_000, "--json")["policies"][f"{run}.zip"]
    settings, statistics = get_saved_hyperparams(run, test_mode=True)
    env = create_test_env(
        "AoI-S3-v0",
        1,
        statistics,
        hyperparams=settings,
        should_render=False,
        env_kwargs={"observation": "scaled", "actions": "spacing"},
    )
    expected = evaluate(PPO.load(f"{run}.zip"), env, 30_000)
    assert (
        found["cost"] == pytest.approx(expected.cost, abs=found["ci95"] + expected.ci95) and found["gap"] < learned_gap
    )


@pytest.mark.frameworks
@pytest.mark.parametrize(("learner", "steps"), [("ppo_on_frames", 1_000_000), ("recurrent_ppo", 300_000)])
def test_the_references_with_a_memory_of_their_own_learn_and_see_the_deliveries(aoi, learner, steps, learned_gap):
    algo = f"{SCRIPTS / 'stock_learners.py'}:{learner}"
    (run,) = aoi("sweep", "S3", "--algo", algo, "--seeds", "1", "--steps", str(steps), "--json")["runs"]
    assert 0 < run["gap"] < learned_gap
    assert load_result(Path(run["out"]))[1].env_keywords["knowledge"] == "deliveries"
