import math
from dataclasses import asdict

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from agents.policies import pretrained
from aoi_env import AoIEnv, InputError, load_family, load_scenario, simulate
from aoi_env.scenarios import unknown
from baselines import evaluate, rule, score, solve
from baselines.rules.adaptive import AdaptiveRule
from baselines.rules.single_timeout import single_timeout_rule
from baselines.scoring.estimators import compare


def one_route(law, cost=0.1, **rest):
    return {"sampling_cost": cost, "transmission_cost": 0, "routes": [law]} | rest


def exponentials(*means, **rest):
    return load_family({"scenarios": [one_route({"law": "exponential", "mean": mean}) for mean in means]} | rest)


def zero_wait(states):
    return np.where(states.busy[:, 0], 1e9, 0.0), np.ones_like(states.busy)


def zero_wait_agent(observation):
    busy = np.asarray(observation)[..., -2] > 0
    return np.stack([busy * 1, busy * 0], axis=-1)


def zero_wait_gaps(family):
    """It costs 2m + K / m on an exponential route with the mean m."""
    return [(2 * each.routes[0].mean + 0.1 / each.routes[0].mean) / solve(each).cost - 1 for each in family.tests]


@pytest.mark.slow
def test_the_gap_is_the_mean_of_each_networks_own_and_the_start_does_not_flatter_it():
    family = exponentials(0.5, 1, 2, horizon=100)
    found, gaps = score(family, zero_wait, 1_000_000), zero_wait_gaps(family)
    # The first packet leaves at age 0, which a long run never has. That saves one cycle's regret at most.
    assert found.method == "regret" and found.network_gaps == pytest.approx(gaps, rel=0.03)
    assert (found.worst_network, found.worst_gap) == ("network-3", found.network_gaps[2])
    assert found.gap == pytest.approx(np.mean(found.network_gaps)) == pytest.approx(found.regret[-1] / 100)
    alone = load_family({"scenarios": ["Twin"], "horizon": 20})
    best = score(alone, solve("Twin"), 200_000)
    assert abs(best.gap) < 0.001 and best.age < 0.98 * solve("Twin").age


@pytest.mark.slow
def test_the_interval_covers_a_long_runs_gap():
    family = exponentials(0.5, 1, 2, horizon=30)
    truth = score(family, zero_wait, 2_000_000, seed=1000).gap
    found = [score(family, zero_wait, 1500, seed) for seed in range(60)]
    assert sum(abs(each.gap - truth) <= each.gap_ci95 for each in found) >= 51
    assert np.mean([each.gap_ci95 for each in found]) < 3 * np.std([each.gap for each in found])


def test_the_plain_figures_are_those_of_a_roll_out_cut_at_the_horizon():
    family = load_family({"scenarios": [one_route({"law": "constant", "value": 1})], "horizon": 10.5})
    found = score(family, zero_wait, 100, age_limit=1.25)
    # The age runs from 0 to 1, then nine times from 1 to 2, and last from 1 to 1.5.
    assert found.age == pytest.approx((0.5 + 9 * 1.5 + 0.625) / 10.5) and found.peak_age == pytest.approx(1.9)
    assert (found.sampling_rate, found.violation) == pytest.approx((11 / 10.5, (9 * 0.75 + 0.25) / 10.5))


KEYWORDS = {"scenario": exponentials(0.5, 1, 2, horizon=60), "wait_buckets": [0, 1e3]}
ENVS = {
    "single": lambda **more: gym.make("aoi_env:AoI-v0", **KEYWORDS, **more),
    "native": lambda **more: gym.make_vec("aoi_env:AoI-v0", 7, **KEYWORDS, **more),
    "sync": lambda **more: gym.make_vec("aoi_env:AoI-v0", 4, "sync", **KEYWORDS, **more),
    "async": lambda **more: gym.make_vec("aoi_env:AoI-v0", 2, "async", **KEYWORDS, **more),
    "stacked": lambda **more: VecFrameStack(make_vec_env(lambda: ENVS["single"](**more), 4), 2),
}


@pytest.mark.parametrize("kind", ENVS)
@pytest.mark.slow
def test_evaluate_plays_the_test_networks_through_truncations_in_any_env(kind):
    env, expected = ENVS[kind](max_episode_steps=9), score(KEYWORDS["scenario"], zero_wait, 400_000)
    found = evaluate(zero_wait_agent, env, 12_000)
    env.close()
    assert abs(found.gap - expected.gap) < 1.5 * found.gap_ci95 < 0.1 * expected.gap


@pytest.mark.parametrize("kind", ["single", "native", "stacked"])
def test_a_recurrent_agent_keeps_its_state_for_a_whole_network_and_no_longer(kind):
    class Counting:
        lives = []  # noqa: RUF012

        def predict(self, observation, state=None, episode_start=None):
            assert episode_start.all() == episode_start.any() == (state is None)
            self.lives += [0] * (state is None)
            self.lives[-1] += 1
            return zero_wait_agent(observation), "memory"

    evaluate(Counting(), ENVS[kind](max_episode_steps=9), 1)
    assert len(Counting.lives) == {"single": 12, "native": 2, "stacked": 3}[kind] and min(Counting.lives) > 40


def test_evaluate_takes_other_networks_and_leaves_the_env_drawing_its_own():
    env, fresh = ENVS["native"](), exponentials(0.7, 3, horizon=300)
    assert evaluate(zero_wait_agent, env, 100_000, on=fresh).network_gaps == pytest.approx(
        zero_wait_gaps(fresh), rel=0.08
    )
    env.reset(seed=0)
    assert set(env.get_network()) <= set(KEYWORDS["scenario"].scenarios)
    with pytest.raises(InputError, match="2 route"):
        evaluate(zero_wait_agent, env, on=["S1"])


def test_a_wrapper_that_drops_the_seed_changes_nothing():
    class Unseeded(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset()

    assert evaluate(zero_wait_agent, Unseeded(ENVS["single"]()), 1) == evaluate(zero_wait_agent, ENVS["single"](), 1)


def test_a_policy_that_never_reaches_the_horizon_gets_a_reason_and_no_figure():
    def every(wait):
        return lambda states: (np.full(len(states.age), wait), np.ones_like(states.busy))

    family = exponentials(1, 2)
    assert "stops the clock" in score(family, every(0.0), 1).diverged
    with pytest.warns(UserWarning, match="far more often"):
        assert math.isnan(score(family, every(1e-5), 1).gap)
    assert score(family, every(np.inf), 1).age == pytest.approx(score(family, every(np.inf), 1).horizon / 2)


def test_the_single_rule_of_one_network_is_its_timeout_rule():
    single, own = single_timeout_rule(load_family("Lossy")), rule("Lossy", "timeout")
    assert score("Lossy", single, 300_000).cost == pytest.approx(own.performance.cost, rel=0.004)


@pytest.mark.slow
def test_the_adaptive_rule_comes_near_the_informed_one_and_results_hold_no_units():
    def scores(unit):
        draws = unknown.draws(3, seed=2)
        for each in draws:
            each["sampling_cost"] = each["transmission_cost"] = 0.02 * unit**2
            each["routes"] = [
                law | {key: law[key] * unit for key in ("shift", "mean", "std")} for law in each["routes"]
            ]
        family = load_family(draws)
        return compare(family, {"ppo": pretrained(family)}, 60_000, 0, age_limit=2.0 * unit)[1]

    found, scaled = scores(1), scores(1024)
    assert found["optimum"].gap == 0 < found["timeout"].gap < found["adaptive"].gap < found["timeout"].gap + 0.025
    assert found["adaptive"].regret[4] > 0.13 * found["adaptive"].regret[-1]  # Learning comes first.
    for name, each in found.items():
        assert (each.gap, each.violation) == pytest.approx((scaled[name].gap, scaled[name].violation), abs=0.002)


def test_the_adaptive_rule_learns_to_leave_a_dear_or_dead_route_alone():
    quick = {"law": "exponential", "mean": 1, "shift": 0.5}
    routes = [quick | {"transmission_cost": 30}, quick | {"loss": 1}, quick]
    scenario = load_scenario({"sampling_cost": 0.1, "transmission_cost": 0.1, "routes": routes})
    assert simulate(scenario, AdaptiveRule(), 100_000).route_shares[2] > 0.95


def test_a_family_without_an_optimum_is_measured_from_the_best_known_policies():
    family = load_family({"scenarios": ["Quad"], "horizon": 200})
    reference, found = compare(family, {}, 30_000, 0)
    assert reference.kind == "best-known" and found["adaptive"].method == "simulation"
    assert found["adaptive"].gap_at_most > found["adaptive"].gap + 0.015 > 0.015


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "mean", "worst"), [("ppo", 0.02, 0.06), ("ppo-laws", 0.012, 0.06)])
def test_the_shipped_agents_meet_their_targets_on_unknown(algo, mean, worst):
    found = score("Unknown", pretrained("Unknown", algo), 400_000)
    assert found.gap <= mean and found.worst_gap <= worst


@pytest.mark.slow
def test_a_shipped_agent_acts_alike_through_predict_and_goes_to_other_scenarios_with_a_note():
    policy, env = pretrained("Unknown"), AoIEnv("Unknown", knowledge="estimates")
    seen, totals = env.reset(seed=0, options={"scenario": "network-5"})[0], np.zeros(2)
    for _ in range(4000):
        seen, *_, info = env.step(policy.predict(seen)[0])
        totals += info["cost"], info["duration"]
    assert totals[0] / totals[1] == pytest.approx(solve(env.get_network()).cost, rel=0.08)
    with pytest.warns(UserWarning, match="trained on Unknown, and not on this Lossy; its times are multiplied by 1.58"):
        found = score("Lossy", policy, 100_000)
    assert found.gap < 0.08 and "regret" not in asdict(found)
    with pytest.raises(InputError, match="with 2 route"):
        score("Triple", policy)
