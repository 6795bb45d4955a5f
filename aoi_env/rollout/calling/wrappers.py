"""What a score must know of the wrappers around an env, and how it leaves them as it found them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.core import Core
from aoi_env.rollout.calling.inner_envs import InnerEnvs, defines, is_vec_env, wrappers_in_worker
from aoi_env.rollout.calling.snapshots import Snapshot

# These change no observation or action, and end no episode but at a stated limit.
# They go by name, since stable-baselines3 may not be installed.
_TRANSPARENT = {
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "DictInfoToList"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "NormalizeReward", "TransformReward", "ClipReward"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
    *("SyncVectorEnv", "AsyncVectorEnv", "DummyVecEnv", "SubprocVecEnv", "SB3VecEnv"),
}
# These change observations, but end no episode either.
_KEEP_EPISODES = {"VecNormalize", "VecFrameStack", "NormalizeObservation", "FrameStackObservation"}
_NO_VARIANCE = 1e-3  # A normaliser that has seen only first observations, which are all alike, has less than this.


class Wrapper(NamedTuple):
    """The facts of one wrapper, which can be sent from a worker process."""

    name: str
    is_transparent: bool
    may_end_episodes: bool  # Other than at its `step_limit`.
    changes_rewards: bool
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
    is_transparent = name in _TRANSPARENT or changes_rewards_only
    return Wrapper(
        name=name,
        is_transparent=is_transparent,
        may_end_episodes=not (is_transparent or name in _KEEP_EPISODES),
        changes_rewards=isinstance(wrapper, gym.RewardWrapper) or "Reward" in name or "norm_reward" in vars(wrapper),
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


def _beliefs(aoi_env: Core) -> Floats:
    return aoi_env.records["belief"]


class UsersEnv:
    """An env of any kind, with the facts of what is inside it."""

    def __init__(self, env: Any) -> None:
        self.outer, self.inner = env, InnerEnvs(env)
        self.tasks, self.wrappers = self.inner.tasks(), describe_wrappers(self.inner)
        self.task = self.tasks[0]
        self.batch_size = None if isinstance(env, gym.Env) else int(env.num_envs)  # The observations in a batch.
        counts, step_limits = zip(*self.inner.call(attrgetter("lanes", "step_limit")), strict=True)
        self.first_copies = np.cumsum([0, *counts]).tolist()  # Of each AoI env, and last the number of all copies.
        self.copies: int = self.first_copies[-1]
        self.step_limits = {*step_limits, *(wrapper.step_limit for wrapper in self.wrappers)} - {math.inf}

    def beliefs(self) -> Floats:
        """Those of all copies, whether or not the observations show them."""
        return np.concatenate(self.inner.call(_beliefs))


def _running_statistics(wrapper: Any) -> list[Any]:
    values = [
        value
        for attribute in vars(wrapper).values()
        for value in (attribute.values() if type(attribute) is dict else [attribute])
    ]
    return [value for value in values if "RunningMean" in type(value).__name__ and hasattr(value, "update")]


def _ignore(*arguments: Any, **keywords: Any) -> None:
    """Stands in for the update of frozen statistics."""


def _step_without_ending(step: Callable[[Any], Any], action: Any) -> Any:
    observation, reward, _, _, info = step(action)
    return observation, reward, False, False, info


class FrozenWrappers:
    """Holds the normalisers among some wrappers still. `thaw` puts all the wrappers back as they were.

    With `hides_endings`, no wrapper of a single env can end an episode: neither the wrappers around it nor a vector env
    come to know of that, so none of them starts afresh.
    """

    def __init__(self, wrappers: Sequence[Any], hides_endings: bool) -> None:
        # What a wrapper has written to its folder stays there, so it must not forget having done so.
        self._snapshots = [snapshot for snapshot in map(Snapshot, wrappers) if not snapshot.has_folder]
        self._undo: list[Callable[[], Any]] = []
        for wrapper in wrappers:
            statistics = _running_statistics(wrapper)
            for statistic in statistics:
                self._set(statistic, "update", _ignore)
            if statistics or defines(wrapper, "update_running_mean"):
                self._set(wrapper, "training" if is_vec_env(wrapper) else "update_running_mean", False)
            if hides_endings and isinstance(wrapper, gym.Wrapper):
                self._set(wrapper, "step", partial(_step_without_ending, wrapper.step))

    def _set(self, owner: Any, name: str, value: Any) -> None:
        is_data = name in vars(owner) or isinstance(getattr(type(owner), name, None), property)
        undo = partial(setattr, owner, name, getattr(owner, name)) if is_data else partial(delattr, owner, name)
        setattr(owner, name, value)
        self._undo.append(undo)

    def thaw(self) -> None:
        for undo in reversed(self._undo):
            undo()
        for snapshot in self._snapshots:
            snapshot.restore()
