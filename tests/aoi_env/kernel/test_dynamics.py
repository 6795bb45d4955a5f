import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_env import SCENARIOS, AoIEnv, Event, InputError, load_scenario


def constant(value, **rest):
    return {"law": "constant", "value": value} | rest


def exact(scenario, **keywords):
    env = AoIEnv(scenario, actions="exact", reward="cost", **keywords)
    env.reset(seed=0)
    return env


def test_a_step_costs_the_area_under_the_age_plus_the_impulse(scenario_of):
    env = exact(scenario_of(constant(1), constant(3), cost=0.25))
    seen, reward, *_, info = env.step((2.0, [1, 1]))
    assert (seen.tolist(), reward) == ([2, 1, 1, 0, 0], -2.75)
    assert info == {"duration": 2, "cost": 2.75, "age_area": 2, "impulse_cost": 0.75, "event": Event.SEND}
    seen, reward, *_, info = env.step((5.0, [1, 0]))
    assert (seen.tolist(), reward, info["event"]) == ([1, 0, 0, 0, 0], -2.5, Event.DELIVERY)


def test_a_fresher_packet_survives_a_delivery_and_a_staler_one_is_discarded(scenario_of):
    env = exact(scenario_of(constant(1), constant(3)))
    env.step((1.0, [1, 0]))
    env.step((0.5, [0, 1]))
    assert env.step((9.0, [1, 0]))[0].tolist() == [1, 0, 1, 0, 0.5]
    env.step((0.0, [1, 0]))
    assert env.step((9.0, [1, 0]))[0].tolist() == [1, 0, 0, 0, 0]


def test_a_completion_at_exactly_the_wait_comes_first_and_ties_are_one_step(scenario_of):
    env = exact(scenario_of(constant(0.3), constant(0.2)))
    env.step((0.0, [1, 0]))
    env.step((0.1, [0, 1]))
    seen, *_, info = env.step((0.2, [1, 1]))
    assert (info["event"], info["impulse_cost"]) == (Event.DELIVERY, 0)
    assert seen == pytest.approx([0.2, 0, 0, 0, 0])


def test_preemption_restarts_the_delay(scenario_of):
    env = exact(scenario_of(constant(1)))
    assert [env.step((0.9, [1]))[4]["event"] for _ in range(5)] == [Event.SEND] * 5


def test_lost_packet_looks_like_a_slow_one(scenario_of):
    lost, slow = (exact(scenario_of(first, constant(1))) for first in (constant(1, loss=1), constant(1e6)))
    for action in [(0.0, [1, 0]), (50.0, [0, 1]), (5.0, [1, 0]), (0.5, [1, 0])]:
        np.testing.assert_equal(lost.step(action), slow.step(action))


@given(
    st.sampled_from([name for name in SCENARIOS if name not in ("Internet", "Harvest", "Solar")]),
    st.integers(0, 2**64 - 1),
)
def test_state_invariants_and_cost_accounting_hold_under_random_actions(name, seed):
    env, scenario = AoIEnv(name, observation="dict", reference_rate=1.5), load_scenario(name)
    before, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range(100):
        bucket, index = action = env.action_space.sample()
        seen, reward, terminated, _, info = env.step(action)
        assert seen in env.observation_space and not terminated
        assert (seen["service_age"] <= seen["age"]).all() and not seen["service_age"][seen["busy"] == 0].any()
        duration = info["duration"]
        assert info["age_area"] == pytest.approx(
            float(before["age"][0]) * duration + duration**2 / 2, rel=1e-6, abs=1e-30
        )
        ageing = info["penalty_area" if scenario.penalty else "age_area"]
        unit = env.time_scale * (env.cost_scale if scenario.penalty else env.time_scale)
        assert reward == pytest.approx((1.5 * duration - ageing - info["impulse_cost"]) / unit)
        if info["event"] == Event.SEND:
            assert duration == env.wait_buckets[bucket]
            used = [route for bit, route in enumerate(scenario.routes) if (index + 1) >> bit & 1]
            prices = [route.transmission_cost or scenario.transmission_cost for route in used]
            preempted = sum(int(busy) for bit, busy in enumerate(before["busy"]) if (index + 1) >> bit & 1)
            paid = scenario.sampling_cost + sum(prices) + scenario.preemption_cost * preempted
            assert info["impulse_cost"] == pytest.approx(paid)
        else:
            assert duration <= env.wait_buckets[bucket] and info["impulse_cost"] == 0
            assert seen["busy"].sum() < before["busy"].sum()
        before = seen


@given(st.floats(1e-4, 1e4), st.integers(0, 1000))
def test_a_change_of_time_unit_scales_the_times_and_nothing_else(factor, seed):
    def run(c):
        routes = [
            {"law": "gamma", "mean": 2 * c, "std": 3 * c, "loss": 0.1},
            {"law": "lomax", "shape": 1.5, "scale": c, "shift": 0.2 * c},
        ]
        env = AoIEnv(
            {"sampling_cost": 0.1 * c * c, "transmission_cost": 0.2 * c * c, "routes": routes}, observation="scaled"
        )
        env.reset(seed=seed)
        env.action_space.seed(seed)
        steps = [env.step(env.action_space.sample()) for _ in range(100)]
        return [[*seen, reward, info["duration"] / c, info["cost"] / c**2] for seen, reward, _, _, info in steps]

    np.testing.assert_allclose(run(factor), run(1.0), rtol=1e-6, atol=1e-9)


def test_eight_routes_have_one_bit_each(scenario_of):
    env = AoIEnv(scenario_of(*[constant(9)] * 8))
    env.reset(seed=0)
    assert env.step(np.array([0, 0b10000010 - 1]))[0][1:9].tolist() == [0, 1, 0, 0, 0, 0, 0, 1]


def test_the_running_rate_centers_the_reward_and_only_a_seed_clears_it():
    env = gym.make("aoi_env:AoI-v0", scenario="S3")
    env.reset(seed=1)
    first = env.step(np.array([20, 0]))[1]
    steps = [env.step(np.array([3, 2])) for _ in range(5000)][2000:]
    assert (
        abs(sum(step[1] for step in steps))
        < 0.03 * sum(step[4]["cost"] for step in steps) / env.unwrapped.time_scale**2
    )
    env.reset()
    assert env.step(np.array([20, 0]))[1] != first
    env.reset(seed=1)
    assert env.step(np.array([20, 0]))[1] == first


@pytest.mark.parametrize(
    ("mode", "action", "field"),
    [
        ("pair", [32, 0], "wait bucket"),
        ("pair", np.array([-1, 0]), "wait bucket"),
        ("pair", np.array([0, 3]), "activation"),
        ("pair", [0.5, 1], "whole"),
        ("pair", "ab", "numbers"),
        ("pair", [1, 1, 1], "shape"),
        ("flat", 96, "action"),
        ("box", [np.nan, 0, 0], "wait"),
        ("box", [0, 0, 7], "route 2"),
        ("exact", (-1.0, [1, 0]), "wait"),
        ("exact", (np.nan, [1, 0]), "wait"),
        ("exact", (1.0, [0, 0]), "activation"),
        ("exact", (1.0, [2, 0]), "activation"),
        ("exact", 1.0, "pair"),
    ],
)
def test_an_invalid_action_names_its_field_and_leaves_the_state(mode, action, field):
    env, twin = AoIEnv("S3", actions=mode), AoIEnv("S3", actions=mode)
    env.reset(seed=3), twin.reset(seed=3)
    env.action_space.seed(0)
    for _ in range(10):
        with pytest.raises(InputError, match=field):
            env.step(action)
        valid = env.action_space.sample()
        np.testing.assert_equal(env.step(valid), twin.step(valid))


@pytest.mark.parametrize(
    "keywords",
    [{"actions": "pairs"}, {"observation": 1}, {"reward": "x"}, {"wait_buckets": 1}, {"wait_buckets": 10**9},
     {"wait_buckets": [1, 0.5]}, {"reference_rate": np.nan}, {"render_mode": "film"}],
)  # fmt: skip
def test_an_invalid_keyword_is_named(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        AoIEnv("S3", **keywords)


def test_all_action_modes_can_say_the_same_thing():
    actions = {"pair": [2, 1], "flat": 7, "box": [1, -0.9, -0.2], "exact": (0.5, [0, 1])}
    for mode, action in actions.items():
        env = AoIEnv("S3", actions=mode, wait_buckets=[0, 0.25, 0.5])
        env.reset(seed=0)
        assert env.step(action)[0].tolist() == [0.5, 0, 1, 0, 0]


@pytest.mark.parametrize(
    ("actions", "action"), [("spacing", [0, 1, 0, 0, 1]), ("spacing-box", [1, -1, 1, 0, 0.3, 0, 0.4, 0, 0.6])]
)
def test_a_spacing_is_the_age_of_the_newest_sample_at_which_to_send(scenario_of, actions, action):
    env = AoIEnv(scenario_of(*[{"law": "constant", "value": 9}] * 3), actions=actions, wait_buckets=[2, 5])
    for age, service_age, wait in (0.5, None, 1.5), (7, None, 0), (7, 1.25, 0.75), (7, 0, 2), (7, 3, 0):
        env.reset(options={"state": (age, [service_age is not None, 0, 0], [service_age or 0, 0, 0])})
        seen, *_, info = env.step(np.array(action))
        assert info["duration"] == wait and seen[2:4].tolist() == [1, 1] and info["impulse_cost"] == pytest.approx(0.3)
    with pytest.raises(InputError, match=r"action\[1\], the (lead route|spacing of route 2), is 3"):
        env.step(np.array([action[0], 3, *action[2:]]))
    with pytest.raises(InputError, match="spacings must be above 0"):
        AoIEnv("S3", actions=actions, wait_buckets=[0, 1])
