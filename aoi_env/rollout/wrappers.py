"""What a score must know of the wrappers around an env, and how it leaves them as it found them."""

import copy
import math
from collections import deque
from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_env.core import Core
from aoi_env.rollout.layers import InnerEnvs, defines, is_vec_env, wrappers_in_worker

# These change no observation or action, and end no episode but at a stated limit.
# They go by name, since stable-baselines3 may not be installed.
_TRANSPARENT = {
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "DictInfoToList"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "NormalizeReward", "TransformReward", "ClipReward"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
    *("SyncVectorEnv", "AsyncVectorEnv", "DummyVecEnv", "SubprocVecEnv", "SB3VecEnv"),
}
_LIBRARIES = ("gymnasium", "stable_baselines3", "agents")  # Their wrappers are put back as they were.
_NO_VARIANCE = 1e-3  # A normaliser that has seen only first observations, which are all alike, has less than this.


class Wrapper(NamedTuple):
    """The facts of one wrapper, which can be sent from a worker process."""

    name: str
    is_transparent: bool
    step_limit: float
    has_action_masks: bool
    normalises_observations: bool
    is_untrained: bool  # Whether it is such a normaliser, and has seen no steps.


def _observation_statistics(wrapper: Any) -> list[Any]:
    statistics = vars(wrapper).get("obs_rms")
    if statistics is None or vars(wrapper).get("norm_obs") is False:
        return []
    return list(statistics.values()) if isinstance(statistics, dict) else [statistics]


def _has_seen_steps(statistics: Any) -> bool:
    return bool(np.any(getattr(statistics, "mean", 1)) and np.any(getattr(statistics, "var", 1) > _NO_VARIANCE))


def _describe(wrapper: Any) -> Wrapper:
    name, statistics = type(wrapper).__name__, _observation_statistics(wrapper)
    changes_rewards_only = isinstance(wrapper, gym.RewardWrapper) or vars(wrapper).get("norm_obs") is False
    step_limit = vars(wrapper).get("_max_episode_steps") if isinstance(wrapper, gym.wrappers.TimeLimit) else None
    return Wrapper(
        name=name,
        is_transparent=name in _TRANSPARENT or changes_rewards_only,
        step_limit=step_limit or math.inf,
        has_action_masks=defines(wrapper, "action_masks"),
        normalises_observations=bool(statistics),
        is_untrained=bool(statistics) and not any(map(_has_seen_steps, statistics)),
    )


def _describe_in_worker(aoi_env: Core) -> list[Wrapper]:
    return [_describe(wrapper) for wrapper in wrappers_in_worker(aoi_env)]


def describe_wrappers(inner: InnerEnvs) -> list[Wrapper]:
    """Each distinct wrapper once, though every copy may have its own."""
    in_workers = [] if inner.local else [wrapper for answer in inner.call(_describe_in_worker) for wrapper in answer]
    return list(dict.fromkeys([*map(_describe, inner.wrappers), *in_workers]))


def altering(wrappers: Sequence[Wrapper]) -> list[str]:
    """The names of those that may change observations, actions or episodes."""
    return list(dict.fromkeys(wrapper.name for wrapper in wrappers if not wrapper.is_transparent))


def _running_statistics(wrapper: Any) -> list[Any]:
    values = [
        value
        for attribute in vars(wrapper).values()
        for value in (attribute.values() if type(attribute) is dict else [attribute])
    ]
    return [value for value in values if "RunningMean" in type(value).__name__ and hasattr(value, "update")]


def _ignore(*arguments: Any, **keywords: Any) -> None:
    """Stands in for the update of frozen statistics."""


def _is_from_a_library(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in _LIBRARIES


def _snapshot(value: Any, restorers: list[Callable[[], Any]]) -> None:
    """Note how to put the value back in place, with all the data that it holds. Envs are left to their own turn."""
    if isinstance(value, np.ndarray) and value.flags.writeable:
        restorers.append(partial(np.copyto, value, value.copy()))
    elif isinstance(value, dict | list | deque):
        content = copy.copy(value)
        restorers += [value.clear, partial(value.update if isinstance(value, dict) else value.extend, content)]
        for part in value.values() if isinstance(value, dict) else value:
            _snapshot(part, restorers)
    elif _is_from_a_library(value) and not (hasattr(value, "step") or isinstance(value, Enum | gym.Space)):
        _snapshot(getattr(value, "__dict__", None), restorers)


class FrozenWrappers:
    """Holds the normalisers among some wrappers still. `thaw` puts back those, and the libraries' other wrappers."""

    def __init__(self, wrappers: Sequence[Any]) -> None:
        normalisers = [
            wrapper for wrapper in wrappers if _running_statistics(wrapper) or defines(wrapper, "update_running_mean")
        ]
        statistics = [statistic for normaliser in normalisers for statistic in _running_statistics(normaliser)]
        self._restorers: list[Callable[[], Any]] = []
        for owner in (*filter(_is_from_a_library, wrappers), *normalisers, *statistics):
            _snapshot(vars(owner), self._restorers)
        for statistic in statistics:
            statistic.update = _ignore
        for normaliser in normalisers:
            setattr(normaliser, "training" if is_vec_env(normaliser) else "update_running_mean", False)

    def thaw(self) -> None:
        for restore in self._restorers:
            restore()
