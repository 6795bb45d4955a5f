"""Set-ups in which a shortcut past the plain loop gives a wrong figure that looks right."""

import copy
import runpy
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from agents.policies import pretrained
from agents.vec_env import SB3VecEnv
from aoi_env import InputError, Predictor, from_predict, load_family, load_scenario, simulate
from baselines import bucket_optimum, evaluate, rule, score, solve

CHECK = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "check_evaluate.py"))
actions, OneCoinForAll, Slackens = (CHECK[name] for name in ("actions", "OneCoinForAll", "Slackens"))
slack_actions = CHECK["slack_actions"]
S3, ANY = "aoi_env:AoI-S3-v0", "aoi_env:AoI-v0"
# Two routes with a floor, as the agents of Unknown expect, and quick to solve.
ROUTES = [{"law": "exponential", "mean": 0.5, "shift": 0.3}, {"law": "exponential", "mean": 1, "shift": 0.2}]
NETWORK = {"sampling_cost": 0.02, "transmission_cost": 0.02, "routes": ROUTES}
EXPONENTIALS = [
    {"sampling_cost": 0.1, "transmission_cost": 0, "routes": [{"law": "exponential", "mean": mean}]} for mean in (1, 2)
]
pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")


def rolled_out(agent, envs, steps):
    """Cost per unit time, from the infos of a vector env."""
    seen, totals = envs.reset(seed=5)[0], np.zeros(2)
    for _ in range(steps):
        seen, *_, infos = envs.step(agent(seen))
        totals += np.sum(infos["cost"]), np.sum(infos["duration"])
    return totals[0] / totals[1]


@pytest.mark.parametrize("seed", range(8))
def test_a_random_set_up_scores_as_a_plain_loop_does(seed):
    verdict = CHECK["check"](seed, 10_000)
    assert verdict.distance <= CHECK["FAULT"] and verdict.ci95 < 0.08 * verdict.cost, verdict


def test_every_part_of_an_episode_counts_alike_in_many_copies():
    steps = iter(range(1000))
    cost = rolled_out(lambda seen: slack_actions(seen, next(steps) >= 900), gym.make_vec(S3, 1000), 1000)
    result = evaluate(Slackens(900), gym.make_vec(S3, 256))
    assert result.cost == pytest.approx(cost, rel=0.01) and result.ci95 < 0.005 * cost
    assert (result.copies, result.steps % (256 * 1000)) == (256, 0)


@pytest.mark.parametrize("waits", [[0, 0], [3, 0]], ids=["stops the clock", "starves"])
def test_a_trap_that_each_new_episode_ends_is_no_divergence(waits):
    def agent(seen):
        return np.where(seen[:, -1:] > 600, waits, [28, 2])

    def make():
        return wrappers.TimeAwareObservation(gym.make("aoi_env:AoI-Twin-v0"))

    assert np.isfinite(evaluate(agent, gym.vector.SyncVectorEnv([make] * 2), 16_000).cost)


def test_a_trap_that_closes_late_in_the_only_episode_counted_is_found():
    steps = iter(range(10**6))
    result = evaluate(lambda seen: actions(seen) * (next(steps) < 700), gym.make_vec(S3, 256))
    assert "stops the clock" in result.diverged


def test_the_state_carries_over_seeded_resets():
    timeout = rule("Twin", "timeout")
    env = CHECK["SeedsEachReset"](gym.make("aoi_env:AoI-Twin-v0", actions="exact", max_episode_steps=50))
    result = evaluate(timeout, env, 16_000)
    assert result.cost == pytest.approx(timeout.performance.cost, abs=1.5 * result.ci95) and result.ci95 < 0.003


def test_one_coin_for_all_copies_widens_the_interval():
    own_coins, envs = np.random.default_rng(0), gym.make_vec(S3, 500, max_episode_steps=None)
    truth = rolled_out(lambda seen: slack_actions(seen, own_coins.random(500) < 0.2), envs, 3000)
    results = [evaluate(OneCoinForAll(1, seed), gym.make_vec(S3, 32), 16_000, seed) for seed in range(5)]
    assert sum(abs(result.cost - truth) <= result.ci95 for result in results) >= 4
    # Batches of copies alone would give 0.2%.
    assert all(0.005 * truth < result.ci95 < 0.03 * truth for result in results)


@pytest.mark.slow
def test_one_coin_for_all_copies_widens_the_interval_of_a_family():
    def result(seed):
        coin = OneCoinForAll(1, seed)
        envs = gym.make_vec(ANY, 128, scenario={"scenarios": EXPONENTIALS, "horizon": 150})
        return evaluate(lambda seen: coin(seen) * [1, 0], envs, 1, seed)

    results = [result(seed) for seed in range(16)]
    spread = np.std([result.gap for result in results], ddof=1)
    assert 1.3 * spread < np.mean([result.gap_ci95 for result in results]) < 4 * spread


@pytest.mark.filterwarnings("ignore:a note on the policy")
@pytest.mark.parametrize("knowledge", ["state", "estimates"])
def test_our_own_agent_acts_through_the_env_and_its_wrappers(knowledge):
    family, policy = load_family({"scenarios": [NETWORK], "horizon": 300}), pretrained("Unknown")

    def gap(wrapper=lambda env: env, **keywords):
        envs = gym.make_vec(ANY, 4, "sync", wrappers=[wrapper], scenario=family, knowledge=knowledge, **keywords)
        return evaluate(policy, envs, 1).gap

    free = gap()
    assert free < 0.04 and gap(wait_buckets=3) > free + 0.04
    assert gap(lambda env: wrappers.StickyAction(env, 0.5)) > free + 0.04


def test_estimates_start_afresh_with_each_episode_of_one_scenario():
    firsts = []

    def agent(seen, episode_start):
        firsts.extend(seen[episode_start, 5 + 2 * 11])  # It falls from 1 as packets are delivered.
        return actions(seen)

    evaluate(agent, gym.make_vec(S3, 32, knowledge="estimates", max_episode_steps=50), 16_000)
    assert len(firsts) > 300 and set(firsts) == {1}


@pytest.mark.parametrize("restore", ["set_state", "reset"])
def test_a_planner_that_steps_the_env_itself_is_refused_by_name(restore):
    env = gym.make(S3)

    def planner(seen):
        state = env.unwrapped.get_state()
        env.unwrapped.step([31, 2])
        env.unwrapped.set_state(state) if restore == "set_state" else env.unwrapped.reset(options={"state": state})
        return actions(seen)

    with pytest.raises(InputError, match=r"cannot be scored.*planner.*deepcopy"):
        evaluate(planner, env)


def test_a_planner_on_a_copy_is_scored_as_if_it_had_not_planned():
    envs = gym.make_vec(S3, 32, max_episode_steps=100)

    def planner(seen):
        sandbox = copy.deepcopy(envs)
        sandbox.set_state(envs.get_state())
        sandbox.step(actions(seen))
        assert not sandbox.reset()[0].any()
        return actions(seen)

    assert evaluate(planner, envs, 16_000) == evaluate(actions, envs, 16_000)


def test_noise_that_is_never_drawn_afresh_is_refused_by_name():
    envs = SB3VecEnv("S3", 2, actions="box")
    with pytest.raises(InputError, match="gSDE"):
        evaluate(PPO("MlpPolicy", envs, use_sde=True, device="cpu"), envs, deterministic=False)


def test_a_wrapper_that_never_passes_an_action_on_is_named():
    class Deaf(gym.Wrapper):
        def step(self, action):
            return np.zeros(5, np.float32), 0.0, False, False, {}

    with pytest.raises(InputError, match="did not reach the AoI env"):
        evaluate(lambda seen: None, Deaf(gym.make(S3)))


def test_a_predict_that_forwards_to_a_model_without_masks_gets_none():
    class Forwards:
        def predict(self, observation, **keywords):
            return (lambda state, episode_start, deterministic: (actions(observation), None))(**keywords)

    envs = gym.make_vec(S3, 32)
    assert evaluate(Forwards(), envs, 16_000) == evaluate(actions, envs, 16_000)


def test_an_exact_action_alone_is_not_taken_for_an_action_and_a_state():
    class Exact:
        def predict(self, observation):
            return np.ones(len(observation)), np.ones((len(observation), 2), dtype=int)

    envs = gym.make_vec(S3, 2, actions="exact")
    assert evaluate(Exact(), envs, 16_000) == evaluate(lambda seen: Exact().predict(seen), envs, 16_000)


def test_from_predict_gives_a_model_its_masks():
    class Maskable:
        def predict(self, observation, action_masks=None):
            allowed = np.ones((len(observation), 35), dtype=bool) if action_masks is None else action_masks
            return np.column_stack([np.where(allowed[:, 0], 0, 15), np.full(len(observation), 2)])

    result, envs = score("S3", from_predict(Maskable(), "S3"), 50_000), gym.make_vec(S3, 64)
    assert result.cost == pytest.approx(evaluate(Maskable(), envs, 50_000).cost, abs=2 * result.ci95)


@pytest.mark.parametrize("copies", [1, 3])
def test_no_copy_plays_a_network_twice_in_a_row_and_a_function_is_told_of_each(copies):
    envs, played = gym.make_vec(ANY, copies, scenario={"scenarios": EXPONENTIALS, "horizon": 20}), []

    def agent(seen, episode_start):
        if episode_start.any():
            played.append([network.name for network in envs.get_network()])
        return actions(seen) * [1, 0]

    evaluate(agent, envs, 1)
    assert len(played) >= 3 and (np.array(played[1:]) != played[:-1]).all()


@pytest.mark.parametrize("kind", ["single", "native", "sync", "async", "sb3"])
def test_afterwards_the_env_goes_on_as_if_nothing_had_happened(kind):
    keywords = {"scenario": {"scenarios": EXPONENTIALS, "tests": EXPONENTIALS[:1], "horizon": 20}}
    keywords |= {"knowledge": "estimates", "max_episode_steps": 9}

    def single():
        return wrappers.StickyAction(wrappers.DelayObservation(gym.make(ANY, **keywords), 1), 0.3)

    def without_wall_clock(info):
        if isinstance(info, dict):
            return {key: without_wall_clock(value) for key, value in info.items() if key != "t"}
        return [*map(without_wall_clock, info)] if isinstance(info, list) else info

    def trajectory(is_scored):
        env = {
            "single": lambda: wrappers.Autoreset(wrappers.RecordEpisodeStatistics(single())),
            "native": lambda: wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ANY, 2, **keywords)),
            "sync": lambda: gym.vector.SyncVectorEnv([single] * 2),
            "async": lambda: gym.vector.AsyncVectorEnv([single] * 2, autoreset_mode="SameStep"),
            "sb3": lambda: VecFrameStack(make_vec_env(single, 2, seed=1), 2),
        }[kind]()
        env.reset() if kind == "sb3" else env.reset(seed=1)
        shape, steps = () if kind == "single" else (2,), []
        for step in range(40):
            if is_scored and step == 13:
                evaluate(lambda seen: actions(seen) * [1, 0], env, 1)
            *outcome, info = env.step(np.broadcast_to([step % 30, 0], (*shape, 2)))
            steps.append([*outcome, without_wall_clock(info)])
        env.close()
        return steps

    assert data_equivalence(trajectory(True), trajectory(False), exact=True)


def test_training_goes_on_as_it_would_have_after_a_score_in_the_training_env():
    def weights(is_scored):
        envs = SB3VecEnv({"scenarios": EXPONENTIALS, "tests": EXPONENTIALS[:1], "horizon": 20}, 4, actions="spacing")
        model = PPO("MlpPolicy", envs, n_steps=16, n_epochs=1, seed=0, device="cpu").learn(64)
        if is_scored:
            evaluate(model, model.get_env(), 1)
        return model.learn(64, reset_num_timesteps=False).policy.parameters_to_vector()

    np.testing.assert_equal(weights(True), weights(False))


def test_a_normaliser_that_is_missing_or_was_never_updated_draws_a_warning(tmp_path):
    def envs():
        return SB3VecEnv("S3", 32, actions="spacing", wait_buckets=[0.5, 1], max_episode_steps=50)

    trained = VecNormalize(envs())
    PPO("MlpPolicy", trained, n_steps=8, n_epochs=1, seed=0, device="cpu").learn(256).save(tmp_path / "normalised")
    PPO("MlpPolicy", envs(), n_steps=8, n_epochs=1, seed=0, device="cpu").learn(256).save(tmp_path / "bare")

    def warned(name, env, **keywords):
        with warnings.catch_warnings(record=True, action="always") as caught:
            evaluate(PPO.load(tmp_path / name, device="cpu", **keywords), env, 1)
        return " ".join(str(warning.message) for warning in caught)

    assert "never been updated" in warned("normalised", VecNormalize(envs()))
    assert "this env has none" in warned("normalised", envs())
    assert "this env has none" in warned("normalised", envs(), custom_objects={"_last_obs": None})  # As with env=.
    assert warned("normalised", trained) == warned("bare", envs()) == ""


@pytest.mark.filterwarnings("ignore:a note on the policy")
def test_simulate_fits_a_policy_to_the_unit_as_score_does():
    routes = [route | {"mean": 1000 * route["mean"], "shift": 1000 * route["shift"]} for route in ROUTES]
    in_ms = load_scenario({"sampling_cost": 2e4, "transmission_cost": 2e4, "routes": routes})
    costs = [simulate(scenario, pretrained("Unknown"), 16_000).cost for scenario in (NETWORK, in_ms)]
    assert costs[1] == pytest.approx(1000 * costs[0], rel=0.005)


@pytest.mark.slow
def test_an_optimum_that_takes_turns_scores_the_same_for_one_seed():
    routes = [{"law": "constant", "value": 1}]
    scenario = load_scenario(
        {"sampling_cost": 0.1, "transmission_cost": 0, "routes": routes, "max_sampling_rate": 0.45}
    )
    with pytest.warns(UserWarning, match="cost holds, but its policy takes 0.5 samples"):
        mixed = bucket_optimum(scenario, [0, 1, 3])
    envs = gym.make_vec(ANY, 32, scenario=scenario, wait_buckets=[0, 1, 3])
    assert mixed.other is not None and mixed.cost == pytest.approx(2.245, abs=1e-3)
    for agent in (mixed, Predictor(mixed, envs)):
        assert evaluate(agent, envs, 16_000) == evaluate(agent, envs, 16_000)


def test_a_score_tells_its_scenario_its_steps_and_the_interval_of_its_gap():
    result, optimum = evaluate(actions, gym.make_vec(S3, 32), 64_000), solve("S3")
    assert (result.scenario, result.steps, result.copies) == ("S3", 64_000, 32)
    assert result.method == "regret" and result.gap_ci95 == pytest.approx(result.ci95 / optimum.cost)
    renamed = load_scenario("S3").model_copy(update={"name": "mine"})
    assert score(renamed, optimum, 1).scenario_id == result.scenario_id != score("S4", optimum, 1).scenario_id
