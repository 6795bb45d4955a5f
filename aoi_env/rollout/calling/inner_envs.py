"""The AoI envs inside a user's env: under Gymnasium's or stable-baselines3's wrappers, or in worker processes."""

import gc
import os
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_env.base.errors import InputError, brief
from aoi_env.core import Core
from aoi_env.scenarios.identity import same_dynamics
from aoi_env.spaces.task import Task

_DOOR = Core.call_on_aoi_env.__name__


def is_vec_env(env: Any) -> bool:
    """Whether it is stable-baselines3's kind of vector env. That library need not be installed."""
    return hasattr(type(env), "env_method")


def is_env(value: Any) -> bool:
    return isinstance(value, gym.Env | gym.vector.VectorEnv) or is_vec_env(value)


def single_space(env: Any, name: str) -> Any:
    """The "action_space" or "observation_space" of one copy."""
    return getattr(env, f"single_{name}" if isinstance(env, gym.vector.VectorEnv) else name)


def _wrapped_by(env: Any) -> list[Any]:
    attributes = vars(env)
    return attributes.get("envs") or [attributes[name] for name in ("venv", "native", "env") if name in attributes][:1]


def layers(env: Any) -> Iterator[Any]:
    """The env and all that it wraps in this process, the outermost first."""
    if not is_env(env):
        raise InputError(
            f"env is a {type(env).__name__}; it must be an AoI env from gym.make or gym.make_vec, "
            "or a stable-baselines3 VecEnv of them, under any wrappers."
        )
    yield env
    for inner in _wrapped_by(env):
        yield from layers(inner)


def wrappers_in_worker(aoi_env: Core) -> list[Any]:
    """The wrappers around an env in a worker process, found by searching all of that process's objects.

    There is no plainer way. An env does not know its wrappers, and a vector env lets us call only a method by its name,
    which never hands over the wrapper that has it. Nor can we refuse such envs: released programs score agents under
    normalisers in workers, and rely on us to freeze them.
    """
    return [
        candidate
        for candidate in gc.get_objects()
        if issubclass(type(candidate), gym.Wrapper) and "env" in vars(candidate) and candidate.unwrapped is aoi_env
    ]


def _address(aoi_env: Core) -> tuple[int, int]:
    return os.getpid(), id(aoi_env)


def _call_with_own_arguments(aoi_env: Core, function: Callable[..., Any], arguments: dict[Any, Any]) -> Any:
    return function(aoi_env, *arguments[_address(aoi_env)])


class InnerEnvs:
    """The AoI envs inside a user's env, in the order of its copies. Functions sent to them must be picklable."""

    def __init__(self, env: Any) -> None:
        *_, innermost = inside = list(layers(env))
        self.local = [layer for layer in inside if isinstance(layer, Core)]  # Empty if they are in worker processes.
        self.wrappers = [layer for layer in inside if not isinstance(layer, Core)]  # Those of this process.
        if self.local:
            return
        # Asking a worker for an attribute that it lacks would end it.
        if is_vec_env(innermost) and innermost.has_attr(_DOOR):
            self._call_workers = innermost.env_method
        elif isinstance(innermost, gym.vector.AsyncVectorEnv) and all(innermost.call("has_wrapper_attr", _DOOR)):
            self._call_workers = innermost.call
        else:
            raise InputError(
                f"env holds a {type(innermost).__name__}, and no AoI env; make one with gym.make or gym.make_vec."
            )

    def call(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(aoi_env, *arguments)` for each."""
        if self.local:
            return [function(aoi_env, *arguments) for aoi_env in self.local]
        return list(self._call_workers(_DOOR, function, *arguments))

    def call_each(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Like `call`, with other arguments for each. Gymnasium sends the same message to all of its workers."""
        return self.call(_call_with_own_arguments, function, dict(zip(self.call(_address), arguments, strict=True)))

    def tasks(self) -> list[Task]:
        """That of each AoI env. They have one scenario, but may differ in their modes."""
        first, *others = tasks = self.call(attrgetter("task"))
        for other in others:
            if not same_dynamics(first.scenario, other.scenario):
                raise InputError(
                    f"env mixes {first.scenario.name} and {other.scenario.name}; give each an env of its own."
                )
        return tasks


def task_of(env: Any) -> Task:
    """The scenario and the modes of the AoI envs inside `env`."""
    return InnerEnvs(env).tasks()[0]


def common_task(tasks: Sequence[Task], keywords: Sequence[str]) -> Task:
    """The first, for one who takes all copies to be alike in these keywords."""
    first, *others = (task.keywords() for task in tasks)
    for keyword in keywords:
        if values := [other[keyword] for other in others if other[keyword] != first[keyword]]:
            raise InputError(
                f"the env's copies differ in {keyword}: {brief(first[keyword])} and {brief(values[0])}. "
                "Give each kind an env of its own."
            )
    return tasks[0]


def defines(layer: Any, name: str) -> bool:
    """Unlike `hasattr`, this does not see what a wrapper merely forwards."""
    return hasattr(type(layer), name) or name in vars(layer)


def action_masks_of(env: Any) -> Any:
    """From the outermost layer that has them, which may be a wrapper of the user's."""
    if isinstance(env, gym.Env):
        return env.get_wrapper_attr("action_masks")()
    layer = env
    while not defines(layer, "action_masks") and (vars(layer).keys() & {"venv", "env"}):
        (layer,) = _wrapped_by(layer)
    if defines(layer, "action_masks"):
        return layer.action_masks()
    return np.stack(env.env_method("action_masks") if is_vec_env(env) else layer.call("action_masks"))
