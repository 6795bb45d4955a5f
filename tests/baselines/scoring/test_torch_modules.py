"""A torch module is scored as its user would run it: on tensors, in eval mode, without gradients, and unchanged."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from aoi_env import InputError, evaluate, from_predict, load_policy, score

S3, COPIES, CHOICE, ACTIONS = "aoi_env:AoI-S3-v0", 16, 47, 96
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def envs(**keywords):
    return gym.make_vec(S3, COPIES, max_episode_steps=20, **({"actions": "flat"} | keywords))


def single_env():
    return gym.make(S3, max_episode_steps=20, actions="flat")


def cost(agent, env=None):
    return evaluate(agent, env or envs(), 1).cost


@pytest.fixture(scope="module")
def constant():
    return cost(lambda seen: np.full(COPIES, CHOICE))


@pytest.fixture(scope="module")
def constant_in_a_single_env():
    return cost(lambda seen: CHOICE, single_env())


class Greedy(nn.Module):
    """It takes one action in eval mode. In training its dropout and its BatchNorm would change that."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.BatchNorm1d(5), nn.Linear(5, ACTIONS), nn.Dropout(0.5))
        self.layers[1].weight.data.zero_()
        self.layers[1].bias.data[CHOICE] = 9
        self.seen = set()

    def forward(self, observation):
        self.seen.add((observation.dtype, torch.is_grad_enabled(), self.training))
        return self.layers(observation).argmax(1)

    def act(self, observation):
        return self(observation)


class Predicts(Greedy):
    def predict(self, observation, deterministic=True):
        return self(observation), None


class LearnsInTrain(Greedy):
    def train(self, batch):
        raise AssertionError("This is the learning step.")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize(("kind", "method"), [(Greedy, None), (Greedy, "act"), (Predicts, None), (LearnsInTrain, None)])
def test_a_module_gets_its_own_kind_of_tensor_in_eval_mode_and_is_left_as_it_was(kind, method, dtype, constant):
    module = kind().to(dtype)
    module.layers[1].training = False
    before = copy.deepcopy(module.state_dict())
    assert cost(getattr(module, method) if method else module) == constant
    assert module.seen == {(dtype, False, False)}
    assert [layer.training for layer in module.modules()] == [True, True, True, False, True]
    assert all(torch.equal(before[name], value) for name, value in module.state_dict().items())


def test_a_module_gets_tensors_on_its_own_device():
    class Elsewhere(nn.Linear):
        def forward(self, observation):
            assert observation.device.type == "meta"
            return np.full(COPIES, CHOICE)

    policy = from_predict(Elsewhere(5, 1, device="meta"), "S3", actions="flat")
    env = envs().unwrapped
    env.reset(seed=0)
    assert len(policy(env.get_state()).wait) == COPIES


def test_a_module_that_needs_batches_acts_in_a_single_env(constant_in_a_single_env):
    assert cost(Greedy(), single_env()) == constant_in_a_single_env


def test_a_module_takes_a_dict_and_returns_a_pair():
    class Exact(nn.Module):
        def forward(self, observation):
            wait = 1 + observation["age"].reshape(-1).mul(0).requires_grad_()
            return wait, torch.ones(COPIES, 2, dtype=torch.int8)

    plain = cost(lambda seen: (np.ones(COPIES), np.ones((COPIES, 2), np.int8)), envs(actions="exact"))
    assert cost(Exact(), envs(actions="exact", observation="dict")) == plain


class FromNumpy(Greedy):
    def forward(self, observation):
        return super().forward(torch.from_numpy(observation))


class TellsThemApart(Greedy):
    def forward(self, observation):
        return np.full(COPIES, CHOICE if isinstance(observation, np.ndarray) else 80)


class NeedsArraysLater(Greedy):
    def forward(self, observation):
        if observation[:, 0].max() > 0:
            observation.astype(float)
        return np.full(COPIES, CHOICE)


class TakesGradientSteps(Greedy):
    def forward(self, observation):
        self.layers(torch.from_numpy(observation)).sum().backward()
        return np.full(COPIES, CHOICE)


@pytest.mark.parametrize("kind", [FromNumpy, TellsThemApart, NeedsArraysLater, TakesGradientSteps])
def test_a_module_that_takes_arrays_still_gets_them(kind, constant):
    assert cost(kind()) == constant


def test_one_flag_clears_a_memory_in_numpy_only_when_it_is_set(constant_in_a_single_env):
    class Counts(nn.Module):
        steps = np.zeros(1)

        def forward(self, observation, episode_start):
            self.steps[episode_start] = 0
            self.steps += 1
            return 80 if self.steps[0] > 10 else CHOICE

    module = Counts()
    as_function = cost(lambda seen, episode_start: module(seen, episode_start), single_env())
    assert cost(module, single_env()) == as_function != constant_in_a_single_env


class Remembers(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("steps", torch.zeros(COPIES))

    def forward(self, observation):
        self.steps += 1
        return torch.where(self.steps < 10, 47, 80)


class HoldsATensor:
    def __init__(self):
        self.parts = {"steps": torch.zeros(COPIES)}

    def clear(self):
        self.parts["steps"].zero_()

    def predict(self, observation):
        return np.where(self.parts["steps"].add_(1) < 10, 47, 80)


@pytest.mark.parametrize("kind", [Remembers, HoldsATensor])
def test_a_memory_that_changes_in_place_draws_a_warning(kind):
    agent = kind()
    with pytest.warns(UserWarning, match="keeps a memory in its attributes"):
        cost(agent)
    assert kind is HoldsATensor or not agent.steps.any()


def test_a_q_network_is_asked_to_choose():
    with pytest.raises(InputError, match=r"96 numbers for each copy.*argmax"):
        cost(nn.Linear(5, ACTIONS))


def test_a_fault_in_a_module_is_raised_as_it_is_and_the_module_is_back_in_training():
    module = nn.Linear(7, 1)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        cost(module)
    assert module.training


MODULES = """
import torch

class Net(torch.nn.Linear):
    def forward(self, x):
        return super().forward(x).argmax(1) * 0 + (80 if self.training else 47)

    def act(self, x):
        return self(x)

class OnStates(torch.nn.Module):
    def forward(self, states):
        return states.age * 0 + (5 if self.training else 1), states.busy | True

net, on_states = Net(5, 3).double(), OnStates()
"""


def test_the_command_takes_a_module_or_its_method_and_still_one_that_acts_on_states(aoi, tmp_path):
    (tmp_path / "nets.py").write_text(MODULES)
    names = ["nets.py:net,actions=flat", "nets.py:net.act,actions=flat", "nets.py:on_states"]
    rows = aoi("compare", "S3", *(f"--policy={name}" for name in names), "--events", 20_000, "--json")["policies"]
    constant = from_predict(lambda seen: np.full(len(seen), CHOICE), "S3", actions="flat")
    expected = [constant, constant, lambda states: (states.age * 0 + 1, states.busy | True)]
    assert [rows[name]["cost"] for name in names] == [score("S3", policy, 20_000).cost for policy in expected]


def test_a_function_that_calls_a_network_in_training_mode_draws_a_warning(constant):
    module = Greedy()

    def agent(observation):
        return module(torch.as_tensor(observation)).numpy()

    with pytest.warns(UserWarning, match="calls BatchNorm1d and Dropout and Greedy in training mode"):
        cost(agent)
    module.eval()
    assert cost(agent) == constant


def test_a_checkpoint_or_a_class_is_not_yet_a_policy(tmp_path):
    torch.save(Greedy().state_dict(), tmp_path / "q.pt")
    with pytest.raises(InputError, match=r"checkpoint of torch.*file\.py:net\.act"):
        load_policy(tmp_path / "q.pt", "S3")
    with pytest.raises(InputError, match="is a class"):
        load_policy("torch.nn:Linear", "S3")
