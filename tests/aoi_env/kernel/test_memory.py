import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import stats

from aoi_env import AoIEnv, AoIVectorEnv, Event, InputError, load_family, load_scenario, simulate
from aoi_env.scenarios.identity import same_problem


def spells(memory, *parts, **rest):
    weights = np.arange(len(parts), 0, -1) / sum(range(len(parts) + 1))
    parts = [{"weight": weight} | part for weight, part in zip(weights, parts, strict=True)]
    return {"law": "mixture", "memory": memory, "parts": parts} | rest


def constant(value, **rest):
    return {"law": "constant", "value": value} | rest


def exponential(mean, **rest):
    return {"law": "exponential", "mean": mean} | rest


@pytest.mark.parametrize("memory", [0.01, 3, 10])
def test_a_periodic_sender_on_an_on_off_route_has_the_closed_form_age(scenario_of, memory):
    delay, period, off = 0.5, 1.0, 1 / 3
    scenario = scenario_of(spells(memory, constant(delay), constant(delay, loss=1)), cost=1e-9)
    figures = simulate(scenario, lambda states: (np.maximum(period - states.newest, 0), np.ones_like(states.busy)))
    exact = delay + period / 2 + period * off / ((1 - off) * -math.expm1(-period / memory))
    assert figures.age == pytest.approx(exact, abs=1.5 * figures.ci95) and figures.ci95 < 0.04 * exact


def test_the_belief_is_that_of_a_filter_that_sees_only_what_the_sender_sees(scenario_of):
    laws = [stats.expon(0.1, 0.3), stats.expon(0.1, 1.0), stats.expon(0.1, 3.0)]
    weights, losses, memory = np.array([3, 2, 1]) / 6, 1 - 0.9 * np.array([1, 1, 0.5]), 8.0
    parts = exponential(0.3), exponential(1), exponential(3, loss=0.5)
    scenario = scenario_of(spells(memory, *parts, shift=0.1, loss=0.1), exponential(1))
    env, generator = AoIEnv(scenario, actions="exact", knowledge="deliveries"), np.random.default_rng(0)
    env.reset(seed=0)
    belief, endings = weights.copy(), set()
    for _ in range(400):
        before, activation = env.get_state(), [[1, 0], [0, 1], [1, 1]][generator.integers(3)]
        observation, _, _, _, info = env.step((generator.exponential(0.7), activation))
        after, lasted = env.get_state(), before.service_age[0] + info["duration"]
        is_preempted = info["event"] == Event.SEND and activation[0]
        if before.busy[0] and (is_preempted or not after.busy[0]):
            densities, survivals = np.array([[law.pdf(lasted), law.sf(lasted)] for law in laws]).T
            belief = belief * ((1 - losses) * densities if observation[-2] else losses + (1 - losses) * survivals)
            belief /= belief.sum()
            endings.add((bool(is_preempted), bool(observation[-2])))
        if is_preempted or not (before.busy[0] and after.busy[0]):
            belief = weights + (belief - weights) * math.exp(-lasted / memory)
        assert after.belief[0] == pytest.approx(belief, abs=0.01) and after.belief[1].tolist() == [1, 0, 0]
    assert len(endings) == 3  # Delivered, discarded and preempted.


def test_of_the_copies_that_hold_a_belief_just_that_share_is_in_the_part():
    envs = AoIVectorEnv(40_000, "Handover", knowledge="belief", max_episode_steps=None)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(30):
        observations, *_ = envs.step(envs.action_space.sample())
    for route in range(2):
        is_idle, belief = observations[:, 1 + route] == 0, observations[:, 5 + route]
        for group in (belief < 0.1, (belief > 0.1) & (belief < 0.7), belief > 0.7):
            in_part = envs._state["part"][is_idle & group, route]
            assert in_part.mean() == pytest.approx(belief[is_idle & group].mean(), abs=2 / len(in_part) ** 0.5)


def test_an_atom_outweighs_a_density(scenario_of):
    env = AoIEnv(scenario_of(spells(1e6, constant(1), exponential(1))), actions="exact")
    for seed in range(10):
        env.reset(seed=seed)
        env.step((0, [1]))
        is_atom = env.step((np.inf, [1]))[4]["duration"] == 1
        assert env.get_state().belief[0, 0] == pytest.approx(float(is_atom), abs=1e-4)


def test_the_part_in_force_shows_nowhere_until_a_packet_tells(scenario_of):
    env = AoIEnv(
        scenario_of(spells(50, constant(2), constant(9))), actions="exact", knowledge="belief", render_mode="ansi"
    )
    seen = {}
    for seed in range(8):
        steps = [env.reset(seed=seed), env.step((0.5, [1])), env.step((1.0, [1]))]
        seen[env._state["delay"].item()] = steps, tuple(env.get_state()), env.get_state().belief, env.render()
    np.testing.assert_equal(seen[2], seen[9])


def test_a_state_keeps_its_belief_as_a_dict():
    env = AoIEnv("Fading", knowledge="belief")
    env.reset(seed=0)
    state = env.get_state().with_belief(np.array([[0.015, 0.985], [1.0, 0.0]]))
    for same in (state._asdict(), type(state)(**state._asdict()), state._replace(age=0.0)):
        assert env.set_state(same)[-1] == pytest.approx(0.985)


def test_set_state_draws_the_parts_and_the_delays_from_the_belief(scenario_of):
    envs = AoIVectorEnv(20_000, scenario_of(spells(4, exponential(1), constant(5))), actions="exact")
    envs.reset(seed=0)
    envs.set_state({"age": 3, "busy": [1], "service_age": [2], "belief": [[0.8, 0.2]]}, seed=1)
    at_send = 0.2 / (0.2 + 0.8 * math.exp(-2))
    assert (envs._state["delay"] == 5).mean() == pytest.approx(at_send, abs=0.012) and envs._state["delay"].min() > 2
    assert envs._state["part"].mean() == pytest.approx(1 / 3 + (at_send - 1 / 3) * math.exp(-2 / 4), abs=0.012)
    with pytest.raises(InputError, match=r"belief.*sum to 1"):
        envs.set_state({"age": 3, "busy": [0], "service_age": [0], "belief": [[0.8, 0.8]]})
    with pytest.raises(InputError, match="no packet is under way for so long"):
        envs.set_state({"age": 7, "busy": [1], "service_age": [6], "belief": [[0, 1]]})


def test_a_state_keeps_its_belief_and_still_unpacks_into_three():
    env = AoIEnv("Fading", knowledge="belief")
    env.reset(seed=0)
    for _ in range(9):
        observation, *_ = env.step([20, 0])
    state = pickle.loads(pickle.dumps(env.get_state()))
    assert len(state) == 3 and state.belief[0, 1] == pytest.approx(observation[-1]) != 0.5
    assert (copy.deepcopy(env).set_state(state._replace(age=state.age)) == observation).all()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("knowledge", "observation"), [("belief", "dict"), ("deliveries", "raw")])
def test_the_vector_env_returns_what_single_envs_return(mode, knowledge, observation):
    keywords = {"knowledge": knowledge, "observation": observation, "max_episode_steps": 7}
    check_env(gym.make("aoi_env:AoI-Handover-v0", **keywords).unwrapped, skip_render_check=True)
    native = gym.make_vec("aoi_env:AoI-Handover-v0", 3, autoreset_mode=mode, **keywords)
    sync = gym.make_vec("aoi_env:AoI-Handover-v0", 3, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    assert data_equivalence(native.reset(seed=5), sync.reset(seed=5), exact=True)
    native.action_space.seed(0)
    for _ in range(30):
        action = native.action_space.sample()
        assert data_equivalence(native.step(action), sync.step(action), exact=True)


TWO = constant(1), constant(2)


@pytest.mark.parametrize(
    ("routes", "rest", "words"),
    [
        ([spells(0, *TWO)], {}, r"routes\[1\].memory is 0; it must be above 0"),
        ([spells(True, *TWO)], {}, "memory is True"),
        ([exponential(1, memory=3)], {}, "memory is not a known key"),
        ([spells(None, spells(3, *TWO), constant(1))], {}, r"memory in parts\[1\]"),
        (
            [{"law": "trace", "samples": [1, 2], "interval": 1}, spells(3, *TWO)],
            {"replay": True},
            "cannot go with replay",
        ),
    ],
)
def test_a_bad_memory_is_refused_by_name(scenario_of, routes, rest, words):
    with pytest.raises(InputError, match=words):
        scenario_of(*routes, **rest)


def test_what_cannot_go_with_a_memory_or_without_one_is_refused():
    with pytest.raises(InputError, match="Fading has memory, which a network of a family cannot have"):
        load_family(["Twin", "Fading"])
    with pytest.raises(InputError, match="needs a route with a memory"):
        AoIEnv("S3", knowledge="belief")


def test_a_memory_is_stored_in_version_3_and_makes_another_problem(data):
    fading = load_scenario("Fading")
    assert fading.to_dict()["format_version"] == 3 and fading.independent().to_dict()["format_version"] == 2
    assert load_scenario(data / "format-3" / "memory.json") == fading and not same_problem(fading, fading.independent())


def test_a_run_that_cannot_outlast_the_memory_says_so(scenario_of):
    scenario = scenario_of(spells(1e9, *TWO))
    with pytest.warns(UserWarning, match="must outlast a memory"):
        figures = simulate(scenario, lambda states: (np.full(len(states.age), 3), np.ones_like(states.busy)), 20_000)
    assert math.isnan(figures.cost)
