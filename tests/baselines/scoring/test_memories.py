"""What a reset clears in a plain loop, it clears in a score; and what a score changes in wrappers, it puts back."""

import copy
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.env_util import make_vec_env

from aoi_env import Predictor, load_scenario
from aoi_env.rollout.calling.wrappers import UsersEnv
from aoi_env.rollout.measuring.driving import Driver
from aoi_env.rollout.measuring.recording import recording
from baselines import evaluate, solve

ANY, FADING = "aoi_env:AoI-v0", "aoi_env:AoI-Fading-v0"
NETWORKS = [
    {"sampling_cost": 0.1, "transmission_cost": 0, "routes": [{"law": "exponential", "mean": mean}]} for mean in (1, 2)
]
FAMILY = {"scenarios": NETWORKS, "horizon": 60}
pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")


def by_first_number(seen):
    first = np.asarray(seen)[..., 0]
    return np.stack([np.where(first > 12, 12, 30), np.zeros(first.shape, dtype=int)], axis=-1)


class Learns(gym.Wrapper):
    """It shows the steps since its last reset."""

    def reset(self, **keywords):
        self.steps = 0
        observation, info = self.env.reset(**keywords)
        return np.zeros_like(observation), info

    def step(self, action):
        observation, *rest = self.env.step(action)
        self.steps += 1
        return np.full_like(observation, self.steps), *rest


class LearnsInAll(gym.vector.VectorWrapper):
    def reset(self, **keywords):
        self.steps = np.zeros((self.num_envs, 1))
        return self.steps, self.env.reset(**keywords)[1]

    def step(self, actions):
        _, rewards, terminated, truncated, infos = self.env.step(actions)
        self.steps = np.where(truncated[:, None], 0, self.steps + 1)
        return self.steps, rewards, terminated, truncated, infos


class OwnLimit(Learns):
    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, reward, self.steps >= 5, truncated, info


@pytest.mark.parametrize("kind", ["single", "own limit", "native", "sync", "async", "sb3"])
def test_on_a_family_a_wrapper_keeps_what_it_has_learned_until_the_horizon(kind):
    def cost(limit):
        def single():
            wrapper = OwnLimit if kind == "own limit" and limit > 0 else Learns
            return wrapper(gym.make(ANY, scenario=FAMILY, max_episode_steps=limit))

        env = {
            "native": lambda: LearnsInAll(gym.make_vec(ANY, 2, scenario=FAMILY, max_episode_steps=limit)),
            "sync": lambda: gym.vector.SyncVectorEnv([single] * 2),
            "async": lambda: gym.vector.AsyncVectorEnv([single] * 2),
            "sb3": lambda: make_vec_env(single, 2),
        }.get(kind, single)()
        result = evaluate(by_first_number, env, 1)
        env.close()
        return result.cost

    assert cost(9) == cost(-1)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_each_episode_begins_without_a_belief_and_with_parts_from_the_weights(mode):
    """In one part all is lost, and in the other a packet takes 1. No spell would ever end by itself."""
    parts = [{"law": "constant", "value": 1, "weight": weight, "loss": loss} for weight, loss in ((0.75, 0), (0.25, 1))]
    routes = [{"law": "mixture", "memory": 1e9, "parts": parts}]
    scenario = load_scenario({"sampling_cost": 0.1, "transmission_cost": 0, "routes": routes})
    envs = gym.make_vec(
        ANY, 50, scenario=scenario, knowledge="belief", wait_buckets=[2], max_episode_steps=7, autoreset_mode=mode
    )
    users_env, seen = UsersEnv(envs), []

    def act(observation, starts):
        seen.append((observation[:, -1], starts[0]))
        return np.zeros((50, 2), dtype=int)

    with recording(users_env.inner):
        driver = Driver(users_env, lambda: (act, None), 0)
        driver.start()
        driver.run_until(700)
    beliefs, starts = map(np.array, zip(*seen, strict=True))
    episodes = np.array([beliefs[first : first + 7] for first in np.flatnonzero(starts)[:-1]])
    is_lossy = episodes[:, -1] > 0.5
    assert (episodes[:, 0] == 0.25).all() and is_lossy.mean() == pytest.approx(0.25, abs=0.03)
    assert is_lossy[1:][is_lossy[:-1]].mean() == pytest.approx(0.25, abs=0.06)
    # A packet from the last episode misleads no belief.
    assert not ((episodes > 0.5) & ~is_lossy[:, None]).any() and not ((episodes < 0.1) & is_lossy[:, None]).any()


@pytest.mark.slow
def test_with_a_memory_the_score_is_the_plain_loops_less_its_gain_from_age_0():
    optimum, steps, copies = solve("Fading"), 200, 4000
    make = partial(gym.make_vec, FADING, actions="exact", max_episode_steps=steps)
    envs = make(copies, knowledge="belief")
    predictor, (seen, _), totals = Predictor(optimum, envs), envs.reset(seed=0), np.zeros(2)
    for _ in range(steps):
        seen, *_, infos = envs.step(predictor.predict(seen)[0])
        totals += infos["cost"].sum(), infos["duration"].sum()
    with pytest.warns(UserWarning, match="has no belief"):  # A reset clears it.
        owed = optimum.relative_value(envs.get_state().with_belief(None)).sum()  # By the last states, over age 0.
    results = [evaluate(optimum, make(500, knowledge=knowledge), 500_000) for knowledge in ("belief", "state")]
    for result in results:
        assert result.cost == pytest.approx((totals[0] + owed) / totals[1], abs=2 * result.ci95)
        assert result.method == "simulation" and result.cost - 2 * result.ci95 > optimum.cost


class Statistics(wrappers.RecordEpisodeStatistics):
    """From no library."""


class VectorStatistics(wrappers.vector.RecordEpisodeStatistics):
    """From no library."""


@pytest.mark.parametrize("is_vector", [False, True])
def test_episode_statistics_count_only_the_users_own_steps(is_vector):
    make = partial(gym.make_vec, num_envs=50) if is_vector else gym.make
    env = (VectorStatistics if is_vector else Statistics)(make(ANY, scenario=FAMILY, max_episode_steps=30))
    seen, _ = env.reset(seed=0)
    for step in range(30):
        if step == 20:
            evaluate(by_first_number, env, 1)
        seen, _, _, truncated, info = env.step(by_first_number(seen))
    assert np.all(truncated) and np.all(info["episode"]["l"] == 30) and set(env.length_queue) == {30}


class Filter:
    def __init__(self):
        self.mean, self.seen, self.generator = np.zeros(3), set(), np.random.default_rng(0)


class Filters(gym.ObservationWrapper):
    def __init__(self, env, **attributes):
        super().__init__(env)
        vars(self).update(attributes, filters=[Filter()], count=0)

    def observation(self, observation):
        (own,), self.count = self.filters, self.count + 1
        own.mean += observation + own.generator.random()
        own.seen.add(self.count)
        return observation


def test_a_wrapper_is_put_back_in_place_whatever_it_holds():
    env = Filters(gym.make(ANY, scenario=FAMILY), lock=threading.Lock())
    (shared,), before = env.filters, copy.deepcopy(env.filters[0])
    evaluate(by_first_number, env, 1)
    assert env.filters == [shared] and env.count == 0 and "step" not in vars(env)
    assert not (shared.mean.any() or shared.seen) and shared.generator.random() == before.generator.random()


def test_a_wrapper_that_writes_to_a_folder_does_not_forget_it(tmp_path):
    env = Filters(gym.make(ANY, scenario=FAMILY), folder=tmp_path)
    evaluate(by_first_number, env, 1)
    assert env.count > 0 and "step" not in vars(env)
