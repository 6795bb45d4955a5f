"""A stable-baselines3 model from a run's settings."""

import copy
import inspect
import math
import os
from collections.abc import Iterator
from typing import Any

import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from agents.sb3.buffer import CenteringBuffer
from agents.sb3.layers import WithNewest
from agents.sb3.ppo import SetPolicy, SpacingPolicy
from agents.sb3.sac_box import BoxSACPolicy, StackedCritic
from agents.sb3.sac_spacing import SpacingSACPolicy
from agents.sb3.training_env import TrainingEnv
from agents.settings import Settings
from aoi_env import InputError
from aoi_env.base.errors import brief, choose, suggest
from aoi_env.scenarios.family import ScenarioOrFamily
from baselines.trained.mlp import ACTIVATIONS

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "dqn": DQN}
_OURS = {"self", "policy", "env", "seed", "tensorboard_log", "_init_setup_model"}
_LARGEST_WEIGHT = 1e9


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


def _check_memory(settings: Settings, env: TrainingEnv) -> None:
    """The system grants large arrays before it has them, and kills the process once they fill."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows refuses the allocation itself.
        return
    row = 4 * (2 * env.native.task.observations.width + math.prod(env.action_space.shape or ()) + 6)
    sizes = {"buffer_size": 2 * row}  # A checkpoint holds a second copy.
    sizes |= {"n_steps": row * settings.envs} if settings.algo == "ppo" else {"batch_size": 4096}
    for key, size in sizes.items():
        count = settings.options.get(key, 0)
        if isinstance(count, int | float) and count * size > memory:
            raise InputError(
                f"{key} is {count:,}, which needs {count * size / 1e9:,.0f} GB, "
                f"and this machine has {memory / 1e9:.0f} GB; lower it."
            )


def check_weights(model: Any, settings: Settings) -> None:
    if not all(weights.abs().max() < _LARGEST_WEIGHT for weights in model.policy.parameters()):
        raise InputError(
            f"training blew up by step {model.num_timesteps:,}: the weights overflow, or are not numbers. "
            f"Lower learning_rate, which is {settings.options['learning_rate']}, "
            f"or undo another of these changes: {settings.changes()}."
        )


def make_model(scenario: ScenarioOrFamily, settings: Settings) -> tuple[BaseAlgorithm, TrainingEnv]:
    """An untrained model on its env. The env centers on its running cost rate: nothing of the optimum enters."""
    algorithm, options = ALGORITHMS[settings.algo], copy.deepcopy(dict[str, Any](settings.options))
    _check_options(settings)
    env = TrainingEnv(
        scenario,
        settings.envs,
        settings.steps,
        actions=settings.actions,
        wait_buckets=settings.wait_buckets,
        observation="scaled",
        reward=settings.reward,
        knowledge=settings.knowledge,
        max_episode_steps=settings.episode_steps,
    )
    _check_memory(settings, env)
    ours = {"spacing": SetPolicy if scenario.route_count <= 3 else SpacingPolicy, "spacing-box": SpacingSACPolicy}
    if settings.algo != "ppo" and settings.reward == "centered":
        if options.get("optimize_memory_usage"):
            raise InputError("optimize_memory_usage does not work with the centering replay buffer; leave it off.")
        options |= {
            "replay_buffer_class": CenteringBuffer,
            "replay_buffer_kwargs": {
                "time_scale": env.native.time_scale,
                "horizon": int(options.pop("n_steps", 1)),
                "gamma": options["gamma"],
                "has_budget": scenario.max_sampling_rate is not None,
            },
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
        if settings.actions in ours:
            shape |= {
                "features_extractor_class": WithNewest,
                "features_extractor_kwargs": {"routes": scenario.route_count},
            }
        stock = BoxSACPolicy if settings.actions == "box" and settings.preset != "waits" else "MlpPolicy"
        model = algorithm(ours.get(settings.actions, stock), env, seed=settings.seed, **{"device": "cpu"} | options)
    except InputError:
        raise
    except (AssertionError, AttributeError, TypeError, ValueError, RuntimeError, ArithmeticError, MemoryError) as error:
        raise rejected(settings, error) from error
    if settings.input_gain:
        _spread_first_layers(model.policy, scenario.route_count, settings.input_gain, settings.actions in ours)
    return model, env


def _first_layers(policy: Any) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    for name, layer in policy.named_modules():
        if isinstance(layer, StackedCritic):
            yield from layer.first_layers()
        elif isinstance(layer, torch.nn.Linear) and name.endswith(".0") and not name.endswith("mu.0"):
            yield layer.weight, layer.bias


@torch.no_grad()
def _spread_first_layers(policy: Any, routes: int, gain: float, with_newest: bool) -> None:
    """Start each first-layer unit as a steep ramp through a random, plausible observation.

    Good policies switch sharply at thresholds of the ages. The usual start puts every ramp through the origin, at
    the edge of the observations, from where training is slow to move them.
    """
    width, flags = policy.observation_space.shape[0] + with_newest, slice(1, 1 + routes)
    features = slice(1 + 2 * routes, width - with_newest)  # Those of knowledge.
    for weights, bias in _first_layers(policy):
        units, inputs = weights.shape
        if inputs < width:
            continue
        weight = torch.randn(units, width) * gain / (1 + routes) ** 0.5
        if with_newest and routes > 2:  # Each unit starts out looking at about two routes.
            looks = torch.arange(units)[:, None] % routes == torch.arange(routes)
            weight[:, 1 : 1 + 2 * routes] *= (looks | (torch.rand(looks.shape) < 1 / routes)).repeat(1, 2)
            weight *= ((1 + routes) / 3) ** 0.5
        weight[:, flags] *= 0.3
        weight[:, features] *= 0.3
        through = 1.3 * torch.rand_like(weight)  # One time scale is observed as 1.39.
        through[:, 0], through[:, flags] = 0.3 + 1.2 * through[:, 0], 0.7
        through[:, features] = 0.6
        weights[:, :width], bias[:] = weight, -(weight * through).sum(dim=1)
        if inputs > width:  # A critic also takes the action, of which the wait comes first.
            weights[:, width:] = 0.5 * torch.randn(units, inputs - width)
            weights[:, width] *= gain
    for name in ("critic", "q_net"):
        if hasattr(policy, f"{name}_target"):
            getattr(policy, f"{name}_target").load_state_dict(getattr(policy, name).state_dict())


def anneal(model: Any, settings: Settings) -> None:
    """Let routes join the lead once staggering is found, and lower the weight of entropy."""
    first, remaining = settings.options.get("ent_coef"), 1 - model.num_timesteps / settings.steps
    getattr(model.policy, "actor", model.policy).lead_only = 1 - remaining < settings.lead_only
    if not settings.decay or not isinstance(first, int | float):
        return
    if settings.algo == "ppo":
        model.ent_coef = first * max(remaining, settings.least_entropy)
    else:
        model.ent_coef_tensor = torch.tensor(first * max(remaining**2, settings.least_entropy), device=model.device)


def rejected(settings: Settings, error: Exception) -> InputError:
    return InputError(f"{settings.algo} does not accept the settings {settings.changes()}: {error}")
