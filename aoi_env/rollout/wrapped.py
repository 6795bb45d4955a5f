"""The AoI envs inside a user's env: under Gymnasium's or stable-baselines3's wrappers, or in worker processes."""

import copy
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_env.base.errors import InputError
from aoi_env.scenarios.identity import same_dynamics
from aoi_env.spaces.task import Task

# These leave observations and actions as they are. They go by name, since stable-baselines3 may not be installed.
_HARMLESS = {
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "DictInfoToList"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "NormalizeReward", "TransformReward", "ClipReward"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
    *("SyncVectorEnv", "AsyncVectorEnv", "DummyVecEnv", "SubprocVecEnv", "SB3VecEnv"),
}


def is_vec_env(env: Any) -> bool:
    """Whether it is stable-baselines3's kind of vector env."""
    return hasattr(type(env), "env_method")


def _is_ours(env: Any) -> bool:
    return isinstance(vars(env).get("task"), Task)


def layers(env: Any) -> Iterator[Any]:
    """The env and all that it wraps in this process, the outermost first."""
    if not (isinstance(env, gym.Env | gym.vector.VectorEnv) or is_vec_env(env)):
        raise InputError(
            f"env is a {type(env).__name__}; it must be an AoI env from gym.make or gym.make_vec, "
            "or a stable-baselines3 VecEnv of them, under any wrappers."
        )
    yield env
    held = vars(env)
    for inner in held.get("envs") or [held[name] for name in ("venv", "native", "env") if name in held][:1]:
        yield from layers(inner)


def call_ours(env: Any, method: str, *args: Any) -> list[Any]:
    """Call a method of each AoI env inside `env`, and return the answers."""
    inside = list(layers(env))
    if ours := [each for each in inside if _is_ours(each)]:
        return [getattr(each, method)(*args) for each in ours]
    workers = inside[-1]
    if is_vec_env(workers) and workers.has_attr("wrapper_names"):
        return list(workers.env_method(method, *args))
    if isinstance(workers, gym.vector.AsyncVectorEnv) and _workers_are_ours(workers):
        return list(workers.call(method, *args))
    raise InputError(f"env holds a {type(workers).__name__}, and no AoI env; make one with gym.make or gym.make_vec.")


def _workers_are_ours(workers: Any) -> bool:
    """Asking a worker for an attribute that it lacks would end it."""
    return all(workers.call("has_wrapper_attr", "wrapper_names"))


def task_of(env: Any) -> Task:
    first, *others = call_ours(env, "get_task")
    for other in others:
        if not same_dynamics(first.scenario, other.scenario):
            raise InputError(f"env mixes {first.scenario.name} and {other.scenario.name}; give each an env of its own.")
    return first


def wrappers_around(core: Any) -> list[Any]:
    """An env does not know its wrappers, and a worker process has no other way to reach them all."""
    return [
        each
        for each in gc.get_objects()
        if issubclass(type(each), gym.Wrapper) and "env" in vars(each) and each.unwrapped is core
    ]


def altering_wrappers(env: Any) -> list[str]:
    """The names of the wrappers that may change observations or actions."""
    inside = list(layers(env))
    names = [
        type(each).__name__
        for each in inside
        if not (_is_ours(each) or isinstance(each, gym.RewardWrapper) or vars(each).get("norm_obs") is False)
    ]
    if not any(map(_is_ours, inside)):
        names += call_ours(env, "wrapper_names")[0]
    return [name for name in dict.fromkeys(names) if name not in _HARMLESS]


def _statistics(wrapper: Any) -> list[Any]:
    held = [each for value in vars(wrapper).values() for each in (value.values() if type(value) is dict else [value])]
    return [each for each in held if "RunningMean" in type(each).__name__ and hasattr(each, "update")]


def _ignore(*args: Any, **keywords: Any) -> None:
    """Stands in for the update of frozen statistics."""


class Frozen:
    """Holds the normalisers among some wrappers still, until `thaw` puts them back as they were."""

    def __init__(self, wrappers: list[Any]) -> None:
        normalisers = [
            each
            for each in wrappers
            if _statistics(each) or hasattr(type(each), "update_running_mean") or "update_running_mean" in vars(each)
        ]
        held = normalisers + [each for wrapper in normalisers for each in _statistics(wrapper)]
        self._before = [
            (each, {key: copy.copy(value) if type(value) is np.ndarray else value for key, value in vars(each).items()})
            for each in held
        ]
        for each in held[len(normalisers) :]:
            each.update = _ignore
        for each in normalisers:
            setattr(each, "training" if is_vec_env(each) else "update_running_mean", False)

    def thaw(self) -> None:
        for each, attributes in self._before:
            vars(each).clear()
            vars(each).update(attributes)


@contextmanager
def logging_steps(env: Any) -> Iterator[None]:
    """Within this, the AoI envs log their steps and never restart at age 0, and normalisers learn nothing."""
    inside = list(layers(env))
    frozen = Frozen(inside)
    try:
        call_ours(env, "start_log", not any(map(_is_ours, inside)))
        yield
    finally:
        frozen.thaw()
        with suppress(gym.error.Error, OSError, EOFError):  # A worker that failed has closed its env.
            call_ours(env, "stop_log")
