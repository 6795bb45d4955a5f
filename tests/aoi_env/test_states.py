"""Reading and setting the state, as planners do."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import aoi_env
from agents.policies import pretrained
from aoi_env import AoIEnv, AoIVectorEnv, InputError, States, load_scenario
from aoi_env.kernel.state import BASIC, FIELDS, OPTIONAL, Field, Kind, record_type
from aoi_env.scenarios.support import Feature
from aoi_env.spaces.observations import Observations
from aoi_env.spaces.states import check_states, start_of

S3 = "aoi_env:AoI-S3-v0"
MIXED = {
    "law": "mixture",
    "loss": 0.001,
    "parts": [{"law": "exponential", "mean": 1, "weight": 0.999}, {"law": "constant", "value": 9, "weight": 0.001}],
}


def under_way(service_age):
    return {"age": service_age + 1, "busy": [True], "service_age": [service_age]}


def time_to_go(env):
    return env.step((np.array(50.0), np.ones(env.action_space[1].shape, dtype=np.int8)))[4]["duration"]


@pytest.mark.parametrize("service_age", [0, 1, 7, 10])
def test_a_set_state_draws_the_delay_given_the_service_age_loss_included(scenario_of, service_age):
    scenario, count = scenario_of(MIXED), 4000
    envs = AoIVectorEnv(count, scenario, actions="exact")
    envs.reset()
    envs.set_state(under_way(service_age), seed=0)
    durations = envs.step((np.full(count, 50.0), np.ones((count, 1))))[4]["duration"]
    law, times = scenario.routes[0], np.array([0.3, 1, 1.9, 2.1, 49])
    expected = law.survival(service_age + times) / law.survival(service_age)
    assert (durations[:, None] > times).mean(axis=0) == pytest.approx(expected, abs=0.025)


def test_in_replay_a_set_state_moves_to_a_time_of_the_trace_that_fits(scenario_of):
    env = AoIEnv(scenario_of({"law": "trace", "samples": [1, 1, 5, 1, 7], "interval": 1}, replay=True), actions="exact")
    env.reset(seed=0)
    assert {env.set_state(under_way(2))[0] + time_to_go(env) for _ in range(40)} == {3 + 3, 3 + 5}


def test_copies_know_the_drawn_delay_only_until_their_state_or_generator_is_set():
    env = gym.make(S3, actions="exact")
    env.reset(seed=0, options={"state": ([2.0], [1, 1], [0.5, 0.0])})
    state, copies = env.unwrapped.get_state(), [copy.deepcopy(env) for _ in range(6)]
    assert (state.age, state.busy.tolist(), state.service_age.tolist()) == (2, [True, True], [0.5, 0])
    for twin, seed in zip(copies[1:], (None, None, 0, 0), strict=False):
        assert twin.unwrapped.set_state(state, seed).tolist() == [2, 1, 1, 0.5, 0]
    copies[5].np_random = np.random.default_rng(1)
    real, plain, first, second, seeded, again, renewed = map(time_to_go, [env, *copies])
    assert real == plain and seeded == again and len({real, first, second, seeded, renewed}) == 5


def test_a_new_generator_redraws_in_the_vector_env_too():
    envs = gym.make_vec(S3, 3)
    envs.reset(seed=0)
    envs.step(np.full((3, 2), [0, 2]))
    twin = copy.deepcopy(envs)
    twin.np_random = np.random.default_rng(1)
    assert (envs.step(np.full((3, 2), [31, 2]))[0][:, 0] != twin.step(np.full((3, 2), [31, 2]))[0][:, 0]).all()


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (under_way(3), "no packet is under way for so long"),
        (under_way(1) | {"age": 0.5}, "from 0 to the age"),
        (under_way(1) | {"busy": [False]}, "idle route"),
        (under_way(1) | {"age": np.nan}, "finite"),
        ((1, [1, 1], [0, 0]), "1 busy flag"),
        ("start", "get_state"),
    ],
)
def test_an_impossible_state_is_refused_and_changes_nothing(scenario_of, state, words):
    env = AoIEnv(scenario_of({"law": "constant", "value": 2}), actions="exact")
    env.reset(seed=0, options={"state": under_way(0.5)})
    with pytest.raises(InputError, match=words):
        env.set_state(state)
    assert time_to_go(env) == 1.5


@pytest.mark.parametrize("make", [gym.make, partial(gym.make_vec, num_envs=1)])
def test_an_id_with_another_scenario_does_not_center_on_its_own_rate(make, scenario_of):
    def reward(env):
        env.reset(seed=0)
        return env.step(np.broadcast_to([9, 2], env.action_space.shape))[1]

    assert reward(make(S3, scenario="S1")) == reward(make("AoI-S1-v0"))
    assert reward(make(EnvSpec.from_json(gym.make(S3, scenario="S1").spec.to_json()))) == reward(make("AoI-S1-v0"))
    own = scenario_of(MIXED, MIXED)
    assert reward(make(S3, scenario=own)) == reward(make("AoI-v0", scenario=own))
    assert reward(make(S3, scenario="S1", reference_rate=9)) == reward(make("AoI-S1-v0", reference_rate=9))


def test_what_cannot_take_effect_says_so():
    for env in (gym.make(S3), gym.make_vec(S3, 2)):
        with pytest.raises(InputError, match="scenario cannot be assigned"):
            env.unwrapped.scenario = "S1"
        with pytest.warns(UserWarning, match="'stat' has no effect. Did you mean state"):
            env.reset(options={"stat": 1})
    with pytest.raises(InputError, match="scenario cannot be assigned"):
        gym.make_vec(S3, 2, "sync").set_attr("scenario", "S1")


@pytest.mark.parametrize(("actions", "forbidden"), [("flat", [0, 2]), ("pair", [0]), ("spacing", [])])
def test_action_masks_forbid_resending_at_once(actions, forbidden):
    for env in (AoIEnv("S3", actions=actions), AoIVectorEnv(1, "S3", actions=actions)):
        env.reset(seed=0)
        assert env.action_masks().all()
        env.set_state((2, [1, 1], [0, 0.5]))
        assert np.flatnonzero(~env.action_masks()).tolist() == forbidden
        space = getattr(env, "single_action_space", env.action_space)
        assert env.action_masks().size == np.sum(getattr(space, "nvec", None) if actions != "flat" else space.n)


@pytest.mark.parametrize("observation", ["raw", "scaled", "dict"])
@pytest.mark.parametrize(("scenario", "knowledge"), [("S3", "state"), ("Handover", "belief")])
def test_the_kernels_start_and_observe_the_state_as_its_table_says(scenario, knowledge, observation):
    envs = AoIVectorEnv(8, scenario, observation=observation, knowledge=knowledge)
    envs.action_space.seed(0)
    envs.reset(seed=0)
    for _ in range(9):
        seen, *_ = envs.step(envs.action_space.sample())
    states, (decoded, _, _) = envs.get_state(), envs.task.observations.decode(seen)
    assert States._fields == BASIC and states.service_age.any() and seen in envs.observation_space
    assert decoded._asdict().keys() == states._asdict().keys()
    for name, values in states._asdict().items():
        assert getattr(decoded, name) == pytest.approx(values, abs=1e-5), name
    np.testing.assert_equal(envs.task.observations.encode(states), seen)
    envs.reset()
    np.testing.assert_equal(envs.get_state().rows(0)._asdict(), start_of(envs.scenario))


def test_a_new_row_of_the_table_reaches_the_states_and_the_observations(monkeypatch):
    budget = Field((), Kind.COUNT, lambda scenario: 4, is_seen=True, feature=Feature.BUDGET)
    monkeypatch.setitem(FIELDS, "tokens", budget)
    monkeypatch.setattr(States, "tokens", None, raising=False)
    for module in (aoi_env.spaces.states, aoi_env.spaces.observations):
        monkeypatch.setattr(module, "OPTIONAL", (*OPTIONAL, "tokens"))
    monkeypatch.setattr(aoi_env.kernel.state, "record_type", record_type.__wrapped__)  # Past its cache.
    scenario = load_scenario(load_scenario("S3").to_dict() | {"max_sampling_rate": 1})
    observations = Observations("dict", scenario, 1.0, "state")
    states = check_states(start_of(scenario) | {"tokens": 3}, 2, observations.starts)
    assert observations.encode(states)["tokens"].tolist() == [[3], [3]] and observations.width == 6
    assert observations.decode(observations.encode(states))[0].tokens.tolist() == [3, 3]
    with pytest.warns(UserWarning, match="has no tokens"):
        assert observations.encode(States(*states))["tokens"].tolist() == [[4], [4]]
    with pytest.raises(InputError, match="the tokens -1"):
        check_states(start_of(scenario) | {"tokens": -1}, 2, observations.starts)
    assert "tokens" not in start_of(load_scenario("S3"))


@pytest.mark.filterwarnings("error")
def test_a_state_that_has_lost_its_belief_gets_the_weights_and_a_warning():
    env = AoIEnv("Fading", knowledge="belief")
    env.reset(seed=0)
    weights, busy = env.scenario.part_weights, States(2.0, [True, False], [1.0, 0.0], [[0.1, 0.9], [1.0, 0.0]])
    env.set_state(busy)
    env.set_state((2, [0, 0], [0, 0]))  # This one may be meant as a start.
    for lost in (States(*busy), tuple(busy), States(2.0, [False, False], [0.0, 0.0])):
        with pytest.warns(UserWarning, match="has no belief"):
            env.set_state(lost)
        assert (env.get_state().belief == weights).all()
    policy = pretrained("Fading", "ppo")
    with pytest.warns(UserWarning, match="has no belief"):
        decisions = policy(States(*busy).rows(None))
    np.testing.assert_equal(decisions, policy(busy.with_belief(weights).rows(None)))
    with pytest.raises(TypeError, match="no field beleif"):
        busy._replace(beleif=weights)
