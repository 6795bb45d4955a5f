"""What a score must know of the wrappers around an env, and how it leaves them as it found them."""

import copy
import math
from collections.abc import Sequence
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
# Where the libraries' wrappers keep their place in an episode. What they record, such as returns, is left to them.
_LIBRARIES = ("gymnasium", "stable_baselines3", "agents")
_EPISODE_STATE = (
    *("_elapsed_steps", "autoreset", "_has_reset", "timesteps", "needs_reset", "_seeds", "_options"),
    *("obs_queue", "observation_queue", "stacked_obs", "_obs_buffer"),
    *("last_action", "is_sticky_actions", "num_repeats", "repeats_taken"),
    *("_autoreset_envs", "_env_obs", "_observations", "buf_obs"),
)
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


def _episode_state(wrapper: Any) -> dict[str, Any]:
    if type(wrapper).__module__.partition(".")[0] not in _LIBRARIES:
        return {}
    return {name: vars(wrapper)[name] for name in _EPISODE_STATE if name in vars(wrapper)}


class FrozenWrappers:
    """Holds the normalisers among some wrappers still. `thaw` puts them back, and each one's place in its episode."""

    def __init__(self, wrappers: Sequence[Any]) -> None:
        self._episode_states = [(wrapper, _episode_state(wrapper)) for wrapper in wrappers]
        for wrapper, episode_state in self._episode_states:  # The user may hold these arrays, as the last observation.
            vars(wrapper).update(copy.deepcopy(episode_state))
        normalisers = [
            wrapper for wrapper in wrappers if _running_statistics(wrapper) or defines(wrapper, "update_running_mean")
        ]
        statistics = [statistic for normaliser in normalisers for statistic in _running_statistics(normaliser)]
        self._attributes = [
            (owner, {name: value.copy() if type(value) is np.ndarray else value for name, value in vars(owner).items()})
            for owner in normalisers + statistics
        ]
        for statistic in statistics:
            statistic.update = _ignore
        for normaliser in normalisers:
            setattr(normaliser, "training" if is_vec_env(normaliser) else "update_running_mean", False)

    def thaw(self) -> None:
        for owner, attributes in self._attributes:
            vars(owner).clear()
            vars(owner).update(attributes)
        for wrapper, episode_state in self._episode_states:
            vars(wrapper).update(episode_state)
