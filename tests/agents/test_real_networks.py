"""Training, and policy files, where acknowledgements are late or lost and packets travel on."""

import json
import math
import warnings

import numpy as np
import pytest
from stable_baselines3 import PPO

from agents.callbacks import GapCallback
from agents.policies import load_policy, pretrained
from agents.runs import existing_run
from agents.settings import Settings
from agents.training import train
from agents.vec_env import SB3VecEnv
from aoi_env import InputError, load_scenario, simulate
from baselines.trained.backoff import backoff_period, feedback_lag, first_onset
from baselines.trained.shipped import PRETRAINED_FOLDER, shipped

ROUTE = {"law": "exponential", "mean": 0.5, "shift": 0.2}
LATE = load_scenario(
    {
        "sampling_cost": 0.1,
        "transmission_cost": 0.1,
        "replaced": "in-order",
        "routes": [ROUTE | {"ack": {"law": "same", "loss": 0.1}}],
    }
)


def test_the_agent_for_internet_is_within_two_percent_of_the_best_rule_and_beats_a_fixed_period():
    def best_rule(states):  # The numbers that `thresholds` is tuned to.
        waits = np.where(states.busy[:, 0], 0.27 - states.service_age[:, 0], 0.0)
        return np.maximum(waits, 0.77 - states.age).clip(0), np.tile([True, False], (len(waits), 1))

    policy = pretrained("Internet")
    agent, rule = (simulate("Internet", each, 400_000).cost for each in (policy, best_rule))
    assert rule == pytest.approx(1.195, rel=0.005) and agent < min(1.02 * rule, 0.98 * 1.244)
    assert policy.header.command == "aoi train Internet --algo ppo --seed 0 --steps 2400000"


@pytest.mark.parametrize(("trained_on", "run_on"), [("S3", "Internet"), ("Internet", "S3")])
def test_a_policy_runs_on_the_other_kind_of_network_only_with_a_note(trained_on, run_on):
    note = f"trained on {trained_on}, whose ack or replaced is not that of this {run_on}"
    fitted = load_policy(PRETRAINED_FOLDER / f"{trained_on}-ppo.npz", run_on)
    assert fitted.assumptions == (f"it was {note}",)
    with pytest.warns(UserWarning, match=note):
        simulate(run_on, pretrained(trained_on), 16_000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        simulate(trained_on, pretrained(trained_on), 16_000)


def test_no_agent_ships_for_a_built_in_scenario_with_another_key():
    assert shipped(load_scenario(load_scenario("S3").to_dict() | {"replaced": "travels"})) == {}
    with pytest.raises(InputError, match="costs or delay laws"):
        load_policy(PRETRAINED_FOLDER / "S4-ppo.npz", "Internet")


def test_the_guard_sets_in_later_by_the_lag_of_the_feedback(scenario_of):
    instant, late = scenario_of(ROUTE), scenario_of(ROUTE | {"ack": {"law": "constant", "value": 50, "loss": 0.75}})
    assert feedback_lag(instant) == 0 and first_onset(instant) == 8
    assert feedback_lag(late) == pytest.approx(50 + 3 * backoff_period(late)) and first_onset(late) > 200


def test_without_any_acknowledgement_there_is_no_guard(scenario_of):
    deaf = ROUTE | {"ack": {"law": "same", "loss": 1}}
    assert backoff_period(scenario_of(deaf)) == backoff_period(scenario_of(deaf, ROUTE | {"loss": 1})) == 0
    assert backoff_period(scenario_of(deaf, ROUTE)) > 0


@pytest.mark.parametrize("algo", ["ppo", "sac", "dqn"])
def test_a_resumed_run_ends_as_an_unbroken_one_and_is_no_run_of_the_papers_model(tmp_path, algo):
    options = {"batch_size": 64} | ({} if algo == "ppo" else {"buffer_size": 2000, "learning_starts": 200})
    settings = Settings(algo=algo, steps=1024, envs=16, checkpoints=2, options=options)

    def stop(steps, curve):
        if curve:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(LATE, tmp_path / "resumed", settings, progress=stop)
    resumed, unbroken = (train(LATE, tmp_path / name, settings) for name in ("resumed", "unbroken"))
    assert resumed.curve == unbroken.curve and resumed.result.cost == unbroken.result.cost < math.inf
    assert resumed.result.reference.kind == "best-known"
    with pytest.raises(InputError, match="differs in scenario"):
        existing_run(resumed.folder, LATE.idealised(), settings)


def test_the_callback_scores_a_stock_learner_from_the_best_known_policy():
    callback = GapCallback(events=16_000)
    PPO("MlpPolicy", SB3VecEnv(LATE, 16, actions="spacing"), n_steps=4, seed=0, device="cpu").learn(64, callback)
    (score,) = callback.scores.values()
    assert 0 < score.gap < math.inf


@pytest.mark.parametrize(("name", "version"), [("S3", 4), ("Internet", 5)])
def test_a_policy_file_has_the_later_version_only_on_a_real_network(tmp_path, name, version):
    pretrained(name).save(tmp_path / "policy.npz")
    with np.load(tmp_path / "policy.npz") as stored:
        assert json.loads(stored["header"].tobytes())["format_version"] == version
