"""What a stable-baselines3 model reveals of the env in which it was trained."""

from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_env.base.errors import InputError
from aoi_env.kernel.stepping import LARGEST_SCALED
from aoi_env.scenarios.loading import FamilyLike
from aoi_env.spaces.task import Task

USE_EVALUATE = "Score it where it acts, with aoi_env.evaluate(model, env)."


def _action_modes(space: Any, routes: int) -> dict[str, Any]:
    if isinstance(space, spaces.MultiDiscrete):
        return {"actions": "pair" if len(space.nvec) == 2 else "spacing", "wait_buckets": max(int(space.nvec[0]), 2)}
    if isinstance(space, spaces.Discrete):
        return {"actions": "flat", "wait_buckets": max(int(space.n) // (2**routes - 1), 2)}
    if isinstance(space, spaces.Box):
        return {"actions": "spacing-box" if space.shape == (3 * routes,) else "box"}
    return {} if space is None else {"actions": "exact"}


def task_for(model: Any, scenario: FamilyLike, stated_modes: dict[str, Any]) -> Task:
    """The task with the stated modes. Those that are None are read from the model's own spaces."""
    action_space, observation_space = getattr(model, "action_space", None), getattr(model, "observation_space", None)
    modes = _action_modes(action_space, Task(scenario).routes)
    if isinstance(observation_space, spaces.Dict):
        modes["observation"] = "dict"
    elif isinstance(observation_space, spaces.Box) and observation_space.high.flat[0] == LARGEST_SCALED:
        modes["observation"] = "scaled"
    task = Task(scenario, **(modes | {key: value for key, value in stated_modes.items() if value is not None}))
    if action_space not in (None, task.actions.space):
        problem = f"it acts in {action_space}, and the env in {task.actions.space}"
    elif observation_space is not None and observation_space.shape != task.observations.space.shape:
        problem = (
            f"its observations have shape {observation_space.shape}, and the env's {task.observations.space.shape}"
        )
    else:
        return task
    raise InputError(
        f"the model does not fit {task.scenario.name}, which has {task.routes} route(s): {problem}. Use the scenario "
        f"that it was trained on. Or was it trained under wrappers, such as a stack of frames, or with knowledge? "
        f"{USE_EVALUATE}"
    )


def untold_modes(model: Any, task: Task) -> list[str]:
    """Those that `task_for` cannot read from the model. A space tells how many buckets there are, but not which."""
    spaces_by_mode = {"actions": "action_space", "observation": "observation_space"}
    modes = [mode for mode, name in spaces_by_mode.items() if getattr(model, name, None) is None]
    return modes if task.action_mode == "exact" else [*modes, "wait_buckets"]


def same_bounds(one: spaces.Box, other: spaces.Box) -> bool:
    """Equality, but for the type of the numbers."""
    return one.shape == other.shape and np.allclose(one.low, other.low) and np.allclose(one.high, other.high)


def look_normalised(observations: Any, space: Any, task: Task) -> bool:
    """Whether a batch of observations could not have come from the `space` as it is."""
    if space == task.observations.space:  # The busy flags of bare observations are 0 or 1.
        busy = task.observations.layout.busy
        flags = observations["busy"] if isinstance(observations, dict) else observations[..., busy]
        return not np.isin(flags, (0, 1)).all()
    return isinstance(space, spaces.Box) and bool((observations < space.low).any())


def trained_under_normaliser(model: Any, task: Task) -> bool:
    """A model that is still in its env tells it. A loaded one has kept its last observations, which show it."""
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    if normaliser is not None:
        return bool(normaliser.norm_obs)
    last_observations = getattr(model, "_last_obs", None)
    if last_observations is not None:
        return look_normalised(last_observations, getattr(model, "observation_space", None), task)
    # Loading into an env drops those. An on-policy model has their originals only if it had a normaliser.
    return hasattr(model, "rollout_buffer") and getattr(model, "_last_original_obs", None) is not None


def doubt_about(model: Any, task: Task) -> str | None:
    """Why the model may act otherwise on the bare observations of this task than it did in training."""
    if any(hasattr(part, "lstm_actor") for part in (model, getattr(model, "policy", None))):
        return "the model is recurrent, and a policy carries no state"
    if trained_under_normaliser(model, task):
        return "the model was trained under VecNormalize, which is not applied"
    own, offered = getattr(model, "observation_space", None), task.observations.space
    if isinstance(own, spaces.Box) and isinstance(offered, spaces.Box) and not same_bounds(own, offered):
        return "the model's observations are not the env's own, as under a wrapper that is not applied"
    return None
