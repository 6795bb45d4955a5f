import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from agents.policies import load_policy
from agents.runs import load_run
from agents.sb3.model import make_model
from agents.settings import Settings
from agents.training import train
from aoi_env import InputError, Performance, States, from_predict, load_scenario
from aoi_env.rollout.measuring.cost_rate import Measurement
from baselines import rule
from baselines.scoring.long_run import LongRun
from baselines.scoring.reference import Reference

SMALL = {
    "ppo": {"steps": 4096, "envs": 16, "batch_size": 128},
    "sac": {"steps": 1600, "envs": 16, "learning_starts": 200, "buffer_size": 800, "batch_size": 32},
    "dqn": {"steps": 1600, "envs": 16, "learning_starts": 200, "buffer_size": 800, "target_update_interval": 150},
}


def small(algo, **changes):
    return Settings.from_flat({"algo": algo, "checkpoints": 4, "episode_steps": 30} | SMALL[algo] | changes)


def weights(path):
    with np.load(path) as stored:
        return {name: stored[name].tolist() for name in stored if name != "header"}


def random_states(routes):
    """Their ages are below the time scales of S3 and Quad, where a policy file does not yet back off."""
    generator = np.random.default_rng(0)
    age, busy = generator.uniform(0, 1.3, 2000), generator.random((2000, routes)) < 0.5
    return States(age, busy, busy * age[:, None] * generator.random((2000, routes)))


def last_weights(run):
    return weights(run.folder / "checkpoints" / f"step-{run.curve[-1].steps}.npz")


@pytest.mark.parametrize(
    ("algo", "steps"),
    [
        ("ppo", 80_000),
        pytest.param("sac", 150_000, marks=pytest.mark.slow),
        pytest.param("dqn", 240_000, marks=pytest.mark.slow),
    ],
)
def test_a_short_run_learns(tmp_path, learned_gap, algo, steps):
    run = train("S3", tmp_path, Settings(algo=algo, steps=steps, checkpoints=3))
    assert 0 < run.result.gap < learned_gap
    chosen, cheapest = (
        next(p for p in run.curve if p.steps == run.result.best_steps),
        min(run.curve, key=lambda p: p.cost),
    )
    assert chosen.steps >= cheapest.steps and chosen.cost <= cheapest.cost + 2 * cheapest.ci95
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("eval/gap")
    assert logged[-1].value == pytest.approx(run.curve[-1].gap)


@pytest.mark.parametrize(("algo", "changes"), [("ppo", {}), ("sac", {}), ("sac", {"ent_coef": "auto"}), ("dqn", {})])
def test_a_resumed_run_equals_an_unbroken_one_with_the_same_seed(tmp_path, algo, changes):
    def interrupt(steps, curve):
        if len(curve) == 2 and steps > curve[-1].steps:
            raise KeyboardInterrupt

    settings = small(algo, **changes)
    whole = train("S3", tmp_path / "whole", settings)
    with pytest.raises(KeyboardInterrupt):
        train("S3", tmp_path / "broken", settings, progress=interrupt)
    seen = []
    resumed = train("S3", tmp_path / "broken", settings, progress=lambda steps, _: seen.append(steps))
    assert seen[0] == whole.curve[1].steps
    assert (resumed.curve, last_weights(resumed)) == (whole.curve, last_weights(whole))
    assert last_weights(train("S3", tmp_path / "other", small(algo, seed=1, **changes))) != last_weights(whole)


@pytest.mark.slow
def test_a_killed_command_resumes_and_its_recorded_command_repeats_it(tmp_path, aoi):
    settings = small("ppo", steps=30_000, checkpoints=6)
    whole = train("S3", tmp_path / "whole", settings)
    words = [*shlex.split(whole.command)[1:], "--out", str(tmp_path / "killed")]
    with subprocess.Popen([sys.executable, "-m", "aoi_cli", *words], stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "killed" / "curve.json").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    assert load_run(tmp_path / "killed").result is None
    aoi(*words)
    assert "Resuming" in aoi.errors and last_weights(load_run(tmp_path / "killed")) == last_weights(whole)


@pytest.mark.parametrize(
    ("algo", "library", "changes"),
    [
        ("ppo", PPO, {}),
        ("ppo", PPO, {"actions": "flat"}),
        ("ppo", PPO, {"actions": "pair", "wait_buckets": [0, 1, 2], "policy_kwargs.activation_fn": "Tanh"}),
        ("sac", SAC, {"policy_kwargs.net_arch": [16], "policy_kwargs.activation_fn": "SiLU"}),
        ("sac", SAC, {"use_sde": True}),
        ("sac", SAC, {"actions": "box"}),
        ("dqn", DQN, {"policy_kwargs.activation_fn": "ELU"}),
    ],
)
def test_a_policy_file_and_the_zip_act_as_the_trained_model_did(tmp_path, algo, library, changes):
    settings = small(algo, checkpoints=1, **changes)
    env = train("S3", tmp_path, settings).make_env()
    states = random_states(2)
    wait, activation = from_predict(library.load(tmp_path / "model.zip", env), env)(states)
    for source in (tmp_path, tmp_path / "model.zip"):
        ours = load_policy(source, "S3")(states)
        assert ours[0] == pytest.approx(wait, abs=1e-5) and (ours[1] == activation).all()


def test_runs_with_neighbouring_seeds_share_no_stream_of_delays():
    streams = set()
    for seed in range(3):
        _, env = make_model(load_scenario("S3"), small("ppo", seed=seed).resolved(load_scenario("S3")))
        env.reset()
        streams |= set(env.carried_arrays()["streams"].tolist())
    assert len(streams) == 3 * 16


def test_training_does_not_depend_on_the_optimum(tmp_path, monkeypatch):
    honest = train("S3", tmp_path / "a", small("ppo"))
    wrong = Reference("best-known", "wrong", 99.0, 0.0, None, rule("S3", "zw").performance)
    monkeypatch.setattr("agents.recorder.estimator_for", lambda scenario: LongRun(scenario, wrong))
    misled = train("S3", tmp_path / "b", small("ppo"))
    assert misled.result.reference.cost == 99
    assert (last_weights(misled), misled.result.best_steps) == (last_weights(honest), honest.result.best_steps)


def test_training_sets_its_thread_count_and_puts_it_back(tmp_path):
    torch.set_num_threads(2)
    during = set()
    train("S3", tmp_path, small("ppo"), progress=lambda *_: during.add(torch.get_num_threads()))
    assert (during, torch.get_num_threads()) == ({1}, 2)


def test_a_run_is_never_overwritten_unasked(tmp_path):
    first = train("S3", tmp_path / "run", small("ppo"))
    assert train("S3", tmp_path / "run", small("ppo")) == first
    with pytest.raises(InputError, match="differs in seed, scenario"):
        train("S2", tmp_path / "run", small("ppo", seed=1))
    with pytest.raises(InputError, match="not a run"):
        train("S3", tmp_path, small("ppo"), overwrite=True)
    with pytest.raises(InputError, match="Did you mean gamma"):
        train("S3", tmp_path / "run", small("ppo", gama=0.9), overwrite=True)
    assert load_run(tmp_path / "run") == first
    assert train("S2", tmp_path / "run", small("ppo"), overwrite=True).scenario == load_scenario("S2")


def test_a_setting_that_fails_in_the_first_update_does_not_block_the_folder(tmp_path):
    with pytest.raises(InputError, match="target_kl"):
        train("S3", tmp_path, small("ppo", target_kl="low"))
    assert train("S3", tmp_path, small("ppo", target_kl=0.1)).result.steps == 4096


def test_a_checkpoint_that_diverges_only_when_it_is_scored_is_passed_over(tmp_path, monkeypatch):
    def with_a_rare_trap_at_the_end(self, policy, *_):
        is_last = policy.header.steps == 4096
        return Measurement(Performance.infinite(2, "it starves") if is_last else Performance(2, 1, (0.5, 0.5)))

    def ever_better(self, policy, *_):
        return Performance(1e4 / policy.header.steps, 1.0, (0.5, 0.5), sampling_rate=1), 0.0

    monkeypatch.setattr(LongRun, "quick_check", ever_better)
    monkeypatch.setattr(LongRun, "run_policy", with_a_rare_trap_at_the_end)
    run = train("S3", tmp_path, small("ppo"))
    assert (run.result.best_steps, run.curve[-1].cost) == (3072, np.inf)


@pytest.mark.parametrize(("algo", "library"), [("ppo", PPO), ("sac", SAC)])
@pytest.mark.slow
def test_on_many_routes_the_defaults_change_and_the_file_acts_as_the_model_did(tmp_path, algo, library):
    run = train("Quad", tmp_path, small(algo, checkpoints=1, n_steps=8))
    assert run.settings.preset == "large" and "preset" not in run.command
    assert train("Quad", tmp_path, small(algo, checkpoints=1, n_steps=8)) == run
    states = random_states(4)
    ours, theirs = load_policy(tmp_path)(states), from_predict(library.load(tmp_path / "model.zip"), "Quad")(states)
    assert ours.wait == pytest.approx(theirs.wait, abs=1e-5) and (ours.activation == theirs.activation).all()


@pytest.mark.parametrize(
    ("algo", "actions"), [("ppo", "spacing"), ("ppo", "flat"), ("sac", "box"), ("sac", "spacing-box"), ("dqn", "flat")]
)
def test_no_agent_can_resend_at_once_on_a_route_that_it_has_just_used(tmp_path, algo, actions):
    train("S3", tmp_path, small(algo, actions=actions, checkpoints=1))
    policy, states = load_policy(tmp_path), random_states(2)._replace(busy=np.ones((2000, 2), bool))
    policy._last_layer[-1, : 1 + (actions == "spacing-box")] = (
        -1e3 if "box" in actions else 1e3
    )  # It would choose the shortest wait.
    wait = policy(states._replace(service_age=np.zeros((2000, 2)))).wait
    assert 0 < wait.min() < 0.02


@pytest.mark.slow
def test_under_a_budget_a_resumed_run_keeps_its_price(tmp_path):
    def interrupt(steps, curve):
        if len(curve) == 2:
            raise KeyboardInterrupt

    scenario = load_scenario("S3").to_dict() | {"max_sampling_rate": 0.5}
    with pytest.raises(KeyboardInterrupt):
        train(scenario, tmp_path / "broken", small("sac"), progress=interrupt)
    resumed, whole = (train(scenario, tmp_path / name, small("sac")) for name in ("broken", "whole"))
    assert (resumed.result.price, last_weights(resumed)) == (whole.result.price, last_weights(whole))
