"""An agent is called as a plain loop would call it, or its user is told what is left over."""

import pickle
import textwrap
from functools import partial, wraps

import gymnasium as gym
import numpy as np
import pytest
import torch

from agents.policies import pretrained
from aoi_env import InputError, Predictor, States, from_predict
from baselines import bucket_optimum, evaluate, rule, score

S3, COPIES, EPISODE = "aoi_env:AoI-S3-v0", 100, 20
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def scored(agent, envs=None, **keywords):
    envs = envs or gym.make_vec(S3, COPIES, max_episode_steps=EPISODE, autoreset_mode="SameStep")
    return evaluate(agent, envs, 1, **keywords).cost


def waits(is_slack):
    return np.column_stack([np.where(is_slack, 31, np.full(COPIES, 12)), np.full(COPIES, 2)])


def counted(steps, episode_start):
    return np.where(False if episode_start is None else episode_start, 0, 0 if steps is None else steps + 1)


@pytest.fixture(scope="module")
def never_slack():
    return scored(lambda seen: waits(False))


@pytest.fixture(scope="module")
def slackening(never_slack):
    """The cost of an agent that slackens halfway through each episode. It counts by a clock, and needs no argument."""
    calls = iter(range(10**6))
    cost = scored(lambda seen: waits(next(calls) % EPISODE >= EPISODE // 2))
    assert 1.05 * never_slack < cost < scored(lambda seen: waits(True)) / 1.05
    return cost


def recurrent(observation, state=None, episode_start=None):
    steps = counted(state, episode_start)
    return waits(steps >= EPISODE // 2), steps


class Counts:
    steps = None

    def _act(self, episode_start=None):
        action, self.steps = recurrent(None, self.steps, episode_start)
        return action


class Module(Counts, torch.nn.Module):
    def forward(self, observation, episode_start=None):
        return self._act(episode_start)


class CallsItsObservationState(Counts):
    def predict(self, state, **keywords):
        return self._act(keywords["episode_start"])


@pytest.mark.parametrize("make", [lambda: recurrent, Module, lambda: partial(Module()), CallsItsObservationState])
def test_any_callable_gets_what_it_names(make, slackening):
    assert scored(make()) == slackening


def test_a_function_is_told_whether_to_be_deterministic(never_slack):
    def agent(observation, deterministic=False):
        return waits(not deterministic)

    sampling = scored(agent, deterministic=False)
    assert scored(agent) == never_slack < sampling
    with pytest.warns(UserWarning, match="deterministic=True does not reach it"):
        assert scored(partial(agent, deterministic=False)) == sampling
    with pytest.warns(UserWarning, match="deterministic=False does not reach it"):
        scored(lambda seen: waits(False), deterministic=False)


def test_defaults_and_decorators_keep_what_they_supply(never_slack):
    @wraps(lambda model, observation: None)
    def with_its_model(observation):
        return waits(False)

    assert scored(lambda seen, state={"slack": False}: waits(state["slack"])) == never_slack
    with pytest.warns(UserWarning, match="real parameters"):
        assert scored(with_its_model) == never_slack


class Hidden:
    def predict(self, observation, hidden=None):
        return recurrent(observation, hidden)


class Masked:
    def predict(self, observation, state=None, mask=None):
        return recurrent(observation, state, mask)


class Resets(Counts):
    def reset(self, dones):
        self.steps = None if self.steps is None else np.where(dones, -1, self.steps)

    def predict(self, observation):
        return self._act()


class Forgets(Counts):
    def new_episode(self):
        self.steps = None

    def act(self, observation):
        return self._act()


def hidden_by_a_decorator(function):
    return lambda *arguments, **keywords: function(*arguments, **keywords)


@pytest.mark.parametrize(
    ("agent", "words"),
    [
        (Hidden(), "hidden stays None; it returns a state"),
        (Masked(), "mask stays None"),
        (lambda seen, state=None: recurrent(seen, state), "state is never cleared"),
        (Resets(), "reset is never called"),
        (Resets().predict, "reset is never called"),
        (Forgets().act, "memory in its attributes"),
        (lambda seen, explore=True: waits(explore), "explore stays True"),
        (hidden_by_a_decorator(lambda seen, done=None: waits(False)), "real parameters cannot be read"),
    ],
)
def test_what_is_left_over_is_named_once_at_the_users_line(agent, words):
    with pytest.warns(UserWarning, match=f"(?s){words}.*def adapted") as caught:
        scored(agent)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_adapter_in_the_message_gives_the_true_cost(slackening):
    with pytest.warns(UserWarning, match="mask") as caught:
        assert scored(Masked()) > 1.05 * slackening
    names = {"agent": Masked()}
    exec(textwrap.dedent(str(caught[0].message).split("\n\n")[1]).replace("...", "episode_start"), names)
    assert scored(names["adapted"]) == slackening


class Steady:
    def learn(self): ...

    def predict(self, observation):
        return np.tile([15, 2], (len(observation), 1))


def test_a_policy_from_predict_can_be_pickled_after_it_has_acted():
    policy, states = from_predict(Steady(), "S3"), States(np.ones(1), np.zeros((1, 2), bool), np.zeros((1, 2)))
    decisions = policy(states)
    np.testing.assert_equal(pickle.loads(pickle.dumps(policy))(states), decisions)


def test_a_parameter_that_it_needs_and_we_lack_is_refused_by_name():
    with pytest.raises(InputError, match=r"(?s)needs carry.*agent\(observation, carry=\.\.\.\)"):
        scored(lambda observation, carry: None)


def test_an_agent_with_only_a_random_stream_keeps_no_memory():
    class Explores:
        def __init__(self):
            self.generator, self.table = np.random.default_rng(0), {"chance": np.array(0.1)}

        def learn(self): ...

        def predict(self, observation):
            return waits(self.generator.random(COPIES) < self.table["chance"])

    assert np.isfinite(scored(Explores()))


def test_a_policy_from_predict_names_what_is_left_over_too():
    class Explores:
        def predict(self, observation, state=None, explore=True):
            return np.tile([15, 2], (len(observation), 1))

    with pytest.warns(UserWarning, match=r"meant to be: its explore stays True\..*evaluate"):
        score("S3", from_predict(Explores(), "S3"), 1)


class AsTensors(gym.vector.VectorWrapper):
    """As Gymnasium's NumpyToTorch, which needs a further package."""

    def reset(self, **keywords):
        observations, infos = self.env.reset(**keywords)
        return torch.as_tensor(observations), infos

    def step(self, actions):
        *arrays, infos = self.env.step(actions.numpy())
        return *map(torch.as_tensor, arrays), infos


def test_an_env_of_tensors_without_autoreset_gives_a_module_tensors():
    class OfTensors(Module):
        def forward(self, observation, episode_start):
            return torch.as_tensor(self._act(episode_start.numpy()))

    envs = gym.make_vec(S3, COPIES, max_episode_steps=EPISODE, autoreset_mode="Disabled")
    assert scored(OfTensors(), AsTensors(envs)) == scored(recurrent, gym.vector.VectorWrapper(envs))


def copies_with(*keywords):
    return gym.vector.SyncVectorEnv([partial(gym.make, S3, **each) for each in keywords])


def test_a_policy_acts_in_each_copys_own_buckets():
    fine, coarse = ({"wait_buckets": np.linspace(0, reach, 32)} for reach in (3, 6))
    policy = pretrained("S3")
    alone = [evaluate(policy, gym.make_vec(S3, 64, **each), 64_000).cost for each in (fine, coarse)]
    mixed = evaluate(policy, copies_with(*[fine, coarse] * 8), 1)
    assert mixed.cost == pytest.approx(np.mean(alone), rel=0.005) and mixed.env_keywords is None
    with pytest.raises(InputError, match="differ in wait_buckets"):
        Predictor(policy, copies_with(fine, coarse))


def test_our_own_predict_does_not_pass_for_right_in_other_modes():
    expert, scaled = bucket_optimum("S3"), gym.make_vec(S3, COPIES, observation="scaled", max_episode_steps=EPISODE)
    assert scored(expert.predict, scaled) == scored(expert, scaled)
    with pytest.warns(UserWarning, match="other wait_buckets"):
        scored(Predictor(rule("S3", "timeout"), gym.make(S3, wait_buckets=np.linspace(0, 3, 32))))
