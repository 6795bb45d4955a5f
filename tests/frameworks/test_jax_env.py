"""The JAX env is the transition's second copy. These tests hold it to the first."""

import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from aoi_env import SCENARIOS, AoIEnv, InputError, load_family, load_scenario, simulate
from aoi_env.kernel.sampling import LOST
from aoi_env.scenarios.support import JAX_ENV
from aoi_env.scenarios.timescale import time_scale
from baselines import evaluate

pytest.importorskip("gymnax")
jax = pytest.importorskip("jax")
jax_env = pytest.importorskip("aoi_env.jax_env")
pytestmark = pytest.mark.jax

LAWS = [
    {"law": "gamma", "mean": 2, "std": 3},
    {"law": "lognormal", "mean": 1, "std": 8, "shift": 0.25},
    {"law": "exponential", "mean": 1, "loss": 0.3},
    {"law": "weibull", "shape": 0.5, "scale": 1},
    {"law": "lomax", "shape": 0.8, "scale": 1},
    {"law": "uniform", "low": 0.5, "high": 1.5},
    {"law": "constant", "value": 1},
    {"law": "scipy", "name": "rayleigh"},
    {"law": "trace", "samples": [1, 2, -1, 2, 7, 3]},
    {
        "law": "mixture",
        "parts": [
            {"law": "constant", "value": 0.5, "weight": 0.3},
            {"law": "uniform", "low": 2, "high": 3, "weight": 0.7},
        ],
    },
]
CONSTANTS = [
    {"sampling_cost": delay, "transmission_cost": 0, "routes": [{"law": "constant", "value": delay}]}
    for delay in (1, 2, 3)
]


def random_case(seed):
    generator, unit = np.random.default_rng(seed), [1.0, 1e3, 1e-3][seed % 3]

    def route():
        mean, std, shift = unit * generator.uniform([0.2, 0.1, 0], [2, 6, 1])
        law = {"law": "lognormal", "mean": mean, "std": std, "shift": shift, "loss": generator.choice([0, 0.3])}
        parts = [law | {"weight": 0.5}, law | {"loss": 1, "weight": 0.5}]
        kinds = [law, {"law": "constant", "value": unit}, {"law": "mixture", "memory": 5 * unit, "parts": parts}]
        return kinds[generator.integers(3)] | {"transmission_cost": generator.uniform(0, 0.2) * unit**2}

    costs = {"sampling_cost": 0.1 * unit**2, "transmission_cost": 0, "preemption_cost": seed % 2 * 0.3 * unit**2}
    modes = {
        "actions": generator.choice(["flat", "box", "spacing-box"]).item(),
        "observation": generator.choice(["raw", "scaled"]).item(),
        "reward": generator.choice(["centered", "cost"]).item(),
        "reference_rate": [None, 1.5 * unit][generator.integers(2)],
    }
    content = costs | {"routes": [route() for _ in range(1 + seed % 8)]}
    penalties = [
        {"kind": "power", "exponent": 1.5},
        {"kind": "deadline", "limit": 1.3 * unit},
        {"kind": "saturating", "rate": 0.2 / unit},
        {"kind": "table", "ages": [0.5 * unit, unit, 3 * unit], "values": [unit, 2 * unit, 2.5 * unit]},
    ]
    if seed >= 24:
        content["routes"] = [
            each["parts"][0] | {"weight": None} if "parts" in each else each for each in content["routes"]
        ]
        content["battery"] = {"capacity": 1 + seed % 5, "recharge_rate": (1 + seed % 4) / unit}
    return content | ({"penalty": penalties[seed % 4]} if 16 <= seed < 27 else {}), modes


@pytest.mark.parametrize("seed", range(30))
def test_with_the_same_delays_and_actions_both_envs_take_the_same_steps(seed, monkeypatch):
    scenario, modes = random_case(seed)
    ours = gym.make("aoi_env:AoI-v0", scenario=scenario, max_episode_steps=70, **modes)
    env, params = jax_env.make(scenario, max_episode_steps=70, **modes)
    scale = ours.unwrapped.time_scale
    unit = scale * ours.unwrapped.cost_scale
    # The delays come in through the table's argument, so that all else is the very step that users call.
    monkeypatch.setattr(jax_env.sampling, "draw_delay", lambda key, params, route, part: params.laws[route])
    monkeypatch.setattr(jax_env.sampling, "draw_until_unit", lambda key, params, charge: params.recharge_rate)
    ours.reset(seed=seed)
    ours.action_space.seed(seed)
    _, state = env.reset(jax.random.key(0), params)
    for _ in range(200):
        action, before = ours.action_space.sample(), ours.unwrapped.records[0].copy()
        expected, expected_reward, _, truncated, expected_info = ours.step(action)
        drawn = ours.unwrapped._state["delay"][0]
        given = params.replace(laws=np.where(drawn >= LOST, np.inf, drawn).astype(np.float32))
        if params.capacity:
            given = given.replace(recharge_rate=before.until_unit if before.charge < params.capacity else np.inf)
        observation, state, reward, done, info = env.step(jax.random.key(0), state, action, given)
        assert (done, info["event"]) == (truncated, expected_info["event"])
        sizes = {"duration": scale, "cost": unit, "age_area": scale**2, "impulse_cost": 0}
        assert ("penalty_area" in info) == ("penalty" in scenario)
        for key, size in (sizes | ({"penalty_area": unit} if "penalty" in scenario else {})).items():
            assert info[key] == pytest.approx(expected_info[key], rel=1e-4, abs=1e-4 * size)
        assert reward == pytest.approx(expected_reward, rel=1e-4, abs=1e-4 * (unit if modes["reward"] == "cost" else 1))
        assert np.asarray(info["final_observation"]) == pytest.approx(expected, rel=1e-4, abs=1e-5 * min(scale, 1))
        following = ours.reset()[0] if truncated else info["final_observation"]
        assert (observation == following).all() and observation.dtype == reward.dtype == np.float32


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law["law"])
def test_delays_follow_their_law_far_into_the_tail(law, scenario_of):
    scenario, count = scenario_of(law), 2_000_000
    _, params = jax_env.make(scenario)
    keys = jax.random.split(jax.random.key(1), count)
    delays = np.sort(jax.jit(jax.vmap(lambda key: jax_env.sampling.draw_delay(key, params, 0, 0)))(keys))
    times = np.geomspace(1.1e-3, 1e6, 200)
    expected, seen = scenario.routes[0].survival(times), 1 - np.searchsorted(delays, times, "right") / count
    assert (np.abs(seen - expected) <= 5 * np.sqrt(expected * (1 - expected) / count) + 2 / count).all()


@pytest.mark.parametrize("name", [name for name in SCENARIOS if not load_scenario(name).is_real_network])
def test_the_long_run_costs_agree(name):
    """Each step picks a random set of routes and waits for 0.8 time scales, which suits no scenario too badly."""
    scenario, generator = load_scenario(name), np.random.default_rng(0)
    wait, routes = 0.8 * time_scale(scenario), scenario.route_count
    env, params = jax_env.make(name, wait_buckets=[wait], max_episode_steps=None)

    def copy(key):
        def step(state, key):
            action_key, step_key = jax.random.split(key)
            _, state, _, _, info = env.step(step_key, state, env.action_space(params).sample(action_key), params)
            return state, (info["cost"], info["duration"])

        reset_key, step_key = jax.random.split(key)
        costs, durations = jax.lax.scan(step, env.reset(reset_key, params)[1], jax.random.split(step_key, 2200))[1]
        return costs[200:].sum(), durations[200:].sum()

    def at_random(states):
        masks = generator.integers(1, 2**routes, len(states.age))
        return np.full(len(masks), wait), masks[:, None] >> np.arange(routes) & 1

    costs, times = np.array(jax.jit(jax.vmap(copy))(jax.random.split(jax.random.key(0), 512)), dtype=float)
    cost = costs.sum() / times.sum()
    ci95, expected = 2 * np.std(costs - cost * times) / times.mean() / 512**0.5, simulate(name, at_random)
    assert cost == pytest.approx(expected.cost, abs=1.7 * np.hypot(ci95, expected.ci95)) and ci95 < 0.01 * cost


def test_a_family_is_a_batch_of_params():
    networks = CONSTANTS[:2]
    env, params = jax_env.make(networks, wait_buckets=[0, 5])
    keys = jax.random.split(jax.random.key(0), 2)
    _, state = jax.vmap(env.reset)(keys, params)
    _, state, _, _, sent = jax.vmap(env.step)(keys, state, np.array([0, 0]), params)
    *_, delivered = jax.vmap(env.step)(keys, state, np.array([1, 1]), params)
    assert sent["cost"].tolist() == delivered["duration"].tolist() == [1, 2]
    assert env.task.scale == time_scale(load_family(networks))


def test_the_view_with_six_values_works_under_gymnaxs_own_wrappers():
    from gymnax.wrappers import LogWrapper

    env, params = jax_env.make("S3", max_episode_steps=2)
    logged, key = LogWrapper(env.six_values), jax.random.key(0)
    _, state = logged.reset(key, params)
    for expected in (False, True):
        _, state, _, terminated, truncated, info = logged.step(key, state, 50, params)
        assert not terminated and truncated == expected
    assert info["returned_episode_lengths"] == 2 and info["final_observation"][0] > 0


def fixed_action_cost(env, params, action, key, copies=256, steps=1000):
    def copy(key):
        def step(state, key):
            _, state, _, _, info = env.step(key, state, action, params)
            return state, (info["cost"], info["duration"])

        reset_key, step_key = jax.random.split(key)
        return jax.lax.scan(step, env.reset(reset_key, params)[1], jax.random.split(step_key, steps))[1]

    costs, durations = jax.jit(jax.vmap(copy))(jax.random.split(key, copies))
    return costs.sum() / durations.sum()


@pytest.mark.parametrize("kind", ["threefry2x32", "philox2x32", "rbg"])
def test_keys_of_one_two_and_four_words_give_the_same_cost(kind):
    try:
        key = jax.random.key(0, impl=kind)
    except ValueError:
        pytest.skip("this version of JAX lacks it")
    env, params = jax_env.make("Fading", wait_buckets=[0.5], max_episode_steps=None)
    expected = simulate("Fading", lambda states: (np.full(len(states.age), 0.5), np.tile([1, 0], (len(states.age), 1))))
    assert fixed_action_cost(env, params, 0, key, steps=4000) == pytest.approx(expected.cost, rel=0.03)


@pytest.mark.parametrize("is_default", [True, False])
def test_without_vmap_each_episode_of_a_family_draws_a_network(is_default):
    env, params = jax_env.make(CONSTANTS, wait_buckets=[0, 5], max_episode_steps=2)
    params = env.default_params if is_default else params

    def step(state, key):
        _, state, _, _, info = env.step(key, state, state.time, params)  # It sends, and then awaits the delivery.
        return state, (info["impulse_cost"] + info["duration"], state.recent_cost)

    _, state = env.reset(jax.random.key(0), params)
    _, (told, recent_costs) = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 6000))
    prices, delays = np.reshape(told, (-1, 2)).T
    assert (prices == delays).all() and not recent_costs[1::2].any()
    assert np.bincount(delays.astype(int)) / 3000 == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=0.04)


@pytest.mark.slow
def test_rejax_meets_every_network_of_a_family():
    from rejax import PPO

    env, _ = jax_env.make(CONSTANTS, max_episode_steps=8)
    algorithm = PPO.create(env=env, total_timesteps=1024, eval_freq=1024, num_envs=64, num_steps=16)
    trained, _ = jax.jit(algorithm.train)(jax.random.PRNGKey(0))
    assert set(trained.env_state.network.tolist()) == {0, 1, 2}


def test_gymnaxs_vector_wrapper_takes_the_view_with_six_values_which_compiles_once(caplog):
    from gymnax.wrappers.gym import GymnaxToVectorGymWrapper

    env, params = jax_env.make("S3", max_episode_steps=2)
    envs = GymnaxToVectorGymWrapper(env.six_values, 3)
    envs.reset(seed=0)
    assert [envs.step(np.full(3, 50))[3].tolist() for _ in range(2)] == [[False] * 3, [True] * 3]
    key = jax.random.key(0)
    arguments = key, env.reset(key, params)[1], 50, params
    with jax.log_compiles():
        for is_first in (True, False):
            caplog.clear()
            env.six_values.step(*arguments)
            assert bool(caplog.records) == is_first


def test_gymnaxs_inner_methods_are_the_step_without_its_limit():
    env, params = jax_env.make("Fading", max_episode_steps=1)
    key = jax.random.key(0)
    _, state = env.reset_env(key, params)
    observation, after, reward, terminated, _ = env.step_env(key, state, 50, params)
    _, _, whole_reward, _, info = env.step(key, state, 50, params)
    assert np.allclose(observation, info["final_observation"]) and reward == pytest.approx(whole_reward)
    assert after.time == 1 and not terminated and env.is_truncated(after, params)
    space = env.state_space(params)
    assert space.contains(after) and not space.contains(after._replace(age=-after.age))


def test_params_in_float64_can_be_mapped_over():
    with jax.enable_x64():
        env, params = jax_env.make("Quad")

        def cost(price):
            return fixed_action_cost(env, params.replace(sampling_cost=price), 300, jax.random.key(0), 2, 50)

        cheap, dear = jax.vmap(cost)(np.array([0.1, 0.2]))
    assert cheap.dtype == np.float32 and cheap < dear


def test_an_invalid_flat_action_does_not_pass_for_a_valid_one():
    env, params = jax_env.make("S3")
    _, state = env.reset(jax.random.key(0), params)
    assert all(np.isnan(env.step(jax.random.key(0), state, action, params)[2]) for action in (-1, env.num_actions))


@pytest.mark.parametrize(
    "modes", [{"actions": "pair"}, {"observation": "dict"}, {"knowledge": "estimates"}, {"render_mode": "ansi"}]
)
def test_what_only_the_gymnasium_env_has_is_refused_by_name(modes, scenario_of):
    with pytest.raises(InputError, match=f"JAX env.*{next(iter(modes))}"):
        jax_env.make("S3", **modes)
    with pytest.raises(InputError, match="has replay"):
        jax_env.make(scenario_of({"law": "trace", "samples": [1, 2], "interval": 1}, replay=True))


def test_each_feature_agrees_with_a_simulation_or_is_refused_by_name(feature, with_feature):
    if feature not in JAX_ENV.features:
        with pytest.raises(InputError, match=r"has (replay|ack|replaced = .*), which the JAX env cannot"):
            jax_env.make(with_feature)
        return
    network = with_feature.networks[0]
    wait, every_route = time_scale(network) / 2, 2**network.route_count - 2
    env, params = jax_env.make(with_feature, wait_buckets=[wait], max_episode_steps=None)
    if params.sampling_cost.ndim:
        params = jax.tree.map(lambda field: field[0], params)

    def step(state, key):
        _, state, _, _, info = env.step(key, state, every_route, params)
        return state, (info["cost"], info["duration"])

    _, state = env.reset(jax.random.key(0), params)
    _, (costs, durations) = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 200_000))
    expected = simulate(network, lambda states: (np.full(len(states.age), wait), np.ones_like(states.busy)), 200_000)
    assert float(costs.sum() / durations.sum()) == pytest.approx(expected.cost, rel=0.03)


def test_evaluate_takes_jax_arrays_as_they_are():
    def scored(array, env):
        return evaluate(lambda seen: array(np.full(np.shape(seen)[:-1], 50)), env, 16_000).cost

    for env in (gym.make_vec("aoi_env:AoI-S3-v0", 32, actions="flat"), AoIEnv("S3", actions="flat")):
        assert scored(jax.numpy.asarray, env) == scored(np.asarray, env) < 2


SHARDED = """
import jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from aoi_env.jax_env import make

env, params = make("Handover")

@jax.jit
def ages(keys):
    _, state = jax.vmap(env.reset, (0, None))(keys, params)
    for _ in range(3):
        observation, state, *_ = jax.vmap(env.step, (0, 0, None, None))(keys, state, 80, params)
    return observation

keys = jax.random.split(jax.random.key(0), 64)
sharded = ages(jax.device_put(keys, NamedSharding(Mesh(jax.devices(), "envs"), PartitionSpec("envs"))))
print([shard.data.shape[0] for shard in sharded.addressable_shards], np.allclose(sharded, ages(keys)))
"""


def test_a_batch_shards_over_two_devices():
    variables = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    assert subprocess.check_output([sys.executable, "-c", SHARDED], env=variables, text=True).strip() == "[32, 32] True"


def test_the_example_in_the_manual_runs(capsys):
    page = (Path(__file__).parents[2] / "docs" / "jax.md").read_text(encoding="utf-8")
    exec(page.partition("```py\n")[2].partition("```")[0], {})
    cost, duration = map(float, capsys.readouterr().out.split())
    assert cost > 0 <= duration
