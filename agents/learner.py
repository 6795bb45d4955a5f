"""A stable-baselines3 model from a run's settings."""

import copy
import inspect
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.utils import LinearSchedule

from agents.perceptron import ACTIVATIONS
from agents.settings import Settings
from agents.vec_env import SB3VecEnv
from aoi_env import InputError, Scenario
from aoi_env.base.arrays import Array
from aoi_env.base.errors import brief, suggest
from aoi_env.spaces.task import choose

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "dqn": DQN}
_OURS = {"self", "policy", "env", "seed", "tensorboard_log", "_init_setup_model"}
_RECENT_STEPS = 20_000


class CenteringBuffer(ReplayBuffer):
    """Stores each step's cost and duration, and centers them when it samples, at the cost rate of the moment."""

    def __init__(self, *args: Any, time_scale: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._scale = time_scale
        self.costs, self.durations = np.zeros((2, self.buffer_size, self.n_envs), dtype=np.float32)
        self.recent = np.ones(2)  # Cost and time, in time scales.

    def add(
        self, obs: Array, next_obs: Array, action: Array, reward: Array, done: Array, infos: list[dict[str, Any]]
    ) -> None:
        self.costs[self.pos] = [info["cost"] / self._scale**2 for info in infos]
        self.durations[self.pos] = [info["duration"] / self._scale for info in infos]
        self.recent *= max(1 - self.n_envs / _RECENT_STEPS, 0.5)
        self.recent += self.costs[self.pos].sum(), self.durations[self.pos].sum() + 1e-6
        super().add(obs, next_obs, action, reward, done, infos)

    def _get_samples(self, batch_inds: Array, env: Any = None) -> ReplayBufferSamples:
        rows = batch_inds * self.n_envs + np.random.randint(self.n_envs, size=len(batch_inds))

        def take(table: Array) -> Array:
            return table.reshape(self.buffer_size * self.n_envs, -1).take(rows, axis=0)

        rewards = np.float32(self.recent[0] / self.recent[1]) * take(self.durations) - take(self.costs)
        # The task never terminates, so every step bootstraps.
        parts = (
            take(self.observations),
            take(self.actions),
            take(self.next_observations),
            np.zeros_like(rewards),
            rewards,
        )
        observations, actions, following, dones, centered = map(self.to_torch, parts)
        return ReplayBufferSamples(observations, actions, following, dones, centered)


def _check_options(settings: Settings) -> None:
    """The library would only trip over most wrong values in its first update, after the run's folder is made."""
    parameters = inspect.signature(ALGORITHMS[settings.algo].__init__).parameters
    known = [name for name in parameters if name not in _OURS]
    for key, value in settings.options.items():
        if key not in known:
            others = [name for name in Settings.model_fields if name != "options"]
            raise InputError(f"{key} is not a setting of {settings.algo}. {suggest(key, [*known, *others])}")
        if parameters[key].annotation in (int, float, bool) and not isinstance(value, int | float):
            kind = "true or false" if parameters[key].annotation is bool else "a number"
            raise InputError(f"{key} is {brief(value)}; it must be {kind}.")
        if key in ("gamma", "gae_lambda", "tau") and isinstance(value, int | float) and not 0 <= value <= 1:
            raise InputError(f"{key} is {value}; it must be from 0 to 1.")


def make_model(scenario: Scenario, settings: Settings) -> tuple[BaseAlgorithm, SB3VecEnv]:
    """An untrained model on its env. The env centers on its running cost rate: nothing of the optimum enters."""
    algorithm, options = ALGORITHMS[settings.algo], copy.deepcopy(dict[str, Any](settings.options))
    _check_options(settings)
    env = SB3VecEnv(
        scenario,
        settings.envs,
        actions=settings.actions,
        wait_buckets=settings.wait_buckets,
        observation="scaled",
        reward=settings.reward,
        max_episode_steps=settings.episode_steps,
    )
    if settings.algo != "ppo" and settings.reward == "centered" and options.get("n_steps", 1) == 1:
        if options.get("optimize_memory_usage"):
            raise InputError("optimize_memory_usage does not work with the centering replay buffer; leave it off.")
        options |= {
            "replay_buffer_class": CenteringBuffer,
            "replay_buffer_kwargs": {"time_scale": env.native.time_scale},
        }
    try:
        shape = options["policy_kwargs"]
        shape["activation_fn"] = getattr(torch.nn, choose("activation_fn", shape["activation_fn"], ACTIVATIONS))
        if "optimizer_class" in shape:
            shape["optimizer_class"] = getattr(torch.optim, shape["optimizer_class"])
        else:
            shape["optimizer_kwargs"] = {"fused": True, "eps": 1e-7} | shape.get("optimizer_kwargs", {})
        if isinstance(options.get("train_freq"), list):
            options["train_freq"] = tuple(options["train_freq"])
        if settings.decay:
            options["learning_rate"] = LinearSchedule(float(options["learning_rate"]), 0.0, 1.0)
        model = algorithm("MlpPolicy", env, seed=settings.seed, **{"device": "cpu"} | options)
    except InputError:
        raise
    except (AssertionError, AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise rejected(settings, error) from error
    if settings.input_gain:
        _spread_first_layers(model.policy, len(scenario.routes), settings.input_gain)
    return model, env


@torch.no_grad()
def _spread_first_layers(policy: Any, routes: int, gain: float) -> None:
    """Start each first-layer unit as a steep ramp through a random, plausible observation.

    Good policies switch sharply at thresholds of the ages. The usual start puts every ramp through the origin, at
    the edge of the observations, from where training is slow to move them.
    """
    width, flags = 1 + 2 * routes, slice(1, 1 + routes)
    for name, layer in policy.named_modules():
        if not (
            isinstance(layer, torch.nn.Linear)
            and name.endswith(".0")
            and layer.in_features in (width, width + 1 + routes)
        ):
            continue
        weight = torch.randn(layer.out_features, width) * gain / (1 + routes) ** 0.5
        weight[:, flags] *= 0.3
        through = 1.3 * torch.rand_like(weight)  # One time scale is observed as 1.39.
        through[:, 0], through[:, flags] = 0.3 + 1.2 * through[:, 0], 0.7
        layer.weight[:, :width], layer.bias[:] = weight, -(weight * through).sum(dim=1)
        if layer.in_features > width:  # A critic also takes the action, of which the wait comes first.
            layer.weight[:, width:] = 0.5 * torch.randn(layer.out_features, 1 + routes)
            layer.weight[:, width] *= gain
    for name in ("critic", "q_net"):
        if hasattr(policy, f"{name}_target"):
            getattr(policy, f"{name}_target").load_state_dict(getattr(policy, name).state_dict())


def anneal(model: Any, settings: Settings) -> None:
    """Lower the weight of entropy to 0. A high start keeps rare actions in play until staggering is found."""
    first, remaining = settings.options.get("ent_coef"), 1 - model.num_timesteps / settings.steps
    if not settings.decay or not isinstance(first, int | float):
        return
    if settings.algo == "ppo":
        model.ent_coef = first * remaining
    else:
        model.ent_coef_tensor = torch.tensor(first * remaining**2, device=model.device)


def rejected(settings: Settings, error: Exception) -> InputError:
    return InputError(f"{settings.algo} does not accept the settings {settings.changes()}: {error}")
