"""True values, against closed forms and against plain loops over the user's env."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import vector
from scipy.stats import binom
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from aoi_env import AoIVectorEnv, Converter, InputError, SB3VecEnv, solve, true_values
from aoi_env.rollout.calling.torch_modules import map_parts
from baselines.scoring.values import Values

PRICE = 0.3
ONE_ROUTE = {"sampling_cost": PRICE, "transmission_cost": 0, "routes": [{"law": "exponential", "mean": 1}]}
FOR_EVER = 1e6


def update_or_wait(observations):
    """With exact actions: send as soon as the route is idle. So sends and deliveries alternate for ever."""
    return FOR_EVER * observations[..., 1], np.ones_like(observations[..., 1:2])


def one_route_observations(count):
    generator = np.random.default_rng(0)
    age, busy = generator.exponential(2, count), generator.integers(2, size=count)
    return np.column_stack([age, busy, age * busy * generator.random(count)]).astype(np.float32)


def closed_form(observations, gamma, by_time=False):
    """The value of `update_or_wait` for the reward −cost. A delivery after D more leaves the age at service age + D."""
    age, busy, service_age = observations.astype(float).T
    send, ageing = (1.0 if by_time else gamma), 1.0  # The discount over a send, and E[D²] / 2.
    # E[discount] and E[discount × D] over the wait for a delivery.
    kept, kept_delay = (1 / (1 - np.log(gamma)), 1 / (1 - np.log(gamma)) ** 2) if by_time else (gamma, gamma)
    # An idle state costs `at_zero` + `send` × age.
    if gamma == 1:  # The agent's rate is 2 + PRICE.
        at_zero, ageing = 0.0, ageing - 2 - PRICE
    else:
        at_zero = (PRICE + send * (ageing + send * kept_delay)) / (1 - send * kept)
    of_busy = age + ageing + kept * (at_zero + send * service_age) + send * kept_delay
    return -np.where(busy, of_busy, at_zero + send * age)


def assert_covers(result, truth, truth_ci95=0.0):
    """Intervals that cover 95% of the time would miss more often in one case of 200."""
    errors = np.abs(result.value - truth) / np.hypot(result.ci95, truth_ci95)
    assert (errors > 1).sum() <= binom.ppf(0.995, len(errors), 0.05) and errors.max() < 2


@pytest.mark.parametrize("control_variate", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize(("gamma", "by"), [(0, "step"), (0.9, "step"), (0.999, "step"), (0.9, "time"), (1, "step")])
def test_the_intervals_cover_a_closed_form(gamma, by, control_variate):
    env, observations = AoIVectorEnv(64, ONE_ROUTE, actions="exact", reward="cost"), one_route_observations(16)
    options = {"discount_by": by, "control_variate": control_variate, "rollouts": 64}
    result = true_values(update_or_wait, env, observations, gamma=gamma, **options)
    truth = closed_form(observations, gamma, by == "time")
    assert_covers(result, truth)
    assert np.median(result.ci95) < 0.03 * np.abs(truth).mean() + 3.5


def test_the_error_of_the_agents_own_rate_is_inside_the_interval():
    """A first wait of 500 earns the rate 500 times, and its error too."""
    env, observations = AoIVectorEnv(64, ONE_ROUTE, actions="exact", reward="cost"), np.zeros((1, 3))
    truth, first = 500 * (2 + PRICE) - 500**2 / 2 - 500, ([500], [[1]])
    options = {"gamma": 1, "control_variate": False, "rollouts": 64}
    results = [true_values(update_or_wait, env, observations, first, **options, seed=seed) for seed in range(8)]
    assert_covers(Values(*np.concatenate(results, axis=1)), truth)


@pytest.mark.parametrize("unit", [1e-4, 1e3])
@pytest.mark.parametrize("reference_rate", [None, 7.0])
def test_differential_values_are_in_the_unit_of_the_centered_reward(unit, reference_rate):
    scenario = ONE_ROUTE | {"sampling_cost": PRICE * unit**2, "routes": [{"law": "exponential", "mean": unit}]}
    env = AoIVectorEnv(64, scenario, actions="exact", reference_rate=reference_rate and reference_rate * unit)
    observations = np.vstack([one_route_observations(19), [0, 0, 0]])

    def agent(seen):
        return unit * update_or_wait(seen)[0], update_or_wait(seen)[1]

    result = true_values(agent, env, observations * [unit, 1, unit], gamma=1, control_variate=False, rollouts=64)
    assert_covers(result, closed_form(observations, 1) * unit**2 / (env.time_scale * env.cost_scale))


def test_the_optimum_has_its_relative_values_and_the_control_variate_narrows_the_intervals():
    best, env = solve("S3"), AoIVectorEnv(8, "S3", actions="exact", reward="cost")
    observations = visited(env, lambda _: env.action_space.sample())
    sharp, plain = (
        true_values(best, env, observations, gamma=1, control_variate=each, rollouts=16) for each in (True, False)
    )
    assert_covers(sharp, -best.relative_value(Converter(env).to_states(observations)))
    assert np.median(sharp.ci95) < 0.1 * np.median(plain.ci95)


def visited(env, agent, steps=9):
    env.action_space.seed(0)
    observations, _ = env.reset(seed=0)
    for _ in range(steps):
        observations, *_ = env.step(agent(observations))
    return observations


def plain_rollouts(make_env, agent, states, gamma, first=None, each=300):
    """The mean and its half-width, from the env's own steps, until the discount has died away."""
    rows = np.repeat(np.arange(len(states.age)), each)
    env = make_env(len(rows))
    env.reset(seed=1)
    observations, _ = env.reset(options={"state": states.rows(rows)})
    returns = np.zeros(len(rows))
    for step in range(int(np.log(1e-4) / np.log(gamma))):
        observations, rewards, *_ = env.step(first[rows] if step == 0 and first is not None else agent(observations))
        returns += gamma**step * rewards
    returns = returns.reshape(-1, each)
    return returns.mean(axis=1), 1.96 * returns.std(axis=1) / np.sqrt(each)


def random_agent(space):
    """Its first number leans on the age that it sees, so that a wrong observation would show."""
    generator = np.random.default_rng(0)

    def act(observations):
        is_old = (observations["age"] if isinstance(observations, dict) else observations)[:, 0] > 1
        if isinstance(space, gym.spaces.Box):
            return generator.uniform(-0.5, 0.5, (len(is_old), *space.shape)) + 0.4 * is_old[:, None]
        actions = generator.integers(
            getattr(space, "nvec", None) if space.shape else space.n, size=(len(is_old), *space.shape)
        )
        return np.where(is_old.reshape(-1, *[1] * len(space.shape)), actions, actions // 2)

    return act


def frozen_normalisers(env):
    env = vector.TransformReward(vector.NormalizeObservation(env), lambda rewards: np.tanh(3 * rewards))
    env.env.update_running_mean, env.env.obs_rms.mean, env.env.obs_rms.var = False, np.full(5, 0.3), np.full(5, 0.2)
    return env


SET_UPS = {
    "flat": ("S3", {"actions": "flat", "observation": "dict", "reward": "cost"}),
    "spacing": ("S3", {"actions": "spacing", "observation": "scaled"}),
    "wrapped": ("S3", {"actions": "box"}),
    "many routes": ("Quad", {"actions": "spacing-box"}),
    "belief": ("Fading", {"knowledge": "belief"}),
    "battery": ("Harvest", {"observation": "scaled"}),
}


@pytest.mark.parametrize("name", SET_UPS)
def test_values_and_action_values_of_a_random_agent_agree_with_plain_rollouts(name):
    scenario, keywords = SET_UPS[name]

    def make_env(copies):
        env = AoIVectorEnv(copies, scenario, reference_rate=1.0, **keywords)
        return frozen_normalisers(env) if name == "wrapped" else env

    env = make_env(128)
    agent = random_agent(env.single_action_space)
    observations, states = (
        map_parts(lambda part: part[:10], visited(env, agent)),
        env.unwrapped.get_state().rows(slice(10)),
    )
    first = agent(observations) if name in ("spacing", "wrapped", "battery") else None
    result = true_values(agent, env, observations, first, 0.9, control_variate=name == "spacing", rollouts=64)
    assert_covers(result, *plain_rollouts(make_env, agent, states, 0.9, first))


def test_a_model_under_vec_normalize_samples_only_if_told_and_its_rewards_are_scaled():
    env = VecNormalize(SB3VecEnv("S3", 512, reference_rate=1.3), gamma=0.9)
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=4096, n_epochs=1, seed=0, device="cpu").learn(4096)
    env.training = False
    start, returns = env.reset(), 0.0
    observations = start
    for step in range(90):
        observations, rewards, *_ = env.step(model.predict(observations)[0])
        returns += 0.9**step * rewards
    result = true_values(model, env, start[:1], gamma=0.9, deterministic=False, control_variate=False, rollouts=256)
    assert abs(result.value - returns.mean()) < 1.5 * np.hypot(result.ci95, 2 * returns.std() / 512**0.5)
    assert result.ci95 < 0.2 * abs(result.value)
    with pytest.warns(UserWarning, match="greedy policy. Is that meant"):
        true_values(model, env, start[:1], gamma=0.5, control_variate=False, rollouts=16)


def test_an_agent_of_a_single_env_gets_one_observation_at_a_time():
    def agent(observation):
        assert observation.shape == (3,)
        return update_or_wait(observation)

    env = gym.wrappers.TransformReward(
        gym.make("AoI-v0", scenario=ONE_ROUTE, actions="exact", reward="cost"), lambda r: 2 * r
    )
    observations = one_route_observations(3)
    result = true_values(agent, env, observations, gamma=0.5, rollouts=16)
    assert_covers(result, 2 * closed_form(observations, 0.5))


def test_a_slowly_forgotten_start_gets_longer_rollouts():
    """Packets seldom get the time to arrive. A higher age lasts until a delivery, which takes 1 on average."""
    wait, env = 0.05, AoIVectorEnv(64, ONE_ROUTE, actions="exact", reward="cost")

    def agent(seen):
        return np.full(len(seen), wait) * seen[:, 1], np.ones((len(seen), 1))

    result = true_values(agent, env, [[0, 0, 0], [30, 0, 0], [60, 0, 0]], gamma=1, control_variate=False, rollouts=64)
    assert_covers(result, [0, -30, -60])
    with pytest.warns(UserWarning, match="1 value.s. are NaN.*raise max_steps"):
        assert np.isnan(true_values(agent, env, [[60, 0, 0]], gamma=1, control_variate=False, max_steps=64)).all()


def test_an_agent_that_stops_the_clock_has_values_only_under_a_discount_by_the_step():
    env = AoIVectorEnv(64, ONE_ROUTE, actions="exact", reward="cost")

    def agent(seen):
        return np.zeros(len(seen)), np.ones((len(seen), 1))

    assert true_values(agent, env, [[2, 0, 0]], gamma=0.9, rollouts=16).value == pytest.approx(-PRICE / 0.1)
    for keywords in ({"gamma": 1}, {"gamma": 0.9, "discount_by": "time"}):
        with pytest.raises(InputError, match="stops the clock"):
            true_values(agent, env, [[2, 0, 0]], **keywords)


def test_a_trap_at_high_ages_spoils_no_other_value():
    env = AoIVectorEnv(64, ONE_ROUTE, actions="exact", reward="cost")

    def agent(seen):
        return update_or_wait(seen)[0] * (seen[:, 0] < 100), np.ones((len(seen), 1))

    observations = np.array([[1, 0, 0], [200, 0, 0]])
    with pytest.warns(UserWarning, match="may stop the clock"):
        result = true_values(agent, env, observations, gamma=1, max_steps=128, control_variate=False)
    assert np.isnan(result.value[1]) and result.value[0] == pytest.approx(-1, abs=1.5 * result.ci95[0])
    discounted = true_values(agent, env, observations, gamma=0.8, control_variate=False, rollouts=16)
    assert discounted.value[1] == pytest.approx(-PRICE / 0.2, rel=1e-3)


def constant(observations):
    return np.tile([15, 0], (len(observations), 1))


class Counting:
    calls = 0

    def predict(self, observations, episode_start):
        self.calls += 1
        return constant(observations)


class OwnReward(gym.vector.VectorRewardWrapper):
    def rewards(self, rewards):
        return rewards


REPLAYED = ONE_ROUTE | {"routes": [{"law": "trace", "samples": [0.3, 0.5, 0.4] * 9, "interval": 1}], "replay": True}
REFUSALS = {
    "recurrent": (lambda seen, state, episode_start: (constant(seen), 1), "S3", {}, None),
    "memory in its attributes": (Counting(), "S3", {}, None),
    'knowledge="belief"': (constant, "Fading", {}, None),
    'knowledge="estimates"': (constant, "S3", {"knowledge": "estimates"}, None),
    "true age": (constant, "Internet", {}, None),
    "place in the trace": (constant, REPLAYED, {}, None),
    "tell the network": (constant, [ONE_ROUTE], {}, None),
    "reference_rate=None": (constant, "S3", {"reference_rate": None}, None),
    "TransformObservation cannot be undone": (
        constant,
        "S3",
        {},
        lambda env: vector.TransformObservation(env, np.sqrt),
    ),
    "OwnReward cannot be undone": (constant, "S3", {}, OwnReward),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_an_observation_does_not_fix_is_refused_by_name(words):
    agent, scenario, keywords, wrap = REFUSALS[words]
    env = AoIVectorEnv(64, scenario, **{"reference_rate": 1.0} | keywords)
    env = wrap(env) if wrap else env
    with pytest.raises(InputError, match=words):
        true_values(agent, env, env.reset(seed=0)[0], gamma=0.9, control_variate=False)


@pytest.mark.parametrize(
    "keywords", [{}, {"gamma": 1.5}, {"gamma": 1, "discount_by": "times"}, {"gamma": 1, "rollouts": 0}]
)
def test_a_bad_argument_is_named(keywords):
    with pytest.raises(InputError, match=f"^{['gamma', *keywords][-1]} is"):
        true_values(constant, AoIVectorEnv(1, "S3"), [[0, 0, 0, 0, 0]], **keywords)
