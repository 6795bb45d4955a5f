"""A stable-baselines3 model from a run's settings."""

import copy
import inspect
import math
from typing import Any

import psutil
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from agents.sb3.buffer import CenteringBuffer
from agents.sb3.building_blocks import WithNewest
from agents.sb3.initialisation import steepen_first_layers
from agents.sb3.ppo import SetPolicy, SpacingPolicy
from agents.sb3.sac_box import BoxSACPolicy
from agents.sb3.sac_spacing import SpacingSACPolicy
from agents.sb3.semi_markov import SemiMarkovBuffer
from agents.sb3.training_env import TrainingEnv
from agents.settings import RunSettings, Settings
from aoi_env import InputError
from aoi_env.base.errors import brief, choose, suggest
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.spaces.knowledge import LAW_LEVELS
from baselines.trained.mlp import ACTIVATIONS

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "dqn": DQN}
# The library's keywords that `make_model` sets itself, or that make no sense for a run.
_RESERVED = {"self", "policy", "env", "seed", "tensorboard_log", "_init_setup_model"}
_LARGEST_WEIGHT = 1e9  # Sound weights stay below about 100.
_MOST_ROUTES_FOR_SETS = 3  # Beyond that, there are too many route sets to give each its own outputs.
# Keys of `policy_kwargs` that only these classes take. A preset has them even if the user chooses other actions.
_OWN_POLICY_KEYWORDS = {"reluctance": (SetPolicy, SpacingSACPolicy), "first_spacing": (SpacingSACPolicy,)}
_ADAM = {"fused": True, "eps": 1e-7}  # The gradients are so small that PPO's usual eps of 1e-5 would damp them.
# Copy k of the env takes its seed plus k. This keeps a run's copies apart from all other runs', and from the scores'.
_ENV_SEEDS_APART = 2**34
_FLOAT_BYTES = 4
_SCALARS_PER_STEP = 6  # Beside the observations and the action, a buffer holds the reward, the cost and the like.
_BYTES_PER_SAMPLE = 4096  # The activations and gradients for one sample of a batch, roughly.


def _check_options(settings: RunSettings) -> None:
    """The library would only trip over most wrong values in its first update, after the run's folder is made."""
    parameters = inspect.signature(ALGORITHMS[settings.algo].__init__).parameters
    known = [name for name in parameters if name not in _RESERVED]
    for key, value in settings.options.items():
        if key not in known:
            others = [name for name in Settings.model_fields if name != "options"]
            raise InputError(f"{key} is not a setting of {settings.algo}. {suggest(key, [*known, *others])}")
        if parameters[key].annotation in (int, float, bool) and not isinstance(value, int | float):
            kind = "true or false" if parameters[key].annotation is bool else "a number"
            raise InputError(f"{key} is {brief(value)}; it must be {kind}.")
        if key in ("gamma", "gae_lambda", "tau") and isinstance(value, int | float) and not 0 <= value <= 1:
            raise InputError(f"{key} is {value}; it must be from 0 to 1.")


def _check_memory(settings: RunSettings, env: TrainingEnv) -> None:
    """The system grants large arrays before it has them, and kills the process once they fill."""
    memory = psutil.virtual_memory().total
    floats = 2 * env.native.task.observations.width + math.prod(env.action_space.shape or ()) + _SCALARS_PER_STEP
    step_bytes = _FLOAT_BYTES * floats
    if settings.algo == "ppo":
        sizes = {"n_steps": step_bytes * settings.envs}
    else:  # A checkpoint holds a second copy of the buffer.
        sizes = {"buffer_size": 2 * step_bytes, "batch_size": _BYTES_PER_SAMPLE}
    for key, size in sizes.items():
        count = settings.options.get(key, 0)
        if isinstance(count, int | float) and count * size > memory:
            raise InputError(
                f"{key} is {count:,}, which needs {count * size / 1e9:,.0f} GB, "
                f"and this machine has {memory / 1e9:.0f} GB; lower it."
            )


def check_weights(model: Any, settings: RunSettings) -> None:
    if not all(weights.abs().max() < _LARGEST_WEIGHT for weights in model.policy.parameters()):
        raise InputError(
            f"training blew up by step {model.num_timesteps:,}: the weights overflow, or are not numbers. "
            f"Lower learning_rate, which is {settings.options['learning_rate']}, "
            f"or undo another of these changes: {settings.changes()}."
        )


def _policy_class(settings: RunSettings, routes: int) -> Any:
    if settings.actions == "spacing":
        return SetPolicy if routes <= _MOST_ROUTES_FOR_SETS else SpacingPolicy
    if settings.actions == "spacing-box":
        return SpacingSACPolicy
    # Only the stock class can do gSDE, and the runs of the first release were begun with it.
    if settings.actions == "box" and not settings.options.get("use_sde") and settings.preset != "waits":
        return BoxSACPolicy
    return "MlpPolicy"


def _policy_keywords(stated: dict[str, Any], env: TrainingEnv) -> dict[str, Any]:
    """`policy_kwargs` with classes in place of their names."""
    activation = choose("activation_fn", stated["activation_fn"], ACTIVATIONS)
    keywords = stated | {"activation_fn": getattr(torch.nn, activation)}
    if "optimizer_class" in stated:
        keywords["optimizer_class"] = getattr(torch.optim, stated["optimizer_class"])
    else:
        keywords["optimizer_kwargs"] = _ADAM | stated.get("optimizer_kwargs", {})
    if env.native.task.actions.spaced:
        keywords["features_extractor_class"] = WithNewest
        keywords["features_extractor_kwargs"] = {"routes": env.native.task.routes}
    if env.native.task.action_mode == "spacing":
        keywords["sees_laws"] = env.native.task.knowledge in LAW_LEVELS
    return keywords


def _library_keywords(scenario: ScenarioOrFamily, settings: RunSettings, env: TrainingEnv) -> dict[str, Any]:
    keywords: dict[str, Any] = {"device": "cpu"} | copy.deepcopy(settings.options)
    keywords["policy_kwargs"] = _policy_keywords(keywords["policy_kwargs"], env)
    for key, classes in _OWN_POLICY_KEYWORDS.items():
        if _policy_class(settings, scenario.route_count) not in classes:
            keywords["policy_kwargs"].pop(key, None)
    if isinstance(keywords.get("train_freq"), list):
        keywords["train_freq"] = tuple(keywords["train_freq"])
    if settings.decay:
        keywords["learning_rate"] = LinearSchedule(float(keywords["learning_rate"]), 0.0, 1.0)
    if settings.algo == "ppo" and settings.discount_time:
        keywords["rollout_buffer_class"] = SemiMarkovBuffer
        keywords["rollout_buffer_kwargs"] = {"discount_time": settings.discount_time}
    if settings.algo != "ppo" and (settings.reward == "centered" or settings.discount_time):
        if keywords.get("optimize_memory_usage"):
            raise InputError("optimize_memory_usage does not work with the centering replay buffer; leave it off.")
        keywords["replay_buffer_class"] = CenteringBuffer
        keywords["replay_buffer_kwargs"] = {
            "time_scale": env.native.time_scale,
            "cost_scale": env.native.cost_scale,
            "horizon": int(keywords.pop("n_steps", 1)),
            "gamma": keywords["gamma"],
            "has_budget": scenario.max_sampling_rate is not None,
            "centers": settings.reward == "centered",
            "discount_time": settings.discount_time,
        }
    return keywords


def make_model(scenario: ScenarioOrFamily, settings: RunSettings) -> tuple[BaseAlgorithm, TrainingEnv]:
    """An untrained model on its env."""
    _check_options(settings)
    env = TrainingEnv(scenario, settings)
    _check_memory(settings, env)
    algorithm, policy_class = ALGORITHMS[settings.algo], _policy_class(settings, scenario.route_count)
    try:
        model = algorithm(policy_class, env, seed=settings.seed, **_library_keywords(scenario, settings, env))
    except (AssertionError, AttributeError, TypeError, ValueError, RuntimeError, ArithmeticError, MemoryError) as error:
        raise rejected(settings, error) from error
    env.seed((settings.seed + 1) * _ENV_SEEDS_APART)
    if isinstance(model.policy, SetPolicy | SpacingPolicy):
        model.policy.route_entropy = settings.route_entropy
    if settings.input_gain:
        steepen_first_layers(model.policy, env.native.task, settings.input_gain)
    return model, env


def anneal(model: Any, settings: RunSettings) -> None:
    """Let routes join the lead once `lead_only` is over, and lower the weight of entropy."""
    ent_coef, remaining = settings.options.get("ent_coef"), 1 - model.num_timesteps / settings.steps
    getattr(model.policy, "actor", model.policy).lead_only = 1 - remaining < settings.lead_only
    if not settings.decay or not isinstance(ent_coef, int | float):
        return
    if settings.algo == "ppo":
        model.ent_coef = ent_coef * max(remaining, settings.least_entropy)
    else:  # The spread of SAC's actions goes as the root of its `ent_coef`, so that spread falls evenly.
        model.ent_coef_tensor = torch.tensor(ent_coef * max(remaining**2, settings.least_entropy), device=model.device)


def rejected(settings: RunSettings, error: Exception) -> InputError:
    return InputError(f"{settings.algo} does not accept the settings {settings.changes()}: {error}")
