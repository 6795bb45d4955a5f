"""Adapters to and from stable-baselines3's `predict`."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_env.base.errors import InputError
from aoi_env.kernel.stepping import LARGEST_SCALED
from aoi_env.rollout.policy import Decisions, Policy, decide, needs_knowledge
from aoi_env.rollout.wrapped import altering_wrappers, task_of
from aoi_env.scenarios.loading import FamilyLike
from aoi_env.spaces.actions import WaitBuckets, to_activation
from aoi_env.spaces.observations import States
from aoi_env.spaces.task import Task

USE_EVALUATE = "Score it where it acts, with baselines.evaluate(model, env)."


def _action_modes(space: Any, routes: int) -> dict[str, Any]:
    if isinstance(space, spaces.MultiDiscrete):
        return {"actions": "pair" if len(space.nvec) == 2 else "spacing", "wait_buckets": max(int(space.nvec[0]), 2)}
    if isinstance(space, spaces.Discrete):
        return {"actions": "flat", "wait_buckets": max(int(space.n) // (2**routes - 1), 2)}
    if isinstance(space, spaces.Box):
        return {"actions": "spacing-box" if space.shape == (3 * routes,) else "box"}
    return {} if space is None else {"actions": "exact"}


def task_for(model: Any, scenario: FamilyLike, given: dict[str, Any]) -> Task:
    """The modes that a model's own spaces reveal, under those that were given."""
    acts, sees = getattr(model, "action_space", None), getattr(model, "observation_space", None)
    found = _action_modes(acts, Task(scenario).routes)
    if isinstance(sees, spaces.Dict):
        found["observation"] = "dict"
    elif isinstance(sees, spaces.Box) and sees.high.flat[0] == LARGEST_SCALED:
        found["observation"] = "scaled"
    task = Task(scenario, **(found | {key: value for key, value in given.items() if value is not None}))
    if acts not in (None, task.actions.space):
        problem = f"it acts in {acts}, and the env in {task.actions.space}"
    elif sees is not None and sees.shape != task.observations.space.shape:
        problem = f"its observations have shape {sees.shape}, and the env's {task.observations.space.shape}"
    else:
        return task
    raise InputError(
        f"the model does not fit {task.scenario.name}, which has {task.routes} route(s): {problem}. Use the scenario "
        f"that it was trained on. Or was it trained under wrappers, such as a stack of frames, or with knowledge? "
        f"{USE_EVALUATE}"
    )


def same_bounds(one: spaces.Box, other: spaces.Box) -> bool:
    """Equality, but for the type of the numbers."""
    return one.shape == other.shape and np.allclose(one.low, other.low) and np.allclose(one.high, other.high)


def trained_normalised(model: Any) -> bool:
    return bool(getattr(getattr(model, "get_vec_normalize_env", lambda: None)(), "norm_obs", False))


def doubt_about(model: Any, task: Task) -> str | None:
    """Why the model may act otherwise on the bare observations of this task than it did in training."""
    if any(hasattr(each, "lstm_actor") for each in (model, getattr(model, "policy", None))):
        return "the model is recurrent, and a policy carries no state"
    if trained_normalised(model):
        return "the model was trained under VecNormalize, which is not applied"
    sees, shown = getattr(model, "observation_space", None), task.observations.space
    if isinstance(sees, spaces.Box) and isinstance(shown, spaces.Box) and not same_bounds(sees, shown):
        return "the model's observations are not the env's own, as under a wrapper that is not applied"
    return None


@dataclass(eq=False)
class ModelPolicy:
    """A model as a policy. It can be pickled if the model can."""

    model: Any
    task: Task
    deterministic: bool = True
    assumptions: tuple[str, ...] = ()  # What was taken for granted in loading it, for the user to check.
    takes_states = True

    def __call__(self, states: States) -> Decisions:
        chosen, memory = self.model.predict(self.task.observations.encode(states), deterministic=self.deterministic)
        if memory is not None and not self.assumptions:
            self.assumptions = (f"the model returns a state, which a policy does not carry. {USE_EVALUATE}",)
            warnings.warn(self.assumptions[0], stacklevel=2)
        waits, masks = self.task.actions.to_decisions(chosen, states)
        return Decisions(waits, to_activation(masks, self.task.routes))


def from_predict(
    model: Any,
    env: Any,
    *,
    actions: str | None = None,
    observation: str | None = None,
    wait_buckets: WaitBuckets = None,
    deterministic: bool = True,
) -> Policy:
    """A policy from a memoryless model that acts in the bare env. To score any agent, use `baselines.evaluate`.

    Args:
        model: Anything with stable-baselines3's `predict`.
        env: The env that the model acts in, or a scenario. With a scenario, the modes are read from the model's
            spaces, or taken from the next three arguments.
        actions: The action mode, as in `AoIEnv`.
        observation: The observation mode, as in `AoIEnv`.
        wait_buckets: The buckets, as in `AoIEnv`.
        deterministic: Passed on to `predict`.

    Returns:
        A `Policy`, which can be pickled. It applies no wrapper and carries no state, and warns where that may matter.

    Raises:
        InputError: If the model's spaces do not fit the scenario.
    """
    modes = {"actions": actions, "observation": observation, "wait_buckets": wait_buckets}
    is_env = hasattr(env, "unwrapped")
    task, wrappers = (task_of(env), altering_wrappers(env)) if is_env else (task_for(model, env, modes), [])
    if task.knowledge != "state":
        raise InputError(f"the model sees {task.knowledge}, and a policy sees states alone. {USE_EVALUATE}")
    skipped = f"{', '.join(wrappers)} may change observations or actions, and from_predict applies no wrapper"
    if doubt := skipped if wrappers else doubt_about(model, task):
        warnings.warn(f"{doubt}, so its score may be wrong. {USE_EVALUATE}", stacklevel=2)
    return ModelPolicy(model, task, deterministic)


class Predictor:
    """A policy with stable-baselines3's `predict`, in the modes of an env. Waits go to the nearest bucket.

    Args:
        policy: A `Policy`.
        env: An AoI env of any kind. Wrappers that change observations or actions are not undone.

    Raises:
        InputError: If `env` holds no AoI env.
    """

    def __init__(self, policy: Policy, env: Any) -> None:
        self._policy = policy
        self._task = env if isinstance(env, Task) else task_of(env)
        learner: Any = policy
        if needs_knowledge(policy) and not (
            learner.knowledge == self._task.knowledge and math.isclose(learner.scale, self._task.scale, rel_tol=1e-3)
        ):
            raise InputError(
                f'the policy needs an env of its own scenario, with knowledge="{learner.knowledge}". '
                "Elsewhere, use baselines.score(scenario, policy)."
            )
        self.action_space, self.observation_space = self._task.actions.space, self._task.observations.space

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        """The action for an `observation` or a batch of them, and None. The other arguments are not used."""
        states, features, batched = self._task.observations.decode(observation)
        policy: Any = self._policy
        policy = partial(policy.with_features, features=features) if needs_knowledge(policy) else policy
        actions = self._task.actions.from_decisions(*decide(policy, states), states)
        if batched:
            return actions, None
        return (tuple(part[0, ...] for part in actions) if isinstance(actions, tuple) else actions[0]), None
