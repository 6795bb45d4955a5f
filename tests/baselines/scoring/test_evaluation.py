"""`evaluate` against roll-outs that are written here, and share no code with it."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from agents.policies import pretrained
from agents.results import load_result, save_result
from agents.vec_env import SB3VecEnv
from aoi_env import InputError, Performance, from_predict, load_scenario
from aoi_env.rollout.measuring.cost_rate import Measurement
from baselines import evaluate, rule, score
from baselines.scoring.long_run import LongRun

S3 = "aoi_env:AoI-S3-v0"
EVENTS = 30_000
pytestmark = pytest.mark.filterwarnings("error::UserWarning:baselines")


def by_first_number(seen):
    """It acts otherwise if its observation is shifted, scaled or delayed."""
    first = np.asarray(seen)[..., 0]
    return np.stack([np.where(first > 0.5, 12, 27), np.full(first.shape, 2)], axis=-1)


def rolled_out(agent, env, steps):
    """Cost per unit time in one long episode of each copy, from the infos."""
    is_sb3, totals = hasattr(env, "env_method"), np.zeros(2)
    seen = (env.seed(5) and env.reset()) if is_sb3 else env.reset(seed=5)[0]
    for _ in range(steps):
        seen, *_, infos = env.step(agent(seen))
        totals += [sum(np.sum(info[key]) for info in (infos if is_sb3 else [infos])) for key in ("cost", "duration")]
    return totals[0] / totals[1]


def agrees(found, cost, tolerance=0.02):
    return found.cost == pytest.approx(cost, rel=tolerance) and found.ci95 < tolerance * cost


def endless(**keywords):
    return gym.make(S3, max_episode_steps=10**6, **keywords)


def normalised():
    """As CleanRL has it: the outermost normaliser is not the one that matters."""
    env = wrappers.NormalizeObservation(endless())
    env.obs_rms.mean[:], env.obs_rms.var[:] = 2.0, 4.0
    return wrappers.NormalizeReward(env)


@pytest.fixture(scope="module")
def normalised_cost():
    envs = gym.make_vec(S3, 200, max_episode_steps=None)
    cost = rolled_out(lambda seen: by_first_number((seen - 2) / 2), envs, 1000)
    assert abs(cost / rolled_out(by_first_number, envs, 1000) - 1) > 0.04
    return cost


@pytest.mark.parametrize(
    "kind",
    [
        None,
        gym.vector.SyncVectorEnv,
        DummyVecEnv,
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in (gym.vector.AsyncVectorEnv, SubprocVecEnv)),
    ],
)
def test_normalize_observation_is_applied_frozen_and_left_as_it_was(kind, normalised_cost):
    env = kind([normalised] * 2, **{"start_method": "fork"} if kind is SubprocVecEnv else {}) if kind else normalised()

    def statistics():
        held = [env.get_attr(name)[0] if kind else env.get_wrapper_attr(name) for name in ("obs_rms", "return_rms")]
        return pickle.dumps([vars(each) for each in copy.deepcopy(held)])

    before = statistics()
    assert agrees(evaluate(by_first_number, env, EVENTS), normalised_cost) and statistics() == before
    env.reset()
    assert statistics() != before
    env.close()


def test_vector_normalisers_too(normalised_cost):
    for env in (VecNormalize(SB3VecEnv("S3", 40)), wrappers.vector.NormalizeObservation(gym.make_vec(S3, 40))):
        env.obs_rms.mean[:], env.obs_rms.var[:] = 2.0, 4.0
        assert agrees(evaluate(by_first_number, env, EVENTS), normalised_cost)
        assert (env.obs_rms.mean == 2).all() and vars(env).get("training", True)


def test_rescale_action_is_applied():
    def agent(seen):
        return np.broadcast_to(np.float32([0.5, 0.9, 0.2]), (*np.shape(seen)[:-1], 3))

    cost = rolled_out(lambda seen: 2 * agent(seen) - 1, gym.make_vec(S3, 200, actions="box"), 900)
    assert agrees(evaluate(agent, wrappers.RescaleAction(gym.make(S3, actions="box"), 0, 1), 16_000), cost)


def test_a_stack_of_frames_is_applied():
    def stacked():
        return VecFrameStack(SB3VecEnv("S3", 100, max_episode_steps=None), 3)

    assert agrees(evaluate(by_first_number, stacked(), EVENTS), rolled_out(by_first_number, stacked(), 1500))


def test_wrappers_that_end_no_episode_cost_no_extra_steps():
    """Under an unknown wrapper, each copy is first watched for 10,000 steps, to see whether its episode ends."""
    calls = []

    def counted(seen):
        calls.append(None)
        return by_first_number(seen)

    evaluate(counted, VecFrameStack(SB3VecEnv("S3", 100, max_episode_steps=None), 3), EVENTS)
    assert EVENTS / 100 <= len(calls) < 2000


class Remembering:
    """It acts on the last observation but one, which it has only if its state is carried."""

    def __init__(self):
        self.starts = []

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.starts.append((bool(episode_start[0]), float(np.ravel(observation)[-1])))
        return by_first_number(observation if state is None else state), observation


@pytest.fixture(scope="module")
def cost_of_acting_a_step_late():
    return rolled_out(by_first_number, VecFrameStack(SB3VecEnv("S3", 50, max_episode_steps=None), 2), 1000)


@pytest.mark.parametrize("mode", [None, "NextStep", "SameStep", "Disabled", "sb3"])
def test_recurrent_state_and_episode_starts_are_carried(mode, cost_of_acting_a_step_late):
    def make():
        return wrappers.TimeAwareObservation(gym.make(S3, max_episode_steps=50))

    env = make() if mode is None else DummyVecEnv([make] * 2) if mode == "sb3" else None
    agent = Remembering()
    found = evaluate(agent, env or gym.vector.SyncVectorEnv([make] * 2, autoreset_mode=mode), 16_000)
    assert all(started == (step == 0) for started, step in agent.starts)
    assert agrees(found, cost_of_acting_a_step_late, 0.03)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_short_episodes_do_not_flatter_the_score(mode):
    envs = gym.make_vec("aoi_env:AoI-Lossy-v0", 50, actions="exact", max_episode_steps=4, autoreset_mode=mode)
    timeout = rule("Lossy", "timeout")
    found = evaluate(timeout, envs, EVENTS)
    assert found.cost == pytest.approx(timeout.performance.cost, abs=1.5 * found.ci95) and found.ci95 < 0.01
    assert not envs.reset()[0].any() and evaluate(timeout, envs, EVENTS) == found != evaluate(timeout, envs, EVENTS, 1)


def test_a_wrapper_that_repeats_actions_and_hides_the_infos_changes_nothing_in_the_count():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return *self.env.step(action)[:4], {}

    cost = rolled_out(lambda seen: np.full((200, 2), [12, 2]), gym.make_vec(S3, 200), 900)
    assert agrees(evaluate(lambda seen: np.array([12, 2]), Twice(endless()), 16_000), cost)


def test_regret_and_the_divergence_checks_apply():
    found = evaluate(pretrained("S3", "sac"), gym.make_vec(S3, 64, actions="exact", observation="scaled"), EVENTS)
    expected = score("S3", pretrained("S3", "sac"), 200_000)
    assert found.method == "regret" and found.cost == pytest.approx(expected.cost, abs=found.ci95 + expected.ci95)
    assert "stops the clock" in evaluate(lambda seen: np.array([0, 0]), gym.make(S3)).diverged
    assert "starves" in evaluate(lambda seen: np.array([3, 0]), gym.make("aoi_env:AoI-Twin-v0")).diverged


def test_a_cost_below_the_optimum_is_called_a_fault():
    below, within = LongRun(load_scenario("S3")).judge(
        Measurement(Performance(cost, 1, (1, 0), 0.01)) for cost in (1.2, 1.26)
    )
    assert below.warning.startswith("fault") and within.warning is None


def test_a_score_records_the_keywords_of_its_env_and_they_are_stored(tmp_path):
    def recorded(env_id=S3, **keywords):
        return evaluate(by_first_number, gym.make_vec(env_id, 64, max_episode_steps=50, **keywords), 1)

    modes = {"actions": "pair", "wait_buckets": 32, "observation": "raw", "knowledge": "state", "reward": "centered"}
    assert recorded().env_keywords == modes | {"reference_rate": 1.26477, "told_optimum": True}
    for stated, is_told in [
        ({"reference_rate": None, "observation": "scaled", "wait_buckets": 28}, False),
        ({"reference_rate": 1.26477, "reward": "cost"}, False),
        ({"reference_rate": 1.265}, True),
        ({"reference_rate": 2.0, "wait_buckets": np.linspace(0, 3, 28).tolist()}, False),
    ]:
        result = recorded("aoi_env:AoI-v0", scenario="S3", **stated)
        assert result.env_keywords == modes | stated | {"told_optimum": is_told}
    saved = load_result(save_result(tmp_path, result, "S3", method="mine")).result
    assert saved.env_keywords == result.env_keywords and result in {result}
    assert score("S3", rule("S3", "zw"), 1).env_keywords is None


def test_mistakes_point_to_the_cure():
    model, stack = PPO("MlpPolicy", gym.make(S3), device="cpu"), VecFrameStack(SB3VecEnv("S3", 2), 2)
    mixed = gym.vector.SyncVectorEnv([lambda: gym.make(S3), lambda: gym.make("aoi_env:AoI-S1-v0")])
    for words, attempt in [
        (r"use aoi_env\.evaluate", lambda: score("S3", model)),
        (r"shape \(10,\), and the env's \(5,\).*evaluate", lambda: from_predict(PPO("MlpPolicy", stack), "S3")),
        ("modes and wrappers of training", lambda: evaluate(model, stack)),
        ("no AoI env", lambda: evaluate(model, gym.make("CartPole-v1"))),
        ("gym.make", lambda: evaluate(model, "S3")),
        ("mixes S3 and S1", lambda: evaluate(model, mixed)),
    ]:
        with pytest.raises(InputError, match=words):
            attempt()


def test_from_predict_warns_where_it_may_mislead_and_can_be_pickled():
    model = PPO("MlpPolicy", gym.make(S3), device="cpu")
    for words, attempt in [
        ("NormalizeObservation may change", lambda: from_predict(model, normalised())),
        ("under VecNormalize", lambda: from_predict(PPO("MlpPolicy", VecNormalize(SB3VecEnv("S3"))), "S3")),
        ("not the env's own", lambda: from_predict(PPO("MlpPolicy", normalised()), "S3")),
        (
            "returns a state",
            lambda: from_predict(Stateful(), "S3")(SB3VecEnv("S3").native.task.observations.decode([0] * 5)[0]),
        ),
    ]:
        with pytest.warns(UserWarning, match=f"{words}.*evaluate"):
            attempt()
    with warnings.catch_warnings(action="error"):
        policy = from_predict(model.policy, wrappers.NormalizeReward(gym.make(S3)))
    states = policy.task.observations.decode(np.ones((3, 5)))[0]
    np.testing.assert_equal(pickle.loads(pickle.dumps(policy))(states), policy(states))


class Stateful:
    def predict(self, observation, deterministic=True):
        return by_first_number(observation), observation
