"""Agents that were trained elsewhere: their zips, the callback, and their saved scores."""

from collections import OrderedDict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from agents.callbacks import GapCallback
from agents.policies import load_policy
from agents.results import load_result, save_result
from agents.vec_env import SB3VecEnv
from aoi_env import InputError
from baselines import evaluate, rule, score

BUCKETS = [0.3, 0.6, 1.2, 2.4]


def normalised(count=32):
    return VecNormalize(SB3VecEnv("S3", count, wait_buckets=BUCKETS))


def zoo_run(model, **config):
    folder = Path("AoI-S3-v0_1/AoI-S3-v0")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yml").write_text(yaml.dump(OrderedDict(config | {"normalize": True})))
    (folder / "args.yml").write_text(yaml.dump(OrderedDict(env="AoI-S3-v0", env_kwargs={"wait_buckets": BUCKETS})))
    model.get_env().save(folder / "vecnormalize.pkl")
    model.save(folder.with_suffix(".zip"))
    return folder


def test_compare_applies_the_normaliser_and_the_buckets_of_a_zoo_run_and_says_so(aoi):
    model = PPO("MlpPolicy", normalised(), n_steps=16, n_epochs=2, seed=0, device="cpu").learn(1024)
    folder, expected = zoo_run(model), evaluate(model, model.get_env(), 50_000)
    found = aoi("compare", "S3", "--policy", f"{folder}.zip", "--events", 50_000, "--json")["policies"][f"{folder}.zip"]
    assert found["cost"] == pytest.approx(expected.cost, abs=found["ci95"] + expected.ci95)
    assert f"normalised by {folder}/vecnormalize.pkl" in aoi.errors and "of its run: 4, from 0.3 to 2.4" in aoi.errors
    (folder / "vecnormalize.pkl").unlink()
    with pytest.raises(InputError, match="trained under VecNormalize"):
        load_policy(f"{folder}.zip", "S3")
    with pytest.raises(InputError, match=r"has env_wrapper.*evaluate"):
        load_policy(f"{zoo_run(model, env_wrapper=['my.Wrapper'])}.zip", "S3")


@pytest.mark.parametrize("own_env", [False, True])
def test_the_callback_logs_the_gap_and_leaves_training_as_it_would_be(tmp_path, own_env):
    def envs():
        return SB3VecEnv("S3", 32, wait_buckets=BUCKETS, max_episode_steps=50)

    def train(callback):
        env = VecNormalize(VecMonitor(envs(), str(tmp_path / "monitor")))
        model = PPO("MlpPolicy", env, n_steps=16, n_epochs=1, batch_size=256, seed=0, device="cpu")
        model.set_logger(configure(str(tmp_path), ["csv"]))
        return model.learn(1024, callback)

    plain = train(None)
    own = VecNormalize(VecMonitor(envs())) if own_env else None
    model = train(callback := GapCallback(own, every=600, events=16_000))
    np.testing.assert_equal(model.policy.parameters_to_vector(), plain.policy.parameters_to_vector())
    assert list(callback.scores) == [608, 1024] and callback.scores[1024] == evaluate(model, model.get_env(), 16_000)
    assert f"{callback.scores[1024].gap}" in (tmp_path / "progress.csv").read_text()
    saved = save_result(tmp_path / "saved", callback.scores[1024], "S3", method="mine", curve=callback.scores)
    assert {point.steps: point.gap for point in load_result(saved).result.curve} == {
        at: each.gap for at, each in callback.scores.items()
    }


def test_the_callback_refuses_to_score_in_the_training_env():
    env = make_vec_env("aoi_env:AoI-S3-v0", 2)
    with pytest.raises(InputError, match="is the training env"):
        PPO("MlpPolicy", env, device="cpu").learn(10, GapCallback(env))


def test_saved_scores_stand_in_the_report_and_are_never_replaced_unasked(aoi):
    gaps = []
    for name in ("S3", "S4"):
        for seed, baseline in enumerate(["timeout", "uowv", "uowv-cost", "timeout"]):
            found = score(name, rule(name, baseline), 16_000, seed)
            save_result(f"{name}-{seed}", found, gym.make(f"aoi_env:AoI-{name}-v0"), method="<mine>", seed=seed)
            gaps.append(found.gap)
    (row,) = aoi("report", ".", "--json")["overview"]
    assert (row["method"], row["scenarios"], row["runs"]) == ("<mine>", 2, 8) and "&lt;mine&gt;" in Path(
        "report.html"
    ).read_text()
    assert min(gaps) < row["iqm_low"] < row["iqm_gap"] == pytest.approx(np.mean(sorted(gaps)[2:6])) and row[
        "iqm_gap"
    ] < row["iqm_high"] <= max(gaps)
    with pytest.raises(InputError, match="holds a score already"):
        save_result("S4-0", found, "S4", method="mine")
    with pytest.raises(InputError, match="not measured on S3"):
        save_result("new", found, "S3", method="mine")


def test_a_score_in_replay_is_not_filed_under_the_independent_scenario(tmp_path, one_outage):
    in_replay = score(one_outage, lambda states: (np.full(len(states.age), 4), np.ones_like(states.busy)), 16_000)
    with pytest.raises(InputError, match="but on scenario in replay"):
        save_result(tmp_path / "wrong", in_replay, one_outage.independent(), method="mine")
    saved = load_result(save_result(tmp_path / "right", in_replay, one_outage, method="mine")).result
    assert saved.scored_copies == in_replay.copies > 0


def test_the_report_weighs_scenarios_alike_and_shows_the_seeds_that_diverged(aoi):
    def save(name, policy, seeds):
        result = score(name, policy, 16_000)
        for seed in seeds:
            save_result(f"{name}-{seed}", result, name, method="mine", seed=seed)
        return result.gap

    easy, hard = save("S4", rule("S4", "timeout"), range(20)), save("S3", rule("S3", "uowv"), range(3))
    save("S3", lambda states: (0 * states.age, np.ones_like(states.busy)), [3])
    (row,) = aoi("report", ".", "--json")["overview"]
    assert (row["iqm_gap"], row["diverged"]) == (pytest.approx((easy + hard) / 2), 1)
    heading, _, line = aoi("report", ".", "--overwrite").split("\n\n")[-2].splitlines()
    assert "diverged" in heading and line.split()[:4] == ["mine", "2", "24", "1"]
    assert '<td class="failed">1</td>' in Path("report.html").read_text().partition("</table>")[0]
